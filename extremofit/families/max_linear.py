"""The joint distribution of many points of a max-stable process, from a max-linear model.

The process is the maximum over a Poisson process of strengths times spectral functions W, which
each family makes from a Gaussian field. Quasi-random draws of W, by importance sampling, turn that
into a matrix of max-linear `coefficients`. Function i exceeds the threshold of point j, or covers
the point, at the Poisson rate coefficients[i, j], and then also covers every point with a greater
coefficient. The exponent measure is the sum of the rows' maxima. The matrix defines a distribution
with exact margins, so the probabilities that follow from it are coherent, however small.

The distribution of the set of covered points is exact for a few points, and for many comes from
importance sampling. The draws are the same in every call, so results repeat and move little with
the parameters.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from extremofit._core import Bools, ExtremofitError, Floats, Ints, kernel
from extremofit.families.joint import FEW_POINTS, JointLaw, Points, at_least, by_count
from extremofit.families.links import PairMeasure
from extremofit.simulation import ImportanceDesign, ImportanceSample, max_linear_importance_sample

_CENTRES = 12


class SpectralFunction(ABC):
    """The law of a family's spectral function W. `own` are the family's parameters."""

    # The least share of the functions that centre on all the points; those on single points have 3.
    share_of_all = 0.0

    @abstractmethod
    def pair(self, delta: Floats, r: Any, s: Any, *own: Any) -> PairMeasure:
        """The law of two points at positive rates, in closed form."""

    @abstractmethod
    def covariance(self, delta: Floats) -> Floats:
        """That of the Gaussian field from which W is made, between the points."""

    @abstractmethod
    def shapes(self, rule: "SpectralRule", delta: Floats, fields: Floats, *own: float) -> Floats:
        """Turn Gaussian `fields` (functions, n) into shapes from the mixture, over its density."""

    def exponent_measure(self, points: Points, near: Floats) -> Callable[[Floats, Floats], Floats]:
        """V as a function of the parameters, and of the rates 1 / y of unit Fréchet levels y."""
        rule = SpectralRule.over(self, points, near)

        def measure(theta: Floats, rates: Floats) -> Floats:
            coefficients = rule.coefficients(points.delta(theta), rates, *points.own(theta))
            return np.asarray(coefficients.max(axis=1).sum(keepdims=True))

        return measure

    def importance_sample(
        self, points: Points, theta: Floats, design: ImportanceDesign, *, inverted: bool = False
    ) -> ImportanceSample:
        """An importance sample of the process on the points, or of its inversion."""
        delta, rule = points.delta(theta), SpectralRule.over(self, points, theta)
        coefficients = rule.sampled_coefficients(delta, np.ones(len(points)), *points.own(theta))
        return max_linear_importance_sample(delta, coefficients, design, inverted=inverted)


@dataclass(frozen=True, eq=False)
class SpectralRule:
    """A rule of integration for one set of points, whose result is smooth in the parameters.

    Spectral functions are drawn from a mixture, `counts[c]` of them from its part c. The first
    parts are the law of W weighted by its value at each single point. The others centre their
    functions on the mean of the Gaussian field over a row of `tilts`; without them, functions that
    hit distant points together would never be drawn. `basis` sorts the Gaussian directions by
    importance.
    """

    spectral: SpectralFunction
    points: Points
    basis: Floats
    tilts: Floats
    counts: Ints

    @classmethod
    def over(cls, spectral: SpectralFunction, points: Points, theta: Floats) -> "SpectralRule":
        """Make the rule for parameters near `theta`. It favours a point that is given."""
        n, given, delta = len(points), points.given, points.delta(theta)
        tilts = _tilts(delta, given)
        shares = np.concatenate([np.full(n, 3 / n), np.full(len(tilts), 1 / len(tilts))])
        shares[0] += 2 * given
        shares[n:] = np.maximum(shares[n:], spectral.share_of_all * tilts.all(axis=1))
        edges = np.round(np.cumsum(shares) / shares.sum() * _size(n)).astype(np.int64)
        basis = np.linalg.eigh(spectral.covariance(delta))[1][:, ::-1]
        return cls(spectral, points, basis, tilts, np.diff(edges, prepend=0))

    def coefficients(self, delta: Floats, rates: Floats, *own: float) -> Floats:
        """The matrix (functions, n) whose columns add up to `rates`. It is exact for two points."""
        if len(delta) == 1:
            return rates[None]
        if len(delta) == 2:
            law = self.spectral.pair(delta[:1, 1], rates[0], rates[1], *own)
            alone = law.gap + rates - rates.min()
            return np.vstack([np.repeat(law.joint, 2), np.diag(alone)])
        return self.sampled_coefficients(delta, rates, *own)

    def sampled_coefficients(self, delta: Floats, rates: Floats, *own: float) -> Floats:
        """The same from the drawn shapes, so that it holds at all other levels too."""
        shapes = self.spectral.shapes(self, delta, self._gaussians(delta), *own)
        shapes *= rates / shapes.sum(axis=0)
        return shapes

    def _gaussians(self, delta: Floats) -> Floats:
        values, vectors = np.linalg.eigh(self.spectral.covariance(delta))
        if values[0] < -1e-7 * values[-1]:
            raise ExtremofitError(
                f"the model {self.points.model.name!r} is no valid variogram at these points and "
                "parameters, so no process has it; see its check()"
            )
        # The symmetric root exists for singular matrices too, and moves smoothly with theta.
        root = (vectors * np.sqrt(np.maximum(values, 0))) @ (vectors.T @ self.basis)
        return np.asarray(_normals(len(delta)) @ root.T)


def _tilts(delta: Floats, given: bool) -> Floats:
    """Equal weights on sets of points that one function may hit: each point with its neighbours."""
    n = len(delta)
    ranks = np.argsort(np.argsort(delta, axis=1, kind="stable"), axis=1)
    if n <= FEW_POINTS:
        sets = [ranks < size for size in range(min(2, n), n + 1)]
    else:
        sets = [np.ones((1, n), dtype=bool)]
    if given:  # and the first point with each of its nearest
        sets.append((np.arange(n) == 0) | (ranks[0] == np.arange(min(n, 16))[:, None]))
    members = np.unique(np.vstack(sets), axis=0)
    return np.asarray(members / members.sum(axis=1, keepdims=True))


def _size(n: int) -> int:
    return 2**15 if n <= 32 else 2**14 if n <= 160 else 2**13


@lru_cache(maxsize=2)
def _normals(n: int) -> Floats:
    from scipy.stats import qmc

    cube = qmc.Sobol(n, seed=np.random.default_rng(0)).random(_size(n))
    return np.asarray(ndtri(cube + 2.0**-31))


@dataclass(frozen=True, eq=False)
class MaxStableLaw(JointLaw):
    """A max-stable process exceeds at the points that its spectral functions cover."""

    points: Points
    rule: SpectralRule

    @classmethod
    def over(cls, spectral: SpectralFunction, points: Points, theta: Floats) -> "MaxStableLaw":
        return cls(points, SpectralRule.over(spectral, points, theta))

    def outcomes(self, theta: Floats, probabilities: Floats) -> tuple[Ints, Floats]:
        points = self.points
        coefficients = self.rule.coefficients(
            points.delta(theta), -np.log1p(-probabilities), *points.own(theta)
        )
        if points.given and points.sites == 1:
            return np.arange(2), _one_site_given_first(coefficients)
        if coefficients.shape[1] <= FEW_POINTS:
            covered, weights = covered_sets(coefficients)
            weights = weights * covered[:, 0] if points.given else weights
            return points.count_hits(covered[:, int(points.given) :]), weights / weights.sum()
        if points.given:
            covered, weights = covered_given_one(coefficients, coefficients[:, 0].copy())
            return points.count_hits(covered[:, 1:]), weights
        greatest = coefficients.max(axis=1)
        covered, weights = covered_given_one(coefficients, greatest)
        calm, exceeded = np.exp(-greatest.sum()), -np.expm1(-greatest.sum())
        return np.append(points.count_hits(covered), 0), np.append(weights * exceeded, calm)

    def errors(self, theta: Floats, probabilities: Floats) -> Floats:
        if len(probabilities) <= FEW_POINTS or self.points.sites == 1:
            return np.zeros(self.points.sites)
        # Draws at rare levels hold one function each, and miss what only several can bring about.
        return sampling_errors(*self.outcomes(theta, probabilities), self.points.sites, least=1e-4)


def _one_site_given_first(coefficients: Floats) -> Floats:
    """The first point and the site are covered together, or either alone, independently."""
    first, site = coefficients[:, 0], coefficients[:, 1:].max(axis=1)
    shared = np.minimum(first, site)
    both, first_alone, site_alone = shared.sum(), (first - shared).sum(), (site - shared).sum()
    apart = np.exp(-both) * -np.expm1(-first_alone)
    law = np.array([apart * np.exp(-site_alone), -np.expm1(-both) - apart * np.expm1(-site_alone)])
    return np.asarray(law / law.sum())


def covered_sets(coefficients: Floats) -> tuple[Bools, Floats]:
    """Every subset of the points, (2**n, n), and the probability that just those are covered."""
    n = coefficients.shape[1]
    order = np.argsort(-coefficients, axis=1)
    falling = np.take_along_axis(coefficients, order, axis=1)
    # A function covers exactly its top k points at the rate by which the kth exceeds the next.
    rates = -np.diff(falling, axis=1, append=0.0)
    by_set = np.bincount(np.cumsum(1 << order, axis=1).ravel(), rates.ravel(), 2**n)
    return (np.arange(2**n)[:, None] >> np.arange(n)) & 1 == 1, unite(by_set.astype(float))


@kernel()
def unite(rates: Floats) -> Floats:
    """The law of the union of sets that arrive at Poisson `rates`; both are indexed by bit mask.

    Inclusion-exclusion gives the same, but cancels at rare levels. This adds only positive terms.
    """
    law = np.zeros(len(rates))
    law[0] = 1.0
    for arriving in range(1, len(rates)):
        if rates[arriving] > 0:
            comes, stays_away = -np.expm1(-rates[arriving]), np.exp(-rates[arriving])
            for held in range(len(rates)):
                if held | arriving != held:
                    law[held | arriving] += comes * law[held]
                    law[held] *= stays_away
    return law


def covered_given_one(coefficients: Floats, anchor: Floats) -> tuple[Bools, Floats]:
    """The covered sets, given that a function arrives within its rate `anchor`, however rare.

    Draw i holds function i, and whatever else arrives. By Mecke's formula, a draw with k further
    functions of that kind then counts 1 / (k + 1).
    """
    draws = len(coefficients)
    covered, others = _run(coefficients, anchor, coefficients, np.full(draws, -1))
    covered |= coefficients > (_uniforms(draws, 0) * anchor)[:, None]
    weights = anchor / (1 + others)
    return covered, weights / weights.sum()


def covered_with_gaps(coefficients: Floats, delta: Floats, patches: bool) -> tuple[Bools, Floats]:
    """The covered sets, with good precision for the rare ones that leave points out.

    Most draws spare a set of points from every function: one point, picked by its probability of
    being left out, or with `patches` a point and its nearest neighbours by `delta`. Weights undo
    that.
    """
    (draws, n), singles = coefficients.shape, np.exp(-coefficients.sum(axis=0))
    members, barriers = _patches(coefficients, delta, _pick(singles, _CENTRES if patches else 0))
    shares = np.concatenate([singles / singles.sum(), np.ones(len(members)) / len(members), [1]])
    spared = _pick(shares, draws)
    shares /= shares.sum()
    spared[spared == len(shares) - 1] = -1
    covered, _ = _run(coefficients, np.zeros(draws), np.hstack([coefficients, barriers]), spared)
    # Sparing a set makes a draw likelier by 1 / P(the set is left out), if it leaves the set out.
    left_out = covered.astype(np.float32) @ members.T.astype(np.float32) == 0
    boosts = shares[n:-1] * np.exp(np.minimum(barriers.sum(axis=0), 690))
    density = shares[-1] + (~covered).sum(axis=1) * shares[:n].sum() / singles.sum()
    weights = 1 / (density + left_out @ boosts)
    return covered, weights / weights.sum()


def _pick(weights: Floats, count: int) -> Ints:
    """`count` indices, each as often as its weight says."""
    edges = np.cumsum(weights)
    marks = (np.arange(count) + 0.5) * edges[-1] / max(count, 1)
    return np.asarray(np.searchsorted(edges, marks))


def _patches(coefficients: Floats, delta: Floats, centres: Ints) -> tuple[Bools, Floats]:
    """Growing sets around each centre, (sets, n), and each row's greatest coefficient on them."""
    draws, n = coefficients.shape
    centres, by_point = np.unique(centres), np.ascontiguousarray(coefficients.T)
    sizes = np.unique(np.geomspace(min(2, n), n, 16).round().astype(int))
    members = np.zeros((len(centres), len(sizes), n), dtype=bool)
    barriers = np.empty((len(centres), len(sizes), draws))
    for row, centre in enumerate(centres):
        shells = np.split(np.argsort(delta[centre], kind="stable"), sizes[:-1])
        for column, shell in enumerate(shells):
            members[row, column:, shell] = True
            barriers[row, column] = by_point[shell].max(axis=0)
    return members.reshape(-1, n), np.maximum.accumulate(barriers, axis=1).reshape(-1, draws).T


def _run(
    coefficients: Floats, anchor: Floats, barriers: Floats, spared: Ints
) -> tuple[Bools, Ints]:
    draws, n = coefficients.shape
    bits = np.zeros((draws, (n + 63) // 64), np.uint64)
    barriers = np.ascontiguousarray(barriers)
    anchored = scatter(coefficients, anchor, _uniforms(draws, 1), barriers, spared, bits)
    octets = bits.astype("<u8", copy=False).view(np.uint8)
    return np.unpackbits(octets, axis=1, count=n, bitorder="little").view(np.bool_), anchored


def _uniforms(count: int, stream: int) -> Floats:
    return np.random.default_rng(stream).random(count)


@kernel()
def scatter(
    coefficients: Floats,
    anchor: Floats,
    phases: Floats,
    barriers: Floats,
    spared: Ints,
    bits: NDArray[np.uint64],
) -> Ints:
    """Deal functions out to the draws, mark what they cover in `bits`, and count the anchored ones.

    Copy d of function i covers the points whose coefficient exceeds (d + phases[i]) / draws. It
    goes to a draw that depends on i and d alone, unless that draw spares a set of points and the
    function's barrier for the set, its greatest coefficient there, shows that the copy would cover
    one of them.
    """
    draws, n = len(bits), coefficients.shape[1]
    anchored = np.zeros(draws, np.int64)
    copies, behind = np.empty(n, np.int64), np.empty(n, np.int64)
    cover = np.empty(bits.shape[1], np.uint64)
    for i in range(len(coefficients)):
        most = 0
        for j in range(n):
            copies[j] = int(np.ceil(coefficients[i, j] * draws - phases[i]))
            most = max(most, copies[j])
        # Going from weak copies to strong, each adds the points of one linked list.
        joining = np.full(most + 1, -1)
        for j in range(n):
            behind[j], joining[copies[j]] = joining[copies[j]], j
        cover[:] = 0
        for d in range(most - 1, -1, -1):
            j = joining[d + 1]
            while j >= 0:
                cover[j >> 6] |= np.uint64(1) << np.uint64(j & 63)
                j = behind[j]
            draw = draw_of(i, d, draws)
            if spared[draw] < 0 or barriers[i, spared[draw]] * draws - phases[i] <= d:
                anchored[draw] += anchor[i] * draws - phases[i] > d
                for word in range(len(cover)):
                    bits[draw, word] |= cover[word]
    return anchored


@kernel()
def draw_of(function: int, copy: int, draws: int) -> int:
    """A well-mixed number below `draws`: the finaliser of SplitMix64."""
    x = np.uint64((function << 32) + copy + 1) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return int(np.int64(((x >> np.uint64(32)) * np.uint64(draws)) >> np.uint64(32)))


def sampling_errors(counts: Ints, weights: Floats, sites: int, least: float = 0) -> Floats:
    """The relative standard error in the probability of at least 1, 2, ... hits.

    It is 1 where that probability is no more than `least` times that of one hit.
    """
    tails, squares = (at_least(by_count(counts, w, sites)) for w in (weights, weights**2))
    return np.divide(np.sqrt(squares), tails, out=np.ones(sites), where=tails > least * tails[0])
