"""An area as users give it, turned into weights on the data's sites and points that cover it."""

import math
from collections.abc import Mapping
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
from extremofit.data import (
    Field,
    Layout,
    coords_of,
    is_wide,
    options_of,
    synchronous,
    to_plane,
    too_wide,
)
from extremofit.margins import read_locations
from extremofit.risk.outlines import cell_shares, lattice, read_outlines
from extremofit.risk.places import Places, positive_numbers, spread_evenly
from extremofit.simulation import require_coordinates

_NEAR = 0.01  # how far from a station, in widths of the network, bare coordinates may lie
_MOST_AREAS = 1000
_SHORT = 0.5  # a gauge with less of the usual record than this is left out of a Thiessen mean
_NEIGHBOURS = 6  # gauges: enough for a clear reduction, and few enough to lie close
_SIMILAR, _MOST_SIMILAR_VALUES = 24, 2**28  # other areas that a mean borrows from, and their data
_BEYOND = "{share:.0%} of the outline lies beyond the grid, so the mean is that of the rest"
_FAR = "{share:.0%} of the area lies far from all gauges, so its climate is extrapolated"


@dataclass(frozen=True, eq=False)
class Cover:
    """Points on the data's plane, with weights that add up to 1.

    `sites` are the data's own there, in C order; -1 between the gauges.
    """

    positions: Floats
    weights: Floats
    sites: Ints
    heights: Floats | None = None

    def __len__(self) -> int:
        return len(self.weights)

    @classmethod
    def of_sites(cls, layout: Layout, sites: Ints, weights: Floats) -> "Cover":
        """The distinct sites that have weight."""
        sites, back = np.unique(sites, return_inverse=True)
        sums = np.bincount(back, _normalised(weights)).astype(np.float64)
        return cls(Places.on(layout).positions(sites[sums > 0]), sums[sums > 0], sites[sums > 0])

    def coarsened(self, count: int) -> "Cover":
        """At most `count` of the points, which take the weights of their neighbours."""
        if len(self) <= count:
            return self
        rows = spread_evenly(self.positions, count)
        kept, heights = self.positions[rows], None if self.heights is None else self.heights[rows]
        return Cover(kept, self.shares(kept), self.sites[rows], heights)

    def shares(self, positions: Floats) -> Floats:
        """The weight that lies nearest to each of some positions: their Thiessen weights."""
        sums = np.bincount(nearest(positions, self.positions), self.weights, len(positions))
        return sums.astype(np.float64)


@dataclass(frozen=True, eq=False)
class Area:
    """The `gauges` or cells whose mean is an area's record, and the points that `cover` it.

    They are the same, unless the area lies between gauges. Then `neighbours` are the nearest
    gauges with equal weights, whose record shows how far the process's reductions hold there.
    """

    gauges: Cover
    cover: Cover
    outline: Any = None
    km2: float = np.nan
    notes: tuple[Note, ...] = ()
    neighbours: Cover | None = None
    name: str = ""  # of a single outline

    @property
    def is_between_gauges(self) -> bool:
        return self.cover is not self.gauges

    def label(self, layout: Layout) -> str:
        count, kind = len(self.cover), "cell" if layout.kind == "grid" else "station"
        if self.is_between_gauges and self.outline is not None:
            size = "an outline" if np.isnan(self.km2) else f"{float(f'{self.km2:.3g}'):,.10g} km²"
            return f"{size} by {len(self.gauges):,} gauge{'s' * (len(self.gauges) > 1)}"
        if count == 1 and layout.names and not self.is_between_gauges:
            return layout.names[int(self.cover.sites[0])]
        kind = "ungauged place" if self.is_between_gauges else kind if layout.n_space else "site"
        return f"{count:,} {kind}s" if count > 1 else f"one {kind}"


def nearest(among: Floats, positions: Floats) -> Ints:
    """For each position, the row of `among` that lies nearest."""
    return KDTree(among).query(positions)[1] if len(among) > 1 else np.zeros(len(positions), int)


def weight_matrix(layout: Layout, covers: list[Cover]) -> Any:
    """The sparse weights (covers, sites) of covers that consist of the data's sites."""
    weights, sites = np.hstack([c.weights for c in covers]), np.hstack([c.sites for c in covers])
    starts = np.cumsum([0, *map(len, covers)])
    return csr_array((weights, sites, starts), (len(covers), math.prod(layout.site_shape)))


def area_weights(field: Field, given: Any, weights: Any) -> xr.DataArray:
    """The weight of each site in the mean over an area; along `area` if there are several."""
    areas, layout = find_areas(field, given, weights), field.layout
    values = weight_matrix(layout, [area.gauges for area in areas.values()]).toarray()
    coords = {n: c for n, c in coords_of(field).items() if layout.dims[-1] not in c.dims}
    about = {"units": "1", "notes": tuple(n for area in areas.values() for n in area.notes)}
    values, dims = values.reshape(-1, *layout.site_shape), ("area", *layout.dims[:-1])
    found = xr.DataArray(values, coords, dims, "weight", about)
    return found[0] if None in areas else found.assign_coords(area=list(areas))


def find_areas(field: Field, given: Any, weights: Any) -> dict[Any, Area]:
    """The sub-catchments by name, or one area whose key is None."""
    require_coordinates(field.layout)
    places = Places.on(field.layout)
    if (named := read_outlines(given, places)) is None:
        if not isinstance(given, Mapping):
            return {None: _area(field, given, weights)}
        read = {name: read_outlines(part, places) for name, part in given.items()}
        named = {n: shapely.union_all([*r.values()]) if r else given[n] for n, r in read.items()}
    elif len(named) == 1:
        name, outline = named.popitem()
        return {None: replace(_area(field, outline, weights), name=str(name))}
    if not 0 < len(named) <= _MOST_AREAS:
        raise ExtremofitError(f"give 1 to {_MOST_AREAS:,} areas, not {len(named):,}")
    areas = {}
    for name, part in named.items():
        try:
            area = _area(field, part, weights)
        except ExtremofitError as error:
            raise ExtremofitError(f"in the area {name!r}, {error}") from error
        areas[name] = replace(area, notes=tuple(n.led_by(f"in {name}, ") for n in area.notes))
    return areas


def union_of(field: Field, areas: Mapping[Any, Area], weights: Any) -> Area:
    """Sub-catchments, which may overlap, as one area."""
    first, *others = parts = list(areas.values())
    if not others:
        return first
    if all(area.outline is not None for area in parts):
        return _area(field, shapely.union_all([area.outline for area in parts]), weights)
    if any(area.is_between_gauges for area in parts):
        raise ExtremofitError("give all sub-catchments as outlines, or all as sites of the data")
    sites = np.unique(np.hstack([area.gauges.sites for area in parts]))
    cover = Cover.of_sites(field.layout, sites, Places.on(field.layout).cell_sizes(sites))
    return Area(cover, cover)


def circles(field: Field, km2: Any, centre: Any) -> dict[float, Area]:
    """Circular areas of these sizes around a site or place; by default the middle of the data."""
    places = Places.on(field.layout)
    if places.n_space != 2 or np.isnan(places.km):
        raise ExtremofitError("km2= needs a map in degrees, km or m; give x and y their units")
    if is_wide(field.layout):
        raise too_wide("the grid is too large to draw circles on one plane")
    sites = places.all_sites()
    middle = shapely.Point(sites.mean(0) if centre is None else places.site("centre", centre)[0])
    if km2 is None:
        largest = (0.7 * places.km * np.ptp(sites, axis=0).min()) ** 2
        km2 = [float(f"{size:.1g}") for size in largest * np.geomspace(0.01, 1, 5)]
    sizes = np.unique(positive_numbers("km2", km2)).tolist()
    return {a: _area(field, middle.buffer((a / np.pi) ** 0.5 / places.km, 64), None) for a in sizes}


def similar_covers(layout: Layout, cover: Cover) -> list[Cover]:
    """Others nearby of the same size: shifted copies on a grid, else groups of neighbours."""
    most, found = min(_SIMILAR, _MOST_SIMILAR_VALUES // (len(cover) * layout.n_rows)), []
    if layout.positions is not None and 2 * len(cover) <= len(layout.positions):
        tree, weights = KDTree(layout.positions), np.sort(cover.weights)[::-1]
        order = np.linalg.norm(tree.data - cover.weights @ cover.positions, axis=1).argsort()
        groups = tree.query(tree.data[order[:most]], range(1, len(cover) + 1))[1]
        found = [Cover.of_sites(layout, group, weights) for group in groups]
    elif layout.spacing:
        cells = Places.on(layout).cells(cover.sites)
        low, high = cells.min(axis=0), cells.max(axis=0)
        steps = sorted(product(range(-2, 3), repeat=len(low)), key=np.linalg.norm)[: most + 1]
        for shift in (np.array(steps) * (high - low + 1)).clip(-low, layout.site_shape - high - 1):
            sites = np.ravel_multi_index(tuple((cells + shift).T), layout.site_shape)
            found.append(Cover.of_sites(layout, sites, cover.weights))
    distinct = {other.sites.tobytes(): other for other in found}
    return [other for key, other in distinct.items() if key != cover.sites.tobytes()]


def _area(field: Field, given: Any, weights: Any) -> Area:
    """The area of all sites, an outline on the plane, a mask, or a list of sites or places."""
    layout, places, notes = field.layout, Places.on(field.layout), []
    outline = given if isinstance(given, shapely.Geometry) else None
    if outline is not None and layout.kind != "grid":
        positions, shares = lattice(outline)
        cover = Cover(positions, shares, np.full(len(shares), -1))
        area = _between_gauges(field, cover, weights)
        return replace(area, outline=outline, km2=outline.area * places.km**2)
    factors = None
    if outline is not None:
        sites, shares, outside = cell_shares(outline, layout)
        notes = [Note("area-beyond-grid", "warning", _BEYOND, share=outside)] * (outside > 0.01)
    elif given is None or _is_mask(given):
        mask = np.ones(math.prod(layout.site_shape)) if given is None else _mask(field, given)
        sites, shares = np.flatnonzero(mask), mask[mask > 0]
    else:
        cover = _listed(places, given)
        sites, shares = cover.sites, np.ones(len(cover))
        if weights is not None and (sites.min() < 0 or not _is_labelled(weights)):
            if (factors := real_array("weights", weights)).shape != sites.shape:
                raise ExtremofitError(f"give one weight for each of {len(sites):,} listed sites")
            cover = replace(cover, weights=_normalised(factors))
        if sites.min() < 0:
            return _between_gauges(field, cover, None)
    if not len(sites):
        raise ExtremofitError("the area holds none of the data; give east before north")
    if factors is None and weights is not None:
        factors = _on_sites(field, "weights", weights)[sites]
        if len(absent := sites[np.isnan(factors)]):
            raise ExtremofitError(f"weights has none for {name_some(places.labels(absent))}")
    sizes = places.cell_sizes(sites)
    cover = Cover.of_sites(layout, sites, shares * (sizes if factors is None else factors))
    cell = math.prod(layout.spacing) * places.km**2 if len(layout.spacing) == 2 else np.nan
    return Area(cover, cover, outline, float(shares @ sizes * cell), tuple(notes))


def _between_gauges(field: Field, cover: Cover, weights: Any) -> Area:
    """With the Thiessen weights of the gauges that have a long record, or else with the user's."""
    places = Places.on(layout := field.layout)
    distances = KDTree(cover.positions).query(positions := places.all_sites())[0]
    if distances.min() > places.width > 0:
        raise ExtremofitError(
            "the area lies further from the nearest gauge than the network is wide; check that "
            "its coordinates are like the data's own, east before north"
        )
    widest_gap = KDTree(positions).query(positions, 2)[0][:, 1].max()
    far = cover.weights @ (KDTree(positions).query(cover.positions)[0] > 2 * widest_gap)
    notes = (Note("area-far-from-gauges", "warning", _FAR, share=far),) * bool(far > 0.1)
    counts = np.asarray(np.isfinite(synchronous(field).values).sum(axis=-1))
    usual = np.quantile(counts[distances.argsort()[:_SIMILAR]], 0.75) or counts.max()
    sites = np.flatnonzero(counts >= _SHORT * usual)
    from_centre = np.linalg.norm(positions[sites] - cover.weights @ cover.positions, axis=1)
    near = sites[from_centre.argsort()[:_NEIGHBOURS]]
    if weights is None:
        shares = cover.shares(positions[sites])
    else:
        sites, shares = np.arange(len(counts)), np.nan_to_num(_on_sites(field, "weights", weights))
    neighbours = Cover.of_sites(layout, near, np.ones(len(near)))
    return Area(Cover.of_sites(layout, sites, shares), cover, notes=notes, neighbours=neighbours)


def _listed(places: Places, given: Any) -> Cover:
    """Listed sites or places, with equal weights."""
    layout, heights, is_table = places.require_layout(), None, isinstance(given, pd.DataFrame)
    if isinstance(given, pd.Series | pd.Index | xr.DataArray):
        given = given.to_numpy().tolist()
    if is_table and given.shape[1] > layout.n_space:
        located = read_locations(layout, given)
        positions, labels, heights = located.points, list(given.index), located.heights
    else:
        positions, labels = places.sites("area", given)
    if layout.positions is None:
        cells = np.floor(positions / layout.spacing + 0.5).astype(np.int64)
        if len(off := np.array(labels)[((cells < 0) | (cells >= layout.site_shape)).any(axis=1)]):
            raise ExtremofitError(f"the grid has no cell at {name_some(off)}; give places on it")
        sites = np.ravel_multi_index(tuple(cells.T), layout.site_shape) if cells.size else [0]
    else:
        distances, sites = KDTree(layout.positions).query(positions)
        # A table's coordinates are exact. Two stations may share a place, so a name decides.
        sites[distances > (1e-6 if is_table else _NEAR) * places.width] = -1
        named = [None if is_table else places.index_of(label) for label in labels]
        sites = [site if own is None else own for site, own in zip(sites, named, strict=True)]
    return Cover(positions, np.full(len(labels), 1 / len(labels)), np.array(sites), heights)


def _is_mask(given: Any) -> bool:
    if isinstance(given, list):
        return bool(given) and np.asarray(given[0]).dtype.kind == "b"
    if not isinstance(given, pd.Series | xr.DataArray | np.ndarray):
        return False
    # A plain array of two or three columns may be coordinates.
    is_matrix = given.ndim > 1 and (_is_labelled(given) or given.shape[-1] > 3)
    return bool(is_matrix or given.dtype.kind == "b")


def _mask(field: Field, given: Any) -> Floats:
    """The share of each site that a mask covers."""
    if not np.isin(np.nan_to_num(real_array("area", np.asarray(given) * 1.0)), (0, 1)).all():
        raise ExtremofitError("a mask is true or false; give shares of cells as weights=")
    return np.nan_to_num(_on_sites(field, "area", given))


def _on_sites(field: Field, name: str, given: Any) -> Floats:
    """One value for each of the data's sites, matched by label; NaN where there is none."""
    layout, is_grid = field.layout, field.layout.kind == "grid"
    if isinstance(given, xr.DataArray) and is_grid:
        return _regridded(layout, name, given)
    if _is_labelled(given):
        series = given.to_series() if isinstance(given, xr.DataArray) else pd.Series(given)
        rows = [Places.on(layout).station(str(key)) for key in series.index]
        values = np.full(math.prod(layout.site_shape), np.nan)
        values[rows] = real_array(name, series * 1.0)
        return values
    # Reading sorts stations by name, and turns a labelled grid to run east and north.
    is_bare = layout.names == tuple(map(str, range(math.prod(layout.site_shape))))
    if is_grid and layout.dims[:-1] == tuple("xyz"[: layout.n_space]):
        is_bare = not (layout.space_unit or layout.step_seconds or options_of(field).get("dims"))
    if not is_bare or np.shape(given) != layout.site_shape:
        how = "as a DataArray with the data's coordinates" if is_grid else "by name"
        raise ExtremofitError(f"{name} has no labels, so its order is unknown; give it {how}")
    return real_array(name, np.asarray(given) * 1.0).ravel()


def _regridded(layout: Layout, name: str, given: xr.DataArray) -> Floats:
    """Each cell's mean of a map on any regular grid. An axis that it lacks is broadcast."""
    if not set(given.dims) <= set(dims := layout.dims[:-1]) & set(given.coords):
        raise ExtremofitError(f"{name} must have the data's axes {dims} with their coordinates")
    whole = given.expand_dims([dim for dim in dims if dim not in given.dims]).transpose(*dims)
    values = real_array(name, whole.to_numpy() * 1.0)
    values = np.stack([np.nan_to_num(values), np.isfinite(values)], axis=-1)
    for axis, dim in enumerate(dims):
        overlap = np.ones((layout.site_shape[axis], 1))
        if dim in given.dims:
            points = np.outer(real_array(name, given[dim]), np.eye(len(dims))[axis])
            theirs = to_plane(layout, points)[:, axis] / layout.spacing[axis]
            width = min(np.diff(np.unique(theirs)), default=1.0)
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
    return np.asarray(weights / weights.max() / (weights / weights.max()).sum())
