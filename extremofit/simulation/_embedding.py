"""Choosing the filters for some points: the cheapest whose measured error is small."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from extremofit._core import ExtremofitError, Floats, Ints
from extremofit.simulation._circulant import Delta
from extremofit.simulation._filters import (
    CrossSpectral,
    Dense,
    Filter,
    Mirrored,
    Periodic,
    Thinned,
    correlation_root,
)
from extremofit.simulation._torus import Circle, Singles, Torus

MOST_DENSE = 4000  # points in one matrix
MOST_NUMBERS = 2**29  # in the filters of all correlations together: 2 GB
_FEW_POINTS, _FEW_SITES = 400, 64
_CLOSE = 0.003  # the error in chi at which the search ends
_FADED = 0.01  # the correlation from which on it may be tapered
_RATIOS = (2, 3, 4, 6, 10, 16, 32)


@dataclass(frozen=True)
class Correlation:
    """The correlation exp(-scale * delta), with the map from it to the `chi` that it stands for."""

    scale: float
    chi: Callable[[Floats], Floats]

    def error(self, given: Floats | Singles, delta: Floats) -> float:
        """The largest error in chi of the correlations `given`, where the variogram is `delta`."""
        # Chi is smooth in sqrt(1 - r), so a short table serves.
        knots = np.linspace(0, 1.4, 141)
        chi = partial(np.interp, xp=knots, fp=self.chi(1 - knots**2))
        wanted = chi(np.sqrt(-np.expm1(-self.scale * np.maximum(delta, 0))))
        return float(np.abs(chi(np.sqrt(np.maximum(1 - given, 0))) - wanted).max())


Attempt = Callable[[Correlation], tuple[Filter, float]]


@dataclass(frozen=True)
class Region:
    """Sites at `places` (n, d) at the time `steps`, where one step is the lag `tick` (d,).

    On a grid, `cells` is its shape, and each row of `basis` the lag of one cell along an axis.
    The `drift` is in cells a step. One field holds `copies` of the region, each with its own noise.
    """

    delta: Delta
    places: Floats
    steps: Ints
    tick: Floats
    cells: tuple[int, ...] | None
    basis: Floats
    drift: Floats | None = None
    copies: int = 1

    @property
    def size(self) -> int:
        return len(self.places) * len(self.steps)

    @property
    def span(self) -> int:
        return int(self.steps[-1] - self.steps[0]) + 1

    def between(self, points: Floats, shift: Floats | float = 0.0) -> Floats:
        """The variogram from each of the points to each other, moved by `shift`."""
        parts = np.array_split(points, math.ceil(len(points) ** 2 / 2**18))
        lags = ((part[:, None] - points + shift).reshape(-1, points.shape[1]) for part in parts)
        return np.concatenate([self.delta(lag) for lag in lags]).reshape(len(points), -1)

    def between_sites(self, lags: Sequence[int] | Ints) -> Floats:
        """The variogram between the sites at each of these lags in time, (lags, n, n)."""
        return np.array([self.between(self.places, lag * self.tick) for lag in lags])

    def on_lattice(self, lags: Sequence[Sequence[int] | Ints]) -> Floats:
        """The variogram on a product of lags along the axes of the grid, and then in time."""
        moves, shape = [*self.basis, self.tick], [len(along) for along in lags]
        rest = np.zeros((1, len(self.tick)))
        for along, move in zip(lags[1:], moves[1:], strict=True):
            rest = (rest[:, None] + np.outer(along, move)).reshape(-1, len(move))
        parts = np.array_split(lags[0], min(shape[0], math.ceil(math.prod(shape) / 2**18)))
        offsets = (np.outer(part, moves[0])[:, None] + rest for part in parts)
        values = [self.delta(some.reshape(-1, len(self.tick))) for some in offsets]
        return np.concatenate(values).reshape(shape)


def design(region: Region, correlations: Sequence[Correlation]) -> tuple[list[Filter], float]:
    """A filter for each correlation, all for the same noise, and their largest error in chi."""
    attempts = list(_attempts(region, correlations))  # which costs little: they work when called
    while attempts:
        attempt, filters, error = attempts.pop(0), [], 0.0
        for correlation in correlations:
            made, off = attempt(correlation)
            filters.append(made)
            if (error := max(error, off)) > _CLOSE and attempts:
                break
        else:
            return filters, error
    raise ExtremofitError(
        f"a Gaussian field of this model on {len(region.places):,} sites over {region.span:,} "
        f"time steps passes the limit of {MOST_DENSE:,} stations, or of 2 GB for its filters; "
        "simulate fewer sites, or several shorter records"
    )


def _attempts(region: Region, correlations: Sequence[Correlation]) -> Iterator[Attempt]:
    """The ways that fit in memory, from the cheapest to the most accurate."""
    room, least = MOST_NUMBERS // len(correlations), min(each.scale for each in correlations)
    dense = region.size <= MOST_DENSE and region.size**2 <= room
    if region.size > _FEW_POINTS:
        sites = len(region.places)
        if region.cells is not None and not (1 < sites <= _FEW_SITES and region.span > 1):
            yield from _tori(region, least, room)
        # On a grid the cross-spectral matrix is the last resort, and only for a small one.
        is_small = region.cells is None or sites <= 2 * _FEW_SITES
        if is_small and not dense and region.span > 1 and sites > 1:
            yield from _spectra(region, least, room)
    if dense:
        yield _Matrix(region)


@dataclass(frozen=True)
class _Matrix:
    region: Region

    @cached_property
    def delta(self) -> Floats:
        region = self.region
        points = region.places[:, None] + np.outer(region.steps - region.steps[0], region.tick)
        return region.between(points.reshape(region.size, -1))

    def __call__(self, correlation: Correlation) -> tuple[Filter, float]:
        matrix, sites = np.exp(-correlation.scale * self.delta), len(self.region.places)
        if len(matrix) > _FEW_POINTS and np.allclose(self.delta, self.delta[::-1, ::-1], 1e-9, 0):
            return Mirrored.of(matrix, sites), 0.0
        return Dense(correlation_root(matrix).astype(np.float32), sites), 0.0


def _probes(length: int, every: int) -> Ints:
    """The lags at which errors are measured: `every` one at first, then ever fewer."""
    far = np.geomspace(every, max(length - 1, every), 32).round()
    return np.unique(np.append(np.arange(every), far).clip(max=length - 1)).astype(np.int64)


def _reach(delta: Floats, scale: float, lags: Ints, axis: int) -> int:
    """The first of the lags along an axis from which on the correlation has faded."""
    nearest = np.moveaxis(delta, axis, 0).reshape(len(lags), -1).min(axis=1)
    alive = np.abs(lags[scale * nearest < -math.log(_FADED)]).max()
    return int(lags[lags > alive].min(initial=lags.max()))


def _closing_gaps(steps: Ints, longest: int) -> Ints:
    """The steps from 0, with no gap longer than is needed to forget."""
    return np.append(0, np.cumsum(np.diff(steps).clip(max=longest)))


def _thinned(whole: Filter, steps: Ints) -> Filter:
    span = int(steps[-1]) + 1
    return whole if span == len(steps) else Thinned(whole, span, steps)


def _tori(region: Region, scale: float, room: int) -> Iterator[Attempt]:
    cells = region.cells or ()
    across = [_probes(length, 48 if len(cells) < 3 else 8) for length in cells]
    lags = [*(np.union1d(-some, some) for some in across), _probes(region.span, 24)]
    wanted = region.on_lattice(lags)
    reaches = [_reach(wanted, scale, along, axis) for axis, along in enumerate(lags)]
    steps = _closing_gaps(region.steps, 2 * reaches[-1])
    lengths = (*cells, int(steps[-1]) + 1)
    kept = lags[-1] < lengths[-1]
    lags[-1], wanted, reaches[-1] = lags[-1][kept], wanted[..., kept], min(reaches[-1], steps[-1])
    # Copies share their filter, so a large torus costs them little more than its noise.
    values, large = math.prod(lengths) * region.copies, 2**24 if region.copies == 1 else 2**27
    affordable = max(2**20, min(32 * values, large), 8 * values) / region.copies
    downwind = _downwind(lengths, reaches[-1], region.drift)
    for tried, circles in enumerate(_growing(lengths, reaches, downwind)):
        size = math.prod(circle.period for circle in circles)
        if size <= min(2 * room, MOST_NUMBERS // 4) and (size <= affordable or not tried):
            yield _Embedding(region, circles, downwind, steps, lags, wanted)


def _downwind(lengths: Sequence[int], memory: int, drift: Floats | None) -> int | None:
    """The axis of the grid that the drift crosses first, if the correlation lasts that long."""
    if drift is None:
        return None
    laps = np.where(np.array(lengths[:-1]) > 1, memory * np.abs(drift) / lengths[:-1], 0)
    return int(laps.argmax()) if laps.max() > 2 else None


def _growing(
    lengths: Sequence[int], reaches: Sequence[int], downwind: int | None
) -> Iterator[list[Circle]]:
    """The circles of ever larger tori."""
    axes = list(zip(lengths, reaches, strict=True))
    for ratio, following in pairwise((*_RATIOS, 2 * _RATIOS[-1])):
        if downwind is None:
            yield [Circle.around(*axis, ratio) for axis in axes]
            continue
        # What a taper cuts from a drifting ridge rings at short lags, unless it is gentle.
        circles = [Circle.around(*axis, ratio, 0.25) for axis in axes]
        for along in (ratio, following):
            circles[downwind] = Circle.around(*axes[downwind], along, 0.15)
            yield circles.copy()


@dataclass(frozen=True)
class _Embedding:
    region: Region
    circles: list[Circle]
    downwind: int | None
    steps: Ints
    lags: list[Ints]
    wanted: Floats

    @cached_property
    def delta(self) -> Singles:
        """The variogram at all lags of the circles. It is even, so half of them are enough."""
        *across, time = (circle.lags for circle in self.circles)
        later = self.region.on_lattice([*across, range(time.stop)]).astype(np.float32)
        return np.concatenate([np.flip(later[..., 1:]), later], axis=-1)

    def __call__(self, correlation: Correlation) -> tuple[Filter, float]:
        used = [axis for axis, circle in enumerate(self.circles) if circle.length > 1]
        torus = self._torus(used)
        table = -np.float32(correlation.scale) * self.delta
        np.exp(table, out=table)
        made, given = Periodic.of(torus, table.reshape([table.shape[axis] for axis in used]))
        lags = np.ix_(*(self.lags[axis] for axis in used))
        side = np.where(lags[torus.axis] < 0, -1, 1)
        given = given[tuple(side * lag for lag in lags)].reshape(self.wanted.shape)
        return _thinned(made, self.steps), correlation.error(given, self.wanted)

    def _torus(self, used: list[int]) -> Torus:
        """Twisted along the drift, if the correlation lasts while the field crosses the torus."""
        torus, drift = Torus([self.circles[axis] for axis in used]), self.region.drift
        if self.downwind is None or drift is None:
            return torus
        velocity, axis = np.append(drift, 1)[used], used.index(self.downwind)
        twist = np.round(velocity * round(torus.periods[axis] / velocity[axis])).astype(int)
        return replace(torus, axis=axis, twist=tuple(np.delete(twist, axis).tolist()))


def _spectra(region: Region, scale: float, room: int) -> Iterator[Attempt]:
    pairs, lags = len(region.places) ** 2, _probes(region.span, 24)
    if 16 * len(lags) * pairs > room:
        return
    wanted = region.between_sites(lags)
    reach = _reach(wanted, scale, lags, 0)
    steps = _closing_gaps(region.steps, 2 * reach)
    length = int(steps[-1]) + 1
    reach, kept = min(reach, length - 1), lags < length
    for ratio in _RATIOS:
        circle = Circle.around(length, reach, ratio)
        short = Circle.around(reach + 2, reach, ratio)
        if 4 * short.period < circle.period:
            # The filter dies out within the short circle, which needs far fewer roots.
            circle = replace(short, length=0)
        size = pairs * circle.period * (1 if circle.length else 4)
        if size <= min(room, MOST_NUMBERS // 8 if ratio == _RATIOS[0] else 2**24):
            yield _Spectrum(region, circle, steps, lags[kept], wanted[kept])


@dataclass(frozen=True)
class _Spectrum:
    region: Region
    circle: Circle
    steps: Ints
    lags: Ints
    wanted: Floats

    @cached_property
    def delta(self) -> Floats:
        later = self.region.between_sites(range(self.circle.end))
        return np.concatenate([later[:0:-1].swapaxes(1, 2), later])

    def __call__(self, correlation: Correlation) -> tuple[Filter, float]:
        table = np.exp(-correlation.scale * self.delta)
        made, given = CrossSpectral.of(self.circle, table, int(self.steps[-1]) + 1)
        given = given[self.lags % made.block]
        if made.overlap:
            given[self.lags >= made.overlap] = 0
        return _thinned(made, self.steps), correlation.error(given, self.wanted)
