"""
A map of the dependence range
=============================

Fits in moving windows show where extremes are wide and where they are local.
"""

import xarray as xr

import extremofit as xf

# Simulated: the dependence range is four times as long in the west as in the east.
west, east = (
    xf.simulate("fractional", [scale, 1, 1, 1], shape=(24, 32, 1500), family="gaussian", rng=seed)
    for seed, scale in enumerate([0.05, 0.2])
)
field = xr.concat([west, east.assign_coords(x=east.x + 24)], "x")

# %%
# Windows of 8 x 8 cells, half a window apart:
maps = xf.fit_windows(field, size=8, step=4, family="gaussian")
xf.plots.windows(maps, ["reach", "reach_se"])
maps["reach"].mean("y").to_series().round(1).to_frame()
