"""An archive of 4.2 billion values on two workers: ``python -m benchmarks.archive [--size 0.125]``.

Twelve years of hourly rain on 200 x 200 cells, which exist only while they are read, go to a
default fit and to a map of return levels. One worker is ended in the fit's second pass.
"""

import argparse
import os
import resource
import tempfile
import time
import warnings
from functools import cache
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr

import extremofit as xf
from benchmarks.simulation import report

SIDE, HOURS, ROWS = 200, 105_192, 240
WINDOW = 32  # random bytes in each value's sum


def frames(number, rows, side=SIDE, resolution=0.1):
    """Rain in mm, dry in four hours of five, from moving sums over 2 hours and 4 x 4 cells."""
    shape = rows + 1, side + 3, side + 3
    raw = np.random.SFC64(number).random_raw(np.prod(shape) // 8 + 1).view(np.uint8)
    noise = raw[: np.prod(shape)].reshape(shape)
    scores = (np.arange(255 * WINDOW + 1) - 127.5 * WINDOW) / np.sqrt(WINDOW * (256**2 - 1) / 12)
    depths = np.maximum(-np.log(5 * ndtr(-scores)), 0)
    depths = (np.round(depths / resolution) * resolution).astype(np.float32)
    rain = np.empty((rows, side, side), np.float32)
    for t in range(rows):  # a frame at a time stays in the cache
        sums = np.add(noise[t], noise[t + 1], dtype=np.uint16)
        for lag in (1, 2):
            sums = sums[lag:] + sums[:-lag]
            sums = sums[:, lag:] + sums[:, :-lag]
        depths.take(sums, out=rain[t], mode="clip")
    return rain


@cache
def stock(resolution):
    return frames(0, ROWS, 2 * SIDE, resolution)


def chunk(number, rows, resolution):
    """A window on a wider field, in another place each time. It costs one copy."""
    y, x = divmod(number * 7919 % SIDE**2, SIDE)
    return stock(resolution)[:rows, y : y + SIDE, x : x + SIDE].copy()


def as_rain(values):
    rows, side = values.shape[:2]
    coords = {"time": pd.date_range("2001", periods=rows, freq="h")}
    coords |= {name: (name, np.arange(side, dtype=float), {"units": "km"}) for name in "yx"}
    return xr.DataArray(values, coords, ("time", "y", "x"), name="rain", attrs={"units": "mm"})


def generated(hours, resolution, log, fatal):
    """Each reading of a chunk is logged with its process's peak memory. One ends that process."""

    def read(rows, block_id=None):
        with log.open("a") as file:
            print(os.getpid(), peak_memory(), len(rows), file=file)
        if len(readings(log)) >= fatal and not log.with_suffix(".lost").exists():
            log.with_suffix(".lost").touch()
            os._exit(1)
        return chunk(block_id[0], len(rows), resolution)

    rows = da.zeros((hours, 1, 1), chunks=(ROWS, 1, 1))
    chunks = rows.chunks[0], SIDE, SIDE
    return as_rain(rows.map_blocks(read, chunks=chunks, meta=np.empty((0, 0, 0), "f4")))


def readings(log):
    return np.array(log.read_text().split(), float).reshape(-1, 3)


def peak_memory():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def main():
    from distributed import Client, LocalCluster

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=float, default=1.0, help="share of the record, from 0.125")
    parser.add_argument("--resolution", type=float, default=0.1, help="of the rain, in mm")
    options = parser.parse_args()
    warnings.simplefilter("ignore", xf.ExtremofitWarning)
    hours = int(HOURS * options.size)
    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    silent = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=2, scheduler_kwargs=silent, silence_logs=50, **local) as cluster,
        Client(cluster) as client,
    ):
        log = Path(folder) / "readings"
        field = xf.as_field(generated(hours, options.resolution, log, 1.1 * hours / ROWS))
        print(f"{field.values.size:.3g} values")
        start = time.perf_counter()
        res = xf.fit(field)
        fitted, for_fit = time.perf_counter(), readings(log)
        print(f"fitted after {fitted - start:.0f} s", flush=True)
        levels = xf.fit_margins(field, "gpd", regional=True).return_level([2, 10])
        mapped, all_read = time.perf_counter(), readings(log)
        workers = max(all_read[:, 1].max(), *client.run(peak_memory).values())
    emp = res.empirical
    print(f"{res.family} at {emp.quantiles}, converged: {res.converged}")
    print(
        f"{emp.top_exceedances / emp.n_observed:.2%} of {emp.n_observed:,} values exceed the last"
    )
    rare = levels.estimate[0, 1]
    print(f"the 10-year hour: {rare.min():.1f} to {rare.max():.1f} mm")
    pids, before = for_fit[:, 0], int(1.1 * hours / ROWS)
    (lost,) = set(pids[:before]) - set(pids[before + 2 :])
    again = for_fit[-(-hours // ROWS) :][pids[-(-hours // ROWS) :] == lost, 2].sum() / hours
    passes = for_fit[:, 2].sum() / hours - again
    lost_text = f"and {again:.2f} that the lost worker had read; {fitted - start:.0f} s"
    report("passes for the fit", round(passes, 2), 3, lost_text)
    more = all_read[len(for_fit) :, 2].sum() / hours
    report("passes for the map", round(more, 2), 1, f"{mapped - fitted:.0f} s")
    report("peak memory of a worker, GB", workers, 2)
    report("peak memory of the caller, GB", peak_memory(), 2)


if __name__ == "__main__":
    main()
