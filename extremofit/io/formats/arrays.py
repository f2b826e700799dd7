"""Read NetCDF, Zarr, GRIB, GeoTIFF and ODIM files, loaded or lazy, and join them."""

import importlib.util
import re
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from extremofit._core import ExtremofitError, name_some
from extremofit.io import notes
from extremofit.io.cf import (
    BAND,
    UNDETECTED,
    along_time,
    choose_variable,
    coordinate_roles,
    decode,
    is_dated,
    is_lead,
    on_one_time_axis,
    with_lengths,
)
from extremofit.io.coordinates import (
    coord_attrs,
    coord_role,
    coord_variables,
    coords_along,
    coords_with,
    relabelled,
)
from extremofit.io.dates import dates_in
from extremofit.io.formats.detection import check_classic_netcdf, format_errors, require
from extremofit.io.geography import CRS, same_places
from extremofit.io.limits import LAZY_BYTES, MAX_LOADED_BYTES, check_limit
from extremofit.io.names import CLOCK_ROLES, MAP_ROLES, ROW_ROLES, find_name, fold, named, tidy
from extremofit.io.options import ReadingOptions

_Datasets = dict[str, Any]
_RAW: dict[str, Any] = {"mask_and_scale": False, "decode_times": False, "decode_timedelta": False}
# HDF5 crashes if two threads enter it, and xarray guards the reading of values alone.
_C_LIBRARIES = threading.RLock()
_RAIN = {"RATE": "mm/h", "ACRR": "mm"}
_REFLECTIVITY = ("DBZH", "DBZV", "TH", "TV")
_NO_ECHO = -32.0  # dBZ
# Scalar coordinates that tell a file's period or origin, and not its quantity: by role and by name.
_OF_PERIOD = (*ROW_ROLES, "period", "counter")
_OF_ORIGIN = re.compile(
    r"time|date|year|week|season|expver|version|experiment|scenario|member|file|^(number|run|band)$"
)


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
            if chunks is None and size / len(arrays) * len(formats) <= LAZY_BYTES:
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
    return _join(arrays, options) if len(arrays) > 1 else arrays[path]


class _StoredVariable:
    """A variable in a file, as an array that is read under `_guarded`, on dask's workers too."""

    def __init__(self, variable: Any, path: Path, kind: str) -> None:
        self.variable, self.path, self.kind = variable, path, kind
        self.shape, self.ndim, self.dtype = variable.shape, variable.ndim, variable.dtype

    def __getitem__(self, index: Any) -> Any:
        with _guarded(self.path, self.kind):
            return self.variable[index].to_numpy()


def _float_type(array: Any) -> Any:
    """The type that stored values will have, once decoded."""
    types = array.dtype, np.asarray(array.attrs.get("scale_factor")).dtype
    return np.dtype(np.float32 if np.float32 in types else np.float64)


def _chunks_for(size: int, chunks: Any) -> Any:
    """The chunks to read `size` bytes in, or None to load them."""
    if chunks is None and size > LAZY_BYTES and importlib.util.find_spec("dask"):
        template = "The data take {gigabytes:.1f} GB, so they are read in chunks as needed."
        notes.remark("read-lazily", template, gigabytes=size / 1e9)
        return "auto"
    if chunks is None:
        remedy = 'read them in chunks, after pip install "extremofit[dask]"'
        check_limit(size, MAX_LOADED_BYTES, "bytes of data", remedy)
        return None
    require("dask", "dask", "reading in chunks")

    def length(given: Any) -> int | str:
        if not re.fullmatch(r"auto|-1|[1-9][0-9]*", text := str(given).strip()):
            remedy = "pass chunks='auto', or lengths such as chunks='time=10000'"
            raise ExtremofitError(f"chunks={chunks!r} is not understood; {remedy}")
        return text if text == "auto" else int(text)

    if isinstance(chunks, str) and "=" in chunks:
        return {dim: length(n) for dim, _, n in (pair.partition("=") for pair in chunks.split(","))}
    if isinstance(chunks, Mapping):
        return {dim: length(n) for dim, n in chunks.items()}
    return length(chunks)


def _chunked(values: _StoredVariable, chunks: Any) -> Any:
    """Chunk as asked. Automatic lengths are multiples of the file's own, so none is read twice."""
    from dask.array.core import from_array, normalize_chunks

    array = values.variable
    stored, lengths = array.encoding.get("preferred_chunks", {}), [chunks] * array.ndim
    if isinstance(chunks, Mapping):
        asked = {find_name(dim, array.dims, "chunks"): length for dim, length in chunks.items()}
        lengths = [asked.get(dim, "auto" if chunks else stored.get(dim, -1)) for dim in array.dims]
    stored = stored or {array.dims[0]: 1}  # contiguous on disk: whole slices are read fastest
    previous = tuple(stored.get(dim, size) for dim, size in array.sizes.items())
    sizes = normalize_chunks(tuple(lengths), array.shape, "64MiB", _float_type(array), previous)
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
        parent = groups.get(name, xr.Dataset())
        for key, own in parent.variables.items():
            if key not in dataset.variables and own.sizes.items() <= dataset.sizes.items():
                dataset = dataset.assign_coords({key: own})
        dataset = dataset.assign_attrs(parent.attrs | dataset.attrs)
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


def _join(arrays: dict[Path, Any], options: ReadingOptions) -> Any:
    """Join along time, or along the axis on which the files differ. Match stations by name."""
    arrays = _in_one_calendar(_by_station(arrays))
    alike: dict[frozenset[Any], dict[Path, Any]] = {}
    for path, array in arrays.items():
        alike.setdefault(frozenset(array.indexes.get("station", ())), {})[path] = array
    if 1 < len(alike) < len(arrays) and sum(map(len, alike)) == len(frozenset().union(*alike)):
        # The files are split by station and by period.
        arrays = {min(own): _join(own, options) for own in alike.values()}
    first_path, first = next(iter(arrays.items()))
    arrays = {path: _with_labels_of(first, array) for path, array in arrays.items()}
    undated = "station" not in first.dims and set(_times(first, options)) <= {BAND}
    plane = [dim for dim in first.dims if dim != BAND]
    if undated and all(_same(first, array, dim) for array in arrays.values() for dim in plane):
        arrays = _in_sequence(arrays)  # they are maps of one grid, and not strips of a map
    first, parts = arrays[first_path], list(arrays.values())
    dim = _joining_axis(parts, options)
    for path, array in arrays.items():
        _check_alike(first, array, dim, (first_path, path))
    _check_scalars(arrays, options)
    # What only some of the files have cannot label the whole.
    shared = set.intersection(*(set(part.coords) for part in parts))
    parts = [part.drop_vars(set(part.coords) - shared) for part in parts]
    if dim in first.coords and not first[dim].ndim:
        parts = [along_time(part.expand_dims(dim), dim) for part in parts]
    with format_errors(f"{first_path} with the other files", "one record"):
        if dim in first.coords and dim != "station":  # in order, so that sorting copies nothing
            parts.sort(key=lambda part: part[dim].to_numpy().ravel()[:1].tolist())
        places = named(coords_along(parts[0], "station"), *MAP_ROLES)
        bare = [part.drop_vars(places) for part in parts]
        joined = xr.concat(bare, dim, coords="minimal", compat="override", join="outer")
        for name in places:
            listed = pd.concat([part[name].to_series() for part in parts]).groupby(level=0)
            if (moved := listed.max() - listed.min() > 1e-4).any():
                raise ExtremofitError(
                    f"the files give different values of {name!r} for the station "
                    f"{name_some(moved.index[moved])}; join them with xarray and use as_field"
                )
            known = listed.max().reindex(joined["station"].to_numpy()).to_numpy()
            joined = joined.assign_coords({name: ("station", known, first[name].attrs)})
    # What was one number in each file, such as its month, may now be an axis of time.
    return on_one_time_axis(joined, options)


def _by_station(arrays: dict[Path, Any]) -> dict[Path, Any]:
    """Give station files an axis "station" labelled by name, also if each holds just one."""
    first = next(iter(arrays.values()))
    names, lone = coords_with(first, "station"), named(coords_along(first), *MAP_ROLES)
    names.sort(key=lambda name: ("cf_role" not in first[name].attrs, name in first.dims))
    if not names and not (first.ndim == 1 and lone):
        return arrays
    labelled = {}
    for path, array in arrays.items():
        if lacking := [name for name in names[:1] + lone if name not in array.coords]:
            raise ExtremofitError(f"{path} lacks {lacking[0]!r}, which the other files have")
        own = array[names[0]] if names else xr.DataArray(tidy(tuple(array[n].item() for n in lone)))
        labels = [tidy(label) for label in own.to_numpy().ravel().tolist()]
        array = array.drop_vars(names, errors="ignore")
        if own.ndim:
            array = array.drop_vars(own.dims, errors="ignore").swap_dims({own.dims[0]: "station"})
        else:
            places = {name: ("station", [array[name].item()], array[name].attrs) for name in lone}
            array = array.expand_dims("station").assign_coords(places)
        labelled[path] = array.assign_coords(station=labels)
    return labelled


def _in_one_calendar(arrays: dict[Path, Any]) -> dict[Path, Any]:
    """Dates beyond NumPy's range come as cftime's objects. If some files have those, all must."""
    indexes = [index for array in arrays.values() for index in array.indexes.values()]
    calendar = next((index.calendar for index in indexes if hasattr(index, "calendar")), None)
    if calendar not in ("standard", "proleptic_gregorian"):
        return arrays
    import cftime

    for path, array in arrays.items():
        for name, own in coord_variables(array).items():
            if own.dtype.kind == "M":
                seconds = own.to_numpy().astype("datetime64[s]").astype(np.int64)
                dates = cftime.num2date(seconds, "seconds since 1970-01-01", calendar)
                arrays[path] = arrays[path].assign_coords({name: (own.dims, dates, own.attrs)})
    return arrays


def _with_labels_of(first: Any, array: Any) -> Any:
    """Line a grid up with the first, if it differs only in direction or in the last bits."""
    for dim in first.dims:
        ours, theirs = first.indexes.get(dim), array.indexes.get(dim)
        if ours is None or theirs is None or len(ours) != len(theirs) or ours.equals(theirs):
            continue
        if coord_role(first, dim) in MAP_ROLES and ours.dtype.kind in "fiu":
            for order in (slice(None), slice(None, None, -1)):
                if same_places(ours, theirs[order]):
                    array = array.isel({dim: order}).assign_coords({dim: first[dim].variable})
                    break
    return array


def _same(one: Any, other: Any, name: Any) -> bool:
    """Whether two arrays agree in an axis or coordinate."""
    if name not in other.coords and name not in other.dims:
        return False
    ours, theirs = one[name].variable, other[name].variable
    if ours.equals(theirs):
        return True
    places = coord_role(one, name) in MAP_ROLES and ours.dtype.kind in "fiu"
    return places and ours.sizes == theirs.sizes and same_places(ours, theirs.transpose(*ours.dims))


def _times(array: Any, options: ReadingOptions) -> list[Any]:
    """The axes of time, and the single times."""
    return [
        name
        for name in [*array.dims, *(name for name in array.coords if not array[name].ndim)]
        if coord_role(array, name) in ("time", *CLOCK_ROLES)
        or array[name].dtype.kind == "M"
        or name == options.declared.get("time")
    ]


def _in_sequence(arrays: dict[Path, Any]) -> dict[Path, Any]:
    """Date single maps by their files' names. Rasters may also just follow one another."""
    first, names = next(iter(arrays.values())), [path.name for path in arrays]
    counted = BAND in first.dims and first[BAND].dtype.kind in "iu"
    stacks = counted and any(array.sizes.get(BAND, 1) > 1 for array in arrays.values())
    times = dates_in(names)
    if times is None:  # the folders may hold a part of the date
        times = dates_in([path.as_posix() for path in arrays])
    if times is not None and not stacks:
        template = "The times are from the files' names: {name} is {date}."
        notes.remark("times-from-names", template, name=names[0], date=pd.Timestamp(times[0]))
    elif BAND in first.dims:
        template = "The files have no dates, so they were read as steps in the order {files}."
        notes.warn("files-in-order", template, files=name_some(names, 3))
        times = np.arange(len(arrays))
    else:
        return arrays
    if stacks:
        ends = np.cumsum([0, *(array.sizes.get(BAND, 1) for array in arrays.values())]) + 1
        spans = zip(arrays.items(), pairwise(ends), strict=True)
        return {path: relabelled(array, BAND, np.arange(*span)) for (path, array), span in spans}
    return {
        path: (array.squeeze(BAND, drop=True) if counted else array).assign_coords(time=time)
        for (path, array), time in zip(arrays.items(), times, strict=True)
    }


def _joining_axis(parts: list[Any], options: ReadingOptions) -> Any:
    first, times = parts[0], _times(parts[0], options)
    if "station" in first.indexes:
        stations = [name for part in parts for name in part.indexes["station"]]
        if len(set(stations)) == len(stations):
            return "station"
    for name in [*times, *first.dims]:
        if any(name in part.coords and not _same(first, part, name) for part in parts[1:]):
            return name
    if not times:
        raise ExtremofitError(
            f"the files have no time along which to join them, only {name_some(first.dims)}; "
            "name that axis with dims='time=NAME'"
        )
    return times[0]


def _check_alike(first: Any, array: Any, dim: Any, paths: tuple[Path, Path]) -> None:
    for what, ours in _traits(first, dim).items():
        if ours != (theirs := _traits(array, dim)[what]):
            raise ExtremofitError(
                f"the files differ in their {what}: {ours} in {paths[0]}, but {theirs} in "
                f"{paths[1]}; read only files of one kind"
            )
    places = [name for name in coords_with(first, *MAP_ROLES) if name in array.coords]
    for other in dict.fromkeys([*first.dims, *places]):
        along = first[other].dims
        if "station" not in (dim, *along) and dim not in along and not _same(first, array, other):
            raise ExtremofitError(
                f"the files differ along both {dim!r} and {other!r} ({paths[0]} and {paths[1]}); "
                "join them with xarray and use as_field"
            )


def _check_scalars(arrays: dict[Path, Any], options: ReadingOptions) -> None:
    """Refuse files that differ in a scalar coordinate such as the level, at any one station."""
    seen: dict[tuple[Any, Any], tuple[str, Path]] = {}
    for path, array in arrays.items():
        for name, role in coordinate_roles(array, options).items():
            own = array.coords.variables[name]
            if own.ndim or role in (*_OF_PERIOD, *MAP_ROLES) or _OF_ORIGIN.search(fold(name)):
                continue
            if is_dated(own) or is_lead(name, own):
                continue
            label = f"{own.to_numpy():.6g}" if own.dtype.kind in "fiu" else tidy(own.to_numpy()[()])
            label = f"{label} {own.attrs.get('units', '')}".strip()
            for station in array.indexes.get("station", [None]):
                earlier, where = seen.setdefault((name, station), (label, path))
                if earlier != label:
                    raise ExtremofitError(
                        f"the files differ in their {name}: {earlier} in {where}, but {label} in "
                        f"{path}; read only files of one kind, or if they hold one quantity, join "
                        "them with xarray and use as_field"
                    )


def _traits(array: Any, dim: Any) -> dict[str, Any]:
    """What all files must agree on."""
    system = coord_attrs(array, CRS)
    return {
        "variable": array.name,
        "axes": sorted(array.dims),
        "units": array.attrs.get("units"),
        "coordinate system": system.get("grid_mapping_name") or system.get("crs_wkt"),
        "calendar": getattr(array.indexes.get(dim), "calendar", "standard"),
        f"units of {dim}": coord_attrs(array, dim).get("units"),
    }
