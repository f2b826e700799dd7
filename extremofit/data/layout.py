"""The geometry of a data set without its values: sites, projection, bearings and units of lags."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cache
from typing import Any, Literal, NamedTuple

import numpy as np

from extremofit._core import ExtremofitError, Floats, Ints, Note, Option, listed

MOST_DISTORTION = 0.25  # of a distance, which moves chi by up to about 0.05 if alpha is 1
_ALIGNED = 5  # degrees
_WHOLE_TURN = 315  # degrees of longitude, beyond which the two ends of a grid are neighbours
_HALF_MERIDIAN = 20_004  # km
_CLOCK = (("years", 31_556_952), ("days", 86_400), ("h", 3600), ("min", 60), ("s", 1))
_SPANS = {"year": 31_556_952, "month": 2_629_746, "day": 86_400, "hour": 3600, "minute": 60}
_KILOMETRES = {"m": 1e-3, "km": 1.0}


@dataclass(frozen=True)
class Projection:
    """How coordinates become planar. An empty part changes nothing.

    Attributes
    ----------
    origin : tuple of float
        The coordinates of the plane's origin: a grid's first cell, or the centre of the stations.
    scale : tuple of float
        The length on the plane of one unit of each coordinate.
    angles : tuple of str
        "lon", "lat" or "" for each coordinate.
    anchors : tuple of (lon, lat, x, y)
        Ground control points, which tie the plane to the Earth where the coordinates do not.
    """

    origin: tuple[float, ...] = ()
    scale: tuple[float, ...] = ()
    angles: tuple[str, ...] = ()
    anchors: tuple[tuple[float, ...], ...] = ()


@cache
def wgs84() -> Any:
    """The ellipsoid on which distances are measured."""
    from pyproj import Geod

    return Geod(ellps="WGS84")


def bearing_and_km(start: tuple[Any, Any], end: tuple[Any, Any]) -> tuple[Any, Any]:
    """The compass bearing and the length of the geodesic between two (lon, lat)."""
    bearing, _, metres = wgs84().inv(*start, *end)
    return bearing, metres / 1000


def centre_of(lon: Floats, lat: Floats) -> tuple[float, float]:
    """The mean of some places on the sphere, as (lon, lat)."""
    around, up = np.radians(lon), np.radians(lat)
    equatorial = np.mean(np.cos(up) * np.exp(1j * around))
    centre = np.degrees([np.angle(equatorial), np.arctan2(np.sin(up).mean(), abs(equatorial))])
    return round(float(centre[0]), 6), round(float(centre[1]), 6)


def on_unit_sphere(degrees: Floats) -> Floats:
    """The Cartesian coordinates (n, 3) of some (lon, lat)."""
    lon, lat = np.radians(degrees.T)
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def east_and_north(lon: Floats, lat: Floats, centre: tuple[float, ...]) -> Floats:
    """Kilometres in the azimuthal equidistant projection about the (lon, lat) of `centre`."""
    start = np.full(len(lon), centre[0]), np.full(len(lon), centre[1])
    bearing, km = bearing_and_km(start, (lon, lat))
    angle = np.radians(bearing)
    # Rounding to a millimetre keeps the two conventions for longitude from differing in a last bit.
    return np.column_stack([km * np.sin(angle), km * np.cos(angle)]).round(6)


def ground_axes(anchors: Any) -> Floats:
    """The km east and north (rows) of one unit along x and y (columns), amid the anchors."""
    lon, lat, *plane = np.transpose(anchors)
    ground, points = east_and_north(lon, lat, centre_of(lon, lat)), np.transpose(plane)
    return np.asarray(np.linalg.lstsq(points - points.mean(0), ground - ground.mean(0))[0].T)


def _anchor_distortion(anchors: Any) -> float:
    """How far the scale of a map, between neighbouring anchors, departs from its median."""
    if len(anchors) < 5:
        return 0.0
    lon, lat, x, y = np.transpose(anchors)
    apart = np.hypot(x[:, None] - x, y[:, None] - y)
    one, other = np.repeat(np.arange(len(x)), 4), apart.argsort(axis=1)[:, 1:5].ravel()
    km = bearing_and_km((lon[one], lat[one]), (lon[other], lat[other]))[1]
    scales = km / apart[one, other]
    return float(np.abs(scales / np.median(scales) - 1).max())


def between_anchors(anchors: Any, degrees: Floats) -> Floats:
    """The (x, y) of some (lon, lat), by a spline that continues straight beyond the anchors."""
    from scipy.interpolate import RBFInterpolator

    lon, lat, *plane = np.transpose(anchors)
    centre = centre_of(lon, lat)
    # A pole, or the seam of a global grid, is one place with several anchors.
    ground, rows = np.unique(east_and_north(lon, lat, centre), axis=0, return_index=True)
    size = np.abs(ground).max()
    spline = RBFInterpolator(ground / size, np.transpose(plane)[rows], kernel="cubic")
    return np.asarray(spline(east_and_north(degrees[:, 0], degrees[:, 1], centre) / size))


def degrees_between(anchors: Any, points: Floats) -> tuple[Floats, Floats]:
    """The inverse of `between_anchors`: the longitudes and latitudes of some (x, y)."""
    from scipy.interpolate import RBFInterpolator

    degrees, plane = np.hsplit(np.asarray(anchors), 2)
    # Points on the unit sphere, unlike degrees, are smooth across the date line and the poles.
    sphere, size = on_unit_sphere(degrees), np.abs(plane).max()
    x, y, z = RBFInterpolator(plane / size, sphere, kernel="cubic")(points / size).T
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


@dataclass(frozen=True, eq=False, kw_only=True)
class Layout:
    """Where and when a data set was observed.

    Attributes
    ----------
    kind : {"grid", "stations", "series"}
        One time series is a grid with no space axis. "series" are several without coordinates.
    site_shape : tuple of int
        The cells along each space axis of a grid, or the number of stations or series.
    dims : tuple of str
        The names of the axes of `Field.values`: those of `site_shape`, then the rows.
    spacing : tuple of float
        The size of a grid's cell along each space axis, in `space_unit`.
    positions : ndarray of shape (n, d), or None
        The stations' planar coordinates, in `space_unit`.
    names : tuple of str, or None
        The names of the stations or series.
    space_unit : str
        Such as "km" or "m"; empty if unknown.
    record : {"time", "replicate", None}
        What the rows are. A purely spatial field has None, and one row.
    n_rows : int
        The number of rows held, gaps not counted.
    time_spacing : float
        The offset that one time step gives a model, in `time_unit`.
    time_unit : str
        "step", unless the data were read with `time_unit`.
    step_seconds : float or None
        The length of a time step, where the data tell it.
    per_year : float or None
        The time steps in a year, where they do not fill 365.25 days: 92 in a daily record of
        summers, 360 in a model's calendar of that length.
    increasing : tuple of int
        The axes of `Field.values` that grow in the observation scheme; the others are fixed.
    """

    kind: Literal["grid", "stations", "series"]
    site_shape: tuple[int, ...]
    dims: tuple[str, ...]
    spacing: tuple[float, ...] = ()
    positions: Floats | None = None
    names: tuple[str, ...] | None = None
    space_unit: str = ""
    record: Literal["time", "replicate"] | None
    n_rows: int
    time_spacing: float = 1.0
    time_unit: str = "step"
    step_seconds: float | None = None
    per_year: float | None = None
    increasing: tuple[int, ...]
    _projection: Projection = dataclasses.field(default_factory=Projection)
    _covariates: Mapping[str, Floats] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.positions is not None:
            positions = np.array(self.positions, dtype=np.float64, order="C")
            positions.flags.writeable = False
            object.__setattr__(self, "positions", positions)

    @property
    def n_space(self) -> int:
        """The number of space axes that a model of these data has."""
        if self.kind == "grid":
            return len(self.site_shape)
        return 0 if self.positions is None else int(self.positions.shape[1])

    @property
    def has_time(self) -> bool:
        """Whether the rows follow each other in time."""
        return self.record == "time"

    @property
    def distortion(self) -> float:
        """The largest relative error of a short distance on the plane; infinite across a seam.

        :meta private:
        """
        if not is_geographic(self):
            return _anchor_distortion(self._projection.anchors) if self.kind == "grid" else 0.0
        if self.positions is not None:
            farthest = np.hypot(*self.positions.T[:2]).max() / _HALF_MERIDIAN
            return float(1 / np.sinc(min(farthest, 0.99)) - 1)
        axes = zip(self.site_shape, self.spacing, self._projection.scale, strict=True)
        spans = [(n - 1) * size / scale for n, size, scale in axes]
        angles = self._projection.angles
        if "lon" in angles and spans[angles.index("lon")] > _WHOLE_TURN:
            return np.inf
        return _width_error(self) if {"lon", "lat"} <= set(angles) else 0.0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Layout) and _public_attributes(self) == _public_attributes(other)

    def __hash__(self) -> int:
        return hash((self.kind, self.site_shape, self.dims, self.spacing, self.n_rows))

    def __repr__(self) -> str:
        return f"<Layout: {describe(self)}>"


def _width_error(layout: Layout) -> float:
    """The most by which the cells of a grid in degrees differ in width from the middle one."""
    axis = (projection := layout._projection).angles.index("lat")
    span = (layout.site_shape[axis] - 1) * layout.spacing[axis] / projection.scale[axis]
    widths = np.cos(np.radians(projection.origin[axis] + np.linspace(0, span, 33)))
    return float(np.abs(widths / widths[16] - 1).max())


def is_wide(layout: Layout | None) -> bool:
    """Whether this is a longitude-latitude grid that no one plane can stand for."""
    if layout is None or layout.kind != "grid" or layout._projection.angles != ("lon", "lat"):
        return False
    return layout.distortion > MOST_DISTORTION


def is_tall(layout: Layout | None) -> bool:
    """Whether a wide grid spans so many latitudes that an east-west lag is no one distance."""
    return layout is not None and is_wide(layout) and _width_error(layout) > MOST_DISTORTION


def too_wide(cause: str, name: str = "size") -> ExtremofitError:
    """The refusal of what needs one plane. `name` is the option that sizes a moving window."""
    text = cause + "; fit the data in moving windows with {windows}, or take a smaller region"
    windows = Option(
        name, python=f"xf.fit_windows(data, {name}=...)", command=f"'extremofit fit --{name}'"
    )
    return ExtremofitError(Note("too-wide", "warning", text, windows=windows))


def with_projection(layout: Layout, projection: Projection) -> Layout:
    """The layout with this projection from the data's coordinates to the plane."""
    return replace(layout, _projection=projection)


def covariates_of(layout: Layout) -> Mapping[str, Floats]:
    """The covariates of the stations, (n,), and of their pairs, (n, n). NaN is unknown."""
    return layout._covariates


def some_stations(layout: Layout, index: Ints) -> Layout:
    """The layout of these stations or series, in this order."""
    return replace(
        layout,
        site_shape=(len(index),),
        positions=None if layout.positions is None else layout.positions[index],
        names=layout.names and tuple(layout.names[i] for i in index),
        _covariates={n: own[np.ix_(*[index] * own.ndim)] for n, own in layout._covariates.items()},
    )


def is_geographic(layout: Layout) -> bool:
    """Whether the data's own coordinates are degrees."""
    return any(layout._projection.angles)


def is_anchored(layout: Layout) -> bool:
    """Whether the plane is georeferenced by ground control points."""
    return bool(layout._projection.anchors)


def degrees_to_plane(layout: Layout, degrees: Floats) -> Floats:
    """Take points (lon, lat, ...) to the plane of a layout that `is_anchored`, like `to_plane`."""
    _check_angles(degrees, ("lon", "lat"))
    points = to_plane(layout, degrees)
    points[:, :2] = between_anchors(layout._projection.anchors, degrees)
    return points


def _check_angles(points: Floats, angles: tuple[str, ...]) -> None:
    for axis, angle in enumerate(angles):
        limit = {"lon": 720, "lat": 90}.get(angle, np.inf)
        if (beyond := np.abs(points[:, axis]) > limit).any():
            raise ExtremofitError(
                f"{angle} = {points[beyond, axis][0]:g} is impossible; these data are in "
                "degrees, so give places as (longitude, latitude)"
            )


def to_plane(layout: Layout, coordinates: Floats) -> Floats:
    """Take (n, d) points in the data's own coordinates to the plane that the models see.

    There, stations lie at `positions`, and a grid's cell (i, j) at (i, j) times `spacing`.
    """
    projection = layout._projection
    points = np.array(coordinates, dtype=np.float64)
    _check_angles(points, projection.angles)
    if layout.kind == "stations" and is_geographic(layout):
        return east_and_north(points[:, 0], points[:, 1], projection.origin)
    points -= projection.origin or 0.0
    if projection.angles[:1] == ("lon",):  # the turn that lies nearest to the grid
        middle = (layout.site_shape[0] - 1) * layout.spacing[0] / projection.scale[0] / 2
        points[:, 0] -= 360 * np.rint((points[:, 0] - middle) / 360)
    points *= projection.scale or 1.0
    return points


def describe(layout: Layout) -> str:
    """Describe the sites and the rows in a few words."""
    parts = []
    if layout.kind != "grid":
        parts.append(f"{layout.site_shape[0]:,} {layout.kind}")
    elif layout.site_shape:
        cell = " x ".join(f"{size:.6g}" for size in layout.spacing)
        cells = " x ".join(map(str, layout.site_shape))
        parts.append(f"{cells} cells of {cell} {layout.space_unit}".rstrip())
    if layout.record:
        parts.append(f"{layout.n_rows:,} {'time steps' if layout.has_time else 'replicates'}")
    return ", ".join(parts)


def layout_to_dict(layout: Layout) -> dict[str, Any]:
    """A JSON-ready copy. Saved files hold the names of the attributes, and of the projection's."""
    stored = _public_attributes(layout) | _public_attributes(layout._projection)
    if layout._covariates:
        stored["covariates"] = {name: listed(own) for name, own in layout._covariates.items()}
    return stored


def layout_from_dict(stored: Mapping[str, Any]) -> Layout:
    """The inverse of `layout_to_dict`. `storage.restore` reports its errors as damage."""
    given: dict[str, Any] = {k: tuple(v) if isinstance(v, list) else v for k, v in stored.items()}
    origin, scale, angles, anchors = (given.pop(part.name, ()) for part in fields(Projection))
    projection = Projection(origin, scale, angles, tuple(tuple(map(float, a)) for a in anchors))
    covariates = {name: np.array(c, float) for name, c in given.pop("covariates", {}).items()}
    layout = Layout(**given, _projection=projection, _covariates=covariates)
    if not (
        layout.kind in ("grid", "stations", "series")
        and layout.record in ("time", "replicate", None)
        and len(layout.dims) == len(layout.site_shape) + 1
        and (layout.kind != "grid" or len(layout.spacing) == len(layout.site_shape))
        and (layout.kind != "stations" or layout.n_space > 0)
        and (layout.per_year is None or layout.per_year > 0)
        and all({*own.shape} == {*layout.site_shape} for own in covariates.values())
        and all(len(anchor) == 4 for anchor in anchors)
    ):
        raise ValueError("the parts of the data's layout disagree")
    return layout


def _public_attributes(value: Layout | Projection) -> dict[str, Any]:
    return {f.name: _plain(getattr(value, f.name)) for f in fields(value) if f.name[0] != "_"}


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return [_plain(item) for item in value] if isinstance(value, tuple) else value


def default_increasing(n_site_axes: int, record: str | None) -> tuple[int, ...]:
    """The usual observation scheme: the rows grow, or all of space where there is only one."""
    return (n_site_axes,) if record else tuple(range(n_site_axes))


def space_names(count: int) -> tuple[str, ...]:
    """The names of space axes that have none."""
    return ("x", "y", "z")[:count] if count <= 3 else tuple(f"x{i + 1}" for i in range(count))


# Compass bearings


def compass_bearing(layout: Layout | None, vector: Any) -> float:
    """Degrees clockwise from true north, in the middle of the data, of an offset (x, y, ...)."""
    east, north = _axes(layout) @ np.asarray(vector, dtype=np.float64)[:2]
    return float(np.degrees(np.arctan2(east, north)) % 360)


def true_bearing(layout: Layout | None, angle: float) -> float:
    """The compass bearing of the direction that lies `angle` degrees from the y axis towards x."""
    if layout is None or not layout._projection.anchors:
        return angle
    return compass_bearing(layout, [np.sin(np.radians(angle)), np.cos(np.radians(angle))])


def plane_angle(layout: Layout | None, bearing: Any) -> Any:
    """The inverse of `true_bearing`, of one bearing or an array of them."""
    if layout is None or not layout._projection.anchors:
        return bearing
    ground = [np.sin(np.radians(bearing)), np.cos(np.radians(bearing))]
    return np.degrees(np.arctan2(*np.linalg.solve(_axes(layout), ground))) % 360


def axis_names(layout: Layout | None) -> tuple[str, str]:
    """What to call the plane's two axes: East and North, unless they point elsewhere."""
    x, y = (round(compass_bearing(layout, axis)) % 360 for axis in np.eye(2))
    if abs(x - 90) <= _ALIGNED and min(y, 360 - y) <= _ALIGNED:
        return "East", "North"
    return f"Towards {x}\N{DEGREE SIGN}", f"Towards {y}\N{DEGREE SIGN}"


def _axes(layout: Layout | None) -> Floats:
    anchors = () if layout is None else layout._projection.anchors
    return ground_axes(anchors) if anchors else np.eye(2)


# The units in which people read lags: km for thousands of metres, hours for many minutes


class Unit(NamedTuple):
    """What an offset is multiplied by for display, and the name of the result."""

    factor: float
    name: str

    def axis(self, quantity: str) -> str:
        """The label of an axis."""
        return f"{quantity} ({self.name})"

    def of(self, offset: float, digits: int = 3) -> str:
        """An offset in words, such as "15 min"."""
        text = rounded(offset * self.factor, digits)
        plural = text == "1" and self.name.endswith(("steps", "days", "years", "units"))
        return f"{text} {self.name[:-1] if plural else self.name}"


def rounded(value: float, digits: int = 3) -> str:
    """So many significant digits, with no exponent where none is needed."""
    if not math.isfinite(value):
        return "n/a" if math.isnan(value) else "infinite"
    short = float(f"{value:.{digits}g}") + 0.0
    return f"{short:,.0f}" if 10**digits <= abs(short) < 1e9 else f"{short:.{digits}g}"


def time_span(steps: int, step_seconds: float | None) -> str:
    """So many steps, in the largest unit of time that they fill a whole number of times."""
    if not step_seconds:
        return f"{steps:,} step{'s' * (steps != 1)}"
    seconds = steps * step_seconds
    for name, size in _SPANS.items():
        if (count := round(seconds / size)) and abs(seconds / size - count) < 1e-3:
            return f"{count:,} {name}{'s' * (count != 1)}"
    return f"{seconds:.4g} seconds"


def space_unit(layout: Layout | None, longest: float) -> Unit:
    """The unit for distances of up to `longest`."""
    if layout is None or not layout.space_unit:
        return Unit(1.0, "coordinate units")
    if layout.space_unit == "m" and longest >= 2000:
        return Unit(1e-3, "km")
    return Unit(1.0, layout.space_unit)


def speed_unit(layout: Layout | None) -> Unit:
    """km/h where the data tell both lengths and times; else the model's own unit."""
    if layout is None:
        return Unit(1.0, "coordinate units per time unit")
    if layout.space_unit in _KILOMETRES and layout.step_seconds:
        steps_an_hour = 3600 / layout.step_seconds
        return Unit(_KILOMETRES[layout.space_unit] * layout.time_spacing * steps_an_hour, "km/h")
    return Unit(1.0, f"{layout.space_unit or 'coordinate units'} per {layout.time_unit}")


def time_unit(layout: Layout | None, longest: float) -> Unit:
    """The unit for time lags of up to `longest`: the largest that they fill three times."""
    if layout is None:
        return Unit(1.0, "time units")
    if layout.time_unit != "step":
        return Unit(1.0, layout.time_unit)
    step = layout.step_seconds
    if not step:
        return Unit(1.0, "steps")
    name, size = next((u for u in _CLOCK if max(3 * step, longest * step) >= 3 * u[1]), _CLOCK[-1])
    return Unit(step / size, name)
