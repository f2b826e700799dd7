"""Weighted windows have the process's own law, far into its tail."""

import pickle

import numpy as np
import pytest
from scipy.special import ndtri

import extremofit as xf
from extremofit._core import Work
from extremofit.families import Process
from extremofit.simulation import ImportanceDesign

PARAMS = {"C1": 0.3, "C2": 0.5, "alpha1": 1.2, "alpha2": 1.0}
OWN = {
    "brown-resnick": {},
    "inverted-brown-resnick": {},
    "gaussian": {},
    "scaled-gaussian": {"kappa": 1.5},
    "extremal-t": {"nu": 4.0},
}
POINTS = np.array([(0, 0, 0), (1, 0, 0), (0, 2, 0), (1, 1, 1.0)])


def process(family):
    return Process(xf.get_model("fractional"), xf.get_family(family))


def windows(family, count, **options):
    theta = np.array([*PARAMS.values(), *OWN[family].values()])
    return process(family).windows(
        POINTS, theta, ImportanceDesign(np.ones(4), 1e-7, count, 1, **options)
    )


@pytest.mark.parametrize("family", OWN)
def test_margins_and_pairs_are_the_familys_at_common_and_rare_levels(family):
    scores, weights = windows(family, 60_000)
    theta = np.array([*PARAMS.values(), *OWN[family].values()])
    assert weights.sum() == pytest.approx(1, rel=0.03)
    for chance in (0.1, 1e-3, 1e-5):
        over = scores > -ndtri(chance)
        np.testing.assert_allclose(weights @ over, chance, rtol=0.08)
        chi = process(family).bind(POINTS[1:2]).values(theta, np.array(chance))
        assert weights @ over[:, :2].all(axis=1) / chance == pytest.approx(chi.item(), rel=0.15)


class Elsewhere(Work):
    """Runs copies of the tasks, last first, as a cluster may."""

    def map(self, function, items, label, portable):
        assert portable
        function, items = pickle.loads(pickle.dumps((function, items)))
        assert len(items) > 1
        return [function(item) for item in items[::-1]][::-1]


@pytest.mark.parametrize("family", ["inverted-brown-resnick", "scaled-gaussian"])
def test_batches_may_run_anywhere_in_any_order(family):
    here, there = windows(family, 70_000), windows(family, 70_000, work=Elsewhere())
    np.testing.assert_array_equal(here.scores, there.scores)
    np.testing.assert_array_equal(here.weights, there.weights)
