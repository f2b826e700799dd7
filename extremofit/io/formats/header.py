"""Find a table's header and its rows of data among titles, comments and rows of units."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from extremofit._core import ExtremofitError, Option, name_some
from extremofit.io import notes
from extremofit.io.names import PLACE_ROLES, role_of_name, tidy
from extremofit.io.options import ReadingOptions
from extremofit.io.tables import MISSING_WORDS, distinct_names, is_angle, is_number, is_unnamed
from extremofit.io.time import clock_seconds, is_date

SAMPLE_ROWS = 300
_SAMPLE_COLUMNS = 40
Record = tuple[int, list[str]]  # the line on which a row starts, and its cells
SKIPPED = "\x02"  # begins the name of a column that `columns` leaves out


class Header(NamedTuple):
    """Where the parts of a table lie, as indices of its rows."""

    row: int | None  # None if the table has no header
    first: int  # the first row of data
    names: list[str]
    doubtful: bool = False  # the row above might as well be the header


def _find_header(rows: Sequence[Sequence[str]], stated: bool | None = None) -> Header:
    """Locate the header in the first rows of a table, of which at least one has content.

    The body shows which columns hold numbers or dates. The header is a full row above the body
    that has text in those columns; of several, it is the one with the most familiar names.
    If `stated` is True, it is the first row, and if False, there is none.
    """
    kinds = [[_kind(cell) for cell in row[:_SAMPLE_COLUMNS]] for row in rows]
    valued = [i for i, row in enumerate(kinds) if "value" in row] or [
        i for i, row in enumerate(kinds) if any(row)
    ]
    body = valued[len(valued) // 2 :]
    width = _body_width([rows[i] for i in body])
    numeric = [
        column
        for column in range(min(width, _SAMPLE_COLUMNS))
        if _share(kinds, body, column, "value") > _share(kinds, body, column, "text")
    ]

    def words(i: int) -> int:
        return sum(kinds[i][column] == "text" for column in numeric if column < len(kinds[i]))

    def is_data(i: int) -> bool:
        full = len(rows[i]) >= width and sum(map(bool, kinds[i])) >= min(width, 2)
        # pandas leaves the corner above its index empty, and stations may be named by numbers.
        corner = not kinds[i][:1] or (not kinds[i][0] and all(kinds[j][0] for j in body))
        corner = corner or role_of_name(rows[i][0]) == "station"  # above years, one row a station
        sound = not words(i) or _continues(rows[i : i + 2], numeric[0])
        return full and not corner and sound and not is_comment(rows[i])

    def is_familiar(i: int) -> bool:
        return any(role_of_name(name) for name in _names(rows[i]) if len(name) > 1)

    # Lines such as "Station, 260" can pass for data, but not above an unmistakable header.
    certain = (i for i in range(body[0]) if 0 < words(i) == len(numeric) > 1 and is_familiar(i))
    start = next((i for i in range(next(certain, 0), len(rows)) if is_data(i)), len(rows))
    above = [i for i in range(start) if _is_full(rows[i], width) and _extent(rows[i]) <= width]
    above = above or [i for i in range(start) if _is_full(rows[i], width)]
    if not numeric:
        above = [next((i for i, row in enumerate(rows) if _is_full(row, width)), valued[0])]
    if stated:
        above, start = [0], max(start, 1)
    if not above or stated is False:
        return Header(None, start, [f"column {i + 1}" for i in range(width)])

    def merit(i: int) -> tuple[bool, bool, int, int]:
        unlikely = rows[i][0].strip().endswith(":") or _is_units(rows[i])
        # The coordinates of the stations may stand below their names.
        unlikely = unlikely or (role_of_name(rows[i][0]) in PLACE_ROLES and words(i) < len(numeric))
        unlikely = unlikely or any(
            re.search(r"\d\.\d\d|^#.*!$", cell) for cell in rows[i]
        )  # bad data
        return is_familiar(i) and not unlikely, not unlikely, words(i), i

    header = max(above, key=merit)
    names = _names(rows[header])
    if len(names) == width - 1 and all(_extent(rows[i]) == width for i in body[-1:]):
        names = ["", *names]  # R writes no name above its row names
    first = header + 1
    while first < start and numeric and not _has_data(kinds[first], numeric, rows[first]):
        first += 1
    rival = header - 1 in above and not is_comment(rows[header - 1])
    return Header(header, first, names, rival and not is_familiar(header))


def is_comment(row: Sequence[str]) -> bool:
    """Whether a row starts with "#", other than in a number or a spreadsheet's error."""
    return bool(row) and bool(re.match(r"\s*#(?![A-Z/0]+[!?]?$|\d)", row[0]))


def _is_remark(row: Sequence[str], width: int) -> bool:
    """Whether a row is one cell of prose in a table of several columns."""
    alone = width > 1 and _extent(row) == 1
    return alone and _kind(row[0]) == "text" and not row[0].strip()[0].isdigit()


def is_value(cell: str) -> bool:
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
    if len(cells) < 2 or not all(map(is_value, cells)):
        return False
    return cells[0] == cells[1] or all(map(is_date, cells))


def _share(kinds: list[list[str]], rows: list[int], column: int, kind: str) -> int:
    return sum(kinds[i][column : column + 1] == [kind] for i in rows)


def _extent(row: Sequence[str]) -> int:
    """The number of cells up to the last that holds anything."""
    return next((i + 1 for i in reversed(range(len(row))) if row[i].strip()), 0)


def _body_width(rows: list[Sequence[str]]) -> int:
    usual = Counter(map(len, rows)).most_common(1)[0][0]
    return max(_extent(row) for row in rows if len(row) == usual)


def _is_full(row: Sequence[str], width: int) -> bool:
    """Whether a row could name all columns, or all but an index."""
    filled = sum(bool(cell.strip()) for cell in row)
    if width == 2 and filled == 1:
        return _extent(row) == 2
    return filled >= max(1, width - 1 - width // 10)


def _names(row: Sequence[str]) -> list[str]:
    names = [tidy(cell).strip("\"'") for cell in row]
    if is_comment(row) and len(names[0]) > 1:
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


class TableSource(NamedTuple):
    """A file, and the words in which messages speak of it."""

    name: str
    word: str  # "line" or "row"
    option: str  # "columns" or "station_columns"


def given_columns(
    options: ReadingOptions, source: TableSource
) -> tuple[list[str], list[tuple[int, int]]]:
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
    if given and not len(names) >= len(given) >= len(names) - _trailing_blanks(names):
        raise ExtremofitError(
            f"{source.option} lists {len(given)} columns, but {source.name} has {len(names)} "
            f"({name_some(names)}); list them all, with - for any to leave out"
        )
    return distinct_names(given + names[len(given) :], source.name)


def _trailing_blanks(names: list[str]) -> int:
    return next((i for i, name in enumerate(reversed(names)) if name), 0)


def header_of(sample: list[Record], options: ReadingOptions, source: TableSource) -> Header:
    """Find the header among the first rows, from the line `options.header` on if that is given."""
    if options.header and not (sample and "".join(sample[0][1]).strip()):
        raise ExtremofitError(
            f"header={options.header} names an empty {source.word} of {source.name}; count from 1"
        )
    if not any(cell.strip() for _, cells in sample for cell in cells):
        raise ExtremofitError(f"{source.name} is empty")
    stated = None if options.header is None else options.header > 0
    header = _find_header([cells for _, cells in sample], stated)
    if header.row is None and options.columns is None and stated is None:
        say = notes.remark if options.declared else notes.warn
        template = "{file} has no header, so its columns were numbered; {names} names them."
        say("no-header", template, file=source.name, names=Option(source.option))
    if header.row is None and options.columns:  # the last columns may be empty so far
        width = max(len(cells) for _, cells in sample[header.first :] or sample)
        header = header._replace(
            names=(header.names + [""] * width)[: max(width, len(header.names))]
        )
    _report_left_out(header, sample, source.name, source.word)
    return header._replace(names=renamed(header.names, options, source))


def _report_left_out(header: Header, sample: list[Record], source: str, word: str) -> None:
    """Say what was left out around the header."""
    filled = [i for i, (_, cells) in enumerate(sample[: header.first]) if "".join(cells).strip()]
    for i in filled:
        if header.row is not None and i > header.row and not is_comment(sample[i][1]):
            notes.warn(
                "below-header",
                "The {word} below the header of {file} holds no data and was left out: {word} "
                "{line}, {text}.",
                word=word,
                file=source,
                line=sample[i][0],
                text=_quoted(sample[i][1]),
            )
    if titles := [i for i in filled if header.row is None or i < header.row]:
        line, cells = sample[titles[-1]]
        (notes.warn if header.doubtful else notes.remark)(
            "above-table",
            "What stands above the table in {file} was left out, down to {word} {line}, {text}.",
            file=source,
            word=word,
            line=line,
            text=_quoted(cells),
        )


def _quoted(cells: list[str]) -> str:
    return repr(", ".join(cell for cell in cells[:20] if cell.strip())[:60])


def table_body(records: Iterator[Record], header: Header, file: TableSource) -> Iterator[Record]:
    """The rows of data, each as wide as the header, without comments and remarks at the foot."""
    source, word, _ = file
    width, heading = len(header.names), None
    named = max(
        (i + 1 for i, name in enumerate(header.names) if not is_unnamed(name)), default=width
    )
    remarks: list[Record] = []
    comments: list[int] = []
    for index, (line, cells) in enumerate(records):
        if index < header.first:
            heading = cells if index == header.row else heading
            continue
        usual = len(cells) == width and cells[-1].strip() and "#" not in cells[0]
        if usual and not remarks and cells != heading:  # spares most rows the tests below
            yield line, cells
            continue
        blank = not cells or (len(cells) == 1 and not cells[0].strip())
        if cells == heading or (blank and width > 1):
            continue
        if blank:
            notes.warn(
                "empty-lines",
                "{file} has one column, so its empty {word}s were taken as missing values; remove "
                "them if they are not.",
                file=source,
                word=word,
            )
        if is_comment(cells):
            comments.append(line)
            continue
        if _is_remark(cells, width) or (remarks and not "".join(cells).strip()):
            remarks.append((line, cells))
            continue
        for number, row in [*remarks, (line, cells or [""])]:
            if len(row) < named or "".join(row[width:]).strip():
                raise ExtremofitError(
                    f"{word} {number} of {source} has {len(row)} cells where the header has "
                    f"{width} ({_quoted(row)}); "
                    + (
                        "the file may be cut short; complete or remove that row"
                        if len(row) < width
                        else "look for a stray delimiter, or a decimal comma without quotes"
                    )
                    + f". If the widths are fixed, give their positions with {file.option}="
                )
            yield number, row if len(row) == width else (row + [""] * width)[:width]
        remarks.clear()
    if comments:
        notes.remark(
            "comments",
            "Comments (#) in {file} were left out, at {word} {lines}.",
            file=source,
            word=word,
            lines=name_some(comments),
        )
    if remarks:
        notes.warn(
            "footer",
            "The foot of {file} holds no data and was left out, from {word} {line}, {text}.",
            file=source,
            word=word,
            line=remarks[0][0],
            text=_quoted(remarks[0][1]),
        )
