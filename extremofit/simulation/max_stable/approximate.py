"""Two approximations of a Brown-Resnick process, for terms with too many nodes to be exact.

Both are max-stable with the right margins, and their error in chi is computed at every lag.

Mixed moving maxima serve a grid under advection. If delta(h, u) = gamma(h - u tau) + beta(u), a
spectral function is a shape in space times a profile in time. Each is exp(W - delta) of its own
Gaussian field W, scaled to add up to one, and the functions arrive evenly over a torus and the
record. The error has three causes: gamma is made periodic, a profile is cut off, and a shape moves
by whole nodes of a lattice, which may be finer than the grid.

Turning bands serve the rest. Every variogram is a mixture of ridge functions, which vary along one
direction only. A finite sum of ridges with fitted spectra is a valid variogram in its own right,
and is simulated exactly.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.linalg import toeplitz

from extremofit._core import Bools, ExtremofitError, Floats, Ints, kernel
from extremofit.models import Term, chi_of
from extremofit.simulation.gaussian.filters import Singles
from extremofit.simulation.gaussian.intrinsic import GaussianSampler, factorise, fill_line
from extremofit.simulation.max_stable.components import Component, floor_level
from extremofit.simulation.max_stable.extremal_functions import LAGS
from extremofit.simulation.normals import Normals
from extremofit.simulation.sampler import (
    Advance,
    Delta,
    Sampler,
    SimulationSites,
    extent_of,
    total_delta,
)

_TORUS_GOAL, _TOLERABLE = 0.005, 0.01  # errors in chi
_CUT_OFF = 1e-4  # the sum of chi over the time lags that a profile leaves out
_LONGEST = 1500  # steps of a profile, to either side
_SIDES, _FINENESS = (2.5, 3, 4, 6, 9), (1, 2, 3, 4)  # of the torus over the grid; nodes a cell
_MOST_NODES, _MOST_TORUS_LAGS = 2**19, 2**24
_FEWEST_VALUES = 2**17  # below which ridges are quicker
# The functions of one field share so many shapes and profiles. That moves its chi by about 0.004.
_SHAPES, _TIME_PROFILES = 600, 2000

_MOST_RIDGE_LAGS = 2**25
_MOST_READS = 2**28  # sites times ridges
# Finer sets of ridges, as (directions, nodes on each), are tried until the error is below the goal.
_RIDGE_GOAL = 0.003
_EFFORTS = ((13, 2**11), (18, 2**12), (50, 2**13), (150, 2**14))
_NEGLIGIBLE = 3e-4  # as a value of chi, or as a change in it


class _PeriodicVariogram(NamedTuple):
    """A periodic variogram: its `gaps` between the nodes, of which a cell has `fine` each way."""

    gaps: Floats
    spectrum: Floats
    fine: int


@dataclass(frozen=True, eq=False)
class MovingMaxima(Sampler):
    """Mixed moving maxima. `velocity` is in nodes a step, and `beta` is centred on lag 0."""

    sites: SimulationSites
    torus: _PeriodicVariogram
    velocity: Floats
    beta: Floats
    in_time: GaussianSampler
    chi_error: float

    def draw_fields(self, rng: np.random.Generator, count: int, advance: Advance) -> Floats:
        steps, floor = self.sites.steps, floor_level(self.sites)
        rows = np.full(steps[-1] + 1, -1)
        rows[steps] = np.arange(len(steps))
        fields, size = np.full((count, *self.sites.shape), floor, np.float32), self.sites.shape[1:]
        for field in fields:
            profiles = self._time_profiles(rng)
            for k, shape in enumerate(self._shapes(rng)):
                planes = _planes(shape, self.torus.fine, size)
                _add_functions(field, rows, *planes, *profiles, self.velocity, floor, rng)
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
        self.in_time(Normals(rng), logs)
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
def _add_functions(
    field: Singles, rows: Ints, planes: Singles, in_row: Singles, in_grid: Singles,
    profiles: Floats, offsets: Ints, velocity: Floats, floor: float, rng: np.random.Generator,
) -> None:  # fmt: skip
    """Raise the field by all functions of one shape that pass the floor. `rows` is by time step."""
    fine, peak, length = len(planes), in_grid.max(), profiles.shape[1]
    width, height = fine * in_grid.shape[2], fine * in_grid.shape[3]
    starts = len(rows) + length
    # A profile brings functions in proportion to its own peak.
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
            x, a = divmod(math.floor(east - velocity[0] * offsets[j, i]) % width, fine)
            y, b = divmod(math.floor(north - velocity[1] * offsets[j, i]) % height, fine)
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
    velocity = velocity * layout.time_spacing / spacing  # cells a step

    def between(cells: Floats, steps: Floats | float) -> Floats:
        back = -np.broadcast_to(steps, cells.shape[:-1]).ravel()
        return delta(sites.offsets(back, cells.reshape(-1, 2) * spacing)).reshape(cells.shape[:-1])

    steps = np.arange(4.0 * _LONGEST)
    beta = between(steps[:, None] * velocity, steps)
    left_out = np.cumsum(chi_of(beta)[::-1])[::-1]
    half = max(int(np.count_nonzero(left_out > _CUT_OFF)), 1)
    lags = min(half, int(sites.steps[-1]) + 1)
    if half > _LONGEST or 4 * size.prod() * lags > _MOST_TORUS_LAGS:
        return None
    cells = np.stack(np.meshgrid(*(np.arange(1.0 - n, n) for n in size), indexing="ij"), axis=-1)
    wanted = [chi_of(between(cells, step)) for step in range(lags)]
    best, least = None, _TOLERABLE
    for torus in _tori(lambda cells: between(cells, 0), size):
        error = _CUT_OFF
        for step, chi in enumerate(wanted):
            got = _chi_between(torus, (cells - step * velocity) * torus.fine, beta[step])
            if (error := max(error, np.abs(got - chi).max() + _CUT_OFF)) > least:
                break
        else:
            best, least = torus, float(error)
        if least <= _TORUS_GOAL:
            break
    if best is None:
        return None
    in_time = factorise(toeplitz(beta[: 2 * half + 1]))
    profile = beta[np.abs(np.arange(-half, half + 1))]
    return MovingMaxima(sites, best, velocity * best.fine, profile, in_time, least)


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
    """At offsets (..., 2) that functions round up or down, the nearer the more often."""
    from scipy.ndimage import map_coordinates

    chi = chi_of(torus.gaps + beta)
    return np.asarray(map_coordinates(chi, np.moveaxis(nodes, -1, 0), order=1, mode="grid-wrap"))


@dataclass(frozen=True)
class _LagTable:
    """Every lag between two sites, as a table of time steps by pairs of places.

    The table ends where the terms in time alone, which are exact, leave at most `beyond` of chi.
    """

    first: Ints
    second: Ints
    exact: Floats  # the terms that stay as they are
    wanted: Floats  # the terms to approximate
    beyond: float

    @classmethod
    def of(
        cls, hard: list[Term], rest: list[Term], in_time: list[Term], sites: SimulationSites
    ) -> "_LagTable":
        layout, shape = sites.layout, sites.layout.site_shape
        pairs = math.prod(2 * size - 1 for size in shape) if sites.on_grid else shape[0] ** 2
        _require_lags(max(pairs, int(sites.steps[-1])))
        steps = np.arange(sites.steps[-1] + 1)
        alone = sites.offsets(-steps, np.zeros((len(steps), layout.n_space)))
        ceiling = chi_of(total_delta(in_time)(alone))
        count = np.flatnonzero(ceiling > _NEGLIGIBLE)[-1] + 1
        _require_lags(pairs * count)
        if layout.positions is None:
            cells = np.indices([2 * size - 1 for size in shape]).reshape(len(shape), -1).T
            cells -= np.array(shape) - 1
            first, second = (
                np.ravel_multi_index(tuple(np.maximum(way * cells, 0).T), shape) for way in (-1, 1)
            )
            space = cells * np.array(layout.spacing)
        else:
            first, second = np.divmod(np.arange(pairs), shape[0])
            space = layout.positions[second] - layout.positions[first]
        exact, wanted = np.empty((2, count, pairs))
        for step in range(count):
            offsets = sites.offsets(np.full(pairs, -step), space)
            exact[step], wanted[step] = total_delta(rest)(offsets), total_delta(hard)(offsets)
        return cls(first, second, exact, wanted, float(ceiling[count:].max(initial=0)))


def _require_lags(count: int) -> None:
    if count > _MOST_RIDGE_LAGS:
        raise ExtremofitError(
            'method="approximate" measures its error at every lag, and has room for '
            f"{_MOST_RIDGE_LAGS:,} of them, not {count:,}; simulate fewer sites or time steps"
        )


@dataclass(frozen=True)
class _Ridge:
    """A line of `count` nodes, where a site reads ``(place + step * per_step) % count``.

    Its increments are periodic, on a circle of `period` nodes. That is twice the line, unless the
    record is so much longer than its decorrelation time that the line can be closed into the circle
    itself.
    """

    place: Ints
    per_step: int
    count: int
    period: int
    exponent: float

    def bands(self) -> Floats:
        """Spectra of increments to mix: a power law cut into overlapping bands, and a slope."""
        waves = np.arange(1, self.period // 2 + 1)
        octaves = np.log(waves) / math.log(2.5)
        hats = np.maximum(1 - np.abs(octaves - np.arange(math.ceil(octaves[-1]) + 1)[:, None]), 0)
        bands = np.pad(hats * np.sin(np.pi * waves / self.period) ** (1 - self.exponent), (1, 0))
        bands[0, 0] = self.count < self.period
        return np.asarray(bands)

    def variogram(self, spectrum: Floats) -> Floats:
        """The variogram at 0, ..., count - 1 nodes, for spectra of increments on the last axis."""
        waves = np.arange(self.period // 2 + 1)
        gain = np.append(0, 0.25 / np.sin(np.pi * waves[1:] / self.period) ** 2)
        covariance = fft.irfft(spectrum * gain, self.period)[..., : self.count]
        slope = spectrum[..., :1] * np.arange(self.count) ** 2 / (2 * self.period)
        return np.asarray(covariance[..., :1] - covariance + slope)

    def apart(self, lags: _LagTable, step: Ints, pair: Ints) -> Ints:
        """How many nodes apart the ends of some lags are."""
        in_space = self.place[lags.second[pair]] - self.place[lags.first[pair]]
        return np.asarray(np.abs(in_space + step * self.per_step) % self.count)

    def component(self, spectrum: Floats, sites: SimulationSites) -> Component:
        nodes = (self.place + sites.steps[:, None] * self.per_step).reshape(sites.shape)
        nodes = ((nodes - nodes.min()) % self.count).astype(np.int32)
        gaps = self.variogram(spectrum)
        amplitudes = np.sqrt(np.concatenate([spectrum, spectrum[-2:0:-1]]) / self.period)
        table = np.concatenate([gaps[:0:-1], gaps])
        return Component(nodes, self.count, LAGS, table, partial(fill_line, amplitudes))


def turning_bands(
    hard: list[Term], rest: list[Term], in_time: list[Term], sites: SimulationSites
) -> tuple[list[Component], float]:
    """Components that stand in for the terms `hard`, and the largest error in chi that they cause.

    `rest` are all other terms, and `in_time` those among them that vary in time alone.
    """
    size = math.prod(sites.shape)
    efforts = [effort for effort in _EFFORTS if len(hard) * effort[0] * size <= _MOST_READS]
    if not efforts:
        raise ExtremofitError(
            f'method="approximate" has room for {_MOST_READS // _EFFORTS[0][0] // len(hard):,} '
            f"values a field with this model, not {size:,}; simulate fewer sites or time steps"
        )
    lags = _LagTable.of(hard, rest, in_time, sites)
    chi = chi_of(lags.exact + lags.wanted)
    changing = np.abs(chi.max(axis=1) - chi[-1].max()) > _NEGLIGIBLE
    # The time steps over which dependence still changes; the ridges must resolve these.
    duration = int(np.flatnonzero(changing)[-1]) + 2 if changing.any() else len(chi)
    least, chosen = math.inf, []
    for count, length in efforts:
        ridges = [
            _lay_ridge(term, direction, sites, duration, length)
            for term in hard
            for direction in _directions(term, sites, count)
        ]
        error, spectra = _fit_spectra(ridges, lags, chi)
        if error < least:
            least, chosen = error, list(zip(ridges, spectra, strict=True))
        if least <= _RIDGE_GOAL:
            break
    parts = [ridge.component(spectrum, sites) for ridge, spectrum in chosen if spectrum.any()]
    return parts, max(least, lags.beyond)


def _directions(term: Term, sites: SimulationSites, most: int) -> Floats:
    """Up to `most` directions of the term's argument, spread evenly as its dependence sees them."""
    rank = len(term.matrix)
    if rank == 2:
        angles = np.linspace(0, np.pi, min(most, 48) // 2 * 2, endpoint=False)
        even = np.column_stack([np.cos(angles), np.sin(angles)])
    else:
        even = np.eye(rank)
        for radius in range(1, 4 if rank < 5 else 1):
            box = product(range(-radius, radius + 1), repeat=rank)
            shortest = [v for v in box if v > (0,) * rank and math.gcd(*v) == 1]
            even = np.array(shortest, dtype=float) if len(shortest) <= most else even
    if term.power:
        return even
    # Measure each axis by the distance at which the variogram has risen to 1, or half way.
    extents = extent_of(sites.project(term.matrix))
    lengths = np.geomspace(1e-4, 1, 60)[:, None] * np.where(extents, extents, 1)
    ranges = []
    for axis, unit in enumerate(np.eye(rank)):
        gaps = term.delta(lengths * unit)
        ranges.append(lengths[np.argmax(gaps >= min(1, gaps.max() / 2)), axis])
    return np.asarray(even / ranges)


def _lay_ridge(
    term: Term, direction: Floats, sites: SimulationSites, duration: int, length: int
) -> _Ridge:
    """Put about `length` nodes on a direction, so that each grid axis moves by whole nodes."""
    in_space = [part @ direction for part in sites.project(term.matrix)[1:]]
    moves = sites.moves(term.matrix)
    along = moves @ direction
    extent = sum(np.ptp(part) for part in in_space) + abs(along[0]) * duration
    scales = np.linspace(0.6, 1, 2000)[:, None] * length / (extent or 1)
    # Rounding that merely turns the direction does little harm, so that part counts less.
    rounding = np.round(scales * along) / scales - along
    turning = rounding @ (moves @ np.linalg.pinv(moves))
    scale = scales[np.linalg.norm(rounding - 0.9 * turning, axis=1).argmin(), 0]
    per_step, *per_cell = np.round(scale * along).astype(np.int64)
    if sites.on_grid:
        cells = np.indices(sites.layout.site_shape).reshape(len(per_cell), -1)
        place = np.array(per_cell) @ cells
    else:
        place = np.round(scale * in_space[0]).astype(np.int64)
    span = int(np.ptp(place) + abs(per_step) * sites.steps[-1]) + 1
    period = 2 * fft.next_fast_len(min(span + 1, 3 * length // 2), real=True)
    count = span if 2 * span < period else period
    return _Ridge(place, int(per_step), count, period, term.power[1] if term.power else 1.0)


def _fit_spectra(ridges: list[_Ridge], lags: _LagTable, chi: Floats) -> tuple[float, list[Floats]]:
    """Mix the ridges' bands to match chi: the largest error at any lag, and the spectra.

    Least squares on a sample of the lags, to which the worst ones are added, round after round.
    """
    bands = [ridge.bands() for ridge in ridges]
    shapes = [ridge.variogram(band) for ridge, band in zip(ridges, bands, strict=True)]
    ends = np.cumsum([len(band) for band in bands])
    delta = np.maximum((lags.exact + lags.wanted).ravel(), 1e-4)
    sensitivity = np.exp(-delta / 4) / np.sqrt(4 * np.pi * delta) + 1e-5  # |d chi / d delta|
    ranked = np.argsort(delta)
    sample = ranked[np.unique(np.geomspace(1, chi.size, 6000).astype(int)) - 1]
    gram, moment, mix = np.zeros((ends[-1], ends[-1])), np.zeros(ends[-1]), np.ones(ends[-1])
    steps, pairs = np.arange(len(chi))[:, None], np.arange(chi.shape[1])
    best: tuple[float, list[Floats]] = (math.inf, [])
    for _ in range(6):
        at = np.divmod(sample, chi.shape[1])
        design = np.vstack([s[:, r.apart(lags, *at)] for r, s in zip(ridges, shapes, strict=True)])
        design *= sensitivity[sample]
        gram += design @ design.T
        moment += design @ (lags.wanted[at] * sensitivity[sample])
        # In a large problem, bands that the first round left out stay out, to save time.
        mix = _solve_non_negative(gram, moment, (mix > 0) | (len(mix) < 700))
        spectra = [part @ band for part, band in zip(np.split(mix, ends[:-1]), bands, strict=True)]
        got = lags.exact.copy()
        for ridge, spectrum in zip(ridges, spectra, strict=True):
            got += ridge.variogram(spectrum)[ridge.apart(lags, steps, pairs)]
        errors = np.abs(chi_of(got) - chi).ravel()
        best = min(best, (float(errors.max()), spectra), key=lambda fit: fit[0])
        if best[0] <= _RIDGE_GOAL:
            break
        worst = np.flatnonzero(errors > errors.max() / 2)
        sample = worst[np.linspace(0, len(worst) - 1, 500).astype(int)]
    return best


def _solve_non_negative(gram: Floats, moment: Floats, free: Bools) -> Floats:
    """Non-negative least squares from the normal equations; all but `free` are held at 0."""
    from scipy.optimize import nnls

    norms = np.sqrt(gram.diagonal()[free]) + 1e-100
    # Bands overlap, so they need a little damping. What that costs is in the measured error.
    scaled = gram[np.ix_(free, free)] / norms / norms[:, None] + 1e-7 * np.eye(len(norms))
    root = np.linalg.cholesky(scaled)
    target = np.linalg.solve(root, moment[free] / norms)
    mix = np.zeros(len(gram))
    mix[free] = nnls(root.T, target, maxiter=30 * len(root))[0] / norms
    return mix
