"""The section that a report leads with when it is given the levels of an areal mean."""

import math
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from extremofit.reporting.description import Description
from extremofit.reporting.plots import draw_areal_levels
from extremofit.reporting.report.contents import PageTable, Picture, picture
from extremofit.reporting.wording import areal_subject, duration_name, number, percent

_KEY = (
    "The point level is the mean of the sites' own levels for that duration, and the reduction "
    "factor is the level over that. Intervals include the errors of the margins and of any "
    "correction by the fitted process, but not model error."
)
_CAPTION = "Lines are the model, and points the highest means of the record."


class ArealSection(NamedTuple):
    table: PageTable
    key: str
    notes: list[str]
    picture: Picture


def areal_section(description: Description, levels: pd.DataFrame) -> ArealSection:
    """From a table of `areal_level`."""
    by_period, has_depth = levels.index.names[-1] != "quantile", "depth" in levels
    header = ["Area"] * (levels.index.nlevels - 2)
    header += ["Duration", "Return period" if by_period else "Quantile", "Level"]
    header += [f"{percent(1 - levels.attrs['alpha'])} interval", *["Depth (mm)"] * has_depth]
    header += ["Point level", "Reduction factor", "Observed"]
    header += ["Over families"] * ("least" in levels)
    rows = [
        [*map(str, area), duration_name(levels, duration), _rarity(asked, by_period), *_cells(row)]
        for (*area, duration, asked), (_, row) in zip(levels.index, levels.iterrows(), strict=True)
    ]
    lead = (
        f"{areal_subject(levels)}, as the mean over {levels.attrs['area']} and over the time steps "
        "of each duration."
        + " For the total of an amount, multiply by the steps."
        * (not has_depth)
    )
    notes = [description.worded(note.sentence()) for note in levels.attrs["notes"]]
    drawn = picture("Levels of the areal mean", _CAPTION, partial(draw_areal_levels, levels))
    return ArealSection(PageTable(lead, header, rows), _KEY, notes, drawn)


def _rarity(asked: float, by_period: bool) -> str:
    return f"{asked:,g} year{'s' * (asked != 1)}" if by_period else percent(asked)


def _cells(row: Any) -> list[str]:
    cells = [number(row.estimate), _span(row.lower, row.upper)]
    cells += [number(row.depth)] if "depth" in row else []
    cells += [number(row.point), f"{row.arf:.2f}"]
    cells += ["" if math.isnan(row.observed) else number(row.observed)]
    return [*cells, _span(row.least, row.most)] if "least" in row else cells


def _span(low: float, high: float) -> str:
    return "" if math.isnan(low) else f"{number(low)} to {number(high)}"
