"""Running tasks on spatial patches of a field, and sharing thresholds between their windows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from math import prod
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from extremofit._core import ExtremofitError, Ints, Work, progress_bar
from extremofit.data import Layout, is_lazy, whole
from extremofit.extremogram.counting import packing_order
from extremofit.extremogram.options import ThresholdRule
from extremofit.extremogram.thresholds import (
    Codes,
    Cutoffs,
    FindsThresholds,
    Thresholds,
    find_thresholds,
)

R = TypeVar("R")
SiteIndices: TypeAlias = tuple[Ints, ...]  # the indices along each site axis

MAX_PATCH_BYTES = 2**31
_WAVE_BYTES = 2**32
_CACHED_VALUES = 10**6  # are reordered at a time
_CODED_LEVELS = 4  # each takes a byte a value


def map_patches(
    values: Any,
    patches: Sequence[SiteIndices],
    tasks: Sequence[Callable[[NDArray[Any]], R]],
    work: Work,
    label: str,
) -> list[R]:
    """Run each task on the values of its patch, in memory.

    Lazy values go to dask's scheduler, so the tasks must be pure and picklable. Patches of up to
    4 GB in all form one graph, which reads each chunk once, however many patches share it.
    """
    if not is_lazy(values):
        return work.map(lambda i: tasks[i](_take(values, patches[i])), range(len(tasks)), label)

    import dask

    results: list[R] = []
    with progress_bar(len(tasks), label, work.progress) as bar:
        for wave in list(_waves(values, patches)):
            # Optimising would fuse each patch's slice into a reading of its own.
            joined = (_take(values, patches[i]).rechunk(-1) for i in wave)
            pieces = (part.to_delayed(optimize_graph=False).item() for part in joined)
            graph = [dask.delayed(tasks[i])(piece) for i, piece in zip(wave, pieces, strict=True)]
            results += dask.compute(*graph, optimize_graph=False)
            bar.update(len(wave))
    return results


def _take(values: Any, sites: SiteIndices) -> Any:
    for axis, index in enumerate(sites):
        is_run = len(index) and (np.diff(index) == 1).all()
        values = values[
            (slice(None),) * axis + (slice(index[0], index[-1] + 1) if is_run else index,)
        ]
    return values


def _waves(values: Any, patches: Sequence[SiteIndices]) -> Iterator[list[int]]:
    wave: list[int] = []
    held = 0
    for i, sites in enumerate(patches):
        size = prod(map(len, sites)) * values.shape[-1] * values.dtype.itemsize
        if size > MAX_PATCH_BYTES:
            raise ExtremofitError(
                f"a window with its whole record takes {size / 1e9:.1f} GB, and the limit is "
                f"{MAX_PATCH_BYTES / 1e9:.1f} GB; use smaller windows, or a part of the record"
            )
        if wave and held + size > _WAVE_BYTES:
            yield wave
            wave, held = [], 0
        wave.append(i)
        held += size
    yield wave


@dataclass(frozen=True, eq=False)
class SharedThresholds:
    """The local thresholds of a patch, for windows in it that overlap and have the same options.

    For the first few quantiles, the values are also compared with them just once. `layout` is a
    window's.
    """

    values: NDArray[Any]
    layout: Layout
    _found: dict[Any, Thresholds] = field(default_factory=dict)

    def at(self, sites: tuple[Any, ...]) -> FindsThresholds:
        """The function that finds the thresholds of ``values[sites]``."""

        def find(
            values: Any, rule: ThresholdRule, levels: Sequence[float], work: Work
        ) -> Thresholds:
            if rule.margins != "local":
                return find_thresholds(values, rule, levels, work)
            key = tuple(levels), rule.seasons and rule.seasons.labels.tobytes(), rule.A, rule.B
            if key not in self._found:
                self._found[key] = self._coded(find_thresholds(self.values, rule, levels, work))
            return self._found[key].of_sites(sites)

        return find

    def _coded(self, found: Thresholds) -> Thresholds:
        if sum(len(each.cuts) for each in (found, *self._found.values())) > _CODED_LEVELS:
            return found
        cuts = [level._replace(codes=self._codes(level)) for level in found.cuts]
        return found._replace(cuts=cuts)

    def _codes(self, level: Cutoffs) -> Codes:
        """The flags of all values, with the axes in the order in which a window packs them."""
        shape, order = self.values.shape, packing_order(self.layout)
        codes = np.empty([shape[axis] for axis in order], np.uint8).transpose(np.argsort(order))
        rows = max(_CACHED_VALUES * shape[-1] // codes.size, 1)
        for first in range(0, shape[-1], rows):
            box = (*whole(shape)[:-1], slice(first, first + rows))
            codes[box] = level.crop(box).classify(self.values[box])
        return codes
