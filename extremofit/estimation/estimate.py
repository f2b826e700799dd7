"""The point estimate: the search for it, and the linearisation of the estimator around it.

The search starts from trial parameters that are drawn for lags of size one. How each parameter must
change with the unit of space or time (a scale C like L**-alpha, a velocity like L) is read off the
model's own gradient, so that data in metres and data in kilometres start from the same curves.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from extremofit._core import PRECISE, Bools, ExtremofitError, Floats, Ints, Solution, minimise
from extremofit.estimation.hac import Clusters, clusters_of, decorrelation_of
from extremofit.estimation.problem import (
    Objective,
    ParameterSpace,
    Problem,
    Weights,
    effect_slopes,
    pseudo_inverse,
    require_full_rank,
    space_of,
)
from extremofit.estimation.uncertainty import IntervalScale, scale_of
from extremofit.extremogram import EmpiricalExtremogram
from extremofit.families import Process
from extremofit.models import Model, network_of

_REWEIGHTINGS = 2  # after which the weights hardly depend on the first step's
_FOR_WEIGHTS = 1e-5  # the tolerance of a minimum that only gives the next one's weights
_LEAST_WEIGHT = 1e-12  # so that a lag whose fitted value underflows still counts as used

_FEW_STARTS = 4
_MANY_STARTS = 32
_SCAN_ROUNDS = 8
_EXACT = 1e-22
_TRIALS = 256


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

    @property
    def raw(self) -> EmpiricalExtremogram:
        return self.problem.raw

    @property
    def process(self) -> Process:
        return self.problem.process

    @property
    def scale(self) -> IntervalScale:
        return scale_of(self.process)

    @cached_property
    def decorrelation(self) -> Floats:
        """The decorrelation length of the extremes along each increasing axis, in steps."""
        return decorrelation_of(self.problem, self.theta)

    @cached_property
    def clusters(self) -> Clusters | None:
        return clusters_of(self.problem, self.theta, self.objective.weights.diagonal)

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
        is_angle = self.scale.period > 0
        if not is_angle.any():
            return is_angle
        points = np.where(np.eye(len(is_angle)), self.scale.backward(0 * self.theta), self.theta)
        with np.errstate(all="ignore"):
            jacobians = self.objective.curve(np.vstack([points, self.theta]))[1]
        *effects, own = np.abs(jacobians[..., is_angle]).max(axis=1)
        return np.asarray((np.array(effects) < 1e-9 * own).any(axis=1) & ~is_angle)

    def names(self, which: Bools) -> str:
        """Some of the parameters, for a message."""
        return ", ".join(np.array(self.process.param_names)[which])

    def response(self, errors: Floats) -> Floats:
        """The first-order change in theta, (k, m), for errors in the target, (p, m)."""
        return self._inverse[0][: len(self.theta)] @ self.objective.weights.apply(errors)

    def absorbed(self, errors: Floats) -> Floats:
        """The first-order change in the fitted values, (p, m); any station effects respond too."""
        slopes = effect_slopes(self.process, self.raw, self.theta, self.objective.level)
        moves = self._inverse[0] @ self.objective.weights.apply(errors)
        return np.asarray(np.hstack([self.jacobian, slopes]) @ moves)

    def explained(self, errors: Floats, free: Bools) -> Floats:
        """The first-order change in the fitted values, (p, m), if only some parameters respond."""
        columns, weights = self.jacobian[:, free], self.objective.weights
        return columns @ (pseudo_inverse(weights.apply(columns))[0] @ weights.apply(errors))

    def level_slope(self) -> Floats:
        """d rho / d P(X > threshold) of the fitted process, whichever correction was used."""
        return np.nan_to_num(self.objective.curves.with_level_slope(self.theta, self.raw.level)[1])

    def refit(self, values: Floats, level: Floats, start: Floats | None = None) -> Floats:
        """Estimates (m, k) from other raw values (m, p), on this estimate's side of any period."""
        start = self.theta if start is None else start
        space = self.objective.space
        batch = self.problem.for_samples(self.objective, values, level)
        solution = batch.solve(np.tile(space.to_working(start), (len(values), 1)), tol=1e-9)
        if self.problem.has_weights("fitted"):
            fitted = batch.curves.values(space.to_params(solution.x), batch.level)
            weights = self.problem.proportional_to(fitted + _LEAST_WEIGHT, batch.weights.root > 0)
            solution = replace(batch, weights=weights).solve(solution.x, tol=1e-9)
        theta = space.to_params(solution.x)
        return theta - self.scale.turns(theta - start)

    def for_sample(self, sample: EmpiricalExtremogram, theta: Floats) -> "Estimate":
        """The same estimator on other data, where it is known to end at `theta`."""
        assert sample.level is not None
        objective = self.problem.for_samples(self.objective, sample.values, sample.level)
        problem = replace(self.problem, raw=sample)
        return Estimate(problem, objective, theta, True, self.weights_label)

    def reweighted(self, weights: Weights, label: str) -> "Estimate":
        """The minimum nearby under other weights."""
        objective = replace(self.objective, weights=weights)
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
        weights = problem.proportional_to(fitted + _LEAST_WEIGHT, problem.usable)
        objective = replace(first, weights=weights)
        solution = objective.solve(solution.x, tol=tol)
    shape = "matrix" if first.weights.is_matrix else "vector"
    label = problem.weights if isinstance(problem.weights, str) else f"a given {shape}"
    estimate = _from_solution(problem, objective, solution, label, left_start)
    if callable(problem.weights):
        label = "a function of the parameters"
        estimate = estimate.reweighted(problem.moving_weights(estimate.theta), label)
        anchored = replace(first, weights=problem.moving_weights(estimate.theta))
        estimate = replace(estimate, objective=anchored)
    return estimate


def _first_minimum(problem: Problem, start: Floats | None, tol: float) -> tuple[Solution, bool]:
    """The minimum under the first weights, and whether `start` was given up for a search."""
    objective, trials = problem.objective, trial_parameters(problem.process, problem.raw.offsets)
    require_full_rank(problem, trials)

    def searched() -> Solution:
        thinned = problem.thinned()
        solution = _search(thinned or objective, trials, tol)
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


def _search(objective: Objective, trials: Floats, tol: float) -> Solution:
    """Return the best minimum found, as a batch of one.

    A variogram is first matched on the scale of log delta, which has none of the extremogram's
    plateaus at 0 and 1; the family's parameters stay at a central value. A few starts that agree
    are enough, to the tolerance `tol`, unless there are angles or shifts; else many are run, and
    the best is improved by scans.
    """
    in_logs = objective.curves.process.formula.is_variogram
    logs = _LogObjective(objective, trials) if in_logs else None
    if logs is not None and not logs.is_informative:
        logs = None
    cost = objective.cost(trials) if logs is None else logs.cost(trials)
    order = np.argsort(cost)[: np.isfinite(cost).sum()]
    if not len(order):
        raise ExtremofitError(
            "the model is undefined at these lags for every parameter value tried; "
            "check its formula and domains, or give start_params"
        )
    multimodal = objective.space.is_location
    if not multimodal.any():
        best, agreed = _descend(objective, logs, trials[order[:_FEW_STARTS]], tol)
        if best.converged[0] and (agreed or best.cost[0] < _EXACT):
            return best
    if objective.rough:
        return _descend(objective, logs, trials[order[: _MANY_STARTS // 2]])[0]
    best, _ = _descend(objective, logs, trials[order[:_MANY_STARTS]])
    scanned = np.flatnonzero(multimodal if multimodal.any() else ~objective.space.logged).tolist()
    for _ in range(_SCAN_ROUNDS):
        if best.cost[0] < _EXACT:
            break
        scans = [_scan(objective, best.x[0], j, trials[:, j]) for j in scanned]
        scans += [_along_valleys(objective, best.x[0]), _back_in_range(best.x[0], trials[order])]
        found = _refine(objective, np.concatenate(scans))
        if not found.cost[0] < best.cost[0] * (1 - 1e-6):
            break
        best = found
    return best


def _descend(
    objective: Objective, logs: "_LogObjective | None", starts: Floats, tol: float = PRECISE
) -> tuple[Solution, bool]:
    """The best minimum from these starts, and whether they all reached the same one."""
    first = objective.solve(starts, tol=1e-6, steps=60) if logs is None else logs.solve(starts)
    order = np.argsort(first.cost)
    cost = first.cost[order]
    distinct = order[np.append(True, cost[1:] > cost[:-1] * 1.001 + 1e-20)]
    starts = first.x[distinct[:12]]
    if logs is not None:
        starts = np.array([*starts, *logs.variations(starts[0])])
    return _refine(objective, starts, tol), len(distinct) == 1


def _refine(objective: Objective, starts: Floats, tol: float = PRECISE) -> Solution:
    if len(starts) > 1:
        rough = objective.solve(starts, tol=1e-6, steps=40)
        starts = rough.x[[rough.cost.argmin()]]
    return objective.solve(starts, tol=tol)


def _scan(objective: Objective, x: Floats, j: int, tried: Floats) -> Floats:
    """Starts along coordinate `j`: the lowest other local minima, and a step to either side.

    With an exponent below 1 there is a cusp wherever a lag lines up with an axis or with the
    advection, and a local minimum between any two.
    """
    width = np.subtract(*np.quantile(tried, [0.75, 0.25]))
    near = width * np.geomspace(1e-4, 0.5, 40)
    box = objective.space.box
    line = np.unique(np.clip(np.r_[tried, x[j] - near, x[j], x[j] + near], box.low[j], box.high[j]))
    points = np.tile(x, (len(line), 1))
    points[:, j] = line
    cost = np.r_[np.inf, objective.cost(points), np.inf]
    dips = np.flatnonzero((cost[1:-1] < cost[:-2]) & (cost[1:-1] <= cost[2:]) & (line != x[j]))
    deepest = dips[np.argsort(cost[1:-1][dips])[:4]]
    sides = np.searchsorted(line, x[j] + width * np.array([-0.2, -0.05, -0.01, 0.01, 0.05, 0.2]))
    return np.asarray(points[np.r_[deepest, np.minimum(sides, len(line) - 1)]])


def _back_in_range(x: Floats, trials: Floats) -> Floats:
    """Starts with the coordinates that have left the trials' range brought back into it."""
    strayed = (x < trials.min(axis=0)) | (x > trials.max(axis=0))
    return np.where(strayed, trials[: 8 * strayed.any()], x)


def _along_valleys(objective: Objective, x: Floats) -> Floats:
    """Starts to either side of `x` in the two directions in which the curve changes least."""
    with np.errstate(all="ignore"):
        jacobian = np.nan_to_num(objective.residuals(x[None], np.zeros(1, dtype=np.int64))[1][0])
    lengths = np.maximum(np.linalg.norm(jacobian, axis=0), 1e-100)
    flattest = np.linalg.svd(jacobian / lengths, full_matrices=False)[2][-2:] / lengths
    longest = np.minimum(objective.space.box.max_step, 3 + np.abs(x))
    moves = flattest / (np.abs(flattest) / longest).max(axis=1, keepdims=True)
    return np.concatenate([x + share * moves for share in (-1, -0.4, 0.4, 1)])


class _LogObjective:
    """The objective linearised in log delta around the values that the data imply."""

    def __init__(self, objective: Objective, trials: Floats) -> None:
        process, link = objective.curves.process, objective.curves.link
        self._bound, self._space = objective.curves.bound, space_of(process.formula)
        self._n = process.n_ours
        tried = trials[:, self._n :]
        usual = np.quantile(tried, [0.4, 0.05, 0.9], axis=0) if tried.size else tried[:1]
        self._own, *self._others = usual
        middle = np.append(trials[0, : self._n], self._own)
        own = process.split(objective.space.to_params(middle))[1]
        with np.errstate(all="ignore"):
            delta = link.invert(objective.target, objective.level, *own)
            known = np.isfinite(delta) & (delta > 0)
            delta = np.where(known, delta, 1.0)
            slope = link.curve(delta, objective.level, *own)[1] * delta
        root = np.where(known & np.isfinite(slope), np.abs(slope), 0)
        root *= np.sqrt(objective.weights.diagonal)
        # The floor lets a lag that is all but independent still rule out a start that is not.
        self._root = np.maximum(root / max(root.max(), 1e-300), 1e-3 * (root > 0))
        self._target = np.log(delta)
        self.is_informative = np.count_nonzero(self._root) >= self._n

    def cost(self, x: Floats) -> Floats:
        with np.errstate(all="ignore"):
            delta = self._bound.value(self._space.to_params(x[:, : self._n]))
            gap = (np.log(delta + 1e-300) - self._target) * self._root
        cost = np.einsum("mp,mp->m", gap, gap)
        return np.where(np.isfinite(cost), cost, np.inf)

    def solve(self, starts: Floats) -> Solution:
        found = minimise(self._residuals, starts[:, : self._n], self._space.box, tol=1e-4, steps=60)
        return found._replace(x=np.hstack([found.x, np.tile(self._own, (len(starts), 1))]))

    def variations(self, x: Floats) -> list[Floats]:
        """`x` with a low and a high value of the family's parameters, if it has any."""
        return [np.append(x[: self._n], own) for own in self._others]

    def _residuals(self, x: Floats, rows: Ints) -> tuple[Floats, Floats]:
        theta = self._space.to_params(x)
        delta, gradient = self._bound.value_and_gradient(theta)
        delta = delta + 1e-300
        jacobian = gradient * (self._root / delta)[..., None] * self._space.slope(theta)[:, None, :]
        return (np.log(delta) - self._target) * self._root, jacobian


def trial_parameters(process: Process, offsets: Floats) -> Floats:
    """Trial parameters, (m, k), in working coordinates. The family's have no unit."""
    trials, powers = _unit_trials(process.formula)
    n_space = len(process.formula.space)
    sizes = [_typical(offsets[:, :n_space]), _typical(offsets[:, n_space:])]
    sizes += _covariate_sizes(process.formula)
    ours = trials * np.exp(np.clip(powers @ np.log(sizes), -200, 200))
    space = space_of(process)
    x = space.to_working(np.column_stack([ours, *_family_trials(process)]))
    return np.clip(x, space.box.low, space.box.high)


@lru_cache(maxsize=128)
def _family_trials(process: Process) -> list[Floats]:
    space, rng = space_of(process), np.random.default_rng(0)
    return [_spread(space, j, rng) for j in range(process.n_ours, len(space.low))]


def _typical(offsets: Floats) -> float:
    lengths = np.sort(np.sqrt(np.einsum("pd,pd->p", offsets, offsets)))
    lengths = lengths[lengths > 0]
    return float(lengths[len(lengths) // 2]) if len(lengths) else 1.0


def _covariate_sizes(model: Model) -> list[float]:
    """Of each covariate, a pair's typical value or the stations' typical difference."""
    columns = [network_of(model).columns[name] for name in model.covariates]
    spreads = (c.reshape(-1, 1) - (c.ndim == 1) * np.nanmedian(c) for c in columns)
    return [_typical(np.nan_to_num(spread)) for spread in spreads]


@lru_cache(maxsize=128)
def _unit_trials(model: Model) -> tuple[Floats, Floats]:
    """Trials (m, k) for lags of size one, and their powers of length, time and covariates."""
    rng = np.random.default_rng(0)  # a fixed design, so that a fit is reproducible
    space = space_of(model)
    trials = np.column_stack([_spread(space, j, rng) for j in range(len(space.low))])
    lags = rng.normal(scale=0.6, size=(4 * trials.shape[1] + 12, len(model.variables)))
    lags[:, len(model.lags) :] = np.abs(lags[:, len(model.lags) :])
    covariates = [[name, f"{name}_1", f"{name}_2"] for name in model.covariates]
    units = [model.space, model.lags[len(model.space) :], *covariates]
    powers = [_powers(model, trials, lags, np.isin(model.variables, unit), rng) for unit in units]
    return trials, np.stack(powers, axis=-1)


def _spread(space: ParameterSpace, j: int, rng: np.random.Generator) -> Floats:
    """Values for parameter `j`, one from each stratum of its domain."""
    share = (rng.permutation(_TRIALS) + 0.5) / _TRIALS
    low, high = space.low[j], space.high[j]
    size = (share / (1 - share)) ** 0.7
    if space.period[j]:
        return np.asarray(share * space.period[j])
    if high - low <= 100:
        return np.asarray(low + (high - low) * (0.05 + 0.9 * share))
    if low < 0 < high:
        return np.clip(0.6 * np.tan(0.9 * np.pi * (share - 0.5)), low, high)
    return np.asarray(low + size if low >= 0 else high - size)


def _powers(
    model: Model, trials: Floats, lags: Floats, axes: np.ndarray, rng: np.random.Generator
) -> Floats:
    """Exponents e with value(L * lag; theta * L**e) = value(lag; theta), L acting on `axes`."""
    space = space_of(model)
    scalable = (space.high - space.low > 100) & (space.period == 0)
    if not axes.any() or not scalable.any():
        return np.zeros_like(trials)
    step = 1e-5
    with np.errstate(all="ignore"):
        value, gradient = model.bind(lags).value_and_gradient(trials)
        longer, shorter = (model.bind(lags * np.exp(s * axes)) for s in (step, -step))
        stretch = (longer.value(trials) - shorter.value(trials)) / (2 * step * value)
        design = gradient * (trials * scalable)[:, None, :] / value[..., None]
    stretch, design = (np.where(np.abs(a) < 1e100, a, 0.0) for a in (stretch, design))
    powers = -(np.linalg.pinv(design, rcond=1e-8) @ stretch[..., None])[..., 0]
    misfit = np.abs(stretch + (design @ powers[..., None])[..., 0]).max(axis=1)
    # A formula with constants of its own has no such exponents: try all sorts.
    guesses = rng.choice([-2.0, -1.0, -0.5, 0.0, 0.0, 0.0, 1.0], size=trials.shape) * scalable
    return np.where(misfit[:, None] < 1e-4, np.clip(powers, -8, 8), guesses)
