"""The functions that fit, simulate and load, and the class of their results."""

from extremofit.api.catchments import area_weights, check_catchment, storms
from extremofit.api.example import example_rain
from extremofit.api.fitting import GLSE, autofit, fit, fittable_model, is_auto
from extremofit.api.inspection import Inspection, inspect
from extremofit.api.prediction import Prediction
from extremofit.api.results import GLSEResults, load
from extremofit.api.simulating import read_request, simulate, simulate_episodes
from extremofit.api.types import (
    Cells,
    CountOptions,
    FitOptions,
    Grouping,
    Lags,
    Method,
    Numbers,
    RareOptions,
    Shape,
    Sites,
)
