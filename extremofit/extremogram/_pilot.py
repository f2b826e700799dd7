"""A part of the data that is small enough to try lags on."""

from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from extremofit._core import EXCEEDANCE, SERIAL, Bools, Floats, Ints, Work
from extremofit.data import Field, is_lazy
from extremofit.extremogram._excerpt import Excerpted
from extremofit.extremogram._lags import Lags, grid_lags
from extremofit.extremogram._passes import Box, whole
from extremofit.extremogram._rule import Rule, Seasons
from extremofit.extremogram._thresholds import find_thresholds
from extremofit.extremogram.empirical import Counter, EmpiricalExtremogram

PILOT_VALUES = 2**23
_FEWEST_ROWS = 1024
_WINDOWS = 16
_WEAKEST = 0.05  # dependence below this is not worth a lag, however well it is measured


class Pilot:
    """Counts exceedances at any lags, at one level, on at most about 8 million values.

    Larger data are represented by 16 evenly spread stretches of the record, on the middle of the
    grid. That depends on their shape alone, so chunks do not matter. `watched` is what
    `for_pilot` gave, if a pass has been made over it.
    """

    def __init__(
        self, field: Field, rule: Rule, quantile: float, work: Work = SERIAL, watched: Any = None
    ) -> None:
        sites, rows = _excerpt(field)
        self.layout = field.layout
        if isinstance(watched, Excerpted) and watched.is_filled:
            values = watched.excerpt
        else:
            values = np.asarray(field.values if rows is None else field.values[sites][..., rows])
        if rows is not None:
            layout = replace(field.layout, site_shape=values.shape[:-1], n_rows=len(rows))
            field = Field(values, layout, field.steps[rows] - field.steps[rows[0]])
            if rule.seasons is not None:
                rule = replace(rule, seasons=Seasons(rule.seasons.labels[rows], rule.seasons.names))
        elif is_lazy(field.values):
            field = replace(field, values=values)
        self.field = field
        self._rule = replace(rule, normalize="pairs", A=EXCEEDANCE, B=EXCEEDANCE)
        self._work = Work(work.n_jobs)
        self._thresholds = find_thresholds(field.values, self._rule, [quantile], self._work)

    def count(self, lags: Ints | Lags) -> EmpiricalExtremogram:
        """The raw extremogram at lags in steps. It is NaN where there is nothing to count."""
        if not isinstance(lags, Lags):
            lags = grid_lags(lags, self.layout)
        counter = Counter.over(self.field, lags, self._rule)
        return counter.count_above(self._thresholds, self._work)[0]


def for_pilot(field: Field) -> Any:
    """The values; if they are lazy, such that the next pass spares the pilot a reading."""
    if not is_lazy(field.values):
        return field.values
    sites, rows = _excerpt(field)
    if rows is None:
        sites, rows = whole(field.layout.site_shape), np.arange(field.layout.n_rows)
    return Excerpted(field.values, sites, rows)


def strength(emp: EmpiricalExtremogram) -> Floats:
    """Dependence on a scale from 0 for independence, at any level, to 1."""
    assert emp.rate is not None
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.nan_to_num((emp.values - emp.rate) / (1 - emp.rate))


def is_clear(emp: EmpiricalExtremogram) -> Bools:
    """Whether dependence is worth a lag, and well beyond the noise of independent pairs."""
    assert emp.pairs is not None
    return strength(emp) > np.maximum(_WEAKEST, 3 / np.sqrt(np.maximum(emp.pairs, 1)))


def _excerpt(field: Field) -> tuple[Box, Ints | None]:
    """The sites and the rows of the pilot; None for the rows if it is all of the data."""
    layout, n_rows = field.layout, field.layout.n_rows
    if prod(layout.site_shape) * n_rows <= PILOT_VALUES:
        return (), None
    sides = list(layout.site_shape)
    while layout.kind == "grid" and prod(sides) * min(n_rows, _FEWEST_ROWS) > PILOT_VALUES:
        longest = sides.index(max(sides))
        sides[longest] = sides[longest] * 7 // 8
    sites = tuple(
        slice((n - side) // 2, (n + side) // 2)
        for n, side in zip(layout.site_shape, sides, strict=True)
    )
    length = max(PILOT_VALUES // prod(sides), _FEWEST_ROWS) // _WINDOWS
    if length * _WINDOWS >= n_rows:
        return sites, np.arange(n_rows)
    starts = np.arange(_WINDOWS) * (n_rows - length) // (_WINDOWS - 1)
    return sites, (starts[:, None] + np.arange(length)).ravel()
