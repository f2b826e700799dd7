"""The sites of a table: each row's station or cell, the table of stations, and misspelt names."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from extremofit._core import ExtremofitError, Floats, Ints, name_some
from extremofit.data import space_names
from extremofit.io import notes
from extremofit.io.lattice import regular_cells
from extremofit.io.names import (
    PLACE_ROLES,
    ROLE,
    find_name,
    fold,
    role_of_name,
    split_unit,
    words_of,
)
from extremofit.io.options import ReadingOptions
from extremofit.io.space import (
    StationTable,
    as_degrees,
    length_unit,
    position_columns,
    unwrap_longitudes,
)
from extremofit.io.tables.cells import RawTable, is_unnamed
from extremofit.io.tables.columns import Roles, named, with_declared

_LEAST_FILLED = 0.1  # the share of a lattice that sites must occupy to count as a grid
_SHORTEST = 4  # letters or digits; in a shorter name, one of them is no slip
_LONGEST = 60
_RARE = 10  # times fewer values than another station
_CROWD = 30  # so many names that are alike are a system of codes


class RowSites(NamedTuple):
    """The site of each row of a long table, as a flat index into the axes of `shape`."""

    of_row: Ints
    shape: dict[str, int]
    coords: dict[str, xr.Variable]


def row_sites(table: RawTable, roles: Roles, times: Any, options: ReadingOptions) -> RowSites:
    """Find each row's site by its station's name, else by its coordinates."""
    columns = {} if options.stations is not None else position_columns(roles, options.coordinates)
    places = {name: table.coordinates(name, role) for name, role in columns.items()}
    stations = named(roles, "station")
    if columns and named(roles, "time"):  # an "id" that never recurs only counts the rows
        stations = [n for n in stations if fold(n) != "id" or not table.frame[n].is_unique]
    if stations:
        column = _best_names(table, stations, options)
        return _named_sites(*_station_names(table, column, times), places, columns)
    if not columns:
        raise ExtremofitError(
            f"stations were given, but no column of {table.source} names them; name that column "
            "with dims='station=NAME'"
        )
    for name, numbers in places.items():
        if not np.isfinite(numbers).all():
            place = table.place(int(np.isfinite(numbers).argmin()), name)
            raise ExtremofitError(
                f"the coordinate at {place} is missing; fill it in or remove that row"
            )
    for name in named(roles, "z")[:1]:  # a third axis, unless it is just the height of each site
        plane = pd.DataFrame(places)
        space = plane.assign(_z=table.frame[name].to_numpy())
        if space.duplicated().sum() < plane.duplicated().sum():
            places[name], columns[name] = table.coordinates(name, "z"), "z"
    return _placed_sites(places, columns)


def _best_names(table: RawTable, columns: list[str], options: ReadingOptions) -> str:
    """Of a code and a name, the one that the table of stations knows, or that tells most apart."""

    def merit(name: str) -> tuple[bool, int]:
        labels = list(set(table.texts(name)))
        return options.stations is not None and options.stations.knows(labels), len(labels)

    return max(columns, key=merit) if len(columns) > 1 else columns[0]


def _named_sites(index: Any, names: Any, places: dict[str, Any], roles: dict[str, str]) -> RowSites:
    coords = {"station": xr.Variable(("station",), names, {})}
    for name, numbers in places.items():
        by_station = pd.Series(numbers).groupby(index)
        moved = (by_station.max() > by_station.min()).to_numpy()
        if moved.any():
            raise ExtremofitError(
                f"{name!r} changes within the station {name_some(names[moved])}; give each "
                "position its own name, or list one position a station with stations="
            )
        coords[name] = xr.Variable(("station",), by_station.max().to_numpy(), {ROLE: roles[name]})
    return RowSites(index.astype(np.int64), {"station": len(names)}, coords)


def _station_names(table: RawTable, column: str, times: Any) -> tuple[Any, Any]:
    """Each row's station, and the names. "De Bilt" and "DE BILT" are one, unless they overlap."""
    index, names = pd.factorize(np.array(table.texts(column), dtype=object))
    if "" in names:
        place = table.place(int(np.argmax(names[index] == "")), column)
        raise ExtremofitError(f"the station at {place} is missing; fill it in or remove that row")
    group, distinct = pd.factorize(np.array([fold(name) for name in names], dtype=object))
    if len(distinct) < len(names):
        rows = pd.DataFrame({"group": group[index], "time": times, "name": index}).drop_duplicates()
        overlapping = np.isin(group, rows["group"][rows.duplicated(["group", "time"])])
        group, distinct = pd.factorize(np.where(overlapping, -1 - np.arange(len(names)), group))
    if len(distinct) == len(names):
        return index, names
    commonest = pd.Series(np.bincount(index)).groupby(group).idxmax().to_numpy()
    kept = names[commonest[group]]
    merged = [f"{name} = {new}" for name, new in zip(names, kept, strict=True) if name != new]
    notes.remark(
        "names-merged",
        "Names that differ only in case or accents are one station: {names}.",
        names=name_some(merged),
    )
    return group[index], names[commonest]


def _placed_sites(places: dict[str, Any], roles: dict[str, str]) -> RowSites:
    """Sites known by their coordinates alone: a grid if they fill one, else stations."""
    lines, codes = {}, []
    for name, numbers in places.items():
        if roles[name] == "lon":
            numbers = unwrap_longitudes(as_degrees(numbers, "lon", name, {}))
        # Coordinates that were computed row by row differ in their last bits.
        code, distinct = pd.factorize(numbers, sort=True)
        fresh = np.diff(distinct, prepend=-np.inf) > 1e-9 * np.ptp(distinct)
        lines[name] = distinct[fresh]
        codes.append((np.cumsum(fresh) - 1)[code])
    shape = {name: len(line) for name, line in lines.items()}
    flat = np.ravel_multi_index(codes, tuple(shape.values())).astype(np.int64)
    index, occupied = pd.factorize(flat, sort=True)
    cells = [regular_cells(line) for line in lines.values()]
    size = math.prod(int(found[0][-1]) + 1 if found else math.inf for found in cells)
    units = {name: {"units": "degrees"} if roles[name] == "lon" else {} for name in lines}
    attrs = {name: {ROLE: roles[name], **units[name]} for name in lines}
    if len(occupied) >= _LEAST_FILLED * size:
        return RowSites(flat, shape, {n: xr.Variable((n,), lines[n], attrs[n]) for n in lines})
    if "z" in roles.values():
        raise ExtremofitError(
            f"the sites in {', '.join(lines)} lie on no regular grid, and stations have only two "
            f"coordinates; pick one level with select='{list(lines)[-1]}=VALUE'"
        )
    notes.remark(
        "irregular-sites", "The sites fill no regular grid, so they were taken as stations."
    )
    where = np.unravel_index(occupied, tuple(shape.values()))
    coords = {
        name: xr.Variable(("station",), lines[name][code], attrs[name])
        for name, code in zip(lines, where, strict=True)
    }
    return RowSites(index.astype(np.int64), {"station": len(occupied)}, coords)


def station_table(given: Any, options: ReadingOptions) -> StationTable:
    """Understand the `stations` option: a file's table, a DataFrame, a mapping or an array."""
    if isinstance(given, RawTable):
        table = given
    else:
        table = RawTable.from_frame(_as_frame(given), "the stations", options)
    table = table.without_empty_rows()
    if not len(table):
        raise ExtremofitError(f"there are no rows in {table.source}, so no station has a position")
    declared = {
        role: find_name(wanted, table.names, "dims")
        for role, wanted in options.declared.items()
        if role in (*PLACE_ROLES, "station") and fold(wanted) in map(fold, table.names)
    }
    roles = with_declared({name: role_of_name(name) for name in table.names}, declared)
    columns = position_columns(roles, options.coordinates) or _by_words(table, options)
    if not columns:
        remedy = (
            "name them in order, as in station_columns='station,lat,lon'"
            if table.is_numbered
            else "call them lon and lat, or x and y, or name them with dims='lon=NAME,lat=NAME' or "
            "dims='x=NAME,y=NAME'"
        )
        raise ExtremofitError(
            f"found no coordinates in {table.source}, whose columns are {name_some(table.names)}; "
            + remedy
        )
    places = {
        name: xr.Variable(("station",), table.coordinates(name, role), {ROLE: role})
        for name, role in columns.items()
    }
    if "z" in map(fold, table.names):
        notes.remark("height-ignored", "The stations' z is not used: distances are horizontal.")
    others = [name for name in table.names if roles[name] not in PLACE_ROLES and name not in places]
    others.sort(key=lambda name: roles[name] != "station")
    free = [name for name in table.names if roles[name] in (None, "z") and name not in places]
    numeric = _numeric_columns(table, [name for name in free if name.isidentifier()])
    measured = [name for name, column in numeric.items() if (column % 1 > 0).any()]
    listings = (table.texts(name) for name in others if name not in measured)
    candidates = [texts for texts in listings if any(texts)]
    covariates = {name: xr.Variable("station", column) for name, column in numeric.items()}
    if (heights := _heights(table, roles)) is not None:
        covariates["elevation"] = heights
    return StationTable(candidates, places, covariates)


def _numeric_columns(table: RawTable, names: list[str]) -> dict[str, Floats]:
    """Those of these columns that hold numbers. Codes for missing, such as -9999, become NaN."""
    columns = {}
    for name in names:
        with notes.collected(), suppress(ExtremofitError):
            column = table.numbers(name).astype(np.float64)
            column[np.isin(column, [-999, -9999, *table.options.missing_numbers])] = np.nan
            if np.isfinite(column).any():
                columns[name] = np.where(np.isfinite(column), column, np.nan)
    return columns


def pair_table(given: Any, options: ReadingOptions) -> pd.DataFrame:
    """A table of pairs as the names of the two stations, then its columns of numbers."""
    if isinstance(given, pd.DataFrame):
        given = RawTable.from_frame(given, "the pairs", options)
    names = {fold(name): name for name in given.names} if isinstance(given, RawTable) else {}
    ends = [names.pop(end) for end in ("first", "second") if end in names]
    if len(ends) < 2 or not names:
        raise ExtremofitError(
            "pairs must be a table with the columns first and second, which name two stations, "
            "and a column for each covariate; or a mapping such as {'river_km': matrix}"
        )
    table = given.without_empty_rows()
    others = [name for name in names.values() if not is_unnamed(name)]
    columns = {name: table.numbers(name).astype(np.float64) for name in others}
    return pd.DataFrame({end: table.texts(end) for end in ends} | columns)


def _heights(table: RawTable, roles: Roles) -> xr.Variable | None:
    """The first column of heights that holds numbers. Distances do not depend on it."""
    for name in named(roles, "z"):
        if split_unit(name)[0] == "depth":
            continue
        with notes.collected(), suppress(ExtremofitError):
            heights = table.numbers(name).astype(np.float64)
            unit = length_unit(name, {})
            known = (
                (heights > -999)
                & (heights != 9999)
                & ~np.isin(heights, table.options.missing_numbers)
            )
            if known.any():
                return xr.Variable(
                    "station", np.where(known, heights, np.nan), {"units": unit} if unit else {}
                )
    return None


def _by_words(table: RawTable, options: ReadingOptions) -> dict[str, str]:
    """The coordinates, if just one name has a word for longitude in it, and one for latitude."""
    found = [
        (name, role)
        for name in table.names
        for role in {"lon", "lat"}.intersection(map(role_of_name, words_of(name)))
    ]
    if sorted(role for _, role in found) != ["lat", "lon"]:
        return {}
    columns = position_columns(dict(found), options.coordinates)
    template = "The stations' coordinates are from the columns {columns}."
    notes.remark("coordinates-chosen", template, columns=" and ".join(columns))
    return columns


def _holds_columns(given: Mapping[Any, Any]) -> bool:
    """Whether a mapping is {"x": [...], "y": [...]} and not {"S1": (x, y), "East": (x, y)}."""
    eastings = [key for key in given if role_of_name(str(key)) in ("x", "lon")]
    if any(np.size(given[key]) > 2 for key in eastings):
        return True
    return any(not re.fullmatch(r"[a-z]1|east", fold(key)) for key in eastings)


def _as_frame(given: Any) -> Any:
    if isinstance(given, pd.DataFrame):
        return given
    try:
        if isinstance(given, Mapping) and _holds_columns(given):
            return pd.DataFrame(dict(given))
        names = list(given) if isinstance(given, Mapping) else None
        positions = np.array(list(given.values()) if names else given, dtype=np.float64)
        positions = positions.reshape(len(positions), -1)
        if positions.shape[1] > 2:
            raise ValueError("more than two coordinates")
    except (TypeError, ValueError) as error:
        raise ExtremofitError(
            "stations must be a file, a DataFrame, a mapping of name to (x, y), or an array of "
            f"shape (n, 2) ({error})"
        ) from error
    frame = pd.DataFrame(positions, columns=space_names(positions.shape[1]))
    return frame.assign(station=names) if names else frame


def warn_of_similar_names(names: Sequence[str], values: Any, listed: StationTable | None) -> None:
    """Warn of names one stray character apart, where the values (station, row) do not part them."""
    unlisted = [] if listed is None else listed.unknown(names)
    if listed is not None and not unlisted:
        return
    counts = np.count_nonzero(~np.isnan(values), axis=1)
    digits = list(map(_digits, names))
    pairs = [
        (names[i], names[j])
        for i, j in sorted({*_near(names), *_wrapped(names, counts)})
        if min(counts[i], counts[j]) > 0
        and (digits[i] == digits[j] or _fills_holes(values, counts, i, j))
        and not (np.abs(values[i] - values[j]) > 0).any()
    ]
    if listed is not None and unlisted:
        others = sorted({name for column in listed.candidates for name in column} - {"", *names})
        both = [*unlisted, *others]
        pairs += [
            (both[i], both[j])
            for i, j in _near(both)
            if i < len(unlisted) <= j and _digits(both[i]) == _digits(both[j])
        ]
    if pairs:
        notes.warn(
            "names-alike",
            "These names differ by a stray character, and were taken as different stations: "
            "{names}. If they are one, spell them alike.",
            names=name_some([f"{one!r} and {other!r}" for one, other in pairs]),
        )


def _alphanumeric(name: str) -> str:
    return re.sub(r"[\W_]", "", fold(name))


def _digits(name: str) -> list[str]:
    return [run.lstrip("0") for run in re.findall(r"\d+", name)]


def _near(names: Sequence[str]) -> Iterator[tuple[int, int]]:
    """The pairs that are equal but for punctuation and one character of either."""
    groups = defaultdict(list)
    for i, name in enumerate(map(_alphanumeric, names)):
        slips = range(len(name)) if _SHORTEST <= len(name) <= _LONGEST else ()
        for key in {name, name.lstrip("0"), *(name[:at] + name[at + 1 :] for at in slips)}:
            groups[key].append(i)
    few = (group for group in groups.values() if 1 < len(group) <= _CROWD)
    return iter(sorted({pair for group in few for pair in combinations(group, 2)}))


def _wrapped(names: Sequence[str], counts: Any) -> Iterator[tuple[int, int]]:
    """The pairs of which a rare name holds the other, as markup or a footnote leaves it."""
    bare = list(map(_alphanumeric, names))
    for i in np.flatnonzero(_RARE * counts <= np.median(counts))[:_CROWD].tolist():
        within = (j for j, name in enumerate(bare) if len(name) >= _SHORTEST and name in bare[i])
        yield from ((min(i, j), max(i, j)) for j in within if _RARE * counts[i] <= counts[j])


def _fills_holes(values: Any, counts: Any, i: int, j: int) -> bool:
    """Whether one series has a few values just where the other lacks them, unlike a successor."""
    rare, common = (i, j) if counts[i] < counts[j] else (j, i)
    if _RARE * counts[rare] > counts[common]:
        return False
    own, other = (np.flatnonzero(~np.isnan(values[k])) for k in (rare, common))
    return bool(other[0] < own[0] and own[-1] < other[-1] and not np.isin(own, other).any())
