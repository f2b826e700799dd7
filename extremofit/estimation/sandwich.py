"""The sandwich covariance of the estimate, from each block's influence on it."""

from dataclasses import replace

import numpy as np
from scipy.special import stdtrit

from extremofit._core import Floats, check_count
from extremofit.estimation.estimate import Estimate
from extremofit.estimation.hac import clusters_of, count_projections, influence, leverage, project
from extremofit.estimation.jackknife import MOST_SHARE, NEGLIGIBLE, Jackknife, along_scales
from extremofit.estimation.search import trial_parameters
from extremofit.estimation.uncertainty import Uncertainty, scale_of
from extremofit.extremogram import EmpiricalExtremogram

_MOST_WIDENING = 1.25
_SETTLED = 1.2  # errors that secants raise by a smaller factor stand
_MOST_SECANTS = 12


def target_influence(estimate: Estimate, sample: EmpiricalExtremogram | None = None) -> Floats:
    """Each block's influence, (p, *blocks), on the difference between target and model.

    `sample` is another count of the same data, to be taken in place of the fit's own.
    """
    problem = estimate.problem
    values = influence(problem.raw if sample is None else sample, estimate.level_slope())
    return (values.T * problem.raw.correction_slope(problem.transform)).T


def sandwich(
    estimate: Estimate, decorrelation: Floats, *, projections: int | None = None
) -> Uncertainty:
    """(P'VP)^-1 P'V Pi V P (P'VP)^-1, where P is the Jacobian."""
    linear = across_cusps(estimate, decorrelation)
    return _sandwich_of(target_influence(estimate), linear, decorrelation, projections)


def adjusted_sandwich(
    estimate: Estimate,
    decorrelation: Floats,
    correction: Jackknife | None,
    *,
    projections: int | None = None,
) -> Uncertainty:
    """The sandwich, with the noise that local thresholds and their `correction` add."""
    values, clusters = target_influence(estimate), clusters_of(estimate)
    if clusters is not None and clusters.share >= NEGLIGIBLE:
        # Bessel's correction: each threshold that is fitted to a site uses up one of its clusters.
        left = 1 - np.minimum(clusters.size / clusters.by_level, MOST_SHARE)
        widening = estimate.problem.raw.by_row(left) ** -0.5
        if correction is not None:  # which is a function of counts by block too
            halves = np.mean([target_influence(estimate, h) for h in correction.halves], axis=0)
            excess = target_influence(estimate, correction.whole) - halves
            corrected = ((values.T + excess.T * correction.gain) * widening).T
            values = values + along_scales(estimate, corrected - values)
        values = (values.T * widening).T
    linear = across_cusps(estimate, decorrelation)
    return replace(_sandwich_of(values, linear, decorrelation, projections), automatic=True)


def across_cusps(estimate: Estimate, decorrelation: Floats) -> Estimate:
    """The estimate, linearised by secants if it lies at a cusp of a velocity or an angle.

    With an exponent below 1 the objective has a cusp wherever a lag lines up with the advection or
    an axis. One lag's slope is unbounded there, and gives errors near zero that hold for no
    distance. So slopes are taken over two standard errors, until those errors stop growing.
    """
    problem, space = estimate.problem, estimate.objective.space
    if not space.is_location.any():
        return estimate
    errors = standard_errors(estimate, decorrelation)
    # Wider secants would reach where the extremogram is flat, or go round the circle.
    trials = trial_parameters(problem.process, problem.raw.offsets)
    quartiles = np.quantile(trials, [0.25, 0.75], axis=0)
    widest = np.where(space.period > 0, space.period / 16, quartiles[1] - quartiles[0])
    for _ in range(_MOST_SECANTS):
        steps = np.where(space.is_location, np.minimum(np.nan_to_num(2 * errors), widest), 0.0)
        wider = replace(estimate, secant_steps=steps)
        before, errors = errors, standard_errors(wider, decorrelation)
        if not (errors > _SETTLED * before)[space.is_location].any():
            break
        estimate = wider
    return estimate


def standard_errors(estimate: Estimate, decorrelation: Floats) -> Floats:
    """Sandwich standard errors by the estimate's own slopes, in the parameters' units."""
    cov = _sandwich_of(target_influence(estimate), estimate, decorrelation, None).cov
    return np.sqrt(np.diag(cov)) * scale_of(estimate.problem.process).slope(estimate.theta)


def _sandwich_of(
    values: Floats, estimate: Estimate, decorrelation: Floats, projections: int | None
) -> Uncertainty:
    """The sandwich covariance for a target whose blocks have these influence values."""
    raw, k = estimate.problem.raw, len(estimate.theta)
    counts = raw.counts_for("the sandwich")
    if projections is None:
        df = count_projections(raw, decorrelation, least=max(6, k + 1))
    else:
        df = check_count("projections", projections, 1, counts.above.size - 1)
    widened = values.reshape(len(values), -1) * leverage(raw, decorrelation, df)[:, None]
    on_theta = estimate.response(widened)
    on_theta /= scale_of(estimate.problem.process).slope(estimate.theta)[:, None]
    on_theta = on_theta.reshape(k, *values.shape[1:])
    projected = project(on_theta, counts, decorrelation, df)
    projected *= _kurtosis_factor(on_theta, counts.extent / decorrelation, df)[:, None]
    return Uncertainty(
        "sandwich",
        f"sandwich, t quantiles with {df} degrees of freedom",
        projected @ projected.T / df,
        df,
        options={"projections": df},
    ).without(estimate.unidentified)


def _kurtosis_factor(values: Floats, spans: Floats, df: int) -> Floats:
    """For each parameter, the factor that allows for a variance made by a few large events.

    The variance is then known with fewer degrees of freedom than there are projections, by the
    excess kurtosis of the influence over blocks of one decorrelation length. The factor is the
    ratio of the two t quantiles at 95%, so that errors, tests and intervals stay in step.
    """
    for axis, span in enumerate(spans, start=1):
        length = values.shape[axis]
        number = int(np.clip(span, min(2, length), length))
        values = np.add.reduceat(values, np.arange(number) * length // number, axis=axis)
    squares = values.reshape(len(values), -1) ** 2
    shares = squares / np.maximum(squares.sum(axis=1, keepdims=True), 1e-300)
    excess = np.maximum((shares**2).sum(axis=1) - 3 / (shares.shape[1] + 2), 0)
    factor = stdtrit(1 / (1 / df + excess), 0.975) / stdtrit(df, 0.975)
    return np.asarray(np.minimum(factor, _MOST_WIDENING))
