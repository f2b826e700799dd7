"""The HTML report."""

from extremofit.reporting.report.design import Question
from extremofit.reporting.report.page import write_report
