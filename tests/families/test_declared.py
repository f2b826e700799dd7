"""A user's own family: declared, checked, registered, fitted and saved."""

import json
import pickle
from html import unescape

import numpy as np
import pytest
import sympy as sp
from scipy.special import erf, erfc

import extremofit as xf
from extremofit.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::extremofit.ExtremofitWarning")

POWER = "p**(a*erf(sqrt(delta)/2))"
INVERTED = "p**erf(sqrt(delta)/2)"
MAX_STABLE = "(2*p - 1 + (1 - p)**(1 + erf(sqrt(delta)/2)))/p"
MINE = xf.Family(POWER, {"a": "(0, 1]"}, name="mine")
DELTA = np.array([0.1, 1.0, 7.0])


@pytest.fixture(scope="module")
def series():
    return xf.simulate("fractional", [0.5, 1], shape=(4000,), rng=1)


@pytest.fixture(scope="module")
def emp(series):
    return xf.empirical_extremogram(series, [1, 2, 3, 4, 6], quantile=0.9)


def test_text_and_sympy_declare_the_same_family():
    p, delta, a = sp.symbols("p delta a", positive=True)
    same = xf.Family(
        p ** (a * sp.erf(sp.sqrt(delta) / 2)), {a: sp.Interval.Lopen(0, 1)}, name="mine"
    )
    assert {same, pickle.loads(pickle.dumps(MINE)), eval(repr(MINE), {"Family": xf.Family})} == {
        MINE
    }
    assert MINE.chi(DELTA, 0.01, [0.5]) == pytest.approx(0.01 ** (0.5 * erf(DELTA**0.5 / 2)))
    assert xf.Family(POWER, {"a": "(0, 0.9]"}, name="mine") != MINE
    with pytest.raises(AttributeError, match="cannot be changed"):
        MINE.name = "other"


def test_a_users_text_stays_text_in_html():
    family = xf.Family(INVERTED, name="<b>", description="<script>")
    assert "<b>" not in family.check()._repr_html_()
    assert "<script>" not in family._repr_html_()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: xf.Family("p**b*exp(-delta)"), "'b' is not declared; the variables"),
        (lambda: xf.Family("p"), "does not depend on delta"),
        (lambda: xf.Family(INVERTED, {"a": "(0, 1)"}), "does not depend on a"),
        (lambda: xf.Family(INVERTED, {"p": "(0, 1)"}), "declared twice"),
        (lambda: xf.Family("__import__('os')"), "none of the functions"),
        (lambda: xf.Family("delta+" * 1000 + "p"), "the limit is 4,000"),
        (lambda: xf.Family(INVERTED, limit="p"), "cannot depend on p"),
        (lambda: MINE.fix(b=1), "free parameters of 'mine' are a"),
        (lambda: MINE.fix(a=2), "outside its domain"),
        (lambda: xf.Family(POWER, {"a": "[0, 1]"}, limit="0**(1/a)").fix(a=0), "cannot fix a"),
        (lambda: MINE.chi(1, 0.1), "one value for each of a"),
        (lambda: MINE.chi(-1, 0.1, [1]), "delta must be at least 0"),
        (lambda: MINE.chi(1, 1, [1]), "below 1"),
        (lambda: MINE.chi([1, 2], [0.1, 0.2, 0.3], [1]), "do not broadcast"),
        (lambda: xf.get_family("gausian"), "gaussian"),
        (lambda: xf.get_family(3), "a name, a .toml file or a Family"),
        (lambda: xf.unregister("gaussian"), "nothing is registered"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(xf.ExtremofitError, match=message):
        call()


def test_a_held_parameter_leaves_the_formula_and_the_rest_stays():
    assert (MINE.fix(a=1).formula, dict(MINE.fix(a=1).fixed)) == (INVERTED, {"a": 1})
    whole = xf.get_family("extremal-t")
    schlather = pickle.loads(pickle.dumps(whole.fix(nu=1)))
    assert schlather.offers == whole.offers == ("pairs", "many points", "simulation")
    assert schlather.chi(DELTA, 0) == pytest.approx(1 - np.sqrt((1 - np.exp(-DELTA)) / 2))


@pytest.mark.parametrize(
    ("formula", "params", "rule"),
    [
        (f"0.9*{INVERTED}", {}, "must be 1 at delta = 0"),
        (POWER, {"a": "[-0.01, 1]"}, "at most 1"),
        ("1 - delta", {}, "at least 0"),
        ("sqrt(1 - delta)", {}, "finite value"),
        ("p**(sin(delta)**2)", {}, "must fall with delta"),
        ("exp(-100*delta*p)", {}, "p chi must grow with p"),
        ("Piecewise((1, p > 0.1), (exp(-delta), True))", {}, "either site"),
    ],
)
def test_an_invalid_family_is_refused_with_a_counterexample(formula, params, rule, series, emp):
    family = xf.Family(formula, params, name="bad")
    found = family.check().validity
    assert found.holds is False
    assert rule in found.detail
    ((delta, p),), at = found.counterexample.points, found.counterexample.params
    value = family.expr.subs({"delta": delta, "p": p, **at})
    expected = float(value) if value.is_real else np.nan
    assert found.counterexample.value == pytest.approx(expected, nan_ok=True)
    for use in (xf.register, lambda f: xf.fit(series, family=f), lambda f: xf.GLSE(emp, family=f)):
        with pytest.raises(xf.ExtremofitError, match=f"'bad' is not valid.*{rule}"):
            use(family)


def test_a_family_for_high_levels_is_refused_only_at_low_ones(series, emp):
    pareto = xf.Family("erfc(sqrt(delta)/2)")
    report = pareto.check()
    assert (report.validity.holds, report.low_levels.holds) == (True, False)
    assert xf.fit(emp, family=pareto).converged
    with pytest.raises(xf.ExtremofitError, match="thresholds this low"):
        xf.fit(series, family=pareto, quantile=0.3)


@pytest.mark.parametrize(
    ("formula", "params", "max_stable", "dependent", "at", "limit"),
    [
        (MAX_STABLE, {}, True, True, [], erfc(DELTA**0.5 / 2)),
        ("erfc(sqrt(delta)/2)", {}, False, True, [], erfc(DELTA**0.5 / 2)),
        (POWER, {"a": "(0, 1]"}, False, False, [1e-4], 0),
        (POWER, {"a": "[0, 1]"}, False, None, [0], 1),
        ("1/(1 + delta*(-log(p))**a)", {"a": "[0, 1]"}, False, None, [0.01], 0),
        ("1 - 2*owens_t(normal_quantile(p), sqrt(tanh(delta/2)))/p", {}, False, False, [], 0),
    ],
)
def test_the_limit_is_derived(formula, params, max_stable, dependent, at, limit):
    family = xf.Family(formula, params)
    assert (family.max_stable, family.check().limit.dependent) == (max_stable, dependent)
    assert family.chi(DELTA, 0, at) == pytest.approx(limit)
    assert family.chi(0, 0, at) == 1


def test_a_mixture_is_max_stable_only_at_one_end_and_its_limit_has_a_slope_at_the_other():
    mixture = xf.Family(f"w*{MAX_STABLE} + (1 - w)*{INVERTED}", {"w": "[0, 1]"})
    assert [f.max_stable for f in (mixture, mixture.fix(w=0.999), mixture.fix(w=1))] == [0, 0, 1]
    slopes = xf.get_model("fractional", space=0).jacobian(DELTA, [1, 1, 0], family=mixture)
    assert slopes[:, 2] == pytest.approx(erfc(DELTA**0.5 / 2))


def test_a_limit_that_cannot_be_derived_is_refused_until_it_is_declared(emp, tmp_path):
    built_in = xf.get_family("scaled-gaussian")
    copy = xf.Family(built_in.formula, built_in.domains)
    assert copy.check().limit.holds is None
    with pytest.raises(xf.ExtremofitError, match="limit="):
        copy.chi(1, 0, [0])
    xf.fit(emp, family=copy.fix(kappa=0)).report(tmp_path / "needs no limit.html")
    declared = xf.Family(built_in.formula, built_in.domains, limit=built_in.check().limit.formula)
    assert declared.chi(DELTA, 0, [0]) == pytest.approx(erfc(DELTA**0.5 / 2))
    assert "declared limit 0" in xf.Family(MAX_STABLE, limit=0).check().validity.detail


@pytest.mark.parametrize(
    ("family", "need_levels", "lost"),
    [
        (MINE, (), ()),
        (xf.get_family("scaled-gaussian"), ("kappa",), ()),
        (xf.Family("p**tanh(delta*(-log(p))**b)", {"b": "(0, 1)"}, limit=0), ("b",), ()),
        (xf.Family("p**(a*tanh(c*delta))", {"a": "(0, 1)", "c": "(0, oo)"}), ("c",), ("c",)),
    ],
)
def test_the_parameters_that_mimic_the_scale_of_delta(family, need_levels, lost):
    found = family.check().identifiability
    assert (found.need_levels, found.parameters, found.holds) == (need_levels, lost, not lost)


def test_conformance_finds_a_formula_that_loses_its_digits():
    assert "down to p = 1e-09" in xf.check_conformance(MINE)["accuracy"]
    with pytest.raises(xf.ExtremofitError, match=r"accuracy: .* loses its digits"):
        xf.check_conformance(xf.Family("p**(log(exp(erf(sqrt(delta)/2)*p**2))/p**2)"))


@pytest.mark.parametrize(
    ("formula", "name"), [(INVERTED, "inverted-brown-resnick"), (MAX_STABLE, "brown-resnick")]
)
@pytest.mark.parametrize("sets", [{}, {"A": (2, np.inf), "B": (2, np.inf)}])
def test_a_formula_fits_as_the_hand_written_family_does(formula, name, sets, series):
    emp = xf.empirical_extremogram(series, [1, 2, 3, 4], quantile=0.8, **sets)
    ours, theirs = xf.fit(emp, family=xf.Family(formula)), xf.fit(emp, family=name)
    assert ours.params.to_numpy() == pytest.approx(theirs.params.to_numpy(), rel=1e-5)
    assert ours.predict(quantile=0.999) == pytest.approx(theirs.predict(quantile=0.999), rel=1e-5)


def test_what_a_formula_does_not_give_is_refused(series, emp):
    res = xf.fit(emp, family=MINE)
    other_sets = xf.empirical_extremogram(series, [1, 2, 3], quantile=0.8, B=(1, 2))
    for call, message in [
        (lambda: res.simulate(shape=(10,)), "needs a sampler"),
        (lambda: xf.fit(emp, family=MINE, cov_type="bootstrap"), "needs a sampler"),
        (lambda: res.joint_chance(times=[0, 1, 2], quantile=0.99), "distribution of many points"),
        (lambda: xf.fit(other_sets, family=MINE), r"A = B = \(a, inf\) alone"),
    ]:
        with pytest.raises(xf.ExtremofitError, match=message):
            call()


@pytest.mark.parametrize(
    "family",
    [MINE, xf.Family(INVERTED, name="brown-resnick"), xf.get_family("extremal-t").fix(nu=9)],
    ids=["own", "namesake", "held"],
)
def test_a_fit_keeps_its_family_without_registration(family, emp, tmp_path):
    res = xf.fit(emp, family=family)
    res.save(tmp_path / "fit.json")
    assert json.loads(res.to_json())["family"] == family.name
    unpickled, estimator = pickle.loads(pickle.dumps((res, res.model)))
    res.report(tmp_path / "fit.html")
    page = unescape((tmp_path / "fit.html").read_text("utf-8"))
    script = {"xf": xf}
    exec(page[page.index("family = xf.") : page.index("\n# 4,000")], script)
    assert script["family"] == family
    for copy in (xf.load(tmp_path / "fit.json"), unpickled, estimator.fit()):
        assert (copy.family, copy.declared_family) == (family.name, family)
        assert copy.declared_family.offers == family.offers
        assert copy.predict(quantile=0.999) == pytest.approx(res.predict(quantile=0.999))


def test_a_name_can_be_given_replaced_and_taken_back(emp, tmp_path):
    old = json.loads(xf.fit(emp).to_json())
    del old["declared_family"], old["params_raw"]  # as the first release wrote it
    (tmp_path / "old.json").write_text(json.dumps(old))
    with pytest.raises(xf.ExtremofitError, match="is taken"):
        xf.register(MINE, name="brown-resnick")
    xf.register(MINE, name="brown-resnick", replace=True)
    try:
        assert xf.list_families().loc["brown-resnick", "origin"] == "registered"
        assert "a" in xf.fit(emp, family="brown-resnick").params
        assert xf.load(tmp_path / "old.json").declared_family.max_stable
    finally:
        xf.unregister("brown-resnick")
    assert xf.get_family("brown-resnick").max_stable


def test_a_renamed_built_in_keeps_its_sampler():
    xf.register(xf.get_family("extremal-t").fix(nu=1), name="schlather")
    family = xf.get_family("schlather")
    xf.unregister("schlather")
    assert "simulation" in pickle.loads(pickle.dumps(family)).offers


def test_a_study_reports_the_familys_parameters():
    options = {"shape": (1000,), "reps": 2, "rng": 1, "quantile": 0.8, "lags": [1, 2, 3, 5]}
    study = xf.monte_carlo("fractional", [0.5, 1], fit_family=MINE, **options)
    assert list(study.table.index) == ["C1", "alpha1", "a"]


def test_files_and_the_command(emp, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    emp.save("counts.json")
    text = f'format = 1\nkind = "family"\nformula = "{POWER}"\n[params]\na = "(0, 1]"\n'
    (tmp_path / "mine.toml").write_text(text)
    (tmp_path / "bad.toml").write_text('format = 1\nformula = "1 - delta"\n')
    assert xf.get_family(tmp_path / "mine.toml") == MINE
    assert xf.check_conformance("mine.toml").name == "mine"
    for command, status, shown in [
        ("families", 0, "scaled-gaussian (kappa)"),
        ("families mine.toml", 0, POWER),
        ("families mine.toml --check", 0, "asymptotic independence"),
        ("families bad.toml --check", 1, "validity: FAILS"),
        ("families --check", 2, "needs the name of a family"),
        ("fit counts.json --family mine.toml --fix a=1,alpha1=1", 0, "mine, holding a = 1"),
        ("fit counts.json --family inverted-brown-resnick", 0, "Inverted"),
        ("fit counts.json --family bad.toml", 2, "not valid"),
        ("fit counts.json --model mine.toml", 2, "holds a family"),
        ("fit counts.json --family mine.toml --save mine.toml", 2, "overwritten"),
    ]:
        assert main(command.split()) == status, command
        assert shown in "".join(capsys.readouterr()), command
