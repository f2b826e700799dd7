"""The approximate method: terms that are too large become a sum of fields on lines.

Every variogram is a mixture of ridges, which vary along one direction only (turning bands). A
finite sum of ridges with fitted spectra is a valid variogram in its own right, and is simulated
exactly. So the margins are right, and the error in chi can be computed at every lag.
"""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import fft

from extremofit._core import Bools, ExtremofitError, Floats, Ints
from extremofit.models import Term, chi_of
from extremofit.simulation.gaussian.intrinsic import CirculantLine
from extremofit.simulation.max_stable.components import Component
from extremofit.simulation.max_stable.extremal_functions import LAGS
from extremofit.simulation.sampler import total_delta
from extremofit.simulation.sites import SimulationSites, extent_of

_MAX_LAGS = 2**25
_MAX_READS = 2**28  # sites times ridges

# Finer sets of ridges, as (directions, nodes on each), are tried until the error is below the goal.
_GOAL = 0.003
_EFFORTS = ((13, 2**11), (18, 2**12), (50, 2**13), (150, 2**14))
_NEGLIGIBLE = 3e-4  # as a value of chi, or as a change in it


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
    if count > _MAX_LAGS:
        raise ExtremofitError(
            f'method="approximate" measures its error at every lag, and has room for {_MAX_LAGS:,} '
            f"of them, not {count:,}; simulate fewer sites or time steps"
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
        return Component(nodes, self.count, LAGS, table, CirculantLine(amplitudes))


def approximate(
    hard: list[Term], rest: list[Term], in_time: list[Term], sites: SimulationSites
) -> tuple[list[Component], float]:
    """Components that stand in for the terms `hard`, and the largest error in chi that they cause.

    `rest` are all other terms, and `in_time` those among them that vary in time alone.
    """
    size = math.prod(sites.shape)
    efforts = [effort for effort in _EFFORTS if len(hard) * effort[0] * size <= _MAX_READS]
    if not efforts:
        raise ExtremofitError(
            f'method="approximate" has room for {_MAX_READS // _EFFORTS[0][0] // len(hard):,} '
            f"values a field with this model, not {size:,}; simulate fewer sites or time steps"
        )
    lags = _LagTable.of(hard, rest, in_time, sites)
    chi = chi_of(lags.exact + lags.wanted)
    changing = np.abs(chi.max(axis=1) - chi[-1].max()) > _NEGLIGIBLE
    # The time steps over which dependence still changes; the ridges must resolve these.
    memory = int(np.flatnonzero(changing)[-1]) + 2 if changing.any() else len(chi)
    least, chosen = math.inf, []
    for count, length in efforts:
        ridges = [
            _lay_ridge(term, direction, sites, memory, length)
            for term in hard
            for direction in _directions(term, sites, count)
        ]
        error, spectra = _fit_spectra(ridges, lags, chi)
        if error < least:
            least, chosen = error, list(zip(ridges, spectra, strict=True))
        if least <= _GOAL:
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
        for reach in range(1, 4 if rank < 5 else 1):
            box = product(range(-reach, reach + 1), repeat=rank)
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
    term: Term, direction: Floats, sites: SimulationSites, memory: int, length: int
) -> _Ridge:
    """Put about `length` nodes on a direction, so that each grid axis moves by whole nodes."""
    in_space = [part @ direction for part in sites.project(term.matrix)[1:]]
    moves = sites.moves(term.matrix)
    along = moves @ direction
    extent = sum(np.ptp(part) for part in in_space) + abs(along[0]) * memory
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
        if best[0] <= _GOAL:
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
