"""Parse time stamps from dates, text, numbers and the names of files or bands."""

import datetime as dt
import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from extremofit._core import ExtremofitError, Floats, Ints
from extremofit.io import notes
from extremofit.io.names import fold
from extremofit.io.time.axis import parse_duration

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
_FORMATS = {"dmy": "%d/%m/%Y", "mdy": "%m/%d/%Y"}
_DIGITS = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_YEARS = (1600, 2300)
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


class _WrittenDate(NamedTuple):
    """A date as it was written, before the order of day and month is settled."""

    numbers: tuple[int, int, int]
    orders: tuple[str, ...]  # the readings that its spelling allows
    seconds: float  # since midnight
    offset: float | None  # seconds ahead of UTC


def is_date(text: str) -> bool:
    """Whether text is spelled like a date."""
    return len(text) < 60 and _split(text) is not None


def month_number(name: str) -> int | None:
    """The month, from 1, that a word names."""
    return _MONTHS.get(fold(name))


def full_years(short: Ints) -> Ints:
    """Years of two digits as one record, which starts after the longest run that it lacks."""
    years = np.unique(short)
    gaps = np.diff(years, prepend=years[-1] - 100)
    first = years[gaps.argmax()] if gaps.max() > 1 else short[0]
    since = (short - first) % 100
    return np.asarray(first + since + (2000 if first + since.max() < 69 else 1900))


def gregorian_days(year: Ints, month: Ints, day: Ints) -> Any:
    """Return dates as datetime64, with NaT where there is no such day."""
    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    real = (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months)
    return np.where(real, days, np.datetime64("NaT", "D"))


def days_of_360(year: Ints, month: Ints, day: Ints) -> Any:
    """Return dates in the 360-day calendar, if they fit it and include 30 February; else None."""
    fits = (month >= 1) & (month <= 12) & (day >= 1) & (day <= 30)
    if not (fits.all() and ((month == 2) & (day == 30)).any()):
        return None
    import cftime

    notes.remark(
        "360-day-calendar",
        "The dates include 30 February, so they were read in the 360-day calendar.",
    )
    return np.array([cftime.Datetime360Day(*row) for row in zip(year, month, day, strict=True)])


def split_year(text: str) -> int | None:
    """The first year of a label such as 1990/91 or 1990-1991."""
    found = re.fullmatch(r"(\d{4}) ?[/\u2013-] ?(\d\d|\d{4})", text.strip())
    return int(found[1]) if found and str(int(found[1]) + 1).endswith(found[2]) else None


def clock_seconds(text: str) -> float | None:
    """The seconds since midnight of a time such as "14:30" or "2:30 PM"."""
    found = _CLOCK.match(fold(text))
    return _seconds(found) if found else None


def as_stamps(labels: Any, order: str | None, place: Callable[[int], str]) -> Any:
    """Turn labels into an index of dates, durations or numbers. `place` describes a row."""
    index = pd.Index(labels.infer_objects() if isinstance(labels, pd.Series) else labels)
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(np.asarray(index))
    if index.hasnans:
        raise ExtremofitError(
            f"the time is missing at {place(int(index.isna().argmax()))}; fill it in or remove "
            "that row"
        )
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if index.dtype.kind in "mM":
        return index if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) else _boxed(index)
    if index.dtype.kind in "fiu":
        return _from_numbers(np.asarray(index), place)
    if hasattr(index[0], "calendar"):
        return index
    codes, distinct = pd.factorize(index)

    def first_place(i: int) -> str:
        return place(int(np.argmax(codes == i)))

    texts = [(v.decode() if isinstance(v, bytes) else str(v)).strip() for v in distinct]
    return _from_text(texts, order, first_place)[codes]


def _boxed(index: Any) -> Any:
    """Arrow's dates as pandas' own."""
    return (pd.DatetimeIndex if index.dtype.kind == "M" else pd.TimedeltaIndex)(index.tolist())


def _from_numbers(numbers: Any, place: Callable[[int], str]) -> Any:
    if not np.isfinite(numbers).all():
        raise ExtremofitError(
            f"the time at {place(int(np.isfinite(numbers).argmin()))} is infinite"
        )
    if (numbers % 1).any() or np.abs(numbers).max() >= 2.0**63:
        return pd.Index(numbers.astype(np.float64))
    whole = pd.Index(numbers.astype(np.int64))
    low, high = str(whole.min()), str(whole.max())
    if (
        len(low) != len(high)
        or len(low) not in _DIGITS
        or not "1600" <= low[:4] <= high[:4] < "2300"
    ):
        return whole
    codes, distinct = pd.factorize(whole)
    hours = distinct % 100 if len(low) == 10 else 0  # apart, since some services write hour 24
    dates = pd.to_datetime(
        (distinct - hours).astype(str), format=_DIGITS[len(low)], errors="coerce"
    )
    bad = np.asarray(dates.isna() | (hours > 24))
    if bad.mean() > 0.05:
        return whole
    if bad.any():
        row = int(bad[codes].argmax())
        raise ExtremofitError(f"{whole[row]} at {place(row)} is no date, unlike the other times")
    notes.remark("numbers-as-dates", "Times such as {example} were read as dates.", example=low)
    return (dates + pd.to_timedelta(hours, unit="h"))[codes]


def _from_text(texts: list[str], order: str | None, place: Callable[[int], str]) -> Any:
    index = pd.Index(texts)
    if (dates := _by_formats(index, order, place)) is not None:
        return dates
    if len(texts) > 1 and all(map(split_year, texts)):  # 2000/01 and 2001/02 are no months
        return pd.Index(list(map(split_year, texts)))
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
    return _with_clock(_calendar_days(found, texts, order, place), found, texts, place)


def _by_formats(texts: Any, order: str | None, place: Callable[[int], str]) -> Any:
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
    readings = {
        name: pd.to_datetime(texts, format=day.replace("/", first[1]) + clock, errors="coerce")
        for name, day in _FORMATS.items()
        if order in (None, name)
    }
    days = {
        n: own.to_numpy().astype("datetime64[D]") for n, own in readings.items() if not own.hasnans
    }
    if not days:
        return None
    return readings[_one_order(days, list(texts), range(len(texts)), order, place)].as_unit("us")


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


def _calendar_days(
    written: list[_WrittenDate],
    texts: list[str],
    order: str | None,
    place: Callable[[int], str],
) -> Any:
    """The days, as datetime64 or in the 360-day calendar, in the one order that fits them all."""
    unsettled = [i for i, date in enumerate(written) if len(date.orders) > 1]
    orders = [order] if order else written[unsettled[0]].orders if unsettled else ["ymd"]
    readings = {name: gregorian_days(*_in_order(written, name).T) for name in orders}
    valid = {name: days for name, days in readings.items() if not np.isnat(days).any()}
    if not valid:
        best = min(readings, key=lambda name: np.isnat(readings[name]).sum())
        if (days := days_of_360(*_in_order(written, best).T)) is not None:
            return days
        row = int(np.isnat(readings[best]).argmax())
        raise ExtremofitError(
            f"{texts[row]!r} at {place(row)} is no date when read in the order {best!r}, as the "
            "other dates are; correct it, or pass another date_order ('dmy', 'mdy' or 'ymd')"
        )
    return valid[_one_order(valid, texts, unsettled, order, place)]


def _one_order(
    valid: dict[str, Any],
    texts: list[str],
    unsettled: Sequence[int],
    order: str | None,
    place: Callable[[int], str],
) -> str:
    """Choose among the orders of day, month and year that give `valid` days, or refuse to guess."""
    if "ymd" in valid and len(valid) > 1:  # two-digit years: days run faster than years do
        spans = {name: np.ptp(days) for name, days in valid.items()}
        valid = {name: valid[name] for name in valid if spans[name] <= 2 * min(spans.values())}
    if "dmy" in valid and all(re.match(r"\d+\.\s?\d+\.", texts[i]) for i in unsettled):
        valid = {"dmy": valid["dmy"]}  # nobody writes month.day.year
    (name, days), *others = valid.items()
    for other, rival in others:
        if (rival != days).any():
            row = int((rival != days).argmax())
            raise ExtremofitError(
                f"the date {texts[row]!r} at {place(row)} can be {days[row]} or {rival[row]}, and "
                f"no other date settles it; pass date_order={name!r} or date_order={other!r}"
            )
    if unsettled and not order:
        notes.remark(
            "date-order",
            "Dates were read like {text} = {date}.",
            text=texts[unsettled[-1]],
            date=days[unsettled[-1]],
        )
    return name


def _with_clock(
    days: Any, written: list[_WrittenDate], texts: list[str], place: Callable[[int], str]
) -> Any:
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
    """The dates that the labels spell, or None."""
    if labels.dtype.kind not in "fiu" or not (np.abs(numbers := np.asarray(labels)) < 1e8).all():
        return None
    parts = _parts_of_numbers(numbers.astype(np.float64), str(attrs.get("units", "")))
    dates = None if parts is None else _in_calendar(parts, str(attrs.get("calendar", "standard")))
    if dates is not None:
        template = "Times such as {example} were read as dates."
        notes.remark("numbers-as-dates", template, example=f"{numbers[0]:.12g}")
    return dates


def _parts_of_numbers(numbers: Floats, units: str) -> Any:
    """The year, month and day of each number, and the days that follow; None if it is no date."""

    def starts_with_year(digits: int) -> bool:
        return bool(
            _YEARS[0] <= numbers.min() / 10**digits <= numbers.max() / 10**digits < _YEARS[1]
        )

    if units.startswith("month as %Y%m"):
        return numbers // 100, numbers // 1 % 100, 1, 0
    # Without a unit, whole numbers of eight digits are left to `as_stamps`.
    if units.startswith("day as %Y%m%d") or (
        not units and starts_with_year(4) and (numbers % 1).any()
    ):
        return numbers // 10_000, numbers // 100 % 100, numbers // 1 % 100, numbers % 1
    days = numbers % 1000
    elapsed = parse_duration(units.partition(" since ")[0])
    if not elapsed and starts_with_year(3) and 1 <= days.min() <= days.max() < 367:
        return numbers // 1000, 1, 1, days - 1
    return None


def _in_calendar(parts: Any, calendar: str) -> Any:
    """Dates to the minute; None if the calendar lacks one of them."""
    import cftime

    real = calendar in ("standard", "gregorian", "proleptic_gregorian")
    make = dt.datetime if real else partial(cftime.datetime, calendar=calendar)
    rows = np.rint(np.column_stack(np.broadcast_arrays(*parts)) * (1, 1, 1, 1440)).astype(np.int64)
    try:
        return pd.Index([make(*day) + dt.timedelta(minutes=later) for *day, later in rows.tolist()])
    except ValueError:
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
