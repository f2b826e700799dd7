import warnings

import netCDF4
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr

import extremofit as xf
from extremofit.data import compass_bearing


def test_radar(data_dir):
    field = xf.read(data_dir / "openmrg_radar.nc")
    layout = field.layout
    assert (layout.spacing, layout.space_unit, layout.step_seconds) == ((2000, 2000), "m", 300)
    with xr.open_dataset(data_dir / "openmrg_radar.nc") as file:
        np.testing.assert_array_equal(field.values, file.R.sortby("y").transpose("x", "y", "time"))


def test_era5(data_dir):
    field = xf.read(data_dir / "era5_india.nc")
    assert field.layout.spacing == pytest.approx((26.55, 27.67), abs=0.005)
    with xr.open_dataset(data_dir / "era5_india.nc") as file:
        np.testing.assert_array_equal(field.values, file.tp.sortby("latitude").T)


@pytest.mark.slow
def test_gauges_as_netcdf_and_as_a_long_table(assert_same, data_dir):
    with pytest.warns(xf.ExtremofitWarning) as caught:
        field = xf.read(data_dir / "openrainer_gauges.nc")
    ours = [own.message.args[0] for own in caught if own.category is xf.ExtremofitWarning]
    assert {note.code for note in ours} == {"twin-stations", "screened-stuck"}
    assert field.values.shape == (319, 768)
    assert "shared-position" in [note.code for note in field.notes]
    (twins,) = [note for note in field.notes if note.code == "twin-stations"]
    assert "0.01 km apart" in twins and "Frassinoro" in twins
    with xr.open_dataset(data_dir / "openrainer_gauges.nc") as file:
        with pytest.warns(xf.ExtremofitWarning):
            table = xf.as_field(file.to_dataframe())
        assert_same(table, field)


@pytest.mark.parametrize(
    ("name", "options", "shape", "absent"),
    [
        ("knmi_gusts", {}, (22, 672), 0),
        ("dutch_gusts", {}, (35, 42), 0.28),
        ("swiss_rain", {"coordinates": "planar"}, (79, 47), 0),
    ],
)
def test_networks(data_dir, name, options, shape, absent):
    stations = data_dir / f"{name.split('_')[0]}_stations.csv"
    field = xf.read(data_dir / f"{name}.csv", stations=stations, replicates=True, **options)
    assert field.values.shape == shape
    assert np.isnan(field.values).mean() == pytest.approx(absent, abs=0.005)


def test_swiss_coordinates_are_no_degrees(data_dir):
    with pytest.raises(xf.ExtremofitError, match="coordinates='planar'"):
        xf.read(data_dir / "swiss_rain.csv", stations=data_dir / "swiss_stations.csv")


def test_stock_indices(data_dir):
    path = data_dir / "eustockmarkets.csv"
    assert xf.read(path).layout.names == ("DAX", "SMI", "CAC", "FTSE")
    dax = xf.read(path, variable="DAX", transform="log-returns")
    np.testing.assert_array_equal(dax.steps, np.arange(1859))
    np.testing.assert_allclose(dax.values, np.diff(np.log(pd.read_csv(path).DAX)), atol=1e-14)


@pytest.mark.slow
def test_grib_as_cfgrib_reads_it(data_dir):
    path = data_dir / "formats" / "era5-2mt-2019-03-uk.grib"
    field = xf.read(path)
    assert (field.units, field.layout.space_unit, field.layout.step_seconds) == ("K", "km", 3600)
    with xr.open_dataset(path, engine="cfgrib", indexpath="") as file:
        np.testing.assert_array_equal(field.values, file.t2m[:, ::-1].T)


def test_a_geotiff_as_rasterio_reads_it(data_dir):
    field = xf.read(path := data_dir / "formats" / "CHIRPS5km.tif", time_unit="day")
    assert field.layout.spacing == pytest.approx((4.67, 5.55), abs=0.005)
    with rasterio.open(path) as file:
        np.testing.assert_array_equal(
            field.values, file.read(masked=True).filled(np.nan)[:, ::-1].T
        )


def test_odim_composites(data_dir):
    paths = sorted((data_dir / "formats" / "odim").iterdir())
    field = xf.read(paths)
    assert (field.layout.spacing, field.layout.step_seconds) == ((1000, 1000), 300)
    with netCDF4.Dataset(paths[2]) as file:
        np.testing.assert_array_equal(field.values[..., 2], file["dataset1/data1/data"][::-1].T)


@pytest.mark.slow
def test_rain_on_a_turned_grid_moves_by_the_compass(data_dir):
    field = xf.read(data_dir / "formats" / "test_stageiv_xyt.nc")
    assert compass_bearing(field.layout, (0, 1)) == pytest.approx(27, abs=0.5)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xf.ExtremofitWarning)
        drift = xf.fit(field, "fractional-shifted").reach().bearing.iloc[-1]
    assert drift == pytest.approx(287, abs=3)


def test_a_weather_models_cells(data_dir):
    field = xf.read(path := data_dir / "formats" / "wrf_cropped.nc", variable="T2")
    assert field.layout.spacing == pytest.approx((30, 30), rel=0.005)
    assert field.layout.step_seconds == 3 * 3600
    with netCDF4.Dataset(path) as file:
        np.testing.assert_array_equal(field.values, file["T2"][:].T)
