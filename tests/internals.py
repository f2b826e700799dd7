"""TEMPORARY: use `res.description` and `res.description.fit`."""

from dataclasses import replace

from extremofit.api._empirical import EmpiricalExtremogram, counter_of, value_of

__all__ = ["counter_of", "description_of", "fit_of", "select", "value_of"]


def fit_of(res):
    return res.description.fit


def description_of(res, syntax="python"):
    return replace(res.description, syntax=syntax)


def select(emp, index):
    """An extremogram at some of its lags, which can still count again."""
    return EmpiricalExtremogram(value_of(emp).select(index), counter_of(emp).select(index))
