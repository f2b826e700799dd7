"""Order statistics, by site or over all sites, of values in memory or backed by dask."""

from collections.abc import Iterator
from functools import partial
from math import prod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from extremofit._core import Bools, ExtremofitError, Floats, Ints, Work
from extremofit.data import is_lazy
from extremofit.extremogram.options import Seasons
from extremofit.extremogram.passes import Box, batches, slabs, sweep, whole
from extremofit.extremogram.quantile_kernels import (
    AboveFloor,
    HistogramSearch,
    LargestValues,
    bracket_rows,
    scan_above_floor,
    tally_windows,
)

MAX_THRESHOLDS = 20_000_000  # of lazy data; each takes about 500 bytes
BATCH_VALUES = 2**19
_LARGEST_GROUP = 2**22  # a larger one is not copied whole, but takes several passes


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

    def crop(self, box: Box) -> "ThresholdGroups":
        """The grouping of a box of the values."""
        seasons = self.seasons and Seasons(self.seasons.labels[box[-1]], self.seasons.names)
        return ThresholdGroups(
            self.negate, seasons, None if self.pooled is None else self.pooled[box[:-1]]
        )

    def largest(self, values: Any) -> int:
        """The most values that a group can have."""
        rows = values.shape[-1] if self.seasons is None else np.bincount(self.seasons.labels).max()
        return int(rows) * (1 if self.pooled is None else prod(values.shape[:-1]))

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
        for box in self.boxes(values):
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

    def widen(self, outer: Box, inner: Box, part: "ValueRange") -> None:
        """Add the number and range of more values to the groups at `inner` within `outer`."""
        for join, mine, given in zip((np.add, np.fmin, np.fmax), self, part, strict=True):
            view = mine[outer][inner]
            join(view, given.reshape(view.shape), out=view)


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


def interpolate(pair: Floats, n: Ints, quantiles: Floats) -> Floats:
    """The quantiles between the order statistics `pair`, rounded exactly as NumPy's are."""
    place = (n[..., None] - 1) * quantiles
    weight = place - np.floor(place)
    lower, upper = pair[..., 0], pair[..., 1]
    gap = upper - lower
    return np.where(weight >= 0.5, upper - gap * (1 - weight), lower + gap * weight)


def site_ranges(values: Any, work: Work) -> ValueRange:
    """The number and range of each site's values over the whole record, of shape (*sites, 1)."""
    spread, boxes = ValueRange.empty((*values.shape[:-1], 1)), ThresholdGroups().boxes(values)

    def consume(i: int, part: ValueRange) -> None:
        spread.widen(boxes[i][:-1], (), part)

    sweep(values, boxes, lambda _: _value_range, consume, work, "sites")
    return spread


def find_bracket(values: Any, grouping: ThresholdGroups, quantiles: Floats, work: Work) -> Bracket:
    """Bracket quantiles of shape (k,) or (*groups, k), exactly.

    One pass does if each group lies in one piece, or if all values above the quantiles fit in
    memory. Otherwise a group's quantile lies between the least and the greatest of its pieces'
    quantiles, and further passes close in on it.
    """
    groups, k = grouping.shape(values), quantiles.shape[-1]
    if is_lazy(values) and prod(groups) * k > MAX_THRESHOLDS:
        raise ExtremofitError(
            f"these data need {prod(groups) * k:,} thresholds at once (sites times seasons times "
            f"levels), and the limit is {MAX_THRESHOLDS:,}; select a region, or use "
            "margins='common'"
        )
    wanted = np.broadcast_to(quantiles, (*groups, k))
    boxes, size = grouping.boxes(values), grouping.largest(values)
    are_cut = len(boxes) > 1 and (grouping.pooled is not None or boxes[0][-1] != boxes[-1][-1])
    needed = size + 1 - int((size - 1) * np.fmin.reduce(quantiles, axis=None, initial=1))
    if is_lazy(values) and are_cut and LargestValues.have_room(prod(groups), needed, values.dtype):
        return _from_largest(
            LargestValues(prod(groups), needed, values.dtype), values, grouping, wanted, work
        )
    found, visits = Bracket.empty(groups, k), np.zeros(groups, dtype=np.int64)

    def task(i: int) -> Any:
        some = quantiles if quantiles.ndim == 1 else wanted[grouping.within(boxes[i])]
        return partial(_bracket_pieces, grouping.crop(boxes[i]), some)

    def consume(i: int, parts: list[tuple[Box, Bracket]]) -> None:
        outer = grouping.within(boxes[i])
        for inner, part in parts:
            visits[outer][inner] += 1
            found.spread.widen(outer, inner, part.spread)
            value, below, upto = (array[outer][inner] for array in found[1:])
            given = part.value.reshape(value.shape)
            np.fmin(value[..., 0], given[..., 0], out=value[..., 0])
            np.fmax(value[..., 1], given[..., 1], out=value[..., 1])
            below[...], upto[...] = part.below.reshape(value.shape), part.upto.reshape(value.shape)

    sweep(values, boxes, task, consume, work, "thresholds")
    if visits.max() <= 1:
        return found
    n = found.spread.n[..., None]
    ranks = ((n - 1) * np.nan_to_num(wanted)).astype(np.int64)
    windows = HistogramSearch(found.value[..., 0], found.value[..., 1], ranks, n, values.dtype)
    _search_histograms(windows, values, boxes, grouping, work)
    return Bracket(found.spread, *windows.order_statistics())


def _from_largest(
    largest: LargestValues, values: Any, grouping: ThresholdGroups, quantiles: Floats, work: Work
) -> Bracket:
    """Bracket the quantiles in one pass, by keeping each group's largest values."""
    groups = grouping.shape(values)
    spread, ids = ValueRange.empty(groups), np.arange(prod(groups)).reshape(groups)
    boxes = sorted(slabs(values), key=lambda box: box[-1].start)
    floors = {}

    def task(i: int) -> Any:
        some = ids[grouping.within(boxes[i])]
        floors[i] = largest.floor[some]
        return partial(_scan_piece, grouping.crop(boxes[i]), some.astype(np.int32), floors[i])

    def consume(i: int, part: AboveFloor) -> None:
        outer = grouping.within(boxes[i])
        spread.widen(outer, (), ValueRange(part.n.astype(np.int64), part.least, part.most))
        largest.absorb(ids[outer], floors.pop(i), part)

    sweep(values, boxes, task, consume, work, "thresholds", adaptive=True)
    n = spread.n[..., None, None]
    ranks = ((n - 1) * np.nan_to_num(quantiles, nan=1)[..., None]).astype(np.int64)
    ranks = np.minimum(ranks + np.arange(2), n - 1)
    value, below, upto = largest.order_statistics(ranks.reshape(ids.size, -1), n.ravel())
    shape = ranks.shape
    return Bracket(spread, value.reshape(shape), below.reshape(shape), upto.reshape(shape))


def _search_histograms(
    windows: HistogramSearch, values: Any, boxes: list[Box], grouping: ThresholdGroups, work: Work
) -> None:
    """Pass over the values until the search has found all its ranks."""

    def task(i: int) -> Any:
        bounds = windows.bounds(windows.ids(grouping.within(boxes[i])))
        return partial(_tally_pieces, grouping.crop(boxes[i]), bounds)

    def consume(i: int, parts: list[tuple[Box, NDArray[Any], Ints]]) -> None:
        ids = windows.ids(grouping.within(boxes[i]))
        for inner, tally, keys in parts:
            windows.absorb(ids[inner], tally, keys)

    passes = 1
    while not windows.is_done:
        passes += 1
        sweep(values, boxes, task, consume, work, f"thresholds, pass {passes}")
        windows.narrow()


def _gather(values: NDArray[Any]) -> NDArray[Any]:
    """A copy in the same order, which can be transposed within the cache.

    Its lines have an odd length: strides that are powers of two would all share a few cache sets.
    """
    shape = list(values.shape)
    shape[int(np.abs(values.strides).argmin())] |= 1
    copy = np.empty_like(values, shape=shape)[whole(values.shape)]
    copy[...] = values
    return copy


def _value_range(values: NDArray[Any]) -> ValueRange:
    return ValueRange(np.sum(values == values, axis=-1), *_range_of(values))


def _range_of(values: NDArray[Any]) -> tuple[Floats, Floats]:
    return np.fmin.reduce(values, axis=-1), np.fmax.reduce(values, axis=-1)


def _bracket_pieces(
    grouping: ThresholdGroups, quantiles: Floats, values: NDArray[Any]
) -> list[tuple[Box, Bracket]]:
    k = quantiles.shape[-1]
    wanted = np.broadcast_to(quantiles, (*grouping.shape(values), k))
    parts = []
    for index, rows in grouping.pieces(values):
        part = Bracket.empty(rows.shape[:1], k)
        part.spread.least[:], part.spread.most[:] = _range_of(rows)
        bracket_rows(
            rows, np.array(wanted[index], order="C").reshape(-1, k), part.spread.n, *part[1:]
        )
        parts.append((index, part))
    return parts


def _scan_piece(
    grouping: ThresholdGroups, ids: NDArray[np.int32], floor: NDArray[Any], values: NDArray[Any]
) -> AboveFloor:
    negate, seasons, pooled = grouping
    labels = np.zeros(values.shape[-1], dtype=np.int64) if seasons is None else seasons.labels
    if pooled is None:
        return scan_above_floor(values, labels, negate, ids, floor)
    floors = np.where(pooled, floor, np.nan)  # nothing passes at a site that is left out
    part = scan_above_floor(values, labels, negate, np.broadcast_to(ids, floors.shape), floors)
    joins = np.add, np.fmin, np.fmax, np.add
    sites = (array[pooled[..., 0]] for array in part[:4])
    n, least, most, on_floor = (
        join.reduce(array, initial=0 if join is np.add else np.nan)
        for join, array in zip(joins, sites, strict=True)
    )
    return part._replace(n=n, least=least, most=most, on_floor=on_floor)


def _tally_pieces(
    grouping: ThresholdGroups, bounds: NDArray[Any], values: NDArray[Any]
) -> list[tuple[Box, NDArray[Any], Ints]]:
    return [
        (index, *tally_windows(rows, bounds[index].reshape(len(rows), -1)))
        for index, rows in grouping.pieces(values)
    ]
