"""The corrections against the max-stable distribution, in high precision."""

import mpmath as mp
import numpy as np
import pytest

import extremofit as xf
from extremofit.extremogram import correct

ENDS = [(1, 1), (2, 2), (1, 3), (2, 0.5)]


def logistic(level, a, b):
    """The extremogram of a logistic pair at a level, and its limit."""
    with mp.workdps(50):
        t, V = -mp.log(1 - mp.mpf(level)), mp.hypot(mp.mpf(1) / a, mp.mpf(1) / b)
        joint = 1 - mp.exp(-t / a) - mp.exp(-t / b) + mp.exp(-t * V)
        return float(joint / (1 - mp.exp(-t / a))), float(1 + mp.mpf(a) / b - a * V)


@pytest.mark.parametrize(("a", "b"), ENDS)
@pytest.mark.parametrize("level", [0.6, 0.05, 1e-9])
def test_exact_correction_gives_the_limit(level, a, b):
    rho, limit = logistic(level, a, b)
    assert correct("exact", rho, level, (a, np.inf), (b, np.inf)) == pytest.approx(limit, rel=1e-12)


@pytest.mark.parametrize(("a", "b"), ENDS)
def test_first_order_correction_leaves_an_error_of_second_order(a, b):
    sets, errors = ((a, np.inf), (b, np.inf)), []
    for level in (1e-2, 1e-3):
        rho, limit = logistic(level, a, b)
        errors.append(correct("first-order", rho, level, *sets) - limit)
    assert errors[0] / errors[1] == pytest.approx(100, rel=0.1)


def test_slopes_of_the_corrections_equal_their_derivatives():
    rho, p = 0.3, 0.1
    emp = xf.EmpiricalExtremogram.from_frame({"u": [1], "rho": [rho], "rate": [p]})
    assert emp.correction_slope("first-order") == pytest.approx(1 + (rho - 1.5) * np.log(1 - p))
    assert emp.correction_slope("exact") == pytest.approx(
        -p / (1 - 2 * p + p * rho) / np.log(1 - p)
    )


def test_nothing_is_corrected_twice(rng):
    emp = xf.empirical_extremogram(rng.random(500), [1, 2], quantile=0.8)
    once = emp.corrected("exact")
    assert (emp.correction, once.correction) == (None, "exact")
    p = emp.rate
    np.testing.assert_allclose((2 * p - 1 + (1 - p) ** (2 - once.values)) / p, emp.values)
    for again in (once, emp.corrected("first-order"), emp.from_frame(once.to_frame())):
        np.testing.assert_array_equal(again.corrected("exact").values, once.values)
        np.testing.assert_array_equal(again.raw.values, emp.values)


def test_level_is_that_of_the_threshold_for_any_sets(rng):
    series = rng.random(5000)
    for A in [(1, np.inf), (2, np.inf), (1, 2)]:
        emp = xf.empirical_extremogram(series, [1], quantile=0.8, A=A)
        assert emp.level == pytest.approx([0.2], abs=1e-3)


def test_what_cannot_be_corrected_is_refused(rng):
    with pytest.raises(xf.ExtremofitError, match="bias_correction='exact'"):
        xf.empirical_extremogram(rng.random(500), [1], A=(1, 2)).corrected()
    with pytest.raises(xf.ExtremofitError, match="column 'rate'"):
        xf.EmpiricalExtremogram.from_frame({"u": [1], "rho": [0.5]}).corrected()
