"""The package's error and warning, and the phrases that their messages share."""

import difflib
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType


class ExtremofitError(ValueError):
    """Input that extremofit cannot use. The message names the cause and the remedy.

    It is a `ValueError`.

    Examples
    --------
    >>> import extremofit as xf
    >>> xf.empirical_extremogram([1.0, 2.0, 3.0], quantile=95)
    Traceback (most recent call last):
    extremofit.ExtremofitError: quantile must be a number between 0 and 1, not 95; for 95% write...
    """

    __module__ = "extremofit"


class ExtremofitWarning(UserWarning):
    """A result was given, but there is something about it that you should know.

    It is a `UserWarning`, so the filters of `warnings` can silence it, or make it an error.
    """

    __module__ = "extremofit"


_HELD: ContextVar[list[str] | None] = ContextVar("held_warnings", default=None)


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Gather this thread's warnings unissued. `warnings.catch_warnings` would take all threads'."""
    held: list[str] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def warn(message: str) -> None:
    """Issue an `ExtremofitWarning` that points at the first caller outside the package."""
    if (held := _HELD.get()) is not None:
        held.append(message)
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "extremofit":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ExtremofitWarning, stacklevel=level)


def did_you_mean(
    given: str, known: Iterable[str], otherwise: str = "", *, cutoff: float = 0.6
) -> str:
    """The end of a message that suggests the nearest `known` name, or else says `otherwise`."""
    near = difflib.get_close_matches(given[:200], list(known), n=1, cutoff=cutoff)
    hint = f"did you mean {near[0]!r}?" if near else otherwise
    return hint and f"; {hint}"


def name_some(items: Collection[object], most: int = 6) -> str:
    """List the first few items for a message, and count the rest."""
    shown = ", ".join(str(item) for item in list(items)[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"
