"""Values as floats with NaN for what is declared missing, and without infinities."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from extremofit._core import Bools, ExtremofitError, Floats, Option
from extremofit.io import notes
from extremofit.io.coordinates import position
from extremofit.io.options import ReadingOptions, numbers_among

_NINES = [999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999, 9999999, 8888]
_HUGE = [1e20, 1e30, 1e35, 1e36, 1e37, 1e38, 9.99e8, 9.99e33, 3.4028235e38, 32767, 2147483647]
_CODES = np.sort(
    [*_NINES, *_HUGE, 65535]
    + [-code for code in (*_NINES, *_HUGE, 99, 99.9, 99.99, 888, 7777, 32768, 2147483648)]
)
_NETCDF_FILL = 9.969209968386869e36  # what the NetCDF library leaves where nothing was written
_BLOCK = 1 << 15
Place = Callable[[tuple[int, ...]], str]  # says where the element at an index is


def clean_values(array: xr.DataArray, options: ReadingOptions) -> xr.DataArray:
    """Check an array's values. The caller's array is never written to, and copied only at need."""
    if 0 in array.shape:
        empty = array.dims[array.shape.index(0)]
        raise ExtremofitError(f"the data are empty: the axis {empty!r} has length 0")
    codes = options.missing_numbers
    if isinstance(array.data, np.ndarray):
        values = _clean(array.data, codes, partial(position, array))
    else:
        meta = np.empty((0,) * array.ndim, _float_type(array.dtype))
        clean = partial(_clean_chunk, codes, array.dims)
        values = array.data.map_blocks(clean, dtype=meta.dtype, meta=meta)
    for code in numbers_among(options.dry):
        values = np.where(_equals(values, code), values.dtype.type(0), values)
    return array if values is array.data else array.copy(deep=False, data=values)


def warn_of_unmatched_codes(array: xr.DataArray, options: ReadingOptions) -> None:
    """Warn of each code for missing that neither the values nor the coordinates have held."""
    met = np.array(list(notes.codes_met()), dtype=np.float64)
    for code in options.missing_numbers if isinstance(array.data, np.ndarray) else ():
        if not np.isnan(code) and not _equals(met, code).any():
            low, high = _extent(array.data)
            extent = f", which run from {low:.8g} to {high:.8g}" if low <= high else ""
            given = Option("missing", int(code) if code.is_integer() and abs(code) < 1e15 else code)
            template = "{code} matches none of the values{extent}."
            notes.warn("missing-unmatched", template, code=given, extent=extent)


def clean_coordinates(numbers: Any, options: ReadingOptions, place: Place) -> Floats:
    """Check coordinates like values. A code such as -99 among its neighbours is a position."""
    codes = [
        code
        for code in options.missing_numbers
        if abs(code) > 360 or (code and stands_apart(code, *_extent(numbers[numbers != code])))
    ]
    numbers = _clean(numbers, codes, place)
    if not options.trusts_numbers and (numbers <= -999).any():
        coded = is_code(numbers)
        for code in numbers[coded]:
            if stands_apart(code, *_extent(numbers[~coded])):
                raise ExtremofitError(
                    f"the value {code:.8g} {_occurrences(numbers, code, place)} lies far from all "
                    f"others and looks like a code for missing; pass missing={code:.8g} if it is "
                    "one, or missing='none' if it was measured"
                )
    return np.asarray(numbers)


def _clean_chunk(codes: list[float], dims: Any, chunk: Any, block_info: Any = None) -> Any:
    def place(index: tuple[int, ...]) -> str:
        spans = zip(dims, block_info[0]["array-location"], index, strict=True)
        return "position " + ", ".join(f"{dim} {start + i}" for dim, (start, _), i in spans)

    with notes.collected():  # and dropped: the field's notes were issued long ago
        return _clean(chunk, codes, place)


def _float_type(dtype: Any) -> Any:
    if dtype.kind not in "fiubO":
        raise ExtremofitError(f"the data must be real numbers, not of type {dtype}")
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64)


def as_floats(values: Any) -> Any:
    """Return an array as float32 or float64, with NaN for what is masked or missing."""
    dtype = _float_type(values.dtype)
    if isinstance(values, np.ma.MaskedArray):
        plain = as_floats(values.data)
        return np.where(values.mask, dtype.type(np.nan), plain) if values.mask.any() else plain
    if values.dtype.kind == "O":
        values = np.where(pd.isna(values), np.nan, values)
    try:
        return np.asarray(values, dtype=dtype)
    except (TypeError, ValueError) as error:
        raise ExtremofitError(f"the data must be real numbers: {error}") from error


def _clean(values: Any, codes: list[float], place: Place) -> Any:
    values = as_floats(values)
    for code in codes:
        values = _blanked(values, code)
    low, high = _extent(values)
    if _equals(high, _NETCDF_FILL):
        values = _blanked(values, _NETCDF_FILL)
        low, high = _extent(values)
    for end in (low, high):
        if np.isinf(end):
            raise ExtremofitError(
                f"the data hold {end} {_occurrences(values, end, place)}; if that stands for a "
                f"missing value, pass missing='{end}'"
            )
    return values


def _blanked(values: Any, code: float) -> Any:
    hit = _equals(values, code)
    if not hit.any():
        return values
    notes.codes_met().add(code)
    template = "{count:,} values of {value:.8g} were taken as missing."
    notes.remark("missing-code", template, count=np.count_nonzero(hit), value=code)
    return np.where(hit, values.dtype.type(np.nan), values)


def flat_pieces(values: Any) -> Iterator[Any]:
    """Flat pieces in the order of memory, small enough to stay in the cache."""
    if values.size <= _BLOCK:
        return iter([values.ravel("K")] if values.size else [])
    return np.nditer(values, ("external_loop", "buffered"), buffersize=_BLOCK, order="K")


def _extent(values: Any) -> tuple[float, float]:
    """The least and greatest value; NaN if all are missing."""
    low = high = np.nan
    for block in flat_pieces(values):
        low, high = np.fmin(low, np.fmin.reduce(block)), np.fmax(high, np.fmax.reduce(block))
    return float(low), float(high)


def _equals(values: Any, code: Any) -> Any:
    """Equality that forgives a code's passage through single precision, and through text."""
    if not np.isfinite(code).all():
        return values == code
    # Nobody types all the digits of a huge code, and a whole number must not catch its neighbour.
    room = np.where(abs(code) >= 1e20, abs(code) * 1e-5, np.minimum(abs(code) * 2e-7, 0.25))
    with np.errstate(over="ignore"):
        single = values == np.float64(np.float32(code))
    return single | (values >= np.float64(code - room)) & (values <= np.float64(code + room))


def is_code(values: Floats) -> Bools:
    """Which values are among the usual codes for missing, such as -9999, 999.9 or 1e20."""
    above = np.searchsorted(_CODES, values).clip(1, len(_CODES) - 1)
    nearest = _CODES[above - (_CODES[above] - values > values - _CODES[above - 1])]
    return np.asarray(_equals(values, nearest))


def stands_apart(code: float, low: float, high: float, times: float = 1) -> bool:
    """Whether a sign, or a gap of some `times` their range, sets `code` apart from the others."""
    gap = max(low - code, code - high)
    return bool(np.isnan(low) or code <= -1 < 0 <= low or gap > times * (high - low))


def _occurrences(values: Any, value: float, place: Place) -> str:
    hit = values == value
    first = tuple(int(i) for i in np.unravel_index(np.argmax(hit), hit.shape))
    others = np.count_nonzero(hit) - 1
    return f"at {place(first)}" + (f" (and {others:,} more times)" if others else "")
