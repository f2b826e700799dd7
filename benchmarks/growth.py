"""Time at ten times the record, sites or durations: ``python -m benchmarks.growth [NAME ...]``.

The usual job is 30 years of days at 49 stations or on 16 x 16 cells, with 2 durations. The sites
keep their density, and a catchment a quarter of them. Each figure is a ratio of processor times on
one thread, and 10 is in proportion to the job. Fixed costs would hide a faster growth in it, so the
exponent of the growth from 3 to 10 times follows in brackets; 1 is in proportion.
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import extremofit as xf
from benchmarks.archive import frames

USUAL_SIDES = {"grid": 16, "stations": 7}
AXES = ("record", "sites", "durations")
_AGAIN = 0.3  # seconds, below which a call that keeps no result is timed once more
_TOO_FAST, _NOTICED = 1.3, 0.2  # an exponent, and the seconds below which it is noise


def rain(kind, years, side):
    """Days on cells 10 km wide or at stations near them, the options to read them, and an area."""
    days = pd.date_range("1800", periods=int(365.25 * years))
    values, axis = frames(0, len(days), side, 0.01), 10.0 * np.arange(side)
    if kind == "grid":
        coords = {"time": days} | {name: (name, axis, {"units": "km"}) for name in "yx"}
        data = xr.DataArray(values, coords, ("time", "y", "x"), "rain", {"units": "mm"})
        return data, {}, (data.x < 5 * side) & (data.y < 5 * side)
    places = np.dstack(np.meshgrid(axis, axis)).reshape(-1, 2)
    names = np.array([f"g{i}" for i in range(side**2)])
    area = names[(places < 5 * side).all(axis=1)].tolist()
    places = (places + np.random.default_rng(0).uniform(-3, 3, places.shape)) / 111
    options = {"stations": pd.DataFrame(places, names, ["lon", "lat"]), "units": "mm"}
    return pd.DataFrame(values.reshape(len(days), -1), days, names), options, area


def times(kind, folder, record=1, sites=1, durations=1):
    """The seconds of each call, for a job so many times the usual one."""
    data, options, area = rain(kind, 30 * record, round(USUAL_SIDES[kind] * sites**0.5))
    steps, taken = list(range(1, 2 * durations + 1)), {}

    def timed(call, *args, again=False, **keywords):
        start, name = time.process_time(), call.__qualname__.replace("GLSEResults", "res")
        result = call(*args, **keywords)
        taken[name] = min(time.process_time() - start, taken.get(name, np.inf))
        return timed(call, *args, **keywords) if again and taken[name] < _AGAIN else result

    field = timed(xf.as_field, data, again=True, **options)
    margins = timed(xf.fit_margins, field, duration=steps, n_jobs=1, again=True)
    timed(margins.return_level, [10, 100], again=True)
    timed(margins.summary)
    timed(margins.save, folder / "margins.json")
    timed(xf.storms, field, area, duration=steps)
    res = timed(xf.fit, field, n_jobs=1)
    timed(res.areal_level, area, duration=steps, return_period=[10, 100], n_jobs=1)
    if durations > 1:
        return pd.Series(taken).drop(["as_field", "fit"])
    timed(res.summary)
    timed(res.save, folder / "fit.json")
    timed(xf.inspect, field, again=True)
    timed(xf.block_maxima, field, "year", again=True)
    timed(margins.to_frechet, field)
    timed(xf.empirical_extremogram, field, n_jobs=1, again=True)
    timed(xf.autofit, field, n_jobs=1)
    fixed = {"family": "brown-resnick", "n_jobs": 1}
    timed(xf.fit_groups, field, groups="season", **fixed)
    windows = {"size": 8, "step": 4} if kind == "grid" else {"radius": 16}
    timed(xf.fit_windows, field, **windows, **fixed)
    return pd.Series(taken)


def study(kind, axes, folder):
    times(kind, folder, record=0.4)  # compiles
    usual = times(kind, folder)
    table, faster = pd.DataFrame({"seconds": usual.round(2)}), []
    for axis in axes:
        three, ten = (times(kind, folder, **{axis: factor}) for factor in (3, 10))
        exponent = np.log(ten / three) / np.log(10 / 3)
        table[axis] = (ten / usual).dropna().combine(exponent, "{:.1f} ({:.2f})".format)
        faster += [
            f"{call} in {axis}" for call in ten.index[(exponent > _TOO_FAST) & (ten > _NOTICED)]
        ]
    print(kind, table.fillna(""), f"faster than the job: {faster or 'none'}", sep="\n", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join([*USUAL_SIDES, *AXES]))
    names = parser.parse_args().names
    kinds, axes = ([one for one in each if one in names] or each for each in (USUAL_SIDES, AXES))
    warnings.simplefilter("ignore", xf.ExtremofitWarning)
    with tempfile.TemporaryDirectory() as folder:
        for kind in kinds:
            study(kind, axes, Path(folder))


if __name__ == "__main__":
    main()
