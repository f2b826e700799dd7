"""Simulated rain and its fits, which the tests of catchments share."""

from functools import cache

import numpy as np
import pandas as pd

import extremofit as xf
from benchmarks.areal import FAMILIES, QUANTILES, amounts, daily_rain

DAYS = pd.date_range("1991", "2020-12-31")
NAMES = [f"g{k}" for k in range(12)]
PLACES = pd.DataFrame(100 * np.random.default_rng(0).random((12, 2)), NAMES, ["x", "y"])
SEASON = 1 - 0.5 * np.cos(2 * np.pi * DAYS.day_of_year.to_numpy() / 365.25)  # wettest in July


def fit_of(data, model="fractional", family="gaussian", **options):
    return xf.fit(data, model, family=family, quantile=QUANTILES, by=None, **options)


@cache
def long_grid(family):
    """120,000 steps on 3 x 3 cells of unequal wetness, and their fit."""
    params = {"C1": 0.3, "C2": 0.5, "alpha1": 1.2, "alpha2": 1.0} | FAMILIES[family]
    frechet = xf.simulate("fractional", params, shape=(3, 3, 120_000), family=family, rng=1)
    values = amounts(frechet) * np.linspace(0.7, 1.3, 9).reshape(3, 3, 1)
    return values, fit_of(values, family=family, time_lags=range(5))


@cache
def gauges():
    """The fit of 30 years at 12 gauges in 100 x 100 km, with a season; heights add rain."""
    heights = np.linspace(100, 1200, 12)
    values = daily_rain(PLACES.to_numpy(), len(DAYS), 1).T * SEASON[:, None] * (1 + heights / 5000)
    stations = PLACES.assign(elevation=heights).rename(columns={"x": "x_km", "y": "y_km"})
    return fit_of(xf.as_field(pd.DataFrame(values, DAYS, NAMES), stations=stations, units="mm"))
