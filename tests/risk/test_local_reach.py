"""An area's own reach, in a region whose two halves differ."""

from functools import cache

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import extremofit as xf
from extremofit.api._area_reach import _exceedances, _pairs
from extremofit.api._glse import fit_of
from extremofit.risk import Area, AreaPairs, local_reach

pytestmark = pytest.mark.filterwarnings("ignore::extremofit.ExtremofitWarning")

OPTIONS = {"family": "gaussian", "quantile": 0.95, "lags": [(0, 1, 0), (0, 2, 0), (0, 0, 1)]}
MODEL = xf.get_model("fractional").fix(alpha2=1)
WEST, EAST = ([(i, j) for j in range(3)] for i in (0, 1))


def halves(steps, rng):
    """Two independent lines of three cells. Extremes reach four times as far in the east."""
    lines = [
        xf.simulate(MODEL, [c, 2, 1], shape=(1, 3, steps), family="gaussian", rng=[rng, k]).values
        for k, c in enumerate((0.8, 0.2))
    ]
    return -np.log(-np.expm1(-1 / np.concatenate(lines)))


@cache
def long_record():
    values = halves(100_000, 1)
    return values, xf.fit(values, MODEL, **OPTIONS)


def remarks(table):
    return [note for note in table.attrs["notes"] if note.code == "area-reach"]


@pytest.mark.parametrize(("side", "area"), [(0, WEST), (1, EAST)])
def test_each_half_gets_its_own_level_where_the_fit_gives_both_the_same(side, area):
    values, res = long_record()
    level = np.quantile(values[side].mean(axis=0), 0.995)
    own, fitted = (res.areal_level(area, quantile=0.995, dependence=d) for d in ("area", "fit"))
    assert own.estimate.item() == pytest.approx(level, rel=0.02)
    assert abs(fitted.estimate.item() / level - 1) > 0.05
    factor = res.params["C1"] / (0.8, 0.2)[side]
    assert float(remarks(own)[0].split("reach ")[1].split()[0]) == pytest.approx(factor, rel=0.1)
    assert not remarks(fitted)


def test_events_have_the_same_reach_as_the_levels():
    res, ask = long_record()[1], {"per_year": 365}
    events = res.areal_events(EAST, return_period=(2, 100), **ask)
    level = res.areal_level(EAST, return_period=2, **ask).estimate.item()
    assert events.areal_mean.min() == pytest.approx(level, rel=0.02)


def test_all_sites_and_one_site_take_the_fit_as_it_is():
    res = xf.fit(halves(2000, 2), MODEL, **OPTIONS)
    for area in (None, WEST[:1]):
        own, fitted = (res.areal_level(area, quantile=0.99, dependence=d) for d in ("area", "fit"))
        assert own.equals(fitted)


def test_the_error_of_a_short_record_reaches_the_interval():
    """The fit of all is precise, so the error is the spread of the levels' reduction factors."""
    errors, moves = [], []
    for seed in range(12):
        values = xf.simulate(MODEL, [0.4, 2, 1], shape=(12, 12, 600), family="gaussian", rng=seed)
        res = xf.fit(np.log1p(values), MODEL, **OPTIONS)
        ask = {"quantile": 0.99, "details": True}
        own, fitted = (res.areal_level(WEST, dependence=d, **ask) for d in ("area", "fit"))
        errors.append([own.dependence_se.item(), fitted.dependence_se.item()])
        moves.append(own.estimate.item() - fitted.estimate.item())
    own, fitted = np.mean(errors, axis=0)
    assert own > 2 * fitted
    assert 0.6 < own / np.std(moves) < 2.5


@pytest.mark.parametrize(("error", "share"), [(1e-3, 0.5), (0.03, 0.01), (0.03, 0.9), (10, 0.36)])
def test_the_factor_weighs_the_record_against_the_spread_within_a_region(error, share):
    """Beside the normal approximation at the posterior's mode."""
    res, offsets = long_record()[1], np.array([[0.0, 1], [0, 2]])

    def chi(shift):
        lags = np.column_stack([offsets * np.exp(-shift), [0, 0]])
        return np.average(res.predict(lags, quantile=0.95), weights=[2, 1])

    seen, prior = chi(0.5), 0.25 * (1 - share)
    mode = minimize_scalar(lambda s: s**2 / prior + ((chi(s) - seen) / error) ** 2, (-1, 1)).x
    slope = (chi(mode + 1e-4) - chi(mode - 1e-4)) / 2e-4
    pairs = AreaPairs(offsets, np.array([2.0, 1]), 0.05, seen, error)
    shift, spread = local_reach(fit_of(res), pairs, share)
    assert shift == pytest.approx(mode, abs=0.01)
    assert spread == pytest.approx((1 / prior + (slope / error) ** 2) ** -0.5, rel=0.05)


def test_pairs_are_counted_as_a_loop_counts_them():
    rng = np.random.default_rng(0)
    seasons, blocks = np.arange(400) % 2, np.arange(400) // 80
    values = (rng.random((3, 400)) + rng.random(400)) * (1 + seasons)
    values[rng.random(values.shape) < 0.2] = np.nan
    area = Area(np.arange(3), np.array([[0.0], [1], [3]]), np.array([0.5, 0.3, 0.2]))
    cuts = np.array([np.nanquantile(values[:, seasons == s], 0.8, axis=1) for s in (0, 1)])
    hit, seen = values > cuts[seasons].T, ~np.isnan(values)

    def chi(rows):
        ends = [(i, j, area.weights[i] * area.weights[j]) for i, j in np.argwhere(1 - np.eye(3))]
        joint, trials = (
            sum(w * np.sum(hit[i] & x[j] & rows) for i, j, w in ends) for x in (hit, seen)
        )
        return joint / trials

    pairs = _pairs(area, _exceedances(values, seasons, 0.8), blocks)
    assert pairs.chi == pytest.approx(chi(True))
    assert pairs.error == pytest.approx(2 * np.std([chi(blocks != b) for b in range(5)]))
    assert pairs.rate == pytest.approx(0.2, abs=0.005)
    assert pairs.offsets.ravel().tolist() == [1, 3, 2]
    together = [np.sum(seen[i] & seen[j]) for i, j in ((0, 1), (0, 2), (1, 2))]
    np.testing.assert_allclose(pairs.weights, np.multiply(together, [0.15, 0.1, 0.06]))


def test_sites_that_were_never_observed_together_keep_the_fit():
    values = halves(2000, 3)
    values[0, 0, :1000] = values[0, 1, 1000:] = np.nan
    res = xf.fit(values, MODEL, **OPTIONS)
    own, fitted = (res.areal_level(WEST[:2], quantile=0.99, dependence=d) for d in ("area", "fit"))
    assert own.equals(fitted)


def test_another_word_is_refused():
    with pytest.raises(xf.ExtremofitError, match="dependence"):
        long_record()[1].areal_level(WEST, quantile=0.99, dependence="local")
