"""Dates from text, numbers and the names of files, or from parts such as year, month and day."""

import calendar
import datetime as dt
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from extremofit._core import Bools, ExtremofitError, Floats, Ints, Option
from extremofit.io import notes
from extremofit.io.names import CLOCK_ROLES, fold, is_water_year
from extremofit.io.options import ReadingOptions

DAY = 86_400.0
YEAR = 365.2425 * DAY
TIME_UNITS = {
    "ms": (1e-3, "ms millisecond"),
    "s": (1.0, "s sec second"),
    "min": (60.0, "min minute"),
    "h": (3600.0, "h hr hour"),
    "day": (DAY, "d day"),
    "week": (7 * DAY, "w week"),
    "month": (YEAR / 12, "month"),
    "year": (YEAR, "y yr year"),
}
CLOCK_SECONDS = {"hour": 3600, "minute": 60, "second": 1}
_IN_MONTH = {"day": (31, 1), "dekad": (3, 10), "pentad": (6, 5)}  # how many, and their days
# English, German, Dutch, French, Spanish and Italian, without accents.
_MONTH_NAMES = (
    "january januar januari janvier enero gennaio janner",
    "february februar februari fevrier febrero febbraio",
    "march marz maart mars marzo mrz mrt",
    "april avril abril aprile",
    "may mai mei mayo maggio",
    "june juni juin junio giugno",
    "july juli juillet julio luglio",
    "august augustus aout agosto",
    "september septembre septiembre settembre",
    "october oktober octobre octubre ottobre",
    "november novembre noviembre",
    "december dezember decembre diciembre dicembre",
)
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in (3, 4, None)
    if name[:length] != "jui"
}
_FILLER = re.compile(
    r"\b(mon|tue|wed|thu|fri|sat|sun)(day|s|sday|nesday|rs|rsday|urday)?\b"
    r"|(?<=\d)(st|nd|rd|th|er)\b|\b(of|de|at)\b"
)
_CLOCK = re.compile(
    r"(?:^|[t\s,_]+)(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?\s*"
    r"(z|utc|gmt)?\s*(?:([+-])(\d\d?):?(\d\d)?)?$"
)
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?")
_ISO = r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d)?)?"
_YEAR_LAST = r"\d\d?([./-])\d\d?[./-]\d{4}( \d\d?:\d\d(:\d\d)?)?"
_DOTTED_MONTH = re.compile(r"(0[1-9]|1[0-2])\.[12]\d{3}|[12]\d{3}\.(0[1-9]|1[0-2])")
_FORMATS = {"dmy": "%d/%m/%Y", "mdy": "%m/%d/%Y"}
_DIGITS = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_DATE_IN_NAME = re.compile(
    r"""(?<!\d) (?P<year> (1[6-9]|2[0-2])\d\d )
    (   \D? (?P<day_of_year> [0-3]\d\d )
    |   \D? (?P<month> [01]\d )
        ( \D? (?P<day> [0-3]\d )
            ( \D{0,2} (?P<hour> [0-2]\d ) ( \D? (?P<minute> [0-5]\d ) ( \D? [0-5]\d )? )? )?
        )?
    )? (?!\d)""",
    re.VERBOSE,
)
_AS_DATES = "Times such as {example} were read as dates."
_Place = Callable[[int], str]  # says where a row is, for a message


class _WrittenDate(NamedTuple):
    """A date as it was written, before the order of day and month is settled."""

    numbers: tuple[int, int, int]
    orders: tuple[str, ...]  # the readings that its spelling allows
    seconds: float  # since midnight
    offset: float | None  # seconds ahead of UTC


def parse_duration(text: Any) -> tuple[float, str] | None:
    """Read "h", "days" or "5min" as (seconds, the usual spelling)."""
    found = re.fullmatch(r"([1-9]\d{0,8})?\s*([a-z]+)", str(text).strip().lower())
    for name, (seconds, spellings) in TIME_UNITS.items():
        if found and {found[2], found[2].removesuffix("s")} & set(spellings.split()):
            return int(found[1] or 1) * seconds, (found[1] or "") + name
    return None


def is_date(text: str) -> bool:
    """Whether text is spelled like a date."""
    return len(text) < 60 and _split(text) is not None


def month_number(name: str) -> int | None:
    """The month, from 1, that a word names."""
    return _MONTHS.get(fold(name))


def split_year(text: str) -> int | None:
    """The first year of a label such as 1990/91 or 1990-1991."""
    found = re.fullmatch(r"(\d{4}) ?[/\u2013-] ?(\d\d|\d{4})", text.strip())
    return int(found[1]) if found and str(int(found[1]) + 1).endswith(found[2]) else None


def clock_seconds(text: str) -> float | None:
    """The seconds since midnight of a time such as "14:30" or "2:30 PM"."""
    found = _CLOCK.match(fold(text))
    return _seconds(found) if found else None


def as_stamps(labels: Any, order: str | None, place: _Place) -> Any:
    """Turn labels into an index of dates, durations or numbers."""
    index = pd.Index(labels.infer_objects() if isinstance(labels, pd.Series) else labels)
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(np.asarray(index))
    if index.hasnans:
        where = place(int(index.isna().argmax()))
        raise ExtremofitError(f"the time is missing at {where}; fill it in or remove that row")
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if index.dtype.kind in "mM":
        own = pd.DatetimeIndex if index.dtype.kind == "M" else pd.TimedeltaIndex
        return index if isinstance(index, own) else own(index.tolist())  # Arrow's are converted
    if index.dtype.kind in "fiu":
        return _from_numbers(np.asarray(index), place)
    if hasattr(index[0], "calendar"):
        return index
    codes, distinct = pd.factorize(index)
    texts = [(v.decode() if isinstance(v, bytes) else str(v)).strip() for v in distinct]
    return _from_text(texts, order, lambda i: place(int(np.argmax(codes == i))))[codes]


def _from_numbers(numbers: Any, place: _Place) -> Any:
    """Whole numbers such as 20240131 as dates, and any others as they are."""
    if not (finite := np.isfinite(numbers)).all():
        raise ExtremofitError(f"the time at {place(int(finite.argmin()))} is infinite")
    if (numbers % 1).any() or np.abs(numbers).max() >= 2.0**63:
        return pd.Index(numbers.astype(np.float64))
    whole = pd.Index(numbers.astype(np.int64))
    # One mistyped date must not turn the others into plain numbers.
    low, high = map(str, np.quantile(whole, [0.05, 0.95], method="nearest"))
    form = _DIGITS.get(len(low))
    if len(low) != len(high) or not form or not "1600" <= low[:4] <= high[:4] < "2300":
        return whole
    codes, distinct = pd.factorize(whole)
    hours = distinct % 100 if len(low) == 10 else 0  # apart, since some services write hour 24
    dates = pd.to_datetime((distinct - hours).astype(str), format=form, errors="coerce")
    years = distinct // 10 ** (len(low) - 4)
    bad = np.asarray(dates.isna() | (hours > 24) | (years < 1500) | (years > 2500))
    if bad.mean() > 0.05:
        return whole
    if bad.any():
        row = int(bad[codes].argmax())
        raise ExtremofitError(f"{whole[row]} at {place(row)} is not a date, unlike the other times")
    notes.remark("numbers-as-dates", _AS_DATES, example=str(whole.min()))
    return (dates + pd.to_timedelta(hours, unit="h"))[codes]


def _from_text(texts: list[str], order: str | None, place: _Place) -> Any:
    index = pd.Index(texts)
    if (dates := _by_formats(index, order, place)) is not None:
        return dates
    if len(texts) > 1 and all(map(split_year, texts)):  # 2000/01 and 2001/02 are no months
        return pd.Index(list(map(split_year, texts)))
    if all(map(_DOTTED_MONTH.fullmatch, texts)):
        texts = [text.replace(".", "/") for text in texts]
    numeric = [bool(_NUMBER.fullmatch(text.lower())) for text in texts]
    if all(numeric):
        return _from_numbers(np.array([float(t.replace(",", ".")) for t in texts]), place)
    clocks = [clock_seconds(text) for text in texts] if ":" in texts[0][:3] else [None]
    if None not in clocks:
        return pd.to_timedelta(clocks, unit="s")
    written = [_split(text) for text in texts]
    found = [date for date in written if date is not None]
    if len(found) < len(texts):
        row = numeric.index(False) if sum(numeric) > len(found) else written.index(None)
        raise ExtremofitError(
            f"{texts[row]!r} at {place(row)} is not a time; write times as numbers or like "
            "2024-01-31 18:00, or name another column of times with dims='time=NAME'"
        )
    return _with_clock(_written_days(found, texts, order, place), found, texts, place)


def _by_formats(texts: Any, order: str | None, place: _Place) -> Any:
    """Parse texts that all have one common format with pandas; None if they have none.

    pandas has no format for the rest: months in other languages, two-digit years as one record,
    hour 24 and the 360-day calendar. Its format="mixed" would swap day and month row by row.
    """
    if texts.str.fullmatch(_ISO).all():
        dates = pd.to_datetime(texts, format="ISO8601", errors="coerce")
        return None if dates.hasnans else dates
    if texts.str.fullmatch(r"\d{4}[-/ ]\d{3}").all():
        dates = pd.to_datetime(texts.str[:4] + texts.str[5:], format="%Y%j", errors="coerce")
        return dates if (dates.strftime("%Y") == texts.str[:4]).all() else None
    first = re.fullmatch(_YEAR_LAST, texts[0])
    if first is None or not texts.str.fullmatch(_YEAR_LAST).all():
        return None
    clock = " %H:%M:%S" if first[3] else " %H:%M" if first[2] else ""
    readings, days = {}, {}
    for name, day in _FORMATS.items():
        if order in (None, name):
            own = pd.to_datetime(texts, format=day.replace("/", first[1]) + clock, errors="coerce")
            if not own.hasnans:
                readings[name], days[name] = own.as_unit("us"), own.to_numpy().astype("M8[D]")
    return readings[_one_order(days, list(texts), list(texts), order, place)] if days else None


def _seconds(clock: re.Match[str]) -> float | None:
    hour, minute = int(clock[1]), int(clock[2])
    second = float((clock[3] or "0").replace(",", "."))
    if hour > (12 if clock[4] else 24) or minute > 59 or second > 60:
        return None
    if clock[4]:
        hour = hour % 12 + 12 * (clock[4] == "p")
    return 3600 * hour + 60 * minute + second


def _split(text: str) -> _WrittenDate | None:
    text = re.sub(r"^(\d{8})t(\d\d)(\d\d)(\d\d)?", r"\1 \2:\3:0\4", fold(text))
    text = re.sub(r":0(\d\d)|:(0)(?!\d)", lambda m: f":{m[1] or '00'}", text)
    text = re.sub(r"(?<=\d\d-\d\d)[t ](\d\d)$", r" \1:00", text)
    seconds: float | None = 0.0
    offset = None
    if clock := _CLOCK.search(text):
        text, seconds = text[: clock.start()], _seconds(clock)
        if clock[5] or clock[6]:
            size = 3600.0 * int(clock[7] or 0) + 60 * int(clock[8] or 0)
            offset = -size if clock[6] == "-" else size
    day = _split_day(_FILLER.sub(" ", text).strip(" ,"))
    return None if day is None or seconds is None else _WrittenDate(*day, seconds, offset)


def _split_day(text: str) -> tuple[tuple[int, int, int], tuple[str, ...]] | None:
    if found := re.fullmatch(r"(\d{4})[- ]?q([1-4])", text):
        return (int(found[1]), 3 * int(found[2]) - 2, 1), ("ymd",)
    if found := re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text):
        return (int(found[1]), int(found[2]), int(found[3])), ("ymd",)
    if _NUMBER.fullmatch(text) or not re.fullmatch(r"\w[\w\s,./-]*", text):
        return None
    tokens = re.findall(r"[0-9]+|[^\W\d]+", text)
    named = [i for i, token in enumerate(tokens) if token in _MONTHS]
    digits = [token for token in tokens if re.fullmatch(r"[0-9]{1,2}|[0-9]{4}", token)]
    if len(named) > 1 or len(named) + len(digits) != len(tokens) or len(tokens) not in (2, 3):
        return None
    numbers = [_MONTHS.get(token) or int(token) for token in tokens]
    years = [i for i, token in enumerate(tokens) if token in digits and len(token) == 4]
    if len(tokens) == 2:  # a month of a year
        if len(years) != 1 and named != [0]:
            return None
        year = years[0] if years else 1
        return (numbers[year], numbers[1 - year], 1), ("ymd",)
    orders = tuple(
        order
        for order in ("dmy", "mdy", "ymd")
        if named in ([], [order.index("m")]) and years in ([], [order.index("y")])
    )
    return ((numbers[0], numbers[1], numbers[2]), orders) if orders else None


def _written_days(written: list[_WrittenDate], texts: list[str], order: Any, place: _Place) -> Any:
    """The days, as datetime64 or in the 360-day calendar, in the one order that fits them all."""
    doubtful = {t: date.orders for t, date in zip(texts, written, strict=True) if date.orders[1:]}
    orders = [order] if order else next(iter(doubtful.values()), ["ymd"])
    readings = {name: _gregorian_days(*_in_order(written, name).T) for name in orders}
    if valid := {name: days for name, days in readings.items() if not np.isnat(days).any()}:
        return valid[_one_order(valid, texts, list(doubtful), order, place)]
    best = min(readings, key=lambda name: np.isnat(readings[name]).sum())
    if (days := _days_of_360(*_in_order(written, best).T)) is not None:
        return days
    row = int(np.isnat(readings[best]).argmax())
    raise ExtremofitError(
        f"{texts[row]!r} at {place(row)} is not a date when read in the order {best!r}, as the "
        "other dates are; correct it, or pass another date_order ('dmy', 'mdy' or 'ymd')"
    )


def _in_order(written: list[_WrittenDate], order: str) -> Any:
    """Rows of (year, month, day), reading in `order` each date whose spelling allows it."""
    rows = []
    for date in written:
        own = order if order in date.orders else date.orders[0]
        rows.append([date.numbers[own.index(part)] for part in "ymd"])
    parts = np.array(rows)
    short = parts[:, 0] < 100
    if short.any():
        parts[short, 0] = full_years(parts[short, 0])
    return parts


def _one_order(valid: Any, texts: list[str], doubtful: list[str], order: Any, place: _Place) -> str:
    """Choose among the orders of day, month and year that give `valid` days, or refuse to guess."""
    if "ymd" in valid and len(valid) > 1:  # two-digit years: days run faster than years do
        spans = {name: np.ptp(days) for name, days in valid.items()}
        valid = {name: valid[name] for name in valid if spans[name] <= 2 * min(spans.values())}
    if "dmy" in valid and all(re.match(r"\d+\.\s?\d+\.", text) for text in doubtful):
        valid = {"dmy": valid["dmy"]}  # nobody writes month.day.year
    (name, days), *others = valid.items()
    for other, rival in others:
        if (rival != days).any():
            row = int((rival != days).argmax())
            raise ExtremofitError(
                f"the date {texts[row]!r} at {place(row)} can be {days[row]} or {rival[row]}, and "
                f"no other date settles it; pass date_order={name!r} or date_order={other!r}"
            )
    if doubtful and not order:
        text, date = doubtful[-1], days[texts.index(doubtful[-1])]
        notes.remark("date-order", "Dates were read like {text} = {date}.", text=text, date=date)
    return str(name)


def _with_clock(days: Any, written: list[_WrittenDate], texts: list[str], place: _Place) -> Any:
    seconds = np.array([date.seconds for date in written])
    if days.dtype.kind == "O":
        return pd.Index(days + [dt.timedelta(seconds=s) for s in seconds], dtype=object)
    offsets = np.array([date.offset for date in written], dtype=np.float64)
    zoned = ~np.isnan(offsets)
    if zoned.any() and not zoned.all():
        row = int(zoned.argmin() if zoned.mean() >= 0.5 else zoned.argmax())
        raise ExtremofitError(
            f"some times have a time zone and some have none, such as {texts[row]!r} at "
            f"{place(row)}; write them all in one way"
        )
    zone = None
    if zoned.all() and np.ptp(seconds) > 0:  # daily readings keep the day that they were given
        seconds = seconds - (offsets - offsets.min())
        zone = dt.timezone(dt.timedelta(seconds=offsets.min()))
    moments = days.astype("datetime64[us]") + np.rint(seconds * 1e6).astype("timedelta64[us]")
    return pd.DatetimeIndex(moments).tz_localize(zone)


def calendar_numbers(labels: Any, attrs: Mapping[Any, Any]) -> Any:
    """The dates, to the minute, of labels such as 20240131.5 or 2024031; None if they are none."""
    if labels.dtype.kind not in "fiu" or not (np.abs(np.asarray(labels)) < 1e8).all():
        return None
    numbers, units = np.asarray(labels, np.float64), str(attrs.get("units", ""))
    low, high, days = numbers.min(), numbers.max(), numbers % 1000
    elapsed = parse_duration(units.partition(" since ")[0])
    # Without a unit, whole numbers of eight digits are left to `as_stamps`.
    absolute = not units and 1600_00_00 <= low <= high < 2300_00_00 and (numbers % 1).any()
    if units.startswith("month as %Y%m"):
        parts: Any = numbers // 100, numbers // 1 % 100, 1, 0
    elif units.startswith("day as %Y%m%d") or absolute:
        parts = numbers // 10_000, numbers // 100 % 100, numbers // 1 % 100, numbers % 1
    elif not elapsed and 1600_000 <= low <= high < 2300_000 and 1 <= days.min() <= days.max() < 367:
        parts = numbers // 1000, 1, 1, days - 1
    else:
        return None
    import cftime

    name = str(attrs.get("calendar", "standard"))
    real = name in ("standard", "gregorian", "proleptic_gregorian")
    make = dt.datetime if real else partial(cftime.datetime, calendar=name)
    rows = np.rint(np.column_stack(np.broadcast_arrays(*parts)) * (1, 1, 1, 1440)).astype(np.int64)
    with suppress(ValueError):  # the calendar lacks one of the days
        dates = [make(*day) + dt.timedelta(minutes=later) for *day, later in rows.tolist()]
        notes.remark("numbers-as-dates", _AS_DATES, example=f"{numbers[0]:.12g}")
        return pd.Index(dates)
    return None


def dates_in(names: Sequence[str]) -> Any:
    """The one date that tells apart each of some names, like "rain.2024.01.31"; or None."""
    found = [[_date_of(match) for match in _DATE_IN_NAME.finditer(name)] for name in names]
    for dates in zip(*found, strict=False):
        if None not in dates and len(set(dates)) == len(names):
            return np.array(dates, dtype="datetime64[s]")
    return None


def _date_of(match: re.Match[str]) -> Any:
    try:
        date = np.datetime64(f"{match['year']}-{match['month'] or '01'}-{match['day'] or '01'}")
    except ValueError:
        return None
    hours = 24 * (int(match["day_of_year"] or 1) - 1) + int(match["hour"] or 0)
    return date + np.timedelta64(60 * hours + int(match["minute"] or 0), "m")


def full_years(short: Ints) -> Ints:
    """Years of two digits as one record, which starts after the longest run that it lacks."""
    years = np.unique(short)
    gaps = np.diff(years, prepend=years[-1] - 100)
    first = years[gaps.argmax()] if gaps.max() > 1 else short[0]
    since = (short - first) % 100
    return np.asarray(first + since + (2000 if first + since.max() < 69 else 1900))


def with_centuries(years: Ints) -> Ints:
    """Return the years, with their centuries if all have two digits."""
    if not 0 <= years.min() <= years.max() < 100:
        return years
    years = full_years(years)
    template = "The years have two digits, and were read as {first} to {last}."
    notes.remark("two-digit-years", template, first=years.min(), last=years.max())
    return years


def _gregorian_days(year: Ints, month: Ints, day: Ints) -> Any:
    """Return dates as datetime64, with NaT where there is no such day."""
    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    real = (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months)
    return np.where(real, days, np.datetime64("NaT", "D"))


def _days_of_360(year: Ints, month: Ints, day: Ints) -> Any:
    """Return dates in the 360-day calendar, if they fit it and include 30 February; else None."""
    fits = (month >= 1) & (month <= 12) & (day >= 1) & (day <= 30)
    if not (fits.all() and ((month == 2) & (day == 30)).any()):
        return None
    import cftime

    notes.remark("360-day-calendar", "The dates include 30 February, so the calendar is 360_day.")
    return np.array([cftime.Datetime360Day(*row) for row in zip(year, month, day, strict=True)])


class DateParts(NamedTuple):
    """The parts of each row's date, from the columns of a table or the coordinates of an array."""

    names: Mapping[str, str]  # of the column or coordinate that has each role
    numbers: Callable[[str], Floats]  # reads the part with a role; NaN is no number
    place: Callable[[int, str], str]  # says where a row's part is, for a message
    split_years: bool = False  # the years are written like 1990/91
    series: Sequence[Any] = ()  # keys, such as the station, within which the rows keep their order

    def whole_numbers(self, role: str) -> Ints:
        """Return a part, which must hold a whole number in every row."""
        numbers = self.numbers(role)
        self.refuse(role, ~(np.abs(numbers) < 1e6) | (numbers != np.rint(numbers)), "whole number")
        return np.asarray(numbers, dtype=np.int64)

    def refuse(self, role: str, bad: Bools, what: str) -> None:
        """Raise an error that names the first `bad` row, if there is one."""
        if bad.any():
            raise ExtremofitError(
                f"the time at {self.place(int(bad.argmax()), role)} is missing or not a {what}; "
                "correct it or remove that row"
            )


class WaterYear(NamedTuple):
    """The month in which a record's years begin, and the calendar year that names them."""

    first_month: int = 1
    named_by_end: bool = False

    def calendar_years(self, years: Ints, months: Ints) -> Ints:
        """The calendar year of each month."""
        return years + (months < self.first_month) - (self.named_by_end and self.first_month > 1)

    def __str__(self) -> str:
        month = _MONTH_NAMES[self.first_month - 1 - self.named_by_end][:3].title()
        return f"ends {month}" if self.named_by_end else f"starts {month}"


def choose_parts(roles: Mapping[Any, str | None], cells: Callable[[Any], Any]) -> dict[str, Any]:
    """Return the name that gives each part of a date, from the year down.

    Calendar years go before water years, and days of the month before days of the year.
    """

    def rank(name: Any) -> bool:
        if roles[name] != "day":
            return is_water_year(str(name))
        beyond = pd.to_numeric(pd.Series(cells(name)), errors="coerce").max() > 31
        return bool(beyond) == ("month" in roles.values())

    found = {role: [name for name in roles if roles[name] == role] for role in CLOCK_ROLES}
    return {r: min(own, key=rank) if own[1:] else own[0] for r, own in found.items() if own}


def part_number(role: str, text: str) -> int | None:
    """Return the number of a month's name, or the first year of a label such as 1990/91."""
    return month_number(text) if role == "month" else split_year(text) if role == "year" else None


def calendar_days(parts: DateParts, options: ReadingOptions, *, strict: bool = False) -> Any:
    """Return dates from the year, the month, and the day, dekad or pentad of the month or year.

    A day that the calendar lacks is NaT. If `strict`, it is refused unless years have 360 days.
    """
    seconds: Any = 0
    if parts.names.keys() == {"year", "day"}:  # loggers write noon of 1 January as 1.5
        whole, fraction = np.divmod(parts.numbers("day"), 1)
        numbers = {"year": parts.numbers("year"), "day": whole}
        parts, seconds = parts._replace(numbers=numbers.__getitem__), 60 * np.rint(1440 * fraction)
    year = with_centuries(parts.whole_numbers("year"))
    parts.refuse("year", (year < 0) | (year > 9999), "year of up to four digits")
    within = next((role for role in _IN_MONTH if role in parts.names), "")
    count = parts.whole_numbers(within) if within else np.ones_like(year)
    most, length = _IN_MONTH[within or "day"]
    if "month" in parts.names and np.median(count) <= most:
        month, day = parts.whole_numbers("month"), 1 + length * (count - 1)
        parts.refuse("month", (month < 1) | (month > 12), "month")
        parts.refuse(within, (count < 1) | (count > most), f"{within} of a month")
        year = _water_year(parts, (year, month, day), options).calendar_years(year, month)
        dates = _gregorian_days(year, month, day)
        if strict and np.isnat(dates).any():
            if (days := _days_of_360(year, month, day)) is not None:
                return days
            row = int(np.isnat(dates).argmax())
            raise ExtremofitError(
                f"{year[row]:04}-{month[row]:02}-{day[row]:02} at {parts.place(row, within)} is "
                "not a date; correct it or remove that row"
            )
        return dates.astype("M8[s]")
    own = _water_year(parts, None, options) if within else WaterYear()
    if within in ("dekad", "pentad"):
        parts.refuse(within, (count < 1) | (count > 365 // length), f"{within} of a year")
        month, day = _starts_of_periods(within, count, own.first_month)
        return _gregorian_days(own.calendar_years(year, month), month, day).astype("M8[s]")
    month = np.full_like(year, own.first_month)
    start = _gregorian_days(own.calendar_years(year, month), month, np.ones_like(year))
    dates = start + (count - 1).astype("m8[D]")
    absent = (count < 1) | (dates >= start.astype("M8[M]") + np.timedelta64(12, "M"))
    parts.refuse("day", absent & strict, "day of that year, counted from 1")
    return np.where(absent, np.datetime64("NaT", "D"), dates) + np.asarray(seconds).astype("m8[s]")


def _starts_of_periods(role: str, count: Ints, first_month: int) -> tuple[Ints, Ints]:
    """The month and day on which each dekad or pentad of the year begins."""
    most, length = _IN_MONTH[role]
    # A year has six pentads in each month, or else 73, of which one holds the leap day.
    if role == "pentad" and count.max() != 72:
        days = pd.date_range(f"2001-{first_month}-1", periods=73, freq="5D")[count - 1]
        return days.month.to_numpy(np.int64), days.day.to_numpy(np.int64)
    months, rest = np.divmod(count - 1, most)
    return (first_month - 1 + months) % 12 + 1, 1 + length * rest


def _water_year(parts: DateParts, dates: Any, options: ReadingOptions) -> WaterYear:
    """What the years mean: by the option, else by the order of the months.

    `dates` are the year, month and day of each row, or None if there are no months.
    """
    if options.water_year is not None:
        return _stated_water_year(options.water_year)
    name, split = parts.names["year"], parts.split_years
    first = 1 if dates is None else _first_month(parts.series, *dates[:2])
    if first == 1:
        keys = options.dims if options.declared else ()
        if split or any(is_water_year(str(word)) for word in (name, *keys)):
            raise ExtremofitError(
                f"{name!r} holds water years, and the order of the rows does not tell when they "
                f"begin; pass water_year='{WaterYear(10, not split)}' or the like"
            )
        return WaterYear()
    year, month, day = dates
    leap_days = (month == 2) & (day == 29)
    readings = [WaterYear(first, by_end) for by_end in ([False] if split else [True, False])]
    leap_years = {own: set(own.calendar_years(year, month)[leap_days].tolist()) for own in readings}
    own, *other = [r for r in readings if all(map(calendar.isleap, leap_years[r]))] or readings
    about = {"month": _MONTH_NAMES[first - 1][:3].title(), "own": Option("water_year", str(own))}
    template = "The years begin in {month}, and were read as with {own}"
    if other:
        template += ", which names each after its end; {other} dates them all a year later."
        notes.warn("water-years", template, **about, other=Option("water_year", str(other[0])))
    else:
        notes.remark("water-years", template + ".", **about)
    return own


def _stated_water_year(text: Any) -> WaterYear:
    verb, _, word = fold(text).partition(" ")
    month = int(word) if word.isdecimal() else month_number(word)
    if verb not in ("starts", "ends") or month is None or not 1 <= month <= 12:
        raise ExtremofitError(
            f"water_year={text!r} is not understood; say what happens in the calendar year that "
            "gives it its name, as in water_year='ends Sep' or water_year='starts Oct'"
        )
    return WaterYear(month % 12 + 1, True) if verb == "ends" else WaterYear(month)


def _first_month(series: Sequence[Any], years: Ints, months: Ints) -> int:
    """The month from which each year's rows run in order, if January follows December in it."""
    rows = pd.DataFrame(dict(enumerate([*series, years])))
    keys = list(rows.columns)
    rows = rows.assign(month=months).drop_duplicates()
    before = rows.groupby(keys, dropna=False, observed=True)["month"].shift()
    before, after = before.dropna().to_numpy(), rows["month"][pd.notna(before)].to_numpy()
    if not ((before == 12) & (after == 1)).any():
        return 1
    in_order = (m for m in range(12, 1, -1) if np.all((before - m) % 12 < (after - m) % 12))
    first = next(in_order, 1)
    # A pivot table can list calendar years in this order. They then leave the shorter record.
    spans = (np.ptp(12 * WaterYear(m).calendar_years(years, months) + months) for m in (first, 1))
    return first if next(spans) <= next(spans) else 1
