"""Every option that a note advises is accepted on the data that prompted it."""

import ast
from functools import cache

import numpy as np
import pytest

import extremofit as xf
from benchmarks.plain_call import DESIGNS, PAPER

pytestmark = pytest.mark.filterwarnings("ignore::extremofit.ExtremofitWarning")
LAGS = [(1, 0, 0), (2, 0, 0), (0, 1, 0), (0, 0, 1), (0, 0, 2), (1, 0, 1), (-1, 0, 1), (0, 1, 1)]
PAIRS = xf.ExtremogramModel("phi**abs(u)", {"phi": "(0, 1)"}, space=())
NO_SAMPLER = xf.Family("p**erf(sqrt(delta)/2)", params={}, name="pairs-only")
GONE = {"chance-weights", "few-exceedances", "level-too-low", "narrow-intervals", "weakening"}


@cache
def grid():
    return xf.simulate("fractional", PAPER, shape=(6, 6, 150), rng=1).values


def lazy():
    return pytest.importorskip("dask.array").from_array(grid())


def maxima():
    return DESIGNS["maxima"].label(DESIGNS["maxima"].draw(1))


def smooth(n=30_000, width=5):
    return np.convolve(np.random.default_rng(1).normal(size=n), np.ones(width), "valid")


def wide_and_drifting():
    """Too many cells for exact fields with a drift that is no simple fraction of a cell."""
    noise = np.random.default_rng(2).normal(size=(31, 31, 40)).cumsum(axis=-1)
    return noise[1:, 1:] + noise[:-1, 1:] + noise[1:, :-1]


NAMED = {"family": "brown-resnick"}
SHORT = {"lags": LAGS, "cov_type": "sandwich", "progress": False}
DRIFT = xf.get_model("fractional-shifted").fix(alpha1=1.3, tau1=1 / np.e, tau2=1 / np.pi)
# The data, the call, and the names of the options that its notes should advise.
CASES = {
    "short": (grid, {"lags": LAGS}, {"quantile", "margins"}),
    "short, sandwich": (grid, SHORT, {"quantile", "margins", "cov_type"}),
    "lazy": (lazy, SHORT, {"quantile", "margins", "cov_type"}),
    "no sampler": (grid, {"lags": LAGS, "family": NO_SAMPLER}, {"quantile", "margins"}),
    "no process": (lambda: smooth(300, 30), {"model": PAIRS, "bias_correction": None}, set()),
    "too large": (wide_and_drifting, {"lags": LAGS, "model": DRIFT, "margins": "common"}, set()),
    "maxima": (maxima, {"weights": "extremogram"}, {"weights", "quantile"}),
    "fading": (smooth, NAMED, {"family", "quantile"}),
    "fading, tied": (lambda: np.maximum(smooth().round(1), 3), NAMED, {"family", "quantile"}),
    "fading, other sets": (smooth, {"B": (2, np.inf)}, {"family"}),
    "fading, first order": (
        smooth,
        {"bias_correction": "first-order"},
        {"family", "quantile", "bias_correction"},
    ),
    "low level": (
        lambda: xf.simulate("fractional", [1, 1], shape=(2000,), rng=1),
        {"quantile": "auto", "bias_correction": None},
        {"bias_correction", "cov_type"},
    ),
}


def keywords(note):
    """The options as a user would paste them; the others name a function or a result."""
    spelt = (option.spelt("python").partition("=") for option in note.options)
    return [{name: ast.literal_eval(value)} for name, _, value in spelt if value]


def follow(data, call):
    """Fit again with each piece of advice, and return the names of the options."""
    advised = set()
    for note in xf.fit(data, **call).description.diagnostics.cautions:
        ways = keywords(note)
        if note.code == "weakening":  # its options go together
            ways = [{name: value for way in ways for name, value in way.items()}]
        for way in ways:
            few = {"cov_kwds": {"reps": 3, "rng": 1}} if way == {"cov_type": "bootstrap"} else {}
            res = xf.fit(data, **call | way | few)
            assert res.converged, (note.code, way)
            left = {other.code for other in res.description.diagnostics.cautions}
            assert note.code not in left & GONE, (note.code, way)
            advised |= set(way)
    return advised


@pytest.mark.parametrize("name", CASES)
def test_advice_can_be_followed(name):
    data, call, expected = CASES[name]
    assert follow(data(), call) == expected


@pytest.mark.parametrize("name", ["lazy", "no sampler", "no process", "too large"])
def test_the_bootstrap_is_withheld_only_where_an_exact_one_is_refused(name):
    data, call, _ = CASES[name]
    notes = xf.fit(data(), **call).description.diagnostics.cautions
    assert [note.options for note in notes if note.code == "narrow-intervals"] == [()]
    with pytest.raises(xf.ExtremofitError, match="cov_type"):
        xf.fit(data(), **call | {"cov_type": "bootstrap", "cov_kwds": {"method": "exact"}})


@pytest.mark.slow
def test_advice_on_the_radar_example(data_dir):
    call = {"model": "fractional-shifted", "quantile": 0.97, "family": "brown-resnick"}
    assert follow(xf.read(data_dir / "openmrg_radar.nc"), call) >= {"family", "quantile"}
