"""The sweep's short cuts against brute force, function by function, on fields where they bite."""

import numpy as np
import pytest

from extremofit.simulation.max_stable import brown_resnick, extremal_functions
from extremofit.simulation.max_stable.components import floor_level
from tests.simulation import truth
from tests.simulation.cases import AXIAL, DRIFT, FRACTIONAL, Case, draw

pytestmark = pytest.mark.slow  # the inner kernels are called from Python, and so compiled afresh


@pytest.mark.parametrize(
    "case",
    [
        Case("axial-shifted", AXIAL | {"tau1": 1, "tau2": 1}, (16, 12), range(25)),
        Case("axial-shifted", AXIAL | DRIFT | {"alpha3": 1.5}, (12, 8), range(15)),
        Case("fractional", FRACTIONAL, (6, 6), range(80)),
    ],
    ids=["rows", "rows to gather", "slices"],
)
def test_skipping_rows_and_slices_changes_nothing(case, monkeypatch):
    plan, trace, stays_below = (
        case.plan(),
        extremal_functions._trace,
        extremal_functions._stays_below,
    )
    field = np.full(plan.sites.shape, np.log(floor_level(plan.sites)))
    whole, verdicts = np.empty(field.shape), []

    def trace_in_full(terms, supplies, state, function, *levels):
        first, stop = trace(terms, supplies, state, function, *levels)
        whole[:] = -np.inf
        whole[first:stop] = state.in_time[first:stop, None, None]
        for part, start in zip(plan.components[1:], state.start[1:], strict=True):
            whole[:] += function[start + part.nodes]
        return first, stop

    def judge_in_full(terms, state, *rest):
        site = np.ravel_multi_index(tuple(state.cursor[:4]), state.fields.shape)
        assert whole.flat[site] == pytest.approx(-np.log(state.arrival[0]), abs=1e-9)
        verdicts.append(bool((whole.ravel()[:site] < field.ravel()[:site]).all()))
        assert stays_below(terms, state, *rest) == verdicts[-1]
        if verdicts[-1]:
            np.maximum(field, whole, out=field)
        return verdicts[-1]

    monkeypatch.setattr(brown_resnick, "sweep", extremal_functions.sweep.py_func)
    monkeypatch.setattr(extremal_functions, "_trace", trace_in_full)
    monkeypatch.setattr(extremal_functions, "_stays_below", judge_in_full)
    drawn = draw(plan, 1, seed=1)[0]
    np.testing.assert_allclose(np.log(drawn), field, atol=1e-9)
    assert 0 < sum(verdicts) < len(verdicts)


@pytest.mark.parametrize("alpha", [0.9, 1.95])
def test_a_probed_candidate_is_drawn_and_completed_with_the_models_covariance(alpha, monkeypatch):
    case = Case("fractional", FRACTIONAL | {"C1": 0.3, "alpha1": alpha}, (9, 8), range(12))
    plan, trace, probe = case.plan(), extremal_functions._trace, extremal_functions._probe
    points = truth.points_of(case.layout, case.steps).reshape(72, 12, 3)
    drawn, verdicts = {}, []

    def probe_in_full(terms, probes, field, here, height, stencil, normals, turn):
        survives, rank = probe(terms, probes, field, here, height, stencil, normals, turn)
        t, _, place = (here[:3] - probes.back[:rank]).T
        sites = points[np.append(here[2], place), np.append(here[0], t)]
        gaps = truth.gaps_between(case.model, case.params, sites)
        factor = np.linalg.cholesky(gaps[0, 1:] + gaps[1:, :1] - gaps[1:, 1:])
        drawn.update(t=t, place=place, values=height + factor @ normals[:rank] - gaps[0, 1:])
        assert (t * 72 + place < here[0] * 72 + here[2]).all()
        assert not survives or (drawn["values"] < field[t, 0, place]).all()
        verdicts.append((survives, rank))
        return survives, rank

    def trace_in_full(terms, supplies, state, function, *levels):
        found = trace(terms, supplies, state, function, *levels)
        completed = state.in_time[drawn["t"]] + function[state.start[1] + drawn["place"]]
        np.testing.assert_allclose(completed, drawn["values"], atol=1e-7)
        return found

    monkeypatch.setattr(extremal_functions, "_FEWEST_NODES_TO_PROBE", 0)
    monkeypatch.setattr(brown_resnick, "sweep", extremal_functions.sweep.py_func)
    monkeypatch.setattr(extremal_functions, "_probe", probe_in_full)
    monkeypatch.setattr(extremal_functions, "_trace", trace_in_full)
    draw(plan, 2, seed=2)
    survives, ranks = np.transpose(verdicts)
    assert 0 < survives.mean() < 1 and ranks.max() > 16
