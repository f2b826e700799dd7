"""The Brown-Resnick family, and its inversion, which is the same process with its ranks reversed.

The former is max-stable, with chi = 2 (1 - Phi(sqrt(delta / 2))) in the limit. Its pairs have the
Hüsler-Reiss distribution. Arguments are rates: r = 1/y1 and s = 1/y2 for the exponent measure
V(y1, y2).

The inversion is asymptotically independent. It exceeds at the points where the max-stable process
is below a low threshold, so that no spectral function covers them.
"""

import math
from functools import partial
from typing import Any

import numpy as np
from scipy.special import erfc, erfcinv, erfcx, ndtr

from extremofit._core import EXCEEDANCE, Floats
from extremofit.families.family import Definition
from extremofit.families.formula import ChiFormula
from extremofit.families.joint import FEW_POINTS, NEGLIGIBLE, JointLaw, Points, unseen
from extremofit.families.links import (
    Curve,
    Link,
    MaxStableLink,
    PairMeasure,
    Tail,
    at_level_of,
    limit_of,
    max_stable_chi,
    max_stable_typeset,
    probability_of,
    stabler_sum,
)
from extremofit.families.max_linear import (
    SpectralFunction,
    SpectralRule,
    count_covered,
    covered_sets,
    covered_with_gaps,
    max_stable_law,
)
from extremofit.models import Model, chi_of
from extremofit.simulation import Advance, Sampler, SimulationSites, plan_brown_resnick

_ROOT_PI, _ROOT_TWO_PI = np.sqrt(np.pi), np.sqrt(2 * np.pi)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)


def _chi_with_slope(delta: Floats) -> tuple[Floats, Floats]:
    """chi = 2(1 - Phi(sqrt(delta/2))) and its slope, taken as 0 at delta = 0."""
    root = np.sqrt(np.maximum(delta, 0.0))
    slope = np.exp(-0.25 * root * root) * (-0.5 / _ROOT_PI) / np.where(root == 0, np.inf, root)
    return erfc(0.5 * root), slope


def _delta_of(chi: Floats) -> Floats:
    """The delta that gives this chi, or NaN."""
    return np.where((chi > 0) & (chi <= 1), (2 * erfcinv(chi)) ** 2, np.nan)


def _density(z: Floats) -> Floats:
    return np.asarray(np.exp(-0.5 * z * z) / _ROOT_TWO_PI)


def _mills(z: Floats) -> Floats:
    return np.asarray(erfcx(z / np.sqrt(2)) * _ROOT_TWO_PI / 2)


def pair(delta: Floats, r: Any, s: Any) -> PairMeasure:
    """The Hüsler-Reiss measure at positive rates; its slope in delta is taken as 0 at delta = 0."""
    with np.errstate(all="ignore"):
        half = np.sqrt(np.maximum(delta, 0.0) / 2)
        ratio = np.log(r / s)
        z = np.where(ratio == 0, 0.0, ratio / (2 * half))
        by_r, by_s = ndtr(half + z), ndtr(half - z)
        return PairMeasure(
            measure=r * by_r + s * by_s,
            joint=r * ndtr(-half - z) + s * ndtr(z - half),
            gap=_gap(half, np.abs(z), np.minimum(r, s), np.maximum(r, s)),
            by_delta=np.where(half == 0, 0.0, r * _density(half + z) / (2 * half)),
            by_r=by_r,
            by_s=by_s,
        )


def _gap(half: Floats, z: Floats, low: Floats, high: Floats) -> Floats:
    """V - max(r, s) = low * phi(z - half) * (M(z - half) - M(z + half)), M being Mills' ratio."""
    direct = low * ndtr(half - z) - high * ndtr(-half - z)
    z = np.minimum(z, 50.0)  # the density has underflowed long before
    # Over a short step the difference cancels, so integrate -M'(t) = 1 - t M(t) instead.
    t = z[..., None] + half[..., None] * _NODES
    drop = half * ((1 - t * _mills(t)) @ _WEIGHTS)
    return np.where(half < 0.1, low * _density(z - half) * drop, direct)


def _covariance(delta: Floats) -> Floats:
    """That of a Gaussian field G with the semivariogram delta, less its mean over the points."""
    means = delta.mean(axis=0)
    return np.asarray(means + means[:, None] - means.mean() - delta)


def _shapes(rule: SpectralRule, delta: Floats, logs: Floats) -> Floats:
    """W = exp(G - Var G / 2). A tilt t weighs it by prod(W ** t), of mean exp(-t' delta t / 2)."""
    n, tilts, counts, pulls = len(delta), rule.tilts, rule.counts, rule.tilts @ delta
    logs -= np.repeat(np.vstack([delta, pulls]), counts, axis=0)
    logs -= logs.max(axis=1, keepdims=True)
    tilted = logs @ tilts.T + (pulls * tilts).sum(axis=1) / 2
    shapes = np.exp(np.maximum(logs, -700, out=logs), out=logs)
    density = shapes @ counts[:n] + np.exp(tilted.clip(-700, 600)) @ counts[n:]
    shapes /= density[:, None]
    return np.asarray(shapes)


class BrownResnickLink(MaxStableLink):
    """The Brown-Resnick extremogram, with closed forms for the usual sets."""

    def limit(self, value: Floats, *own: Floats) -> Curve:
        if self.A == self.B and self.A[1] == math.inf:
            return _chi_with_slope(value)
        return super().limit(value)

    def at_level(self, value: Floats, tail: Floats, *own: Floats) -> Curve:
        if not self.A == self.B == EXCEEDANCE:
            return super().at_level(value, tail)
        chi, slope = _chi_with_slope(value)
        rho, by_chi, by_tail = at_level_of(chi, tail)
        return rho, by_chi * slope, by_tail

    def invert(self, rho: Floats, tail: Tail, *own: Floats) -> Floats:
        if not self.A == self.B == EXCEEDANCE:
            return super().invert(rho, tail)
        with np.errstate(all="ignore"):
            rho = np.asarray(rho, dtype=np.float64)
            chi = rho if tail is None else limit_of(rho, np.asarray(tail))
            return _delta_of(np.where(rho == 1, 1.0, chi))


class InvertedLink(Link):
    """The value is delta; P(X > x, Y > y) is exp(-V) at the rates -log P(X > x), -log P(Y > y)."""

    def limit(self, value: Floats, *own: Floats) -> Curve:
        low, high = self.overlap()
        same = (1 / low - 1 / high) / (1 / self.A[0] - 1 / self.A[1])
        return np.where(value <= 0, same, 0.0 * np.sign(value)), np.zeros(value.shape)

    def at_level(self, value: Floats, tail: Floats, *own: Floats) -> Curve:
        if self.A == self.B == EXCEEDANCE:
            chi, slope = _chi_with_slope(value)
            rho = tail ** (1 - chi)
            return rho, -np.log(tail) * rho * slope, (1 - chi) * rho / tail
        rate = -np.log1p(-tail)
        a, a_slope = probability_of(self.A, rate)
        direct, from_equal = [], [probability_of(self.overlap(), rate)[0]]
        by_value = by_rate = np.zeros(())
        for x, y, sign in self.corners():
            (p, p_slope), (q, q_slope) = (probability_of((end, math.inf), rate) for end in (x, y))
            law = pair(value, -np.log(p), -np.log(q))
            above = sign * np.exp(-law.measure)
            direct.append(above)
            from_equal.append(sign * np.minimum(p, q) * np.expm1(-law.gap))
            by_value = by_value - above * law.by_delta
            by_rate = by_rate + above * (law.by_r * p_slope / p + law.by_s * q_slope / q)
        rho = stabler_sum(direct, from_equal) / a
        return rho, by_value / a, (by_rate - rho * a_slope) / (a * (1 - tail))

    def invert(self, rho: Floats, tail: Tail, *own: Floats) -> Floats:
        if tail is None or not self.A == self.B == EXCEEDANCE:
            return super().invert(rho, tail)
        with np.errstate(all="ignore"):
            return _delta_of(1 - np.log(rho) / np.log(tail))


def _inverted_law(points: Points, near: Floats) -> JointLaw:
    """The inverted process exceeds at the points that no spectral function covers."""
    rule = SpectralRule.over(_SPECTRAL, points, near)
    few = len(points) - points.given <= FEW_POINTS

    def coefficients_at(theta: Floats, probabilities: Floats, seed: int) -> Floats:
        rates = -np.log(probabilities)
        each = rule.coefficients(theta, rates, seed)
        return _missing_first(each, points.delta(theta), rates) if points.given else each

    def by_sets(theta: Floats, probabilities: Floats, seed: int) -> tuple[Floats, float]:
        each = coefficients_at(theta, probabilities, seed)
        covered, weights = covered_sets(each) if few else covered_with_gaps(each, seed)
        return points.law_of(~covered, weights), 0

    def by_splitting(theta: Floats, probabilities: Floats, seed: int) -> tuple[Floats, Floats]:
        each = coefficients_at(theta, probabilities, seed)
        law = count_covered(each, seed, run=points.run, gaps=True)[::-1]
        return law, unseen(law, len(law) * NEGLIGIBLE)

    return JointLaw((by_sets,) if few else (by_sets, by_splitting))


def _missing_first(coefficients: Floats, delta: Floats, rates: Floats) -> Floats:
    """The coefficients on the other points of the functions that miss the first; exact sums."""
    rest = np.maximum(coefficients[:, 1:] - coefficients[:, :1], 0)
    exact = pair(delta[0, 1:], rates[0], rates[1:]).gap + np.maximum(rates[1:] - rates[0], 0)
    sums = rest.sum(axis=0)
    rest *= np.divide(exact, sums, out=np.ones_like(sums), where=sums > 0)
    return np.asarray(rest)


class InvertedSampler(Sampler):
    """Draws a Brown-Resnick process and reverses its ranks."""

    def __init__(self, model: Model, theta: Floats, sites: SimulationSites, method: str) -> None:
        self._max_stable = plan_brown_resnick(model, theta, sites, method)
        self.sites, self.chi_error = sites, self._max_stable.chi_error

    def draw_fields(self, rng: np.random.Generator, count: int, advance: Advance) -> Floats:
        return reverse_ranks(self._max_stable.draw_fields(rng, count, advance))


def reverse_ranks(z: Floats) -> Floats:
    """Reverse the ranks: unit Frechet again, with the largest value where z is smallest."""
    with np.errstate(all="ignore"):
        rate = 1 / np.asarray(z)
        log_above = np.where(rate < 0.7, np.log(-np.expm1(-rate)), np.log1p(-np.exp(-rate)))
        return np.asarray(-1 / log_above)


_SPECTRAL = SpectralFunction(pair, _covariance, _shapes)
_LIMIT = "erfc(sqrt(delta)/2)"

BROWN_RESNICK = Definition(
    "brown-resnick",
    ChiFormula(max_stable_chi(_LIMIT), _LIMIT),
    "Max-stable: dependence is the same at all thresholds",
    "Kabluchko, Schlather and de Haan (2009)",
    max_stable=True,
    typeset=max_stable_typeset(r"2 \Phi\left(\sqrt{\delta / 2}\right)"),
    link=partial(BrownResnickLink, pair=pair),
    joint_law=partial(max_stable_law, _SPECTRAL),
    exponent_measure=_SPECTRAL.exponent_measure,
    sampler=plan_brown_resnick,
    importance_sampler=_SPECTRAL.importance_sample,
    dependence=chi_of,
)

INVERTED_BROWN_RESNICK = Definition(
    "inverted-brown-resnick",
    ChiFormula("p**erf(sqrt(delta)/2)", "0"),
    "Asymptotically independent: Brown-Resnick with its ranks reversed",
    "Wadsworth and Tawn (2012)",
    typeset=r"p^{\theta - 1}, \qquad \theta = 2 \Phi\left(\sqrt{\delta / 2}\right)",
    link=InvertedLink,
    joint_law=_inverted_law,
    exponent_measure=_SPECTRAL.exponent_measure,
    sampler=InvertedSampler,
    importance_sampler=partial(_SPECTRAL.importance_sample, inverted=True),
    dependence=chi_of,
)
