"""Decisions from a large grid's central patch, scaled down: ``python -m benchmarks.patch``.

The samples are made so small that 24 x 24 cells count as a large grid, whose patch has a ninth of
them. Each field is fitted with the patch and without.
"""

import argparse
import warnings
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter

import extremofit as xf
from benchmarks.scenarios import PAPER_LAGS
from extremofit.data import samples

TRUTH = pd.Series({"C1": 0.8, "C2": 0.2, "alpha1": 1.5, "alpha2": 1.0})
SHAPE = 24, 24, 300
OPTIONS = {"lags": PAPER_LAGS, "quantile": 0.9, "n_jobs": 1}


def figures(max_stable, gaussian):
    """Of the family's choice on both fields, and of the corrected scales on the max-stable one."""
    found = {
        f"{name} field taken as max-stable": xf.fit(field, **OPTIONS).family == "brown-resnick"
        for name, field in (("max-stable", max_stable), ("Gaussian", gaussian))
    }
    res = xf.fit(max_stable, family="brown-resnick", **OPTIONS)
    for name in ("C1", "C2"):
        lower, upper = res.conf_int().loc[name]
        found[f"{name} / truth, uncorrected"] = res.params_raw[name] / TRUTH[name]
        found[f"{name} / truth"] = res.params[name] / TRUTH[name]
        found[f"{name} covered"] = lower <= TRUTH[name] <= upper
    return pd.Series(found, dtype=float)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=60)
    warnings.simplefilter("ignore", xf.ExtremofitWarning)
    whole, patched, rng = [], [], np.random.default_rng(0)
    for _ in range(parser.parse_args().runs):
        max_stable = xf.as_field(xf.simulate("fractional", TRUTH, shape=SHAPE, rng=rng, n_jobs=1))
        gaussian = xf.as_field(gaussian_filter(rng.normal(size=SHAPE), 1.5, mode="wrap"))
        whole.append(figures(max_stable, gaussian))
        with patch.multiple(samples, SMALL_VALUES=0, SAMPLE_VALUES=64 * SHAPE[-1]):
            patched.append(figures(max_stable, gaussian))
    runs = {"whole grid": pd.DataFrame(whole), "patch": pd.DataFrame(patched)}
    print(
        pd.concat({name: own.agg(["mean", "std"]).T for name, own in runs.items()}, axis=1).round(3)
    )


if __name__ == "__main__":
    main()
