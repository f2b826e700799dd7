"""Block cross-validation: how well candidate models predict blocks left out of their fit."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from extremofit._core import Bools, ExtremofitError, Floats, Work, open_client
from extremofit.estimation.estimate import Estimate
from extremofit.estimation.hac import influence
from extremofit.estimation.problem import effect_slopes, rows_of
from extremofit.extremogram import Counts, EmpiricalExtremogram, Sums
from extremofit.families import Family, Process
from extremofit.models import Model

# A gain that amounts to less than this in chi at a typical lag is not worth a parameter.
_NEGLIGIBLE = 0.004
_LEAST_REST = 0.1  # of a lag outside a fold; two stations may overlap within a single one
_FAILED = "the fit did not converge"

Pair = tuple[Model, Family]
# The estimate of a process from an extremogram, near a start if one is given.
Solver = Callable[[EmpiricalExtremogram, Process, Floats | None], Estimate]


def blocks_of_folds(counts: Counts, n_folds: int) -> Bools:
    """For each fold, which of the blocks along the longest axis belong to it."""
    n = counts.above.shape[counts.extent.argmax()]
    n_folds = min(n_folds, n)
    return np.asarray(np.arange(n_folds)[:, None] == np.arange(n) * n_folds // n)


def sum_fold(counts: Counts, chosen: Bools) -> Sums:
    """The sums over some of the blocks along the longest axis."""
    axes, longest = range(counts.above.ndim), counts.extent.argmax()
    return counts.sum_blocks(tuple(chosen if a == longest else slice(None) for a in axes))


@dataclass(frozen=True, eq=False)
class Loss:
    """A mean squared error of prediction, and each fold's influence on it.

    `shares` say how much of the evidence each fold holds, and add up to one.
    """

    total: float
    influence: Floats
    shares: Floats

    def excess_over(self, other: "Loss") -> tuple[float, float]:
        """By how much this one is larger, and the standard error of that."""
        scatter = ((self.influence - other.influence) ** 2).sum()
        return self.total - other.total, float(np.sqrt(scatter / (1 - (self.shares**2).sum())))

    def is_close(self, best: "Loss", errors: float = 1.0) -> bool:
        """Whether this one is within so many standard errors of the best."""
        excess, error = self.excess_over(best)
        return excess <= max(errors * error, _NEGLIGIBLE**2)


@dataclass(frozen=True, eq=False)
class Folds:
    """An extremogram whose lowest thresholds are fitted, fold by fold.

    `influence` (folds, rows) is each fold's on the whole record's values, and `shares` its
    part in each row's exceedances, which is zero in a row that has no value.
    """

    emp: EmpiricalExtremogram
    influence: Floats
    shares: Floats

    @classmethod
    def of(cls, emp: EmpiricalExtremogram, n_folds: int = 10) -> "Folds":
        counts = emp.counts_for("cross-validation")
        member = blocks_of_folds(counts, n_folds)
        sums = [sum_fold(counts, blocks) for blocks in member]
        with np.errstate(all="ignore"):
            starts = np.nan_to_num([part.pairs * part.hits / part.trials for part in sums])
            shares = np.nan_to_num(starts / starts.sum(axis=0)) * emp.offsets.any(axis=1)
        by_block = np.moveaxis(influence(emp, _level_slope(emp)), 1 + counts.extent.argmax(), 0)
        by_block = by_block.reshape(len(by_block), len(emp), -1).sum(axis=2)
        return cls(emp, member @ by_block, shares)

    @property
    def effective_number(self) -> float:
        """How many equal folds the exceedances of the lowest threshold are worth."""
        shares = self.shares[:, : self.emp.n_lags].sum(axis=1)
        return float(shares.sum() ** 2 / max((shares**2).sum(), 1e-300))

    @property
    def exceedances(self) -> Floats:
        """Those of each threshold. As weights they favour the precise thresholds."""
        return np.array([part.top_exceedances for part in self.emp.parts], dtype=float)

    def errors(self, estimate: Estimate) -> Floats:
        """Predicted less observed, (folds, rows), by a fit that is made without the fold.

        The observed values are the whole record's. Refits are one linear step, which cannot run
        off along a parameter that is weakly identified.
        """
        emp, problem = self.emp, estimate.problem
        assert emp.level is not None
        level = np.where(self.shares.any(axis=0), emp.level, 0.5)
        curves = problem.process.bind(rows_of(problem.process.formula, emp), emp.A, emp.B)
        predicted, jacobian = curves.with_jacobian(estimate.theta, level)
        left_out = -self.influence / np.maximum(1 - self.shares, _LEAST_REST)
        jacobian = np.hstack([jacobian, effect_slopes(problem.process, emp, estimate.theta, level)])
        inverse = problem.left_inverse(estimate.objective, estimate.theta, estimate.jacobian)[0]
        moves = inverse @ estimate.objective.weights.apply(left_out[:, : len(problem.raw)].T)
        return np.nan_to_num(predicted - emp.values + (jacobian @ moves).T)

    def squared_errors(self, errors: Floats) -> Floats:
        """Each row's squared error, less the variance of its observed value; it may be negative."""
        rest = np.maximum(1 - (self.shares**2).sum(axis=0), 0.5)
        squares = (errors * (self.shares * errors - 2 * self.influence)).sum(axis=0)
        return np.asarray(squares - (self.influence**2).sum(axis=0) / rest)

    def row_weights(self, level_weights: Floats) -> Floats:
        """Weights that add up to one. Within a threshold, a lag counts by its pairs."""
        assert self.emp.pairs is not None
        pairs = (self.emp.pairs * self.shares.any(axis=0)).reshape(-1, self.emp.n_lags)
        weights = pairs * (level_weights / np.maximum(pairs.sum(axis=1), 1))[:, None]
        return np.asarray(weights.ravel() / weights.sum())

    def loss(self, errors: Floats, level_weights: Floats) -> Loss:
        """The squared `errors` against each fold's own values, less the scatter of those.

        A fold's own values differ from the whole record's by its influence over its share.
        """
        weights = self.row_weights(level_weights)
        squares = errors * (self.shares * errors - 2 * self.influence)
        # Centred row by row, or stations that were open at different times would pass for noise.
        by_row = squares.sum(axis=0)
        centred = (squares - self.shares * by_row) @ weights
        return Loss(max(float(by_row @ weights), 0.0), centred, self.shares @ weights)


def _level_slope(emp: EmpiricalExtremogram) -> Floats | None:
    """d rho / d P(X > threshold) as the thresholds show it, so that it favours no candidate."""
    if not emp.stacked or emp.level is None:
        return None
    values, rates = (np.reshape(x, (-1, emp.n_lags)) for x in (emp.values, emp.level))
    with np.errstate(all="ignore"):
        slope = (values[0] - values[-1]) / np.log(rates[0] / rates[-1]) / rates
    return np.where(np.isfinite(slope), slope, 0.0).ravel()


@dataclass(frozen=True, eq=False)
class CandidateFit:
    """A model and a family, with their estimate and its errors; or the reason for having none."""

    formula: Model
    family: Family
    estimate: Estimate | None = None
    errors: Floats | None = None
    refusal: str = ""

    @property
    def solved(self) -> Estimate:
        assert self.estimate is not None
        return self.estimate

    @property
    def n_params(self) -> int:
        return len(self.formula.param_names) + len(self.family.domains)


class CandidateRow(NamedTuple):
    """A row of `GLSEResults.selection`."""

    stage: str
    model: str
    family: str
    n_params: int
    cv_error: float
    excess: float
    excess_se: float
    chosen: bool
    outcome: str


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """Fits each candidate once, and scores it by its errors on `folds`, with `level_weights`."""

    folds: Folds
    level_weights: Floats
    solve: Callable[[Process, Floats | None], Estimate]
    simplest: Model
    n_jobs: int | None = 1
    advance: Callable[[], object] = lambda: None  # is called after each candidate
    candidate_fits: dict[Pair, CandidateFit] = field(default_factory=dict)

    def evaluate_all(self, pairs: Sequence[Pair]) -> list[CandidateFit]:
        """Fit and score each pair. The searches are independent, so a cluster runs them at once."""
        new = [pair for pair in dict.fromkeys(pairs) if pair not in self.candidate_fits]
        alone = replace(self, candidate_fits={}, advance=lambda: None)  # all that a search needs
        # On threads they would only wait for each other, as they hold the GIL.
        work = Work(self.n_jobs if open_client() else 1)
        searches = work.map(
            lambda pair: alone.fit_one(*pair, None), new, "candidates", portable=True
        )
        for (formula, family), search in zip(new, searches, strict=True):
            tries = [replace(search, formula=formula, family=family)]
            if fitted(tries):
                tries += self._from_richer(formula, family)
            self.candidate_fits[formula, family] = self.best(tries) if fitted(tries) else tries[0]
            self.advance()
        return [self.candidate_fits[pair] for pair in pairs]

    def evaluate(self, formula: Model, family: Family) -> CandidateFit:
        return self.evaluate_all([(formula, family)])[0]

    def refuse(self, formula: Model, family: Family) -> CandidateFit:
        """Withdraw a candidate whose full fit did not converge, which its rough one cannot tell."""
        self.candidate_fits[formula, family] = CandidateFit(formula, family, refusal=_FAILED)
        return self.candidate_fits[formula, family]

    def loss(self, candidate: CandidateFit) -> Loss:
        assert candidate.errors is not None
        return self.folds.loss(candidate.errors, self.level_weights)

    def best(self, among: Iterable[CandidateFit]) -> CandidateFit:
        return min(fitted(among), key=lambda candidate: self.loss(candidate).total)

    def is_close(self, candidate: CandidateFit, best: CandidateFit, errors: float = 1.0) -> bool:
        """Whether a candidate is within so many standard errors of the best."""
        return bool(fitted([candidate])) and self.loss(candidate).is_close(self.loss(best), errors)

    def first_close(self, in_order: Sequence[CandidateFit], errors: float = 1.0) -> CandidateFit:
        """The one-standard-error rule: the first that is as good as the best, within the noise."""
        best = self.best(in_order)
        return next(candidate for candidate in in_order if self.is_close(candidate, best, errors))

    def rows(
        self,
        stage: str,
        candidates: Sequence[CandidateFit],
        selected: CandidateFit,
        rivals: Sequence[CandidateFit] = (),
    ) -> tuple[CandidateRow, ...]:
        """The rows of one stage of the selection."""
        best, rows = self.best(candidates), []
        least = np.sqrt(self.loss(best).total)
        for candidate in candidates:
            names = stage, candidate.formula.name, candidate.family.name, candidate.n_params
            if candidate.estimate is None:
                rows.append(CandidateRow(*names, np.nan, np.nan, np.nan, False, candidate.refusal))
                continue
            loss = self.loss(candidate)
            error = float(np.sqrt(loss.total))
            # d sqrt(m) = d m / (2 sqrt(m))
            spread = float(loss.excess_over(self.loss(best))[1] / max(error + least, 1e-300))
            if candidate is selected:
                outcome = "best choice"
            elif stage == "family":
                outcome = "not ruled out" if candidate in rivals else "ruled out"
            else:
                outcome = "no better" if self.is_close(candidate, best) else "worse"
            chosen = candidate is selected and stage == "family"
            rows.append(CandidateRow(*names, error, float(error - least), spread, chosen, outcome))
        return tuple(rows)

    def _from_richer(self, formula: Model, family: Family) -> list[CandidateFit]:
        """A second try, from the best candidate that has all these parameters.

        A search that missed the minimum would make a needless feature of that one seem needed.
        """
        richer = fitted(
            candidate
            for candidate in self.candidate_fits.values()
            if candidate.family == family
            and {*formula.param_names} < {*candidate.formula.param_names}
        )
        if not richer:
            return []
        start = start_from(self.best(richer).solved, Process(formula, family), 1.0)
        return [self.fit_one(formula, family, start)]

    def fit_one(self, formula: Model, family: Family, start: Floats | None) -> CandidateFit:
        """A candidate, fitted from `start` or by a search. It is not remembered."""
        try:
            estimate = self.solve(Process(formula, family), start)
            with np.errstate(all="ignore"):
                errors = self.folds.errors(estimate)
        except ExtremofitError as error:
            return CandidateFit(formula, family, refusal=str(error))
        # Where sites or steps are independent a scale runs away, and no feature would mend that.
        if not estimate.converged and formula != self.simplest:
            return CandidateFit(formula, family, refusal=_FAILED)
        return CandidateFit(formula, family, estimate, errors)


def fitted(candidate_fits: Iterable[CandidateFit]) -> list[CandidateFit]:
    """The candidates that have an estimate."""
    return [candidate for candidate in candidate_fits if candidate.estimate is not None]


def start_from(near: Estimate, process: Process, others: float) -> Floats:
    """Parameters of `process`: those that `near` has by their name, and the value `others`."""
    known = dict(zip(near.process.param_names, near.theta, strict=True))
    return np.array([known.get(name, others) for name in process.param_names])


def eliminate(
    validation: CrossValidation,
    family: Family,
    build: Callable[[frozenset[str]], Model],
    features: Sequence[str],
) -> list[CandidateFit]:
    """Backward elimination: from all features, drop for as long as predictions stay as good.

    It starts from the richest model, since a feature that is left out can pass for another.
    """
    seen: dict[frozenset[str], CandidateFit] = {}

    def candidate(kept: frozenset[str]) -> CandidateFit:
        return seen.setdefault(kept, validation.evaluate(build(kept), family))

    def is_adequate(kept: frozenset[str]) -> bool:
        return bool(fitted([candidate(kept)])) and validation.is_close(
            candidate(kept), validation.best(seen.values())
        )

    def cost_of_dropping(feature: str) -> float:
        rest = candidate(kept - {feature})
        return np.inf if rest.estimate is None else validation.loss(rest).total

    kept = frozenset(features)
    candidate(kept)
    while kept:
        validation.evaluate_all([(build(kept - {f}), family) for f in features if f in kept])
        ranked = sorted((f for f in features if f in kept), key=cost_of_dropping)
        spare = [feature for feature in ranked if is_adequate(kept - {feature})]
        # Most often all that can go singly can go together.
        smaller = (kept - set(spare[:n]) for n in range(len(spare), 0, -1))
        rest = next(filter(is_adequate, smaller), None)
        if rest is None and fitted(seen.values()):
            break
        kept = kept - {ranked[-1]} if rest is None else rest
    return list(seen.values())
