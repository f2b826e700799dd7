"""
Seasons compared
================

Each season gets its own thresholds and its own fit, and a test says whether they differ.
"""

import extremofit as xf

rain = xf.example_rain("gauges")  # simulated, with smaller storms from April to September
fits = xf.fit_groups(rain, groups="season", family="gaussian", time_lags=[0, 1, 2, 3])
fits.plot()
print(fits.summary())

# %%
print(fits.test_equal())
