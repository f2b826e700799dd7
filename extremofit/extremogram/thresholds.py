"""The thresholds of each site, season and level, and the flags that they give each value."""

from collections.abc import Callable, Sequence
from functools import partial
from math import inf
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from extremofit._core import Bools, ExtremofitError, Floats, Ints, Work
from extremofit.data import Box, resident
from extremofit.extremogram.options import ThresholdRule
from extremofit.extremogram.order_statistics import (
    Bracket,
    ThresholdGroups,
    ValueRange,
    find_bracket,
    interpolate,
    site_ranges,
)

Codes: TypeAlias = NDArray[np.uint8]

# What is known of a value: the flags of its code.
OBSERVED, IN_A, IN_B, ABOVE = 1, 2, 4, 8


class Cutoffs(NamedTuple):
    """The numbers with which one level compares the values, in the values' own type.

    `table` has shape (rows, *sites, seasons), and is NaN where a site is left out. Its rows are
    -inf and the threshold; for general sets, the ends of A and of B follow, as (low, high].
    """

    table: NDArray[Any]
    labels: Ints | None
    negate: bool
    complete: bool  # no value is missing or left out
    codes: Codes | None = None  # of all values, if they are known already

    @property
    def plain(self) -> bool:
        """Whether both sets are the values above the threshold."""
        return len(self.table) == 2

    def crop(self, box: Box) -> "Cutoffs":
        """The cutoffs for a box of the values."""
        labels = None if self.labels is None else self.labels[box[-1]]
        codes = None if self.codes is None else self.codes[box]
        return self._replace(table=self.table[(slice(None), *box[:-1])], labels=labels, codes=codes)

    def classify(self, values: NDArray[Any]) -> Codes:
        """The flags of each value; for exceedances alone, just `OBSERVED` and `IN_A`."""
        if self.codes is not None:
            return self.codes
        if self.negate:
            values = -values

        def over(row: int) -> Codes:
            return np.asarray(values > self._like(values, row)).view(np.uint8)

        codes = over(1) * np.uint8(IN_A if self.plain else ABOVE)
        codes |= np.uint8(OBSERVED) if self.complete else over(0)
        if self.plain:
            return codes
        codes |= (over(2) & ~over(3)) * np.uint8(IN_A)
        codes |= (over(4) & ~over(5)) * np.uint8(IN_B)
        return codes

    def _like(self, values: NDArray[Any], row: int) -> NDArray[Any]:
        if self.labels is not None:
            return np.asarray(self.table[row][..., self.labels])
        # In the values' own order in memory, for otherwise NumPy walks them against their strides.
        cut = np.empty_like(values[..., :1])
        cut[...] = self.table[row]
        return cut


class Thresholds(NamedTuple):
    """The thresholds of one or more levels, with the order statistics and ranges behind them."""

    quantiles: Floats
    values: Floats  # (*groups, levels); of the negated data for the lower tail
    cuts: list[Cutoffs]
    bracket: Bracket
    sites: ValueRange  # (*sites, seasons) if local, (*sites, 1) if common, (1,) for a single map
    kept: Bools  # the sites that are not left out, in a shape that matches

    def select(self, levels: list[int]) -> "Thresholds":
        """Those of some of the levels."""
        spread = self.bracket[0]
        by_level: Sequence[Any] = self.bracket[1:]
        return self._replace(
            quantiles=self.quantiles[levels],
            values=self.values[..., levels],
            cuts=[self.cuts[k] for k in levels],
            bracket=Bracket(spread, *(array[..., levels, :] for array in by_level)),
        )

    def of_sites(self, sites: tuple[Any, ...]) -> "Thresholds":
        """The local thresholds of some of the sites."""
        spread = ValueRange(*(array[sites] for array in self.sites))
        by_level: Sequence[Any] = self.bracket[1:]
        return self._replace(
            values=self.values[sites],
            cuts=[level.crop((*sites, slice(None))) for level in self.cuts],
            bracket=Bracket(spread, *(array[sites] for array in by_level)),
            sites=spread,
            kept=self.kept[sites],
        )


FindsThresholds: TypeAlias = Callable[[Any, ThresholdRule, Sequence[float], Work], Thresholds]


def find_thresholds(
    values: Any, rule: ThresholdRule, levels: Sequence[float], work: Work
) -> Thresholds:
    """The thresholds at all the quantiles together. Empty and constant sites are left out."""
    values, grouping = resident(values), ThresholdGroups(rule.tail == "lower", rule.seasons)
    quantiles = np.array(levels, dtype=np.float64)
    if rule.margins == "local":
        bracket = find_bracket(values, grouping, quantiles, work)
        sites = bracket.spread
        kept = sites.least < sites.most
    elif values.ndim > 2 and values.shape[-1] == 1:
        # No cell of a single map is constant, and to keep track of each would cost many maps.
        kept = np.ones((1,) * values.ndim, dtype=np.bool_)
        pooled = np.broadcast_to(kept, values.shape)
        bracket = find_bracket(values, grouping._replace(pooled=pooled), quantiles, work)
        sites = bracket.spread
    else:
        sites = site_ranges(values, work)
        # A constant site is a stuck sensor, unless it stays where others rest, as a dry cell does.
        calm, level = (np.fmax, sites.most) if grouping.negate else (np.fmin, sites.least)
        resting = (sites.n > 0) & (level == calm.reduce(level, axis=None))
        kept = (sites.least < sites.most) | (sites.n == 1) | resting
        bracket = find_bracket(values, grouping._replace(pooled=kept), quantiles, work)
    thresholds = interpolate(bracket.value, bracket.spread.n, quantiles)
    rows = [np.full(thresholds.shape, -inf), thresholds]
    if not rule.plain and rule.margins == "local":
        find = partial(find_bracket, values, grouping, work=work)
        rows += _ends_by_rank(find, rule, bracket, quantiles)
    elif not rule.plain:
        rows += _ends_by_ratio(rule, thresholds, quantiles)
    table = np.stack([np.where(kept[..., None], row, np.nan) for row in rows])
    shape = (len(rows), *values.shape[:-1], *table.shape[-2:])
    table = np.broadcast_to(_round_down(table, values.dtype), shape)
    labels = None if rule.seasons is None else rule.seasons.labels
    complete = bool(kept.all() and sites.n.sum() == values.size)
    cuts = [
        Cutoffs(table[..., k], labels, grouping.negate, complete) for k in range(len(quantiles))
    ]
    return Thresholds(quantiles, thresholds, cuts, bracket, sites, kept)


def _round_down(cuts: Floats, dtype: Any) -> NDArray[Any]:
    """The cutoffs in the values' type, such that `value > cutoff` keeps its meaning."""
    if dtype == np.float64:
        return cuts
    with np.errstate(over="ignore"):
        near = cuts.astype(dtype)
        return np.where(near > cuts, np.nextafter(near, dtype.type(-inf)), near)


def _ends_by_ratio(rule: ThresholdRule, thresholds: Floats, quantiles: Floats) -> list[Floats]:
    """For each end of the open sets, the greatest X for which X / threshold is short of it."""
    if (thresholds <= 0).any():
        worst = np.unravel_index(np.nanargmin(thresholds), thresholds.shape)
        raise ExtremofitError(
            f"quantile {quantiles[worst[-1]]:g} is {thresholds[worst]:g}, but with common margins "
            f"the sets A={rule.A} and B={rule.B} hold multiples of a positive threshold; raise "
            "the quantile, or use margins='local'"
        )
    cuts = []
    for k, end in enumerate((*rule.A, *rule.B)):
        short_of = np.less if k % 2 else np.less_equal
        with np.errstate(over="ignore", under="ignore"):
            cut = end * thresholds
            for _ in range(3):  # the product and the quotient may round to different sides
                cut = np.where(short_of(cut / thresholds, end), cut, np.nextafter(cut, -inf))
                higher = np.nextafter(cut, inf)
                cut = np.where(short_of(higher / thresholds, end) & (end != 0), higher, cut)
        cuts.append(cut)
    return cuts


def _ends_by_rank(
    find: Callable[[Floats], Bracket], rule: ThresholdRule, bracket: Bracket, quantiles: Floats
) -> list[Floats]:
    """The cutoffs of the sets after a rank transform to unit Fréchet, without transforming.

    The transform keeps the order, so an end of a set is a rank, and only the value at that rank
    (with its ties) could fall on either side.
    """
    n = bracket.spread.n
    size = n[..., None]
    thresholds = interpolate(_frechet(bracket, n), n, quantiles)
    ends = (*rule.A, *rule.B)
    finite = sorted({end for end in ends if 0 < end < inf})
    if finite:
        ranks = np.concatenate([(size + 1) * np.exp(-1 / (e * thresholds)) for e in finite], -1)
        place = (np.maximum(np.rint(ranks), 1) - 0.5) / np.maximum(size - 1, 1)
        bracket = find(np.minimum(place, 1))
    cuts = []
    for k, end in enumerate(ends):
        if end not in finite:
            cuts.append(np.full(thresholds.shape, inf if end > 0 else -inf))
            continue
        columns = finite.index(end) * len(quantiles) + np.arange(len(quantiles))
        value = bracket.value[..., columns, 0]
        ratio = _frechet(bracket, n)[..., columns, 0] / thresholds
        short = ratio < end if k % 2 else ratio <= end
        cuts.append(np.where(short, value, np.nextafter(value, -inf)))
    return cuts


def _frechet(bracket: Bracket, n: Ints) -> Floats:
    """The order statistics on the unit Fréchet scale. Tied values share their mean rank."""
    return -1 / np.log((bracket.below + bracket.upto + 1) / 2 / (n[..., None, None] + 1))
