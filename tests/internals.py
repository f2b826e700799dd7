"""TEMPORARY: value_of(emp) is emp."""


def value_of(emp):
    return emp
