"""Probabilities of joint exceedances and of return levels under a fit, with intervals."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any
from warnings import catch_warnings

import numpy as np
import pandas as pd
from scipy.special import ndtri

from extremofit import _core as core
from extremofit._core import ExtremofitError, ExtremofitWarning, Floats, name_some, warn
from extremofit.data import covariates_of, is_wide, too_wide
from extremofit.estimation import Fit
from extremofit.extremogram import Counter, Frequencies, smallest_observable_probability
from extremofit.families import JointLaw, Process, at_least, check_points
from extremofit.models import Model, with_new_places
from extremofit.risk.places import Places, positive_numbers, spread_evenly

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
_OBSERVED_SITES, _MOST_VALUES = 400, 2**28  # for an observed frequency: of an area, and of data
_TWO_LEVELS = 2, "that of the given site, then that of the others"


@dataclass(frozen=True, eq=False)
class Exceedances:
    """Questions about exceedances of thresholds, given by `return_period` or by `quantile`.

    Each has an integral under a model, and a frequency in the record, for probabilities p a step.
    """

    counter: Counter | None
    return_period: Any
    quantile: Any
    per_year: Any
    alpha: float
    progress: bool | None

    def conditional(self, fit: Fit, sites: Any, given: Any, within: Any) -> pd.DataFrame:
        """For each site, the probability that it exceeds `within` an exceedance at `given`."""
        fit, (sites, given) = _at_new_places(fit, sites=sites, given=given)
        places = Places.of(fit.raw)
        positions, labels = places.sites("sites", sites)
        origin, times = places.site("given", given), places.window("within", within)
        if len(labels) * len(times) > _MOST_SITE_STEPS:
            raise ExtremofitError(
                f"{len(labels):,} sites with {len(times):,} time steps each pass the limit of "
                f"{_MOST_SITE_STEPS:,} points in one call; ask about fewer sites at a time"
            )

        def integrate(model: _Model, p: Figure) -> Integral:
            counts = [model.hits_given(origin, site[None], times) for site in positions]

            def figure(theta: Floats) -> Floats:
                each = np.repeat(p(theta), [1, len(times)])
                return np.array([at_least(hits.law(theta, each))[0] for hits in counts])

            return figure, np.zeros(len(labels))

        def observe(record: Frequencies, p: Floats) -> Floats:
            return _mean(_observed_hits(record, origin, positions, times, p))

        return self._table(fit, integrate, observe, pd.Index(labels, name="site"), _TWO_LEVELS)

    def joint(self, fit: Fit, sites: Any, times: Any, during: Any) -> pd.DataFrame:
        """The probabilities that at least 1, 2, ... points exceed, `during` a period from then."""
        fit, (sites,) = _at_new_places(fit, sites=sites)
        places = Places.of(fit.raw)
        points, period = places.paired(sites, times), places.period("during", during)
        check_points(len(points) * len(period))
        delays = places.points(np.zeros((1, places.n_space)), period)
        spread = (places.local(points)[:, None] + delays).reshape(-1, points.shape[1])
        index = pd.RangeIndex(1, len(points) + 1, name="at least")

        def integrate(model: _Model, p: Figure) -> Integral:
            hits = model.process.joint_law(spread, model.theta, len(points))
            tails, errors = hits.tails(model.theta, np.repeat(p(model.theta), len(period)))
            return lambda theta: tails(theta, np.repeat(p(theta), len(period))), errors

        def observe(record: Frequencies, p: Floats) -> Floats:
            positions, starts = np.hsplit(points, [places.n_space])
            counts = record.hits(positions, starts.sum(axis=1), period, p, None).sum(axis=1)
            return _mean(counts[np.isfinite(counts), None] >= index.to_numpy())

        return self._table(fit, integrate, observe, index, (len(points), "one for each point"))

    def share(self, fit: Fit, given: Any, area: Any, within: Any, shares: Any) -> pd.DataFrame:
        """The mean share of `area` that exceeds when `given` does, and P(each of `shares`)."""
        fit, (given, area) = _at_new_places(fit, given=given, area=area)
        places = Places.of(fit.raw)
        if area is None and is_wide(places.layout):
            raise too_wide("without area= all cells count, and no one plane holds them")
        area = places.all_sites() if area is None else places.sites("area", area)[0]
        middle = area[spread_evenly(places.local(area), 1)]
        origin = middle if given is None else places.site("given", given)
        if (shares := positive_numbers("shares", shares)).max() > 1:
            raise ExtremofitError(f"shares are at most 1, not {shares.max():g}; for 50% write 0.5")
        times = places.window("within", within)
        sites = area[spread_evenly(area, int(np.clip(_AREA_POINTS // len(times), *_AREA_SITES)))]
        needed = np.ceil(shares * len(sites) - 1e-9).clip(1).astype(int) - 1
        repeats = [1, len(sites) * len(times)]

        def integrate(model: _Model, p: Figure) -> Integral:
            hits = model.hits_given(origin, sites, times)
            tails, errors = hits.tails(model.theta, np.repeat(p(model.theta), repeats), needed)

            def figure(theta: Floats, factors: Floats | float = 1) -> Floats:
                each = tails(theta, np.repeat(p(theta), repeats)) * factors
                return np.append(each.mean(), each[needed])

            of_mean = figure(model.theta, errors)[0] / max(figure(model.theta)[0], 1e-300)
            return figure, np.append(of_mean, errors[needed])

        def observe(record: Frequencies, p: Floats) -> Floats:
            some = area[spread_evenly(area, _OBSERVED_SITES)]
            hits = _observed_hits(record, origin, some, times, p)
            hit = _mean(hits[np.isfinite(hits).mean(axis=1) >= 0.5].T)
            return _mean(np.column_stack([hit, hit[:, None] >= shares - 1e-9]))

        rows = ["mean share", *(f"chance of at least {100 * share:g}%" for share in shares)]
        return self._table(fit, integrate, observe, pd.Index(rows, name="area hit"), _TWO_LEVELS)

    def _table(
        self, fit: Fit, integrate: Any, observe: Any, index: pd.Index, thresholds: tuple[int, str]
    ) -> pd.DataFrame:
        """The estimates with their intervals, and after `autofit` the columns of `compared`."""
        model, rivals = _Model.of(fit), fit.selection.rivals if fit.selection else ()
        p = self._per_step(model, *thresholds)
        # At most: at the estimate, at the interval's centre, and twice for each parameter.
        calls = 2 + 2 * len(fit.theta)
        with core.progress_bar(calls + len(rivals), "probabilities", self.progress) as bar:
            figure, errors = integrate(model, p)
            table = fit.with_interval(core.counted(figure, bar), index, _UNIT, self.alpha)
            bar.update(calls - bar.n)
            table = _with_integration_error(table, errors, self.alpha)
            if fit.selection is None:
                return table

            def under(process: Process, theta: Floats) -> Floats:
                bar.update()
                rival = _Model(process, theta, model.places)
                figure, errors = integrate(rival, self._per_step(rival, *thresholds))
                return np.where(errors < _ROUGH, figure(theta), np.nan)

            ours = p(fit.theta)
            return compared(table, fit, self.counter, ours.min(), under, lambda r: observe(r, ours))

    def _per_step(self, model: "_Model", count: int, each: str) -> Figure:
        """P(one step exceeds) for `count` thresholds; `each` says what they belong to."""
        if (self.return_period is None) == (self.quantile is None):
            raise ExtremofitError(
                "give the threshold either as return_period=, in years, or as quantile=, not "
                f"{'neither' if self.quantile is None else 'both'}"
            )
        if self.quantile is None:
            years = positive_numbers("return_period", self.return_period, count, each)
            return model.of_return_periods(years, self.per_year)
        if self.per_year is not None:
            raise ExtremofitError("per_year= is for return_period=; leave it out with quantile=")
        quantiles = positive_numbers("quantile", self.quantile, count, each)
        p = 1 - np.array([core.check_fraction("quantile", q) for q in quantiles.tolist()])
        return lambda theta: p


def step_chance(fit: Fit, periods: Any, per_year: Any, gap: Any, alpha: float) -> pd.DataFrame:
    """The probability that one row exceeds each return level, and the mean cluster size."""
    model = _Model.of(fit)
    years = positive_numbers("return_period", periods)
    steps = model.run_length() if gap is None else model.places.count_steps("gap", gap)
    figure = model.of_return_periods(years, per_year, steps)
    table = fit.with_interval(figure, pd.Index(years, name="return period"), _UNIT, alpha)
    sizes = table.estimate * years * model.places.rows_per_year(per_year)
    return table.assign(cluster_size=sizes, gap=steps)


def exponent_measure(fit: Fit, sites: Any, y: Any, times: Any, alpha: float) -> pd.Series:
    """V at the unit Fréchet levels `y`, with its interval."""
    fit, (sites,) = _at_new_places(fit, sites=sites)
    places = _Model.of(fit).places
    points = places.local(places.paired(sites, times))
    rates = 1 / positive_numbers("y", y, len(points), "one for each point")
    measure, least = fit.process.exponent_measure(points, fit.theta), rates.max()
    span = rates.sum() - least

    # V lies between the values for complete dependence and for independence.
    def position(theta: Floats) -> Floats:
        return np.asarray((measure(theta, rates) - least) / (span or 1)).clip(0, 1)

    table = fit.with_interval(position, pd.RangeIndex(1), _UNIT, alpha)
    return (least + span * table.iloc[0]).rename("exponent measure")


def compared(
    table: pd.DataFrame,
    fit: Fit,
    counter: Counter | None,
    probability: float,
    under: Callable[[Process, Floats], Floats],
    observe: Callable[[Frequencies], Floats],
) -> pd.DataFrame:
    """`table` with the observed frequency, and the range over the families not ruled out.

    `probability` is that of the highest threshold, and `under` gives another process's figure.
    """
    assert fit.selection is not None
    figures = [table.estimate.to_numpy()]
    for rival in fit.selection.rivals:
        # A family that is declared by its formula alone has no law of many points.
        with suppress(ExtremofitError), catch_warnings(action="ignore", category=ExtremofitWarning):
            figures.append(under(*rival))
    beyond = smallest_observable_probability(fit.raw) / probability if probability else np.inf
    is_shown = beyond <= 1 + 1e-9
    observed = np.full(len(table), np.nan)
    is_readable = counter and counter.field.values.size <= _MOST_VALUES and not counter.overwritten
    if counter and is_readable and is_shown:
        observed = observe(Frequencies(counter))
    table = table.assign(observed=observed, least=np.min(figures, 0), most=np.max(figures, 0))
    return table.assign(beyond=np.nan if is_shown else beyond)


def with_model(fit: Fit, model: Model) -> Fit:
    """The fit with `model` in its process, and in those of the families not ruled out."""
    problem = replace(fit.problem, process=replace(fit.process, formula=model))
    if selection := fit.selection:
        rivals = (r._replace(process=replace(r.process, formula=model)) for r in selection.rivals)
        selection = replace(selection, rivals=tuple(rivals))
    return replace(fit, estimate=replace(fit.estimate, problem=problem), selection=selection)


def _at_new_places(fit: Fit, **sites: Any) -> tuple[Fit, list[Any]]:
    """The fit that knows the covariates in any tables among `sites`, and those without them."""
    model, layout = fit.process.formula, fit.raw.layout
    known = {"elevation", *model.covariates, *(covariates_of(layout) if layout else ())}
    for option, table in sites.items():
        if not isinstance(table, pd.DataFrame) or table.shape[1] <= len(model.space):
            continue
        sites[option] = table.drop(columns=list(known), errors="ignore")
        if given := {n: core.real_array(n, table[n]) for n in model.covariates if n in table}:
            positions, names = Places.of(fit.raw).sites(option, sites[option])
            model = with_new_places(model, np.asarray(positions), names, given)
    return fit if model is fit.process.formula else with_model(fit, model), list(sites.values())


@dataclass(frozen=True, eq=False)
class _Model:
    """Probabilities as functions of the parameters, with integration points chosen at `theta`."""

    process: Process
    theta: Floats
    places: Places

    @classmethod
    def of(cls, fit: Fit) -> "_Model":
        fit.process.require_variogram()
        return cls(fit.process, fit.theta, Places.of(fit.raw))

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
        later = self.hits_given(here, here, self.places.steps(1, gap))

        def improved(theta: Floats, p: Floats) -> Floats:
            last = [later.law(theta, np.full(gap + 1, each))[0] for each in p]
            return np.asarray(rates / np.maximum(last, 1e-300))

        p = rates
        for _ in range(30):
            before, p = p, _checked(improved(self.theta, p), periods, rows)
            if np.allclose(p, before, rtol=3e-3, atol=0):
                break
        # Clustering changes slowly with the level, so one round serves for nearby parameters.
        return lambda theta: np.minimum(improved(theta, p), 1 - 1e-9)[back]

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
                "period is a mean over many possible records, of which most have no such event "
                "and a few have many; for one record give quantile=, or fit another family"
            )

    def hits_given(self, origin: Floats, sites: Floats, times: Floats) -> JointLaw:
        first, rest = self.places.points(origin, np.zeros(1)), self.places.points(sites, times)
        points = self.places.local(np.vstack([first, rest]))
        return self.process.joint_law(points, self.theta, len(sites), given=True)


def _observed_hits(
    record: Frequencies, origin: Floats, sites: Floats, window: Floats, p: Floats
) -> Floats:
    """Whether each site exceeds within the window around each exceedance at `origin`."""
    rows = record.exceeding_rows(origin, p[0])
    return record.hits(sites, np.zeros(len(sites)), window, np.full(len(sites), p[1]), rows)


def _mean(values: Floats) -> Floats:
    """Of each column's known values; NaN if it has none."""
    with np.errstate(invalid="ignore"):
        return np.asarray(np.nansum(values, axis=0) / np.isfinite(values).sum(axis=0))


def _with_integration_error(table: pd.DataFrame, errors: Floats, alpha: float) -> pd.DataFrame:
    """Widen the intervals by the relative `errors`, and put NaN where those are too large."""
    estimate, noise = table.estimate, ndtri(alpha / 2) * errors
    with np.errstate(all="ignore"):
        lower, upper = (np.hypot(np.log(table[k] / estimate), noise) for k in ("lower", "upper"))
        wider = table.assign(lower=estimate * np.exp(-lower), upper=estimate * np.exp(upper))
    table = table.mask(np.tile(errors[:, None] > 1e-9, 3), wider.clip(upper=1))
    if (rough := errors >= _ROUGH).any():
        table.loc[rough] = np.nan
        warn(
            f"the rows {name_some([str(row) for row in table.index[rough]])} of "
            f"{table.index.name!r} are NaN: their probabilities are too small to integrate to "
            f"within {_ROUGH:.0%}; ask about fewer sites or time steps, or a lower threshold"
        )
    return table


def _checked(probabilities: Floats, periods: Floats, rows: float) -> Floats:
    if probabilities[0] >= 1:
        raise ExtremofitError(
            f"with {rows:g} rows a year, no threshold has separate events as often as every "
            f"{periods[0]:g} years; give a longer return_period, or a quantile"
        )
    if probabilities[-1] < _RAREST:
        raise ExtremofitError(
            f"return_period={periods[-1]:g} means a probability below {_RAREST:g} a step; "
            "give it in years"
        )
    return probabilities
