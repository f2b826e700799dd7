"""TEMPORARY."""

from extremofit.api.simulating import simulate as simulate
