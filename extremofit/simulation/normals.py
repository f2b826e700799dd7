"""Standard normal numbers in bulk, of which a field needs millions.

This twin of NumPy's generator pays: with NumPy's quickest, SFC64, whole Brown-Resnick fields take
1.2 to 1.5 times as long (``python -m benchmarks.simulation``).
"""

import math

import numpy as np
from numpy.typing import NDArray

from extremofit._core import Floats, inner_kernel, kernel

_LAYERS = 1024
# Where the tail begins: the value for which `_LAYERS` layers of equal area close at the top.
_TAIL = 4.0388498461095045


def _layer_edges() -> Floats:
    """The half-widths of the ziggurat's layers, from the base to the top."""
    height = math.exp(-(_TAIL**2) / 2)
    area = _TAIL * height + math.sqrt(math.pi / 2) * math.erfc(_TAIL / math.sqrt(2))
    edges = [area / height, _TAIL]
    while len(edges) < _LAYERS:
        height += area / edges[-1]
        edges.append(math.sqrt(-2 * math.log(height)))
    return np.array([*edges, 0.0])


_EDGES = _layer_edges()


class Normals:
    """Marsaglia and Tsang's ziggurat on the SFC64 generator, seeded from `rng`."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._state = rng.integers(2**64, size=4, dtype=np.uint64)

    def draw(self, *shape: int) -> Floats:
        """A new array of independent standard normal numbers."""
        out = np.empty(shape)
        self.fill(out.reshape(-1))
        return out

    def fill(self, out: Floats) -> None:
        """Overwrite a contiguous vector with them."""
        _fill(self._state, _EDGES, out)


@inner_kernel()
def _advance(
    a: np.uint64, b: np.uint64, c: np.uint64, count: np.uint64
) -> tuple[np.uint64, np.uint64, np.uint64, np.uint64, np.uint64]:
    """One step of SFC64: 64 random bits, then the new state."""
    bits = a + b + count
    turned = (c << np.uint64(24)) | (c >> np.uint64(40))
    return (
        bits,
        b ^ (b >> np.uint64(11)),
        c + (c << np.uint64(3)),
        turned + bits,
        count + np.uint64(1),
    )


@inner_kernel()
def _uniform(bits: np.uint64) -> float:
    """A number in (0, 1]."""
    return float(np.int64(bits >> np.uint64(11)) + 1) * 2.0**-53


@kernel(error_model="numpy")
def _fill(state: NDArray[np.uint64], edges: Floats, out: Floats) -> None:
    a, b, c, count = state[0], state[1], state[2], state[3]
    for i in range(out.size):
        while True:
            # The low bits choose the layer and the high ones the place, so they share none.
            bits, a, b, c, count = _advance(a, b, c, count)
            layer = bits & np.uint64(_LAYERS - 1)
            x = float(np.int64(bits) >> 11) * 2.0**-52 * edges[layer]
            inner = edges[layer + np.uint64(1)]
            if abs(x) < inner:
                break
            bits, a, b, c, count = _advance(a, b, c, count)
            if layer == 0:
                while True:
                    excess = -math.log(_uniform(bits)) / _TAIL
                    bits, a, b, c, count = _advance(a, b, c, count)
                    if -2 * math.log(_uniform(bits)) > excess * excess:
                        break
                    bits, a, b, c, count = _advance(a, b, c, count)
                x = math.copysign(_TAIL + excess, x)
                break
            bottom, top = math.exp(-(edges[layer] ** 2) / 2), math.exp(-(inner**2) / 2)
            if bottom + _uniform(bits) * (top - bottom) < math.exp(-x * x / 2):
                break
        out[i] = x
    state[0], state[1], state[2], state[3] = a, b, c, count
