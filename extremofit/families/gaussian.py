"""The Gaussian family: the exceedances of a Gaussian field with the correlation exp(-delta).

Its samplers also serve a process that is another Gaussian field at each level. At the exceedance
probability p, that has the correlation exp(-scale(p, *own) * delta).
"""

import math
from functools import partial

import numpy as np
from scipy.special import ndtr, ndtri, owens_t

from extremofit._core import Floats
from extremofit.families.family import Algorithms, define_built_in
from extremofit.families.formula import ChiFormula
from extremofit.families.joint import Points
from extremofit.families.orthants import BLEND_STEP, Scale, gaussian_law
from extremofit.models import Model
from extremofit.simulation import (
    Correlation,
    ImportanceDesign,
    ImportanceSample,
    Sampler,
    SimulationSites,
    gaussian_importance_sample,
    plan_crossings,
)

# The normal levels between which the sampler's range follows the scale: p from 0.9 to 1e-6.
_LOWEST, _HIGHEST = -1.28, 4.75


def gaussian_chi(g: str) -> str:
    """The formula of chi for the correlation exp(-g)."""
    return f"joint_tail(-normal_quantile(p), sqrt(tanh({g}/2)))/p"


def gaussian_typeset(g: str) -> str:
    """The same in LaTeX."""
    return (
        r"P(Z_2 > z \mid Z_1 > z), \quad z = \Phi^{-1}(1 - p), \quad "
        rf"\operatorname{{corr}}(Z_1, Z_2) = \exp\left(-{g}\right)"
    )


def _unscaled(p: Floats) -> Floats:
    return p**0


def gaussian_at(chi: Floats, p: Floats, other: Floats) -> Floats:
    """chi at the level `other`, of the Gaussian pairs that have `chi` at the level `p`."""
    slopes = np.linspace(1, 0, 101)  # of Owen's T, from independence to identity

    def table(level: float) -> Floats:
        return np.asarray(1 - 2 * owens_t(ndtri(level), slopes) / level)

    rows = zip(chi, p, other, strict=True)
    return np.array([np.interp(value, table(here), table(there)) for value, here, there in rows])


def gaussian_sampler(
    scale: Scale, model: Model, theta: Floats, sites: SimulationSites, method: str, *own: float
) -> Sampler:
    """Prepare to draw fields, from as many levels as the change of the scale calls for."""
    levels, scales = _levels(scale, *own)
    each = [Correlation(s, partial(_chi, z)) for s, z in zip(scales, levels, strict=True)]
    return plan_crossings(model, theta, sites, method, levels, each)


def gaussian_importance_sampler(
    scale: Scale, points: Points, theta: Floats, design: ImportanceDesign
) -> ImportanceSample:
    """An importance sample of the same process on some points."""
    return gaussian_importance_sample(
        points.delta(theta), *_levels(scale, *points.own(theta)), design
    )


def _levels(scale: Scale, *own: float) -> tuple[Floats, list[float]]:
    """The normal levels that get a field of their own, and their scales."""
    fine = np.linspace(_LOWEST, _HIGHEST, 200)
    # Fits seldom use the ends, so the fields lie further apart there.
    weights = np.interp(fine[1:], [0, 0.8, 3.3, 4], [0.6, 1, 1, 0.6])
    way = np.append(0, np.cumsum(weights * np.abs(np.diff(np.log(scale(ndtr(-fine), *own))))))
    if way[-1] < 1e-3:
        levels = -ndtri(np.array([0.05]))
    else:
        marks = np.linspace(0, way[-1], 1 + max(3, math.ceil(way[-1] / BLEND_STEP)))
        levels = np.interp(marks, way, fine)
    return levels, scale(ndtr(-levels), *own).tolist()


def _chi(level: float, correlation: Floats) -> Floats:
    slope = np.sqrt((1 - correlation) / (1 + correlation))
    return np.asarray(1 - 2 * owens_t(level, slope) / ndtr(-level))


GAUSSIAN = define_built_in(
    "gaussian",
    ChiFormula(gaussian_chi("delta"), "0"),
    Algorithms(
        joint_law=partial(gaussian_law, _unscaled),
        sampler=partial(gaussian_sampler, _unscaled),
        importance_sampler=partial(gaussian_importance_sampler, _unscaled),
        tolerance=0.005,
    ),
    max_stable=False,
    typeset=gaussian_typeset(r"\delta"),
    description="A Gaussian field with the correlation exp(-delta)",
)
