"""Levels of an areal mean, against the levels that long simulated records show."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import extremofit as xf
from extremofit.risk._means import SCORES, Law, Trials
from extremofit.simulation import Windows
from tests.estimation.inference.cases import edited

pytestmark = pytest.mark.filterwarnings("ignore::extremofit.ExtremofitWarning")

TRUTH = {"C1": 0.3, "C2": 0.5, "alpha1": 1.2, "alpha2": 1.0}
FAMILIES = {"brown-resnick": {}, "scaled-gaussian": {"kappa": 1.5}, "inverted-brown-resnick": {}}
LEVELS, STEPS = [0.8, 0.9, 0.95], 200_000
SIZES = np.array([[1.0, 2.0], [1.5, 0.5]])[..., None]


def rain(family, steps, rng):
    """On 2 x 2 cells of unequal wetness: dry half of the time, and else generalised Pareto."""
    params = TRUTH | FAMILIES[family]
    frechet = xf.simulate("fractional", params, shape=(2, 2, steps), family=family, rng=rng).values
    return SIZES * 50 * np.maximum((-2 * np.expm1(-1 / frechet)) ** -0.1 - 1, 0)


@cache
def long_record(family):
    values = rain(family, STEPS, 1)
    return values, xf.fit(values, family=family, quantile=LEVELS, time_lags=range(5))


def running(series, steps):
    return np.convolve(series, np.ones(steps) / steps, "valid")


def level_of_episodes(series, gap, count):
    """The highest level that `count` episodes reach, by trying each."""
    levels = np.sort(series)[::-1]
    return next(
        x for x in levels if (np.diff(np.flatnonzero(series >= x)) > gap).sum() >= count - 1
    )


def codes(table):
    return {note.code for note in table.attrs["notes"]}


@pytest.mark.parametrize("dependence", ["area", "fit"])
@pytest.mark.parametrize("family", FAMILIES)
def test_quantiles_match_those_of_a_long_record(family, dependence):
    """The area's own reach follows the record, so only "fit" tests the sampler alone."""
    values, res = long_record(family)
    table = res.areal_level(duration=[1, 4], quantile=[0.99, 0.998], dependence=dependence)
    for steps in (1, 4):
        areal = np.quantile(
            running(values.mean(axis=(0, 1)), steps), [0.99, 0.998], method="weibull"
        )
        sites = [np.quantile(running(v, steps), [0.99, 0.998]) for v in values.reshape(4, -1)]
        rows = table.loc[steps]
        np.testing.assert_allclose(rows.estimate, areal, rtol=0.03)
        np.testing.assert_allclose(rows.observed, areal)
        np.testing.assert_allclose(rows.point, np.mean(sites, axis=0), rtol=0.03)
        np.testing.assert_allclose(rows.arf, areal / np.mean(sites, axis=0), atol=0.02)


@pytest.mark.parametrize("dependence", ["area", "fit"])
@pytest.mark.parametrize("family", ["brown-resnick", "scaled-gaussian"])
def test_a_return_period_counts_episodes(family, dependence):
    values, res = long_record(family)
    gap = res.step_chance(2, per_year=200).gap.item()
    ask = {"return_period": 2, "per_year": 200, "dependence": dependence}
    table = res.areal_level(duration=[1, 3], details=True, **ask)
    for steps, row in zip((1, 3), table.itertuples(), strict=True):
        series = running(values.mean(axis=(0, 1)), steps)
        level = level_of_episodes(series, gap, STEPS // 400)
        assert row.estimate == pytest.approx(level, rel=0.03)
        assert row.observed == pytest.approx(level, rel=2e-3)
        assert row.step_chance == pytest.approx(np.mean(series > level), rel=0.12)


def test_weights_weigh_the_sites():
    values, res = long_record("scaled-gaussian")
    table = res.areal_level([(0, 1), (1, 1)], weights=[1, 3], quantile=0.995)
    level = np.quantile(0.25 * values[0, 1] + 0.75 * values[1, 1], 0.995)
    assert table.estimate.item() == pytest.approx(level, rel=0.025)


def test_one_site_for_one_step_has_its_own_return_level():
    values, res = long_record("brown-resnick")
    margins = xf.fit_margins(values, "gpd")
    chance = res.step_chance(50, per_year=365).estimate.item()
    frechet = np.full((2, 2, 2), -1 / np.log1p(-chance))
    table = res.areal_level([(0, 1)], return_period=50, per_year=365, margins=margins)
    own = margins.from_frechet(frechet).values[0, 1, 0]
    assert table.estimate.item() == pytest.approx(own, rel=1e-3)
    assert (table.arf.item(), table.simulation_se.item()) == (1, 0)
    fitted = res.areal_level([(0, 1)], return_period=50, per_year=365)
    assert fitted.estimate.item() == pytest.approx(100 * ((2 * chance) ** -0.1 - 1), rel=0.05)


def test_dry_values_stay_dry_and_seasons_keep_their_own_sizes():
    values = long_record("scaled-gaussian")[0]
    season = np.arange(STEPS) // 500 % 4 == 0
    values = values * np.where(season, 3, 1)
    res = xf.fit(values, family="scaled-gaussian", quantile=LEVELS, by=season, time_lags=range(5))
    table = res.areal_level(duration=2, quantile=[0.9, 0.995])
    levels = np.quantile(running(values.mean(axis=(0, 1)), 2), [0.9, 0.995])
    np.testing.assert_allclose(table.estimate, levels, rtol=0.04)
    drier = xf.fit(np.maximum(values - 8, 0), quantile=0.97, time_lags=range(3))
    assert drier.areal_level([(1, 1)], quantile=0.6).estimate.item() == 0
    assert drier.areal_events(duration=30, per_year=365, size=50)["value"].min() == 0


def test_a_lower_tail_mirrors_an_upper_one():
    values = rain("brown-resnick", 4000, 2)
    upper, lower = (
        xf.fit(sign * values, quantile=0.9, tail=tail).areal_level(quantile=0.995)
        for sign, tail in ((1, "upper"), (-1, "lower"))
    )
    np.testing.assert_allclose(
        lower[["estimate", "upper", "lower", "observed"]],
        -upper[["estimate", "lower", "upper", "observed"]],
    )


def test_margins_are_interpolated_between_the_scores_of_their_tables():
    scores = np.random.default_rng(0).normal(size=(50, 2, 3)).astype(np.float32)
    trials = Trials(Windows(scores.reshape(50, 6), np.ones(50)), 2, np.ones(1))
    sums = trials.series(np.array([[2 * SCORES, SCORES**2]]))[..., 0]
    np.testing.assert_allclose(sums, 2 * scores[:, 0] + scores[:, 1] ** 2, atol=2e-4)


def test_a_score_beyond_its_table_takes_the_end_of_it():
    scores = np.float32([[99, -99], [-99, 99]])
    sums = Trials(Windows(scores, np.ones(2)), 2, np.ones(1)).series(
        np.array([[SCORES, 0 * SCORES]])
    )
    np.testing.assert_allclose(sums.ravel(), SCORES[[-1, 0]], atol=1e-3)


# Errors


def test_the_margins_error_is_the_spread_between_records():
    rng, estimates, errors, covered = np.random.default_rng(3), [], [], []
    true = stats.genpareto(0.1).isf(1e-3)
    for _ in range(60):
        values = stats.genpareto(0.1).rvs((3, 2, 3000), random_state=rng)
        res = xf.fit(values, xf.get_model("fractional", time=False), replicates=True, quantile=0.9)
        (row,) = res.areal_level([(0, 0)], quantile=0.999, details=True).itertuples()
        estimates.append(row.estimate)
        errors.append(row.margins_se)
        covered.append(row.lower <= true <= row.upper)
    assert np.mean(errors) == pytest.approx(np.std(estimates), rel=0.25)
    assert np.mean(covered) >= 0.87


def test_the_margins_error_is_the_jackknife_of_whole_years():
    """These values are spread evenly, so the share above a level tells how far that moves."""
    rng, years = np.random.default_rng(0), 10
    days = pd.date_range("2000-01-01", periods=3652)
    values = (rng.random(len(days)) + rng.random(years)[days.year - 2000]).argsort().argsort()
    res = xf.fit(pd.Series(values, days, float), lags=[1, 2, 3], quantile=0.8)
    row = res.areal_level(quantile=0.8, margins="ranks", details=True).iloc[0]
    chances = 0.2 * np.exp(np.linspace(-0.35, 0.35, 15))  # of the events that stand for the level
    above = values[:, None] > np.quantile(values, 1 - chances)
    shares = np.array([above[days.year != 2000 + k].mean(axis=0) for k in range(years)])
    moves = len(days) * (chances * (1 - chances / shares)).mean(axis=1)
    assert row.margins_se == pytest.approx(np.sqrt((years - 1) * moves.var()), rel=0.02)


def test_the_upper_limit_allows_for_storms_that_the_record_lacked():
    true = 50 * ((2e-4) ** -0.1 - 1)
    records = xf.simulate("fractional", [1, 1], shape=(3000,), size=100, rng=6).values
    fits = (xf.fit(50 * np.maximum((-2 * np.expm1(-1 / z)) ** -0.1 - 1, 0)) for z in records)
    rows = pd.concat(res.areal_level(quantile=0.9999, details=True) for res in fits)
    assert (rows.estimate + 2.1 * rows.margins_se > true).mean() < 0.8
    assert ((rows.lower < true) & (true < rows.upper)).mean() >= 0.88
    assert 0.15 < (rows.upper < 2 * true).mean() < 0.85


def test_the_upper_limit_of_a_light_tail_rests_on_the_number_of_storms():
    steps, rare = 4000, 1e-4
    uniform = np.exp(-1 / xf.simulate("fractional", [1, 1], shape=(steps,), rng=8).values)
    res = xf.fit(uniform, quantile=0.9)
    usual, row = res.areal_level(quantile=[0.9, 1 - rare]).itertuples()
    chi = res.predict(np.arange(1, steps), quantile=1 - np.sqrt(0.1 * rare))
    storms = 0.1 * steps / (1 + 2 * np.sum(chi - chi[-1]))
    factor = (row.upper - usual.estimate) / (row.estimate - usual.estimate)
    error = np.log(0.1 / rare) / 2 / np.sqrt(storms)
    assert np.log(factor) == pytest.approx(stats.t(19).isf(0.025) * error, rel=0.02)


@cache
def short_fit():
    return xf.fit(rain("brown-resnick", 3000, 4), quantile=0.9)


def test_the_simulations_error_is_the_spread_between_seeds():
    res = xf.fit(rain("scaled-gaussian", 3000, 4), family="gaussian", quantile=0.9)
    ask = {"duration": 2, "return_period": 5, "per_year": 365}
    tables = pd.concat(res.areal_level([(0, 0), (1, 1)], rng=seed, **ask) for seed in range(12))
    assert tables.simulation_se.mean() == pytest.approx(tables.estimate.std(), rel=0.5)
    assert tables.simulation_se.max() < 0.1 * (tables.upper - tables.lower).min()


def test_a_trial_is_one_draw_however_many_seasons_it_stands_for():
    means = np.random.default_rng(0).random((4000, 1)) + np.array([0, 1e-9, 2e-9])
    law = Law.of(means, np.full(4000, 1 / 4000), np.array([0.5, 0.3, 0.2]))
    assert law.error(0.2) == pytest.approx(np.sqrt(0.8 / (0.2 * 4000)), rel=0.01)  # binomial


def test_the_dependences_error_is_what_other_parameters_would_give():
    values, model = rain("brown-resnick", 1500, 5), xf.get_model("fractional")
    options = {"quantile": 0.9, "cov_type": "sandwich"}
    res = xf.fit(values, model.fix(C2=0.5, alpha1=1.2, alpha2=1), **options)
    error = res.areal_level(quantile=0.99, dependence="fit", details=True).dependence_se.item()
    low, high = (
        xf.fit(values, model.fix(C1=end, alpha1=1.2, alpha2=1), **options)
        .areal_level(quantile=0.99, dependence="fit")
        .estimate.item()
        for end in res.conf_int().iloc[0]
    )
    assert error == pytest.approx(abs(high - low) / 4.1, rel=0.3)


@pytest.mark.parametrize("steps", [1, 2, 5])
def test_two_simulations_give_the_error_that_two_for_each_parameter_do(steps):
    values = rain("scaled-gaussian", 1500, 5)
    model = xf.get_model("fractional").fix(alpha1=1.2, alpha2=1)
    res = xf.fit(values, model, family="gaussian", quantile=0.9, cov_type="sandwich")
    ask = {"duration": steps, "quantile": 0.999, "margins": xf.fit_margins(values, "gpd")}
    ask["dependence"], theta = "fit", res.params.to_numpy()
    moves = np.linalg.cholesky(res.cov_params()).T / theta  # independent errors of the logarithms

    def level(move):
        return edited(res, theta * np.exp(move)).areal_level(**ask).estimate.item()

    error = np.linalg.norm([(level(move) - level(-move)) / 2 for move in moves])
    found = res.areal_level(details=True, **ask).dependence_se.item()
    assert found == pytest.approx(error, rel=0.1)


def test_a_return_level_errs_as_the_chance_of_its_period_does():
    values, ask = rain("brown-resnick", 3000, 5)[0, 0], {"return_period": 20, "per_year": 365}
    res = xf.fit(values, xf.get_model("fractional", space=0).fix(alpha1=1), quantile=0.9)
    chance = res.step_chance(**ask).iloc[0]
    high, low = res.areal_level(quantile=[1 - chance.lower, 1 - chance.upper]).estimate
    width = 2 * stats.t(res.df_resid_inference).isf(0.025)
    error = res.areal_level(details=True, **ask).dependence_se.item()
    assert error == pytest.approx((high - low) / width, rel=0.1)


@pytest.mark.parametrize("alpha", [0.05, 0.4])
def test_an_interval_spans_all_three_errors(alpha):
    (row,) = (
        long_record("brown-resnick")[1]
        .areal_level(duration=2, quantile=0.999, alpha=alpha, details=True)
        .itertuples()
    )
    error = np.linalg.norm([row.margins_se, row.dependence_se, row.simulation_se])
    half = stats.t(19).isf(alpha / 2) * error  # the record is cut into 20 stretches
    assert half < row.upper - row.estimate < 2 * half
    assert row.estimate - row.lower == pytest.approx(half, rel=0.06)


def test_autofit_adds_the_range_over_the_families_that_stand():
    res = xf.autofit(rain("scaled-gaussian", 1500, 7), features=[])
    standing = res.selection.query("stage == 'family' and outcome != 'ruled out'")
    assert len(standing) > 1
    (row,) = res.areal_level(quantile=0.9999, details=True).itertuples()
    assert row.least <= row.estimate <= row.most > row.least
    assert "least" not in short_fit().areal_level(quantile=0.99, details=True)


def test_threads_change_no_level():
    one, two = (short_fit().areal_level(duration=3, quantile=0.999, n_jobs=n) for n in (1, 2))
    pd.testing.assert_frame_equal(one, two)


# Findings


def test_a_mean_that_rests_on_mild_values_is_named():
    values, res = long_record("brown-resnick")
    table = res.areal_level(duration=20, quantile=0.99, details=True)
    mean = running(values.mean(axis=(0, 1)), 20)
    dry = running((values == 0).mean(axis=(0, 1)), 20)  # the lower half of the values
    low, high = np.quantile(mean, [0.986, 0.993])
    assert table.far_below.item() == pytest.approx(
        dry[(low < mean) & (mean < high)].mean(), abs=0.03
    )
    assert "below-the-fit" not in codes(table)
    high = xf.fit(values[..., :20_000], quantile=0.98, time_lags=range(5))
    assert "below-the-fit" in codes(high.areal_level(duration=12, quantile=0.99))


def test_a_level_beyond_the_record_says_how_far():
    table = short_fit().areal_level(quantile=[0.99, 0.99999], details=True)
    np.testing.assert_allclose(table.beyond, [np.nan, 1e5 / 3000])
    assert table.observed.isna().tolist() == [False, True]
    assert "beyond-the-record" in codes(table)
    assert "ranks-end" in codes(short_fit().areal_level(quantile=0.99999, margins="ranks"))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"quantile": 0.2}, "no extreme level"),
        ({"return_period": 1e12, "per_year": 365}, "in years"),
        ({"return_period": 10}, "per_year"),
        ({"return_period": 0.004, "per_year": 365}, "longer return_period"),
        ({"quantile": 0.99, "duration": 1.5}, "whole number"),
        ({"quantile": 0.99, "duration": range(1, 40)}, "1 to 24 durations"),
        ({"quantile": 0.99, "margins": "normal"}, "gpd"),
    ],
)
def test_a_question_without_an_answer_is_refused(options, cause):
    with pytest.raises(xf.ExtremofitError, match=cause):
        short_fit().areal_level(**options)


def test_a_family_without_a_sampler_is_refused():
    family = xf.Family("p**erf(sqrt(delta)/2)", name="mine")
    with pytest.raises(xf.ExtremofitError, match="mine"):
        xf.fit(short_fit().empirical, family=family).areal_level(quantile=0.99)


# Events


@pytest.mark.parametrize("family", ["brown-resnick", "scaled-gaussian"])
def test_the_rates_of_events_add_up_to_the_return_periods(family):
    res, weights = long_record(family)[1], np.array([[1, 2], [3, 4]])
    ask = {"duration": 2, "per_year": 365, "weights": weights}
    events = res.areal_events(return_period=(1, 500), **ask)
    means = (events["value"].mean("step") * weights / 10).sum(["x", "y"])
    np.testing.assert_allclose(means, events.areal_mean, rtol=1e-5)
    for period, level in res.areal_level(return_period=[2, 50], **ask).estimate[2].items():
        assert events.rate[means > level].sum() == pytest.approx(1 / period, rel=0.12)
        assert events.return_period[means > level].min() == pytest.approx(period, rel=0.12)
