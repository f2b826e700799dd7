"""A variogram as a sum of valid terms, each on as few dimensions as it needs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import sympy as sp

from extremofit._core import ExtremofitError, Floats, Ints
from extremofit.models.checks.validity import worst_contrast
from extremofit.models.covariates import embedding, exchange_ends, pair_rows, stationary
from extremofit.models.declaration import Declaration, network_of
from extremofit.models.evaluation import BoundExpression, bind, compile_expression, form_matrix
from extremofit.models.expressions import (
    attempt,
    degree,
    has_lag,
    linear_forms,
    map_args,
    names_in,
    split_factor,
    substitute,
)
from extremofit.models.prover import Prover
from extremofit.models.special import Expr

# Of further coordinates: exact, and too small to change which stations are neighbours.
_AXIS_SCALE, _CODE_SCALE = 2.0**-20, 2.0**-80


@dataclass(frozen=True, eq=False)
class Term:
    """The variogram `delta(lag @ matrix.T)`, which is C |matrix @ lag|**alpha if `power` is set."""

    matrix: Floats
    delta: Callable[[Floats], Floats]
    power: tuple[float, float] | None


@dataclass(frozen=True)
class _Symbolic:
    """A term, written in `slots` that stand for its linear forms."""

    forms: list[Expr]
    slots: tuple[str, ...]
    expr: Expr
    square: Expr | None  # with `half`, if expr is a constant times square**half
    half: Expr | None


def _summands(expr: Expr, lags: tuple[str, ...]) -> list[Expr]:
    """The terms that depend on the lag, with constant factors multiplied in."""
    factor, moving = split_factor(expr, lags)
    if len(moving) != 1 or not moving[0].is_Add:
        return [expr] * bool(moving)
    terms = [term for term in moving[0].args if has_lag(term, lags)]
    if len(terms) == 1:
        inner = _summands(factor * terms[0], lags)
        return inner if len(inner) > 1 else [expr]
    return [part for term in terms for part in _summands(factor * term, lags)]


def _valid_summands(model: Declaration) -> list[Expr]:
    lags = set(model.lags)
    groups: list[tuple[set[str], list[Expr]]] = []
    for term in _summands(model.expr, model.lags):
        axes = names_in(term) & lags
        linked = [group for group in groups if group[0] & axes]
        groups = [group for group in groups if not group[0] & axes]
        terms = [t for _, members in linked for t in members]
        groups.append((axes.union(*(a for a, _ in linked)), [*terms, term]))
    prover = Prover(model.lags, model.declared)
    valid = []
    for axes, terms in groups:
        origins = [prover.negative_definite(term) for term in terms]
        if None not in origins:
            valid += [term - origin for term, origin in zip(terms, origins, strict=True)]
        elif len(groups) == 1:
            return [model.expr]
        else:
            # A group on axes of its own is the variogram along those axes, and so is valid.
            own = [term for term in sp.Add.make_args(model.expr) if names_in(term) & lags <= axes]
            others = [term for term in sp.Add.make_args(model.expr) if term not in own]
            valid.append(sp.Add(*own, *(_without(term, lags - axes, prover) for term in others)))
    return valid


def _without(term: Expr, lags: set[str], prover: Prover) -> Expr:
    """`term` with `lags` set to zero."""
    inside = names_in(term) & set(prover.lags) <= lags
    if inside and (origin := prover.negative_definite(term)) is not None:
        return origin
    zeroed = substitute(term, dict.fromkeys(lags, sp.S.Zero))
    return zeroed.replace(lambda part: part.is_Pow and part.base.is_zero, lambda _: sp.S.Zero)


def _as_power(expr: Expr, slots: tuple[str, ...]) -> tuple[Expr, Expr] | tuple[None, None]:
    """(Q, e), if `expr` is a constant times the e-th power of the quadratic form Q."""
    if degree(expr, slots) == 2:
        return expr, sp.S.One
    if isinstance(expr, sp.Abs) and degree(expr.args[0], slots) == 1:
        return expr.args[0] ** 2, sp.S.Half
    _, moving = split_factor(expr, slots)
    if expr.is_Mul and len(moving) == 1:
        return _as_power(moving[0], slots)
    if expr.is_Pow and not has_lag(expr.exp, slots):
        square, half = _as_power(expr.base, slots)
        if half is not None:
            return square, half * expr.exp
    return None, None


@lru_cache(maxsize=256)
def _symbolic_terms(model: Declaration) -> list[_Symbolic]:
    terms = attempt(lambda: _valid_summands(model)) or [model.expr]
    found = []
    for term in terms:
        forms = linear_forms(term, model.lags)
        slots = tuple(f"form {i}" for i in range(len(forms)))  # no parameter has such a name
        expr = _replace_forms(term, dict(zip(forms, map(sp.Symbol, slots), strict=True)))
        found.append(_Symbolic(forms, slots, expr, *_as_power(expr, slots)))
    return found


def _replace_forms(expr: Expr, slots: dict[Expr, Expr]) -> Expr:
    return slots[expr] if expr in slots else map_args(lambda arg: _replace_forms(arg, slots), expr)


def _power_term(model: Declaration, term: _Symbolic, rows: Floats, theta: Floats) -> Term | None:
    """A power of a quadratic form as C |matrix @ lag|**alpha, or None where it is 0."""

    def at(expr: Expr, lags: Floats) -> Floats:
        return bind(expr, term.slots, model.param_names, lags).value(theta)

    unit = np.eye(len(rows))
    sums = at(term.square, (unit[:, None] + unit).reshape(-1, len(rows))).reshape(unit.shape)
    diagonal = sums.diagonal() / 4
    gram = (sums - diagonal - diagonal[:, None]) / 2
    first = int(diagonal.argmax())
    if not diagonal[first] > 0:
        return None
    gram /= diagonal[first]
    C, alpha = at(term.expr, unit[[first]]).item(), 2 * at(term.half, unit[:1]).item()
    is_diagonal = np.abs(gram - np.diag(gram.diagonal())).max() < 1e-15
    if is_diagonal and np.linalg.matrix_rank(rows) == len(rows):
        matrix = (np.sqrt(gram.diagonal())[:, None] * rows)[gram.diagonal() > 0]
    else:
        values, vectors = np.linalg.eigh(rows.T @ gram @ rows)
        kept = values > 1e-15 * values.max()
        matrix = (vectors[:, kept] * np.sqrt(values[kept])).T

    def delta(z: Floats) -> Floats:
        return np.asarray(C * np.einsum("...i,...i", z, z) ** (alpha / 2))

    return Term(matrix, delta, (C, alpha)) if C else None


def _term(model: Declaration, term: _Symbolic, theta: Floats) -> Term | None:
    """The term at `theta`, on as few dimensions as it needs, or None where it is 0."""
    rows = form_matrix(term.forms, model.lags, model.param_names, theta)
    if not rows.any():
        return None
    if term.square is not None:
        return _power_term(model, term, rows, theta)
    rank, used = np.linalg.matrix_rank(rows), rows.any(axis=0)
    if rank == len(rows):
        matrix = rows
    elif rank == used.sum():
        matrix = np.eye(rows.shape[1])[used]
    else:
        matrix = np.linalg.svd(rows)[2][:rank]
    back = None if matrix is rows else matrix @ rows.T
    binder = compile_expression(term.expr, term.slots, model.param_names)

    def delta(z: Floats) -> Floats:
        return BoundExpression(binder, z if back is None else z @ back, 0.0).value(theta)

    return Term(matrix, delta, None)


def additive_terms(model: Declaration, theta: Floats) -> list[Term]:
    """Split delta at `theta` into terms that are each a valid variogram.

    With covariates, their lags are those between the `embedded_positions` of the model's network.
    """
    theta = np.array(theta, dtype=np.float64)
    if model.covariates:
        return _network_terms(model, theta)
    return [term for each in _symbolic_terms(model) if (term := _term(model, each, theta))]


def embedded_positions(model: Declaration, theta: Floats) -> Floats:
    """The network's places, with the axes of `embedding` and then a code as further coordinates.

    Each pair has its own difference of codes, so any function of a pair is a function of its lag.
    """
    positions = network_of(model).positions
    places = np.arange(len(positions))
    rows = pair_rows(model, np.zeros((len(places), len(model.lags))), np.c_[places, places])
    axes = [
        _AXIS_SCALE * bind(g, model.variables, model.param_names, rows).value(theta)
        for g in embedding(model)[1].values()
    ]
    codes = places * 2 * len(places) ** 2 + places**2
    return np.column_stack([positions, *axes, _CODE_SCALE * codes])


def _network_terms(model: Declaration, theta: Floats) -> list[Term]:
    """Stationary terms on the axes of `embedding`, and one in the codes for what is left."""
    expr, axes = embedding(model)
    summands, clock = sp.Add.make_args(expr), model.lags[len(model.space) :]
    rest = [term for term in summands if has_lag(term, model.columns)]
    has_time = has_lag(sp.Add(*rest), clock)
    if rest:  # which may be a variogram only together with the other terms
        rest = [term for term in summands if has_time or not has_lag(term, clock)]
    plain = stationary(model, sp.Add(*(t for t in summands if t not in rest)), tuple(axes))
    code = len(plain.space)
    counts = [len(model.space), len(axes), 1, len(clock)]
    units = np.diag(1 / np.repeat([1.0, _AXIS_SCALE, _CODE_SCALE, 1.0], counts))
    terms = [
        replace(term, matrix=term.matrix @ np.delete(units, code, axis=0))
        for term in (additive_terms(plain, theta) if plain.expr != 0 else [])
    ]
    if rest:
        lags = {name: g - exchange_ends(model, g) for name, g in axes.items()}
        delta = _by_code(model, substitute(sp.Add(*rest), lags), theta)
        terms.append(Term(units[code : code + 1 + has_time], delta, None))
    return list(map(_from_zero, terms))


def _from_zero(term: Term) -> Term:
    origin = term.delta(np.zeros((1, len(term.matrix)))).item()
    return replace(term, delta=lambda z: term.delta(z) - origin) if origin else term


def _by_code(model: Declaration, expr: Expr, theta: Floats) -> Callable[[Floats], Floats]:
    """`expr` as a function of a pair's difference of codes, and of any time lag."""
    positions = network_of(model).positions
    n, binder = len(positions), compile_expression(expr, model.variables, model.param_names)

    def value(ends: Ints, times: Floats) -> Floats:
        offsets = np.column_stack([positions[ends[:, 1]] - positions[ends[:, 0]], times])
        rows = pair_rows(model, offsets[:, : len(model.lags)], ends)
        return BoundExpression(binder, rows, 0.0).value(theta)

    own = value(np.c_[:n, :n].astype(np.int64), np.ones(n))
    if not np.allclose(own, own[0], rtol=1e-9, atol=0):
        raise ExtremofitError(
            f"in the model {model.name!r} the serial dependence differs from station to station, "
            "which cannot be simulated; let the covariates act between stations only"
        )
    ends = np.indices((n, n)).reshape(2, -1).T
    if worst_contrast(value(ends, np.zeros(n * n)).reshape(n, n)) is not None:
        raise ExtremofitError(
            f"the terms of {model.name!r} that have no time lag are not a variogram on these "
            "stations at these parameters, so they cannot be simulated; see model.check()"
        )

    def delta(z: Floats) -> Floats:
        gap = np.rint(z[:, 0] / (2 * n**2))
        total = (z[:, 0] - gap * 2 * n**2) / np.where(gap == 0, 1, gap)
        ends = np.rint(np.c_[total - gap, total + gap] / 2).astype(np.int64)
        return value(ends, z[:, 1:].sum(axis=1))

    return delta
