"""Labelled output in the form that the CF conventions and GDAL ask of a NetCDF file."""

from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from extremofit.data import Layout, is_anchored, is_geographic

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)

_DEGREES = {
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
}
# These describe the file that was read, and are false of any other grid or packing.
_STALE = ("GeoTransform", "bounds", "actual_range", "missing_value", "unit", "_ChunkSizes")


def as_cf(data: Labelled, layout: Layout | None = None) -> Labelled:
    """Return `data` with the attributes and encodings that make `to_netcdf` write valid CF.

    Given the `layout` of its sites, a grid with a place on the Earth gets its axes last, north
    before east, and a grid mapping. Only a Dataset can hold the global attributes.
    """
    data = data.copy(deep=False)
    for name, coordinate in data.coords.items():
        coordinate.attrs = {k: v for k, v in coordinate.attrs.items() if k not in _STALE}
        coordinate.encoding = {"_FillValue": None}
        if coordinate.dtype.kind == "M" or hasattr(coordinate.values.flat[0], "calendar"):
            coordinate.attrs |= {"standard_name": "time"}
        elif coordinate.dtype.kind == "m":
            coordinate.attrs.pop("axis", None)  # which CF keeps for dates
            coordinate.attrs |= {"standard_name": "forecast_period"}
        coordinate.attrs.setdefault("long_name", str(name).replace("_", " "))
    if layout is not None and (is_geographic(layout) or is_anchored(layout)):
        data = _georeferenced(data, layout)
    for name, variable in _variables(data).items():
        variable.attrs.setdefault("long_name", str(name or "value").replace("_", " "))
    if isinstance(data, xr.Dataset):
        title = ", ".join(each.attrs["long_name"] for each in data.data_vars.values())
        data.attrs = {"title": title, "history": "Written by extremofit"} | data.attrs
        data.attrs["Conventions"] = "CF-1.10"
    return data


def _georeferenced(data: Labelled, layout: Layout) -> Labelled:
    import pyproj

    axes = [dim for dim in layout.dims[:-1] if dim in data.dims][:2]
    is_map = layout.kind == "grid" and len(axes) == 2
    crs = None
    if "crs" in data.coords:
        with suppress(pyproj.exceptions.CRSError, KeyError):
            crs = pyproj.CRS.from_cf(data["crs"].attrs)
    elif is_map and not is_anchored(layout):
        crs = pyproj.CRS(4326)
    for name, coordinate in data.coords.items():
        role = str(coordinate.attrs.get("extremofit_role", name)).lower()[:3]
        if role in _DEGREES and (coordinate.ndim == 2 or not is_anchored(layout)):
            coordinate.attrs |= _DEGREES[role]
    if crs is not None:
        mapping = crs.to_cf()
        if mapping.get("grid_mapping_name") == "polar_stereographic":  # pyproj leaves out the pole
            pole = np.copysign(90, mapping.get("standard_parallel", 1))
            mapping.setdefault("latitude_of_projection_origin", pole)
        data = data.assign_coords(crs=((), np.int32(0), mapping))
        for variable in _variables(data).values():
            if axes and set(axes) <= set(variable.dims):
                variable.encoding["grid_mapping"] = "crs"
    if not is_map:
        return data
    for dim, axis in zip(axes, "xy", strict=True):
        attrs = data[dim].attrs
        if not is_anchored(layout):
            attrs |= _DEGREES["lon" if axis == "x" else "lat"] | {"axis": axis.upper()}
        elif crs is not None:
            (stated,) = (each for each in crs.cs_to_cf() if each["axis"] == axis.upper())
            attrs |= stated | {key: attrs[key] for key in ("units",) if key in attrs}
    return data.transpose(..., *axes[::-1])


def _variables(data: xr.DataArray | xr.Dataset) -> Any:
    return data.data_vars if isinstance(data, xr.Dataset) else {data.name: data}
