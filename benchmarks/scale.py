"""Archives and large networks: ``python -m benchmarks.scale [stream] [stations] [record]``.

At full size, `stream` writes about 2 GB to a temporary folder, and deletes it afterwards.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import extremofit as xf
from benchmarks.counting import best_time
from benchmarks.scenarios import BOX_LAGS, PAPER_LAGS

SIDE = 256


def write_archive(path, steps):
    """Rain-like values, four in five of them zero, in chunks of 16 whole frames."""
    import dask.array as da
    import xarray as xr

    noise = da.random.default_rng(0).random((steps, SIDE, SIDE), np.float32, chunks=(16, -1, -1))
    rain = da.maximum(-da.log1p(-noise) - np.float32(np.log(5)), 0)
    coords = {"time": np.arange(steps), "y": np.arange(SIDE), "x": np.arange(SIDE)}
    xr.DataArray(rain, coords).to_dataset(name="rain").to_zarr(path, consolidated=False)


def count_archive(path):
    """Seconds, peak resident bytes, and the share of exceedances. Meant for a fresh process."""
    start = time.perf_counter()
    emp = xf.empirical_extremogram(xf.read(path, chunks={"time": 16}), BOX_LAGS)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    unit = 1 if sys.platform == "darwin" else 1024
    return time.perf_counter() - start, peak * unit, emp.exceedances / emp.n_observed


def in_fresh_process(function, *args):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def stream(size):
    steps = -(-int(2e9 * size) // SIDE**2)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "archive.zarr"
        in_fresh_process(write_archive, path, steps)
        seconds, peak, share = in_fresh_process(count_archive, path)
    print(
        f"Zarr cube of {steps * SIDE**2:.2e} float32 values, chunked by time, local margins, "
        f"{len(BOX_LAGS)} lags: {seconds:.0f} s, {share:.3%} exceed\n"
        f"  peak memory  {peak / 1e9:.2f} GB  (target: under 2)"
    )


def network(n_stations, steps):
    """Gauges in a square of 500 km, under a smooth random field with memory."""
    rng = np.random.default_rng(0)
    places = rng.uniform(0, 500, (n_stations, 2))
    waves = rng.standard_t(2, (2, 300)) / 60
    phases = places @ waves
    weights = rng.standard_normal((steps, 600), dtype=np.float32)
    for t in range(1, steps):
        weights[t] += 0.7 * weights[t - 1]
    values = weights @ np.hstack([np.cos(phases), np.sin(phases)]).T.astype(np.float32)
    names = [f"g{i}" for i in range(n_stations)]
    return pd.DataFrame(values, columns=names), pd.DataFrame(places, names, ["x", "y"])


def stations(size):
    table, places = network(max(int(2000 * size**0.5), 10), max(int(20_000 * size**0.5), 200))
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xf.ExtremofitWarning)  # the field is not max-stable
        result = xf.fit(xf.as_field(table, stations=places), family="brown-resnick")
    seconds = time.perf_counter() - start
    print(
        f"{table.shape[1]:,} stations x {len(table):,} steps, {len(result.empirical):,} default "
        f"lags, converged: {result.converged}\n"
        f"  whole fit  {seconds:.1f} s  (target: about 60 at most)"
    )


def record(size):
    import dask.array as da

    steps = max(int(5000 * size), 100)
    cube = np.random.default_rng(0).random((48, 48, 10 * steps), dtype=np.float32)
    print(f"48 x 48 cells, {10 * steps:,} steps against {steps:,}")
    for label, lags, wrap in [
        ("in memory", BOX_LAGS, np.ascontiguousarray),
        ("by dask", PAPER_LAGS, lambda part: da.from_array(part, chunks=(-1, -1, 100))),
    ]:
        short, long = (
            best_time(2, xf.empirical_extremogram, wrap(part), lags)
            for part in (cube[..., :steps], cube)
        )
        print(f"  {label}: {long:.2f} s, {long / short:.1f} times as long  (target: at most 12)")


def main():
    parts = {part.__name__: part for part in (stream, stations, record)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--size", type=float, default=1.0, help="share of the full size")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()!r}")
    for name in options.parts or parts:
        parts[name](options.size)


if __name__ == "__main__":
    main()
