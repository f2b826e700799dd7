"""Read NetCDF, Zarr, GRIB, GeoTIFF and ODIM files: one or many, loaded or lazy."""

import importlib.util
import re
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from extremofit._core import ExtremofitError
from extremofit.io import limits, notes
from extremofit.io.cf import UNDETECTED, choose_variable, decode
from extremofit.io.formats.detection import check_classic_netcdf, format_errors, require
from extremofit.io.formats.joining import join_arrays
from extremofit.io.names import find_name
from extremofit.io.options import ReadingOptions
from extremofit.io.time import coordinate_roles, with_lengths

_Datasets = dict[str, Any]
_RAW: dict[str, Any] = {"mask_and_scale": False, "decode_times": False, "decode_timedelta": False}
# HDF5 crashes if two threads enter it, and xarray guards the reading of values alone.
_C_LIBRARIES = threading.RLock()
_RAIN = {"RATE": "mm/h", "ACRR": "mm"}
_REFLECTIVITY = ("DBZH", "DBZV", "TH", "TV")
_NO_ECHO = -32.0  # dBZ


def read_arrays(formats: Mapping[Path, str], options: ReadingOptions) -> Any:
    """Return the variable to analyse as one decoded DataArray, joined over the files."""
    arrays, size, chunks = {}, 0, options.chunks
    for path, kind in formats.items():
        with _opened(path, kind) as groups:
            try:
                array = choose_variable(groups, options)
            except ExtremofitError as error:
                raise ExtremofitError(f"in {path}, {error}") from None
            if kind == "GRIB":
                array = _with_step_ranges(array, path)
            arrays[path] = array.assign_coords(array.coords.to_dataset().load().coords)
            size += array.size * _float_type(array).itemsize
            # While it is open, unless the files so far suggest that all will be too large.
            if chunks is None and size / len(arrays) * len(formats) <= limits.LAZY_BYTES:
                arrays[path].load()
            if options.water_year and "year" not in coordinate_roles(array, options).values():
                raise ExtremofitError(
                    f"water_year describes a column or coordinate of years, and {path} has none; "
                    "leave it out"
                )
    chunks = _chunks_for(size, chunks)
    for path, array in arrays.items():
        stored = _StoredVariable(array.variable, path, formats[path])
        values = stored[...] if chunks is None else _chunked(stored, chunks)
        arrays[path] = decode(array.copy(deep=False, data=values), options)
    return join_arrays(arrays, options)


@dataclass(frozen=True)
class _StoredVariable:
    """A variable in a file, as an array that is read under `_guarded`, on dask's workers too."""

    variable: Any
    path: Path
    kind: str

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.variable.shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def dtype(self) -> Any:
        return self.variable.dtype

    def __getitem__(self, index: Any) -> Any:
        with _guarded(self.path, self.kind):
            return self.variable[index].to_numpy()


def _float_type(array: Any) -> Any:
    """The type that stored values will have, once decoded."""
    single = (
        array.dtype == np.float32
        or getattr(array.attrs.get("scale_factor"), "dtype", None) == np.float32
    )
    return np.dtype(np.float32 if single else np.float64)


def _chunks_for(size: int, chunks: Any) -> Any:
    """The chunks to read `size` bytes in, or None to load them."""
    if chunks is None and size > limits.LAZY_BYTES and importlib.util.find_spec("dask"):
        notes.remark(
            "read-lazily",
            "The data take {gigabytes:.1f} GB, so they are read in chunks as needed.",
            gigabytes=size / 1e9,
        )
        return "auto"
    if chunks is None:
        remedy = 'read them in chunks, after pip install "extremofit[dask]"'
        limits.check_limit(size, limits.MAX_LOADED_BYTES, "bytes of data", remedy)
        return None
    require("dask", "dask", "reading in chunks")
    try:
        if isinstance(chunks, str) and "=" in chunks:
            chunks = dict(pair.split("=") for pair in chunks.split(","))
        if isinstance(chunks, Mapping):
            return {dim: _chunk_length(length) for dim, length in chunks.items()}
        return _chunk_length(chunks)
    except (TypeError, ValueError) as error:
        raise ExtremofitError(
            f"chunks={chunks!r} is not understood; pass chunks='auto', or lengths such as "
            "chunks='time=10000'"
        ) from error


def _chunk_length(length: Any) -> int | str:
    if length == "auto":
        return "auto"
    whole = int(str(length))
    if whole < 1 and whole != -1:
        raise ValueError(length)
    return whole


def _chunked(values: _StoredVariable, chunks: Any) -> Any:
    """Chunk as asked. Automatic lengths are multiples of the file's own, so none is read twice."""
    from dask.array.core import from_array, normalize_chunks

    array = values.variable
    stored = array.encoding.get("preferred_chunks", {})
    if isinstance(chunks, Mapping):
        asked = {find_name(dim, array.dims, "chunks"): length for dim, length in chunks.items()}
        lengths = [asked.get(dim, "auto" if chunks else stored.get(dim, -1)) for dim in array.dims]
    else:
        lengths = [chunks] * array.ndim
    if not stored:  # contiguous on disk: whole slices along the first axis are read fastest
        stored = {array.dims[0]: 1}
    previous = tuple(stored.get(dim, size) for dim, size in array.sizes.items())
    floats = _float_type(array)
    sizes = normalize_chunks(
        tuple(lengths), array.shape, limit="64MiB", dtype=floats, previous_chunks=previous
    )
    return from_array(values, sizes, name=False, meta=np.empty((0,) * array.ndim, array.dtype))


@contextmanager
def _guarded(path: Path, kind: str) -> Iterator[None]:
    """Enter a format's library, one thread at a time, and word its errors."""
    with nullcontext() if kind == "Zarr" else _C_LIBRARIES, format_errors(path, kind):
        yield


@contextmanager
def _opened(path: Path, kind: str) -> Iterator[_Datasets]:
    """The groups of a file. Once closed, it opens again whenever values are needed."""
    opener = {"NetCDF": _netcdf, "Zarr": _zarr, "GRIB": _grib, "GeoTIFF": _geotiff}[kind]
    with _guarded(path, kind), ExitStack() as stack:
        groups = {name.strip("/"): stack.enter_context(own) for name, own in opener(path).items()}
        if "" in groups and str(groups[""].attrs.get("Conventions")).startswith("ODIM_H5"):
            yield _odim_groups(groups)
        else:
            yield {name: _with_ancestors(name, groups) for name in groups}


def _with_ancestors(name: str, groups: _Datasets) -> Any:
    """A group with the coordinates and attributes that it inherits from those above it."""
    dataset = groups[name]
    while name:
        name = name.rpartition("/")[0]
        parent = groups.get(name)
        if parent is None:
            continue
        inherited = {
            key: own
            for key, own in parent.variables.items()
            if key not in dataset.variables and own.sizes.items() <= dataset.sizes.items()
        }
        dataset = dataset.assign_coords(inherited).assign_attrs(parent.attrs | dataset.attrs)
    return dataset


def _netcdf(path: Path) -> _Datasets:
    check_classic_netcdf(path)
    try:
        return xr.open_groups(path, engine="netcdf4", **_RAW)
    except ValueError:  # a group that xarray cannot represent need not keep us from the root
        return {"": xr.open_dataset(path, engine="netcdf4", **_RAW)}


def _zarr(path: Path) -> _Datasets:
    require("zarr", "dask", f"the Zarr store {path}")
    try:
        return xr.open_groups(path, engine="zarr", consolidated=False, **_RAW)
    except KeyError as error:
        raise ExtremofitError(
            f"the arrays in {path} do not name their axes; write them with xarray, or open one "
            "with dask.array.from_zarr and use as_field"
        ) from error


def _grib(path: Path) -> _Datasets:
    """Messages that form no single array are grouped by their kind of level and of step."""
    require("cfgrib", "grib", f"the GRIB file {path}")
    import cfgrib

    # No index is left beside the user's file, and no damaged message is skipped.
    settings = {"indexpath": "", "errors": "raise"}
    try:
        return {"": cfgrib.open_dataset(str(path), backend_kwargs=settings, **_RAW)}
    except cfgrib.DatasetBuildError:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # of xarray's, about cfgrib's merging
            datasets = cfgrib.open_datasets(str(path), backend_kwargs=settings, **_RAW)
    groups: _Datasets = {}
    for dataset in datasets:
        attrs = next(iter(dataset.data_vars.values())).attrs
        name = f"{attrs.get('GRIB_typeOfLevel')}-{attrs.get('GRIB_stepType')}"
        groups[f"{name}-{len(groups) + 1}" if name in groups else name] = dataset
    return groups


def _with_step_ranges(array: Any, path: Path) -> Any:
    """Add the length of each total's or mean's period, of which cfgrib keeps only the end."""
    import cfgrib

    method = {"accum": "sum", "avg": "mean"}.get(array.attrs.get("GRIB_stepType"))
    if method is None or not {"time", "valid_time"} <= array.coords.keys():
        return array
    lengths: dict[tuple[int, int], float] = {}
    for _, message in cfgrib.FileStream(str(path)).items():
        if message["paramId"] == array.attrs["GRIB_paramId"]:
            start = cfgrib.cfmessage.from_grib_date_time(message)
            end = cfgrib.cfmessage.from_grib_date_time(message, "validityDate", "validityTime")
            share = 1 - message["startStep:int"] / (message["endStep:int"] or 1)
            lengths.setdefault((start, end), share * (end - start))
    ends = array["valid_time"].variable
    pairs = zip(
        array["time"].variable.set_dims(ends.sizes).values.flat, ends.values.flat, strict=True
    )
    seconds = np.reshape([lengths.get(pair, np.nan) for pair in pairs], ends.shape)
    return with_lengths(array, ends.dims, seconds, method)


def _geotiff(path: Path) -> _Datasets:
    require("rioxarray", "geotiff", f"the GeoTIFF file {path}")
    import rasterio
    import rioxarray
    from rasterio.enums import MaskFlags
    from rasterio.errors import NotGeoreferencedWarning

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        warnings.filterwarnings("ignore", "(Scales|Offsets) differ")  # which is refused below
        with rasterio.open(path, driver="GTiff") as file:
            code, units = file.nodata, set(file.units)
            masked = MaskFlags.nodata not in file.mask_flag_enums[0]
        raster: Any = rioxarray.open_rasterio(
            path, driver="GTiff", cache=False, decode_times=False, masked=masked
        )
    if masked and code is not None:  # GDAL then heeds the mask alone
        raster.attrs["nodata"] = code
    if len(units) == 1 and None not in units:
        raster.attrs["units"] = units.pop()
    if raster.attrs.keys() & {"scales", "offsets"}:
        raster.close()
        raise ExtremofitError(
            f"the bands of {path} have different scales; unpack them, as gdal_translate -unscale "
            "-ot Float32 does"
        )
    if raster.rio.transform().is_identity:  # a picture, whose first row is the top
        raster = raster.assign_coords(y=raster["y"].to_numpy()[::-1])
    dataset = raster.to_dataset(name=raster.name or "band_data")
    dataset.set_close(raster.close)
    return {"": dataset}


def _odim_groups(groups: Mapping[str, Any]) -> dict[str, Any]:
    """One dataset for each of the file's own, with a variable for each quantity."""
    if (kind := _stated(groups, "", "what").get("object")) not in ("COMP", "IMAGE"):
        raise ExtremofitError(
            f"the ODIM object is {kind}, and only maps (COMP and IMAGE) are read; put the scans on "
            "a grid first"
        )
    datasets: dict[str, Any] = {}
    for name in filter(re.compile(r"dataset\d+/data\d+").fullmatch, groups):
        what, where = _stated(groups, name, "what"), _stated(groups, name, "where")
        values = groups[name]["data"].variable.copy(deep=False)
        values.dims, values.attrs = ("y", "x"), _attributes(what, values.dtype)
        values.encoding = {}
        time = pd.to_datetime(f"{what['date']}{what['time']}", format="%Y%m%d%H%M%S")
        coords = _axes(where, *values.shape) | {"time": time}
        parent = name.partition("/")[0]
        dataset = datasets.setdefault(parent, xr.Dataset(coords=coords, attrs=where))
        dataset[str(what["quantity"])] = values
    return datasets


def _stated(groups: Mapping[str, Any], name: str, kind: str) -> dict[str, Any]:
    """The attributes of a kind that hold for a group: those above it, overruled by its own."""
    parts = name.split("/") if name else []
    paths = ("/".join([*parts[:depth], kind]) for depth in range(len(parts) + 1))
    return {key: own for path in paths if path in groups for key, own in groups[path].attrs.items()}


def _attributes(what: Mapping[str, Any], dtype: Any) -> dict[str, Any]:
    gain, offset = float(what.get("gain", 1)), float(what.get("offset", 0))
    attrs = {"scale_factor": gain, "add_offset": offset, "nodata": what.get("nodata")}
    # Where the radar looked and found nothing it was dry, which is a measurement.
    floor = np.nan
    if what["quantity"] in _RAIN:
        attrs["units"], floor = _RAIN[what["quantity"]], 0.0
    elif what["quantity"] in _REFLECTIVITY:
        least = offset + gain * np.iinfo(dtype).min if dtype.kind in "iu" else _NO_ECHO
        attrs["units"], floor = "dBZ", least
    if "undetect" in what:
        attrs[UNDETECTED] = (float(what["undetect"]), floor)
    return attrs


def _axes(where: Mapping[str, Any], rows: int, columns: int) -> dict[str, Any]:
    """The centres of the cells. The corners that the file gives are outer ones."""
    from pyproj import CRS, Proj

    crs = CRS(where["projdef"])
    corner = "UL" if "UL_lon" in where else "LL"
    west, edge = where[f"{corner}_lon"], where[f"{corner}_lat"]
    if not crs.is_geographic:
        metres = crs.axis_info[0].unit_conversion_factor
        west, edge = np.round(np.multiply(Proj(crs)(west, edge), metres), 2)
    north = edge if corner == "UL" else edge + rows * where["yscale"]
    attrs = {} if crs.is_geographic else {"units": "m"}
    return {
        "x": ("x", west + (np.arange(columns) + 0.5) * where["xscale"], attrs),
        "y": ("y", north - (np.arange(rows) + 0.5) * where["yscale"], attrs),
    }
