"""Second-step weights: a regularised inverse of the extremogram's covariance Pi.

With D the first-step weights and S = D^1/2 Pi D^1/2 scaled to a mean eigenvalue of one, the
weights are D^1/2 (I + kappa S)^-1 D^1/2. They run from the first step's at kappa = 0 to the
inverse of Pi, and never give a direction more weight than it had, however poorly Pi is known.
"""

import numpy as np
from scipy.optimize import brentq

from extremofit._core import (
    ExtremofitError,
    Floats,
    Seed,
    Work,
    as_generator,
    check_choice,
    check_count,
)
from extremofit.estimation.inference._hac import count_projections, project, rate_variance
from extremofit.estimation.inference._memory import memory_of
from extremofit.estimation.inference._resampler import Resampler, cheap_source
from extremofit.estimation.inference._sandwich import target_influence
from extremofit.estimation.solving import Estimate, Weights, require_matrix_size
from extremofit.extremogram import Counter, Extremogram

_MOST_KAPPA = 20.0
_EPISODES_A_DIRECTION = 50
_PROJECTIONS_A_DIRECTION = 20
_MOST_SIMULATED_VALUES = 1_000_000
_SEED = 20_190_228  # by default a fit is reproducible


def optimal_weights(
    estimate: Estimate,
    counter: Counter | None,
    *,
    source: str = "auto",
    reps: int = 20,
    rng: Seed = _SEED,
    method: str = "exact",
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> tuple[Weights, str]:
    """The weights for the second step, and how the summary names them."""
    check_choice("source", source, ("auto", "simulated", "empirical"))
    reps, generator = check_count("reps", reps, 2, 10_000), as_generator(rng)
    check_choice("method", method, ("exact", "approximate"))
    raw = estimate.problem.raw
    counts = raw.counts_for("weights='optimal'")
    require_matrix_size(len(raw.values))
    memory = memory_of(estimate)
    is_small = (raw.n_observed or 0) <= _MOST_SIMULATED_VALUES
    if source == "simulated" or (source == "auto" and is_small):
        theta = cheap_source(estimate, memory, estimate.theta)

        def project_sample(sample: Extremogram, _: Counter) -> Floats:
            return _projected(estimate.for_sample(sample, theta), memory)

        resampler = Resampler(estimate.problem, counter, generator, method, Work(n_jobs, progress))
        try:
            sampler = resampler.sampler(theta)
            projected = np.hstack(resampler.map(project_sample, sampler, reps, "weights"))
            return _inverse(estimate, projected, np.inf), f"optimal, from {reps} simulated fields"
        except ExtremofitError:  # no data at hand, no process, or no exact route
            if source == "simulated":
                raise
    # The data's own Pi shares its errors with the extremogram, which biases the fit by about the
    # number of directions that are reweighted over the number of independent episodes.
    episodes = 1 / max(rate_variance(counts, memory, count_projections(raw, memory)), 1e-12)
    projected = _projected(estimate, memory)
    directions = min(
        episodes / _EPISODES_A_DIRECTION, projected.shape[1] / _PROJECTIONS_A_DIRECTION
    )
    return _inverse(estimate, projected, directions), "optimal, from the data's own counts"


def _projected(estimate: Estimate, memory: Floats) -> Floats:
    """Projected influence values. Weights need Pi's shape, not its size, so they may use many."""
    raw = estimate.problem.raw
    counts = raw.counts_for("weights='optimal'")
    number = min(5 * count_projections(raw, memory), counts.above.size - 1)
    return project(target_influence(estimate), counts, memory, number)


def _inverse(estimate: Estimate, projected: Floats, directions: float) -> Weights:
    """The weights whose kappa reweights at most so many directions, in effect."""
    first = estimate.objective.weights
    vectors, singular, _ = np.linalg.svd(first.apply(projected), full_matrices=False)
    eigenvalues = singular**2 * estimate.used.sum() / max(float((singular**2).sum()), 1e-300)

    def surplus(kappa: float) -> float:
        return float((kappa * eigenvalues / (1 + kappa * eigenvalues)).sum() - directions)

    kappa = _MOST_KAPPA if surplus(_MOST_KAPPA) <= 0 else brentq(surplus, 0, _MOST_KAPPA)
    shrink = 1 - (1 + kappa * eigenvalues) ** -0.5
    root = np.eye(len(projected)) - (vectors * shrink) @ vectors.T
    return Weights(root * first.root, is_matrix=True)
