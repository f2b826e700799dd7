"""Functions of the parameters, with their intervals."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from extremofit._core import ExtremofitError, real_array
from extremofit.estimation import Fit
from extremofit.models import IntervalArithmetic, bind, read_formula


def derived(fit: Fit, functions: Any, alpha: float) -> pd.DataFrame:
    """Each formula or function at the estimates, with an interval by the delta method."""
    if not isinstance(functions, Mapping):
        several = functions if isinstance(functions, list | tuple) else [functions]
        functions = {getattr(each, "__name__", str(each)): each for each in several}
    if not functions:
        raise ExtremofitError("give a formula in the parameters, such as 'C1**(-1/alpha1)'")
    return pd.concat([_one(fit, name, each, alpha) for name, each in functions.items()])


def _one(fit: Fit, label: Any, given: Any, alpha: float) -> pd.DataFrame:
    process, ends = fit.process, (-np.inf, np.inf)
    names, held = process.param_names, {**process.family.fixed, **process.formula.fixed}
    if callable(given) and not hasattr(given, "free_symbols"):

        def function(theta: Any) -> Any:
            return real_array(f"the value of {label}", given(pd.Series(theta, names))).ravel()

    else:
        expr = read_formula(given, [*names, *held], "fixed values")[1]
        bound = bind(expr, ("a lag", *held), names, np.array([[0.0, *held.values()]]))
        span, function = IntervalArithmetic(process.domains).of(expr), bound.value
        ends = (span.low, span.high) if span.low < span.high else ends
    count = len(function(fit.theta))
    index = pd.Index([label] if count == 1 else [f"{label}[{i}]" for i in range(count)])
    return fit.with_interval(function, index, ends, alpha)
