"""What `fit` and `autofit` choose from the data: seasons, thresholds, lags, model and family.

Stability tests tell whether a max-stable family will do. Block cross-validation then picks the
variogram's structure, and the family that best predicts thresholds above those fitted.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from extremofit._core import ExtremofitError, Floats, Ints, Note, Work, note_of, progress_bar
from extremofit.data import Field, seasons_of, space_unit, time_unit
from extremofit.estimation.cross_validation import (
    CandidateFit,
    CandidateRow,
    CrossValidation,
    Folds,
    Solver,
    eliminate,
    fitted,
)
from extremofit.estimation.estimate import Estimate, solve
from extremofit.estimation.problem import pose
from extremofit.estimation.sandwich import jackknife, standard_errors
from extremofit.estimation.stability import StabilityTest, stability_test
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
from extremofit.families import Family, Process
from extremofit.models import STATION_EFFECT, Model, Variogram
from extremofit.registry import structured_model, with_linear_terms, with_nugget

# An extremogram, the process to fit to it, and how that was chosen.
Choice = tuple[EmpiricalExtremogram, Process, "Selection"]
_Ranked = Iterator[tuple[Process, "Selection"]]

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

_FEWEST_FOLDS = 2.5
_FEWEST_EXCEEDANCES = 30  # in all, at a threshold that is to be predicted
_RULED_OUT = 2.0  # standard errors
# Two tests are made, and a false rejection trades a precise answer for one that understates risk.
_SIZE = 0.02
_INDEPENDENCE = 1e3  # a value of the variogram at which no dependence is left
_RINGS = 6
_GOOD = 0.1  # the error in chi up to which a threshold counts as predicted

# Why nothing is compared.
_SPARSE = (
    "these data are too few to compare models or to test a prediction: their {count:,} "
    "exceedances of quantile {quantile:g} do not fill several cross-validation blocks"
)
_INDEPENDENT = (
    "the {count:,} exceedances of quantile {quantile:g} show no dependence at any lag: either they "
    "are independent, or too few to compare models"
)
_UNFITTED = "no candidate found a minimum that identifies its parameters, so none could be compared"


class HeldOut(NamedTuple):
    """How well the chosen model predicts chi at one threshold.

    `bias` is the mean of predicted less observed, and `error` its root mean square, pair by pair.
    `noise` is the observed values' own error, over groups of similar lags.
    """

    quantile: float
    fitted: bool
    observed: float
    bias: float
    error: float
    noise: float


class Alternative(NamedTuple):
    """The chosen model under another family that the data do not rule out."""

    process: Process
    theta: Floats


@dataclass(frozen=True, eq=False)
class Selection:
    """The candidates, the chosen one's errors at each threshold, the alternatives, and notes."""

    candidates: tuple[CandidateRow, ...]
    held_out: tuple[HeldOut, ...]
    rivals: tuple[Alternative, ...]
    notes: tuple[Note, ...]
    asked: dict[str, Any] = field(default_factory=dict)  # as plain data, to repeat the call

    @property
    def stages(self) -> list[str]:
        """What was compared: the "structure" of the model, the "family", both or neither."""
        return list(dict.fromkeys(row.stage for row in self.candidates)) if self.held_out else []

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self.candidates)

    def held_out_table(self) -> pd.DataFrame:
        return pd.DataFrame(self.held_out, columns=HeldOut._fields).set_index("quantile")


@dataclass(frozen=True)
class StabilityEvidence:
    """The stability test that decides, from `quantile` up, for a fit from `lowest` up.

    A short record tells little at high thresholds. There the low ones decide, unless the high ones
    show that the weakening has come to an end.
    """

    test: StabilityTest | None
    quantile: float
    lowest: float

    @classmethod
    def of(cls, emp: EmpiricalExtremogram, lowest: float, low: float) -> "StabilityEvidence":
        """The test on the data and lags of `emp`, from `lowest` or else from `low` up."""
        tail = cls(_tested(emp, lowest), lowest, lowest)
        if tail.weakens or tail.is_stable or 1 - low < 1.9 * (1 - lowest):
            return tail
        return cls(bulk, low, lowest) if (bulk := _tested(emp, low)) else tail

    @property
    def weakens_in_tail(self) -> bool:
        return self.weakens and self.quantile == self.lowest

    @property
    def weakens(self) -> bool:
        return self.test is not None and self.test.pvalue < _SIZE

    @property
    def is_stable(self) -> bool:
        return self.test is not None and self.test.verdict == "stable"

    @property
    def favours_independence(self) -> bool:
        """Whether dependence weakens or, if in doubt, falls over half as fast as a Gaussian's."""
        test = self.test
        leans = test is not None and not self.is_stable and test.fall > test.fall_gaussian / 2
        return self.weakens or leans

    def note(self, family: Family) -> Note:
        """Why this family was chosen, and how sure that is."""
        max_stable = family.max_stable
        figures = {"family": family.name, "quantile": self.quantile, "top": self.lowest}
        if self.is_stable and max_stable:
            text = (
                "the family {family} was kept, as dependence is stable from quantile {quantile:g} "
                "up, as far as the record shows"
            )
            return Note("family-stable", "remark", text, **figures)
        if self.test and self.weakens and not max_stable:
            text = (
                "the family {family} was chosen, as dependence weakens while the threshold rises "
                "from quantile {quantile:g}, and no other predicts rarer events clearly better"
            )
            if not self.weakens_in_tail:
                text += ". The data cannot tell whether the weakening goes on above {top:g}"
            return Note("family-fading", "remark", text, **figures, pvalue=self.test.pvalue)
        if self.weakens or self.is_stable:
            text = f"dependence {'weakens' if self.weakens else 'is stable'} as the threshold rises"
            text += ", yet of the families tried {family} predicted best. For rarer events it may "
            text += f"{'overstate' if max_stable else 'understate'} joint risk"
            return Note("family-at-odds", "caution", text, **figures)
        text = "the data cannot tell whether dependence weakens as the threshold rises. " + (
            "The family {family} was kept, which overstates joint risk for rare events if it does"
            if max_stable
            else "The family {family} predicted best, but understates joint risk for rare events "
            "if it does not; risk figures give the range over the families"
        )
        return Note("family-unsure", "caution", text, **figures)


def _tested(emp: EmpiricalExtremogram, quantile: float) -> StabilityTest | None:
    try:
        return stability_test(replace(emp.parts[0], quantile=quantile))
    except ExtremofitError:  # too few exceedances, which is what None says
        return None


@dataclass(frozen=True)
class SearchSpace:
    """The features, models and families to choose from. Of equal families, the earlier wins.

    A `given` model takes the place of the built-in structures.
    """

    features: tuple[str, ...]
    models: tuple[Model, ...]
    families: tuple[Family, ...]
    given: Model | None = None

    def structure(self, emp: EmpiricalExtremogram, features: frozenset[str]) -> Model:
        """The model with these features, and no exponent that one lag alone would have to tell."""
        if self.given is not None:
            return self.given
        space, time = (len(np.unique(x[x > 0])) < 2 for x in emp.distances_and_delays)
        formula = structured_model(emp.n_space, emp.has_time, features)
        return _without_unseen(with_linear_terms(formula, space=space, time=time), emp)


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
    if axis := _unseen_axis(emp):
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


def _unseen_axis(emp: EmpiricalExtremogram) -> str | None:
    """Either "space" or "time", if the data have both and the lags have no length along one."""
    if not (emp.n_space and emp.has_time):
        return None
    distance, delay = emp.distances_and_delays
    return "time" if not delay.any() else "space" if not distance.any() else None


def _without_unseen(formula: Model, emp: EmpiricalExtremogram) -> Model:
    """A structured model, with independence along an axis of which the lags tell nothing."""
    if (axis := _unseen_axis(emp)) is None:
        return formula
    assert emp.layout is not None
    if axis == "time":
        return formula.fix(C2=_INDEPENDENCE / emp.layout.time_spacing)
    return formula.fix(C1=_INDEPENDENCE / min(emp.layout.spacing, default=1e-3))


@dataclass(frozen=True, eq=False)
class Selector:
    """Ranks candidates by how well they predict the thresholds at the `rarer` quantiles.

    If the record shows none of those, candidates are fitted without their highest threshold, and
    predict that. `advance` is called after each candidate.
    """

    solve: Solver
    evidence: StabilityEvidence
    rarer: Sequence[float]
    work: Work
    advance: Callable[[], object]

    def ranked(self, emp: EmpiricalExtremogram, choices: SearchSpace) -> _Ranked:
        """The process to fit and how it was chosen; then the next best, should its fit fail."""
        counter = require_counter(emp.counter, "autofit")
        rarer = counter.count_levels(self.rarer, self.work) if self.rarer else []
        folds = Folds.of(stack([*emp.parts, *_countable(emp, rarer)]))
        is_sparse = folds.effective_number < _FEWEST_FOLDS
        is_sparse |= folds.exceedances[0] < _FEWEST_EXCEEDANCES
        if is_sparse or not _shows_dependence(emp.parts[0]):
            yield from _simplest(emp, choices, self.solve, _SPARSE if is_sparse else _INDEPENDENT)
            return
        is_independent = self.evidence.favours_independence
        families = sorted(choices.families, key=lambda kind: kind.max_stable == is_independent)
        simplest, solve = choices.structure(emp, frozenset()), partial(self.solve, emp)
        # The structure shows best where exceedances are many.
        validation = CrossValidation(
            folds, folds.exceedances, solve, simplest, self.work.n_jobs, self.advance
        )
        while found := _choose_structure(validation, choices, families):
            structure, rows = found
            for process, why in self._by_family(emp, validation, structure.formula, families):
                yield process, replace(why, candidates=(*rows, *why.candidates))
            if structure.formula == simplest:
                return
            validation.refuse(structure.formula, structure.family)
        yield from _simplest(emp, choices, self.solve, _UNFITTED)

    def _by_family(
        self,
        emp: EmpiricalExtremogram,
        by_structure: CrossValidation,
        formula: Model,
        families: Sequence[Family],
    ) -> _Ranked:
        """The family that predicts rare events; for the simplest model, then the plausible ones."""
        folds, parts = by_structure.folds, by_structure.folds.emp.parts
        n_seen = len(emp.parts)
        by_rarity = (np.arange(len(parts)) >= min(n_seen, len(parts) - 1)).astype(float)
        full = {c.family: c for c in by_structure.evaluate_all([(formula, f) for f in families])}
        validation = replace(by_structure, level_weights=by_rarity)
        if len(parts) == n_seen > 2:
            lower, solve = stack(parts[:-1]), self.solve

            def without_highest(process: Process, _: Floats | None) -> Estimate:
                return solve(lower, process, full[process.family].solved.theta)

            reduced = replace(validation, solve=without_highest, candidate_fits={})
            # None fits if the weights are numbers, which are given for all of the thresholds.
            if fitted(reduced.evaluate_all([(formula, c.family) for c in fitted(full.values())])):
                validation, n_seen = reduced, n_seen - 1
        fits = [validation.evaluate(formula, c.family) if c.estimate else c for c in full.values()]
        while fitted(fits):
            selected, rivals = self._choose_family(validation, fits)
            assert selected.errors is not None
            held_out = tuple(_held_out_errors(folds, selected.errors, n_seen))
            chosen, family = full[selected.family].solved, selected.family
            notes = _held_out_note(held_out, chosen), self.evidence.note(family)
            rows = validation.rows("family", fits, selected, rivals)
            others = tuple(self._corrected(full[rival.family].solved) for rival in rivals)
            yield chosen.process, Selection(rows, held_out, others, notes)
            if formula != by_structure.simplest or not rivals:
                return
            fits[fits.index(selected)] = validation.refuse(formula, family)

    def _choose_family(
        self, validation: CrossValidation, fits: list[CandidateFit]
    ) -> tuple[CandidateFit, list[CandidateFit]]:
        """The selected family, and the others that the data do not rule out.

        The thresholds of a short record make max-stable data seem asymptotically independent, which
        the stability tests allow for and the scores do not. So a family that is not max-stable
        needs the support of those tests, unless no other fits.
        """
        stable, best = fitted(c for c in fits if c.family.max_stable), validation.best(fits)
        is_independent = not stable or (self.evidence.favours_independence and best not in stable)
        selected = validation.first_close(fits if is_independent else stable, _RULED_OUT)
        undisputed = [] if self.evidence.weakens_in_tail else stable
        plausible = [c for c in fits if c in undisputed or validation.is_close(c, best, _RULED_OUT)]
        return selected, [candidate for candidate in plausible if candidate is not selected]

    def _corrected(self, rival: Estimate) -> Alternative:
        """A rival, corrected for the bias of local thresholds as its own fit would be."""
        correction = jackknife(rival, Work(self.work.n_jobs))
        return Alternative(rival.process, (correction or rival).theta)


def _countable(
    emp: EmpiricalExtremogram, rarer: list[EmpiricalExtremogram]
) -> Iterator[EmpiricalExtremogram]:
    """The thresholds that have enough exceedances, and that ties do not make one with the last."""
    last = emp.top_exceedances or 0
    for part in rarer:
        if _FEWEST_EXCEEDANCES <= (count := part.top_exceedances or 0) < 0.8 * last:
            last = count
            yield part


def _shows_dependence(emp: EmpiricalExtremogram) -> bool:
    """Whether chi at some lag is beyond the largest that independent values would give."""
    assert emp.rate is not None and emp.pairs is not None
    with np.errstate(all="ignore"):
        scores = (emp.values - emp.rate) / (1 - emp.rate) * np.sqrt(emp.pairs)
    return bool((scores[emp.offsets.any(axis=1)] > 1.5 + np.sqrt(2 * np.log(len(emp)))).any())


def _choose_structure(
    validation: CrossValidation, choices: SearchSpace, families: Sequence[Family]
) -> tuple[CandidateFit, tuple[CandidateRow, ...]] | None:
    """The simplest model that predicts as well as any, under the first family that fits one."""
    emp = validation.folds.emp
    for family in families:
        built = eliminate(validation, family, partial(choices.structure, emp), choices.features)
        named = validation.evaluate_all([(formula, family) for formula in choices.models])
        if fitted(tried := [*named, *built, validation.evaluate(validation.simplest, family)]):
            break
    else:
        return None
    chosen = validation.first_close(sorted(tried, key=lambda candidate: candidate.n_params))
    is_network = emp.layout is not None and emp.layout.kind == "stations"
    if is_network and "nugget" in choices.features and chosen.formula not in choices.models:
        chosen = _with_any_nugget(validation, chosen)
    rows = validation.rows("structure", list(dict.fromkeys([*tried, chosen])), chosen)
    return chosen, () if choices.given else rows


def _with_any_nugget(validation: CrossValidation, plain: CandidateFit) -> CandidateFit:
    """Add a nugget if it is significant. It shows in too few pairs to move the score."""
    if "nugget" in plain.formula.param_names:
        return plain
    extended = validation.evaluate(with_nugget(cast(Variogram, plain.formula)), plain.family)
    if extended.estimate is None or not validation.is_close(extended, plain):
        return plain
    estimate = extended.estimate
    at = estimate.process.param_names.index("nugget")
    return extended if estimate.theta[at] > _RULED_OUT * standard_errors(estimate)[at] else plain


def _simplest(emp: EmpiricalExtremogram, choices: SearchSpace, solve: Solver, why: str) -> _Ranked:
    """The first of the simplest built-in models that can be fitted, if nothing can be compared."""
    if choices.given is not None:
        return
    linear = with_linear_terms(
        structured_model(emp.n_space, emp.has_time, frozenset()), space=True, time=True
    )
    formulas = choices.structure(emp, frozenset()), _without_unseen(linear, emp)
    families = sorted(choices.families, key=lambda family: not family.max_stable)
    estimates, refusals = [], []
    for family, formula in product(families, formulas):
        try:
            estimates.append(solve(emp, Process(formula, family), None))
        except ExtremofitError as error:
            refusals.append(error)
            continue
        if estimates[-1].converged and not estimates[-1].unidentified.any():
            break
    if not estimates:
        raise ExtremofitError(note_of(refusals[0]).led_by("no model could be fitted: "))
    process = estimates[-1].process
    text = why + ". This is the simplest fit, of the family {family}, and a rough guide only"
    lowest = emp.parts[0]
    figures = {"count": lowest.top_exceedances, "quantile": lowest.top_quantile}
    note = Note("too-few-to-choose", "warning", text, **figures, family=process.family.name)
    names = "family", process.formula.name, process.family.name, len(process.param_names)
    row = CandidateRow(*names, np.nan, np.nan, np.nan, True, "the simplest; none was compared")
    yield process, Selection((row,), (), (), (note,))


def _held_out_errors(folds: Folds, errors: Floats, n_fitted: int) -> Iterator[HeldOut]:
    """The errors at each threshold, pair by pair, net of the observed values' own.

    What the record can resolve is told by groups of similar lags, whose error is also a floor.
    """
    emp, by_pair, shares = folds.emp, folds.squared_errors(errors), folds.shares
    groups, values = _similar_lags(emp.parts[0]), np.nan_to_num(emp.values)
    for k, quantile in enumerate(emp.quantiles):
        weights = folds.row_weights(np.eye(len(emp.parts))[k])
        lags = slice(k * emp.n_lags, (k + 1) * emp.n_lags)
        member = groups[:, None] == np.unique(groups[weights[lags] > 0])
        share, error, influence, observed = (
            (weights * x)[:, lags] @ member
            for x in (shares, shares * errors, folds.influence, shares * values)
        )
        squares = error * (error - 2 * influence) / np.maximum(share, 1e-300)
        noise, bias = (influence**2 / share.sum(axis=0)).sum(), error.sum()
        square = max(weights @ by_pair, squares.sum() - noise, bias**2)
        figures = observed.sum(), bias, np.sqrt(square), np.sqrt(noise)
        yield HeldOut(quantile, k < n_fitted, *map(float, figures))


def _similar_lags(emp: EmpiricalExtremogram) -> Ints:
    """A group for each lag, by its ring of distance and its ring of time."""
    cuts = np.linspace(0, 1, _RINGS + 1)[:-1]
    rings = [np.searchsorted(np.quantile(np.unique(x), cuts), x) for x in emp.distances_and_delays]
    return np.asarray(rings[0] * (_RINGS + 1) + rings[1])


def _held_out_note(rows: Sequence[HeldOut], estimate: Estimate) -> Note:
    """Up to which threshold and lag the predictions hold, and how far off they are."""
    errors = np.array([row.error for row in rows])
    is_good = errors[0] <= _GOOD
    # A rough fit serves as far as it gets no rougher.
    n_held = int(np.cumprod(errors <= (_GOOD if is_good else 1.5 * errors[0])).sum())
    last, top = rows[n_held - 1], max(row.quantile for row in rows if row.fitted)
    figures = {
        "quantile": last.quantile,
        "period": _return_period(estimate, last.quantile),
        "lags": _longest_lags(estimate.raw),
        "error": max(errors[:n_held].max(), 0.01),
        "rarer": (1 - top) / (1 - last.quantile),
        "noise": last.noise,
    }
    text = (
        f"the fitted dependence is {'good' if is_good else 'a rough guide'} up to quantile "
        + "{quantile:g} ({period})"
        + ", {rarer:.2g} times rarer than any threshold that the test fitted," * (not last.fitted)
        + " and for lags up to {lags}. Pair by pair, it predicted chi on held-out blocks of the "
        "record with an error of {error:.2f} (rms)" + _direction(last)
    )
    if not is_good and 3 * last.noise > last.error:
        text += "; the record holds so few events that its own chi is uncertain by {noise:.2f}"
    for missed in rows[n_held:][:1]:
        text += ". At quantile {next:g} it was off by {miss:.2f}" + _direction(missed)
        figures |= {"next": missed.quantile, "miss": missed.error}
    text += f". The margins{' and rarer events' * (n_held == len(rows))} are untested"
    understates = any(row.bias < -max(_GOOD / 2, 2 * row.noise) for row in rows)
    is_sound = is_good and last.quantile >= top and not understates
    figures |= {"good": is_good, "understates": understates}
    return Note("held-out", "remark" if is_sound else "caution", text, **figures)


def _return_period(estimate: Estimate, quantile: float) -> str:
    """The mean time between clusters of exceedances at a site, under the fitted process."""
    layout, rate = estimate.raw.layout, 1 - quantile
    assert layout is not None
    if not layout.has_time:
        return f"exceeded once in {1 / rate:,.0f} {'replicates' if layout.record else 'sites'}"
    next_step = np.array([[0.0] * layout.n_space + [layout.time_spacing]])
    goes_on = estimate.process.bind(next_step).values(estimate.theta, np.array(rate))
    size, unit = 1 / (rate * max(1 - goes_on.item(), 1 / layout.n_rows)), "step"
    if layout.step_seconds:
        days = size * layout.step_seconds / 86400
        years = size / layout.per_year if layout.per_year else days / 365.25
        size, unit = (years, "year") if years >= 0.1 else (days, "day")
    size = float(f"{size:.2g}")
    return f"a return period of about {size:,.12g} {unit}{'s' * (size != 1)}"


def _direction(row: HeldOut) -> str:
    if abs(row.bias) < max(row.error / 2, 0.01):
        return ""
    return ", mostly too high" if row.bias > 0 else ", mostly too low, which understates joint risk"


def _longest_lags(emp: EmpiricalExtremogram) -> str:
    distance, delay = (float(x.max()) for x in emp.distances_and_delays)
    spans = [(space_unit, distance), (time_unit, delay)]
    return " and ".join(unit(emp.layout, size).of(size, 2) for unit, size in spans if size)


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
