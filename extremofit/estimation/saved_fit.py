"""Fits as JSON: format 3 if corrected for bias, else 2 for several thresholds, else 1."""

import json
from dataclasses import replace
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np

from extremofit._core import Note, check_choice, listed, notes_from_dict, notes_to_dict
from extremofit.estimation.cross_validation import CandidateRow
from extremofit.estimation.diagnostics import Diagnostics
from extremofit.estimation.estimate import Estimate
from extremofit.estimation.fit import COV_TYPES, Fit
from extremofit.estimation.model_choice import Alternative, HeldOut, Selection
from extremofit.estimation.problem import Problem, as_weights
from extremofit.estimation.stability import StabilityTest
from extremofit.estimation.uncertainty import Uncertainty
from extremofit.extremogram import PROFILE_COLUMNS, EmpiricalExtremogram, LevelTable
from extremofit.families import Process, family_from_dict, family_to_dict
from extremofit.version import __version__

_LIBRARIES = ("numpy", "scipy", "pandas", "sympy", "numba", "statsmodels", "xarray")
_OF_TEST: dict[str, type] = {"null": str, "statistic": float, "pvalue": float, "distribution": str}
_FALLS = ("fall", "fall_upper", "fall_gaussian")  # which version 0.1 did not store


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
        "selection": fit.selection and _selection_to_dict(fit.selection),
        "stability": stability and _stability_to_dict(stability),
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
    objective = replace(problem.objective, weights=as_weights(weights["values"], problem.usable))
    theta = read_params(stored["params_raw"])
    estimate = Estimate(problem, objective, theta, bool(stored["converged"]), str(weights["label"]))
    uncertainty = _uncertainty_from(stored["cov_type"], stored["uncertainty"], len(theta))
    chosen = stored["selection"]
    selection = _selection_from(chosen, problem.process) if chosen else None
    fit = Fit(read_params(stored["params"]), estimate, uncertainty, selection)
    corrected, stability = stored["params_corrected"], stored["stability"]
    diagnostics = Diagnostics(
        fit,
        cautions=notes_from_dict(stored),
        corrected=None if corrected is None else read_params(corrected),
        stability=stability and _stability_from(stability),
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


def _selection_to_dict(selection: Selection) -> dict[str, Any]:
    return {
        "candidates": [_with_null(row._asdict()) for row in selection.candidates],
        "held_out": [_with_null(row._asdict()) for row in selection.held_out],
        "rivals": [
            {"family": family_to_dict(process.family), "params": listed(theta)}
            for process, theta in selection.rivals
        ],
        "asked": selection.asked,
        **notes_to_dict(selection.notes),
    }


def _selection_from(stored: dict[str, Any], chosen: Process) -> Selection:
    def alternative(rival: dict[str, Any]) -> Alternative:
        process = Process(chosen.formula, family_from_dict(rival["family"]))
        return Alternative(process, process.read_params(rival["params"]))

    return Selection(
        tuple(CandidateRow(**_with_nan(row)) for row in stored["candidates"]),
        tuple(HeldOut(**_with_nan(row)) for row in stored["held_out"]),
        tuple(map(alternative, stored["rivals"])),
        notes_from_dict(stored),
        dict(stored.get("asked", {})),
    )


def _stability_to_dict(test: StabilityTest) -> dict[str, Any]:
    figures = _with_null({name: getattr(test, name) for name in (*_OF_TEST, *_FALLS)})
    return figures | {"table": test._table.to_dict()}


def _stability_from(stored: dict[str, Any]) -> StabilityTest:
    known = {name: kind(stored[name]) for name, kind in _OF_TEST.items()}
    known |= {name: float(stored[name]) for name in _FALLS if stored.get(name) is not None}
    table = LevelTable.of(stored["table"], PROFILE_COLUMNS)
    return StabilityTest("Stability test", _table=table, **known)


def _with_null(row: dict[str, Any]) -> dict[str, Any]:
    return {name: listed(x) if isinstance(x, float) else x for name, x in row.items()}


def _with_nan(row: dict[str, Any]) -> dict[str, Any]:
    return {name: np.nan if x is None else x for name, x in row.items()}
