"""The fitted extremogram at any lags, and the dependence ranges at which it falls to a value.

`reach` gives ranges with intervals. `dependence_figures` is cheaper, for thousands of fits.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from extremofit._core import Bools, ExtremofitError, Floats, check_fraction, real_array
from extremofit.data import compass_bearing, plane_angle, speed_unit, true_bearing
from extremofit.estimation import Fit, rows_of
from extremofit.extremogram import Counter
from extremofit.families import Curves, Process, tail_of
from extremofit.risk.places import Places
from extremofit.risk.probabilities import compared

# The search spans these multiples of the fit's longest lag, 16 to a factor of ten.
_MULTIPLES = np.logspace(-9, 9, 18 * 16 + 1)
_SECTIONS, _ROUNDS = 16, 9  # a round costs about the same, however many sections it has
_HALF = 0.5  # the value of the extremogram whose range `dependence_figures` gives
_ANGLES = np.arange(0.0, 180.0, 5.0)
_STEP = 1e-4  # relative, of a finite difference in the lag


def predict(fit: Fit, offsets: Any, quantile: float | None) -> Floats:
    """The values at a user's offsets, or at those of the fit; with `quantile=None` the limit."""
    return _bind(fit, _offsets(fit, offsets)).values(fit.theta, tail_of(quantile))


def prediction(fit: Fit, offsets: Any, quantile: float | None, alpha: float) -> pd.DataFrame:
    """`predict` as a table: the offsets, then estimate, lower and upper."""
    offsets = _offsets(fit, offsets)
    curves, tail = _bind(fit, offsets), tail_of(quantile)
    names = fit.process.formula.variables[: offsets.shape[1]]
    index = pd.MultiIndex.from_arrays(offsets.T, names=names)
    table = fit.with_interval(lambda theta: curves.values(theta, tail), index, (0.0, 1.0), alpha)
    return table.reset_index()


def compared_prediction(
    fit: Fit, counter: Counter | None, offsets: Any, quantile: float | None, alpha: float
) -> pd.DataFrame:
    """`prediction`, and for a chosen family the columns that `compared` adds."""
    table, raw = prediction(fit, offsets, quantile, alpha), fit.raw
    if fit.selection is None:
        return table
    at, tail = table[list(fit.process.formula.lags)].to_numpy(), tail_of(quantile)
    rows, p = _offsets(fit, offsets), 0.0 if tail is None else float(tail)

    def under(process: Process, theta: Floats) -> Floats:
        return process.bind(rows, raw.A, raw.B).values(theta, tail)

    return compared(table, fit, counter, p, under, lambda record: record.extremogram(raw, at, p))


def prediction_errors(fit: Fit, offsets: Any, quantile: float | None) -> Floats:
    """The standard errors of `predict`."""
    curves, tail = _bind(fit, _offsets(fit, offsets)), tail_of(quantile)
    return fit.errors_of(curves.with_jacobian(fit.theta, tail)[1])


def _offsets(fit: Fit, given: Any) -> Floats:
    model = fit.process.formula
    return rows_of(model, fit.raw.parts[0]) if given is None else model.read_offsets(given)


def _bind(fit: Fit, offsets: Floats) -> Curves:
    return fit.process.bind(offsets, fit.raw.A, fit.raw.B)


def reach(
    fit: Fit, dependence: float, quantile: float | None, bearings: Any, alpha: float
) -> pd.DataFrame:
    """The lags at which the extremogram first falls to `dependence`, with intervals."""
    dependence, places = check_fraction("dependence", dependence), Places.of(fit.raw)
    decay = _decay_of(fit, quantile)
    rays = decay.rays(fit.theta, dependence, places, _read_bearings(bearings, places))
    if not rays:
        raise ExtremofitError(
            "this model is known only between its stations, so it has no range; see pairs()"
        )

    def reaches(theta: Floats) -> Floats:
        return decay.reach(theta, np.array([ray.heading(theta) for ray in rays]), dependence)

    index = pd.Index([ray.name for ray in rays], name="reach")
    table = fit.with_interval(reaches, index, (0.0, np.inf), alpha)
    # A parameter within the interval under which dependence never falls leaves it unbounded.
    table = table.mask(table > 1e200, np.inf).mask(table < 1e-200, 0.0)
    return table.assign(unit=[r.unit for r in rays], bearing=[r.bearing for r in rays])


def _decay_of(fit: Fit, quantile: float | None) -> "_Decay":
    """At `quantile`; by default in the limit, or at the fitted threshold if the limit is 0."""
    raw, tail = fit.raw, tail_of(quantile)
    if tail is None and not fit.process.max_stable:
        tail = tail_of(raw.top_quantile) if raw.top_quantile else np.nanmean(np.asarray(raw.level))
    longest = np.abs(raw.offsets).max(axis=0)
    return _Decay(fit.process, tail, np.where(longest > 0, longest, longest.max()))


def _read_bearings(given: Any, places: Places) -> list[float] | None:
    if given is None:
        return None
    if places.n_space < 2:
        raise ExtremofitError("bearings need a fit with two space axes; leave them out")
    bearings = real_array("bearings", given).ravel()
    if not 0 < len(bearings) <= 3600 or not np.isfinite(bearings).all():
        raise ExtremofitError(f"bearings must be 1 to 3,600 angles in degrees: {given!r:.80}")
    return list(bearings)


@dataclass(frozen=True)
class _Ray:
    """A half-line from lag 0. `heading(theta)` is the offset that one `unit` along it makes."""

    name: str
    heading: Callable[[Floats], Floats]
    unit: str
    bearing: float = np.nan


@dataclass(frozen=True, eq=False)
class _Decay:
    """A process's extremogram at one threshold (None for the limit). `scale` is a typical lag."""

    process: Process
    tail: Floats | None
    scale: Floats

    def reach(self, theta: Floats, headings: Floats, value: float | Floats) -> Floats:
        """The first multiple of each heading (m, d) at which the extremogram is `value` or less.

        It is 0 where a nugget takes it there at once, and infinite where it never gets there.
        """
        value = np.reshape(value, (-1, 1))

        def fallen(multiples: Floats) -> Bools:
            offsets = (multiples[..., None] * headings[:, None]).reshape(-1, headings.shape[1])
            rho = self.process.bind(offsets).values(theta, self.tail)
            return np.asarray(rho.reshape(multiples.shape) <= value)

        grid = _MULTIPLES / np.abs(headings / self.scale).max(axis=1, keepdims=True)
        below = fallen(grid)
        high = np.take_along_axis(grid, below.argmax(axis=1)[:, None], axis=1)
        width = high * (1 - _MULTIPLES[0] / _MULTIPLES[1])
        for _ in range(_ROUNDS):
            width = width / _SECTIONS
            nearer = fallen(high - width * np.arange(1, _SECTIONS))
            high = high - width * nearer.cumprod(axis=1).sum(axis=1, keepdims=True)
        return np.where(below[:, 0], 0.0, np.where(below.any(axis=1), high[:, 0], np.inf))

    def rays(
        self, theta: Floats, value: float, places: Places, bearings: Sequence[float] | None
    ) -> list[_Ray]:
        """The directions in space and time that are worth reporting."""
        n_space, axes = len(self.process.formula.space), np.eye(len(self.scale))
        n_space, rays = n_space * self.process.formula.has_typical_pairs, []
        if n_space == 1:
            rays.append(_fixed("distance", axes[0], places.space_unit))
        elif n_space:
            named = [(f"distance at bearing {b:g}", b) for b in bearings or ()]
            for name, bearing in named or self._principal_bearings(theta, value, places):
                heading = self.compass(np.nan_to_num([plane_angle(places.layout, bearing)]))[0]
                rays.append(_fixed(name, heading, places.space_unit, bearing))
        for name, axis in zip(self.process.formula.space[2:], axes[2:], strict=False):
            rays.append(_fixed(f"distance along {name}", axis, places.space_unit))
        if self.process.formula.time is not None:
            rays += self._durations(theta, places)
        return rays

    def _durations(self, theta: Floats, places: Places) -> list[_Ray]:
        unit, length = places.duration_unit()
        still = np.zeros(len(self.process.formula.space))

        def with_advection(theta: Floats) -> Floats:
            velocity = self.process.velocity(theta)
            return np.append(still if velocity is None else velocity * length, length)

        name = "duration at a fixed place" if len(still) else "duration"
        rays = [_fixed(name, np.append(still, length), unit)]
        if (velocity := self.process.velocity(theta)) is not None:
            bearing = compass_bearing(places.layout, velocity) if len(still) > 1 else np.nan
            rays.append(_Ray("duration following the drift", with_advection, unit, float(bearing)))
        return rays

    def _principal_bearings(
        self, theta: Floats, value: float, places: Places
    ) -> list[tuple[str, float]]:
        coarse = np.arange(0.0, 180.0, 2.0)
        reach = self.reach(theta, self.compass(coarse), value)
        if np.allclose(reach, reach[0], rtol=1e-7, atol=0):
            return [("distance", np.nan)]
        found = []
        for name, pick in (("longest distance", np.argmax), ("shortest distance", np.argmin)):
            bearing = coarse[pick(reach)]
            for width in (2.0, 0.1):
                near = bearing + width * np.linspace(-1, 1, 41)
                bearing = near[pick(self.reach(theta, self.compass(near), value))]
            found.append((name, round(true_bearing(places.layout, float(bearing)), 3) % 180))
        return found

    def compass(self, bearings: Floats) -> Floats:
        headings = np.zeros((len(bearings), len(self.scale)))
        angles = np.radians(bearings)
        # Rounded so that due east has no northward part: a small exponent would magnify 1e-16.
        headings[:, :2] = np.column_stack([np.sin(angles), np.cos(angles)]).round(15)
        return headings


def _fixed(name: str, heading: Floats, unit: str, bearing: float = np.nan) -> _Ray:
    return _Ray(name, lambda theta: heading, unit, bearing)


class Quantity(NamedTuple):
    """A number with its CF attributes."""

    value: float
    units: str
    long_name: str


def dependence_figures(fit: Fit) -> dict[str, Quantity]:
    """The range, decorrelation time and advection velocity, at the default threshold of `reach`.

    Under anisotropy the range is the radius of a circle as large as the area within it.
    """
    places, decay = Places.of(fit.raw), _decay_of(fit, None)
    n_space, axes = len(fit.process.formula.space), np.eye(len(decay.scale))
    n_space *= fit.process.formula.has_typical_pairs
    headings = decay.compass(_ANGLES) if n_space > 1 else axes[:n_space]
    around, falls = len(headings), f"at which the extremogram falls to {_HALF}"
    if fit.process.formula.time is not None:
        unit, length = places.duration_unit()
        headings = np.vstack([headings, length * axes[-1]])
    reach = decay.reach(fit.theta, headings, _HALF)
    slopes = _log_gradients(decay, fit.theta, reach, headings)
    figures: dict[str, Quantity] = {}
    if around:
        about = places.space_unit, f"distance {falls}"
        figures |= _rms_range("reach", fit, reach[:around], slopes[:around], *about)
    if around > 1:
        figures |= _anisotropy(fit, reach[:around], places.space_unit)
    if len(headings) > around:
        name = f"time {falls} at a fixed place"
        figures |= _rms_range("duration", fit, reach[around:], slopes[around:], unit, name)
    return figures | _advection(fit)


def _log_gradients(decay: _Decay, theta: Floats, reach: Floats, headings: Floats) -> Floats:
    """d log range / d theta, (m, k), by the implicit function theorem; NaN at 0 and infinity."""
    found = (reach > 0) & np.isfinite(reach)
    offsets = np.where(found, reach, 1.0)[:, None] * headings
    jacobian = decay.process.bind(offsets).with_jacobian(theta, decay.tail)[1]
    ends = decay.process.bind(np.vstack([offsets * (1 - _STEP), offsets * (1 + _STEP)]))
    near, far = ends.values(theta, decay.tail).reshape(2, -1)
    with np.errstate(all="ignore"):
        return np.where(found[:, None], jacobian * (2 * _STEP / (near - far))[:, None], np.nan)


def _rms_range(
    key: str, fit: Fit, reach: Floats, slopes: Floats, unit: str, name: str
) -> dict[str, Quantity]:
    """The root mean square of some ranges, and its standard error."""
    with np.errstate(all="ignore"):
        mean = np.sqrt(np.mean(reach**2))
        error = fit.errors_of((reach**2 @ slopes)[None] / len(reach) / mean).item()
    spread = Quantity(error, unit, f"standard error of the {key}")
    return {key: Quantity(float(mean), unit, name), f"{key}_se": spread}


def _anisotropy(fit: Fit, reach: Floats, unit: str) -> dict[str, Quantity]:
    if np.allclose(reach, reach[0], rtol=1e-7, atol=0):
        return {}
    bearing = true_bearing(fit.raw.layout, float(_ANGLES[reach.argmax()])) % 180
    return {
        "reach_longest": Quantity(reach.max(), unit, "range in the direction of slowest decay"),
        "reach_shortest": Quantity(reach.min(), unit, "range in the direction of fastest decay"),
        "reach_bearing": Quantity(bearing, "degree", "direction of slowest decay, from north"),
    }


def _advection(fit: Fit) -> dict[str, Quantity]:
    velocity, layout = fit.process.velocity(fit.theta), fit.raw.layout
    if velocity is None:
        return {}
    factor, unit = speed_unit(layout)
    speed = float(np.linalg.norm(velocity) if len(velocity) > 1 else velocity[0])
    figures = {"drift_speed": Quantity(factor * speed, unit, "speed at which extremes move")}
    if len(velocity) > 1:
        name = "direction towards which extremes move, from north"
        figures["drift_bearing"] = Quantity(compass_bearing(layout, velocity), "degree", name)
    return figures
