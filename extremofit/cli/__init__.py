"""The extremofit command, a thin layer over the public API."""

from extremofit.cli.entry import main
