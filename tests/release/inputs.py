"""Data and models for the cases, made without the package's simulators."""

from functools import cache

import numpy as np
import pandas as pd
import xarray as xr

import extremofit as xf

GRID_LAGS = [
    *[(1, 0, 0), (0, 1, 0), (1, 1, 0), (1, -1, 0), (2, 0, 0), (0, 2, 0), (2, 1, 0)],
    *[(0, 0, 1), (0, 0, 2), (0, 0, 3), (1, 0, 1), (-1, 0, 1), (0, 1, 1), (0, -1, 1)],
]
SPACE_LAGS = [(1, 0), (0, 1), (1, 1), (1, -1), (2, 0), (0, 2), (2, 1)]
NAMES = ["weir", "mill", "dike", "port", "ford"]
PLACES = pd.DataFrame({"x": [0, 3, 1, 7, 5.5], "y": [0, 1, 5, 3, 8.5]}, NAMES)
DEGREES = pd.DataFrame({"lon": 4 + PLACES["x"] / 68, "lat": 52 + PLACES["y"] / 111})


def frechet(seed, *shape):
    """Unit Fréchet noise, from the generator whose stream NumPy promises never to change."""
    return 1 / np.random.RandomState(seed).standard_exponential(shape)


def lingering(values, memory=0.55):
    """A max-autoregression along the last axis."""
    values = values.copy()
    for t in range(1, values.shape[-1]):
        values[..., t] = np.maximum(memory * values[..., t - 1], (1 - memory) * values[..., t])
    return values


def storms(seed, sites, rows):
    """Moving maxima over a lattice of storm centres, stretched to the east: (sites, rows).

    Local noise keeps the fitted exponents off their bound of 2, where they would test little.
    """
    sites = np.asarray(sites, float)
    axes = [np.arange(-4, top + 5) for top in sites.max(axis=0)]
    centres = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    east, north = np.moveaxis(sites[:, None] - centres, -1, 0)
    kernel = (1 + (east**2 + 0.5 * east * north + 1.5 * north**2) / 9) ** -3
    noise = frechet(seed, len(centres), rows)
    smooth = np.array([(row[:, None] * noise).max(axis=0) / row.sum() for row in kernel])
    return np.maximum(0.8 * smooth, 0.2 * frechet(seed + 100, *smooth.shape))


@cache
def cube():
    return lingering(storms(1, list(np.ndindex(6, 5)), 900)).reshape(6, 5, -1)


@cache
def gauges():
    hours = pd.date_range("2024-01-01", periods=3000, freq="h")
    return pd.DataFrame(lingering(storms(2, PLACES / 2, len(hours))).T, hours, NAMES)


@cache
def series():
    return lingering(frechet(3, 4000))


def days():
    return pd.Series(series(), pd.date_range("2000-01-01", periods=len(series())), name="flow")


def with_holes(values):
    return np.where(frechet(4, *values.shape) > 10, np.nan, values)


def on_the_globe(values):
    """A cube as a file would hold it: time first, and north at the top."""
    nx, ny, nt = values.shape
    coords = {
        "time": pd.date_range("2024-06-01", periods=nt, freq="15min"),
        "lat": 57 + 0.02 * np.arange(ny)[::-1],
        "lon": 12 + 0.04 * np.arange(nx),
    }
    return xr.DataArray(values.T[:, ::-1], coords, name="rain", attrs={"units": "mm"})


def lazy_cube():
    return xr.DataArray(cube(), dims=("x", "y", "time")).chunk(x=3, time=450)


def one_map():
    return storms(5, list(np.ndindex(30, 30)), 1).reshape(30, 30)


def gappy_gauges():
    return gauges().mask(np.isnan(with_holes(gauges()))).drop(gauges().index[500:650])


ON_GRID = {"lags": GRID_LAGS}
IN_TIME = {"lags": [1, 2, 3, 4, 5]}
AT_STATIONS = {"max_distance": 8, "time_lags": [0, 1, 2]}

# For each data set: how to make it, and the lags to count it at.
DATA = {
    "grid": (cube, ON_GRID),
    "grid-missing": (lambda: with_holes(cube()), ON_GRID),
    "grid-lonlat": (lambda: xf.as_field(on_the_globe(cube()), time_unit="h"), ON_GRID),
    "grid-lazy": (lazy_cube, ON_GRID),
    "grid-all-increasing": (lambda: xf.as_field(cube(), increasing=["x", "y", "time"]), ON_GRID),
    "grid-replicates": (
        lambda: xf.as_field(cube()[..., ::4], replicates=True),
        {"lags": SPACE_LAGS},
    ),
    "map": (lambda: xf.as_field(one_map(), dims=("x", "y")), {"lags": SPACE_LAGS}),
    "series": (series, IN_TIME),
    "days": (days, IN_TIME),
    "differences": (lambda: xf.as_field(days(), transform="differences"), IN_TIME),
    "stations": (lambda: xf.as_field(gauges(), stations=PLACES), AT_STATIONS),
    "stations-lonlat": (lambda: xf.as_field(gauges(), stations=DEGREES), AT_STATIONS),
    "stations-missing": (lambda: xf.as_field(gappy_gauges(), stations=PLACES), AT_STATIONS),
    "stations-replicates": (
        lambda: xf.as_field(gauges()[::5], stations=PLACES, replicates=True),
        {"max_distance": 11},
    ),
}


def data(name):
    return DATA[name][0]()


def custom_model():
    return xf.Variogram(
        "C*((1 + norm(h1, h2, k*u)**1.5)**b - 1)",
        {"C": "(0, oo)", "k": "(0, oo)", "b": "(0, 1]"},
        name="mine",
        description="One power law in space and time",
    )


def max_autoregression():
    return xf.ExtremogramModel("phi**abs(u)", {"phi": "(0, 1)"}, space=(), name="max-ar")


def own_family():
    return xf.Family("p**(a*erf(sqrt(delta)/2))", params={"a": "(0, 1]"}, name="mine")


MODELS = {
    "built-in": lambda: xf.get_model("fractional"),
    "custom": custom_model,
    "fixed": lambda: xf.get_model("fractional").fix(alpha2=1),
    "transformed": lambda: xf.get_model("fractional").anisotropic().time_shifted(),
    "sum": lambda: xf.get_model("stable", time=False) + xf.get_model("fractional", space=0),
    "direct": max_autoregression,
}

# Every default is spelled out, so that a corrected default changes only the cases about defaults.
COUNTING = {"quantile": 0.9, "margins": "local", "normalize": "pairs", "tail": "upper"}
ESTIMATOR = {"weights": "extremogram", "bias_correction": "exact", "family": "brown-resnick"}
INVERTED = "inverted-brown-resnick"


def count(name, **options):
    return xf.empirical_extremogram(data(name), **(DATA[name][1] | COUNTING | options))


def fit(name, model="fractional", **options):
    spelled_out = DATA[name][1] | COUNTING | ESTIMATOR | {"cov_type": "sandwich"}
    return xf.fit(data(name), model, **(spelled_out | options))


shared_fit = cache(fit)
