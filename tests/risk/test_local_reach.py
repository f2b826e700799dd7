"""An area's own reach in space and in time, where the record differs from the fit."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar
from scipy.stats import norm

import extremofit as xf
from extremofit._core import SERIAL
from extremofit.risk import _local_reach
from extremofit.risk._excess_pairs import excesses_of, pairs_of, windows_of
from extremofit.risk._local_reach import AreaPairs, local_reach
from extremofit.risk._means import SCORES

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
    factor = (res.params["C1"] / (0.8, 0.2)[side]) ** (1 / res.params["alpha1"])
    assert float(remarks(own)[0].split("reach ")[1].split()[0]) == pytest.approx(factor, rel=0.1)
    assert not remarks(fitted)


def test_events_have_the_same_reach_as_the_levels():
    res, ask = long_record()[1], {"per_year": 365}
    events = res.areal_events(EAST, return_period=(2, 100), **ask)
    level = res.areal_level(EAST, return_period=2, **ask).estimate.item()
    assert events.areal_mean.min() == pytest.approx(level, rel=0.02)


def test_one_value_takes_the_fit_as_it_is():
    res = xf.fit(halves(2000, 2), MODEL, **OPTIONS)
    own, fitted = (res.areal_level(WEST[:1], quantile=0.99, dependence=d) for d in ("area", "fit"))
    assert own.equals(fitted)


@cache
def showers():
    """Mild rain is wide and lasts, and on a line of six cells the heaviest falls are alone."""
    rng, shape = np.random.default_rng(4), (1, 6, 100_000)
    wide = xf.simulate(MODEL, [0.1, 0.3, 1], shape=shape, family="gaussian", rng=rng).values
    alone = (rng.random(shape) < 0.01) * rng.exponential(6, shape)
    values = np.maximum(-np.log(-np.expm1(-1 / wide)) - 1, 0) + alone
    return values, xf.fit(values, MODEL, **OPTIONS | {"quantile": 0.9})


@pytest.mark.parametrize(("cells", "steps"), [(6, 1), (1, 6), (6, 6)])
def test_most_of_the_error_goes_where_the_heaviest_falls_are_the_most_isolated(cells, steps):
    values, res = showers()
    level = pd.Series(values[0, :cells].mean(axis=0)).rolling(steps).mean().quantile(0.997)
    ask = {"area": [(0, j) for j in range(cells)], "duration": steps, "quantile": 0.997}
    own, fitted = (res.areal_level(**ask, dependence=d) for d in ("area", "fit"))
    assert fitted.estimate.item() > 1.25 * level
    assert abs(own.estimate.item() - level) < (fitted.estimate.item() - level) / 2


def test_the_point_level_of_an_area_is_that_of_its_sites_alone():
    res, ask = showers()[1], {"duration": 6, "quantile": 0.997}
    alone = [res.areal_level([(0, j)], **ask).estimate.item() for j in range(6)]
    assert res.areal_level(**ask).point.item() == pytest.approx(np.mean(alone), rel=0.03)


@cache
def steady():
    values = xf.simulate(MODEL, [0.4, 0.5, 1], shape=(1, 3, 100_000), family="gaussian", rng=5)
    return np.log1p(values.to_numpy())


@pytest.mark.parametrize(("name", "wrong", "verb"), [("C1", 0.8, "reach"), ("C2", 1, "last")])
def test_a_fit_that_is_wrong_in_space_or_in_time_is_mended_there_alone(name, wrong, verb):
    """The fit's points decorrelate twice as fast as the record's."""
    res = xf.fit(steady(), MODEL.fix(alpha1=1, **{name: wrong}), **OPTIONS)
    (remark,) = remarks(res.areal_level(duration=[1, 4], quantile=0.99))
    assert remark.figures["verb"] == verb
    assert remark.figures["factor"] == pytest.approx(2, rel=0.1)
    assert remark in res.areal_events(duration=4, per_year=365, size=10).comment


def test_a_high_season_is_not_taken_for_reach():
    seasons = np.arange(100_000) // 100 % 2
    res = xf.fit(steady() * (1 + 4 * seasons), MODEL, by=seasons, **OPTIONS)
    own, fitted = (
        res.areal_level(duration=4, quantile=0.99, dependence=d) for d in ("area", "fit")
    )
    assert own.estimate.item() == pytest.approx(fitted.estimate.item(), rel=0.02)


def test_storms_that_cross_an_area_outlast_its_sites_values():
    """They move by a cell a step, which the model cannot say."""
    model, params = xf.get_model("fractional-shifted"), [1, 0.05, 1, 1, 0, 1]
    values = xf.simulate(model, params, shape=(1, 6, 50_000), family="gaussian", rng=6)
    res = xf.fit(np.log1p(values), MODEL, **OPTIONS)
    own, fitted = (
        res.areal_level(duration=6, quantile=0.997, dependence=d).iloc[0] for d in ("area", "fit")
    )
    assert own.estimate == pytest.approx(own.observed, rel=0.04)
    assert fitted.estimate < 0.9 * fitted.observed


def test_the_error_of_a_duration_reaches_the_interval():
    """With all but the reach in space known, a site's mean has no other error of dependence."""
    errors, levels = [], []
    for seed in range(16):
        values = xf.simulate(MODEL, [0.4, 0.5, 1], shape=(1, 3, 3000), family="gaussian", rng=seed)
        res = xf.fit(np.log1p(values), MODEL.fix(C2=0.5), **OPTIONS)
        ask = {"area": WEST[:1], "duration": 4, "quantile": 0.99, "details": True}
        own, fitted = (res.areal_level(**ask, dependence=d) for d in ("area", "fit"))
        errors.append(own.dependence_se.item())
        levels.append(own.estimate.item() - fitted.estimate.item())
    assert 0.6 < np.mean(errors) / np.std(levels) < 1.7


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


@pytest.mark.parametrize("error", [0.01, 0.05, 10])
def test_the_factor_weighs_the_record_against_the_prior(error):
    """Excesses of 0 or 1 correlate as chi says. Beside the normal law at the posterior's mode."""
    res, points = long_record()[1], np.array([[0.0, 0, 0], [0, 1, 0], [0, 2, 0]])
    cut = (SCORES[225] + SCORES[226]) / 2
    # A table rises from 0 to 1 along one interval, where the squares fall short of the values.
    squares = 1 - norm.pdf(cut) * (SCORES[1] - SCORES[0]) / 6 / norm.sf(cut)

    def chi(shift):
        each = res.predict(points[1:] * np.exp(-shift), quantile=norm.cdf(cut))
        return np.average(each, weights=[2, 1]) / squares

    seen = chi(0.5)
    mode = minimize_scalar(lambda s: s**2 / 0.25 + ((chi(s) - seen) / error) ** 2, (-1, 1)).x
    slope = (chi(mode + 1e-4) - chi(mode - 1e-4)) / 2e-4
    pairs = AreaPairs(1 - np.eye(3), np.tile(cut < SCORES, (3, 1)) * 1.0, 1e-3, seen, error)
    shift, spread = local_reach(
        res.description.fit, pairs, lambda log: points / np.exp(log), SERIAL
    )
    assert shift == pytest.approx(mode, abs=0.03)
    assert spread == pytest.approx((4 + (slope / error) ** 2) ** -0.5, rel=0.1)


@pytest.mark.parametrize("error", [1e-3, 0.03, 10])
def test_without_the_simulations_noise_the_weighing_is_precise(error, monkeypatch):
    res, lags = long_record()[1], np.array([[0.0, 1, 0], [0, 2, 0]])

    def chi(shift):
        return np.average(res.predict(lags * np.exp(-shift), quantile=0.95), weights=[2, 1])

    monkeypatch.setattr(_local_reach, "_simulated", lambda fit, pairs, log, work: (chi(log), 0))
    seen = chi(0.5)
    mode = minimize_scalar(lambda s: s**2 / 0.25 + ((chi(s) - seen) / error) ** 2, (-1, 1)).x
    slope = (chi(mode + 1e-4) - chi(mode - 1e-4)) / 2e-4
    shift, spread = local_reach(None, AreaPairs(None, None, 1e-3, seen, error), float, SERIAL)
    assert shift == pytest.approx(mode, abs=0.01)
    assert spread == pytest.approx((4 + (slope / error) ** 2) ** -0.5, rel=0.05)


def test_excesses_are_capped_and_have_one_size_in_every_season():
    amounts = np.arange(1001.0)
    values = np.column_stack([amounts, 7 * amounts + 3, 0 * amounts]).reshape(1, -1)
    values = np.append(values, [[np.nan]], axis=1)
    excesses = excesses_of(values, np.arange(values.size) % 3, 0.2)[0]
    above = amounts.clip(800, 998) - 800
    for season in (0, 1):
        np.testing.assert_allclose(excesses[season:-1:3], above / np.sqrt(above).mean() ** 2)
    assert np.isnan(excesses[2::3]).all()
    assert np.isnan(excesses[-1])


def test_no_window_bridges_a_gap_in_the_record():
    times = np.array([0, 1, 3, 4, 5, 40])
    records = np.arange(24.0).reshape(2, 2, 6)
    windows, first_rows = windows_of(records, times, 3)
    expected = [
        [dict(zip(times, site, strict=True)).get(t + k, np.nan) for site in each for k in range(3)]
        for each in records
        for t in times
    ]
    np.testing.assert_array_equal(windows.T, expected)
    assert first_rows.tolist() == [*range(6)] * 2


def test_the_windows_of_a_long_record_are_spread_over_it():
    windows, first_rows = windows_of(np.ones((1, 4, 10**6), np.float32), np.arange(10**6), 4)
    assert windows.shape == (16, 2**19)
    assert np.diff(first_rows, prepend=-1, append=10**6).max() == 2


def test_pairs_are_summed_as_a_loop_sums_them():
    rng, weights, blocks = np.random.default_rng(0), np.array([0.5, 0.3, 0.2]), np.arange(400) // 80
    excesses = np.maximum(rng.random((3, 400)) + rng.random(400) - 1.2, 0)
    excesses[rng.random(excesses.shape) < 0.2] = np.nan
    seen = ~np.isnan(excesses)
    ends = [(i, j, weights[i] * weights[j]) for i, j in np.argwhere(1 - np.eye(3))]

    def correlation(kept):
        both = [(excesses[[i, j]][:, seen[i] & seen[j] & kept], w) for i, j, w in ends]
        return sum(w * x @ y for (x, y), w in both) / sum(w * x @ x for (x, _), w in both)

    pairs = pairs_of(weights, excesses, blocks, 0.2)
    assert pairs.correlation == pytest.approx(correlation(True))
    assert pairs.error == pytest.approx(2 * np.std([correlation(blocks != b) for b in range(5)]))
    for i, j, weight in ends:
        assert pairs.weights[i, j] == pytest.approx(weight * np.sum(seen[i] & seen[j]))
    assert not np.diag(pairs.weights).any()
    levels = np.nanquantile(excesses, norm.cdf(SCORES), axis=1, method="inverted_cdf")
    np.testing.assert_array_equal(pairs.tables.T, levels)


def test_sites_that_were_never_observed_together_keep_the_fit():
    values = halves(2000, 3)
    values[0, 0, :1000] = values[0, 1, 1000:] = np.nan
    res = xf.fit(values, MODEL, **OPTIONS)
    own, fitted = (res.areal_level(WEST[:2], quantile=0.99, dependence=d) for d in ("area", "fit"))
    assert own.equals(fitted)


def test_another_word_is_refused():
    with pytest.raises(xf.ExtremofitError, match="dependence"):
        long_record()[1].areal_level(WEST, quantile=0.99, dependence="local")
