"""Fits as JSON: format 1 for one level, 2 for several. A file holds no code."""

import json
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np

from extremofit._core import Note, check_choice, listed, notes_from_dict, notes_to_dict
from extremofit.estimation.diagnostics import Diagnostics
from extremofit.estimation.estimate import Estimate
from extremofit.estimation.fit import COV_TYPES, Fit
from extremofit.estimation.model_choice import Selection
from extremofit.estimation.objective import as_weights
from extremofit.estimation.problem import Problem
from extremofit.estimation.stability import stability_from_dict, stability_to_dict
from extremofit.estimation.uncertainty import Uncertainty
from extremofit.extremogram import EmpiricalExtremogram
from extremofit.families import BUILT_IN_FAMILIES, Family, family_from_dict, family_to_dict
from extremofit.version import __version__

_LIBRARIES = ("numpy", "scipy", "pandas", "sympy", "numba", "statsmodels", "xarray")
# Version 0.1 stored notes as text alone. These are the ones whose code the report needs.
_CODES_BY_OPENING = {
    "The record is short for local margins": "short-record",
    "The record is too short for": "narrow-intervals",
    "The record is too weak to pin down": "unreliable-bootstrap",
}


@cache
def current_versions() -> dict[str, str]:
    """The versions of extremofit and of the libraries that its numbers depend on."""
    return {"extremofit": __version__} | {name: version(name) for name in _LIBRARIES}


def fit_to_json(
    fit: Fit, diagnostics: Diagnostics, empirical: EmpiricalExtremogram, versions: dict[str, str]
) -> str:
    """The JSON text of a fit: one line for each top-level key, with the estimates first."""

    def by_name(values: Any) -> dict[str, Any] | None:
        names = fit.process.param_names
        return None if values is None else dict(zip(names, listed(values), strict=True))

    estimate, uncertainty, weights = fit.estimate, fit.uncertainty, fit.problem.weights
    stability = diagnostics.if_cheap("stability")
    stored = {
        "format": 2 if fit.raw.stacked else 1,
        "kind": "fit",
        "params": by_name(fit.theta),
        "bse": by_name(np.sqrt(np.diag(fit.cov_at(fit.theta)))),
        "conf_int": by_name(fit.limits(0.05)),
        "params_corrected": by_name(diagnostics.if_cheap("corrected")),
        "converged": estimate.converged,
        "model": fit.process.formula.to_dict(),
        "family": fit.process.family.name,
        "declared_family": family_to_dict(fit.process.family),
        "bias_correction": fit.problem.bias_correction,
        "cov_type": uncertainty.cov_type,
        **notes_to_dict(diagnostics.cautions),
        "versions": versions,
        "selection": fit.selection and fit.selection.to_dict(),
        "stability": None if stability is None else stability_to_dict(stability),
        "uncertainty": {
            "description": uncertainty.description,
            "note": Note.of_text(uncertainty.description).to_dict(),
            "options": uncertainty.options,
            "automatic": uncertainty.automatic,
            "df": listed(float(uncertainty.df)),
            "cov": listed(uncertainty.cov),
            "bias": listed(uncertainty.bias),
            "errors": listed(uncertainty.errors),
            "misfits": listed(uncertainty.j_statistics),
        },
        "weights": {
            "name": weights if isinstance(weights, str) else None,
            "label": estimate.weights_label,
            "levels": list(fit.problem.level_weights),
            "values": listed(estimate.objective.weights.values),
        },
        "empirical": empirical._saved_form(),
    }
    lines = (f'  "{key}": {json.dumps(value, allow_nan=False)}' for key, value in stored.items())
    return "{\n" + ",\n".join(lines) + "\n}"


def stored_family(stored: dict[str, Any]) -> Family:
    """The family of a stored fit, whatever is registered. Version 0.1 stored a built-in's name."""
    if "declared_family" in stored:
        return family_from_dict(stored["declared_family"])
    check_choice("family", stored["family"], BUILT_IN_FAMILIES)
    return BUILT_IN_FAMILIES[stored["family"]]


def fit_from_dict(
    stored: dict[str, Any], problem: Problem
) -> tuple[Fit, Diagnostics, dict[str, str]]:
    """The stored fit of `problem`, its diagnostics, and the versions that made it."""
    weights, read_params = stored["weights"], problem.process.read_params
    objective = problem.objective.with_weights(as_weights(weights["values"], problem.usable))
    theta = read_params(stored["params"])
    estimate = Estimate(problem, objective, theta, bool(stored["converged"]), str(weights["label"]))
    uncertainty = _uncertainty_from(stored["cov_type"], stored["uncertainty"], len(theta))
    chosen = stored.get("selection")
    selection = Selection.from_dict(chosen, problem.process) if chosen else None
    fit = Fit(estimate, uncertainty, selection)
    corrected, stability = stored["params_corrected"], stored["stability"]
    diagnostics = Diagnostics(
        fit,
        cautions=tuple(map(_with_code, notes_from_dict(stored))),
        corrected=None if corrected is None else read_params(corrected),
        stability=stability and stability_from_dict(stability),
    )
    return fit, diagnostics, {str(name): str(number) for name, number in stored["versions"].items()}


def _with_code(note: Note) -> Note:
    for opening, code in _CODES_BY_OPENING.items():
        if note.code == "text" and note.startswith(opening):
            return Note.of_text(str(note), code, "caution")
    return note


def _uncertainty_from(cov_type: Any, stored: dict[str, Any], k: int) -> Uncertainty:
    def array(name: str, *shape: int) -> Any:
        return None if stored[name] is None else np.array(stored[name], float).reshape(shape)

    check_choice("cov_type", cov_type, COV_TYPES)
    return Uncertainty(
        cov_type,
        Note.from_dict(stored["note"]) if "note" in stored else str(stored["description"]),
        np.array(stored["cov"], float).reshape(k, k),
        np.inf if stored["df"] is None else float(stored["df"]),
        array("bias", k),
        array("errors", -1, k),
        array("misfits", -1),
        dict(stored["options"]),
        automatic=bool(stored.get("automatic")),
    )
