import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import extremofit as xf
from extremofit.data import (
    months_since_year_zero,
    seasons_of,
    stamps_of,
)
from tests.io.checks import warns


def timed(stamps, **options):
    return xf.as_field(pd.Series(np.arange(1.0, len(stamps) + 1), stamps), **options)


def test_a_gap_is_no_step():
    days = np.array([1, 2, 3, 10, 11])
    for stamps in (days, pd.Timestamp("2023-12-31") + pd.to_timedelta(days, unit="D"), days / 10):
        assert timed(stamps).steps.tolist() == [0, 1, 2, 9, 10]


@given(
    st.sets(st.integers(20, 200), max_size=10),
    st.sampled_from(["5min", "h", "D", "7D", "MS", "ME", "QS", "YE"]),
    st.randoms(),
)
def test_rows_follow_their_stamps_in_any_order(later, freq, random):
    steps = [*range(12), *sorted(later)]
    series = pd.Series(steps, pd.date_range("1990-01-01", periods=201, freq=freq)[steps])
    field = xf.as_field(series.iloc[random.sample(range(len(steps)), len(steps))])
    assert field.steps.tolist() == field.values.tolist() == steps


def test_summers_only():
    days = pd.date_range("2000-01-01", "2003-12-31")
    summers = days[days.month.isin([6, 7, 8])]
    np.testing.assert_array_equal(timed(summers).steps, (summers - summers[0]).days)


def test_repeated_times_are_shown():
    with pytest.raises(xf.ExtremofitError, match=r"repeated: 2020-01-02.*replicates=True"):
        timed(pd.to_datetime(["2020-01-01", "2020-01-02", "2020-01-02"]))


@pytest.mark.parametrize("stray", ["2020-01-02 10:07", "2020-01-02 10:30", "2020-01-02 10:00:01"])
def test_a_stray_stamp_does_not_change_the_step_silently(stray):
    hours = pd.date_range("2020-01-01", periods=100, freq="h").append(pd.to_datetime([stray]))
    with pytest.raises(xf.ExtremofitError, match=stray):
        timed(hours)


def test_a_change_of_step_warns():
    with warns("step-from-closest"):
        assert timed([0, 1, 2, 4, 6, 8, 10]).steps[-1] == 10


def test_the_dates_of_annual_maxima_are_no_time_axis():
    dates = pd.to_datetime(["2000-06-03", "2001-08-19", "2002-02-01", "2003-11-30", "2004-05-05"])
    with pytest.raises(xf.ExtremofitError, match="replicates=True"):
        timed(dates)
    assert timed(dates, replicates=True).layout.record == "replicate"


def test_a_loggers_jitter_is_forgiven():
    jitter = pd.to_timedelta(np.random.default_rng(0).integers(-4, 5, 50), unit="s")
    field = timed(pd.date_range("2020", periods=50, freq="10min") + jitter)
    assert (field.steps.tolist(), field.layout.step_seconds) == (list(range(50)), 600)


@pytest.mark.parametrize(
    ("freq", "seconds"), [("h", 3600), ("6h", 21600), ("D", 86400), ("MS", 2629746)]
)
@pytest.mark.parametrize("as_text", [False, True])
def test_clock_changes_make_no_gap(freq, seconds, as_text):
    stamps = pd.date_range("2021-03-01", "2021-11-30", freq=freq, tz="Europe/Berlin")
    stamps = stamps[(stamps.month >= 10) | (freq != "h")]
    field = timed(stamps.astype(str) if as_text else stamps)
    assert field.steps.tolist() == list(range(len(stamps)))
    assert field.layout.step_seconds == seconds


@pytest.mark.parametrize("long", [False, True])
@pytest.mark.parametrize("direction", [1, -1])
def test_the_repeated_hour_of_a_local_clock(long, direction):
    clock = pd.date_range("2021-10-30", periods=48, freq="h", tz="Europe/Berlin").tz_localize(None)
    table = pd.DataFrame({"time": clock, "a": range(48), "b": range(48)})[::direction]
    table = table.melt("time", var_name="station") if long else table
    with pytest.raises(xf.ExtremofitError, match=r"2021-10-31 02:00.*timezone="):
        xf.as_field(table)
    field = xf.as_field(table, timezone="Europe/Berlin")
    assert field.steps.tolist() == field.values[1].tolist() == list(range(48))


def test_business_days_skip_weekends_but_not_holidays():
    days = pd.bdate_range("2024-01-03", periods=20).delete(10)
    assert timed(days).steps.tolist() == [*range(10), *range(11, 20)]
    np.testing.assert_array_equal(timed(days, time_unit="day").steps, (days - days[0]).days)


@pytest.mark.parametrize(
    ("per_year", "digits"), [(260, 6), (260, 3), (365.25, 4), (12, 2), (12, 3)]
)
def test_rounded_decimal_years(per_year, digits):
    steps = np.r_[0:300, 305:600]
    np.testing.assert_array_equal(timed((1991.5 + steps / per_year).round(digits)).steps, steps)


@pytest.mark.parametrize("calendar", ["360_day", "noleap", "all_leap", "julian"])
@pytest.mark.parametrize("freq", ["D", "MS"])
def test_climate_calendars_are_integer_time(calendar, freq):
    steps = np.r_[0:70, 72:100]
    stamps = xr.date_range("2000-01-01", periods=100, freq=freq, calendar=calendar)[steps]
    field = xf.as_field(xr.DataArray(steps, {"time": stamps}))
    np.testing.assert_array_equal(field.steps, steps)
    assert seasons_of(field, "month")[1][:2] == ("Jan", "Feb")
    assert xf.as_field(field.to_xarray()).layout == field.layout


def test_a_360_day_calendar_as_text():
    days = [f"2001-{month:02}-{day:02}" for month in (1, 2, 3) for day in range(1, 31)]
    assert timed(days).steps.tolist() == list(range(90))


def test_periods_and_mid_month_stamps_are_monthly():
    months = pd.period_range("2000-01", periods=30, freq="M")
    for stamps in (months, months.start_time + (months.end_time - months.start_time) / 2):
        assert timed(stamps).steps.tolist() == list(range(30))


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%dT%H:%M:%SZ", "%Y/%m/%d %H:%M", "%d.%m.%Y %H:%M", "%d/%m/%Y %H:%M:%S.000",
        "%m/%d/%Y %I:%M %p", "%d-%b-%y %H:%M", "%B %d, %Y %H:%M", "%a, %d %b %Y %H:%M:%S GMT",
        "%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%dT%H%M%S", "%Y%m%dT%H%M", "%y-%m-%d %H:%M",
        "%d/%m/%y %H:%M", "%Y-%m-%d %H", "%Y-%m-%d_%H:%M:%S",
    ],
)  # fmt: skip
def test_spellings_of_dates(spelling):
    stamps = pd.date_range("1999-12-10", periods=120, freq="6h")
    read = stamps_of(timed(stamps.strftime(spelling)))
    assert list(read.tz_localize(None)) == list(stamps)


@pytest.mark.parametrize("spelling", ["%Y-%m", "%m/%Y", "%b %Y", "%b-%y", "%Y%m"])
def test_spellings_of_months(spelling):
    months = pd.date_range("1998-01-01", periods=40, freq="MS")
    assert list(stamps_of(timed(months.strftime(spelling)))) == list(months)


def test_ambiguous_dates_name_the_option():
    dates = ["01/02/2024", "01/03/2024", "01/04/2024"]
    with pytest.raises(
        xf.ExtremofitError, match=r"'01/02/2024'.*date_order='dmy' or date_order='mdy'"
    ):
        timed(dates)
    assert timed(dates, date_order="mdy").layout.step_seconds == 86400
    assert timed(dates, date_order="dmy").layout.step_seconds == 2629746


@pytest.mark.parametrize(
    "parts",
    [
        {"Year": "%Y", "Month": "%m", "Day": "%d", "Hour": "%H"},
        {"date": "%Y-%m-%d", "time": "%H:%M"},
        {"YYYYMMDD": "%Y%m%d", "HH": "%H"},
        {"year": "%Y", "doy": "%j", "time": "%H:%M"},
        {"date": "%d.%m.%Y", "time": "%H%M"},
    ],
)
def test_a_time_spread_over_columns(parts):
    stamps = pd.date_range("2020-02-28", periods=60, freq="h")
    table = pd.DataFrame({name: stamps.strftime(spelling) for name, spelling in parts.items()})
    assert list(stamps_of(xf.as_field(table.assign(rain=1.0)))) == list(stamps)


def test_time_unit_scales_the_offsets_only():
    layout = timed(pd.date_range("2020", periods=9, freq="15min"), time_unit="hours").layout
    assert (layout.time_spacing, layout.time_unit, layout.step_seconds) == (0.25, "h", 900)
    hours = xr.DataArray([1, 2, 3], {"time": ("time", [0, 6, 12], {"units": "hours since 2000"})})
    assert xf.as_field(hours, time_unit="D").layout.time_spacing == 0.25


def test_returns_never_span_a_gap():
    prices = pd.Series([1.0, 2, 8, 100, 50], [1, 2, 3, 10, 11])
    field = xf.as_field(prices, transform="log-returns")
    np.testing.assert_allclose(field.values, np.log([2, 4, 0.5]))
    assert field.steps.tolist() == [0, 1, 9]
    assert xf.as_field(prices, transform="differences").values.tolist() == [1, 6, -50]
    with pytest.raises(xf.ExtremofitError, match="positive values, but the one at time 1"):
        xf.as_field(prices - 1, transform="log-returns")


@pytest.mark.parametrize(
    ("stamps", "options", "message"),
    [
        ([1.0, np.nan, 3.0], {}, "time is missing at position 1"),
        (["2020-02-28", "2020-02-31"], {}, "'2020-02-31'.* is not a date"),
        (["2020-01-01", "soon"], {}, "'soon'.* is not a time"),
        (["2020-01-01 00:00Z", "2020-01-01 01:00"], {}, "some have none"),
        ([0, 2, 5, 7], {}, "not on a regular axis"),
        ([0, 1, 2, 10**12], {}, "limit of 2,000,000,000"),
        ([1, 2], {"time_unit": "fortnight"}, "time_unit='fortnight' is not known"),
        (["2020-01-01", "2020-01-02"], {"timezone": "Mars/Olympus"}, "is not known"),
        (["2021-03-28 02:30"] * 2, {"timezone": "Europe/Berlin"}, "does not exist"),
    ],
)
def test_bad_times_name_their_cause(stamps, options, message):
    with pytest.raises(xf.ExtremofitError, match=message):
        timed(stamps, **options)


@pytest.mark.parametrize("unit", ["s", "ns"])
@pytest.mark.parametrize("step", ["7h", "D", "100D", "ME"])
def test_the_months_of_sorted_stamps_are_pandas_own(step, unit):
    stamps = pd.date_range("1967-02-27", "1973", freq=step, unit=unit)
    np.testing.assert_array_equal(
        months_since_year_zero(stamps, "", ""), 12 * stamps.year + stamps.month - 1
    )
