"""The time of each row of a table, from one column or from several that hold its parts."""

import re
from typing import Any

import numpy as np
import pandas as pd

from extremofit._core import ExtremofitError
from extremofit.io import notes
from extremofit.io.names import split_unit
from extremofit.io.options import ReadingOptions
from extremofit.io.tables.cells import RawTable, is_number
from extremofit.io.tables.columns import Roles, holds_clock_times, holds_dates, named, site_columns
from extremofit.io.time import (
    DateParts,
    as_stamps,
    calendar_days,
    choose_parts,
    clock_seconds,
    full_years,
    is_date,
    part_number,
    split_year,
    with_centuries,
)


def row_labels(
    table: RawTable, roles: Roles, options: ReadingOptions
) -> tuple[Any, list[str]] | None:
    """Each row's time or replicate, and the columns that it came from."""
    times, parts = named(roles, "time"), _part_columns(table, roles)
    if replicates := named(roles, "replicate"):
        return column_stamps(table, replicates[0], options, strict=False), replicates[:1]
    clocks = [name for name in times + named(roles, "hour") if holds_clock_times(table, name)]
    dates = [name for name in times if name not in clocks]
    dates.sort(key=lambda name: not holds_dates(table, name))
    dates += [parts["day"]] if "day" in parts and holds_dates(table, parts["day"]) else []
    if not dates and "year" in parts and len(parts) > 1:
        given = date_parts(table, roles)
        days = calendar_days(given, options)
        stamps, used = days.stamps(given), [parts[role] for role in days.roles]
    elif first := next(iter(dates or [*parts.values(), *clocks]), None):
        stamps = column_stamps(table, first, options, strict=not options.replicates)
        stamps, used = _across_centuries(stamps) if roles[first] == "year" else stamps, [first]
    else:
        return None
    if isinstance(stamps, pd.DatetimeIndex) and (stamps == stamps.normalize()).all():
        seconds, more = _time_of_day(table, clocks, parts, dates[1:])
        stamps, used = stamps + pd.to_timedelta(seconds, unit="s"), used + more
    return stamps, used


def _part_columns(table: RawTable, roles: Roles) -> dict[str, str]:
    return choose_parts(roles, lambda name: table.frame[name])


def column_stamps(table: RawTable, name: str, options: ReadingOptions, *, strict: bool) -> Any:
    """A column as time stamps. Unless `strict`, labels that are no times stay text."""
    column = table.frame[name].mask(table.blank(name))

    def place(row: int) -> str:
        return table.place(row, name)

    try:
        stamps = as_stamps(column, options.date_order, place)
    except ExtremofitError:
        texts = table.texts(name)
        # A few words among years are a row of totals, which is no replicate.
        timely = np.mean([is_number(text) or is_date(text) for text in set(texts)])
        if strict or column.hasnans or 0.5 < timely < 1:
            raise
        return pd.Index(texts, dtype=object)
    says_date = split_unit(name)[0] in ("date", "datum", "datetime", "yymmdd")
    if stamps.dtype.kind not in "fi" or not (says_date or options.date_order):
        return stamps
    if digits := _digits_of_dates(stamps, table.texts(name)[0]):
        parted = [re.sub(r"(..)(..)(.+)", r"\1/\2/\3", f"{n:0{digits}}") for n in stamps]
        return as_stamps(parted, options.date_order, place)
    if says_date and 10_000 < stamps.min() <= stamps.max() < 55_000:
        stamps = pd.Timestamp("1899-12-30") + pd.to_timedelta(np.rint(stamps * 86_400), unit="s")
        notes.remark(
            "serial-dates",
            "{column!r} was read as a spreadsheet's serial dates, from {first}.",
            column=name,
            first=stamps.min(),
        )
    return stamps


def _digits_of_dates(numbers: Any, first: str) -> int | None:
    """The length of whole numbers like 991231 or 31121999, whose middle is a day or a month."""
    digits = max(len(str(numbers.max())), len(first) * first.isdecimal())
    if numbers.dtype.kind != "i" or numbers.min() <= 0 or digits not in (6, 7, 8):
        return None
    rest, end = np.divmod(numbers.to_numpy(), 100 if digits == 6 else 10_000)
    dated = (rest % 100 >= 1) & (rest % 100 <= 31) & (digits == 6 or (end >= 1600) & (end < 2300))
    return (6 if digits == 6 else 8) if dated.all() else None


def _across_centuries(years: Any) -> Any:
    """A column of years alone, with their centuries if it runs from 99 on to 00."""
    if years.dtype.kind != "i" or not 0 <= years.min() <= years.max() < 100:
        return years
    before, after = years.unique(), pd.Index(full_years(years.unique().to_numpy()))
    in_order = [
        own.is_monotonic_increasing or own.is_monotonic_decreasing for own in (before, after)
    ]
    return pd.Index(with_centuries(years.to_numpy())) if in_order == [False, True] else years


def date_parts(table: RawTable, roles: Roles, names: dict[str, str] | None = None) -> DateParts:
    """Return the columns that hold the parts of a date, or those that `names` gives a role."""
    columns = names or _part_columns(table, roles)

    def numbers(role: str) -> Any:
        def read(text: str) -> float | None:
            return None if is_number(text) else part_number(role, text) or np.nan

        name = columns[role]
        is_text = table.frame[name].dtype.kind == "O"
        return (table.translated(name, read) if is_text else table).numbers(name)

    series = [table.frame[name].to_numpy() for name in site_columns(roles)]
    if table.frame.index.nlevels > 1:  # files come in any order
        series.append(table.frame.index.codes[0])
    first_years = table.frame[columns["year"]].iloc[:1] if "year" in columns else []
    return DateParts(
        columns,
        numbers,
        lambda row, role: table.place(row, columns[role]),
        split_years=any(split_year(str(year)) for year in first_years),
        series=series,
    )


def _time_of_day(
    table: RawTable, clocks: list[str], parts: dict[str, str], spare: list[str]
) -> tuple[Any, list[str]]:
    """The seconds since midnight that further columns give, and those columns."""
    if clocks:
        codes, texts = pd.factorize(np.array(table.texts(clocks[0]), dtype=object))
        seconds = np.array([clock_seconds(text) for text in texts], dtype=np.float64)[codes]
        if np.isnan(seconds).any():
            place = table.place(int(np.isnan(seconds).argmax()), clocks[0])
            raise ExtremofitError(f"the cell at {place} is no time of day; write it like 18:30")
        return seconds, clocks[:1]
    columns: dict[str, str] = {
        role: parts[role] for role in ("hour", "minute", "second") if role in parts
    }
    if not columns and spare:
        columns = {} if holds_dates(table, spare[0]) else {"hour": spare[0]}
    seconds = np.zeros(len(table))
    for role in columns:
        numbers = date_parts(table, {}, columns).whole_numbers(role)
        if role == "hour" and numbers.max() > 24:  # written like 1830
            seconds += 3600 * (numbers // 100) + 60 * (numbers % 100)
        else:
            seconds += numbers * {"hour": 3600, "minute": 60, "second": 1}[role]
    return seconds, list(columns.values())
