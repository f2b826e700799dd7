"""The look that all plots share, and text that matplotlib leaves as it is."""

from typing import TYPE_CHECKING, Any

from extremofit._core import ExtremofitError, printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colours. Each series has its own marker too, so that plots survive grey print.
BLUE, VERMILION, GREEN, PURPLE, ORANGE = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00"
GREY, INK = "#8C8C8C", "#262626"
SEQUENTIAL, DIVERGING = "viridis", "RdBu_r"
_SERIES = ((BLUE, "o"), (VERMILION, "s"), (GREEN, "^"), (PURPLE, "D"), (ORANGE, "v"))
_LEVELS = ("#E69F00", "#5EB648", "#1F968B", "#3B62A0", "#440154")
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}
_MOST_VECTOR_POINTS = 1500


def series_style(index: int) -> tuple[str, str]:
    """The colour and marker of a series."""
    return _SERIES[index % len(_SERIES)]


def level_style(index: int, n_levels: int) -> tuple[str, str]:
    """The colour and marker of a level. Colours darken as the level rises."""
    return _LEVELS[round(index * (len(_LEVELS) - 1) / max(n_levels - 1, 1))], series_style(index)[1]


def new_figure(width: float, height: float) -> "Figure":
    """A figure that pyplot knows, so that `plt.show` and notebooks display it."""
    import matplotlib.pyplot as plt

    return plt.figure(figsize=(width, height), layout="constrained")


def axes_for(ax: "Axes | None") -> "Axes":
    """The caller's axes, or new ones. Call it after all checks, so errors leave no figure."""
    from matplotlib.axes import Axes

    if ax is None:
        return new_figure(5.6, 4.0).add_subplot()
    if not isinstance(ax, Axes):
        raise ExtremofitError(
            f"ax must be one matplotlib Axes or None, not {type(ax).__name__}; give options by name"
        )
    return ax


def label(ax: "Axes", title: str, x: str, y: str) -> None:
    """Name the plot and its axes."""
    ax.set_title(printable(title), loc="left", fontsize="medium", weight="bold", **AS_TYPED)
    ax.set_xlabel(printable(x), **AS_TYPED)
    ax.set_ylabel(printable(y), **AS_TYPED)


def finish(ax: "Axes", title: str, x: str, y: str, key: str = "", columns: int = 1) -> "Axes":
    """Label a plot of points and curves, and give it an open frame and a legend."""
    label(ax, title, x, y)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color=GREY, alpha=0.18, linewidth=0.6)
    ax.set_axisbelow(True)
    legend(ax, key, columns)
    return ax


def legend(ax: "Axes", title: str, columns: int) -> None:
    """List the labelled artists. Those that share a label are drawn over each other."""
    from matplotlib.lines import Line2D

    entries: dict[str, tuple[Any, ...]] = {}
    for handle, text in zip(*ax.get_legend_handles_labels(), strict=True):
        entries[text] = (*entries.get(text, ()), handle)
    if entries:
        box = ax.legend(
            entries.values(),
            entries,
            loc="best",
            ncols=columns,
            title=title or None,
            title_fontsize="small",
            alignment="left",
            fontsize="small",
            edgecolor="none",
            framealpha=0.7,
        )
        for text in box.get_texts():
            text.set(**AS_TYPED)
        for key in box.legend_handles:
            if isinstance(key, Line2D):  # the points of a large cloud are too faint alone
                key.set(alpha=1, markersize=max(key.get_markersize(), 4.2))


def colour_bar(image: Any, ax: "Axes", text: str, extend: str = "neither") -> None:
    """A colour bar that is as tall as the axes, whatever their aspect makes of them."""
    from matplotlib.ticker import FormatStrFormatter, LogLocator

    bar = ax.figure.colorbar(image, cax=ax.inset_axes((1.04, 0, 0.05, 1)), extend=extend)
    bar.set_label(printable(text), **AS_TYPED)
    bar.ax.set_frame_on(False)
    if bar.ax.get_yscale() == "log":
        low, high = image.get_clim()
        bar.locator = LogLocator(subs=(1, 2, 5) if high < 1000 * low else (1,))
        bar.formatter = FormatStrFormatter("%g")
        bar.minorticks_off()


def dots(
    ax: "Axes", x: Any, y: Any, colour: str, marker: str = "o", text: str = "", n_total: int = 0
) -> None:
    """Points, which are smaller and fainter the more there are, or the larger `n_total` is."""
    n = max(len(x), n_total)
    size, alpha = (4.2, 1.0) if n <= 80 else (3.4, 0.65) if n <= 500 else (2.4, 0.35)
    ax.plot(
        x,
        y,
        marker,
        color=colour,
        markersize=size,
        markeredgewidth=0,
        alpha=alpha,
        label=text,
        rasterized=len(x) > _MOST_VECTOR_POINTS,
    )


def band(ax: "Axes", x: Any, lower: Any, upper: Any, colour: str, text: str = "") -> None:
    """A shaded interval around a curve."""
    ax.fill_between(x, lower, upper, color=colour, alpha=0.18, linewidth=0, label=text)
