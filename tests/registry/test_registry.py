from dataclasses import dataclass

import numpy as np
import pytest

import extremofit as xf
from extremofit.models import at_places
from extremofit.models.checks.validity import validity
from extremofit.models.evaluation import compile_expression
from extremofit.registry.catalogue import CATALOGUE, structured_model, with_nugget

POSITIVE = "(0, oo)"


def linear(name="mine", **axes):
    return xf.Variogram("C*abs(u)", {"C": POSITIVE}, name=name, **axes)


@pytest.mark.parametrize(
    ("name", "params"),
    [
        ("fractional", "C1 C2 alpha1 alpha2"),
        ("fractional-anisotropic", "C1 C2 alpha1 alpha2 c phi"),
        ("axial", "C1 C2 C3 alpha1 alpha2 alpha3"),
        ("axial-rotated", "C1 C2 C3 alpha1 alpha2 alpha3 phi"),
        ("axial-shifted", "C1 C2 C3 alpha1 alpha2 alpha3 tau1 tau2"),
        ("fractional-shifted", "C1 C2 alpha1 alpha2 tau1 tau2"),
        ("fractional-anisotropic-shifted", "C1 C2 alpha1 alpha2 c phi tau1 tau2"),
    ],
)
def test_the_papers_models(name, params):
    model = xf.get_model(name, space=2, time=True)
    assert (model.name, model.param_names) == (name, tuple(params.split()))


@pytest.mark.parametrize("name", CATALOGUE)
def test_every_built_in_conforms(name):
    claim = "tests it on its own" if name == "river" else "conditionally negative definite"
    assert claim in xf.check_conformance(name)["validity"]


@pytest.mark.parametrize("name", CATALOGUE)
def test_every_built_in_is_proved_on_the_axes_that_it_claims(name):
    for space, time in [(0, True), (1, False), (1, True), (3, False), (4, True)]:
        if CATALOGUE[name].supports(space, time):
            model = xf.get_model(name, space=space, time=time)
            assert (len(model.space), model.time is not None) == (space, time)
            assert validity(model).proved or name == "river"  # which depends on the network
        else:
            with pytest.raises(xf.ExtremofitError, match="is for"):
                xf.get_model(name, space=space, time=time)


@pytest.mark.parametrize(
    ("name", "params", "delta"),
    [
        ("fractional", [2, 0.5], 2 * 5**0.5),
        ("schlather-moreva", [2, 5, 0.7, -3], 2),
        ("de-wijs", [2, 1, 2], 2 * np.log(26)),
        ("stable", [2, 10, 2], 2 * (1 - np.exp(-0.25))),
        ("cauchy", [2, 1, 2, 1], 2 * (1 - 26**-0.5)),
        ("matern", [2, 5, 1.5], 2 * (1 - 2 / np.e)),
        ("spherical", [2, 10], 2 * (0.75 - 0.0625)),
        ("smith", [1, 2, 0.5], [3, 4] @ np.linalg.solve([[1, 1], [1, 4]], [3, 4]) / 2),
        ("nugget", [2], 2),
    ],
)
def test_closed_forms(name, params, delta):
    model = xf.get_model(name, time=False)
    assert model.delta([(3, 4), (0, 0)], params) == pytest.approx([delta, 0])


def test_closed_forms_in_space_and_time():
    lag = [(3, 4, 3)]
    assert xf.get_model("nonseparable").delta(lag, [2, 2, 1, 1, 0.5]) == pytest.approx([4])
    truth = 2 * (1 - np.exp(-5 / 4**0.25) / 4)
    assert xf.get_model("gneiting").delta(lag, [2, 1, 1, 1, 1, 0.5]) == pytest.approx([truth])


def test_listing_compiles_nothing():
    before = compile_expression.cache_info()
    table = xf.list_models()
    assert compile_expression.cache_info() == before
    assert table.index.name == "name"
    assert (table.loc[list(CATALOGUE)] != "").all(axis=None)


def test_register():
    model = linear(space=())
    assert xf.register(model) is model
    assert xf.get_model("mine") == model
    assert xf.list_models().loc["mine", "origin"] == "registered"
    for taken in ("mine", "fractional"):
        with pytest.raises(xf.ExtremofitError, match="replace=True"):
            xf.register(linear(taken))
        xf.register(linear(taken), replace=True)
        assert xf.get_model(taken) == linear(taken)


def test_register_a_function_of_the_axes():
    def rough(space, time):
        axes = {"space": space, "time": time}
        return xf.get_model("fractional", **axes) + xf.get_model("nugget", **axes)

    xf.register(rough, name="rough")
    model = xf.get_model("rough", space=0, time=True)
    assert (model.name, model.param_names) == ("rough", ("C1", "alpha1", "nugget"))
    assert xf.get_model("rough", space=0, time=True) is model


def test_a_function_of_the_axes_needs_no_hash():
    @dataclass
    class Maker:
        name: str

        def __call__(self, space, time):
            return xf.get_model(self.name, space=space, time=time)

    xf.register(Maker("axial"), name="made")
    assert xf.get_model("made").formula == xf.get_model("axial").formula


def test_autofit_combines_the_built_ins_whatever_is_registered():
    xf.register(linear("fractional", space=()), replace=True)
    xf.register(linear("nugget", space=()), replace=True)
    structured_model.cache_clear()
    model = structured_model(0, True, frozenset(["nugget"]))
    assert model.param_names == ("C1", "alpha1", "nugget")


def test_a_nugget_is_added_on_the_models_own_stations():
    for heights in ([1.0, 2.0], [5.0, 7.0]):
        given = {"elevation": np.array(heights)}
        model = at_places(xf.get_model("height"), np.eye(2), ["a", "b"], given)
        assert with_nugget(model).network.columns["elevation"].tolist() == heights


def test_a_refuted_model_is_not_registered():
    with pytest.raises(xf.ExtremofitError, match="Narrow the domain of a"):
        xf.register(xf.Variogram("abs(u)**a", {"a": "(0, 3]"}, space=(), name="steep"))
    assert "steep" not in xf.list_models().index


def test_only_unused_axes_are_dropped():
    assert xf.get_model(linear(), space=0, time=True).space == ()
    for model, space, time in [
        (linear(), 2, False),
        (linear(space=()), 2, True),
        (xf.get_model("axial"), 0, True),
    ]:
        with pytest.raises(xf.ExtremofitError, match="declare it with space="):
            xf.get_model(model, space=space, time=time)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: xf.get_model("Fractional_shifted"), "did you mean 'fractional-shifted'"),
        (lambda: xf.get_model(3), "must be a name"),
        (lambda: xf.get_model("axial", space=9), "from 0 to 8"),
        (lambda: xf.get_model("axial", time="u"), "True or False"),
        (lambda: xf.get_model("axial", space=0, time=False), "needs an axis"),
        (lambda: xf.register(linear(None)), "needs a name"),
        (lambda: xf.register(linear("a.toml")), "needs a name"),
        (lambda: xf.register(linear(), name="x" * 201), "up to 200 characters"),
        (lambda: xf.register(xf.get_family("gaussian"), name="x" * 201), "up to 200 characters"),
        (lambda: xf.register(linear(), name=" my  own"), "pass name='my own'"),
        (lambda: xf.get_model("~no such user/a.toml"), "cannot read the model file"),
        (lambda: xf.register("C*abs(u)"), "register takes"),
        (lambda: xf.register(lambda space, time: 1, name="x"), "not a model"),
        (lambda: xf.register(lambda space, time: 1 / 0, name="x"), "'x', in .*ZeroDivisionError"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(xf.ExtremofitError, match=message):
        call()


@pytest.mark.parametrize(
    ("formula", "failure"),
    [
        ("a*abs(u)**(3*b)", "validity"),
        ("a*b*abs(u)", "identifiability"),
        ("Piecewise((a*abs(u)**b, abs(u) < 500))", "finite"),
        ("a*(atan(1 + 1e-13*abs(u)**b) - pi/4)", "accuracy"),
    ],
)
def test_conformance_fails_when_it_should(formula, failure):
    with pytest.raises(xf.ExtremofitError, match=f"  {failure}: "):
        xf.check_conformance(xf.Variogram(formula, {"a": POSITIVE, "b": "(0, 1]"}, space=()))
