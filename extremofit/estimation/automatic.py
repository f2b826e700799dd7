"""What `fit` and `autofit` choose from the data: seasons, thresholds, lags, model and family."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from extremofit._core import Floats, Note, Work, progress_bar
from extremofit.data import Field, seasons_of
from extremofit.estimation.estimate import Estimate, solve
from extremofit.estimation.model_choice import (
    SearchSpace,
    Selection,
    Selector,
    StabilityEvidence,
    unseen_axis,
)
from extremofit.estimation.problem import pose
from extremofit.estimation.station_effects import SITE_FEATURES, affordable, choose_site_features
from extremofit.extremogram import (
    MOST_OF_WET,
    Counter,
    EmpiricalExtremogram,
    SiteSample,
    count_with_further,
    crossed_lags,
    distinct_levels,
    is_meridional,
    require_counter,
    resolve_season,
    stack,
    unbinned,
)
from extremofit.families import Process
from extremofit.models import STATION_EFFECT

# An extremogram, the process to fit to it, and how that was chosen.
Choice = tuple[EmpiricalExtremogram, Process, Selection]

_LAG_OPTIONS = {"lags", "max_distance", "time_lags"}

_ROUND = np.array(  # the quantiles to choose from
    [
        *(0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.93, 0.95, 0.97, 0.98, 0.99),
        *(0.993, 0.995, 0.997, 0.998, 0.999, 0.9993, 0.9995, 0.9997, 0.9998, 0.9999),
    ]
)
_USUAL = 0.95
_N_THRESHOLDS = 4
_TOP_RATES = (0.003, 0.2)
_FEWEST_AT_A_SITE = 4  # exceedances at a threshold that is to be predicted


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
    are chosen from the data. `weighting` is the user's `weights` and `level_weights`, or None.
    """
    counting, layout = dict(options), field.layout
    sample = SiteSample(field, counting["tail"])
    counting["by"], seasonal = resolve_season(sample, counting["by"])
    n_values = sample.n_values
    if counting["by"] is not None:
        n_values /= len(seasons_of(field, counting["by"])[1])
    quantiles = quantiles or _quantiles_to_fit(n_values, sample.wet)
    in_space_and_time = layout.kind == "grid" and layout.n_space and layout.has_time
    if in_space_and_time and _LAG_OPTIONS.isdisjoint(counting):
        counting["lags"] = crossed_lags
    rarer = _quantiles_to_predict(quantiles[-1], n_values)
    emp = count_with_further(field, lambda *_: rarer, work, quantile=quantiles, **counting)
    emp = replace(emp, notes=(*emp.notes, *(note.sentence() for note in seasonal)))
    if axis := unseen_axis(emp):
        text = (
            "The lags have no length in {axis}, so the model takes extremes as independent in it."
        )
        emp = replace(emp, notes=(*emp.notes, Note("unseen-axis", "caution", text, axis=axis)))
    # Without lags in space no feature shows, and without lags in time none that involves time.
    hidden = {None: (), "space": choices.features, "time": ("drift", "interaction")}[axis]
    hidden += ("anisotropy", "drift") if is_meridional(emp) else ()
    choices = replace(choices, features=tuple(f for f in choices.features if f not in hidden))
    counter, lowest = require_counter(emp.counter, "autofit"), emp.quantiles[0]
    evidence = _evidence(counter, emp, lowest, sample.wet, lowest)
    return _cross_validate(emp, choices, evidence, n_values, weighting, work)


def choose_family(
    emp: EmpiricalExtremogram, choices: SearchSpace, weighting: tuple[Any, Any], work: Work
) -> Iterator[Choice]:
    """As `choose_model`, for a given model; nothing unless the data reject a max-stable family.

    The stability tests come first, so that max-stable data cost no further fit. A single
    threshold becomes the highest of several.
    """
    counter = require_counter(emp.counter, "family='auto'")
    if emp.choice is not None and emp.choice.table["stable"].any():
        return
    if (needs := _family_needs(counter, emp.quantiles, emp)) is None:
        return
    evidence, lower, n_values = needs
    if lower:
        found = distinct_levels(counter.thresholds([*lower, *emp.quantiles], work), counter.rule)[0]
        emp = replace(stack(counter.count_above(found, work)), notes=emp.notes, asked=emp.asked)
    ranked = _cross_validate(emp, choices, evidence, n_values, weighting, work)
    if (first := next(ranked, None)) and not first[1].max_stable:
        yield first
        yield from ranked


def quantiles_for_family(counter: Counter, quantiles: Sequence[float]) -> list[float]:
    """The further quantiles at which `choose_family` will count, as far as a patch can tell."""
    if counter.patch is counter or (needs := _family_needs(counter, quantiles, None)) is None:
        return []
    return [*needs[1], *_quantiles_to_predict(quantiles[-1], needs[2])]


def _family_needs(
    counter: Counter, quantiles: Sequence[float], emp: EmpiricalExtremogram | None
) -> tuple[StabilityEvidence, list[float], float] | None:
    """The evidence against a max-stable family, the quantiles to add, and the sample size."""
    sample, seasons = SiteSample(counter.field, counter.rule.tail), counter.rule.seasons
    lower = [] if len(quantiles) > 1 else _quantiles_below(quantiles[0], sample.wet)
    evidence = _evidence(counter, emp, min(*lower, *quantiles, 1), sample.wet, quantiles[0])
    n_values = sample.n_values / (len(seasons.names) if seasons else 1)
    return (evidence, lower, n_values) if evidence.favours_independence else None


def _evidence(
    counter: Counter, emp: EmpiricalExtremogram | None, lowest: float, wet: float, counted: float
) -> StabilityEvidence:
    """The stability tests; of a large grid on its patch, which is first `counted` at a quantile."""
    if emp is not None and counter.patch is counter:
        return StabilityEvidence.of(emp, lowest, _lowest_quantile(wet))
    if (key := ("stability", lowest, counted)) not in counter.memo:
        part = counter.patch.count([counted], Work(n_jobs=None))
        counter.memo[key] = StabilityEvidence.of(part, lowest, _lowest_quantile(wet))
    return cast(StabilityEvidence, counter.memo[key])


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
    rarer = _quantiles_to_predict(emp.quantiles[-1], n_values)
    with progress_bar(None, "candidates", work.progress) as bar:
        selector = Selector(estimate, evidence, rarer, work, bar.update)
        for process, selection in selector.ranked(emp, replace(choices, features=structural)):
            wanted = () if process.formula in choices.models else of_sites
            if selection.held_out and (wanted or STATION_EFFECT in process.formula.covariates):
                pairs = unbinned(emp)
                model, rows = choose_site_features(pairs, process, wanted, estimate)
                earlier = [row for row in selection.candidates if row.stage == "structure"]
                if model.covariates:  # its family is chosen anew
                    alone = SearchSpace((), (), choices.families, model)
                    for own, why in selector.ranked(pairs, alone):
                        candidates = (*earlier, *rows, *why.candidates)
                        yield pairs, own, replace(why, candidates=candidates)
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


def _quantiles_to_fit(n_values: float, wet: float) -> list[float]:
    """Four quantiles clear of the dry values. Of n values, 1.5 sqrt(n) exceed the highest."""
    top_rate = np.clip(1.5 / np.sqrt(max(n_values, 1)), *_TOP_RATES)
    top = int(np.abs(np.log((1 - _ROUND) / top_rate)).argmin())
    first = max(top - _N_THRESHOLDS + 1, int(np.searchsorted(_ROUND, _lowest_quantile(wet))))
    wanted = _ROUND[first : first + _N_THRESHOLDS]
    carried = wanted[(1 - wanted) * n_values >= 2]
    return carried.tolist() or [float(f"{1 - wet / 2:.6g}")]


def default_quantile(field: Field, tail: str) -> float:
    """The usual quantile; if dry values reach it, the highest of `_quantiles_to_fit`."""
    sample = SiteSample(field, tail)
    if sample.wet > 1 - _USUAL:
        return _USUAL
    higher = _quantiles_to_fit(sample.n_values, sample.wet)[-1]
    # Wet values that are all alike, as in a record of 0 and 1, exceed no higher threshold.
    is_exceeded = np.nanquantile(sample.values, higher, axis=1) < np.nanmax(sample.values, axis=1)
    return higher if is_exceeded.mean() > 0.5 else _USUAL


def _quantiles_below(highest: float, wet: float) -> list[float]:
    """The round quantiles that are fitted together with `highest`, clear of the dry values."""
    lower = _ROUND[(1.25 * (1 - highest) <= 1 - _ROUND) & (_lowest_quantile(wet) <= _ROUND)]
    return list(map(float, lower[1 - _N_THRESHOLDS :]))


def _lowest_quantile(wet: float) -> float:
    """The median, or the first round quantile that is clear of the dry values."""
    clear = _ROUND[(MOST_OF_WET * wet >= 1 - _ROUND) & (_ROUND >= 0.5)]
    return float(clear[0] if len(clear) else _ROUND[-1])


def _quantiles_to_predict(highest: float, n_values: float) -> list[float]:
    """The round quantiles some 2, 5 and 12 times rarer, as far as the record shows them."""
    rates = (1 - highest) / np.array([2.2, 5, 12])
    nearest = np.unique(_ROUND[np.abs(np.log((1 - _ROUND) / rates[:, None])).argmin(axis=1)])
    shown = (nearest > highest) & ((1 - nearest) * n_values >= _FEWEST_AT_A_SITE)
    return list(map(float, nearest[shown]))
