"""Convert files and data in memory to a Field, or to one for each of several records."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from extremofit._core import (
    ExtremofitError,
    PathLike,
    announce,
    check_keywords,
    held_warnings,
    matching_files,
    note_of,
)
from extremofit.data import Field, coords_of, is_lazy, options_of, with_options
from extremofit.io import notes
from extremofit.io.assembly import assemble
from extremofit.io.axes import from_bare_array, from_decoded, name_axes
from extremofit.io.cf import choose_variable, decode, from_netcdf4, lone_variable
from extremofit.io.coordinates import take
from extremofit.io.formats import ARRAY_FORMATS, file_format, read_arrays, read_table, read_tables
from extremofit.io.limits import MAX_FILES, check_limit
from extremofit.io.names import find_name, fold, natural, tidy
from extremofit.io.options import (
    DEFAULTS,
    FIELD_OPTIONS,
    FILE_OPTIONS,
    Data,
    FieldOptions,
    FileOptions,
    ReadingOptions,
    keywords_from,
)
from extremofit.io.screening import screened
from extremofit.io.space import pairs_of
from extremofit.io.tables import RawTable, pair_table, station_table, table_array
from extremofit.io.times import warn_of_running_totals

_MAX_RECORDS = 2000


@keywords_from(FieldOptions)
def as_field(data: Data, **options: Unpack[FieldOptions]) -> Field:
    """Check data and put them in the order that the analysis needs: east, north, later.

    Parameters
    ----------
    data : ndarray, dask array, DataArray, Dataset, netCDF4 Variable, Series, DataFrame or Field
        NaN or a mask is missing. Unless `dims` names its axes, a 3-D array is (x, y, time) and a
        1-D array a time series. A DataFrame is wide (a column for each series) or long (a row for
        each site and time). Arrays are not copied where a view will do.
    dims : sequence of str, or mapping, optional
        The names of an array's axes, such as ``("time", "y", "x")``. Or the axis or column that
        has a role, where its name does not tell: ``{"time": "observed"}``, also written
        ``"time=observed"``. The roles are x, y, z, lon, lat, time, station and replicate,
        and year, month, dekad, pentad, day, hour, minute and second.
    stations : DataFrame, path, mapping or array, optional
        The stations' names and coordinates (lon and lat, or x and y). They are matched by name.
        Further columns of numbers are covariates for a `Variogram`; heights are "elevation".
    pairs : DataFrame, path or mapping, optional
        Covariates of pairs of stations: a table with the columns first and second, and one for
        each covariate. Or a mapping from a covariate's name to its matrix, best as a DataFrame
        with the stations' names on both axes.
    increasing : str or sequence of str, optional
        The observation scheme: the axes that grow, the others being fixed. By default the rows
        grow, or all of space if there is only one row.
    replicates : bool, default False
        The rows are independent, like annual maxima, so that there are no lags in time.
    time_unit : str, optional
        The unit in which models see time, such as "h" or "day". By default it is one time step.
    variable : str or sequence of str, optional
        The variable of a Dataset, the value column of a long table, or columns of a wide one.
    units : str, optional
        The units of the values, such as "mm", in place of any that the data state.
    select : mapping, optional
        One label of each surplus axis or column: ``{"level": 850}``, or ``"level=850"``.
    coordinates : {"planar", "degrees"}, optional
        What the coordinates are, whatever they are called.
    crs : str, int or pyproj.CRS, optional
        The coordinate system of x and y, such as "EPSG:3035", if the data do not state it.
    missing : number, str or sequence of them, optional
        Further codes for a missing value. "none" says that values like -9999 were measured.
    dry : number, str or sequence of them, optional
        Codes for a trace of rain or for none, such as "T" or -1. They are read as 0.
    date_order : {"dmy", "mdy", "ymd"}, optional
        How to read a date like 01/02/2024, if no other date settles it.
    timezone : str, optional
        The zone of local clock times, such as "Europe/Berlin", which places the repeated hour.
    decimal : {".", ","}, optional
        The decimal mark of numbers given as text, if no number settles it.
    transform : {"log-returns", "differences", "amounts"}, optional
        Analyse log(X[t] / X[t-1]) or X[t] - X[t-1] in place of X[t], or, of a running total that
        may start again from zero, the amount of each step.
    screen : {"all", "codes", "none"}, optional
        The faults to look for: by default all, such as undeclared codes, typing errors, stuck
        gauges and changes of unit. Certain ones are left out, and doubtful ones refused. Lazy data
        are screened by their first analysis, in one pass.
    suspect : {"drop", "keep"}, optional
        Leave out or keep the doubtful values, in place of refusing them.
    absent : {"dry", "missing"}, optional
        What the steps without a value are, if a logger may have written only the wet ones.
    sum_to : str, optional
        With ``absent="dry"``, the time step in which to sum single tips, such as "10min".
    water_year : str, optional
        What a column or coordinate of years means, if they do not begin in January: the
        year 1990 "ends Sep" of 1990, say, or "starts Oct" of 1990.
    station_columns, station_sheet : optional
        What `columns` and `sheet` are to `read`, for a file of stations.

    Returns
    -------
    Field
        Its `notes` say what was assumed or left out.

    See Also
    --------
    read : The same for files.
    inspect : Show what was understood.

    Examples
    --------
    >>> import pandas as pd, extremofit as xf
    >>> rain = pd.DataFrame({"day": [1, 2, 5], "B": [0.0, 4.2, 1.1], "A": [0.3, 2.0, None]})
    >>> field = xf.as_field(rain, stations={"A": (0, 0), "B": (3, 4)})
    >>> field.layout.names, field.steps.tolist()
    (('A', 'B'), [0, 1, 4])
    """
    check_keywords(as_field, options, FIELD_OPTIONS)
    if isinstance(data, Field) and all(own is DEFAULTS[name] for name, own in options.items()):
        return data
    if isinstance(data, str | os.PathLike):
        raise ExtremofitError(f"the data are a file name; use extremofit.read({str(data)!r})")
    with notes.collected():
        return _convert(data, ReadingOptions(**options))


@keywords_from(FileOptions)
def read(path: PathLike | Sequence[PathLike], **options: Unpack[FileOptions]) -> Field:
    """Read NetCDF, HDF5, Zarr, GRIB, GeoTIFF, text, Parquet or xlsx, as the content tells.

    Parameters
    ----------
    path : path, glob pattern, or a sequence of them
        Several files are joined into one record.
    dims, stations, pairs, increasing, replicates, time_unit, variable, units, select, coordinates
        As for `as_field`.
    crs, missing, dry, date_order, timezone, decimal, transform, screen, suspect, absent, sum_to
        As for `as_field`.
    water_year, station_columns, station_sheet
        As for `as_field`.
    encoding : str, optional
        The code page of a text file that is neither Unicode nor Western European.
    sheet : str or int, optional
        The sheet of a workbook that has several, by name or counted from 1.
    columns : str or sequence of str, optional
        Names for all columns of a table, in order, in place of any header. A name such as year or
        station gives the column that role, and "-" leaves it out:
        ``"station,year,month,day,flow,-"``. In a table of fixed widths, add each column's first and
        last position in the line, from 1: ``"station:1-6,date:7-14,rain:15-20"``.
    header : int, optional
        The line that names the columns, counted from 1, or 0 if none does. By default it is found.
    delimiter : str, optional
        The character between the cells, or "tab" or "space". By default it is found.
    chunks : "auto", int or mapping, optional
        Read arrays lazily, with dask, in chunks such as ``{"time": 10_000}``, also written
        ``"time=10000"``. A variable of more than 1 GB is read lazily in any case.

    Returns
    -------
    Field
        Its `notes` say what was assumed or left out.

    See Also
    --------
    as_field : The same for data in memory.
    inspect : Show what was understood.

    Examples
    --------
    >>> import pathlib, tempfile, extremofit as xf
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "flow.csv")
    ...     _ = file.write_text("Date;Flow\\n2024-01-30;1,5\\n2024-01-31;n/a\\n2024-02-01;2,25\\n")
    ...     xf.read(file).values.tolist()
    [1.5, nan, 2.25]
    """
    check_keywords(read, options, FILE_OPTIONS)
    checked = ReadingOptions(**options)
    with notes.collected():
        data, source = _load(path, checked)
        return _convert(data, checked, source)


def read_members(
    path: PathLike | Sequence[PathLike], members: str, **options: Unpack[FileOptions]
) -> dict[Any, Field]:
    """Read each member of an ensemble as a record of its own, for `fit_groups`.

    Parameters
    ----------
    path : path, glob pattern, or a sequence of them
        The files, as `read` takes them.
    members : str
        The axis or column that tells the members apart.
    **options
        Those of `read`.

    Returns
    -------
    dict
        A `Field` for each label of `members`.

    Examples
    --------
    >>> import pathlib, tempfile, extremofit as xf
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "flow.csv")
    ...     _ = file.write_text("run,time,flow\\na,1,5\\na,2,7\\nb,1,6\\nb,2,3\\n")
    ...     {run: one.values.tolist() for run, one in xf.read_members(file, "run").items()}
    {'a': [5.0, 7.0], 'b': [6.0, 3.0]}
    """
    check_keywords(read_members, options, FILE_OPTIONS)
    checked = ReadingOptions(**options)
    with notes.collected() as of_files:
        data, source = _load(path, checked)

    def to_field(member: Any) -> Field:
        with notes.collected():
            notes.extend(of_files)
            return _convert(member, checked, source)

    return _each(to_field, _split(data, members))


def as_sample(data: Any) -> Field:
    """Convert data like `as_field`, for a caller that ignores the order of the values."""
    if isinstance(data, Field | str | os.PathLike):
        return screened(as_field(data))
    with notes.collected("running-totals"):
        return screened(_convert(data, ReadingOptions(screen="codes")))


def take_field(data: Any, options: dict[str, Any]) -> Field:
    """`as_field`, with those of a caller's `options` that are its own; they are removed."""
    return as_field(data, **{name: options.pop(name) for name in FIELD_OPTIONS & set(options)})


def take_records(data: Any, axis: Any, options: dict[str, Any]) -> dict[Any, Field]:
    """The records of a dict or list, or those along `axis`. Removes the options of `as_field`."""
    reading = {name: options.pop(name) for name in FIELD_OPTIONS & set(options)}
    if axis is not None:
        data = _split(data, axis)
    elif not holds_records(data):
        data = {"all": data}
    elif not isinstance(data, Mapping):
        data = dict(enumerate(data))
    return _each(lambda one: as_field(one, **reading), data)


def holds_records(data: Any) -> bool:
    """Whether the data are a dict or list of data sets, and not a Dataset or nested numbers."""
    if isinstance(data, Mapping):
        return not hasattr(data, "isel")
    return isinstance(data, list | tuple) and all(
        isinstance(one, Field) or getattr(one, "ndim", 0) or hasattr(one, "isel") for one in data
    )


def axes_of(data: Any) -> list[Any]:
    """The axes or columns along which one data set could hold several records."""
    if isinstance(data, RawTable):
        return data.names
    if isinstance(data, pd.DataFrame):
        return [*data.columns, *filter(None, data.index.names)]
    return list(data.dims) if hasattr(data, "isel") else []


def _each(to_field: Callable[[Any], Field], records: Mapping[Any, Any]) -> dict[Any, Field]:
    """A warning that several records share is issued once."""
    if not records:
        raise ExtremofitError("the data hold no record; give at least one")
    with held_warnings() as held:
        fields = {label: to_field(one) for label, one in records.items()}
    announce(dict.fromkeys(map(note_of, held)))
    return fields


def _split(data: Any, wanted: Any) -> dict[Any, Any]:
    """The records along an axis or column, by their labels."""
    if not axes_of(data):
        raise ExtremofitError(
            f"members={wanted!r} names an axis or column, and these data have no named ones; give "
            "the records as a list, with members=True"
        )
    axis = find_name(wanted, axes_of(data), "members")
    if isinstance(data, RawTable):
        parts = data.frame.groupby(np.array(data.texts(axis), dtype=object), sort=False)
    elif isinstance(data, pd.DataFrame):
        parts = (data if axis in data else data.reset_index(axis)).groupby(axis, observed=True)
    else:
        parts = pd.Index(data[axis].to_numpy())
    check_limit(len(parts), _MAX_RECORDS, "members", "name the axis or column of the members")
    if isinstance(data, RawTable):
        return {k: replace(data, frame=rows.drop(columns=axis)) for k, rows in parts if k}
    if isinstance(data, pd.DataFrame):
        return {label: _renumbered(rows.drop(columns=axis)) for label, rows in parts}
    labels = parts if parts.is_unique else range(len(parts))
    return {label: data.isel({axis: i}, drop=True) for i, label in enumerate(labels)}


def _renumbered(rows: pd.DataFrame) -> pd.DataFrame:
    """Row numbers that are left from a larger table would be taken for a column."""
    is_numbered = rows.index.names == [None] and rows.index.dtype.kind == "i"
    return rows.reset_index(drop=True) if is_numbered else rows


def _convert(data: Any, options: ReadingOptions, source: str = "") -> Field:
    """Convert any kind of data to a Field, and issue the warnings that have been collected."""
    asked, options = options.asked(), _with_tables(options)
    if isinstance(data, Field):
        return _convert_field(data, options, asked)
    if isinstance(data, pd.Series) and data.index.nlevels > 1:
        data = data.to_frame("value" if data.name is None else data.name)
    if isinstance(data, pd.DataFrame):
        data = RawTable.from_frame(data, "the table", options)
    if isinstance(data, RawTable):
        array = table_array(data, options)
        options = options.replace(dims=None, select=None)  # they named columns, and are spent
    else:  # from a file, the variable has been chosen and decoded
        array = from_decoded(data, options) if source else _as_data_array(data, options)
    field = assemble(array, options)
    # A caller's lazy array is not computed.
    at_hand = not is_lazy(field.values) or (source and field.layout.step_seconds)
    if at_hand and field.layout.has_time and not options.transform:
        warn_of_running_totals(field.values, field.steps)
    return with_options(replace(field, source=source, notes=notes.publish()), asked)


def _with_tables(options: ReadingOptions) -> ReadingOptions:
    """The options with the tables of stations and of pairs read and understood."""
    stations, pairs = options.stations, options.pairs
    if isinstance(stations, str | os.PathLike):
        own = options.replace(columns=options.station_columns, sheet=options.station_sheet)
        stations = read_table(stations, own.replace(header=None), "station_")
    if isinstance(pairs, str | os.PathLike):
        pairs = read_table(pairs, options.replace(columns=None, sheet=None, header=None))
    stations = None if stations is None else station_table(stations, options)
    pairs = pairs if pairs is None or isinstance(pairs, Mapping) else pair_table(pairs, options)
    return options.replace(stations=stations, pairs=pairs, station_columns=None, station_sheet=None)


def _convert_field(data: Field, options: ReadingOptions, asked: dict[str, Any]) -> Field:
    """Apply further options to a Field, which keeps its notes and its findings."""
    if options.pairs is None:
        options = options.replace(pairs=pairs_of(data))
    if not (data.unscreened or options.screen or options.suspect or options.stations is not None):
        options = options.replace(screen="none")
    field = assemble(_as_data_array(data, options), options)
    # What was left out cannot be found again.
    gone = [one for one in data.findings if one.treatment == "left out" or options.screen == "none"]
    field = replace(field, findings=(*gone, *field.findings), source=data.source)
    if data.layout.time_unit == field.layout.time_unit == "step":
        # A simulation's own time step has no unit, so no coordinate carries it.
        field = replace(field, layout=replace(field.layout, time_spacing=data.layout.time_spacing))
    field = replace(field, notes=notes.publish(data.notes))
    return with_options(field, {**options_of(data), **asked})


def _as_data_array(data: Any, options: ReadingOptions) -> xr.DataArray:
    """Data in memory, other than a table, as one decoded DataArray."""
    netcdf = sys.modules.get("netCDF4")  # whoever holds one of its objects has imported it
    if netcdf and isinstance(data, netcdf.Variable | netcdf.Dataset):
        return from_decoded(decode(from_netcdf4(data, options), options), options)
    if isinstance(data, xr.Dataset | xr.DataTree):
        nodes: Any = data.subtree if isinstance(data, xr.DataTree) else ()
        groups: Any = {node.path.strip("/"): node.to_dataset() for node in nodes} or {"": data}
        return from_decoded(decode(choose_variable(groups, options), options), options)
    if options.variable is not None and options.variable != getattr(data, "name", None):
        raise ExtremofitError(
            f"variable={options.variable!r} picks from a table or a Dataset, but the data are one "
            f"{type(data).__name__}; leave it out"
        )
    if isinstance(data, xr.DataArray):
        return from_decoded(decode(lone_variable(data), options), options)
    if isinstance(data, Field):
        dims = data.layout.dims
        array = xr.DataArray(data.values, coords_of(data), dims, data.name, {"units": data.units})
        return array if data.layout.record else take(array, dims[-1], 0)
    if not isinstance(data, pd.Series):
        return from_bare_array(data, options)
    name = "" if data.name is None else tidy(data.name)
    table = RawTable(data.to_frame(name or "value"), "the series", options, "label")
    dim = "time" if options.stations is None else "station"
    if fold(data.index.name) in map(fold, options.declared.values()):
        dim = tidy(data.index.name)
    dim = name_axes(data.shape, options)[0] if isinstance(options.dims, tuple) else dim
    return xr.DataArray(table.measurements(table.names[0]), {dim: (dim, data.index)}, dim, name)


def _load(path: Any, options: ReadingOptions) -> tuple[Any, str]:
    """The table or the decoded DataArray that files hold, and a name for the files."""
    files = _find_files(path)
    formats = {file: file_format(file) for file in files}
    arrays = [file for file in files if formats[file] in ARRAY_FORMATS]
    source = files[0].name + (f" and {len(files) - 1:,} more" if len(files) > 1 else "")
    if not arrays:
        if options.chunks is not None:
            notes.remark("chunks-ignored", "Tables are read into memory, whatever the chunks.")
        return read_tables(files, options), source
    if tables := [file for file in files if formats[file] not in ARRAY_FORMATS]:
        raise ExtremofitError(
            f"{arrays[0]} holds arrays and {tables[0]} a table, which cannot be joined; if the "
            "table lists the stations, pass it as stations="
        )
    for name in {"columns", "header"} & options.asked().keys():
        raise ExtremofitError(f"{name} is for tables, and {arrays[0]} holds arrays; leave it out")
    return read_arrays(formats, options), source


def _find_files(given: Any) -> list[Path]:
    """The files that names and patterns stand for, each once."""
    items = [given] if isinstance(given, str | os.PathLike) else given
    items = list(items) if isinstance(items, Iterator) else items  # such as Path.glob gives
    if not isinstance(items, Sequence) or not all(isinstance(i, str | os.PathLike) for i in items):
        raise ExtremofitError(
            f"read takes a file name or a list of them, not {type(given).__name__}; for data in "
            "memory, use as_field"
        )
    files: dict[str, Path] = {}
    for item in items:
        if "://" in str(item):
            raise ExtremofitError(f"only local files are read; download {item} first")
        if not (found := sorted(matching_files(item), key=natural)):
            raise ExtremofitError(f"no file matches {item}")
        check_limit(len(files) + len(found), MAX_FILES, "files", "join them into fewer first")
        files |= {os.path.realpath(file): Path(file) for file in found}
    if not files:
        raise ExtremofitError("the list of files to read is empty")
    return list(files.values())
