"""TEMPORARY."""

from extremofit.risk import compared

__all__ = ["compared"]
