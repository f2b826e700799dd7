"""The tables of a fit. A new row of the summary goes into one of the groups of facts."""

from collections.abc import Iterable
from typing import TypeAlias

import numpy as np
import pandas as pd

from extremofit._core import EXCEEDANCE, ExtremofitError
from extremofit.data import (
    Layout,
    compass_bearing,
    describe,
    rounded,
    speed_unit,
    time_unit,
    true_bearing,
)
from extremofit.estimation import Diagnostics, Fit
from extremofit.extremogram import Extremogram
from extremofit.families import built_in_behind
from extremofit.reporting._description import Description
from extremofit.reporting._wording import compass, number, origin_of
from extremofit.reporting.checks import verdict_facts
from extremofit.reporting.tables._reach import reach_facts
from extremofit.reporting.tables._summary import Summary

Facts: TypeAlias = list[tuple[str, str]]  # rows of the summary: a label and its text

_MATCHED = {
    "exact": "exact",
    "first-order": "first-order",
    None: "none (values matched to the limit)",
}


def summarise(
    description: Description,
    alpha: float,
    *,
    notes: bool = True,
    title: str | None = None,
    labels: Iterable[str] | None = None,
    variable: str | None = None,
) -> Summary:
    """The facts and estimates of a fit, with its `notes` and any verdict, or without both.

    The `title`, the parameters' `labels` and the name of the `variable` are the user's own.
    """
    fit, worded = description.fit, description.worded
    frame = estimates_table(fit, description.diagnostics, alpha)
    names = {"std_err": "std err", "lower": f"[{alpha / 2:g}", "upper": f"{1 - alpha / 2:g}]"}
    header = ["", *(names.get(column, column) for column in frame.columns), "domain"]
    rows = [
        [label, *map(number, values), str(fit.process.domains[name])]
        for label, (name, *values) in zip(_labels(fit, labels), frame.itertuples(), strict=True)
    ]
    groups = model_facts, _data_facts, _fit_facts, _geometry_facts
    facts = [(label, worded(text)) for group in groups for label, text in group(description)]
    facts += reach_facts(fit, alpha)
    if variable is not None:
        facts.insert(0, ("Variable", str(variable)))
    usual = f"{description.process_name} extremogram, generalised least squares"
    title = usual if title is None else str(title)
    if not notes:
        return Summary(title, facts, header, rows, [])
    texts = [worded(note) for note in (*description.cautions, *description.data_notes)]
    return Summary(title, facts, header, rows, texts, verdict_facts(description))


def _labels(fit: Fit, given: Iterable[str] | None) -> list[str]:
    names = fit.process.param_names
    if given is None:
        return list(names)
    is_one = isinstance(given, str) or not isinstance(given, Iterable)
    labels = [str(given)] if is_one else list(map(str, given))
    if len(labels) != len(names):
        raise ExtremofitError(
            f"xname must give one label for each of {', '.join(names)}, not {given!r:.80}"
        )
    return labels


def estimates_table(fit: Fit, diagnostics: Diagnostics, alpha: float) -> pd.DataFrame:
    """One row a parameter: estimate, std_err, lower, upper, and corrected where it matters."""
    lower, upper = fit.limits(alpha).T
    errors = np.sqrt(np.diag(fit.cov_at(fit.theta)))
    columns = {"estimate": fit.theta, "std_err": errors, "lower": lower, "upper": upper}
    if diagnostics.shows_corrected:
        columns["corrected"] = diagnostics.corrected
    return pd.DataFrame(columns, pd.Index(fit.process.param_names, name="parameter"), copy=True)


def resamples_table(fit: Fit) -> pd.DataFrame:
    """The estimates of the bootstrap or the subsamples, as errors around the fit's own."""
    uncertainty = fit.uncertainty
    if uncertainty.errors is None:
        raise ExtremofitError(
            f"cov_type={uncertainty.cov_type!r} draws no resamples; use 'bootstrap' or "
            "'subsampling'"
        )
    draws = fit.scale.backward(uncertainty.centre(fit.scale, fit.theta) + uncertainty.errors)
    return pd.DataFrame(draws, columns=pd.Index(fit.process.param_names))


def _geometry_facts(description: Description) -> Facts:
    """How extremes move, and along which line they reach furthest, where the model tells."""
    fit = description.fit
    process, layout = fit.process, fit.raw.layout
    facts = []
    velocity = process.velocity(fit.theta)
    if velocity is not None:
        text = _speed(float(np.linalg.norm(velocity)), layout)
        if len(velocity) == 2:
            bearing = compass_bearing(layout, velocity)
            text += f", towards the {compass(bearing)} (bearing {round(bearing) % 360} degrees)"
        facts.append(("Drift", text))
    longest = process.formula.longest_direction(process.split(fit.theta)[0])
    if longest is not None:
        longest = true_bearing(layout, longest) % 180
        line = f"{compass(longest + 180)} to {compass(longest)}"
        facts.append(("Longest reach", f"{line} (bearing {round(longest) % 180} degrees)"))
    return facts


def _speed(speed: float, layout: Layout | None) -> str:
    unit = speed_unit(layout)
    if layout is None or unit.name != "km/h":
        return f"speed {unit.of(speed, 4)}"
    return f"speed {number(speed)} {layout.space_unit} per {layout.time_unit} = {unit.of(speed)}"


def model_facts(description: Description) -> Facts:
    fit = description.fit
    model, family = fit.process.formula, fit.process.family
    facts = [
        ("Model", _holding(model.name, model.fixed.items())),
        ("Formula", f"{model.symbol} = {model.text}"),
    ]
    if model.is_variogram:
        formula = "" if built_in_behind(family) else f"; chi = {family.formula}"
        facts.append(("Family", _holding(family.name, family.fixed) + formula))
    return facts


def _holding(name: str, fixed: Iterable[tuple[str, float]]) -> str:
    held = ", ".join(f"{param} = {value:g}" for param, value in fixed)
    return f"{name}, holding {held}" if held else name


def _data_facts(description: Description) -> Facts:
    emp, layout = description.fit.raw, description.fit.raw.layout
    if layout is None:
        return [("Data", "a table of extremogram values")]
    origin = origin_of(emp)
    size = f"{describe(layout)}; {emp.n_observed:,} values observed"
    return [
        ("Data", f"{origin}: {size}" if origin else size),
        ("Scheme", _scheme(layout)),
        ("Units", units_of(layout)),
        ("Levels" if emp.stacked else "Level", _levels(emp)),
    ]


def _scheme(layout: Layout) -> str:
    axes = list(enumerate(layout.dims if layout.record else layout.dims[:-1]))
    fixed = ", ".join(name for axis, name in axes if axis not in layout.increasing)
    increasing = ", ".join(name for axis, name in axes if axis in layout.increasing)
    return "; ".join([f"{fixed} fixed"] * bool(fixed) + [f"{increasing} increasing"])


def units_of(layout: Layout) -> str:
    units = []
    if layout.n_space:
        units.append(f"space in {layout.space_unit or 'the unit of the coordinates'}")
    if layout.has_time and layout.time_unit != "step":
        units.append(f"time in {layout.time_unit}")
    elif layout.has_time:
        step = f" of {time_unit(layout, 0).of(1, 4)}" if layout.step_seconds else ""
        units.append(f"time in steps{step}")
    return "; ".join(units)


def _levels(emp: Extremogram) -> str:
    assert emp.n_observed
    tail = " of the lower tail" if emp.tail == "lower" else ""
    groups = emp.asked.get("by")
    by = f" by {groups if isinstance(groups, str) else 'group'}" * bool(groups)
    ends = [emp.parts[0].exceedances or 0, *[emp.exceedances or 0] * bool(emp.stacked)]
    text = (
        f"quantile{'s' * bool(emp.stacked)} {', '.join(f'{q:g}' for q in emp.quantiles)}{tail}, "
        f"{emp.margins} margins{by}; {' to '.join(f'{n:,}' for n in ends)} exceedances "
        f"({' to '.join(f'{n / emp.n_observed:.2%}' for n in ends)})"
    )
    if not emp.A == emp.B == EXCEEDANCE:
        text += "; A = ({:g}, {:g}), B = ({:g}, {:g})".format(*emp.A, *emp.B)
    return text if emp.choice is None else f"{text}. Chosen from the data: {emp.choice.reason}"


def _fit_facts(description: Description) -> Facts:
    fit = description.fit
    normalised = f", normalised by {fit.raw.normalize}" if fit.raw.normalize else ""
    rms = float(np.sqrt(np.mean(description.residuals**2)))
    n_lags = int(fit.estimate.used.sum())
    df = n_lags - len(fit.theta)
    lags, weights = f"{n_lags:,}", fit.estimate.weights_label
    if fit.raw.stacked:
        each, factors = fit.estimate.used.reshape(-1, fit.raw.n_lags), fit.problem.level_weights
        counts = " to ".join(f"{n:,}" for n in np.unique(np.sort(each.sum(axis=1))[[0, -1]]))
        lags = f"{counts} at each of {len(each)} levels"
        weights += "; the levels as " + " : ".join(rounded(f / min(factors), 2) for f in factors)
    state = "converged" if fit.estimate.converged else "NOT converged"
    return [
        (
            "Lags",
            f"{lags}{normalised}; {df:,} residual degrees of freedom",
        ),
        ("Weights", weights),
        ("Correction", _MATCHED[fit.problem.bias_correction]),
        ("Fit", f"{state}; rms residual {rms:.3g}"),
        ("Errors", fit.uncertainty.description),
    ]
