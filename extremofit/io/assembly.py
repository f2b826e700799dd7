"""From a decoded DataArray to a Field."""

from dataclasses import replace
from typing import Any

import xarray as xr

from extremofit._core import ExtremofitError
from extremofit.data import (
    INCREASING,
    Field,
    Layout,
    Projection,
    default_increasing,
    season_of,
    steps_per_year,
    with_coordinates,
    with_projection,
)
from extremofit.io import notes
from extremofit.io.axes import declare_roles, identify_axes, select_labels
from extremofit.io.cf import LENGTH
from extremofit.io.coordinates import coord_attrs, coord_role, coord_variables
from extremofit.io.names import fold, role_of_name
from extremofit.io.options import ReadingOptions
from extremofit.io.screening import screen, without_codes
from extremofit.io.space import arrange_sites, pairs_of
from extremofit.io.times import arrange_rows, deaccumulated, increments
from extremofit.io.values import clean_values, warn_of_unmatched_codes


def assemble(array: xr.DataArray, options: ReadingOptions) -> Field:
    """Check an array and put its axes in order. The field's notes are left to the caller."""
    array = select_labels(declare_roles(array, options), options)
    if not array.ndim:
        raise ExtremofitError("the data are a single number; an extremogram needs an array")
    if options.absent != "dry":  # or a code for missing must still be told from an absent step
        array = clean_values(array, options)
    array, axes = identify_axes(array, options)
    array, sites, geometry = arrange_sites(array, axes, options)
    array, record, time = arrange_rows(array, axes, options)
    warn_of_unmatched_codes(array, options)
    if (amounts := deaccumulated(array, str(axes.rows), time)) is not None:
        array = amounts
        options = options.replace(transform=None) if options.transform == "amounts" else options
    dims = (*sites, axes.rows or ("record" if "row" in sites else "row"))
    array = array.drop_vars(LENGTH, errors="ignore")
    values = array.variable.transpose(*sites, ...).data
    values = values if axes.rows else values[..., None]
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
    units = "" if options.transform == "log-returns" else array.attrs.get("units", "")
    layout = with_projection(layout, projection)
    field = Field(values, layout, time.steps, str(array.name), options.units or units)
    field = with_coordinates(field, coord_variables(array))
    if options.transform:
        field = without_codes(field, options)
        array = array.transpose(*dims).copy(deep=False, data=field.values)
        array, steps = increments(array, time, options.transform)
        layout = replace(layout, n_rows=len(steps))
        field = replace(field, values=array.data, layout=layout, steps=steps)
        field = with_coordinates(field, coord_variables(array))
    return _with_year(screen(field, options))


def _with_year(field: Field) -> Field:
    """Set the number of steps in a year, if the record's season or calendar makes it unusual."""
    season = season_of(field)
    per_year = steps_per_year(field, season)
    if season is not None:
        template = "The record skips a part of every year, so a year has {steps:,.6g} time steps."
        notes.remark("seasonal", template, steps=per_year)
    return replace(field, layout=replace(field.layout, per_year=per_year))


def rebuild(field: Field, values: Any, coords: Any, *, replicates: bool) -> Field:
    """A field of other `values` along the axes of `field`, labelled by `coords`.

    No value counts as a code for missing, and there are no notes: those about the sites
    were issued with `field`.
    """
    array = xr.DataArray(values, coords, field.layout.dims, field.name, {"units": field.units})
    options = ReadingOptions(replicates=replicates, missing=(), screen="none")
    with notes.collected():
        return assemble(array, options.replace(pairs=pairs_of(field)))


def _increasing(array: xr.DataArray, dims: Any, record: Any, wanted: Any) -> tuple[int, ...]:
    """The axes that grow, named by the user's own names, by their roles or by number."""
    real, sites = dims if record else dims[:-1], range(len(dims) - 1)
    if wanted is None:
        marked = [axis for axis, dim in enumerate(real) if coord_attrs(array, dim).get(INCREASING)]
        return tuple(marked) or default_increasing(len(sites), record)
    planar: dict[Any, str] = {"lon": "x", "lat": "y"}
    known: dict[Any, Any] = {"all": range(len(real)), "space": sites}
    for axis, dim in enumerate(real):
        role = coord_role(array, dim) if axis in sites else record
        known |= dict.fromkeys([axis, planar.get(role, role), fold(dim)], (axis,))
    chosen: set[int] = set()
    choices = ", ".join(map(repr, real))
    for item in wanted:
        key, role = item if isinstance(item, int) else fold(item), role_of_name(str(item)) or ""
        if not (axes := known.get(key) or known.get(planar.get(role, role))):
            raise ExtremofitError(f"increasing names {item!r}, but the axes are {choices}")
        chosen.update(axes)
    if not chosen:
        raise ExtremofitError(f"increasing must name at least one of {choices}")
    return tuple(sorted(chosen))
