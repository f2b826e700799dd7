"""The fit of a record's tails: which values are extreme, whether they have a trend, and the fit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from extremofit._core import ExtremofitError, Floats, Ints, Work, name_some, real_array
from extremofit.data import Field, is_lazy
from extremofit.io import MAX_BUILT_VALUES, check_limit
from extremofit.margins.estimators import (
    LEAST_VALUES,
    MOST_TIED,
    Extremes,
    Prior,
    likelihood_fit,
    pool_dispersion,
    regional_fit,
    trend_p_value,
    trend_slope,
)
from extremofit.margins.peaks import Peaks, PeakSurvey, running_quantiles, survey, survey_values
from extremofit.margins.record import LEAST_YEARS, Calendar, Variable, check_duration
from extremofit.margins.region import Smoother, smoother
from extremofit.margins.tails import Tail

_DAY = 86_400
# Peaks a year. Heat, cold and floods come in few spells, and more peaks would reach other seasons.
_RAIN_PEAKS, _OTHER_PEAKS = 6.0, 1.5
_LEAST_PEAKS = 30  # that a short record is asked for
_UNDATED_RATE = 0.02  # peaks a step, where the length of a year is unknown
_ENOUGH_SITES = 257  # to choose the run length and to test for a trend
_DRIZZLE = 0.01  # of a site's tenth highest peak; what is less is no event
_CLEAR, _YEARS_TO_DETECT = 0.005, 20  # the p-value and the years at which trend="auto" fits one


@dataclass(frozen=True)
class Settings:
    """How the tails are fitted, with every default settled."""

    method: str
    regional: bool = False
    pooled: bool = False
    quantile: float | None = None
    by_year: bool = False  # a GEV of the annual maxima of the rows, not of the rows
    peaks_per_year: float | None = None  # None until the variable is known
    run_length: int | None = None  # the steps that part two events; None if there is no time axis

    @property
    def takes_rows(self) -> bool:
        """Whether single steps are fitted as they are, without declustering."""
        if self.method == "gev":
            return not self.by_year
        return self.quantile is not None and not self.regional


@dataclass(frozen=True, eq=False)
class Trend:
    """The covariate that return levels follow. They refer to its value in the last year."""

    name: str
    covariate: Floats  # in each year of the record
    p_value: float


@dataclass(frozen=True, eq=False)
class Fitter:
    """A record, and all that was decided about it; it fits any duration, and any mean of sites."""

    field: Field
    calendar: Calendar
    settings: Settings
    variable: Variable
    work: Work
    trend: Trend | None = None

    def start(
        self, durations: Sequence[int], rain: bool | None, trend: Any
    ) -> tuple["Fitter", dict[int, Tail], Ints]:
        """Decide on the variable, the run length and the trend, and fit in the same pass.

        Also returns the steps that each site observed in each month.
        """
        durations = sorted({1, *durations})
        is_open = self.settings.run_length is None and self.field.layout.has_time
        if is_open:
            self = self._with_run(self._shortest_run())
        found = self._survey(self.field.values, durations)
        tops = np.fmax.reduce(found.peaks[0].values, axis=2)
        size = float(np.median(tops[np.isfinite(tops)])) if np.isfinite(tops).any() else 0.0
        sign = self.variable.sign
        variable = Variable.of(self.field, sign, found.least, size, found.shares, rain)
        if sign < 0 and self.settings.regional:
            for each in found.peaks:
                variable = variable.with_offset(-np.fmax.reduce(each.values, axis=2))
        self = replace(self, variable=variable)
        peaks, is_rain = found.peaks, self.variable.is_heavy_rain
        number = self.settings.peaks_per_year or (_RAIN_PEAKS if is_rain else _OTHER_PEAKS)
        self = replace(self, settings=replace(self.settings, peaks_per_year=number))
        if is_open and not is_rain and not self.settings.takes_rows:
            self = self._with_run(self._independent_run(peaks[0].some_sites(_ENOUGH_SITES)))
            steps = self.calendar.steps
            peaks = [
                p.thinned(steps, self.window(d)) for p, d in zip(peaks, durations, strict=True)
            ]
        self = replace(self, trend=self._choose_trend(trend, peaks[0].some_sites(_ENOUGH_SITES)))
        tails = self._fit_each(self.field.values, durations, peaks)
        return self, tails, peaks[0].observed.sum(axis=1)

    def site_tails(self, durations: Sequence[int]) -> dict[int, Tail]:
        """The tails of the record's own sites."""
        values = self.field.values
        return self._fit_each(values, durations, self._survey(values, durations).peaks)

    def other_tails(self, steps: int, peaks_per_year: Sequence[float]) -> list[Tail]:
        """The sites' tails above the thresholds of rising numbers of peaks a year."""
        others = [
            replace(self, settings=replace(self.settings, peaks_per_year=n, quantile=None))
            for n in peaks_per_year
        ]
        peaks = others[-1]._survey(self.field.values, [steps]).peaks
        return [other._fit_each(None, [steps], peaks)[steps] for other in others]

    def series_tail(self, series: Floats, steps: int, smooth: Smoother, sites: Tail) -> Tail:
        """The tails of other series on the same rows, with the trend and the shape of `sites`."""
        alone = replace(self, settings=replace(self.settings, pooled=False))
        (peaks,) = alone._survey(series, [steps]).peaks
        return alone._fit(series, steps, peaks, smooth, sites.slope, Prior.of_means(sites))

    def window(self, steps: int) -> int:
        """The steps on either side of a peak that hold no higher running mean."""
        run = self.settings.run_length
        return 0 if run is None else steps + run

    def detrended(self, values: Floats, rows: Ints, slope: float) -> Floats:
        """Values on the tail's scale from some rows, as they would be at the record's end."""
        if self.trend is None:
            return values
        ages = self.trend.covariate[-1] - self.trend.covariate
        return self.variable.moved(values, slope * ages[self.calendar.blocks[rows]])

    def _with_run(self, steps: int) -> "Fitter":
        return replace(self, settings=replace(self.settings, run_length=steps))

    def _shortest_run(self) -> int:
        """Half a day, which parts two storms; less if the record would hold too few then."""
        layout = self.field.layout
        half_day = _DAY / 2 / (layout.step_seconds or math.inf)
        return max(round(min(half_day, layout.n_rows / 500)), 1)

    def _independent_run(self, peaks: Peaks) -> int:
        """The shortest run at which the highest peaks fall into the blocks as a Poisson process's.

        A drought or a heat wave has many peaks, which would each pass for an event.
        """
        blocks = np.count_nonzero(peaks.observed.any(axis=2), axis=1)
        expected = np.sum(blocks * (1 - (1 - 1 / np.maximum(blocks, 1)) ** blocks))
        run, longest = self._shortest_run(), np.diff(self.calendar.edges).max() / 11
        while 2 * run <= longest:
            values = peaks.thinned(self.calendar.steps, 1 + run).values
            ordered = np.sort(np.nan_to_num(-values.reshape(len(values), -1), nan=np.inf))
            lowest = -np.take_along_axis(ordered, np.maximum(blocks - 1, 0)[:, None], 1)
            if np.sum(values[:, :, 0] >= lowest) >= 0.95 * expected:
                break
            run *= 2
        return run

    def _survey(self, values: Any, durations: Sequence[int]) -> PeakSurvey:
        settings, sign = self.settings, self.variable.sign
        has_one_duration = settings.pooled or (settings.takes_rows and not settings.quantile)
        if max(durations) > 1 and has_one_duration:
            raise ExtremofitError(
                "these margins take each row as it is, so they have no other duration; fit "
                "method='gpd' to the whole record, site by site"
            )
        check_duration(self.field.layout, max(durations))
        if settings.takes_rows and durations[0] == 1:
            rows = loaded(values).reshape(-1, values.shape[-1])
            first = survey_values(rows, self.calendar, sign, settings.pooled)
            rest = self._survey(values, durations[1:]).peaks if durations[1:] else []
            return replace(first, peaks=first.peaks + rest)
        length = int(np.diff(self.calendar.edges).max())
        rate = 1 - settings.quantile if settings.quantile else self._rate
        kept = min(max(round(4 * rate * length), 24), length)
        windows = [self.window(steps) for steps in durations]
        return survey(values, self.calendar, durations, windows, sign, kept, **self.work._asdict())

    @property
    def _rate(self) -> float:
        """The peaks a step that are wanted."""
        peaks, per_year = self.settings.peaks_per_year or _RAIN_PEAKS, self.calendar.per_year
        return peaks / per_year if per_year else _UNDATED_RATE

    def _choose_trend(self, trend: Any, peaks: Peaks) -> Trend | None:
        is_auto, years = isinstance(trend, str) and trend == "auto", self.calendar.years
        if trend is None or (is_auto and not self.settings.regional):
            return None
        if is_auto and (years is None or len(years) < _YEARS_TO_DETECT or self.settings.quantile):
            return None
        if years is None or self.settings.quantile:
            raise ExtremofitError(
                f"a trend needs a dated record of {LEAST_YEARS} years or more, and a threshold "
                "that moves with it; leave out quantile=, or give trend=None"
            )
        name, covariate = _read_covariate(trend, years)
        _, values, rows = self._candidates(peaks)
        with np.errstate(all="ignore"):
            sample = self._exceedances(values, rows, peaks.observed, least=5)[0]
            p_value = trend_p_value(sample, covariate) if sample.counts.any() else 1.0
        return None if is_auto and not p_value < _CLEAR else Trend(name, covariate, p_value)

    def _fit_each(
        self, values: Any, durations: Sequence[int], peaks: Sequence[Peaks]
    ) -> dict[int, Tail]:
        smooth = smoother(self.field.layout)
        return {d: self._fit(values, d, p, smooth) for d, p in zip(durations, peaks, strict=True)}

    @np.errstate(all="ignore")  # sites without a fit are NaN throughout
    def _fit(
        self,
        data: Any,
        steps: int,
        peaks: Peaks,
        smooth: Smoother,
        slope: Floats | None = None,
        prior: Prior | None = None,
    ) -> Tail:
        settings, calendar, variable = self.settings, self.calendar, self.variable
        raw, values, rows = self._candidates(peaks)
        if slope is None:
            slope = np.zeros(1) if self.trend is None else self._slope(values, rows, peaks.observed)
        starts, maxima = calendar.edges[None, :-1], np.zeros((len(raw), 0))
        # Among listed events, a year with few is a quiet one, and not an incomplete one.
        has_years = calendar.years is not None and (self.field.layout.has_time or settings.by_year)
        if has_years and calendar.per_year and peaks.values.shape[1] > 1:
            maxima = self._on_scale(peaks.annual_maxima(calendar.per_year))
        if settings.by_year:
            raw, values, rows = maxima, maxima, np.broadcast_to(starts, maxima.shape)
        values = self.detrended(values, rows, slope[0])
        if settings.method == "gev":
            sample, order = self._maxima(values, rows)
            rate = np.full(len(raw), 1 / (calendar.per_year or 1) if settings.by_year else 1.0)
            exposure = sample.counts / rate
        else:
            threshold = self._threshold(data, steps) if settings.quantile else None
            sample, order = self._exceedances(values, rows, peaks.observed, threshold)
            rate = np.where(sample.counts, sample.weights.sum(axis=1), np.nan)
            exposure = np.nan_to_num(sample.counts / rate)
        if settings.regional:
            prior = prior or Prior.of_sites(variable.is_heavy_rain)
            params, region = regional_fit(sample, smooth, prior)
        else:
            params, region = likelihood_fit(sample), None
        raw, rows = np.take_along_axis(raw, order, 1), np.take_along_axis(rows, order, 1)
        raw = np.where(sample.weights > 0, raw, np.nan)
        adjusted = self.detrended(raw, rows, slope[0])
        maxima = self.detrended(maxima, starts, slope[0]) if maxima.size else maxima
        slope = slope + np.zeros(params.shape[1])
        is_gev = settings.method == "gev"
        tail = Tail(variable, params, rate, slope, is_gev, exposure, raw, adjusted, maxima, region)
        if settings.regional and sample.counts.any():
            tail = pool_dispersion(tail, sample.counts, smooth)
        if self.trend is not None:  # the error of the slope, over the way to the record's end
            ages = self.trend.covariate[-1] - sample.expected @ self.trend.covariate
            tail = tail.moved(np.outer(slope - slope[0], ages))
        is_fit = np.isfinite(tail.params).all(axis=(0, 1)) & (tail.params[1, 0] > 0)
        return replace(tail, params=np.where(is_fit, tail.params, np.nan))

    def _on_scale(self, signed: Floats) -> Floats:
        """From the sign times the data to the tail's scale."""
        return self.variable.to_tail(self.variable.sign * signed.astype(np.float64))

    def _candidates(self, peaks: Peaks) -> tuple[Floats, Floats, Ints]:
        """The peaks (sites, K) on the tail's scale, as observed and as fitted, and their rows."""
        raw = values = self._on_scale(peaks.values).reshape(len(peaks.values), -1)
        if not self.settings.takes_rows:
            spread = peaks.unrounded()
            if self.variable.is_logged:
                spread = np.minimum(spread, peaks.values / 2)
            values = self._on_scale(spread).reshape(raw.shape)
        return raw, values, peaks.rows.reshape(raw.shape)

    def _threshold(self, data: Any, steps: int) -> Floats:
        """At the quantile that the user gave, counted from the less extreme end."""
        assert self.settings.quantile is not None
        shape = (1, -1) if self.settings.pooled else (-1, data.shape[-1])
        signed = self.variable.sign * loaded(data).reshape(shape)
        return self._on_scale(
            running_quantiles(signed, self.calendar.steps, steps, self.settings.quantile)
        )

    def _exceedances(
        self,
        values: Floats,
        rows: Ints,
        observed: Ints,
        threshold: Floats | None = None,
        least: int = LEAST_VALUES,
    ) -> tuple[Extremes, Ints]:
        """The peaks above each site's threshold, and their places among the values.

        A peak weighs by how seldom its month was observed, so that each season counts once a year.
        """
        shares, by_month = self.calendar.shares, observed.sum(axis=1)
        fullest = (by_month / np.where(shares, shares, np.inf)).max(axis=1, keepdims=True)
        worth = shares / np.maximum(by_month, 0.1 * shares * fullest)
        if not self.settings.regional:
            worth = np.broadcast_to(1 / (by_month.sum(axis=1, keepdims=True) + 1), worth.shape)
        most = values.shape[1] // 2 + 1
        if threshold is not None:
            most = max((values > threshold[:, None]).sum(axis=1).max(), 1)
        order = np.argsort(np.where(np.isnan(values), np.inf, -values), axis=1)[:, :most]
        top, rows = np.take_along_axis(values, order, 1), np.take_along_axis(rows, order, 1)
        months = self.calendar.months[rows]
        weights = np.take_along_axis(worth, months, 1)
        if threshold is None:
            floor = top[:, :10][:, -1:] * _DRIZZLE if self.variable.is_relative else -np.inf
            count = np.maximum((weights.cumsum(axis=1) <= self._rate).sum(axis=1), _LEAST_PEAKS)
            count = np.minimum(count, (values > floor).sum(axis=1) // 2)[:, None]
            threshold = np.take_along_axis(top, np.c_[count - 1, count], 1).mean(axis=1)
        held = top > threshold[:, None]
        varies = top[:, 0] > np.where(held, top, np.inf).min(axis=1)
        held &= ((held.sum(axis=1) >= least) & varies)[:, None]
        kept = np.s_[:, : max(held.sum(axis=1).max(), 1)]
        weights, months = np.where(held, weights, 0)[kept], months[kept]
        cells = (np.arange(len(values))[:, None] * 12 + months).ravel()
        monthly = np.bincount(cells, weights.ravel(), by_month.size).reshape(-1, 12)
        expected = np.einsum("sbm,sm->sb", observed, monthly / np.maximum(by_month, 1))
        expected /= expected.sum(axis=1, keepdims=True) + 1e-300
        top, blocks = np.where(held, top, np.nan)[kept], self.calendar.blocks[rows[kept]]
        return Extremes(top, blocks, weights, threshold, expected), order[kept]

    def _maxima(self, values: Floats, rows: Ints) -> tuple[Extremes, Ints]:
        """The maxima of the sites that can carry a GEV, and their places among the values."""
        order = np.argsort(-values, axis=1)
        values, rows = np.take_along_axis(values, order, 1), np.take_along_axis(rows, order, 1)
        held = ~np.isnan(values)
        tied = np.sum(values == np.fmin.reduce(values, axis=1)[:, None], axis=1)
        counts = held.sum(axis=1)
        held &= ((counts >= LEAST_VALUES) & (tied <= MOST_TIED * counts))[:, None]
        blank = np.zeros((len(values), self.calendar.blocks[-1] + 1))
        values = np.where(held, values, np.nan)
        sample = Extremes(values, self.calendar.blocks[rows], 1.0 * held, None, blank)
        expected = sample.by_block(np.ones(1)) / np.maximum(sample.counts, 1)[:, None]
        return replace(sample, expected=expected), order

    def _slope(self, values: Floats, rows: Ints, observed: Ints) -> Floats:
        assert self.trend is not None
        sample = self._exceedances(values, rows, observed, least=5)[0]
        if sample.threshold is None or not sample.counts.any():
            return np.zeros(1)
        threshold = np.where(sample.counts, sample.threshold, np.nan)[:, None]
        heights = np.log(values / threshold) if self.variable.is_relative else values - threshold
        blocks = self.calendar.blocks[rows]
        return trend_slope(heights, blocks, sample.expected, self.trend.covariate)


def _read_covariate(trend: Any, years: Ints) -> tuple[str, Floats]:
    """Its name, and its mean in each year of the record."""
    if isinstance(trend, str) and trend in ("auto", "time"):
        return "year", years.astype(np.float64)
    series = trend.to_series() if hasattr(trend, "to_series") else trend
    if not isinstance(series, pd.Series):
        raise ExtremofitError(
            "trend must be 'auto', 'time', None, or a Series of a covariate that is labelled by "
            f"years or dates, not {trend!r:.60}"
        )
    labels = np.floor(real_array("the index of trend", getattr(series.index, "year", series.index)))
    yearly = pd.Series(real_array("trend", series.to_numpy())).groupby(labels).mean().reindex(years)
    if not (known := np.isfinite(yearly.to_numpy())).all():
        raise ExtremofitError(
            f"trend has no value for {name_some(years[~known].tolist())}; give one for each year "
            "of the record, or cut the record"
        )
    if not np.ptp(yearly.to_numpy()):
        raise ExtremofitError("trend has the same value in every year; give trend=None")
    return str(series.name or "covariate"), yearly.to_numpy()


def loaded(values: Any) -> Any:
    """An array in memory, if it is not too large."""
    if is_lazy(values):
        remedy = "this needs them in memory, so take a region, or method='gpd' with its defaults"
        check_limit(values.size, MAX_BUILT_VALUES, "lazy values", remedy)
    return np.asarray(values)
