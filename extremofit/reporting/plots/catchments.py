"""Plots of a catchment: its map, design levels, areal reduction factors and storms."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import shapely

from extremofit._core import printable
from extremofit.data import Layout, is_geographic, space_unit
from extremofit.reporting.plots.style import (
    AS_TYPED,
    BLUE,
    GREY,
    INK,
    axes_for,
    band,
    colour_bar,
    dots,
    finish,
    label,
    series_style,
)
from extremofit.reporting.wording import as_depths, duration_name, level_name, percent
from extremofit.risk import Area, Places

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MILDER = 4  # times as common as the mildest level: so far down the record is shown
_SEEN = 30  # and its rarest event over this at least
_MOST_NAMES = 25
_DASHES = ("-", "--", ":", "-.")


def draw_catchment(layout: Layout, areas: Mapping[Any, Area], ax: "Axes") -> None:
    """The outlines, and the weights of the gauges or cells, on the data's plane."""
    sites = Places.on(layout).positions(np.arange(np.prod(layout.site_shape)))
    unit, weights = space_unit(layout, np.ptp(sites)), np.zeros(len(sites))
    for name, area in areas.items():
        weights[area.gauges.sites] += area.gauges.weights
        if area.outline is not None:
            for ring in shapely.get_rings(shapely.get_parts(area.outline)):
                ax.plot(*unit.factor * np.array(ring.xy), color=INK, linewidth=1.2)
        elif area.is_between_gauges:
            ax.plot(*unit.factor * area.cover.positions.T, "x", color=INK)
        if name is not None and len(areas) <= _MOST_NAMES:
            middle = unit.factor * area.cover.weights @ area.cover.positions
            ax.annotate(printable(str(name)), tuple(middle), ha="center", weight="bold", **AS_TYPED)
    (x, y), used = unit.factor * sites.T, np.flatnonzero(weights)
    if layout.kind == "grid":
        maps = (each.reshape(layout.site_shape) for each in (x, y, weights / weights.max()))
        ax.pcolormesh(*maps, cmap="Blues", vmin=-0.08, vmax=1.6, rasterized=True)
    else:
        ax.scatter(x[used], y[used], 12 + 80 * weights[used] / weights.max(), BLUE, zorder=3)
        style: dict[str, Any] = {"textcoords": "offset points", "fontsize": "x-small"} | AS_TYPED
        for k, name in enumerate(layout.names or ()):
            if weights[k] and len(used) <= _MOST_NAMES:
                ax.annotate(printable(name), (x[k], y[k]), (5, 3), **style)
        ax.margins(0.2)
        if len(used) > 1:  # the other gauges do not widen the view
            ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
        ax.plot(x, y, "o", color=GREY, mfc="white", markersize=3.5)
    ax.set_aspect("equal")
    names = ("East", "North") if is_geographic(layout) else ("x", "y")
    label(ax, "", *map(unit.axis, names))


def draw_areal_levels(table: pd.DataFrame, ax: "Axes | None") -> "Axes":
    """One curve a duration and area. A quantile stands at 1 / (1 - quantile)."""
    ax, by_period = axes_for(ax), table.index.names[-1] != "quantile"
    table, unit = as_depths(table)
    for index, ((*area, duration), rows) in enumerate(_curves(table, table.index.names[:-1])):
        colour, marker = series_style(index)
        name = printable(", ".join([*map(str, area), duration_name(table, duration)]))
        where, seen = map(np.array, table.attrs["record"][", ".join(map(str, [*area, duration]))])
        x, where = (v if by_period else 1 / (1 - v) for v in (rows.index.to_numpy(), where))
        seen = seen * rows.factor.iloc[0]
        ax.plot(x, rows.estimate, "_-", color=colour, label=name)
        band(ax, x, rows.lower, rows.upper, colour, name)
        ax.vlines(x, rows.lower, rows.upper, color=colour, alpha=0.4, linewidth=1)
        shown = where >= min(x.min() / _MILDER, where.max(initial=0) / _SEEN)
        dots(ax, where[shown], seen[shown], colour, marker, name)
    _log_x(ax, "{:,g}".format if by_period else lambda x: f"{level_name(1 - 1 / max(x, 1))}%")
    key = f"Points: observed\nBands: {percent(1 - table.attrs['alpha'])} intervals"
    x_label = "Return period (years)" if by_period else "Quantile"
    name = "Depth" if "depth" in table else table.attrs["variable"] or "Value"
    y_label = name + f" ({unit})" * bool(unit)
    return finish(ax, f"Mean over {table.attrs['area']}", x_label, y_label, key)


def draw_reduction_factors(table: pd.DataFrame, ax: "Axes | None") -> "Axes":
    """Against the area: a colour for each duration, and a dash for each return period."""
    ax, (durations, periods) = axes_for(ax), (list(table.index.unique(k)) for k in (1, 2))
    for (duration, years), rows in _curves(table, table.index.names[1:]):
        colour, marker = series_style(durations.index(duration))
        name = f"{duration_name(table, duration)}, {years:,g} years"
        dash = _DASHES[periods.index(years) % len(_DASHES)]
        ax.plot(
            rows.index,
            rows.arf,
            linestyle=dash,
            marker=marker,
            markersize=4,
            color=colour,
            label=name,
        )
    _log_x(ax, "{:,.10g}".format)
    return finish(ax, "Areal reduction factors", "Area (km²)", "Areal level / point level")


def draw_storm(table: pd.DataFrame, ax: "Axes | None") -> "Axes":
    """A storm's return period for each duration and each of some nested areas."""
    from matplotlib.colors import LogNorm

    ax, steps = axes_for(ax), table.attrs["steps"]
    durations = sorted(table.duration.unique(), key=lambda each: steps[str(each)])
    areas = table.drop_duplicates("area")
    years = table.set_index(["area", "duration"]).return_period.unstack()
    years = years.reindex(index=areas.area, columns=durations).to_numpy()
    norm = LogNorm(1, np.clip(np.nanmax(years), 10, 1e4), clip=True)
    image = ax.pcolormesh(years.clip(1, 1e4), norm=norm, cmap="YlOrRd", edgecolors="white")
    for (row, column), value in np.ndenumerate(years):
        text = "<1" if value < 1 else ">10,000" if value > 1e4 else f"{float(f'{value:.2g}'):,g}"
        colour = "white" if value > norm.vmax**0.65 else "black"  # type: ignore[operator]
        ax.text(
            column + 0.5, row + 0.5, text.replace("nan", ""), ha="center", va="center", color=colour
        )
    sizes = [
        name if np.isnan(km2) else f"{km2:,.0f} km²"
        for name, km2 in zip(areas.area, areas.km2, strict=True)
    ]
    names = [duration_name(table, each) for each in durations]
    ax.set_xticks(np.arange(len(names)) + 0.5, names, **AS_TYPED)
    ax.set_yticks(np.arange(len(sizes)) + 0.5, list(map(printable, sizes)), **AS_TYPED)
    ax.set_frame_on(False)
    colour_bar(image, ax, "Return period (years)")
    start = str(table.start.iloc[table.return_period.argmax()]).removesuffix(" 00:00:00")
    label(ax, f"The storm of {start}", "Duration", "Area around its centre")
    return ax


def _curves(table: pd.DataFrame, levels: list[Any]) -> Any:
    """The rows that share these levels of the index, sorted by the one that is left."""
    for key in table.index.droplevel([n for n in table.index.names if n not in levels]).unique():
        key = key if isinstance(key, tuple) else (key,)
        chosen = np.all(
            [table.index.get_level_values(n) == k for n, k in zip(levels, key, strict=True)], axis=0
        )
        yield key, table[chosen].droplevel(levels).sort_index()


def _log_x(ax: "Axes", tick: Any) -> None:
    from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

    ax.set_xscale("log")
    low, high = ax.get_xlim()
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 2000 * low else (1,)))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: tick(x)))
    ax.xaxis.set_minor_formatter(NullFormatter())
