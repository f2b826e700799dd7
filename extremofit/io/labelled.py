"""Look up and change the coordinates of a DataArray by their roles."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np
import xarray as xr

from extremofit.data import labels_of
from extremofit.io.names import role_of


def dim_names(array: xr.DataArray) -> tuple[str, ...]:
    """Return the names of the axes."""
    return cast("tuple[str, ...]", array.dims)


def coord_variables(array: xr.DataArray) -> dict[str, xr.Variable]:
    """Return the coordinates by name. Unlike ``array[name]``, this builds no DataArray."""
    return dict(array.coords.variables)


def coord_values(array: xr.DataArray, name: str) -> Any:
    """Return the values of a coordinate, or None if there is no such coordinate."""
    return labels_of(array.coords.variables[name]) if name in array.coords else None


def coord_attrs(array: xr.DataArray, name: Any) -> Mapping[Any, Any]:
    """Return the attributes of a coordinate, which need not exist."""
    return array.coords.variables[name].attrs if name in array.coords else {}


def coord_role(array: xr.DataArray, name: Any) -> str | None:
    """Return what an axis or coordinate holds, such as "time" or "lon"."""
    return role_of(str(name), coord_attrs(array, name))


def find_coord(array: xr.DataArray, role: str, dims: tuple[str, ...]) -> str | None:
    """Return the name of a coordinate with this role that lies along exactly these axes."""
    for name, coordinate in coord_variables(array).items():
        if set(coordinate.dims) == set(dims) and role_of(name, coordinate.attrs) == role:
            return name
    return None


def relabelled(array: xr.DataArray, dim: str, labels: Any, **attrs: Any) -> xr.DataArray:
    """Return the array with new labels along an axis, whose attributes are kept and added to."""
    return array.assign_coords({dim: (dim, labels, {**coord_attrs(array, dim), **attrs})})


def with_coord_attrs(array: xr.DataArray, name: str, attrs: Mapping[str, Any]) -> xr.DataArray:
    """Return the array with more attributes on a coordinate, if it has that coordinate."""
    array = array.copy(deep=False)
    if name in array.coords:
        array.coords.variables[name].attrs.update(attrs)
    return array


def take(array: xr.DataArray, dim: str, index: Any) -> xr.DataArray:
    """Select along an axis, by a view wherever the index allows. An integer drops the axis."""
    if isinstance(index, np.ndarray) and len(index):
        first, last, steps = int(index[0]), int(index[-1]), np.diff(index)
        if (steps == 1).all():
            index = slice(first, last + 1)
        elif (steps == -1).all():
            index = slice(first, last - 1 if last else None, -1)
    return array.isel({dim: index}, drop=True)


def position(array: xr.DataArray, index: tuple[int, ...]) -> str:
    """Say where an element is, in the user's own labels."""
    return ", ".join(
        f"{dim} {coord_values(array, dim)[i] if dim in array.coords else i}"
        for dim, i in zip(dim_names(array), index, strict=True)
    )
