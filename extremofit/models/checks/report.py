"""The checks of a model put together: the report, the notes of a fit, and conformance."""

import json
import pickle
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from extremofit._core import ExtremofitError, Floats, Note, Severity
from extremofit.models.checks.differentiability import differentiability
from extremofit.models.checks.findings import CheckReport, Finding, write_lags, write_values
from extremofit.models.checks.identifiability import identifiability
from extremofit.models.checks.mixing import mixing
from extremofit.models.checks.validity import negative_contrast, validity, validity_on_network
from extremofit.models.covariates import pair_rows, trial_network, trial_rows
from extremofit.models.declaration import (
    Declaration,
    Declared,
    by_name,
    generic_rows,
    with_covariates,
)
from extremofit.models.domains import (
    Domain,
    generic_params,
    natural_steps,
    read_params,
    search_params,
    short_lags,
)
from extremofit.models.evaluation import PreciseExpression
from extremofit.models.expressions import latex
from extremofit.models.terms import additive_terms, embedded_positions
from extremofit.storage import restore

Outcome = tuple[bool, str]  # of a conformance check: whether it passed, and what was found

_MAX_LAGS = 20_000
_RADIUS = 0.2  # of the neighbourhood, in natural steps
_WORST_CONDITION = 1e14


def check(
    model: Declaration, offsets: Any, params: Any, increasing: Any, weights: Any
) -> CheckReport:
    """Make every check, from the arguments of the public `check` method."""
    lags = _trial_lags(model, 2) if offsets is None else model.read_offsets(offsets)
    lags = with_covariates(model, lags)
    if not 0 < len(lags) <= _MAX_LAGS:
        raise ExtremofitError(f"check takes from 1 to {_MAX_LAGS:,} lags, not {len(lags):,}")
    given, axes = _read_some_params(model, params), _read_increasing(model, increasing)
    chosen = " between stations" if model.covariates else " short ones, in all directions"
    theta = np.array(list(given.values())) if len(given) == len(model.param_names) else None
    header = {
        "Model": model.name,
        "Formula": f"{model.symbol} = {model.formula}",
        "Lags": f"{len(lags):,}" + chosen * (offsets is None),
        "Parameters": write_values(given, given.values()) or "the whole domain",
    }
    return CheckReport(
        validity_on_network(model, theta),
        identifiability(model, lags, given),
        differentiability(model, lags, given),
        mixing(model, axes, given),
        None if weights is None else _weights_finding(model, weights, given),
        header,
    )


def _trial_lags(model: Declaration, radius: int) -> Floats:
    return trial_rows(model) if model.covariates else short_lags(len(model.lags), radius)


def _read_some_params(model: Declaration, given: Any) -> dict[str, float]:
    """Parameter values by name. None or a mapping may leave parameters out."""
    given, domains = {} if given is None else given, model.domains
    if isinstance(given, Mapping) and (named := set(map(str, given))) <= {*domains, *model.fixed}:
        domains = {name: domain for name, domain in domains.items() if name in named}
    return dict(zip(domains, read_params(given, domains, model.fixed).tolist(), strict=True))


def _read_increasing(model: Declaration, given: Any) -> tuple[int, ...]:
    d = len(model.lags)
    if given is None:
        return (d - 1,) if model.time else tuple(range(d * (not model.covariates)))
    columns: dict[Any, int] = dict(zip("xyz", range(len(model.space)), strict=False))
    columns |= {"time": d - 1} if model.time else {}
    columns |= {name: i for i, name in enumerate(model.lags)}
    axes = set()
    for axis in [given] if isinstance(given, str) or not isinstance(given, Iterable) else given:
        if isinstance(axis, Integral) and not isinstance(axis, bool) and -d <= int(axis) < d:
            axes.add(int(axis) % d)
        elif str(axis) in columns:
            axes.add(columns[str(axis)])
        else:
            raise ExtremofitError(
                f"increasing has {axis!r:.40}, which is no axis of the model; choose from "
                f"{', '.join(columns)}, or the columns 0 to {d - 1}"
            )
    return tuple(sorted(axes))


def require_valid(model: Declaration) -> None:
    """Refuse a model that has a counterexample."""
    finding = validity(model)
    if finding.holds is False:
        raise ExtremofitError(
            f"the model {model.name!r} is not a valid {model.kind}. {finding.detail} "
            "check().validity.counterexample holds the evidence"
        )


def require_valid_between(model: Declaration, theta: Floats, points: Floats) -> None:
    """Refuse points on which a model with covariates is no variogram at `theta`."""
    is_unsettled = model.covariates and validity(model).holds is None
    if is_unsettled and negative_contrast(model, theta, points):
        raise ExtremofitError(
            f"at {write_values(model.param_names, theta)} the model {model.name!r} is not a valid "
            "variogram between these sites, so no process has it; narrow its domains, or correct "
            "the formula or the covariates"
        )


def notes_at(
    model: Declaration, offsets: Floats, theta: Floats, increasing: Iterable[int]
) -> list[Note]:
    """The findings that apply at an estimate, as cautions for its summary."""
    given, found = by_name(model, theta), []

    def add(code: str, opening: str, finding: Finding, severity: Severity, *names: str) -> None:
        figures = {"parameters": ", ".join(names)} if names else {}
        note = Note(code, severity, opening, **figures).to_dict()
        note["parts"] += Note.of_text(finding.detail).to_dict()["parts"]  # with its options
        found.append(Note.from_dict(note))

    if (valid := validity_on_network(model, np.asarray(theta))).holds is None:
        add("validity-unsettled", "The model's validity is not settled. ", valid, "caution")
    elif not valid.holds:
        add("invalid-at-estimate", "The fitted model is not valid. ", valid, "warning")
    if (unique := identifiability(model, offsets, given, quick=True)).holds is False:
        add("not-unique", "The estimate is not unique. ", unique, "caution", *unique.parameters)
    elif unique.weak:
        add("weakly-identified", "", unique, "caution", *unique.weak)
    if (smooth := differentiability(model, offsets, given, quick=True)).holds is False:
        opening = (
            "The extremogram is not differentiable at the estimate, so the standard errors of "
            "{parameters} are unreliable. "
        )
        add("not-differentiable", opening, smooth, "caution", *smooth.parameters)
    if (mixes := mixing(model, tuple(increasing), given)).holds is False:
        add("not-mixing", "The mixing condition fails: ", mixes, "caution")
    return found


# Weights that depend on the parameters: condition G5 of the paper


class _InvalidWeightsError(Exception):
    """What is wrong with the weights, and the parameters at which it is."""


def _weights_finding(
    model: Declaration, function: Callable[[Any], Any], given: dict[str, float]
) -> Finding:
    import pandas as pd

    if not callable(function):
        raise ExtremofitError(f"weights must be a function of the parameters, not {function!r:.80}")
    names = list(model.param_names)
    for theta in generic_params(model.domains.values(), 1 if len(given) == len(names) else 8):
        at = np.array([given.get(name, x) for name, x in zip(names, theta, strict=True)])
        finding = check_weights(lambda t: function(pd.Series(t, names)), model.domains, at)
        if not finding.holds:
            break
    return finding


def check_weights(
    function: Callable[[Floats], Any], named: Mapping[str, Domain], theta: Floats
) -> Finding:
    """Test numerically whether V is positive definite, bounded and smooth near `theta`."""
    names, domains = tuple(named), list(named.values())
    low, high = np.array([(domain.low, domain.high) for domain in domains]).reshape(-1, 2).T
    radius = _RADIUS * natural_steps(domains, theta)
    down, up = np.minimum(radius, (theta - low) / 2), np.minimum(radius, (high - theta) / 2)
    at_fault: tuple[str, ...] = ()
    try:
        _require_definite(_evaluate(function, theta), theta)
        for name, axis in zip(names, np.eye(len(theta)), strict=True):
            at_fault = (name,)
            _require_smooth(function, theta - down * axis, theta + up * axis)
    except _InvalidWeightsError as error:
        fault, where = error.args
        detail = (
            f"The weights {fault} at {write_values(names, where)}, so the theory "
            "behind the standard errors does not apply. Use fixed weights, or correct the function."
        )
        return Finding(False, False, detail, at_fault)
    detail = "The weights are positive definite, bounded and smooth around the values tried."
    return Finding(True, False, detail)


def _evaluate(function: Callable[[Floats], Any], theta: Floats) -> Floats:
    try:
        with np.errstate(all="ignore"):
            weights = np.asarray(function(theta.copy()), dtype=np.float64)
    except Exception as error:  # the user's code
        fault = f"cannot be computed ({type(error).__name__}: {error})"
        raise _InvalidWeightsError(fault, theta) from error
    if weights.ndim not in (1, 2) or len(set(weights.shape)) > 1 or not weights.size:
        raise _InvalidWeightsError(f"have the shape {weights.shape}, not (p,) or (p, p)", theta)
    if not np.isfinite(weights).all():
        raise _InvalidWeightsError("are not bounded", theta)
    return weights


def _require_definite(weights: Floats, theta: Floats) -> None:
    if np.abs(weights - weights.T).max() > 1e-8 * np.abs(weights).max():
        raise _InvalidWeightsError("are not symmetric", theta)
    values = weights if weights.ndim == 1 else np.linalg.eigvalsh(weights)
    floor = 0.0 if weights.ndim == 1 else values.max() / _WORST_CONDITION
    if not values.min() > max(floor, 0.0):
        raise _InvalidWeightsError("are not positive definite", theta)


def _require_smooth(function: Callable[[Floats], Any], start: Floats, end: Floats) -> None:
    """Close in on a segment's roughest place, where second differences must fall like h**2."""
    curvatures: list[float] = []
    for _ in range(7):
        thetas = np.linspace(start, end, 9)
        samples = [_evaluate(function, theta) for theta in thetas]
        if len({sample.shape for sample in samples}) > 1:
            raise _InvalidWeightsError("change their shape", thetas[4])
        if not curvatures:
            size = np.abs(samples).max(axis=0)
            size = size if size.ndim == 1 else np.full(size.shape, size.max())
            for sample, theta in zip(samples, thetas, strict=True):
                _require_definite(sample, theta)
        curvature = np.abs(np.diff(np.array(samples) / size, 2, axis=0)).reshape(7, -1).max(axis=1)
        worst = int(curvature.argmax())
        curvatures.append(curvature[worst])
        if curvature[worst] < 1e-10:
            return
        start, end = thetas[worst], thetas[worst + 2]
    # The step fell 256-fold over the last four rounds: at a kink the second difference falls about
    # as much, and where all is smooth 65,536-fold.
    if curvatures[-1] > curvatures[-5] / 1500:
        fault = "are not bounded" if curvatures[-1] > 10 * curvatures[-5] else "are not smooth"
        raise _InvalidWeightsError(fault, thetas[worst + 1])


# Conformance: whether a model works everywhere in the package


def model_checks(model: Declaration) -> dict[str, Callable[[], Outcome]]:
    """The conformance checks of a model, by name."""
    names = "validity", "finite", "accuracy", "identifiability", "storage", "simulation"
    checks = _valid, _finite, _accurate, _identifiable, storable, _simulable
    return {name: partial(run, model) for name, run in zip(names, checks, strict=True)}


def _valid(model: Declaration) -> Outcome:
    finding = validity(model)
    return finding.holds is not False, finding.detail


def _identifiable(model: Declaration) -> Outcome:
    finding = identifiability(model, _trial_lags(model, 3), {})
    return finding.rank == len(model.param_names), finding.detail


def _where(model: Declaration, lag: Floats, theta: Floats) -> str:
    return f"at {write_lags(lag)} with {write_values(model.param_names, theta)}"


def _finite(model: Declaration) -> Outcome:
    d = len(model.lags)
    lags = np.vstack([np.zeros((1, d)), *(short_lags(d, 1) * size for size in (1, 1e-3, 1e3))])
    lags = trial_rows(model) if model.covariates else lags
    thetas = search_params(model.domains.values(), 32)
    # delta may overflow to infinity, which is independence.
    for i, j in np.argwhere(np.isnan(model.bind(lags).value(thetas)))[:1]:
        return False, f"The formula has no value {_where(model, lags[j], thetas[i])}."
    return True, "The formula has a value at lag 0, on the axes and up to the domains' ends."


def _accurate(model: Declaration) -> Outcome:
    """Value and gradient against 50-digit arithmetic, the gradient by differences."""
    precise = PreciseExpression(model.expr, (*model.variables, *model.param_names))
    lags = generic_rows(model, 3) * 3
    for lag, theta in zip(lags, generic_params(model.domains.values(), 3, 0.5), strict=True):
        value, gradient = model.bind(lag[None]).value_and_gradient(theta)
        truth = precise.with_slopes([*lag.tolist(), *theta.tolist()], len(lag))
        if not np.allclose([*value, *gradient[0]], truth, 1e-6, 1e-8 * np.abs(truth).max()):
            return False, f"The value or gradient is inaccurate {_where(model, lag, theta)}."
    return True, "The value and gradient agree with 50-digit arithmetic."


def storable(own: Declared) -> Outcome:
    """Whether a model or a family can be saved, pickled and typeset."""
    copies = restore(json.loads(json.dumps(own._saved_form()))), pickle.loads(pickle.dumps(own))
    same = all(copy == own for copy in copies) and bool(latex(own.expr))
    return same, f"It {'is' if same else 'is not'} the same after saving and pickling."


def _simulable(model: Declaration) -> Outcome:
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
    same = np.allclose(total, whole, 1e-8, 1e-12 * whole[np.isfinite(whole)].max(initial=0))
    return same, f"The terms that the simulator draws {'do not ' * (not same)}add up to delta."
