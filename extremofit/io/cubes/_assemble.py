"""From a labelled cube to a Field."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from extremofit._core import ExtremofitError
from extremofit.data import (
    INCREASING,
    REPLICATES,
    TIME_UNIT,
    Coordinate,
    Field,
    Layout,
    Projection,
    default_increasing,
    labels_of,
    season_of,
    steps_per_year,
    with_coordinates,
    with_projection,
)
from extremofit.io._limits import MAX_STEPS, check_limit
from extremofit.io._names import CLOCK_ROLES, fold, role_of_name
from extremofit.io._notes import Notes
from extremofit.io._options import Options
from extremofit.io.cubes._absolute_time import calendar_numbers
from extremofit.io.cubes._axes import Axes, declare_roles, identify_axes, select_labels
from extremofit.io.cubes._clock import PERIOD, is_lead
from extremofit.io.cubes._cube import Cube
from extremofit.io.cubes._dates import as_stamps
from extremofit.io.cubes._grid import arrange_grid
from extremofit.io.cubes._increments import increments
from extremofit.io.cubes._stations import arrange_stations
from extremofit.io.cubes._time import (
    TimeAxis,
    localize,
    repeated_times,
    time_axis,
)
from extremofit.io.cubes._values import clean_values


def assemble(cube: Cube, options: Options, notes: Notes) -> Field:
    """Check a cube and put its axes in order. The field's notes are left to the caller."""
    cube = select_labels(declare_roles(cube, options), options, notes)
    if not cube.dims:
        raise ExtremofitError("the data are a single number; an extremogram needs an array")
    cube, axes = identify_axes(clean_values(cube, options, notes), options, notes)
    cube, sites, geometry = _arrange_sites(cube, axes, options, notes)
    cube, record, time = _arrange_rows(cube, axes, options, notes)
    if options.transform:
        cube, time = increments(cube, str(axes.rows), time, options.transform, notes)
    dims = (*sites, axes.rows) if axes.rows else sites
    values = cube.values.transpose([cube.dims.index(dim) for dim in dims])
    if not axes.rows:
        values, dims = values[..., None], (*sites, "row" if "row" not in sites else "record")
    projection = geometry.pop("projection", Projection())
    layout = Layout(
        **geometry,
        site_shape=values.shape[:-1],
        dims=dims,
        record=record,
        n_rows=values.shape[-1],
        time_spacing=time.spacing,
        time_unit=time.unit,
        step_seconds=time.seconds,
        increasing=_increasing(cube, dims, record, options.increasing),
    )
    field = Field(values, with_projection(layout, projection), time.steps, cube.name, cube.units)
    return _with_year(
        with_coordinates(field, {n: xr.Variable(*c) for n, c in cube.coords.items()}), notes
    )


def _with_year(field: Field, notes: Notes) -> Field:
    """The field, knowing how many steps a year it has if its season or its calendar is unusual."""
    season = season_of(field)
    per_year = steps_per_year(field, season)
    if season is not None:
        notes.remark(
            "seasonal",
            "The record skips a part of every year, so a year counts as {steps:,.6g} time steps.",
            steps=per_year,
        )
    return replace(field, layout=replace(field.layout, per_year=per_year))


def rebuild(
    field: Field, values: Any, coords: Mapping[str, Coordinate], *, replicates: bool
) -> Field:
    """A field of other `values` along the axes of `field`, labelled by `coords`.

    No value counts as a code for missing, and there are no notes: what there is to say of the
    sites has been said.
    """
    coords = {
        n: Coordinate(c.dims, labels_of(c), c.attrs) if isinstance(c, xr.Variable) else c
        for n, c in coords.items()
    }
    cube = Cube(values, field.layout.dims, coords, field.name, field.units)
    return assemble(cube, Options(replicates=replicates, missing=()), Notes())


def _arrange_sites(
    cube: Cube, axes: Axes, options: Options, notes: Notes
) -> tuple[Cube, tuple[str, ...], dict[str, Any]]:
    """The cube with its sites in order, their axes, and the layout's account of them."""
    placed = options.stations is not None or {"x", "lon"} & set(map(cube.role, cube.coords))
    if options.crs is not None and not placed:
        raise ExtremofitError("crs needs coordinates x and y, and the data have none; leave it out")
    if axes.station is None:
        if options.stations is not None:
            raise ExtremofitError(
                f"stations were given, but the data have only the axes {', '.join(cube.dims)}; "
                "leave them out, or name the axis of the stations with dims='station=NAME'"
            )
        return arrange_grid(cube, axes.space, notes)
    cube, geometry = arrange_stations(cube, axes.station, options, notes)
    if geometry["kind"] == "series" and cube.size(axes.station) == 1 and axes.rows:
        cube = replace(cube.take(axes.station, 0), name=cube.name or geometry["names"][0])
        return cube, (), {"kind": "grid"}
    return cube, (axes.station,), geometry


def _arrange_rows(
    cube: Cube, axes: Axes, options: Options, notes: Notes
) -> tuple[Cube, Any, TimeAxis]:
    """The cube with its rows in order, what the rows are, and their place in time."""
    dim = axes.rows
    check_limit(cube.size(dim) if dim else 1, MAX_STEPS, "rows", "split the record")
    if dim is None and options.replicates:
        raise ExtremofitError(
            f"replicates=True needs rows, but the data have only the axes {', '.join(cube.dims)}; "
            "name the axis of the replicates with dims='replicate=NAME'"
        )
    if dim is None or options.replicates or axes.replicated or cube.attrs(dim).get(REPLICATES):
        for option in ("time_unit", "transform"):
            if getattr(options, option) not in (None, "step"):
                raise ExtremofitError(
                    f"{option}={getattr(options, option)!r} needs a time axis, but these data have "
                    f"{'independent rows' if dim else 'none'}; leave it out"
                )
        if dim is None:
            return cube, None, TimeAxis(np.zeros(1, dtype=np.int64))
        steps = np.arange(cube.size(dim), dtype=np.int64)
        return _sorted_replicates(cube, dim), "replicate", TimeAxis(steps)
    attrs = dict(cube.attrs(dim))
    if cube.role(dim) in CLOCK_ROLES:
        attrs.setdefault("units", cube.role(dim))
    if dim in cube.coords:
        cube = _sorted_times(cube, dim, options, notes)
    unit = options.time_unit or attrs.get(TIME_UNIT)
    return cube, "time", time_axis(cube.labels(dim), cube.size(dim), attrs, unit, notes)


def _sorted_replicates(cube: Cube, dim: str) -> Cube:
    """Sort by year or date, since blocks of rows should be blocks of time; names stay as given."""
    if dim not in cube.coords:
        return cube
    labels = pd.Index(cube.labels(dim))
    cube = cube.labelled(dim, labels)
    return cube.take(dim, labels.argsort(kind="stable")) if labels.dtype.kind in "fiumM" else cube


def _within_periods(cube: Cube, dim: str, notes: Notes) -> Cube:
    """Move stamps from the end of their CF bounds to the start, so that December keeps its year."""
    coords = dict(cube.coords)
    period = coords.pop(PERIOD, None)
    cube = replace(cube, coords=coords)
    if period is None or period.dims != (dim,):
        return cube
    stamps = pd.Index(period.values)
    # Totals since one moment all have the same start.
    if stamps.hasnans or not stamps.is_unique or stamps.equals(pd.Index(cube.labels(dim))):
        return cube
    notes.remark(
        "stamped-at-end",
        "The times mark the end of their bounds, and were moved to the start of each period.",
    )
    return cube.labelled(dim, stamps)


def _sorted_times(cube: Cube, dim: str, options: Options, notes: Notes) -> Cube:
    cube = _within_periods(cube, dim, notes)
    if (dates := calendar_numbers(cube.labels(dim), cube.attrs(dim), notes)) is not None:
        cube = replace(cube, coords={**cube.coords, dim: Coordinate((dim,), dates, {"axis": "T"})})
    stamps = as_stamps(
        cube.labels(dim), options.date_order, lambda row: f"position {row} of {dim!r}", notes
    )
    if options.timezone:
        stamps = localize(stamps, options.timezone)
    if not stamps.is_unique:
        _refuse_overlapping_forecasts(cube, dim)
        raise repeated_times(stamps[stamps.duplicated()].unique())
    cube = cube.labelled(dim, stamps)
    if stamps.is_monotonic_increasing:
        return cube
    notes.remark("rows-sorted", "The rows were sorted by time.")
    return cube.take(dim, stamps.argsort())


def _refuse_overlapping_forecasts(cube: Cube, dim: str) -> None:
    for name, own in cube.coords.items():
        if own.dims == (dim,) and name != dim and is_lead(name, own.values.dtype, own.attrs):
            lead = pd.Index(own.values).max()
            if pd.Index(cube.labels(dim))[own.values == lead].is_unique:
                raise ExtremofitError(
                    "the forecasts overlap, so that times are repeated; keep one lead time, as in "
                    f"select='{name}={lead}', or give only the steps that lead up to the next start"
                )


def _increasing(cube: Cube, dims: tuple[str, ...], record: Any, wanted: Any) -> tuple[int, ...]:
    """The axes that grow, named by the user's own names, by their roles or by number."""
    real = dims if record else dims[:-1]
    if wanted is None:
        marked = tuple(axis for axis, dim in enumerate(real) if cube.attrs(dim).get(INCREASING))
        return marked or default_increasing(len(dims) - 1, record)
    sites = range(len(dims) - 1)
    known: dict[Any, Any] = {"all": range(len(real)), "space": sites}
    for axis, dim in enumerate(real):
        role = {"lon": "x", "lat": "y"}.get(str(cube.role(dim)), cube.role(dim))
        known |= dict.fromkeys([axis, role if axis in sites else record, fold(dim)], (axis,))
    chosen: set[int] = set()
    for item in wanted:
        key = item if isinstance(item, int) else fold(item)
        if key not in known:
            key = {"lon": "x", "lat": "y"}.get(role := str(role_of_name(str(key))), role)
        if not known.get(key):
            raise ExtremofitError(
                f"increasing names {item!r}, which is no axis of the data; choose from "
                f"{', '.join(map(repr, real))}"
            )
        chosen.update(known[key])
    if not chosen:
        raise ExtremofitError(f"increasing must name at least one of {', '.join(map(repr, real))}")
    return tuple(sorted(chosen))
