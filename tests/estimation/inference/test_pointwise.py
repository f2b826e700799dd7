"""The covariance and the intervals of the empirical extremogram itself."""

import numpy as np
import pytest
from scipy import stats

import extremofit as xf
from tests.estimation.inference import cases, plain
from tests.estimation.inference.cases import LAGS

pytestmark = pytest.mark.filterwarnings("ignore:the record is")
CORRECTIONS = {"exact": plain.exact_correction, "first-order": plain.first_order_correction}


def wilson(rho, trials, quantile):
    """The chances p with (p - rho)^2 = quantile^2 p (1 - p) / trials."""
    c = quantile**2 / trials
    return np.sort(np.roots([1 + c, -2 * rho - c, rho**2]))


@pytest.mark.parametrize(
    "case", ["series", "short", "gaps", "bounded set", "grid", "growing everywhere", "replicates"]
)
def test_the_covariance_and_the_intervals_are_the_plain_ones(case):
    emp = cases.fit(case, cov_type=None).empirical
    blocks = plain.Blocks(emp)
    waves = plain.extremogram_waves(emp, blocks.memory(), blocks.df(blocks.memory()))
    df = waves.shape[1]
    cov = waves @ waves.T / df
    np.testing.assert_allclose(emp.cov(), cov, atol=1e-6 * cov.max())
    trials = emp.values * (1 - emp.values) / np.diag(cov)
    for alpha, limits in ((0.05, emp.conf_int()), (0.3, emp.conf_int(0.3))):
        quantile = plain.t_quantile(df, alpha)
        expected = [wilson(*lag, quantile) for lag in zip(emp.values, trials, strict=True)]
        np.testing.assert_allclose(limits, expected, rtol=1e-5)


@pytest.mark.parametrize("method", CORRECTIONS)
def test_a_correction_carries_errors_and_limits_with_it(method):
    emp, correct = xf.empirical_extremogram(cases.series(), LAGS, quantile=0.7), CORRECTIONS[method]
    slope = plain.derivative(lambda rho: correct(rho, emp.rate), emp.values)
    corrected = emp.corrected(method)
    np.testing.assert_allclose(corrected.cov(), emp.cov() * np.outer(slope, slope), rtol=1e-6)
    np.testing.assert_allclose(corrected.conf_int(), correct(emp.conf_int(), emp.rate[:, None]))


@pytest.mark.filterwarnings("ignore:quantile 0.7 is 0.0")
def test_an_interval_has_a_width_where_nothing_or_everything_was_counted():
    emp = xf.empirical_extremogram(np.tile([0, 0, 0, 1.0], 100), [1, 4], quantile=0.7)
    assert emp.values.tolist() == [0, 1]
    lags = zip(emp.values, emp.pairs * emp.rate, strict=True)
    expected = [wilson(*lag, plain.t_quantile(70)) for lag in lags]  # 1.3 * 400^(2/3) projections
    np.testing.assert_allclose(emp.conf_int(), expected, atol=1e-12)
    assert expected[0][1] == pytest.approx(stats.beta.ppf(0.975, 1, 100), rel=0.1)


@pytest.mark.slow
def test_intervals_cover_and_the_covariance_matches_the_spread():
    emps = [xf.empirical_extremogram(series, LAGS, quantile=0.9) for series in cases.records()]
    truth = xf.get_model("fractional", space=0).extremogram(LAGS, cases.TRUTH, quantile=0.9)
    cases.assert_rate([cases.covers(emp.conf_int(), truth) for emp in emps], 0.95)
    cov = np.mean([emp.cov() for emp in emps], axis=0)
    spread = np.cov([emp.values for emp in emps], rowvar=False)
    error = np.sqrt((np.outer(np.diag(cov), np.diag(cov)) + cov**2) / len(emps))  # Wishart's
    assert (np.abs(spread - cov) < 4 * error).all()
