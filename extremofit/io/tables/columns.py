"""Which column of a table holds times, stations, coordinates, flags or values; each row's time."""

import re
from collections import Counter
from collections.abc import Mapping
from fnmatch import fnmatchcase
from functools import partial
from itertools import pairwise, takewhile
from typing import Any

import numpy as np
import pandas as pd

from extremofit._core import ExtremofitError, Option, name_some
from extremofit.io import notes
from extremofit.io.coordinates import regular_cells
from extremofit.io.dates import (
    CLOCK_SECONDS,
    DAY,
    DateParts,
    as_stamps,
    calendar_days,
    choose_parts,
    clock_seconds,
    full_years,
    is_date,
    part_number,
    split_year,
    with_centuries,
)
from extremofit.io.names import (
    CLOCK_ROLES,
    MAP_ROLES,
    PLACE_ROLES,
    ROW_ROLES,
    find_name,
    fold,
    is_flag,
    named,
    role_of_name,
    split_unit,
    tidy,
    words_of,
)
from extremofit.io.options import ReadingOptions
from extremofit.io.tables.cells import RawTable, is_number, is_unnamed, parse_number

Roles = dict[str, str | None]
_DIGITS = re.compile(r"(1[6-9]|2[0-2])\d\d(0[1-9]|1[0-2])[0-3]\d(\d\d){0,3}")
_STATION_CODE = re.compile(r"\b(station|site|gau?ge) (id|identifier|no|number|code|name)\b")
# The parts of a date in their usual order, with their ranges and the letters that can mean them.
_PARTS = {
    "month": (1, 12, "m mm"),
    "day": (1, 31, "d"),
    "hour": (0, 24, "h"),
    "minute": (0, 59, "m mm mi mn min"),
}
_LEFT_OUT = "Columns that hold no measurements were left out: {columns}."
_MOST_FLAG_VALUES = 12


def column_roles(table: RawTable, options: ReadingOptions) -> Roles:
    """The role of each column, by `dims`, its name or its content; None for possible values."""
    wanted = chosen_columns(table, options.variable, strict=False)
    roles = _by_name(table, wanted, options)
    if all(_holds_clock_times(table, name) for name in named(roles, *ROW_ROLES)):
        free = (name for name in table.names[:8] if roles[name] in (None, "counter"))
        if dates := next((name for name in free if holds_dates(table, name)), None):
            roles[dates] = "time"
    if table.is_numbered:
        roles |= _by_order(table, roles, wanted)
    elif named(roles, "year", "hour"):
        roles |= _by_letter(table, roles, wanted)
    if not named(roles, "station", "x", "lon"):
        roles |= dict.fromkeys(_station_columns(table, roles, options)[:1], "station")
    if named(roles, "year"):
        roles = _beside_years(table, roles, options)
    return roles


def _beside_years(table: RawTable, roles: Roles, options: ReadingOptions) -> Roles:
    """The roles, with a time of plain numbers as the hour, or as a counter if it is needless."""
    declared, roles = options.declared, dict(roles)
    others = [name for name in named(roles, "time") if not _holds_clock_times(table, name)]
    plain = [name for name in others if not holds_dates(table, name)]
    for name in plain if named(roles, "day") else ():
        if not named(roles, "hour") and _is_clock(table, name, named(roles, *CLOCK_ROLES)):
            roles[name] = "hour"
    if "time" in declared:
        return roles
    known = [n for n in named(roles, "station", *MAP_ROLES, *ROW_ROLES) if n not in plain]
    is_needed = rows_recur(table, known + named(roles, "hour"))
    spare = others if "year" in declared else [] if is_needed else plain
    return roles | {name: "counter" for name in spare if roles[name] == "time"}


def _is_clock(table: RawTable, name: str, dates: list[str]) -> bool:
    """Whether numbers called "time" are times of day. A counter runs on from date to date."""
    if split_unit(name)[0] not in ("time", "zeit", "tijd"):
        return False
    days = [table.frame[own].to_numpy() for own in dates]
    moves = np.sign(pd.Series(_readable(table, name)).groupby(days, sort=False).min().diff())
    return not (moves.count() > 1 and abs(moves.mean()) > 0.9)


def _by_name(table: RawTable, wanted: list[str], options: ReadingOptions) -> Roles:
    """The roles that `dims` gives, and those that the other names suggest."""
    roles: Roles = {name: role_of_name(name) for name in table.names}
    # X1 and X2 are coordinates, but not the first of R's X1 to X9.
    stems = Counter(found[1] for n in roles if (found := re.fullmatch(r"(\D)\d+", fold(n))))
    for name in (name for name in table.names if roles[name]):
        listed = stems[fold(name).rstrip("0123456789")] > 3 and name[-1].isdigit()
        if listed or name in wanted or _holds_measurements(table, name, roles, options):
            roles[name] = None
    declared = options.declared
    for name in options.dims if isinstance(options.dims, tuple) else ():
        if (role := role_of_name(str(name))) is None:
            raise ExtremofitError(f"dims must say what {name!r} holds, as in dims='time={name}'")
        declared[role] = name
    if options.stations is not None:  # some may be columns of their table
        theirs = (*PLACE_ROLES, "station", "replicate")
        declared = {r: n for r, n in declared.items() if r not in theirs or has_column(table, n)}
    return with_declared(roles, {r: find_column(table, n, "dims") for r, n in declared.items()})


def with_declared(roles: Roles, declared: Mapping[str, str]) -> Roles:
    """Give each declared role to its column, and take it and its rivals from all others."""
    rivals = {*declared, *(CLOCK_ROLES if "time" in declared else ())}
    for pair, other in ({"lon", "lat"}, {"x", "y"}), ({"x", "y"}, {"lon", "lat"}):
        rivals |= other if pair <= declared.keys() else set()
    # A coordinate that is not used is still no measurement.
    spare = {role: "counter" if role in PLACE_ROLES else None for role in rivals - {*declared}}
    roles = {name: spare.get(own) if own in rivals else own for name, own in roles.items()}
    return roles | {name: role for role, name in declared.items()}


def _holds_measurements(table: RawTable, name: str, roles: Roles, options: ReadingOptions) -> bool:
    """Whether a column with a familiar name holds measurements, like "T", "u", "NO" or "WY"."""
    if is_station(name, options):
        return True
    if roles[name] == "year" and len(name) == 2 and named(roles, "time", "year")[0] != name:
        return not np.isnan(_readable(table, name)).all() and not _within(table, name, 1000, 3000)
    if roles[name] in (*CLOCK_ROLES, "counter", "station") and _belies_its_name(table, name, roles):
        return True
    lone_letter = roles[name] == "time" and len(split_unit(name)[0]) == 1
    doubtful = lone_letter or (roles[name] == "counter" and not is_unnamed(name))
    if not doubtful or holds_dates(table, name):
        return False
    if lone_letter and (len(table.names) == 1 or len(named(roles, "time", "year")) > 1):
        return True
    numbers = pd.to_numeric(table.frame[name], errors="coerce").dropna().to_numpy(np.float64)
    return bool((numbers != np.rint(numbers)).any()) and regular_cells(np.unique(numbers)) is None


def _belies_its_name(table: RawTable, name: str, roles: Roles) -> bool:
    """Whether numbers beside distinct dates are too erratic to count rows or be part of a date."""
    dated = [n for n in table.names[:8] if roles[n] == "time" or holds_dates(table, n)]
    if not dated or name in dated or table.frame[dated[0]].nunique() <= 0.6 * len(table):
        return False
    is_part = roles[name] in ("month", "day") and named(roles, "year")
    if is_part and not holds_dates(table, dated[0]) and _within(table, name, 1, 366):
        return False  # it is the calendar, with gaps that a counter does not show
    readings = _readable(table, name, "."), _readable(table, name, ",")
    numbers = max(readings, key=lambda own: np.isfinite(own).sum())
    known = np.flatnonzero(np.isfinite(numbers))
    numbers, distinct = numbers[known], np.unique(numbers[known])
    if len(distinct) < 3 or is_unnamed(name):
        return False
    if (distinct != np.rint(distinct)).any():
        return len(set(pairwise(numbers))) > 1.2 * len(distinct) or regular_cells(distinct) is None
    if roles[name] in ("station", "hour", "minute", "second"):  # of events, these are erratic too
        return False
    dates = map(str, table.frame[dated[0]].iloc[known[:50]])
    if all(f"{number:.0f}" in date for number, date in zip(numbers, dates, strict=False)):
        return False
    return len(set(pairwise(numbers))) > 3 * len(distinct) or bool((numbers <= 0).mean() > 0.2)


def _by_letter(table: RawTable, roles: Roles, wanted: list[str]) -> Roles:
    """The parts of a date whose names mean that only in their place, as in YY MM DD hh mm."""
    found: Roles = {}
    order = ["year", *_PARTS]
    for before, name in pairwise(table.names):
        last = found.get(before, roles[before])
        role = order[order.index(last) + 1] if last in order[:-1] else None
        if role and fold(name) in _PARTS[role][2].split() and not named(roles, role):
            known = named(roles | found, "station", *MAP_ROLES, "time", *order[: order.index(role)])
            if name not in wanted and _tells_apart(table, known, name, *_PARTS[role][:2]):
                found[name] = role
    return found


def _by_order(table: RawTable, roles: Roles, wanted: list[str]) -> Roles:
    """The roles in a table without a header: the station, then the date from the year down."""
    found: Roles = {}
    if not named(roles, *ROW_ROLES):
        dates = (_date_from(table, at, wanted) for at in range(min(len(table.names) - 2, 4)))
        found = next((own for own in dates if len(own) > 1 and not any(map(roles.get, own))), {})
    timed = named(roles | found, *ROW_ROLES)
    if timed and not named(roles, "station", "x", "lon") and len(table) > 2:
        ahead = [name for name in table.names[: table.names.index(timed[0])] if name not in wanted]
        codes = [name for name in ahead if not roles[name] and holds_codes(table, name)]
        if codes and not table.frame.duplicated([codes[0], *timed]).all():
            found = {codes[0]: "station"} | found
    if found:
        numbers = ",".join(f"{role}={name.split()[-1]}" for name, role in found.items())
        template = "The columns were told by their order, as with {dims}."
        notes.remark("roles-assumed", template, dims=Option("dims", numbers))
    return found


def _date_from(table: RawTable, at: int, wanted: list[str]) -> Roles:
    """The columns from `at` on that run like a year, its month, its day and so on."""
    year, *rest = [*takewhile(lambda name: name not in wanted, table.names[at:-1])] or [""]
    if not rest or not (_within(table, year, 1600, 2299) or _within(table, year, 0, 99)):
        return {}
    found: Roles = {year: "year"}
    for name, (role, (low, high, _)) in zip(rest, _PARTS.items(), strict=False):
        if not _tells_apart(table, [*table.names[:at], *found], name, low, high):
            break
        found[name] = role
    if len(found) == 1 and _within(table, rest[0], 1, 366) and 365 in _readable(table, rest[0]):
        found[rest[0]] = "day"
    # Small counts can pass for a date, but they do not come in order.
    parts = np.column_stack([_readable(table, name) for name in found])
    parts = parts[~np.isnan(parts).any(axis=1)]
    rises = np.diff(parts @ 1000.0 ** -np.arange(len(found))) >= 0
    whole_years = len(found) > 2 or parts[:, -1].max() >= 12
    return found if whole_years and len(rises) > 1 and rises.mean() > 0.9 else {}


def _station_columns(table: RawTable, roles: Roles, options: ReadingOptions) -> list[str]:
    """The columns, of any name, that tell apart the rows of one time, as `melt` leaves them."""
    timed, free = named(roles, *ROW_ROLES), named(roles, None, "counter")
    coded = (name for name in free if _STATION_CODE.search(" ".join(words_of(name))))
    if found := [name for name in coded if holds_codes(table, name)]:
        return found
    if not timed or len(free) < 2 or not rows_recur(table, timed):
        return []
    if options.stations is None:
        found = [name for name in free if not table.holds_numbers(name)]
    elif not options.stations.knows(free):
        found = [name for name in free if options.stations.knows(list(set(table.texts(name))))]
    return [name for name in found if not table.frame.duplicated([*timed, name]).any()]


def rows_recur(table: RawTable, names: list[str]) -> bool:
    """Whether about half of the rows or more repeat an earlier one in these columns."""
    return bool(2 * table.frame.duplicated(names).sum() >= max(len(table) - 2, 1))


def _readable(table: RawTable, name: str, decimal: str = ".") -> Any:
    """The number in each cell of a column, or NaN. A year may be written like 1.999."""

    def read(cell: Any) -> float | None:
        return parse_number(re.sub(r"^(\d)\.(\d{3})$", r"\1\2", str(cell)), decimal)

    return table.each(name, read, None, np.float64)


def _within(table: RawTable, name: str, low: int, high: int) -> bool:
    """Whether a column holds whole numbers of a range, but for a few that reading will report."""
    numbers = _readable(table, name)
    fits = (low <= numbers) & (numbers <= high) & (numbers == np.rint(numbers))
    return bool(fits.sum() > 0.95 * len(numbers))


def _tells_apart(table: RawTable, known: list[str], name: str, low: int, high: int) -> bool:
    """Whether a column of whole numbers is needed, since the `known` ones repeat."""
    return _within(table, name, low, high) and 3 * table.frame.duplicated(known).sum() > len(table)


def holds_codes(table: RawTable, name: str) -> bool:
    whole = np.isnan(_readable(table, name)).mean() > 0.5 or _within(table, name, 0, 10**18)
    return whole and 2 * table.frame[name].nunique() <= len(table)


def holds_dates(table: RawTable, name: str) -> bool:
    """Whether a column holds dates or durations, as such, as text or like 20240131."""
    column = table.frame[name]
    if column.dtype.kind not in "Oiuf":
        return bool(column.dtype.kind in "mM")
    cells = column.dropna().iloc[:20].tolist()
    dated = [hasattr(cell, "month") or _is_date(tidy(cell)) for cell in cells]
    return bool(cells) and sum(dated) > len(cells) / 2


def _is_date(text: str) -> bool:
    """Digits alone are more often a station's number, unless they begin with a year and a month."""
    return bool(_DIGITS.fullmatch(text)) if text.isdecimal() else is_date(text)


def _holds_clock_times(table: RawTable, name: str) -> bool:
    """Whether a column holds times of day, like 18:30."""
    return any(clock_seconds(str(cell)) is not None for cell in table.frame[name].iloc[:3])


def is_station(name: str, options: ReadingOptions) -> bool:
    """Whether the table of stations lists a station of this name."""
    return options.stations is not None and bool(options.stations.knows([name]))


def find_column(table: RawTable, wanted: Any, option: str) -> str:
    """The column of this name or, in a table without a header, of this number."""
    numbered = table.is_numbered and str(wanted).isdecimal()
    return str(find_name(f"column {wanted}" if numbered else wanted, table.names, option))


def has_column(table: RawTable, wanted: Any) -> bool:
    """Whether `find_column` finds one."""
    try:
        find_column(table, wanted, "dims")
    except ExtremofitError:
        return False
    return True


def chosen_columns(table: RawTable, variable: Any, *, strict: bool = True) -> list[str]:
    """The columns that `variable` names: one, a list, several with commas between, or a pattern.

    If `strict`, a name that no column has is refused.
    """
    if isinstance(variable, str) and not has_column(table, variable):
        variable = variable.split(",")
    items = (variable or [""]) if isinstance(variable, list | tuple) else [variable]
    found = []
    for wanted in () if variable is None else items:
        pattern, exact = fold(wanted), has_column(table, wanted)
        if "*" in pattern and not exact and (alike := matching(table.names, pattern)):
            found += alike
        elif exact or strict:
            found.append(find_column(table, wanted, "variable"))
    return list(dict.fromkeys(found))


def matching(names: list[str], pattern: str) -> list[str]:
    """The names that fit a pattern such as "*_flow"."""
    return [name for name in names if fnmatchcase(fold(name), fold(pattern))]


def series_columns(table: RawTable, roles: Roles, used: Any, options: ReadingOptions) -> list[str]:
    """The series of a wide table, whose columns `used` give the times."""
    if options.variable is not None:
        return chosen_columns(table, options.variable)
    free = [name for name in _filled(table, table.names) if name not in used]
    of_rows = named(roles, "counter", *ROW_ROLES) if len(table.names) > 1 else []
    names = [name for name in free if name not in of_rows]
    measured = set(_measured(table, names))
    names = [name for name in names if name in measured or is_station(name, options)]
    if not names:
        raise ExtremofitError(
            f"found no column of values in {table.source}, whose columns are "
            f"{name_some(table.names)}; name one that holds numbers with variable='NAME'"
        )
    if spare := list(pd.Index(free).difference(names, sort=False)):
        say = notes.remark if set(spare) <= set(of_rows) else notes.warn
        say("columns-left-out", _LEFT_OUT, columns=name_some(spare, 20))
    return names


def value_columns(table: RawTable, roles: Roles, options: ReadingOptions) -> list[str]:
    """The columns that could hold the values of a long table."""
    if options.variable is not None:
        return chosen_columns(table, options.variable)
    names = _filled(table, named(roles, None, "z"))
    names = [name for name in names if not (table.is_numbered and table.blank(name).all())]
    found = _measured(table, [n for n in names if roles[n] is None or _is_stage(table, roles, n)])
    only_flags = all(_is_quality_flag(table, name) for name in found)
    return (named(roles, "z") or found) if only_flags else found


def value_column(table: RawTable, roles: Roles, used: list[str], options: ReadingOptions) -> str:
    """The one column of values of a long table, whose columns `used` give the times."""
    found, others = value_columns(table, roles, options), _filled(table, named(roles, None))
    if not found and len(others) == 1:
        return others[0]  # reading it will name the first cell that is no number
    if len(found) != 1:
        raise ExtremofitError(
            f"{len(found) or 'none'} of the columns of {table.source} could hold the values "
            f"({name_some(found or table.names, 12)}); choose one, as in "
            f"variable={_likeliest(table, found)!r}"
        )
    spare = [name for name in others + named(roles, *CLOCK_ROLES) if name not in found + used]
    if spare and options.variable is None:
        notes.remark("columns-left-out", _LEFT_OUT, columns=name_some(spare, 20))
    return found[0]


def _filled(table: RawTable, names: list[str]) -> list[str]:
    return [name for name in names if not (is_unnamed(name) and table.blank(name).all())]


def _measured(table: RawTable, names: list[str]) -> list[str]:
    """The columns of numbers, without the flags, unless there is nothing else."""
    numeric = [name for name in names if table.holds_numbers(name)]
    return [name for name in numeric if not _is_quality_flag(table, name)] or numeric


def _is_quality_flag(table: RawTable, name: str) -> bool:
    """Whether a column is a flag both by its name and by its few whole numbers."""
    if not is_flag(name, {}):
        return False
    distinct = pd.Series(table.frame[name].unique())
    fractions = pd.to_numeric(distinct.astype(str).str.replace(",", "."), errors="coerce") % 1
    return len(distinct) <= min(_MOST_FLAG_VALUES, len(table) / 2 + 1) and not (fractions > 0).any()


def _is_stage(table: RawTable, roles: Roles, name: str) -> bool:
    """Whether a depth or a height is measured: it changes at a site, and is no axis."""
    sites, times = named(roles, "station", *MAP_ROLES), named(roles, *ROW_ROLES)
    if not times or 2 * table.frame.duplicated(sites + times).sum() >= len(table):
        return False
    heights = table.frame[[*sites, name]].dropna(subset=name).drop_duplicates()
    return bool(heights.duplicated(sites).any() if sites else len(heights) > 1)


def _likeliest(table: RawTable, names: list[str]) -> str:
    """An example for a message: never a flag, nor a code that stays put or counts up."""

    def merit(name: str) -> tuple[bool, int]:
        cells = table.frame[name].dropna()
        numbers = pd.to_numeric(cells, errors="coerce")
        changes = cells.ne(cells.shift()).sum()
        return not numbers.is_monotonic_increasing, min(cells.nunique(), changes // 10, 20)

    return max((name for name in names if not is_flag(name, {})), key=merit, default="NAME")


def row_labels(table: RawTable, roles: Roles, options: ReadingOptions) -> tuple[Any, list[str]]:
    """Each row's time or replicate, or None, and the columns that it came from."""
    times, parts = named(roles, "time"), date_parts(table, roles)
    if replicates := named(roles, "replicate"):
        return column_stamps(table, replicates[0], options, strict=False), replicates[:1]
    clocks = [name for name in times + named(roles, "hour") if _holds_clock_times(table, name)]
    dates = [name for name in times if name not in clocks]
    dates.sort(key=lambda name: not holds_dates(table, name))
    if "day" in parts.names and holds_dates(table, parts.names["day"]):
        dates.append(parts.names["day"])
    if not dates and "year" in parts.names and len(parts.names) > 1:
        days = calendar_days(parts, options, strict=True)
        stamps = pd.Index(days if days.dtype.kind == "O" else days.astype("datetime64[us]"))
        used = [name for role, name in parts.names.items() if role not in CLOCK_SECONDS]
    elif first := next(iter(dates or [*parts.names.values(), *clocks]), None):
        stamps = column_stamps(table, first, options, strict=not options.replicates)
        stamps, used = _across_centuries(stamps) if roles[first] == "year" else stamps, [first]
    else:
        return None, []
    if isinstance(stamps, pd.DatetimeIndex) and (stamps == stamps.normalize()).all():
        of_day = {name: role for role, name in parts.names.items() if role in CLOCK_SECONDS}
        for name in dates[1:2] if not of_day else ():  # unless it merely counts the rows
            repeats = table.frame.duplicated(named(roles, "station", *MAP_ROLES) + used).any()
            is_clock = repeats or _is_clock(table, name, used)
            of_day = {name: "hour"} if is_clock and not holds_dates(table, name) else {}
        seconds = _clock_times(table, clocks[0]) if clocks else _time_of_day(table, of_day)
        stamps, used = stamps + pd.to_timedelta(seconds, unit="s"), used + (clocks[:1] or [*of_day])
    return stamps, used


def column_stamps(table: RawTable, name: str, options: ReadingOptions, *, strict: bool) -> Any:
    """A column as time stamps. Unless `strict`, labels that are no times stay text."""
    column, place = table.frame[name].mask(table.blank(name)), partial(table.place, name=name)
    try:
        stamps = as_stamps(column, options.date_order, place)
    except ExtremofitError:
        texts = table.texts(name)
        # A few words among years are a row of totals, which is no replicate.
        timely = np.mean([is_number(text) or is_date(text) for text in set(texts)])
        if strict or column.hasnans or 0.5 < timely < 1:
            raise
        return pd.Index(texts, dtype=object)
    says_date = split_unit(name)[0] in ("date", "datum", "datetime", "yymmdd")
    if stamps.dtype.kind not in "fi" or not (says_date or options.date_order):
        return stamps
    if digits := _digits_of_dates(stamps, table.texts(name)[0]):
        parted = [re.sub(r"(..)(..)(.+)", r"\1/\2/\3", f"{n:0{digits}}") for n in stamps]
        return as_stamps(parted, options.date_order, place)
    if says_date and 10_000 < stamps.min() <= stamps.max() < 55_000:
        stamps = pd.Timestamp("1899-12-30") + pd.to_timedelta(np.rint(stamps * DAY), unit="s")
        template = "{column!r} was read as a spreadsheet's serial dates, from {first}."
        notes.remark("serial-dates", template, column=name, first=stamps.min())
    return stamps


def _digits_of_dates(numbers: Any, first: str) -> int | None:
    """The length of whole numbers like 991231 or 31121999, whose middle is a day or a month."""
    digits = max(len(str(numbers.max())), len(first) * first.isdecimal())
    if numbers.dtype.kind != "i" or numbers.min() <= 0 or digits not in (6, 7, 8):
        return None
    rest, end = np.divmod(numbers.to_numpy(), 100 if digits == 6 else 10_000)
    dated = (rest % 100 >= 1) & (rest % 100 <= 31) & (digits == 6 or (end >= 1600) & (end < 2300))
    return (6 if digits == 6 else 8) if dated.mean() > 0.95 else None


def _across_centuries(years: Any) -> Any:
    """A column of years alone, with their centuries if it runs from 99 on to 00."""
    if years.dtype.kind != "i" or not 0 <= years.min() <= years.max() < 100:
        return years
    before, after = years.unique(), pd.Index(full_years(years.unique().to_numpy()))
    in_order = [y.is_monotonic_increasing or y.is_monotonic_decreasing for y in (before, after)]
    return pd.Index(with_centuries(years.to_numpy())) if in_order == [False, True] else years


def date_parts(table: RawTable, roles: Mapping[str, str | None]) -> DateParts:
    """Return the columns that hold the parts of a date."""
    columns = choose_parts(roles, lambda name: table.frame[name])

    def numbers(role: str) -> Any:
        def by_name(text: str) -> float | None:
            return None if is_number(text) else part_number(role, text) or np.nan

        return table.numbers(columns[role], by_name)

    series = [table.frame[name].values for name in named(roles, "station", *MAP_ROLES)]
    if table.frame.index.nlevels > 1:  # files come in any order
        series.append(table.frame.index.codes[0])
    first_years = table.frame[columns["year"]].iloc[:1] if "year" in columns else []
    split = any(split_year(str(year)) for year in first_years)
    return DateParts(columns, numbers, lambda row, r: table.place(row, columns[r]), split, series)


def _clock_times(table: RawTable, name: str) -> Any:
    """The seconds since midnight in a column of times like 18:30."""
    seconds = table.each(name, lambda cell: clock_seconds(str(cell)), None, np.float64)
    if np.isnan(seconds).any():
        place = table.place(np.isnan(seconds).argmax(), name)
        raise ExtremofitError(f"the cell at {place} is not a time of day; write it like 18:30")
    return seconds


def _time_of_day(table: RawTable, roles: dict[str, str]) -> Any:
    """The seconds since midnight in columns of hours, minutes and seconds."""
    parts, seconds, most = date_parts(table, roles), np.zeros(len(table)), DAY
    for role in roles.values():
        numbers = parts.whole_numbers(role)
        own = numbers * CLOCK_SECONDS[role]
        if role == "hour" and np.mean(numbers >= 100) > 0.3:  # written like 1830
            own = np.where(numbers % 100 < 60, 3600 * (numbers // 100) + 60 * (numbers % 100), -1)
        parts.refuse(role, (own < 0) | (own > most), "time of day, like 18 or 1830")
        seconds, most = seconds + own, CLOCK_SECONDS[role]
    return seconds
