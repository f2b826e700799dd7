"""Choose the variable of a dataset, with the coordinates that describe it, ragged or not."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from extremofit._core import ExtremofitError, name_some
from extremofit.io import limits, notes
from extremofit.io.cf.decoding import decode_values
from extremofit.io.names import CLOCK_ROLES, find_name, is_flag, role_of, split_unit, tidy
from extremofit.io.options import ReadingOptions
from extremofit.io.space import CRS, same_places, stated_crs
from extremofit.io.time import PERIOD, is_dated, on_one_time_axis, with_period

DESCRIBING = ("x", "y", "z", "lon", "lat", "station", "time")
_LINKS = ("bounds", "climatology", "grid_mapping", "ancillary_variables", "cell_measures")
_RAGGED = ("sample_dimension", "instance_dimension")
_OF_STATIONS = ("station", "x", "y", "lon", "lat")


def choose_variable(groups: Mapping[str, Any], options: ReadingOptions) -> Any:
    """The variable to analyse, of the datasets of a file's groups, with all that describes it."""
    homes = {_path(group, name): (own, name) for group, own in groups.items() for name in own}
    if options.variable is None:
        path = _only_variable(groups)
    else:
        path = _named_variable(tidy(options.variable), homes)
    dataset, name = homes[path]
    array = dataset.set_coords(_describing(dataset) - {name})[name]
    array = with_period(array, dataset.variables)
    array = _with_stated_crs(array, dataset.variables, dataset.attrs)
    return _with_fixed_sites(_as_orthogonal(array, dataset, options))


def lone_variable(array: xr.DataArray) -> Any:
    """Return a DataArray that came without its Dataset as `choose_variable` would."""
    return _with_fixed_sites(_with_stated_crs(array, array.coords.variables, {}))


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
        limits.check_limit(array.nbytes, limits.MAX_LOADED_BYTES, "bytes of data", remedy)
        return array.load()
    finally:
        for own, (mask, scale, as_text) in switches.items():  # xarray has turned them off
            own.set_auto_mask(mask)
            own.set_auto_scale(scale)
            own.set_auto_chartostring(as_text)


def _with_fixed_sites(array: Any) -> Any:
    """Keep one copy of the longitudes and latitudes that a model repeats at every time."""
    for dim in _time_dims(array):
        for name, own in array.coords.variables.items():
            if dim in own.dims and own.ndim > 1 and role_of(str(name), own.attrs) in ("lon", "lat"):
                first, *later = (own.isel({dim: i}).load() for i in (0, own.sizes[dim] // 2, -1))
                if all(same_places(first, copy) for copy in later):
                    array = array.assign_coords({name: first.fillna(later[0]).fillna(later[1])})
                    continue
                array = array.drop_vars(name)
                notes.warn(
                    "sites-move",
                    "The coordinate {name!r} changes with time, so it was not used; the analysis "
                    "takes each site to stay in one place.",
                    name=name,
                )
    return array


def _with_stated_crs(array: Any, variables: Mapping[Any, Any], attrs: Mapping[Any, Any]) -> Any:
    """The array with the coordinate `CRS`, if it or its file states a system."""
    stated = stated_crs(array, variables, attrs)
    return array if stated is None else array.assign_coords({CRS: ((), np.int32(0), stated)})


def _time_dims(data: Any) -> set[Any]:
    """The axes of a Dataset or a DataArray along which time passes."""
    variables = getattr(data, "variables", data.coords.variables)
    dims = {d for d in data.dims if role_of(str(d), {}) in ("time", *CLOCK_ROLES)}
    return dims | {
        own.dims[0]
        for name, own in variables.items()
        if own.ndim == 1 and role_of(str(name), own.attrs) == "time" and is_dated(own)
    }


def _named_variable(wanted: str, paths: Collection[Any]) -> Any:
    """The path of the variable that the user means, who need name its group only if in doubt."""
    ends = [path for path in paths if f"/{path}".endswith(f"/{wanted.lstrip('/')}")]
    return ends[0] if len(ends) == 1 else find_name(wanted.lstrip("/"), ends or paths, "variable")


def _only_variable(groups: Mapping[str, Any]) -> Any:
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
        listed = list(rivals) or [
            _path(group, name) for group, own in groups.items() for name in own
        ]
        raise ExtremofitError(
            f"{len(rivals) or 'none'} of the variables could hold the values "
            f"({name_some(listed, 12) or 'none'})"
            + (f"; choose one, as in variable={(measured or ['NAME'])[0]!r}" if rivals else "")
        )
    path = next(iter(at_root or rivals))
    if others := [other for other in (*rivals, *lesser) if other != path]:
        say = notes.warn if len(rivals) > 1 else notes.remark
        template = "The variable {variable} was read, and not {others}."
        say("variable-chosen", template, variable=path, others=name_some(others))
    return path


def _path(group: str, name: Any) -> Any:
    return f"{group}/{name}" if group else name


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
        if role in CLOCK_ROLES:
            return bool(own.ndim == 1)
        return (
            role in DESCRIBING
            and (own.ndim < most or role == "station")
            and times.isdisjoint(own.dims)
        )

    return {name for name in dataset if describes(name, dataset.variables[name])}


def _as_orthogonal(array: Any, dataset: Any, options: ReadingOptions) -> Any:
    """A ragged or an incomplete array of a dataset on shared times; any other array as it is."""
    if (form := _ragged_form(array, dataset)) is None:
        return array
    time, sites, key = form
    remedy = "store them as a (station, time) array, which can be read in chunks"
    limits.check_limit(array.nbytes, limits.MAX_TABLE_BYTES, "bytes of ragged data", remedy)
    array = decode_values(array if key else array.transpose(sites, ...), options)
    stamps = array[time].variable.transpose(*array.dims)
    with notes.collected():  # and dropped, as they are not about the values
        station = _station_of_each(
            array, decode_values(dataset[key], ReadingOptions()) if key else None
        )
    # Room reserved for later has no station or no time.
    kept = np.flatnonzero(~np.isnan(station) & stamps.notnull().to_numpy().ravel())
    rows, used = pd.factorize(station[kept].astype(np.int64), sort=True)
    columns, times = pd.factorize(stamps.to_numpy().ravel()[kept], sort=True)
    if len(used) and not 0 <= used[0] <= used[-1] < dataset.sizes[sites]:
        raise ExtremofitError(f"{key!r} points to stations that the file does not have")
    extent = f"values ({len(used):,} stations x {len(times):,} times)"
    size, remedy = len(used) * len(times), "check that the stations share times"
    limits.check_limit(size, limits.MAX_BUILT_VALUES, extent, remedy)
    values = np.full((len(used), len(times)), np.nan, np.result_type(array.dtype, np.float32))
    values[rows, columns] = array.to_numpy().ravel()[kept]
    coords = {
        name: own[used]
        for name, own in dataset.variables.items()
        if own.dims == (sites,)
        and name != key
        and (name == sites or role_of(str(name), own.attrs) in _OF_STATIONS)
    }
    coords |= {name: own for name, own in array.coords.variables.items() if not own.ndim}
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
    coords, variables = array.coords.variables, dataset.variables
    roles = {name: role_of(str(name), own.attrs) for name, own in variables.items()}
    times = [n for n in coords if roles.get(n) == "time" and {*coords[n].dims} == {*array.dims}]
    if not times:
        return None
    for key, own in variables.items():
        if (own.attrs.get("sample_dimension"),) == array.dims:
            return times[0], own.dims[0], key
        if "instance_dimension" in own.attrs and own.dims == array.dims:
            return times[0], own.attrs["instance_dimension"], key
    shared = any(roles.get(name) == "time" and own.ndim == 1 for name, own in coords.items())
    if (
        array.ndim == 2
        and not shared
        and (is_dated(coords[times[0]]) or "featureType" in dataset.attrs)
    ):
        for dim in array.dims:
            along = {roles[name] for name, own in variables.items() if own.dims == (dim,)}
            if (
                "station" in {*along, role_of(str(dim), {})}
                or along >= {"lon", "lat"}
                or along >= {"x", "y"}
            ):
                return times[0], dim, None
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
