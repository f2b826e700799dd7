"""autofit: what it chooses, what it says, and what stands beside its figures."""

import itertools
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.stats import multivariate_normal, norm

import extremofit as xf

pytestmark = pytest.mark.filterwarnings("ignore::extremofit.ExtremofitWarning")

PLAIN = {"C1": 0.8, "C2": 0.4, "alpha1": 1.5, "alpha2": 1.0}
RNG = np.random.default_rng(0)
PLACES = pd.DataFrame(RNG.uniform(0, 10, (10, 2)), list("abcdefghij"), ["x", "y"])
DISTANCE = np.linalg.norm(PLACES.to_numpy()[:, None] - PLACES.to_numpy(), axis=-1)


def gaussian_stations(rows, seed, memory=0.0, nugget=0.0):
    """A Gaussian field with the correlation exp(-h / 8) memory**u, made without the package."""
    root = np.linalg.cholesky(np.exp(-DISTANCE / 8 - nugget * (DISTANCE > 0)))
    noise = np.random.default_rng(seed).normal(size=(rows, len(PLACES))) @ root.T
    days = pd.date_range("1980-01-01", periods=rows)
    return pd.DataFrame(lfilter([1], [1, -memory], noise, axis=0), days, PLACES.index)


@pytest.fixture(scope="module")
def gauges():
    return gaussian_stations(6000, 1, memory=0.5)


@pytest.fixture(scope="module")
def fading(gauges):
    return xf.autofit(gauges, stations=PLACES, time_lags=[0, 1, 2], features=["nugget"])


@pytest.fixture(scope="module")
def cube():
    return xf.simulate("fractional", PLAIN, shape=(10, 10, 400), rng=2)


@pytest.fixture(scope="module")
def stable(cube):
    return xf.autofit(cube)


def notes(res):
    return {note.code: note for note in res.description.diagnostics.notes}


@pytest.mark.parametrize("figure", ["conditional_chance", "joint_chance", "share_hit"])
def test_the_bar_of_a_risk_figure_ends_with_its_work(fading, capsys, monkeypatch, figure):
    monkeypatch.setattr("tqdm.std.time", itertools.count().__next__)  # so that each step is drawn
    sites, ask = list(PLACES.index[:2]), getattr(fading, figure)
    where = {"conditional_chance": sites, "joint_chance": [sites], "share_hit": sites[:1]}[figure]
    quiet = ask(*where, quantile=0.99)
    assert not capsys.readouterr().err
    assert ask(*where, quantile=0.99, progress=True).equals(quiet)
    done, total = re.findall(r"(\d+)/(\d+) \[", capsys.readouterr().err)[-1]
    assert done == total


@pytest.mark.slow
def test_exact_fields_mostly_keep_the_plain_brown_resnick_model():
    """With the 7% of false alarms that were measured, four in ten come once in 300 times."""
    fields = xf.simulate("fractional", PLAIN, shape=(8, 8, 400), size=10, rng=7)
    fits = [xf.autofit(field, cov_type=None) for field in fields]
    assert sum((f.variogram.name, f.family) != ("fractional", "brown-resnick") for f in fits) < 4


def test_one_candidate_is_chosen_and_the_reason_given(stable):
    chosen = stable.selection[stable.selection.chosen]
    assert chosen[["model", "family"]].values.tolist() == [[stable.variogram.name, stable.family]]
    assert stable.family == "brown-resnick"
    assert "family-stable" in notes(stable)


@pytest.mark.slow
def test_a_drift_and_an_anisotropy_are_found():
    truth = PLAIN | {"c": 2, "phi": 0, "tau1": 1, "tau2": 0}
    res = xf.autofit(
        xf.simulate("fractional-anisotropic-shifted", truth, shape=(10, 10, 400), rng=3)
    )
    assert res.variogram.name == "fractional-anisotropic-shifted"
    assert res.params.tau1 == pytest.approx(1, abs=0.15)


def test_a_nugget_is_found():
    data = gaussian_stations(20_000, 4, nugget=0.4).reset_index(drop=True)
    assert "nugget" in xf.autofit(data, stations=PLACES, replicates=True).params


def test_fading_data_are_predicted_far_beyond_the_levels_fitted(fading):
    z, r = norm.isf(1e-4), np.exp(-2 / 8)
    truth = multivariate_normal(cov=[[1, r], [r, 1]], abseps=1e-9).cdf([-z, -z]) / 1e-4
    assert fading.family == "scaled-gaussian"
    assert fading.predict([(2, 0, 0)], quantile=1 - 1e-4)[0] == pytest.approx(truth, abs=0.06)
    assert {"family-fading", "held-out"} <= notes(fading).keys()


def test_the_held_out_error_is_that_of_a_family_that_is_wrong(gauges, fading):
    options = {"stations": PLACES, "time_lags": [0, 1, 2], "max_distance": 8}
    res = xf.autofit(gauges, features=[], families="brown-resnick", **options)
    quantile, row = res.held_out.index[-1], res.held_out.iloc[-1]
    emp = xf.empirical_extremogram(gauges, quantile=quantile, **options)
    gap = res.predict(emp.offsets, quantile=quantile) - emp.values
    assert not row.fitted
    assert row.bias == pytest.approx(gap.mean(), abs=0.005)
    assert row.error > 2 * fading.held_out.error.iloc[-1]
    assert "overstate" in notes(res)["family-at-odds"]


def test_the_result_is_an_ordinary_fit(cube, stable):
    levels = stable.empirical.quantile
    lags = stable.empirical.at(levels[0]).lags
    again = xf.fit(cube, stable.variogram, lags=lags, quantile=levels)
    pd.testing.assert_frame_equal(again.to_frame(), stable.to_frame())
    assert again.selection is None


def test_a_model_that_the_user_names_can_win():
    series = xf.simulate("fractional", {"C1": 0.3, "alpha1": 1}, shape=(8000,), rng=5)
    linear, square = (
        xf.Variogram(f"C*abs(u)**{power}", {"C": "(0, oo)"}, space=(), name=f"power {power}")
        for power in (1, 2)
    )
    assert xf.autofit(series, models=[square, linear]).variogram.name == "power 1"


def test_with_one_level_a_family_that_needs_several_is_passed_over(gauges):
    res = xf.autofit(gauges, stations=PLACES, time_lags=[0, 1], quantile=0.95, features=[])
    outcomes = res.selection.set_index("family").outcome
    assert res.family == "inverted-brown-resnick"
    assert "kappa cannot be identified" in outcomes["scaled-gaussian"]


def test_a_marked_season_gets_its_own_thresholds_unless_that_is_declined(gauges, fading):
    warm = gauges.add(4 * np.sin(2 * np.pi * gauges.index.day_of_year / 365.25), axis=0)
    options = {"stations": PLACES, "time_lags": [0, 1], "features": []}
    assert "by='season'" in notes(xf.autofit(warm, **options))["season"]
    assert not any("own threshold" in note for note in xf.autofit(warm, by=None, **options).notes)
    assert "season" not in notes(fading)


def test_levels_keep_clear_of_dry_values(gauges):
    rain = (gauges - gauges.quantile(0.96)).clip(lower=0)
    res = xf.autofit(rain, stations=PLACES, time_lags=[0, 1], features=[])
    assert min(res.empirical.quantile) > 0.96


def test_lazy_data_give_the_same_choice(cube, stable):
    res = xf.autofit(cube.chunk({"time": 200}), cov_type=None)
    pd.testing.assert_frame_equal(res.selection, stable.selection)


@pytest.mark.parametrize("rows", [6, 12])
def test_too_few_data_give_the_simplest_fit_and_say_so(rows):
    data = gaussian_stations(rows, 6).iloc[:, :4].reset_index(drop=True)
    with pytest.warns(xf.ExtremofitWarning, match="too few to compare models"):
        res = xf.autofit(data, stations=PLACES, replicates=True)
    assert (res.variogram.name, res.family, len(res.held_out)) == ("fractional", "brown-resnick", 0)
    assert "too few" in res.summary().as_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "fractional"}, r"models=\["),
        ({"family": "gaussian"}, r"families=\["),
        ({"families": []}, "families is empty"),
        ({"families": ["gausian"]}, "gaussian"),
        ({"features": ["drfit"]}, "drift"),
        ({"quantile": 95}, "write 0.95"),
        ({"quantle": 0.9}, "quantile"),
    ],
)
def test_a_wrong_option_is_named(cube, options, message):
    with pytest.raises(xf.ExtremofitError, match=message):
        xf.autofit(cube, **options)


def test_a_saved_choice_keeps_its_table_verdict_and_rivals(fading, tmp_path):
    fading.save(tmp_path / "fit.json")
    question = {"sites": ["a", "b"], "quantile": 0.99999}
    for again in (xf.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fading))):
        pd.testing.assert_frame_equal(again.selection, fading.selection)
        pd.testing.assert_frame_equal(again.held_out, fading.held_out)
        pd.testing.assert_frame_equal(
            again.joint_chance(**question), fading.joint_chance(**question)
        )
        assert again.notes == fading.notes


def test_observed_frequencies_are_those_of_the_table(gauges, fading):
    above = gauges > gauges.quantile(0.98)
    soon = above[::-1].rolling(3).max()[::-1]  # in this step or the next two

    table = fading.conditional_chance(["b", "c"], given="a", within=(0, 2), quantile=0.98)
    np.testing.assert_allclose(table.observed, soon[above.a][["b", "c"]].mean())
    np.testing.assert_allclose(table.observed, table.estimate, atol=0.15)

    table = fading.joint_chance(["a", "b", "c"], times=[0, 0, 1], quantile=0.98)
    count = (1 * above.a + above.b + above.c.astype(float).shift(-1)).dropna()
    np.testing.assert_allclose(table.observed, [(count >= k).mean() for k in (1, 2, 3)])

    table = fading.share_hit("a", shares=[0.5], quantile=0.98)
    hit = above[above.a].mean(axis=1)
    np.testing.assert_allclose(table.observed, [hit.mean(), (hit >= 0.5).mean()])
    assert table.beyond.isna().all()


def test_observed_values_on_a_grid_are_those_of_its_cells(cube, stable):
    above = (cube > cube.quantile(0.9, "time")).to_numpy()
    table = stable.conditional_chance([(3, 4), (3.5, 4), (30, 4)], given=(2, 4), quantile=0.9)
    np.testing.assert_allclose(table.observed, [above[3, 4][above[2, 4]].mean(), np.nan, np.nan])
    table = stable.get_prediction([(5, -1, 2), (0.5, 0, 0)], quantile=0.95)
    counted = xf.empirical_extremogram(cube, [(5, -1, 2)]).values
    np.testing.assert_allclose(table.observed, [*counted, np.nan])


def test_a_question_beyond_the_record_gets_the_range_over_the_families(stable):
    table = stable.get_prediction([(1, 0, 0)], quantile=1 - 1e-6).iloc[0]
    standing = stable.selection.query("outcome == 'not ruled out'").family
    options = {"weights": "identity", "level_weights": "rarest", "cov_type": None}
    figures = [
        xf.fit(stable.empirical, stable.variogram, family=family, **options).predict(
            [(1, 0, 0)], quantile=1 - 1e-6
        )
        for family in standing
    ]
    assert len(figures) and np.isnan(table.observed)
    assert (table.least, table.most) == pytest.approx((np.min(figures), table.estimate), rel=0.02)
    assert table.beyond == pytest.approx(5 / 400 / 1e-6)


def test_independent_values_are_called_so():
    with pytest.warns(xf.ExtremofitWarning, match="no dependence at any lag"):
        res = xf.autofit(np.random.default_rng(8).random((5, 5, 400)))
    assert res.variogram.name == "fractional"


def test_steps_that_are_independent_invent_no_feature():
    res = xf.autofit(gaussian_stations(2000, 9), stations=PLACES)
    assert res.variogram.name == "fractional"
    assert res.predict([(0, 0, 1)], quantile=0.95)[0] == pytest.approx(0.05, abs=0.015)
