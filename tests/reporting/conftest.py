"""Fits of every kind that the plots and the report must serve, each made once."""

import pickle
import warnings
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import extremofit as xf

NAMED = {"family": "brown-resnick"}
FRACTIONAL = [0.3, 0.3, 1.2, 1.0]


@cache
def storms():
    """Cells of 2 km, every 10 min. Storms move one cell west and one south a step: 17 km/h."""
    model = xf.get_model("axial-shifted")
    params = [0.2, 0.2, 0.15, 1, 1, 1, -1, -1]
    values = xf.simulate(model, params, shape=(10, 9, 500), rng=1).values
    metres = {"units": "m"}
    coords = {
        "x": ("x", 2000.0 * np.arange(10), metres),
        "y": ("y", 2000.0 * np.arange(9), metres),
        "time": pd.date_range("2020-06-01", periods=500, freq="10min"),
    }
    return xr.DataArray(values, coords, ("x", "y", "time"), name="rain")


def network(n, rows, *, replicates):
    rng = np.random.default_rng(2)
    names = [f"s{i}" for i in range(n)]
    stations = pd.DataFrame(rng.uniform(0, 10, (n, 2)), names, ["x", "y"])
    blank = pd.DataFrame(rng.random((rows, n)), columns=names)
    like = xf.as_field(blank, stations=stations, replicates=replicates)
    return xf.simulate("fractional", [0.3, 1.2] if replicates else FRACTIONAL, like=like, rng=3)


@cache
def series():
    return xf.simulate("fractional", [0.4, 1], shape=(4000,), rng=4)


def spatial():
    model = xf.get_model("fractional-anisotropic", time=False)
    field = xf.simulate(model, [0.15, 1, 3, np.radians(30)], shape=(40, 40), rng=5)
    return xf.fit(field, model, quantile=0.7, max_distance=4, **NAMED)


def with_axes(n_space, shape):
    model = xf.get_model("fractional", space=n_space)
    return xf.fit(xf.simulate(model, FRACTIONAL, shape=shape, rng=6), quantile=0.8, **NAMED)


def table():
    model = xf.ExtremogramModel("phi**abs(u)", {"phi": "(0, 1)"}, space=())
    rows = {"u": [1, 2, 3, 4], "rho": [0.6, 0.4, 0.2, 0.15]}
    return xf.fit(xf.EmpiricalExtremogram.from_frame(rows), model)


def loaded():
    return pickle.loads(pickle.dumps(fit_of("grid")))  # a pickle holds what a saved file does


MAKERS = {
    "grid": lambda: xf.fit(storms(), "axial-shifted", quantile=0.8, margins="common"),
    "no drift": lambda: xf.fit(storms(), quantile=0.9, bias_correction="first-order"),
    "stations": lambda: xf.fit(network(7, 400, replicates=False), quantile=0.8),
    "replicates": lambda: xf.fit(network(20, 150, replicates=True), quantile=0.7),
    "binned": lambda: xf.fit(
        network(220, 30, replicates=True), quantile=0.5, max_distance=15, **NAMED
    ),
    "series": lambda: xf.fit(series(), quantile=0.9, cov_type="subsampling"),
    "inverted": lambda: xf.fit(series(), quantile=0.8, family="inverted-brown-resnick"),
    "family parameter": lambda: xf.fit(series(), quantile=[0.8, 0.9], family="scaled-gaussian"),
    "levels": lambda: xf.fit(
        storms(), "fractional-anisotropic", quantile=[0.7, 0.8, 0.9], margins="common"
    ),
    "chosen": lambda: xf.autofit(series()),
    "too few to choose": lambda: xf.autofit(series()[:30]),
    "bootstrap": lambda: xf.fit(
        series()[:500],
        lags=[1, 2, 3],
        quantile=0.8,
        cov_type="bootstrap",
        cov_kwds={"reps": 20, "rng": 1},
    ),
    "no errors": lambda: xf.fit(series(), lags=[-2, 1, 2, 3], B=(2, np.inf), cov_type=None),
    "spatial": spatial,
    "transect": lambda: with_axes(1, (12, 300)),
    "volume": lambda: with_axes(3, (4, 4, 3, 150)),
    "table": table,
    "loaded": loaded,
}


@cache
def fit_of(kind):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xf.ExtremofitWarning)
        return MAKERS[kind]()


@pytest.fixture(name="fit_of", scope="session")
def fit_of_fixture():
    return fit_of


@pytest.fixture(params=MAKERS)
def any_fit(request):
    return fit_of(request.param)


@pytest.fixture(name="storms")
def storms_fixture():
    return storms().copy()


@pytest.fixture(name="series")
def series_fixture():
    return series().copy()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")
