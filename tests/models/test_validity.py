import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import extremofit as xf
from extremofit.models import require_valid
from extremofit.models.checks import validity as validity_module
from extremofit.models.checks.validity import prove, search_validity, validity
from extremofit.models.domains import as_domain, search_params
from extremofit.models.evaluation import bind
from extremofit.models.expressions import names_in, parse
from extremofit.models.prover import IntervalArithmetic

pytestmark = pytest.mark.filterwarnings("error")
DOMAINS = {
    "C": "(0, oo)",
    "r": "(0, oo)",
    "a": "(0, 2]",
    "b": "(0, 1]",
    "w": "(0, 3]",
    "v": "(-oo, oo)",
    "k": "(-1, 1)",
}
LAGS = ["h1", "h2", "h3", "u"]


def declare(formula, kind=xf.Variogram):
    """A model on just the axes and parameters that its formula names."""
    used = names_in(parse(formula, [*DOMAINS, *LAGS]))
    params = {name: domain for name, domain in DOMAINS.items() if name in used}
    space = [lag for lag in LAGS[:3] if lag in used]
    return kind(formula, params, space=space, time="u" if "u" in used else None)


def test_an_exponent_above_two_has_a_counterexample():
    model = xf.Variogram("C*abs(u)**a", {"C": "(0, oo)", "a": "(0, 3]"}, space=())
    finding = model.check([1, 2]).validity
    assert (finding.holds, finding.proved, finding.parameters) == (False, True, ("a",))
    example = finding.counterexample
    C, a = example.params.values()
    distances = np.abs(example.points - example.points.T)
    assert example.weights.sum() == pytest.approx(0, abs=1e-12)
    assert example.weights @ (C * distances**a) @ example.weights == pytest.approx(example.value)
    assert example.value > 0


@pytest.mark.parametrize(
    "formula",
    [
        "C*((1 + norm(h1, h2, u)**a)**b - 1)",
        "(abs(h1 - v*u)**a + log(1 + u**2/r))**b",
        "C*abs(u)**a/(r + abs(u)**a)",
        "atan(abs(u)) + erf(norm(h1, u)/r) + asinh(abs(h1)**b)",
        "1 - exp(-abs(u)/r)*cos(v*u)",
        "1 - b**abs(u)",
        "C*h1**2 + r*h2**2 + 2*k*sqrt(C*r)*h1*h2",
        "abs(u)**b*abs(u)**(a/2)",
        "min(abs(u), r)",
        "1 - max(0, 1 - norm(h1, h2, h3)/r)**2",
        "C*sign(abs(h1)) + Piecewise((1, u != 0), (0, True))",
        "1 - (sqrt(2*a)*abs(u))**a*besselk(a, sqrt(2*a)*abs(u))*2**(1 - a)/gamma(a)",
        "(1 - (1 + abs(u)**a)**(-C))**b",
    ],
)
def test_proved(formula):
    finding = validity(declare(formula))
    assert (finding.holds, finding.proved) == (True, True)


@pytest.mark.parametrize(
    ("formula", "reason"),
    [
        ("abs(u) + C", "at lag 0"),
        ("log(abs(u))", "at lag 0"),
        ("u**a", r"no real value.*abs\(\) missing"),
        ("v*abs(u)", "delta is -"),
        ("abs(u) + u/2", "not symmetric"),
        ("1 - exp(-(abs(u)/r)**(a + 0.02))", "negative variance"),
        ("min(norm(h1, h2)/r, 1)", "negative variance"),
        ("min(norm(h1, h2)/2000, 1)", "negative variance"),
        ("1 - max(0, 1 - norm(h1, h2, h3))**1.3", "negative variance"),
        ("1 - cos(norm(h1, h2))", "negative variance"),
        ("max(abs(h1), abs(h2), abs(h3))", "negative variance"),
        ("(abs(h1) + abs(u))**a", "negative variance"),
        ("abs(h1)*abs(u)", "negative variance"),
        ("(1 + abs(u)**a)**w - 1", "negative variance"),
        ("erf(u**2)", "negative variance"),
        ("1 - exp(-h1**2/(1 + abs(u)))", "negative variance"),
        ("C*h1**2 + r*h2**2 + 2*k*h1*h2", "delta is -|negative variance"),
    ],
)
def test_refuted(formula, reason):
    with pytest.raises(xf.ExtremofitError, match=reason):
        require_valid(declare(formula))


@pytest.mark.parametrize("formula", ["tanh(abs(u)/r)", "1 - sin(u/r)*r/u", "1 - 1/cosh(u*1e-7)"])
def test_valid_but_unproved_is_not_settled(formula):
    model = declare(formula)
    require_valid(model)
    assert (validity(model).holds, validity(model).proved) == (None, False)


def test_a_proof_that_runs_away_is_not_settled(monkeypatch):
    monkeypatch.setattr(
        validity_module, "_proves", lambda *_: sp.expand(sum(sp.symbols("x:20")) ** 12)
    )
    assert validity(declare("17*abs(u)")).holds is None


@pytest.mark.parametrize(
    ("formula", "holds"),
    [
        ("b**abs(u)", True),
        ("max(0, 1 - abs(u)/r)", True),
        ("a**abs(u)", False),
        ("b*exp(-abs(u))", None),
        ("exp(-abs(u - v))", None),
    ],
)
def test_extremograms(formula, holds):
    assert validity(declare(formula, xf.ExtremogramModel)).holds is holds


# Each list holds steps that keep a variogram valid, and near misses that do not.
NORMS = ["abs(u)", "abs(h1 - v*u)", "norm(h1, u)", "u**2", "norm(h1, r*u)**a", "abs(h1)**w"]
STEPS = [
    *("({})**b", "({})**a", "C*({})", "k*({})", "({} + {})", "({})*({})", "log(1 + {})"),
    *("(1 - exp(-({})))", "((1 + {})**b - 1)", "((1 + {})**a - 1)", "(1 - (1 + {})**-C)"),
    *("({0})/(r + {0})", "atan({})", "erf(sqrt({}))", "min({}, 1)", "(1 - cos({}))", "sign({})"),
    *("(1 - exp(-({}))/(1 + {}))", "((1 + {})**k - 1)/k", "(1 - max(0, 1 - {})**2)"),
]


@settings(max_examples=50)
@given(
    st.recursive(
        st.sampled_from(NORMS),
        lambda inner: st.builds(str.format, st.sampled_from(STEPS), inner, inner),
        max_leaves=4,
    )
)
@pytest.mark.slow
def test_nothing_proved_is_refuted(formula):
    model = declare(formula)
    if prove(model) is not None:
        assert search_validity(model).holds is None


@pytest.mark.parametrize("name", ["gneiting", "schlather-moreva", "spherical", "smith", "matern"])
@pytest.mark.slow
def test_the_special_rules_are_not_refuted(name):
    assert search_validity(xf.get_model(name, space=1 if name == "matern" else 2)).holds is None


@settings(max_examples=150)
@given(
    st.recursive(
        st.sampled_from([*DOMAINS, "2", "-1"]),
        lambda inner: st.builds(
            str.format,
            st.sampled_from(
                [
                    "({} + {})",
                    "({} - {})",
                    "{}*{}",
                    "{}/({})",
                    "abs({})**({})",
                    "({})**2",
                    "({})**3",
                    "exp({})",
                    "log({})",
                    "cos({})",
                    "sin({})",
                    "min({}, {})",
                    "max({}, {})",
                    "sign({})",
                    "atan({})",
                ]
            ),
            inner,
            inner,
        ),
        max_leaves=5,
    )
)
def test_ranges_enclose_every_value(formula):
    domains = {name: as_domain(name, text) for name, text in DOMAINS.items()}
    try:
        expr = parse(formula, domains)
    except xf.ExtremofitError:
        return
    span = IntervalArithmetic(domains).of(expr)
    values = bind(expr, (), tuple(domains), np.zeros((1, 0))).value(
        search_params(domains.values(), 200)
    )
    values = values[np.isfinite(values)]
    slack = 1e-9 * (1 + np.abs(values))
    assert ((values + slack >= span.low) & (values - slack <= span.high)).all()
