"""The faults that screening finds in a record, as values and in words."""

from typing import Any, Literal, NamedTuple

_WORDS = {
    "code": "the value {figure:.8g}",
    "outlier": "the value {figure:.8g}",
    "stuck": "stuck at {figure:.6g}",
    "unit": "values {figure:.3g} times the usual",
    "undercatch": "only {figure:.0%} of the rain that the neighbours suggest",
    "step": "a value only every {figure:.0f} steps",
    "only wet": "no zero, and {figure:,.0f} steps absent",
    "misdated": "dated {figure:+.0f} day against the neighbours",
}


class Fault(NamedTuple):
    """A fault that screening found in a record."""

    fault: str  # a key of `_WORDS`
    site: str  # empty if it is at several sites, or there is only one
    start: Any  # the labels of its first and last row, or their steps if rows have no labels
    end: Any
    size: int  # the number of values
    figure: float  # the value, or the factor, spacing or shift by which the record departs
    treatment: Literal["left out", "unpaired", "kept"]

    def __str__(self) -> str:
        start, end = (str(label).removesuffix(" 00:00:00") for label in (self.start, self.end))
        when = start if start == end else f"{start} to {end}"
        facts = [self.site, when, f"{self.size:,} values" * (self.size > 1)]
        return f"{_WORDS[self.fault].format(figure=self.figure)} ({', '.join(filter(None, facts))})"
