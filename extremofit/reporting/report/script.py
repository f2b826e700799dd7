"""The Python that repeats a report. Users' text enters it only as literals."""

import ast
import os
import re
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import PurePath
from pprint import pformat
from typing import Any

import numpy as np

from extremofit._core import EXCEEDANCE, printable
from extremofit.data import describe
from extremofit.estimation import Fit
from extremofit.extremogram import EmpiricalExtremogram
from extremofit.families import Family, built_in_behind, family_from_dict, family_to_dict
from extremofit.models import Model
from extremofit.reporting.description import Description
from extremofit.reporting.report.design import DesignStudy

_COUNTING = ("max_distance", "time_lags", "by", "lags")
_USUAL = {"margins": "auto", "dependence": "area", "alpha": 0.05}  # the defaults that are not None
_USUAL_COUNTING = {"margins": "local", "normalize": "pairs"}
_OF_STORMS = ("area", "weights", "margins", "per_year")
_MOST_LAGS_LISTED, _LONGEST_LITERAL = 1000, 2000


class _Code(str):
    """Text of our own that is written as it is."""

    def __repr__(self) -> str:
        return str(self)


def script(description: Description, study: DesignStudy | None = None) -> str:
    """A script that makes the fit, any design table and the report again."""
    emp, fit = description.empirical, description.fit
    asked = fit.selection.asked if fit.selection else {}
    steps = _chosen(emp, fit, asked) if "chosen" in asked else _given(description, asked)
    imports = "from math import inf\n\n" * bool(_sets(emp)) + "import extremofit as xf\n"
    steps += _design(study) if study else ["res.report('report.html')"]
    imports = "import pandas as pd\n" * any(s.startswith("trend =") for s in steps) + imports
    return "\n".join([imports, *steps])


def _design(study: DesignStudy) -> list[str]:
    """The steps from a fit to the catchment's tables, and to the report."""
    report = "res.report('report.html', areal=levels)"
    if study.question is None:
        return ["levels = your_levels", report]
    options = {name: _literal(name, value) for name, value in study.question.options.items()}
    options = {name: value for name, value in options.items() if value != _USUAL.get(name)}
    steps = []
    if asked := study.levels.attrs.get("fit_margins"):  # the command has fitted them
        steps, options["margins"] = _margins(asked), _Code("margins")
    steps.append(_call("levels", "res.areal_level", [], options))
    if study.rows is not None:
        steps.append(f"levels = levels.iloc[{study.rows}]")
    if study.storms is not None:
        shared = {name: value for name, value in options.items() if name in _OF_STORMS}
        shared |= {name: _literal(name, value) for name, value in study.storm_options.items()}
        steps.append(_call("storms", "res.storms", [], shared))
    return [*steps, report]


def _margins(options: dict[str, Any]) -> list[str]:
    """The steps to the margins. A trend other than the named ones is a file of a covariate."""
    steps = []
    if (trend := options.get("trend")) not in (None, "auto", "time"):
        steps.append(f"trend = pd.read_csv({PurePath(trend).name!r}, index_col=0).iloc[:, 0]")
        options = options | {"trend": _Code("trend")}
    return [*steps, _call("margins", "xf.fit_margins", [_Code("data")], options)]


def _literal(name: str, value: Any) -> Any:
    """The value if a short literal holds it, a file by its name, and else a name to fill in."""
    if isinstance(value, PurePath) or (isinstance(value, str) and os.path.isfile(value)):  # noqa: PTH113
        return PurePath(value).name
    if isinstance(value, np.ndarray | np.generic | range) and np.ndim(value) < 2:
        value = np.asarray(value).tolist()
    with suppress(ValueError, SyntaxError):
        if len(text := repr(value)) <= _LONGEST_LITERAL:
            return ast.literal_eval(text)
    return _Code(f"your_{name}")


def _given(description: Description, asked: Mapping[str, Any]) -> list[str]:
    """The steps to a fit of the user's own model. With `asked`, it chooses the family again."""
    emp, process = description.empirical, description.fit.process
    family, lines = _family("family", process.family)
    options = {"family": family} | _fit_options(description)
    if asked:
        options = _counting(emp) | dict(asked) | _errors(description.fit)
        fitting = _call("res", "xf.fit", [_Code("data"), _Code("model")], options)
        return [_model("model", process.formula), *_reading(emp), fitting]
    if emp.layout is None:
        table = _Code("your_table")
        counting = [_call("emp", "xf.EmpiricalExtremogram.from_frame", [table], _sets(emp))]
    else:
        counting = [
            *_reading(emp),
            _call("emp", "xf.empirical_extremogram", [_Code("data")], _counting(emp)),
            *[f"emp = emp.corrected({emp.correction!r})"] * bool(emp.correction),
        ]
    fitting = _call("res", "xf.fit", [_Code("emp"), _Code("model")], options)
    return [_model("model", process.formula), *lines, *counting, fitting]


def _chosen(emp: EmpiricalExtremogram, fit: Fit, asked: Mapping[str, Any]) -> list[str]:
    """The steps to a fit by `autofit`, which is left to choose again all that it chose."""
    options = _counting(emp)
    usual = [name for name, value in _USUAL_COUNTING.items() if options[name] == value]
    options = {name: options[name] for name in options if name not in (*usual, *asked["chosen"])}
    lines = []
    options |= _settings(asked["options"])
    if asked["options"].get("weights") is True:
        options["weights"] = _Code("your_weights")
    for i, stored in enumerate(asked["models"], start=1):
        lines.append(_model(f"model{i}", Model.from_dict(stored)))
        options.setdefault("models", []).append(_Code(f"model{i}"))
    for i, stored in enumerate(asked["families"], start=1):
        family, making = _family(f"family{i}", family_from_dict(stored))
        options.setdefault("families", []).append(family)
        lines += making
    options |= {name: value for name, value in _errors(fit).items() if value != "auto"}
    return [*lines, *_reading(emp), _call("res", "xf.autofit", [_Code("data")], options)]


def _model(target: str, model: Model) -> str:
    declared = model.to_dict()
    keys = ("params", "space", "time", "covariates", "name", "description", "source")
    declaration = {key: declared[key] for key in keys if key in declared}
    kind = "Variogram" if model.is_variogram else "ExtremogramModel"
    return _call(target, f"xf.{kind}", [model.formula], declaration)


def _family(target: str, family: Family) -> tuple[str, list[str]]:
    """What stands for the family in a call, and the lines that make it, if any."""
    built_in = built_in_behind(family)
    if family == built_in:
        return family.name, []
    if built_in:
        made = _call(target, "xf.get_family", [built_in.name], {})
    else:
        stored = family_to_dict(family)
        options = {key: stored[key] for key in ("params", "limit", "name") if stored.get(key)}
        made = _call(target, "xf.Family", [stored["formula"]], options)
    holding = f"{target} = {target}.fix(**{dict(family.fixed)!r})"
    return _Code(target), [made, *[holding] * bool(family.fixed)]


def _counting(emp: EmpiricalExtremogram) -> dict[str, Any]:
    counting = {"by": None} | {name: emp.asked[name] for name in _COUNTING if name in emp.asked}
    if counting.get("lags") and emp.lags is not None and emp.n_lags <= _MOST_LAGS_LISTED:
        counting["lags"] = [tuple(lag) for lag in emp.lags[: emp.n_lags].tolist()]
    quantile: Any = list(emp.quantiles) if emp.stacked else emp.top_quantile
    quantile = quantile if emp.choice is None else "auto"
    options = {"quantile": quantile, "margins": emp.margins, "normalize": emp.normalize}
    tail = {"tail": emp.tail} if emp.tail != "upper" else {}
    return options | _with_names(counting) | _sets(emp) | tail


def _reading(emp: EmpiricalExtremogram) -> list[str]:
    asked = _with_names({k: v for k, v in emp.asked.items() if k not in _COUNTING})
    # The name of one file can be read again; "a.nc and 3 more", or maxima made from it, cannot.
    if asked.pop("derived", False) or re.search(r" and [\d,]+ more$", emp.source):
        reading = "data = your_data"
    elif emp.source:
        reading = _call("data", "xf.read", [PurePath(emp.source).name], asked)
    else:
        reading = _call("data", "xf.as_field", [_Code("your_data")], asked)
    assert emp.layout is not None
    return [f"# {printable(describe(emp.layout))}", reading]


def _with_names(options: dict[str, Any]) -> dict[str, Any]:
    """With a name to fill in for each that was given as an object, which a page cannot hold."""
    objects = [name for name in ("stations", "pairs", "by", "lags") if options.get(name) is True]
    return options | {name: _Code(f"your_{name}") for name in objects}


def _sets(emp: EmpiricalExtremogram) -> dict[str, Any]:
    sets = {"A": tuple(emp.A), "B": tuple(emp.B)}
    return {name: tuple(map(float, ends)) for name, ends in sets.items() if ends != EXCEEDANCE}


def _fit_options(description: Description) -> dict[str, Any]:
    fit = description.fit
    weights, corrected = fit.problem.weights, description.empirical.correction
    options: dict[str, Any] = {
        "weights": weights if isinstance(weights, str) else _Code("your_weights"),
        "weight_kwds": _settings(description.weight_kwds),
        "bias_correction": None if corrected else fit.problem.bias_correction,
    }
    if fit.raw.stacked:
        factors = fit.problem.level_weights
        options["level_weights"] = [float(f"{factor / min(factors):.12g}") for factor in factors]
    return {name: value for name, value in options.items() if value != {}} | _errors(fit)


def _errors(fit: Fit) -> dict[str, Any]:
    uncertainty = fit.uncertainty
    cov_type, settings = uncertainty.cov_type, _settings(fit.cov_kwds)
    options = {"cov_type": "auto" if uncertainty.automatic else cov_type}
    return options | ({"cov_kwds": settings} if settings else {})


def _settings(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options that can be written down; a generator's state cannot."""
    plain = {k: v.item() if isinstance(v, np.generic) else v for k, v in options.items()}
    return {k: v for k, v in plain.items() if isinstance(v, str | int | float | list)}


def _call(target: str, function: str, args: list[Any], options: dict[str, Any]) -> str:
    # A loaded fit may name any option; only a name can be one.
    options = {name: value for name, value in options.items() if name.isidentifier()}
    parts = [*map(repr, args), *(f"{name}={value!r}" for name, value in options.items())]
    line = f"{target} = {function}({', '.join(parts)})"
    if len(line) <= 88:
        return line
    parts = [*map(repr, args), *(_wrapped(*option) for option in options.items())]
    return f"{target} = {function}(\n" + "".join(f"    {part},\n" for part in parts) + ")"


def _wrapped(name: str, value: Any) -> str:
    """An option, with a long list or mapping broken into lines beneath its first item."""
    width = 82 - len(name) if isinstance(value, list | dict) else sys.maxsize
    text = pformat(value, width=width, compact=True, sort_dicts=False)
    return f"{name}={text}".replace("\n", "\n" + " " * (5 + len(name)))
