"""The summary of a data set: its variable, sites, times and values."""

import textwrap

import numpy as np
import pandas as pd

from extremofit._core import Note, Syntax, name_some, printable
from extremofit.data import (
    Fault,
    Field,
    FieldStatistics,
    as_stored,
    compass_bearing,
    coords_of,
    is_anchored,
    is_geographic,
    rounded,
    row_labels,
    site_label,
    space_unit,
    stamps_of,
    time_span,
)
from extremofit.reporting.wording import counted, when

_WIDTH = 88
_MOST_FAULTS = 60


def describe_data(field: Field, statistics: FieldStatistics, syntax: Syntax) -> str:
    """One fact a line, and then the notes and the faults."""
    layout, notes = field.layout, list(map(Note.of_text, field.notes))
    facts = {
        "File": [field.source],
        "Variable": [field.name or "unnamed"],
        "Units": [field.units or "not stated"],
        "Sites": [_sites(field, statistics)],
        "Extent": [_extent(field)],
        "Spacing": [_spacing(field)],
        "North": [_north(field)],
        "Record": [_record(field)],
        "Time step": [_step(field)] * layout.has_time,
        "Gaps": [_gaps(field)] * layout.has_time,
        **_values(field, statistics),
        "Warnings": [note.worded(syntax) for note in notes if note.severity == "warning"],
        "Notes": [note.worded(syntax) for note in notes if note.severity != "warning"],
    }
    lines = [
        textwrap.fill(
            printable(text),
            _WIDTH,
            initial_indent=("" if i else f"{label}:").ljust(11),
            subsequent_indent=" " * 13,
            break_on_hyphens=False,
        )
        for label, texts in facts.items()
        for i, text in enumerate(filter(None, texts))
    ]
    return "\n".join(lines + _faults(field))


def record_facts(field: Field) -> list[tuple[str, str]]:
    """When and how often a record was observed."""
    layout = field.layout
    years = (field.steps[-1] + 1) * (layout.step_seconds or 0) / (365.25 * 86_400)
    facts = [("Record", _record(field) + f" ({years:.0f} years)" * bool(years >= 2))]
    return facts + [("Time step", _step(field))] * layout.has_time


def _faults(field: Field) -> list[str]:
    """The findings of screening as a table."""
    rows = [
        (
            f.fault,
            printable(f.site),
            when(f.start),
            when(f.end),
            f"{f.size:,}",
            f"{f.figure:.6g}",
            f.treatment,
        )
        for f in field.findings
    ]
    table = pd.DataFrame(rows, columns=Fault._fields)
    return ["Faults:", table.to_string(index=False, max_rows=_MOST_FAULTS)] if rows else []


def gaps_of(field: Field) -> pd.DataFrame:
    """The rows on either side of each gap in time, and the steps that it lacks."""
    absent, labels = np.diff(field.steps) - 1, row_labels(field)
    rows = np.flatnonzero(absent)
    return pd.DataFrame({"after": labels[rows], "before": labels[rows + 1], "steps": absent[rows]})


def largest_values(field: Field, statistics: FieldStatistics) -> pd.DataFrame:
    """The largest values, each with the label of its row and the name or place of its site."""
    rows = statistics.largest_rows
    sites = [site_label(field, int(flat)) for flat in statistics.row_peak[rows]]
    return pd.DataFrame(
        {"value": statistics.row_max[rows], "row": row_labels(field)[rows], "site": sites}
    )


def _share(part: int, whole: int) -> str:
    """A share that is 0% or 100% only if it is exactly that."""
    percent = 100 * part / whole
    if 0 < part < whole and not 0.05 < percent < 99.95:
        return "under 0.1%" if percent < 1 else "over 99.9%"
    return f"{percent:.1f}%".replace(".0%", "%")


def _sites(field: Field, statistics: FieldStatistics) -> str:
    layout = field.layout
    if not layout.site_shape:
        return "one series"
    if layout.kind == "grid":
        cells, axes = " x ".join(map(str, layout.site_shape)), ", ".join(layout.dims[:-1])
        text = f"a grid of {cells} cells along {axes}"
    elif layout.kind == "stations":
        text = counted(layout.site_shape[0], "station")
    else:
        text = f"{layout.site_shape[0]:,} series without coordinates"
    empty = np.count_nonzero(statistics.site_count == 0)
    names = f" ({name_some(layout.names, 4)})" if layout.names else ""
    return text + names + (f"; {empty:,} without any value" if empty else "")


def _extent(field: Field) -> str:
    """The range of each coordinate of the sites, as the data gave it."""
    sites, ranges = set(field.layout.dims[:-1]), []
    for name, coordinate in coords_of(field).items():
        if coordinate.dims and set(coordinate.dims) <= sites and coordinate.dtype.kind in "fiu":
            known = coordinate.values[np.isfinite(coordinate.values)]
            ranges += (
                [f"{name} {as_stored(known.min())} to {as_stored(known.max())}"]
                if len(known)
                else []
            )
    return ", ".join(ranges[:4]) if field.layout.n_space else ""


def _spacing(field: Field) -> str:
    layout = field.layout
    if layout.positions is None:
        unit = space_unit(layout, max(layout.spacing, default=0))
        sizes = " x ".join(rounded(size * unit.factor, 4) for size in layout.spacing)
        return sizes and f"{sizes} {unit.name}"
    from scipy.spatial import KDTree

    if len(layout.positions) < 2:
        return ""
    nearest = KDTree(layout.positions).query(layout.positions, [2])[0]
    unit = space_unit(layout, nearest.max())
    return (
        f"the nearest neighbour is typically {unit.of(float(np.median(nearest)))} away, from "
        f"{rounded(nearest.min() * unit.factor)} to {rounded(nearest.max() * unit.factor)}"
    )


def _north(field: Field) -> str:
    layout = field.layout
    if layout.n_space < 2:
        return ""
    if not (is_geographic(layout) or is_anchored(layout)):
        return "not stated; y is taken to point north, and x east"
    x, y = (round(compass_bearing(layout, axis)) % 360 for axis in np.eye(2))
    if (x, y) == (90, 0):
        return "y points north, and x east"
    return f"y points to the compass bearing {y}, and x to {x}"


def _record(field: Field) -> str:
    layout = field.layout
    if layout.record is None:
        return "one field, without times"
    text = counted(layout.n_rows, "time step" if layout.has_time else "independent row")
    stamps = stamps_of(field)
    return text if stamps is None else f"{text}, from {when(stamps[0])} to {when(stamps[-1])}"


def _step(field: Field) -> str:
    step = field.layout.step_seconds
    return time_span(1, step) if step else "its length is not stated"


def _gaps(field: Field) -> str:
    gaps = gaps_of(field)
    if gaps.empty:
        return "none"
    longest, absent = gaps.steps.idxmax(), int(gaps.steps.sum())
    return (
        f"{len(gaps):,}, of {counted(absent, 'step')} in all "
        f"({_share(absent, int(field.steps[-1]) + 1)}); the longest lies between "
        f"{when(gaps.after[longest])} and {when(gaps.before[longest])}"
    )


def _values(field: Field, statistics: FieldStatistics) -> dict[str, list[str]]:
    size, known = field.values.size, int(statistics.row_count.sum())
    empty = int(np.count_nonzero(statistics.row_count == 0)) if field.layout.site_shape else 0
    missing = f"{_share(size - known, size)} of {counted(size, 'value')}"
    facts = {"Missing": [missing + (f"; {counted(empty, 'row')} without any" if empty else "")]}
    if not known:
        return facts
    largest = largest_values(field, statistics)
    mean = np.nansum(statistics.row_mean * statistics.row_count) / known
    numbers = [f"{value:.6g}" for value in largest.value]
    rows = [when(row) if field.layout.record else "" for row in largest.row]
    word = "at" if stamps_of(field) is not None and field.layout.has_time else "in row"
    return facts | {
        "Dry": [f"{_share(statistics.zeros, known)} of the known values are zero"],
        "Values": [f"from {statistics.least:.6g} to {numbers[0]}, with mean {mean:.4g}"],
        "Largest": [
            f"{number} {row and f'{word} {row}'}".rstrip() + (site and f" ({site})")
            for number, row, site in zip(numbers, rows, largest.site, strict=True)
        ],
    }
