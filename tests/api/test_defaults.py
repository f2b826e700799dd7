"""What a plain fit chooses and refuses, and that no failed fit wins."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter
from scipy.stats import multivariate_normal, norm

import extremofit as xf
import extremofit.estimation.fit as fit_module

pytestmark = pytest.mark.filterwarnings("ignore::extremofit.ExtremofitWarning")

LAGS = [1, 2, 3]
NAMED = {"family": "brown-resnick"}
PLACES = pd.DataFrame(np.random.default_rng(0).uniform(0, 10, (8, 2)), list("abcdefgh"), ["x", "y"])
DISTANCE = np.linalg.norm(PLACES.to_numpy()[:, None] - PLACES.to_numpy(), axis=-1)


def gaussian_chi(correlation, quantile):
    law = multivariate_normal(cov=[[1, correlation], [correlation, 1]])
    return law.cdf([-norm.ppf(quantile)] * 2) / (1 - quantile)


def autoregression(rows=30_000, seed=1):
    return lfilter([1], [1, -0.8], np.random.default_rng(seed).normal(size=rows))


def gauges(rows, own_noise=0.0):
    """Gaussian days with the correlation exp(-h / 8), but for each station's own noise."""
    rng = np.random.default_rng(2)
    values = rng.normal(size=(rows, 8)) @ np.linalg.cholesky(np.exp(-DISTANCE / 8)).T
    values += np.multiply(own_noise, rng.normal(size=(rows, 8)))
    return pd.DataFrame(values, pd.date_range("1980", periods=rows), PLACES.index)


def note(res, code):
    return next(note for note in res.description.diagnostics.notes if note.code == code)


@pytest.fixture(scope="module")
def plain():
    return xf.fit(autoregression(), lags=LAGS)


@pytest.fixture(scope="module")
def heat():
    """Independent days on an annual cycle."""
    days = pd.date_range("1980", periods=8000)
    cycle = 4 * np.sin(2 * np.pi * days.day_of_year / 365.25)
    return pd.Series(np.random.default_rng(3).normal(size=len(days)) + cycle, days)


# The family


def test_a_plain_fit_predicts_rare_levels_of_a_gaussian_series(plain):
    assert plain.empirical.quantile == (0.85, 0.9, 0.93, 0.95)
    truth = [gaussian_chi(0.8**lag, 0.999) for lag in LAGS]
    np.testing.assert_allclose(plain.predict(LAGS, quantile=0.999), truth, atol=0.04)
    assert set(plain.selection.stage) == {"family"}


def test_max_stable_data_give_the_fit_of_the_named_family():
    series = xf.simulate("fractional", [0.4, 1], shape=(20_000,), rng=1)
    assert xf.fit(series, lags=LAGS).to_json() == xf.fit(series, lags=LAGS, **NAMED).to_json()


def test_counts_are_recounted_only_while_they_have_their_data(plain, tmp_path):
    emp = xf.empirical_extremogram(autoregression(), LAGS)
    pd.testing.assert_series_equal(xf.fit(emp).params, plain.params)
    emp.save(tmp_path / "counts.json")
    assert xf.fit(xf.load(tmp_path / "counts.json")).family == "brown-resnick"
    assert xf.GLSE(emp).fit().family == "brown-resnick"


@pytest.mark.parametrize(
    "options",
    [
        NAMED,
        {"weights": "extremogram"},
        {"weights": [3, 2, 1]},
        {"bias_correction": "first-order"},
        {"normalize": "domain"},
        {"B": (2, np.inf)},
        {"model": xf.ExtremogramModel("phi**abs(u)", {"phi": "(0, 1)"}, space=())},
    ],
)
def test_options_for_a_max_stable_family_keep_it(options):
    res = xf.fit(autoregression(), lags=LAGS, cov_type=None, **options)
    assert (res.family, res.empirical.quantile, res.selection) == ("brown-resnick", 0.95, None)


def test_a_start_holds_the_parameters_of_the_model(plain):
    res = xf.fit(autoregression(), lags=LAGS, start_params={"C1": 0.5, "alpha1": 1})
    np.testing.assert_allclose(res.params, plain.params, rtol=1e-4)


def test_the_lower_levels_keep_clear_of_dry_values():
    series = autoregression()
    res = xf.fit(series.clip(np.quantile(series, 0.89)), lags=LAGS)
    assert res.empirical.quantile == (0.93, 0.95)


def test_the_default_threshold_clears_the_dry_values_if_a_higher_one_is_exceeded():
    series = autoregression()
    rain = (series - np.quantile(series, 0.97)).clip(0)
    res = xf.fit(rain, lags=LAGS)
    assert min(res.empirical.quantile) > 0.97
    assert res.predict([1], quantile=0.999)[0] == pytest.approx(gaussian_chi(0.8, 0.999), abs=0.07)
    assert xf.fit(np.sign(rain), lags=LAGS).empirical.quantile == 0.95


def test_groups_and_windows_share_one_family():
    records = {"a": autoregression(), "b": autoregression(300, 2)}
    assert xf.fit(records["b"], lags=LAGS).family == "brown-resnick"
    fits = xf.fit_groups(records, lags=LAGS)
    assert {res.family for res in fits.values()} == {fits.pooled.family} == {"scaled-gaussian"}

    cube = gaussian_filter(np.random.default_rng(0).normal(size=(8, 4, 1500)), 1.0)
    options = {"lags": [(1, 0, 0), (2, 0, 0), (0, 0, 1), (0, 0, 2)], "quantile": 0.9}
    maps = xf.fit_windows(cube, size=4, step=4, **options).isel(x=0, y=0)
    alone = xf.fit(cube[:4], **options)
    assert maps.family == alone.family == "scaled-gaussian"
    assert maps["kappa"].item() == pytest.approx(alone.params["kappa"])


# The season


def test_the_annual_cycle_is_not_taken_for_dependence(heat):
    assert xf.empirical_extremogram(heat, [10], by=None).values[0] > 0.15
    assert xf.empirical_extremogram(heat, [10]).values[0] < 0.09
    assert xf.cross_extremogram(heat, [10]).rho[0] < 0.09
    res = xf.fit(heat)
    assert note(res, "season") and res.predict([10], quantile=0.95)[0] < 0.09
    eras = xf.fit_groups(heat, groups="1980-1990,1991-2001", lags=[1, 2, 10])
    assert all(era.empirical.values[-1] < 0.11 for era in eras.values())


# Failed fits


def fail(monkeypatch, condition):
    """Let the full fits of some processes end without convergence."""
    solve = fit_module.solve

    def failing(problem, start=None):
        estimate = solve(problem, start)
        return replace(estimate, converged=False) if condition(problem.process) else estimate

    monkeypatch.setattr(fit_module, "solve", failing)


def test_autofit_passes_over_a_model_whose_full_fit_fails(monkeypatch):
    options = {"stations": PLACES, "replicates": True, "features": ["nugget"]}
    data = gauges(4000, own_noise=0.6)
    assert "nugget" in xf.autofit(data, **options).params
    fail(monkeypatch, lambda process: "nugget" in process.param_names)
    res = xf.autofit(data, **options)
    assert res.converged and "nugget" not in res.params
    assert res.selection.cv_error.isna().any()


def test_compare_does_not_rank_a_failed_fit(monkeypatch):
    emp = xf.empirical_extremogram(autoregression(), LAGS)
    poor = xf.fit(emp, xf.get_model("fractional", space=0).fix(alpha1=0.3), **NAMED)
    fail(monkeypatch, lambda process: True)
    fits = {"failed": xf.fit(emp, **NAMED), "poor": poor}
    with pytest.warns(xf.ExtremofitWarning, match="failed"):
        table = xf.compare(fits)
    assert list(table.index) == ["poor", "failed"]
    assert table.excess["poor"] == 0 and np.isnan(table.cv_error["failed"])


def test_compare_scores_at_the_levels_that_all_fits_share(plain):
    named = xf.fit(autoregression(), lags=LAGS, **NAMED)
    errors = xf.compare({"plain": plain, "named": named}).cv_error
    assert errors["named"] == xf.compare([named]).cv_error.item()
    assert errors["plain"] == pytest.approx(errors["named"], rel=0.2)


# The verdict


def test_the_verdict_sees_errors_that_cancel_among_similar_pairs():
    noise = np.arange(8) % 2 * 2.5
    res = xf.autofit(
        gauges(20_000, noise),
        stations=PLACES,
        replicates=True,
        models="fractional",
        features=[],
        quantile=[0.8, 0.9, 0.95],
    )
    pairs = res.empirical.at(0.9)
    first, second = pairs.ends.T
    correlation = np.exp(-DISTANCE / 8) / np.sqrt(np.outer(1 + noise**2, 1 + noise**2))
    truth = [gaussian_chi(r, 0.9) for r in correlation[first, second]]
    rms = np.sqrt(np.mean((res.predict(pairs.offsets, quantile=0.9) - truth) ** 2))
    assert rms > 0.08 and res.held_out.error[0.9] == pytest.approx(rms, abs=0.01)


def test_a_fit_in_space_alone_gives_its_verdict_in_years():
    res = xf.autofit(gauges(8000), stations=PLACES, time_lags=[0], features=["drift"])
    found = res.predict([(4, 0, 0), (0, 0, 1)], quantile=0.99)
    np.testing.assert_allclose(found, [gaussian_chi(np.exp(-0.5), 0.99), 0.01], atol=0.03)
    assert note(res, "unseen-axis").figures["axis"] == "time"
    tested = note(res, "held-out").figures
    assert f"{1 / (1 - tested['quantile']) / 365.25:.2g} year" in tested["period"]


def test_a_fit_in_time_alone():
    values = np.stack([autoregression(5000, seed) for seed in range(4)]).reshape(2, 2, -1)
    res = xf.autofit(values, lags=[(0, 0, lag) for lag in LAGS])
    found = res.predict([(0, 0, 1), (1, 0, 0)], quantile=0.99)
    np.testing.assert_allclose(found, [gaussian_chi(0.8, 0.99), 0.01], atol=0.04)


# Predictions


@pytest.mark.parametrize("family", ["auto", "brown-resnick", "inverted-brown-resnick"])
def test_predict_without_arguments_gives_the_fitted_values(family):
    res = xf.fit(autoregression(), lags=LAGS, family=family)
    np.testing.assert_array_equal(res.predict(), res.fittedvalues)
    np.testing.assert_allclose(res.predict(), res.empirical.values, atol=0.03)
    np.testing.assert_allclose(res.get_prediction().estimate, res.predict()[-3:], atol=1e-3)


def test_predictions_keep_an_index_and_a_chosen_family_its_level(plain):
    offsets = pd.DataFrame({"u": [2, 1]}, ["late", "soon"])
    expected = pd.Series(plain.predict([2, 1], quantile=0.95), offsets.index)
    pd.testing.assert_series_equal(plain.predict(offsets), expected)
    assert plain.get_prediction(offsets).estimate.to_dict() == pytest.approx(expected.to_dict())


# Wide regions


def on_globe(lon, lat):
    values = gaussian_filter(np.random.default_rng(0).normal(size=(len(lon), len(lat), 400)), 1.0)
    return xr.DataArray(values, {"lon": lon, "lat": lat}, ("lon", "lat", "time"))


def curvilinear(grid):
    lon, lat = (xr.Variable(("i", "j"), c.values) for c in xr.broadcast(grid.lon, grid.lat))
    return xr.DataArray(grid.values, {"lon": lon, "lat": lat}, ("i", "j", "time"))


TALL = on_globe(np.arange(6.0) * 4, np.arange(20.0, 80, 4))
BAND = on_globe(np.arange(0.0, 360, 8), np.arange(-8.0, 9, 4))
WIDE = {
    "curvilinear": curvilinear(TALL),
    "stations": on_globe(np.arange(0.0, 360, 60), [-40.0, 0, 50]).stack(station=("lon", "lat")),
}


@pytest.mark.parametrize("name", WIDE)
def test_a_region_too_wide_for_a_plane_is_refused(name):
    def groups(data):
        return xf.fit_groups(data, groups=np.arange(400) // 200)

    for call in (xf.fit, xf.autofit, xf.empirical_extremogram, groups):
        with pytest.raises(xf.ExtremofitError, match="fit_windows"):
            call(WIDE[name])


def test_a_global_grid_has_true_distances(tmp_path):
    lon, lat = np.arange(0.0, 360, 15), np.arange(-70.0, 71, 10)
    around, up = np.radians(np.meshgrid(lon, lat, indexing="ij")).reshape(2, -1)
    points = np.stack([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)], -1)
    correlation = np.exp(-6371 * np.arccos(np.clip(points @ points.T, -1, 1)) / 3000)
    values = np.linalg.cholesky(correlation) @ np.random.default_rng(0).normal(size=(360, 3000))
    data = xr.DataArray(
        values.reshape(24, 15, -1), {"lon": lon, "lat": lat}, ("lon", "lat", "replicate")
    )
    with pytest.warns(xf.ExtremofitWarning):
        res = xf.fit(data, family="gaussian", n_jobs=1)
    assert "meridional-lags" in [getattr(note, "code", "") for note in res.empirical.notes]
    res.save(tmp_path / "fit.json")
    res = xf.load(tmp_path / "fit.json")
    for i, j in [(356, 11), (14, 29), (7, 22)]:  # across Greenwich, at 70 N, on the equator
        pair = [(lon[k // 15], lat[k % 15]) for k in (i, j)]
        figures = [
            res.conditional_chance(pair[1], pair[0], quantile=0.95).estimate.iloc[0],
            res.joint_chance(pair, quantile=0.95).estimate.iloc[1] / 0.05,
            res.share_hit(pair[0], area=pair[1:], quantile=0.95).estimate.iloc[0],
        ]
        assert figures == pytest.approx([gaussian_chi(correlation[i, j], 0.95)] * 3, abs=0.02)


def test_an_area_across_the_seam_is_like_any_other():
    res = xf.fit(BAND, "fractional-anisotropic", quantile=0.8, cov_type=None, **NAMED)
    across, within = ([(east % 360, 0) for east in (x - 8, x, x + 8)] for x in (0, 96))
    for ask in (
        res.extremal_coefficient,
        lambda area: res.share_hit(area=area, quantile=0.9).estimate,
    ):
        assert ask(across).iloc[0] == pytest.approx(ask(within).iloc[0], rel=1e-3)
    factors = [
        res.areal_level(a, quantile=0.95, dependence="fit").arf.iloc[0] for a in (across, within)
    ]
    assert factors[0] == pytest.approx(factors[1], abs=0.02)
    with pytest.raises(xf.ExtremofitError, match="fit_windows"):
        res.joint_chance([(0, 0), (176, 0)], quantile=0.9)


def test_what_needs_one_plane_is_refused_on_a_tall_grid():
    res = xf.autofit(TALL, quantile=0.8, families="brown-resnick", n_jobs=1)
    assert not res.selection.model.str.contains("anisotropic|shifted").any()
    for call in (
        lambda: xf.fit(TALL, lags=[(1, 0, 0), (0, 1, 0)]),
        lambda: xf.fit(TALL, max_distance=900),
        lambda: xf.fit(TALL, "fractional-anisotropic"),
        lambda: xf.fit(TALL, "fractional-shifted", **NAMED),
        lambda: xf.fit(TALL, cov_type="bootstrap", **NAMED),
        lambda: res.share_hit(quantile=0.9),
        lambda: res.simulate(like=TALL),
        res.simulate,
        res.reduction_factors,
    ):
        with pytest.raises(xf.ExtremofitError, match="fit_windows"):
            call()


def test_a_wide_grid_serves_windows_and_lags_in_time():
    maps = xf.fit_windows(TALL, size=4, step=11, quantile=0.8, **NAMED)
    assert np.isfinite(maps["reach"]).all()
    assert xf.empirical_extremogram(TALL, [(0, 0, 1)]).values[0] > 0.3


def test_the_distortion_is_that_of_the_narrowest_cell():
    expected = 1 - np.cos(np.radians(76)) / np.cos(np.radians(48))
    assert xf.as_field(TALL).layout.distortion == pytest.approx(expected)
