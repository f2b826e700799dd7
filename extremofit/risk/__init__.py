"""Risk figures from a fitted process: predictions, reach, chances, areas hit and areal levels."""

from extremofit.risk._area import Area, Atlas
from extremofit.risk._areal import ArealMean, Margined
from extremofit.risk._chances import Chances, Level, positive_numbers
from extremofit.risk._design import Design, Events
from extremofit.risk._local_reach import AreaPairs, OwnReach, local_reach
from extremofit.risk._means import SCORES
from extremofit.risk._outline import Quantity, outline
from extremofit.risk._places import Places, spread_evenly
from extremofit.risk._prediction import predict, prediction, prediction_errors
from extremofit.risk._reach import reach

__all__ = [
    "SCORES",
    "Area",
    "AreaPairs",
    "ArealMean",
    "Atlas",
    "Chances",
    "Design",
    "Events",
    "Level",
    "Margined",
    "OwnReach",
    "Places",
    "Quantity",
    "local_reach",
    "outline",
    "positive_numbers",
    "predict",
    "prediction",
    "prediction_errors",
    "reach",
    "spread_evenly",
]
