"""Whether extremes keep to a part of the year, as a sample of the sites shows it."""

from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from extremofit._core import Floats, Ints, Note, Option
from extremofit.data import (
    Field,
    is_calendar,
    months_since_year_zero,
    sampled,
    spread_sites,
    stamps_of,
)

MOST_OF_WET = 0.75  # the share of the values above the minimum that may count as extreme
# The share by which the season alone raises the probability of a joint exceedance.
_MARKED = 0.5
_YEARS_FOR_MONTHS = 20


@dataclass(frozen=True, eq=False)
class SiteSample:
    """The whole record of evenly spread sites, which is read when it is first needed."""

    field: Field
    tail: str

    @cached_property
    def values(self) -> Floats:
        """(sites, rows), with large values for extremes. A single map counts as one site."""
        n_rows, sample = self.field.layout.n_rows, spread_sites(self.field.values.shape)
        values = sample.of(sampled(self.field)).astype(np.float64)
        values = values.reshape((1, -1) if n_rows == 1 else (prod(values.shape[:-1]), n_rows))
        varies = np.fmin.reduce(values, axis=1) < np.fmax.reduce(values, axis=1)
        return np.asarray(values[varies] * (-1 if self.tail == "lower" else 1))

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
