"""TEMPORARY: for the _areal.py files, until they import from `plots.style`."""

from extremofit.reporting.plots.style import *  # noqa: F403
