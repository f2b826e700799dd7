"""Synthetic records in the data's units, drawn in pieces: dated years, and sites' own series."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any
from uuid import uuid4

import numpy as np
import xarray as xr

from extremofit._core import (
    ExtremofitError,
    Floats,
    Ints,
    Seed,
    Work,
    announce,
    as_generator,
    check_count,
)
from extremofit.data import coords_of, season_of
from extremofit.estimation import Fit
from extremofit.io import as_cf
from extremofit.margins import Margins, step_values
from extremofit.risk.areas import Area, Cover
from extremofit.risk.catchments import Catchment, Climate
from extremofit.risk.places import Places
from extremofit.risk.reduction import resolved_points
from extremofit.simulation import Sampler, SimulationSites

_PIECE, _LONGEST_PIECE = 2**22, 2**17  # values, and time steps
_MOST_STEPS = 10**8
_IN_MEMORY = 2**26  # values; a longer record is a dask array
_POINTS = 24, 48, 256  # between gauges: for each sub-catchment, at least, and at most
_START = np.datetime64("2001-01-01", "s")


@dataclass(frozen=True, eq=False)
class SyntheticRecord:
    """Independent pieces of the fitted process over a catchment, with its margins.

    A piece has `least_rows` or more, unless only `rows` are wanted in all.
    """

    fit: Fit
    catchment: Catchment
    rows: int
    seed: int
    n_areas: int = 1
    least_rows: int = 1
    method: str = "exact"

    @cached_property
    def cover(self) -> Cover:
        """The points that are drawn: all sites of the area, or some points between the gauges."""
        if not self.catchment.area.is_between_gauges:
            return self.catchment.cover
        count = np.clip(self.n_areas * _POINTS[0], *_POINTS[1:])
        count = min(count, max(resolved_points(self.fit, self.catchment.area), self.n_areas))
        return self.catchment.cover.coarsened(round(count))[0]

    @cached_property
    def length(self) -> int:
        """The rows of a piece."""
        usual = min(_PIECE // len(self.cover.weights), _LONGEST_PIECE)
        return min(max(usual, self.least_rows), self.rows)

    def weights_of(self, areas: Mapping[Any, Area]) -> Floats:
        """The weights (areas, points) of the means over parts of the catchment."""
        covers = (self.catchment.part(area) for area in areas.values())
        return np.array([cover.shares(self.cover.positions) for cover in covers])

    def piece(self, number: int, months: Ints | None) -> Floats:
        """The values (points, rows) of one piece, or of as many of its rows as have `months`."""
        catchment, (sampler, index) = self.catchment, self.sampler
        frechet = sampler.draw(np.random.default_rng([self.seed, number]))[index]
        chances = -np.expm1(-1 / frechet[:, : None if months is None else len(months)])
        if catchment.area.is_between_gauges:
            where = {"points": self.cover.positions, "heights": self.cover.heights}
        else:
            where = {"sites": catchment.among_margins(catchment.observed.sites)}
        return step_values(catchment.margins, chances, months, **where).astype(np.float32)

    @cached_property
    def sampler(self) -> tuple[Sampler, Any]:
        """On the box around the cells of a grid, if they fill enough of it; else on the points."""
        places, finder = Places.of(self.fit.raw), self.catchment.climate.finder
        layout, index, mask = places.require_layout(), (None, ...), None
        if layout.site_shape:
            layout, index = places.network(self.cover.positions), ...
        if finder.field.layout.kind == "grid" and finder.field.layout.site_shape:
            cells = finder.cells(self.catchment.observed.sites)
            cells -= cells.min(axis=0)
            if math.prod(box := tuple((cells.max(axis=0) + 1).tolist())) <= 8 * len(cells):
                layout, index = replace(places.require_layout(), site_shape=box), tuple(cells.T)
                mask = np.zeros(box, dtype=bool)
                mask[index] = True
        sites = SimulationSites.of(
            replace(layout, n_rows=self.length), np.arange(self.length), mask
        )
        return self.fit.process.sampler(self.fit.theta, sites, self.method), index


def site_series(fit: Fit, margins: Margins, sites: Ints, seed: int) -> Floats:
    """A long synthetic record (sites, rows) of each site by itself."""
    places, rows = Places.of(fit.raw), _LONGEST_PIECE
    chances = (np.arange(rows) + 0.5) / rows
    if places.has_time:
        layout = (
            places.network(np.zeros((1, places.n_space)))
            if places.n_space
            else places.require_layout()
        )
        one = SimulationSites.of(replace(layout, n_rows=rows), np.arange(rows), None)
        sampler = fit.process.sampler(fit.theta, one, "approximate")
        chances = chances[
            np.argsort(np.argsort(-sampler.draw(np.random.default_rng(seed)).ravel()))
        ]
    return step_values(margins, np.broadcast_to(chances, (len(sites), rows)), sites=sites)


def dates_of(climate: Climate, years: int) -> Any:
    """The time steps of whole years from 2001 on, in the part of the year that the data cover."""
    step = np.timedelta64(round(climate.layout.step_seconds or 0), "s")
    end = (_START.astype("datetime64[Y]") + years).astype(_START.dtype)
    if (count := (end - _START) / step) > _MOST_STEPS:
        raise ExtremofitError(
            f"years={years:,} would be {count:,.0f} time steps, and the limit is {_MOST_STEPS:,}; "
            "draw several shorter records, with other values of rng="
        )
    dates = np.arange(_START, end, step)
    if (season := season_of(climate.field)) is None:
        return dates
    days = (dates - dates.astype("datetime64[M]")).astype("timedelta64[D]").astype(np.int64)
    return dates[season[months_of(dates), days]]


def months_of(dates: Any) -> Ints:
    """From 0 for January."""
    return np.asarray(dates.astype("datetime64[M]").astype(np.int64) % 12)


def has_annual_cycle(climate: Climate) -> bool:
    """Whether the record has a clock, with steps shorter than a year, and spans a year."""
    layout = climate.layout
    if not (layout.has_time and layout.step_seconds and layout.step_seconds >= 1):
        return False
    return 2 < climate.finder.places.rows_per_year(None) <= layout.n_rows / 0.9


def synthetic_years(
    fit: Fit,
    climate: Climate,
    years: Any,
    area: Any,
    others: dict[str, Any],
    *,
    rng: Seed,
    method: str,
    work: Work,
) -> xr.DataArray:
    """A dated record of the data's sites, or of the means over areas.

    `others` are the options that say where to draw in another way.
    """
    if years is None:
        raise ExtremofitError("area= belongs to years=; give both, as in years=1000")
    for name in (name for name, value in others.items() if value is not None):
        raise ExtremofitError(f"years= draws one record of the data's sites; leave out {name}=")
    seed = int(as_generator(rng).integers(2**63))
    years, layout = check_count("years", years), climate.layout
    if not has_annual_cycle(climate):
        raise ExtremofitError("years= needs a dated record of a year or more; give rows=")
    areas, whole = climate.finder.find_with_union(area, None)
    dates, catchment = dates_of(climate, years), climate.catchment(whole)
    record = SyntheticRecord(fit, catchment, len(dates), seed, len(areas), method=method)
    weights = None if area is None else record.weights_of(areas)
    shape = layout.site_shape if area is None else (len(areas),)
    about = {"chi_error": record.sampler[0].chi_error, "family": fit.process.family.name}
    announce(() if area is None else catchment.notes)

    def block(number: int) -> Any:
        values = record.piece(number, months_of(dates[number * record.length :][: record.length]))
        if weights is not None:
            return (weights @ values).astype(np.float32)
        found = np.full((math.prod(shape), values.shape[1]), np.nan, np.float32)
        found[catchment.observed.sites] = values
        return found.reshape(*shape, -1)

    lengths = np.diff([*range(0, len(dates), record.length), len(dates)]).tolist()
    if math.prod(shape) * len(dates) <= _IN_MEMORY:
        values = np.concatenate(work.map(block, range(len(lengths)), "simulating"), axis=-1)
    else:
        values = _lazy(block, shape, lengths)
    time, dims = layout.dims[-1], layout.dims[:-1] if area is None else ("area",)
    coords: dict[str, Any] = {
        n: c for n, c in coords_of(climate.field).items() if time not in c.dims
    }
    coords = (coords if area is None else {"area": list(map(str, areas))}) | {time: dates}
    about |= {"units": climate.field.units} if climate.field.units else {}
    found = xr.DataArray(values, coords, (*dims, time), climate.field.name or "simulated", about)
    if area is None:
        return as_cf(found, layout)
    return as_cf(found.isel(area=0, drop=True) if None in areas else found)


def _lazy(block: Any, shape: tuple[int, ...], lengths: list[int]) -> Any:
    """A dask array whose chunks along the last axis are drawn when they are read."""
    try:
        import dask.array as da
    except ImportError as error:
        raise ExtremofitError(
            f"over {_IN_MEMORY:,} values are drawn lazily, which needs dask; install it "
            'with pip install "extremofit[dask]", or ask for fewer years'
        ) from error
    return da.map_blocks(  # type: ignore[attr-defined, no-untyped-call]
        lambda block_id: block(block_id[-1]),
        chunks=(*((size,) for size in shape), tuple(lengths)),
        dtype=np.float32,
        meta=np.zeros((0,) * (len(shape) + 1), np.float32),
        name=f"simulated-{uuid4().hex}",
    )
