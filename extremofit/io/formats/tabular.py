"""Read tables from text, Parquet and workbooks, and join those of several files."""

import datetime as dt
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice, takewhile
from pathlib import Path
from typing import Any

import pandas as pd

from extremofit._core import ExtremofitError, PathLike, name_some
from extremofit.io import limits, notes
from extremofit.io.formats.detection import ARRAY_FORMATS, file_format, format_errors, require
from extremofit.io.formats.text import (
    SAMPLE_ROWS,
    SKIPPED,
    TableSource,
    given_columns,
    header_of,
    read_text,
    renamed,
    table_body,
)
from extremofit.io.limits import MAX_BUILT_VALUES, USE_ARRAYS, check_limit
from extremofit.io.names import MAP_ROLES, ROW_ROLES, find_name, fold, named, role_of_name
from extremofit.io.options import ReadingOptions
from extremofit.io.tables import RawTable, column_roles, has_column, is_number, value_columns

_PERIOD = re.compile(r"[-_ ](19|20)\d\d(-?[01]\d)?(?=\.)|(?<![^\\/])(19|20)\d\d[\\/]")


def read_table(given: PathLike, options: ReadingOptions, prefix: str = "") -> RawTable:
    """Read one table, whatever its format. `prefix` is that of its options columns and sheet."""
    path = Path(given).expanduser()
    kind = file_format(path)
    source = TableSource(path.name, "line" if kind == "text" else "row", f"{prefix}columns")
    if kind in ARRAY_FORMATS:
        raise ExtremofitError(f"{path} is {kind}, but a table is needed, such as a CSV file")
    if options.sheet is not None and kind != "xlsx":
        raise ExtremofitError(f"{prefix}sheet needs a workbook, unlike {path}; leave it out")
    if kind != "text" and given_columns(options, source)[1]:
        raise ExtremofitError(f"{path} is not text, so {source.option} can give no positions in it")
    reader = {"text": read_text, "xlsx": _read_workbook, "Parquet": _read_parquet}[kind]
    table = reader(path, options, source)
    skipped = [name for name in table.names if name.startswith(SKIPPED)]
    return replace(table, frame=table.frame.drop(columns=skipped)) if skipped else table


def read_tables(paths: list[Path], options: ReadingOptions) -> RawTable:
    """Read tables and join them."""
    size = sum(path.stat().st_size for path in paths)
    check_limit(size, limits.MAX_TABLE_BYTES, "bytes of tables", USE_ARRAYS)
    tables = [read_table(paths[0], options)]
    for path in paths[1:]:  # what is usual for a format is said of the first file alone
        with notes.collected("no-header") as later:
            tables.append(read_table(path, options))
        notes.extend(later)
    return _join_tables(tables, paths, options) if paths[1:] else tables[0]


def _read_parquet(path: Path, options: ReadingOptions, source: TableSource) -> RawTable:
    require("pyarrow", "parquet", f"the Parquet file {path}")
    from pyarrow import dataset

    with format_errors(path, "Parquet"):
        stored = dataset.dataset(path, format="parquet", partitioning="hive")
        cells = stored.count_rows() * len(stored.schema)
        check_limit(cells, MAX_BUILT_VALUES, f"cells in {path}", USE_ARRAYS)
        frame = stored.to_table().to_pandas()
    table = RawTable.from_frame(frame, path.name, options)
    return replace(table, frame=table.frame.set_axis(renamed(table.names, options, source), axis=1))


def _read_workbook(path: Path, options: ReadingOptions, source: TableSource) -> RawTable:
    with format_errors(path, "a workbook"), zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
        check_limit(size, limits.MAX_TABLE_BYTES, f"bytes in {path}, unpacked,", USE_ARRAYS)
        if "xl/workbook.xml" not in archive.namelist():
            raise ExtremofitError(
                f"{path} is a zip archive, and not an xlsx workbook; unpack it, or save it as xlsx"
            )
    require("openpyxl", "excel", f"the workbook {path}")
    import openpyxl

    with format_errors(path, "a workbook"), path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which are not read
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        title = _choose_sheet(book, path, options.sheet, source.option != "columns")
        rows = _cells(book[title], path)
        _check_formulas(rows, openpyxl.load_workbook(file, read_only=True)[title], path)
    records = [(i + 1, [_text(cell) for cell in row]) for i, row in enumerate(rows)]
    records = records[(options.header or 1) - 1 :]
    header = header_of(records[:SAMPLE_ROWS], options, source)
    kept = [number for number, _ in table_body(iter(records), header, source)]
    frame = pd.DataFrame([rows[number - 1] for number in kept], kept, header.names, dtype=object)
    return RawTable(frame, path.name, options, likely_decimal=None)


def _choose_sheet(book: Any, path: Path, wanted: Any, of_stations: bool) -> Any:
    """The title of the sheet that is `wanted`, or else of the one that can hold the table."""
    titles = [sheet.title for sheet in book.worksheets]
    option, content = ("station_sheet", "stations") if of_stations else ("sheet", "data")
    if wanted is not None:
        numbered = {str(i): title for i, title in enumerate(titles, 1) if str(i) not in titles}
        return find_name(numbered.get(str(wanted), wanted), titles, option)
    tops = {title: [[*map(_text, row)] for row in _top_rows(book[title])] for title in titles}
    filled = [title for title in titles if any("".join(row).strip() for row in tops[title])]
    if not filled:
        raise ExtremofitError(f"{path} is empty")
    listing = [title for title in filled if fold(title) in ("stations", "sites", "coordinates")]
    choices = (listing if of_stations else [t for t in filled if t not in listing]) or filled
    numbers = {t: sum(is_number(cell) for row in tops[t] for cell in row[:50]) for t in choices}
    choices = [title for title in choices if numbers[title] > 1] or choices  # no page of remarks
    if of_stations:
        choices = [t for t in choices if any(map(_names_coordinates, tops[t][:20]))] or choices
    if len(choices) > 1:
        remedy = f"choose one, as in {option}={choices[0]!r}"
        raise ExtremofitError(f"{path} has several sheets ({name_some(choices)}); {remedy}")
    if len(filled) > 1:
        template = "The {content} are from the sheet {sheet!r}."
        notes.remark("sheet-chosen", template, content=content, sheet=choices[0])
    return choices[0]


def _names_coordinates(row: list[str]) -> bool:
    roles = set(map(role_of_name, row[:50]))
    return {"lon", "lat"} <= roles or {"x", "y"} <= roles


def _top_rows(sheet: Any, count: int | None = SAMPLE_ROWS) -> Iterator[Any]:
    sheet.reset_dimensions()  # some programs state a wrong size, which would cut the sheet off
    return islice(sheet.iter_rows(values_only=True), count)


def _cells(sheet: Any, path: Path) -> list[list[Any]]:
    """A sheet's values as rows of one length, without the empty columns and rows at its end."""
    rows, width = [], 0
    for row in _top_rows(sheet, None):
        cells = list(row)
        while cells and cells[-1] is None:
            cells.pop()
        rows.append(cells)
        width = max(width, len(cells))
        check_limit(len(rows) * width, MAX_BUILT_VALUES // 10, f"cells in {path}", USE_ARRAYS)
    if not width:
        raise ExtremofitError(f"the sheet {sheet.title!r} of {path} is empty")
    while not rows[-1]:
        rows.pop()
    return [row + [None] * (width - len(row)) for row in rows]


def _check_formulas(rows: list[list[Any]], sheet: Any, path: Path) -> None:
    """Refuse formulas that were never computed, which would read as missing values."""
    for i, written in enumerate(_top_rows(sheet)):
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


def _join_tables(tables: list[RawTable], paths: list[Path], options: ReadingOptions) -> RawTable:
    """Put tables below each other, or side by side, or take each as the record of one station."""
    if options.stations is not None and options.declared:  # some may be columns of their table
        own = {role: name for role, name in options.declared.items() if has_column(tables[0], name)}
        options = options.replace(dims=own)
    options = options.replace(stations=None)  # which are read later
    spelling: dict[str, str] = {}
    roles, values, frames = [], [], []
    for table in tables:
        distinct = len({fold(name) for name in table.names}) == len(table.names)
        names = [spelling.setdefault(fold(n), n) if distinct else n for n in table.names]
        table = replace(table, frame=table.frame.set_axis(names, axis=1))
        with notes.collected():  # and dropped, since the joined table's roles are found again
            roles.append(column_roles(table, options))
        try:
            values.append(value_columns(table, roles[-1], options))
        except ExtremofitError:  # this file lacks the variable, which others may have
            values.append([])
        frames.append(_with_numbers(table, roles[-1]))
    times = named(roles[0], *ROW_ROLES)
    if named(roles[0], "station", "x", "lon"):
        frames = _one_quantity(frames, values, options)
    elif _share_times(frames, times):
        if all(values) and not set.intersection(*map(set, values)) and options.variable is None:
            frames = [_melted(f, times, names) for f, names in zip(frames, values, strict=True)]
            template = "The files cover the same times, so their columns were taken as stations."
            notes.remark("station-per-column", template)
        else:
            frames = _station_per_file(_one_quantity(frames, values, options), paths, times)
            template = "The files cover the same times, so each is one station, named after it."
            notes.remark("station-per-file", template)
    if not (shared := set.intersection(*(set(frame.columns) for frame in frames))):
        raise ExtremofitError(
            f"the {len(paths)} files have no column in common ({paths[0]} has "
            f"{name_some(frames[0].columns)}); read only files of one kind"
        )
    frame = pd.concat(frames, keys=[str(path) for path in paths])
    if others := [name for name in frame.columns if name not in shared]:
        template = "Some files lack these columns, which are missing there: {columns}."
        notes.warn("columns-differ", template, columns=name_some(others))
    return replace(tables[0], frame=frame, source=f"the {len(paths)} files", decimal=None)


def _with_numbers(table: RawTable, roles: Any) -> Any:
    """The frame with its measurements as numbers, since each file has its own decimal mark."""
    frame = table.frame.copy(deep=False)
    for name in named(roles, None, *MAP_ROLES):
        if frame[name].dtype.kind == "O" and table.holds_numbers(name):
            with suppress(ExtremofitError):  # the column is refused later, if it is used
                frame[name] = (table.numbers if roles[name] else table.measurements)(name)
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


def _melted(frame: Any, times: list[str], stations: list[str]) -> Any:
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
