"""Counting the pairs of every lag in one pass, by block, so that inference needs no second pass.

The data are cut into tiles. A tile holds the first ends of its pairs in its core, and is read with
a halo that holds their second ends, so the tiles of any cutting add up to the same counts. Each
tile is laid out flat, one bit a value, with unobserved padding after each line. A lag is then a
shift of the whole string, and a block is a few runs of consecutive bits.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from math import inf, prod
from operator import iadd
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numba.extending import intrinsic
from numpy.typing import NDArray

from extremofit._core import ExtremofitError, Floats, Interval, Ints, Work, kernel
from extremofit.data import (
    Box,
    Field,
    Layout,
    Pieces,
    Reduction,
    halve,
    is_lazy,
    relative,
    resident,
    shape_of,
    slabs,
    sweep,
    whole,
)
from extremofit.extremogram.lags import Lags
from extremofit.extremogram.options import ThresholdRule
from extremofit.extremogram.thresholds import ABOVE, IN_A, IN_B, OBSERVED, Codes, Cutoffs

TILE_VALUES = 2**21  # so that a tile's strings of bits stay in the second-level cache
MAX_TILE_BYTES = 2**32
_MOST_BLOCKS = 512
_FEWEST_BLOCKS = 64
_MOST_CELLS = 1_000_000  # lags times blocks, beyond which blocks are made longer

Words: TypeAlias = NDArray[np.uint64]


@dataclass(frozen=True, eq=False)
class Counts:
    """Sums over blocks of the increasing axes. A pair belongs to the block of its first end.

    Attributes
    ----------
    joint, pairs : ndarray of shape (p, *blocks)
        Pairs with both ends in their sets, and with both ends observed.
    hits, trials : ndarray of shape (p, *blocks), or (1, *blocks) if all lags share them
        The rate of a lag is the sum of its hits over the sum of its trials.
    above, observed : ndarray of shape blocks
        Values over the threshold, and values observed.
    edges : tuple of ndarray
        For each block axis, the edges of its blocks in cells or rows.
    """

    joint: Ints
    pairs: Ints
    hits: Ints
    trials: Ints
    above: Ints
    observed: Ints
    edges: tuple[Ints, ...]

    @staticmethod
    def stack(levels: Sequence[Counts]) -> Counts:
        """The lags of each quantile in turn, with the totals of the last."""
        by_lag = [np.broadcast_arrays(c.joint, c.pairs, c.hits, c.trials) for c in levels]
        joint, pairs, hits, trials = map(np.concatenate, zip(*by_lag, strict=True))
        return replace(levels[-1], joint=joint, pairs=pairs, hits=hits, trials=trials)

    def select(self, index: Any) -> Counts:
        """The counts of some of the lags."""
        some = replace(self, joint=self.joint[index], pairs=self.pairs[index])
        if len(self.hits) < len(self.joint):
            return some
        return replace(some, hits=self.hits[index], trials=self.trials[index])

    @property
    def extent(self) -> Floats:
        """The length of each block axis, in cells or rows."""
        return np.array([edges[-1] - edges[0] for edges in self.edges], dtype=float)

    def sum_blocks(self, box: tuple[Any, ...]) -> Sums:
        """Sum over the blocks that `box`, an index into the block axes, picks."""
        axes = tuple(range(-len(box), 0))
        arrays = self.joint, self.pairs, self.hits, self.trials, self.above, self.observed
        return Sums(*(array[(..., *box)].sum(axis=axes, dtype=float) for array in arrays))


class Sums(NamedTuple):
    """The fields of `Counts`, summed over some blocks."""

    joint: Any
    pairs: Any
    hits: Any
    trials: Any
    above: Any
    observed: Any

    def extremogram(self, A: Interval) -> tuple[Floats, Floats]:
        """Raw values and exceedance rates, each (p,); NaN without pairs or exceedances."""
        with np.errstate(all="ignore"):
            rate = self.hits / self.trials
            values = self.joint / self.pairs / rate
            level = level_of(rate, A)
            level = self.above / self.observed if level is None else level
        return values, np.broadcast_to(level, values.shape)


def total(by_block: Ints) -> Ints:
    """Sum over the blocks, lag by lag."""
    return np.asarray(by_block.sum(axis=tuple(range(1, by_block.ndim)), dtype=np.int64))


def level_of(rate: Floats, A: Interval) -> Floats | None:
    """P(X > threshold) for a unit Fréchet X that lies in A at this rate; None for a bounded A."""
    low, high = A
    if low <= 0 or high < inf:
        return None
    return rate if low == 1 else 1 - (1 - rate) ** low


def block_edges(layout: Layout, n_lags: int) -> tuple[Ints, ...]:
    """Cut each increasing axis into blocks whose lengths differ by one at most."""
    shape = (*layout.site_shape, layout.n_rows)
    lengths = [shape[axis] for axis in layout.increasing]
    if len(lengths) == 1:
        counts = [_blocks_of_record(lengths[0], n_lags)]
    else:
        budget = min(1024, max(_FEWEST_BLOCKS, _MOST_CELLS // max(n_lags, 1)))
        most = min(16, int(budget ** (1 / max(len(lengths), 1)) + 1e-9))
        counts = [_most_even(length, most) for length in lengths]
    return tuple(np.arange(k + 1) * n // k for n, k in zip(lengths, counts, strict=True))


def _blocks_of_record(length: int, n_lags: int) -> int:
    if length <= _MOST_BLOCKS:
        return length
    most = min(_MOST_BLOCKS, max(_FEWEST_BLOCKS, _MOST_CELLS // max(n_lags, 1)))
    return max(_FEWEST_BLOCKS, length // -(-length // most))


def _most_even(length: int, most: int) -> int:
    """The number of blocks, from 8 to `most`, that leaves the fewest of an odd length."""
    if length <= most:
        return length
    return min(range(most, min(8, most) - 1, -1), key=lambda k: min(length % k, -length % k))


def tally(
    values: Any, plan: TilePlan, rule: ThresholdRule, cuts: Sequence[Cutoffs], work: Work
) -> list[Counts]:
    """The counts at each quantile."""
    if is_lazy(values := resident(values)):
        cores = slabs(values, all_sites=plan.lags.links is not None)
        boxes = [plan.with_halo(core) for core in cores]
    else:
        cores, boxes = None, [tile.read for tile in plan.tiles]

    def fold(pieces: Pieces) -> Ints:
        totals = np.stack([plan.empty_sums()] * len(cuts))
        for i, piece in pieces:
            for tile in map(plan.tile, plan.cores(cores[i])) if cores else [plan.tiles[i]]:
                part = piece[relative(tile.read, boxes[i])]
                for sums, cut in zip(totals, cuts, strict=True):
                    codes = cut.crop(tile.read).classify(part)
                    sums[(slice(None), *tile.blocks)] += plan.count(tile, codes, plain=cut.plain)
        return totals

    sent = 2 * (plan.steps.nbytes + sum(cut.table.nbytes for cut in cuts))
    (totals,) = sweep(values, [Reduction(boxes, fold, iadd)], work, "counting", sent=sent)
    return [_as_counts(sums, plan, rule) for sums in totals]


def check_tiles(values: Any, plan: TilePlan) -> None:
    """Refuse lags that need too large a tile, before any value is read."""
    if not is_lazy(values):
        _ = plan.tiles  # which the plan keeps for the count
        return
    regions = slabs(values, all_sites=plan.lags.links is not None)
    for region in regions[:: max(len(regions) // 2, 1)]:
        cores = plan.cores(region)
        for core in cores[:: max(len(cores) // 2, 1)]:
            plan.tile(core)


def _as_counts(sums: Ints, plan: TilePlan, rule: ThresholdRule) -> Counts:
    kind: Any = np.int32 if sums.max() < 2**30 else np.int64  # most of a network's memory
    joint, pairs, first, second = (sums[..., k].astype(kind) for k in range(4))
    if rule.normalize == "domain":
        hits, trials = first[-2:-1].copy(), pairs[-2:-1]
    elif rule.A == rule.B:
        hits, trials = first[:-2] + second[:-2], 2 * pairs[:-2]
    else:
        hits, trials = first[:-2], pairs[:-2]
    above, observed = sums[-1, ..., 2].copy(), sums[-1, ..., 1].copy()
    return Counts(joint[:-2], pairs[:-2], hits, trials, above, observed, plan.edges)


class Tile(NamedTuple):
    """A box of the data, laid out for `count_runs`."""

    core: Box
    read: Box  # the core and its halo
    padded: tuple[int, ...]  # the shape in which it is packed, before axes are reordered
    slots: Ints | None  # the place of each row, if there are gaps
    strides: Ints  # in bits
    guard: int  # empty words before and after
    runs: Ints
    blocks: Box  # those that the core touches


@dataclass(frozen=True, eq=False)
class TilePlan:
    """How the pairs of some lags are counted, tile by tile, on the sites and rows of one field."""

    layout: Layout
    steps: Ints
    lags: Lags
    edges: tuple[Ints, ...]  # of the blocks along each increasing axis

    @classmethod
    def over(cls, field: Field, lags: Lags) -> TilePlan:
        """The plan for a field, with the default blocks."""
        return cls(field.layout, field.steps, lags, block_edges(field.layout, len(lags)))

    def __getstate__(self) -> dict[str, Any]:
        return {part.name: getattr(self, part.name) for part in fields(self)}  # without the caches

    def select(self, index: Any) -> TilePlan:
        """The plan for some of the lags, on the same blocks."""
        return replace(self, lags=self.lags.select(index))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the values."""
        return (*self.layout.site_shape, self.layout.n_rows)

    @cached_property
    def tiles(self) -> list[Tile]:
        """Tiles that cover all the data."""
        return [self.tile(core) for core in self.cores(whole(self.shape))]

    def empty_sums(self, blocks: Box | None = None) -> Ints:
        """Zeros of shape (p + 2, *blocks, 4). The two last rows are for the totals."""
        counts = [len(edges) - 1 for edges in self.edges] if blocks is None else shape_of(blocks)
        return np.zeros((len(self.lags) + 2, *counts, 4), dtype=np.int64)

    def cores(self, region: Box) -> list[Box]:
        """Cut a region into the cores of tiles, along the axes where the halo costs least."""
        halo = (self._extreme_steps[1] - self._extreme_steps[0]).tolist()

        def merit(axis: int, length: int) -> float:
            if (axis == 0 and self.lags.links is not None) or length < 4 * halo[axis]:
                return 0
            # A halo along a fixed axis has the tile laid out twice.
            return float(length / (halo[axis] + 1) * (4 if axis in self.layout.increasing else 1))

        return halve(region, TILE_VALUES, merit)

    def with_halo(self, core: Box) -> Box:
        """The box that holds both ends of all pairs that start in `core`."""
        back, ahead = self._extreme_steps.tolist()
        sites = [
            slice(max(side.start + back[axis], 0), min(side.stop + ahead[axis], self.shape[axis]))
            for axis, side in enumerate(core[:-1])
        ]
        first = self.steps[core[-1].start] + back[-1]
        last = self.steps[core[-1].stop - 1] + ahead[-1]
        return (*sites, slice(*np.searchsorted(self.steps, [first, last + 1]).tolist()))

    def blocks_of(self, core: Box) -> Box:
        """The blocks that a box touches."""
        spans = []
        for axis, edges in zip(self.layout.increasing, self.edges, strict=True):
            ends = np.searchsorted(edges, [core[axis].start, core[axis].stop - 1], side="right")
            spans.append(slice(int(ends[0]) - 1, int(ends[1])))
        return tuple(spans)

    def tile(self, core: Box) -> Tile:
        """The tile whose core is this box."""
        read, blocks = self.with_halo(core), self.blocks_of(core)
        longest = np.abs(self._extreme_steps).max(axis=0)
        pad = longest.copy()
        slots = _close_gaps(self.steps[read[-1]], int(pad[-1]))
        extent = [*shape_of(read)]
        if slots is not None:
            extent[-1] = int(slots[-1]) + 1
        pad[self._order[0]] = 0  # the guard words serve the slowest axis
        padded = tuple(length + int(more) for length, more in zip(extent, pad, strict=True))
        if prod(padded) > MAX_TILE_BYTES:
            raise ExtremofitError(
                f"lags of up to {tuple(longest.tolist())} steps need "
                f"{prod(padded) / 1e9:.0f} GB at once on these data, and the limit is "
                f"{MAX_TILE_BYTES / 1e9:.1f} GB; use shorter lags, or coarser data"
            )
        strides = np.empty(len(padded), dtype=np.int64)
        strides[list(self._order)] = [
            prod(padded[axis] for axis in self._order[k + 1 :]) for k in range(len(padded))
        ]
        guard = int(longest @ strides) // 64 + 2
        runs = self._runs(core, read, blocks, slots, strides, prod(padded))
        return Tile(core, read, padded, slots, strides, guard, runs, blocks)

    def count(self, tile: Tile, codes: Codes, *, plain: bool) -> Ints:
        """The sums of one tile, shaped as `empty_sums(tile.blocks)`.

        `codes` covers `tile.read`. With `plain`, both sets are the values above the threshold, and
        the codes have the flags `OBSERVED` and `IN_A` alone.
        """
        flat = self._lay_out(tile, codes, tile.read)
        seen2 = seen1 = pack(flat, OBSERVED, tile.guard)
        in2 = in1 = pack(flat, IN_A if plain else IN_B, tile.guard)
        # Runs keep to the core along the increasing axes; along the others the halo is blanked.
        fixed = [axis for axis in range(codes.ndim) if axis not in self.layout.increasing]
        has_halo = any(tile.core[axis] != tile.read[axis] for axis in fixed)
        if has_halo:
            flat = self._lay_out(tile, codes, tile.core)
            seen1 = pack(flat, OBSERVED, tile.guard)
        if has_halo or not plain:
            in1 = pack(flat, IN_A, tile.guard)
        sums, links = self.empty_sums(tile.blocks), self._links(tile)
        count_runs(seen1, in1, seen2, in2, tile.runs, links, sums.reshape(-1, 4))
        if plain:
            sums[-1] = sums[-2]
        else:
            selves = links[-(1 if self.lags.links is None else self.shape[0]) :].copy()
            selves[:, 2] += prod(shape_of(tile.blocks))
            above = pack(flat, ABOVE, tile.guard)
            count_runs(seen1, above, seen2, in2, tile.runs, selves, sums.reshape(-1, 4))
        return sums

    @cached_property
    def _order(self) -> tuple[int, ...]:
        return packing_order(self.layout) if self.lags.links is None else (0, 1)

    @cached_property
    def _moves(self) -> Ints:
        """Rows (step along each axis..., lag), or stations' links, then those for the totals.

        Lags longer than the data are left out, so that they cost no padding.
        """
        span = np.array([*self.layout.site_shape, self.steps[-1] + 1])
        if self.lags.links is not None:
            links, sites = self.lags.links, np.arange(span[0])
            selves = np.column_stack([sites, sites, 0 * sites, 0 * sites + len(self.lags)])
            return np.concatenate([links[np.abs(links[:, 2]) < span[-1]], selves])
        assert self.lags.steps is not None
        moves = np.zeros((len(self.lags) + 1, len(span) + 1), dtype=np.int64)
        moves[:-1, : self.lags.steps.shape[1]] = self.lags.steps
        moves[:, -1] = np.arange(len(moves))
        return moves[(np.abs(moves[:, :-1]) < span).all(axis=1)]

    @cached_property
    def _extreme_steps(self) -> Ints:
        """The least and the greatest step along each axis."""
        if self.lags.links is None:
            return np.stack([self._moves[:, :-1].min(axis=0), self._moves[:, :-1].max(axis=0)])
        return np.array([[0, self._moves[:, 2].min()], [0, self._moves[:, 2].max()]])

    @cached_property
    def _station_blocks(self) -> Ints:
        """The block of each station where that axis increases: strips across the longest side."""
        positions = self.layout.positions
        rank = np.arange(self.shape[0])
        if positions is not None:
            along = positions[:, np.ptp(positions, axis=0).argmax()]
            rank = np.argsort(np.argsort(along, kind="stable"))
        return np.searchsorted(self.edges[self.layout.increasing.index(0)], rank, "right") - 1

    def _block_stride(self, axis: int, blocks: tuple[int, ...]) -> int:
        return prod(blocks[self.layout.increasing.index(axis) + 1 :])

    def _links(self, tile: Tile) -> Ints:
        """Rows (origin, shift, target). A network's are too many to keep for every tile."""
        moves, strides, blocks = self._moves, tile.strides, shape_of(tile.blocks)
        links = np.empty((len(moves), 3), dtype=np.int64)
        links[:, 0], links[:, 2] = 64 * tile.guard, moves[:, -1] * prod(blocks)
        if self.lags.links is None:
            links[:, 1] = moves[:, :-1] @ strides
            return links
        links[:, 0] += moves[:, 0] * strides[0]
        links[:, 1] = (moves[:, 1] - moves[:, 0]) * strides[0] + moves[:, 2]
        if 0 in self.layout.increasing:
            links[:, 2] += self._station_blocks[moves[:, 0]] * self._block_stride(0, blocks)
        return links

    def _runs(
        self, core: Box, read: Box, blocks: Box, slots: Ints | None, strides: Ints, size: int
    ) -> Ints:
        """Rows (start, stop, block). A run spans one block of the fastest increasing axis."""
        stations = self.lags.links is not None
        axes = [axis for axis in self.layout.increasing if not (stations and axis == 0)]
        runs = np.array([[0, 0 if axes else strides[0] if stations else size, 0]])
        for axis in axes:
            k, side = self.layout.increasing.index(axis), core[axis]
            edges = self.edges[k][blocks[k].start : blocks[k].stop + 1].copy()
            edges[0], edges[-1] = side.start, side.stop
            block = np.arange(len(edges) - 1)
            if axis == axes[-1]:
                ends = np.stack([edges[:-1], edges[1:] - 1])
            else:
                ends = np.tile(np.arange(side.start, side.stop), (2, 1))
                block = np.repeat(block, np.diff(edges))
            ends -= read[axis].start
            if slots is not None and axis == len(core) - 1:
                ends = slots[ends]
            ends[1] += axis == axes[-1]
            block *= self._block_stride(axis, shape_of(blocks))
            runs = (runs[:, None] + np.vstack([ends * strides[axis], block]).T).reshape(-1, 3)
        return np.ascontiguousarray(runs)

    def _lay_out(self, tile: Tile, codes: Codes, part: Box) -> Codes:
        """The codes of `part` in their padded places, with the axes reordered."""
        flat = np.zeros([tile.padded[axis] for axis in self._order], dtype=np.uint8)
        inner = relative(part, tile.read)
        rows = inner[-1] if tile.slots is None else tile.slots[inner[-1]]
        flat.transpose(np.argsort(self._order))[(*inner[:-1], rows)] = codes[inner]
        return flat


def packing_order(layout: Layout) -> tuple[int, ...]:
    """The axes from slowest to fastest.

    A grid's increasing ones lead, so that runs are long. East comes last, as it does in most files.
    """
    if layout.kind == "stations":
        return 0, 1
    axes = reversed(range(len(layout.site_shape) + 1))
    return (*layout.increasing, *(axis for axis in axes if axis not in layout.increasing))


def _close_gaps(steps: Ints, longest_lag: int) -> Ints | None:
    """The rows' places, with gaps cut to the least that no lag bridges; None without gaps."""
    if steps[-1] - steps[0] == len(steps) - 1:
        return None
    return np.concatenate([[0], np.cumsum(np.minimum(np.diff(steps), longest_lag + 1))])


def pack(codes: Codes, flag: int, guard: int) -> Words:
    """One flag of all codes as a string of bits, between `guard` empty words on either side."""
    packed = np.packbits(codes.reshape(-1) & np.uint8(flag), bitorder="little")
    words = np.zeros(2 * guard + -(-packed.size // 8), dtype="<u8")
    words.view(np.uint8)[8 * guard : 8 * guard + packed.size] = packed
    return words.astype(np.uint64, copy=False)


@intrinsic  # type: ignore[untyped-decorator]
def _popcount(typing_context: Any, word: Any) -> Any:
    return word(word), lambda context, builder, signature, args: builder.ctpop(args[0])


@kernel()
def count_runs(
    seen1: Words, in1: Words, seen2: Words, in2: Words, runs: Ints, links: Ints, out: Ints
) -> None:
    """Add up the pairs of every link over every run.

    `runs` has rows (start, stop, block) and `links` rows (origin, shift, target). Bit
    origin + start of the first two strings is paired with bit origin + start + shift of the other
    two, and so on up to stop. Row target + block of `out` gains the pairs with: both ends in their
    sets; both observed; the first in its set; the second in its set.
    """
    one, last, full = np.uint64(1), np.uint64(63), ~np.uint64(0)
    for k in range(len(links)):
        origin, shift, target = links[k, 0], links[k, 1], links[k, 2]
        down = np.uint64(shift & 63)
        up = last - down
        for r in range(len(runs)):
            start, end = origin + runs[r, 0], origin + runs[r, 1] - 1
            head, tail = full << np.uint64(start & 63), full >> (last - np.uint64(end & 63))
            # Unsigned indices spare the test for negative ones, which would stop vectorisation.
            here, there = np.uint64(start >> 6), np.uint64((start >> 6) + (shift >> 6))
            final = np.uint64(end >> 6) - here
            joint = pairs = first = second = np.uint64(0)
            for w in range(final + one):
                i, j = here + np.uint64(w), there + np.uint64(w)
                mask = (head if i == here else full) & (tail if i == here + final else full)
                seen = mask & ((seen2[j] >> down) | ((seen2[j + one] << one) << up))
                inside = mask & ((in2[j] >> down) | ((in2[j + one] << one) << up))
                joint += _popcount(in1[i] & inside)
                pairs += _popcount(seen1[i] & seen)
                first += _popcount(in1[i] & seen)
                second += _popcount(seen1[i] & inside)
            row = target + runs[r, 2]
            out[row, 0] += np.int64(joint)
            out[row, 1] += np.int64(pairs)
            out[row, 2] += np.int64(first)
            out[row, 3] += np.int64(second)
