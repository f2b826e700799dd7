"""Read a table of text: its encoding, its delimiter or fixed widths, its header and its rows.

A workbook's header and rows are found in the same way, from the text of its cells.
"""

import bz2
import csv
import gzip
import io
import lzma
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from charset_normalizer import from_bytes

from extremofit._core import ExtremofitError, Option, name_some
from extremofit.io import limits, notes
from extremofit.io.dates import clock_seconds, is_date
from extremofit.io.formats.detection import format_errors
from extremofit.io.limits import USE_ARRAYS, check_limit
from extremofit.io.names import PLACE_ROLES, fold, role_of_name, tidy
from extremofit.io.options import ReadingOptions
from extremofit.io.tables import (
    MISSING_WORDS,
    RawTable,
    distinct_names,
    evident_decimal,
    is_angle,
    is_number,
    is_unnamed,
)

SAMPLE_ROWS = 300
_SAMPLE_COLUMNS = 40
SKIPPED = "\x02"  # begins the name of a column that `columns` leaves out
_PACKED: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
}
_UNICODE = ["utf_8", "utf_16", "utf_32"]
_USUAL_ENCODINGS = ["ascii", *_UNICODE, "utf_16_le", "utf_16_be", "cp1252"]
_FAST_CELLS = 100_000  # from here on, numbers are left to pandas' parser where it can be trusted
# Before pandas 3.1, the default parser could miss a number's last bit.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT_FLOATS = {"float_precision": "round_trip"} if _OLD_PANDAS else {}
_RULE = re.compile(r"[-=_+| ]*[-=_]{4}[-=_+| ]*")  # a line drawn above or below the header
_WORD = re.compile(r"\S+")
_FILLED = re.compile(r"\S")
Record = tuple[int, list[str]]  # the line on which a row starts, and its cells
Span = tuple[int, int]  # of a slice


class TableSource(NamedTuple):
    """A file, and the words in which messages speak of it."""

    name: str
    word: str  # "line" or "row"
    option: str  # "columns" or "station_columns"


class Header(NamedTuple):
    """Where the parts of a table lie, as indices of its rows."""

    row: int  # -1 if the table has no header
    first: int  # the first row of data
    names: list[str]
    doubtful: bool = False  # the row above might as well be the header


def read_text(path: Path, options: ReadingOptions, source: TableSource) -> RawTable:
    """Read a CSV file or the like. A table of stations stays text throughout."""
    lines = re.split(r"\r*\n|\r", _text_of(path, options.encoding))
    ends_line = not lines[-1].strip()
    while lines and not lines[-1].strip():
        lines.pop()
    delimiter, records = _split(lines, ends_line, options, source)
    sample = list(islice(records, SAMPLE_ROWS))
    header = header_of(sample, options, source)
    body = table_body(chain(sample, records), header, source)
    cells = (cell for _, row in sample[header.first :] for cell in row[:50])
    decimal = options.decimal or evident_decimal(cells)
    large = len(lines) * len(header.names) >= _FAST_CELLS and source.option == "columns"
    if large and (decimal or delimiter == ","):
        labels = _labels(header, sample, options)
        frame = _numeric_frame(body, header.names, decimal or ".", labels, options.dry or ())
    else:
        rows = dict(body)
        frame = pd.DataFrame(list(rows.values()), list(rows), header.names, dtype=object)
    if not ends_line and len(frame) > 1:
        _check_last_line(lines, delimiter, path)
    likely = "," if delimiter == ";" else "."
    return RawTable(frame, path.name, options, "line", decimal if large else None, likely)


def _text_of(path: Path, encoding: str | None) -> str:
    """The unpacked text of a file, in Unicode or in the code page that `encoding` names."""
    with format_errors(path, "text"), path.open("rb") as file:
        head, content = file.peek(8), bytearray()
        stream = next((_PACKED[start](file) for start in _PACKED if head.startswith(start)), file)
        while piece := stream.read(1 << 24):
            content += piece
            size = max(len(content), path.stat().st_size)
            check_limit(size, limits.MAX_TABLE_BYTES, f"bytes in {path}, unpacked,", USE_ARRAYS)
    known = [*_UNICODE, encoding] if encoding else _USUAL_ENCODINGS
    # No threshold: a table of numbers and signs is no prose, and would be taken for noise.
    found = from_bytes(content, cp_isolation=known, threshold=np.inf, preemptive_behaviour=False)
    if (match := found.best()) is None:
        raise ExtremofitError(
            f"{path} is not a text table in Unicode or {encoding or 'Windows-1252'}; it may be cut "
            "short, or need another encoding, such as encoding='cp850' (DOS) or encoding='cp1250'"
        )
    # DOS's end of file, and the byte-order marks of joined files.
    text = str(match).rstrip("\x1a").replace("\ufeff", "")
    if control := re.search(r"[\x00-\x08\x0e-\x1a]", text):
        raise ExtremofitError(
            f"{path} is not a text table (it holds the byte {ord(control[0]):#04x} on line "
            f"{text.count(chr(10), 0, control.start()) + 1}), nor NetCDF, Zarr, Parquet or xlsx; "
            "it may be cut short or damaged"
        )
    if not encoding and match.encoding == "cp1252":
        template = "{file} is not UTF-8 and was read as {encoding}; {other} names another."
        figures = {"file": path.name, "encoding": match.encoding, "other": Option("encoding")}
        notes.remark("encoding-assumed", template, **figures)
    return text


def _split(lines: list[str], ends_line: bool, options: ReadingOptions, source: TableSource) -> Any:
    """The delimiter, and an iterator over the rows from the stated header on."""
    first = options.header or 1
    lines = lines[first - 1 :]
    names, spans = given_columns(options, source)
    stated = options.delimiter
    if stated and source.option != "columns" and not any(stated in line for line in lines[-2:]):
        stated = None  # it is that of the data alone
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0] if lines else ""):
        lines[0], stated = "", stated or declared[1]
    delimiter = " " if spans else stated or _delimiter(lines)
    for i in {*range(len(lines))[:SAMPLE_ROWS], *range(len(lines))[-1:]} if delimiter else ():
        lines[i] = "" if len(lines[i]) < 2000 and _RULE.fullmatch(lines[i]) else lines[i]
    if spans:
        return " ", enumerate((_cut(line, spans) for line in lines), first)
    if delimiter != " " or any(re.search(r'(^|\s)"', line) for line in lines[:SAMPLE_ROWS]):
        return delimiter, _records(lines, delimiter, first, source)
    rows = _aligned_rows(lines, len(names) or None)
    # A file may be cut short if its last row lacks the final cell that those before it have.
    if rows and (ends_line or rows[-1][-1] or not all(row[-1] for row in rows[-9:-1] if row)):
        template = "The columns of {file} were told by their alignment."
        notes.remark("fixed-widths", template, file=source.name)
        return " ", enumerate(rows, first)
    if names and (names[-1].startswith(SKIPPED) or role_of_name(names[-1]) == "station"):
        # A name or a remark in the last column may have several words.
        return " ", enumerate((line.strip().split(None, len(names) - 1) for line in lines), first)
    return " ", _records(lines, " ", first, source)


def _delimiter(lines: list[str]) -> str:
    """The delimiter that splits the most lines into equally many cells; "" for one column."""
    sample = [line for line in lines[:SAMPLE_ROWS] if line.strip()]
    sample = [line for line in sample if not line.startswith("#")] or sample
    bare = [re.sub(r'"[^"]*"', "q", line) for line in sample]
    scores = {}
    for delimiter in "\t;|,":
        counts = Counter(line.count(delimiter) for line in bare)
        del counts[0]
        if counts:
            scores[delimiter] = max(counts.values())
    # Decimal commas split as evenly as the real delimiter does, so commas win only clearly.
    best = max(scores, key=lambda d: scores[d] * (0.7 if d == "," else 1), default="")
    body = bare[len(bare) // 2 :]
    lone = (re.fullmatch(r"\s*[-+]?[\d.]+,\d+\s*|[^,]*", line) for line in bare)
    if best == "," and "," not in bare[0] and all(lone):
        return ""  # one named column of numbers with decimal commas
    if best and 2 * sum(best in line for line in body) >= len(body):
        spaced = best == "," and all(re.fullmatch(r"\S*\d(\s+\S+)+", b.strip()) for b in body)
        if not (spaced and "," not in bare[0] and not any(", " in line for line in body)):
            return best
    return " " if 2 * sum(len(line.split()) > 1 for line in body) > len(body) else ""


def _records(lines: list[str], delimiter: str, first: int, source: TableSource) -> Iterator[Record]:
    if delimiter == " ":
        lines = [re.sub(r"^#\s+", "#", line.replace("\t", " ").strip()) for line in lines]
    ended, start = (line + "\n" for line in lines), 1
    reader = csv.reader(ended, delimiter=delimiter or "\x1f", skipinitialspace=True)
    try:
        for cells in reader:
            if reader.line_num > start and reader.line_num == len(lines) and "\n" in cells[-1][-1:]:
                raise csv.Error("it runs to the end of the file")
            yield start + first - 1, cells
            start = reader.line_num + 1
    except csv.Error as error:
        place = f"line {start + first - 1} of {source.name}"
        raise ExtremofitError(f"a quotation mark on {place} is never closed ({error})") from error


def _labels(header: Header, sample: list[Record], options: ReadingOptions) -> list[str]:
    """The columns that stay text, since 007 may be a name, 010131 a date and 2024.10 a month."""
    names, station = header.names, fold(options.declared.get("station"))
    labels = {name for name in names if role_of_name(name) == "station" or fold(name) == station}
    for _, row in sample[header.first :]:
        for name, cell in zip(names[:_SAMPLE_COLUMNS], row, strict=False):
            if re.fullmatch(r"0\d+", cell) or ("." in cell and role_of_name(name) == "time"):
                labels.add(name)
    return list(labels)


def _numeric_frame(
    body: Iterator[Record], names: list[str], decimal: str, labels: Any, dry: Any
) -> Any:
    """The rows, with plain numbers converted by pandas: millions of cells are not held as text."""
    buffer, numbers = io.BytesIO(), []
    for line, row in body:
        numbers.append(line)
        buffer.write("\x01".join(row).replace("\n", " ").encode() + b"\n")
    buffer.seek(0)
    words = {form(word) for word in MISSING_WORDS for form in (str.lower, str.upper)} | {"NaN"}
    return pd.read_csv(
        buffer,
        sep="\x01",
        names=names,
        quoting=csv.QUOTE_NONE,
        skip_blank_lines=False,
        decimal=decimal,
        dtype=dict.fromkeys(labels, object),
        keep_default_na=False,
        na_values=dict.fromkeys(set(names) - set(labels), words - set(dry)),
        low_memory=False,
        **_EXACT_FLOATS,
    ).set_axis(numbers)


def _check_last_line(lines: list[str], delimiter: str, path: Path) -> None:
    """Warn where a file without a final line end seems to stop inside its last number."""
    *earlier, last = cells = [line.rpartition(delimiter or "\n")[2].strip() for line in lines[-21:]]
    decimals = {cell: len(cell.replace(",", ".").partition(".")[2]) for cell in cells}
    usual = {decimals[cell] for cell in earlier if is_number(cell)}
    if len(earlier) == 20 and len(usual) == 1 and is_number(last) and decimals[last] < min(usual):
        template = "{file} may be cut short: it stops at {text!r}, on line {line}."
        notes.warn("cut-short", template, file=path.name, text=last, line=len(lines))


def _cut(line: str, spans: Sequence[Span]) -> list[str]:
    """The cells of a line. A comment or an empty line stays whole."""
    if not line.strip() or _is_comment([line]):
        return [line.strip()] if line.strip() else []
    return [line[start:end].strip() for start, end in spans]


def _aligned_rows(lines: list[str], width: int | None) -> list[list[str]] | None:
    """The cells of each line, if spaces do not tell the columns but their alignment does.

    `width` is the number of columns, where it is known without the header.
    """
    lines = [line.expandtabs() for line in lines]
    body = _body(lines)
    rows = [lines[i] for i in body]
    above = [line for line in lines[: body[0] if body else 0] if line.strip()]
    counts = {len(line.split()) for line in rows}
    names = len(above[-1].lstrip("# ").split()) if above else None
    # R leaves its row names without a heading.
    expected = {width} if width else {names, names + 1} if names else counts
    if len(counts) == 1 and counts <= expected:
        return None
    if above and all(map(_is_value, above[-1].split())):  # data that are out of line
        return None
    if not any("  " in line or line.startswith(" ") for line in rows):
        return None
    spans = _spans(rows)
    if len(counts) == 1 and len(spans) < min(counts):  # padded, but not aligned
        return None
    spans = _joined(spans, rows, width or names)
    cells = {i: _cut(lines[i], spans) for i in body}
    if len(spans) < 2 or any(map(_holds_several, zip(*cells.values(), strict=True))):
        return None
    return [
        cells.get(i) or (_headings(line, spans) if i < body[0] else _cut(line, [(0, len(line))]))
        for i, line in enumerate(lines)
    ]


def _edges(line: str) -> list[set[int]]:
    """Where each number or date of a line starts and, negated, ends."""
    return [{word.start(), -word.end()} for word in _WORD.finditer(line) if _is_value(word[0])]


def _body(lines: list[str]) -> list[int]:
    """The lines from the first to the last whose numbers stand below each other."""
    filled = [i for i, line in enumerate(lines) if line.strip() and not _is_comment([line])]
    edges = {i: _edges(lines[i]) for i in filled[:SAMPLE_ROWS]}
    valued = [i for i in edges if edges[i]]
    later = valued[len(valued) // 2 :]
    counts = Counter(edge for i in later for word in edges[i] for edge in word)
    usual = {edge for edge, count in counts.items() if 3 * count >= len(later)}

    def fits(i: int) -> bool:
        words = _edges(lines[i])
        return 2 * sum(bool(word & usual) for word in words) >= max(len(words), 1)

    if not later:
        return []
    first = next((i for i in reversed(filled[: filled.index(later[0])]) if not fits(i)), -1)
    last = next((i for i in reversed(filled) if fits(i)), -1)
    return [i for i in filled if first < i <= last]


def _spans(rows: list[str]) -> list[Span]:
    """The spans between the positions that are blank in every row."""
    shapes = {_FILLED.sub("x", row) for row in rows}
    length = max(map(len, shapes))
    mask = "".join(map(max, zip(*(shape.ljust(length) for shape in shapes), strict=True)))
    return [word.span() for word in re.finditer("x+", mask)]


def _joined(spans: list[Span], rows: list[str], width: int | None) -> list[Span]:
    """Join the words of a name or a time, though the space between them is blank in every row."""
    sample = rows[:: len(rows) // 5000 + 1]
    sure: list[tuple[bool, int]] = []
    possible: list[tuple[bool, int]] = []
    for i, ((start, gap), (after, end)) in enumerate(pairwise(spans), 1):
        right = [row for row in sample if row[after:end].strip()]
        runs_on = after - gap == 1 and all(
            row[gap - 1 : after + 1].count(" ") == 1 for row in right
        )
        stamps = all(is_date(row[start:end].strip()) and ":" in row[after:end] for row in right)
        if runs_on and (stamps or not all(_is_value(row[start:gap]) for row in right)):
            words = not all(_is_value(row[after:end]) for row in right)
            (sure if words and len(right) < len(sample) else possible).append((not words, i))
    if len(spans) == width:
        return spans
    surplus = max(len(spans) - len(sure) - (width or len(spans)), 0)
    joined = {i for _, i in sure + (sorted(possible)[:surplus] if surplus <= len(possible) else [])}
    starts = [i for i in range(len(spans)) if i not in joined]
    return [(spans[i][0], spans[j - 1][1]) for i, j in pairwise([*starts, len(spans)])]


def _holds_several(column: Sequence[str]) -> bool:
    """Whether a column has run into the next, so that some cells are two numbers."""
    cells = set(column) - {""}
    several = [c for c in cells if " " in c and all(map(_is_value, c.split())) and not is_number(c)]
    return not all(map(_is_value, several)) or bool(several and any(map(is_number, cells)))


def _headings(line: str, spans: list[Span]) -> list[str]:
    """A line above the data, with each word over the column that it is nearest to."""
    if line.startswith("#"):
        first, *rest = _headings(" " + line[1:], spans) or [""]
        return ["#" + first, *rest]
    for words in (line.split(), re.split(r"\s{2,}", line.strip())):
        if len(words) == len(spans) or not line.strip():
            return words
    cells = [""] * len(spans)
    for word in _WORD.finditer(line):
        overlaps = [min(end, word.end()) - max(start, word.start()) for start, end in spans]
        at = overlaps.index(max(overlaps))
        cells[at] = f"{cells[at]} {word[0]}".strip()
    return cells


def given_columns(options: ReadingOptions, source: TableSource) -> tuple[list[str], list[Span]]:
    """The names that `columns` gives, and their slices of a line if it gives positions."""
    names, spans = [], []
    for i, item in enumerate(options.columns or ()):
        found = re.fullmatch(r"(.*?)(?: ?: ?(\d{1,9})(?:-(\d{1,9}))?)?", tidy(item))
        assert found is not None
        names.append(f"{SKIPPED}{i}" if found[1] == "-" else found[1])
        if found[2]:
            spans.append((int(found[2]) - 1, int(found[3] or found[2])))
    if spans and (len(spans) < len(names) or any(not 0 <= a < b for a, b in spans)):
        raise ExtremofitError(
            f"{source.option} must give every column its first and last position, counted from 1, "
            f"or none, as in {source.option}='station:1-6,date:7-14,rain:15-20'"
        )
    return names, spans


def renamed(names: list[str], options: ReadingOptions, source: TableSource) -> list[str]:
    """The columns' names: those that `columns` gives, else their own."""
    given, _ = given_columns(options, source)
    if given and not len(names) >= len(given) >= (_extent(names) or len(names)):
        raise ExtremofitError(
            f"{source.option} lists {len(given)} columns, but {source.name} has {len(names)} "
            f"({name_some(names)}); list them all, with - for any to leave out"
        )
    return distinct_names(given + names[len(given) :], source.name)


def header_of(sample: list[Record], options: ReadingOptions, source: TableSource) -> Header:
    """Find the header among the first rows, from the line `options.header` on if that is given."""
    filled = [i for i, (_, cells) in enumerate(sample) if _extent(cells)]
    if options.header and 0 not in filled:
        raise ExtremofitError(
            f"header={options.header} names an empty {source.word} of {source.name}; count from 1"
        )
    if not filled:
        raise ExtremofitError(f"{source.name} is empty")
    stated = None if options.header is None else options.header > 0
    row, first, names, doubtful = _find_header([cells for _, cells in sample], stated)
    if row < 0 and options.columns is None and stated is None:
        say = notes.remark if options.declared else notes.warn
        template = "{file} has no header, so its columns were numbered; {names} names them."
        say("no-header", template, file=source.name, names=Option(source.option))
    if options.columns:  # the last columns may have no name, or be empty so far
        width = max(len(cells) for _, cells in sample[first:] or sample)
        names += [""] * (min(width, len(options.columns)) - len(names))
    for i in filled:
        if 0 <= row < i < first and not _is_comment(sample[i][1]):
            _left_out("below-header", "a row without data below the header, at", sample[i], source)
    for i in [i for i in filled if i < (first if row < 0 else row)][-1:]:
        _left_out("above-table", "the title, which ends at", sample[i], source, warn=doubtful)
    return Header(row, first, renamed(names, options, source))


def _left_out(code: str, what: str, row: Record, source: TableSource, *, warn: bool = True) -> None:
    template = "Left out of {file}: " + what + " {place}, {text}."
    say, place = notes.warn if warn else notes.remark, f"{source.word} {row[0]}"
    say(code, template, file=source.name, place=place, text=_quoted(row[1]))


def _quoted(cells: list[str]) -> str:
    return repr(", ".join(cell for cell in cells[:20] if cell.strip())[:60])


def _find_header(rows: Sequence[Sequence[str]], stated: bool | None) -> Header:
    """Locate the header in the first rows of a table, of which at least one has content.

    The body shows which columns hold numbers or dates. The header is a full row above the body
    that has text in those columns; of several, it is the one with the most familiar names.
    If `stated` is True, it is the first row, and if False, there is none.
    """
    kinds = [[_kind(cell) for cell in row[:_SAMPLE_COLUMNS]] for row in rows]
    valued = [i for i, row in enumerate(kinds) if "value" in row]
    valued = valued or [i for i, row in enumerate(kinds) if any(row)]
    body = valued[len(valued) // 2 :]
    usual = Counter(len(rows[i]) for i in body).most_common(1)[0][0]
    width = max(_extent(rows[i]) for i in body if len(rows[i]) == usual)
    count = Counter(cell for i in body for cell in enumerate(kinds[i]))
    numeric = [column for column in range(width) if count[column, "value"] > count[column, "text"]]

    def words(i: int) -> int:
        return sum(kinds[i][column] == "text" for column in numeric if column < len(kinds[i]))

    def is_data(i: int) -> bool:
        full = len(rows[i]) >= width and sum(map(bool, kinds[i])) >= min(width, 2)
        # pandas leaves the corner above its index empty, and stations may be named by numbers.
        corner = not kinds[i][:1] or (not kinds[i][0] and all(kinds[j][0] for j in body))
        corner = corner or role_of_name(rows[i][0]) == "station"  # above years, one row a station
        sound = not words(i) or _continues(rows[i : i + 2], numeric[0])
        return full and not corner and sound and not _is_comment(rows[i])

    def is_familiar(i: int) -> bool:
        return any(role_of_name(name) for name in _names(rows[i]) if len(name) > 1)

    def merit(i: int) -> tuple[bool, bool, int, int]:
        # The coordinates of the stations may stand below their names.
        places = role_of_name(rows[i][0]) in PLACE_ROLES and words(i) < len(numeric)
        bad_data = any(re.search(r"\d\.\d\d|^#.*!$", cell) for cell in rows[i])
        likely = not (places or bad_data or rows[i][0].strip().endswith(":") or _is_units(rows[i]))
        return is_familiar(i) and likely, likely, words(i), i

    # Lines such as "Station, 260" can pass for data, but not above an unmistakable header.
    certain = (i for i in range(body[0]) if 0 < words(i) == len(numeric) > 1 and is_familiar(i))
    start = next((i for i in range(next(certain, 0), len(rows)) if is_data(i)), len(rows))
    above = [i for i in range(start) if _is_full(rows[i], width)]
    above = [i for i in above if _extent(rows[i]) <= width] or above
    if not numeric:
        above = [next((i for i, row in enumerate(rows) if _is_full(row, width)), valued[0])]
    if stated:
        above, start = [0], max(start, 1)
    if not above or stated is False:
        return Header(-1, start, [f"column {i + 1}" for i in range(width)])
    header = max(above, key=merit)
    names = _names(rows[header])
    if len(names) + 1 == width == _extent(last := rows[body[-1]]) and not _is_in_line(names, last):
        names = ["", *names]  # R writes no name above its row names
    first = header + 1
    while first < start and numeric and not _has_data(kinds[first], numeric, rows[first]):
        first += 1
    rival = header - 1 in above and not _is_comment(rows[header - 1])
    return Header(header, first, names, rival and not is_familiar(header))


def _is_in_line(names: list[str], row: Sequence[str]) -> bool:
    """Whether the times stand below their name, so that the cell too many is not the first."""
    timely = [is_date(cell) or bool(re.match(r"\d{4}|\d\d?:", cell.strip())) for cell in row]
    timed = (i for i, name in enumerate(names) if role_of_name(name) in ("time", "year"))
    return any(timely[i] and not timely[i + 1] for i in timed if len(names[i]) > 1)


def _is_comment(row: Sequence[str]) -> bool:
    """Whether a row starts with "#", other than in a number or a spreadsheet's error."""
    return bool(row) and bool(re.match(r"\s*#(?![A-Z/0]+[!?]?$|\d)", row[0]))


def _is_value(cell: str) -> bool:
    """Whether a cell is a number, a date, a time of day or an angle."""
    return _kind(cell) == "value"


@lru_cache(maxsize=4096)
def _kind(cell: str) -> str:
    text = cell.strip()
    if not text:
        return ""
    if text.lower() in MISSING_WORDS:
        return "missing"
    plain = is_number(text) or is_date(text) or clock_seconds(text) is not None
    return "value" if plain or is_angle(text) else "text"


def _continues(rows: Sequence[Sequence[str]], column: int) -> bool:
    """Whether a row begins like the next, with a date or the same year, and so is no header."""
    cells = [row[column].strip() for row in rows if column < len(row)]
    if len(cells) < 2 or not all(map(_is_value, cells)):
        return False
    return cells[0] == cells[1] or all(map(is_date, cells))


def _extent(row: Sequence[str]) -> int:
    """The number of cells up to the last that holds anything."""
    return next((i + 1 for i in reversed(range(len(row))) if row[i].strip()), 0)


def _is_full(row: Sequence[str], width: int) -> bool:
    """Whether a row could name all columns, or all but an index."""
    filled = sum(bool(cell.strip()) for cell in row)
    if width == 2 and filled == 1:
        return _extent(row) == 2
    return filled >= max(1, width - 1 - width // 10)


def _names(row: Sequence[str]) -> list[str]:
    names = [tidy(cell).strip("\"'") for cell in row]
    if _is_comment(row) and len(names[0]) > 1:
        names[0] = names[0].lstrip("# ")
    return names


def _is_units(row: Sequence[str]) -> bool:
    """Whether a row is like "-, mm, mm" or "[UTC], [m/s]" rather than a row of names."""
    cells = [cell.strip() for cell in row if cell.strip()]
    bracketed = sum(cell[0] in "([" for cell in cells)
    return 2 * bracketed > len(cells) or 2 * len(set(cells)) <= len(cells) + 1 > 2


def _has_data(kinds: list[str], numeric: list[int], row: Sequence[str]) -> bool:
    """Whether a row just below the header is data, however faulty, rather than units."""
    if all(re.fullmatch(r"\d+[sdn]", cell) for cell in row):  # the formats of a USGS table
        return False
    found = {kinds[column] for column in numeric if column < len(kinds)}
    if "value" in found or any(re.match(r"\W?\d", cell.strip()) for cell in row[:1]):
        return True
    # Under a single column of numbers, a word is as likely a bad value as a unit.
    return any(kinds) and (len(numeric) == 1 or found == {"missing"})


def table_body(records: Iterator[Record], header: Header, source: TableSource) -> Iterator[Record]:
    """The rows of data, each as wide as the header, without comments and remarks at the foot."""
    width, heading = len(header.names), None
    least = _extent(["" if is_unnamed(name) else name for name in header.names]) or width
    remarks: list[Record] = []
    comments: list[int] = []
    for index, (line, cells) in enumerate(records):
        if index < header.first:
            heading = cells if index == header.row else heading
            continue
        # Most rows end in a value or begin with a date, and are spared the tests below.
        usual = len(cells) == width and (cells[-1].strip() or cells[0][:1].isdigit())
        if usual and "#" not in cells[0] and not remarks and cells != heading:
            yield line, cells
            continue
        extent = _extent(cells)
        blank = len(cells) < 2 and not extent
        if cells == heading or (blank and width > 1):
            continue
        if blank:
            template = "{file} has one column, so its empty rows were taken as missing values; "
            notes.warn("empty-lines", template + "remove them if they are not.", file=source.name)
        prose = width > extent == 1 and _kind(cells[0]) == "text"
        if _is_comment(cells):
            comments.append(line)
        elif (prose and not cells[0].strip()[0].isdigit()) or (remarks and not extent):
            remarks.append((line, cells))
        else:
            for number, row in [*remarks, (line, cells or [""])]:
                if len(row) < least or "".join(row[width:]).strip():
                    raise _ragged_row(number, row, width, source)
                yield number, (row + [""] * width)[:width]
            remarks.clear()
    if comments:
        template = "Comments (#) in {file} were left out, at " + source.word + " {lines}."
        notes.remark("comments", template, file=source.name, lines=name_some(comments))
    if remarks:
        _left_out("footer", "the remarks at its foot, from", remarks[0], source)


def _ragged_row(number: int, row: list[str], width: int, source: TableSource) -> ExtremofitError:
    remedy = "the file may be cut short; complete or remove that row"
    if len(row) >= width:
        remedy = "look for a stray delimiter, or a decimal comma without quotes"
    return ExtremofitError(
        f"{source.word} {number} of {source.name} has {len(row)} cells where the header has "
        f"{width} ({_quoted(row)}); {remedy}. If the widths are fixed, give their positions with "
        f"{source.option}="
    )
