"""Areal reduction under the fitted process: the level of a mean over points, beside a point's.

The mean over a duration is taken to be a field of the fitted family in space alone, with the
margins of that mean, and with the dependence that averaging over time gives. So the cost does not
grow with the duration.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.special import ndtr

from extremofit._core import Floats, Work
from extremofit.estimation import Fit
from extremofit.families import Process
from extremofit.risk.areas import Area
from extremofit.risk.places import Places
from extremofit.simulation import ImportanceDesign

_SCORES = np.linspace(-4.0, 8.0, 241)
_DRAWS, _BATCHES = 16_000, 8
_PAIRS, _LAGS = 200, 24  # that stand for all of them in a mean dependence
_CHANCE = np.array(0.05)  # the threshold at which the dependence of amounts is measured


@dataclass(frozen=True, eq=False)
class MeanOverPoints:
    """Means of a process at `positions`, over `steps` steps and with each row of `weights`."""

    process: Process
    theta: Floats
    places: Places
    positions: Floats
    weights: Floats
    steps: int

    def levels(
        self, quantile: Callable[[Floats], Floats], chances: Floats, seed: int, work: Work
    ) -> Floats:
        """The levels that the means exceed with the `chances`, as (1 + batches, means, chances).

        The first are from all draws, and each of the others from a batch of them.
        `quantile` gives the value that one point exceeds with a probability.
        """
        self.process.require_windows()
        points = self.places.points(self.positions * self._shrinkage(), np.zeros(1))
        design = ImportanceDesign(self.weights.sum(axis=0), chances.min() / 30, _DRAWS, seed, work)
        scores, weights = self.process.windows(points, self.theta, design)
        means = self.weights @ np.interp(scores, _SCORES, quantile(ndtr(-_SCORES))).T
        parts = [slice(None), *(slice(k, None, _BATCHES) for k in range(_BATCHES))]
        return np.array([[_level(mean[k], weights[k], chances) for mean in means] for k in parts])

    def relative_error(self, fit: Fit) -> float:
        """That of the reduction, which is about proportional to 1 less the mean dependence."""

        def loss(theta: Floats) -> Floats:
            return np.clip([1 - self._dependence(theta, 1.0, self.steps)], 1e-9, 1 - 1e-9)

        one_error = 2 * ndtr(-1)
        estimate, lower, upper = fit.with_interval(loss, pd.RangeIndex(1), (0, 1), one_error).iloc[
            0
        ]
        return float((upper - lower) / (2 * estimate))

    def _shrinkage(self) -> float:
        """The factor on distances that gives one step the dependence of the mean over all."""
        if self.steps == 1:
            return 1.0
        factors = np.geomspace(0.02, 2, 21)
        alone = [self._dependence(self.theta, factor, 1) for factor in factors]
        wanted = self._dependence(self.theta, 1.0, self.steps)
        falling = np.minimum.accumulate(alone)
        return float(np.exp(np.interp(-wanted, -falling, np.log(factors))))

    def _dependence(self, theta: Floats, factor: float, steps: int) -> float:
        """The mean correlation between two points of the number of exceedances in `steps` steps."""
        shares = self.weights.sum(axis=0) / self.weights.sum()
        first, second = np.random.default_rng(0).choice(len(shares), (2, _PAIRS), p=shares)
        apart = factor * (self.positions[first] - self.positions[second])
        lags = np.unique(np.geomspace(1, steps, _LAGS).round()) - 1
        offsets = self.places.points(
            np.vstack([0 * apart[0], apart, -apart]), lags * self.places.step
        )
        chi = self.process.bind(offsets).values(theta, _CHANCE).reshape(-1, len(lags))
        every = np.arange(steps)
        pairs = (steps - every) * np.where(every, 2, 1)
        own, between = (
            pairs @ np.interp(every, lags, c - _CHANCE) for c in (chi[0], chi[1:].mean(0))
        )
        return float(between / own)


def resolved_points(fit: Fit, area: Area) -> float:
    """The number of points over which a fitted nugget averages out in an outline among gauges.

    A nugget is variation over distances that the network does not resolve. It is taken to build up
    linearly over the usual distance between neighbouring gauges, so that a very small area is one
    point. Without a nugget the number is infinite.
    """
    places, cover = Places.of(fit.raw), area.cover.coarsened(_PAIRS // 2)[0]
    if not area.is_outline:
        return np.inf
    gauges = places.all_sites()
    spacing = np.median(KDTree(gauges).query(gauges, 2)[0][:, 1]) or np.inf
    apart = (cover.positions[:, None] - cover.positions).reshape(-1, 2) + 1e-9 * places.width
    loss = 1 - fit.process.bind(places.points(apart, np.zeros(1))).values(fit.theta, _CHANCE)
    pairs = np.outer(cover.weights, cover.weights).ravel()
    unresolved = loss[0] * pairs @ (1 - np.linalg.norm(apart, axis=1) / spacing).clip(0)
    return float(max(pairs @ loss / unresolved, 1)) if unresolved > 0 else np.inf


def _level(values: Floats, weights: Floats, chances: Floats) -> Floats:
    """Upper quantiles of an importance sample, or of an even share of one."""
    order = np.argsort(-values)
    weights = weights[order] * _DRAWS / len(values)
    return np.asarray(
        np.interp(np.log(chances), np.log(weights.cumsum() - weights / 2), values[order])
    )
