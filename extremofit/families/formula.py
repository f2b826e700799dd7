"""A family's formula for chi: its values, its limit as p goes to 0, and the checks of both."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import sympy as sp

from extremofit._core import Bools, ExtremofitError, Floats, name_some
from extremofit.families.links import Curve, Link, Tail, at_level_of, limit_of
from extremofit.models import (
    Counterexample,
    Domain,
    Expr,
    Finding,
    Outcome,
    PreciseExpression,
    Report,
    SpecialFunction,
    Validity,
    attempt,
    compile_expression,
    generic_params,
    guarded,
    natural_steps,
    number,
    parse,
    search_params,
    substitute,
    write,
    write_values,
)

VARIABLES = ("delta", "p")
_LARGEST = 1e100  # stands for an infinite delta, which would turn slopes into 0 * inf

_DELTAS = np.concatenate([[1e-12, 1e-8], np.logspace(-6, 3, 73), [1e4, 1e6, 1e12]])
TYPICAL_TAIL = 0.05
_FAR = np.array([1e12, 1e100])  # the second, unless the formula overflows there
_N_TEST_PARAMS = 32

_DELTA, _P = sp.symbols(VARIABLES)
_LIMIT_DELTAS = np.array([1.0, 0.3, 3.0, 0.03, 30.0])
_RARE = np.array([1e-30, 1e-100])

_RAREST, MEDIAN, _COMMONEST = 1e-9, 0.5, 0.99  # values of p
_ROUNDING = 1e-6  # a formula that divides a difference by p = 1e-9 loses nine digits
_NEAR_ZERO = np.array([0.0, 1e-100, 1e-30, 1e-14])  # for a formula that has 0 / 0 at delta = 0
_FROM_ZERO = np.append(0.0, _DELTAS)
_SHAPE_DELTAS = np.geomspace(0.01, 30, 60)
_PROBABILITIES = np.array([0.07, 0.3, 0.15, 0.02, 0.004])


@dataclass(frozen=True)
class ChiFormula:
    """A formula in `VARIABLES` and the `declared` parameters, of which some may be `fixed`.

    It is parsed and compiled when first needed. `declared_limit` is the text of its limit as p goes
    to 0; None leaves that to be derived. `proved` marks a formula that is a limit found by sympy.
    """

    text: str
    declared_limit: str | None
    declared: tuple[tuple[str, Domain], ...] = ()
    fixed: tuple[tuple[str, float], ...] = ()
    proved: bool = False

    @property
    def names(self) -> tuple[str, ...]:
        return (*VARIABLES, *dict(self.declared))

    @property
    def domains(self) -> dict[str, Domain]:
        """The domains of the free parameters."""
        return {name: domain for name, domain in self.declared if name not in dict(self.fixed)}

    @cached_property
    def as_declared(self) -> Expr:
        """The formula in all its `names`."""
        return parse(self.text, self.names)

    @cached_property
    def expr(self) -> Expr:
        """The formula, with numbers in place of the fixed parameters."""
        expr, values = self.as_declared, {name: number(value) for name, value in self.fixed}
        return guarded(lambda: substitute(expr, values)) if values else expr

    @cached_property
    def limit(self) -> "ChiFormula | None":
        """The declared or derived limit, or None if it is not known."""
        if self.declared_limit is None:
            return _derive_limit(self)
        return replace(self, text=self.declared_limit, declared_limit=None)

    @cached_property
    def _compiled(self) -> tuple[Callable[..., Any], Callable[..., Any], bool]:
        with np.errstate(all="ignore"):
            return compile_expression(self.as_declared, (), self.names)(np.empty((0, 0)), 0.0)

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

    def own(self, free: Iterable[Any]) -> list[Floats]:
        """All the declared parameters, from the values of the free ones."""
        fixed, values = dict(self.fixed), iter(free)
        return [np.asarray(fixed[n] if n in fixed else next(values)) for n, _ in self.declared]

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
            yield params, self.value(deltas[:, None], probabilities, *self.own(params.values()))

    def lasting_dependence(self) -> tuple[dict[str, float], float] | None:
        """Parameters for which distant sites stay dependent at `TYPICAL_TAIL`, and their chi."""
        for params, table in self.tables(_FAR, np.array([TYPICAL_TAIL])):
            far = float(table[int(np.isfinite(table[1, 0])), 0])
            if not abs(far - TYPICAL_TAIL) < 1e-4:
                return params, far
        return None

    def is_max_stable(self) -> bool:
        """Whether chi at one threshold gives chi at all others as in a max-stable process."""
        probabilities = np.geomspace(0.5, 1e-6, 24)
        with np.errstate(all="ignore"):
            return all(
                np.allclose(
                    at_level_of(limit_of(table[:, :1], 0.5), probabilities)[0], table, 0, 1e-8
                )
                for _, table in self.tables(_DELTAS, probabilities)
            )


def _broadcast(part: Floats, shape: tuple[int, ...]) -> Floats:
    return np.asarray(part) if np.shape(part) == shape else np.full(shape, part)


@dataclass(frozen=True)
class FormulaLink(Link):
    """The value is delta. The formula gives the sets A = B = (a, inf), as higher thresholds."""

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
        delta, (p, _) = _delta(value), self.probability(np.asarray(tail, dtype=np.float64))
        return np.where(delta == 0, 1.0, self.chi.value(delta, p, *own))

    def limit(self, value: Floats, *own: Floats) -> Curve:
        if self.chi.limit is None:
            raise ExtremofitError(
                f"the limit of the family {self.name!r} as p goes to 0 could not be derived; ask "
                "for a finite threshold (quantile=, or p above 0), or declare it with limit="
            )
        rho, by_value, _, *by_own = _curve(self.chi.limit, value, np.zeros(()), *own)
        return rho, by_value, *by_own

    def at_level(self, value: Floats, tail: Floats, *own: Floats) -> Curve:
        p, slope = self.probability(tail)
        rho, by_value, by_p, *by_own = _curve(self.chi, value, p, *own)
        return rho, by_value, by_p * slope, *by_own


def _delta(value: Floats) -> Floats:
    return np.minimum(np.maximum(value, 0.0), _LARGEST)


def _curve(chi: ChiFormula, value: Floats, *rest: Floats) -> Curve:
    """At delta = 0 chi is 1 whatever the rest, though the formula may have 0 / 0 there."""
    delta = _delta(value)
    rho, *slopes = chi.with_slopes(delta, *rest)
    if delta.all():
        return rho, *slopes
    return np.where(delta == 0, 1.0, rho), *(np.where(delta == 0, 0.0, s) for s in slopes)


def _derive_limit(chi: ChiFormula) -> ChiFormula | None:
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
        if text and not _contradiction(chi, limit := replace(chi, text=text, proved=proved)):
            return limit
    return None


def _contradiction(
    chi: ChiFormula, limit: ChiFormula
) -> tuple[dict[str, float], float, float] | None:
    """Parameters, delta, and chi at a tiny p, where chi has converged, but not to `limit`."""
    for params, table in chi.tables(_LIMIT_DELTAS, _RARE):
        claimed = limit.value(_LIMIT_DELTAS, np.zeros(()), *chi.own(params.values()))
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


@lru_cache(maxsize=256)
def validity(formula: ChiFormula, low: float = _RAREST, high: float = MEDIAN) -> Validity:
    """Look for a counterexample with p from `low` to `high`."""
    probabilities = np.union1d(np.geomspace(low, high, 40), np.linspace(max(low, 0.02), high, 25))
    for params, table in formula.tables(np.append(_NEAR_ZERO, _DELTAS), probabilities):
        near, chi = table[: len(_NEAR_ZERO)], table[len(_NEAR_ZERO) - 1 :].copy()
        chi[0] = np.take_along_axis(near, np.isfinite(near).argmax(axis=0)[None], axis=0)
        with np.errstate(all="ignore"):
            for broken, rule in _rules(chi, probabilities):
                if broken.any():
                    i, j = _most_typical(np.argwhere(broken), probabilities)
                    return _refuted(rule, params, _FROM_ZERO[i], probabilities[j], chi[i, j])
    limit = formula.limit if formula.declared_limit else None
    if limit and (found := _contradiction(formula, limit)):
        rule = f"The declared limit {formula.declared_limit:.200} is not what chi tends to"
        return _refuted(rule, found[0], found[1], 1e-100, found[2])
    return Validity(
        True,
        False,
        f"For p from {low:g} to {high:g}, chi is 1 at delta = 0, falls with delta and keeps within "
        "the bounds of a joint probability, and p chi grows with p.",
    )


def _rules(chi: Floats, p: Floats) -> Iterator[tuple[Bools, str]]:
    """Where in the table (delta, p) each rule is broken."""
    yield ~np.isfinite(chi), "chi must have a finite value"
    yield np.abs(chi[:1] - 1) > _ROUNDING, "chi must be 1 at delta = 0"
    yield chi > 1 + _ROUNDING, "chi is a probability, so it must be at most 1"
    yield (
        chi < np.maximum(2 - 1 / p, 0) - _ROUNDING,
        "p chi is a joint probability, so it must be at least 0 and at least 2p - 1",
    )
    risen = chi - np.minimum.accumulate(chi, axis=0)
    yield risen > _ROUNDING, "chi must fall with delta, yet it was smaller at a smaller delta"
    joint = p * chi
    yield (
        joint < np.maximum.accumulate(joint, axis=1) - _ROUNDING * p,
        "The joint probability p chi must grow with p, yet it was larger at a smaller p",
    )
    either = 2 * p - joint
    yield (
        either < np.maximum.accumulate(either, axis=1) - _ROUNDING * p,
        "The probability 2p - p chi that either site exceeds must grow with p, yet it was larger "
        "at a smaller p",
    )


def _most_typical(cells: np.ndarray, probabilities: Floats) -> tuple[int, int]:
    """The cell nearest to delta = 1 and p = 0.05."""
    delta, p = _FROM_ZERO[cells[:, 0]], probabilities[cells[:, 1]]
    i, j = cells[(np.abs(np.log(delta + 1e-15)) + np.abs(np.log(p / 0.05))).argmin()]
    return int(i), int(j)


def _refuted(rule: str, params: dict[str, float], delta: float, p: float, chi: float) -> Validity:
    where = write_values(["delta", "p", *params], [delta, p, *params.values()])
    remedy = "Correct the formula" + ", or narrow the domains" * bool(params)
    return Validity(
        False,
        False,
        f"{rule}: at {where} it is {chi:.7g}. {remedy}.",
        tuple(params),
        Counterexample(params, np.array([[delta, p]]), None, float(chi)),
    )


@dataclass(frozen=True, eq=False)
class LimitFinding(Finding):
    """A `Finding` that holds if the limit of chi as p goes to 0 is known.

    Attributes
    ----------
    formula : str or None
        The limit where delta is positive.
    dependent : bool or None
        True for asymptotic dependence, and False for independence. None if that depends on the
        parameters, or is not known.
    """

    formula: str | None = None
    dependent: bool | None = None


@dataclass(frozen=True, eq=False)
class LevelsFinding(Finding):
    """A `Finding` that holds if fits at several thresholds identify all parameters.

    Attributes
    ----------
    need_levels : tuple of str
        The parameters that one threshold cannot tell from the scale of delta or from each other.
    """

    need_levels: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class FamilyReport(Report):
    """The result of `Family.check`.

    Attributes
    ----------
    validity : Validity
        For p up to 1/2. A `counterexample` has (delta, p) as its point.
    low_levels : Validity
        The same for larger p.
    limit : LimitFinding
        What chi tends to as p goes to 0.
    identifiability : LevelsFinding
        Whether fits at several thresholds identify the parameters.

    Examples
    --------
    >>> import extremofit as xf
    >>> xf.get_family("extremal-t").check().to_frame()["holds"].tolist()
    [True, True, True, True]
    """

    validity: Validity
    low_levels: Validity
    limit: LimitFinding
    identifiability: LevelsFinding
    _header: Mapping[str, str]


def check_formula(formula: ChiFormula, name: str, max_stable: bool) -> FamilyReport:
    """Run every check on the formula of the family `name`."""
    domains = ", ".join(f"{key} in {domain}" for key, domain in formula.domains.items())
    header = {
        "Family": name,
        "Formula": f"chi = {write(formula.expr)}",
        "Parameters": domains or "none",
    }
    valid = validity(formula), validity(formula, MEDIAN, _COMMONEST)
    return FamilyReport(*valid, _limit(formula, max_stable), _identifiability(formula), header)


def _limit(formula: ChiFormula, max_stable: bool) -> LimitFinding:
    if formula.limit is None or (formula.declared_limit and not validity(formula)):
        return LimitFinding(
            None,
            False,
            "The limit as p goes to 0 is not known, so chi is given at finite thresholds alone. "
            "A valid family can declare it with limit=.",
        )
    expr, proved = formula.limit.expr, formula.limit.proved
    pieces = _limit_pieces(expr, formula.domains)
    sentences = [
        f"{_describe_condition(condition, len(pieces))}chi tends to {write(value)} as p goes to 0: "
        f"asymptotic {'independence' if value == 0 else 'dependence'}."
        for value, condition in pieces
    ]
    sentences += ["chi changes with the threshold as in a max-stable process."] * max_stable
    sentences.append(_describe_distant(formula))
    kinds = {value != 0 for value, _ in pieces}
    dependent = kinds.pop() if len(kinds) == 1 else None
    return LimitFinding(True, proved, " ".join(sentences), (), write(expr), dependent)


def _limit_pieces(limit: Expr, domains: Mapping[str, Domain]) -> list[tuple[Expr, Expr]]:
    """The pieces of the limit, with one for each closed end at which the last becomes 0."""
    *pieces, last = limit.args if isinstance(limit, sp.Piecewise) else [(limit, sp.true)]
    for name, domain in domains.items():
        for end in (number(end) for end in (domain.low, domain.high) if end in domain):
            there = sp.Eq(sp.Symbol(name), end)
            if last[0] != 0 == last[0].subs(*there.args) and all(c != there for _, c in pieces):
                pieces.append((sp.S.Zero, there))
    return [*pieces, last]


def _describe_distant(formula: ChiFormula) -> str:
    if (lasting := formula.lasting_dependence()) is None:
        return "Distant sites are independent."
    params, far = lasting
    where = write_values(["p", *params], [TYPICAL_TAIL, *params.values()])
    return f"Distant sites are not independent: at {where}, chi levels off at {round(far, 4):g}."


def _describe_condition(condition: Expr, pieces: int) -> str:
    if condition is sp.true:
        return "Elsewhere, " * (pieces > 1)
    equal = isinstance(condition, sp.Eq)
    return f"Where {' = '.join(map(write, condition.args)) if equal else write(condition)}, "


def _confounded(formula: ChiFormula, probabilities: Floats) -> tuple[str, ...]:
    """The parameters whose effect on chi the others, and a factor on delta, can undo."""
    names, deltas = set(formula.domains), _SHAPE_DELTAS[:, None]
    for theta in generic_params(formula.domains.values(), 3, 0.5):
        _, *each = formula.with_slopes(deltas, probabilities, *formula.own(theta))
        by = dict(zip(formula.names, each, strict=True))
        slopes = np.stack([deltas * by["delta"], *(by[name] for name in formula.domains)], axis=-1)
        steps = np.append(1.0, natural_steps(formula.domains.values(), theta))
        jacobian = np.nan_to_num(slopes.reshape(-1, len(steps)), posinf=0, neginf=0) * steps
        _, sizes, directions = np.linalg.svd(jacobian, full_matrices=False)
        moved = np.abs(directions[sizes <= 1e-8 * sizes[0], 1:]).max(axis=0, initial=0) > 1e-6
        names &= {name for name, lost in zip(formula.domains, moved, strict=True) if lost}
    return tuple(name for name in formula.domains if name in names)


def _identifiability(formula: ChiFormula) -> LevelsFinding:
    if not formula.domains:
        return LevelsFinding(True, True, "The family has no free parameter.")
    at_one, at_all = _confounded(formula, _PROBABILITIES[:1]), _confounded(formula, _PROBABILITIES)
    against = "the scale of delta" + " and the other parameters" * (len(formula.domains) > 1)
    if at_all:
        detail = f"No set of thresholds can tell {name_some(at_all)} from {against}; use fix()."
    elif at_one:
        detail = (
            f"One threshold cannot tell {name_some(at_one)} from {against}; fit several "
            "thresholds at once, or use fix()."
        )
    else:
        detail = (
            f"One threshold can tell {name_some(list(formula.domains))} from {against}, through "
            "the shape of the curve. A flexible variogram can mimic that shape."
        )
    return LevelsFinding(not at_all, False, detail, at_all, at_one)


def _accurate(formula: ChiFormula) -> Outcome:
    precise = PreciseExpression(formula.as_declared, formula.names)
    places = (0.3, 0.05), (2.0, 1e-4), (0.7, _RAREST)
    for place, theta in zip(places, generic_params(formula.domains.values(), 3, 0.5), strict=True):
        point = np.array([*place, *formula.own(theta)])
        scale = np.append(1.0, np.where(point == 0, 1.0, point))
        truth = precise.with_slopes(point.tolist()) * scale
        ours = np.array(formula.with_slopes(*point)) * scale
        if not np.allclose(ours, truth, 1e-6, 1e-6 * np.abs(truth).max()):
            where = write_values(formula.names, point)
            return False, f"The value or gradient loses its digits at {where}."
    return True, f"The value and gradient agree with 50-digit arithmetic down to p = {_RAREST:g}."


def formula_checks(formula: ChiFormula, max_stable: bool) -> dict[str, Callable[[], Outcome]]:
    """The conformance checks that concern the formula, by name."""

    def outcome(finding: Finding) -> Outcome:
        return bool(finding), finding.detail

    return {
        "validity": lambda: outcome(validity(formula)),
        "limit": lambda: outcome(_limit(formula, max_stable)),
        "accuracy": lambda: _accurate(formula),
        "identifiability": lambda: outcome(_identifiability(formula)),
    }
