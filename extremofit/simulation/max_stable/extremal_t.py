"""The sampler of an extremal-t process, whose spectral function W is max(G, 0)**nu over its mean.

G is a stationary Gaussian field, so W does not decay. Each function costs a whole field, and the
aim is to draw few. They have the strengths 1 / t, for the arrivals t of a Poisson process. Those
that arrive before a cutoff are simply drawn. Of the others, the extremal functions algorithm of
Dombry, Engelke and Oesting (2016) finds the few that still matter. Any cutoff gives the exact
process. Values are logarithms throughout.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import softmax, stdtr

from extremofit._core import ExtremofitError, Floats, Ints, warn
from extremofit.models import Model
from extremofit.simulation.gaussian.stationary import Correlation, plan_filters, white_noise
from extremofit.simulation.sampler import (
    Advance,
    Sampler,
    SimulationSites,
    outer_sum,
    split_terms,
    valid_terms,
)

# Gaussian values for one field: some seconds of work, and some minutes.
_MUCH_WORK, _MOST_WORK = 4 * 10**8, 10**10

_Supply = Callable[[int], Floats]  # gives so many new fields of G, one a row


class ExtremalTSampler(Sampler):
    """G has the correlation exp(-delta). What would take too long is refused at once."""

    def __init__(
        self, model: Model, theta: Floats, sites: SimulationSites, method: str, nu: float
    ) -> None:
        self.sites, self._nu, n = sites, nu, math.prod(sites.shape)
        self._cutoff, self._n_functions = self._best_cutoff(n)
        _check_work(n, self._n_functions, nu)
        correlations = [Correlation(1.0, self.chi)]
        (self._filter,), self.chi_error = plan_filters(model, theta, sites, method, correlations)
        in_time, in_space = split_terms(valid_terms(model, theta), sites)
        self._terms = [(term, outer_sum(sites.project(term.matrix))) for term in in_time + in_space]

    def chi(self, correlation: Floats) -> Floats:
        """The limit of the extremogram, where G has this correlation."""
        df = self._nu + 1
        return np.asarray(2 * stdtr(df, -np.sqrt(df * (1 - correlation) / (1 + correlation))))

    def _log(self, values: Floats) -> Floats:
        """log W at these values of G."""
        log_mean = math.lgamma((self._nu + 1) / 2) + math.log(2 ** (self._nu - 2) / math.pi) / 2
        # A floor in place of 0 is far quicker than the logarithm's way to minus infinity.
        return np.asarray(self._nu * np.log(np.maximum(values, 1e-300)) - log_mean)

    def _best_cutoff(self, n: int) -> tuple[float, float]:
        """The cutoff c that takes the fewest functions, and their number c + n E[W exp(-c / W)]."""
        values, cutoffs = np.linspace(0.01, 20, 1000), np.geomspace(1e-9, n, 200)
        logs = self._log(values)
        weights = softmax(logs - values**2 / 2)
        functions = cutoffs + n * (np.exp(-cutoffs[:, None] * np.exp(-logs.clip(-100))) @ weights)
        return float(cutoffs[functions.argmin()]), min(float(functions.min()), n)

    def draw_fields(self, rng: np.random.Generator, count: int, advance: Advance) -> Floats:
        shape, observed = (count, *self.sites.shape), self.sites.observed
        fields = np.broadcast_to(np.where(observed, -np.inf, np.inf), shape).copy()
        n, expected = fields[0].size, count * self._n_functions
        batch = max(count, min(2**19 // n, round(expected / 4)))
        pool, drawn, reported = np.empty((0, n)), 0, 0

        def take(wanted: int) -> Floats:
            nonlocal pool, drawn, reported
            if len(pool) < wanted:
                done = int(min(drawn / expected, 1) * fields.size)
                advance(done - reported)
                fresh = self._filter.apply(white_noise(rng, batch, self._filter.width))
                fresh = fresh.reshape(batch, -1, shape[1]).swapaxes(1, 2).reshape(batch, n)
                pool, drawn, reported = np.vstack([pool, fresh]), drawn + batch, done
            taken, pool = pool[:wanted], pool[wanted:]
            return taken

        self._add_strongest(fields.reshape(count, n), take, rng)
        self._add_extremal(fields.reshape(count, n), take, rng)
        advance(fields.size - reported)
        return np.exp(np.where(observed, fields, np.nan))

    def _add_strongest(self, fields: Floats, take: _Supply, rng: np.random.Generator) -> None:
        arrivals = rng.standard_exponential(len(fields))
        while len(rows := np.flatnonzero(arrivals < self._cutoff)):
            functions = self._log(take(len(rows))) - np.log(arrivals[rows, None])
            fields[rows] = np.maximum(fields[rows], functions)
            arrivals += rng.standard_exponential(len(fields))

    def _add_extremal(self, fields: Floats, take: _Supply, rng: np.random.Generator) -> None:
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
            values = take(len(rows))
            lift = peaks[tried] - values[np.arange(len(rows)), site]
            functions = self._log(values + lift[:, None] * self._correlations(site))
            functions += (heights[tried] - self._log(peaks[tried]))[:, None]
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
            peaks[at] = np.sqrt(rng.chisquare(self._nu + 1, len(at)))  # normal, weighted by W
            at = at[self._log(peaks[at]) - heights[at] < math.log(self._cutoff)]

    def _correlations(self, sites: Ints) -> Floats:
        """The correlations of G between each of some sites and all, (m, n)."""
        shape = self.sites.shape
        index, product = np.unravel_index(sites, shape), np.ones(())
        for term, points in self._terms:
            anchors = np.broadcast_to(points, (*shape, points.shape[-1]))[index]
            lags = points - np.expand_dims(anchors, tuple(range(1, points.ndim)))
            delta = term.delta(lags.reshape(-1, lags.shape[-1])).reshape(lags.shape[:-1])
            product = product * np.exp(-delta)
        return np.broadcast_to(product, (len(sites), *shape)).reshape(-1, math.prod(shape))


def _check_work(n: int, n_functions: float, nu: float) -> None:
    cost = f"each field of {n:,} values takes about {n_functions:,.0f} Gaussian fields of that size"
    advice = f"a nu below {nu:.3g}, or family='brown-resnick', which a large nu resembles"
    if n * n_functions > _MOST_WORK:
        raise ExtremofitError(
            f"{cost}, and the limit is {_MOST_WORK // n:,}; use fewer sites or time steps "
            f"({math.isqrt(_MOST_WORK):,} values always fit), or {advice}"
        )
    if n * n_functions > _MUCH_WORK:
        warn(f"{cost}, so simulation is slow; use fewer sites or time steps, or {advice}")
