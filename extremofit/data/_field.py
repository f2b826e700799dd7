"""TEMPORARY."""

from extremofit.data.field import Field

__all__ = ["Field"]
