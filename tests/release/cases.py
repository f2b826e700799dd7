"""Seeded cases whose results were recorded from the releases, in two groups.

explicit
    Every option is spelled out. These results never change.
defaults
    Options are left out. These change only when a default is deliberately corrected.
"""

import contextlib
import io
import json
import runpy
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pandas as pd

import extremofit as xf
from tests.release import inputs, views
from tests.release.inputs import GRID_LAGS, INVERTED, NAMES, count, data, fit, shared_fit
from tests.release.recording import EXACT, FITTED, members, quietly


class Case(NamedTuple):
    compute: Callable[[], Any]
    rtol: float

    def run(self):
        with quietly():
            return self.compute()


EXPLICIT, DEFAULTS = {}, {}
GROUPS = {"explicit": EXPLICIT, "defaults": DEFAULTS}


def cases(group, rtol, table=None):
    """Add a function to a group: once, or once for each row of a table, which it is given."""

    def add(function):
        if table is None:
            group[function.__name__] = Case(function, rtol)
        for label, row in (table or {}).items():
            group[f"{function.__name__}/{label}"] = Case(partial(function, row), rtol)
        return function

    return add


def each(*names):
    return {name: name for name in names}


def command(*arguments):
    """What ``python -m extremofit`` prints, run in this process."""
    output = io.StringIO()
    with (
        mock.patch.object(sys, "argv", ["extremofit", *map(str, arguments)]),
        contextlib.redirect_stdout(output),
    ):
        try:
            runpy.run_module("extremofit", run_name="__main__")
        except SystemExit as stop:
            assert not stop.code, f"the command ended with status {stop.code}"
    return output.getvalue()


def command_on_gauges(name, flags):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        inputs.gauges().to_csv("rain.csv", index_label="time")
        inputs.PLACES.to_csv("places.csv", index_label="station")
        return command(name, Path("rain.csv"), "--stations", "places.csv", *flags.split())


FAMILIES = {"brown-resnick": "brown-resnick", "inverted": INVERTED}
TRUTH = {"C1": 0.8, "C2": 0.4, "alpha1": 1.5, "alpha2": 1.0}
OFFSETS = [(1, 0, 0), (0.5, 2, 1), (0, 0, 4)]


# Data


@cases(EXPLICIT, EXACT, each("grid-lonlat", "stations-lonlat", "stations-missing", "differences"))
def field(name):
    return views.field(data(name))


@cases(
    EXPLICIT,
    EXACT,
    {
        "water-years": ("days", {"block": "year", "start_month": 10}),
        "seasons": ("days", {"block": "season"}),
        "days": ("stations-missing", {"block": "day", "replicates": False}),
        "steps": ("grid", {"block": 100}),
    },
)
def block_maxima(row):
    name, options = row
    return views.field(xf.block_maxima(data(name), coverage=0.8, **options))


@cases(
    EXPLICIT,
    FITTED,
    {
        "ranks": {"method": "ranks"},
        "gev": {"method": "gev"},
        "gpd": {"method": "gpd", "quantile": 0.8},
        "gpd-pooled": {"method": "gpd", "quantile": 0.9, "pooled": True},
    },
)
def margins(options):
    rain = xf.as_field(inputs.gauges()[:400] ** 0.25, stations=inputs.PLACES)
    return views.margins(xf.fit_margins(rain, **options), rain)


# Models

CATALOGUE = each(
    *["fractional-anisotropic", "fractional-shifted", "fractional-anisotropic-shifted", "axial"],
    *["axial-rotated", "axial-shifted", "schlather-moreva", "de-wijs", "nonseparable", "smith"],
    *["gneiting", "stable", "cauchy", "matern", "spherical", "nugget"],
)


@cases(EXPLICIT, 1e-8, CATALOGUE)
def catalogue(name):
    return views.model(xf.get_model(name, space=2, time=True))


@cases(EXPLICIT, EXACT, inputs.MODELS)
def model(declare):
    return views.model(declare())


@cases(EXPLICIT, EXACT, FAMILIES)
def model_values(family):
    model = xf.get_model("fractional")
    sets = {"A": (1, 3), "B": (2, np.inf), "quantile": 0.9, "family": family}
    return {
        "delta": model.delta(OFFSETS, TRUTH),
        "limit": model.extremogram(OFFSETS, TRUTH, family=family),
        "level": model.extremogram(OFFSETS, TRUTH, quantile=0.99, family=family),
        "sets": model.extremogram(OFFSETS, TRUTH, **sets),
        "jacobian": model.jacobian(OFFSETS, TRUTH, **sets),
        "exponent_measure": model.exponent_measure(OFFSETS, TRUTH, 1.5, 4),
        "extremal_coefficient": model.extremal_coefficient(OFFSETS, TRUTH),
    }


CHECKS = {
    "sound": lambda: xf.get_model("fractional").check(GRID_LAGS, params=TRUTH),
    "unidentified": lambda: xf.get_model("fractional").check([(0, 0, 1), (1, 0, 0), (0, 0, 2)]),
    "kinked": lambda: xf.get_model("axial-shifted", space=1).check(
        [(1, 0), (2, 0), (1, 1), (1, 2), (3, 1), (0, 1)]
    ),
    "bounded": lambda: xf.get_model("stable", space=0).check([1, 2, 3]),
    "invalid": lambda: xf.Variogram("C*abs(u)**a", {"C": "(0, oo)", "a": "(0, 3]"}, space=()).check(
        [1, 2, 3]
    ),
}


@cases(EXPLICIT, FITTED, CHECKS)
def check(report):
    return views.check(report())


# Counting


@cases(
    EXPLICIT,
    EXACT,
    {name: (name, {}) for name in inputs.DATA}
    | {
        "high": ("grid", {"quantile": 0.98}),
        "common": ("grid", {"margins": "common"}),
        "domain": ("grid-missing", {"normalize": "domain"}),
        "lower": ("grid", {"tail": "lower"}),
        "sets-local": ("grid", {"A": (1, 3), "B": (2, np.inf)}),
        "sets-common": ("stations", {"A": (0.5, 2), "B": (1, 4), "margins": "common"}),
        "lazy-common": ("grid-lazy", {"margins": "common"}),
        "within": ("grid-lonlat", {"lags": None, "max_distance": 4, "time_lags": [0, 2]}),
        "by-season": ("days", {"by": "season"}),
        "by-month": ("days", {"by": "month"}),
    },
)
def extremogram(row):
    name, options = row
    return views.extremogram(count(name, **options))


@cases(EXPLICIT, 1e-8, each("grid", "grid-replicates", "map", "series", "stations-missing"))
def extremogram_errors(name):
    return views.extremogram_errors(count(name))


@cases(EXPLICIT, EXACT, each("exact", "first-order"))
def corrected(method):
    sets = {"A": (1.5, np.inf), "B": (2, np.inf)}
    return [count("series", **options).corrected(method).values for options in ({}, sets)]


@cases(EXPLICIT, 1e-8, each("grid", "series", "stations"))
def automatic_level(name):
    return members(count(name, quantile="auto"), "quantile values levels")


@cases(EXPLICIT, FITTED, each("grid", "series", "stations"))
def stability(name):
    tests = count(name).stability(), shared_fit(name).stability()
    return [views.stability(test) for test in tests]


@cases(
    EXPLICIT,
    EXACT,
    {"upper": {}, "lower": {"tail": "lower", "normalize": "domain", "margins": "common"}},
)
def cross_extremogram(options):
    pair = inputs.gappy_gauges()[NAMES[:2]]
    return xf.cross_extremogram(pair, [-1, 0, 2], **(inputs.COUNTING | options))


# Fitting

TAPER = np.linspace(1, 0.3, len(GRID_LAGS))


@cases(EXPLICIT, FITTED, each(*(name for name in inputs.DATA if name != "differences")))
def fit_of(name):
    return views.whole_fit(shared_fit(name))


@cases(
    EXPLICIT,
    FITTED,
    {
        "identity": {"weights": "identity"},
        "exponential": {"weights": "exponential"},
        "vector": {"weights": TAPER},
        "matrix": {"weights": np.diag(TAPER) + 0.05},
        "function": {"weights": lambda params: TAPER ** params["alpha1"]},
        "optimal-empirical": {"weights": "optimal", "weight_kwds": {"source": "empirical"}},
        "first-order": {"bias_correction": "first-order"},
        "uncorrected": {"bias_correction": None},
        "inverted": {"family": INVERTED},
        "common-domain": {"margins": "common", "normalize": "domain"},
        "high": {"quantile": 0.97},
        "auto": {"quantile": "auto"},
        "sets": {"A": (1, 4), "B": (1.5, np.inf)},
        "start": {"start_params": TRUTH},
        "projections": {"cov_kwds": {"projections": 12}},
        "subsampling": {"cov_type": "subsampling", "cov_kwds": {"window": 300}},
    },
)
def fit_with(options):
    return views.inference(fit("grid", **options))


@cases(
    EXPLICIT,
    FITTED,
    {
        "custom": ("grid", inputs.custom_model),
        "fixed": ("stations", inputs.MODELS["fixed"]),
        "anisotropic": ("grid", lambda: "fractional-anisotropic"),
        "axial": ("grid", lambda: "axial"),
        "direct": ("series", inputs.max_autoregression),
    },
)
def fit_model(row):
    name, declare = row
    res = fit(name, declare())
    return views.inference(res) | {"reach": res.reach(0.4)}


@cases(EXPLICIT, FITTED)
def fit_of_a_short_record():
    options = inputs.COUNTING | inputs.ESTIMATOR | {"cov_type": "sandwich"}
    return views.inference(
        xf.fit(inputs.cube()[..., :120], "fractional", lags=GRID_LAGS, **options)
    )


@cases(EXPLICIT, FITTED)
def fit_of_a_table():
    table = {"h1": [1, 2, 4, 3], "h2": [0, 0, 0, 4], "rho": [0.62, 0.48, 0.32, 0.25]}
    emp = xf.EmpiricalExtremogram.from_frame(table)
    return views.estimates(xf.fit(emp, "fractional", cov_type=None, **inputs.ESTIMATOR))


@cases(EXPLICIT, FITTED)
def estimator():
    glse = xf.GLSE(count("grid").corrected("exact"), "fractional", **inputs.ESTIMATOR)
    return views.estimates(glse.fit(cov_type="sandwich")) | {"predict": glse.predict(TRUTH)}


@cases(EXPLICIT, FITTED)
def restrictions():
    res = shared_fit("grid")
    return members(res, "tvalues pvalues") | {
        "frame": res.to_frame(0.2),
        "t": members(res.t_test("alpha1 = 1"), "effect sd tvalue pvalue"),
        "wald": views.hypothesis(res.wald_test("alpha1 = alpha2, C1 = 0.3")),
        "f": views.hypothesis(res.f_test(np.array([[1, -1, 0, 0]]))),
    }


@cases(EXPLICIT, FITTED)
def comparison():
    emp = count("grid")
    fits = {
        "free": xf.fit(emp, "fractional", **inputs.ESTIMATOR),
        "fixed": xf.fit(emp, inputs.MODELS["fixed"](), **inputs.ESTIMATOR),
        "inverted": xf.fit(emp, "fractional", **(inputs.ESTIMATOR | {"family": INVERTED})),
    }
    return xf.compare(fits, folds=5)


@cases(EXPLICIT, FITTED, each("scaled-gaussian", "gaussian", "extremal-t"))
def fit_at_several_levels(family):
    res = fit("stations", family=family, quantile=[0.8, 0.9, 0.95], level_weights="rare")
    return views.estimates(res) | {"rarer": res.get_prediction(OFFSETS, quantile=0.999)}


@cases(EXPLICIT, FITTED)
def groups():
    options = inputs.IN_TIME | inputs.COUNTING | inputs.ESTIMATOR | {"cov_type": "sandwich"}
    return xf.fit_groups(inputs.days(), groups="season", **options).to_frame()


def windows_on_the_grid():
    options = inputs.COUNTING | inputs.ESTIMATOR | {"cov_type": "sandwich", "lags": GRID_LAGS}
    return xf.fit_windows(data("grid-lonlat"), size=4, step=1, **options)


@cases(EXPLICIT, FITTED)
def windows():
    maps = windows_on_the_grid()
    return {name: maps[name] for name in ("C1", "alpha1", "C1_se", "status")}


# Predictions and risk figures


def for_both_families(questions):
    return {
        f"{label}/{short}": (question, family)
        for label, question in questions.items()
        for short, family in FAMILIES.items()
    }


QUESTIONS = {
    "predict": lambda res: [res.predict(OFFSETS), res.predict(OFFSETS, quantile=0.99)],
    "get_prediction": lambda res: res.get_prediction(OFFSETS, quantile=0.99, alpha=0.1),
    "reach": lambda res: [res.reach(0.5), res.reach(0.25, quantile=0.99, bearings=[0, 60])],
    "pair": lambda res: res.conditional_chance(["mill", (4.1, 52.1)], "weir", quantile=0.99),
    "pair-coefficient": lambda res: res.extremal_coefficient(NAMES[:2]),
    "pair-joint": lambda res: res.joint_chance(NAMES[:2], times=[0, "1h"], quantile=[0.99, 0.999]),
    "step-unclustered": lambda res: res.step_chance([10, 100], gap=0, per_year=2000),
}


@cases(EXPLICIT, FITTED, for_both_families(QUESTIONS))
def risk(row):
    question, family = row
    return question(shared_fit("stations-lonlat", family=family))


# Defaults


@cases(
    DEFAULTS, FITTED, each("grid", "grid-lonlat", "map", "days", "stations", "stations-replicates")
)
def default_fit(name):
    res = xf.fit(data(name))
    return views.inference(res) | {"empirical": views.extremogram(res.empirical)}


def automatic_fit():
    return xf.autofit(data("stations-lonlat"))


@cases(DEFAULTS, FITTED)
def autofit():
    res = automatic_fit()
    return views.estimates(res) | {"selection": res.selection.select_dtypes("number")}


@cases(DEFAULTS, FITTED)
def default_subsampling():
    return views.estimates(fit("series", cov_type="subsampling"))


@cases(DEFAULTS, EXACT)
def default_data_tools():
    return {
        "cross": xf.cross_extremogram(inputs.gauges()[NAMES[:2]]),
        "maxima": views.field(xf.block_maxima(data("days"))),
        "margins": views.margins(xf.fit_margins(data("series")), data("series")),
    }


@cases(DEFAULTS, FITTED)
def default_command():
    saved = json.loads(command_on_gauges("fit", "--json"))
    return {key: saved[key] for key in ("params", "bse", "family", "cov_type")}


# The command

COUNTING_FLAGS = (
    "--quantile 0.9 --margins common --normalize domain --tail upper --max-distance 6 "
    "--time-lags 0,1,2"
)
FITTING_FLAGS = (
    f"{COUNTING_FLAGS} --model fractional --fix alpha2=1 --weights identity "
    "--bias-correction first-order --family brown-resnick --cov-type sandwich"
)


@cases(EXPLICIT, FITTED)
def command_fit():
    """The whole saved format, but for its prose and what depends on the libraries."""
    saved = json.loads(command_on_gauges("fit", f"{FITTING_FLAGS} --json"))
    del saved["notes"], saved["versions"], saved["weights"]["label"]
    del saved["uncertainty"]["description"], saved["empirical"]["notes"]
    saved["stability"] = sorted(key for key in saved["stability"] if not key.startswith("fall"))
    saved["empirical"]["counts"] = sorted(saved["empirical"]["counts"])
    return saved


@cases(EXPLICIT, FITTED)
def command_extremogram():
    table = command_on_gauges("extremogram", f"{COUNTING_FLAGS} --corrected exact --intervals")
    return pd.read_csv(io.StringIO(table))


# A study, for the stored samples


def small_study():
    options = inputs.IN_TIME | inputs.COUNTING | {"weights": "extremogram", "cov_type": "sandwich"}
    truth = {"C1": 0.4, "alpha1": 1.0}
    return xf.monte_carlo("fractional", truth, shape=(1500,), reps=4, rng=8, n_jobs=1, **options)
