"""Coverage and error of ``xf.fit(data)``: ``python -m benchmarks.plain_call [design ...]``.

The family is named, so that the parameters are those of the truth.
Errors are rms, in logarithms but for kappa, over those of the paper's weights, uncorrected. A
design with a kappa is fitted with the scaled Gaussian family at four levels; 0 is Brown-Resnick.
"""

import argparse
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import extremofit as xf

FIRST_SEED = 74_000_000
PAPER = {"C1": 0.8, "C2": 0.4, "alpha1": 1.5, "alpha2": 1.0}


@dataclass(frozen=True)
class Design:
    """A grid, or so many stations in a square of 100 km; the last of `shape` is the rows."""

    shape: tuple[int, ...]
    params: dict[str, float]
    stations: bool = False

    def label(self, values):
        """The values, (*sites, rows), as a user would give them."""
        if not self.stations:
            return values
        places = np.random.default_rng(0).uniform(0, 100, (self.shape[0], 2))
        table = pd.DataFrame(values.T).add_prefix("s")
        places = dict(zip(table, map(tuple, places), strict=True))
        return xf.as_field(table, stations=places, replicates="C2" not in self.params)

    def draw(self, seed):
        where = {"shape": self.shape}
        if self.stations:
            where = {"like": self.label(np.random.default_rng(0).random(self.shape))}
        if self.params.get("kappa"):
            where["family"] = "scaled-gaussian"
        params = {name: value for name, value in self.params.items() if value}
        return xf.simulate("fractional", params, rng=seed, n_jobs=1, **where).values


DESIGNS = {
    "15x15x300": Design((15, 15, 300), PAPER),
    "8x8x1000": Design((8, 8, 1000), PAPER),
    "8x8x5000": Design((8, 8, 5000), PAPER),
    "days": Design((30, 5000), {"C1": 0.05, "C2": 1.0, "alpha1": 1.0, "alpha2": 1.0}, True),
    "maxima": Design((30, 50), {"C1": 0.1, "alpha1": 1.0}, True),
    "rough": Design((12, 12, 300), {"C1": 0.3, "C2": 0.8, "alpha1": 0.8, "alpha2": 1.4}),
    "wide": Design((10, 10, 500), {"C1": 0.1, "C2": 0.25, "alpha1": 1.2, "alpha2": 1.2}),
    "brief": Design((12, 12, 200), {"C1": 1.0, "C2": 1.5, "alpha1": 1.0, "alpha2": 1.0}),
    "series": Design((1000,), {"C1": 0.4, "alpha1": 1.0}),
    "long-memory": Design((6, 6, 1000), PAPER | {"alpha2": 0.5}),
    "kappa-1": Design((12, 12, 400), PAPER | {"kappa": 1.0}),
    "kappa-0": Design((15, 15, 300), PAPER | {"kappa": 0.0}),
    "seasons": Design((8, 8, 2000), PAPER),
    "gaps": Design((8, 8, 1000), PAPER),
}


def as_asked(name, values):
    """The data and the options of a design's call."""
    design, rows = DESIGNS[name], np.arange(values.shape[-1])
    if name == "gaps":  # each site lacks its own stretches, two fifths in all
        start = np.random.default_rng(0).integers(250, size=(*values.shape[:-1], 1))
        values = np.where((rows + start) % 250 < 100, np.nan, values)
    options = {"by": rows // 100 % 4} if name == "seasons" else {}
    if "kappa" in design.params:
        options = {"family": "scaled-gaussian", "quantile": [0.9, 0.93, 0.95, 0.97]}
    return design.label(values), options


def measure(name, values):
    """The figures of one realisation."""
    truth, (data, options) = pd.Series(DESIGNS[name].params), as_asked(name, values)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", xf.ExtremofitWarning)
        res = xf.fit(data, n_jobs=1, **{"family": "brown-resnick"} | options)
        lower, upper = res.conf_int().to_numpy().T
        warned = bool(caught)
        paper = xf.fit(res.empirical, family=res.family, weights="extremogram", cov_type="sandwich")
        least, most = paper.conf_int().to_numpy().T

    def error(params):
        return [
            value - truth[key] if key == "kappa" else np.log(value / truth[key])
            for key, value in params.items()
        ]

    figures = {
        "coverage": (lower <= truth) & (truth <= upper),
        "coverage, paper's weights, sandwich": (least <= truth) & (truth <= most),
        "share that warns": warned,
        "error, params": error(res.params),
        "error, params_raw": error(res.params_raw),
        "error, paper's weights": error(paper.params_raw),
    }
    if name == "maxima":
        figures["chi at 60 km: default, paper's, true"] = [
            *(fit.predict([(60, 0)])[0] for fit in (res, paper)),
            res.variogram.extremogram([(60, 0)], truth)[0],
        ]
    return figures


def realise(name, seed):
    return measure(name, DESIGNS[name].draw(seed))


def show(name, runs):
    print(f"\n{name}, {len(runs)} realisations:", *DESIGNS[name].params)
    rows = {row: np.array([run[row] for run in runs], dtype=float) for row in runs[0]}
    paper = (rows.pop("error, paper's weights") ** 2).mean(axis=0)
    for row, values in rows.items():
        is_error = row.startswith("error")
        figure = np.sqrt((values**2).mean(axis=0) / paper) if is_error else values.mean(axis=0)
        print(f"  {row:40}", *(f"{value:.3f}" for value in np.atleast_1d(figure)), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS))
    parser.add_argument("--reps", type=int, default=400)
    parser.add_argument("--n-jobs", type=int, default=-1)
    args = parser.parse_args()
    for name in args.designs:
        first = FIRST_SEED + 10_000 * list(DESIGNS).index(name)
        seeds = range(first, first + args.reps)
        show(name, Parallel(args.n_jobs)(delayed(realise)(name, seed) for seed in seeds))


if __name__ == "__main__":
    main()
