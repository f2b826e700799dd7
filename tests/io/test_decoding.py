"""Which values are data. The netCDF4 library's own masking is the judge, by every way in."""

import warnings

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import extremofit as xf
from tests.io.checks import warns

STORED = {
    "never written": ("i4", None, {}),
    "never written, packed": ("i2", None, {"scale_factor": 0.5, "add_offset": 7.25}),
    "never written, scaled floats": ("f4", None, {"scale_factor": np.float32(2)}),
    "two codes": ("i2", 13, {"missing_value": np.int16([5, 6])}),
    "a range": ("i2", -5, {"scale_factor": -0.1, "valid_range": np.int16([2, 15])}),
    "a least value": ("f8", -1.0, {"valid_min": 3.0}),
    "unsigned bytes": ("i1", -1, {"_Unsigned": "true", "valid_max": np.int8(-120)}),
}


def by_xarray(path, **options):
    with xr.open_dataset(path, **options) as dataset:
        return np.asarray(xf.as_field(dataset["v"]).values)


def by_netcdf4(path):
    with netCDF4.Dataset(path) as file:
        before = file["v"][:]
        values = xf.as_field(file["v"]).values
        assert file["v"][:].tolist() == before.tolist(), "the caller's variable was changed"
        return values


WAYS = {
    "read": lambda path: xf.read(path).values,
    "lazily": lambda path: xf.read(path, chunks=2).values.compute(),
    "xarray": by_xarray,
    "xarray, raw": lambda path: by_xarray(path, decode_cf=False),
    "xarray, lazily": lambda path: by_xarray(path, chunks={}),
    "netCDF4": by_netcdf4,
}


@pytest.mark.parametrize("stored", STORED)
@pytest.mark.parametrize("way", WAYS)
def test_every_way_in_masks_what_the_library_masks(tmp_path, stored, way):
    dtype, fill, attrs = STORED[stored]
    numbers = np.arange(18).reshape(3, 2, 3) + 125 * (dtype == "i1")
    with netCDF4.Dataset(tmp_path / "v.nc", "w") as file:
        for name, size in {"time": 4, "y": 2, "x": 3}.items():
            file.createDimension(name, size)
        variable = file.createVariable("v", dtype, ("time", "y", "x"), fill_value=fill)
        variable[:3] = numbers.astype(dtype)
        variable.setncatts(attrs)
    with netCDF4.Dataset(tmp_path / "v.nc") as file:
        expected = file["v"][:].astype(float).filled(np.nan).T
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(valid range|multiple fill values)")
        np.testing.assert_allclose(WAYS[way](tmp_path / "v.nc"), expected)


@pytest.mark.parametrize(
    "stated", [{"nodata": 200}, {"nodatavals": (200.0,)}, {"NoDataValue": "200"}]
)
def test_a_rasters_code_for_no_data(stated):
    array = xr.DataArray(np.uint8([150, 200, 199, 201]), dims="time", attrs=stated)
    np.testing.assert_array_equal(xf.as_field(array).values, [150, np.nan, 199, 201])
    assert (array.values[1], array.attrs) == (200, stated)


@pytest.mark.parametrize("levels", [65533, 65534, 65535])
@pytest.mark.parametrize("single", [False, True])
def test_zeros_survive_packing(levels, single):
    rain = np.array([0, 0.0123, 0, 0.00004, 0.7391])
    scale, offset = (np.float32 if single else float)(0.7391 / levels), 0.7391 / 2
    packing = {"scale_factor": scale, "add_offset": type(scale)(offset)}
    stored = np.rint((rain - offset) / scale).clip(-32768, 32767).astype("i2")
    values = xf.as_field(xr.DataArray(stored, dims="time", attrs=packing)).values
    assert (values == 0).tolist() == (rain == 0).tolist()
    np.testing.assert_allclose(values, rain, atol=scale)


def test_values_near_zero_in_the_middle_of_a_scale_are_left_alone():
    packing = {"scale_factor": 0.5, "add_offset": -31.75}
    array = xr.DataArray(np.uint8([63, 64]), dims="time", attrs=packing)
    assert xf.as_field(array).values.tolist() == [-0.25, 0.25]


def test_a_fill_value_of_zero_is_questioned(advice, tmp_path):
    rain = xr.DataArray([0, 1.5, np.nan, 0], dims="time", name="rain")
    rain.assign_attrs(_FillValue=0.0).assign_coords(time=range(4)).to_netcdf(tmp_path / "r.nc")
    keep = advice("missing", lambda: xf.read(tmp_path / "r.nc"))
    np.testing.assert_array_equal(xf.read(tmp_path / "r.nc", **keep).values, rain)
    assert np.isnan(xf.read(tmp_path / "r.nc", missing=0).values).sum() == 3
    with xr.open_dataarray(tmp_path / "r.nc") as masked, pytest.warns(match="mask_and_scale=False"):
        xf.as_field(masked, **keep)
    with xr.open_dataarray(tmp_path / "r.nc", mask_and_scale=False) as raw:
        np.testing.assert_array_equal(xf.as_field(raw, **keep).values, rain)


def test_a_rasters_code_of_zero_is_questioned_too(advice):
    array = xr.DataArray(np.uint8([0, 3]), dims="time", attrs={"nodata": 0, "missing": 3})
    assert xf.as_field(array, **advice("missing", lambda: xf.as_field(array))).values.tolist() == [
        0,
        3,
    ]


def wet_and_dry(size=600):
    return np.maximum(np.random.default_rng(2).normal(0, 4, size), 0).round(1)


@pytest.mark.parametrize("code", [-1, -7.7, 88.8, 254, 6999, -99.900002, 999.900024])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_repeated_far_value_is_left_out_however_it_is_spelt(advice, code, dtype):
    values = wet_and_dry().astype(dtype)
    values[40:45] = code
    field = xf.as_field(values, **advice("missing", lambda: xf.as_field(values)))
    assert np.flatnonzero(np.isnan(field.values)).tolist() == [40, 41, 42, 43, 44]
    assert not np.isnan(xf.as_field(values, missing="none").values).any()


def test_codes_do_not_hide_each_other():
    values = 280 + wet_and_dry()
    values[:4], values[10:14] = 0, 1
    with warns("screened-code", count=2):
        field = xf.as_field(values)
    assert [(one.figure, one.size) for one in field.findings] == [(0, 4), (1, 4)]


def test_heavy_tails_are_not_questioned():
    for seed in range(40):
        frechet = 1 / np.random.default_rng(seed).exponential(size=(4, 4, 30))
        xf.as_field(frechet.repeat(2, axis=0).repeat(2, axis=1))
        xf.as_field(np.where(frechet > 3, frechet, 0))


def test_a_code_that_matches_nothing_is_reported(tmp_path):
    with pytest.warns(xf.ExtremofitWarning, match=r"missing=-99 matches none.*from -9\.9 to 4"):
        xf.as_field([4, -9.9, 2], missing=-99)
    text = pd.DataFrame({"rain": ["4", "\N{MINUS SIGN}99", "2"]})
    assert np.isnan(xf.as_field(text, missing=-99).values[1])
    declared = xr.DataArray([4, -99, 2], dims="time", attrs={"_FillValue": -99})
    assert np.isnan(xf.as_field(declared, missing=-99).values[1])
    assert xf.as_field([16777216.0, 16777217.0, 3], missing=16777216).values[1] == 16777217


def ragged(form, **attrs):
    """Two gauges in hundreds of metres, room for a third, and room for more observations."""
    station, time = np.array([0, 0, 0, 1, 1, -1]), np.array([0, 1, 3, 1, 2, -1])
    values = np.int16([1, 2, 99, 4, 5, 0])
    dataset = xr.Dataset(
        {
            "name": ("n", ["up", "down", ""], {"cf_role": "timeseries_id"}),
            "x": ("n", [1, 2, np.nan], {"units": "km"}),
            "y": ("n", [500, 0, np.nan], {"units": "m"}),
            "time": ("obs", time, {"units": "hours since 2020-03-01", "_FillValue": -1}),
            "flow": ("obs", values, {"units": "m3/s", "valid_max": np.int16(50), **attrs}),
        }
    )
    if form == "indexed":
        return dataset.assign(of=("obs", station, {"instance_dimension": "n", "_FillValue": -1}))
    return dataset.assign(count=("n", [3, 2, 0], {"sample_dimension": "obs"}))


@pytest.mark.parametrize("form", ["indexed", "contiguous"])
@pytest.mark.parametrize("from_file", [False, True])
def test_ragged_arrays_are_decoded_like_others(tmp_path, form, from_file):
    ragged(form).to_netcdf(tmp_path / "r.nc")
    with warns("outside-valid-range", side="above"), xr.open_dataset(tmp_path / "r.nc") as dataset:
        field = xf.read(tmp_path / "r.nc") if from_file else xf.as_field(dataset)
    nan = np.nan
    np.testing.assert_array_equal(field.values, [[nan, 4, 5, nan], [1, 2, nan, nan]])
    assert (field.units, field.layout.step_seconds) == ("m3/s", 3600)
    assert field.layout.positions.tolist() == [[2, 0], [1, 0.5]]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(time=d.time.copy(data=[0, 1, 1, 1, 2, -1])), "01:00:00 more than once"),
        (lambda d: d.assign(count=d["count"].copy(data=[3, 2, 4])), "counts 9 observations"),
    ],
)
def test_a_faulty_ragged_array_is_refused(change, message):
    with pytest.raises(xf.ExtremofitError, match=message):
        xf.as_field(change(ragged("contiguous")))
