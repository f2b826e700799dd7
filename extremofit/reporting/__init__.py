"""Tables, plots and the HTML report, from one frozen `Description` of a fit."""

from extremofit.reporting.checks import diagnostics_table
from extremofit.reporting.data_summary import describe_data, gaps_of, largest_values
from extremofit.reporting.description import Description, Overlay, SideBySide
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
    draw_overview,
    draw_permutation,
    draw_resamples,
    draw_residuals,
    draw_stability,
    draw_variogram,
    draw_windows,
)
from extremofit.reporting.report import write_report
from extremofit.reporting.summary import (
    Summary,
    estimates_table,
    resamples_table,
    summarise,
    summarise_groups,
)

__all__ = [
    "Description",
    "Overlay",
    "SideBySide",
    "Summary",
    "describe_data",
    "diagnostics_table",
    "draw_areal_levels",
    "draw_by_distance",
    "draw_by_level",
    "draw_by_time_lag",
    "draw_census",
    "draw_extremogram",
    "draw_field",
    "draw_fitted_variogram",
    "draw_groups",
    "draw_held_out",
    "draw_lag_map",
    "draw_lag_maps",
    "draw_overview",
    "draw_permutation",
    "draw_resamples",
    "draw_residuals",
    "draw_stability",
    "draw_variogram",
    "draw_windows",
    "estimates_table",
    "gaps_of",
    "largest_values",
    "resamples_table",
    "summarise",
    "summarise_groups",
    "write_report",
]
