"""
Your own family
===============

A family says how chi depends on the probability p of an exceedance. This one mixes an
asymptotically dependent process, with the weight w, and an asymptotically independent one.
"""

import extremofit as xf

dependent = "(2*p - 1 + (1 - p)**(1 + erf(sqrt(delta)/2)))/p"
independent = "p**erf(sqrt(delta)/2)"
formula = f"w*{dependent} + (1 - w)*{independent}"
mixture = xf.Family(formula, params={"w": "[0, 1]"}, name="mixture")
mixture.check()

# %%
# It takes several thresholds to identify w. Open points had no part in the fit.
rain = xf.example_rain("gauges")  # simulated
res = xf.fit(rain, family=mixture, quantile=[0.9, 0.95, 0.98], by="season")
xf.plots.by_level(res)
res.to_frame()
