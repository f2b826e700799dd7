import pytest

import extremofit as xf


@pytest.mark.parametrize("name", ["bridge", "two-scales", "coastal"])
def test_model_conforms(name):
    found = xf.check_conformance(name)  # by name, so that the entry point is tested too
    assert "conditionally negative definite" in found["validity"]


def test_family_conforms():
    assert "asymptotic dependence" in xf.check_conformance("mixture")["limit"]
