"""Diagnostic plots of a fit: its overview, residuals, thresholds, resamples and held-out errors."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from itertools import cycle
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from extremofit._core import Bools, ExtremofitError, Floats, check_choice, printable
from extremofit.data import axis_names, space_unit, time_unit
from extremofit.estimation import Fit, StabilityTest
from extremofit.extremogram import EmpiricalExtremogram
from extremofit.families import Process
from extremofit.reporting import style
from extremofit.reporting.decay import by_distance, by_time_lag, variogram
from extremofit.reporting.description import Description, Fitted, Overlay, Plotted, description_of
from extremofit.reporting.maps import lag_map
from extremofit.reporting.style import BLUE, GREY, INK, VERMILION, axes_for, band, dots, finish
from extremofit.reporting.tables import network_of, pair_table, resamples_table
from extremofit.reporting.wording import p_value, percent, quantile_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MEASURES = {
    "chi": "\N{GREEK SMALL LETTER CHI}",
    "extremal_coefficient": "extremal coefficient",
    "eta": "\N{GREEK SMALL LETTER ETA}",
}
_NAMED = 3  # stations on the map of residuals
_BELOW_LEGEND = 0.76  # of the height of the axes
_THRESHOLD = "Threshold (quantile, %)"
_ONWARDS = 100  # times rarer than the highest threshold, where the curves end
_RIVAL_DASHES = ("--", ":", "-.")
_LEAST_GAP = 0.12  # between groups, as a share of the highest
_MOST_DIGITS = 30  # along the axis
_MOST_AVERAGED = 200  # lags behind a curve


def overview(res: Fitted) -> Figure:
    """Draw the four main diagnostic plots of a fit on one figure, as `res.plot()` does.

    They are the first four that the fit can give of: `pairs` and `station_residuals` if it has
    covariates, `by_distance`, `by_time_lag`, `lag_map`, `by_level` (for one threshold,
    `stability`), `held_out`, `residuals`, `variogram`, and the residuals against the lag.

    Parameters
    ----------
    res : GLSEResults
        The fit.

    Returns
    -------
    Figure
        A new figure.

    Examples
    --------
    >>> import extremofit as xf
    >>> series = xf.simulate("fractional", [0.4, 1], shape=(2000,), rng=1)
    >>> len(xf.plots.overview(xf.fit(series, quantile=0.8)).axes)
    4
    """
    description = description_of(res)
    lag: Any = "distance" if Overlay.of(description).spans_space else "time"
    plots = suitable_plots(description)
    if description.fit.process.formula.has_typical_pairs:
        plots.append(partial(variogram, against=lag))
    plots.append(partial(residuals, against=lag))
    figure = style.new_figure(9.6, 7.2)
    grid = figure.subplots(2, 2, gridspec_kw={"hspace": 0.06, "wspace": 0.05})
    for ax, plot in zip(grid.flat, plots, strict=False):
        plot(description, ax)
    return figure


def suitable_plots(description: Description) -> list[Callable[[Description, Axes], Axes]]:
    """The plots of the data against the model that suit a fit, the most important first."""
    overlay, fit = Overlay.of(description), description.fit
    model = fit.process.formula
    # Several thresholds show by themselves what the stability test would.
    several = bool(fit.raw.stacked or fit.selection) and _has_rates(fit.raw)
    suits: dict[Any, object] = {
        pairs: model.covariates,
        station_residuals: model.covariates,
        by_distance: overlay.spans_space and model.has_typical_pairs,
        by_time_lag: overlay.spans_time,
        lag_map: overlay.spans_plane and not model.covariates,
        by_level: several,
        held_out: description.held_out,
        stability: not several and description.stability is not None,
        residuals: True,
    }
    return [plot for plot, suitable in suits.items() if suitable]


def residuals(
    res: Fitted,
    ax: Axes | None = None,
    *,
    against: Literal["fitted", "distance", "time"] = "fitted",
    quantile: float | None = None,
) -> Axes:
    """Draw the empirical less the fitted extremogram at each lag.

    Neighbouring lags share their extremes, so residuals come in runs even under the true model.
    Judge their size, and leave their significance to `GLSEResults.jtest`.

    Parameters
    ----------
    res : GLSEResults
        The fit.
    ax
        As for `by_distance`.
    against : {"fitted", "distance", "time"}
        The horizontal axis: the fitted value, or the length of the lag in space or in time.
    quantile
        As for `by_distance`.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> import extremofit as xf
    >>> series = xf.simulate("fractional", [0.4, 1], shape=(2000,), rng=1)
    >>> xf.plots.residuals(xf.fit(series, quantile=0.8), against="time").get_ylabel()
    'Empirical less fitted'
    """
    overlay = Overlay.of(description_of(res), quantile=quantile)
    check_choice("against", against, ("fitted", "distance", "time"))
    each, space, time = overlay.thresholds, overlay.space, overlay.time
    name, parts = {
        "fitted": ("Fitted extremogram", [one.emp.values - one.residuals for one in each]),
        "distance": (space.axis("Distance"), [one.distance * space.factor for one in each]),
        "time": (time.axis("Time lag"), [one.u * time.factor for one in each]),
    }[against]
    x, y = np.concatenate(parts), np.concatenate([one.residuals for one in each])
    if against != "fitted" and not x.any():
        raise ExtremofitError(f"the lags of this fit span no {against}; use against='fitted'")
    ax = axes_for(ax)
    ax.axhline(0, color=INK, linewidth=0.8)
    series = _residual_series(overlay)
    for i, (text, chosen) in enumerate(series.items()):
        look = style.threshold_style(i, len(each)) if overlay.lower else style.series_style(i)
        dots(ax, x[chosen], y[chosen], *look, text * (len(series) > 1), len(x))
    if len(x) > 300:
        style.running_means(ax, x, y)
    most = 1.25 * max(np.abs(y).max(), 1e-3)
    ax.set_ylim(-most, most)
    threshold = "" if overlay.lower else overlay.threshold_text
    title = f"Residuals{threshold} (rms {np.sqrt(np.mean(y**2)):.2g})"
    return finish(ax, title, name, "Empirical less fitted")


def _residual_series(overlay: Overlay) -> dict[str, Bools]:
    """The residuals of each threshold, or else those of the lags in space, in time and in both."""
    if overlay.lower:
        names = [f"{quantile_name(one.emp.top_quantile or 0)}%" for one in overlay.thresholds]
        which = np.repeat(names, [len(one.emp) for one in overlay.thresholds])
        return {f"{name} quantile": which == name for name in names}
    which = np.select([overlay.u == 0, overlay.distance == 0], ["space", "time"], "both")
    return {f"lag in {kind}": which == kind for kind in ("space", "time", "both") if kind in which}


def pairs(
    res: Fitted,
    ax: Axes | None = None,
    *,
    measure: Literal["chi", "extremal_coefficient", "eta"] = "chi",
    quantile: float | None = None,
    maxima: bool | None = None,
) -> Axes:
    """Draw `res.pairs()`: observed against fitted dependence, one point a pair of stations.

    Parameters
    ----------
    res, ax
        As for `residuals`.
    measure : {"chi", "extremal_coefficient", "eta"}, default "chi"
        What to compare.
    quantile, maxima : optional
        As for `GLSEResults.pairs`.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> import numpy as np, extremofit as xf
    >>> like = xf.as_field(np.eye(3, 900), stations=[(0, 0), (1, 0), (3, 0)], replicates=True)
    >>> res = xf.fit(xf.simulate("fractional", [0.5, 1], like=like, rng=1), quantile=0.8)
    >>> xf.plots.pairs(res).get_title("left")
    'Pair by pair, at the 80% quantile'
    """
    check_choice("measure", measure, _MEASURES)
    table = pair_table(description_of(res).fit, quantile, maxima)
    y, x = ("observed", "fitted") if measure == "chi" else (measure, f"fitted_{measure}")
    ax, is_later = axes_for(ax), table["u"] > 0
    for later, part in table.groupby(is_later):
        text = ("at a later time" if later else "at the same time") * bool(is_later.any())
        dots(ax, part[x], part[y], *style.series_style(int(later)), text, len(table))
    ends = np.nanmin(table[[x, y]]), np.nanmax(table[[x, y]])
    ax.plot(ends, ends, color=GREY, linewidth=1)
    title = f"Pair by pair, at the {percent(table.attrs['quantile'])} quantile"
    return finish(ax, title, f"Fitted {_MEASURES[measure]}", f"Observed {_MEASURES[measure]}")


def station_residuals(
    res: Fitted, ax: Axes | None = None, *, quantile: float | None = None
) -> Axes:
    """Map each station's mean residual. Below zero, it is less dependent than fitted.

    Parameters
    ----------
    res, ax, quantile
        As for `pairs`.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> import numpy as np, extremofit as xf
    >>> like = xf.as_field(np.eye(3, 900), stations=[(0, 0), (1, 0), (3, 0)], replicates=True)
    >>> res = xf.fit(xf.simulate("fractional", [0.5, 1], like=like, rng=1), quantile=0.8)
    >>> xf.plots.station_residuals(res).get_title("left")
    'Mean residual of each station'
    """
    fit = description_of(res).fit
    table, layout = pair_table(fit, quantile), network_of(fit)
    table = table[table.u == table.u.min()].dropna(subset="residual")
    ends = table.assign(total=table.n * table.residual).melt(["n", "total"], ["first", "second"])
    sums = ends.groupby("value")[["n", "total"]].sum()
    sums = sums.reindex(layout.names or range(layout.site_shape[0]))
    means, positions = (sums.total / sums.n).to_numpy(), np.asarray(layout.positions)
    unit = space_unit(layout, float(np.ptp(positions, axis=0).max()))
    x, y = (np.pad(positions, ((0, 0), (0, 1))) * unit.factor).T[:2]
    ax, most = axes_for(ax), float(np.nanmax(np.abs(means)))
    image = style.site_colours(ax, x, y, means, cmap=style.DIVERGING, vmin=-most, vmax=most)
    for i in np.argsort(-np.abs(np.nan_to_num(means)))[:_NAMED]:
        style.name_site(ax, str(sums.index[i]), x[i], y[i])
    ax.set_aspect("equal", "datalim")
    style.label(ax, "Mean residual of each station", *map(unit.axis, axis_names(layout)))
    style.colour_bar(image, ax, f"Observed less fitted {_MEASURES['chi']}")
    return ax


def stability(source: Plotted | StabilityTest | pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Draw the corrected extremogram at the shortest lags against the threshold, with its band.

    For max-stable data the line is flat. If it falls, a max-stable fit overstates the joint risk
    of rarer events. The thresholds share their clusters of exceedances, so the test can detect a
    fall that stays inside the band.

    Parameters
    ----------
    source : GLSEResults, EmpiricalExtremogram, StabilityTest or DataFrame
        What to test, the result of its `stability`, or the table `levels` of an extremogram.
    ax
        As for `by_distance`.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> import extremofit as xf
    >>> series = xf.simulate("fractional", [0.4, 1], shape=(5000,), rng=1)
    >>> xf.plots.stability(xf.fit(series, quantile=0.8)).get_xlabel()
    'Threshold (quantile, %)'
    """
    table: Any = source
    used, verdict = None, ""
    if not {"chi", "lower", "upper"} <= set(getattr(source, "columns", ())):
        if isinstance(source, StabilityTest):
            test = source
        elif isinstance(source, EmpiricalExtremogram):
            test, used = source.stability(), source.top_quantile
        else:
            fitted = description_of(source, ", an extremogram, its stability() or its levels")
            test, used = fitted.diagnostics.stability, fitted.fit.raw.top_quantile
        table, verdict = test.table, f" ({p_value(test.pvalue)})"
    quantiles = table.index.to_numpy(dtype=float)
    if "chosen" in table and table["chosen"].any():
        used = quantiles[table["chosen"].to_numpy(dtype=bool)][0]
    ax = axes_for(ax)
    rarity = -np.log1p(-quantiles)  # equal steps for each halving of the exceedances
    band(ax, rarity, table["lower"], table["upper"], BLUE, "estimate and 95% band")
    ax.plot(rarity, table["chi"], "o-", color=BLUE, markersize=4.2, label="estimate and 95% band")
    if used is not None:
        at = -np.log1p(-used)
        ax.axvline(at, color=GREY, linestyle=":", linewidth=1.2, label="threshold used")
        flat = np.interp(at, np.sort(rarity), table["chi"].to_numpy()[rarity.argsort()])
        ax.plot([at, rarity.max()], [flat] * 2, "--", color=VERMILION, label="if max-stable")
    every = -(-len(quantiles) // 7)
    ticks = [quantile_name(each) for each in quantiles[::every]]
    ax.set_xticks(rarity[::every], ticks)
    ax.set_ylim(min(0, ax.dataLim.ymin), min(1.0, 1.35 * max(ax.dataLim.ymax, 0.05)))
    title = f"Stability over thresholds{verdict}"
    return finish(ax, title, _THRESHOLD, "Corrected extremogram, short lags")


def draw_permutation(test: Any, emp: EmpiricalExtremogram, ax: Axes | None) -> Axes:
    """The extremogram with the band of a `PermutationTest`, whose class lies in a higher layer."""
    tested = np.isfinite(test.upper)
    in_time = test.shuffle == "time"
    unit = (time_unit if in_time else space_unit)(emp.layout, test.distances.max())
    x, y = test.distances[tested] * unit.factor, emp.values[tested]
    name = f"{percent(1 - test.alpha)} band under independence"
    ax = axes_for(ax)
    lower, upper, order = test.lower[tested], test.upper[tested], x.argsort()
    if len(np.unique(x)) == len(x) > 1 and emp.lags is not None:
        band(ax, x[order], lower[order], upper[order], INK, name)
    else:  # lags of one length have bands of their own
        width = 4 if len(x) <= 150 else 1.5
        ax.vlines(x, lower, upper, color="#D4D4D4", linewidth=width, zorder=1, label=name)
    above = test.dependent[tested]
    for chosen, look in ((above, (BLUE, "o", "above the band")), (~above, (INK, "s", "not above"))):
        if chosen.any():
            dots(ax, x[chosen], y[chosen], *look, len(x))
    if 0 < test.range < test.distances[tested].max():
        text = f"range, {unit.of(test.range)}"
        ax.axvline(test.range * unit.factor, color=VERMILION, linestyle="--", label=text)
    ax.set_ylim(bottom=-0.02 * ax.get_ylim()[1])  # zeros are common, and the axis would cut them
    title = f"Against {test.reps:,} shuffles in {test.shuffle}"
    x_name = unit.axis("Time lag" if in_time else "Distance")
    return finish(ax, title, x_name, Overlay.of(emp).quantity)


def resamples(
    res: Fitted, ax: Axes | None = None, *, param: str | None = None, alpha: float = 0.05
) -> Axes:
    """Draw a histogram of one parameter's bootstrap or subsample estimates, with its interval.

    Parameters
    ----------
    res : GLSEResults
        Fitted with ``cov_type="bootstrap"`` or ``"subsampling"``.
    ax
        As for `by_distance`.
    param : str, optional
        By default the first.
    alpha : float
        The interval has coverage 1 - alpha.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> import extremofit as xf
    >>> series = xf.simulate("fractional", [0.4, 1], shape=(5000,), rng=1)
    >>> res = xf.fit(series, quantile=0.8, cov_type="subsampling")
    >>> xf.plots.resamples(res, param="alpha1").get_xlabel()
    'alpha1'
    """
    fit = description_of(res).fit
    names = fit.process.param_names
    param = names[0] if param is None else param
    check_choice("param", param, names)
    draws = resamples_table(fit)[param].to_numpy()
    draws = draws[np.isfinite(draws)]
    limits = fit.limits(alpha)[names.index(param)]
    ax = axes_for(ax)
    kind = "Bootstrap" if fit.uncertainty.cov_type == "bootstrap" else "Subsample"
    if len(draws):
        bins: Any = int(np.clip(1.5 * np.sqrt(len(draws)), 6, 30))
        if draws.min() > 0 and draws.max() > 30 * draws.min():
            ax.set_xscale("log")
            bins = np.geomspace(draws.min(), draws.max(), bins + 1)
        elif np.ptp(draws) <= 1e-9 * np.abs(draws).max():  # all on a bound
            bins = draws[0] + np.array([-0.01, 0.01]) * (abs(draws[0]) or 1)
        ax.hist(draws, bins, color=BLUE, alpha=0.55, edgecolor="white", linewidth=0.5)
    ax.axvline(fit.theta[names.index(param)], ymax=_BELOW_LEGEND, color=INK, label="estimate")
    for i, limit in enumerate(limits[np.isfinite(limits)]):
        text = f"{percent(1 - alpha)} interval" * (i == 0)
        ax.axvline(limit, ymax=_BELOW_LEGEND, color=VERMILION, linestyle="--", label=text)
    ax.margins(y=0.35)
    ax.locator_params(axis="y", integer=True)
    if ax.get_xscale() == "linear":
        ax.locator_params(axis="x", nbins=5)
    return finish(ax, f"{kind} estimates", param, "Count")


def held_out(res: Fitted, ax: Axes | None = None) -> Axes:
    """Draw `res.held_out`: the cross-validation errors of `autofit`'s choice, by threshold.

    Where predicted less observed is below zero, the model understates joint probabilities.

    Parameters
    ----------
    res, ax
        As for `residuals`.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> import extremofit as xf
    >>> series = xf.simulate("fractional", [0.4, 1], shape=(5000,), rng=1)
    >>> xf.plots.held_out(xf.autofit(series)).get_title("left")
    'Errors on held-out blocks'
    """
    selection = description_of(res).fit.selection
    if selection is None:
        raise ExtremofitError("only xf.autofit tests a model on held-out data; give its result")
    if not selection.held_out:
        raise ExtremofitError("these data were too few to hold any out, so there are no errors")
    table = selection.held_out_table()
    tails = 1 - table.index.to_numpy(float)
    ax, x = axes_for(ax), -np.log(tails)
    ax.axhline(0, color=INK, linewidth=0.8)
    band(ax, x, -2 * table["noise"], 2 * table["noise"], GREY, "the record's noise (2 s.e.)")
    ax.plot(x, table["error"], "o-", color=BLUE, ms=4.5, label="error (rms)")
    ax.plot(x, table["bias"], "s--", color=VERMILION, ms=4.5, label="predicted less observed")
    if 0 < (n_fitted := table["fitted"].sum()) < len(x):
        edge = x[n_fitted - 1 : n_fitted + 1].mean()
        ax.axvline(edge, color=GREY, linestyle=":", label="from here on, not fitted")
    most = 1.25 * max(np.abs(ax.dataLim.intervaly).max(), 0.1)
    ax.set_ylim(-most, most)
    _quantile_ticks(ax, tails)
    return finish(ax, "Errors on held-out blocks", _THRESHOLD, "Error in the extremogram")


def by_level(source: Plotted, ax: Axes | None = None, *, alpha: float = 0.05) -> Axes:
    """Draw the extremogram of a few groups of lags against the threshold.

    A fit's curves extend to thresholds a hundred times rarer than its own. Open points are
    thresholds that it has not used, counted if the data are in memory. If the family was chosen,
    broken lines are the others that the data do not rule out.

    Parameters
    ----------
    source, ax, alpha
        As for `by_distance`.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> import extremofit as xf
    >>> series = xf.simulate("fractional", [0.4, 1], shape=(2000,), rng=1)
    >>> xf.plots.by_level(xf.fit(series, quantile=[0.7, 0.8, 0.9])).get_xlabel()
    'Threshold (quantile, %)'
    """
    overlay = Overlay.of(source, alpha)
    description = overlay.description
    emp = source.raw if isinstance(source, EmpiricalExtremogram) else overlay.fit.raw
    if not _has_rates(emp):
        raise ExtremofitError(
            "this extremogram has no threshold; add a column 'rate' to the table, or count "
            "it from the data"
        )
    rarer = description.rarer_counts if description else ()
    rates = [_rate(part) for part in (*emp.parts, *rarer)]
    end = min(rates[len(emp.parts) - 1] / _ONWARDS, min(rates) / 2) if description else min(rates)
    ax, tails = axes_for(ax), np.geomspace(min(1.15 * max(rates), 0.999), end, 40)
    for i, (lags, group) in enumerate(_distinct_groups(emp)):
        colour, marker = style.series_style(i)
        marker += "-" * (description is None)
        for parts, face, name in ((emp.parts, colour, group), (rarer, "white", "")):
            points = _means(parts, lags)
            ax.plot(*points, marker, color=colour, mfc=face, markersize=4.8, zorder=4, label=name)
        if description:
            _curves(ax, description.fit, emp.parts[0].offsets[lags], tails, colour, alpha)
    if rarer:
        ax.plot([], [], "o", color=INK, mfc="white", markersize=4.8, label="not fitted")
    if description:
        rivals, own = _rivals(description.fit), description.fit.process.family.name
        ax.plot([], [], color=INK, label=printable(own) if rivals else "fitted")
        for (process, _), dashes in rivals:
            ax.plot([], [], dashes, color=INK, linewidth=1.1, label=printable(process.family.name))
    _quantile_ticks(ax, tails)
    ax.set_ylim(0, 1.4 * max(ax.dataLim.ymax, 0.05))  # with room for the legend
    ax.set_yticks([tick for tick in ax.get_yticks() if tick <= min(ax.get_ylim()[1], 1 + 1e-9)])
    return finish(ax, "Towards higher thresholds", _THRESHOLD, "Extremogram", columns=2)


def _has_rates(emp: EmpiricalExtremogram) -> bool:
    return all(np.isfinite(_rate(part)) for part in emp.parts)


def _rate(part: EmpiricalExtremogram) -> float:
    """The typical share of exceedances, which ties may put below that of the quantile."""
    rates = np.empty(0) if part.level is None else part.level
    rates = rates[(rates > 0) & (rates < 1)]
    return float(np.median(rates)) if len(rates) else np.nan


def _means(parts: tuple[EmpiricalExtremogram, ...], lags: Bools) -> tuple[list[float], list[float]]:
    means = [pd.Series(part.values[lags]).mean() for part in parts]
    return [-np.log(_rate(part)) for part in parts], means


def _groups(emp: EmpiricalExtremogram) -> Iterator[tuple[Bools, str]]:
    """The shortest lags in space and in time, and longer ones in the first of the two."""
    known = np.isfinite(emp.values).reshape(-1, emp.n_lags).all(0)
    distance, delay = emp.parts[0].distances_and_delays
    places = [0.0, 0.6]
    for size, other, unit, word, also in (
        (distance, delay, space_unit, "apart", (time_unit, "later")),
        (delay, distance, time_unit, "later", (space_unit, "apart")),
    ):
        if not (spanned := known & (size > 0)).any():
            continue
        least = other[spanned].min()
        line = spanned & (other == least)
        group = np.full(len(size), -1)
        group[line] = style.classes(size[line])
        for chosen in dict.fromkeys(round(place * group.max()) for place in places):
            sizes = size[group == chosen]
            about = "about " * bool(np.ptp(sizes) > 1e-6 * sizes.max())
            name = f"{about}{unit(emp.layout, sizes.mean()).of(sizes.mean(), 2)} {word}"
            name += f", {also[0](emp.layout, least).of(least, 2)} {also[1]}" * bool(least)
            yield group == chosen, name
        places = [0.0]


def _distinct_groups(emp: EmpiricalExtremogram) -> list[tuple[Bools, str]]:
    """The `_groups`, without those whose points would hide the points of an earlier one."""
    kept: dict[float, tuple[Bools, str]] = {}
    for lags, name in _groups(emp):
        height = float(np.mean(_means(emp.parts, lags)[1]))
        if all(abs(height - other) > _LEAST_GAP * max(kept) for other in kept):
            kept[height] = lags, name
    return list(kept.values())


def _curves(ax: Axes, fit: Fit, offsets: Floats, tails: Floats, colour: str, alpha: float) -> None:
    """The mean fitted value at the `offsets` with its band, and that of each rival family."""
    offsets, x = offsets[:: 1 + len(offsets) // _MOST_AVERAGED], -np.log(tails)

    def mean_of(process: Process) -> Callable[[Floats], Floats]:
        curves = process.bind(np.tile(offsets, (len(tails), 1)), fit.raw.A, fit.raw.B)
        each = np.repeat(tails, len(offsets))
        return lambda theta: curves.values(theta, each).reshape(len(tails), -1).mean(axis=1)

    table = fit.with_interval(mean_of(fit.process), pd.RangeIndex(len(x)), (0.0, 1.0), alpha)
    band(ax, x, table["lower"], table["upper"], colour)
    ax.plot(x, table["estimate"], color=colour, linewidth=1.5)
    for (process, theta), dashes in _rivals(fit):
        ax.plot(x, mean_of(process)(theta), dashes, color=colour, linewidth=1.1)


def _rivals(fit: Fit) -> list[tuple[tuple[Process, Floats], str]]:
    """The fits of the families that were not ruled out, each with its dashes."""
    return list(zip(fit.selection.rivals if fit.selection else (), cycle(_RIVAL_DASHES)))


def _quantile_ticks(ax: Axes, tails: Floats) -> None:
    """Round quantiles, on an axis with equal steps for each halving of the exceedances."""
    for steps in ((5, 2, 1), (3, 1), (1,)):
        ticks = np.outer(10.0 ** -np.arange(1, 13), steps).ravel()
        ticks = ticks[(ticks >= 0.999 * tails.min()) & (ticks <= 1.001 * tails.max())]
        if len(ticks) * len(quantile_name(1 - ticks.min(initial=0.5))) <= _MOST_DIGITS:
            break
    ticks = ticks if len(ticks) > 1 else np.unique(tails[[0, -1]])
    ax.set_xticks(-np.log(ticks), [quantile_name(1 - tick) for tick in ticks])
