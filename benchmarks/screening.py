"""The cost of screening beside a default fit, and how often it flags a sound record.

python -m benchmarks.screening cost     # needs EXTREMOFIT_DATA
python -m benchmarks.screening sound [--runs 200] [--seed 1]
"""

import argparse
import os
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

import extremofit as xf
from extremofit.io import screened

RECORDS = {
    "openmrg_radar.nc": None,
    "era5_india.nc": None,
    "trentino_rain.csv": "trentino_stations.csv",
    "ireland.csv.gz": "ireland_stations.csv",
    "ohio_hourly.nc": None,
    "guipavas_6min.nc": None,
    "maiquetia.csv.gz": None,
}
SOUND = {
    "unit Fréchet": lambda rng, shape: 1 / rng.exponential(size=shape),
    "Fréchet, index 3": lambda rng, shape: rng.exponential(size=shape) ** (-1 / 3),
    "losses, t(3)": lambda rng, shape: rng.standard_t(3, shape),
    "rounded flows": lambda rng, shape: np.exp(3 + 1.5 * persistent(rng, shape, 0.98)).round(),
    "whole degrees": lambda rng, shape: (8 + 4 * persistent(rng, shape, 0.8)).round(),
    "rain": lambda rng, shape: (60 * (np.minimum(rng.random(shape) / 0.4, 1) ** -0.1 - 1)).round(1),
}


def persistent(rng, shape, memory):
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.standard_normal(shape))


def seconds(work, repeats):
    """The least processor time of some runs."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def compare(name, data):
    """The fit starts from an array, so the time of reading a file does not flatter screening."""
    bare = seconds(lambda: xf.as_field(data, screen="none"), 3)
    screening = seconds(lambda: screened(xf.as_field(data)), 3) - bare
    fit = seconds(lambda: xf.fit(data, screen="none"), 2)
    print(f"{name:20} {screening:6.3f} s on a fit of {fit:6.2f} s: {screening / fit:4.0%}")


def cost():
    folder = Path(os.environ["EXTREMOFIT_DATA"])
    for name, stations in RECORDS.items():
        field = xf.read(folder / name, stations=stations and folder / stations, screen="none")
        compare(name, field.to_xarray())
    with tempfile.TemporaryDirectory() as store:
        xf.read(folder / "openmrg_radar.nc").to_xarray().chunk(time=256).to_zarr(store)
        compare("the radar, lazy", xr.open_zarr(store).R)


def sound(runs, seed):
    rng = np.random.default_rng(seed)
    for name, draw in SOUND.items():
        flagged = []
        for sites, rows in (1, 400), (1, 7305), (8, 400), (8, 7305):
            days, count = pd.date_range("2000", periods=rows), 0
            for _ in range(runs):
                table = pd.DataFrame(draw(rng, (sites, rows)).T, days)
                stations = rng.random((sites, 2)) if sites > 1 else None
                count += bool(xf.as_field(table, stations=stations, suspect="keep").findings)
            flagged.append(f"{sites} x {rows}: {count}")
        print(f"{name:18} of {runs} each, flagged at", ", ".join(flagged))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["cost", "sound"])
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    cost() if args.study == "cost" else sound(args.runs, args.seed)
