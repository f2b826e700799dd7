"""Simulations from a fit: on which sites and rows."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from extremofit._core import ExtremofitError, check_count
from extremofit.data import (
    MOST_DISTORTION,
    Field,
    Layout,
    coords_of,
    is_wide,
    stamps_of,
    too_wide,
    with_coordinates,
    with_rows,
)
from extremofit.extremogram import Counter, EmpiricalExtremogram
from extremofit.io import as_field
from extremofit.simulation import require_room

_SECOND, _WEEK = pd.Timedelta(seconds=1), pd.Timedelta(days=7)


def simulation_template(
    raw: EmpiricalExtremogram,
    counter: Counter | None,
    *,
    shape: Any,
    rows: int | None,
    like: Any,
    spacing: Any,
) -> dict[str, Any]:
    """The arguments that tell the simulator where to draw."""
    asked = {"shape": shape, "rows": rows, "like": like}
    if len(chosen := [f"{name}=" for name, value in asked.items() if value is not None]) > 1:
        raise ExtremofitError(f"give one of shape=, rows= and like=, not {' and '.join(chosen)}")
    if spacing is not None and shape is None:
        raise ExtremofitError("spacing= belongs to shape=; give a shape, or leave it out")
    layout = raw.layout
    field = None if like is None else _in_same_units(as_field(like), layout)
    drawn = layout if field is None else field.layout
    if is_wide(layout) and shape is None and drawn and drawn.distortion > MOST_DISTORTION:
        raise too_wide("the grid is too large to simulate on one plane")
    if field is not None:
        return {"like": field}
    if shape is not None:
        return {"shape": shape, "spacing": _spacing(layout) if spacing is None else spacing}
    if layout is None:
        raise ExtremofitError("a fit from a table has no sites of its own; give shape= or like=")
    if rows is None:
        return {"like": layout if counter is None else counter.field}
    if layout.record is None:
        raise ExtremofitError("these data are one field without rows; give size= for several")
    layout = replace(layout, n_rows=check_count("rows", rows))
    return {"like": layout if counter is None else _same_sites(counter.field, layout)}


def _same_sites(field: Field, layout: Layout) -> Field:
    """A blank field with the sites of `field`, empty ones too, and the rows of `layout`.

    Those of a record of whole years are dated from its start.
    """
    require_room(layout)
    blank = np.where(np.isnan(field.values).all(axis=-1, keepdims=True), np.nan, 0.0)
    values = np.broadcast_to(np.asarray(blank), (*layout.site_shape, layout.n_rows))
    found, stamps = replace(with_rows(field, layout), values=values), stamps_of(field)
    step = pd.Timedelta(seconds=layout.step_seconds or 0)
    if not isinstance(stamps, pd.DatetimeIndex) or layout.per_year or not _SECOND <= step <= _WEEK:
        return found
    dates = pd.date_range(stamps[0], periods=layout.n_rows, freq=step, unit="s")
    return with_coordinates(
        found, coords_of(found) | {layout.dims[-1]: xr.Variable(layout.dims[-1], dates)}
    )


def _spacing(layout: Layout | None) -> Any:
    if layout is None:
        return 1
    if layout.kind != "grid":
        raise ExtremofitError(
            "stations have no spacing for a grid of this shape; give spacing= as well, or rows= "
            "to draw at the stations"
        )
    return layout.spacing + (layout.time_spacing,) * layout.has_time


def _in_same_units(field: Field, fitted: Layout | None) -> Field:
    """Parameters are per unit of distance and time, so other units would change their meaning."""
    if fitted is None:
        return field
    ours, theirs = _units(fitted), _units(field.layout)
    for axis, unit in ours.items():
        if unit and theirs[axis] and unit != theirs[axis]:
            raise ExtremofitError(
                f"the fit measures {axis} in units of {unit}, but like= in units of "
                f"{theirs[axis]}; convert the coordinates, or read both with one time_unit="
            )
    return field


def _units(layout: Layout) -> dict[str, str]:
    clock = layout.step_seconds if layout.has_time else None
    time = f"{clock / layout.time_spacing:.6g} s" if clock else ""
    return {"distance": layout.space_unit, "time": time}
