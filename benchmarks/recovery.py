"""How often default starts recover an exact extremogram: ``python -m benchmarks.recovery``."""

import argparse
import time
import warnings

import numpy as np
import pandas as pd

import extremofit as xf
from benchmarks.scenarios import BOX_LAGS

TOLERANCE = 1e-5  # in rho, at every lag


def random_params(model, rng):
    """Scales from 0.05 to 2, bounded parameters over most of their range, drifts up to 2.5."""
    params = {}
    for name, domain in model.domains.items():
        if domain.period:
            params[name] = rng.uniform(0, domain.period)
        elif np.isfinite(domain.high - domain.low):
            params[name] = domain.low + (domain.high - domain.low) * rng.uniform(0.15, 1)
        elif np.isfinite(domain.low):
            params[name] = domain.low + np.exp(rng.uniform(np.log(0.05), np.log(2)))
        elif np.isfinite(domain.high):
            params[name] = domain.high - np.exp(rng.uniform(np.log(0.05), np.log(2)))
        else:
            params[name] = rng.uniform(-2.5, 2.5)
    return params


def curve_error(model, params):
    """The largest error in rho of a fit from default starts to the model's own extremogram."""
    lags = np.array([*BOX_LAGS, *((0, 0, u) for u in range(4, 9))], dtype=float)
    columns = [*range(len(model.space)), *[2] * bool(model.time)]
    offsets = np.unique(lags[:, columns], axis=0)
    offsets = offsets[offsets.any(axis=1)]
    names = [f"h{i + 1}" for i in range(len(model.space))] + ["u"] * bool(model.time)
    rho = model.extremogram(offsets, params)
    emp = xf.EmpiricalExtremogram.from_frame(pd.DataFrame(offsets, columns=names).assign(rho=rho))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xf.ExtremofitWarning)
        return np.abs(xf.GLSE(emp, model).fit().predict(offsets) - rho).max()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    on_grids = [name for name in xf.list_models().index if not xf.get_model(name).covariates]
    parser.add_argument("models", nargs="*", default=on_grids)
    parser.add_argument("--cases", type=int, default=300)
    parser.add_argument("--seed", type=int, default=2)
    args = parser.parse_args()
    for name in args.models:
        model, rng = xf.get_model(name), np.random.default_rng(args.seed)
        began = time.process_time()
        errors = np.array(
            [curve_error(model, random_params(model, rng)) for _ in range(args.cases)]
        )
        each = 1000 * (time.process_time() - began) / args.cases
        print(f"{name:32} {np.mean(errors < TOLERANCE):7.1%} (target 99%) {each:5.0f} ms a fit")


if __name__ == "__main__":
    main()
