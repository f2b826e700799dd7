"""What the margins need to know of a record: its years and months, and what it measures."""

import datetime as dt
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy.special import lambertw

from extremofit._core import ExtremofitError, Floats, Ints
from extremofit.data import (
    Field,
    Layout,
    days_in,
    is_calendar,
    is_decimal_years,
    months_since_year_zero,
    season_of,
    stamps_of,
)
from extremofit.io import parse_duration

Duration: TypeAlias = str | int | dt.timedelta | np.timedelta64  # a number counts time steps
Durations: TypeAlias = Duration | Sequence[Duration]

LEAST_YEARS = 10  # for years to be the blocks of the jackknife, and for a trend
MOST_BLOCKS = 13  # a year; more rows than this are a record, not block maxima
_BLOCKS = 20  # equal blocks of a shorter record
_YEAR = 365.25 * 86_400
_MOST_DURATIONS = 24

_MILLIMETRES = {"cm": 10.0, "in": 25.4, "m": 1000.0}  # the other units of depth are 1 mm
_DEPTH = re.compile(
    r"(\d*\.?\d+)?(mm|millimet|(?:kg|l)(?:m-2|/m2)|cm|in|m)(?:res?|ers?|ch|ches)?"
    r"(?:ofwater(?:equivalent)?)?(?:(?:/|per)(\d*[a-z]+)|([a-z]+)-1)?"
)
_RAIN = re.compile(r"rain|precip|prcp|niederschlag|pluie|^(pr|tp|rr|ppt)$", re.I)
_NOT_RAIN = re.compile(r"flow|runoff|discharge|snow|level|stage|evap|soil|wind|gust|temp", re.I)
_TEMPERATURE = re.compile(r"k|kelvin|(°|deg(rees?)?)?[ _]?(c|f|celsius|fahrenheit)", re.I)


@dataclass(frozen=True, eq=False)
class Calendar:
    """Where each row of a record lies in time."""

    steps: Ints  # each row's place on the regular time axis
    blocks: Ints  # each row's block of the jackknife, ascending from 0
    months: Ints  # each row's month from 0; all 0 if the record shows no annual cycle
    shares: Floats  # each month's share of the steps of a year
    per_year: float | None  # the steps in a year
    years: Ints | None  # the blocks' years, if they are years

    @property
    def edges(self) -> Ints:
        """The first row of each block, and the number of rows."""
        return np.searchsorted(self.blocks, np.arange(self.blocks[-1] + 2))


def read_calendar(field: Field, per_year: float | None) -> Calendar:
    """The calendar of a field. `per_year` overrides what its time stamps say."""
    layout, stamps, rows = field.layout, stamps_of(field), field.layout.n_rows
    months, shares, years = np.zeros(rows, np.int64), np.eye(12)[0], None
    if is_calendar(stamps) or is_decimal_years(stamps):
        years, month = np.divmod(months_since_year_zero(stamps, "", ""), 12)
    elif stamps is not None and stamps.dtype.kind in "iuf" and _are_years(np.asarray(stamps)):
        years = np.asarray(stamps, dtype=np.int64)
    if years is not None and (np.diff(years) < 0).any():
        years = None
    if years is not None and is_calendar(stamps) and not layout.has_time:
        years = _water_years(12 * years + month)
    if per_year is None and layout.has_time and layout.step_seconds:
        per_year = layout.per_year or _YEAR / layout.step_seconds
        per_year = 1.0 if abs(per_year - 1) < 0.01 else per_year
    elif per_year is None and years is not None:
        per_year = _rows_a_year(years)
    is_dated = layout.has_time and years is not None and is_calendar(stamps)
    if years is None and per_year is not None:
        years = (field.steps / per_year).astype(np.int64)
    elif is_dated and per_year and 11 < per_year <= 1.01 * np.ptp(field.steps):
        season = season_of(field) if layout.per_year else None
        days = days_in(np.arange(12 * 2001, 12 * 2002), stamps, season)
        months, shares = month, days / days.sum()
    if years is not None and (is_new := np.append(True, np.diff(years) > 0)).sum() >= LEAST_YEARS:
        return Calendar(field.steps, is_new.cumsum() - 1, months, shares, per_year, years[is_new])
    blocks = np.arange(rows) * min(_BLOCKS, rows) // rows
    return Calendar(field.steps, blocks, months, shares, per_year, None)


def _water_years(months: Ints) -> Ints:
    """The years of dated rows, from the month that makes them annual maxima, or from January."""
    years = max(((months + k) // 12 for k in range(12)), key=lambda own: len(np.unique(own)))
    return years if are_annual(len(months), np.unique(years)) else months // 12


def are_annual(rows: int, years: Ints) -> bool:
    """Whether the distinct `years` have one row each, apart from a few."""
    return rows <= 1.1 * len(years)


def _rows_a_year(years: Ints) -> float:
    """A year without rows was not observed; but among events, it may also have had none."""
    distinct, counts = np.unique(years, return_counts=True)
    mean = float(counts.mean())
    if are_annual(len(years), distinct) or not np.ptp(counts):
        return mean
    poisson = mean + lambertw(-mean * np.exp(-mean)).real  # has that mean without its zeros
    return float(max(poisson, len(years) / (np.ptp(years) + 1)))


def _are_years(labels: Floats) -> bool:
    return bool(labels.min() >= 1500 and labels.max() <= 2500)


def duration_steps(layout: Layout, duration: Any, name: str = "duration") -> dict[Any, int]:
    """The time steps in each of one or several durations, by its label. None is one step."""
    if duration is None:
        return {1: 1}
    several = np.iterable(duration) and not isinstance(duration, str)
    durations = list(duration) if several else [duration]
    if not 0 < len(durations) <= _MOST_DURATIONS:
        raise ExtremofitError(f"give 1 to {_MOST_DURATIONS} durations, not {len(durations):,}")
    return {each: _count_steps(layout, each, name) for each in durations}


def check_duration(layout: Layout, steps: int) -> None:
    """Refuse a duration of which the record holds too few events for a tail."""
    if steps > layout.n_rows / 20 + 1:
        raise ExtremofitError(
            f"a duration of {steps:,} steps is over a twentieth of the record, which then holds "
            "too few events; give a shorter duration"
        )


def longest_return_period(years: float) -> float:
    """That of which a record of so many `years` says anything."""
    return years * (1000 if years > 0.9 else 10)


def check_return_period(period: float, years: float) -> None:
    """Refuse a return period that lies absurdly far beyond a record of so many `years`."""
    if period > (longest := longest_return_period(years)):
        length = f"{years:.3g} years" if years > 0.9 else f"{years * 365.25:.3g} days"
        unit = 10 ** np.floor(np.log10(longest) - 2)  # of the third digit
        raise ExtremofitError(
            f"a record of {length} says nothing of a return period of {period:,g} years; ask for "
            f"at most return_period={longest // unit * unit:.10g} (the default is 2, 10 and 100)"
        )


def _count_steps(layout: Layout, given: Any, name: str) -> int:
    if isinstance(given, Real):
        steps = float(given)
    elif (seconds := _seconds(given)) is None:
        raise ExtremofitError(f"{name} must be a duration such as '6h' or 3, not {given!r:.80}")
    elif not layout.step_seconds:
        raise ExtremofitError(
            f"{name}={given!r} is a length of time, but the data have no clock; give a number of "
            "time steps"
        )
    else:
        steps = seconds / layout.step_seconds
    if not 0.5 < steps < np.inf or abs(steps - round(steps)) > 1e-3:
        length = f", which are {dt.timedelta(seconds=s)} long" if (s := layout.step_seconds) else ""
        raise ExtremofitError(
            f"{name}={given!r} is no whole number of the data's time steps{length}; give a "
            "positive multiple of one step"
        )
    if round(steps) > 1 and not layout.has_time:
        raise ExtremofitError(f"the rows of these data are not in time, so leave out {name}")
    return round(steps)


def _seconds(given: Any) -> float | None:
    if isinstance(given, str) and (parsed := parse_duration(given)):
        return parsed[0]
    try:
        return float(pd.Timedelta(given).total_seconds())
    except (TypeError, ValueError):
        return None


@dataclass(frozen=True)
class Variable:
    """What the data measure, and the scale on which their tail is fitted, where large is extreme.

    That is the data's own scale for the upper tail. For the lower tail it is minus the data, or
    minus the logarithm of positive data plus an `offset`.
    """

    name: str = ""
    units: str = ""
    sign: int = 1
    is_rain: bool = False
    is_positive: bool = False  # cannot fall below 0
    is_logged: bool = False
    offset: float = 0.0  # under the logarithm, so that a few zeros have one

    @classmethod
    def of(
        cls, field: Field, sign: int, least: float, size: float, shares: Floats, rain: bool | None
    ) -> "Variable":
        """From the least value, the usual size of a peak, and the `PeakSurvey`'s shares."""
        dry, negative = shares
        # A drifting gauge, an interpolation or a code for a trace leaves rain a little below 0.
        is_amount = sign > 0 and dry > max(0.2, 20 * negative)
        positive = (least >= -1e-3 * abs(size) or is_amount) and not _TEMPERATURE.fullmatch(
            field.units
        )
        if rain is None:
            unit = _depth_unit(field.units)
            has_depth = unit is not None and not (unit == (1000, 1) and size > 1e-3)  # of wind
            looks = (has_depth or not field.units) and dry > 0.2
            is_named = bool(_RAIN.search(field.name)) or field.units == "mm"
            rain = positive and not _NOT_RAIN.search(field.name) and (is_named or looks)
        logged = positive and sign < 0 < least
        return cls(field.name, field.units, sign, bool(rain), bool(positive), bool(logged))

    def with_offset(self, minima: Floats) -> "Variable":
        """For droughts that reach 0, though not in a usual year. `minima` are (sites, years)."""
        usual = pd.DataFrame(minima).median(axis=1)
        if self.is_logged or not self.is_positive or not usual.median() > 0:
            return self
        return replace(self, is_logged=True, offset=float(usual[usual > 0].min()) / 10)

    @property
    def is_heavy_rain(self) -> bool:
        """Whether the tail is rain's upper one, of which much is known beforehand."""
        return self.is_rain and self.sign > 0

    @property
    def is_relative(self) -> bool:
        """Whether sites and climates differ by a factor on the tail's scale, not by a shift."""
        return self.is_positive and self.sign > 0

    def to_tail(self, values: Floats) -> Floats:
        """From the data's units to the tail's scale."""
        with np.errstate(divide="ignore"):
            if self.is_logged:
                return np.asarray(-np.log(np.maximum(values + self.offset, 0)))
        return self.sign * values

    def to_data(self, values: Floats) -> Floats:
        """From the tail's scale to the data's units."""
        values = np.exp(-values) - self.offset if self.is_logged else self.sign * values
        return np.maximum(values, 0) if self.is_positive else values

    def moved(self, values: Floats, change: Any) -> Floats:
        """Values on the tail's scale after a change: a logarithmic one if `is_relative`."""
        return np.asarray(values * np.exp(change) if self.is_relative else values + change)

    def depth_factors(self, steps: int, step_seconds: float | None) -> dict[str, float]:
        """What turns a mean a step over `steps` into a depth in mm and an intensity in mm/h."""
        if not self.is_rain or (unit := _depth_unit(self.units)) is None:
            return {}
        millimetres, per_seconds = unit
        # Rows a year apart are maxima over a duration that the data do not state.
        if not step_seconds or step_seconds > _YEAR / 2:
            return {} if per_seconds else {"depth": millimetres * steps}
        a_step = millimetres * step_seconds / (per_seconds or step_seconds)
        return {"depth": a_step * steps, "intensity": a_step * 3600 / step_seconds}


def _depth_unit(units: str) -> tuple[float, float | None] | None:
    """Units such as "mm" or "kg m-2 s-1" in millimetres, and the seconds of a rate."""
    text = re.sub(r"[\s*^]|\.(?!\d)", "", unicodedata.normalize("NFKC", units).lower())
    if not (found := _DEPTH.fullmatch(text.replace("\u2212", "-"))):
        return None
    millimetres, per = float(found[1] or 1) * _MILLIMETRES.get(found[2], 1.0), found[3] or found[4]
    if per is None:
        return millimetres, None
    time = parse_duration(per)
    return time and (millimetres, time[0])
