"""A field whose exceedances of each level z are those of a Gaussian field Y_z of that level's own.

One white noise gives all the Y_z. The value at a point is the last z at which Y_z crosses z.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from extremofit._core import Floats
from extremofit.models import Model
from extremofit.simulation.gaussian.filters import (
    Dense,
    Filter,
    Singles,
    correlation_root,
    symmetric_root,
)
from extremofit.simulation.gaussian.stationary import (
    Correlation,
    GaussianFields,
    plan_gaussian_fields,
)
from extremofit.simulation.sampler import Sampler
from extremofit.simulation.sites import SimulationSites

_PATHS = 2**14  # for the law of the last crossing, whose margins then hold to about 0.3%


@dataclass(frozen=True)
class CrossingSampler(Sampler):
    """Draws the last crossings, with unit Fréchet margins.

    `likeness` holds the correlations of the fields of neighbouring `levels` at each point. A
    point's value is moved by the `shifts` (kinds, levels) of its kind, or between two kinds.
    """

    sites: SimulationSites
    chi_error: float
    fields: GaussianFields
    levels: Floats
    likeness: Floats
    kinds: Floats
    shifts: Floats

    @property
    def is_exact(self) -> bool:
        """With several levels a higher one's field may cross again, which moves chi a little."""
        return not self.chi_error and len(self.levels) == 1

    def draw_fields(
        self, rng: np.random.Generator, count: int, advance: Callable[[int], None] | None = None
    ) -> Floats:
        steps, *space = self.sites.shape
        shape = (count, -1, steps)
        each = (np.moveaxis(y, 1, -1).reshape(shape) for y in self.fields.draw(rng, count))
        values = _scores(each, self.levels, self.likeness, self.kinds, self.shifts)
        frechet = np.divide(-1, log_ndtr(values, out=values), out=values)
        fields = np.moveaxis(frechet.reshape(count, *space, steps), -1, 1)
        np.copyto(fields, np.nan, where=~self.sites.observed)
        if advance:
            advance(fields.size)
        return np.asarray(fields)


def _scores(
    fields: Iterator[Singles], levels: Floats, likeness: Floats, kinds: Floats, shifts: Floats
) -> Floats:
    """The last crossings of fields (count, sites, steps), moved to standard normal margins."""
    values = _last_crossings(fields, levels.tolist(), likeness).astype(np.float64)
    if shifts.any():
        values += sum(
            np.maximum(1 - np.abs(kinds - kind), 0) * np.interp(values, levels, row)
            for kind, row in enumerate(shifts)
        )
    return values


def _last_crossings(fields: Iterator[Singles], levels: list[float], likeness: Floats) -> Singles:
    """Beyond the first and the last level, their fields serve."""
    lower = next(fields)
    values = lower.copy()
    for upper, (low, high), alike in zip(fields, pairwise(levels), likeness, strict=True):
        falls = (lower > low) & (upper <= high)
        alike_there = np.broadcast_to(alike.astype(np.float32), falls.shape)[falls]
        values[falls] = crossing(lower[falls], upper[falls], low, high, alike_there)
        lower = upper
    np.copyto(values, lower, where=lower > levels[-1])
    return values


def crossing(lower: Singles, upper: Singles, low: float, high: float, alike: Singles) -> Singles:
    """The z from `low` to `high` that the blend of two fields, scaled to unit variance, equals."""
    above, below = lower - low, high - upper
    # The blend at t has the deviation 1 - t (1 - t) (1 - alike), nearly, so t solves a quadratic.
    bulge = (1 - alike) * (low + high) / 2
    slope = above + below - bulge
    share = 2 * above / (slope + np.sqrt(np.maximum(slope**2 + 4 * bulge * above, 0)) + 1e-30)
    return np.asarray(low + (high - low) * np.minimum(share, 1))


def plan_crossings(
    model: Model,
    theta: Floats,
    sites: SimulationSites,
    method: str,
    levels: Floats,
    correlations: Sequence[Correlation],
) -> CrossingSampler:
    """Prepare to draw a field that has these correlations at these rising normal `levels`."""
    fields = plan_gaussian_fields(model, theta, sites, method, correlations)
    likeness = _likeness(fields.filters)
    return CrossingSampler(
        sites, fields.chi_error, fields, levels, likeness, *_margin_shifts(levels, likeness)
    )


@dataclass(frozen=True, eq=False)
class DenseCrossings:
    """The same field on any points, as a function of its white noise."""

    filters: Sequence[Dense]
    levels: Floats
    likeness: Floats
    kinds: Floats
    shifts: Floats

    @classmethod
    def of(cls, delta: Floats, levels: Floats, scales: Sequence[float]) -> "DenseCrossings":
        """With the correlation exp(-scale * delta) at each of the normal `levels`."""
        roots = [correlation_root(np.exp(-s * np.maximum(delta, 0))) for s in scales]
        filters = [Dense(root.astype(np.float32), len(delta)) for root in roots]
        likeness = _likeness(filters)
        return cls(filters, levels, likeness, *_margin_shifts(levels, likeness))

    def scores(self, noise: Singles) -> Floats:
        """Standard normal values, shaped like the `noise` (count, points)."""
        fields = (each.apply(noise)[..., None] for each in self.filters)
        return _scores(fields, self.levels, self.likeness, self.kinds, self.shifts)[..., 0]


def _likeness(filters: Sequence[Filter]) -> Floats:
    pairs = [first.likeness(second) for first, second in pairwise(filters)]
    return np.array(pairs).clip(max=1) if pairs else np.ones((0, 1, 1))


def _margin_shifts(levels: Floats, likeness: Floats) -> tuple[Floats, Floats]:
    """Group the points by how fast their fields decorrelate over levels; each group's shifts."""
    turns = np.arccosh(1 / likeness)
    if not turns.any():
        return np.zeros((1, 1)), np.zeros((1, len(levels)))
    speeds = turns.sum(axis=0) / turns.sum(axis=0).mean()
    count = 1 + min(round(8 * np.ptp(speeds)), 5)
    chosen = np.linspace(speeds.min(), speeds.max(), count) if count > 1 else np.ones(1)
    path = np.append(0, turns.mean(axis=(1, 2)).cumsum())
    probabilities = [
        ndtr(-levels) + _recrossing_probabilities(levels, speed * path) for speed in chosen
    ]
    return np.interp(speeds, chosen, np.arange(count)), -ndtri(probabilities) - levels


def _recrossing_probabilities(levels: Floats, path: Floats) -> Floats:
    """For each level, the probability that its field is below it while a higher one's is above.

    Two fields that lie d apart on the `path` are taken to have the correlation 1 / cosh(d).
    """
    alike = 1 / np.cosh(path[:, None] - path)
    free = np.random.default_rng(0).standard_normal((_PATHS, len(path))) @ symmetric_root(alike)
    strata, probabilities = (np.arange(_PATHS) + 0.5) / _PATHS, np.zeros(len(path))
    for last, p in enumerate(ndtr(-levels)):
        above = free + np.outer(-ndtri(p * strata) - free[:, last], alike[last]) > levels
        is_last = ~above[:, last + 1 :].any(axis=1)
        probabilities[:last] += p * (~above[is_last, :last]).sum(axis=0) / _PATHS
    return probabilities
