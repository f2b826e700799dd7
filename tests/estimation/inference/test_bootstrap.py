"""The parametric bootstrap. Its first field is the one that `simulate` draws from the same seed."""

import numpy as np
import pandas as pd
import pytest

import extremofit as xf
from tests.estimation.inference import cases, plain
from tests.estimation.inference.cases import LAGS, TRUTH

pytestmark = pytest.mark.filterwarnings("ignore:the record is")


def bootstrap(reps, rng=1, **kwds):
    return {"cov_type": "bootstrap", "cov_kwds": {"reps": reps, "rng": rng, **kwds}, "n_jobs": 1}


def errors_of(res):
    return np.array(cases.saved(res)["uncertainty"]["errors"])


def first_field(res, params, like):
    return xf.simulate(res.variogram, params, like=like, family=res.family, rng=1)


@pytest.mark.parametrize(
    "case", ["series", "gaps", "uncorrected", "weight matrix", "inverted", "replicates"]
)
def test_an_error_is_that_of_a_fit_to_a_field_from_the_estimate(case):
    data, options = cases.CASES[case]()
    res = cases.fit_data(data, **options, **bootstrap(2))
    field = first_field(res, res.params, data)
    field = field.where(np.isfinite(xf.as_field(data).values))
    expected = np.log(cases.fit_data(field, **options).params / res.params)
    np.testing.assert_allclose(errors_of(res)[0], expected, atol=1e-4)


def test_a_short_record_bootstraps_the_corrected_estimate():
    data, options = cases.CASES["grid"]()
    options |= cases.PAPER | {"quantile": 0.93}
    res = cases.fit_data(data, **options | bootstrap(2))
    again = cases.fit_data(first_field(res, res.params, data), **options)
    assert again.params["C2"] < 0.9 * again.params_raw["C2"]
    np.testing.assert_allclose(errors_of(res)[0], np.log(again.params / res.params), atol=1e-4)


@pytest.mark.parametrize("rounded", [True, False])
def test_errors_are_measured_from_the_drift_that_was_simulated(rounded):
    data, options = cases.drifting((8, 150)), cases.CASES["drift"]()[1] | {"margins": "common"}
    kwds = {} if rounded else {"round_drift": False}
    res, plainly = (
        cases.fit_data(data, **options, **bootstrap(2, **kwds)),
        cases.fit_data(data, **options),
    )
    source, drift = res.params.copy(), res.params.iloc[-1]
    if rounded:
        simple = [round(drift * parts / 2) * 2 / parts for parts in (1, 2, 3, 4, 6, 8)]
        source.iloc[-1] = next(v for v in simple if abs(v - drift) <= plainly.bse.iloc[-1])
    again = cases.fit_data(first_field(res, source, data), **options).params
    expected = [*np.log(again / source)[:-1], (again - source).iloc[-1]]
    np.testing.assert_allclose(errors_of(res)[0], expected, atol=1e-3)


def test_fields_have_as_few_exceedances_as_ties_left_in_the_data():
    data = np.where(cases.series() > np.quantile(cases.series(), 0.85), cases.series(), 0)
    with pytest.warns(xf.ExtremofitWarning):
        res = cases.fit_data(data, lags=LAGS, quantile=0.8, **bootstrap(2))
    again = cases.fit_data(first_field(res, res.params, data), lags=LAGS, quantile=0.85)
    np.testing.assert_allclose(errors_of(res)[0], np.log(again.params / res.params), atol=1e-4)


def test_errors_and_intervals_follow_from_the_refits():
    res = cases.fit("uncorrected", **bootstrap(12))
    errors, theta = errors_of(res), res.params.to_numpy()
    cov = np.cov(errors, rowvar=False, ddof=0) + np.outer(*[errors.mean(axis=0)] * 2)
    half = np.sqrt(np.diag(cov)) * plain.t_quantile(12, 0.1)
    assert res.df_resid_inference == 12
    np.testing.assert_allclose(res.cov_params(), cov * np.outer(theta, theta))
    np.testing.assert_allclose(res.conf_int(0.1).T, theta * np.exp([-half, half]))
    np.testing.assert_allclose(res.resamples, theta * np.exp(errors))


@pytest.mark.slow
def test_intervals_cover_and_the_j_test_holds_its_size():
    options = {"lags": [1, 2, 3, 4], "quantile": 0.7}
    records = enumerate(cases.records()[:80, :1000])
    fits = [cases.fit_data(series, **options, **bootstrap(9, rng)) for rng, series in records]
    for alpha in (0.1, 0.5):
        cases.assert_rate([cases.covers(res.conf_int(alpha), TRUTH) for res in fits], 1 - alpha)
        cases.assert_rate([res.jtest().pvalue <= alpha for res in fits], alpha)


def test_neither_the_cores_nor_the_tail_change_the_result():
    options = {"lags": LAGS, "quantile": 0.7} | bootstrap(6)
    expected = cases.fit_data(cases.series(), **options).resamples
    pd.testing.assert_frame_equal(
        cases.fit_data(cases.series(), **options | {"n_jobs": 2}).resamples, expected
    )
    pd.testing.assert_frame_equal(
        cases.fit_data(-cases.series(), tail="lower", **options).resamples, expected
    )


def test_it_draws_200_fields_by_default():
    options = {"lags": [1, 2, 3], "quantile": 0.6, "cov_kwds": {"rng": 1}, "n_jobs": 1}
    assert len(cases.fit_data(cases.series(500), cov_type="bootstrap", **options).resamples) == 200


def test_a_refit_at_an_open_end_counts_as_the_largest_of_the_others():
    # At so low an exponent some refits end at 1e-7, an error of -15 on the log scale.
    flat = xf.simulate("fractional", [1, 0.1], shape=(600,), rng=1)
    with cases.warns_with("unreliable-bootstrap", names="alpha1"):
        res = cases.fit_data(flat, lags=[1, 2, 3], quantile=0.7, margins="common", **bootstrap(40))
    errors = errors_of(res)[:, 1]
    assert np.sum(errors == errors.min()) > 5
    assert errors.min() > -7


def test_refits_that_are_tenfold_off_are_called_unreliable():
    # The memory of this transect is longer than its record.
    model = xf.get_model("fractional", space=1)
    transect = xf.simulate(model, [0.01, 0.01, 1, 0.5], shape=(8, 100), rng=1)
    lags = [(1, 0), (0, 1), (1, 1), (2, 0), (0, 2), (2, 1)]
    with cases.warns_with("unreliable-bootstrap"):
        cases.fit_data(transect, lags=lags, quantile=0.8, **bootstrap(30))


def test_a_record_that_is_less_regular_than_the_model_is_named():
    def fit_eras(*scales):
        eras = [xf.simulate(model, [c], shape=(2000,), rng=k).values for k, c in enumerate(scales)]
        return cases.fit_data(
            np.concatenate(eras), model, lags=[1, 2, 3], quantile=0.7, **bootstrap(30)
        )

    model = xf.get_model("fractional", space=0).fix(alpha1=1)
    with cases.warns_with("narrow-bootstrap", names="C1"):
        res = fit_eras(0.02, 20, 0.02, 20)
    assert cases.fit_data(res.empirical, model).bse["C1"] > 4 * res.bse["C1"]
    assert "too narrow" in res.diagnostics().text.sum()
    assert "too narrow" not in str(fit_eras(1, 1, 1, 1).summary())


def test_a_bootstrap_that_loses_most_of_its_fields_is_refused():
    series = np.random.default_rng(0).random(200)
    series[[50, 51]] += 1
    series[[100, 103]] += 1  # two lags with one pair each, and a fit needs both
    with pytest.raises(xf.ExtremofitError, match=r"only (\d|1\d) of 40 simulated fields"):
        cases.fit_data(
            series,
            lags=[1, 3],
            quantile=0.96,
            margins="common",
            weights="identity",
            **bootstrap(40),
        )


def test_fields_without_joint_exceedances_are_left_out_and_counted():
    series = np.random.default_rng(0).random(200)
    series[[50, 51]] += 1  # the only pair among eight exceedances
    model = xf.get_model("fractional", space=0).fix(alpha1=1)
    res = cases.fit_data(series, model, lags=[1], quantile=0.96, margins="common", **bootstrap(40))
    kept = len(res.resamples)
    assert res.df_resid_inference == kept
    assert (
        f"{kept} exact fields ({40 - kept} more" in cases.saved(res)["uncertainty"]["description"]
    )
