"""The reach that an area's own record shows, between its sites and between its time steps."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from extremofit._core import Floats, Note, Option, Work
from extremofit.estimation import Fit
from extremofit.risk._area import Area
from extremofit.risk._area_record import AreaRecord, jackknife_blocks
from extremofit.risk._excess_pairs import excesses_of, pairs_of, windows_of
from extremofit.risk._local_reach import OwnReach, local_reach
from extremofit.risk.places import Places

_MOST_SITES, _MOST_STEPS = 64, 32  # whose pairs stand for those of more
_POINTS, _SERIES = 128, 16  # in a window over time, and the most sites in it
_AS_IT_IS = 0.0, 0.0  # a log factor and its error
_NOTABLE = math.log(1.2)
_AS_FITTED = Option("dependence", "fit", command="--area-dependence fit")
_OWN_REACH = (
    "in this area extremes are taken to {verb} {factor:.2g} times as {extent} as in the fit, as "
    "its own record suggests; {as_fitted} uses the fit as it is"
)


@dataclass(frozen=True, eq=False)
class AreaReach:
    """Measures the reach of an area whose `record` has values."""

    fit: Fit
    record: AreaRecord
    work: Work
    _known: dict[int, OwnReach] = field(default_factory=dict)

    def over(self, steps: int) -> OwnReach:
        """For a mean over so many steps. Long durations share one."""
        if (steps := min(steps, _MOST_STEPS)) not in self._known:
            self._known[steps] = self._over(steps)
        return self._known[steps]

    def _over(self, steps: int) -> OwnReach:
        """The pairs in time are those of the whole window, and single sites get their own.

        The mean of an area outlasts the values of its sites, and often by more than a model says.
        """
        in_time = at_one_site = _AS_IT_IS
        if steps > 1:
            sites, series = self._some(min(_SERIES, _POINTS // steps))
            in_time = at_one_site = self._measured(sites.coarsened(1)[0], series[:, None], steps)
            if len(sites) > 1:
                in_time = self._measured(sites, series[None], steps)
        logs, errors = np.transpose([self._in_space, in_time])
        return OwnReach(logs, errors, at_one_site[0])

    @cached_property
    def _in_space(self) -> tuple[float, float]:
        if len(self.record.area) == 1:
            return _AS_IT_IS
        sites, series = self._some(_MOST_SITES)
        return self._measured(sites, series[None], 1)

    def _measured(self, sites: Area, records: Floats, steps: int) -> tuple[float, float]:
        """A log factor and its error, from `records` (records, sites, rows) of excesses.

        One step tells the factor in space. More tell that in time, given the other.
        """
        data, places = self.record.field, Places.of(self.fit.raw)

        def points(log: float) -> Floats:
            reach = OwnReach(np.array([log, 0] if steps == 1 else [self._in_space[0], log]))
            return reach.points(places, sites.positions, places.steps(0, steps - 1))

        windows, first_rows = windows_of(records, data.steps, steps)
        weights, blocks = np.repeat(sites.weights, steps), jackknife_blocks(data)[first_rows]
        pairs = pairs_of(weights, windows, blocks, self._chance)
        return _AS_IT_IS if pairs is None else local_reach(self.fit, pairs, points, self.work)

    def _some(self, count: int) -> tuple[Area, Floats]:
        """Sites that stand for the area, and their excesses."""
        record, sites = self.record, self.record.area.coarsened(count)[0]
        assert record.values is not None
        rows = np.argmax(record.area.sites == sites.sites[:, None], axis=1)
        return sites, excesses_of(record.values[rows], record.labels, self._chance)

    @property
    def _chance(self) -> float:
        """Amid those of the levels fitted."""
        levels = self.fit.raw.quantiles
        return math.sqrt((1 - min(levels)) * (1 - max(levels)))


def reach_notes(reaches: list[OwnReach]) -> Iterator[Note]:
    """Of the factors in space and in time that are furthest from 1, if they are far."""
    each = np.transpose([reach.logs for reach in reaches])
    for logs, verb, extent in zip(each, ("reach", "last"), ("far", "long"), strict=True):
        if abs(furthest := max(logs, key=abs)) > _NOTABLE:
            words = {"verb": verb, "extent": extent, "as_fitted": _AS_FITTED}
            yield Note("area-reach", "remark", _OWN_REACH, factor=math.exp(furthest), **words)
