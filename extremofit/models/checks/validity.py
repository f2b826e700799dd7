"""Whether a formula is a variogram, or an extremogram: a proof, or else a counterexample."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import combinations, islice
from typing import Any

import numpy as np
import sympy as sp

from extremofit._core import Floats, Ints
from extremofit.models.checks.findings import (
    Counterexample,
    Validity,
    as_lags,
    write_lags,
    write_values,
)
from extremofit.models.covariates import (
    delta_between,
    embedding,
    exchange_ends,
    network_points,
    stationary,
)
from extremofit.models.declaration import Declaration, generic_rows
from extremofit.models.domains import Domain, generic_lags, generic_params, point_in, search_params
from extremofit.models.expressions import (
    Expr,
    NotRealError,
    OutOfBudgetError,
    PreciseExpression,
    attempt,
    degree,
    has_lag,
    linear_forms,
    names_in,
    split_factor,
    within_budget,
)
from extremofit.models.network import STATION_EFFECT
from extremofit.models.prover import Prover, is_zero, point

_TRIALS = 32
_SPACINGS = np.array([1.0, 0.7, 0.5, 0.35, 0.25, 0.15, 0.07, 0.02, 1.5, 3.0])
_SIDES = {1: (3, 40), 2: (4, 11), 3: (5,), 4: (4,)}
_DISTANCES = np.geomspace(1e-9, 1e9, 181)
_MARGIN = 1e-9
_MOST_SITES = 300  # of a network, at each of three times

_Refutation = tuple[Counterexample, str]


@dataclass(frozen=True)
class _TrialLattice:
    """Whole-number points, their distinct differences, and which of those each pair has."""

    points: Floats
    lags: Floats
    index: Ints


@cache
def _lattice(rank: int, side: int) -> _TrialLattice:
    points = np.indices((side,) * rank).reshape(rank, -1).T
    lags = np.indices((2 * side - 1,) * rank).reshape(rank, -1).T - (side - 1)
    code = points @ (2 * side - 1) ** np.arange(rank)[::-1]
    return _TrialLattice(
        points.astype(float), lags.astype(float), code[:, None] - code + len(lags) // 2
    )


def _frames(d: int) -> Iterator[Floats]:
    """Lines, planes and so on along the axes, and one oblique frame for each number of them."""
    oblique = np.linalg.qr(generic_lags(d, d))[0]
    for rank in range(1, min(d, 4) + 1):
        for axes in islice(combinations(range(d), rank), 4):
            yield np.eye(d)[list(axes)]
        if rank < min(d, 3):
            yield oblique[:rank]


class _CounterexampleSearch:
    """Searches many parameter values, and confirms each counterexample in 50-digit arithmetic."""

    def __init__(self, model: Declaration) -> None:
        self.model, self.d = model, len(model.lags)
        self.thetas = search_params(model.domains.values(), _TRIALS)
        self.precise = PreciseExpression(model.expr, (*model.lags, *model.param_names))
        self.failures_left = 12  # confirmations that may fail before the search stops asking
        along = (np.eye(self.d)[:, None] * _DISTANCES[:, None]).reshape(-1, self.d)
        profiles = model.bind(along).value(self.thetas).reshape(len(self.thetas), self.d, -1)
        self.scales = _characteristic_scale(np.abs(profiles - model.origin))

    def _confirmed(self, test: Callable[[], Any], if_not_real: bool = False) -> bool:
        if self.failures_left > 0:
            try:
                if within_budget(test, 3_000_000):
                    return True
            except NotRealError:
                if if_not_real:
                    return True
            except (ArithmeticError, OutOfBudgetError):
                pass
        self.failures_left -= 1
        return False

    def _at(self, lag: Any, theta: Floats) -> Any:
        return self.precise([*lag, *theta])

    def _example(self, theta: Floats, points: Floats, weights: Any, value: float) -> Counterexample:
        params = dict(zip(self.model.param_names, theta.tolist(), strict=True))
        return Counterexample(params, points, weights, float(value))

    def _samples(self) -> Iterator[tuple[Floats, Floats, Floats]]:
        """Parameters, lags at their scale, and the values there."""
        steps = np.vstack([np.eye(self.d), -np.eye(self.d), generic_lags(self.d)])
        for theta, scale in zip(self.thetas, self.scales, strict=True):
            lags = np.vstack([steps, steps * scale, steps * scale * 10])
            yield theta, lags, self.model.bind(lags).value(theta)

    def out_of_range(self, most: float) -> _Refutation | None:
        """A lag at which the value is not a real number from 0 to `most`."""
        for theta, lags, values in self._samples():
            wrong = ~((values >= -_MARGIN) & (values <= most + _MARGIN))
            lag, value = lags[wrong.argmax()], values[wrong.argmax()]
            if wrong.any() and self._confirmed(
                lambda x=lag, t=theta: not -1e-12 <= self._at(x, t) <= most + 1e-12,  # type: ignore[misc]
                if_not_real=True,
            ):
                fault = "has no real value" if np.isnan(value) else f"is {value:.4g}"
                hint = "; is an abs() missing?" if lag.min() < 0 and (lag != 0).sum() == 1 else ""
                reason = f"{self.model.symbol} {fault} at the lag {write_lags(as_lags([lag]))}"
                return self._example(theta, lag[None], None, value), reason + hint
        return None

    def off_origin(self) -> _Refutation | None:
        """Parameters at which the value at lag 0 is not 0 (for an extremogram, 1)."""
        zero, origin = np.zeros((1, self.d)), self.model.origin
        for theta, (value,) in zip(
            self.thetas, self.model.bind(zero).value(self.thetas), strict=True
        ):
            if np.isinf(value) or (
                abs(value - origin) > 1e-12
                and self._confirmed(lambda t=theta: abs(self._at(zero[0], t) - origin) > 1e-12)  # type: ignore[misc]
            ):
                reason = f"{self.model.symbol} is {value:.4g} at lag 0, and not {origin:g}"
                return self._example(theta, zero, None, value), reason
        return None

    def asymmetric(self) -> _Refutation | None:
        """A lag whose opposite has another value."""
        for theta, lags, values in self._samples():
            others = self.model.bind(-lags).value(theta)
            gaps = np.nan_to_num(np.abs(values - others) / (np.abs(values) + np.abs(others)))
            i = int(gaps.argmax())
            if gaps[i] > _MARGIN and self._confirmed(
                lambda x=lags[i], t=theta: abs(self._at(x, t) - self._at(-x, t)) > 1e-20  # type: ignore[misc]
            ):
                reason = (
                    f"{self.model.symbol} is not symmetric: it is {values[i]:.6g} at the lag "
                    f"{write_lags(as_lags([lags[i]]))} and {others[i]:.6g} at its opposite"
                )
                return self._example(theta, np.array([lags[i], -lags[i]]), None, values[i]), reason
        return None

    def indefinite(self) -> _Refutation | None:
        """A lattice on which a contrast has negative variance. Small lattices are tried first."""
        designs = [(f, _lattice(len(f), n)) for f in _frames(self.d) for n in _SIDES[len(f)]]
        for frame, lattice in sorted(designs, key=lambda design: len(design[1].points)):
            count = len(self.thetas) if len(frame) < 4 else 8
            for theta, scale in zip(self.thetas[:count], self.scales, strict=False):
                bases = _SPACINGS[:, None, None] * frame * scale
                lags = (lattice.lags @ bases).reshape(-1, self.d)
                values = self.model.bind(lags).value(theta).reshape(len(bases), -1)
                for basis, row in zip(bases, values, strict=True):
                    if found := self._on_lattice(theta, lattice, basis, row):
                        return found
        return None

    def _on_lattice(
        self, theta: Floats, lattice: _TrialLattice, basis: Floats, values: Floats
    ) -> _Refutation | None:
        sign = 1 - 2 * self.model.origin  # 1 - rho has to be a variogram too
        delta = sign * (values - self.model.origin)
        weights = worst_contrast(delta[lattice.index]) if np.isfinite(delta).all() else None
        if weights is None:
            return None
        shares = np.bincount(lattice.index.ravel(), np.outer(weights, weights).ravel())
        half = len(shares) // 2

        def positive() -> bool:
            exact = [
                self._at(lag @ basis, theta) - self.model.origin for lag in lattice.lags[:half]
            ]
            total = sign * self.precise.context.fdot(exact, shares[:half].tolist())
            return bool(total > 1e-2 * _MARGIN * max(map(abs, exact)))

        if not self._confirmed(positive):
            return None
        value = float(shares @ delta)
        reason = (
            f"{self.model.symbol} gives a contrast of {len(weights)} points on a lattice the "
            f"negative variance {-value:.3g}"
        )
        return self._example(theta, lattice.points @ basis, weights, value), reason


def _characteristic_scale(profiles: Floats) -> Floats:
    """For each profile, the distance at which it bends most; for a pure power, where it is 1."""
    logs = np.log(profiles)
    top = np.nan_to_num(profiles, posinf=0.0).max(axis=-1, keepdims=True)
    bend = np.nan_to_num(np.abs(np.diff(logs, 2)), posinf=0.0)
    # Far below a sill there is only rounding noise, and past the first peak only repetition.
    settled = profiles[..., -30:].max(axis=-1, keepdims=True) < 2 * profiles[..., -60:-30].max(
        axis=-1, keepdims=True
    )
    bend[profiles[..., 1:-1] < np.where(settled, 1e-3 * top, 1e-8)] = 0
    bend[np.maximum.accumulate(np.diff(logs) < -1e-3, axis=-1)[..., :-1] & settled] = 0
    level = np.nan_to_num(np.abs(logs[..., 1:-1]), nan=np.inf)
    place = np.where(bend.max(axis=-1) > 1e-4, bend.argmax(axis=-1), level.argmin(axis=-1))
    return np.where(top[..., 0] > 0, _DISTANCES[1:-1][place], 1.0)


def worst_contrast(delta: Floats) -> Floats | None:
    """Weights of sum 0 that make w' delta w clearly positive, if there are any."""
    means, n = delta.mean(axis=0), len(delta)
    covariance = means + means[:, None] - means.mean() - delta
    margin = _MARGIN * n * np.abs(delta).max()
    try:
        np.linalg.cholesky(covariance + (margin or 1.0) * np.eye(n))
    except np.linalg.LinAlgError:
        if np.isfinite(covariance).all():
            weights = np.linalg.eigh(covariance)[1][:, 0]
            return np.asarray(weights - weights.mean())
    return None


def _proves(model: Declaration, prover: Prover) -> bool:
    if model.is_variogram:
        return prover.is_variogram(model.expr)
    origin = prover.positive_definite(model.expr)
    return origin is not None and is_zero(origin - 1) and prover.ranges.nonnegative(model.expr)


def prove(model: Declaration) -> list[str] | None:
    """The rules that prove the model valid, or None."""
    prover = Prover(model.lags, dict(model.declared))
    if not attempt(lambda: _proves(model, prover)):
        return None
    mapped = any(degree(part, model.lags) == 1 for part in model.expr.atoms(sp.Add))
    return [*prover.used, *["linear maps of the lag"] * mapped]


def _first(*searches: Callable[[], _Refutation | None]) -> _Refutation | None:
    return next(filter(None, (search() for search in searches)), None)


def _parameters_at_fault(model: Declaration, params: dict[str, float]) -> tuple[str, ...]:
    """The parameters that by themselves, at some other value, would make the model provable."""
    domains, names = dict(model.declared), []
    for name, domain in domains.items():
        for value in point_in(domain, np.array([0.5, 0.02, 0.98])).tolist():
            prover = Prover(model.lags, {k: point(v) for k, v in (params | {name: value}).items()})
            if attempt(lambda prover=prover: _proves(model, prover), 50_000):  # type: ignore[misc]
                names.append(name)
                break
    return tuple(names)


def _refuted(model: Declaration, refutation: _Refutation) -> Validity:
    example, reason = refutation
    at_fault = _parameters_at_fault(model, example.params)
    where = f"At {write_values(example.params, example.params.values())}, " * bool(example.params)
    remedy = f"Narrow the domain of {' or '.join(at_fault)}" if at_fault else "Correct the formula"
    if example.params and not at_fault:
        remedy += " or narrow the domains"
    stop = "" if reason.endswith("?") else "."
    return Validity(False, True, f"{where}{reason}{stop} {remedy}.", at_fault, example)


def search_validity(model: Declaration) -> Validity:
    """The numerical verdict alone: refuted, or not settled."""
    with np.errstate(all="ignore"):
        search = _CounterexampleSearch(model)
        in_range = [lambda: search.out_of_range(model.origin or math.inf)]
        shape = [search.off_origin, search.asymmetric, search.indefinite]
        # An extremogram of two different sets is bound only to be a probability.
        fatal, doubtful = (
            (in_range, shape) if not model.is_variogram else (shape[:1] + in_range + shape[1:], [])
        )
        if refutation := _first(*fatal):
            return _refuted(model, refutation)
        doubt = _first(*doubtful)
    if doubt:
        detail = f"It cannot be an extremogram with A = B, only of different sets: {doubt[1]}."
        return Validity(None, False, detail, (), doubt[0])
    return Validity(
        None,
        False,
        f"No rule proves it, and a search of lattices at {len(search.thetas)} parameter values "
        "found no counterexample.",
    )


def _prove_with_covariates(model: Declaration) -> list[str] | None:
    """Differences of covariates are further lags, and stations may have nuggets of their own."""
    expr, axes = embedding(model)
    terms = sp.Add.make_args(expr)
    nuggets = [term for term in terms if has_lag(term, model.columns)]
    if nuggets and not attempt(lambda: all(_is_station_nugget(model, t) for t in nuggets)):
        return None
    rules = prove(stationary(model, sp.Add(*(t for t in terms if t not in nuggets)), tuple(axes)))
    further = ["differences of covariates as lags"] * bool(axes)
    return (
        None if rules is None else rules + further + ["a nugget for each station"] * bool(nuggets)
    )


def _is_station_nugget(model: Declaration, term: Expr) -> bool:
    """Whether `term` is g(x_1) + g(x_2) between different places, for some g >= 0."""
    effects = {f"{STATION_EFFECT}_{end}": Domain(0.0, math.inf) for end in (1, 2)}
    prover = Prover(model.lags, dict(model.declared) | effects)
    jump, sizes = term.as_independent(*map(sp.Symbol, model.columns), as_Add=False)
    ends = [
        {name[-2:] for name in names_in(g) & set(model.columns)} for g in sp.Add.make_args(sizes)
    ]
    factor, steps = split_factor(jump, model.lags)
    return (
        model.is_variogram
        and 2 not in model.ranks.values()
        and all(len(end) <= 1 for end in ends)
        and names_in(sizes) <= {*model.columns, *model.param_names}
        and sizes == exchange_ends(model, sizes)
        and prover.ranges.nonnegative(sizes)
        and len(steps) == 1
        and prover.nugget(factor, steps[0]) == 0
        and set(map(sp.Symbol, model.space)) <= set(linear_forms(steps[0], model.lags))
    )


def _search_with_covariates(model: Declaration) -> Validity:
    """Refute what is wrong on any sites. The rest depends on the sites, so it is not settled."""
    rows, d = generic_rows(model), len(model.lags)
    order = [model.variables.index(exchange_ends(model, sp.Symbol(c)).name) for c in model.columns]
    turned = np.hstack([-rows[:, :d], rows[:, order]])
    alone = np.hstack([0 * rows[:, :d], (rows + turned)[:, d:]])
    for name, value in model.own_values.items():
        alone[:, model.variables.index(name)] = value
    for theta in generic_params(model.domains.values(), 4) if model.is_variogram else ():
        there, back, own = (model.bind(each).value(theta) for each in (rows, turned, alone))
        faults = {
            "is not symmetric: it changes when the two ends of a pair are exchanged": (
                rows,
                np.abs(there - back) > _MARGIN * np.abs(there),
            ),
            "is not 0 between a station and itself": (alone, np.abs(own) > 1e-12),
        }
        for reason, (at, wrong) in faults.items():
            if wrong.any():
                row, params = (
                    at[wrong][:1],
                    dict(zip(model.param_names, theta.tolist(), strict=True)),
                )
                example = Counterexample(params, row, None, model.bind(row).value(theta).item())
                where = write_values(model.variables, row[0])
                return Validity(
                    False, True, f"At {where}, delta {reason}. Correct the formula.", (), example
                )
    expr, axes = embedding(model)
    if not has_lag(expr, model.columns):
        return search_validity(stationary(model, expr, tuple(axes)))
    return Validity(None, False, "No rule proves it for all sites; a fit tests it on its own.")


def negative_contrast(model: Declaration, theta: Floats, points: Floats) -> Counterexample | None:
    """Weights on these points in space and time whose sum would have a negative variance."""
    delta = delta_between(model, theta, points)
    delta = (1 - 2 * model.origin) * (delta - model.origin * (1 - np.eye(len(points))))
    weights = worst_contrast(delta) if np.isfinite(delta).all() else None
    if weights is None:
        return None
    params = dict(zip(model.param_names, theta.tolist(), strict=True))
    return Counterexample(params, points, weights, float(weights @ delta @ weights))


def validity_on_network(model: Declaration, thetas: Floats | None = None) -> Validity:
    """`validity`; where that is not settled, a test on the model's sites at these parameters."""
    if (general := validity(model)).holds is not None or model.network is None:
        return general
    points = network_points(model, _MOST_SITES, (0, 1, 2))
    thetas = search_params(model.domains.values(), _TRIALS) if thetas is None else thetas
    for theta in thetas:
        if example := negative_contrast(model, theta, points):
            detail = (
                f"At {write_values(model.param_names, theta)}, {model.symbol} gives a contrast of "
                f"these stations the negative variance {-example.value:.3g}, so no process has it. "
                "Narrow the domains, or correct the formula or the covariates."
            )
            return Validity(False, False, detail, (), example)
    tried = "these values" if len(thetas) == 1 else f"{len(thetas)} parameter values"
    return Validity(True, False, f"No rule proves it, but it holds on these stations at {tried}.")


@lru_cache(maxsize=256)
def validity(model: Declaration) -> Validity:
    """Prove the model valid from its structure, or else look for a counterexample."""
    rules = _prove_with_covariates(model) if model.covariates else prove(model)
    if rules is None:
        return _search_with_covariates(model) if model.covariates else search_validity(model)
    claim = (
        "rho is a probability, 1 at lag 0, symmetric and positive definite, as an extremogram "
        "with A = B must be; whether some process has it is not checked"
        if not model.is_variogram
        else "delta is 0 at lag 0, symmetric and conditionally negative definite"
    )
    return Validity(
        True, True, f"On the whole domain {claim}. Rules used: {'; '.join(rules) or 'none'}."
    )
