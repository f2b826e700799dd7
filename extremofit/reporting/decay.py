"""Plots of the extremogram and the variogram against distance and against time lag."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from math import inf
from numbers import Real
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
import pandas as pd

from extremofit._core import Bools, ExtremofitError, Floats, check_choice
from extremofit.data import Layout, Unit, plane_angle, space_unit, time_unit
from extremofit.estimation import Fit, extremogram_conf_int
from extremofit.extremogram import EmpiricalExtremogram
from extremofit.models import BoundExpression, Model, Params
from extremofit.reporting import style
from extremofit.reporting.description import Fitted, Overlay, Plotted, description_of
from extremofit.reporting.style import BLUE, GREY, VERMILION, axes_for, band, dots, finish
from extremofit.reporting.wording import percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BEARINGS = np.arange(720) / 4
_MOST_BARS = 80  # in one series; more would hide the points
_LEAST_FOR_MEANS = 200
_MOST_AT_A_THRESHOLD = 30  # points, when several thresholds share a plot
_SECTOR = np.cos(np.radians(22.5)) - 1e-9
_FAR = 4.0  # delta at the end of the axis, where chi is 0.16
# Dense near zero, where the curves are steepest; zero itself is left out for the sake of nuggets.
SWEEP = np.linspace(0.01, 1, 120) ** 2


class _DecayDirection(NamedTuple):
    """A vector in the space of lags, and its name in a legend."""

    vector: Floats
    name: str


def draw_extremogram(emp: EmpiricalExtremogram, ax: Axes | None, quantile: float | None) -> Axes:
    """The estimates against distance or, if all lags are in time, against time lag."""
    draw = by_distance if Overlay.of(emp, quantile=quantile).spans_space else by_time_lag
    return draw(emp, ax, quantile=quantile)


def by_distance(
    source: Plotted,
    ax: Axes | None = None,
    *,
    time_lags: int | Sequence[int] | None = None,
    alpha: float = 0.05,
    quantile: float | None = None,
) -> Axes:
    """Draw the extremogram against distance: empirical points, and the fitted curve with its band.

    With an advection velocity tau, distance is the length of h - tau u. Under anisotropy, the
    curves are those of the slowest and the fastest decay. With several thresholds, each lag then
    stands at its equivalent distance in the direction of the slowest.

    Parameters
    ----------
    source : GLSEResults or EmpiricalExtremogram
        A fit, or the estimates alone.
    ax : Axes, optional
        Where to draw. By default on a new figure.
    time_lags : int or sequence of int, optional
        In steps. By default the shortest. Several are drawn at a single threshold.
    alpha : float
        Bars and bands are pointwise intervals with coverage 1 - alpha, if the family is right.
    quantile : float, optional
        One of several thresholds, to draw it alone. By default each has a colour.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> import extremofit as xf
    >>> field = xf.simulate("fractional", [0.4, 0.3, 1, 1], shape=(6, 6, 200), rng=1)
    >>> res = xf.fit(field, quantile=0.7, margins="common")
    >>> xf.plots.by_distance(res, time_lags=0).get_xlabel()
    'Distance (coordinate units)'
    """
    overlay = Overlay.of(source, alpha, quantile)
    if not overlay.spans_space:
        raise ExtremofitError("all these lags are in time, so draw by_time_lag instead")
    spatial = overlay.distance > 0
    shortest = min(overlay.u[spatial], key=abs)
    times = [shortest] if time_lags is None else overlay.time_lags(time_lags)
    alone, radius = len(times) == 1, float(np.median(overlay.distance[spatial]))
    title = "Decay with distance" + f", {overlay.when(times[0])}" * bool(alone and times[0])
    x_name = "Distance" + " from the moving centre" * bool(overlay.velocity.any() and any(times))
    if overlay.lower and alone:
        return _thresholds_by_distance(overlay, ax, times[0], radius, title, x_name)
    apart = overlay.h - np.outer(overlay.u, overlay.velocity)
    distance = np.linalg.norm(apart, axis=1)
    along = 1.03 * (max(distance[overlay.at(u)].max() for u in times) or radius) * SWEEP
    ax, x = axes_for(ax), distance * overlay.space.factor
    for i, u in enumerate(times):
        here, directions = overlay.at(u), _directions(overlay, u, radius)
        if alone and len(directions) == 2:
            looks = [(BLUE, "-", directions[0].name), (VERMILION, "--", directions[1].name)]
            _points_by_direction(ax, overlay, here, apart, directions)
        elif alone:
            looks = [(VERMILION, "-", "fitted")]
            _points(ax, overlay, here, x, "empirical" * overlay.has_fit)
        else:
            colour, marker = style.series_style(i)
            looks = [(colour, "-", overlay.when(u)), (colour, "--", "fastest decay" * (i == 0))]
            dots(ax, x[here], overlay.emp.values[here], colour, marker, overlay.when(u))
        for direction, look in zip(directions, looks, strict=False):
            path = overlay.offsets(np.outer(along, direction.vector) + overlay.velocity * u, u)
            _curve(ax, overlay, along * overlay.space.factor, path, *look)
    return _frame(ax, overlay, title, overlay.space.axis(x_name))


def by_time_lag(
    source: Plotted, ax: Axes | None = None, *, alpha: float = 0.05, quantile: float | None = None
) -> Axes:
    """Draw the extremogram at one place against time lag, with the fitted curve and its band.

    At a single threshold, a second curve moves with any advection velocity. Where time steps are
    six hours or longer, the curves join whole steps.

    Parameters
    ----------
    source, ax, alpha, quantile
        As for `by_distance`.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> import extremofit as xf
    >>> series = xf.simulate("fractional", [0.4, 1], shape=(2000,), rng=1)
    >>> xf.plots.by_time_lag(xf.fit(series, quantile=0.8)).get_xlabel()
    'Time lag (steps)'
    """
    overlay = Overlay.of(source, alpha, quantile)
    if not overlay.spans_time:
        raise ExtremofitError("all these lags are in space, so draw by_distance instead")
    nearest = np.where(overlay.u != 0, overlay.distance, np.inf).argmin()
    h, layout = overlay.h[nearest], overlay.emp.layout
    here, moving = (overlay.h == h).all(axis=1), bool(overlay.velocity.any())
    place = f"{overlay.space.of(overlay.distance[nearest])} away" if h.any() else "at one place"
    before, after = min(overlay.u[here].min(), 0), max(overlay.u[here].max(), 0)
    times = np.sort(1.03 * np.concatenate([end * SWEEP for end in (before, after) if end]))
    whole_steps = overlay.description and not overlay.description.shows_speed
    if layout and whole_steps:  # from lag 0 only if a line needs it
        steps = np.unique(np.trunc(times / layout.time_spacing))
        times = (steps[steps != 0] if len(steps) > 2 else steps) * layout.time_spacing
    fixed = overlay.offsets(np.tile(h, (len(times), 1)), times)
    named = overlay.spans_space and (overlay.lower or not moving)
    ax, title = axes_for(ax), "Decay with time" + f", {place}" * bool(named)
    if whole_steps or overlay.time.name == "steps":
        ax.locator_params(axis="x", integer=True)
    if overlay.lower:
        places = [np.where((one.h == h).all(axis=1), one.u, np.nan) for one in overlay.thresholds]
        return _thresholds(overlay, ax, places, (times, fixed), overlay.time, title, "Time lag")
    x, text = times * overlay.time.factor, place if moving else "empirical" * overlay.has_fit
    _points(ax, overlay, here, overlay.u * overlay.time.factor, text)
    if moving:
        path = overlay.offsets(np.outer(times, overlay.velocity), times)
        _curve(ax, overlay, x, fixed, BLUE, "-", place)
        _curve(ax, overlay, x, path, VERMILION, "--", "along the advection")
    elif overlay.has_fit:
        _curve(ax, overlay, x, fixed, VERMILION, "-", "fitted")
    return _frame(ax, overlay, title, overlay.time.axis("Time lag"))


def _thresholds_by_distance(
    overlay: Overlay, ax: Axes | None, u: float, radius: float, title: str, x_name: str
) -> Axes:
    """Under anisotropy, distances are the equivalent ones in the direction of the slowest decay."""
    directions, centre = _directions(overlay, u, radius), overlay.velocity * u
    slowest = directions[0].vector if directions else np.zeros_like(centre)

    def path(along: Floats) -> Floats:
        return overlay.offsets(np.outer(along, slowest) + centre, u)

    def distances(one: Overlay) -> Floats:
        apart = np.linalg.norm(one.h - centre, axis=1)
        return _equivalent_distance(one, apart, path) if len(directions) == 2 else apart

    places = [np.where(one.at(u), distances(one), np.nan) for one in overlay.thresholds]
    along = 1.03 * (np.nanmax(np.concatenate(places)) or radius) * SWEEP
    if len(directions) == 2:
        x_name = f"Equivalent {x_name.lower()}, {directions[0].name.partition(', ')[2]}"
    return _thresholds(overlay, ax, places, (along, path(along)), overlay.space, title, x_name)


def _equivalent_distance(one: Overlay, apart: Floats, path: Callable[[Floats], Floats]) -> Floats:
    """How far along the `path` the model first falls to its value at each lag, if it ever does."""
    model, theta = _formula_of(one.fit)
    along = (apart.max() or 1.0) * np.geomspace(1e-4, 1e2, 4000)
    on_path = np.fmax.accumulate(_separation(model, theta, path(along)))
    first = np.searchsorted(on_path, _separation(model, theta, one.emp.offsets))
    return np.asarray(np.maximum(np.append(along, 0)[first], apart))


def _thresholds(
    overlay: Overlay,
    ax: Axes | None,
    places: list[Floats],
    curve: tuple[Floats, Floats],
    unit: Unit,
    title: str,
    x_name: str,
) -> Axes:
    """Each threshold's values at its `places`, where not NaN, and a `curve`: places and offsets."""
    ax, along, offsets = axes_for(ax), curve[0] * unit.factor, curve[1]
    pooled = max(np.isfinite(x).sum() for x in places) > _MOST_AT_A_THRESHOLD
    for i, (one, x) in enumerate(zip(overlay.thresholds, places, strict=True)):
        colour, marker = style.threshold_style(i, len(places))
        shown, name = np.isfinite(x), percent(one.emp.top_quantile or 0)
        points = x[shown] * unit.factor, one.emp.values[shown]
        dots(ax, *(style.class_means(*points) if pooled else points), colour, marker, name)
        if one is overlay and overlay.has_fit:  # bands at every threshold would hide each other
            _curve(ax, one, along, offsets, colour, "-", name)
        elif overlay.has_fit:
            ax.plot(along, one.curve(offsets), color=colour, linewidth=1.3, label=name)
    _from_zero(ax)
    y = "Extremogram" + ", corrected to the limit" * bool(overlay.emp.correction)
    return finish(ax, title, unit.axis(x_name), y, "Quantile" + " (means of lags)" * bool(pooled))


def _formula_of(fit: Fit) -> tuple[Model, Floats]:
    return fit.process.formula, fit.process.split(fit.theta)[0]


def _separation(model: Model, theta: Floats, offsets: Floats) -> Floats:
    """How far the formula at each offset is from its value at lag 0."""
    return np.nan_to_num(np.abs(model.bind(offsets).value(theta) - model.origin))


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
    separation = _separation(model, theta, offsets)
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
    centre = overlay.offsets([overlay.velocity * u], u)[0]
    return _extreme_directions(*_formula_of(overlay.fit), centre, radius, overlay.emp.layout)


def _points_by_direction(
    ax: Axes, overlay: Overlay, here: Bools, apart: Floats, directions: list[_DecayDirection]
) -> None:
    """Give the lags within 22.5 degrees of a curve's direction that curve's colour."""
    distance = np.linalg.norm(apart, axis=1)
    along = apart @ np.transpose([direction.vector for direction in directions])
    along = np.abs(along) if apart.shape[1] > 1 else along
    near = along.max(axis=1) >= _SECTOR * distance
    x, y = distance * overlay.space.factor, overlay.emp.values
    if (rest := here & ~near).any():
        dots(ax, x[rest], y[rest], GREY, "^", "other directions", here.sum())
    for j, direction in enumerate(directions):
        if (own := here & near & (along.argmax(axis=1) == j)).any():
            dots(ax, x[own], y[own], *style.series_style(j), direction.name, here.sum())


def _points(ax: Axes, overlay: Overlay, chosen: Bools, x: Floats, text: str) -> None:
    """The only series of a plot: with bars if it is short, and with means if it is long."""
    x, y = x[chosen], overlay.emp.values[chosen]
    if len(x) <= _MOST_BARS:
        with suppress(ExtremofitError):  # a table of values has no counts, and so no intervals
            limits = np.asarray(extremogram_conf_int(overlay.emp, overlay.alpha))[chosen]
            ax.vlines(x, *limits.T, color=BLUE, alpha=0.45, linewidth=0.8)
    dots(ax, x, y, BLUE, "o", text)
    if len(x) >= _LEAST_FOR_MEANS:
        style.running_means(ax, x, y)


def _curve(
    ax: Axes, overlay: Overlay, x: Floats, offsets: Floats, colour: str, dashes: str, text: str
) -> None:
    value, lower, upper = overlay.curve_with_band(offsets)
    band(ax, x, lower, upper, colour)
    ax.plot(x, value, dashes, color=colour, linewidth=1.5, zorder=3, label=text)


def _frame(ax: Axes, overlay: Overlay, title: str, x: str) -> Axes:
    emp = overlay.emp
    if overlay.quantile is not None and emp.rate is not None and emp.A == emp.B:
        ax.axhline(np.median(emp.rate), color=GREY, ls=":", linewidth=1.2, label="independence")
    _from_zero(ax)
    return finish(ax, title, x, overlay.quantity)


def _from_zero(ax: Axes) -> None:
    low, high = ax.dataLim.intervaly
    ax.set_ylim(min(0, 1.1 * low), 1.04 * high if high > 0 else 1)


def variogram(
    source: Model | Fitted,
    ax: Axes | None = None,
    *,
    params: Params | None = None,
    against: Literal["distance", "time"] | None = None,
    up_to: float | None = None,
    alpha: float = 0.05,
) -> Axes:
    """Draw the semivariogram delta of a model or a fit; for an `ExtremogramModel`, its formula.

    Against distance, the curves are those of the slowest and the fastest decay at equal times.
    Against time, they are at one place and moving with any advection velocity.

    Parameters
    ----------
    source : Variogram, ExtremogramModel or GLSEResults
        A model, with `params`, or a fit.
    ax
        As for `by_distance`.
    params : mapping, Series or sequence
        For a model. A fit has its own, and is drawn with a band.
    against : {"distance", "time"}, optional
        By default "distance", if the model has space.
    up_to : float, optional
        The end of the axis, in the model's units. By default a fit's longest lag, and for a model
        the lag by which most dependence has gone.
    alpha
        As for `by_distance`.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> import extremofit as xf
    >>> model = xf.get_model("fractional", time=False)
    >>> xf.plots.variogram(model, params={"C1": 0.5, "alpha1": 1.5}).get_title("left")
    'Model: fractional'
    """
    model, theta, overlay = _model_and_params(source, params, alpha)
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
    if not in_time:
        paths = _extreme_directions(model, theta, 0 * axis, end / 2)
    elif (velocity := model.velocity(theta)) is None:
        paths = [_DecayDirection(axis, "")]
    else:
        moving = _DecayDirection(np.append(velocity, 1), "along the advection")
        paths = [_DecayDirection(axis, "at one place"), moving]
    unit = (time_unit if in_time else space_unit)(overlay.emp.layout if overlay else None, end)
    ax, x = axes_for(ax), end * SWEEP * unit.factor
    for (vector, name), dashes, colour in zip(paths, ("-", "--"), (BLUE, VERMILION), strict=False):
        bound = model.bind(np.outer(end * SWEEP, np.pad(vector, (0, len(axis) - len(vector)))))
        ax.plot(x, bound.value(theta), dashes, color=colour, label=name)
        if overlay is not None:
            band(ax, x, *_limits(overlay.fit, bound, alpha), colour)
    highest = max(np.nanmax(line.get_ydata(), initial=0) for line in ax.lines)
    top = min(ax.get_ylim()[1], 3 * highest or inf)  # a wide band would flatten the curves
    ax.set(xlim=(0, None), ylim=(min(0, ax.dataLim.ymin), top))
    delta = "Semivariogram \N{GREEK SMALL LETTER DELTA}"
    y = delta if model.is_variogram else "Extremogram in the limit"
    return finish(ax, f"Model: {model.name}", unit.axis("Time lag" if in_time else "Distance"), y)


def _model_and_params(
    source: Model | Fitted, params: Params | None, alpha: float
) -> tuple[Model, Floats, Overlay | None]:
    if isinstance(source, Model):
        if params is None and source.param_names:
            raise ExtremofitError(f"give params= with values for {', '.join(source.param_names)}")
        return source, source.read_params({} if params is None else params), None
    overlay = Overlay.of(description_of(source, ", or a model as from xf.get_model"), alpha)
    if params is not None:
        raise ExtremofitError("a fit has its own params; to draw others, give res.variogram")
    return *_formula_of(overlay.fit), overlay


def _limits(fit: Fit, bound: BoundExpression, alpha: float) -> tuple[pd.Series, pd.Series]:
    def values(theta: Floats) -> Floats:
        return bound.value(fit.process.split(theta)[0])

    ends = (0.0, inf if fit.process.formula.is_variogram else 1.0)
    table = fit.with_interval(values, pd.RangeIndex(len(SWEEP)), ends, alpha)
    return table["lower"], table["upper"]


def _dependence_range(model: Model, theta: Floats, axis: Floats) -> float:
    """The lag at which the formula has risen by `_FAR`, or is close to its sill."""
    lags = np.geomspace(1e-9, 1e12, 400)
    separation = _separation(model, theta, np.outer(lags, axis))
    rise = separation - separation[0]
    return float(lags[(rise >= min(_FAR, 0.97 * rise.max())).argmax()]) if rise.any() else 1.0
