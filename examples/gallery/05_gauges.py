"""
Gauges: do two sites flood together?
====================================

A table with a column for each gauge, and a table of their places, are all that a fit needs.
"""

from pathlib import Path
from tempfile import mkdtemp

import extremofit as xf

rain = xf.example_rain("gauges")  # simulated
folder = Path(mkdtemp())
rain.to_pandas().T.to_csv(folder / "daily.csv")
rain.station.to_dataframe()[["lon", "lat"]].to_csv(folder / "places.csv")

res = xf.autofit(xf.read(folder / "daily.csv", stations=folder / "places.csv"))
xf.plots.by_distance(res)

# %%
# When G01 has one of its wettest days in a hundred, how often do others? The record can check this.
res.conditional_chance(["G13", "G10", "G16"], given="G01", quantile=0.99)

# %%
# It cannot check the 100-year return level. ``least`` and ``most`` span the plausible families.
res.conditional_chance(["G13", "G10", "G16"], given="G01", return_period=100)
