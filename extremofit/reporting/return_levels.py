"""Return levels at sites and over catchments: the summary of the margins, and the plots."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import shapely

from extremofit._core import ExtremofitError, Floats, did_you_mean, printable
from extremofit.data import Layout, describe, is_geographic, rounded, space_unit, time_unit
from extremofit.margins import (
    Margins,
    Tail,
    coordinate,
    depth_factors,
    describe_fit,
    heading,
    site_index,
    site_labels,
    site_tail,
)
from extremofit.reporting import style
from extremofit.reporting.style import AS_TYPED, BLUE, GREY, INK, axes_for, band, dots, finish
from extremofit.reporting.summary import Facts, Summary
from extremofit.reporting.wording import bracketed, duration_name, percent, quantile_name, when
from extremofit.risk import COLUMNS, Area, Places, as_depths

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

CHECKED = 10  # years: the return period whose exceedances are counted
_PERIOD = 100  # years: that of the return level in the summary and on the map
_MOST_ROWS, _MOST_NAMES = 60, 25
_SEEN = 5  # observed events are drawn, even if all are milder than the return periods asked for
_DASHES = ("-", "--", ":", "-.")
_YEARS = "Return period (years)"


def summarise_margins(margins: Margins, alpha: float) -> Summary:
    """The method, and one row a site for the first duration."""
    variable = describe_fit(margins)[1]
    name = bracketed(variable.name or "values", variable.units)
    facts = [
        ("Data", f"{name}: {describe(margins.layout)}"),
        ("Margins", f"{heading(margins)}; {margins.tail} tail"),
    ]
    table, notes = margins.params, list(margins.notes)
    if margins.method != "ranks":
        facts += method_facts(margins, alpha)
        try:
            table, more = _checked_sites(margins, alpha)
            facts += more
        except ExtremofitError as error:  # a record without years still has parameters
            notes.append(f"There are no return levels: {error}.")  # type: ignore[arg-type]
    if len(table) > _MOST_ROWS:
        facts.append(("Table", f"the first {_MOST_ROWS} of {len(table):,} sites"))
    rows = [
        [_site_name(label), *(cell if isinstance(cell, str) else _figure(cell) for cell in cells)]
        for label, *cells in table.head(_MOST_ROWS).itertuples()
    ]
    return Summary("Margins", facts, ["", *table.columns], rows, notes)


def _figure(value: float) -> str:
    if not np.isfinite(value):
        return "-" if np.isnan(value) else "inf"
    return f"{value:,}" if isinstance(value, int) else rounded(value)


def method_facts(margins: Margins, alpha: float) -> Facts:
    """The threshold, the estimator, the shape and the trend."""
    settings, variable, trend = describe_fit(margins)
    facts = []
    if settings.quantile:
        facts.append(("Threshold", f"each site's quantile {settings.quantile:g}"))
    elif margins.method == "gpd":
        rate = np.nanmedian(site_tail(margins, min(margins.durations.values())).rate)
        rows, unit = (margins.per_year, "year") if margins.per_year else (1, "row")
        often = f"{rounded(rate * rows, 2)} a {unit}"
        facts.append(("Threshold", f"exceeded by each site's highest peaks, {often}"))
    if margins.method == "gpd" and settings.run_length and not settings.takes_rows:
        facts.append(("Declustering", f"run length {_duration_text(margins, settings.run_length)}"))
    how = "maximum likelihood"
    if settings.regional:
        prior = "a rainfall" if variable.is_rain and variable.sign > 0 else "a weak"
        how = f"regional pooling of shape and dispersion, with {prior} prior for the shape"
    facts.append(("Estimation", how))
    shapes = []
    for steps in margins.durations.values():
        low, middle, high = np.nanquantile(site_tail(margins, steps).params[2, 0], [0, 0.5, 1])
        spread = f" ({low:.2f} to {high:.2f})" * bool(high > low)
        shapes.append(f"{middle:.2f}{spread} for {_duration_text(margins, steps)}")
    facts.append(("Shape", "; ".join(shapes)))
    if trend is None:
        return [*facts, ("Trend", "none")]
    change = margins.change(alpha=alpha)
    first, last = trend.covariate[[0, -1]]
    size = "{:.3g} [{:.3g}, {:.3g}]".format(*change.iloc[0])
    text = f"a {change.attrs['kind']} of {size} from {trend.name} {first:g} to {last:g}"
    return [*facts, ("Trend", text)]


def _checked_sites(margins: Margins, alpha: float) -> tuple[pd.DataFrame, Facts]:
    label, steps = next(iter(margins.durations.items()))
    check, tail = margins.check(CHECKED), site_tail(margins, steps)
    levels = margins.return_level(_PERIOD, duration=label, alpha=alpha)
    levels = levels.transpose(..., *(dim for dim in margins.layout.dims if dim in levels.dims))
    level, lower, upper = (levels[name].values.ravel() for name in ("estimate", "lower", "upper"))
    location, _, shape = tail.params[:, 0, : len(check)]
    columns = {
        "years": check.years,
        "location" if tail.is_gev else "threshold": tail.variable.to_data(location),
        "shape": [f"{value:.2f}".replace("nan", "-") for value in shape],
        f"{_PERIOD}-year": level,
        f"[{alpha / 2:g}": lower,
        f"{1 - alpha / 2:g}]": upper,
        "record": check.record,
        "exceeded": check.passed,
        "expected": [f"{due:.1f}" for due in check.due],
    }
    table, is_fit = pd.DataFrame(columns, check.index), check.level.notna()
    doubtful = misfit(check)[is_fit] < 0.05 / is_fit.sum()
    text = (
        f"the {CHECKED}-year return levels were exceeded {check.passed[is_fit].sum():,} times, "
        f"where {check.due[is_fit].sum():,.1f} are expected"
    )
    if doubtful.any():
        text += f"; * marks a count or a record that the fit makes unlikely ({doubtful.sum():,})"
        table[""] = doubtful.reindex(table.index, fill_value=False).map({True: "*", False: ""})
    about = f"for {_duration_text(margins, steps)}; exceeded and expected count the events beyond "
    about += f"the {CHECKED}-year return level"
    if len(table) > _MOST_ROWS:
        table, about = table.iloc[np.argsort(misfit(check).to_numpy())], f"{about}; worst fit first"
    return table, [("Check", text), ("Sites", about)]


def _duration_text(margins: Margins, steps: int) -> str:
    """A duration in the unit that suits it."""
    if margins.layout.step_seconds and (margins.per_year or 2) > 1.5:
        in_steps = replace(margins.layout, time_unit="step")
        return time_unit(in_steps, steps).of(steps)
    if margins.method == "gev":
        return "block maxima"
    return f"{steps:,} steps" if steps > 1 else "single values"


def _site_name(label: object) -> str:
    """A station's name, or a cell's coordinates."""
    return ", ".join(f"{part:.7g}" for part in label) if isinstance(label, tuple) else str(label)


def misfit(check: pd.DataFrame) -> pd.Series:
    """How unlikely each site's count of events, or its record, is under the fit; 0 is the worst."""
    return np.minimum(check.p_value, -2 * np.expm1(-check.years / check.record_period))


def draw_margins(margins: Margins, site: Any) -> Figure:
    """A site's return levels and their stability, all sites' exceedances, and a map."""
    check, settings = margins.check(), describe_fit(margins)[0]
    place = int(np.nanargmin(misfit(check))) if site is None else _find(margins, site)
    if np.isnan(check.level.iloc[place]):
        raise ExtremofitError(f"the site {site!r} has no fit; choose another")
    where = f" at {_site_name(check.index[place])}" * (len(check) > 1)
    panels: list[Callable[[Axes], object]] = [partial(_site_curves, margins, place, where)]
    if margins.method == "gpd" and margins.field is not None and not settings.pooled:
        panels.append(partial(_stability, margins, margins.stability(_PERIOD), place, where))
    if len(check) > 1:
        panels.append(partial(draw_exceedances, margins, margins.durations.values()))
    if len(check) > 1 and margins.layout.n_space == 2:
        panels.append(partial(draw_level_map, margins, margins.return_level([_PERIOD])))
    columns = 2 if len(panels) == 4 else len(panels)
    figure = style.new_figure(5.2 * columns, 3.9 * len(panels) / columns)
    for k, panel in enumerate(panels):
        panel(figure.add_subplot(len(panels) // columns, columns, k + 1))
    return figure


def _find(margins: Margins, site: Any) -> int:
    """A station by its name, or the cell that is nearest to some coordinates."""
    index, is_grid = site_index(margins), margins.layout.kind == "grid"
    if is_grid and np.size(site) == index.nlevels and not isinstance(site, str):
        return int(np.linalg.norm(index.to_frame().to_numpy(float) - site, axis=1).argmin())
    names = list(map(str, index))
    if str(site) not in names:
        hint = did_you_mean(str(site), names, "give a station's name, or a cell's coordinates")
        raise ExtremofitError(f"the margins have no site {site!r}{hint}")
    return names.index(str(site))


def _quantity(margins: Margins, steps: int) -> tuple[float, str]:
    """What return levels are multiplied by for a plot, and their name then."""
    variable = describe_fit(margins)[1]
    if factors := depth_factors(margins, steps):
        return factors["depth"], "Depth (mm)"
    return 1.0, bracketed(variable.name or "Return level", variable.units)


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


def _site_curves(margins: Margins, place: int, where: str, ax: Axes) -> None:
    assert margins.per_year is not None
    periods = np.geomspace(0.4, 200, 60)
    for k, steps in enumerate(margins.durations.values()):
        tail, (colour, marker) = site_tail(margins, steps).select([place]), style.series_style(k)
        factor, quantity = _quantity(margins, steps)
        level, lower, upper = factor * tail.interval(1 / periods / margins.per_year, 0.05)[:, 0]
        text = _duration_text(margins, steps)
        band(ax, periods, lower, upper, colour, text)
        ax.plot(periods, level, color=colour, label=text)
        values, seen = (each[0] for each in _ranked(tail, margins.per_year))
        shown = seen >= periods[0]
        dots(ax, seen[shown], factor * tail.variable.to_data(values[shown]), colour, marker, text)
    ax.set_xscale("log")
    style.log_ticks(ax.xaxis)
    key = "annual extremes" if tail.is_gev or tail.maxima.size else "peaks"
    key += ", detrended" * (describe_fit(margins)[2] is not None)
    finish(ax, f"Return levels{where}", _YEARS, quantity, f"Fit, 95% interval and\n{key}")


def _stability(margins: Margins, table: xr.Dataset, place: int, where: str, ax: Axes) -> None:
    steps = next(iter(margins.durations.values()))
    (factor, quantity), x = _quantity(margins, steps), table.peaks_per_year.to_numpy()
    level, lower, upper, threshold = (
        factor * table[key].to_numpy().reshape(len(x), -1)[:, place]
        for key in ("estimate", "lower", "upper", "threshold")
    )
    new = np.append(True, np.diff(threshold) != 0)  # a short record has no other thresholds
    band(ax, threshold[new], lower[new], upper[new], BLUE, "95% interval")
    ax.plot(threshold[new], level[new], "o-", color=BLUE, markersize=4, label="refitted")
    tail = site_tail(margins, steps)
    chosen = factor * tail.variable.to_data(tail.params[0, 0, place : place + 1])[0]
    ax.axvline(chosen, color=INK, linestyle="--", linewidth=1, label="the fit's threshold")
    title = f"{_PERIOD}-year level{where}, {_duration_text(margins, steps)}"
    finish(ax, title, "Threshold", quantity)


def draw_exceedances(margins: Margins, durations: Iterable[int], ax: Axes) -> None:
    """How often all sites exceeded the return level of each period, over what is expected."""
    assert margins.per_year is not None
    periods = np.geomspace(1, 200, 24)
    for k, steps in enumerate(durations):
        tail, (colour, marker) = site_tail(margins, steps), style.series_style(k)
        tail = tail.select(np.isfinite(tail.params[0, 0]))
        rates = 1 / periods / margins.per_year
        exceeded = np.sort(tail.rates(tail.adjusted), axis=None).searchsorted(rates)
        expected = tail.due(rates).sum(axis=0)
        shown, text = expected > 2, _duration_text(margins, steps)
        dots(ax, periods[shown], (exceeded / expected)[shown], colour, marker, text)
    ax.axhline(1, color=INK, linewidth=1)
    ax.set(xscale="log", ylim=(0, max(2, ax.get_ylim()[1])))
    style.log_ticks(ax.xaxis)
    finish(ax, "All sites' records", _YEARS, "Exceedances, observed / expected")


def draw_level_map(margins: Margins, table: xr.Dataset, ax: Axes | None) -> Axes:
    """The first duration and return period of a table, with the stations on a grid between them."""
    steps, period = int(table.steps[0]), float(table.return_period[0])
    factor, quantity = _quantity(margins, steps)
    levels = factor * table.estimate[0, 0]
    planes = {roles: _coordinates(levels, roles) for roles in (("lon", "lat"), ("x", "y"))}
    if not any(planes.values()):
        raise ExtremofitError(
            "a map needs sites with two coordinates; read the data with stations="
        )
    roles = min(filter(planes.get, planes), key=lambda roles: planes[roles][0].ndim)  # a grid's own
    ax, title = axes_for(ax), f"{period:g}-year level, {_duration_text(margins, steps)}"
    x, y = planes[roles]
    style.colour_bar(style.coordinate_map(ax, levels, x, y, title), ax, quantity)
    gauges = _coordinates(site_labels(margins), roles)
    if levels.ndim == 2 and margins.layout.kind == "stations" and gauges:
        ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
        ax.plot(*gauges, "o", ms=3, mfc="white", mec=INK, mew=0.5)
    return ax


def _coordinates(labelled: Any, roles: tuple[str, str]) -> list[Any]:
    """The coordinates that have these roles; none if one is lacking."""
    found = [coordinate(labelled, role) for role in roles]
    return [] if any(each is None for each in found) else found


def draw_catchment(layout: Layout, areas: Mapping[Any, Area], ax: Axes) -> None:
    """The sites on the data's plane, with the outlines and the weights of any `areas`."""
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
    (x, y), used = unit.factor * sites.T, np.flatnonzero(weights) if areas else range(len(sites))
    if layout.kind == "grid":
        maps = (each.reshape(layout.site_shape) for each in (x, y, weights / weights.max()))
        ax.pcolormesh(*maps, cmap="Blues", vmin=-0.08, vmax=1.6, rasterized=True)
    else:
        ax.scatter(x[used], y[used], 16 + 70 * weights[used] / (weights.max() or 1), BLUE, zorder=3)
        if layout.names and len(used) <= _MOST_NAMES:
            for k in used:
                style.name_site(ax, layout.names[k], x[k], y[k])
        ax.margins(0.08)
        focus = ax.dataLim.frozen()
        ax.plot(x, y, "o", color=GREY, mfc="white", markersize=3.5)
        if len(used) > 1:  # the other gauges do not widen the view
            ax.dataLim.set(focus)
    ax.set_aspect("equal", "box" if layout.kind == "grid" else "datalim")
    names = ("East", "North") if is_geographic(layout) else ("x", "y")
    style.label(ax, "", *map(unit.axis, names))


def checked_levels(name: str, table: pd.DataFrame) -> pd.DataFrame:
    """Return `table`, or raise if it is not a result of `areal_level`."""
    if not isinstance(table, pd.DataFrame):
        raise ExtremofitError(f"{name} must be a table of areal_level, not {type(table).__name__}")
    is_table = "record" in table.attrs and len(table)
    if not (is_table and "duration" in table.index.names[:-1] and set(COLUMNS) <= set(table)):
        raise ExtremofitError(
            f"{name} must be what areal_level returns, with its columns and all levels of its "
            "index; choose rows with a list, as in table.loc[['6h']]"
        )
    return table


def areal_levels(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Draw the return levels of an areal mean against the return period, with those observed.

    Parameters
    ----------
    table : DataFrame
        From `GLSEResults.areal_level`, or some of its rows. Each duration gets a curve.
    ax
        As for `by_distance`.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> import numpy as np, extremofit as xf
    >>> series = np.log1p(xf.simulate("fractional", [0.9, 1], shape=(4000,), rng=1))
    >>> table = xf.fit(series).areal_level(return_period=[1, 10, 30], per_year=365)
    >>> xf.plots.areal_levels(table).get_xlabel()
    'Return period (years)'
    """
    table, unit = as_depths(checked_levels("table", table))
    ax, by_period = axes_for(ax), table.index.names[-1] != "quantile"
    for index, ((*area, duration), rows) in enumerate(_curves(table, table.index.names[:-1])):
        colour, marker = style.series_style(index)
        name = printable(", ".join([*map(str, area), duration_name(table, duration)]))
        where, seen = map(np.array, table.attrs["record"][", ".join(map(str, [*area, duration]))])
        x, where = (v if by_period else 1 / (1 - v) for v in (rows.index.to_numpy(), where))
        seen = seen * rows.factor.iloc[0]
        ax.plot(x, rows.estimate, "_-", color=colour, label=name)
        band(ax, x, rows.lower, rows.upper, colour, name)
        ax.vlines(x, rows.lower, rows.upper, color=colour, alpha=0.4, linewidth=1)
        shown = where >= np.sort(where)[-_SEEN:].min(initial=x.min())
        dots(ax, where[shown], seen[shown], colour, marker, name)
    ax.set_xscale("log")
    if by_period:
        style.log_ticks(ax.xaxis)
    else:  # a quantile stands at 1 / (1 - quantile)
        style.log_ticks(ax.xaxis, lambda x: f"{quantile_name(1 - 1 / max(x, 1))}%")
    key = f"Points: observed\nBands: {percent(1 - table.attrs['alpha'])} intervals"
    x_label = _YEARS if by_period else "Quantile"
    y_label = bracketed("Depth" if "depth" in table else table.attrs["variable"] or "Value", unit)
    return finish(ax, f"Mean over {table.attrs['area']}", x_label, y_label, key)


def reduction_factors(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Draw the areal reduction factor against the area, for each duration and return period.

    Parameters
    ----------
    table : DataFrame
        From `GLSEResults.reduction_factors`.
    ax
        As for `by_distance`.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> import extremofit as xf
    >>> res = xf.fit(xf.example_rain("gauges"), quantile=0.95, family="gaussian")
    >>> xf.plots.reduction_factors(res.reduction_factors([100, 1000])).get_xscale()
    'log'
    """
    if checked_levels("table", table).index.names[0] != "km2":
        raise ExtremofitError("table must be what reduction_factors returns, with km2 in its index")
    ax, (durations, periods) = axes_for(ax), (list(table.index.unique(k)) for k in (1, 2))
    for (duration, years), rows in _curves(table, table.index.names[1:]):
        colour, marker = style.series_style(durations.index(duration))
        name = f"{duration_name(table, duration)}, {years:,g} years"
        dash = _DASHES[periods.index(years) % len(_DASHES)]
        ax.plot(rows.index, rows.arf, marker + dash, markersize=4, color=colour, label=name)
    ax.set_xscale("log")
    style.log_ticks(ax.xaxis)
    return finish(ax, "Areal reduction factors", "Area (km²)", "Areal / point return level")


def _curves(table: pd.DataFrame, names: list[str]) -> list[tuple[Any, pd.DataFrame]]:
    """The rows that share these parts of the index, sorted by the one that is left."""
    groups = table.groupby(list(map(table.index.get_level_values, names)), sort=False)
    return [(key, rows.droplevel(names).sort_index()) for key, rows in groups]


def storm(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Draw one storm's return period by duration and area: its severity diagram.

    Parameters
    ----------
    table : DataFrame
        From `storms` with a `date`.
    ax
        As for `by_distance`.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> import extremofit as xf
    >>> table = xf.storms(xf.example_rain("gauges"), duration=["1d", "3d"], date="2020-07")
    >>> xf.plots.storm(table).get_xlabel()
    'Duration'
    """
    from matplotlib.colors import LogNorm

    if not ("steps" in getattr(table, "attrs", ()) and "km2" in table):
        wrong = "" if isinstance(table, pd.DataFrame) else f", not {type(table).__name__}"
        raise ExtremofitError(f"table must be that of one storm, as from storms(date=...){wrong}")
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
        if not np.isnan(value):
            ax.text(column + 0.5, row + 0.5, text, ha="center", va="center", color=colour)
    sizes = [
        name if np.isnan(km2) else f"{km2:,.0f} km²"
        for name, km2 in zip(areas.area, areas.km2, strict=True)
    ]
    names = [duration_name(table, each) for each in durations]
    ax.set_xticks(np.arange(len(names)) + 0.5, names, **AS_TYPED)
    ax.set_yticks(np.arange(len(sizes)) + 0.5, list(map(printable, sizes)), **AS_TYPED)
    ax.set_frame_on(False)
    style.colour_bar(image, ax, _YEARS)
    start = when(table.start.iloc[table.return_period.argmax()])
    style.label(ax, f"The storm of {start}", "Duration", "Area around its centre")
    return ax
