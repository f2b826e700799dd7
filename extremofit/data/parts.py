"""A Field in parts that are fitted apart: groups of its rows, and moving windows of its sites."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product
from math import prod
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api.types import union_categoricals

from extremofit._core import (
    ExtremofitError,
    Floats,
    Ints,
    Note,
    check_count,
    did_you_mean,
    name_some,
    real_array,
)
from extremofit.data.calendar import (
    is_calendar,
    months_since_year_zero,
    season_of,
    seasons_of,
    steps_per_year,
)
from extremofit.data.field import DERIVED, Field, labels_of, stamps_of
from extremofit.data.layout import (
    Layout,
    Projection,
    bearing_and_km,
    degrees_between,
    describe,
    east_and_north,
    ground_axes,
    is_anchored,
    is_geographic,
    on_unit_sphere,
    some_stations,
    space_names,
    to_plane,
    wgs84,
)

MAX_GROUPS = 200
CALENDAR_GROUPS = ("season", "month", "year", "decade")
_ERA = re.compile(r"\s*(\d{1,4})\s*-\s*(\d{1,4})\s*")

MAX_WINDOWS = 100_000
_PATCH_VALUES = 2**25
PATCH_WINDOWS = 64
_DEGREES = {
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
}
_UNEVEN = 0.1  # by how much cells may differ from their window's middle without a warning
_STATION_PATCH_WINDOWS = 16
_LEAST_CURVATURE_KM = 6335.0  # no way on the ellipsoid is shorter than on a sphere of this radius

_Local = tuple[Layout, tuple[Note, ...]]  # a window's own layout, and the notes on it


# Groups of rows, from one or more records


@dataclass(frozen=True, eq=False)
class Groups:
    """Records end to end, and what each row belongs to.

    `codes` index the `labels`, and are -1 for a row in no group. `records` number the records, and
    `seasons` the rows that share their thresholds within a group, if not all do. With `by_months`,
    each group is the same months of every year.
    """

    field: Field
    codes: Ints
    labels: pd.Index
    records: Ints
    seasons: Ints | None
    by_months: bool

    def part(self, code: int, longest_lag: int) -> tuple[Field, Ints | None]:
        """One group, and its seasons. Its rows keep their steps, so that no pair leaves it."""
        rows = np.flatnonzero(self.codes == code)
        field = self._take(rows, self.field.steps[rows] + longest_lag * self.records[rows])
        return field, None if self.seasons is None else self.seasons[rows]

    def apart(self, longest_lag: int) -> Field:
        """All groups in their order in time, and at each change a gap that no lag bridges."""
        rows = np.flatnonzero(self.codes >= 0)
        changes = np.cumsum(np.diff(self.codes[rows], prepend=self.codes[rows[0]]) != 0)
        gaps = longest_lag * (changes + self.records[rows])
        return self._take(rows, self.field.steps[rows] + gaps)

    @property
    def seasons_apart(self) -> Ints | None:
        """The rows of `apart` that share their thresholds; None if all do."""
        if self.seasons is None and len(self.labels) == 1:
            return None
        seasons = self.codes + len(self.labels) * (0 if self.seasons is None else self.seasons)
        return np.asarray(seasons[self.codes >= 0])

    def _take(self, rows: Ints, steps: Ints) -> Field:
        field, dim = self.field, self.field.layout.dims[-1]
        index = slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] < len(rows) else rows
        coords = {
            name: c[index] if dim in c.dims else c
            for name, c in field._coords.items()
            if c.dims == (dim,) or dim not in c.dims
        }
        layout = replace(field.layout, n_rows=len(rows))
        part = replace(field, values=field.values[..., index], layout=layout, _coords=coords)
        part = replace(part, steps=field.steps[rows], _options=DERIVED)
        if len(rows) < field.layout.n_rows:
            layout = replace(layout, per_year=self._per_year(part) or layout.per_year)
        stamps = stamps_of(part)
        if stamps is not None and not stamps.is_unique:
            # Members share their dates, and whatever went by the calendar would mix them up.
            coords = {name: c for name, c in coords.items() if dim not in c.dims}
        return replace(part, layout=layout, steps=steps - steps[0], _coords=coords)

    def _per_year(self, part: Field) -> float | None:
        season, stamps = season_of(part), stamps_of(part)
        if season is None and self.by_months and is_calendar(stamps):  # one summer has no gaps
            season = np.zeros((12, 31), dtype=np.bool_)
            season[months_since_year_zero(stamps, "", "") % 12] = True
        return steps_per_year(part, season)


def group_records(records: Mapping[Any, Field], groups: Any, by: Any) -> Groups:
    """Group the rows of independent records as `groups` says; if it is None, by their record."""
    fields = list(records.values())
    owners = np.repeat(np.arange(len(fields)), [field.layout.n_rows for field in fields])
    joined = _end_to_end(records)
    if joined.layout.record is None:
        raise ExtremofitError(
            "these data are a single map, so they have no rows to group; stack several maps along "
            "an axis 'replicate', or use fit_windows for parts of one"
        )
    if groups is None:
        codes, labels = owners, pd.Index(list(records), tupleize_cols=False)
    elif len(units := {field.units for field in fields} - {""}) > 1:
        raise ExtremofitError(
            f"pooled records share their thresholds, but these are in {name_some(sorted(units))}; "
            "convert them to one unit"
        )
    else:
        each = union_categoricals([_labels(field, groups) for field in fields], ignore_order=True)
        each = each.remove_unused_categories()
        codes, labels = each.codes.astype(np.int64), each.categories
    if not 0 < len(labels) <= MAX_GROUPS:
        raise ExtremofitError(
            f"groups gives {len(labels):,} groups, but there must be from 1 to {MAX_GROUPS}; give "
            "rows that belong together one label, such as their season or era"
        )
    seasons = None
    if by is not None:
        names = [np.array(names)[codes] for codes, names in (seasons_of(f, by) for f in fields)]
        seasons = np.unique(np.concatenate(names), return_inverse=True)[1]
    by_months = isinstance(groups, str) and groups in ("season", "month")
    return Groups(joined, codes, labels.rename("group"), owners, seasons, by_months)


def _labels(field: Field, groups: Any) -> pd.Categorical:
    """One label a row; a missing one leaves the row out."""
    stamps, n_rows = stamps_of(field), field.layout.n_rows
    if isinstance(groups, str):
        return _named(field, groups)
    if callable(groups):
        groups = groups(pd.Index(field.steps if stamps is None else stamps))
    elif hasattr(groups, "to_series") and getattr(groups, "dims", None) and groups.ndim == 1:
        groups = groups.to_series()
    if isinstance(groups, pd.Series) and len(groups) and is_calendar(groups.index):
        if is_calendar(stamps) and groups.index.is_unique:
            return pd.Categorical(groups.reindex(stamps))
    elif any(getattr(note, "code", "") == "rows-sorted" for note in field.notes):
        raise ExtremofitError(
            "the rows of these data were sorted by time, so a plain list of labels may not match "
            "them; give a Series with the dates as its index, or sort the data first"
        )
    if np.ndim(groups) != 1 or len(groups) != n_rows:
        raise ExtremofitError(
            f"groups must be 'season', 'month' or one label for each of the {n_rows:,} rows, not "
            + (f"labels of shape {np.shape(groups)}" if np.ndim(groups) else repr(groups))
        )
    return pd.Categorical(groups)


def _named(field: Field, name: str) -> pd.Categorical:
    """The labels that a word stands for: a coordinate, a part of the calendar, or eras."""
    along = {n: labels_of(c) for n, c in field._coords.items() if c.dims == field.layout.dims[-1:]}
    eras = [_ERA.fullmatch(text) for text in name.split(",")]
    if name not in CALENDAR_GROUPS and not all(eras):
        if name in along:
            return pd.Categorical(along[name])
        hint = did_you_mean(name, [*CALENDAR_GROUPS, *along])
        raise ExtremofitError(
            f"groups={name!r} is not known; give {', '.join(map(repr, CALENDAR_GROUPS))}, eras "
            f"such as '1961-1990,1991-2020', an axis of members, or one label for each row{hint}"
        )
    stamps = stamps_of(field)
    if name not in ("season", "month") and _are_years(stamps):
        years = np.asarray(stamps, dtype=np.int64)
    else:
        remedy = "pass one label for each row"
        years = months_since_year_zero(stamps, f"groups={name!r}", remedy) // 12
    if name in ("season", "month"):
        return pd.Categorical.from_codes(*seasons_of(field, name))
    if name in ("year", "decade"):
        return pd.Categorical(years if name == "year" else years // 10 * 10)
    return _eras(years, [(int(era[1]), int(era[2])) for era in eras if era])


def _are_years(stamps: Any) -> bool:
    """Whether the stamps are whole years, as those of annual maxima are."""
    if stamps is None or stamps.dtype.kind not in "iuf" or (np.asarray(stamps) % 1).any():
        return False
    return bool(stamps.min() >= 1000 and stamps.max() <= 3000)


def _eras(years: Ints, eras: list[tuple[int, int]]) -> pd.Categorical:
    inside = np.array([(first <= years) & (years <= last) for first, last in eras])
    names = [f"{first}-{last}" for first, last in eras]
    if (shared := inside.sum(axis=0) > 1).any():
        raise ExtremofitError(f"the year {years[shared][0]} is in two eras; let them not overlap")
    if not inside.any(axis=1).all():
        raise ExtremofitError(
            f"the era {names[inside.any(axis=1).argmin()]} has no rows; the data run from "
            f"{years.min()} to {years.max()}"
        )
    return pd.Categorical.from_codes(np.where(inside.any(axis=0), inside.argmax(axis=0), -1), names)


def _end_to_end(records: Mapping[Any, Field]) -> Field:
    """The records as one, with a gap between any two that is as long as the longest."""
    (name, first), *others = records.items()
    if not others:
        return first
    for label, other in others:
        if replace(other.layout, n_rows=first.layout.n_rows) != first.layout:
            raise ExtremofitError(
                f"the records {name!r} ({describe(first.layout)}) and {label!r} "
                f"({describe(other.layout)}) differ in their sites, time step or calendar; bring "
                "them to the same, or fit each with xf.fit"
            )
    fields, dim = list(records.values()), first.layout.dims[-1]
    stride = 2 * max(int(field.steps[-1]) + 1 for field in fields)
    steps = np.concatenate([field.steps + k * stride for k, field in enumerate(fields)])
    coords = {name: c for name, c in first._coords.items() if dim not in c.dims}
    if all(dim in field._coords for field in fields):
        stamps = [stamps_of(field) for field in fields]
        coords[dim] = xr.Variable(dim, stamps[0].append(stamps[1:]), first._coords[dim].attrs)
    return replace(
        first,
        values=np.concatenate([field.values for field in fields], axis=-1),
        layout=replace(first.layout, n_rows=len(steps)),
        steps=steps,
        notes=tuple(dict.fromkeys(note for field in fields for note in field.notes)),
        _coords=coords,
    )


# Moving windows, each with its own local geometry


class Window(NamedTuple):
    """Some sites of a patch, and where their figures go in the flattened maps."""

    place: int
    sites: tuple[Any, ...]
    layout: Layout
    notes: tuple[Note, ...] = ()


class Patch(NamedTuple):
    """Neighbouring windows, and the indices along each site axis that hold them all."""

    sites: tuple[Ints, ...]
    windows: list[Window]


class MovingWindows(NamedTuple):
    """All windows, and the axes and coordinates of their centres. `size` is in a grid's cells."""

    patches: list[Patch]
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    coords: dict[str, xr.Variable]
    attrs: dict[str, Any]
    size: tuple[int, ...] | None = None


class _WindowAxis(NamedTuple):
    """The first cell of each window. After `period` cells the axis ends, or wraps around."""

    starts: Ints
    size: int
    period: int

    @property
    def centres(self) -> Floats:
        return self.starts.astype(np.float64) + (self.size - 1) / 2


def grid_windows(field: Field, size: Any, step: Any) -> MovingWindows:
    """Windows of `size` cells, `step` cells apart, from the south-west corner on."""
    layout, dims = field.layout, field.layout.dims[:-1]
    sizes = _by_axis("size", size, dims)
    steps = [max(n // 2, 1) for n in sizes] if step is None else _by_axis("step", step, dims)
    if prod(sizes) < 2 or any(np.greater(sizes, layout.site_shape)):
        raise ExtremofitError(
            f"windows of {' x '.join(map(str, sizes))} cells do not suit these data "
            f"({describe(layout)}); size is a number of cells, from 2 to the length of an axis"
        )
    axes = [_axis(layout, k, *lengths) for k, lengths in enumerate(zip(sizes, steps, strict=True))]
    shape = tuple(len(axis.starts) for axis in axes)
    _check_number(prod(shape))
    centres = np.stack(np.meshgrid(*(axis.centres for axis in axes), indexing="ij"), axis=-1)
    own = _own_layouts(field, tuple(sizes), centres.reshape(-1, len(axes)))
    coords = {dim: _centres_along(field, k, axes[k].centres) for k, dim in enumerate(dims)}
    if is_anchored(layout) and not {"lon", "lat"} & set(dims):
        flat = centres[(slice(None),) * 2 + (0,) * (len(axes) - 2)][..., :2].reshape(-1, 2)
        degrees = degrees_between(layout._projection.anchors, flat * layout.spacing[:2])
        for (name, attrs), values in zip(_DEGREES.items(), degrees, strict=True):
            coords[name] = xr.Variable(dims[:2], values.reshape(shape[:2]), attrs)
    coords |= _grid_mapping(field)
    about = {"window_size": sizes, "window_step": steps, "window_axes": " ".join(dims)}
    patches = _grid_patches(axes, steps, own, layout.n_rows)
    return MovingWindows(patches, dims, shape, coords, about, tuple(sizes))


def _grid_mapping(field: Field) -> dict[str, xr.Variable]:
    """The data's coordinate system, if they state one."""
    stated = field._coords.get("crs")
    if stated is None or not {"grid_mapping_name", "crs_wkt"} & set(stated.attrs):
        return {}
    return {"crs": stated}


def _check_number(count: int) -> None:
    """Refuse too many windows before any is laid out."""
    if count > MAX_WINDOWS:
        raise ExtremofitError(
            f"{count:,} windows are more than the limit of {MAX_WINDOWS:,}; take a longer step"
        )


def _by_axis(name: str, given: Any, dims: tuple[str, ...]) -> list[int]:
    if isinstance(given, Mapping):
        each = [given[dim] for dim in dims] if set(given) == set(dims) else []
    else:
        each = list(given) if np.ndim(given) == 1 else [given] * len(dims)
    if len(each) != len(dims):
        raise ExtremofitError(
            f"{name} must be a number of cells, or one for each of {', '.join(dims)}, not {given!r}"
        )
    return [check_count(f"{name}, in cells,", value) for value in each]


def _unit_step(layout: Layout, axis: int) -> float:
    """A cell in the data's own coordinates."""
    scale = layout._projection.scale
    return layout.spacing[axis] / (scale[axis] if scale else 1.0)


def _axis(layout: Layout, axis: int, size: int, step: int) -> _WindowAxis:
    length = layout.site_shape[axis]
    if layout._projection.angles[axis : axis + 1] == ("lon",):
        turn = 360 / _unit_step(layout, axis)
        if abs(turn - round(turn)) < 0.1 and size < round(turn) <= length:
            starts = np.arange(0, round(turn), step)
            # Those whose centres lie past the seam come first, so that longitudes keep their range.
            starts[starts + (size - 1) / 2 >= round(turn)] -= round(turn)
            return _WindowAxis(np.sort(starts), size, round(turn))
    return _WindowAxis(np.arange(0, length - size + 1, step), size, length)


def _centres_along(field: Field, axis: int, cells: Floats) -> xr.Variable:
    layout, dim = field.layout, field.layout.dims[axis]
    attrs: dict[str, Any] = {"units": layout.space_unit} if layout.space_unit else {}
    values = cells * layout.spacing[axis]
    if (given := field._coords.get(dim)) is not None:
        labels = np.asarray(given.values, dtype=np.float64)
        beyond = 2 * labels[-1] - labels[max(len(labels) - 2, 0)]
        values = np.interp(cells, np.arange(len(labels) + 1), np.append(labels, beyond))
        attrs = {} if layout._projection.scale else attrs
        attrs |= {key: given.attrs[key] for key in ("standard_name", "units") if key in given.attrs}
    if not is_anchored(layout) and layout._projection.angles:
        attrs |= _DEGREES.get(layout._projection.angles[axis], {})
    if axis < 3:
        attrs["axis"] = "XYZ"[axis]
    return xr.Variable((dim,), values, attrs | {"long_name": f"{dim} of the window's centre"})


def _own_layouts(field: Field, size: tuple[int, ...], centres: Floats) -> list[_Local]:
    """Each window's layout, with the size and the bearing that cells have at its centre."""
    whole = replace(field.layout, site_shape=size)
    own: list[_Local] = [(whole, ())] * len(centres)
    if "lat" in (angles := whole._projection.angles):
        rows = centres[:, angles.index("lat")].tolist()
        by_row = {row: _at_latitude(whole, row) for row in set(rows)}
        own = [by_row[row] for row in rows]
    if not is_anchored(whole):
        return own
    corners = np.array(list(product((-0.5, 0.5), repeat=2))) * size[:2]
    points = (centres[:, None, :2] + corners) * whole.spacing[:2]
    degrees = np.transpose(degrees_between(whole._projection.anchors, points.reshape(-1, 2)))
    measured = any(getattr(note, "code", "") == "curvilinear" for note in field.notes)
    return [
        (_anchored(layout, places, corners, measured), notes)
        for (layout, notes), places in zip(own, degrees.reshape(-1, 4, 2), strict=True)
    ]


def _at_latitude(layout: Layout, row: float) -> _Local:
    projection = layout._projection
    axis = projection.angles.index("lat")
    step = _unit_step(layout, axis)
    middle = float(np.clip(projection.origin[axis] + row * step, -89.99, 89.99))
    km = {
        "lon": 1e3 * bearing_and_km((0, middle), (1e-3, middle))[1],
        "lat": 1e3 * bearing_and_km((0, middle - 5e-4), (0, middle + 5e-4))[1],
    }
    spacing = tuple(
        km[angle] * _unit_step(layout, k) if angle else layout.spacing[k]
        for k, angle in enumerate(projection.angles)
    )
    edges = middle + np.array([-0.5, 0.5]) * (layout.site_shape[axis] - 1) * step
    uneven = np.abs(np.cos(np.radians(edges)) / np.cos(np.radians(middle)) - 1).max()
    text = "the window's cells differ in width by up to {uneven:.0%} from those in its middle"
    is_uneven = "lon" in projection.angles and uneven > _UNEVEN
    notes = (Note("uneven-window", "warning", text, uneven=uneven),) if is_uneven else ()
    return replace(layout, spacing=spacing), notes


def _anchored(layout: Layout, places: Floats, corners: Floats, measured: bool) -> Layout:
    """Georeference a window by its corners. Cells that were `measured` are measured again."""
    if measured:
        cell = np.linalg.norm(ground_axes(np.hstack([places, corners])), axis=0)
        layout = replace(layout, spacing=tuple(cell.tolist()))
    anchors = np.hstack([places, corners * layout.spacing[:2]]).tolist()
    projection = replace(layout._projection, anchors=tuple(map(tuple, anchors)))
    return replace(layout, _projection=projection)


def _grid_patches(
    axes: list[_WindowAxis], steps: list[int], own: list[_Local], n_rows: int
) -> list[Patch]:
    """Blocks of windows that are small enough for one task."""
    shape, side = [len(axis.starts) for axis in axes], round(PATCH_WINDOWS ** (1 / len(axes)))
    sizes = np.array([axis.size for axis in axes])
    while (
        side > 1 and n_rows * np.prod(sizes + (np.minimum(side, shape) - 1) * steps) > _PATCH_VALUES
    ):
        side -= 1
    patches = []
    for runs in product(*(np.array_split(np.arange(n), -(-n // side)) for n in shape)):
        firsts = [axis.starts[run[0]] for axis, run in zip(axes, runs, strict=True)]
        sites = tuple(
            np.arange(first, axis.starts[run[-1]] + axis.size) % axis.period
            for axis, run, first in zip(axes, runs, firsts, strict=True)
        )
        windows = []
        for index in product(*runs):
            place = int(np.ravel_multi_index(index, shape))
            box = tuple(
                slice(axis.starts[i] - first, axis.starts[i] - first + axis.size)
                for axis, i, first in zip(axes, index, firsts, strict=True)
            )
            windows.append(Window(place, box, *own[place]))
        patches.append(Patch(sites, windows))
    return patches


def station_windows(field: Field, radius: Any, centres: Any) -> MovingWindows:
    """Windows around `centres`: stations by name, places in the data's coordinates, or all."""
    from scipy.spatial import KDTree

    layout, unit = field.layout, field.layout.space_unit
    if not isinstance(radius, Real) or not 0 < float(radius) < np.inf:
        raise ExtremofitError(
            f"radius must be a positive number, in {unit or 'the unit of the coordinates'}, "
            f"not {radius!r}"
        )
    places = _own_coordinates(layout)
    names, points = _read_centres(layout, places, centres)
    _check_number(len(points))
    axes = _DEGREES if is_geographic(layout) else {name: {} for name in space_names(layout.n_space)}
    coords = {
        name: xr.Variable(("centre",), column, attrs)
        for (name, attrs), column in zip(axes.items(), points.T, strict=True)
    }
    if names is not None:
        coords["centre"] = xr.Variable(("centre",), np.array(names), {"long_name": "station"})
    nearby = enumerate(zip(points, _nearby(layout, places, points, float(radius)), strict=True))
    windows = [_around(layout, places, i, *centre, float(radius)) for i, centre in nearby]
    attrs = {"window_radius": float(radius), "window_radius_units": unit or "1"}
    order = KDTree(points, leafsize=4).indices  # neighbours follow each other, and share a patch
    patches = _station_patches([windows[i] for i in order], layout.n_rows)
    return MovingWindows(patches, ("centre",), (len(points),), coords | _grid_mapping(field), attrs)


def _own_coordinates(layout: Layout) -> Floats:
    """The stations where the data put them: the inverse of `to_plane`."""
    assert layout.positions is not None
    projection, positions = layout._projection, layout.positions
    if not is_geographic(layout):
        return np.asarray(positions / (projection.scale or 1.0) + (projection.origin or 0.0))
    start = np.tile(projection.origin, (len(positions), 1)).T
    way = np.degrees(np.arctan2(*positions.T)), 1000 * np.hypot(*positions.T)
    return np.column_stack(wgs84().fwd(*start, *way)[:2]).round(7)


def _read_centres(layout: Layout, places: Floats, given: Any) -> tuple[list[str] | None, Floats]:
    known = list(layout.names or map(str, range(len(places))))
    if given is None:
        return known, places
    if hasattr(given, "columns"):
        wanted = list(_DEGREES if is_geographic(layout) else space_names(layout.n_space))
        if not set(wanted) <= set(given.columns):
            raise ExtremofitError(f"a table of centres needs the columns {', '.join(wanted)}")
        given = given[wanted].to_numpy()
    given = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    if given and all(isinstance(name, str) for name in given):
        for name in set(given) - set(known):
            hint = did_you_mean(name, known, "give names of stations, or places")
            raise ExtremofitError(f"there is no station {name!r} among the data{hint}")
        index = {name: i for i, name in enumerate(known)}
        return given, places[[index[name] for name in given]]
    points = np.atleast_2d(real_array("centres", given))
    if points.shape[1:] != places.shape[1:] or not np.isfinite(points).all():
        example = ", ".join(f"{value:.6g}" for value in places[0])
        raise ExtremofitError(
            f"centres must be names of stations, or places such as [({example})], not {given!r:.80}"
        )
    to_plane(layout, points)  # refuses degrees that cannot be
    return None, points


def _nearby(layout: Layout, places: Floats, centres: Floats, radius: float) -> list[Ints]:
    """For each centre, the stations within the radius, and perhaps some just beyond it."""
    from scipy.spatial import KDTree

    if is_geographic(layout):
        stations, centres = (_LEAST_CURVATURE_KM * on_unit_sphere(p) for p in (places, centres))
    else:
        assert layout.positions is not None
        stations, centres = layout.positions, to_plane(layout, centres)
    found = KDTree(stations).query_ball_point(centres, 1.001 * radius + 1e-5, return_sorted=True)
    return [np.array(some, dtype=np.int64) for some in found]


def _around(
    layout: Layout, places: Floats, place: int, centre: Floats, near: Ints, radius: float
) -> Window:
    """In degrees, each window is projected about its own centre."""
    own = some_stations(layout, near)
    if is_geographic(layout):
        projection = Projection(tuple(centre.tolist()), angles=layout._projection.angles)
        positions = east_and_north(places[near, 0], places[near, 1], projection.origin)
        own = replace(own, positions=positions, _projection=projection)
        distances = np.hypot(*positions.T)
    else:
        assert own.positions is not None
        distances = np.linalg.norm(own.positions - to_plane(layout, centre[None]), axis=1)
    inside = np.flatnonzero(distances <= radius * (1 + 1e-9))
    return Window(place, (near[inside],), some_stations(own, inside))


def _station_patches(windows: list[Window], n_rows: int) -> list[Patch]:
    """Runs of windows whose stations are few enough for one task."""
    runs: list[tuple[Ints, list[Window]]] = []
    for window in windows:
        if runs and len(runs[-1][1]) < _STATION_PATCH_WINDOWS:
            sites = np.union1d(runs[-1][0], window.sites[0])
            if len(sites) * n_rows <= _PATCH_VALUES:
                runs[-1] = sites, [*runs[-1][1], window]
                continue
        runs.append((window.sites[0], [window]))
    return [
        Patch((sites,), [w._replace(sites=(np.searchsorted(sites, w.sites[0]),)) for w in run])
        for sites, run in runs
    ]
