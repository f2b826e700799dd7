"""Progress bars and the notice of compilation. All of it goes to standard error."""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Event, Thread
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")

_DELAY, _TICK = 2.0, 0.7  # seconds
_LONG = 2  # minutes


@contextmanager
def progress_bar(total: int | None, label: str, progress: bool | None) -> Iterator[Any]:
    """A bar. With `progress=None` it shows only for long work that is watched."""
    from tqdm import tqdm

    shown, delay, over = _is_shown(progress), 0 if progress else _DELAY, Event()

    def tick() -> None:
        """A bar is drawn when it is updated, and one task may take minutes."""
        while not over.wait(_TICK):
            bar.update(0)

    options = {"delay": delay, "leave": False, "miniters": 0, "smoothing": 0}
    with tqdm(total=total, desc=label, disable=not shown, **options) as bar:
        clock = Thread(target=tick, daemon=True)
        if shown:
            clock.start()
        try:
            yield bar
        finally:
            over.set()
            if shown:
                clock.join()


def counted(function: Callable[[T], R], bar: Any) -> Callable[[T], R]:
    """`function`, each call of which moves the bar on."""

    def call(argument: T) -> R:
        result = function(argument)
        bar.update()
        return result

    return call


def announce_duration(bar: Any, at_once: int) -> None:
    """Once the first task is done, say if all will take long. They run `at_once` at a time."""
    minutes = bar.format_dict["elapsed"] * math.ceil(bar.total / at_once) / 60
    if minutes >= _LONG and not bar.disable:
        bar.write(f"{bar.desc}: this will take about {minutes:.0f} minutes.", file=sys.stderr)


class _CompilingNotice:
    """A line, once in a process, for the wait that no bar can measure."""

    def __init__(self) -> None:
        self._progress: bool | None = None
        self._given = False

    @contextmanager
    def following(self, progress: bool | None) -> Iterator[None]:
        """Show it or not, as a bar with this `progress` would be."""
        before, self._progress = self._progress, progress
        try:
            yield
        finally:
            self._progress = before

    def give(self) -> None:
        if not self._given and _is_shown(self._progress):
            self._given = True
            print("Compiling for this machine; later runs start faster.", file=sys.stderr)


compiling_notice = _CompilingNotice()


def _is_shown(progress: bool | None) -> bool:
    if progress is not None:
        return progress
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
