import pickle
import tracemalloc
import warnings

import dask.array as da
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import extremofit as xf
from extremofit.io import limits
from tests.io.checks import warns


@pytest.fixture
def radar():
    values = np.random.default_rng(0).integers(0, 40, (12, 3, 5)) / 4
    values[2, 1, 1] = np.nan
    times = pd.date_range("2020-01-01", periods=12, freq="5min")
    coords = {"time": times, "y": [4.0, 2, 0], "x": np.arange(5.0)}
    return xr.DataArray(values, coords, name="R", attrs={"units": "mm/h"})


@pytest.fixture
def network(gauges, places):
    """CF's orthogonal form, with names and positions as plain variables."""
    sites = places.set_index("station").loc[gauges.columns]
    return xr.Dataset(
        {
            "rain": (("time", "n"), gauges.to_numpy()),
            "label": ("n", [name.encode() for name in gauges], {"cf_role": "timeseries_id"}),
            "e": ("n", sites.lon.to_numpy(), {"units": "degrees_east"}),
            "lat": ("n", sites.lat.to_numpy()),
        },
        {"time": gauges.index.to_numpy()},
    )


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF4"])
@pytest.mark.parametrize("chunks", [None, "auto", "time=5", {"x": 2}, 3])
def test_netcdf(assert_same, radar, tmp_path, kind, chunks):
    packing = {"R": {"dtype": "int16", "scale_factor": 0.25, "_FillValue": -1}}
    radar.to_netcdf(tmp_path / "radar.dat", format=kind, encoding=packing, engine="netcdf4")
    field = xf.read(tmp_path / "radar.dat", chunks=chunks)
    assert_same(pickle.loads(pickle.dumps(field)), xf.as_field(radar))
    assert isinstance(field.values, np.ndarray if chunks is None else da.Array)
    assert (field.name, field.units, field.source) == ("R", "mm/h", "radar.dat")


@pytest.mark.parametrize("version", [2, 3])
def test_zarr(assert_same, radar, tmp_path, version):
    dataset = radar.chunk(time=4).to_dataset()
    dataset.to_zarr(tmp_path / "r.zarr", zarr_format=version, consolidated=False)
    assert_same(xf.read(tmp_path / "r.zarr"), xf.as_field(radar))
    assert xf.read(tmp_path / "r.zarr", chunks="time=6").values.chunks[-1] == (6, 6)
    with pytest.raises(xf.ExtremofitError, match="bare Zarr array"):
        xf.read(tmp_path / "r.zarr" / "R")


def test_zarrs_default_fill_does_not_swallow_dry_steps(assert_same, radar, tmp_path):
    radar, path = radar.fillna(0), tmp_path / "r.zarr"
    radar.to_dataset().to_zarr(path, zarr_format=2, encoding={"R": {"_FillValue": 0}})
    assert (radar == 0).any()
    assert_same(xf.read(path), xf.as_field(radar))
    assert np.isnan(xf.read(path, missing=0).values).sum() == (radar == 0).sum()
    with pytest.raises(xf.ExtremofitError, match="mask_and_scale=False"):
        xf.as_field(xr.open_zarr(path))
    assert_same(xf.as_field(xr.open_zarr(path, mask_and_scale=False)), xf.as_field(radar))


def test_a_large_file_goes_lazy_without_being_loaded(tmp_path, monkeypatch):
    with netCDF4.Dataset(tmp_path / "large.nc", "w") as file:  # never written, so small on disk
        for name, size in {"time": 10_000, "y": 1000, "x": 1000}.items():
            file.createDimension(name, size)
        file.createVariable("R", "f4", ("time", "y", "x"), chunksizes=(1, 1000, 1000))
    tracemalloc.start()
    field = xf.read(tmp_path / "large.nc")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert field.values.shape == (1000, 1000, 10_000)
    assert peak < 50e6
    assert np.prod(field.values.chunksize) * 4 < 100e6
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    with pytest.raises(xf.ExtremofitError, match=rf"{limits.MAX_LOADED_BYTES:,}.*\[dask\]"):
        xf.read(tmp_path / "large.nc")


@pytest.mark.parametrize("chunks", [None, "auto"])
@pytest.mark.parametrize("pieces", [[slice(7, None), slice(7)], list(range(12))])
def test_files_are_joined_by_their_times(assert_same, radar, tmp_path, chunks, pieces):
    for i, piece in enumerate(pieces):
        radar[piece].to_netcdf(tmp_path / f"part{i}.nc")
    assert_same(xf.read(tmp_path / "part*.nc", chunks=chunks), xf.as_field(radar))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda r: r[5:], "times are repeated"),
        (lambda r: r[6:].assign_attrs(units="m"), "differ in their units"),
        (lambda r: r[6:].assign_coords(x=r.x + 1), "both 'time' and 'x'"),
        (lambda r: r[6:].rename("Z"), "differ in their variable"),
    ],
)
def test_files_that_do_not_belong_together(radar, tmp_path, change, message):
    radar[:6].to_netcdf(tmp_path / "a.nc")
    change(radar).to_netcdf(tmp_path / "b.nc")
    with pytest.raises(xf.ExtremofitError, match=message):
        xf.read(tmp_path / "?.nc")


@pytest.mark.parametrize(
    "kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA", "NETCDF4"]
)
@pytest.mark.parametrize("unlimited", [False, True])
def test_a_file_cut_short_is_refused_wherever_the_cut(tmp_path, kind, unlimited):
    path = tmp_path / "whole.nc"
    with netCDF4.Dataset(path, "w", format=kind) as file:
        file.title = "odd"
        file.createDimension("time", None if unlimited else 20)
        file.createDimension("x", 3)
        file.createVariable("R", "i2", ("time", "x"))[:] = np.ones((20, 3))
        file.createVariable("time", "f8", ("time",))[:] = np.arange(20)
    assert xf.read(path).values.shape == (3, 20)
    for keep in (-1, -100, 30):
        (tmp_path / "cut.nc").write_bytes(path.read_bytes()[:keep])
        with pytest.raises(xf.ExtremofitError, match="cut short"):
            xf.read(tmp_path / "cut.nc")


@pytest.mark.parametrize("chunks", [None, "auto"])
def test_missing_values_are_those_of_the_netcdf_library(tmp_path, chunks):
    with netCDF4.Dataset(tmp_path / "r.nc", "w") as file:
        file.createDimension("time", 6)
        packed = file.createVariable("packed", "i2", ("time",))
        packed[:] = [0, 30, 31, -1, 7, 5]
        packed.setncatts({"scale_factor": 0.1, "add_offset": 3.0, "missing_value": np.int16(7)})
        packed.valid_range = np.int16([0, 30])
        file.createVariable("unwritten", "f4", ("time",))[:4] = 1
        file.createVariable("unwritten_integers", "i2", ("time",))[:4] = 1
    for name in ("packed", "unwritten", "unwritten_integers"):
        with netCDF4.Dataset(tmp_path / "r.nc") as file:
            expected = file[name][:].astype(float).filled(np.nan)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*valid range")
            field = xf.read(tmp_path / "r.nc", variable=name, chunks=chunks)
        np.testing.assert_allclose(np.asarray(field.values), expected)


def test_months_since_are_steps(tmp_path):
    time = ("time", [0.5, 1.5, 3.5], {"units": "months since 1960-01-01"})
    xr.DataArray([1, 2, 3], {"time": time}, name="v").to_netcdf(tmp_path / "m.nc")
    field = xf.read(tmp_path / "m.nc")
    assert (field.steps.tolist(), field.layout.step_seconds) == ([0, 1, 3], 2629746)


@pytest.mark.parametrize("form", ["orthogonal", "contiguous", "indexed", "incomplete"])
def test_the_cf_forms_of_station_files(assert_same, gauges, places, network, tmp_path, form):
    time, station = np.nonzero(gauges.notna().to_numpy())
    order = np.argsort(station, kind="stable") if form == "contiguous" else slice(None)
    ragged = network.drop_dims("time").assign(
        rain=("obs", gauges.to_numpy()[time, station][order]),
        time=("obs", gauges.index[time][order]),
    )
    padded = network.time.where(network.rain.notnull()).to_numpy().T
    dataset = {
        "orthogonal": network,
        "contiguous": ragged.assign(size=("n", np.bincount(station), {"sample_dimension": "obs"})),
        "indexed": ragged.assign(parent=("obs", station, {"instance_dimension": "n"})),
        "incomplete": network.drop_dims("time").assign(
            rain=(("n", "obs"), gauges.to_numpy().T), time=(("n", "obs"), padded)
        ),
    }[form]
    dataset.to_netcdf(tmp_path / "gauges.nc")
    assert_same(xf.read(tmp_path / "gauges.nc"), xf.as_field(gauges, stations=places))


def test_station_files_are_joined_by_name(assert_same, gauges, places, network, tmp_path):
    network.isel(time=slice(10), n=[0, 1]).to_netcdf(tmp_path / "a.nc")
    network.isel(time=slice(10, None), n=[2, 0]).to_netcdf(tmp_path / "b.nc")
    expected = gauges.copy()
    expected.iloc[:10, 2] = expected.iloc[10:, 1] = np.nan
    assert_same(xf.read(tmp_path / "?.nc"), xf.as_field(expected, stations=places))


def test_one_file_a_station_and_period(assert_same, gauges, places, network, tmp_path):
    for k, (i, start, stop) in enumerate(
        [(0, 0, 9), (1, 0, 9), (0, 9, 99), (2, 0, 99), (1, 9, 99)]
    ):
        network.isel(n=i, time=slice(start, stop)).to_netcdf(tmp_path / f"{k}.nc")
    assert_same(xf.read(tmp_path / "?.nc"), xf.as_field(gauges, stations=places))


def test_one_file_a_station(assert_same, gauges, places, network, tmp_path):
    for i in range(3):
        network.isel(n=i, time=slice(i, None)).to_netcdf(tmp_path / f"{i}.nc")
    expected = gauges.copy()
    expected.iloc[:1, 1] = expected.iloc[:2, 2] = np.nan
    assert_same(xf.read(tmp_path / "?.nc"), xf.as_field(expected, stations=places))


def test_tiles_are_joined_in_space(assert_same, radar, tmp_path):
    radar[..., 2:].to_netcdf(tmp_path / "a.nc")
    radar[..., :2].to_netcdf(tmp_path / "b.nc")
    assert_same(xf.read(tmp_path / "?.nc"), xf.as_field(radar))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variable": "Z"}, "'Z'.*choose from 'R'"),
        ({"chunks": "many"}, "chunks='auto'"),
        ({"chunks": {"depth": 3}}, "chunks names 'depth'"),
    ],
)
def test_bad_options(radar, tmp_path, options, message):
    radar.to_netcdf(tmp_path / "r.nc")
    with pytest.raises(xf.ExtremofitError, match=message):
        xf.read(tmp_path / "r.nc", **options)


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("level", (850, 500)),
        ("height", (2.0, 10.0)),
        ("species", ("NO2", "O3")),
        ("duration", np.array([1, 24], "m8[h]").astype("m8[s]")),
    ],
)
def test_files_of_different_quantities_are_refused(radar, network, tmp_path, name, labels):
    for record in (radar, network):
        record.isel(time=slice(3)).to_netcdf(tmp_path / "a.nc")
        record.isel(time=slice(3, 6)).assign_coords({name: labels[0]}).to_netcdf(tmp_path / "b.nc")
        later = record.isel(time=slice(6, None))
        later.assign_coords({name: labels[1]}).to_netcdf(tmp_path / "c.nc")
        with pytest.raises(xf.ExtremofitError, match=rf"differ in their {name}.*b\.nc.*c\.nc"):
            xf.read(tmp_path / "?.nc")


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("sigma", (0.995, np.float32(0.995))),
        ("expver", ("0001", "0005")),
        ("experiment_id", ("historical", "ssp585")),
        ("forecast_reference_time", pd.date_range("2019", periods=2)),
        ("month", (1, 2)),
    ],
)
def test_labels_of_a_files_period_may_differ(assert_same, radar, tmp_path, name, labels):
    radar[:6].assign_coords({name: labels[0]}).to_netcdf(tmp_path / "a.nc")
    radar[6:].assign_coords({name: labels[1]}).to_netcdf(tmp_path / "b.nc")
    assert_same(xf.read(tmp_path / "?.nc"), xf.as_field(radar))


def test_each_station_file_has_its_own_height(assert_same, gauges, places, network, tmp_path):
    for i in range(3):
        network.isel(n=i).assign_coords(alt=100.0 * i).to_netcdf(tmp_path / f"{i}.nc")
    assert_same(xf.read(tmp_path / "?.nc"), xf.as_field(gauges, stations=places))


@pytest.mark.parametrize("attrs", [{}, {"missing_value": -9999.0}])
def test_a_code_in_the_coordinates_alone_is_matched(network, tmp_path, attrs):
    network = network.assign(elevation=("n", [400.0, -9999, 380], attrs))
    network.to_netcdf(tmp_path / "a.nc")
    heights = xf.read(tmp_path / "a.nc", missing=-9999).to_xarray().elevation
    np.testing.assert_array_equal(heights, [np.nan, 380, 400])
    with warns("stations-unlocated", stations="De Bilt"):
        xf.as_field(network.assign(lat=network.elevation / 10 * [1, 10, 1]), missing=-9999)
    with warns("missing-unmatched"):
        xf.read(tmp_path / "a.nc", missing=[-9999, -99])
