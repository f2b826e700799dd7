"""Transforms of a model: fixed parameters, sums, and linear maps of the lag."""

import math
from collections.abc import Collection, Mapping
from typing import Any, TypeVar

import sympy as sp

from extremofit._core import ExtremofitError
from extremofit.models.declaration import Declaration, replace_model
from extremofit.models.domains import Domain, read_fixed
from extremofit.models.expressions import (
    Expr,
    degree,
    guarded,
    has_lag,
    names_in,
    number,
    parse,
    substitute,
    with_args,
)
from extremofit.models.prover import IntervalArithmetic

D = TypeVar("D", bound=Declaration)

_REAL = Domain(-math.inf, math.inf)
_POSITIVE = Domain(0.0, math.inf)


def _names_in_use(model: Declaration) -> set[str]:
    return {*model.variables, *model.covariates, *dict(model.declared), *dict(model.held)}


def fresh_name(name: str, taken: Collection[str]) -> str:
    """`name`, or the first of name_2, name_3, ... that is free."""
    candidates = (name if n == 1 else f"{name}_{n}" for n in range(1, len(taken) + 2))
    return next(candidate for candidate in candidates if candidate not in taken)


def _derive(model: D, expr: Expr, added: Mapping[str, Domain], name: str) -> D:
    used = names_in(expr)
    params = {key: domain for key, domain in (*model.declared, *added.items()) if key in used}
    new = object.__new__(type(model))  # a user's subclass may have a constructor of its own
    labels = {"name": name[:200], "description": model.description, "source": model.source}
    covariates = [key for key in model.covariates if used & {key, f"{key}_1", f"{key}_2"}]
    Declaration.__init__(
        new, expr, params, space=model.space, time=model.time, covariates=covariates, **labels
    )
    new = replace_model(new, held=model.held)
    if (network := model.network) is None or not set(covariates) <= set(network.columns):
        return new
    return replace_model(new, network=network) if covariates else new


def _map_lags(model: D, lags: Mapping[str, Expr], added: Mapping[str, Domain], suffix: str) -> D:
    if not names_in(model.expr).intersection(lags):
        raise ExtremofitError(
            f"{model.name!r} does not depend on {' or '.join(lags)}, so it cannot be {suffix}"
        )
    expr = guarded(lambda: substitute(model.expr, lags))
    return _derive(replace_model(model, description=""), expr, added, f"{model.name}-{suffix}")


def fix(model: D, given: Mapping[str, Any]) -> D:
    """Put numbers in place of parameters, or formulas in the other parameters."""
    ties = {key: tie for key, tie in given.items() if isinstance(tie, str | sp.Symbol)}
    for key, tie in ties.items():
        model = _tie(model, key, str(tie), ties)
    numbers = {key: value for key, value in given.items() if key not in ties}
    values = read_fixed(numbers, dict(model.declared), model.name)
    expr = model.expr
    for key, value in values.items():
        expr = _at_value(expr, key, number(value))
    new = _derive(model, expr, {}, model.name)
    return replace_model(new, held=tuple(sorted((dict(model.held) | values).items())))


def _tie(model: D, key: str, text: str, tied: Collection[str]) -> D:
    domains = dict(model.declared)
    if key not in domains:
        read_fixed({key: 0}, domains, model.name)  # which refuses it
    own, value = domains.pop(key), parse(text, [name for name in domains if name not in tied])
    if value.is_number:
        return fix(model, {key: float(value)})
    span = IntervalArithmetic(domains).of(value)
    low, low_open = max((d.low, not d.low_closed) for d in (span, own))
    high, high_closed = min((d.high, d.high_closed) for d in (span, own))
    common = Domain(low, high, not low_open, high_closed)
    if not low < high or not (value.is_Symbol or common == span):
        raise ExtremofitError(
            f"cannot tie {key} to {text}, which ranges over {span} where {key} lies in {own}; "
            "declare the model with narrower domains"
        )
    expr = guarded(lambda: substitute(model.expr, {key: value}))
    return _derive(model, expr, {value.name: common} if value.is_Symbol else {}, model.name)


def _at_value(expr: Expr, name: str, value: Expr) -> Expr:
    try:
        return guarded(lambda: substitute(expr, {name: value}))
    except ExtremofitError as error:
        limit = _removable_limit(expr, sp.Symbol(name), value)
        if limit is None:
            raise ExtremofitError(f"cannot fix {name} at {value}: {error}") from error
        return limit


def _removable_limit(expr: Expr, symbol: Expr, value: Expr) -> Expr | None:
    """The limit of each term that is 0/0 at `value`, by one step of l'Hopital's rule."""

    def at(part: Expr) -> Expr:
        return substitute(part, {symbol.name: value})

    def limit(term: Expr) -> Expr:
        top, bottom = sp.fraction(term)
        if at(bottom) == 0 and at(top) == 0:
            top, bottom = top.diff(symbol), bottom.diff(symbol)
        return substitute(at(top) / at(bottom), {})

    try:
        return guarded(lambda: sp.Add(*map(limit, sp.Add.make_args(expr))))
    except ExtremofitError:
        return None


def rotate(model: D, stretch: bool) -> D:
    """Evaluate at R(phi) h, or at diag(1, c) R(phi) h, in the plane of the first two axes."""
    suffix = "anisotropic" if stretch else "rotated"
    if len(model.space) < 2:
        raise ExtremofitError(
            f"only a model with two space axes can be {suffix}; {model.name!r} has "
            f"{len(model.space)}"
        )
    c, phi = (fresh_name(name, _names_in_use(model)) for name in ("c", "phi"))
    x, y = map(sp.Symbol, model.space[:2])
    cos, sin = sp.cos(sp.Symbol(phi)), sp.sin(sp.Symbol(phi))
    ratio = sp.Symbol(c) if stretch else 1
    lags = {x.name: x * cos - y * sin, y.name: ratio * (x * sin + y * cos)}
    return _map_lags(model, lags, {c: _POSITIVE, phi: _REAL}, suffix)


def shift(model: D) -> D:
    """Evaluate at (h - u tau, u)."""
    if not model.space or not model.time:
        raise ExtremofitError(
            f"only a model of both space and time can be shifted; {model.name!r} has the axes "
            f"{', '.join(model.lags)}"
        )
    taus = [fresh_name(f"tau{i + 1}", _names_in_use(model)) for i in range(len(model.space))]
    u = sp.Symbol(model.time)
    lags = {h: sp.Symbol(h) - u * sp.Symbol(tau) for h, tau in zip(model.space, taus, strict=True)}
    return _map_lags(model, lags, dict.fromkeys(taus, _REAL), "shifted")


def add_height(model: D, covariate: str) -> D:
    """Put w times the difference in a covariate into each Euclidean distance in space."""
    w = fresh_name("w", _names_in_use(model))
    rise = (sp.Symbol(w) * (sp.Symbol(f"{covariate}_1") - sp.Symbol(f"{covariate}_2"))) ** 2

    def visit(expr: Expr) -> Expr:
        if not has_lag(expr, model.space) or isinstance(expr, sp.Piecewise):  # as a nugget is
            return expr
        if expr.is_Add and degree(expr, model.lags) == 2:
            return expr + rise
        return with_args(expr, [visit(arg) for arg in expr.args]) if expr.args else expr

    if not (expr := guarded(lambda: visit(model.expr))).has(rise):
        raise ExtremofitError(
            f"{model.name!r} has no distance such as norm(h1, h2) that could take {covariate} as a "
            "further axis; write it into the formula"
        )
    known = tuple(dict.fromkeys([*model.covariates, covariate]))
    wider = replace_model(model, covariates=known, description="")
    return _derive(wider, expr, {w: _POSITIVE}, f"{model.name} + height")


def add(left: D, right: D) -> D:
    """The sum. Axes are matched by position and covariates by name; no parameter is shared."""
    if left.space and right.space and len(left.space) != len(right.space):
        raise ExtremofitError(
            f"cannot add {left.name!r} and {right.name!r}: they have {len(left.space)} and "
            f"{len(right.space)} space axes; declare both with the same number"
        )
    names = dict(zip(right.space, left.space, strict=False))
    if left.time and right.time:
        names[right.time] = left.time
    taken = _names_in_use(left) | {*right.columns}
    for name in (*right.lags, *dict(right.declared), *dict(right.held)):
        if name not in names:
            names[name] = fresh_name(name, taken | (_names_in_use(right) - {name}))
            taken.add(names[name])
    symbols = {old: sp.Symbol(new) for old, new in names.items()}
    both = replace_model(
        left,
        space=left.space or tuple(names[h] for h in right.space),
        time=left.time or (right.time and names[right.time]),
        covariates=tuple(dict.fromkeys([*left.covariates, *right.covariates])),
        description="",
        source="; ".join(dict.fromkeys(filter(None, (left.source, right.source))))[:2000],
        held=tuple(sorted([*left.held, *((names[key], value) for key, value in right.held)])),
    )
    expr = guarded(lambda: left.expr + substitute(right.expr, symbols))
    added = {names[key]: domain for key, domain in right.declared}
    return _derive(both, expr, added, f"{left.name} + {right.name}")
