"""Any expression in lags and parameters: parsed, compiled and evaluated."""

from extremofit.models.expressions.algebra import (
    CALLS,
    MAX_LENGTH,
    OutOfBudgetError,
    attempt,
    check_size,
    degree,
    derivative,
    expand_rotations,
    has_lag,
    is_condition,
    linear_forms,
    names_in,
    number,
    split_factor,
    substitute,
    with_args,
    within_budget,
)
from extremofit.models.expressions.evaluation import (
    Binder,
    BoundExpression,
    NotRealError,
    PreciseExpression,
    bind,
    compile_expression,
    form_matrix,
)
from extremofit.models.expressions.parser import NAME, guarded, latex, latex_name, parse, write
from extremofit.models.expressions.special import (
    Expr,
    Matern,
    SpecialFunction,
    fuse_matern,
    lowergamma,
    sinc,
)
