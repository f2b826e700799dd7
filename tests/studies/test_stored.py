"""A study or an estimator pickles as its saved form, and comes back with the same figures."""

import copy
import io
import pickle

import numpy as np
import pandas as pd
import pytest

import extremofit as xf

pytestmark = pytest.mark.filterwarnings("ignore::extremofit.ExtremofitWarning")

TRUTH = {"C1": 0.4, "alpha1": 1.0}
OPTIONS = {"lags": [1, 2, 3], "quantile": 0.8}


class OnlyTheLoader(pickle.Unpickler):
    def find_class(self, module, name):
        assert not module.startswith("extremofit") or name == "restore", (module, name)
        return super().find_class(module, name)


def restored(obj):
    return OnlyTheLoader(io.BytesIO(pickle.dumps(obj))).load()


@pytest.fixture(scope="module")
def series():
    return xf.simulate("fractional", TRUTH, shape=(1800,), rng=1).to_numpy()


def test_groups_keep_their_failures_and_a_test_that_was_made(series):
    groups = np.arange(len(series)) // 600
    fits = xf.fit_groups(np.where(groups == 1, 0, series), groups=groups, **OPTIONS)
    with pytest.raises(xf.ExtremofitError, match="data"):
        restored(fits).test_equal()
    test = fits.test_equal()
    again = restored(fits)
    assert again.test_equal() == test
    assert list(again.failed) == [1]
    assert again.failed == fits.failed
    pd.testing.assert_frame_equal(again.params, fits.params)
    pd.testing.assert_frame_equal(again.pooled.to_frame(), fits.pooled.to_frame())


def test_a_monte_carlo_study():
    study = xf.monte_carlo("fractional", TRUTH, shape=(600,), reps=3, rng=1, n_jobs=1, **OPTIONS)
    pd.testing.assert_frame_equal(restored(study).to_frame(), study.to_frame())
    assert repr(restored(study)) == repr(study)
    other = copy.deepcopy(study)
    other.estimates.iloc[0] = np.nan
    assert study.estimates.notna().all(axis=None)


def test_a_permutation_test(series):
    test = xf.permutation_test(series, reps=39, rng=0, **OPTIONS)
    pd.testing.assert_frame_equal(restored(test).to_frame(), test.to_frame())
    assert repr(restored(test)) == repr(test)


def test_an_estimator(series):
    emp = xf.empirical_extremogram(series, [1, 2, 3], quantile=[0.7, 0.9])
    options = {"weights": "identity", "level_weights": [1, 5], "family": "gaussian"}
    estimator = xf.GLSE(emp, **options)
    before, after = (each.fit(cov_type=None) for each in (estimator, restored(estimator)))
    pd.testing.assert_series_equal(after.params, before.params)
