"""A family's formula for chi: its values, its limit as p goes to 0, and the link made from it."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import sympy as sp

from extremofit._core import EXCEEDANCE, ExtremofitError, Floats
from extremofit.families.links import Curve, Link, Tail, at_level_of, limit_of, probability_of
from extremofit.models import (
    Domain,
    Expr,
    SpecialFunction,
    attempt,
    compile_expression,
    guarded,
    number,
    parse,
    search_params,
    substitute,
    write,
)

T = TypeVar("T")

VARIABLES = ("delta", "p")
_LARGEST = 1e100  # stands for an infinite delta, which would turn slopes into 0 * inf

DELTAS = np.concatenate([[1e-12, 1e-8], np.logspace(-6, 3, 73), [1e4, 1e6, 1e12]])
TYPICAL_TAIL = 0.05
_FAR = np.array([1e12, 1e100])  # the second, unless the formula overflows there
_N_TEST_PARAMS = 32

_DELTA, _P = sp.symbols(VARIABLES)
_LIMIT_DELTAS = np.array([1.0, 0.3, 3.0, 0.03, 30.0])
_RARE = np.array([1e-30, 1e-100])


@dataclass(frozen=True)
class CompiledFormula:
    """A formula in `VARIABLES` and the parameters `own`, parsed and compiled when first needed."""

    text: str
    own: tuple[str, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return (*VARIABLES, *self.own)

    @cached_property
    def expr(self) -> Expr:
        return parse(self.text, self.names)

    @cached_property
    def _compiled(self) -> tuple[Callable[..., Any], Callable[..., Any], bool]:
        with np.errstate(all="ignore"):
            return compile_expression(self.expr, (), self.names)(np.empty((0, 0)), 0.0)

    def value(self, *args: Floats) -> Floats:
        """The formula as it stands, at one array for each of `names`."""
        with np.errstate(all="ignore"):
            return _broadcast(self._compiled[0](*args), np.broadcast(*args).shape)

    def with_slopes(self, *args: Floats) -> Curve:
        """The value, then its derivative in each of `names`."""
        with np.errstate(all="ignore"):
            value, slopes = self._compiled[1](*args)
        shape = np.broadcast(*args).shape
        return tuple(_broadcast(part, shape) for part in (value, *slopes))

    def __reduce__(self) -> tuple[Any, ...]:
        return CompiledFormula, (self.text, self.own)  # without the compiled functions


def _broadcast(part: Floats, shape: tuple[int, ...]) -> Floats:
    return np.asarray(part) if np.shape(part) == shape else np.full(shape, part)


class Limit(NamedTuple):
    """The limit, and whether it was derived, and not only tried numerically."""

    compiled: CompiledFormula
    proved: bool


@dataclass(frozen=True)
class ChiFormula:
    """The formula of chi over the domain of its parameters, with the values of those `fixed`.

    `declared_limit` is the text of its limit as p goes to 0; None leaves it to be derived.
    """

    text: str
    declared_limit: str | None
    declared: tuple[tuple[str, Domain], ...] = ()
    fixed: tuple[tuple[str, float], ...] = ()

    @cached_property
    def compiled(self) -> CompiledFormula:
        return CompiledFormula(self.text, tuple(name for name, _ in self.declared))

    @cached_property
    def expr(self) -> Expr:
        """chi, with numbers in place of the fixed parameters."""
        return self.held(self.compiled.expr)

    @cached_property
    def limit(self) -> Limit | None:
        """The declared or derived limit, or None if it is not known."""
        if self.declared_limit is None:
            return _derive_limit(self)
        return Limit(CompiledFormula(self.declared_limit, self.compiled.own), proved=False)

    @property
    def domains(self) -> dict[str, Domain]:
        """The domains of the free parameters."""
        return {name: domain for name, domain in self.declared if name not in dict(self.fixed)}

    def free_of(self, each: Sequence[T]) -> list[T]:
        """Of one item for each declared parameter, those of the free ones."""
        pairs = zip(self.declared, each, strict=True)
        return [item for (name, _), item in pairs if name in self.domains]

    def held(self, expr: Expr) -> Expr:
        """`expr`, with numbers in place of the fixed parameters."""
        values = {name: number(value) for name, value in self.fixed}
        return guarded(lambda: substitute(expr, values)) if values else expr

    def own(self, params: dict[str, float]) -> list[Floats]:
        """All the formula's parameters, from the free ones."""
        return [np.asarray((params | dict(self.fixed))[name]) for name in self.compiled.own]

    def params(self) -> list[dict[str, float]]:
        """Values of the free parameters, out to the ends of their domains."""
        domains = self.domains
        rows = search_params(domains.values(), _N_TEST_PARAMS).tolist()
        return [dict(zip(domains, row, strict=True)) for row in dict.fromkeys(map(tuple, rows))]

    def tables(
        self, deltas: Floats, probabilities: Floats
    ) -> Iterator[tuple[dict[str, float], Floats]]:
        """Each of `params`, and chi there with one row a delta and one column a probability."""
        for params in self.params():
            yield params, self.compiled.value(deltas[:, None], probabilities, *self.own(params))

    def lasting_dependence(self) -> tuple[dict[str, float], float] | None:
        """Parameters for which distant sites stay dependent at `TYPICAL_TAIL`, and their chi."""
        for params, table in self.tables(_FAR, np.array([TYPICAL_TAIL])):
            far = float(table[int(np.isfinite(table[1, 0])), 0])
            if not abs(far - TYPICAL_TAIL) < 1e-4:
                return params, far
        return None

    def is_max_stable(self) -> bool:
        """Whether chi at one level gives chi at all others as it does in a max-stable process."""
        probabilities = np.geomspace(0.5, 1e-6, 24)
        with np.errstate(all="ignore"):
            return all(
                np.allclose(
                    at_level_of(limit_of(table[:, :1], 0.5), probabilities)[0], table, 0, 1e-8
                )
                for _, table in self.tables(DELTAS, probabilities)
            )


def _derive_limit(chi: ChiFormula) -> Limit | None:
    """The first candidate that the formula does not contradict, or None."""
    expr = chi.expr
    candidates: list[tuple[Callable[[], Expr], bool]] = [
        (lambda: _piecewise_limit(expr, chi.domains), True)
    ]
    if chi.is_max_stable():
        half = sp.S.Half
        candidates += [
            (lambda: 2 - sp.log(substitute(expr, {"p": half}) / 2) / sp.log(half), False)
        ]
    elif all(table.max() < 1e-9 for _, table in chi.tables(_LIMIT_DELTAS[:1], _RARE[-1:])):
        candidates += [(lambda: sp.S.Zero, False)]
    for make, proved in candidates:
        # `substitute` refuses whatever sympy left unevaluated or infinite.
        text = attempt(lambda make=make: write(substitute(make(), {})))  # type: ignore[misc]
        if text and not contradiction(chi, limit := CompiledFormula(text, chi.compiled.own)):
            return Limit(limit, proved)
    return None


def contradiction(
    chi: ChiFormula, limit: CompiledFormula
) -> tuple[dict[str, float], float, float] | None:
    """Parameters, delta, and chi at a tiny p, where chi has converged, but not to `limit`."""
    for params, table in chi.tables(_LIMIT_DELTAS, _RARE):
        claimed = limit.value(_LIMIT_DELTAS, np.zeros(()), *chi.own(params))
        at_rest = np.abs(table[:, 1] - table[:, 0]) < 1e-10
        impossible = ~(np.abs(claimed - 0.5) < 0.5 + 1e-9)
        for i in np.flatnonzero(impossible | at_rest & (np.abs(table[:, 1] - claimed) > 1e-6))[:1]:
            return params, float(_LIMIT_DELTAS[i]), float(table[i, 1])
    return None


def _piecewise_limit(expr: Expr, domains: Mapping[str, Domain]) -> Expr:
    """The limit inside the domains, after a piece for each closed end at which it differs."""
    name = next((n for n, d in domains.items() if d.low_closed or d.high_closed), None)
    if name is None:
        return _interior_limit(expr, domains)
    domain, symbol = domains[name], sp.Symbol(name)
    inside = _piecewise_limit(expr, {**domains, name: Domain(domain.low, domain.high)})
    others = {n: d for n, d in domains.items() if n != name}
    pieces = []
    for end in (number(end) for end in (domain.low, domain.high) if end in domain):
        there = _piecewise_limit(substitute(expr, {name: end}), others)
        if there != inside.subs(symbol, end):
            pieces.append((there, sp.Eq(symbol, end)))
    return sp.Piecewise(*pieces, (inside, True))


def _interior_limit(expr: Expr, domains: Mapping[str, Domain]) -> Expr:
    """sympy knows signs but no intervals, so each variable is mapped from the positive numbers."""
    p, forth, back = sp.Dummy(positive=True), {}, {}
    for name, domain in {**domains, _DELTA.name: Domain(0, math.inf)}.items():
        x, t = sp.Symbol(name), sp.Dummy(positive=True)
        low, high = (
            sp.Rational(repr(e)) if math.isfinite(e) else None for e in (domain.low, domain.high)
        )
        if low is not None and high is not None:
            forth[x], back[t] = (low + high * t) / (1 + t), (x - low) / (high - x)
        elif low is not None:
            forth[x], back[t] = low + t, x - low
        elif high is not None:
            forth[x], back[t] = high - t, high - x
        else:
            forth[x], back[t] = sp.log(t), sp.exp(x)
    mapped = expr.xreplace(forth | {_P: p})
    # Only in factors does sympy see the sign of an exponent such as 1 - t / (1 + t).
    mapped = mapped.replace(
        lambda e: e.is_Pow and e.base.has(p), lambda e: e.base ** sp.factor(e.exp)
    )
    # sympy would take a function that it does not know to be continuous at p = 0.
    if any(call.has(p) for call in mapped.atoms(SpecialFunction)):
        raise NotImplementedError
    try:
        limit = _termwise_limit(mapped, p)
        return sp.nan if limit.has(p) else sp.simplify(limit.xreplace(back))
    except (sp.PoleError, sp.PolynomialError, AttributeError) as error:
        raise NotImplementedError from error


def _termwise_limit(expr: Expr, p: Expr) -> Expr:
    """Term by term, and without the factors that are free of p: sympy is then far quicker."""
    factor, rest = expr.as_independent(p, as_Add=False)
    if rest.is_Add:
        parts = [_termwise_limit(term, p) for term in rest.args]
        if not any(part.has(sp.oo, -sp.oo, sp.zoo, sp.nan) for part in parts):
            return factor * sp.Add(*parts)
    # Of a function that is free of p, only the sign matters.
    calls = (call for call in rest.atoms(sp.Function) if not call.has(p))
    plain = {call: sp.Dummy(real=True, positive=call.is_positive) for call in calls}
    limit = sp.limit(rest.xreplace(plain), p, 0, "+")
    return factor * limit.xreplace({symbol: call for call, symbol in plain.items()})


@dataclass(frozen=True)
class FormulaLink(Link):
    """The value is delta. The formula gives the sets A = B = (a, inf), each a level of its own."""

    name: str
    chi: ChiFormula

    def __post_init__(self) -> None:
        if self.A != self.B or self.A[1] < math.inf:
            raise ExtremofitError(
                f"the family {self.name!r} gives the extremogram for A = B = (a, inf) alone, not "
                f"for A={self.A} and B={self.B}; use such sets, or leave family at its default"
            )

    def values(self, value: Floats, tail: Tail, *own: Floats) -> Floats:
        if tail is None:
            return super().values(value, tail, *own)
        delta, (p, _) = _delta(value), self._level(np.asarray(tail, dtype=np.float64))
        return np.where(delta == 0, 1.0, self.chi.compiled.value(delta, p, *own))

    def limit(self, value: Floats, *own: Floats) -> Curve:
        if self.chi.limit is None:
            raise ExtremofitError(
                f"the limit of the family {self.name!r} as p goes to 0 could not be derived; ask "
                "for a finite level with quantile=, or declare the family with limit="
            )
        rho, by_value, _, *by_own = _curve(self.chi.limit.compiled, value, np.zeros(()), *own)
        return rho, by_value, *by_own

    def at_level(self, value: Floats, tail: Floats, *own: Floats) -> Curve:
        p, slope = self._level(tail)
        rho, by_value, by_p, *by_own = _curve(self.chi.compiled, value, p, *own)
        return rho, by_value, by_p * slope, *by_own

    def _level(self, tail: Floats) -> tuple[Floats, Floats]:
        """P(X / threshold in A), and its derivative in `tail`."""
        if self.A == EXCEEDANCE:
            return tail, np.ones(())
        p, slope = probability_of(self.A, -np.log1p(-tail))
        return p, slope / (1 - tail)


def _delta(value: Floats) -> Floats:
    return np.minimum(np.maximum(value, 0.0), _LARGEST)


def _curve(chi: CompiledFormula, value: Floats, *rest: Floats) -> Curve:
    """At delta = 0 chi is 1 whatever the rest, though the formula may have 0 / 0 there."""
    delta = _delta(value)
    rho, *slopes = chi.with_slopes(delta, *rest)
    if delta.all():
        return rho, *slopes
    return np.where(delta == 0, 1.0, rho), *(np.where(delta == 0, 0.0, s) for s in slopes)
