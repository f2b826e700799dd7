"""An area as users give it, as weights on the data's sites; and the record of its mean."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from extremofit._core import ExtremofitError, Floats, Ints, Note, name_some, real_array
from extremofit.data import Field, coords_of, is_lazy, layout_to_dict, options_of, to_plane
from extremofit.margins import read_locations
from extremofit.risk.outlines import Outline, km_per_unit, read_outlines
from extremofit.risk.places import Places, spread_evenly
from extremofit.simulation import require_coordinates

_NEAR = 0.01  # how far from a station, in widths of the network, bare coordinates may lie
_MOST_AREAS = 1000
_SHORT = 0.5  # a gauge with less of the usual record than this is left out of a Thiessen mean
_OBSERVED = 0.7  # the share of its weight that a mean needs in one step
_ENOUGH_GAUGES = 8  # unless it has so many gauges
_SIMILAR = 24  # other areas from which the tail of a mean borrows
_MOST_SIMILAR_VALUES = 2**28  # that are read for them
_BLOCK = 2**23  # values read at a time


@dataclass(frozen=True, eq=False)
class Cover:
    """Points on the data's plane, with weights that add up to 1, that stand for an area.

    Points between the gauges have a `table` of their coordinates, and perhaps `heights`.
    """

    positions: Floats
    weights: Floats
    table: pd.DataFrame | None = None
    heights: Floats | None = None

    def coarsened(self, count: int) -> tuple["Cover", Ints]:
        """At most `count` points that take the weights of their neighbours, and their rows."""
        if len(self.weights) <= count:
            return self, np.arange(len(self.weights))
        rows = spread_evenly(self.positions, count)
        table = None if self.table is None else self.table.iloc[rows]
        heights = None if self.heights is None else self.heights[rows]
        return Cover(self.positions[rows], self.shares(self.positions[rows]), table, heights), rows

    def shares(self, positions: Floats) -> Floats:
        """The weight that lies nearest to each of some positions: their Thiessen weights."""
        return np.asarray(
            np.bincount(nearest(positions, self.positions), self.weights, len(positions)),
            np.float64,
        )


@dataclass(frozen=True, eq=False)
class Area:
    """The data's `sites` in C order, whose mean with these `weights` is the area's record.

    The `cover` is those sites themselves, unless the area lies between gauges.
    """

    sites: Ints
    weights: Floats
    cover: Cover
    label: str
    km2: float = np.nan
    notes: tuple[Note, ...] = ()

    @property
    def is_between_gauges(self) -> bool:
        return self.cover.table is not None

    @property
    def is_outline(self) -> bool:
        """Whether it is an outline between gauges, and no list of places."""
        return self.cover.table is not None and self.cover.table.index.name == "lattice"


def nearest(among: Floats, positions: Floats) -> Ints:
    """For each position, the row of `among` that lies nearest."""
    if len(among) == 1:
        return np.zeros(len(positions), np.int64)
    return np.asarray(KDTree(among).query(positions)[1])


def area_weights(field: Field, given: Any, weights: Any) -> xr.DataArray:
    """The weight of each site in the mean over an area; along `area` if there are several."""
    finder = AreaFinder(field)
    areas, layout = finder.find(given, weights)[0], field.layout
    values = finder.matrix(list(areas.values())).toarray().reshape(-1, *layout.site_shape)
    coords = {n: c for n, c in coords_of(field).items() if layout.dims[-1] not in c.dims}
    found = xr.DataArray(values, coords, ("area", *layout.dims[:-1]), "weight", {"units": "1"})
    found.attrs["notes"] = tuple(note for area in areas.values() for note in area.notes)
    return found[0] if None in areas else found.assign_coords(area=list(areas))


@dataclass(frozen=True, eq=False)
class AreaFinder:
    """Finds areas among the sites of a field. Without the data, the field is blank."""

    field: Field

    @property
    def places(self) -> Places:
        layout = self.field.layout
        return Places(layout, layout.n_space, layout.has_time)

    def find(self, given: Any, weights: Any) -> tuple[dict[Any, Area], Any]:
        """The areas by name, which is None for a single one, and each as it was read."""
        require_coordinates(self.field.layout)
        named = read_outlines(given, self.places)
        if named is None and isinstance(given, Mapping):
            named = {name: self._one_outline(name, part) or part for name, part in given.items()}
        named = {None: given} if named is None else named
        if not 0 < len(named) <= _MOST_AREAS:
            raise ExtremofitError(f"give 1 to {_MOST_AREAS:,} areas, not {len(named):,}")
        areas = {}
        for name, part in named.items():
            try:
                areas[name] = area = self.area(part, weights)
            except ExtremofitError as error:
                if name is None:
                    raise
                raise ExtremofitError(f"in the area {name!r}, {error}") from error
            if name is not None:
                areas[name] = replace(
                    area, notes=tuple(n.led_by(f"in {name}, ") for n in area.notes)
                )
        return areas, list(named.values())

    def find_with_union(self, given: Any, weights: Any) -> tuple[dict[Any, Area], Area]:
        """The areas by name, and their union; they may overlap."""
        named, parts = self.find(given, weights)
        if len(areas := list(named.values())) == 1:
            return named, areas[0]
        if all(isinstance(part, Outline) and part.degrees == parts[0].degrees for part in parts):
            return named, self.area(
                replace(parts[0], shape=shapely.union_all([p.shape for p in parts])), weights
            )
        if any(area.is_between_gauges for area in areas):
            raise ExtremofitError(
                "give all sub-catchments as outlines, or all as sites of the data"
            )
        sites = np.unique(np.concatenate([area.sites for area in areas]))
        return named, self.of_sites(sites, self._cell_sizes(sites))

    def area(self, given: Any, weights: Any) -> Area:
        """The area of all sites, an outline, a mask, or a list of sites or places."""
        layout, notes = self.field.layout, []
        if isinstance(given, Outline) and layout.kind != "grid":
            table, sizes = given.lattice()
            points = given.on_plane(self.places, table.to_numpy())
            return self._between(
                Cover(points, sizes / sizes.sum(), table), weights, given.km2(layout)
            )
        if isinstance(given, Outline):
            sites, shares, outside = given.cell_shares(self.places)
            text = (
                "{share:.0%} of the outline lies beyond the grid, so the mean is that of the rest"
            )
            notes = [Note("area-beyond-grid", "warning", text, share=outside)] * (outside > 0.01)
        elif given is None or self._is_mask(given):
            mask = np.ones(math.prod(layout.site_shape)) if given is None else self._mask(given)
            sites, shares = np.flatnonzero(mask), mask[mask > 0]
        else:
            cover, sites = self._listed(given)
            shares = np.ones(len(sites))
            if weights is not None and not _is_labelled(weights):
                shares, weights = self._in_order(weights, len(sites)), 1.0
            if sites.min() < 0:
                return self._between(replace(cover, weights=_normalised(shares)), None, np.nan)
        if not len(sites):
            raise ExtremofitError(
                "the area holds none of the data's sites; check that its coordinates are like the "
                "data's own, east before north"
            )
        km2 = shares @ self._cell_sizes(sites) if layout.kind == "grid" else np.nan
        factors = self._cell_sizes(sites) if weights is None else self._weights(weights, sites)
        area = self.of_sites(sites, shares * factors)
        return replace(area, km2=float(km2 * self._cell_km2), notes=tuple(notes))

    def of_sites(self, sites: Ints, weights: Floats) -> Area:
        """The area whose mean is that of these sites."""
        sites, back = np.unique(sites, return_inverse=True)
        weights = np.bincount(back, _normalised(weights)).astype(np.float64)
        sites, weights, layout = sites[weights > 0], weights[weights > 0], self.field.layout
        kind = "cell" if layout.kind == "grid" else "station"
        label = f"{len(sites):,} {kind}s" if len(sites) > 1 else f"one {kind}"
        if len(sites) == 1 and layout.kind != "grid":
            label = self.labels(sites)[0]
        cover = Cover(self.positions(sites), weights)
        return Area(sites, weights, cover, label if layout.site_shape else "one site")

    def positions(self, sites: Ints) -> Floats:
        """Those of sites on the plane."""
        layout = self.field.layout
        if layout.positions is not None:
            return np.asarray(layout.positions[sites])
        return np.asarray(self.cells(sites) * np.array(layout.spacing), dtype=float)

    def cells(self, sites: Ints) -> Ints:
        """The index of each site along each axis."""
        shape = self.field.layout.site_shape
        return np.transpose(np.unravel_index(sites, shape)) if shape else np.zeros((1, 0), np.int64)

    def labels(self, sites: Ints) -> list[str]:
        """Names of stations, or indices of cells."""
        if names := self.field.layout.names:
            return [names[site] for site in sites]
        return [str(tuple(cell)) for cell in self.cells(sites).tolist()]

    def matrix(self, areas: list[Area]) -> Any:
        """The sparse weights (areas, sites)."""
        starts = np.cumsum([0, *(len(area.sites) for area in areas)])
        parts = [area.weights for area in areas], [area.sites for area in areas]
        shape = len(areas), math.prod(self.field.layout.site_shape)
        return csr_array((*map(np.concatenate, parts), starts), shape)

    def similar(self, area: Area) -> list[Area]:
        """Areas nearby of the same size: shifted copies on a grid, else groups of neighbours."""
        layout, count = self.field.layout, len(area.sites)
        most = min(_SIMILAR, _MOST_SIMILAR_VALUES // (count * layout.n_rows))
        if layout.positions is not None:
            centre = area.weights @ layout.positions[area.sites]
            tree, weights = KDTree(layout.positions), np.sort(area.weights)[::-1]
            order = np.linalg.norm(layout.positions - centre, axis=1).argsort()
            groups = tree.query(
                layout.positions[order[: most * (2 * count <= len(order))]], range(1, count + 1)
            )[1]
            found = [self.of_sites(group, weights) for group in groups]
        elif layout.site_shape:
            cells = self.cells(area.sites)
            low, high = cells.min(axis=0), cells.max(axis=0)
            steps = sorted(product(range(-2, 3), repeat=len(low)), key=np.linalg.norm)
            shifts = (np.array(steps) * (high - low + 1)).clip(-low, layout.site_shape - high - 1)
            moved = (
                np.ravel_multi_index(tuple((cells + s).T), layout.site_shape)
                for s in shifts[: most + 1]
            )
            found = [self.of_sites(sites, area.weights) for sites in moved]
        else:
            return []
        distinct = {other.sites.tobytes(): other for other in found}
        return [other for key, other in distinct.items() if key != area.sites.tobytes()]

    @property
    def _cell_km2(self) -> float:
        layout = self.field.layout
        is_map = layout.kind == "grid" and layout.n_space == 2
        return math.prod(layout.spacing) * km_per_unit(layout) ** 2 if is_map else np.nan

    def _cell_sizes(self, sites: Ints) -> Floats:
        """The sites' areas over that of a cell amid the grid: the cosine of the latitude, or 1."""
        layout, axes = self.field.layout, layout_to_dict(self.field.layout)
        if layout.kind != "grid" or "lat" not in axes["angles"]:
            return np.ones(len(sites))
        k = axes["angles"].index("lat")
        rows = np.append(self.cells(sites)[:, k], (layout.site_shape[k] - 1) / 2)
        cosines = np.cos(
            np.radians(axes["origin"][k] + rows * layout.spacing[k] / axes["scale"][k])
        )
        return np.asarray(cosines[:-1].clip(1e-9) / cosines[-1])

    def _one_outline(self, name: Any, given: Any) -> Outline | None:
        outlines = read_outlines(given, self.places)
        if outlines is not None and len(outlines) > 1:
            raise ExtremofitError(f"the area {name!r} has several named polygons; give it alone")
        return (outlines and outlines[None]) or None

    def _between(self, cover: Cover, weights: Any, km2: float) -> Area:
        """With the Thiessen weights of the gauges that have a long record, or with the user's."""
        positions = self.places.all_sites()
        distances = KDTree(cover.positions).query(positions)[0]
        is_outline = cover.table is not None and cover.table.index.name == "lattice"
        if is_outline and distances.min() > self.places.width > 0:
            raise ExtremofitError(
                f"the area lies {distances.min():,.0f} {self.field.layout.space_unit} from the "
                "nearest gauge, more than the network is wide; check its coordinates, east before "
                "north"
            )
        if weights is None:
            counts = np.asarray(np.isfinite(self.field.values).sum(axis=-1))
            usual = np.quantile(counts[distances.argsort()[:_SIMILAR]], 0.75)
            sites = np.flatnonzero(counts >= _SHORT * (usual or counts.max()))
            gauges = self.of_sites(sites, cover.shares(positions[sites]))
        else:
            shares = np.nan_to_num(self._on_sites("weights", weights))
            gauges = self.of_sites(np.arange(len(shares)), shares)
        count, used = len(cover.weights), len(gauges.sites)
        label = f"{count:,} ungauged places" if count > 1 else "an ungauged place"
        if is_outline:
            size = f"{km2:,.{0 if km2 >= 10 else 2}f} km²" if np.isfinite(km2) else "an outline"
            label = f"{size} by {used:,} gauge{'s' * (used > 1)}"
        return Area(gauges.sites, gauges.weights, cover, label, km2)

    def _listed(self, given: Any) -> tuple[Cover, Ints]:
        """Listed places, and the site of the data at each; -1 where there is no gauge."""
        layout, places, heights, near = self.field.layout, self.places, None, _NEAR
        given = (
            given.to_numpy().tolist()
            if isinstance(given, pd.Series | pd.Index | xr.DataArray)
            else given
        )
        if isinstance(given, pd.DataFrame) and given.shape[1] > layout.n_space:
            located = read_locations(layout, given)
            positions, labels, heights = (
                located.points,
                list(map(str, given.index)),
                located.heights,
            )
        else:
            positions, labels = places.sites("area", given)
        if layout.positions is None:
            cells = np.floor(positions / layout.spacing + 0.5).astype(np.int64)
            if (off := ((cells < 0) | (cells >= layout.site_shape)).any(axis=1)).any():
                raise ExtremofitError(
                    f"the grid has no cell at {name_some(np.array(labels)[off])}; give places on it"
                )
            return Cover(positions, np.ones(len(labels))), np.ravel_multi_index(
                tuple(cells.T), layout.site_shape
            )
        distances, sites = KDTree(layout.positions).query(positions)
        if isinstance(given, pd.DataFrame):  # a table's coordinates are exact
            near = 1e-6
        else:  # two stations may share a place, so a name decides
            items = [given] if len(labels) == 1 and not isinstance(given, list) else list(given)
            for row, item in enumerate(items[: len(labels)]):
                sites[row] = (
                    places.station(str(item))
                    if places.is_name(item) and not distances[row]
                    else sites[row]
                )
        sites[distances > near * places.width] = -1
        return Cover(positions, np.ones(len(labels)), pd.DataFrame(index=labels), heights), sites

    def _in_order(self, given: Any, count: int) -> Floats:
        weights = real_array("weights", given)
        if weights.shape != (count,):
            raise ExtremofitError(
                f"weights has the shape {weights.shape}; give one for each of the {count:,} listed "
                "sites, or give them by name or as a DataArray"
            )
        return weights

    def _weights(self, given: Any, sites: Ints) -> Floats:
        if isinstance(given, float):
            return np.full(len(sites), given)
        weights = self._on_sites("weights", given)[sites]
        if (absent := np.isnan(weights)).any():
            raise ExtremofitError(f"weights has none for {name_some(self.labels(sites[absent]))}")
        return weights

    def _is_mask(self, given: Any) -> bool:
        """Whether this is a mask, and no list of sites."""
        if isinstance(given, list):
            return bool(given) and np.asarray(given[0]).dtype.kind == "b"
        if not isinstance(given, pd.Series | xr.DataArray | np.ndarray):
            return False
        # A plain array of two or three columns may be coordinates.
        is_wide = given.ndim > 1 and (_is_labelled(given) or given.shape[-1] > 3)
        return bool(is_wide or given.dtype.kind == "b")

    def _mask(self, given: Any) -> Floats:
        """The share of each site that a mask covers."""
        if not np.isin(np.nan_to_num(real_array("area", np.asarray(given) * 1.0)), (0, 1)).all():
            raise ExtremofitError("a mask is true or false; give shares of cells as weights=")
        return np.nan_to_num(self._on_sites("area", given))

    def _on_sites(self, name: str, given: Any) -> Floats:
        """One value for each of the data's sites, matched by label; NaN where there is none."""
        layout = self.field.layout
        if isinstance(given, xr.DataArray) and layout.kind == "grid":
            return self._regridded(name, given)
        if _is_labelled(given):
            series = given.to_series() if isinstance(given, xr.DataArray) else pd.Series(given)
            values = np.full(layout.site_shape[0] if layout.site_shape else 1, np.nan)
            values[[self.places.station(str(key)) for key in series.index]] = real_array(
                name, series * 1.0
            )
            return values
        values = real_array(name, np.asarray(given) * 1.0)
        # Reading sorts stations by name, and turns a grid to run east and north.
        if layout.kind == "grid":
            is_bare = (
                layout.dims[:-1] == ("x", "y", "z")[: layout.n_space] and not layout.space_unit
            )
            is_bare = is_bare and not (layout.step_seconds or options_of(self.field).get("dims"))
        else:
            is_bare = layout.names == tuple(map(str, range(layout.site_shape[0])))
        if not is_bare or values.shape != layout.site_shape:
            how = (
                "as a DataArray with the data's coordinates" if layout.kind == "grid" else "by name"
            )
            raise ExtremofitError(
                f"{name} has the shape {values.shape} and no labels, so its order is unknown among "
                f"sites of the shape {layout.site_shape}; give it {how}"
            )
        return values.ravel()

    def _regridded(self, name: str, given: xr.DataArray) -> Floats:
        """Each cell's mean of a map on any regular grid. An axis that it lacks is broadcast."""
        layout, dims = self.field.layout, self.field.layout.dims[:-1]
        if not set(given.dims) <= set(dims) & set(given.coords):
            raise ExtremofitError(
                f"{name} must have the data's axes {dims} with their coordinates, not {given.dims}"
            )
        values = real_array(name, given.variable.set_dims(dims).to_numpy() * 1.0)
        values = np.stack([np.nan_to_num(values), np.isfinite(values)], axis=-1)
        for axis, dim in enumerate(dims):
            overlap = np.ones((layout.site_shape[axis], 1))
            if dim in given.dims:
                points = np.outer(real_array(name, given[dim]), np.eye(len(dims))[axis])
                theirs = to_plane(layout, points)[:, axis] / layout.spacing[axis]
                width = np.diff(np.unique(theirs)).min(initial=np.inf) if len(theirs) > 1 else 1.0
                if abs(width - 1) < 0.1 and np.abs(theirs - np.rint(theirs)).max() < 0.25:
                    theirs, width = np.rint(theirs), 1.0
                apart = np.abs(np.arange(len(overlap))[:, None] - theirs)
                overlap = ((1 + width) / 2 - apart).clip(0, min(width, 1)).round(3)
            values = np.moveaxis(np.tensordot(overlap, values, (1, axis)), 0, axis)
        return np.where(values[..., 1] > 0, values[..., 0], np.nan).ravel()


def _is_labelled(given: Any) -> bool:
    return isinstance(given, Mapping | pd.Series | xr.DataArray)


def _normalised(weights: Floats) -> Floats:
    if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.any()):
        raise ExtremofitError("weights must be finite, not negative and not all 0 in the area")
    weights = weights / weights.max()
    return np.asarray(weights / weights.sum())


def areal_means(field: Field, weights: Any) -> tuple[Floats, Floats]:
    """The means (areas, rows) with sparse `weights` (areas, sites), and each site's overall mean.

    A site without any value is left out, and its overall mean is NaN. In a step that lacks some
    others, the rest are scaled by the ratio of their usual values to the area's (the normal-ratio
    method), or shifted if the data can be negative. The data are read in blocks of rows.
    """
    sites = np.unique(weights.indices)
    weights, normals = weights[:, sites], np.full(weights.shape[1], np.nan)
    totals, counts, least, means = np.zeros(len(sites)), np.zeros(len(sites)), np.inf, []
    for block in _blocks(field, sites):
        seen = ~np.isnan(block)
        block = np.where(seen, block, np.float64(0))
        totals, counts, least = totals + block.sum(1), counts + seen.sum(1), min(least, block.min())
        means.append(weights @ block)
    found = np.hstack(means)
    with np.errstate(all="ignore"):
        normals[sites] = totals / counts
        usual, whole = weights * np.nan_to_num(normals[sites]), (weights @ (counts > 0))[:, None]
        if np.isin(counts, (0, field.layout.n_rows)).all():
            return found / whole, normals
        masks = ((~np.isnan(block)).astype(np.float32) for block in _blocks(field, sites))
        share, normal = map(np.hstack, zip(*((weights @ m, usual @ m) for m in masks), strict=True))
        overall = usual.sum(axis=1)[:, None] / whole
        if least >= 0:
            found = np.where(normal > 0, found / normal * overall, 0)
        else:
            found = (found - normal) / share + overall
    needed = _OBSERVED
    if field.layout.kind != "grid":  # gauges fail one by one, and many of them stand for all
        needed = (_ENOUGH_GAUGES * (weights * weights).sum(axis=1)).clip(0.3, _OBSERVED)[:, None]
    enough = needed * np.quantile(share, 0.95, axis=1, keepdims=True)
    return np.where((share > 0) & (share >= enough), found, np.nan), normals


def site_values(field: Field, sites: Ints, rows: slice) -> Floats:
    """The values (sites, rows) of some sites; of lazy data, only their chunks are read."""
    values, shape = field.values[..., rows], field.layout.site_shape
    values, index = (values, np.unravel_index(sites, shape)) if shape else (values[None], (sites,))
    return np.asarray(values.vindex[index] if is_lazy(values) else values[index])


def _blocks(field: Field, sites: Ints) -> Iterator[Floats]:
    """The values of successive rows; of lazy data, whole chunks where they fit."""
    length = max(_BLOCK // len(sites), 1)
    if is_lazy(field.values) and (chunk := max(field.values.chunks[-1])) <= 8 * length:
        length = max(length // chunk, 1) * chunk
    for start in range(0, field.layout.n_rows, length):
        yield site_values(field, sites, slice(start, start + length))
