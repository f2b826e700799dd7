"""The extremal-t family, against its closed forms and against fields made by its definition."""

import math
from functools import cache
from itertools import product

import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import extremofit as xf
from benchmarks.scenarios import PAPER_LAGS
from extremofit.families import BUILT_IN_FAMILIES
from extremofit.simulation import ExtremalTSampler
from tests.estimation.inference.cases import edited
from tests.risk.plain import MODEL, THETA, at, tails
from tests.simulation import truth
from tests.simulation.cases import CASES

FAMILY = "extremal-t"
POINTS = np.array([(0, 0, 0), (1, 0.5, 0), (-0.5, 2, 0), (2, -1, 0)])


@cache
def fitted():
    table = pd.DataFrame(PAPER_LAGS, columns=["h1", "h2", "u"])
    table = table.assign(rho=MODEL.extremogram(PAPER_LAGS, THETA, quantile=0.9), rate=0.1)
    estimator = xf.GLSE(xf.EmpiricalExtremogram.from_frame(table), MODEL, family=FAMILY)
    return estimator.fit([*THETA, 5])


@cache
def process(nu, theta=THETA):
    """A fit in the plane and in time that has just these estimates, and no errors."""
    return edited(fitted(), [*theta, nu])


def correlations(points, theta=THETA, model=MODEL):
    return np.exp(-truth.gaps_between(model, theta, np.array(points, dtype=float)))


def orthants(correlation, rates, nu, sign=1):
    """V for sign 1, and the rate of storms on all points for -1, from Student's distribution."""
    rates, total = np.array(rates, dtype=float), 0.0
    if len(rates) < 2:
        return rates.sum()
    for i, rate in enumerate(rates):
        rest = np.arange(len(rates)) != i
        centre = correlation[i, rest]
        shape = (correlation[np.ix_(rest, rest)] - np.outer(centre, centre)) / (nu + 1)
        limits = sign * ((rate / rates[rest]) ** (1 / nu) - centre)
        if len(limits) == 1:
            total += rate * stats.t.cdf(limits.item() / np.sqrt(shape.item()), nu + 1)
        else:
            law = stats.multivariate_t(shape=shape, df=nu + 1, seed=0)
            total += rate * law.cdf(limits, maxpts=20_000)
    return total


def over_distant_points(n, nu, law):
    """The mean of the greatest W at independent points for the normal cdf, of the least for sf."""
    g = np.linspace(0, 10, 4001)
    weights = g**nu * stats.norm.pdf(g)
    return n * np.trapezoid(weights * law(g) ** (n - 1)) / np.trapezoid(weights)


def below_both(delta, r, s, nu):
    """exp(-V) of two points, in mpmath."""
    if not r * s:
        return mpmath.exp(-r - s)
    rho, df = mpmath.exp(-mpmath.mpf(delta)), mpmath.mpf(nu) + 1

    def term(r, s):
        x = ((r / s) ** (1 / (df - 1)) - rho) * mpmath.sqrt(df / (1 - rho**2))
        tail = mpmath.betainc(df / 2, 0.5, 0, df / (df + x * x), regularized=True) / 2
        return r * (1 - tail if x > 0 else tail)

    return mpmath.exp(-term(r, s) - term(s, r))


class TestLaw:
    @pytest.mark.parametrize("nu", [0.2, 1, 7.5, 50])
    @pytest.mark.parametrize("chances", [(0.25, 0.25), (2.0**-40,) * 2, (2.0**-20, 2.0**-30)])
    def test_two_points_are_exact_at_any_level(self, nu, chances):
        for p, q in (chances, chances[::-1]):
            with mpmath.workdps(80):
                rates = (-mpmath.log1p(-x) for x in (p, q))
                calm = below_both(MODEL.delta([(2, 0, 1)], THETA)[0], *rates, nu)
                both = float(calm - 1 + p + q)
            res, quantile = process(nu), (1 - p, 1 - q)
            joint = res.joint_chance([(0, 0), (2, 0)], times=[0, 1], quantile=quantile)
            np.testing.assert_allclose(joint.estimate, [p + q - both, both], rtol=1e-9)
            given = res.conditional_chance((2, 0), (0, 0), within=(1, 1), quantile=quantile)
            np.testing.assert_allclose(given.estimate, both / p, rtol=1e-9)

    @pytest.mark.parametrize("n", [3, 5])
    @pytest.mark.parametrize("nu", [0.2, 1, 4.5, 50])
    def test_the_exponent_measure_has_its_closed_form(self, n, nu):
        rng = np.random.default_rng(n)
        points, rates = rng.uniform(0, 2, (n, 3)), rng.uniform(0.5, 2, n)
        found = process(nu).exponent_measure(**at(points), y=1 / rates).estimate
        assert found == pytest.approx(orthants(correlations(points), rates, nu), rel=2e-3)

    @pytest.mark.parametrize("n", [4, 40, 300])
    @pytest.mark.parametrize("nu", [1, 6])
    def test_distant_points_share_their_storms(self, n, nu):
        exact = over_distant_points(n, nu, stats.norm.cdf)
        found = process(nu).extremal_coefficient((0, 0), times=1000 * np.arange(n)).estimate
        assert found == pytest.approx(exact, rel=0.01)

    def test_repeated_points_count_once(self):
        res, points = process(2), POINTS[[0, 0, 1, 1, 2]]
        assert res.exponent_measure([(0, 0)] * 3, y=[1, 0.25, 2]).estimate == pytest.approx(4)
        exact = orthants(correlations(POINTS[:3]), np.ones(3), 2)
        assert res.extremal_coefficient(**at(points)).estimate == pytest.approx(exact, rel=2e-3)

    def test_chances_are_inclusion_exclusion(self):
        res, chances = process(2), np.array([0.2, 0.05, 0.05, 0.05])
        sets, rates = np.array(list(product([False, True], repeat=4))), -np.log1p(-chances)
        calm = np.exp([-orthants(correlations(POINTS)[s][:, s], rates[s], 2) for s in sets])
        signs = (sets >= sets[:, None]).all(axis=2) * (-1.0) ** (sets ^ sets[:, None]).sum(axis=2)
        over, law = ~sets, signs @ calm
        joint = res.joint_chance(**at(POINTS), quantile=1 - chances).estimate
        np.testing.assert_allclose(joint, tails(over.sum(axis=1), law, 4), rtol=0.01)
        options = {"area": POINTS[1:, :2], "shares": [1 / 3, 2 / 3, 1], "quantile": (0.8, 0.95)}
        expected = tails(over[:, 1:].sum(axis=1), law * over[:, 0], 3)
        np.testing.assert_allclose(res.share_hit((0, 0), **options).estimate[1:], expected, 0.01)

    @pytest.mark.parametrize(("n", "error"), [(3, 0.01), (6, 0.05)])
    @pytest.mark.parametrize("nu", [1, 10])
    def test_all_of_distant_points_at_a_rare_level(self, nu, n, error):
        table = process(nu).joint_chance((0, 0), times=1000 * np.arange(n), quantile=1 - 2.0**-43)
        exact = over_distant_points(n, nu, stats.norm.sf)
        assert table.estimate[n] / 2.0**-43 == pytest.approx(exact, rel=error)

    def test_the_measure_is_smooth_in_nu(self):
        def slope(measure, step):
            return (measure(3 + step) - measure(3 - step)) / (2 * step)

        found = slope(lambda nu: process(nu).extremal_coefficient(**at(POINTS)).estimate, 1e-6)
        exact = slope(lambda nu: orthants(correlations(POINTS), np.ones(4), nu), 0.1)
        assert found == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize(("A", "B"), [((1, 2), (1.5, 4)), ((3, math.inf), (0.5, 1))])
class TestGeneralSets:
    DELTA, NU, TAIL = np.array([1e-3, 0.4, 30]), np.array(2.5), 0.05

    def test_values(self, A, B):
        link = BUILT_IN_FAMILIES[FAMILY]._link(A, B)
        for tail, chance in ((self.TAIL, self.TAIL), (None, 1e-20)):
            with mpmath.workdps(60):
                rate = -mpmath.log1p(-chance)
                corners = list(product(zip(A, (-1, 1), strict=True), zip(B, (-1, 1), strict=True)))
                exact = [
                    sum(
                        i * j * below_both(d, rate / x, rate / y, 2.5) for (x, i), (y, j) in corners
                    )
                    / (mpmath.exp(-rate / A[1]) - mpmath.exp(-rate / A[0]))
                    for d in self.DELTA
                ]
            found = link.values(self.DELTA, tail, self.NU)
            np.testing.assert_allclose(found, np.array(exact, dtype=float), rtol=1e-9)

    def test_slopes(self, A, B):
        link, args = BUILT_IN_FAMILIES[FAMILY]._link(A, B), (self.DELTA, self.TAIL, self.NU)
        for k, slope in enumerate(link.curve(*args)[1:]):
            moved = ([x * (1 + h * (j == k)) for j, x in enumerate(args)] for h in (1e-5, -1e-5))
            change = np.subtract(*(link.values(*each) for each in moved))
            np.testing.assert_allclose(slope, change / (2e-5 * args[k]), rtol=1e-5, atol=1e-9)


def assert_follows_the_law(values, correlation, nu, sets):
    """The reciprocal of a maximum over each set is exponential, with its extremal coefficient."""
    for chosen in map(list, sets):
        coefficient = orthants(correlation[np.ix_(chosen, chosen)], np.ones(len(chosen)), nu)
        assert truth.coefficient_p_value(values[:, chosen], coefficient) > truth.LEVEL
        assert truth.frechet_p_value(values[:, chosen].max(axis=1) / coefficient) > truth.LEVEL


class TestSampler:
    @pytest.mark.parametrize("nu", [0.2, 1, 4.5, 50])
    def test_a_grid_in_time(self, nu):
        fields = xf.simulate(
            MODEL, [*THETA, nu], shape=(2, 2, 3), size=20_000, family=FAMILY, rng=1
        )
        assert fields.chi_error == 0
        sets = [[0], [7], [11], [0, 1], [2, 9], [10, 11], [0, 4, 11], [3, 6, 7, 10]]
        correlation = correlations(list(np.ndindex(2, 2, 3)))
        assert_follows_the_law(fields.values.reshape(-1, 12), correlation, nu, sets)

    def test_drift_on_a_grid_with_spacing(self):
        model = xf.get_model("fractional-shifted")
        params = {"C1": 0.3, "C2": 0.05, "alpha1": 1.5, "alpha2": 1, "tau1": 0.9, "tau2": -0.4}
        options = {"shape": (3, 2, 2), "spacing": (2, 1, 2), "size": 10_000, "rng": 2}
        fields = xf.simulate(model, params | {"nu": 3}, family=FAMILY, **options)
        correlation = correlations(np.array(list(np.ndindex(3, 2, 2))) * (2, 1, 2), params, model)
        sets = [[11], [2, 5], [3, 4], [1, 6], [0, 7], [6, 9, 10]]
        assert_follows_the_law(fields.values.reshape(-1, 12), correlation, 3, sets)

    def test_replicates_at_stations_with_an_empty_one(self):
        stations = pd.DataFrame(POINTS[:, :2] + 5e5, list("abcd"), ["x", "y"])
        rows = pd.DataFrame(np.random.default_rng(0).random((20_000, 4)), columns=list("abcd"))
        like = xf.as_field(rows, stations=stations, replicates=True)
        like.values[1] = np.nan
        params = {"C1": THETA[0], "alpha1": THETA[2], "nu": 2}
        values = xf.simulate("fractional", params, like=like, family=FAMILY, rng=3).values.T
        assert np.isnan(values[:, 1]).all()
        assert_follows_the_law(values, correlations(POINTS), 2, [[0], [3], [0, 2], [0, 2, 3]])

    def test_a_long_record_keeps_its_dependence_from_end_to_end(self):
        fields = xf.simulate(
            "fractional", [0.2, 1, 1], shape=(600,), size=1000, family=FAMILY, rng=4
        )
        assert fields.chi_error < 0.003
        steps = np.array([0, 1, 300, 599])
        correlation = np.exp(-0.2 * np.abs(steps - steps[:, None]))
        sets = [[0], [3], [0, 1], [0, 3], [0, 2, 3]]
        assert_follows_the_law(fields.values[:, steps], correlation, 1, sets)

    def test_many_points_agree_with_the_law(self):
        shape, res = (3, 3, 4), process(2)
        fields = res.simulate(shape, size=8000, rng=5).values.reshape(-1, 36)
        expected = res.joint_chance(**at(list(np.ndindex(shape))), quantile=0.9).estimate.values
        hits = (fields > -1 / math.log(0.9)).sum(axis=1)
        seen = (hits[:, None] > np.arange(36)).mean(axis=0)
        assert (np.abs(seen - expected) < 4.5 * np.sqrt(expected / len(hits))).all()

    def test_what_would_take_too_long_is_refused(self):
        with pytest.raises(xf.ExtremofitError, match=r"100,000 values always fit.*a nu below 30"):
            xf.simulate(MODEL, [*THETA, 30], shape=(40, 40, 600), family=FAMILY)

    @pytest.mark.filterwarnings("error::extremofit.ExtremofitWarning")
    def test_what_will_be_slow_is_announced_first(self):
        with pytest.raises(xf.ExtremofitWarning, match="so simulation is slow"):
            xf.simulate(MODEL, [*THETA, 12], shape=(8, 8, 1000), family=FAMILY)


class TestDependenceThatLasts:
    def test_reach_is_infinite_below_what_is_left(self):
        left, res = 1 - math.sqrt(0.5), process(1)
        assert np.isinf(res.reach(left - 0.01).estimate).all()
        # Schlather's chi is 1 - sqrt((1 - r) / 2).
        assert res.reach(0.5).estimate.iloc[-1] == pytest.approx(math.log(2) / THETA[1])

    @pytest.mark.filterwarnings("error:.*chi never falls")
    def test_what_is_left_matters_only_over_many_steps(self):
        left = process(30).predict([(0, 0, 1e6)]).item()
        process(30).step_chance(1, per_year=0.05 / left)
        with pytest.raises(xf.ExtremofitWarning, match="chi never falls"):
            process(30).step_chance(4, per_year=0.05 / left)

    def test_an_episode_ends_when_dependence_stops_falling(self):
        with pytest.warns(xf.ExtremofitWarning, match="chi never falls below 0.29"):
            row = process(1).step_chance(1000, per_year=365).iloc[0]
        assert 5 < row.gap < 15
        # At rare levels an episode's last exceedance is the step that adds to V.
        steps = range(int(row.gap) + 1)
        ends = [
            process(1).extremal_coefficient((0, 0), times=s).estimate for s in (steps, steps[1:])
        ]
        assert 1 / row.cluster_size == pytest.approx(np.subtract(*ends), rel=0.05)

    def test_one_record_gets_a_caution(self):
        record = xf.simulate("fractional", [0.4, 1, 2], shape=(2000,), family=FAMILY, rng=6)
        for family, cautioned in ((FAMILY, True), ("brown-resnick", False)):
            notes = xf.fit(record, family=family, quantile=0.8).notes
            assert any("is a single draw" in note for note in notes) is cautioned

    def test_replicates_give_the_parameters_back(self):
        rng, params = np.random.default_rng(7), {"C1": 0.3, "alpha1": 1.2, "nu": 2}
        stations = pd.DataFrame(rng.uniform(0, 10, (10, 2)), list("abcdefghij"), ["x", "y"])
        rows = pd.DataFrame(rng.random((2000, 10)), columns=stations.index)
        like = xf.as_field(rows, stations=stations, replicates=True)
        maxima = xf.simulate("fractional", params, like=like, family=FAMILY, rng=rng)
        options = {"cov_type": "bootstrap", "cov_kwds": {"reps": 20, "rng": 1}}
        res = xf.fit(maxima, family=FAMILY, quantile=0.7, max_distance=12, **options)
        assert not any("is a single draw" in note for note in res.notes)
        assert (np.abs(res.params - pd.Series(params)) < 3.5 * res.bse).all()
        assert res.bse["nu"] < 1
        medians = res.simulate(margins="ranks", rng=rng).quantile(0.5, maxima.dims[-1])
        np.testing.assert_allclose(medians, maxima.quantile(0.5, maxima.dims[-1]), rtol=0.15)


def test_the_chi_that_judges_an_approximate_sampler_is_schlathers_for_nu_1():
    correlation = np.linspace(-0.5, 0.99, 7)
    case = CASES["space alone"]
    sampler = ExtremalTSampler(case.model, case.theta, case.plan().sites, "exact", nu=1)
    np.testing.assert_allclose(sampler.chi(correlation), 1 - np.sqrt((1 - correlation) / 2))
