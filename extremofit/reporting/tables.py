"""The tables of a fit: estimates, resamples, functions of the parameters, and pairs of stations."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from extremofit._core import EXCEEDANCE, ExtremofitError, Floats, real_array
from extremofit.data import Layout
from extremofit.estimation import Diagnostics, Fit, extremogram_conf_int, rows_of
from extremofit.extremogram import EmpiricalExtremogram, require_counter, unbinned
from extremofit.families import limit_of
from extremofit.models import IntervalArithmetic, bind, read_formula
from extremofit.reporting.description import threshold_index

_MOST_PAIRS = 20_000
_ONE_ERROR = 0.3173  # the alpha of an interval of one standard error
_MOST_MAXIMA = 200  # replicates that are taken for block maxima


def estimates_table(fit: Fit, diagnostics: Diagnostics, alpha: float) -> pd.DataFrame:
    """One row a parameter: estimate, std_err, lower and upper."""
    lower, upper = fit.limits(alpha).T
    columns = {"estimate": fit.theta, "std_err": fit.bse, "lower": lower, "upper": upper}
    if fit.uncertainty.shift is not None:  # the middle of the intervals
        columns["corrected"] = diagnostics.corrected
    return pd.DataFrame(columns, pd.Index(fit.process.param_names, name="parameter"), copy=True)


def resamples_table(fit: Fit) -> pd.DataFrame:
    """The estimates of the bootstrap or the subsamples, as errors around the fit's own."""
    uncertainty = fit.uncertainty
    if uncertainty.errors is None:
        raise ExtremofitError(
            f"cov_type={uncertainty.cov_type!r} draws no resamples; use 'bootstrap' or "
            "'subsampling'"
        )
    middle = fit.scale.forward(uncertainty.centre(fit.scale, fit.theta))
    draws = fit.scale.backward(middle + uncertainty.errors)
    return pd.DataFrame(draws, columns=pd.Index(fit.process.param_names))


def derived(fit: Fit, functions: Any, alpha: float) -> pd.DataFrame:
    """Each formula or function at the estimates, with an interval by the delta method."""
    if not isinstance(functions, Mapping):
        several = functions if isinstance(functions, list | tuple) else [functions]
        functions = {getattr(each, "__name__", str(each)): each for each in several}
    if not functions:
        raise ExtremofitError("give a formula in the parameters, such as 'C1**(-1/alpha1)'")
    return pd.concat([_derived(fit, name, each, alpha) for name, each in functions.items()])


def _derived(fit: Fit, label: Any, given: Any, alpha: float) -> pd.DataFrame:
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


def pair_table(
    fit: Fit, quantile: float | None = None, maxima: bool | None = False
) -> pd.DataFrame:
    """One row a pair and time lag, at one of the fit's thresholds; by default the highest."""
    layout, index = network_of(fit), -1 if quantile is None else threshold_index(fit.raw, quantile)
    emp = unbinned(fit.raw.at_level(index), _MOST_PAIRS)
    assert emp.ends is not None and emp.level is not None and emp.pairs is not None
    tail = np.where((emp.level > 0) & (emp.level < 1), emp.level, 0.5)
    curves = fit.process.bind(rows_of(fit.process.formula, emp), emp.A, emp.B)
    fitted = curves.with_level_slope(fit.theta, tail if fit.problem.bias_correction else None)[0]
    names = np.array(layout.names or range(layout.site_shape[0]), dtype=object)[emp.ends]
    distance, delay = emp.distances_and_delays
    table = {"first": names[:, 0], "second": names[:, 1], "u": delay, "distance": distance}
    table |= {"n": emp.pairs, "observed": emp.values, "fitted": fitted}
    with np.errstate(all="ignore"):
        table["residual"] = emp.values - fitted
        table["standardised"] = table["residual"] / _standard_errors(emp, fitted)
        for prefix, chi in (("", emp.values), ("fitted_", fitted)):
            chi = chi if emp.A == emp.B == EXCEEDANCE else chi * np.nan
            table[f"{prefix}extremal_coefficient"] = 2 - limit_of(chi, tail)
            table[f"{prefix}eta"] = np.where(chi > 0, np.log(tail) / np.log(tail * chi), np.nan)
    if maxima is None:
        is_few = layout.record == "replicate" and layout.n_rows <= _MOST_MAXIMA
        maxima = emp.counter is not None and (is_few or (layout.step_seconds or 0) > 360 * 86400)
    if maxima:
        table["extremal_coefficient"][delay == 0] = _by_madogram(emp, emp.ends[delay == 0])
    frame = pd.DataFrame(table)
    frame.attrs = {"quantile": emp.top_quantile, "madogram": bool(maxima)}
    return frame


def network_of(fit: Fit) -> Layout:
    """The layout of a fit, which must be to stations."""
    layout = fit.raw.layout
    if layout is None or layout.kind != "stations":
        raise ExtremofitError("only a fit to stations has pairs; for its lags see res.resid")
    return layout


def _standard_errors(emp: EmpiricalExtremogram, fitted: Floats) -> Floats:
    """Binomial ones under the fit, scaled to what blocks of the record show at each time lag.

    A single pair's own blocks would give no error where it has no joint exceedance.
    """
    delays = np.unique(emp.distances_and_delays[1], return_inverse=True)[1]
    exceedances = np.asarray(emp.pairs) * np.asarray(emp.rate)
    binomial = np.nan_to_num(emp.values * (1 - emp.values) / exceedances)
    seen = np.nan_to_num(np.ptp(extremogram_conf_int(emp, _ONE_ERROR), axis=1) / 2) ** 2
    inflation = np.bincount(delays, seen * (binomial > 0)) / np.bincount(delays, binomial)
    return np.asarray(np.sqrt(inflation[delays] * fitted * (1 - fitted) / exceedances))


def _by_madogram(emp: EmpiricalExtremogram, ends: Any) -> Floats:
    """The extremal coefficient by the F-madogram of Cooley, Naveau and Poncet (2006)."""
    values = np.asarray(require_counter(emp.counter, "the F-madogram").field.values)
    ranks = pd.DataFrame(values.T).rank()
    scores = (ranks / (ranks.count() + 1)).to_numpy().T
    gaps = (np.abs(scores[first] - scores[second]) for first, second in ends)
    twice = np.array([np.nanmean(gap) if np.isfinite(gap).any() else np.nan for gap in gaps])
    return np.asarray((1 + twice) / (1 - twice))
