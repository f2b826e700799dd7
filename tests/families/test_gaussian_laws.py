"""The Gaussian families' law of many points, against quadrature, SciPy and brute force."""

import mpmath as mp
import numpy as np
import pytest
from scipy.special import ndtr, ndtri
from scipy.stats import binom, multivariate_normal

import extremofit as xf
from extremofit.families import Process, at_least
from extremofit.registry import get_family

KAPPA = {"C1": 0.3, "C2": 0.4, "alpha1": 1.2, "alpha2": 1.0, "kappa": 2.0}


def process(model, family="gaussian", space=1):
    return Process(xf.get_model(model, space=space, time=False), get_family(family))


def tails_of(law, theta, chances):
    return law.tails(theta, chances)[0](theta, chances)


def equicorrelated(r, p, sites, run, given):
    """Given their common part, the points are independent."""
    common = np.linspace(-10, 12, 2001)
    weights, each = np.exp(-(common**2) / 2), ndtr((r**0.5 * common + ndtri(p)) / (1 - r) ** 0.5)
    weights *= (each / p if given else 1) / weights.sum()
    hit = -np.expm1(run * np.log1p(-each.clip(max=1 - 1e-16)))
    return binom.sf(np.arange(sites)[:, None], sites, hit) @ weights


def of_nugget(r, p, sites, run, given):
    theta, n = np.array([-np.log(r)]), sites * run + given
    law = process("nugget").joint_law(np.arange(n)[:, None] * 1.0, theta, sites, given)
    tails, errors = law.tails(theta, np.full(n, p))
    return tails(theta, np.full(n, p)), errors


@pytest.mark.parametrize("delta", [1e-6, 0.3, 9])
@pytest.mark.parametrize("chances", [(0.7, 0.2), (1e-9, 1e-9), (1e-9, 1e-3), (1e-4, 1.001e-4)])
def test_two_points_are_exact(delta, chances):
    (h, k), r = -ndtri(chances), mp.exp(-mp.mpf(delta))
    cuts = sorted({h, h + 0.01, h + 1, max(h, k) + 0.02, max(h, k) + 2, h + 20})
    exact = mp.quad(lambda x: mp.npdf(x) * mp.ncdf((r * x - k) / mp.sqrt(1 - r * r)), cuts)
    law = process("nugget").joint_law(np.array([[0.0], [1]]), np.array([delta]), 2)
    found = law.law(np.array([delta]), np.array(chances))
    assert found[2] == pytest.approx(float(exact), rel=1e-6, abs=0)


@pytest.mark.parametrize("p", [0.6, 1e-9])
@pytest.mark.parametrize("r", [0.02, 0.6, 0.97])
@pytest.mark.parametrize("shape", [(3, 1, False), (9, 1, True), (2, 6, False), (1, 20, True)])
def test_few_points_keep_their_relative_precision(shape, r, p):
    found, errors = of_nugget(r, p, *shape)
    assert found == pytest.approx(equicorrelated(r, p, *shape), rel=0.015, abs=0)
    assert errors.max() < 0.1


@pytest.mark.parametrize(("r", "p"), [(0.02, 1e-5), (0.15, 1e-3), (0.6, 0.01), (0.9, 1e-9)])
@pytest.mark.parametrize("shape", [(16, 1, False), (7, 4, True)])
def test_many_points_are_right_however_many_are_hit(shape, r, p):
    found, errors = of_nugget(r, p, *shape)
    assert errors.max() < 0.2
    assert (np.abs(found / equicorrelated(r, p, *shape) - 1) < 3 * errors + 0.002).all()


def test_distant_clusters_are_hit_independently():
    # Only mixed sets matter here, and each cluster's own law is that of one point.
    places, theta, p = np.repeat(50.0 * np.arange(9), 3)[:, None], np.array([1.0, 1]), 1e-4
    tails, errors = process("fractional").joint_law(places, theta, 27).tails(theta, np.full(27, p))
    exact = np.repeat(binom.sf(np.arange(9), 9, p), 3)
    assert errors.max() < 0.1
    assert tails(theta, np.full(27, p)) == pytest.approx(exact, rel=0.08, abs=0)


@pytest.mark.parametrize("n", [10, 40])
def test_a_singular_smooth_field_matches_brute_force(n):
    places, theta, size = np.linspace(0, 2, n)[:, None], np.array([0.5, 2]), 200_000
    correlation = np.exp(-0.5 * (places - places.T) ** 2)
    x = np.random.default_rng(0).multivariate_normal(np.zeros(n), correlation, size, method="eigh")
    seen = at_least(np.bincount((x > -ndtri(0.05)).sum(axis=1), minlength=n + 1) / size)
    found = tails_of(process("fractional").joint_law(places, theta, n), theta, np.full(n, 0.05))
    assert (np.abs(found - seen) < 0.02 * found + 4 * np.sqrt(found / size)).all()


def test_unequal_chances_match_scipy():
    places, theta = np.array([[0, 0], [1, 0.5], [0.3, 2], [3, 1]]), np.array([0.3, 1.4])
    chances = np.array([0.2, 0.05, 0.1, 0.02])
    correlation = np.exp(-0.3 * np.linalg.norm(places[:, None] - places, axis=2) ** 1.4)
    law = process("fractional", space=2).joint_law(places, theta, 4).law(theta, chances)
    normal = multivariate_normal(cov=correlation, seed=0)
    assert law[0] == pytest.approx(normal.cdf(-ndtri(chances)), abs=5e-4)
    assert law[4] == pytest.approx(normal.cdf(ndtri(chances)), rel=0.01)


@pytest.mark.parametrize("copies", [2, 10])
def test_coincident_points_exceed_together(copies):
    places, theta, p = np.repeat([[0.0], [1]], copies, axis=0), np.array([0.3, 2, 2]), 1e-6
    law = process("fractional", "scaled-gaussian").joint_law(places, theta, 2 * copies)
    both = p * xf.get_family("scaled-gaussian").chi(0.3, p, {"kappa": 2})
    found = tails_of(law, theta, np.full(2 * copies, p))
    assert found == pytest.approx(np.repeat([2 * p - both, both], copies), rel=0.04)


@pytest.mark.parametrize("n", [5, 13])
def test_unequal_levels_agree_with_the_sampler(n):
    theta, size, chances = np.array([0.3, 1.2, 2]), 100_000, np.geomspace(0.3, 0.02, n)
    options = {"shape": (n,), "family": "scaled-gaussian", "size": size, "rng": 2}
    z = xf.simulate(xf.get_model("fractional", space=1, time=False), theta, **options).values
    seen = at_least(np.bincount((z > -1 / np.log1p(-chances)).sum(axis=1), minlength=n + 1) / size)
    law = process("fractional", "scaled-gaussian").joint_law(np.arange(n)[:, None] * 1.0, theta, n)
    found = tails_of(law, theta, chances)
    assert (np.abs(found - seen) < 0.02 * found + 4 * np.sqrt(found / size)).all()


@pytest.mark.parametrize("n", [4, 30])
def test_the_law_is_smooth_in_the_parameters(n):
    theta = np.array([0.3, 1.2, 2])
    places = np.arange(n + 1)[:, None] / n
    law = process("fractional", "scaled-gaussian").joint_law(places, theta, n, given=True)
    near, far = (
        (
            at_least(law.law(theta + step, np.full(n + 1, 1e-5)))
            - at_least(law.law(theta, np.full(n + 1, 1e-5)))
        )
        / step
        for step in (1e-4, 1e-2)
    )
    assert near == pytest.approx(far, rel=0.1, abs=0.02)


@pytest.mark.filterwarnings("ignore::extremofit.ExtremofitWarning")
def test_a_fit_gives_every_figure_that_its_family_has():
    z = xf.simulate("fractional", KAPPA, shape=(3, 3, 3000), family="scaled-gaussian", rng=5)
    res = xf.fit(z, "fractional", family="scaled-gaussian", quantile=[0.9, 0.95])
    level = {"return_period": (100, 10), "per_year": 365}
    tables = [
        res.conditional_chance([(1, 0), (2, 2)], given=(0, 0), within=2, **level),
        res.joint_chance([(0, 0), (1, 0), (2, 2)], during=2, quantile=0.999),
        res.step_chance([10, 100], per_year=365),
        res.reach(0.25),
    ]
    for table in tables:
        assert ((table.lower < table.estimate) & (table.estimate < table.upper)).all()
    assert 1 < tables[2].cluster_size[100] < tables[2].cluster_size[10]
    offsets = [(x, y, 0) for x in range(3) for y in range(3)]
    assert res.share_hit((0, 0), quantile=0.99).estimate["mean share"] == pytest.approx(
        res.predict(offsets, quantile=0.99).mean(), rel=0.02
    )
    assert res.simulate(rows=20, margins="ranks", rng=1).max() <= z.max()
    with pytest.raises(xf.ExtremofitError, match="exponent measure"):
        res.extremal_coefficient([(0, 0), (1, 0)])
