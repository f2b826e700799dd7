"""Links from a variogram's value to the extremogram of sets A and B, at any threshold."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from extremofit._core import EXCEEDANCE, ExtremofitError, Floats, Interval, check_fraction

Curve: TypeAlias = tuple[Floats, ...]
Tail: TypeAlias = Floats | float | None


@dataclass(frozen=True)
class Link(ABC):
    """The extremogram as a function of the model's value and of `tail` = P(X > threshold)."""

    A: Interval
    B: Interval

    @property
    def has_levels(self) -> bool:
        """Whether the curve is known at finite thresholds, and not in the limit alone."""
        return True

    def curve(self, value: Floats, tail: Tail, *own: Floats) -> Curve:
        """Return rho, and its derivatives in the value, in `tail` and in each of `own`.

        `tail=None` is the limit. `own` are the family's parameters; all arguments broadcast.
        """
        with np.errstate(all="ignore"):
            value = np.asarray(value, dtype=np.float64)
            if tail is None:
                rho, slope, *by_own = self.limit(value, *own)
                return rho, slope, np.zeros(np.shape(rho)), *by_own
            return self.at_level(value, np.asarray(tail, dtype=np.float64), *own)

    def values(self, value: Floats, tail: Tail, *own: Floats) -> Floats:
        """rho alone."""
        return self.curve(value, tail, *own)[0]

    def invert(self, rho: Floats, tail: Tail, *own: Floats) -> Floats:
        """The value that gives `rho`, or NaN. Rough for general sets, where it is tabulated."""
        rho = np.asarray(rho, dtype=np.float64)
        grid = np.geomspace(1e3, 1e-6, 200)
        table = self.values(grid, None if tail is None else np.asarray(tail)[..., None], *own)
        above = table > rho[..., None]
        crossing = above[..., 1:] != above[..., :-1]
        middle = np.sqrt(grid[1:] * grid[:-1])
        return np.where(crossing.any(axis=-1), middle[crossing.argmax(axis=-1)], np.nan)

    @abstractmethod
    def limit(self, value: Floats, *own: Floats) -> Curve:
        """The limit of rho, and its derivatives in the value and in each of `own`."""

    @abstractmethod
    def at_level(self, value: Floats, tail: Floats, *own: Floats) -> Curve:
        """The same as `curve`, at a finite threshold."""

    def probability(self, tail: Floats) -> tuple[Floats, Floats]:
        """P(X / threshold in A), and its derivative in `tail`."""
        if self.A == EXCEEDANCE:
            return tail, np.ones(())
        p, slope = probability_of(self.A, -np.log1p(-tail))
        return p, slope / (1 - tail)

    def corners(self) -> list[tuple[float, float, int]]:
        """The finite corners of A x B, with their signs in an inclusion-exclusion sum."""
        return [
            (x, y, (-1) ** (i + j))
            for i, x in enumerate(self.A)
            for j, y in enumerate(self.B)
            if max(x, y) < math.inf
        ]

    def overlap(self) -> Interval:
        low = max(self.A[0], self.B[0])
        return low, max(low, min(self.A[1], self.B[1]))


def tail_of(quantile: float | None) -> Floats | None:
    """The probability of exceeding a user's quantile."""
    return None if quantile is None else np.array(1 - check_fraction("quantile", quantile))


def probability_of(interval: Interval, rate: Floats) -> tuple[Floats, Floats]:
    """P(X / threshold in interval) and its derivative in rate = 1 / threshold, X unit Frechet."""
    low, high = interval
    inside = -np.exp(-rate / high) * np.expm1(-rate * (1 / low - 1 / high))
    return inside, np.exp(-rate / low) / low - np.exp(-rate / high) / high


def stabler_sum(first: list[Floats], second: list[Floats]) -> Floats:
    """Of two sums with one value, the one with less cancellation."""
    sizes = [sum(np.abs(term) for term in terms) for terms in (first, second)]
    return np.maximum(np.where(sizes[0] <= sizes[1], sum(first), sum(second)), 0.0)


@dataclass(frozen=True)
class PairMeasure:
    """V = max(r, s) + `gap` = r + s - `joint`, at the rates r and s, with its derivatives."""

    measure: Floats
    joint: Floats
    gap: Floats
    by_delta: Floats
    by_r: Floats
    by_s: Floats
    by_own: tuple[Floats, ...] = ()

    @property
    def slopes(self) -> Curve:
        """The derivatives in delta and in each of the family's parameters."""
        return self.by_delta, *self.by_own


def at_level_of(chi: Floats, p: Floats) -> Curve:
    """(2p - 1 + (1 - p)**(2 - chi)) / p, with its derivatives in chi and p."""
    rate, q = -np.log1p(-p), 1 - p
    excess = np.expm1(rate * chi)
    scale = q * q / p
    grown = excess + 1
    by_p = 1 + (q / p) * chi * grown - (q * (1 + p) / (p * p)) * excess
    return p + scale * excess, (scale * rate) * grown, by_p


def max_stable_chi(limit: str) -> str:
    """The same as a formula, from that of the limit."""
    return f"p + (1 - p)**2*((1 - p)**(-{limit}) - 1)/p"


def max_stable_typeset(theta: str) -> str:
    """The same in LaTeX, from the extremal coefficient."""
    return r"\frac{2p - 1 + (1 - p)^\theta}{p}, \qquad \theta = " + theta


def limit_of(
    rho: ArrayLike, level: ArrayLike, a: float = 1, b: float = 1, *, floor: ArrayLike = 0
) -> Floats:
    """The exact correction: the limit for the sets (a, inf) and (b, inf), from a finite threshold.

    `level` is the exceedance probability of `rho`. With t = -log(1 - level), neither end is in its
    set with the probability exp(-t V(a, b)), and the limit is a (1/a + 1/b - V(a, b)). That
    probability is taken to be at least `floor`; where it is not positive, the result is NaN.
    """
    with np.errstate(all="ignore"):
        t = -np.log1p(-np.asarray(level, dtype=np.float64))
        in_a, in_b, apart = -np.expm1(-t / a), -np.expm1(-t / b), np.exp(-t / a - t / b)
        excess = np.maximum(in_a * (np.asarray(rho) - in_b) / apart, -1)
        limit = a * np.maximum(np.log1p(excess), np.log(floor / apart)) / t
    return np.where(np.isfinite(limit), limit, np.nan)


@dataclass(frozen=True)
class MaxStableLink(Link):
    """The value is delta. Any sets follow from `pair`, the measure at (delta, r, s, *own)."""

    pair: Callable[..., PairMeasure]

    def limit(self, value: Floats, *own: Floats) -> Curve:
        low, high = self.overlap()
        from_apart, from_equal = [], [np.asarray(1 / low - 1 / high)]
        slopes = [np.zeros(value.shape)] * (1 + len(own))
        for x, y, sign in self.corners():
            law = self.pair(value, 1 / x, 1 / y, *own)
            from_apart.append(sign * law.joint)
            from_equal.append(-sign * law.gap)
            slopes = [was - sign * by for was, by in zip(slopes, law.slopes, strict=True)]
        mass = 1 / self.A[0] - 1 / self.A[1]
        return stabler_sum(from_apart, from_equal) / mass, *(slope / mass for slope in slopes)

    def at_level(self, value: Floats, tail: Floats, *own: Floats) -> Curve:
        rate = -np.log1p(-tail)
        (a, a_slope), (b, b_slope) = probability_of(self.A, rate), probability_of(self.B, rate)
        from_apart, from_equal = [a * b], [probability_of(self.overlap(), rate)[0]]
        slopes, by_rate = [np.zeros(())] * (1 + len(own)), a_slope * b + a * b_slope
        for x, y, sign in self.corners():
            law = self.pair(value, 1 / x, 1 / y, *own)
            below = sign * np.exp(-rate * law.measure)
            excess = -below * np.expm1(-rate * law.joint)
            from_apart.append(excess)
            from_equal.append(sign * np.exp(-rate / min(x, y)) * np.expm1(-rate * law.gap))
            slopes = [was - rate * by * below for was, by in zip(slopes, law.slopes, strict=True)]
            by_rate = by_rate + law.joint * below - (1 / x + 1 / y) * excess
        rho = stabler_sum(from_apart, from_equal) / a
        by_value, *by_own = (slope / a for slope in slopes)
        return rho, by_value, (by_rate - rho * a_slope) / (a * (1 - tail)), *by_own


class DirectLink(Link):
    """The value is the limit itself. At a finite threshold the process is taken as max-stable."""

    @property
    def has_levels(self) -> bool:
        return self.A == self.B and self.A[0] > 0 and self.A[1] == math.inf

    def limit(self, value: Floats, *own: Floats) -> Curve:
        return value, np.ones(value.shape)

    def at_level(self, value: Floats, tail: Floats, *own: Floats) -> Curve:
        p, slope = self.probability(tail)
        rho, by_value, by_p = at_level_of(value, p)
        return rho, by_value, by_p * slope

    def invert(self, rho: Floats, tail: Tail, *own: Floats) -> Floats:
        with np.errstate(all="ignore"):
            rho = np.asarray(rho, dtype=np.float64)
            chi = rho if tail is None else limit_of(rho, self.probability(np.asarray(tail))[0])
            return np.where((chi >= 0) & (rho <= 1), np.minimum(chi, 1.0), np.nan)

    def probability(self, tail: Floats) -> tuple[Floats, Floats]:
        if not self.has_levels:
            raise ExtremofitError(
                f"an ExtremogramModel gives only the limit for A={self.A} and B={self.B}; its "
                "value at a finite threshold is known for A = B = (a, inf) alone, so use such "
                "sets, or fit with bias_correction=None"
            )
        return super().probability(tail)
