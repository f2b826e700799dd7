"""Station effects: a covariate of each station that the fit estimates, shrunk towards 1.

Their logarithms are fitted together with the parameters, under a ridge penalty that block
cross-validation chooses. Everything after that takes them as given covariates.
"""

from dataclasses import replace

import numpy as np

from extremofit._core import Box, ExtremofitError, Floats, Ints, minimise
from extremofit.estimation.cross_validation import Folds
from extremofit.estimation.estimate import Estimate, solve
from extremofit.estimation.objective import Objective
from extremofit.estimation.problem import Problem, effect_slopes, ridge_of, rows_of
from extremofit.families import Process
from extremofit.models import STATION_EFFECT, network_of, replace_model

MOST_STATIONS = 400
FOLDS = 10
_PENALTIES = (3.0, 12.0, 50.0, 200.0, 1000.0)  # in mean squared residuals without the effects
_TETHER = 0.1  # of the penalty's root
_LARGEST = 8.0  # of a log effect


def with_effects(process: Process, logs: Floats, penalty: float | None) -> Process:
    """The process with these log effects. Stations at one position share the first one's."""
    network = network_of(process.formula)
    effects = np.exp(logs)[network.locate(network.positions)]
    network = replace(
        network, columns={**network.columns, STATION_EFFECT: effects}, penalty=penalty
    )
    return replace(process, formula=replace_model(process.formula, network=network))


def estimate_effects(problem: Problem, start: Floats | None) -> Estimate:
    """The estimate of a model with station effects. Its problem holds them, and their penalty."""
    n = len(network_of(problem.process.formula).names)
    if n > MOST_STATIONS:
        raise ExtremofitError(
            f"station effects are estimated for up to {MOST_STATIONS} stations, not {n:,}; fit "
            "parts of the network, or a model without them"
        )
    raw, process = problem.raw, problem.process
    even = solve(replace(problem, process=with_effects(process, np.zeros(n), None)), start)
    noise = max(
        float(np.average(even.whitened_residuals**2) / even.objective.weights.diagonal.mean()),
        1e-12,
    )
    # Even effects may be best with a scale of 0, from which no step leads away. So the search
    # starts with large effects where the dependence is less than fitted.
    assert raw.ends is not None
    pull = np.bincount(raw.ends.ravel(), np.repeat(even.whitened_residuals, 2), n)
    logs = np.clip(-pull / (pull.std() or 1), -2, 2)
    estimate = solve(replace(problem, process=with_effects(process, logs, None)), even.theta)
    folds, path = Folds.of(raw, FOLDS), []
    for penalty in _PENALTIES:
        path.append(estimate := refit_effects(estimate, estimate.objective, noise * penalty))
    if folds.effective_number < 2:
        return path[-1]
    by_precision = np.array([level.top_exceedances for level in raw.parts], dtype=float)
    return min(path[::-1], key=lambda each: folds.loss(folds.errors(each), by_precision).total)


def refit_effects(estimate: Estimate, objective: Objective, penalty: float) -> Estimate:
    """The parameters and effects near `estimate` that best fit the target of `objective`."""
    problem, space, k = estimate.problem, objective.space, len(estimate.theta)
    logs = np.log(network_of(problem.process.formula).columns[STATION_EFFECT])
    start = np.append(space.to_working(estimate.theta), logs)
    # A scale that runs to 0 would stall the search, so each is weakly tied to its start.
    ridge = ridge_of(objective, penalty) * np.diag(np.append(_TETHER * space.logged, 1 + 0 * logs))
    centre = np.append(start[:k], 0 * logs)

    def at(x: Floats) -> tuple[Process, Objective]:
        process = with_effects(problem.process, x[k:], penalty)
        rows = rows_of(process.formula, problem.raw)
        return process, replace(objective, curves=process.bind(rows, problem.raw.A, problem.raw.B))

    def residuals(batch: Floats, index: Ints) -> tuple[Floats, Floats]:
        process, moved = at(x := batch[0])
        (gap,), (jacobian,) = moved.residuals(batch[:, :k], index)
        slopes = effect_slopes(process, problem.raw, space.to_params(x[:k]), objective.level)
        jacobian = np.vstack([np.hstack([jacobian, objective.weights.apply(slopes)]), ridge])
        return np.append(gap, ridge @ (x - centre))[None], jacobian[None]

    limits = zip(space.box, (-_LARGEST, _LARGEST, 1.0), strict=True)
    box = Box(*(np.append(ours, np.full(len(logs), limit)) for ours, limit in limits))
    x = minimise(residuals, start[None], box, tol=1e-4, steps=40).x[0]
    process, moved = at(x)
    return replace(
        estimate,
        problem=replace(problem, process=process),
        objective=moved,
        theta=space.to_params(x[:k]),
    )
