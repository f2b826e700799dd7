"""TEMPORARY: each is an attribute now."""

from dataclasses import replace


def counter_of(emp):
    return emp.counter


def value_of(emp):
    return emp.raw if emp.correction is None else emp


def fit_of(res):
    return res.description.fit


def description_of(res, syntax="python"):
    return replace(res.description, syntax=syntax)


def select(emp, index):
    """An extremogram at some of its lags, which can still count again."""
    return emp.select(index)
