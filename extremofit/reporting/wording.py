"""Numbers, quantiles, times and compass points as text."""

import math
import re
from collections.abc import Iterable
from pathlib import PurePath

import pandas as pd

from extremofit._core import SYNTAXES, Note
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
    """A quantile or a coverage, such as 97.5%."""
    return f"{100 * share:.5g}%"


def p_value(p: float) -> str:
    """A p-value, with no more digits than its approximation deserves."""
    return "p < 0.001" if p < 0.001 else f"p = {p:.2g}"


def quantile_name(quantile: float) -> str:
    """A quantile in percent, with the digits that tell how rare its exceedances are."""
    decimals = max(1, math.ceil(-math.log10(100 * (1 - quantile))) + 1)
    return f"{round(100 * quantile, decimals):g}"


def compass(bearing: float) -> str:
    """The nearest of eight compass points."""
    return _COMPASS[round(bearing / 45) % 8]


def sentence(text: str) -> str:
    """A message as a sentence. A first word that may be a name or an option keeps its case."""
    first = text.partition(" ")[0]
    if first in {"the", "this", "these", "too", "a", "an", "no", "at", "it", "every", "all"}:
        text = text[0].upper() + text[1:]
    return text if text.endswith((".", "?")) else f"{text}."


def without_options(text: str) -> str:
    """A note without its remedies: the later clauses that Python and the command word apart."""
    note = Note.of_text(text).sentence()
    ours, flags = (re.split(r"(?=[;.] )", note.worded(syntax)) for syntax in SYNTAXES)
    return sentence(ours[0] + "".join(clause for clause in ours[1:] if clause in flags))


def counted(count: float, noun: str) -> str:
    """A number with its noun, such as "1 day" or "2.5 years"."""
    return f"{count:,.10g} {noun}{'' if count == 1 else 's'}"


def when(label: object, among: Iterable[object] = ()) -> str:
    """The label of a row, without zero seconds; and without midnight, if all `among` are at it."""
    text = str(label)
    if all(str(other).endswith(" 00:00:00") for other in among):
        text = text.removesuffix(" 00:00:00")
    return re.sub(r"( \d\d:\d\d):00", r"\1", text)


def duration_name(levels: pd.DataFrame, duration: object) -> str:
    """A duration of a table of areal levels or storms."""
    return str(levels.attrs["duration_names"][str(duration)])


def bracketed(text: str, remark: str | None) -> str:
    """A text with any unit or remark after it, in parentheses."""
    return f"{text} ({remark})" if remark else text


def origin_of(emp: EmpiricalExtremogram) -> str:
    """The variable and the name of its file, as far as they are known."""
    return " in ".join(filter(None, [emp.variable, PurePath(emp.source).name]))
