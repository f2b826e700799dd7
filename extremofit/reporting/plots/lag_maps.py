"""Maps of the extremogram over the lags, on which anisotropy and drift can be seen."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from extremofit._core import ExtremofitError, Floats, Ints
from extremofit.data import Layout, axis_names
from extremofit.reporting.description import Overlay
from extremofit.reporting.plots.style import (
    DIVERGING,
    INK,
    SEQUENTIAL,
    axes_for,
    colour_bar,
    label,
    new_figure,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 24
_RADIUS = (6, 12)  # cells: the least, and the most to which a drift widens it
_FULL = 45  # lags at each time lag that make a map by themselves
_MOST_DOTS = 150
_CLASSES = 7  # cells from the centre to the rim, over which more dots than that are averaged


def draw_lag_map(
    overlay: Overlay, ax: "Axes | None", time_lag: int | None = None, values: str = "empirical"
) -> "Axes":
    """One map. By default that which says most: a later one if the model drifts, else the first."""
    if time_lag is None:
        shown, times = lags_to_map(overlay, None, 4 if overlay.drift.any() else 1)
    else:
        shown, times = lags_to_map(overlay, [time_lag], 1)
    return draw_map(shown, ax, times[len(times) // 2], values)


def draw_lag_maps(overlay: Overlay, time_lags: Any, values: str) -> "Figure":
    """A map for each time lag, on a new figure."""
    if np.size(time_lags) > _MOST_PANELS:
        raise ExtremofitError(f"one figure holds at most {_MOST_PANELS} maps; give fewer time_lags")
    shown, times = lags_to_map(overlay, time_lags, 4)
    return draw_maps(shown, new_figure(9, 3), times, values)


def draw_map(overlay: Overlay, ax: "Axes | None", u: float, values: str = "empirical") -> "Axes":
    """The map at a time lag given as an offset."""
    panels = _LagMaps(overlay, [u], values)
    ax = axes_for(ax)
    image = panels.draw(ax, u)
    title = f"Map of lags, {overlay.when(u)}" if panels.by_time else "Map of lags"
    label(ax, title, *panels.axis_labels)
    colour_bar(image, ax, panels.quantity)
    return ax


def draw_maps(overlay: Overlay, figure: "Figure", times: list[float], values: str) -> "Figure":
    """Maps on an empty figure, which is given the size that the panels need."""
    panels = _LagMaps(overlay, times, values)
    rows = -(-len(times) // 4)
    columns = -(-len(times) // rows)
    width = min(3.6, 7.6 / columns)
    shape = np.clip(panels.shape, 0.3, 1.4)
    figure.set_size_inches(width * columns + 1.6, (width * shape + 0.3) * rows + 0.6)
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(len(times))]
    for i, (ax, u) in enumerate(zip(axes, times, strict=True)):
        image = panels.draw(ax, u)
        x, y = panels.axis_labels
        lowest, leftmost = i + columns >= len(times), i % columns == 0
        title = overlay.when(u).capitalize() if panels.by_time else "Map of lags"
        label(ax, title, x * lowest, y * leftmost)
        ax.tick_params(labelbottom=lowest, labelleft=leftmost)
    colour_bar(image, axes[columns - 1], panels.short_quantity)
    return figure


def _fills_its_box(cells: Any, least: int = 9) -> bool:
    """Whether lags (n, 2), in cells, are enough of those that they span to be drawn as a raster."""
    return len(cells) >= least and bool(len(cells) >= 0.55 * np.prod(np.ptp(cells, axis=0) + 1))


def lags_to_map(overlay: Overlay, time_lags: Any, most: int) -> tuple[Overlay, list[float]]:
    """The lags to map, and their time lags: those given in steps, or else up to `most`.

    Those of a fit to a grid are often too sparse, so a full square of lags is asked for.
    """
    if overlay.emp.n_space == 1:
        return overlay, [0.0]
    times = (
        overlay.best_covered_time_lags(most) if time_lags is None else overlay.time_lags(time_lags)
    )
    layout, lags, quantile = overlay.emp.layout, overlay.emp.lags, overlay.emp.top_quantile
    if overlay.description is None or layout is None or lags is None or quantile is None:
        return overlay, times
    if all(_fills_its_box(lags[overlay.at(u), :2], _FULL if u else _FULL // 2) for u in times):
        return overlay, times
    delays = None if time_lags is None else np.rint(np.divide(times, layout.time_spacing))
    emp = overlay.description.diagnostics.at_lags(_square(overlay, layout, delays, most), quantile)
    if emp is None:
        return overlay, times
    emp = emp.corrected(overlay.emp.correction) if overlay.emp.correction else emp
    if not np.isfinite(emp.values).any():
        return overlay, times
    dense = replace(overlay, emp=emp.select(np.isfinite(emp.values)))
    return (dense, np.unique(dense.u).tolist()) if dense.spans_plane else (overlay, times)


def _square(overlay: Overlay, layout: Layout, delays: Any, most: int) -> Ints:
    """A square of lags at each delay; by default at delays between which a drift shows."""
    speed = np.abs(overlay.drift * layout.time_spacing / layout.spacing)[:2].max()  # cells a step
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


@dataclass(frozen=True, eq=False)
class _LagMaps:
    """`values` is "empirical", "fitted" or "residual". With one space axis, time is the second."""

    overlay: Overlay
    times: list[float]
    values: str

    @property
    def in_space(self) -> bool:
        return self.overlay.emp.n_space > 1

    @property
    def by_time(self) -> bool:
        return self.in_space and self.overlay.emp.has_time

    @property
    def axis_labels(self) -> tuple[str, str]:
        space, time = self.overlay.space, self.overlay.time
        if self.in_space:
            x, y = axis_names(self.overlay.emp.layout)
            return space.axis(x), space.axis(y)
        return space.axis("Spatial lag"), time.axis("Time lag")

    @property
    def quantity(self) -> str:
        return self.short_quantity if self.values == "residual" else self.overlay.quantity

    @property
    def short_quantity(self) -> str:
        name = "Empirical less fitted" if self.values == "residual" else "Extremogram"
        return name + self.overlay.level_text

    @property
    def shape(self) -> float:
        """A map's height over its width."""
        width, height = np.ptp(self._box, axis=0)
        return float(height / width) if self.in_space else 0.8

    def draw(self, ax: "Axes", u: float) -> Any:
        """Draw one map, and return what a colour bar is made from."""
        layer = self._layers[u]
        if self.overlay.has_fit and self.values != "residual":
            # Behind cells, the model's colours would pass for data wherever a cell is empty.
            image = self._surface(ax, u, filled=layer.cell is None or self.values == "fitted")
        if self.values != "fitted":
            image = self._dots(ax, layer) if layer.cell is None else self._cells(ax, layer)
        self._mark_drift(ax, u)
        ax.set(xlim=self._box[:, 0], ylim=self._box[:, 1])
        ax.set_aspect("equal" if self.in_space else "auto")
        ax.locator_params(nbins=5, steps=[1, 2, 5, 10])
        return image

    @cached_property
    def _factors(self) -> Floats:
        second = self.overlay.space if self.in_space else self.overlay.time
        return np.array([self.overlay.space.factor, second.factor])

    @cached_property
    def _layers(self) -> dict[float, _MapLayer]:
        return {u: self._layer(u) for u in self.times}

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
        return _averaged(
            places, values, (np.full(2, rim.max()) if self.in_space else rim) / _CLASSES
        )

    @cached_property
    def _box(self) -> Floats:
        """The lower left and the upper right corner."""
        layers = self._layers.values()
        places = np.vstack([np.zeros(2), *(layer.places for layer in layers)])
        low, high = places.min(axis=0), places.max(axis=0)
        span = np.where(high > low, high - low, (high - low).max() or 1.0)
        margin = np.max([0.06 * span if c is None else c / 2 for *_, c in layers], axis=0)
        return np.array([low - margin, high + margin])

    @cached_property
    def _colours(self) -> dict[str, Any]:
        shown = np.concatenate([layer.values for layer in self._layers.values()])
        most = float(np.abs(shown).max(initial=0)) or 1.0
        if self.values == "residual":
            return {"cmap": DIVERGING, "vmin": -most, "vmax": most}
        low, high = np.floor(20 * shown.min(initial=most)) / 20, np.ceil(20 * most) / 20
        return {"cmap": SEQUENTIAL, "vmin": min(low, high - 0.05), "vmax": high}

    def _cells(self, ax: "Axes", layer: _MapLayer) -> Any:
        assert layer.cell is not None
        low = layer.places.min(axis=0)
        index = np.rint((layer.places - low) / layer.cell).astype(int)
        grid = np.full(index.max(axis=0) + 1, np.nan)
        grid[tuple(index.T)] = layer.values
        edges = [low[i] + layer.cell[i] * (np.arange(grid.shape[i] + 1) - 0.5) for i in (0, 1)]
        ax.set_facecolor("#C8C8C8")  # for cells without a lag, on which white contours still show
        return ax.pcolormesh(*edges, grid.T, rasterized=True, **self._colours)

    def _dots(self, ax: "Axes", layer: _MapLayer) -> Any:
        size = np.clip(4000 / max(len(layer.places), 1), 20, 46) / min(len(self.times), 4) ** 0.5
        edge = "white" if self.overlay.has_fit and self.values == "empirical" else INK
        x, y = layer.places.T
        return ax.scatter(
            x, y, size, layer.values, edgecolors=edge, lw=0.5, zorder=3, **self._colours
        )

    def _surface(self, ax: "Axes", u: float, *, filled: bool) -> Any:
        x, y = np.meshgrid(*(np.linspace(low, high, 100) for low, high in self._box.T))
        offsets = self.overlay.offsets(np.zeros((x.size, self.overlay.emp.n_space)), u)
        offsets[:, :2] = np.column_stack([x.ravel(), y.ravel()]) / self._factors
        fitted = self.overlay.curve(offsets).reshape(x.shape)
        span = self._colours["vmax"] - self._colours["vmin"]  # so that all panels agree
        levels = np.arange(1, 50) * (0.1 if span > 0.25 else 0.05 if span > 0.1 else 0.02)
        # A ring around a few points of the grid would be a speck with a label.
        levels = levels[(levels > fitted.min()) & (levels < np.quantile(fitted, 0.995))]
        if len(levels):
            lines = ax.contour(x, y, fitted, levels, colors="white", linewidths=0.7, zorder=2)
            if len(self.times) == 1:
                ax.clabel(lines, fontsize="x-small", fmt="%.2g")
        if not filled:
            return None
        (left, bottom), (right, top) = self._box
        return ax.imshow(
            fitted,
            origin="lower",
            extent=(left, right, bottom, top),
            interpolation="bilinear",
            **self._colours,
        )

    def _mark_drift(self, ax: "Axes", u: float) -> None:
        from matplotlib.patheffects import withStroke

        halo = [withStroke(linewidth=2.6, foreground="white")]
        ax.plot(0, 0, "+", color=INK, markersize=7, mew=1, zorder=5, path_effects=halo)
        if self.in_space and u and self.overlay.drift[:2].any():
            east, north = self.overlay.drift[:2] * u * self._factors
            arrow = {"arrowstyle": "-|>", "color": INK, "shrinkA": 0, "shrinkB": 0}
            style = arrow | {"lw": 1.2, "path_effects": halo}
            ax.annotate("", (east, north), (0, 0), arrowprops=style, zorder=6)


def _averaged(places: Floats, values: Floats, cell: Floats) -> _MapLayer:
    """The mean in each cell that holds a lag, of a lattice with one cell centred on zero."""
    index, group = np.unique(np.rint(places / cell) + 0.0, axis=0, return_inverse=True)
    group = group.ravel()
    return _MapLayer(index * cell, np.bincount(group, values) / np.bincount(group), cell)
