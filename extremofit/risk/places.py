"""Sites and durations as users give them, turned into the offsets that a model sees."""

import datetime
import math
import re
from collections.abc import Iterator, Sized
from dataclasses import dataclass, replace
from itertools import zip_longest
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from extremofit._core import (
    ExtremofitError,
    Floats,
    Ints,
    did_you_mean,
    name_some,
    real_array,
    warn,
)
from extremofit.data import (
    Layout,
    centre_of,
    degrees_to_plane,
    east_and_north,
    is_anchored,
    is_geographic,
    is_tall,
    is_wide,
    layout_to_dict,
    space_names,
    to_plane,
    too_wide,
    wgs84,
)
from extremofit.extremogram import EmpiricalExtremogram
from extremofit.families import MOST_POINTS, check_points

_YEAR = 365.25 * 86400
_CLOCK = (("d", 86400), ("h", 3600), ("min", 60), ("s", 1))
_MOST_CELLS = 2**18
_FARTHEST = 6600  # km from the middle of some places, up to which a plane is within 25%
_OF_ROWS = ("record", "n_rows", "time_spacing", "time_unit", "step_seconds", "per_year")


@dataclass(frozen=True, eq=False)
class Places:
    """The geometry of a fit. One made from a bare table has no `layout`."""

    layout: Layout | None
    n_space: int
    has_time: bool

    @classmethod
    def of(cls, emp: EmpiricalExtremogram) -> "Places":
        return cls(emp.layout, emp.n_space, emp.has_time)

    @classmethod
    def on(cls, layout: Layout) -> "Places":
        return cls(layout, layout.n_space, layout.has_time)

    def network(self, positions: Floats) -> Layout:
        """The layout of stations at some positions of the plane, with the same rows and units."""
        layout, ones = self.require_layout(), (1,) * self.n_space
        if len(positions) == 1:  # a grid of one cell, which samplers draw as a time series
            sites: Any = {"site_shape": ones, "dims": (*space_names(self.n_space), layout.dims[-1])}
            return replace(layout, kind="grid", spacing=ones, positions=None, names=None, **sites)
        return Layout(
            **{name: getattr(layout, name) for name in _OF_ROWS},
            kind="stations",
            site_shape=(len(positions),),
            dims=("point", layout.dims[-1]),
            positions=positions,
            names=tuple(map(str, range(len(positions)))),
            space_unit=layout.space_unit,
            increasing=(1,),
        )

    def require_layout(self) -> Layout:
        if self.layout is None:
            raise ExtremofitError("a fit from a table has no sites of its own; fit from the data")
        return self.layout

    @property
    def space_unit(self) -> str:
        return self.layout.space_unit if self.layout else ""

    @property
    def km(self) -> float:
        """The kilometres in one unit of the plane; NaN if that is unknown."""
        return {"km": 1.0, "m": 1e-3}.get(self.space_unit, np.nan)

    @property
    def step(self) -> float:
        """The offset that one time step makes."""
        return self.layout.time_spacing if self.layout else 1.0

    @property
    def step_seconds(self) -> float | None:
        return self.layout.step_seconds if self.layout and self.has_time else None

    def duration_unit(self) -> tuple[str, float]:
        """The unit in which to report durations, and the offset that one of it makes."""
        unit = self.layout.time_unit if self.layout else "step"
        if unit != "step" or not self.step_seconds:
            return unit, 1.0
        unit, seconds = next((c for c in _CLOCK if c[1] <= self.step_seconds), _CLOCK[-1])
        return unit, seconds / self.step_seconds * self.step

    def rows_per_year(self, given: Any) -> float:
        """The time steps or replicates in a year, which only a clock can tell by itself."""
        if given is None and self.step_seconds:
            return (self.layout and self.layout.per_year) or _YEAR / self.step_seconds
        if given is None:
            rows = "time steps" if self.has_time else "rows (1 for annual maxima)"
            raise ExtremofitError(
                f"a return period needs per_year=, the number of {rows} in a year, which these "
                "data do not tell; give it, or give quantile= instead"
            )
        if not isinstance(given, Real) or not 0 < float(given) < math.inf:
            raise ExtremofitError(f"per_year must be a positive number, not {given!r}")
        return float(given)

    def sites(self, name: str, given: Any) -> tuple[Floats, list[str]]:
        """The positions (n, n_space) and the labels of one site or several."""
        if not self.n_space:
            if given is not None:
                raise ExtremofitError(f"this fit is of one time series, so leave out {name}")
            return np.zeros((1, 0)), ["series"]
        if given is None:
            raise ExtremofitError(f"{name} is missing; give {self._site_forms()}")
        if isinstance(given, pd.DataFrame):
            return self._from_table(name, given)
        given = list(given) if isinstance(given, Iterator) else given
        items = [given] if self._is_one_site(given) else list(given)
        if not items:
            raise ExtremofitError(f"{name} is empty; give {self._site_forms()}")
        positions, labels = np.empty((len(items), self.n_space)), [str(item) for item in items]
        named = np.array([self._is_name(item) for item in items])
        for row in np.flatnonzero(named):
            station = self.station(labels[row])
            positions[row] = self.all_sites()[station]
        if len(rows := np.flatnonzero(~named)):
            coordinates = self._coordinates(name, [items[row] for row in rows])
            positions[rows] = self._to_plane(coordinates)
            for row, point in zip(rows, coordinates, strict=True):
                labels[row] = _label(point)
        return positions, labels

    def site(self, name: str, given: Any) -> Floats:
        """The position (1, n_space) of exactly one site."""
        positions, labels = self.sites(name, given)
        if len(labels) > 1:
            raise ExtremofitError(f"{name} must be one site, not {len(labels)}")
        return positions

    def station(self, name: str) -> int:
        """The index of a named station. Leading zeros do not count, unless they tell two apart."""
        if self.layout is None or self.layout.positions is None or not self._names:
            raise ExtremofitError(
                f"the data have no named stations, so {name!r} is none; give {self._site_forms()}"
            )
        if (index := self.index_of(name)) is None:
            hint = did_you_mean(name, self._names, f"they are {name_some(self._names)}")
            raise ExtremofitError(f"the data have no station {name!r}{hint}")
        return index

    def cells(self, sites: Ints) -> Ints:
        """The index along each axis of sites that are counted in C order."""
        shape = self.require_layout().site_shape
        return np.transpose(np.unravel_index(sites, shape)) if shape else np.zeros((1, 0), np.int64)

    def positions(self, sites: Ints) -> Floats:
        """Those of sites that are counted in C order."""
        layout = self.require_layout()
        if layout.positions is not None:
            return np.asarray(layout.positions[sites])
        return np.asarray(self.cells(sites) * np.array(layout.spacing), dtype=float)

    def labels(self, sites: Ints) -> list[str]:
        """Names of stations, or indices of cells."""
        if self._names:
            return [self._names[site] for site in sites]
        return [str(tuple(cell)) for cell in self.cells(sites).tolist()]

    def cell_sizes(self, sites: Ints) -> Floats:
        """Each site's area over that of the middle cell: by the cosine of the latitude, or 1."""
        axes = layout_to_dict(layout := self.require_layout())
        if not layout.spacing or "lat" not in axes["angles"]:
            return np.ones(len(sites))
        k = axes["angles"].index("lat")
        rows = np.append(self.cells(sites)[:, k], (layout.site_shape[k] - 1) / 2)
        degrees = axes["origin"][k] + rows * layout.spacing[k] / axes["scale"][k]
        cosines = np.cos(np.radians(degrees)).clip(1e-9)
        return np.asarray(cosines[:-1] / cosines[-1])

    def coordinates(self, positions: Floats) -> dict[str, Floats]:
        """Points of the plane in the data's own coordinates: the inverse of `project`."""
        layout, axes = self.require_layout(), layout_to_dict(self.require_layout())
        if layout.spacing or not is_geographic(layout):
            points = positions / (axes["scale"] or 1.0) + (axes["origin"] or 0.0)
            names = zip_longest(axes["angles"], space_names(self.n_space), points.T)
            return {angle or name: values for angle, name, values in names}
        start, (east, north) = np.tile(axes["origin"], (len(positions), 1)).T, positions.T
        bearings = np.degrees(np.arctan2(east, north))
        lon, lat, _ = wgs84().fwd(*start, bearings, 1000 * np.hypot(east, north))
        return {"lon": lon, "lat": lat}

    def local(self, points: Floats) -> Floats:
        """Points of a wide grid on a plane about themselves. Others, and times, stay as given."""
        if not is_wide(self.layout):
            return points
        lon, lat = self.coordinates(points[:, :2]).values()
        centre = centre_of(lon, lat)
        plane = east_and_north(lon, lat, centre)
        is_near = np.hypot(*plane.T).max() <= _FARTHEST
        if not is_tall(self.layout):  # a band keeps its axes, which the model may tell apart
            east = (lon - centre[0] + 180) % 360 - 180
            scale = layout_to_dict(self.require_layout())["scale"][0]
            plane, is_near = np.column_stack([east * scale, points[:, 1]]), np.ptp(east) <= 120
        if not is_near:
            raise too_wide("these places lie too far apart for one plane")
        return np.hstack([plane, points[:, 2:]])

    def middle_longitude(self) -> float:
        """That of data on a map of the Earth."""
        if anchors := layout_to_dict(self.require_layout())["anchors"]:
            return centre_of(*np.transpose(anchors)[:2])[0]
        return float(self.coordinates(self.all_sites().mean(axis=0)[None])["lon"][0])

    def project(self, coordinates: Floats, degrees: bool) -> Floats:
        """Points on the plane, from true degrees or from the data's own coordinates."""
        layout = self.require_layout()
        convert = degrees_to_plane if degrees and is_anchored(layout) else to_plane
        return convert(layout, coordinates)

    def all_sites(self) -> Floats:
        """The stations, or the cells of the grid; of a huge grid, an even selection."""
        if self.layout is None or not self.n_space:
            raise ExtremofitError("this fit has no sites of its own; it needs a grid or stations")
        if self.layout.positions is not None:
            return self.layout.positions
        most = round(_MOST_CELLS ** (1 / self.n_space))
        axes = [
            np.linspace(0, size - 1, min(size, most)) * cell
            for size, cell in zip(self.layout.site_shape, self.layout.spacing, strict=True)
        ]
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, self.n_space)

    def offset(self, name: str, given: Any) -> float:
        """A duration as a time offset. A number is one already; "6h" needs the data's clock."""
        if isinstance(given, str | datetime.timedelta | np.timedelta64):
            value = _seconds(name, given)
            if value and self.has_time:
                if not self.step_seconds:
                    raise ExtremofitError(
                        f"{name}={given!r} is a length of time, but the data have no clock; "
                        "give a number of time steps"
                    )
                value *= self.step / self.step_seconds
        elif isinstance(given, Real) and math.isfinite(given):
            value = float(given)
        else:
            raise ExtremofitError(f"{name} must be a duration such as '6h' or 3, not {given!r:.80}")
        if value and not self.has_time:
            raise ExtremofitError(f"the rows of this fit are not in time, so leave out {name}")
        return value

    def window(self, name: str, given: Any) -> Floats:
        """The offsets of the time steps within a duration either side, or from start to end."""
        if isinstance(given, tuple | list) and len(given) == 2:
            start, end = (self.offset(name, part) / self.step for part in given)
        else:
            end = self.offset(name, given) / self.step
            start = -end
        if end - start > MOST_POINTS:
            raise ExtremofitError(
                f"{name}={given!r} spans {end - start:,.0f} time steps, and the limit is "
                f"{MOST_POINTS:,} points; shorten it, or fit data with longer steps"
            )
        first, last = math.ceil(start - 1e-9), math.floor(end + 1e-9)
        if first > last:
            raise ExtremofitError(
                f"{name}={given!r} holds no time step; give a duration of 0 or more, or "
                "(start, end) around at least one step"
            )
        return self.steps(first, last)

    def steps(self, first: int, last: int) -> Floats:
        """The offsets of the time steps from `first` to `last`."""
        return np.asarray(np.arange(first, last + 1) * self.step, dtype=float)

    def count_steps(self, name: str, given: Any) -> int:
        """The whole time steps in a duration."""
        steps = self.offset(name, given) / self.step
        if not 0 <= steps < MOST_POINTS:
            raise ExtremofitError(
                f"{name}={given!r} is {steps:,.6g} time steps; it cannot be negative, and the "
                f"limit is {MOST_POINTS:,} points"
            )
        return math.floor(steps + 1e-9)

    def period(self, name: str, given: Any) -> Floats:
        """The offsets of the steps that a period of this length holds: at least one."""
        return self.steps(0, max(self.count_steps(name, given) - 1, 0))

    def points(self, positions: Floats, times: Floats) -> Floats:
        """Every site at every time, site by site: (sites * times, d)."""
        space = np.repeat(positions, len(times), axis=0)
        return np.column_stack([space, np.tile(times, len(positions))]) if self.has_time else space

    def paired(self, sites: Any, times: Any) -> Floats:
        """Each site at its own time, (n, d). One site, or one time, serves for all."""
        positions, _ = self.sites("sites", sites)
        listed = times if np.iterable(times) and not isinstance(times, str) else [times]
        check_points(len(listed) if isinstance(listed, Sized) else 0)
        offsets = np.array([self.offset("times", time) for time in listed])
        count = max(len(positions), len(offsets))
        if {len(positions), len(offsets)} - {1, count}:
            raise ExtremofitError(
                f"there are {len(positions)} sites and {len(offsets)} times; give one time for "
                "each site, or one of either for all"
            )
        space = np.broadcast_to(positions, (count, self.n_space))
        return np.column_stack([space, np.resize(offsets, count)]) if self.has_time else space

    @property
    def _names(self) -> tuple[str, ...]:
        return (self.layout.names if self.layout else None) or ()

    def _site_forms(self) -> str:
        form = f"({', '.join(space_names(self.n_space))}) like the data's own"
        if self.layout is not None and is_anchored(self.layout):
            form += ", or (longitude, latitude)"
        elif self.layout is not None and is_geographic(self.layout) and self.n_space == 2:
            form = "(longitude, latitude)"
        return f"station names, or {form}" if self._names else form

    def _is_name(self, item: Any) -> bool:
        numbered = isinstance(item, int | np.integer) and self.index_of(str(item)) is not None
        return isinstance(item, str) or numbered

    def index_of(self, name: str) -> int | None:
        """As `station`, but None for a name that the data lack."""
        if name in self._names:
            return self._names.index(name)
        alike = [k for k, own in enumerate(self._names) if own.lstrip("0") == name.lstrip("0")]
        return alike[0] if len(alike) == 1 and name.isdigit() else None

    def _is_one_site(self, given: Any) -> bool:
        if isinstance(given, str) or not np.iterable(given):
            return True
        # A list such as [240, 260] names stations if they are called so; a tuple is a point.
        items = list(given)
        numbers = len(items) == self.n_space and all(isinstance(x, Real) for x in items)
        return numbers and (isinstance(given, tuple) or not all(map(self._is_name, items)))

    def _from_table(self, name: str, table: pd.DataFrame) -> tuple[Floats, list[str]]:
        """Columns are taken in their order, unless their names say that north comes first."""
        names = [str(column).lower() for column in table.columns] or [""]
        first = names[0]
        if len(names) == 2 and first.startswith(("lat", "north", "y", "rlat")):
            table, first = table.iloc[:, ::-1], names[1]
        named = first.startswith(("lon", "lng", "x", "east", "rlon"))
        degrees = first.startswith(("lon", "lng")) if named else None
        positions = self._to_plane(self._coordinates(name, table.to_numpy()), degrees)
        return positions, [str(label) for label in table.index]

    def _coordinates(self, name: str, items: Any) -> Floats:
        array = real_array(name, items)
        array = array[:, None] if array.ndim == 1 else array
        if array.shape[1:] != (self.n_space,) or not array.size or not np.isfinite(array).all():
            raise ExtremofitError(f"{name} must be {self._site_forms()}, not {items!r:.80}")
        return array

    def _to_plane(self, coordinates: Floats, degrees: bool | None = None) -> Floats:
        """On a map, `degrees` says whether these are true ones; None if their values must tell."""
        if self.layout is None:
            return coordinates
        if degrees is None and is_anchored(self.layout):
            degrees = self.are_degrees(coordinates)
        positions = self.project(coordinates, bool(degrees))
        if (outside := self._outside(positions)).max() > self.width:
            warn(
                f"the site {_label(coordinates[outside.argmax()])} lies "
                f"{f'{outside.max():.4g} {self.space_unit}'.rstrip()} outside the data, more than "
                f"their own width; sites are {self._site_forms()}"
            )
        return positions

    def are_degrees(self, coordinates: Floats) -> bool:
        """Whether points lie nearer to the data as longitude and latitude than as x and y."""
        if (np.abs(coordinates[:, :2]) > (360, 90)).any():
            return False
        own, true = (self._outside(self.project(coordinates, d)).max() for d in (False, True))
        near = 0.05 * self.width
        if max(own, true) <= near:
            warn(
                f"the site {_label(coordinates[0])} lies in the data both as (x, y) and as "
                "(longitude, latitude), and was taken as (x, y); to settle it, give a DataFrame "
                "with the columns x and y, or lon and lat"
            )
        return bool(own > max(true, near))

    def _outside(self, positions: Floats) -> Floats:
        """How far each point lies beyond the box around the data."""
        ours = self.all_sites()
        beyond = positions - positions.clip(ours.min(0), ours.max(0))
        return np.asarray(np.linalg.norm(beyond, axis=1))

    @property
    def width(self) -> float:
        """The diagonal of the box around the data."""
        return float(np.linalg.norm(np.ptp(self.all_sites(), axis=0)))


def positive_numbers(name: str, given: Any, count: int | None = None, each: str = "") -> Floats:
    """One number for all, or `count` of them; any number of them if that is None."""
    numbers = np.atleast_1d(real_array(name, given))
    if numbers.ndim > 1 or not numbers.size or (count and len(numbers) not in (1, count)):
        several = "several" if count is None else f"{count}: {each}"
        raise ExtremofitError(f"{name} must be one number, or {several}, not {given!r:.80}")
    if not ((numbers > 0) & np.isfinite(numbers)).all():
        raise ExtremofitError(f"{name} must be positive and finite, not {given!r:.80}")
    return np.resize(numbers, count or len(numbers))


def spread_evenly(positions: Floats, count: int) -> Ints:
    """The rows of `count` sites that each stand for an equal, compact share of all of them."""
    if len(positions) <= count:
        return np.arange(len(positions))
    if count == 1:
        return np.array([np.linalg.norm(positions - positions.mean(axis=0), axis=1).argmin()])
    order = np.argsort(positions[:, np.ptp(positions, axis=0).argmax()], kind="stable")
    half = count // 2
    first, second = np.split(order, [round(len(order) * half / count)])
    parts = ((first, half), (second, count - half))
    return np.concatenate([rows[spread_evenly(positions[rows], n)] for rows, n in parts])


def _label(point: Floats) -> str:
    return f"({', '.join(f'{x:.10g}' for x in point)})"


def _seconds(name: str, given: Any) -> float:
    try:
        # pandas would read a bare "6" as nanoseconds.
        has_unit = not isinstance(given, str) or any(c.isalpha() or c == ":" for c in given)
        # It wants days as "D", and `reach` reports them as "d".
        spelt = re.sub("d$", "D", given) if isinstance(given, str) else given
        seconds = float(pd.Timedelta(spelt).total_seconds()) if has_unit else math.nan
    except (ValueError, OverflowError):
        seconds = math.nan
    if math.isnan(seconds):
        raise ExtremofitError(f"{name}={given!r:.80} is no duration; write '30min', '6h' or '2D'")
    return seconds
