"""TEMPORARY: for tests/risk/test_kernels.py, now tests/families/test_max_linear.py."""

from extremofit.families.max_linear import scatter, trial_of, unite  # noqa: F401
