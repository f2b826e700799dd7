import copy
import json
import math
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import sympy as sp

import extremofit as xf
from extremofit.models import Model, latex
from extremofit.models.evaluation import source

POSITIVE = "(0, oo)"
POWER = {"C": POSITIVE, "a": "(0, 2]"}


def power(**options):
    return xf.Variogram("C*abs(u)**a", POWER, space=(), **options)


def test_text_and_sympy_declare_the_same_model():
    h1, h2, u, C, a, b = sp.symbols("h1 h2 u C a b")
    expr = C * ((1 + sp.sqrt(h1**2 + h2**2 + u**2) ** a) ** b - 1)
    symbolic = xf.Variogram(expr, {C: POSITIVE, a: "(0, 2]", b: sp.Interval.Lopen(0, 1)})
    text = xf.Variogram("C*((1 + norm(h1, h2, u)^a)^b - 1)", POWER | {"b": "(0,1]"})
    assert symbolic == text
    assert hash(symbolic) == hash(text)
    assert symbolic.expr == expr
    assert symbolic.param_names == ("C", "a", "b")
    assert symbolic.delta([(1, 2, 2)], [2, 1, 0.5]) == pytest.approx([2])


def test_symbols_of_one_name_are_one_symbol():
    C, u = sp.Symbol("C", positive=True), sp.Symbol("u", real=True)
    model = xf.Variogram(C * abs(u) + sp.Symbol("C") * u**2, {"C": POSITIVE}, space=())
    assert model.bind(np.array([[2.0]])).value_and_gradient(np.array([1.0]))[1].tolist() == [[6]]
    assert model.gradient[0].subs("u", 2) == 6


@pytest.mark.parametrize(
    "name", ["beta", "gamma", "E", "S", "lambda", "pi", "I", "exp", "v0", "t0"]
)
def test_a_declared_name_is_a_parameter(name):
    model = xf.Variogram(f"{name}*abs(u)", {name: POSITIVE}, space=())
    assert model.delta([2], {name: 3}).tolist() == [6]
    assert pickle.loads(pickle.dumps(model)) == model


def test_a_parameter_does_not_capture_the_constant_of_its_name():
    pi, E, u = sp.symbols("pi E u")
    model = xf.Variogram(
        sp.pi * pi * abs(u) + sp.E * E * u**2, {pi: POSITIVE, E: POSITIVE}, space=()
    )
    assert model.delta([1], [2, 3]) == pytest.approx(2 * math.pi + 3 * math.e)


def test_generated_code_holds_no_text_of_the_user():
    model = xf.Variogram("secret*abs(hidden)", {"secret": POSITIVE}, space=(), time="hidden")
    code = source(model.expr, model.lags, model.param_names)
    assert "secret" not in code
    assert "hidden" not in code


@pytest.mark.parametrize(
    ("given", "text"),
    [
        ("(0,2]", "(0, 2]"),
        (" [0, inf] ", "[0, oo)"),
        ("]0; 1[", "(0, 1)"),
        ("(-∞, 1/4]", "(-oo, 0.25]"),
        ("[1e-3, pi/2)", "[0.001, pi/2)"),
        (sp.Interval.Ropen(1, 2), "[1, 2)"),
        (sp.S.Reals, "(-oo, oo)"),
        ((0, np.inf), "(0, oo)"),
        ([1, 2], "[1, 2]"),
    ],
)
def test_domains(given, text):
    assert str(xf.Variogram("abs(C*u)", {"C": given}, space=()).domains["C"]) == text


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"params": {"a b": POSITIVE}}, "cannot name a parameter"),
        ({"params": ["C", "a"]}, "must map each parameter"),
        ({"params": {"C": POSITIVE}}, "'a' is not declared"),
        ({"params": POWER | {"b": POSITIVE}}, "does not depend on b"),
        ({"params": POWER | {"u": POSITIVE}}, "u is declared twice"),
        ({"params": POWER | {"a": "(2, 0)"}}, "holds no interval"),
        ({"params": POWER | {"a": "positive"}}, "domain of a must be an interval"),
        ({"params": POWER | {"a": "(0, b)"}}, "domain of a must be an interval"),
        ({"params": {f"p{i}": POSITIVE for i in range(41)}}, "may have 40 parameters"),
        ({"expr": "C*a"}, "does not depend on the lag"),
        ({"expr": 3}, "text or a sympy expression"),
        ({"expr": sp.zeta(sp.Symbol("u"))}, "cannot use zeta"),
        ({"expr": sp.Symbol("x")}, "uses x"),
        ({"space": 2}, "must list the names"),
        ({"space": (), "time": None}, "needs an axis"),
        ({"name": "a\x1b[2J"}, "printable"),
    ],
)
def test_bad_declarations(change, message):
    with pytest.raises(xf.ExtremofitError, match=message):
        xf.Variogram(**({"expr": "C*abs(u)**a", "params": POWER} | change))


def test_parameters_by_name_or_position():
    forms = [[2, 0.5], {"a": 0.5, "C": 2}, pd.Series({"a": 0.5, "C": 2}), pd.Series([2, 0.5])]
    forms.append({sp.Symbol("a"): sp.S.Half, "C": np.float32(2)})
    assert [power().delta([4], form).tolist() for form in forms] == [[4]] * 5


def test_offsets_in_a_table_are_read_by_name():
    table = pd.DataFrame({"u": [2], "rho": [0.1], "h2": [4], "h1": [3]})
    assert xf.get_model("fractional").delta(table, [1, 1, 1, 2]).tolist() == [9]


@pytest.mark.parametrize(
    ("offsets", "params", "message"),
    [
        ([1], [1, 2.5], r"a = 2.5 lies outside its domain \(0, 2\]"),
        ([1], [0, 1], "C = 0.0 lies outside"),
        ([1], [np.nan, 1], "C = nan"),
        ([1], [1], "one value for each of C, a"),
        ([1], {"C": 1, "b": 1}, "lacks a and has the unknown b"),
        ([1], {"C": "1", "a": 1}, "real numbers"),
        ([(1, 2)], [1, 1], r"1 column \(u\)"),
        ([1, np.inf], [1, 1], "row 1"),
        ([1j], [1, 1], "real numbers"),
    ],
)
def test_bad_arguments(offsets, params, message):
    with pytest.raises(xf.ExtremofitError, match=message):
        power().delta(offsets, params)


def test_a_model_cannot_be_changed():
    model = power()
    with pytest.raises(AttributeError):
        model.param_names = ()
    with pytest.raises(TypeError):
        model.domains["a"] = None
    assert copy.deepcopy(model) == model


def test_stored_form_keeps_everything():
    model = xf.get_model("fractional-anisotropic-shifted").fix(alpha2=0.1 + 0.2)
    back = Model.from_dict(json.loads(json.dumps(model.to_dict(), sort_keys=True)))
    assert back == model
    assert (back.param_names, back.fixed) == (model.param_names, {"alpha2": 0.1 + 0.2})
    assert back.domains["phi"].period == math.pi
    assert back.expr == model.expr


@pytest.mark.parametrize(
    "damage",
    [
        {"formula": None},
        {"kind": "x"},
        {"params": 1},
        {"param_names": ["C"]},
        {"fixed": {"b": "x"}},
    ],
)
def test_a_damaged_stored_form_is_refused(damage):
    with pytest.raises(xf.ExtremofitError):
        Model.from_dict(power().to_dict() | damage)


def test_a_pickled_model_works_in_a_new_process():
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer).delta([4], [2, 0.5])[0])"
    done = subprocess.run(
        [sys.executable, "-c", code], input=pickle.dumps(power()), capture_output=True, check=True
    )
    assert float(done.stdout) == 4


def test_names_stay_text_in_a_notebook():
    params = {"C_1": POSITIVE, "my_long_name": "(0, 2]"}
    model = xf.Variogram("C_1*abs(u)**my_long_name", params, name="<b>$x$</b>", source="0<a<2")
    page = model._repr_html_()
    assert "<b>" not in page
    assert "$x$" not in page
    assert "0&lt;a&lt;2" in page
    assert ">C_1</th>" in page
    assert latex(model.expr) == r"C_{1}\,\left|{u}\right|^{\mathrm{my\_long\_name}}"
    assert r"\alpha_{1}" in xf.get_model("fractional")._repr_html_()


def test_a_formula_is_a_value():
    formula = xf.get_model("fractional").fix(alpha1=1)
    copy = pickle.loads(pickle.dumps(formula))
    assert (copy, hash(copy), copy.fixed) == (formula, hash(formula), {"alpha1": 1})
    assert copy != formula.fix(alpha2=1)
    with pytest.raises(AttributeError):
        formula.domains = {}


@pytest.mark.parametrize("cls", [xf.Variogram, xf.ExtremogramModel])
def test_a_pickle_holds_the_saved_form_and_names_no_class(cls):
    model = cls("a**abs(u)*b", {"a": "(0, 1)", "b": "(0, 1]"}, space=()).fix(b=1)
    stored = pickle.dumps(model)
    assert b"extremofit.models" not in stored
    copy = pickle.loads(stored)
    assert (type(copy), copy, copy.fixed) == (cls, model, {"b": 1})


def test_a_transform_keeps_a_subclass_with_its_own_constructor():
    class Power(xf.Variogram):
        def __init__(self):
            super().__init__("C*abs(u)**a", {"C": "(0, oo)", "a": "(0, 2]"}, space=())

    model = Power().fix(a=1) + Power()
    assert type(model) is Power
    assert model.delta([4], {"C": 1, "C_2": 3, "a_2": 0.5}).tolist() == [10]


@pytest.mark.parametrize("ends", [(1e-200, 1), (0, sys.float_info.max)])
def test_a_domain_with_an_extreme_end_can_be_saved(ends):
    model = xf.Variogram("C*abs(u)", {"C": ends})
    copy = pickle.loads(pickle.dumps(model))
    assert (copy.domains["C"].low, copy.domains["C"].high) == ends
