"""Plots of a catchment: design levels, areal reduction factors, and the severity of a storm."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from extremofit._core import printable
from extremofit.reporting.plots.style import (
    AS_TYPED,
    axes_for,
    band,
    colour_bar,
    dots,
    finish,
    label,
    series_style,
)
from extremofit.reporting.wording import areal_subject, duration_name, level_name, percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MILDER = 4  # times as common as the mildest level: so far down the record is shown
_SEEN = 30  # and its rarest event over this at least
_DASHES = ("-", "--", ":", "-.")


def draw_areal_levels(table: pd.DataFrame, ax: "Axes | None") -> "Axes":
    """One curve a duration and area. A quantile stands at 1 / (1 - quantile)."""
    ax, by_period = axes_for(ax), table.index.names[-1] != "quantile"
    for index, ((*area, duration), rows) in enumerate(_curves(table, table.index.names[:-1])):
        colour, marker = series_style(index)
        name = printable(", ".join([*map(str, area), duration_name(table, duration, steps=False)]))
        where, seen = map(np.array, table.attrs["record"][", ".join(map(str, [*area, duration]))])
        x, where = (v if by_period else 1 / (1 - v) for v in (rows.index.to_numpy(), where))
        ax.plot(x, rows.estimate, "_-", color=colour, label=name)
        band(ax, x, rows.lower, rows.upper, colour, name)
        ax.vlines(x, rows.lower, rows.upper, color=colour, alpha=0.4, linewidth=1)
        shown = where >= min(x.min() / _MILDER, where.max(initial=0) / _SEEN)
        dots(ax, where[shown], seen[shown], colour, marker, name)
    _log_x(ax, "{:,g}".format if by_period else lambda x: f"{level_name(1 - 1 / max(x, 1))}%")
    key = f"Points: observed\nBands: {percent(1 - table.attrs['alpha'])} intervals"
    x_label = "Return period (years)" if by_period else "Quantile"
    return finish(ax, f"Mean over {table.attrs['area']}", x_label, areal_subject(table), key)


def draw_reduction_factors(table: pd.DataFrame, ax: "Axes | None") -> "Axes":
    """Against the area: a colour for each duration, and a dash for each return period."""
    ax, (durations, periods) = axes_for(ax), (list(table.index.unique(k)) for k in (1, 2))
    for (duration, years), rows in _curves(table, table.index.names[1:]):
        colour, marker = series_style(durations.index(duration))
        name = f"{duration_name(table, duration, steps=False)}, {years:,g} years"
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
    names = [duration_name(table, each, steps=False) for each in durations]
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
    from matplotlib.ticker import FuncFormatter, NullFormatter

    ax.set_xscale("log")
    ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: tick(x)))
    ax.xaxis.set_minor_formatter(NullFormatter())
