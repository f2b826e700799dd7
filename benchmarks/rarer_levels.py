"""How well fits to real records predict chi at levels rarer than any that they saw.

    EXTREMOFIT_DATA=FOLDER python -m benchmarks.rarer_levels [--only NAME ...]

A method gets a record whose values are capped just above its highest level. The score is the root
mean square error of chi at three rarer levels: lag by lag on a grid, and between stations by rings
of distance at each time lag. The records after the first five are ones of rain at fine steps.
"""

import argparse
import os
import warnings
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import extremofit as xf
from extremofit.data import synchronous
from extremofit.estimation import rows_of
from extremofit.extremogram import unbinned

RINGS = 8
DAILY = (0.9, 0.93, 0.95, 0.97), (0.99, 0.995, 0.998)
FINE = (0.97, 0.98, 0.985, 0.99), (0.997, 0.999, 0.9995)


@dataclass
class Record:
    field: xf.Field
    lags: dict
    fitted: tuple
    rarer: tuple

    def capped(self):
        """The field, with all that a site has above the highest fitted level made one value."""
        values = synchronous(self.field).values  # as the pairs see them
        level = np.nanquantile(values, self.fitted[-1], axis=-1, keepdims=True)
        cap = np.where(values > level, values, np.inf).min(axis=-1, keepdims=True)
        return replace(self.field, values=np.minimum(values, cap))

    def richest_model(self):
        """The paper's model with all that the axes allow, and a nugget between stations."""
        layout = self.field.layout
        axes = {"space": layout.n_space, "time": layout.has_time}
        if not layout.n_space:
            return xf.get_model("fractional", **axes)
        model = xf.get_model("fractional-anisotropic" + "-shifted" * layout.has_time, **axes)
        return model + xf.get_model("nugget", **axes) if layout.kind == "stations" else model

    def score(self, res):
        errors = []
        for quantile in self.rarer:
            emp = xf.empirical_extremogram(self.field, quantile=quantile, **self.lags)
            if res.variogram.covariates:  # each pair is predicted with its own
                emp = unbinned(emp, 20_000)
            table, rows = emp.to_frame(), rows_of(res.variogram, emp)
            level = 1 - emp.exceedances / emp.n_observed
            table["error"] = res.predict(rows, quantile=level) - table.rho
            errors.extend(table.error if emp.lags is not None else by_ring(table))
        return np.sqrt(np.mean(np.square(errors)))


def by_ring(table):
    """The mean error over the pairs of values in each ring of distance and at each time lag."""
    ring = pd.qcut(np.hypot(table.h1, table.h2), RINGS, labels=False, duplicates="drop")
    known = table.assign(ring=ring, u=table.get("u", 0)).dropna(subset="error")
    groups = known.groupby(["ring", "u"])
    return [np.average(group.error, weights=group.pairs) for _, group in groups]


def grid_lags():
    """Up to 8 cells along the axes and diagonals, at 0, 1, 2 and 4 steps."""
    cells = {(n * a, n * b) for n in (1, 2, 3, 5, 8) for a, b in product((-1, 0, 1), repeat=2)}
    return [(*h, u) for u in (0, 1, 2, 4) for h in sorted(cells) if u or h > (0, 0)]


def records(folder):
    def trentino(name, prepare=lambda frame: frame):
        frame = prepare(pd.read_csv(folder / name, index_col=0, parse_dates=True))
        field = xf.as_field(frame, stations=folder / "trentino_stations.csv")
        return Record(field, {"max_distance": 80, "time_lags": [0, 1, 2]}, *DAILY)

    def within_months(frame):
        return frame.groupby(frame.index.month).rank(pct=True)

    def gusts():
        stations = folder / "knmi_stations.csv"
        frame = pd.read_csv(folder / "knmi_gusts.csv")[pd.read_csv(stations).station]
        field = xf.as_field(frame, stations=stations, replicates=True)
        return Record(field, {"max_distance": 2.5}, (0.7, 0.8, 0.85, 0.9), (0.95, 0.97, 0.985))

    def from_file(name, lags, levels):
        return lambda: Record(xf.read(folder / name), lags, *levels)

    near = {"max_distance": 30, "time_lags": [0, 1, 2]}
    return {
        "radar": from_file("openmrg_radar.nc", {"lags": grid_lags()}, DAILY),
        "ERA5": from_file("era5_india.nc", {"lags": grid_lags()}, DAILY),
        "Trentino rain": lambda: trentino("trentino_rain.csv"),
        "Trentino heat": lambda: trentino("trentino_tmax.csv", within_months),
        "KNMI gusts": gusts,
        "Amsterdam": from_file("amsterdam_hourly.nc", near, FINE),
        "Guipavas": from_file("guipavas_6min.nc", {"lags": range(1, 21)}, FINE),
    }


def one_level(family):
    return lambda record: xf.fit(
        record.capped(),
        record.richest_model(),
        family=family,
        quantile=record.fitted[-1],
        cov_type=None,
        **record.lags,
    )


def scaled_gaussian(record):
    options = {"family": "scaled-gaussian", "quantile": record.fitted, "cov_type": None}
    return xf.fit(record.capped(), record.richest_model(), **options, **record.lags)


METHODS = {
    "brown-resnick": one_level("brown-resnick"),
    "inverted": one_level("inverted-brown-resnick"),
    "scaled-gaussian": scaled_gaussian,
    "fit": one_level("auto"),
    "autofit": lambda record: xf.autofit(record.capped(), quantile=record.fitted, cov_type=None),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+")
    only = parser.parse_args().only
    warnings.simplefilter("ignore")
    rows = {}
    for name, read in records(Path(os.environ["EXTREMOFIT_DATA"])).items():
        if not only or name in only:
            record = read()
            rows[name] = {label: record.score(method(record)) for label, method in METHODS.items()}
    table = pd.DataFrame(rows).T
    if not only:
        table.loc["mean of the first five"] = table[:5].mean()
    print(table.round(4).to_string())


if __name__ == "__main__":
    main()
