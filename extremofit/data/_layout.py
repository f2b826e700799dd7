"""TEMPORARY."""

from extremofit.data.layout import Layout, default_increasing, space_names

__all__ = ["Layout", "default_increasing", "space_names"]
