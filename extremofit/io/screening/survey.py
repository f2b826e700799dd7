"""The one pass over a record that screening needs, in memory that does not grow with it.

Stations and series are summarised block by block. A grid is one instrument, so it is summarised
as one series, of each row's largest magnitude. No result depends on the chunks of lazy data.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from extremofit._core import Floats, Ints, kernel
from extremofit.data import Field, is_lazy, resident, row_slabs, scan
from extremofit.io.dates import DAY
from extremofit.io.values import flat_pieces

_MONTH = 365.2425 * DAY / 12
_LEAST_MONTHS = 24  # for months to be the blocks
_BLOCKS = 240  # of any other record
_MOST_CELLS = 2**19  # sites times blocks
_SLAB = 2**19  # values
_NEIGHBOURS = 8
_DISTINCT = 14  # values at each end


class Ends(NamedTuple):
    """The lowest and the highest distinct values in ascending order, and how often each occurs."""

    values: Floats
    counts: Floats
    total: float  # of all values that are not missing


class Survey(NamedTuple):
    """Statistics of shape (site, block), some with a further axis."""

    ends: Ends
    edges: Ints  # the first row of each block, and the number of rows
    is_monthly: bool
    neighbours: Ints  # (site, k), the nearest first
    observed: Floats
    mean: Floats  # of the magnitudes
    low: Floats
    high: Floats
    gaps: Floats
    absent: Floats  # the steps in those gaps
    repeats: Floats  # values other than 0 that equal the one before
    zeros: Floats
    held: Floats  # the longest run of repeats that starts here: first row, last row, length, value
    sparse: Floats  # likewise of isolated values: first row, last row, length, even gaps, the gap
    after_gaps: Floats  # the number and the sum of the positive values that follow a gap
    moments: Floats  # for the correlation with the neighbours; see `_add_moments`


def survey(field: Field) -> Survey:
    """Summarise a field. Lazy values are read once."""
    layout, ends = field.layout, _no_ends()
    is_grid = layout.kind == "grid" and bool(layout.site_shape)
    n_sites = 1 if is_grid else math.prod(layout.site_shape)
    edges, is_monthly = _block_edges(field, _MOST_CELLS // n_sites)
    blocks = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
    table, state = np.zeros((n_sites, len(edges) - 1, 19)), np.full((n_sites, 8), np.nan)
    table[..., 2:4] = np.nan
    neighbours = _nearest(layout.positions, n_sites)
    is_daily = is_monthly and layout.step_seconds == DAY and neighbours.shape[1] > 1
    moments = np.zeros((n_sites, table.shape[1] * is_daily, 8))
    before, steps = np.full((n_sites, 3), np.nan), np.array(field.steps, np.int64)
    slabs: Iterable[Any] = row_slabs(field, _SLAB)
    if is_grid:
        grid_ends, magnitudes = survey_grid(field)
        slabs = [magnitudes[None]]
    first = 0
    for slab in slabs:
        slab = np.array(slab, np.float64, order="C")
        _add_ends(slab.ravel(), ends)
        _add_rows(slab, first, steps, blocks, table, state)
        if is_daily:
            _add_moments(np.sqrt(np.abs(slab)), first, steps, blocks, neighbours, moments, before)
        first += slab.shape[1]
    observed, total, *others = np.moveaxis(table[..., :8], -1, 0)
    columns = (observed, total / np.where(observed > 0, observed, np.nan), *others)
    found = grid_ends if is_grid else _merged([ends])
    runs = table[..., 8:12], table[..., 12:17], table[..., 17:]
    return Survey._make((found, edges, is_monthly, neighbours, *columns, *runs, moments))


def survey_grid(field: Field) -> tuple[Ends, Floats]:
    """Return the ends of any field, and the largest magnitude of each row. Dask's workers do it."""
    if not is_lazy(values := resident(field.values)):
        ends, magnitudes = _survey_chunk(values)
        return _merged([ends]), magnitudes
    parts, magnitudes = scan(field, _survey_chunk, "screening"), np.full(len(field.steps), np.nan)
    for box, (_, own) in parts:
        magnitudes[box[-1]] = np.fmax(magnitudes[box[-1]], own)
    return _merged([ends for _, (ends, _) in parts]), magnitudes


def _survey_chunk(values: Any) -> tuple[Floats, Floats]:
    ends, sites = _no_ends(), tuple(range(values.ndim - 1))
    for piece in flat_pieces(values):
        _add_ends(np.array(piece, np.float64), ends)
    magnitudes = np.fmax.reduce(values, sites).astype(np.float64)
    if ends[0, 0, 0] > 0:  # some values are negative
        magnitudes = np.fmax(magnitudes, -np.fmin.reduce(values, sites))
    return ends, magnitudes


def _block_edges(field: Field, most: int) -> tuple[Ints, bool]:
    """Blocks of a month where the record allows, and whether it does."""
    span, seconds = int(field.steps[-1]) + 1, field.layout.step_seconds
    length = _MONTH / seconds if seconds else 0
    is_monthly = length > 0.999 and _LEAST_MONTHS <= span / length + 0.1 <= most
    if not is_monthly:
        length = math.ceil(span / min(_BLOCKS, most))
    starts = np.arange(math.ceil(span / length - 1e-6)) * length
    return np.append(np.searchsorted(field.steps, starts - 0.01), len(field.steps)), is_monthly


def _nearest(positions: Floats | None, n_sites: int) -> Ints:
    if positions is None or n_sites < 2:
        return np.zeros((n_sites, 0), np.int64)
    from scipy.spatial import KDTree

    found = KDTree(positions).query(positions, min(_NEIGHBOURS + 1, n_sites))[1]
    last = np.argsort(found == np.arange(n_sites)[:, None], axis=1, kind="stable")  # itself
    return np.array(np.take_along_axis(found, last[:, :-1], axis=1), np.int64)


def _no_ends() -> Floats:
    """The largest of the negated values and of the values, and their counts; the total is last."""
    ends = np.zeros((2, 2, _DISTINCT + 1))
    ends[:, 0] = -np.inf
    return ends


def _merged(parts: list[Floats]) -> Ends:
    ends = np.stack(parts, axis=2)
    counts: dict[float, float] = {}
    for sign, (values, each) in zip((-1, 1), ends[..., :-1].reshape(2, 2, -1), strict=True):
        distinct, index = np.unique(values[each > 0], return_inverse=True)
        sums = np.bincount(index, each[each > 0])
        counts |= dict(zip(sign * distinct[-_DISTINCT:] + 0.0, sums[-_DISTINCT:], strict=True))
    values, each = np.reshape(sorted(counts.items()), (-1, 2)).T
    return Ends(values, each, ends[0, 1, :, -1].sum())


@kernel()
def _add_ends(values: Floats, ends: Floats) -> None:
    last, zeros, known = ends.shape[2] - 2, 0, 0
    for i in range(len(values)):
        zeros += values[i] == 0
        known += values[i] == values[i]
    ends[0, 1, -1] += known
    near = np.empty(len(values) + 1)
    for side in range(2):
        top, counts, sign = ends[side, 0], ends[side, 1], 2.0 * side - 1
        near[0], held, bar = 0.0, np.uint64(zeros > 0), top[last]  # all zeros at once
        wanted = 0
        for i in range(len(values)):  # vectorised; most pieces of most records have none
            wanted += (sign * values[i] >= bar) & (values[i] != 0)
        for i in range(len(values) if wanted else 0):  # no branch, which rain makes a coin toss
            near[held] = sign * values[i]
            held += np.uint64((sign * values[i] >= bar) & (values[i] != 0))
        for value in near[:held]:
            if value < top[last]:
                continue
            place = 0
            for k in range(_DISTINCT):
                place += top[k] > value
            if top[place] != value:
                for k in range(last, place, -1):
                    top[k], counts[k] = top[k - 1], counts[k - 1]
                top[place], counts[place] = value, 0
            counts[place] += zeros if value == 0 else 1


@kernel()
def _add_rows(
    values: Floats, first: int, steps: Ints, blocks: Ints, table: Floats, state: Floats
) -> None:
    """Add rows to the columns of `Survey` from `observed` to `after_gaps`; `state` joins slabs."""
    for site in range(len(values)):
        own = state[site]
        last, last_row, last_gap, held_from, held = own[0], own[1], own[2], own[3], own[4]
        sparse_from, sparse, even = own[5], own[6], own[7]
        for row in range(first, first + values.shape[1]):
            value, block = values[site, row - first], blocks[row]
            if value != value:
                continue
            table[site, block, 0] += 1
            table[site, block, 1] += abs(value)
            table[site, block, 7] += value == 0
            if not value >= table[site, block, 2]:
                table[site, block, 2] = value
            if not value <= table[site, block, 3]:
                table[site, block, 3] = value
            if (value == last) & (value != 0):
                table[site, block, 6] += 1
                held += 1
                run = table[site, blocks[int(held_from)], 8:]
                if held > run[2]:
                    run[0], run[1], run[2], run[3] = held_from, row, held, value
            else:
                held_from, held = row, 1
            gap = steps[row] - steps[int(last_row)] if last == last else 1
            if gap > 1:
                table[site, block, 4] += 1
                table[site, block, 5] += gap - 1
                table[site, block, 17] += value > 0
                table[site, block, 18] += max(value, 0)
                sparse += 1
                if abs(gap - last_gap) <= 0.15 * gap:
                    even += 1
                    run = table[site, blocks[int(sparse_from)], 12:]
                    if even > run[3]:
                        run[0], run[1], run[2], run[3], run[4] = sparse_from, row, sparse, even, gap
            else:
                sparse_from, sparse, even = row, 1, 0
            last, last_row, last_gap = value, row, gap
        own[0], own[1], own[2], own[3], own[4] = last, last_row, last_gap, held_from, held
        own[5], own[6], own[7] = sparse_from, sparse, even


@kernel()
def _add_moments(
    roots: Floats, first: int, steps: Ints, blocks: Ints, near: Ints, sums: Floats, before: Floats
) -> None:
    """Sum 1, x, r, x², r², and x r with x a step early, in step and late, for a site's values x
    and its neighbours' mean r.
    """
    total, count = np.empty(roots.shape[1]), np.empty(roots.shape[1])
    for site in range(len(roots)):
        total[:], count[:] = 0.0, 0.0
        for other in near[site]:
            for i in range(len(total)):
                known = roots[other, i] == roots[other, i]
                total[i] += roots[other, i] if known else 0.0
                count[i] += 1.0 if known else 0.0
        last_x, last_r, last_step = before[site, 0], before[site, 1], before[site, 2]
        for i in range(len(total)):
            x, step, block = roots[site, i], steps[first + i], blocks[first + i]
            if x != x or count[i] == 0:
                continue
            r = total[i] / count[i]
            if step == last_step + 1:
                for k, term in enumerate((1.0, x, r, x * x, r * r, last_x * r, x * r, x * last_r)):
                    sums[site, block, k] += term
            last_x, last_r, last_step = x, r, step
        before[site, 0], before[site, 1], before[site, 2] = last_x, last_r, last_step
