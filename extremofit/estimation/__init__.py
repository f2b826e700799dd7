"""The generalised least squares fit, its inference, and the choice of threshold and model."""

from extremofit.estimation.automatic import (
    Choice,
    choose_family,
    choose_model,
    default_quantile,
    default_weights,
    levels_for_family,
)
from extremofit.estimation.comparison import fold_errors, nested_pvalue
from extremofit.estimation.diagnostics import Diagnostics, narrow_intervals, warnings_on
from extremofit.estimation.fit import (
    Fit,
    check_covariance,
    check_estimator,
    fit_problem,
    nearest_equivalent,
)
from extremofit.estimation.hac import (
    effective_lengths,
    extremogram_conf_int,
    extremogram_cov,
)
from extremofit.estimation.hypothesis_tests import HypothesisTest, RestrictionTests
from extremofit.estimation.model_choice import HeldOut, SearchSpace, Selection
from extremofit.estimation.permutation import GroupBlocks, count_shuffled
from extremofit.estimation.problem import pose, rows_of
from extremofit.estimation.resampling import MOST_REPS
from extremofit.estimation.saved_fit import (
    current_versions,
    fit_from_dict,
    fit_to_json,
)
from extremofit.estimation.stability import (
    StabilityTest,
    choose_level,
    stability_test,
)
from extremofit.estimation.station_effects import estimate_effects
