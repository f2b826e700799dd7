"""The calendar of a record: months, seasons, and the number of time steps in a year."""

from typing import Any

import numpy as np
import pandas as pd

from extremofit._core import Bools, ExtremofitError, Ints, check_choice
from extremofit.data.field import Field, is_lazy, sample_sites, stamps_of

_NAMES = {
    "month": ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"),
    "season": ("DJF", "MAM", "JJA", "SON"),
}
_DAY = 86_400
_DAYS = np.array([31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_DAY_OF_YEAR = (np.cumsum(_DAYS) - _DAYS)[:, None] + np.minimum(np.arange(31), _DAYS[:, None] - 1)
_YEAR_DAYS = {"360_day": 360, "noleap": 365, "all_leap": 366}
_SHORTEST_BREAK = 20  # days


def is_calendar(stamps: Any) -> bool:
    """Whether the stamps are dates, of the real calendar or of a climate model's."""
    return stamps is not None and hasattr(stamps[0], "month")


def calendar_part(stamps: Any, part: str) -> Ints:
    """The "year", "month" or "day" of each date."""
    if isinstance(stamps, pd.DatetimeIndex):
        return np.asarray(getattr(stamps, part), dtype=np.int64)
    return np.array([getattr(stamp, part) for stamp in stamps], dtype=np.int64)


def is_decimal_years(stamps: Any) -> bool:
    """Whether the stamps are numbers like 1991.496."""
    if stamps is None or stamps.dtype.kind != "f":
        return False
    return bool(stamps[0] >= 1000 and stamps[-1] <= 3000 and (np.asarray(stamps) % 1).any())


def months_since_year_zero(stamps: Any, option: str, remedy: str) -> Ints:
    """Twelve times the year plus the month from 0, of dates or decimal years."""
    is_plain = isinstance(stamps, pd.DatetimeIndex) and stamps.tz is None and len(stamps)
    if is_plain and stamps.is_monotonic_increasing:  # far faster than to decode each stamp
        first, last = stamps.to_numpy()[[0, -1]].astype("M8[M]").astype(np.int64)
        months = np.arange(first, last + 1)
        starts = stamps.to_numpy().searchsorted(months[1:].astype("M8[M]").astype(stamps.dtype))
        return np.repeat(months + 12 * 1970, np.diff([0, *starts, len(stamps)]))
    if is_calendar(stamps):
        return 12 * calendar_part(stamps, "year") + calendar_part(stamps, "month") - 1
    if is_decimal_years(stamps):
        twelfths = 12 * np.asarray(stamps, dtype=np.float64)
        # February rounded to 1990.08 must not fall back into January.
        starts = np.abs(twelfths - np.rint(twelfths)).max() < 0.07
        return np.floor(twelfths + (0.5 if starts else 1e-5)).astype(np.int64)
    raise ExtremofitError(f"{option} needs dates, and the rows of these data have none; {remedy}")


def seasons_of(field: Field, by: Any) -> tuple[Ints, tuple[str, ...]]:
    """Group the rows by "month", "season" or one label a row: (codes, names of the codes)."""
    stamps, n_rows = stamps_of(field), field.layout.n_rows
    if isinstance(by, str):
        check_choice("by", by, _NAMES)
        months = months_since_year_zero(stamps, f"by={by!r}", "pass one label for each row") % 12
        present, codes = np.unique(
            months if by == "month" else (months + 1) % 12 // 3, return_inverse=True
        )
        return codes.astype(np.int64), tuple(_NAMES[by][i] for i in present)
    if np.ndim(by) != 1 or len(by) != n_rows:
        raise ExtremofitError(
            f"by must be 'month', 'season' or one label for each of the {n_rows:,} rows, not "
            + (f"labels of shape {np.shape(by)}" if np.ndim(by) else repr(by))
        )
    if isinstance(by, pd.Series) and is_calendar(by.index) and is_calendar(stamps):
        by = by.reindex(stamps)  # the field's rows are sorted, and the user's may not be
    codes, labels = pd.factorize(np.asarray(by), sort=True)
    if codes.min() < 0:
        raise ExtremofitError(f"by has no label for row {codes.argmin()}; give every row a group")
    return codes.astype(np.int64), tuple(map(str, labels))


def season_of(field: Field) -> Bools | None:
    """The days, as a table (month, day), of a record that skips a part of every year; else None.

    The part may be absent, or, if the values are in memory, missing at all sites.
    """
    stamps, seconds = stamps_of(field), field.layout.step_seconds
    if not seconds or seconds > 100 * _DAY or not is_calendar(stamps):
        return None
    steps = field.steps
    if not is_lazy(field.values) and 0 < (empty := _empty_rows(field.values)).sum() < len(empty):
        stamps, steps = stamps[~empty], steps[~empty]
    step = max(round(seconds / _DAY), 1)
    gaps = np.count_nonzero(np.diff(steps) * seconds >= (step + _SHORTEST_BREAK - 2) * _DAY)
    if not gaps:
        return None
    days = _DAY_OF_YEAR[calendar_part(stamps, "month") - 1, calendar_part(stamps, "day") - 1]
    covered, breaks = _covered(np.unique(days), step)
    # One outage is no season: the breaks come round again, or the record starts and ends at one.
    whole = not covered[[days[0] - 5, (days[-1] + step + 5) % 366]].any()
    # Nor are scattered events: most of what is covered has been seen twice.
    visits = len(stamps) * seconds / (covered.sum() * _DAY)
    if not breaks or visits < 1.5 or not (whole or gaps >= 2 * breaks):
        return None
    return np.asarray(covered[_DAY_OF_YEAR])


def _covered(days: Ints, step: int) -> tuple[Bools, int]:
    """The year without the long breaks between some ascending days, and the number of those."""
    covered, gaps = np.ones(366, dtype=bool), np.diff(days, append=days[0] + 366)
    long = gaps >= step + _SHORTEST_BREAK
    for day, gap in zip(days[long], gaps[long], strict=True):
        covered[np.arange(day + step, day + gap) % 366] = False
    return covered, int(long.sum())


def _empty_rows(values: Any) -> Bools:
    """The rows that are missing at all of a sample of the sites."""
    empty = np.ones(values.shape[-1], dtype=bool)
    for series in sample_sites(values):
        empty &= np.isnan(series)
        if not empty.any():
            break
    return empty


def days_in(months: Ints, stamps: Any, season: Bools | None) -> Ints:
    """The season's days in each month, counted from year 0, in the calendar of `stamps`."""
    if hasattr(stamps[0], "calendar"):
        firsts = (stamps[0].replace(year=m // 12, month=m % 12 + 1, day=1) for m in months.tolist())
        lengths = np.array([first.daysinmonth for first in firsts])
    else:
        starts = (months - 12 * 1970).astype("datetime64[M]")
        lengths = ((starts + 1).astype("datetime64[D]") - starts).astype(np.int64)
    return lengths if season is None else season.cumsum(axis=1)[months % 12, lengths - 1]


def steps_per_year(field: Field, season: Bools | None) -> float | None:
    """The time steps in a year of the record, if a season or a calendar makes them unusual."""
    stamps, seconds = stamps_of(field), field.layout.step_seconds
    if not seconds or not is_calendar(stamps):
        return None
    long_steps = seconds > 9 * _DAY  # dekads and months are shares of the year, in any calendar
    if season is None:
        days = _YEAR_DAYS.get(getattr(stamps[0], "calendar", ""))
        return None if days is None or long_steps else days * _DAY / seconds
    steps = days_in(np.arange(12 * 2001, 12 * 2005), stamps, season).sum() / 4 * _DAY / seconds
    return float(round(steps) if long_steps else steps)
