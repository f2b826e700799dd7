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
from extremofit.io.names import fold, role_of_name, tidy, words_of
from extremofit.io.options import ReadingOptions
from extremofit.io.values import clean_coordinates

_MISSING = (
    "|na|n/a|n.a.|n.a|#n/a|#na|#nv|<na>|nan|-nan|nat|null|none|missing|nodata|no data|no value|"
    "not available|n/d|nd|k.a.|-|--|---|\u2013|\u2014|.|..|...|\u2026|?|\\n"
)
_DECIMAL_COMMA = Note("decimal-comma", "remark", "Numbers were read with a decimal comma.")
MISSING_WORDS = frozenset(_MISSING.split("|"))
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
_ANGLE_PARTS = ({"m", "min", "minute", "minutes"}, {"s", "sec", "second", "seconds"})
_SIDES = {"lon": "EW", "lat": "NS"}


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
        names, index, levels = [tidy(name) for name in frame.columns], frame.index, {}
        if index.names != [None] or not index.equals(pd.RangeIndex(len(index))):
            for level, name in enumerate(index.names):
                name = ("" if name is None else tidy(name)) or f"unnamed: {level}"
                if name not in names:
                    levels[name] = index.get_level_values(level)
        frame = frame.reset_index(drop=True)
        if levels:
            frame = pd.concat([pd.DataFrame(levels), frame], axis=1)
        names = distinct_names([*levels, *names], source)
        return cls(frame.set_axis(names, axis=1), source, options)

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

    def place(self, row: Any, name: str) -> str:
        """Where a cell is, for a message."""
        label = self.frame.index[row]
        source, line = label if isinstance(label, tuple) else (self.source, label)
        return f"{self.row_word} {line}, column {name!r} of {source}"

    def rows(self, keep: Bools) -> "RawTable":
        """Some of the rows."""
        return self if keep.all() else replace(self, frame=self.frame[keep])

    def each(self, name: str, read: Callable[[Any], Any], empty: Any, dtype: Any = object) -> Any:
        """What `read` makes of each cell of a column, calling it once for each distinct one."""
        codes, distinct = pd.factorize(self.frame[name])
        results = []
        for i, cell in enumerate(distinct.tolist()):
            try:
                results.append(read(cell))
            except ExtremofitError as error:
                place = self.place(np.argmax(codes == i), name)
                raise ExtremofitError(f"{str(cell)[:60]!r} at {place} {error}") from None
        return np.array([*results, empty], dtype)[codes]

    def blank(self, name: str) -> Any:
        """Which cells of a column are empty or hold a word for missing."""
        if self.frame[name].dtype.kind != "O":
            return np.asarray(self.frame[name].isna())
        return self.each(name, lambda c: isinstance(c, str) and _bare(c) in self._words, True, bool)

    def without_empty_rows(self) -> "RawTable":
        """Drop the rows in which every cell is blank."""
        empty = np.ones(len(self), dtype=bool)
        for name in self.names:
            if empty.any():
                empty &= self.blank(name)
        return self.rows(~empty)

    def texts(self, name: str) -> list[str]:
        """A column as tidy text; empty cells are ""."""
        return list(self.each(name, tidy, ""))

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

    def numbers(self, name: str, special: Callable[[str], float | None] | None = None) -> Any:
        """A column as floats. Text must be a number, a word for missing, or known to `special`."""
        column = self.frame[name]
        if column.dtype.kind in "fiub":
            single = column.dtype.kind == "f" and column.dtype.itemsize == 4
            return column.to_numpy(dtype=np.float32 if single else np.float64, na_value=np.nan)

        def read(cell: Any) -> Any:
            found = cell if isinstance(cell, Real) else special and special(str(cell))
            return self._number(str(cell)) if found is None else found

        return self.each(name, read, np.nan, np.float64)

    def measurements(self, name: str) -> Any:
        """A column of the values, in which the marks of a trace or of a dry step are 0."""
        marks = {_bare(str(mark)) for mark in self.options.dry or ()}
        return self.numbers(name, lambda text: 0.0 if _bare(text) in marks else None)

    def coordinates(self, name: str, role: str) -> Floats:
        """A column of positions, in which codes for missing count as they do among the values."""
        table = self._with_angle(name, role) if role in ("lon", "lat") else self
        numbers = table.numbers(name, lambda text: _parse_angle(text, role))
        if numbers.dtype == np.float32:  # a float32 0.1 means 0.1
            numbers = table.each(name, lambda cell: float(str(np.float32(cell))), np.nan, float)
        return clean_coordinates(numbers, self.options, lambda i: self.place(i[0], name))

    def _with_angle(self, name: str, role: str) -> "RawTable":
        """With a whole angle in a column, if it is packed or its parts follow in the next ones."""
        parts = [name]
        following = self.names[self.names.index(name) + 1 :]
        for other, words in zip(following, _ANGLE_PARTS, strict=False):
            # Such as lat_min after whole degrees, unlike elevation_m or t_min.
            own = {w for w in words_of(other) if role_of_name(w) != role} - {*words_of(name)}
            if not own or not own <= words or re.search("[.,]", "".join(self.texts(name))):
                break
            parts.append(other)
        for other in following[len(parts) - 1 :][:1]:
            sides = set(self.texts(other)) - {""} if self.frame[other].dtype.kind == "O" else set()
            parts += [other] if sides and (sides <= {"N", "S"} or sides <= {"E", "W"}) else []
        if len(parts) > 1:
            rows = zip(*map(self.texts, parts), self.blank(name), strict=True)
            texts = [None if blank else " ".join(cells) for *cells, blank in rows]
        elif {"dms", "ddmmss"}.intersection(words_of(name)):
            texts = [_unpack_angle(text) for text in self.texts(name)]
        else:
            return self
        frame = self.frame.copy(deep=False)
        frame[name] = pd.Series(texts, frame.index, dtype=object)
        return replace(self, frame=frame)

    def _number(self, text: str) -> float | None:
        if _bare(text) in self._words:  # a code stays a number, as in an array, until it is masked
            return parse_number(text.replace(",", "."), ".")
        readings = {mark: parse_number(text, mark) for mark in ".,"}
        decimal = self._shown_decimal or self.likely_decimal
        doubtful = None not in readings.values() and readings["."] != readings[","]
        if doubtful and not self._shown_decimal and (decimal is None or decimal not in text):
            raise ExtremofitError(
                f"can be {readings['.']:.10g} or {readings[',']:.10g}, and no other number "
                "settles it; pass decimal='.' or decimal=','"
            )
        if (number := readings[decimal or "."]) is not None:
            if decimal == "," and "," in text:
                notes.add(_DECIMAL_COMMA)
            return number
        if is_number(text):
            raise ExtremofitError(
                f"does not fit the decimal mark {decimal!r} of the other numbers; correct it, or "
                f"pass decimal={',' if decimal == '.' else '.'!r}"
            )
        mark = text.strip()[:60]
        raise ExtremofitError(
            f"is not a number; correct it, or pass missing={mark!r} if it stands for a missing "
            f"value, or dry={mark!r} for a trace of rain or none"
        )

    @cached_property
    def _words(self) -> frozenset[str]:
        """The words for missing. A code such as 0 or 99 may also be an hour or a year."""
        declared = {_bare(str(word)) for word in self.options.missing or ()}
        return MISSING_WORDS | {word for word in declared if not re.fullmatch(r"\d{1,4}", word)}

    @cached_property
    def _shown_decimal(self) -> str | None:
        columns = (column for _, column in self.frame.items() if column.dtype.kind == "O")
        cells = (cell for column in columns for cell in pd.unique(column).tolist()[:5000])
        texts = (cell for cell in cells if isinstance(cell, str))
        return self.options.decimal or self.decimal or evident_decimal(texts)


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


def _bare(text: str) -> str:
    """A cell in lower case, without the spaces, quotes and typography around a number."""
    return _SPACED.sub("", " ".join(text.split()).translate(_TYPOGRAPHY).lower().strip("'\""))


def parse_number(text: str, decimal: str) -> float | None:
    """Read a number whose decimal mark is known; the other mark may group its thousands."""
    text, other = _bare(text), "," if decimal == "." else "."
    if other in text:
        if not re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}(\{other}\d{{3}})+(\{decimal}\d*)?", text):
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


def _match(text: str) -> re.Match[str] | None:
    found = _ANGLE.fullmatch(" ".join(text.split()))
    return found if found and not (found["sign"] and found["side"]) else None


def is_angle(text: str) -> bool:
    """Whether text can only be an angle, like 8°30' or 47.5N, and no name, like S1 or 12d."""
    found = _match(text) if len(text) < 30 else None
    return bool(found and (found["seconds"] or re.search(r"[°º:]|\.\d+ ?[NSEW]$", text.strip())))


def _parse_angle(text: str, role: str) -> float | None:
    """The degrees of a "lon" or "lat" written in parts or with its hemisphere; else None."""
    if (found := _match(text)) is None:
        return None
    side = found["side"] or found["sign"].strip("+-\u2212")
    parts = [found[part] for part in ("degrees", "minutes", "seconds") if found[part]]
    if role not in _SIDES and is_angle(text):
        raise ExtremofitError("is an angle; if x and y are degrees, pass coordinates='degrees'")
    if role not in _SIDES or not (parts[1:] or side or found["mark"]):
        return None
    if side not in _SIDES[role]:
        raise ExtremofitError(f"cannot be a {role}; the columns may be exchanged")
    if not all(part.isdigit() for part in parts[:-1]):
        raise ExtremofitError(
            "is not an angle, since only its last part may have decimals; correct it"
        )
    numbers = [float(part.replace(",", ".")) for part in parts]
    if max(numbers[1:], default=0) > 60:  # a part may be 60, as rounding leaves it
        raise ExtremofitError("has more than 60 minutes or seconds; correct it")
    size = sum(number / unit for number, unit in zip(numbers, (1, 60, 3600), strict=False))
    return -size if (side or found["sign"] or "+") in "-\u2212SW" else size


def _unpack_angle(text: str) -> str:
    """Put colons into an angle that is written like -0023015 or 470333N."""
    found = re.fullmatch(r"(\D?)(\d{1,7})([.,]\d+)?( ?\D?)", text.strip())
    if found is None:
        return text
    digits = found[2].zfill(5)
    return f"{found[1]}{digits[:-4]}:{digits[-4:-2]}:{digits[-2:]}{found[3] or ''}{found[4]}"
