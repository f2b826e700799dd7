"""The empirical extremogram, its generalised least squares fit, and inference."""

from extremofit.estimation.automatic import choose_model, default_weights
from extremofit.estimation.cross_validation import fold_errors
from extremofit.estimation.design import (
    Sample,
    levels_to_fit,
    levels_to_predict,
    lowest_level,
    marked_season,
)
from extremofit.estimation.diagnostics import Diagnostics, narrow_intervals, notes_on, warnings_on
from extremofit.estimation.estimate import Estimate, solve
from extremofit.estimation.fit import (
    COV_TYPES,
    Fit,
    check_covariance,
    check_estimator,
    fit_problem,
    nearest_equivalent,
)
from extremofit.estimation.hac import clusters_of, extremogram_conf_int, extremogram_cov, spans_of
from extremofit.estimation.hypothesis_tests import HypothesisTest, PlainResults
from extremofit.estimation.model_choice import HeldOut, Menu, Selection, select
from extremofit.estimation.objective import as_weights
from extremofit.estimation.permutation import Stretches, count_shuffled
from extremofit.estimation.problem import Problem, pose
from extremofit.estimation.resampling import MOST_REPS
from extremofit.estimation.sandwich import corrected_estimate
from extremofit.estimation.saved_fit import (
    current_versions,
    fit_from_dict,
    fit_to_json,
    stored_family,
)
from extremofit.estimation.stability import (
    StabilityTest,
    choose_level,
    stability_from_dict,
    stability_test,
    stability_to_dict,
)
from extremofit.estimation.uncertainty import Uncertainty

Stability = StabilityTest  # TEMPORARY

__all__ = [
    "COV_TYPES",
    "MOST_REPS",
    "Diagnostics",
    "Estimate",
    "Fit",
    "HeldOut",
    "HypothesisTest",
    "Menu",
    "PlainResults",
    "Problem",
    "Sample",
    "Selection",
    "Stability",  # TEMPORARY
    "StabilityTest",
    "Stretches",
    "Uncertainty",
    "as_weights",
    "check_covariance",
    "check_estimator",
    "choose_level",
    "choose_model",
    "clusters_of",
    "corrected_estimate",
    "count_shuffled",
    "current_versions",
    "default_weights",
    "extremogram_conf_int",
    "extremogram_cov",
    "fit_from_dict",
    "fit_problem",
    "fit_to_json",
    "fold_errors",
    "levels_to_fit",
    "levels_to_predict",
    "lowest_level",
    "marked_season",
    "narrow_intervals",
    "nearest_equivalent",
    "notes_on",
    "pose",
    "select",
    "solve",
    "spans_of",
    "stability_from_dict",
    "stability_test",
    "stability_to_dict",
    "stored_family",
    "warnings_on",
]
