"""The generalised least squares fit, its inference, and the choice of threshold and model."""

from extremofit.estimation.cross_validation import Folds, blocks_of_folds, sum_fold
from extremofit.estimation.diagnostics import Diagnostics, narrow_intervals, warnings_on
from extremofit.estimation.estimate import Estimate
from extremofit.estimation.fit import Fit, check_covariance, check_estimator, fit_problem
from extremofit.estimation.hac import extremogram_conf_int, extremogram_cov
from extremofit.estimation.hypothesis_tests import HypothesisTest, RestrictionTests
from extremofit.estimation.model_choice import (
    Choice,
    HeldOut,
    SearchSpace,
    Selection,
    choose_family,
    choose_model,
    default_quantile,
    default_weights,
    quantiles_for_family,
)
from extremofit.estimation.problem import pose, pseudo_inverse, rows_of
from extremofit.estimation.resampling import MOST_REPS
from extremofit.estimation.saved_fit import current_versions, fit_from_dict, fit_to_json
from extremofit.estimation.stability import StabilityTest, choose_quantile, stability_test
from extremofit.estimation.station_effects import estimate_effects, refit_effects
