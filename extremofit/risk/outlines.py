"""Catchment outlines: reading polygons onto the data's plane, and covering them with points."""

import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyproj
import shapely

from extremofit._core import ExtremofitError, Floats, Ints, name_some, warn
from extremofit.data import Layout, is_anchored, is_geographic
from extremofit.risk.places import Places

_GIS_FILES = (".shp", ".gpkg", ".kml", ".kmz", ".fgb", ".zip")
_MOST_BYTES = 2**26  # of a GeoJSON file
_SEGMENTS = 256  # across an outline at least, since its edges bend in another projection
_LATTICE = 1500  # points that cover an outline among gauges
_NO_ID = "fid|objectid|area|km|len|perim"  # columns of sizes, and a GIS's own row numbers
_UNREADABLE = OSError, ValueError, LookupError, TypeError, AttributeError, RuntimeError

Shape = Any  # a shapely geometry
Feature = tuple[Shape, Mapping[str, Any]]  # with its properties


def read_outlines(given: Any, places: Places) -> dict[Any, Shape] | None:
    """The polygons that `given` is, holds or names, on the plane; None for another kind of area.

    Each name gives an outline. Polygons without names are one, which is named after its file.
    """
    if isinstance(given, str) and given in (places.require_layout().names or ()):
        return None
    try:
        if (found := _read(given)) is None:
            return None
        features = [(shape, about) for shape, about in found[0] if _polygons(shape)]
        crs = found[1] and pyproj.CRS.from_user_input(found[1])
    except (*_UNREADABLE, shapely.errors.ShapelyError) as error:
        raise ExtremofitError(f"cannot read the area {given!s:.80}: {error}") from error
    if not features or not all(np.isfinite(shape.bounds).all() for shape, _ in features):
        raise ExtremofitError(f"the area {given!s:.60} has no Polygon or MultiPolygon; give one")
    if places.n_space != 2:
        raise ExtremofitError("a polygon needs data with two space axes; list the sites")
    shapes = _on_plane([shape for shape, _ in features], crs, places)
    names = _names(pd.DataFrame([about for _, about in features], range(len(features))))
    outlines = {name: _union(shapes[names == name]) for name in dict.fromkeys(names)}
    if any(outline.is_empty for outline in outlines.values()):
        raise ExtremofitError("a polygon of the area encloses nothing; check its corners")
    return {Path(given).stem: outlines[""]} if "" in outlines and _is_file(given) else outlines


def cell_shares(outline: Shape, layout: Layout) -> tuple[Ints, Floats, float]:
    """The cells that an outline touches, the share of each covered, and its share off the grid."""
    whole = _union(shapely.transform(outline, lambda xy: xy / layout.spacing + 0.5))
    if (shape := _union(whole & shapely.box(0, 0, *layout.site_shape))).is_empty:
        return np.zeros(0, np.int64), np.zeros(0), 1.0
    shape = shape.simplify(1e-3 * min(shape.area / shape.length, 1))
    low, high = np.floor(shape.bounds[:2]).astype(int), np.ceil(shape.bounds[2:]).astype(int)
    x, y = np.indices(high - low) + low[:, None, None]
    shares = shapely.contains_xy(shape, x + 0.5, y + 0.5).astype(np.float64)
    # Only the cells on the boundary need an intersection.
    path = shapely.get_coordinates(shape.boundary.segmentize(0.5)).astype(int)
    (i, j), edge = (path.clip(low, high - 1) - low).T, np.zeros(shares.shape, dtype=bool)
    edge[i, j] = edge[i[1:], j[:-1]] = edge[i[:-1], j[1:]] = True
    shares[edge] = shapely.area(shapely.box(x[edge], y[edge], x[edge] + 1, y[edge] + 1) & shape)
    kept = shares > 0.005 * shares.max()  # less is the rounding of coordinates
    cells = np.ravel_multi_index((x[kept], y[kept]), layout.site_shape)
    return cells, shares[kept], 1 - shape.area / whole.area


def lattice(outline: Shape) -> tuple[Floats, Floats]:
    """Evenly spread points within an outline, and the share of its area that each stands for."""
    points, shares = [], []
    for part in _polygons(outline):
        corner, size = part.bounds[:2], np.subtract(part.bounds[2:], part.bounds[:2])
        side = np.sqrt(max(outline.area, size.prod() / _LATTICE) / _LATTICE)
        counts = np.ceil(size / side).astype(int)
        mesh = corner + (np.indices(counts).reshape(2, -1).T + 0.5) * size / counts
        inside = mesh[shapely.contains_xy(part, mesh)]
        points.append(inside if len(inside) else np.array(part.point_on_surface().coords))
        shares += [part.area / outline.area / len(points[-1])] * len(points[-1])
    return np.vstack(points), np.array(shares)


def _read(given: Any) -> tuple[list[Feature], Any] | None:
    """The features, and the coordinate system that they state."""
    content = getattr(given, "__geo_interface__", given)
    if isinstance(given, str) and given.lstrip().startswith("{"):
        content = json.loads(given)
    elif _is_file(given):
        path = Path(given).expanduser().resolve(strict=True)
        if path.suffix.lower() in _GIS_FILES:
            return _read_layers(path)
        if path.stat().st_size > _MOST_BYTES:
            raise ValueError(f"GeoJSON may have {_MOST_BYTES >> 20} MB; save it as a GeoPackage")
        content = json.loads(path.read_bytes())
    elif _is_closed_ring(given):
        return [(shapely.Polygon(given), {})], None
    elif isinstance(given, list | tuple) and given and isinstance(given[0], shapely.Geometry):
        return [(shape, {}) for shape in given], None
    elif not (isinstance(content, Mapping) and "type" in content):
        return None
    stated = content.get("crs") and content["crs"]["properties"]["name"]
    return list(_features(content)), getattr(given, "crs", None) or stated


def _is_file(given: Any) -> bool:
    is_name = isinstance(given, str) and given.lower().endswith(("json", *_GIS_FILES))
    return is_name or isinstance(given, os.PathLike)


def _is_closed_ring(given: Any) -> bool:
    """Whether a list of three corners or more ends where it starts, as no list of sites does."""
    if not isinstance(given, list | tuple | np.ndarray) or len(given) < 4:
        return False
    is_point = np.shape(given[0]) == (2,) and np.asarray(given[0]).dtype.kind in "iuf"
    return is_point and np.array_equal(given[0], given[-1]) and len(np.unique(given, axis=0)) > 2


def _features(content: Mapping[str, Any]) -> Iterator[Feature]:
    if content["type"] == "FeatureCollection":
        for feature in content["features"]:
            yield from _features(feature)
    elif geometry := content.get("geometry") if content["type"] == "Feature" else content:
        key = content.get("id", "0")  # geopandas numbers its rows in text
        label = {} if isinstance(key, str) and key.isdigit() else {"id": key}
        yield shapely.geometry.shape(geometry), label | (content.get("properties") or {})


def _read_layers(path: Path) -> tuple[list[Feature], Any]:
    try:
        import pyogrio.raw
    except ImportError as error:
        raise ValueError('it needs pyogrio; pip install "extremofit[gis]"') from error
    layers, crs = {}, None
    for layer in (layer for layer, geometry in pyogrio.list_layers(path) if geometry):
        about, _, blobs, columns = pyogrio.raw.read(path, layer=layer, force_2d=True)
        shapes = shapely.from_wkb(blobs, on_invalid="fix")
        if _polygons(shapes):
            table = pd.DataFrame(dict(zip(about["fields"], columns, strict=True)), shapes)
            layers[layer] = [(shape, dict(row)) for shape, row in table.iterrows()]
            crs = about["crs"]
    if len(layers) > 1 and "km" not in path.suffix.lower():  # the layers of KML are folders
        remedy = "save one alone, or give geopandas.read_file(path, layer=name)"
        raise ValueError(f"it has polygons in the layers {name_some(layers)}; {remedy}")
    return [feature for features in layers.values() for feature in features], crs


def _names(table: pd.DataFrame) -> Any:
    """From a column like "name", else from a text or an id that differs for each polygon."""
    texts = table.map(lambda cell: cell.strip() or None if isinstance(cell, str) else None)
    keys = sorted(texts, key=lambda key: -texts[key].nunique())  # "sub_name" before "river_name"
    for key in sorted(keys, key=lambda key: (key.lower() != "name", "name" not in key.lower())):
        if texts[key].nunique() >= (1 if "name" in key.lower() else len(table)):
            return texts[key].fillna("unnamed").to_numpy(dtype=object)
    ids = table.filter(regex=f"(?i)^(?!.*({_NO_ID}))").select_dtypes("number")
    for key in sorted(ids, key=lambda key: key.lower() == "id"):  # which may only count the rows
        if 1 < ids[key].nunique() == len(table) and not (ids[key] % 1).any():
            return ids[key].map("{:.0f}".format).to_numpy(dtype=object)
    return np.full(len(table), "")


def _on_plane(shapes: Any, crs: Any, places: Places) -> Any:
    """By way of WGS84 degrees if the shapes state their system, and the data have one."""
    layout = places.require_layout()
    degrees = is_geographic(layout) or is_anchored(layout)
    if not (crs and (crs.is_geographic or crs.is_projected)):
        if is_anchored(layout):
            degrees = places.are_degrees(shapely.get_coordinates(shapes))
    elif degrees:
        move = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform
        shapes = list(map(_densified, shapes)) if crs.is_projected else shapes
        shapes = shapely.transform(shapes, move, interleaved=False)
    elif crs.is_geographic:
        raise ExtremofitError(
            "the area is in degrees, and the data's x and y have no place on the Earth; read the "
            "data with their coordinate system, as in crs='EPSG:3035'"
        )
    else:
        warn(f"the data's coordinates were taken to be in {crs.name}; to be sure, give them crs=")
    if degrees and not (np.abs(shapely.get_coordinates(shapes)) <= (720, 90)).all():
        raise ExtremofitError(
            "the area's corners are no (longitude, latitude), as the data's are; give it in "
            "degrees, or in a file that states its coordinate system"
        )
    if degrees:
        middle = places.middle_longitude()
        shapes = [_densified(_within_one_turn(shape, middle)) for shape in shapes]
    return shapely.transform(np.array(shapes), lambda xy: places.project(xy, degrees))


def _within_one_turn(shape: Shape, middle: float) -> Shape:
    """Cut at the meridian opposite `middle`. A jump of over 270 degrees in a ring is a seam."""
    copies = []
    for polygon in _polygons(shape):
        rings = list(map(shapely.get_coordinates, shapely.get_rings(polygon)))
        for ring in rings:
            lon = np.unwrap(ring[:, 0], discont=270, period=360)
            if np.ptp(lon) and abs(lon[0] - lon[-1]) < 1:  # else it does go round the globe
                ring[:, 0] = lon
            ring[:, 0] -= 360 * np.rint((ring[:, 0].mean() - rings[0][:, 0].mean()) / 360)
        whole = shapely.make_valid(shapely.Polygon(rings[0], rings[1:]))
        copies += [shapely.affinity.translate(whole, 360 * turns) for turns in range(-2, 3)]
    return _union(shapely.box(middle - 179.999999, -90, middle + 179.999999, 90) & np.array(copies))


def _polygons(shapes: Any) -> list[Shape]:
    """The single polygons that are not empty, at any depth of collections."""
    parts = shapely.get_parts(np.array(shapes, dtype=object))
    nested = [polygon for part in parts if hasattr(part, "geoms") for polygon in _polygons(part)]
    return nested + [part for part in parts if part.geom_type == "Polygon" and not part.is_empty]


def _union(shapes: Any) -> Shape:
    """Of the polygons among the shapes, with self-intersections mended."""
    return shapely.union_all(_polygons(list(map(shapely.make_valid, _polygons(shapes)))))


def _densified(shape: Shape) -> Shape:
    size = np.ptp(np.reshape(shape.bounds, (2, 2)), axis=0).max()
    return shape.segmentize(size / _SEGMENTS) if shape.area else shape
