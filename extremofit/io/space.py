"""The sites of a record: the axes of a grid, or stations with their positions and covariates."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from extremofit._core import ExtremofitError, Floats, name_some, real_array
from extremofit.data import Field, Projection, covariates_of, ground_axes
from extremofit.io import notes
from extremofit.io.axes import AxisRoles
from extremofit.io.coordinates import (
    coord_attrs,
    coord_role,
    coord_values,
    coord_variables,
    coords_along,
    coords_with,
    has_coords,
    position,
    regular_cells,
    relabelled,
    significant,
    take,
    with_coord_attrs,
)
from extremofit.io.geography import (
    CRS,
    METRES,
    ControlMesh,
    anchored,
    as_degrees,
    check_cell_sizes,
    common_unit,
    crs_of,
    grid_mesh,
    in_units_of,
    km_per_degree,
    length_unit,
    project,
    stations_mesh,
    unwrap_longitudes,
)
from extremofit.io.limits import MAX_BUILT_VALUES, MAX_STATIONS, check_limit
from extremofit.io.names import ROLE, fold, named, natural, tidy
from extremofit.io.options import ReadingOptions
from extremofit.io.values import clean_coordinates

# What one unit of a map's coordinates may be on the ground. Mercator's metres shrink with latitude.
_MAP_SCALES = {"m": (0.4, 1.25), "km": (0.9, 1.1)}
_CLOSE = 1e-3  # of the usual distance between neighbours
_MOST_STATIONS = 5_000  # whose matrix takes 200 MB


@dataclass(frozen=True)
class StationTable:
    """A table of coordinates, with every column that might hold the stations' names."""

    candidates: list[list[str]]
    places: dict[str, xr.Variable]
    covariates: dict[str, xr.Variable]

    def __len__(self) -> int:
        return len(next(iter(self.places.values())))

    def coords(self, dim: str, rows: Any) -> dict[str, xr.Variable]:
        """Return the coordinates of some rows, and their covariates, along `dim`."""
        columns = self.places | self.covariates
        return {n: xr.Variable(dim, own.to_numpy()[rows], own.attrs) for n, own in columns.items()}

    def knows(self, names: Sequence[str]) -> bool:
        """Whether any of `names` is a station."""
        return any(_match_names(names, listed) for listed in self.candidates)

    def unknown(self, names: Sequence[str]) -> list[str]:
        """Those of `names` that are no station."""
        known = {i for listed in self.candidates for i in _match_names(names, listed)}
        return [name for i, name in enumerate(names) if i not in known]


class _RegularGrid(NamedTuple):
    """An array whose space axes are regular, and what a layout needs to know of them."""

    array: xr.DataArray
    dims: tuple[str, ...]
    spacing: tuple[float, ...]
    unit: str
    scale: tuple[float, ...]  # the length in `unit` of one unit of each axis' coordinates


def arrange_sites(array: Any, axes: AxisRoles, options: ReadingOptions) -> tuple[Any, Any, Any]:
    """Return the array with its sites in order, their axes, and the layout's entries for them."""
    placed = options.stations is not None or coords_with(array, "x", "lon")
    if options.crs is not None and not placed:
        raise ExtremofitError("crs needs coordinates x and y, and the data have none; leave it out")
    if options.pairs is not None and (axes.station is None or not placed):
        raise ExtremofitError("pairs= needs stations with coordinates; give them with stations=")
    if axes.station is None:
        if options.stations is not None:
            raise ExtremofitError(
                f"stations were given, but the data have only the axes {name_some(array.dims)}; "
                "leave them out, or name the axis of the stations with dims='station=NAME'"
            )
        return _arrange_grid(array, axes.space)
    array, geometry = _arrange_stations(array, axes.station, options)
    if geometry["kind"] == "series" and array.sizes[axes.station] == 1 and axes.rows:
        array = take(array, axes.station, 0).rename(array.name or geometry["names"][0])
        return array, (), {"kind": "grid"}
    return array, (axes.station,), geometry


def _arrange_grid(array: xr.DataArray, dims: tuple[str, ...]) -> tuple[xr.DataArray, Any, Any]:
    """Put the space axes in order. Return the array, those axes, and what a layout says of them."""
    plane = dims[:2]
    located = len(plane) == 2 and has_coords(array, plane, "lon", "lat")
    crs = None if located or len(plane) < 2 else crs_of(array)
    if crs is not None:
        # Axes that merely count cells are not in the system's metres.
        counted = [dim for dim in dims if dim in array.coords and _is_counted(array, dim)]
        array = in_units_of(crs, array, [] if crs.is_geographic else counted)
    if located or (crs is not None and has_coords(array, plane, "x")):
        for dim in (dim for dim in plane if dim not in array.coords):
            array = relabelled(array, dim, np.arange(array.sizes[dim]))
    if any(set(own.dims) & set(dims) for own in coord_variables(array).values()):
        array, dims, spacing, unit, scale = _measured(array, dims, crs)
    else:
        spacing, unit, scale = (1.0,) * len(dims), "", (1.0,) * len(dims)
    origin = tuple(float(array[dim].values[0]) for dim in dims)
    projection = Projection(origin, scale, tuple(_angle(array, dim) for dim in dims))
    if (mesh := grid_mesh(array, dims[:2], crs)) and not _repeats_axes(mesh):
        projection = anchored(projection, mesh, unit)
    elif "rlat" in dims or any("grid_" in str(array[d].attrs.get("standard_name")) for d in dims):
        notes.remark("rotated-pole", "The pole is rotated: east and north are those of the grid.")
    geometry = {"kind": "grid", "spacing": spacing, "space_unit": unit, "projection": projection}
    return array, dims, geometry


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
    cells = tuple(map(significant, scale * spacing))
    return _RegularGrid(array, dims, cells, unit, tuple(scale.tolist()))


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


def _regular_axis(array: xr.DataArray, dim: str, dims: Any) -> tuple[xr.DataArray, float]:
    """Sort an axis, insert a line of NaN at each cell that it skips, and find its spacing."""
    if dim not in array.coords:
        template = "The axis {axis!r} has no coordinates, so its cells were taken as 1 apart."
        notes.remark("no-coordinates", template, axis=dim)
        return array, 1.0
    numbers = _axis_numbers(array, dim)
    if _angle(array, dim) and str(coord_attrs(array, dim).get("units")).startswith("rad"):
        array = with_coord_attrs(array, dim, {"units": "degrees"})
    order = np.argsort(numbers, kind="stable")
    array, numbers = take(relabelled(array, dim, numbers), dim, order), numbers[order]
    distances = np.diff(numbers)
    if (distances == 0).any():
        raise ExtremofitError(
            f"the coordinate {dim!r} repeats {numbers[distances.argmin()]:.10g}; each line of a "
            "grid must occur once"
        )
    if (regular := regular_cells(numbers)) is None:
        raise ExtremofitError(
            f"the axis {dim!r} is not evenly spaced: its steps run from {distances.min():.6g} to "
            f"{distances.max():.6g}; interpolate to a regular grid, or treat the cells as stations "
            f"with data.stack(station={dims})"
        )
    cells, spacing = regular
    lines = np.arange(cells[-1] + 1)
    if len(lines) == len(cells):
        return array, spacing
    size = 0 if array.chunks else array.size // len(cells) * len(lines)
    check_limit(size, MAX_BUILT_VALUES, "values with the grid's gaps filled", "pass chunks='auto'")
    template = "{count:,} absent lines along {axis!r} count as missing."
    notes.remark("absent-lines", template, count=len(lines) - len(cells), axis=dim)
    along = {name: own for name, own in coord_variables(array).items() if dim in own.dims}
    lost = [n for n, own in along.items() if n != dim and (own.ndim, own.dtype.kind) != (2, "f")]
    array = relabelled(array.drop_vars(lost), dim, cells).reindex({dim: lines})
    return relabelled(array, dim, np.interp(lines, cells, numbers)), spacing


def _latitudes(array: xr.DataArray) -> Floats:
    """The latitudes at which to measure degrees: an axis, or the one line of a transect."""
    names = coords_with(array, "lat")
    if not names:
        raise ExtremofitError(
            "the data have longitudes but no latitude, so distances are unknown; add a latitude, "
            "or pass coordinates='planar' to use the numbers as they are"
        )
    name = min(names, key=lambda name: name not in array.dims)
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
            template = "The coordinates have no unit; the latitudes show that it is {unit}."
            notes.remark("unit-inferred", template, unit=unit)
            return unit
    return ""


def _curvilinear(array: Any, dims: Any, spacing: list[float], mesh: ControlMesh) -> _RegularGrid:
    """A grid whose own coordinates are no lengths. Its y is the axis that points most north."""
    axes = ground_axes(mesh.anchors())
    y = int(np.argmax(np.abs(axes[1]) / np.hypot(*axes)))
    x, north = 1 - y, np.sign(axes[1, y])
    east = north * np.sign(np.linalg.det(axes[:, [x, y]]))
    cells, scale, ratios = [], [], []
    for axis, sign, role in ((x, east, "x"), (y, north, "y")):
        dim, lengths = dims[axis], mesh.km_per_unit(axis)
        array = take(array, dim, slice(None, None, int(sign)))
        labels = np.arange(array.sizes[dim]) if _is_counted(array, dim) else array[dim].values
        array = relabelled(array, dim, labels, **{ROLE: role})
        cells.append(significant(np.median(lengths) * spacing[axis], 5))
        scale.append(float(cells[-1] / spacing[axis] * np.sign(labels[1] - labels[0])))
        ratios.append(lengths / np.median(lengths))
    notes.remark("curvilinear", "The cells were measured from their longitudes and latitudes.")
    check_cell_sizes("uneven-cells", np.concatenate(ratios))
    return _RegularGrid(array, (dims[x], dims[y]), tuple(cells), "km", tuple(scale))


def position_columns(roles: Mapping[str, str | None], coordinates: str | None) -> dict[str, str]:
    """Name -> role of the coordinates to use. Planar ones come first, by default."""
    first = {role: name for name, role in reversed(list(roles.items()))}
    choices = [("x", "y"), ("lon", "lat")][:: -1 if coordinates == "degrees" else 1]
    for pair in (*choices, ("x",)):
        if all(role in first for role in pair) and (len(pair) == 2 or "lat" not in first):
            taken = choices[0] if coordinates else pair
            return {first[role]: new for role, new in zip(pair, taken, strict=False)}
    return {}


def _as_number(name: str) -> str:
    """The key under which 007, 7, 7.0 and R's X7 are one station; R also turns spaces into dots."""
    found = re.fullmatch(r"x?0*(\d+)(\.0)?", fold(name))
    return found[1] if found else re.sub(r"[\s._-]+", " ", fold(name))


def _match_names(names: Sequence[str], listed: Sequence[str]) -> dict[int, int]:
    """Position in `names` -> position in `listed`: exact matches, then ever looser unique ones."""
    matches: dict[int, int] = {}
    for key in (str, fold, _as_number):
        taken = set(matches.values())
        ours = {i: key(name) for i, name in enumerate(names) if i not in matches}
        if not ours:
            break
        theirs = {j: key(name) for j, name in enumerate(listed) if name and j not in taken}
        counts = Counter(ours.values()) + Counter(theirs.values())
        rows = {text: j for j, text in theirs.items()}
        matches |= {i: rows[text] for i, text in ours.items() if text in rows and counts[text] == 2}
    return matches


def _arrange_stations(array: Any, dim: str, options: ReadingOptions) -> tuple[Any, Any]:
    """Name and locate the sites along `dim`. Return the array, and what a layout says of them."""
    check_limit(array.sizes[dim], MAX_STATIONS, "stations", "split the network into regions")
    own, listed = _own_names(array, dim), None
    names = own or [str(i) for i in range(array.sizes[dim])]
    if (table := options.stations) is not None:
        matches, listed = _best_match(own, table) if own else _by_order(len(names), table)
        rows = [matches[i] for i in sorted(matches)]
        names = [listed[row] for row in rows]
        # The table's coordinates take the place of the data's own, whose system is not theirs.
        stale = [name for name, coordinate in array.coords.items() if dim in coordinate.dims]
        array = take(array, dim, np.array(sorted(matches))).drop_vars(stale)
        array = array.assign_coords(table.coords(dim, rows))
        array = array.drop_vars(CRS, errors="ignore") if options.crs is None else array
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise ExtremofitError(
            f"the data hold more than one station named {name_some(twice)}; give each its own name"
        )
    array = relabelled(array, dim, np.array(names, dtype=object))
    if (crs := crs_of(array)) is not None:
        array = in_units_of(crs, array, array.coords.keys() - coords_along(array, dim))
    along = coords_along(array, dim)
    if not (columns := position_columns(along, options.coordinates)):
        return array, {"kind": "series", "names": tuple(names)}
    numeric = [n for n in along if n not in (dim, *columns) and array[n].dtype.kind in "iufb"]
    checked = [*columns, *numeric] if options.missing_numbers else columns
    for name in checked if table is None else ():  # those of a table were checked as it was read
        numbers = clean_coordinates(_numbers(array, name), options, partial(position, array[name]))
        if np.isnan(numbers).any():
            array = array.assign_coords({name: array[name].variable.copy(data=numbers)})
    located = np.all([np.isfinite(_numbers(array, name)) for name in columns], axis=0)
    if not located.any():
        raise ExtremofitError(f"no station has coordinates: {', '.join(columns)} are all missing")
    if not located.all():
        template = "Stations whose coordinates are missing were left out: {stations}."
        notes.warn("stations-unlocated", template, stations=name_some(array[dim].values[~located]))
    order = sorted(np.flatnonzero(located), key=lambda i: natural(names[i]))
    array, kept = take(array, dim, np.array(order)), tuple(names[i] for i in order)
    positions, unit, projection = _plane(array, columns, crs)
    _note_close_stations(array[dim].values, positions, unit)
    covariates = {name: _numbers(array, name) for name in numeric}
    if options.pairs is not None:
        orders = [order for order in (listed, own) if order] or [names]
        covariates |= _pair_covariates(options.pairs, kept, orders)
    geometry = {"kind": "stations", "names": kept, "positions": positions, "space_unit": unit}
    return array, geometry | {"projection": projection, "_covariates": covariates}


def _own_names(array: xr.DataArray, dim: str) -> list[str] | None:
    """The names that the data carry: CF's identifier, the axis' labels, or a name along it."""
    along = coords_along(array, dim)
    marked = [name for name in along if coord_attrs(array, name).get("cf_role") == "timeseries_id"]
    others = [name for name in named(along, "station") if name != dim]
    own = [dim] if dim in along else []
    counted = np.array_equal(array[dim], np.arange(array.sizes[dim]))
    choices = marked + (others + own if counted else own + others)
    lists = [[tidy(label) for label in coord_values(array, name).tolist()] for name in choices]
    return min(lists, key=lambda names: len(set(names)) < len(names), default=None)


def _by_order(count: int, table: StationTable) -> tuple[dict[int, int], list[str]]:
    """Match stations without names to the rows of the table, and take its names if it has any."""
    if len(table) != count:
        raise ExtremofitError(
            f"the data have {count:,} stations without names and the table of stations has "
            f"{len(table):,} rows; name the data's stations, or list exactly those"
        )
    template = "The data do not name their stations, so the table's order was taken as theirs."
    notes.remark("stations-by-order", template)
    distinct = (listed for listed in table.candidates if len(set(listed)) == count)
    return {i: i for i in range(count)}, next(distinct, [str(i) for i in range(count)])


def _best_match(names: list[str], table: StationTable) -> tuple[dict[int, int], list[str]]:
    """Each station's row, by the column of the table that knows the most names; and that column."""
    if not table.candidates:
        if sorted(names) != sorted(map(str, range(len(table)))):  # both sides count from 0
            raise ExtremofitError(
                "the stations have coordinates but no names, and they are matched by name, never "
                f"by position; add a column 'station' with names such as {name_some(names, 3)}"
            )
        return dict(enumerate(map(int, names))), [str(row) for row in range(len(table))]
    listed = max(table.candidates, key=lambda listed: len(_match_names(names, list(set(listed)))))
    rows = pd.DataFrame({i: place.values for i, place in enumerate(table.places.values())})
    copies = rows.assign(name=listed).duplicated()  # which merely repeat an earlier row
    listed = ["" if copy else name for name, copy in zip(listed, copies, strict=True)]
    counts = Counter(listed)
    used = _match_names(names, distinct := list(counts)).values()
    if twice := [distinct[j] for j in used if counts[distinct[j]] > 1]:
        raise ExtremofitError(
            f"the table of stations gives several positions for {name_some(twice)}; keep one each"
        )
    if not (matches := _match_names(names, listed)):
        raise ExtremofitError(
            f"no station of the data ({name_some(names, 4)}) is in the table of stations "
            f"({name_some(listed, 4)}); they are matched by name, so spell them alike"
        )
    if unknown := [name for i, name in enumerate(names) if i not in matches]:
        template = "Not in the table of stations, and so left out: {stations}."
        notes.warn("stations-unlisted", template, stations=name_some(unknown, 20))
    matched = set(matches.values())
    if idle := [name for j, name in enumerate(listed) if name and j not in matched]:
        catalogue = not unknown and len(idle) > 20 + len(matched)  # of which a few were fetched
        say, most = (notes.remark, 3) if catalogue else (notes.warn, 20)
        template = "In the table of stations, but without data: {stations}."
        say("stations-without-data", template, stations=name_some(idle, most))
    return matches, listed


def _numbers(array: xr.DataArray, name: str) -> Floats:
    try:
        return np.asarray(coord_values(array, name), dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ExtremofitError(f"the coordinate {name!r} must hold numbers: {error}") from error


def _plane(array: Any, columns: dict[str, str], crs: Any) -> tuple[Floats, str, Projection]:
    """The stations' positions on a plane, its unit, and the projection to it."""
    places = {name: _numbers(array, name) for name in columns}
    if list(columns.values()) == ["lon", "lat"]:
        degrees = [as_degrees(places[n], columns[n], n, coord_attrs(array, n)) for n in columns]
        positions, projection = project(*degrees)
        return positions, "km", projection
    unit, factors = common_unit([length_unit(name, coord_attrs(array, name)) for name in columns])
    projection = Projection(scale=tuple(factors))
    if crs is not None and len(places) == 2 and (mesh := stations_mesh(array, places, crs)):
        projection = anchored(projection, mesh, unit)
    return np.column_stack(list(places.values())) * factors, unit, projection


def _note_close_stations(names: Any, positions: Floats, unit: str) -> None:
    """Name stations that coincide, and warn of those that nearly do: a power law bends to them."""
    from scipy.spatial import KDTree

    places, rows, counts = np.unique(positions, axis=0, return_index=True, return_counts=True)
    shared = [names[(positions == place).all(axis=1)] for place in places[counts > 1][:100]]
    if shared:
        groups = name_some([" and ".join(group) for group in shared], 3)
        template = "Some stations share one position: {stations}."
        notes.remark("shared-position", template, stations=groups)
    if len(places) < 3:
        return
    usual = np.ptp(places, axis=0).max() / len(places) ** (1 / places.shape[1])
    distance, nearest = (found[:, 0] for found in KDTree(places).query(places, [2]))
    close = np.flatnonzero(distance < _CLOSE * usual)
    if pairs := dict.fromkeys(" and ".join(names[np.sort(rows[[i, nearest[i]]])]) for i in close):
        notes.warn(
            "twin-stations",
            "Some stations are no more than {distance} apart, where neighbours are about {usual} "
            "apart: {stations}. Their noise would pass for dependence that falls steeply. Give "
            "them one position if they are at one site, or else add a nugget to the model.",
            distance=f"{distance[close].max():.2g} {unit}".rstrip(),
            usual=f"{usual:.3g} {unit}".rstrip(),
            stations=name_some(pairs, 3),
        )


def _pair_covariates(given: Any, names: Sequence[str], orders: Any) -> dict[str, Floats]:
    """A symmetric matrix over the stations `names` for each covariate; NaN where none is given.

    `given` is a DataFrame with the two stations in its first columns, or maps names to matrices.
    `orders` are those in which the data and their table list the stations.
    """
    check_limit(len(names), _MOST_STATIONS, "stations with pairs=", "split the network")
    if isinstance(given, pd.DataFrame):
        first, second = (_rows_of(given.iloc[:, end], names) for end in (0, 1))
        columns = {name: (first, second, given[name].to_numpy()) for name in given.columns[2:]}
    else:
        columns = {str(key): _cells(key, own, names, orders) for key, own in given.items()}
    return {name: _symmetric(name, *cells, names) for name, cells in columns.items()}


def _rows_of(labels: Any, names: Sequence[str]) -> Any:
    """The row of each label among `names`, or -1."""
    codes, distinct = pd.factorize(np.array([tidy(label) for label in labels], dtype=object))
    if not (matches := _match_names(list(distinct), names)):
        raise ExtremofitError(
            f"no station of pairs= ({name_some(distinct, 4)}) is in the data "
            f"({name_some(names, 4)}); they are matched by name, so spell them alike"
        )
    return np.array([matches.get(i, -1) for i in range(len(distinct))])[codes]


def _cells(name: Any, matrix: Any, names: Sequence[str], orders: list[list[str]]) -> Any:
    values = real_array(f"pairs[{name!r}]", matrix)
    if isinstance(matrix, pd.DataFrame):
        rows, columns = matrix.index, matrix.columns
    else:
        fitting = [order for order in orders if values.shape == (len(order), len(order))]
        if len({tuple(_rows_of(order, names)) for order in fitting}) != 1:
            raise ExtremofitError(
                f"it is not clear which stations the rows of pairs[{name!r}], of shape "
                f"{values.shape}, stand for; give it as a DataFrame with their names on both axes"
            )
        rows = columns = fitting[0]
    first, second = np.meshgrid(_rows_of(rows, names), _rows_of(columns, names), indexing="ij")
    return first.ravel(), second.ravel(), values.ravel()


def _symmetric(name: str, first: Any, second: Any, values: Floats, names: Sequence[str]) -> Floats:
    kept = (first >= 0) & (second >= 0) & (first != second) & np.isfinite(values)
    low, high = np.sort([first[kept], second[kept]], axis=0)
    matrix = np.full((len(names), len(names)), np.nan)
    matrix[low, high] = values[kept]
    for row in np.flatnonzero(~np.isclose(matrix[low, high], values[kept], 1e-6, 0))[:1]:
        raise ExtremofitError(
            f"pairs= gives {names[low[row]]} and {names[high[row]]} two values of {name}, "
            f"{values[kept][row]:g} and {matrix[low[row], high[row]]:g}; a pair has one, whichever "
            "station comes first"
        )
    return np.asarray(np.fmin(matrix, matrix.T))


def pairs_of(field: Field) -> Any:
    """The option `pairs` that gives other data the covariates of this field's pairs."""
    names, covariates = field.layout.names, covariates_of(field.layout).items()
    pairs = {key: pd.DataFrame(own, names, names) for key, own in covariates if own.ndim == 2}
    return pairs or None
