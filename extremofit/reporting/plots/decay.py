"""The extremogram and the variogram against distance and against time lag."""

from collections.abc import Callable
from math import inf
from numbers import Real
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from extremofit._core import Bools, ExtremofitError, Floats, Ints, check_choice
from extremofit.data import Layout, Unit, plane_angle, space_unit, time_unit
from extremofit.estimation import Fit
from extremofit.extremogram import EmpiricalExtremogram
from extremofit.models import BoundExpression, Model
from extremofit.reporting.description import Overlay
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
from extremofit.reporting.wording import percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BEARINGS = np.arange(720) / 4
_MOST_BARS = 80  # in one series; more would hide the points
_LEAST_FOR_MEANS = 200
_MOST_AT_A_LEVEL = 30  # points, when several levels share a plot
_SECTOR = np.cos(np.radians(22.5)) - 1e-9
# Dense near zero, where the curves are steepest; zero itself is left out for the sake of nuggets.
SWEEP = np.linspace(0.01, 1, 120) ** 2

_LIMIT = "Extremogram in the limit"
_FAR = 4.0  # delta at the end of the axis, where chi is 0.16


class _DecayDirection(NamedTuple):
    """A unit vector in space, and its name in a legend."""

    vector: Floats
    name: str


def draw_extremogram(
    emp: EmpiricalExtremogram, ax: "Axes | None", quantile: float | None
) -> "Axes":
    """The estimates against distance or, if no lag reaches across space, against time."""
    overlay = Overlay.of_extremogram(emp, quantile=quantile)
    return draw_by_distance(overlay, ax) if overlay.spans_space else draw_by_time_lag(overlay, ax)


def draw_by_distance(
    overlay: Overlay, ax: "Axes | None", times: list[float] | None = None
) -> "Axes":
    """Against distance, at time lags given as offsets; by default at the shortest."""
    apart = overlay.h - np.outer(overlay.u, overlay.drift)
    distance = np.linalg.norm(apart, axis=1)
    radius = float(np.median(overlay.distance[overlay.distance > 0]))
    if times is None:
        times = [min(overlay.u[overlay.distance > 0], key=abs)]
    if overlay.lower and len(times) == 1:
        return _levels_by_distance(overlay, ax, times[0], radius)
    longest = max(distance[overlay.at(u)].max() for u in times) or radius
    ax, alone = axes_for(ax), len(times) == 1
    for i, u in enumerate(times):
        here, directions = overlay.at(u), _directions(overlay, u, radius)
        if alone and len(directions) == 2:
            styles = [(BLUE, "-", directions[0].name), (VERMILION, "--", directions[1].name)]
            _points_by_direction(ax, overlay, here, apart, directions)
        elif alone:
            styles = [(VERMILION, "-", "fitted")]
            text = "empirical" if overlay.has_fit else ""
            _points(ax, overlay, here, distance * overlay.space.factor, i, text, alone=True)
        else:
            colour = series_style(i)[0]
            styles = [(colour, "-", overlay.when(u)), (colour, "--", "fastest decay" * (i == 0))]
            _points(
                ax, overlay, here, distance * overlay.space.factor, i, overlay.when(u), alone=False
            )
        for direction, style in zip(directions, styles, strict=False):
            along = 1.03 * longest * SWEEP
            path = overlay.offsets(np.outer(along, direction.vector) + overlay.drift * u, u)
            _curve(ax, overlay, along * overlay.space.factor, path, *style)
    title, x = _distance_labels(overlay, times)
    return _frame(ax, overlay, title, overlay.space.axis(x))


def _distance_labels(overlay: Overlay, times: list[float]) -> tuple[str, str]:
    when = f", {overlay.when(times[0])}" * bool(len(times) == 1 and times[0])
    moved = overlay.drift.any() and any(times)
    return f"Decay with distance{when}", "Distance" + " from the moving centre" * bool(moved)


def _levels_by_distance(overlay: Overlay, ax: "Axes | None", u: float, radius: float) -> "Axes":
    """One curve a level. Under anisotropy, distances are equivalent ones along the long axis."""
    directions, centre = _directions(overlay, u, radius), overlay.drift * u
    slowest = directions[0].vector if directions else np.zeros_like(centre)

    def path(along: Floats) -> Floats:
        return overlay.offsets(np.outer(along, slowest) + centre, u)

    def distances(level: Overlay) -> Floats:
        apart = np.linalg.norm(level.h - centre, axis=1)
        return _equivalent_distance(level, apart, path) if len(directions) == 2 else apart

    places = [np.where(level.at(u), distances(level), np.nan) for level in overlay.levels]
    along = 1.03 * (np.nanmax(np.concatenate(places)) or radius) * SWEEP
    title, x = _distance_labels(overlay, [u])
    if len(directions) == 2:
        x = f"Equivalent {x.lower()}, {directions[0].name.partition(', ')[2]}"
    return _levels(overlay, ax, places, (along, path(along)), overlay.space, title, x)


def _equivalent_distance(level: Overlay, apart: Floats, path: Callable[[Floats], Floats]) -> Floats:
    """How far along the `path` the model first falls to its value at each lag, if it ever does."""
    process, longest = level.fit.process, apart.max() or 1.0
    along, theta = longest * np.geomspace(1e-4, 1e2, 4000), process.split(level.fit.theta)[0]
    on_path, at_lags = (
        np.abs(process.formula.bind(offsets).value(theta) - process.formula.origin)
        for offsets in (path(along), level.emp.offsets)
    )
    first = np.searchsorted(np.fmax.accumulate(on_path), at_lags)
    return np.asarray(np.maximum(np.append(along, 0)[first], apart))


def _levels(
    overlay: Overlay,
    ax: "Axes | None",
    places: list[Floats],
    curve: tuple[Floats, Floats],
    unit: Unit,
    title: str,
    x_name: str,
) -> "Axes":
    """Each level's values at its `places`, where not NaN, and its `curve` of places and offsets."""
    ax, along, offsets = axes_for(ax), curve[0] * unit.factor, curve[1]
    pooled = max(np.isfinite(x).sum() for x in places) > _MOST_AT_A_LEVEL
    for i, (level, x) in enumerate(zip(overlay.levels, places, strict=True)):
        colour, marker = level_style(i, len(places))
        shown, name = np.isfinite(x), percent(level.emp.top_quantile or 0)
        points = x[shown] * unit.factor, level.emp.values[shown]
        dots(
            ax, *(_class_means(*points) if pooled and shown.any() else points), colour, marker, name
        )
        if level is overlay and overlay.has_fit:  # bands at every level would hide each other
            _curve(ax, level, along, offsets, colour, "-", name)
        elif overlay.has_fit:
            ax.plot(along, level.curve(offsets), color=colour, linewidth=1.3, label=name)
    _from_zero(ax)
    y = "Extremogram" + ", corrected to the limit" * bool(overlay.emp.correction)
    return finish(ax, title, unit.axis(x_name), y, "Quantile" + " (means of lags)" * bool(pooled))


def draw_by_time_lag(overlay: Overlay, ax: "Axes | None") -> "Axes":
    """Against time lag, at the spatial offset nearest to zero among those with a time lag."""
    nearest = np.where(overlay.u != 0, overlay.distance, np.inf).argmin()
    h = overlay.h[nearest]
    here = (overlay.h == h).all(axis=1)
    moving = bool(overlay.drift.any())
    place = f"{overlay.space.of(overlay.distance[nearest])} away" if h.any() else "at one place"
    before, after = min(overlay.u[here].min(), 0), max(overlay.u[here].max(), 0)
    times = np.sort(1.03 * np.concatenate([end * SWEEP for end in (before, after) if end]))
    fixed = overlay.offsets(np.tile(h, (len(times), 1)), times)
    named = overlay.spans_space and (overlay.lower or not moving)
    ax, title = axes_for(ax), "Decay with time" + f", {place}" * bool(named)
    if overlay.time.name == "steps":
        ax.locator_params(axis="x", integer=True)
    if overlay.lower:
        places = [np.where((one.h == h).all(axis=1), one.u, np.nan) for one in overlay.levels]
        return _levels(overlay, ax, places, (times, fixed), overlay.time, title, "Time lag")
    text = place if moving else "empirical" if overlay.has_fit else ""
    _points(ax, overlay, here, overlay.u * overlay.time.factor, 0, text, alone=True)
    if overlay.has_fit:
        x = times * overlay.time.factor
        if moving:
            _curve(ax, overlay, x, fixed, BLUE, "-", place)
            path = overlay.offsets(np.outer(times, overlay.drift), times)
            _curve(ax, overlay, x, path, VERMILION, "--", "along the advection")
        else:
            _curve(ax, overlay, x, fixed, VERMILION, "-", "fitted")
    return _frame(ax, overlay, title, overlay.time.axis("Time lag"))


def running_means(ax: "Axes", x: Floats, y: Floats) -> None:
    """Means over classes of `x`, which show the middle of a cloud of points."""
    means = _class_means(x, y)
    ax.plot(*means, "D", color=INK, markersize=4.5, mec="white", mew=0.6, zorder=4, label="means")


def _class_means(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """The means of both over the `classes` of `x`."""
    group = classes(x)
    sizes = np.bincount(group)
    return np.bincount(group, x) / sizes, np.bincount(group, y) / sizes


def classes(x: Floats) -> Ints:
    """A class for each value, from 0 up: its own if few are distinct, or else one of twelve."""
    distinct, group = np.unique(x, return_inverse=True)
    if len(distinct) > 16:
        group = np.searchsorted(np.quantile(x, np.linspace(0, 1, 13)[1:-1]), x)
        group = np.unique(group, return_inverse=True)[1]
    return group


def _extreme_directions(
    model: Model, theta: Floats, centre: Floats, radius: float, layout: Layout | None = None
) -> list[_DecayDirection]:
    """Those of the slowest and the fastest decay around the offset `centre`; one if all agree."""
    n = len(model.space)
    vectors, names = np.eye(n), [f"along axis {axis + 1}" for axis in range(n)]
    if n == 1:
        vectors, names = np.array([[1.0], [-1.0]]), ["forwards", "backwards"]
    else:
        turns = np.radians(plane_angle(layout, _BEARINGS))
        compass = np.outer(np.sin(turns), vectors[0]) + np.outer(np.cos(turns), vectors[1])
        vectors = np.vstack([compass, vectors[2:]])
        degrees = _BEARINGS.round() % 180
        names = [f"bearing {bearing:.0f}\N{DEGREE SIGN}" for bearing in degrees] + names[2:]
    offsets = centre + radius * np.pad(vectors, ((0, 0), (0, len(centre) - n)))
    separation = np.nan_to_num(np.abs(model.bind(offsets).value(theta) - model.origin))
    if np.ptp(separation) <= 1e-6 * separation.max():
        return [_DecayDirection(vectors[0], "")]
    slowest, fastest = separation.argmin(), separation.argmax()
    return [
        _DecayDirection(vectors[slowest], f"slowest decay, {names[slowest]}"),
        _DecayDirection(vectors[fastest], f"fastest decay, {names[fastest]}"),
    ]


def _directions(overlay: Overlay, u: float, radius: float) -> list[_DecayDirection]:
    if not overlay.has_fit:
        return []
    centre = overlay.offsets([overlay.drift * u], u)[0]
    process = overlay.fit.process
    return _extreme_directions(
        process.formula, process.split(overlay.fit.theta)[0], centre, radius, overlay.emp.layout
    )


def _points_by_direction(
    ax: "Axes", overlay: Overlay, here: Bools, apart: Floats, directions: list[_DecayDirection]
) -> None:
    """Give the lags within 22.5 degrees of a curve's direction that curve's colour."""
    distance = np.linalg.norm(apart, axis=1)
    along = apart @ np.transpose([direction.vector for direction in directions])
    along = np.abs(along) if apart.shape[1] > 1 else along
    near = along.max(axis=1) >= _SECTOR * distance
    x = distance * overlay.space.factor
    if (rest := here & ~near).any():
        dots(ax, x[rest], overlay.emp.values[rest], GREY, "^", "other directions", here.sum())
    for j, direction in enumerate(directions):
        if (own := here & near & (along.argmax(axis=1) == j)).any():
            dots(ax, x[own], overlay.emp.values[own], *series_style(j), direction.name, here.sum())


def _points(
    ax: "Axes", overlay: Overlay, chosen: Bools, x: Floats, series: int, text: str, *, alone: bool
) -> None:
    colour, marker = series_style(series)
    x, y = x[chosen], overlay.emp.values[chosen]
    if alone and len(x) <= _MOST_BARS and overlay.limits is not None:
        ax.vlines(x, *overlay.limits[chosen].T, color=colour, alpha=0.45, linewidth=0.8)
    dots(ax, x, y, colour, marker, text)
    if alone and len(x) >= _LEAST_FOR_MEANS:
        running_means(ax, x, y)


def _curve(
    ax: "Axes", overlay: Overlay, x: Floats, offsets: Floats, colour: str, dashes: str, text: str
) -> None:
    value, lower, upper = overlay.curve_with_band(offsets)
    if np.isfinite(lower).any():
        band(ax, x, lower, upper, colour)
    ax.plot(x, value, dashes, color=colour, linewidth=1.5, zorder=3, label=text)


def _frame(ax: "Axes", overlay: Overlay, title: str, x: str) -> "Axes":
    if overlay.independence is not None:
        ax.axhline(overlay.independence, color=GREY, ls=":", linewidth=1.2, label="independence")
    _from_zero(ax)
    return finish(ax, title, x, overlay.quantity)


def _from_zero(ax: "Axes") -> None:
    low, high = ax.dataLim.intervaly
    ax.set_ylim(min(0, 1.1 * low), 1.04 * high if high > 0 else 1)


def draw_fitted_variogram(
    overlay: Overlay, ax: "Axes | None", against: str | None = None, up_to: float | None = None
) -> "Axes":
    """The formula at the estimates, with a band; by default as far as the longest lag."""
    process = overlay.fit.process
    theta = process.split(overlay.fit.theta)[0]
    return draw_variogram(process.formula, theta, ax, against, up_to, overlay)


def draw_variogram(
    model: Model,
    theta: Floats,
    ax: "Axes | None",
    against: str | None,
    up_to: float | None,
    overlay: Overlay | None = None,
) -> "Axes":
    """The formula at `theta`. The `overlay` of a fit gives it units and a band."""
    against = against or ("distance" if model.space else "time")
    check_choice("against", against, ("distance", "time"))
    in_time = against == "time"
    if not (model.time if in_time else model.space):
        raise ExtremofitError(f"this model has no lag in {against}; leave out against=")
    if up_to is not None and not (isinstance(up_to, Real) and 0 < float(up_to) < inf):
        raise ExtremofitError(f"up_to must be a positive number, not {up_to!r}")
    if overlay is not None and up_to is None:
        up_to = float(np.abs(overlay.u if in_time else overlay.distance).max())
    axis = np.eye(len(model.lags))[-1 if in_time else 0]
    end = up_to or _dependence_range(model, theta, axis)
    paths = _paths_in_time(model, theta) if in_time else _paths_in_space(model, theta, end / 2)
    unit = (time_unit if in_time else space_unit)(overlay.emp.layout if overlay else None, end)
    ax, lags = axes_for(ax), end * SWEEP
    for i, (path, dashes) in enumerate(zip(paths, ("-", "--"), strict=False)):
        bound, colour = model.bind(np.outer(lags, path.vector)), series_style(i)[0]
        ax.plot(lags * unit.factor, bound.value(theta), dashes, color=colour, label=path.name)
        if overlay is not None and overlay.fit.uncertainty.cov_type:
            limits = _limits(overlay.fit, bound, overlay.alpha)
            band(ax, lags * unit.factor, limits["lower"], limits["upper"], colour)
    ax.set(xlim=(0, None), ylim=(min(0, ax.dataLim.ymin), None))
    y = "Semivariogram \N{GREEK SMALL LETTER DELTA}" if model.is_variogram else _LIMIT
    return finish(ax, f"Model: {model.name}", unit.axis("Time lag" if in_time else "Distance"), y)


def _limits(fit: Fit, bound: BoundExpression, alpha: float) -> pd.DataFrame:
    def values(theta: Floats) -> Floats:
        return bound.value(fit.process.split(theta)[0])

    ends = (0.0, inf if fit.process.formula.is_variogram else 1.0)
    return fit.with_interval(values, pd.RangeIndex(len(SWEEP)), ends, alpha)


def _dependence_range(model: Model, theta: Floats, axis: Floats) -> float:
    """Where the formula reaches `_FAR`, or has nearly levelled off."""
    lags = np.geomspace(1e-9, 1e12, 400)
    separation = np.abs(model.bind(np.outer(lags, axis)).value(theta) - model.origin)
    separation = np.nan_to_num(separation)
    if not np.ptp(separation):
        return 1.0
    rise = separation - separation[0]
    return float(lags[(rise >= min(_FAR, 0.97 * rise.max())).argmax()])


def _paths_in_space(model: Model, theta: Floats, radius: float) -> list[_DecayDirection]:
    n = len(model.lags)
    found = _extreme_directions(model, theta, np.zeros(n), radius)
    return [_DecayDirection(np.pad(vector, (0, n - len(vector))), name) for vector, name in found]


def _paths_in_time(model: Model, theta: Floats) -> list[_DecayDirection]:
    still, drift = np.eye(len(model.lags))[-1], model.velocity(theta)
    if drift is None:
        return [_DecayDirection(still, "")]
    return [
        _DecayDirection(still, "at one place"),
        _DecayDirection(np.append(drift, 1), "along the advection"),
    ]
