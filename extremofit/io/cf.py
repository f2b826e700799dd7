"""From a Dataset to one decoded DataArray, by the CF conventions.

`choose_variable` finds the values and what describes them, `decode_values` unpacks and masks them,
and `on_one_time_axis` gives them one axis of dates.
"""

import re
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from extremofit._core import ExtremofitError, Option, name_some
from extremofit.io import limits, notes
from extremofit.io.coordinates import coord_variables, coords_along, coords_with
from extremofit.io.dates import (
    CLOCK_SECONDS,
    DateParts,
    calendar_days,
    choose_parts,
    dates_in,
    parse_duration,
    part_number,
    split_year,
)
from extremofit.io.geography import same_places, with_stated_crs
from extremofit.io.limits import MAX_BUILT_VALUES, MAX_LOADED_BYTES, check_limit
from extremofit.io.names import (
    CLOCK_ROLES,
    MAP_ROLES,
    ROLE,
    alphanumeric,
    find_name,
    fold,
    is_flag,
    role_of,
    split_unit,
    tidy,
)
from extremofit.io.options import ReadingOptions

DESCRIBING = ("x", "y", "z", "lon", "lat", "station", "time")
RANGES = ("valid_range", "valid_min", "valid_max", "actual_range")
UNDETECTED = "extremofit_undetected"  # the stored code for too little to measure, and its value
PERIOD = "time_in_period"  # the coordinate that holds each stamp, moved into its own CF bounds
LENGTH = "length_of_period"  # the one that holds the seconds which a total or a mean covers
BAND = "band"
_VALID = "valid_time"
_LEADS = {"forecastperiod", "step", "lead", "leadtime", "forecasthour"}
_LINKS = ("bounds", "climatology", "grid_mapping", "ancillary_variables", "cell_measures")
_RAGGED = ("sample_dimension", "instance_dimension")
_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
_NODATA = re.compile(r"_?(no_?data|(no_?data|fill|missing)_?(values?|vals))", re.IGNORECASE)


def choose_variable(groups: Mapping[str, Any], options: ReadingOptions) -> Any:
    """The variable to analyse, of the datasets of a file's groups, with all that describes it."""
    homes = {_path(group, name): (own, name) for group, own in groups.items() for name in own}
    if options.variable is None:
        path = _only_variable(groups, homes)
    else:  # its group is needed only if the name is in several
        wanted = tidy(options.variable).lstrip("/")
        ends = [path for path in homes if f"/{path}".endswith(f"/{wanted}")]
        path = ends[0] if len(ends) == 1 else find_name(wanted, ends or homes, "variable")
    dataset, name = homes[path]
    array = _with_period(dataset.set_coords(_describing(dataset) - {name})[name], dataset.variables)
    array = with_stated_crs(array, dataset.variables, dataset.attrs)
    return _with_fixed_sites(_as_orthogonal(array, dataset, options))


def lone_variable(array: xr.DataArray) -> Any:
    """Return a DataArray that came without its Dataset as `choose_variable` would."""
    return _with_fixed_sites(with_stated_crs(array, array.coords.variables, {}))


def from_netcdf4(data: Any, options: ReadingOptions) -> Any:
    """A Variable or a Dataset of the netCDF4 library as a DataArray, with its values as stored."""
    is_variable = hasattr(type(data), "group")
    group = data.group() if is_variable else data
    switches = {own: (own.mask, own.scale, own.chartostring) for own in group.variables.values()}
    try:
        store = xr.backends.NetCDF4DataStore(group)  # type: ignore[no-untyped-call]
        dataset = xr.open_dataset(store, mask_and_scale=False, decode_times=False)
        chosen = options.replace(variable=data.name) if is_variable else options
        array = choose_variable({"": dataset}, chosen)
        remedy = "give the file's name to read, which reads it in chunks"
        check_limit(array.nbytes, MAX_LOADED_BYTES, "bytes of data", remedy)
        return array.load()
    finally:
        for own, (mask, scale, as_text) in switches.items():  # xarray has turned them off
            own.set_auto_mask(mask)
            own.set_auto_scale(scale)
            own.set_auto_chartostring(as_text)


def _path(group: str, name: Any) -> Any:
    return f"{group}/{name}" if group else name


def _only_variable(groups: Mapping[str, Any], paths: Collection[Any]) -> Any:
    """The one variable that could be the values; of a file with groups, the root's comes first."""
    rivals: dict[Any, Any] = {}
    lesser, at_root = [], []
    for group, dataset in groups.items():
        fullest, others = _candidates(dataset)
        rivals |= {_path(group, name): dataset.variables[name].attrs for name in fullest}
        lesser += [_path(group, name) for name in others]
        at_root += [] if group else fullest
    if len(rivals) != 1 and len(at_root) != 1:
        measured = [path for path, attrs in rivals.items() if not is_flag(str(path), attrs)]
        measured.sort(key=lambda path: not rivals[path].keys() & {"units", "standard_name"})
        raise ExtremofitError(
            f"{len(rivals) or 'none'} of the variables could hold the values "
            f"({name_some(rivals or paths, 12) or 'none'})"
            + (f"; choose one, as in variable={(measured or ['NAME'])[0]!r}" if rivals else "")
        )
    path = next(iter(at_root or rivals))
    if others := [other for other in (*rivals, *lesser) if other != path]:
        say = notes.warn if len(rivals) > 1 else notes.remark
        template = "The variable {variable} was read, and not {others}."
        say("variable-chosen", template, variable=path, others=name_some(others))
    return path


def _candidates(dataset: Any) -> tuple[list[Any], list[Any]]:
    """The variables that could be the values, and the lesser ones: fixed maps beside a record."""
    variables, times = dataset.variables, _time_dims(dataset)
    helpers = {name for name, own in variables.items() if own.attrs.keys() & _RAGGED}
    for own in variables.values():
        stated = {**own.encoding, **own.attrs}
        helpers.update(word for key in _LINKS for word in str(stated.get(key, "")).split())
    numeric = [n for n in dataset if variables[n].ndim and variables[n].dtype.kind in "fiub"]
    numeric, describing = [name for name in numeric if name not in helpers], _describing(dataset)
    names = [name for name in numeric if name not in describing] or numeric

    def extent(name: Any) -> tuple[bool, int]:
        """Whether it spans time, and how much of a plane. Further axes make it no likelier."""
        dims = set(variables[name].dims)
        space = [dim for dim in dims - times if dataset.sizes[dim] > 1]
        at_stations = any(role_of(str(dim), {}) == "station" for dim in space)
        return bool(dims & times), 2 if at_stations else min(len(space), 2)

    most = max(map(extent, names), default=None)
    return [n for n in names if extent(n) == most], [n for n in names if extent(n) != most]


def _describing(dataset: Any) -> set[Any]:
    """The variables that are coordinates in all but name, unlike weather called t, u or depth."""
    times = _time_dims(dataset)
    most = max((dataset.variables[name].ndim for name in dataset), default=0)

    def describes(name: Any, own: Any) -> bool:
        role = role_of(str(name), own.attrs)
        if role in ("lon", "lat") or (role in DESCRIBING and own.dtype.kind not in "fiub"):
            return True
        if role == "time":
            return is_dated(own) or (own.ndim < 2 and len(split_unit(str(name))[0]) > 1)
        if role in DESCRIBING:
            return (own.ndim < most or role == "station") and times.isdisjoint(own.dims)
        return role in CLOCK_ROLES and own.ndim == 1

    return {name for name in dataset if describes(name, dataset.variables[name])}


def _time_dims(data: Any) -> set[Any]:
    """The axes of a Dataset or a DataArray along which time passes."""
    variables = getattr(data, "variables", data.coords.variables)
    dims = {d for d in data.dims if role_of(str(d), {}) in ("time", *CLOCK_ROLES)}
    return dims | {
        own.dims[0]
        for name, own in variables.items()
        if own.ndim == 1 and role_of(str(name), own.attrs) == "time" and is_dated(own)
    }


def _with_fixed_sites(array: Any) -> Any:
    """Keep one copy of the longitudes and latitudes that a model repeats at every time."""
    for dim in _time_dims(array):
        for name in coords_with(array, "lon", "lat"):
            own = array[name].variable
            if dim not in own.dims or own.ndim == 1:
                continue
            first, *later = (own.isel({dim: i}).load() for i in (0, own.sizes[dim] // 2, -1))
            if all(same_places(first, copy) for copy in later):
                array = array.assign_coords({name: first.fillna(later[0]).fillna(later[1])})
            else:
                array = array.drop_vars(name)
                template = "The coordinate {name!r} was not used, since it changes with time."
                notes.warn("sites-move", template, name=name)
    return array


def _as_orthogonal(array: Any, dataset: Any, options: ReadingOptions) -> Any:
    """A ragged or an incomplete array of a dataset on shared times; any other array as it is."""
    if (form := _ragged_form(array, dataset)) is None:
        return array
    time, sites, key = form
    remedy = "store them as a (station, time) array, which can be read in chunks"
    check_limit(array.nbytes, limits.MAX_TABLE_BYTES, "bytes of ragged data", remedy)
    array = decode_values(array if key else array.transpose(sites, ...), options)
    stamps = array[time].variable.transpose(*array.dims)
    with notes.collected():  # and dropped, as they are not about the values
        index = decode_values(dataset[key], ReadingOptions()) if key else None
    station = _station_of_each(array, index)
    # Room reserved for later has no station or no time.
    kept = np.flatnonzero(~np.isnan(station) & stamps.notnull().to_numpy().ravel())
    rows, used = pd.factorize(station[kept].astype(np.int64), sort=True)
    columns, times = pd.factorize(stamps.to_numpy().ravel()[kept], sort=True)
    if len(used) and not 0 <= used[0] <= used[-1] < dataset.sizes[sites]:
        raise ExtremofitError(f"{key!r} points to stations that the file does not have")
    extent = f"values ({len(used):,} stations x {len(times):,} times)"
    size, remedy = len(used) * len(times), "check that the stations share times"
    check_limit(size, MAX_BUILT_VALUES, extent, remedy)
    values = np.full((len(used), len(times)), np.nan, np.result_type(array.dtype, np.float32))
    values[rows, columns] = array.to_numpy().ravel()[kept]
    coords = {}
    for name, own in dataset.variables.items():
        places = name == sites or role_of(str(name), own.attrs) in ("station", *MAP_ROLES)
        if places and own.dims == (sites,) and name != key:
            coords[name] = own[used]
    coords |= {name: array[name].variable for name in coords_along(array)}
    coords |= {time: (time, times, stamps.attrs), sites: coords.get(sites, used)}
    if PERIOD in array.coords:
        period = array[PERIOD].to_numpy()[kept][np.unique(columns, return_index=True)[1]]
        coords[PERIOD] = (time, period, array[PERIOD].attrs)
    result = xr.DataArray(values, coords, (sites, time), array.name, array.attrs)
    if (repeated := pd.Index(rows * len(times) + columns).duplicated()).any():
        when = on_one_time_axis(result, options)[time].to_index()[columns[repeated][0]]
        raise ExtremofitError(
            f"times are repeated: station number {used[rows[repeated][0]]} has {when} more than "
            "once; remove or merge the repeats"
        )
    return result


def _ragged_form(array: Any, dataset: Any) -> tuple[Any, Any, Any] | None:
    """The names of the times, of the stations' axis, and of a ragged array's index or counts."""
    times, variables = coords_with(array, "time"), dataset.variables
    time = next((name for name in times if {*array[name].dims} == {*array.dims}), None)
    if time is None:
        return None
    for key, own in variables.items():
        if (own.attrs.get("sample_dimension"),) == array.dims:
            return time, own.dims[0], key
        if "instance_dimension" in own.attrs and own.dims == array.dims:
            return time, own.attrs["instance_dimension"], key
    own_times = array.ndim == 2 and all(array[name].ndim != 1 for name in times)
    if own_times and (is_dated(array[time].variable) or "featureType" in dataset.attrs):
        for dim in array.dims:
            along = {role_of(str(n), v.attrs) for n, v in variables.items() if v.dims == (dim,)}
            labelled = "station" in {*along, role_of(str(dim), {})}
            if labelled or along >= {"lon", "lat"} or along >= {"x", "y"}:
                return time, dim, None
    return None


def _station_of_each(array: Any, key: Any) -> Any:
    """The station of each observation, counted from 0; NaN for none."""
    if key is not None and "instance_dimension" in key.attrs:
        return key.to_numpy().astype(np.float64)
    counts = np.full(len(array), array.shape[-1]) if key is None else key.fillna(0).to_numpy()
    if (counts < 0).any() or counts.sum() > array.size:
        raise ExtremofitError(
            f"{key.name!r} counts {counts.sum():,.0f} observations, but there are {array.size:,}"
        )
    station = np.repeat(np.arange(len(counts), dtype=np.float64), counts.astype(np.int64))
    return np.pad(station, (0, array.size - len(station)), constant_values=np.nan)


class Packing(NamedTuple):
    """How a variable was stored, as xarray's encoding tells it after unpacking."""

    dtype: Any
    scale: float
    offset: float

    @classmethod
    def of(cls, variable: Any) -> "Packing":
        encoding = variable.encoding
        dtype = np.dtype(encoding.get("dtype", variable.dtype))
        if str(encoding.get("_Unsigned")).lower() == "true" and dtype.kind == "i":
            dtype = np.dtype(f"u{dtype.itemsize}")
        scale, offset = encoding.get("scale_factor", 1), encoding.get("add_offset", 0)
        return cls(dtype, float(np.ravel(scale)[0]), float(np.ravel(offset)[0]))

    @property
    def quantum(self) -> float:
        """The distance between two values that can be stored; 0 for floats."""
        return abs(self.scale) if self.dtype.kind in "iu" else 0.0

    def unpacked(self, stored: float) -> float:
        if self.dtype.kind == "u" and stored < 0:  # a signed attribute of unsigned values
            stored += 256.0**self.dtype.itemsize
        return stored * self.scale + self.offset

    def holds(self, values: Any, stored: float) -> Any:
        """Which of the unpacked values were stored as this number."""
        value = self.unpacked(stored)
        room = np.float64(self.quantum / 2 or 1e-6 * abs(value))
        return (values >= value - room) & (values <= value + room)


def decode(array: Any, options: ReadingOptions) -> Any:
    """Return a DataArray with plain values and one axis of dates, by the CF conventions."""
    return on_one_time_axis(decode_values(array, options), options)


def decode_values(array: Any, options: ReadingOptions) -> Any:
    """Return a DataArray in its own units with NaN for missing, whether or not xarray unpacked it.

    So are its coordinates. What was applied leaves the attributes, so a second call does nothing.
    """
    coords = {}
    for name, own in array.coords.variables.items():
        if own.ndim and own.dtype.kind in "fiu" and _is_encoded(own):
            # A label 0 is never missing, and the ranges stated for labels are often wrong.
            stale = (*RANGES, "_FillValue") if own.attrs.get("_FillValue") == 0 else RANGES
            labels = _without(own.to_base_variable().compute(), stale)
            with notes.collected() as dropped:  # as they are not about the values
                coords[name] = _decoded(labels, ReadingOptions())
            notes.codes_met().update(dropped.codes_met)
    values = _decoded(array.variable, options)
    array = array.copy(deep=False, data=values.data)
    array.attrs, array.encoding = values.attrs, values.encoding
    return array.assign_coords(coords) if coords else array


def _is_encoded(coordinate: Any) -> bool:
    """Whether a coordinate is packed, or may hold a fill value. Most are neither."""
    stated = [coordinate.attrs[key] for key in _PACKING if key in coordinate.attrs]
    if any(np.any(value == value) for value in stated):  # other than NaN
        return True
    fill = _default_fill(coordinate.encoding)
    return bool(fill and Packing.of(coordinate).holds(coordinate.to_numpy(), fill).any())


def _decoded(variable: Any, options: ReadingOptions) -> Any:
    if variable.dtype.kind not in "fiu":
        return variable
    variable = _unpacked(_with_zeros(variable, options))
    packing = Packing.of(variable)
    values = _masked(variable, packing, options)
    if UNDETECTED in variable.attrs:
        code, floor = variable.attrs[UNDETECTED]
        values = np.where(packing.holds(values, code), floor, values)
    if packing.quantum and packing.offset:
        values = _with_true_zeros(values, packing)
    spent = [*RANGES, UNDETECTED, *filter(_NODATA.fullmatch, map(str, variable.attrs))]
    result = _without(variable, spent).copy(deep=False, data=values)
    result.encoding = {key: own for key, own in variable.encoding.items() if key == "grid_mapping"}
    return result


def _without(variable: Any, keys: Any) -> Any:
    variable = variable.copy(deep=False)
    variable.attrs = {key: value for key, value in variable.attrs.items() if key not in keys}
    return variable


def _with_zeros(variable: Any, options: ReadingOptions) -> Any:
    """A fill value of 0 swallows every dry step. It is ignored in Zarr, whose default it is."""
    stated = {**variable.encoding, **variable.attrs}
    if not (keys := [key for key in stated if 0 in _stated_codes({key: stated[key]})]):
        return variable
    if stated.get("add_offset") and "chunks" not in variable.encoding:  # deliberate, and no zero
        return variable
    masked = not variable.attrs.keys() >= set(keys)
    is_default = "chunks" in variable.encoding and 0 not in options.missing_numbers
    if (options.trusts_numbers or is_default) and not masked:
        return _without(variable, keys)
    if is_default:
        raise ExtremofitError(
            "xarray has turned every zero of this Zarr store into NaN, as its fill value is 0; "
            "open it with mask_and_scale=False or with extremofit.read, or pass missing=0 if no "
            "zero was measured"
        )
    if 0 not in options.missing_numbers:
        notes.warn(
            "zero-fill",
            "The file's fill value is 0, so every stored zero was taken as missing; if the zeros "
            "were measured, {first}pass {keep}.",
            first="open it with mask_and_scale=False and " * masked,
            keep=Option("missing", "none"),
        )
    return variable


def _unpacked(variable: Any) -> Any:
    idle = {"scale_factor": 1, "add_offset": 0}  # which would only double the size of a float32
    if all(np.all(variable.attrs.get(key, value) == value) for key, value in idle.items()):
        variable = _without(variable, idle)
    if not variable.attrs.keys() & _PACKING:
        return variable
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)  # about a second fill value
        dataset = xr.Dataset({"_values": variable})
        plain = xr.decode_cf(dataset, decode_times=False, decode_timedelta=False)
    return plain["_values"].variable


def _masked(variable: Any, packing: Packing, options: ReadingOptions) -> Any:
    """The values without what xarray leaves to its caller: other codes, and invalid values."""
    values, encoding, lazy = variable.data, variable.encoding, variable.chunks is not None
    codes = dict.fromkeys(_stated_codes(variable.attrs), "The file's code for no data")
    declared = [np.ravel(encoding.get(key, ())) for key in ("_FillValue", "missing_value")]
    notes.codes_met().update(codes, *declared)
    # Among the plain floats of a grid, `clean_values` finds it without a pass of its own.
    found_later = variable.ndim > 2 and packing == (variable.dtype, 1, 0) and not packing.quantum
    if (fill := _default_fill(encoding)) and not (options.trusts_numbers or found_later):
        codes[fill] = "NetCDF's default fill value"
    for code, what in codes.items():
        missing = packing.holds(values, code)
        if lazy or missing.any():
            template = "{what}, {value:.8g}, counts as missing."
            notes.remark("fill-value", template, what=what, value=code)
            values = np.where(missing, np.nan, values)
    # Without an encoding the values have been computed with, and the range may be stale.
    for sign, limit in _valid_range(variable.attrs, packing) if "dtype" in encoding else ():
        invalid, side = (values > limit, "above") if sign > 0 else (values < limit, "below")
        if lazy:
            notes.remark("valid-range", "Values outside the file's valid range count as missing.")
        elif count := np.count_nonzero(invalid):
            template = "{count:,} values {side} the file's valid range were taken as missing."
            notes.warn("outside-valid-range", template, count=count, side=side)
        else:
            continue
        values = np.where(invalid, np.nan, values)
    return values


def _stated_codes(attrs: Mapping[Any, Any]) -> Iterator[float]:
    """The numbers in attributes such as `nodata`, which raster tools write in place of CF's."""
    for key in filter(_NODATA.fullmatch, map(str, attrs)):
        for code in np.ravel(attrs[key]).tolist():
            with suppress(TypeError, ValueError):  # None, or a word
                yield from filter(np.isfinite, [float(code)])


def _default_fill(encoding: Mapping[Any, Any]) -> float | None:
    """What the NetCDF library leaves where nothing was written, if no other value is declared."""
    if "original_shape" not in encoding or encoding.keys() & {"_FillValue", "_Unsigned"}:
        return None  # only xarray's readers of NetCDF record that shape
    from netCDF4 import default_fillvals

    stored = np.dtype(encoding["dtype"])
    return default_fillvals.get(stored.str[1:]) if stored.itemsize > 1 else None


def _valid_range(attrs: Mapping[Any, Any], packing: Packing) -> Iterator[tuple[int, float]]:
    """The limits of the unpacked values, each with the sign of the side that is invalid."""
    given = np.ravel(attrs.get("valid_range", ()))
    ends = list(given) if len(given) == 2 else [attrs.get("valid_min"), attrs.get("valid_max")]
    for end, side in zip(ends, (-1, 1), strict=True):
        if end is None or np.asarray(end).dtype.kind not in "fiu":
            continue
        limit = float(np.ravel(end)[0])
        # CF gives the range in packed units, but some files give it unpacked, as a float.
        if not packing.quantum or np.asarray(end).dtype.kind in "iu":
            limit, side = packing.unpacked(limit), side * int(np.sign(packing.scale))
        yield side, limit + side * packing.quantum / 2


def _with_true_zeros(values: Any, packing: Packing) -> Any:
    """Give back the zeros that packing has blurred, or dry steps would differ from file to file."""
    zero, ends = -packing.offset / packing.scale, np.iinfo(packing.dtype)
    # Data scaled to fill the type have their least value rounded; elsewhere only the sum is.
    at_end = min(abs(zero - ends.min), abs(zero - ends.max)) < 4 and ends.bits > 8
    room = packing.quantum * (0.51 if at_end else 0.01)
    if abs(zero - round(zero)) * packing.quantum > room or not ends.min - 1 < zero < ends.max + 1:
        return values
    return np.where((values > -room) & (values < room), 0, values)


def is_dated(variable: Any) -> bool:
    """Whether a variable holds dates, decoded or not."""
    if variable.dtype.kind == "O" and variable.size:
        return hasattr(variable[(0,) * variable.ndim].to_numpy().item(), "calendar")
    return variable.dtype.kind == "M" or " since " in str(variable.attrs.get("units", ""))


def is_lead(name: Any, variable: Any) -> bool:
    """Whether a coordinate is a forecast's time since its start."""
    spellings = map(alphanumeric, (name, variable.attrs.get("standard_name")))
    counted = variable.dtype.kind in "fiu" and parse_duration(variable.attrs.get("units"))
    return not _LEADS.isdisjoint(spellings) and bool(counted or variable.dtype.kind == "m")


def _with_period(array: Any, variables: Mapping[Any, Any]) -> Any:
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
    for name, own in coord_variables(array).items():
        if own.dtype.kind in "fiu" and is_dated(own):
            # What no calendar defines, like "months since", stays numbers.
            with warnings.catch_warnings(), suppress(OverflowError, ValueError):
                warnings.simplefilter("ignore", xr.SerializationWarning)  # beyond NumPy's dates
                dates = xr.coders.CFDatetimeCoder().decode(own.to_base_variable()).load()
                array = array.assign_coords({name: dates})
    roles = coordinate_roles(array, options)
    times = {name: array[name].variable for name in roles if roles[name] == "time"}
    dated = [name for name, own in times.items() if own.dtype.kind in "MO" and is_dated(own)]
    found = _valid_times(array, dated, roles) or _from_parts(array, dated, roles, options)
    if found is None:
        return array if dated else _bands_as_times(array, options)
    return _along_dates(array, *found)


def coordinate_roles(array: Any, options: ReadingOptions) -> dict[Any, str | None]:
    """Return the role of each coordinate: by `dims`, else by its attributes or its name."""
    roles = {name: role_of(str(name), own.attrs) for name, own in array.coords.variables.items()}
    for role, wanted in options.declared.items():
        roles |= {name: role for name in roles if fold(name) == fold(wanted)}
    return roles


def _later(dates: Any, offsets: Any, seconds: float | None) -> Any:
    """Add durations, or numbers of so many `seconds`, in any calendar and over the axes of both."""
    dates, offsets = dates.to_base_variable(), offsets.to_base_variable()
    if offsets.dtype.kind != "m":
        whole = np.rint(offsets.to_numpy().astype(np.float64) * seconds)
        offsets = offsets.copy(data=whole.astype("timedelta64[s]"))
    if dates.dtype.kind != "O":
        return dates + offsets
    dates, offsets = (own.set_dims({**dates.sizes, **offsets.sizes}) for own in (dates, offsets))
    return dates.copy(data=dates.to_numpy() + offsets.to_numpy().astype("m8[us]").astype(object))


def _valid_times(array: Any, dated: list[Any], roles: Mapping[Any, str | None]) -> Any:
    """The name and the dates of the times for which forecasts hold; None if there are none."""
    coords = array.coords.variables
    leads = (coords[n] for n in coords if roles[n] in (None, "counter") and is_lead(n, coords[n]))
    standard = {name: own.attrs.get("standard_name") for name, own in coords.items()}
    starts = [name for name in coords if standard[name] == "forecast_reference_time"]
    if (lead := next(leads, None)) is None:  # unless the dates span several axes, all of time
        timely = {d for n in (*dated, *starts) if coords[n].ndim == 1 for d in coords[n].dims}
        timely |= {dim for dim in array.dims if role_of(str(dim), {}) == "counter"}
        spread = [n for n in dated if coords[n].ndim > 1 and timely.issuperset(coords[n].dims)]
        return (spread[0], coords[spread[0]]) if spread else None
    if valid := [n for n in dated if n not in starts and set(lead.dims) <= set(coords[n].dims)]:
        name = max(valid, key=lambda name: (coords[name].ndim, name == _VALID))
        return name, coords[name]
    start = next((name for name in (*starts, *dated) if coords[name].dtype.kind in "MO"), None)
    seconds, _ = parse_duration(lead.attrs.get("units")) or (None, "")
    return None if start is None else (_VALID, _later(coords[start], lead, seconds))


def _from_parts(array: Any, dated: list[Any], roles: Any, options: ReadingOptions) -> Any:
    """A name and the dates for coordinates such as year and day of the year, or date and hour."""
    coords = array.coords.variables
    numbers = {
        name: own
        for name, role in roles.items()
        if role in CLOCK_ROLES
        and (name in array.dims or (coords[name].ndim < 2 and not dated))
        and (own := _as_numbers(coords[name], role)) is not None
    }
    names = choose_parts({n: roles[n] for n in numbers}, lambda n: numbers[n].to_numpy().ravel())
    parts = {role: numbers[name] for role, name in names.items()}
    of_day = [role for role in CLOCK_SECONDS if role in parts]
    if dated and of_day:
        dates = coords[dated[0]]
    elif not dated and _divide_years(parts):
        split = split_year(str(coords[names["year"]].to_numpy().flat[0])) is not None
        dates = _days({r: parts[r] for r in parts if r not in of_day}, names, split, options)
    else:
        return None
    for role in of_day:
        dates = _later(dates, parts[role], CLOCK_SECONDS[role])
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
    if "year" not in parts or not parts.keys() - {"year", *CLOCK_SECONDS}:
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


def _days(parts: Any, names: Mapping[str, str], split: bool, options: ReadingOptions) -> Any:
    """The dates over the axes of all parts, read as the rows of a table. NaT is no such day."""
    sizes = {dim: size for part in parts.values() for dim, size in part.sizes.items()}
    rows = pd.DataFrame({role: own.set_dims(sizes).values.ravel() for role, own in parts.items()})
    known = rows.dropna()
    given = DateParts(
        {role: names[role] for role in parts},
        lambda role: known[role].to_numpy(np.float64),
        lambda row, role: f"{names[role]} {known[role].iloc[row]:g}",
        split_years=split,
    )
    dates = np.full(len(rows), np.datetime64("NaT", "s"))
    dates[known.index] = calendar_days(given, options)
    return xr.Variable(tuple(sizes), dates.reshape(tuple(sizes.values())))


def _along_dates(array: Any, name: Any, dates: Any) -> Any:
    """Put the values along `dates`. The former axes stay as coordinates, for `select`."""
    dims = dates.dims
    if dims == (name,) and name in array.coords and is_dated(array[name].variable):
        return array
    dates = dates.to_base_variable()
    dates.attrs = {"standard_name": "time"}
    array = array.assign_coords({name: dates})
    if not dims:  # one step of a forecast, which may be joined to others
        return along_time(array.expand_dims(name), name)
    dim = dims[0]
    if len(dims) > 1:
        template = "The axes {axes} were read as one time axis."
        notes.remark("axes-joined", template, axes=" and ".join(dims))
        array, dim = array.stack(_row=dims, create_index=False), "_row"
    elif dim in array.coords and is_dated(array[dim].variable):
        marks = {k: v for k, v in array[dim].attrs.items() if not k.endswith("_name")}
        return array.assign_coords({dim: (dim, dates.data, marks | dates.attrs)})
    elif isinstance(array.indexes.get(dim), pd.MultiIndex):
        array = array.reset_index(dim)
    if (absent := array[name].isnull().to_numpy()).any():  # the room for days that do not exist
        if bool(array.isel({dim: absent}).notnull().any()):
            raise ExtremofitError(
                "there are values without a time, or on days such as 30 February; give the data "
                "one axis of dates in their own calendar"
            )
        array = array.isel({dim: ~absent})
    return along_time(array.drop_indexes(dim, errors="ignore").swap_dims({dim: name}), name)


def along_time(array: Any, dim: Any) -> Any:
    """Repeat single times, such as a forecast's start, along `dim`, so that they survive a join."""
    for name, own in array.coords.variables.items():
        if not own.ndim and (name == LENGTH or is_dated(own) or is_lead(name, own)):
            array = array.assign_coords({name: own.set_dims({dim: array.sizes[dim]})})
    return array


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
