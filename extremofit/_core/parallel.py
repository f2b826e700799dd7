"""Work on threads or on a dask cluster, with results that do not depend on their number."""

import pickle
import sys
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import closing, suppress
from contextvars import ContextVar
from functools import cache
from numbers import Integral
from threading import Event
from typing import Any, NamedTuple, TypeVar
from uuid import uuid4

import numpy as np

from extremofit._core.arguments import Seed
from extremofit._core.messages import ExtremofitError, held_warnings, warn
from extremofit._core.progress import announce_duration, progress_bar

T = TypeVar("T")
R = TypeVar("R")

_TASKS_A_THREAD = 32  # on a cluster, more items go in batches, so that the scheduler stays small
# In a thread of `thread_map`: an event for each map that it serves, set when that map is over.
_OVER: ContextVar[tuple[Event, ...]] = ContextVar("over", default=())


def as_generator(rng: Seed) -> np.random.Generator:
    """Turn the `rng` argument into a generator."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise ExtremofitError(
            f"rng must be None, a non-negative integer or a numpy Generator, not {rng!r}"
        ) from error


def spawn(rng: Seed, count: int) -> list[np.random.Generator]:
    """Give each of `count` tasks its own stream, so that the order of work does not matter."""
    root = np.random.SeedSequence(as_generator(rng).integers(2**63, size=4).tolist())
    return [np.random.default_rng(child) for child in root.spawn(count)]


@cache
def _cores() -> int:
    import joblib  # knows of container quotas, which os.cpu_count does not

    return int(joblib.cpu_count())


def count_workers(n_jobs: int | None) -> int:
    """Resolve `n_jobs`: None and -1 mean all cores, -2 all but one, and so on."""
    if n_jobs is None:
        return _cores()
    if not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise ExtremofitError(f"n_jobs must be a positive integer or -1 for all, not {n_jobs!r}")
    return int(n_jobs) if n_jobs > 0 else max(1, _cores() + 1 + int(n_jobs))


def thread_map(
    function: Callable[[T], R],
    items: Sequence[T],
    *,
    n_jobs: int | None = None,
    progress: bool | None = False,
    label: str = "",
    portable: bool = False,
) -> list[R]:
    """Apply `function` to each item on a pool of threads, and keep the order.

    A `portable` function changes nothing outside itself, and is worth sending elsewhere. It runs
    on the cluster of an open dask client, unless `n_jobs` asks for threads.
    """
    workers = min(count_workers(n_jobs), len(items))
    client = open_client() if portable and n_jobs is None and len(items) > 1 else None
    if client and (sent := _serialise(function)):
        coming, workers = _on_cluster(client, sent, items, label), count_threads(client)
    elif workers > 1:
        coming = _on_threads(function, items, workers)
    else:
        coming = _in_turn(function, items)
    if progress is False:
        return list(coming)
    results = []
    with closing(coming), progress_bar(len(items), label, progress) as bar:
        for result in coming:
            results.append(result)
            bar.update()
            if len(results) == 1:
                announce_duration(bar, workers)
    return results


def stop_if_abandoned() -> None:
    """End a thread's task after Ctrl-C, or an error in another. Long tasks call it now and then."""
    if any(over.is_set() for over in _OVER.get()):
        raise CancelledError


def _in_turn(function: Callable[[T], R], items: Sequence[T]) -> Generator[R]:
    for item in items:
        stop_if_abandoned()
        yield function(item)


def _on_threads(function: Callable[[T], R], items: Sequence[T], workers: int) -> Generator[R]:
    over = Event()
    pool = ThreadPoolExecutor(workers, initializer=_OVER.set, initargs=((*_OVER.get(), over),))
    try:
        yield from pool.map(function, items)
    finally:
        over.set()
        pool.shutdown(wait=False, cancel_futures=True)  # so that Ctrl-C does not wait


class Work(NamedTuple):
    """How a long computation is run. It never changes the result."""

    n_jobs: int | None = 1
    progress: bool | None = False

    @classmethod
    def checked(cls, n_jobs: int | None, progress: bool | None) -> "Work":
        """Refuse a bad `n_jobs` now, as small data would never come to use it."""
        return cls(None if n_jobs is None else count_workers(n_jobs), progress)

    def map(
        self, function: Callable[[T], R], items: Sequence[T], label: str, *, portable: bool = False
    ) -> list[R]:
        """`thread_map`; a single item does not pay for counting the cores."""
        if len(items) == 1 and not self.progress:
            return [function(items[0])]
        return thread_map(function, items, label=label, portable=portable, **self._asdict())


SERIAL = Work()


def open_client() -> Any:
    """The client that dask would compute on. None on a worker, which must not wait for others."""
    if "distributed" not in sys.modules:
        return None
    from dask.base import get_scheduler
    from distributed import Client, get_worker

    with suppress(ValueError):
        get_worker()
        return None
    client = getattr(get_scheduler(), "__self__", None)
    return client if isinstance(client, Client) else None


def count_threads(client: Any) -> int:
    """The threads of a cluster, which may have none yet."""
    return max(int(sum(client.nthreads().values())), 1)


def room_in_graph(size: int) -> Any:
    """A context in which dask warns of a large graph only for what it holds beside `size` bytes."""
    import dask
    from dask.utils import parse_bytes

    key = "distributed.admin.large-graph-warning-threshold"
    return dask.config.set({key: parse_bytes(dask.config.get(key)) + size})


def _serialise(function: Callable[[T], R]) -> bytes | None:
    """The function with all that it refers to; or None, with a warning, if that cannot be sent."""
    import cloudpickle

    try:
        return bytes(cloudpickle.dumps(function))
    except (pickle.PicklingError, TypeError) as error:
        warn(f"this work runs here and not on the cluster, as it cannot be sent there: {error}")
        return None


def _on_cluster(client: Any, function: bytes, items: Sequence[Any], label: str) -> Generator[Any]:
    """Apply a pickled function to the items, keep their order, and issue its warnings here.

    The function is the result of a task and is not scattered, so that the scheduler can make it
    again when a worker is lost. Items go as bytes, so that a second try finds its stream unused.
    """
    import cloudpickle
    from distributed import KilledWorker

    size = -(-len(items) // (_TASKS_A_THREAD * count_threads(client)))
    batches = [cloudpickle.dumps(items[i : i + size]) for i in range(0, len(items), size)]
    with room_in_graph(len(function)):
        shared = client.submit(pickle.loads, function, key=f"extremofit-{uuid4().hex}")
    futures = client.map(_run_batch, batches, function=shared, key=label or None, pure=False)
    try:
        for future in futures:
            results, warnings = pickle.loads(future.result())
            for message in warnings:
                warn(message)
            yield from results
    except KilledWorker as error:
        raise ExtremofitError(
            "one task ended every worker that tried it, most likely for lack of memory; give the "
            "workers more, or pass n_jobs= to work on this machine"
        ) from error
    finally:
        client.cancel([*futures, shared])


def _run_batch(items: bytes, function: Callable[[Any], Any]) -> bytes:
    import cloudpickle

    with held_warnings() as warnings:
        results = [function(item) for item in pickle.loads(items)]
    return bytes(cloudpickle.dumps((results, warnings)))
