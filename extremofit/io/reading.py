"""Read files, and split data that hold several records, such as the members of an ensemble."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pandas as pd

from extremofit._core import (
    ExtremofitError,
    PathLike,
    announce,
    check_keywords,
    held_warnings,
    matching_files,
    note_of,
)
from extremofit.data import Field
from extremofit.io import notes
from extremofit.io.convert import as_field, convert
from extremofit.io.formats import ARRAY_FORMATS, file_format, read_arrays, read_tables
from extremofit.io.limits import MAX_FILES, check_limit
from extremofit.io.names import find_name, natural
from extremofit.io.options import (
    FIELD_OPTIONS,
    FILE_OPTIONS,
    FileOptions,
    ReadingOptions,
    keywords_from,
)
from extremofit.io.tables import RawTable

_MAX_RECORDS = 2000


@keywords_from(FileOptions)
def read(path: PathLike | Sequence[PathLike], **options: Unpack[FileOptions]) -> Field:
    """Read NetCDF, HDF5, Zarr, GRIB, GeoTIFF, text, Parquet or xlsx, as the content tells.

    Parameters
    ----------
    path : path, glob pattern, or a sequence of them
        Several files are joined into one record.
    dims, stations, pairs, increasing, replicates, time_unit, variable, units, select
        As for `as_field`.
    coordinates, crs
        As for `as_field`.
    missing, date_order, timezone, decimal, transform, screen, suspect, absent, sum_to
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
        return convert(data, checked, source)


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
        with notes.collected(start=of_files):
            return convert(member, checked, source)

    return _each(to_field, _split(data, members))


def _load(path: Any, options: ReadingOptions) -> tuple[Any, str]:
    """The table or the decoded DataArray that files hold, and a name for the files."""
    files = _find_files(path)
    formats = {file: file_format(file) for file in files}
    arrays = [file for file in files if formats[file] in ARRAY_FORMATS]
    if 0 < len(arrays) < len(files):
        table = next(file for file in files if file not in arrays)
        raise ExtremofitError(
            f"{arrays[0]} holds arrays and {table} a table, which cannot be joined; if the table "
            "lists the stations, pass it as stations="
        )
    source = files[0].name + (f" and {len(files) - 1:,} more" if len(files) > 1 else "")
    if arrays:
        for name in {"columns", "header"} & options.asked().keys():
            raise ExtremofitError(
                f"{name} describes a table, and {arrays[0]} is none; leave it out"
            )
        return read_arrays(formats, options), source
    if options.chunks is not None:
        notes.remark("chunks-ignored", "Tables are read into memory, whatever the chunks.")
    return read_tables(files, options), source


def _find_files(given: Any) -> list[Path]:
    """The files that names and patterns stand for, each once."""
    items = [given] if isinstance(given, str | os.PathLike) else given
    if not isinstance(items, Sequence) and hasattr(items, "__next__"):
        items = list(items)  # such as Path.glob gives
    if not isinstance(items, Sequence) or not all(isinstance(i, str | os.PathLike) for i in items):
        raise ExtremofitError(
            f"read takes a file name or a list of them, not {type(given).__name__}; for data in "
            "memory, use as_field"
        )
    files: dict[str, Path] = {}
    for item in items:
        if "://" in str(item):
            raise ExtremofitError(
                f"{item} is an address, and only local files are read; download it"
            )
        found = sorted(matching_files(item), key=natural)
        if not found:
            raise ExtremofitError(f"no file matches {item}")
        check_limit(len(files) + len(found), MAX_FILES, "files", "join them into fewer first")
        files |= {os.path.realpath(file): Path(file) for file in found}
    if not files:
        raise ExtremofitError("the list of files to read is empty")
    return list(files.values())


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
    if not axes_of(data):
        raise ExtremofitError(
            f"members={wanted!r} names an axis or column, and these data have no named ones; give "
            "the records as a list, with members=True"
        )
    axis = find_name(wanted, axes_of(data), "members")
    if isinstance(data, RawTable):
        parts = data.frame.groupby(np.array(data.texts(axis), dtype=object), sort=False)
        _check_number(parts.ngroups)
        return {k: replace(data, frame=rows.drop(columns=axis)) for k, rows in parts if k}
    if isinstance(data, pd.DataFrame):
        parts = (data if axis in data else data.reset_index(axis)).groupby(axis, observed=True)
        _check_number(parts.ngroups)
        return {label: _renumbered(rows.drop(columns=axis)) for label, rows in parts}
    _check_number(len(labels := pd.Index(data[axis].to_numpy())))
    labels = labels if labels.is_unique else pd.RangeIndex(len(labels))
    return {label: data.isel({axis: i}, drop=True) for i, label in enumerate(labels)}


def _check_number(count: int) -> None:
    check_limit(count, _MAX_RECORDS, "members", "name the axis or column of the members")


def _renumbered(rows: pd.DataFrame) -> pd.DataFrame:
    """Row numbers that are left from a larger table would be taken for a column."""
    is_numbered = rows.index.names == [None] and rows.index.dtype.kind == "i"
    return rows.reset_index(drop=True) if is_numbered else rows
