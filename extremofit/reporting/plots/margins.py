"""Return levels: against the record, over thresholds, and on the map."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from extremofit._core import ExtremofitError, Floats, did_you_mean
from extremofit.margins import (
    Margins,
    Tail,
    coordinate,
    depth_factors,
    describe_fit,
    site_index,
    site_labels,
    site_tail,
)
from extremofit.reporting.margins import duration_text, misfit, site_name
from extremofit.reporting.plots.style import (
    BLUE,
    GREY,
    INK,
    SEQUENTIAL,
    axes_for,
    band,
    colour_bar,
    dots,
    finish,
    label,
    new_figure,
    series_style,
)

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PERIOD = 100


def draw_margins(margins: Margins, site: Any) -> "Figure":
    """A site's levels and their stability, all sites' records against the fit, and a map."""
    check, settings = margins.check(), describe_fit(margins)[0]
    place = int(np.nanargmin(misfit(check))) if site is None else _find(margins, site)
    if np.isnan(check.level.iloc[place]):
        raise ExtremofitError(f"the site {site!r} has no fit; choose another")
    name = site_name(check.index[place]) if len(check) > 1 else ""
    panels: list[Any] = [lambda ax: _levels(ax, margins, place, name)]
    if margins.method == "gpd" and margins.field is not None and not settings.pooled:
        stability = margins.stability(_PERIOD)
        panels.append(lambda ax: _stability(ax, margins, stability, place, name))
    if len(check) > 1:
        panels.append(lambda ax: draw_exceedances(margins, margins.durations.values(), ax))
    if len(check) > 1 and margins.layout.n_space == 2:
        table = margins.return_level([_PERIOD])
        panels.append(lambda ax: draw_level_map(margins, table, ax))
    columns = 2 if len(panels) == 4 else len(panels)
    figure = new_figure(5.2 * columns, 3.9 * len(panels) / columns)
    for k, panel in enumerate(panels):
        panel(figure.add_subplot(len(panels) // columns, columns, k + 1))
    return figure


def _find(margins: Margins, site: Any) -> int:
    """A station by its name, or the cell that is nearest to some coordinates."""
    index = site_index(margins)
    if (
        margins.layout.kind == "grid"
        and np.size(site) == index.nlevels
        and not isinstance(site, str)
    ):
        return int(np.linalg.norm(index.to_frame().to_numpy(float) - site, axis=1).argmin())
    names = list(map(str, index))
    if str(site) not in names:
        hint = did_you_mean(str(site), names, "give a station's name, or a cell's coordinates")
        raise ExtremofitError(f"the margins have no site {site!r}{hint}")
    return names.index(str(site))


def _quantity(margins: Margins, steps: int) -> tuple[float, str]:
    """What levels are multiplied by for a plot, and their name then."""
    variable = describe_fit(margins)[1]
    if factors := depth_factors(margins, steps):
        return factors["depth"], "depth (mm)"
    return 1.0, (variable.name or "level") + f" ({variable.units})" * bool(variable.units)


def _ranked(tail: Tail, per_year: float) -> tuple[Floats, Floats]:
    """The annual maxima, or else the peaks, in falling order, and their return periods."""
    has_years = tail.is_gev or tail.maxima.shape[1] > 0
    values = -np.sort(-(tail.maxima if has_years and not tail.is_gev else tail.adjusted), axis=1)
    ranks = np.arange(1.0, values.shape[1] + 1)
    if not has_years:
        return values, tail.exposure[:, None] / per_year / (ranks - 0.44)
    # Gringorten's plotting positions, as the mean time between events.
    shares = (ranks - 0.44) / (np.isfinite(values).sum(axis=1, keepdims=True) + 0.12)
    blocks = tail.rate[:, None] * per_year if tail.is_gev else 1
    return values, -1 / np.log1p(-np.where(shares < 1, shares, np.nan)) / blocks


def _log_axis(axis: Any) -> None:
    from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 2000 * low else (1,)))
    axis.set_major_formatter(FormatStrFormatter("%g"))
    axis.set_minor_formatter(NullFormatter())


def _levels(ax: "Axes", margins: Margins, place: int, name: str) -> None:
    assert margins.per_year is not None
    periods = np.geomspace(0.4, 200, 60)
    for k, steps in enumerate(margins.durations.values()):
        tail, (colour, marker) = site_tail(margins, steps).select([place]), series_style(k)
        factor, quantity = _quantity(margins, steps)
        level, lower, upper = factor * tail.interval(1 / periods / margins.per_year, 0.05)[:, 0]
        text = duration_text(margins, steps)
        band(ax, periods, lower, upper, colour, text)
        ax.plot(periods, level, color=colour, label=text)
        values, seen = (each[0] for each in _ranked(tail, margins.per_year))
        shown = seen >= periods[0]
        dots(ax, seen[shown], factor * tail.variable.to_data(values[shown]), colour, marker, text)
    ax.set_xscale("log")
    _log_axis(ax.xaxis)
    key = "annual extremes" if tail.is_gev or tail.maxima.size else "peaks"
    key += ", detrended" * (describe_fit(margins)[2] is not None)
    title = "Return levels" + f" at {name}" * bool(name)
    finish(ax, title, "return period (years)", quantity, f"fit, 95% interval and\n{key}")


def _stability(ax: "Axes", margins: Margins, table: "xr.Dataset", place: int, name: str) -> None:
    steps = next(iter(margins.durations.values()))
    (factor, quantity), x = _quantity(margins, steps), table.peaks_per_year.to_numpy()
    level, lower, upper, threshold = (
        factor * table[key].to_numpy().reshape(len(x), -1)[:, place]
        for key in ("estimate", "lower", "upper", "threshold")
    )
    new = np.append(True, np.diff(threshold) != 0)  # a short record has no other thresholds
    band(ax, threshold[new], lower[new], upper[new], BLUE, "95% interval")
    ax.plot(threshold[new], level[new], "o-", color=BLUE, markersize=4, label="fitted again")
    tail = site_tail(margins, steps)
    chosen = factor * tail.variable.to_data(tail.params[0, 0, place : place + 1])[0]
    ax.axvline(chosen, color=INK, linestyle="--", linewidth=1, label="the fit's threshold")
    title = f"{_PERIOD}-year level" + f" at {name}" * bool(name)
    finish(ax, f"{title}, {duration_text(margins, steps)}", "threshold", quantity)


def draw_exceedances(margins: Margins, durations: Iterable[int], ax: "Axes") -> None:
    """All sites' events, as the rate at which they pass the level of each return period."""
    assert margins.per_year is not None
    periods = np.geomspace(1, 200, 24)
    for k, steps in enumerate(durations):
        tail, (colour, marker) = site_tail(margins, steps), series_style(k)
        tail = tail.select(np.isfinite(tail.params[0, 0]))
        rates = 1 / periods / margins.per_year
        passed = np.sort(tail.rates(tail.adjusted), axis=None).searchsorted(rates)
        due = tail.due(rates).sum(axis=0)
        dots(
            ax,
            periods[due > 2],
            (passed / due)[due > 2],
            colour,
            marker,
            duration_text(margins, steps),
        )
    ax.axhline(1, color=INK, linewidth=1)
    ax.set(xscale="log", ylim=(0, max(2, ax.get_ylim()[1])))
    _log_axis(ax.xaxis)
    finish(ax, "All sites' records", "return period (years)", "exceedances, observed / expected")


def draw_level_map(margins: Margins, table: "xr.Dataset", ax: "Axes | None") -> "Axes":
    """The first duration and return period of a table, with the stations on a grid between them."""
    steps, period = int(table.steps[0]), float(table.return_period[0])
    factor, quantity = _quantity(margins, steps)
    levels = factor * table.estimate[0, 0]
    roles = _axes(levels)
    if roles is None:
        raise ExtremofitError(
            "a map needs sites with two coordinates; read the data with stations="
        )
    ax, (x, y) = axes_for(ax), (coordinate(levels, role) for role in roles)
    east, north = (c.broadcast_like(levels).transpose(*levels.dims).to_numpy() for c in (x, y))
    if levels.ndim == 2:
        ax.set_facecolor((GREY, 0.2))
        image: Any = ax.pcolormesh(east, north, levels, cmap=SEQUENTIAL, rasterized=True)
        gauges = [coordinate(site_labels(margins), role) for role in roles]
        if margins.layout.kind == "stations" and all(each is not None for each in gauges):
            ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
            ax.plot(*gauges, "o", markersize=3, mfc="white", mec=INK, mew=0.5)
    else:
        image = ax.scatter(east, north, 60 if levels.size < 200 else 16, levels, cmap=SEQUENTIAL)
    in_degrees = y.attrs.get("units") == "degrees_north"
    ax.set_aspect(1 / max(np.cos(np.radians(north.mean())), 0.2) if in_degrees else 1)
    ax.locator_params(nbins=5)
    label(ax, f"{period:g}-year level, {duration_text(margins, steps)}", str(x.name), str(y.name))
    colour_bar(image, ax, quantity)
    return ax


def _axes(levels: "xr.DataArray") -> tuple[str, str] | None:
    """The roles of the coordinates to draw along: a grid's own axes before any others."""
    found = [
        roles
        for roles in (("lon", "lat"), ("x", "y"))
        if all(coordinate(levels, role) is not None for role in roles)
    ]
    return min(found, key=lambda roles: coordinate(levels, roles[0]).ndim, default=None)
