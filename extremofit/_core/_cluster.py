"""Tasks on the cluster of an open dask client."""

import pickle
import sys
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar
from uuid import uuid4

import numpy as np

from extremofit._core._errors import ExtremofitError, held_warnings, warn

T = TypeVar("T")
R = TypeVar("R")

_TASKS_A_THREAD = 32  # more items go in batches, so that the scheduler stays small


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


class SharedArrays:
    """Makes equal arrays in the arguments of tasks one object, which a graph then holds once."""

    def __init__(self) -> None:
        self._seen: dict[Any, Any] = {}

    @property
    def nbytes(self) -> int:
        """Of all distinct arrays."""
        return sum(array.nbytes for array in self._seen.values())

    def within(self, held: Any) -> Any:
        """The like of an array, or of a `partial`, list or named tuple that holds arrays."""
        if isinstance(held, np.ndarray):
            return self._seen.setdefault((held.dtype, held.shape, held.tobytes()), held)
        if isinstance(held, partial):
            return partial(held.func, *map(self.within, held.args), **held.keywords)
        if isinstance(held, list):
            return list(map(self.within, held))
        return held._make(map(self.within, held)) if hasattr(held, "_make") else held


def parcel(function: Callable[[T], R]) -> bytes | None:
    """The function with all that it refers to; or None, with a warning, if that cannot be sent."""
    import cloudpickle

    try:
        return bytes(cloudpickle.dumps(function))
    except (pickle.PicklingError, TypeError) as error:
        warn(f"this work runs here and not on the cluster, as it cannot be sent there: {error}")
        return None


def on_cluster(
    client: Any, function: bytes, items: Sequence[Any], label: str
) -> Generator[Any, None, None]:
    """The results of a `parcel` in the order of the items, with their warnings issued here.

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
