"""Stations: their names, their positions, and matching data with a table of coordinates."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from extremofit._core import ExtremofitError, Floats, name_some
from extremofit.data import Projection
from extremofit.io import notes
from extremofit.io.labelled import (
    coord_attrs,
    coord_role,
    coord_values,
    coord_variables,
    relabelled,
    take,
)
from extremofit.io.limits import MAX_STATIONS, check_limit
from extremofit.io.names import fold, natural, tidy
from extremofit.io.options import ReadingOptions
from extremofit.io.space.geography import as_degrees, common_unit, length_unit, project
from extremofit.io.space.georeferencing import CRS, anchored, crs_of, in_units_of, stations_mesh

_CLOSE = 1e-3  # of the usual distance between neighbours


@dataclass(frozen=True)
class StationTable:
    """A table of coordinates, with every column that might hold the stations' names."""

    candidates: list[list[str]]
    places: dict[str, xr.Variable]
    covariates: dict[str, xr.Variable] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(next(iter(self.places.values())))

    def coords(self, dim: str, rows: Any) -> dict[str, xr.Variable]:
        """Return the coordinates of some rows, and their covariates, along `dim`."""
        columns = self.places | self.covariates
        return {n: xr.Variable(dim, own.to_numpy()[rows], own.attrs) for n, own in columns.items()}

    def knows(self, names: Sequence[str]) -> bool:
        """Whether any of `names` is a station."""
        return any(match_names(names, listed) for listed in self.candidates)

    def unknown(self, names: Sequence[str]) -> list[str]:
        """Those of `names` that are no station."""
        known = {i for listed in self.candidates for i in match_names(names, listed)}
        return [name for i, name in enumerate(names) if i not in known]


def position_columns(roles: Mapping[str, str | None], coordinates: str | None) -> dict[str, str]:
    """Name -> role of the coordinates to use. Planar ones come first, by default."""
    first = {role: name for name, role in reversed(list(roles.items()))}
    choices = [("x", "y"), ("lon", "lat")][:: -1 if coordinates == "degrees" else 1]
    for pair in (*choices, ("x",)):
        if all(role in first for role in pair) and (len(pair) == 2 or "lat" not in first):
            taken = choices[0] if coordinates else pair
            return {first[role]: new for role, new in zip(pair, taken, strict=False)}
    return {}


def _as_number(name: str) -> str:
    """The key under which 007, 7, 7.0 and R's X7 are one station; R also turns spaces into dots."""
    found = re.fullmatch(r"x?0*(\d+)(\.0)?", fold(name))
    return found[1] if found else re.sub(r"[\s._-]+", " ", fold(name))


def match_names(names: Sequence[str], listed: Sequence[str]) -> dict[int, int]:
    """Position in `names` -> position in `listed`: exact matches, then ever looser unique ones."""
    matches: dict[int, int] = {}
    for key in (str, fold, _as_number):
        taken = set(matches.values())
        ours = {i: key(name) for i, name in enumerate(names) if i not in matches}
        if not ours:
            break
        theirs = {j: key(name) for j, name in enumerate(listed) if name and j not in taken}
        counts = Counter(ours.values()) + Counter(theirs.values())
        rows = {text: j for j, text in theirs.items()}
        matches |= {i: rows[text] for i, text in ours.items() if text in rows and counts[text] == 2}
    return matches


def arrange_stations(
    array: xr.DataArray, dim: str, options: ReadingOptions
) -> tuple[xr.DataArray, dict[str, Any]]:
    """Name and locate the sites along `dim`: the array, and what a layout says of them."""
    check_limit(array.sizes[dim], MAX_STATIONS, "stations", "split the network into regions")
    names = _own_names(array, dim)
    if options.stations is not None:
        array, names = _joined(array, dim, names, options.stations)
        if options.crs is None:  # the data's own system is not that of the table
            array = array.drop_vars(CRS, errors="ignore")
    names = names or [str(i) for i in range(array.sizes[dim])]
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise ExtremofitError(
            f"the data hold more than one station named {name_some(twice)}; give each its own name"
        )
    array = relabelled(array, dim, np.array(names, dtype=object))
    along = [
        name for name, coordinate in coord_variables(array).items() if coordinate.dims == (dim,)
    ]
    if (crs := crs_of(array)) is not None:
        array = in_units_of(crs, array, along)
    columns = position_columns(
        {name: coord_role(array, name) for name in along}, options.coordinates
    )
    if not columns:
        return array, {"kind": "series", "names": tuple(names)}
    located = np.all([np.isfinite(_numbers(array, name)) for name in columns], axis=0)
    if not located.any():
        raise ExtremofitError(f"no station has coordinates: {', '.join(columns)} are all missing")
    if not located.all():
        lost = name_some([name for name, known in zip(names, located, strict=True) if not known])
        notes.warn(
            "stations-unlocated",
            "Stations whose coordinates are missing were left out: {stations}.",
            stations=lost,
        )
    order = sorted(np.flatnonzero(located), key=lambda i: natural(names[i]))
    array = take(array, dim, np.array(order))
    plane = _plane(array, columns, crs)
    _note_shared_places(coord_values(array, dim), plane["positions"])
    _warn_of_close_stations(coord_values(array, dim), plane["positions"], plane["space_unit"])
    covariates = {
        name: _numbers(array, name)
        for name in along
        if name not in (dim, *columns) and coord_variables(array)[name].dtype.kind in "iufb"
    }
    geometry = {"kind": "stations", "names": tuple(coord_values(array, dim)), **plane}
    return array, geometry | {"_covariates": covariates}


def listed_orders(array: xr.DataArray, dim: str, table: StationTable | None) -> list[list[str]]:
    """The stations' names in the order of the data, and in that of any table."""
    own = _own_names(array, dim)
    if table is None or not table.candidates:
        return [own or [str(i) for i in range(array.sizes[dim])]]
    listed = max(table.candidates, key=lambda c: (len(match_names(own or [], c)), len(set(c))))
    return [listed, own] if own else [listed]


def _own_names(array: xr.DataArray, dim: str) -> list[str] | None:
    """The names that the data carry: CF's identifier, the axis' labels, or a name along it."""
    along = [name for name, c in coord_variables(array).items() if c.dims == (dim,)]
    marked = [name for name in along if coord_attrs(array, name).get("cf_role") == "timeseries_id"]
    named = [name for name in along if name != dim and coord_role(array, name) == "station"]
    own = [dim] if dim in along else []
    counted = own and np.array_equal(
        np.asarray(coord_values(array, dim)), np.arange(array.sizes[dim])
    )
    choices = marked + (named + own if counted else own + named)
    lists = [[tidy(label) for label in coord_values(array, name).tolist()] for name in choices]
    return next(
        (names for names in lists if len(set(names)) == len(names)), next(iter(lists), None)
    )


def _joined(
    array: xr.DataArray, dim: str, names: list[str] | None, table: StationTable
) -> tuple[xr.DataArray, list[str] | None]:
    """Attach the table's coordinates, in place of any that the data have."""
    if names is None:
        if len(table) != array.sizes[dim]:
            raise ExtremofitError(
                f"the data have {array.sizes[dim]:,} stations without names and the table of "
                f"stations has {len(table):,} rows; name the data's stations, or list exactly those"
            )
        notes.remark(
            "stations-by-order",
            "The data do not name their stations, so the table's order was taken as theirs.",
        )
        rows = np.arange(len(table))
        names = next((c for c in table.candidates if len(set(c)) == len(c)), None)
    else:
        matches, listed = _best_match(names, table)
        array = take(array, dim, np.array(sorted(matches)))
        rows = np.array([matches[i] for i in sorted(matches)])
        names = [listed[row] for row in rows]
    own = [name for name, coordinate in coord_variables(array).items() if dim in coordinate.dims]
    return array.drop_vars(own).assign_coords(table.coords(dim, rows)), names


def _best_match(names: list[str], table: StationTable) -> tuple[dict[int, int], list[str]]:
    """Match by the column of the table that knows the most names, and report the rest."""
    if not table.candidates:
        if sorted(names) != sorted(map(str, range(len(table)))):  # both sides count from 0
            raise ExtremofitError(
                "the stations have coordinates but no names, and they are matched by name, never "
                f"by position; add a column 'station' with names such as {name_some(names, 3)}"
            )
        return dict(enumerate(map(int, names))), [str(row) for row in range(len(table))]
    candidates = [_without_copies(listed, table) for listed in table.candidates]
    listed = max(candidates, key=lambda listed: len(match_names(names, list(set(listed)))))
    counts = Counter(listed)
    used = match_names(names, distinct := list(counts)).values()
    if twice := [distinct[j] for j in used if counts[distinct[j]] > 1]:
        raise ExtremofitError(
            f"the table of stations gives several positions for {name_some(twice)}; keep one each"
        )
    matches = match_names(names, listed)
    if not matches:
        raise ExtremofitError(
            f"no station of the data ({name_some(names, 4)}) is in the table of stations "
            f"({name_some(listed, 4)}); they are matched by name, so spell them alike"
        )
    if unknown := [name for i, name in enumerate(names) if i not in matches]:
        notes.warn(
            "stations-unlisted",
            "Not in the table of stations, and so left out: {stations}.",
            stations=name_some(unknown, 20),
        )
    matched = set(matches.values())
    if idle := [name for j, name in enumerate(listed) if name and j not in matched]:
        catalogue = not unknown and len(idle) > 20 + len(matched)  # of which a few were fetched
        (notes.remark if catalogue else notes.warn)(
            "stations-without-data",
            "In the table of stations, but without data: {stations}.",
            stations=name_some(idle, 3 if catalogue else 20),
        )
    return matches, listed


def _without_copies(listed: list[str], table: StationTable) -> list[str]:
    """Blank the names of rows that merely repeat an earlier row."""
    rows = pd.DataFrame({i: place.values for i, place in enumerate(table.places.values())})
    copies = rows.assign(name=listed).duplicated()
    return ["" if copy else name for name, copy in zip(listed, copies, strict=True)]


def _numbers(array: xr.DataArray, name: str) -> Floats:
    try:
        return np.asarray(coord_values(array, name), dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ExtremofitError(f"the coordinate {name!r} must hold numbers: {error}") from error


def _plane(array: xr.DataArray, columns: dict[str, str], crs: Any) -> dict[str, Any]:
    places = {name: _numbers(array, name) for name in columns}
    if list(columns.values()) == ["lon", "lat"]:
        lon, lat = (
            as_degrees(places[name], role, name, coord_attrs(array, name))
            for name, role in columns.items()
        )
        positions, centre = project(lon, lat)
        return {
            "positions": positions,
            "space_unit": "km",
            "projection": Projection(origin=centre, angles=("lon", "lat")),
        }
    units = [length_unit(name, coord_attrs(array, name)) for name in columns]
    unit, factors = common_unit(units)
    projection = Projection(scale=tuple(factors))
    if crs is not None and len(places) == 2 and (mesh := stations_mesh(array, places, crs)):
        projection = anchored(projection, mesh, unit)
    positions = np.column_stack(list(places.values())) * factors
    return {"positions": positions, "space_unit": unit, "projection": projection}


def _note_shared_places(names: Any, positions: Floats) -> None:
    _, place, counts = np.unique(positions, axis=0, return_inverse=True, return_counts=True)
    groups = [" and ".join(names[place.ravel() == i]) for i in np.flatnonzero(counts > 1)[:100]]
    if groups:
        notes.remark(
            "shared-position",
            "Some stations share one position: {stations}.",
            stations=name_some(groups, 3),
        )


def _warn_of_close_stations(names: Any, positions: Floats, unit: str) -> None:
    """Warn of stations that nearly coincide, since a power law bends to fit them."""
    from scipy.spatial import KDTree

    places, rows = np.unique(positions, axis=0, return_index=True)
    if len(places) < 3:
        return
    usual = np.ptp(places, axis=0).max() / len(places) ** (1 / places.shape[1])
    distance, nearest = (found[:, 0] for found in KDTree(places).query(places, [2]))
    close = np.flatnonzero(distance < _CLOSE * usual)
    pairs = dict.fromkeys(" and ".join(names[np.sort(rows[[i, nearest[i]]])]) for i in close)
    if pairs:
        notes.warn(
            "twin-stations",
            "Some stations are no more than {distance} apart, where neighbours are about {usual} "
            "apart: {stations}. Their noise would pass for dependence that falls steeply. Give "
            "them one position if they are at one site, or else add a nugget to the model.",
            distance=f"{distance[close].max():.2g} {unit}".rstrip(),
            usual=f"{usual:.3g} {unit}".rstrip(),
            stations=name_some(pairs, 3),
        )
