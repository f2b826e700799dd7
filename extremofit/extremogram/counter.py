"""Counting a field, and counting it again: at other quantiles or lags, by block, or by site."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from extremofit._core import EXCEEDANCE, SERIAL, Bools, ExtremofitError, Floats, Ints, Work
from extremofit.data import Box, Field, fingerprint, is_lazy, is_tall, patch_sample
from extremofit.extremogram.counting import Counts, TilePlan, tally, total
from extremofit.extremogram.empirical import EmpiricalExtremogram, stack
from extremofit.extremogram.lags import Lags, grid_lags, step_sizes
from extremofit.extremogram.options import Seasons, ThresholdRule
from extremofit.extremogram.thresholds import (
    IN_A,
    OBSERVED,
    Cutoffs,
    FindsThresholds,
    Thresholds,
    find_thresholds,
)

_FEWEST_EVENTS = 5  # exceedances at a site, for a probability to be observable
_NEAR = 0.1  # how far from the centre of a cell, or from a time step, a point may lie
_LEAST_OBSERVED = 0.9  # of the steps of a window
_UNTIED = 0.5  # a threshold with less than this share of its exceedances lies among ties


@dataclass(frozen=True, eq=False)
class Counter:
    """Counts raw extremograms of one field. A call takes passes over the data.

    The field may be a view of the caller's array. If so, `fingerprint` is that of the first count.
    """

    field: Field
    plan: TilePlan
    rule: ThresholdRule
    fingerprint: bytes | None = None
    find: FindsThresholds = find_thresholds
    unpaired: Field | None = None  # the data with their misdated values, which `field` lacks

    @property
    def record(self) -> Field:
        """The data as they were given, from which margins are fitted."""
        return self.unpaired or self.field

    @property
    def lazy(self) -> bool:
        return is_lazy(self.field.values)

    @property
    def overwritten(self) -> bool:
        """Whether the caller has written to the array since it was counted."""
        return self.fingerprint is not None and self.fingerprint != fingerprint(self.field)

    @property
    def patch(self) -> Counter:
        """The counter of a sample of a large grid, in memory; or this one, if there is none."""
        return self._patch or self  # to cache itself would keep the data until a full collection

    @cached_property
    def _patch(self) -> Counter | None:
        """A sample does not serve if over half of its sites are empty or constant."""
        if (sample := patch_sample(self.field.layout)) is None:
            return None
        part, seasons = sample.field(self.field), self.rule.seasons
        if np.mean(np.fmin.reduce(part.values, -1) < np.fmax.reduce(part.values, -1)) < 0.5:
            return None
        rule = replace(self.rule, seasons=seasons and seasons.at(sample.rows))
        return Counter(part, TilePlan.over(part, self.plan.lags), rule)

    @cached_property
    def memo(self) -> dict[Any, Any]:
        """Results that would cost passes to get again. A changed copy of the counter has none."""
        return {}

    def count_ahead(self, quantiles: Sequence[float], work: Work) -> None:
        """Count at these quantiles in the passes that one takes, and answer later calls from it."""
        found = self.thresholds(quantiles, work)
        counts = tally(self.field.values, self.plan, self.rule, found.cuts, work)
        self.memo.update([*zip(quantiles, counts, strict=True), ("thresholds", found)])

    def of(self, values: Any) -> Counter:
        """A counter with the same lags and rule, for other values of the same shape."""
        if values.shape != self.plan.shape:
            raise ExtremofitError(
                f"values of shape {values.shape} do not fit shape {self.plan.shape}"
            )
        return Counter(replace(self.field, values=values), self.plan, self.rule)

    def select(self, index: Any) -> Counter:
        """The counter of some of the lags, on the same blocks."""
        return replace(self, plan=self.plan.select(index))

    def at_lags(self, lags: Ints | Lags) -> Counter:
        """The counter of other lags; for a grid they may be given in steps."""
        lags = lags if isinstance(lags, Lags) else grid_lags(lags, self.field.layout)
        return replace(self, plan=TilePlan.over(self.field, lags))

    def with_halved_seasons(self, turn: float = 0.0) -> Counter:
        """A counter that gives the earlier and the later half of each season its own thresholds.

        The rows form a circle, which is first turned by the share `turn` of its length.
        """
        seasons, n_rows = self.rule.seasons, self.field.layout.n_rows
        labels = np.zeros(n_rows, dtype=np.int64) if seasons is None else 2 * seasons.labels
        for label in np.unique(labels):
            rows = np.flatnonzero(labels == label)
            rows = np.roll(rows, int(turn * len(rows)))
            labels[rows[len(rows) // 2 :]] += 1
        return replace(self, rule=replace(self.rule, seasons=Seasons.of(labels)))

    def thresholds(self, quantiles: Sequence[float], work: Work = SERIAL) -> Thresholds:
        """The thresholds at these quantiles."""
        if all(quantile in self.memo for quantile in quantiles):
            known: Thresholds = self.memo["thresholds"]
            return known.select([known.quantiles.tolist().index(level) for level in quantiles])
        return self.find(self.field.values, self.rule, quantiles, work)

    def count(self, quantiles: Sequence[float], work: Work = SERIAL) -> EmpiricalExtremogram:
        """The extremogram at these quantiles, stacked in one."""
        return stack(self.count_levels(quantiles, work))

    def count_levels(
        self, quantiles: Sequence[float], work: Work = SERIAL
    ) -> list[EmpiricalExtremogram]:
        """One extremogram a quantile, in the passes that one quantile takes."""
        return self.count_above(self.thresholds(quantiles, work), work)

    def count_above(
        self, thresholds: Thresholds, work: Work = SERIAL
    ) -> list[EmpiricalExtremogram]:
        """One extremogram a quantile, at thresholds that are already known."""
        quantiles = thresholds.quantiles.tolist()
        if all(quantile in self.memo for quantile in quantiles):
            counted = [self.memo[quantile] for quantile in quantiles]
        else:
            counted = tally(self.field.values, self.plan, self.rule, thresholds.cuts, work)
        return list(map(self._extremogram, counted, quantiles))

    def _extremogram(self, counts: Counts, quantile: float) -> EmpiricalExtremogram:
        field, plan, rule = self.field, self.plan, self.rule
        pairs, joint = total(counts.pairs), total(counts.joint)
        with np.errstate(divide="ignore", invalid="ignore"):
            rate = total(counts.hits) / total(counts.trials) * np.ones(len(pairs))
            values = joint / pairs / rate
        if rule.normalize == "pairs":
            values = np.minimum(values, 1)  # only rounding could take it further
        return EmpiricalExtremogram(
            values=values,
            offsets=plan.lags.offsets,
            lags=plan.lags.steps,
            pairs=pairs,
            joint=joint,
            rate=rate,
            quantile=quantile,
            margins=rule.margins,
            normalize=rule.normalize,
            A=rule.A,
            B=rule.B,
            tail=rule.tail,
            exceedances=int(counts.above.sum()),
            n_observed=int(counts.observed.sum()),
            layout=plan.layout,
            variable=field.name,
            source=field.source,
            has_time=plan.layout.has_time,
            ends=plan.lags.ends,
            counts=counts,
            counter=self,
        )


def require_counter(counter: Counter | None, purpose: str) -> Counter:
    """The counter, if its data are at hand as they were; or an error that says what needed them."""
    if counter is None:
        raise ExtremofitError(
            f"{purpose} needs the data, which a saved, pickled or tabulated extremogram does not "
            "hold; fit from the data again"
        )
    if counter.overwritten:
        raise ExtremofitError(
            f"{purpose} needs the data, and their array has been written to since it was counted; "
            "fit again, from a copy if the array is reused"
        )
    return counter


def count_separate_blocks(
    counter: Counter, blocks: Ints, quantiles: Sequence[float], work: Work
) -> Counts:
    """Counts with one block for each line of `blocks`, which holds rising row numbers.

    Each block is treated as a record of its own: it has its own thresholds, and no pair leaves it.
    """
    field, plan, rule = counter.field, counter.plan, counter.rule
    rows, length = blocks.ravel(), blocks.shape[1]
    layout = replace(field.layout, n_rows=len(rows), increasing=(field.values.ndim - 1,))
    longest = round(np.abs(plan.lags.offsets[:, -1]).max() / layout.time_spacing) * layout.has_time
    jumps = np.diff(field.steps[rows], prepend=field.steps[rows[0]])
    jumps[length::length] = longest + 1
    field = Field(field.values[..., rows], layout, np.cumsum(jumps))
    edges = np.arange(0, len(rows) + 1, length)
    plan = replace(plan, layout=layout, steps=field.steps, edges=(edges,))
    labels = np.arange(len(rows)) // length
    if rule.seasons is not None:
        labels = labels * len(rule.seasons.names) + rule.seasons.labels[rows]
    rule = replace(rule, seasons=Seasons.of(labels))
    return Counter(field, plan, rule).count(quantiles, work).counts_for("counting by block")


@dataclass(frozen=True, eq=False)
class Frequencies:
    """Looks up the data's exceedances at any sites, times and thresholds; NaN where unknown."""

    counter: Counter
    _cuts: dict[float, Cutoffs] = field(default_factory=dict)

    def hits(
        self,
        sites: Floats,
        starts: Floats,
        window: Floats,
        probabilities: Floats,
        rows: Bools | None,
    ) -> Floats:
        """Whether each site exceeds in the `window` from its start on, (rows, sites).

        Times are offsets from each of the `rows`; by default from every row.
        """
        data = self.counter.field
        origins = data.steps if rows is None else data.steps[rows]
        ends = (starts[:, None] + window[[0, -1]]) / data.layout.time_spacing
        hits = np.full((len(origins), len(sites)), np.nan)
        for j, series in enumerate(self._exceeding(sites, probabilities)):
            if series is None or (np.abs(ends[j] - ends[j].round()) > _NEAR).any():
                continue
            first, last = ends[j].round().astype(int)
            low, high = (np.searchsorted(data.steps, origins + s) for s in (first, last + 1))
            above, seen = (np.append(0, np.cumsum(flags)) for flags in series)
            known = seen[high] - seen[low] >= _LEAST_OBSERVED * len(window)
            hits[known, j] = (above[high] > above[low])[known]
        return hits

    def exceeding_rows(self, site: Floats, probability: float) -> Bools:
        """The rows in which one site, (1, d), exceeds."""
        (series,) = self._exceeding(site, np.array([probability]))
        return np.zeros(len(self.counter.field.steps), bool) if series is None else series[0]

    def extremogram(self, emp: EmpiricalExtremogram, offsets: Floats, probability: float) -> Floats:
        """The raw values at the offsets that are whole steps of a grid, or lags of `emp`."""
        values, layout = np.full(len(offsets), np.nan), self.counter.field.layout
        if layout.kind == "grid":
            steps = offsets / step_sizes(layout)
            whole = (np.abs(steps - steps.round()) <= _NEAR).all(axis=1)
            whole &= (offsets[:, 0] == 0) | (not is_tall(layout))
            cells = steps[whole].round().astype(np.int64)
            lags, back = np.unique(cells, axis=0, return_inverse=True)
            if len(lags):
                counted = self.counter.at_lags(lags).count([1 - probability]).values
                values[whole] = counted[back.ravel()]
            return values
        counted = self.counter.count([1 - probability]).values
        known = dict(zip(map(tuple, emp.parts[0].offsets.tolist()), counted, strict=True))
        return np.array([known.get(tuple(offset), np.nan) for offset in offsets.tolist()])

    def _exceeding(self, sites: Floats, probabilities: Floats) -> list[tuple[Bools, Bools] | None]:
        """For each site of the data, the rows that exceed and the rows that were observed."""
        values = self.counter.field.values
        boxes = [self._box(site) for site in sites]
        picked = [values[box] for box in boxes if box is not None]
        series = iter(np.asarray(np.stack(picked)) if picked else ())  # lazy data are read once
        found: list[tuple[Bools, Bools] | None] = []
        for box, probability in zip(boxes, probabilities.tolist(), strict=True):
            if box is None:
                found.append(None)
                continue
            codes = self._cuts_at(probability).crop((*box, slice(None))).classify(next(series))
            above, seen = codes.ravel() & IN_A > 0, codes.ravel() & OBSERVED > 0
            is_shown = above.sum() >= max(_UNTIED * probability * seen.sum(), 1)
            found.append((above, seen) if is_shown else None)
        return found

    def _cuts_at(self, probability: float) -> Cutoffs:
        if probability not in self._cuts:
            rule = replace(self.counter.rule, A=EXCEEDANCE, B=EXCEEDANCE)
            found = replace(self.counter, rule=rule).thresholds([1 - probability])
            self._cuts[probability] = found.cuts[0]
        return self._cuts[probability]

    def _box(self, site: Floats) -> Box | None:
        """The site's slices of the values, if the data have that site."""
        layout = self.counter.field.layout
        if layout.positions is not None:
            distance = np.linalg.norm(layout.positions - site, axis=1)
            is_there = distance.min() <= 1e-6 * max(np.ptp(layout.positions), 1e-300)
            index = distance.argmin(keepdims=True)
        else:
            cells = site / np.asarray(layout.spacing, dtype=float)
            index = cells.round().astype(np.int64)
            is_inside = (index >= 0) & (index < layout.site_shape)
            is_there = np.all(is_inside & (np.abs(cells - index) <= _NEAR))
        return tuple(slice(k, k + 1) for k in index.tolist()) if is_there else None


def smallest_observable_probability(emp: EmpiricalExtremogram) -> float:
    """The smallest exceedance probability at which a site's record has a few exceedances."""
    assert emp.layout is not None and emp.n_observed
    n_rows = emp.layout.n_rows
    return _FEWEST_EVENTS / (n_rows if n_rows > 1 else emp.n_observed)
