"""One pass over an array, in memory or backed by dask, as reductions over boxes of it.

Each thread takes one run of consecutive boxes, reads them in turn and folds them into one result.
So memory does not grow with the record however a scheduler orders its tasks, and a chunk that two
boxes of a run share is read once. On a cluster the workers also join the runs' results.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from itertools import pairwise, product
from math import prod
from operator import add
from typing import Any, NamedTuple, TypeAlias, TypeVar
from uuid import uuid4

import numpy as np
from numpy.typing import NDArray

from extremofit._core import (
    Work,
    count_threads,
    count_workers,
    open_client,
    progress_bar,
    room_in_graph,
    stop_if_abandoned,
    thread_map,
)
from extremofit.data.field import is_lazy

Box: TypeAlias = tuple[slice, ...]
Pieces: TypeAlias = Iterator[tuple[int, NDArray[Any]]]  # the number of each box, and its values

R = TypeVar("R")

SLAB_VALUES = 2**23  # small chunks are joined up to this size
FEWEST_ROWS = 32  # so that the work on each site is shared by many values


class Reduction(NamedTuple):
    """`fold` turns a run of boxes into a result, and `join` those of consecutive runs into one.

    `join` may change its first argument. For lazy data all three functions must be picklable.
    """

    boxes: Sequence[Box]
    fold: Callable[[Pieces], Any]
    join: Callable[[Any, Any], Any]
    finish: Callable[[Any], Any] = lambda result: result


def sweep(
    values: Any, reductions: Sequence[Reduction], work: Work, label: str, *, sent: int = 0
) -> list[Any]:
    """The result of each reduction. `sent` is the bytes of the tables that their functions hold."""
    total = sum(len(each.boxes) for each in reductions)
    client = open_client() if is_lazy(values) else None
    threads = count_threads(client) if client else _local_threads(values, work) if total > 1 else 1
    runs = [_runs(each.boxes, -(-threads // len(reductions))) for each in reductions]
    reader = _Reader(values, client)
    if not client and work.progress is False:
        return _on_threads(reader, reductions, runs, threads, lambda: None)
    with progress_bar(total, label, work.progress) as bar:
        if not client or reader.is_scattered:
            return _on_threads(reader, reductions, runs, threads, bar.update)
        with room_in_graph(sent):
            return _on_cluster(client, reader, reductions, runs, bar.update)


def map_boxes(
    values: Any,
    boxes: Sequence[Box],
    function: Callable[[int, NDArray[Any]], R],
    work: Work,
    label: str,
) -> list[R]:
    """`function` of the number and the values of each box, in one pass."""
    each = Reduction(boxes, lambda pieces: [function(*piece) for piece in pieces], add)
    return list(sweep(values, [each], work, label)[0])


def _runs(boxes: Sequence[Box], count: int) -> list[dict[int, Box]]:
    count = min(count, len(boxes))
    ends = [k * len(boxes) // count for k in range(count + 1)]
    return [{i: boxes[i] for i in range(*pair)} for pair in pairwise(ends)]


def _local_threads(values: Any, work: Work) -> int:
    if not is_lazy(values):
        return count_workers(work.n_jobs)
    import dask

    is_serial = dask.base.get_scheduler() is dask.local.get_sync
    return 1 if is_serial else count_workers(dask.config.get("num_workers", None))


def _on_threads(
    reader: "_Reader",
    reductions: Sequence[Reduction],
    runs: list[list[dict[int, Box]]],
    threads: int,
    tick: Callable[[], object],
) -> list[Any]:
    def complete(k: int) -> Any:
        _, fold, join, finish = reductions[k]
        parts = thread_map(partial(_fold, reader, fold, tick), runs[k], n_jobs=len(runs[k]))
        return finish(reduce(join, parts))

    return thread_map(complete, range(len(runs)), n_jobs=threads)


def _on_cluster(
    client: Any,
    reader: "_Reader",
    reductions: Sequence[Reduction],
    runs: list[list[dict[int, Box]]],
    tick: Callable[[], object],
) -> list[Any]:
    """A lost worker costs its runs, which the others then take."""
    import dask
    from dask.delayed import delayed
    from distributed import Event

    topic, results = f"extremofit-{uuid4().hex}", []
    # The scheduler would put a few tasks all on the worker that holds what they share.
    is_few = sum(map(len, runs)) <= 4 * count_threads(client)
    shared = reader if is_few else delayed(reader, name=topic, traverse=False)
    for (_, fold, join, finish), own in zip(reductions, runs, strict=True):
        run_on = partial(_fold, fold=fold, tick=partial(_report, topic))
        parts = [delayed(partial(run_on, run=run), name="fold")(shared) for run in own]
        while len(parts) > 1:
            parts = [*map(delayed(join), parts[::2], parts[1::2]), *parts[len(parts) // 2 * 2 :]]
        results.append(delayed(finish)(parts[0]))
    client.subscribe_topic(topic, lambda _: tick())
    try:
        return list(dask.base.compute(*results))
    except BaseException:
        Event(topic).set()
        raise
    finally:
        client.unsubscribe_topic(topic)


def _report(topic: str) -> None:
    """On a worker: tell the caller of one more box, and stop if it no longer waits."""
    from distributed import Event, get_worker

    get_worker().log_event(topic, 1)
    if Event(topic).is_set():
        raise RuntimeError("the pass was abandoned")


def _fold(
    reader: "_Reader", fold: Callable[[Pieces], R], tick: Callable[[], object], run: dict[int, Box]
) -> R:
    def pieces() -> Pieces:
        held: dict[tuple[int, ...], Any] = {}
        for i, box in run.items():
            stop_if_abandoned()
            yield i, reader.read(box, held)
            tick()

    return fold(pieces())


class _Reader:
    """Reads boxes in the calling thread; or fetches them, if a cluster holds the chunks."""

    def __init__(self, values: Any, client: Any) -> None:
        self.values, self.is_scattered = values, False
        self._edges = _chunk_edges(values) if is_lazy(values) else []
        if client:
            from distributed import futures_of

            self.is_scattered = bool(futures_of(values))

    def read(self, box: Box, held: dict[tuple[int, ...], Any]) -> NDArray[Any]:
        """The values of a box. `held` has the chunks of the box before, and then this one's."""
        values, edges = self.values, self._edges
        if not is_lazy(values):
            return np.asarray(values[box])
        import dask

        touched = list(_touched(box, edges))
        for index in held.keys() - set(touched):
            del held[index]
        if new := [index for index in touched if index not in held]:
            keys = [(values.name, *index) for index in new]
            graph = values.__dask_optimize__(values.__dask_graph__(), keys)
            get = open_client().get if self.is_scattered else partial(dask.get, callbacks=[])
            held |= zip(new, (np.asarray(c, values.dtype) for c in get(graph, keys)), strict=True)
        joined = None
        for index, chunk in held.items():
            whole_chunk = tuple(
                slice(*cuts[k : k + 2]) for cuts, k in zip(edges, index, strict=True)
            )
            common = tuple(
                slice(max(one.start, other.start), min(one.stop, other.stop))
                for one, other in zip(whole_chunk, box, strict=True)
            )
            part = chunk[relative(common, whole_chunk)]
            if common == box:
                return np.asarray(part)
            if joined is None:  # in the file's own order, which copies fastest
                joined = np.empty_like(chunk, shape=shape_of(box))
            joined[relative(common, box)] = part
        assert joined is not None
        return np.asarray(joined)


def _touched(box: Box, edges: list[list[int]]) -> Iterator[tuple[int, ...]]:
    return product(
        *(
            range(bisect_right(cuts, side.start) - 1, bisect_left(cuts, side.stop))
            for cuts, side in zip(edges, box, strict=True)
        )
    )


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
