"""The types of arguments that every layer shares, and their checks."""

import inspect
import os
from collections.abc import Callable, Collection
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from extremofit._core.messages import ExtremofitError, did_you_mean

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]
Interval: TypeAlias = tuple[float, float]
PathLike: TypeAlias = str | os.PathLike[str]
Seed: TypeAlias = int | np.random.SeedSequence | np.random.Generator | None

EXCEEDANCE: Interval = (1.0, np.inf)  # the default set: the values above the threshold


def check_choice(name: str, value: object, choices: Collection[str | None]) -> None:
    """Refuse an option that is none of `choices`, and suggest the nearest."""
    if (value is None or isinstance(value, str)) and value in choices:
        return
    hint = did_you_mean(str(value), filter(None, choices))
    raise ExtremofitError(
        f"{name}={value!r} is not known; choose from {', '.join(map(repr, choices))}{hint}"
    )


def check_keywords(
    function: Callable[..., Any], given: Collection[str], known: Collection[str]
) -> None:
    """Refuse a name in a function's ``**options`` that is not `known`, and suggest the nearest."""
    for name in given:
        if name not in known:
            manual = f"see help(xf.{function.__name__})"
            named = inspect.signature(function).parameters.keys() - {"options"}
            hint = did_you_mean(name, [*known, *named], manual).replace("'", "")
            raise ExtremofitError(f"{function.__name__} has no option {name}{hint}")


def check_fraction(name: str, value: Any) -> float:
    """Return `value` if it is a number strictly between 0 and 1."""
    if isinstance(value, Real) and 0 < float(value) < 1:
        return float(value)
    percent = isinstance(value, Real) and 1 < float(value) < 100
    hint = f"; for {value}% write {float(value) / 100:g}" if percent else ""
    if percent and name == "alpha" and value > 50:  # a coverage, of which alpha is the rest
        hint = f"; for {value}% intervals write {1 - float(value) / 100:g}"
    raise ExtremofitError(f"{name} must be a number between 0 and 1, not {value!r}{hint}")


def check_count(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    """Return `value` if it is a whole number from `least` to `most`."""
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if whole and value >= least and (most is None or value <= most):
        return int(value)
    span = f"of at least {least}" if most is None else f"from {least} to {most:,}"
    raise ExtremofitError(f"{name} must be a whole number {span}, not {value!r}")


def real_array(name: str, given: Any) -> Floats:
    """Convert to floats, refusing text, complex numbers and ragged lists."""
    try:
        array = np.asarray(given)
        if array.dtype.kind in "iufO":
            return np.asarray(np.ma.filled(np.ma.asarray(given, dtype=np.float64), np.nan))
    except (TypeError, ValueError, OverflowError):
        pass
    raise ExtremofitError(f"{name} must hold real numbers only, not {given!r:.80}")


def as_interval(name: str, given: Any) -> Interval:
    """Read the set `name` as (lower, upper)."""
    try:
        low, high = (float(end) for end in (() if isinstance(given, str) else given))
    except (TypeError, ValueError) as error:
        raise ExtremofitError(
            f"{name} must be the two ends of an interval, such as (1, inf), not {given!r:.80}"
        ) from error
    if not low < high:
        raise ExtremofitError(f"{name}={given!r} is empty; give its ends in rising order")
    return low, high
