"""The checks of a model put together: the full report, the notes of a fit, and the weights."""

from collections.abc import Callable, Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np

from extremofit._core import ExtremofitError, Floats, Note
from extremofit.models.checks.differentiability import differentiability
from extremofit.models.checks.findings import CheckReport, Finding, write_values
from extremofit.models.checks.identifiability import identifiability
from extremofit.models.checks.mixing import mixing
from extremofit.models.checks.validity import negative_contrast, validity, validity_on_network
from extremofit.models.covariates import trial_rows
from extremofit.models.declaration import Declaration
from extremofit.models.domains import (
    Domain,
    generic_params,
    natural_steps,
    read_some_params,
    short_lags,
)

_MAX_LAGS = 20_000
_RADIUS = 0.2  # of the neighbourhood, in natural steps
_WORST_CONDITION = 1e14


class _InvalidWeightsError(Exception):
    """A point at which the weights are not as they must be."""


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


def check(
    model: Declaration, offsets: Any, params: Any, increasing: Any, weights: Any
) -> CheckReport:
    """Make every check, from the arguments of the public `check` method."""
    usual = trial_rows(model) if model.covariates else short_lags(len(model.lags), 2)
    lags = usual if offsets is None else model.read_offsets(offsets)
    lags = lags if lags.shape[1] == len(model.variables) else model.with_typical_covariates(lags)
    if not 0 < len(lags) <= _MAX_LAGS:
        raise ExtremofitError(f"check takes from 1 to {_MAX_LAGS:,} lags, not {len(lags):,}")
    given = read_some_params(params, model.domains, model.fixed)
    axes = _read_increasing(model, increasing)
    chosen = " between stations" if model.covariates else " short ones, in all directions"
    at_point = len(given) == len(model.param_names)
    header = {
        "Model": model.name,
        "Formula": f"{model.symbol} = {model.formula}",
        "Lags": f"{len(lags):,}" + chosen * (offsets is None),
        "Parameters": write_values(given, given.values()) or "the whole domain",
    }
    return CheckReport(
        validity_on_network(
            model, np.array([[given[n] for n in model.param_names]]) if at_point else None
        ),
        identifiability(model, lags, given),
        differentiability(model, lags, given),
        mixing(model, axes, given),
        None if weights is None else _weights_finding(model, weights, given),
        header,
    )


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
    is_open = model.covariates and validity(model).holds is None
    if is_open and negative_contrast(model, theta, points):
        raise ExtremofitError(
            f"at {write_values(model.param_names, theta)} the model {model.name!r} is not a valid "
            "variogram between these sites, so no process has it; narrow its domains, or correct "
            "the formula or the covariates"
        )


def notes_at(
    model: Declaration, offsets: Floats, theta: Floats, increasing: Iterable[int]
) -> list[Note]:
    """The findings that apply at an estimate, as cautions for its summary."""
    given = dict(zip(model.param_names, np.asarray(theta).tolist(), strict=True))
    found: list[Note] = []

    def caution(code: str, opening: str, finding: Finding, **figures: str) -> None:
        note = Note(
            code,
            "warning" if finding is valid and finding.holds is False else "caution",
            opening,
            **figures,
        ).to_dict()
        note["parts"] += Note.of_text(finding.detail).to_dict()["parts"]  # with its options
        found.append(Note.from_dict(note))

    if (valid := validity_on_network(model, np.array([theta]))).holds is None:
        caution("validity-unsettled", "The model's validity is not settled. ", valid)
    elif not valid.holds:
        caution("invalid-at-estimate", "The fitted model is not valid. ", valid)
    identified = identifiability(model, offsets, given, quick=True)
    if identified.holds is False:
        names = ", ".join(identified.parameters)
        caution("not-unique", "The estimate is not unique. ", identified, parameters=names)
    elif identified.weak:
        caution("weakly-identified", "", identified, parameters=", ".join(identified.weak))
    if (smooth := differentiability(model, offsets, given, quick=True)).holds is False:
        opening = (
            "The extremogram is not differentiable at the estimate, so the standard errors of "
            "{parameters} are unreliable. "
        )
        caution("not-differentiable", opening, smooth, parameters=", ".join(smooth.parameters))
    if (mixes := mixing(model, tuple(increasing), given)).holds is False:
        caution("not-mixing", "The mixing condition fails: ", mixes)
    return found


def _evaluate(function: Callable[[Floats], Any], theta: Floats) -> Floats:
    try:
        with np.errstate(all="ignore"):
            weights = np.asarray(function(theta.copy()), dtype=np.float64)
    except Exception as error:  # the user's code
        raise _InvalidWeightsError(
            f"cannot be computed ({type(error).__name__}: {error})", theta
        ) from error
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
