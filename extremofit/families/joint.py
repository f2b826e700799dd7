"""A set of points in space and time, and the distribution of the number of sites that exceed."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from extremofit._core import Bools, ExtremofitError, Floats, Ints
from extremofit.models import Model, delta_between

MOST_POINTS = 1500
FEW_POINTS = 12  # up to here, all subsets of the points can be listed
NEGLIGIBLE = 1e-100  # the probability at which splitting gives a particle up
_REPLICATES = 5
_FINE = 0.04  # the relative error at which no further method is tried

# From the parameters, each point's exceedance probability and a seed: the probabilities of 0, 1,
# ... hits, and the relative bias that those of at least 1, 2, ... may have.
Integrator = Callable[[Floats, Floats, int], tuple[Floats, Floats | float]]


@dataclass(frozen=True, eq=False)
class Points:
    """Places in space and time (n, d), seen through a variogram.

    They are `sites` runs of equal length, after one more point if `given`. A site is hit when any
    of its points exceeds its threshold. `split` is that of the `Process`.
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

    @property
    def run(self) -> int:
        """The number of points of one site."""
        return (len(self) - self.given) // self.sites

    def delta(self, theta: Floats) -> Floats:
        """The variogram between the points, (n, n)."""
        delta = delta_between(self.model, self.split(theta)[0], self.places)
        if not np.isfinite(delta).all():
            raise ExtremofitError(
                f"the model {self.model.name!r} has no finite value between some of these "
                "points; check that the sites are in the data's units"
            )
        return delta

    def own(self, theta: Floats) -> list[float]:
        """The family's parameters, held ones too."""
        return [value.item() for value in self.split(theta)[1]]

    def law_of(self, exceeding: Bools, weights: Floats) -> Floats:
        """The total weight of the rows with 0, 1, ... hits. They leave out any given point."""
        hits = exceeding.reshape(len(exceeding), self.sites, -1).any(axis=2).sum(axis=1)
        return np.asarray(np.bincount(hits, weights, self.sites + 1), dtype=float)


@dataclass(frozen=True, eq=False)
class JointLaw:
    """The distribution of the number of sites hit; if a point is given, when that one exceeds.

    The `integrators` are in order of preference. The first is smooth in the parameters, near those
    for which it was made. `probabilities` are those with which each point exceeds.
    """

    integrators: tuple[Integrator, ...]

    def law(self, theta: Floats, probabilities: Floats) -> Floats:
        """The probability of 0, 1, ... hits by the first integrator, which suits a single site."""
        return self.integrators[0](theta, probabilities, 0)[0]

    def tails(
        self, theta: Floats, probabilities: Floats, needed: Ints | slice = slice(None)
    ) -> tuple[Callable[[Floats, Floats], Floats], Floats]:
        """P(at least 1, 2, ... hits) as a function of nearby arguments, and its relative errors.

        Integrators are tried until the `needed` entries are precise. Each runs with several seeds,
        whose mean is its estimate and whose spread its error. Nearby, one seed gives the change.
        """
        found = []
        for integrator in self.integrators:
            found.append(_replicated(integrator, theta, probabilities))
            firsts, means, errors = np.swapaxes(found, 0, 1)
            # An estimate that misses part of the event is too small, and cannot tell.
            proven = (means * np.maximum(1 - 2 * errors, 0)).max(axis=0)
            errors = np.maximum(errors, 1 - _ratio(means, proven, 1))
            if errors.min(axis=0)[needed].max() < _FINE:
                break
        # The weights are steep, as a large error is itself unsure.
        weights = (errors + 1e-9) ** -4
        weights *= weights > 0.05 * weights.max(axis=0)
        weights /= weights.sum(axis=0)
        estimate, factors = (weights * means).sum(axis=0), weights * _ratio(means, firsts, 0)
        used = np.flatnonzero(weights[:, needed].any(axis=1))
        rest = np.delete(weights * means, used, axis=0).sum(axis=0)

        def nearby(other: Floats, moved: Floats) -> Floats:
            if np.array_equal(other, theta) and np.array_equal(moved, probabilities):
                return np.asarray(estimate.clip(max=1))
            each = [factors[i] * at_least(self.integrators[i](other, moved, 0)[0]) for i in used]
            return np.asarray(sum(each, rest).clip(max=1))

        return nearby, np.linalg.norm(weights * errors, axis=0)


def _replicated(integrator: Integrator, theta: Floats, probabilities: Floats) -> Floats:
    """The tail sums from seed 0, their mean over all seeds, and the relative error of one seed."""
    runs = [integrator(theta, probabilities, seed) for seed in reversed(range(_REPLICATES))]
    tails = np.array([at_least(law) for law, _ in runs])
    mean, bias = tails.mean(axis=0), sum(bias for _, bias in runs) / len(runs)
    errors = np.maximum(_ratio(tails, mean, 0).std(axis=0, ddof=1), bias)
    errors = np.where(tails.all(axis=0), np.minimum(errors, 1), 1)
    # Where one seed is precise, it keeps exact identities with other figures from that seed.
    return np.array([tails[-1], tails[-1] if errors.max() < _FINE / 4 else mean, errors])


def _ratio(above: Floats, below: Floats, otherwise: float) -> Floats:
    ratio = np.full(above.shape, float(otherwise))
    np.divide(above, below, out=ratio, where=below > 0)
    return ratio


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


def unseen(law: Floats, missing: float) -> Floats:
    """The relative bias in the tail sums of a law that may lack the probability `missing`."""
    return missing / np.maximum(at_least(law), max(missing, 1e-300))


def resample(
    weights: Floats, strata: Ints, size: int, rng: np.random.Generator
) -> tuple[Ints, Floats]:
    """One step of splitting: `size` particles, as many from each stratum, and their new weights."""
    totals = np.bincount(strata, weights)
    totals[totals < min(NEGLIGIBLE, totals.max())] = np.inf
    order = np.argsort(strata.astype(np.int16), kind="stable")
    edges = np.cumsum((weights / totals[strata])[order])
    chosen = order[systematic(edges, size, rng.random())]
    return chosen, totals[strata[chosen]] * edges[-1] / size


def systematic(edges: Floats, count: int, phase: float = 0.5) -> Ints:
    """`count` rising indices, each as often as its part of the cumulative weights `edges` says."""
    return np.asarray(np.searchsorted(edges, (np.arange(count) + phase) * (edges[-1] / count)))


def quasi_uniforms(count: int, n: int, seed: int) -> Floats:
    """The start of a scrambled Sobol sequence in n dimensions, digitally shifted by the seed."""
    shift = np.random.default_rng(seed).integers(2**30, size=n, dtype=np.int32) * (seed > 0)
    return np.asarray(((_sobol((count - 1).bit_length(), n)[:count] ^ shift) + 0.5) / 2**30)


@lru_cache(maxsize=2)
def quasi_normals(count: int, n: int, seed: int) -> Floats:
    """The same with standard normal margins."""
    return np.asarray(ndtri(quasi_uniforms(count, n, seed)))


@lru_cache(maxsize=8)
def _sobol(power: int, n: int) -> Ints:
    from scipy.stats import qmc

    cube = qmc.Sobol(n, seed=np.random.default_rng(0)).random_base2(power)
    return np.asarray((cube * 2**30).astype(np.int32))
