"""From a sample of extremes to a tail: regional L-moments, maximum likelihood, and the trend.

Each estimate comes as draws (see `Tail`), whose errors are influence functions summed by block.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from extremofit._core import Floats, Ints
from extremofit.margins.region import Smoother
from extremofit.margins.tails import HALFWAY, OTHER_DRAWS, OWN_SCALE, OWN_SHAPE, PRIOR, Tail

LEAST_VALUES = 10  # below this, a shape parameter says nothing
MOST_TIED = 0.3  # a larger share at the minimum makes the likelihood of a GEV run away
# Below -1 the likelihood is unbounded at the upper end point; far above 1, at the lower one.
SHAPES = (-0.99, 3.0)
# The mean and the standard deviation of a region's shape, before its record is seen.
RAIN_PRIOR, _WEAK_PRIOR = (0.07, 0.07), (0.0, 0.3)
# The error that remains in a shape from any number of peaks, since the far tail has another.
_PENULTIMATE = 0.04
_AREAL_SHAPE = 0.07  # how much the shape of an areal mean may differ from its sites'
# How much sites usually differ from their region, which counts as much as five close neighbours.
_USUAL_SHAPE, _USUAL_LOG_SCALE, _USUAL_SITES = 0.03, 0.1, 5


@dataclass(frozen=True, eq=False)
class Extremes:
    """Each site's peaks above its threshold, or its block maxima."""

    values: Floats  # (sites, K), the highest first, padded with NaN
    blocks: Ints  # of each value
    weights: Floats  # the events a step that each value stands for; 0 for the padding
    threshold: Floats | None  # None for maxima
    expected: Floats  # (sites, blocks): each block's share of the events, given what it observed

    @cached_property
    def counts(self) -> Ints:
        """The number of values of each site."""
        return np.asarray(np.count_nonzero(self.weights, axis=1))

    def by_block(self, terms: Floats) -> Floats:
        """The sums (sites, blocks) of a term for each value."""
        sites, blocks = self.expected.shape
        cells = (np.arange(sites)[:, None] * blocks + self.blocks).ravel()
        terms = np.where(self.weights > 0, terms, 0).ravel()
        return np.asarray(np.bincount(cells, terms, sites * blocks), float).reshape(sites, blocks)

    def draws(self, estimate: Floats, influence: Floats, least: Any = 0.0) -> Floats:
        """(draws, sites) from the blocks' influences, stretched to the variance `least` if below.

        A sample that happens to lack large values also understates its own error.
        """
        seen = np.count_nonzero(self.expected, axis=1)
        variance = (influence**2).sum(axis=1) + 1e-300
        stretch = np.sqrt(np.maximum(seen / np.maximum(seen - 1, 1), least / variance))
        return np.asarray(estimate + np.pad(influence.T * stretch, [(1, OTHER_DRAWS), (0, 0)]))

    def log_rates(self) -> Floats:
        """Draws of the logarithm of the rate of the peaks, over its estimate."""
        shares = self.by_block(self.weights) / self.weights.sum(axis=1, keepdims=True)
        return self.draws(np.zeros(len(shares)), shares - self.expected, 1 / self.counts)


@dataclass(frozen=True, eq=False)
class Prior:
    """What is known of a region's shape besides its own sample."""

    mean: Any  # a number, or draws (draws, 1)
    spread: float
    shift: Floats | None = None  # added afterwards, in place of a series' departure from its region

    @classmethod
    def of_sites(cls, is_rain: bool) -> "Prior":
        """Rain has much the same shape everywhere; of other variables little is known."""
        return cls(*(RAIN_PRIOR if is_rain else _WEAK_PRIOR))

    @classmethod
    def of_means(cls, sites: Tail) -> "Prior | None":
        """Areal means have the storms of their sites, so the difference in shape is well known.

        So the mean has the shape of its sites, plus that difference in its region, drawn towards 0.
        """
        known = np.isfinite(sites.params[2, 0])
        if sites.regional_shape is None or not known.any():
            return None
        both = np.array([sites.regional_shape, sites.params[2]])
        raw, fitted = both[..., known].mean(axis=2, keepdims=True)
        return cls(raw, _AREAL_SHAPE, fitted - raw)

    def applied(self, mean: Floats, counts: Ints) -> Floats:
        """What to add to draws of a region's mean shape.

        The estimate trusts the prior. Its errors, and the centre of its intervals, are those under
        a prior twice as wide, so that intervals also hold in a climate that is unusual.
        """
        off = self.mean - mean
        variance = ((off[1:] - off[0]) ** 2).sum(axis=0)
        # An outlier inflates the variance, and must not thereby cancel its own evidence.
        # That bound is the likelihood's, and L-moments of a bounded tail vary far more.
        of_one_site = (1 + mean[0]) * (1 + mean[0] + off[0]) / counts
        most = np.where(mean[0] > 0, of_one_site.clip(0), np.inf)
        pull = 1 / (1 + self.spread**2 / (np.minimum(variance, most) + _PENULTIMATE**2))
        weak = variance / (variance + (2 * self.spread) ** 2)
        change = pull * off[0] + weak * (off - off[0])
        change[PRIOR] += weak * 2 * self.spread
        change[HALFWAY] += (weak - pull) * off[0] / 2
        return np.asarray(change)


def regional_fit(sample: Extremes, smooth: Smoother, prior: Prior) -> tuple[Floats, Floats]:
    """The parameters (3, draws, sites) with the shape drawn towards the region's, and that shape.

    They come from L-moments. Those lean on the values near the threshold, so a heavy Pareto tail
    gets a step towards the maximum of the likelihood.
    """

    def pooled(own: Floats) -> tuple[Floats, Floats]:
        shape, mean = shrink(own, sample.counts, smooth, _USUAL_SHAPE, OWN_SHAPE)
        if prior.shift is not None:
            shape = np.where(np.isnan(own), own, mean + prior.shift)
        shape += prior.applied(mean, sample.counts)
        shape += shape[0].clip(-0.9, 0.7) - shape[0]  # L-moments need a finite mean
        return np.where(np.abs(shape) < 1e-7, 1e-7, shape.clip(-0.99, 0.95)), mean

    if sample.threshold is None:
        l1, log_l2, own = _gev_moments(sample)
        shape, mean = pooled(own)
        gamma = special.gamma(1 - shape)
        scale = np.exp(log_l2) / (special.boxcox(2, shape) * gamma)
        return np.array([l1 - scale * (gamma - 1) / shape, scale, shape]), mean
    excesses = _Excesses(sample)
    log_l1, own = excesses.l_moments()
    shape, mean = pooled(own)
    if (is_heavy := shape[0] > 0).any():
        shape, mean = pooled(
            np.where(is_heavy, excesses.scored_shape(mean[0].clip(0.01, 0.7)), own)
        )
    scale = np.exp(log_l1) * (1 - shape)
    if (is_heavy := shape[0] > 0).any():
        likely = np.exp(excesses.log_scale(shape[0].clip(0))) * (1 + shape[0]) / (1 + shape)
        scale = np.where(is_heavy, likely, scale)
    return _above(sample.threshold, sample.log_rates(), scale, shape), mean


def _above(threshold: Floats, log_rates: Floats, scale: Floats, shape: Floats) -> Floats:
    """The parameters, with the errors of the threshold's rate put into the location."""
    ratio = np.exp(log_rates)
    return np.array([threshold + scale * special.boxcox(ratio, shape), scale * ratio**shape, shape])


class _Excesses:
    """The peaks less their threshold, and draws of what they say of a Pareto tail."""

    def __init__(self, sample: Extremes) -> None:
        assert sample.threshold is not None
        self.sample, self.count = sample, sample.counts
        self.shares = sample.weights / sample.weights.sum(axis=1, keepdims=True)
        self.values = np.where(self.shares > 0, sample.values - sample.threshold[:, None], 0)

    def l_moments(self) -> tuple[Floats, Floats]:
        """The logarithm of the mean excess l1, and the shape 2 - l1 / l2."""
        shares, x = self.shares, self.values
        higher, sums = shares.cumsum(axis=1), (shares * x).cumsum(axis=1)
        # Half of each value's mean distance from the others, whose mean is l2.
        apart = (2 * sums - (l1 := sums[:, -1:]) + x * (1 - 2 * higher)) / (2 * (1 - shares))
        l2 = self._mean(apart)
        on_l1, on_l2 = self._by_block(x) / l1 - self._by_block(1), self._by_block(apart / l2 - 1)
        log_l1 = self.sample.draws(np.log(l1[:, 0]), on_l1, 1 / self.count)
        on_shape = l1 / l2 * (2 * on_l2 - on_l1)
        return log_l1, self.sample.draws(2 - (l1 / l2)[:, 0], on_shape, 4 / 3 / self.count)

    def log_scale(self, shape: Floats) -> Floats:
        """That of the most likely scale at a shape which is not negative."""
        scale, damped = self._scale(xi := shape[:, None])
        influence = self._by_block((1 + xi) * damped - 1) * (1 + 2 * xi)
        return self.sample.draws(np.log(scale[:, 0]), influence, (1 + 2 * shape) / self.count)

    def scored_shape(self, shape: Floats) -> Floats:
        """The shape after one step of Fisher's scoring from a positive one."""
        scale, damped = self._scale(xi := shape[:, None])
        by_shape = np.log1p(xi / scale * self.values) / xi**2 - (1 + 1 / xi) * damped
        influence = (1 + xi) * ((1 + xi) * (by_shape - damped) + 1)
        step = self._mean(influence)
        unbiased = shape + step[:, 0] + 1 / self.count  # for the scale that was fitted
        variance = (1 + shape) ** 2 / self.count
        return self.sample.draws(unbiased, self._by_block(influence - step), variance)

    def _scale(self, xi: Floats) -> tuple[Floats, Floats]:
        """The most likely scale, and z / (1 + shape z) for the excesses z in units of it."""
        scale = self._mean(self.values) * (1 - xi)
        for _ in range(3):
            damped = self.values / (scale + xi * self.values)
            scale = scale * ((1 + xi) * self._mean(damped)) ** (1 + 2 * xi)
        return scale, self.values / (scale + xi * self.values)

    def _mean(self, terms: Floats) -> Floats:
        return np.asarray(np.einsum("sk,sk->s", self.shares, terms)[:, None])

    def _by_block(self, terms: Any) -> Floats:
        return self.sample.by_block(self.shares * terms)


def _gev_moments(sample: Extremes) -> tuple[Floats, Floats, Floats]:
    """Draws of l1, of log l2 and of the shape (Hosking, Wallis and Wood), by a jackknife."""
    n, held = sample.counts[:, None].astype(np.float64), sample.weights > 0
    x, below = np.where(held, sample.values, 0), n - 1 - np.arange(held.shape[1])

    def moment(order: int) -> Floats:
        """A probability-weighted moment: of all values, and then without each."""
        stay, drop = (x * special.comb(j, order) for j in (below, below - 1))
        total = stay.sum(axis=1, keepdims=True)
        without = drop.cumsum(axis=1) - drop + total - stay.cumsum(axis=1)
        sizes = special.comb(n, order + 1), special.comb(n - 1, order + 1)
        return np.asarray(np.hstack([total / sizes[0], without / sizes[1]]) / (order + 1))

    b0, b1, b2 = map(moment, range(3))
    l2 = 2 * b1 - b0
    c = 2 / (3 + (6 * b2 - 6 * b1 + b0) / l2) - np.log(2) / np.log(3)
    figures = b0, np.log(l2), -7.859 * c - 2.9554 * c**2
    least: Any = 3.42 * l2[:, 0] ** 2, 0.8, 0.56  # n times the variances for Gumbel's law
    size, log_spread, shape = (
        sample.draws(f[:, 0], sample.by_block(f[:, :1] - f[:, 1:]), variance / n[:, 0])
        for f, variance in zip(figures, least, strict=True)
    )
    return size, log_spread, shape


def shrink(
    own: Floats, counts: Ints, smooth: Smoother, usual: float, draw: int
) -> tuple[Floats, Floats]:
    """Draws of each site's estimate, moved towards its region's mean, and of that mean.

    This is empirical Bayes. Sites keep as much of their own as the region shows real differences,
    beyond the sampling errors. What is given up goes into `draw` as an error.
    """
    known: Any = np.isfinite(own).all(axis=0)
    weights = counts * known
    total = smooth(weights.astype(np.float64))

    def regional(values: Any) -> Floats:
        return np.asarray(smooth(np.where(known, values, 0) * weights) / total)

    mean = regional(own)
    apart = own - mean
    noise = ((apart[1:] - apart[0]) ** 2).sum(axis=0)
    others = np.maximum(smooth(known.astype(np.float64)) - 1, 0)
    real = regional(apart[0] ** 2 - noise).clip(0)
    real = (others * real + _USUAL_SITES * usual**2) / (others + _USUAL_SITES)
    kept = real / (real + regional(noise * counts) / counts)
    found = mean + kept * apart
    found[draw] += (1 - kept) * np.sqrt(real)
    return np.where(known, found, own), mean


def pool_dispersion(tail: Tail, counts: Ints, smooth: Smoother) -> Tail:
    """Draw the scale, over the location if the variable `is_relative`, towards the region's."""
    # The value that stays is the best known one: the threshold, or the mean of the maxima.
    common = tail.at_rate(np.nanmedian(tail.rate) * np.exp(-np.euler_gamma * tail.is_gev))
    location, scale, shape = common.params
    own = np.log(scale)
    if tail.variable.is_relative:  # a nearly dry site has no such ratio, and keeps its scale
        own = own - np.log(np.where(location[0] > 0.2 * scale[0], location, np.nan))
    change = np.nan_to_num(shrink(own, counts, smooth, _USUAL_LOG_SCALE, OWN_SCALE)[0] - own)
    if tail.variable.is_relative:
        # A threshold far below the scale, as in a record of days, errs more than the scale does.
        # The ratio's departure is then mostly the threshold's, and says little of the scale.
        change *= np.fmin(np.exp(-2 * (own[0] + change[0])), 1)
    params = np.array([location, scale * np.exp(change), shape])
    location, scale, shape = replace(common, params=params).at_rate(tail.rate).params
    # A bounded tail must reach beyond the highest value on record. Its mean excess stays.
    mean, top = scale / (1 - shape), np.fmax.reduce(tail.adjusted, axis=1) - location[0]
    shape = shape + np.maximum(-mean[0] / (1.05 * top - mean[0]).clip(1e-300) - shape[0], 0)
    return replace(tail, params=np.array([location, mean * (1 - shape), shape]))


def likelihood_fit(sample: Extremes) -> Floats:
    """The parameters (3, draws, sites) by maximum likelihood, site by site."""
    found = np.full((3, len(sample.values)), np.nan)
    influence = np.zeros((3, *sample.values.shape))
    for site, count in enumerate(sample.counts):
        if count:
            threshold = None if sample.threshold is None else sample.threshold[site]
            fit = _likelihood(sample.values[site, :count], threshold)
            found[:, site], influence[:, site, :count] = fit
    location, log_scale, shape = map(sample.draws, found, map(sample.by_block, influence))
    if sample.threshold is None:
        return np.array([location, np.exp(log_scale), shape])
    return _above(sample.threshold, sample.log_rates(), np.exp(log_scale), shape)


def _likelihood(values: Floats, threshold: float | None) -> tuple[Floats, Floats]:
    """The location, log scale and shape, and each value's influence on them."""
    if threshold is None:
        # In units of the Gumbel law with these quantiles, the fit is the same in any unit of data.
        low, centre, high = np.quantile(values, np.exp(-np.exp([0.7, 0.0, -1.2])))
        unit = (high - low) / 1.9 or values.std()
        standard = (values - centre) / unit
        # Each start is stretched until its support holds the sample.
        shapes = (-0.3, 0.05, 0.4, 1.0)
        starts = [[s, np.log(max(1.0, 1.5 * (-s * standard).max())), 0.0] for s in shapes]
    else:
        centre, unit = threshold, np.median(values - threshold) / np.log(2)
        standard, starts = (values - centre) / unit, [[0.05, 0.0], [0.5, -0.2], [1.0, -0.4]]

    def log_density(theta: Floats) -> Floats:
        shape = theta[0] or 1e-12
        log_z = np.log1p(shape * (standard - theta[2:].sum()) / np.exp(theta[1])) / shape
        return np.asarray(-theta[1] - (1 + shape) * log_z - (threshold is None) * np.exp(-log_z))

    theta = _minimum(lambda t: np.nan_to_num(-log_density(t).sum(), nan=np.inf), starts)
    steps = 1e-6 * np.eye(len(theta))
    scores = np.array([log_density(theta + h) - log_density(theta - h) for h in steps]) / 2e-6
    scores = np.where(np.isfinite(scores), scores, 0.0)
    on = np.linalg.pinv(scores @ scores.T) @ scores
    estimate = [centre + unit * theta[2:].sum(), theta[1] + np.log(unit), theta[0]]
    return np.array(estimate), np.array([unit * on[2:].sum(axis=0), on[1], on[0]])


def _minimum(cost: Callable[[Floats], Any], starts: list[list[float]]) -> Floats:
    """Minimise over (shape, ...). A simplex copes with the infinite cost outside the support."""
    from scipy.optimize import minimize

    theta = min(map(np.array, starts), key=cost)
    bounds = [SHAPES] + [(None, None)] * (len(theta) - 1)
    for size in (0.3, 0.02):  # a simplex can collapse early, which a fresh one reveals
        simplex = np.vstack([theta, theta + size * np.eye(len(theta))])
        settings = {"initial_simplex": simplex, "xatol": 1e-3 * size, "fatol": np.inf}
        settings |= {"maxiter": 2000, "maxfev": 4000}
        found = minimize(cost, theta, method="Nelder-Mead", bounds=bounds, options=settings)
        theta = found.x
    return np.asarray(theta if found.success else theta * np.nan)


def trend_p_value(sample: Extremes, covariate: Floats) -> float:
    """Of a t test that the region's events come equally often at all values of the covariate."""
    total, errors = _trend_score(sample, covariate)
    blocks = np.count_nonzero(sample.expected.any(axis=0))
    t = abs(total) / (np.linalg.norm(errors) + 1e-300)
    return float(2 * special.stdtr(max(blocks - 2, 1), -t))


def trend_slope(heights: Floats, blocks: Ints, expected: Floats, covariate: Floats) -> Floats:
    """Draws of the region's common slope, by quantile regression.

    `heights` (sites, K) are peaks less their site's threshold, also those below it. The slope tilts
    all thresholds so that the peaks above them show no trend.
    """
    offsets = covariate[blocks] - (expected @ covariate)[:, None]
    used = np.isfinite(heights) & (np.abs(offsets) > 1e-9 * np.ptp(covariate))
    # The score falls by |offset| at the slope at which a peak crosses the threshold.
    crossings, falls = heights[used] / offsets[used], offsets[used]
    order = np.argsort(crossings)
    fallen = np.abs(falls[order]).cumsum() - np.abs(falls[order]) / 2 - falls.clip(0).sum()
    slope = np.interp(0, fallen, crossings[order])
    above = Extremes(heights, blocks, (heights > slope * offsets).astype(float), None, expected)
    errors = _trend_score(above, covariate)[1]
    spread = np.linalg.norm(errors) + 1e-300
    low, high = np.interp([-2 * spread, 2 * spread], fallen, crossings[order])
    return np.asarray(slope + np.pad(errors / spread * (high - low) / 4, (1, OTHER_DRAWS)))


def _trend_score(sample: Extremes, covariate: Floats) -> tuple[float, Floats]:
    """The sum of the events' centred covariates, and each block's error in it."""
    counts, expected = sample.by_block(np.ones(1)), sample.expected
    offsets = covariate - (expected @ covariate)[:, None]
    due = expected * counts.sum(axis=1, keepdims=True)
    total, information = (counts * offsets).sum(), (due * offsets**2).sum(axis=0)
    residuals = counts - due * (1 + offsets * total / information.sum())
    leverage = due.sum(axis=0) / due.sum() + information / information.sum()
    errors = (residuals * offsets).sum(axis=0) / np.sqrt(1 - leverage.clip(max=0.9))
    # Wet and dry years come in runs, which makes a trend less certain.
    yearly = residuals.sum(axis=0) / np.sqrt(due.sum(axis=0) + 1e-300)
    serial = np.clip(yearly[1:] @ yearly[:-1] / (yearly @ yearly + 1e-300), 0, 0.6)
    return float(total), errors * np.sqrt((1 + serial) / (1 - serial))
