"""The point estimate, and the linearisation of the estimator around it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from extremofit._core import PRECISE, Bools, Floats, Solution
from extremofit.estimation.objective import Objective, Weights
from extremofit.estimation.problem import Problem, pseudo_inverse, require_full_rank
from extremofit.estimation.search import search, trial_parameters
from extremofit.estimation.uncertainty import scale_of
from extremofit.extremogram import EmpiricalExtremogram

_REWEIGHTINGS = 2  # after which the weights hardly depend on the first step's
_FOR_WEIGHTS = 1e-5  # the tolerance of a minimum that only gives the next one's weights
_LEAST_WEIGHT = 1e-12  # so that a lag whose fitted value underflows still counts as used


@dataclass(frozen=True, eq=False)
class Estimate:
    """The minimum `theta` of `objective`, which holds the weights that were finally used.

    `left_start` says that the user's start lay on a plateau, so the global search was used.
    The Jacobian's columns are secants over `secant_steps` to either side, where those are not 0.
    """

    problem: Problem
    objective: Objective
    theta: Floats
    converged: bool
    weights_label: str
    left_start: bool = False
    secant_steps: Floats | None = None

    @cached_property
    def _curve(self) -> tuple[Floats, Floats]:
        objective, space = self.objective, self.objective.space
        fitted, jacobian = objective.curve(self.theta)
        steps = np.zeros(0) if self.secant_steps is None else self.secant_steps
        for j in np.flatnonzero(steps):
            ends = np.tile(self.theta, (2, 1))
            ends[:, j] += steps[j], -steps[j]
            ends[:, j] = np.clip(ends[:, j], space.box.low[j], space.box.high[j])
            ahead, behind = objective.curves.values(ends, objective.level)
            jacobian[:, j] = (ahead - behind) / max(ends[0, j] - ends[1, j], 1e-300)
        return fitted, jacobian

    @property
    def fitted(self) -> Floats:
        return self._curve[0]

    @property
    def jacobian(self) -> Floats:
        return self._curve[1]

    @property
    def used(self) -> Bools:
        return self.objective.weights.diagonal > 0

    @cached_property
    def whitened_residuals(self) -> Floats:
        return self.objective.weights.apply(self.objective.target - self.fitted)

    @cached_property
    def _inverse(self) -> tuple[Floats, Bools]:
        return self.problem.left_inverse(self.objective, self.theta, self.jacobian)

    @property
    def unidentified(self) -> Bools:
        """The parameters that have no effect of their own at this estimate."""
        return self._inverse[1][: len(self.theta)]

    @cached_property
    def on_bound(self) -> Bools:
        """The parameters on a bound, or so near the open end of a scale that they do nothing."""
        space = self.objective.space
        # Nothing presses an exact fit against its bound, so it stops a rounding error short.
        gap = np.minimum(np.minimum(self.theta - space.low, space.high - self.theta), 1.0)
        touching = (gap < 1e-5) & (gap * np.abs(self.jacobian).max(axis=0) < 1e-7)
        return np.asarray(
            space.on_bound(self.theta) | np.where(space.logged, self.insensitive, touching)
        )

    @cached_property
    def insensitive(self) -> Bools:
        """The parameters with no effect on the objective, such as a scale near 0 or infinity."""
        effect = self.objective.weights.apply(self.jacobian)
        effect = np.linalg.norm(effect * self.objective.space.slope(self.theta), axis=0)
        return np.asarray(effect < 1e-6 * np.linalg.norm(self.whitened_residuals))

    @cached_property
    def radial(self) -> Bools:
        """The parameters at whose neutral value, such as c = 1, a free angle has no effect.

        That value is 0 on the scale of the intervals.
        """
        scale, is_angle = scale_of(self.problem.process), self.objective.space.period > 0
        if not is_angle.any():
            return is_angle
        points = np.where(np.eye(len(is_angle)), scale.backward(0 * self.theta), self.theta)
        with np.errstate(all="ignore"):
            jacobians = self.objective.curve(np.vstack([points, self.theta]))[1]
        *effects, own = np.abs(jacobians[..., is_angle]).max(axis=1)
        return np.asarray((np.array(effects) < 1e-9 * own).any(axis=1) & ~is_angle)

    def response(self, errors: Floats) -> Floats:
        """The first-order change in theta, (k, m), for errors in the target, (p, m)."""
        return self._inverse[0][: len(self.theta)] @ self.objective.weights.apply(errors)

    def explained(self, errors: Floats, free: Bools) -> Floats:
        """The first-order change in the fitted values, (p, m), if only some parameters respond."""
        columns, weights = self.jacobian[:, free], self.objective.weights
        return columns @ (pseudo_inverse(weights.apply(columns))[0] @ weights.apply(errors))

    def level_slope(self) -> Floats:
        """d rho / d level of the fitted process, whichever correction was used."""
        return np.nan_to_num(self.observable(self.theta, self.problem.raw.level)[1])

    def observable(self, theta: Floats, level: Floats | None) -> tuple[Floats, Floats]:
        """rho at `level` and its slope in that; the limit, if the model knows nothing else."""
        return self.objective.curves.with_level_slope(theta, level)

    def refit(self, values: Floats, level: Floats, start: Floats | None = None) -> Floats:
        """Estimates (m, k) from other raw values (m, p), on this estimate's side of any period."""
        start = self.theta if start is None else start
        space = self.objective.space
        batch = self.problem.for_samples(self.objective, values, level)
        solution = batch.solve(np.tile(space.to_working(start), (len(values), 1)), tol=1e-9)
        if self.problem.has_weights("fitted"):
            fitted = batch.curves.values(space.to_params(solution.x), batch.level)
            weights = self.problem.proportional_to(fitted + _LEAST_WEIGHT, batch.weights.root > 0)
            solution = batch.with_weights(weights).solve(solution.x, tol=1e-9)
        theta = space.to_params(solution.x)
        turns = np.round((theta - start) / np.where(space.period > 0, space.period, np.inf))
        return np.asarray(theta - turns * space.period)

    def for_sample(self, sample: EmpiricalExtremogram, theta: Floats) -> "Estimate":
        """The same estimator on other data, where it is known to end at `theta`."""
        assert sample.level is not None
        objective = self.problem.for_samples(self.objective, sample.values, sample.level)
        return Estimate(
            replace(self.problem, raw=sample), objective, theta, True, self.weights_label
        )

    def reweighted(self, weights: Weights, label: str) -> "Estimate":
        """The minimum nearby under other weights."""
        objective = self.objective.with_weights(weights)
        solution = objective.solve(objective.space.to_working(self.theta)[None])
        return _from_solution(self.problem, objective, solution, label, self.left_start)


def solve(problem: Problem, start: Floats | None = None) -> Estimate:
    """Minimise the problem's objective, from `start` or by a global search."""
    first = objective = problem.objective
    refits = (1 if problem.rough else _REWEIGHTINGS) * problem.has_weights("fitted")
    tol, *later = [_FOR_WEIGHTS] * refits + [PRECISE]
    solution, left_start = _first_minimum(problem, start, tol)
    for tol in later:
        fitted = first.curves.values(first.space.to_params(solution.x[0]), first.level)
        objective = first.with_weights(
            problem.proportional_to(fitted + _LEAST_WEIGHT, problem.usable)
        )
        solution = objective.solve(solution.x, tol=tol)
    shape = "matrix" if first.weights.is_matrix else "vector"
    label = problem.weights if isinstance(problem.weights, str) else f"a given {shape}"
    estimate = _from_solution(problem, objective, solution, label, left_start)
    if callable(problem.weights):
        estimate = estimate.reweighted(
            problem.moving_weights(estimate.theta), "a function of the parameters"
        )
        anchored = first.with_weights(problem.moving_weights(estimate.theta))
        estimate = replace(estimate, objective=anchored)
    return estimate


def _first_minimum(problem: Problem, start: Floats | None, tol: float) -> tuple[Solution, bool]:
    """The minimum under the first weights, and whether `start` was given up for a search."""
    objective, trials = problem.objective, trial_parameters(problem.process, problem.raw.offsets)
    require_full_rank(problem, trials)

    def searched() -> Solution:
        thinned, in_logs = problem.thinned(), problem.process.formula.is_variogram
        solution = search(thinned or objective, trials, in_logs=in_logs, tol=tol)
        return objective.solve(solution.x, tol=tol) if thinned else solution

    if start is None:
        return searched(), False
    solution = objective.solve(objective.space.to_working(start)[None])
    estimate = _from_solution(problem, objective, solution, "", left_start=False)
    # A start in the wrong unit lies where the extremogram is flat at 0 or 1, and stays there.
    if (estimate.insensitive | estimate.unidentified).any() and not problem.rough:
        other = searched()
        if other.cost[0] < 0.999 * solution.cost[0]:
            return other, True
    return solution, False


def _from_solution(
    problem: Problem, objective: Objective, solution: Solution, label: str, left_start: bool
) -> Estimate:
    theta = problem.process.canonical(objective.space.to_params(solution.x[0]))
    converged = bool(solution.converged[0] or (objective.rough and np.isfinite(solution.cost[0])))
    estimate = Estimate(problem, objective, theta, converged, label, left_start)
    # Scales that grow or shrink together without end flatten the objective, but find no minimum.
    ran_away = solution.cost[0] > 1e-20 and (estimate.unidentified & objective.space.logged).any()
    return replace(estimate, converged=False) if ran_away else estimate
