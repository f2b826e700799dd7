"""The storms that were observed over an area, and their return periods."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from extremofit._core import ExtremofitError, Floats, Ints, announce, check_count, check_fraction
from extremofit.data import stamps_of
from extremofit.margins import depth_factors, duration_steps
from extremofit.risk.areas import Area, site_values
from extremofit.risk.catchments import Catchment, Climate, running_means

_MOST_STORMS = 1000
_NESTED = 6  # areas around a storm's centre


def observed_storms(
    climate: Climate, area: Any, weights: Any, *, duration: Any, count: int, date: Any, alpha: float
) -> pd.DataFrame:
    """The `count` rarest storms at each duration; or the storm of a `date`, over nested areas."""
    durations, alpha = duration_steps(climate.layout, duration), check_fraction("alpha", alpha)
    count, areas = (
        check_count("count", count, 1, _MOST_STORMS),
        climate.finder.find(area, weights)[0],
    )
    if not climate.has_record:
        raise ExtremofitError(
            "storms need the record; give margins that were just fitted to the data"
        )
    rows, parts, notes = None if date is None else _rows_of(climate, date), {}, []
    if rows is not None and len(areas) > 1:
        raise ExtremofitError("date= looks at one storm over one area; give a single area")
    for name, each in areas.items():
        catchment = climate.catchment(each)
        storms = _Storms(catchment, durations, alpha)
        parts[name], label = storms.rarest(count, rows), catchment.label
        notes += catchment.notes
    if rows is not None:
        first = parts[name].iloc[0]
        span = first.row, durations[first.duration]
        parts = {
            nested.label: _Storms(climate.catchment(nested), durations, alpha)
            .table([span])
            .assign(km2=nested.km2)
            for nested in _nested(catchment, *span)
        }
    table = pd.concat(parts, names=["area"]).reset_index("area")
    table = (
        table[[*table.columns[1:], "area"]]
        if rows is not None or None not in areas
        else table.drop(columns="area")
    )
    if rows is None:
        table = table.sort_values("return_period", ascending=False, kind="stable")
    announce(notes)
    table = table.drop(columns="row").reset_index(drop=True)
    table.attrs = {
        "variable": climate.field.name,
        "units": climate.field.units,
        "area": label if len(areas) == 1 else f"each of {len(areas):,} areas",
        "steps": {str(name): steps for name, steps in durations.items()},
        "alpha": alpha,
        "notes": (*notes, *catchment.margins.notes),
    }
    return table


class _Storms:
    """The running means of a catchment's record, each with its fitted tail."""

    def __init__(self, catchment: Catchment, durations: dict[Any, int], alpha: float) -> None:
        self.catchment, self.durations, self.alpha = catchment, durations, alpha
        self.sign, self.times = (
            catchment.sign,
            catchment.climate.field.steps,
        )
        self.tails = {steps: catchment.mean_tail(steps) for steps in durations.values()}
        if any(np.isnan(tail.params[0, 0, 0]) for tail in self.tails.values()):
            raise ExtremofitError(
                "the area's sites were too seldom observed together for return periods; choose "
                "sites with longer records"
            )
        self.means = {
            steps: np.nan_to_num(
                self.sign * running_means(catchment.series[None], self.times, steps)[0], nan=-np.inf
            )
            for steps in self.tails
        }

    def rarest(self, count: int, rows: Ints | None) -> pd.DataFrame:
        """The table of the rarest separate storms; with `rows`, of the one that meets them."""
        free, spans = {steps: means.copy() for steps, means in self.means.items()}, []
        for steps, means in free.items():
            if rows is not None:
                means[
                    np.setdiff1d(np.arange(len(means)), self._meeting(rows[0], len(rows), steps))
                ] = -np.inf
        longest = max(free) * self.catchment.climate.layout.has_time
        while len(spans) < (count if rows is None else 1):
            tops = [
                (int(means.argmax()), steps)
                for steps, means in free.items()
                if means.max() > -np.inf
            ]
            if not tops:
                break
            row, length = min(
                tops, key=lambda top: self._rates(top[1], self.means[top[1]][[top[0]]])[0]
            )
            spans.append((row, length))
            for steps, means in free.items():
                means[self._meeting(row, length, steps, longest)] = -np.inf
        if not spans:
            raise ExtremofitError("the area was not observed then; give another date")
        return self.table(spans)

    def table(self, spans: list[tuple[int, int]]) -> pd.DataFrame:
        """Each duration's most extreme window that meets a storm's (first row, steps)."""
        climate, parts = self.catchment.climate, []
        stamps = stamps_of(climate.field)
        per_year = self.catchment.per_year()
        for label, steps in self.durations.items():
            windows = [self._meeting(*span, steps) for span in spans]
            rows = np.array([each[self.means[steps][each].argmax()] for each in windows])
            seen = np.isfinite(self.means[steps][rows])
            means = np.where(seen, self.sign * self.means[steps][rows], np.nan)
            with np.errstate(divide="ignore"):
                years = 1 / (
                    per_year * self.tails[steps].rate_interval(means[None], self.alpha)[:, 0]
                )
            columns = {
                "start": rows if stamps is None else stamps[rows],
                "duration": label,
                "mean": means,
            }
            columns |= {"return_period": years[0], "lower": years[2], "upper": years[1]}
            columns |= {
                name: factor * means
                for name, factor in depth_factors(self.catchment.margins, steps).items()
            }
            parts.append(
                pd.DataFrame(columns).assign(storm=np.arange(len(rows)) + 1, row=rows)[seen]
            )
        return pd.concat(parts).sort_values("return_period", ascending=False, kind="stable")

    def _meeting(self, row: int, length: int, steps: int, margin: int = 0) -> Ints:
        """The first rows of the windows of `steps` that come within `margin` steps of a span."""
        start = self.times[row]
        return np.arange(
            *np.searchsorted(self.times, [start - steps + 1 - margin, start + length + margin])
        )

    def _rates(self, steps: int, signed: Floats) -> Floats:
        tail = self.tails[steps]
        location, scale, shape = tail.params[:, 0, 0]
        reduced = (tail.variable.to_tail(self.sign * signed) - location) / scale
        return np.asarray(
            tail.rate[0] * np.maximum(1 + shape * reduced, 1e-300) ** (-1 / (shape or 1e-9))
        )


def _rows_of(climate: Climate, date: Any) -> Ints:
    """The rows of a day, or of another period that a text names."""
    stamps = stamps_of(climate.field)
    if stamps is None:
        stamps = pd.RangeIndex(climate.layout.n_rows)
    try:
        rows = np.atleast_1d(np.arange(len(stamps))[stamps.get_loc(date)])
    except (KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
        rows = np.zeros(0, np.int64)
    if not len(rows):
        raise ExtremofitError(
            f"the record has no date={date!r:.60}; it runs from {stamps[0]} to {stamps[-1]}"
        )
    return rows


def _nested(catchment: Catchment, row: int, steps: int) -> Iterator[Area]:
    """Parts of the area that grow from the site where a window was most extreme to the whole."""
    area, climate = catchment.observed, catchment.climate
    window = site_values(climate.field, area.sites, slice(row, row + steps))
    sign = catchment.sign
    centre = area.cover.positions[np.nan_to_num(sign * window.mean(axis=1), nan=-np.inf).argmax()]
    order = np.linalg.norm(area.cover.positions - centre, axis=1).argsort(kind="stable")
    for count in np.unique(np.geomspace(1, len(order), _NESTED).round().astype(int)):
        weights = area.weights[order[:count]]
        yield replace(
            climate.finder.of_sites(area.sites[order[:count]], weights),
            km2=catchment.area.km2 * weights.sum(),
        )
