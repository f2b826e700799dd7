"""What `autofit` makes of a network: few parameters for few pairs; height and station effects."""

from collections.abc import Collection, Sequence
from functools import partial

import numpy as np

from extremofit._core import ExtremofitError, Floats
from extremofit.data import covariates_of
from extremofit.estimation.cross_validation import CandidateFit, CrossValidation, Folds, fitted
from extremofit.estimation.estimate import Estimate
from extremofit.estimation.model_choice import CandidateRow, Solver, candidate_rows
from extremofit.estimation.station_effects import FOLDS, MOST_STATIONS, estimate_effects
from extremofit.extremogram import EmpiricalExtremogram
from extremofit.families import Process
from extremofit.models import STATION_EFFECT, Model
from extremofit.registry import with_station_effects

SITE_FEATURES = ("height", "station-effects")
_PAIRS_A_PARAMETER = 3
# The spatial parameters that each feature adds to a scale and an exponent, in order of preference.
_SPATIAL_PARAMETERS = {"nugget": 1, "anisotropy": 2, "height": 1}
_GAIN = 1.5  # standard errors by which held-out blocks must be better predicted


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
        "station-effects": n_sites > MOST_STATIONS or n_pairs < _PAIRS_A_PARAMETER * n_sites,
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
    folds, family = Folds.of(emp.raw, FOLDS), process.family

    def candidate(formula: Model, near: CandidateFit | None) -> CandidateFit:
        wider = Process(formula, family)
        try:
            estimate = solve(emp, wider, _start(wider, near.solved) if near else None)
            if STATION_EFFECT in formula.covariates:
                estimate = estimate_effects(estimate.problem, estimate.theta)
        except ExtremofitError as error:
            return CandidateFit(formula, family, refusal=str(error))
        if near and not estimate.converged:
            return CandidateFit(formula, family, refusal="the fit did not converge")
        with np.errstate(all="ignore"):
            errors = folds.errors(estimate)
        return CandidateFit(estimate.problem.process.formula, family, estimate, errors)

    by_precision = np.array([level.top_exceedances for level in emp.parts], dtype=float)
    validation = CrossValidation(
        folds, by_precision, partial(solve, emp), process.formula, 1, lambda: None
    )
    tried = [candidate(process.formula, None)]
    if not fitted(tried) or not features:
        return tried[0].formula, ()
    for feature in features:  # each alone, then both
        widen = with_station_effects if feature == "station-effects" else Model.with_height
        tried += [candidate(widen(simpler.formula), simpler) for simpler in fitted(tried)]
    kept = validation.first_close(tried, _GAIN)
    return kept.formula, tuple(candidate_rows("stations", validation, tried, kept, []))


def _start(process: Process, near: Estimate) -> Floats:
    """The parameters of `near`. A new `w` makes the heights count for a third of the distances."""
    known = dict(zip(near.problem.process.param_names, near.theta, strict=True))
    raw = near.problem.raw
    if "w" in process.param_names and "w" not in known:
        assert raw.layout is not None
        spread = covariates_of(raw.layout)["elevation"].std()
        known["w"] = raw.distances_and_delays[0].mean() / spread / 3
    return np.array([known.get(name, 0.0) for name in process.param_names])
