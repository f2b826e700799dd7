"""Input for a runoff model: design events, synthetic years, and the files that they make."""

import tracemalloc
from functools import cache

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter

import extremofit as xf
from benchmarks.areal import SQUARE, amounts, peak_levels
from extremofit.risk import storms, synthetic
from tests.risk.records import DAYS, fit_of, gauges, long_grid

pytestmark = pytest.mark.filterwarnings("ignore::extremofit.ExtremofitWarning")

GROUP = ["g0", "g3", "g5", "g7"]
HALVES = {
    name: [(x, 30), (x + 20, 30), (x + 20, 70), (x, 70), (x, 30)]
    for name, x in (("west", 30), ("east", 50))
}


def record():
    return gauges().empirical.counter.record.to_xarray()


@cache
def on_a_map():
    axes = {"x": 5e5 + 1000.0 * np.arange(3), "y": 55e5 + 1000.0 * np.arange(3), "time": DAYS}
    rain = xr.DataArray(long_grid("scaled-gaussian")[0][..., : len(DAYS)], axes, name="rain")
    return fit_of(xf.as_field(rain, crs="EPSG:25832", units="mm"))


@pytest.mark.parametrize("area", [GROUP, SQUARE, "g1"], ids=["sites", "outline", "site"])
def test_the_rates_of_events_add_up_to_the_design_levels(area):
    events = gauges().areal_events(area, duration="2d", return_period=(1, 200), size=150)
    means = events["value"].mean("step").weighted(events.weight).mean(events.weight.dims)
    np.testing.assert_allclose(means, events.areal_mean, rtol=1e-5)
    levels = gauges().areal_level(area, duration="2d", return_period=[2, 50]).estimate["2d"]
    for period, level in levels.items():
        assert events.rate[means > level].sum() == pytest.approx(1 / period, rel=0.05)
    assert 0.8 < events.scale.median() < 1.2
    events = gauges().areal_events(area, duration="2d", return_period=(1, 200), size=1500)
    assert (events.season == "JJA").mean() > 0.5 > 0.05 > (events.season == "DJF").mean()
    assert set(events.month[events.season == "JJA"].values) == {6, 7, 8}


def test_events_agree_with_annual_return_periods_too():
    events = gauges().areal_events(GROUP, return_period=(2, 200), size=150, margins="gev")
    level = gauges().areal_level(GROUP, return_period=20, margins="gev").estimate.item()
    assert events.rate[events.areal_mean > level].sum() == pytest.approx(1 / 20, rel=0.05)


def test_a_small_sub_catchment_that_lies_apart_has_its_own_weather():
    small = [(95, 95), (96, 95), (96, 96), (95, 96), (95, 95)]
    events = gauges().areal_events(HALVES | {"small": small}, size=5)
    own = events["value"].isel(point=np.flatnonzero(events.x > 95).item())
    np.testing.assert_allclose(events.step_mean.sel(area="small"), own, rtol=1e-6)


def test_by_default_events_are_no_rarer_than_the_record_allows():
    events = fit_of(record()[:, :300]).areal_events(GROUP, size=5)
    assert 1 / events.rate[0] == pytest.approx(10 * 300 / 365.25)


def test_events_have_the_means_of_each_sub_catchment():
    events = gauges().areal_events(HALVES, duration=3, size=20, n_jobs=2)
    np.testing.assert_allclose(events.step_mean.mean(["area", "step"]), events.areal_mean, 0.01)
    west = events["value"].weighted(events.weight * (events.x < 50)).mean("point")
    np.testing.assert_allclose(events.step_mean.sel(area="west").mean(), west.mean(), rtol=0.02)
    xr.testing.assert_equal(events, gauges().areal_events(HALVES, duration=3, size=20, n_jobs=1))


def test_events_of_a_lower_tail_are_shifted():
    res = fit_of(3 - np.sqrt(record()).drop_attrs(deep=False), tail="lower")
    events = res.areal_events(GROUP, size=30)
    assert (np.diff(events.areal_mean) > 0).all()
    np.testing.assert_allclose(events["value"].mean(["step", "station"]), events.areal_mean, 1e-5)
    assert abs(events["shift"][-10:]).max() < 1.5


def test_the_memory_of_events_does_not_grow_with_the_record_searched(monkeypatch):
    monkeypatch.setattr(synthetic, "_PIECE", 2**15)
    peaks = []
    for drawn in (2**16, 2**16, 2**20):
        monkeypatch.setattr(storms, "_DRAWN", (drawn, drawn))
        tracemalloc.start()
        on_a_map().areal_events(duration=5, size=20, return_period=(20, 100), n_jobs=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


def test_synthetic_years_have_the_annual_cycle_and_the_design_levels():
    drawn = gauges().simulate(years=400, rng=1)
    assert drawn.time[[0, -1]].dt.strftime("%F").values.tolist() == ["2001-01-01", "2400-12-31"]
    ours, theirs = (x.mean("station").groupby("time.month").mean() for x in (drawn, record()))
    np.testing.assert_allclose(ours, theirs, rtol=0.08)
    assert theirs.max() > 2.5 * theirs.min()
    levels = gauges().areal_level(GROUP, duration=[1, 3], return_period=2).estimate
    mean = drawn.sel(station=GROUP).mean("station")
    np.testing.assert_allclose([peak_levels(mean, d, 200) for d in (1, 3)], levels, rtol=0.1)


def test_synthetic_peaks_of_a_site_come_at_the_rates_of_its_tail():
    """Dependence is long here, and clusters at the threshold are far larger than rare ones."""
    days = pd.date_range("1801", periods=80_000)
    frechet = xf.simulate("fractional", [0.1, 1], shape=(len(days),), family="gaussian", rng=3)
    res = fit_of(pd.Series(amounts(frechet), days))
    found = peak_levels(res.simulate(years=3000, rng=1), 1, 600)
    assert found == pytest.approx(res.areal_level(return_period=5).estimate.item(), rel=0.04)


def test_synthetic_means_of_sub_catchments_have_their_levels():
    means = gauges().simulate(years=200, area=HALVES, rng=1)
    levels = gauges().areal_level(HALVES, return_period=2).estimate
    np.testing.assert_allclose([peak_levels(each, 1, 100) for each in means], levels, rtol=0.1)


def test_a_long_record_is_drawn_as_it_is_written(monkeypatch, tmp_path):
    monkeypatch.setattr(synthetic, "_PIECE", 2**13)
    whole = on_a_map().simulate(years=6, rng=2)
    monkeypatch.setattr(synthetic, "_IN_MEMORY", 1000)
    lazy = on_a_map().simulate(years=6, rng=2)
    assert len(lazy.chunksizes["time"]) == 3
    lazy.to_netcdf(tmp_path / "years.nc")
    np.testing.assert_array_equal(xr.load_dataset(tmp_path / "years.nc").rain, whole)


def test_a_record_of_summers_gives_summers(tmp_path):
    res = fit_of(summers := record().sel(time=DAYS.month.isin([6, 7, 8])))
    assert set(res.simulate(years=2).time.dt.month.values) == {6, 7, 8}
    xf.fit_margins(summers).save(tmp_path / "margins.json")
    undated = xf.load(tmp_path / "margins.json")
    assert "month" not in res.areal_events(GROUP, size=5, margins=undated)
    with pytest.raises(xf.ExtremofitError, match="season"):
        res.simulate(years=2, margins=undated)


def test_a_monthly_record_gives_each_month_once_a_year():
    drawn = fit_of(record().resample(time="MS").sum()).simulate(years=3, rng=1)
    assert drawn.indexes["time"].tolist() == pd.date_range("2001", "2003-12", freq="MS").tolist()


def test_a_simulation_on_the_records_dates_has_its_seasons():
    drawn = gauges().simulate(margins="gpd", rng=1).mean("station").groupby("time.season").mean()
    assert drawn.sel(season="JJA") > 2 * drawn.sel(season="DJF")


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: gauges().simulate(years=5, rows=10), "leave out"),
        (lambda: gauges().simulate(area=GROUP), "needs years="),
        (lambda: gauges().simulate(years=500_000), "several records"),
        (lambda: long_grid("scaled-gaussian")[1].simulate(years=5), "rows="),
        (lambda: gauges().areal_events(GROUP, duration=[1, 2]), "one duration"),
        (lambda: gauges().areal_events(GROUP, return_period=(2, 1e6)), "says nothing"),
        (lambda: gauges().areal_events({"a": GROUP, "b": SQUARE}), "all as sites"),
    ],
)
def test_what_cannot_be_drawn_is_refused(call, cause):
    with pytest.raises(xf.ExtremofitError, match=cause):
        call()


@pytest.mark.parametrize(
    ("make", "name", "cell"),
    [
        (lambda res: res.areal_events(duration=2, size=3, return_period=(0.2, 9)), "rain", 1000),
        (lambda res: res.simulate(rows=4, margins="gpd"), "rain", 1000),
        (lambda res: res.simulate(years=1), "rain", 1000),
        (lambda res: xf.fit_windows(res.empirical.counter.record, size=2, step=1), "C1", 1000),
    ],
    ids=["events", "rows", "years", "windows"],
)
def test_gdal_places_a_written_file_on_the_map(make, name, cell, tmp_path):
    rasterio = pytest.importorskip("rasterio")
    (made := make(on_a_map())).to_netcdf(path := tmp_path / "made.nc")
    with netCDF4.Dataset(path) as file:
        assert file["x"].standard_name == "projection_x_coordinate"
        assert "_FillValue" not in file["x"].ncattrs()
    with rasterio.open(f"netcdf:{path}:{name}") as raster:
        assert (raster.crs.to_epsg(), raster.res) == (25832, (cell, cell))
        bands = next(raster.sample([corner := (made.x.min().item(), made.y.max().item())]))
    values = made if isinstance(made, xr.DataArray) else made[name]
    np.testing.assert_allclose(bands, values.sel(x=corner[0], y=corner[1]).values.ravel())


def test_synthetic_hours_keep_cloudbursts_short_among_long_spells_of_rain():
    rng, hours = np.random.default_rng(0), pd.date_range("1981", "2021", freq="h")[:-1]
    spells = lfilter([0.31], [1, -0.95], rng.standard_normal(len(hours)))
    bursts = rng.exponential(8, len(hours)) * (rng.random(len(hours)) < 1e-3)
    rain = pd.Series(3 * (spells - 1.3).clip(0) + bursts, hours, name="rain")
    drawn = xf.fit(rain).simulate(years=300, rng=0)
    levels = xf.fit_margins(rain, duration=[1, 6, 24]).return_level(1).estimate
    np.testing.assert_allclose([peak_levels(drawn, d, 300) for d in (1, 6, 24)], levels[:, 0], 0.1)
    assert drawn.mean() == pytest.approx(rain.mean(), rel=0.1)


def test_synthetic_heat_has_the_records_maxima_though_its_waves_are_shorter():
    rng, days = np.random.default_rng(0), pd.date_range("1901", "2020-12-31")
    slow = lfilter([0.35], [1, -0.99], rng.standard_normal(len(days)))
    heat = pd.Series(slow + rng.normal(size=len(days)), days, name="temperature")
    drawn = xf.fit(heat).simulate(years=3000, rng=0).to_series()
    peaks = drawn[drawn == drawn.rolling(67, center=True).max()]  # a run length of 32 days
    level = xf.fit_margins(heat).return_level(2).estimate.item()
    assert peaks.nlargest(1500).min() == pytest.approx(level, abs=0.5)  # the process errs by 1.2


def test_many_events_from_a_short_search_are_not_mild_storms_scaled_up(monkeypatch):
    monkeypatch.setattr(storms, "_DRAWN", (2**16, 2**16))  # 45 years of four gauges
    events = gauges().areal_events(GROUP, duration="3d", return_period=(2, 20), size=200)
    assert events.scale.median() == pytest.approx(1, abs=0.2)


def test_a_fit_of_annual_maxima_draws_no_days():
    res, margins = xf.fit(xf.block_maxima(record())), xf.fit_margins(record())
    with pytest.raises(xf.ExtremofitError, match="other rows"):
        res.simulate(years=5, margins=margins)
    with pytest.raises(xf.ExtremofitError, match="other rows"):
        res.areal_events("g1", margins=margins, size=10)


def test_a_short_storm_in_a_long_window_is_one_storm():
    rng, days = np.random.default_rng(0), pd.date_range("1981", "2020-12-31")
    rain = pd.Series(rng.exponential(10, len(days)) * (rng.random(len(days)) < 0.06), days)
    events = fit_of(rain).areal_events(duration=10, return_period=(20, 1000), size=30)
    assert len(np.unique((events.areal_mean / events.scale).round(4))) == 30
