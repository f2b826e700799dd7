"""
Your own variogram
==================

Write the formula once. Its derivatives, its checks and its sampler follow from it.
"""

import extremofit as xf

model = xf.Variogram(
    "C1*log(1 + norm(h1, h2)**a) + C2*abs(u)",
    params={"C1": "(0, oo)", "a": "(0, 2]", "C2": "(0, oo)"},
    name="slow in space",
)
model.check()

# %%
# A fit to a simulated field shows whether a record like yours can tell the parameters.
truth = {"C1": 0.6, "a": 1.5, "C2": 0.8}
res = xf.fit(xf.simulate(model, truth, shape=(12, 12, 3000), rng=1), model, quantile=0.8)
xf.plots.by_distance(res)
res.to_frame().assign(truth=truth)
