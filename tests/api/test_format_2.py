"""Files of format 2, as they were first written, open whole."""

import json
from pathlib import Path

import numpy as np
import pytest

import extremofit as xf

SAMPLES = Path(__file__).parent / "samples"


def test_a_fit_opens_with_its_levels_errors_and_selection():
    stored = json.loads((SAMPLES / "fit-format-2.json").read_text("utf-8"))
    res = xf.load(SAMPLES / "fit-format-2.json")
    assert (stored["format"], res.family) == (2, stored["family"])
    assert res.params.to_dict() == stored["params"]
    assert res.bse.to_dict() == pytest.approx(stored["bse"])
    assert res.selection.to_dict("records") == stored["selection"]["candidates"]
    assert list(res.notes[: len(stored["notes"])]) == stored["notes"]
    again = xf.fit(res.empirical, family=res.family, weights=res.weights)
    np.testing.assert_allclose(again.params, res.params, rtol=1e-4)


def test_an_extremogram_opens_with_its_levels():
    stored = json.loads((SAMPLES / "extremogram-format-2.json").read_text("utf-8"))
    emp = xf.load(SAMPLES / "extremogram-format-2.json")
    assert emp.quantile == (0.7, 0.8, 0.9)
    assert emp.joint.tolist() == [count for level in stored["levels"] for count in level["joint"]]
    assert emp.cov().shape == (9, 9)


@pytest.mark.parametrize("given", [np.ones(6), np.eye(6) + 0.1])
def test_a_loaded_estimator_applies_the_weights_of_the_thresholds_once(tmp_path, given):
    series = xf.simulate("fractional", [0.4, 1], shape=(3000,), rng=1)
    emp = xf.empirical_extremogram(series, [1, 2, 3], quantile=[0.8, 0.9])
    res = xf.fit(emp, family="brown-resnick", weights=given, level_weights=[1, 9])
    res.save(tmp_path / "fit.json")
    loaded = xf.load(tmp_path / "fit.json")
    np.testing.assert_allclose(loaded.model.fit().weights, res.weights)
    low, high = json.loads(loaded.to_json())["weights"]["levels"]
    assert high / low == pytest.approx(9)
