import json
import pickle
import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from pyproj import Geod, Proj

import extremofit as xf
from extremofit.data import (
    label,
    layout_from_dict,
    layout_to_dict,
    options_of,
)
from tests.io.checks import warns

VALUES = np.random.default_rng(0).gumbel(size=(5, 4, 7))
VALUES[1, 2, 3] = np.nan
DAYS = pd.date_range("2020-02-26", periods=7)


def cube(**coords):
    coords = coords or {"x": 10 + 2.5 * np.arange(5), "y": 0.1 * np.arange(4)}
    return xr.DataArray(VALUES, {**coords, "time": DAYS}, name="rain")


def test_a_bare_array_is_x_y_time():
    field = xf.as_field(VALUES)
    assert field.layout.dims == ("x", "y", "time")
    assert (field.layout.spacing, field.layout.increasing) == ((1, 1), (2,))
    assert xf.as_field(field) is field
    assert xf.as_field([1, 2, 3]).layout.site_shape == ()


def test_a_map_gets_one_row_and_grows_in_space():
    field = xf.as_field(VALUES[..., 0], dims=("y", "x"))
    np.testing.assert_array_equal(field.values[..., 0], VALUES[..., 0].T)
    assert (field.layout.record, field.layout.increasing) == (None, (0, 1))


@given(
    st.permutations(["x", "y", "time"]),
    st.permutations(range(5)),
    st.permutations(range(7)),
    st.booleans(),
)
def test_order_and_direction_of_axes_change_nothing(assert_same, order, xs, times, flip):
    other = cube().isel(x=xs, time=times, y=slice(None, None, -1 if flip else 1)).transpose(*order)
    field = xf.as_field(other)
    assert_same(field, xf.as_field(cube()))
    np.testing.assert_array_equal(field.values, VALUES)
    assert field.layout.spacing == (2.5, 0.1)


@pytest.mark.slow
@given(st.integers(0, 1000), st.booleans())
def test_a_long_table_is_its_grid(assert_same, seed, indexed):
    table = cube().to_dataframe().dropna().sample(frac=1, random_state=seed)
    assert_same(xf.as_field(table["rain"] if indexed else table.reset_index()), xf.as_field(cube()))


@given(st.sampled_from([1e-3, 1.0, 1e3]), st.sampled_from([0, -7, 5e6]))
def test_units_and_origin_only_scale_the_spacing(scale, shift):
    field = xf.as_field(cube(x=shift + scale * 2 * np.arange(5), y=shift + scale * np.arange(4)))
    np.testing.assert_array_equal(field.values, VALUES)
    np.testing.assert_allclose(field.layout.spacing, [2 * scale, scale], rtol=1e-6)


def test_axes_in_different_units_are_converted():
    array = cube(x=np.arange(5) * 2, y=np.arange(4) * 500)
    array.x.attrs["units"], array.y.attrs["units"] = "kilometers", "m"
    layout = xf.as_field(array).layout
    assert (layout.spacing, layout.space_unit) == ((2, 0.5), "km")


def test_a_large_array_is_neither_copied_nor_matched_by_a_temporary():
    values = np.ones((400, 100, 100), np.float32)
    array = xr.DataArray(values, {"y": -np.arange(100.0)}, ("time", "y", "x"))
    xf.as_field(array[:3])
    tracemalloc.start()
    field = xf.as_field(array)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.shares_memory(field.values, values)
    assert peak < values.nbytes / 16


def test_a_mask_is_missing_and_the_array_is_left_alone():
    masked = np.ma.masked_equal([1, -9999, 3], -9999)
    np.testing.assert_array_equal(xf.as_field(masked).values, [1, np.nan, 3])
    assert masked.data[1] == -9999


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("code", [-9999, -999.9, 9999, 1e20, -3.4028235e38, np.inf])
def test_a_code_for_missing_is_named_and_settled_by_the_option(code, dtype):
    values = VALUES.astype(dtype)
    values[4, 0, 2] = code
    told = (xf.ExtremofitError, xf.ExtremofitWarning)
    with pytest.raises(told, match=r"x 4, y 0, (time )?2.*missing=") as error:
        xf.as_field(values)
    advice = str(error.value).split("missing=")[1].split()[0].strip("'")
    assert np.isnan(xf.as_field(values, missing=advice).values).sum() == 2
    assert values[4, 0, 2] == dtype(code)


def test_a_value_that_looks_like_a_code_may_be_real():
    assert xf.as_field([100, 800, 999]).values.max() == 999
    assert xf.as_field([-900, -999, 400]).values.min() == -999
    assert xf.as_field([1, 2, 9999], missing="none").values.max() == 9999


def test_a_lazy_array_stays_lazy_and_is_checked_when_computed(assert_same):
    lazy = xf.as_field(cube().isel(y=[3, 2, 1, 0], x=[0, 1, 3, 4]).chunk(time=2))
    assert isinstance(lazy.values, da.Array)
    assert_same(pickle.loads(pickle.dumps(lazy)), xf.as_field(cube().isel(x=[0, 1, 3, 4])))
    field = xf.as_field(da.from_array(np.array([1, 2, 3, np.inf]), 2))
    with pytest.raises(xf.ExtremofitError, match="inf at position time 3"):
        field.values.compute()


def test_absent_grid_lines_are_missing():
    field = xf.as_field(cube().isel(x=[0, 1, 4]))
    assert np.isnan(field.values[2:4]).all()
    np.testing.assert_array_equal(field.values[4], VALUES[4])


def test_degrees_become_km_at_the_middle():
    layout = xf.as_field(cube(lon=np.arange(5) / 4, lat=60 + (np.arange(4) - 1.5) / 4)).layout
    geod = Geod(ellps="WGS84")
    truth = [geod.inv(0, 60, 0.25, 60)[2], geod.inv(0, 59.875, 0, 60.125)[2]]
    np.testing.assert_allclose(layout.spacing, np.array(truth) / 1000, rtol=1e-5)
    assert layout.space_unit == "km"


@pytest.mark.parametrize(
    "lon", [[178, 179, 180, -179, -178], [358, 359, 0, 1, 2], [-2, -1, 0, 1, 2]]
)
def test_a_region_is_one_piece_wherever_longitude_wraps(assert_same, lon):
    array, plain = cube(lon=lon, lat=np.arange(4)), cube(lon=np.arange(5), lat=np.arange(4))
    assert_same(xf.as_field(array.sortby("lon")), xf.as_field(plain))
    assert_same(xf.as_field(array.to_dataframe()), xf.as_field(plain))


def test_a_grid_too_large_for_a_plane_warns():
    with warns("wide-grid"):
        xf.as_field(cube(lon=np.arange(5), lat=np.arange(4) * 20))


def test_single_precision_coordinates_give_the_intended_spacing(assert_same):
    lon, lat = 300 + 0.1 * np.arange(5), 50 + 0.1 * np.arange(4)
    single = cube(lon=lon.astype("f4"), lat=lat.astype("f4"))
    assert_same(xf.as_field(single), xf.as_field(cube(lon=lon, lat=lat)))


def test_cf_attributes_outrank_names():
    array = cube(b=np.arange(5.0), a=np.arange(4.0)).transpose("a", "time", "b")
    array.b.attrs["axis"], array.a.attrs["standard_name"] = "X", "projection_y_coordinate"
    assert xf.as_field(array).layout.dims == ("b", "a", "time")


def test_unfamiliar_axes_warn_until_they_are_declared():
    array = cube(a=np.arange(5), b=np.arange(4))
    with warns("axes-assumed"):
        xf.as_field(array)
    assert xf.as_field(array, dims="x=b,y=a").values.shape == (4, 5, 7)


def test_a_curvilinear_grid_is_measured_and_turned_by_its_latitudes():
    x, y = np.meshgrid(3000 * np.arange(5), 2000 * np.arange(4), indexing="ij")
    lon, lat = Proj(proj="aeqd", lon_0=10, lat_0=50)(x, y, inverse=True)
    array = xr.DataArray(
        VALUES, {"lon": (("i", "j"), lon), "lat": (("i", "j"), lat)}, ("i", "j", "time")
    )
    field = xf.as_field(array.isel(j=slice(None, None, -1)).transpose("time", "j", "i"))
    np.testing.assert_array_equal(field.values, VALUES)
    assert (field.layout.spacing, field.layout.space_unit) == ((3, 2), "km")
    assert xf.as_field(field.to_xarray()).layout == field.layout


def test_an_uneven_grid_is_refused_with_a_remedy_that_works():
    array = cube(x=[0, 1, 2.4, 3.1, 7.7], y=np.arange(4))
    with pytest.raises(xf.ExtremofitError, match=r"not evenly spaced.*stack"):
        xf.as_field(array)
    assert xf.as_field(array.stack(station=("x", "y"))).layout.positions.shape == (20, 2)


def test_a_surplus_axis_is_refused_until_one_label_is_selected(assert_same):
    levels = xr.concat([cube() + 1, cube()], pd.Index([500, 850], name="level"))
    with pytest.raises(xf.ExtremofitError, match="select='level=500'"):
        xf.as_field(levels)
    assert_same(xf.as_field(levels, select="level=850"), xf.as_field(cube()))
    assert_same(xf.as_field(levels[1:]), xf.as_field(cube()))


def test_a_long_table_may_have_three_space_axes():
    array = xr.DataArray(VALUES, {"x": range(5), "y": range(4), "z": range(7)}, name="v")
    np.testing.assert_array_equal(xf.as_field(array.to_dataframe()).values[..., 0], VALUES)


@pytest.mark.parametrize(
    ("increasing", "axes"),
    [("x,time", (0, 2)), (["lat"], (1,)), ("space", (0, 1)), ("all", (0, 1, 2))],
)
def test_the_observation_scheme(increasing, axes):
    array = cube(longitude=np.arange(5), latitude=np.arange(4))
    assert xf.as_field(array, increasing=increasing).layout.increasing == axes


@pytest.mark.parametrize(
    "options",
    [{}, {"increasing": "x"}, {"replicates": True}, {"time_unit": "h"}, {"coordinates": "planar"}],
)
def test_a_field_survives_xarray_and_json(options):
    array = cube(lon=np.arange(5), lat=np.arange(4))
    field = xf.as_field(array, **options)
    assert xf.as_field(2 * field.to_xarray()).layout == field.layout
    assert xf.as_field(label(field, np.stack([field.values] * 2))[0]).layout == field.layout
    assert xf.as_field(xf.as_field(array), **options).layout == field.layout
    assert layout_from_dict(json.loads(json.dumps(layout_to_dict(field.layout)))) == field.layout
    assert json.loads(json.dumps(options_of(field))).keys() == options.keys()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (VALUES[0], {}, r"shape \(4, 7\) need names"),
        (VALUES, {"dims": ("x", "y")}, "each of the 3 axes"),
        (VALUES, {"increasing": "z"}, "increasing names 'z'"),
        (VALUES, {"increasing": []}, "at least one"),
        (VALUES, {"replicates": "yes"}, "True or False"),
        (VALUES, {"coordinates": "plane"}, "did you mean 'planar'"),
        (VALUES, {"replicates": True, "time_unit": "h"}, "needs a time axis"),
        (VALUES, {"stations": {"a": (0, 0)}}, "only the axes"),
        (VALUES[:0], {}, "empty"),
        (VALUES + 1j, {}, "real numbers"),
        (["a", "b"], {}, "real numbers"),
        ([[1], [1, 2]], {}, "do not form an array"),
        (None, {}, "not NoneType"),
        (3.0, {}, "single number"),
        ("rain.nc", {}, r"extremofit\.read"),
        (cube(x=[0, 1, 1, 2, 3], y=range(4)), {}, "repeats 1"),
        (cube(lon=range(5), lat=[100, 110, 120, 130]), {}, "not a latitude.*coordinates='planar'"),
        (xr.Dataset({"a": cube(), "b": cube()}), {}, "variable='a'"),
    ],
)
def test_bad_input_names_its_cause(data, options, message):
    with pytest.raises(xf.ExtremofitError, match=message):
        xf.as_field(data, **options)
