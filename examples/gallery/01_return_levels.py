"""
Return levels at and between gauges
===================================

One regional fit gives the depth-duration-frequency table of every gauge, and a map between them.
"""

import numpy as np
import xarray as xr

import extremofit as xf

rain = xf.example_rain("gauges")  # simulated: 40 years at 16 gauges
margins = xf.fit_margins(rain, duration=["1d", "3d"])
margins.return_level([2, 10, 100]).depth.sel(station="G07").to_pandas().round()

# %%
# The diagnostic plots compare the fit with the annual maxima, and show its stability.
margins.plot("G07")

# %%
# Between the gauges, the 100-year return level is kriged.
grid = xr.Dataset(coords={"lon": np.linspace(8, 9, 21), "lat": np.linspace(50, 50.7, 15)})
margins.plot_map(100, at=grid)
