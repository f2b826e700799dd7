import math

import numpy as np
from scipy import stats

from extremofit.simulation.normals import _EDGES, _TAIL, Normals
from tests.simulation.truth import LEVEL


def plain_ziggurat(state, count):
    """The same steps on NumPy's own SFC64."""
    source = np.random.SFC64()
    source.state = source.state | {"state": {"state": state}}

    def uniform():
        return ((source.random_raw() >> 11) + 1) / 2**53

    while count:
        bits = source.random_raw()
        layer = bits % 1024
        x = ((bits - 2**64 * (bits >= 2**63)) >> 11) / 2**52 * _EDGES[layer]
        if abs(x) >= _EDGES[layer + 1] and layer == 0:
            while (excess := -math.log(uniform()) / _TAIL) ** 2 >= -2 * math.log(uniform()):
                pass
            x = math.copysign(_TAIL + excess, x)
        elif abs(x) >= _EDGES[layer + 1]:
            bottom, top = np.exp(-(_EDGES[layer : layer + 2] ** 2) / 2)
            if bottom + uniform() * (top - bottom) >= math.exp(-(x**2) / 2):
                continue
        count -= 1
        yield x


def test_the_kernel_agrees_with_its_twin_across_calls():
    normals = Normals(np.random.default_rng(1))
    plain = np.array(list(plain_ziggurat(normals._state.copy(), 100_000)))
    assert np.abs(plain).max() > _TAIL
    drawn = np.concatenate([normals.draw(7), normals.draw(100_000 - 7)])
    np.testing.assert_allclose(drawn, plain, rtol=1e-14)


def test_all_layers_have_the_same_area():
    heights = np.exp(-(_EDGES[1:] ** 2) / 2)
    base = _TAIL * heights[0] + math.sqrt(2 * math.pi) * stats.norm.sf(_TAIL)
    np.testing.assert_allclose(_EDGES[1:-1] * np.diff(heights), base, rtol=1e-8)


def test_the_numbers_are_normal_into_the_tails():
    numbers = Normals(np.random.default_rng(2)).draw(8_000_000)
    edges = np.array([-np.inf, *np.linspace(-4.5, 4.5, 91), np.inf])
    expected = np.diff(stats.norm.cdf(edges)) * len(numbers)
    assert stats.chisquare(np.histogram(numbers, edges)[0], expected).pvalue > LEVEL
