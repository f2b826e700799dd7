"""The declustered peaks of running means: one pass over the data, for all sites and durations.

Each block of time, such as a year, keeps its highest peaks. So the pass is a reduction whose parts
are independent, and lazy data give what data in memory give.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from extremofit._core import Floats, Ints, inner_kernel, kernel, thread_map
from extremofit.data import is_lazy
from extremofit.margins.record import Calendar

_COMPLETE = 0.9  # the share of its steps that a running mean needs
_PIECE = 1 << 22  # values searched at a time
_DRY = 0.01  # of a site's highest value in a block; rain spends much of its time below it
_GOLDEN = 0.6180339887498949


@dataclass(frozen=True, eq=False)
class Peaks:
    """The highest peaks of each site in each block, for one duration."""

    values: Floats  # (sites, blocks, kept), the highest first, padded with NaN
    rows: Ints  # the row in which each one's window ends
    observed: Ints  # (sites, blocks, 12): the steps with a value, by month

    def some_sites(self, most: int) -> "Peaks":
        """Of evenly spread sites, which say enough of what all have in common."""
        held = np.flatnonzero(np.isfinite(self.values[:, :, 0]).any(axis=1))
        every = held[np.unique(np.arange(most) * len(held) // most)] if len(held) else [0]
        return Peaks(self.values[every], self.rows[every], self.observed[every])

    def thinned(self, steps: Ints, window: int) -> "Peaks":
        """Without the peaks that have a higher one within `window` steps."""
        values = self.values.reshape(len(self.values), -1).astype(np.float64)
        _thin(values, steps[self.rows].reshape(values.shape), window)
        order = np.argsort(-values.reshape(self.values.shape), axis=2, kind="stable")
        kept = np.take_along_axis(values.reshape(order.shape), order, 2)
        return replace(self, values=kept, rows=np.take_along_axis(self.rows, order, 2))

    def unrounded(self) -> Floats:
        """The values, spread evenly over the interval that they were rounded to.

        A block's resolution is the least difference among its peaks, if some of them tie. So a
        gauge may change its resolution, and no threshold ever lies on a tie.
        """
        spread = self.values.astype(np.float64)
        _unround(spread)
        return spread

    def annual_maxima(self, per_year: float) -> Floats:
        """(sites, blocks), for blocks that are years; missing below 80% of a year's steps."""
        is_full = self.observed.sum(axis=2) >= 0.8 * per_year
        return np.where(is_full, self.values[:, :, 0], np.nan).astype(np.float64)


@dataclass(frozen=True, eq=False)
class Survey:
    """What one pass over the data found."""

    peaks: list[Peaks]  # one a duration
    least: float  # value of the data
    dry: float  # the share of the values that are nearly 0


def survey(
    values: Any,
    calendar: Calendar,
    durations: Sequence[int],
    windows: Sequence[int],
    sign: int,
    kept: int,
    **work: Any,
) -> Survey:
    """Find the `kept` highest peaks a block of the running means of `sign` times the values.

    A peak is the highest running mean within its duration's window on either side.
    """
    values = values[None] if values.ndim == 1 else values
    edges, halo = calendar.edges, max(durations) + max(windows)
    across = math.prod(values.shape[1:-1])
    width = max(_PIECE // (across * (int(np.diff(edges).max()) + 2 * halo)), 1)
    tiles, searches, spans = range(0, len(values), width), [], []
    for start, stop in pairwise(edges.tolist()):
        spans.append(rows := slice(max(start - halo, 0), stop + halo))
        search = partial(
            _search,
            steps=calendar.steps[rows],
            months=calendar.months[start:stop],
            first=rows.start,
            start=start - rows.start,
            question=(np.array(durations), np.array(windows), sign, kept),
        )
        searches += [search] * len(tiles)
    if is_lazy(values):
        found = _search_lazily(values, spans, width, searches)
    else:
        pieces = (values[tile : tile + width, ..., rows] for rows in spans for tile in tiles)
        tasks = list(zip(searches, pieces, strict=True))
        work |= {"n_jobs": 1} if values.size < _PIECE else {}
        found = thread_map(lambda task: task[0](task[1]), tasks, label="peaks", **work)
    *arrays, least, dry = zip(*found, strict=True)
    peaks, places, observed = (
        np.stack(
            [np.concatenate(a[k : k + len(tiles)], -2) for k in range(0, len(a), len(tiles))], -2
        )
        for a in arrays
    )
    each = [Peaks(*pair, observed) for pair in zip(peaks, places, strict=True)]
    return Survey(each, float(np.fmin.reduce(least)), sum(dry) / max(observed.sum(), 1))


def _search_lazily(values: Any, spans: list[slice], width: int, searches: list[Any]) -> Any:
    """The pieces are the chunks of one array, so that each chunk of the data is read once."""
    from dask.base import compute
    from dask.delayed import delayed

    parts = [values[..., rows] for rows in spans]
    chunks = (width, *values.shape[1:-1], tuple(part.shape[-1] for part in parts))
    joined: Any = np.concatenate(parts, axis=-1)
    pieces = joined.rechunk(chunks).to_delayed(optimize_graph=False).T.ravel()
    return compute(*(delayed(f)(piece) for f, piece in zip(searches, pieces, strict=True)))


def survey_values(values: Floats, calendar: Calendar, sign: int, pooled: bool) -> Survey:
    """As `survey`, for values (sites, rows) in memory that all count as peaks, as of one block."""
    cells, size = calendar.blocks * 12 + calendar.months, 12 * (calendar.blocks[-1] + 1)
    observed = np.array([np.bincount(cells[~np.isnan(v)], minlength=size) for v in values])
    dry = np.sum(values <= _DRY * np.fmax.reduce(values, axis=1)[:, None]) / max(observed.sum(), 1)
    rows = np.broadcast_to(np.arange(values.shape[1]), values.shape)
    if pooled:
        observed = observed.sum(axis=0, keepdims=True)
    shape, least = (len(observed), 1, -1), float(np.fmin.reduce(values, axis=None))
    peaks = Peaks(
        sign * values.reshape(shape), rows.reshape(shape), observed.reshape(len(observed), -1, 12)
    )
    return Survey([peaks], least, dry)


def _search(
    piece: Any, steps: Ints, months: Ints, first: int, start: int, question: tuple[Any, ...]
) -> tuple[Any, ...]:
    """One block, which begins at `start` of a piece that begins at row `first`."""
    durations, windows, sign, kept = question
    dtype = np.float32 if piece.dtype == np.float32 else np.float64
    piece = np.ascontiguousarray(piece, dtype).reshape(-1, piece.shape[-1])
    block = piece[:, start : start + len(months)]
    cuts = np.flatnonzero(np.diff(months, prepend=-1))
    counts = np.diff(cuts, append=len(months))[None]
    if np.isnan(least := block.min()):
        counts = np.add.reduceat(~np.isnan(block), cuts, axis=1, dtype=np.int32)
        least = np.fmin.reduce(block, axis=None)
    by_month = (counts @ np.eye(12)[months[cuts]]).astype(np.int32)
    observed = np.broadcast_to(by_month, (len(piece), 12))
    some = block[:: max(len(block) // 16, 1)]
    dry = np.sum(some <= _DRY * np.fmax.reduce(some, axis=1)[:, None]) * len(block) / len(some)
    # A gap that no window can span need not be any longer.
    places = np.append(0, np.minimum(np.diff(steps), durations.max() + windows.max() + 1).cumsum())
    if places[-1] >= len(places):
        piece, held = np.full((len(piece), places[-1] + 1), np.nan, dtype), piece
        piece[:, places] = held
    peaks = np.full((len(durations), len(piece), kept), np.nan, dtype)
    ends: Any = np.full(peaks.shape, places[start], np.int32)
    span = places[start], places[start + len(months) - 1] + 1
    _highest_peaks(piece, *span, durations, windows, float(sign), peaks, ends)
    rows = np.zeros(places[-1] + 1, np.int32)
    rows[places] = first + np.arange(len(places))
    return peaks, rows[ends], observed, least, dry


@kernel()
def _highest_peaks(
    piece: Floats,
    start: int,
    stop: int,
    durations: Ints,
    windows: Ints,
    sign: float,
    peaks: Floats,
    ends: Ints,
) -> None:
    length, kept, pad = piece.shape[1], peaks.shape[2], windows.max() + 1
    padded = np.full(length + 2 * pad, -np.inf)
    means = padded[pad : pad + length]
    sums, counts = np.zeros(length + 1), np.zeros(length + 1)
    crests = np.empty(length + 1, np.int64)
    for site in range(len(piece)):
        for d in range(len(durations)):
            _running_mean(piece[site], durations[d], sign, sums, counts, means)
            best, where, window, held, floor = peaks[d, site], ends[d, site], windows[d], 0, -np.inf
            count = 0
            for t in range(start + pad, stop + pad):  # without a branch, which would be a coin toss
                crests[count] = t
                count += (padded[t - 1] < padded[t]) & (padded[t] >= padded[t + 1]) | (window == 0)
            for t in crests[:count]:
                value, lag = padded[t], 2
                if value <= floor:
                    continue
                while lag <= window and padded[t - lag] < value >= padded[t + lag]:
                    lag += 1
                if lag <= window:
                    continue
                held = min(held + 1, kept)
                k = held - 1
                while k and best[k - 1] < value:
                    best[k], where[k] = best[k - 1], where[k - 1]
                    k -= 1
                best[k], where[k] = value, t - pad
                if held == kept:
                    floor = best[kept - 1]


@inner_kernel()
def _running_mean(
    series: Floats, steps: int, sign: float, sums: Floats, counts: Floats, means: Floats
) -> None:
    """Of the window that ends at each step; -inf where too much of it is missing."""
    if steps == 1:
        for t in range(len(series)):
            means[t] = sign * series[t] if series[t] == series[t] else -np.inf
        return
    for t in range(len(series)):
        seen = series[t] == series[t]
        sums[t + 1], counts[t + 1] = sums[t] + (series[t] if seen else 0.0), counts[t] + seen
        before = max(t + 1 - steps, 0)
        count = counts[t + 1] - counts[before]
        is_whole = seen and count >= _COMPLETE * steps
        means[t] = sign * (sums[t + 1] - sums[before]) / count if is_whole else -np.inf


@kernel()
def _thin(values: Floats, times: Ints, window: int) -> None:
    for site in range(len(values)):
        held = np.flatnonzero(values[site] == values[site])
        held = held[np.argsort(times[site][held])]
        value, time = values[site][held], times[site][held]
        for i in range(len(held)):
            j = i + 1
            while j < len(held) and time[j] - time[i] <= window:
                values[site, held[i if value[j] > value[i] else j]] = np.nan
                j += 1


@kernel()
def _unround(values: Floats) -> None:
    sites, blocks, kept = values.shape
    for site in range(sites):
        for block in range(blocks):
            x, ties, distinct, resolution = values[site, block], 0, 0, np.inf
            for k in range(1, kept):
                gap = x[k - 1] - x[k]
                if gap > 1e-6 * abs(x[k]) + 1e-9 * abs(x[0]):  # beyond the error of a running sum
                    distinct, resolution = distinct + 1, min(resolution, gap)
                elif gap == gap and x[k] != 0:
                    ties += 1
            if ties > 1 and distinct > 1:
                for k in range(kept):
                    share = (block * kept + k + 0.5) * _GOLDEN % 1
                    x[k] += resolution * (share - 0.5) * (x[k] != 0)


def running_quantiles(values: Floats, steps: Ints, duration: int, quantile: float) -> Floats:
    """Each site's quantile of its running mean, for values (sites, rows) in memory."""
    frame = pd.DataFrame(values.T, dtype=np.float64)
    if duration > 1:
        frame.index = pd.to_timedelta(steps, unit="s")
        frame = frame.rolling(f"{duration}s", min_periods=math.ceil(_COMPLETE * duration)).mean()
    return np.asarray(frame.quantile(quantile))
