"""The Gaussian family and the scaled one: at each threshold, a Gaussian field's exceedances.

At the exceedance probability p, that field has the correlation exp(-scale(p, *own) * delta). The
Gaussian family has the scale 1. The scaled family has m(p)**(kappa - 1) / m(0.05)**kappa, so its
range shrinks as the threshold rises. kappa = 1 is Gaussian, kappa = 0 has the Brown-Resnick limit,
and delta keeps its meaning at p = 0.05.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from itertools import combinations, product

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp, owens_t, roots_legendre

from extremofit._core import Bools, Floats, Ints
from extremofit.families.family import Definition
from extremofit.families.formula import ChiFormula
from extremofit.families.joint import (
    NEGLIGIBLE,
    JointLaw,
    Points,
    quasi_normals,
    quasi_uniforms,
    resample,
    unseen,
)
from extremofit.models import Domain, Model
from extremofit.simulation import (
    Correlation,
    CrossingSampler,
    ImportanceDesign,
    ImportanceSample,
    Sampler,
    SimulationSites,
    correlation_root,
    gaussian_importance_sample,
)

# The normal thresholds between which the sampler's range follows the scale: p from 0.9 to 1e-6.
_LOWEST, _HIGHEST = -1.28, 4.75
_M = "((normal_pdf(normal_quantile({p}))/((1 - {p})*log(1 - {p})))**2)"  # about 2 log(1/p)
_BLEND_STEP = 0.45  # in the logarithm of the scale, between two fields that are blended

_MOST_POINTS, _MOST_STEPS = 64, 60_000  # a step is one point of one pattern
_DRAWS, _LEAST_DRAWS = 2**11, 16  # for all patterns with as many hits, and for each
_SIZES = 12  # of patches, beyond those that are listed in full
_BATCH = 2**10

Scale = Callable[..., Floats]
_Method = Callable[[Points, Floats, Floats, int], tuple[Floats, Floats | float]]


def _formula(g: str) -> str:
    """The formula of chi for the correlation exp(-g)."""
    return f"joint_tail(-normal_quantile(p), sqrt(tanh({g}/2)))/p"


def _typeset(g: str) -> str:
    """The same in LaTeX."""
    return (
        r"P(Z_2 > z \mid Z_1 > z), \quad z = \Phi^{-1}(1 - p), \quad "
        rf"\operatorname{{corr}}(Z_1, Z_2) = \exp\left(-{g}\right)"
    )


def _unscaled(p: Floats) -> Floats:
    return p**0


def _m(p: Floats | float) -> Floats:
    return np.asarray(np.exp(-(ndtri(p) ** 2)) / (2 * np.pi * ((1 - p) * np.log1p(-p)) ** 2))


def _scale(p: Floats, kappa: float) -> Floats:
    return np.asarray(_m(p) ** (kappa - 1) / _m(0.05) ** kappa)


def gaussian_at(chi: Floats, p: Floats, other: Floats) -> Floats:
    """chi at the exceedance probability `other`, of Gaussian pairs that have `chi` at `p`."""
    slopes = np.linspace(1, 0, 101)  # of Owen's T, from independence to identity

    def table(tail: float) -> Floats:
        return np.asarray(1 - 2 * owens_t(ndtri(tail), slopes) / tail)

    rows = zip(chi, p, other, strict=True)
    return np.array([np.interp(value, table(here), table(there)) for value, here, there in rows])


def _sampler(
    scale: Scale, model: Model, theta: Floats, sites: SimulationSites, method: str, *own: float
) -> Sampler:
    """Prepare to draw fields, from as many thresholds as the change of the scale calls for."""
    thresholds, scales = _thresholds(scale, *own)
    each = [Correlation(s, partial(_chi, z)) for s, z in zip(scales, thresholds, strict=True)]
    return CrossingSampler(model, theta, sites, method, thresholds, each)


def _importance_sample(
    scale: Scale, points: Points, theta: Floats, design: ImportanceDesign
) -> ImportanceSample:
    """An importance sample of the same process on some points."""
    thresholds, scales = _thresholds(scale, *points.own(theta))
    return gaussian_importance_sample(points.delta(theta), thresholds, scales, design)


def _thresholds(scale: Scale, *own: float) -> tuple[Floats, list[float]]:
    """The normal thresholds that get a field of their own, and their scales."""
    fine = np.linspace(_LOWEST, _HIGHEST, 200)
    # Fits seldom use the ends, so the fields lie further apart there.
    weights = np.interp(fine[1:], [0, 0.8, 3.3, 4], [0.6, 1, 1, 0.6])
    way = np.append(0, np.cumsum(weights * np.abs(np.diff(np.log(scale(ndtr(-fine), *own))))))
    if way[-1] < 1e-3:
        thresholds = -ndtri(np.array([0.05]))
    else:
        marks = np.linspace(0, way[-1], 1 + max(3, math.ceil(way[-1] / _BLEND_STEP)))
        thresholds = np.interp(marks, way, fine)
    return thresholds, scale(ndtr(-thresholds), *own).tolist()


def _chi(threshold: float, correlation: Floats) -> Floats:
    slope = np.sqrt((1 - correlation) / (1 + correlation))
    return np.asarray(1 - 2 * owens_t(threshold, slope) / ndtr(-threshold))


# The distribution of the number of sites that exceed


def _joint_law(scale: Scale, points: Points, theta: Floats) -> JointLaw:
    """The law for the correlation exp(-scale(p, *own) * delta), at parameters near `theta`.

    Each method takes the points, their correlations, their exceedance probabilities and a seed.
    Two points are exact, and a few are a sum of orthant probabilities. Many need importance
    sampling where they are close, and splitting where they are not.
    """
    patches = cache(lambda: _Patches.among(points, points.delta(theta)))

    def integrate(
        method: _Method, theta: Floats, probabilities: Floats, seed: int
    ) -> tuple[Floats, Floats | float]:
        probabilities = probabilities.clip(1e-300, 1 - 1e-16)
        scales = scale(probabilities, *points.own(theta))
        return method(points, _joint_correlation(points.delta(theta), scales), probabilities, seed)

    methods: list[_Method] = [lambda *args: patches().law(*args), _by_splitting]
    if len(points) <= 2:
        methods = [_of_two]
    elif _has_few_patterns(points):
        methods.insert(0, _by_patterns)
    return JointLaw(tuple(partial(integrate, method) for method in methods))


def _joint_correlation(delta: Floats, scales: Floats) -> Floats:
    """The correlations of points that each belong to the field of their own scale.

    As in the sampler, the fields are one white noise times the symmetric roots of their
    correlation matrices, and a scale between two fields blends them.
    """
    logs = np.log(scales)
    if np.ptp(logs) < 1e-9:
        return np.asarray(np.exp(-scales[0] * np.maximum(delta, 0)))
    knots = np.unique(logs)
    if len(knots) > 4:
        knots = np.linspace(knots[0], knots[-1], max(4, 1 + math.ceil(np.ptp(logs) / _BLEND_STEP)))
    rows = np.zeros(delta.shape)
    for knot, unit in zip(knots, np.eye(len(knots)), strict=True):
        root = correlation_root(np.exp(-np.exp(knot) * np.maximum(delta, 0)))
        rows += np.interp(logs, knots, unit)[:, None] * root
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    return rows @ rows.T


def _both_exceed(correlation: float, p: float, q: float) -> float:
    """The probability for two points, by Plackett's integral over the angle between them."""
    h, k = -ndtri([p, q])
    nodes, weights = _legendre()
    # Points at nearly one threshold part within a small angle, so the nodes crowd there.
    low, high = np.log([max(np.arccos(min(correlation, 1)), 1e-13), np.pi / 2])
    angles = np.exp(low + (high - low) * nodes)
    energy = ((h - k) / np.sin(angles)) ** 2 / 2 + h * k / (1 + np.cos(angles))
    shared = (high - low) * (weights * angles) @ np.exp(-energy) / (2 * np.pi)
    return float(min(p * q + shared, p, q))


@cache
def _legendre() -> tuple[Floats, Floats]:
    nodes, weights = roots_legendre(400)
    return (nodes + 1) / 2, weights / 2


def _of_two(
    points: Points, correlation: Floats, probabilities: Floats, seed: int
) -> tuple[Floats, float]:
    """The law for one or two points, which is exact."""
    p, q = probabilities[0], probabilities[-1]
    both = _both_exceed(correlation[0, -1], p, q) if len(points) == 2 else p
    if points.given:
        law = [1 - both / p, both / p]
    else:
        law = [1 - (p + q - both), p + q - 2 * both, both]
        law = law if points.sites == 2 else [law[0], law[1] + both]
    return np.maximum(law, 0), 0


def _has_few_patterns(points: Points) -> bool:
    """Whether `_by_patterns` can take these points."""
    n = len(points)
    return n <= _MOST_POINTS and n * (points.run + 1) ** points.sites <= _MOST_STEPS


def _by_patterns(
    points: Points, correlation: Floats, probabilities: Floats, seed: int
) -> tuple[Floats, float]:
    """Sum over all patterns, which say of each site where it first exceeds, if at all.

    Each is an orthant, and is integrated to its own relative precision however rare it is.
    """
    law = np.zeros(points.sites + 1)
    for hits, signs in enumerate(_patterns(points.sites, points.run, points.given)):
        draws = max(_LEAST_DRAWS, _DRAWS >> (len(signs) - 1).bit_length())
        law[hits] = _orthants(correlation, -ndtri(probabilities), signs, draws, seed).sum() / draws
    law /= law.sum()
    if not points.given and points.run == 1:
        law = _with_mean(law, float(law @ np.arange(len(law))), probabilities.sum())
    return law, 0


def _with_mean(law: Floats, found: float, known: float) -> Floats:
    """The law, rescaled so that the mean number of exceedances that it `found` is the `known`."""
    hit = law[1:] * min(known / found, 1 / law[1:].sum())
    return np.append(max(1 - hit.sum(), 0), hit)


@lru_cache(maxsize=8)
def _patterns(sites: int, run: int, given: bool) -> list[Ints]:
    """For 0, 1, ... hits, rows that say of each point: 1 above, -1 below, or 0 either."""
    of_site = np.sign(np.arange(run) - np.arange(run + 1)[:, None])
    of_site = np.where(of_site > 0, 0, 2 * of_site + 1)
    firsts = np.array(list(product(range(run + 1), repeat=sites)))
    signs = np.pad(
        of_site[firsts].reshape(len(firsts), -1), ((0, 0), (given, 0)), constant_values=1
    )
    return [signs[(firsts < run).sum(axis=1) == hits] for hits in range(sites + 1)]


def _orthants(correlation: Floats, limits: Floats, signs: Ints, draws: int, seed: int) -> Floats:
    """Weights (patterns, draws) whose means are the probabilities of the patterns.

    Points are drawn one by one on the side that the pattern asks for, those above first. Each is
    tilted towards the later ones, which keeps the weights even at rare thresholds.
    """
    order = np.argsort(-2 * (signs > 0) - (signs < 0), axis=1, kind="stable")
    pulls = np.take_along_axis(_likeliest_pulls(correlation, limits, signs > 0), order, axis=1)
    signs, limits = np.take_along_axis(signs, order, axis=1), limits[order]
    factors = _cholesky(correlation, order)
    tilts = np.einsum("pij,pi->pj", np.tril(factors, -1), pulls)
    count, n = signs.shape
    logs = np.log(quasi_uniforms(count * draws, n, seed)).T.reshape(n, count, draws)
    noise, weights = np.zeros((count, n, draws)), np.zeros((count, draws))
    for i in range(n):
        rows = np.flatnonzero(signs[:, i])
        side, tilt, row = signs[rows, i, None], tilts[rows, i, None], factors[rows, i]
        mean = (row[:, None, :i] @ noise[rows, :i])[:, 0]
        # Beyond the bound a draw has no weight; it only keeps later points finite.
        room = (side * (tilt + (mean - limits[rows, i, None]) / row[:, i, None])).clip(-50, 50)
        probability = log_ndtr(room)
        noise[rows, i] = drawn = tilt - side * ndtri_exp(probability + logs[i, rows])
        weights[rows] += probability + tilt * (tilt / 2 - drawn)
    return np.exp(weights)


def _likeliest_pulls(correlation: Floats, limits: Floats, members: Bools) -> Floats:
    """For each row of `members`, the b >= 0 that makes b @ correlation their likeliest exceedance.

    A few multiplicative steps come near enough for a proposal, and are smooth in the correlation.
    """
    positive, targets = np.maximum(correlation, 0), members * np.maximum(limits, 1e-3)
    pulls = members.astype(float)
    for _ in range(10):
        pulls *= targets / np.maximum(pulls @ positive, 1e-300)
    return pulls


def _cholesky(correlation: Floats, orders: Ints) -> Floats:
    """The factor for each order of the points. A nugget of 1e-11 admits singular matrices."""
    lifted = correlation + 1e-11 * np.eye(len(correlation))
    try:
        return np.asarray(np.linalg.cholesky(lifted[orders[:, :, None], orders[:, None]]), float)
    except np.linalg.LinAlgError:
        root = correlation_root(correlation)  # refuses what is more than rounding
        return _cholesky(root.T @ root + 1e-10 * np.eye(len(root)), orders)


def _by_splitting(
    points: Points, correlation: Floats, probabilities: Floats, seed: int
) -> tuple[Floats, Floats]:
    """Sequential Monte Carlo over the points, which suits several hits far from each other.

    At each point every particle branches into one above the threshold and one below. Resampling
    then keeps as many particles for each number of hits so far, however improbable it is.
    """
    rng, n, given = np.random.default_rng(seed), len(points), int(points.given)
    size, order = int(np.clip(2**29 // n**2, 2**10, 2**14)), _tour(points, correlation)
    factor, limits = _cholesky(correlation, order[None])[0], -ndtri(probabilities[order])
    rows, noise = factor.astype(np.float32), np.zeros((size, n), np.float32)
    if given:
        noise[:, 0] = -ndtri(probabilities[0] * (np.arange(size) + rng.random()) / size)
    weights, hits, is_hit = np.full(size, 1 / size), np.zeros(size, int), np.zeros(size, bool)
    for i in range(given, n):
        room = ((noise[:, :i] @ rows[i, :i] - limits[i]) / factor[i, i]).clip(-37, 37)
        is_hit &= (i - given) % points.run > 0
        sides = ndtr(np.append(room, -room))
        weights, hits = np.tile(weights, 2) * sides, np.append(hits + ~is_hit, hits)
        if i < n - 1:
            is_hit = np.append(np.ones(size, bool), is_hit)
            chosen, weights = resample(weights, 2 * hits + is_hit, size, rng)
            hits, is_hit, noise = hits[chosen], is_hit[chosen], noise[chosen % size]
            noise[:, i] = np.where(chosen < size, -1, 1) * ndtri(sides[chosen] * rng.random(size))
    law = np.bincount(hits, weights, points.sites + 1) / weights.sum()
    return law, unseen(law, n * NEGLIGIBLE)


def _tour(points: Points, correlation: Floats) -> Ints:
    """The points site by site, going on to the most correlated site that is left."""
    runs = np.arange(points.given, len(points)).reshape(points.sites, -1)
    left, order = list(range(points.sites)), [0] * points.given
    while left:
        nearest = correlation[order[-1] if order else 0, runs[left]].max(axis=1).argmax()
        order += runs[left.pop(nearest)].tolist()
    return np.array(order)


@dataclass(frozen=True, eq=False)
class _Patches:
    """A design for importance sampling: sets of points (m, n), and the set of each draw.

    Each draw is moved to the likeliest exceedance of a patch of points, and weighed against the
    mixture of all patches. Along one direction, in which all points rise together, the integral is
    exact. So the result is continuous in the parameters. A set is `sampled` unless all sets of its
    size are there.
    """

    members: Bools
    sampled: Bools
    of_draw: Ints

    @classmethod
    def among(cls, points: Points, delta: Floats) -> "_Patches":
        """All small sets of points at different sites, and larger ones of near neighbours."""
        n, sites, run, given = len(points), points.sites, points.run, int(points.given)
        draws = 2 ** int(np.clip(math.log2(2**22 / n), 12, 14))
        groups, room = [], max(n + 1, min(draws // 8, 2**27 // n**2))
        for size in range(sites + 1):
            if (room := room - math.comb(sites, size) * run**size) < 0:
                break
            groups.append(_all_sets(sites, run, size))
        listed = len(groups)
        if listed <= sites:
            sizes = np.unique(np.geomspace(listed, sites, _SIZES).round().astype(int))
            groups += _neighbourhoods(delta[given:, given:], sites, sizes, min(64, draws // 256))
        shares = np.ones(len(groups))
        shares[:2] = (len(groups) if given else 1), max(len(groups) / 3, 1)
        each = np.concatenate(
            [np.full(len(g), s / len(g)) for g, s in zip(groups, shares, strict=True)]
        )
        members = np.pad(np.concatenate(groups), ((0, 0), (given, 0)), constant_values=True)
        edges = np.cumsum(1 + each / each.sum() * (draws - len(each)))
        sampled = np.arange(len(each)) >= sum(map(len, groups[:listed]))
        sampled &= ~members.all(axis=1)
        return cls(members, sampled, np.searchsorted(edges, np.arange(draws) + 0.5))

    def law(
        self, points: Points, correlation: Floats, probabilities: Floats, seed: int
    ) -> tuple[Floats, Floats]:
        """The probabilities of 0, 1, ... hits, and the share of the tails that may be missing."""
        total, exceedances, (tails, lone) = 0.0, 0.0, np.zeros((2, points.sites))
        for starts, weights, alone in self._draws(correlation, probabilities, points.given, seed):
            by_site = np.sort(starts.reshape(len(starts), points.sites, -1).min(axis=2), axis=1)
            beyond = ndtr(-by_site)
            if points.given:
                beyond = np.minimum(beyond / probabilities[0], 1)
            else:
                exceedances += weights @ ndtr(-starts).sum(axis=1)
            tails += weights @ beyond
            lone += alone @ beyond
            total += weights.sum()
        # As Good and Turing argue, the share that one sampled patch alone reaches is the share
        # that patches left out would have added.
        bias = np.divide(lone, tails, out=np.ones(points.sites), where=tails > 0)
        law = -np.diff(np.minimum(tails / total, 1), prepend=1, append=0)
        if not points.given and probabilities.sum() < 1:
            law = _with_mean(law, exceedances / total, probabilities.sum())
        return law, bias

    def _draws(
        self, correlation: Floats, probabilities: Floats, given: bool, seed: int
    ) -> Iterator[tuple[Floats, Floats, Floats]]:
        """Batches of Gaussian vectors without their part along the line, moved by their patches.

        The place on the line is standard normal. A batch holds the places from which on the points
        exceed, the draws' weights, and the part of those that a draw's own sampled patch explains.
        """
        limits, n, draws = -ndtri(probabilities), len(probabilities), len(self.of_draw)
        line = np.eye(n)[0] if given else 1 / np.abs(correlation).sum(axis=1)
        line /= np.sqrt(line @ correlation @ line)
        slopes, factor = correlation @ line, _cholesky(correlation, np.arange(n)[None])[0]
        factor -= np.outer(slopes, line @ factor)
        pulls = _likeliest_pulls(correlation, limits, self.members)
        shifts = pulls @ correlation - np.outer(pulls @ slopes, slopes)
        offsets = np.log(np.bincount(self.of_draw) / draws) - (pulls * shifts).sum(axis=1) / 2
        noise = quasi_normals(draws, n, seed)
        for start in range(0, draws, _BATCH):
            patches = self.of_draw[start : start + _BATCH]
            values = noise[start : start + _BATCH] @ factor.T + shifts[patches]
            logs = values @ pulls.T + offsets
            top = logs.max(axis=1)
            densities = np.exp((logs - top[:, None]).astype(np.float32))
            sums = densities.sum(axis=1, dtype=float)
            weights, own = np.exp(-top) / sums, densities[np.arange(len(sums)), patches] / sums
            starts = (limits - values) / np.maximum(slopes, 1e-100)
            yield starts[:, int(given) :], weights, weights * own * self.sampled[patches]


def _all_sets(sites: int, run: int, size: int) -> Bools:
    chosen = product(combinations(range(sites), size), product(range(run), repeat=size))
    indices = np.array([np.multiply(where, run) + when for where, when in chosen], dtype=np.int64)
    members = np.zeros((len(indices), sites * run), dtype=bool)
    np.put_along_axis(members, indices, True, axis=1)
    return members


def _neighbourhoods(delta: Floats, sites: int, sizes: Ints, count: int) -> list[Bools]:
    """For each size, the nearest point of each of the sites nearest to up to `count` centres."""
    n = len(delta)
    centres = np.random.default_rng(0).permutation(n)[:count]
    by_site = delta[centres].reshape(len(centres), sites, -1)
    nearest = by_site.argmin(axis=2) + np.arange(0, n, n // sites)
    ranked = np.take_along_axis(nearest, by_site.min(axis=2).argsort(axis=1, kind="stable"), axis=1)
    members = np.zeros((len(sizes), len(centres), n), dtype=bool)
    for group, size in zip(members, sizes, strict=True):
        np.put_along_axis(group, ranked[:, :size], True, axis=1)
    return [np.unique(group, axis=0) for group in members]


GAUSSIAN = Definition(
    "gaussian",
    ChiFormula(_formula("delta"), "0"),
    "A Gaussian field with the correlation exp(-delta)",
    typeset=_typeset(r"\delta"),
    joint_law=partial(_joint_law, _unscaled),
    sampler=partial(_sampler, _unscaled),
    importance_sampler=partial(_importance_sample, _unscaled),
    tolerance=0.005,
)

SCALED_GAUSSIAN = Definition(
    "scaled-gaussian",
    ChiFormula(
        _formula(f"delta*{_M.format(p='p')}**(kappa - 1)/{_M.format(p=0.05)}**kappa"),
        "Piecewise((erfc(sqrt(delta)/2), kappa <= 0), (0, True))",
        (("kappa", Domain(0.0, 3.0, low_closed=True, high_closed=True)),),
    ),
    "Gaussian dependence whose range shrinks as the threshold rises, at a rate set by kappa",
    typeset=_typeset(r"\delta \frac{m_p^{\kappa - 1}}{m_{0.05}^\kappa}")
    + r", \quad m_p = \left(\frac{\varphi(z)}{(1 - p) \log(1 - p)}\right)^2",
    joint_law=partial(_joint_law, _scale),
    sampler=partial(_sampler, _scale),
    importance_sampler=partial(_importance_sample, _scale),
    tolerance=0.025,
)
