"""Time: parsing stamps, building dates from parts, and placing rows on a regular axis."""

from extremofit.io.time.axis import TimeAxis, localize, parse_duration, repeated_times, time_axis
from extremofit.io.time.coordinates import (
    BAND,
    LENGTH,
    PERIOD,
    along_time,
    coordinate_roles,
    is_dated,
    is_lead,
    on_one_time_axis,
    with_lengths,
    with_period,
)
from extremofit.io.time.loggers import with_dry_steps
from extremofit.io.time.parsing import (
    as_stamps,
    calendar_numbers,
    clock_seconds,
    dates_in,
    full_years,
    is_date,
    month_number,
    split_year,
)
from extremofit.io.time.parts import (
    DateParts,
    calendar_days,
    choose_parts,
    part_number,
    with_centuries,
)
from extremofit.io.time.transforms import (
    deaccumulated,
    increments,
    leading_series,
    warn_of_running_totals,
)
