"""How often autofit finds a planted feature, invents one, and keeps a true Brown-Resnick family.

    python -m benchmarks.autofit [--runs 100] [--seed 0] [--only NAME ...]

With EXTREMOFIT_DATA set, ``--cost`` times it on the radar file beside a plain fit with its summary.
"""

import argparse
import os
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import extremofit as xf

PLAIN = {"C1": 0.8, "C2": 0.4, "alpha1": 1.5, "alpha2": 1.0}  # the paper's scenario (i)
GAUGES = {"C1": 0.05, "C2": 1.0, "alpha1": 1.0, "alpha2": 1.0}
MARKS = {"drift": "tau1", "anisotropy": "c", "nugget": "nugget", "interaction": "beta"}


def network(rows, replicates=False):
    """Thirty stations in a square of 100 km."""
    names = [f"s{i}" for i in range(30)]
    places = pd.DataFrame(np.random.default_rng(0).uniform(0, 100, (30, 2)), names, ["x", "y"])
    blank = pd.DataFrame(np.random.default_rng(0).random((rows, 30)), columns=names)
    return xf.as_field(blank, stations=places, replicates=replicates)


def scenarios():
    """By name: the model, its parameters, and further arguments of `simulate`."""
    grid, gauges = {"shape": (15, 15, 300)}, {"like": network(2000)}
    noisy = xf.get_model("fractional") + xf.get_model("nugget", time=False)
    fading = {"shape": (12, 12, 2000), "family": "scaled-gaussian"}
    return {
        "scenario (i)": ("fractional", PLAIN, grid),
        "drift": ("fractional-shifted", PLAIN | {"tau1": 0.5, "tau2": 0}, grid),
        "anisotropy": ("fractional-anisotropic", PLAIN | {"c": 1.5, "phi": 0.6}, grid),
        "stations": ("fractional", GAUGES, gauges),
        "nugget": (noisy, GAUGES | {"nugget": 0.5}, gauges),
        "maxima": ("fractional", {"C1": 0.1, "alpha1": 1}, {"like": network(50, replicates=True)}),
        "fading": ("fractional", PLAIN | {"kappa": 1}, fading),
    }


def shares(model, params, options, runs, seed):
    """The share of runs in which each feature was chosen, and the family was Brown-Resnick."""
    rows = []
    for rng in np.random.default_rng(seed).spawn(runs):
        data = xf.simulate(model, params, rng=rng, **options)
        res = xf.autofit(data, cov_type=None, screen="none")
        found = {feature: name in res.params for feature, name in MARKS.items()}
        rows.append(found | {"brown-resnick": res.family == "brown-resnick"})
    return pd.DataFrame(rows).mean()


def cost(repeats=5):
    """Seconds for each call on the radar file: the first in this process, and the best later."""
    field = xf.read(Path(os.environ["EXTREMOFIT_DATA"]) / "openmrg_radar.nc")
    xf.empirical_extremogram(field)  # loads the kernels, which both need
    seconds = {"fit": [], "autofit": []}
    for _ in range(1 + repeats):
        for name, times in seconds.items():
            start = time.perf_counter()
            getattr(xf, name)(field).summary()
            times.append(time.perf_counter() - start)
    table = pd.DataFrame(
        {name: [t[0], min(t[1:])] for name, t in seconds.items()}, ["first", "later"]
    )
    return table.assign(ratio=table.autofit / table.fit)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+")
    parser.add_argument("--cost", action="store_true")
    args = parser.parse_args()
    warnings.simplefilter("ignore", xf.ExtremofitWarning)
    if args.cost:
        print(cost().round(2))
        return
    for name, scenario in scenarios().items():
        if not args.only or name in args.only:
            found = shares(*scenario, args.runs, args.seed)
            print(f"{name:14}", *(f"{key} {share:.2f}" for key, share in found.items()), flush=True)


if __name__ == "__main__":
    main()
