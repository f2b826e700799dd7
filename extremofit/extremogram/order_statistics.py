"""Exact order statistics, by site or over all sites, of values in memory or backed by dask.

**Quickselect** (`_bracket_rows`) serves groups of values that are in memory at once.

**Tallies** (`Tally`) serve groups that come in pieces, in bounded memory. Each window of values has
a row of a table, which keeps the values inside it. When the row is full it becomes a histogram,
with the count, the least and the greatest value of each bin. A rank is known if its row has kept
all values, or if its bin holds a single distinct one, as bins of rounded data do. Otherwise the
bin is the next window. The order of the pieces does not matter.
"""

from collections.abc import Iterator
from functools import partial, reduce
from itertools import groupby
from math import prod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from extremofit._core import Bools, ExtremofitError, Floats, Ints, Work, inner_kernel, kernel
from extremofit.data import (
    Box,
    Pieces,
    Reduction,
    batches,
    is_lazy,
    map_boxes,
    slabs,
    spread_rows,
    sweep,
    whole,
)
from extremofit.extremogram.options import Seasons

MAX_THRESHOLDS = 20_000_000  # of lazy data; each takes about 500 bytes
BATCH_VALUES = 2**19
_LARGEST_GROUP = 2**22  # a larger one is not copied whole, but tallied
_LINE = 1024
_SAFETY = 5.0  # standard errors, by which a floor lies below the sample's quantile
_POOLED_SIZE = 256  # the fewest independent values that a sample of pooled sites is taken for
_HEADROOM = 8  # the bins reach so many times as far above the floor as the sample does
_SMALL_SAMPLE, _LARGE_SAMPLE = 16, 64  # from which quickselect takes a pivot

TABLE_BYTES = 2**28
_SHORTEST_ROW, _LONGEST_ROW, _MOST_BINS = 24, 2**19, 2**14
_STRIP = 1024  # columns, whose rows of the table stay in the cache
_SORTED = 2**22  # entries at a time


class ThresholdGroups(NamedTuple):
    """Which values share a threshold: one season, of one site or of the sites `pooled`."""

    negate: bool = False
    seasons: Seasons | None = None
    pooled: Bools | None = None

    def shape(self, values: Any) -> tuple[int, ...]:
        """The shape of an array with an entry for each group."""
        sites = values.shape[:-1] if self.pooled is None else ()
        return (*sites, 1 if self.seasons is None else len(self.seasons.names))

    def within(self, box: Box) -> Box:
        """The groups that a box of the values touches."""
        return box[:-1] if self.pooled is None else ()

    def crop(self, box: tuple[Any, ...]) -> "ThresholdGroups":
        """The grouping of a box of the values."""
        seasons = self.seasons and self.seasons.at(box[-1])
        pooled = None if self.pooled is None else self.pooled[box[:-1]]
        return ThresholdGroups(self.negate, seasons, pooled)

    def largest(self, values: Any) -> int:
        """The most values that a group can have."""
        rows = values.shape[-1] if self.seasons is None else np.bincount(self.seasons.labels).max()
        return int(rows) * (1 if self.pooled is None else prod(values.shape[:-1]))

    def blocks(self, values: NDArray[Any]) -> Iterator[tuple[NDArray[Any], Ints, Ints]]:
        """The values as `_add_block` takes them, without a copy if rows are contiguous."""
        values = -values if self.negate else values
        ids = np.arange(prod(self.shape(values))).reshape(self.shape(values))
        if ids.size == 1 and (self.pooled is None or self.pooled.all()):  # any cutting will do
            flat = values.ravel(order="K")
            lines, rest = np.split(flat, [len(flat) // _LINE * _LINE])
            for block in (lines.reshape(-1, _LINE), rest[None]):
                yield block, np.zeros(len(block), np.int64), np.zeros((1, block.shape[1]), np.int64)
            return
        labels = self.seasons.labels if self.seasons else np.zeros(values.shape[-1], np.int64)
        present, labels = np.unique(labels, return_inverse=True)
        ids = ids[..., present] if self.pooled is None else np.where(self.pooled, present, -1)
        flips = tuple(slice(None, None, -1 if step < 0 else 1) for step in values.strides[:-1])
        order = -1, *np.argsort([-abs(step) for step in values.strides[:-1]], kind="stable")
        block, ids = (np.ascontiguousarray(a[flips].transpose(order)) for a in (values, ids))
        yield block.reshape(len(labels), -1), labels, ids.reshape(len(present), -1)

    def boxes(self, values: Any) -> list[Box]:
        """The boxes in which a pass reads the values."""
        if is_lazy(values):
            return slabs(values)
        if self.pooled is not None and values.size <= _LARGEST_GROUP:
            return [whole(values.shape)]
        whole_series = self.pooled is None and values.shape[-1] <= _LARGEST_GROUP
        return batches(values, BATCH_VALUES, whole_series=whole_series)

    def pieces(self, values: NDArray[Any]) -> Iterator[tuple[Box, NDArray[Any]]]:
        """Copies of the values that fit the cache, one group a row, with the groups' index."""
        budget = BATCH_VALUES if self.pooled is None else values.size
        for box in batches(values, budget, whole_series=True):
            part, (negate, seasons, pooled) = values[box], self.crop(box)
            if pooled is None and part.strides[-1] != part.itemsize:
                part = _gather(part)
            for season in [0] if seasons is None else np.unique(seasons.labels).tolist():
                copy = part if seasons is None else part[..., seasons.labels == season]
                copy = np.array(copy, order="C" if pooled is None else "K")
                if negate:
                    np.negative(copy, out=copy)
                index = (*self.within(box), slice(season, season + 1))
                if pooled is None:
                    yield index, copy.reshape(prod(copy.shape[:-1]), -1)
                    continue
                if not pooled.all():
                    copy[~pooled[..., 0]] = np.nan
                yield index, copy.ravel(order="K")[None]


class ValueRange(NamedTuple):
    """The number of values observed in each group, and their range; NaN if there are none."""

    n: Ints
    least: Floats
    most: Floats

    @classmethod
    def empty(cls, shape: tuple[int, ...]) -> "ValueRange":
        """Groups without values."""
        return cls(np.zeros(shape, dtype=np.int64), np.full(shape, np.nan), np.full(shape, np.nan))


class Bracket(NamedTuple):
    """The two order statistics between which each of k quantiles of each group lies.

    `value`, `below` and `upto` have shape (*groups, k, 2): the order statistic, and how many values
    are less, and not greater.
    """

    spread: ValueRange
    value: Floats
    below: Ints
    upto: Ints

    @classmethod
    def empty(cls, groups: tuple[int, ...], k: int) -> "Bracket":
        """Groups without values."""
        below = np.zeros((*groups, k, 2), dtype=np.int64)
        return cls(ValueRange.empty(groups), np.full(below.shape, np.nan), below, below.copy())

    @property
    def arrays(self) -> tuple[NDArray[Any], ...]:
        return (*self.spread, *self[1:])

    def put(self, index: Box, part: "Bracket") -> None:
        """Set some of the groups."""
        for mine, given in zip(self.arrays, part.arrays, strict=True):
            mine[index] = given.reshape(mine[index].shape)


def interpolate(pair: Floats, n: Ints, quantiles: Floats) -> Floats:
    """The quantiles between the order statistics `pair`, rounded exactly as NumPy's are."""
    place = (n[..., None] - 1) * quantiles
    weight = place - np.floor(place)
    lower, upper = pair[..., 0], pair[..., 1]
    gap = upper - lower
    return np.where(weight >= 0.5, upper - gap * (1 - weight), lower + gap * weight)


def site_ranges(values: Any, work: Work) -> ValueRange:
    """The number and range of each site's values over the whole record, of shape (*sites, 1)."""

    def fold(pieces: Pieces) -> ValueRange:
        return reduce(join, (ValueRange(np.sum(p == p, -1), *_range_of(p)) for _, p in pieces))

    def join(one: ValueRange, other: ValueRange) -> ValueRange:
        return ValueRange(one.n + other.n, np.fmin(one[1], other[1]), np.fmax(one[2], other[2]))

    spread = ValueRange.empty((*values.shape[:-1], 1))
    regions = _by_region(ThresholdGroups(), ThresholdGroups().boxes(values))
    parts = sweep(values, [Reduction(boxes, fold, join) for boxes in regions], work, "sites")
    for boxes, part in zip(regions, parts, strict=True):
        at: Any = (*boxes[0][:-1], 0)
        for mine, given in zip(spread, part, strict=True):
            mine[at] = given
    return spread


def find_bracket(values: Any, grouping: ThresholdGroups, quantiles: Floats, work: Work) -> Bracket:
    """Bracket quantiles of shape (k,) or (*groups, k), exactly.

    Groups that lie in one box are searched there. Others are tallied above a floor that a sample
    gives, and then within the bins that hold their ranks, until all are known.
    """
    groups, k = grouping.shape(values), quantiles.shape[-1]
    if is_lazy(values) and prod(groups) * k > MAX_THRESHOLDS:
        raise ExtremofitError(
            f"these data need {prod(groups) * k:,} thresholds at once (sites times seasons times "
            f"quantiles), and the limit is {MAX_THRESHOLDS:,}; select a region, or use "
            "margins='common'"
        )
    wanted, found = np.broadcast_to(quantiles, (*groups, k)), Bracket.empty(groups, k)
    boxes = grouping.boxes(values)
    regions = _by_region(grouping, boxes)
    span = values.shape[-1] if grouping.pooled is None else values.size
    if len(regions) == len(boxes) and span <= _LARGEST_GROUP:
        select = partial(_select, grouping, boxes, quantiles)
        parts = map_boxes(values, boxes, select, work, "thresholds")
        for box, part in zip(boxes, parts, strict=True):
            found.put(grouping.within(box), part)
        return found
    floor, width = _floors(values, grouping, wanted)
    searches = [
        _Search.above(floor[at], width[at], wanted[at], grouping.largest(values))
        for at in (grouping.within(some[0]) for some in regions)
    ]
    pending, number = list(zip(searches, regions, strict=True)), 1
    while pending:
        reductions = [
            Reduction(some, partial(own.tally, grouping, some), own.join, own.narrow)
            for own, some in pending
        ]
        sent = sum(4 * own.nbytes for own, _ in pending)
        label = "thresholds" + f", pass {number}" * (number > 1)
        results = sweep(values, reductions, work, label, sent=sent)
        regions, pending, number = [some for _, some in pending], [], number + 1
        for some, result in zip(regions, results, strict=True):
            if isinstance(result, Bracket):
                found.put(grouping.within(some[0]), result)
            else:
                pending.append((result, some))
    return found


def _by_region(grouping: ThresholdGroups, boxes: list[Box]) -> list[list[Box]]:
    """The boxes that hold the same groups, together."""

    def corner(box: Box) -> list[int]:
        return [side.start for side in grouping.within(box)]

    return [list(some) for _, some in groupby(sorted(boxes, key=corner), corner)]


def _select(
    grouping: ThresholdGroups, boxes: list[Box], quantiles: Floats, i: int, values: NDArray[Any]
) -> Bracket:
    """The bracket of box i, which holds its groups whole."""
    own, k = grouping.crop(boxes[i]), quantiles.shape[-1]
    quantiles = quantiles[grouping.within(boxes[i])] if quantiles.ndim > 1 else quantiles
    groups = own.shape(values)
    wanted, found = np.broadcast_to(quantiles, (*groups, k)), Bracket.empty(groups, k)
    for index, rows in own.pieces(values):
        part = Bracket.empty(rows.shape[:1], k)
        part.spread.least[:], part.spread.most[:] = _range_of(rows)
        each = np.array(wanted[index], order="C").reshape(-1, k)
        _bracket_rows(rows, each, each.argsort(), part.spread.n, *part[1:])
        found.put(index, part)
    return found


def _floors(
    values: Any, grouping: ThresholdGroups, quantiles: Floats
) -> tuple[NDArray[Any], Floats]:
    """For each group a value that is most likely below its quantiles, and a width for its bins."""
    sample = spread_rows(values.shape, pooled=grouping.pooled is not None)
    own, copy = grouping.crop((*sample.sites, sample.rows)), sample.of(values)
    floor, top = np.full((2, *quantiles.shape[:-1]), -np.inf, values.dtype)
    rates = 1 - np.fmin.reduce(quantiles, axis=-1, initial=1)
    for index, rows in own.pieces(copy):
        rows.sort()
        n, rate, each = np.sum(rows == rows, axis=1), rates[index].ravel(), np.arange(len(rows))
        size = np.clip(n, 1, max(copy.shape[-1], _POOLED_SIZE))
        rate = rate + _SAFETY * (np.sqrt(rate * (1 - rate) / size) + 1 / size)
        low = rows[each, np.maximum((n - 1) * (1 - rate), 0).astype(np.int64)]
        floor[index].flat, top[index].flat = low, rows[each, n - 1]
    is_known = np.isfinite(floor)
    width = np.subtract(top, floor, out=np.zeros(floor.shape), where=is_known, dtype=np.float64)
    usual = np.median(width[width > 0]) if width.any() else 1.0
    return floor, _HEADROOM * np.maximum(width, usual)


def _gather(values: NDArray[Any]) -> NDArray[Any]:
    """A copy in the same order, which can be transposed within the cache.

    Its lines have an odd length: strides that are powers of two would all share a few cache sets.
    """
    shape = list(values.shape)
    shape[int(np.abs(values.strides).argmin())] |= 1
    copy = np.empty_like(values, shape=shape)[whole(values.shape)]
    copy[...] = values
    return copy


def _range_of(values: NDArray[Any]) -> tuple[Floats, Floats]:
    return np.fmin.reduce(values, axis=-1), np.fmax.reduce(values, axis=-1)


class Windows(NamedTuple):
    """Closed intervals of values. Group g has those from `first[g]` to `first[g + 1]`."""

    floor: NDArray[Any]  # of each group, below all its windows
    first: Ints
    low: Floats
    high: Floats
    width: Floats  # that the bins cover; the last bin takes all beyond


class Tally(NamedTuple):
    """A summary of each group's values, and a row for those inside each window."""

    counts: Ints  # (groups, 2): the values observed, and those on the floor
    ends: NDArray[Any]  # (groups, 2): the least and the greatest
    inside: Ints
    table: NDArray[Any]

    @classmethod
    def empty(cls, windows: Windows, most: int) -> "Tally":
        """For windows that have at most `most` values each."""
        groups, count = len(windows.floor), len(windows.low)
        dtype = windows.floor.dtype if most < 2**24 else np.dtype(np.float64)  # it holds counts
        length = min(TABLE_BYTES // (max(count, 1) * dtype.itemsize), most, _LONGEST_ROW)
        return cls(
            np.zeros((groups, 2), np.int64),
            np.tile(np.array([np.inf, -np.inf], windows.floor.dtype), (groups, 1)),
            np.zeros(count, np.int64),
            np.empty((count, max(length, _SHORTEST_ROW)), dtype),
        )

    def locate(self, windows: Ints, ranks: Ints) -> tuple[Floats, Floats, Ints, Ints]:
        """Bounds on the values at `ranks` within `windows`, and the ranks that the bounds span."""
        kept = np.flatnonzero(self.inside <= self.table.shape[1])
        longest = self.inside[kept].max(initial=1)
        for some in np.array_split(kept, len(kept) * longest // _SORTED + 1):
            rows = self.table[some, :longest]
            np.putmask(rows, np.arange(longest) >= self.inside[some, None], np.inf)
            rows.sort()
            self.table[some, :longest] = rows
        (low, high), (below, upto) = np.empty((2, len(ranks))), np.empty((2, len(ranks)), np.int64)
        _locate(self.inside, self.table, windows, ranks, low, high, below, upto)
        return low, high, below, upto


class _Search(NamedTuple):
    """One pass of the search for the order statistics of some groups, which are numbered from 0.

    After the first pass `found` has lower bounds in place of the values that are still open,
    and `opened` has the number of each one's window, or else -1.
    """

    windows: Windows
    most: int  # values in a window
    quantiles: Floats
    found: Bracket | None = None
    opened: Ints | None = None

    @classmethod
    def above(cls, floor: NDArray[Any], width: Floats, quantiles: Floats, most: int) -> "_Search":
        """The first pass, in which each group has one window: all that is above its floor."""
        floor = np.where(np.isfinite(floor), floor, np.finfo(floor.dtype).min).ravel()
        low, high = floor.astype(np.float64), np.full(len(floor), np.inf)
        windows = Windows(floor, np.arange(len(floor) + 1), low, high, width.flatten())
        return cls(windows, most, quantiles.reshape(len(floor), -1))

    @property
    def nbytes(self) -> int:
        later = () if self.found is None else (*self.found.arrays, self.opened)
        return sum(np.asarray(array).nbytes for array in (*self.windows, self.quantiles, *later))

    def tally(self, grouping: ThresholdGroups, boxes: list[Box], pieces: Pieces) -> Tally:
        tally = Tally.empty(self.windows, self.most)
        for i, values in pieces:
            for block, seasons, groups in grouping.crop(boxes[i]).blocks(values):
                _add_block(block, seasons, np.ascontiguousarray(groups), *self.windows, *tally)
        return tally

    def join(self, one: Tally, other: Tally) -> Tally:
        one.counts[:] += other.counts
        np.minimum(one.ends[:, 0], other.ends[:, 0], out=one.ends[:, 0])
        np.maximum(one.ends[:, 1], other.ends[:, 1], out=one.ends[:, 1])
        _join_rows(self.windows.low, self.windows.width, one.inside, one.table, *other[2:])
        return one

    def narrow(self, tally: Tally) -> "Bracket | _Search":
        """The bracket, if this pass has settled it; or else the next pass."""
        n = tally.counts[:, 0, None, None]
        ranks = ((n - 1) * np.nan_to_num(self.quantiles, nan=1)[..., None]).astype(np.int64)
        ranks = np.minimum(ranks + np.arange(2), n - 1)
        if self.found is None or self.opened is None:
            found, high, opened = self._about_floors(tally, ranks)
        else:
            spread, value, below, upto = self.found
            found = Bracket(spread, np.array(value), np.array(below), np.array(upto))
            high, opened = found.value.copy(), self.opened
        (_, low, below, upto), at = found, opened >= 0
        before = below[at]
        low[at], high[at], less, within = tally.locate(opened[at], ranks[at] - before)
        below[at], upto[at] = before + less, before + within
        if not (is_open := low < high).any():
            return found
        is_new = is_open.copy()
        is_new[..., 1] &= low[..., 1] != low[..., 0]  # adjacent ranks mostly share their bin
        least = np.where(is_open, low, np.inf).min(axis=(1, 2)).astype(self.windows.floor.dtype)
        first = np.append(0, is_new.sum(axis=(1, 2)).cumsum())
        with np.errstate(over="ignore"):
            width = np.minimum(high[is_new] - low[is_new], np.finfo(np.float64).max)
            windows = Windows(np.nextafter(least, -np.inf), first, low[is_new], high[is_new], width)
        opened = np.where(is_open, is_new.cumsum().reshape(low.shape) - 1, -1)
        return _Search(windows, int((upto - below)[is_open].max()), self.quantiles, found, opened)

    def _about_floors(self, tally: Tally, ranks: Ints) -> tuple[Bracket, Floats, Ints]:
        """What the first pass tells by counting: a rank is above its floor, on it or below."""
        n, on_floor = tally.counts.T
        spread = ValueRange(n, *np.where(n > 0, tally.ends.T.astype(np.float64), np.nan))
        by_group = self.windows.floor, spread.least, n - tally.inside, on_floor, np.arange(len(n))
        floor, least, upto, on_floor, groups = (array[:, None, None] for array in by_group)
        is_above, is_below = ranks >= upto, ranks < upto - on_floor
        with np.errstate(over="ignore"):
            high = np.where(is_below, np.nextafter(floor, -np.inf), floor).astype(np.float64)
        below = np.where(is_above, upto, np.where(is_below, 0, upto - on_floor))
        found = Bracket(spread, np.where(is_below, least, floor), below, upto - on_floor * is_below)
        return found, high, np.where(is_above, groups, -1)


@inner_kernel()
def _count_below(row: NDArray[Any], size: int, pivot: Any) -> tuple[int, int]:
    """How many of the first `size` values are less than `pivot`, and how many not greater."""
    less = upto = 0
    for i in range(size):
        less += row[i] < pivot
        upto += row[i] <= pivot
    return less, upto


@inner_kernel()
def _pivot(row: NDArray[Any], size: int, rank: int, sample: NDArray[Any]) -> Any:
    """A value that most likely cuts off the larger part of the row, but not the wanted rank."""
    count = min(size, _SMALL_SAMPLE if size < 1024 else _LARGE_SAMPLE)
    stride, state = size // count, size
    for i in range(count):
        state = (state * 75 + 74) & 0xFFFF  # jitter, against periodic data
        sample[i] = row[i * stride + (state * stride >> 16)]
    if count < size:
        share = rank / size
        margin = 0.5 + np.sqrt(count * share * (1 - share))
        rank = int(count * share + (margin if share < 0.5 else -margin))
    for i in range(count - 1):
        less, upto = _count_below(sample, count, sample[i])
        if less <= rank < upto:
            return sample[i]
    return sample[count - 1]


@inner_kernel()
def _keep_between(row: NDArray[Any], size: int, low: float, high: float, out: NDArray[Any]) -> int:
    """Copy the values strictly between two bounds, without a branch to mispredict."""
    kept = np.uint64(0)
    for i in range(size):
        value = row[i]
        out[kept] = value
        kept += np.uint64((low < value) & (value < high))
    return int(np.int64(kept))


@kernel()
def _bracket_rows(
    rows: Any, quantiles: Floats, order: Ints, n: Ints, value: Floats, below: Ints, upto: Ints
) -> None:
    """Fill the arrays of a `Bracket` by quickselect, which overwrites the rows.

    The quantiles are taken in rising `order`, so each searches only what the one before has left.
    With `np.sort` in its place, the whole count of `benchmarks.counting` takes 1.3 times as long,
    and with `np.partition` 1.1 times; on 900 series of 5,000 doubles, 1.9 and 1.4 times.
    """
    scratch = np.empty(rows.shape[1], rows.dtype)
    sample = np.empty(_LARGE_SAMPLE, rows.dtype)
    for g in range(len(rows)):
        row, observed = rows[g], 0
        for i in range(len(row)):
            observed += row[i] == row[i]
        n[g] = left = observed
        if observed < len(row):
            _keep_between(row, len(row), -np.inf, np.inf, row)
        for k in order[g, : order.shape[1] if observed else 0]:
            rank = int((observed - 1) * quantiles[g, k])
            # `passed` values lie below the candidates in `rest`, and `ceiling` next above them.
            rest, size, passed, ceiling, ties = row, left, observed - left, np.inf, 0
            while True:
                pivot = _pivot(rest, size, rank - passed, sample)
                less, within = _count_below(rest, size, pivot)
                if rank < passed + less:
                    ceiling, ties = pivot, within - less
                    rest, size = scratch, _keep_between(rest, size, -np.inf, ceiling, scratch)
                elif rank >= passed + within:
                    passed += within
                    size = _keep_between(rest, size, np.float64(pivot), np.inf, rest)
                    left = left if ties else size
                else:
                    break
            for side in range(2):
                value[g, k, side] = pivot
                below[g, k, side], upto[g, k, side] = passed + less, passed + within
            if rank + 1 == passed + within < observed:
                for i in range(size):
                    if pivot < rest[i] <= ceiling:
                        ceiling, ties = rest[i], 1 + ties * (rest[i] == ceiling)
                value[g, k, 1], below[g, k, 1], upto[g, k, 1] = ceiling, rank + 1, rank + 1 + ties


@kernel()
def _add_block(
    block: Any, seasons: Ints, groups: Ints, floor: Any, first: Ints, low: Floats, high: Floats,
    width: Floats, counts: Ints, ends: Any, inside: Ints, table: Any,
) -> None:  # fmt: skip
    """Tally `block[t, c]` in group `groups[seasons[t], c]`, unless that is negative."""
    above, length = np.empty(_STRIP, np.uint32), table.shape[1]
    for start in range(0, block.shape[1], _STRIP):
        ids = groups[:, start : start + _STRIP]
        n, on_floor = np.zeros(ids.shape, np.int32), np.zeros(ids.shape, np.int32)
        least = np.full(ids.shape, np.inf, block.dtype)
        most = np.full(ids.shape, -np.inf, block.dtype)
        cut = np.empty_like(least)
        for s in range(len(ids)):
            for c in range(ids.shape[1]):
                cut[s, c] = floor[ids[s, c]] if ids[s, c] >= 0 else np.inf
        for t in range(len(block)):
            line, s, count = block[t, start : start + _STRIP], seasons[t], np.uint64(0)
            # Loops with few arrays each, which the compiler can vectorise.
            for c in range(len(line)):
                n[s, c] += line[c] == line[c]
                on_floor[s, c] += line[c] == cut[s, c]
            for c in range(len(line)):
                least[s, c] = line[c] if line[c] < least[s, c] else least[s, c]
                most[s, c] = line[c] if line[c] > most[s, c] else most[s, c]
            for c in range(len(line)):
                above[count] = c
                count += np.uint64(line[c] > cut[s, c])
            for k in range(count):
                value = line[above[k]]
                g = ids[s, above[k]]
                for w in range(first[g], first[g + 1]):
                    if (value < low[w]) | (value > high[w]):
                        continue
                    if inside[w] < length:
                        table[w, inside[w]] = value
                    else:
                        if inside[w] == length:
                            _make_histogram(table, w, length, low[w], width[w])
                        _add_value(table, w, value, low[w], width[w])
                    inside[w] += 1
        for s in range(len(ids)):
            for c in range(ids.shape[1]):
                g = ids[s, c]
                if g >= 0:
                    counts[g, 0] += n[s, c]
                    counts[g, 1] += on_floor[s, c]
                    ends[g, 0] = min(ends[g, 0], least[s, c])
                    ends[g, 1] = max(ends[g, 1], most[s, c])


@inner_kernel()
def _add_value(table: Any, w: int, value: float, low: float, width: float) -> None:
    """The bins widen towards the top, where values are sparse. Each step keeps the order."""
    bins, share = min(table.shape[1] // 3, _MOST_BINS), (value - low) / width
    b = min(int(bins * np.sqrt(np.sqrt(share))), bins - 1) if share < 1 else bins - 1
    _add_to_bin(table, w, b, 1, value, value)


@inner_kernel()
def _add_to_bin(table: Any, w: int, b: int, count: float, least: float, most: float) -> None:
    table[w, 3 * b] += count
    table[w, 3 * b + 1] = min(table[w, 3 * b + 1], least)
    table[w, 3 * b + 2] = max(table[w, 3 * b + 2], most)


@inner_kernel()
def _make_histogram(table: Any, w: int, size: int, low: float, width: float) -> None:
    kept, length = table[w, :size].copy(), table.shape[1]
    for b in range(min(length // 3, _MOST_BINS)):
        table[w, 3 * b], table[w, 3 * b + 1], table[w, 3 * b + 2] = 0, np.inf, -np.inf
    for value in kept:
        _add_value(table, w, value, low, width)


@kernel()
def _join_rows(
    low: Floats, width: Floats, inside: Ints, table: Any, more: Ints, other: Any
) -> None:
    length = table.shape[1]
    for w in range(len(table)):
        if inside[w] <= length < inside[w] + more[w]:
            _make_histogram(table, w, inside[w], low[w], width[w])
        if inside[w] + more[w] <= length:
            for i in range(more[w]):
                table[w, inside[w] + i] = other[w, i]
        elif more[w] <= length:
            for value in other[w, : more[w]]:
                _add_value(table, w, value, low[w], width[w])
        else:
            for b in range(min(length // 3, _MOST_BINS)):
                _add_to_bin(table, w, b, other[w, 3 * b], other[w, 3 * b + 1], other[w, 3 * b + 2])
        inside[w] += more[w]


@kernel()
def _locate(
    inside: Ints, table: Any, windows: Ints, ranks: Ints, low: Floats, high: Floats, below: Ints,
    upto: Ints,
) -> None:  # fmt: skip
    for i in range(len(ranks)):
        row, size, rank = table[windows[i]], inside[windows[i]], ranks[i]
        if size <= len(row):
            low[i] = high[i] = row[rank]
            below[i], upto[i] = _count_below(row, size, row[rank])
            continue
        b, passed = 0, 0
        while passed + int(row[b]) <= rank:
            b, passed = b + 3, passed + int(row[b])
        low[i], high[i], below[i], upto[i] = row[b + 1], row[b + 2], passed, passed + int(row[b])
