"""Design events: the largest storms of a synthetic record, scaled to the design levels."""

import math
import re
from typing import Any

import numpy as np
import xarray as xr
from scipy.ndimage import maximum_filter1d

from extremofit import _core as core
from extremofit._core import ExtremofitError, Floats, Ints
from extremofit.data import coords_of
from extremofit.io import as_cf
from extremofit.margins import duration_steps
from extremofit.risk.areas import find_areas, union_of
from extremofit.risk.catchments import Climate, running_mean
from extremofit.risk.levels import Design, extrapolation_notes
from extremofit.risk.probabilities import positive_numbers
from extremofit.risk.synthetic import SyntheticRecord, dates_of, months_of

_MOST_VALUES, _MOST_EVENTS = 250_000_000, 10_000
_DRAWN = 2**24  # values that are searched for events, unless a shorter record holds enough
_CHOICE = 20  # windows for each event, at least
_HELD = 4  # storms for each event, at most
_SEASONS = np.array(["DJF", "MAM", "JJA", "SON"])


def areal_events(
    design: Design, climate: Climate, area: Any, weights: Any, asked: tuple[Any, ...], progress: Any
) -> xr.Dataset:
    """Events from the rarest down. `asked` are the duration, two return periods and the size."""
    field, size = climate.field, core.check_count("size", asked[2], 2, _MOST_EVENTS)
    (label, steps), *others = duration_steps(field.layout, asked[0]).items()
    periods = positive_numbers("return_period", asked[1], None, "")
    if others or len(periods) != 2 or periods[0] >= periods[1]:
        raise ExtremofitError("events have one duration, and return_period=(mildest, rarest)")
    areas = find_areas(field, area, weights)
    catchment = climate.catchment(union_of(field, areas, weights))
    record = SyntheticRecord(design.fit, catchment, areas, design.seed)
    (mildest,), (sites, place) = catchment.rates(periods[:1]), _site_axes(record)
    if (count := size * steps * sites.size) > _MOST_VALUES:
        raise ExtremofitError(f"{count:,} values pass the limit of {_MOST_VALUES:,}; lower size=")
    rates = np.diff(totals := np.geomspace(1 / periods[1], 1 / periods[0], size), prepend=0)
    years = 1 / (totals - rates / 2)
    levels = design.return_levels(catchment, [steps], mildest * periods[0] / years)[steps].estimate
    rows = int(min(_DRAWN // len(record.cover), _HELD * size / mildest))
    rows = max(rows, _CHOICE * size * steps)
    # Each event takes the storm whose rank is due, unless a rarer one has taken it.
    ranks = np.maximum.accumulate(rows * mildest * periods[0] / years - np.arange(size) - 1)
    ranks = ranks.clip(0, (_HELD - 1) * size).astype(np.int64) + np.arange(size)
    values, months = _ranked_storms(record, rows, steps, ranks, core.Work(design.n_jobs, progress))
    means, drawn = levels.to_numpy(), values.mean(axis=2, dtype=float) @ record.cover.weights
    if is_scaled := values.min() >= 0 < drawn.min():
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
        "scale" if is_scaled else "shift": (
            "event",
            change,
            "change from the storm drawn",
            "1" if is_scaled else units,
        ),
        "weight": (sites.dims, sites.values, "share of the area", "1"),
        "step_mean": (("event", "area", "step"), record.weights @ values, "areal mean", units),
    }
    if months.min() >= 0:
        variables["month"] = "event", (months + 1).astype(np.int8), "month", "1"
        variables["season"] = "event", _SEASONS[(months + 1) % 12 // 3], "season", ""
    name += "_value" * (name in {*variables, *sites.coords, "event", "area", "step"})
    variables = {
        name: (("event", *sites.dims, "step"), fields, field.name or name, units),
        **variables,
    }
    events = xr.Dataset(coords=sites.coords).assign_coords(area=list(map(str, areas)))
    for key, (dims, array, text, unit) in variables.items():
        events[key] = dims, array, {"long_name": text} | ({"units": unit} if unit else {})
    clock = {"step_seconds": field.layout.step_seconds} if field.layout.step_seconds else {}
    events.coords["step"] = "step", np.arange(steps, dtype=np.int32), clock
    beyond = periods[1] / (catchment.layout.n_rows / catchment.per_year)
    core.announce(notes := [*catchment.area.notes, *extrapolation_notes(beyond)])
    events.attrs = {"title": "Design events", "duration": str(label)}
    events.attrs |= {"comment": " ".join(notes)} if notes else {}
    events.attrs["family"] = design.fit.process.family.name
    return as_cf(events.isel(area=0, drop=True) if None in areas else events, field.layout)


def _ranked_storms(
    record: SyntheticRecord, rows: int, steps: int, ranks: Ints, work: core.Work
) -> tuple[Floats, Ints]:
    """The windows (events, points, steps) of the mean's peaks of these ranks, and their months.

    Only the best so far are held. Without an annual cycle the months are -1.
    """
    catchment, length = record.catchment, min(max(record.length, 8 * steps), rows)
    dates, times, size = dates_of(catchment.field, 1), np.arange(length), ranks[-1] + 1
    try:
        sampler = record.sampler(length)
    except ExtremofitError:  # the levels do not rest on it
        sampler = record.sampler(length, "approximate")
    year = np.array([-1]) if dates is None else months_of(dates)

    def search(number: int) -> tuple[Floats, Floats, Ints]:
        # Pieces start all round the year, since together they may be shorter than one.
        months = year[(int(number * 0.618034 * len(year)) + times) % len(year)]
        values = record.piece(sampler, number, None if dates is None else months)
        means = running_mean(catchment.sign * record.cover.weights @ values, times, steps)
        means, apart = means[: length - steps + 1], 2 * steps * catchment.layout.has_time
        starts = np.flatnonzero(means == maximum_filter1d(means, 2 * apart + 1))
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
    place, weights = (
        tuple(map(np.searchsorted, kept, cells)) or (None,),
        np.zeros([*map(len, kept)]),
    )
    weights[place] = cover.weights
    labels = {n: c for n, c in coords_of(catchment.field).items() if set(c.dims) <= set(dims)}
    box = xr.Dataset(coords=labels).isel(dict(zip(dims, kept, strict=True)))
    return xr.DataArray(weights, box.coords, dims), place
