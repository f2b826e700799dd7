"""Whether a formula is a variogram, or an extremogram: a proof, or else a counterexample."""

import math
from collections.abc import Callable, Iterator
from functools import cache, lru_cache, partial
from itertools import chain, combinations, islice
from typing import Any

import numpy as np
import sympy as sp

from extremofit._core import Floats, Ints
from extremofit.models.checks.findings import Counterexample, Validity, write_lags, write_values
from extremofit.models.covariates import (
    delta_between,
    embedding,
    exchange_ends,
    network_points,
    stationary,
)
from extremofit.models.declaration import STATION_EFFECT, Declaration, by_name, generic_rows
from extremofit.models.domains import (
    POSITIVE,
    generic_lags,
    generic_params,
    point,
    point_in,
    search_params,
)
from extremofit.models.evaluation import NotRealError, PreciseExpression
from extremofit.models.expressions import (
    OutOfBudgetError,
    attempt,
    degree,
    has_lag,
    linear_forms,
    names_in,
    split_factor,
    within_budget,
)
from extremofit.models.prover import Prover, is_zero
from extremofit.models.special import Expr

_TRIALS = 32
_SPACINGS = np.array([1.0, 0.7, 0.5, 0.35, 0.25, 0.15, 0.07, 0.02, 1.5, 3.0])
_SIDES = {1: (3, 40), 2: (4, 11), 3: (5,), 4: (4,)}
_DISTANCES = np.geomspace(1e-9, 1e9, 181)
_MARGIN = 1e-9
_MOST_SITES = 300  # of a network, at each of three times

_Refutation = tuple[Counterexample, str]  # with the reason in words


@lru_cache(maxsize=256)
def validity(model: Declaration) -> Validity:
    """Prove the model valid from its structure, or else look for a counterexample."""
    rules = _prove_with_covariates(model) if model.covariates else prove(model)
    if rules is None:
        return _search_with_covariates(model) if model.covariates else search_validity(model)
    claim = (
        "delta is 0 at lag 0, symmetric and conditionally negative definite"
        if model.is_variogram
        else "rho is a probability, 1 at lag 0, symmetric and positive definite, as an extremogram "
        "with A = B must be; whether some process has it is not checked"
    )
    detail = f"On the whole domain {claim}. Rules used: {'; '.join(rules) or 'none'}."
    return Validity(True, True, detail)


def validity_on_network(model: Declaration, theta: Floats | None = None) -> Validity:
    """`validity`; where that is not settled, a test on the model's sites, at `theta` if given."""
    if (general := validity(model)).holds is not None or model.network is None:
        return general
    points = network_points(model, _MOST_SITES, (0, 1, 2))
    thetas = search_params(model.domains.values(), _TRIALS) if theta is None else theta[None]
    for trial in thetas:
        if example := negative_contrast(model, trial, points):
            detail = (
                f"At {write_values(model.param_names, trial)}, {model.symbol} gives a contrast of "
                f"these stations the negative variance {-example.value:.3g}, so no process has it. "
                "Narrow the domains, or correct the formula or the covariates."
            )
            return Validity(False, False, detail, (), example)
    tried = "these values" if len(thetas) == 1 else f"{len(thetas)} parameter values"
    return Validity(True, False, f"No rule proves it, but it holds on these stations at {tried}.")


# Proofs


def prove(model: Declaration) -> list[str] | None:
    """The rules that prove a model without covariates valid, or None."""
    prover = Prover(model.lags, model.declared)
    if not attempt(lambda: _proves(model, prover)):
        return None
    mapped = any(degree(part, model.lags) == 1 for part in model.expr.atoms(sp.Add))
    return [*prover.used, *["linear maps of the lag"] * mapped]


def _proves(model: Declaration, prover: Prover) -> bool:
    if model.is_variogram:
        return prover.is_variogram(model.expr)
    origin = prover.positive_definite(model.expr)
    return origin is not None and is_zero(origin - 1) and prover.ranges.nonnegative(model.expr)


def _prove_with_covariates(model: Declaration) -> list[str] | None:
    """Differences of covariates are further lags, and stations may have nuggets of their own."""
    expr, axes = embedding(model)
    nuggets, terms = sp.sift(sp.Add.make_args(expr), lambda t: has_lag(t, model.columns), True)
    if not attempt(lambda: all(_is_station_nugget(model, term) for term in nuggets)):
        return None
    rules = prove(stationary(model, sp.Add(*terms), tuple(axes)))
    further = {"differences of covariates as lags": axes, "a nugget for each station": nuggets}
    return None if rules is None else rules + [rule for rule, used in further.items() if used]


def _is_station_nugget(model: Declaration, term: Expr) -> bool:
    """Whether `term` is g(x_1) + g(x_2) between different places, for some g >= 0."""
    effects = {f"{STATION_EFFECT}_{end}": POSITIVE for end in (1, 2)}
    prover = Prover(model.lags, {**model.declared, **effects})
    jump, sizes = term.as_independent(*map(sp.Symbol, model.columns), as_Add=False)
    ends = [{n[-1] for n in names_in(g) if n in model.columns} for g in sp.Add.make_args(sizes)]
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


# Counterexamples


def search_validity(model: Declaration) -> Validity:
    """The numerical verdict on a model without covariates: refuted, or not settled."""
    with np.errstate(all="ignore"):
        search = _CounterexampleSearch(model)
        origin, values = search.off_origin(), search.out_of_range()
        shape = chain(search.asymmetric(), search.indefinite())
        if found := next(chain(origin, values, shape) if model.is_variogram else values, None):
            return _refuted(model, *found)
        # An extremogram of two different sets is bound only to be a probability.
        if found := next(chain(origin, shape), None):
            detail = f"It cannot be an extremogram with A = B, only of different sets: {found[1]}."
            return Validity(None, False, detail, (), found[0])
    tried = f"a search of lattices at {len(search.thetas)} parameter values"
    return Validity(None, False, f"No rule proves it, and {tried} found no counterexample.")


def _refuted(model: Declaration, example: Counterexample, reason: str) -> Validity:
    """The parameters at fault are those that at some other value make the model provable."""

    def is_provable(name: str, value: float) -> bool:
        domains = {key: point(x) for key, x in (example.params | {name: value}).items()}
        return bool(attempt(partial(_proves, model, Prover(model.lags, domains)), 50_000))

    at_fault = tuple(
        name
        for name, domain in model.declared.items()
        if any(is_provable(name, x) for x in point_in(domain, np.array([0.5, 0.02, 0.98])).tolist())
    )
    where = f"At {write_values(example.params, example.params.values())}, " * bool(example.params)
    remedy = "Correct the formula" + " or narrow the domains" * bool(example.params)
    remedy = f"Narrow the domain of {' or '.join(at_fault)}" if at_fault else remedy
    stop = "" if reason.endswith("?") else "."
    return Validity(False, True, f"{where}{reason}{stop} {remedy}.", at_fault, example)


class _CounterexampleSearch:
    """Yields counterexamples at many parameter values, each confirmed in 50-digit arithmetic."""

    def __init__(self, model: Declaration) -> None:
        self.model, self.d = model, len(model.lags)
        self.thetas = search_params(model.domains.values(), _TRIALS)
        self.precise = PreciseExpression(model.expr, (*model.lags, *model.param_names))
        self.failures_left = 12  # confirmations that may fail before the search stops asking
        along = (np.eye(self.d)[:, None] * _DISTANCES[:, None]).reshape(-1, self.d)
        profiles = model.bind(along).value(self.thetas).reshape(len(self.thetas), self.d, -1)
        self.scales = _characteristic_scale(np.abs(profiles - model.origin))

    def _confirms(
        self, test: Callable[..., Any], theta: Floats, lags: Floats, if_not_real: bool = False
    ) -> bool:
        """Whether `test` holds for the precise values at the `lags`, less that due at lag 0."""

        def values() -> list[Any]:
            return [self.precise([*lag, *theta]) - self.model.origin for lag in lags]

        try:
            holds = self.failures_left > 0 and bool(test(*within_budget(values, 3_000_000)))
        except (ArithmeticError, OutOfBudgetError) as error:
            holds = if_not_real and isinstance(error, NotRealError)
        self.failures_left -= not holds
        return holds

    def _refutation(
        self, theta: Floats, points: Floats, value: float, fault: str, weights: Floats | None = None
    ) -> _Refutation:
        example = Counterexample(by_name(self.model, theta), points, weights, float(value))
        return example, f"{self.model.symbol} {fault}"

    def _samples(self) -> Iterator[tuple[Floats, Floats, Floats]]:
        """Parameters, lags at their scale, and the values there."""
        steps = np.vstack([np.eye(self.d), -np.eye(self.d), generic_lags(self.d)])
        for theta, scale in zip(self.thetas, self.scales, strict=True):
            lags = np.vstack([steps, steps * scale, steps * scale * 10])
            yield theta, lags, self.model.bind(lags).value(theta)

    def off_origin(self) -> Iterator[_Refutation]:
        """Parameters at which the value at lag 0 is not 0 (for an extremogram, 1)."""
        zero, origin = np.zeros((1, self.d)), self.model.origin
        values = self.model.bind(zero).value(self.thetas)[:, 0]
        for theta, value in zip(self.thetas, values, strict=True):
            is_off = abs(value - origin) > 1e-12
            if np.isinf(value) or (
                is_off and self._confirms(lambda x: abs(x) > 1e-12, theta, zero)
            ):
                fault = f"is {value:.4g} at lag 0, and not {origin:g}"
                yield self._refutation(theta, zero, value, fault)

    def out_of_range(self) -> Iterator[_Refutation]:
        """Lags at which the value is not a real number from 0 up (for an extremogram, to 1)."""
        origin, most = self.model.origin, self.model.origin or math.inf
        for theta, lags, values in self._samples():
            wrong = ~((values >= -_MARGIN) & (values <= most + _MARGIN))
            lag, value = lags[wrong.argmax()], values[wrong.argmax()]
            if wrong.any() and self._confirms(
                lambda x: not -1e-12 <= x + origin <= most + 1e-12, theta, lag[None], True
            ):
                fault = "has no real value" if np.isnan(value) else f"is {value:.4g}"
                hint = "; is an abs() missing?" if lag.min() < 0 and (lag != 0).sum() == 1 else ""
                yield self._refutation(
                    theta, lag[None], value, f"{fault} at {write_lags(lag)}{hint}"
                )

    def asymmetric(self) -> Iterator[_Refutation]:
        """Lags whose opposites have other values."""
        for theta, lags, values in self._samples():
            others = self.model.bind(-lags).value(theta)
            gaps = np.nan_to_num(np.abs(values - others) / (np.abs(values) + np.abs(others)))
            i = int(gaps.argmax())
            pair = np.array([lags[i], -lags[i]])
            if gaps[i] > _MARGIN and self._confirms(lambda x, y: abs(x - y) > 1e-20, theta, pair):
                fault = (
                    f"is not symmetric: it is {values[i]:.6g} at {write_lags(lags[i])} and "
                    f"{others[i]:.6g} at its opposite"
                )
                yield self._refutation(theta, pair, values[i], fault)

    def indefinite(self) -> Iterator[_Refutation]:
        """Lattices on which a contrast has negative variance. Small lattices are tried first."""
        designs = [(f, *_lattice(len(f), n)) for f in _frames(self.d) for n in _SIDES[len(f)]]
        sign = 1 - 2 * self.model.origin  # 1 - rho has to be a variogram too

        def is_positive(shares: Any, *exact: Any) -> bool:
            total = sign * self.precise.context.fdot(exact, shares[: len(exact)].tolist())
            return bool(total > 1e-2 * _MARGIN * max(map(abs, exact)))

        for frame, points, steps, index in sorted(designs, key=lambda design: len(design[1])):
            count = len(self.thetas) if len(frame) < 4 else 8
            for theta, scale in zip(self.thetas[:count], self.scales, strict=False):
                bases = _SPACINGS[:, None, None] * frame * scale
                values = self.model.bind((steps @ bases).reshape(-1, self.d)).value(theta)
                deltas = sign * (values.reshape(len(bases), -1) - self.model.origin)
                for basis, delta in zip(bases, deltas, strict=True):
                    if (weights := worst_contrast(delta[index])) is None:
                        continue
                    shares = np.bincount(index.ravel(), np.outer(weights, weights).ravel())
                    half, value = steps[: len(steps) // 2] @ basis, shares @ delta
                    if self._confirms(partial(is_positive, shares), theta, half):
                        fault = (
                            f"gives a contrast of {len(weights)} points on a lattice the negative "
                            f"variance {-value:.3g}"
                        )
                        yield self._refutation(theta, points @ basis, value, fault, weights)


@cache
def _lattice(rank: int, side: int) -> tuple[Floats, Floats, Ints]:
    """Whole-number points, their distinct differences, and which of those each pair has."""
    points = np.indices((side,) * rank).reshape(rank, -1).T
    lags = np.indices((2 * side - 1,) * rank).reshape(rank, -1).T - (side - 1)
    code = points @ (2 * side - 1) ** np.arange(rank)[::-1]
    return points.astype(float), lags.astype(float), code[:, None] - code + len(lags) // 2


def _frames(d: int) -> Iterator[Floats]:
    """Lines, planes and so on along the axes, and one oblique frame for each number of them."""
    oblique = np.linalg.qr(generic_lags(d, d))[0]
    for rank in range(1, min(d, 4) + 1):
        for axes in islice(combinations(range(d), rank), 4):
            yield np.eye(d)[list(axes)]
        if rank < min(d, 3):
            yield oblique[:rank]


def _characteristic_scale(profiles: Floats) -> Floats:
    """For each profile, the distance at which it bends most; for a pure power, where it is 1."""
    logs = np.log(profiles)
    top = np.nan_to_num(profiles, posinf=0.0).max(axis=-1, keepdims=True)
    bend = np.nan_to_num(np.abs(np.diff(logs, 2)), posinf=0.0)
    # Far below a sill there is only rounding noise, and past the first peak only repetition.
    at_sill = profiles[..., -30:].max(axis=-1) < 2 * profiles[..., -60:-30].max(axis=-1)
    settled = at_sill[..., None]
    bend[profiles[..., 1:-1] < np.where(settled, 1e-3 * top, 1e-8)] = 0
    bend[np.maximum.accumulate(np.diff(logs) < -1e-3, axis=-1)[..., :-1] & settled] = 0
    from_one = np.nan_to_num(np.abs(logs[..., 1:-1]), nan=np.inf)
    place = np.where(bend.max(axis=-1) > 1e-4, bend.argmax(axis=-1), from_one.argmin(axis=-1))
    return np.where(top[..., 0] > 0, _DISTANCES[1:-1][place], 1.0)


def worst_contrast(delta: Floats) -> Floats | None:
    """Weights of sum 0 that make w' delta w clearly positive, if there are any."""
    if not np.isfinite(delta).all():
        return None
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


def negative_contrast(model: Declaration, theta: Floats, points: Floats) -> Counterexample | None:
    """Weights on these points in space and time whose sum would have a negative variance."""
    delta = delta_between(model, theta, points)
    delta = (1 - 2 * model.origin) * (delta - model.origin * (1 - np.eye(len(points))))
    if (weights := worst_contrast(delta)) is None:
        return None
    return Counterexample(by_name(model, theta), points, weights, float(weights @ delta @ weights))


def _search_with_covariates(model: Declaration) -> Validity:
    """Refute what is wrong on any sites. The rest depends on the sites, so it is not settled."""
    rows, d = generic_rows(model), len(model.lags)
    order = [model.variables.index(exchange_ends(model, sp.Symbol(c)).name) for c in model.columns]
    turned = np.hstack([-rows[:, :d], rows[:, order]])
    alone = np.hstack([0 * rows[:, :d], (rows + turned)[:, d:]])
    for name, value in model.own_values.items():
        alone[:, model.variables.index(name)] = value
    asymmetric = "is not symmetric: it changes when the two ends of a pair are exchanged"
    for theta in generic_params(model.domains.values(), 4) if model.is_variogram else ():
        there, back, own = (model.bind(each).value(theta) for each in (rows, turned, alone))
        for wrong, fault in (
            (rows[np.abs(there - back) > _MARGIN * np.abs(there)], asymmetric),
            (alone[np.abs(own) > 1e-12], "is not 0 between a station and itself"),
        ):
            if len(row := wrong[:1]):
                value = model.bind(row).value(theta).item()
                example = Counterexample(by_name(model, theta), row, None, value)
                detail = f"At {write_values(model.variables, row[0])}, delta {fault}."
                return Validity(False, True, f"{detail} Correct the formula.", (), example)
    expr, axes = embedding(model)
    if not has_lag(expr, model.columns):
        return search_validity(stationary(model, expr, tuple(axes)))
    return Validity(None, False, "No rule proves it for all sites; a fit tests it on its own.")
