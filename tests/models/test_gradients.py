import mpmath
import numpy as np
import pytest
import sympy as sp

import extremofit as xf
from extremofit.models.domains import generic_params
from extremofit.models.expressions import UNARY
from extremofit.registry.catalogue import CATALOGUE

pytestmark = pytest.mark.filterwarnings("error")
POSITIVE, EXPONENT, REAL = "(0, oo)", "(0, 2]", "(-oo, oo)"


def by_mpmath(model, lag, theta, outer=lambda value: value):
    """Value and gradient through sympy's own translation, in 40 digits."""
    function = sp.lambdify(sp.symbols([*model.lags, *model.param_names]), model.expr, "mpmath")
    with mpmath.workdps(40):
        at = [mpmath.mpf(float(x)) for x in (*lag, *theta)]
        value, step = outer(function(*at)), mpmath.mpf("1e-15")
        slopes = [
            (outer(function(*at[:i], at[i] + step, *at[i + 1 :])) - value) / step
            for i in range(len(lag), len(at))
        ]
    return float(value), np.array(slopes, dtype=float)


@pytest.mark.parametrize("name", [n for n in CATALOGUE if not xf.get_model(n).covariates])
def test_jacobian_of_every_built_in(name):
    model = xf.get_model(name)
    lags = [(0.3, -0.2, 0.4), (-1.0, 0.5, 1.0)]
    for lag, theta in zip(lags, generic_params(model.domains.values(), 2, 0.4), strict=True):
        rho, slopes = by_mpmath(model, lag, theta, lambda d: mpmath.erfc(mpmath.sqrt(d) / 2))
        assert model.extremogram([lag], theta) == pytest.approx([rho], rel=1e-12)
        assert model.jacobian([lag], theta)[0] == pytest.approx(slopes, rel=1e-8, abs=1e-13)


@pytest.mark.parametrize(
    "call",
    [f"{f.__name__}(a*u)" for f in UNARY]
    + ["besselj(a, a*u)", "besselk(a, a*u)", "max(a, u, a*a)", "u**a*a**u", "(a - u)**-3"],
)
def test_every_function(call):
    model = xf.Variogram(call, {"a": POSITIVE}, space=())
    value, gradient = model.bind(np.array([[0.6]])).value_and_gradient(np.array([1.3]))
    truth, slopes = by_mpmath(model, [0.6], [1.3])
    assert (value[0], gradient[0, 0]) == pytest.approx((truth, slopes[0]), rel=1e-10)


def test_the_symbolic_gradient_is_the_compiled_one():
    model = xf.get_model("axial-rotated").time_shifted()
    theta, lag = generic_params(model.domains.values(), 1)[0], np.array([1.0, -2.0, 3.0])
    values = dict(zip([*model.lags, *model.param_names], [*lag, *theta], strict=True))
    symbolic = [float(slope.subs(values)) for slope in model.gradient]
    assert model.bind(lag[None]).value_and_gradient(theta)[1][0] == pytest.approx(symbolic)


@pytest.mark.parametrize("name", [n for n in CATALOGUE if not xf.get_model(n).covariates])
def test_zero_lags_and_batches(name):
    model = xf.get_model(name)
    lags = np.vstack([np.zeros(3), np.eye(3), np.random.default_rng(0).integers(-2, 3, (20, 3))])
    thetas = generic_params(model.domains.values(), 6).reshape(2, 3, -1)
    bound = model.bind(lags)
    value, gradient = bound.value_and_gradient(thetas)
    assert not value[..., 0].any()
    assert not gradient[..., 0, :].any()
    np.testing.assert_allclose(bound.value(thetas), value, rtol=1e-13)
    np.testing.assert_allclose(
        bound.value_and_gradient(thetas[1, 2])[1], gradient[1, 2], 1e-9, 1e-12
    )
    steps = 1e-6 * np.eye(thetas.shape[-1])
    differences = (bound.value(thetas[0, 0] + steps) - bound.value(thetas[0, 0] - steps)) / 2e-6
    np.testing.assert_allclose(gradient[0, 0], differences.T, rtol=1e-5, atol=1e-6)


def test_the_slope_in_an_exponent_is_zero_at_distance_zero():
    model = xf.Variogram("(h/r)**a", {"r": POSITIVE, "a": EXPONENT}, space="h", time=None)
    assert model.extremogram([0], [2, 0.5]).tolist() == [1]
    assert model.jacobian([0], [2, 0.5]).tolist() == [[0, 0]]
    slopes = xf.get_model("fractional").jacobian([(0, 0, 2)], [1, 1, 0.5, 1])[0]
    assert (slopes == 0).tolist() == [True, False, True, False]


def test_a_branch_that_does_not_apply_does_no_harm():
    formula = "Piecewise((1 - sqrt(1 - abs(u)/r), abs(u) < r), (1, True))"
    value, gradient = (
        xf.Variogram(formula, {"r": POSITIVE}, space=())
        .bind(np.array([[3.0], [9.0]]))
        .value_and_gradient(np.array([4.0]))
    )
    assert value.tolist() == [0.5, 1]
    assert gradient.ravel() == pytest.approx([-3 / 16, 0])


def test_a_kink_gives_finite_numbers_and_no_dirac_delta():
    model = xf.Variogram(
        "Abs(h1 - v*u)**a + sign(abs(v*u))", {"v": REAL, "a": EXPONENT}, space="h1"
    )
    assert model.jacobian([(2, 1)], [2, 0.5]).tolist() == [[0, 0]]
    assert not model.gradient.has(sp.DiracDelta, sp.Derivative, sp.re)


def test_a_constant_derivative_has_the_full_shape():
    model = xf.Variogram("C + abs(u)", {"C": POSITIVE}, space=())
    assert model.bind(np.ones((4, 1))).value_and_gradient(np.ones((2, 1)))[1].shape == (
        2,
        4,
        1,
    )
    assert model.fix(C=1).jacobian([1, 2], {}).shape == (2, 0)


@pytest.mark.parametrize("nu", [0.05, 0.5, 1, 2, 20])
def test_matern_smoothness(nu):
    model = xf.get_model("matern", space=0)
    value, gradient = model.bind(np.array([[0.7], [1e-200], [1e5]])).value_and_gradient([2, 1, nu])
    truth, slopes = by_mpmath(model, [0.7], [2, 1, nu])
    assert value == pytest.approx([truth, 0, 2], rel=1e-11, abs=1e-14)
    assert gradient[0] == pytest.approx(slopes, rel=1e-7)
    assert model.fix(nu1=nu).delta([0, 0.7], [2, 1]) == pytest.approx([0, truth], abs=1e-14)


@pytest.mark.parametrize(
    "name", ["stable", "cauchy", "de-wijs", "schlather-moreva", "spherical", "gneiting"]
)
def test_a_tiny_delta_keeps_its_digits(name):
    model = xf.get_model(name, space=1)
    theta = generic_params(model.domains.values(), 1)[0]
    theta[[name.startswith("alpha") for name in model.param_names]] = 1.5
    truth, _ = by_mpmath(model, [1e-12, 1e-12], theta)
    assert model.delta([1e-12, 1e-12], theta)[0] == pytest.approx(truth, rel=1e-12, abs=0)


def test_removable_singularities_take_their_limit():
    model = xf.get_model("schlather-moreva", space=0)
    thetas = np.array([[1, 1, 1, 0], [1, 1, 1, 1e-5]])
    value, gradient = model.bind(np.array([[3.0]])).value_and_gradient(thetas)
    assert value[0, 0] == pytest.approx(2, rel=1e-10)
    assert gradient[0] == pytest.approx(gradient[1], rel=1e-4)
    assert model.fix(beta1=0).delta([3], [1, 1, 1]) == pytest.approx([2])
    wave = xf.Variogram("1 - sin(abs(h)/r)*r/abs(h) + abs(u)", {"r": POSITIVE}, space="h")
    assert wave.delta([(0, 0), (0, 2)], [3]) == pytest.approx([0, 2])
