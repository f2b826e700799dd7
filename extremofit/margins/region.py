"""What sites learn from each other: regional means, and kriging to places without a gauge."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri, stdtrit

from extremofit._core import ExtremofitError, Floats, real_array
from extremofit.data import (
    Layout,
    Projection,
    degrees_to_plane,
    is_anchored,
    is_geographic,
    to_plane,
    with_projection,
)
from extremofit.margins.tails import PLACE_LEVEL, PLACE_SCALE, PLACE_SHAPE, Tail

Smoother = Callable[[Floats], Floats]  # weighted sums over each site's region, along the last axis

_NEIGHBOURS = 100  # the most stations in a region
_WIDEST = {"km": 200.0, "m": 2e5}  # the greatest bandwidth, so that a region has one climate
_KRIGED = 40  # the nearest sites that a place is kriged from
_STUDIED = 200  # the most sites that a covariance is fitted to
_MOST_PLACES = 4_000_000
_NAMES = {
    "lon": ("lon", "longitude", "long"),
    "lat": ("lat", "latitude"),
    "x": ("x", "easting"),
    "y": ("y", "northing"),
    "height": ("elevation", "elev", "altitude", "alt", "height"),
}


def site_points(layout: Layout) -> Floats | None:
    """The sites in C order, in the layout's plane; None if they have no positions."""
    if layout.kind != "grid" or not layout.site_shape:
        return layout.positions
    cells = np.indices(layout.site_shape).reshape(layout.n_space, -1).T
    return np.asarray(cells * np.array(layout.spacing))


def smoother(layout: Layout) -> Smoother:
    """Sums with the weights exp(-distance / bandwidth); on a grid, the distance along the axes.

    The bandwidth is the median distance between sites, up to 200 km.
    """
    if layout.kind != "grid" or not layout.site_shape:
        return point_smoother(layout.positions, layout.space_unit)
    axes = [np.arange(n) * size for n, size in zip(layout.site_shape, layout.spacing, strict=True)]
    width = min(sum(axis[-1] for axis in axes) / 3, _WIDEST.get(layout.space_unit, np.inf)) or 1.0

    def smooth(values: Floats) -> Floats:
        from scipy.signal import lfilter

        grid = values.reshape(-1, *layout.site_shape)
        for axis, size in enumerate(layout.spacing, 1):
            decay = [1.0], [1.0, -np.exp(-size / width)]
            back = np.flip(lfilter(*decay, np.flip(grid, axis), axis), axis)
            grid = lfilter(*decay, grid, axis) + back - grid
        return grid.reshape(values.shape)

    return smooth


def point_smoother(points: Floats | None, unit: str) -> Smoother:
    """As `smoother`, over the nearest points. Without positions, all sites are one region."""
    if points is None or len(points) == 1:
        return lambda values: values.sum(axis=-1, keepdims=True) + np.zeros_like(values)
    from scipy.sparse import csr_array
    from scipy.spatial import KDTree

    distances, nearest = KDTree(points).query(points, min(len(points), _NEIGHBOURS))
    width = min(float(np.median(distances[:, 1:])), _WIDEST.get(unit, np.inf)) or 1.0
    starts = np.arange(len(points) + 1) * nearest.shape[1]
    weights = csr_array((np.exp(-distances / width).ravel(), nearest.ravel(), starts))
    return lambda values: np.asarray((weights @ values.T).T)


@dataclass(frozen=True, eq=False)
class Locations:
    """Places that return levels are asked for, and the labels of the answer."""

    points: Floats  # (places, d), in the plane of the data
    heights: Floats | None
    labels: xr.DataArray  # has the places' axes and coordinates
    layout: Layout  # as much of one as says how they lie on the map


def coordinate(labelled: Any, role: str) -> Any:
    """The coordinate or variable that holds "lon", "lat", "x", "y" or "height"; or None."""
    found = {str(n).lower(): n for n in getattr(labelled, "variables", labelled.coords)}
    return next((labelled[found[name]] for name in _NAMES[role] if name in found), None)


def read_locations(layout: Layout, at: Any, crs: Any = None) -> Locations:
    """From a table of places, or a grid: an xarray object, whose values may be the heights.

    `crs` is the data's grid mapping, which x and y share unless they bring their own.
    """
    if layout.n_space not in (1, 2):
        raise ExtremofitError(
            "at= needs sites with positions on a line or a map; read the data with stations="
        )
    at = _as_dataset(at)
    degrees, plane = ([coordinate(at, role) for role in r] for r in (("lon", "lat"), ("x", "y")))
    own = next((v for v in at.variables.values() if "crs_wkt" in v.attrs), None)
    is_placed, plane = is_geographic(layout) or is_anchored(layout), plane[: layout.n_space]
    has_degrees, has_plane = (all(a is not None for a in axes) for axes in (degrees, plane))
    if has_plane and (not is_geographic(layout) or own is not None):
        axes, crs = plane, crs if own is None else own
    elif has_degrees and is_placed:
        axes, own, crs = degrees, None, None
    else:
        raise ExtremofitError(
            f"at= needs {'lon and lat' if is_placed else 'x and y'}, like the sites, but has "
            f"{', '.join(map(str, at.variables))}; name its columns or coordinates so"
        )
    sizes = {dim: size for axis in axes for dim, size in axis.sizes.items()}
    if not 0 < (count := np.prod(list(sizes.values()))) <= _MOST_PLACES:
        raise ExtremofitError(f"at= takes 1 to {_MOST_PLACES:,} places, not {count:,}")
    height = coordinate(at, "height")
    given = axes if height is None or set(height.dims) - set(sizes) else [*axes, height]
    columns = [real_array("at", a.variable.set_dims(sizes).values).ravel() for a in given]
    points, in_degrees = np.column_stack(columns[: len(axes)]), axes is degrees
    if not np.isfinite(points).all():
        raise ExtremofitError("some places of at= have no position; leave them out")
    if own is not None and is_placed:
        import pyproj

        stated = pyproj.CRS(own.attrs["crs_wkt"])
        way = pyproj.Transformer.from_crs(stated, 4326, always_xy=True)
        points, in_degrees = np.column_stack(way.transform(*points.T)), True
    project = degrees_to_plane if in_degrees and not is_geographic(layout) else to_plane
    kept = at.set_coords([a.name for a in given]).coords
    coords = {n: c.variable for n, c in kept.items() if c.dims and set(c.dims) <= set(sizes)}
    coords |= {} if crs is None else {"crs": xr.Variable((), np.int32(0), crs.attrs)}
    labels = xr.DataArray(np.zeros(tuple(sizes.values()), bool), coords, tuple(sizes))
    is_grid = len(sizes) == 2 and all(axis.ndim == 1 for axis in axes)
    shown = replace(layout, kind="grid" if is_grid else "stations", dims=(*sizes, "time"))
    if axes is degrees or (own is not None and is_placed and stated.is_geographic):
        shown = with_projection(shown, Projection(angles=("lon", "lat")))
    elif own is not None:
        shown = with_projection(shown, Projection(anchors=((0.0, 0.0, 0.0, 0.0),)))
    heights = None if given is axes else columns[-1]
    return Locations(project(layout, points), heights, labels, shown)


def _as_dataset(at: Any) -> xr.Dataset:
    if isinstance(at, dict):
        at = pd.DataFrame({name: np.atleast_1d(column) for name, column in at.items()})
    if isinstance(at, pd.DataFrame):
        at = at.set_axis(at.index.to_flat_index().rename(at.index.name or "place")).to_xarray()
    if isinstance(at, xr.DataArray):
        at = at.to_dataset(name=at.name or "values")
    if not isinstance(at, xr.Dataset):
        raise ExtremofitError(
            "at must be a DataFrame of places, such as pd.DataFrame({'lon': [11.1], 'lat': "
            f"[46.0]}}), or a grid as an xarray object, not {at!r:.60}"
        )
    return at.squeeze("band", drop=True) if at.sizes.get("band") == 1 else at


def krige(
    tail: Tail, sites: Floats, site_heights: Floats | None, points: Floats, heights: Floats | None
) -> Tail:
    """The tail at other points, with the errors of the interpolation among its draws.

    The size of the peaks, their dispersion and the shape are kriged one by one. Height is a linear
    term where the sites and the point have one.
    """
    known = np.isfinite(tail.params[0, 0])
    if known.sum() < 3:
        raise ExtremofitError(
            f"interpolation needs 3 or more sites with a fit, not {known.sum()}; ask for the "
            "return levels of the sites themselves"
        )
    low, high = sites.min(axis=0), sites.max(axis=0)
    if np.linalg.norm(points - points.clip(low, high), axis=1).min() > np.linalg.norm(high - low):
        raise ExtremofitError(
            "all places lie further from the sites than the network is wide; check that their "
            "coordinates are like the data's own, east before north"
        )
    rate = float(np.median(tail.rate[known]))
    location, scale, shape = tail.select(known).at_rate(rate).params
    size, sites = location + scale, sites[known]
    is_relative = tail.variable.is_relative and bool((size > 0).all())
    fields = [np.log(size), np.log(scale / size)] if is_relative else [size, np.log(scale)]
    site_heights = np.full(len(sites), np.nan) if site_heights is None else site_heights[known]
    has_height = np.isfinite(site_heights)
    by_height = np.zeros(len(points), bool)
    if heights is not None and has_height.mean() > 0.5 and np.ptp(site_heights[has_height]):
        by_height = np.isfinite(heights)
    found = np.empty((3, shape.shape[0], len(points)))
    for k, draw in enumerate((PLACE_LEVEL, PLACE_SCALE, PLACE_SHAPE)):
        draws = [*fields, shape][k]
        if not by_height.all():
            flat = (np.pad(p, [(0, 0), (0, 1)]) for p in (sites, points[~by_height]))
            found[k][:, ~by_height] = _kriged(draws, draw, *flat)
        if heights is not None and by_height.any():
            mean, spread = np.nanmean(site_heights), np.nanstd(site_heights)
            old = np.c_[sites, (site_heights - mean) / spread][has_height]
            new = np.c_[points, (heights - mean) / spread][by_height]
            found[k][:, by_height] = _kriged(draws[:, has_height], draw, old, new)
    size = np.exp(found[0]) if is_relative else found[0]
    scale = np.exp(found[1]) * (size if is_relative else 1)
    params, rates = np.array([size - scale, scale, found[2]]), np.full(len(points), rate)
    return Tail.unobserved(tail.variable, params, rates, tail.slope, tail.is_gev)


def _kriged(draws: Floats, own: int, sites: Floats, points: Floats) -> Floats:
    """Ordinary kriging of each draw. The last column of the positions is a standardised height."""
    from scipy.spatial import KDTree

    mean, spread = draws[0].mean(), draws[0].std()
    errors = draws[1:] - draws[0]
    # What all sites get wrong together is no noise between them.
    noise = ((errors - errors.mean(axis=1, keepdims=True)) ** 2).sum(axis=0)
    spread = np.sqrt(spread**2 + noise.mean() / len(noise)) + 1e-12
    noise = noise / spread**2
    model = _Covariance.fit(sites, (draws[0] - mean) / spread, noise)
    # The kriging variance is itself estimated from the sites, which calls for Student's t.
    spread *= stdtrit(max(len(sites) - 1, 2), 0.975) / ndtri(0.975)
    tree, count = KDTree(sites[:, :-1]), min(len(sites), _KRIGED)
    found = np.empty((len(draws), len(points)))
    for first in range(0, len(points), 1000):
        part = points[first : first + 1000]
        nearest = tree.query(part[:, :-1], count)[1].reshape(len(part), count)
        among = model.between(sites[nearest], sites[nearest])
        among += np.eye(count) * (model.nugget + noise[nearest])[:, None]
        towards = model.between(sites[nearest], part[:, None])
        weights = np.linalg.solve(among, towards)[..., 0]
        variance = model.between(part[:, None], part[:, None])[:, 0, 0] + model.nugget
        # The draws already carry the sites' noise, which is part of the kriging variance.
        variance -= (weights * (towards[..., 0] + weights * noise[nearest])).sum(axis=1)
        values = mean + np.einsum("rpk,pk->rp", draws[:, nearest] - mean, weights)
        values[own] += spread * np.sqrt(variance.clip(0))
        found[:, first : first + 1000] = values
    return found


@dataclass(frozen=True)
class _Covariance:
    """Exponential in distance, with a linear term in height, a nugget and an unknown mean."""

    sill: float
    length: float
    height: float
    nugget: float

    @classmethod
    def fit(cls, sites: Floats, values: Floats, noise: Floats) -> "_Covariance":
        """By maximum likelihood with a vague prior, for standardised values."""
        from scipy.linalg import cho_factor, cho_solve
        from scipy.optimize import minimize
        from scipy.spatial.distance import cdist

        order = np.lexsort(sites.T)
        some = order[np.unique((np.arange(_STUDIED) * 0.6180339887 % 1 * len(order)).astype(int))]
        some = order if len(order) <= _STUDIED else some
        sites, values, noise = sites[some], values[some], noise[some]
        distances, eye = cdist(sites[:, :-1], sites[:, :-1]), np.eye(len(sites))
        heights = np.outer(sites[:, -1], sites[:, -1])
        start = np.log([0.5, np.median(distances) or 1.0, 0.2, 0.2])

        def cost(theta: Floats) -> tuple[float, Floats]:
            sill, length, height, nugget = np.exp(theta)
            near = sill * np.exp(-distances / length)
            parts = near, near * distances / length, height * heights, nugget * eye
            root = cho_factor(near + parts[2] + parts[3] + np.diag(noise) + 100)
            inverse = cho_solve(root, eye)
            solved, off = inverse @ values, theta - start
            slack = inverse - np.outer(solved, solved)
            total = 2 * np.log(np.diag(root[0])).sum() + values @ solved + off @ off / 4
            return total, np.array([(slack * part).sum() for part in parts]) + off / 2

        bounds = np.c_[start - 8, start + 8]
        return cls(*np.exp(minimize(cost, start, jac=True, bounds=bounds).x))

    def between(self, first: Floats, second: Floats) -> Floats:
        """For stacks of points (..., n, d + 1) and (..., m, d + 1), without the nugget."""
        first, second = first[..., :, None, :], second[..., None, :, :]
        squares = sum((first[..., k] - second[..., k]) ** 2 for k in range(first.shape[-1] - 1))
        near = self.sill * np.exp(-np.sqrt(squares) / self.length)
        return np.asarray(near + self.height * first[..., -1] * second[..., -1] + 100)
