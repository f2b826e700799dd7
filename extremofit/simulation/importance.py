"""Importance sampling of a process on some points in space and time.

A draw picks one patch of the points, draws the exceedance probability of that patch's value from a
log-uniform distribution, and then the other points given that value. Its weight is the ratio of the
true density to that of the whole mixture. So the weighted sample has the process's own
distribution, and each decade of probability gets the same share of the draws.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from extremofit._core import SERIAL, Floats, Ints, Work, kernel, spawn
from extremofit.simulation.gaussian.filters import Dense, Singles
from extremofit.simulation.gaussian.stationary import LastCrossings

_CENTRES = 16  # patches of each size
_BATCH = 2**18  # values at a time, which stay in the cache


class ImportanceSample(NamedTuple):
    """Weighted draws. `scores` (count, points) are standard normal under the `weights`."""

    scores: Singles
    weights: Floats


class _DrawBatch(NamedTuple):
    """Some draws: the patch that each has `chosen`, its exceedance probability, and a stream."""

    chosen: Ints
    probabilities: Floats
    rng: np.random.Generator


@dataclass(frozen=True, eq=False)
class ImportanceDesign:
    """Asks for `count` draws, down to the probability `rarest`, for a mean with weights `focus`."""

    focus: Floats
    rarest: float
    count: int
    seed: int
    work: Work = SERIAL

    def sample(
        self, draw: Callable[[_DrawBatch], tuple[Floats, Floats]], shares: Floats
    ) -> ImportanceSample:
        """Make all draws. `draw` gives their scores, and the probabilities of all their patches."""
        size = max(1, _BATCH // len(self.focus))
        starts = range(0, self.count, size)
        rng, *streams = spawn(self.seed, 1 + len(starts))
        way = (np.arange(1, self.count + 1) - rng.random(self.count)) * self.normaliser / self.count
        probabilities = (self.rarest * np.where(way < 1, way, np.exp(way - 1))).clip(max=1 - 1e-12)
        chosen = rng.choice(len(shares), self.count, p=shares)
        batches = [
            _DrawBatch(chosen[start : start + size], probabilities[start : start + size], stream)
            for start, stream in zip(starts, streams, strict=True)
        ]
        parts = self.work.map(
            partial(self._weighted, draw, shares), batches, "importance sample", portable=True
        )
        return ImportanceSample(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def normaliser(self) -> float:
        """The integral of 1 / max(probability, rarest), which normalises the proposal's density."""
        return 1 - math.log(self.rarest)

    def _weighted(
        self, draw: Callable[[_DrawBatch], tuple[Floats, Floats]], shares: Floats, batch: _DrawBatch
    ) -> ImportanceSample:
        scores, probabilities = draw(batch)
        density = (1 / np.maximum(probabilities, self.rarest)) @ shares / self.normaliser
        return ImportanceSample(scores.astype(np.float32), 1 / (density * self.count))

    def patches(self, delta: Floats) -> tuple[Floats, Floats]:
        """Weights (patches, n) on neighbourhoods of a few sizes and on the whole, with shares.

        The shares are those of each single point, and then of each patch.
        """
        inside = np.flatnonzero(self.focus)
        centres = inside[np.unique((np.arange(_CENTRES) * 0.618034 % 1 * len(inside)).astype(int))]
        distances = np.where(self.focus > 0, delta[centres], np.inf)
        ranks = np.argsort(np.argsort(distances, axis=1, kind="stable"), axis=1)
        sizes = [math.ceil(len(inside) / parts) for parts in (8, 3)]
        members = np.vstack([*(ranks < size for size in sizes), self.focus > 0])
        shares = np.append(np.full(len(members) - 1, 1 / (len(members) - 1)), 1.0)
        return members * self.focus, np.append(self.focus / self.focus.sum(), shares) / 3


def gaussian_importance_sample(
    delta: Floats, thresholds: Floats, scales: Sequence[float], design: ImportanceDesign
) -> ImportanceSample:
    """Sample the field with the correlation exp(-scale * delta) at each normal threshold.

    A patch's value is its mean in one of those fields, which is a direction of the white noise.
    """
    filters = [Dense.of(np.exp(-scale * np.maximum(delta, 0)), len(delta)) for scale in scales]
    field, (patches, shares) = LastCrossings(filters, thresholds), design.patches(delta)
    middle = filters[np.abs(thresholds + 0.7 * ndtri(design.rarest)).argmin()].root
    directions = np.vstack([middle.T, patches.astype(np.float32) @ middle.T])[shares > 0]
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return design.sample(partial(_gaussian_draws, field, directions), shares[shares > 0])


def _gaussian_draws(
    field: LastCrossings, directions: Singles, batch: _DrawBatch
) -> tuple[Floats, Floats]:
    along = directions[batch.chosen]
    noise = batch.rng.standard_normal(along.shape, dtype=np.float32)
    noise -= along * (ndtri(batch.probabilities) + (noise * along).sum(axis=1))[:, None]
    return field.scores(noise, 1)[..., 0], ndtr(-noise @ directions.T)


def max_linear_importance_sample(
    delta: Floats, coefficients: Floats, design: ImportanceDesign, *, inverted: bool
) -> ImportanceSample:
    """Sample the max-linear process whose `coefficients` (m, n) add up to 1, or its inversion.

    A point's wait is the time until a spectral function covers it, which is exponential. A
    max-stable process is extreme where that is short, so single points suffice. The inverted
    process is extreme where it is long, so there a patch's value is its shortest wait.
    """
    peaks = coefficients.max(axis=1)
    coefficients, peaks = coefficients[peaks > 0], peaks[peaks > 0]
    shapes = (coefficients / peaks[:, None]).astype(np.float32)
    patches, shares = design.patches(delta)
    if not inverted:
        patches, shares = patches[:0], design.focus / design.focus.sum()
    covers = _with_patches(shapes, patches)
    process = _MaxLinearProcess(shapes, peaks.cumsum(), patches, covers, peaks @ covers, inverted)
    return design.sample(process.draw, shares)


class _MaxLinearProcess(NamedTuple):
    """`covers` are the `shapes` and their greatest value on each patch, which come at `rates`."""

    shapes: Singles
    edges: Floats
    patches: Floats
    covers: Singles
    rates: Floats
    inverted: bool

    def draw(self, batch: _DrawBatch) -> tuple[Floats, Floats]:
        chosen, probabilities, rng = batch
        waits = -np.log(probabilities) if self.inverted else -np.log1p(-probabilities)
        waits /= self.rates[chosen]
        fields = np.empty((len(chosen), self.shapes.shape[1]), np.float32)
        _fill_maxima(self.shapes, self.covers, self.edges, chosen, waits, rng, fields)
        scaled = self.rates / _with_patches(fields, self.patches)
        each = np.exp(-scaled) if self.inverted else -np.expm1(-scaled)
        return -ndtri(each[:, : fields.shape[1]]), each


def _with_patches(values: Singles, patches: Floats) -> Singles:
    """The values (m, n), and after them the greatest of each patch."""
    by_point = np.ascontiguousarray(values.T)
    return np.column_stack([values, *(by_point[patch > 0].max(axis=0) for patch in patches)])


@kernel(fastmath=True)
def _fill_maxima(
    shapes: Singles,
    covers: Singles,
    edges: Floats,
    chosen: Ints,
    waits: Floats,
    rng: np.random.Generator,
    fields: Singles,
) -> None:
    """Fill `fields` with the maximum of shape / arrival, given the wait of each `chosen` patch.

    One function ends that wait, and those that would have ended it sooner are left out. Shapes peak
    at 1, and come at the rates whose cumulative sums are `edges`.
    """
    for row in range(len(fields)):
        field, patch, wait = fields[row], chosen[row], waits[row]
        function = np.searchsorted(edges, rng.random() * edges[-1])
        while rng.random() >= covers[function, patch]:
            function = np.searchsorted(edges, rng.random() * edges[-1])
        field[:] = shapes[function] / (wait * covers[function, patch])
        arrival, weak = 0.0, 0
        while weak < len(field):
            arrival += rng.standard_exponential() / edges[-1]
            function = np.searchsorted(edges, rng.random() * edges[-1])
            strength, shape = np.float32(1 / arrival), shapes[function]
            if arrival > wait * covers[function, patch]:
                for j in range(len(field)):
                    field[j] = max(field[j], strength * shape[j])
            # No later function can raise a point that is above this one's peak.
            while weak < len(field) and field[weak] >= strength:
                weak += 1
