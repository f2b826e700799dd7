"""Which parameters the lags and levels cannot tell apart: the rank condition of the GLSE."""

import numpy as np

from extremofit._core import Bools, ExtremofitError, Floats, Note, Option
from extremofit.estimation.solving._objective import Objective
from extremofit.estimation.solving._problem import FIX, Problem

_TOLERANCE = 1e-9
_CHECK = Option("lags", python="model.check(offsets)", command="'extremofit check MODEL --lags'")


def pseudo_inverse(jacobian: Floats) -> tuple[Floats, Bools]:
    """The left inverse of a Jacobian, whatever its columns' units, and the columns it loses."""
    p, k = jacobian.shape
    lengths = np.linalg.norm(jacobian, axis=0)
    lengths[lengths < 1e-150] = np.inf
    left, singular, right = np.linalg.svd(jacobian / lengths, full_matrices=p < k)
    rank = int((singular > _TOLERANCE).sum())
    inverse = (right[:rank].T / singular[:rank]) @ left[:, :rank].T
    return inverse / lengths[:, None], (np.abs(right[rank:]) > 1e-5).any(axis=0)


def require_full_rank(problem: Problem, trials: Floats) -> None:
    """Refuse a design on which the Jacobian is rank-deficient at every trial parameter."""
    objective, process = problem.objective, problem.process
    if problem.has_weights("fitted"):  # lags without joint exceedances only bound the parameters
        objective = objective.with_weights(
            problem.proportional_to(objective.target, problem.usable)
        )
    names, used = process.param_names, objective.weights.diagonal > 0
    lost = _lost(objective, trials, _nominal_levels(problem))
    if not lost.any():
        return
    if lost[process.n_ours :].any() and objective.level is not None:
        spread = np.geomspace(0.1, 0.01, len(names) + 1)
        each = [_gradient(objective, trials[0], np.array(level)) for level in spread]
        if not pseudo_inverse(np.vstack(each))[1][process.n_ours :].any():
            raise _too_few_levels(problem, lost)
    which = ", ".join(name for name, gone in zip(names, lost, strict=True) if gone)
    unused = len(used) - int(used.sum())
    lags = "this one lag" if used.sum() == 1 else f"these {used.sum()} lags"
    left_out = f" (of {len(used)}; the rest have no pairs, joint exceedances or weight)"
    remedy = "Lower the quantile, add" if (objective.target[~used] <= 0).any() else "Add"
    text = (
        "{names} cannot be identified from {lags}: other values give the same extremogram. "
        "{remedy} lags of other lengths and directions, or hold a parameter with {fix}; "
        "{check} suggests lags"
    )
    figures = {"names": which, "lags": lags + left_out * bool(unused), "remedy": remedy}
    raise ExtremofitError(Note("too-few-lags", "warning", text, **figures, fix=FIX, check=_CHECK))


def _lost(objective: Objective, trials: Floats, level: Floats | None) -> Bools:
    lost = np.ones(trials.shape[1], dtype=bool)
    for x in trials[:32]:
        gradient = _gradient(objective, x, level)
        if np.isfinite(gradient).all():
            here = pseudo_inverse(gradient)[1]
            lost = here if here.sum() < lost.sum() else lost
        if not lost.any():
            break
    return lost


def _gradient(objective: Objective, x: Floats, level: Floats | None) -> Floats:
    """The Jacobian at the lags in use, with each row in units of delta, where it cannot fade."""
    curves = objective.curves
    ours, own = curves.process.split(objective.space.to_params(x))
    with np.errstate(all="ignore"):
        value, gradient = curves.bound.value_and_gradient(ours)
        if curves.process.family.domains:
            _, slope, _, *by_own = curves.link.curve(value, level, *own)
            shifts = np.column_stack(curves.process.family.free_of(by_own)) / slope[:, None]
            gradient = np.where(np.abs(slope[:, None]) > 1e-200, np.hstack([gradient, shifts]), 0)
    return np.asarray(gradient[objective.weights.diagonal > 0])


def _nominal_levels(problem: Problem) -> Floats | None:
    """One rate a level: gaps and ties make those of the lags differ, but by too little to tell.

    It is moved off round values, at which a parameter's effect may be pure rounding.
    """
    level, raw = problem.objective.level, problem.raw
    if level is None or not problem.process.family.domains:  # only a family's parameters ask
        return level
    return 0.9863 * raw.by_row(np.median(level.reshape(-1, raw.n_lags), axis=1))


def _too_few_levels(problem: Problem, lost: Bools) -> ExtremofitError:
    process, n = problem.process, len(problem.raw.parts)
    own = [name for j, name in enumerate(process.param_names) if lost[j] and j >= process.n_ours]
    levels = "a single level" if n == 1 else f"{n} levels"
    text = (
        "{names} cannot be identified from {levels}: the family {family!r} uses it to say how "
        "dependence changes with the level. Fit several distinct levels, such as {several}, or "
        "hold it with {fix}"
    )
    options = {
        "several": Option(
            "quantile", "0.9,0.93,0.95,0.97", python="quantile=[0.9, 0.93, 0.95, 0.97]"
        ),
        "fix": Option("fix", python="the family's fix()"),
    }
    figures = {"names": ", ".join(own), "levels": levels, "family": process.family.name}
    return ExtremofitError(Note("too-few-levels", "warning", text, **figures, **options))
