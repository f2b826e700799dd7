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

from extremofit._core import ExtremofitError, Floats, Ints, Option, name_some
from extremofit.data import space_names
from extremofit.io import notes
from extremofit.io.coordinates import regular_cells
from extremofit.io.geography import as_degrees, length_unit, unwrap_longitudes
from extremofit.io.names import (
    PLACE_ROLES,
    ROLE,
    alphanumeric,
    find_name,
    fold,
    named,
    role_of_name,
    split_unit,
    tidy,
    words_of,
)
from extremofit.io.options import ReadingOptions
from extremofit.io.space import StationTable, position_columns
from extremofit.io.tables.cells import RawTable, is_unnamed
from extremofit.io.tables.columns import Roles, with_declared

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

    def merit(name: str) -> tuple[bool, int]:
        """Of a code and a name, prefer one that the stations know, then one that tells more."""
        labels = list(set(table.texts(name)))
        return options.stations is not None and options.stations.knows(labels), len(labels)

    if stations:
        column = max(stations, key=merit) if len(stations) > 1 else stations[0]
        return _named_sites(*_station_names(table, column, times), places, columns)
    if not columns:
        raise ExtremofitError(
            f"stations were given, but no column of {table.source} names them; name that column "
            "with dims='station=NAME'"
        )
    for name, numbers in places.items():
        if not np.isfinite(numbers).all():
            place = table.place(np.isfinite(numbers).argmin(), name)
            raise ExtremofitError(f"the cell at {place} is missing; fill it in or remove that row")
    for name in named(roles, "z")[:1]:  # a third axis, unless it is just the height of each site
        plane = pd.DataFrame(places)
        space = plane.assign(_z=table.frame[name].to_numpy())
        if space.duplicated().sum() < plane.duplicated().sum():
            places[name], columns[name] = table.coordinates(name, "z"), "z"
    return _placed_sites(places, columns)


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
    index, names = pd.factorize(table.each(column, tidy, ""))
    if "" in names:
        place = table.place(np.argmax(names[index] == ""), column)
        raise ExtremofitError(f"the station at {place} is missing; fill it in or remove that row")
    group, distinct = pd.factorize(np.array([fold(name) for name in names], dtype=object))
    if len(distinct) == len(names):
        return index, names
    rows = pd.DataFrame({"group": group[index], "time": times, "name": index}).drop_duplicates()
    overlapping = np.isin(group, rows["group"][rows.duplicated(["group", "time"])])
    group, _ = pd.factorize(np.where(overlapping, -1 - np.arange(len(names)), group))
    kept = names[pd.Series(np.bincount(index)).groupby(group).idxmax().to_numpy()]
    if merged := [
        f"{old} = {new}" for old, new in zip(names, kept[group], strict=True) if old != new
    ]:
        template = "Names that differ only in case or accents are one station: {names}."
        notes.remark("names-merged", template, names=name_some(merged))
    return group[index], kept


def _placed_sites(places: dict[str, Any], roles: dict[str, str]) -> RowSites:
    """Sites known by their coordinates alone: a grid if they fill one, else stations."""
    lines, codes = {}, []
    for name, numbers in places.items():
        attrs = {ROLE: roles[name]}
        if roles[name] == "lon":
            numbers = unwrap_longitudes(as_degrees(numbers, "lon", name, {}))
            attrs["units"] = "degrees"
        # Coordinates that were computed row by row differ in their last bits.
        code, distinct = pd.factorize(numbers, sort=True)
        fresh = np.diff(distinct, prepend=-np.inf) > 1e-9 * np.ptp(distinct)
        lines[name] = xr.Variable(name, distinct[fresh], attrs)
        codes.append((np.cumsum(fresh) - 1)[code])
    shape = {name: len(line) for name, line in lines.items()}
    flat = np.ravel_multi_index(codes, tuple(shape.values())).astype(np.int64)
    index, occupied = pd.factorize(flat, sort=True)
    cells = [regular_cells(line.values) for line in lines.values()]
    size = math.prod(int(found[0][-1]) + 1 if found else math.inf for found in cells)
    if len(occupied) >= _LEAST_FILLED * size:
        return RowSites(flat, shape, lines)
    if "z" in roles.values():
        raise ExtremofitError(
            f"the sites in {', '.join(lines)} lie on no regular grid, and stations have only two "
            f"coordinates; pick one level with select='{list(lines)[-1]}=VALUE'"
        )
    notes.remark("irregular-sites", "The sites fill no regular grid, and were taken as stations.")
    where = zip(lines, np.unravel_index(occupied, tuple(shape.values())), strict=True)
    coords = {name: lines[name][xr.Variable("station", code)] for name, code in where}
    return RowSites(index.astype(np.int64), {"station": len(occupied)}, coords)


def station_table(given: Any, options: ReadingOptions) -> StationTable:
    """Understand the `stations` option: a file's table, a DataFrame, a mapping or an array."""
    if not isinstance(given, RawTable):
        frame = given if isinstance(given, pd.DataFrame) else _as_frame(given)
        given = RawTable.from_frame(frame, "the stations", options)
    table = given.without_empty_rows()
    if not len(table):
        raise ExtremofitError(f"there are no rows in {table.source}, so no station has a position")
    declared = {
        role: find_name(wanted, table.names, "dims")
        for role, wanted in options.declared.items()
        if role in (*PLACE_ROLES, "station") and fold(wanted) in map(fold, table.names)
    }
    roles = with_declared({name: role_of_name(name) for name in table.names}, declared)
    columns = position_columns(roles, options.coordinates) or _by_words(table, options)
    places = {
        n: xr.Variable("station", table.coordinates(n, r), {ROLE: r}) for n, r in columns.items()
    }
    numeric = {}
    for name in (name for name in named(roles, None, "z") if name not in places):
        with notes.collected(), suppress(ExtremofitError):  # text is no covariate
            if not np.isnan(column := _covariate(table, name)).all():
                numeric[name] = column
    unused = [name for name in numeric if roles[name] is None]
    if len(places) == 1 and unused and "x" not in declared:
        notes.warn(
            "transect-assumed",
            "The stations have an x but no y, and were placed on a line. If a column holds y, name "
            "it, as in {both}; {alone} confirms the line.",
            both=Option("dims", f"y={unused[0]}"),
            alone=Option("dims", f"x={next(iter(places))}"),
        )
    covariates = {n: xr.Variable("station", numeric[n]) for n in numeric if n.isidentifier()}
    others = [name for name in table.names if roles[name] not in PLACE_ROLES and name not in places]
    others.sort(key=lambda name: roles[name] != "station")
    measured = [name for name in covariates if (numeric[name] % 1 > 0).any()]
    listings = (table.texts(name) for name in others if name not in measured)
    for name in [n for n in numeric if roles[n] == "z" and split_unit(n)[0] != "depth"][:1]:
        heights = np.where((numeric[name] > -999) & (numeric[name] != 9999), numeric[name], np.nan)
        unit = length_unit(name, {})
        covariates["elevation"] = xr.Variable("station", heights, {"units": unit} if unit else {})
    return StationTable([texts for texts in listings if any(texts)], places, covariates)


def _as_frame(given: Any) -> Any:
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


def _holds_columns(given: Mapping[Any, Any]) -> bool:
    """Whether a mapping is {"x": [...], "y": [...]} and not {"S1": (x, y), "East": (x, y)}."""
    eastings = [key for key in given if role_of_name(str(key)) in ("x", "lon")]
    if any(np.size(given[key]) > 2 for key in eastings):
        return True
    return any(not re.fullmatch(r"[a-z]1|east", fold(key)) for key in eastings)


def _by_words(table: RawTable, options: ReadingOptions) -> dict[str, str]:
    """The coordinates, where just one name has a word for longitude in it, and one for latitude."""
    roles = ((name, role) for name in table.names for role in {*map(role_of_name, words_of(name))})
    found = [(name, role) for name, role in roles if role in ("lon", "lat")]
    if len(found) != 2 or set(dict(found).values()) != {"lon", "lat"}:
        remedy = "call them lon and lat, or x and y, or name them with dims='lon=NAME,lat=NAME'"
        remedy += " or dims='x=NAME,y=NAME'"
        if table.is_numbered:
            remedy = "name them in order, as in station_columns='station,lat,lon'"
        raise ExtremofitError(
            f"found no coordinates in {table.source}, whose columns are {name_some(table.names)}; "
            + remedy
        )
    columns = position_columns(dict(found), options.coordinates)
    template = "The stations' coordinates are from the columns {columns}."
    notes.remark("coordinates-chosen", template, columns=" and ".join(columns))
    return columns


def _covariate(table: RawTable, name: str) -> Floats:
    """A column of numbers, with NaN for infinity and for codes such as -9999."""
    column = table.numbers(name).astype(np.float64)
    codes = [-999, -9999, np.inf, -np.inf, *table.options.missing_numbers]
    return np.where(np.isin(column, codes), np.nan, column)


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
    columns = {name: _covariate(table, name) for name in others}
    return pd.DataFrame({end: table.texts(end) for end in ends} | columns)


def warn_of_similar_names(names: Sequence[str], values: Any, listed: StationTable | None) -> None:
    """Warn of names one stray character apart, where the values (station, row) do not part them."""
    unlisted = [] if listed is None else listed.unknown(names)
    if listed is not None and not unlisted:
        return
    counts = np.count_nonzero(~np.isnan(values), axis=1)
    pairs = [
        (names[i], names[j])
        for i, j in sorted({*_near(names), *_wrapped(names, counts)})
        if min(counts[i], counts[j]) > 0
        and (_digits(names[i]) == _digits(names[j]) or _fills_holes(values, counts, i, j))
        and not (np.abs(values[i] - values[j]) > 0).any()
    ]
    if listed is not None:
        both = unlisted + sorted({name for own in listed.candidates for name in own} - {"", *names})
        across = ((both[i], both[j]) for i, j in sorted(_near(both)) if i < len(unlisted) <= j)
        pairs += [(one, other) for one, other in across if _digits(one) == _digits(other)]
    if pairs:
        notes.warn(
            "names-alike",
            "These names differ by a stray character, and were taken as different stations: "
            "{names}. If they are one, spell them alike.",
            names=name_some([f"{one!r} and {other!r}" for one, other in pairs]),
        )


def _digits(name: str) -> list[str]:
    return [run.lstrip("0") for run in re.findall(r"\d+", name)]


def _near(names: Sequence[str]) -> set[tuple[int, int]]:
    """The pairs that are equal but for punctuation and one character of either."""
    groups = defaultdict(list)
    for i, name in enumerate(map(alphanumeric, names)):
        slips = range(len(name)) if _SHORTEST <= len(name) <= _LONGEST else ()
        for key in {name, name.lstrip("0"), *(name[:at] + name[at + 1 :] for at in slips)}:
            groups[key].append(i)
    few = (group for group in groups.values() if 1 < len(group) <= _CROWD)
    return {pair for group in few for pair in combinations(group, 2)}


def _wrapped(names: Sequence[str], counts: Any) -> Iterator[tuple[int, int]]:
    """The pairs of which a rare name holds the other, as markup or a footnote leaves it."""
    bare = list(map(alphanumeric, names))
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
