"""Intervals of functions of the parameters, against the delta method in closed form."""

import numpy as np
import pytest
from scipy import stats

import extremofit as xf
from extremofit.estimation.uncertainty import Uncertainty, scale_of


@pytest.mark.parametrize(("spread", "correlation"), [(0.1, 0.3), (10, -0.9999)])
def test_the_errors_of_confounded_parameters_cancel(spread, correlation):
    # The errors of log a and log b are in the ratio at which they would leave a + b as it is.
    model = xf.Variogram("a*abs(u) + b*u**2", {"a": "(0, oo)", "b": "(0, oo)"}, space=())
    theta, errors = np.array([1.0, 3.0]), spread * np.array([1, 1 / 3])
    cov = np.outer(errors, errors) * [[1, correlation], [correlation, 1]]
    _, lower, upper = Uncertainty("sandwich", "", cov).propagate(
        np.sum, scale_of(model), theta, (0, np.inf), 0.05
    )
    half = stats.norm.ppf(0.975) * np.sqrt(theta @ cov @ theta) / 4
    assert np.log([lower / 4, upper / 4]) == pytest.approx([-half, half], rel=0.01)
