"""Read tables from text, Parquet and workbooks, and join those of several files."""

import datetime as dt
import itertools
import re
import warnings
import zipfile
from dataclasses import replace
from itertools import takewhile
from pathlib import Path
from typing import Any

import pandas as pd

from extremofit._core import ExtremofitError, PathLike, name_some
from extremofit.io import limits, notes
from extremofit.io.formats.detection import file_format, format_errors, require
from extremofit.io.formats.header import (
    SAMPLE_ROWS,
    SKIPPED,
    TableSource,
    given_columns,
    header_of,
    renamed,
    table_body,
)
from extremofit.io.formats.text import read_text
from extremofit.io.names import CLOCK_ROLES, find_name, fold, role_of_name
from extremofit.io.options import ReadingOptions
from extremofit.io.tables import RawTable, column_roles, has_column, is_number, named, value_columns

_PERIOD = re.compile(r"[-_ ](19|20)\d\d(-?[01]\d)?(?=\.)|(?<![^\\/])(19|20)\d\d[\\/]")


def read_table(given: PathLike, options: ReadingOptions, *, of_stations: bool = False) -> RawTable:
    """Read one table, whatever its format."""
    path = Path(given).expanduser()
    kind = file_format(path)
    prefix = "station_" * of_stations
    source = TableSource(path.name, "line" if kind == "text" else "row", f"{prefix}columns")
    if options.sheet is not None and kind != "xlsx":
        raise ExtremofitError(
            f"{prefix}sheet={options.sheet!r} needs a workbook, and {path} is none"
        )
    if kind != "text" and given_columns(options, source)[1]:
        raise ExtremofitError(f"{path} is no text, so {source.option} can give no positions in it")
    if kind == "text":
        table = read_text(path, options, source)
    elif kind == "xlsx":
        table = _read_workbook(path, options, source)
    elif kind == "Parquet":
        table = _read_parquet(path, options, source)
    else:
        raise ExtremofitError(
            f"{path} is {kind}, but the stations must be a table, such as a CSV file"
        )
    skipped = [name for name in table.names if name.startswith(SKIPPED)]
    return replace(table, frame=table.frame.drop(columns=skipped)) if skipped else table


def read_tables(paths: list[Path], options: ReadingOptions) -> RawTable:
    """Read tables and join them."""
    size = sum(path.stat().st_size for path in paths)
    limits.check_limit(size, limits.MAX_TABLE_BYTES, "bytes of tables", limits.USE_ARRAYS)
    first = read_table(paths[0], options)
    if len(paths) == 1:
        return first
    # What is usual for a format is said of the first file alone.
    with notes.collected("no-header") as later:
        tables = {paths[0]: first} | {path: read_table(path, options) for path in paths[1:]}
    notes.extend(later)
    return _join_tables(tables, options)


def _read_parquet(path: Path, options: ReadingOptions, source: TableSource) -> RawTable:
    require("pyarrow", "parquet", f"the Parquet file {path}")
    from pyarrow import dataset

    with format_errors(path, "Parquet"):
        stored = dataset.dataset(path, format="parquet", partitioning="hive")
        cells = stored.count_rows() * len(stored.schema)
        limits.check_limit(cells, limits.MAX_BUILT_VALUES, f"cells in {path}", limits.USE_ARRAYS)
        frame = stored.to_table().to_pandas()
    table = RawTable.from_frame(frame, path.name, options)
    return replace(table, frame=table.frame.set_axis(renamed(table.names, options, source), axis=1))


def _read_workbook(path: Path, options: ReadingOptions, source: TableSource) -> RawTable:
    with format_errors(path, "a workbook"), zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
        limits.check_limit(
            size, limits.MAX_TABLE_BYTES, f"bytes in {path}, unpacked,", limits.USE_ARRAYS
        )
        if "xl/workbook.xml" not in archive.namelist():
            raise ExtremofitError(
                f"{path} is a zip archive, but no xlsx workbook; unpack it, or save it as xlsx"
            )
    require("openpyxl", "excel", f"the workbook {path}")
    import openpyxl

    with format_errors(path, "a workbook"), path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which are not read
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheet = _choose_sheet(book, path, options.sheet, source.option != "columns")
        rows = _cells(sheet, path)
        formulas = openpyxl.load_workbook(file, read_only=True)[sheet.title]
        _check_formulas(rows, formulas, path)
    records = [(i + 1, [_text(cell) for cell in row]) for i, row in enumerate(rows)]
    records = records[(options.header or 1) - 1 :]
    header = header_of(records[:SAMPLE_ROWS], options, source)
    kept = [number for number, _ in table_body(iter(records), header, source)]
    frame = pd.DataFrame([rows[number - 1] for number in kept], kept, header.names, dtype=object)
    return RawTable(frame, path.name, options, likely_decimal=None)


def _choose_sheet(book: Any, path: Path, wanted: Any, of_stations: bool) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    option = "station_sheet" if of_stations else "sheet"
    if wanted is not None:
        numbered = dict(enumerate(sheets, 1))
        if str(wanted) not in sheets and str(wanted).isdecimal() and int(wanted) in numbered:
            wanted = numbered[int(wanted)]
        return sheets[find_name(wanted, sheets, option)]
    filled = [title for title, sheet in sheets.items() if _has_content(sheet)]
    if not filled:
        raise ExtremofitError(f"{path} is empty")
    listing = [title for title in filled if fold(title) in ("stations", "sites", "coordinates")]
    choices = listing if of_stations else [title for title in filled if title not in listing]
    choices = choices or filled
    choices = [title for title in choices if _has_numbers(sheets[title])] or choices
    if of_stations:
        choices = [title for title in choices if _has_coordinates(sheets[title])] or choices
    if len(choices) > 1:
        raise ExtremofitError(
            f"{path} has several sheets ({name_some(choices)}); choose one, as in "
            f"{option}={choices[0]!r}"
        )
    if len(filled) > 1:
        notes.remark(
            "sheet-chosen",
            "The {content} are from the sheet {sheet!r}.",
            content="stations" if of_stations else "data",
            sheet=choices[0],
        )
    return sheets[choices[0]]


def _has_content(sheet: Any) -> bool:
    sheet.reset_dimensions()  # some programs state a wrong size, which would cut the sheet off
    rows = itertools.islice(sheet.iter_rows(values_only=True), SAMPLE_ROWS)
    return any(_text(cell).strip() for row in rows for cell in row)


def _has_numbers(sheet: Any) -> bool:
    """Whether a sheet can be data, rather than a page of remarks."""
    rows = itertools.islice(sheet.iter_rows(values_only=True), SAMPLE_ROWS)
    return sum(is_number(_text(cell)) for row in rows for cell in row[:50]) > 1


def _has_coordinates(sheet: Any) -> bool:
    rows = itertools.islice(sheet.iter_rows(values_only=True), 20)
    names = ({role_of_name(_text(cell)) for cell in row[:50]} for row in rows)
    return any({"lon", "lat"} <= roles or {"x", "y"} <= roles for roles in names)


def _cells(sheet: Any, path: Path) -> list[list[Any]]:
    """A sheet's values as rows of one length, without the empty columns and rows at its end."""
    if not _has_content(sheet):
        raise ExtremofitError(f"the sheet {sheet.title!r} of {path} is empty")
    rows, width = [], 0
    for row in sheet.iter_rows(values_only=True):
        cells = list(row)
        while cells and cells[-1] is None:
            cells.pop()
        rows.append(cells)
        width = max(width, len(cells))
        limits.check_limit(
            len(rows) * width, limits.MAX_BUILT_VALUES // 10, f"cells in {path}", limits.USE_ARRAYS
        )
    while not rows[-1]:
        rows.pop()
    return [row + [None] * (width - len(row)) for row in rows]


def _check_formulas(rows: list[list[Any]], sheet: Any, path: Path) -> None:
    """Refuse formulas that were never computed, which would read as missing values."""
    sheet.reset_dimensions()
    for i, written in enumerate(itertools.islice(sheet.iter_rows(values_only=True), SAMPLE_ROWS)):
        for j, cell in enumerate(written):
            stored = rows[i][j] if i < len(rows) and j < len(rows[i]) else None
            if stored is None and str(cell).startswith("=") and '""' not in str(cell):
                raise ExtremofitError(
                    f"the formula in row {i + 1}, column {j + 1} of {path} has no stored result; "
                    "open the workbook in a spreadsheet program and save it"
                )


def _text(cell: Any) -> str:
    if isinstance(cell, dt.datetime):
        return cell.isoformat(sep=" ").removesuffix(" 00:00:00")
    return "" if cell is None else str(cell)


def _join_tables(tables: dict[Path, RawTable], options: ReadingOptions) -> RawTable:
    """Put tables below each other, or side by side, or take each as the record of one station."""
    paths, first = list(tables), next(iter(tables.values()))
    options = _of_data(options, first)
    spelling: dict[str, str] = {}
    parts = []
    for table in tables.values():
        distinct = len({fold(name) for name in table.names}) == len(table.names)
        names = [spelling.setdefault(fold(n), n) if distinct else n for n in table.names]
        parts.append(replace(table, frame=table.frame.set_axis(names, axis=1)))
    with notes.collected():  # and dropped, since the joined table's roles are found again
        roles = [column_roles(part, options) for part in parts]
    values = [_values(part, own, options) for part, own in zip(parts, roles, strict=True)]
    frames = [_with_numbers(part, own) for part, own in zip(parts, roles, strict=True)]
    times = named(roles[0], "time", "replicate", *CLOCK_ROLES)
    if named(roles[0], "station", "x", "lon"):
        frames = _one_quantity(frames, values, options)
    elif _share_times(frames, times):
        shared = set.intersection(*map(set, values))
        if all(values) and not shared and options.variable is None:  # named after the stations
            frames = [_by_station(f, times, names) for f, names in zip(frames, values, strict=True)]
            template = "The files cover the same times, so their columns were taken as stations."
            notes.remark("station-per-column", template)
        else:
            frames = _station_per_file(_one_quantity(frames, values, options), paths, times)
            notes.remark(
                "station-per-file",
                "The files cover the same times, so each was taken as one station, named after it.",
            )
    _compare_columns(frames, paths)
    frame = pd.concat(frames, keys=[str(path) for path in paths])
    return replace(first, frame=frame, source=f"the {len(paths)} files", decimal=None)


def _of_data(options: ReadingOptions, table: RawTable) -> ReadingOptions:
    """The options without the stations, which are read later, and the roles of their columns."""
    if options.stations is None or not options.declared:
        return options.replace(stations=None)
    roles = {role: name for role, name in options.declared.items() if has_column(table, name)}
    return options.replace(stations=None, dims=roles)


def _values(table: RawTable, roles: Any, options: ReadingOptions) -> list[str]:
    try:
        return value_columns(table, roles, options)
    except ExtremofitError:  # this file lacks the variable, which others may have
        return []


def _with_numbers(table: RawTable, roles: Any) -> Any:
    """The frame with its measurements as numbers, since each file has its own decimal mark."""
    frame = table.frame.copy(deep=False)
    for name in named(roles, None, "x", "y", "lon", "lat"):
        if frame[name].dtype.kind == "O" and table.holds_numbers(name):
            try:
                frame[name] = table.numbers(name)
            except ExtremofitError:
                continue  # the column is refused later, if it is used
    return frame


def _share_times(frames: list[Any], times: list[str]) -> bool:
    if not times or any(not set(times) <= set(frame.columns) for frame in frames):
        return False
    # A few shared times are an overlap of successive files, which is reported as such.
    repeats = pd.concat([frame[times].drop_duplicates() for frame in frames]).duplicated().sum()
    return bool(2 * repeats >= min(map(len, frames)))


def _one_quantity(frames: list[Any], values: list[list[str]], options: ReadingOptions) -> list[Any]:
    """Give the column of values one name, if each file has one and calls it otherwise."""
    names = list(dict.fromkeys(name for own in values for name in own))
    if len(names) == 1 or any(len(own) != 1 for own in values):
        return frames
    say = notes.warn if options.variable is None else notes.remark
    template = "Each file has one column of values, and all were taken as one quantity: {columns}."
    say("values-renamed", template, columns=name_some(names))
    renamed = []
    for frame, (own,) in zip(frames, values, strict=True):
        shared = [name for name in frame if name == own or all(name in f for f in frames)]
        renamed.append(frame[shared].rename(columns={own: names[0]}))
    return renamed


def _by_station(frame: Any, times: list[str], stations: list[str]) -> Any:
    """A wide table as a long one."""
    return pd.concat(frame[times].assign(station=name, value=frame[name]) for name in stations)


def _station_per_file(frames: list[Any], paths: list[Path], times: list[str]) -> list[Any]:
    """Name each file's rows after it, but for a year that parts the files of one station."""
    names = [_PERIOD.sub("", str(path)) for path in paths]
    groups: dict[str, list[Any]] = {}
    for name, frame in zip(names, frames, strict=True):
        groups.setdefault(name, []).append(frame)
    parted = len(groups) < len(paths) and not any(
        len(group) > 1 and _share_times(group, times) for group in groups.values()
    )
    if not parted:
        names = list(map(str, paths))
    stems, codes = [Path(name).name.partition(".")[0] for name in names], _distinctive(names)
    stems = stems if len(set(stems)) == len(set(names)) and all(stems) else codes
    # The table of stations may know rain_260.csv as 260.
    return [
        frame.assign(station=stem, station_code=code)
        for frame, stem, code in zip(frames, stems, codes, strict=True)
    ]


def _distinctive(names: list[str]) -> list[str]:
    """The names without the words with which they all begin and end."""
    for _ in ("the start", "the end"):
        alike = takewhile(lambda letters: len(set(letters)) == 1, zip(*names, strict=False))
        shared = "".join(letters[0] for letters in alike)
        following = [name[len(shared) :][:1] for name in names]
        for kind in (str.isdigit, str.isalpha):
            while shared and kind(shared[-1]) and any(map(kind, following)):
                shared = shared[:-1]
        names = [name[len(shared) :][::-1] for name in names]
    return names


def _compare_columns(frames: list[Any], paths: list[Path]) -> None:
    shared = set.intersection(*(set(frame.columns) for frame in frames))
    if not shared:
        raise ExtremofitError(
            f"the {len(paths)} files have no column in common ({paths[0]} has "
            f"{name_some(frames[0].columns)}); read only files of one kind"
        )
    if partial := dict.fromkeys(name for f in frames for name in f.columns if name not in shared):
        notes.warn(
            "columns-differ",
            "Some files lack these columns, which are missing there: {columns}.",
            columns=name_some(partial),
        )
