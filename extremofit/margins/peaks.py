"""The declustered peaks of running means: one pass over the data, for all sites and durations.

Each block of time, such as a year, keeps its highest peaks. So the pass is a reduction, which holds
a few spans of rows at a time, and lazy data give what data in memory give.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from extremofit._core import Floats, Ints, Work, inner_kernel, kernel
from extremofit.data import (
    Pieces,
    Reduction,
    batches,
    is_lazy,
    resident,
    slabs,
    spread_sites,
    sweep,
    whole,
)
from extremofit.margins.record import Calendar

_COMPLETE = 0.9  # the share of its steps that a running mean needs
_PIECE = 1 << 23  # values of all sites that are read at a time
_FEWEST_ROWS = 32
_TILE = 1 << 18  # values that are turned at a time, within the cache
_DRY = 0.01  # of a site's highest value in a span; rain spends much of its time below it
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
class PeakSurvey:
    """What one pass over the data found."""

    peaks: list[Peaks]  # one a duration
    least: float  # value of the data
    shares: Floats  # of the values: those that are nearly 0 or less, and those clearly below 0


def survey(
    values: Any,
    calendar: Calendar,
    durations: Sequence[int],
    windows: Sequence[int],
    sign: int,
    kept: int,
    **work: Any,
) -> PeakSurvey:
    """Find the `kept` highest peaks a block of the running means of `sign` times the values.

    A peak is the highest running mean within its duration's window on either side.
    """
    values, edges = resident(values), calendar.edges.tolist()
    sites, halo = values.shape[:-1], max(durations) + max(windows)
    # Running sums start anew in each span, so spans depend on the shape alone and not on chunks.
    length = max(_PIECE // math.prod(sites), 2 * halo, _FEWEST_ROWS)
    cuts = [cut for start, stop in pairwise(edges) for cut in range(start, stop, length)]
    spans = list(pairwise([*cuts, edges[-1]]))
    regions = [whole(sites)]
    if is_lazy(values):
        regions = [box[:-1] for box in slabs(values) if box[-1].start == 0]
    search = _PeakSearch(calendar, np.array(durations), np.array(windows), sign, kept, halo)
    each = [spans[k : k + len(regions)] for k in range(0, len(spans), len(regions))]
    reads = [search.with_halo(some[0][0], some[-1][1]) for some in each]
    sampled = np.zeros(sites, np.bool_)
    sampled[spread_sites(values.shape).sites] = True
    reductions = [
        Reduction([(*at, rows) for rows in reads], partial(search.fold, each, sampled[at]), _joined)
        for at in regions
    ]
    how = Work(**work)
    if values.size < _PIECE:
        how = how._replace(n_jobs=1)
    sent = calendar.steps.nbytes * 4 * len(regions)
    shape = len(durations), *sites, len(edges) - 1, kept
    peaks, rows = np.empty(shape, values.dtype), np.empty(shape, np.int32)
    observed, least, dry = np.empty((*shape[1:-1], 12), np.int32), np.nan, np.zeros(3)
    for at, found in zip(regions, sweep(values, reductions, how, "peaks", sent=sent), strict=True):
        while found:
            block, part = found.popitem()
            peaks[:, *at, block], rows[:, *at, block], observed[*at, block] = part[:3]
            least, dry = np.fmin(least, part.least), dry + part.dry
    if not dry[2] and (counts := observed.sum(axis=(-2, -1))).any():  # the sample missed an island
        dry = _count_dry(np.asarray(values[np.unravel_index(counts.argmax(), sites)])[None])
    by_site = (array.reshape(len(array), -1, *shape[-2:]) for array in (peaks, rows))
    observed = observed.reshape(-1, shape[-2], 12)
    by_duration = [Peaks(highest, ends, observed) for highest, ends in zip(*by_site, strict=True)]
    return PeakSurvey(by_duration, float(least), dry[:2] / max(dry[2], 1))


def survey_values(values: Floats, calendar: Calendar, sign: int, pooled: bool) -> PeakSurvey:
    """As `survey`, for values (sites, rows) in memory that all count as peaks, as of one block."""
    cells, size = calendar.blocks * 12 + calendar.months, 12 * (calendar.blocks[-1] + 1)
    observed = np.array([np.bincount(cells[~np.isnan(v)], minlength=size) for v in values])
    rows = np.broadcast_to(np.arange(values.shape[1]), values.shape)
    if pooled:
        observed = observed.sum(axis=0, keepdims=True)
    shape, least = (len(observed), 1, -1), float(np.fmin.reduce(values, axis=None))
    peaks = Peaks(
        sign * values.reshape(shape), rows.reshape(shape), observed.reshape(len(observed), -1, 12)
    )
    dry = _count_dry(values)
    return PeakSurvey([peaks], least, dry[:2] / max(dry[2], 1))


def _count_dry(values: Floats) -> Floats:
    """How many values (sites, rows) are nearly 0 or less, are clearly negative, and are known."""
    near = _DRY * np.fmax.reduce(values, axis=1, keepdims=True)
    return np.array(
        [*map(np.count_nonzero, (values <= near, values < -5 * near, values == values))]
    )


class _Block(NamedTuple):
    """What has been found so far in one block of time."""

    peaks: Floats  # (durations, *sites, kept)
    rows: Ints
    observed: Ints  # (*sites, 12)
    least: Floats
    dry: Floats  # at the sampled sites: see `_count_dry`


def _joined(earlier: dict[int, _Block], later: dict[int, _Block]) -> dict[int, _Block]:
    for block in earlier.keys() & later.keys():
        one, other = earlier[block], later[block]
        both = [np.concatenate(pair, -1) for pair in zip(one[:2], other[:2], strict=True)]
        order = np.argsort(-both[0], kind="stable")[..., : one.peaks.shape[-1]]
        peaks, rows = (np.take_along_axis(array, order, -1) for array in both)
        least, dry = np.fmin(one.least, other.least), one.dry + other.dry
        later[block] = _Block(peaks, rows, one.observed + other.observed, least, dry)
    return earlier | later


class _PeakSearch(NamedTuple):
    """The search for peaks in spans of rows, each of which lies in one block."""

    calendar: Calendar
    durations: Ints
    windows: Ints
    sign: int
    kept: int
    halo: int

    def with_halo(self, start: int, stop: int) -> slice:
        return slice(max(start - self.halo, 0), min(stop + self.halo, len(self.calendar.steps)))

    def fold(
        self, spans: list[list[tuple[int, int]]], sampled: Any, pieces: Pieces
    ) -> dict[int, _Block]:
        """The blocks of a run of pieces. Piece i holds `spans[i]`."""
        found: dict[int, _Block] = {}
        for i, piece in pieces:
            first = self.with_halo(*spans[i][0]).start
            for start, stop in spans[i]:
                if (block := int(self.calendar.blocks[start])) not in found:
                    shape = len(self.durations), *piece.shape[:-1], self.kept
                    found[block] = _Block(
                        np.full(shape, np.nan, piece.dtype),
                        np.full(shape, start, np.int32),
                        np.zeros((*shape[1:-1], 12), np.int32),
                        np.array(np.nan),
                        np.zeros(3),
                    )
                some = piece[..., start - first : stop - first][sampled]
                found[block].dry[:] += _count_dry(some)
                read = self.with_halo(start, stop)
                own = piece[..., read.start - first : read.stop - first]
                self._add(found[block], own, start, stop)
        return found

    def _add(self, found: _Block, piece: Any, start: int, stop: int) -> None:
        read, months = self.with_halo(start, stop), self.calendar.months[start:stop]
        own = piece[..., start - read.start : stop - read.start]
        is_complete = not np.isnan(least := own.min())
        np.fmin(found.least, least if is_complete else np.fmin.reduce(own, None), out=found.least)
        if is_complete:
            found.observed[...] += np.bincount(months, minlength=12).astype(np.int32)
        for month in [] if is_complete else np.unique(months):
            found.observed[..., month] += np.sum(own == own, -1, where=months == month)
        # A gap that no window can span need not be any longer.
        jumps = np.minimum(np.diff(self.calendar.steps[read]), self.halo + 1)
        places = np.append(0, jumps.cumsum())
        rows = np.zeros(places[-1] + 1, np.int32)
        rows[places] = np.arange(read.start, read.stop)
        span = places[start - read.start], places[stop - 1 - read.start] + 1
        numbers = np.arange(math.prod(piece.shape[:-1])).reshape(piece.shape[:-1])
        question: Any = self.durations, self.windows, float(self.sign)
        answer: Any = [array.reshape(len(array), -1, self.kept) for array in found[:2]]
        for box in batches(piece, _TILE, whole_series=True):
            tile = np.array(piece[box], found.peaks.dtype).reshape(-1, piece.shape[-1])
            if len(rows) > len(places):
                tile, held = np.full((len(tile), len(rows)), np.nan, tile.dtype), tile
                tile[:, places] = held
            sites = np.ravel(numbers[box[:-1]]).copy()
            _highest_peaks(np.ascontiguousarray(tile), sites, rows, *span, *question, *answer)


@kernel()
def _highest_peaks(
    piece: Floats,
    sites: Ints,
    rows: Ints,
    start: int,
    stop: int,
    durations: Ints,
    windows: Ints,
    sign: float,
    peaks: Floats,
    ends: Ints,
) -> None:
    """Add the peaks from `start` to `stop` of each series to those that its site has so far."""
    length, kept, pad = piece.shape[1], peaks.shape[2], windows.max() + 1
    padded = np.full(length + 2 * pad, -np.inf)
    means = padded[pad : pad + length]
    sums, counts = np.zeros(length + 1), np.zeros(length + 1)
    crests = np.empty(length + 1, np.int64)
    for site in range(len(piece)):
        for d in range(len(durations)):
            _running_mean(piece[site], durations[d], sign, sums, counts, means)
            best, where, window = peaks[d, sites[site]], ends[d, sites[site]], windows[d]
            held = count = 0
            for k in range(kept):
                held += best[k] == best[k]
            floor = np.float64(best[kept - 1]) if held == kept else -np.inf
            for t in range(start + pad, stop + pad):  # without a branch, which would be a coin toss
                crests[count] = t
                is_crest = (padded[t - 1] < padded[t]) & (padded[t] >= padded[t + 1])
                count += (is_crest | (window == 0)) & (padded[t] > floor)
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
                value = np.float64(peaks.dtype.type(value))  # as kept, so ties go to the earlier
                if k == kept - 1 and best[k] >= value:
                    continue
                while k and best[k - 1] < value:
                    best[k], where[k] = best[k - 1], where[k - 1]
                    k -= 1
                best[k], where[k] = value, rows[t - pad]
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
