"""Areal reduction under the fitted process: the level of a mean over points, beside a point's.

The mean over a duration is taken to be a field of the fitted family in space alone, with the
margins of that mean, and with the dependence that averaging over time gives. So the cost does not
grow with the duration.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.optimize import isotonic_regression
from scipy.special import ndtr

from extremofit._core import Floats, Work
from extremofit.estimation import Fit
from extremofit.families import Process
from extremofit.risk.areas import Cover
from extremofit.risk.places import Places
from extremofit.simulation import ImportanceDesign

_SCORES = np.linspace(-4.0, 8.0, 241)
_DRAWS, _BATCHES, _RAREST = 16_000, 8, 1e-9
_PAIRS, _LAGS = 200, 24  # that stand for all of them in a mean dependence
_PROBABILITY = np.array(0.05)  # of the threshold at which the dependence of amounts is measured


@dataclass(frozen=True, eq=False)
class MeansOverCovers:
    """The means of a process over each of some `covers`, and over `steps` steps."""

    process: Process
    theta: Floats
    places: Places
    covers: list[Cover]
    steps: int

    def levels(
        self, quantile: Callable[[Floats], Floats], p: Floats, seed: int, n_jobs: int | None
    ) -> Floats:
        """The levels that the means exceed with the probabilities `p`: (1 + batches, covers, p).

        The first are from all draws, and each of the others from a batch of them. `quantile` gives
        the value that one point exceeds with a probability.
        """
        shares = block_diag(*(cover.weights for cover in self.covers))
        positions = self.places.local(np.vstack([cover.positions for cover in self.covers]))
        if self.steps > 1:
            factors = np.hstack([np.full(len(c), self._shrinkage(c)) for c in self.covers])
            positions = factors[:, None] * (positions - positions[0])
        rarest = min(p.min() / 30, _RAREST)  # so that a level does not depend on the others
        design = ImportanceDesign(shares.sum(axis=0), rarest, _DRAWS, seed, Work(n_jobs))
        points = self.places.points(positions, np.zeros(1))
        is_at_sites = self.steps == 1 and self.covers[0].sites.min() >= 0  # which have covariates
        process = self.process if is_at_sites else self.process.typical()
        scores, weights = process.windows(points, self.theta, design)
        means = shares @ np.interp(scores, _SCORES, quantile(ndtr(-_SCORES))).T
        parts = [slice(None), *(slice(k, None, _BATCHES) for k in range(_BATCHES))]
        return np.array([[_level(mean[k], weights[k], p) for mean in means] for k in parts])

    def relative_error(self, fit: Fit) -> float:
        """That of the reduction, which is about proportional to 1 less the mean dependence."""

        def loss(theta: Floats) -> Floats:
            return np.clip(
                [1 - self._dependence(self.covers[0], theta, self.steps)], 1e-9, 1 - 1e-9
            )

        row = fit.with_interval(loss, pd.RangeIndex(1), (0, 1), 2 * ndtr(-1)).iloc[0]
        return float((row.upper - row.lower) / (2 * row.estimate))

    def _shrinkage(self, cover: Cover) -> float:
        """The factor on distances that gives one step the dependence of the mean over all."""
        logs, wanted = np.linspace(-4, 1, 21), self._dependence(cover, self.theta, self.steps)
        alone = [self._dependence(cover, self.theta, 1, factor) for factor in np.exp(logs)]
        return float(np.exp(np.interp(-wanted, -np.minimum.accumulate(alone), logs)))

    def _dependence(self, cover: Cover, theta: Floats, steps: int, factor: float = 1) -> float:
        """The mean correlation between two points of their amounts over `steps` steps."""
        every = np.arange(steps)
        positions = self.places.local(cover.positions)
        ends = np.random.default_rng(0).choice(positions, (2, _PAIRS), p=cover.weights)
        apart = factor * (ends[0] - ends[1])
        lags = np.unique(np.geomspace(1, steps, _LAGS).round()) - 1
        both_ways = np.vstack([0 * apart[0], apart, -apart])
        chi = self.process.bind(self.places.points(both_ways, lags * self.places.step))
        alike = 1 - _loss(chi.values(theta, _PROBABILITY)).reshape(-1, len(lags))
        pairs = (steps - every) * np.where(every, 2, 1)
        own, between = (pairs @ np.interp(every, lags, r) for r in (alike[0], alike[1:].mean(0)))
        return float(between / own)


def pair_losses(fit: Fit, cover: Cover) -> tuple[float, float, float]:
    """The mean loss of correlation within a cover: as fitted, as observed, and the fitted nugget.

    A reduction is about proportional to that loss. A fit follows the many distant pairs of gauges,
    and often misses the few that are as close as the points of a catchment. So each loss is scaled
    to what pairs show at its distance, and a nugget builds up from 0 to the closest pair.
    """
    places, cover = Places.of(fit.raw), cover.coarsened(_PAIRS // 2)
    offsets = (cover.positions[:, None] - cover.positions).reshape(-1, places.n_space)
    points = places.points(offsets + 1e-9 * places.width, np.zeros(1))
    fitted = seen = _loss(fit.process.bind(points).values(fit.theta, _PROBABILITY))
    distances, delays = fit.raw.distances_and_delays
    if (used := fit.problem.usable & (delays == 0) & (distances > 0)).any():
        known, back, counts = np.unique(distances[used], return_inverse=True, return_counts=True)
        theirs, ours = (
            isotonic_regression(np.bincount(back, 1 - chi[used]) / counts, weights=counts).x
            for chi in (fit.at_theta.objective.target, fit.at_theta.fitted)
        )
        apart = np.linalg.norm(offsets, axis=1)
        seen = fitted - fitted[0] * (1 - apart / known[0]).clip(0)
        seen *= np.interp(apart, known, theirs / ours.clip(1e-9)) ** 2
    pairs = (np.outer(cover.weights, cover.weights) * (1 - np.eye(len(cover)))).ravel()
    return float(pairs @ fitted) + 1e-300, float(pairs @ seen), float(fitted[0])


def _loss(chi: Floats) -> Floats:
    """1 less the correlation of amounts: about the square of 1 less that of their exceedances."""
    return np.asarray(((1 - chi) / (1 - _PROBABILITY)) ** 2)


def _level(values: Floats, weights: Floats, p: Floats) -> Floats:
    """Upper quantiles of an importance sample, or of an even share of one."""
    order = np.argsort(-values)
    above = (weights[order].cumsum() - weights[order] / 2) * _DRAWS / len(values)
    return np.asarray(np.interp(np.log(p), np.log(above), values[order]))
