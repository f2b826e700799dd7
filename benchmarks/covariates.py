"""Height and station effects, recovered or invented: ``python -m benchmarks.covariates``.

Each run has its own 20 stations in a square of 100 km, at heights up to 2,000 m, and 2,000
replicates of a Brown-Resnick process.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import extremofit as xf

N_STATIONS, N_ROWS = 20, 2000
PLAIN = {"C1": 0.03, "alpha1": 1.0, "nugget": 0.3}
W = 0.04  # km of distance that a metre of height is worth
SPREAD = 0.8  # of the logarithms of the planted station effects
TRUTH = xf.Variogram(
    "C1*norm(h1, h2, w*(elevation_1 - elevation_2))**alpha1"
    " + nugget*(own_1 + own_2)/2*sign(norm(h1, h2))",
    {"C1": "(0, oo)", "alpha1": "(0, 2]", "nugget": "[0, oo)", "w": "[0, oo)"},
    time=None,
    covariates=["elevation", "own"],
)


def run(seed, w, spread):
    rng = np.random.default_rng(seed)
    places = rng.uniform(0, [100, 100, 2000], (N_STATIONS, 3))
    stations = pd.DataFrame(places, columns=["x", "y", "elevation"])
    stations["own"] = np.exp(spread * rng.normal(size=N_STATIONS))
    like = xf.as_field(np.eye(N_STATIONS, N_ROWS), stations=stations, replicates=True)
    data = xf.simulate(TRUTH, PLAIN | {"w": w}, like=like, rng=rng)
    res = xf.autofit(data, screen="none")
    found = {"height kept": "w" in res.params, "effects kept": res.station_effects is not None}
    if w and found["height kept"]:
        lower, upper = res.conf_int().loc["w"]
        found |= {"w / truth": res.params["w"] / w, "w covered": lower <= w <= upper}
    if spread and found["effects kept"]:
        logs = np.log([res.station_effects, stations["own"]])
        found["correlation of log effects"] = np.corrcoef(logs)[0, 1]
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=1000)
    args = parser.parse_args()
    warnings.simplefilter("ignore", xf.ExtremofitWarning)
    planted = {"neither": (0, 0), "height": (W, 0), "effects": (0, SPREAD), "both": (W, SPREAD)}
    seeds = range(args.first_seed, args.first_seed + args.runs)
    means = {
        name: pd.DataFrame([run(seed, *sizes) for seed in seeds]).astype(float).mean()
        for name, sizes in planted.items()
    }
    print(pd.DataFrame(means).rename_axis(columns="planted").round(2).to_string())


if __name__ == "__main__":
    main()
