"""Jobs of the sizes that users have, each beside its floor.

    EXTREMOFIT_DATA=FOLDER python -m benchmarks.real_sizes [NAME ...]

Without names it runs all but `bootstrap` and `archive`, which take minutes.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import suppress
from functools import cache, partial
from pathlib import Path

import numpy as np

import extremofit as xf
from benchmarks.scale import SIDE, write_archive
from benchmarks.scenarios import PAPER_LAGS
from benchmarks.simulation import compare, report

RNG = np.random.default_rng(0)
HOURS = 900  # of the generated archive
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
    import xarray as xr

    def read(path):
        with xr.open_zarr(path, consolidated=False) as file:
            file.rain.load()

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "store.zarr"
        write_archive(path, 160_000_000 // SIDE**2)
        fit, floor = in_turns(lambda: xf.fit(xf.read(path, chunks="auto")), partial(read, path))
    report("a default fit of 160 million values / reading them", fit / floor, 3.5, f"{fit:.1f} s")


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


class Enough(Exception):
    """The end of a trial of a plan."""


def frames(rows, stop, block_id=None):
    """An hour of five-minute rain on 900 x 900 cells, which exists only while it is counted."""
    if block_id[0] >= stop:
        raise Enough
    noise = np.random.default_rng(block_id[0]).random((len(rows), 900, 900), np.float32)
    return np.maximum(noise - np.float32(0.8), 0)


def count_generated(hours, stop):
    import dask.array as da

    rows = da.zeros((12 * hours, 1, 1), chunks=(12, 1, 1))
    cube = rows.map_blocks(frames, stop, chunks=(12, 900, 900), meta=np.empty((0, 0, 0), "f4"))
    field = xf.as_field(cube, dims=("time", "y", "x"))
    return xf.empirical_extremogram(field, PAPER_LAGS, quantile=0.99)


def peak_memory():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def archive(hours=HOURS):
    """On two workers: the first two days of the plan for a year, and then a whole shorter cube."""
    import cloudpickle
    from distributed import Client, LocalCluster, SchedulerPlugin

    class Watch(SchedulerPlugin):
        most = size = 0

        def update_graph(self, scheduler, **_):
            self.most = max(self.most, len(scheduler.tasks))
            graph = cloudpickle.dumps([task.run_spec for task in scheduler.tasks.values()])
            self.size = max(self.size, len(graph))

    def tell(label):
        minutes, workers = (time.perf_counter() - start) / 60, client.run(peak_memory).values()
        print(f"{label}: {minutes:.1f} minutes")
        print(f"the scheduler held at most {watch.most:,} tasks, and {watch.size / 1e6:.1f} MB")
        report("peak memory of a worker, GB", max(workers), 2, f"the caller {peak_memory():.1f}")

    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    silent = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, scheduler_kwargs=silent, silence_logs=50, **local) as cluster,
        Client(cluster) as client,
    ):
        cluster.scheduler.add_plugin(watch := Watch())
        start = time.perf_counter()
        with suppress(Enough):
            count_generated(365 * 24, 48)
        tell("the start of a year, 8.5e10 values")
        start = time.perf_counter()
        emp = count_generated(hours, hours)
        tell(f"{emp.n_observed:.2g} values, of which {emp.exceedances / emp.n_observed:.2%} exceed")


def main():
    quick = [drifting, still, fading, store, command, demo]
    jobs = {job.__name__: job for job in (*quick, bootstrap, archive)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(jobs))
    warnings.simplefilter("ignore", xf.ExtremofitWarning)
    for job in [jobs[name] for name in parser.parse_args().names] or quick:
        job()


if __name__ == "__main__":
    main()
