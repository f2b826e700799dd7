"""TEMPORARY: for the _areal.py files, until they import from `wording`."""

from extremofit.reporting.wording import *  # noqa: F403
