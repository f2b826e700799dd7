"""The law of simulated fields, against closed forms and against the plain algorithm."""

import numba
import numpy as np
import pytest
from scipy import stats

import extremofit as xf
from extremofit.simulation.max_stable import brown_resnick, components, extremal_functions
from extremofit.simulation.max_stable.extremal_functions import HUGE, LEAN, lean_kernel
from tests.simulation import truth
from tests.simulation.cases import BOUNDED, CASES, DRIFT, FRACTIONAL, Case, draw
from tests.simulation.truth import LEVEL

# The standard error of an extremal coefficient is then 0.7%, and an error of 3.5% is caught.
FIELDS = 20_000


def p_values(values, gaps):
    """Margins at the first, last and corner sites, and coefficients of 2, 3 and 4 sites."""
    last = len(gaps) - 1
    corners = {0, last, int(gaps[0].argmax()), int(gaps[last // 3].argmax()), last // 2}
    found = {}
    for site in corners:
        found["margin", site] = truth.frechet_p_value(values[:, site])
        found["scale", site] = truth.coefficient_p_value(values[:, [site]], 1)
    for site in (0, last // 2, last):
        near = [site, *(j for j in np.argsort(gaps[site], kind="stable") if j != site)]
        for ranks in ([0, 1], [0, 3], [0, 9], [0, -1], [0, 2, 5], [0, 2, 4, 10]):
            sites = [near[rank] for rank in ranks]
            coefficient = truth.extremal_coefficient(gaps[np.ix_(sites, sites)])
            found["sites", *sites] = truth.coefficient_p_value(values[:, sites], coefficient)
    return found


def failures(values, gaps):
    return {check: p for check, p in p_values(values, gaps).items() if not p > LEVEL}


@pytest.mark.parametrize("name", CASES)
def test_margins_and_extremal_coefficients(name):
    assert not failures(CASES[name].draw(FIELDS, seed=1), CASES[name].gaps())


@pytest.mark.parametrize("name", ["additive", "shifted", "non-separable", "random walk"])
@pytest.mark.slow
def test_whole_fields_have_the_law_of_the_plain_algorithm(name):
    case, count = CASES[name], 6000
    ours = np.log(case.draw(count, seed=2))
    plain = np.log(truth.plain_extremal_functions(case.gaps(), count, np.random.default_rng(3)))
    for summary in (np.max, np.min, np.mean, np.std):
        assert stats.ks_2samp(summary(ours, axis=1), summary(plain, axis=1)).pvalue > LEVEL


@pytest.mark.parametrize(
    "name",
    [
        "additive",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("shifted off the lattice", "masked, with gaps")
        ),
    ],
)
def test_probes_leave_the_law_as_it_is(name, monkeypatch):
    monkeypatch.setattr(extremal_functions, "_FEWEST_NODES_TO_PROBE", 0)
    assert not failures(CASES[name].draw(FIELDS // 2, seed=11), CASES[name].gaps())


def test_the_plain_algorithm_passes_the_closed_forms():
    gaps = CASES["space alone"].gaps()
    assert not failures(truth.plain_extremal_functions(gaps, 6000, np.random.default_rng(4)), gaps)


@pytest.mark.parametrize(
    "case",
    [
        Case("fractional", {"C1": 0.3, "alpha1": 1.2}, (6, 5)),
        Case(BOUNDED, {"C": 2, "r": 1}, (6, 5)),
    ],
    ids=["power", "bounded"],
)
def test_fields_from_a_torus(case, monkeypatch):
    monkeypatch.setattr(components, "MAX_NODES", 10)
    assert not failures(case.draw(FIELDS // 2, seed=5), case.gaps())


@pytest.mark.slow
def test_approximate_fields_have_frechet_margins_and_nearly_the_right_dependence(monkeypatch):
    monkeypatch.setattr(components, "MAX_NODES", 10)
    case = Case("fractional-shifted", FRACTIONAL | DRIFT | {"C1": 0.3}, (2, 2), range(3))
    assert not failures(case.draw(1000, seed=6, method="approximate"), case.gaps())


def test_delta_of_one_gives_chi_of_0_4795():
    z = xf.simulate("fractional", {"C1": 1, "alpha1": 1}, shape=(2, 1), size=400_000, rng=7)
    assert truth.coefficient_p_value(z.values[..., 0], 2 - 0.4795) > LEVEL


def test_inverted_family():
    z = xf.simulate(
        "fractional", [1, 1], shape=(2, 1), size=100_000, rng=8, family="inverted-brown-resnick"
    ).values[..., 0]
    assert truth.frechet_p_value(z[:, 1]) > LEVEL
    for level in (0.3, 0.02):
        both = int((z.min(axis=1) > -1 / np.log1p(-level)).sum())
        assert stats.binomtest(both, len(z), level ** (2 - 0.4795)).pvalue > LEVEL


class TestBrokenAcceptance:
    """The checks must notice a wrong simulator, so one is compiled with a broken step."""

    case = Case("fractional", {"C1": 0.3, "alpha1": 0.3}, (8, 6))

    @pytest.mark.slow
    def test_accepting_all_that_pass_their_stencil_fails(self, monkeypatch):
        accept = lean_kernel(lambda terms, state, function, first, floor, inner: True)
        monkeypatch.setattr(extremal_functions, "_stays_below", accept)
        monkeypatch.setattr(
            brown_resnick, "sweep", numba.njit(**LEAN)(extremal_functions.sweep.py_func)
        )
        assert failures(self.case.draw(2500, seed=9), self.case.gaps())

    def test_rejecting_too_many_on_the_stencil_fails(self):
        plan = self.case.plan()
        plan.stencils.drift[plan.stencils.drift < HUGE] -= 0.1
        values = self.case.flatten(draw(plan, FIELDS, seed=9))
        assert failures(values, self.case.gaps())

    def test_the_same_case_passes_untouched(self):
        assert not failures(self.case.draw(FIELDS, seed=9), self.case.gaps())


def test_a_walk_that_jumps_has_the_law_of_one_that_steps():
    # Jumps happen below the floor, where a fault would hardly show in whole fields.
    rng, count, start = np.random.default_rng(10), 30_000, -1.2
    clock = np.cumsum([0, 0.1, 0.4, 0.2, 1.0, 0.3, 2.0, 0.5])
    numbers = rng.standard_normal(20 * count), rng.standard_exponential(20 * count)
    supplies = extremal_functions.Supplies(np.empty((0, 1)), *numbers, 0)
    state = Case("fractional", [1, 1], (), range(len(clock))).plan()._start(1, 0.0)
    jumped = np.zeros((count, len(clock)))
    state.in_time[0] = start
    for path in jumped:
        stop = extremal_functions._walk(clock, supplies, state, 0, 1, 0.0) + 1
        path[:stop] = np.maximum(state.in_time[:stop], 0)
    for t in range(2, len(clock)):
        law = stats.norm(start - clock[t], np.sqrt(2 * clock[t]))
        above = jumped[jumped[:, t] > 0, t]
        assert stats.binomtest(len(above), count, law.sf(0)).pvalue > LEVEL
        assert stats.kstest(law.sf(above) / law.sf(0), "uniform").pvalue > LEVEL
