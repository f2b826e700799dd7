"""Design levels beside other tools: ``python -m benchmarks.design_speed [NAME ...] [--profile]``.

It needs the extra `benchmarks`, and for `areal` the radar file. Times are the least processor time
of a few runs on one thread, after one that compiles.
"""

import argparse
import cProfile
import pstats
import time
import warnings

import numpy as np
import pandas as pd
import xarray as xr

import extremofit as xf
from benchmarks.real_sizes import radar
from benchmarks.simulation import report

PERIODS = [10, 100]


def seconds(call, rounds=3):
    times = []
    for _ in range(rounds):
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    return min(times)


def rain(years, step, cells=()):
    """Independent amounts, wet a third of the time."""
    times = pd.date_range("1950-01-01", f"{1949 + years}-12-31 23:00", freq=step)
    noise = np.random.default_rng(0).standard_exponential((len(times), *cells), np.float32)
    dims = ("time", "y", "x")[: noise.ndim]
    return xr.DataArray(6 * (noise - 1).clip(0), {"time": times}, dims, attrs={"units": "mm"})


def grid():
    from lmoments3.distr import gev
    from xclim.compute.stats import fit, parametric_quantile

    data = rain(30, "D", (50, 50))
    field, starts = xf.as_field(data), np.flatnonzero(np.diff(data.time.dt.year, prepend=0))

    def ours():
        return xf.fit_margins(field, n_jobs=1).return_level(PERIODS)

    def theirs():
        maxima = data[starts].copy(data=np.maximum.reduceat(data.values, starts))
        return parametric_quantile(fit(maxima, gev, "PWM"), 1 - 1 / np.array(PERIODS)).values

    floor, taken = seconds(lambda: np.maximum.reduceat(data.values, starts)), seconds(ours)
    aside = f"{taken:.2f} s; xclim {seconds(theirs, 2) / floor:.1f}"
    report("50 x 50 cells, 30 years of days / their annual maxima", taken / floor, 6, aside)
    print(f"  screening them: {seconds(lambda: xf.as_field(data)) / floor:.1f} more")
    return ours


def gauge():
    from pyextremes import EVA

    data, durations = rain(70, "h"), [1, 6, 24]

    def ours():
        return xf.fit_margins(data, duration=durations, n_jobs=1).return_level(PERIODS)

    def theirs():
        for steps in durations:
            model = EVA(data.to_series().astype(float).rolling(steps).mean().dropna())
            model.get_extremes("POT", threshold=model.data.quantile(0.999), r="24h")
            model.fit_model(distribution="genpareto")
            # It resamples in this process only up to 50 at a time, and keeps the earlier ones.
            for samples in (50, 100):
                model.get_return_value(PERIODS, alpha=0.95, n_samples=samples)

    taken, other = seconds(ours), seconds(theirs, 1)
    aside = f"{taken:.3f} s and {other:.1f} s"
    report("70 years of hours, 3 durations / pyextremes", taken / other, 0.02, aside)
    return ours


def areal():
    field = radar()
    mask = xr.zeros_like(field.to_xarray().isel(time=0, drop=True), bool)
    mask[8:28, 10:35] = True
    fits = []
    fitting = seconds(lambda: fits.append(xf.autofit(field, n_jobs=1)))

    def ours():  # each time on a new fit, which has no margins yet
        return fits.pop().areal_level(mask, duration=[1, 12], quantile=[0.99, 0.999], n_jobs=1)

    taken = seconds(ours, 2)
    report("500 radar cells, 1 and 12 steps / autofit", taken / fitting, 1, f"{taken:.2f} s")
    return ours


def main():
    jobs = {job.__name__: job for job in (grid, gauge, areal)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(jobs))
    parser.add_argument("--profile", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in options.names or jobs:
        call = jobs[name]()
        if options.profile:
            (profile := cProfile.Profile(time.process_time)).runcall(call)
            pstats.Stats(profile).sort_stats("cumtime").print_stats("extremofit", 30)


if __name__ == "__main__":
    main()
