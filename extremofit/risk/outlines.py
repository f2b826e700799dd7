"""Catchment outlines: reading polygons, and laying them over a grid or a network of gauges."""

import json
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from extremofit._core import ExtremofitError, Floats, Ints, name_some, warn
from extremofit.data import Layout, is_anchored, is_geographic, layout_to_dict, wgs84
from extremofit.risk.places import Places

_JSON_FILES = (".json", ".geojson")
_GIS_FILES = (".shp", ".gpkg", ".kml", ".kmz", ".fgb", ".zip")
_MOST_BYTES = 2**26  # of a GeoJSON file
_SEGMENTS = 256  # across an outline at least, since its edges bend in another projection
_LATTICE = 1500  # points that cover an outline among gauges

Feature = tuple[Any, Mapping[str, Any]]  # a shapely geometry and its properties


@dataclass(frozen=True, eq=False)
class Outline:
    """A valid shapely polygon or several, in WGS84 `degrees` or else in the data's coordinates.

    With `degrees=None` it lies on the data's plane already.
    """

    shape: Any
    degrees: bool | None

    def on_plane(self, places: Places, points: Floats) -> Floats:
        """Project points that have coordinates like the outline's."""
        return points if self.degrees is None else places.project(points, self.degrees)

    def cell_shares(self, places: Places) -> tuple[Ints, Floats, float]:
        """The cells that it touches, the share of each covered, and its share off the grid."""
        layout = places.require_layout()
        shape = self._within_one_turn(layout) if self.degrees else self.shape
        shape = shapely.transform(
            _densified(shape), lambda xy: self.on_plane(places, xy) / layout.spacing + 0.5
        )
        whole = _polygons_of(shape)
        shape = _polygons_of(whole & shapely.box(0, 0, *layout.site_shape))
        if shape.is_empty:
            return np.zeros(0, np.int64), np.zeros(0), 1.0
        shape = shape.simplify(1e-3 * min(shape.area / shape.length, 1))
        low, high = np.floor(shape.bounds[:2]).astype(int), np.ceil(shape.bounds[2:]).astype(int)
        x, y = np.indices(high - low) + low[:, None, None]
        shares = shapely.contains_xy(shape, x + 0.5, y + 0.5).astype(np.float64)
        # Only the cells on the boundary need an intersection.
        path = shapely.get_coordinates(shape.boundary.segmentize(0.5)).astype(int)
        i, j = (path.clip(low, high - 1) - low).T
        edge = np.zeros(shares.shape, dtype=bool)
        edge[i, j] = edge[i[1:], j[:-1]] = edge[i[:-1], j[1:]] = True
        cells = shapely.box(x[edge], y[edge], x[edge] + 1, y[edge] + 1)
        shares[edge] = shapely.area(shapely.intersection(cells, shape))
        kept = shares > 0.005 * shares.max()  # less is the rounding of coordinates
        sites = np.ravel_multi_index((x[kept], y[kept]), layout.site_shape)
        return sites, shares[kept], 1 - shape.area / whole.area

    def lattice(self) -> tuple[pd.DataFrame, Floats]:
        """Evenly spread points within, as a table of their coordinates, and the area of each."""
        points, areas = [], []
        for part in shapely.get_parts(self.shape):
            low, high = np.reshape(part.bounds, (2, 2))
            side = np.sqrt(max(self.shape.area / _LATTICE, np.prod(high - low) / _LATTICE**2))
            counts = np.ceil((high - low) / side).astype(int)
            mesh = low + (np.indices(counts).reshape(2, -1).T + 0.5) * (high - low) / counts
            inside = mesh[shapely.contains_xy(part, mesh)]
            points.append(
                inside if len(inside) else shapely.get_coordinates(part.point_on_surface())
            )
            areas.append(np.full(len(points[-1]), part.area / len(points[-1])))
        table = pd.DataFrame(
            np.vstack(points), columns=["lon", "lat"] if self.degrees else ["x", "y"]
        ).rename_axis("lattice")
        return table, np.concatenate(areas) * (
            np.cos(np.radians(table.lat.to_numpy())) if self.degrees else 1
        )

    def km2(self, layout: Layout) -> float:
        """The area; NaN if the unit of the data's coordinates is unknown."""
        if not self.degrees:
            return float(self.shape.area * km_per_unit(layout) ** 2)
        parts = shapely.get_parts(_densified(self.shape).normalize())
        return float(sum(abs(wgs84().geometry_area_perimeter(part)[0]) for part in parts) / 1e6)

    def _within_one_turn(self, layout: Layout) -> Any:
        """Cut at the meridian opposite a longitude-latitude grid, where its projection jumps."""
        if is_anchored(layout):
            return self.shape
        axes = layout_to_dict(layout)
        width = (layout.site_shape[0] - 1) * layout.spacing[0] / axes["scale"][0]
        middle = axes["origin"][0] + width / 2
        turn = shapely.box(middle - 179.999999, -90, middle + 179.999999, 90)
        copies = [
            shapely.transform(self.shape, lambda xy, k=k: xy + np.array([360 * k, 0]))
            for k in range(-2, 3)
        ]
        return _polygons_of(shapely.intersection(copies, turn))


def km_per_unit(layout: Layout) -> float:
    """The kilometres in one unit of the data's plane; NaN if that is unknown."""
    return {"km": 1.0, "m": 1e-3}.get(layout.space_unit, np.nan)


def read_outlines(given: Any, places: Places) -> dict[Any, Outline] | None:
    """The polygons that `given` is, holds or names; None if it is some other kind of area.

    Several names give an outline each. Otherwise there is one, whose key is None.
    """
    if (found := _read(given, places)) is None:
        return None
    features, crs = [(shape, about) for shape, about in found[0] if _has_area(shape)], found[1]
    if not features or not all(np.isfinite(shape.bounds).all() for shape, _ in features):
        raise ExtremofitError(
            f"the area {given!s:.60} holds no Polygon or MultiPolygon; give the catchment's "
            "outline, or list the sites"
        )
    if places.n_space != 2:
        raise ExtremofitError("a polygon needs data with two space axes; list the sites")
    shapes, degrees = _placed(np.array([shape for shape, _ in features]), crs, places)
    names = _names(pd.DataFrame([about for _, about in features], range(len(features))))
    outlines = {
        name: Outline(_polygons_of(shapes[names == name]), degrees) for name in dict.fromkeys(names)
    }
    if any(outline.shape.is_empty for outline in outlines.values()):
        raise ExtremofitError("a polygon of the area encloses nothing; check its corners")
    return outlines if len(outlines) > 1 else {None: outlines[names[0]]}


def _read(given: Any, places: Places) -> tuple[list[Feature], Any] | None:
    """The features, and the coordinate system that they state."""
    if isinstance(given, str) and given in (places.require_layout().names or ()):
        return None
    is_text = isinstance(given, str) and given.lstrip().startswith("{")
    is_file = isinstance(given, str) and given.lower().endswith(_JSON_FILES + _GIS_FILES)
    try:
        if is_text:
            content = json.loads(given)
        elif is_file or isinstance(given, os.PathLike):
            path = Path(given).expanduser()
            size = path.stat().st_size
            if path.suffix.lower() in _GIS_FILES:
                return _read_layers(path)
            if size > _MOST_BYTES:
                raise ValueError(
                    f"GeoJSON may have {_MOST_BYTES >> 20} MB; save it as a GeoPackage"
                )
            content = json.loads(path.read_bytes())
        elif _is_closed_ring(given):
            return [(shapely.Polygon(given), {})], None
        else:
            content = getattr(given, "__geo_interface__", given)
            if not (isinstance(content, Mapping) and "type" in content):
                return None
        stated = content.get("crs") and content["crs"]["properties"]["name"]
        return list(_features(content)), getattr(given, "crs", None) or stated
    except ExtremofitError:
        raise
    except (
        OSError,
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        RuntimeError,
        shapely.errors.ShapelyError,
    ) as error:
        raise ExtremofitError(
            f"cannot read the area {given!s:.80}: {error}; give GeoJSON, a shapefile, a GeoPackage "
            "or KML"
        ) from error


def _is_closed_ring(given: Any) -> bool:
    """Whether a list of four points or more ends where it starts, as no list of sites does."""
    if not isinstance(given, list | tuple | np.ndarray) or len(given) < 4:
        return False
    is_point = np.shape(given[0]) == (2,) and np.asarray(given[0]).dtype.kind in "iuf"
    return is_point and np.array_equal(given[0], given[-1]) and len(np.unique(given, axis=0)) > 2


def _features(content: Mapping[str, Any]) -> Iterator[Feature]:
    if content["type"] == "FeatureCollection":
        for feature in content["features"]:
            yield from _features(feature)
    elif content["type"] != "Feature":
        yield shapely.geometry.shape(content), {}
    elif content.get("geometry"):
        label = {} if str(content.get("id", 0)).isdigit() else {"id": content["id"]}
        yield shapely.geometry.shape(content["geometry"]), (content.get("properties") or {}) | label


def _read_layers(path: Path) -> tuple[list[Feature], Any]:
    try:
        import pyogrio.raw
    except ImportError as error:
        raise ExtremofitError(
            f"reading {path.name} needs the package pyogrio; install it with pip install "
            '"extremofit[gis]", or give the outline as GeoJSON'
        ) from error

    layers, crs = {}, None
    for layer, kind in pyogrio.list_layers(path):
        if kind is None:  # a table without geometries
            continue
        about, _, shapes, columns = pyogrio.raw.read(path, layer=layer, force_2d=True)
        features = [
            (shape, dict(zip(about["fields"], row, strict=True)))
            for shape, *row in zip(
                shapely.from_wkb(shapes, on_invalid="fix"), *columns, strict=True
            )
        ]
        if any(_has_area(shape) for shape, _ in features):
            layers[layer], crs = features, about["crs"]
    if len(layers) > 1 and not path.suffix.lower().startswith(".km"):  # whose layers are folders
        raise ExtremofitError(
            f"{path.name} has polygons in the layers {name_some(layers)}; save one alone, or give "
            f"geopandas.read_file({path.name!r}, layer={next(iter(layers))!r})"
        )
    return [feature for features in layers.values() for feature in features], crs


def _names(table: pd.DataFrame) -> Any:
    """From a column called "name" or the like, else from a text that differs for each polygon."""
    texts = table.map(lambda cell: cell.strip() or None if isinstance(cell, str) else None)
    for key in sorted(texts, key=lambda key: (key.lower() != "name", "name" not in key.lower())):
        column = texts[key]
        if column.nunique() == len(column) or ("name" in key.lower() and column.notna().any()):
            return column.fillna("unnamed").to_numpy(dtype=object)
    return np.full(len(table), "")


def _placed(shapes: Any, stated: Any, places: Places) -> tuple[Any, bool]:
    """The shapes in WGS84 degrees or in the data's coordinates, and whether it is the first."""
    import pyproj

    layout = places.require_layout()
    try:
        crs = stated and pyproj.CRS.from_user_input(stated)
    except pyproj.exceptions.CRSError as error:
        raise ExtremofitError(
            f"the area's coordinate system {stated!s:.60} is unknown; save it in EPSG:4326"
        ) from error
    if not (crs and (crs.is_geographic or crs.is_projected)):
        degrees = is_geographic(layout)
        if is_anchored(layout):
            degrees = places.are_degrees(shapely.get_coordinates(shapes))
    elif degrees := is_geographic(layout) or is_anchored(layout):
        move = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform
        shapes = [_densified(shape) for shape in shapes] if crs.is_projected else shapes
        shapes = shapely.transform(shapes, lambda xy: np.column_stack(move(*xy.T)))
    elif crs.is_geographic:
        raise ExtremofitError(
            "the area is in degrees, and the data's x and y have no place on the Earth; read the "
            "data with their coordinate system, as in crs='EPSG:3035'"
        )
    else:
        warn(
            f"the data state no coordinate system, so the area's, {crs.name}, was taken as theirs; "
            "to be sure, read them with crs="
        )
    if degrees and not (np.abs(shapely.get_coordinates(shapes)) <= (720, 90)).all():
        raise ExtremofitError(
            "the area's corners are no (longitude, latitude), as the data's are; give it in "
            "degrees, or in a file that states its coordinate system"
        )
    return np.array([_unwrapped(shape) for shape in shapes]) if degrees else shapes, degrees


def _unwrapped(shape: Any) -> Any:
    """With longitudes that run on, where a ring jumps by over 270 degrees at a seam."""
    polygons = []
    for polygon in _single_polygons(shape):
        rings = [shapely.get_coordinates(ring) for ring in shapely.get_rings(polygon)]
        for ring in rings:
            lon = np.unwrap(ring[:, 0], discont=270, period=360)
            if np.ptp(lon) and abs(lon[0] - lon[-1]) < 1:  # else it does go round the globe
                ring[:, 0] = lon
            ring[:, 0] -= 360 * np.rint((ring[:, 0].mean() - rings[0][:, 0].mean()) / 360)
        polygons.append(shapely.Polygon(rings[0], rings[1:]))
    return shapely.GeometryCollection(polygons)


def _has_area(shape: Any) -> bool:
    return shape is not None and bool(_single_polygons(shape))


def _single_polygons(shapes: Any) -> list[Any]:
    found = []
    for part in shapely.get_parts(shapes):
        if hasattr(part, "geoms"):
            found += _single_polygons(part)
        elif part.geom_type == "Polygon" and not part.is_empty:
            found.append(part)
    return found


def _polygons_of(shapes: Any) -> Any:
    """The union of the polygons among the shapes, with self-intersections mended."""
    valid = [shapely.make_valid(polygon) for polygon in _single_polygons(shapes)]
    return shapely.union_all(_single_polygons(np.array(valid, dtype=object)))


def _densified(shape: Any) -> Any:
    low, high = np.reshape(shape.bounds, (2, 2))
    return shape.segmentize(np.max(high - low) / _SEGMENTS or 1)
