"""Jobs of the sizes that users have, each beside its floor.

    EXTREMOFIT_DATA=FOLDER python -m benchmarks.real_sizes [NAME ...]

Without names it runs all but `bootstrap`, which takes minutes.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np

import extremofit as xf
from benchmarks.archive import SIDE, as_rain, frames
from benchmarks.simulation import compare, report

RNG = np.random.default_rng(0)
COMMAND = [sys.executable, "-m", "extremofit"]


def radar_file():
    return str(Path(os.environ["EXTREMOFIT_DATA"]) / "openmrg_radar.nc")


@cache
def radar():
    return xf.read(radar_file())


def on_the_clock(call):
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def in_turns(call, reference, rounds=3):
    """The least seconds of each, on the clock."""
    times = [(on_the_clock(call), on_the_clock(reference)) for _ in range(1 + rounds)]
    return np.min(times[1:], axis=0)


def against_normals(label, call, target):
    normals = partial(RNG.standard_normal, 5 * radar().values.size)
    taken, ratio = compare(call, normals, 2)
    report(f"{label} / standard_normal", 5 * ratio, target, f"{taken:.1f} s")


def drifting():
    res = xf.fit(radar(), "fractional-shifted", quantile=0.97)
    draw = partial(res.simulate, method="approximate", rng=RNG, n_jobs=1)
    against_normals("a record like the radar's, with drift", draw, 600)
    report("its largest error in chi", draw().attrs["chi_error"], 0.01)


def still():
    res = xf.fit(radar(), "fractional", quantile=0.97)
    against_normals("without drift, exact", partial(res.simulate, rng=RNG, n_jobs=1), 150)


def fading():
    for model in ("fractional", "fractional-shifted"):
        res = xf.fit(radar(), model, family="scaled-gaussian", quantile=[0.9, 0.93, 0.95, 0.97])
        one, five = (partial(res.simulate, size=size, rng=RNG, n_jobs=1) for size in (1, 5))
        first, floor = in_turns(one, partial(RNG.standard_normal, radar().values.size), 1)
        each = (on_the_clock(five) - first) / 4
        report(f"scaled-gaussian, {model}: a field", each / floor, 60, f"{each:.1f} s")
        report("with its set-up", first / floor, 300, f"{first:.1f} s")
        report("its largest error in chi", one().attrs["chi_error"], 0.01)


def store():
    import dask
    import dask.array as da
    import xarray as xr

    parts = [dask.delayed(frames)(k, 256) for k in range(16)]
    rain = as_rain(da.concatenate([da.from_delayed(p, (256, SIDE, SIDE), "f4") for p in parts]))
    with tempfile.TemporaryDirectory() as folder:
        rain.to_dataset().to_zarr(path := Path(folder) / "store.zarr", consolidated=False)
        for family in ("auto", "brown-resnick"):
            fit, floor = in_turns(
                lambda f=family: xf.fit(xf.read(path, chunks={"time": 256}), family=f),
                lambda: xr.open_zarr(path, consolidated=False).rain.max().compute(),
            )
            report(f"a fit of a Zarr store, {family} / its maximum", fit / floor, 3, f"{fit:.1f} s")


def process(*words, **variables):
    """A call that runs them, with Python's own cache as an installed package has it."""
    env = os.environ | {"PYTHONDONTWRITEBYTECODE": ""} | variables
    return partial(subprocess.run, words, check=True, capture_output=True, env=env)


def command():
    flags = "--model", "fractional-shifted", "--quantile", "0.97"
    opening = f"import xarray; xarray.open_dataset({radar_file()!r}).load()"
    taken, floor = in_turns(
        process(*COMMAND, "fit", radar_file(), *flags), process(sys.executable, "-c", opening)
    )
    report("the radar command / opening the file with xarray", taken / floor, 2.5, f"{taken:.1f} s")


def demo():
    with tempfile.TemporaryDirectory() as folder:
        run = process(*COMMAND, "demo", NUMBA_CACHE_DIR=folder)
        first, later = on_the_clock(run), on_the_clock(run)
    report("extremofit demo, first run, seconds", first, 14, f"then {later:.1f} s")


def bootstrap():
    start = time.perf_counter()
    options = {"quantile": 0.97, "cov_type": "bootstrap", "rng": 1, "progress": True}
    print(xf.fit(radar(), "fractional-shifted", **options).summary())
    print(f"{(time.perf_counter() - start) / 60:.1f} minutes")


def main():
    quick = [drifting, still, fading, store, command, demo]
    jobs = {job.__name__: job for job in (*quick, bootstrap)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(jobs))
    warnings.simplefilter("ignore", xf.ExtremofitWarning)
    for job in [jobs[name] for name in parser.parse_args().names] or quick:
        job()


if __name__ == "__main__":
    main()
