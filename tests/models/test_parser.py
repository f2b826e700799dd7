import math
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import extremofit as xf
from extremofit.models.expressions import FUNCTIONS, OutOfBudgetError, parse, within_budget


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-u**2", -9),
        ("2**-u", 1 / 8),
        ("u**2**-1", math.sqrt(3)),
        ("12/u/2", 2),
        ("1 - -u - 2", 2),
        ("2*-u + .5e1", -1),
        ("u^2\n + 1", 10),
        ("2 \u00d7 u\u00b2 \u2212 1", 17),
        ("norm(u, 4) + ln(E) + expm1(0*u)", 6),
        ("Piecewise((1, 0 < u <= 2), (2, (u > 2) & Not(u == 4) | False), (3, True))", 2),
        ("Heaviside(u - 3) + sign(-u) + min(u, 2, 5)", 1.5),
        ("u*0.30000000000000004", 3 * 0.30000000000000004),
    ],
)
def test_arithmetic(text, value):
    assert xf.Variogram(text, {}, space=()).delta([3], {}).tolist() == [value]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("u.real", "no attributes"),
        ("np.exp(u)", "no attributes"),
        ("__import__('os')", "none of the functions"),
        ("sqr(u)", "did you mean 'sqrt'"),
        ("u[0]", "expected an operator"),
        ("2 u", r"write a product with \*"),
        ("|u|", r"abs\(x\)"),
        ("delta = u", "right-hand side"),
        ("(u", "expected '\\)'"),
        ("", "found the end"),
        ("exp(u, u)", "takes 1 argument"),
        ("u > 1", "is a condition"),
        ("u + (u > 1)", "mixes conditions"),
        ("u/0", "not a finite real number"),
        ("u*sqrt(-1)", "not a finite real number"),
        ("u+" * 2000 + "u", "the limit is 4,000"),
        ("(" * 25 + "u" + ")" * 25, "more than 24 levels"),
        ("u" + "**u" * 25, "more than 24 levels"),
        ("u*1e101", "between 1e-100 and 1e"),
        ("u*1e-999", "at least 1e-100"),
        ("u*9**9**9", "the limit is 100"),
        ("((2*u)**99)**99", "limit is 100|between 1e-100"),
        ("u*exp(exp(exp(9)))", "between 1e-100"),
        ("u*gamma(9999)", "between 1e-100"),
        ("u*lowergamma(1e9, 1e9)", "converges too slowly"),
        ("Piecewise((u, Heaviside(u) > 0), (1, True))", "a condition cannot hold Piecewise"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(text, message):
    with pytest.raises(xf.ExtremofitError, match=message):
        xf.Variogram(text, {}, space=())


def test_the_stated_nesting_is_allowed():
    assert parse("(" * 24 + "u" + ")" * 24, ["u"]) == sp.Symbol("u")


def test_a_huge_shared_expression_is_refused_without_walking_it():
    expr = sp.Symbol("u")
    for _ in range(40):
        expr = sp.Pow(expr, expr, evaluate=False)
    with pytest.raises(xf.ExtremofitError, match="too large"):
        xf.Variogram(expr, {}, space=())


TOKENS = [*FUNCTIONS, *"()(),+-*/^<&|.u ua0129", "**", "1e99", "True", "Piecewise", "pi"]
LEAVES = st.sampled_from(["u", "u", "a", "abs(u)", "0", "1", "2", "0.5", "99", "1e50", "pi"])


def combined(inner):
    shapes = ["({} + {})", "({} - {})", "{}*{}", "{}/{}", "({})**({})", "max({}, {})"]
    shapes += ["besselk({}, {})", "Piecewise(({}, {} < 1), (1, True))"]
    shapes += [f"{name}({{}})" for name, (_, least, _) in FUNCTIONS.items() if least == 1]
    return st.builds(str.format, st.sampled_from(shapes), inner, inner)


@settings(max_examples=250)
@given(
    st.text()
    | st.lists(st.sampled_from(TOKENS), max_size=12).map("".join)
    | st.recursive(LEAVES, combined, max_leaves=12).map("a*u + {}".format)
)
@pytest.mark.slow
def test_any_text_gives_a_model_or_our_error(text):
    try:
        model = xf.Variogram(text, {"a": "(0, 2]"}, space=())
    except xf.ExtremofitError:
        return
    assert xf.Variogram(model.formula, {"a": "(0, 2]"}, space=()) == model
    assert np.isfinite(model.bind(np.array([[0.0], [1.5]])).value_and_gradient([0.7])[1]).all()


@settings(max_examples=15)
@given(st.recursive(LEAVES, combined, max_leaves=6).map("a*abs(u) + {}".format))
def test_any_model_can_be_checked(text):
    try:
        model = xf.Variogram(text, {"a": "(0, 2]"}, space=())
    except xf.ExtremofitError:
        return
    assert len(model.check([1, 2, 3]).to_frame()) == 4


def test_runaway_work_is_stopped_on_any_thread():
    def runaway(_):
        before = sys.gettrace()
        with pytest.raises(OutOfBudgetError):
            within_budget(lambda: sp.expand(sum(sp.symbols("x:12")) ** 9), 50_000)
        return sys.gettrace() is before

    with ThreadPoolExecutor(2) as pool:
        assert all([runaway(0), *pool.map(runaway, range(2))])


def test_a_constant_of_students_distribution_survives_huge_degrees_of_freedom():
    model = xf.Variogram("u*student_cdf(-2, 1e50)", {}, space=())
    assert model.delta([1], {}) == pytest.approx(math.erfc(2**0.5) / 2, rel=1e-14)
