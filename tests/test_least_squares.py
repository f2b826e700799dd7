"""The batch minimiser, against known minima and scipy's."""

import numpy as np
import pytest
from scipy.optimize import least_squares

from extremofit._core.least_squares import Box, minimise

TIMES = np.linspace(0.1, 4, 12)
NO_LIMIT = np.full(2, np.inf)


def decay(x):
    height, rate = x[..., :1], x[..., 1:]
    curve = np.exp(-rate * TIMES)
    return height * curve, np.stack([curve, -height * TIMES * curve], axis=-1)


@pytest.mark.parametrize("highest_rate", [np.inf, 0.9], ids=["free", "bounded"])
def test_each_problem_of_a_batch_ends_where_scipys_does(highest_rate):
    rng = np.random.default_rng(0)
    observed = decay(rng.uniform(0.5, 1.5, (30, 2)))[0] + rng.normal(0, 0.03, (30, len(TIMES)))
    low, high, start = np.zeros(2), np.array([np.inf, highest_rate]), np.array([3, 0.1])

    def residuals(x, rows):
        curves, jacobians = decay(x)
        return curves - observed[rows], jacobians

    found = minimise(residuals, np.tile(start, (30, 1)), Box(low, high, NO_LIMIT))
    precise = {"bounds": (low, high), "ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
    plain = [least_squares(lambda x, y=y: decay(x)[0] - y, start, **precise) for y in observed]
    assert found.converged.all()
    np.testing.assert_allclose(found.x, [fit.x for fit in plain], rtol=1e-6)
    np.testing.assert_allclose(found.cost, [2 * fit.cost for fit in plain], rtol=1e-9)


def rosenbrock(x, rows):
    a, b = x.T
    jacobians = np.array([[-20 * a, 0 * a + 10], [0 * a - 1, 0 * a]]).transpose(2, 0, 1)
    return np.column_stack([10 * (b - a**2), 1 - a]), jacobians


def test_a_curved_valley_is_followed_to_its_end():
    found = minimise(rosenbrock, np.array([[-1.2, 1], [-3, -4]]), Box(-NO_LIMIT, *[NO_LIMIT] * 2))
    assert found.converged.all()
    np.testing.assert_allclose(found.x, 1, rtol=1e-10)


def test_a_search_cut_short_says_so_and_keeps_its_steps_within_reach():
    start = np.array([[-3.0, -4]])
    found = minimise(rosenbrock, start, Box(-NO_LIMIT, NO_LIMIT, np.full(2, 0.1)), steps=1)
    assert not found.converged.any()
    assert np.abs(found.x - start).max() == pytest.approx(0.1)
