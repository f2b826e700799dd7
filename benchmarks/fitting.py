"""A whole fit against a bare count and scipy's optimiser: ``python -m benchmarks.fitting``."""

import timeit
from functools import partial

import numpy as np
from scipy.optimize import least_squares
from scipy.special import erfc

import extremofit as xf
from benchmarks.scenarios import PAPER_LAGS, SCENARIOS

SCENARIO = SCENARIOS["i"]


def bare_fit(values):
    """Estimates alone: no checks, no search for starts, no errors."""
    above = values > np.quantile(values, SCENARIO.quantile)
    nx, ny, nt = above.shape
    joint = [
        (above[: nx - i, : ny - j, : nt - u] & above[i:, j:, u:]).mean() for i, j, u in PAPER_LAGS
    ]
    rho = np.array(joint) / above.mean()
    h1, h2, u = np.transpose(PAPER_LAGS)
    h, root = np.hypot(h1, h2), np.sqrt(rho)

    def residuals(theta):
        delta = theta[0] * h ** theta[2] + theta[1] * u ** theta[3]
        return root * (erfc(np.sqrt(delta) / 2) - rho)

    return least_squares(residuals, [1, 1, 1, 1], bounds=(1e-6, [np.inf, np.inf, 2, 2])).x


def whole_fit(values, **options):
    res = xf.fit(
        values,
        lags=PAPER_LAGS,
        quantile=SCENARIO.quantile,
        margins="common",
        family="brown-resnick",
        **options,
    )
    return res.params, res.bse


def main():
    fields = xf.simulate(SCENARIO.model, SCENARIO.params, shape=SCENARIO.shape, size=10, rng=1)
    seconds = np.zeros(3)
    for values in fields.values:
        for i, fit in enumerate((bare_fit, whole_fit, partial(whole_fit, weights="extremogram"))):
            seconds[i] += min(timeit.repeat(lambda f=fit, v=values: f(v), number=1, repeat=10))
    bare, whole, paper = 1000 * seconds / len(fields)
    print(f"bare {bare:.2f} ms, whole {whole:.2f} ms, ratio {whole / bare:.2f} (target: at most 3)")
    print(f"with the paper's weights, as in the bare fit: {paper:.2f} ms, ratio {paper / bare:.2f}")


if __name__ == "__main__":
    main()
