"""Subsampling, the parametric bootstrap, and optimal weights from simulated fields."""

from collections.abc import Callable
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from extremofit._core import (
    Bools,
    ExtremofitError,
    Floats,
    Ints,
    Note,
    Option,
    Seed,
    Work,
    as_generator,
    check_choice,
    check_count,
    held_warnings,
    spawn,
)
from extremofit.data import is_tall, too_wide
from extremofit.estimation.estimate import Estimate
from extremofit.estimation.hac import count_projections, project, rate_variances
from extremofit.estimation.hypothesis_tests import j_statistic
from extremofit.estimation.problem import FIX, Weights, require_matrix_size
from extremofit.estimation.sandwich import (
    Jackknife,
    across_cusps,
    jackknife,
    sandwich,
    standard_errors,
    target_influence,
)
from extremofit.estimation.uncertainty import Uncertainty
from extremofit.extremogram import EmpiricalExtremogram, require_counter
from extremofit.simulation import Sampler, SimulationSites, round_velocity

_Draw = Callable[[np.random.Generator], EmpiricalExtremogram]

MOST_REPS = 100_000
_MOST_WINDOWS = 216

_MOST_AT_BOUNDARY = 0.1  # the share of refits
_MOST_ERROR_RATIO = 4  # the sandwich's standard error over the bootstrap's
_FEWEST_TO_JUDGE = 10  # refits
_MOST_VALUES_ADVISED = 5_000_000

_MOST_KAPPA = 20.0
_CLUSTERS_PER_DIRECTION = 50
_PROJECTIONS_PER_DIRECTION = 20
_MOST_SIMULATED_VALUES = 1_000_000
_SEED = 20_190_228  # by default a fit is reproducible


def subsampling(estimate: Estimate, *, window: Any = None) -> Uncertainty:
    """Refit on overlapping windows along the increasing axes, and rescale their errors.

    This is the subsampling of Politis, Romano and Wolf, on the counts by block.
    """
    problem, raw, scale = estimate.problem, estimate.raw, estimate.scale
    counts = raw.counts_for("subsampling")
    blocks, length = np.array(counts.above.shape), counts.extent
    size = _window_lengths(window, estimate.decorrelation, length)
    width = np.clip(np.round(size / length * blocks).astype(int), 1, np.maximum(blocks - 1, 1))
    sums = [counts.sum_blocks(box) for box in _boxes(blocks, width)]
    values, level = (np.array(a) for a in zip(*(s.extremogram(raw.A) for s in sums), strict=True))
    share = np.array([s.observed for s in sums]) / counts.observed.sum()
    good = (np.nan_to_num(values[:, estimate.used]) > 0).sum(axis=1) >= len(estimate.theta)
    good &= share < 1
    if good.sum() < max(3, len(good) / 4):
        raise ExtremofitError(
            f"only {good.sum()} of {len(good)} subsamples hold enough joint exceedances for a fit; "
            "lower the quantile, widen cov_kwds={'window': ...} in Python, or use cov_type='auto'"
        )
    values, level, share = values[good], level[good], share[good]
    if not problem.at_level and problem.transform is None:
        # A window with its own threshold would have had the whole record's rate.
        values = values - estimate.level_slope() * (level - raw.level)
    linear = across_cusps(estimate)
    if linear is estimate:
        thetas = estimate.refit(values, level)
    else:  # refits would stay at the cusp
        targets = problem.for_samples(estimate.objective, values, level).target
        if problem.at_level:
            targets = targets - estimate.level_slope() * np.nan_to_num(level - raw.level)
        moves = linear.response((targets - estimate.objective.target).T).T
        thetas = scale.backward(scale.forward(estimate.theta) + moves / scale.slope(estimate.theta))
    # A small window often ends at the open end of a bounded domain, which the scale of the
    # intervals puts at infinity; there the error is carried over by its slope.
    errors = np.where(
        scale.high - scale.low <= 100,
        (thetas - estimate.theta) / scale.slope(estimate.theta),
        scale.forward(thetas) - scale.forward(estimate.theta),
    )
    # A window's estimate shares its data with the whole record's, hence 1 - share.
    errors *= np.sqrt(share / (1 - share))[:, None]
    size = np.round(width / blocks * length).astype(int)
    return Uncertainty(
        "subsampling",
        f"subsampling, {len(errors)} windows of {' x '.join(map(str, size))}",
        errors.T @ errors / len(errors),
        max(2.0, 1.5 * (1 / share.mean() - 1)),
        errors=errors,
        options={"window": size.tolist()},
    )


def _window_lengths(window: Any, decorrelation: Floats, length: Floats) -> Floats:
    """By default the geometric mean of decorrelation and record lengths, within limits."""
    if window is None:
        least, most = 0.1 ** (1 / len(length)), 1 / 3 if len(length) == 1 else 0.55
        return np.asarray(length * np.clip(np.sqrt(decorrelation / length), least, most))
    sizes = list(window) if np.ndim(window) else [window] * len(length)
    if len(sizes) != len(length):
        raise ExtremofitError(
            f"window={window!r} has {len(sizes)} lengths but {len(length)} axes increase; "
            "give one length, or one for each increasing axis"
        )
    pairs = zip(sizes, length, strict=True)
    return np.array([check_count("window", size, 1, int(n) - 1) for size, n in pairs], dtype=float)


def _boxes(blocks: Ints, width: Ints) -> list[tuple[slice, ...]]:
    most = round(_MOST_WINDOWS ** (1 / len(blocks)))
    starts = [np.unique(np.linspace(0, room, most).round().astype(int)) for room in blocks - width]
    return [
        tuple(slice(a, a + w) for a, w in zip(corner, width, strict=True))
        for corner in product(*starts)
    ]


def _sampler(estimate: Estimate, theta: Floats, method: str) -> Sampler:
    """Prepare to draw fields like the data, or refuse."""
    counter = require_counter(estimate.raw.counter, "simulating from the fit")
    if not estimate.process.formula.is_variogram:
        raise ExtremofitError(
            "an ExtremogramModel describes pairs, not a process that could be simulated; "
            "use cov_type='auto' or 'subsampling'"
        )
    if counter.lazy:
        raise ExtremofitError(
            "simulating from the fit needs fields as large as the data in memory, and these "
            "are read lazily; leave out chunks=, or use cov_type='auto'"
        )
    if is_tall((field := counter.field).layout):
        raise too_wide("the grid is too large to simulate on one plane")
    sites = SimulationSites.of(field.layout, field.steps, ~np.isnan(field.values).all(axis=-1))
    try:
        return estimate.process.sampler(theta, sites, method)
    except ExtremofitError as error:
        raise ExtremofitError(
            f"cannot simulate from the fit: {error}. In Python, the method goes into cov_kwds "
            "or weight_kwds; the default cov_type and weights need no simulation"
        ) from error


def _drawing(raw: EmpiricalExtremogram, sampler: Sampler) -> _Draw:
    """A function that draws a field with the data's gaps, and counts it as the data were."""
    counter = require_counter(raw.counter, "simulating")  # a pickle of `raw` would drop it
    quantiles = list(map(_quantile_despite_ties, raw.parts))
    missing, is_lower = np.isnan(counter.field.values), raw.tail == "lower"

    def draw(rng: np.random.Generator) -> EmpiricalExtremogram:
        values = sampler.draw(rng)
        values[missing] = np.nan
        return counter.of(-values if is_lower else values).count(quantiles)

    return draw


def _with_rounded_velocity(estimate: Estimate, theta: Floats) -> Floats:
    """`theta`, with any velocity rounded to a simple fraction of a cell, within a standard error.

    Exact fields are many times cheaper there, and the law of the errors is all but the same.
    """
    process, layout = estimate.process, estimate.raw.layout
    if not process.formula.is_variogram or layout is None or process.velocity(theta) is None:
        return theta
    n, slack = process.n_ours, standard_errors(across_cusps(estimate))
    return np.append(round_velocity(process.formula, theta[:n], layout, slack[:n]), theta[n:])


def _quantile_despite_ties(raw: EmpiricalExtremogram) -> float:
    """The quantile that gives continuous values as few exceedances as ties left in the data."""
    assert raw.counts is not None and raw.top_quantile is not None
    share = float(raw.counts.above.sum() / raw.counts.observed.sum())
    return 1 - share if share < 0.9 * (1 - raw.top_quantile) else raw.top_quantile


class _Refits(NamedTuple):
    """One row a simulated field. `at_boundary` marks estimates at an open end of their domain."""

    errors: Floats
    at_boundary: Bools
    j_statistics: Floats


def bootstrap(
    estimate: Estimate,
    correction: Jackknife | None,
    *,
    reps: int = 200,
    rng: Seed = None,
    method: str | None = None,
    round_drift: bool = True,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Uncertainty:
    """The parametric bootstrap: the estimator's mean squared errors over `reps` simulated fields.

    They are simulated exactly where that is feasible, and counted, fitted and corrected as the
    data were. So whatever bias is left widens the intervals.
    """
    reps, generator = check_count("reps", reps, 2, MOST_REPS), as_generator(rng)
    if not estimate.converged:
        return Uncertainty.unknown(len(estimate.theta), "no bootstrap, as the fit found no minimum")
    centre = estimate.theta if correction is None else correction.theta
    source = _with_rounded_velocity(estimate, centre) if round_drift else centre
    try:
        sampler = _sampler(estimate, source, used := method or "exact")
    except ExtremofitError:
        if method is not None:
            raise
        source, used = centre, "approximate"
        sampler = _sampler(estimate, source, used)
    refits = _refits(estimate, sampler, source, spawn(generator, reps), Work(n_jobs, progress))
    errors, n = refits.errors, len(refits.errors)
    failed = f" ({reps - n} more had too few joint exceedances)" if n < reps else ""
    seed = int(rng) if isinstance(rng, int | np.integer) else None
    return Uncertainty(
        "bootstrap",
        f"parametric bootstrap, {n} {used} fields{failed}",
        errors.T @ errors / n,
        n,
        errors=errors,
        j_statistics=refits.j_statistics,
        options={"reps": reps, "method": used, "round_drift": bool(round_drift), "rng": seed},
        caution=_unreliable_note(estimate, refits) or _too_narrow_note(estimate, errors),
    )


def can_bootstrap(estimate: Estimate, theta: Floats) -> bool:
    """Whether a bootstrap from `theta` would by default be exact, and end within minutes."""
    counter = estimate.raw.counter
    if not (estimate.converged and counter) or counter.lazy or counter.overwritten:
        return False
    if counter.field.values.size > _MOST_VALUES_ADVISED:
        return False
    try:
        with held_warnings():  # they concern fields that may never be drawn
            _sampler(estimate, _with_rounded_velocity(estimate, theta), "exact")
    except ExtremofitError:
        return False
    return True


def _unreliable_note(estimate: Estimate, refits: _Refits) -> Note | None:
    """A warning if the refits are too erratic to describe the estimate's error."""
    scale, bias = estimate.scale, np.abs(refits.errors.mean(axis=0))
    tenfold = (scale.open_low | scale.open_high) & (bias > np.log(10))
    erratic = tenfold & (bias > 3 * refits.errors.std(axis=0))
    erratic |= (refits.at_boundary.mean(axis=0) > _MOST_AT_BOUNDARY) & ~estimate.on_bound
    if not erratic.any():
        return None
    text = (
        "the record is too weak to determine {names}: simulated fields give estimates far off or "
        "at the edge of the domain, so the bootstrap intervals are unreliable. Use a lower "
        "quantile, more data, or {fix}"
    )
    return Note("unreliable-bootstrap", "warning", text, names=estimate.names(erratic), fix=FIX)


def _too_narrow_note(estimate: Estimate, errors: Floats) -> Note | None:
    """A warning if the sandwich standard errors far exceed the bootstrap's."""
    if len(errors) < _FEWEST_TO_JUDGE or estimate.raw.counts_for("errors").above.size < 4:
        return None
    own = np.sqrt(np.diag(sandwich(estimate).cov))
    narrow = (own > _MOST_ERROR_RATIO * errors.std(axis=0)) & ~estimate.on_bound
    if not narrow.any():
        return None
    text = (
        "within the record, estimates of {names} vary over {times:g} times as much as in fields "
        "simulated from the fit, as when the advection differs between events. So the bootstrap's "
        "intervals are too narrow; use {auto}, which takes the errors from the record"
    )
    figures = {"names": estimate.names(narrow), "times": _MOST_ERROR_RATIO}
    return Note("narrow-bootstrap", "warning", text, **figures, auto=Option("cov_type", "auto"))


def _refits(
    estimate: Estimate, sampler: Sampler, source: Floats, streams: list[Any], work: Work
) -> _Refits:
    """The errors and J statistics of fits to fields from `source`, one for each random stream."""
    draw, reps = _drawing(estimate.raw, sampler), len(streams)

    def refit(rng: np.random.Generator) -> tuple[Floats, Bools, float] | None:
        sample = draw(rng)
        if np.count_nonzero(sample.values > 0) < len(source):
            return None
        assert sample.level is not None
        theta = estimate.refit(sample.values[None], sample.level[None], source)[0]
        again = estimate.for_sample(sample, theta)
        misfit = j_statistic(again, estimate.decorrelation)[0]
        if correction := jackknife(again):
            again = replace(again, theta=correction.theta)
        return again.theta, again.on_bound, misfit

    rows = list(filter(None, work.map(refit, streams, "bootstrap", portable=True)))
    if len(rows) < max(reps / 2, 2):
        raise ExtremofitError(
            f"only {len(rows)} of {reps} simulated fields hold enough joint exceedances for a fit; "
            "lower the quantile or use shorter lags"
        )
    thetas, on_bound, j_statistics = map(np.array, zip(*rows, strict=True))
    scale = estimate.scale
    is_low = thetas - scale.low <= scale.high - thetas
    at_boundary = on_bound & np.where(is_low, scale.open_low, scale.open_high)
    errors = scale.forward(thetas) - scale.forward(source)
    # An open end lies at infinity on this scale, so the size of such an error says only where the
    # optimiser gave up, and one would swamp the mean. It counts as the largest of the others.
    others = np.where(at_boundary & ~at_boundary.all(axis=0), 0.0, errors)
    errors = np.clip(errors, others.min(axis=0), others.max(axis=0))
    return _Refits(errors, at_boundary, j_statistics)


def optimal_weights(
    estimate: Estimate,
    *,
    source: str = "auto",
    reps: int = 20,
    rng: Seed = _SEED,
    method: str = "exact",
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> tuple[Weights, str]:
    """The second-step weights, a regularised inverse of Pi, and their name in the summary.

    With D the first-step weights and S = D^1/2 Pi D^1/2 scaled to a mean eigenvalue of one, the
    weights are D^1/2 (I + kappa S)^-1 D^1/2. They run from the first step's at kappa = 0 to the
    inverse of Pi, and never give a direction more weight than it had, however poorly Pi is known.
    """
    check_choice("source", source, ("auto", "simulated", "empirical"))
    reps, generator = check_count("reps", reps, 2, 10_000), as_generator(rng)
    check_choice("method", method, ("exact", "approximate"))
    raw = estimate.raw
    most = raw.counts_for("weights='optimal'").above.size - 1
    require_matrix_size(len(raw.values))
    decorrelation = estimate.decorrelation
    df = count_projections(raw, decorrelation)
    n = min(5 * df, most)  # weights need Pi's shape and not its size, so they may use many

    def projected(of: Estimate) -> Floats:
        return project(target_influence(of), of.raw, decorrelation, n)

    is_small = (raw.n_observed or 0) <= _MOST_SIMULATED_VALUES
    if source == "simulated" or (source == "auto" and is_small):
        theta = _with_rounded_velocity(estimate, estimate.theta)
        try:
            draw = _drawing(raw, _sampler(estimate, theta, method))
            samples = Work(n_jobs, progress).map(
                lambda stream: projected(estimate.for_sample(draw(stream), theta)),
                spawn(generator, reps),
                "weights",
                portable=True,
            )
            label = f"optimal, from {reps} simulated fields"
            return _inverse(estimate, np.hstack(samples), np.inf), label
        except ExtremofitError:  # no data at hand, no process, or no exact route
            if source == "simulated":
                raise
    # The data's own Pi shares its errors with the extremogram, which biases the fit by about the
    # number of directions that are reweighted over the number of independent clusters.
    n_clusters = 1 / max(rate_variances(raw, decorrelation, df)[-1], 1e-12)
    directions = min(n_clusters / _CLUSTERS_PER_DIRECTION, n / _PROJECTIONS_PER_DIRECTION)
    label = "optimal, from the data's own counts"
    return _inverse(estimate, projected(estimate), directions), label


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
