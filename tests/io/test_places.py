"""Where the sites are, against pyproj's own transformations and geodesics."""

import json

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

import extremofit as xf
from extremofit.data import (
    axis_names,
    compass_bearing,
    degrees_to_plane,
    layout_from_dict,
    layout_to_dict,
    plane_angle,
    to_plane,
    true_bearing,
)
from tests.io.checks import warns

GEOD = pyproj.Geod(ellps="WGS84")
VALUES = np.random.default_rng(0).gumbel(size=(9, 7, 6))
ROTATED = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_longitude": -162.0,
    "grid_north_pole_latitude": 39.25,
}
# A system, a place at which its axes are turned from north, and the size of a cell.
SYSTEMS = {
    "polar": (pyproj.CRS("EPSG:3413"), (20, 72), 5000),
    "equal-area": (pyproj.CRS("EPSG:3035"), (-8, 40), 1000),
    "feet": (pyproj.CRS("EPSG:2263"), (-72.2, 41), 500),
    "across the date line": (pyproj.CRS("EPSG:2193"), (179.99, -44), 2000),
    "from Paris": (pyproj.CRS("EPSG:27572"), (7, 48), 8000),
    "rotated pole": (pyproj.CRS.from_cf(ROTATED), (-8, 53), 0.11),
}


def raster(x, y, **coords):
    return xr.DataArray(VALUES, {"x": x, "y": y, **coords}, ("x", "y", "time"), name="rain")


def on_map(name):
    """The axes of a small grid, and the longitudes and latitudes of its cells."""
    crs, place, cell = SYSTEMS[name]
    transformer = pyproj.Transformer.from_crs(4326, crs, always_xy=True)
    x0, y0 = transformer.transform(*place)
    x, y = x0 + cell * np.arange(-4, 5), y0 + cell * np.arange(-3, 4)
    mesh = np.meshgrid(x, y, indexing="ij")
    return x, y, *transformer.transform(*mesh, direction="INVERSE")


def located(lon, lat):
    return {"lon": (("x", "y"), lon), "lat": (("x", "y"), lat)}


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize("way", ["mapping", "attribute", "option", "degrees"])
def test_bearings_and_places_are_those_on_the_ground(name, way):
    crs, (x, y, lon, lat) = SYSTEMS[name][0], on_map(name)
    dataset = raster(x, y).isel(y=slice(None, None, -1)).to_dataset()
    if way == "mapping":
        dataset = dataset.assign(grid=((), 0, crs.to_cf()))
        dataset.rain.attrs["grid_mapping"] = "grid"
    elif way == "attribute":
        dataset.attrs["crs"] = crs.to_wkt()
    elif way == "degrees":
        dataset = raster(x, y, **located(lon, lat))
    field = xf.as_field(dataset, crs=crs if way == "option" else None)
    layout = layout_from_dict(json.loads(json.dumps(layout_to_dict(field.layout))))
    np.testing.assert_array_equal(field.values, VALUES)
    for i, j in [(1, 0), (0, 1), (-1, -1)]:
        true = GEOD.inv(lon[4, 3], lat[4, 3], lon[4 + i, 3 + j], lat[4 + i, 3 + j])[0] % 360
        found = compass_bearing(layout, np.multiply((i, j), layout.spacing))
        assert found == pytest.approx(true, abs=0.3)
    places = np.array([[lon[8, 1], lat[8, 1]], [lon[2, 6] + 360, lat[2, 6]]])
    cells = degrees_to_plane(layout, places) / layout.spacing
    np.testing.assert_allclose(cells, [[8, 1], [2, 6]], atol=0.1)  # the datum is not shifted
    np.testing.assert_allclose(to_plane(layout, [[x[2], y[5]]]) / layout.spacing, [[2, 5]])
    assert true_bearing(layout, plane_angle(layout, 200.0)) == pytest.approx(200)
    again = xf.as_field(field.to_xarray()).layout
    assert layout_to_dict(again) == layout_to_dict(field.layout)


def test_a_place_between_the_anchors_of_a_continent_finds_its_cell():
    crs = pyproj.CRS("+proj=lcc +lat_0=38 +lon_0=-97 +lat_1=30 +lat_2=45")
    axes = {"x": 10e3 * np.arange(-200, 200), "y": 10e3 * np.arange(-120, 120)}
    layout = xf.as_field(xr.DataArray(np.zeros((400, 240)), axes), crs=crs).layout
    points = np.random.default_rng(1).uniform((-2e6, -1.2e6), (1.99e6, 1.19e6), (200, 2))
    degrees = np.column_stack(pyproj.Proj(crs)(*points.T, inverse=True))
    assert np.abs(degrees_to_plane(layout, degrees) - to_plane(layout, points)).max() < 1000


@pytest.mark.parametrize(
    "stated", [{"crs": "EPSG:4326"}, {"epsg": 4326}, {"crs": "+init=epsg:4269"}]
)
def test_x_and_y_in_a_geographic_system_are_degrees(assert_same, stated):
    x, y = 20 + 0.2 * np.arange(9), 65 + 0.1 * np.arange(7)
    array = raster(x, y).assign_attrs(stated)
    assert_same(xf.as_field(array), xf.as_field(raster(x, y).rename(x="lon", y="lat")))
    assert xf.as_field(array, coordinates="planar").layout.spacing == (0.2, 0.1)


def test_a_system_that_cannot_be_read_is_questioned(advice):
    array = raster(np.arange(9) / 4, np.arange(7) / 4).assign_attrs(crs="see the manual")
    field = xf.as_field(array, **advice("crs", lambda: xf.as_field(array)))
    assert field.layout.space_unit == "km"
    with pytest.raises(xf.ExtremofitError, match="not a coordinate system"):
        xf.as_field(array, crs="Earth")


def test_a_grid_mapping_that_was_left_behind_is_missed():
    array = raster(np.arange(9) / 4, np.arange(7) / 4).assign_attrs(grid_mapping="spatial_ref")
    with warns("crs-unreadable"):
        xf.as_field(array)
    dataset = array.to_dataset().assign(spatial_ref=((), 0, pyproj.CRS(4326).to_cf()))
    field = xf.as_field(dataset)
    assert field.layout.space_unit == "km"
    assert xf.as_field(field.to_xarray().to_dataframe(), crs=4326).layout == field.layout
    with pytest.raises(xf.ExtremofitError, match="crs needs coordinates"):
        xf.as_field(VALUES, crs=4326)


def test_places_in_radians_and_places_that_are_overruled():
    x, y, lon, lat = on_map("equal-area")
    array = raster(x / 7e3, y / 7e3, **located(np.radians(lon), np.radians(lat)))
    array.lon.attrs["units"] = array.lat.attrs["units"] = "radians"
    np.testing.assert_allclose(xf.as_field(array).layout.spacing, 1, rtol=0.02)
    np.testing.assert_allclose(xf.as_field(array, coordinates="planar").layout.spacing, 1 / 7)


def test_coordinates_in_km_on_a_map_in_metres():
    x, y, lon, lat = on_map("polar")
    array = raster(("x", x / 1000, {"units": "km"}), ("y", y / 1000, {"units": "km"}))
    layout = xf.as_field(array, crs=3413).layout
    place = np.array([[lon[1, 2], lat[1, 2]]])
    np.testing.assert_allclose(degrees_to_plane(layout, place), [[5, 10]], atol=1e-3)
    assert axis_names(layout) == ("Towards 155°", "Towards 65°")


@pytest.mark.parametrize(
    ("crs", "x0", "y0", "scale"),
    [("EPSG:3857", 0, 8.4e6, r"0\.50\d m"), ("+proj=sinu", 6e6, 5e6, r"0\.6\d+ to 1\.\d+ m")],
)
def test_a_stretched_or_sheared_map_warns(crs, x0, y0, scale):
    with pytest.warns(xf.ExtremofitWarning, match=f"is {scale} on the ground"):
        xf.as_field(raster(x0 + 1000 * np.arange(9), y0 + 1000 * np.arange(7)), crs=crs)


@pytest.mark.parametrize("start", [0, 1, 40, 0.5])
@pytest.mark.parametrize("step", [1, 2])
def test_numbered_cells_are_measured_however_they_were_cut(start, step):
    *_, lon, lat = on_map("equal-area")
    numbers = start + step * np.arange(9), start + step * np.arange(7)[::-1]
    field = xf.as_field(raster(*numbers, **located(lon, lat)))
    np.testing.assert_array_equal(field.values, VALUES)
    np.testing.assert_allclose(field.layout.spacing, 1, rtol=0.02)
    assert field.layout.space_unit == "km"


def test_absent_lines_and_unknown_places_leave_the_cells_their_size():
    *_, lon, lat = on_map("polar")
    lon[:2, :3] = lat[:2, :3] = -9999
    array = raster(np.arange(9), np.arange(7), **located(lon, lat)).drop_isel(x=5)
    whole = xf.as_field(raster(np.arange(9), np.arange(7), **located(*on_map("polar")[2:])))
    np.testing.assert_allclose(xf.as_field(array).layout.spacing, whole.layout.spacing, rtol=1e-3)


def test_a_grid_around_the_pole_is_no_mirror_image():
    x, y = np.meshgrid(25e3 * np.arange(-4, 5), 25e3 * np.arange(-3, 4), indexing="ij")
    lon, lat = pyproj.Proj("EPSG:3413")(x, y, inverse=True)
    for flip in (1, -1):
        array = xr.DataArray(VALUES, located(lon, lat), ("x", "y", "time"))[::flip]
        layout = xf.as_field(array).layout
        turn = compass_bearing(layout, (1, 0)) - compass_bearing(layout, (0, 1))
        assert turn % 360 == pytest.approx(90, abs=0.1)


def test_places_repeated_along_time_count_once(assert_same):
    *_, lon, lat = on_map("equal-area")
    fixed = xr.DataArray(VALUES, located(lon, lat), ("x", "y", "time"))
    wobble = xr.DataArray(np.arange(6) * 1e-5, dims="time")
    assert_same(xf.as_field(fixed.assign_coords(lon=fixed.lon + wobble)), xf.as_field(fixed))
    with warns("sites-move", name="lon"):
        xf.as_field(fixed.assign_coords(lon=fixed.lon + 1e3 * wobble))


def test_stations_on_a_map(assert_same, gauges, places):
    x, y = pyproj.Proj("EPSG:32631")(places.lon, places.lat)
    layout = xf.as_field(gauges, stations=places[["station"]].assign(x=x, y=y), crs=32631).layout
    degrees = places.set_index("station").loc[list(layout.names)].to_numpy()
    np.testing.assert_allclose(degrees_to_plane(layout, degrees), layout.positions, atol=20)
    assert layout.space_unit == "m"
    renamed = places.rename(columns={"lon": "x", "lat": "y"})
    assert_same(
        xf.as_field(gauges, stations=renamed, crs=4326), xf.as_field(gauges, stations=places)
    )


def test_twin_stations_are_named_until_they_share_a_position():
    table = pd.DataFrame(VALUES[:4, 0].T, columns=list("pqrs"))
    places = {"p": (0, 0), "q": (9000, 2000), "r": (4000, 7000), "s": (9002, 2000)}
    with warns("twin-stations", distance="2", stations="q and s"):
        xf.as_field(table, stations=places)
    xf.as_field(table, stations=places | {"s": (9000, 2000)})
    xf.as_field(table, stations=places | {"s": (9100, 2000)})


def test_a_layout_saved_without_the_newer_keys_opens():
    layout = xf.as_field(VALUES).layout
    stored = {k: v for k, v in layout_to_dict(layout).items() if k not in ("anchors", "per_year")}
    assert layout_from_dict(stored) == layout
    assert axis_names(layout) == ("East", "North")
