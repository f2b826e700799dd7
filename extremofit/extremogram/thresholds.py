"""The thresholds of each site, season and quantile: the flags that they give, and notes on ties."""

from collections.abc import Callable, Sequence
from functools import partial
from math import inf
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from extremofit._core import (
    Bools,
    ExtremofitError,
    Floats,
    Ints,
    Note,
    Option,
    Severity,
    Work,
    name_some,
)
from extremofit.data import Box, Layout, resident
from extremofit.extremogram.lags import name_rows, site_name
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

_LEAST_STEP = 0.1
_ROUND_LEVELS = (0.5, 0.8, 0.9, 0.95, 0.97, 0.98, 0.99, 0.995, 0.998, 0.999, 0.9995, 0.9999)


class Cutoffs(NamedTuple):
    """What the values are compared with at one quantile, in the values' own type.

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
    """The thresholds at some quantiles, with the order statistics and ranges behind them."""

    quantiles: Floats
    values: Floats  # (*groups, quantiles); of the negated data for the lower tail
    cuts: list[Cutoffs]
    bracket: Bracket
    sites: ValueRange  # (*sites, seasons) if local, (*sites, 1) if common, (1,) for a single map
    kept: Bools  # the sites that are not left out, in a shape that matches

    def select(self, levels: list[int]) -> "Thresholds":
        """Those of some of the quantiles."""
        by_level: Sequence[Any] = self.bracket[1:]
        return self._replace(
            quantiles=self.quantiles[levels],
            values=self.values[..., levels],
            cuts=[self.cuts[k] for k in levels],
            bracket=Bracket(self.bracket.spread, *(array[..., levels, :] for array in by_level)),
        )

    def of_sites(self, sites: tuple[Any, ...]) -> "Thresholds":
        """The local thresholds of some of the sites."""
        spread, by_level = ValueRange(*(array[sites] for array in self.sites)), self.bracket[1:]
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


def require_variation(found: Thresholds, rule: ThresholdRule, layout: Layout) -> None:
    """Refuse data in which nothing can be extreme."""
    if not found.sites.n.any():
        raise ExtremofitError("all values are missing; check the variable and the selection")
    spread = found.bracket.spread
    if not (spread.least < spread.most).any():
        if found.sites.n.max() == 1 and rule.margins == "local":
            raise ExtremofitError(
                "no site has more than one value, so none has a threshold of its own; use "
                "margins='common'"
            )
        where = " at every site" if layout.site_shape else ""
        raise ExtremofitError(
            f"the values are constant{where}, so none is extreme; check the variable and the "
            "selection"
        )


def require_exceedances(found: Thresholds, rule: ThresholdRule, layout: Layout) -> None:
    """Refuse data in which nothing is extreme at one of these quantiles."""
    require_variation(found, rule, layout)
    for quantile, count in zip(found.quantiles, _exceedances(found, rule), strict=True):
        if not count:
            extreme = "largest" if rule.tail == "upper" else "smallest"
            raise ExtremofitError(
                f"no value is beyond quantile {quantile:g}, because the {extreme} values "
                "are tied, as they are in capped or coarsely rounded data; lower the quantile"
            )


def distinct_levels(found: Thresholds, rule: ThresholdRule) -> tuple[Thresholds, list[Note]]:
    """Of rising quantiles that have nearly the same exceedances, keep the highest."""
    counts, quantiles = _exceedances(found, rule), found.quantiles
    # The share of the step between two quantiles that the data make: 1 without ties.
    step = np.diff(np.log(counts)) / np.diff(np.log1p(-quantiles))
    is_kept = np.append(step > _LEAST_STEP, True)
    kept = np.flatnonzero(is_kept)
    text = (
        "quantile {lower:g} has {how} exceedances as {higher:g}, since values are tied, dry or "
        "few, so it is left out; choose quantiles further apart with {option}"
    )
    notes = [
        Note(
            "merged-levels",
            "warning",
            text,
            lower=quantiles[k],
            higher=quantiles[above],
            how="the same" if counts[k] == counts[above] else "nearly the same",
            option=Option("quantile"),
        )
        for k in np.flatnonzero(~is_kept)
        for above in [kept[kept > k][0]]
    ]
    return found.select(kept.tolist()), notes


def threshold_notes(found: Thresholds, rule: ThresholdRule, layout: Layout) -> list[Note]:
    """Notes on sites that were left out, on ties, and on a quantile that is likely a mistake."""
    notes, several = _site_notes(found, layout), len(found.quantiles) > 1
    for k in range(len(found.quantiles)):
        notes += _tie_notes(found.select([k]), rule, layout, named=several)
    quantile = float(found.quantiles[-1])
    n = int(np.median(found.bracket.spread.n[_in_use(found, rule)]))
    if (n - 1) * (1 - quantile) < 1 - 1e-9:
        text = (
            "a threshold rests on about {n:,} values, too few for quantile {quantile:g}: just the "
            "most extreme exceeds, a rate of {rate}, as at any higher quantile"
        )
        notes.append(
            Note("few-values", "remark", text, n=n, quantile=quantile, rate=_percent(1 / n))
        )
    if quantile <= 0.2:
        text = (
            "at quantile {quantile:g}, {above} of the values count as extreme; for the lowest "
            "{below} use {meant}" + " and {lower}" * (rule.tail == "upper")
        )
        shares = {"above": _percent(1 - quantile), "below": _percent(quantile)}
        options = {
            "meant": Option("quantile", float(f"{1 - quantile:g}")),
            "lower": Option("tail", "lower"),
        }
        notes.append(Note("low-quantile", "warning", text, quantile=quantile, **shares, **options))
    return notes


def _site_notes(found: Thresholds, layout: Layout) -> list[Note]:
    """Name the sites that were left out."""
    if found.kept.all():
        return []
    empty = ~found.sites.n.any(axis=-1)
    constant = ~found.kept.any(axis=-1) & ~empty
    in_part = (~found.kept & (found.sites.n > 0)).any(axis=-1) & ~constant
    reasons: list[tuple[Any, str, Severity]] = [
        # Empty cells are how a grid gets a domain of another shape, so they are no surprise.
        (empty, "for having no values", "remark" if layout.kind == "grid" else "warning"),
        (constant, "for being constant", "warning"),
        (in_part, "in the seasons in which their values are constant", "warning"),
    ]
    noun = "cells" if layout.kind == "grid" else layout.kind
    text = "{sites} left out {why}{names}" if layout.site_shape else "the series is left out {why}"
    return [
        Note(
            "sites-left-out",
            severity,
            text,
            sites=f"{which.sum():,} of {which.size:,} {noun} {'is' if which.sum() == 1 else 'are'}",
            why=why,
            names=_names(which, layout),
        )
        for which, why, severity in reasons
        if which.any()
    ]


def _tie_notes(
    found: Thresholds, rule: ThresholdRule, layout: Layout, *, named: bool
) -> list[Note]:
    """A note if ties make the share of exceedances differ from 1 - quantile."""
    used = _in_use(found, rule)
    quantile, n = float(found.quantiles[0]), found.bracket.spread.n
    above = _count_above(found)[..., 0]
    promised = n - 1 - np.floor((n - 1) * quantile)
    tied = used & (above < promised)
    if not tied.any():
        return []
    share = above[used].sum() / n[used].sum()
    loss = 1 - above[used].sum() / promised[used].sum()
    thresholds = found.values[..., 0]
    shares = {"share": _percent(share), "promised": _percent(1 - quantile)}
    on_floor = tied & (thresholds == found.bracket.spread.least)
    if on_floor.any():
        floors = thresholds[on_floor] * (1 if rule.tail == "upper" else -1) + 0.0
        what = f"{floors[0]:.6}" if (floors == floors[0]).all() else "the tied bulk of the values"
        step = "wet step" if rule.tail == "upper" and not floors.any() else "other value"
        where = _where(on_floor, used, rule, layout)
        higher = _higher_level(1 - above[on_floor] / n[on_floor])
        text = (
            "quantile {quantile:g} is {what}{where}, so every {step} counts as extreme; with these "
            "ties {share} of the values exceed, not {promised}, and that rate is used"
        ) + "; try {higher}" * bool(higher)
        figures = {"what": what, "where": where, "step": step + " there" * bool(where)} | shares
        option = Option("quantile", higher)
        return [Note("dry-level", "warning", text, quantile=quantile, higher=option, **figures)]
    if loss < 0.02:
        return []
    text = f"at quantile {quantile:g}, " * named + (
        "values tie with the threshold{where}, so {share} of the values exceed, not {promised}; "
        "that rate is used"
    )
    where = _where(tied, used, rule, layout)
    return [Note("ties", "warning" if loss > 0.25 else "remark", text, where=where, **shares)]


def _in_use(found: Thresholds, rule: ThresholdRule) -> Bools:
    return found.kept if rule.margins == "local" else found.bracket.spread.n > 0


def _exceedances(found: Thresholds, rule: ThresholdRule) -> Ints:
    """The number of exceedances at each quantile."""
    return np.asarray(_count_above(found)[_in_use(found, rule)].sum(axis=0))


def _count_above(found: Thresholds) -> Ints:
    """Of shape (*groups, quantiles)."""
    spread, value, _, upto = found.bracket
    return spread.n[..., None] - np.where(found.values >= value[..., 1], upto[..., 1], upto[..., 0])


def _higher_level(tied_shares: Floats) -> float | None:
    """A round quantile that lies above the ties at nine in ten of the sites that have them."""
    needed = np.quantile(tied_shares, 0.9)
    return next((level for level in _ROUND_LEVELS if level > needed), None)


def _where(which: Bools, used: Bools, rule: ThresholdRule, layout: Layout) -> str:
    if rule.margins == "common" or not layout.site_shape:
        return "" if rule.seasons is None else f" in {which.sum()} of {used.sum()} seasons"
    sites = "series" if layout.kind == "series" else "sites"
    return f" at {which.any(axis=-1).sum():,} of {used.any(axis=-1).sum():,} {sites}"


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def _names(which: Bools, layout: Layout) -> str:
    if not layout.site_shape:
        return ""
    if layout.kind == "grid":
        return f", at ({', '.join(layout.dims[:-1])}) index {name_rows(np.argwhere(which))}"
    return ": " + name_some([site_name(layout, int(site)) for site in np.flatnonzero(which)], 10)
