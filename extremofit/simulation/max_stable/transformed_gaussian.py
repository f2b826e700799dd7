"""Max-stable fields whose spectral function is W = f(G), for a stationary Gaussian field G.

Such a function does not decay, so each costs a whole field, and the aim is to draw few. They have
the strengths 1 / t, for the arrivals t of a Poisson process. Those that arrive before a `cutoff`
are simply drawn. Of the others, the extremal functions algorithm of Dombry, Engelke and Oesting
(2016) finds the few that still matter. Any cutoff gives the exact process. Values are logarithms
throughout.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import softmax

from extremofit._core import ExtremofitError, Floats, Ints, warn
from extremofit.models import Model, Term
from extremofit.simulation.gaussian.stationary import (
    Correlation,
    GaussianFields,
    plan_gaussian_fields,
)
from extremofit.simulation.sampler import Sampler, split_terms, valid_terms
from extremofit.simulation.sites import SimulationSites, outer_sum

# Gaussian values for one field: some seconds of work, and some minutes.
_MUCH_WORK, _MOST_WORK = 4 * 10**8, 10**10


class GaussianTransform(Protocol):
    """The function f, for which f(G) has the mean 1."""

    @property
    def advice(self) -> str:
        """What else to choose, if it takes too many functions."""

    def log(self, values: Floats) -> Floats:
        """log f at Gaussian values."""

    def draw_peaks(self, rng: np.random.Generator, count: int) -> Floats:
        """Draws from the standard normal law weighted by f."""

    def chi(self, correlation: Floats) -> Floats:
        """The limit of the extremogram, where G has this correlation."""


@dataclass(frozen=True)
class TransformedGaussianSampler(Sampler):
    """G has the correlation exp(-delta). One field takes `n_functions` draws of G on average."""

    sites: SimulationSites
    transform: GaussianTransform
    gaussian: GaussianFields
    terms: list[tuple[Term, Floats]]  # each with its argument at the sites
    cutoff: float
    n_functions: float
    chi_error: float

    def draw_fields(
        self, rng: np.random.Generator, count: int, advance: Callable[[int], None] | None = None
    ) -> Floats:
        shape, observed = (count, *self.sites.shape), self.sites.observed
        fields = np.broadcast_to(np.where(observed, -np.inf, np.inf), shape).copy()
        pool = _FieldPool(
            self.gaussian, rng, count, self.n_functions, advance or (lambda values: None)
        )
        self._add_strongest(fields.reshape(count, -1), pool, rng)
        self._add_extremal(fields.reshape(count, -1), pool, rng)
        pool.report(1.0)
        return np.exp(np.where(observed, fields, np.nan))

    def _add_strongest(self, fields: Floats, pool: "_FieldPool", rng: np.random.Generator) -> None:
        arrivals = rng.standard_exponential(len(fields))
        while len(rows := np.flatnonzero(arrivals < self.cutoff)):
            functions = self.transform.log(pool.take(len(rows))) - np.log(arrivals[rows, None])
            fields[rows] = np.maximum(fields[rows], functions)
            arrivals += rng.standard_exponential(len(fields))

    def _add_extremal(self, fields: Floats, pool: "_FieldPool", rng: np.random.Generator) -> None:
        """Site by site, try each candidate that is above the field there.

        One that is above it at an earlier site too has been dealt with there, and is rejected.
        """
        (count, n), flat = fields.shape, fields.reshape(-1)
        heights, peaks = np.full((2, flat.size), np.inf)
        tried = np.arange(flat.size)
        while len(tried):
            self._next_candidates(heights, peaks, tried, flat, rng)
            waiting = (heights > flat).reshape(count, n)
            rows = np.flatnonzero(waiting.any(axis=1))
            site = waiting[rows].argmax(axis=1)
            tried = rows * n + site
            values = pool.take(len(rows))
            lift = peaks[tried] - values[np.arange(len(rows)), site]
            functions = self.transform.log(values + lift[:, None] * self._correlations(site))
            functions += (heights[tried] - self.transform.log(peaks[tried]))[:, None]
            is_new = (functions > fields[rows]).argmax(axis=1) >= site
            fields[rows[is_new]] = np.maximum(fields[rows[is_new]], functions[is_new])

    def _next_candidates(
        self, heights: Floats, peaks: Floats, at: Ints, field: Floats, rng: np.random.Generator
    ) -> None:
        """Move `at` some points to the next function past the cutoff, or to one below the field.

        A function's height at a point and its Gaussian value there, the peak, tell when it arrived.
        """
        while len(at):
            heights[at] = -np.log(np.exp(-heights[at]) + rng.standard_exponential(len(at)))
            at = at[heights[at] > field[at]]
            peaks[at] = self.transform.draw_peaks(rng, len(at))
            at = at[self.transform.log(peaks[at]) - heights[at] < math.log(self.cutoff)]

    def _correlations(self, sites: Ints) -> Floats:
        """The correlations of G between each of some sites and all, (m, n)."""
        shape = self.sites.shape
        index, product = np.unravel_index(sites, shape), np.ones(())
        for term, points in self.terms:
            anchors = np.broadcast_to(points, (*shape, points.shape[-1]))[index]
            lags = points - np.expand_dims(anchors, tuple(range(1, points.ndim)))
            delta = term.delta(lags.reshape(-1, lags.shape[-1])).reshape(lags.shape[:-1])
            product = product * np.exp(-delta)
        return np.broadcast_to(product, (len(sites), *shape)).reshape(-1, math.prod(shape))


class _FieldPool:
    """Gaussian fields for `count` max-stable ones, drawn in batches. It reports the progress."""

    def __init__(
        self,
        gaussian: GaussianFields,
        rng: np.random.Generator,
        count: int,
        each: float,
        advance: Callable[[int], None],
    ) -> None:
        self._gaussian, self._rng, self._advance = gaussian, rng, advance
        n = math.prod(gaussian.sites.shape)
        self._expected, self._values, self._drawn, self._reported = count * each, count * n, 0, 0
        self._batch = max(count, min(2**19 // n, round(self._expected / 4)))
        self._left = np.empty((0, n))

    def take(self, count: int) -> Floats:
        if len(self._left) < count:
            self.report(self._drawn / self._expected)
            fresh = next(self._gaussian.draw(self._rng, self._batch))
            self._left = np.vstack([self._left, fresh.reshape(self._batch, -1)])
            self._drawn += self._batch
        taken, self._left = self._left[:count], self._left[count:]
        return taken

    def report(self, share: float) -> None:
        done = int(min(share, 1) * self._values)
        self._advance(done - self._reported)
        self._reported = done


def plan_transformed_gaussian(
    model: Model,
    theta: Floats,
    sites: SimulationSites,
    method: str,
    transform: GaussianTransform,
) -> TransformedGaussianSampler:
    """Prepare to draw such a process, or refuse at once what would take too long."""
    n = math.prod(sites.shape)
    cutoff, n_functions = _best_cutoff(transform, n)
    _check_work(n, n_functions, transform.advice)
    gaussian = plan_gaussian_fields(model, theta, sites, method, [Correlation(1.0, transform.chi)])
    in_time, in_space = split_terms(valid_terms(model, theta), sites)
    terms = [(term, outer_sum(sites.project(term.matrix))) for term in in_time + in_space]
    return TransformedGaussianSampler(
        sites, transform, gaussian, terms, cutoff, n_functions, gaussian.chi_error
    )


def _check_work(n: int, n_functions: float, advice: str) -> None:
    cost = f"each field of {n:,} values takes about {n_functions:,.0f} Gaussian fields of that size"
    if n * n_functions > _MOST_WORK:
        raise ExtremofitError(
            f"{cost}, and the limit is {_MOST_WORK // n:,}; use fewer sites or time steps "
            f"({math.isqrt(_MOST_WORK):,} values always fit), or {advice}"
        )
    if n * n_functions > _MUCH_WORK:
        warn(f"{cost}, so simulation is slow; use fewer sites or time steps, or {advice}")


def _best_cutoff(transform: GaussianTransform, n: int) -> tuple[float, float]:
    """The cutoff c that takes the fewest functions, and their number: c + n E[W exp(-c / W)]."""
    values, cutoffs = np.linspace(0.01, 20, 1000), np.geomspace(1e-9, n, 200)
    logs = transform.log(values)
    missed = np.exp(-cutoffs[:, None] * np.exp(-logs.clip(-100))) @ softmax(logs - values**2 / 2)
    functions = cutoffs + n * missed
    return float(cutoffs[functions.argmin()]), min(float(functions.min()), n)
