"""The joint distribution of many points of a max-stable process, from a max-linear model.

The process is the maximum over a Poisson process of strengths times spectral functions W, which
each family makes from a Gaussian field. Quasi-random draws of W, by importance sampling, turn that
into a matrix of max-linear `coefficients`. Function i exceeds the threshold of point j, or covers
the point, at the Poisson rate coefficients[i, j], and then also covers every point with a greater
coefficient. The exponent measure is the sum of the rows' maxima. The matrix defines a distribution
with exact margins, so the probabilities that follow from it are coherent, however small.

The distribution of the set of covered points is exact for a few points, and for many comes from
importance sampling, or from splitting where that is too rough. The draws depend on a seed alone, so
results repeat.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln, pdtrc, xlogy

from extremofit._core import Bools, ExtremofitError, Floats, Ints, kernel
from extremofit.families.joint import (
    FEW_POINTS,
    NEGLIGIBLE,
    JointLaw,
    Points,
    quasi_normals,
    resample,
    systematic,
    unseen,
)
from extremofit.families.links import PairMeasure
from extremofit.simulation import (
    NO_VARIOGRAM,
    ImportanceDesign,
    ImportanceSample,
    max_linear_importance_sample,
)

_CENTRES = 48
_MOST_ARRIVALS = 4096  # the mean number of spectral functions that splitting can follow


@dataclass(frozen=True)
class SpectralFunction:
    """The distribution of a family's spectral function W. `own` are the family's parameters.

    Attributes
    ----------
    pair
        Maps (delta, r, s, *own) to the exponent measure of two points at positive rates.
    covariance
        Maps delta between the points to the covariance of the Gaussian field behind W.
    shapes
        Maps (rule, delta, Gaussian fields, *own) to draws of W from the rule's mixture, each over
        its density: (functions, n).
    share_of_all
        The least share of the functions that centre on all points; those on single points have 3.
    """

    pair: Callable[..., PairMeasure]
    covariance: Callable[[Floats], Floats]
    shapes: Callable[..., Floats]
    share_of_all: float = 0.0

    def exponent_measure(self, points: Points, near: Floats) -> Callable[[Floats, Floats], Floats]:
        """V as a function of the parameters, and of the rates 1 / y of unit Fréchet values y."""
        rule = SpectralRule.over(self, points, near)
        return lambda theta, rates: rule.coefficients(theta, rates).max(axis=1).sum(keepdims=True)

    def importance_sample(
        self, points: Points, theta: Floats, design: ImportanceDesign, *, inverted: bool = False
    ) -> ImportanceSample:
        """An importance sample of the process on the points, or of its inversion."""
        delta, rule = points.delta(theta), SpectralRule.over(self, points, theta)
        coefficients = rule.sampled_coefficients(theta, np.ones(len(points)))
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
    def over(
        cls, spectral: SpectralFunction, points: Points, theta: Floats, *, counting: bool = False
    ) -> "SpectralRule":
        """Make the rule for parameters near `theta`. It favours a point that is given.

        For `counting` the sites that are hit, it favours functions that cover several of them.
        """
        n, given, delta = len(points), points.given, points.delta(theta)
        tilts = _tilts(delta, given, counting)
        shares = np.concatenate([np.full(n, 3 / n), np.full(len(tilts), 1 / len(tilts))])
        shares[0] += 2 * given
        shares[n:] = np.maximum(shares[n:], spectral.share_of_all * tilts.all(axis=1))
        edges = np.round(np.cumsum(shares) / shares.sum() * _size(n)).astype(np.int64)
        basis = np.linalg.eigh(spectral.covariance(delta))[1][:, ::-1]
        return cls(spectral, points, basis, tilts, np.diff(edges, prepend=0))

    def coefficients(self, theta: Floats, rates: Floats, seed: int = 0) -> Floats:
        """The matrix (functions, n) whose columns add up to `rates`. It is exact for two points."""
        if len(rates) == 1:
            return rates[None]
        if len(rates) == 2:
            delta, own = self.points.delta(theta)[:1, 1], self.points.own(theta)
            law = self.spectral.pair(delta, rates[0], rates[1], *own)
            return np.vstack([np.repeat(law.joint, 2), np.diag(law.gap + rates - rates.min())])
        return self.sampled_coefficients(theta, rates, seed)

    def sampled_coefficients(self, theta: Floats, rates: Floats, seed: int = 0) -> Floats:
        """The same from the drawn shapes, so that it holds at all other thresholds too."""
        delta, n = self.points.delta(theta), len(rates)
        values, vectors = np.linalg.eigh(self.spectral.covariance(delta))
        if values[0] < -1e-7 * values[-1]:
            raise ExtremofitError(NO_VARIOGRAM)
        # The symmetric root exists for singular matrices too, and moves smoothly with theta.
        root = (vectors * np.sqrt(np.maximum(values, 0))) @ (vectors.T @ self.basis)
        fields = quasi_normals(_size(n), n, seed) @ root.T
        shapes = self.spectral.shapes(self, delta, fields, *self.points.own(theta))
        shapes *= rates / shapes.sum(axis=0)
        return shapes


def _tilts(delta: Floats, given: bool, counting: bool) -> Floats:
    """Equal weights on sets of points that one function may hit: each point with its neighbours."""
    n = len(delta)
    ranks = np.argsort(np.argsort(delta, axis=1, kind="stable"), axis=1)
    if n <= FEW_POINTS:
        sets = [ranks < size for size in range(min(2, n), n + 1)]
    elif counting:
        centres = np.random.default_rng(0).permutation(n)[:_CENTRES]
        sets = [ranks[centres] < size for size in np.geomspace(2, n, 8).round()]
    else:
        sets = [np.ones((1, n), dtype=bool)]
    if given:  # and the first point with each of its nearest
        sets.append((np.arange(n) == 0) | (ranks[0] == np.arange(min(n, 16))[:, None]))
    members = np.unique(np.vstack(sets), axis=0)
    return np.asarray(members / members.sum(axis=1, keepdims=True))


def _size(n: int) -> int:
    return 2**15 if n <= 32 else 2**14 if n <= 160 else 2**13


def max_stable_law(spectral: SpectralFunction, points: Points, near: Floats) -> JointLaw:
    """A max-stable process exceeds at the points that its spectral functions cover."""
    given = int(points.given)
    rule = SpectralRule.over(spectral, points, near, counting=points.sites > 1 and not given)

    def by_site(theta: Floats, probabilities: Floats, seed: int) -> Floats:
        """A function hits a site at the rate of its greatest coefficient there."""
        each = rule.coefficients(theta, -np.log1p(-probabilities), seed)
        runs = each[:, given:].reshape(len(each), points.sites, -1)
        return each if points.run == 1 else np.hstack([each[:, :given], runs.max(axis=2)])

    def by_subsets(theta: Floats, probabilities: Floats, seed: int) -> tuple[Floats, float]:
        covered, weights = covered_sets(by_site(theta, probabilities, seed))
        weights = weights * covered[:, 0] if given else weights
        return points.law_of(covered[:, given:], weights / weights.sum()), 0

    def by_draws(theta: Floats, probabilities: Floats, seed: int) -> tuple[Floats, Floats]:
        coefficients = by_site(theta, probabilities, seed)
        anchor = coefficients[:, 0].copy() if given else coefficients.max(axis=1)
        covered, weights = covered_given_one(coefficients, anchor, seed)
        exceeded = 1 if given else -np.expm1(-anchor.sum())
        law = points.law_of(covered[:, given:], weights * exceeded)
        law[0] += 1 - exceeded
        # At rare thresholds a draw holds one function, and misses what only several bring about.
        return law, unseen(law, exceeded * min(coefficients.max(axis=1).sum(), 1 / len(anchor)))

    def by_splitting(theta: Floats, probabilities: Floats, seed: int) -> tuple[Floats, Floats]:
        law = count_covered(by_site(theta, probabilities, seed), seed, given=points.given)[given:]
        return law, unseen(law, len(law) * NEGLIGIBLE)

    if points.sites + given <= FEW_POINTS:
        return JointLaw((by_subsets,))
    return JointLaw((by_draws, by_splitting))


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

    Inclusion-exclusion gives the same, but cancels at rare thresholds. This adds positive terms.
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


def covered_given_one(coefficients: Floats, anchor: Floats, seed: int) -> tuple[Bools, Floats]:
    """The covered sets, given that a function arrives within its rate `anchor`, however rare.

    Draw i holds function i, and whatever else arrives. By Mecke's formula, a draw with k further
    functions of that kind then counts 1 / (k + 1).
    """
    draws = len(coefficients)
    covered, others = _run(coefficients, anchor, np.full(draws, -1), seed)
    covered |= coefficients > (np.random.default_rng([seed, 0]).random(draws) * anchor)[:, None]
    weights = anchor / (1 + others)
    return covered, weights / weights.sum()


def covered_with_gaps(coefficients: Floats, seed: int) -> tuple[Bools, Floats]:
    """The covered sets, with good precision for the rare ones that leave a point out.

    Two thirds of the draws spare one point from every function, picked by its probability of being
    left out. Weights undo that.
    """
    (draws, n), singles = coefficients.shape, np.exp(-coefficients.sum(axis=0))
    spared = systematic(np.append(singles, singles.sum() / 2).cumsum(), draws)
    covered, _ = _run(coefficients, np.zeros(draws), np.where(spared < n, spared, -1), seed)
    # Sparing a point makes a draw likelier by 1 / P(it is left out), if the draw leaves it out.
    weights = 1 / (singles.sum() / 2 + (~covered).sum(axis=1))
    return covered, weights / weights.sum()


def _run(coefficients: Floats, anchor: Floats, spared: Ints, seed: int) -> tuple[Bools, Ints]:
    draws, n = coefficients.shape
    bits = np.zeros((draws, (n + 63) // 64), np.uint64)
    phases = np.random.default_rng([seed, 1]).random(size=len(anchor))
    anchored = scatter(coefficients, anchor, phases, spared, bits, seed * draws)
    octets = bits.astype("<u8", copy=False).view(np.uint8)
    return np.unpackbits(octets, axis=1, count=n, bitorder="little").view(np.bool_), anchored


@kernel()
def scatter(
    coefficients: Floats,
    anchor: Floats,
    phases: Floats,
    spared: Ints,
    bits: NDArray[np.uint64],
    first: int,
) -> Ints:
    """Deal functions out to the draws, mark what they cover in `bits`, and count the anchored ones.

    Copy d of function i covers the points whose coefficient exceeds (d + phases[i]) / draws. It
    goes to a draw that depends on first + i and d alone, unless it would cover a point that this
    draw spares.
    """
    draws, n = len(bits), coefficients.shape[1]
    anchored = np.zeros(draws, np.int64)
    copies, behind = np.empty(n, np.int64), np.empty(n, np.int64)
    mask = np.empty(bits.shape[1], np.uint64)
    for i in range(len(coefficients)):
        most = 0
        for j in range(n):
            copies[j] = int(np.ceil(coefficients[i, j] * draws - phases[i]))
            most = max(most, copies[j])
        # Going from weak copies to strong, each adds the points of one linked list.
        joining = np.full(most + 1, -1)
        for j in range(n):
            behind[j], joining[copies[j]] = joining[copies[j]], j
        mask[:] = 0
        for d in range(most - 1, -1, -1):
            j = joining[d + 1]
            while j >= 0:
                mask[j >> 6] |= np.uint64(1) << np.uint64(j & 63)
                j = behind[j]
            draw = draw_of(first + i, d, draws)
            if spared[draw] < 0 or copies[spared[draw]] <= d:
                anchored[draw] += anchor[i] * draws - phases[i] > d
                for word in range(len(mask)):
                    bits[draw, word] |= mask[word]
    return anchored


@kernel()
def draw_of(function: int, copy: int, draws: int) -> int:
    """A well-mixed number below `draws`: the finaliser of SplitMix64."""
    x = np.uint64((function << 32) + copy + 1) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return int(np.int64(((x >> np.uint64(32)) * np.uint64(draws)) >> np.uint64(32)))


def count_covered(
    coefficients: Floats, seed: int, *, given: bool = False, run: int = 1, gaps: bool = False
) -> Floats:
    """The law of the number of covered runs of points, by splitting; 0 where it cannot tell.

    Each particle adds one spectral function after another, and resampling keeps as many particles
    for each count. The laws after 0, 1, ... functions are mixed with their Poisson probabilities.
    With `given`, the first point is covered, as in `covered_given_one`. With `gaps`, it is the low
    counts that need precision.
    """
    rng, (functions, n) = np.random.default_rng(seed), coefficients.shape
    law, order = np.zeros(n // run + 1), np.argsort(-coefficients, axis=1).astype(np.int16)
    # The rate (n, functions) at which a function covers just its top 1, 2, ... points.
    rates = -np.diff(np.take_along_axis(coefficients, order, axis=1), axis=1, append=0.0).T
    if (total := rates.sum()) > _MOST_ARRIVALS:
        return law
    size = int(np.clip(2**21 / total, 2**11, 2**14))

    def arrivals(rates: Floats) -> Callable[[], tuple[Ints, Ints, Floats]]:
        """Draws a function, its number of points and a weight. Half favour the rare numbers."""
        shares = rates.sum(axis=1) / rates.sum()
        boosts = np.ones(n) if gaps else 1 + 1 / (n * np.maximum(shares, NEGLIGIBLE))
        edges = np.cumsum(rates * boosts[:, None])

        def draw() -> tuple[Ints, Ints, Floats]:
            last, which = np.divmod(
                rng.permutation(systematic(edges, size, rng.random())), functions
            )
            return which, last + 1, shares @ boosts / boosts[last]

        return draw

    covered, counts = np.zeros((size, n), bool), np.zeros(size, np.int64)
    weights, anchored, rank = np.full(size, 1 / size), np.ones(size), order.argmin(axis=1)
    if given:
        which, sizes, factors = arrivals(rates * (np.arange(n)[:, None] >= rank))()
        cover(covered, counts, order, which, sizes, run)
        weights *= factors
    draw = arrivals(rates)
    for j in range(int(total + 10 * total**0.5) + n + 10):
        poisson = np.exp(xlogy(j, total) - total - gammaln(j + 1))
        law += poisson * np.bincount(counts, weights / anchored, len(law))
        if pdtrc(j, total) < (1e-4 if gaps else max(1e-4 * law[-1], NEGLIGIBLE)):
            break
        chosen, weights = resample(weights, counts, size, rng)
        covered, counts, (which, sizes, factors) = covered[chosen], counts[chosen], draw()
        cover(covered, counts, order, which, sizes, run)
        weights, anchored = weights * factors, anchored[chosen] + given * (sizes > rank[which])
    return np.asarray(law / law.sum())


@kernel()
def cover(
    covered: Bools, counts: Ints, order: NDArray[np.int16], which: Ints, sizes: Ints, run: int
) -> None:
    """Give each particle the top points of its function, and count the runs that they complete."""
    for i in range(len(covered)):
        for rank in range(sizes[i]):
            j = order[which[i], rank]
            if not covered[i, j]:
                covered[i, j] = complete = True
                for k in range(j - j % run, j - j % run + run):
                    complete &= covered[i, k]
                counts[i] += complete
