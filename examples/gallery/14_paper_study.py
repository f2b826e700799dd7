"""
The paper's simulation study
============================

This is the first scenario of Buhl and Klüppelberg, with their estimator and 30 realisations. A
study of your own design is the same call with ``like=data``.
"""

import matplotlib.pyplot as plt

import extremofit as xf

truth = {"C1": 0.8, "C2": 0.4, "alpha1": 1.5, "alpha2": 1.0}
lags = [(0, 0, u) for u in range(1, 5)] + [(h, 0, 0) for h in range(1, 5)]
lags += [(2, 1, 0), (4, 2, 0), (1, 2, 0), (2, 4, 0), (1, 1, 1), (2, 2, 2), (1, 3, 2)]
estimator = {
    "margins": "common",
    "normalize": "domain",
    "bias_correction": "first-order",
    "weights": "extremogram",
}
study = xf.monte_carlo(
    "fractional", truth, shape=(15, 15, 300), reps=30, rng=1, lags=lags, quantile=0.96, **estimator
)
study.table.round(3)

# %%
(study.estimates / study.truth).plot.box(ylabel="estimate over truth")
plt.axhline(1, color="grey", linewidth=1)
