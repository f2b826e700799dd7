"""The storms that were observed over an area, and their return periods."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from extremofit._core import ExtremofitError, Ints, announce, check_count, check_fraction
from extremofit.data import Field, stamps_of
from extremofit.margins import depth_factors, duration_steps
from extremofit.risk.areas import Area, Cover
from extremofit.risk.catchments import Catchment, Climate, running_mean, site_values

_MOST_STORMS = 1000
_NESTED = 6  # areas around a storm's centre
_LOG_RATES = np.linspace(0, -30, 301)  # of events a step, at which a tail is tabulated

Span = tuple[int, int]  # a window's first row, and its steps


def observed_storms(
    climate: Climate, areas: Mapping[Any, Area], duration: Any, count: int, date: Any, alpha: float
) -> pd.DataFrame:
    """The `count` rarest storms at each duration; or the storm of a `date`, over nested areas."""
    field, alpha = climate.field, check_fraction("alpha", alpha)
    durations = duration_steps(field.layout, duration)
    count, parts = check_count("count", count, 1, _MOST_STORMS), []
    notes: list[Any] = []
    if not climate.has_record:
        raise ExtremofitError("storms need the record; give margins that were just fitted to it")
    if (rows := None if date is None else _rows_of(field, date)) is not None and len(areas) > 1:
        raise ExtremofitError("date= looks at one storm over one area; give a single area")
    for name, each in areas.items():
        storms = _Storms(catchment := climate.catchment(each), durations, alpha)
        spans, label = storms.rarest(count, rows), {} if name is None else {"area": name}
        parts.append(storms.table(spans).assign(**label))
        notes += catchment.area.notes
    table = pd.concat(parts).sort_values("return_period", ascending=False, kind="stable")
    if rows is not None:
        nested = {each.label(field.layout): each for each in _nested(catchment, *spans[0])}
        table = pd.concat(
            _Storms(climate.catchment(each), durations, alpha)
            .table(spans)
            .assign(area=n, km2=each.km2)
            for n, each in nested.items()
        )
    announce(notes)
    table = table.reset_index(drop=True)
    table.attrs = catchment.attributes(len(areas), durations, notes) | {"alpha": alpha}
    return table


class _Storms:
    """The running means of a catchment's record, each with its fitted tail."""

    def __init__(self, catchment: Catchment, durations: dict[Any, int], alpha: float) -> None:
        self.catchment, self.durations, self.alpha = catchment, durations, alpha
        self.tails = {steps: catchment.mean_tail(steps) for steps in durations.values()}
        if any(np.isnan(tail.params[0, 0, 0]) for tail in self.tails.values()):
            raise ExtremofitError(
                "the area's sites have too short a record together; choose others"
            )
        self.times, sign = catchment.field.steps, catchment.sign
        self.means = {d: running_mean(catchment.series[0], self.times, d) for d in self.tails}
        self.rarity = {}  # minus the log rate of each window; -inf if it was not observed
        for steps, tail in self.tails.items():
            levels, means = sign * tail.levels(np.exp(_LOG_RATES))[0, 0], sign * self.means[steps]
            rarity = np.interp(means, levels, -_LOG_RATES) + 1e-9 * means / np.nanstd(means)
            self.rarity[steps] = np.nan_to_num(rarity, nan=-np.inf)

    def rarest(self, count: int, rows: Ints | None) -> list[Span]:
        """The windows of the rarest separate storms; with `rows`, of the one that meets them."""
        lengths, free = list(self.rarity), np.array(list(self.rarity.values()))
        spans: list[Span] = []
        if rows is not None:
            for k, steps in enumerate(lengths):
                near = self._meeting((rows[0], len(rows)), steps)
                free[k, : near.start] = free[k, near.stop :] = -np.inf
        margin = max(lengths) * self.catchment.layout.has_time
        while len(spans) < (count if rows is None else 1) and free.max() > -np.inf:
            k, row = divmod(int(free.argmax()), free.shape[1])
            spans.append((row, lengths[k]))
            for rarity, steps in zip(free, lengths, strict=True):
                rarity[self._meeting(spans[-1], steps, margin)] = -np.inf
        if not spans:
            raise ExtremofitError("the area was not observed then; give another date")
        return spans

    def table(self, spans: list[Span]) -> pd.DataFrame:
        """For each storm, the most extreme window of each duration that meets its span."""
        catchment, parts, stamps = self.catchment, [], stamps_of(self.catchment.field)
        for label, steps in self.durations.items():
            windows = (self._meeting(span, steps) for span in spans)
            rows = np.array([near.start + self.rarity[steps][near].argmax() for near in windows])
            means = self.means[steps][rows]
            rates = self.tails[steps].rate_interval(means[None], self.alpha)[[0, 2, 1], 0]
            table = pd.DataFrame({"start": rows if stamps is None else stamps[rows]})
            table["duration"], table["mean"] = [label] * len(rows), means
            with np.errstate(divide="ignore"):
                table[["return_period", "lower", "upper"]] = 1 / (catchment.per_year * rates.T)
            depths = {
                kind: f * means for kind, f in depth_factors(catchment.margins, steps).items()
            }
            parts.append(table.assign(**depths, storm=table.index + 1)[np.isfinite(means)])
        return pd.concat(parts)

    def _meeting(self, span: Span, steps: int, margin: int = 0) -> slice:
        """The first rows of the windows of `steps` that come within `margin` steps of a span."""
        ends = self.times[span[0]] + np.array([1 - steps - margin, span[1] + margin])
        return slice(*np.searchsorted(self.times, ends))


def _rows_of(field: Field, date: Any) -> Ints:
    """The rows of a time step, or of a day or month that a text names."""
    stamps = pd.RangeIndex(field.layout.n_rows) if stamps_of(field) is None else stamps_of(field)
    with suppress(KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
        if len(rows := np.atleast_1d(np.arange(len(stamps))[stamps.get_loc(date)])):
            return rows
    raise ExtremofitError(f"date= must lie in the record, from {stamps[0]} to {stamps[-1]}")


def _nested(catchment: Catchment, row: int, steps: int) -> Iterator[Area]:
    """Parts of the area that grow from the site where a window was most extreme to the whole."""
    sites = catchment.area.gauges
    means = catchment.sign * site_values(
        catchment.field, sites.sites, slice(row, row + steps)
    ).mean(1)
    centre = sites.positions[np.nan_to_num(means, nan=-np.inf).argmax()]
    order = np.linalg.norm(sites.positions - centre, axis=1).argsort(kind="stable")
    for count in np.unique(np.geomspace(1, len(order), _NESTED).round().astype(int)):
        weights = sites.weights[order[:count]]
        cover = Cover.of_sites(catchment.layout, sites.sites[order[:count]], weights)
        yield Area(cover, cover, km2=catchment.area.km2 * weights.sum())
