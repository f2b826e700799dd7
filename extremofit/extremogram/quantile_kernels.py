"""Kernels for exact order statistics, by two methods.

**Quickselect** (`bracket_rows`) serves groups of values that are in memory at once.

**Tallies** (`Tally`) serve groups that come in pieces, in bounded memory. Each window of values has
a row of a table, which keeps the values inside it. When the row is full it becomes a histogram,
with the count, the least and the greatest value of each bin. A rank is known if its row has kept
all values, or if its bin holds a single distinct one, as bins of rounded data do. Otherwise the
bin is the next window. The order of the pieces does not matter.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from extremofit._core import Floats, Ints, inner_kernel, kernel

_SMALL_SAMPLE, _LARGE_SAMPLE = 16, 64

TABLE_BYTES = 2**28
_SHORTEST_ROW, _LONGEST_ROW, _MOST_BINS = 24, 2**22, 2**14
_STRIP = 1024  # columns, whose rows of the table stay in the cache
_SORTED = 2**22  # entries at a time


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
def bracket_rows(
    rows: NDArray[Any], quantiles: Floats, n: Ints, value: Floats, below: Ints, upto: Ints
) -> None:
    """Fill the arrays of a `Bracket` by quickselect. Rows with NaN are rearranged.

    With `np.sort` in its place, the whole count of `benchmarks.counting` takes 1.3 times as long,
    and with `np.partition` 1.1 times; on 900 series of 5,000 doubles, 1.9 and 1.4 times.
    """
    scratch = np.empty(rows.shape[1], rows.dtype)
    sample = np.empty(_LARGE_SAMPLE, rows.dtype)
    for g in range(len(rows)):
        row, observed = rows[g], 0
        for i in range(len(row)):
            observed += row[i] == row[i]
        n[g] = observed
        if observed < len(row):
            _keep_between(row, len(row), -np.inf, np.inf, row)
        for k in range(quantiles.shape[1] if observed else 0):
            rank = int((observed - 1) * quantiles[g, k])
            # `passed` values lie below the candidates in `rest`, and `ceiling` next above them.
            rest, size, passed, ceiling, ties = row, observed, 0, np.inf, 0
            while True:
                pivot = _pivot(rest, size, rank - passed, sample)
                less, within = _count_below(rest, size, pivot)
                if rank < passed + less:
                    ceiling, ties = pivot, within - less
                    size = _keep_between(rest, size, -np.inf, ceiling, scratch)
                elif rank >= passed + within:
                    passed += within
                    size = _keep_between(rest, size, np.float64(pivot), np.inf, scratch)
                else:
                    break
                rest = scratch
            for side in range(2):
                value[g, k, side] = pivot
                below[g, k, side], upto[g, k, side] = passed + less, passed + within
            if rank + 1 == passed + within < observed:
                for i in range(size):
                    if pivot < rest[i] <= ceiling:
                        ceiling, ties = rest[i], 1 + ties * (rest[i] == ceiling)
                value[g, k, 1], below[g, k, 1], upto[g, k, 1] = ceiling, rank + 1, rank + 1 + ties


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

    def add(self, windows: Windows, block: NDArray[Any], seasons: Ints, groups: Ints) -> None:
        """Add `block[t, c]` to group `groups[seasons[t], c]`, unless that is negative."""
        _add_block(block, seasons, np.ascontiguousarray(groups), *windows, *self)

    def join(self, windows: Windows, other: "Tally") -> "Tally":
        """Add another tally of the same windows to this one."""
        self.counts[:] += other.counts
        np.minimum(self.ends[:, 0], other.ends[:, 0], out=self.ends[:, 0])
        np.maximum(self.ends[:, 1], other.ends[:, 1], out=self.ends[:, 1])
        _join_rows(windows.low, windows.width, self.inside, self.table, other.inside, other.table)
        return self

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


@kernel()
def _add_block(
    block: Any, seasons: Ints, groups: Ints, floor: Any, first: Ints, low: Floats, high: Floats,
    width: Floats, counts: Ints, ends: Any, inside: Ints, table: Any,
) -> None:  # fmt: skip
    above, length = np.empty(_STRIP, np.uint32), table.shape[1]
    for start in range(0, block.shape[1], _STRIP):
        ids = groups[:, start : start + _STRIP]
        n, on_floor = np.zeros(ids.shape, np.int32), np.zeros(ids.shape, np.int32)
        least, most = (
            np.full(ids.shape, np.inf, block.dtype),
            np.full(ids.shape, -np.inf, block.dtype),
        )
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
                        _add_to_bin(
                            table, w, _bin(value, low[w], width[w], length), 1, value, value
                        )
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
def _bin(value: float, low: float, width: float, length: int) -> int:
    """The bins widen towards the top, where values are sparse. Each step keeps the order."""
    bins, share = min(length // 3, _MOST_BINS), (value - low) / width
    return min(int(bins * np.sqrt(np.sqrt(share))), bins - 1) if share < 1 else bins - 1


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
        _add_to_bin(table, w, _bin(value, low, width, length), 1, value, value)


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
                _add_to_bin(table, w, _bin(value, low[w], width[w], length), 1, value, value)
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
