import tracemalloc

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import extremofit as xf
from extremofit.data import passes, samples
from extremofit.margins import describe_fit, peaks, site_tail
from extremofit.margins.record import read_calendar
from tests.margins.networks import daily_rain, gauges, one_gauge


@pytest.mark.parametrize("steps", [1, 3, 12])
@pytest.mark.parametrize("tail", ["upper", "lower"])
def test_peaks_are_those_of_brute_force_across_gaps_and_years(steps, tail):
    rng = np.random.default_rng(steps)
    days = pd.date_range("2000-01-01", "2011-12-31")
    full = pd.Series(rng.gamma(2, size=len(days)), days).mask(rng.random(len(days)) < 0.03)
    full["2004-03":"2004-07"] = np.nan
    held = full.drop(full["2004-03":"2004-07"].index).drop(days[5::97], errors="ignore")
    sign, window, full = (1 if tail == "upper" else -1), steps + 2, held.reindex(days)
    running = sign * full.rolling(steps, int(np.ceil(0.9 * steps))).mean().where(full.notna())
    is_peak = running == running.rolling(2 * window + 1, 1, center=True).max()
    expected = sign * running[is_peak].sort_values(ascending=False)
    expected = expected.groupby(expected.index.year).head(20)

    calendar = read_calendar(xf.as_field(held), None)
    (found,) = peaks.survey(held.to_numpy(), calendar, [steps], [window], sign, 20).peaks
    found = pd.Series(sign * found.values.ravel(), held.index[found.rows.ravel()]).dropna()
    assert found.index.sort_values().equals(expected.index.sort_values())
    np.testing.assert_allclose(found[expected.index], expected)


def test_a_lazy_grid_in_small_pieces_gives_what_memory_gives(monkeypatch):
    days = pd.date_range("2000", "2011-12-31")
    values = np.random.default_rng(0).exponential(5, (len(days), 5, 4)).astype("f4") - 4
    values[100:900, 2, 1] = np.nan
    cube = xr.DataArray(values.clip(0).round(1), {"time": days}, ("time", "y", "x"))
    expected = xf.fit_margins(cube, duration=[1, 3]).return_level()
    monkeypatch.setattr(peaks, "_PIECE", 3000)
    monkeypatch.setattr(passes, "SLAB_VALUES", 1)
    monkeypatch.setattr(samples, "SMALL_VALUES", 0)
    monkeypatch.setattr(samples, "KEPT_BYTES", 0)
    with dask.config.set(num_workers=7):  # so that runs end within a year
        lazy = xf.fit_margins(cube.chunk(time=500, y=3), duration=[1, 3])
    xr.testing.assert_identical(lazy.return_level(), expected)


def test_lazy_data_are_read_once():
    days, reads = pd.date_range("2000", "2011-12-31"), []

    def block(zeros, block_id=None):
        reads.append(block_id)
        return np.random.default_rng(block_id).exponential(size=zeros.shape)

    values = da.zeros((len(days), 3, 3), chunks=(500, 3, 3)).map_blocks(block, meta=np.zeros(0))
    field = xf.as_field(xr.DataArray(values, {"time": days}, ("time", "y", "x")), screen="none")
    reads.clear()
    with dask.config.set(num_workers=1):  # two threads would both read the chunk where they meet
        xf.fit_margins(field, duration=[1, 2, 5]).return_level()
    assert sorted(reads) == [(k, 0, 0) for k in range(9)]


def test_memory_does_not_grow_with_the_steps_of_a_year(monkeypatch):
    monkeypatch.setattr(peaks, "_PIECE", 2**15)
    monkeypatch.setattr(passes, "SLAB_VALUES", 2**15)
    monkeypatch.setattr(samples, "SAMPLE_VALUES", 2**14)
    monkeypatch.setattr(samples, "SMALL_VALUES", 0)
    monkeypatch.setattr(samples, "KEPT_BYTES", 0)
    hours = pd.date_range("2000", "2009-12-31", freq="2h")
    values = da.random.default_rng(0).random((len(hours), 20, 20), chunks=(600, 20, 20))
    field = xf.as_field(xr.DataArray(values, {"time": hours}, ("time", "y", "x")), screen="none")
    search = [field.values, read_calendar(field, None), [1, 3], [7, 9], 1, 24]
    with dask.config.set(num_workers=1):
        peaks.survey(*search)  # loads the kernels
        tracemalloc.start()
        try:
            peaks.survey(*search)
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    assert peak < values.nbytes / 10  # a year


def test_the_observed_levels_are_the_records_ranks():
    rain = one_gauge(20)
    margins = xf.fit_margins(rain)
    observed = margins.return_level([4, 10, 50]).observed.to_numpy().ravel()
    highest = rain.nlargest(5).to_numpy()
    np.testing.assert_allclose(observed, [highest[4], highest[1], np.nan], rtol=2e-3)


def test_a_day_without_flow_hardly_moves_the_low_flow_of_a_week(tmp_path):
    from scipy.signal import lfilter

    days = pd.date_range("1960", periods=60 * 365)
    noise = np.random.default_rng(0).standard_normal(len(days))
    flow = pd.Series(np.exp(lfilter([0.2], [1, -0.98], noise)), days)
    clean = xf.fit_margins(flow, duration=7, tail="lower").return_level([2, 10]).estimate
    flow.iloc[flow.argmax()] = 0
    xf.fit_margins(flow, duration=7, tail="lower").save(tmp_path / "low.json")
    np.testing.assert_allclose(
        xf.load(tmp_path / "low.json").return_level([2, 10]).estimate, clean, 0.06
    )


def test_a_long_drought_is_one_event():
    from scipy.signal import lfilter

    days = pd.date_range("1960", periods=60 * 365)
    noise = np.random.default_rng(0).standard_normal((len(days), 8))
    flow = pd.DataFrame(np.exp(lfilter([0.2], [1, -0.98], noise, axis=0)), days, list("abcdefgh"))
    margins = xf.fit_margins(flow, tail="lower")
    assert describe_fit(margins)[0].run_length >= 8
    level = margins.return_level(5, annual=True).estimate.to_numpy().ravel()
    assert (flow.groupby(days.year).min() < level).to_numpy().mean() == pytest.approx(0.2, abs=0.04)
    assert site_tail(margins, 1).variable.is_logged


def test_the_low_flows_of_a_dry_season_are_not_fitted_to_other_seasons():
    from scipy.signal import lfilter

    days = pd.date_range("1960", periods=60 * 365)
    noise = lfilter([0.1], [1, -0.98], np.random.default_rng(0).standard_normal((8, len(days))))
    flow = pd.DataFrame(np.exp(noise + 2 * np.cos(np.arange(len(days)) / 58.13)).T, days)
    level = xf.fit_margins(flow, duration=7, tail="lower").return_level(5, annual=True).estimate
    minima = flow.rolling(7).mean().groupby(days.year).min().to_numpy()
    assert (minima < level.to_numpy().ravel()).mean() == pytest.approx(0.2, abs=0.05)


def test_a_drought_has_a_return_level_though_a_dry_day_has_none():
    places = gauges(8)
    rain = xf.as_field(daily_rain(places, reach=5), stations=places, units="mm")
    margins = xf.fit_margins(rain, duration="90d", tail="lower")
    totals = daily_rain(gauges(10), 200, seed=1, reach=1).rolling(90).sum()
    true = totals.groupby(totals.index.year).min().stack().quantile(0.1)
    assert margins.return_level(10, annual=True).depth.mean() == pytest.approx(true, rel=0.05)
