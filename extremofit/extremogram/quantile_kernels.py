"""Kernels for exact order statistics, by three methods.

**Quickselect** (`bracket_rows`) serves groups of values that are in memory at once.

**The largest values** (`LargestValues`) give high quantiles of lazy data in one pass. Each group
has a floor, which enough values are known to reach. Values above it are kept, and those on it are
only counted, as they may be all the zeros. When a group's row is full its floor rises. Tasks see
an earlier floor, so they send back a small part of what they read.

**Histograms** (`HistogramSearch`) serve all other cases in bounded memory. Each wanted rank has a
window of values that is known to hold it. A pass counts what lies below the window, and makes a
histogram of what lies inside; the bin that holds the rank is the next window. Once a window holds
few values they are kept, and the rank is read off. Values are handled as integer keys of the same
order, so that bins are exact and a few passes always suffice.
"""

from math import gcd
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from extremofit._core import Floats, Ints, inner_kernel, kernel

_SMALL_SAMPLE, _LARGE_SAMPLE = 16, 64

TABLE_BYTES = 2**28
_LEAST_ROOM, _MOST_ROOM = 1.4, 2.5  # in a row, as multiples of what must be kept
_TIES_BATCH = 2**22  # entries

TABLE_ENTRIES = 2**25  # for all histograms together
_FEWEST_BINS, _MOST_BINS = 32, 2**16
_OCTAVES = 16  # of the first histogram; else a window from zero up would waste most of its bins
_DONE = -1  # in place of a histogram's shift
_TOP = np.iinfo(np.int64).max

# The window is low < key <= high. Keys equal to `low` are only counted: they may be all the zeros.
_BOUNDS = [("low", "i8"), ("high", "i8"), ("shift", "i8")]
_TALLY = [(name, "i8") for name in ("below", "on_low", "inside", "next", "on_next")]
_FOUND = [("least", "i8"), ("most", "i8"), ("rank", "i8"), ("n", "i8")]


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


class AboveFloor(NamedTuple):
    """The values of a piece that exceed the floors, and a summary by group of all its values.

    `n`, `least`, `most` and `on_floor` have the shape of the floors.
    """

    n: NDArray[np.int32]
    least: NDArray[Any]
    most: NDArray[Any]
    on_floor: NDArray[np.int32]
    groups: NDArray[np.int32]  # of the values above the floor
    values: NDArray[Any]


class LargestValues:
    """At least the `needed` largest values of each group; groups are numbered from zero."""

    def __init__(self, count: int, needed: int, dtype: Any) -> None:
        room = min(int(_MOST_ROOM * needed) + 2, TABLE_BYTES // (count * np.dtype(dtype).itemsize))
        self.floor = np.full(count, -np.inf, dtype)
        self._needed = needed
        self._table = np.empty((count, room), dtype)
        self._kept, self._on_floor = np.zeros((2, count), dtype=np.int64)
        # Steps of this length visit a whole row, and far apart, whatever the order of its values.
        self._stride = next(k for k in range(int(0.618 * room), room) if gcd(k, room) == 1)

    @staticmethod
    def have_room(count: int, needed: int, dtype: Any) -> bool:
        """Whether `needed` values of each of `count` groups fit in the table."""
        return bool(count * (_LEAST_ROOM * needed + 2) * np.dtype(dtype).itemsize <= TABLE_BYTES)

    def absorb(self, ids: Ints, floor: NDArray[Any], part: AboveFloor) -> None:
        """Add what `scan_above_floor` found above an earlier `floor` of the groups `ids`."""
        self._on_floor[ids] += np.where(self.floor[ids] == floor, part.on_floor, 0)
        state = self._table, self._kept, self.floor, self._on_floor
        _keep_largest(*state, self._needed, self._stride, part.groups, part.values)

    def order_statistics(self, ranks: Ints, n: Ints) -> tuple[Floats, Ints, Ints]:
        """The values at `ranks` (groups, m), and how many values are less, and not greater."""
        value, (below, upto) = np.empty(ranks.shape), np.empty((2, *ranks.shape), dtype=np.int64)
        size = max(_TIES_BATCH // self._table.shape[1], 1)
        for start in range(0, len(ranks), size):
            some = slice(start, start + size)
            kept = self._kept[some, None]
            rows = self._table[some, : max(kept.max(), 1)]
            rows[np.arange(rows.shape[1]) >= kept] = np.inf
            rows.sort()
            first = n[some, None] - kept  # the rank of the least that is kept
            place = ranks[some] - first
            found = np.take_along_axis(rows, np.maximum(place, 0), axis=1)
            less, within = (
                np.column_stack([np.count_nonzero(test(rows, v[:, None]), axis=1) for v in found.T])
                for test in (np.less, np.less_equal)
            )
            value[some] = np.where(place < 0, self.floor[some, None], found)
            below[some] = first + np.where(place < 0, -self._on_floor[some, None], less)
            upto[some] = first + np.where(place < 0, 0, within)
        return np.where(n[:, None] > 0, value, np.nan), below, upto


def scan_above_floor(
    values: NDArray[Any], seasons: Ints, negate: bool, ids: NDArray[Any], floor: NDArray[Any]
) -> AboveFloor:
    """Compare a piece (*sites, rows) with floors (*sites, seasons), whose groups are `ids`.

    The piece is read in its own order in memory: turning it would cost more than all the rest.
    """
    flips = tuple(slice(None, None, -1 if step < 0 else 1) for step in values.strides[:-1])
    order = np.argsort([-abs(step) for step in values.strides], kind="stable").tolist()
    lead = int(np.prod([values.shape[axis] for axis in order[: order.index(values.ndim - 1)]]))

    def laid_out(array: NDArray[Any]) -> NDArray[Any]:
        turned = np.ascontiguousarray(array[flips].transpose(order))
        return turned.reshape(lead, array.shape[-1], -1)

    def laid_back(array: NDArray[Any]) -> NDArray[Any]:
        turned = array.reshape([floor.shape[axis] for axis in order])
        return turned.transpose(np.argsort(order))[flips]

    block, cut = laid_out(-values if negate else values), laid_out(np.array(floor))
    n, on_floor = np.zeros((2, *cut.shape), dtype=np.int32)
    least, most = np.full_like(cut, np.inf), np.full_like(cut, -np.inf)
    groups, high = np.empty(block.size, np.int32), np.empty(block.size, block.dtype)  # most unused
    numbers = laid_out(ids.astype(np.int32))
    count = _scan_above_floor(block, seasons, cut, numbers, n, least, most, on_floor, groups, high)
    least[n == 0] = most[n == 0] = np.nan
    n, least, most, on_floor = map(laid_back, (n, least, most, on_floor))
    groups.resize(count, refcheck=False)
    high.resize(count, refcheck=False)
    return AboveFloor(n, least, most, on_floor, groups, high)


@kernel()
def _scan_above_floor(
    block: Any, seasons: Ints, floor: Any, ids: Any, n: Any, least: Any, most: Any, on_floor: Any,
    groups: Any, high: Any,
) -> int:  # fmt: skip
    count = np.uint64(0)
    for a in range(block.shape[0]):
        for t in range(block.shape[1]):
            s = seasons[t]
            # Loops with few arrays each, which the compiler can vectorise.
            for b in range(block.shape[2]):
                n[a, s, b] += block[a, t, b] == block[a, t, b]
                on_floor[a, s, b] += block[a, t, b] == floor[a, s, b]
            for b in range(block.shape[2]):
                value, low, top = block[a, t, b], least[a, s, b], most[a, s, b]
                least[a, s, b] = value if value < low else low
                most[a, s, b] = value if value > top else top
            for b in range(block.shape[2]):
                value = block[a, t, b]
                groups[count], high[count] = ids[a, s, b], value
                count += np.uint64(value > floor[a, s, b])
    return np.int64(count)  # type: ignore[return-value]


@kernel()
def _keep_largest(
    table: Any, kept: Ints, floor: Any, on_floor: Ints, needed: int, stride: int, groups: Any,
    values: Any,
) -> None:  # fmt: skip
    """Add values to their groups' rows, and raise the floor of any row that fills."""
    for i in range(len(values)):
        g, value = np.uint32(groups[i]), values[i]
        if value > floor[g]:
            table[g, np.uint64(kept[g])] = value
            kept[g] += 1
            if kept[g] == table.shape[1]:
                floor[g], on_floor[g], kept[g] = _raise_floor(table[g], needed, stride)
        elif value == floor[g]:
            on_floor[g] += 1


@inner_kernel()
def _raise_floor(row: Any, needed: int, stride: int) -> tuple[Any, int, int]:
    """A value that `needed` of a full row reach and few more pass; how many are on it and above."""
    size, at, low, high = len(row), 0, -np.inf, np.inf
    for _ in range(size):
        at = at + stride - (size if at + stride >= size else 0)
        value = row[at]
        if low < value < high:
            less, upto = _count_below(row, size, value)
            if size - less < needed:
                high = value
            elif size - upto > needed + (size - needed) // 8:
                low = value
            else:
                return value, upto - less, _keep_between(row, size, value, np.inf, row)
    return (
        row.dtype.type(np.inf),
        size - _count_below(row, size, np.inf)[0],
        0,
    )  # so many are infinite


class HistogramSearch:
    """The search for order statistics at given ranks. All arrays have shape (*groups, levels)."""

    def __init__(self, low: Floats, high: Floats, rank: Ints, n: Ints, dtype: Any) -> None:
        self._dtype = np.dtype(dtype)
        self._ids = np.arange(low.size).reshape(low.shape)
        self._state = state = np.zeros(low.size, dtype=_BOUNDS + _TALLY + _FOUND)
        for name, ends in (("low", low), ("high", high)):
            state[name] = _to_keys(np.nan_to_num(ends).astype(dtype)).ravel()
        state["rank"], state["n"] = rank.ravel(), np.broadcast_to(n, low.shape).ravel()
        bins = min(max(TABLE_ENTRIES // low.size, _FEWEST_BINS), _MOST_BINS, max(int(n.max()), 4))
        self._table = np.zeros((low.size, bins), dtype=np.int64)
        self._answer = np.zeros((low.size, 3, 2), dtype=np.int64)
        _open(state, bins, _OCTAVES << np.finfo(dtype).nmant)

    @property
    def is_done(self) -> bool:
        """Whether all ranks are found."""
        return bool((self._state["shift"] == _DONE).all())

    def ids(self, index: Any) -> Ints:
        """The numbers of the windows of some groups."""
        return np.asarray(self._ids[index])

    def bounds(self, ids: Ints) -> NDArray[Any]:
        """What `tally_windows` needs to know of these windows."""
        bounds = np.empty(ids.shape, dtype=_BOUNDS)
        for name, _ in _BOUNDS:
            bounds[name] = self._state[name][ids]
        return bounds

    def absorb(self, ids: Ints, tally: NDArray[Any], keys: Ints) -> None:
        """Add what `tally_windows` found in one piece. The order of the pieces does not matter."""
        _add_to_histograms(self._state, self._table, ids.flatten(), tally.flatten(), keys.copy())

    def narrow(self) -> None:
        """End a pass: read off the ranks that can be, and narrow the other windows."""
        keeping = (self._state["shift"] != _DONE) & (self._state["inside"] <= self._table.shape[1])
        for t in range(0, len(keeping), 4096):  # in batches, so that sorting copies little
            part = t + np.flatnonzero(keeping[t : t + 4096])
            sizes = self._state["inside"][part, None]
            kept = self._table[part, : sizes.max(initial=0)]
            kept[np.arange(kept.shape[1]) >= sizes] = _TOP
            self._table[part, : kept.shape[1]] = np.sort(kept)
        _narrow(self._state, self._table, self._answer)

    def order_statistics(self) -> tuple[Floats, Ints, Ints]:
        """The arrays `value`, `below` and `upto` of a `Bracket`."""
        keys, below, upto = (self._answer[:, k].reshape(*self._ids.shape, 2) for k in range(3))
        size = np.abs(keys).astype(f"i{self._dtype.itemsize}").view(self._dtype)
        return np.where(upto > 0, np.sign(keys) * size, np.nan), below, upto


def _to_keys(values: NDArray[Any]) -> NDArray[Any]:
    """Integers in the order of the floats."""
    size = np.abs(values).view(f"i{values.itemsize}")
    return np.asarray(np.where(values < 0, -size, size))


def tally_windows(rows: NDArray[Any], bounds: NDArray[Any]) -> tuple[NDArray[Any], Ints]:
    """Tally each row against its windows; and the keys inside them, window after window."""
    bits = rows.view(f"i{rows.itemsize}")
    infinity = int(np.array(np.inf, rows.dtype).view(bits.dtype))
    tally = np.zeros(bounds.shape, dtype=_TALLY)
    keys = np.empty(rows.size * bounds.shape[1], dtype=np.int64)  # few pages are ever touched
    count = _tally_windows(bits, np.iinfo(bits.dtype).max, infinity, bounds.copy(), tally, keys)
    return tally, keys[:count].copy()


@kernel()
def _tally_windows(
    bits: Any, unsigned: int, infinity: int, bounds: Any, tally: Any, keys: Ints
) -> int:
    count = 0
    for g in range(len(bits)):
        for k in range(bounds.shape[1]):
            if bounds[g, k].shift == _DONE:
                continue
            low, high = bounds[g, k].low, bounds[g, k].high
            below, on_low, nearest, on_next, start = 0, 0, infinity, 0, count
            for i in range(bits.shape[1]):
                size = bits[g, i] & unsigned
                key = _TOP if size > infinity else -size if bits[g, i] < 0 else size
                below += key < low
                on_low += key == low
                keys[np.uint64(count)] = key
                count += (low < key) & (key <= high)
                if (high < key) & (key <= nearest):
                    nearest, on_next = key, 1 + on_next * (key == nearest)
            out = tally[g, k]
            out.below, out.on_low, out.inside = below, on_low, count - start
            out.next, out.on_next = nearest, on_next
    return count


@kernel()
def _add_to_histograms(state: Any, table: Ints, ids: Ints, tally: Any, keys: Ints) -> None:
    """Add one piece's tallies and keys to the windows `ids`."""
    start, last = 0, table.shape[1] - 1
    for i in range(len(ids)):
        window, part, row = state[ids[i]], tally[i], table[ids[i]]
        window.below += part.below
        window.on_low += part.on_low
        if part.on_next and part.next <= window.next:
            window.on_next = part.on_next + window.on_next * (part.next == window.next)
            window.next = part.next
        for key in keys[start : start + part.inside]:
            if window.inside <= last:
                row[window.inside] = key
            else:  # bins are counted down from the top, and the lowest takes all the rest
                top = (window.high >> window.shift) - last
                if window.inside == last + 1:  # too many to keep: the row becomes a histogram
                    kept = row.copy()
                    row.fill(0)
                    for earlier in kept:
                        row[max(earlier >> window.shift, top) - top] += 1
                row[max(key >> window.shift, top) - top] += 1
            window.inside += 1
            window.least, window.most = min(window.least, key), max(window.most, key)
        start += part.inside


@inner_kernel()
def _reset(window: Any, bins: int, widest: int) -> None:
    """Clear a window's tallies, and set the width of its bins for the next pass."""
    window.below = window.on_low = window.inside = window.on_next = 0
    window.next, window.least, window.most = _TOP, _TOP, -_TOP
    shift = 0
    while (window.high >> shift) - bins >= window.low >> shift and bins <= widest >> shift:
        shift += 1
    window.shift = shift


@kernel()
def _open(state: Any, bins: int, widest: int) -> None:
    for window in state:
        _reset(window, bins, widest)
        if window.n == 0:
            window.shift = _DONE


@inner_kernel()
def _read_rank(window: Any, kept: Ints, rank: int) -> tuple[int, int, int]:
    """The key at a rank, and how many are less and not greater, once all inside are known."""
    first = window.below + window.on_low
    if rank < first:
        return window.low, window.below, first
    if rank >= first + window.inside:
        return window.next, first + window.inside, first + window.inside + window.on_next
    if window.least == window.most:
        return window.least, first, first + window.inside
    key, less, upto = kept[rank - first], rank - first, rank - first
    while less > 0 and kept[less - 1] == key:
        less -= 1
    while upto < window.inside and kept[upto] == key:
        upto += 1
    return key, first + less, first + upto


@kernel()
def _narrow(state: Any, table: Ints, answer: Ints) -> None:
    bins = table.shape[1]
    for t in range(len(state)):
        window, row = state[t], table[t]
        if window.shift == _DONE:
            continue
        if window.inside <= bins or window.least >= window.most:
            for side in range(2):
                found = _read_rank(window, row, min(window.rank + side, window.n - 1))
                answer[t, 0, side], answer[t, 1, side], answer[t, 2, side] = found
            window.shift = _DONE
            continue
        place, b = window.rank - window.below - window.on_low, 0
        if place < 0:
            window.high = window.low
        else:
            while place >= row[b] and b < bins - 1:
                place, b = place - row[b], b + 1
            edge = ((window.high >> window.shift) - (bins - 1) + b) << window.shift
            window.low = max(edge, window.least) if b else window.least
            window.high = min(edge + ((1 << window.shift) - 1), window.most)
        _reset(window, bins, _TOP)
