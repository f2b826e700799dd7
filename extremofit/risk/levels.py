"""Design levels of an areal mean, with their intervals and areal reduction factors."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist
from scipy.special import ndtri

from extremofit._core import (
    ExtremofitError,
    Floats,
    Note,
    Option,
    Seed,
    Work,
    announce,
    as_generator,
    check_choice,
    check_fraction,
    progress_bar,
)
from extremofit.estimation import Fit
from extremofit.margins import (
    Tail,
    consistent_levels,
    depth_factors,
    duration_steps,
    event_rates,
)
from extremofit.risk.areas import Area, Cover
from extremofit.risk.catchments import Catchment, Climate, running_means
from extremofit.risk.outlines import Outline, km_per_unit
from extremofit.risk.places import Places
from extremofit.risk.probabilities import positive_numbers
from extremofit.risk.reduction import MeanOverPoints, resolved_points
from extremofit.risk.synthetic import site_series

COLUMNS = ["estimate", "lower", "upper", "point", "arf", "observed", "simulation_se"]
_DETAILS = ["margins_se", "dependence_se", "least", "most", "beyond"]
_PERIODS = np.array([2.0, 10.0, 100.0])
_MOST_LEVELS, _RAREST = 200, 1e-11
_POINTS = 100  # that stand for an area in its point level and in the process
_BODY_PEAKS = 50  # a quantile is the record's own while so many peaks lie above it
_BODY_VALUES = 2**22  # of the sites' records, for their quantiles
_FAR_BEYOND = 5  # times the record's length
_WELL_SHOWN, _OFF = 20, 0.15  # events that tell a level, and the share by which it may be missed


@dataclass(frozen=True, eq=False)
class Design:
    """How levels are computed: by which fit, on the record or by the process alone."""

    fit: Fit
    dependence: str
    alpha: float
    seed: int
    work: Work
    with_rivals: bool = False

    @classmethod
    def checked(
        cls, fit: Fit, dependence: Any, alpha: Any, rng: Seed, n_jobs: int | None
    ) -> "Design":
        check_choice("dependence", dependence, ("area", "fit"))
        seed = int(as_generator(0 if rng is None else rng).integers(2**63))
        return cls(
            fit, dependence, check_fraction("alpha", alpha), seed, Work.checked(n_jobs, False)
        )

    def levels(
        self, catchment: Catchment, durations: list[int], asked: Floats, *, by_rate: bool
    ) -> dict[int, pd.DataFrame]:
        """A table for each duration, of events a step or else of probabilities of one step."""
        margins, sign = catchment.margins, catchment.sign
        shorter = [d for d in margins.durations.values() if by_rate and d < max(durations)]
        found = {
            d: _Duration(self, catchment, d, asked, by_rate).table()
            for d in sorted({*durations, *shorter})
        }
        if by_rate:
            variable = catchment.site_tails(catchment.area.sites[:1], 1).variable
            names, order = ["estimate", "lower", "upper", "point"], np.argsort(-asked)
            levels = consistent_levels(
                {d: t[names].to_numpy()[order] for d, t in found.items()}, variable
            )
            for steps, table in found.items():
                table[names] = sign * np.maximum.accumulate(sign * levels[steps])[np.argsort(order)]
        return {d: found[d].assign(arf=found[d].estimate / found[d].point) for d in durations}


def areal_level(
    design: Design,
    climate: Climate,
    areas: Mapping[Any, Area],
    *,
    duration: Any,
    return_period: Any,
    quantile: Any,
    details: bool,
    progress: bool | None,
) -> pd.DataFrame:
    """The levels of each area, duration and return period or quantile."""
    durations, by_rate = duration_steps(climate.layout, duration), quantile is None
    chances = None if by_rate else _chances(quantile, return_period, climate.per_year)
    design, parts, shown, labels, notes = replace(design, with_rivals=details), {}, {}, [], []
    with progress_bar(len(areas), "areas", progress) as bar:
        for name, area in areas.items():
            catchment = climate.catchment(area)
            _require_same_rows(design.fit, catchment)
            index, asked = _return_periods(catchment, return_period) if chances is None else chances
            tables = design.levels(catchment, list(durations.values()), asked, by_rate=by_rate)
            for label, steps in durations.items():
                table, factors = (
                    tables[steps].set_axis(index),
                    depth_factors(catchment.margins, steps),
                )
                parts["" if name is None else name, label] = table.assign(**_depths(table, factors))
                shown[str(label) if name is None else f"{name}, {label}"] = tables[steps].attrs[
                    "record"
                ]
            labels.append(catchment.label)
            notes += catchment.notes
            bar.update()
    table = pd.concat(parts, names=["area", "duration"])
    table = table.droplevel("area") if None in areas else table
    notes = list(dict.fromkeys([*notes, *_findings(design, catchment, table)]))
    announce(notes)
    amounts = ["depth", "depth_lower", "depth_upper", "intensity"]
    table = table[[name for name in COLUMNS + amounts + _DETAILS * bool(details) if name in table]]
    table.attrs = {
        "variable": climate.field.name,
        "units": climate.field.units,
        "area": labels[0] if None in areas else f"each of {len(areas):,} areas",
        "steps": {str(label): steps for label, steps in durations.items()},
        "alpha": design.alpha,
        "notes": (*notes, *catchment.margins.notes),
        "record": shown,
    }
    return table


def circles(climate: Climate, km2: Any, centre: Any) -> dict[float, Area]:
    """Circular areas of these sizes around a site or place; by default the middle of the data."""
    layout, finder = climate.layout, climate.finder
    if layout.n_space != 2 or np.isnan(unit := km_per_unit(layout)):
        raise ExtremofitError(
            "areas in km2 need data on a map, in degrees, km or m; state the units of x and y, or "
            "give areal_level your own areas"
        )
    sites = finder.places.all_sites()
    middle = sites.mean(axis=0) if centre is None else finder.places.site("centre", centre)[0]
    if km2 is None:
        largest = np.pi * (unit * np.ptp(sites, axis=0).min() / 2) ** 2
        km2 = [float(f"{size:.1g}") for size in 0.7 * largest * np.geomspace(0.01, 1, 5)]
    sizes = np.unique(positive_numbers("km2", km2, None, "")).tolist()
    if len(sizes) > _MOST_LEVELS:
        raise ExtremofitError(f"give at most {_MOST_LEVELS} sizes in km2, not {len(sizes):,}")
    shapes = {
        size: shapely.Point(middle).buffer(np.sqrt(size / np.pi) / unit, 64) for size in sizes
    }
    return {size: finder.area(Outline(shape, None), None) for size, shape in shapes.items()}


def rates_of(catchment: Catchment, periods: Any) -> Floats:
    """The events a step of return periods, if the record can speak of them."""
    per_year = catchment.per_year()
    if catchment.margins.per_year is None:  # margins of an undated record
        return np.asarray(1 / (np.asarray(periods) * per_year))
    return event_rates(catchment.margins, periods)


def extrapolation_notes(times: float) -> list[Note]:
    """The warning, if any, for a return period that is so many `times` the record's length."""
    text = (
        "the longest return period is {times:,.0f} times the record's length; the interval does "
        "not include model error"
    )
    return [Note("beyond-the-record", "warning", text, times=times)] if times > _FAR_BEYOND else []


def _require_same_rows(fit: Fit, catchment: Catchment) -> None:
    ours, theirs = Places.of(fit.raw), catchment.climate.finder.places
    is_same = (ours.has_time, ours.step_seconds) == (theirs.has_time, theirs.step_seconds)
    if not is_same and len(catchment.cover.weights) > 1:
        raise ExtremofitError(
            "these margins were fitted to other rows than the dependence, such as annual maxima, "
            "so they serve for single sites alone; for an area, leave out margins="
        )


def _return_periods(catchment: Catchment, given: Any) -> tuple[pd.Index, Floats]:
    periods = _PERIODS if given is None else _numbers("return_period", given)
    rates = rates_of(catchment, periods)
    if rates.max() > 0.5 + 1e-9 and catchment.climate.layout.has_time:
        raise ExtremofitError(
            f"no level has separate events as often as every {periods.min():g} years; give a "
            "longer return_period, or a quantile"
        )
    return pd.Index(periods, name="return period"), rates


def _chances(quantile: Any, return_period: Any, per_year: Any) -> tuple[pd.Index, Floats]:
    if return_period is not None:
        raise ExtremofitError("give the level either as return_period= or as quantile=, not both")
    quantiles = _numbers("quantile", quantile)
    if quantiles.min() < 0.5 or quantiles.max() > 1 - _RAREST:
        raise ExtremofitError(
            f"quantile= takes extreme levels, from 0.5 to 1 - {_RAREST:g}, which "
            "for a fit with tail='lower' counts from the top down"
        )
    return pd.Index(quantiles, name="quantile"), 1 - quantiles


def _numbers(name: str, given: Any) -> Floats:
    numbers = positive_numbers(name, given, None, "")
    if len(numbers) > _MOST_LEVELS:
        raise ExtremofitError(f"{name} takes at most {_MOST_LEVELS} numbers, not {len(numbers):,}")
    return numbers


def _depths(table: pd.DataFrame, factors: dict[str, float]) -> dict[str, Any]:
    sources = {
        "depth": "estimate",
        "depth_lower": "lower",
        "depth_upper": "upper",
        "intensity": "estimate",
    }
    return {
        n: table[s] * factors[n.split("_")[0]]
        for n, s in sources.items()
        if n.split("_")[0] in factors
    }


@dataclass(frozen=True, eq=False)
class _Sites:
    """Some sites or places with their `tail`, and the weighted mean of their levels."""

    tail: Tail
    weights: Floats

    @classmethod
    def fitted(cls, tail: Tail, weights: Floats) -> "_Sites | None":
        """Those that have a fit; None if there are none."""
        kept = np.flatnonzero(np.isfinite(tail.params[0, 0]))
        return cls(tail.select(kept), weights[kept] / weights[kept].sum()) if len(kept) else None

    def draws(self, rates: Floats) -> Floats:
        return np.asarray(self.weights @ self.tail.levels(rates))

    def interval(self, rates: Floats, alpha: float) -> Floats:
        return np.asarray(self.weights @ self.tail.interval(rates, alpha))


class _RunningMean:
    """The distribution of a running mean in one step: the sample's own, and beyond it the tail's.

    Several series stand for one whose quantiles are the weighted mean of theirs.
    """

    def __init__(
        self,
        catchment: Catchment,
        series: Floats,
        weights: Floats,
        steps: int,
        sites: _Sites | None,
    ) -> None:
        field, self.sign, self.sites = catchment.climate.field, catchment.sign, sites
        times = field.steps if series.shape[1] == len(field.steps) else np.arange(series.shape[1])
        samples = [
            np.sort(-self.sign * x[np.isfinite(x)]) for x in running_means(series, times, steps)
        ]
        weights = weights * [len(sample) > 0 for sample in samples]
        if not weights.any():
            raise ExtremofitError(
                f"the area was never observed for {steps:,} steps on end; give a shorter duration"
            )
        self.count = max(map(len, samples))
        self.chances = np.arange(1, self.count + 1) / (self.count + 1)
        self.values = -sum(
            weight * np.interp(self.chances, np.arange(1, len(x) + 1) / (len(x) + 1), x)
            for weight, x in zip(weights / weights.sum(), samples, strict=True)
            if weight
        )
        self.rate = self.chance = 0.0  # of events and of steps beyond the start of the tail
        if sites is not None:
            self.rate = min(
                float(np.median(sites.tail.rate)), _BODY_PEAKS / field.layout.n_rows, 0.2
            )
            start = self.sign * sites.draws(np.array([self.rate]))[0, 0]
            self.chance = float(np.interp(-start, -self.values, self.chances))

    def observed(self, chances: Floats) -> Floats:
        """The sample's quantiles; NaN beyond it."""
        return np.asarray(self.sign * np.interp(chances, self.chances, self.values, left=np.nan))

    def rates(self, chances: Floats) -> Floats:
        """The events a step above the quantiles, or above the start of the tail."""
        return np.asarray(np.minimum(chances / self.chance, 1) * self.rate)

    def quantiles(self, chances: Floats) -> Floats:
        body = self.sign * np.interp(chances, self.chances, self.values)
        if self.sites is None:
            return np.asarray(body)
        return np.where(chances < self.chance, self.sites.draws(self.rates(chances))[0], body)


@dataclass(frozen=True, eq=False)
class _Duration:
    """The levels of one catchment for one duration.

    A level is the point level after a reduction: that of the recorded mean, or of the process.
    Between gauges the point level is interpolated, and the process carries the recorded reduction
    over to the area. A change is the logarithm of a factor for amounts, and otherwise a difference.
    """

    design: Design
    catchment: Catchment
    steps: int
    asked: Floats  # events a step if `by_rate`, else the probabilities of one step
    by_rate: bool

    def table(self) -> pd.DataFrame:
        """One row a level. `due` counts the events that the record should have above it."""
        area, sign, is_point = (
            self.catchment.area,
            self.catchment.sign,
            len(self._cover.weights) == 1,
        )
        point = level = self._interval(of_mean=False)
        errors = np.zeros((3, len(self.asked)))  # of the climate, the dependence and the simulation
        if self._uses_record:
            level = self._interval(of_mean=True)
        reductions = self._change(point[0], level[0])[None]
        if not is_point and (area.is_between_gauges or not self._uses_record):
            reductions, errors[1:] = self._by_process(reductions[0])
        if self.by_rate:  # a mean is no more extreme than its parts
            reductions = sign * np.minimum(sign * reductions, 0)
        if area.is_between_gauges:
            tail = self.catchment.place_tails(self._cover, self.steps)
            places, rates = _Sites(tail, self._cover.weights), self._rates(of_mean=False)
            change = self._change(self._fitted(self._sites).draws(rates), places.draws(rates))
            if is_point and self.by_rate:
                point = level = places.interval(rates, self.design.alpha)
            else:
                point = self._moved(point, change[0])
                errors[0] = np.linalg.norm(change - change[0], axis=0) * self._averaging()
        z, each = -ndtri(self.design.alpha / 2), self._moved(point[0], reductions)
        other = z * np.linalg.norm(np.nan_to_num(errors), axis=0)
        halves = np.hypot(self._change(level[0], level[1:]), other) * [[-1], [1]]
        lower, upper = np.where(level[0] == 0, level[1:], self._moved(each[0], halves))
        errors *= each[0] if self._is_amount else 1
        due = self.asked * self.catchment.climate.layout.n_rows
        table = pd.DataFrame(
            {"estimate": each[0], "lower": lower, "upper": upper, "point": point[0]}
        )
        table["observed"], table.attrs["record"] = self._observed()
        table["margins_se"] = np.hypot((level[2] - level[1]) / (2 * z), errors[0])
        table["dependence_se"], table["simulation_se"] = errors[1:]
        table["beyond"], table["due"] = np.where(due < 1, 1 / due, np.nan), due
        if self.design.fit.selection is not None:
            table["least"], table["most"] = each.min(axis=0), each.max(axis=0)
        return table

    def _interval(self, *, of_mean: bool) -> Floats:
        """The estimates and their limits, (3, levels): of the recorded mean or of its sites."""
        sites = self._mean if of_mean else self._sites
        if self.by_rate:
            return self._fitted(sites).interval(self.asked, self.design.alpha)
        quantiles = (self._of_mean if of_mean else self._of_sites).quantiles(self.asked)
        if sites is None:
            return quantiles * np.array([[1], [np.nan], [np.nan]])
        limits = sites.interval(self._rates(of_mean=of_mean), self.design.alpha)
        return self._moved(quantiles, self._change(limits[0], limits))

    def _rates(self, *, of_mean: bool) -> Floats:
        if self.by_rate:
            return self.asked
        return (self._of_mean if of_mean else self._of_sites).rates(self.asked)

    def _by_process(self, recorded: Floats) -> tuple[Floats, Floats]:
        """The reductions under the fit and its rivals, and the two errors of the first.

        What the process misses of the `recorded` reduction of the gauges' mean carries over to the
        area; in part, if the area is the smaller.
        """
        fit, law, sign = self.design.fit, self._of_sites, self.catchment.sign
        chances = (self.asked * law.chance / law.rate).clip(max=0.5) if self.by_rate else self.asked
        covers = [self._cover, self._gauges[0]][: 1 + self._uses_record]
        positions = np.vstack([cover.positions for cover in covers])
        weights = block_diag(*(cover.weights for cover in covers))
        mean = MeanOverPoints(
            fit.process, fit.theta, Places.of(fit.raw), positions, weights, self.steps
        )
        kept = 1 - 1 / resolved_points(fit, self.catchment.area)

        def reductions(model: MeanOverPoints) -> Floats:
            found = model.levels(
                lambda p: sign * law.quantiles(p), chances, self.design.seed, self.design.work
            )
            each = self._change(law.quantiles(chances), sign * found)
            area, gauges = kept * each[:, 0], each[:, 1:].sum(axis=1)
            share = np.minimum(np.abs(area[0]) / (np.abs(gauges[0]) + 1e-12), 1)
            return np.asarray(area + share * (recorded - gauges))

        whole, *batches = reductions(mean)
        rivals = fit.selection.rivals if fit.selection and self.design.with_rivals else ()
        others = [
            reductions(replace(mean, process=p, theta=t))[0]
            for p, t in rivals
            if "simulation" in p.family.offers
        ]
        noise = np.std(batches, axis=0, ddof=1) / np.sqrt(len(batches))
        error = np.abs(whole - recorded) * mean.relative_error(fit)
        return np.array([whole, *others]), np.array([error, noise])

    def _observed(self) -> tuple[Floats, tuple[tuple[float, ...], ...]]:
        """The record's own levels; and for a plot, some return periods or quantiles with theirs."""
        area = self.catchment.area
        has_mean = self._has_record and (area.is_outline or not area.is_between_gauges)
        if not has_mean or (self.by_rate and self._mean is None):
            return np.full(len(self.asked), np.nan), ((), ())
        if self._mean is not None and self.by_rate:
            tail = self._mean.tail
            marks = np.geomspace(1.01, np.isfinite(tail.peaks).sum(), 80).round().clip(1.01)
            marks = np.unique(marks) / tail.exposure[0]
            where, observe = 1 / (marks * self.catchment.per_year()), lambda x: tail.observed(x)[0]
        else:
            law = self._of_mean
            marks = law.chances[np.unique(np.geomspace(1, len(law.chances), 80).astype(int)) - 1]
            where, observe = 1 - marks, law.observed
        return observe(self.asked), (tuple(where.tolist()), tuple(observe(marks).tolist()))

    def _averaging(self) -> float:
        """The share of the interpolation's error at a point that is left in the mean over the area.

        Errors are taken to decorrelate over twice the distance to the nearest gauge.
        """
        points, weights = self._cover.positions, self._cover.weights
        gap = weights @ cdist(points, self._gauges[0].positions).min(axis=1)
        return float(np.sqrt(weights @ np.exp(-cdist(points, points) / (2 * gap)) @ weights))

    def _change(self, start: Floats, end: Floats) -> Floats:
        if not self._is_amount:
            return np.asarray(end - start)
        with np.errstate(all="ignore"):
            return np.where(start > 0, np.log(end / start), 0.0)

    def _moved(self, values: Floats, change: Floats) -> Floats:
        return np.asarray(values * np.exp(change) if self._is_amount else values + change)

    def _fitted(self, sites: _Sites | None) -> _Sites:
        if sites is None:
            raise ExtremofitError(
                "the area's sites have no fitted tail; give margins='auto' and sites with more "
                "distinct peaks, or ask for a quantile= of sites of the data"
            )
        return sites

    @cached_property
    def _uses_record(self) -> bool:
        """Whether the level starts from the recorded mean of several sites."""
        is_wanted = self.design.dependence == "area" and len(self._cover.weights) > 1
        if not (is_wanted and self._has_record and len(self.catchment.observed.sites) > 1):
            return False
        return self._mean is not None or not self.by_rate

    @cached_property
    def _is_amount(self) -> bool:
        if self._sites is None:
            return bool((self._of_sites.sign * self._of_sites.values).min() >= 0)
        return self._sites.tail.variable.is_positive

    @property
    def _has_record(self) -> bool:
        return self.catchment.climate.has_record

    @cached_property
    def _cover(self) -> Cover:
        return self.catchment.cover.coarsened(_POINTS)[0]

    @cached_property
    def _gauges(self) -> tuple[Cover, Any]:
        """The sites of the record, or some that stand for them, and their indices."""
        cover, rows = self.catchment.observed.cover.coarsened(_POINTS)
        return cover, self.catchment.observed.sites[rows]

    @cached_property
    def _sites(self) -> _Sites | None:
        if self.catchment.margins.method == "ranks":
            return None
        return _Sites.fitted(
            self.catchment.site_tails(self._gauges[1], self.steps), self._gauges[0].weights
        )

    @cached_property
    def _mean(self) -> _Sites | None:
        return self._sites and _Sites.fitted(self.catchment.mean_tail(self.steps), np.ones(1))

    @cached_property
    def _of_mean(self) -> _RunningMean:
        return _RunningMean(
            self.catchment, self.catchment.series[None], np.ones(1), self.steps, self._mean
        )

    @cached_property
    def _of_sites(self) -> _RunningMean:
        """From the record of some sites, or without one from the process and the margins."""
        climate = self.catchment.climate
        cover, rows = self._gauges[0].coarsened(
            max(_BODY_VALUES // max(climate.layout.n_rows, 2**17), 1)
        )
        sites = self._gauges[1][rows]
        if self._has_record:
            series = climate.series(sites)
        else:
            series = site_series(self.design.fit, self.catchment.margins, sites, self.design.seed)
        return _RunningMean(self.catchment, series, cover.weights, self.steps, self._sites)


def _findings(design: Design, catchment: Catchment, table: pd.DataFrame) -> Iterator[Note]:
    """What to know before the levels are used. The column `due` counts the record's events."""
    climate, several = catchment.climate, len(catchment.cover.weights) > 1
    if catchment.margins.method == "ranks" and table.beyond.max() > 1:
        text = "margins by ranks never pass the record, so levels beyond it are too mild; use {gpd}"
        yield Note(
            "ranks-end", "warning", text, gpd=Option("margins", "gpd", command="--area-margins gpd")
        )
    else:
        yield from extrapolation_notes(table.beyond.max())
    if not climate.has_record and several and design.dependence == "area":
        text = (
            "these margins hold no record of the area, so the reduction is that of the fitted "
            "process alone; margins that were just fitted to the data use the record"
        )
        yield Note("no-record", "caution", text)
    outside = (table.observed < table.lower) | (table.observed > table.upper)
    off = (table.estimate / table.observed - 1)[
        outside & (table.due >= _WELL_SHOWN) & (table.observed != 0)
    ]
    if not catchment.area.is_between_gauges and off.abs().max() > _OFF:
        text = "a level that the record shows well is missed by {share:+.0%}; doubt the others too"
        yield Note("record-disagrees", "warning", text, share=off.iloc[off.abs().argmax()])
    if table.dependence_se.isna().any():
        text = "the fit has no standard errors, so the intervals leave out those of the dependence"
        yield Note("no-dependence-error", "caution", text)
    if climate.layout.record == "replicate" and several:
        text = (
            "a level is that of the mean of one row; if rows are maxima, the sites had them at "
            "different times, and the mean at any one time is lower"
        )
        yield Note("mean-of-rows", "caution", text)
    if several and (catchment.margins.tail == "lower" or (table.point <= 0).any()):
        text = (
            "the reduction factor is a ratio, which suits high amounts that count from 0; here "
            "compare the estimate with the point level instead"
        )
        yield Note("factor-of-amounts", "remark", text)
