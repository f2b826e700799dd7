"""Dates as tables write them: in parts, in water years, and across the columns."""

import re

import numpy as np
import pandas as pd
import pytest

import extremofit as xf
from tests.io.checks import figures_of, warns

DAYS = pd.date_range("1997-10-01", "2001-09-30")
MONTHS = DAYS[DAYS.day == 1]


def record(times, **parts):
    """A table whose values count its rows."""
    return pd.DataFrame({**parts, "flow": np.arange(len(times)) + 0.5})


def assert_dated(field, times):
    array = field.to_xarray().squeeze()
    np.testing.assert_array_equal(array.time.astype("M8[s]"), times.to_numpy("M8[s]"))
    np.testing.assert_array_equal(array, np.arange(len(times)) + 0.5)
    np.testing.assert_array_equal(field.steps, np.arange(len(times)))


def advice(problem, option):
    return [{option: value} for value in re.findall(rf"\b{option}='([^']*)'", str(problem))]


def across(table, index, columns, prefix=""):
    wide = table.pivot_table("flow", index, columns, sort=False)
    return wide.sort_index(axis=1).add_prefix(prefix).reset_index()


def water_years(times):
    return times.year + (times.month >= 10)


def test_years_of_two_digits():
    field = xf.as_field(record(DAYS, yr=DAYS.year % 100, doy=DAYS.day_of_year))
    assert_dated(field, DAYS)
    assert figures_of(field.notes, "two-digit-years") == {"first": 1997, "last": 2001}
    century = pd.date_range("1921", "2020-12", freq="MS")
    assert_dated(
        xf.as_field(record(century, year=century.year % 100, month=century.month)), century
    )
    field = xf.as_field(record(range(9), year=np.arange(95, 104) % 100))
    assert field.to_xarray().time.values.tolist() == list(range(1995, 2004))
    assert xf.as_field(record(range(80), year=range(1, 81))).to_xarray().time[0] == 1


def test_hours_and_minutes_in_their_place():
    times = pd.date_range("2003-02-28 20:00", periods=60, freq="10min")
    parts = {"YY": times.year, "MM": times.month, "DD": times.day, "hh": times.hour}
    assert_dated(xf.as_field(record(times, **parts, mm=times.minute)), times)
    table = record(times, a=times.year, b=times.day_of_year, Time=100 * times.hour + times.minute)
    assert_dated(xf.as_field(table, dims="year=a,doy=b,hour=Time"), times)
    doy = (times - pd.Timestamp("2002-12-31")) / pd.Timedelta(days=1)
    assert_dated(xf.as_field(record(times, year=2003, doy=np.round(doy, 4))), times)


@pytest.mark.parametrize(
    ("times", "names"),
    [
        ({"date": DAYS[:48]}, [f"D{i}" for i in range(1, 32)]),
        ({"year": MONTHS.year, "month": MONTHS.month}, [f"S{i}" for i in range(1, 32)]),
        ({"id": range(48), "date": DAYS[:48]}, [f"S{i}" for i in range(1, 25)]),
        ({"year": range(1950, 1998)}, ["CO", "WY", "UT"]),
    ],
)
def test_stations_are_not_taken_for_parts_of_a_date(times, names):
    values = np.random.default_rng(0).gamma(2, 9, (48, len(names)))
    values[20:, -1] = np.nan  # a gauge that was closed
    field = xf.as_field(pd.DataFrame(times | dict(zip(names, values.T, strict=True))))
    np.testing.assert_array_equal(field.values, values.T)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"doy": [365, 366]}, "row 1, column 'doy'.*not a day of that year"),
        ({"doy": [0, 1]}, "row 0.*counted from 1"),
        ({"month": [12, 13]}, "row 1.*not a month"),
        ({"month": 2, "day": [28, 29]}, "2001-02-29"),
        ({"dekad": [36, 37]}, "not a dekad of a year"),
        ({"month": 1, "pentad": [1, 7]}, "not a pentad of a month"),
    ],
)
def test_a_date_that_does_not_exist(parts, message):
    with pytest.raises(xf.ExtremofitError, match=message):
        xf.as_field(record(range(2), year=2001, **parts))


@pytest.mark.parametrize(("role", "length", "most"), [("dekad", 10, 3), ("pentad", 5, 6)])
def test_dekads_and_pentads_of_months(role, length, most):
    times = pd.date_range("1999", "2001-12-31")
    times = times[(times.day % length == 1) & (times.day < 31)]
    count = times.day // length + 1
    of_month = record(times, year=times.year, month=times.month, **{role: count})
    of_year = of_month.assign(**{role: most * (times.month - 1) + count})
    for table in (
        of_month,
        of_year,
        of_year.drop(columns="month"),
        across(of_month, ["year", "month"], role, role[:3]),
        across(of_year, "year", role, role[0]),
    ):
        assert_dated(xf.as_field(table), times)


def test_73_pentads_keep_their_dates_in_a_leap_year():
    common = pd.date_range("1999", periods=73, freq="5D")
    times = pd.DatetimeIndex([day.replace(year=y) for y in (1999, 2000, 2001) for day in common])
    assert_dated(xf.as_field(record(times, year=times.year, pentad=[*range(1, 74)] * 3)), times)


@pytest.mark.parametrize("filler", [np.nan, -99, 0])
def test_a_column_for_each_day(filler):
    table = record(DAYS, year=DAYS.year, month=DAYS.month, day=DAYS.day)
    table = table.assign(date=DAYS.strftime("%Y-%m"), name=DAYS.strftime("%b"))
    for wide in (
        across(table, ["year", "month"], "day", "Rain"),
        across(table, "date", "day", "day_"),
    ):
        assert_dated(xf.as_field(wide.fillna(filler)), DAYS)
    days = pd.date_range("1999", "2000-12-31")
    table = record(
        days, year=days.year, day=days.day, name=days.strftime("%b"), doy=days.day_of_year
    )
    yearbook = table.pivot_table("flow", ["year", "day"], "name", sort=False).reset_index()
    for wide in (yearbook, across(table, "year", "doy", "d")):
        assert_dated(xf.as_field(wide.fillna(filler)), days)


def test_a_column_for_each_hour_at_several_stations():
    times = pd.date_range("2020-03-01 01:00", periods=72, freq="h")
    begin = times - pd.Timedelta(hours=1)
    wide = across(record(times, date=begin.normalize(), hour=begin.hour + 1), "date", "hour", "V")
    both = pd.concat([wide.assign(site="a"), wide.assign(site="b")], ignore_index=True)
    assert xf.as_field(both).layout.names == ("a", "b")
    assert_dated(xf.as_field(both, select="site=b", dims="hour=V*"), times)


def test_numbered_columns_are_series_until_they_are_called_periods(tmp_path):
    times = pd.date_range("1990", periods=48, freq="MS")
    wide = across(record(times, year=times.year, month=times.month), "year", "month", "M")
    field = xf.as_field(wide)
    assert field.values.shape == (12, 4)
    assert_dated(xf.as_field(wide, **advice(field.notes[0], "dims")[0]), times)
    summer = wide[["year", "M6", "M7", "M8"]].set_axis(["year", "Jun", "Jul", "Aug"], axis=1)
    field = xf.as_field(summer, **advice(xf.as_field(summer).notes[0], "dims")[0])
    assert field.steps.tolist() == [12 * year + month for year in range(4) for month in range(3)]
    wide.to_csv(tmp_path / "bare.txt", header=False, index=False)
    assert_dated(xf.read(tmp_path / "bare.txt", dims="year=1,month=*"), times)


@pytest.mark.parametrize("form", ["long", "across"])
def test_water_years_are_told_by_the_order_of_the_months(form):
    table = record(MONTHS, Year=water_years(MONTHS), month=MONTHS.strftime("%b"))
    if form == "across":
        table = table.pivot_table("flow", "Year", "month", sort=False).reset_index()
    with warns("water-years", month="Oct") as caught:
        assert_dated(xf.as_field(table), MONTHS)
    own, other = advice(caught[0].message, "water_year")
    assert_dated(xf.as_field(table, **own), MONTHS)
    assert_dated(xf.as_field(table, **other), MONTHS + pd.DateOffset(years=1))
    assert_dated(
        xf.as_field(table.assign(Year=[f"{y - 1}/{y % 100:02}" for y in table.Year])), MONTHS
    )


def test_a_leap_day_settles_the_name_of_a_water_year():
    for years in (water_years(DAYS), water_years(DAYS) - 1):
        assert_dated(xf.as_field(record(DAYS, year=years, month=DAYS.month, day=DAYS.day)), DAYS)


def test_water_years_whose_start_is_not_shown():
    wy = water_years(DAYS)
    by_day = record(DAYS, water_year=wy, day=pd.Series(wy).groupby(wy).cumcount() + 1)
    by_month = record(DAYS, WY=wy, month=DAYS.month, day=DAYS.day).sort_values(["WY", "month"])
    for table in (by_day, by_month.reset_index(drop=True)):
        with pytest.raises(xf.ExtremofitError, match="holds water years") as caught:
            xf.as_field(table)
        assert_dated(xf.as_field(table, **advice(caught.value, "water_year")[0]), DAYS)
    assert_dated(xf.as_field(by_month.assign(year=DAYS.year[by_month.index])), DAYS)
    with pytest.raises(xf.ExtremofitError, match="'ends Sep' or"):
        xf.as_field(by_day, water_year="October")


def test_calendar_years_in_any_order_are_no_water_years():
    table = record(MONTHS, year=MONTHS.year, month=MONTHS.month)
    for rows in (table[::-1], table.sample(frac=1, random_state=0), table.sort_values("month")):
        assert_dated(xf.as_field(rows.reset_index(drop=True)), MONTHS)
    both = pd.concat([table.assign(site="a"), table.assign(site="b")], ignore_index=True)
    field = xf.as_field(both.sort_values(["year", "site", "month"]))
    np.testing.assert_array_equal(field.values, [table.flow] * 2)


def test_split_years_are_years():
    field = xf.as_field(record(range(6), year=[f"{2000 + i}/{i + 1:02}" for i in range(6)]))
    assert field.to_xarray().time.values.tolist() == list(range(2000, 2006))


@pytest.mark.parametrize("clock", ["", " %H:%M", " %H:%M:%S"])
@pytest.mark.parametrize("day", ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%m-%d-%Y"])
def test_one_late_date_settles_the_order_of_all(day, clock):
    times = pd.date_range("2024-01-01", "2024-01-13", freq="6h" if clock else "D")
    series = pd.Series(1.0, times.strftime(day + clock))
    assert list(xf.as_field(series).to_xarray().indexes["time"]) == list(times)
    if "." not in day:
        with pytest.raises(xf.ExtremofitError, match="no other date settles it"):
            xf.as_field(series.iloc[:-1])


def test_a_mistyped_year_is_refused():
    table = pd.DataFrame({"year": [2001, 2001, 20001], "month": [1, 2, 3], "flow": 1.0})
    with pytest.raises(xf.ExtremofitError, match=r"row 2, column 'year'.*four digits"):
        xf.as_field(table)


@pytest.mark.parametrize(("scale", "fault"), [(1, 99), (1, -1), (100, 775), (100, 9999)])
def test_one_impossible_hour_does_not_turn_the_others_into_minutes(scale, fault):
    times = pd.date_range("2020", periods=48, freq="h")
    table = record(times, date=times.normalize(), hour=scale * times.hour)
    assert_dated(xf.as_field(table), times)
    table.loc[7, "hour"] = fault
    with pytest.raises(xf.ExtremofitError, match=r"row 7, column 'hour'.*time of day"):
        xf.as_field(table)


def test_a_count_of_the_steps_is_no_time_of_day():
    assert_dated(xf.as_field(record(DAYS, date=DAYS, timestep=range(len(DAYS)))), DAYS)


@pytest.mark.parametrize(
    ("spelling", "typo"),
    [("%Y%m%d", 1997108), ("%Y%m%d", 91971008), ("%Y%m%d", -9999), ("%d%m%Y", 8771997)],
)
def test_one_mistyped_date_does_not_turn_the_others_into_numbers(spelling, typo):
    table = record(DAYS, date=DAYS.strftime(spelling).astype(int))
    assert_dated(xf.as_field(table), DAYS)
    table.loc[7, "date"] = typo
    with pytest.raises(xf.ExtremofitError, match="row 7, column 'date'"):
        xf.as_field(table)


@pytest.mark.parametrize("name", ["timestep", "time"])
@pytest.mark.parametrize("parts", ["year month day", "year day_of_year", "date"])
@pytest.mark.parametrize("stations", [0, 2])
def test_the_calendar_goes_before_a_counter(name, parts, stations):
    days = DAYS[np.random.default_rng(0).random(len(DAYS)) < 0.6]
    columns = {part: getattr(days, part) for part in parts.split()}
    table = record(days, **{name: np.arange(len(days))}, **columns)
    if stations:
        table = pd.concat([table.assign(station=own) for own in "AB"], ignore_index=True)
    field = xf.as_field(table, screen="none")
    np.testing.assert_array_equal(field.steps, (days - days[0]).days)
    assert field.values.size == len(table)


def test_a_counter_neither_hides_a_lacking_year_nor_yields_to_a_coarser_calendar():
    years = [1990, 1991, 1992, 1995, 1996]
    assert xf.as_field(record(years, timestep=range(5), year=years)).steps.tolist()[-2:] == [5, 6]
    field = xf.as_field(record(DAYS, timestep=range(len(DAYS)), year=DAYS.year))
    np.testing.assert_array_equal(field.steps, range(len(DAYS)))


@pytest.mark.parametrize("form", ["%H%M", "%-H%M", "%H", "%H:%M"])
@pytest.mark.parametrize("dims", [None, "year=year"])
def test_a_time_of_day_beside_the_parts_of_a_date(tmp_path, form, dims):
    times = pd.date_range("2020-02-27 12:00", periods=200, freq="h" if form == "%H" else "30min")
    parts = {"year": times.year, "month": times.month, "day": times.day}
    record(times, **parts, time=times.strftime(form)).to_csv(tmp_path / "a.csv", index=False)
    assert_dated(xf.read(tmp_path / "a.csv", dims=dims), times)


@pytest.mark.parametrize("dims", ["time=date", "time=Date", "time=time"])
def test_dims_may_name_the_index_of_a_series(assert_same, dims):
    series = record(DAYS, date=DAYS).set_index("date").flow
    assert_same(xf.as_field(series, dims=dims), xf.as_field(series))
