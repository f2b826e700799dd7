"""How far extremes reach within one area, beside the whole fit: a shrinkage estimate.

A fit is stationary, and a region seldom is. The level of an areal mean rests on the mean of chi
over the area's pairs of sites, which their record shows. So the fit's reach in space is multiplied
by one factor, which follows that record as far as it is precise.
"""

from dataclasses import dataclass

import numpy as np

from extremofit._core import Floats
from extremofit.estimation import Fit
from extremofit.risk._places import Places

_PRIOR = 0.5  # the standard deviation of the log reach among small parts of a region
_KNOTS, _FINE = np.linspace(-2, 2, 17), np.linspace(-2, 2, 4001)  # log factors


@dataclass(frozen=True, eq=False)
class AreaPairs:
    """The mean `chi`, with its `error`, that an area's pairs of sites show at one level.

    The pairs have `offsets` in space and `weights`, and their sites exceed at this `rate`.
    """

    offsets: Floats
    weights: Floats
    rate: float
    chi: float
    error: float


def local_reach(fit: Fit, pairs: AreaPairs, share: float) -> tuple[float, float]:
    """The mean and the standard deviation of the log factor, given the pairs.

    The larger the area's `share` of all sites, the less it can differ from them.
    """
    from scipy.interpolate import PchipInterpolator

    places, rate = Places.of(fit.raw), np.array(pairs.rate)

    def mean_chi(factor: float) -> float:
        curves = fit.process.bind(places.points(pairs.offsets / factor, np.zeros(1)))
        return float(np.average(curves.values(fit.theta, rate), weights=pairs.weights))

    chi = PchipInterpolator(_KNOTS, [mean_chi(factor) for factor in np.exp(_KNOTS)])(_FINE)
    misfit = _FINE**2 / (_PRIOR**2 * (1 - share)) + ((chi - pairs.chi) / pairs.error) ** 2
    posterior = np.exp((misfit.min() - misfit) / 2)
    mean = np.average(_FINE, weights=posterior)
    return float(mean), float(np.sqrt(np.average((_FINE - mean) ** 2, weights=posterior)))
