"""Choosing the lags from a pilot sample of the data, for grids and for networks of stations.

On a grid, short lags in all directions carry most of the information. To these come longer ones
along the axes and diagonals, as far as dependence is significant, and those around the path of any
advection. The lags of a network are its pairs of stations at each time lag; if they are many, pairs
of nearly the same offset are binned.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from extremofit._core import (
    EXCEEDANCE,
    SERIAL,
    Bools,
    ExtremofitError,
    Floats,
    Ints,
    Note,
    Work,
    name_some,
)
from extremofit.data import Field, Layout, is_tall, pilot_sample
from extremofit.extremogram.counter import Counter
from extremofit.extremogram.counting import TilePlan
from extremofit.extremogram.empirical import EmpiricalExtremogram
from extremofit.extremogram.lags import (
    MAX_LAGS,
    Lags,
    at_times,
    grid_lags,
    lag_box,
    lags_within,
    points_forward,
    site_name,
    too_many_lags,
)
from extremofit.extremogram.options import ThresholdRule
from extremofit.extremogram.thresholds import find_thresholds

_WEAKEST = 0.05  # dependence below this is not worth a lag, however well it is measured

_LAG_LENGTHS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32])
_CROSSED_CELLS, _CROSSED_STEPS = (3, 6, 12), (1, 2, 4, 8)
_FASTEST = 12  # cells a step
_SIMULTANEOUS = np.zeros(1, dtype=np.int64)  # time lag 0 alone

MAX_LINKS = 10_000_000  # pairs of stations, summed over the time lags
MOST_UNBINNED = 4_000
_BINNED = 2_000  # lags to aim at
_DEFAULT_PAIRS = 100_000  # more add time, but hardly any information
_NEIGHBOURS = 4
_RINGS = 16
_PROBES = 8_000
_STATION_TIME_LAGS = np.array([1, 2, 3, 4, 6, 8])

_FINENESS = (16, 12, 8, 6, 4, 3)  # bins across the shortest distance of an octave
_LATTICE = 400  # distinct offsets; about as many as the coarsest bins come to
_OFF_LATTICE = 1.0137  # keeps the offsets of a regular network from the edges of bins


class PilotSample:
    """Counts exceedances at any lags, at one quantile, on at most about 8 million values.

    Larger data are represented by 16 evenly spread blocks of the record, on the middle of the grid.
    """

    def __init__(
        self, field: Field, rule: ThresholdRule, quantile: float, work: Work = SERIAL
    ) -> None:
        sample, self.layout = pilot_sample(field.layout), field.layout
        self.field = field = sample.field(field)
        rule = replace(rule, seasons=rule.seasons and rule.seasons.at(sample.rows))
        self._rule = replace(rule, normalize="pairs", A=EXCEEDANCE, B=EXCEEDANCE)
        self._work = Work(work.n_jobs)
        self._thresholds = find_thresholds(field.values, self._rule, [quantile], self._work)

    def count(self, lags: Ints | Lags) -> EmpiricalExtremogram:
        """The raw extremogram at lags in steps. It is NaN where there is nothing to count."""
        if not isinstance(lags, Lags):
            lags = grid_lags(lags, self.layout)
        counter = Counter(self.field, TilePlan.over(self.field, lags), self._rule)
        return counter.count_above(self._thresholds, self._work)[0]


def _normalised(emp: EmpiricalExtremogram) -> Floats:
    """The extremogram rescaled so that independence gives 0 at any quantile, and 1 stays 1."""
    assert emp.rate is not None
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.nan_to_num((emp.values - emp.rate) / (1 - emp.rate))


def _is_significant(emp: EmpiricalExtremogram) -> Bools:
    """Whether dependence is strong enough to use, and well beyond the noise of independence."""
    assert emp.pairs is not None
    return _normalised(emp) > np.maximum(_WEAKEST, 3 / np.sqrt(np.maximum(emp.pairs, 1)))


def default_lags(
    pilot: PilotSample,
    max_distance: float | None,
    time_lags: Ints | None,
    part: tuple[int, ...] | None = None,
) -> Lags:
    """The lags of a grid, or of a `part` of that shape; with `max_distance`, all within it."""
    layout, shape = pilot.layout, np.array(pilot.field.layout.site_shape, dtype=np.int64)
    limit = (np.minimum(shape, part) if part else shape) // 2
    delays = time_lags
    if delays is None:
        delays = default_time_lags(pilot) if layout.has_time else _SIMULTANEOUS
    if max_distance is not None:
        cells = lags_within(layout, max_distance)
        return grid_lags(at_times(cells, delays, layout.has_time), layout)
    if not layout.n_space:
        return grid_lags(delays if time_lags is not None else delays[1:], layout)
    parts = [_simultaneous_lags(pilot, limit)] if 0 in delays else []
    if delays.any():
        parts.append(_at_later_times(pilot, limit, delays[delays > 0], wide=time_lags is not None))
    steps = np.concatenate(parts)
    if part is None and is_tall(layout):
        steps = steps[steps[:, 0] == 0]
    return _sorted_with_note(steps, pilot)


def crossed_lags(pilot: PilotSample) -> Lags:
    """The default lags, and distant cells at later times, where space and time interact."""
    usual = default_lags(pilot, None, None).steps
    assert usual is not None
    cells, delays = usual[usual[:, -1] == 0, :-1], np.unique(usual[:, -1])
    far = cells[np.isin(np.abs(cells).max(axis=1), _CROSSED_CELLS)]
    crossed = at_times(np.vstack([far, -far]), delays[np.isin(delays, _CROSSED_STEPS)], True)
    return _sorted_with_note(np.vstack([usual, crossed]), pilot)


def _sorted_with_note(steps: Ints, pilot: PilotSample) -> Lags:
    steps = np.unique(steps, axis=0)
    steps = steps[np.lexsort(((steps**2).sum(axis=1), steps[:, -1] * pilot.layout.has_time))]
    text = "{count} lags were chosen from the data"
    return grid_lags(steps, pilot.layout, (Note("default-lags", "remark", text, count=len(steps)),))


def default_time_lags(pilot: PilotSample) -> Ints:
    """Zero, 1 to 3, and longer time lags while a site's serial dependence is significant."""
    longest = max(pilot.field.layout.n_rows // 4, 1)
    lengths = _LAG_LENGTHS if pilot.layout.n_space else np.arange(1, 51)
    lengths = lengths[lengths <= longest]
    probes = np.zeros((len(lengths), pilot.layout.n_space + 1), dtype=np.int64)
    probes[:, -1] = lengths
    clear = np.logical_and.accumulate(_is_significant(pilot.count(probes)))
    return np.concatenate([[0], lengths[clear | (lengths <= 3)]])


def directions(limit: Ints) -> Ints:
    """One step along each axis and diagonal, without opposites and without axes of limit 0."""
    steps = lag_box(np.minimum(limit, 1))
    return steps[points_forward(steps)]


def _at_later_times(pilot: PilotSample, limit: Ints, delays: Ints, *, wide: bool) -> Ints:
    """Lags at the same place and along the advection, with their neighbours up to time lag 2.

    With `wide`, the neighbours are taken at all time lags.
    """
    velocity, nearest = _advection_velocity(pilot, limit), lag_box(np.minimum(limit, 1))
    parts = []
    for u in delays:
        around = nearest if wide or u <= 2 else 0 * nearest[:1]
        cells = np.concatenate([around, np.rint(velocity * u).astype(np.int64) + around])
        parts.append(at_times(cells[(np.abs(cells) <= limit).all(axis=1)], u[None], True))
    return np.concatenate(parts)


def _simultaneous_lags(pilot: PilotSample, limit: Ints) -> Ints:
    """Lags along the axes and diagonals, each ray as far as dependence is significant.

    Cells up to a knight's move away are always taken: two lengths tell scale from exponent.
    """
    cells = lag_box(np.minimum(np.array(pilot.field.layout.site_shape) - 1, 2))
    near = at_times(cells[(cells**2).sum(axis=1) <= 5], _SIMULTANEOUS, pilot.layout.has_time)
    rays = directions(limit)[:, None] * _LAG_LENGTHS[:, None]
    inside = (np.abs(rays) <= limit).all(axis=-1)
    rays = np.pad(rays, ((0, 0), (0, 0), (0, int(pilot.layout.has_time))))
    clear = np.zeros_like(inside)
    if inside.any():
        clear[inside] = _is_significant(pilot.count(rays[inside]))
    return np.concatenate([near, rays[np.logical_and.accumulate(clear, axis=1)]])


def _advection_velocity(pilot: PilotSample, limit: Ints) -> Floats:
    """The velocity in cells a step: where the extremogram peaks one step later."""
    cells = lag_box(np.minimum(limit, _FASTEST if len(limit) <= 2 else 4))
    emp = pilot.count(np.column_stack([cells, np.ones(len(cells), dtype=np.int64)]))
    peak = _normalised(emp) * _is_significant(emp)
    if not peak.any():
        return np.zeros(len(limit))
    return np.asarray(np.average(cells, axis=0, weights=np.maximum(peak - 0.8 * peak.max(), 0)))


def check_network(layout: Layout, max_distance: float | None, delays: Ints | None) -> None:
    """Refuse too many pairs before any is listed, and before the data are read."""
    if max_distance is not None:
        assert layout.positions is not None
        known = _SIMULTANEOUS if delays is None else delays
        _check_pair_count(_tree(layout.positions), max_distance, known, layout)


def station_lags(
    layout: Layout,
    observed: Ints,
    pilot: Callable[[], PilotSample],
    max_distance: float | None,
    delays: Ints | None,
) -> Lags:
    """Each pair once at time lag 0; both ways, and each station with itself, at later ones.

    `observed` is the number of values at each station, and 0 for one that is left out. `pilot` is
    called only if the distance or the time lags are to be chosen.
    """
    assert layout.positions is not None
    sites, pilot, notes = np.flatnonzero(observed), cache(pilot), []
    tree = _tree(layout.positions[sites])
    if delays is None and layout.has_time:
        delays = _default_station_time_lags(pilot(), sites)
        text = "the time lags {lags} were chosen from the data"
        notes.append(Note("default-time-lags", "remark", text, lags=name_some(delays, 9)))
    delays = _SIMULTANEOUS if delays is None else delays
    if max_distance is None:
        max_distance = _default_distance(pilot(), tree, sites)
        text = "pairs of stations up to {distance} apart were chosen from the data"
        distance = _distance(max_distance, layout)
        notes.append(Note("default-distance", "remark", text, distance=distance))
    _check_pair_count(tree, max_distance, delays, layout)
    pairs, offsets = _find_pairs(tree, max_distance)
    selves_suffice = delays.any() and (len(sites) == 1 or max_distance == 0)
    if not len(pairs) and not selves_suffice:
        raise _no_pairs(tree, max_distance, layout)
    pairs = sites[pairs]
    notes += _colocation_notes(pairs[~offsets.any(axis=1)], layout)
    snapshot = layout.n_rows == 1  # one value of a pair estimates nothing, so pool all that may be
    if not len(pairs) or (
        not snapshot and _count_lags(len(pairs), len(sites), delays) <= MOST_UNBINNED
    ):
        groups = np.arange(len(pairs)), np.arange(len(sites))
        return _pairs_at_times(pairs, offsets, sites, groups, delays, layout, notes)
    weights = observed[pairs].astype(np.float64).prod(axis=1)
    bins = _bin_offsets(offsets, weights, 0 if snapshot else _BINNED // _count_lags(1, 0, delays))
    if (count := _count_lags(len(bins.offsets), 1, delays)) > MAX_LAGS:
        raise too_many_lags(f"{count:,} binned lags are more", "give fewer time_lags")
    notes.append(_binning_note(len(pairs), count, bins.scatter))
    groups = bins.of_pair, np.zeros(len(sites), dtype=np.int64)
    return _pairs_at_times(pairs, bins.offsets, sites, groups, delays, layout, notes)


def default_pairs(
    pilot: PilotSample, max_distance: float | None, delays: Ints | None
) -> tuple[float, Ints | None]:
    """The distance and the time lags, each chosen from the data unless it is given."""
    layout = pilot.layout
    assert layout.positions is not None
    sites = np.flatnonzero(~np.isnan(pilot.field.values).all(axis=-1))
    if not len(sites):
        raise ExtremofitError("all values are missing; check the variable and the selection")
    if delays is None and layout.has_time:
        delays = _default_station_time_lags(pilot, sites)
    if max_distance is None:
        max_distance = _default_distance(pilot, _tree(layout.positions[sites]), sites)
    return max_distance, delays


def _tree(positions: Floats) -> Any:
    from scipy.spatial import KDTree

    return KDTree(positions)


def _pairs_within(tree: Any, distance: Any) -> Any:
    return (tree.count_neighbors(tree, distance) - tree.n) // 2


def _count_lags(n_pairs: int, n_selves: int, delays: Ints) -> int:
    """The number of lags: each pair once at time lag 0, and both ways at later ones."""
    later = int(np.count_nonzero(delays))
    return n_pairs * (len(delays) + later) + n_selves * later


def _check_pair_count(tree: Any, max_distance: float, delays: Ints, layout: Layout) -> None:
    links = _count_lags(int(_pairs_within(tree, max_distance)), tree.n, delays)
    if links > MAX_LINKS:
        raise ExtremofitError(
            f"stations up to {_distance(max_distance, layout)} apart give {links:,} pairs over all "
            f"time lags, and the limit is {MAX_LINKS:,}; shorten max_distance or time_lags"
        )


def _find_pairs(tree: Any, max_distance: float) -> tuple[Ints, Floats]:
    """The pairs in a fixed order, each pointing east (or else north), with their offsets."""
    pairs = tree.query_pairs(max_distance, output_type="ndarray").astype(np.int64)
    pairs = pairs[np.argsort(pairs[:, 0] * tree.n + pairs[:, 1])]
    turn = points_forward(tree.data[pairs[:, 0]] - tree.data[pairs[:, 1]])
    pairs[turn] = pairs[turn, ::-1]
    return pairs, tree.data[pairs[:, 1]] - tree.data[pairs[:, 0]]


def _pairs_at_times(
    pairs: Ints,
    offsets: Floats,
    sites: Ints,
    groups: tuple[Ints, Ints],
    delays: Ints,
    layout: Layout,
    notes: list[Note],
) -> Lags:
    """The lags of these pairs at each time lag.

    `groups` numbers the lag of each pair, as a row of `offsets`, and of each single station.
    """
    order = np.argsort(groups[0], kind="stable")
    there = (pairs[order], groups[0][order], offsets)
    back = (there[0][:, ::-1], there[1], 0.0 - offsets)
    selves = (sites[:, None], groups[1], np.zeros((groups[1][-1] + 1, offsets.shape[1])))
    links = np.empty((_count_lags(len(pairs), len(sites), delays), 4), dtype=np.int64)
    all_offsets, start, n_lags = [], 0, 0
    for u in delays:
        for ends, lag, space in (selves, there, back) if u else (there,):
            part = links[start : start + len(ends)]
            part[:, :2], part[:, 2], part[:, 3] = ends, u, n_lags + lag
            time = np.full((len(space), int(layout.has_time)), u * layout.time_spacing)
            all_offsets.append(np.hstack([space, time]))
            start, n_lags = start + len(ends), n_lags + len(space)
    return Lags(np.concatenate(all_offsets), links=links, notes=tuple(notes))


def _significant_groups(
    pilot: PilotSample, first: Ints, second: Ints, delay: Any, lag: Ints
) -> Any:
    """Whether dependence is significant in each group of pairs."""
    links = np.column_stack(np.broadcast_arrays(first, second, delay, lag))
    offsets = np.zeros((lag[-1] + 1, pilot.layout.n_space + pilot.layout.has_time))
    return _is_significant(pilot.count(Lags(offsets, links=links)))


def _default_station_time_lags(pilot: PilotSample, sites: Ints) -> Ints:
    """0 to 2, and longer time lags while the stations' serial dependence is significant."""
    lengths = _STATION_TIME_LAGS[max(pilot.layout.n_rows // 4, 1) >= _STATION_TIME_LAGS]
    some = sites[:: 1 + len(sites) * len(lengths) // _PROBES]
    lag, ends = np.repeat(np.arange(len(lengths)), len(some)), np.tile(some, len(lengths))
    clear = np.logical_and.accumulate(_significant_groups(pilot, ends, ends, lengths[lag], lag))
    return np.concatenate([[0], lengths[clear | (lengths <= 2)]])


def _default_distance(pilot: PilotSample, tree: Any, sites: Ints) -> float:
    """The range of significant dependence, or enough for most stations to have a few neighbours."""
    if tree.n < 2:
        return 0.0
    neighbour = tree.query(tree.data, [min(_NEIGHBOURS, tree.n - 1) + 1])[0]
    farthest = 1.001 * float(np.linalg.norm(tree.maxes - tree.mins))
    nearest = 1.001 * float(np.median(neighbour)) or farthest / 1000
    if nearest >= farthest:
        return farthest
    radii, most = [nearest], max(_DEFAULT_PAIRS, 10 * tree.n)
    for radius in np.geomspace(nearest, farthest, _RINGS)[1:]:
        if _pairs_within(tree, radius) > most:
            break
        radii.append(radius)
    _check_pair_count(tree, radii[-1], _SIMULTANEOUS, pilot.layout)
    pairs, offsets = _find_pairs(tree, radii[-1])
    lengths = np.linalg.norm(offsets, axis=1)
    rings = np.unique(np.searchsorted(radii, lengths), return_inverse=True)[1]
    members = [np.flatnonzero(rings == ring) for ring in range(rings.max() + 1)]
    probes = np.concatenate([some[:: 1 + len(some) * _RINGS // _PROBES] for some in members])
    ends = sites[pairs[probes]]
    clear = _significant_groups(pilot, ends[:, 0], ends[:, 1], 0, rings[probes])
    # A ring of few pairs may miss by chance, so it takes two in a row to end the search.
    going = np.logical_and.accumulate(clear | np.append(clear[1:], False))
    return float(lengths[going[rings] | (lengths <= nearest)].max()) * (1 + 1e-9)


def _binning_note(pairs: int, lags: int, scatter: float) -> Note:
    text = "{pairs:,} pairs of stations are pooled into {lags:,} lags " + (
        "of equal offset"
        if scatter < 1e-6
        else "by offset; pairs typically lie {scatter:.0%} of their distance from their lag's mean "
        "offset, which causes no bias to first order"
    )
    return Note("binned", "remark", text, pairs=pairs, lags=lags, scatter=scatter)


def _colocation_notes(pairs: Ints, layout: Layout) -> list[Note]:
    if not len(pairs):
        return []
    names = [f"{site_name(layout, one)} and {site_name(layout, other)}" for one, other in pairs]
    text = (
        "pairs of stations at one place ({names}) are kept at offset 0, where every model has "
        "extremogram 1; there they show the noise of measurement, not a parameter"
    )
    return [Note("colocated", "remark", text, names=name_some(names))]


def _no_pairs(tree: Any, max_distance: float, layout: Layout) -> ExtremofitError:
    if tree.n < 2:
        return ExtremofitError("just one station has usable values, so there is no pair of them")
    closest = tree.query(tree.data, [2])[0].min()
    return ExtremofitError(
        f"no two stations are within max_distance={_distance(max_distance, layout)}; the closest "
        f"are {_distance(closest, layout)} apart, so raise it"
    )


def _distance(length: float, layout: Layout) -> str:
    return f"{length:.4g} {layout.space_unit}".rstrip()


class _Bins(NamedTuple):
    """The bin of each pair, the offset of each bin, and the pairs' relative distance from it."""

    of_pair: Ints
    offsets: Floats
    scatter: float


def _bin_offsets(offsets: Floats, weights: Floats, most: int) -> _Bins:
    """The finest bins of which there are at most `most`, but none so coarse as to cause a bias.

    A bin's width is in proportion to its distance, so short offsets, where the extremogram is
    steep, stay sharp. A bin stands at the mean direction and mean length of its pairs, so that the
    errors of the pairs cancel to first order.
    """
    lengths = np.linalg.norm(offsets, axis=1)
    scaled = offsets / (_OFF_LATTICE * (lengths.max() or 1))
    index = _number_rows(np.rint(scaled * 1e8))  # on a lattice, equal offsets may be few enough
    if index.max() < max(most, _LATTICE):
        return _Bins(index, offsets[np.unique(index, return_index=True)[1]], 0.0)
    fraction, octave = np.frexp(np.linalg.norm(scaled, axis=1))
    scaled = np.ldexp(scaled, 1 - octave[:, None])
    for fineness in _FINENESS:
        # Two gauges at one place have fraction 0, and a bin of their own.
        index = _number_rows(np.column_stack([fraction > 0, octave, np.rint(scaled * fineness)]))
        if index.max() < most:
            break
    centres = np.zeros((index.max() + 1, offsets.shape[1]))
    np.add.at(centres, index, weights[:, None] * offsets)
    length = np.bincount(index, weights * lengths) / np.bincount(index, weights)
    apart = length > 0
    centres[apart] *= (length[apart] / np.linalg.norm(centres[apart], axis=1))[:, None]
    errors = np.linalg.norm(offsets - centres[index], axis=1) / np.where(lengths > 0, lengths, 1)
    return _Bins(index, centres, float(np.sqrt(np.average(errors**2, weights=weights))))


def _number_rows(cells: Floats) -> Ints:
    """Number the distinct rows of whole numbers, in order; much faster than unique(axis=0)."""
    code = np.zeros(len(cells), dtype=np.int64)
    for column in cells.astype(np.int64).T:
        low, span = column.min(), int(np.ptp(column)) + 1
        if (int(code.max()) + 1) * span >= 2**62:
            code = np.unique(code, return_inverse=True)[1]
        code = code * span + (column - low)
    return np.unique(code, return_inverse=True)[1]
