"""The J test of the fit, by Satterthwaite's approximation and by the bootstrap."""

import numpy as np
import pytest
from scipy import stats

import extremofit as xf
from tests.estimation.inference import cases, plain
from tests.estimation.inference.cases import CASES, LAGS

pytestmark = pytest.mark.filterwarnings("ignore:the record is")
WRONG = xf.get_model("fractional", space=0).fix(alpha1=1.6)


def bootstrap(reps):
    return {"cov_type": "bootstrap", "cov_kwds": {"reps": reps, "rng": 1}, "n_jobs": 1}


@pytest.mark.parametrize("case", CASES)
def test_the_statistic_and_its_law_are_the_plain_ones(case):
    res = cases.fit(case)
    ratio, *dfs = plain.misfit(res, plain.memory(res))
    assert tuple(res.jtest()) == pytest.approx((ratio, stats.f.sf(ratio, *dfs)), rel=1e-4)


@pytest.mark.slow
def test_it_holds_its_size():
    pvalues = [cases.fit_data(s, lags=LAGS, quantile=0.7).jtest().pvalue for s in cases.records()]
    for alpha in (0.05, 0.5):
        cases.assert_rate(np.less(pvalues, alpha), alpha)


def test_the_bootstrap_ranks_the_statistic_among_those_of_its_fields():
    res = cases.fit("series", **bootstrap(10))
    statistic = res.jtest().statistic
    assert statistic == pytest.approx(cases.fit("series").jtest().statistic)
    others = statistic * np.array([0.2, 0.5, 0.6, 0.7, 0.8, 0.9, 0.99, 1.01, 3])
    assert cases.edited(res, misfits=others).jtest().pvalue == pytest.approx(3 / 10)


def test_a_simulated_field_is_tested_as_the_data_were():
    res = cases.fit("series", **bootstrap(2))
    again = cases.fit_data(res.simulate(rng=1), lags=LAGS, quantile=0.8, **cases.PAPER)
    expected = plain.misfit(again, plain.memory(res))[0]
    assert cases.saved(res)["uncertainty"]["misfits"][0] == pytest.approx(expected, rel=1e-3)


def test_both_forms_reject_a_wrong_model():
    emp = xf.empirical_extremogram(cases.records()[:5].ravel(), LAGS, quantile=0.6)
    assert cases.fit_data(emp, WRONG).jtest().pvalue < 1e-4
    assert cases.fit_data(emp, WRONG, **bootstrap(19)).jtest().pvalue == 1 / 20


def test_it_needs_more_lags_than_parameters():
    assert cases.fit("series", lags=[1, 2, 3]).jtest().distribution.startswith("F(1.0, ")
    with pytest.raises(xf.ExtremofitError, match="nothing to test"):
        cases.fit("series", lags=[1, 2]).jtest()
