"""The units in which people read lags: km for thousands of metres, hours for many minutes."""

import math
from typing import NamedTuple

from extremofit.data.layout import Layout

_CLOCK = (("years", 31_556_952), ("days", 86_400), ("h", 3600), ("min", 60), ("s", 1))
_SPANS = {"year": 31_556_952, "month": 2_629_746, "day": 86_400, "hour": 3600, "minute": 60}
_KILOMETRES = {"m": 1e-3, "km": 1.0}


class Unit(NamedTuple):
    """What an offset is multiplied by for display, and the name of the result."""

    factor: float
    name: str

    def axis(self, quantity: str) -> str:
        """The label of an axis."""
        return f"{quantity} ({self.name})"

    def of(self, offset: float, digits: int = 3) -> str:
        """An offset in words, such as "15 min"."""
        text = rounded(offset * self.factor, digits)
        plural = text == "1" and self.name.endswith(("steps", "days", "years", "units"))
        return f"{text} {self.name[:-1] if plural else self.name}"


def rounded(value: float, digits: int = 3) -> str:
    """So many significant digits, with no exponent where none is needed."""
    if not math.isfinite(value):
        return "n/a" if math.isnan(value) else "infinite"
    short = float(f"{value:.{digits}g}") + 0.0
    return f"{short:,.0f}" if 10**digits <= abs(short) < 1e9 else f"{short:.{digits}g}"


def time_span(steps: int, step_seconds: float | None) -> str:
    """So many steps, in the largest unit of time that they fill a whole number of times."""
    if not step_seconds:
        return f"{steps:,} step{'s' * (steps != 1)}"
    seconds = steps * step_seconds
    for name, size in _SPANS.items():
        if (count := round(seconds / size)) and abs(seconds / size - count) < 1e-3:
            return f"{count:,} {name}{'s' * (count != 1)}"
    return f"{seconds:.4g} seconds"


def space_unit(layout: Layout | None, longest: float) -> Unit:
    """The unit for distances of up to `longest`."""
    if layout is None or not layout.space_unit:
        return Unit(1.0, "coordinate units")
    if layout.space_unit == "m" and longest >= 2000:
        return Unit(1e-3, "km")
    return Unit(1.0, layout.space_unit)


def speed_unit(layout: Layout | None) -> Unit:
    """km/h where the data tell both lengths and times; else the model's own unit."""
    if layout is None:
        return Unit(1.0, "coordinate units per time unit")
    if layout.space_unit in _KILOMETRES and layout.step_seconds:
        steps_an_hour = 3600 / layout.step_seconds
        return Unit(_KILOMETRES[layout.space_unit] * layout.time_spacing * steps_an_hour, "km/h")
    return Unit(1.0, f"{layout.space_unit or 'coordinate units'} per {layout.time_unit}")


def time_unit(layout: Layout | None, longest: float) -> Unit:
    """The unit for time lags of up to `longest`: the largest that they fill three times."""
    if layout is None:
        return Unit(1.0, "time units")
    if layout.time_unit != "step":
        return Unit(1.0, layout.time_unit)
    step = layout.step_seconds
    if not step:
        return Unit(1.0, "steps")
    name, size = next((u for u in _CLOCK if max(3 * step, longest * step) >= 3 * u[1]), _CLOCK[-1])
    return Unit(step / size, name)
