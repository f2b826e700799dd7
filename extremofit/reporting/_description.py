"""TEMPORARY: for the _areal.py files, until they import from `description`."""

from extremofit.reporting.description import *  # noqa: F403
