"""Observed exceedances, for comparing a risk figure with the record."""

from dataclasses import dataclass, field, replace

import numpy as np

from extremofit._core import EXCEEDANCE, Bools, Floats, Ints
from extremofit.data import is_tall
from extremofit.extremogram.empirical import Counter, EmpiricalExtremogram
from extremofit.extremogram.lags import step_sizes
from extremofit.extremogram.thresholds import IN_A, OBSERVED, Cutoffs

FEWEST_EVENTS = 5  # exceedances at a site, for a probability to be observable
_NEAR = 0.1  # how far from the centre of a cell, or from a time step, a point may lie
_LEAST_OBSERVED = 0.9  # of the steps of a window
_UNTIED = 0.5  # a threshold with less than this share of its exceedances lies among ties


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
        return (
            np.zeros(self.counter.field.layout.n_rows, dtype=bool) if series is None else series[0]
        )

    def extremogram(self, emp: EmpiricalExtremogram, offsets: Floats, probability: float) -> Floats:
        """The raw values at the offsets that are whole steps of a grid, or lags of `emp`."""
        values, layout = np.full(len(offsets), np.nan), self.counter.field.layout
        if layout.kind == "grid":
            steps = offsets / step_sizes(layout)
            whole = (np.abs(steps - steps.round()) <= _NEAR).all(axis=1)
            whole &= (offsets[:, 0] == 0) | (not is_tall(layout))
            lags, back = np.unique(
                steps[whole].round().astype(np.int64), axis=0, return_inverse=True
            )
            if len(lags):
                values[whole] = (
                    self.counter.at_lags(lags).count([1 - probability]).values[back.ravel()]
                )
            return values
        counted = self.counter.count([1 - probability]).values
        known = dict(zip(map(tuple, emp.parts[0].offsets.tolist()), counted, strict=True))
        return np.array([known.get(tuple(offset), np.nan) for offset in offsets.tolist()])

    def _exceeding(self, sites: Floats, probabilities: Floats) -> list[tuple[Bools, Bools] | None]:
        """For each site of the data, the rows that exceed and the rows that were observed."""
        values = self.counter.field.values
        indices = [self._index(site) for site in sites]
        boxes = [None if i is None else tuple(slice(k, k + 1) for k in i[:-1]) for i in indices]
        picked = [values[box] for box in boxes if box is not None]
        series = iter(np.asarray(np.stack(picked)) if picked else ())  # lazy data are read once
        found: list[tuple[Bools, Bools] | None] = []
        for box, probability in zip(boxes, probabilities.tolist(), strict=True):
            if box is None:
                found.append(None)
                continue
            codes = (
                self._cuts_at(probability).crop((*box, slice(None))).classify(next(series)).ravel()
            )
            above, seen = codes & IN_A > 0, codes & OBSERVED > 0
            is_shown = above.sum() >= max(_UNTIED * probability * seen.sum(), 1)
            found.append((above, seen) if is_shown else None)
        return found

    def _cuts_at(self, probability: float) -> Cutoffs:
        if probability not in self._cuts:
            rule = replace(self.counter.rule, A=EXCEEDANCE, B=EXCEEDANCE)
            self._cuts[probability] = (
                replace(self.counter, rule=rule).thresholds([1 - probability]).cuts[0]
            )
        return self._cuts[probability]

    def _index(self, site: Floats) -> tuple[int, ...] | None:
        """The place in the values of the site's first row, if the data have that site."""
        layout = self.counter.field.layout
        if layout.positions is not None:
            distance = np.linalg.norm(layout.positions - site, axis=1)
            is_there = distance.min() <= 1e-6 * max(np.ptp(layout.positions), 1e-300)
            return (int(distance.argmin()), 0) if is_there else None
        cells = site / np.asarray(layout.spacing, dtype=float)
        index: Ints = cells.round().astype(np.int64)
        is_there = (np.abs(cells - index) <= _NEAR) & (index >= 0) & (index < layout.site_shape)
        return (*index.tolist(), 0) if is_there.all() else None


def smallest_observable_probability(emp: EmpiricalExtremogram) -> float:
    """The smallest exceedance probability at which a site's record has a few exceedances."""
    assert emp.layout is not None and emp.n_observed
    n_rows = emp.layout.n_rows
    return FEWEST_EVENTS / (n_rows if n_rows > 1 else emp.n_observed)
