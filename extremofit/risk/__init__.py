"""What follows from a fit: predictions, dependence ranges, joint probabilities and catchments."""

from extremofit.risk.areas import Area, area_weights, circles, find_areas
from extremofit.risk.catchments import Climate, MarginsCache
from extremofit.risk.events import areal_events
from extremofit.risk.levels import COLUMNS, Design, areal_level, as_depths, check_question
from extremofit.risk.places import Places
from extremofit.risk.predictions import (
    compared_prediction,
    predict,
    prediction,
    prediction_errors,
)
from extremofit.risk.probabilities import (
    Rarity,
    conditional_chance,
    exponent_measure,
    joint_chance,
    share_hit,
    step_chance,
)
from extremofit.risk.ranges import Quantity, dependence_figures, reach
from extremofit.risk.scenarios import simulation_template
from extremofit.risk.storms import observed_storms
from extremofit.risk.synthetic import synthetic_years
