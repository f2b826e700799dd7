"""Max-linear laws of many points against exact ones, and the kernels against their plain twins."""

from itertools import combinations

import mpmath as mp
import numpy as np
import pytest

import extremofit as xf
from extremofit.families import Process
from extremofit.families.max_linear import _tilts, draw_of, scatter, unite


def exchangeable(delta, p, sites, run, given, inverted):
    """P(at least 1, 2, ... hits) where all pairs have the same delta, by inclusion-exclusion."""
    with mp.workdps(90):
        grid = [mp.mpf(x) / 4 for x in range(-64, 65)]  # the trapezoid rule converges geometrically
        nodes = [(mp.npdf(x) / 4, mp.ncdf(x + mp.sqrt(delta))) for x in grid]
        rate = -mp.log(p if inverted else 1 - mp.mpf(p))
        same = [mp.mpf(1)] + [
            mp.exp(-rate * j * mp.fsum(w * below ** (j - 1) for w, below in nodes))
            for j in range(1, sites * run + 2)
        ]

        def calm(j):
            """The probability that j points stay below, and any given one exceeds."""
            if not inverted:
                return (same[j] - same[j + 1]) / p if given else same[j]
            terms = ((-1) ** i * mp.binomial(j, i) * same[i + given] for i in range(j + 1))
            return mp.fsum(terms) / p**given

        law = [
            mp.binomial(sites, k)
            * mp.fsum(
                (-1) ** i * mp.binomial(k, i) * calm(run * (sites - k + i)) for i in range(k + 1)
            )
            for k in range(sites + 1)
        ]
        return np.array([float(mp.fsum(law[k:])) for k in range(1, sites + 1)])


@pytest.mark.parametrize("shape", [(16, 1, False), (13, 1, True), (5, 3, False), (4, 4, True)])
@pytest.mark.parametrize(
    ("family", "delta"),
    [
        ("brown-resnick", 2),
        ("brown-resnick", 40),
        ("inverted-brown-resnick", 0.5),
        ("inverted-brown-resnick", 12),
    ],
)
def test_many_points_are_right_however_many_are_hit(family, delta, shape):
    (sites, run, given), theta, p = shape, np.array([float(delta)]), 1e-3
    each = np.full(sites * run + given, p)
    process = Process(xf.get_model("nugget", space=1, time=False), xf.get_family(family))
    law = process.joint_law(np.arange(len(each))[:, None] * 1.0, theta, sites, given)
    tails, errors = law.tails(theta, each)
    exact = exchangeable(delta, p, *shape, family != "brown-resnick")
    assert errors.max() < 0.5  # from which on a table has NaN
    assert (np.abs(tails(theta, each) / exact - 1) < 3 * errors + 0.002).all()


def test_unite_is_inclusion_exclusion():
    rates = np.append(0, np.random.default_rng(0).random(15))
    inside = [np.exp(-sum(r for s, r in enumerate(rates) if s & ~held)) for held in range(16)]
    for held, chance in enumerate(unite(rates)):
        bits = [1 << j for j in range(4) if held >> j & 1]
        dropped = (sets for size in range(5) for sets in combinations(bits, size))
        assert chance == pytest.approx(sum((-1) ** len(d) * inside[held - sum(d)] for d in dropped))


def test_trials_are_dealt_by_splitmix64():
    published = [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F]  # for the seed 0
    assert [draw_of(0, copy, 2**24) for copy in range(3)] == [x >> 40 for x in published]


def test_storms_are_centred_on_each_point_with_its_nearest_neighbours():
    line = np.array([0.0, 1, 3, 7])
    tilts = _tilts(np.abs(line[:, None] - line), given=False, counting=False)
    sets = {tuple(line[row > 0]) for row in tilts}
    assert sets == {(0, 1), (1, 3), (3, 7), (0, 1, 3), (1, 3, 7), (0, 1, 3, 7)}
    np.testing.assert_allclose(tilts.max(axis=1) * (tilts > 0).sum(axis=1), 1)


def test_scatter_matches_its_plain_twin():
    rng, trials, n = np.random.default_rng(0), 40, 70
    loads, phases = rng.random((25, n)) ** 6 / 4, rng.random(25)
    anchor, spared = loads[:, 3].copy(), rng.integers(-1, n, trials)
    covered, anchored = np.zeros((trials, n), bool), np.zeros(trials, int)
    for storm, row in enumerate(loads):
        for copy in range(trials):
            strength, trial = (copy + phases[storm]) / trials, draw_of(storm, copy, trials)
            if spared[trial] < 0 or row[spared[trial]] <= strength:
                covered[trial] |= row > strength
                anchored[trial] += anchor[storm] > strength
    bits = np.zeros((trials, 2), np.uint64)
    assert scatter(loads, anchor, phases, spared, bits, 0).tolist() == anchored.tolist()
    unpacked = np.unpackbits(bits.view(np.uint8), axis=1, count=n, bitorder="little")
    assert (unpacked == covered).all()
