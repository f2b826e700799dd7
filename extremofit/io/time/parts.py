"""Dates from their parts, such as year, month and day, with water years; for tables and arrays."""

import calendar
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from extremofit._core import Bools, ExtremofitError, Floats, Ints, Option
from extremofit.io import notes
from extremofit.io.names import CLOCK_ROLES, fold, is_water_year
from extremofit.io.options import ReadingOptions
from extremofit.io.time.parsing import (
    days_of_360,
    full_years,
    gregorian_days,
    month_number,
    split_year,
)

_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")


_IN_MONTH = {"day": (31, 1), "dekad": (3, 10), "pentad": (6, 5)}  # how many, and their days


class DateParts(NamedTuple):
    """The parts of each row's date, from the columns of a table or the coordinates of an array."""

    names: Mapping[str, str]  # of the column or coordinate that has each role
    numbers: Callable[[str], Floats]  # reads the part with a role; NaN is no number
    place: Callable[[int, str], str]  # says where a row's part is, for a message
    split_years: bool = False  # the years are written like 1990/91
    series: Sequence[Any] = ()  # keys, such as the station, within which the rows keep their order

    def whole_numbers(self, role: str) -> Ints:
        """Return a part, which must hold a whole number in every row."""
        numbers = self.numbers(role)
        self.refuse(role, ~(np.abs(numbers) < 1e6) | (numbers != np.rint(numbers)), "whole number")
        return np.asarray(numbers, dtype=np.int64)

    def refuse(self, role: str, bad: Bools, what: str) -> None:
        """Raise an error that names the first `bad` row, if there is one."""
        if bad.any():
            raise ExtremofitError(
                f"the time at {self.place(int(bad.argmax()), role)} is missing or no {what}; "
                "correct it or remove that row"
            )


class CalendarDays(NamedTuple):
    """Each row's date, which need not exist. With `of_year`, `day` counts on past the month."""

    year: Ints
    month: Ints
    day: Ints
    of_year: bool
    roles: list[str]  # of the parts that were used
    seconds: Any = 0  # since midnight

    def dates(self) -> Any:
        """Return the dates as datetime64, with NaT for a day that the calendar lacks."""
        days = gregorian_days(
            self.year, self.month, np.ones_like(self.day) if self.of_year else self.day
        )
        if self.of_year:
            end = days.astype("datetime64[M]") + np.timedelta64(12, "M")
            days = days + (self.day - 1).astype("timedelta64[D]")
            days = np.where((self.day >= 1) & (days < end), days, np.datetime64("NaT", "D"))
        return days + np.asarray(self.seconds).astype("timedelta64[s]")

    def stamps(self, parts: DateParts) -> Any:
        """Return the dates as an index. All must exist, in the real or in the 360-day calendar."""
        dates = self.dates()
        bad = np.isnat(dates)
        if self.of_year:
            parts.refuse("day", bad, "day of that year, counted from 1")
        elif bad.any():
            if (days := days_of_360(self.year, self.month, self.day)) is not None:
                return pd.Index(days, dtype=object)
            row = int(bad.argmax())
            raise ExtremofitError(
                f"{self.year[row]:04}-{self.month[row]:02}-{self.day[row]:02} at "
                f"{parts.place(row, self.roles[-1])} is no date; correct it or remove that row"
            )
        return pd.DatetimeIndex(dates.astype("datetime64[us]"))


class WaterYear(NamedTuple):
    """The month in which a record's years begin, and the calendar year that names them."""

    first_month: int = 1
    named_by_end: bool = False

    def calendar_years(self, years: Ints, months: Ints) -> Ints:
        """The calendar year of each month."""
        return years + (months < self.first_month) - (self.named_by_end and self.first_month > 1)

    def __str__(self) -> str:
        end = self.named_by_end
        return f"{'ends' if end else 'starts'} {_MONTHS[self.first_month - 1 - end]}"


def choose_parts(roles: Mapping[Any, str | None], cells: Callable[[Any], Any]) -> dict[str, Any]:
    """Return the name that gives each part of a date, from the year down.

    Calendar years go before water years, and days of the month before days of the year.
    """

    def rank(name: Any) -> bool:
        if roles[name] != "day":
            return is_water_year(str(name))
        beyond = pd.to_numeric(pd.Series(cells(name)), errors="coerce").max() > 31
        return bool(beyond) == ("month" in roles.values())

    found = {role: [name for name in roles if roles[name] == role] for role in CLOCK_ROLES}
    return {r: min(own, key=rank) if own[1:] else own[0] for r, own in found.items() if own}


def part_number(role: str, text: str) -> int | None:
    """Return the number of a month's name, or the first year of a label such as 1990/91."""
    return month_number(text) if role == "month" else split_year(text) if role == "year" else None


def calendar_days(parts: DateParts, options: ReadingOptions) -> CalendarDays:
    """Build dates from the year, the month, and the day, dekad or pentad of the month or year."""
    seconds: Any = 0
    if parts.names.keys() == {"year", "day"}:  # loggers write noon of 1 January as 1.5
        whole, fraction = np.divmod(parts.numbers("day"), 1)
        numbers = {"year": parts.numbers("year"), "day": whole}
        parts, seconds = parts._replace(numbers=numbers.__getitem__), 60 * np.rint(1440 * fraction)
    year = with_centuries(parts.whole_numbers("year"))
    parts.refuse("year", (year < 0) | (year > 9999), "year of up to four digits")
    within = next((role for role in _IN_MONTH if role in parts.names), "")
    used = [role for role in ("year", "month", within) if role in parts.names]
    count = parts.whole_numbers(within) if within else np.ones_like(year)
    most, length = _IN_MONTH[within or "day"]
    if "month" in parts.names and np.median(count) <= most:
        month = parts.whole_numbers("month")
        parts.refuse("month", (month < 1) | (month > 12), "month")
        parts.refuse(used[-1], (count < 1) | (count > most), f"{within} of a month")
        day = 1 + length * (count - 1)
        own = _water_year(parts, (year, month, day), options)
        return CalendarDays(own.calendar_years(year, month), month, day, False, used)
    own = _water_year(parts, None, options) if within else WaterYear()
    if within in ("dekad", "pentad"):
        parts.refuse(within, (count < 1) | (count > 365 // length), f"{within} of a year")
        month, day = _starts_of_periods(within, count, own.first_month)
    else:
        month, day = np.full_like(year, own.first_month), count
    return CalendarDays(own.calendar_years(year, month), month, day, within == "day", used, seconds)


def with_centuries(years: Ints) -> Ints:
    """Return the years, with their centuries if all have two digits."""
    if not 0 <= years.min() <= years.max() < 100:
        return years
    years = full_years(years)
    template = "The years have two digits, and were read as {first} to {last}."
    notes.remark("two-digit-years", template, first=years.min(), last=years.max())
    return years


def _starts_of_periods(role: str, count: Ints, first_month: int) -> tuple[Ints, Ints]:
    """The month and day on which each dekad or pentad of the year begins."""
    most, length = _IN_MONTH[role]
    # A year has six pentads in each month, or else 73, of which one holds the leap day.
    if role == "pentad" and count.max() != 72:
        days = pd.date_range(f"2001-{first_month}-1", periods=73, freq="5D")[count - 1]
        return days.month.to_numpy(np.int64), days.day.to_numpy(np.int64)
    months, rest = np.divmod(count - 1, most)
    return (first_month - 1 + months) % 12 + 1, 1 + length * rest


def _water_year(parts: DateParts, dates: Any, options: ReadingOptions) -> WaterYear:
    """What the years mean: by the option, else by the order of the months.

    `dates` are the year, month and day of each row, or None if there are no months.
    """
    if options.water_year is not None:
        return _stated_water_year(options.water_year)
    name, split = parts.names["year"], parts.split_years
    first = 1 if dates is None else _first_month(parts.series, *dates[:2])
    if first == 1:
        keys = [key for key in options.dims or () if options.declared]
        if split or any(is_water_year(str(word)) for word in (name, *keys)):
            raise ExtremofitError(
                f"{name!r} holds water years, and the order of the rows does not tell when they "
                f"begin; pass water_year='{WaterYear(10, not split)}' or the like"
            )
        return WaterYear()
    readings = [WaterYear(first, by_end) for by_end in ([False] if split else [True, False])]
    own, *other = [own for own in readings if _has_leap_days(own, *dates)] or readings
    about = {"month": _MONTHS[first - 1], "own": Option("water_year", str(own))}
    template = "The years begin in {month}, and were read as with {own}"
    if other:
        template += ", which names each after its end; {other} dates them all a year later."
        notes.warn("water-years", template, **about, other=Option("water_year", str(other[0])))
    else:
        notes.remark("water-years", template + ".", **about)
    return own


def _stated_water_year(text: Any) -> WaterYear:
    verb, _, word = fold(text).partition(" ")
    month = int(word) if word.isdecimal() else month_number(word)
    if verb not in ("starts", "ends") or month is None or not 1 <= month <= 12:
        raise ExtremofitError(
            f"water_year={text!r} is not understood; say what happens in the calendar year that "
            "gives it its name, as in water_year='ends Sep' or water_year='starts Oct'"
        )
    return WaterYear(month % 12 + 1, True) if verb == "ends" else WaterYear(month)


def _first_month(series: Sequence[Any], years: Ints, months: Ints) -> int:
    """The month from which each year's rows run in order, if January follows December in it."""
    rows = pd.DataFrame(dict(enumerate([*series, years])))
    keys = list(rows.columns)
    rows = rows.assign(month=months).drop_duplicates()
    before = rows.groupby(keys, dropna=False, observed=True)["month"].shift()
    before, after = before.dropna().to_numpy(), rows["month"][pd.notna(before)].to_numpy()
    if not ((before == 12) & (after == 1)).any():
        return 1
    in_order = (m for m in range(12, 1, -1) if np.all((before - m) % 12 < (after - m) % 12))
    first = next(in_order, 1)
    # A pivot table can list calendar years in this order. They then leave the shorter record.
    spans = (np.ptp(12 * WaterYear(m).calendar_years(years, months) + months) for m in (first, 1))
    return first if next(spans) <= next(spans) else 1


def _has_leap_days(reading: WaterYear, years: Ints, months: Ints, days: Ints) -> bool:
    """Whether each 29 February falls in a leap year."""
    leap = reading.calendar_years(years, months)[(months == 2) & (days == 29)]
    return all(map(calendar.isleap, set(leap.tolist())))
