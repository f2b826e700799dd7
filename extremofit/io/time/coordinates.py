"""One axis of dates from the time coordinates of an array, however they are written or split."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from extremofit._core import ExtremofitError
from extremofit.io import notes
from extremofit.io.names import CLOCK_ROLES, ROLE, fold, role_of, tidy
from extremofit.io.options import ReadingOptions
from extremofit.io.time.axis import parse_duration
from extremofit.io.time.parsing import dates_in, split_year
from extremofit.io.time.parts import DateParts, calendar_days, choose_parts, part_number

PERIOD = "time_in_period"  # the coordinate that holds each stamp, moved into its own CF bounds
LENGTH = "length_of_period"  # the one that holds the seconds which a total or a mean covers
BAND = "band"
_VALID = "valid_time"
_LEADS = ("forecastperiod", "step", "lead", "leadtime", "forecasthour")
_CLOCK = {"hour": 3600, "minute": 60, "second": 1}


def is_dated(variable: Any) -> bool:
    """Whether a variable holds dates, decoded or not."""
    if variable.dtype.kind == "O" and variable.size:
        return hasattr(variable[(0,) * variable.ndim].to_numpy().item(), "calendar")
    return variable.dtype.kind == "M" or " since " in str(variable.attrs.get("units", ""))


def with_period(array: Any, variables: Mapping[Any, Any]) -> Any:
    """Add `PERIOD`, which differs where a stamp marks the end of its period, and `LENGTH`."""
    for name, stamps in array.coords.variables.items():
        bounds = variables.get({**stamps.encoding, **stamps.attrs}.get("bounds"))
        if bounds is None or stamps.ndim > 1 or not is_dated(stamps):
            continue
        alike = (bounds.dtype.kind in "fiu") == (stamps.dtype.kind in "fiu")
        if alike and bounds.shape == (*stamps.shape, 2):
            start, end = np.moveaxis(np.sort(bounds.to_numpy()), -1, 0)
            inside = np.where(stamps.to_numpy() >= end, start, stamps.to_numpy())
            attrs = {key: stamps.attrs[key] for key in stamps.attrs.keys() & {"units", "calendar"}}
            methods = str(array.attrs.get("cell_methods"))
            method = re.search(rf"\b(?:time|{re.escape(name)}):(?: *\w+:)* *(sum|mean)", methods)
            unit = parse_duration(str(attrs.get("units")).partition(" since ")[0])
            if method and (unit or start.dtype.kind in "MO"):
                seconds = (end - start) * unit[0] if unit else np.array(end - start, "m8[s]")
                array = with_lengths(array, stamps.dims, seconds.astype(np.float64), method[1])
            return array.assign_coords({PERIOD: (stamps.dims, inside, attrs | {ROLE: "period"})})
    return array


def with_lengths(array: Any, dims: Any, seconds: Any, method: str) -> Any:
    """Add the coordinate `LENGTH`, for values that are a "sum" or a "mean" over their periods."""
    return array.assign_coords({LENGTH: (dims, seconds, {ROLE: "period", "method": method})})


def on_one_time_axis(array: Any, options: ReadingOptions) -> Any:
    """The array with its times as dates, and with the axes that together tell the time as one."""
    coords = array.coords.variables
    array = array.assign_coords(
        {
            name: _as_dates(own)
            for name, own in coords.items()
            if own.dtype.kind in "fiu" and is_dated(own)
        }
    )
    roles = coordinate_roles(array, options)
    times = {name: array[name].variable for name in roles if roles[name] == "time"}
    dated = [name for name, own in times.items() if own.dtype.kind in "MO" and is_dated(own)]
    found = _valid_times(array, dated, roles) or _from_parts(array, dated, roles, options)
    if found is None:
        return array if dated else _bands_as_times(array, options)
    return _along_dates(array, found[0], found[1])


def coordinate_roles(array: Any, options: ReadingOptions) -> dict[Any, str | None]:
    """Return the role of each coordinate: by `dims`, else by its attributes or its name."""
    roles = {name: role_of(str(name), own.attrs) for name, own in array.coords.variables.items()}
    for role, wanted in options.declared.items():
        roles |= {name: role for name in roles if fold(name) == fold(wanted)}
    return roles


def _as_dates(variable: Any) -> Any:
    """Decode CF's "days since". What no calendar defines, like "months since", stays numbers."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)  # about dates beyond NumPy's range
        try:
            return xr.coders.CFDatetimeCoder().decode(variable.to_base_variable()).load()
        except (OverflowError, ValueError):
            return variable


def is_lead(name: Any, dtype: Any, attrs: Mapping[Any, Any]) -> bool:
    """Whether a coordinate is a forecast's time since its start."""
    spellings = (name, attrs.get("standard_name"))
    named = any(re.sub(r"[\W_]", "", fold(text)) in _LEADS for text in spellings)
    counted = dtype.kind in "fiu" and parse_duration(attrs.get("units"))
    return named and bool(counted or dtype.kind == "m")


def _lead(array: Any, roles: Mapping[Any, str | None]) -> Any:
    """A forecast's time since its start, as durations; or None."""
    for name, own in array.coords.variables.items():
        if roles[name] in (None, "counter") and is_lead(name, own.dtype, own.attrs):
            unit = parse_duration(own.attrs.get("units"))
            return (
                _durations(own, unit[0])
                if unit and own.dtype.kind != "m"
                else own.to_base_variable()
            )
    return None


def _durations(numbers: Any, seconds: float) -> Any:
    whole = np.rint(numbers.to_numpy().astype(np.float64) * seconds).astype("timedelta64[s]")
    return numbers.to_base_variable().copy(data=whole)


def _later(dates: Any, durations: Any) -> Any:
    """The sum, in any calendar, over the axes of both."""
    dates = dates.to_base_variable()
    if dates.dtype.kind != "O":
        return dates + durations
    dates, durations = (v.set_dims({**dates.sizes, **durations.sizes}) for v in (dates, durations))
    return dates.copy(data=dates.to_numpy() + durations.to_numpy().astype("m8[us]").astype(object))


def _valid_times(array: Any, dated: list[Any], roles: Mapping[Any, str | None]) -> Any:
    """The name and the dates of the times for which forecasts hold; None if there are none."""
    coords, lead = array.coords.variables, _lead(array, roles)
    starts = [
        n for n in coords if coords[n].attrs.get("standard_name") == "forecast_reference_time"
    ]
    if lead is None:  # unless the dates span several axes that are all of time
        timely = {d for n in (*dated, *starts) if coords[n].ndim == 1 for d in coords[n].dims}
        timely |= {dim for dim in array.dims if role_of(str(dim), {}) == "counter"}
        spread = [n for n in dated if coords[n].ndim > 1 and timely.issuperset(coords[n].dims)]
        return (spread[0], coords[spread[0]]) if spread else None
    valid = [n for n in dated if n not in starts and set(lead.dims) <= set(coords[n].dims)]
    if valid:
        name = max(valid, key=lambda name: (coords[name].ndim, name == _VALID))
        return name, coords[name]
    start = next((name for name in (*starts, *dated) if coords[name].dtype.kind in "MO"), None)
    return None if start is None else (_VALID, _later(coords[start], lead))


def _from_parts(
    array: Any, dated: list[Any], roles: Mapping[Any, str | None], options: ReadingOptions
) -> Any:
    """A name and the dates for coordinates such as year and day of the year, or date and hour."""
    coords = array.coords.variables
    numbers = {
        name: own
        for name, role in roles.items()
        if role in CLOCK_ROLES
        and (name in array.dims or (coords[name].ndim < 2 and not dated))
        and (own := _as_numbers(coords[name], str(role))) is not None
    }
    names = choose_parts(
        {name: roles[name] for name in numbers}, lambda name: numbers[name].to_numpy().ravel()
    )
    parts = {role: numbers[name] for role, name in names.items()}
    if dated and parts.keys() & _CLOCK:
        dates = coords[dated[0]]
    elif not dated and _divide_years(parts):
        split = split_year(str(coords[names["year"]].to_numpy().flat[0])) is not None
        dates = _days(
            {role: parts[role] for role in parts if role not in _CLOCK}, names, split, options
        )
    else:
        return None
    for role in (role for role in _CLOCK if role in parts):
        dates = _later(dates, _durations(parts[role], _CLOCK[role]))
    return _VALID if dated else "time", dates


def _as_numbers(coordinate: Any, role: str) -> Any:
    """A part of the date as numbers, also from labels such as "Oct" or "1990/91"; else None."""
    coordinate = coordinate.to_base_variable()
    if coordinate.dtype.kind in "fiu":
        return coordinate if coordinate.notnull().any() else None
    numbers = [part_number(role, tidy(label)) for label in coordinate.to_numpy().flat]
    if not numbers or None in numbers:
        return None
    return xr.Variable(coordinate.dims, np.reshape(np.array(numbers), coordinate.shape))


def _divide_years(parts: Mapping[str, Any]) -> bool:
    """Whether months or days tell the rows of a year apart, in a way that leaves no doubt."""
    if "year" not in parts or not parts.keys() - {"year", *_CLOCK}:
        return False
    year = parts["year"]
    own_axes = {role: part for role, part in parts.items() if not {*part.dims} <= {*year.dims}}
    # Days that run from 274 to 273 leave it open which of two years is meant.
    moves = [np.diff(axis.to_numpy()) for role, axis in own_axes.items() if role != "month"]
    if any((move < 0).any() and (move > 0).any() for move in moves):
        return False
    if "month" in parts and not np.isin(parts["month"], range(1, 13)).all():
        return False
    return bool(own_axes) or len(np.unique(year)) < year.size


def _days(
    parts: Mapping[str, Any], names: Mapping[str, str], split: bool, options: ReadingOptions
) -> Any:
    """The dates over the axes of all parts, read as the rows of a table. NaT is no such day."""
    sizes = {dim: size for part in parts.values() for dim, size in part.sizes.items()}
    rows = pd.DataFrame(
        {role: own.set_dims(sizes).to_numpy().ravel() for role, own in parts.items()}
    )
    known = rows.dropna()
    given = DateParts(
        {role: names[role] for role in parts},
        lambda role: known[role].to_numpy(np.float64),
        lambda row, role: f"{names[role]} {known[role].iloc[row]:g}",
        split_years=split,
    )
    dates = np.full(len(rows), np.datetime64("NaT", "s"))
    dates[known.index] = calendar_days(given, options).dates()
    return xr.Variable(tuple(sizes), dates.reshape(tuple(sizes.values())))


def _along_dates(array: Any, name: Any, dates: Any) -> Any:
    """Put the values along `dates`. The former axes stay as coordinates, for `select`."""
    dims = dates.dims
    if dims == (name,) and name in array.coords and is_dated(array[name].variable):
        return array
    dates = dates.to_base_variable()
    dates.attrs = {"standard_name": "time"}
    array = array.assign_coords({name: dates})
    if len(dims) == 1 and dims[0] in array.coords and is_dated(array[dims[0]].variable):
        marks = {k: v for k, v in array[dims[0]].attrs.items() if not k.endswith("_name")}
        return array.assign_coords({dims[0]: (dims[0], dates.data, marks | dates.attrs)})
    if not dims:  # one step of a forecast, which may be joined to others
        return along_time(array.expand_dims(name), name)
    if len(dims) > 1:
        template = "The axes {axes} were read as one time."
        notes.remark("axes-joined", template, axes=" and ".join(dims))
        array, dims = array.stack(_row=dims, create_index=False), ("_row",)
    if isinstance(array.indexes.get(dims[0]), pd.MultiIndex):
        array = array.reset_index(dims[0])
    array = _without_impossible_dates(array, name, dims[0]).drop_indexes(dims, errors="ignore")
    return along_time(array.swap_dims({dims[0]: name}), name)


def _without_impossible_dates(array: Any, name: Any, dim: Any) -> Any:
    """Drop the room that a table of years and days has for days that do not exist."""
    if not (absent := array[name].isnull().to_numpy()).any():
        return array
    if bool(array.isel({dim: absent}).notnull().any()):
        raise ExtremofitError(
            "there are values without a time, or on days such as 30 February; give the data one "
            "axis of dates in their own calendar"
        )
    return array.isel({dim: ~absent})


def along_time(array: Any, dim: Any) -> Any:
    """Repeat single times, such as a forecast's start, along `dim`, so that they survive a join."""
    return array.assign_coords(
        {
            name: own.set_dims({dim: array.sizes[dim]})
            for name, own in array.coords.variables.items()
            if not own.ndim
            and (name == LENGTH or is_dated(own) or is_lead(name, own.dtype, own.attrs))
        }
    )


def _bands_as_times(array: Any, options: ReadingOptions) -> Any:
    """A raster's bands are its time steps, unless their names are those of different things."""
    if array.sizes.get(BAND, 1) == 1 or ROLE in array[BAND].attrs:
        return array
    spoken_for = BAND in map(fold, [*options.declared.values(), *(options.select or ())])
    timed = any(role_of(str(dim), array[dim].attrs) == "time" for dim in array.dims)
    if timed or isinstance(options.dims, tuple) or array[BAND].dtype.kind not in "iu":
        return array
    names = [tidy(name) for name in np.ravel(array.attrs.get("long_name", ())).tolist()]
    named = len(names) == array.sizes[BAND]
    if named and (dates := dates_in(names)) is not None and not spoken_for:
        return array.assign_coords({BAND: dates}).rename({BAND: "time"})
    if named and len({re.sub(r"\d+", "", name) for name in names}) > 1:
        return array.assign_coords({BAND: names})
    if spoken_for or options.replicates:
        return array
    notes.remark("bands-as-steps", "The bands have no dates, so each was taken as one time step.")
    return array.assign_coords({BAND: array[BAND].assign_attrs({ROLE: "time"})})
