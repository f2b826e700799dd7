"""The laws of many points, against closed forms and simulated fields."""

from functools import cache

import mpmath
import numpy as np
import pytest
from scipy.stats import binom

import extremofit as xf
from tests.risk import plain
from tests.risk.plain import FAMILIES, INVERTED, MODEL, THETA, at, edited, process

POINTS = np.array([(0, 0, 0), (1, 0.5, 0), (-0.5, 2, 0), (2, -1, 0)])
SHAPE, FIELDS = (3, 3, 4), 40_000


def measure(points, rates, theta=THETA):
    return process(theta=theta).exponent_measure(**at(points), y=1 / np.array(rates)).estimate


def at_least(res, points, chances, **options):
    return res.joint_chance(**at(points), quantile=1 - np.array(chances), **options).estimate.values


def at_least_given(res, given, area, chances, **options):
    """The chance that at least 1, 2, ... sites of the area exceed, when the given one does."""
    shares, quantile = np.arange(1, len(area) + 1) / len(area), 1 - np.array(chances)
    table = res.share_hit(tuple(given), area=area, shares=shares, quantile=quantile, **options)
    assert table.estimate.iloc[0] == pytest.approx(table.estimate.iloc[1:].mean())
    return table.estimate.values[1:]


@pytest.mark.parametrize("n", [2, 3, 5])
@pytest.mark.parametrize("theta", [THETA, (0.01, 0.02, 1.8, 0.5)])
def test_the_exponent_measure_has_its_closed_form(n, theta):
    rng = np.random.default_rng(n)
    points, rates = rng.uniform(0, 4, (n, 3)), rng.uniform(0.5, 2, n)
    exact = plain.orthants(points, rates, theta)
    assert measure(points, rates, theta) == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("n", [4, 40, 300])
def test_a_singular_covariance_gives_smiths_closed_form(n):
    # For alpha = 2 on a line, each further point adds the same to the extremal coefficient.
    theta = (1, 0.05, 2, 2)
    pair = MODEL.extremal_coefficient([(0, 0, 1)], theta)[0]
    found = process(theta=theta).extremal_coefficient((0, 0), times=range(n)).estimate
    assert found == pytest.approx(1 + (n - 1) * (pair - 1), rel=0.01)


def test_repeated_points_count_once_and_distant_ones_fully():
    assert measure([(0, 0, 0)] * 3, [1, 3, 2]) == pytest.approx(3)
    far = [(0, 0, 0), (1e5, 0, 0), (0, 0, 1e7)]
    assert at_least(process(), far, 2.0**-30)[2] == pytest.approx(2.0**-90, rel=1e-6, abs=0)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("chances", [(0.25, 0.25), (2.0**-40,) * 2, (2.0**-20, 2.0**-30)], ids=str)
def test_two_points_are_exact_at_any_level(family, chances):
    for first, second in (chances, chances[::-1]):
        with mpmath.workdps(60):
            p, q = mpmath.mpf(first), mpmath.mpf(second)
            r, s = (-mpmath.log(x if family == INVERTED else 1 - x) for x in (p, q))
            a = mpmath.sqrt(2 * MODEL.delta([(2, 0, 1)], THETA)[0])
            v = sum(x * mpmath.ncdf(a / 2 + mpmath.log(x / y) / a) for x, y in ((r, s), (s, r)))
            both = float(mpmath.exp(-v) if family == INVERTED else p + q - 1 + mpmath.exp(-v))
        res, quantile = process(family), (1 - first, 1 - second)
        joint = at_least(res, [(0, 0, 0), (2, 0, 1)], (first, second))
        np.testing.assert_allclose(joint, [first + second - both, both], rtol=1e-9)
        given = res.conditional_chance((2, 0), (0, 0), within=(1, 1), quantile=quantile)
        np.testing.assert_allclose(given.estimate, both / first, rtol=1e-9)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_chance_of_at_least_k_is_inclusion_exclusion(family):
    chances = [0.1, 0.03, 0.06, 0.2]
    over, law = plain.patterns(family, POINTS, chances)
    expected = plain.tails(over.sum(axis=1), law, 4)
    np.testing.assert_allclose(at_least(process(family), POINTS, chances), expected, rtol=0.01)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_period_counts_a_site_once(family):
    points = [(0, 0, 0), (0, 0, 1), (1, 1, 3), (1, 1, 4)]
    over, law = plain.patterns(family, points, [0.1, 0.1, 0.04, 0.04])
    expected = plain.tails(over.reshape(-1, 2, 2).any(axis=2).sum(axis=1), law, 2)
    found = at_least(process(family), points[::2], [0.1, 0.04], during=2)
    np.testing.assert_allclose(found, expected, rtol=0.01)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("chances", [(0.2, 0.05), (0.05, 0.2)], ids=str)
def test_chances_given_one_site_are_inclusion_exclusion(family, chances):
    res, each = process(family), np.repeat(chances, [1, 3])
    over, law = plain.patterns(family, POINTS, each)
    expected = plain.tails(over[:, 1:].sum(axis=1), law * over[:, 0], 3)
    found = at_least_given(res, POINTS[0, :2], POINTS[1:, :2], chances)
    np.testing.assert_allclose(found, expected, rtol=0.01)

    over, law = plain.patterns(family, [(0, 0, 0), (1, 2, -1), (1, 2, 0), (1, 2, 1)], each)
    expected = plain.tails(over[:, 1:].sum(axis=1), law * over[:, 0], 1)
    found = res.conditional_chance((1, 2), (0, 0), within=1, quantile=1 - np.array(chances))
    np.testing.assert_allclose(found.estimate, expected, rtol=0.01)


def test_all_of_weakly_dependent_points_at_a_rare_level():
    points, theta = [(0, 0, 0), (1, 0, 0), (0.5, 0.8, 0)], (20, 1, 1, 1)
    exact = plain.orthants(points, np.ones(3), theta, sign=-1)
    assert exact < 1e-3
    found = at_least(process(theta=theta), points, 2.0**-43)[2]
    assert found / 2.0**-43 == pytest.approx(exact, rel=0.01)


@pytest.mark.filterwarnings("error::extremofit.ExtremofitWarning")
@pytest.mark.parametrize(
    ("family", "chance"),
    [(FAMILIES[0], 0.3), (FAMILIES[0], 1e-6), (INVERTED, 0.3), (INVERTED, 0.01)],
)
def test_trials_agree_with_subsets(family, chance):
    # Listing each point twice changes nothing, but takes the question past twelve points.
    res, points = process(family), np.random.default_rng(1).uniform(0, 3, (8, 3))
    twice = np.repeat(points, 2, axis=0)
    few, many = (at_least(res, each, chance) for each in (points, twice))
    np.testing.assert_allclose(many, np.repeat(few, 2), rtol=0.05)
    few, many = (at_least_given(res, (1, 1), each[:, :2], chance) for each in (points, twice))
    np.testing.assert_allclose(many, np.repeat(few, 2), rtol=0.05)


def test_splitting_agrees_with_subsets_at_a_rare_level():
    res, points = process(INVERTED), np.random.default_rng(1).uniform(0, 3, (8, 3))
    many = at_least(res, np.repeat(points, 2, axis=0), 1e-6)[::2]
    np.testing.assert_allclose(many, at_least(res, points, 1e-6), rtol=0.1)


def test_distant_points_are_binomial_until_that_is_out_of_reach():
    res, p = edited(process(), cov=np.zeros((4, 4))), 2.0**-40
    with pytest.warns(xf.ExtremofitWarning, match="NaN"):
        table = res.joint_chance((0, 0), times=1e5 * np.arange(13), quantile=1 - p)
    exact = binom.sf(np.arange(13), 13, p)
    assert table[exact < 1e-100].isna().all(axis=None)
    known, exact = table[exact > 1e-90], exact[exact > 1e-90]
    np.testing.assert_allclose(known.estimate, exact, rtol=0.05)
    # The parameters are certain, so the intervals hold the error of integration alone.
    assert ((known.lower < exact) & (exact < known.upper))[1:].all()


@cache
def simulated(family, theta):
    options = {"shape": SHAPE, "size": FIELDS, "family": family, "rng": 7, "n_jobs": 1}
    return xf.simulate(MODEL, theta, **options).to_numpy()


def assert_tails_agree(tails, hit):
    """At 4.2 standard errors, 250 comparisons give a false alarm in under 1% of seeds."""
    seen = (hit.sum(axis=1)[:, None] > np.arange(len(tails))).mean(axis=0)
    errors = np.sqrt(tails * (1 - tails) / len(hit))
    assert (np.abs(seen - tails) <= 4.2 * errors + 2 / len(hit)).all()


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("theta", [THETA, (0.2, 0.1, 2, 2)], ids=["rough", "smooth"])
class TestAgainstSimulatedFields:
    POINTS = np.array(list(np.ndindex(SHAPE)))

    @staticmethod
    def exceeding(family, theta, chances):
        fields = simulated(family, theta).reshape(FIELDS, -1)
        return fields > -1 / np.log1p(-np.resize(chances, fields.shape[1]))

    # A rectangle in space and time is singular.
    @pytest.mark.parametrize("chosen", [[0, 1, 4, 5, 19, 34], list(range(36))], ids=len)
    def test_points(self, family, theta, chosen):
        chances = np.resize([0.1, 0.03, 0.06], 36)
        tails = at_least(process(family, theta), self.POINTS[chosen], chances[chosen])
        assert_tails_agree(tails, self.exceeding(family, theta, chances)[:, chosen])

    def test_sites_during_a_period(self, family, theta):
        chances = np.resize([0.1, 0.03, 0.06], 9)
        tails = at_least(process(family, theta), self.POINTS[::4], chances, during=4)
        over = self.exceeding(family, theta, np.repeat(chances, 4))
        assert_tails_agree(tails, over.reshape(-1, 9, 4).any(axis=2))

    @pytest.mark.parametrize("sites", [1, 2, 8])
    def test_an_area_given_one_site(self, family, theta, sites):
        res, area = process(family, theta), self.POINTS[4::4, :2][:sites]
        tails = at_least_given(res, (0, 0), area, (0.1, 0.04), within=(-1, 2))
        over = self.exceeding(family, theta, np.repeat([0.1, 0.04], [4, 32]))
        assert_tails_agree(tails, over[over[:, 1]].reshape(-1, 9, 4).any(axis=2)[:, 1:][:, :sites])
