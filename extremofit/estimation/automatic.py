"""What `fit` and `autofit` choose from the data: seasons, thresholds, lags, model and family."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import prod
from typing import Any

import numpy as np

from extremofit._core import Floats, Ints, Note, Option, Work, progress_bar
from extremofit.data import Field, is_calendar, months_since_year_zero, seasons_of, stamps_of
from extremofit.estimation.estimate import Estimate, solve
from extremofit.estimation.model_choice import (
    SearchSpace,
    Selection,
    StabilityEvidence,
    select,
    unseen_axis,
)
from extremofit.estimation.problem import pose
from extremofit.estimation.site_features import SITE_FEATURES, affordable, choose_site_features
from extremofit.extremogram import (
    EmpiricalExtremogram,
    crossed_lags,
    distinct_levels,
    empirical_extremogram,
    require_counter,
    stack,
    unbinned,
)
from extremofit.families import Process
from extremofit.models import STATION_EFFECT

# An extremogram, the process to fit to it, and how that was chosen.
Choice = tuple[EmpiricalExtremogram, Process, Selection]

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
    weighting: tuple[Any, Any],
    work: Work,
) -> Iterator[Choice]:
    """The candidate that cross-validation picks for `field`; then the next, should its fit fail.

    `options` are those of `empirical_extremogram`. Seasons, lags and quantiles that are not given
    are chosen from the data. `weighting` is the user's weights and level weights, or None for each.
    """
    counting, layout = dict(options), field.layout
    sample = _SiteSample(field, counting["tail"])
    counting["by"], seasonal = _resolve_season(sample, counting["by"])
    n_values = sample.n_values
    if counting["by"] is not None:
        n_values /= len(seasons_of(field, counting["by"])[1])
    quantiles = quantiles or levels_to_fit(n_values, sample.wet)
    in_space_and_time = layout.kind == "grid" and layout.n_space and layout.has_time
    if in_space_and_time and _LAG_OPTIONS.isdisjoint(counting):
        counting["lags"] = crossed_lags
    emp = empirical_extremogram(field, quantile=quantiles, **counting)
    emp = replace(emp, notes=(*emp.notes, *seasonal))
    if axis := unseen_axis(emp):
        text = (
            "The lags have no length in {axis}, so the model takes extremes as independent in it."
        )
        emp = replace(emp, notes=(*emp.notes, Note("unseen-axis", "caution", text, axis=axis)))
        in_space = [f for f in choices.features if f in {"anisotropy", "nugget"} and axis == "time"]
        choices = replace(choices, features=tuple(in_space))
    evidence = StabilityEvidence.of(emp, emp.quantiles[0], lowest_level(sample.wet))
    return _cross_validate(emp, choices, evidence, n_values, weighting, work)


def choose_family(
    emp: EmpiricalExtremogram, choices: SearchSpace, weighting: tuple[Any, Any], work: Work
) -> Iterator[Choice]:
    """As `choose_model`, for a given model; nothing unless the data reject a max-stable family.

    The stability tests come first, so that max-stable data cost no further fit. A single level
    becomes the highest of several.
    """
    counter = require_counter(emp.counter, "family='auto'")
    if emp.choice is not None and emp.choice.table["stable"].any():
        return
    sample = _SiteSample(counter.field, emp.tail)
    lower = [] if emp.stacked else levels_below(emp.quantiles[0], sample.wet)
    evidence = StabilityEvidence.of(emp, min(*lower, *emp.quantiles, 1), lowest_level(sample.wet))
    if not evidence.favours_independence:
        return
    if lower:
        found = distinct_levels(counter.thresholds([*lower, *emp.quantiles], work), counter.rule)[0]
        emp = replace(stack(counter.count_above(found, work)), notes=emp.notes, asked=emp.asked)
    seasons = counter.rule.seasons
    n_values = sample.n_values / (len(seasons.names) if seasons else 1)
    ranked = _cross_validate(emp, choices, evidence, n_values, weighting, work)
    if (first := next(ranked, None)) and not first[1].max_stable:
        yield first
        yield from ranked


def choose_season(field: Field, by: Any, tail: str) -> tuple[Any, list[Note]]:
    """`by` as it was given; for "auto", the groups of rows that need their own thresholds."""
    return _resolve_season(_SiteSample(field, tail), by)


def _cross_validate(
    emp: EmpiricalExtremogram,
    choices: SearchSpace,
    evidence: StabilityEvidence,
    n_values: float,
    weighting: tuple[Any, Any],
    work: Work,
) -> Iterator[Choice]:
    def estimate(emp: EmpiricalExtremogram, process: Process, start: Floats | None) -> Estimate:
        problem = pose(emp, process, "exact", **default_weights(process, *weighting))
        return solve(replace(problem, rough=True), start)

    if any(model.covariates for model in choices.models):
        emp = unbinned(emp)
    features = affordable(emp, choices.features)
    of_sites = tuple(feature for feature in features if feature in SITE_FEATURES)
    structural = tuple(feature for feature in features if feature not in SITE_FEATURES)
    rarer = levels_to_predict(emp.quantiles[-1], n_values)
    with progress_bar(None, "candidates", work.progress) as bar:
        ranked = partial(
            select, solve=estimate, evidence=evidence, rarer=rarer, work=work, advance=bar.update
        )
        for process, selection in ranked(emp, replace(choices, features=structural)):
            model = process.formula
            wanted = () if model in choices.models else of_sites
            if selection.held_out and (wanted or STATION_EFFECT in model.covariates):
                model, rows = choose_site_features(
                    pairs := unbinned(emp), process, wanted, estimate
                )
                earlier = [row for row in selection.candidates if row.stage == "structure"]
                if model.covariates:  # its family is chosen anew
                    for own, why in ranked(pairs, SearchSpace((), (), choices.families, model)):
                        yield (
                            pairs,
                            own,
                            replace(why, candidates=(*earlier, *rows, *why.candidates)),
                        )
                else:
                    later = selection.candidates[len(earlier) :]
                    selection = replace(selection, candidates=(*earlier, *rows, *later))
            yield emp, process, selection


def default_weights(process: Process, weights: Any, level_weights: Any) -> dict[str, Any]:
    """The weights that the user gave, or else those that suit the family."""
    usual = ("fitted", "precise") if process.max_stable else ("identity", "rarest")
    return {
        "weights": usual[0] if weights is None else weights,
        "level_weights": usual[1] if level_weights is None else level_weights,
    }


@dataclass(frozen=True, eq=False)
class _SiteSample:
    """The whole record of evenly spread sites, which is read when it is first needed."""

    field: Field
    tail: str

    @cached_property
    def values(self) -> Floats:
        """(sites, rows), with large values for extremes. A single map counts as one site."""
        sites, n_rows = self.field.layout.site_shape, self.field.layout.n_rows
        wanted = _SAMPLE_VALUES if n_rows == 1 else min(_SAMPLE_SITES, _SAMPLE_VALUES // n_rows)
        each = max(wanted, 1) ** (1 / max(len(sites), 1))
        steps = [int(np.ceil(n / each)) for n in sites]
        box = tuple(slice(step // 2, None, step) for step in steps)
        values = np.asarray(self.field.values[box], dtype=np.float64)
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


def levels_to_fit(n_values: float, wet: float) -> list[float]:
    """Four levels clear of the dry values. The highest of n values has 1.5 sqrt(n) exceedances."""
    top_rate = np.clip(1.5 / np.sqrt(max(n_values, 1)), *_TOP_RATES)
    top = int(np.abs(np.log((1 - _ROUND_QUANTILES) / top_rate)).argmin())
    first = max(top - _N_LEVELS + 1, int(np.searchsorted(_ROUND_QUANTILES, lowest_level(wet))))
    wanted = _ROUND_QUANTILES[first : first + _N_LEVELS]
    carried = wanted[(1 - wanted) * n_values >= 2]
    return carried.tolist() or [float(f"{1 - wet / 2:.6g}")]


def levels_below(highest: float, wet: float) -> list[float]:
    """The round levels that are fitted together with `highest`, clear of the dry values."""
    is_lower = 1.25 * (1 - highest) <= 1 - _ROUND_QUANTILES
    lower = _ROUND_QUANTILES[is_lower & (lowest_level(wet) <= _ROUND_QUANTILES)]
    return [float(level) for level in lower[1 - _N_LEVELS :]]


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


def _resolve_season(sample: _SiteSample, by: Any) -> tuple[Any, list[Note]]:
    """For "auto", test whether extremes keep to a part of the year."""
    if not (isinstance(by, str) and by == "auto"):
        return by, []
    field, stamps = sample.field, stamps_of(sample.field)
    if field.layout.n_rows == 1 or not is_calendar(stamps):
        return None, []
    months = months_since_year_zero(stamps, "a season", "")
    year = (months - months[0]) // 12
    if year[-1] < 1 or len(np.unique(months % 12)) < 4 or not len(sample.values):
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
    return by, [Note("season", "caution", text, factor=1 + inflation, **options).sentence()]


def _monthly_rates(month: Ints, above: Ints, observed: Ints) -> tuple[Floats, Floats]:
    """Each month's rate of exceedances over the mean rate, and its share of the values."""
    hits, trials = np.bincount(month, above, 12), np.bincount(month, observed, 12)
    with np.errstate(all="ignore"):
        return hits / trials * trials.sum() / hits.sum(), trials / trials.sum()
