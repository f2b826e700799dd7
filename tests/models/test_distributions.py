"""The normal and Student functions of the formula language, against their defining integrals."""

import mpmath as mp
import numpy as np
import pytest
import sympy as sp
from scipy.special import stdtrit

import extremofit as xf
from extremofit.models import PreciseExpression, bind, parse


def owens(h, start, end):
    """Scaled so that the integrand is near 1, since mpmath's tolerance is absolute."""
    cuts = [start + (end - start) * share for share in (0, 0.02, 0.2, 1)]
    area = mp.quad(lambda x: mp.exp(-h * h * (x * x - start**2) / 2) / (1 + x * x), cuts)
    return area * mp.exp(-h * h * (1 + start**2) / 2) / (2 * mp.pi)


def student(x, df):
    scale = mp.gamma((df + 1) / 2) / mp.sqrt(df * mp.pi) / mp.gamma(df / 2)
    return 0.5 + x * scale * mp.hyp2f1(0.5, (df + 1) / 2, 1.5, -x * x / df)


def joint_tail(z, a):
    return 2 * owens(z, a, a + 14 / z) if z > 0 else mp.ncdf(-z) - 2 * owens(z, 0, a)


CASES = [
    ("normal_pdf(a)*b", lambda x, b: mp.npdf(x) * b, [(-6.0, 1), (0.4, 2)]),
    ("normal_cdf(a)*b", lambda x, b: mp.erfc(-x / mp.sqrt(2)) / 2 * b, [(-9.0, 1), (1.3, 2)]),
    (
        "normal_quantile(a)*b",
        lambda p, b: mp.sqrt(2) * mp.erfinv(2 * p - 1) * b,
        [(1e-9, 1), (0.49, 1), (0.97, 1)],
    ),
    ("owens_t(a, b)", lambda h, a: owens(h, 0, a), [(0.3, 0.2), (-2.0, -3.0), (6.0, 1e-3)]),
    ("joint_tail(a, b)", joint_tail, [(-0.7, 0.5), (6.0, 0.499), (6.0, 0.501), (8.0, 1.0)]),
    ("student_cdf(a, b)", student, [(-0.3, 1.2), (2.0, 4.0), (-7.1, 51.0), (-40.0, 0.5)]),
    (
        "student_quantile(a, b)",
        lambda p, df: mp.findroot(lambda x: student(x, df) - p, stdtrit(float(df), float(p))),
        [(1e-4, 3.0), (0.8, 20.0)],
    ),
]


@pytest.mark.parametrize(("text", "truth", "points"), CASES, ids=[case[0] for case in CASES])
def test_values_and_slopes(text, truth, points):
    expr = parse(text, "ab")
    for point in points:
        value, gradient = bind(expr, ("u",), ("a", "b"), np.ones((1, 1))).value_and_gradient(point)
        with mp.workdps(36):
            a, b = map(mp.mpf, point)
            exact, step = truth(a, b), mp.mpf("1e-13")
            moved = truth(a * (1 + step), b), truth(a, b * (1 + step))
            slopes = [float((m - exact) / (step * x)) for m, x in zip(moved, (a, b), strict=True)]
            assert abs(mp.mpf(PreciseExpression(expr, "ab")(point)) / exact - 1) < 1e-22
        assert value[0] == pytest.approx(float(exact), rel=1e-11, abs=0)
        assert gradient[0] == pytest.approx(slopes, rel=2e-9, abs=0)


def test_constants_are_folded_and_sympy_differentiates():
    assert float(parse("normal_quantile(0.975)", ())) == pytest.approx(1.959963984540054)
    slope = sp.diff(parse("student_cdf(x, 1)", "x"), sp.Symbol("x"))
    assert float(slope.subs("x", 2)) == pytest.approx(1 / (5 * np.pi))


@pytest.mark.parametrize("text", ["normal_quantile(2)", "normal_quantile(0)", "student_cdf(1, -1)"])
def test_a_constant_outside_the_domain_is_refused(text):
    with pytest.raises(xf.ExtremofitError, match="real"):
        parse(text, ())


def test_a_variogram_may_use_them():
    model = xf.Variogram("C*(2*normal_cdf(abs(u)) - 1)", {"C": "(0, oo)"}, space=())
    assert model.delta([1.959963984540054], [2]) == pytest.approx(1.9)
    assert model.check().validity.holds is not False
    assert r"\Phi" in model._repr_html_()
