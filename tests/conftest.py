import os
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real data sets, which are not part of the project."""
    folder = os.environ.get("EXTREMOFIT_DATA")
    if not folder:
        pytest.skip("set EXTREMOFIT_DATA to run the tests on real data")
    return Path(folder).resolve()


def pytest_make_parametrize_id(val, argname):
    """Archives hold a time stamp, so their bytes would name a test differently in each worker."""
    return argname if isinstance(val, bytes) else None


@pytest.fixture(autouse=True)
def no_open_figures():
    """pyplot keeps every figure, and warns the test that opens the twenty-first."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
