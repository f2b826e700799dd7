"""The compiled kernels, against their plain twins."""

from itertools import combinations

import numpy as np
import pytest

from extremofit.families.max_linear import _tilts, draw_of, scatter, unite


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
    tilts = _tilts(np.abs(line[:, None] - line), given=False)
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
    assert scatter(loads, anchor, phases, loads, spared, bits).tolist() == anchored.tolist()
    unpacked = np.unpackbits(bits.view(np.uint8), axis=1, count=n, bitorder="little")
    assert (unpacked == covered).all()
