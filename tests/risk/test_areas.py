"""Each way to give an area finds the sites and the weights that it means."""

import json
import sys

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr

import extremofit as xf
from extremofit.risk import areas, catchments

HOURS = pd.date_range("2020-01-01", periods=40, freq="h")
NOISE = np.random.default_rng(0).random((40, 24, 24))


def grid(east, north, names=("lon", "lat")):
    axes = {"time": HOURS, names[1]: north, names[0]: east}
    return xr.DataArray(NOISE[:, : len(north), : len(east)], axes)


def box(west, south, east, north):
    return [[west, south], [east, south], [east, north], [west, north], [west, south]]


def polygon(*rings):
    return {"type": "Polygon", "coordinates": list(rings)}


def collection(*features, **members):
    listed = [{"type": "Feature", "geometry": g, "properties": about} for g, about in features]
    return {"type": "FeatureCollection", "features": listed, **members}


def assert_weights(data, area, expected, atol=1e-9, **options):
    found = xf.area_weights(data, area, **options)
    expected = (0 * found + expected).transpose(*found.dims)
    assert expected.shape == found.shape
    np.testing.assert_allclose(found, expected / expected.sum(), atol=atol)


# Stored as satellites do, from north to south.
GRID = grid(8 + np.arange(5) / 10, [50.3, 50.2, 50.1, 50.0])
SIZES = np.cos(np.radians(GRID.lat))
CORNER = polygon(box(7.95, 50.15, 8.15, 50.35))
IN_CORNER = (GRID.lat > 50.15) & (GRID.lon < 8.15)
PLACES = pd.DataFrame({"x": [30, 0, 10, 20, 40], "y": [0, 0, 0, 0, 30]}, list("DABCE"))
GAUGES = xf.as_field(pd.DataFrame(NOISE[:, 0, :5], HOURS, PLACES.index), stations=PLACES)
OUTLET = {"type": "Point", "coordinates": [8.4, 50]}


def by_name(**weights):
    return xr.DataArray(pd.Series(weights).reindex(list("ABCDE"), fill_value=0), dims="station")


@pytest.mark.parametrize(
    "area",
    [
        CORNER,
        polygon(CORNER["coordinates"][0][::-1]),
        shapely.geometry.shape(CORNER),
        [shapely.box(7.95, 50.15, 8.05, 50.35), shapely.box(8.05, 50.15, 8.15, 50.35)],
        json.dumps(CORNER),
        CORNER["coordinates"][0],
        collection((OUTLET, {"name": "outlet"}), (None, {}), (polygon(), {}), (CORNER, None)),
        collection(
            (polygon(box(7.95, 50.15, 8.1, 50.35)), {}), (polygon(box(8, 50.15, 8.15, 50.35)), {})
        ),
        IN_CORNER,
        IN_CORNER.T.sortby("lat"),
        IN_CORNER[:2, :2],
        IN_CORNER.assign_coords(spatial_ref=0, lon=IN_CORNER.lon.astype("f4") + 360),
        IN_CORNER.astype(float).where(IN_CORNER),
        [(8.0, 50.2), (8.1, 50.2), (8.0, 50.3), (8.11, 50.29)],
    ],
)
def test_a_corner_of_a_grid(area):
    assert_weights(GRID, area, IN_CORNER * SIZES)


def test_a_cell_weighs_by_the_share_of_it_that_is_covered():
    rng, data = np.random.default_rng(1), grid(np.arange(24.0), np.arange(24.0), "xy")
    turns = np.linspace(0, 2 * np.pi, 40, endpoint=False)
    star = 11.3 + rng.uniform(3, 11, (40, 1)) * np.c_[np.cos(turns), np.sin(turns)]
    shape = shapely.Polygon(star) - shapely.Point(11, 12).buffer(1.7)
    x, y = np.meshgrid(data.x, data.y)
    shares = shapely.area(shapely.box(x - 0.5, y - 0.5, x + 0.5, y + 0.5) & shape)
    assert_weights(data, shape, data[0].copy(data=shares), atol=0.006 / shape.area)


def test_a_polygon_within_one_cell_is_that_cell():
    assert_weights(GRID, box(8.11, 50.11, 8.12, 50.12), (GRID.lon == 8.1) & (GRID.lat == 50.1))


def test_a_ring_that_crosses_itself_keeps_both_parts():
    bow = polygon([[7.95, 49.95], [8.15, 50.05], [8.15, 49.95], [7.95, 50.05]])
    assert_weights(GRID, bow, (GRID.lon < 8.15) & (GRID.lat == 50))


@pytest.mark.parametrize(
    ("east", "area", "cells"),
    [
        (np.arange(0, 360, 15), polygon(box(-22.5, -9, 22.5, 9)), [0, 15, 345]),
        (np.arange(0, 360, 15), polygon(box(337.5, -9, 22.5, 9)), [0, 15, 345]),
        (np.arange(-180, 180, 15), polygon(box(157.5, -9, -157.5, 9)), [-180, -165, 165]),
        (np.arange(170, 194, 2), polygon(box(177, -9, -177, 9)), [178, 180, 182]),
        (np.arange(0, 360, 15), polygon(box(-180, -9, 180, 9)), np.arange(0, 360, 15)),
        (
            np.arange(170, 194, 2),
            shapely.box(177, -9, 180, 9) | shapely.box(-180, -9, -177, 9),
            [178, 180, 182],
        ),
    ],
)
def test_an_outline_may_cross_any_seam(east, area, cells):
    data = grid(east.astype(float), [-6.0, 0, 6])
    assert_weights(data, area, data.lon.isin(cells) * np.cos(np.radians(data.lat)), atol=1e-6)


@pytest.mark.parametrize("suffix", ["geojson", "shp", "gpkg", "kml", None])
def test_named_polygons_in_any_system_are_sub_catchments(suffix, tmp_path):
    geopandas = pytest.importorskip("geopandas")
    shapes = [shapely.geometry.shape(CORNER), shapely.box(8.25, 49.95, 8.45, 50.05)]
    area = geopandas.GeoDataFrame({"Name": ["upper", "lower"]}, geometry=shapes, crs=4326)
    area = area.to_crs(31467)  # whose datum lies 170 m from WGS84
    if suffix:
        area.to_file(path := tmp_path / f"basin.{suffix}")
        area = str(path)
    found = xf.area_weights(GRID, area)
    assert found.area.values.tolist() == ["upper", "lower"]
    np.testing.assert_allclose(found[0], xf.area_weights(GRID, IN_CORNER), atol=1e-3)
    np.testing.assert_allclose(found[1].sel(lat=50, lon=[8.3, 8.4]), 0.5, atol=1e-3)


def test_degrees_get_the_datum_shift_to_a_national_grid():
    data = grid(530000 + 100.0 * np.arange(10), 180000 + 100.0 * np.arange(10), "xy")
    move = pyproj.Transformer.from_crs(27700, 4326, always_xy=True).transform
    ring = [move(*corner) for corner in box(530250, 180250, 530450, 180450)]
    inside = data.x.isin([530300, 530400]) & data.y.isin([180300, 180400])
    assert_weights(xf.as_field(data, crs="EPSG:27700"), polygon(ring), inside, atol=0.005)


def test_an_outline_with_a_system_needs_data_with_one():
    data = grid(np.arange(9.0), np.arange(9.0), "xy")
    stated = [{"type": "name", "properties": {"name": f"EPSG:{code}"}} for code in (4326, 25832)]
    degrees, metres = (collection((polygon(box(1, 1, 3, 3)), {}), crs=crs) for crs in stated)
    with pytest.raises(xf.ExtremofitError, match="crs="):
        xf.area_weights(data, degrees)
    with pytest.warns(xf.ExtremofitWarning, match="UTM zone 32N"):
        assert xf.area_weights(data, metres).sel(x=2, y=2) == pytest.approx(0.25)


def test_a_file_of_a_gis_names_the_extra(monkeypatch, tmp_path):
    (path := tmp_path / "basin.shp").touch()
    monkeypatch.setitem(sys.modules, "pyogrio.raw", None)
    with pytest.raises(xf.ExtremofitError, match=r"extremofit\[gis\]"):
        xf.area_weights(GRID, path)


def test_polygons_in_several_layers_are_refused(tmp_path):
    geopandas = pytest.importorskip("geopandas")
    for layer in ("basin", "lakes"):
        table = geopandas.GeoSeries([shapely.geometry.shape(CORNER)], crs=4326)
        table.to_file(tmp_path / "a.gpkg", layer=layer)
    with pytest.raises(xf.ExtremofitError, match="basin, lakes"):
        xf.area_weights(GRID, tmp_path / "a.gpkg")


def test_the_part_beyond_the_grid_is_named():
    (note,) = xf.area_weights(GRID, polygon(box(7.35, 50.15, 8.15, 50.35))).notes
    assert (note.code, note.figures["share"]) == ("area-beyond-grid", pytest.approx(0.75))
    assert not xf.area_weights(GRID, polygon(box(7.95, 49.95, 8.45, 50.35))).notes


def test_the_part_far_from_the_gauges_is_named():
    # The widest gap between gauges is 10 * sqrt(10), and the last one lies at (40, 30).
    (note,) = xf.area_weights(GAUGES, polygon(box(40, 29, 240, 31))).notes
    assert note.code == "area-far-from-gauges"
    assert note.figures["share"] == pytest.approx(1 - 20 * 10**0.5 / 200, abs=0.01)
    assert not xf.area_weights(GAUGES, polygon(box(-10, -10, 50, 40))).notes


def test_sub_catchments_of_one_river_keep_their_own_names():
    parts = collection(*((CORNER, {"river_name": "Lahn", "sub_name": name}) for name in "ab"))
    assert xf.area_weights(GRID, parts).area.values.tolist() == ["a", "b"]


@pytest.mark.parametrize("suffix", ["geojson", "shp"])
def test_numbered_polygons_are_sub_catchments(suffix, tmp_path):
    geopandas = pytest.importorskip("geopandas")
    shapes = [shapely.geometry.shape(CORNER), shapely.box(8.25, 49.95, 8.45, 50.05)]
    columns = {"OBJECTID": [1, 2], "AREA": [310.0, 160.0], "HYBAS_ID": [2120034520, 2120034530]}
    table, path = (
        geopandas.GeoDataFrame(columns, geometry=shapes, crs=4326),
        tmp_path / f"a.{suffix}",
    )
    table.to_file(path)
    assert xf.area_weights(GRID, path).area.values.tolist() == ["2120034520", "2120034530"]
    assert xf.area_weights(GRID, {"whole": path}).sizes["area"] == 1
    # A row's number, a size and a name that all share do not set polygons apart.
    for one in table.drop(columns="HYBAS_ID"), table.assign(name="Lahn"):
        assert "area" not in xf.area_weights(GRID, one).dims


def test_the_numbers_of_geojson_features_are_names():
    parts = [{"type": "Feature", "geometry": CORNER, "id": number} for number in (12, 7)]
    found = xf.area_weights(GRID, {"type": "FeatureCollection", "features": parts})
    assert found.area.values.tolist() == ["12", "7"]


def test_a_mask_on_another_grid_is_laid_over_the_cells():
    coarse = xr.DataArray([[True, False]] * 2, {"lat": [50.05, 50.25], "lon": [8.1, 8.3]})
    assert_weights(GRID, coarse, SIZES * GRID.lon.copy(data=[0.5, 1, 0.5, 0, 0]))
    east = 7.975 + np.arange(3) / 20
    fine = xr.DataArray(np.ones((2, 3), bool), {"lat": [49.975, 50.025], "lon": east})
    assert_weights(GRID, fine, (GRID.lat == 50) * GRID.lon.copy(data=[1, 0.5, 0, 0, 0]))


@pytest.mark.parametrize("weights", [GRID.lat - 49.9, (GRID.lon - 7.9) * (GRID.lat - 49.9)])
def test_a_map_of_weights_replaces_the_cells_sizes(weights):
    assert_weights(GRID, CORNER, weights * IN_CORNER, weights=weights)


@pytest.mark.parametrize(
    ("area", "weights"),
    [
        (["D", "B"], [3, 1]),
        (["B", "D"], {"D": 0.75, "B": 0.25}),
        ([(10.3, 0), (30, 0)], [1, 3]),
        (["B", "D", "D", "D"], None),
        (None, by_name(B=1, D=3)[::-1]),
        (polygon(box(5, -5, 35, 5)), pd.Series({"D": 3, "B": 1})),
    ],
)
def test_two_stations(area, weights):
    assert_weights(GAUGES, area, by_name(B=1, D=3), weights=weights)


def test_gauges_around_an_outline_have_thiessen_weights():
    area = polygon(box(3, 1, 23, 4))
    assert_weights(GAUGES, area, by_name(A=2, B=10, C=8), atol=0.005)
    short = GAUGES.to_xarray().copy()
    short.loc["B"][5:] = np.nan
    assert_weights(short, area, by_name(A=7, C=13), atol=0.005)


def test_leading_zeros_do_not_count_in_a_number():
    places = PLACES.set_axis(["00071", "00215", "09", "9", "B"])
    data = xf.as_field(pd.DataFrame(NOISE[:, 0, :5], HOURS, places.index), stations=places)
    found = xf.area_weights(data, ["71", 215, "9"])
    assert set(found.station[found > 0].values) == {"00071", "00215", "9"}


def test_bare_data_take_bare_masks_and_cells_of_a_line():
    mask = np.arange(20).reshape(4, 5) < 2
    np.testing.assert_array_equal(xf.area_weights(NOISE[:4, :5], mask), mask / 2)
    line = xf.as_field(NOISE[:, 0, :4], dims=("time", "x"))
    np.testing.assert_array_equal(xf.area_weights(line, [1, 3]), [0, 0.5, 0, 0.5])


@pytest.mark.parametrize(
    ("data", "area", "weights", "cause"),
    [
        (GRID, polygon(box(50, 8, 51, 9)), None, "east before north"),
        (GRID, polygon(box(5e5, 55e5, 6e5, 56e5)), None, "states its coordinate system"),
        (GRID, OUTLET, None, "Polygon or MultiPolygon"),
        (GRID, polygon([[8, 50], [8.1, 50], [8.2, 50]]), None, "encloses nothing"),
        (GRID, polygon([[8, "north"], [8, 51], [9, 51]]), None, "cannot read the area"),
        (GRID, "absent.gpkg", None, "cannot read the area"),
        (GRID, {"a": CORNER, "b": [(9.0, 50.0)]}, None, "'b'.* no cell at"),
        (GRID, IN_CORNER * 0.5, None, "as weights="),
        (GRID, IN_CORNER.rename(lon="x"), None, "the data's axes"),
        (GRID, np.ones((5, 4), bool), None, "as a DataArray"),
        (GRID, CORNER, [1, 2, 3, 4], "as a DataArray"),
        (GRID, [(8.0, 50.0), (8.1, 50.0)], [1, -1], "not negative"),
        (GAUGES, None, [1, 2, 3, 4, 5], "by name"),
        (GAUGES, ["A", "B"], {"A": 1}, "none for B"),
        (GAUGES, ["A", "B"], [1, 2, 3], "2 listed"),
        (GAUGES, polygon(box(500, 0, 510, 9)), None, "nearest gauge"),
    ],
)
def test_an_unclear_area_is_refused(data, area, weights, cause):
    with pytest.raises(xf.ExtremofitError, match=cause):
        xf.area_weights(data, area, weights=weights)


# The record of the mean


def mean_of(data, area=None, is_amount=True):
    cover = areas.find_areas(field := xf.as_field(data), area, None)[None].gauges
    weights = areas.weight_matrix(field.layout, [cover])
    return catchments.areal_means(field, weights, is_amount)[0][0]


@pytest.mark.parametrize("chunks", [None, {"time": 7, "lon": 2}])
def test_the_mean_is_xarrays_whatever_the_blocks(chunks, monkeypatch):
    monkeypatch.setattr(catchments, "_BLOCK", 64)
    monkeypatch.setattr("extremofit.data.passes.SLAB_VALUES", 1)
    monkeypatch.setattr("extremofit.data.passes.FEWEST_ROWS", 1)
    data = GRID.where(GRID.lon > 8)  # a column of sea
    found = mean_of(data if chunks is None else data.chunk(chunks))
    np.testing.assert_allclose(found, data.weighted(SIZES).mean(["lon", "lat"]))


@pytest.mark.parametrize(
    "sites", [lambda x, k: x * k, lambda x, k: x - 5 * k], ids=["rain", "heat"]
)
def test_a_missing_gauge_does_not_move_the_mean_towards_the_others(sites):
    cycle = np.tile([1.0, 2, 3, 6], 10)[:, None]
    full = pd.DataFrame(sites(cycle, np.arange(1, 6)), HOURS, PLACES.index)
    gaps = full.copy()
    gaps.iloc[:8, 4] = gaps.iloc[12:16, :2] = np.nan
    expected = full.mean(axis=1).where(gaps.count(axis=1) > 3)
    found = mean_of(xf.as_field(gaps, stations=PLACES), is_amount=full.min(axis=None) > 0)
    np.testing.assert_allclose(found, expected)


def test_a_storm_is_not_inflated_for_a_missing_gauge_that_drizzles():
    gaps = pd.DataFrame(np.tile([50.0, *[0] * 19], 2)[:, None] + np.zeros(5), HOURS, PLACES.index)
    gaps.iloc[1:20, 4], gaps.iloc[20:, 4] = 2.5, np.nan  # which doubles its total
    assert mean_of(xf.as_field(gaps, stations=PLACES))[20] == pytest.approx(50, rel=0.01)
