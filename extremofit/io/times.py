"""The rows of a record: their order, their place on a regular time axis, and their increments."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from extremofit._core import Bools, ExtremofitError, Floats, Ints, Option, name_some
from extremofit.data import (
    REPLICATES,
    TIME_UNIT,
    calendar_part,
    is_calendar,
    is_decimal_years,
    is_lazy,
    sample_sites,
)
from extremofit.io import notes
from extremofit.io.axes import AxisRoles
from extremofit.io.cf import LENGTH, PERIOD, is_lead
from extremofit.io.coordinates import (
    TOLERANCE,
    coord_attrs,
    coord_role,
    coord_values,
    coord_variables,
    coords_along,
    fit_lattice,
    position,
    relabelled,
    significant,
    take,
)
from extremofit.io.dates import DAY, TIME_UNITS, YEAR, as_stamps, calendar_numbers, parse_duration
from extremofit.io.limits import MAX_BUILT_VALUES, MAX_STEPS, check_limit
from extremofit.io.names import CLOCK_ROLES
from extremofit.io.options import ReadingOptions
from extremofit.io.values import as_floats, clean_values

# Periods that start afresh each year: of 16 days, half-months, dekads, 8 days, weeks and pentads.
_PERIODS = (23, 24, 36, 46, 52, 72, 73)
_IF_TIPS = "sum a rain gauge's tips with absent='dry' and sum_to='10min'"
_IF_EVENTS = "if the rows are independent events or maxima, pass replicates=True"
_SAMPLE_ROWS = 20_000
_SAMPLE_VALUES = 2**24
_NOISE = 1e-4  # of the largest total: packing makes a total vary by this much
_LEAST_RISES = 30


class TimeAxis(NamedTuple):
    """The regular axis under some time stamps."""

    steps: Ints
    seconds: float | None = None  # the length of a step
    spacing: float = 1.0
    unit: str = "step"


def arrange_rows(array: Any, axes: AxisRoles, options: ReadingOptions) -> tuple[Any, Any, TimeAxis]:
    """Return the array with its rows in order, what the rows are, and their place in time."""
    dim = axes.rows
    check_limit(array.sizes[dim] if dim else 1, MAX_STEPS, "rows", "split the record")
    if dim is None and options.replicates:
        raise ExtremofitError(
            f"replicates=True needs rows, but the data have only the axes {name_some(array.dims)}; "
            "name the axis of the replicates with dims='replicate=NAME'"
        )
    attrs = dict(coord_attrs(array, dim))
    if dim is None or options.replicates or axes.replicated or attrs.get(REPLICATES):
        for option in ("time_unit", "transform", "absent"):
            if getattr(options, option) not in (None, "step"):
                raise ExtremofitError(
                    f"{option}={getattr(options, option)!r} needs a time axis, but these data have "
                    f"{'independent rows' if dim else 'none'}; leave it out"
                )
        if dim is None:
            return array, None, TimeAxis(np.zeros(1, dtype=np.int64))
        if dim in array.coords:
            labels = pd.Index(coord_values(array, dim))
            array = relabelled(array, dim, labels)
            if labels.dtype.kind in "fiumM":  # blocks of rows should be blocks of time
                array = take(array, dim, labels.argsort(kind="stable"))
        return array, "replicate", TimeAxis(np.arange(array.sizes[dim], dtype=np.int64))
    if coord_role(array, dim) in CLOCK_ROLES:
        attrs.setdefault("units", coord_role(array, dim))
    if dim in array.coords:
        array = _sorted_times(_within_periods(array, dim), dim, options)
    if options.absent == "dry":
        array = _with_dry_steps(array, dim, options)
    unit = options.time_unit or attrs.get(TIME_UNIT)
    return array, "time", _time_axis(array.indexes.get(dim), array.sizes[dim], attrs, unit)


def _within_periods(array: xr.DataArray, dim: str) -> xr.DataArray:
    """Move stamps from the end of their CF bounds to the start, so that December keeps its year."""
    if PERIOD in coords_along(array, dim):
        stamps = pd.Index(coord_values(array, PERIOD))
        usable = stamps.is_unique and not stamps.hasnans  # totals since one moment share a start
        if usable and not stamps.equals(pd.Index(coord_values(array, dim))):
            template = "The times mark the end of their bounds, and were moved to the start."
            notes.remark("stamped-at-end", template)
            array = relabelled(array, dim, stamps)
    return array.drop_vars(PERIOD, errors="ignore")


def _sorted_times(array: xr.DataArray, dim: str, options: ReadingOptions) -> xr.DataArray:
    if (dates := calendar_numbers(coord_values(array, dim), coord_attrs(array, dim))) is not None:
        array = array.assign_coords({dim: (dim, dates, {"axis": "T"})})
    labels = coord_values(array, dim)
    stamps = as_stamps(labels, options.date_order, lambda row: f"position {row} of {dim!r}")
    if options.timezone:
        stamps = localize(stamps, options.timezone)
    if not stamps.is_unique and not options.sum_to:
        for name in coords_along(array, dim).keys() - {dim}:
            own = array[name].variable
            lead = pd.Index(own.values).max() if is_lead(name, own) else None
            if lead is not None and stamps[own.values == lead].is_unique:
                raise ExtremofitError(
                    "the forecasts overlap, so that times are repeated; keep one lead time, as in "
                    f"select='{name}={lead}', or give only the steps that lead up to the next start"
                )
        raise repeated_times(stamps[stamps.duplicated()].unique())
    array = relabelled(array, dim, stamps)
    if stamps.is_monotonic_increasing:
        return array
    notes.remark("rows-sorted", "The rows were sorted by time.")
    return take(array, dim, stamps.argsort())


def localize(stamps: Any, zone: str, sites: Any = 0) -> Any:
    """Place clock times in a zone. Of a site's two equal times, the earlier row is summer time."""
    if not isinstance(stamps, pd.DatetimeIndex):
        raise ExtremofitError(f"timezone={zone!r} needs dates, but the times are like {stamps[0]}")
    try:
        pd.Timestamp(0, tz=zone)
    except (KeyError, OSError, TypeError, ValueError) as error:
        message = f"timezone={zone!r} is not known; use a name such as 'Europe/Berlin'"
        raise ExtremofitError(message) from error
    if stamps.tz is not None:
        return stamps.tz_convert(zone)
    rows = pd.DataFrame({"stamp": stamps, "site": sites})
    moves = np.sign(np.diff(stamps.asi8))
    summer = ~rows.duplicated(keep="first" if moves.sum() >= 0 else "last").to_numpy()
    placed = stamps.tz_localize(zone, ambiguous=summer, nonexistent="NaT")
    if placed.hasnans:
        raise ExtremofitError(
            f"the time {stamps[placed.isna()][0]} does not exist in timezone={zone!r}, where the "
            "clocks skip it; leave the option out if the record keeps one time all year"
        )
    return placed


def repeated_times(repeated: Any, where: str = "") -> ExtremofitError:
    """The error for repeated stamps, with its remedies. `where` places them in a long table."""
    other = "if a column tells them apart, pass select='COLUMN=LABEL'" if where else _IF_EVENTS
    remedy = f"remove or merge the repeats, {_IF_TIPS}, or, {other}"
    naive = isinstance(repeated, pd.DatetimeIndex) and repeated.tz is None
    if naive and (repeated.month.isin([3, 4, 9, 10, 11]) & repeated.hour.isin([1, 2, 3])).all():
        remedy = (
            "if the clocks went back then, name the zone, as in timezone='Europe/Berlin'; "
            "otherwise remove or merge the repeats"
        )
    return ExtremofitError(f"times are repeated{where}: {name_some(repeated)}; {remedy}")


def _time_axis(stamps: Any, n_rows: int, attrs: Any, time_unit: str | None) -> TimeAxis:
    """Place sorted, distinct stamps on a regular axis. Without stamps the rows are the steps."""
    unit = parse_duration(time_unit)
    if unit is None and time_unit not in (None, "step"):
        raise ExtremofitError(
            f"time_unit={time_unit!r} is not known; choose from 'step', "
            f"{', '.join(map(repr, TIME_UNITS))}, or a multiple such as '5min'"
        )
    if stamps is None or n_rows == 1:
        if unit:
            template = "The data do not tell the time step, so it was taken as one {unit}."
            notes.remark("step-assumed", template, unit=unit[1])
        axis = TimeAxis(np.arange(n_rows, dtype=np.int64), unit[0] if unit else None)
    elif stamps.dtype.kind in "fiu":
        axis = _numeric_axis(stamps, attrs, unit)
    else:
        axis = _dated_axis(stamps, unit is None)
    if absent := int(axis.steps[-1]) + 1 - n_rows:
        gaps = np.count_nonzero(np.diff(axis.steps) > 1)
        template = "The record lacks {absent:,} time step" + "s" * (absent > 1)
        template += ", in {gaps:,} gap" + "s" * int(gaps > 1) + "; pairs follow the time stamps."
        notes.remark("time-gaps", template, absent=absent, gaps=gaps)
    if unit is None or axis.seconds is None:
        return axis
    return axis._replace(spacing=significant(axis.seconds / unit[0]), unit=unit[1])


def _numeric_axis(stamps: Any, attrs: Any, unit: tuple[float, str] | None) -> TimeAxis:
    numbers, years = np.asarray(stamps), is_decimal_years(stamps)
    # Decimal years are off by up to the last place to which they were rounded.
    digits = (n for n in range(2, 7) if np.abs(numbers - numbers.round(n)).max() < 1e-9)
    slack = 10.0 ** -next(digits, np.inf) if years else 0.0
    steps, step = _place(np.diff(numbers).astype(np.float64), stamps, slack)
    own = parse_duration(str(attrs.get("units", "")).partition(" since ")[0])
    if own is None and unit is not None:
        own = (YEAR, "year") if years else unit
        template = "The times are plain numbers, and were taken to be in units of one {unit}."
        notes.remark("time-unit-assumed", template, unit=own[1])
    return TimeAxis(steps, significant(step * own[0]) if own else None)


def _dated_axis(stamps: Any, allow_business: bool) -> TimeAxis:
    distances = _seconds_between(stamps)
    if is_calendar(stamps) and (periods := _periods_of_year(stamps, distances)):
        steps, step = _place(np.diff(periods[0]).astype(np.float64), stamps)
        return TimeAxis(steps, step * YEAR / periods[1])
    if getattr(stamps, "tz", None) is not None:
        # Readings taken by the local clock, say each morning, are regular on that clock alone.
        by_clock = _seconds_between(stamps.tz_localize(None))
        if by_clock.min() > 3600 and not (by_clock % by_clock.min()).any():
            stamps, distances = stamps.tz_localize(None), by_clock
    steps, step = _place(distances, stamps)
    if step >= 10 and np.ptp(distances / np.diff(steps)) > 0:
        # Jitter is no part of the step: take the roundest length within 1%, or else the nearest.
        rounded = [round(step / size) * size for size in (DAY, 3600, 60, 1)]
        step = rounded[np.argmin(np.maximum(np.abs(np.divide(rounded, step) - 1), 0.01))]
    if allow_business and step == DAY and isinstance(stamps, pd.DatetimeIndex):
        weekday = np.asarray(stamps.day_of_week)
        if weekday.max() <= 4 and np.sum((weekday[:-1] == 4) & (np.diff(steps) == 3)) >= 2:
            notes.remark(
                "business-days",
                "The dates are business days, so Monday is one step after Friday; {days} counts "
                "calendar days.",
                days=Option("time_unit", "day"),
            )
            return TimeAxis(steps - 2 * ((steps + weekday[0]) // 7))
    return TimeAxis(steps, significant(step))


def _seconds_between(stamps: Any) -> Floats:
    if stamps.dtype.kind in "mM":
        return np.asarray((stamps[1:] - stamps[:-1]) / pd.Timedelta(seconds=1), dtype=np.float64)
    return np.array([gap.total_seconds() for gap in np.diff(np.asarray(stamps))])


def _periods_of_year(stamps: Any, distances: Floats) -> tuple[Ints, int] | None:
    """Each stamp's running month, dekad, pentad or the like, and their number in a year."""
    if distances.min() < 2.5 * DAY:
        return None
    years, days = calendar_part(stamps, "year"), calendar_part(stamps, "day")
    months = 12 * years + calendar_part(stamps, "month")
    # Months are stamped at their start, their middle, their end or one fixed day.
    monthly = np.ptp(days) <= (5 if days.min() >= 26 else 3) and np.diff(months).min() > 0
    if monthly and distances.min() > 27 * DAY:
        return months, 12
    if np.ptp(distances % distances.min()) < DAY / 2:
        return None
    days, usual = np.array([stamp.timetuple().tm_yday for stamp in stamps]), np.median(distances)
    length = 360 if getattr(stamps[0], "calendar", "") == "360_day" else YEAR / DAY
    fits = {}
    for count in (count for count in _PERIODS if abs(count * usual / YEAR - 1) < 0.12):
        place = (days - days[0]) * count / length
        place -= np.angle(np.exp(2j * np.pi * place).mean()) / (2 * np.pi)
        within = np.rint(place).astype(np.int64)
        periods = (years - years[0]) * count + within
        recur = pd.Series(days).groupby(within).agg(np.ptp).max() <= 1  # a leap day apart
        if recur and np.diff(periods).min() > 0 and np.ptp(place - within) < 0.65:
            fits[np.ptp(place - within), count] = periods, count
    return fits[min(fits)] if fits else None


def _place(distances: Floats, stamps: Any, slack: float = 0.0) -> tuple[Ints, float]:
    """Each stamp's step, and the length of a step in the unit of `distances`."""
    if not np.ptp(distances):
        return np.arange(len(distances) + 1, dtype=np.int64), float(distances[0])
    step, counts = fit_lattice(distances)
    # After a long gap the phase of the stamps hardly matters, so the room grows with the gap.
    room = min(max(TOLERANCE, slack / step), 0.4) + 0.002 * counts
    lengths, frequency = np.unique(counts, return_counts=True)
    usual, row = lengths[frequency.argmax()], counts.argmin()
    if misfit := (np.abs(distances / step - counts) > room).any():
        typical = np.quantile(distances, 0.5, method="lower")
        odd = np.abs(distances / typical - np.maximum(np.rint(distances / typical), 1))
        row = np.argmax(odd > TOLERANCE if odd.max() > TOLERANCE else odd)
    if misfit or (usual > 1 and frequency.max() > 10 * frequency[0]):
        raise ExtremofitError(
            f"the times are not on a regular axis: the step from {stamps[row]} to "
            f"{stamps[row + 1]} does not fit the others; correct it, resample the record to one "
            f"step, {_IF_TIPS}, or, {_IF_EVENTS}"
        )
    if usual > 1:
        notes.warn(
            "step-from-closest",
            "The time step was taken from the closest times, {times}, though rows are more often "
            "{usual:,.0f} such steps apart. Check those times; if the rows are independent events "
            "or maxima, pass {replicates}.",
            times=f"{stamps[row]} and {stamps[row + 1]}",
            usual=usual,
            replicates=Option("replicates", True),
        )
    check_limit(int(counts.sum()), MAX_STEPS, "time steps", "look for a mistyped time")
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int64), step


def _with_dry_steps(array: xr.DataArray, dim: str, options: ReadingOptions) -> xr.DataArray:
    """Sum amounts into every step from a site's first value to its last. Codes stay missing."""
    stamps = array.indexes.get(dim)
    if not isinstance(stamps, pd.DatetimeIndex) or len(stamps) < 2:
        raise ExtremofitError("absent='dry' needs a record with dates; leave it out")
    places, origin, step = _logger_steps(stamps, options.sum_to)
    size = max(array.size // len(stamps) * (int(places[-1]) + 1), array.size)
    check_limit(size, MAX_BUILT_VALUES, "values", "pass a longer sum_to=")
    array = array.transpose(..., dim).compute()
    written = ~np.isnan(as_floats(array.data))
    # If a single series has no rows for its dry steps, its few empty cells are truly missing.
    written |= array.ndim == 1 and np.sum(~written) < places[-1] + 1 - len(np.unique(places))
    amounts = np.where(written, clean_values(array, options).data, 0)
    if options.sum_to and (amounts < 0).any():
        least = f"{np.nanmin(amounts):.8g}"
        raise ExtremofitError(f"{least} is not an amount; if it is a code, pass missing={least}")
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


def _logger_steps(stamps: Any, wanted: str | None) -> tuple[Ints, pd.Timestamp, pd.Timedelta]:
    """Each stamp's step, and the start and length of the first."""
    if wanted is None:
        with notes.collected():  # and dropped, as the gaps will be filled
            axis = _time_axis(stamps, len(stamps), {}, "s")
        if np.mean(np.diff(axis.steps) == 1) < 0.05:
            raise ExtremofitError(
                "the times are too far apart to tell the time step; give the step in which to sum "
                "the amounts, as in sum_to='10min'"
            )
        return axis.steps, stamps[0], pd.Timedelta(seconds=axis.seconds)
    if (length := parse_duration(wanted)) is None or length[0] > DAY:
        raise ExtremofitError(f"sum_to must be a day or less, as in sum_to='10min', not {wanted!r}")
    step, midnight = pd.Timedelta(seconds=length[0]), stamps[0].normalize()
    places = np.asarray((stamps - midnight) // step)
    return places - places[0], midnight + places[0] * step, step


def increments(array: xr.DataArray, time: TimeAxis, transform: str) -> tuple[xr.DataArray, Ints]:
    """Return each value's change along the last axis, and its step. A row after a gap has none."""
    follows = np.diff(time.steps, prepend=time.steps[0]) == 1
    if not follows.any():
        raise ExtremofitError(f"transform={transform!r} needs at least two successive time steps")
    restarts, dim = np.zeros_like(follows), str(array.dims[-1])
    if transform == "amounts":
        series = _leading_series(array.data, 64)
        restarts = _restarts(series, time.steps)
    elif transform == "log-returns" and bool((array.data <= 0).any()):
        first = tuple(np.argwhere(np.asarray(array.data <= 0))[0])
        raise ExtremofitError(
            f"transform='log-returns' needs positive values, but the one at "
            f"{position(array, first)} is {float(array.data[first]):g}; use "
            "transform='differences', or declare it with missing="
        )
    later = np.flatnonzero(follows | restarts)
    before, array = take(array, dim, np.maximum(later - 1, 0)).data, take(array, dim, later)
    after = array.data
    # Equal ratios must give equal returns, or ties at the threshold would break at random.
    change = np.log(after / before) if transform == "log-returns" else after - before
    if transform == "amounts":
        # A total that falls by over half has started again. One that falls by less is at fault.
        fallen = np.where(after < before / 2, after, np.nan)
        change = np.where(change < -_noise(series), fallen, np.maximum(change, 0))
        change = np.where(restarts[later], after, change)
    lost = np.count_nonzero(~(follows | restarts)[1:])
    gaps = f"; the {lost:,} rows that follow a gap have none" if lost else ""
    template = "The values are {transform} from one step to the next{gaps}."
    notes.remark("increments", template, transform=transform, gaps=gaps)
    return array.copy(deep=False, data=change), time.steps[later] - time.steps[later[0]]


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
    change = np.where((change < 0) & (change > -_noise(_leading_series(values, 64))), 0, change)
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


def warn_of_running_totals(values: Any, steps: Ints) -> None:
    """Warn if the first rows hold values that climb, and come down only by starting again."""
    series = _leading_series(values)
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


def _leading_series(values: Any, sites: int = 16) -> Any:
    """The first rows of some sites, (site, row). Of lazy values, a few chunks are computed."""
    if is_lazy(values):
        column = values.blocks[tuple(count // 2 for count in values.numblocks[:-1])]
        values = np.asarray(column[..., : max(_SAMPLE_VALUES * column.shape[-1] // column.size, 1)])
    return np.array(sample_sites(values[..., :_SAMPLE_ROWS], sites))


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
