"""Tables, plots and the HTML report, from one frozen `Description` of a fit."""

from extremofit.reporting.checks import diagnostics_table
from extremofit.reporting.data_summary import describe_data, gaps_of, largest_values
from extremofit.reporting.description import Description, Overlay, SideBySide
from extremofit.reporting.functions import derived
from extremofit.reporting.margins import summarise_margins
from extremofit.reporting.plots import (
    draw_areal_levels,
    draw_by_distance,
    draw_by_level,
    draw_by_time_lag,
    draw_census,
    draw_extremogram,
    draw_field,
    draw_fitted_variogram,
    draw_groups,
    draw_held_out,
    draw_lag_map,
    draw_lag_maps,
    draw_level_map,
    draw_margins,
    draw_overview,
    draw_permutation,
    draw_reduction_factors,
    draw_resamples,
    draw_residuals,
    draw_stability,
    draw_storm,
    draw_variogram,
    draw_windows,
)
from extremofit.reporting.plots.pairs import (
    MEASURES,
    draw_pairs,
    draw_station_residuals,
    pair_table,
)
from extremofit.reporting.report import Question, write_report
from extremofit.reporting.summary import (
    Summary,
    estimates_table,
    resamples_table,
    summarise,
    summarise_groups,
)
