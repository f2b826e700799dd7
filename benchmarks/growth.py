"""Time at ten times the record, sites or durations: ``python -m benchmarks.growth``.

Each figure is a ratio of processor times on one thread. In proportion to the job it is 10 or less.
"""

import time
import warnings

import numpy as np
import pandas as pd
import xarray as xr

import extremofit as xf
from benchmarks.archive import frames


def rain(years, side, *, stations):
    """Days on a grid of cells 10 km wide, or at stations near its nodes."""
    days = pd.date_range("1900", periods=int(365.25 * years))
    values, axis = frames(0, len(days), side, 0.001), 10.0 * np.arange(side)
    if not stations:
        coords = {"time": days} | {name: (name, axis, {"units": "km"}) for name in "yx"}
        return xr.DataArray(values, coords, ("time", "y", "x"), attrs={"units": "mm"}), {}
    places = np.dstack(np.meshgrid(axis, axis)).reshape(-1, 2)
    places = (places + np.random.default_rng(0).uniform(-3, 3, places.shape)) / 111
    names = [f"g{i}" for i in range(side**2)]
    options = {"stations": pd.DataFrame(places, names, ["lon", "lat"]), "units": "mm"}
    return pd.DataFrame(values.reshape(len(days), -1), days, names), options


def times(stations, years=12, side=5, n_durations=2):
    """The seconds of each call."""
    data, options = rain(years, side, stations=stations)
    durations, taken = list(range(1, n_durations + 1)), {}

    def timed(call, *args, **keywords):
        start = time.process_time()
        result = call(*args, **keywords)
        taken[call.__name__] = time.process_time() - start
        return result

    field = timed(xf.as_field, data, **options)
    timed(xf.block_maxima, field, "year")
    margins = timed(xf.fit_margins, field, duration=durations, n_jobs=1)
    timed(margins.return_level, [10, 100])
    res = timed(xf.fit, field, n_jobs=1)
    timed(res.summary)
    area = list(data.columns[:3]) if stations else (data.x < 15) & (data.y < 15)
    timed(res.storms, area, duration=durations)
    timed(res.areal_level, area, duration=durations, return_period=10, n_jobs=1)
    if stations and n_durations == 2:
        timed(xf.fit_windows, field, radius=16, family="brown-resnick", n_jobs=1)
    return pd.Series(taken)


def main():
    warnings.simplefilter("ignore", xf.ExtremofitWarning)
    larger = {"record": {"years": 120}, "sites": {"side": 16}, "durations": {"n_durations": 20}}
    for stations in (False, True):
        times(stations)  # compiles
        usual = times(stations)
        ratios = {name: times(stations, **size) / usual for name, size in larger.items()}
        table = pd.DataFrame({"seconds": usual, **ratios}).round(2)
        print("25 stations" if stations else "5 x 5 cells", table, sep="\n", flush=True)


if __name__ == "__main__":
    main()
