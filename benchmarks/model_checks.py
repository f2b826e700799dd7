"""The cost of declaring, evaluating and checking each built-in model.

Run with ``python -m benchmarks.model_checks``. Times are CPU time on one thread, with sympy's
cache emptied before each model.
"""

import time

import numpy as np
from sympy.core.cache import clear_cache

import extremofit as xf
from benchmarks.scenarios import BOX_LAGS, PAPER_LAGS
from extremofit.models import require_valid
from extremofit.models.domains import generic_params
from extremofit.registry.catalogue import CATALOGUE

COLD_TARGET, CHECK_TARGET = 1.0, 2.0


def seconds(work, repeats=1):
    start = time.process_time()
    for _ in range(repeats):
        work()
    return (time.process_time() - start) / repeats


def first_use(name):
    model = xf.get_model(name)
    theta = generic_params(model.domains.values(), 1)[0]
    require_valid(model)
    model.jacobian(PAPER_LAGS, model.canonical(theta))


def measure(name):
    clear_cache()
    cold = seconds(lambda: first_use(name))
    model = xf.get_model(name)
    checks = [seconds(lambda lags=lags: model.check(lags)) for lags in (PAPER_LAGS, BOX_LAGS)]
    theta = generic_params(model.domains.values(), 1)[0]
    bound = model.bind(np.array(PAPER_LAGS, dtype=float))
    return cold, *checks, 1e6 * seconds(lambda: bound.value_and_gradient(theta), 500)


def main():
    xf.Variogram("C*abs(u)", {"C": "(0, oo)"}).check()  # so that imports are not counted
    rows = {name: measure(name) for name in CATALOGUE if not xf.get_model(name).covariates}
    print(f"{'':32}{'first use':>11}{'check':>11}{'check':>11}{'gradient':>11}")
    print(f"{'model':32}{'':>11}{'15 lags':>11}{'283 lags':>11}{'15 lags':>11}")
    for name, (cold, few, many, gradient) in rows.items():
        print(f"{name:32}{cold:9.3f} s{few:9.2f} s{many:9.2f} s{gradient:8.0f} us")
    cold, few, many, _ = np.max(list(rows.values()), axis=0)
    print(f"\nslowest first use: {cold:.2f} s (target: under {COLD_TARGET:g} s)")
    print(f"slowest check: {max(few, many):.2f} s (target: about {CHECK_TARGET:g} s or less)")


if __name__ == "__main__":
    main()
