"""Levels of an areal mean, against long simulated records and the margins' own."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist
from scipy.special import log_ndtr

import extremofit as xf
from benchmarks.areal import SQUARE, amounts, coverage_runs, peak_levels
from extremofit.risk import as_depths, catchments
from tests.risk.records import DAYS, PLACES, fit_of, gauges, long_grid

pytestmark = pytest.mark.filterwarnings("ignore::extremofit.ExtremofitWarning")

LIMITS = ["estimate", "lower", "upper"]
GROUP = ["g0", "g3", "g5", "g7"]


def codes(table):
    return {note.code for note in table.attrs["notes"]}


def running(series, steps):
    return np.convolve(series, np.ones(steps) / steps, "valid")


@cache
def margins():
    return xf.fit_margins(gauges().empirical.counter.record, duration=[1, 3])


@pytest.mark.parametrize("dependence", ["area", "fit"])
@pytest.mark.parametrize("family", ["brown-resnick", "scaled-gaussian"])
def test_levels_match_those_of_a_long_record(family, dependence):
    values, res = long_grid(family)
    ask = {"duration": [1, 4], "dependence": dependence}
    by_period = res.areal_level(return_period=2, per_year=365, **ask)
    by_quantile = res.areal_level(quantile=0.998, **ask)
    for table, level in (
        (by_period, lambda x, steps: peak_levels(x, steps, len(x) / 730)),
        (by_quantile, lambda x, steps: np.quantile(running(x, steps), 0.998, method="weibull")),
    ):
        areal = [level(values.mean(axis=(0, 1)), steps) for steps in (1, 4)]
        point = [np.mean([level(x, steps) for x in values.reshape(9, -1)]) for steps in (1, 4)]
        np.testing.assert_allclose(table.estimate, areal, rtol=0.04)
        np.testing.assert_allclose(table.observed, areal, rtol=0.005)
        np.testing.assert_allclose(table.point, point, rtol=0.03)
        np.testing.assert_allclose(table.arf, np.divide(areal, point), atol=0.03)


def test_a_quantile_beyond_the_record_follows_the_tail():
    values, res = long_grid("scaled-gaussian")
    short = fit_of(values[..., :8000])
    table = short.areal_level([(0, 1), (1, 1)], weights=[1, 3], quantile=0.9999, details=True)
    true = np.quantile(0.25 * values[0, 1] + 0.75 * values[1, 1], 0.9999)
    assert table.lower.item() < true < table.upper.item() < 2 * table.lower.item()
    assert (table.beyond.item(), table.observed.isna().item()) == (pytest.approx(1.25), True)
    assert res.areal_level([(1, 1)], quantile=0.55).estimate.item() == 0


@pytest.mark.parametrize("dependence", ["area", "fit"])
def test_sites_and_ungauged_places_have_the_margins_own_levels(dependence):
    place = pd.DataFrame({"x": [41.0], "y": [52.0], "elevation": [800.0]})
    ask = {"duration": [1, 3], "return_period": [100, 2]}
    at_site = margins().return_level(**ask).sel(station="g3")
    for area, own in (("g3", at_site), (place, margins().return_level(**ask, at=place))):
        table = gauges().areal_level(area, dependence=dependence, **ask)
        for name in [*LIMITS, "observed", "depth", "depth_upper", "intensity"]:
            np.testing.assert_allclose(table[name], own[name].values.ravel(), rtol=1e-12)
        assert (table.arf == 1).all()


def test_margins_are_fitted_once_for_a_result(monkeypatch):
    res = gauges()
    res.areal_level("g1")
    monkeypatch.setattr(catchments.model, "fit_margins", None)
    res.areal_level(GROUP, duration=2)
    res.storms(GROUP)
    assert res.simulate(years=1).sizes["time"] == 365


@pytest.mark.slow
def test_an_outline_among_gauges_has_the_level_of_its_whole_mean():
    """The gauges' own mean is too high, as there are few of them."""
    tables = pd.concat(coverage_runs(20, 7, gauges=4, years=400, periods=[2]))
    thiessen = np.log(tables.thiessen / tables.point / tables.true_arf).mean()
    assert abs(np.log(tables.arf / tables.true_arf).mean()) < thiessen / 2
    assert (tables.arf < 0.95).all()
    assert tables.covered.mean() >= 0.9


@pytest.mark.slow
def test_intervals_for_an_outline_among_gauges_cover():
    tables = pd.concat(coverage_runs(25, 11, gauges=10, years=1000, periods=[10]))
    assert tables.covered.mean() >= 0.9
    assert tables.width.mean() < 4 * tables.error.std()


def test_reduction_factors_start_at_one_even_with_a_nugget():
    rain = gauges().empirical.counter.record.to_xarray()
    noisy = rain * np.random.default_rng(0).lognormal(0, 0.4, rain.shape)
    model = xf.get_model("fractional") + xf.get_model("nugget")
    res = fit_of(xf.as_field(noisy), model)
    table = res.reduction_factors([0.01, 100, 3000], duration=["1d", "3d"])
    factors = table.arf.unstack("duration").to_numpy()
    assert (factors[0] > 0.995).all()
    assert (np.diff(factors, axis=0) < -0.02).all()
    ax = xf.plots.reduction_factors(table)
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines], factors.T)


def test_showers_that_are_fitted_as_a_nugget_reduce_an_outline_with_one_gauge():
    rng = np.random.default_rng(0)
    lattice = 30 + (np.indices((7, 7)).reshape(2, -1).T + 0.5) * 40 / 7
    others = rng.uniform(-100, 200, (60, 2))
    places = np.vstack([(51, 50), others[np.abs(others - 50).max(axis=1) > 65][:15]])
    places = np.vstack([places, places[1:5] + rng.normal(0, 4, (4, 2))])
    apart = cdist(both := np.vstack([places, lattice]), both)
    root = np.linalg.cholesky(0.75 * np.exp(-apart / 600) + 0.25 * np.exp(-apart / 6))
    values = amounts(-1 / log_ndtr(root @ rng.standard_normal((len(both), 20 * len(DAYS)))))
    rain = pd.DataFrame(values[: len(places), : len(DAYS)].T, DAYS)
    model = xf.get_model("fractional").fix(alpha1=1, alpha2=1, C2=20) + xf.get_model("nugget")
    res = fit_of(xf.as_field(rain, stations=places), model, cov_type=None)
    assert res.params["nugget"] > 0.1
    true = peak_levels(values[len(places) :].mean(axis=0), 1, 300) / peak_levels(values[0], 1, 300)
    assert res.areal_level(SQUARE, return_period=2).arf.item() == pytest.approx(true, abs=0.04)


def test_an_outline_is_named_and_its_observed_levels_are_on_its_own_scale():
    polygon = {"type": "Polygon", "coordinates": [SQUARE]}
    basin = {"type": "Feature", "geometry": polygon, "properties": {"name": "Val di Non"}}
    table = gauges().areal_level(basin, return_period=[1, 0.5], details=True)
    assert table.attrs["area"].startswith("Val di Non (1,600 km²")
    weights = xf.area_weights(gauges().empirical.counter.record, basin)
    thiessen = gauges().areal_level(weights > 0, weights=weights, return_period=[1, 0.5])
    np.testing.assert_allclose(table.thiessen, thiessen.estimate)
    np.testing.assert_allclose(
        table.observed / table.estimate, thiessen.observed / thiessen.estimate
    )
    periods, levels = table.attrs["record"]["1"]
    assert np.interp(1, periods[::-1], levels[::-1]) == pytest.approx(table.observed.iloc[0], 0.01)


def test_sites_with_a_shape_of_their_own_pass_it_to_their_mean_once():
    """The mean of copies of one record is that record, and has no reduction."""
    rain = gauges().empirical.counter.record.to_xarray().to_pandas().T
    rain["g0"] = rain["g3"] = 2 * rain.g0**0.6
    res = fit_of(xf.as_field(rain, stations=PLACES, units="mm"), cov_type=None)
    assert res.areal_level(["g0", "g3"], return_period=100).arf.item() > 0.97


def test_the_mean_over_a_week_of_radar_follows_its_record(data_dir):
    """Its 11 hourly peaks lie above a threshold that is far below their mean excess."""
    rain = xf.read(data_dir / "openmrg_radar.nc")
    res = xf.fit(rain, family="gaussian", quantile=0.95, by=None, cov_type=None)
    ring = [(11.85, 57.62), (12.1, 57.62), (12.15, 57.8), (11.9, 57.8), (11.85, 57.62)]
    (row,) = res.areal_level(ring, duration="1h", return_period=0.01).itertuples()
    assert row.estimate == pytest.approx(row.observed, rel=0.15)
    assert row.arf < 0.9


def test_sub_catchments_have_the_rows_that_each_has_alone(tmp_path):
    areas, ask = {"<hills>": SQUARE, "valley": GROUP}, {"duration": "2d", "return_period": [5, 50]}
    table = gauges().areal_level(areas, **ask)
    for name, area in areas.items():
        pd.testing.assert_frame_equal(table.loc[name], gauges().areal_level(area, **ask))
    np.testing.assert_allclose(table.depth, 2 * table.estimate)
    depths, unit = as_depths(table)
    np.testing.assert_allclose(depths[["point", "arf"]], table[["point", "arf"]] * [2, 1])
    assert unit == "mm"
    labels = xf.plots.areal_levels(table).get_legend_handles_labels()[1]
    assert set(labels) == {"<hills>, 2 days", "valley, 2 days"}
    gauges().report(tmp_path / "r.html", areal=table)
    assert "&lt;hills&gt;</t" in (tmp_path / "r.html").read_text("utf-8")


@pytest.mark.parametrize("area", [GROUP, SQUARE], ids=["sites", "outline"])
def test_a_loaded_fit_gives_the_same_levels_from_the_same_margins(area, tmp_path):
    gauges().save(tmp_path / "fit.json")
    margins().save(tmp_path / "margins.json")
    loaded, saved = (xf.load(tmp_path / f"{name}.json") for name in ("fit", "margins"))
    ask = {"duration": 3, "return_period": 10}
    on_record = gauges().areal_level(area, **ask)
    pd.testing.assert_frame_equal(loaded.areal_level(area, margins=margins(), **ask), on_record)
    live, again = (res.areal_level(area, margins=saved, **ask) for res in (gauges(), loaded))
    pd.testing.assert_frame_equal(live, again)
    assert "no-record" in codes(live) - codes(on_record)
    assert live.estimate.item() == pytest.approx(on_record.estimate.item(), rel=0.06)
    with pytest.raises(xf.ExtremofitError, match="fit_margins"):
        loaded.areal_level(area)


@pytest.mark.parametrize("ask", [{"return_period": 20}, {"quantile": 0.999}])
def test_a_lower_tail_mirrors_an_upper_one(ask):
    heat = np.sqrt(gauges().empirical.counter.record.to_xarray()).drop_attrs(deep=False) - 3
    upper, lower = (
        fit_of(sign * heat, tail=tail).areal_level(SQUARE, duration=2, **ask)
        for sign, tail in ((1, "upper"), (-1, "lower"))
    )
    np.testing.assert_allclose(lower[["estimate", "upper", "lower"]], -upper[LIMITS], rtol=1e-5)
    assert upper.lower.item() < upper.estimate.item() < upper.point.item()
    assert "factor-of-amounts" in codes(lower)


def test_a_large_lazy_grid_is_read_in_blocks_and_has_nearly_the_same_levels(monkeypatch):
    values = long_grid("scaled-gaussian")[0][..., : len(DAYS)]
    rain = xr.DataArray(values, {"x": np.arange(3.0), "y": np.arange(3.0), "time": DAYS})
    whole = fit_of(rain).areal_level(rain.x < 2, duration=2)
    res = fit_of(rain.chunk(time=3000))
    pd.testing.assert_frame_equal(res.areal_level(rain.x < 2, duration=2), whole)
    monkeypatch.setattr(catchments, "_MOST_SITES", 4)
    monkeypatch.setattr(catchments, "_SAMPLED", 3)
    sampled = res.areal_level(rain.x < 2, duration=2)
    np.testing.assert_allclose(sampled.estimate, whole.estimate, rtol=0.03)
    assert not np.allclose(sampled.point, whole.point, rtol=1e-6)


def test_a_station_without_values_is_left_out_and_named():
    rain = gauges().empirical.counter.record.to_xarray().to_pandas().T.assign(g0=np.nan)
    res = fit_of(xf.as_field(rain, stations=PLACES))
    table = res.areal_level(GROUP)
    (note,) = (note for note in table.attrs["notes"] if note.code == "area-incomplete")
    assert note.figures == {"share": 0.25, "sites": "g0"}
    np.testing.assert_allclose(table.observed, res.areal_level(GROUP[1:]).observed)


def test_gauges_that_never_ran_together_are_not_taken_for_their_mean():
    rain = gauges().empirical.counter.record.to_xarray().to_pandas().T.copy()
    rain.loc["2006":, "g0"] = rain.loc[:"2005", "g3"] = np.nan
    apart = xf.fit_margins(xf.as_field(rain, stations=PLACES))
    found, whole = (gauges().areal_level(["g0", "g3"], margins=m) for m in (apart, "auto"))
    np.testing.assert_allclose(found.arf, whole.arf, rtol=0.1)
    assert gauges().areal_level(["g0", "g3"], margins=apart, quantile=0.999).arf.item() < 0.95
    with pytest.raises(xf.ExtremofitError, match="too few storms"):
        xf.storms(apart, ["g0", "g3"])


def test_the_simulations_error_is_the_spread_between_seeds():
    ask = {"return_period": 50, "dependence": "fit"}
    tables = pd.concat(gauges().areal_level(GROUP, rng=seed, **ask) for seed in range(12))
    assert 0.4 < tables.estimate.std() / tables.simulation_se.mean() < 1.5
    one, two = (gauges().areal_level(GROUP, n_jobs=n, **ask) for n in (1, 2))
    pd.testing.assert_frame_equal(one, two)


def test_the_dependences_error_is_what_other_parameters_would_give():
    values, model = long_grid("brown-resnick")[0][..., :1500], xf.get_model("fractional")
    options = {"family": "brown-resnick", "quantile": 0.9, "cov_type": "sandwich"}
    ask = {"quantile": 0.99, "dependence": "fit", "details": True}
    res = xf.fit(values, model.fix(C2=0.5, alpha1=1.2, alpha2=1), **options)
    low, high = (
        xf.fit(values, model.fix(C1=end, alpha1=1.2, alpha2=1), **options).areal_level(**ask)
        for end in res.conf_int().iloc[0]
    )
    spread = (low.estimate - high.estimate).item() / 4.1
    assert res.areal_level(**ask).dependence_se.item() == pytest.approx(spread, rel=0.4)


def test_autofit_adds_the_range_over_the_families_that_stand():
    res = xf.autofit(long_grid("scaled-gaussian")[0][..., :1000], features=[])
    assert len(res.selection.query("stage == 'family' and outcome != 'ruled out'")) > 1
    (row,) = res.areal_level(quantile=0.9999, dependence="fit", details=True).itertuples()
    assert row.least <= row.estimate <= row.most > row.least


def test_levels_beyond_the_record_are_named():
    table = gauges().areal_level(GROUP, return_period=300)
    (note,) = (note for note in table.attrs["notes"] if note.code == "beyond-the-record")
    assert note.figures["times"] == pytest.approx(10, rel=1e-3)
    assert "ranks-end" in codes(gauges().areal_level(GROUP, quantile=0.99999, margins="ranks"))


def test_years_are_refused_of_a_week():
    hours = pd.date_range("2020-06-01", periods=2016, freq="5min")
    res = fit_of(pd.Series(long_grid("scaled-gaussian")[0][0, 0, :2016], hours))
    with pytest.raises(xf.ExtremofitError, match=r"at most return_period=0\.19"):
        res.areal_level(return_period=1)
    assert res.areal_level(duration="1h", quantile=0.99).observed.item() > 0


def test_margins_of_annual_maxima_serve_for_single_sites_alone():
    gev = xf.fit_margins(xf.block_maxima(gauges().empirical.counter.record), "gev")
    own = gev.return_level(50).estimate.sel(station="g1").item()
    assert gauges().areal_level("g1", return_period=50, margins=gev).estimate.item() == own
    with pytest.raises(xf.ExtremofitError, match="single sites"):
        gauges().areal_level(GROUP, margins=gev)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"quantile": 0.2}, "from 0.5 to"),
        ({"quantile": 0.99, "return_period": 10}, "not both"),
        ({"return_period": 1e12}, "at most return_period="),
        ({"return_period": 0.004}, "longer return_period"),
        ({"duration": 1.5}, "whole number"),
        ({"margins": "normal"}, "gpd"),
        ({"margins": "ranks"}, "no tail"),
        ({"dependence": "own"}, "'area'"),
    ],
)
def test_a_question_without_an_answer_is_refused(options, cause):
    with pytest.raises(xf.ExtremofitError, match=cause):
        gauges().areal_level(GROUP, **options)


def test_a_family_without_a_sampler_serves_where_the_record_answers():
    family = xf.Family("p**erf(sqrt(delta)/2)", name="mine")
    res = xf.fit(gauges().empirical, family=family)
    pd.testing.assert_frame_equal(res.areal_level(GROUP), gauges().areal_level(GROUP))
    with pytest.raises(xf.ExtremofitError, match="mine"):
        res.areal_level(SQUARE)
