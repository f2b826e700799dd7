"""Plots of the data: observed or simulated values, and an overview of sites and record."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from extremofit._core import ExtremofitError, Floats, check_count, printable
from extremofit.data import (
    Field,
    FieldStatistics,
    axis_names,
    is_lazy,
    row_labels,
    space_unit,
    stamps_of,
    time_unit,
)
from extremofit.reporting.plots.style import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PURPLE,
    SEQUENTIAL,
    VERMILION,
    axes_for,
    colour_bar,
    finish,
    label,
    new_figure,
    series_style,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_SEARCHED = 2**24  # values, for the row with most extremes
_MOST_IN_LEGEND = 5

_FAULTS = (INK, GREEN, PURPLE, ORANGE, GREY)
_MOST_POINTS = 1000
_MOST_NAMED = 20
_LONGEST_NAME = 24


def draw_field(field: Field, ax: "Axes | None", row: int | None, log: bool | None) -> "Axes":
    """A map of one row, or all rows of data that have no plane."""
    layout = field.layout
    if layout.n_space > 1 or layout.record is None:
        row = (
            _most_extreme_row(field)
            if row is None
            else check_count("row", row, 0, layout.n_rows - 1)
        )
        values = field.values[..., row]
        if values.ndim > 2:
            values = values[(..., *(size // 2 for size in values.shape[2:]))]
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
    ax = axes_for(ax)
    name = (field.name or "Value") + f" ({field.units})" * bool(field.units)
    if row is not None and layout.n_space > 1:
        image = _draw_sites(ax, field, values, _row_name(field, row), _colours(log))
    elif row is None and layout.n_space:
        image = _section(ax, field, values, _colours(log))
    else:
        return _lines(ax, field, values, name, log)
    colour_bar(image, ax, name)
    return ax


def _colours(log: bool) -> dict[str, Any]:
    return {"cmap": SEQUENTIAL, "norm": "log" if log else "linear"}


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


def _site_axes(field: Field) -> tuple[list[Floats], Any]:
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


def _draw_sites(
    ax: "Axes", field: Field, values: Floats, title: str, colours: dict[str, Any]
) -> Any:
    """One value a site, on the plane. Returns what a colour bar needs."""
    (x, y, *_), unit = _site_axes(field)
    label(ax, title, *map(unit.axis, axis_names(field.layout)))
    ax.set_aspect("equal")
    if field.layout.kind == "grid":
        return ax.pcolormesh(x, y, values.T, rasterized=True, **colours)
    size = np.clip(4000 / len(x), 6, 70)
    return ax.scatter(x, y, size, values, edgecolors=INK, linewidths=0.4, **colours)


def _section(ax: "Axes", field: Field, values: Floats, colours: dict[str, Any]) -> Any:
    (place,), unit = _site_axes(field)
    rows, name = _row_axis(field)
    label(ax, "Field", name, unit.axis("Position"))
    order = place.argsort()
    rows, values = _with_gaps(field, rows, values[order])
    return ax.pcolormesh(rows, place[order], values, rasterized=True, **colours)


def _lines(ax: "Axes", field: Field, values: Floats, name: str, log: bool) -> "Axes":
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
        ax.plot(x, line, color=series_style(i)[0], linewidth=0.8, label=text)
    ax.set_yscale("log" if log else "linear")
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


def draw_census(field: Field, statistics: FieldStatistics) -> "Figure":
    """The sites' means beside the course of the values and of the missing share."""
    layout = field.layout
    mosaic: list[list[Any]] = [
        ["sites"] * bool(layout.site_shape) + [panel] * bool(layout.record)
        for panel in ("values", "values", "missing")
    ]
    figure = new_figure(5.6 * len(mosaic[0]) + 0.8, 4.6)
    axes = figure.subplot_mosaic(mosaic)
    name = field.name if 0 < len(field.name) <= _LONGEST_NAME else "Value"
    name += f" ({field.units})" * bool(field.units)
    if layout.site_shape:
        _sites(axes["sites"], field, statistics, name)
    if layout.record:
        axes["missing"].sharex(axes["values"])
        _time_line(axes["values"], axes["missing"], field, statistics, name)
    return figure


def _sites(ax: "Axes", field: Field, statistics: FieldStatistics, name: str) -> None:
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
            ax.set_yticks(range(len(means)), names, parse_math=False, usetex=False)
        ax.invert_yaxis()
        finish(ax, "Mean of each series", name, "")
        return
    means = means[(..., *(size // 2 for size in means.shape[2:]))]
    colour_bar(_draw_sites(ax, field, means, title, {"cmap": SEQUENTIAL}), ax, name)
    if layout.kind == "stations" and (empty := np.isnan(means)).any():
        (x, y), _ = _site_axes(field)
        ax.plot(x[empty], y[empty], "x", color=GREY, markersize=4, label="no values")
    if (faulty := np.isin(layout.names or [], [one.site for one in field.findings])).any():
        (x, y), _ = _site_axes(field)
        ax.plot(x[faulty], y[faulty], "o", color=VERMILION, mfc="none", ms=13, label="faults")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small", edgecolor="none", framealpha=0.7)


def _time_line(
    top: "Axes", bottom: "Axes", field: Field, statistics: FieldStatistics, name: str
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


def _mark_faults(ax: "Axes", field: Field) -> None:
    """A bar from the start to the end of each finding, in one lane for each kind of fault."""
    labels, lanes = row_labels(field), ax.get_xaxis_transform()
    for lane, fault in enumerate(dict.fromkeys(one.fault for one in field.findings)):
        ends = [(one.start, one.end) for one in field.findings if one.fault == fault]
        spans = [field.steps[(labels >= start) & (labels <= end)] for start, end in ends]
        style: dict[str, Any] = {
            "color": _FAULTS[lane % len(_FAULTS)],
            "marker": "|",
            "transform": lanes,
        }
        for i, steps in enumerate(span for span in spans if len(span)):
            x = _times(field, steps[[0, -1]])[0]
            ax.plot(x, [0.98 - 0.03 * lane] * 2, label="" if i else fault, **style)


def _times(field: Field, steps: Any) -> tuple[Floats, str]:
    """The dates or numbers of some steps, where matplotlib can show them, and the axis' label."""
    stamps = stamps_of(field)
    if field.layout.has_time and isinstance(stamps, pd.DatetimeIndex):
        seconds = stamps.tz_localize(None).to_numpy("M8[s]").astype(np.int64)
        return np.interp(steps, field.steps, seconds).astype("M8[s]"), "Date"
    if stamps is not None and stamps.dtype.kind in "fiu" and (np.diff(stamps) > 0).all():
        return np.interp(
            steps, field.steps, stamps
        ), "Time" if field.layout.has_time else "Replicate"
    rows, name = _row_axis(field)
    return np.interp(steps, field.steps, rows), name
