"""The geometry of a model: periodic angles, equivalent parameters, advection and anisotropy.

Which parameters are angles, and which others compensate for a rotation of the axes, is found from
the formula, so it holds for a user's own angle as for `rotated()`.
"""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
import sympy as sp

from extremofit._core import Box, Floats, Ints, minimise
from extremofit.models.declaration import Declaration, generic_rows, same_curve
from extremofit.models.domains import Domain, from_unit_cube, generic_params
from extremofit.models.evaluation import BoundExpression, form_matrix
from extremofit.models.expressions import has_lag, linear_forms, names_in
from extremofit.models.special import Expr


def match_curve(
    bound: BoundExpression,
    target: Floats,
    starts: Floats,
    domains: Sequence[Domain],
    held: Sequence[int] = (),
    tolerance: float = 1e-22,
) -> Floats:
    """The parameters whose curve is `target`, from those `starts` (n, k) that lead to any.

    A match has a sum of squared relative errors below `tolerance`.
    """
    low, high = np.array([(domain.low, domain.high) for domain in domains]).T
    free = ~np.isin(np.arange(len(domains)), held)
    weight = 1 / (np.abs(target) + 1e-6 * np.abs(target).max() + 1e-300)
    # A parameter with one finite end moves on the log scale of its distance from that end.
    end, side = np.where(np.isfinite(low), low, high), np.where(np.isfinite(low), 1.0, -1.0)
    in_logs = (np.isfinite(low) != np.isfinite(high)) & (starts != end).all(axis=0)
    width = high - low
    inset = np.where(np.isfinite(width), 1e-9 * width, 0.0)
    box = Box(
        np.where(in_logs, -np.inf, low + inset * [not d.low_closed for d in domains]),
        np.where(in_logs, np.inf, high - inset * [not d.high_closed for d in domains]),
        np.where(in_logs, 2.0, width / 2),
    )

    def params(x: Floats) -> Floats:
        return np.where(in_logs, end + side * np.exp(x), x)

    def residuals(x: Floats, _: Ints) -> tuple[Floats, Floats]:
        theta = params(x)
        value, gradient = bound.value_and_gradient(theta)
        chain = np.where(in_logs, theta - end, 1.0) * free
        return (value - target) * weight, gradient * chain[:, None] * weight[:, None]

    with np.errstate(all="ignore"):
        start = np.where(in_logs, np.log(np.abs(starts - end)), starts)
        solution = minimise(residuals, start, box, tol=1e-4, steps=60)
        return params(solution.x[solution.cost < tolerance])


class _ParameterMap(NamedTuple):
    """A new value: sign * theta[source] * theta[ratio] ** (power * theta[exponent])."""

    source: int
    sign: float = 1.0
    ratio: int | None = None
    power: float = 0.0
    exponent: int | None = None

    def __call__(self, theta: Floats) -> float:
        value = self.sign * theta[self.source]
        if self.ratio is not None:
            scale = 1.0 if self.exponent is None else theta[self.exponent]
            value = value * theta[self.ratio] ** (self.power * scale)
        return float(value)


class _AxisSymmetry(NamedTuple):
    """Turning `angle` by 1/`order` of its period gives the same curve, after `rules`."""

    angle: int
    order: int
    step: float
    rules: tuple[_ParameterMap, ...]

    def __call__(self, theta: Floats) -> Floats:
        with np.errstate(all="ignore"):
            other = np.array([rule(theta) for rule in self.rules])
        other[self.angle] += self.step
        return other


def _candidate_rules(i: int, theta: Floats, expr: Expr) -> Iterator[_ParameterMap]:
    places = range(len(theta))
    yield from (_ParameterMap(j, sign) for j in (i, *places) for sign in (1.0, -1.0))
    ratios = [j for j in places if theta[j] > 0]
    written = sorted({float(power.exp) for power in expr.atoms(sp.Pow) if power.exp.is_number})
    powers = [size * x for x in (1.0, *written) for size in (1.0, -1.0, 2.0, -2.0, 0.5, -0.5)]
    for exponent, ratio, power in product((None, *places), ratios, powers):
        yield _ParameterMap(i, 1.0, ratio, power, exponent)
    for source, exponent, ratio, power in product(places, (None, *places), ratios, powers[:2]):
        yield _ParameterMap(source, 1.0, ratio, power, exponent)


def _narrowed(domain: Domain) -> Domain:
    """The low end of a wide interval: at a large exponent, parameters are hard to tell apart."""
    wide = 2 < domain.high - domain.low < math.inf
    return Domain(domain.low, domain.low + 2) if wide else domain


def _find_symmetry(model: Declaration, angle: int, order: int) -> _AxisSymmetry | None:
    """Solve for the equivalent of one point, read off the rule, and confirm it at other points."""
    domains = list(model.domains.values())
    k, step = len(domains), (domains[angle].period or 0.0) / order
    bound = model.bind(generic_rows(model, 40 + 5 * k))
    # Near the middle of the domains the axes are almost alike, so the equivalent is not far away.
    shares = np.random.default_rng(k).uniform(0.55, 0.75, (1, k))
    theta = from_unit_cube(map(_narrowed, domains), shares, spread=0.4)[0]
    start = theta + step * (np.arange(k) == angle)
    found = match_curve(bound, bound.value(theta), start[None], domains, [angle], tolerance=1e-15)
    if not len(found):
        return None
    other = found[0]
    other[angle] = theta[angle]
    rules = []
    for i in range(k):
        candidates = _candidate_rules(i, theta, model.expr)
        matches = (r for r in candidates if math.isclose(r(theta), other[i], rel_tol=1e-6))
        if (rule := next(matches, None)) is None:
            return None
        rules.append(rule)
    symmetry = _AxisSymmetry(angle, order, step, tuple(rules))
    thetas = generic_params(domains, 4)
    images = np.array([symmetry(each) for each in thetas])
    return symmetry if same_curve(bound.value(thetas), bound.value(images)) else None


@lru_cache(maxsize=256)
def symmetries(model: Declaration) -> tuple[_AxisSymmetry, ...]:
    """The exchange of axes, if any, that goes with each angle."""
    angles = [i for i, domain in enumerate(model.domains.values()) if domain.period]
    found = (_find_symmetry(model, i, 4) or _find_symmetry(model, i, 2) for i in angles)
    return tuple(filter(None, found))


def _wrap_angles(model: Declaration, theta: Floats) -> Floats:
    theta = np.array(theta, dtype=np.float64)
    for i, domain in enumerate(model.domains.values()):
        if domain.period:
            theta[i] = theta[i] % domain.period % domain.period  # -1e-20 % pi rounds to pi
    return theta


def equivalents(model: Declaration, theta: Floats) -> list[Floats]:
    """`theta`, then the vectors in the domain that give its curve with the axes exchanged.

    :meta private:
    """
    found = [np.array(theta, dtype=np.float64)]
    for symmetry in symmetries(model):
        for other in list(found):
            for _ in range(symmetry.order - 1):
                other = _wrap_angles(model, symmetry(other))
                if all(x in d for x, d in zip(other, model.domains.values(), strict=True)):
                    found.append(other)
    return found


def canonical(model: Declaration, theta: Floats) -> Floats:
    """Of `theta` and its equivalents, the one with the smallest angles from 0 up.

    :meta private:
    """
    angles = [symmetry.angle for symmetry in symmetries(model)]
    others = equivalents(model, _wrap_angles(model, theta))
    return min(others, key=lambda other: other[angles].tolist())


@lru_cache(maxsize=256)
def _spatial_forms(model: Declaration) -> tuple[list[Expr], list[bool]]:
    """The linear forms that hold a spatial lag, and whether each holds time too."""
    forms = [f for f in linear_forms(model.expr, model.lags) if has_lag(f, model.space)]
    forms = [form for form in forms if not has_lag(form, model.columns)]
    return forms, [model.time in names_in(form) for form in forms]


def velocity(model: Declaration, theta: Floats) -> Floats | None:
    """The advection velocity v, if the spatial lag enters the formula as h - v u.

    :meta private:
    """
    forms, moving = _spatial_forms(model)
    if not any(moving):
        return None
    matrix = form_matrix(forms, model.lags, model.param_names, theta)
    if not np.isfinite(matrix).all():
        return None
    for rows in (matrix, matrix[moving]):  # a term without advection, a nugget say, may be added
        space, time = rows[:, :-1], rows[:, -1]
        advection = np.linalg.lstsq(space, -time)[0]
        if np.abs(space @ advection + time).max() <= 1e-9 * np.abs(time).max():
            return np.asarray(advection + 0.0)
    return None


def _separation(model: Declaration, theta: Floats, bearings: Floats, distances: Floats) -> Floats:
    """The absolute difference from the model's value at lag 0, at time lag 0."""
    offsets = np.zeros((len(bearings), len(model.lags)))
    offsets[:, 0] = distances * np.sin(np.radians(bearings))
    offsets[:, 1] = distances * np.cos(np.radians(bearings))
    return np.abs(model.bind(offsets).value(theta) - model.origin)


def _log_range(model: Declaration, theta: Floats, bearings: Floats, target: float) -> Floats:
    """The log distance at which `_separation` attains `target`, by bisection."""
    low, width = np.full(len(bearings), -70.0), 140.0
    for _ in range(48):
        width /= 2
        low += width * (_separation(model, theta, bearings, np.exp(low + width)) < target)
    return low


def longest_direction(model: Declaration, theta: Floats) -> float | None:
    """The compass bearing in which the contour delta = 1 (chi = 0.48) lies furthest out.

    A model with a low sill is cut half way up instead. None if the model is isotropic.

    :meta private:
    """
    if len(model.space) < 2 or not model.has_typical_pairs:
        return None
    bearings, spacing = np.arange(180.0), 1.0
    near, far = (_separation(model, theta, bearings, np.full(180, r)) for r in (1e-30, 1e30))
    target = float(near.max() + min(1.0, (np.median(far) - near.max()) / 2))
    log_range = _log_range(model, theta, bearings, target)
    if not np.ptp(log_range) > 1e-6:
        return None
    for _ in range(2):
        bearings = bearings[log_range.argmax()] + spacing * np.linspace(-1, 1, 201)
        log_range, spacing = _log_range(model, theta, bearings, target), spacing / 100
    return round(float(bearings[log_range == log_range.max()].mean()), 4) % 180
