"""The Gaussian family and the scaled one: at each threshold, a Gaussian field's exceedances.

At the exceedance probability p, that field has the correlation exp(-scale(p, *own) * delta). The
Gaussian family has the scale 1. The scaled family has m(p)**(kappa - 1) / m(0.05)**kappa, so its
range shrinks as the threshold rises. kappa = 1 is Gaussian, kappa = 0 has the Brown-Resnick limit,
and delta keeps its meaning at p = 0.05.
"""

import math
from functools import partial

import numpy as np
from scipy.special import ndtr, ndtri, owens_t

from extremofit._core import Floats
from extremofit.families.family import Definition
from extremofit.families.formula import ChiFormula
from extremofit.families.joint import Points
from extremofit.families.orthants import BLEND_STEP, Scale, gaussian_law
from extremofit.models import Domain, Model
from extremofit.simulation import (
    Correlation,
    CrossingSampler,
    ImportanceDesign,
    ImportanceSample,
    Sampler,
    SimulationSites,
    gaussian_importance_sample,
)

# The normal thresholds between which the sampler's range follows the scale: p from 0.9 to 1e-6.
_LOWEST, _HIGHEST = -1.28, 4.75
_M = "((normal_pdf(normal_quantile({p}))/((1 - {p})*log(1 - {p})))**2)"  # about 2 log(1/p)


def _formula(g: str) -> str:
    """The formula of chi for the correlation exp(-g)."""
    return f"joint_tail(-normal_quantile(p), sqrt(tanh({g}/2)))/p"


def _typeset(g: str) -> str:
    """The same in LaTeX."""
    return (
        r"P(Z_2 > z \mid Z_1 > z), \quad z = \Phi^{-1}(1 - p), \quad "
        rf"\operatorname{{corr}}(Z_1, Z_2) = \exp\left(-{g}\right)"
    )


def _unscaled(p: Floats) -> Floats:
    return p**0


def _m(p: Floats | float) -> Floats:
    return np.asarray(np.exp(-(ndtri(p) ** 2)) / (2 * np.pi * ((1 - p) * np.log1p(-p)) ** 2))


def _scale(p: Floats, kappa: float) -> Floats:
    return np.asarray(_m(p) ** (kappa - 1) / _m(0.05) ** kappa)


def gaussian_at(chi: Floats, p: Floats, other: Floats) -> Floats:
    """chi at the exceedance probability `other`, of Gaussian pairs that have `chi` at `p`."""
    slopes = np.linspace(1, 0, 101)  # of Owen's T, from independence to identity

    def table(tail: float) -> Floats:
        return np.asarray(1 - 2 * owens_t(ndtri(tail), slopes) / tail)

    rows = zip(chi, p, other, strict=True)
    return np.array([np.interp(value, table(here), table(there)) for value, here, there in rows])


def _sampler(
    scale: Scale, model: Model, theta: Floats, sites: SimulationSites, method: str, *own: float
) -> Sampler:
    """Prepare to draw fields, from as many thresholds as the change of the scale calls for."""
    thresholds, scales = _thresholds(scale, *own)
    each = [Correlation(s, partial(_chi, z)) for s, z in zip(scales, thresholds, strict=True)]
    return CrossingSampler(model, theta, sites, method, thresholds, each)


def _importance_sample(
    scale: Scale, points: Points, theta: Floats, design: ImportanceDesign
) -> ImportanceSample:
    """An importance sample of the same process on some points."""
    thresholds, scales = _thresholds(scale, *points.own(theta))
    return gaussian_importance_sample(points.delta(theta), thresholds, scales, design)


def _thresholds(scale: Scale, *own: float) -> tuple[Floats, list[float]]:
    """The normal thresholds that get a field of their own, and their scales."""
    fine = np.linspace(_LOWEST, _HIGHEST, 200)
    # Fits seldom use the ends, so the fields lie further apart there.
    weights = np.interp(fine[1:], [0, 0.8, 3.3, 4], [0.6, 1, 1, 0.6])
    way = np.append(0, np.cumsum(weights * np.abs(np.diff(np.log(scale(ndtr(-fine), *own))))))
    if way[-1] < 1e-3:
        thresholds = -ndtri(np.array([0.05]))
    else:
        marks = np.linspace(0, way[-1], 1 + max(3, math.ceil(way[-1] / BLEND_STEP)))
        thresholds = np.interp(marks, way, fine)
    return thresholds, scale(ndtr(-thresholds), *own).tolist()


def _chi(threshold: float, correlation: Floats) -> Floats:
    slope = np.sqrt((1 - correlation) / (1 + correlation))
    return np.asarray(1 - 2 * owens_t(threshold, slope) / ndtr(-threshold))


GAUSSIAN = Definition(
    "gaussian",
    ChiFormula(_formula("delta"), "0"),
    "A Gaussian field with the correlation exp(-delta)",
    typeset=_typeset(r"\delta"),
    joint_law=partial(gaussian_law, _unscaled),
    sampler=partial(_sampler, _unscaled),
    importance_sampler=partial(_importance_sample, _unscaled),
    tolerance=0.005,
)

SCALED_GAUSSIAN = Definition(
    "scaled-gaussian",
    ChiFormula(
        _formula(f"delta*{_M.format(p='p')}**(kappa - 1)/{_M.format(p=0.05)}**kappa"),
        "Piecewise((erfc(sqrt(delta)/2), kappa <= 0), (0, True))",
        (("kappa", Domain(0.0, 3.0, low_closed=True, high_closed=True)),),
    ),
    "Gaussian dependence whose range shrinks as the threshold rises, at a rate set by kappa",
    typeset=_typeset(r"\delta \frac{m_p^{\kappa - 1}}{m_{0.05}^\kappa}")
    + r", \quad m_p = \left(\frac{\varphi(z)}{(1 - p) \log(1 - p)}\right)^2",
    joint_law=partial(gaussian_law, _scale),
    sampler=partial(_sampler, _scale),
    importance_sampler=partial(_importance_sample, _scale),
    tolerance=0.025,
)
