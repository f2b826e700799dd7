"""What fits at several levels recover: kappa, and the precision of a pairwise likelihood.

python -m benchmarks.several_levels {kappa,likelihood} [--runs N] [--seed 0]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import log_ndtr, ndtr
from scipy.stats import rankdata

import extremofit as xf

FIELD = {"C1": 0.8, "C2": 0.4, "alpha1": 1.5, "alpha2": 1.0}
MAXIMA = {"C1": 0.05, "alpha1": 1.0}


def kappa(runs, rng):
    """Records of 10 x 10 cells and 3000 steps, fitted by the plain call at four levels."""
    rows = {}
    for value in (1, 2):
        truth, options = FIELD | {"kappa": value}, {"family": "scaled-gaussian"}
        estimates, covered = [], []
        for stream in rng.spawn(runs):
            field = xf.simulate("fractional", truth, shape=(10, 10, 3000), rng=stream, **options)
            res = xf.fit(field, quantile=[0.9, 0.93, 0.95, 0.97], **options)
            limits = res.conf_int()
            estimates.append(res.params.kappa)
            covered.append(pd.Series(truth).between(limits[0], limits[1]))
        coverage = pd.DataFrame(covered).mean().add_prefix("covers ")
        rows[value] = {"mean": np.mean(estimates), "sd": np.std(estimates), **coverage}
    return pd.DataFrame(rows).T.rename_axis("kappa")


def pairwise_likelihood(values, places):
    """log C1 and alpha1 by the Hüsler-Reiss density of all pairs, on ranks made unit Fréchet."""
    z = -1 / np.log(rankdata(values, axis=0) / (len(values) + 1))
    first, second = np.triu_indices(len(places), 1)
    x, y = z[:, first], z[:, second]
    distance = np.linalg.norm(places[first] - places[second], axis=1)

    def deviance(theta):
        a = np.sqrt(2 * np.exp(theta[0]) * distance ** theta[1])
        w = a / 2 + np.log(y / x) / a
        v = a - w
        together = -(w**2) / 2 - np.log(np.sqrt(2 * np.pi) * a / y)
        density = np.logaddexp(log_ndtr(w) + log_ndtr(v), together) - ndtr(w) / x - ndtr(v) / y
        return -density.mean()

    start = [-np.log(np.median(distance)) / 2, 0.5]
    return minimize(deviance, start, bounds=[(-20, 10), (0.01, 2)], tol=1e-12).x


def likelihood(runs, rng):
    """200 replicates at 20 sites, which each run places anew in a square of side 100."""
    choices = {"quantile 0.95": 0.95, "auto": "auto", "0.1 to 0.9": np.arange(1, 10) / 10}
    estimates = {name: [] for name in (*choices, "pairwise likelihood")}
    for stream in rng.spawn(runs):
        places = pd.DataFrame(stream.uniform(0, 100, (20, 2)), columns=["x", "y"])
        reading = {"stations": places, "replicates": True}
        like = xf.as_field(pd.DataFrame(stream.random((200, 20))), **reading)
        field = xf.as_field(xf.simulate("fractional", MAXIMA, like=like, rng=stream))
        for name, quantile in choices.items():
            params = xf.fit(field, family="brown-resnick", quantile=quantile, cov_type=None).params
            estimates[name].append([np.log(params.C1), params.alpha1])
        found = pairwise_likelihood(field.values.T, field.layout.positions)
        estimates["pairwise likelihood"].append(found)
    truth = [np.log(MAXIMA["C1"]), MAXIMA["alpha1"]]
    rmse = {name: np.sqrt(np.mean((np.array(x) - truth) ** 2, 0)) for name, x in estimates.items()}
    table = pd.DataFrame(rmse, ["log C1", "alpha1"]).T
    return table.join((table / table.iloc[-1]).add_suffix(" ratio"))


def main():
    studies = {"kappa": kappa, "likelihood": likelihood}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=studies)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    warnings.simplefilter("ignore", xf.ExtremofitWarning)
    print(studies[args.study](args.runs, np.random.default_rng(args.seed)).round(3).to_string())


if __name__ == "__main__":
    main()
