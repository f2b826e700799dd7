"""What a file says of its values is believed: periods, masks and units."""

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from rasterio.transform import Affine

import extremofit as xf
from tests.io.checks import warns
from tests.io.test_formats import write_grib

HOURLY = np.random.default_rng(0).poisson(0.7, (12, 3, 4)).astype(float)
HOURS = pd.date_range("2020-01-01 01:00", periods=12, freq="h")


@pytest.mark.parametrize(("edition", "chunks"), [(1, None), (2, None), (2, "auto")])
@pytest.mark.parametrize("bucket", [1, 2, 6])
@pytest.mark.parametrize("separate", [False, True])
def test_grib_step_ranges(tmp_path, edition, chunks, bucket, separate):
    messages = []
    for hour in range(12):
        run, step = divmod(hour, 6)
        start = step - step % bucket
        keys = {"dataTime": 600 * run, "paramId": 228228, "stepType": "accum"}
        keys["stepRange"] = f"{start}-{step + 1}"
        messages.append((keys, HOURLY[6 * run + start : hour + 1].sum(axis=0)))
    for i, some in enumerate([[one] for one in messages] if separate else [messages]):
        write_grib(tmp_path / f"{i}.grib", some, edition)
    for options in ({}, {"transform": "amounts"}) if bucket > 1 else ({},):
        field = xf.read(tmp_path / "*.grib", chunks=chunks, **options)
        np.testing.assert_allclose(field.values, HOURLY[:, ::-1].T, atol=1e-3)


def bounded(values, starts, method):
    dataset = xr.Dataset({"rain": ("time", values, {"cell_methods": f"time: {method}"})})
    dataset["bounds"] = ("time", "two"), np.column_stack([starts, HOURS])
    dataset = dataset.assign_coords(time=("time", HOURS, {"bounds": "bounds"}))
    dataset.time.encoding["units"] = "hours since 2020-01-01"
    return dataset


@pytest.mark.parametrize("method", ["sum", "mean"])
def test_cf_bounds_that_run_on_from_one_start(tmp_path, method):
    amounts = HOURLY[:, 0, 0]
    starts = (HOURS - pd.Timedelta("1h")).floor("4h")
    totals = amounts.reshape(3, 4).cumsum(axis=1) / (np.arange(1, 5) if method == "mean" else 1)
    dataset = bounded(totals.ravel(), starts, method)
    dataset.to_netcdf(tmp_path / "r.nc")
    for field in (xf.as_field(dataset), xf.read(tmp_path / "r.nc")):
        np.testing.assert_allclose(field.values, amounts, atol=1e-12)
    after_a_gap = xf.as_field(dataset.drop_isel(time=5)).values
    assert np.flatnonzero(np.isnan(after_a_gap)).tolist() == [5]


def test_moving_totals_are_no_amounts():
    with warns("overlapping-totals", steps=3):
        xf.as_field(bounded(HOURLY[:, 0, 0], HOURS - pd.Timedelta("3h"), "sum"))


@pytest.mark.parametrize("nodata", [None, 50])
def test_a_geotiffs_mask_and_units(tmp_path, nodata):
    stored = np.array([[[0, 10, 20], [30, 900, 50]]] * 3, "u2")
    shape = {"count": 3, "height": 2, "width": 3, "dtype": "uint16", "nodata": nodata}
    place = {"crs": 4326, "transform": Affine(0.1, 0, 8, 0, -0.1, 51)}
    with rasterio.open(tmp_path / "r.tif", "w", driver="GTiff", **shape, **place) as raster:
        raster.write(stored)
        raster.write_mask(stored[0] != 900)
        raster.units, raster.scales = ["mm"] * 3, [0.5] * 3
    field = xf.read(tmp_path / "r.tif")
    expected = np.where(np.isin(stored, [900, nodata]), np.nan, stored / 2)
    np.testing.assert_array_equal(field.values, expected[:, ::-1].T)
    assert field.units == "mm"


def test_lon_and_lat_in_km():
    axes = {
        name: (name, np.arange(size), {"units": "km"}) for name, size in (("lat", 3), ("lon", 4))
    }
    layout = xf.as_field(xr.DataArray(HOURLY, axes, ("time", "lat", "lon"))).layout
    assert (layout.spacing, layout.space_unit, layout.site_shape) == ((1, 1), "km", (4, 3))


@pytest.mark.parametrize("name", ["Mon", "Dia", "Tag", "Ano", "No", "Index"])
@pytest.mark.parametrize("digits", [0, 1])
def test_a_column_of_measurements_is_kept_whatever_its_name(name, digits):
    days = pd.date_range("2020", periods=400, name="date")
    rain = np.random.default_rng(0).gamma(0.5, 8, (400, 2)).round(digits)
    table = pd.DataFrame(rain, days, ["Bern", name])
    assert xf.as_field(table).layout.names == ("Bern", name)


def test_parts_of_the_date_beside_it_are_no_measurements():
    days = pd.date_range("2000", periods=4000, name="date")
    table = pd.DataFrame({"rain": 1.5, "year": days.year, "Mon": days.month, "day": days.day}, days)
    table = table.assign(doy=days.day_of_year, no=range(4000))
    for rows in (table, table.sample(300, random_state=0)):
        assert xf.as_field(rows, replicates=True).name == "rain"


def test_stacked_forecasts_go_by_their_valid_times():
    coords = {"time": HOURS[::4], "step": pd.to_timedelta(range(4), "h"), "x": range(12)}
    array = xr.DataArray(HOURLY.reshape(3, 4, 12), coords)
    array = array.assign_coords(valid_time=array.time + array.step).stack(t=("time", "step"))
    field = xf.as_field(array, dims="time=valid_time")
    np.testing.assert_array_equal(field.values, HOURLY.reshape(12, 12).T)
    assert field.layout.step_seconds == 3600
