"""What follows from a fit: predictions, dependence ranges, joint probabilities and catchments."""

from extremofit.risk.areas import Area, area_weights, circles, find_areas
from extremofit.risk.catchments import Climate, MarginsCache
from extremofit.risk.levels import COLUMNS, Design, areal_level, as_depths, check_question
from extremofit.risk.places import Places
from extremofit.risk.predictions import (
    Quantity,
    compared_prediction,
    dependence_figures,
    predict,
    prediction,
    prediction_errors,
    reach,
)
from extremofit.risk.probabilities import Exceedances, exponent_measure, step_chance, with_model
from extremofit.risk.storms import areal_events, observed_storms
from extremofit.risk.synthetic import simulation_template, synthetic_years
