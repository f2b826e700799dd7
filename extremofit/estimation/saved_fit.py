"""Fits as JSON: format 3 if corrected for bias, else 2 for several levels, else 1. No code."""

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
from extremofit.families import family_to_dict
from extremofit.version import __version__

_LIBRARIES = ("numpy", "scipy", "pandas", "sympy", "numba", "statsmodels", "xarray")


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
        "format": 3 if fit.is_corrected else 2 if fit.raw.stacked else 1,
        "kind": "fit",
        "params": by_name(fit.theta),
        "bse": by_name(fit.bse),
        "conf_int": by_name(fit.limits(0.05)),
        "params_raw": by_name(estimate.theta),
        "params_corrected": by_name(diagnostics.corrected),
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
            "bias": listed(uncertainty.shift),
            "radial": listed(uncertainty.radial),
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


def fit_from_dict(
    stored: dict[str, Any], problem: Problem
) -> tuple[Fit, Diagnostics, dict[str, str]]:
    """The stored fit of `problem`, its diagnostics, and the versions that made it."""
    weights, read_params = stored["weights"], problem.process.read_params
    objective = problem.objective.with_weights(as_weights(weights["values"], problem.usable))
    theta = read_params(stored["params_raw"])
    estimate = Estimate(problem, objective, theta, bool(stored["converged"]), str(weights["label"]))
    uncertainty = _uncertainty_from(stored["cov_type"], stored["uncertainty"], len(theta))
    chosen = stored["selection"]
    selection = Selection.from_dict(chosen, problem.process) if chosen else None
    fit = Fit(read_params(stored["params"]), estimate, uncertainty, selection)
    corrected, stability = stored["params_corrected"], stored["stability"]
    diagnostics = Diagnostics(
        fit,
        cautions=notes_from_dict(stored),
        corrected=None if corrected is None else read_params(corrected),
        stability=stability and stability_from_dict(stability),
    )
    return fit, diagnostics, {str(name): str(number) for name, number in stored["versions"].items()}


def _uncertainty_from(cov_type: Any, stored: dict[str, Any], k: int) -> Uncertainty:
    def array(name: str, *shape: int, dtype: type = float) -> Any:
        return None if stored[name] is None else np.array(stored[name], dtype).reshape(shape)

    check_choice("cov_type", cov_type, COV_TYPES)
    return Uncertainty(
        cov_type,
        Note.from_dict(stored["note"]),
        np.array(stored["cov"], float).reshape(k, k),
        np.inf if stored["df"] is None else float(stored["df"]),
        array("errors", -1, k),
        array("misfits", -1),
        dict(stored["options"]),
        automatic=bool(stored["automatic"]),
        radial=array("radial", k, dtype=bool),
        shift=array("bias", k),
    )
