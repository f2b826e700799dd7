"""Probabilities of joint exceedances and of return levels under a fit, with intervals."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from extremofit._core import (
    ExtremofitError,
    Floats,
    check_fraction,
    counted,
    name_some,
    progress_bar,
    real_array,
    warn,
)
from extremofit.data import is_wide, too_wide
from extremofit.estimation import Fit
from extremofit.extremogram import Counter, Frequencies
from extremofit.families import JointLaw, Process, at_least, check_points
from extremofit.risk.observed import compared, observed_at_least, observed_given, observed_share
from extremofit.risk.places import Places, spread_evenly

Figure = Callable[[Floats], Floats]  # of the parameters
Integral = tuple[Figure, Floats]  # with the relative errors of its integration

_UNIT = (0.0, 1.0)
# The default run length of the declustering is the lag at which chi is down to this, or a limit.
_NEGLIGIBLE_CHI, _LONGEST_RUN = 0.05, 288
_RAREST = 1e-15
_RECURRING = 0.1  # further exceedances that one storm may bring in a return period
_MOST_SITE_STEPS = 20_000
_ROUGH = 0.5  # the relative error of integration from which on a probability is unknown
_AREA_POINTS, _AREA_SITES = 400, (25, 200)
_TWO_LEVELS = "that of the given site, then that of the others"


@dataclass(frozen=True)
class Rarity:
    """A threshold as the user gave it: by `return_period`, with `per_year`, or by `quantile`."""

    return_period: Any = None
    quantile: Any = None
    per_year: Any = None


def conditional_chance(
    fit: Fit,
    counter: Counter | None,
    sites: Any,
    given: Any,
    *,
    within: Any,
    level: Rarity,
    alpha: float,
    progress: bool | None,
) -> pd.DataFrame:
    """For each site, the probability that it exceeds `within` an exceedance at `given`."""
    places = Places.of(fit.raw)
    positions, labels = places.sites("sites", sites)
    origin, times = places.site("given", given), places.window("within", within)
    question = _Question(
        lambda model: model.each_given(origin, positions, times, level),
        lambda record, p: observed_given(record, origin, positions, times, p),
        level,
        2,
    )
    return question.table(fit, counter, pd.Index(labels, name="site"), alpha, progress=progress)


def joint_chance(
    fit: Fit,
    counter: Counter | None,
    sites: Any,
    *,
    times: Any,
    during: Any,
    level: Rarity,
    alpha: float,
    progress: bool | None,
) -> pd.DataFrame:
    """The probabilities that at least 1, 2, ... of the points exceed."""
    places = Places.of(fit.raw)
    points, period = places.paired(sites, times), places.period("during", during)
    positions, starts = points[:, : places.n_space], points[:, places.n_space :].sum(axis=1)
    question = _Question(
        lambda model: model.at_least(points, period, level),
        lambda record, p: observed_at_least(record, positions, starts, period, p),
        level,
        len(points),
    )
    index = pd.RangeIndex(1, len(points) + 1, name="at least")
    return question.table(fit, counter, index, alpha, progress=progress)


def share_hit(
    fit: Fit,
    counter: Counter | None,
    given: Any,
    *,
    area: Any,
    within: Any,
    shares: Any,
    level: Rarity,
    alpha: float,
    progress: bool | None,
) -> pd.DataFrame:
    """The mean share of `area` that exceeds when `given` does, and the probability of `shares`."""
    places = Places.of(fit.raw)
    if area is None and is_wide(places.layout):
        raise too_wide("without area= all cells count, and no one plane holds them")
    positions = places.all_sites() if area is None else places.sites("area", area)[0]
    middle = positions[spread_evenly(places.local(positions), 1)]
    origin = middle if given is None else places.site("given", given)
    shares = positive_numbers("shares", shares, None, "")
    if shares.max() > 1:
        raise ExtremofitError(f"shares are at most 1, not {shares.max():g}; for 50% write 0.5")
    times = places.window("within", within)
    question = _Question(
        lambda model: model.share(origin, positions, times, shares, level),
        lambda record, p: observed_share(record, origin, positions, times, p, shares),
        level,
        2,
    )
    rows = ["mean share", *(f"chance of at least {100 * share:g}%" for share in shares)]
    return question.table(fit, counter, pd.Index(rows, name="area hit"), alpha, progress=progress)


def step_chance(
    fit: Fit, return_period: Any, per_year: float | None, gap: Any, alpha: float
) -> pd.DataFrame:
    """The probability that one row exceeds each return level, and the mean cluster size."""
    model = Probabilities.of(fit)
    years = positive_numbers("return_period", return_period, None, "")
    steps = model.run_length() if gap is None else model.places.count_steps("gap", gap)
    figure = model.of_return_periods(years, per_year, steps)
    table = fit.with_interval(figure, pd.Index(years, name="return period"), _UNIT, alpha)
    sizes = table.estimate * years * model.places.rows_per_year(per_year)
    return table.assign(cluster_size=sizes, gap=steps)


def exponent_measure(fit: Fit, sites: Any, y: Any, times: Any, alpha: float) -> pd.Series:
    """V at the unit Fréchet levels `y`, with its interval."""
    places = Probabilities.of(fit).places
    points = places.local(places.paired(sites, times))
    rates = 1 / positive_numbers("y", y, len(points), "one for each point")
    measure, least = fit.process.exponent_measure(points, fit.theta), rates.max()
    span = rates.sum() - least

    # V lies between the values for complete dependence and for independence.
    def position(theta: Floats) -> Floats:
        return np.asarray((measure(theta, rates) - least) / (span or 1)).clip(0, 1)

    table = fit.with_interval(position, pd.RangeIndex(1), _UNIT, alpha)
    return (least + span * table.iloc[0]).rename("exponent measure")


@dataclass(frozen=True, eq=False)
class _Question:
    """Probabilities at `n_levels` thresholds: how to `ask` a model, and to `observe` the record."""

    ask: Callable[["Probabilities"], Integral]
    observe: Callable[[Frequencies, Floats], Floats]
    level: Rarity
    n_levels: int

    def table(
        self,
        fit: Fit,
        counter: Counter | None,
        index: pd.Index,
        alpha: float,
        *,
        progress: bool | None,
    ) -> pd.DataFrame:
        """The estimates with their intervals, and after `autofit` the columns of `compared`."""
        model = Probabilities.of(fit)
        rivals = fit.selection.rivals if fit.selection else ()
        # At most: at the estimate, at the interval's centre, and twice for each parameter.
        calls = 2 + 2 * len(fit.theta)
        with progress_bar(calls + len(rivals), "chances", progress) as bar:
            figure, errors = self.ask(model)
            table = fit.with_interval(counted(figure, bar), index, _UNIT, alpha)
            bar.update(calls - bar.n)
            table = _with_integration_error(table, errors, alpha)
            if fit.selection is None:
                return table

            def under(process: Process, theta: Floats) -> Floats:
                figure, errors = counted(self.ask, bar)(Probabilities(process, theta, model.places))
                return np.where(errors < _ROUGH, figure(theta), np.nan)

            p = model.per_step(self.level, self.n_levels, "")(fit.theta)
            return compared(
                table,
                fit,
                counter,
                chance=p.min(),
                under=under,
                observe=lambda record: self.observe(record, p),
            )


@dataclass(frozen=True, eq=False)
class Probabilities:
    """Probabilities as functions of the parameters, with integration points chosen at `theta`."""

    process: Process
    theta: Floats
    places: Places

    @classmethod
    def of(cls, fit: Fit) -> "Probabilities":
        fit.process.require_variogram()
        return cls(fit.process, fit.theta, Places.of(fit.raw))

    def each_given(self, origin: Floats, sites: Floats, times: Floats, level: Rarity) -> Integral:
        """For each site, P(it exceeds at one of `times` | `origin` exceeds at time 0)."""
        if len(sites) * len(times) > _MOST_SITE_STEPS:
            raise ExtremofitError(
                f"{len(sites):,} sites with {len(times):,} time steps each pass the limit of "
                f"{_MOST_SITE_STEPS:,} points in one call; ask about fewer sites at a time"
            )
        chances = self.per_step(level, 2, _TWO_LEVELS)
        counts = [self._hits_given(origin, site[None], times) for site in sites]

        def figure(theta: Floats) -> Floats:
            each = np.repeat(chances(theta), [1, len(times)])
            return np.array([at_least(hits.law(theta, each))[0] for hits in counts])

        return figure, np.zeros(len(sites))

    def at_least(self, points: Floats, period: Floats, level: Rarity) -> Integral:
        """P(at least 1, 2, ... points exceed in the `period` from their time on)."""
        check_points(len(points) * len(period))
        chances = self.per_step(level, len(points), "one for each point")
        delays = self.places.points(np.zeros((1, self.places.n_space)), period)
        spread = (self.places.local(points)[:, None] + delays).reshape(-1, points.shape[1])
        hits = self.process.joint_law(spread, self.theta, len(points))
        tails, errors = hits.tails(self.theta, np.repeat(chances(self.theta), len(period)))
        return lambda theta: tails(theta, np.repeat(chances(theta), len(period))), errors

    def share(
        self, origin: Floats, area: Floats, times: Floats, shares: Floats, level: Rarity
    ) -> Integral:
        """The mean share of `area` that exceeds when `origin` does, then P(each of `shares`)."""
        sites = area[spread_evenly(area, int(np.clip(_AREA_POINTS // len(times), *_AREA_SITES)))]
        hits, count = self._hits_given(origin, sites, times), len(sites)
        chances = self.per_step(level, 2, _TWO_LEVELS)
        needed = np.ceil(shares * count - 1e-9).clip(1).astype(int) - 1
        repeats = [1, count * len(times)]
        tails, errors = hits.tails(self.theta, np.repeat(chances(self.theta), repeats), needed)

        def figure(theta: Floats, factors: Floats | float = 1) -> Floats:
            each = tails(theta, np.repeat(chances(theta), repeats)) * factors
            return np.append(each.mean(), each[needed])

        of_mean = figure(self.theta, errors)[0] / max(figure(self.theta)[0], 1e-300)
        return figure, np.append(of_mean, errors[needed])

    def per_step(self, level: Rarity, count: int, each: str) -> Figure:
        """P(one step exceeds) for `count` thresholds; `each` says what they belong to."""
        if (level.return_period is None) == (level.quantile is None):
            raise ExtremofitError(
                "give the level either as return_period=, in years, or as quantile=, not "
                f"{'neither' if level.quantile is None else 'both'}"
            )
        if level.quantile is None:
            years = positive_numbers("return_period", level.return_period, count, each)
            return self.of_return_periods(years, level.per_year)
        if level.per_year is not None:
            raise ExtremofitError(
                "per_year= belongs to return_period=; leave it out with quantile="
            )
        quantiles = positive_numbers("quantile", level.quantile, count, each)
        chances = 1 - np.array([check_fraction("quantile", q) for q in quantiles.tolist()])
        return lambda theta: chances

    def of_return_periods(self, years: Floats, per_year: Any, gap: int | None = None) -> Figure:
        """P(one step exceeds) for the levels that one cluster in `years` reaches.

        Each cluster has one last exceedance, so its rate is p * P(none in the next `gap` | one).
        """
        periods, back = np.unique(years, return_inverse=True)
        rows = self.places.rows_per_year(per_year)
        rates = _checked(1 / (periods * rows), periods, rows)
        gap = self.run_length() if gap is None else gap
        if not gap:
            return lambda theta: rates[back]
        self._warn_if_not_ergodic(periods[-1] * rows)
        here = np.zeros((1, self.places.n_space))
        later = self._hits_given(here, here, self.places.steps(1, gap))

        def improved(theta: Floats, chances: Floats) -> Floats:
            last = [later.law(theta, np.full(gap + 1, p))[0] for p in chances]
            return np.asarray(rates / np.maximum(last, 1e-300))

        chances = rates
        for _ in range(30):
            before, chances = chances, _checked(improved(self.theta, chances), periods, rows)
            if np.allclose(chances, before, rtol=3e-3, atol=0):
                break
        # Clustering changes slowly with the level, so one round serves for nearby parameters.
        return lambda theta: np.minimum(improved(theta, chances), 1 - 1e-9)[back]

    def run_length(self) -> int:
        """The steps without an exceedance that end a cluster; 0 if rows are independent."""
        if not self.places.has_time:
            return 0
        lags = self.places.steps(1, _LONGEST_RUN)
        offsets = self.places.points(np.zeros((1, self.places.n_space)), lags)
        chi = self.process.dependence(offsets, self.theta)
        return 1 + int(np.flatnonzero(chi > _NEGLIGIBLE_CHI).max(initial=0))

    def _warn_if_not_ergodic(self, steps: float) -> None:
        """Warn if a spectral function that brings one cluster may well bring more in `steps`."""
        family = self.process.family
        if not family.mixing and (chi := self.process.lasting(self.theta)) * steps > _RECURRING:
            warn(
                f"in the family {family.name!r} chi never falls below {chi:.2g}, so the return "
                "period is a mean over many possible records, of which most have no such episode "
                "and a few have many; for one record give quantile=, or fit another family"
            )

    def _hits_given(self, origin: Floats, sites: Floats, times: Floats) -> JointLaw:
        first, rest = self.places.points(origin, np.zeros(1)), self.places.points(sites, times)
        points = self.places.local(np.vstack([first, rest]))
        return self.process.joint_law(points, self.theta, len(sites), given=True)


def positive_numbers(name: str, given: Any, count: int | None, each: str) -> Floats:
    """One number for all, or `count` of them; any number of them if that is None."""
    numbers = np.atleast_1d(real_array(name, given))
    if numbers.ndim > 1 or not numbers.size or (count and len(numbers) not in (1, count)):
        several = "several" if count is None else f"{count}: {each}"
        raise ExtremofitError(f"{name} must be one number, or {several}, not {given!r:.80}")
    if not ((numbers > 0) & np.isfinite(numbers)).all():
        raise ExtremofitError(f"{name} must be positive and finite, not {given!r:.80}")
    return np.resize(numbers, count or len(numbers))


def _with_integration_error(table: pd.DataFrame, errors: Floats, alpha: float) -> pd.DataFrame:
    """Widen the intervals by the relative `errors`, and put NaN where those are too large."""
    estimate, noise = table.estimate, ndtri(alpha / 2) * errors
    with np.errstate(all="ignore"):
        lower, upper = (
            np.hypot(np.log(end / estimate), noise) for end in (table.lower, table.upper)
        )
        wider = table.assign(lower=estimate * np.exp(-lower), upper=estimate * np.exp(upper))
    table = table.mask(np.tile(errors[:, None] > 1e-9, 3), wider.clip(upper=1))
    if (rough := errors >= _ROUGH).any():
        table.loc[rough] = np.nan
        warn(
            f"the rows {name_some([str(row) for row in table.index[rough]])} of "
            f"{table.index.name!r} are NaN: their probabilities are too small to integrate to "
            f"within {_ROUGH:.0%}; ask about fewer sites or time steps, or about a lower level"
        )
    return table


def _checked(chances: Floats, periods: Floats, rows: float) -> Floats:
    if chances[0] >= 1:
        raise ExtremofitError(
            f"with {rows:g} rows a year, no level has separate episodes as often as every "
            f"{periods[0]:g} years; give a longer return_period, or a quantile"
        )
    if chances[-1] < _RAREST:
        raise ExtremofitError(
            f"return_period={periods[-1]:g} means a chance below {_RAREST:g} a step; "
            "give it in years"
        )
    return chances
