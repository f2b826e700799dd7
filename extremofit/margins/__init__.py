"""The one model of the sites' values: return levels, and transforms to unit Fréchet and back."""

from extremofit.margins.fitting import fit_margins
from extremofit.margins.maxima import block_maxima
from extremofit.margins.model import (
    Margins,
    depth_factors,
    describe_fit,
    event_rates,
    heading,
    match_sites,
    mean_tail,
    place_tail,
    site_index,
    site_labels,
    site_tail,
    step_values,
)
from extremofit.margins.record import (
    check_duration,
    check_return_period,
    duration_steps,
    longest_return_period,
    read_calendar,
)
from extremofit.margins.region import coordinate, read_locations
from extremofit.margins.tails import Tail, consistent_levels
