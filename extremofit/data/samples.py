"""Samples of bounded size, from which all choices about a large record are made.

They depend on its shape alone, so chunks change no choice. The first pass over lazy values copies
all of them, or the values whole if those are few enough. The latest copies are kept, up to 1 GB.
"""

import weakref
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from extremofit._core import SERIAL, Ints, Work, open_client
from extremofit.data.field import Field, is_lazy
from extremofit.data.layout import Layout
from extremofit.data.passes import Box, map_boxes, slabs, whole

R = TypeVar("R")

SAMPLE_VALUES = 2**23
SMALL_VALUES = 2**24  # so many values need no samples
KEPT_BYTES = 10**9  # of all copies together; as much as `read` loads without being asked
_PILOT_ROWS = 1024
_PATCH_SITES = _SPREAD_SITES = 64
_BLOCKS = 16
_FEWEST_ROWS = 32
_GOLDEN = 0.6180339887498949

_COPIES: dict[Any, NDArray[Any]] = {}  # by `Sample.key`, the oldest first


class Sample(NamedTuple):
    """Slices of the sites, with any step, and rising rows; None stands for all rows."""

    sites: Box
    rows: Ints | None = None

    def of(self, values: Any) -> NDArray[Any]:
        """These values. It takes a pass if they are lazy and no pass has copied them."""
        if not is_lazy(values := resident(values)):
            rows = slice(None) if self.rows is None else self.rows
            return np.asarray(values[self.sites][..., rows])
        copy = _COPIES.get(self.key(values))
        return _copy(values, [self], None, SERIAL, "")[0][0] if copy is None else copy

    def field(self, field: Field) -> Field:
        """The sample as a field in memory. Its sites must be adjacent."""
        values = self.of(sampled(field))
        layout = replace(field.layout, site_shape=values.shape[:-1], n_rows=values.shape[-1])
        steps = field.steps if self.rows is None else field.steps[self.rows]
        return Field(values, layout, steps - steps[0])

    def key(self, values: Any) -> Any:
        """What tells this sample of a dask array, whose name changes if it is assigned to."""
        rows = None if self.rows is None else self.rows.tobytes()
        return id(values), values.name, repr(self.sites), rows


def pilot_sample(layout: Layout) -> Sample:
    """For the lags: evenly spread blocks of the record, on a wide part of the grid."""
    return _middle(layout, SAMPLE_VALUES // min(layout.n_rows, _PILOT_ROWS))


def patch_sample(layout: Layout) -> Sample | None:
    """For tests of dependence: a part of a large grid, with as much of the record as possible."""
    if layout.kind != "grid" or prod(layout.site_shape) * layout.n_rows <= SMALL_VALUES:
        return None
    return _middle(layout, max(SAMPLE_VALUES // layout.n_rows, _PATCH_SITES))


def spread_sites(shape: tuple[int, ...]) -> Sample:
    """For the seasons and the share of dry values: the whole record of evenly spread sites."""
    most = SAMPLE_VALUES if shape[-1] == 1 else min(_SPREAD_SITES, SAMPLE_VALUES // shape[-1])
    return Sample(_spread(shape[:-1], most))


def spread_rows(shape: tuple[int, ...], *, pooled: bool = False) -> Sample:
    """For bounds on quantiles: rows from all over the record, in step with no cycle.

    It has all sites, unless they are `pooled` and too many.
    """
    sites, n_rows = shape[:-1], shape[-1]
    count = min(max(min(SAMPLE_VALUES // prod(sites), n_rows // 16), _FEWEST_ROWS), n_rows)
    edges = np.arange(count + 1) * n_rows // count
    rows = edges[:-1] + (np.arange(count) * _GOLDEN % 1 * np.diff(edges)).astype(np.int64)
    is_thinned = pooled and prod(sites) * count > 4 * SAMPLE_VALUES
    return Sample(_spread(sites, SAMPLE_VALUES // count) if is_thinned else whole(sites), rows)


def _spread(sites: tuple[int, ...], most: int) -> Box:
    each = max(most, 1) ** (1 / max(len(sites), 1))
    return tuple(slice(step // 2, n, step) for n in sites for step in [int(np.ceil(n / each))])


def _middle(layout: Layout, most_sites: int) -> Sample:
    sides, n_rows = list(layout.site_shape), layout.n_rows
    while layout.kind == "grid" and prod(sides) > most_sites:
        longest = sides.index(max(sides))
        sides[longest] = sides[longest] * 7 // 8
    sites = tuple(
        slice((n - side) // 2, (n + side) // 2)
        for n, side in zip(layout.site_shape, sides, strict=True)
    )
    length = max(SAMPLE_VALUES // prod(sides), _PILOT_ROWS) // _BLOCKS
    if length * _BLOCKS >= n_rows or prod(sides) * n_rows <= SAMPLE_VALUES:
        return Sample(sites)
    starts = np.arange(_BLOCKS) * (n_rows - length) // (_BLOCKS - 1)
    return Sample(sites, (starts[:, None] + np.arange(length)).ravel())


def resident(values: Any) -> Any:
    """The values in memory, if a pass has kept them whole; else as they are."""
    if not is_lazy(values):
        return values
    return _COPIES.get(Sample(whole(values.shape[:-1])).key(values), values)


def sampled(field: Field, work: Work = SERIAL) -> Any:
    """The values, after a pass that copies all samples if they are lazy and have had none."""
    if is_lazy(resident(field.values)) and (samples := _missing(field, is_whole=False)):
        _copy(field.values, samples, None, work, "sampling")
    return resident(field.values)


def scan(field: Field, function: Callable[[NDArray[Any]], R], label: str) -> list[tuple[Box, R]]:
    """`function` of each slab of lazy values, with its box, in a pass that copies the samples.

    Values that fit are copied whole, unless a cluster is to work on them.
    """
    is_whole = field.values.nbytes <= KEPT_BYTES and not open_client()
    return _copy(field.values, _missing(field, is_whole), function, Work(progress=None), label)[1]


def _missing(field: Field, is_whole: bool) -> list[Sample]:
    values, layout = field.values, field.layout
    samples = [Sample(whole(layout.site_shape))]
    if values.size > SMALL_VALUES and not is_whole:
        rows = spread_rows(values.shape, pooled=True)
        patch = filter(None, [patch_sample(layout)])
        samples = [rows, spread_sites(values.shape), pilot_sample(layout), *patch]
    return [sample for sample in samples if sample.key(values) not in _COPIES]


def _copy(
    values: Any, samples: list[Sample], function: Any, work: Work, label: str
) -> tuple[list[NDArray[Any]], list[tuple[Box, Any]]]:
    """The samples, and `function` of each slab, from one pass."""
    boxes, copies = slabs(values), []
    indices = [
        [np.arange(n)[side] for n, side in zip(values.shape, (*sites, rows), strict=True)]
        for sites, given in samples
        for rows in [slice(None) if given is None else given]
    ]
    _make_room(sum(prod(map(len, index)) for index in indices) * values.dtype.itemsize)
    found = map_boxes(values, boxes, partial(_visit, boxes, indices, function), work, label)
    for sample, index in zip(samples, indices, strict=True):
        # Like a part, which has the file's own order of the axes.
        copies.append(copy := np.empty_like(found[0][1][0], shape=[len(axis) for axis in index]))
        for box, (_, parts) in zip(boxes, found, strict=True):
            copy[_share(index, box)] = parts.pop(0)
        _COPIES[key := sample.key(values)] = copy
        weakref.finalize(values, _COPIES.pop, key, None)
    return copies, [(box, result) for box, (result, _) in zip(boxes, found, strict=True)]


def _make_room(size: int) -> None:
    """Drop the oldest copies, so that many fits of lazy data do not add up to all their values."""
    for key, copy in reversed(_COPIES.copy().items()):
        if (size := size + copy.nbytes) > KEPT_BYTES:
            _COPIES.pop(key, None)


def _share(index: list[Ints], box: Box) -> Box:
    """The part of a sample that lies in a box."""
    pairs = zip(index, box, strict=True)
    return tuple(slice(*axis.searchsorted([side.start, side.stop])) for axis, side in pairs)


def _visit(
    boxes: list[Box], indices: list[list[Ints]], function: Any, i: int, values: NDArray[Any]
) -> tuple[Any, list[NDArray[Any]]]:
    parts = []
    for index in indices:
        shares = zip(index, _share(index, boxes[i]), boxes[i], strict=True)
        *sites, rows = (axis[share] - side.start for axis, share, side in shares)
        part = values[tuple(map(_as_slice, sites))]
        if part.size < values.size or len(rows) < values.shape[-1]:  # a view would hold the slab
            part = np.moveaxis(np.moveaxis(part, -1, 0)[rows], 0, -1)
        parts.append(part)
    return function and function(values), parts


def _as_slice(even: Ints) -> slice:
    if not len(even):
        return slice(0)
    return slice(even[0], even[-1] + 1, even[1] - even[0] if len(even) > 1 else 1)
