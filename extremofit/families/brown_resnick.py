"""The Brown-Resnick family: max-stable, with chi = 2 (1 - Phi(sqrt(delta / 2))) in the limit.

Its pairs have the Hüsler-Reiss distribution. Arguments are rates: r = 1/y1 and s = 1/y2 for the
exponent measure V(y1, y2).
"""

import math
from functools import partial
from typing import Any

import numpy as np
from scipy.special import erfc, erfcinv, erfcx, ndtr

from extremofit._core import EXCEEDANCE, Floats
from extremofit.families.family import Algorithms, define_built_in
from extremofit.families.formula import ChiFormula
from extremofit.families.links import (
    Curve,
    MaxStableLink,
    PairMeasure,
    Tail,
    at_level_of,
    limit_of,
    max_stable_chi,
    max_stable_typeset,
)
from extremofit.families.max_linear import SpectralFunction, SpectralRule, max_stable_law
from extremofit.models import chi_of
from extremofit.simulation import plan_brown_resnick

_ROOT_PI, _ROOT_TWO_PI = np.sqrt(np.pi), np.sqrt(2 * np.pi)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)


def chi_with_slope(delta: Floats) -> tuple[Floats, Floats]:
    """chi = 2(1 - Phi(sqrt(delta/2))) and its slope, taken as 0 at delta = 0."""
    root = np.sqrt(np.maximum(delta, 0.0))
    slope = np.exp(-0.25 * root * root) * (-0.5 / _ROOT_PI) / np.where(root == 0, np.inf, root)
    return erfc(0.5 * root), slope


def delta_of(chi: Floats) -> Floats:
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


class LogGaussian(SpectralFunction):
    """W = exp(G - Var G / 2), where G has the semivariogram delta."""

    def pair(self, delta: Floats, r: Any, s: Any, *own: Any) -> PairMeasure:
        return pair(delta, r, s)

    def covariance(self, delta: Floats) -> Floats:
        """That of G less its mean over the points."""
        means = delta.mean(axis=0)
        return np.asarray(means + means[:, None] - means.mean() - delta)

    def shapes(self, rule: SpectralRule, delta: Floats, fields: Floats, *own: float) -> Floats:
        """A row t of the tilts weighs W by prod(W ** t), whose mean is exp(-t' delta t / 2)."""
        n, tilts, counts = len(delta), rule.tilts, rule.counts
        logs, pulls = fields, tilts @ delta
        logs -= np.repeat(np.vstack([delta, pulls]), counts, axis=0)
        logs -= logs.max(axis=1, keepdims=True)
        tilted = logs @ tilts.T + (pulls * tilts).sum(axis=1) / 2
        shapes = np.exp(np.maximum(logs, -700, out=logs), out=logs)
        density = shapes @ counts[:n] + np.exp(tilted.clip(-700, 600)) @ counts[n:]
        shapes /= density[:, None]
        return np.asarray(shapes)


LOG_GAUSSIAN = LogGaussian()


class BrownResnickLink(MaxStableLink):
    """The Brown-Resnick extremogram, with closed forms for the usual sets."""

    pair = LOG_GAUSSIAN.pair

    def limit(self, value: Floats, *own: Floats) -> Curve:
        if self.A == self.B and self.A[1] == math.inf:
            return chi_with_slope(value)
        return super().limit(value)

    def at_level(self, value: Floats, tail: Floats, *own: Floats) -> Curve:
        if not self.A == self.B == EXCEEDANCE:
            return super().at_level(value, tail)
        chi, slope = chi_with_slope(value)
        rho, by_chi, by_tail = at_level_of(chi, tail)
        return rho, by_chi * slope, by_tail

    def invert(self, rho: Floats, tail: Tail, *own: Floats) -> Floats:
        if not self.A == self.B == EXCEEDANCE:
            return super().invert(rho, tail)
        with np.errstate(all="ignore"):
            rho = np.asarray(rho, dtype=np.float64)
            chi = rho if tail is None else limit_of(rho, np.asarray(tail))
            return delta_of(np.where(rho == 1, 1.0, chi))


_LIMIT = "erfc(sqrt(delta)/2)"


BROWN_RESNICK = define_built_in(
    "brown-resnick",
    ChiFormula(max_stable_chi(_LIMIT), _LIMIT),
    Algorithms(
        link=BrownResnickLink,
        joint_law=partial(max_stable_law, LOG_GAUSSIAN),
        exponent_measure=LOG_GAUSSIAN.exponent_measure,
        sampler=plan_brown_resnick,
        importance_sampler=LOG_GAUSSIAN.importance_sample,
        dependence=chi_of,
    ),
    max_stable=True,
    typeset=max_stable_typeset(r"2 \Phi\left(\sqrt{\delta / 2}\right)"),
    description="Max-stable: dependence is the same at all levels",
    source="Kabluchko, Schlather and de Haan (2009)",
)
