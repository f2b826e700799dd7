"""The data on which inference is tested, and the tolerances of its calibration."""

import json
import tempfile
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import extremofit as xf
from extremofit._core import note_of

TRUTH = [0.8, 1.0]
LAGS = range(1, 7)
GRID_LAGS = [(1, 0, 0), (2, 0, 0), (0, 1, 0), (1, 2, 0), (0, 0, 1), (0, 0, 2), (0, 0, 3), (1, 0, 1)]
DRIFT_LAGS = [(h, u) for u in range(3) for h in range(-3, 4) if u or h > 0]
INVERTED = "inverted-brown-resnick"
PAPER = {"weights": "extremogram", "cov_type": "sandwich"}  # what `plain` repeats
FALSE_ALARM = 0.001  # the chance that a right method fails one check of calibration
fit_data = partial(xf.fit, family="brown-resnick")


@cache
def records():
    """200 independent series of 4,000 steps."""
    return xf.simulate("fractional", TRUTH, shape=(4000,), size=200, rng=1).values


@cache
def series(length=4000, scale=0.8, family="brown-resnick", rng=1):
    return xf.simulate("fractional", [scale, 1], shape=(length,), family=family, rng=rng).values


@cache
def grid(shape=(6, 6, 200), increasing=("time",), params=(0.8, 0.4, 1.5, 1)):
    field = xf.simulate("fractional", params, shape=shape, rng=2)
    return xf.as_field(field, increasing=increasing)


@cache
def drifting(shape=(12, 400), increasing=("time",), velocity=1.1):
    """Long-lived extremes that travel along a line of cells, two units apart."""
    params = [0.4, 0.1, 1, 1, 2 * velocity]
    field = xf.simulate("fractional-shifted", params, shape=shape, spacing=(2, 1), rng=3)
    return xf.as_field(field, increasing=increasing)


@cache
def stations(rows=100, replicates=True, size=1):
    """A list of records at eight stations."""
    rng = np.random.default_rng(0)
    places = {f"s{i}": tuple(rng.uniform(0, 5, 2)) for i in range(8)}
    blank = pd.DataFrame(rng.random((rows, 8)), columns=list(places))
    like = xf.as_field(blank, stations=places, replicates=replicates)
    params = [0.5, 1] if replicates else [0.5, 0.4, 1, 1]
    draws = xf.simulate("fractional", params, like=like, size=size, rng=2).values
    tables = (pd.DataFrame(values.T, columns=list(places)) for values in draws)
    return [xf.as_field(table, stations=places, replicates=replicates) for table in tables]


def _on_series(data=series, **options):
    return lambda: (data(), {"lags": LAGS, "quantile": 0.8} | options)


def _on_grid(*args, **options):
    return lambda: (grid(*args), {"lags": GRID_LAGS, "quantile": 0.8} | options)


def _on_drift(*args):
    options = {"model": "fractional-shifted", "lags": DRIFT_LAGS, "quantile": 0.7}
    return lambda: (drifting(*args), options)


def _with_gaps():
    return np.where(np.arange(4000) % 900 < 200, np.nan, series())


CASES = {
    "series": _on_series(),
    "short": _on_series(lambda: series(300, 0.3), quantile=0.9),
    "long memory": _on_series(lambda: series(400, 0.03)),
    "long record": _on_series(lambda: series(30_000, 2.0)),
    "gaps": _on_series(_with_gaps),
    "uncorrected": _on_series(bias_correction=None),
    "first order": _on_series(bias_correction="first-order", normalize="domain"),
    "higher sets": _on_series(A=(2, np.inf), B=(1.5, np.inf)),
    "bounded set": _on_series(A=(1, 4), margins="common"),
    "weight matrix": _on_series(weights=np.eye(6) + 0.3),
    "inverted": _on_series(lambda: series(family=INVERTED), family=INVERTED),
    "grid": _on_grid(),
    "growing in x and time": _on_grid((40, 4, 60), ("x", "time"), margins="common"),
    "growing everywhere": _on_grid(
        (24, 20, 30), ("x", "y", "time"), (1.5, 1.5, 1.5, 1.5), margins="common"
    ),
    "drift": _on_drift(),
    "drift along a growing axis": _on_drift((120, 100), ("x", "time"), 0.6),
    "replicates": lambda: (stations()[0], {"quantile": 0.6, "max_distance": 10}),
    "stations": lambda: (
        stations(500, False)[0],
        {"quantile": 0.8, "max_distance": 3, "time_lags": [0, 1, 2]},
    ),
}


def fit(case, **more):
    data, options = CASES[case]()
    return fit_data(data, **PAPER | options | more)


def saved(result):
    return json.loads(result.to_json())


def edited(res, params=None, **uncertainty):
    """The fit as it would load if its file held other estimates or errors."""
    stored = saved(res)
    if params is not None:
        stored["params"] = dict(zip(stored["params"], map(float, params), strict=True))
        stored["params_raw"] = stored["params"]
    stored["uncertainty"] |= {key: np.asarray(new).tolist() for key, new in uncertainty.items()}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "fit.json")
        path.write_text(json.dumps(stored), "utf-8")
        return xf.load(path)


@contextmanager
def warns_with(code, **figures):
    """Expect a warning whose note has this code and these figures."""
    with pytest.warns(xf.ExtremofitWarning) as caught:
        yield caught
    notes = [note_of(warning.message) for warning in caught]
    found = [{key: note.figures[key] for key in figures} for note in notes if note.code == code]
    assert figures in found, notes


def covers(limits, truth):
    lower, upper = np.asarray(limits).T
    return (lower < truth) & (truth < upper)


def assert_rate(events, chance):
    """Each column of `events` holds independent trials, which should succeed with this chance."""
    counts = np.sum(events, axis=0)
    least, most = stats.binom.interval(1 - FALSE_ALARM, len(events), chance)
    assert np.all((least <= counts) & (counts <= most)), f"{counts} not in [{least}, {most}]"


def assert_errors_match_spread(fits):
    """A standard deviation of n normal values has the relative error 1 / sqrt(2n); allow four."""
    spread = np.std([res.params for res in fits], axis=0)
    error = np.sqrt(np.mean([res.bse**2 for res in fits], axis=0))
    np.testing.assert_allclose(error / spread, 1, atol=4 / np.sqrt(2 * len(fits)))
