"""Complete the record of a logger that writes only the wet steps, or each tip of its bucket."""

import numpy as np
import pandas as pd
import xarray as xr

from extremofit._core import ExtremofitError, Ints
from extremofit.io import limits, notes
from extremofit.io.labelled import coord_attrs, coord_variables
from extremofit.io.options import ReadingOptions
from extremofit.io.time.axis import parse_duration, time_axis
from extremofit.io.values import as_floats, clean_values


def with_dry_steps(array: xr.DataArray, dim: str, options: ReadingOptions) -> xr.DataArray:
    """Sum amounts into every step from a site's first value to its last. Codes stay missing."""
    stamps = array.indexes.get(dim)
    if not isinstance(stamps, pd.DatetimeIndex) or len(stamps) < 2:
        raise ExtremofitError("absent='dry' needs a record with dates; leave it out")
    places, origin, step = _places(stamps, options.sum_to)
    size = max(array.size // len(stamps) * (int(places[-1]) + 1), array.size)
    limits.check_limit(size, limits.MAX_BUILT_VALUES, "values", "pass a longer sum_to=")
    array = array.transpose(..., dim).compute()
    # A single series has no row for an absent step, so its empty cells are truly missing.
    written = ~np.isnan(as_floats(array.data)) | (array.ndim == 1)
    amounts = np.where(written, clean_values(array, options).data, 0)
    if options.sum_to and (amounts < 0).any():
        least = f"{np.nanmin(amounts):.8g}"
        raise ExtremofitError(f"{least} is no amount to sum; if it is a code, pass missing={least}")
    used, starts = np.unique(places, return_index=True)
    values = np.zeros((*array.shape[:-1], places[-1] + 1), amounts.dtype)
    values[..., used] = np.add.reduceat(amounts, starts, axis=-1)
    first, last = places[written.argmax(-1)], places[::-1][written[..., ::-1].argmax(-1)]
    rows = np.arange(values.shape[-1])
    within = (rows >= first[..., None]) & (rows <= last[..., None]) & written.any(-1)[..., None]
    notes.remark("absent-dry", "The steps without a value were taken as dry.")
    coords = {name: own for name, own in coord_variables(array).items() if dim not in own.dims}
    coords[dim] = xr.Variable(dim, origin + pd.Index(rows) * step, coord_attrs(array, dim))
    values[~within] = np.nan
    return xr.DataArray(values, coords, array.dims, array.name, array.attrs)


def _places(
    stamps: pd.DatetimeIndex, wanted: str | None
) -> tuple[Ints, pd.Timestamp, pd.Timedelta]:
    """Each stamp's step, and the start and length of the first."""
    if wanted is None:
        with notes.collected():  # and dropped, as the gaps will be filled
            axis = time_axis(stamps, len(stamps), {}, "s")
        if np.mean(np.diff(axis.steps) == 1) < 0.05:
            raise ExtremofitError(
                "the times are too far apart to tell the time step; give the step in which to sum "
                "the amounts, as in sum_to='10min'"
            )
        return axis.steps, stamps[0], pd.Timedelta(seconds=axis.seconds)
    if (length := parse_duration(wanted)) is None or length[0] > 86_400:
        raise ExtremofitError(f"sum_to must be a day or less, as in sum_to='10min', not {wanted!r}")
    step, midnight = pd.Timedelta(seconds=length[0]), stamps[0].normalize()
    places = np.asarray((stamps - midnight) // step)
    return places - places[0], midnight + places[0] * step, step
