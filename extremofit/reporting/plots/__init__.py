"""Plots. Each loads matplotlib when it is drawn, and not before."""

from extremofit.reporting.plots.catchments import (
    draw_areal_levels,
    draw_catchment,
    draw_reduction_factors,
    draw_storm,
)
from extremofit.reporting.plots.data import draw_census, draw_field
from extremofit.reporting.plots.decay import (
    draw_by_distance,
    draw_by_time_lag,
    draw_extremogram,
    draw_fitted_variogram,
    draw_variogram,
)
from extremofit.reporting.plots.diagnostics import (
    draw_by_level,
    draw_fit_stability,
    draw_held_out,
    draw_permutation,
    draw_resamples,
    draw_residuals,
    draw_stability,
    shows_levels,
)
from extremofit.reporting.plots.lag_maps import (
    draw_lag_map,
    draw_lag_maps,
    draw_map,
    draw_maps,
    lags_to_map,
)
from extremofit.reporting.plots.margins import draw_level_map, draw_margins
from extremofit.reporting.plots.panels import draw_groups, draw_overview, draw_windows
