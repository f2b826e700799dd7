"""Design levels: a table of the areal mean's levels for one duration, and its events."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from extremofit._core import ExtremofitError, Floats, Ints, Work
from extremofit.estimation import Fit
from extremofit.risk._areal import ArealMean, Margined, chance_spread
from extremofit.risk._local_reach import OwnReach
from extremofit.risk._means import SCORES, Episodes
from extremofit.risk.places import Places
from extremofit.risk.probabilities import Probabilities, Rarity, positive_numbers

_RAREST = 1e-11  # a step; the tables of the margins end a few decades further out
_MOST_LEVELS = 200


@dataclass(frozen=True, eq=False)
class Design:
    """The levels that are asked of a fit."""

    fit: Fit
    level: Rarity
    seed: int
    work: Work

    def __post_init__(self) -> None:
        if self.level.quantile is not None and self.asked.min() < 0.5:
            raise ExtremofitError(
                f"quantile={self.asked.min():g} is no extreme level; give 0.5 or more, which for "
                "a fit with tail='lower' counts from the top down"
            )
        if len(self.asked) > _MOST_LEVELS or self.rates.min() < _RAREST:
            raise ExtremofitError(
                f"ask for at most {_MOST_LEVELS} levels, each with a chance of {_RAREST:g} a step "
                "or more; a return period is in years"
            )

    @property
    def by_period(self) -> bool:
        return self.level.quantile is None

    @cached_property
    def asked(self) -> Floats:
        """The return periods or the quantiles."""
        name = "return_period" if self.by_period else "quantile"
        return positive_numbers(name, getattr(self.level, name), None, "")

    @cached_property
    def per_year(self) -> float:
        return self._chances.places.rows_per_year(self.level.per_year)

    @cached_property
    def rates(self) -> Floats:
        """A step: of episodes for return periods, and of exceedances for quantiles."""
        return 1 / (self.asked * self.per_year) if self.by_period else self._of_one_value[0]

    @cached_property
    def gap(self) -> int:
        return self._chances.run_length()

    def mean(self, margined: Margined, steps: int, reach: OwnReach) -> ArealMean:
        rarest = float(self.rates.min())
        return ArealMean(self.fit, margined, steps, reach, rarest, self.seed, self.work)

    def table(self, mean: ArealMean, alpha: float) -> pd.DataFrame:
        """One row a level."""
        chances, noise = self._chances_of(mean)
        table = mean.levels(chances, noise, self._of_one_value[1], alpha)
        if len(mean.margined.area) == 1:
            point = table.estimate.to_numpy()
        else:
            point = mean.site_levels(self._chances_of(mean.at_one_site)[0])
        with np.errstate(all="ignore"):
            table = table.assign(point=point, arf=table.estimate / point, step_chance=chances)
        if self.fit.selection is None:
            return table
        levels = [table.estimate.to_numpy(), *mean.under_rivals(chances)]
        return table.assign(least=np.min(levels, axis=0), most=np.max(levels, axis=0))

    def _chances_of(self, mean: ArealMean) -> tuple[Floats, Floats]:
        """The chance that one step's mean exceeds each level, and the simulation's error in it."""
        if mean.is_one_value or not self.by_period:
            return self._of_one_value[0], np.zeros(len(self.asked))
        episodes = mean.episodes(self.gap)
        chances = episodes.chances(self.rates)
        return chances, episodes.error(chances)

    @cached_property
    def _of_one_value(self) -> tuple[Floats, Floats]:
        """The chances of `step_chance`, and the standard errors of their logarithms."""
        figure = self._chances.per_step(self.level, len(self.asked), "")
        return figure(self.fit.theta), chance_spread(self.fit, figure, self.by_period and self.gap)

    @cached_property
    def _chances(self) -> Probabilities:
        return Probabilities(self.fit.process, self.fit.theta, Places.of(self.fit.raw))


@dataclass(frozen=True, eq=False)
class Events:
    """Windows (events, sites, steps), from the highest mean down, each with its rate a step."""

    values: Floats
    seasons: Ints
    rates: Floats

    @classmethod
    def of(cls, mean: ArealMean, episodes: Episodes, least: float, size: int) -> "Events":
        """About `size` events at the levels whose episodes come at the rate `least` or less.

        They are spread evenly in the logarithm of the rate, and each takes the rates of the trials
        around it, so that those above any level add up to the rate of its episodes.
        """
        law, margined = mean.law, mean.margined
        rates = episodes.rates(law.weights.cumsum())
        marks = np.geomspace(min(mean.rarest, least / 2), least, size)
        ends = np.unique(np.searchsorted(rates, marks).clip(max=len(rates) - 1))
        totals = np.append(0, rates[ends])
        picked = np.searchsorted(rates, (totals[1:] + totals[:-1]) / 2)
        trials, seasons = np.divmod(law.order[picked], law.n_seasons)
        scores = mean.trials.windows.scores[trials].reshape(len(trials), -1, mean.steps)
        values = np.empty((len(trials), len(margined.area), mean.steps))
        for site, group in enumerate(mean.groups):
            for season, table in enumerate(margined.tables[site]):
                rows = seasons == season
                values[rows, site] = np.interp(scores[rows, group], SCORES, table)
        return cls(values, seasons, np.diff(totals))
