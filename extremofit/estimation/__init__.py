"""The generalised least squares fit, its inference, and the choice of threshold and model."""

from extremofit.estimation.automatic import choose_model, default_weights
from extremofit.estimation.cross_validation import fold_errors
from extremofit.estimation.design import (
    SiteSample,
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
from extremofit.estimation.hac import (
    clusters_of,
    effective_lengths,
    extremogram_conf_int,
    extremogram_cov,
)
from extremofit.estimation.hypothesis_tests import HypothesisTest, PlainResults
from extremofit.estimation.model_choice import HeldOut, SearchSpace, Selection, select
from extremofit.estimation.objective import as_weights
from extremofit.estimation.permutation import GroupBlocks, count_shuffled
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
_fit, _warn, _select = fit_problem, warnings_on, select  # TEMPORARY
fit_problem = lambda problem, *_, **k: _fit(problem, **k)  # noqa  # TEMPORARY
warnings_on = lambda fit, *_: _warn(fit)  # noqa  # TEMPORARY
select = lambda emp, *a, **k: _select(emp, *a[-2:], **k)  # noqa  # TEMPORARY
Menu = SearchSpace  # TEMPORARY
Sample = SiteSample  # TEMPORARY
Stretches = GroupBlocks  # TEMPORARY

__all__ = [
    "COV_TYPES",
    "MOST_REPS",
    "Diagnostics",
    "Estimate",
    "Fit",
    "GroupBlocks",
    "HeldOut",
    "HypothesisTest",
    "Menu",  # TEMPORARY
    "PlainResults",
    "Problem",
    "Sample",  # TEMPORARY
    "SearchSpace",
    "Selection",
    "SiteSample",
    "Stability",  # TEMPORARY
    "StabilityTest",
    "Stretches",  # TEMPORARY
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
    "effective_lengths",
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
    "stability_from_dict",
    "stability_test",
    "stability_to_dict",
    "stored_family",
    "warnings_on",
]
