"""An area as users give it, turned into weighted sites of the data."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from extremofit._core import Bools, ExtremofitError, Floats, Ints, name_some, real_array, warn
from extremofit.data import Coordinate, Layout
from extremofit.risk._polygons import Polygon, contain, projected, read_polygons
from extremofit.risk.places import Places, spread_evenly

_NEAR = 0.01  # how far from a station, in widths of the network, its coordinates may lie


@dataclass(frozen=True, eq=False)
class Area:
    """Sites of the data, counted in C order, with their positions and weights that add up to 1."""

    sites: Ints
    positions: Floats
    weights: Floats

    def __len__(self) -> int:
        return len(self.sites)

    def select(self, kept: Ints | Bools) -> "Area":
        weights = self.weights[kept]
        return Area(self.sites[kept], self.positions[kept], weights / weights.sum())

    def coarsened(self, count: int) -> tuple["Area", Ints]:
        """At most `count` sites that stand for their neighbours, and which stands for each."""
        from scipy.spatial import KDTree

        if len(self) <= count:
            return self, np.arange(len(self))
        rows = spread_evenly(self.positions, count)
        nearest = KDTree(self.positions[rows]).query(self.positions)[1]
        used, groups = np.unique(nearest, return_inverse=True)
        rows = rows[used]
        weights = np.bincount(groups, self.weights).astype(np.float64)
        return Area(self.sites[rows], self.positions[rows], weights), groups


@dataclass(frozen=True, eq=False)
class Atlas:
    """Finds the data's sites. With `has_own_order`, their axes were put in order on the way in."""

    places: Places
    layout: Layout
    coordinates: Mapping[str, Coordinate]
    has_own_order: bool

    def area(self, given: Any, weights: Any) -> Area:
        """The area of all sites, a mask, a polygon or a list of sites."""
        sites = self._sites(given)
        if not len(sites):
            raise ExtremofitError(
                "the area holds no station and no centre of a cell; give a larger one, in "
                "coordinates like the data's own, or list the sites"
            )
        shares = np.ones(len(sites)) if weights is None else self._weights(weights, sites, given)
        if not (np.isfinite(shares).all() and shares.min() >= 0 and shares.any()):
            raise ExtremofitError("weights must be finite, not negative and not all 0 in the area")
        sites, back = np.unique(sites, return_inverse=True)
        sums = np.asarray(np.bincount(back, shares / shares.max()), dtype=float)
        return Area(sites, self._positions(sites), sums).select(sums > 0)

    def labels(self, sites: Ints) -> list[str]:
        """Names of stations, or indices of cells."""
        if self.layout.names:
            return [self.layout.names[site] for site in sites]
        return [str(tuple(cell)) for cell in self._cells(sites).tolist()]

    @property
    def _all(self) -> Ints:
        return np.arange(int(np.prod(self.layout.site_shape)))

    def _cells(self, sites: Ints) -> Ints:
        shape = self.layout.site_shape
        return np.transpose(np.unravel_index(sites, shape)) if shape else np.zeros((1, 0), np.int64)

    def _positions(self, sites: Ints) -> Floats:
        if self.layout.positions is not None:
            return np.asarray(self.layout.positions[sites])
        return np.asarray(self._cells(sites) * np.array(self.layout.spacing), dtype=float)

    def _sites(self, given: Any) -> Ints:
        if given is None:
            return self._all
        if polygons := self._polygons(given):
            return self._inside(polygons)
        if self._is_map(given):
            mask = np.nan_to_num(self._on_sites("area", given))
            if not np.isin(mask, (0, 1)).all():
                raise ExtremofitError("a mask is true or false; give shares of cells as weights=")
            return np.flatnonzero(mask)
        listed = given.to_numpy().tolist() if _is_labelled(given) else given
        positions, labels = self.places.sites("area", listed)
        return self._nearest(positions, labels) if self.layout.n_space else self._all

    def _nearest(self, positions: Floats, labels: list[str]) -> Ints:
        layout = self.layout
        if layout.positions is None:
            cells = np.floor(positions / layout.spacing + 0.5).astype(np.int64)
            is_there = ((cells >= 0) & (cells < layout.site_shape)).all(axis=1)
            sites = np.ravel_multi_index(tuple(cells.T), layout.site_shape, mode="clip")
        else:
            distances = np.linalg.norm(positions[:, None] - layout.positions, axis=2)
            is_there = distances.min(axis=1) <= _NEAR * np.ptp(layout.positions, axis=0).max()
            named = {name: site for site, name in enumerate(layout.names or ())}
            pairs = zip(labels, distances, strict=True)
            # Two stations may share a place, so a name that was given decides.
            sites = [named[n] if n in named and not d[named[n]] else d.argmin() for n, d in pairs]
        if not is_there.all():
            raise ExtremofitError(
                f"the data have no site at {name_some(np.array(labels)[~is_there])}, and a level "
                "needs each site's own values; give sites of the data, or a GeoJSON polygon"
            )
        return np.asarray(sites)

    def _weights(self, given: Any, sites: Ints, area: Any) -> Floats:
        given = pd.Series(given) if isinstance(given, Mapping) else given
        if not _is_labelled(given) and real_array("weights", given).shape == sites.shape:
            is_listed = not (area is None or self._is_map(area) or self._polygons(area))
            if len(self.layout.site_shape) > 1 and not is_listed:
                raise ExtremofitError("only listed cells have an order; give weights as a map")
            return real_array("weights", given)
        is_named = isinstance(given, pd.Series)
        if is_named and (absent := set(self.labels(sites)) - set(given.index.astype(str))):
            raise ExtremofitError(f"weights has none for {name_some(sorted(absent))}")
        return np.asarray(self._on_sites("weights", given)[sites])

    def _on_sites(self, name: str, given: Any) -> Floats:
        """One value for each of the data's sites; NaN where a labelled map has none."""
        layout = self.layout
        if isinstance(given, pd.Series):
            if unknown := set(given.index.astype(str)) - set(layout.names or ()):
                raise ExtremofitError(f"{name} names {name_some(sorted(unknown))}: no such station")
            return real_array(name, given.rename(index=str).reindex(layout.names) * 1.0)
        if _is_labelled(given):
            return real_array(name, self._aligned(name, given) * 1.0).ravel()
        values = real_array(name, np.asarray(given) * 1.0)
        if values.shape != layout.site_shape:
            raise ExtremofitError(
                f"{name} has the shape {values.shape}, and the sites {layout.site_shape} along "
                f"{layout.dims[:-1]}; give a DataArray with the data's coordinates, or one value "
                "for each site"
            )
        if self.has_own_order and values.ndim > 1:
            warn(
                f"{name} has no coordinates, so its axes were taken as {layout.dims[:-1]}, running "
                "east and north, whatever their order in your data; a DataArray settles it"
            )
        return values.ravel()

    def _aligned(self, name: str, given: Any) -> Any:
        dims = self.layout.dims[:-1]
        if set(given.dims) != set(dims) or not set(dims) <= set(given.coords):
            raise ExtremofitError(
                f"{name} must have the data's axes {dims} with their coordinates, not {given.dims}"
            )
        for dim in dims:
            ours = np.asarray(self.coordinates[dim].values)
            near = {}
            if self.layout.kind == "grid" and len(ours) > 1:
                near = {"method": "nearest", "tolerance": np.abs(np.diff(ours)).min() / 4}
            given = given.sortby(dim).reindex({dim: ours}, **near)
        return given.transpose(*dims).to_numpy()

    def _polygons(self, given: Any) -> list[Polygon] | None:
        is_name = isinstance(given, str) and given in (self.layout.names or ())
        return None if is_name else read_polygons(given)

    def _inside(self, polygons: list[Polygon]) -> Ints:
        """The stations, or the cells whose centres lie within."""
        if self.layout.n_space != 2:
            raise ExtremofitError("a polygon needs data with two space axes; list the sites")
        polygons = projected(polygons, partial(self.places.positions, "area"))
        inside = contain(polygons, self._positions(self._all))
        if self.layout.kind == "grid" and inside.any():
            cells = np.vstack([polygon[0] for polygon in polygons]) / self.layout.spacing
            if ((cells < -1) | (cells > self.layout.site_shape)).any():
                warn("the polygon reaches beyond the grid, so the mean is that of the part within")
        return np.flatnonzero(inside)

    def _is_map(self, given: Any) -> bool:
        """Whether this is a mask, and no list of sites."""
        if isinstance(given, list):
            return bool(given) and np.asarray(given[0]).dtype.kind == "b"
        if not (_is_labelled(given) or isinstance(given, np.ndarray)):
            return False
        # A plain array of two or three columns may be coordinates.
        is_wide = given.ndim > 1 and (_is_labelled(given) or given.shape[-1] > 3)
        return bool(is_wide or given.dtype.kind == "b")


def _is_labelled(given: Any) -> bool:
    return isinstance(given, pd.Series) or hasattr(given, "coords")
