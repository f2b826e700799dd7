"""Whether a formula is valid, identifiable, differentiable and mixing."""

from extremofit.models.checks.findings import (
    CheckReport,
    Counterexample,
    Finding,
    Report,
    Validity,
    write_values,
)
from extremofit.models.checks.report import (
    check,
    check_weights,
    notes_at,
    require_valid,
    require_valid_between,
)
