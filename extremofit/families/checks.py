"""Checks of a formula for chi: validity, limit, identifiability and numerical accuracy."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from extremofit._core import Bools, Floats, name_some
from extremofit.families.formula import DELTAS, TYPICAL_TAIL, ChiFormula, contradiction
from extremofit.models import (
    Counterexample,
    Domain,
    Expr,
    Finding,
    Outcome,
    PreciseExpression,
    Report,
    Validity,
    generic_params,
    natural_steps,
    number,
    write,
    write_values,
)

RAREST, MEDIAN, COMMONEST = 1e-9, 0.5, 0.99  # values of p
_ROUNDING = 1e-6  # a formula that divides a difference by p = 1e-9 loses nine digits
_NEAR_ZERO = np.array([0.0, 1e-100, 1e-30, 1e-14])  # for a formula that has 0 / 0 at delta = 0
_DELTAS = np.append(0.0, DELTAS)

_SHAPE_DELTAS = np.geomspace(0.01, 30, 60)
_LEVELS = np.array([0.07, 0.3, 0.15, 0.02, 0.004])


@lru_cache(maxsize=256)
def validity(formula: ChiFormula, low: float = RAREST, high: float = MEDIAN) -> Validity:
    """Look for a counterexample with p from `low` to `high`."""
    probabilities = np.unique(
        [*np.geomspace(low, high, 40), *np.linspace(max(low, 0.02), high, 25)]
    )
    for params, table in formula.tables(np.append(_NEAR_ZERO, DELTAS), probabilities):
        near, chi = table[: len(_NEAR_ZERO)], table[len(_NEAR_ZERO) - 1 :].copy()
        chi[0] = np.take_along_axis(near, np.isfinite(near).argmax(axis=0)[None], axis=0)
        with np.errstate(all="ignore"):
            for broken, rule in _rules(chi, probabilities):
                if broken.any():
                    i, j = _most_typical(np.argwhere(broken), probabilities)
                    return _refuted(rule, params, _DELTAS[i], probabilities[j], chi[i, j])
    limit = formula.limit if formula.declared_limit else None
    if limit and (found := contradiction(formula, limit.compiled)):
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
    far = np.abs(np.log(_DELTAS[cells[:, 0]] + 1e-15)) + np.abs(
        np.log(probabilities[cells[:, 1]] / 0.05)
    )
    i, j = cells[far.argmin()]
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
    """A `Finding` that holds if fits at several levels can tell all parameters apart.

    Attributes
    ----------
    need_levels : tuple of str
        The parameters that one level cannot tell from the scale of delta, or from each other.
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
        Whether fits at several levels can tell the parameters apart.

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
    valid = validity(formula), validity(formula, MEDIAN, COMMONEST)
    return FamilyReport(*valid, _limit(formula, max_stable), _identifiability(formula), header)


def _limit(formula: ChiFormula, max_stable: bool) -> LimitFinding:
    if formula.limit is None or (formula.declared_limit and not validity(formula)):
        return LimitFinding(
            None,
            False,
            "The limit as p goes to 0 is not known, so chi is given at finite levels alone. "
            "A valid family can declare it with limit=.",
        )
    limit, proved = formula.limit
    expr = formula.held(limit.expr)
    pieces = _limit_pieces(expr, formula.domains)
    sentences = [
        f"{_describe_condition(condition, len(pieces))}chi tends to {write(value)} as p goes to 0: "
        f"asymptotic {'independence' if value == 0 else 'dependence'}."
        for value, condition in pieces
    ]
    sentences += ["chi moves with the level as in a max-stable process."] * max_stable
    sentences.append(_describe_distant(formula))
    kinds = {value != 0 for value, _ in pieces}
    dependent = kinds.pop() if len(kinds) == 1 else None
    return LimitFinding(True, proved, " ".join(sentences), (), write(expr), dependent)


def _limit_pieces(limit: Expr, domains: Mapping[str, Domain]) -> list[tuple[Expr, Expr]]:
    """The pieces of the limit, with one for each closed end at which the last fades to 0."""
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


def _generic_params(formula: ChiFormula) -> list[tuple[Floats, list[Floats]]]:
    """Free parameters well inside their domains, each with all those of the formula."""
    return [
        (theta, formula.own(dict(zip(formula.domains, theta.tolist(), strict=True))))
        for theta in generic_params(formula.domains.values(), 3, 0.5)
    ]


def _confounded(formula: ChiFormula, probabilities: Floats) -> tuple[str, ...]:
    """The parameters whose effect on chi the others, and a factor on delta, can undo."""
    names = set(formula.domains)
    for theta, own in _generic_params(formula):
        _, by_delta, _, *by_own = formula.compiled.with_slopes(
            _SHAPE_DELTAS[:, None], probabilities, *own
        )
        slopes = np.stack([_SHAPE_DELTAS[:, None] * by_delta, *formula.free_of(by_own)], axis=-1)
        steps = np.append(1.0, natural_steps(formula.domains.values(), theta))
        jacobian = np.nan_to_num(slopes.reshape(-1, len(steps)), posinf=0, neginf=0) * steps
        _, sizes, directions = np.linalg.svd(jacobian, full_matrices=False)
        moved = np.abs(directions[sizes <= 1e-8 * sizes[0], 1:]).max(axis=0, initial=0) > 1e-6
        names &= {name for name, lost in zip(formula.domains, moved, strict=True) if lost}
    return tuple(name for name in formula.domains if name in names)


def _identifiability(formula: ChiFormula) -> LevelsFinding:
    if not formula.domains:
        return LevelsFinding(True, True, "The family has no free parameter.")
    at_one, at_all = _confounded(formula, _LEVELS[:1]), _confounded(formula, _LEVELS)
    against = "the scale of delta" + " and the other parameters" * (len(formula.domains) > 1)
    if at_all:
        detail = f"No set of levels can tell {name_some(at_all)} from {against}; use fix()."
    elif at_one:
        detail = (
            f"One level cannot tell {name_some(at_one)} from {against}; fit several levels at "
            "once, or use fix()."
        )
    else:
        detail = (
            f"One level can tell {name_some(list(formula.domains))} from {against}, through the "
            "shape of the curve. A flexible variogram can mimic that shape."
        )
    return LevelsFinding(not at_all, False, detail, at_all, at_one)


def _accurate(formula: ChiFormula) -> Outcome:
    precise = PreciseExpression(formula.compiled.expr, formula.compiled.names)
    places = (0.3, 0.05), (2.0, 1e-4), (0.7, RAREST)
    for place, (_, own) in zip(places, _generic_params(formula), strict=True):
        point = np.array([*place, *own])
        scale = np.append(1.0, np.where(point == 0, 1.0, point))
        truth = precise.with_slopes(point.tolist()) * scale
        ours = np.array(formula.compiled.with_slopes(*point)) * scale
        if not np.allclose(ours, truth, 1e-6, 1e-6 * np.abs(truth).max()):
            where = write_values(formula.compiled.names, point)
            return False, f"The value or gradient loses its digits at {where}."
    return True, f"The value and gradient agree with 50-digit arithmetic down to p = {RAREST:g}."


def _outcome(finding: Finding) -> Outcome:
    return finding.holds is True, finding.detail


def formula_checks(formula: ChiFormula, max_stable: bool) -> dict[str, Callable[[Any], Outcome]]:
    """The conformance checks that concern the formula, by name, for `run_checks`."""
    return {
        "validity": lambda _: _outcome(validity(formula)),
        "limit": lambda _: _outcome(_limit(formula, max_stable)),
        "accuracy": lambda _: _accurate(formula),
        "identifiability": lambda _: _outcome(_identifiability(formula)),
    }
