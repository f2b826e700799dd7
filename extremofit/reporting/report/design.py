"""What a report says of a catchment: design depths, observed storms, and how far they hold."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from extremofit._core import ExtremofitError, name_some
from extremofit.data import rounded
from extremofit.estimation import Fit
from extremofit.margins import Margins
from extremofit.reporting.data import season_text
from extremofit.reporting.return_levels import (
    CHECKED,
    areal_levels,
    draw_exceedances,
    method_facts,
    misfit,
)
from extremofit.reporting.style import Picture, picture
from extremofit.reporting.wording import counted, duration_name, percent, when, without_options
from extremofit.risk import Area, Climate, as_depths, observed_storms

_MOST_COLUMNS, _MOST_GAUGES, _MOST_AREAS = 6, 30, 12
_STORMS, _FAR = 5, 10  # a storm is given no return period beyond so many records
_DISTRIBUTIONS = {
    "gpd": "generalised Pareto, of the peaks over a threshold",
    "gev": "generalised extreme value (GEV), of block maxima",
    "ranks": "the record's own, by ranks",
}


class Question(NamedTuple):
    """What a table of `areal_level` with this `index` was computed from."""

    climate: Climate
    areas: Mapping[Any, Area]
    options: Mapping[str, Any]
    index: pd.Index


Cell: TypeAlias = str | tuple[str, str]  # a second text stands beneath the first


class PageTable(NamedTuple):
    """Rows of text under a sentence. Without a header, each row is a label and its text."""

    lead: str
    header: list[str]
    rows: Sequence[Sequence[Cell]]
    marked: int | None = None  # the row of the choice
    style: str = ""


class Part(NamedTuple):
    """A part of the page."""

    heading: str
    texts: list[str]
    tables: list[PageTable]
    pictures: list[Picture]


class DesignStudy:
    """A table of `areal_level`. Without its `question`, the table is all that can be shown."""

    def __init__(self, levels: pd.DataFrame, question: Question | None, fit: Fit) -> None:
        self.levels, self.question, self.fit = levels, question, fit
        self.values, self.unit = as_depths(levels)
        self.is_rain, self.by_period = "depth" in levels, levels.index.names[-1] != "quantile"
        self.noun = "depth" if self.is_rain else "return level" if self.by_period else "quantile"
        self.has_areas = levels.index.nlevels > 2
        shown = levels.index.unique(0) if self.has_areas else [None]
        self.areas = {n: a for n, a in question.areas.items() if n in shown} if question else {}
        self.margins: Margins | None = None
        if question:
            self.margins = question.climate.catchment(next(iter(self.areas.values()))).margins
        per_year = self.margins and self.margins.per_year
        self.years = self.margins.layout.n_rows / per_year if self.margins and per_year else 0.0
        self.durations = list(levels.index.unique("duration"))
        count = _STORMS if len(self.areas) == 1 else 2
        self.storm_options: dict[str, Any] = {"duration": self.durations, "count": count}
        self.is_one_site = all(len(a.cover) == 1 for a in self.areas.values()) and bool(question)

    @property
    def rows(self) -> list[int] | None:
        """Those that the user chose from the whole table, if not all."""
        if not self.question or self.question.index.equals(self.levels.index):
            return None
        return list(map(int, self.question.index.get_indexer_for(self.levels.index)))

    @property
    def title(self) -> str:
        subject = "Return levels" if self.by_period else "High quantiles"
        subject += f" of {self.levels.attrs['variable']}" * bool(self.levels.attrs["variable"])
        name = len(self.areas) == 1 and next(iter(self.areas.values())).name
        place = name or self.facts()[0][1].partition(", ")[0]
        return f"{'Design rainfall' if self.is_rain else subject}: {place}"

    def _notes(self, *, remarks: bool) -> list[str]:
        """The table's remarks, or else its warnings. `trust` words that on extrapolation."""
        said = self.years and self.by_period and "beyond-the-record"
        notes = [note for note in self.levels.attrs["notes"] if note.code != said]
        chosen = (note for note in notes if (note.severity == "remark") == remarks)
        return list(dict.fromkeys(map(without_options, chosen)))

    def facts(self) -> list[tuple[str, str]]:
        """The rows that the catchment adds to the description of the record."""
        if not self.question or len(self.areas) > 1:
            return [("Catchment", self.levels.attrs["area"].removeprefix("each of "))]
        (area,), layout = self.areas.values(), self.question.climate.field.layout
        size = f"{rounded(area.km2)} km², " * math.isfinite(area.km2)
        if area.is_between_gauges:
            size = size or f"{area.label(layout).partition(' by ')[0]}, "
            return [("Catchment", f"{size}estimated from {counted(len(area.gauges), 'gauge')}")]
        return [("Catchment", size + area.label(layout))]

    def answer(self) -> list[Part]:
        """The depth-duration-frequency table, the reduction factors, and the largest storms."""
        interval = percent(1 - self.levels.attrs["alpha"])
        cells = [
            (self._figure(row.estimate), self._span(row.lower, row.upper))
            for row in self.values.itertuples()
        ]
        lead = self._definition()
        lead += f" Beneath each is its {interval} confidence interval." * any(c[1] for c in cells)
        caption = "Lines are the estimates, and any points the largest events of the record."
        curves = picture(caption, partial(areal_levels, self.levels))
        title = "Depth, duration and frequency" if self.is_rain else f"{self.noun.capitalize()}s"
        parts = [Part(title, self._notes(remarks=False), self._tables(lead, cells), [curves])]
        if not self.is_one_site:
            lead = (
                f"The factor is the catchment's {self.noun} divided by the mean of the point "
                f"{self.noun}s within it, which stands beneath."
            )
            cells = [
                (f"{row.arf:.2f}".replace("nan", ""), self._figure(row.point, with_unit=True))
                for row in self.values.itertuples()
            ]
            parts.append(Part("Areal reduction factors", [], self._tables(lead, cells), []))
        return [*parts, *self._storms()]

    def _definition(self) -> str:
        where = "" if self.is_one_site else " over the catchment"
        what = f"The mean{where} during each duration, in {self.unit or 'the units of the data'},"
        what = f"The depth of rain{where}, in mm," if self.is_rain else what
        passed = "undercut" if self.margins and self.margins.tail == "lower" else "exceeded"
        often = f"that is {passed} on average once in each return period"
        text = f"{what} {often if self.by_period else 'at each quantile of all time steps'}"
        season = self.question and season_text(self.question.climate.field)
        return f"{text}, counting only the season from {season}." if season else f"{text}."

    def _tables(self, lead: str, cells: list[tuple[str, str]]) -> list[PageTable]:
        """One row a duration and one column a return period, in as many tables as that takes."""
        keys, found = self.levels.index, dict(zip(self.levels.index, cells, strict=True))
        rows, asked = list(dict.fromkeys(key[:-1] for key in keys)), list(keys.unique(-1))
        tables = []
        for start in range(0, len(asked), _MOST_COLUMNS):
            columns = asked[start : start + _MOST_COLUMNS]
            names = [_asked_period(c) if self.by_period else percent(c) for c in columns]
            body: list[list[Cell]] = [
                [*self._labels(row), *(found.get((*row, column), "") for column in columns)]
                for row in rows
            ]
            header = [*["Area"] * self.has_areas, "Duration", *names]
            tables.append(PageTable("" if start else lead, header, body, style="depths"))
        return tables

    def _labels(self, key: tuple[Any, ...]) -> list[str]:
        return [*map(str, key[:-1]), duration_name(self.levels, key[-1])]

    def _figure(self, value: float, *, with_unit: bool = False) -> str:
        return "" if math.isnan(value) else f"{rounded(value)} {self.unit * with_unit}".strip()

    def _span(self, low: float, high: float) -> str:
        return "" if math.isnan(low) else f"{self._figure(low)} to {self._figure(high)}"

    @cached_property
    def storms(self) -> pd.DataFrame | None:
        """The table of `storms` under `storm_options`, unless the record has no return periods."""
        if self.question and len(self.areas) <= _MOST_AREAS:
            options: dict[str, Any] = self.storm_options | {"date": None, "alpha": 0.05}
            with suppress(ExtremofitError):
                return observed_storms(self.question.climate, self.areas, **options, fit=self.fit)
        return None

    def _storms(self) -> Iterator[Part]:
        if (storms := self.storms) is None:
            return
        most = _FAR * self.years or math.inf
        column, rows = "depth" if "depth" in storms else "mean", []
        for _, storm in storms.groupby([*["area"] * self.has_areas, "storm"]):
            rarest = next(storm.itertuples())
            cells: dict[Any, Cell] = {
                row.duration: (self._figure(getattr(row, column)), _period(row.return_period, most))
                for row in storm.itertuples()
            }
            first = [
                *([str(rarest.area)] if self.has_areas else []),
                when(rarest.start, storms.start),
            ]
            rows.append([*first, *(cells.get(each, "") for each in self.durations)])
        names = [duration_name(self.levels, each) for each in self.durations]
        lead = (
            f"The most extreme {'depth in mm' if self.is_rain else 'mean'} of each duration, with "
            "its estimated return period beneath. The date is the start of the rarest of them."
        )
        if any(area.is_between_gauges for area in self.areas.values()):
            lead += " Each is the gauges' weighted mean, corrected to the whole catchment."
        header = [*["Area"] * self.has_areas, "Date", *names]
        title = f"The {'largest storms' if self.is_rain else 'most extreme events'} on record"
        yield Part(title, [], [PageTable(lead, header, rows, style="depths")], [])

    def trust(self) -> Part | None:
        """How the margins were fitted, how long their record is, and whether it agrees."""
        margins = self.margins
        if margins is None:
            return None
        title = "The margins: how large the extremes are"
        facts = [("Distribution", _DISTRIBUTIONS[margins.method])]
        facts += method_facts(margins, 0.05) if margins.method != "ranks" else []
        tables, pictures, texts = [PageTable("", [], facts)], [], []
        if margins.method != "ranks" and self.years >= CHECKED / 2:
            check = margins.check(CHECKED, duration=self.durations[0]).dropna(subset="level")
            own = self._own_sites(check)
            texts = [self._extrapolation(float(own.years.median())), self._agreement(check, own)]
            caption = (
                "How often the records exceeded the fitted return levels, as a multiple of the "
                "number expected. Few events lie behind the points on the right."
            )
            steps = [self.levels.attrs["steps"][str(each)] for each in self.durations[:5]]
            pictures = [picture(caption, partial(draw_exceedances, margins, steps))]
            tables += [self._gauges(own)] if "weight" in own and len(own) <= _MOST_GAUGES else []
        elif 0 < self.years < CHECKED / 2:
            texts = [
                f"{self._extrapolation(self.years)} So short a record cannot represent the climate."
            ]
        if self.is_rain and margins.tail == "upper" and self.by_period:
            texts.append(
                "Depths are for the record's fixed time steps. The maximum over a sliding window "
                "is about 13% larger for a duration of one step, and 5% for two."
            )
        return Part(title, texts + self._notes(remarks=True), tables, pictures)

    def _own_sites(self, check: pd.DataFrame) -> pd.DataFrame:
        """The rows of the catchment's gauges with their weights; on a grid, all rows."""
        assert self.question is not None
        names, weights = self.question.climate.field.layout.names or (), Counter[str]()
        for area in self.areas.values() if names else ():
            shares = area.gauges.weights / len(self.areas)
            weights.update({names[k]: w for k, w in zip(area.gauges.sites, shares, strict=True)})
        own = check.assign(weight=check.index.astype(str).map(weights) if names else 0)
        return own[own.weight > 0] if own.weight.any() else check

    def _extrapolation(self, years: float) -> str:
        text = f"The typical site has been observed for {_period(years)}."
        if not self.by_period:
            return text
        longest = self.levels.index.get_level_values(-1).max()
        if longest <= years:
            return f"{text} All the return periods above lie within that length."
        rows = self.levels.xs(longest, level=-1)
        text += (
            f" Longer return periods are extrapolated by the fitted tail: "
            f"{_asked_period(longest)} is {rounded(longest / years, 2)} times the record."
        )
        if (rows.estimate > 0).all() and self.is_rain:
            low, high = (rows.lower / rows.estimate).min(), (rows.upper / rows.estimate).max()
            text += (
                f" At that return period, the limits in the table lie up to {1 - low:.0%} "
                f"below the estimate, and up to {high - 1:.0%} above it."
            )
        return f"{text} The intervals do not include the error of the tail's assumed form."

    def _agreement(self, fitted: pd.DataFrame, own: pd.DataFrame) -> str:
        duration = duration_name(self.levels, self.durations[0])
        text = (
            f"For {duration}, the fitted {CHECKED}-year return levels of all sites were exceeded "
            f"{counted(fitted.passed.sum(), 'time')}, against an expected {fitted.due.sum():,.1f}. "
            "This compares the fit with its own record, and is no independent test."
        )
        if len(doubtful := own.index[misfit(own) < 0.05 / len(own)]):
            names = name_some(list(map(str, doubtful))) if "weight" in own else "some cells"
            text += f" The record at {names} is unlikely under the fit, and should be inspected."
        return text

    def _gauges(self, own: pd.DataFrame) -> PageTable:
        factor = self.values.factor.iloc[0]
        rows = []
        for row in own.sort_values("weight", ascending=False).itertuples():
            sizes = [self._figure(factor * value) for value in (row.record, row.level)]
            counts = str(row.passed), f"{row.due:.1f}"
            rows.append([str(row.Index), f"{row.weight:.1%}", f"{row.years:.0f}", *sizes, *counts])
        duration = duration_name(self.levels, self.durations[0])
        lead = f"The gauges used, for {duration}{f' and in {self.unit}' * bool(self.unit)}."
        header = ["Gauge", "Weight", "Years", "Most extreme", f"{CHECKED}-year level"]
        return PageTable(lead, [*header, "Exceeded", "Expected"], rows)

    def role_of_dependence(self) -> str:
        """How much of the answer rests on the fitted dependence."""
        if not (question := self.question):
            return ""
        nouns = f"The {self.noun}s above"
        if self.is_one_site:
            return f"{nouns} are those of single sites, and do not rest on this model."
        if question.options["dependence"] == "fit" or not question.climate.has_record:
            text = f"{nouns} take their whole areal reduction from this model"
        elif any(area.is_between_gauges for area in self.areas.values()):
            text = (
                f"{nouns} rest on the record of the gauges' mean. This model only corrects that "
                "mean to the whole catchment"
            )
        else:
            return f"{nouns} rest on the record of the catchment's mean, and not on this model."
        return f"{text}, and is extrapolated wherever they are rarer than it was tested."


def _asked_period(years: float) -> str:
    return counted(years, "year") if years >= 1 else _period(years)


def _period(years: float, most: float = math.inf) -> str:
    """To two digits, and in days if under a year. Beyond `most` years it says only that."""
    if years > most:
        return f"over {_period(most)}"
    size, unit = (years, "year") if years >= 1 else (365 * years, "day")
    return "" if math.isnan(size) else counted(float(f"{size:.2g}"), unit)
