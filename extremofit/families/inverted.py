"""The inverted Brown-Resnick family: the same process with its ranks turned over.

It is asymptotically independent. It exceeds where storms do not cover it, at levels that they
nearly always cover.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from extremofit._core import EXCEEDANCE, Floats, Ints
from extremofit.families.brown_resnick import LOG_GAUSSIAN, chi_with_slope, delta_of, pair
from extremofit.families.family import Algorithms, define_built_in
from extremofit.families.formula import ChiFormula
from extremofit.families.joint import FEW_POINTS, JointLaw, Points
from extremofit.families.links import Curve, Link, Tail, chance_of, steadier
from extremofit.families.max_linear import Storms, covered_sets, covered_with_gaps, trial_errors
from extremofit.models import Formula, chi_of
from extremofit.simulation import Sampler, Sites, plan_simulation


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
        a, a_slope = chance_of(self.A, rate)
        direct, from_equal = [], [chance_of(self.overlap(), rate)[0]]
        by_value = by_rate = np.zeros(())
        for x, y, sign in self.corners():
            (p, p_slope), (q, q_slope) = (chance_of((end, math.inf), rate) for end in (x, y))
            law = pair(value, -np.log(p), -np.log(q))
            above = sign * np.exp(-law.measure)
            direct.append(above)
            from_equal.append(sign * np.minimum(p, q) * np.expm1(-law.gap))
            by_value = by_value - above * law.by_delta
            by_rate = by_rate + above * (law.by_r * p_slope / p + law.by_s * q_slope / q)
        rho = steadier(direct, from_equal) / a
        return rho, by_value / a, (by_rate - rho * a_slope) / (a * (1 - tail))

    def invert(self, rho: Floats, tail: Tail, *own: Floats) -> Floats:
        if tail is None or not self.A == self.B == EXCEEDANCE:
            return super().invert(rho, tail)
        with np.errstate(all="ignore"):
            return delta_of(1 - np.log(rho) / np.log(tail))


@dataclass(frozen=True, eq=False)
class InvertedLaw(JointLaw):
    points: Points
    storms: Storms

    def outcomes(self, theta: Floats, chances: Floats) -> tuple[Ints, Floats]:
        delta, rates = self.points.delta(theta), -np.log(chances)
        loads = self.storms.loads(delta, rates)
        if self.points.given:
            loads, delta = _missing_first(loads, delta, rates), delta[1:, 1:]
        if loads.shape[1] <= FEW_POINTS:
            covered, weights = covered_sets(loads)
        else:
            covered, weights = covered_with_gaps(loads, delta, patches=self.points.sites > 1)
        return self.points.count_hits(~covered), weights

    def errors(self, theta: Floats, chances: Floats) -> Floats:
        if len(chances) <= FEW_POINTS or self.points.sites == 1:
            return np.zeros(self.points.sites)
        return trial_errors(*self.outcomes(theta, chances), self.points.sites)


def _missing_first(loads: Floats, delta: Floats, rates: Floats) -> Floats:
    """The loads on the other points from the storms that miss the first, with exact sums."""
    rest = np.maximum(loads[:, 1:] - loads[:, :1], 0)
    exact = pair(delta[0, 1:], rates[0], rates[1:]).gap + np.maximum(rates[1:] - rates[0], 0)
    sums = rest.sum(axis=0)
    rest *= np.divide(exact, sums, out=np.ones_like(sums), where=sums > 0)
    return np.asarray(rest)


class InvertedSampler(Sampler):
    def __init__(self, formula: Formula, theta: Floats, sites: Sites, method: str) -> None:
        self._max_stable = plan_simulation(formula, theta, sites, method)
        self.sites, self.chi_error = sites, self._max_stable.chi_error

    def draw_fields(
        self, rng: np.random.Generator, count: int, advance: Callable[[int], None] | None = None
    ) -> Floats:
        return reverse_ranks(self._max_stable.draw_fields(rng, count, advance))


def reverse_ranks(z: Floats) -> Floats:
    """Turn the ranks over: unit Frechet again, with the largest value where z is smallest."""
    with np.errstate(all="ignore"):
        rate = 1 / np.asarray(z)
        log_above = np.where(rate < 0.7, np.log(-np.expm1(-rate)), np.log1p(-np.exp(-rate)))
        return np.asarray(-1 / log_above)


INVERTED_BROWN_RESNICK = define_built_in(
    "inverted-brown-resnick",
    ChiFormula("p**erf(sqrt(delta)/2)", "0"),
    Algorithms(
        link=InvertedLink,
        joint_law=lambda points, theta: InvertedLaw(
            points, Storms.over(LOG_GAUSSIAN, points, theta)
        ),
        exponent_measure=LOG_GAUSSIAN.exponent_measure,
        sampler=InvertedSampler,
        importance_sampler=partial(LOG_GAUSSIAN.windows, inverted=True),
        dependence=chi_of,
    ),
    max_stable=False,
    typeset=r"p^{\theta - 1}, \qquad \theta = 2 \Phi\left(\sqrt{\delta / 2}\right)",
    description="Brown-Resnick with its ranks turned over: chi falls as a power of p",
    source="Wadsworth and Tawn (2012)",
)
