"""Variograms and extremograms as formulas: parser, transforms, compilation and checks."""

from extremofit.models.checks.findings import (
    CheckReport,
    Counterexample,
    Finding,
    Report,
    Validity,
    write_values,
)
from extremofit.models.checks.report import (
    Outcome,
    check,
    check_weights,
    model_checks,
    notes_at,
    require_valid,
    require_valid_between,
    storable,
)
from extremofit.models.covariates import (
    at_places,
    between_typical_places,
    delta_between,
    on_layout,
    pair_rows,
    with_new_places,
)
from extremofit.models.declaration import (
    MAX_SPACE,
    STATION_EFFECT,
    Declared,
    Domains,
    Offsets,
    Params,
    chi_of,
    fresh_name,
    generic_rows,
    network_of,
    read_declared,
    read_domains,
    read_labels,
    replace_model,
    stored_params,
)
from extremofit.models.domains import (
    Domain,
    generic_params,
    natural_steps,
    read_fixed,
    read_params,
    search_params,
)
from extremofit.models.evaluation import (
    BoundExpression,
    PreciseExpression,
    bind,
    compile_expression,
)
from extremofit.models.expressions import (
    attempt,
    guarded,
    latex,
    names_in,
    number,
    parse,
    read_formula,
    substitute,
    write,
)
from extremofit.models.model import ExtremogramModel, Model, ModelLike, Variogram
from extremofit.models.prover import IntervalArithmetic
from extremofit.models.special import Expr, SpecialFunction
from extremofit.models.terms import Term, additive_terms, embedded_positions
