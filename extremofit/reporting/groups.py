"""Many fits side by side: the summary and plot of groups, and the maps of moving windows."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from extremofit._core import ExtremofitError, Floats, Note, did_you_mean, name_some, printable
from extremofit.data import rounded
from extremofit.estimation import Fit, HypothesisTest
from extremofit.reporting import style
from extremofit.reporting.decay import SWEEP
from extremofit.reporting.description import Description, Overlay
from extremofit.reporting.style import AS_TYPED, BLUE, GREY, INK, array_name, band, finish
from extremofit.reporting.summary import Summary, data_facts, model_facts
from extremofit.reporting.wording import bracketed, p_value, sentence
from extremofit.risk import dependence_figures

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LEGEND = "standard errors in brackets; at the dependence range and the duration, chi is 0.5"
_COLUMNS = 4  # of groups in the summary, and of parameters in the plot
_FEW_GROUPS, _MOST_NAMED = 5, 12
_TURNS = np.radians(np.arange(0, 180, 15))

_LEADING = ("reach", "duration", "drift_speed")
_MOST_PANELS = 24
_MOST_ARROWS = 16  # along an axis
_MARKS = ((1, "o", "fitted with a warning"), (2, "X", "no fit"))


@dataclass(frozen=True, eq=False)
class SideBySide:
    """The groups by name, and all in one fit. `test` is that of equality, or why there is none."""

    groups: Mapping[str, Description]
    pooled: Description
    failed: Mapping[str, Note]
    test: HypothesisTest | Note

    @property
    def verdict(self) -> str:
        """The outcome of the test in a few words."""
        if isinstance(self.test, Note):
            return f"not tested: {self.pooled.worded(self.test)}"
        differ = self.test.pvalue <= 0.05
        words = "the groups differ" if differ else "no difference was found"
        return f"{words} ({p_value(self.test.pvalue)})"


def summarise_groups(fits: SideBySide) -> Summary:
    """Each group's estimates and ranges, and whether they differ."""
    pooled, raw = fits.pooled, fits.pooled.fit.raw
    quantiles = ", ".join(f"{quantile:g}" for quantile in raw.quantiles)
    tail = " of the lower tail" * (raw.tail == "lower")
    facts = [
        *model_facts(pooled),
        *(fact for fact in data_facts(pooled) if fact[0] in ("Data", "Units")),
        ("Threshold", f"quantile {quantiles}{tail}, {raw.margins} margins, within each group"),
        ("Dependence", fits.verdict),
        ("Table", _LEGEND),
    ]
    cells = {name: _cells(group.fit) for name, group in fits.groups.items()}
    labels = list(dict.fromkeys(label for own in cells.values() for label in own))
    grid = [["", *labels], *([n, *(own.get(k, "") for k in labels)] for n, own in cells.items())]
    header, *rows = grid if len(cells) > max(_COLUMNS, len(labels)) else zip(*grid, strict=True)
    title = f"{pooled.process_name} extremogram, by group"
    return Summary(title, facts, header, rows, [pooled.worded(note) for note in _notes(fits)])


def _cells(fit: Fit) -> dict[str, str]:
    cells = dict(zip(fit.process.param_names, map(_with_error, fit.theta, fit.bse), strict=True))
    figures = dependence_figures(fit)
    for key, (value, unit, _) in figures.items():
        if not key.endswith("_se"):
            error = figures[f"{key}_se"].value if f"{key}_se" in figures else np.nan
            name = key.replace("reach", "range").replace("drift", "advection").replace("_", " ")
            cells[bracketed(name, unit)] = _with_error(value, error)
    assert fit.raw.layout is not None
    return cells | {
        "rows": f"{fit.raw.layout.n_rows:,}",
        "exceedances": f"{fit.raw.top_exceedances:,}",
    }


def _with_error(value: float, error: float) -> str:
    return rounded(value) + ("" if np.isnan(error) else f" ({rounded(error, 2)})")


def _notes(fits: SideBySide) -> list[Note]:
    """Each kind of caution once, in the words of the first group that has it."""
    kinds: dict[str, dict[str, Note]] = {}
    for name, group in fits.groups.items():
        for note in group.diagnostics.notes:
            if note.severity != "remark":
                kinds.setdefault(note.code, {}).setdefault(name, note)
    notes = [why.sentence().led_by(f"{name} has no fit: ") for name, why in fits.failed.items()]
    for (first, note), *others in (kind.items() for kind in kinds.values()):
        if len(others) == len(fits.groups) - 1 and all(other == note for _, other in others):
            notes.append(note.sentence())
        else:
            also = f" (and likewise {name_some([name for name, _ in others], 12)})" * bool(others)
            notes.append(note.sentence().led_by(f"{first}{also}: "))
    return notes


def draw_groups(fits: SideBySide) -> Figure:
    """Above, the decay with distance and time; below, a panel for each parameter."""
    from matplotlib import colormaps

    pooled, n = Overlay.of(fits.pooled), len(fits.groups)
    overlays = {name: Overlay.of(group) for name, group in fits.groups.items()}
    colours = [style.series_style(i)[0] for i in range(n)]
    if n > _FEW_GROUPS:
        colours = list(colormaps[style.SEQUENTIAL](np.linspace(0, 0.92, n)))
    kinds = [in_time for in_time in (False, True) if len(_points(pooled, in_time)[0])]
    k = len(pooled.fit.theta)
    lines = -(-k // _COLUMNS)
    figure = style.new_figure(9.6, 3.8 * bool(kinds) + 2.5 * lines)
    title = printable(sentence(f"Dependence by group: {fits.verdict}"))
    figure.suptitle(title, wrap=True, **AS_TYPED)
    grid = figure.add_gridspec(2, 1, height_ratios=[3.8 * bool(kinds) + 0.01, 2.5 * lines])
    above, below = (
        grid[0].subgridspec(1, len(kinds) or 1),
        grid[1].subgridspec(lines, -(-k // lines)),
    )
    for j, in_time in enumerate(kinds):
        ax, unit = figure.add_subplot(above[j]), pooled.time if in_time else pooled.space
        along = 1.03 * _points(pooled, in_time)[0].max() * SWEEP
        for (name, overlay), colour in zip(overlays.items(), colours, strict=True):
            text = printable(name) * (j == 0 and n <= _MOST_NAMED)
            ax.plot(along * unit.factor, _decay(overlay, along, in_time), color=colour, label=text)
            x, y = style.class_means(*_points(overlay, in_time))
            style.dots(ax, x * unit.factor, y, colour)
        ax.set_ylim(0, 1)
        title = "Decay with time, at one place" if in_time else "Decay with distance"
        finish(ax, title, unit.axis("Time lag" if in_time else "Distance"), pooled.quantity)
    for j in range(k):
        _parameter(figure.add_subplot(below[j]), fits, j, colours)
    return figure


def _points(overlay: Overlay, in_time: bool) -> tuple[Floats, Floats]:
    """The lengths and values of the lags that lie in time alone, or else in space alone."""
    chosen = (overlay.distance == 0) & (overlay.u != 0) if in_time else overlay.at(0)
    return np.abs(overlay.u if in_time else overlay.distance)[chosen], overlay.emp.values[chosen]


def _decay(overlay: Overlay, along: Floats, in_time: bool) -> Floats:
    """The fitted values at one place, or else at equal times as a mean over all directions."""
    n = overlay.emp.n_space
    if in_time:
        return overlay.curve(overlay.offsets(np.zeros((len(along), n)), along))
    compass = np.column_stack([np.sin(_TURNS), np.cos(_TURNS)]) @ np.eye(2, n) if n > 1 else [[1.0]]
    h = (along[:, None, None] * compass).reshape(-1, n)
    return np.asarray(overlay.curve(overlay.offsets(h, 0.0)).reshape(len(along), -1).mean(axis=1))


def _parameter(ax: Axes, fits: SideBySide, j: int, colours: list[Any]) -> None:
    """The groups' estimates and 95% intervals, over the band of the pooled fit."""
    pooled, names = fits.pooled.fit, list(fits.groups)
    ends = [-0.5, len(names) - 0.5]
    lower, upper = pooled.limits(0.05)[j]
    band(ax, ends, lower, upper, GREY)
    ax.plot(ends, [pooled.theta[j]] * 2, color=GREY, linewidth=1)
    for x, (group, colour) in enumerate(zip(fits.groups.values(), colours, strict=True)):
        ax.vlines(x, *group.fit.limits(0.05)[j], color=colour)
        ax.plot(x, group.fit.theta[j], "o", color=colour, markersize=5)
    low, high = ax.dataLim.intervaly
    if low > 0 and high > 30 * low:
        ax.set_yscale("log")
    ticks = range(0, len(names), -(-len(names) // _MOST_NAMED))
    texts = [printable(names[x]) for x in ticks]
    upright = sum(len(text) + 1 for text in texts) > 22
    ax.set_xticks(ticks, texts, rotation=90 * upright, fontsize="small", **AS_TYPED)
    ax.set_xlim(*ends)
    finish(ax, pooled.process.param_names[j], "", "95% intervals; pooled in grey" * (j == 0))


def windows(maps: xr.Dataset, variables: str | Sequence[str] | None = None) -> Figure:
    """Draw the maps of `fit_windows`, with a mark on each window that is doubtful or failed.

    Parameters
    ----------
    maps : xarray.Dataset
        From `fit_windows`.
    variables : str or sequence of str, optional
        By default the dependence range, the decorrelation time, any advection, and the parameters.

    Returns
    -------
    Figure
        A new figure.

    Examples
    --------
    >>> import extremofit as xf
    >>> field = xf.simulate("fractional", [0.8, 0.4, 1.5, 1], shape=(12, 12, 1000), rng=1)
    >>> figure = xf.plots.windows(xf.fit_windows(field, size=8, quantile=0.9), ["reach", "C1_se"])
    >>> print(figure.axes[1].get_title("left"))
    C1 se
    standard error of C1
    """
    names = _variables(maps, variables)
    x, y = _places(maps)
    columns = len(names) if len(names) <= 3 else 2 if len(names) == 4 else 3
    lines = -(-len(names) // columns)
    shape = 0.75 if y is None else style.map_aspect(y) * _extent(y) / _extent(x)
    figure = style.new_figure(4.1 * columns, (2.75 * np.clip(shape, 0.45, 1.5) + 1.1) * lines + 0.5)
    for i, name in enumerate(names):
        ax = figure.add_subplot(lines, columns, i + 1)
        if y is None:
            _profile(ax, maps, name, x)
        else:
            _map(ax, maps, name, x, y)
        ax.set_title(_title(maps[name]), loc="left", fontsize="medium", **AS_TYPED)
    figure.suptitle(printable(str(maps.attrs.get("title", ""))), **AS_TYPED)
    if y is not None and (handles := figure.axes[0].get_legend_handles_labels()[0]):
        figure.legend(handles=handles, loc="outside lower right", ncols=2, frameon=False)
    return figure


def _variables(maps: Any, names: str | Sequence[str] | None) -> list[str]:
    if "status" not in getattr(maps, "data_vars", ()):
        raise ExtremofitError(f"maps must be what fit_windows returns, not {type(maps).__name__}")
    known = [name for name in maps.data_vars if maps[name].dtype.kind in "fi"]
    if names is None:
        return [n for n in _LEADING if n in known] + [n for n in known if f"{n}_lower" in known]
    names = [names] if isinstance(names, str) else list(names)
    if not 0 < len(names) <= _MOST_PANELS:
        raise ExtremofitError(f"variables must name from 1 to {_MOST_PANELS} of the maps")
    for name in names:
        if name not in known:
            hint = did_you_mean(str(name), known, f"choose from {', '.join(known)}")
            raise ExtremofitError(f"the maps have no variable {name!r}{hint}")
    return names


def _places(maps: Any) -> tuple[Any, Any]:
    """The coordinates to draw along; the second is None on a line."""
    dims = maps["status"].dims
    if dims == ("centre",):
        names = [name for name in ("lon", "lat", "x", "y") if name in maps.coords][:2]
    elif 0 < len(dims) <= 2:
        names = sorted(dims, key=lambda dim: maps[dim].attrs.get("axis", ""))
    else:
        raise ExtremofitError(
            f"these maps have {len(dims)} axes, and one or two can be drawn; choose with maps.isel"
        )
    if len(dims) == 2 and min(maps["status"].shape) == 1:
        names = [max(names, key=lambda name: maps[name].size)]
    return _in_km(maps[names[0]]), _in_km(maps[names[1]]) if len(names) > 1 else None


def _in_km(coordinate: Any) -> Any:
    """Projected metres have too many digits for the ticks of a small panel."""
    if coordinate.attrs.get("units") != "m" or np.abs(coordinate.values).max() < 1e4:
        return coordinate
    return (coordinate / 1000).assign_attrs(coordinate.attrs, units="km")


def _extent(coordinate: Any) -> float:
    return float(np.ptp(coordinate.values)) or 1.0


def _title(variable: Any) -> str:
    """A variable's name, over its long name unless that only says that it is a parameter."""
    meaning = variable.attrs.get("long_name", "").removeprefix(f"parameter {variable.name}")
    return "\n".join(map(printable, [array_name(variable), *textwrap.wrap(meaning, 36)]))


def _profile(ax: Axes, maps: Any, name: str, x: Any) -> None:
    order = np.argsort(x.values)
    if f"{name}_lower" in maps:
        lower, upper = (maps[f"{name}_{end}"].values.ravel()[order] for end in ("lower", "upper"))
        band(ax, x.values[order], lower, upper, BLUE)
    ax.plot(x.values[order], maps[name].values.ravel()[order], "o-", color=BLUE, markersize=4)
    finish(ax, "", array_name(x), "")


def _map(ax: Axes, maps: Any, name: str, x: Any, y: Any) -> None:
    values = maps[name]
    colours, beyond = _colours(name, values.values[np.isfinite(values.values)])
    image = style.coordinate_map(ax, values, x, y, "", **colours)
    style.colour_bar(image, ax, "", beyond)
    east, north = x.broadcast_like(values).values, y.broadcast_like(values).values
    for status, marker, text in _MARKS:
        if (marked := maps["status"].values == status).any():
            size = float(np.clip(40 / np.sqrt(values.size), 1.5, 3.5)) * status
            look: dict[str, Any] = {"ms": size, "markeredgecolor": "white", "markeredgewidth": 0.5}
            ax.plot(east[marked], north[marked], marker, color=INK, label=text, **look)
    if name == "drift_speed" and "drift_bearing" in maps:
        _arrows(ax, east, north, maps["drift_bearing"].values)


def _colours(name: str, values: Floats) -> tuple[dict[str, Any], str]:
    """The scale, which a few wild windows must not flatten, and the ends that it cuts off."""
    from matplotlib.colors import LogNorm, Normalize

    if name.endswith("_bearing"):
        turn = 360 if name == "drift_bearing" else 180
        return {"cmap": "twilight", "norm": Normalize(0, turn)}, "neither"
    if not len(values):
        return {"norm": Normalize(0, 1)}, "neither"
    low = np.quantile(values, 0.02, method="lower")
    high = np.quantile(values, 0.98, method="higher")
    norm = (LogNorm if low > 0 and high > 30 * low else Normalize)(low, high)
    beyond = ("neither", "min", "max", "both")[int(values.min() < low) + 2 * (values.max() > high)]
    return {"norm": norm}, beyond


def _arrows(ax: Axes, east: Floats, north: Floats, bearings: Floats) -> None:
    """Arrows of one length, with true north up the page."""
    most = _MOST_ARROWS ** (2 // east.ndim)
    some = tuple(slice(None, None, -(-length // most)) for length in east.shape)
    turns = np.radians(bearings[some])
    across = 1.5 * max(*turns.shape, 6) if east.ndim == 2 else 14
    look: dict[str, Any] = {"color": "white", "edgecolor": INK, "linewidth": 0.4}
    look |= {"pivot": "middle", "scale": across, "width": 0.15 / across}
    ax.quiver(east[some], north[some], np.sin(turns), np.cos(turns), **look)
