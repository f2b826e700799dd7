"""Longitude and latitude as kilometres on a plane, and the units of planar coordinates."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from extremofit._core import ExtremofitError, Floats, Option
from extremofit.data import centre_of, east_and_north, wgs84
from extremofit.io import notes
from extremofit.io.lattice import significant
from extremofit.io.names import split_unit

METRES = {"m": 1.0, "km": 1000.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048, "mi": 1609.344}
METRES["us-ft"] = 1200 / 3937
_SPELLED = {"metre": "m", "meter": "m", "kilometre": "km", "kilometer": "km", "feet": "ft"}
_EARTH_RADIUS = 6371.0
_WIDE_NETWORK = 0.02  # relative errors of distance at which to warn
_WIDE_GRID = 0.1


def length_unit(name: str, attrs: Mapping[Any, Any]) -> str:
    """The unit of a planar coordinate, from its attributes or a name like "x (km)"."""
    unit = str(attrs.get("units", "")).strip()
    if not unit:
        unit = split_unit(name)[1]
    short = _SPELLED.get(unit.lower().removesuffix("s"), unit.lower())
    if short in METRES:
        return short
    return "" if unit == "1" or unit.lower().startswith("deg") else unit


def common_unit(units: list[str]) -> tuple[str, list[float]]:
    """One unit for all axes, and the factor that takes each axis to it."""
    known = [unit for unit in units if unit]
    if len(set(known)) <= 1:
        return (known[0] if known else ""), [1.0] * len(units)
    if not set(known) <= set(METRES):
        notes.warn(
            "mixed-units",
            "The space axes have different units ({units}), so only a model with a scale for each "
            "axis, such as {axial}, makes sense.",
            units=", ".join(known),
            axial=Option("model", "axial", python="'axial'"),
        )
        return "", [1.0] * len(units)
    notes.remark(
        "units-converted",
        "The space axes have different units; all were converted to {unit}.",
        unit=known[0],
    )
    return known[0], [METRES[unit or known[0]] / METRES[known[0]] for unit in units]


def as_degrees(values: Any, role: str, name: str, attrs: Mapping[Any, Any]) -> Floats:
    """Check that a longitude or latitude can be one."""
    degrees = np.asarray(values, dtype=np.float64)
    units = str(attrs.get("units", "")).lower()
    if units.startswith("rad"):
        degrees = np.degrees(degrees)
    # Ocean models count longitude past 360, but they say that it is in degrees.
    limit = 90.001 if role == "lat" else 720 if units.startswith("degree") else 360.001
    if (np.abs(degrees) > limit).any():
        kind = "latitude" if role == "lat" else "longitude"
        raise ExtremofitError(
            f"{name!r} reaches {degrees.flat[np.nanargmax(np.abs(degrees))]:.8g}, which is no "
            f"{kind} in degrees; if the coordinates are projected (km or m), pass "
            "coordinates='planar'; otherwise look for a typing error or exchanged columns"
        )
    return np.clip(degrees, -90, 90) if role == "lat" else degrees


def unwrap_longitudes(lon: Floats) -> Floats:
    """Shift longitudes by whole turns so that a region lies in one piece."""
    distinct = np.unique(lon)
    gaps = np.diff(distinct)
    if not len(gaps) or np.ptp(distinct) >= 360 or gaps.max() <= 1.5 * (360 - np.ptp(distinct)):
        return lon
    return np.where(lon <= distinct[gaps.argmax()], lon + 360, lon)


def same_places(ours: Any, theirs: Any) -> bool:
    """Whether two arrays of one coordinate agree, where both are known, to well within a cell."""
    ours, theirs = (np.atleast_1d(np.asarray(own, dtype=np.float64)) for own in (ours, theirs))
    steps = np.concatenate([np.diff(ours, axis=axis).ravel() for axis in range(ours.ndim)])
    steps = np.abs(steps[np.isfinite(steps)])
    room = 1e-6 * np.abs(ours)  # single precision
    if ours.ndim > 1 and steps.size:  # a model with a nest nudges the places of its cells
        room += 0.25 * np.quantile(steps, 0.75)
    elif steps.size:
        room += 0.01 * steps.min()
    return not (np.abs(ours - theirs) > room).any()


def project(lon: Floats, lat: Floats) -> tuple[Floats, tuple[float, float]]:
    """The sites on the plane about their centre, and that centre."""
    lon0, lat0 = centre_of(lon, lat)
    positions = east_and_north(lon, lat, (lon0, lat0))
    notes.remark(
        "projected",
        "Longitude and latitude were projected to km about {centre}.",
        centre=_spot(lon0, lat0),
    )
    reach = np.hypot(*positions.T).max()
    stretch = 1 / np.sinc(min(reach / _EARTH_RADIUS / np.pi, 0.99)) - 1
    if stretch > _WIDE_NETWORK:
        notes.warn(
            "wide-network",
            "The stations lie up to {reach:,.0f} km from their centre, too far for one plane: "
            "distances at the rim are up to {stretch:.0%} too long. Use fit_windows, or fit "
            "regions one by one.",
            reach=reach,
            stretch=stretch,
        )
    return positions, (lon0, lat0)


def km_per_degree(lat: Floats) -> dict[str, float]:
    """The length of a degree of "lon" and of "lat" in the middle of a grid's latitudes."""
    middle = (lat.min() + lat.max()) / 2
    ellipsoid, cosine = wgs84(), np.cos(np.radians(middle))
    # The radii of curvature across and along the meridian.
    flattened = 1 - ellipsoid.es * (1 - cosine**2)
    across = ellipsoid.a / 1000 / np.sqrt(flattened)
    along = across * (1 - ellipsoid.es) / flattened
    notes.remark(
        "degrees-to-km",
        "Degrees were converted to km at latitude {latitude:.6g}, the middle of the grid.",
        latitude=middle,
    )
    widths = np.cos(np.radians(lat)) / cosine
    if np.abs(widths - 1).max() > _WIDE_GRID:
        notes.warn(
            "wide-grid",
            "The grid is too large for one plane: between latitudes {south:g} and {north:g} its "
            "cells are {narrowest:.0%} to {widest:.0%} as wide as assumed. Use fit_windows, fit "
            "narrower bands of latitude, or project the grid.",
            south=lat.min(),
            north=lat.max(),
            narrowest=widths.min(),
            widest=widths.max(),
        )
    return {"lon": significant(np.radians(across * cosine)), "lat": significant(np.radians(along))}


def _spot(lon: float, lat: float) -> str:
    return f"{abs(lat):.2f}{'NS'[lat < 0]}, {abs(lon):.2f}{'EW'[lon < 0]}"
