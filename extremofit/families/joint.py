"""A set of points in space and time, and the distribution of the number of sites that exceed."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from extremofit._core import Bools, ExtremofitError, Floats, Ints
from extremofit.models import Model

MOST_POINTS = 1500
FEW_POINTS = 12  # up to here, all subsets of the points can be listed


@dataclass(frozen=True, eq=False)
class Points:
    """Places in space and time (n, d), seen through a variogram.

    They are `sites` runs of equal length, after one more point if `given`. A site is hit when any
    of its points exceeds its level. `split` is that of the `Process`.
    """

    model: Model
    places: Floats
    sites: int
    given: bool
    split: Callable[[Floats], tuple[Floats, list[Floats]]]

    def __post_init__(self) -> None:
        check_points(len(self))

    def __len__(self) -> int:
        return len(self.places)

    def delta(self, theta: Floats) -> Floats:
        """The variogram between the points, (n, n)."""
        delta = np.zeros((len(self), len(self)))
        if len(self) > 1:
            first, second = np.triu_indices(len(self), 1)
            offsets = self.places[second] - self.places[first]
            delta[first, second] = self.model.bind(offsets).value(self.split(theta)[0])
        if not np.isfinite(delta).all():
            raise ExtremofitError(
                f"the model {self.model.name!r} has no finite value between some of these "
                "points; check that the sites are in the data's units"
            )
        return delta + delta.T

    def own(self, theta: Floats) -> list[float]:
        """The family's parameters, held ones too."""
        return [value.item() for value in self.split(theta)[1]]

    def count_hits(self, exceeding: Bools) -> Ints:
        """The sites hit in each row of `exceeding`, which leaves out any given point."""
        return np.asarray(exceeding.reshape(len(exceeding), self.sites, -1).any(axis=2).sum(axis=1))


class JointLaw(ABC):
    """The law of the number of sites hit; if a point is `given`, when that one exceeds.

    It is laid out for parameters near some estimate, and is smooth in them. `probabilities` are
    those with which each point exceeds its level.
    """

    points: Points

    @abstractmethod
    def outcomes(self, theta: Floats, probabilities: Floats) -> tuple[Ints, Floats]:
        """Numbers of sites hit, with their probabilities: all cases, or weighted draws."""

    @abstractmethod
    def errors(self, theta: Floats, probabilities: Floats) -> Floats:
        """The relative standard error in the probability of at least 1, 2, ... hits."""

    def law(self, theta: Floats, probabilities: Floats) -> Floats:
        """The probability of 0, 1, ... sites being hit."""
        return by_count(*self.outcomes(theta, probabilities), self.points.sites)


def check_points(n: int) -> int:
    """Refuse a question whose matrices would be too large."""
    if n > MOST_POINTS:
        raise ExtremofitError(
            f"this question spans {n:,} points (sites times time steps), and the limit is "
            f"{MOST_POINTS:,}; ask about fewer sites or a shorter window"
        )
    return n


def at_least(law: Floats) -> Floats:
    """The probability of at least 1, 2, ... hits, summed from the rare end."""
    return np.minimum(np.cumsum(law[:0:-1])[::-1], 1.0)


def by_count(counts: Ints, weights: Floats, sites: int) -> Floats:
    """The total weight of the outcomes with 0, 1, ... hits."""
    return np.asarray(np.bincount(counts, weights, sites + 1), dtype=float)
