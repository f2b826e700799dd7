import numpy as np
import pytest

from extremofit.simulation.sampler import round_velocity
from tests.simulation.cases import AXIAL, CASES, Case


@pytest.mark.parametrize(
    ("slack", "wanted"), [(0.1, (2, -0.5)), (0.05, (1.93, -0.5)), (np.nan, (1.93, -0.52))]
)
def test_the_simplest_fraction_within_the_slack(slack, wanted):
    params = AXIAL | {"tau1": 1.93, "tau2": -0.52}
    case = Case("axial-shifted", params, (5, 5), range(5), spacing=(2.0, 1.0))
    theta = round_velocity(case.model, case.theta, case.layout, np.full(8, slack))
    assert theta.tolist() == [*AXIAL.values(), *wanted]


@pytest.mark.parametrize("name", ["additive", "stations, shifted"])
def test_nothing_moves_without_a_velocity_on_a_grid(name):
    case = CASES[name]
    slack = np.ones(len(case.theta))
    assert (round_velocity(case.model, case.theta, case.layout, slack) == case.theta).all()
