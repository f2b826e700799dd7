"""
Radar: which way do storms move?
================================

Extremes that travel show as a peak of the extremogram that leaves the origin as the time lag grows.
"""

import extremofit as xf

rain = xf.example_rain()  # simulated; the showers move 10 km east and 4 km north an hour
emp = xf.empirical_extremogram(rain, quantile=0.98)

# %%
# One count serves both models. The one with advection does far better in cross-validation.
still = xf.fit(emp, "fractional", family="gaussian")
moving = xf.fit(emp, "fractional-shifted", family="gaussian")
xf.compare([still, moving])

# %%
# ``tau1`` and ``tau2`` are the advection velocity in km/h. Cells are the data, and contours
# the model.
xf.plots.lag_maps(moving)
moving.to_frame()
