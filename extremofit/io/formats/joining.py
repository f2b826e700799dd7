"""Join the arrays of several files into one record, with or without times in them."""

from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from extremofit._core import ExtremofitError, name_some
from extremofit.io import notes
from extremofit.io.formats.detection import format_errors
from extremofit.io.labelled import coord_role
from extremofit.io.names import CLOCK_ROLES, tidy
from extremofit.io.options import ReadingOptions
from extremofit.io.space import CRS, same_places
from extremofit.io.time import BAND, along_time, dates_in, on_one_time_axis

_PLACES = ("x", "y", "lon", "lat")


def join_arrays(arrays: dict[Path, Any], options: ReadingOptions) -> Any:
    """Join along time, or along the axis on which the files differ. Match stations by name."""
    if len(arrays) == 1:
        return next(iter(arrays.values()))
    arrays = _in_one_calendar(_by_station(arrays))
    first_path, first = next(iter(arrays.items()))
    arrays = {path: _with_labels_of(first, array) for path, array in arrays.items()}
    if _lack_times(list(arrays.values()), options):
        arrays = _in_sequence(arrays)
        first = arrays[first_path]
    parts = list(arrays.values())
    dim = _joining_axis(parts, options)
    for path, array in arrays.items():
        _check_alike(first, array, dim, (first_path, path))
    # What only some of the files have cannot label the whole.
    shared = set.intersection(*(set(part.coords) for part in parts))
    parts = [part.drop_vars(set(part.coords) - shared) for part in parts]
    if dim in first.coords and not first[dim].ndim:
        parts = [along_time(part.expand_dims(dim), dim) for part in parts]
    with format_errors(f"{first_path} with the other files", "one record"):
        if dim in first.coords and dim != "station":  # in order, so that sorting copies nothing
            parts.sort(key=lambda part: part[dim].to_numpy().ravel()[:1].tolist())
        places = _station_places(parts)
        parts = [part.drop_vars(list(places)) for part in parts]
        joined = xr.concat(parts, dim, coords="minimal", compat="override", join="outer")
    for name, place in places.items():
        known = place.reindex(joined["station"].to_numpy()).to_numpy()
        joined = joined.assign_coords({name: ("station", known, first[name].attrs)})
    # What was one number in each file, such as its month, may now be an axis of time.
    return on_one_time_axis(joined, options)


def _check_alike(first: Any, array: Any, dim: Any, paths: tuple[Path, Path]) -> None:
    for what, ours in _traits(first, dim).items():
        if ours != (theirs := _traits(array, dim)[what]):
            raise ExtremofitError(
                f"the files differ in their {what}: {ours} in {paths[0]}, but {theirs} in "
                f"{paths[1]}; read only files of one kind"
            )
    places = [n for n in first.coords if coord_role(first, n) in _PLACES and n in array.coords]
    for other in dict.fromkeys([*first.dims, *places]):
        along = first[other].dims
        if "station" not in (dim, *along) and dim not in along and not _same(first, array, other):
            raise ExtremofitError(
                f"the files differ along both {dim!r} and {other!r} ({paths[0]} and {paths[1]}); "
                "join them with xarray and use as_field"
            )


def _lack_times(arrays: list[Any], options: ReadingOptions) -> bool:
    """Whether the arrays are maps of one grid without dates, as opposed to strips of a map."""
    first = arrays[0]
    if "station" in first.dims or set(_times(first, options)) - {BAND}:
        return False
    return all(_same(first, array, dim) for array in arrays for dim in first.dims if dim != BAND)


def _in_one_calendar(arrays: dict[Path, Any]) -> dict[Path, Any]:
    """Dates beyond NumPy's range come as cftime's objects. If some files have those, all must."""
    indexes = [index for array in arrays.values() for index in array.indexes.values()]
    calendar = next((index.calendar for index in indexes if hasattr(index, "calendar")), None)
    if calendar not in ("standard", "proleptic_gregorian"):
        return arrays
    import cftime

    def convert(dates: Any) -> Any:
        seconds = dates.to_numpy().astype("datetime64[s]").astype(np.int64)
        converted = cftime.num2date(seconds, "seconds since 1970-01-01", calendar)
        return dates.dims, converted, dates.attrs

    return {
        path: array.assign_coords(
            {n: convert(c) for n, c in array.coords.items() if c.dtype.kind == "M"}
        )
        for path, array in arrays.items()
    }


def _with_labels_of(first: Any, array: Any) -> Any:
    """Line a grid up with the first, if it differs only in direction or in the last bits."""
    for dim in first.dims:
        ours, theirs = first.indexes.get(dim), array.indexes.get(dim)
        if ours is None or theirs is None or len(ours) != len(theirs) or ours.equals(theirs):
            continue
        if coord_role(first, dim) in _PLACES and ours.dtype.kind in "fiu":
            for order in (slice(None), slice(None, None, -1)):
                if same_places(ours, theirs[order]):
                    array = array.isel({dim: order}).assign_coords({dim: first[dim].variable})
                    break
    return array


def _same(one: Any, other: Any, name: Any) -> bool:
    if name not in other.coords and name not in other.dims:
        return False
    ours, theirs = one[name].variable, other[name].variable
    if ours.equals(theirs):
        return True
    comparable = ours.sizes == theirs.sizes and ours.dtype.kind in "fiu"
    return (
        comparable
        and coord_role(one, name) in _PLACES
        and same_places(ours, theirs.transpose(*ours.dims))
    )


def _traits(array: Any, dim: Any) -> dict[str, Any]:
    """What all files must agree on."""
    return {
        "variable": array.name,
        "axes": sorted(array.dims),
        "units": array.attrs.get("units"),
        "coordinate system": _system(array),
        "calendar": getattr(array.indexes.get(dim), "calendar", "standard"),
        f"units of {dim}": array[dim].attrs.get("units") if dim in array.coords else None,
    }


def _system(array: Any) -> Any:
    stated = array[CRS].attrs if CRS in array.coords else {}
    return stated.get("grid_mapping_name") or stated.get("crs_wkt")


def _by_station(arrays: dict[Path, Any]) -> dict[Path, Any]:
    """Give station files an axis "station" labelled by name, also if each holds just one."""
    first = next(iter(arrays.values()))
    names = [name for name in first.coords if coord_role(first, name) == "station"]
    names.sort(key=lambda name: ("cf_role" not in first[name].attrs, name in first.dims))
    lone = [
        name for name in first.coords if coord_role(first, name) in _PLACES and not first[name].ndim
    ]
    if not names and not (first.ndim == 1 and lone):
        return arrays
    labelled = {}
    for path, array in arrays.items():
        if lacking := [name for name in names[:1] + lone if name not in array.coords]:
            raise ExtremofitError(f"{path} lacks {lacking[0]!r}, which the other files have")
        own = array[names[0]] if names else xr.DataArray(tidy(tuple(array[n].item() for n in lone)))
        labels = [tidy(label) for label in own.to_numpy().ravel().tolist()]
        array = array.drop_vars(names, errors="ignore")
        if own.ndim:
            array = array.drop_vars(own.dims, errors="ignore").swap_dims({own.dims[0]: "station"})
        else:
            places = {name: ("station", [array[name].item()], array[name].attrs) for name in lone}
            array = array.expand_dims("station").assign_coords(places)
        labelled[path] = array.assign_coords(station=labels)
    return labelled


def _times(array: Any, options: ReadingOptions) -> list[Any]:
    """The axes of time, and the single times."""
    return [
        name
        for name in [*array.dims, *(name for name in array.coords if not array[name].ndim)]
        if coord_role(array, name) in ("time", *CLOCK_ROLES)
        or array[name].dtype.kind == "M"
        or name == options.declared.get("time")
    ]


def _joining_axis(parts: list[Any], options: ReadingOptions) -> Any:
    first = parts[0]
    if "station" in first.indexes:
        stations = [name for part in parts for name in part.indexes["station"]]
        if len(set(stations)) == len(stations):
            return "station"
    times = _times(first, options)
    differing = [
        name
        for name in [*times, *first.dims]
        if any(name in part.coords and not _same(first, part, name) for part in parts[1:])
    ]
    if not differing + times:
        raise ExtremofitError(
            f"the files have no time along which to join them, only {name_some(first.dims)}; "
            "name that axis with dims='time=NAME'"
        )
    return (differing + times)[0]


def _station_places(parts: list[Any]) -> dict[Any, Any]:
    """Each coordinate of the stations, gathered from all files, which must agree on it."""
    places = {}
    for name, own in parts[0].coords.items():
        if own.dims == ("station",) and coord_role(parts[0], name) in _PLACES:
            listed = pd.concat([part[name].to_series() for part in parts]).groupby(level=0)
            if (moved := listed.max() - listed.min() > 1e-4).any():
                raise ExtremofitError(
                    f"the files give different values of {name!r} for the station "
                    f"{name_some(moved.index[moved])}; join them with xarray and use as_field"
                )
            places[name] = listed.max()
    return places


def _in_sequence(arrays: dict[Path, Any]) -> dict[Path, Any]:
    """Date single maps by their files' names. Rasters may also just follow one another."""
    first = next(iter(arrays.values()))
    counted = BAND in first.dims and first[BAND].dtype.kind in "iu"
    if counted and any(array.sizes.get(BAND, 1) > 1 for array in arrays.values()):
        _warn_of_order(arrays)
        ends = np.cumsum([0, *(array.sizes.get(BAND, 1) for array in arrays.values())]) + 1
        return {
            path: array.assign_coords({BAND: (BAND, np.arange(*span), first[BAND].attrs)})
            for (path, array), span in zip(arrays.items(), pairwise(ends), strict=True)
        }
    times = dates_in([path.name for path in arrays])
    if times is None:  # the folders may hold a part of the date
        times = dates_in([path.as_posix() for path in arrays])
    if times is not None:
        notes.remark(
            "times-from-names",
            "The times are from the files' names: {name} is {date}.",
            name=next(iter(arrays)).name,
            date=pd.Timestamp(times[0]),
        )
    elif BAND in first.dims:
        _warn_of_order(arrays)
        times = np.arange(len(arrays))
    else:
        return arrays
    return {
        path: (array.squeeze(BAND, drop=True) if counted else array).assign_coords(time=time)
        for (path, array), time in zip(arrays.items(), times, strict=True)
    }


def _warn_of_order(arrays: dict[Path, Any]) -> None:
    notes.warn(
        "files-in-order",
        "The files have no dates, so they were taken as successive steps, in the order {files}.",
        files=name_some([path.name for path in arrays], 3),
    )
