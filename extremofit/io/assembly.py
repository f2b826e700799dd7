"""From a decoded DataArray to a Field."""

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
    Field,
    Layout,
    Projection,
    covariates_of,
    default_increasing,
    labels_of,
    season_of,
    steps_per_year,
    with_coordinates,
    with_projection,
)
from extremofit.io import notes
from extremofit.io.axes import AxisRoles, declare_roles, identify_axes, select_labels
from extremofit.io.labelled import (
    coord_attrs,
    coord_role,
    coord_values,
    coord_variables,
    dim_names,
    relabelled,
    take,
)
from extremofit.io.limits import MAX_STEPS, check_limit
from extremofit.io.names import CLOCK_ROLES, fold, role_of_name
from extremofit.io.options import ReadingOptions
from extremofit.io.screening import screen, without_codes
from extremofit.io.space import (
    arrange_grid,
    arrange_stations,
    listed_orders,
    pair_covariates,
    pairs_by_name,
)
from extremofit.io.time import (
    LENGTH,
    PERIOD,
    TimeAxis,
    as_stamps,
    calendar_numbers,
    deaccumulated,
    increments,
    is_lead,
    localize,
    repeated_times,
    time_axis,
    with_dry_steps,
)
from extremofit.io.values import clean_values


def assemble(array: xr.DataArray, options: ReadingOptions) -> Field:
    """Check an array and put its axes in order. The field's notes are left to the caller."""
    array = select_labels(declare_roles(array, options), options)
    if not dim_names(array):
        raise ExtremofitError("the data are a single number; an extremogram needs an array")
    if options.absent != "dry":  # or `with_dry_steps` must still tell a code from an absent step
        array = clean_values(array, options)
    array, axes = identify_axes(array, options)
    array, sites, geometry = _arrange_sites(array, axes, options)
    array, record, time = _arrange_rows(array, axes, options)
    if (amounts := deaccumulated(array, str(axes.rows), time)) is not None:
        array = amounts
        options = options.replace(transform=None) if options.transform == "amounts" else options
    array = array.drop_vars(LENGTH, errors="ignore")
    dims = (*sites, axes.rows) if axes.rows else sites
    values = array.variable.transpose(*dims).data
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
        increasing=_increasing(array, dims, record, options.increasing),
    )
    units = options.units or array.attrs.get("units", "")
    field = Field(values, with_projection(layout, projection), time.steps, str(array.name), units)
    field = with_coordinates(field, coord_variables(array))
    if options.transform:
        field = _transformed(without_codes(field, options), array, time, options)
    return _with_year(screen(field, options))


def _transformed(
    field: Field, array: xr.DataArray, time: TimeAxis, options: ReadingOptions
) -> Field:
    dims = field.layout.dims
    array = array.transpose(*dims).copy(deep=False, data=field.values)
    array, time = increments(array, dims[-1], time, options.transform)
    layout, units = replace(field.layout, n_rows=len(time.steps)), array.attrs.get("units", "")
    field = replace(field, values=array.data, layout=layout, steps=time.steps)
    return with_coordinates(replace(field, units=options.units or units), coord_variables(array))


def _with_year(field: Field) -> Field:
    """Set the number of steps in a year, if the record's season or calendar makes it unusual."""
    season = season_of(field)
    per_year = steps_per_year(field, season)
    if season is not None:
        notes.remark(
            "seasonal",
            "The record skips a part of every year, so a year counts as {steps:,.6g} time steps.",
            steps=per_year,
        )
    return replace(field, layout=replace(field.layout, per_year=per_year))


def pairs_of(field: Field) -> Any:
    """The option `pairs` that gives other data the covariates of this field's pairs."""
    return pairs_by_name(field.layout.names or (), covariates_of(field.layout)) or None


def rebuild(
    field: Field, values: Any, coords: Mapping[str, xr.Variable], *, replicates: bool
) -> Field:
    """A field of other `values` along the axes of `field`, labelled by `coords`.

    No value counts as a code for missing, and there are no notes: those about the sites
    were issued with `field`.
    """
    array = xr.DataArray(values, coords, field.layout.dims, field.name, {"units": field.units})
    with notes.collected():
        return assemble(
            array,
            ReadingOptions(replicates=replicates, pairs=pairs_of(field), missing=(), screen="none"),
        )


def _arrange_sites(
    array: xr.DataArray, axes: AxisRoles, options: ReadingOptions
) -> tuple[xr.DataArray, tuple[str, ...], dict[str, Any]]:
    """The array with its sites in order, their axes, and the layout's entries for them."""
    placed = options.stations is not None or {"x", "lon"} & {
        coord_role(array, name) for name in coord_variables(array)
    }
    if options.crs is not None and not placed:
        raise ExtremofitError("crs needs coordinates x and y, and the data have none; leave it out")
    if options.pairs is not None and (axes.station is None or not placed):
        raise ExtremofitError("pairs= needs stations with coordinates; give them with stations=")
    if axes.station is None:
        if options.stations is not None:
            raise ExtremofitError(
                f"stations were given, but the data have only the axes {_listed(array)}; "
                "leave them out, or name the axis of the stations with dims='station=NAME'"
            )
        return arrange_grid(array, axes.space)
    given = array
    array, geometry = arrange_stations(array, axes.station, options)
    if options.pairs is not None and geometry["kind"] == "stations":
        orders = listed_orders(given, axes.station, options.stations)
        geometry["_covariates"] |= pair_covariates(options.pairs, geometry["names"], orders)
    if geometry["kind"] == "series" and array.sizes[axes.station] == 1 and axes.rows:
        array = take(array, axes.station, 0).rename(array.name or geometry["names"][0])
        return array, (), {"kind": "grid"}
    return array, (axes.station,), geometry


def _arrange_rows(
    array: xr.DataArray, axes: AxisRoles, options: ReadingOptions
) -> tuple[xr.DataArray, Any, TimeAxis]:
    """The array with its rows in order, what the rows are, and their place in time."""
    dim = axes.rows
    check_limit(array.sizes[dim] if dim else 1, MAX_STEPS, "rows", "split the record")
    if dim is None and options.replicates:
        raise ExtremofitError(
            f"replicates=True needs rows, but the data have only the axes {_listed(array)}; "
            "name the axis of the replicates with dims='replicate=NAME'"
        )
    if (
        dim is None
        or options.replicates
        or axes.replicated
        or coord_attrs(array, dim).get(REPLICATES)
    ):
        for option in ("time_unit", "transform", "absent"):
            if getattr(options, option) not in (None, "step"):
                raise ExtremofitError(
                    f"{option}={getattr(options, option)!r} needs a time axis, but these data have "
                    f"{'independent rows' if dim else 'none'}; leave it out"
                )
        if dim is None:
            return array, None, TimeAxis(np.zeros(1, dtype=np.int64))
        steps = np.arange(array.sizes[dim], dtype=np.int64)
        return _sorted_replicates(array, dim), "replicate", TimeAxis(steps)
    attrs = dict(coord_attrs(array, dim))
    if coord_role(array, dim) in CLOCK_ROLES:
        attrs.setdefault("units", coord_role(array, dim))
    if dim in array.coords:
        array = _sorted_times(array, dim, options)
    if options.absent == "dry":
        array = with_dry_steps(array, dim, options)
    stamps = array.get_index(dim) if dim in array.coords else None
    unit = options.time_unit or attrs.get(TIME_UNIT)
    return array, "time", time_axis(stamps, array.sizes[dim], attrs, unit)


def _listed(array: xr.DataArray) -> str:
    return ", ".join(dim_names(array))


def _sorted_replicates(array: xr.DataArray, dim: str) -> xr.DataArray:
    """Sort by year or date, since blocks of rows should be blocks of time; names stay as given."""
    if dim not in array.coords:
        return array
    labels = pd.Index(coord_values(array, dim))
    array = relabelled(array, dim, labels)
    return (
        take(array, dim, labels.argsort(kind="stable")) if labels.dtype.kind in "fiumM" else array
    )


def _within_periods(array: xr.DataArray, dim: str) -> xr.DataArray:
    """Move stamps from the end of their CF bounds to the start, so that December keeps its year."""
    period = coord_variables(array).get(PERIOD)
    array = array.drop_vars(PERIOD, errors="ignore")
    if period is None or period.dims != (dim,):
        return array
    stamps = pd.Index(labels_of(period))
    # Totals since one moment all have the same start.
    if stamps.hasnans or not stamps.is_unique or stamps.equals(pd.Index(coord_values(array, dim))):
        return array
    notes.remark(
        "stamped-at-end",
        "The times mark the end of their bounds, and were moved to the start of each period.",
    )
    return relabelled(array, dim, stamps)


def _sorted_times(array: xr.DataArray, dim: str, options: ReadingOptions) -> xr.DataArray:
    array = _within_periods(array, dim)
    if (dates := calendar_numbers(coord_values(array, dim), coord_attrs(array, dim))) is not None:
        array = array.assign_coords({dim: (dim, dates, {"axis": "T"})})
    stamps = as_stamps(
        coord_values(array, dim), options.date_order, lambda row: f"position {row} of {dim!r}"
    )
    if options.timezone:
        stamps = localize(stamps, options.timezone)
    if not stamps.is_unique and not options.sum_to:
        _refuse_overlapping_forecasts(array, dim)
        raise repeated_times(stamps[stamps.duplicated()].unique())
    array = relabelled(array, dim, stamps)
    if stamps.is_monotonic_increasing:
        return array
    notes.remark("rows-sorted", "The rows were sorted by time.")
    return take(array, dim, stamps.argsort())


def _refuse_overlapping_forecasts(array: xr.DataArray, dim: str) -> None:
    for name, own in coord_variables(array).items():
        if own.dims == (dim,) and name != dim and is_lead(name, own.dtype, own.attrs):
            lead = pd.Index(own.values).max()
            if pd.Index(coord_values(array, dim))[own.values == lead].is_unique:
                raise ExtremofitError(
                    "the forecasts overlap, so that times are repeated; keep one lead time, as in "
                    f"select='{name}={lead}', or give only the steps that lead up to the next start"
                )


def _increasing(
    array: xr.DataArray, dims: tuple[str, ...], record: Any, wanted: Any
) -> tuple[int, ...]:
    """The axes that grow, named by the user's own names, by their roles or by number."""
    real = dims if record else dims[:-1]
    if wanted is None:
        marked = tuple(
            axis for axis, dim in enumerate(real) if coord_attrs(array, dim).get(INCREASING)
        )
        return marked or default_increasing(len(dims) - 1, record)
    sites = range(len(dims) - 1)
    known: dict[Any, Any] = {"all": range(len(real)), "space": sites}
    for axis, dim in enumerate(real):
        role = {"lon": "x", "lat": "y"}.get(str(coord_role(array, dim)), coord_role(array, dim))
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
