"""
An archive larger than memory
=============================

Only counting touches the data. It goes chunk by chunk, on dask's threads or on a cluster, and gives
the same counts as in memory. This store is small, but the steps are those for any size.
"""

from pathlib import Path
from tempfile import mkdtemp

import extremofit as xf

folder = Path(mkdtemp())
field = xf.simulate("fractional", [0.1, 0.5, 1, 1], shape=(32, 32, 4000), family="gaussian", rng=1)
field.rename("rain").chunk(time=500).to_zarr(folder / "archive.zarr", consolidated=False)

archive = xf.read(folder / "archive.zarr", chunks="time=1000")
emp = xf.empirical_extremogram(archive, quantile=[0.9, 0.95, 0.98])
emp.save(folder / "counts.json")

# %%
# The counts are a small file. Fit any number of models to them, on any machine.
counts = xf.load(folder / "counts.json")
fits = {family: xf.fit(counts, family=family) for family in ("brown-resnick", "gaussian")}
xf.plots.by_distance(fits["gaussian"])
xf.compare(fits)
