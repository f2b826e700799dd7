"""What `autofit` decides: the seasons, the thresholds and the lags, then the model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np

from extremofit._core import Floats, Ints, Note, Option, Work, announce, progress_bar
from extremofit.data import Field, is_calendar, months_since_year_zero, seasons_of, stamps_of
from extremofit.estimation.estimate import Estimate, solve
from extremofit.estimation.model_choice import SearchSpace, Selection, select
from extremofit.estimation.problem import pose
from extremofit.extremogram import (
    EmpiricalExtremogram,
    crossed_lags,
    empirical_extremogram,
)
from extremofit.families import Process

_LAG_OPTIONS = {"lags", "max_distance", "time_lags"}

_ROUND_QUANTILES = np.array(
    [
        *(0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.93, 0.95, 0.97, 0.98, 0.99),
        *(0.993, 0.995, 0.997, 0.998, 0.999, 0.9993, 0.9995, 0.9997, 0.9998, 0.9999),
    ]
)
_N_LEVELS = 4
_TOP_RATES = (0.003, 0.2)
_MOST_OF_WET = 0.75  # the share of the values above the minimum that may count as extreme
_FEWEST_AT_A_SITE = 4  # exceedances at a level that is to be predicted
_SAMPLE_SITES, _SAMPLE_VALUES = 64, 2**23
# The share by which the season alone raises the probability of a joint exceedance.
_MARKED = 0.5
_YEARS_FOR_MONTHS = 20


def choose_model(
    field: Field,
    choices: SearchSpace,
    quantiles: Sequence[float] | None,
    options: Mapping[str, Any],
    weights: Any,
    level_weights: Any,
    work: Work,
) -> tuple[EmpiricalExtremogram, Process, Selection]:
    """The extremogram of `field`, the candidate that cross-validation picks, and the reasons.

    `options` are those of `empirical_extremogram`. Seasons, lags and quantiles that are not given
    are chosen from the data.
    """
    counting, layout = dict(options), field.layout
    sample, seasonal = _SiteSample.of(field, counting["tail"]), list[Note]()
    if "by" not in counting:
        counting["by"], seasonal = marked_season(field, sample)
    n_values = sample.n_values
    if counting["by"] is not None:
        n_values /= len(seasons_of(field, counting["by"])[1])
    quantiles = quantiles or levels_to_fit(n_values, sample.wet)
    in_space_and_time = layout.kind == "grid" and layout.n_space and layout.has_time
    if in_space_and_time and _LAG_OPTIONS.isdisjoint(counting):
        counting["lags"] = crossed_lags
    empirical = empirical_extremogram(field, quantile=quantiles, **counting)

    def estimate(emp: EmpiricalExtremogram, process: Process, start: Floats | None) -> Estimate:
        problem = pose(emp, process, "exact", **default_weights(process, weights, level_weights))
        return solve(replace(problem, rough=True), start)

    with progress_bar(None, "candidates", work.progress) as bar:
        process, selection = select(
            empirical.raw,
            choices,
            estimate,
            rarer=levels_to_predict(quantiles[-1], n_values),
            low=lowest_level(sample.wet),
            work=work,
            advance=bar.update,
        )
    announce(selection.notes)
    return empirical, process, replace(selection, notes=(*selection.notes, *seasonal))


def default_weights(process: Process, weights: Any, level_weights: Any) -> dict[str, Any]:
    """The weights that the user gave, or else those that suit the family."""
    usual = ("fitted", "precise") if process.max_stable else ("identity", "rarest")
    return {
        "weights": usual[0] if weights is None else weights,
        "level_weights": usual[1] if level_weights is None else level_weights,
    }


@dataclass(frozen=True, eq=False)
class _SiteSample:
    """The whole record of some sites, (sites, rows), with large values for extremes."""

    values: Floats

    @classmethod
    def of(cls, field: Field, tail: str) -> "_SiteSample":
        """Evenly spread sites. A single map counts as one site with many values."""
        sites, n_rows = field.layout.site_shape, field.layout.n_rows
        wanted = _SAMPLE_VALUES if n_rows == 1 else min(_SAMPLE_SITES, _SAMPLE_VALUES // n_rows)
        each = max(wanted, 1) ** (1 / max(len(sites), 1))
        steps = [int(np.ceil(n / each)) for n in sites]
        box = tuple(slice(step // 2, None, step) for step in steps)
        values = np.asarray(field.values[box], dtype=np.float64)
        values = values.reshape((1, -1) if n_rows == 1 else (prod(values.shape[:-1]), n_rows))
        varies = np.fmin.reduce(values, axis=1) < np.fmax.reduce(values, axis=1)
        return cls(values[varies] * (-1 if tail == "lower" else 1))

    @property
    def n_values(self) -> float:
        """The observed values of a typical site."""
        return float(np.median(np.isfinite(self.values).sum(axis=1))) if len(self.values) else 0.0

    @property
    def wet(self) -> float:
        """The share of values above the minimum, at one of the drier sites."""
        if not len(self.values):
            return 1.0
        above = (self.values > np.nanmin(self.values, axis=1, keepdims=True)).sum(axis=1)
        return float(np.quantile(above / np.isfinite(self.values).sum(axis=1), 0.1))


def levels_to_fit(n_values: float, wet: float) -> list[float]:
    """Four levels clear of the dry values. The highest of n values has 1.5 sqrt(n) exceedances."""
    top_rate = np.clip(1.5 / np.sqrt(max(n_values, 1)), *_TOP_RATES)
    top = int(np.abs(np.log((1 - _ROUND_QUANTILES) / top_rate)).argmin())
    first = max(top - _N_LEVELS + 1, int(np.searchsorted(_ROUND_QUANTILES, lowest_level(wet))))
    wanted = _ROUND_QUANTILES[first : first + _N_LEVELS]
    carried = wanted[(1 - wanted) * n_values >= 2]
    return carried.tolist() or [float(f"{1 - wet / 2:.6g}")]


def lowest_level(wet: float) -> float:
    """The median, or the first round level that is clear of the dry values."""
    clear = _ROUND_QUANTILES[
        (_MOST_OF_WET * wet >= 1 - _ROUND_QUANTILES) & (_ROUND_QUANTILES >= 0.5)
    ]
    return float(clear[0] if len(clear) else _ROUND_QUANTILES[-1])


def levels_to_predict(highest: float, n_values: float) -> list[float]:
    """The round levels some 2, 5 and 12 times rarer, as far as the record shows them."""
    rates = (1 - highest) / np.array([2.2, 5, 12])
    nearest = np.unique(
        _ROUND_QUANTILES[np.abs(np.log((1 - _ROUND_QUANTILES) / rates[:, None])).argmin(axis=1)]
    )
    shown = (nearest > highest) & ((1 - nearest) * n_values >= _FEWEST_AT_A_SITE)
    return [float(level) for level in nearest[shown]]


def marked_season(field: Field, sample: _SiteSample) -> tuple[str | None, list[Note]]:
    """The groups of rows that need their own thresholds, if extremes keep to a part of the year."""
    stamps = stamps_of(field)
    if field.layout.n_rows == 1 or not is_calendar(stamps) or not len(sample.values):
        return None, []
    months = months_since_year_zero(stamps, "a season", "")
    year = (months - months[0]) // 12
    if year[-1] < 1 or len(np.unique(months % 12)) < 4:
        return None, []
    level = 1 - min(0.05, _MOST_OF_WET * sample.wet)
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
