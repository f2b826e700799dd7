"""
Covariates: stations in the mountains
=====================================

Stations at similar heights have their extremes together. A variogram with elevation shows it.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import extremofit as xf

places = np.random.default_rng(1).uniform(0, [100, 100, 2500], (18, 3))
stations = pd.DataFrame(places, columns=["x", "y", "elevation"])
like = xf.as_field(np.eye(18, 4000), stations=stations, replicates=True)
data = xf.simulate("height", {"C1": 0.02, "alpha1": 1.1, "w": 0.08}, like=like, rng=1)
fits = {name: xf.fit(data, name, quantile=0.9) for name in ("fractional", "height")}

# %%
# Distance alone leaves the pairs scattered. With height, they lie along the diagonal.
_, axes = plt.subplots(1, 2, figsize=(9, 4), sharex=True, sharey=True, layout="constrained")
for ax, (name, res) in zip(axes, fits.items(), strict=True):
    xf.plots.pairs(res, ax).set_title(name, loc="left")

# %%
# Stations that were left out of the fit are predicted better too.
xf.compare(fits, hold_out="stations")

# %%
# What horizontal distance is equivalent to 1,000 m of height? The truth is 80.
fits["height"].derived("1000*w")
