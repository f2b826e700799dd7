"""The t, Wald and F tests of linear restrictions."""

import numpy as np
import pytest
from scipy import stats

import extremofit as xf
from tests.estimation.inference import cases

pytestmark = pytest.mark.filterwarnings("ignore:the record is")
BOOTSTRAP = {"cov_type": "bootstrap", "cov_kwds": {"reps": 8, "rng": 1}, "n_jobs": 1}


@pytest.mark.parametrize("options", [{}, {"cov_type": "subsampling"}, BOOTSTRAP], ids=str)
def test_tests_have_their_textbook_values(options):
    res = cases.fit("series", **options)
    theta = res.params_corrected if options is BOOTSTRAP else res.params
    # Errors are known on the log scale, so they move with a corrected estimate.
    cov = res.cov_params().to_numpy() * np.outer(*[theta / res.params] * 2)
    df, contrast = res.df_resid_inference, np.array([1, -2])

    t = (contrast @ theta + 1.1) / np.sqrt(contrast @ cov @ contrast)
    test = res.t_test("C1 - 2*alpha1 = -1.1")
    assert (test.tvalue.item(), test.pvalue) == pytest.approx((t, 2 * stats.t.sf(abs(t), df)))

    gap = theta.to_numpy() - [0.7, 1.1]
    wald, both = gap @ np.linalg.solve(cov, gap), "C1 = 0.7, alpha1 = 1.1"
    hotelling = wald * (df - 1) / (2 * df)
    for test in (res.wald_test(both), res.f_test(both)):
        assert test.fvalue == pytest.approx(hotelling)
        assert test.pvalue == pytest.approx(stats.f.sf(hotelling, 2, df - 1))
    assert res.wald_test(both, use_f=False).pvalue == pytest.approx(stats.chi2.sf(wald, 2))


@pytest.mark.parametrize("given", ["cov_p", "invcov"])
def test_a_wald_test_takes_the_covariance_that_it_is_given(given):
    res, cov = cases.fit("series"), np.diag([0.04, 0.01])
    option = {given: cov if given == "cov_p" else np.linalg.inv(cov)}
    test = res.wald_test("C1 = 0.7, alpha1 = 1.1", use_f=False, **option)
    assert test.statistic == pytest.approx(np.sum((res.params - [0.7, 1.1]) ** 2 / cov.diagonal()))


def test_only_a_parameter_that_can_be_zero_has_a_t_value():
    res = cases.fit("drift")
    res = cases.edited(res, [*res.params[:-1], -2 * res.bse.iloc[-1]])
    assert res.tvalues.iloc[:-1].isna().all()
    assert res.tvalues.iloc[-1] == pytest.approx(-2)
    assert res.pvalues.iloc[-1] == pytest.approx(2 * stats.t.sf(2, res.df_resid_inference))


@pytest.mark.slow
def test_tests_hold_their_size():
    fits = [xf.fit(series, lags=cases.LAGS, quantile=0.7) for series in cases.records()]
    pvalues = [
        (res.t_test(([0, 1], 1)).pvalue, res.f_test((np.eye(2), cases.TRUTH)).pvalue)
        for res in fits
    ]
    for alpha in (0.05, 0.5):
        cases.assert_rate(np.less(pvalues, alpha), alpha)
