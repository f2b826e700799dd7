"""Summaries, tables, plots and the HTML report, from one frozen `Description` of a fit."""

from extremofit.reporting.checks import diagnostics_table
from extremofit.reporting.data import describe_data, draw_census, field, gaps_of, largest_values
from extremofit.reporting.decay import by_distance, by_time_lag, draw_extremogram, variogram
from extremofit.reporting.description import Description
from extremofit.reporting.diagnostics import (
    by_level,
    draw_permutation,
    held_out,
    overview,
    pairs,
    resamples,
    residuals,
    stability,
    station_residuals,
)
from extremofit.reporting.groups import SideBySide, draw_groups, summarise_groups, windows
from extremofit.reporting.maps import lag_map, lag_maps
from extremofit.reporting.report import Question, write_report
from extremofit.reporting.return_levels import (
    areal_levels,
    checked_levels,
    draw_level_map,
    draw_margins,
    reduction_factors,
    storm,
    summarise_margins,
)
from extremofit.reporting.summary import Summary, summarise
from extremofit.reporting.tables import derived, estimates_table, pair_table, resamples_table
