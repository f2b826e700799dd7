"""Station effects, and what `autofit` makes of a network's pairs and heights.

A station effect is a covariate that the fit estimates. The logarithms of the effects are fitted
together with the parameters, under a ridge penalty that block cross-validation chooses. Everything
after that takes them as given covariates.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from extremofit._core import Box, ExtremofitError, Floats, Ints, minimise
from extremofit.data import covariates_of
from extremofit.estimation.cross_validation import (
    CandidateFit,
    CandidateRow,
    CrossValidation,
    Folds,
    Solver,
    fitted,
    start_from,
)
from extremofit.estimation.estimate import Estimate, solve
from extremofit.estimation.problem import Objective, Problem, effect_slopes, ridge_of, rows_of
from extremofit.extremogram import EmpiricalExtremogram
from extremofit.families import Process
from extremofit.models import STATION_EFFECT, Model, network_of, replace_model
from extremofit.registry import with_station_effects

_MOST_STATIONS = 400
_PENALTIES = (0.002, 0.1, 3, 12, 50, 200, 1000)  # in mean squared residuals without the effects
_TETHER = 0.1  # of the penalty's root
_LARGEST = 8.0  # of a log effect

SITE_FEATURES = ("height", "station-effects")
_PAIRS_A_PARAMETER = 3
# The spatial parameters that each feature adds to a scale and an exponent, in order of preference.
_SPATIAL_PARAMETERS = {"nugget": 1, "anisotropy": 2, "height": 1}
_GAIN = 1.5  # standard errors by which held-out blocks must be better predicted


def _with_effects(process: Process, logs: Floats, penalty: float | None) -> Process:
    """The process with these log effects. Stations at one position share the first one's."""
    network = network_of(process.formula)
    effects = np.exp(logs)[network.locate(network.positions)]
    columns = {**network.columns, STATION_EFFECT: effects}
    network = replace(network, columns=columns, penalty=penalty)
    return replace(process, formula=replace_model(process.formula, network=network))


def estimate_effects(problem: Problem, start: Floats | None) -> Estimate:
    """The estimate of a model with station effects. Its problem holds them, and their penalty."""
    return _least_and_best(problem, start)[0]


def _least_and_best(problem: Problem, start: Floats | None) -> tuple[Estimate, Estimate]:
    """The estimates under the least penalty that predicts as well as any, and under the best.

    Shrunken effects make up for their size by a larger nugget, which biases the other parameters
    and the closest pairs. So the best serves only to tell whether a network has station effects.
    """
    n = len(network_of(problem.process.formula).names)
    if n > _MOST_STATIONS:
        raise ExtremofitError(
            f"station effects are estimated for up to {_MOST_STATIONS} stations, not {n:,}; fit "
            "parts of the network, or a model without them"
        )
    raw, process = problem.raw, problem.process
    even = solve(replace(problem, process=_with_effects(process, np.zeros(n), None)), start)
    noise = max(np.mean(even.whitened_residuals**2) / even.objective.weights.diagonal.mean(), 1e-12)
    # Even effects may be best with a scale of 0, from which no step leads away. So the search
    # starts with large effects where the dependence is less than fitted.
    assert raw.ends is not None
    pull = np.bincount(raw.ends.ravel(), np.repeat(even.whitened_residuals, 2), n)
    logs = np.clip(-pull / (pull.std() or 1), -2, 2)
    estimate = solve(replace(problem, process=_with_effects(process, logs, None)), even.theta)
    folds, path = Folds.of(raw), []
    for penalty in _PENALTIES:
        path.append(estimate := refit_effects(estimate, estimate.objective, float(noise * penalty)))
    if folds.effective_number < 2:
        return path[-1], path[-1]
    losses = [folds.loss(folds.errors(each), folds.exceedances) for each in path]
    best = int(np.argmin([loss.total for loss in losses]))
    return path[[loss.is_close(losses[best]) for loss in losses].index(True)], path[best]


def refit_effects(estimate: Estimate, objective: Objective, penalty: float) -> Estimate:
    """The parameters and effects near `estimate` that best fit the target of `objective`."""
    problem, space, k = estimate.problem, objective.space, len(estimate.theta)
    logs = np.log(network_of(problem.process.formula).columns[STATION_EFFECT])
    start = np.append(space.to_working(estimate.theta), logs)
    centre = np.append(start[:k], 0 * logs)

    def at(x: Floats) -> tuple[Process, Objective]:
        process = _with_effects(problem.process, x[k:], penalty)
        rows = rows_of(process.formula, problem.raw)
        return process, replace(objective, curves=process.bind(rows, problem.raw.A, problem.raw.B))

    def residuals(batch: Floats, index: Ints) -> tuple[Floats, Floats]:
        process, moved = at(x := batch[0])
        (gap,), (jacobian,) = moved.residuals(batch[:, :k], index)
        slopes = effect_slopes(process, problem.raw, space.to_params(x[:k]), objective.level)
        # A scale that runs to 0 would stall the search, so each is weakly tied to its start.
        ridge = ridge_of(objective, penalty, x[k:], np.where(space.logged, _TETHER, 0.0))
        jacobian = np.vstack([np.hstack([jacobian, objective.weights.apply(slopes)]), ridge])
        return np.append(gap, ridge @ (x - centre))[None], jacobian[None]

    limits = zip(space.box, (-_LARGEST, _LARGEST, 1.0), strict=True)
    box = Box(*(np.append(ours, np.full(len(logs), limit)) for ours, limit in limits))
    x = minimise(residuals, start[None], box, tol=1e-4, steps=40).x[0]
    process, moved = at(x)
    problem = replace(problem, process=process)
    return replace(estimate, problem=problem, objective=moved, theta=space.to_params(x[:k]))


def affordable(emp: EmpiricalExtremogram, features: Sequence[str]) -> tuple[str, ...]:
    """The features that these data can have, and that a network has enough pairs for."""
    layout = emp.layout
    if layout is None or layout.kind != "stations":
        return tuple(feature for feature in features if feature not in SITE_FEATURES)
    offsets = emp.parts[0].offsets[:, : emp.n_space]
    n_pairs = len(np.unique(np.vstack([offsets, -offsets]) + 0.0, axis=0)) // 2
    heights, n_sites = covariates_of(layout).get("elevation"), layout.site_shape[0]
    lacking = {
        "height": heights is None or emp.n_space < 2 or not np.ptp(heights) > 0,
        "station-effects": n_sites > _MOST_STATIONS or n_pairs < _PAIRS_A_PARAMETER * n_sites,
    }
    spare = n_pairs // _PAIRS_A_PARAMETER - 2
    for feature, size in _SPATIAL_PARAMETERS.items():
        if feature in features and not lacking.get(feature):
            lacking[feature] = size > spare
            spare -= size * (size <= spare)
    return tuple(feature for feature in features if not lacking.get(feature))


def choose_site_features(
    emp: EmpiricalExtremogram, process: Process, features: Collection[str], solve: Solver
) -> tuple[Model, tuple[CandidateRow, ...]]:
    """The model with those `features` that predict held-out blocks better, and those tried.

    Any station effects of the model are estimated.
    """
    to_use: dict[Estimate, Model] = {}

    def with_any_effects(wider: Process, start: Floats | None) -> Estimate:
        least = best = solve(emp, wider, start)
        if STATION_EFFECT in wider.formula.covariates:
            least, best = _least_and_best(best.problem, best.theta)
        to_use[best] = least.process.formula
        return best

    def candidate(formula: Model, near: CandidateFit | None) -> CandidateFit:
        start = _start(Process(formula, process.family), near.solved) if near else None
        found = validation.fit_one(formula, process.family, start)
        return replace(found, formula=to_use[found.solved]) if found.estimate else found

    folds = Folds.of(emp.raw)
    validation = CrossValidation(folds, folds.exceedances, with_any_effects, process.formula)
    tried = [candidate(process.formula, None)]
    if not fitted(tried) or not features:
        return tried[0].formula, ()
    for feature in features:  # each alone, then both
        widen = with_station_effects if feature == "station-effects" else Model.with_height
        tried += [candidate(widen(simpler.formula), simpler) for simpler in fitted(tried)]
    kept = validation.first_close(tried, _GAIN)
    return kept.formula, validation.rows("stations", tried, kept)


def _start(process: Process, near: Estimate) -> Floats:
    """The parameters of `near`. A new `w` makes the heights count for a third of the distances."""
    start = start_from(near, process, 0.0)
    if "w" in process.param_names and "w" not in near.process.param_names:
        assert near.raw.layout is not None
        spread = covariates_of(near.raw.layout)["elevation"].std()
        start[process.param_names.index("w")] = near.raw.distances_and_delays[0].mean() / spread / 3
    return start
