"""Each way to give an area finds the sites that it means. The observed mean tells which."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import extremofit as xf

pytestmark = pytest.mark.filterwarnings("ignore::extremofit.ExtremofitWarning")

VALUES = np.exp(8 * gaussian_filter(np.random.default_rng(0).normal(size=(999, 4, 5)), 1))
HOURS = pd.date_range("2020-01-01", periods=999, freq="h")
# Stored as satellites do, from north to south.
GRID = xr.DataArray(
    VALUES, {"time": HOURS, "lat": [50.3, 50.2, 50.1, 50.0], "lon": 8 + np.arange(5) / 10}
)
GAUGES = pd.DataFrame(VALUES[:, 0, :], HOURS, list("ABCDE"))
PLACES = {"A": (0, 0), "B": (10, 1), "C": (20, -2), "D": (30, 3), "E": (40, 0)}


def box(west, south, east, north):
    return [[west, south], [east, south], [east, north], [west, north], [west, south]]


def polygon(*rings):
    return {"type": "Polygon", "coordinates": list(rings)}


CORNER = polygon(box(7.95, 50.15, 8.15, 50.35))
IN_CORNER = (GRID.lat > 50.15) & (GRID.lon < 8.15)


@pytest.fixture(scope="module")
def grid():
    return xf.fit(GRID, quantile=0.9)


@pytest.fixture(scope="module")
def gauges():
    return xf.fit(GAUGES, stations=PLACES, quantile=0.9)


def assert_mean(res, area, series, **options):
    observed = res.areal_level(area, quantile=0.99, margins="ranks", **options).observed.item()
    assert observed == pytest.approx(np.sort(series)[-10])


class Shape:
    __geo_interface__ = CORNER


@pytest.mark.parametrize(
    "area",
    [
        CORNER,
        Shape(),
        json.dumps(CORNER),
        {"type": "FeatureCollection", "features": [{"type": "Feature", "geometry": CORNER}]},
        IN_CORNER,
        IN_CORNER.T.sortby("lat"),
        IN_CORNER[:2, :2],
        IN_CORNER.assign_coords(spatial_ref=0),
        IN_CORNER.astype(float).where(IN_CORNER),
        [(8.0, 50.2), (8.1, 50.2), (8.0, 50.3), (8.11, 50.29)],
    ],
    ids=[
        "dict",
        "shape",
        "text",
        "features",
        "mask",
        "turned",
        "cropped",
        "referenced",
        "nan",
        "cells",
    ],
)
def test_a_corner_of_a_grid(grid, area):
    assert_mean(grid, area, VALUES[:, :2, :2].mean(axis=(1, 2)))


def test_a_file_of_polygons_with_a_hole(grid, tmp_path):
    ring = [box(7.95, 50.05, 8.25, 50.35), box(8.05, 50.15, 8.15, 50.25)]
    parts = {"type": "MultiPolygon", "coordinates": [ring, [box(8.35, 49.95, 8.45, 50.05)]]}
    (file := tmp_path / "basin.geojson").write_text(json.dumps(parts), "utf-8-sig")
    total = VALUES[:, :3, :3].sum(axis=(1, 2)) - VALUES[:, 1, 1] + VALUES[:, 3, 4]
    assert_mean(grid, file, total / 9)


def test_a_map_of_weights(grid):
    weights = (GRID.lon - 7.9) * (GRID.lat - 49.9)
    series = GRID.weighted(weights.where(IN_CORNER, 0)).mean(["lat", "lon"])
    assert_mean(grid, CORNER, series, weights=weights)


@pytest.mark.parametrize(
    ("area", "weights"),
    [
        (["D", "B"], [3, 1]),
        (["B", "D"], {"D": 0.75, "B": 0.25}),
        ([(10, 1), (30, 3)], [1, 3]),
        (["B", "D", "D", "D"], None),
        (None, [0, 1, 0, 3, 0]),
        (polygon(box(5, 0.5, 35, 5)), pd.Series({"B": 1, "D": 3})),
    ],
)
def test_two_stations(gauges, area, weights):
    assert_mean(gauges, area, (GAUGES.B + 3 * GAUGES.D) / 4, weights=weights)


def test_cells_of_a_line_are_listed_by_their_one_coordinate():
    res = xf.fit(VALUES[:, 0], dims=("time", "x"), quantile=0.9)
    for area in ([1, 3], np.array([1, 3]), ((1,), (3,))):
        assert_mean(res, area, VALUES[:, 0, [1, 3]].mean(axis=1))


def test_a_station_without_values_is_left_out_and_named():
    res = xf.fit(GAUGES.assign(C=np.nan), stations=PLACES, quantile=0.9)
    with pytest.warns(xf.ExtremofitWarning, match="leaves out 33% .*: C"):
        assert_mean(res, ["A", "B", "C"], (GAUGES.A + GAUGES.B) / 2)


@pytest.mark.parametrize(("west", "north"), [(7, 50.35), (7.95, 51)])
def test_a_polygon_that_overhangs_the_grid_is_named(grid, west, north):
    area = polygon(box(west, 50.15, 8.15, north))
    with pytest.warns(xf.ExtremofitWarning, match="beyond the grid"):
        assert_mean(grid, area, VALUES[:, :2, :2].mean(axis=(1, 2)))


@pytest.mark.filterwarnings("error:.*beyond the grid")
def test_a_polygon_along_the_edge_of_the_grid_does_not_overhang(grid):
    assert_mean(grid, polygon(box(7.95, 49.95, 8.45, 50.35)), VALUES.mean(axis=(1, 2)))


def test_a_duration_is_a_number_of_steps(grid):
    table = grid.areal_level(CORNER, duration=["3h", 3, pd.Timedelta(minutes=180)], quantile=0.99)
    assert table.attrs["steps"]["3h"] == 3
    assert table.estimate.nunique() == 1


def test_lazy_data_give_the_same_levels(grid):
    lazy = xf.fit(GRID.chunk(time=300), quantile=0.9, lags=grid.empirical.lags)
    ours, theirs = (res.areal_level(CORNER, quantile=0.99) for res in (lazy, grid))
    np.testing.assert_allclose(ours[["estimate", "observed"]], theirs[["estimate", "observed"]])


def test_events_lie_on_the_datas_own_cells(grid):
    events = grid.areal_events([(8.0, 50.2), (8.1, 50.3)], duration="2h", size=20)
    assert events.weight.sel(lon=8.1, lat=50.3) == 0.5
    assert (events["value"].notnull().all(["event", "step"]) == (events.weight > 0)).all()
    assert events["value"].sel(lon=8.0, lat=50.3).isnull().all()


@pytest.mark.parametrize(
    ("area", "weights", "cause"),
    [
        (polygon(box(8.02, 50.02, 8.04, 50.04)), None, "holds no station and no centre"),
        ({"type": "Point", "coordinates": [8, 50]}, None, "Polygon or MultiPolygon"),
        ("absent.geojson", None, "cannot read the area"),
        ([(9.0, 50.0)], None, "no site at"),
        (IN_CORNER * 0.5, None, "as weights="),
        (IN_CORNER.rename(lon="x"), None, "the data's axes"),
        (np.ones((9, 9), bool), None, "has the shape"),
        (CORNER, [1, 2, 3, 4], "as a map"),
        ([(8.0, 50.0), (8.1, 50.0)], [1, -1], "not negative"),
    ],
)
def test_an_unclear_area_is_refused(grid, area, weights, cause):
    with pytest.raises(xf.ExtremofitError, match=cause):
        grid.areal_level(area, weights=weights, quantile=0.99)


def test_a_bare_mask_is_read_east_and_north_and_says_so(grid):
    mask = np.zeros((5, 4), bool)
    mask[:2, 2:] = True
    with pytest.warns(xf.ExtremofitWarning, match=r"no coordinates.*\('lon', 'lat'\)"):
        assert_mean(grid, mask, VALUES[:, :2, :2].mean(axis=(1, 2)))


def test_a_mask_may_be_ones_and_zeros(grid):
    mask, corner = IN_CORNER.astype(int), VALUES[:, :2, :2].mean(axis=(1, 2))
    assert_mean(grid, mask.isel(lon=slice(3)), corner)
    with pytest.warns(xf.ExtremofitWarning, match="no coordinates"):
        assert_mean(grid, mask.sortby("lat").transpose("lon", "lat").to_numpy(), corner)


def test_coordinates_name_a_station_within_a_hundredth_of_the_network(gauges):
    assert_mean(gauges, [(10.3, 1)], GAUGES.B)
    with pytest.raises(xf.ExtremofitError, match="no site at"):
        gauges.areal_level([(10.5, 1)], quantile=0.99)
