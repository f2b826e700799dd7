"""Whether the fitted family and the data agree on what becomes of dependence at rarer levels."""

import numpy as np

from extremofit._core import EXCEEDANCE, ExtremofitError
from extremofit.estimation import Fit, StabilityTest
from extremofit.extremogram import correct
from extremofit.reporting._description import Description
from extremofit.reporting._wording import level_name, p_value, sentence
from extremofit.reporting.checks._check import Check

_KEPT = 0.9  # the share of the dependence that a fit keeps in the limit, if it does not weaken
_NEAR_LIMIT = 1e-9  # a chance of exceedance


def weakens(fit: Fit) -> bool:
    """Whether the family, at the estimate, has clearly less dependence in its limit than here."""
    top = fit.raw.parts[-1]
    if fit.process.max_stable or top.level is None:
        return False
    offsets, tail = top.offsets[top.offsets.any(axis=1)], float(np.nanmedian(top.level))
    curves = fit.process.bind(offsets)
    here = correct("exact", curves.values(fit.theta, tail), tail, EXCEEDANCE, EXCEEDANCE)
    try:
        limit = curves.values(fit.theta, None)
    except ExtremofitError:  # a declared family whose limit could not be derived
        limit = curves.values(fit.theta, _NEAR_LIMIT)
    strongest = here.argmax()
    return bool(limit[strongest] <= _KEPT * max(here[strongest], 0))


def rarer_events(description: Description) -> Check:
    """The stability test beside what the fit assumes."""
    name, test = "Rarer events", description.stability
    if test is None:
        return Check(name, "not checked", _why_no_stability(description))
    return _judge_stability(name, description, test)._replace(
        measure="upper bound of the fall in chi", figure=test.fall_upper, pvalue=test.pvalue
    )


def _judge_stability(name: str, description: Description, test: StabilityTest) -> Check:
    evidence = _evidence(test, description.fit.raw.quantile or 0.0)
    stays = not weakens(description.fit)
    if test.verdict == "cannot tell":
        text = f"The data cannot tell whether dependence weakens as the level rises. {evidence}"
        if np.isfinite(test.fall_upper):
            text += f" A fall of up to {test.fall_upper:.2f} could have gone unseen."
        doubt = f"it may {'over' if stays else 'under'}state the joint risk of rarer events"
        return Check(name, "cannot tell", text, doubt)
    if test.verdict == "stable":
        evidence += f" Any fall is at most {test.fall_upper:.2f}."
        if stays:
            return Check(name, "passed", f"Dependence is stable as the level rises. {evidence}")
        text = f"In this fit dependence weakens, but in the data it is stable. {evidence}"
        return Check(name, "failed", text, "it will understate the joint risk of rarer events")
    if not stays:
        return Check(name, "passed", f"Dependence weakens, as it does in this fit. {evidence}")
    text = (
        f"Dependence weakens as the level rises. {evidence} In this fit it stays."
        + " See the warnings." * description.fit.process.max_stable
    )
    return Check(name, "failed", text, "it will overstate the joint risk of rarer events")


def _evidence(test: StabilityTest, quantile: float) -> str:
    chi = test.table["chi"].dropna().loc[quantile - 1e-9 :]
    if len(chi) < 2:
        return f"The stability test gives {p_value(test.pvalue)}."
    low, high = (level_name(chi.index[i]) for i in (0, -1))
    return (
        f"At short lags it goes from {chi.iloc[0]:.2f} at the {low}% level to {chi.iloc[-1]:.2f} "
        f"at {high}% (stability test, {p_value(test.pvalue)})."
    )


def _why_no_stability(description: Description) -> str:
    if refusal := description.diagnostics.refusal("stability"):
        return sentence(description.worded(refusal))
    advice = "; call res.stability() before the report" * (description.syntax == "python")
    return f"This needs another pass over the data{advice}."
