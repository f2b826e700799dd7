"""Order statistics, by site or over all sites, of values in memory or backed by dask."""

from collections.abc import Iterator
from functools import partial, reduce
from itertools import count, groupby
from math import prod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from extremofit._core import Bools, ExtremofitError, Floats, Ints, Work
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
from extremofit.extremogram.quantile_kernels import Tally, Windows, bracket_rows

MAX_THRESHOLDS = 20_000_000  # of lazy data; each takes about 500 bytes
BATCH_VALUES = 2**19
_LARGEST_GROUP = 2**22  # a larger one is not copied whole, but tallied
_LINE = 1024
_SAFETY = 5.0  # standard errors, by which a floor lies below the sample's quantile
_POOLED_SIZE = 256  # the fewest independent values that a sample of pooled sites is taken for
_HEADROOM = 8  # the bins reach so many times as far above the floor as the sample does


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
        return ThresholdGroups(
            self.negate, seasons, None if self.pooled is None else self.pooled[box[:-1]]
        )

    def largest(self, values: Any) -> int:
        """The most values that a group can have."""
        rows = values.shape[-1] if self.seasons is None else np.bincount(self.seasons.labels).max()
        return int(rows) * (1 if self.pooled is None else prod(values.shape[:-1]))

    def blocks(self, values: NDArray[Any]) -> Iterator[tuple[NDArray[Any], Ints, Ints]]:
        """The values as `Tally.add` takes them, without a copy if rows are contiguous."""
        values = -values if self.negate else values
        ids = np.arange(prod(self.shape(values))).reshape(self.shape(values))
        if ids.size == 1 and (self.pooled is None or self.pooled.all()):  # any cutting will do
            flat = values.ravel(order="K")
            lines, rest = np.split(flat, [len(flat) // _LINE * _LINE])
            for block in (lines.reshape(-1, _LINE), rest[None]):
                yield block, np.zeros(len(block), np.int64), np.zeros((1, block.shape[1]), np.int64)
            return
        labels = (
            np.zeros(values.shape[-1], np.int64) if self.seasons is None else self.seasons.labels
        )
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
        is_local = self.pooled is None
        for box in (
            batches(values, BATCH_VALUES, whole_series=True) if is_local else [whole(values.shape)]
        ):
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
            f"levels), and the limit is {MAX_THRESHOLDS:,}; select a region, or use "
            "margins='common'"
        )
    wanted, found = np.broadcast_to(quantiles, (*groups, k)), Bracket.empty(groups, k)
    boxes = grouping.boxes(values)
    regions = _by_region(grouping, boxes)
    span = values.shape[-1] if grouping.pooled is None else values.size
    if len(regions) == len(boxes) and span <= _LARGEST_GROUP:
        select = partial(_select, grouping, boxes, quantiles)
        for box, part in zip(
            boxes, map_boxes(values, boxes, select, work, "thresholds"), strict=True
        ):
            found.put(grouping.within(box), part)
        return found
    floor, width = _floors(values, grouping, wanted)
    searches = [
        _Search.above(floor[at], width[at], wanted[at], grouping.largest(values))
        for at in (grouping.within(some[0]) for some in regions)
    ]
    for number in count(1):
        pending = list(zip(searches, regions, strict=True))
        reductions = [
            Reduction(some, partial(own.tally, grouping, some), own.join, own.narrow)
            for own, some in pending
        ]
        sent = sum(4 * own.nbytes for own in searches)
        label = "thresholds" + f", pass {number}" * (number > 1)
        searches, regions = [], []
        for (_, some), (part, rest) in zip(
            pending, sweep(values, reductions, work, label, sent=sent), strict=True
        ):
            if rest is None:
                found.put(grouping.within(some[0]), part)
            else:
                searches.append(rest)
                regions.append(some)
        if not searches:
            break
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
    wanted, found = (
        np.broadcast_to(quantiles, (*own.shape(values), k)),
        Bracket.empty(own.shape(values), k),
    )
    for index, rows in own.pieces(values):
        part = Bracket.empty(rows.shape[:1], k)
        part.spread.least[:], part.spread.most[:] = _range_of(rows)
        bracket_rows(
            rows, np.array(wanted[index], order="C").reshape(-1, k), part.spread.n, *part[1:]
        )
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
            for block in grouping.crop(boxes[i]).blocks(values):
                tally.add(self.windows, *block)
        return tally

    def join(self, one: Tally, other: Tally) -> Tally:
        return one.join(self.windows, other)

    def narrow(self, tally: Tally) -> tuple[Bracket | None, "_Search | None"]:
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
            return found, None
        is_new = is_open.copy()
        is_new[..., 1] &= low[..., 1] != low[..., 0]  # adjacent ranks mostly share their bin
        least = np.where(is_open, low, np.inf).min(axis=(1, 2)).astype(self.windows.floor.dtype)
        first = np.append(0, is_new.sum(axis=(1, 2)).cumsum())
        with np.errstate(over="ignore"):
            width = np.minimum(high[is_new] - low[is_new], np.finfo(np.float64).max)
            windows = Windows(np.nextafter(least, -np.inf), first, low[is_new], high[is_new], width)
        opened = np.where(is_open, is_new.cumsum().reshape(low.shape) - 1, -1)
        return None, _Search(
            windows, int((upto - below)[is_open].max()), self.quantiles, found, opened
        )

    def _about_floors(self, tally: Tally, ranks: Ints) -> tuple[Bracket, Floats, Ints]:
        """What the first pass tells by counting: a rank is above its floor, on it or below."""
        n, on_floor = tally.counts.T
        spread = ValueRange(n, *np.where(n > 0, tally.ends.T.astype(np.float64), np.nan))
        floor, least, upto, on_floor, groups = (
            array[:, None, None]
            for array in (
                self.windows.floor,
                spread.least,
                n - tally.inside,
                on_floor,
                np.arange(len(n)),
            )
        )
        is_above, is_below = ranks >= upto, ranks < upto - on_floor
        with np.errstate(over="ignore"):
            high = np.where(is_below, np.nextafter(floor, -np.inf), floor).astype(np.float64)
        below = np.where(is_above, upto, np.where(is_below, 0, upto - on_floor))
        found = Bracket(spread, np.where(is_below, least, floor), below, upto - on_floor * is_below)
        return found, high, np.where(is_above, groups, -1)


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
