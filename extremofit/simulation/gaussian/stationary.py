"""Stationary Gaussian fields with the correlation exp(-scale * delta), on grids and at stations.

Of the filters that fit in memory, the cheapest is chosen whose measured error in chi is small.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from extremofit._core import ExtremofitError, Floats, Ints, check_choice, warn
from extremofit.models import Model
from extremofit.simulation.gaussian.filters import (
    Circle,
    CrossSpectral,
    Dense,
    Filter,
    MirroredFilter,
    Periodic,
    Separable,
    Singles,
    Thinned,
    TwistedTorus,
    correlation_root,
    worst_lines,
)
from extremofit.simulation.normals import Normals
from extremofit.simulation.sampler import Delta, split_terms, total_delta, valid_terms
from extremofit.simulation.sites import SimulationSites

_LARGE_ERROR = 0.02
_MOST_NOISE = 2**30

_MOST_DENSE = 4000  # points in one matrix
_MOST_NUMBERS = 2**29  # in the filters of all correlations together: 2 GB
_FEW_POINTS, _FEW_SITES = 400, 64
_CLOSE = 0.003  # the error in chi at which the search ends
_NEGLIGIBLE = 0.002  # in chi
_EXACT_LINES, _EXACT_WORK = 600, 2**28  # at most; the work is lines times their length cubed
_RATIOS = (2, 3, 4, 6, 10, 16, 32)
_TWISTED_RATIOS = ((2, 2), (3, 2), (4, 2), (4, 4), (6, 6), (10, 10), (16, 16))  # across, and along


@dataclass(frozen=True)
class Correlation:
    """The correlation exp(-scale * delta), with the map from it to the `chi` that it stands for."""

    scale: float
    chi: Callable[[Floats], Floats]

    @property
    def extent(self) -> float:
        """The delta beyond which the correlation may be tapered, since it hardly moves chi."""
        slope = np.ptp(self.chi(np.array([0, 0.1]))) / 0.1
        return -math.log(np.clip(_NEGLIGIBLE / (slope + 1e-9), 0.01, 0.1)) / self.scale

    def error(self, given: Floats | Singles, delta: Floats) -> float:
        """The largest error in chi of the correlations `given`, where the variogram is `delta`."""
        # Chi is smooth in sqrt(1 - r), so a short table serves.
        knots = np.linspace(0, 1.4, 141)
        chi = partial(np.interp, xp=knots, fp=self.chi(1 - knots**2))
        wanted = chi(np.sqrt(-np.expm1(-self.scale * np.maximum(delta, 0))))
        return float(np.abs(chi(np.sqrt(np.maximum(1 - given, 0))) - wanted).max())


# A way to make filters with their errors, and the error above which it is worth its cost.
_Attempt = tuple[Callable[[Correlation], tuple[Filter, float]], float]


@dataclass(frozen=True)
class _Region:
    """Sites at `places` (n, d) at the time `steps`, where one step is the lag `tick` (d,).

    On a grid, `cells` is its shape, and each row of `basis` the lag of one cell along an axis. The
    advection velocity `drift` is in cells a step. One field holds `copies` of the region, each with
    its own noise.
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


@dataclass(frozen=True)
class GaussianFields:
    """Fields with standard normal margins, one for each correlation, all from the same noise.

    `chi_error` is the largest error in chi between two sites that the filters were found to have.
    """

    sites: SimulationSites
    filters: list[Filter]
    chi_error: float

    def draw(self, rng: np.random.Generator, count: int) -> Iterator[Singles]:
        """For each correlation in turn, `count` independent fields: (count, *sites.shape).

        Masked sites have values too.
        """
        normals, noise = Normals(rng), np.empty((count, self.filters[0].width), np.float32)
        flat = noise.reshape(-1)
        for start in range(0, flat.size, 2**16):
            part = flat[start : start + 2**16]
            part[:] = normals.draw(len(part))
        steps, *space = self.sites.shape
        for each in self.filters:
            yield np.moveaxis(each.apply(noise).reshape(count, *space, steps), -1, 1)


def plan_gaussian_fields(
    model: Model,
    theta: Floats,
    sites: SimulationSites,
    method: str,
    correlations: Sequence[Correlation],
) -> GaussianFields:
    """Prepare to draw Gaussian fields, or refuse what does not fit or would be far off."""
    check_choice("method", method, ("exact", "approximate"))
    in_time, in_space = split_terms(valid_terms(model, theta), sites)
    region = _region(sites, total_delta(in_time + in_space), model.velocity(theta))
    moving = any(sites.varies(term.matrix)[0] for term in in_space)
    if moving or 1 in (len(region.places), len(region.steps)):
        filters, error = _choose_filters(region, correlations)
    else:
        one_site = replace(region, places=region.places[:1], cells=(), basis=region.basis[:0])
        one_step = replace(region, steps=region.steps[:1])
        maps, in_maps = _choose_filters(replace(one_step, copies=len(region.steps)), correlations)
        series, in_series = _choose_filters(
            replace(one_site, copies=len(region.places)), correlations
        )
        filters = [Separable(*pair) for pair in zip(maps, series, strict=True)]
        error = in_maps + in_series
    if filters[0].width > _MOST_NOISE:
        raise ExtremofitError(
            f"a Gaussian field of this model and size needs {filters[0].width:,} random numbers at "
            f"once, and the limit is {_MOST_NOISE:,} (4 GB); simulate several shorter records"
        )
    _check_error(error, method)
    return GaussianFields(sites, filters, error)


def _region(sites: SimulationSites, delta: Delta, velocity: Floats | None) -> _Region:
    layout = sites.layout
    axes = np.eye(layout.n_space + layout.has_time)
    tick = axes[-1] * layout.time_spacing * layout.has_time
    across = axes[: layout.n_space]
    if layout.positions is not None:
        places = (layout.positions - layout.positions[0]) @ across
        # One station is a series, which is a grid without axes.
        return _Region(
            delta, places, sites.steps, tick, None if len(places) > 1 else (), across[:0]
        )
    cells, basis = layout.site_shape, across * np.array(layout.spacing)[:, None]
    places = np.argwhere(np.ones(cells, dtype=bool)) @ basis
    drift = None if velocity is None else velocity * layout.time_spacing / layout.spacing
    return _Region(delta, places, sites.steps, tick, cells, basis, drift)


def _check_error(error: float, method: str) -> None:
    fault = (
        f"the dependence of this model outlasts these sites, so simulated fields miss its chi by "
        f"up to {error:.3f} at some lags and levels"
    )
    if error > _LARGE_ERROR and method == "exact":
        raise ExtremofitError(
            f'{fault}; accept that with method="approximate", or use fewer sites or time steps'
        )
    if error > _LARGE_ERROR:
        warn(f"{fault}; with fewer sites or time steps they are closer, or exact")


def _choose_filters(
    region: _Region, correlations: Sequence[Correlation]
) -> tuple[list[Filter], float]:
    """A filter for each correlation, all for the same noise, and their largest error in chi."""
    attempts = list(_attempts(region, correlations))  # which costs little: they work when called
    while attempts:
        attempt, filters, error = attempts.pop(0)[0], [], 0.0
        for correlation in correlations:
            made, off = attempt(correlation)
            filters.append(made)
            error = max(error, off)
            if attempts and error > attempts[0][1]:
                break
        else:
            return filters, error
    raise ExtremofitError(
        f"a Gaussian field of this model on {len(region.places):,} sites over {region.span:,} "
        f"time steps passes the limit of {_MOST_DENSE:,} stations, or of 2 GB for its filters; "
        "simulate fewer sites, or several shorter records"
    )


def _attempts(region: _Region, correlations: Sequence[Correlation]) -> Iterator[_Attempt]:
    """The filters that fit in memory, from the cheapest to the most accurate."""
    room, far = _MOST_NUMBERS // len(correlations), max(each.extent for each in correlations)
    dense = region.size <= _MOST_DENSE and region.size**2 <= room
    if region.size > _FEW_POINTS:
        sites = len(region.places)
        # On a grid the cross-spectral matrix is the last resort, and only for a small one.
        is_small = region.cells is None or sites <= 2 * _FEW_SITES
        spectral = is_small and not dense and region.span > 1 and sites > 1
        if region.cells is not None and not (1 < sites <= _FEW_SITES and region.span > 1):
            tori = _circulant_attempts(region, far, room)
            yield from (each for each in tori if each[1] == _CLOSE or not (dense or spectral))
        if spectral:
            yield from _spectral_attempts(region, far, room)
    if dense:
        yield _DenseAttempt(region), _CLOSE


@dataclass(frozen=True)
class _DenseAttempt:
    region: _Region

    @cached_property
    def delta(self) -> Floats:
        region = self.region
        points = region.places[:, None] + np.outer(region.steps - region.steps[0], region.tick)
        return region.between(points.reshape(region.size, -1))

    def __call__(self, correlation: Correlation) -> tuple[Filter, float]:
        matrix, sites = np.exp(-correlation.scale * self.delta), len(self.region.places)
        if len(matrix) > _FEW_POINTS and np.allclose(self.delta, self.delta[::-1, ::-1], 1e-9, 0):
            return MirroredFilter.of(matrix, sites), 0.0
        return Dense(correlation_root(matrix).astype(np.float32), sites), 0.0


def _test_lags(length: int, every: int) -> Ints:
    """The lags at which errors are measured: `every` one at first, then ever fewer."""
    far = np.geomspace(every, max(length - 1, every), 32).round()
    return np.unique(np.append(np.arange(every), far).clip(max=length - 1)).astype(np.int64)


def _decorrelation_lag(delta: Floats, far: float, lags: Ints, axis: int) -> int:
    """The first of the lags along an axis from which on `delta` is beyond `far`."""
    nearest = np.moveaxis(delta, axis, 0).reshape(len(lags), -1).min(axis=1)
    alive = np.abs(lags[nearest < far]).max()
    return int(lags[lags > alive].min(initial=lags.max()))


def _shorten_gaps(steps: Ints, longest: int) -> Ints:
    """The steps from 0, with no gap longer than is needed to decorrelate."""
    return np.append(0, np.cumsum(np.diff(steps).clip(max=longest)))


def _thinned(whole: Filter, steps: Ints) -> Filter:
    span = int(steps[-1]) + 1
    return whole if span == len(steps) else Thinned(whole, span, steps)


def _circulant_attempts(region: _Region, far: float, room: int) -> Iterator[_Attempt]:
    cells = region.cells or ()
    across = [_test_lags(length, 48 if len(cells) < 3 else 8) for length in cells]
    lags = [*(np.union1d(-some, some) for some in across), _test_lags(region.span, 24)]
    wanted = region.on_lattice(lags)
    reaches = [_decorrelation_lag(wanted, far, along, axis) for axis, along in enumerate(lags)]
    steps = _shorten_gaps(region.steps, 2 * reaches[-1])
    lengths = (*cells, int(steps[-1]) + 1)
    kept = lags[-1] < lengths[-1]
    lags[-1], wanted, reaches[-1] = lags[-1][kept], wanted[..., kept], min(reaches[-1], steps[-1])
    # Copies share their filter, so a large torus costs them little more than its noise.
    values, large = math.prod(lengths) * region.copies, 2**24 if region.copies == 1 else 2**27
    affordable = max(2**20, min(32 * values, large), 8 * values) / region.copies
    utmost = max(3 * affordable, 2**24 / region.copies)
    downwind = _downwind(lengths, reaches[-1], region.drift)
    for tried, circles in enumerate(_growing_circles(lengths, reaches, downwind, region.drift)):
        size = math.prod(circle.period for circle in circles)
        if size <= min(2 * room, _MOST_NUMBERS // 4) and (size <= utmost or not tried):
            worth = _CLOSE if size <= affordable or not tried else _LARGE_ERROR
            yield _CirculantAttempt(region, circles, downwind, steps, lags, wanted, far), worth


def _downwind(lengths: Sequence[int], memory: int, drift: Floats | None) -> int | None:
    """The axis of the grid that the drift crosses first, if the correlation lasts that long."""
    if drift is None:
        return None
    laps = np.where(np.array(lengths[:-1]) > 1, memory * np.abs(drift) / lengths[:-1], 0)
    return int(laps.argmax()) if laps.max() > 1 else None


def _growing_circles(
    lengths: Sequence[int], reaches: Sequence[int], downwind: int | None, drift: Floats | None
) -> Iterator[list[Circle]]:
    """The circles of ever larger tori."""
    axes = list(zip(lengths, reaches, strict=True))
    if downwind is None or drift is None:
        yield from ([Circle.around(*axis, ratio) for axis in axes] for ratio in _RATIOS)
        return
    # Seen from the ridge, the grid is wider by the way that the ridge goes across it.
    slopes = np.abs(drift / drift[downwind]) * (np.array(lengths[:-1]) > 1)
    wider = (lengths[downwind] * slopes).astype(int).tolist()
    for across, along in _TWISTED_RATIOS:
        circles = [
            replace(Circle.around(length + more, reach + more, across), length=length)
            for (length, reach), more in zip(axes, wider, strict=False)
        ]
        # What a taper cuts from a drifting ridge rings at short lags, unless it is gentle.
        circles[downwind] = Circle.around(*axes[downwind], along, 0.15)
        yield [*circles, Circle.around(*axes[-1], along, 0.25)]


@dataclass(frozen=True)
class _CirculantAttempt:
    region: _Region
    circles: list[Circle]
    downwind: int | None
    steps: Ints
    lags: list[Ints]
    wanted: Floats
    far: float

    @cached_property
    def used(self) -> list[int]:
        return [axis for axis, circle in enumerate(self.circles) if circle.length > 1]

    @cached_property
    def torus(self) -> TwistedTorus:
        """Twisted along the drift, if the correlation lasts while the field crosses the torus."""
        torus, drift = TwistedTorus([self.circles[axis] for axis in self.used]), self.region.drift
        if self.downwind is None or drift is None:
            return torus
        velocity, axis = np.append(drift, 1)[self.used], self.used.index(self.downwind)
        twist = np.round(velocity * round(torus.periods[axis] / velocity[axis])).astype(int)
        return replace(torus, axis=axis, twist=tuple(np.delete(twist, axis).tolist()))

    @cached_property
    def delta(self) -> Singles:
        """The variogram at the lags of the circles. It is even, so half of them are enough."""
        torus, along = self.torus, self.used[self.torus.axis]
        shear = np.zeros((len(torus.shear), len(self.circles)), np.int64)
        shear[:, self.used], parts = torus.shear, []
        for rows in np.split(np.arange(len(shear)), 1 + np.flatnonzero(np.diff(shear.T).any(0))):
            lags = [
                np.arange(1 - c.end, c.end) + s
                for c, s in zip(self.circles, shear[rows[0]], strict=True)
            ]
            lags[along] = rows
            parts.append(self.region.on_lattice(lags).astype(np.float32))
        table = np.concatenate(parts, along)
        return table.reshape([table.shape[axis] for axis in self.used])

    @cached_property
    def exact(self) -> tuple[Ints, ...]:
        """The lines that are not embedded. They are the same for every correlation."""
        length = self.torus.circles[self.torus.axis].length
        count = min(_EXACT_LINES, _EXACT_WORK // length**3)
        if not self.torus.twist or not count:
            return ()
        return worst_lines(self.torus, self._table(4 / self.far), count)

    def _table(self, scale: float) -> Singles:
        logs = -np.float32(scale) * self.delta
        np.maximum(logs, -30, out=logs)  # subnormal numbers are slow
        return np.asarray(np.exp(logs, out=logs))

    def __call__(self, correlation: Correlation) -> tuple[Filter, float]:
        made, given = Periodic.of(self.torus, self._table(correlation.scale), self.exact)
        lags = np.ix_(*(self.lags[axis] for axis in self.used))
        side = np.where(lags[self.torus.axis] < 0, -1, 1)
        given = given[tuple(side * lag for lag in lags)].reshape(self.wanted.shape)
        return _thinned(made, self.steps), correlation.error(given, self.wanted)


def _spectral_attempts(region: _Region, far: float, room: int) -> Iterator[_Attempt]:
    pairs, lags = len(region.places) ** 2, _test_lags(region.span, 24)
    if 16 * len(lags) * pairs > room:
        return
    wanted = region.between_sites(lags)
    reach = _decorrelation_lag(wanted, far, lags, 0)
    steps = _shorten_gaps(region.steps, 2 * reach)
    length = int(steps[-1]) + 1
    reach, kept = min(reach, length - 1), lags < length
    for ratio in _RATIOS:
        circle = Circle.around(length, reach, ratio)
        short = Circle.around(reach + 2, reach, ratio)
        if 4 * short.period < circle.period:
            # The filter dies out within the short circle, which needs far fewer roots.
            circle = replace(short, length=0)
        size = pairs * circle.period * (1 if circle.length else 4)
        if size <= min(room, _MOST_NUMBERS // 8 if ratio == _RATIOS[0] else 2**24):
            yield _SpectralAttempt(region, circle, steps, lags[kept], wanted[kept]), _CLOSE


@dataclass(frozen=True)
class _SpectralAttempt:
    region: _Region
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
