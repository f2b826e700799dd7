"""Storms over an area: the observed ones with their return periods, and design events."""

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import maximum_filter1d

from extremofit import _core as core
from extremofit._core import ExtremofitError, Floats, Ints, Note
from extremofit.data import Field, coords_of, stamps_of
from extremofit.estimation import Fit
from extremofit.io import as_cf
from extremofit.margins import depth_factors, duration_steps, longest_return_period
from extremofit.risk.areas import Area, Cover, find_areas, union_of
from extremofit.risk.catchments import Catchment, Climate, running_mean, site_values
from extremofit.risk.levels import Design, extrapolation_notes
from extremofit.risk.places import positive_numbers
from extremofit.risk.synthetic import SyntheticRecord, dates_of, months_of

_MOST_VALUES, _MOST_EVENTS = 250_000_000, 10_000
_DRAWN = 2**24, 2**26  # values searched for events: three records' worth, unless fewer hold enough
_CHOICE = 20  # windows for each event, at least
_HELD = 4  # storms for each event, at most
_PATTERNS = 10  # storms that the rarest events share
_SEASONS = np.array(["DJF", "MAM", "JJA", "SON"])
_MOST_STORMS = 1000
_NESTED = 6  # areas around a storm's centre
_LOG_RATES = np.linspace(0, -30, 301)  # of events a step, at which a tail is tabulated
_THIESSEN = Note(
    "thiessen-mean",
    "remark",
    "these are Thiessen means of the gauges; a design level of the same return period differs, "
    "since it is corrected to the whole area",
)

Span = tuple[int, int]  # a window's first row, and its steps


def observed_storms(
    climate: Climate,
    areas: Mapping[Any, Area],
    duration: Any,
    count: int,
    date: Any,
    alpha: float,
    weights: Any = None,
    fit: Fit | None = None,
) -> pd.DataFrame:
    """The `count` rarest storms at each duration; or the storm of a `date`, over nested areas.

    With a `fit`, the means of areas between gauges are corrected as their return levels are.
    """
    field, alpha = climate.field, core.check_fraction("alpha", alpha)
    durations = duration_steps(field.layout, duration)
    count, parts = core.check_count("count", count, 1, _MOST_STORMS), []
    notes: list[Any] = []
    if not climate.has_record:
        raise ExtremofitError("storms need the record; give margins that were just fitted to it")
    if (rows := None if date is None else _rows_of(field, date)) is not None:
        areas = {None: union_of(field, areas, weights)}
    for name, each in areas.items():
        storms = _Storms(catchment := climate.catchment(each), durations, alpha)
        spans, label = storms.rarest(count, rows), {} if name is None else {"area": name}
        parts.append(storms.table(spans, fit if rows is None else None).assign(**label))
        notes += catchment.area.notes
    notes += [_THIESSEN] * (fit is None and any(a.is_between_gauges for a in areas.values()))
    table = pd.concat(parts).sort_values("return_period", ascending=False, kind="stable")
    if rows is not None:
        parts = []
        for each in _nested(catchment, *spans[0]):
            storms = _Storms(climate.catchment(each), durations, alpha)
            label = {"area": each.label(field.layout), "km2": each.km2}
            parts.append(storms.table(spans, fit).assign(**label))
        table = pd.concat(parts)
    core.announce(notes)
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
                "the area's record holds too few storms; give a shorter duration, or other sites"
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

    def table(self, spans: list[Span], fit: Fit | None) -> pd.DataFrame:
        """For each storm, the most extreme window of each duration that meets its span."""
        catchment, parts, stamps = self.catchment, [], stamps_of(self.catchment.field)
        # The rates a step at which the gauges' mean is compared with the area's return levels.
        most = min(tail.rate[0] for tail in self.tails.values()) / 2
        grid, levels = np.geomspace(0.01 / catchment.layout.n_rows, most, 24), None
        if fit is not None and catchment.area.is_between_gauges:
            levels = Design(fit, "area").return_levels(catchment, self.tails, grid)
        for label, steps in self.durations.items():
            windows = (self._meeting(span, steps) for span in spans)
            rows = np.array([near.start + self.rarity[steps][near].argmax() for near in windows])
            means = self.means[steps][rows]
            rates = self.tails[steps].rate_interval(means[None], self.alpha)[[0, 2, 1], 0]
            table = pd.DataFrame({"start": rows if stamps is None else stamps[rows]})
            table["duration"], table["mean"] = [label] * len(rows), means
            with np.errstate(divide="ignore"):
                table[["return_period", "lower", "upper"]] = 1 / (catchment.per_year * rates.T)
            if levels:
                own, area = self.tails[steps].levels(grid)[0, 0], levels[steps].estimate
                change = area / own if catchment.is_amount else area - own
                change = np.interp(np.log(rates[0].clip(grid[0])), np.log(grid), change)
                table["thiessen"] = means
                table["mean"] = means = means * change if catchment.is_amount else means + change
            depths = {k: f * means for k, f in depth_factors(catchment.margins, steps).items()}
            parts.append(table.assign(**depths, storm=table.index + 1)[np.isfinite(means)])
        return pd.concat(parts)

    def _meeting(self, span: Span, steps: int, margin: int = 0) -> slice:
        """The first rows of the windows of `steps` that come within `margin` steps of a span."""
        ends = self.times[span[0]] + np.array([1 - steps - margin, span[1] + margin])
        return slice(*np.searchsorted(self.times, ends))


def _rows_of(field: Field, date: Any) -> Ints:
    """The rows of a time step, or of a day or month that a text names."""
    stamps = pd.RangeIndex(field.layout.n_rows) if stamps_of(field) is None else stamps_of(field)
    if hasattr(stamps[0], "calendar"):
        stamps = xr.CFTimeIndex(stamps)  # type: ignore[no-untyped-call]
    for key in date, str(date).removesuffix(" 00:00:00"):  # a day's step may be stamped at 09:00
        with suppress(KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
            if len(rows := np.atleast_1d(np.arange(len(stamps))[stamps.get_loc(key)])):
                return rows
    raise ExtremofitError(f"date= must lie in the record, from {stamps[0]} to {stamps[-1]}")


def _nested(catchment: Catchment, row: int, steps: int) -> Iterator[Area]:
    """Parts of the area that grow from the site where a window was most extreme to the whole."""
    sites = catchment.area.gauges
    means = site_values(catchment.field, sites.sites, slice(row, row + steps)).mean(axis=1)
    centre = sites.positions[np.nan_to_num(catchment.sign * means, nan=-np.inf).argmax()]
    order = np.linalg.norm(sites.positions - centre, axis=1).argsort(kind="stable")
    for count in np.unique(np.geomspace(1, len(order), _NESTED).round().astype(int))[:-1]:
        weights = sites.weights[order[:count]]
        cover = Cover.of_sites(catchment.layout, sites.sites[order[:count]], weights)
        yield Area(cover, cover, km2=catchment.area.km2 * weights.sum())
    yield catchment.area


def areal_events(
    design: Design, climate: Climate, area: Any, weights: Any, asked: tuple[Any, ...], progress: Any
) -> xr.Dataset:
    """Events from the rarest down. `asked` are the duration, two return periods and the size."""
    field, size = climate.field, core.check_count("size", asked[2], 2, _MOST_EVENTS)
    (label, steps), *others = duration_steps(field.layout, asked[0]).items()
    periods = positive_numbers("return_period", (2, 1000) if asked[1] is None else asked[1])
    if others or len(periods) != 2 or periods[0] >= periods[1]:
        raise ExtremofitError("events have one duration, and return_period=(mildest, rarest)")
    areas = find_areas(field, area, weights)
    catchment = climate.catchment(union_of(field, areas, weights))
    n_years = catchment.layout.n_rows / catchment.per_year
    if asked[1] is None:
        periods = periods.clip(max=longest_return_period(n_years) * np.array([0.1, 1]))
    record = SyntheticRecord(design.fit, catchment, areas, design.seed)
    sites, place = _site_axes(record)
    if (count := size * steps * sites.size) > _MOST_VALUES:
        raise ExtremofitError(f"{count:,} values pass the limit of {_MOST_VALUES:,}; lower size=")
    # Each event stands for the return periods between two bounds, and has the level of the middle.
    rates = np.diff(1 / (bounds := np.geomspace(periods[1], periods[0], size)), prepend=0)
    years, at_bounds = 1 / (1 / bounds - rates / 2), catchment.rates(bounds)
    a_step = at_bounds - np.diff(at_bounds, prepend=0) / 2
    levels = design.return_levels(catchment, [steps], a_step)[steps].estimate
    rows = np.clip(3 * catchment.layout.n_rows, *np.floor_divide(_DRAWN, len(record.cover)))
    rows = int(min(rows, _HELD * size / at_bounds[-1]))
    rows = max(rows, _CHOICE * size * steps)
    ranks = _storm_ranks(rows * a_step)
    values, months = _ranked_storms(record, rows, steps, ranks, core.Work(design.n_jobs, progress))
    means, drawn = levels.to_numpy(), values.mean(axis=2, dtype=float) @ record.cover.weights
    how = "scale" if catchment.is_amount and drawn.min() > 0 else "shift"
    if how == "scale":
        values *= (change := means / drawn)[:, None, None]
    else:
        values += (change := means - drawn)[:, None, None]
    fields = np.full((size, *sites.shape, steps), np.nan, np.float32)
    fields[:, *place] = values
    units, name = field.units, re.sub(r"\W+", "_", field.name).strip("_") or "value"  # for NetCDF
    variables = {
        "rate": ("event", rates, "yearly rate", "year-1"),
        "return_period": ("event", years, "return period", "year"),
        "areal_mean": ("event", means, "mean over the area and the steps", units),
        how: ("event", change, "change from the storm drawn", "1" if how == "scale" else units),
        "weight": (sites.dims, sites.values, "share of the area", "1"),
        "step_mean": (("event", "area", "step"), record.weights @ values, "areal mean", units),
    }
    if months.min() >= 0:
        variables["month"] = "event", (months + 1).astype(np.int8), "month", "1"
        variables["season"] = "event", _SEASONS[(months + 1) % 12 // 3], "season", ""
    name += "_value" * (name in {*variables, *sites.coords, "event", "area", "step"})
    axes = "event", *sites.dims, "step"
    variables = {name: (axes, fields, field.name or name, units)} | variables
    events = xr.Dataset(coords=sites.coords).assign_coords(area=list(map(str, areas)))
    for key, (dims, array, text, unit) in variables.items():
        events[key] = dims, array, {"long_name": text} | ({"units": unit} if unit else {})
    clock = {"step_seconds": field.layout.step_seconds} if field.layout.step_seconds else {}
    events.coords["step"] = "step", np.arange(steps, dtype=np.int32), clock
    core.announce(notes := [*catchment.area.notes, *extrapolation_notes(periods[1] / n_years)])
    notes += [note for note in catchment.margins.notes if note.code == "trend"]
    events.attrs = {"title": "Design events", "duration": str(label)}
    events.attrs |= {"comment": " ".join(notes)} if notes else {}
    events.attrs["family"] = design.fit.process.family.name
    return as_cf(events.isel(area=0, drop=True) if None in areas else events, field.layout)


def _storm_ranks(due: Floats) -> Ints:
    """Each event takes the storm whose rank is due, unless a rarer one has taken it.

    A far milder storm would be scaled to too high a peak, so storms are used again instead.
    """
    order = np.arange(len(due))
    ranks = np.maximum.accumulate(due - order - 1).clip(0, (_HELD - 1) * len(due)) + order
    again = due // 2 + order % (due // 1 + _PATTERNS)
    return np.asarray(np.where(ranks < 1.5 * due + _PATTERNS, ranks, again), np.int64)


def _ranked_storms(
    record: SyntheticRecord, rows: int, steps: int, ranks: Ints, work: core.Work
) -> tuple[Floats, Ints]:
    """The windows (events, points, steps) of the mean's peaks of these ranks, and their months.

    Only the best so far are held. Without an annual cycle the months are -1.
    """
    catchment, length = record.catchment, min(max(record.length, 8 * steps), rows)
    dates, times, size = dates_of(catchment.field, 1), np.arange(length), ranks.max() + 1
    try:
        series = record.series(length, steps=steps)
    except ExtremofitError:  # the levels do not rest on it
        series = record.series(length, "approximate", steps)
    year = np.array([-1]) if dates is None else months_of(dates)

    def search(number: int) -> tuple[Floats, Floats, Ints]:
        # Pieces start all round the year, since together they may be shorter than one.
        months = year[(int(number * 0.618034 * len(year)) + times) % len(year)]
        values = record.piece(series, number, None if dates is None else months)
        means = running_mean(catchment.sign * record.cover.weights @ values, times, steps)
        means, apart = means[: length - steps + 1], 2 * steps * catchment.layout.has_time
        starts = np.flatnonzero(means == maximum_filter1d(means, 2 * apart + 1))
        starts = starts[np.diff(starts, prepend=-np.inf) > apart]  # windows that tie hold one storm
        starts = starts[np.argsort(-means[starts], kind="stable")[: min(size, length // steps)]]
        windows = values[:, starts[:, None] + times[:steps]].swapaxes(0, 1)
        return means[starts], windows, months[starts + steps // 2]

    pieces, at_once = range(math.ceil(rows / length)), core.count_workers(work.n_jobs)
    best: list[Any] = []
    with core.progress_bar(len(pieces), "events", work.progress) as bar:
        for first in pieces[::at_once]:
            found = core.thread_map(search, pieces[first : first + at_once], n_jobs=work.n_jobs)
            merged = [np.concatenate(part) for part in zip(*best, *found, strict=True)]
            best = [[part[np.argsort(-merged[0], kind="stable")[:size]] for part in merged]]
            bar.update(len(found))
    chosen = ranks * len(best[0][0]) // size  # some twice, if there were too few
    return best[0][1][chosen], best[0][2][chosen]


def _site_axes(record: SyntheticRecord) -> tuple[xr.DataArray, Any]:
    """The weights on the box of sites that holds the area, and where its points lie in that."""
    catchment, cover, dims = record.catchment, record.cover, record.catchment.layout.dims[:-1]
    if catchment.area.is_between_gauges:
        coords = {n: ("point", x) for n, x in catchment.places.coordinates(cover.positions).items()}
        return xr.DataArray(cover.weights, coords, "point"), (slice(None),)
    cells = catchment.places.cells(cover.sites).T
    kept = [np.arange(i.min(), i.max() + 1) if catchment.layout.spacing else i for i in cells]
    place = tuple(map(np.searchsorted, kept, cells)) or (None,)
    weights = np.zeros([*map(len, kept)])
    weights[place] = cover.weights
    labels = {n: c for n, c in coords_of(catchment.field).items() if set(c.dims) <= set(dims)}
    box = xr.Dataset(coords=labels).isel(dict(zip(dims, kept, strict=True)))
    return xr.DataArray(weights, box.coords, dims), place
