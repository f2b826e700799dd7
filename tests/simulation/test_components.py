"""The Gaussian fields behind a plan. They are linear in their noise, so the checks are exact."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import extremofit as xf
from extremofit.models import Term, additive_terms
from extremofit.simulation.gaussian import intrinsic
from extremofit.simulation.max_stable import approximate, brown_resnick, components
from extremofit.simulation.sampler import SimulationSites
from tests.simulation import truth
from tests.simulation.cases import (
    AXIAL,
    BOUNDED,
    CASES,
    DRIFT,
    FRACTIONAL,
    NON_SEPARABLE,
    STATIONS,
    Case,
)


class Impulse:
    """Stands in for the normal numbers: all are zero but one."""

    def __init__(self, index):
        self.index, self.used = index, 0

    def draw(self, *shape):
        first, self.used = self.used, self.used + math.prod(shape)
        return (np.arange(first, self.used) == self.index).astype(float).reshape(shape)


def sampled_gaps(sampler, width, nodes):
    """The semivariogram of a sampler's fields, from its response to each normal number."""
    counter = Impulse(-1)
    sampler(counter, np.empty((2, width)))
    responses = np.empty((counter.used, 2, width))
    for index, response in enumerate(responses):
        sampler(Impulse(index), response)
    one, other = (responses[..., nodes] - responses[..., nodes[:1]]).transpose(1, 0, 2)
    covariance = one.T @ one
    tolerance = 1e-10 * covariance.max()
    np.testing.assert_allclose(other.T @ other, covariance, atol=tolerance)
    np.testing.assert_allclose(one.T @ other, 0, atol=tolerance, err_msg="rows are dependent")
    return (covariance.diagonal() + covariance.diagonal()[:, None]) / 2 - covariance


def build(case, method="exact"):
    """The components, each with its node at every observed site, and the error in chi."""
    sites = SimulationSites.of(case.layout, case.steps, case.observed)
    terms = additive_terms(case.model, case.theta)
    parts, error = brown_resnick.ComponentPlan(terms, sites, method).completed(whole=True)
    nodes = [case.flatten(np.broadcast_to(part.nodes, sites.shape)[None])[0] for part in parts]
    return list(zip(parts, nodes, strict=True)), error


def tabled_gaps(parts):
    return sum(np.array([part.gaps(node)[nodes] for node in nodes]) for part, nodes in parts)


def assert_exact(case, sampler=None):
    parts, error = build(case)
    wanted = case.gaps()
    sampled = sum(sampled_gaps(part.sampler, part.count, nodes) for part, nodes in parts)
    assert error == 0
    assert sampler is None or sampler in {part.sampler.func for part, _ in parts}
    np.testing.assert_allclose(tabled_gaps(parts), wanted, atol=1e-9 * wanted.max())
    np.testing.assert_allclose(sampled, wanted, atol=1e-9 * wanted.max())


@pytest.mark.parametrize("name", CASES)
def test_tables_and_samplers_have_the_models_variogram(name):
    assert_exact(CASES[name])


@given(
    model=st.sampled_from(["axial-shifted", "fractional-shifted"]),
    alpha=st.sampled_from([0.7, 1, 1.6, 2]),
    tau=st.tuples(*[st.sampled_from([0, 1, -2, 0.5, -0.25, 0.3183])] * 2),
    shape=st.tuples(*[st.integers(1, 4)] * 2),
    steps=st.sets(st.integers(1, 9), max_size=3),
    spacing=st.sampled_from([(1.0, 1.0), (0.5, 2.0)]),
)
def test_any_small_grid(model, alpha, tau, shape, steps, spacing):
    params = (AXIAL if model == "axial-shifted" else FRACTIONAL) | {"alpha1": alpha}
    params |= {"tau1": tau[0], "tau2": tau[1]}
    assert_exact(Case(model, params, shape, [0, *sorted(steps)], spacing=spacing))


@pytest.mark.parametrize("shape", [(13, 11), (12, 11)])
@pytest.mark.parametrize("alpha", [0.9, 2 - 1e-14])
def test_even_and_odd_halves(shape, alpha):
    assert_exact(Case("fractional", [0.3, alpha], shape), intrinsic.fill_mirrored)


@pytest.mark.parametrize(
    ("case", "mirrors"),
    [
        (Case("fractional", [0.3, 0.9], (23, 24), spacing=(1.0, 0.6)), 2),
        (Case("fractional", [0.3, 2 - 1e-14], (24, 23)), 2),
        (Case("fractional-anisotropic", [0.3, 1.4, 2, 0.5], (23, 23)), 1),
    ],
)
def test_a_rectangle_has_two_mirrors_unless_the_model_is_turned(case, mirrors):
    assert_exact(case, intrinsic.fill_mirrored)
    sampler = case.plan().components[1].sampler
    assert (sampler.args[0][1].func is intrinsic.fill_mirrored) == (mirrors == 2)


@pytest.mark.parametrize(
    "case",
    [
        Case("fractional", [0.3, 0.9], (7, 5)),
        Case("fractional", [0.3, 1.9], (4, 5), spacing=(1.0, 0.6)),
        Case("fractional", [0.3, 0.9], (3, 3, 2)),
        Case("fractional-anisotropic", [0.3, 1.4, 2, 0.5], (5, 4)),
        Case("fractional-shifted", FRACTIONAL | {"tau1": 1, "tau2": -0.5}, (3, 3), range(3)),
        Case(BOUNDED, [2, 1], (6, 5)),
    ],
)
def test_boxes_by_fft(case, monkeypatch):
    monkeypatch.setattr(components, "MAX_NODES", 10)
    assert_exact(case, intrinsic.fill_box)


@pytest.mark.parametrize("alpha", [0.2, 1, 1.5, 1.99])
def test_lines_by_fft(alpha):
    sampler = intrinsic.embed_line(lambda y: np.abs(y[:, 0]) ** alpha, np.array([[0.5]]), 37)
    nodes = np.arange(37)
    wanted = np.abs(0.5 * (nodes - nodes[:, None])) ** alpha
    np.testing.assert_allclose(sampled_gaps(sampler, 37, nodes), wanted, atol=1e-9)


def test_an_embedding_that_would_be_wrong_is_not_used():
    assert intrinsic.embed_line(lambda y: 1 - np.cos(y[:, 0]), np.eye(1), 50) is None
    assert intrinsic.embed_box(lambda y: 1 - np.cos(y @ [1, 0.3]), np.eye(2), (9, 9)) is None


def test_a_function_that_is_no_variogram_is_refused_on_its_sites():
    case = CASES["space alone"]
    cubic = Term(np.eye(2), lambda y: np.linalg.norm(y, axis=1) ** 2.05, None)
    with pytest.raises(xf.ExtremofitError, match="not a valid variogram"):
        components.space_components(cubic, SimulationSites.of(case.layout, case.steps, None))


def test_the_papers_scenarios_live_on_few_nodes():
    first = Case("fractional", FRACTIONAL, (15, 15), range(300)).plan()
    third = Case("axial-shifted", AXIAL | {"tau1": 1, "tau2": 1}, (40, 40), range(40)).plan()
    assert [part.count for part in first.components] == [300, 225]
    assert [part.count for part in third.components] == [40, 79, 79]


def test_long_records_need_no_table_of_all_pairs():
    plan = Case("fractional", FRACTIONAL | {"alpha2": 0.4}, (2, 2), range(50_000)).plan()
    assert plan.terms.tables.size < 3 * 50_000


def test_the_floor_and_the_window_together_risk_less_than_1e_12():
    case = Case("fractional", FRACTIONAL | {"alpha2": 1.3}, (2, 1), range(300))
    plan = case.plan()
    reach, floor = plan.components[0].after, components.floor_level(plan.sites)
    times = truth.points_of(case.layout, case.steps)[:, -1]
    cut = np.abs(times - times[:, None]) > reach
    assert 0 < reach < 149
    assert len(times) * np.exp(-1 / floor) + truth.chi(case.gaps()[cut]).sum() / floor < 1e-12


SHOWERS = {"C1": 0.3, "C2": 0.1, "alpha1": 0.93, "alpha2": 1}


@pytest.mark.parametrize(
    "case",
    [
        Case("fractional-shifted", SHOWERS | DRIFT, (6, 5), range(6)),
        Case("fractional-shifted", SHOWERS | DRIFT | {"C2": 2}, (2, 2), range(120)),
        Case("fractional-shifted", SHOWERS | DRIFT, STATIONS, [0, 1, 2, 7, 8]),
        Case("axial-shifted", AXIAL | DRIFT, (4, 4), range(6)),
        Case(NON_SEPARABLE, [1, 1.5, 0.7], STATIONS, range(8)),
    ],
    ids=["grid", "long record", "stations", "axial", "non-separable"],
)
def test_the_reported_error_is_the_largest_between_any_two_sites(case, monkeypatch):
    monkeypatch.setattr(components, "MAX_NODES", 10)
    monkeypatch.setattr(components, "MAX_BOX", 0)
    parts, reported = build(case, "approximate")
    largest = np.abs(truth.chi(tabled_gaps(parts)) - truth.chi(case.gaps())).max()
    assert 0 < largest <= reported + 1e-9 <= 0.005
    if len(case.steps) == case.steps[-1] + 1:  # with gaps, some measured lags do not occur
        assert reported <= max(largest + 1e-9, 3e-4)


@pytest.mark.parametrize("steps", [4, 120], ids=["line", "circle"])
def test_ridges_are_sampled_with_the_variogram_of_their_tables(steps, monkeypatch):
    monkeypatch.setattr(components, "MAX_NODES", 3)
    monkeypatch.setattr(approximate, "_EFFORTS", ((2, 32),))
    case = Case("fractional-shifted", SHOWERS | DRIFT | {"C2": 2}, (2, 2), range(steps))
    with pytest.warns(xf.ExtremofitWarning, match=r"off by up to 0\.\d+ in chi"):
        parts, _ = build(case, "approximate")
    assert len(parts) == 3
    for part, nodes in parts[1:]:
        assert (part.count == len(part.sampler.args[0])) == (steps == 120)
        sampled = sampled_gaps(part.sampler, part.count, nodes)
        np.testing.assert_allclose(sampled, tabled_gaps([(part, nodes)]), atol=1e-9)
