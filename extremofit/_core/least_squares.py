"""Levenberg-Marquardt within a box, for a whole batch of problems at once.

scipy's `least_squares` solves one problem a call. Several starts, subsamples and bootstrap
replicates are hundreds of tiny problems, whose cost would be nearly all call overhead.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from extremofit._core.arguments import Bools, Floats, Ints

# (points (n, k), their rows in the batch (n,)) -> residuals (n, p) and Jacobians (n, p, k)
Residuals: TypeAlias = Callable[[Floats, Ints], tuple[Floats, Floats]]

PRECISE = 1e-12  # the tolerance at which a minimum is as good as exact
_EARLY_STEPS = 8


class Box(NamedTuple):
    """The limits of each coordinate, and the longest step to take along it."""

    low: Floats
    high: Floats
    max_step: Floats


class Solution(NamedTuple):
    """Where each problem of a batch ended, and its sum of squares there."""

    x: Floats
    cost: Floats
    converged: Bools


class _Descent(NamedTuple):
    """Where each problem stands, as the kernels take it."""

    x: Floats
    gram: Floats
    scale: Floats  # of each coordinate's damping
    damping: Floats


def minimise(
    residuals: Residuals, start: Floats, box: Box, *, tol: float = PRECISE, steps: int = 300
) -> Solution:
    """Minimise each sum of squares until a step gains less than the share `tol` of it."""
    from extremofit._core import marquardt  # only now, since numba is slow to load

    n, k = start.shape
    limits, room = (box.low, box.high, box.max_step), np.empty((k, k + 2))

    def step_from(state: _Descent, rows: Ints) -> tuple[Floats, Floats]:
        trial, predicted = np.empty((len(rows), k)), np.empty(len(rows))
        marquardt.propose(rows, *state, limits, room, trial, predicted)
        return trial, predicted

    with np.errstate(all="ignore"):
        x = np.minimum(np.maximum(start, box.low), box.high, order="C")
        gram = _gram(residuals, x, np.arange(n))
        state, cost = _Descent(x, gram, _diagonal(gram).copy(), np.full(n, 1e-3)), gram[:, k, k]
        converged = cost <= marquardt.EXACT_FIT
        rows = np.flatnonzero(np.isfinite(cost) & ~converged)
        for step in range(steps):
            if not len(rows):
                break
            trial, predicted = step_from(state, rows)
            there, early = _gram(residuals, trial, rows), step < _EARLY_STEPS
            if not early:
                # Slow progress means a curved valley, which a straight step leaves.
                after = there[:, k, k]
                off = np.flatnonzero(np.isfinite(after) & (cost[rows] - after < 0.75 * predicted))
                if len(off):
                    curved = _second_order_state(state, rows[off], trial[off], there[off])
                    back = step_from(curved, np.arange(len(off)))[0]
                    other = _gram(residuals, back, rows[off])
                    wins = other[:, k, k] < after[off]
                    trial[off[wins]], there[off[wins]] = back[wins], other[wins]
            marquardt.judge(rows, *state, trial, there, predicted, tol, early, converged)
            rows = rows[~converged[rows]]
    return Solution(x, cost, converged)


def _gram(residuals: Residuals, x: Floats, rows: Ints) -> Floats:
    """[J r]'[J r], whose last entry is the sum of squares; that is inf where any is undefined."""
    r, jacobian = residuals(x, rows)
    columns = np.concatenate((jacobian, r[..., None]), axis=2)
    gram = columns.transpose(0, 2, 1) @ columns
    if not math.isfinite(gram.sum()):
        gram[~np.isfinite(gram.trace(axis1=1, axis2=2)), -1, -1] = np.inf
    return gram


def _diagonal(gram: Floats) -> Floats:
    """The curvature along each coordinate."""
    return gram.diagonal(axis1=1, axis2=2)[:, :-1]


def _second_order_state(state: _Descent, rows: Ints, trial: Floats, there: Floats) -> _Descent:
    """The state at `trial`, with only the part of its slope that the last one did not foresee."""
    here, there = state.gram[rows], there.copy()
    move = trial - state.x[rows]
    there[:, -1, :-1] -= here[:, -1, :-1] + np.einsum("nij,nj->ni", here[:, :-1, :-1], move)
    scale = np.maximum(state.scale[rows], _diagonal(there))  # or damping is lost in rounding
    return _Descent(trial, there, scale, state.damping[rows])
