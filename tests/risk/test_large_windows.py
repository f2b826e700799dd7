"""Areas and durations with so many points that some sites stand for their neighbours."""

import numpy as np
import pytest

import extremofit as xf

pytestmark = pytest.mark.filterwarnings("ignore::extremofit.ExtremofitWarning")

MODEL = xf.get_model("fractional").fix(C2=2, alpha1=1, alpha2=1)


def record(scale, steps):
    field = xf.simulate(MODEL, [scale], shape=(6, 5, steps), family="gaussian", rng=1)
    values = -np.log(-np.expm1(-1 / field.values))
    return values, xf.fit(values, MODEL, family="gaussian", quantile=0.8, lags=[(1, 0, 0)])


def codes(table):
    return {note.code for note in table.attrs["notes"]}


@pytest.mark.parametrize("scale", [2, 0.02], ids=["patchy", "smooth"])
def test_enough_sites_are_drawn_to_give_the_level_of_all(scale):
    values, res = record(scale, 100_000)
    table = res.areal_level(duration=30, quantile=0.95, margins="ranks")
    means = np.convolve(values.mean(axis=(0, 1)), np.ones(30) / 30, "valid")
    excess = np.quantile(means, 0.95) - values.mean()
    assert table.estimate.item() - values.mean() == pytest.approx(excess, rel=0.06)
    assert "area-coarse" not in codes(table)


def test_a_duration_that_leaves_room_for_too_few_sites_is_named():
    table = record(2, 4000)[1].areal_level(duration=501, quantile=0.9, margins="ranks")
    assert "area-coarse" in codes(table)
