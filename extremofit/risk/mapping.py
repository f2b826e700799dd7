"""Quantile mapping, which gives the running means of a synthetic record the tails of the margins.

A process is fitted at thresholds far below any design storm, and over a few time lags. So its rare
events last too long in hourly rain, and come too often in heat, whose waves last for weeks. The
mapping is learnt on a long simulation of single sites. Each stage moves the peaks of one duration
to their return levels, by the steps that no shorter duration has set. Of an amount, the steps that
are left then restore each month's total.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d, uniform_filter1d

from extremofit._core import Floats, Ints
from extremofit.margins import Tail, describe_fit, step_values
from extremofit.risk.catchments import Catchment

_SITES = 16  # that the mapping is learnt on
_LONGEST = 4 * 86_400  # seconds; the peaks of longer durations hold much of a year's rain


class _Stage(NamedTuple):
    """The change of a running mean over `steps`, by its height."""

    steps: int
    span: int  # in which a peak is the highest
    heights: Floats  # where the change starts, the tail's threshold, and one far beyond
    changes: Floats


class QuantileMapping:
    """Heights and changes are on the scale of `_scaled`. Heights count from a place's `index`."""

    def __init__(self, catchment: Catchment, draw: Callable[[Any], Floats], months: Ints) -> None:
        """`draw` gives one site's unit Fréchet values in these `months`, from a generator."""
        self._is_amount, self._sign = catchment.is_amount, catchment.sign
        self._yearly = np.array([1 / catchment.per_year])
        self._run_length = describe_fit(catchment.margins)[0].run_length or 0
        self._stages: list[_Stage] = []
        sites = np.resize(catchment.area.gauges.coarsened(_SITES).sites, _SITES)
        frechet = np.vstack([draw(np.random.default_rng(k)) for k in range(_SITES)])
        p = np.empty(frechet.shape)  # by ranks, so that the steps have exactly their distribution
        p.flat[np.argsort(-frechet, axis=None)] = (np.arange(p.size) + 0.5) / p.size
        values = step_values(catchment.margins, p, months, catchment.among_margins(sites))
        index, before = self.index(catchment.site_tails(sites, 1)), values
        is_set = np.zeros(values.shape, bool)
        for steps in _durations(catchment):
            if stage := self._learnt(values, index, steps, catchment.site_tails(sites, steps)):
                self._stages.append(stage)
                values = self._moved(values, is_set, index, stage)
        lost, rest = (
            np.bincount(months, np.nansum(x, axis=0), 12)
            for x in (before - values, values * ~is_set)
        )
        self._factors = (1 + self._is_amount * lost / np.where(rest, rest, np.inf)).clip(0.5, 2)

    def index(self, tail: Tail) -> Floats:
        """The height of each place's single step that is reached once a year, (places, 1)."""
        return self._scaled(tail.levels(self._yearly)[0])

    def __call__(self, values: Floats, months: Ints, index: Floats) -> Floats:
        """The values (places, rows) after all stages."""
        is_set = np.zeros(values.shape, bool)
        for stage in self._stages:
            values = self._moved(values, is_set, index, stage)
        return np.where(is_set, values, self._factors[months] * values)

    @np.errstate(invalid="ignore")  # a drought may reach 0
    def _learnt(self, values: Floats, index: Floats, steps: int, tail: Tail) -> _Stage | None:
        """A line through the changes that the sites' peaks of each rank need."""
        span, rows = 2 * (steps + self._run_length) + 1, values.shape[1]
        if not (known := np.isfinite(tail.params[0, 0] + index[:, 0])).any():
            return None
        heights = self._scaled(uniform_filter1d(values[known], steps)) - index[known]
        is_peak = (heights == maximum_filter1d(heights, span)) & (heights > np.roll(heights, 1, 1))
        peaks = np.sort(np.where(is_peak, -heights, np.inf))[:, : is_peak.sum(axis=1).min()]
        peaks = -peaks.mean(axis=0)
        count = int(min(tail.rate[known].min() * rows, len(peaks) / 2))
        ranks = np.arange(count) + 0.5
        levels = self._scaled(tail.levels(ranks / rows)[0]) - index
        changes = levels[known].mean(axis=0) - peaks[:count]
        if count < 3 or not np.isfinite(changes).all():
            return None
        # The few high peaks weigh more. Those three times as frequent as the tail's do not change.
        line = np.polyfit(peaks[:count], changes, 1, w=(ranks + 0.5) ** -0.25)
        knots = np.array([peaks[: 3 * count][-1], peaks[count], 2 * peaks[0] - peaks[count]])
        return _Stage(steps, span, knots, np.polyval(line, knots) * [0, 1, 1])

    @np.errstate(all="ignore")
    def _moved(self, values: Floats, is_set: Any, index: Floats, stage: _Stage) -> Floats:
        """Lower every crest that is too high, with its flanks, but raise only peaks.

        Steps that are not yet set bear all of a window's change. Those of peaks are then set.
        """
        steps, sign = stage.steps, self._sign
        heights = self._scaled(uniform_filter1d(values, steps)) - index
        change = sign * np.interp(heights, stage.heights, stage.changes)
        sizes, change = (values, np.expm1(change)) if self._is_amount else (0 * values + 1, change)
        free = uniform_filter1d(sizes * ~is_set, steps) / uniform_filter1d(sizes, steps)
        change = sign * np.nan_to_num(change / np.fmax(free, 0.1))
        is_crest, is_peak = (heights == maximum_filter1d(heights, n) for n in (steps, stage.span))
        lowered = minimum_filter1d(change.clip(max=0) * is_crest, 2 * steps - 1)
        change = sign * (lowered + maximum_filter1d(change.clip(0) * is_peak, steps)) * ~is_set
        is_set |= maximum_filter1d(is_peak & (heights > stage.heights[1]), steps)
        return np.asarray(values * (1 + change).clip(0.1) if self._is_amount else values + change)

    @np.errstate(divide="ignore")
    def _scaled(self, values: Floats) -> Floats:
        """Larger where more extreme; logarithmic for amounts."""
        return self._sign * (np.log(values.clip(0)) if self._is_amount else values)


def _durations(catchment: Catchment) -> list[int]:
    """Powers of three; or for loaded margins, the durations that they were fitted for."""
    if not catchment.has_record:
        return sorted({1, *catchment.margins.durations.values()})
    longest = min(_LONGEST / (catchment.layout.step_seconds or 1), catchment.layout.n_rows / 20)
    return [3**k for k in range(20) if 3**k <= max(longest, 1)]
