"""How far extremes reach in one area, in space and in time, beside the fit: a shrinkage estimate.

The level of a mean rests on how the amounts at its points correlate. A fit sees only whether they
exceed, and is the same everywhere. In real rain the heaviest falls are also the most isolated, and
regions differ. So the fit's reach is multiplied by a factor, which makes the process's excesses
correlate as the record's do, as far as that is precise.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import expit, logit

from extremofit._core import Floats, Work
from extremofit.estimation import Fit
from extremofit.risk._means import SCORES
from extremofit.risk.places import Places
from extremofit.simulation import Ladder

_PRIOR = 0.5  # the standard deviation of a log factor
_KNOTS, _FINE = np.linspace(-2, 2, 5), np.linspace(-2, 2, 4001)  # log factors
_VALUES, _TRIALS = 2**18, (4_000, 40_000)


@dataclass(frozen=True, eq=False)
class OwnReach:
    """The `logs` of the factors in space and in time, and their standard `errors`.

    `at_one_site` is the log factor in time for the sites' own levels.
    """

    logs: Floats = field(default_factory=lambda: np.zeros(2))
    errors: Floats = field(default_factory=lambda: np.zeros(2))
    at_one_site: float = 0.0

    def moved(self, by: Floats) -> "OwnReach":
        return replace(self, logs=self.logs + by)

    def points(self, places: Places, positions: Floats, times: Floats) -> Floats:
        """Moved together or apart, so that the fitted process has this reach."""
        in_space, in_time = np.exp(self.logs)
        return places.points(positions / in_space, times / in_time)


@dataclass(frozen=True, eq=False)
class AreaPairs:
    """The mean `correlation`, with its `error`, of the excesses that were seen at some points.

    It is the sum of their products over that of their squares, where the pairs have `weights`
    (points, points). `tables` hold each point's excess at the `SCORES`, which ends at `rarest`.
    """

    weights: Floats
    tables: Floats
    rarest: float
    correlation: float
    error: float


def local_reach(
    fit: Fit, pairs: AreaPairs, points: Callable[[float], Floats], work: Work
) -> tuple[float, float]:
    """The mean and the standard deviation of the log factor, given the pairs.

    `points` places them so that the process seems to reach further by a log factor.
    """
    from scipy.interpolate import PchipInterpolator

    drawn = [_simulated(fit, pairs, points(log), work) for log in _KNOTS]
    nearly_straight = logit(np.clip(drawn, 1e-9, 1 - 1e-9))
    correlation, noise = expit(PchipInterpolator(_KNOTS, nearly_straight)(_FINE).T)
    error = np.hypot(pairs.error, noise)
    misfit = (_FINE / _PRIOR) ** 2 + ((correlation - pairs.correlation) / error) ** 2
    posterior = np.exp((misfit.min() - misfit) / 2)
    mean = np.average(_FINE, weights=posterior)
    return float(mean), float(np.sqrt(np.average((_FINE - mean) ** 2, weights=posterior)))


def _simulated(fit: Fit, pairs: AreaPairs, points: Floats, work: Work) -> tuple[float, float]:
    """The same correlation, and its error, of the fitted process on the `points`.

    The seed is fixed, so that levels and events of an area share one factor.
    """
    focus = pairs.weights.sum(axis=1)
    ladder = Ladder(focus, pairs.rarest, int(np.clip(_VALUES // len(focus), *_TRIALS)), 0, work)
    scores, chances = fit.process.windows(points, fit.theta, ladder)
    each = zip(scores.T, pairs.tables, strict=True)
    excesses = np.array([np.interp(drawn, SCORES, table) for drawn, table in each])
    products = chances * (pairs.weights @ excesses * excesses).sum(axis=0)
    squares = chances * (focus @ excesses**2)
    correlation = products.sum() / squares.sum()
    return correlation, float(np.linalg.norm(products - correlation * squares) / squares.sum())
