"""The checks of a fit and of its formula, each with its outcome in plain words."""

from functools import partial

import numpy as np
import pandas as pd

from extremofit._core import ExtremofitError, note_of
from extremofit.estimation import Fit, spans_of
from extremofit.models import check as check_formula
from extremofit.reporting._description import Description
from extremofit.reporting._wording import p_value, sentence
from extremofit.reporting.checks._check import Check, Outcome
from extremofit.reporting.checks._of_choice import choice_checks
from extremofit.reporting.checks._rarer_events import rarer_events

_SIZE = 0.05
_SMALL_MISFIT = 0.03  # rms, in probability
# The codes of the notes that a short record brings, and what each means for the fit.
_SHORT_RECORD = {
    "short-record": "the estimates are probably biased",
    "few-exceedances": "the estimates are imprecise",
    "chance-weights": "these weights overstate dependence",
    "narrow-intervals": "the intervals are probably too narrow",
    "unreliable-bootstrap": "the bootstrap is unreliable",
}
_MODEL_CHECKS = ("validity", "identifiability", "differentiability", "mixing")


def fit_checks(description: Description, *, misfit: bool = True) -> list[Check]:
    """Any held-out error, then rarer events, misfit, the length of the record, and convergence."""
    first = choice_checks(description) or [rarer_events(description)]
    makers = *[_misfit] * misfit, _record, _convergence
    return [*first, *(make(description) for make in makers)]


def diagnostics_table(description: Description) -> pd.DataFrame:
    """The checks behind the report's verdict, one a row."""
    checks = pd.DataFrame(fit_checks(description)).set_index("name").rename_axis("check")
    return checks[["outcome", "figure", "measure", "pvalue", "text"]]


def model_checks(fit: Fit) -> list[Check]:
    """What the checks of the formula find at the estimates and the lags of the fit."""
    offsets, theta = fit.raw.offsets[fit.estimate.used], fit.process.split(fit.theta)[0]
    report = check_formula(fit.process.formula, offsets, theta, fit.increasing_columns, None)
    outcomes: dict[bool | None, Outcome] = {True: "passed", False: "failed", None: "caution"}
    checks = []
    for name in _MODEL_CHECKS:
        finding = getattr(report, name)
        how = "Proved" if finding.proved else "Tried numerically"
        text = f"{sentence(finding.detail)} {'Not settled' if finding.holds is None else how}."
        checks.append(Check(name.capitalize(), outcomes[finding.holds], text))
    return checks


def _misfit(description: Description) -> Check:
    residuals = description.residuals
    name, rms = "Misfit", float(np.sqrt(np.mean(residuals**2)))
    size = (
        f"The model misses the observed chances by {100 * rms:.1f} percentage points (rms), "
        f"and by {100 * np.abs(residuals).max():.1f} at most."
    )
    check = partial(Check, name, measure="rms residual", figure=rms)
    try:
        p = description.fit.jtest().pvalue
    except ExtremofitError as error:
        return check("not checked", f"{size} {sentence(description.worded(note_of(error)))}")
    if np.isnan(p):
        return check("not checked", f"{size} These data are too few for the J test.")
    check = partial(check, pvalue=p)
    if p >= _SIZE:
        return check("passed", f"{size} Sampling error can explain that (J test, {p_value(p)}).")
    text = f"{size} That is more than sampling error explains (J test, {p_value(p)})"
    if description.held_out:
        why = "A long record shows up any misfit; the error of prediction says whether it matters."
        return check("remark", f"{text}. {why}")
    if rms < _SMALL_MISFIT:
        return check("caution", f"{text}, but small.", "it has a small but real misfit")
    return check("failed", f"{text}; try another model.", "it does not match the data")


def _record(description: Description) -> Check:
    fit = description.fit
    spans = np.nan if fit.raw.counts is None else float(spans_of(fit.estimate, fit.memory).prod())
    check = partial(Check, "Length of record", measure="record over memory", figure=spans)
    codes = {note.code for note in description.diagnostics.cautions}
    if effects := [effect for code, effect in _SHORT_RECORD.items() if code in codes]:
        text = (
            f"The record holds few separate episodes, so {' and '.join(effects)}. See the warnings."
        )
        return check("caution", text, f"the record is short, so {' and '.join(effects)}")
    if "narrow-bootstrap" in codes:
        effect = "the bootstrap's intervals are too narrow"
        return check("caution", f"The record is less regular than the model, so {effect}.", effect)
    if fit.uncertainty.cov_type is None:
        return check("not checked", f"Errors: {description.worded(fit.uncertainty.description)}.")
    return check("passed", "No sign that the record is too short for this fit and its intervals.")


def _convergence(description: Description) -> Check:
    estimate = description.fit.estimate
    lost = estimate.unidentified
    check = partial(Check, "Convergence", measure="parameters not identified", figure=lost.sum())
    names = np.array(description.fit.process.param_names)
    if not estimate.converged:
        text = "The search stopped before it reached a minimum."
        return check("failed", text, "the fit did not converge", fatal=True)
    if lost.any():
        text = f"The search converged, but the lags cannot identify {', '.join(names[lost])}."
        return check("caution", text, "not all parameters are identified")
    bound = ", ".join(names[estimate.on_bound])
    return check(
        "passed", "The search converged" + f", with {bound} on a bound" * bool(bound) + "."
    )
