"""Simulations from a fit: dated years in the data's units, and the sites and rows of others."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple
from uuid import uuid4

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import cdist

from extremofit import _core as core
from extremofit import data
from extremofit._core import ExtremofitError, Floats, Ints, Work, check_count
from extremofit.data import Field, Layout, coords_of, is_wide
from extremofit.estimation import Fit
from extremofit.extremogram import Counter, EmpiricalExtremogram
from extremofit.io import as_cf, as_field
from extremofit.margins import Margins, describe_fit, place_tail, step_values
from extremofit.risk.areas import Area, Cover, find_areas, union_of
from extremofit.risk.catchments import Catchment, Climate
from extremofit.risk.mapping import QuantileMapping
from extremofit.risk.places import Places
from extremofit.risk.reduction import pair_losses
from extremofit.simulation import Sampler, SimulationSites, require_room

_PIECE, _LONGEST_PIECE = 2**22, 2**17  # values, and time steps
_BLOCK, _BLOCK_SECONDS = 2**11, 30 * 86_400  # what is drawn at once: the longer of the two
_MOST_STEPS = 10**8
_LEARNT_ROWS, _LEARNT_YEARS = 2**18, 100  # at most, for each site of a quantile mapping
_SECOND, _WEEK = pd.Timedelta(seconds=1), pd.Timedelta(days=7)
_MONTH = np.timedelta64(2_629_746, "s")
_IN_MEMORY = 2**26  # values; a longer record is a dask array
_POINTS = 24, 48, 256  # between gauges: for each sub-catchment, at least, and at most


class _Series(NamedTuple):
    """Draws `rows` in independent blocks, as a long max-stable field can take quadratic time."""

    sampler: Sampler
    rows: int
    points: Any = ...  # where they lie in a block

    def draw(self, rng: np.random.Generator) -> Floats:
        """(points, rows), with unit Fréchet margins."""
        starts = range(0, self.rows, length := self.sampler.sites.layout.n_rows)
        blocks = [self.sampler.draw(rng)[self.points].reshape(-1, length) for _ in starts]
        return np.hstack(blocks)[:, : self.rows]


def _block_rows(layout: Layout, rows: int, steps: int = 1) -> int:
    """Enough that few storms, or windows of `steps`, are cut; and a nearly even share of `rows`."""
    most = max(_BLOCK, _BLOCK_SECONDS / (layout.step_seconds or math.inf), 8 * steps)
    return math.ceil(rows / math.ceil(rows / most))


class SyntheticRecord:
    """Independent pieces of the fitted process over a catchment, with its margins.

    The points of its `cover` are the area's sites, or lie between the gauges. `weights` (areas,
    points) give the means over its parts.
    """

    def __init__(
        self, fit: Fit, catchment: Catchment, parts: Mapping[Any, Area], seed: int
    ) -> None:
        catchment.require_rows(Places.of(fit.raw))
        self.fit, self.catchment, self.seed, self.cover = fit, catchment, seed, catchment.area.cover
        covers = [area.cover for area in parts.values()]
        if catchment.area.is_between_gauges:
            count = np.clip(len(parts) * _POINTS[0], *_POINTS[1:])
            if catchment.area.outline is not None:
                # A mean of n points keeps 1 / n of a nugget: as much as close gauges do not show.
                fitted, seen, nugget = np.transpose([pair_losses(fit, c) for c in covers])
                enough = fitted / np.minimum(fitted - seen, nugget).clip(1e-12)
                count = min(count, enough.clip(1).sum())
            self.cover = self.cover.coarsened(round(count))
            if len(covers) > 1:
                self.cover = _reaching(self.cover, covers, catchment.area)
        else:
            covers = [catchment.observed(area).cover for area in parts.values()]
        self.weights = np.array([cover.shares(self.cover.positions) for cover in covers], "f4")
        self.length = min(_PIECE // len(self.cover), _LONGEST_PIECE)
        self._mapped = self._mapping()

    def series(self, rows: int, method: str = "exact", steps: int = 1) -> _Series:
        """What draws pieces of `rows`, in which windows of `steps` are looked for.

        It draws the box around the cells of a grid if they fill enough of it, and else the points.
        """
        layout, places, mask = self.catchment.layout, self.catchment.places, None
        index: Any = ...
        process, is_between = self.fit.process, self.catchment.area.is_between_gauges
        if layout.spacing:
            cells = (cells := places.cells(self.cover.sites)) - cells.min(axis=0)
            box = tuple((cells.max(axis=0) + 1).tolist())
        is_sparse = layout.spacing and math.prod(box) > 8 * len(cells)
        if is_between or is_sparse or is_wide(layout) or len(self.cover) == 1:
            layout, process = places.network(places.local(self.cover.positions)), process.typical()
        elif layout.spacing:
            layout, index = replace(layout, site_shape=box), tuple(cells.T)
            mask = np.zeros(box, bool)
            mask[index] = True
        elif layout.site_shape:
            names = tuple(places.labels(self.cover.sites))
            layout = data.reorder_sites(data.blank_field(replace(layout, n_rows=1)), names).layout
        layout = replace(layout, n_rows=_block_rows(layout, rows, steps))
        sites = SimulationSites.of(layout, np.arange(layout.n_rows), mask)
        return _Series(process.sampler(self.fit.theta, sites, method), rows, index)

    def piece(self, series: _Series, number: int, months: Ints | None) -> Floats:
        """The values (points, rows) of one piece, or of as many of its rows as have `months`."""
        series = series if months is None else series._replace(rows=len(months))
        frechet = series.draw(np.random.default_rng([self.seed, number]))
        where: dict[str, Any] = {"points": self.cover.positions, "heights": self.cover.heights}
        if not self.catchment.area.is_between_gauges:
            where = {"sites": self.catchment.among_margins(self.cover.sites)}
        values = step_values(self.catchment.margins, -np.expm1(-1 / frechet), months, **where)
        return (self._mapped(values, months) if self._mapped else values).astype(np.float32)

    def _mapping(self) -> Callable[..., Floats] | None:
        """It needs a dated year or more, and tails that were fitted to declustered peaks."""
        catchment, margins, cover = self.catchment, self.catchment.margins, self.cover
        dates = dates_of(catchment.field, 1)
        if margins.method != "gpd" or describe_fit(margins)[0].takes_rows or dates is None:
            return None
        months = np.tile(months_of(dates), np.clip(_LEARNT_ROWS // len(dates), 1, _LEARNT_YEARS))
        mapping = QuantileMapping(catchment, _typical_site(self.fit, len(months)).draw, months)
        if catchment.area.is_between_gauges:
            tail = place_tail(margins, 1, cover.positions, cover.heights)
        else:
            tail = catchment.site_tails(cover.sites, 1)
        return partial(mapping, index=mapping.index(tail))


def _reaching(cover: Cover, parts: list[Cover], whole: Area) -> Cover:
    """With a point more for each small part that lies apart, and would get another's weather."""
    middles = np.unique(np.vstack([part.coarsened(1).positions for part in parts]), axis=0)
    is_far = cdist(middles, cover.positions).min(axis=1) ** 2 > whole.outline.area / len(cover)
    points = np.vstack([cover.positions, middles[is_far]])
    return Cover(points, whole.cover.shares(points), np.full(len(points), -1))


def _typical_site(fit: Fit, rows: int) -> _Series:
    """What draws the series of one site."""
    places = Places.of(fit.raw)
    layout = places.network(np.zeros((1, places.n_space)))
    layout = replace(layout, n_rows=_block_rows(layout, rows))
    where = SimulationSites.of(layout, np.arange(layout.n_rows), None)
    return _Series(fit.process.typical().sampler(fit.theta, where, "approximate"), rows)


def site_series(fit: Fit, margins: Margins, sites: Ints, seed: int) -> Floats:
    """A long synthetic record (sites, rows) of each site by itself."""
    rows = np.arange(_LONGEST_PIECE)
    if Places.of(fit.raw).has_time:
        frechet = _typical_site(fit, len(rows)).draw(np.random.default_rng(seed))
        rows = np.argsort(np.argsort(-frechet.ravel()))
    return step_values(margins, np.tile((rows + 0.5) / len(rows), (len(sites), 1)), sites=sites)


def dates_of(field: Field, years: int) -> Any:
    """The time steps of whole years from 2001 on, in the part of the year that the data cover.

    None unless the record has a clock, with steps shorter than a year, and spans a year; and for a
    season whose dates are unknown, as they are to loaded margins.
    """
    layout = field.layout
    start, end = (np.datetime64("2001") + np.array([0, years])).astype("M8[s]")
    if not (layout.has_time and (step := np.timedelta64(round(layout.step_seconds or 0), "s"))):
        return None
    if not 2 < (per_year := Places.on(layout).rows_per_year(None)) <= layout.n_rows / 0.9:
        return None
    if (end - start) / step > _MOST_STEPS:
        raise ExtremofitError(f"years= may make {_MOST_STEPS:,} time steps; draw several records")
    dates = np.arange(start, end, step)
    if (months := round(step / _MONTH)) and abs(step / _MONTH - months) < 0.02:
        dates = np.arange(start, end, months, dtype="M8[M]").astype("M8[s]")
    if (season := data.season_of(field)) is None:
        return dates if per_year * (step / _MONTH) > 11.5 else None
    days = (dates - dates.astype("M8[M]")).astype("m8[D]").astype(int)
    return dates[season[months_of(dates), days]]


def months_of(dates: Any) -> Ints:
    """From 0 for January."""
    return np.asarray(dates.astype("M8[M]").astype(np.int64) % 12)


def synthetic_years(
    fit: Fit, climate: Climate, years: Any, area: Any, rng: Any, method: str, work: Work
) -> xr.DataArray:
    """A dated record of the data's sites, or of the means over areas."""
    field, (*dims, time) = climate.field, climate.field.layout.dims
    if (dates := dates_of(field, check_count("years", years, 1, 10**6))) is None:
        raise ExtremofitError(
            "years= needs a dated record of a year or more, and for a season margins that were "
            "just fitted to it; else give rows="
        )
    areas, seed = find_areas(field, area, None), int(core.as_generator(rng).integers(2**63))
    record = SyntheticRecord(fit, climate.catchment(union_of(field, areas, None)), areas, seed)
    series = record.series(length := min(record.length, len(dates)), method)
    shape = field.layout.site_shape if area is None else (len(areas),)
    starts = range(0, len(dates), length)

    def block(number: int) -> Any:
        values = record.piece(series, number, months_of(dates[starts[number] :][:length]))
        if area is not None:
            return record.weights @ values
        found = np.full((math.prod(shape), values.shape[1]), np.nan, np.float32)
        found[record.cover.sites] = values
        return found.reshape(*shape, -1)

    if math.prod(shape) * len(dates) <= _IN_MEMORY:
        values = np.concatenate(work.map(block, range(len(starts)), "simulating"), axis=-1)
    else:
        values = _lazy(block, (*zip(shape), tuple(np.diff([*starts, len(dates)]).tolist())))
    about = {"family": fit.process.family.name, "chi_error": series.sampler.chi_error}
    about |= {"units": field.units} if field.units else {}
    coords: dict[str, Any] = {n: c for n, c in coords_of(field).items() if time not in c.dims}
    if area is not None:
        core.announce(record.catchment.area.notes)
        dims, coords = ["area"], {"area": list(map(str, areas))}
    coords[time] = dates
    found = xr.DataArray(values, coords, (*dims, time), field.name or "simulated", about)
    if area is None:
        return as_cf(found, field.layout)
    return as_cf(found.isel(area=0, drop=True) if None in areas else found)


def _lazy(block: Any, chunks: tuple[tuple[int, ...], ...]) -> Any:
    """A dask array whose chunks along the last axis are drawn when they are read."""
    try:
        from dask.array import map_blocks
    except ImportError as error:
        raise ExtremofitError('so many years need dask; pip install "extremofit[dask]"') from error
    meta, name = np.zeros((0,) * len(chunks), np.float32), f"simulated-{uuid4().hex}"
    return map_blocks(lambda block_id: block(block_id[-1]), chunks=chunks, meta=meta, name=name)


def simulation_template(
    raw: EmpiricalExtremogram,
    counter: Counter | None,
    *,
    shape: Any,
    rows: int | None,
    like: Any,
    spacing: Any,
) -> dict[str, Any]:
    """The arguments that tell the simulator where to draw."""
    asked = {"shape": shape, "rows": rows, "like": like}
    if len(chosen := [f"{name}=" for name, value in asked.items() if value is not None]) > 1:
        raise ExtremofitError(f"give one of shape=, rows= and like=, not {' and '.join(chosen)}")
    if spacing is not None and shape is None:
        raise ExtremofitError("spacing= belongs to shape=; give a shape, or leave it out")
    layout = raw.layout
    field = None if like is None else _in_same_units(as_field(like), layout)
    drawn = layout if field is None else field.layout
    if is_wide(layout) and shape is None and drawn and drawn.distortion > data.MOST_DISTORTION:
        raise data.too_wide("the grid is too large to simulate on one plane")
    if field is not None:
        return {"like": field}
    if shape is not None:
        return {"shape": shape, "spacing": _spacing(layout) if spacing is None else spacing}
    if layout is None:
        raise ExtremofitError("a fit from a table has no sites of its own; give shape= or like=")
    if rows is None:
        return {"like": layout if counter is None else counter.field}
    if layout.record is None:
        raise ExtremofitError("these data are one field without rows; give size= for several")
    layout = replace(layout, n_rows=check_count("rows", rows))
    return {"like": layout if counter is None else _same_sites(counter.field, layout)}


def _same_sites(field: Field, layout: Layout) -> Field:
    """A blank field with the sites of `field`, empty ones too, and the rows of `layout`.

    Those of a record of whole years are dated from its start.
    """
    require_room(layout)
    blank = np.where(np.isnan(field.values).all(axis=-1, keepdims=True), np.nan, 0.0)
    values = np.broadcast_to(np.asarray(blank), (*layout.site_shape, layout.n_rows))
    found, stamps = replace(data.with_rows(field, layout), values=values), data.stamps_of(field)
    step = pd.Timedelta(seconds=layout.step_seconds or 0)
    if not isinstance(stamps, pd.DatetimeIndex) or layout.per_year or not _SECOND <= step <= _WEEK:
        return found
    dates = pd.date_range(stamps[0], periods=layout.n_rows, freq=step, unit="s")
    time = layout.dims[-1]
    return data.with_coordinates(found, coords_of(found) | {time: xr.Variable(time, dates)})


def _spacing(layout: Layout | None) -> Any:
    if layout is None:
        return 1
    if layout.kind != "grid":
        raise ExtremofitError(
            "stations have no spacing for a grid of this shape; give spacing= as well, or rows= "
            "to draw at the stations"
        )
    return layout.spacing + (layout.time_spacing,) * layout.has_time


def _in_same_units(field: Field, fitted: Layout | None) -> Field:
    """Parameters are per unit of distance and time, so other units would change their meaning."""
    if fitted is None:
        return field
    ours, theirs = _units(fitted), _units(field.layout)
    for axis, unit in ours.items():
        if unit and theirs[axis] and unit != theirs[axis]:
            raise ExtremofitError(
                f"the fit measures {axis} in units of {unit}, but like= in units of "
                f"{theirs[axis]}; convert the coordinates, or read both with one time_unit="
            )
    return field


def _units(layout: Layout) -> dict[str, str]:
    clock = layout.step_seconds if layout.has_time else None
    time = f"{clock / layout.time_spacing:.6g} s" if clock else ""
    return {"distance": layout.space_unit, "time": time}
