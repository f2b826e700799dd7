"""The checked options that define an extreme value, and the table behind an automatic threshold."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from extremofit._core import (
    EXCEEDANCE,
    ExtremofitError,
    Interval,
    Ints,
    Note,
    as_interval,
    check_choice,
    check_fraction,
    listed,
)
from extremofit.data import Field, seasons_of
from extremofit.extremogram.seasons import SiteSample, resolve_season

MAX_LEVELS = 20
PROFILE_COLUMNS = ("quantile", "rate", "exceedances", "chi", "lower", "upper")
CHOICE_COLUMNS = (*PROFILE_COLUMNS, "fall", "pvalue", "stable", "chosen")
_TYPES: dict[str, type[np.generic]] = {
    "exceedances": np.int64,
    "stable": np.bool_,
    "chosen": np.bool_,
}


class Seasons(NamedTuple):
    """Groups of rows that have their own thresholds."""

    labels: Ints
    names: tuple[str, ...]

    def at(self, rows: Any) -> "Seasons":
        """Those of some rows; None stands for all."""
        return self if rows is None else Seasons(self.labels[rows], self.names)


@dataclass(frozen=True, eq=False)
class ThresholdRule:
    """The checked options of `empirical_extremogram`, except the quantile and the lags."""

    margins: str = "local"
    normalize: str = "pairs"
    A: Interval = EXCEEDANCE
    B: Interval = EXCEEDANCE
    tail: str = "upper"
    seasons: Seasons | None = None

    @property
    def plain(self) -> bool:
        """Whether both sets are the values above the threshold."""
        return self.A == self.B == EXCEEDANCE


def make_rule(
    field: Field, *, margins: str, normalize: str, A: Any, B: Any, tail: str, by: Any
) -> tuple[ThresholdRule, list[Note]]:
    """Check the options against a field, and return their rule with notes on it."""
    check_choice("margins", margins, ("local", "common"))
    check_choice("normalize", normalize, ("pairs", "domain"))
    check_choice("tail", tail, ("upper", "lower"))
    notes = []
    if field.layout.record is None and margins == "local":
        margins = "common"
        notes.append(
            Note("one-row", "remark", "all sites share one threshold, as each has just one value")
        )
    sets = check_set("A", A), check_set("B", B)
    if margins == "local" and min(high for _, high in sets) <= 0:
        raise ExtremofitError(
            f"A={sets[0]} and B={sets[1]} must both reach above zero, as local margins make all "
            "values positive; use margins='common' for negative sets, or tail='lower'"
        )
    if tail == "lower":
        text = "extremes are low values: the quantile is that of the negated data"
        notes.append(Note("lower-tail", "remark", text))
    by, chosen = resolve_season(SiteSample(field, tail), by)
    seasons = None
    if by is not None:
        labels, names = seasons_of(field, by)
        present, labels = np.unique(labels, return_inverse=True)
        seasons = Seasons(labels.astype(np.int64), tuple(names[code] for code in present))
        what = by if isinstance(by, str) else "group of rows"
        text = "each {group} has its own threshold ({count} in all)"
        notes.append(Note("seasonal", "remark", text, group=what, count=len(present)))
    return ThresholdRule(margins, normalize, *sets, tail, seasons), notes + chosen


def check_set(name: str, given: Any) -> Interval:
    """An open interval of extreme values, as two floats."""
    low, high = as_interval(name, given)
    if low <= 0 <= high:
        raise ExtremofitError(
            f"{name}={given!r} reaches zero, so it does not hold extremes alone; its ends are "
            "multiples of the threshold, as in (1, inf) or (1, 2)"
        )
    return low, high


def check_levels(given: Any) -> list[float]:
    """One quantile or several, in rising order and each once."""
    if isinstance(given, str) or not isinstance(given, Iterable) or getattr(given, "ndim", 1) == 0:
        return [check_fraction("quantile", given)]
    levels = list(islice(given, MAX_LEVELS + 1))
    if not 0 < len(levels) <= MAX_LEVELS:
        raise ExtremofitError(
            f"quantile must hold from 1 to {MAX_LEVELS} levels; about four do, such as "
            "[0.9, 0.93, 0.95, 0.97]"
        )
    return sorted({check_fraction("each quantile", level) for level in levels})


def _type_of(name: str) -> np.dtype[Any]:
    return np.dtype(_TYPES.get(name, np.float64))


@dataclass(frozen=True)
class LevelTable:
    """A table with one row a quantile, as columns of plain numbers with None for NaN."""

    columns: tuple[tuple[str, tuple[Any, ...]], ...]

    @classmethod
    def of(cls, columns: Mapping[str, Any], names: Sequence[str]) -> "LevelTable":
        """Take the named columns from arrays, or from what `to_dict` gave."""
        try:
            arrays = [np.array(columns[name], dtype=_type_of(name)) for name in names]
            if {array.shape for array in arrays} != {(len(arrays[0]),)}:
                raise ValueError("its columns differ in length")
        except (KeyError, TypeError, ValueError, OverflowError) as error:
            raise ExtremofitError(f"its table of levels is damaged ({error})") from error
        return cls(tuple((n, tuple(listed(a))) for n, a in zip(names, arrays, strict=True)))

    def to_frame(self) -> pd.DataFrame:
        """A new DataFrame, indexed by quantile."""
        arrays = {name: np.array(data, _type_of(name)) for name, data in self.columns}
        return pd.DataFrame(arrays).set_index("quantile")

    def to_dict(self) -> dict[str, Any]:
        """The columns as lists."""
        return {name: list(data) for name, data in self.columns}


@dataclass(frozen=True)
class LevelChoice:
    """The quantile that ``quantile="auto"`` chose, with the reason and the table behind it."""

    quantile: float
    _table: LevelTable
    reason: str

    @property
    def table(self) -> pd.DataFrame:
        """One row for each level that was considered."""
        return self._table.to_frame()

    def to_dict(self) -> dict[str, Any]:
        return {"quantile": self.quantile, "reason": self.reason, "table": self._table.to_dict()}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "LevelChoice":
        quantile = check_fraction("its chosen quantile", stored["quantile"])
        return cls(quantile, LevelTable.of(stored["table"], CHOICE_COLUMNS), str(stored["reason"]))
