"""TEMPORARY: for the _areal.py files, until they import from `report.contents`."""

from extremofit.reporting.report.contents import *  # noqa: F403
