"""Stationary Gaussian fields with the correlation exp(-scale * delta), on grids and at stations.

Of the filters that fit in memory, the cheapest is chosen whose measured error in chi is small.

The scale may change with the threshold. One white noise then gives a field Y_z for each of several
normal thresholds z, and the value at a point is the last z at which Y_z crosses z.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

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
    symmetric_root,
    worst_lines,
)
from extremofit.simulation.normals import Normals
from extremofit.simulation.sampler import (
    Advance,
    Delta,
    Sampler,
    SimulationSites,
    split_terms,
    total_delta,
    valid_terms,
)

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
_PATHS = 2**14  # for the distribution of the last crossing, whose margins then hold to about 0.3%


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


# Lazily, a filter and its error for each correlation; and the error above which it is worth trying.
_Attempt = tuple[Iterator[tuple[Filter, float]], float]


@dataclass(frozen=True)
class _Region:
    """Sites at `places` (n, d) at the time `steps`, where one step is the lag `tick` (d,).

    On a grid, `cells` is its shape, and each row of `basis` the lag of one cell along an axis. The
    advection `velocity` is in cells a step. One field holds `copies` of the region, each with
    its own noise.
    """

    delta: Delta
    places: Floats
    steps: Ints
    tick: Floats
    cells: tuple[int, ...] | None
    basis: Floats
    velocity: Floats | None = None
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


def white_noise(rng: np.random.Generator, count: int, width: int) -> Singles:
    """The input of a filter, drawn in pieces that stay in the cache."""
    normals, noise = Normals(rng), np.empty(count * width, np.float32)
    for start in range(0, noise.size, 2**16):
        part = noise[start : start + 2**16]
        part[:] = normals.draw(len(part))
    return noise.reshape(count, width)


def plan_filters(
    model: Model,
    theta: Floats,
    sites: SimulationSites,
    method: str,
    correlations: Sequence[Correlation],
) -> tuple[list[Filter], float]:
    """A filter for each correlation, and their largest error in chi between two sites.

    All take the same noise, and give masked sites values too. What does not fit in memory, or
    would be far off, is refused.
    """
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
    return filters, error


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
    in_cells = None if velocity is None else velocity * layout.time_spacing / layout.spacing
    return _Region(delta, places, sites.steps, tick, cells, basis, in_cells)


def _check_error(error: float, method: str) -> None:
    fault = (
        "the dependence range of this model is long for these sites, so simulated fields miss its "
        f"chi by up to {error:.3f} at some lags and thresholds"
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
    """The filters of the first attempt that is close enough, or of the last, and their error."""
    attempts = list(_attempts(region, correlations))
    while attempts:
        filters, error = [], 0.0
        for made, off in attempts.pop(0)[0]:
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
    room = _MOST_NUMBERS // len(correlations)
    dense = region.size <= _MOST_DENSE and region.size**2 <= room
    if region.size > _FEW_POINTS:
        sites = len(region.places)
        # On a grid the cross-spectral matrix is the last resort, and only for a small one.
        is_small = region.cells is None or sites <= 2 * _FEW_SITES
        spectral = is_small and not dense and region.span > 1 and sites > 1
        if region.cells is not None and not (1 < sites <= _FEW_SITES and region.span > 1):
            tori = _circulant_attempts(region, correlations, room)
            yield from (each for each in tori if each[1] == _CLOSE or not (dense or spectral))
        if spectral:
            yield from _spectral_attempts(region, correlations, room)
    if dense:
        yield _dense_filters(region, correlations), _CLOSE


def _dense_filters(
    region: _Region, correlations: Sequence[Correlation]
) -> Iterator[tuple[Filter, float]]:
    points = region.places[:, None] + np.outer(region.steps - region.steps[0], region.tick)
    delta, sites = region.between(points.reshape(region.size, -1)), len(region.places)
    has_mirror = len(delta) > _FEW_POINTS and np.allclose(delta, delta[::-1, ::-1], 1e-9, 0)
    make = MirroredFilter.of if has_mirror else Dense.of
    for correlation in correlations:
        yield make(np.exp(-correlation.scale * delta), sites), 0.0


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


def _circulant_attempts(
    region: _Region, correlations: Sequence[Correlation], room: int
) -> Iterator[_Attempt]:
    """Circulant embeddings of a grid in ever larger tori."""
    cells, far = region.cells or (), max(each.extent for each in correlations)
    across = [_test_lags(length, 48 if len(cells) < 3 else 8) for length in cells]
    lags = [*(np.union1d(-some, some) for some in across), _test_lags(region.span, 24)]
    wanted = region.on_lattice(lags)
    ranges = [_decorrelation_lag(wanted, far, along, axis) for axis, along in enumerate(lags)]
    steps = _shorten_gaps(region.steps, 2 * ranges[-1])
    lengths = (*cells, int(steps[-1]) + 1)
    kept = lags[-1] < lengths[-1]
    lags[-1], wanted, ranges[-1] = lags[-1][kept], wanted[..., kept], min(ranges[-1], steps[-1])
    downwind = _downwind(lengths, ranges[-1], region.velocity)
    used = [axis for axis, length in enumerate(lengths) if length > 1]

    def filters(circles: list[Circle]) -> Iterator[tuple[Filter, float]]:
        torus = TwistedTorus([circles[axis] for axis in used])
        if downwind is not None and region.velocity is not None:
            torus = torus.twisted(used.index(downwind), np.append(region.velocity, 1)[used])
        delta = _on_torus(region, circles, torus, used)
        # The lines that are not embedded are the same for every correlation.
        count = min(_EXACT_LINES, _EXACT_WORK // torus.circles[torus.axis].length ** 3)
        exact = worst_lines(torus, _decay(delta, 4 / far), count) if torus.twist and count else ()
        tested = np.ix_(*(lags[axis] for axis in used))
        side = np.where(tested[torus.axis] < 0, -1, 1)
        for correlation in correlations:
            made, given = Periodic.of(torus, _decay(delta, correlation.scale), exact)
            given = given[tuple(side * lag for lag in tested)].reshape(wanted.shape)
            yield _thinned(made, steps), correlation.error(given, wanted)

    # Copies share their filter, so a large torus costs them little more than its noise.
    values, large = math.prod(lengths) * region.copies, 2**24 if region.copies == 1 else 2**27
    affordable = max(2**20, min(32 * values, large), 8 * values) / region.copies
    utmost = max(3 * affordable, 2**24 / region.copies)
    for tried, circles in enumerate(_growing_circles(lengths, ranges, downwind, region.velocity)):
        size = math.prod(circle.period for circle in circles)
        if size <= min(2 * room, _MOST_NUMBERS // 4) and (size <= utmost or not tried):
            yield filters(circles), _CLOSE if size <= affordable or not tried else _LARGE_ERROR


def _downwind(lengths: Sequence[int], duration: int, velocity: Floats | None) -> int | None:
    """The axis of the grid that advection crosses first, if the correlation lasts that long."""
    if velocity is None:
        return None
    laps = np.where(np.array(lengths[:-1]) > 1, duration * np.abs(velocity) / lengths[:-1], 0)
    return int(laps.argmax()) if laps.max() > 1 else None


def _growing_circles(
    lengths: Sequence[int], ranges: Sequence[int], downwind: int | None, velocity: Floats | None
) -> Iterator[list[Circle]]:
    """The circles of ever larger tori."""
    axes = list(zip(lengths, ranges, strict=True))
    if downwind is None or velocity is None:
        yield from ([Circle.around(*axis, ratio) for axis in axes] for ratio in _RATIOS)
        return
    # Seen from the ridge, the grid is wider by the way that the ridge goes across it.
    slopes = np.abs(velocity / velocity[downwind]) * (np.array(lengths[:-1]) > 1)
    wider = (lengths[downwind] * slopes).astype(int).tolist()
    for across, along in _TWISTED_RATIOS:
        circles = [
            replace(Circle.around(length + more, lag + more, across), length=length)
            for (length, lag), more in zip(axes, wider, strict=False)
        ]
        # What a taper cuts from the ridge rings at short lags, unless it is gentle.
        circles[downwind] = Circle.around(*axes[downwind], along, 0.15)
        yield [*circles, Circle.around(*axes[-1], along, 0.25)]


def _on_torus(
    region: _Region, circles: list[Circle], torus: TwistedTorus, used: list[int]
) -> Singles:
    """The variogram at the lags of the `used` circles. It is even, so half of them are enough."""
    along, shear = used[torus.axis], np.zeros((len(torus.shear), len(circles)), np.int64)
    shear[:, used], parts = torus.shear, []
    for rows in np.split(np.arange(len(shear)), 1 + np.flatnonzero(np.diff(shear.T).any(0))):
        shifts = zip(circles, shear[rows[0]], strict=True)
        lags = [np.arange(1 - circle.end, circle.end) + shift for circle, shift in shifts]
        lags[along] = rows
        parts.append(region.on_lattice(lags).astype(np.float32))
    table = np.concatenate(parts, along)
    return table.reshape([table.shape[axis] for axis in used])


def _decay(delta: Singles, scale: float) -> Singles:
    """The correlation exp(-scale * delta), kept above subnormal numbers, which are slow."""
    logs = -np.float32(scale) * delta
    return np.asarray(np.exp(np.maximum(logs, -30, out=logs), out=logs))


def _spectral_attempts(
    region: _Region, correlations: Sequence[Correlation], room: int
) -> Iterator[_Attempt]:
    """Cross-spectral filters of any sites, on ever longer circles in time."""
    pairs, lags = len(region.places) ** 2, _test_lags(region.span, 24)
    if 16 * len(lags) * pairs > room:
        return
    wanted = region.between_sites(lags)
    lag = _decorrelation_lag(wanted, max(each.extent for each in correlations), lags, 0)
    steps = _shorten_gaps(region.steps, 2 * lag)
    length = int(steps[-1]) + 1
    lag, wanted, lags = min(lag, length - 1), wanted[lags < length], lags[lags < length]

    def filters(circle: Circle) -> Iterator[tuple[Filter, float]]:
        delta = region.between_sites(range(circle.end))
        delta = np.concatenate([delta[:0:-1].swapaxes(1, 2), delta])
        for correlation in correlations:
            made, given = CrossSpectral.of(circle, np.exp(-correlation.scale * delta), length)
            given = given[lags % made.block]
            if made.overlap:
                given[lags >= made.overlap] = 0
            yield _thinned(made, steps), correlation.error(given, wanted)

    for ratio in _RATIOS:
        circle, short = Circle.around(length, lag, ratio), Circle.around(lag + 2, lag, ratio)
        if 4 * short.period < circle.period:
            # The filter dies out within the short circle, which needs far fewer roots.
            circle = replace(short, length=0)
        size = pairs * circle.period * (1 if circle.length else 4)
        if size <= min(room, _MOST_NUMBERS // 8 if ratio == _RATIOS[0] else 2**24):
            yield filters(circle), _CLOSE


class CrossingSampler(Sampler):
    """Draws a field that has these correlations at these rising normal `thresholds`."""

    def __init__(
        self,
        model: Model,
        theta: Floats,
        sites: SimulationSites,
        method: str,
        thresholds: Floats,
        correlations: Sequence[Correlation],
    ) -> None:
        filters, self.chi_error = plan_filters(model, theta, sites, method, correlations)
        self.sites, self._field = sites, LastCrossings(filters, thresholds)

    @property
    def is_exact(self) -> bool:
        """With several thresholds a higher one's field may cross again, which moves chi a bit."""
        return not self.chi_error and len(self._field.filters) == 1

    def draw_fields(self, rng: np.random.Generator, count: int, advance: Advance) -> Floats:
        steps, *space = self.sites.shape
        values = self._field.scores(white_noise(rng, count, self._field.filters[0].width), steps)
        frechet = np.divide(-1, log_ndtr(values, out=values), out=values)
        fields = np.moveaxis(frechet.reshape(count, *space, steps), -1, 1)
        np.copyto(fields, np.nan, where=~self.sites.observed)
        advance(fields.size)
        return np.asarray(fields)


class LastCrossings:
    """The last crossings as a function of white noise, from one filter for each threshold."""

    def __init__(self, filters: Sequence[Filter], thresholds: Floats) -> None:
        self.filters, self._thresholds = filters, thresholds
        pairs = [first.cross_correlation(second) for first, second in pairwise(filters)]
        self._between = np.array(pairs).clip(max=1) if pairs else np.ones((0, 1, 1))
        self._kinds, self._shifts = _margin_shifts(thresholds, self._between)

    def scores(self, noise: Singles, steps: int) -> Floats:
        """Standard normal values, (len(noise), sites, steps)."""
        fields = (each.apply(noise).reshape(len(noise), -1, steps) for each in self.filters)
        values = _last_crossings(fields, self._thresholds.tolist(), self._between).astype(float)
        if self._shifts.any():
            values += sum(
                np.maximum(1 - np.abs(self._kinds - kind), 0)
                * np.interp(values, self._thresholds, shifts)
                for kind, shifts in enumerate(self._shifts)
            )
        return values


def _last_crossings(fields: Iterator[Singles], thresholds: list[float], between: Floats) -> Singles:
    """Neighbouring fields have the correlations `between`. The outermost serve beyond the ends."""
    lower = next(fields)
    values = lower.copy()
    for upper, (low, high), alike in zip(fields, pairwise(thresholds), between, strict=True):
        falls = (lower > low) & (upper <= high)
        alike_there = np.broadcast_to(alike.astype(np.float32), falls.shape)[falls]
        values[falls] = crossing(lower[falls], upper[falls], low, high, alike_there)
        lower = upper
    np.copyto(values, lower, where=lower > thresholds[-1])
    return values


def crossing(lower: Singles, upper: Singles, low: float, high: float, alike: Singles) -> Singles:
    """The z from `low` to `high` that the blend of two fields, scaled to unit variance, equals."""
    above, below = lower - low, high - upper
    # The blend at t has the deviation 1 - t (1 - t) (1 - alike), nearly, so t solves a quadratic.
    bulge = (1 - alike) * (low + high) / 2
    slope = above + below - bulge
    share = 2 * above / (slope + np.sqrt(np.maximum(slope**2 + 4 * bulge * above, 0)) + 1e-30)
    return np.asarray(low + (high - low) * np.minimum(share, 1))


def _margin_shifts(thresholds: Floats, between: Floats) -> tuple[Floats, Floats]:
    """Each point's kind, and the shifts (kinds, thresholds) that make its margin normal.

    A kind is a speed at which the fields decorrelate over thresholds. A point may lie between two.
    """
    turns = np.arccosh(1 / between)
    if not turns.any():
        return np.zeros((1, 1)), np.zeros((1, len(thresholds)))
    speeds = turns.sum(axis=0) / turns.sum(axis=0).mean()
    count = 1 + min(round(8 * np.ptp(speeds)), 5)
    chosen = np.linspace(speeds.min(), speeds.max(), count) if count > 1 else np.ones(1)
    path = np.append(0, turns.mean(axis=(1, 2)).cumsum())
    probabilities = [
        ndtr(-thresholds) + _recrossing_probabilities(thresholds, speed * path) for speed in chosen
    ]
    return np.interp(speeds, chosen, np.arange(count)), -ndtri(probabilities) - thresholds


def _recrossing_probabilities(thresholds: Floats, path: Floats) -> Floats:
    """For each threshold, the probability that its field is below it and a higher one's above.

    Two fields that lie d apart on the `path` are taken to have the correlation 1 / cosh(d).
    """
    alike = 1 / np.cosh(path[:, None] - path)
    free = np.random.default_rng(0).standard_normal((_PATHS, len(path))) @ symmetric_root(alike)
    strata, probabilities = (np.arange(_PATHS) + 0.5) / _PATHS, np.zeros(len(path))
    for last, p in enumerate(ndtr(-thresholds)):
        above = free + np.outer(-ndtri(p * strata) - free[:, last], alike[last]) > thresholds
        is_last = ~above[:, last + 1 :].any(axis=1)
        probabilities[:last] += p * (~above[is_last, :last]).sum(axis=0) / _PATHS
    return probabilities
