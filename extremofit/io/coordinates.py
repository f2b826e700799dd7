"""Look up and change the coordinates of a DataArray, and place them on a regular axis."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from extremofit._core import Floats, Ints
from extremofit.data import labels_of
from extremofit.io.names import role_of

TOLERANCE = 0.1  # of a step: room for rounded coordinates and for a logger's jitter


def coord_variables(array: xr.DataArray) -> dict[str, xr.Variable]:
    """Return the coordinates by name. Unlike ``array[name]``, this builds no DataArray."""
    return dict(array.coords.variables)


def coord_values(array: xr.DataArray, name: Any) -> Any:
    """Return the values of a coordinate, or None if there is no such coordinate."""
    return labels_of(array.coords.variables[name]) if name in array.coords else None


def coord_attrs(array: xr.DataArray, name: Any) -> Mapping[Any, Any]:
    """Return the attributes of a coordinate, which need not exist."""
    return array.coords.variables[name].attrs if name in array.coords else {}


def coord_role(array: xr.DataArray, name: Any) -> str | None:
    """Return what an axis or coordinate holds, such as "time" or "lon"."""
    return role_of(str(name), coord_attrs(array, name))


def coords_with(array: xr.DataArray, *roles: str) -> list[str]:
    """Return the names of the coordinates that have one of these roles."""
    return [name for name in coord_variables(array) if coord_role(array, name) in roles]


def coords_along(array: xr.DataArray, *dims: str) -> dict[str, str | None]:
    """Return the role of each coordinate that lies along exactly these axes, by its name."""
    coords = coord_variables(array)
    return {name: coord_role(array, name) for name in coords if {*coords[name].dims} == {*dims}}


def has_coords(array: xr.DataArray, dims: Iterable[str], *roles: str) -> bool:
    """Whether a coordinate of each of these roles lies along exactly these axes."""
    return set(roles) <= set(coords_along(array, *dims).values())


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
        for dim, i in zip(array.dims, index, strict=True)
    )


def fit_lattice(distances: Any) -> tuple[float, Floats]:
    """Return the step, from the shortest positive distances, and the whole steps in each."""
    single = distances[distances <= 1.6 * distances.min()]
    # The mean undoes rounding; the median is not moved by one misplaced coordinate.
    middle = float(np.median(single))
    step = middle if np.mean(single == middle) > 0.95 else float(single.mean())
    return step, np.maximum(np.rint(distances / step), 1)


def regular_cells(coordinates: Any) -> tuple[Ints, float] | None:
    """The cell of each of some ascending coordinates and the spacing, or None if irregular."""
    if len(coordinates) == 1:
        return np.zeros(1, dtype=np.int64), 1.0
    shifted = np.asarray(coordinates, dtype=np.float64) - float(coordinates[0])
    cells = np.concatenate([[0], np.cumsum(fit_lattice(np.diff(shifted))[1])])
    spacing = shifted[-1] / cells[-1]
    # Any coordinates fit a lattice that is fine enough, so most of its lines must be there.
    if cells[-1] >= 4 * len(cells) or np.abs(shifted / spacing - cells).max() > TOLERANCE:
        return None
    return cells.astype(np.int64), significant(spacing, 10)


def significant(value: float, digits: int = 12) -> float:
    """Round to significant digits; the last bits depend on the coordinates' order and origin."""
    return float(f"{value:.{digits}g}")
