"""The parametric bootstrap: the estimator's bias and spread, from fields simulated from the fit."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from extremofit._core import (
    Bools,
    ExtremofitError,
    Floats,
    Note,
    Option,
    Seed,
    Work,
    as_generator,
    check_count,
)
from extremofit.estimation.inference._jackknife import CORRECTED, can_recount, extrapolated
from extremofit.estimation.inference._jtest import j_statistic
from extremofit.estimation.inference._memory import clusters_of
from extremofit.estimation.inference._resampler import MOST_REPS, Resampler, cheap_source
from extremofit.estimation.inference._sandwich import sandwich
from extremofit.estimation.inference._uncertainty import Uncertainty, scale_of
from extremofit.estimation.solving import FIX, Estimate
from extremofit.extremogram import Counter, Extremogram
from extremofit.simulation import Sampler

_MOST_AT_BOUNDARY = 0.1  # the share of refits
_MOST_TAME = 4  # the sandwich's standard error over the bootstrap's
_FEWEST_TO_JUDGE = 10  # refits
_MOST_VALUES_ADVISED = 5_000_000


class _Refits(NamedTuple):
    """One row a simulated field. `at_boundary` marks estimates at an open end of their domain."""

    errors: Floats
    at_boundary: Bools
    j_statistics: Floats


def bootstrap(
    estimate: Estimate,
    memory: Floats,
    counter: Counter | None,
    *,
    reps: int = 200,
    rng: Seed = None,
    method: str | None = None,
    round_drift: bool = True,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Uncertainty:
    """Simulate `reps` fields, exactly if they fit, and count and fit each as the data were."""
    reps = check_count("reps", reps, 2, MOST_REPS)
    work = Work(n_jobs, progress)
    resampler = Resampler(estimate.problem, counter, as_generator(rng), method or "exact", work)
    if not estimate.converged:
        return Uncertainty.unknown(len(estimate.theta), "no bootstrap, as the fit found no minimum")
    centre = _pivot(estimate, counter)
    source = cheap_source(estimate, memory, centre) if round_drift else centre
    try:
        sampler = resampler.sampler(source)
    except ExtremofitError:
        if method is not None:
            raise
        resampler, source = replace(resampler, method="approximate"), centre
        sampler = resampler.sampler(source)
    method = resampler.method
    refits = _refits(estimate, resampler, sampler, source, reps, memory)
    scale = scale_of(estimate.problem.process)
    errors = refits.errors + scale.forward(estimate.theta) - scale.forward(centre)
    n = len(errors)
    failed = f" ({reps - n} more had too few joint exceedances)" if n < reps else ""
    return Uncertainty(
        "bootstrap",
        f"parametric bootstrap, {n} {method} fields{failed}; intervals allow for bias",
        # The bias is itself a mean of n errors, and its noise widens the intervals.
        np.atleast_2d(np.cov(errors.T)) * (1 + 1 / n),
        n - 1,
        bias=errors.mean(axis=0),
        errors=errors,
        j_statistics=refits.j_statistics,
        options={
            "reps": reps,
            "method": method,
            "round_drift": bool(round_drift),
            "rng": int(rng) if isinstance(rng, int | np.integer) else None,
        },
        caution=_too_wild(estimate, refits) or _too_tame(estimate, memory, errors),
    )


def can_bootstrap(estimate: Estimate, memory: Floats, counter: Counter | None) -> bool:
    """Whether a bootstrap with its default options would be exact, and end within minutes."""
    if not (estimate.converged and counter and can_recount(counter)):
        return False
    if counter.field.values.size > _MOST_VALUES_ADVISED:
        return False
    try:
        source = cheap_source(estimate, memory, _pivot(estimate, counter))
    except ExtremofitError:
        return False
    return Resampler(estimate.problem, counter, as_generator(0)).can_draw(source)


def _pivot(estimate: Estimate, counter: Counter | None) -> Floats:
    """The estimator that is bootstrapped.

    Local margins can bias a short record so much that the bias at the estimate is no guide to that
    at the truth. Then it is the jackknifed one, whose bias is small.
    """
    return extrapolated(estimate, counter) if _needs_halves(estimate) else estimate.theta


def _needs_halves(estimate: Estimate) -> bool:
    """Replicates have no clusters to cut into, so their halves would add nothing but noise."""
    layout, clusters = estimate.problem.raw.layout, clusters_of(estimate)
    is_record = layout is not None and layout.has_time and layout.n_rows >= 4
    return is_record and clusters is not None and clusters.are_few


def _too_wild(estimate: Estimate, refits: _Refits) -> Note | None:
    """Say so if the refits are too wild to describe the estimate's error."""
    process = estimate.problem.process
    scale, bias = scale_of(process), np.abs(refits.errors.mean(axis=0))
    tenfold = (scale.open_low | scale.open_high) & (bias > np.log(10))
    wild = tenfold & (bias > 3 * refits.errors.std(axis=0))
    wild |= (refits.at_boundary.mean(axis=0) > _MOST_AT_BOUNDARY) & ~estimate.on_bound
    if not wild.any():
        return None
    return Note(
        "unreliable-bootstrap",
        "warning",
        "the record is too weak to pin down {names}: simulated fields give estimates far off or at "
        "the edge of the domain, so the bootstrap intervals and {corrected} are unreliable. Use a "
        "lower quantile, more data, or {fix}",
        names=", ".join(np.array(process.param_names)[wild]),
        corrected=CORRECTED,
        fix=FIX,
    )


def _too_tame(estimate: Estimate, memory: Floats, errors: Floats) -> Note | None:
    """Say so if the parts of the record disagree far more than fields of the model do."""
    if len(errors) < _FEWEST_TO_JUDGE or estimate.problem.raw.counts_for("errors").above.size < 4:
        return None
    own = np.sqrt(np.diag(sandwich(estimate, memory).without(estimate.unidentified).cov))
    tame = (own > _MOST_TAME * errors.std(axis=0)) & ~estimate.on_bound
    if not tame.any():
        return None
    return Note(
        "narrow-bootstrap",
        "warning",
        "within the record, estimates of {names} vary over {times:g} times as much as in fields "
        "simulated from the fit, as when each storm moves its own way. So the bootstrap's "
        "intervals are too narrow; use {auto}, which takes the errors from the record",
        names=", ".join(np.array(estimate.problem.process.param_names)[tame]),
        times=_MOST_TAME,
        auto=Option("cov_type", "auto"),
    )


def _refits(
    estimate: Estimate,
    resampler: Resampler,
    sampler: Sampler,
    source: Floats,
    reps: int,
    memory: Floats,
) -> _Refits:
    """The errors of fits to fields from `source`, perhaps jackknifed, and their J statistics."""
    jackknifed = _needs_halves(estimate)

    def refit(sample: Extremogram, counter: Counter) -> tuple[Floats, Bools, float] | None:
        if np.count_nonzero(sample.values > 0) < len(source):
            return None
        assert sample.level is not None
        theta = estimate.refit(sample.values[None], sample.level[None], source)[0]
        again = estimate.for_sample(sample, theta)
        misfit = j_statistic(again, memory)[0]
        if jackknifed:
            again = replace(again, theta=extrapolated(again, counter))
        return again.theta, again.on_bound, misfit

    rows = [row for row in resampler.map(refit, sampler, reps, "bootstrap") if row is not None]
    if len(rows) < max(reps / 2, 2):
        raise ExtremofitError(
            f"only {len(rows)} of {reps} simulated fields hold enough joint exceedances for a fit; "
            "lower the quantile or use shorter lags"
        )
    thetas, on_bound, j_statistics = map(np.array, zip(*rows, strict=True))
    scale = scale_of(estimate.problem.process)
    is_low = thetas - scale.low <= scale.high - thetas
    at_boundary = on_bound & np.where(is_low, scale.open_low, scale.open_high)
    errors = scale.forward(thetas) - scale.forward(source)
    # An open end lies at infinity on this scale, so the size of such an error says only where the
    # optimiser gave up, and one would swamp the mean. It counts as the largest of the others.
    others = np.where(at_boundary & ~at_boundary.all(axis=0), 0.0, errors)
    return _Refits(
        np.clip(errors, others.min(axis=0), others.max(axis=0)), at_boundary, j_statistics
    )
