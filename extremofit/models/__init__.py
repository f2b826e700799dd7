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
    require_valid_between,
    write_values,
)
from extremofit.models.conformance import Outcome, model_conformance, run_checks
from extremofit.models.covariates import (
    at_places,
    between_typical_places,
    delta_between,
    network_of,
    on_layout,
    pair_rows,
    with_new_places,
)
from extremofit.models.declaration import (
    MAX_SPACE,
    Domains,
    Offsets,
    Params,
    chi_of,
    generic_rows,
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
from extremofit.models.network import STATION_EFFECT
from extremofit.models.prover import IntervalArithmetic
from extremofit.models.terms import Term, additive_terms, embedded_positions
from extremofit.models.transforms import fresh_name
