"""Errors of an advection velocity where an exponent below 1 gives the objective cusps."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import extremofit as xf
from tests.estimation.inference import cases
from tests.estimation.inference.test_hac import assert_same_covariance, sandwich

pytestmark = pytest.mark.filterwarnings("ignore:the record is")
TRUTH = {"C1": 0.3, "C2": 0.5, "alpha1": 0.4, "alpha2": 1.5, "tau1": 6.0, "tau2": 2.0}


@cache
def rough_records(size):
    """Counts at ten stations, of extremes that travel."""
    rng = np.random.default_rng(0)
    places = pd.DataFrame(rng.uniform(0, 20, (10, 2)), columns=["x", "y"]).rename("s{}".format)

    def field(values):
        return xf.as_field(pd.DataFrame(values, columns=places.index), stations=places)

    like = field(rng.random((300, 10)))
    drawn = xf.simulate("fractional-shifted", TRUTH, like=like, size=size, rng=1, n_jobs=1)
    options = {"quantile": 0.7, "margins": "common", "max_distance": 30, "time_lags": [0, 1, 2]}
    return [xf.empirical_extremogram(field(values.T), **options) for values in drawn.values]


def distance_to_a_cusp(res):
    h1, h2, u = res.empirical.offsets[res.empirical.offsets[:, 2] > 0].T
    return np.hypot(h1 / u - res.params["tau1"], h2 / u - res.params["tau2"]).min()


@pytest.mark.parametrize("cov_type", ["auto", "sandwich", "subsampling"])
def test_a_velocity_at_a_cusp_has_an_error_like_any_other(cov_type):
    fits = [xf.GLSE(emp, "fractional-shifted").fit(cov_type=cov_type) for emp in rough_records(8)]
    errors = np.array([res.bse[["tau1", "tau2"]] for res in fits])
    assert min(map(distance_to_a_cusp, fits)) < 1e-3
    # Over many such records the estimates scatter by 3 to 4.
    assert errors.min() > 0.3 and errors.max() < 30


def test_a_smooth_variogram_keeps_its_tangents():
    model = xf.get_model("fractional-shifted", space=1).fix(alpha1=2)
    res = cases.fit("drift", model=model, margins="common")
    assert_same_covariance(res, sandwich(res)[0])
