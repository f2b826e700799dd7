"""Whether delta grows at least like a power along the increasing axes, as the paper's limit
theorem for Brown-Resnick processes needs.

The root of a variogram is subadditive, so a fixed lag on the other axes changes nothing at long
range, and they are set to zero.
"""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import combinations, islice
from typing import NamedTuple

import numpy as np
import sympy as sp

from extremofit._core import Floats
from extremofit.models.checks.findings import Finding, write_values
from extremofit.models.declaration import Declaration, by_name
from extremofit.models.domains import Domain, generic_lags, point, search_params
from extremofit.models.evaluation import form_matrix
from extremofit.models.expressions import (
    attempt,
    degree,
    expand_rotations,
    has_lag,
    linear_forms,
    split_factor,
)
from extremofit.models.prover import IntervalArithmetic
from extremofit.models.special import Expr, fuse_matern

_Axes = tuple[int, ...]  # the columns of the offsets that increase
# For each growth that fails: how it is described, and what it means for a fit.
_FAILURES = {
    "bounded": (
        "is bounded",
        "dependence persists at any lag. The process is then not ergodic: a longer record need not "
        "bring the estimates closer to the truth, and intervals may be too narrow",
    ),
    "slow": (
        "grows more slowly than any power",
        "dependence decays only slowly. The limit theorem behind the intervals is then not "
        "assured, and they may be too narrow",
    ),
}


def mixing(model: Declaration, axes: _Axes, given: Mapping[str, float]) -> Finding:
    """Judge at the `given` values and over the rest of the domain."""
    if not axes:
        return Finding(True, True, "No axis increases: the rows are independent replicates.")
    along = f"along {', '.join(model.variables[i] for i in axes)}"
    claim = "delta" if model.is_variogram else "-log rho"
    holds = f"{claim} grows at least like a power {along}"
    region = {n: point(given[n]) if n in given else d for n, d in model.domains.items()}
    at_point = len(given) == len(region)
    if _always_mixes(model, tuple(model.domains.values()), axes):
        return Finding(True, True, f"On the whole domain {holds}.")
    if not at_point and _always_mixes(model, tuple(region.values()), axes):
        return Finding(True, True, f"At the given values {holds}.")
    thetas = search_params(region.values(), 1 if at_point else 16)
    verdicts = [_growth_at(model, theta, axes) for theta in thetas]
    kinds = [kind for kind, _ in verdicts]
    failures = [i for i, kind in enumerate(kinds) if kind in _FAILURES]
    worst = max(failures, key=lambda i: verdicts[i][1], default=None)  # a proved one, if any
    if worst is None:
        if None in kinds:
            return Finding(None, False, f"The growth of {claim} {along} could not be determined.")
        where = "At these values" if at_point else f"At each of {len(thetas)} values tried"
        return Finding(True, at_point and verdicts[0][1], f"{where} {holds}.")
    bad, good = thetas[worst], thetas[[kind == "power" for kind in kinds]]
    at_fault = tuple(  # the parameters that can restore growth by themselves
        name
        for name, own in zip(region, np.eye(len(region), dtype=bool), strict=True)
        if any(_growth_at(model, np.where(own, x, bad), axes)[0] == "power" for x in good[:2])
    )
    shown, values = at_fault or (model.param_names if len(good) else ()), by_name(model, bad)
    example = write_values(shown, [values[name] for name in shown])
    where = f"At some values, such as {example}, " * bool(shown)
    how, meaning = _FAILURES[str(kinds[worst])]
    direction = along if len(axes) == 1 else f"in some direction {along}"
    detail = f"{where}{claim} {how} {direction}, so {meaning}."
    return Finding(False, verdicts[worst][1], detail, at_fault)


class _Growth(NamedTuple):
    """At least a power of the size of `forms`; where they vanish, bounded or at most `slow`."""

    forms: tuple[Expr, ...] = ()
    slow: bool = False


def _growth(expr: Expr, lags: tuple[str, ...], ranges: IntervalArithmetic) -> _Growth | None:
    """The growth of `expr` in the lags, or None if no rule applies."""
    factor, moving = split_factor(expr, lags)
    core = sp.Mul(*moving)
    span = ranges.of(core)
    steady = ranges.moving(expr).isdisjoint(lags)
    if steady or math.isfinite(span.high - span.low):
        return _Growth()
    if core.is_Add:
        parts = [part for arg in core.args if (part := _growth(factor * arg, lags, ranges))]
        if len(parts) < len(core.args):
            return None
        return _Growth(sum((part.forms for part in parts), ()), any(part.slow for part in parts))
    if not ranges.positive(factor):
        return None
    base, exponent = (core.base, core.exp) if core.is_Pow else (core, sp.S.One)
    inner = base.args[0] if isinstance(base, sp.Abs) else base
    if has_lag(exponent, lags) or not ranges.positive(exponent):
        return None
    if degree(inner, lags) == 1:
        return _Growth((inner,)) if inner is not base or exponent.is_even else None
    if core.is_Pow or inner is not base:
        return _growth(inner, lags, ranges)
    if isinstance(core, sp.log | sp.asinh) and (inside := _growth(core.args[0], lags, ranges)):
        return _Growth((), inside.slow or bool(inside.forms))
    return None


def _formula_growth(
    model: Declaration, region: Mapping[str, Domain], axes: _Axes
) -> _Growth | None:
    """The growth of delta, or of -log rho, which plays its part for an extremogram."""
    still = {lag: point(0.0) for i, lag in enumerate(model.variables) if i not in axes}
    ranges, expr = IntervalArithmetic({**region, **still}), fuse_matern(model.expr)
    divisors = (p.base for p in expr.atoms(sp.Pow) if p.exp.is_negative)
    if any(ranges.of(divisor) == point(0.0) for divisor in divisors):
        return None  # 0/0, whose limit has another form
    if not model.is_variogram:
        powers = [part.as_base_exp() for part in split_factor(expr, model.variables)[1]]
        if not all(ranges.positive(base) for base, _ in powers):
            return None
        expr = sp.Add(*(-exponent * sp.log(base) for base, exponent in powers))
    return _growth(expr, model.variables, ranges)


def _full_rank(forms: tuple[Expr, ...], lags: list[str], ranges: IntervalArithmetic) -> bool:
    """Whether, for all parameter values, the forms vanish together only at lag 0."""
    rows = [[form.diff(sp.Symbol(lag)) for lag in lags] for form in forms]
    minors = (sp.Matrix(c).det(method="berkowitz") for c in combinations(rows, len(lags)))
    sizes = [expand_rotations(minor) for minor in islice(minors, 40)]
    squares = expand_rotations(sp.Add(*(size**2 for size in sizes)))
    return any(map(ranges.nonzero, sizes)) or ranges.positive(squares)


@lru_cache(maxsize=256)
def _always_mixes(model: Declaration, region: tuple[Domain, ...], axes: _Axes) -> bool:
    domains = dict(zip(model.param_names, region, strict=True))

    def work() -> bool:
        growth = _formula_growth(model, domains, axes)
        lags = [model.variables[i] for i in axes]
        return growth is not None and _full_rank(growth.forms, lags, IntervalArithmetic(domains))

    return bool(attempt(work))


def _is_singular(model: Declaration, forms: Sequence[Expr], theta: Floats, axes: _Axes) -> bool:
    """Whether all `forms` vanish in some direction along the increasing axes."""
    if not forms:
        return True
    rows = form_matrix(forms, model.variables, model.param_names, theta)
    rows = np.nan_to_num(rows[:, list(axes)], posinf=0.0, neginf=0.0)
    # Each axis has its own unit, so only relative sizes within a column mean anything.
    units = np.abs(rows).max(axis=0)
    return bool(np.linalg.matrix_rank(rows / (units + (units == 0)), tol=1e-12) < len(axes))


def _numerical_growth(model: Declaration, theta: Floats, axes: _Axes) -> str | None:
    """Follow delta far out in many directions: "power", "slow", "bounded", or None."""
    unit = np.eye(len(model.variables))[list(axes)]
    if _is_singular(model, linear_forms(model.expr, model.variables), theta, axes):
        return "bounded"
    directions = np.vstack([unit, generic_lags(len(axes), 8) @ unit])
    radii = np.geomspace([1e8, 1e16, 1e32], [1e9, 1e17, 1e33], 7).T
    offsets = (radii[..., None, None] * directions).reshape(-1, len(model.variables))
    with np.errstate(all="ignore"):
        values = model.bind(offsets).value(theta).reshape(*radii.shape, -1)
        near, middle, far = np.log((values if model.is_variogram else -np.log(values)).min(axis=1))
        if np.isnan([near, middle, far]).any():
            return None
        # Over twice the decades a power gains twice as much, and a logarithm the same again.
        power = (far == np.inf) | ((far - middle > 1.5 * (middle - near)) & (far - middle > 0.01))
        return "power" if power.all() else "slow" if (far - middle > 0.01).all() else "bounded"


def _growth_at(model: Declaration, theta: Floats, axes: _Axes) -> tuple[str | None, bool]:
    """How delta grows at `theta`, and whether that was derived."""
    region = dict(zip(model.param_names, map(point, theta.tolist()), strict=True))
    growth = attempt(lambda: _formula_growth(model, region, axes))
    if growth is None:
        return _numerical_growth(model, theta, axes), False
    if not _is_singular(model, growth.forms, theta, axes):
        return "power", True
    return "slow" if growth.slow else "bounded", True
