"""Counts by block, from which inference needs no second pass, and the bias corrections."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import inf
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from extremofit._core import ExtremofitError, Floats, Interval, Ints
from extremofit.data import Layout
from extremofit.families import limit_of

_MOST_BLOCKS = 512
_FEWEST_BLOCKS = 64
_MOST_CELLS = 1_000_000  # lags times blocks, beyond which blocks are made longer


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
    def stack(levels: Sequence["Counts"]) -> "Counts":
        """The lags of each level in turn, with the totals of the last."""
        by_lag = [np.broadcast_arrays(c.joint, c.pairs, c.hits, c.trials) for c in levels]
        joint, pairs, hits, trials = map(np.concatenate, zip(*by_lag, strict=True))
        return replace(levels[-1], joint=joint, pairs=pairs, hits=hits, trials=trials)

    def select(self, index: Any) -> "Counts":
        """The counts of some of the lags."""
        some = replace(self, joint=self.joint[index], pairs=self.pairs[index])
        if len(self.hits) < len(self.joint):
            return some
        return replace(some, hits=self.hits[index], trials=self.trials[index])

    @property
    def extent(self) -> Floats:
        """The length of each block axis, in cells or rows."""
        return np.array([edges[-1] - edges[0] for edges in self.edges], dtype=float)

    def sum_blocks(self, box: tuple[Any, ...]) -> "Sums":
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
        """Raw values and levels, each (p,); NaN where there are no pairs or no exceedances."""
        with np.errstate(all="ignore"):
            rate = self.hits / self.trials
            values = self.joint / self.pairs / rate
            level = level_of(rate, A)
            level = self.above / self.observed if level is None else level
        return values, np.broadcast_to(level, values.shape)


def total(by_block: Ints) -> Ints:
    """Sum over the blocks, lag by lag."""
    return np.asarray(by_block.sum(axis=tuple(range(1, by_block.ndim))))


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


def correct(method: str | None, rho: ArrayLike, level: Any, A: Interval, B: Interval) -> Floats:
    """Estimate the limit of the extremogram from its raw values at P(X > threshold) = `level`.

    "exact" inverts the relation that holds for every max-stable process, and gives NaN where there
    is no solution. "first-order" is Buhl and Klüppelberg's correction: with A = (a, inf),
    B = (b, inf) and m^d = -1 / log(1 - level), it is rho - (rho - 2a/b) (rho - 1) / (2 a m^d).
    None leaves the values as they are.
    """
    raw = np.asarray(rho, dtype=np.float64)
    if method is None:
        return raw
    a, b = _lower_ends(method, A, B)
    if method == "exact":
        return limit_of(raw, level, a, b)
    with np.errstate(divide="ignore", invalid="ignore"):
        size = -np.log1p(-np.asarray(level, dtype=np.float64)) / (2 * a)
        return raw - size * (raw - 2 * a / b) * (raw - 1)


def _lower_ends(method: str, A: Interval, B: Interval) -> tuple[float, float]:
    if A[0] > 0 and B[0] > 0 and A[1] == B[1] == inf:
        return A[0], B[0]
    raise ExtremofitError(
        f"the {method} correction of the values needs sets of the form (a, inf) with a > 0, not "
        f"A={A} and B={B}; for bounded sets fit the raw values with bias_correction='exact', "
        "which moves the model to the level instead"
    )
