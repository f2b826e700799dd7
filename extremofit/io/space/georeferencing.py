"""The coordinate reference system, read by pyproj, and where the data's plane lies on the Earth."""

import warnings
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from extremofit._core import ExtremofitError, Floats, Option
from extremofit.data import Projection, bearing_and_km, ground_axes
from extremofit.io import notes
from extremofit.io.labelled import (
    coord_attrs,
    coord_role,
    coord_values,
    coord_variables,
    find_coord,
    with_coord_attrs,
)
from extremofit.io.names import ROLE, fold
from extremofit.io.space.geography import METRES, length_unit

CRS = "crs"  # the scalar coordinate whose attributes state the system, as CF's grid mapping does
_AS_TEXT = (
    *("crs_wkt", "spatial_ref", "crs", "esri_pe_string", "pyproj_srs", "projdef", "proj_string"),
    *("proj4", "proj4_params", "proj4string", "proj4text", "epsg", "epsg_code"),
)
_LINES = 33
_ANCHOR_LINES = 11
_DISTORTED = 0.1


def stated_crs(array: Any, variables: Mapping[Any, Any], attrs: Mapping[Any, Any]) -> Any:
    """The attributes that state an array's system, or None. `attrs` are those of its file."""
    linked = str({**array.encoding, **array.attrs}.get("grid_mapping", "")).replace(":", " ")
    mappings = [variables[name].attrs for name in linked.split() if name in variables]
    mappings += [own.attrs for own in variables.values() if own.size == 1]
    for stated in mappings:
        if "grid_mapping_name" in stated or _texts(stated):
            return dict(stated)
    texts = [*_texts(array.attrs), *_texts(attrs)]
    # A DataArray leaves its grid mapping behind in the Dataset, and keeps only the name.
    return {"crs_wkt": texts[0]} if texts else {"grid_mapping": linked} if linked else None


def _texts(attrs: Mapping[Any, Any]) -> list[str]:
    """The attributes that may name a system as WKT, a PROJ string or a code."""
    folded = {fold(key): str(value) for key, value in attrs.items()}
    return [folded[key] for key in _AS_TEXT if key in folded]


def with_crs(array: xr.DataArray, given: Any) -> xr.DataArray:
    """The array in the system that the user gave, whatever its own coordinates say."""
    if (crs := _parsed((("crs_wkt", str(given)),))) is None:
        raise ExtremofitError(
            f"crs={given!r:.80} is no system of places that pyproj knows; give a code such as "
            "crs='EPSG:3035', a PROJ string or WKT"
        )
    array = without_2d_degrees(array)
    names = list(coord_variables(array))
    return in_units_of(
        crs, array.assign_coords({CRS: ((), np.int32(0), {"crs_wkt": crs.to_wkt()})}), names
    )


def without_2d_degrees(array: xr.DataArray) -> xr.DataArray:
    """Drop the longitudes and latitudes that lie along two axes."""
    spread = [name for name, own in coord_variables(array).items() if own.ndim > 1]
    return array.drop_vars([name for name in spread if coord_role(array, name) in ("lon", "lat")])


def crs_of(array: xr.DataArray) -> Any:
    """The array's system as pyproj's, or None."""
    if CRS not in array.coords:
        return None
    stated = ((k, v if np.ndim(v) == 0 else tuple(v)) for k, v in coord_attrs(array, CRS).items())
    crs = _parsed(tuple(stated))
    units = [
        length_unit(n, coord_attrs(array, n))
        for n in coord_variables(array)
        if coord_role(array, n) == "x"
    ]
    if crs is None and units:
        (notes.remark if units[0] else notes.warn)(
            "crs-unreadable",
            "The coordinate system that the data name is not at hand or cannot be read, so x and y "
            "were taken as a plane with y to the north. Give the whole Dataset, or state the "
            "system, as in {crs}.",
            crs=Option("crs", "EPSG:4326"),
        )
    return crs


def in_units_of(crs: Any, array: xr.DataArray, names: Sequence[str]) -> xr.DataArray:
    """Give the coordinates x and y, where they state no unit, that of their system."""
    if any(coord_role(array, name) in ("lon", "lat") for name in names):
        return array
    metres = crs.axis_info[0].unit_conversion_factor
    unit = next((unit for unit, size in METRES.items() if abs(size / metres - 1) < 1e-9), "")
    for name in names:
        role, attrs = coord_role(array, name), coord_attrs(array, name)
        if role in ("x", "y") and not length_unit(name, attrs):
            degrees = {ROLE: "lon" if role == "x" else "lat", "units": "degrees"}
            known = degrees if crs.is_geographic else {"units": unit}
            array = with_coord_attrs(array, name, known)
    return array


def _to_degrees(
    crs: Any, array: xr.DataArray, places: Mapping[str, Floats]
) -> tuple[Floats, Floats] | None:
    """The true lon and lat of values of the array's x and y; None if the system adds nothing."""
    in_degrees = all(coord_role(array, name) in ("lon", "lat") for name in places)
    if in_degrees != crs.is_geographic or (in_degrees and not crs.is_derived):
        return None
    factors = [1.0 if in_degrees else _to_own_unit(crs, array, name) for name in places]
    if 0 in factors:
        return None
    x, y = (values * factor for values, factor in zip(places.values(), factors, strict=True))
    lon, lat = _transformer(crs).transform(x, y)
    return np.where(np.isfinite(lon), lon, np.nan), np.where(np.isfinite(lat), lat, np.nan)


def _to_own_unit(crs: Any, array: xr.DataArray, name: str) -> float:
    """The factor from a coordinate to the unit of a projected system, or 0 if there is none."""
    unit = length_unit(name, coord_attrs(array, name))
    metres = METRES.get(unit, 0.0)
    if unit.startswith("rad"):  # the scanning angles of a geostationary satellite
        metres = float(crs.to_cf().get("perspective_point_height", 0))
    return float(metres / crs.axis_info[0].unit_conversion_factor)


@lru_cache(maxsize=16)
def _parsed(stated: tuple[tuple[str, Any], ...]) -> Any:
    """The horizontal system of a grid mapping's attributes, or of a text among them; or None."""
    import pyproj

    for attrs in (dict(stated), *({"crs_wkt": text} for text in _texts(dict(stated)))):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", FutureWarning)  # about the spelling "+init="
                crs: Any = pyproj.CRS.from_cf(attrs)
        except (pyproj.exceptions.CRSError, KeyError, TypeError, ValueError):
            continue
        crs = crs.sub_crs_list[0] if crs.is_compound else crs
        crs = crs.source_crs if crs.is_bound else crs
        return crs if crs.is_geographic or crs.is_projected else None
    return None


@lru_cache(maxsize=16)
def _transformer(crs: Any) -> Any:
    """To WGS84 degrees, with the datum shift where one is known."""
    from pyproj import Transformer

    return Transformer.from_crs(crs, 4326, always_xy=True)


class ControlMesh(NamedTuple):
    """Ground control points on a mesh whose axes are those of the data. NaN is an unknown place.

    All that depends on the coordinate system is read off this mesh: the size of a cell, the unit
    and direction of the axes, and the projection of a longitude and latitude to the plane.
    """

    lon: Floats
    lat: Floats
    x: Floats
    y: Floats

    def anchors(self) -> Floats:
        """Rows (lon, lat, x, y) of some evenly spread points."""
        mesh = np.stack(self, axis=-1)
        coarse = mesh[np.ix_(*(_lines(size, _ANCHOR_LINES) for size in self.lon.shape))]
        if np.isfinite(coarse).all():
            return coarse.reshape(-1, 4)
        known = mesh[np.isfinite(mesh).all(axis=-1)]
        return np.asarray(known[_lines(len(known), _ANCHOR_LINES**2)])

    def km_per_unit(self, axis: int) -> Floats:
        """The length on the ground of one unit of x or of y, here and there on the mesh."""
        lon, lat, along = (a.swapaxes(0, axis) for a in (self.lon, self.lat, self[2 + axis]))
        km = bearing_and_km((lon[:-1], lat[:-1]), (lon[1:], lat[1:]))[1]
        return np.asarray(km[km > 0] / np.abs(np.diff(along, axis=0))[km > 0])


def grid_mesh(array: xr.DataArray, dims: tuple[str, ...], crs: Any) -> ControlMesh | None:
    """Return control points of two numeric axes, from 2-D longitudes and latitudes or `crs`."""
    if len(dims) != 2 or any(dim not in array.coords or array.sizes[dim] < 2 for dim in dims):
        return None
    lines = np.ix_(*(_lines(array.sizes[dim], _LINES) for dim in dims))
    x, y = np.broadcast_arrays(
        *(coord_values(array, d)[i] for d, i in zip(dims, lines, strict=True))
    )

    def on_mesh(*roles: str) -> dict[str, Floats]:
        planes = {}
        for name in filter(None, (find_coord(array, role, dims) for role in roles)):
            own = coord_variables(array)[name]
            plane = np.asarray(own.transpose(*dims).to_numpy()[lines], np.float64)
            in_radians = "lon" in roles and str(own.attrs.get("units")).startswith("rad")
            planes[name] = np.degrees(plane) if in_radians else plane
        return planes if len(planes) == 2 else {}

    degrees: Any = tuple(on_mesh("lon", "lat").values())
    if not degrees and crs is not None:  # a turned raster has its x and y in two dimensions
        degrees = _to_degrees(crs, array, on_mesh("x", "y") or {dims[0]: x, dims[1]: y})
    return _checked(ControlMesh(degrees[0], degrees[1], x, y)) if degrees else None


def stations_mesh(array: xr.DataArray, places: dict[str, Floats], crs: Any) -> ControlMesh | None:
    """Return control points of the square around stations with two coordinates in `crs`."""
    half = max(np.ptp(values) for values in places.values()) / 2 or 1.0
    sides = [(v.min() + v.max()) / 2 + half * np.linspace(-1, 1, _LINES) for v in places.values()]
    x, y = np.meshgrid(*sides, indexing="ij")
    degrees = _to_degrees(crs, array, dict(zip(places, (x, y), strict=True)))
    return _checked(ControlMesh(*degrees, x, y)) if degrees else None


def anchored(projection: Projection, mesh: ControlMesh, unit: str) -> Projection:
    """Georeference a projection. The notes say how its plane is turned and stretched."""
    anchors = mesh.anchors()
    anchors[:, 2:] = (anchors[:, 2:] - (projection.origin[:2] or 0.0)) * projection.scale[:2]
    axes = ground_axes(anchors)
    if (north := round(float(np.degrees(np.arctan2(*axes[:, 1])))) % 360) != 0:
        notes.remark(
            "turned-plane",
            "The y axis points to the bearing {north}. Lags and parameters follow the axes, and "
            "bearings are from true north.",
            north=north,
        )
    if unit in METRES:
        longest, shortest = np.linalg.svd(axes, compute_uv=False) * 1000 / METRES[unit]
        if max(longest - 1, 1 - shortest) > _DISTORTED:
            alike = longest < 1.02 * shortest
            notes.warn(
                "map-scale",
                "One {unit} along the data's axes is {scale} {unit} on the ground; distances and "
                "speeds are those along the axes.",
                unit=unit,
                scale=f"{longest:.3g}" if alike else f"{shortest:.3g} to {longest:.3g}",
            )
    points = tuple(map(tuple, anchors.round(7).tolist()))
    return Projection(projection.origin, projection.scale, projection.angles, points)


def _lines(size: int, most: int) -> Any:
    return np.linspace(0, size - 1, min(size, most)).round().astype(np.int64)


def _checked(mesh: ControlMesh) -> ControlMesh | None:
    """The mesh without impossible places, such as fill values; None if it spans no area."""
    known = (np.abs(mesh.lat) <= 90) & (np.abs(mesh.lon) <= 720)
    mesh = mesh._replace(lon=np.where(known, mesh.lon, np.nan))
    if not all(mesh.km_per_unit(axis).size for axis in (0, 1)):
        return None
    return mesh if np.linalg.cond(ground_axes(mesh.anchors())) < 1e6 else None
