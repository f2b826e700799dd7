"""Which column of a table holds times, stations, coordinates, flags or values."""

import re
from collections import Counter
from collections.abc import Mapping
from fnmatch import fnmatchcase
from itertools import pairwise, takewhile
from typing import Any

import numpy as np
import pandas as pd

from extremofit._core import ExtremofitError, Option, name_some
from extremofit.io import notes
from extremofit.io.lattice import regular_cells
from extremofit.io.names import (
    CLOCK_ROLES,
    PLACE_ROLES,
    find_name,
    fold,
    is_flag,
    role_of_name,
    split_unit,
    words_of,
)
from extremofit.io.options import ReadingOptions
from extremofit.io.tables.cells import RawTable, is_unnamed, parse_number
from extremofit.io.time import clock_seconds, is_date

Roles = dict[str, str | None]

_TIMED = ("time", "replicate", *CLOCK_ROLES)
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
_OF_ROWS = ("time", "replicate", "counter", *CLOCK_ROLES)
_MOST_FLAG_VALUES = 12


def column_roles(table: RawTable, options: ReadingOptions) -> Roles:
    """The role of each column, by `dims`, its name or its content; None for possible values."""
    wanted = [] if options.variable is None else _matching(table, options.variable)
    roles = with_declared(*_by_name(table, wanted, options))
    if all(holds_clock_times(table, name) for name in named(roles, *_TIMED)):
        for name in table.names[:8]:
            if roles[name] in (None, "counter") and holds_dates(table, name):
                roles[name] = "time"
                break
    if table.is_numbered:
        roles |= _by_order(table, roles, wanted)
    elif named(roles, "year", "hour"):
        roles |= _by_letter(table, roles, wanted)
    if not named(roles, "station", "x", "lon") and (
        found := _station_column(table, roles, options)
    ):
        roles[found] = "station"
    return roles


def _by_name(
    table: RawTable, wanted: list[str], options: ReadingOptions
) -> tuple[Roles, dict[str, str]]:
    """The roles that the names suggest, and role -> column for those that `dims` gives."""
    roles: Roles = {name: role_of_name(name) for name in table.names}
    # X1 and X2 are coordinates, but not the first of R's X1 to X9.
    stems = Counter(found[1] for n in roles if (found := re.fullmatch(r"(\D)\d+", fold(n))))
    for name in table.names:
        listed = stems[fold(name).rstrip("0123456789")] > 3 and name[-1].isdigit()
        if roles[name] and (
            listed or name in wanted or _holds_measurements(table, name, roles, options)
        ):
            roles[name] = None
    declared = options.declared
    if options.dims is not None and not isinstance(options.dims, Mapping):
        declared = _roles_in_order(table, options.dims)
        roles = {name: None if role in ("x", "y", "z") else role for name, role in roles.items()}
    if "year" in declared and "time" not in declared:
        roles |= {n: "counter" for n in named(roles, "time") if not holds_clock_times(table, n)}
    of_stations = (*PLACE_ROLES, "station", "replicate") if options.stations is not None else ()
    return roles, {
        role: find_column(table, column, "dims")
        for role, column in declared.items()
        if role not in of_stations or has_column(table, column)
    }


def with_declared(roles: Roles, declared: Mapping[str, str]) -> Roles:
    """Give each declared role to its column, and take it and its rivals from all others."""
    rivals = {*declared, *(CLOCK_ROLES if "time" in declared else ())}
    for pair, other in ({"lon", "lat"}, {"x", "y"}), ({"x", "y"}, {"lon", "lat"}):
        rivals |= other if pair <= declared.keys() else set()
    # A coordinate that is not used is still no measurement.
    spare = {role: "counter" if role in PLACE_ROLES else None for role in rivals - {*declared}}
    roles = {name: spare.get(own) if own in rivals else own for name, own in roles.items()}
    return roles | {name: role for role, name in declared.items()}


def _by_letter(table: RawTable, roles: Roles, wanted: list[str]) -> Roles:
    """The parts of a date whose names mean that only in their place, as in YY MM DD hh mm."""
    found: Roles = {}
    order = ["year", *_PARTS]
    for before, name in pairwise(table.names):
        last = found.get(before, roles[before])
        role = order[order.index(last) + 1] if last in order[:-1] else None
        if role and fold(name) in _PARTS[role][2].split() and not named(roles, role):
            known = site_columns(roles) + named(roles | found, "time", *order[: order.index(role)])
            if name not in wanted and _tells_apart(table, known, name, *_PARTS[role][:2]):
                found[name] = role
    return found


def _by_order(table: RawTable, roles: Roles, wanted: list[str]) -> Roles:
    """The roles in a table without a header: the station, then the date from the year down."""
    found: Roles = {}
    if not named(roles, *_TIMED):
        dates = (_date_from(table, at, wanted) for at in range(min(len(table.names) - 2, 4)))
        found = next(
            (date for date in dates if len(date) > 1 and not any(map(roles.get, date))), {}
        )
    timed = named(roles | found, *_TIMED)
    if timed and not named(roles, "station", "x", "lon") and len(table) > 2:
        ahead = [name for name in table.names[: table.names.index(timed[0])] if name not in wanted]
        codes = [name for name in ahead if not roles[name] and _holds_codes(table, name)]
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


def _readable(table: RawTable, name: str, decimal: str = ".") -> Any:
    """The number in each cell of a column, or NaN."""
    codes, distinct = pd.factorize(table.frame[name])
    texts = (str(cell) for cell in distinct.tolist())
    numbers = [parse_number(re.sub(r"^(\d)\.(\d{3})$", r"\1\2", text), decimal) for text in texts]
    return np.array([*numbers, None], dtype=np.float64)[codes]


def _within(table: RawTable, name: str, low: int, high: int) -> bool:
    """Whether a column holds whole numbers of a range, but for a few that reading will report."""
    numbers = _readable(table, name)
    fits = (low <= numbers) & (numbers <= high) & (numbers == np.rint(numbers))
    return bool(fits.sum() > 0.95 * len(numbers))


def _tells_apart(table: RawTable, known: list[str], name: str, low: int, high: int) -> bool:
    """Whether a column of whole numbers is needed, since the `known` ones repeat."""
    return _within(table, name, low, high) and 3 * table.frame.duplicated(known).sum() > len(table)


def _holds_codes(table: RawTable, name: str) -> bool:
    whole = np.isnan(_readable(table, name)).mean() > 0.5 or _within(table, name, 0, 10**18)
    return whole and 2 * table.frame[name].nunique() <= len(table)


def _station_column(table: RawTable, roles: Roles, options: ReadingOptions) -> str | None:
    """The column, whatever its name, that tells apart the rows of one time, as `melt` leaves it."""
    timed, free = named(roles, *_TIMED), named(roles, None, "counter")
    for name in free:
        if _STATION_CODE.search(" ".join(words_of(name))) and _holds_codes(table, name):
            return name
    if not timed or len(free) < 2 or 2 * table.frame.duplicated(timed).sum() < len(table) - 2:
        return None
    if options.stations is None:
        found = [name for name in free if not table.holds_numbers(name)]
    elif options.stations.knows(free):
        return None
    else:
        found = [name for name in free if options.stations.knows(list(set(table.texts(name))))]
    found = [name for name in found if not table.frame.duplicated([*timed, name]).any()]
    return found[0] if found and table.frame.duplicated(timed).any() else None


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


def chosen_columns(table: RawTable, variable: Any) -> list[str]:
    """The columns that `variable` names: one, a list, several with commas between, or a pattern."""
    found = []
    for wanted in _items(table, variable):
        found += _matching(table, [wanted]) or [find_column(table, wanted, "variable")]
    return list(dict.fromkeys(found))


def _items(table: RawTable, variable: Any) -> list[Any]:
    if isinstance(variable, str) and not has_column(table, variable):
        return list(variable.split(","))
    return list(variable or [""]) if isinstance(variable, list | tuple) else [variable]


def _matching(table: RawTable, variable: Any) -> list[str]:
    found = []
    for wanted in _items(table, variable):
        if has_column(table, wanted):
            found.append(find_column(table, wanted, "variable"))
        elif "*" in str(wanted):
            found += [name for name in table.names if fnmatchcase(fold(name), fold(wanted))]
    return found


def is_station(name: str, options: ReadingOptions) -> bool:
    """Whether the table of stations lists a station of this name."""
    return options.stations is not None and bool(options.stations.knows([name]))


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


def _roles_in_order(table: RawTable, dims: tuple[Any, ...]) -> dict[str, Any]:
    """Read a plain list of columns: familiar names mean what they say, the rest x, y and time."""
    names = [find_column(table, dim, "dims") for dim in dims]
    roles = {role_of_name(name): name for name in names}
    roles = {"time" if role in CLOCK_ROLES else role: name for role, name in roles.items()}
    known = {role: name for role, name in roles.items() if role not in (None, "counter")}
    free = [role for role in ("x", "y", "time") if role not in known]
    others = [name for name in names if name not in known.values()]
    if others and len(others) != len(free):
        raise ExtremofitError(
            f"dims does not say what the column {others[0]!r} holds; pair roles with columns, as "
            f"in dims='time={others[0]}' or dims='station={others[0]}'"
        )
    return {str(role): name for role, name in known.items()} | dict(zip(free, others, strict=False))


def holds_dates(table: RawTable, name: str) -> bool:
    """Whether a column holds dates or durations, as such or as text."""
    column = table.frame[name]
    if column.dtype.kind != "O":
        return bool(column.dtype.kind in "mM")
    cells = column.dropna().iloc[:20].tolist()
    dated = [hasattr(cell, "month") or _is_date(str(cell).strip()) for cell in cells]
    return bool(cells) and sum(dated) > len(cells) / 2


def _is_date(text: str) -> bool:
    """Digits alone are more often a station's number, unless they begin with a year and a month."""
    return bool(_DIGITS.fullmatch(text)) if text.isdecimal() else is_date(text)


def named(roles: Roles, *wanted: str | None) -> list[str]:
    """The columns that have one of the roles."""
    return [name for name, role in roles.items() if role in wanted]


def refuse_unnamed_stations(table: RawTable, roles: Roles, used: list[str]) -> None:
    """Refuse a table in which a column of numbers tells apart the rows of one time."""
    if not used or 2 * table.frame.duplicated(used).sum() < len(table) - 2 or len(table) < 4:
        return
    for name in named(roles, None, "counter"):
        if _holds_codes(table, name) and not table.frame.duplicated([*used, name]).any():
            raise ExtremofitError(
                f"times are repeated in {table.source}, and the column {name!r} tells their rows "
                f"apart; if it holds the stations, pass dims='station={name}'"
            )


def site_columns(roles: Roles) -> list[str]:
    """The columns that say where a row was observed."""
    return named(roles, "station", "x", "y", "lon", "lat")


def holds_clock_times(table: RawTable, name: str) -> bool:
    """Whether a column holds times of day, like 18:30."""
    return any(clock_seconds(str(cell)) is not None for cell in table.frame[name].iloc[:3])


def series_columns(
    table: RawTable, roles: Roles, used: list[str], options: ReadingOptions
) -> list[str]:
    """The series of a wide table, whose columns `used` give the times."""
    if options.variable is not None:
        return chosen_columns(table, options.variable)
    free = [name for name in _filled(table, table.names) if name not in used]
    names = [name for name in free if roles[name] not in _OF_ROWS or len(table.names) == 1]
    measured = set(_measured(table, names))
    names = [name for name in names if name in measured or is_station(name, options)]
    if not names:
        raise ExtremofitError(
            f"found no column of values in {table.source}, whose columns are "
            f"{name_some(table.names)}; name one that holds numbers with variable='NAME'"
        )
    if spare := list(pd.Index(free).difference(names, sort=False)):
        say = notes.remark if all(roles[name] in _OF_ROWS for name in spare) else notes.warn
        say("columns-left-out", _LEFT_OUT, columns=name_some(spare, 20))
    return names


def value_columns(table: RawTable, roles: Roles, options: ReadingOptions) -> list[str]:
    """The columns that could hold the values of a long table."""
    if options.variable is not None:
        return chosen_columns(table, options.variable)
    names = _filled(table, named(roles, None, "z"))
    names = [name for name in names if not (table.is_numbered and table.blank(name).all())]
    measured = [name for name in names if roles[name] is None or _is_stage(table, roles, name)]
    found = _measured(table, measured)
    return (
        found
        if not all(_is_quality_flag(table, name) for name in found)
        else named(roles, "z") or found
    )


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
    sites, times = site_columns(roles), named(roles, "time", "replicate", *CLOCK_ROLES)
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
