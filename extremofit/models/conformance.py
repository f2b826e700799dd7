"""Whether a formula works everywhere in the package: what its author tests before publishing."""

import json
import pickle
from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np

from extremofit._core import Floats
from extremofit.models.checks.findings import as_lags, write_lags, write_values
from extremofit.models.checks.identifiability import identifiability
from extremofit.models.checks.validity import validity
from extremofit.models.covariates import pair_rows, trial_network, trial_rows
from extremofit.models.declaration import generic_rows
from extremofit.models.domains import generic_params, search_params, short_lags
from extremofit.models.expressions import PreciseExpression, latex
from extremofit.models.model import Model
from extremofit.models.terms import additive_terms, embedded_positions

T = TypeVar("T")
Outcome = tuple[bool, str]


def _valid(model: Model) -> Outcome:
    finding = validity(model)
    return finding.holds is not False, finding.detail


def _identifiable(model: Model) -> Outcome:
    rows = trial_rows(model) if model.covariates else short_lags(len(model.lags), 3)
    finding = identifiability(model, rows, {})
    return finding.rank == len(model.param_names), finding.detail


def _where(model: Model, lag: Floats, theta: Floats) -> str:
    return f"at the lag {write_lags(as_lags([lag]))} with {write_values(model.param_names, theta)}"


def _finite(model: Model) -> Outcome:
    d = len(model.lags)
    lags = np.vstack([np.zeros((1, d)), *(short_lags(d, 1) * size for size in (1, 1e-3, 1e3))])
    lags = trial_rows(model) if model.covariates else lags
    thetas = search_params(model.domains.values(), 32)
    # delta may overflow to infinity, which is independence.
    for i, j in np.argwhere(np.isnan(model.bind(lags).value(thetas)))[:1]:
        return False, f"The formula has no value {_where(model, lags[j], thetas[i])}."
    return (
        True,
        "The formula has a value at lag 0, on the axes, and out to the ends of the domains.",
    )


def _accurate(model: Model) -> Outcome:
    """Value and gradient against 50-digit arithmetic, the gradient by differences."""
    precise = PreciseExpression(model.expr, (*model.variables, *model.param_names))
    lags = generic_rows(model, 3) * 3
    for lag, theta in zip(lags, generic_params(model.domains.values(), 3, 0.5), strict=True):
        value, gradient = model.bind(lag[None]).value_and_gradient(theta)
        truth = precise.with_slopes([*lag.tolist(), *theta.tolist()], len(lag))
        if not np.allclose([*value, *gradient[0]], truth, 1e-6, 1e-8 * np.abs(truth).max()):
            return False, f"The value or gradient is inaccurate {_where(model, lag, theta)}."
    return True, "The value and gradient agree with 50-digit arithmetic."


def _storable(model: Model) -> Outcome:
    copies = (
        Model.from_dict(json.loads(json.dumps(model.to_dict()))),
        pickle.loads(pickle.dumps(model)),
    )
    same = all(copy == model for copy in copies) and bool(latex(model.expr))
    return same, f"The model {'is' if same else 'is not'} the same after saving and pickling."


def _simulable(model: Model) -> Outcome:
    if not model.is_variogram:
        return True, "An extremogram that is declared directly is not simulated."
    rows = lags = generic_rows(model)
    theta = generic_params(model.domains.values(), 1)[0]
    if model.covariates:  # from the first of some sites to each, a time step later
        model = trial_network(model)
        places, later = embedded_positions(model, theta), [(0, 0), (0, int(bool(model.time)))]
        lags = np.pad(places - places[0], later, constant_values=1)
        offsets = np.delete(lags, range(len(model.space), places.shape[1]), axis=1)
        rows = pair_rows(model, offsets, np.outer(np.arange(len(lags)), [0, 1]))
    total = sum(term.delta(lags @ term.matrix.T) for term in additive_terms(model, theta))
    whole = model.bind(rows).value(theta)
    same = np.allclose(total, whole, 1e-8, 1e-12 * whole.max())
    return (
        same,
        f"The terms that the simulator draws {'add' if same else 'do not add'} up to delta.",
    )


_CHECKS: dict[str, Callable[[Model], Outcome]] = {
    "validity": _valid,
    "finite": _finite,
    "accuracy": _accurate,
    "identifiability": _identifiable,
    "storage": _storable,
    "simulation": _simulable,
}


def model_conformance(model: Model) -> dict[str, Outcome]:
    """For each check, whether the formula passes, and what was found."""
    return run_checks(_CHECKS, model)


def run_checks(checks: Mapping[str, Callable[[T], Outcome]], subject: T) -> dict[str, Outcome]:
    """The outcome of each check. One that raises an error fails."""
    outcomes = {}
    for name, check in checks.items():
        try:
            outcomes[name] = check(subject)
        except (ArithmeticError, ValueError) as error:
            outcomes[name] = False, f"The check raised an error ({type(error).__name__}: {error})."
    return outcomes
