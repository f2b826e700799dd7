"""The axes of a DataArray: their names, and which are time, space or stations."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from extremofit._core import ExtremofitError, Ints, Option, name_some
from extremofit.data import labels_of
from extremofit.io import notes
from extremofit.io.cf import DESCRIBING, LENGTH, PERIOD, RANGES, is_dated, is_lead
from extremofit.io.coordinates import (
    coord_attrs,
    coord_role,
    coord_values,
    coord_variables,
    coords_along,
    coords_with,
    has_coords,
    relabelled,
    take,
    with_coord_attrs,
)
from extremofit.io.dates import parse_duration
from extremofit.io.geography import CRS, with_crs, without_2d_degrees
from extremofit.io.limits import MAX_SPACE_AXES, check_limit
from extremofit.io.names import CLOCK_ROLES, MAP_ROLES, ROLE, find_name, fold, named, role_of, tidy
from extremofit.io.options import ReadingOptions
from extremofit.io.values import as_floats

_STALE = ("bounds", "_FillValue", *RANGES)  # of coordinates that will be sorted and converted
_MEMBERS = ("number", "members", "ensemble", "ens", "run")
_SPACE_ORDER = {"x": 0, "lon": 0, "y": 1, "lat": 1, "z": 2}
_RECAST = {"planar": {"lon": "x", "lat": "y"}, "degrees": {"x": "lon", "y": "lat"}}


class AxisRoles(NamedTuple):
    """An array's axes by their role. It has `space` axes or a `station` axis, never both."""

    space: tuple[str, ...]
    station: str | None
    rows: str | None
    replicated: bool


def from_bare_array(data: Any, options: ReadingOptions) -> xr.DataArray:
    """Return a NumPy or dask array, or nested lists, as a DataArray with named axes."""
    if not isinstance(data, np.ndarray) and not hasattr(data, "map_blocks"):
        try:
            values = np.asarray(data)
        except ValueError as error:
            raise ExtremofitError(f"the data do not form an array: {error}") from error
        if not values.ndim and values.dtype.kind not in "fiu":
            raise ExtremofitError(
                "the data must be an array, a DataArray, a Series, a DataFrame or a Field, not "
                f"{type(data).__name__}"
            )
        data = values
    if np.isnan(data.shape).any():
        raise ExtremofitError("the dask array's shape is unknown; call compute_chunk_sizes() on it")
    dims = name_axes(data.shape, options)
    # xarray would unmask small integers as float32.
    return xr.DataArray(as_floats(data) if np.ma.isMaskedArray(data) else data, dims=dims, name="")


def name_axes(shape: tuple[int, ...], options: ReadingOptions) -> tuple[str, ...]:
    """Return names for the axes of an array that has none: by `dims`, else by its shape."""
    if isinstance(options.dims, tuple):
        dims = tuple(map(str, options.dims))
        if len(dims) != len(shape) or len(set(dims)) < len(dims):
            raise ExtremofitError(
                f"dims={dims} must give each of the {len(shape)} axes of the data, of shape "
                f"{shape}, its own name"
            )
        return dims
    rows = "replicate" if options.replicates else "time"
    if options.stations is not None and len(shape) in (1, 2):
        if len(shape) == 1:
            return ("station",)
        if shape.count(len(options.stations)) == 1:
            return ("station", rows) if shape[0] == len(options.stations) else (rows, "station")
    if len(shape) in (0, 1, 3):
        return ("x", "y", rows)[3 - len(shape) :]
    examples = (
        "dims=('x', 'y') for a map, dims=('x', 'time') for a transect, or "
        "dims=('time', 'station') for several series"
        if len(shape) == 2
        else "for example dims=('x', 'y', 'z', 'time')"
    )
    raise ExtremofitError(f"the axes of an array of shape {shape} need names: pass {examples}")


def from_decoded(array: xr.DataArray, options: ReadingOptions) -> xr.DataArray:
    """Return a decoded DataArray with its axes named, and only the coordinates that matter."""
    bounded = (own for own in array.coords.variables.values() if "bounds" in own.attrs)
    if PERIOD not in array.coords and any(map(is_dated, bounded)):
        notes.remark(
            "bounds-absent",
            "The bounds of the times are not at hand, so each stamp was taken to lie within its "
            "period. A Dataset would bring them along.",
        )
    new = dict(zip(array.dims, _dims_of(array, options), strict=True))
    named = {fold(key) for key in (*array.dims, PERIOD, LENGTH, *(options.select or ()))}
    coords = {}
    for key, own in coord_variables(array).items():
        role, along = coord_role(array, key), tuple(new[dim] for dim in own.dims)
        wanted = fold(key) in named or role in DESCRIBING or is_lead(key, own)
        if role is None and len(along) == 1:  # it may label groups of rows
            wanted |= role_of(along[0], coord_attrs(array, own.dims[0])) in ("time", "replicate")
        if (wanted and along) or role == "lat" or key == CRS:  # a transect needs its one latitude
            attrs = {k: v for k, v in own.attrs.items() if k not in _STALE}
            coords[new.get(key, str(key))] = xr.Variable(along, labels_of(own), attrs)
    values = array.data if array.chunks else array.to_numpy()
    name, units = "" if array.name is None else tidy(array.name), str(array.attrs.get("units", ""))
    return xr.DataArray(values, coords, tuple(new.values()), name, {"units": units})


def _dims_of(array: Any, options: ReadingOptions) -> tuple[str, ...]:
    """The array's own axes, unless `dims` names others or nothing tells what they are."""
    dims = tuple(map(str, array.dims))
    unnamed = all(re.fullmatch(r"(phony_)?dim_\d+", dim) for dim in dims) and all(
        own.dtype.kind in "fiu" and role_of(str(key), own.attrs) not in DESCRIBING
        for key, own in array.coords.variables.items()
        if own.ndim
    )
    renamed = isinstance(options.dims, tuple)
    if (unnamed and options.dims is None) or (renamed and set(options.dims) != set(dims)):
        dims = name_axes(array.shape, options)
    if len(set(dims)) < len(dims):
        raise ExtremofitError(f"the data have one axis twice: {', '.join(dims)}")
    return dims


def declare_roles(array: xr.DataArray, options: ReadingOptions) -> xr.DataArray:
    """Write what `dims`, `coordinates` and `crs` say into attributes, which outlast the call."""
    coords = coord_variables(array)
    names = dict.fromkeys([*array.dims, *coords])
    roles = {find_name(name, names, "dims"): role for role, name in options.declared.items()}
    if options.coordinates:
        current = {n: roles.get(n) or coord_role(array, n) for n in coords if coords[n].ndim < 2}
        recast = _RECAST[options.coordinates]
        if not set(recast.values()) <= set(current.values()):
            roles |= {name: recast[role] for name, role in current.items() if role in recast}
        if options.coordinates == "planar" and coords_with(array, "x"):
            array = without_2d_degrees(array)
        array = array.drop_vars(CRS, errors="ignore")
    for name, role in roles.items():
        if name in array.dims and name not in array.coords:
            array = relabelled(array, name, np.arange(array.sizes[name]))
        array = with_coord_attrs(array, name, {ROLE: role})
    return array if options.crs is None else with_crs(array, options.crs)


def select_labels(array: xr.DataArray, options: ReadingOptions) -> xr.DataArray:
    """Keep one label of each axis that `select` names, or of a coordinate along an axis."""
    for asked, label in (options.select or {}).items():
        along = [name for name, own in coord_variables(array).items() if own.ndim == 1]
        name = find_name(asked, dict.fromkeys([*array.dims, *along]), "select")
        dim = str(array[name].dims[0])
        labels = _choices(array, dim) if name == dim else pd.Index(coord_values(array, name))
        unit, duration = map(parse_duration, (coord_attrs(array, name).get("units"), label))
        if unit and duration and labels.dtype.kind in "fiu":
            label = duration[0] / unit[0]
        found = selected(name, labels, label, once=name == dim)
        array = take(array, dim, int(found[0]) if name == dim else found)
    return array


def selected(name: str, labels: Any, wanted: Any, *, once: bool = False) -> Ints:
    """Return the places of the label that `select` asks for, among those of an axis or column."""
    codes, distinct = labels.factorize(use_na_sentinel=False)
    found = np.flatnonzero(np.array([_same_label(own, wanted) for own in distinct], bool)[codes])
    if not len(found) or (once and len(found) > 1):
        raise ExtremofitError(
            f"select asks for {name}={wanted}, which {len(found) or 'none'} of the labels match: "
            f"{name_some(distinct)}"
        )
    template = "Only the values with {axis}={label} were read."
    notes.remark("label-selected", template, axis=name, label=labels[found[0]])
    return found


def _choices(array: xr.DataArray, dim: str) -> Any:
    """The labels by which to select along an axis: its own, or positions if those are no help."""
    labels = pd.Index(coord_values(array, dim) if dim in array.coords else [np.nan])
    return pd.RangeIndex(array.sizes[dim]) if labels.isna().all() else labels


def _same_label(own: object, wanted: object) -> bool:
    """Whether a label is the one that the user typed."""
    if isinstance(own, pd.Timedelta) and (duration := parse_duration(wanted)):
        return bool(own.total_seconds() == duration[0])
    try:
        number, typed = float(str(own)), float(str(wanted))
        # A float32 0.1 is typed as 0.1, though a whole number must match in every digit.
        return number == typed or (typed % 1 != 0 and number == float(np.float32(typed)))
    except ValueError:
        return fold(own).removesuffix(" 00:00:00") == fold(wanted).removesuffix(" 00:00:00")


def identify_axes(array: Any, options: ReadingOptions) -> tuple[xr.DataArray, AxisRoles]:
    """Give every axis its role. Axes of length one that are no place or station are dropped."""
    for dim in array.dims:
        array = _with_own_labels(array, dim)
    parts = {dim: _part(array, dim) for dim in array.dims}
    for dim in array.dims:
        if parts[dim] in (None, "z", "time", "replicate") and array.sizes[dim] == 1 < array.ndim:
            array = take(array, dim, 0)
            del parts[dim]
    rows, stations = named(parts, "time", "replicate"), named(parts, "station")
    ranks = {dim: _SPACE_ORDER[role] for dim, role in parts.items() if role in _SPACE_ORDER}
    space, unknown = sorted(ranks, key=lambda dim: ranks[dim]), named(parts, None)
    if len(unknown) == 1 and not rows and (options.replicates or len(parts) == 1):
        rows, unknown = unknown, []
    if len(unknown) == 1 and options.stations is not None and not stations and not space:
        stations, unknown = unknown, []
    if len(rows) > 1:
        raise _one_too_many(array, min(rows, key=lambda dim: parts[dim] == "time"))
    if stations and (extra := stations[1:] + space + unknown):
        raise _one_too_many(array, stations[0] if len(space) > 1 else extra[0])
    if len(set(ranks.values())) < len(ranks) or (unknown and len(space) == 2):
        raise _one_too_many(array, (unknown or space)[-1])
    if unknown and not has_coords(array, unknown, "lat") and len(space) < 3:
        notes.warn(
            "axes-assumed",
            "The axes {axes} were taken as space, in that order (east, north, ...). Say what they "
            "are with, for example, {name}.",
            axes=", ".join(space + unknown),
            name=Option("dims", f"x={unknown[0]}"),
        )
    check_limit(len(space + unknown), MAX_SPACE_AXES, "space axes", "pick from some with select=")
    station, row = next(iter(stations), None), next(iter(rows), None)
    return array, AxisRoles((*space, *unknown), station, row, "replicate" in parts.values())


def _with_own_labels(array: xr.DataArray, dim: str) -> xr.DataArray:
    """Label an axis by a time, or by the one space coordinate, that lies along it."""
    along = coords_along(array, dim)
    times, places = named(along, "time"), named(along, *MAP_ROLES)
    if dim in along or coord_role(array, dim) == "station" or not (times or len(places) == 1):
        return array
    name = (times or places)[0]
    attrs = {**coord_attrs(array, name), ROLE: along[name]}
    return relabelled(array.drop_vars(name), dim, coord_values(array, name), **attrs)


def _part(array: xr.DataArray, dim: str) -> str | None:
    """An axis' role, by its name and attributes, else by its labels and what lies along it."""
    role, labels = coord_role(array, dim), coord_values(array, dim)
    if role not in (None, "counter"):
        return "time" if role in CLOCK_ROLES else role
    first = labels[0] if labels is not None and len(labels) else None
    if hasattr(first, "month") or hasattr(first, "total_seconds"):
        return "time"
    located = has_coords(array, [dim], "lon", "lat") or has_coords(array, [dim], "x", "y")
    return "station" if located or (labels is not None and labels.dtype.kind in "OSUT") else None


def _one_too_many(array: xr.DataArray, dim: str) -> ExtremofitError:
    label = tidy(_choices(array, dim).dropna()[0])
    is_ensemble = coord_role(array, dim) == "replicate" or fold(dim) in _MEMBERS
    pooling = f". For an ensemble, give members='{dim}' to fit_groups or 'extremofit fit'"
    return ExtremofitError(
        f"the data have the axes {name_some(array.dims, 9)}, and there is no place for {dim!r} "
        f"(length {array.sizes[dim]:,}); pick one of its labels with select='{dim}={label}', "
        f"or say what it is, as in dims='time={dim}' or dims='z={dim}'{pooling * is_ensemble}"
    )
