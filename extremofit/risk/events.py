"""Design events: the largest storms of a synthetic record, scaled to the design levels."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.ndimage import maximum_filter1d

from extremofit._core import (
    ExtremofitError,
    Floats,
    Ints,
    announce,
    check_count,
    count_workers,
    progress_bar,
    thread_map,
)
from extremofit.data import coords_of
from extremofit.io import as_cf
from extremofit.margins import duration_steps
from extremofit.risk.areas import Area
from extremofit.risk.catchments import Climate
from extremofit.risk.levels import Design, extrapolation_notes, rates_of
from extremofit.risk.probabilities import positive_numbers
from extremofit.risk.synthetic import SyntheticRecord, dates_of, has_annual_cycle, months_of

_MOST_VALUES, _MOST_EVENTS = 250_000_000, 10_000
_DRAWN = 2**24  # values that are searched for events, unless a shorter record holds enough
_CHOICE = 20  # windows for each event, at least
_SEASONS = np.array(["DJF", "MAM", "JJA", "SON"])


def areal_events(
    design: Design,
    climate: Climate,
    area: Any,
    weights: Any,
    *,
    duration: Any,
    return_period: Any,
    size: int,
    progress: bool | None,
) -> xr.Dataset:
    """Events over an area, from the rarest down, whose rates add up to those of its levels."""
    (label, steps), *others = duration_steps(climate.layout, duration).items()
    periods = positive_numbers("return_period", return_period, None, "")
    if others or len(periods) != 2 or periods[0] >= periods[1]:
        raise ExtremofitError(
            "events have one duration, and return_period=(mildest, rarest), such as (2, 1000)"
        )
    size, (areas, whole) = (
        check_count("size", size, 2, _MOST_EVENTS),
        climate.finder.find_with_union(area, weights),
    )
    design.fit.process.require_windows()
    catchment = climate.catchment(whole)
    (mildest,) = rates_of(catchment, periods[:1])
    points = len(SyntheticRecord(design.fit, catchment, 1, 0, len(areas)).cover.weights)
    rows = max(_CHOICE * size * steps, int(min(_DRAWN // points, size / mildest)))
    record = SyntheticRecord(design.fit, catchment, rows, design.seed, len(areas), 8 * steps)
    sites, place = _site_axes(record)
    if (count := size * steps * math.prod(sites.shape)) > _MOST_VALUES:
        raise ExtremofitError(
            f"this would be {count:,} values, and the limit is {_MOST_VALUES:,}; lower size="
        )
    totals = np.geomspace(1 / periods[1], 1 / periods[0], size)
    rates = np.diff(totals, prepend=0)
    years = 1 / (totals - rates / 2)
    levels = design.levels(catchment, [steps], mildest * periods[0] / years, by_rate=True)[steps]
    values, months = _largest_storms(record, steps, size, design.work.n_jobs, progress=progress)
    drawn, means = (
        values.mean(axis=2, dtype=np.float64) @ record.cover.weights,
        levels.estimate.to_numpy(),
    )
    units = {"units": climate.field.units} if climate.field.units else {}
    variables: dict[str, Any] = {
        "rate": ("event", rates, {"long_name": "yearly rate", "units": "year-1"}),
        "return_period": ("event", years, {"units": "year"}),
        "areal_mean": ("event", means, {"long_name": "mean over the area and the steps", **units}),
    }
    if values.min() >= 0 < drawn.min():
        values *= (means / drawn)[:, None, None]
        variables["scale"] = (
            "event",
            means / drawn,
            {"long_name": "factor on the storm drawn", "units": "1"},
        )
    else:
        values += (means - drawn)[:, None, None]
        variables["shift"] = (
            "event",
            means - drawn,
            {"long_name": "addition to the storm drawn", **units},
        )
    if has_annual_cycle(climate):
        variables["month"] = "event", (months + 1).astype(np.int8), {"units": "1"}
        variables["season"] = "event", _SEASONS[(months + 1) % 12 // 3]
    notes = (
        *catchment.notes,
        *extrapolation_notes(periods[1] / periods[0] / (mildest * climate.layout.n_rows)),
    )
    announce(notes)
    about = {
        "duration": str(label),
        "family": design.fit.process.family.name,
        "comment": " ".join(notes),
    }
    return _dataset(record, areas, values, sites, place, xr.Dataset(variables, attrs=about))


def _largest_storms(
    record: SyntheticRecord, steps: int, size: int, n_jobs: int | None, *, progress: bool | None
) -> tuple[Floats, Ints]:
    """The windows (size, points, steps) of the most extreme peaks of the mean, and their months."""
    climate, sign = record.catchment.climate, record.catchment.sign
    year = months_of(dates_of(climate, 1)) if has_annual_cycle(climate) else np.zeros(1, np.int64)
    apart = 2 * steps * climate.layout.has_time

    def search(number: int) -> tuple[Floats, Floats, Ints]:
        # Pieces start all round the year, since together they may be shorter than one.
        months = year[(int(number * 0.618034 * len(year)) + np.arange(record.length)) % len(year)]
        values = record.piece(number, months if len(year) > 1 else None)
        sums = np.append(0, (sign * record.cover.weights @ values).cumsum())
        means = (sums[steps:] - sums[:-steps]) / steps
        starts = np.flatnonzero(means == maximum_filter1d(means, 2 * apart + 1))
        starts = starts[
            np.argsort(-means[starts], kind="stable")[: min(size, record.length // steps)]
        ]
        windows = values[:, starts[:, None] + np.arange(steps)].swapaxes(0, 1)
        return means[starts], windows, months[starts + steps // 2]

    pieces, at_once, _ = (
        range(math.ceil(record.rows / record.length)),
        count_workers(n_jobs),
        record.sampler,
    )
    best: list[Any] = []
    with progress_bar(len(pieces), "events", progress) as bar:
        for first in pieces[::at_once]:
            found = thread_map(search, pieces[first : first + at_once], n_jobs=n_jobs)
            merged = [np.concatenate(part) for part in zip(*best, *found, strict=True)]
            order = np.argsort(-merged[0], kind="stable")[:size]
            best = [[part[order] for part in merged]]
            bar.update(len(found))
    _, windows, months = best[0]
    chosen = np.arange(size) * len(months) // size
    return (windows, months) if len(months) == size else (windows[chosen], months[chosen])


def _site_axes(record: SyntheticRecord) -> tuple[xr.DataArray, Any]:
    """The weights on the box of sites that holds the area, and where its points lie in that."""
    climate, cover = record.catchment.climate, record.cover
    if cover.table is not None:
        coords = {name: ("point", column.to_numpy()) for name, column in cover.table.items()}
        return xr.DataArray(cover.weights, coords, "point"), (slice(None),)
    layout, dims = climate.layout, climate.layout.dims[:-1]
    cells = climate.finder.cells(record.catchment.observed.sites).T
    kept = [np.arange(i.min(), i.max() + 1) if layout.kind == "grid" else i for i in cells]
    place = tuple(map(np.searchsorted, kept, cells)) or (None,)
    weights = np.zeros(tuple(map(len, kept)))
    weights[place] = cover.weights
    labels = xr.Dataset(
        coords={n: c for n, c in coords_of(climate.field).items() if set(c.dims) <= set(dims)}
    )
    return xr.DataArray(
        weights, labels.isel(dict(zip(dims, kept, strict=True))).coords, dims
    ), place


def _dataset(
    record: SyntheticRecord,
    areas: Mapping[Any, Area],
    values: Floats,
    sites: xr.DataArray,
    place: Any,
    events: xr.Dataset,
) -> xr.Dataset:
    climate, (size, _, steps) = record.catchment.climate, values.shape
    fields = np.full((size, *sites.shape, steps), np.nan, np.float32)
    fields[(slice(None), *place)] = values
    units = {"units": climate.field.units} if climate.field.units else {}
    clock = {"step_seconds": seconds} if (seconds := climate.layout.step_seconds) else {}
    means = record.weights_of(areas).astype(np.float32) @ values
    about = {"long_name": "mean over the area in each step", **units}
    events = events.assign(
        weight=sites.assign_attrs(long_name="share of the area", units="1"),
        step_mean=(("event", "area", "step"), means, about),
    ).assign_coords(
        step=("step", np.arange(steps, dtype=np.int32), clock), area=list(map(str, areas))
    )
    events = events.isel(area=0, drop=True) if None in areas else events
    name = re.sub(r"\W+", "_", climate.field.name).strip("_") or "value"  # as NetCDF allows it
    name += "_value" * (name in {*events.variables, *events.dims})
    events = events.assign({name: (("event", *sites.dims, "step"), fields, units)})
    return as_cf(events[[name, *list(events)[:-1]]], climate.layout)
