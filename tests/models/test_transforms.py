from math import cos, pi, radians, sin

import numpy as np
import pytest
import sympy as sp

import extremofit as xf
from extremofit.models import additive_terms
from extremofit.models.domains import generic_lags, generic_params
from extremofit.registry.catalogue import CATALOGUE

POSITIVE, EXPONENT, REAL = "(0, oo)", "(0, 2]", "(-oo, oo)"
LAGS = generic_lags(3, 20) * 3
get = xf.get_model


def test_the_full_model_against_the_papers_matrices():
    C1, C2, a1, a2, c, phi, *tau = theta = [0.8, 0.4, 1.5, 0.5, 3, 0.4, 1, -2]
    A = np.diag([1, c]) @ [[cos(phi), -sin(phi)], [sin(phi), cos(phi)]]
    h, u = LAGS[:, :2], LAGS[:, 2]
    truth = C1 * np.linalg.norm((h - np.outer(u, tau)) @ A.T, axis=1) ** a1 + C2 * abs(u) ** a2
    assert get("fractional-anisotropic-shifted").delta(LAGS, theta) == pytest.approx(truth)


def test_fix():
    model = get("fractional").fix(alpha2=1).fix(C1=0.25)
    assert (model.param_names, model.fixed) == (("C2", "alpha1"), {"C1": 0.25, "alpha2": 1})
    truth = get("fractional").delta(LAGS, [0.25, 2, 1.5, 1])
    assert model.delta(LAGS, {"C2": 2, "alpha1": 1.5, "alpha2": 1}) == pytest.approx(truth)
    with pytest.raises(xf.ExtremofitError, match="alpha2 is fixed at 1"):
        model.delta(LAGS, {"C2": 2, "alpha1": 1.5, "alpha2": 2})


def test_a_sum_renames_parameters_and_joins_axes():
    both = get("fractional", space=0) + get("fractional", time=False)
    assert both.param_names == ("C1", "alpha1", "C1_2", "alpha1_2")
    truth = get("fractional").delta(LAGS, [3, 2, 0.5, 1])
    assert both.delta(LAGS, [2, 1, 3, 0.5]) == pytest.approx(truth)
    swapped = xf.Variogram("c*abs(h1)", {"c": POSITIVE}, space=("h2", "h1"))
    total = get("axial").fix(alpha1=1, alpha2=1, alpha3=1) + swapped
    assert total.delta([(1, 0, 0), (0, 1, 0)], [1, 1, 1, 5]).tolist() == [1, 6]
    assert total.anisotropic().param_names[-3:] == ("c", "c_2", "phi")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: get("fractional").fix(beta=1), "cannot fix beta"),
        (lambda: get("fractional").fix(alpha1=3), "outside its domain"),
        (lambda: get("fractional", space=1).rotated(), "two space axes"),
        (lambda: get("fractional", time=False).time_shifted(), "both space and time"),
        (lambda: get("fractional", space=1) + get("axial"), "1 and 2 space axes"),
        (lambda: xf.Variogram("abs(u)", {}).anisotropic(), "does not depend on h1 or h2"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(xf.ExtremofitError, match=message):
        call()


def own_ellipse(angle, domain):
    formula = f"norm((h1*cos({angle}) + h2*sin({angle}))/a, (h2*cos({angle}) - h1*sin({angle}))/b)"
    return xf.Variogram(formula, {"a": POSITIVE, "b": POSITIVE, "w": domain})


@pytest.mark.parametrize(
    ("make", "period", "reported"),
    [
        (lambda: get("fractional-anisotropic"), pi, pi / 2),
        (lambda: get("fractional-anisotropic", time=False), pi, pi / 2),
        (lambda: get("fractional-anisotropic", space=3), pi, pi),
        (lambda: get("fractional-anisotropic-shifted"), pi, pi / 2),
        (lambda: get("fractional-anisotropic").fix(alpha1=1.3), pi, pi / 2),
        (lambda: get("fractional-anisotropic").fix(c=3), pi, pi),
        (lambda: get("fractional-anisotropic").fix(C1=2), pi, pi),
        (lambda: get("axial-rotated"), pi, pi / 2),
        (lambda: get("axial-rotated").fix(alpha1=1), pi, pi),
        (lambda: get("axial-rotated").fix(alpha1=1, alpha2=1), pi, pi / 2),
        (lambda: get("axial-shifted").rotated(), 2 * pi, pi / 2),
        *(
            (lambda n=n: get(n).anisotropic(), pi, pi / 2)
            for n in (
                "stable",
                "matern",
                "cauchy",
                "spherical",
                "gneiting",
                "de-wijs",
                "nonseparable",
                "schlather-moreva",
            )
        ),
        (lambda: own_ellipse("w", "[0, pi)"), pi, pi / 2),
        (lambda: own_ellipse("w*pi/180", REAL), 180, 90),
    ],
)
def test_angles_are_reported_in_their_smallest_range(make, period, reported):
    model = make()
    ((place, found),) = [(i, d.period) for i, d in enumerate(model.domains.values()) if d.period]
    assert found == pytest.approx(period)
    theta, lags = (
        generic_params(model.domains.values(), 1)[0],
        generic_lags(len(model.lags)),
    )
    for angle in np.array([-0.4, 0.1, 0.7, 1.9]) * period:
        theta[place] = angle
        tidy = model.canonical(theta)
        assert tidy[place] == pytest.approx(angle % reported)
        for twin in (tidy, *model.equivalents(theta)):
            assert model.delta(lags, twin) == pytest.approx(model.delta(lags, theta))


def test_an_angle_with_real_bounds_keeps_them():
    assert own_ellipse("w", "[0, 1]").domains["w"].period is None


def test_a_twin_outside_the_domain_is_not_used():
    params = {"r": POSITIVE, "c": "[1, oo)"}
    model = xf.Variogram("norm(h1, c*h2)/r", params, time=None).rotated()
    assert model.canonical(np.array([1, 2, 2.0])).tolist() == [1, 2, 2]


def test_velocity():
    theta = np.array([1, 1, 1, 1, 3, 0.4, 166, -1756])
    assert get("fractional-anisotropic-shifted").velocity(theta) == pytest.approx([166, -1756])
    moving = get("fractional-shifted").fix(tau2=0) + get("nugget")
    assert moving.velocity(np.array([1, 1, 1, 1, 2, 1])) == pytest.approx([2, 0])
    own = xf.Variogram("norm(h1 - s*sin(b)*u, h2 - s*cos(b)*u)", {"s": POSITIVE, "b": REAL})
    assert own.velocity(np.array([2, pi / 6])) == pytest.approx([1, 3**0.5])
    assert own.domains["b"].period == 2 * pi
    assert get("fractional").velocity(np.ones(4)) is None


@pytest.mark.parametrize("C1", [1, 1e-6])
@pytest.mark.parametrize(("c", "bearing"), [(3, 120), (1 / 3, 30), (1, None)])
def test_the_slowest_decay_lies_where_it_is_said_to(C1, c, bearing):
    model, theta = get("fractional-anisotropic"), np.array([C1, 1, 1.5, 1, c, radians(30)])
    assert model.longest_direction(theta) == pytest.approx(bearing, abs=1e-3)
    if bearing:
        angles = np.radians(np.arange(180))
        circle = np.column_stack([np.sin(angles), np.cos(angles), 0 * angles])
        assert model.extremogram(circle, theta).argmax() == bearing


def test_longest_direction_of_other_shapes():
    assert get("axial").longest_direction(np.array([2, 1, 1, 0.5, 0.5, 1])) == 0
    low_sill = get("stable", time=False).anisotropic() + get("nugget", time=False)
    assert low_sill.longest_direction(np.array([0.1, 5, 1, 2, pi / 4, 3])) == pytest.approx(135)
    assert get("fractional", space=1).longest_direction(np.ones(4)) is None


def split(model, theta=None):
    theta = generic_params(model.domains.values(), 1)[0] if theta is None else np.array(theta)
    terms, lags = (
        additive_terms(model, theta),
        np.vstack([LAGS, np.eye(3), np.zeros(3)]),
    )
    total = sum(term.delta(lags @ term.matrix.T) for term in terms)
    np.testing.assert_allclose(total, model.delta(lags, theta), rtol=1e-11, atol=1e-14)
    for term in (term for term in terms if term.power):
        C, alpha = term.power
        z = lags @ term.matrix.T
        assert term.delta(z) == pytest.approx(C * np.linalg.norm(z, axis=1) ** alpha)
    return sorted((len(term.matrix), term.power is not None) for term in terms)


@pytest.mark.parametrize("name", [n for n in CATALOGUE if not xf.get_model(n).covariates])
def test_terms_add_up(name):
    assert split(get(name))


@pytest.mark.parametrize(
    ("formula", "shapes"),
    [
        ("2*(abs(h1) + norm(h2, u)**0.3)", [(1, True), (2, True)]),
        ("2 - exp(-abs(h1 - u)) - exp(-u**2)", [(1, False), (1, False)]),
        ("sqrt(h1**2 + h1*h2 + h2**2)", [(2, True)]),
        ("log(1 + abs(h1 - u) + (2*h1 - 2*u)**2)", [(1, False)]),
        # The second summand is no variogram by itself, so it must not be drawn alone.
        ("2*abs(h1) - log(1 + abs(h1)) + abs(u)**1.5", [(1, False), (1, True)]),
        ("tanh(norm(h1, h2)) + 1 - exp(-abs(u))", [(1, False), (2, False)]),
        ("3*(tanh(abs(h1)) + abs(u)**0.5)", [(1, False), (1, True)]),
        ("2 - exp(-abs(u)) - 1/cosh(h1)", [(1, False), (1, False)]),
    ],
)
def test_terms_are_valid_and_small(formula, shapes):
    assert split(xf.Variogram(formula, {})) == shapes


def test_terms_of_the_papers_models():
    assert split(get("fractional-anisotropic-shifted")) == [(1, True), (2, True)]
    assert split(get("axial-rotated")) == [(1, True)] * 3
    assert split(get("schlather-moreva"), [1, 1, 1, 1, 1, 1, 0, -1]) == [(1, False), (2, False)]


def test_a_tie_is_a_formula_in_the_free_parameters():
    model = xf.get_model("fractional")
    tied = model.fix(C2=2 * sp.Symbol("C1"))
    assert tied == model.fix(C2="2*C1")
    assert tied.delta([(0, 0, 4)], [3, 1, 0.5]).tolist() == [12]
    with pytest.raises(xf.ExtremofitError, match="is a condition"):
        model.fix(C2="C1 > 1")
    with pytest.raises(xf.ExtremofitError, match="stay free"):
        model.fix(C2="C1", C1="C2")
