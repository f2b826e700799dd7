"""Maps of the extremogram over the lags, which show anisotropy and advection."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias

import numpy as np

from extremofit._core import ExtremofitError, Floats, Ints, check_choice
from extremofit.data import Layout, axis_names
from extremofit.reporting import style
from extremofit.reporting.description import Overlay, Plotted, description_of
from extremofit.reporting.style import DIVERGING, INK, SEQUENTIAL

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MapValues: TypeAlias = Literal["empirical", "fitted", "residual"]

_MOST_PANELS = 24
_RADIUS = (6, 12)  # cells: the least, and the most to which advection widens it
_FULL = 45  # lags at each time lag that make a map by themselves
_MOST_DOTS = 150
_CLASSES = 7  # cells from the centre to the rim, over which more dots than that are averaged


def lag_map(
    source: Plotted,
    ax: Axes | None = None,
    *,
    time_lag: int | None = None,
    values: MapValues = "empirical",
    quantile: float | None = None,
) -> Axes:
    """Draw the extremogram over (h1, h2) at one time lag; with one space axis, over (h1, u).

    Cells or dots are the empirical values; many pairs of stations are averaged over cells.
    Contours, and the colour between dots, are the fitted values, and an arrow shows the advection
    velocity. Where the lags of a fit to a grid are too sparse for a map, and its data are in
    memory, a full square of lags is counted.

    Parameters
    ----------
    source, ax
        As for `by_distance`.
    time_lag : int, optional
        In steps. By default the shortest, or a longer one if the model has advection.
    values : {"empirical", "fitted", "residual"}
        What the colours show. The last two need a fit.
    quantile : float, optional
        Which of several thresholds to draw. By default the highest.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> import extremofit as xf
    >>> field = xf.simulate("fractional", [0.4, 0.3, 1, 1], shape=(6, 6, 200), rng=1)
    >>> emp = xf.empirical_extremogram(field, quantile=0.7, max_distance=3)
    >>> xf.plots.lag_map(emp, time_lag=1).get_title("left")
    'Map of lags, 1 step later'
    """
    overlay, asked = _mappable(source, values, quantile), None if time_lag is None else [time_lag]
    overlay, times = _lags_to_map(overlay, asked, 4 if overlay.velocity.any() else 1)
    u = times[len(times) // 2]
    maps, ax = _LagMaps(overlay, [u], values), style.axes_for(ax)
    quantity = maps.quantity if values == "residual" else overlay.quantity
    style.colour_bar(maps.draw(ax, u), ax, quantity)
    style.label(ax, "Map of lags" + f", {overlay.when(u)}" * maps.by_time, *maps.axis_labels)
    return ax


def lag_maps(
    source: Plotted,
    *,
    time_lags: int | Sequence[int] | None = None,
    values: MapValues = "empirical",
    quantile: float | None = None,
) -> Figure:
    """Draw `lag_map` for each time lag, on one figure with one colour scale.

    Parameters
    ----------
    source
        As for `lag_map`.
    time_lags : sequence of int, optional
        In steps; at most 24. By default up to four.
    values, quantile
        As for `lag_map`.

    Returns
    -------
    Figure
        A new figure.

    Examples
    --------
    >>> import extremofit as xf
    >>> field = xf.simulate("fractional", [0.4, 0.3, 1, 1], shape=(6, 6, 200), rng=1)
    >>> emp = xf.empirical_extremogram(field, quantile=0.7, max_distance=3)
    >>> figure = xf.plots.lag_maps(emp, time_lags=[0, 1, 2])
    """
    return draw_lag_maps(_mappable(source, values, quantile), None, time_lags, values)


def draw_lag_maps(
    overlay: Overlay, figure: Figure | None, time_lags: Any = None, values: str = "empirical"
) -> Figure:
    """`lag_maps` on an empty figure or a new one, which is given the size that the maps need."""
    if np.size(time_lags) > _MOST_PANELS:
        raise ExtremofitError(f"one figure holds at most {_MOST_PANELS} maps; give fewer time_lags")
    overlay, times = _lags_to_map(overlay, time_lags, 4)
    maps, figure = _LagMaps(overlay, times, values), figure or style.new_figure(9, 3)
    rows = -(-len(times) // 4)
    columns = -(-len(times) // rows)
    width, (across, up) = min(3.6, 7.6 / columns), np.ptp(maps.box, axis=0)
    shape = np.clip(up / across, 0.3, 1.4) if maps.in_space else 0.8
    figure.set_size_inches(width * columns + 1.6, (width * shape + 0.3) * rows + 0.6)
    for i, u in enumerate(times):
        ax, (x, y) = figure.add_subplot(rows, columns, i + 1), maps.axis_labels
        image, lowest, leftmost = maps.draw(ax, u), i + columns >= len(times), i % columns == 0
        title = overlay.when(u).capitalize() if maps.by_time else "Map of lags"
        style.label(ax, title, x * lowest, y * leftmost)
        ax.tick_params(labelbottom=lowest, labelleft=leftmost)
    style.colour_bar(image, figure.axes[columns - 1], maps.quantity)
    return figure


def _mappable(source: Plotted, values: str, quantile: float | None) -> Overlay:
    check_choice("values", values, ("empirical", "fitted", "residual"))
    if values != "empirical":
        source = description_of(source, f" for values={values!r}")
    overlay = Overlay.of(source, quantile=quantile)
    if not overlay.spans_plane:
        raise ExtremofitError(
            "a map needs lags along two axes, and these lie along one; "
            "draw by_distance or by_time_lag instead"
        )
    return overlay


def _fills_its_box(cells: Any, least: int = 9) -> bool:
    """Whether lags (n, 2), in cells, are enough of those that they span to be drawn as a raster."""
    return len(cells) >= least and bool(len(cells) >= 0.55 * np.prod(np.ptp(cells, axis=0) + 1))


def _lags_to_map(overlay: Overlay, time_lags: Any, most: int) -> tuple[Overlay, list[float]]:
    """The lags to map, and their time lags: those given in steps, or else up to `most`.

    Those of a fit to a grid are often too sparse, so a full square of lags is asked for.
    """
    if overlay.emp.n_space == 1:
        return overlay, [0.0]
    times = _best_covered(overlay, most) if time_lags is None else overlay.time_lags(time_lags)
    layout, lags, quantile = overlay.emp.layout, overlay.emp.lags, overlay.emp.top_quantile
    if overlay.description is None or layout is None or lags is None or quantile is None:
        return overlay, times
    if all(_fills_its_box(lags[overlay.at(u), :2], _FULL if u else _FULL // 2) for u in times):
        return overlay, times
    delays = None if time_lags is None else np.rint(np.divide(times, layout.time_spacing))
    emp = overlay.description.diagnostics.at_lags(_square(overlay, layout, delays, most), quantile)
    if emp is not None and overlay.emp.correction:
        emp = emp.corrected(overlay.emp.correction)
    if emp is None or not np.isfinite(emp.values).any():
        return overlay, times
    dense = Overlay(emp.select(np.isfinite(emp.values)), overlay.description, overlay.alpha)
    return (dense, np.unique(dense.u).tolist()) if dense.spans_plane else (overlay, times)


def _best_covered(overlay: Overlay, most: int) -> list[float]:
    """Time lags from first to last, among those with most lags in space."""
    times, counts = np.unique(overlay.u[overlay.distance > 0], return_counts=True)
    first = np.abs(times).argmin()
    enough = 0.5 * np.delete(counts, first).max(initial=0)
    times = times[(counts >= enough) | (times == times[first])]
    return list(times[np.unique(np.linspace(0, len(times) - 1, most).round().astype(int))])


def _square(overlay: Overlay, layout: Layout, delays: Any, most: int) -> Ints:
    """A square of lags at each time lag; by default at those between which advection shows."""
    speed = np.abs(overlay.velocity * layout.time_spacing / layout.spacing)[:2].max()  # in cells
    if delays is None:
        last = round(np.abs(overlay.u).max() / layout.time_spacing)
        stride = int(np.clip(1.5 / speed, 1, max(last // 3, 1))) if speed else 1
        delays = np.arange(0, last + 1, stride)[:most]
    radius = int(np.clip(1.5 * speed * np.abs(delays).max(), *_RADIUS))
    radii = np.minimum(radius, np.array(layout.site_shape) // 2)
    radii[2:] = 0
    axes = [*(np.arange(-r, r + 1) for r in radii), *[delays] * layout.has_time]
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes)).astype(np.int64)


class _MapLayer(NamedTuple):
    """The values at places (n, 2): in cells of this size, or as dots if it is None."""

    places: Floats
    values: Floats
    cell: Floats | None


class _LagMaps:
    """Maps at some `times`, with one extent and one colour scale."""

    def __init__(self, overlay: Overlay, times: list[float], values: str) -> None:
        self.overlay, self.values, space = overlay, values, overlay.space
        self.in_space = overlay.emp.n_space > 1  # or else time is the second axis
        self.by_time = self.in_space and overlay.emp.has_time
        x, y = axis_names(overlay.emp.layout) if self.in_space else ("Spatial lag", "Time lag")
        second = space if self.in_space else overlay.time
        self.axis_labels = space.axis(x), second.axis(y)
        name = "Empirical less fitted" if values == "residual" else "Extremogram"
        self.quantity = name + overlay.threshold_text
        self._factors = np.array([space.factor, second.factor])
        self._layers = {u: self._layer(u) for u in times}
        self.box, self._colours = self._corners(), self._colour_scale()

    def draw(self, ax: Axes, u: float) -> Any:
        """Draw one map, and return what a colour bar is made from."""
        layer = self._layers[u]
        if self.overlay.has_fit and self.values != "residual":
            # Behind cells, the model's colours would pass for data wherever a cell is empty.
            image = self._surface(ax, u, filled=layer.cell is None or self.values == "fitted")
        if self.values != "fitted":
            image = self._dots(ax, layer) if layer.cell is None else self._cells(ax, *layer)
        self._mark_advection(ax, u)
        ax.set(xlim=self.box[:, 0], ylim=self.box[:, 1])
        ax.set_aspect("equal" if self.in_space else "auto")
        ax.locator_params(nbins=5, steps=[1, 2, 5, 10])
        return image

    def _layer(self, u: float) -> _MapLayer:
        overlay, emp = self.overlay, self.overlay.emp
        # An extreme coincides with itself, which would only stretch the colour scale.
        here = overlay.in_plane & (overlay.at(u) | (not self.in_space)) & emp.offsets.any(axis=1)
        places = emp.offsets[here, :2] * self._factors
        values = (overlay.residuals if self.values == "residual" else emp.values)[here]
        if emp.A == emp.B:  # at equal times a lag stands for its opposite too
            held = set(map(tuple, places))
            lone = (overlay.u[here] == 0) & np.array([tuple(-p) not in held for p in places], bool)
            places, values = np.vstack([places, -places[lone]]), np.append(values, values[lone])
        if emp.lags is not None:
            steps, offsets = np.abs(emp.lags[:, :2]), np.abs(emp.offsets[:, :2])
            cell = offsets.max(axis=0) / steps.max(axis=0) * self._factors
            if _fills_its_box(places / cell):
                return _averaged(places, values, cell)
        if len(places) <= _MOST_DOTS:
            return _MapLayer(places, values, None)
        rim = np.abs(emp.offsets[:, :2]).max(axis=0) * self._factors
        rim = np.full(2, rim.max()) if self.in_space else rim
        return _averaged(places, values, rim / _CLASSES)

    def _corners(self) -> Floats:
        """The lower left and the upper right corner."""
        layers = self._layers.values()
        places = np.vstack([np.zeros(2), *(layer.places for layer in layers)])
        low, high = places.min(axis=0), places.max(axis=0)
        span = np.where(high > low, high - low, (high - low).max() or 1.0)
        margin = np.max([0.06 * span if c is None else c / 2 for *_, c in layers], axis=0)
        return np.array([low - margin, high + margin])

    def _colour_scale(self) -> dict[str, Any]:
        shown = np.concatenate([layer.values for layer in self._layers.values()])
        most = float(np.abs(shown).max(initial=0)) or 1.0
        if self.values == "residual":
            return {"cmap": DIVERGING, "vmin": -most, "vmax": most}
        low, high = np.floor(20 * shown.min(initial=most)) / 20, np.ceil(20 * most) / 20
        return {"cmap": SEQUENTIAL, "vmin": min(low, high - 0.05), "vmax": high}

    def _cells(self, ax: Axes, places: Floats, values: Floats, cell: Any) -> Any:
        low = places.min(axis=0)
        index = np.rint((places - low) / cell).astype(int)
        grid = np.full(index.max(axis=0) + 1, np.nan)
        grid[tuple(index.T)] = values
        edges = [low[i] + cell[i] * (np.arange(grid.shape[i] + 1) - 0.5) for i in (0, 1)]
        ax.set_facecolor("#C8C8C8")  # for cells without a lag, on which white contours still show
        return ax.pcolormesh(*edges, grid.T, rasterized=True, **self._colours)

    def _dots(self, ax: Axes, layer: _MapLayer) -> Any:
        size = np.clip(4000 / max(len(layer.places), 1), 20, 46) / min(len(self._layers), 4) ** 0.5
        edge = "white" if self.overlay.has_fit and self.values == "empirical" else INK
        x, y = layer.places.T
        return ax.scatter(
            x, y, size, layer.values, edgecolors=edge, lw=0.5, zorder=3, **self._colours
        )

    def _surface(self, ax: Axes, u: float, *, filled: bool) -> Any:
        x, y = np.meshgrid(*(np.linspace(low, high, 100) for low, high in self.box.T))
        offsets = self.overlay.offsets(np.zeros((x.size, self.overlay.emp.n_space)), u)
        offsets[:, :2] = np.column_stack([x.ravel(), y.ravel()]) / self._factors
        fitted = self.overlay.curve(offsets).reshape(x.shape)
        span = self._colours["vmax"] - self._colours["vmin"]  # so that all panels agree
        contours = np.arange(1, 50) * (0.1 if span > 0.25 else 0.05 if span > 0.1 else 0.02)
        # A ring around a few points of the grid would be a speck with a label.
        contours = contours[(contours > fitted.min()) & (contours < np.quantile(fitted, 0.995))]
        if len(contours):
            lines = ax.contour(x, y, fitted, contours, colors="white", linewidths=0.7, zorder=2)
            if len(self._layers) == 1:
                ax.clabel(lines, fontsize="x-small", fmt="%.2g")
        if not filled:
            return None
        look: dict[str, Any] = self._colours | {"extent": self.box.T.ravel(), "origin": "lower"}
        return ax.imshow(fitted, interpolation="bilinear", **look)

    def _mark_advection(self, ax: Axes, u: float) -> None:
        from matplotlib.patheffects import withStroke

        halo = [withStroke(linewidth=2.6, foreground="white")]
        ax.plot(0, 0, "+", color=INK, markersize=7, mew=1, zorder=5, path_effects=halo)
        if self.in_space and u and self.overlay.velocity[:2].any():
            east, north = self.overlay.velocity[:2] * u * self._factors
            arrow = {"arrowstyle": "-|>", "color": INK, "shrinkA": 0, "shrinkB": 0}
            look = arrow | {"lw": 1.2, "path_effects": halo}
            ax.annotate("", (east, north), (0, 0), arrowprops=look, zorder=6)


def _averaged(places: Floats, values: Floats, cell: Floats) -> _MapLayer:
    """The mean in each cell that holds a lag, of a lattice with one cell centred on zero."""
    index, group = np.unique(np.rint(places / cell) + 0.0, axis=0, return_inverse=True)
    group = group.ravel()
    return _MapLayer(index * cell, np.bincount(group, values) / np.bincount(group), cell)
