"""From a wide or long table, or one with a column for each month, day or hour, to a DataArray."""

import math
import re
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from extremofit._core import ExtremofitError, Ints, Option, name_some
from extremofit.io import notes
from extremofit.io.axes import selected
from extremofit.io.coordinates import coord_values, regular_cells
from extremofit.io.dates import as_stamps, calendar_days, is_date, month_number
from extremofit.io.limits import MAX_BUILT_VALUES, USE_ARRAYS, check_limit
from extremofit.io.names import CLOCK_ROLES, MAP_ROLES, ROW_ROLES, fold, named, role_of_name, tidy
from extremofit.io.options import ReadingOptions
from extremofit.io.space import position_columns
from extremofit.io.tables.cells import RawTable, is_number, is_unnamed
from extremofit.io.tables.columns import (
    Roles,
    chosen_columns,
    column_roles,
    column_stamps,
    date_parts,
    find_column,
    holds_codes,
    holds_dates,
    is_station,
    matching,
    row_labels,
    rows_recur,
    series_columns,
    value_column,
)
from extremofit.io.tables.sites import row_sites, station_table, warn_of_similar_names
from extremofit.io.times import localize, repeated_times

# What a row may span, and the periods of which it then holds so many.
_PERIODS = {
    "year": {12: "month", 36: "dekad", 72: "pentad", 73: "pentad", 365: "day", 366: "day"},
    "month": {3: "dekad", 6: "pentad", 31: "day"},
    "day": {24: "hour"},
}
_YEAR = re.compile(r"(1[6-9]|2[0-2])\d\d(\d{4})?")
_NUMBERED = re.compile(r"(\D*?)[\W_]*(\d{1,3})")
_Table = tuple[RawTable, Roles]


def table_array(table: RawTable, options: ReadingOptions) -> xr.DataArray:
    """Return a table's values as a DataArray along its sites and its times."""
    for wanted, label in (options.select or {}).items():
        name = find_column(table, wanted, "select")
        rows = selected(name, pd.Index(table.texts(name), dtype=object), label)
        table = replace(table, frame=table.frame.iloc[rows].drop(columns=name))
    if not len(table) or not table.names:
        raise ExtremofitError(f"there are no data in {table.source}: it has no rows of values")
    table, located = _split_positions(table)
    table, roles = _melt_periods(table, options)
    if located is not None or _is_wide(table, roles, options):
        array = _wide(table, roles, options)
    else:
        array = _long(table.without_empty_rows(), roles, options)
    if "station" in array.coords and array.ndim == 2:
        warn_of_similar_names(coord_values(array, "station"), array.data, options.stations)
    if located is None or options.stations is not None:
        return array
    listed = replace(located, frame=located.frame.loc[list(coord_values(array, "station"))])
    return array.assign_coords(station_table(listed, options).coords("station", slice(None)))


def _split_positions(table: RawTable) -> tuple[RawTable, RawTable | None]:
    """Take out the rows under the header that locate each column, as a table of stations."""
    first = table.names[0]
    if table.frame[first].dtype.kind != "O":
        return table, None
    head = [tidy(cell) for cell in table.frame[first].iloc[:12]]
    count = next((i for i, cell in enumerate(head) if is_number(cell) or is_date(cell)), 0)
    if len(position_columns({label: role_of_name(label) for label in head[:count]}, None)) < 2:
        return table, None
    labels = pd.Series(table.texts(first))
    rows = labels.map(lambda label: label in head[:count]).to_numpy()
    listed = table.frame[rows].drop(columns=first).set_axis(labels[rows]).rename_axis(None)
    # Each of several files has these rows, for its own stations.
    listed = listed.astype(object).groupby(level=0, sort=False).first().T
    stations = replace(table, frame=listed.assign(station=listed.index), row_word="station")
    data = table.rows(~rows)
    if role_of_name(first) not in ("time", *CLOCK_ROLES) and "time" not in table.names:
        data = replace(data, frame=data.frame.rename(columns={first: "time"}))
    return data, stations


def _is_wide(table: RawTable, roles: Roles, options: ReadingOptions) -> bool:
    """Whether each series has its own column, rather than its own rows."""
    stations, timed = named(roles, "station"), named(roles, *ROW_ROLES)
    places = position_columns(roles, options.coordinates)
    if not named(roles, None, "z"):
        return True
    if options.stations is not None and options.stations.knows(named(roles, None)):
        return not stations or not options.stations.knows(list(set(table.texts(stations[0]))))
    if not stations and not places:
        return True
    if not timed or len(table) < 3 or table.frame.duplicated(timed).any():
        return False
    # No two rows share a time, so "id" may count the rows, and "x" and "y" may be two series.
    if stations:
        return bool(table.frame[stations[0]].is_unique)
    return not table.frame.duplicated(list(places)).iloc[1:].all()


def _rows_coordinate(labels: Any, role: str | None, options: ReadingOptions) -> tuple[str, Any]:
    dim = "replicate" if options.replicates or role == "replicate" else "time"
    in_units = role in CLOCK_ROLES and labels.dtype.kind in "fiu"
    return dim, xr.Variable((dim,), labels, {"units": role} if in_units else {})


def _wide(table: RawTable, roles: Roles, options: ReadingOptions) -> xr.DataArray:
    """The array of a table with a column for each series."""
    roles = roles | {name: "counter" for name in named(roles, "station") if fold(name) == "id"}
    counter = None if named(roles, *ROW_ROLES) else _counter(table, roles, options)
    if counter or named(roles, *ROW_ROLES):
        table = table.without_empty_rows()
        if not len(table):
            raise ExtremofitError(f"there are no data in {table.source}: all its rows are empty")
    labels, used = row_labels(table, roles, options)
    if counter:
        labels = column_stamps(table, counter, options, strict=not options.replicates)
        used = [counter]
    timed = used and not options.replicates and not named(roles, "replicate")
    if timed and not labels.is_unique and len(table) > 3 and rows_recur(table, used):
        for name in named(roles, None, "counter"):
            if holds_codes(table, name) and not table.frame.duplicated([*used, name]).any():
                raise ExtremofitError(
                    f"times are repeated in {table.source}, and the column {name!r} tells their "
                    f"rows apart; if it holds the stations, pass dims='station={name}'"
                )
    names = series_columns(table, roles, used, options)
    values = np.stack([table.measurements(name) for name in names])
    coords = {"station": xr.Variable("station", np.array(names, dtype=object))}
    dim = "replicate" if options.replicates else "time"
    if used:
        dim, coords[dim] = _rows_coordinate(labels, roles[used[0]], options)
    elif table.row_word == "line" and not options.replicates:
        empty = np.count_nonzero(np.isnan(values).all(axis=0))
        template = "There is no column of times, so each row was taken as one time step"
        template += ", including {empty:,} without values." if empty else "."
        notes.remark("no-times", template, empty=empty)
    return xr.DataArray(values, coords, ("station", dim), "")


def _counter(table: RawTable, roles: Roles, options: ReadingOptions) -> str | None:
    """The column that numbers the rows of a table without times."""
    first, *others = table.names
    if others and (counters := named(roles, "counter")):
        return counters[0]
    if not others or is_station(first, options) or first in chosen_columns(table, options.variable):
        return None
    if not table.holds_numbers(first):
        return first if options.replicates else None
    numbers = table.numbers(first)
    numbers = numbers[~np.isnan(numbers)]
    if len(numbers) < 5 or (np.diff(numbers) <= 0).any() or regular_cells(numbers) is None:
        return None
    template = "The column {column!r} rises evenly and was taken as the time; {dims} confirms that."
    notes.warn("time-column-assumed", template, column=first, dims=Option("dims", f"time={first}"))
    return first


def _long(table: RawTable, roles: Roles, options: ReadingOptions) -> xr.DataArray:
    """The array of a table with a row for each site and time, or a site's times across a row."""
    labels, used = row_labels(table, roles, options)
    dated = [name for name in named(roles, None) if is_date(name) or _YEAR.fullmatch(name)]
    across = not used and len(dated) > 1 and options.variable is None
    value = dated[0] if across else value_column(table, roles, used, options)
    cell, shape, coords = row_sites(table, roles | {value: None}, labels if used else 0, options)
    if not used and not across and pd.Index(cell).has_duplicates:
        used = [name for name in named(roles, "counter") if not is_unnamed(name)]
        labels = column_stamps(table, used[0], options, strict=False) if used else None
    if across:
        header = as_stamps(dated, options.date_order, lambda i: f"the header of {table.source}")
        dim, coords[dim] = _rows_coordinate(header, None, options)
        numbers, shape[dim] = np.column_stack([*map(table.measurements, dated)]), len(dated)
    else:
        numbers = table.measurements(value)
    if used:
        labels = localize(labels, options.timezone, cell) if options.timezone else labels
        codes, distinct = pd.factorize(labels, sort=labels.dtype.kind != "O")
        dim, coords[dim] = _rows_coordinate(distinct, roles[used[0]], options)
        cell, shape[dim] = cell * len(distinct) + codes, len(distinct)
    size = math.prod(shape.values())
    extent = " x ".join(f"{length:,} {dim}" for dim, length in shape.items())
    check_limit(size, MAX_BUILT_VALUES, f"values ({extent})", "check that the sites share times")
    if options.sum_to and not across:  # two tips may fall in one second
        sums = pd.Series(numbers).groupby(cell).sum(min_count=1)
        cell, numbers = sums.index.to_numpy(), sums.to_numpy()
    _refuse_repeats(table, cell, labels, value)
    values = np.full((size // numbers[0].size, *numbers.shape[1:]), np.nan, dtype=numbers.dtype)
    values[cell] = numbers
    values = values.reshape(tuple(shape.values()))
    return xr.DataArray(values, coords, tuple(shape), "" if across else value)


def _refuse_repeats(table: RawTable, cell: Ints, labels: Any, value: str) -> None:
    repeated = pd.Index(cell).duplicated()
    if not repeated.any():
        return
    again = int(repeated.argmax())
    first = table.place(int(np.argmax(cell == cell[again])), value).partition(",")[0]
    where = f"{first} and {table.place(again, value)}"
    if labels is None:
        raise ExtremofitError(
            f"one site has several values ({where}), and no column tells them apart; name the "
            "column of times with dims='time=NAME'"
        )
    raise repeated_times(labels[repeated].unique(), f" at one site ({where})")


def _melt_periods(table: RawTable, options: ReadingOptions) -> _Table:
    """The table and its roles, with a row for each month, day or hour that had a column."""
    declared = options.declared
    role = next((r for r in declared if r in CLOCK_ROLES and "*" in str(declared[r])), None)
    if role is None:
        roles = column_roles(table, options)
        free = options.variable is None and not options.replicates
        across = _evident_periods(table, roles, options) if free else None
        return (table, roles) if across is None else _melted(table, roles, across, options)
    pattern = str(declared.pop(role))
    options = options.replace(dims=declared)
    roles = column_roles(table, options)
    if not (names := matching(named(roles, None, role), pattern)):
        raise ExtremofitError(
            f"dims names {pattern!r}, which matches none of the columns {name_some(table.names)}"
        )
    numbers = {name: month for name in names if role == "month" and (month := month_number(name))}
    if not numbers and not table.is_numbered and (stems := _numbered_columns(names)):
        numbers = max(stems.values(), key=len)
    numbers = numbers or {name: i for i, name in enumerate(names, 1)}
    return _melted(table, roles, (role, numbers), options)


def _numbered_columns(names: list[str]) -> dict[str, dict[str, int]]:
    """The numbered columns, such as D01 to D31, by what stands before their number."""
    stems: dict[str, dict[str, int]] = {}
    for name in names:
        if found := _NUMBERED.fullmatch(fold(name)):
            stems.setdefault(found[1], {})[name] = int(found[2])
    return stems


def _evident_periods(table: RawTable, roles: Roles, options: ReadingOptions) -> Any:
    """The role and numbers of columns that are periods of a row's time, unlike gauges P1 to P6."""
    names = named(roles, None)
    months = {name: month for name in names if (month := month_number(name))}
    if sorted(months.values()) == list(range(1, 13)) and named(roles, "year"):
        return "month", months
    if len(months) > 2 and named(roles, "year"):
        template = "Each month's column was read as a series; {dims} makes one record of them."
        notes.remark("numbered-columns", template, dims=Option("dims", "month=*"))
    if named(roles, "hour", "dekad", "pentad", "replicate") or table.is_numbered:
        return None
    for stem, numbers in _numbered_columns(names).items():
        role = _period(table, roles, list(numbers.values()), options)
        if role is None or any(is_station(name, options) for name in numbers):
            continue
        abbreviated = stem and role.startswith(stem) and (len(stem) > 1 or len(numbers) > 12)
        long = any(not table.frame[name].is_unique for name in named(roles, "station"))
        evident = role_of_name(stem) == role or abbreviated or long
        if evident or _has_short_months(table, roles, [*numbers], options):
            return role, numbers
        template = "The columns {columns} were read as series; if they are {role}s, pass {dims}."
        dims = Option("dims", f"{role}={stem}*")
        notes.remark("numbered-columns", template, columns=_span(numbers), role=role, dims=dims)
    return None


def _span(names: Collection[str]) -> str:
    return f"{next(iter(names))} to {[*names][-1]}"


def _period(table: RawTable, roles: Roles, numbers: list[int], options: ReadingOptions) -> Any:
    """The period of which the time of a row holds just these numbers, or None."""
    if any(holds_dates(table, name) for name in named(roles, "time")):
        monthly = len(numbers) == 31 and _months(table, roles, options) is not None
        span = "month" if monthly else "day"
    else:
        span = next((role for role in ("day", "month", "year") if named(roles, role)), "")
        span = span if named(roles, "year") else ""
    role = _PERIODS.get(span, {}).get(len(numbers))
    start = 0 if role == "hour" and 0 in numbers else 1
    return role if numbers == list(range(start, start + len(numbers))) else None


def _months(table: RawTable, roles: Roles, options: ReadingOptions) -> Any:
    """The dates of the rows, if the rows are months."""
    with notes.collected():  # and dropped, since the times are read again
        dates, _ = row_labels(table.without_empty_rows(), roles, options)
    return dates if isinstance(dates, pd.DatetimeIndex) and dates.day.nunique() <= 4 else None


def _has_short_months(table: RawTable, roles: Roles, names: Any, options: ReadingOptions) -> bool:
    """Whether the last of 31 columns holds one filler in the short months, unlike the first."""
    table = table.without_empty_rows()
    months = _months(table, roles, options) if len(names) == 31 else None
    if months is None:
        return False
    first, last = (np.array(table.texts(n))[months.days_in_month < 31] for n in names[::30])
    return len(set(last)) == 1 < len(set(first) | set(last)) and len(last) > 1


def _melted(table: RawTable, roles: Roles, across: Any, options: ReadingOptions) -> _Table:
    """Make a row of each period. `across` is their role, and their number in each column."""
    role, numbers = across
    table = table.without_empty_rows()
    check_limit(len(table) * len(numbers), MAX_BUILT_VALUES // 10, "cells", USE_ARRAYS)
    kept = named(roles, "station", "time", *MAP_ROLES, *CLOCK_ROLES)
    kept = [name for name in kept if name not in numbers and roles[name] != role]
    others = [name for name in table.names if name not in numbers and name not in kept]
    frame, roles = table.frame[kept], {name: roles[name] for name in kept}
    if role in _PERIODS["month"].values() and (dates := named(roles, "time")):
        if (months := _months(table, {dates[0]: "time"}, options)) is None:
            raise ExtremofitError(
                f"the columns {_span(numbers)} are {role}s of a month, but {dates[0]!r} holds no "
                "months; if they are series, name them with variable="
            )
        frame = frame.drop(columns=dates).assign(year=months.year, month=months.month)
        roles = {n: roles[n] for n in kept if n not in dates} | {"year": "year", "month": "month"}
    template = "The columns {columns} were read as the {role}s of one record.{left_out}"
    left_out = f" Left out: {name_some(others)}." if others else ""
    notes.remark(f"{role}-columns", template, columns=_span(numbers), role=role, left_out=left_out)
    values = np.column_stack([table.measurements(name) for name in numbers]).ravel()
    frame = frame.iloc[np.repeat(np.arange(len(table)), len(numbers))]
    frame = frame.assign(**{role: np.tile([*numbers.values()], len(table))}, value=values)
    table, roles = replace(table, frame=frame), roles | {role: role, "value": None}
    if named(roles, "day") and named(roles, "year") and role != "hour":
        with notes.collected():  # and dropped, since the times are read again
            absent = np.isnat(calendar_days(date_parts(table, roles), options))
        # The cells of days such as 30 February are padding, if they are empty or all hold one code.
        written = absent & ~np.isnan(values) & ~np.isin(values, options.missing_numbers)
        table = table.rows(~absent if len(np.unique(values[written])) == 1 else ~absent | written)
    return table, roles
