"""The space axes of a grid: their order, direction, spacing and unit."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from extremofit._core import ExtremofitError, Floats, Ints
from extremofit.data import Projection, ground_axes
from extremofit.io import notes
from extremofit.io.labelled import (
    coord_attrs,
    coord_role,
    coord_values,
    coord_variables,
    dim_names,
    find_coord,
    relabelled,
    take,
)
from extremofit.io.lattice import regular_cells, significant
from extremofit.io.limits import MAX_BUILT_VALUES, check_limit
from extremofit.io.names import ROLE
from extremofit.io.space.geography import (
    METRES,
    as_degrees,
    common_unit,
    km_per_degree,
    length_unit,
    unwrap_longitudes,
)
from extremofit.io.space.georeferencing import ControlMesh, anchored, crs_of, grid_mesh, in_units_of

# What one unit of a map's coordinates may be on the ground. Mercator's metres shrink with latitude.
_MAP_SCALES = {"m": (0.4, 1.25), "km": (0.9, 1.1)}


class _RegularGrid(NamedTuple):
    """An array whose space axes are regular, and what a layout needs to know of them."""

    array: xr.DataArray
    dims: tuple[str, ...]
    spacing: tuple[float, ...]
    unit: str
    scale: tuple[float, ...]  # the length in `unit` of one unit of each axis' coordinates

    def projection(self) -> Projection:
        """Return the projection from the axes' coordinates to the plane."""
        array = self.array
        origin = tuple(
            float(coord_values(array, d)[0]) if d in array.coords else 0.0 for d in self.dims
        )
        return Projection(origin, self.scale, tuple(_angle(array, dim) for dim in self.dims))


def arrange_grid(
    array: xr.DataArray, dims: tuple[str, ...]
) -> tuple[xr.DataArray, tuple[str, ...], dict[str, Any]]:
    """Put the space axes in order: the array, those axes, and what a layout says of them."""
    plane = dims[:2]
    located = (
        len(plane) == 2 and find_coord(array, "lon", plane) and find_coord(array, "lat", plane)
    )
    crs = None if located or len(plane) < 2 else crs_of(array)
    if crs is not None:
        # Axes that merely count cells are not in the system's metres.
        names = [n for n in coord_variables(array) if n not in dims or not _is_counted(array, n)]
        array = in_units_of(
            crs, array, list(coord_variables(array)) if crs.is_geographic else names
        )
    if located or (crs is not None and find_coord(array, "x", plane)):
        for dim in (dim for dim in plane if dim not in array.coords):
            array = relabelled(array, dim, np.arange(array.sizes[dim]))
    if not any(set(c.dims) & set(dims) for c in coord_variables(array).values()):
        grid = _RegularGrid(array, dims, (1.0,) * len(dims), "", (1.0,) * len(dims))
    else:
        grid = _measured(array, dims, crs)
    projection, mesh = grid.projection(), grid_mesh(grid.array, grid.dims[:2], crs)
    if mesh and not _repeats_axes(mesh):
        projection = anchored(projection, mesh, grid.unit)
    elif any(
        "grid_" in str(coord_attrs(array, d).get("standard_name")) or d == "rlat" for d in dims
    ):
        notes.remark(
            "rotated-pole", "The grid has a rotated pole: east and north are those of the grid."
        )
    geometry = {"kind": "grid", "spacing": grid.spacing, "space_unit": grid.unit}
    return grid.array, grid.dims, geometry | {"projection": projection}


def _measured(array: xr.DataArray, dims: tuple[str, ...], crs: Any) -> _RegularGrid:
    """Make the axes ascend, and find the size of a cell."""
    spacing = []
    for dim in dims:
        array, size = _regular_axis(array, dim, dims)
        spacing.append(size)
    units = [length_unit(dim, coord_attrs(array, dim)) for dim in dims]
    angles, scale = [_angle(array, dim) for dim in dims], np.ones(len(dims))
    if any(angles):
        lengths = km_per_degree(_latitudes(array))
        scale *= [lengths.get(angle, 1.0) for angle in angles]
        units = ["km" if angle else unit for angle, unit in zip(angles, units, strict=True)]
    elif not set(units[:2]) & set(METRES) and (mesh := grid_mesh(array, dims[:2], crs)):
        if inferred := _evident_unit(mesh, spacing[:2]):
            units[:2] = inferred, inferred
        elif len(dims) == 2:
            return _curvilinear(array, dims, spacing, mesh)
    unit, factors = common_unit(units)
    scale *= factors
    return _RegularGrid(
        array, dims, tuple(map(significant, scale * spacing)), unit, tuple(scale.tolist())
    )


def _angle(array: xr.DataArray, dim: str) -> str:
    """Either "lon" or "lat" for an axis whose coordinates are degrees, else ""."""
    role = coord_role(array, dim)
    return role if role in ("lon", "lat") and dim in array.coords else ""


def _is_counted(array: xr.DataArray, dim: str) -> bool:
    """Whether an axis has no coordinates but the numbers of its cells."""
    labels = coord_values(array, dim)
    if labels.dtype.kind not in "fiu" or length_unit(dim, coord_attrs(array, dim)):
        return False
    return bool(labels.min() in (0, 1) and (np.abs(np.diff(labels)) == 1).all())


def _axis_numbers(array: xr.DataArray, dim: str) -> Floats:
    labels, role = np.asarray(coord_values(array, dim)), coord_role(array, dim)
    try:
        # A float32 0.1 means 0.1, which its shortest decimal form recovers.
        numbers = (labels.astype(str) if labels.dtype == np.float32 else labels).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ExtremofitError(
            f"the coordinates of {dim!r} must be numbers, not like {labels[0]!r}; if they name "
            f"stations, pass dims='station={dim}'"
        ) from error
    if not np.isfinite(numbers).all():
        raise ExtremofitError(
            f"the coordinate {dim!r} is missing at position {np.isfinite(numbers).argmin()}"
        )
    if role in ("lon", "lat"):
        numbers = as_degrees(numbers, role, dim, coord_attrs(array, dim))
    return unwrap_longitudes(numbers) if role == "lon" else numbers


def _regular_axis(
    array: xr.DataArray, dim: str, dims: tuple[str, ...]
) -> tuple[xr.DataArray, float]:
    if dim not in array.coords:
        notes.remark(
            "no-coordinates",
            "The axis {axis!r} has no coordinates, so its cells were taken as 1 apart.",
            axis=dim,
        )
        return array, 1.0
    numbers = _axis_numbers(array, dim)
    in_radians = str(coord_attrs(array, dim).get("units")).startswith("rad")
    degrees = (
        {"units": "degrees"} if in_radians and coord_role(array, dim) in ("lon", "lat") else {}
    )
    order = np.argsort(numbers, kind="stable")
    array, numbers = take(relabelled(array, dim, numbers, **degrees), dim, order), numbers[order]
    distances = np.diff(numbers)
    if (distances == 0).any():
        raise ExtremofitError(
            f"the coordinate {dim!r} repeats {numbers[distances.argmin()]:.10g}; each line of a "
            "grid must occur once"
        )
    regular = regular_cells(numbers)
    if regular is None:
        raise ExtremofitError(
            f"the axis {dim!r} is not evenly spaced: its steps run from {distances.min():.6g} to "
            f"{distances.max():.6g}; interpolate to a regular grid, or treat the cells as stations "
            f"with data.stack(station={dims})"
        )
    cells, spacing = regular
    if cells[-1] >= len(cells):
        notes.remark(
            "absent-lines",
            "{count:,} absent lines along {axis!r} count as missing.",
            count=cells[-1] + 1 - len(cells),
            axis=dim,
        )
        filled = np.interp(np.arange(cells[-1] + 1), cells, numbers)
        array = relabelled(_with_gaps(array, dim, cells), dim, filled)
    return array, spacing


def _with_gaps(array: xr.DataArray, dim: str, cells: Ints) -> xr.DataArray:
    """Insert a line of NaN at each cell that the axis skips."""
    length = int(cells[-1]) + 1
    if isinstance(array.data, np.ndarray):
        size = array.data.size // len(cells) * length
        check_limit(
            size, MAX_BUILT_VALUES, "values with the grid's gaps filled", "pass chunks='auto'"
        )
    along = {name: own for name, own in coord_variables(array).items() if dim in own.dims}
    lost = [n for n, own in along.items() if n != dim and (own.ndim, own.dtype.kind) != (2, "f")]
    return relabelled(array.drop_vars(lost), dim, cells).reindex({dim: np.arange(length)})


def _latitudes(array: xr.DataArray) -> Floats:
    """The latitudes at which to measure degrees: an axis, or the one line of a transect."""
    names = [name for name in coord_variables(array) if coord_role(array, name) == "lat"]
    if not names:
        raise ExtremofitError(
            "the data have longitudes but no latitude, so distances are unknown; add a latitude, "
            "or pass coordinates='planar' to use the numbers as they are"
        )
    name = min(names, key=lambda name: name not in dim_names(array))
    return as_degrees(np.ravel(coord_values(array, name)), "lat", name, coord_attrs(array, name))


def _repeats_axes(mesh: ControlMesh) -> bool:
    """Whether the axes are true longitude and latitude themselves."""
    departures = (mesh.lon - mesh.x + 180) % 360 - 180, mesh.lat - mesh.y
    return bool(np.nanmax(np.abs(departures)) < 1e-3)


def _evident_unit(mesh: ControlMesh, spacing: list[float]) -> str:
    """The unit of a map's coordinates that state none, if their places on the Earth show it."""
    numbered = spacing == [1, 1] and not (2 * mesh.x % 1).any()
    if numbered or np.linalg.det(ground_axes(mesh.anchors())) < 0:  # no map is a mirror image
        return ""
    metres = [1000 * np.median(mesh.km_per_unit(axis)) for axis in (0, 1)]
    for unit, (least, most) in _MAP_SCALES.items():
        if all(least < length / METRES[unit] < most for length in metres):
            notes.remark(
                "unit-inferred",
                "The coordinates have no unit; the latitudes show that it is {unit}.",
                unit=unit,
            )
            return unit
    return ""


def _curvilinear(
    array: xr.DataArray, dims: tuple[str, ...], spacing: list[float], mesh: ControlMesh
) -> _RegularGrid:
    """A grid whose own coordinates are no lengths. Its y is the axis that points most north."""
    axes = ground_axes(mesh.anchors())
    y = int(np.argmax(np.abs(axes[1]) / np.hypot(*axes)))
    x, north = 1 - y, np.sign(axes[1, y])
    east = north * np.sign(np.linalg.det(axes[:, [x, y]]))
    cells, scale, variation = [], [], 0.0
    for axis, sign, role in ((x, east, "x"), (y, north, "y")):
        dim, lengths = dims[axis], mesh.km_per_unit(axis)
        array = take(array, dim, slice(None, None, int(sign)))
        labels = (
            np.arange(array.sizes[dim]) if _is_counted(array, dim) else coord_values(array, dim)
        )
        array = relabelled(array, dim, labels, **{ROLE: role})
        cells.append(significant(np.median(lengths) * spacing[axis], 5))
        scale.append(float(cells[-1] / spacing[axis] * np.sign(labels[1] - labels[0])))
        variation = max(variation, np.abs(lengths / np.median(lengths) - 1).max())
    notes.remark(
        "curvilinear",
        "The size and direction of the cells were measured from their longitudes and latitudes.",
    )
    if variation > 0.1:
        notes.warn(
            "uneven-cells",
            "The grid is too large for one plane: its cells differ by up to {variation:.0%} from "
            "the size assumed. Use fit_windows, fit smaller regions, or project the grid.",
            variation=variation,
        )
    return _RegularGrid(array, (dims[x], dims[y]), tuple(cells), "km", tuple(scale))
