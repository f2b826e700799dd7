"""Design levels of an areal mean, with their intervals and areal reduction factors."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import ndtri

from extremofit import _core as core
from extremofit._core import ExtremofitError, Floats, Note, Option, Seed
from extremofit.data import Field
from extremofit.estimation import Fit
from extremofit.margins import (
    Tail,
    check_duration,
    check_return_period,
    consistent_levels,
    depth_factors,
    duration_steps,
    longest_return_period,
    place_tail,
    read_calendar,
)
from extremofit.risk.areas import Area, Cover
from extremofit.risk.catchments import Catchment, Climate, check_rates, running_mean, site_values
from extremofit.risk.places import Places, positive_numbers
from extremofit.risk.reduction import MeansOverCovers, pair_losses
from extremofit.risk.synthetic import site_series

COLUMNS = ["estimate", "lower", "upper", "point", "arf", "observed", "simulation_se"]
_AMOUNTS = ["depth", "depth_lower", "depth_upper", "intensity"]
_DETAILS = ["margins_se", "dependence_se", "thiessen", "least", "most", "beyond"]
_MOST_LEVELS, _RAREST = 200, 1e-11
_POINTS = 100  # that stand for an area in its point level and in the process
_BODY_PEAKS = 50  # a quantile is the record's own while so many peaks lie above it
_BODY_VALUES = 2**22  # of the sites' records, for their quantiles
_FAR_BEYOND = 5  # times the record's length
_WELL_SHOWN, _OFF = 20, 0.15  # events that tell a level, and the share by which it may be missed
_GPD = Option("margins", "gpd", command="--area-margins gpd")
_TEXTS = {
    "ranks-end": "margins by ranks end at the record, so rarer values are understated; use {gpd}",
    "beyond-the-record": "the longest return period is {times:,.0f} times the record's length; the "
    "interval does not include model error",
    "record-disagrees": "the estimate departs from a well observed value by {share:+.0%}",
    "no-record": "the margins hold no record, so the reduction is that of the fitted process alone",
    "no-dependence-error": "the fit has no standard errors, so the intervals leave out its error",
    "mean-of-rows": "an estimate is for the mean of one row; if rows are maxima, the sites had "
    "them at different times, and the mean at any one time is lower",
    "factor-of-amounts": "the reduction factor is a ratio, which suits high amounts that count "
    "from 0; here compare the estimate with the point value instead",
}


@dataclass(frozen=True, eq=False)
class Design:
    """How levels are computed: by which fit, on the record or by the process alone."""

    fit: Fit
    dependence: str
    rng: Seed = None
    n_jobs: int | None = None
    alpha: float = 0.05
    details: bool = False

    def __post_init__(self) -> None:
        core.check_choice("dependence", self.dependence, ("area", "fit"))
        core.check_fraction("alpha", self.alpha)
        core.count_workers(self.n_jobs)

    @cached_property
    def seed(self) -> int:
        return int(core.as_generator(0 if self.rng is None else self.rng).integers(2**63))

    def return_levels(self, catchment: Catchment, durations: Any, rates: Floats) -> Any:
        """A table for each duration. They agree with each other as the margins' own levels do."""
        shorter = [d for d in catchment.margins.durations.values() if d < max(durations)]
        steps, names, sign = sorted({*durations, *shorter}), COLUMNS[:4], catchment.sign
        tables = {d: _Levels(self, catchment, d, rates, by_rate=True).table() for d in steps}
        variable, order = catchment.site_tails(np.zeros(1, int), 1).variable, np.argsort(-rates)
        levels = {d: table[names].to_numpy()[order] for d, table in tables.items()}
        for d, found in consistent_levels(levels, variable).items():
            tables[d][names] = sign * np.maximum.accumulate(sign * found)[np.argsort(order)]
        return tables


def areal_level(
    design: Design,
    climate: Climate,
    areas: Mapping[Any, Area],
    asked: tuple[Any, ...],
    progress: Any,
) -> pd.DataFrame:
    """The levels of each area. `asked` are the durations, the return periods and the quantiles."""
    durations, index = duration_steps(climate.field.layout, asked[0]), _index(*asked[1:])
    numbers, parts, shown = index.to_numpy(), {}, {}
    notes: list[Note] = []
    with core.progress_bar(len(areas), "areas", progress) as bar:
        for name, area in areas.items():
            catchment, key = climate.catchment(area), () if name is None else (name,)
            if index.name != "quantile":
                rates = catchment.rates(numbers)
                tables = design.return_levels(catchment, durations.values(), rates)
            else:
                levels = (_Levels(design, catchment, d, 1 - numbers) for d in durations.values())
                tables = {each.steps: each.table() for each in levels}
            for label, steps in durations.items():
                table = parts[*key, label] = tables[steps].set_axis(index)
                shown[", ".join(map(str, [*key, label]))] = table.attrs.pop("record")
                for kind, factor in depth_factors(catchment.margins, steps).items():
                    table[[kind, f"{kind}_lower", f"{kind}_upper"]] = factor * table[COLUMNS[:3]]
            notes += catchment.area.notes
            bar.update()
    table = pd.concat(parts, names=["area"] * len(key) + ["duration"])
    core.announce(notes := [*notes, *_findings(design, catchment, table)])
    table = table.assign(arf=table.estimate / table.point)
    table = table.filter(COLUMNS + _AMOUNTS + _DETAILS * bool(design.details))
    table.attrs = catchment.attributes(len(areas), durations, notes)
    table.attrs |= {"alpha": design.alpha, "record": shown}
    if index.name != "quantile":
        table.attrs["longest"] = longest_return_period(catchment.layout.n_rows / catchment.per_year)
    return table


def as_depths(levels: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """A table of `areal_level` and its unit; for rain, with its means turned into depths in mm.

    The column `factor` holds what each row was multiplied by.
    """
    if not (to_mm := levels.attrs["depth_factors"]):
        return levels.assign(factor=1.0), levels.attrs["units"] or ""
    factor = [to_mm[str(label)] for label in levels.index.get_level_values("duration")]
    means = levels.filter([*COLUMNS, *_DETAILS]).drop(columns=["arf", "beyond"], errors="ignore")
    return levels.assign(**means.mul(factor, axis=0), factor=factor), "mm"


def check_question(field: Field, asked: tuple[Any, ...], margins: Any, per_year: Any) -> None:
    """Refuse what is `asked` of `areal_level` if the record cannot answer it; this fits nothing."""
    layout, places = field.layout, Places.on(field.layout)
    durations, index = duration_steps(layout, asked[0]), _index(*asked[1:])
    if margins != "ranks":
        check_duration(layout, max(durations.values()))
    if index.name == "quantile":
        return
    rows = read_calendar(field, None).per_year if per_year is None else None
    if rows or per_year is not None or margins != "gev":  # which takes undated rows for years
        rows = rows or places.rows_per_year(per_year)
        check_return_period(index.max(), layout.n_rows / rows)
        check_rates(layout, 1 / (index.to_numpy() * rows))


def extrapolation_notes(times: float) -> list[Note]:
    """The warning, if any, for a return period that is so many `times` the record's length."""
    return [_note("beyond-the-record", "warning", times=times)] if times > _FAR_BEYOND else []


def _index(return_period: Any, quantile: Any) -> pd.Index:
    if quantile is not None and return_period is not None:
        raise ExtremofitError("give either return_period= or quantile=, not both")
    name, given = ("return_period", return_period) if quantile is None else ("quantile", quantile)
    numbers = positive_numbers(name, (2, 10, 100) if given is None else given)
    if len(numbers) > _MOST_LEVELS:
        raise ExtremofitError(f"{name} takes at most {_MOST_LEVELS} numbers, not {len(numbers):,}")
    if quantile is not None and (numbers.min() < 0.5 or numbers.max() > 1 - _RAREST):
        raise ExtremofitError(
            f"quantile= takes probabilities from 0.5 to 1 - {_RAREST:g}, which for a fit with "
            "tail='lower' counts from the top down"
        )
    return pd.Index(numbers, name=name.replace("_", " "))


class _Distribution:
    """That of a running mean; for several sites, the weighted mean of their levels.

    Return levels are those of the `tail`. Quantiles of one step are the sample's own, and beyond it
    the tail's. `sample` gives series and their weights, once they are needed.
    """

    def __init__(self, levels: "_Levels", tail: Tail | None, weights: Floats, sample: Any) -> None:
        kept = np.flatnonzero([] if tail is None else np.isfinite(tail.params[0, 0]))
        self.has_tail, self._weights = len(kept) > 0, weights[kept] / (weights[kept].sum() or 1)
        self._tail, self._sample = tail and tail.select(kept), sample
        self._catchment, self._steps = levels.catchment, levels.steps
        self._sign = levels.catchment.sign

    @property
    def tail(self) -> Tail:
        if self._tail is None or not self.has_tail:
            raise ExtremofitError(
                "the area's sites have no fitted tail; give margins='auto', a shorter duration or "
                "sites with more distinct peaks, or ask for a quantile= of sites of the data"
            )
        return self._tail

    def draws(self, rates: Floats) -> Floats:
        """Of the return levels, as `Tail.levels`."""
        return np.asarray(self._weights @ self.tail.levels(rates))

    def return_levels(self, rates: Floats, alpha: float) -> Floats:
        """The estimates and their limits, (3, rates)."""
        return np.asarray(self._weights @ self.tail.interval(rates, alpha))

    def quantiles(self, probabilities: Floats) -> Floats:
        body = np.asarray(np.interp(probabilities, *self.ranks))
        if not self.has_tail:
            return body
        return np.where(
            probabilities < self.join[1], self.draws(self.rates(probabilities))[0], body
        )

    def rates(self, probabilities: Floats) -> Floats:
        """The events a step above the quantiles, or above the start of the tail."""
        return np.asarray(np.minimum(probabilities / self.join[1], 1) * self.join[0])

    @cached_property
    def join(self) -> tuple[float, float]:
        """How often events and steps lie beyond the start of the tail."""
        # Near the threshold of a short record, clusters are far longer than rare ones.
        rate = min(np.median(self.tail.rate) / 6, _BODY_PEAKS / self._catchment.layout.n_rows)
        start, (probabilities, values) = self.draws(np.array([rate]))[0, 0], self.ranks
        return float(rate), float(
            np.interp(-self._sign * start, -self._sign * values, probabilities)
        )

    @cached_property
    def ranks(self) -> tuple[Floats, Floats]:
        """Weibull's plotting positions, and the sample's values there; the most extreme first."""
        series, weights = self._sample()
        has_record = self._catchment.has_record
        times = self._catchment.field.steps if has_record else np.arange(series.shape[1])
        means = (running_mean(each, times, self._steps) for each in series)
        samples = [np.sort(-self._sign * each[np.isfinite(each)]) for each in means]
        if not len(seen := np.flatnonzero(list(map(len, samples)))):
            raise ExtremofitError("the area was not observed for so long; give a shorter duration")
        positions = [np.arange(1, len(each) + 1) / (len(each) + 1) for each in samples]
        probabilities = max(positions, key=len)
        values = [np.interp(probabilities, positions[k], samples[k]) for k in seen]
        return probabilities, -self._sign * np.average(values, axis=0, weights=weights[seen])


class _Levels:
    """The levels of one catchment for one duration, at events a step or else at probabilities.

    A level is the point level after a reduction: that of the recorded mean, or of the process.
    Between gauges the point level is interpolated, and the process carries recorded reductions
    over to the area. A change is the logarithm of a factor for amounts, and otherwise a difference.
    """

    def __init__(
        self, design: Design, catchment: Catchment, steps: int, asked: Floats, by_rate: bool = False
    ) -> None:
        self.design, self.catchment, self.steps = design, catchment, steps
        self.asked, self.by_rate, area = asked, by_rate, catchment.area
        self.is_amount = catchment.is_amount
        self.cover, self.gauges = area.cover.coarsened(_POINTS), area.gauges.coarsened(_POINTS)
        self.is_between, self.is_point = area.is_between_gauges, len(self.cover) == 1
        if not self.is_point:
            catchment.require_rows(Places.of(design.fit.raw))
        has_tails = catchment.margins.method != "ranks"
        tail = catchment.site_tails(self.gauges.sites, steps) if has_tails else None
        sample = partial(_site_sample, design, catchment, self.gauges)
        self.sites, self.mean = _Distribution(self, tail, self.gauges.weights, sample), None
        has_mean = catchment.has_record and np.isfinite(catchment.series[0]).any()
        if has_mean and not (self.is_between and self.is_point):
            tail, series = tail and catchment.mean_tail(steps), catchment.series[:1]
            mean = _Distribution(self, tail, np.ones(1), lambda: (series, np.ones(1)))
            self.mean = mean if mean.has_tail or not by_rate else None
        # The gauges' point level and the level of their mean, with limits, and the reduction.
        self.point = self.level = self._interval(self.sites)
        self.recorded = None
        if self.mean and design.dependence == "area" and len(self.gauges) > 1:
            self.level = self._interval(self.mean)
            self.recorded = self._change(self.point[0], self.level[0])

    def table(self) -> pd.DataFrame:
        """One row a level. `due` counts the events that the record should have above it."""
        catchment, alpha, point, level = self.catchment, self.design.alpha, self.point, self.level
        reductions = self._change(point[0], level[0])[None]
        errors = np.zeros((3, len(self.asked)))  # of the climate, the dependence and the simulation
        if not self.is_point and (self.is_between or self.recorded is None):
            reductions, errors[1:] = self._by_process()
        if self.by_rate:  # a mean is no more extreme than its parts
            reductions = catchment.sign * np.minimum(catchment.sign * reductions, 0)
        if self.is_between:
            tail = place_tail(
                catchment.margins, self.steps, self.cover.positions, self.cover.heights
            )
            places = _Distribution(self, tail, self.cover.weights, None)
            rates = self.asked if self.by_rate else self.sites.rates(self.asked)
            change = self._change(self.sites.draws(rates), places.draws(rates))
            if self.is_point and self.by_rate:
                point = level = places.return_levels(rates, alpha)
            else:
                point = self._moved(point, change[0])
                errors[0] = np.linalg.norm(change - change[0], axis=0) * self._averaging()
        z, each = -ndtri(alpha / 2), self._moved(point[0], reductions)
        other = z * np.linalg.norm(np.nan_to_num(errors), axis=0)
        halves = np.hypot(self._change(level[0], level[1:]), other) * [[-1], [1]]
        limits = np.where(level[0] == 0, level[1:], self._moved(each[0], halves))
        table = pd.DataFrame(np.c_[each[0], limits.T, point[0]], columns=COLUMNS[:4])
        errors *= each[0] if self.is_amount else 1
        table["margins_se"] = np.hypot((level[2] - level[1]) / (2 * z), errors[0])
        table["dependence_se"], table["simulation_se"] = errors[1:]
        table["due"] = due = self.asked * catchment.layout.n_rows
        table["beyond"] = np.where(due < 1, 1 / due, np.nan)
        to_area = np.zeros(len(table))
        if self.is_between and self.mean:
            table["thiessen"] = thiessen = self._interval(self.mean)[0]
            to_area = self._change(thiessen, each[0])
        table["observed"], table.attrs["record"] = self._observed(to_area)
        if self.design.fit.selection is not None:
            table["least"], table["most"] = each.min(axis=0), each.max(axis=0)
        return table

    def _interval(self, law: _Distribution) -> Floats:
        """The estimates and their limits. Those of a quantile are as wide as the tail's nearby."""
        if self.by_rate:
            return law.return_levels(self.asked, self.design.alpha)
        if not law.has_tail:
            return np.outer([1, np.nan, np.nan], law.quantiles(self.asked))
        limits = law.return_levels(law.rates(self.asked), self.design.alpha)
        return self._moved(law.quantiles(self.asked), self._change(limits[0], limits))

    def _by_process(self) -> tuple[Floats, Floats]:
        """The reductions under the fit and its rivals, and the two errors of the first.

        What the process misses of a recorded reduction carries over to the area; in proportion, if
        the area's is the smaller. First comes that of the neighbours, then that of its own gauges.
        """
        design, fit, law, sign = self.design, self.design.fit, self.sites, self.catchment.sign
        p = (self.asked * law.join[1] / law.join[0]).clip(max=0.5) if self.by_rate else self.asked
        groups = [self]
        if self.is_between and self.catchment.has_record and design.dependence == "area":
            near = _Levels(design, self.catchment.neighbours, self.steps, self.asked, self.by_rate)
            groups = [near, self]
        groups = [group for group in groups if group.recorded is not None]
        covers = [self.cover, *(group.gauges for group in groups)]
        means = MeansOverCovers(fit.process, fit.theta, Places.of(fit.raw), covers, self.steps)
        losses = np.array([pair_losses(fit, c) for c in covers] if self.is_between else [[1, 1]])

        def reductions(model: MeansOverCovers) -> Floats:
            found = model.levels(lambda p: sign * law.quantiles(p), p, design.seed, design.n_jobs)
            each = losses[:, [1]] / losses[:, [0]] * self._change(law.quantiles(p), sign * found)
            for k, group in enumerate(groups, 1):
                share = np.minimum(np.abs(each[0]) / (np.abs(each[0, k]) + 1e-12), 1)
                each = each + share * (group.recorded - each[:, [k]])
            return np.asarray(each[:, 0])

        fit.process.require_windows()
        whole, *batches = reductions(means)
        rivals = fit.selection.rivals if fit.selection and design.details else ()
        rivals = tuple(rival for rival in rivals if "simulation" in rival[0].family.offers)
        others = [reductions(replace(means, process=r[0], theta=r[1]))[0] for r in rivals]
        error = np.abs(whole) * means.relative_error(fit)
        noise = np.std(batches, axis=0, ddof=1) / np.sqrt(len(batches))
        return np.array([whole, *others]), np.array([error, noise])

    def _observed(self, change: Floats) -> tuple[Floats, tuple[tuple[float, ...], ...]]:
        """The record's own levels; and for a plot, some return periods or quantiles with theirs.

        They are moved by the `change` from the gauges' mean to the area's.
        """
        if (mean := self.mean) is None:
            return np.full(len(self.asked), np.nan), ((), ())
        count = np.isfinite(mean.tail.peaks).sum() if self.by_rate else len(mean.ranks[0])
        ranks = np.unique(np.geomspace(1, count, 80).round())
        shown = ranks / (mean.tail.exposure[0] if self.by_rate else count + 1)
        both, order = np.append(self.asked, shown), self.asked.argsort()
        if self.by_rate:
            found, where = mean.tail.observed(both)[0], 1 / (shown * self.catchment.per_year)
        else:
            found, where = np.interp(both, *mean.ranks, left=np.nan), 1 - shown
        found = self._moved(
            found, np.interp(np.log(both), np.log(self.asked[order]), change[order])
        )
        return found[: len(order)], (tuple(where), tuple(found[len(order) :]))

    def _averaging(self) -> float:
        """The share of the interpolation's error at a point that is left in the mean over the area.

        Errors are taken to decorrelate over twice the distance to the nearest gauge.
        """
        points, weights = self.cover.positions, self.cover.weights
        gap = weights @ cdist(points, self.gauges.positions).min(axis=1)
        return float(np.sqrt(weights @ np.exp(-cdist(points, points) / (2 * gap)) @ weights))

    def _change(self, start: Floats, end: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.where(start > 0, np.log(end / start), 0.0) if self.is_amount else end - start

    def _moved(self, values: Floats, change: Floats) -> Floats:
        return np.asarray(values * np.exp(change) if self.is_amount else values + change)


def _site_sample(design: Design, catchment: Catchment, gauges: Cover) -> tuple[Floats, Floats]:
    """The record of some of the gauges, or without one a synthetic record; and their weights."""
    some = gauges.coarsened(max(_BODY_VALUES // max(catchment.layout.n_rows, 2**17), 1))
    if catchment.has_record:
        return site_values(catchment.field, some.sites), some.weights
    return site_series(design.fit, catchment.margins, some.sites, design.seed), some.weights


def _note(code: str, severity: Any, **figures: Any) -> Note:
    return Note(code, severity, _TEXTS[code], **figures)


def _findings(design: Design, catchment: Catchment, table: pd.DataFrame) -> Iterator[Note]:
    """What to know before the levels are used."""
    several = len(catchment.area.cover) > 1
    if catchment.margins.method == "ranks" and table.beyond.max() > 1:
        yield _note("ranks-end", "warning", gpd=_GPD)
    yield from extrapolation_notes(table.beyond.max())
    outside = (table.observed < table.lower) | (table.observed > table.upper)
    off = (table.estimate / table.observed - 1)[outside & (table.due >= _WELL_SHOWN)]
    if _OFF < off.abs().max() < np.inf:
        yield _note("record-disagrees", "warning", share=off.iloc[off.abs().argmax()])
    if several and not catchment.has_record and design.dependence == "area":
        yield _note("no-record", "caution")
    if table.dependence_se.isna().any():
        yield _note("no-dependence-error", "caution")
    if several and catchment.layout.record == "replicate":
        yield _note("mean-of-rows", "caution")
    if several and (catchment.sign < 0 or (table.point <= 0).any()):
        yield _note("factor-of-amounts", "remark")
