"""From time stamps to each row's place on a regular time axis."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from extremofit._core import ExtremofitError, Floats, Ints, Option, name_some
from extremofit.data import calendar_part, is_calendar, is_decimal_years
from extremofit.io import notes
from extremofit.io.lattice import TOLERANCE, fit_lattice, significant
from extremofit.io.limits import MAX_STEPS, check_limit

_DAY = 86_400.0
_YEAR = 365.2425 * _DAY
_UNITS = {
    "ms": (1e-3, "ms millisecond"),
    "s": (1.0, "s sec second"),
    "min": (60.0, "min minute"),
    "h": (3600.0, "h hr hour"),
    "day": (_DAY, "d day"),
    "week": (7 * _DAY, "w week"),
    "month": (_YEAR / 12, "month"),
    "year": (_YEAR, "y yr year"),
}
# Periods that start afresh each year: of 16 days, half-months, dekads, 8 days, weeks and pentads.
_PERIODS = (23, 24, 36, 46, 52, 72, 73)
_IF_TIPS = "sum a rain gauge's tips with absent='dry' and sum_to='10min'"
_IF_EVENTS = "if the rows are independent events or maxima, pass replicates=True"


class TimeAxis(NamedTuple):
    """The regular axis under some time stamps."""

    steps: Ints
    seconds: float | None = None  # the length of a step
    spacing: float = 1.0
    unit: str = "step"


def parse_duration(text: Any) -> tuple[float, str] | None:
    """Read "h", "days" or "5min" as (seconds, the usual spelling)."""
    found = re.fullmatch(r"([1-9]\d{0,8})?\s*([a-z]+)", str(text).strip().lower())
    for name, (seconds, spellings) in _UNITS.items():
        if found and {found[2], found[2].removesuffix("s")} & set(spellings.split()):
            return int(found[1] or 1) * seconds, (found[1] or "") + name
    return None


def localize(stamps: Any, zone: str, sites: Any = None) -> Any:
    """Place clock times in a zone. Of a site's two equal times, the earlier row is summer time."""
    if not isinstance(stamps, pd.DatetimeIndex):
        raise ExtremofitError(f"timezone={zone!r} needs dates, but the times are like {stamps[0]}")
    try:
        pd.Timestamp(0, tz=zone)
    except (KeyError, OSError, TypeError, ValueError) as error:
        raise ExtremofitError(
            f"timezone={zone!r} is not known; use a name such as 'Europe/Berlin'"
        ) from error
    if stamps.tz is not None:
        return stamps.tz_convert(zone)
    rows = pd.DataFrame({"stamp": stamps, "site": 0 if sites is None else sites})
    moves = np.sign(np.diff(stamps.asi8))
    summer = ~rows.duplicated(keep="first" if moves.sum() >= 0 else "last").to_numpy()
    placed = stamps.tz_localize(zone, ambiguous=summer, nonexistent="NaT")
    if placed.hasnans:
        raise ExtremofitError(
            f"the time {stamps[placed.isna()][0]} does not exist in timezone={zone!r}, where the "
            "clocks skip it; leave the option out if the record keeps one time all year"
        )
    return placed


def repeated_times(repeated: Any, where: str = "", *, events: bool = True) -> ExtremofitError:
    """The error for stamps that occur twice, with the remedies that fit them."""
    other = _IF_EVENTS if events else "if a column tells them apart, pass select='COLUMN=LABEL'"
    remedy = f"remove or merge the repeats, {_IF_TIPS}, or, {other}"
    naive = isinstance(repeated, pd.DatetimeIndex) and repeated.tz is None
    if (
        naive
        and repeated.month.isin([3, 4, 9, 10, 11]).all()
        and repeated.hour.isin([1, 2, 3]).all()
    ):
        remedy = (
            "if the clocks went back then, name the zone, as in timezone='Europe/Berlin'; "
            "otherwise remove or merge the repeats"
        )
    return ExtremofitError(f"times are repeated{where}: {name_some(repeated)}; {remedy}")


def time_axis(
    stamps: Any, n_rows: int, attrs: Mapping[Any, Any], time_unit: str | None
) -> TimeAxis:
    """Place sorted, distinct stamps on a regular axis. Without stamps the rows are the steps."""
    unit = None if time_unit in (None, "step") else parse_duration(time_unit)
    if unit is None and time_unit not in (None, "step"):
        raise ExtremofitError(
            f"time_unit={time_unit!r} is not known; choose from 'step', "
            f"{', '.join(map(repr, _UNITS))}, or a multiple such as '5min'"
        )
    if stamps is None or n_rows == 1:
        if unit:
            notes.remark(
                "step-assumed",
                "The data do not tell the time step, so it was taken as one {unit}.",
                unit=unit[1],
            )
        axis = TimeAxis(np.arange(n_rows, dtype=np.int64), unit[0] if unit else None)
    elif stamps.dtype.kind in "fiu":
        axis = _numeric_axis(stamps, attrs, unit)
    else:
        axis = _dated_axis(stamps, unit is None)
    if absent := int(axis.steps[-1]) + 1 - n_rows:
        gaps = np.count_nonzero(np.diff(axis.steps) > 1)
        notes.remark(
            "time-gaps",
            "The record lacks {absent:,} time step{steps_plural}, in {gaps:,} gap{gaps_plural}; "
            "pairs follow the time stamps.",
            absent=absent,
            steps_plural="s" * (absent > 1),
            gaps=gaps,
            gaps_plural="s" * int(gaps > 1),
        )
    if unit is None or axis.seconds is None:
        return axis
    return axis._replace(spacing=significant(axis.seconds / unit[0]), unit=unit[1])


def _numeric_axis(
    stamps: Any, attrs: Mapping[Any, Any], unit: tuple[float, str] | None
) -> TimeAxis:
    distances = np.diff(np.asarray(stamps)).astype(np.float64)
    years = is_decimal_years(stamps)
    slack = _last_decimal(np.asarray(stamps, dtype=np.float64)) if years else 0.0
    steps, step = _place(distances, stamps, slack=slack)
    own = parse_duration(str(attrs.get("units", "")).partition(" since ")[0])
    if own is None and unit is not None:
        own = (_YEAR, "year") if years else unit
        notes.remark(
            "time-unit-assumed",
            "The times are plain numbers, and were taken to be in units of one {unit}.",
            unit=own[1],
        )
    return TimeAxis(steps, significant(step * own[0]) if own else None)


def _last_decimal(numbers: Floats) -> float:
    """The place to which the numbers were rounded."""
    for digits in range(2, 7):
        if np.abs(numbers - numbers.round(digits)).max() < 1e-9:
            return 10.0**-digits
    return 0.0


def _dated_axis(stamps: Any, allow_business: bool) -> TimeAxis:
    distances = _seconds_between(stamps)
    if is_calendar(stamps) and distances.min() > 27 * _DAY and _is_monthly(stamps):
        months = 12 * calendar_part(stamps, "year") + calendar_part(stamps, "month")
        steps, step = _place(np.diff(months).astype(np.float64), stamps)
        return TimeAxis(steps, step * _YEAR / 12)
    if is_calendar(stamps) and (periods := _periods_of_year(stamps, distances)):
        steps, step = _place(np.diff(periods[0]).astype(np.float64), stamps)
        return TimeAxis(steps, step * _YEAR / periods[1])
    if getattr(stamps, "tz", None) is not None:
        # Readings taken by the local clock, say each morning, are regular on that clock alone.
        by_clock = _seconds_between(stamps.tz_localize(None))
        if by_clock.min() > 3600 and not (by_clock % by_clock.min()).any():
            stamps, distances = stamps.tz_localize(None), by_clock
    steps, step = _place(distances, stamps)
    if step >= 10 and np.ptp(distances / np.diff(steps)) > 0:  # jitter is no part of the step
        step = min((round(step / size) * size for size in (_DAY, 3600, 60, 1)), key=_near(step))
    if allow_business and step == _DAY and _is_business(stamps, steps):
        notes.remark(
            "business-days",
            "The dates are business days, so Monday is one step after Friday; {days} counts "
            "calendar days.",
            days=Option("time_unit", "day"),
        )
        days = steps + stamps[0].day_of_week
        return TimeAxis(steps - 2 * (days // 7))
    return TimeAxis(steps, significant(step))


def _near(step: float) -> Any:
    """A sort key under which the first candidate within 1% of `step` wins."""
    return lambda candidate: max(abs(candidate / step - 1), 0.01)


def _seconds_between(stamps: Any) -> Floats:
    if stamps.dtype.kind in "mM":
        return np.asarray((stamps[1:] - stamps[:-1]) / pd.Timedelta(seconds=1), dtype=np.float64)
    return np.array([gap.total_seconds() for gap in np.diff(np.asarray(stamps))])


def _is_monthly(stamps: Any) -> bool:
    """Whether all dates fall at the start, the middle, the end or one fixed day of a month."""
    days = calendar_part(stamps, "day")
    months = 12 * calendar_part(stamps, "year") + calendar_part(stamps, "month")
    return bool(np.ptp(days) <= (5 if days.min() >= 26 else 3) and np.diff(months).min() > 0)


def _periods_of_year(stamps: Any, distances: Floats) -> tuple[Ints, int] | None:
    """Each stamp's dekad, pentad or the like, counted from year 0, and their number in a year."""
    if distances.min() < 2.5 * _DAY or np.ptp(distances % distances.min()) < _DAY / 2:
        return None
    years, usual = calendar_part(stamps, "year"), np.median(distances)
    days = np.array([stamp.timetuple().tm_yday for stamp in stamps])
    length = 360 if getattr(stamps[0], "calendar", "") == "360_day" else _YEAR / _DAY
    fits = []
    for count in (count for count in _PERIODS if abs(count * usual / _YEAR - 1) < 0.12):
        place = (days - days[0]) * count / length
        place -= np.angle(np.exp(2j * np.pi * place).mean()) / (2 * np.pi)
        within = np.rint(place).astype(np.int64)
        periods = (years - years[0]) * count + within
        recur = pd.Series(days).groupby(within).agg(np.ptp).max() <= 1  # a leap day apart
        if recur and np.diff(periods).min() > 0 and np.ptp(place - within) < 0.65:
            fits.append((np.ptp(place - within), count, periods))
    return min(fits, key=lambda fit: fit[0])[:0:-1] if fits else None


def _is_business(stamps: Any, steps: Ints) -> bool:
    if not isinstance(stamps, pd.DatetimeIndex):
        return False
    weekday = np.asarray(stamps.day_of_week)
    weekends = np.count_nonzero((weekday[:-1] == 4) & (np.diff(steps) == 3))
    return bool(weekday.max() <= 4 and weekends >= 2)


def _place(distances: Floats, stamps: Any, slack: float = 0.0) -> tuple[Ints, float]:
    """Each stamp's step, and the length of a step in the unit of `distances`."""
    step, counts, errors = fit_lattice(distances)
    # After a long gap the phase of the stamps hardly matters, so the room grows with the gap.
    room = min(max(TOLERANCE, slack / step), 0.4) + 0.002 * counts
    lengths, frequency = np.unique(counts, return_counts=True)
    usual, shortest = lengths[frequency.argmax()], int(counts.argmin())
    if (errors > room).any():
        typical = np.quantile(distances, 0.5, method="lower")
        odd = np.abs(distances / typical - np.maximum(np.rint(distances / typical), 1))
        raise _irregular(stamps, int(np.argmax(odd > TOLERANCE if odd.max() > TOLERANCE else odd)))
    if usual > 1 and frequency.max() > 10 * frequency[0]:
        raise _irregular(stamps, shortest)
    if usual > 1:
        notes.warn(
            "step-from-closest",
            "The time step was taken from the closest times, {first} and {second}, though rows are "
            "more often {usual:,.0f} such steps apart. Check those times; if the rows are "
            "independent events or maxima, pass {replicates}.",
            first=stamps[shortest],
            second=stamps[shortest + 1],
            usual=usual,
            replicates=Option("replicates", True),
        )
    check_limit(int(counts.sum()), MAX_STEPS, "time steps", "look for a mistyped time")
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int64), step


def _irregular(stamps: Any, row: int) -> ExtremofitError:
    return ExtremofitError(
        f"the times are not on a regular axis: the step from {stamps[row]} to {stamps[row + 1]} "
        f"does not fit the others; correct it, resample the record to one step, {_IF_TIPS}, or, "
        f"{_IF_EVENTS}"
    )
