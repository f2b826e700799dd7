"""Parameter domains, the reading of parameter values, and trial points within the domains."""

import math
import re
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations
from numbers import Real
from typing import Any

import numpy as np
import sympy as sp

from extremofit._core import ExtremofitError, Floats, name_some, real_array
from extremofit.models.expressions import parse

_INTERVAL = re.compile(r"([(\[\]])([^,;]*)[,;]([^,;]*)([)\]\[])")
_MOST_SHORT_LAGS = 400
_INFINITE = re.compile(r"([-+\u2212]?)\s*(?:oo|inf|infinity|\u221e)", re.IGNORECASE)


@dataclass(frozen=True)
class Domain:
    """An interval, each end open or closed: the values that a parameter may take.

    Attributes
    ----------
    low, high : float
        The ends, which may be infinite.
    low_closed, high_closed : bool
        Whether each belongs to the interval.
    period : float or None
        That of an angle which may go full circle. Its ends are infinite.

    Examples
    --------
    >>> import extremofit as xf
    >>> domain = xf.get_model("fractional").domains["alpha1"]
    >>> str(domain), 2 in domain, 0 in domain
    ('(0, 2]', True, False)
    """

    low: float
    high: float
    low_closed: bool = False
    high_closed: bool = False
    period: float | None = None

    def __contains__(self, value: float) -> bool:
        above = value >= self.low if self.low_closed else value > self.low
        return bool(above and (value <= self.high if self.high_closed else value < self.high))

    def __str__(self) -> str:
        left, right = "(["[self.low_closed], ")]"[self.high_closed]
        return f"{left}{write_end(self.low)}, {write_end(self.high)}{right}"


REAL, POSITIVE = Domain(-math.inf, math.inf), Domain(0.0, math.inf)


def point(value: float) -> Domain:
    """The interval that holds one value."""
    return Domain(value, value, True, True)


def write_end(value: float) -> str:
    """An end of an interval, in the form that a declaration takes."""
    if math.isinf(value):
        return "oo" if value > 0 else "-oo"
    for text, multiple in (("pi/4", 0.25), ("pi/2", 0.5), ("pi", 1), ("2*pi", 2)):
        if abs(value) == multiple * math.pi:
            return "-" * (value < 0) + text
    return repr(value).removesuffix(".0")


def _read_end(text: str) -> float:
    if infinite := _INFINITE.fullmatch(text.strip()):
        return math.inf if infinite.group(1) in ("", "+") else -math.inf
    with suppress(ValueError):  # a plain number may be of any size, as that of a tuple may
        return float(text)
    return float(parse(text, ()))


def _read_ends(given: Any) -> tuple[float, float, bool, bool]:
    if isinstance(given, Domain):
        return given.low, given.high, given.low_closed, given.high_closed
    if isinstance(given, sp.Interval):
        return float(given.start), float(given.end), not given.left_open, not given.right_open
    if isinstance(given, str) and (parts := _INTERVAL.fullmatch(given.strip())):
        left, low, high, right = parts.groups()
        return _read_end(low), _read_end(high), left == "[", right == "]"
    if isinstance(given, tuple | list) and all(isinstance(end, Real | sp.Expr) for end in given):
        first, last = given
        closed = isinstance(given, list)  # read as the brackets are written
        return float(first), float(last), closed, closed
    raise TypeError


def as_domain(name: str, given: Any) -> Domain:
    """Read the declared domain of the parameter `name`."""
    try:
        low, high, low_closed, high_closed = _read_ends(given)
    except (TypeError, ValueError, OverflowError) as error:
        raise ExtremofitError(
            f"the domain of {name} must be an interval between two numbers, such as '(0, 2]', "
            f"'(0, oo)' or a sympy Interval, not {given!r:.80}"
        ) from error
    if not low < high:
        raise ExtremofitError(
            f"the domain {given!r:.80} of {name} holds no interval; put the lower end first, and "
            f"use fix({name}=...) to hold a parameter at one value"
        )
    return Domain(
        low + 0.0, high + 0.0, low_closed and low > -math.inf, high_closed and high < math.inf
    )


def read_value(name: str, given: Any, domain: Domain) -> float:
    """One parameter's value, which must lie in its domain."""
    array = np.asarray(given) if isinstance(given, float) else real_array(name, given)
    if array.ndim:
        raise ExtremofitError(f"{name} must be one number, not {given!r:.80}")
    value = float(array)
    if value not in domain:
        raise ExtremofitError(f"{name} = {value!r} lies outside its domain {domain}")
    return value


def read_fixed(
    given: Mapping[str, Any], domains: Mapping[str, Domain], of: str
) -> dict[str, float]:
    """The values at which to hold some parameters of the model or family called `of`."""
    if unknown := [key for key in given if key not in domains]:
        raise ExtremofitError(
            f"cannot fix {name_some(unknown)}: the free parameters of {of!r} are "
            f"{', '.join(domains) or 'none'}"
        )
    return {key: read_value(key, value, domains[key]) for key, value in given.items()}


def read_params(given: Any, domains: Mapping[str, Domain], fixed: Mapping[str, float]) -> Floats:
    """Parameter values in the declared order, from a mapping, a Series or a sequence."""
    names = ", ".join(domains) or "none"
    numbered = hasattr(given, "iloc") and list(given.keys()) == list(range(len(given)))
    if hasattr(given, "keys") and not numbered:
        named = {str(key): value for key, value in given.items()}
        if len(named) < len(given):
            raise ExtremofitError(f"params names a parameter twice; give each of {names} once")
        for key in fixed.keys() & named.keys() - domains.keys():
            if not np.array_equal(value := named.pop(key), fixed[key]):
                raise ExtremofitError(f"{key} is fixed at {fixed[key]:g}, so it cannot be {value}")
        missing, unknown = [key for key in domains if key not in named], named.keys() - domains
        faults = [f"lacks {name_some(missing)}"] * bool(missing)
        faults += [f"has the unknown {name_some(sorted(unknown))}"] * bool(unknown)
        if faults:
            raise ExtremofitError(f"params {' and '.join(faults)}; the parameters are {names}")
        values = [named[key] for key in domains]
    else:
        array = np.atleast_1d(real_array("params", () if given is None else given))
        if array.shape != (len(domains),):
            raise ExtremofitError(
                f"params must give one value for each of {names}, not {given!r:.80}"
            )
        values = array.tolist()
    pairs = zip(domains.items(), values, strict=True)
    return np.array([read_value(key, value, domain) for (key, domain), value in pairs])


# Trial points


def generic_lags(d: int, count: int = 60) -> Floats:
    """Pseudo-random lags in all directions, with lengths around 1; the same on every call."""
    rng = np.random.default_rng(d)
    return np.asarray(rng.normal(size=(count, d)) * 10 ** rng.uniform(-1.2, 0.3, (count, 1)))


def point_in(domain: Domain, share: Floats, spread: float = 1.0) -> Floats:
    """Map (0, 1) into the domain; towards an infinite end, over about `spread` decades."""
    if domain.period:
        return share * domain.period
    if math.isfinite(domain.low) and math.isfinite(domain.high):
        return domain.low + share * (domain.high - domain.low)
    decades = spread * math.log(10) * (2 * share - 1)
    if math.isfinite(domain.low):
        return domain.low + np.exp(decades) * max(1.0, abs(domain.low))
    if math.isfinite(domain.high):
        return domain.high - np.exp(decades) * max(1.0, abs(domain.high))
    return np.sinh(decades)


def from_unit_cube(domains: Iterable[Domain], uniform: Floats, spread: float = 1.0) -> Floats:
    """Map points (n, k) of the unit cube into the domains."""
    theta = np.empty_like(uniform)
    for i, domain in enumerate(domains):
        theta[:, i] = point_in(domain, uniform[:, i], spread)
    return theta


def generic_params(domains: Collection[Domain], count: int, spread: float = 1.0) -> Floats:
    """Points (count, k) well inside the domains."""
    uniform = np.random.default_rng(len(domains)).uniform(0.1, 0.9, (count, len(domains)))
    return from_unit_cube(domains, uniform, spread)


def search_params(domains: Collection[Domain], count: int) -> Floats:
    """Points (count, k) that include the domains' ends and 0, where counterexamples tend to lie."""
    rng = np.random.default_rng(len(domains))
    theta = from_unit_cube(domains, rng.uniform(0.02, 0.98, (count, len(domains))))
    for i, domain in enumerate(domains):
        lowest, middle, highest = point_in(domain, np.array([1e-3, 0.5, 1 - 1e-3]), spread=1.5)
        ends = [
            domain.high if domain.high_closed else highest,
            domain.low if domain.low_closed else lowest,
            0.0 if 0 in domain else middle,
        ]
        # First the middle, with only bounded parameters at their ends, for plain counterexamples.
        plain = ends if math.isfinite(domain.high - domain.low) else [middle, middle, ends[2]]
        theta[:3, i] = plain[:count]
        mixed = np.arange(3, count)[rng.random(max(count - 3, 0)) < 0.4]
        theta[mixed, i] = rng.choice(ends, len(mixed))
    return theta if domains else theta[:1]


def natural_steps(domains: Iterable[Domain], theta: Floats) -> Floats:
    """A typical scale for each parameter, by which derivatives are made comparable."""
    steps = np.empty(theta.shape)
    for i, domain in enumerate(domains):
        ends = [end for end in (domain.low, domain.high) if math.isfinite(end)]
        if len(ends) == 2 or domain.period:
            steps[..., i] = 1.0 if domain.period else domain.high - domain.low
        elif ends:
            room = np.abs(theta[..., i] - ends[0])
            steps[..., i] = room + (room == 0)
        else:
            steps[..., i] = np.maximum(np.abs(theta[..., i]), 1.0)
    return steps


def short_lags(d: int, radius: int) -> Floats:
    """Integer lags within `radius` (further on the axes), by length; one of each pair +h, -h."""
    steps = np.indices((2 * radius + 1,) * min(d, 3)).reshape(min(d, 3), -1).T - radius
    lags = np.kron(np.arange(1.0, 3 * radius + 1)[:, None], np.eye(d))
    for axes in combinations(range(d), min(d, 3)):
        lags = np.vstack([lags, steps @ np.eye(d)[list(axes)]])
    lags = np.unique(lags + 0.0, axis=0)[::-1]
    last = lags[np.arange(len(lags)), d - 1 - (lags[:, ::-1] != 0).argmax(axis=1)]
    lags = lags[last > 0]
    lags = lags[np.argsort((lags**2).sum(axis=1), kind="stable")]
    return np.asarray(
        lags[(np.arange(len(lags)) < _MOST_SHORT_LAGS) | ((lags != 0).sum(axis=1) == 1)]
    )
