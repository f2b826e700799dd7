"""Variograms and extremograms as formulas: parser, transforms, compilation and checks."""

from extremofit.models.checks import (
    CheckReport,
    Counterexample,
    Finding,
    Report,
    Validity,
    check,
    check_weights,
    notes_at,
    require_valid,
    write_values,
)
from extremofit.models.conformance import Outcome, model_conformance, run_checks
from extremofit.models.declaration import (
    MAX_SPACE,
    Domains,
    Offsets,
    Params,
    chi_of,
    read_domains,
    read_formula,
    read_labels,
    replace_model,
    stored_params,
)
from extremofit.models.domains import (
    Domain,
    as_domain,
    generic_params,
    natural_steps,
    read_fixed,
    read_params,
    search_params,
)
from extremofit.models.expressions import (
    BoundExpression,
    Expr,
    PreciseExpression,
    SpecialFunction,
    attempt,
    bind,
    compile_expression,
    guarded,
    latex,
    names_in,
    number,
    parse,
    substitute,
    write,
)
from extremofit.models.model import ExtremogramModel, Model, ModelLike, Variogram, declaration_card
from extremofit.models.terms import Term, additive_terms
from extremofit.models.transforms import fresh_name

__all__ = [
    "MAX_SPACE",
    "BoundExpression",
    "CheckReport",
    "Counterexample",
    "Domain",
    "Domains",
    "Expr",
    "ExtremogramModel",
    "Finding",
    "Model",
    "ModelLike",
    "Offsets",
    "Outcome",
    "Params",
    "PreciseExpression",
    "Report",
    "SpecialFunction",
    "Term",
    "Validity",
    "Variogram",
    "additive_terms",
    "as_domain",
    "attempt",
    "bind",
    "check",
    "check_weights",
    "chi_of",
    "compile_expression",
    "declaration_card",
    "fresh_name",
    "generic_params",
    "guarded",
    "latex",
    "model_conformance",
    "names_in",
    "natural_steps",
    "notes_at",
    "number",
    "parse",
    "read_domains",
    "read_fixed",
    "read_formula",
    "read_labels",
    "read_params",
    "replace_model",
    "require_valid",
    "run_checks",
    "search_params",
    "stored_params",
    "substitute",
    "write",
    "write_values",
]

Formula = FormulaHolder = Model  # TEMPORARY
formula_of = as_model = lambda model: model  # TEMPORARY
__all__ += ["Formula", "FormulaHolder", "as_model", "formula_of"]  # TEMPORARY
Bound, Precise, Special = BoundExpression, PreciseExpression, SpecialFunction  # TEMPORARY
__all__ += ["Bound", "Precise", "Special"]  # TEMPORARY
