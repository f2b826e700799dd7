"""The colours, labels and marks that all plots share. matplotlib loads when one is drawn."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from extremofit._core import ExtremofitError, Floats, Ints, printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colours. Each series has its own marker too, so that plots survive grey print.
BLUE, VERMILION, GREEN, PURPLE, ORANGE = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00"
GREY, INK = "#8C8C8C", "#262626"
SEQUENTIAL, DIVERGING = "viridis", "RdBu_r"
_SERIES = ((BLUE, "o"), (VERMILION, "s"), (GREEN, "^"), (PURPLE, "D"), (ORANGE, "v"))
_THRESHOLDS = ("#E69F00", "#5EB648", "#1F968B", "#3B62A0", "#440154")
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}
_MOST_VECTOR_POINTS = 1500


def series_style(index: int) -> tuple[str, str]:
    """The colour and marker of a series."""
    return _SERIES[index % len(_SERIES)]


def threshold_style(index: int, count: int) -> tuple[str, str]:
    """The colour and marker of one of `count` thresholds. Colours darken as the threshold rises."""
    shade = round(index * (len(_THRESHOLDS) - 1) / max(count - 1, 1))
    return _THRESHOLDS[shade], series_style(index)[1]


def new_figure(width: float, height: float) -> Figure:
    """A figure that pyplot knows, so that `plt.show` and notebooks display it."""
    import matplotlib.pyplot as plt

    return plt.figure(figsize=(width, height), layout="constrained")


def axes_for(ax: Axes | None) -> Axes:
    """The caller's axes, or new ones. Call it after all checks, so errors leave no figure."""
    from matplotlib.axes import Axes

    if ax is None:
        return new_figure(5.6, 4.0).add_subplot()
    if not isinstance(ax, Axes):
        raise ExtremofitError(
            f"ax must be one matplotlib Axes or None, not {type(ax).__name__}; give options by name"
        )
    return ax


def label(ax: Axes, title: str, x: str, y: str) -> None:
    """Name the plot and its axes."""
    ax.set_title(printable(title), loc="left", fontsize="medium", weight="bold", **AS_TYPED)
    ax.set_xlabel(printable(x), **AS_TYPED)
    ax.set_ylabel(printable(y), **AS_TYPED)


def finish(ax: Axes, title: str, x: str, y: str, key: str = "", columns: int = 1) -> Axes:
    """Label a plot of points and curves, and give it an open frame and a legend."""
    label(ax, title, x, y)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color=GREY, alpha=0.18, linewidth=0.6)
    ax.set_axisbelow(True)
    legend(ax, key, columns)
    return ax


def legend(ax: Axes, title: str = "", columns: int = 1) -> None:
    """List the labelled artists. Those that share a label are drawn over each other."""
    from matplotlib.lines import Line2D

    entries: dict[str, tuple[Any, ...]] = {}
    for handle, text in zip(*ax.get_legend_handles_labels(), strict=True):
        entries[text] = (*entries.get(text, ()), handle)
    if not entries:
        return
    look: dict[str, Any] = {"fontsize": "small", "edgecolor": "none", "framealpha": 0.7}
    look |= {"title_fontsize": "small", "alignment": "left"}
    box = ax.legend(entries.values(), entries, loc="best", ncols=columns, title=title, **look)
    for text in box.get_texts():
        text.set(**AS_TYPED)
    for key in box.legend_handles:
        if isinstance(key, Line2D):  # the points of a large cloud are too faint alone
            key.set(alpha=1, markersize=max(key.get_markersize(), 4.2))


def log_ticks(axis: Any, text: Callable[[float], str] = "{:,.10g}".format) -> None:
    """Label a log axis with plain numbers: at 1, 2 and 5 of each decade, if there is room."""
    from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 2000 * low else (1,)))
    axis.set_major_formatter(FuncFormatter(lambda x, _: text(x)))
    axis.set_minor_formatter(NullFormatter())


def colour_bar(image: Any, ax: Axes, text: str, extend: str = "neither") -> None:
    """A colour bar that is as tall as the axes, whatever their aspect makes of them."""
    bar = ax.figure.colorbar(image, cax=ax.inset_axes((1.04, 0, 0.05, 1)), extend=extend)
    bar.set_label(printable(text), **AS_TYPED)
    bar.ax.set_frame_on(False)
    if bar.ax.get_yscale() == "log":
        log_ticks(bar.ax.yaxis)


def dots(
    ax: Axes, x: Any, y: Any, colour: str, marker: str = "o", text: str = "", n_total: int = 0
) -> None:
    """Points, which are smaller and fainter the more there are, or the larger `n_total` is."""
    n = max(len(x), n_total)
    size, alpha = (4.2, 1.0) if n <= 80 else (3.4, 0.65) if n <= 500 else (2.4, 0.35)
    (line,) = ax.plot(x, y, marker, color=colour, ms=size, mew=0, alpha=alpha, label=text)
    line.set_rasterized(len(x) > _MOST_VECTOR_POINTS)


def band(ax: Axes, x: Any, lower: Any, upper: Any, colour: str, text: str = "") -> None:
    """A shaded interval around a curve, if there is one."""
    if np.isfinite(lower).any():
        ax.fill_between(x, lower, upper, color=colour, alpha=0.18, linewidth=0, label=text)


def site_colours(ax: Axes, x: Any, y: Any, values: Any, **colours: Any) -> Any:
    """One value a site: cells for a matrix, and else dots. Returns what `colour_bar` needs."""
    colours.setdefault("cmap", SEQUENTIAL)
    if np.ndim(values) == 2:
        ax.set_facecolor((GREY, 0.2))
        return ax.pcolormesh(x, y, values, shading="nearest", rasterized=True, **colours)
    size = np.clip(4000 / len(x), 6, 70)
    return ax.scatter(x, y, size, values, edgecolors=INK, linewidths=0.4, **colours)


def name_site(ax: Axes, name: str, x: float, y: float) -> None:
    """A name above the dot of a site."""
    look: dict[str, Any] = {"textcoords": "offset points", "fontsize": "x-small", "ha": "center"}
    ax.annotate(printable(name), (x, y), (0, 6.5), **look, **AS_TYPED)


def coordinate_map(ax: Axes, values: Any, x: Any, y: Any, title: str, **colours: Any) -> Any:
    """`site_colours` for a DataArray, over two of its coordinates, which label the axes."""
    east, north = (each.broadcast_like(values).transpose(*values.dims).values for each in (x, y))
    image = site_colours(ax, east, north, np.ma.masked_invalid(values.values), **colours)
    ax.set_aspect(map_aspect(y))
    ax.locator_params(nbins=4)
    label(ax, title, array_name(x), array_name(y))
    return image


def map_aspect(y: Any) -> float:
    """The aspect of a map with the coordinate `y` upwards: more than 1 if that is latitude."""
    if y.attrs.get("units") != "degrees_north":
        return 1.0
    return float(1 / max(np.cos(np.radians(y.values.mean())), 0.2))


def array_name(array: Any) -> str:
    """The name of a DataArray, with its units."""
    units = array.attrs.get("units", "1")
    return (f"{array.name}" if units == "1" else f"{array.name} ({units})").replace("_", " ")


def running_means(ax: Axes, x: Floats, y: Floats) -> None:
    """Draw the `class_means`, which show the middle of a cloud of points."""
    means = class_means(x, y)
    ax.plot(*means, "D", color=INK, markersize=4.5, mec="white", mew=0.6, zorder=4, label="means")


def class_means(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """The means of both over the `classes` of `x`."""
    group = classes(x)
    sizes = np.bincount(group)
    return np.bincount(group, x) / sizes, np.bincount(group, y) / sizes


def classes(x: Floats) -> Ints:
    """A class for each value, from 0 up: its own if few are distinct, or else one of twelve."""
    distinct, group = np.unique(x, return_inverse=True)
    if len(distinct) > 16:
        group = np.searchsorted(np.quantile(x, np.linspace(0, 1, 13)[1:-1]), x)
        group = np.unique(group, return_inverse=True)[1]
    return group


class Picture(NamedTuple):
    """A plot for the report. `address` is a URL that holds it; a `wide` one takes a whole row."""

    title: str
    caption: str
    address: str
    wide: bool


def picture(caption: str, draw: Callable[[Any], object], *, wide: bool = False) -> Picture:
    """Draw on a figure if `wide`, else on axes; without pyplot, and whatever the user's style."""
    import matplotlib.style
    from matplotlib.figure import Figure

    # A fixed salt and no date make the same fit give the same bytes.
    with matplotlib.style.context(["default", {"svg.hashsalt": "extremofit"}]):
        figure, out = Figure(figsize=(4.7, 3.5), layout="constrained"), io.BytesIO()
        draw(figure if wide else figure.add_subplot())
        figure.savefig(out, format="svg", dpi=200, metadata={"Date": None, "Creator": None})
    address = "data:image/svg+xml;base64," + base64.b64encode(out.getvalue()).decode()
    return Picture(figure.axes[0].get_title("left") or "Map", caption, address, wide)
