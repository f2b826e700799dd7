"""Changes from step to step: returns, differences, and the amounts behind a running total."""

from typing import Any

import numpy as np
import xarray as xr

from extremofit._core import Bools, ExtremofitError, Ints, Option
from extremofit.data import is_lazy, sample_sites
from extremofit.io import notes
from extremofit.io.labelled import dim_names, position, take
from extremofit.io.time.axis import TimeAxis
from extremofit.io.time.coordinates import LENGTH

_SAMPLE_ROWS = 20_000
_SAMPLE_VALUES = 2**24
_NOISE = 1e-4  # of the largest total: packing makes a total vary by this much
_LEAST_RISES = 30


def increments(
    array: xr.DataArray, dim: str, time: TimeAxis, transform: str
) -> tuple[xr.DataArray, TimeAxis]:
    """Each value's change from the step before. The row after a gap has none."""
    follows = np.diff(time.steps, prepend=time.steps[0]) == 1
    if not follows.any():
        raise ExtremofitError(f"transform={transform!r} needs at least two successive time steps")
    restarts, axis = np.zeros_like(follows), dim_names(array).index(dim)
    if transform == "amounts":
        series = leading_series(np.moveaxis(array.data, axis, -1), 64)
        restarts = _restarts(series, time.steps)
    elif transform == "log-returns":
        array = _positive(array)
    later = np.flatnonzero(follows | restarts)
    after, before = take(array, dim, later), take(array, dim, np.maximum(later - 1, 0)).data
    if transform == "amounts":
        anew = restarts[later].reshape(-1, *[1] * (len(dim_names(array)) - axis - 1))
        values = _amounts(after.data, before, anew, _noise(series))
    elif transform == "log-returns":
        # Equal ratios must give equal returns, or ties at the threshold would break at random.
        values = np.log(after.data / before)
    else:
        values = after.data - before
    lost = np.count_nonzero(~(follows | restarts)[1:])
    notes.remark(
        "increments",
        "The values are {transform} from one step to the next{gaps}.",
        transform=transform,
        gaps=f"; the {lost:,} rows that follow a gap have none" if lost else "",
    )
    steps = time.steps[later]
    return after.copy(deep=False, data=values), time._replace(steps=steps - steps[0])


def deaccumulated(array: xr.DataArray, dim: str, time: TimeAxis) -> xr.DataArray | None:
    """Each step's own total or mean, if the stated periods run on from a common start."""
    period = array.coords.variables.get(LENGTH)
    if period is None or period.dims != (dim,) or not time.seconds:
        return None
    lengths, apart = period.to_numpy() / time.seconds, np.diff(time.steps, prepend=-np.inf)
    earlier, is_sum = np.roll(lengths, 1), period.attrs["method"] == "sum"
    overlaps = lengths > apart + 0.2
    if not (continues := overlaps & (np.abs(lengths - earlier - apart) < 0.2)).any():
        if is_sum and overlaps.any():
            notes.warn(
                "overlapping-totals",
                "The values are totals over up to {steps:.0f} time steps, which overlap, so they "
                "are not the amounts of single steps.",
                steps=np.nanmax(lengths),
            )
        return None
    values = np.moveaxis(array.data, array.get_axis_num(dim), -1)
    before = np.roll(values, 1, axis=-1)
    change = values - before
    if not is_sum:
        change = values + change * earlier.astype(values.dtype)
    change = np.where((change < 0) & (change > -_noise(leading_series(values, 64))), 0, change)
    is_single = (lengths > 0) & (lengths < 1.2)
    known = continues & (apart == 1)
    values = np.where(is_single, values, np.where(known, change, np.nan))
    notes.remark(
        "deaccumulated",
        "The values run on from the start of their stated periods, and were de-accumulated; "
        "{lost:,} rows that cover no single step are missing.",
        lost=np.count_nonzero(~known & ~is_single),
    )
    return array.copy(deep=False, data=np.moveaxis(values, -1, array.get_axis_num(dim)))


def leading_series(values: Any, sites: int = 16) -> Any:
    """The first rows of some sites, (site, row). Of lazy values, a few chunks are computed."""
    if is_lazy(values):
        column = values.blocks[tuple(count // 2 for count in values.numblocks[:-1])]
        values = np.asarray(column[..., : max(_SAMPLE_VALUES * column.shape[-1] // column.size, 1)])
    return np.array(sample_sites(values[..., :_SAMPLE_ROWS], sites))


def warn_of_running_totals(series: Any, steps: Ints) -> None:
    """Warn if a `leading_series` shows values that climb, and come down only by starting again."""
    before, after, later = _pairs(series, steps)
    noise, unplanned = _noise(series), ~_restarts(series, steps)[later]
    before, after = before[:, unplanned], after[:, unplanned]
    rises, falls = after > before + noise, after < before - noise
    wet, emptied = (before > 0) & ~np.isnan(after), falls & (after < before / 2)
    if (
        rises.sum() >= _LEAST_RISES
        and 5 * falls.sum() < min(rises.sum(), wet.sum())
        and 2 * emptied.sum() >= falls.sum()
        and not (series < -noise).any()
        and len(np.unique((after - before)[after >= before].round(9))) > 2  # or it counts the rows
    ):
        notes.warn(
            "running-totals",
            "The values look like a running total: they rise, and fall only to start again. A fit "
            "would describe that summing; {amounts} gives the amount of each step.",
            amounts=Option("transform", "amounts"),
        )


def _noise(series: Any) -> float:
    return float(_NOISE * np.fmax.reduce(series, axis=None, initial=0))


def _pairs(series: Any, steps: Ints) -> tuple[Any, Any, Ints]:
    """The values at successive steps, and the rows of the later ones."""
    later = np.flatnonzero(np.diff(steps[: series.shape[1]]) == 1) + 1
    return series[:, later - 1], series[:, later], later


def _restarts(series: Any, steps: Ints) -> Bools:
    """The rows at which a total starts again by the clock, whether or not it is seen to fall."""
    before, after, rows = _pairs(series, steps)
    noise, later = _noise(series), steps[rows]
    wet = ((before > noise) & ~np.isnan(after)).sum(axis=0)
    falls = (after < before - noise).sum(axis=0)
    seen = later[2 * ((after < before / 2) & (before > noise)).sum(axis=0) > wet]
    period = int(np.gcd.reduce(np.diff(seen))) if len(seen) > 2 else 0
    if period > 2:
        due = (later - seen[0]) % period == 0
        if 2 * falls[due].sum() > wet[due].sum():
            return np.asarray((steps - seen[0]) % period == 0)
    return np.zeros(len(steps), dtype=bool)


def _amounts(after: Any, before: Any, anew: Bools, noise: float) -> Any:
    """A total that falls by over half has started again. One that falls by less is at fault."""
    change = after - before
    fallen = np.where(after < before / 2, after, np.nan)
    return np.where(anew, after, np.where(change < -noise, fallen, np.maximum(change, 0)))


def _positive(array: xr.DataArray) -> xr.DataArray:
    if bool((array.data <= 0).any()):
        hit = np.asarray(array.data <= 0)
        first = tuple(int(i) for i in np.unravel_index(hit.argmax(), hit.shape))
        raise ExtremofitError(
            f"transform='log-returns' needs positive values, but the one at "
            f"{position(array, first)} is {float(array.data[first]):g}; use "
            "transform='differences', or declare it with missing="
        )
    return array.assign_attrs(units="")
