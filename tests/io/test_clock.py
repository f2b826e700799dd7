"""Times that are split over axes, spelled as numbers, bounded, periodic or seasonal."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import extremofit as xf
from extremofit.data import stamps_of


def noise(*shape):
    return np.random.default_rng(0).random(shape)


def timed(labels, **attrs):
    return xf.as_field(xr.DataArray(noise(len(labels)), {"time": ("time", labels, attrs)}))


def forecasts(leads):
    """Runs every six hours, whose value is the hour for which it holds."""
    starts = pd.date_range("2021-12-31 12:00", periods=5, freq="6h")
    coords = {
        "time": ("time", starts, {"standard_name": "forecast_reference_time"}),
        "step": pd.to_timedelta(leads, unit="h"),
    }
    return xr.DataArray(np.add.outer(6.0 * np.arange(5), leads), coords, name="gust")


@pytest.mark.parametrize("form", ["durations", "numbers", "with valid times", "lazy"])
def test_runs_and_steps_are_one_record(form):
    runs = forecasts([2, 4, 6])
    array = {
        "durations": runs.T,
        "numbers": runs.assign_coords(step=("step", [2, 4, 6], {"units": "hours"})),
        "with valid times": runs.assign_coords(valid_time=runs.time + runs.step),
        "lazy": runs.chunk(time=2),
    }[form]
    field = xf.as_field(array, time_unit="h")
    assert np.asarray(field.values).tolist() == list(range(2, 31, 2))
    assert stamps_of(field)[0] == pd.Timestamp("2021-12-31 14:00")
    assert xf.as_field(field.to_xarray()).layout == field.layout
    assert np.asarray(xf.as_field(array, select="step=4h").values).tolist() == [4, 10, 16, 22, 28]


@pytest.mark.parametrize("split", [["time"], ["step"], ["time", "step"]])
def test_forecasts_in_many_files(assert_same, tmp_path, split):
    runs = forecasts([3, 6])[:3].expand_dims(x=[0, 1])
    for i, index in enumerate(np.ndindex(*(runs.sizes[dim] for dim in split))):
        runs.isel(dict(zip(split, index, strict=True))).to_netcdf(tmp_path / f"{i}.nc")
    assert_same(xf.read(tmp_path / "*.nc"), xf.as_field(runs))


def test_overlapping_forecasts_are_refused_with_a_remedy_that_works(advice):
    runs = forecasts([6, 12])
    field = xf.as_field(runs, **advice("select", lambda: xf.as_field(runs)))
    assert field.values.tolist() == [12, 18, 24, 30, 36]
    assert xf.as_field(runs, select="time=2022-01-01").values.tolist() == [18, 24]


@pytest.mark.parametrize(
    "parts",
    [("year", "day_of_year"), ("year", "month", "day"), ("month", "year"), ("date", "hour")],
)
def test_axes_of_the_calendar_are_one_time(parts):
    freq = {"hour": "6h", "year": "MS"}.get(parts[-1], "D")
    dates = pd.date_range("2003-01-01", "2004-12-31 23:00", freq=freq)
    levels = [dates.normalize() if part == "date" else getattr(dates, part) for part in parts]
    series = pd.Series(noise(len(dates)), pd.MultiIndex.from_arrays(levels, names=parts))
    field = xf.as_field(series.to_xarray())
    assert list(stamps_of(field)) == list(dates)
    np.testing.assert_array_equal(field.values, series)


def test_a_day_of_the_year_that_wraps_follows_its_year():
    dates = pd.date_range("2003-12-20", periods=30)
    array = xr.DataArray(noise(30), {"doy": dates.day_of_year, "year": ("doy", dates.year)}, "doy")
    assert list(stamps_of(xf.as_field(array))) == list(dates)


def test_the_dates_of_annual_peaks_are_not_their_axis():
    days = np.random.default_rng(1).integers(1, 366, (6, 3))
    coords = {
        "year": range(1990, 1996),
        "day": (("year", "x"), days),
        "month": ("year", days[:, 0] % 12 + 1),
    }
    field = xf.as_field(xr.DataArray(noise(6, 3), coords, ("year", "x")))
    assert (field.values.shape, field.steps.tolist()) == ((3, 6), list(range(6)))


def test_months_that_are_not_the_calendars_are_not_guessed():
    with pytest.raises(xf.ExtremofitError, match="no place for"):
        xf.as_field(xr.DataArray(noise(3, 12), {"year": [2000, 2001, 2002], "month": range(12)}))


def by_water_year(dates, year="year"):
    """A series by the year in which its water year ends, as a table and as an array."""
    parts = {year: dates.year + (dates.month >= 10), "month": dates.month}
    parts |= {"day": dates.day} if dates.freqstr == "D" else {}
    table = pd.DataFrame(parts).assign(flow=noise(len(dates)))
    array = table.set_index(list(parts))["flow"].to_xarray()
    return table, array.sel(month=np.roll(np.arange(1, 13), 3))


@pytest.mark.parametrize("form", ["table", "axes", "coordinates", "file"])
@pytest.mark.parametrize(("option", "later"), [("ends Sep", 0), ("starts Oct", 1)])
def test_a_water_year_is_read_alike_from_tables_and_arrays(tmp_path, form, option, later):
    dates = pd.date_range("2000-10-01", periods=36, freq="MS")
    table, array = by_water_year(dates, "water_year")
    if form == "file":
        array.sortby("month").to_netcdf(tmp_path / "flow.nc")
        field = xf.read(tmp_path / "flow.nc", water_year=option)
    else:
        rows = table.to_xarray().set_coords(["water_year", "month"])["flow"]
        data = {"table": table, "axes": array, "coordinates": rows}[form]
        field = xf.as_field(data, water_year=option)
    assert list(stamps_of(field)) == list(dates + pd.DateOffset(years=later))
    np.testing.assert_array_equal(field.values, table["flow"])


def test_water_years_in_doubt_give_one_warning_for_tables_and_arrays():
    dates = pd.date_range("2000-10-01", periods=36, freq="MS")
    for data in by_water_year(dates):
        with pytest.warns(xf.ExtremofitWarning) as caught:
            field = xf.as_field(data)
        assert [own.message.args[0].code for own in caught] == ["water-years"]
        assert list(stamps_of(field)) == list(dates)


def test_labels_such_as_1990_91_and_oct_settle_an_arrays_water_years():
    dates = pd.date_range("1990-10-01", periods=24, freq="MS")
    coords = {"year": ["1990/91", "1991/92"], "month": list(dates[:12].strftime("%b"))}
    array = xr.DataArray(noise(2, 12), coords)
    field = xf.as_field(array.T)
    assert list(stamps_of(field)) == list(dates)
    np.testing.assert_array_equal(field.values, array.values.ravel())


def test_water_years_that_do_not_show_their_start_are_refused(advice):
    dates = pd.date_range("2003-10-01", "2005-09-30")
    array = by_water_year(dates, "water_year")[1].sortby("month")
    field = xf.as_field(array, **advice("water_year", lambda: xf.as_field(array)))
    assert list(stamps_of(field)) == list(dates)


def test_values_on_days_that_do_not_exist_are_not_dropped():
    coords = {"year": [2001], "month": [1, 2], "day": range(1, 31)}
    with pytest.raises(xf.ExtremofitError, match="30 February"):
        xf.as_field(xr.DataArray(noise(1, 2, 30), coords))


@pytest.mark.parametrize(
    ("spelling", "freq", "units"),
    [
        ("%Y%m%d", "6h", "day as %Y%m%d.%f"),
        ("%Y%m%d", "12h", ""),
        ("%Y%j", "D", ""),
        ("%Y%m", "MS", "month as %Y%m.%f"),
    ],
)
def test_numbers_that_spell_dates(spelling, freq, units):
    dates = pd.date_range("2003-12-01", periods=400, freq=freq)
    numbers = dates.strftime(spelling).astype(int) + dates.hour / 24
    assert list(stamps_of(timed(numbers, units=units))) == list(dates)


def test_an_absolute_axis_keeps_its_calendar_and_counters_stay_numbers():
    numbers = [20010229.5, 20010230.5, 20010301.5]
    assert timed(numbers, units="day as %Y%m%d.%f", calendar="360_day").steps.tolist() == [0, 1, 2]
    assert timed(2001360 + np.arange(20)).steps.tolist() == list(range(20))


def bounded(stamps, starts, ends):
    bounds = (("time", "nv"), np.column_stack([starts, ends]))
    time = xr.Variable("time", stamps, {"bounds": "spans"}, {"units": "hours since 2000-01-01"})
    return xr.Dataset({"rain": ("time", noise(len(stamps))), "spans": bounds}, {"time": time})


@pytest.mark.parametrize("pieces", [0, 1, 4])
def test_a_stamp_at_the_end_of_its_bounds_belongs_to_the_period_before(tmp_path, pieces):
    edges = pd.date_range("2010-12-29", periods=5)
    dataset = bounded(edges[1:], edges[:-1], edges[1:])
    dataset["rain"] = dataset.rain.expand_dims(x=2)
    for i in range(pieces):
        dataset.isel(time=i if pieces > 1 else slice(None)).to_netcdf(tmp_path / f"{i}.nc")
    field = xf.read(tmp_path / "*.nc") if pieces else xf.as_field(dataset)
    assert list(stamps_of(field)) == list(edges[:-1])
    assert list(stamps_of(xf.as_field(field.to_xarray()))) == list(edges[:-1])


def test_other_bounds_leave_the_stamps_alone():
    edges = pd.date_range("2010-12-29", periods=5)
    noon = edges[:-1] + pd.Timedelta(hours=12)
    for stamps, starts in ((noon, edges[:-1]), (edges[1:], edges[[0, 0, 0, 0]])):
        assert list(stamps_of(xf.as_field(bounded(stamps, starts, edges[1:])))) == list(stamps)
    assert xf.as_field(bounded(noon, edges[:-1], edges[1:]).rain).notes[0].code == "bounds-absent"


DAYS = pd.date_range("2003-01-01", "2008-12-31")
COMMON_DAY = DAYS.day_of_year - (DAYS.is_leap_year & (DAYS.month > 2))
PERIODS = {
    "dekads at their end": (36, DAYS.day.isin([10, 20]) | DAYS.is_month_end),
    "dekads in their middle": (36, DAYS.day.isin([5, 15, 25])),
    "six pentads a month": (72, DAYS.day.isin([1, 6, 11, 16, 21, 26])),
    "73 pentads": (73, (COMMON_DAY % 5 == 3)),
    "half-months": (24, DAYS.day.isin([1, 16])),
    "eight days": (46, DAYS.day_of_year % 8 == 1),
    "sixteen days": (23, DAYS.day_of_year % 16 == 1),
    "52 weeks": (52, (DAYS.day_of_year % 7 == 1) & (DAYS.day_of_year < 360)),
}


@pytest.mark.parametrize("name", PERIODS)
def test_periods_that_start_afresh_each_year_are_equal_steps(name):
    count, chosen = PERIODS[name]
    steps = np.r_[5:40, 43 : 6 * count]
    field = timed(DAYS[chosen][steps])
    np.testing.assert_array_equal(field.steps, steps - 5)
    assert field.layout.step_seconds * count == pytest.approx(365.2425 * 86400)


def test_plain_weeks_and_stray_dates_are_no_such_periods():
    assert timed(DAYS[::7]).layout.step_seconds == 7 * 86400
    dekads = DAYS[DAYS.day.isin([1, 11, 21])]
    with pytest.raises(xf.ExtremofitError, match="not on a regular axis"):
        timed(dekads.delete(50).insert(50, dekads[50] + pd.Timedelta(days=4)))


@pytest.mark.parametrize(
    ("freq", "months", "per_year"),
    [
        ("D", [5, 6, 7, 8, 9], 153),
        ("3h", [12, 1, 2], 722),
        ("MS", [6, 7, 8], 3),
        ("D", [4, 10], 61),
    ],
)
@pytest.mark.parametrize("masked", [False, True])
def test_a_seasonal_record_knows_its_steps_a_year(freq, months, per_year, masked):
    dates = pd.date_range("2003-01-01", "2008-12-31", freq=freq)
    series = pd.Series(noise(len(dates)), dates).where(dates.month.isin(months))
    assert xf.as_field(series if masked else series.dropna()).layout.per_year == per_year


def test_outages_and_short_records_are_no_season():
    for dates in (DAYS[:40], DAYS.delete(slice(400, 900)), DAYS[:700].delete(slice(340, 440))):
        assert timed(dates).layout.per_year is None
    assert timed(DAYS[:730][DAYS[:730].month == 7]).layout.per_year == 31
    assert timed(xr.date_range("2001", periods=50, calendar="360_day")).layout.per_year == 360


def showers(*shape):
    return np.maximum(np.random.default_rng(5).normal(-1, 2, shape), 0).round(2)


@pytest.mark.parametrize("period", [4, 24, 1000])
@pytest.mark.parametrize("lazy", [False, True])
def test_running_totals_are_noticed_and_undone(advice, tmp_path, period, lazy):
    rain = showers(240, 3, 4)
    since = np.arange(240) // period
    totals = np.concatenate([rain[since == k].cumsum(axis=0) for k in np.unique(since)])
    hours = {"time": pd.date_range("2020", periods=240, freq="h")}
    array = xr.DataArray(totals, hours, ("time", "y", "x"), name="rain")
    array.drop_isel(time=[50, 51]).to_netcdf(tmp_path / "r.nc")
    read = {"path": tmp_path / "r.nc", "chunks": "time=100" if lazy else None}
    field = xf.read(**read, **advice("transform", lambda: xf.read(**read)))
    rows = hours["time"].get_indexer(stamps_of(field))
    lost = {4: {50, 51}, 24: {50, 51, 52}, 1000: {0, 50, 51, 52}}[period]
    assert set(range(240)) - set(rows) == lost
    np.testing.assert_allclose(np.asarray(field.values), rain[rows].T, atol=1e-9)


def test_a_bucket_that_is_emptied_or_leaks():
    totals = [5, 5, 9, 9 - 1e-5, 8, 12, 1, 3]
    amounts = xf.as_field(totals, transform="amounts").values
    np.testing.assert_allclose(amounts, [0, 4, 0, np.nan, 4, 1, 2])


def test_weather_is_no_running_total():
    rng = np.random.default_rng(6)
    hours = np.arange(3000)
    flow = np.convolve(showers(3000), 0.9 ** np.arange(60))[:3000]
    snow = np.maximum(np.sin(hours / 200) * 80, 0).round()
    sun = np.maximum(np.sin(hours * np.pi / 2 + 0.7), 0) * rng.random(3000)
    walk = np.exp(np.cumsum(rng.normal(0.002, 0.01, 3000)))
    for series in (showers(3000), flow, snow, sun, walk, hours):
        assert not xf.as_field(series).notes


def test_too_many_rows_are_refused_before_any_is_numbered():
    with pytest.raises(xf.ExtremofitError, match="limit of 2,000,000,000"):
        xf.as_field(da.ones((2, 2, 10**11), chunks=10**10))
