"""The extremal-t family: max-stable, from Gaussian fields with the correlation exp(-delta).

Its spectral function is max(G, 0)**nu over its mean, and nu = 1 is Schlather's process. It does not
decay, so some dependence is left at any distance, the less the larger nu is.
"""

import math
from functools import partial
from typing import Any

import numpy as np
from scipy.special import beta, stdtr

from extremofit._core import Floats, Interval
from extremofit.families.family import Definition
from extremofit.families.formula import ChiFormula, FormulaLink
from extremofit.families.links import (
    Link,
    MaxStableLink,
    PairMeasure,
    max_stable_chi,
    max_stable_typeset,
)
from extremofit.families.max_linear import SpectralFunction, SpectralRule, max_stable_law
from extremofit.models import Domain
from extremofit.simulation import ExtremalTSampler


def _pair(delta: Floats, r: Any, s: Any, nu: Any) -> PairMeasure:
    """V = r T(x) + s T(y), where T is Student's distribution with nu + 1 degrees of freedom."""
    delta = np.maximum(delta, 0.0)
    with np.errstate(all="ignore"):
        (x, y), df = _scores(delta, r / s, nu), nu + 1
        by_r, by_s, not_r, not_s = (stdtr(df, score) for score in (x, y, -x, -y))
        by_delta = r * (1 + x * x / df) ** (-nu / 2) / np.sqrt(np.expm1(2 * delta))
        return PairMeasure(
            measure=r * by_r + s * by_s,
            joint=r * not_r + s * not_s,
            gap=np.maximum(np.where(r > s, s * by_s - r * not_r, r * by_r - s * not_s), 0),
            by_delta=np.where(delta == 0, 0.0, by_delta / beta(df / 2, 0.5)),
            by_r=by_r,
            by_s=by_s,
            by_own=(_by_nu(delta, r, s, nu),),
        )


def _scores(delta: Floats, ratio: Any, nu: Any) -> tuple[Floats, Floats]:
    """x and y, for the ratio r / s of the rates."""
    scale, power = np.sqrt((nu + 1) / -np.expm1(-2 * delta)), np.log(ratio) / nu
    x, y = (np.expm1(sign * power) - np.expm1(-delta) for sign in (1, -1))
    return np.where(x == 0, 0.0, x * scale), np.where(y == 0, 0.0, y * scale)


def _by_nu(delta: Floats, r: Any, s: Any, nu: Any) -> Floats:
    """The derivative of V, by a difference: that of T in its degrees has no closed form."""

    def joint(nu: Any) -> Floats:
        x, y = _scores(delta, r / s, nu)
        return np.asarray(r * stdtr(nu + 1, -x) + s * stdtr(nu + 1, -y))

    step = 1e-5 * nu
    return np.asarray((joint(nu - step) - joint(nu + step)) / (2 * step))


def _correlation(delta: Floats) -> Floats:
    return np.exp(-delta)


def _shapes(rule: SpectralRule, delta: Floats, fields: Floats, nu: float) -> Floats:
    """Each part shifts G, so that its mean over the part's points is where such functions peak.

    To be positive at k independent points takes a squared shift of about 2 k / pi.
    """
    n, correlation = len(delta), _correlation(delta)
    pulls = np.vstack([correlation, rule.tilts @ correlation])
    variances = np.append(np.ones(n), (pulls[n:] * rule.tilts).sum(axis=1))
    squares = nu + 1 + (1 / variances - 1) * 2 / np.pi
    slopes = np.sqrt(squares / variances)
    fields += np.repeat(pulls * slopes[:, None], rule.counts, axis=0)
    ratios = np.hstack([fields, fields @ rule.tilts.T]) * slopes - squares / 2
    density = np.exp(ratios.clip(-600, 600)) @ rule.counts
    return np.asarray(np.maximum(fields, 0) ** nu / density[:, None])


def _link(A: Interval, B: Interval) -> Link:
    """The formula is quicker, for the sets that it serves."""
    if A == B and A[1] == math.inf:
        return FormulaLink(A, B, EXTREMAL_T.name, EXTREMAL_T.chi)
    return MaxStableLink(A, B, _pair)


# One function is the likeliest way to hit all points, however distant they are.
_SPECTRAL = SpectralFunction(_pair, _correlation, _shapes, share_of_all=1.0)
_LIMIT = "2*student_cdf(-sqrt((nu + 1)*tanh(delta/2)), nu + 1)"
# At 50, the dependence left at any distance is 3e-9, and the family is all but Brown-Resnick.
_NU = Domain(0.2, 50.0, low_closed=True, high_closed=True)

EXTREMAL_T = Definition(
    "extremal-t",
    ChiFormula(max_stable_chi(_LIMIT), _LIMIT, (("nu", _NU),)),
    "Max-stable, with dependence left at any distance; Schlather's process at nu = 1",
    "Opitz (2013)",
    max_stable=True,
    mixing=False,
    typeset=max_stable_typeset(r"2 \, T_{\nu + 1}\left(\sqrt{(\nu + 1) \tanh(\delta / 2)}\right)"),
    link=_link,
    joint_law=partial(max_stable_law, _SPECTRAL),
    exponent_measure=_SPECTRAL.exponent_measure,
    sampler=ExtremalTSampler,
    importance_sampler=_SPECTRAL.importance_sample,
    tolerance=0.003,  # of the Gaussian fields on many points
)
