"""Simulated records whose return levels are known."""

import numpy as np
import pandas as pd
from scipy import special
from scipy.spatial.distance import cdist

WET = 0.4


def gauges(count, seed=0):
    places = 100 * np.random.default_rng(seed).random((count, 2))
    return pd.DataFrame(places, [f"g{k:02}" for k in range(count)], ["x", "y"])


def daily_rain(places, years=40, seed=0, shape=0.1, scale=6.0, reach=20.0):
    """Independent days, with exactly Pareto amounts on wet ones. Storms span `reach`."""
    days = pd.date_range("1981-01-01", f"{1980 + years}-12-31")
    root = np.linalg.cholesky(np.exp(-cdist(places[["x", "y"]], places[["x", "y"]]) / reach))
    z = np.random.default_rng(seed).standard_normal((len(days), len(places))) @ root.T
    rain = np.asarray(scale) * special.boxcox(np.maximum(WET / special.ndtr(-z), 1), shape)
    return pd.DataFrame(rain, days, places.index)


def one_gauge(years=40, seed=0, **options):
    return daily_rain(gauges(1), years, seed, **options).iloc[:, 0].rename("rain")


def true_level(period, shape=0.1, scale=6.0):
    return scale * special.boxcox(WET * 365.25 * np.asarray(period), shape)


def codes(notes):
    return [note.code for note in notes]
