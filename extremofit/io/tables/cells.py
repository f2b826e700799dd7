"""A table whose cells may still be text, and the parsing of its numbers and angles."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from extremofit._core import Bools, ExtremofitError, Floats, Note
from extremofit.io import notes
from extremofit.io.names import fold, tidy, words_of
from extremofit.io.options import ReadingOptions
from extremofit.io.values import clean_coordinates

_MISSING = (
    "|na|n/a|n.a.|n.a|#n/a|#na|#nv|<na>|nan|-nan|nat|null|none|missing|nodata|no data|no value|"
    "not available|n/d|nd|k.a.|-|--|---|\u2013|\u2014|.|..|...|\u2026|?|\\n"
)
_DECIMAL_COMMA = Note("decimal-comma", "remark", "Numbers were read with a decimal comma.")
MISSING_WORDS = frozenset(_MISSING.split("|"))
_INDEX = "unnamed: 0"  # the column that an index without a name becomes, as in pandas' own files

_ANGLE_PARTS = ({"m", "min", "minute", "minutes"}, {"s", "sec", "second", "seconds"})
_PLAIN = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)", re.ASCII)
_SPACED = re.compile(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))")
# The minus sign, and the full-width forms of East Asian keyboards.
_TYPOGRAPHY = {0x2212: "-"} | {0xFEE0 + code: chr(code) for code in range(0x21, 0x7F)}
_PART = r"\d{1,3}(?:[.,]\d+)?"
_ANGLE = re.compile(
    rf"(?P<sign>[-+\u2212NSEW]?) ?(?P<degrees>{_PART})"
    rf"(?:(?: ?[:°ºd-] ?| )(?P<minutes>{_PART})"
    rf"(?:(?: ?[:'\u2019\u2032m-] ?| )(?P<seconds>{_PART}))?)?"
    r"(?P<mark> ?(?:[°º\u2033\u201d\"]|['\u2019\u2032]{1,2})|[dms])? ?(?P<side>[NSEW]?)"
)
_SIDES = {"lon": "EW", "lat": "NS"}


def _grouped(mark: str) -> str:
    return rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+"


def _bare(text: str) -> str:
    """A cell in lower case, without the spaces, quotes and typography around a number."""
    return _SPACED.sub("", " ".join(text.split()).translate(_TYPOGRAPHY).lower().strip("'\""))


def parse_number(text: str, decimal: str) -> float | None:
    """Read a number whose decimal mark is known; the other mark may group its thousands."""
    text, other = _bare(text), "," if decimal == "." else "."
    if other in text:
        if not re.fullmatch(rf"{_grouped(other)}(\{decimal}\d*)?", text):
            return None
        text = text.replace(other, "")
    text = text.replace(decimal, ".")
    return float(text) if _PLAIN.fullmatch(text) else None


def is_number(text: str) -> bool:
    """Whether text is a number with either decimal mark."""
    return parse_number(text, ".") is not None or parse_number(text, ",") is not None


def evident_decimal(texts: Iterable[str]) -> str | None:
    """The decimal mark that most cells need, or None if none tells: 1,234 does not, 1,23 does."""
    votes = {".": 0, ",": 0}
    for text in texts:
        if "." in text or "," in text:
            fits = [mark for mark in votes if parse_number(text, mark) is not None]
            if len(fits) == 1:
                votes[fits[0]] += 1
    return max(votes, key=lambda mark: votes[mark]) if any(votes.values()) else None


@dataclass(frozen=True)
class RawTable:
    """Columns with tidy, distinct names. The frame's index holds each row's line or number."""

    frame: Any
    source: str
    options: ReadingOptions
    row_word: str = "row"
    decimal: str | None = None  # the mark, if the file has shown it
    likely_decimal: str | None = "."  # the mark that the file's form suggests, for cells like 1.234

    @classmethod
    def from_frame(cls, frame: Any, source: str, options: ReadingOptions) -> "RawTable":
        """Take a DataFrame, turning an index that says something into columns."""
        if isinstance(frame.columns, pd.MultiIndex):
            varying = [i for i in range(frame.columns.nlevels) if len(frame.columns.unique(i)) > 1]
            if len(varying) == 1:
                frame = frame.set_axis(frame.columns.get_level_values(varying[0]), axis=1)
        names, index = [tidy(name) for name in frame.columns], frame.index
        levels = {}
        if (
            index.nlevels > 1
            or index.name is not None
            or not index.equals(pd.RangeIndex(len(index)))
        ):
            for level, name in enumerate(index.names):
                name = (f"unnamed: {level}" if name is None else tidy(name)) or _INDEX
                if name not in names:
                    levels[name] = index.get_level_values(level)
        frame = frame.reset_index(drop=True)
        if levels:
            frame = pd.concat([pd.DataFrame(levels), frame], axis=1)
        return cls(
            frame.set_axis(distinct_names([*levels, *names], source), axis=1), source, options
        )

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def names(self) -> list[str]:
        """The names of the columns."""
        return list(self.frame.columns)

    @property
    def is_numbered(self) -> bool:
        """Whether the columns are named by their numbers, for want of a header."""
        return self.names[:1] == ["column 1"]

    def place(self, row: int, name: str) -> str:
        """Where a cell is, for a message."""
        label = self.frame.index[row]
        source, line = label if isinstance(label, tuple) else (self.source, label)
        return f"{self.row_word} {line}, column {name!r} of {source}"

    def rows(self, keep: Bools) -> "RawTable":
        """Some of the rows."""
        return self if keep.all() else replace(self, frame=self.frame[keep])

    def blank(self, name: str) -> Bools:
        """Which cells of a column are empty or hold a word for missing."""
        column = self.frame[name]
        if column.dtype.kind != "O":
            return np.asarray(column.isna())
        codes, distinct = pd.factorize(column)
        blank = [isinstance(cell, str) and _bare(cell) in self._words for cell in distinct.tolist()]
        return np.asarray(np.array([*blank, True])[codes])

    def without_empty_rows(self) -> "RawTable":
        """Drop the rows in which every cell is blank."""
        empty = np.ones(len(self), dtype=bool)
        for name in self.names:
            if empty.any():
                empty &= self.blank(name)
        return self.rows(~empty)

    def translated(self, name: str, read: Callable[[str], Any]) -> "RawTable":
        """With what `read` makes of each text in a column, except where that is None."""
        codes, distinct = pd.factorize(self.frame[name])
        cells = np.array([*distinct.tolist(), None], dtype=object)
        for i, cell in enumerate(cells):
            try:
                found = read(cell) if isinstance(cell, str) else None
            except ExtremofitError as error:
                place = self.place(int(np.argmax(codes == i)), name)
                raise ExtremofitError(f"{cell[:60]!r} at {place} {error}") from None
            cells[i] = cell if found is None else found
        return self.with_column(name, cells[codes])

    def with_column(self, name: str, cells: Any) -> "RawTable":
        """With other cells in a column."""
        frame = self.frame.copy(deep=False)
        frame[name] = pd.Series(cells, frame.index, dtype=object)
        return replace(self, frame=frame)

    def coordinates(self, name: str, role: str) -> Floats:
        """A column of positions, in which codes for missing count as they do among the values."""
        table = self._with_angle(name) if role in ("lon", "lat") else self
        if table.frame[name].dtype.kind == "O":
            table = table.translated(name, lambda text: _parse_angle(text, role))
        numbers = table.numbers(name)
        if numbers.dtype == np.float32:  # a float32 0.1 means 0.1
            codes, distinct = pd.factorize(numbers, use_na_sentinel=False)
            numbers = distinct.astype(str).astype(np.float64)[codes]
        return clean_coordinates(numbers, self.options, lambda i: self.place(i[0], name))

    def _with_angle(self, name: str) -> "RawTable":
        """With a whole angle in a column, if it is packed or its parts follow in the next ones."""
        parts = [name]
        following = self.names[self.names.index(name) + 1 :]
        for other, words in zip(following, _ANGLE_PARTS, strict=False):
            if not words.intersection(words_of(other)):
                break
            parts.append(other)
        sides = [n for n in following[len(parts) - 1 :][:1] if self.frame[n].dtype.kind == "O"]
        sides = [n for n in sides if _holds_sides(set(self.texts(n)) - {""})]
        if len(parts + sides) > 1:
            rows = zip(*map(self.texts, parts + sides), self.blank(name), strict=True)
            texts = [None if blank else " ".join(cells) for *cells, blank in rows]
        elif {"dms", "ddmmss"}.intersection(words_of(name)):
            texts = [_unpack_angle(text) for text in self.texts(name)]
        else:
            return self
        return self.with_column(name, texts)

    def texts(self, name: str) -> list[str]:
        """A column as tidy text; empty cells are ""."""
        codes, distinct = pd.factorize(self.frame[name])
        texts = np.array([*map(tidy, distinct.tolist()), ""], dtype=object)
        return list(texts[codes])

    def holds_numbers(self, name: str) -> bool:
        """Whether a column is meant to hold numbers, though some of its cells may not."""
        column = self.frame[name]
        if column.dtype.kind != "O":
            return bool(column.dtype.kind in "fiub")
        cells = pd.unique(column[~self.blank(name)]).tolist()[:1000]
        return not cells or any(
            isinstance(cell, Real) or re.match(r"\W{0,2}\d[\d.,]*($|[^\d:/.,-])", _bare(str(cell)))
            for cell in cells
        )

    def numbers(self, name: str) -> Any:
        """A column as floats. Text that is neither a number nor a word for missing is an error."""
        column = self.frame[name]
        if column.dtype.kind in "fiub":
            single = column.dtype.kind == "f" and column.dtype.itemsize == 4
            return column.to_numpy(dtype=np.float32 if single else np.float64, na_value=np.nan)
        codes, distinct = pd.factorize(column)
        numbers: Floats = np.full(len(distinct) + 1, np.nan)
        for i, cell in enumerate(distinct.tolist()):
            try:
                numbers[i] = cell if isinstance(cell, Real) else self._number(str(cell))
            except ExtremofitError as error:
                place = self.place(int(np.argmax(codes == i)), name)
                raise ExtremofitError(f"{str(cell)[:60]!r} at {place} {error}") from None
        return numbers[codes]

    def _number(self, text: str) -> float:
        if _bare(text) in self._words:
            notes.codes_met().update(n for m in ".," if (n := parse_number(text, m)) is not None)
            return np.nan
        decimal = self._shown_decimal or self.likely_decimal
        readings = {mark: parse_number(text, mark) for mark in ".,"}
        doubtful = None not in readings.values() and readings["."] != readings[","]
        if doubtful and not self._shown_decimal and (decimal is None or decimal not in text):
            raise ExtremofitError(
                f"can be {readings['.']:.10g} or {readings[',']:.10g}, and no other number "
                "settles it; pass decimal='.' or decimal=','"
            )
        number = readings[decimal or "."]
        if number is not None:
            if decimal == "," and "," in text:
                notes.add(_DECIMAL_COMMA)
            return number
        if is_number(text):
            raise ExtremofitError(
                f"does not fit the decimal mark {decimal!r} of the other numbers; correct it, or "
                f"pass decimal={',' if decimal == '.' else '.'!r}"
            )
        raise ExtremofitError(
            f"is not a number; correct it, or, if it stands for a missing value, pass "
            f"missing={text.strip()[:60]!r}"
        )

    @cached_property
    def _words(self) -> frozenset[str]:
        return MISSING_WORDS | {_bare(str(word)) for word in self.options.missing or ()}

    @cached_property
    def _shown_decimal(self) -> str | None:
        if known := self.options.decimal or self.decimal:
            return known
        columns = (column for _, column in self.frame.items() if column.dtype.kind == "O")
        cells = (cell for column in columns for cell in pd.unique(column).tolist()[:5000])
        return evident_decimal(cell for cell in cells if isinstance(cell, str))


def _holds_sides(cells: set[str]) -> bool:
    return bool(cells) and (cells <= {"N", "S"} or cells <= {"E", "W"})


def distinct_names(names: list[str], source: str) -> list[str]:
    """Name the columns that have no name, and refuse a name that occurs twice."""
    names = [name or f"unnamed: {i}" for i, name in enumerate(names)]
    repeated = pd.Index(names).duplicated()
    if repeated.any():
        raise ExtremofitError(
            f"more than one column of {source} is named {names[repeated.argmax()]!r}; give each "
            "its own name"
        )
    return names


def is_unnamed(name: str) -> bool:
    """Whether a column had no name."""
    return fold(name).startswith("unnamed: ")


def _match(text: str) -> re.Match[str] | None:
    found = _ANGLE.fullmatch(" ".join(text.split()))
    return found if found and not (found["sign"] and found["side"]) else None


def is_angle(text: str) -> bool:
    """Whether text can only be an angle, like 8°30' or 47.5N, and no name, like S1 or 12d."""
    found = _match(text) if len(text) < 30 else None
    return bool(found and (found["seconds"] or re.search(r"[°º:]|\.\d+ ?[NSEW]$", text.strip())))


def _parse_angle(text: str, role: str) -> float | None:
    """The degrees of a "lon" or "lat" written in parts or with its hemisphere; else None."""
    found = _match(text)
    if found is None:
        return None
    side = found["side"] or found["sign"].strip("+-\u2212")
    parts = [found[part] for part in ("degrees", "minutes", "seconds") if found[part]]
    if len(parts) == 1 and not side and not found["mark"]:
        return None
    if role not in _SIDES:
        if not is_angle(text):
            return None
        raise ExtremofitError("is an angle; if x and y are degrees, pass coordinates='degrees'")
    if side not in _SIDES[role]:
        raise ExtremofitError(f"cannot be a {role}; the columns may be exchanged")
    if not all(part.isdigit() for part in parts[:-1]):
        raise ExtremofitError("is no angle, since only its last part may have decimals; correct it")
    size = _sexagesimal(*(float(part.replace(",", ".")) for part in parts))
    return -size if (side or found["sign"] or "+") in "-\u2212SW" else size


def _unpack_angle(text: str) -> str:
    """Put colons into an angle that is written like -0023015 or 470333N."""
    found = re.fullmatch(r"(\D?)(\d{1,7})([.,]\d+)?( ?\D?)", text.strip())
    if found is None:
        return text
    digits = found[2].zfill(5)
    return f"{found[1]}{digits[:-4]}:{digits[-4:-2]}:{digits[-2:]}{found[3] or ''}{found[4]}"


def _sexagesimal(degrees: float, minutes: float = 0, seconds: float = 0) -> float:
    """Decimal degrees. A part may be 60, as rounding leaves it."""
    if max(minutes, seconds) > 60:
        raise ExtremofitError("has more than 60 minutes or seconds; correct it")
    return degrees + minutes / 60 + seconds / 3600
