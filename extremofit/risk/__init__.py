"""What follows from a fit: predictions, dependence ranges, joint probabilities and catchments."""

from extremofit.risk._areal_levels import COLUMNS, areal_events, areal_level
from extremofit.risk.places import Places
from extremofit.risk.predictions import (
    compared_prediction,
    predict,
    prediction,
    prediction_errors,
    warn_of_zero_limit,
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

outline = dependence_figures  # TEMPORARY

__all__ = [
    "COLUMNS",
    "Places",
    "Quantity",
    "Rarity",
    "areal_events",
    "areal_level",
    "compared_prediction",
    "conditional_chance",
    "dependence_figures",
    "exponent_measure",
    "joint_chance",
    "outline",  # TEMPORARY
    "predict",
    "prediction",
    "prediction_errors",
    "reach",
    "share_hit",
    "simulation_template",
    "step_chance",
    "warn_of_zero_limit",
]
