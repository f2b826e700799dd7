"""TEMPORARY: for tests/risk/test_kernels.py, now tests/families/test_max_linear.py."""

from extremofit.families.max_linear import draw_of as trial_of  # noqa: F401
from extremofit.families.max_linear import scatter, unite  # noqa: F401
