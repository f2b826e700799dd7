"""The summary and the plots of a data set: its variable, sites, times and values."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from extremofit._core import (
    ExtremofitError,
    Floats,
    Note,
    Syntax,
    check_count,
    name_some,
    printable,
)
from extremofit.data import (
    Fault,
    Field,
    FieldStatistics,
    Unit,
    as_stored,
    axis_names,
    compass_bearing,
    coords_of,
    is_anchored,
    is_geographic,
    is_lazy,
    rounded,
    row_labels,
    season_of,
    site_label,
    space_unit,
    stamps_of,
    time_span,
    time_unit,
)
from extremofit.io import Data, as_field
from extremofit.reporting import style
from extremofit.reporting.style import BLUE, GREY, VERMILION, finish
from extremofit.reporting.wording import bracketed, counted, when

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_WIDTH = 88
_MOST_FAULTS = 60
_MOST_SEARCHED = 2**24  # values, for the row with most extremes
_MOST_IN_LEGEND, _MOST_NAMED, _LONGEST_NAME = 5, 20, 24
_MOST_POINTS = 1000
_FAULTS = (style.INK, style.GREEN, style.PURPLE, style.ORANGE, GREY)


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
        **{label: [text] for label, text in record_facts(field)},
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
    layout, stamps = field.layout, stamps_of(field)
    if layout.record is None:
        return [("Record", "one field, without times")]
    text = counted(layout.n_rows, "time step" if layout.has_time else "independent row")
    if stamps is not None:
        text += f", from {when(stamps[0], stamps[:2])} to {when(stamps[-1], stamps[:2])}"
    if (years := (field.steps[-1] + 1) * (layout.step_seconds or 0) / (365.25 * 86_400)) >= 2:
        text += f" ({years:.0f} years)"
    step = time_span(1, layout.step_seconds) if layout.step_seconds else "its length is not stated"
    season = [("Season", days)] if (days := season_text(field)) else []
    return [("Record", text), *season, *[("Time step", step)] * layout.has_time]


def season_text(field: Field) -> str:
    """Such as "1 June to 31 August", for a record that skips a part of every year; else empty."""
    if not field.layout.per_year or (season := season_of(field)) is None:
        return ""
    days = pd.date_range("2000", "2001-12-31")  # twice, for a season that spans New Year
    changes = np.diff(season[days.month - 1, days.day - 1].astype(int))
    starts, ends = days[1:367][changes[:366] > 0], days[:-1][changes < 0]
    spans = ((start, ends[ends >= start][0]) for start in starts)
    return " and ".join(" to ".join(f"{d.day} {d.month_name()}" for d in span) for span in spans)


def _faults(field: Field) -> list[str]:
    """The findings of screening as a table."""
    if not field.findings:
        return []
    table = pd.DataFrame(list(field.findings), columns=Fault._fields, dtype=object)
    formats: dict[str, Any] = {"site": printable, "start": when, "end": when}
    formats |= {"size": "{:,}".format, "figure": "{:.6g}".format}
    table = table.assign(**{name: table[name].map(text) for name, text in formats.items()})
    return ["Faults:", table.to_string(index=False, max_rows=_MOST_FAULTS)]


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
            if len(known):
                ranges.append(f"{name} {as_stored(known.min())} to {as_stored(known.max())}")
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
    rows = [when(row, largest.row) if field.layout.record else "" for row in largest.row]
    word = "at" if stamps_of(field) is not None and field.layout.has_time else "in row"
    return facts | {
        "Dry": [f"{_share(statistics.zeros, known)} of the known values are zero"],
        "Values": [f"from {statistics.least:.6g} to {numbers[0]}, with mean {mean:.4g}"],
        "Largest": [
            f"{number} {row and f'{word} {row}'}".rstrip() + (site and f" ({site})")
            for number, row, site in zip(numbers, rows, largest.site, strict=True)
        ],
    }


def field(
    data: Data, ax: Axes | None = None, *, row: int | None = None, log: bool | None = None
) -> Axes:
    """Draw simulated or observed values: a map of one time step or replicate, or a whole series.

    A grid with more than two space axes is cut through the middle of the others.

    Parameters
    ----------
    data : Field, or anything that `as_field` takes
        The values.
    ax
        As for `by_distance`.
    row : int, optional
        The time step or replicate, from 0. By default the one with most extreme values.
    log : bool, optional
        Use a log scale. By default if the values are positive and span a factor of ten.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> import extremofit as xf
    >>> storms = xf.simulate("fractional", [0.1, 0.3, 1.5, 1], shape=(12, 12, 5), rng=1)
    >>> xf.plots.field(storms, row=2).get_title("left")
    'Field at step 2'
    """
    field = as_field(data)
    layout = field.layout
    if layout.n_space > 1 or layout.record is None:
        row = _most_extreme_row(field) if row is None else row
        values = _plane(field.values[..., check_count("row", row, 0, layout.n_rows - 1)])
    elif row is not None:
        raise ExtremofitError("these data have no map, so all their rows are drawn; leave out row")
    else:
        values = field.values
    values = np.asarray(values, dtype=float)
    known = values[np.isfinite(values)]
    if log is None:
        log = bool(len(known) and known.min() > 0 and known.max() > 10 * known.min())
    if log and not (known > 0).any():
        raise ExtremofitError("no value is positive, so there is no log scale; use log=False")
    ax, name = style.axes_for(ax), bracketed(field.name or "Value", field.units)
    norm = "log" if log else "linear"
    if row is not None and layout.n_space > 1:
        image = _draw_sites(ax, field, values, _row_name(field, row), norm)
    elif row is None and layout.n_space:
        image = _section(ax, field, values, norm)
    else:
        return _lines(ax, field, values, name, norm)
    style.colour_bar(image, ax, name)
    return ax


def _plane(values: Any) -> Any:
    """The values of the sites in the middle of any space axes beyond the second."""
    return values[(..., *(size // 2 for size in values.shape[2:]))]


def _most_extreme_row(field: Field) -> int:
    """The row with most values in the top 5%. Lazy data are not read through for it."""
    if is_lazy(field.values):
        return 0
    rows = max(1, _MOST_SEARCHED * field.layout.n_rows // field.values.size)
    values = field.values[..., :rows]
    if np.isnan(values).all():
        return 0
    extreme = values > np.nanquantile(values, 0.95)
    return int(extreme.sum(axis=tuple(range(values.ndim - 1))).argmax())


def _site_axes(field: Field) -> tuple[list[Floats], Unit]:
    """The sites' coordinates along each axis, for display, and their unit."""
    layout = field.layout
    if layout.positions is not None:
        axes = list(layout.positions.T)
    else:
        axes = [np.arange(n) * d for n, d in zip(layout.site_shape, layout.spacing, strict=True)]
    unit = space_unit(layout, max(np.ptp(axis) for axis in axes))
    return [axis * unit.factor for axis in axes], unit


def _row_axis(field: Field) -> tuple[Floats, str]:
    """The rows' places on their axis, and its label."""
    layout = field.layout
    if not layout.has_time:
        return field.steps.astype(float), "Replicate"
    times = field.steps * layout.time_spacing
    unit = time_unit(layout, float(times[-1]))
    return times * unit.factor, unit.axis("Time from the start")


def _row_name(field: Field, row: int) -> str:
    if field.layout.record is None:
        return "Field"
    stamps = stamps_of(field)
    stamp = None if stamps is None else np.asarray(stamps)[row]
    if isinstance(stamp, np.datetime64):
        return "Field at " + str(np.datetime_as_string(stamp, unit="m")).replace("T", " ")
    return f"Field at step {field.steps[row]}" if field.layout.has_time else f"Replicate {row}"


def _draw_sites(ax: Axes, field: Field, values: Floats, title: str, norm: str = "linear") -> Any:
    """One value a site, on the plane. Returns what a colour bar needs."""
    (x, y, *_), unit = _site_axes(field)
    style.label(ax, title, *map(unit.axis, axis_names(field.layout)))
    ax.set_aspect("equal")
    return style.site_colours(ax, x, y, values.T, norm=norm)


def _section(ax: Axes, field: Field, values: Floats, norm: str) -> Any:
    (place,), unit = _site_axes(field)
    rows, name = _row_axis(field)
    style.label(ax, "Field", name, unit.axis("Position"))
    rows, values = _with_gaps(field, rows, values[place.argsort()])
    return style.site_colours(ax, rows, np.sort(place), values, norm=norm)


def _lines(ax: Axes, field: Field, values: Floats, name: str, scale: str) -> Axes:
    if field.layout.record is None:
        (x,), unit = _site_axes(field)
        x, values, x_name = np.sort(x), values[x.argsort()], unit.axis("Position")
    else:
        x, x_name = _row_axis(field)
        x, values = _with_gaps(field, x, values)
    lines = np.atleast_2d(values)
    names = field.layout.names if 1 < len(lines) <= _MOST_IN_LEGEND else None
    for i, line in enumerate(lines):
        # matplotlib leaves out of legends whatever begins with an underscore
        text = " " + printable(names[i]) if names else ""
        ax.plot(x, line, color=style.series_style(i)[0], linewidth=0.8, label=text)
    ax.set_yscale(scale)
    return finish(ax, "Series" if field.layout.record else "Field", x_name, name)


def _with_gaps(field: Field, rows: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Put a missing row at each end of a gap, so that nothing is drawn across it."""
    after = np.flatnonzero(np.diff(field.steps) > 1) + 1
    if not len(after):
        return rows, values
    step = rows[-1] / field.steps[-1]
    ends = np.column_stack([rows[after - 1] + step, rows[after] - step]).ravel()
    at = np.repeat(after, 2)
    return np.insert(rows, at, ends), np.insert(values, at, np.nan, axis=-1)


def draw_census(field: Field, statistics: FieldStatistics) -> Figure:
    """The sites' means beside the course of the values and of the missing share."""
    layout = field.layout
    mosaic: list[list[Any]] = [
        ["sites"] * bool(layout.site_shape) + [panel] * bool(layout.record)
        for panel in ("values", "values", "missing")
    ]
    figure = style.new_figure(5.6 * len(mosaic[0]) + 0.8, 4.6)
    axes = figure.subplot_mosaic(mosaic)
    name = field.name if 0 < len(field.name) <= _LONGEST_NAME else "Value"
    name = bracketed(name, field.units)
    if layout.site_shape:
        _site_means(axes["sites"], field, statistics, name)
    if layout.record:
        axes["missing"].sharex(axes["values"])
        _time_line(axes["values"], axes["missing"], field, statistics, name)
    return figure


def _site_means(ax: Axes, field: Field, statistics: FieldStatistics, name: str) -> None:
    layout, means = field.layout, statistics.site_mean
    title = "Mean at each site" if layout.record else "Field"
    if layout.n_space == 1:
        (x,), unit = _site_axes(field)
        ax.plot(x, means, "o", color=BLUE, markersize=4)
        finish(ax, title, unit.axis("Position"), name)
        return
    if layout.n_space == 0:
        ax.plot(means, range(len(means)), "o", color=BLUE, markersize=4)
        if layout.names and len(means) <= _MOST_NAMED:
            names = [printable(own[:_LONGEST_NAME]) for own in layout.names]
            ax.set_yticks(range(len(means)), names, **style.AS_TYPED)
        ax.invert_yaxis()
        finish(ax, "Mean of each series", name, "")
        return
    style.colour_bar(_draw_sites(ax, field, _plane(means), title), ax, name)
    (x, y, *_), _ = _site_axes(field)
    if layout.kind == "stations" and (empty := np.isnan(means)).any():
        ax.plot(x[empty], y[empty], "x", color=GREY, markersize=4, label="no values")
    if (faulty := np.isin(layout.names or [], [one.site for one in field.findings])).any():
        ax.plot(x[faulty], y[faulty], "o", color=VERMILION, mfc="none", ms=13, label="faults")
    style.legend(ax)


def _time_line(
    top: Axes, bottom: Axes, field: Field, statistics: FieldStatistics, name: str
) -> None:
    """Long records are drawn in bins, each with its largest value and its mean."""
    n_steps, n_sites = int(field.steps[-1]) + 1, statistics.site_count.size
    length = -(-n_steps // _MOST_POINTS)
    starts, bins = np.arange(0, n_steps, length), field.steps // length
    high = np.full(len(starts), np.nan)
    np.fmax.at(high, bins, statistics.row_max)
    count = np.bincount(bins, statistics.row_count)
    total = np.bincount(bins, np.nan_to_num(statistics.row_mean) * statistics.row_count)
    x, x_name = _times(field, starts)
    marker = "." if len(starts) < 200 else ""
    several = n_sites * length > 1
    top.plot(x, high, marker=marker, color=VERMILION, linewidth=0.7, label="largest" * several)
    if several:
        mean = total / np.where(count > 0, count, np.nan)
        top.plot(x, mean, marker=marker, color=BLUE, linewidth=0.9, label="mean")
    _mark_faults(top, field)
    finish(top, "Record" + f", in bins of {length:,} steps" * (length > 1), "", name)
    top.tick_params(labelbottom=False)
    missing = 100 * (1 - count / (n_sites * np.diff(starts, append=n_steps)))
    bottom.fill_between(x, missing, step="mid", color=GREY, linewidth=0.6)
    bottom.set_ylim(0, 100)
    finish(bottom, "", x_name, "Missing (%)")
    if np.asarray(x).dtype.kind == "M":
        from matplotlib.dates import ConciseDateFormatter

        concise: Any = ConciseDateFormatter
        bottom.xaxis.set_major_formatter(concise(bottom.xaxis.get_major_locator()))


def _mark_faults(ax: Axes, field: Field) -> None:
    """A bar from the start to the end of each finding, in one lane for each kind of fault."""
    labels, lanes = row_labels(field), ax.get_xaxis_transform()
    for lane, fault in enumerate(dict.fromkeys(one.fault for one in field.findings)):
        ends = [(one.start, one.end) for one in field.findings if one.fault == fault]
        spans = [field.steps[(labels >= start) & (labels <= end)] for start, end in ends]
        colour, y = _FAULTS[lane % len(_FAULTS)], [0.98 - 0.03 * lane] * 2
        for i, steps in enumerate(span for span in spans if len(span)):
            x = _times(field, steps[[0, -1]])[0]
            ax.plot(x, y, "|-", color=colour, transform=lanes, label="" if i else fault)


def _times(field: Field, steps: Any) -> tuple[Floats, str]:
    """The dates or numbers of some steps, where matplotlib can show them, and the axis' label."""
    stamps = stamps_of(field)
    if field.layout.has_time and isinstance(stamps, pd.DatetimeIndex):
        seconds = stamps.tz_localize(None).to_numpy("M8[s]").astype(np.int64)
        return np.interp(steps, field.steps, seconds).astype("M8[s]"), "Date"
    if stamps is not None and stamps.dtype.kind in "fiu" and (np.diff(stamps) > 0).all():
        rows, name = stamps, "Time" if field.layout.has_time else "Replicate"
    else:
        rows, name = _row_axis(field)
    return np.interp(steps, field.steps, rows), name
