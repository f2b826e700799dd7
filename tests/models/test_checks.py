import pickle
from concurrent.futures import ThreadPoolExecutor
from math import pi

import numpy as np
import pytest
import sympy as sp

import extremofit as xf
from benchmarks.scenarios import PAPER_LAGS, SCENARIOS
from extremofit.models import check_weights, notes_at

pytestmark = pytest.mark.filterwarnings("error")
POSITIVE, EXPONENT, REAL = "(0, oo)", "(0, 2]", "(-oo, oo)"
H1 = [(0, 0, 1), (1, 0, 0), (0, 0, 2)]
OPPOSITE = [(1, -1, 0), (2, -1, 0), (-1, 2, 0), (-3, 1, 0), (1, -3, 1), (0, 0, 1), (0, 0, 2)]
ELLIPSE = SCENARIOS["ii"].params
get = xf.get_model


def series(formula, **params):
    return xf.Variogram(formula, params, space=())


def frozen():
    return xf.Variogram("Abs(h1 - v*u)**a", {"v": REAL, "a": EXPONENT}, space="h1")


class TestIdentifiability:
    def test_the_papers_h1_loses_alpha1_only(self):
        finding = get("fractional").check(H1).identifiability
        assert (finding.holds, finding.proved) == (False, True)
        assert (finding.parameters, finding.rank) == (("alpha1",), 3)
        assert get("fractional").check([*H1, *finding.suggested_lags]).identifiability.holds

    def test_all_four_hold_on_the_papers_lags(self):
        report = get("fractional").check(PAPER_LAGS)
        assert report.to_frame()["holds"].tolist() == [True] * 4
        assert report.holds is True
        assert report.validity.proved
        assert report.differentiability.condition is sp.true

    def test_a_circle_has_no_angle(self):
        report = get("fractional-anisotropic").check(PAPER_LAGS, params=ELLIPSE | {"c": 1})
        assert (report.identifiability.holds, report.identifiability.parameters) == (
            False,
            ("phi",),
        )

    def test_a_product_is_confounded_on_any_lags(self):
        finding = (
            series("a*b*abs(u)**c", a=POSITIVE, b=POSITIVE, c=EXPONENT).check().identifiability
        )
        assert (finding.holds, finding.proved, finding.parameters) == (False, True, ("a", "b"))
        assert finding.suggested_lags == ()

    def test_three_parameters_on_two_lags(self):
        finding = get("stable", space=0).check([2, 3]).identifiability
        assert (finding.holds, finding.proved, finding.rank) == (False, True, 2)
        assert finding.parameters == ("C1", "r1", "alpha1")

    @pytest.mark.parametrize("name", ["stable", "spherical", "fractional-shifted"])
    @pytest.mark.parametrize("unit", [2000, 1e-3])
    def test_the_unit_does_not_matter(self, name, unit):
        assert get(name).check(np.array(PAPER_LAGS) * [unit, unit, 1]).identifiability.holds

    def test_a_sign_twin_and_the_lag_that_mends_it(self):
        lags = [(1, 0, 0), (2, 0, 0), (0, 0, 1), (0, 0, 2), (1, 0, 1), (2, 0, 1), (3, 0, 2)]
        model = get("fractional-shifted")
        finding = model.check(lags).identifiability
        assert (finding.holds, finding.parameters) == (False, ("tau2",))
        one, other = finding.twins
        assert model.delta(lags, one) == pytest.approx(model.delta(lags, other))
        assert model.check([*lags, *finding.suggested_lags]).identifiability.holds

    def test_two_like_terms_can_change_places(self):
        term = get("stable", space=0)
        one, other = (term + term).check().identifiability.twins
        assert [one[name] for name in term.param_names] == pytest.approx(
            [other[f"{name}_2"] for name in term.param_names]
        )

    def test_a_reflection_twin(self):
        model = get("fractional-anisotropic", time=False).fix(c=3)
        finding = model.check([(1, 0), (2, 0), (0, 1), (0, 3)]).identifiability
        assert (finding.holds, finding.parameters) == (False, ("phi",))
        assert sum(twin["phi"] for twin in finding.twins) == pytest.approx(pi)

    def test_a_twin_that_is_no_change_of_sign(self):
        model = series("(1 + (a - 1)**2)*abs(u)", a="(0, 2)")
        assert sum(t["a"] for t in model.check().identifiability.twins) == pytest.approx(2)

    def test_scenario_ii_is_weak_and_its_mirror_image_is_not(self):
        model = get("fractional-anisotropic")
        finding = model.check(PAPER_LAGS, params=ELLIPSE).identifiability
        assert finding.holds
        assert {"c", "phi"} <= set(finding.weak)
        for lags in (np.array(PAPER_LAGS) * [1, -1, 1], [*PAPER_LAGS, *finding.suggested_lags]):
            assert not model.check(lags, params=ELLIPSE).identifiability.weak


class TestDifferentiability:
    @pytest.mark.parametrize("held", [{}, {"c": 3}, {"c": 2.5, "alpha1": 0.5}, {"phi": 0.3}])
    def test_an_ellipse_needs_no_limit_on_its_exponent(self, held):
        model = get("fractional-anisotropic").fix(**held)
        assert model.check(PAPER_LAGS).differentiability.condition is sp.true
        at = {name: (ELLIPSE | {"alpha1": 0.5})[name] for name in model.param_names}
        assert model.check(PAPER_LAGS, params=at).differentiability.holds

    @pytest.mark.parametrize(
        ("change", "lags"),
        [
            ({"alpha1": 1.5}, ()),
            ({"alpha1": 1}, ((1, 1, 1), (2, 2, 2))),
            ({"alpha1": 0.8, "tau1": 0.7}, ()),
            ({"alpha1": 0.8, "tau1": 0.5}, ((1, 3, 2),)),
        ],
    )
    def test_shifts(self, change, lags):
        params = SCENARIOS["iii"].params | change
        finding = get("axial-shifted").check(PAPER_LAGS, params=params).differentiability
        assert (finding.holds, finding.lags) == (not lags, lags)
        assert finding.parameters == ("alpha1", "tau1") * bool(lags)
        assert bool(finding.condition.subs(params)) == (not lags)

    def test_opposite_signs_avoid_the_kink_for_all_phi(self):
        model, exponents = get("axial-rotated"), {"alpha1": 0.5, "alpha2": 1.5}
        finding = model.check(OPPOSITE, params=exponents).differentiability
        assert (finding.holds, finding.proved) == (True, True)
        assert all(finding.condition.subs(exponents | {"phi": x}) for x in np.linspace(0, 1.57, 5))
        assert (
            model.check([*OPPOSITE, (2, 1, 0)], params=exponents).differentiability.holds is False
        )

    def test_held_exponents_let_the_angle_reach_the_kink(self):
        model = get("axial-rotated").fix(alpha1=0.5, alpha2=1.5)
        assert model.check(OPPOSITE).differentiability.holds is False
        assert model.check(OPPOSITE, params={"phi": 3 * pi / 4}).differentiability.lags == (
            (1, -1, 0),
        )

    def test_where_delta_vanishes_no_exponent_helps(self):
        finding = frozen().check([(2, 1), (1, 0)], params={"v": 2, "a": 2}).differentiability
        assert (finding.holds, finding.lags) == (False, ((2, 1),))
        assert finding.condition == sp.Ne(sp.Symbol("v"), 2)

    @pytest.mark.parametrize(
        ("formula", "holds"),
        [
            ("min(abs(u)/r, 1)", False),
            ("3*min(abs(u)/r, 1) - min(abs(u)/r, 1)**3", True),
            ("Piecewise((abs(u)/r, abs(u) < r), (1, True))", False),
            ("Piecewise((2*abs(u)/r - u**2/r**2, abs(u) < r), (1, True))", True),
            ("Piecewise((1 - sqrt(1 - abs(u)/r), abs(u) < r), (1, True))", False),
            ("1 - max(0, 1 - abs(u)/r)**2", True),
        ],
    )
    def test_pieces_that_meet_at_a_lag(self, formula, holds):
        model = series(formula, r=POSITIVE)
        assert model.check([1, 2], params=[2]).differentiability.holds is holds
        assert model.check([1, 2], params=[1.5]).differentiability.holds is True

    @pytest.mark.parametrize(
        ("name", "shape"), [("matern", "nu1"), ("stable", "alpha1"), ("cauchy", "alpha1")]
    )
    def test_a_kink_inside_a_bounded_model(self, name, shape):
        model, edge = get(name, space=1).time_shifted(), 0.5 if name == "matern" else 1
        at = dict.fromkeys(model.param_names, 1.0)
        assert model.check([(1, 1)], params=at | {shape: edge}).differentiability.holds is False
        assert model.check([(1, 1)], params=at | {shape: edge + 0.1}).differentiability.holds


class TestMixing:
    def test_a_bounded_variogram_is_valid_but_does_not_mix(self):
        report = series("C*(1 - exp(-abs(u)/r))", C=POSITIVE, r=POSITIVE).check([1, 2, 3])
        assert (report.validity.holds, report.mixing.holds, report.mixing.proved) == (
            True,
            False,
            True,
        )
        assert "intervals may be too narrow" in report.mixing.detail

    @pytest.mark.parametrize(
        "name", ["fractional-anisotropic-shifted", "axial-rotated", "nonseparable", "smith"]
    )
    def test_powers_mix_along_all_axes(self, name):
        finding = get(name).check(H1, increasing=("x", "y", "time")).mixing
        assert (finding.holds, finding.proved) == (True, True)

    @pytest.mark.parametrize(
        ("beta", "word"), [(0.1, "like a power"), (0, "more slowly"), (-1, "bounded")]
    )
    def test_the_bridge_from_bounded_to_unbounded(self, beta, word):
        finding = get("schlather-moreva", space=0).check([1], params=[1, 1, 1, beta]).mixing
        assert finding.holds is (beta > 0)
        assert word in finding.detail

    def test_only_the_increasing_axes_count(self):
        model = get("stable", time=False) + get("fractional", space=0)
        answers = [model.check(H1, increasing=a).mixing.holds for a in (None, "u", [0, 2], ())]
        assert answers == [True, True, False, True]

    def test_a_frozen_field_does_not_mix_along_its_path(self):
        at, lags = {"v": 2, "a": 1}, [(1, 0), (2, 0), (1, 1)]
        assert frozen().check(lags, params=at).mixing.holds
        assert frozen().check(lags, params=at, increasing=("h1", "u")).mixing.holds is False
        assert frozen().check(lags).mixing.parameters == ("v",)

    @pytest.mark.parametrize(
        ("formula", "holds"), [("u**2/(1 + abs(u))", True), ("abs(u)/(1 + abs(u))", False)]
    )
    def test_growth_without_a_rule_is_tried(self, formula, holds):
        finding = series(formula).check([1]).mixing
        assert (finding.holds, finding.proved) == (holds, False)


@pytest.mark.parametrize(
    ("function", "fault"),
    [
        (lambda t: np.exp(-t[0] * np.arange(40)), None),
        (lambda t: np.array([[2, t[1]], [t[1], 2]]), None),
        (lambda t: np.ones(3), None),
        (lambda t: np.array([[1, 2 * t[1]], [2 * t[1], 1]]), "not positive definite"),
        (lambda t: np.array([[2, t[1]], [0, 2]]), "not symmetric"),
        (lambda t: np.array([1, t[0] - 0.9]), "not positive definite"),
        (lambda t: np.array([1, 1 + abs(t[1] - 1.1234)]), "not smooth"),
        (lambda t: np.array([1, 1 + abs(t[1] - 1)]), "not smooth"),
        (lambda t: np.array([1, 1 + (t[0] > 1.0321)]), "not smooth"),
        (lambda t: np.array([1, (t[0] - 1.0321) ** -2]), "not bounded"),
        (lambda t: t[5], "cannot be computed"),
    ],
)
def test_weights(function, fault):
    finding = check_weights(function, get("fractional", space=0).domains, np.ones(2))
    assert finding.holds is (fault is None)
    assert (fault or "smooth") in finding.detail


def test_the_report_as_text_html_and_table():
    model = xf.Variogram("C_1*min(abs(u), 1)", {"C_1": POSITIVE}, space=(), name="<i>0<a<2")
    report = model.check([1, 2], weights=lambda params: [1, params["C_1"]])
    assert "mixing: FAILS (proved)" in str(report)
    assert "&lt;i&gt;0&lt;a&lt;2" in report._repr_html_()
    assert report.to_frame()["holds"].to_dict() == {
        "validity": True,
        "identifiability": True,
        "differentiability": True,
        "mixing": False,
        "weights": True,
    }
    assert report.holds is False
    assert str(pickle.loads(pickle.dumps(report))) == str(report)


def test_checks_run_on_threads():
    model = get("axial-shifted").fix(C1=0.123)
    with ThreadPoolExecutor(3) as pool:
        texts = set(pool.map(lambda _: str(model.check(PAPER_LAGS)), range(3)))
    assert texts == {str(model.check(PAPER_LAGS))}


def test_notes_say_only_what_applies_at_the_estimate():
    lags, model = np.array(PAPER_LAGS, dtype=float), get("axial-shifted")
    params = SCENARIOS["iii"].params
    assert notes_at(model, lags, model.read_params(params), (2,)) == []
    (note,) = notes_at(
        model,
        lags,
        model.read_params(params | {"alpha1": 0.8, "tau1": 0.5 + 1e-9}),
        (2,),
    )
    assert note.code == "not-differentiable"
    assert "(1, 3, 2)" in note


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"offsets": []}, "from 1 to 20,000 lags"),
        ({"increasing": ["z"]}, "no axis of the model"),
        ({"params": {"alpha": 1}}, "unknown alpha"),
        ({"weights": [1, 2]}, "must be a function"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(xf.ExtremofitError, match=message):
        get("fractional").check(**options)


def test_a_note_carries_its_code_and_its_advice():
    formula = xf.Variogram("a*b*abs(u)", {"a": "(0, oo)", "b": "(0, oo)"}, space=())
    (note,) = notes_at(formula, np.array([[1.0], [2.0]]), np.ones(2), (0,))
    assert (note.code, note.severity) == ("not-unique", "caution")
    assert note.endswith("No short lag helps; fix 1 of a, b.")
    assert note.worded("command").endswith("--fix 1 of a, b.")
