"""TEMPORARY module: import these from extremofit.extremogram."""

from extremofit.extremogram import cross_extremogram, empirical_extremogram

__all__ = ["cross_extremogram", "empirical_extremogram"]
