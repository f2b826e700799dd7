"""TEMPORARY module: value_of(emp) is emp, and counter_of(emp) is emp.counter."""

from dataclasses import replace

from extremofit.extremogram import Counter, EmpiricalExtremogram

__all__ = ["EmpiricalExtremogram", "counter_of", "value_of"]


def value_of(emp: EmpiricalExtremogram) -> EmpiricalExtremogram:
    return replace(emp, quantile=emp.top_quantile, exceedances=emp.top_exceedances)


def counter_of(emp: EmpiricalExtremogram) -> Counter | None:
    return emp.counter
