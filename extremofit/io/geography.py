"""Where coordinates lie on the Earth: their units, their reference system, and the plane in km."""

import warnings
from collections.abc import Collection, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from extremofit._core import ExtremofitError, Floats, Option
from extremofit.data import (
    Projection,
    bearing_and_km,
    centre_of,
    east_and_north,
    ground_axes,
    wgs84,
)
from extremofit.io import notes
from extremofit.io.coordinates import (
    coord_attrs,
    coord_role,
    coord_variables,
    coords_along,
    coords_with,
    significant,
    with_coord_attrs,
)
from extremofit.io.names import ROLE, fold, named, split_unit

CRS = "crs"  # the scalar coordinate whose attributes state the system, as CF's grid mapping does
METRES = {"m": 1.0, "km": 1000.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048, "mi": 1609.344}
METRES["us-ft"] = 1200 / 3937
_SPELLED = {"metre": "m", "meter": "m", "kilometre": "km", "kilometer": "km", "feet": "ft"}
_AS_TEXT = (
    *("crs_wkt", "spatial_ref", "crs", "esri_pe_string", "pyproj_srs", "projdef", "proj_string"),
    *("proj4", "proj4_params", "proj4string", "proj4text", "epsg", "epsg_code"),
)
_EARTH_RADIUS = 6371.0
_WIDE_NETWORK = 0.02  # relative errors of distance at which to warn
_WIDE_GRID = 0.1
_DISTORTED = 0.1
_LINES = 33
_ANCHOR_LINES = 11


def length_unit(name: str, attrs: Mapping[Any, Any]) -> str:
    """The unit of a planar coordinate, from its attributes or a name like "x (km)"."""
    unit = str(attrs.get("units", "")).strip() or split_unit(name)[1]
    if (short := _SPELLED.get(unit.lower().removesuffix("s"), unit.lower())) in METRES:
        return short
    return "" if unit == "1" or unit.lower().startswith("deg") else unit


def common_unit(units: list[str]) -> tuple[str, list[float]]:
    """One unit for all axes, and the factor that takes each axis to it."""
    known = [unit for unit in units if unit]
    if len(set(known)) <= 1:
        return (known[0] if known else ""), [1.0] * len(units)
    if not set(known) <= set(METRES):
        notes.warn(
            "mixed-units",
            "The space axes have different units ({units}), so only a model with a scale for each "
            "axis, such as {axial}, makes sense.",
            units=", ".join(known),
            axial=Option("model", "axial", python="'axial'"),
        )
        return "", [1.0] * len(units)
    notes.remark("units-converted", "All space axes were converted to {unit}.", unit=known[0])
    return known[0], [METRES[unit or known[0]] / METRES[known[0]] for unit in units]


def as_degrees(values: Any, role: str, name: str, attrs: Mapping[Any, Any]) -> Floats:
    """Check that a longitude or latitude can be one."""
    degrees = np.asarray(values, dtype=np.float64)
    units = str(attrs.get("units", "")).lower()
    if units.startswith("rad"):
        degrees = np.degrees(degrees)
    # Ocean models count longitude past 360, but they say that it is in degrees.
    limit = 90.001 if role == "lat" else 720 if units.startswith("degree") else 360.001
    if (np.abs(degrees) > limit).any():
        kind = "latitude" if role == "lat" else "longitude"
        raise ExtremofitError(
            f"{name!r} reaches {degrees.flat[np.nanargmax(np.abs(degrees))]:.8g}, which is not "
            f"a {kind} in degrees; if the coordinates are projected (km or m), pass "
            "coordinates='planar'; otherwise look for a typing error or exchanged columns"
        )
    return np.clip(degrees, -90, 90) if role == "lat" else degrees


def unwrap_longitudes(lon: Floats) -> Floats:
    """Shift longitudes by whole turns so that a region lies in one piece."""
    distinct = np.unique(lon)
    gaps = np.diff(distinct)
    if not len(gaps) or np.ptp(distinct) >= 360 or gaps.max() <= 1.5 * (360 - np.ptp(distinct)):
        return lon
    return np.where(lon <= distinct[gaps.argmax()], lon + 360, lon)


def same_places(ours: Any, theirs: Any) -> bool:
    """Whether two arrays of one coordinate agree, where both are known, to well within a cell."""
    ours, theirs = (np.atleast_1d(np.asarray(own, dtype=np.float64)) for own in (ours, theirs))
    steps = np.concatenate([np.diff(ours, axis=axis).ravel() for axis in range(ours.ndim)])
    steps = np.abs(steps[np.isfinite(steps)])
    room = 1e-6 * np.abs(ours)  # single precision
    if ours.ndim > 1 and steps.size:  # a model with a nest nudges the places of its cells
        room += 0.25 * np.quantile(steps, 0.75)
    elif steps.size:
        room += 0.01 * steps.min()
    return not (np.abs(ours - theirs) > room).any()


def project(lon: Floats, lat: Floats) -> tuple[Floats, Projection]:
    """The sites on the plane about their centre, and the projection to that plane."""
    lon0, lat0 = centre_of(lon, lat)
    positions = east_and_north(lon, lat, (lon0, lat0))
    centre = f"{abs(lat0):.2f}{'NS'[lat0 < 0]}, {abs(lon0):.2f}{'EW'[lon0 < 0]}"
    template = "Longitude and latitude were projected to km about {centre}."
    notes.remark("projected", template, centre=centre)
    radius = np.hypot(*positions.T).max()
    if (stretch := 1 / np.sinc(min(radius / _EARTH_RADIUS / np.pi, 0.99)) - 1) > _WIDE_NETWORK:
        notes.warn(
            "wide-network",
            "The stations lie up to {radius:,.0f} km from their centre, too far for one plane: "
            "distances at the rim are up to {stretch:.0%} too long. Use fit_windows, or fit "
            "regions one by one.",
            radius=radius,
            stretch=stretch,
        )
    return positions, Projection(origin=(lon0, lat0), angles=("lon", "lat"))


def km_per_degree(lat: Floats) -> dict[str, float]:
    """The length of a degree of "lon" and of "lat" in the middle of a grid's latitudes."""
    middle = (lat.min() + lat.max()) / 2
    ellipsoid, cosine = wgs84(), np.cos(np.radians(middle))
    # The radii of curvature across and along the meridian.
    flattened = 1 - ellipsoid.es * (1 - cosine**2)
    across = ellipsoid.a / 1000 / np.sqrt(flattened)
    along = across * (1 - ellipsoid.es) / flattened
    template = "Degrees were converted to km at latitude {latitude:.6g}, the middle of the grid."
    notes.remark("degrees-to-km", template, latitude=middle)
    check_cell_sizes("wide-grid", np.cos(np.radians(lat)) / cosine)
    return {"lon": significant(np.radians(across * cosine)), "lat": significant(np.radians(along))}


def check_cell_sizes(code: str, ratios: Floats) -> None:
    """Warn if the true sizes of a grid's cells, over the one that is assumed, are far from 1."""
    if np.abs(ratios - 1).max() > _WIDE_GRID:
        notes.warn(
            code,
            "The grid is too large for one plane: its cells are {narrowest:.0%} to {widest:.0%} as "
            "wide as assumed. Use fit_windows, fit smaller regions, or project the grid.",
            narrowest=ratios.min(),
            widest=ratios.max(),
        )


def with_stated_crs(array: Any, variables: Mapping[Any, Any], attrs: Mapping[Any, Any]) -> Any:
    """The array with the coordinate `CRS`, if it states a system, or its file does in `attrs`."""
    linked = str({**array.encoding, **array.attrs}.get("grid_mapping", "")).replace(":", " ")
    mappings = [variables[name].attrs for name in linked.split() if name in variables]
    mappings += [own.attrs for own in variables.values() if own.size == 1]
    stated = [dict(own) for own in mappings if "grid_mapping_name" in own or _texts(own)]
    stated += [{"crs_wkt": text} for text in (*_texts(array.attrs), *_texts(attrs))]
    # A DataArray leaves its grid mapping behind in the Dataset, and keeps only the name.
    stated += [{"grid_mapping": linked}] if linked else []
    return array.assign_coords({CRS: ((), np.int32(0), stated[0])}) if stated else array


def _texts(attrs: Mapping[Any, Any]) -> list[str]:
    """The attributes that may name a system as WKT, a PROJ string or a code."""
    folded = {fold(key): str(value) for key, value in attrs.items()}
    return [folded[key] for key in _AS_TEXT if key in folded]


def with_crs(array: xr.DataArray, given: Any) -> xr.DataArray:
    """The array in the system that the user gave, whatever its own coordinates say."""
    if (crs := _parsed((("crs_wkt", str(given)),))) is None:
        raise ExtremofitError(
            f"crs={given!r:.80} is not a coordinate system that pyproj knows; give a code such as "
            "crs='EPSG:3035', a PROJ string or WKT"
        )
    array = in_units_of(crs, without_2d_degrees(array))
    return array.assign_coords({CRS: ((), np.int32(0), {"crs_wkt": crs.to_wkt()})})


def without_2d_degrees(array: xr.DataArray) -> xr.DataArray:
    """Drop the longitudes and latitudes that lie along two axes."""
    return array.drop_vars([n for n in coords_with(array, "lon", "lat") if array[n].ndim > 1])


def crs_of(array: xr.DataArray) -> Any:
    """The array's system as pyproj's, or None."""
    if CRS not in array.coords:
        return None
    stated = ((k, v if np.ndim(v) == 0 else tuple(v)) for k, v in coord_attrs(array, CRS).items())
    crs, eastings = _parsed(tuple(stated)), coords_with(array, "x")
    if crs is None and eastings:
        (notes.remark if length_unit(eastings[0], coord_attrs(array, eastings[0])) else notes.warn)(
            "crs-unreadable",
            "The coordinate system that the data name is not at hand or cannot be read, so x and y "
            "were taken as a plane with y to the north. Give the whole Dataset, or state the "
            "system, as in {crs}.",
            crs=Option("crs", "EPSG:4326"),
        )
    return crs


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


def in_units_of(crs: Any, array: xr.DataArray, but: Collection[str] = ()) -> xr.DataArray:
    """Give x and y, where they state no unit, that of their system; ignore the names in `but`."""
    roles = {name: coord_role(array, name) for name in coord_variables(array) if name not in but}
    if named(roles, "lon", "lat"):
        return array
    metres = crs.axis_info[0].unit_conversion_factor
    unit = next((unit for unit, size in METRES.items() if abs(size / metres - 1) < 1e-9), "")
    for name in named(roles, "x", "y"):
        if not length_unit(name, coord_attrs(array, name)):
            degrees = {ROLE: "lon" if roles[name] == "x" else "lat", "units": "degrees"}
            array = with_coord_attrs(array, name, degrees if crs.is_geographic else {"units": unit})
    return array


def _to_degrees(crs: Any, array: xr.DataArray, places: Mapping[str, Floats]) -> Any:
    """The true lon and lat of values of the array's x and y; None if the system adds nothing."""
    in_degrees = all(coord_role(array, name) in ("lon", "lat") for name in places)
    if in_degrees != crs.is_geographic or (in_degrees and not crs.is_derived):
        return None
    converted = []
    for name, values in places.items():
        unit = length_unit(name, coord_attrs(array, name))
        metres = METRES.get(unit, 0.0)
        if unit.startswith("rad"):  # the scanning angles of a geostationary satellite
            metres = float(crs.to_cf().get("perspective_point_height", 0))
        if not (factor := 1.0 if in_degrees else metres / crs.axis_info[0].unit_conversion_factor):
            return None
        converted.append(values * factor)
    return [np.where(np.isfinite(v), v, np.nan) for v in _transformer(crs).transform(*converted)]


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


def _lines(size: int, most: int) -> Any:
    return np.linspace(0, size - 1, min(size, most)).round().astype(np.int64)


def grid_mesh(array: xr.DataArray, dims: tuple[str, ...], crs: Any) -> ControlMesh | None:
    """Return control points of two numeric axes, from 2-D longitudes and latitudes or `crs`."""
    if len(dims) != 2 or any(dim not in array.coords or array.sizes[dim] < 2 for dim in dims):
        return None
    lines = np.ix_(*(_lines(array.sizes[dim], _LINES) for dim in dims))
    x, y = np.broadcast_arrays(*(array[d].values[i] for d, i in zip(dims, lines, strict=True)))

    def on_mesh(*roles: str) -> dict[str, Floats]:
        planes = {}
        for name in (
            name for role in roles for name in named(coords_along(array, *dims), role)[:1]
        ):
            own = array[name].variable
            plane = np.asarray(own.transpose(*dims).to_numpy()[lines], np.float64)
            in_radians = "lon" in roles and str(own.attrs.get("units")).startswith("rad")
            planes[name] = np.degrees(plane) if in_radians else plane
        return planes if len(planes) == 2 else {}

    degrees = list(on_mesh("lon", "lat").values())
    if not degrees and crs is not None:  # a turned raster has its x and y in two dimensions
        degrees = _to_degrees(crs, array, on_mesh("x", "y") or {dims[0]: x, dims[1]: y})
    return _mesh(degrees, x, y)


def stations_mesh(array: xr.DataArray, places: dict[str, Floats], crs: Any) -> ControlMesh | None:
    """Return control points of the square around stations with two coordinates in `crs`."""
    half = max(np.ptp(values) for values in places.values()) / 2 or 1.0
    sides = [(v.min() + v.max()) / 2 + half * np.linspace(-1, 1, _LINES) for v in places.values()]
    x, y = np.meshgrid(*sides, indexing="ij")
    return _mesh(_to_degrees(crs, array, dict(zip(places, (x, y), strict=True))), x, y)


def _mesh(degrees: Any, x: Floats, y: Floats) -> ControlMesh | None:
    """The mesh without impossible places, such as fill values; None if it spans no area."""
    if not degrees:
        return None
    lon, lat = degrees
    mesh = ControlMesh(np.where((np.abs(lat) <= 90) & (np.abs(lon) <= 720), lon, np.nan), lat, x, y)
    spread = all(mesh.km_per_unit(axis).size for axis in (0, 1))
    return mesh if spread and np.linalg.cond(ground_axes(mesh.anchors())) < 1e6 else None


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
