"""Coverage, bias, weights and the J test: ``python -m benchmarks.inference [study ...]``.

Every fit uses default starting values. The seed of a study's fields is its row in STUDIES.
"""

import argparse
import sys
import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import extremofit as xf
from benchmarks.scenarios import BOX_LAGS, PAPER_LAGS, SCENARIOS

FIRST_SEED = 5000
# Far fewer than the defaults of 200 and 20, so that the studies take about an hour.
BOOTSTRAP_FIELDS = 20
WEIGHT_FIELDS = 5


def draw(scenario, seed, steps=None):
    shape = scenario.shape if steps is None else (*scenario.shape[:2], steps)
    values = xf.simulate(scenario.model, scenario.params, shape=shape, rng=seed, n_jobs=1)
    return xf.as_field(values, increasing=scenario.increasing)


def fit(field, scenario, **options):
    defaults = {"lags": PAPER_LAGS, "quantile": scenario.quantile, "margins": "common"}
    defaults |= {"weights": "extremogram", "cov_type": "sandwich", "family": "brown-resnick"}
    model = options.pop("model", scenario.model)
    return xf.fit(field, model, n_jobs=1, progress=False, **defaults | options)


def covered(res, scenario):
    table, truth = res.to_frame(), list(scenario.params.values())
    return ((table.lower <= truth) & (truth <= table.upper)).to_numpy()


def bootstrap(seed, name, **options):
    scenario = SCENARIOS[name]
    field = draw(scenario, seed)
    kwds = {"reps": BOOTSTRAP_FIELDS, "rng": seed + 1}
    res = fit(field, scenario, cov_type="bootstrap", cov_kwds=kwds, **options)
    rows = {"coverage, bootstrap": covered(res, scenario)}
    if options.get("margins") == "local":
        truth = list(scenario.params.values())
        rows["mean / truth, params_raw"] = res.params_raw / truth
        rows["mean / truth, params"] = res.params / truth
    return rows


def long_record(seed):
    scenario = SCENARIOS["i"]
    field, rows = draw(scenario, seed, steps=3000), {}
    for label, quantile in (("96%", 0.96), ("median", 0.5)):
        res = fit(field, scenario, quantile=quantile)
        rows[f"coverage at the {label}"] = covered(res, scenario)
        rows[f"rms standard error at the {label}"] = res.bse
        rows[f"rms error at the {label}"] = res.params - list(scenario.params.values())
        rows[f"J test rejects at the {label}"] = res.jtest().pvalue < 0.05
    return rows


def weights(seed):
    scenario = SCENARIOS["i"]
    field, rows = draw(scenario, seed), {}
    for lags in (PAPER_LAGS, BOX_LAGS):
        for name, kwds in (("extremogram", None), ("optimal", {"reps": WEIGHT_FIELDS})):
            res = fit(field, scenario, lags=lags, weights=name, weight_kwds=kwds)
            rows[f"rms error, {len(lags)} lags, {name}"] = res.params - list(
                scenario.params.values()
            )
            rows[f"J test rejects, {len(lags)} lags, {name}"] = res.jtest().pvalue < 0.05
    return rows


def misfit(seed):
    scenario = SCENARIOS["iii"]
    field = draw(scenario, seed)
    return {
        f"J test rejects {model}": fit(field, scenario, model=model).jtest().pvalue < 0.05
        for model in (scenario.model, "fractional")
    }


def short_record(seed):
    scenario = SCENARIOS["i"]
    field = draw(scenario, seed)
    return {
        "coverage, common margins": covered(fit(field, scenario), scenario),
        "coverage, local margins": covered(fit(field, scenario, margins="local"), scenario),
    }


def at_stations(model, params, shape, width, seed):
    """A record of this shape, (rows, stations), in a square; of replicates if there is no C2."""
    places = np.random.default_rng(1).uniform(0, width, (shape[1], 2))
    places = pd.DataFrame(places, columns=["x", "y"]).rename("s{}".format)

    def field(values):
        table = pd.DataFrame(values, columns=places.index)
        return xf.as_field(table, stations=places, replicates="C2" not in params, screen="none")

    like = field(np.random.default_rng(0).random(shape))
    return field(xf.simulate(model, params, like=like, rng=seed, n_jobs=1).values.T)


def isotropy(seed):
    field = at_stations("fractional", {"C1": 0.03, "alpha1": 1}, (1000, 20), 100, seed)
    res = xf.fit(field, "fractional-anisotropic", family="brown-resnick", quantile=0.9, n_jobs=1)
    return {"c = 1 is rejected": res.t_test("c = 1").pvalue < 0.05}


def cusps(seed):
    truth = {"C1": 0.3, "C2": 0.5, "alpha1": 0.5, "alpha2": 1.5, "tau1": 4.0, "tau2": -3.0}
    field = at_stations("fractional-shifted", truth, (250, 10), 20, seed)
    options = {"quantile": 0.7, "max_distance": 30, "time_lags": [0, 1, 2], "n_jobs": 1}
    res = xf.fit(field, "fractional-shifted", family="brown-resnick", **options)
    return {"coverage": covered(res, SimpleNamespace(params=truth))}


# name: (what it shows and its target, one realisation, its arguments, realisations)
STUDIES = {
    "bootstrap-i": ("(i); coverage at least 0.9", bootstrap, {"name": "i"}, 100),
    "bootstrap-iii": ("(iii); coverage at least 0.9", bootstrap, {"name": "iii"}, 100),
    "local": (
        "(i), local margins at 0.95; corrected means within 15%, bootstrap coverage at least 0.85",
        bootstrap,
        {"name": "i", "margins": "local", "quantile": 0.95},
        200,
    ),
    "long": ("(i), 3000 steps; sandwich coverage 0.91 to 0.98", long_record, {}, 400),
    "weights": ("(i); optimal no worse in RMSE, J test rejects 0.02 to 0.1", weights, {}, 200),
    "misfit": ("(iii); J test rejects 0.02 to 0.1, and fractional at least 0.8", misfit, {}, 400),
    "short": ("(i); the sandwich on 300 steps, no target", short_record, {}, 400),
    "isotropy": ("20 stations; the test of c = 1 rejects 0.02 to 0.08", isotropy, {}, 400),
    "cusps": ("10 stations, an advection and alpha1 = 0.5; no target", cusps, {}, 100),
}


def quietly(function, seed, options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xf.ExtremofitWarning)
        return function(seed, **options)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(STUDIES))
    parser.add_argument("--reps", type=int, help="realisations, for a quick look")
    parser.add_argument("--n-jobs", type=int, default=-1)
    args = parser.parse_args()
    for name in args.studies:
        title, function, options, reps = STUDIES[name]
        first = (FIRST_SEED + list(STUDIES).index(name)) * 10_000
        seeds = range(first, first + 2 * (args.reps or reps), 2)
        runs = Parallel(args.n_jobs)(delayed(quietly)(function, seed, options) for seed in seeds)
        print(f"\n{name}, {len(runs)} realisations: {title}")
        for row in runs[0]:
            values = np.array([run[row] for run in runs], dtype=float)
            figure = (
                np.sqrt((values**2).mean(axis=0)) if row.startswith("rms") else values.mean(axis=0)
            )
            print(f"  {row:44}", *(f"{value:.3f}" for value in np.atleast_1d(figure)))
        sys.stdout.flush()


if __name__ == "__main__":
    main()
