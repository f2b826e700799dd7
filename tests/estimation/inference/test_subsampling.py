"""Subsampling, against fits to one window after another."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

import extremofit as xf
from tests.estimation.inference import cases, plain
from tests.estimation.inference.cases import LAGS, TRUTH

pytestmark = pytest.mark.filterwarnings("ignore:the record is")


def windows(blocks, size):
    """Up to 216 evenly spaced boxes of about this size, each as a list of blocks."""
    widths = np.round(np.divide(size, blocks.lengths) * blocks.shape).astype(int)
    each = {1: 216, 2: 15, 3: 6}[len(widths)]
    starts = [sorted(set(map(round, np.linspace(0, n, each)))) for n in blocks.shape - widths]
    numbers = np.arange(blocks.size).reshape(blocks.shape)
    return [numbers[tuple(map(slice, at, at + widths))].ravel() for at in product(*starts)]


def window_error(res, blocks, window):
    """The error of a window's estimate on the log scale, rescaled to the whole record."""
    rho, level = blocks.part(window)
    if res.model.bias_correction is None:
        rho = rho - plain.level_slope(res) * (level - blocks.part()[1])
    ratio = plain.refit(res, rho, level).params / res.params_raw
    # A bounded parameter goes to the log scale by its slope.
    error = np.where(ratio.index.str.startswith("alpha"), ratio - 1, np.log(ratio))
    inside = blocks.total("observed", window)
    return error * np.sqrt(inside / (blocks.total("observed") - inside))


def errors_of(res):
    return np.array(cases.saved(res)["uncertainty"]["errors"])


@pytest.mark.parametrize(
    ("case", "size"),
    [
        ("series", 800),
        ("gaps", 1000),
        ("uncorrected", 3960),
        ("first order", 800),
        ("inverted", 800),
        ("replicates", 30),
        ("growing in x and time", [20, 24]),
        ("growing everywhere", 12),
    ],
)
def test_errors_are_those_of_fits_to_windows(case, size):
    res = cases.fit(case, cov_type="subsampling", cov_kwds={"window": size})
    blocks, errors = plain.Blocks(res.empirical), errors_of(res)
    boxes = windows(blocks, size)
    assert len(errors) == len(boxes)
    for row in (0, 1, len(boxes) // 2, -1):
        np.testing.assert_allclose(errors[row], window_error(res, blocks, boxes[row]), atol=2e-4)
    share = np.mean([blocks.total("observed", box) for box in boxes]) / blocks.total("observed")
    assert res.df_resid_inference == pytest.approx(max(2, 1.5 * (1 / share.item() - 1)))


def test_a_window_is_a_slice_of_the_data():
    series = cases.series(400)
    options = {"lags": [1, 2, 3], "quantile": 0.6, "cov_kwds": {"window": 200}}
    res = cases.fit_data(series, cov_type="subsampling", **options)
    above = series > np.quantile(series, 0.6)
    rows = []
    for u in (1, 2, 3):
        first, second = above[:200], above[u : 200 + u]
        rate = (first.mean() + second.mean()) / 2
        rows.append({"u": u, "rate": rate, "rho": (first & second).mean() / rate})
    by_hand = cases.fit_data(xf.EmpiricalExtremogram.from_frame(pd.DataFrame(rows)))
    assert res.resamples["C1"][0] == pytest.approx(by_hand.params["C1"], rel=1e-4)


@pytest.mark.parametrize("alpha", [0.05, 0.3])
def test_intervals_hold_that_share_of_the_errors(alpha):
    res = cases.fit("series", cov_type="subsampling")
    errors, theta = errors_of(res), res.params.to_numpy()
    half = np.quantile(np.abs(errors), 1 - alpha, axis=0)
    np.testing.assert_allclose(res.conf_int(alpha).T, theta * np.exp([-half, half]))
    cov = np.mean([np.outer(row, row) for row in errors * theta], axis=0)
    np.testing.assert_allclose(res.cov_params(), cov)


@pytest.mark.parametrize(
    "case",
    ["series", "short", "long memory", "grid", "drift along a growing axis", "growing everywhere"],
)
def test_the_default_window_lies_between_the_memory_and_the_record(case):
    res = cases.fit(case, cov_type="subsampling")
    blocks = plain.Blocks(res.empirical)
    least, most = {1: (0.1, 1 / 3), 2: (0.1**0.5, 0.55), 3: (0.1 ** (1 / 3), 0.55)}[
        len(blocks.shape)
    ]
    share = np.clip(np.sqrt(plain.memory(res) / blocks.lengths), least, most)
    size = np.round(np.round(share * blocks.shape) / blocks.shape * blocks.lengths)
    assert cases.saved(res)["uncertainty"]["options"]["window"] == size.tolist()


def test_a_window_nearly_as_long_as_the_record_still_leaves_a_block_out():
    options = {"quantile": 0.6, "cov_type": "subsampling", "cov_kwds": {"window": 3999}}
    with pytest.raises(xf.ExtremofitError, match="of 2 subsamples"):
        cases.fit_data(cases.series(4000), lags=[1, 2, 3], **options)


def test_windows_with_too_few_joint_exceedances_are_left_out():
    res = cases.fit("series", quantile=0.98, cov_type="subsampling", cov_kwds={"window": 160})
    blocks = plain.Blocks(res.empirical)
    lags_seen = np.array([np.count_nonzero(blocks.total("joint", w)) for w in windows(blocks, 160)])
    assert len(res.resamples) == np.sum(lags_seen >= 2) < len(lags_seen)
    with pytest.raises(xf.ExtremofitError, match="of 216 subsamples hold enough"):
        cases.fit("series", quantile=0.98, cov_type="subsampling", cov_kwds={"window": 16})


@pytest.mark.parametrize("window", [0, 4000, [100, 100]])
def test_a_window_must_fit_the_record(window):
    with pytest.raises(xf.ExtremofitError, match="window"):
        cases.fit("series", cov_type="subsampling", cov_kwds={"window": window})


@pytest.mark.slow
def test_intervals_cover_and_errors_match_the_spread():
    options = {"lags": LAGS, "quantile": 0.7, "cov_type": "subsampling"}
    fits = [cases.fit_data(series, **options) for series in cases.records()[:100]]
    cases.assert_errors_match_spread(fits)
    for alpha in (0.05, 0.5):
        cases.assert_rate([cases.covers(res.conf_int(alpha), TRUTH) for res in fits], 1 - alpha)


@pytest.mark.slow
@pytest.mark.parametrize("increasing", [("time",), ("x",), ("x", "time"), ("x", "y", "time")])
def test_subsampling_and_the_sandwich_agree_in_every_scheme(increasing):
    field = xf.as_field(cases.grid((40, 40, 40), params=(1.5,) * 4), increasing=increasing)
    emp = xf.empirical_extremogram(field, cases.GRID_LAGS, quantile=0.7, margins="common")
    by_windows, by_counts = cases.fit_data(emp, cov_type="subsampling"), cases.fit_data(emp)
    assert np.exp(np.abs(np.log(by_windows.bse / by_counts.bse))).max() < 2
