"""The HTML report."""

from extremofit.reporting.report.page import write_report

__all__ = ["write_report"]
