"""The largest value of each site in each year, season, month, day or run of steps."""

from __future__ import annotations

import datetime as dt
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from extremofit._core import ExtremofitError, Ints, Note, announce, check_choice, check_count
from extremofit.data import (
    DERIVED,
    INCREASING,
    Field,
    calendar_part,
    coords_of,
    days_in,
    describe,
    is_calendar,
    is_lazy,
    months_since_year_zero,
    season_of,
    stamps_of,
    with_options,
)
from extremofit.io import Data, as_field, rebuild, screened

_MONTHS = {"year": 12, "season": 3, "month": 1}
_DAY = 86_400.0
_PIECE = 1 << 22  # values reduced at a time, which bounds the temporary arrays


def block_maxima(
    data: Data,
    block: Literal["year", "season", "month", "day"] | int = "year",
    *,
    coverage: float = 0.8,
    start_month: int = 1,
    replicates: bool = True,
) -> Field:
    """The maximum at each site over each block of time.

    Parameters
    ----------
    data : Field, or anything that `as_field` takes
        Data with a time axis. Lazy data give lazy maxima.
    block : {"year", "season", "month", "day"} or int
        A period of the calendar, or a number of time steps. Seasons are DJF, MAM, JJA and SON.
    coverage : float
        A maximum is missing unless the site has this share of the block's own time steps, since
        the maximum of a partial block is too small. In a record of summers, those of the summer.
    start_month : int
        The month in which a year starts, such as 10 for water years. A year is labelled by the
        year in which it starts.
    replicates : bool
        Whether the maxima are independent rows. If not, they form a time axis of blocks.

    Returns
    -------
    Field
        One row a block. Blocks that the record covers too little of are left out.

    Examples
    --------
    >>> import extremofit as xf
    >>> xf.block_maxima([1, 5, 2, 4, 3, 9], 3).values.tolist()
    [5.0, 9.0]
    """
    field = as_field(data)
    if not field.layout.has_time:
        raise ExtremofitError(
            f"block maxima need a time axis, but the data are {describe(field.layout)}"
        )
    if not isinstance(coverage, Real) or not 0 <= float(coverage) <= 1:
        raise ExtremofitError(f"coverage must be a number from 0 to 1, not {coverage!r}")
    if check_count("start_month", start_month, 1, 12) != 1 and block != "year":
        raise ExtremofitError(f"start_month={start_month} applies to block='year' only")
    field = screened(field)
    starts, labels = _blocks(field, block, start_month)
    edges = np.append(starts, field.layout.n_rows)
    rows_held, lengths = _lengths(field, block, edges, start_month)
    # Business days and daytime records never fill a block, so the fullest one sets the standard.
    fullest = min(float((rows_held / np.maximum(lengths, 1)).max()), 1.0)
    least = np.maximum(np.ceil(coverage * fullest * lengths - 1e-9), 1).astype(np.int64)
    full = np.flatnonzero(rows_held >= least)
    values = _maxima(field.values, edges, least)[..., full]
    rows, labelled = field.layout.dims[-1], coords_of(field)
    coords = {name: c for name, c in labelled.items() if rows not in c.dims}
    attrs = {"axis": "T", INCREASING: labelled[rows].attrs.get(INCREASING, 0)}
    coords[rows] = xr.Variable(
        (rows,), labels[full], attrs | ({"units": "year"} if block == "year" else {})
    )
    maxima = rebuild(field, values, coords, replicates=replicates)
    found = _notes(block, coverage, fullest, np.count_nonzero(lengths), len(full))
    new = [note for note in found if note not in field.notes]
    announce(new)
    return with_options(replace(maxima, source=field.source, notes=(*field.notes, *new)), DERIVED)


def _notes(
    block: str | int, coverage: float, fullest: float, blocks: int, full: int
) -> Iterator[Note]:
    period = block if isinstance(block, str) else f"run of {block:,} steps"
    template = "The values are the maxima of each {period} with at least {share:.0%} of its values."
    yield Note("block-maxima", "remark", template, period=period, share=coverage * fullest)
    if fullest < coverage:
        template = "No {period} has more than {share:.0%} of its time steps, so maxima may be low."
        yield Note("no-full-block", "warning", template, period=period, share=fullest)
    if full < blocks:
        template = "{count:,} of {blocks:,} blocks have fewer, and were left out."
        yield Note("partial-blocks", "remark", template, count=blocks - full, blocks=blocks)


def _blocks(field: Field, block: Any, start_month: int) -> tuple[Ints, Any]:
    """The first row of each block, and the block's label."""
    stamps, remedy = stamps_of(field), "give the length of a block in time steps, as in block=365"
    if not isinstance(block, str):
        length = check_count("block", block)
        numbers, starts = np.unique(field.steps // length, return_index=True)
        seconds = field.layout.step_seconds
        return starts, pd.to_timedelta(numbers * length * seconds, unit="s") if seconds else numbers
    check_choice("block", block, (*_MONTHS, "day"))
    months = months_since_year_zero(stamps, f"block={block!r}", remedy)
    if block == "day":
        if not is_calendar(stamps):
            raise ExtremofitError(f"block='day' needs dates, not decimal years; {remedy}")
        days = calendar_part(stamps, "day")
        _, starts = np.unique(31 * months + days, return_index=True)
        return starts, _dates(stamps, months[starts], days[starts])
    shift = _first_month(block, start_month)
    numbers, starts = np.unique((months - shift) // _MONTHS[block], return_index=True)
    if block == "year":
        return starts, numbers
    return starts, _dates(stamps, numbers * _MONTHS[block] + shift, np.ones_like(numbers))


def _first_month(block: str, start_month: int) -> int:
    """The month, counted from 0, at which blocks of months are aligned."""
    return {"year": start_month - 1, "season": -1, "month": 0}[block]


def _lengths(field: Field, block: Any, edges: Ints, start_month: int) -> tuple[Ints, Ints]:
    """The rows that each block has within the record's season, and the steps that it could have."""
    stamps, seconds, rows = stamps_of(field), field.layout.step_seconds, np.diff(edges)
    if not isinstance(block, str) or not seconds or not is_calendar(stamps):
        return rows, np.full(len(rows), rows.max())
    season, months = season_of(field), months_since_year_zero(stamps, "", "")
    if season is not None:
        within = season[months % 12, calendar_part(stamps, "day") - 1]
        rows = np.add.reduceat(within, edges[:-1], dtype=np.int64)
    span = np.where(rows > 0, _DAY, 0.0)
    if block != "day":
        count, months = _MONTHS[block], months[edges[:-1]]
        first = months - (months - _first_month(block, start_month)) % count
        span *= sum(days_in(first + later, stamps, season) for later in range(count))
    if getattr(stamps, "tz", None) is not None:  # the clocks may change within a block
        ahead = (stamps.tz_localize(None) - stamps.tz_convert(None)).total_seconds().to_numpy()
        span -= ahead[edges[1:] - 1] - ahead[edges[:-1]]
    # February is a whole month, and a year has 52 whole weeks.
    lengths = np.maximum(np.floor(span / seconds + 0.25), 1).astype(np.int64)
    return rows, lengths * (rows > 0)


def _dates(stamps: Any, months: Ints, days: Ints) -> Any:
    """Midnight of the given days, in the calendar of `stamps`."""
    origin: Any = stamps[0] if hasattr(stamps[0], "calendar") else dt.datetime.min
    midnight = {"hour": 0, "minute": 0, "second": 0, "microsecond": 0}
    return pd.Index(
        [
            origin.replace(year=month // 12, month=month % 12 + 1, day=day, **midnight)
            for month, day in zip(months.tolist(), days.tolist(), strict=True)
        ]
    )


def _maxima(values: Any, edges: Ints, least: Ints) -> Any:
    """Reduce whole blocks a piece at a time; a lazy piece is one chunk along time."""
    lazy = is_lazy(values)
    rows = max(values.chunks[-1]) if lazy else max(1, _PIECE * values.shape[-1] // values.size)
    cuts = np.append(np.unique(edges[:-1] // rows, return_index=True)[1], len(edges) - 1)
    pieces = []
    for first, last in pairwise(cuts):
        piece, starts = values[..., edges[first] : edges[last]], edges[first:last] - edges[first]
        if lazy:
            piece = piece.rechunk((*["auto"] * (piece.ndim - 1), -1))
            chunks = (*piece.chunks[:-1], (len(starts),))
            reduce = partial(_reduce, starts=starts, least=least[first:last])
            pieces.append(piece.map_blocks(reduce, chunks=chunks, meta=piece._meta))
        else:
            pieces.append(_reduce(piece, starts, least[first:last]))
    return np.concatenate(pieces, axis=-1)


def _reduce(values: Any, starts: Ints, least: Ints) -> Any:
    observed = np.add.reduceat(~np.isnan(values), starts, axis=-1, dtype=np.int64)
    maxima = np.fmax.reduceat(values, starts, axis=-1)
    maxima[observed < least] = np.nan
    return maxima
