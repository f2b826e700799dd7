"""Extremograms of fields simulated from a fit, on the data's own sites, gaps and options."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from extremofit._core import SERIAL, ExtremofitError, Floats, Work, held_warnings, spawn
from extremofit.estimation.inference._sandwich import standard_errors
from extremofit.estimation.solving import Estimate, Problem
from extremofit.extremogram import Counter, Extremogram, require_counter
from extremofit.simulation import Sampler, Sites, round_velocity

MOST_REPS = 100_000
R = TypeVar("R")


@dataclass(frozen=True, eq=False)
class Resampler:
    """Draws extremograms like the problem's. All its draws come from the one `rng`."""

    problem: Problem
    counter: Counter | None
    rng: np.random.Generator
    method: str = "exact"
    work: Work = SERIAL

    def map(
        self, function: Callable[[Extremogram, Counter], R], sampler: Sampler, reps: int, label: str
    ) -> list[R]:
        """Apply `function` to `reps` raw extremograms of drawn fields, each with its counter."""
        raw, counter = self.problem.raw, self.counter
        assert counter is not None
        quantiles, missing = (
            list(map(_level_despite_ties, raw.parts)),
            np.isnan(counter.field.values),
        )

        def one(rng: np.random.Generator) -> R:
            values = sampler.draw(rng)
            values[missing] = np.nan
            sample = counter.of(-values if raw.tail == "lower" else values)
            return function(sample.count(quantiles), sample)

        return self.work.map(one, spawn(self.rng, reps), label, portable=True)

    def can_draw(self, theta: Floats) -> bool:
        try:
            with held_warnings():  # they concern fields that may never be drawn
                self.sampler(theta)
        except ExtremofitError:
            return False
        return True

    def sampler(self, theta: Floats) -> Sampler:
        """Prepare to draw fields like the data, or refuse."""
        process = self.problem.process
        counter = require_counter(self.counter, "simulating from the fit")
        if not process.formula.is_variogram:
            raise ExtremofitError(
                "an ExtremogramModel describes pairs, not a process that could be simulated; "
                "use cov_type='auto' or 'subsampling'"
            )
        if counter.lazy:
            raise ExtremofitError(
                "simulating from the fit needs fields as large as the data in memory, and these "
                "are read lazily; leave out chunks=, or use cov_type='auto'"
            )
        field = counter.field
        sites = Sites.of(field.layout, field.steps, ~np.isnan(field.values).all(axis=-1))
        try:
            return process.sampler(theta, sites, self.method)
        except ExtremofitError as error:
            raise ExtremofitError(
                f"cannot simulate from the fit: {error}. In Python, the method goes into cov_kwds "
                "or weight_kwds; the default cov_type and weights need no simulation"
            ) from error


def cheap_source(estimate: Estimate, memory: Floats, theta: Floats) -> Floats:
    """`theta`, with any drift rounded to a simple fraction of a cell within a standard error.

    Exact fields are many times cheaper there, and the law of the errors is all but the same.
    """
    process, layout = estimate.problem.process, estimate.problem.raw.layout
    if not process.formula.is_variogram or layout is None or process.velocity(theta) is None:
        return theta
    n, slack = process.n_ours, standard_errors(estimate, memory, theta)
    return np.append(round_velocity(process.formula, theta[:n], layout, slack[:n]), theta[n:])


def _level_despite_ties(raw: Extremogram) -> float:
    """The quantile that gives continuous values as few exceedances as ties left in the data."""
    assert raw.counts is not None and raw.quantile is not None
    share = float(raw.counts.above.sum() / raw.counts.observed.sum())
    return 1 - share if share < 0.9 * (1 - raw.quantile) else raw.quantile
