"""A fit pair by pair: observed against fitted dependence, as a table, a plot and a map."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from extremofit._core import EXCEEDANCE, ExtremofitError, Floats, name_some
from extremofit.data import Layout, axis_names, space_unit
from extremofit.estimation import Fit, extremogram_conf_int, rows_of
from extremofit.extremogram import EmpiricalExtremogram, require_counter, unbinned
from extremofit.families import limit_of
from extremofit.reporting.plots.style import (
    AS_TYPED,
    DIVERGING,
    GREY,
    INK,
    axes_for,
    colour_bar,
    dots,
    finish,
    label,
    series_style,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MEASURES = {"chi": "\N{GREEK SMALL LETTER CHI}", "extremal_coefficient": "extremal coefficient"}
MEASURES["eta"] = "\N{GREEK SMALL LETTER ETA}"
_MOST_PAIRS = 20_000
_ONE_ERROR = 0.3173  # the alpha of an interval of one standard error
_MOST_MAXIMA = 200  # replicates that are taken for block maxima
_NAMED = 3  # stations on the map


def pair_table(
    fit: Fit, quantile: float | None = None, maxima: bool | None = False
) -> pd.DataFrame:
    """One row a pair and time lag, at one of the fit's levels; by default the highest."""
    layout, levels = _network(fit), fit.raw.quantiles
    if quantile is not None and quantile not in levels:
        raise ExtremofitError(
            f"quantile must be one of the fit's, {name_some(levels)}, not {quantile!r}"
        )
    emp = unbinned(
        fit.raw.at_level(-1 if quantile is None else levels.index(quantile)), _MOST_PAIRS
    )
    assert emp.ends is not None and emp.level is not None and emp.pairs is not None
    level = np.where((emp.level > 0) & (emp.level < 1), emp.level, 0.5)
    curves = fit.process.bind(rows_of(fit.process.formula, emp), emp.A, emp.B)
    fitted = curves.with_level_slope(fit.theta, level if fit.problem.bias_correction else None)[0]
    names = np.array(layout.names or range(layout.site_shape[0]), dtype=object)[emp.ends]
    distance, delay = emp.distances_and_delays
    table = {"first": names[:, 0], "second": names[:, 1], "u": delay, "distance": distance}
    table |= {"n": emp.pairs, "observed": emp.values, "fitted": fitted}
    with np.errstate(all="ignore"):
        table["residual"] = emp.values - fitted
        table["standardised"] = table["residual"] / _standard_errors(emp, fitted)
        for prefix, chi in (("", emp.values), ("fitted_", fitted)):
            chi = chi if emp.A == emp.B == EXCEEDANCE else chi * np.nan
            table[f"{prefix}extremal_coefficient"] = 2 - limit_of(chi, level)
            table[f"{prefix}eta"] = np.where(chi > 0, np.log(level) / np.log(level * chi), np.nan)
    if maxima is None:
        is_few = layout.record == "replicate" and layout.n_rows <= _MOST_MAXIMA
        maxima = emp.counter is not None and (is_few or (layout.step_seconds or 0) > 360 * 86400)
    if maxima:
        table["extremal_coefficient"][delay == 0] = _by_madogram(emp, emp.ends[delay == 0])
    frame = pd.DataFrame(table)
    frame.attrs = {"quantile": emp.top_quantile, "madogram": bool(maxima)}
    return frame


def _network(fit: Fit) -> Layout:
    layout = fit.raw.layout
    if layout is None or layout.kind != "stations":
        raise ExtremofitError("only a fit to stations has pairs; for its lags see res.resid")
    return layout


def _standard_errors(emp: EmpiricalExtremogram, fitted: Floats) -> Floats:
    """Binomial ones under the fit, scaled to what blocks of the record show at each time lag.

    A single pair's own blocks would give no error where it has no joint exceedance.
    """
    delays = np.unique(emp.distances_and_delays[1], return_inverse=True)[1]
    exceedances = np.asarray(emp.pairs) * np.asarray(emp.rate)
    binomial = np.nan_to_num(emp.values * (1 - emp.values) / exceedances)
    seen = np.nan_to_num(np.ptp(extremogram_conf_int(emp, _ONE_ERROR), axis=1) / 2) ** 2 * (
        binomial > 0
    )
    inflation = np.bincount(delays, seen) / np.bincount(delays, binomial)
    return np.asarray(np.sqrt(inflation[delays] * fitted * (1 - fitted) / exceedances))


def _by_madogram(emp: EmpiricalExtremogram, ends: Any) -> Floats:
    """The extremal coefficient by the F-madogram of Cooley, Naveau and Poncet (2006)."""
    values = np.asarray(require_counter(emp.counter, "the F-madogram").field.values)
    ranks = pd.DataFrame(values.T).rank()
    scores = (ranks / (ranks.count() + 1)).to_numpy().T
    gaps = (np.abs(scores[first] - scores[second]) for first, second in ends)
    twice = np.array([np.nanmean(gap) if np.isfinite(gap).any() else np.nan for gap in gaps])
    return np.asarray((1 + twice) / (1 - twice))


def draw_pairs(fit: Fit, ax: "Axes | None", measure: str = "chi", **options: Any) -> "Axes":
    """Observed against fitted dependence, one point a pair."""
    table = pair_table(fit, **options)
    y, x = ("observed", "fitted") if measure == "chi" else (measure, f"fitted_{measure}")
    ax, is_later = axes_for(ax), table["u"] > 0
    for later, part in table.groupby(is_later):
        text = ("at a later time" if later else "at the same time") * bool(is_later.any())
        dots(ax, part[x], part[y], *series_style(int(later)), text, len(table))
    ends = np.nanmin(table[[x, y]]), np.nanmax(table[[x, y]])
    ax.plot(ends, ends, color=GREY, linewidth=1)
    title = f"Pair by pair, at the {100 * table.attrs['quantile']:g}% quantile"
    return finish(ax, title, f"Fitted {MEASURES[measure]}", f"Observed {MEASURES[measure]}")


def draw_station_residuals(fit: Fit, ax: "Axes | None", quantile: float | None = None) -> "Axes":
    """A map of each station's mean residual, over its pairs at the shortest time lag."""
    table, layout = pair_table(fit, quantile), _network(fit)
    table = table[table["u"] == table["u"].min()].dropna(subset="residual")
    both = table.assign(total=table["n"] * table["residual"]).melt(
        ["n", "total"], ["first", "second"]
    )
    sums = (
        both.groupby("value")[["n", "total"]]
        .sum()
        .reindex(layout.names or range(layout.site_shape[0]))
    )
    means, positions = (sums["total"] / sums["n"]).to_numpy(), np.asarray(layout.positions)
    unit = space_unit(layout, float(np.ptp(positions, axis=0).max()))
    x, y = (np.pad(positions, ((0, 0), (0, 1))) * unit.factor).T[:2]
    ax, most = axes_for(ax), float(np.nanmax(np.abs(means)))
    look: dict[str, Any] = {"cmap": DIVERGING, "edgecolors": INK, "linewidths": 0.4}
    image = ax.scatter(x, y, np.clip(4000 / len(x), 6, 70), means, vmin=-most, vmax=most, **look)
    for i in np.argsort(-np.abs(np.nan_to_num(means)))[:_NAMED]:
        place: dict[str, Any] = {"xytext": (5, 4), "textcoords": "offset points"}
        ax.annotate(str(sums.index[i]), (x[i], y[i]), fontsize="x-small", **place, **AS_TYPED)
    ax.set_aspect("equal", "datalim")
    label(ax, "Mean residual of each station", *map(unit.axis, axis_names(layout)))
    colour_bar(image, ax, f"Observed less fitted {MEASURES['chi']}")
    return ax
