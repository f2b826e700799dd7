"""The level of the mean over an area and a duration, with its errors and its reduction factor."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtrit

from extremofit._core import ExtremofitError, Floats, Ints, Work
from extremofit.estimation import Fit
from extremofit.families import MOST_POINTS
from extremofit.risk._area import Area
from extremofit.risk._local_reach import OwnReach
from extremofit.risk._means import SCORES, Episodes, Law, Trials, single_point
from extremofit.risk.places import Places
from extremofit.risk.probabilities import Probabilities
from extremofit.simulation import Ladder

_POINTS = 400  # in a window, unless more are needed to be `_ALIKE`
_ALIKE = 0.02  # the relative error in the mean dependence that fewer sites may bring
_VALUES, _TRIALS = 2**22, (8_000, 40_000)
_FEW_SITES = 16  # whose own levels stand for all
_FAR_BELOW = 3  # times the chance of the lowest level fitted, but the median at least
_STRIDE = 2.0  # standard errors to either side, for the slope of a simulated level


@dataclass(frozen=True, eq=False)
class Margined:
    """An area whose sites have `tables` (sites, seasons, scores) of values at the `SCORES`.

    `changes` (sites, blocks, seasons, scores) are what leaving out each block of the record does to
    them, and `seasons` the shares of the rows.
    """

    area: Area
    tables: Floats
    changes: Floats | None
    seasons: Floats

    def grouped(self, count: int) -> tuple[Area, Ints, Floats]:
        """Fewer sites, each site's group, and their weighted tables (seasons, groups, scores).

        The sites of a group share their ranks, and keep their own margins.
        """
        coarse, groups = self.area.coarsened(count)
        sums = np.zeros((len(coarse), *self.tables.shape[1:]))
        np.add.at(sums, groups, self.tables * self.area.weights[:, None, None])
        return coarse, groups, sums.swapaxes(0, 1)


@dataclass(frozen=True, eq=False)
class ArealMean:
    """The mean over `steps` steps of an area, as far out as the chance `rarest`.

    A window has about `points` points, if the area needs no more.
    """

    fit: Fit
    margined: Margined
    steps: int
    reach: OwnReach
    rarest: float
    seed: int
    work: Work
    points: int = _POINTS

    def levels(self, chances: Floats, noise: Floats, spread: Floats, alpha: float) -> pd.DataFrame:
        """The levels with these chances, whose logarithms have errors of their own.

        `noise` is that of the simulation, and `spread` that of the fit.
        """
        law, slope = self.law, self.law.slope(chances)
        if not self.is_one_value:
            noise = np.hypot(noise, [law.error(chance) for chance in chances])
        make_ups = [self.trials.make_up(law, chance) for chance in chances]
        margins, df = self._margins_error(make_ups)
        bias, dependence = self._dependence_error(chances)
        errors = {
            "margins_se": margins,
            "dependence_se": np.hypot(dependence, spread * slope),
            "simulation_se": noise * slope,
        }
        level = law.level(chances)
        # The excess over a common level errs by a factor, as it does under a Pareto tail.
        common = np.clip(10 * chances, 0.1, 0.9)
        excess = level - law.level(common)
        least = excess * self._least_tail_error(chances, common)
        rest = np.hypot(errors["dependence_se"], errors["simulation_se"])
        halves = np.hypot([margins, np.maximum(margins, least)], rest) * stdtrit(df, 1 - alpha / 2)
        halves[0] *= -1
        with np.errstate(all="ignore"):
            ratios = (halves - bias) / excess
            moves = np.where(excess > 0, excess * np.expm1(ratios.clip(max=50)), halves)
        lower, upper = level + moves
        lower = np.maximum(lower, law.values[-1])
        below = [self._share_far_below(make_up) for make_up in make_ups]
        return pd.DataFrame(
            {"estimate": level, "lower": lower, "upper": upper, **errors, "far_below": below}
        )

    def under_rivals(self, chances: Floats) -> list[Floats]:
        """The levels under the other families that the data do not rule out."""
        rivals = self.fit.selection.rivals if self.fit.selection else ()
        return [
            self._draw(
                self._grouped[0], self.steps, 0.5, Probabilities(process, theta, self._places)
            )
            .law(self._grouped[2])
            .level(chances)
            for process, theta in rivals
            if process.family.windows and not self.is_one_value
        ]

    def site_levels(self, chances: Floats) -> Floats:
        """The weighted mean of the sites' own levels for this duration."""
        tables = self.margined.grouped(_FEW_SITES)[2]
        trials = self.at_one_site.trials
        levels = [trials.law(table[:, None]).level(chances) for table in tables.swapaxes(0, 1)]
        return np.asarray(np.sum(levels, axis=0))

    def episodes(self, gap: int) -> Episodes:
        """How often episodes come, which end after `gap` steps without an exceedance."""
        if not gap:
            return Episodes.of_single_steps()
        span = self.steps + gap
        if span > MOST_POINTS:
            raise ExtremofitError(
                f"the duration and the gap that ends an episode span {span:,} steps, and the limit "
                f"is {MOST_POINTS:,}; give quantile=, or fit data with longer steps"
            )
        count = min(max(_POINTS // span, 6), MOST_POINTS // span)
        sites, _, tables = self.margined.grouped(count)
        return self._draw(sites, span, 1.0).episodes(tables, self.steps, self.rarest)

    @property
    def is_one_value(self) -> bool:
        return len(self.margined.area) * self.steps == 1

    @cached_property
    def at_one_site(self) -> "ArealMean":
        """The same duration, at one site with the area's average margins."""
        if len(self.margined.area) == 1:
            return self
        site, _, tables = self.margined.grouped(1)
        average = Margined(site, tables.swapaxes(0, 1), None, self.margined.seasons)
        reach = OwnReach(np.array([0, self.reach.at_one_site]))
        return replace(self, margined=average, reach=reach)

    @cached_property
    def trials(self) -> Trials:
        return self._draw(self._grouped[0], self.steps, 1.0)

    @cached_property
    def law(self) -> Law:
        return self.trials.law(self._grouped[2])

    @cached_property
    def coarseness(self) -> tuple[int, float]:
        """How many sites are drawn, and by what share that overstates the mean dependence."""
        area, theta = self.margined.area, self.fit.theta
        most = min(len(area), MOST_POINTS // self.steps)
        count = min(max(self.points // self.steps, 1), most)
        if count == len(area):
            return count, 0.0
        whole = self._mean_dependence(area, theta)
        while True:
            error = self._mean_dependence(area.coarsened(count)[0], theta) / whole - 1
            if error <= _ALIKE or count == most:
                return count, error
            count = min(count + count // 2 + 1, most)

    @property
    def groups(self) -> Ints:
        """For each site, the drawn site whose ranks it takes."""
        return self._grouped[1]

    @cached_property
    def _grouped(self) -> tuple[Area, Ints, Floats]:
        return self.margined.grouped(self.coarseness[0])

    @property
    def _places(self) -> Places:
        return Places.of(self.fit.raw)

    def _moved(self, by: Floats) -> "ArealMean":
        return replace(self, reach=self.reach.moved(by))

    def _draw(
        self, sites: Area, span: int, effort: float, model: Probabilities | None = None
    ) -> Trials:
        """Windows of `span` steps, in which the mean over the first `steps` is often rare."""
        seasons, points = self.margined.seasons, len(sites) * span
        if points == 1:
            return Trials(single_point(), 1, seasons)
        focus = np.outer(sites.weights, np.arange(span) < self.steps).ravel()
        count = int(effort * np.clip(_VALUES // points, *_TRIALS))
        ladder = Ladder(focus, self.rarest / 30, count, self.seed, self.work)
        places = self.reach.points(self._places, sites.positions, self._places.steps(0, span - 1))
        source = model or self.fit
        return Trials(source.process.windows(places, source.theta, ladder), len(sites), seasons)

    def _mean_dependence(self, sites: Area, theta: Floats) -> float:
        """Chi between two points of the window, at a level amid those asked for.

        What independent points share by chance is left out: in a large window it is most of chi.
        """
        chance = np.sqrt(0.05 * self.rarest)
        lags = np.unique(np.geomspace(1, self.steps, 6).round()) - 1
        every = np.arange(self.steps)
        pairs = (self.steps - every) * np.where(every, 2, 1) / self.steps**2
        shares = [pairs @ np.interp(every, lags, unit) for unit in np.eye(len(lags))]
        return float(self._mean_chi(sites, lags, theta, chance) @ shares - chance)

    def _mean_chi(self, sites: Area, lags: Floats, theta: Floats, chance: float) -> Floats:
        """Between two sites of the area, at each of some lags in steps."""
        places, count = self._places, len(sites)
        apart = (sites.positions[:, None] - sites.positions).reshape(count**2, places.n_space)
        curves = self.fit.process.bind(self.reach.points(places, apart, lags * places.step))
        chi = curves.values(theta, np.array(chance)).reshape(count**2, -1)
        return np.asarray(np.outer(sites.weights, sites.weights).ravel() @ chi)

    def _least_tail_error(self, chances: Floats, common: Floats) -> Floats:
        """The relative error in a level's excess that the number of storms in the record implies.

        A record that lacked its great storms has both a light tail and a small jackknife error, so
        the upper limit cannot rest on that alone. From k storms a Pareto shape errs by 1 / sqrt(k),
        and the log excess by that times half the log ratio of the chances.
        """
        layout, sites = self.fit.raw.layout, self.margined.area.coarsened(_FEW_SITES)[0]
        if layout is None or not layout.has_time:
            return np.zeros(len(chances))
        lags, errors = np.unique(np.geomspace(1, layout.n_rows, 40).round()) - 1, []
        for rare, usual in zip(chances, common, strict=True):
            chi = self._mean_chi(sites, lags, self.fit.theta, np.sqrt(rare * usual))
            size = max(2 * np.trapezoid(chi - chi[-1], lags), chi[0])
            errors.append(np.log(usual / rare) / 2 * np.sqrt(size / (usual * layout.n_rows)))
        return np.array(errors)

    def _dependence_error(self, chances: Floats) -> tuple[Floats, Floats]:
        """The bias and the standard error that the fit gives the levels.

        Parameters act through the mean dependence, so two simulations along the direction in which
        that errs stand for two for each parameter.
        """
        sites, _, tables = self._grouped
        if len(sites) * self.steps == 1:
            return np.zeros(len(chances)), np.zeros(len(chances))
        by_reach = np.array([self._rise(sites, step) for step in np.diag(self.reach.errors)])
        other = float(np.linalg.norm(by_reach))
        found = worst_direction(self.fit, partial(self._mean_dependence, sites), other)
        if found is None:
            return np.zeros(len(chances)), np.full(len(chances), np.nan)
        models = (Probabilities(self.fit.process, theta, self._places) for theta in found.ends)
        stride = _STRIDE * self.reach.errors * by_reach / found.error
        low, high = (
            self._moved(by)._draw(sites, self.steps, 0.4, model).law(tables).level(chances)
            for model, by in zip(models, (-stride, stride), strict=True)
        )
        slope = (high - low) / (2 * _STRIDE)
        return found.bias * slope, np.abs(slope)

    def _rise(self, sites: Area, step: Floats) -> float:
        """Of the mean dependence, with one `step` in the log reach."""
        near, far = (
            self._moved(by)._mean_dependence(sites, self.fit.theta) for by in (-step, step)
        )
        return (far - near) / 2

    def _margins_error(self, make_ups: list[Floats]) -> tuple[Floats, float]:
        """The jackknife's standard error of each level, and its degrees of freedom."""
        changes, weights = self.margined.changes, self.margined.area.weights
        if changes is None:
            return np.full(len(make_ups), np.nan), np.inf
        groups, n_blocks = self.groups, changes.shape[1]
        moves = np.zeros((n_blocks, len(make_ups)))
        used = np.stack(make_ups, axis=-1)
        for change, group, weight in zip(changes, groups, weights, strict=True):
            moves += weight * np.tensordot(change, used[:, group], axes=2)
        return np.sqrt((n_blocks - 1) * moves.var(axis=0)), n_blocks - 1

    def _share_far_below(self, make_up: Floats) -> float:
        """The share of the area and the duration, in a level's events, far below those fitted."""
        lowest = min(self.fit.raw.quantiles, default=0.0)
        is_low = ndtr(-SCORES) > min(_FAR_BELOW * (1 - lowest), max(0.5, 1 - lowest))
        return float(make_up[..., is_low].sum(axis=(0, 2)) @ self._grouped[0].weights)


class Direction(NamedTuple):
    """The likeliest parameters that put a figure `_STRIDE` standard errors lower and higher."""

    ends: Floats
    error: float  # the figure's standard error
    bias: float  # in standard errors


def worst_direction(
    fit: Fit, figure: Callable[[Floats], float], other: float = 0.0
) -> Direction | None:
    """None if the fit has no errors. An `other`, independent error takes its part of the stride."""
    scale, cov = fit.scale, fit.uncertainty.cov
    if not np.isfinite(cov).any():
        return None
    cov, centre = np.nan_to_num(cov), scale.forward(fit.theta)
    spreads = np.sqrt(np.diag(cov))
    steps = np.diag(np.minimum(spreads, 1) / 2)
    rises = [figure(scale.backward(centre + h)) - figure(scale.backward(centre - h)) for h in steps]
    gradient = np.array(rises) / np.maximum(2 * np.diag(steps), 1e-300)
    error = np.sqrt(max(gradient @ cov @ gradient + other**2, 1e-300))
    stride = _STRIDE * cov @ gradient / error
    bias = gradient @ np.nan_to_num(centre - scale.forward(fit.centre)) / error
    ends = scale.backward(np.array([centre - stride, centre + stride]))
    return Direction(ends, float(error), float(bias))


def chance_spread(fit: Fit, chances: Callable[[Floats], Floats], gap: int) -> Floats:
    """The standard error of the log `chances` of return periods, which clustering brings."""
    places = Places.of(fit.raw)
    if not gap:
        return np.zeros_like(chances(fit.theta))
    later = fit.process.bind(places.points(np.zeros((1, places.n_space)), places.steps(1, gap)))
    tail = np.array(np.median(chances(fit.theta)))
    found = worst_direction(fit, lambda theta: float(later.values(theta, tail).sum()))
    if found is None:
        return np.full_like(chances(fit.theta), np.nan)
    low, high = map(chances, found.ends)
    return np.asarray(np.abs(np.log(high / low)) / (2 * _STRIDE))
