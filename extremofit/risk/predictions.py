"""The fitted extremogram at any lags and threshold, with intervals."""

from typing import Any

import pandas as pd

from extremofit._core import Floats
from extremofit.estimation import Fit, rows_of
from extremofit.extremogram import Counter
from extremofit.families import Curves, tail_of
from extremofit.risk.observed import compared


def predict(fit: Fit, offsets: Any, quantile: float | None) -> Floats:
    """The values at a user's offsets, or at those of the fit; with `quantile=None` the limit."""
    return _bind(fit, _offsets(fit, offsets)).values(fit.theta, tail_of(quantile))


def prediction(fit: Fit, offsets: Any, quantile: float | None, alpha: float) -> pd.DataFrame:
    """`predict` as a table: the offsets, then estimate, lower and upper."""
    offsets = _offsets(fit, offsets)
    curves, tail = _bind(fit, offsets), tail_of(quantile)
    names = fit.process.formula.variables[: offsets.shape[1]]
    index = pd.MultiIndex.from_arrays(offsets.T, names=names)
    table = fit.with_interval(lambda theta: curves.values(theta, tail), index, (0.0, 1.0), alpha)
    return table.reset_index()


def compared_prediction(
    fit: Fit, counter: Counter | None, offsets: Any, quantile: float | None, alpha: float
) -> pd.DataFrame:
    """`prediction`, and for a chosen family the columns that `compared` adds."""
    table, raw = prediction(fit, offsets, quantile, alpha), fit.raw
    if fit.selection is None:
        return table
    at, tail = table[list(fit.process.formula.lags)].to_numpy(), tail_of(quantile)
    rows = _offsets(fit, offsets)
    chance = 0.0 if tail is None else float(tail)
    return compared(
        table,
        fit,
        counter,
        chance=chance,
        under=lambda process, theta: process.bind(rows, raw.A, raw.B).values(theta, tail),
        observe=lambda record: record.extremogram(raw, at, chance),
    )


def prediction_errors(fit: Fit, offsets: Any, quantile: float | None) -> Floats:
    """The standard errors of `predict`."""
    curves, tail = _bind(fit, _offsets(fit, offsets)), tail_of(quantile)
    return fit.errors_of(curves.with_jacobian(fit.theta, tail)[1])


def _offsets(fit: Fit, given: Any) -> Floats:
    model = fit.process.formula
    return rows_of(model, fit.raw.parts[0]) if given is None else model.read_offsets(given)


def _bind(fit: Fit, offsets: Floats) -> Curves:
    return fit.process.bind(offsets, fit.raw.A, fit.raw.B)
