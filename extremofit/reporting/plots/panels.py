"""Figures of several panels: the overview of a fit, and fits by group and in moving windows."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from extremofit._core import Bools, ExtremofitError, Floats, did_you_mean, printable
from extremofit.reporting.description import Description, Overlay, SideBySide
from extremofit.reporting.plots.decay import (
    SWEEP,
    draw_by_distance,
    draw_by_time_lag,
    draw_fitted_variogram,
)
from extremofit.reporting.plots.diagnostics import (
    draw_by_level,
    draw_fit_stability,
    draw_held_out,
    draw_residuals,
    shows_levels,
)
from extremofit.reporting.plots.lag_maps import draw_lag_map
from extremofit.reporting.plots.pairs import draw_pairs, draw_station_residuals
from extremofit.reporting.plots.style import (
    AS_TYPED,
    BLUE,
    GREY,
    INK,
    SEQUENTIAL,
    band,
    colour_bar,
    finish,
    label,
    new_figure,
    series_style,
)
from extremofit.reporting.wording import sentence

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TURNS = np.radians(np.arange(0, 180, 15))
_CLASSES = 10
_COLUMNS = 4
_MOST_NAMED = 12
_FEW_GROUPS = 5

_LEADING = ("reach", "duration", "drift_speed")
_MOST_PANELS = 24
_MOST_ARROWS = 16  # along an axis
_MARKS = ((1, "o", "fitted with a warning"), (2, "X", "no fit"))


def draw_overview(description: Description) -> "Figure":
    """The first four plots that the fit can give, on a new figure."""
    overlay, fit = Overlay.of_fit(description), description.fit
    model = fit.process.formula
    # Several levels show by themselves what the stability test would.
    by_level = shows_levels(fit)
    tested = not by_level and description.stability is not None
    lag = "distance" if overlay.spans_space else "time"
    offers: list[tuple[bool, Callable[[Any], object]]] = [
        (bool(model.covariates), partial(draw_pairs, fit)),
        (bool(model.covariates), partial(draw_station_residuals, fit)),
        (overlay.spans_space and model.has_typical_pairs, partial(draw_by_distance, overlay)),
        (overlay.spans_time, partial(draw_by_time_lag, overlay)),
        (overlay.spans_plane and not model.covariates, partial(draw_lag_map, overlay)),
        (by_level, partial(draw_by_level, fit.raw, description)),
        (bool(description.held_out), partial(draw_held_out, description)),
        (tested, partial(draw_fit_stability, description)),
        (True, partial(draw_residuals, overlay)),
        (model.has_typical_pairs, partial(draw_fitted_variogram, overlay, against=lag)),
        (True, partial(draw_residuals, overlay, against=lag)),
    ]
    figure = new_figure(9.6, 7.2)
    grid = figure.subplots(2, 2, gridspec_kw={"hspace": 0.06, "wspace": 0.05})
    panels = [draw for possible, draw in offers if possible]
    for ax, draw in zip(grid.flat, panels, strict=False):
        draw(ax)
    return figure


def draw_groups(fits: SideBySide) -> "Figure":
    """Above, the decay with distance and time; below, a panel for each parameter."""
    pooled = Overlay.of_fit(fits.pooled)
    overlays = {name: Overlay.of_fit(group) for name, group in fits.groups.items()}
    kinds = [_by_distance] * bool(pooled.at(0).any()) + [_by_time] * bool(_in_place(pooled).any())
    k = len(pooled.fit.theta)
    lines = -(-k // _COLUMNS)
    figure = new_figure(9.6, 3.8 * bool(kinds) + 2.5 * lines)
    figure.suptitle(
        printable(sentence(f"Dependence by group: {fits.verdict}")), wrap=True, **AS_TYPED
    )
    grid = figure.add_gridspec(2, 1, height_ratios=[3.8 * bool(kinds) + 0.01, 2.5 * lines])
    colours = _group_colours(len(overlays))
    above, below = (
        grid[0].subgridspec(1, len(kinds) or 1),
        grid[1].subgridspec(lines, -(-k // lines)),
    )
    for j, kind in enumerate(kinds):
        ax = figure.add_subplot(above[j])
        for (name, overlay), colour in zip(overlays.items(), colours, strict=True):
            named = j == 0 and len(overlays) <= _MOST_NAMED
            words = kind(ax, overlay, pooled, colour, printable(name) * named)
        ax.set_ylim(0, 1)
        finish(ax, *words, pooled.quantity)
    for j in range(k):
        _parameter(figure.add_subplot(below[j]), fits, j, colours)
    return figure


def _group_colours(count: int) -> list[Any]:
    from matplotlib import colormaps

    if count <= _FEW_GROUPS:
        return [series_style(i)[0] for i in range(count)]
    return list(colormaps[SEQUENTIAL](np.linspace(0, 0.92, count)))


def _in_place(overlay: Overlay) -> Bools:
    return np.asarray((overlay.distance == 0) & (overlay.u != 0))


def _by_distance(
    ax: "Axes", overlay: Overlay, pooled: Overlay, colour: Any, name: str
) -> tuple[str, str]:
    """At equal times, as a mean over all directions."""
    n, here = overlay.emp.n_space, overlay.at(0)
    along = 1.03 * pooled.distance[pooled.at(0)].max() * SWEEP
    compass = np.column_stack([np.sin(_TURNS), np.cos(_TURNS)]) @ np.eye(2, n) if n > 1 else [[1.0]]
    h = (along[:, None, None] * compass).reshape(-1, n)
    curve = overlay.curve(overlay.offsets(h, 0.0)).reshape(len(along), -1).mean(axis=1)
    ax.plot(along * pooled.space.factor, curve, color=colour, label=name)
    _means(ax, overlay.distance[here] * pooled.space.factor, overlay.emp.values[here], colour)
    return "Decay with distance", pooled.space.axis("Distance")


def _by_time(
    ax: "Axes", overlay: Overlay, pooled: Overlay, colour: Any, name: str
) -> tuple[str, str]:
    here, times = _in_place(overlay), 1.03 * np.abs(pooled.u[_in_place(pooled)]).max() * SWEEP
    curve = overlay.curve(overlay.offsets(np.zeros((len(times), overlay.emp.n_space)), times))
    ax.plot(times * pooled.time.factor, curve, color=colour, label=name)
    _means(ax, np.abs(overlay.u[here]) * pooled.time.factor, overlay.emp.values[here], colour)
    return "Decay with time, at one place", pooled.time.axis("Time lag")


def _means(ax: "Axes", x: Floats, y: Floats, colour: Any) -> None:
    """The empirical values, as means over a few classes of `x`."""
    if len(x):
        classes = np.searchsorted(np.quantile(x, np.linspace(0, 1, _CLASSES + 1)[1:-1]), x)
        means = [(x[classes == c].mean(), y[classes == c].mean()) for c in np.unique(classes)]
        ax.plot(*np.transpose(means), "o", color=colour, markersize=3.8, markeredgewidth=0)


def _parameter(ax: "Axes", fits: SideBySide, j: int, colours: list[Any]) -> None:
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


def draw_windows(maps: Any, names: Sequence[str] | None) -> "Figure":
    """A panel for each variable; by default the reach, duration, drift and parameters."""
    names = _variables(maps, names)
    x, y = _places(maps)
    columns = len(names) if len(names) <= 3 else 2 if len(names) == 4 else 3
    lines = -(-len(names) // columns)
    shape = 0.75 if y is None else float(np.clip(_aspect(y) * _extent(y) / _extent(x), 0.45, 1.5))
    figure = new_figure(4.1 * columns, (2.75 * shape + 0.85) * lines + 0.5)
    for i, name in enumerate(names):
        ax = figure.add_subplot(lines, columns, i + 1)
        if y is None:
            _profile(ax, maps, name, x)
        else:
            _map(ax, maps, name, x, y)
    figure.suptitle(printable(str(maps.attrs.get("title", ""))), **AS_TYPED)
    if y is not None and (handles := figure.axes[0].get_legend_handles_labels()[0]):
        figure.legend(handles=handles, loc="outside lower right", ncols=2, frameon=False)
    return figure


def _variables(maps: Any, names: Sequence[str] | None) -> list[str]:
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


def _aspect(y: Any) -> float:
    if y.attrs.get("units") != "degrees_north":
        return 1.0
    return float(1 / max(np.cos(np.radians(y.values.mean())), 0.2))


def _named(variable: Any) -> str:
    units = str(variable.attrs.get("units", "1")).replace("_", " ")
    return f"{variable.name}".replace("_", " ") + f" ({units})" * (units != "1")


def _profile(ax: "Axes", maps: Any, name: str, x: Any) -> None:
    order = np.argsort(x.values)
    along = x.values[order]
    if f"{name}_lower" in maps:
        limits = (maps[f"{name}_{end}"].values.ravel()[order] for end in ("lower", "upper"))
        band(ax, along, next(limits), next(limits), BLUE)
    ax.plot(along, maps[name].values.ravel()[order], "o-", color=BLUE, markersize=4)
    finish(ax, _named(maps[name]), _named(x), "")


def _map(ax: "Axes", maps: Any, name: str, x: Any, y: Any) -> None:
    east, north = x.broadcast_like(maps["status"]).values, y.broadcast_like(maps["status"]).values
    values = np.ma.masked_invalid(maps[name].values)
    colours, beyond = _colours(name, values.compressed())
    if values.ndim == 2:
        ax.set_facecolor((GREY, 0.2))
        image: Any = ax.pcolormesh(
            east, north, values, shading="nearest", rasterized=True, **colours
        )
    else:
        image = ax.scatter(east, north, c=values, s=70 if values.size < 200 else 16, **colours)
    for status, marker, text in _MARKS:
        if (marked := maps["status"].values == status).any():
            size = float(np.clip(40 / np.sqrt(values.size), 1.5, 3.5)) * status
            look: dict[str, Any] = {"ms": size, "markeredgecolor": "white", "markeredgewidth": 0.5}
            ax.plot(east[marked], north[marked], marker, color=INK, label=text, **look)
    if name == "drift_speed" and "drift_bearing" in maps:
        _arrows(ax, east, north, maps["drift_bearing"].values)
    ax.set_aspect(_aspect(y))
    ax.locator_params(nbins=4)
    label(ax, _named(maps[name]), _named(x), _named(y))
    colour_bar(image, ax, "", beyond)


def _colours(name: str, values: Floats) -> tuple[dict[str, Any], str]:
    """The scale, which a few wild windows must not flatten, and the ends that it cuts off."""
    from matplotlib.colors import LogNorm, Normalize

    if name.endswith("_bearing"):
        turn = 360 if name == "drift_bearing" else 180
        return {"cmap": "twilight", "norm": Normalize(0, turn)}, "neither"
    if not len(values):
        return {"cmap": SEQUENTIAL, "norm": Normalize(0, 1)}, "neither"
    low, high = (
        np.quantile(values, 0.02, method="lower"),
        np.quantile(values, 0.98, method="higher"),
    )
    norm = (LogNorm if low > 0 and high > 30 * low else Normalize)(low, high)
    beyond = ("neither", "min", "max", "both")[int(values.min() < low) + 2 * (values.max() > high)]
    return {"cmap": SEQUENTIAL, "norm": norm}, beyond


def _arrows(ax: "Axes", east: Floats, north: Floats, bearings: Floats) -> None:
    """Arrows of one length, with true north up the page."""
    most = _MOST_ARROWS ** (2 // east.ndim)
    some = tuple(slice(None, None, -(-length // most)) for length in east.shape)
    turns = np.radians(bearings[some])
    across = 1.5 * max(*turns.shape, 6) if east.ndim == 2 else 14
    look: dict[str, Any] = {"color": "white", "edgecolor": INK, "linewidth": 0.4}
    way = np.sin(turns), np.cos(turns)
    ax.quiver(
        east[some], north[some], *way, pivot="middle", scale=across, width=0.15 / across, **look
    )
