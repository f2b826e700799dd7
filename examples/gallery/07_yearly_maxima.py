"""
Annual maxima
=============

Maxima of different years are independent, so the model has distances and no time lags.
"""

import extremofit as xf

maxima = xf.block_maxima(xf.example_rain("gauges"))  # simulated: 40 years at 16 gauges
# Maxima are extreme already, so low thresholds serve.
res = xf.fit(maxima, quantile=[0.3, 0.5, 0.7], max_distance=100)
xf.plots.by_distance(res)
res.to_frame()

# %%
# The extremal coefficient says how many independent sites these four are worth.
sites = ["G01", "G06", "G10", "G13"]
print(res.extremal_coefficient(sites))

# %%
# The probability that at least k of them exceed their 20-year return level in the same year:
res.joint_chance(sites, return_period=20, per_year=1)
