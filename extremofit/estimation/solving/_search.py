"""The search for the global minimum, from no starting value."""

import numpy as np

from extremofit._core import PRECISE, ExtremofitError, Floats, Ints, Solution, minimise
from extremofit.estimation.solving._objective import Objective
from extremofit.estimation.solving._space import space_of

_FEW_STARTS = 4
_MANY_STARTS = 32
_SCAN_ROUNDS = 8
_EXACT = 1e-22


def search(objective: Objective, trials: Floats, *, in_logs: bool, tol: float) -> Solution:
    """Return the best minimum found, as a batch of one.

    A variogram is first matched on the scale of log delta (`in_logs`), which has none of the
    extremogram's plateaus at 0 and 1; the family's parameters wait at a middling value. A few
    starts that agree settle the matter, to the tolerance `tol`, unless there are angles or shifts;
    else many are run, and the best is improved by scans.
    """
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
    space = objective.space
    wavy = (space.period > 0) | ((space.low < 0) & (space.high > 0))
    if not wavy.any():
        best, agreed = _descend(objective, logs, trials[order[:_FEW_STARTS]], tol)
        if best.converged[0] and (agreed or best.cost[0] < _EXACT):
            return best
    if objective.rough:
        return _descend(objective, logs, trials[order[: _MANY_STARTS // 2]])[0]
    best, _ = _descend(objective, logs, trials[order[:_MANY_STARTS]])
    scanned = np.flatnonzero(wavy if wavy.any() else ~space.logged).tolist()
    for _ in range(_SCAN_ROUNDS):
        if best.cost[0] < _EXACT:
            break
        scans = [_scan(objective, best.x[0], j, trials[:, j]) for j in scanned]
        scans += [_along_valleys(objective, best.x[0]), _recalled(best.x[0], trials[order])]
        found = _polish(objective, np.concatenate(scans))
        if not found.cost[0] < best.cost[0] * (1 - 1e-6):
            break
        best = found
    return best


def best_of(solution: Solution) -> Solution:
    """The row with the least cost, as a batch of one."""
    row = [int(np.argmin(solution.cost))]
    return Solution(solution.x[row], solution.cost[row], solution.converged[row])


def _descend(
    objective: Objective, logs: "_LogObjective | None", starts: Floats, tol: float = PRECISE
) -> tuple[Solution, bool]:
    """The best minimum from these starts, and whether they all led to one place."""
    first = objective.solve(starts, tol=1e-6, steps=60) if logs is None else logs.solve(starts)
    order = np.argsort(first.cost)
    cost = first.cost[order]
    distinct = order[np.append(True, cost[1:] > cost[:-1] * 1.001 + 1e-20)]
    starts = first.x[distinct[:12]]
    if logs is not None:
        starts = np.array([*starts, *logs.variations(starts[0])])
    return _polish(objective, starts, tol), len(distinct) == 1


def _polish(objective: Objective, starts: Floats, tol: float = PRECISE) -> Solution:
    if len(starts) > 1:
        starts = best_of(objective.solve(starts, tol=1e-6, steps=40)).x
    return objective.solve(starts, tol=tol)


def _scan(objective: Objective, x: Floats, j: int, tried: Floats) -> Floats:
    """Starts along coordinate `j`: the deepest other dips, and a step to either side.

    With an exponent below 1 there is a cusp wherever a lag lines up with an axis or with the
    drift, and a local minimum between any two.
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


def _recalled(x: Floats, trials: Floats) -> Floats:
    """Starts with the coordinates that have left the trials' range brought back into it."""
    strayed = (x < trials.min(axis=0)) | (x > trials.max(axis=0))
    return np.where(strayed, trials[: 8 * strayed.any()], x)


def _along_valleys(objective: Objective, x: Floats) -> Floats:
    """Starts to either side of `x` in the two directions in which the curve changes least."""
    with np.errstate(all="ignore"):
        jacobian = np.nan_to_num(objective.residuals(x[None], np.zeros(1, dtype=np.int64))[1][0])
    lengths = np.maximum(np.linalg.norm(jacobian, axis=0), 1e-100)
    flattest = np.linalg.svd(jacobian / lengths, full_matrices=False)[2][-2:] / lengths
    reach = np.minimum(objective.space.box.reach, 3 + np.abs(x))
    moves = flattest / (np.abs(flattest) / reach).max(axis=1, keepdims=True)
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

    @property
    def is_informative(self) -> bool:
        return bool(np.count_nonzero(self._root) >= self._n)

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
