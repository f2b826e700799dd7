"""One pass over an array, in memory or backed by dask, in boxes that fit the cache."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext
from functools import partial
from itertools import pairwise, product
from math import prod
from threading import Lock
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from extremofit._core import (
    Ints,
    SharedArrays,
    Work,
    count_threads,
    open_client,
    progress_bar,
    room_in_graph,
)
from extremofit.data import is_lazy

Box: TypeAlias = tuple[slice, ...]

R = TypeVar("R")

SLAB_VALUES = 2**23  # small chunks are joined up to this size
FEWEST_ROWS = 32  # so that what a task reports on each site is less than what it read
_WAVE = 4  # tasks a thread, in each graph


def whole(shape: Sequence[int]) -> Box:
    """The box that holds all of an array."""
    return tuple(slice(0, length) for length in shape)


def shape_of(box: Box) -> tuple[int, ...]:
    """The lengths of a box's sides."""
    return tuple(side.stop - side.start for side in box)


def relative(box: Box, outer: Box) -> Box:
    """A box as seen from the corner of one that holds it."""
    return tuple(
        slice(side.start - around.start, side.stop - around.start)
        for side, around in zip(box, outer, strict=True)
    )


def halve(box: Box, budget: int, merit: Callable[[int, int], float]) -> list[Box]:
    """Halve a box until no part has over `budget` cells, or no side is worth cutting.

    The side to cut is that with the highest positive `merit(axis, length)`.
    """
    shape = shape_of(box)
    if prod(shape) <= budget:
        return [box]
    merits = [merit(axis, length) if length > 1 else 0 for axis, length in enumerate(shape)]
    if max(merits) <= 0:
        return [box]
    axis = merits.index(max(merits))
    start, stop = box[axis].start, box[axis].stop
    middle = (start + stop) // 2
    return [
        part
        for side in (slice(start, middle), slice(middle, stop))
        for part in halve((*box[:axis], side, *box[axis + 1 :]), budget, merit)
    ]


def batches(values: NDArray[Any], budget: int, *, whole_series: bool) -> list[Box]:
    """Boxes that are compact in memory, whatever the strides."""
    rows = values.ndim - 1
    return halve(
        whole(values.shape),
        budget,
        lambda axis, _: 0 if whole_series and axis == rows else 1 + abs(values.strides[axis]),
    )


def sweep(
    values: Any,
    boxes: Sequence[Box],
    task: Callable[[int], Callable[[NDArray[Any]], R]],
    consume: Callable[[int, R], None],
    work: Work,
    label: str,
    *,
    adaptive: bool = False,
) -> None:
    """Run `task(i)` on the values of box i, and give each result to `consume`, one at a time.

    For dask, `task(i)` goes to a worker, so it must be pure and picklable. The boxes are taken in
    waves, each a graph of its own: however the scheduler orders a graph, no more than a wave is
    ever in memory, and a lost worker costs a wave at most. If tasks are `adaptive`, and so use
    earlier results, the first waves are short.
    """
    if not is_lazy(values):
        lock = Lock()

        def run(i: int) -> None:
            result = task(i)(values[boxes[i]])
            with lock:
                consume(i, result)

        work.map(run, range(len(boxes)), label)
        return

    edges = _chunk_edges(values)
    subsample = values if isinstance(values, SubsampledValues) and not values.is_filled else None
    with progress_bar(len(boxes), label, work.progress) as bar:
        for wave in _waves(len(boxes), adaptive):
            functions = (
                subsample.also_sampling(task(i), boxes[i]) if subsample else task(i) for i in wave
            )
            results = _compute(values, edges, functions, [boxes[i] for i in wave])
            for i in wave:
                result = results.pop(0)
                consume(i, subsample.store_sample(result, boxes[i]) if subsample else result)
            bar.update(len(wave))


def _waves(count: int, adaptive: bool) -> Iterator[range]:
    start, longest = 0, _WAVE * _threads()
    while start < count:
        size = min(longest, max(start, 1) if adaptive else longest, count - start)
        yield range(start, start + size)
        start += size


def slabs(values: Any, *, all_sites: bool = False) -> list[Box]:
    """Boxes of whole chunks, joined along the rows first.

    With `all_sites` each box spans all sites, and chunks are cut if that is too much.
    """
    edges = _chunk_edges(values)
    if all_sites:
        edges[:-1] = [[0, length] for length in values.shape[:-1]]
        chunk = prod(max(sizes) for sizes in values.chunks)
        rows = max(max(SLAB_VALUES, chunk) // prod(values.shape[:-1]), FEWEST_ROWS)
        cuts = (range(start, stop, rows) for start, stop in pairwise(edges[-1]))
        edges[-1] = [*(cut for some in cuts for cut in some), values.shape[-1]]
    for axis in reversed(range(values.ndim)):
        across = prod(int(np.diff(edges[k]).max()) for k in range(values.ndim) if k != axis)
        least = FEWEST_ROWS if axis == values.ndim - 1 else 1
        edges[axis] = _join(edges[axis], max(SLAB_VALUES // across, least))
    return list(product(*([slice(*ends) for ends in pairwise(cuts)] for cuts in edges)))


def _join(edges: list[int], longest: int) -> list[int]:
    joined = edges[:1]
    for previous, edge in pairwise(edges):
        if edge - joined[-1] > longest and previous > joined[-1]:
            joined.append(previous)
    return [*joined, edges[-1]] if joined[-1] < edges[-1] else joined


def _chunk_edges(values: Any) -> list[list[int]]:
    return [np.cumsum([0, *sizes]).tolist() for sizes in values.chunks]


def _threads() -> int:
    """The threads of dask's current scheduler."""
    import dask
    from dask.system import CPU_COUNT

    if client := open_client():
        return count_threads(client)
    return int(dask.config.get("num_workers", None) or CPU_COUNT)


def _compute(
    values: Any, edges: list[list[int]], functions: Iterable[Any], boxes: list[Box]
) -> list[Any]:
    """The results of a wave. Arrays that its tasks share are sent to a cluster once."""
    import dask

    shared, on_cluster = SharedArrays(), open_client() is not None
    functions = list(map(shared.within, functions) if on_cluster else functions)
    with room_in_graph(shared.nbytes) if on_cluster else nullcontext():
        return list(dask.compute(*_graph(values, edges, functions, boxes), optimize_graph=False))


def _graph(
    values: Any, edges: list[list[int]], functions: list[Any], boxes: list[Box]
) -> list[Any]:
    """A task for each box. Only the chunks that they touch are spelt out, of perhaps millions."""
    from dask.delayed import Delayed
    from dask.highlevelgraph import HighLevelGraph

    touched = [list(_touched(box, edges)) for box in boxes]
    keys = {index: (values.name, *index) for some in touched for index in some}
    reading = values.__dask_optimize__(values.__dask_graph__(), list(keys.values()))
    name = f"reading-{values.name}"
    layer = HighLevelGraph.from_collections(name, dict(reading), dependencies=())
    chunks = {index: Delayed(key, layer, layer=name) for index, key in keys.items()}
    return [
        _delay(function, box, {index: chunks[index] for index in some}, edges, values.dtype)
        for function, box, some in zip(functions, boxes, touched, strict=True)
    ]


def _touched(box: Box, edges: list[list[int]]) -> Iterator[tuple[int, ...]]:
    return product(
        *(
            range(bisect_right(cuts, side.start) - 1, bisect_left(cuts, side.stop))
            for cuts, side in zip(edges, box, strict=True)
        )
    )


def _delay(
    function: Any, box: Box, chunks: dict[tuple[int, ...], Any], edges: list[list[int]], dtype: Any
) -> Any:
    """The task that puts a box together from the chunks it touches, and runs `function` on it."""
    from dask import delayed

    places, pieces = [], []
    for index, piece in chunks.items():
        chunk = tuple(slice(cuts[k], cuts[k + 1]) for cuts, k in zip(edges, index, strict=True))
        shared = tuple(
            slice(max(one.start, other.start), min(one.stop, other.stop))
            for one, other in zip(chunk, box, strict=True)
        )
        if shared != chunk:  # a task of its own, so that just the halo is sent and kept
            piece = delayed(partial(_crop, relative(shared, chunk)))(piece)
        places.append(relative(shared, box))
        pieces.append(piece)
    joined = partial(_assemble_and_run, function, shape_of(box), dtype, places)
    return delayed(joined)(*pieces)


def _crop(box: Box, chunk: Any) -> NDArray[Any]:
    return np.array(chunk[box])


def _assemble_and_run(
    function: Any, shape: tuple[int, ...], dtype: Any, places: list[Box], *pieces: Any
) -> Any:
    first = np.asarray(pieces[0], dtype=dtype)
    if len(pieces) == 1:
        return function(first)
    values = np.empty_like(first, shape=shape)  # in the file's own order, which copies fastest
    for place, piece in zip(places, pieces, strict=True):
        values[place] = piece
    return function(values)


class SubsampledValues:
    """Lazy `values` whose first pass also copies some sites and rows into `subsample`."""

    def __init__(self, values: Any, sites: Box, rows: Ints) -> None:
        self.values, self._sites, self._rows = values, sites, rows
        self.subsample = np.empty([*(s.stop - s.start for s in sites), len(rows)], values.dtype)
        self._unread = self.subsample.size

    def __getattr__(self, name: str) -> Any:
        return getattr(self.values, name)

    @property
    def is_filled(self) -> bool:
        return not self._unread

    def also_sampling(self, task: Callable[[NDArray[Any]], Any], box: Box) -> Callable[..., Any]:
        """A task that also returns its box's part of the subsample. Boxes must not overlap."""
        return partial(_with_part, task, self._share(box)[0])

    def store_sample(self, result: tuple[Any, NDArray[Any]], box: Box) -> Any:
        """Store the part that such a task returned, and return the task's own result."""
        self.subsample[self._share(box)[1]] = result[1]
        self._unread -= result[1].size
        return result[0]

    def _share(self, box: Box) -> tuple[tuple[Any, ...], Box]:
        """Where the common part lies in the box, and in the subsample."""
        in_box, in_subsample = [], []
        for side, ours in zip(box, self._sites, strict=False):
            start = max(side.start, ours.start)
            stop = max(min(side.stop, ours.stop), start)
            in_box.append(slice(start - side.start, stop - side.start))
            in_subsample.append(slice(start - ours.start, stop - ours.start))
        rows = slice(*np.searchsorted(self._rows, [box[-1].start, box[-1].stop]))
        return (*in_box, self._rows[rows] - box[-1].start), (*in_subsample, rows)


def _with_part(
    task: Callable[[NDArray[Any]], Any], index: tuple[Any, ...], values: NDArray[Any]
) -> tuple[Any, NDArray[Any]]:
    return task(values), values[index]
