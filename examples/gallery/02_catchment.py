"""
A catchment's design depths
===========================

The rain over a whole catchment is milder than at its wettest point, the more so the shorter the
storm. The areal reduction factor ``arf`` says by how much.
"""

import extremofit as xf

res = xf.autofit(xf.example_rain())  # simulated hourly rain

ring = [[8.2, 50.2], [8.6, 50.15], [8.65, 50.5], [8.3, 50.55], [8.2, 50.2]]
catchment = {"type": "Polygon", "coordinates": [ring]}
levels = res.areal_level(catchment, duration=["1h", "6h"], return_period=[1, 5, 20, 100])
levels[["depth", "depth_lower", "depth_upper", "intensity", "arf"]].round(2)

# %%
# The points are the record's own return levels, as far as its five years reach.
xf.plots.areal_levels(levels)
