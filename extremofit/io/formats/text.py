"""Read a table of text: its encoding, and its delimiter or its fixed widths."""

import bz2
import csv
import gzip
import io
import lzma
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from charset_normalizer import from_bytes

from extremofit._core import ExtremofitError, Option
from extremofit.io import limits, notes
from extremofit.io.formats.detection import format_errors
from extremofit.io.formats.header import (
    SAMPLE_ROWS,
    SKIPPED,
    Header,
    Record,
    TableSource,
    given_columns,
    header_of,
    is_comment,
    is_value,
    table_body,
)
from extremofit.io.names import fold, role_of_name
from extremofit.io.options import ReadingOptions
from extremofit.io.tables import MISSING_WORDS, RawTable, evident_decimal, is_number
from extremofit.io.time import is_date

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
Span = tuple[int, int]  # of a slice
_WORD = re.compile(r"\S+")
_FILLED = re.compile(r"\S")


def read_text(path: Path, options: ReadingOptions, source: TableSource) -> RawTable:
    """Read a CSV file or the like. A table of stations stays text throughout."""
    lines = re.split(r"\r*\n|\r", _decoded(_content(path), path, options.encoding))
    ends_line = not lines[-1].strip()
    while lines and not lines[-1].strip():
        lines.pop()
    delimiter, records = _split(lines, ends_line, path, options, source)
    sample = list(islice(records, SAMPLE_ROWS))
    header = header_of(sample, options, source)
    body = table_body(chain(sample, records), header, source)
    shown = evident_decimal(c for _, cells in sample[header.first :] for c in cells[:50])
    likely = {";": ",", "\t": "."}.get(delimiter, ".")
    large = len(lines) * len(header.names) >= _FAST_CELLS and source.option == "columns"
    decimal = options.decimal or shown
    mark = (decimal or (delimiter == "," and ".")) if large else None
    frame = _frame(body, header.names, mark, _labels(header, sample, options))
    if not ends_line and len(frame) > 1:
        _check_last_line(lines, delimiter, path)
    return RawTable(frame, path.name, options, "line", decimal if large else None, likely)


def _split(
    lines: list[str], ends_line: bool, path: Path, options: ReadingOptions, source: TableSource
) -> tuple[str, Iterator[Record]]:
    """The delimiter and the rows, from the stated header on."""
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
        return delimiter, _records(lines, delimiter, first, path)
    rows = _aligned_rows(lines, len(names) or None)
    if rows and (ends_line or not _stops_early(rows)):
        template = "The columns of {file} were told by their alignment."
        notes.remark("fixed-widths", template, file=path.name)
        return " ", enumerate(rows, first)
    if names and (names[-1].startswith(SKIPPED) or role_of_name(names[-1]) == "station"):
        # A name or a remark in the last column may have several words.
        return " ", enumerate((line.strip().split(None, len(names) - 1) for line in lines), first)
    return " ", _records(lines, " ", first, path)


def _stops_early(rows: list[list[str]]) -> bool:
    """Whether the last row lacks a final cell that those before it have."""
    return not rows[-1][-1] and all(row[-1] for row in rows[-9:-1] if row)


def _labels(header: Header, sample: list[Record], options: ReadingOptions) -> list[str]:
    """The columns that stay text, since 007 may be a name and 20240131 a date."""
    cells = sample[-1][1] if header.row is None else []
    coded = [
        n for n, c in zip(header.names, cells, strict=False) if re.fullmatch(r"0\d+|\d{8,14}", c)
    ]
    station = fold(options.declared.get("station"))
    return [
        n for n in header.names if n in coded or role_of_name(n) == "station" or fold(n) == station
    ]


def _content(path: Path) -> bytes:
    limit = limits.MAX_TABLE_BYTES
    with format_errors(path, "text"), path.open("rb") as file:
        limits.check_limit(path.stat().st_size, limit, f"bytes in {path}", limits.USE_ARRAYS)
        head = file.peek(8)
        unpack = next((_PACKED[start] for start in _PACKED if head.startswith(start)), None)
        stream, pieces, size = unpack(file) if unpack else file, [], 0
        while piece := stream.read(1 << 24):
            pieces.append(piece)
            size += len(piece)
            limits.check_limit(size, limit, f"bytes in {path}, unpacked,", limits.USE_ARRAYS)
        return b"".join(pieces)


def _decoded(content: bytes, path: Path, encoding: str | None) -> str:
    """The text of a file, in Unicode or in the code page that `encoding` names."""
    candidates = [*_UNICODE, encoding] if encoding else _USUAL_ENCODINGS
    # No threshold: a table of numbers and signs is no prose, and would be taken for noise.
    match = from_bytes(
        content, cp_isolation=candidates, threshold=np.inf, preemptive_behaviour=False
    ).best()
    if match is None:
        raise ExtremofitError(
            f"{path} is no text table in Unicode or {encoding or 'Windows-1252'}; it may be cut "
            "short, or need another encoding, such as encoding='cp850' (DOS) or encoding='cp1250'"
        )
    # DOS's end of file, and the byte-order marks of joined files.
    text = str(match).rstrip("\x1a").replace("\ufeff", "")
    if found := re.search(r"[\x00-\x08\x0e-\x1a]", text):
        raise ExtremofitError(
            f"{path} is no text table (it holds the byte {ord(found[0]):#04x} on line "
            f"{text.count(chr(10), 0, found.start()) + 1}), nor NetCDF, Zarr, Parquet or xlsx; "
            "it may be cut short or damaged"
        )
    if not encoding and match.encoding == "cp1252":
        notes.remark(
            "encoding-assumed",
            "{file} is not UTF-8 and was read as {encoding}; {other} names another.",
            file=path.name,
            encoding=match.encoding,
            other=Option("encoding"),
        )
    return text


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


def _records(lines: list[str], delimiter: str, first: int, path: Path) -> Iterator[Record]:
    if delimiter == " ":
        lines = [re.sub(r"^#\s+", "#", line.replace("\t", " ").strip()) for line in lines]
    reader = csv.reader(
        (line + "\n" for line in lines), delimiter=delimiter or "\x1f", skipinitialspace=True
    )
    start = 1
    try:
        for cells in reader:
            if reader.line_num > start and reader.line_num == len(lines) and "\n" in cells[-1][-1:]:
                raise csv.Error("it runs to the end of the file")
            yield start + first - 1, cells
            start = reader.line_num + 1
    except csv.Error as error:
        raise ExtremofitError(
            f"a quotation mark on line {start + first - 1} of {path} seems never to be closed "
            f"({error})"
        ) from error


def _frame(body: Iterator[Record], names: list[str], decimal: Any, labels: list[str]) -> Any:
    """The rows as text. Given the `decimal` mark, plain numbers are converted at once."""
    if not decimal:
        records = list(body)
        cells = [row for _, row in records]
        return pd.DataFrame(cells, [line for line, _ in records], names, dtype=object)
    # Millions of cells are not held as strings: the checked rows go to pandas as one plain text.
    buffer, numbers = io.BytesIO(), []
    for line, row in body:
        numbers.append(line)
        text = "\x01".join(row)
        buffer.write((text.replace("\n", " ") if "\n" in text else text).encode() + b"\n")
    if not numbers:
        return pd.DataFrame(columns=names)
    buffer.seek(0)
    words = {form(word) for word in MISSING_WORDS for form in (str.lower, str.upper)} | {"NaN"}
    frame = pd.read_csv(
        buffer,
        sep="\x01",
        names=names,
        quoting=csv.QUOTE_NONE,
        skip_blank_lines=False,
        decimal=decimal,
        dtype=dict.fromkeys(labels, object),
        keep_default_na=False,
        na_values=dict.fromkeys(set(names) - set(labels), words),
        low_memory=False,
        **_EXACT_FLOATS,
    )
    return frame.set_axis(numbers)


def _check_last_line(lines: list[str], delimiter: str, path: Path) -> None:
    """Warn where a file without a final line end seems to stop inside its last number."""
    *earlier, last = (line.rpartition(delimiter or "\n")[2].strip() for line in lines[-21:])
    usual = {_decimals(cell) for cell in earlier if is_number(cell)}
    if len(earlier) == 20 and len(usual) == 1 and is_number(last) and _decimals(last) < min(usual):
        notes.warn(
            "cut-short",
            "{file} may be cut short: it stops at {text!r}, on line {line}.",
            file=path.name,
            text=last,
            line=len(lines),
        )


def _decimals(number: str) -> int:
    return len(number.replace(",", ".").partition(".")[2])


def _cut(line: str, spans: Sequence[Span]) -> list[str]:
    """The cells of a line. A comment or an empty line stays whole."""
    if not line.strip() or is_comment([line]):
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
    if above and all(map(is_value, above[-1].split())):  # data that are out of line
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
    return [{word.start(), -word.end()} for word in _WORD.finditer(line) if is_value(word[0])]


def _body(lines: list[str]) -> list[int]:
    """The lines from the first to the last whose numbers stand below each other."""
    filled = [i for i, line in enumerate(lines) if line.strip() and not is_comment([line])]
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
        if runs_on and (stamps or not all(is_value(row[start:gap]) for row in right)):
            words = not all(is_value(row[after:end]) for row in right)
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
    several = [c for c in cells if " " in c and all(map(is_value, c.split())) and not is_number(c)]
    return not all(map(is_value, several)) or bool(several and any(map(is_number, cells)))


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
