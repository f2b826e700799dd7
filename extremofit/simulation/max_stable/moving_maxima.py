"""The approximate method for a drifting grid: storms of random shape that travel over a torus.

If delta(h, u) = gamma(h - u tau) + beta(u), a storm is a shape in space times a profile in time.
Each is exp(W - delta) of its own Gaussian field W, scaled to add up to one, and storms come evenly
over the torus and the record (mixed moving maxima). That is a Brown-Resnick process but for three
things, whose error in chi is computed at every lag: gamma is made periodic, a profile is cut off,
and a storm moves by whole nodes of a lattice, which may be finer than the grid.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.linalg import toeplitz

from extremofit._core import Floats, Ints, kernel
from extremofit.models import chi_of
from extremofit.simulation.gaussian.filters import Singles
from extremofit.simulation.gaussian.intrinsic import GaussianSampler, factorise
from extremofit.simulation.max_stable.components import floor_level
from extremofit.simulation.normals import Normals
from extremofit.simulation.sampler import Delta, Sampler
from extremofit.simulation.sites import SimulationSites

_GOAL, _TOLERABLE = 0.005, 0.01  # errors in chi
_CUT_OFF = 1e-4  # the sum of chi over the time lags that a profile leaves out
_LONGEST = 1500  # steps of a profile, to either side
_SIDES, _FINENESS = (2.5, 3, 4, 6, 9), (1, 2, 3, 4)  # of the torus over the grid; nodes a cell
_MOST_NODES, _MOST_LAGS = 2**19, 2**24
_FEWEST_VALUES = 2**17  # below which ridges are quicker
# The storms of one field share so many shapes and profiles. That moves its chi by about 0.004.
_SHAPES, _TIME_PROFILES = 600, 2000


class _PeriodicVariogram(NamedTuple):
    """A periodic variogram: its `gaps` between the nodes, of which a cell has `fine` each way."""

    gaps: Floats
    spectrum: Floats
    fine: int


@dataclass(frozen=True, eq=False)
class MovingMaxima(Sampler):
    """Mixed moving maxima. `drift` is in nodes a step, and `beta` is centred on lag 0."""

    sites: SimulationSites
    torus: _PeriodicVariogram
    drift: Floats
    beta: Floats
    in_time: GaussianSampler
    chi_error: float

    def draw_fields(
        self, rng: np.random.Generator, count: int, advance: Callable[[int], None] | None = None
    ) -> Floats:
        steps, floor = self.sites.steps, floor_level(self.sites)
        rows = np.full(steps[-1] + 1, -1)
        rows[steps] = np.arange(len(steps))
        fields, size = np.full((count, *self.sites.shape), floor, np.float32), self.sites.shape[1:]
        for field in fields:
            profiles = self._time_profiles(rng)
            for k, shape in enumerate(self._shapes(rng)):
                planes = _planes(shape, self.torus.fine, size)
                _add_storms(field, rows, *planes, *profiles, self.drift, floor, rng)
                if advance:
                    advance((k + 1) * field.size // _SHAPES - k * field.size // _SHAPES)
        return np.where(self.sites.observed, fields, np.nan).astype(np.float64)

    def _shapes(self, rng: np.random.Generator) -> Iterator[Singles]:
        """Each adds up to 1 / `_SHAPES`."""
        gaps, gain = (x.astype(np.float32) for x in (self.torus.gaps, self.torus.spectrum**0.5))
        for _ in range(_SHAPES):
            noise = rng.standard_normal(gaps.shape, dtype=np.float32)
            logs = fft.irfft2(gain * fft.rfft2(noise), gaps.shape) - gaps
            shape = np.exp(np.maximum(logs - logs.max(), -60))  # smaller numbers would be slow
            yield shape / (shape.sum() * _SHAPES)

    def _time_profiles(self, rng: np.random.Generator) -> tuple[Floats, Ints]:
        """Their strengths, which add up to 1 and fall along each row, and the steps of those."""
        logs = np.empty((_TIME_PROFILES, len(self.beta)))
        self.in_time.fill(Normals(rng), logs)
        logs -= self.beta
        profiles = np.exp(logs - logs.max(axis=1, keepdims=True))
        order = np.argsort(-profiles, axis=1)
        return np.take_along_axis(profiles, order, 1) / profiles.sum(axis=1, keepdims=True), order


def _planes(shape: Singles, fine: int, size: tuple[int, ...]) -> tuple[Singles, Singles, Singles]:
    """The shape as the grid sees it from each node of a cell: (fine, fine, *cells), unwrapped.

    With it come its greatest values on a row of the grid, and on all of it, from each corner.
    """
    from scipy.ndimage import maximum_filter1d

    planes = shape.reshape(-1, fine, shape.shape[1] // fine, fine).transpose(1, 3, 0, 2)
    in_row = maximum_filter1d(planes, size[1], 3, mode="wrap", origin=-(size[1] // 2))
    in_grid = maximum_filter1d(in_row, size[0], 2, mode="wrap", origin=-(size[0] // 2))
    around = (0, 0), (0, 0), (0, size[0]), (0, size[1])
    return np.pad(planes, around, "wrap"), np.pad(in_row, around, "wrap"), in_grid


@kernel(fastmath=True, error_model="numpy")
def _add_storms(
    field: Singles, rows: Ints, planes: Singles, in_row: Singles, in_grid: Singles,
    profiles: Floats, offsets: Ints, drift: Floats, floor: float, rng: np.random.Generator,
) -> None:  # fmt: skip
    """Raise the field by all storms of one shape that pass the floor. `rows` are those of steps."""
    fine, peak, length = len(planes), in_grid.max(), profiles.shape[1]
    width, height = fine * in_grid.shape[2], fine * in_grid.shape[3]
    starts = len(rows) + length
    # A profile brings storms in proportion to its own peak.
    shares = np.cumsum(profiles[:, 0])
    for _ in range(rng.poisson(width * height * starts * peak * shares[-1] / len(shares) / floor)):
        j = np.searchsorted(shares, rng.random() * shares[-1])
        strength = floor / (peak * profiles[j, 0] * (1 - rng.random()))
        start = int(rng.random() * starts) - length
        east, north = rng.random() * width, rng.random() * height
        for i in range(length):
            level, step = np.float32(strength * profiles[j, i]), start + offsets[j, i]
            if level * peak <= floor:
                break
            if step < 0 or step >= len(rows) or rows[step] < 0:
                continue
            x, a = divmod(math.floor(east - drift[0] * offsets[j, i]) % width, fine)
            y, b = divmod(math.floor(north - drift[1] * offsets[j, i]) % height, fine)
            if level * in_grid[a, b, x, y] <= floor:
                continue
            for row in range(field.shape[1]):
                if level * in_row[a, b, x + row, y] > floor:
                    values, shape = field[rows[step], row], planes[a, b, x + row, y:]
                    for column in range(len(values)):
                        values[column] = max(values[column], level * shape[column])


def plan_moving_maxima(
    delta: Delta, velocity: Floats | None, sites: SimulationSites
) -> MovingMaxima | None:
    """The sampler on the smallest torus that is close enough; None if there is none."""
    layout, size = sites.layout, np.array(sites.shape[1:])
    if velocity is None or not sites.on_grid or len(size) != 2 or sites.steps[-1] > 2**24:
        return None
    if math.prod(sites.shape) < _FEWEST_VALUES or size.prod() * _SIDES[0] ** 2 > _MOST_NODES:
        return None
    spacing = np.array(layout.spacing)
    drift = velocity * layout.time_spacing / spacing  # cells a step

    def between(cells: Floats, steps: Floats | float) -> Floats:
        back = -np.broadcast_to(steps, cells.shape[:-1]).ravel()
        return delta(sites.offsets(back, cells.reshape(-1, 2) * spacing)).reshape(cells.shape[:-1])

    steps = np.arange(4.0 * _LONGEST)
    beta = between(steps[:, None] * drift, steps)
    left_out = np.cumsum(chi_of(beta)[::-1])[::-1]
    reach = max(int(np.count_nonzero(left_out > _CUT_OFF)), 1)
    lags = min(reach, int(sites.steps[-1]) + 1)
    if reach > _LONGEST or 4 * size.prod() * lags > _MOST_LAGS:
        return None
    cells = np.stack(np.meshgrid(*(np.arange(1.0 - n, n) for n in size), indexing="ij"), axis=-1)
    wanted = [chi_of(between(cells, step)) for step in range(lags)]
    best, least = None, _TOLERABLE
    for torus in _tori(lambda cells: between(cells, 0), size):
        error = _CUT_OFF
        for step, chi in enumerate(wanted):
            got = _chi_between(torus, (cells - step * drift) * torus.fine, beta[step])
            if (error := max(error, np.abs(got - chi).max() + _CUT_OFF)) > least:
                break
        else:
            best, least = torus, float(error)
        if least <= _GOAL:
            break
    if best is None:
        return None
    in_time = factorise(toeplitz(beta[: 2 * reach + 1]))
    profile = beta[np.abs(np.arange(-reach, reach + 1))]
    return MovingMaxima(sites, best, drift * best.fine, profile, in_time, least)


def _tori(gamma: Delta, size: Ints) -> Iterator[_PeriodicVariogram]:
    """Periodic variograms that are like gamma near the origin, with ever more nodes."""
    for side, fine in sorted(product(_SIDES, _FINENESS), key=math.prod):
        cells = [fft.next_fast_len(int(side * max(n, size.max() / 2, 8)), real=True) for n in size]
        if math.prod(cells) * fine**2 > _MOST_NODES:
            return
        for bend in (_levelled, _chord):
            (east, slope), (north, rise) = (bend(fft.fftfreq(n * fine)) for n in cells)
            lags = np.stack(np.meshgrid(east, north, indexing="ij"), axis=-1) * cells
            # A slanting variogram is blended with its mirror image, which it meets at the far side.
            own = (1 + np.outer(slope, rise)) / 2
            gaps = own * gamma(lags) + (1 - own) * gamma(lags * [-1, 1])
            spectrum = np.maximum(-fft.rfft2(gaps).real, 0)  # what is negative is in the error
            covariance = fft.irfft2(spectrum, gaps.shape)
            yield _PeriodicVariogram(np.maximum(covariance[0, 0] - covariance, 0), spectrum, fine)


def _levelled(turns: Floats) -> tuple[Floats, Floats]:
    """The distance itself for a quarter of the way round, and level at the far side; its slope."""
    beyond = np.maximum(np.abs(turns) - 0.25, 0)
    return turns - 2 * np.sign(turns) * beyond**2, 1 - 4 * beyond


def _chord(turns: Floats) -> tuple[Floats, Floats]:
    """The distance across the circle, which keeps even a smooth variogram valid; its slope."""
    return np.sin(np.pi * turns) / np.pi, np.cos(np.pi * turns)


def _chi_between(torus: _PeriodicVariogram, nodes: Floats, beta: float) -> Floats:
    """At offsets (..., 2) that storms round up or down, the nearer the more often."""
    from scipy.ndimage import map_coordinates

    chi = chi_of(torus.gaps + beta)
    return np.asarray(map_coordinates(chi, np.moveaxis(nodes, -1, 0), order=1, mode="grid-wrap"))
