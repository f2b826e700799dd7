"""Diagnostic plots: residuals, thresholds, permutation bands, resamples and held-out errors."""

from collections.abc import Callable, Iterator
from itertools import cycle
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeAlias

import numpy as np
import pandas as pd

from extremofit._core import Bools, ExtremofitError, Floats, check_choice, printable
from extremofit.data import space_unit, time_unit
from extremofit.estimation import Fit
from extremofit.extremogram import EmpiricalExtremogram
from extremofit.families import Process
from extremofit.reporting.description import Description, Overlay
from extremofit.reporting.plots.decay import classes, running_means
from extremofit.reporting.plots.style import (
    BLUE,
    GREY,
    INK,
    VERMILION,
    axes_for,
    band,
    dots,
    finish,
    level_style,
    series_style,
)
from extremofit.reporting.summary import resamples_table
from extremofit.reporting.wording import level_name, p_value, percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BELOW_LEGEND = 0.76  # of the height of the axes

_Series: TypeAlias = tuple[Bools, tuple[str, str], str]  # which points, their style and name

_LEVEL = "Threshold (quantile, %)"
_ONWARDS = 100  # times rarer than the highest level, where the curves end
_ALTERNATIVE_DASHES = ("--", ":", "-.")
_LEAST_GAP = 0.12  # between groups, as a share of the highest
_MOST_DIGITS = 30  # along the axis
_MOST_AVERAGED = 200  # lags behind a curve


class PermutationBands(Protocol):
    """What is drawn of a permutation test; see `PermutationTest` for the members."""

    @property
    def lower(self) -> Floats: ...
    @property
    def upper(self) -> Floats: ...
    @property
    def distances(self) -> Floats: ...
    @property
    def dependent(self) -> Bools: ...
    @property
    def range(self) -> float: ...
    @property
    def shuffle(self) -> str: ...
    @property
    def reps(self) -> int: ...
    @property
    def alpha(self) -> float: ...


def draw_residuals(overlay: Overlay, ax: "Axes | None", against: str = "fitted") -> "Axes":
    """Empirical less fitted. Levels are told apart, or else the lags in space, time and both."""
    levels = overlay.levels
    x = np.concatenate([_abscissa(level, overlay, against) for level in levels])
    y = np.concatenate([level.residuals for level in levels])
    ax = axes_for(ax)
    ax.axhline(0, color=INK, linewidth=0.8)
    for chosen, (colour, marker), name in _levels_apart(levels) or _kinds_apart(overlay):
        dots(ax, x[chosen], y[chosen], colour, marker, name, len(x))
    if len(x) > 300:
        running_means(ax, x, y)
    most = 1.25 * max(np.abs(y).max(), 1e-3)
    ax.set_ylim(-most, most)
    name = {
        "fitted": "Fitted extremogram",
        "distance": overlay.space.axis("Distance"),
        "time": overlay.time.axis("Time lag"),
    }[against]
    level = "" if overlay.lower else overlay.level_text
    title = f"Residuals{level} (rms {np.sqrt(np.mean(y**2)):.2g})"
    return finish(ax, title, name, "Empirical less fitted")


def _abscissa(level: Overlay, units: Overlay, against: str) -> Floats:
    if against == "fitted":
        return level.emp.values - level.residuals
    return level.u * units.time.factor if against == "time" else level.distance * units.space.factor


def _levels_apart(levels: list[Overlay]) -> list[_Series]:
    which = np.repeat(np.arange(len(levels)), [len(level.emp) for level in levels])
    return [
        (
            which == i,
            level_style(i, len(levels)),
            f"{percent(level.emp.top_quantile or 0)} quantile",
        )
        for i, level in enumerate(levels)
        if len(levels) > 1
    ]


def _kinds_apart(overlay: Overlay) -> list[_Series]:
    kinds = {
        "lag in space": overlay.u == 0,
        "lag in time": (overlay.u != 0) & (overlay.distance == 0),
        "lag in both": (overlay.u != 0) & (overlay.distance > 0),
    }
    kinds = {kind: lags for kind, lags in kinds.items() if lags.any()}
    return [
        (lags, series_style(i), kind * (len(kinds) > 1))
        for i, (kind, lags) in enumerate(kinds.items())
    ]


def draw_stability(
    table: pd.DataFrame,
    ax: "Axes | None",
    *,
    used: float | None = None,
    pvalue: float | None = None,
) -> "Axes":
    """A table of chi by level, with the level that was `used` and the outcome of the test."""
    levels = table.index.to_numpy(dtype=float)
    if "chosen" in table and table["chosen"].any():
        used = levels[table["chosen"].to_numpy(dtype=bool)][0]
    ax = axes_for(ax)
    rarity = -np.log1p(-levels)  # equal steps for each halving of the exceedances
    band(ax, rarity, table["lower"], table["upper"], BLUE, "estimate and 95% band")
    ax.plot(rarity, table["chi"], "o-", color=BLUE, markersize=4.2, label="estimate and 95% band")
    if used is not None:
        at = -np.log1p(-used)
        ax.axvline(at, color=GREY, linestyle=":", linewidth=1.2, label="threshold used")
        flat = np.interp(at, np.sort(rarity), table["chi"].to_numpy()[rarity.argsort()])
        ax.plot([at, rarity.max()], [flat] * 2, "--", color=VERMILION, label="if max-stable")
    every = -(-len(levels) // 7)
    ticks = [level_name(level) for level in levels[::every]]
    ax.set_xticks(rarity[::every], ticks)
    ax.set_ylim(min(0, ax.dataLim.ymin), min(1.0, 1.35 * max(ax.dataLim.ymax, 0.05)))
    verdict = "" if pvalue is None else f" ({p_value(pvalue)})"
    title = f"Stability over thresholds{verdict}"
    return finish(ax, title, _LEVEL, "Corrected extremogram, short lags")


def draw_fit_stability(description: Description, ax: "Axes | None") -> "Axes":
    """The stability test of a fit that has one."""
    test = description.stability
    assert test is not None
    return draw_stability(test.table, ax, used=description.fit.raw.top_quantile, pvalue=test.pvalue)


def draw_permutation(
    test: PermutationBands, emp: EmpiricalExtremogram, ax: "Axes | None"
) -> "Axes":
    """The extremogram with the band that holds under independence."""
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
    for chosen, style in (
        (above, (BLUE, "o", "above the band")),
        (~above, (INK, "s", "not above")),
    ):
        if chosen.any():
            dots(ax, x[chosen], y[chosen], *style, len(x))
    if 0 < test.range < test.distances[tested].max():
        text = f"range, {unit.of(test.range)}"
        ax.axvline(test.range * unit.factor, color=VERMILION, linestyle="--", label=text)
    ax.set_ylim(bottom=-0.02 * ax.get_ylim()[1])  # zeros are common, and the axis would cut them
    title = f"Against {test.reps:,} shuffles in {test.shuffle}"
    x_name = unit.axis("Time lag" if in_time else "Distance")
    return finish(ax, title, x_name, Overlay.of_extremogram(emp).quantity)


def draw_resamples(fit: Fit, ax: "Axes | None", param: str | None, alpha: float = 0.05) -> "Axes":
    """A histogram of one parameter's resampled estimates, with its interval."""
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


class _LagGroup(NamedTuple):
    """Similar lags, whose values are averaged."""

    lags: Bools
    name: str


def draw_by_level(
    emp: EmpiricalExtremogram,
    description: Description | None,
    ax: "Axes | None",
    alpha: float = 0.05,
) -> "Axes":
    """The raw values of some groups of lags. A fit adds its curves, and levels that it left out."""
    if not _has_levels(emp):
        raise ExtremofitError(
            "this extremogram has no threshold; add a column 'rate' to the table, or count "
            "it from the data"
        )
    rarer = description.rarer_levels if description else ()
    rates = [_rate(part) for part in (*emp.parts, *rarer)]
    end = min(rates[len(emp.parts) - 1] / _ONWARDS, min(rates) / 2) if description else min(rates)
    ax, tails = axes_for(ax), np.geomspace(min(1.15 * max(rates), 0.999), end, 40)
    for i, group in enumerate(_distinct(_groups(emp), emp)):
        colour, marker = series_style(i)
        for parts, face, name in ((emp.parts, colour, group.name), (rarer, "white", "")):
            points = _means(parts, group.lags)
            style = marker + "-" * (description is None)
            ax.plot(*points, style, color=colour, mfc=face, markersize=4.8, zorder=4, label=name)
        if description:
            _curves(ax, description.fit, emp.parts[0].offsets[group.lags], tails, colour, alpha)
    if rarer:
        ax.plot([], [], "o", color=INK, mfc="white", markersize=4.8, label="not fitted")
    if description:
        _name_curves(ax, description.fit)
    _level_ticks(ax, tails)
    ax.set_ylim(0, 1.4 * max(ax.dataLim.ymax, 0.05))  # with room for the legend
    ax.set_yticks([tick for tick in ax.get_yticks() if tick <= min(ax.get_ylim()[1], 1 + 1e-9)])
    return finish(ax, "Towards higher thresholds", _LEVEL, "Extremogram", columns=2)


def shows_levels(fit: Fit) -> bool:
    """Whether the plot against the level is among those that matter most for this fit."""
    return bool(fit.raw.stacked or fit.selection) and _has_levels(fit.raw)


def _has_levels(emp: EmpiricalExtremogram) -> bool:
    return all(np.isfinite(_rate(part)) for part in emp.parts)


def draw_held_out(description: Description, ax: "Axes | None") -> "Axes":
    """The chosen model's cross-validation errors, level by level."""
    selection = description.fit.selection
    if selection is None:
        raise ExtremofitError("only xf.autofit tests a model on unseen data; give its result")
    if not selection.held_out:
        raise ExtremofitError("these data were too few to hold any out, so there are no errors")
    table = selection.held_out_table()
    tails = 1 - table.index.to_numpy(float)
    ax, x = axes_for(ax), -np.log(tails)
    ax.axhline(0, color=INK, linewidth=0.8)
    band(ax, x, -2 * table["noise"], 2 * table["noise"], GREY, "the record's noise (2 s.e.)")
    for column, colour, style, name in (
        ("error", BLUE, "o-", "error (rms)"),
        ("bias", VERMILION, "s--", "predicted less observed"),
    ):
        ax.plot(x, table[column], style, color=colour, markersize=4.5, label=name)
    if 0 < (n_fitted := table["fitted"].sum()) < len(x):
        edge = x[n_fitted - 1 : n_fitted + 1].mean()
        ax.axvline(edge, color=GREY, linestyle=":", label="from here on, not fitted")
    most = 1.25 * max(np.abs(ax.dataLim.intervaly).max(), 0.1)
    ax.set_ylim(-most, most)
    _level_ticks(ax, tails)
    return finish(ax, "Errors on held-out blocks", _LEVEL, "Error in the extremogram")


def _rate(part: EmpiricalExtremogram) -> float:
    """The typical share of exceedances, which ties may put below that of the quantile."""
    level = np.empty(0) if part.level is None else part.level
    level = level[(level > 0) & (level < 1)]
    return float(np.median(level)) if len(level) else np.nan


def _means(parts: tuple[EmpiricalExtremogram, ...], lags: Bools) -> tuple[list[float], list[float]]:
    means = [pd.Series(part.values[lags]).mean() for part in parts]
    return [-np.log(_rate(part)) for part in parts], means


def _groups(emp: EmpiricalExtremogram) -> Iterator[_LagGroup]:
    """The shortest lags in space and in time, and longer ones in the first of the two."""
    offsets, known = emp.parts[0].offsets, np.isfinite(emp.values).reshape(-1, emp.n_lags).all(0)
    distance = np.linalg.norm(offsets[:, : emp.n_space], axis=1)
    delay = np.abs(offsets[:, emp.n_space :]).sum(axis=1)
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
        group[line] = classes(size[line])
        for chosen in dict.fromkeys(round(place * group.max()) for place in places):
            sizes = size[group == chosen]
            about = "about " * bool(np.ptp(sizes) > 1e-6 * sizes.max())
            name = f"{about}{unit(emp.layout, sizes.mean()).of(sizes.mean(), 2)} {word}"
            name += f", {also[0](emp.layout, least).of(least, 2)} {also[1]}" * bool(least)
            yield _LagGroup(group == chosen, name)
        places = [0.0]


def _distinct(groups: Iterator[_LagGroup], emp: EmpiricalExtremogram) -> list[_LagGroup]:
    """Without the groups whose points would hide those of an earlier one."""
    kept: dict[float, _LagGroup] = {}
    for group in groups:
        height = float(np.mean(_means(emp.parts, group.lags)[1]))
        if all(abs(height - other) > _LEAST_GAP * max(kept) for other in kept):
            kept[height] = group
    return list(kept.values())


def _curves(
    ax: "Axes", fit: Fit, offsets: Floats, tails: Floats, colour: str, alpha: float
) -> None:
    """The mean fitted value at the `offsets` with its band, and that of each alternative."""
    offsets, x = offsets[:: 1 + len(offsets) // _MOST_AVERAGED], -np.log(tails)

    def mean_of(process: Process) -> Callable[[Floats], Floats]:
        curves = process.bind(np.tile(offsets, (len(tails), 1)), fit.raw.A, fit.raw.B)
        each = np.repeat(tails, len(offsets))
        return lambda theta: curves.values(theta, each).reshape(len(tails), -1).mean(axis=1)

    table = fit.with_interval(mean_of(fit.process), pd.RangeIndex(len(x)), (0.0, 1.0), alpha)
    if table["lower"].notna().any():
        band(ax, x, table["lower"], table["upper"], colour)
    ax.plot(x, table["estimate"], color=colour, linewidth=1.5)
    for (process, theta), dashes in zip(_alternatives(fit), cycle(_ALTERNATIVE_DASHES)):
        ax.plot(x, mean_of(process)(theta), dashes, color=colour, linewidth=1.1)


def _name_curves(ax: "Axes", fit: Fit) -> None:
    rivals = _alternatives(fit)
    ax.plot([], [], color=INK, label=printable(fit.process.family.name) if rivals else "fitted")
    for (process, _), dashes in zip(rivals, cycle(_ALTERNATIVE_DASHES)):
        ax.plot([], [], dashes, color=INK, linewidth=1.1, label=printable(process.family.name))


def _alternatives(fit: Fit) -> tuple[tuple[Process, Floats], ...]:
    return fit.selection.rivals if fit.selection else ()


def _level_ticks(ax: "Axes", tails: Floats) -> None:
    """Round levels, on an axis with equal steps for each halving of the exceedances."""
    for steps in ((5, 2, 1), (3, 1), (1,)):
        ticks = np.outer(10.0 ** -np.arange(1, 13), steps).ravel()
        ticks = ticks[(ticks >= 0.999 * tails.min()) & (ticks <= 1.001 * tails.max())]
        if len(ticks) * len(level_name(1 - ticks.min(initial=0.5))) <= _MOST_DIGITS:
            break
    ticks = ticks if len(ticks) > 1 else np.unique(tails[[0, -1]])
    ax.set_xticks(-np.log(ticks), [level_name(1 - tick) for tick in ticks])
