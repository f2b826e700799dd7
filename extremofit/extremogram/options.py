"""The checked options that define an extreme value: the sets, the seasons and the quantiles."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from extremofit._core import (
    EXCEEDANCE,
    ExtremofitError,
    Floats,
    Interval,
    Ints,
    Note,
    Option,
    as_interval,
    check_choice,
    check_fraction,
    listed,
)
from extremofit.data import (
    Field,
    is_calendar,
    months_since_year_zero,
    sampled,
    seasons_of,
    spread_sites,
    stamps_of,
)

MAX_LEVELS = 20
MOST_OF_WET = 0.75  # the share of the values above the minimum that may count as extreme
# The share by which the season alone raises the probability of a joint exceedance.
_MARKED = 0.5
_YEARS_FOR_MONTHS = 20

PROFILE_COLUMNS = ("quantile", "rate", "exceedances", "chi", "lower", "upper")
CHOICE_COLUMNS = (*PROFILE_COLUMNS, "fall", "pvalue", "stable", "chosen")
_TYPES: dict[str, Any] = {"exceedances": int, "stable": bool, "chosen": bool}  # else floats


class Seasons(NamedTuple):
    """Groups of rows that have their own thresholds."""

    labels: Ints
    names: tuple[str, ...]

    @classmethod
    def of(cls, codes: Ints) -> "Seasons":
        """The groups of rows that have the same code, numbered from 0."""
        present, labels = np.unique(codes, return_inverse=True)
        return cls(labels.astype(np.int64), tuple(map(str, present)))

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
        text = "all sites share one threshold, as each has just one value"
        notes.append(Note("one-row", "remark", text))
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
        seasons = Seasons.of(seasons_of(field, by)[0])
        what = by if isinstance(by, str) else "group of rows"
        text = "each {group} has its own threshold ({count} in all)"
        notes.append(Note("seasonal", "remark", text, group=what, count=len(seasons.names)))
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
            f"quantile must hold from 1 to {MAX_LEVELS} values; about four are enough, such as "
            "[0.9, 0.93, 0.95, 0.97]"
        )
    return sorted({check_fraction("each quantile", level) for level in levels})


@dataclass(frozen=True, eq=False)
class SiteSample:
    """The whole record of evenly spread sites, which is read when it is first needed."""

    field: Field
    tail: str

    @cached_property
    def values(self) -> Floats:
        """(sites, rows), with large values for extremes. A single map counts as one site."""
        n_rows, sample = self.field.layout.n_rows, spread_sites(self.field.values.shape)
        values = sample.of(every := sampled(self.field))
        values = values.reshape((1, -1) if n_rows == 1 else (prod(values.shape[:-1]), n_rows))
        some = values[np.fmin.reduce(values, axis=1) < np.fmax.reduce(values, axis=1)]
        if not len(some) and n_rows > 1:  # the data lie between these sites, as an island's may
            sites = np.argwhere(np.asarray((every[..., 1:] > every[..., :-1]).any(axis=-1)))
            series = [every[tuple(site)] for site in sites[:: 1 + len(sites) // len(values)]]
            some = np.asarray(np.stack(series)) if series else some
        return np.asarray(-some if self.tail == "lower" else some, np.float64)

    @property
    def n_values(self) -> float:
        """The observed values of a typical site."""
        return float(np.median(np.isfinite(self.values).sum(axis=1))) if len(self.values) else 0.0

    @cached_property
    def wet(self) -> float:
        """The share of values above the minimum, at one of the drier sites."""
        if not len(self.values):
            return 1.0
        above = (self.values > np.nanmin(self.values, axis=1, keepdims=True)).sum(axis=1)
        return float(np.quantile(above / np.isfinite(self.values).sum(axis=1), 0.1))


def resolve_season(sample: SiteSample, by: Any) -> tuple[Any, list[Note]]:
    """`by` as it was given; for "auto", the groups of rows that need their own thresholds."""
    if not (isinstance(by, str) and by == "auto"):
        return by, []
    field, stamps = sample.field, stamps_of(sample.field)
    if field.layout.n_rows == 1 or not is_calendar(stamps):
        return None, []
    months = months_since_year_zero(stamps, "a season", "")
    year = (months - months[0]) // 12
    if year[-1] < 1 or len(np.unique(months % 12)) < 4 or not len(sample.values):
        return None, []
    level = 1 - min(0.05, MOST_OF_WET * sample.wet)
    above = (sample.values > np.nanquantile(sample.values, level, axis=1)[:, None]).sum(axis=0)
    observed = np.isfinite(sample.values).sum(axis=0)
    # Weather differs between odd and even years, so what they have in common is the season.
    (odd, days), (even, _) = (
        _monthly_rates(months[rows] % 12, above[rows], observed[rows])
        for rows in (year % 2 == 1, year % 2 == 0)
    )
    inflation = float(np.nansum(days * (odd - 1) * (even - 1)))
    if inflation < _MARKED:
        return None, []
    by = "month" if year[-1] + 1 >= _YEARS_FOR_MONTHS else "season"
    text = (
        "extremes keep to a part of the year, which alone makes joint ones {factor:.1f} times as "
        'likely. So {by} was used, and "extreme" means extreme for the time of year; to keep one '
        "threshold all year, give {whole}"
    )
    options = {"by": Option("by", by), "whole": Option("by", python="by=None", command="--by none")}
    return by, [Note("season", "caution", text, factor=1 + inflation, **options)]


def _monthly_rates(month: Ints, above: Ints, observed: Ints) -> tuple[Floats, Floats]:
    """Each month's rate of exceedances over the mean rate, and its share of the values."""
    hits, trials = np.bincount(month, above, 12), np.bincount(month, observed, 12)
    with np.errstate(all="ignore"):
        return hits / trials * trials.sum() / hits.sum(), trials / trials.sum()


@dataclass(frozen=True)
class LevelTable:
    """A table with one row a quantile, as columns of plain numbers with None for NaN."""

    columns: tuple[tuple[str, tuple[Any, ...]], ...]

    @classmethod
    def of(cls, columns: Mapping[str, Any], names: Sequence[str]) -> "LevelTable":
        """Take the named columns from arrays, or from what `to_dict` gave."""
        try:
            arrays = [np.array(columns[name], _TYPES.get(name, float)) for name in names]
            if {array.shape for array in arrays} != {(len(arrays[0]),)}:
                raise ValueError("its columns differ in length")
        except (KeyError, TypeError, ValueError, OverflowError) as error:
            raise ExtremofitError(f"its table of quantiles is damaged ({error})") from error
        return cls(tuple((n, tuple(listed(a))) for n, a in zip(names, arrays, strict=True)))

    def to_frame(self) -> pd.DataFrame:
        """A new DataFrame, indexed by quantile."""
        arrays = {name: np.array(data, _TYPES.get(name, float)) for name, data in self.columns}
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
        """One row for each quantile that was considered."""
        return self._table.to_frame()

    def to_dict(self) -> dict[str, Any]:
        return {"quantile": self.quantile, "reason": self.reason, "table": self._table.to_dict()}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "LevelChoice":
        quantile = check_fraction("its chosen quantile", stored["quantile"])
        return cls(quantile, LevelTable.of(stored["table"], CHOICE_COLUMNS), str(stored["reason"]))
