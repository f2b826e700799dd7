"""The permutation test, against the exact law of runs and its size under independence."""

from math import comb

import numpy as np
import pytest
from scipy import stats

import extremofit as xf
from tests.estimation.inference import cases


def test_bands_and_p_values_follow_the_law_of_runs():
    n, k, reps = 200, 60, 1999
    series = np.random.default_rng(0).random(n)
    options = {"quantile": 1 - k / n, "normalize": "domain", "alpha": 0.2, "n_jobs": 1}
    test = xf.permutation_test(series, [1], reps=reps, rng=1, **options)
    # k exceedances in k - j runs hold j neighbouring pairs.
    law = [comb(k - 1, j) * comb(n - k + 1, k - j) / comb(n, k) for j in range(k)]
    joint = stats.rv_discrete(values=(range(k), law))

    as_high = joint.sf(test.empirical.joint.item() - 1)
    least, most = stats.binom.interval(1 - cases.FALSE_ALARM, reps, as_high)
    assert least <= round(test.pvalues.item() * (reps + 1)) - 1 <= most
    for limit, rank in ((test.lower, 200), (test.upper, reps + 1 - 200)):
        # An order statistic is the quantile at a beta-distributed chance.
        least, most = joint.ppf(stats.beta.interval(1 - cases.FALSE_ALARM, rank, reps + 1 - rank))
        assert least <= round(limit.item() * (n - 1) * k / n) <= most


@pytest.mark.slow
def test_it_holds_its_size_under_independence():
    # With 600 exceedances ties are too few to make the test noticeably conservative.
    records = np.random.default_rng(1).random((150, 2000))
    options = {"quantile": 0.7, "reps": 9, "alpha": 0.4, "n_jobs": 1}
    tests = [xf.permutation_test(s, [1], rng=i, **options) for i, s in enumerate(records)]
    cases.assert_rate([test.pvalues <= 0.2 for test in tests], 0.2)
    cases.assert_rate([test.dependent for test in tests], 0.2)
    cases.assert_rate([test.empirical.values < test.lower for test in tests], 0.2)
