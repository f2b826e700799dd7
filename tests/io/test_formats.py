"""GRIB, GeoTIFF, groups and ODIM, in small files that their own libraries write."""

import pickle
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import eccodes
import netCDF4
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr

import extremofit as xf
from extremofit.data import compass_bearing, degrees_to_plane, stamps_of
from tests.io.checks import figures_of

pytestmark = pytest.mark.filterwarnings("ignore:Use `@` matmul")  # rioxarray's own affair

MAPS = np.random.default_rng(0).integers(1, 60, (6, 3, 4)).astype(float)  # time, north first, x
EXPECTED = MAPS[:, ::-1].T
DAYS = pd.date_range("2019-12-29", periods=6)
LON, LAT = 7 + 0.5 * np.arange(4), 61 - 0.5 * np.arange(3)


def plain(times=DAYS):
    return xr.DataArray(MAPS, {"time": times, "lat": LAT, "lon": LON}, name="rain")


def write_grib(path, messages, edition=2):
    grid = {
        "Ni": 4,
        "Nj": 3,
        "latitudeOfFirstGridPointInDegrees": 61,
        "latitudeOfLastGridPointInDegrees": 60,
        "longitudeOfFirstGridPointInDegrees": 7,
        "longitudeOfLastGridPointInDegrees": 8.5,
        "iDirectionIncrementInDegrees": 0.5,
        "jDirectionIncrementInDegrees": 0.5,
        "bitmapPresent": 1,
        "bitsPerValue": 16,
    }
    with path.open("wb") as file:
        for keys, values in messages:
            message = eccodes.codes_grib_new_from_samples(f"regular_ll_sfc_grib{edition}")
            for key, value in (grid | {"dataDate": 20200101, "dataTime": 0} | keys).items():
                eccodes.codes_set(message, key, value)
            eccodes.codes_set_values(message, np.nan_to_num(values, nan=9999).ravel())
            eccodes.codes_write(message, file)
            eccodes.codes_release(message)
    return path


@pytest.mark.parametrize(("edition", "chunks"), [(1, None), (2, None), (2, "auto")])
def test_grib_forecasts(assert_same, tmp_path, edition, chunks):
    array = plain(pd.date_range("2020-01-01 02:00", periods=6, freq="2h")).where(
        MAPS[1, 1, 1] != MAPS
    )
    keys = [{"dataTime": start, "step": step} for start in (0, 600) for step in (2, 4, 6)]
    path = write_grib(tmp_path / "run", zip(keys, array.values, strict=True), edition)
    field = pickle.loads(pickle.dumps(xf.read(path, chunks=chunks)))
    assert_same(field, xf.as_field(array))
    assert list(stamps_of(field)) == list(array.indexes["time"])
    assert list(tmp_path.iterdir()) == [path]


def test_a_grib_file_of_several_kinds_of_level(advice, tmp_path):
    aloft = {"typeOfLevel": "isobaricInhPa", "level": 850}
    messages = [({"step": i} | kind, MAPS[i] + len(kind)) for i in range(6) for kind in ({}, aloft)]
    path = write_grib(tmp_path / "mixed.grib2", messages)
    chosen = advice("variable", lambda: xf.read(path))
    assert chosen == {"variable": "isobaricInhPa-instant/t"}
    np.testing.assert_array_equal(xf.read(path, **chosen).values, EXPECTED + 2)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(xf.ExtremofitError, match="cannot be read as GRIB"):
        xf.read(path, **chosen)


def write_tiff(path, values, names=None, scale=1.0, **profile):
    place = {"crs": "EPSG:4326", "transform": rasterio.Affine(0.5, 0, 6.75, 0, -0.5, 61.25)}
    shape = dict(zip(("count", "height", "width"), values.shape, strict=True))
    with rasterio.open(path, "w", "GTiff", dtype=values.dtype, **shape, **place | profile) as file:
        file.write(values)
        file.scales = np.broadcast_to(scale, len(values)).tolist()
        if names is not None:
            file.descriptions = list(names)
    return path


@pytest.mark.parametrize("chunks", [None, "auto"])
@pytest.mark.parametrize("spelling", ["%Y-%m-%d", "X%Y.%m.%d", "v2_%Y%j_rain"])
def test_a_geotiff_stack_is_dated_by_its_bands(assert_same, tmp_path, chunks, spelling):
    stored = (2 * MAPS).astype("u1")
    path = write_tiff(
        tmp_path / "a.tif", stored, DAYS.strftime(spelling), 0.5, nodata=stored[0, 0, 0]
    )
    field = pickle.loads(pickle.dumps(xf.read(path, chunks=chunks)))
    assert_same(field, xf.as_field(plain().where(MAPS[0, 0, 0] != MAPS)))
    assert list(stamps_of(field)) == list(DAYS)


@pytest.mark.parametrize(
    "spelling", ["v2.0.%Y.%m.%d.tif", "base1981_%Y%m%dT%H%M.tif", "%Y/%m%d.tif"]
)
def test_single_rasters_are_dated_by_their_names(assert_same, tmp_path, spelling):
    for i in (0, 1, 2, 4, 5):
        (path := tmp_path / DAYS[i].strftime(spelling)).parent.mkdir(exist_ok=True)
        write_tiff(path, MAPS[i : i + 1])
    assert_same(xf.read(tmp_path / "**/*.tif"), xf.as_field(plain().drop_isel(time=3)))


@pytest.mark.parametrize("bands", [1, 3])
def test_undated_rasters_follow_each_other_with_a_warning(tmp_path, bands):
    for i in range(0, 6, bands):
        write_tiff(tmp_path / f"part{i + 8}.tif", MAPS[i : i + bands])
    with pytest.warns(xf.ExtremofitWarning, match="in the order part8.tif"):
        field = xf.read(tmp_path / "*.tif", time_unit="day")
    np.testing.assert_array_equal(field.values, EXPECTED)
    assert field.layout.step_seconds == 86400


def test_bands_of_different_things_are_no_times(advice, tmp_path):
    for day, values in zip(DAYS, MAPS, strict=True):
        write_tiff(tmp_path / f"{day:%Y%m%d}.tif", np.stack([values, -values]), ["high", "low"])
    chosen = advice("select", lambda: xf.read(tmp_path / "*.tif"))
    np.testing.assert_array_equal(xf.read(tmp_path / "*.tif", **chosen).values, EXPECTED)


def test_a_turned_raster(tmp_path):
    transform = rasterio.Affine.translation(5e5, 6e6) @ rasterio.Affine.rotation(-20)
    transform @= rasterio.Affine.scale(1000, -2000)
    field = xf.read(write_tiff(tmp_path / "a.tif", MAPS, crs="EPSG:32632", transform=transform))
    np.testing.assert_array_equal(field.values, EXPECTED)
    np.testing.assert_allclose(field.layout.spacing, (1, 2), rtol=1e-3)
    assert compass_bearing(field.layout, (0, 1)) == pytest.approx(20, abs=0.1)


def test_rasters_that_do_not_belong_together(tmp_path):
    write_tiff(tmp_path / "2001.tif", MAPS[:1])
    write_tiff(tmp_path / "2002.tif", MAPS[:1], crs="EPSG:3035")
    with pytest.raises(xf.ExtremofitError, match="differ in their coordinate system"):
        xf.read(tmp_path / "*.tif")
    with pytest.raises(xf.ExtremofitError, match="different scales"):
        xf.read(write_tiff(tmp_path / "scales.tif", MAPS[:2], scale=[1, 2]))


@pytest.mark.parametrize(("module", "extra"), [("cfgrib", "grib"), ("rioxarray", "geotiff")])
def test_an_absent_reader_is_named(tmp_path, monkeypatch, module, extra):
    (tmp_path / "file").write_bytes({"grib": b"GRIB\0\0\0\2", "geotiff": b"II*\0"}[extra])
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    with pytest.raises(xf.ExtremofitError, match=rf"needs the package {module}.*\[{extra}\]"):
        xf.read(tmp_path / "file")


@pytest.mark.parametrize("store", ["nc", "zarr"])
def test_groups_inherit_coordinates_and_are_chosen_by_path(assert_same, advice, tmp_path, store):
    def read(**groups):
        tree, path = xr.DataTree.from_dict(groups), tmp_path / f"{len(groups)}.{store}"
        tree.to_netcdf(path) if store == "nc" else tree.to_zarr(path, consolidated=False)
        return lambda **options: xf.read(path, **options)

    groups = {"/": plain().coords.to_dataset(), "/raw/hourly": plain().to_dataset()}
    assert_same(read(**groups)(), xf.as_field(plain()))
    assert_same(xf.as_field(xr.DataTree.from_dict(groups)), xf.as_field(plain()))
    both = read(**groups, adjusted=(2 * plain()).to_dataset())
    assert advice("variable", both)["variable"] in ("raw/hourly/rain", "adjusted/rain")
    assert_same(both(variable="hourly/rain"), xf.as_field(plain()))
    with pytest.raises(xf.ExtremofitError, match="adjusted/rain"):
        both(variable="rain")


def test_hdf5_without_named_axes_is_placed_by_its_coordinates(assert_same):
    dims = ("phony_dim_0", "phony_dim_1", "phony_dim_2")
    axes = {"Time": (dims[0], DAYS), "Latitude": (dims[1], LAT), "Longitude": (dims[2], LON)}
    assert_same(xf.as_field(xr.Dataset({"rain": (dims, MAPS), **axes})), xf.as_field(plain()))


PROJECTION = "+proj=laea +lat_0=55 +lon_0=10 +x_0=1950000 +y_0=-2100000 +ellps=WGS84"


def write_odim(path, when, quantities, kind="COMP", unit="m"):
    lon, lat = pyproj.Proj(PROJECTION)(3e6, -1e6, inverse=True)
    stated = {
        "what": {"object": kind, "date": f"{when:%Y%m%d}", "time": f"{when:%H%M%S}"},
        "where": {
            "projdef": f"{PROJECTION} +units={unit}",
            "xscale": 2e3,
            "yscale": 1e3,
            "UL_lon": lon,
            "UL_lat": lat,
        },
        "dataset1/what": {"gain": 0.5, "offset": -0.25, "nodata": 255.0, "undetect": 0.0},
    }
    with netCDF4.Dataset(path, "w") as file:
        file.Conventions = "ODIM_H5/V2_3"
        for i, (quantity, values) in enumerate(quantities.items(), 1):
            stated[f"dataset1/data{i}/what"] = {"quantity": quantity}
            group = file.createGroup(f"dataset1/data{i}")
            dims = [group.createDimension(f"phony_dim_{k}", n) for k, n in enumerate(values.shape)]
            group.createVariable("data", "u1", dims)[:] = values
        for name, attrs in stated.items():
            file.createGroup(name).setncatts(attrs)
    return path


@pytest.mark.parametrize("chunks", [None, "auto"])
@pytest.mark.parametrize("unit", ["m", "km"])
def test_odim_composites(advice, tmp_path, chunks, unit):
    stored, times = MAPS.copy(), pd.date_range("2022-05-31 23:30", periods=6, freq="15min")
    stored[:, 0, 0], stored[:, 2, 3] = 255, 0
    for i, when in enumerate(times):
        write_odim(tmp_path / f"{9 - i}.h5", when, {"QIND": MAPS[0], "ACRR": stored[i]}, unit=unit)
    chosen = advice("variable", lambda: xf.read(tmp_path / "*.h5"))
    field = xf.read(tmp_path / "*.h5", chunks=chunks, **chosen)
    expected = EXPECTED / 2 - 0.25
    expected[0, 2], expected[3, 0] = np.nan, 0
    np.testing.assert_array_equal(np.asarray(field.values), expected)
    assert (field.name, field.units, field.layout.spacing) == ("ACRR", "mm", (2000, 1000))
    assert list(stamps_of(field)) == list(times)
    corner = np.array([pyproj.Proj(PROJECTION)(3e6, -1e6, inverse=True)])
    np.testing.assert_allclose(degrees_to_plane(field.layout, corner), [[-1000, 2500]], atol=1)


def test_a_polar_volume_is_refused(tmp_path):
    with pytest.raises(xf.ExtremofitError, match="ODIM object is PVOL"):
        xf.read(write_odim(tmp_path / "a.h5", DAYS[0], {"DBZH": MAPS[0]}, "PVOL"))


@pytest.mark.parametrize("name", ["t", "u", "z", "depth", "x"])
def test_weather_with_a_coordinates_name_is_a_rival(name):
    dataset = xr.Dataset({name: plain(), "gust": 2 * plain().expand_dims(level=[1, 2])})
    with pytest.raises(xf.ExtremofitError, match=rf"\({name}, gust\)"):
        xf.as_field(dataset)
    np.testing.assert_array_equal(xf.as_field(dataset, variable=name).values, EXPECTED)


@pytest.mark.parametrize(
    ("name", "attrs"), [("rain_qc", {}), ("Q_RAIN", {}), ("source", {"flag_values": [0, 1]})]
)
def test_a_flag_is_never_suggested(advice, name, attrs):
    dataset = xr.Dataset({name: (plain() > 9).assign_attrs(attrs), "rain": plain()})
    assert advice("variable", lambda: xf.as_field(dataset)) == {"variable": "rain"}
    dataset.rain.attrs["ancillary_variables"] = name
    assert xf.as_field(dataset).name == "rain"


def test_a_fixed_map_beside_a_record_is_named():
    field = xf.as_field(xr.Dataset({"slope": plain()[0].drop_vars("time"), "rain": plain()}))
    assert figures_of(field.notes, "variable-chosen") == {"variable": "rain", "others": "slope"}


def test_a_map_with_the_dates_of_its_maxima_is_a_map():
    dataset = xr.Dataset({"peak": plain().max("time"), "date": plain().idxmax("time")})
    assert xf.as_field(dataset).layout.site_shape == (4, 3)


def test_files_may_differ_in_precision_direction_and_century(assert_same, tmp_path):
    times = xr.date_range("2262-04-07", periods=6, use_cftime=True)
    array = plain(times).assign_coords(lon=LON + 0.1)
    array[:3].to_netcdf(tmp_path / "a.nc")
    array[3:, ::-1].assign_coords(lon=array.lon.astype("f4")).to_netcdf(tmp_path / "b.nc")
    assert_same(xf.read(tmp_path / "?.nc"), xf.as_field(array))


def test_curvilinear_grids_of_one_shape_may_still_differ(tmp_path):
    lon, lat = ((("j", "i"), plane) for plane in np.meshgrid(LON, LAT))
    array = xr.DataArray(MAPS, {"time": DAYS, "lon": lon, "lat": lat}, ("time", "j", "i"), "rain")
    array[:3].to_netcdf(tmp_path / "a.nc")
    array[3:].assign_coords(lon=array.lon + 0.5).to_netcdf(tmp_path / "b.nc")
    with pytest.raises(xf.ExtremofitError, match="both 'time' and 'lon'"):
        xf.read(tmp_path / "?.nc")


def test_damage_that_a_lazy_read_meets_later_names_the_file(tmp_path):
    array = xr.DataArray(np.random.default_rng(0).random(20_000), dims="time", name="v")
    array.to_netcdf(path := tmp_path / "v.nc", encoding={"v": {"zlib": True, "chunksizes": [500]}})
    content = path.read_bytes()
    path.write_bytes(content[:80_000] + bytes(300) + content[80_300:])
    field = xf.read(path, chunks=500)
    with pytest.raises(xf.ExtremofitError, match=r"v\.nc cannot be read as NetCDF"):
        field.values.compute()


def test_threads_enter_the_netcdf_library_one_at_a_time(tmp_path, monkeypatch):
    alone, open_groups = threading.Lock(), xr.open_groups

    def watched(*args, **options):
        assert alone.acquire(blocking=False), "two threads are opening files"
        time.sleep(0.02)
        groups = open_groups(*args, **options)
        alone.release()
        return groups

    for i in range(4):
        (plain() + i).to_netcdf(tmp_path / f"{i}.nc")
    monkeypatch.setattr(xr, "open_groups", watched)
    with ThreadPoolExecutor(4) as pool:
        for i, field in enumerate(pool.map(xf.read, sorted(tmp_path.iterdir()))):
            np.testing.assert_array_equal(field.values, EXPECTED + i)
