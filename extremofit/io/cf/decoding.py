"""Decode by the CF conventions: packing, fill values, valid ranges and times."""

import re
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from extremofit._core import ExtremofitError, Option
from extremofit.io import notes
from extremofit.io.options import ReadingOptions
from extremofit.io.time import on_one_time_axis

UNDETECTED = "extremofit_undetected"  # the stored code for too little to measure, and its value
_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
RANGES = ("valid_range", "valid_min", "valid_max", "actual_range")
_NODATA = re.compile(r"_?(no_?data|(no_?data|fill|missing)_?(values?|vals))", re.IGNORECASE)


class Packing(NamedTuple):
    """How a variable was stored, as xarray's encoding tells it after unpacking."""

    dtype: Any
    scale: float
    offset: float

    @classmethod
    def of(cls, variable: Any) -> "Packing":
        encoding = variable.encoding
        dtype = np.dtype(encoding.get("dtype", variable.dtype))
        if str(encoding.get("_Unsigned")).lower() == "true" and dtype.kind == "i":
            dtype = np.dtype(f"u{dtype.itemsize}")
        scale, offset = encoding.get("scale_factor", 1), encoding.get("add_offset", 0)
        return cls(dtype, float(np.ravel(scale)[0]), float(np.ravel(offset)[0]))

    @property
    def quantum(self) -> float:
        """The distance between two values that can be stored; 0 for floats."""
        return abs(self.scale) if self.dtype.kind in "iu" else 0.0

    def unpacked(self, stored: float) -> float:
        if self.dtype.kind == "u" and stored < 0:  # a signed attribute of unsigned values
            stored += 256.0**self.dtype.itemsize
        return stored * self.scale + self.offset

    def holds(self, values: Any, stored: float) -> Any:
        """Which of the unpacked values were stored as this number."""
        value = self.unpacked(stored)
        room = np.float64(self.quantum / 2 or 1e-6 * abs(value))
        return (values >= value - room) & (values <= value + room)


def decode(array: Any, options: ReadingOptions) -> Any:
    """Return a DataArray with plain values and one axis of dates, by the CF conventions."""
    return on_one_time_axis(decode_values(array, options), options)


def decode_values(array: Any, options: ReadingOptions) -> Any:
    """Return a DataArray in its own units with NaN for missing, whether or not xarray unpacked it.

    So are its coordinates. What was applied leaves the attributes, so a second call does nothing.
    """
    with notes.collected():  # and dropped, as they are not about the values
        coords = {
            name: _decoded(_as_labels(own), ReadingOptions())
            for name, own in array.coords.variables.items()
            if own.ndim and own.dtype.kind in "fiu" and _is_encoded(own)
        }
    values = _decoded(array.variable, options)
    array = array.copy(deep=False, data=values.data)
    array.attrs, array.encoding = values.attrs, values.encoding
    return array.assign_coords(coords) if coords else array


def _is_encoded(coordinate: Any) -> bool:
    """Whether a coordinate is packed, or may hold a fill value. Most are neither."""
    stated = [coordinate.attrs[key] for key in _PACKING if key in coordinate.attrs]
    if any(np.any(value == value) for value in stated):  # other than NaN
        return True
    fill = _default_fill(coordinate.encoding)
    return bool(fill and Packing.of(coordinate).holds(coordinate.to_numpy(), fill).any())


def _as_labels(coordinate: Any) -> Any:
    """A label 0 is never missing, and the ranges that files state for labels are often wrong."""
    stale = (*RANGES, "_FillValue") if coordinate.attrs.get("_FillValue") == 0 else RANGES
    return _without(coordinate.to_base_variable().compute(), stale)


def _decoded(variable: Any, options: ReadingOptions) -> Any:
    if variable.dtype.kind not in "fiu":
        return variable
    variable = _unpacked(_with_zeros(variable, options))
    packing, values = Packing.of(variable), variable.data
    for missing, say in _missing(variable, packing, options):
        lazy = not isinstance(missing, np.ndarray | np.generic)
        if lazy or missing.any():
            say(None if lazy else np.count_nonzero(missing))
            values = np.where(missing, np.nan, values)
    if UNDETECTED in variable.attrs:
        code, floor = variable.attrs[UNDETECTED]
        values = np.where(packing.holds(values, code), floor, values)
    if packing.quantum and packing.offset:
        values = _with_true_zeros(values, packing)
    spent = [*RANGES, UNDETECTED, *filter(_NODATA.fullmatch, map(str, variable.attrs))]
    result = _without(variable, spent).copy(deep=False, data=values)
    result.encoding = {key: own for key, own in variable.encoding.items() if key == "grid_mapping"}
    return result


def _without(variable: Any, keys: Any) -> Any:
    variable = variable.copy(deep=False)
    variable.attrs = {key: value for key, value in variable.attrs.items() if key not in keys}
    return variable


def _with_zeros(variable: Any, options: ReadingOptions) -> Any:
    """A fill value of 0 swallows every dry step. It is ignored in Zarr, whose default it is."""
    stated = {**variable.encoding, **variable.attrs}
    if not (keys := [key for key in stated if 0 in _stated_codes({key: stated[key]})]):
        return variable
    if stated.get("add_offset") and "chunks" not in variable.encoding:  # deliberate, and no zero
        return variable
    masked = not variable.attrs.keys() >= set(keys)
    is_default = "chunks" in variable.encoding and 0 not in options.missing_numbers
    if (options.trusts_numbers or is_default) and not masked:
        return _without(variable, keys)
    if is_default:
        raise ExtremofitError(
            "xarray has turned every zero of this Zarr store into NaN, as its fill value is 0; "
            "open it with mask_and_scale=False or with extremofit.read, or pass missing=0 if no "
            "zero was measured"
        )
    if 0 not in options.missing_numbers:
        notes.warn(
            "zero-fill",
            "The file's fill value is 0, so every stored zero was taken as missing; if the zeros "
            "were measured, {first}pass {keep}.",
            first="open it with mask_and_scale=False and " * masked,
            keep=Option("missing", "none"),
        )
    return variable


def _unpacked(variable: Any) -> Any:
    idle = {"scale_factor": 1, "add_offset": 0}  # which would only double the size of a float32
    if all(np.all(variable.attrs.get(key, value) == value) for key, value in idle.items()):
        variable = _without(variable, idle)
    if not variable.attrs.keys() & _PACKING:
        return variable
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)  # about a second fill value
        dataset = xr.Dataset({"_values": variable})
        plain = xr.decode_cf(dataset, decode_times=False, decode_timedelta=False)
    return plain["_values"].variable


def _missing(variable: Any, packing: Packing, options: ReadingOptions) -> Iterator[Any]:
    """What xarray leaves to its caller: each a mask, and a function that tells of its count."""
    values, encoding = variable.data, variable.encoding
    stated = [*_stated_codes(variable.attrs)]
    declared = [np.ravel(encoding.get(key, ())) for key in ("_FillValue", "missing_value")]
    notes.codes_met().update(stated, *declared)
    for code in stated:
        yield packing.holds(values, code), _fill_reporter("The file's code for no data", code)
    # Among the plain floats of a grid, `clean_values` finds it without a pass of its own.
    found_later = variable.ndim > 2 and packing == (variable.dtype, 1, 0) and not packing.quantum
    if (fill := _default_fill(encoding)) and not (options.trusts_numbers or found_later):
        yield packing.holds(values, fill), _fill_reporter("NetCDF's default fill value", fill)
    # Without an encoding the values have been computed with, and the range may be stale.
    if "dtype" in encoding:
        for side, limit in _valid_range(variable.attrs, packing):
            yield values > limit if side > 0 else values < limit, _range_reporter(side)


def _stated_codes(attrs: Mapping[Any, Any]) -> Iterator[float]:
    """The numbers in attributes such as `nodata`, which raster tools write in place of CF's."""
    for key in filter(_NODATA.fullmatch, map(str, attrs)):
        for code in dict.fromkeys(np.ravel(attrs[key]).tolist()):
            try:
                yield from filter(np.isfinite, [float(code)])
            except (TypeError, ValueError):
                continue  # None, or a word


def _default_fill(encoding: Mapping[Any, Any]) -> float | None:
    """What the NetCDF library leaves where nothing was written, if no other value is declared."""
    if "original_shape" not in encoding or encoding.keys() & {"_FillValue", "_Unsigned"}:
        return None  # only xarray's readers of NetCDF record that shape
    from netCDF4 import default_fillvals

    stored = np.dtype(encoding["dtype"])
    return default_fillvals.get(stored.str[1:]) if stored.itemsize > 1 else None


def _valid_range(attrs: Mapping[Any, Any], packing: Packing) -> Iterator[tuple[int, float]]:
    """The limits of the unpacked values, each with the sign of the side that is invalid."""
    given = np.ravel(attrs.get("valid_range", ()))
    ends = list(given) if len(given) == 2 else [attrs.get("valid_min"), attrs.get("valid_max")]
    for end, side in zip(ends, (-1, 1), strict=True):
        if end is None or np.asarray(end).dtype.kind not in "fiu":
            continue
        limit = float(np.ravel(end)[0])
        # CF gives the range in packed units, but some files give it unpacked, as a float.
        if not packing.quantum or np.asarray(end).dtype.kind in "iu":
            limit, side = packing.unpacked(limit), side * int(np.sign(packing.scale))
        yield side, limit + side * packing.quantum / 2


def _fill_reporter(what: str, code: float) -> Any:
    template = "{what}, {value:.8g}, counts as missing."
    return lambda count: notes.remark("fill-value", template, what=what, value=code)


def _range_reporter(side: int) -> Any:
    def say(count: int | None) -> None:
        if count is None:
            template = "Values outside the valid range that the file states count as missing."
            return notes.remark("valid-range", template)
        return notes.warn(
            "outside-valid-range",
            "{count:,} values {side} the valid range that the file states were taken as missing.",
            count=count,
            side="above" if side > 0 else "below",
        )

    return say


def _with_true_zeros(values: Any, packing: Packing) -> Any:
    """Give back the zeros that packing has blurred, or dry steps would differ from file to file."""
    zero, ends = -packing.offset / packing.scale, np.iinfo(packing.dtype)
    # Data scaled to fill the type have their least value rounded; elsewhere only the sum is.
    at_end = min(abs(zero - ends.min), abs(zero - ends.max)) < 4 and ends.bits > 8
    room = packing.quantum * (0.51 if at_end else 0.01)
    if abs(zero - round(zero)) * packing.quantum > room or not ends.min - 1 < zero < ends.max + 1:
        return values
    return np.where((values > -room) & (values < room), 0, values)
