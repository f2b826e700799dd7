"""Numbers, quantiles and compass points as text."""

import math
from pathlib import PurePath

import numpy as np
import pandas as pd

from extremofit.extremogram import EmpiricalExtremogram

_COMPASS = (
    "north",
    "north-east",
    "east",
    "south-east",
    "south",
    "south-west",
    "west",
    "north-west",
)


def number(value: float) -> str:
    """Four significant digits, with no exponent where none is needed."""
    if math.isnan(value):
        return "n/a"
    if value and not 1e-3 <= abs(value) < 1e6:
        return f"{value:.3e}"
    return f"{value:.0f}" if abs(value) >= 1000 else f"{value:#.4g}"


def percent(share: float) -> str:
    """A level or a coverage, such as 97.5%."""
    return f"{100 * share:.5g}%"


def p_value(p: float) -> str:
    """A p-value, with no more digits than its approximation deserves."""
    return "p < 0.001" if p < 0.001 else f"p = {p:.2g}"


def level_name(level: float) -> str:
    """A quantile in percent, with the digits that tell how rare its exceedances are."""
    return f"{round(100 * level, max(1, int(np.ceil(-np.log10(100 * (1 - level)))) + 1)):g}"


def compass(bearing: float) -> str:
    """The nearest of eight compass points."""
    return _COMPASS[round(bearing / 45) % 8]


def sentence(text: str) -> str:
    """A message as a sentence. A first word that may be a name or an option keeps its case."""
    first = text.partition(" ")[0]
    if first in {"the", "this", "these", "too", "a", "an", "no", "at", "it", "every", "all"}:
        text = text[0].upper() + text[1:]
    return text if text.endswith((".", "?")) else f"{text}."


def areal_subject(levels: pd.DataFrame) -> str:
    """The variable of a table of areal levels, with its units."""
    units = levels.attrs["units"]
    return (levels.attrs["variable"] or "Value") + f" ({units})" * bool(units)


def duration_name(levels: pd.DataFrame, duration: object, *, steps: bool = True) -> str:
    """A duration of such a table as the user gave it, with its `steps` if that does not tell."""
    count = levels.attrs["steps"][str(duration)]
    counted = f"{count:,} step{'s' * (count > 1)}"
    return counted if duration == count else f"{duration}" + f" ({counted})" * steps


def origin_of(emp: EmpiricalExtremogram) -> str:
    """The variable and the name of its file, as far as they are known."""
    return " in ".join(filter(None, [emp.variable, PurePath(emp.source).name]))
