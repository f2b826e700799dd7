"""The docstrings and annotations from which the reference and an editor's help are made."""

import inspect
import re
from functools import cached_property, reduce

import pytest
from numpydoc.docscrape import get_doc_object
from numpydoc.validate import Validator, validate

import extremofit as xf
from extremofit.api import CountOptions, FitOptions, Inspection, Prediction, RareOptions
from extremofit.data import Layout
from extremofit.estimation import HypothesisTest, StabilityTest
from extremofit.families import FamilyReport
from extremofit.io import FieldOptions
from extremofit.margins import Margins
from extremofit.models import CheckReport, Domain, Finding
from extremofit.reporting import Summary
from extremofit.studies import MonteCarloResults, PermutationTest

# Users hold these, and never name them.
RETURNED = [
    CheckReport,
    Domain,
    FamilyReport,
    Finding,
    HypothesisTest,
    Inspection,
    Layout,
    Margins,
    MonteCarloResults,
    PermutationTest,
    Prediction,
    StabilityTest,
    Summary,
]
MADE_BY_USERS = {xf.ExtremogramModel, xf.Family, xf.GLSE, xf.Variogram}
# An extended summary and See Also are for where they help. Types have a test of their own.
OPTIONAL = {"ES01", "SA01", "PR04"}


def members(cls):
    """The public methods and properties of a class that this package wrote."""
    for name in dir(cls):
        member = inspect.getattr_static(cls, name)
        owner = next(base for base in cls.__mro__ if name in vars(base))
        is_private = name.startswith("_") or ":meta private:" in (member.__doc__ or "")
        if not is_private and owner.__module__.startswith("extremofit"):
            if isinstance(member, classmethod):
                yield name, member.__func__
            elif inspect.isfunction(member) or isinstance(member, property | cached_property):
                yield name, member


NAMED = {name: getattr(xf, name) for name in xf.__all__}
NAMED |= {f"plots.{name}": getattr(xf.plots, name) for name in xf.plots.__all__}
PUBLIC = NAMED | {cls.__name__: cls for cls in RETURNED}
PUBLIC |= {
    f"{label}.{name}": member
    for label, cls in PUBLIC.items()
    if inspect.isclass(cls)
    for name, member in members(cls)
}
CALLED = {
    name: obj for name, obj in PUBLIC.items() if inspect.isfunction(obj) or obj in MADE_BY_USERS
}


def parameters_of(obj):
    return Validator(get_doc_object(obj)).doc_all_parameters


def faults(obj, *, needs_example=False):
    ignored = OPTIONAL if needs_example else OPTIONAL | {"EX01"}
    if inspect.isclass(obj) and obj not in MADE_BY_USERS:
        ignored = ignored | {"PR01"}  # its constructor is not public
    errors = validate(get_doc_object(obj))["errors"]
    return [f"{code}: {text}" for code, text in errors if code not in ignored]


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_is_valid_numpydoc(name):
    assert faults(PUBLIC[name], needs_example=name in NAMED and name in CALLED) == []


def test_the_validation_sees_a_signature_that_has_moved_on():
    def function(data, level):
        """Do something.

        Parameters
        ----------
        data : Field
            The values.
        quantile : float
            The level.
        """
        return data, level

    assert [fault[:4] for fault in faults(function)] == ["PR01", "PR02", "RT01"]


def referred_to(target, name):
    """What `target` means in the docstring of `name`: a member of the same class comes first."""
    sibling = f"{name.rpartition('.')[0]}.{target}"
    return PUBLIC.get(sibling) or reduce(getattr, target.removeprefix("extremofit.").split("."), xf)


@pytest.mark.parametrize("name", CALLED)
def test_a_parameter_has_a_type_or_is_explained_where_it_refers_to(name):
    for parameter, (kind, lines) in parameters_of(CALLED[name]).items():
        if reference := re.match(r"As for `([\w.]+)`", " ".join(lines)):
            assert parameter in parameters_of(referred_to(reference[1], name))
        else:
            assert kind or parameter.startswith("*"), parameter


@pytest.mark.parametrize("name", CALLED)
def test_a_named_parameter_has_a_real_type(name):
    parameters = inspect.signature(CALLED[name]).parameters.values()
    named = [p for p in parameters if not p.kind.name.startswith("VAR_")]
    assert [p.name for p in named if str(p.annotation) in ("Any", "typing.Any")] == []


def named_options(*functions):
    found = {}
    for function in functions:
        found |= inspect.signature(function).parameters
    return {name for name, p in found.items() if not p.kind.name.startswith("VAR_")} - {"data"}


COUNT = xf.as_field, xf.empirical_extremogram


@pytest.mark.parametrize(
    ("function", "options", "passed_to"),
    [
        (xf.inspect, FieldOptions, [xf.as_field]),
        (xf.empirical_extremogram, FieldOptions, [xf.as_field]),
        (xf.fit, RareOptions, COUNT),
        (xf.autofit, RareOptions, COUNT),
        (xf.permutation_test, CountOptions, COUNT),
        (xf.monte_carlo, FitOptions, [*COUNT, xf.fit]),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_editors_are_offered_just_the_options_that_are_passed_on(function, options, passed_to):
    *_, rest = inspect.signature(function).parameters.values()
    assert rest.annotation == f"Unpack[{options.__name__}]"
    assert options.__optional_keys__ == named_options(*passed_to) - named_options(function)
