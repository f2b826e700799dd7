"""The sandwich covariance, against a plain version and the spread over simulated records."""

import warnings

import numpy as np
import pytest

import extremofit as xf
from tests.estimation.inference import cases, plain
from tests.estimation.inference.cases import CASES, LAGS, TRUTH

pytestmark = pytest.mark.filterwarnings("ignore:the record is")


def heavy_tails(influence, blocks, memory, df):
    """The ratio of t quantiles that one parameter's excess kurtosis over stretches calls for."""
    stretches = influence.reshape(blocks.shape)
    for axis, (n, span) in enumerate(zip(blocks.shape, blocks.lengths / memory, strict=True)):
        number = min(max(int(span), 2), n)
        parts = np.split(stretches, [i * n // number for i in range(1, number)], axis)
        stretches = np.stack([part.sum(axis) for part in parts], axis)
    excess = (stretches**4).sum() / (stretches**2).sum() ** 2 - 3 / (stretches.size + 2)
    fewer = 1 / (1 / df + max(excess, 0))
    return min(plain.t_quantile(fewer) / plain.t_quantile(df), 1.25)


def sandwich(res, df=None):
    """The covariance, its degrees of freedom, and the two factors that went into it."""
    blocks, memory = plain.Blocks(res.empirical), plain.memory(res)
    df = df or blocks.df(memory, least=max(6, len(res.params) + 1))
    cosines = blocks.cosines(memory, df)
    influence = plain.response(res)[0] @ plain.misfit_influence(res)
    leverage = blocks.leverage(cosines)
    tails = np.array([heavy_tails(row, blocks, memory, df) for row in influence])
    waves = leverage * tails[:, None] * (influence @ cosines)
    return waves @ waves.T / df, df, leverage, tails


def assert_same_covariance(res, expected):
    moved = res.params / res.params_raw  # errors are known on the log scale, and only scales move
    expected = expected * np.outer(moved, moved)
    units = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    np.testing.assert_allclose(res.cov_params() / units, expected / units, atol=1e-5)
    np.testing.assert_allclose(res.bse**2, np.diag(expected), rtol=1e-5)


@pytest.mark.parametrize("case", CASES)
def test_the_covariance_is_the_plain_sandwich(case):
    res = cases.fit(case)
    cov, df, *_ = sandwich(res)
    assert res.df_resid_inference == df
    assert_same_covariance(res, cov)


@pytest.mark.parametrize("number", [1, 9, 499])
def test_the_projections_can_be_set(number):
    res = cases.fit("series", cov_kwds={"projections": number})
    assert res.df_resid_inference == number
    assert res.description.fit.cov_kwds == {"projections": number}
    assert cases.fit("series").description.fit.cov_kwds == {}
    assert_same_covariance(res, sandwich(res, number)[0])


@pytest.mark.parametrize("number", [0, 500])
def test_there_are_fewer_projections_than_blocks(number):
    with pytest.raises(xf.ExtremofitError, match="projections"):
        cases.fit("series", cov_kwds={"projections": number})


def test_the_projections_outnumber_the_parameters():
    lags = [(1, 0, 0), (2, 0, 0), (0, 1, 0), (0, 2, 0), (0, 0, 1), (0, 0, 2)]
    res = cases.fit_data(cases.grid((8, 8, 40)), "axial", lags=lags, quantile=0.7, margins="common")
    assert res.df_resid_inference == 7


def test_few_episodes_widen_the_errors_by_their_leverage():
    res = cases.fit("long memory")
    cov, _, leverage, _ = sandwich(res)
    assert leverage > 1.05
    assert_same_covariance(res, cov)


def test_leverage_at_most_doubles_the_errors():
    values = np.array(cases.series(400))
    values[100:140] += 1e6  # one episode holds most exceedances
    res = cases.fit_data(values, lags=LAGS, quantile=0.89, **cases.PAPER)
    cov, _, leverage, _ = sandwich(res)
    assert leverage == 2
    assert_same_covariance(res, cov)


def test_one_large_storm_widens_the_errors_by_at_most_a_quarter():
    values = np.array(cases.series())
    values[1000:1030] += 1e6
    res = cases.fit_data(values, lags=LAGS, quantile=0.97, **cases.PAPER)
    cov, _, _, tails = sandwich(res)
    assert tails.max() == 1.25
    assert_same_covariance(res, cov)


@pytest.mark.slow
@pytest.mark.parametrize("quantile", [0.5, 0.95])
def test_intervals_cover_and_errors_match_the_spread(quantile):
    fits = [cases.fit_data(series, lags=LAGS, quantile=quantile) for series in cases.records()]
    cases.assert_errors_match_spread(fits)
    for alpha in (0.05, 0.5):
        cases.assert_rate([cases.covers(res.conf_int(alpha), TRUTH) for res in fits], 1 - alpha)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"bias_correction": None},
        {"bias_correction": "first-order", "normalize": "domain"},
        {"A": (1, 4), "margins": "common"},
    ],
    ids=str,
)
def test_errors_match_the_spread_under_other_options(options):
    fits = [
        cases.fit_data(series, lags=LAGS, quantile=0.7, **options) for series in cases.records()
    ]
    cases.assert_errors_match_spread(fits)


@pytest.mark.slow
def test_errors_match_the_spread_for_replicates_at_stations():
    fields = cases.stations(size=200)
    cases.assert_errors_match_spread(
        [cases.fit_data(f, quantile=0.6, max_distance=10) for f in fields]
    )


@pytest.mark.parametrize("case", ["short", "grid", "drift", "drift along a growing axis"])
def test_a_short_record_is_measured_in_memories(case):
    res = cases.fit(case)
    memory = plain.memory(res)
    spans = plain.Blocks(res.empirical).lengths / memory
    spans, memory = (" x ".join(f"{x:.0f}" for x in sizes) for sizes in (spans, memory))
    with cases.warns_with("narrow-intervals", spans=str(spans), memory=str(memory)):
        res.conf_int()


def test_a_long_record_gives_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        cases.fit_data(cases.series()).conf_int()
