"""The scaled Gaussian family: at each level a Gaussian field, whose range shrinks as levels rise.

The correlation at the level p is exp(-delta m(p)**(kappa - 1) / m(0.05)**kappa). kappa = 1 is the
Gaussian family, kappa = 0 has the Brown-Resnick limit, and delta keeps its meaning at p = 0.05.
"""

from functools import partial

import numpy as np
from scipy.special import ndtri

from extremofit._core import Floats
from extremofit.families.family import Algorithms, define_built_in
from extremofit.families.formula import ChiFormula
from extremofit.families.gaussian import (
    gaussian_chi,
    gaussian_importance_sampler,
    gaussian_sampler,
    gaussian_typeset,
)
from extremofit.families.orthants import gaussian_law
from extremofit.models import Domain

_M = "((normal_pdf(normal_quantile({p}))/((1 - {p})*log(1 - {p})))**2)"  # about 2 log(1/p)


def _m(p: Floats | float) -> Floats:
    return np.asarray(np.exp(-(ndtri(p) ** 2)) / (2 * np.pi * ((1 - p) * np.log1p(-p)) ** 2))


def _scale(p: Floats, kappa: float) -> Floats:
    return np.asarray(_m(p) ** (kappa - 1) / _m(0.05) ** kappa)


SCALED_GAUSSIAN = define_built_in(
    "scaled-gaussian",
    ChiFormula(
        gaussian_chi(f"delta*{_M.format(p='p')}**(kappa - 1)/{_M.format(p=0.05)}**kappa"),
        "Piecewise((erfc(sqrt(delta)/2), kappa <= 0), (0, True))",
        (("kappa", Domain(0.0, 3.0, low_closed=True, high_closed=True)),),
    ),
    Algorithms(
        joint_law=partial(gaussian_law, _scale),
        sampler=partial(gaussian_sampler, _scale),
        importance_sampler=partial(gaussian_importance_sampler, _scale),
        tolerance=0.025,
    ),
    max_stable=False,
    typeset=(
        gaussian_typeset(r"\delta \frac{m_p^{\kappa - 1}}{m_{0.05}^\kappa}")
        + r", \quad m_p = \left(\frac{\varphi(z)}{(1 - p) \log(1 - p)}\right)^2"
    ),
    description="A Gaussian field at each level, whose range shrinks with the level as kappa says",
)
