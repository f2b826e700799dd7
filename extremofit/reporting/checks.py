"""The diagnostic checks of a fit, and the verdict that they add up to."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from extremofit._core import EXCEEDANCE, ExtremofitError, Note, note_of
from extremofit.estimation import Fit, StabilityTest, rows_of
from extremofit.extremogram import correct
from extremofit.models import check as check_formula
from extremofit.reporting.description import Description, is_of_choice
from extremofit.reporting.wording import counted, p_value, quantile_name, sentence

Outcome = Literal["passed", "remark", "caution", "failed", "cannot tell", "not checked"]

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

_KEPT = 0.9  # the share of the dependence that a fit keeps in the limit, if it does not weaken
_NEAR_LIMIT = 1e-9  # a probability of exceedance

# With more noise in the observed chi, an error of 0.1 is within two standard errors of none.
_MOST_NOISE = 0.05

_NOT_CONVERGED = "the fit did not converge, so none of its figures can be relied on"
_OPENINGS = {
    "passed": "The fitted dependence is confirmed up to",
    "caution": "The fitted dependence is confirmed in part, up to",
    "cannot tell": "The record is too short to be sure. The dependence shows no large error up to",
    "failed": "The fitted dependence is only a rough guide, up to",
}


class FitCheck(NamedTuple):
    """The outcome of one check. `doubt` completes the sentence of the verdict.

    `figure` is the number behind it, `measure` says what that is, and `pvalue` is its test's.
    """

    name: str
    outcome: Outcome
    text: str
    doubt: str = ""
    measure: str = ""
    figure: float = np.nan
    pvalue: float = np.nan


def fit_checks(description: Description) -> list[FitCheck]:
    """Any held-out error, then rarer events, misfit, the length of the record, and convergence."""
    first = _choice_checks(description) or [_rarer_events(description)]
    return [*first, _misfit(description), _record(description), _convergence(description)]


def diagnostics_table(description: Description) -> pd.DataFrame:
    """The checks behind the report's verdict, one a row."""
    checks = pd.DataFrame(fit_checks(description)).set_index("name").rename_axis("check")
    return checks[["outcome", "figure", "measure", "pvalue", "text"]]


def model_checks(fit: Fit) -> list[FitCheck]:
    """What the checks of the formula find at the estimates and the lags of the fit."""
    offsets, theta = fit.problem.rows[fit.estimate.used], fit.process.split(fit.theta)[0]
    try:
        report = check_formula(fit.process.formula, offsets, theta, fit.increasing_columns, None)
    except ExtremofitError as error:
        return [FitCheck("All", "not checked", sentence(str(error)))]
    outcomes: dict[bool | None, Outcome] = {True: "passed", False: "failed", None: "caution"}
    checks = []
    for name in _MODEL_CHECKS:
        finding = getattr(report, name)
        how = "Proved" if finding.proved else "Tried numerically"
        text = f"{sentence(finding.detail)} {'Not settled' if finding.holds is None else how}."
        checks.append(FitCheck(name.capitalize(), outcomes[finding.holds], text))
    return checks


def _misfit(description: Description) -> FitCheck:
    rms = description.rms_residual
    size = f"The fitted probabilities are off by {100 * rms:.1f} percentage points (rms)."
    check = partial(FitCheck, "Misfit", measure="rms residual", figure=rms)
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
        why = "A long record reveals any misfit; the held-out error says whether it matters."
        return check("remark", f"{text}. {why}")
    if rms < _SMALL_MISFIT:
        return check("caution", f"{text}, but small.", "it has a small but real misfit")
    return check("failed", f"{text}; try another model.", "it does not match the data")


def _record(description: Description) -> FitCheck:
    fit = description.fit
    check = partial(FitCheck, "Length of record", measure="record over decorrelation length")
    if fit.raw.counts is not None:
        check = partial(check, figure=fit.spans.prod())
    codes = {note.code for note in description.diagnostics.cautions}
    if effects := [effect for code, effect in _SHORT_RECORD.items() if code in codes]:
        effect = " and ".join(effects)
        text = f"The record holds few independent clusters, so {effect}. See the warnings."
        return check("caution", text, f"the record is short, so {effect}")
    if "narrow-bootstrap" in codes:
        effect = "the bootstrap's intervals are too narrow"
        return check("caution", f"The record is less regular than the model, so {effect}.", effect)
    if fit.uncertainty.cov_type is None:
        return check("not checked", f"Errors: {description.worded(fit.uncertainty.description)}.")
    return check("passed", "Nothing suggests that the record is too short for this fit.")


def _convergence(description: Description) -> FitCheck:
    estimate = description.fit.estimate
    lost = estimate.unidentified
    check = partial(FitCheck, "Convergence", measure="parameters not identified", figure=lost.sum())
    names = np.array(description.fit.process.param_names)
    if not estimate.converged:
        return check("failed", "The search stopped before it reached a minimum.", _NOT_CONVERGED)
    if lost.any():
        text = f"The search converged, but the lags cannot identify {', '.join(names[lost])}."
        return check("caution", text, "not all parameters are identified")
    bound = ", ".join(names[estimate.on_bound])
    remark = f", with {bound} on a bound, where a parameter's own interval is only a guide"
    return check("passed", f"The search converged{remark * bool(bound)}.")


def _weakens(fit: Fit) -> bool:
    """Whether the family, at the estimate, has clearly less dependence in its limit than here."""
    top = fit.raw.parts[-1]
    if fit.process.max_stable or top.level is None:
        return False
    tail = float(np.nanmedian(top.level))
    curves = fit.process.bind(rows_of(fit.process.formula, top)[top.offsets.any(axis=1)])
    here = correct("exact", curves.values(fit.theta, tail), tail, EXCEEDANCE, EXCEEDANCE)
    try:
        limit = curves.values(fit.theta, None)
    except ExtremofitError:  # a declared family whose limit could not be derived
        limit = curves.values(fit.theta, _NEAR_LIMIT)
    strongest = here.argmax()
    return bool(limit[strongest] <= _KEPT * max(here[strongest], 0))


def _rarer_events(description: Description) -> FitCheck:
    """The stability test beside what the fit assumes."""
    fit, test, check = description.fit, description.stability, partial(FitCheck, "Rarer events")
    if test is None and (refusal := description.diagnostics.refusal("stability")):
        return check("not checked", sentence(description.worded(refusal)))
    if test is None:
        advice = "; call res.stability() before the report" * (description.syntax == "python")
        return check("not checked", f"This needs another pass over the data{advice}.")
    measure = "upper bound of the fall in chi"
    check = partial(check, measure=measure, figure=test.fall_upper, pvalue=test.pvalue)
    evidence, weakens = _evidence(test, fit.raw.top_quantile or 0.0), _weakens(fit)
    if test.verdict == "cannot tell":
        text = f"The data cannot tell whether dependence weakens for rarer events. {evidence}"
        if np.isfinite(test.fall_upper):
            text += f" A fall of up to {test.fall_upper:.2f} could have gone unseen."
        return check("cannot tell", text, _risk(fit))
    if test.verdict == "stable":
        evidence += f" Any fall is at most {test.fall_upper:.2f}."
        if not weakens:
            return check("passed", f"Dependence is stable as the threshold rises. {evidence}")
        text = f"In this fit dependence weakens, but in the data it is stable. {evidence}"
    elif weakens:
        return check("passed", f"Dependence weakens, as it does in this fit. {evidence}")
    else:
        text = f"Dependence weakens as the threshold rises. {evidence} In this fit it is stable."
        text += " See the warnings." * fit.process.max_stable
    return check("failed", text, _risk(fit, "will"))


def _evidence(test: StabilityTest, quantile: float) -> str:
    chi = test.table["chi"].dropna().loc[quantile - 1e-9 :]
    if len(chi) < 2:
        return f"The stability test gives {p_value(test.pvalue)}."
    low, high = (quantile_name(chi.index[i]) for i in (0, -1))
    return (
        f"Between close neighbours, chi goes from {chi.iloc[0]:.2f} at the {low}% quantile to "
        f"{chi.iloc[-1]:.2f} at {high}% (stability test, {p_value(test.pvalue)})."
    )


def _choice_checks(description: Description) -> list[FitCheck]:
    """The held-out error, and the choice of the family; none for the user's own choice."""
    fit = description.fit
    if not (notes := _notes_of_choice(fit)):
        return []
    first, *others = notes
    texts = [description.worded(note.sentence()) for note in notes]
    if not others:
        text = "No families could be compared, so the data do not tell whether dependence weakens."
        return [
            FitCheck("Prediction", "cannot tell", texts[0]),
            FitCheck("Rarer events", "cannot tell", text, _unknown(fit)),
        ]
    return [_prediction(first, texts[0]), _family(fit, others[0], texts[1])]


def _notes_of_choice(fit: Fit) -> list[Note]:
    """What the fit is good for, and then, if families were compared, why it has this one."""
    return list(filter(is_of_choice, fit.selection.notes if fit.selection else ()))


def _prediction(note: Note, text: str) -> FitCheck:
    figures, is_noisy = note.figures, note.figures["noise"] > _MOST_NOISE
    outcome: Outcome = "cannot tell" if is_noisy else "passed"
    if not figures["good"]:
        outcome = "failed"
    elif note.severity != "remark":
        outcome = "caution"
    doubts = ["at some thresholds it understates joint risk"] * figures["understates"]
    if figures["good"] and is_noisy:
        noise = f"own chi is uncertain by {figures['noise']:.2f}"
        doubts.append(f"the record's {noise}, so a larger error could have gone unseen")
    if doubt := ", and ".join(doubts):
        text += f" Note that {doubt}."
    return FitCheck("Prediction", outcome, text, doubt, "held-out error (rms)", figures["error"])


def _family(fit: Fit, note: Note, text: str) -> FitCheck:
    assert fit.selection is not None
    rivals = fit.selection.rivals
    outcome: Outcome = "passed"
    doubt = ""
    if note.code == "family-at-odds":
        outcome, doubt = "failed", f"its family is at odds with the data, so {_risk(fit)}"
    elif note.code == "family-unsure":
        outcome, doubt = "cannot tell", _unknown(fit)
    elif note.code == "family-fading" and not _weakens(fit):
        outcome, doubt = "caution", f"dependence weakens, but not in this fit, so {_risk(fit)}"
    elif note.code == "family-fading" and any(process.max_stable for process, _ in rivals):
        outcome = "cannot tell"
        doubt = f"the data cannot tell whether dependence keeps weakening, so {_risk(fit)}"
    measure, pvalue = "other families not ruled out", note.figures.get("pvalue", np.nan)
    return FitCheck("Rarer events", outcome, text, doubt, measure, len(rivals), pvalue)


def _unknown(fit: Fit) -> str:
    return f"the data cannot tell whether dependence weakens, so {_risk(fit)}"


def _risk(fit: Fit, verb: str = "may") -> str:
    return f"it {verb} {'under' if _weakens(fit) else 'over'}state the joint risk of rarer events"


def verdict(description: Description, checks: list[FitCheck]) -> tuple[str, list[str]]:
    """Whether the model can be trusted, and any doubts that this answer leaves to be added.

    For a chosen model, the held-out error says how far.
    """
    if not description.fit.estimate.converged:
        return f"The model cannot be used: {_NOT_CONVERGED}.", []
    doubts = [check.doubt for check in checks if check.doubt]
    if notes := _notes_of_choice(description.fit):
        tested = "The fitted dependence could not be tested, and is only a rough guide."
        if description.held_out:
            tested = f"{_OPENINGS[checks[0].outcome]} {_as_tested(notes[0].figures)}"
        return tested, list(map(sentence, doubts))
    missing = sum(check.outcome == "not checked" for check in checks)
    unchecked = f" {missing} of the {len(checks)} checks could not be made." * bool(missing)
    if doubts:
        return f"Use the model with care: {'; '.join(doubts)}.{unchecked}", []
    return f"No check{' that was made' * bool(missing)} speaks against the model.{unchecked}", []


def verdict_facts(description: Description) -> list[tuple[str, str]]:
    """The rows with which the summary of a chosen model leads; none for any other."""
    fit = description.fit
    if fit.selection is None or not _notes_of_choice(fit):
        return []
    if not fit.estimate.converged:
        return [("Verdict", sentence(_NOT_CONVERGED))]
    # The J test takes time, and is not shown here.
    checks = [*_choice_checks(description), _record(description), _convergence(description)]
    prediction, family, *_ = checks
    facts = [("Verdict", prediction.text)]
    if doubts := [sentence(check.doubt) for check in checks[1:] if check.doubt]:
        facts.append(("Take care", " ".join(doubts)))
    if description.held_out:
        why = f"The family is {fit.process.family.name}." if family.doubt else family.text
        facts.append(("Chosen", f"{how_chosen(fit)} {why}".strip()))
    return facts


def how_chosen(fit: Fit) -> str:
    """A sentence on the choice of the model, if cross-validation made one."""
    candidates = fit.selection.candidates if fit.selection and fit.selection.held_out else ()
    count = sum(row.stage == "structure" for row in candidates)
    among = f"the simplest of {count} candidates that predicts held-out data as well as any"
    among = among if count > 1 else "the only candidate"
    return f"The model is {fit.process.formula.name}, {among}." if count else ""


def _as_tested(figures: Mapping[str, Any]) -> str:
    # A fit that an earlier version saved has no period, and its error is over groups of lags.
    limit, how = f"the {quantile_name(figures['quantile'])}% quantile", ""
    if period := figures.get("period"):
        limit = f"{period} ({limit})" if "return period" in period else f"{limit} ({period})"
        how = ", pair by pair,"
    text = (
        f"{limit}, for separations of up to {figures['lags']}. On held-out parts of the record, it "
        f"predicted the probability of a second extreme{how} with an error of "
        f"{counted(round(100 * figures['error']), 'percentage point')}."
    )
    if "next" not in figures:
        return f"{text} For rarer events it is extrapolated."
    miss = f"{100 * figures['miss']:.0f} points"
    return f"{text} At the {quantile_name(figures['next'])}% quantile, the error is {miss}."
