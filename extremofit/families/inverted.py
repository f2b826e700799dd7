"""The inverted Brown-Resnick family: the same process with its ranks reversed.

It is asymptotically independent. It exceeds at the points where the max-stable process is below a
low threshold, so that no spectral function covers them.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from extremofit._core import EXCEEDANCE, Floats
from extremofit.families.brown_resnick import LOG_GAUSSIAN, chi_with_slope, delta_of, pair
from extremofit.families.family import Algorithms, define_built_in
from extremofit.families.formula import ChiFormula
from extremofit.families.joint import FEW_POINTS, NEGLIGIBLE, JointLaw, Points, unseen
from extremofit.families.links import Curve, Link, Tail, probability_of, stabler_sum
from extremofit.families.max_linear import (
    SpectralRule,
    count_covered,
    covered_sets,
    covered_with_gaps,
)
from extremofit.models import Model, chi_of
from extremofit.simulation import Sampler, SimulationSites, plan_brown_resnick


class InvertedLink(Link):
    """The value is delta; P(X > x, Y > y) is exp(-V) at the rates -log P(X > x), -log P(Y > y)."""

    def limit(self, value: Floats, *own: Floats) -> Curve:
        low, high = self.overlap()
        same = (1 / low - 1 / high) / (1 / self.A[0] - 1 / self.A[1])
        return np.where(value <= 0, same, 0.0 * np.sign(value)), np.zeros(value.shape)

    def at_level(self, value: Floats, tail: Floats, *own: Floats) -> Curve:
        if self.A == self.B == EXCEEDANCE:
            chi, slope = chi_with_slope(value)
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
            return delta_of(1 - np.log(rho) / np.log(tail))


def _inverted_law(points: Points, near: Floats) -> JointLaw:
    """The inverted process exceeds at the points that no spectral function covers."""
    rule, few = (
        SpectralRule.over(LOG_GAUSSIAN, points, near),
        len(points) - points.given <= FEW_POINTS,
    )

    def coefficients_at(theta: Floats, probabilities: Floats, seed: int) -> Floats:
        delta, rates = points.delta(theta), -np.log(probabilities)
        coefficients = rule.coefficients(delta, rates, seed=seed)
        return _missing_first(coefficients, delta, rates) if points.given else coefficients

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

    def draw_fields(
        self, rng: np.random.Generator, count: int, advance: Callable[[int], None] | None = None
    ) -> Floats:
        return reverse_ranks(self._max_stable.draw_fields(rng, count, advance))


def reverse_ranks(z: Floats) -> Floats:
    """Reverse the ranks: unit Frechet again, with the largest value where z is smallest."""
    with np.errstate(all="ignore"):
        rate = 1 / np.asarray(z)
        log_above = np.where(rate < 0.7, np.log(-np.expm1(-rate)), np.log1p(-np.exp(-rate)))
        return np.asarray(-1 / log_above)


INVERTED_BROWN_RESNICK = define_built_in(
    "inverted-brown-resnick",
    ChiFormula("p**erf(sqrt(delta)/2)", "0"),
    Algorithms(
        link=InvertedLink,
        joint_law=_inverted_law,
        exponent_measure=LOG_GAUSSIAN.exponent_measure,
        sampler=InvertedSampler,
        importance_sampler=partial(LOG_GAUSSIAN.importance_sample, inverted=True),
        dependence=chi_of,
    ),
    max_stable=False,
    typeset=r"p^{\theta - 1}, \qquad \theta = 2 \Phi\left(\sqrt{\delta / 2}\right)",
    description="Brown-Resnick with its ranks turned over: chi falls as a power of p",
    source="Wadsworth and Tawn (2012)",
)
