"""The functions that fit, simulate and load, and the class of their results."""

from extremofit.api._counting import cross_extremogram, empirical_extremogram
from extremofit.api._empirical import EmpiricalExtremogram, counter_of, value_of
from extremofit.api._families import Family, FamilyLike, as_family, get_family
from extremofit.api._models import ExtremogramModel, ModelLike, Variogram, as_model, get_model
from extremofit.api._options import CountOptions, FitOptions, RareOptions
from extremofit.api._types import Cells, Grouping, Lags, Method, Numbers, Params, Shape, Sites
from extremofit.api.example import example_rain
from extremofit.api.fitting import autofit, fit
from extremofit.api.glse import GLSE, GLSEResults, Prediction, checked_levels, load, valid_formula
from extremofit.api.inspection import Inspection, inspect
from extremofit.api.simulating import read_request, simulate, simulate_episodes

__all__ = [
    "GLSE",
    "Cells",
    "CountOptions",
    "EmpiricalExtremogram",
    "ExtremogramModel",
    "Family",
    "FamilyLike",
    "FitOptions",
    "GLSEResults",
    "Grouping",
    "Inspection",
    "Lags",
    "Method",
    "ModelLike",
    "Numbers",
    "Params",
    "Prediction",
    "RareOptions",
    "Shape",
    "Sites",
    "Variogram",
    "as_family",
    "as_model",
    "autofit",
    "checked_levels",
    "counter_of",
    "cross_extremogram",
    "empirical_extremogram",
    "example_rain",
    "fit",
    "get_family",
    "get_model",
    "inspect",
    "load",
    "read_request",
    "simulate",
    "simulate_episodes",
    "valid_formula",
    "value_of",
]
