"""What follows from a fit: predictions, dependence ranges, joint probabilities and catchments."""

from extremofit.risk.areas import Area, area_weights, circles, find_areas
from extremofit.risk.catchments import Climate, MarginsCache
from extremofit.risk.events import areal_events
from extremofit.risk.levels import COLUMNS, Design, areal_level, check_question
from extremofit.risk.outlines import outline_name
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

__all__ = [
    "COLUMNS",
    "Area",
    "Climate",
    "Design",
    "MarginsCache",
    "Places",
    "Quantity",
    "Rarity",
    "area_weights",
    "areal_events",
    "areal_level",
    "check_question",
    "circles",
    "compared_prediction",
    "conditional_chance",
    "dependence_figures",
    "exponent_measure",
    "find_areas",
    "joint_chance",
    "observed_storms",
    "outline_name",
    "predict",
    "prediction",
    "prediction_errors",
    "reach",
    "share_hit",
    "simulation_template",
    "step_chance",
    "synthetic_years",
]
