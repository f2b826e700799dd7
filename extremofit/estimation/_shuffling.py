"""TEMPORARY: tests/api/test_permutation.py imports these from `permutation`."""

from extremofit.estimation.permutation import *  # noqa: F403
