"""The half-sample jackknife for the bias of local thresholds, and the sandwich covariance.

A site's own threshold fixes the number of its exceedances, and so cuts into clusters. The bias is
of the order of r, a cluster's share of the exceedances of one threshold. Halves of the record with
their own thresholds have twice that r, so their difference from the whole measures the bias.

The sandwich comes from each block's influence on the estimate, and by default on that correction.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from extremofit._core import SERIAL, Floats, Work, check_count
from extremofit.estimation.estimate import Estimate, trial_parameters
from extremofit.estimation.hac import (
    count_projections,
    influence,
    leverage,
    project,
    rate_variances,
)
from extremofit.estimation.uncertainty import Uncertainty
from extremofit.extremogram import Counter, EmpiricalExtremogram

_MOST_WIDENING = 1.25
_SETTLED = 1.2  # errors that secants raise by a smaller factor stand
_MOST_SECANTS = 12

_NEGLIGIBLE = 0.02  # a relative bias
_MOST_SHARE = 0.5  # two clusters, with which a half has just one
_FEWEST_EXCEEDANCES = 2.5  # behind a threshold that is to be halved
_TURNS = (0.0, 0.25)  # where the record is cut; more cuts take next to nothing off the noise
_SHORTENINGS = 0.5 ** np.arange(12)


class Jackknife(NamedTuple):
    """The corrected estimate, from the counts with a threshold for each half, one for each cut."""

    theta: Floats
    whole: EmpiricalExtremogram  # of the sites that `halves` were counted on
    halves: list[EmpiricalExtremogram]
    gain: Floats


def jackknife(estimate: Estimate, work: Work = SERIAL) -> Jackknife | None:
    """Correct the estimate; None if it needs no correction, or the data are not at hand."""
    raw, gain = estimate.raw, bias_gain(estimate)
    if gain is None or raw.counter is None or raw.counter.overwritten:
        return None
    counter, whole = _on_patch(raw, raw.counter, work)
    if (key := ("halves", *raw.quantiles)) not in counter.memo:  # they serve every family
        counter.memo[key] = [
            counter.with_halved_seasons(turn).count(raw.quantiles, work) for turn in _TURNS
        ]
    halves = counter.memo[key]
    values, level = np.array([h.values for h in halves]), np.array([h.level for h in halves])
    # A half's rate is not quite the whole's, since exceedances come in whole numbers.
    values = values - estimate.level_slope() * (level - whole.level)
    bias = gain * np.nan_to_num(values.mean(axis=0) - whole.values)
    return Jackknife(_without(estimate, bias), whole, halves, gain)


def _on_patch(
    raw: EmpiricalExtremogram, counter: Counter, work: Work
) -> tuple[Counter, EmpiricalExtremogram]:
    """A large grid's patch and its count, if it has the same blocks and lags; else the whole."""
    patch, edges = counter.patch, counter.plan.edges
    if patch is counter or not all(map(np.array_equal, patch.plan.edges, edges)):
        return counter, raw
    part = patch.count(raw.quantiles, work)
    return (counter, raw) if (np.isnan(part.values) > np.isnan(raw.values)).any() else (patch, part)


def bias_gain(estimate: Estimate) -> Floats | None:
    """For each lag, the bias over the halves' excess; None if there is no bias to take out.

    Of the relative variance r of a site's exceedances, a part v is shared by all sites. That part
    comes from a few shared events, and correcting it adds more noise than it takes off bias, so the
    share 1 - v / r is corrected. The bias grows like log(1 + r), so that doubling r adds less than
    the bias itself, by a factor of about 1 + r.
    """
    raw, clusters = estimate.raw, estimate.clusters
    if clusters is None or raw.layout is None or not (raw.layout.has_time and estimate.converged):
        return None
    if clusters.share < _NEGLIGIBLE or clusters.by_threshold.min() < _FEWEST_EXCEEDANCES:
        return None
    df = count_projections(raw, estimate.decorrelation)
    if df < 1 or not raw.layout.site_shape:
        return None
    r = clusters.size / clusters.by_threshold
    v = rate_variances(raw, estimate.decorrelation, df)
    # An event that dominates the record hides part of its own share, and inflates the fitted r.
    shared = v / (1 - np.minimum(v, _MOST_SHARE)) / np.minimum(r, _MOST_SHARE)
    gain = np.maximum(1 - shared, 0) * (1 + np.minimum(r, 1))
    return raw.by_row(gain) if (gain * r).max() >= _NEGLIGIBLE else None


def _along_scales(estimate: Estimate, errors: Floats) -> Floats:
    """The part of some errors in the target, (p, ...), that scales and the family can take up.

    Thresholds make events look smaller and shorter, and leave their shape much as it is. So a
    correction of exponents, angles or a velocity would bring only noise.
    """
    is_scale = np.isfinite(estimate.scale.low) & np.isinf(estimate.scale.high)
    free = is_scale | (np.arange(len(is_scale)) >= estimate.process.n_ours)
    if not free.any():
        return errors
    return estimate.explained(errors.reshape(len(errors), -1), free).reshape(errors.shape)


def _without(estimate: Estimate, bias: Floats) -> Floats:
    """The parameters, less what a bias of the raw values adds to them.

    It is one Gauss-Newton step, since a refit to a noisy target can run away. The step ends inside
    the domain, and is shortened if it overshoots, as it does near an open end.
    """
    scale, objective, theta = estimate.scale, estimate.objective, estimate.theta
    bias = _along_scales(estimate, bias * estimate.problem.target_slope)
    step = estimate.response(bias) / scale.slope(theta)
    ends = scale.backward(scale.forward(theta) - _SHORTENINGS[:, None] * step)
    ends = np.where(np.abs(step) < 1e-12, theta, ends)  # rounding would take some off their bounds
    aim = replace(objective, target=estimate.fitted - bias)
    *costs, at_start = aim.cost(objective.space.to_working(np.vstack([ends, theta])))
    better = np.flatnonzero(np.array(costs) < at_start)
    return ends[better[0]] if len(better) else theta


def target_influence(estimate: Estimate, sample: EmpiricalExtremogram | None = None) -> Floats:
    """Each block's influence, (p, *blocks), on the difference between target and model.

    `sample` is another count of the same data, to be taken in place of the fit's own.
    """
    values = influence(estimate.raw if sample is None else sample, estimate.level_slope())
    return (values.T * estimate.problem.target_slope).T


def sandwich(estimate: Estimate, *, projections: int | None = None) -> Uncertainty:
    """(P'VP)^-1 P'V Pi V P (P'VP)^-1, where P is the Jacobian."""
    return _sandwich_of(target_influence(estimate), across_cusps(estimate), projections)


def adjusted_sandwich(
    estimate: Estimate, correction: Jackknife | None, *, projections: int | None = None
) -> Uncertainty:
    """The sandwich, with the noise that local thresholds and their `correction` add."""
    values, clusters = target_influence(estimate), estimate.clusters
    if clusters is not None and clusters.share >= _NEGLIGIBLE:
        # Bessel's correction: each threshold that is fitted to a site uses up one of its clusters.
        left = 1 - np.minimum(clusters.size / clusters.by_threshold, _MOST_SHARE)
        widening = estimate.raw.by_row(left) ** -0.5
        if correction is not None:  # which is a function of counts by block too
            halves = np.mean([target_influence(estimate, h) for h in correction.halves], axis=0)
            excess = target_influence(estimate, correction.whole) - halves
            corrected = ((values.T + excess.T * correction.gain) * widening).T
            values = values + _along_scales(estimate, corrected - values)
        values = (values.T * widening).T
    return replace(_sandwich_of(values, across_cusps(estimate), projections), automatic=True)


def across_cusps(estimate: Estimate) -> Estimate:
    """The estimate, linearised by secants if it lies at a cusp of a velocity or an angle.

    With an exponent below 1 the objective has a cusp wherever a lag lines up with the advection or
    an axis. One lag's slope is unbounded there, and gives errors near zero that hold for no
    distance. So slopes are taken over two standard errors, until those errors stop growing.
    """
    space = estimate.objective.space
    if not space.is_location.any():
        return estimate
    errors = standard_errors(estimate)
    # Wider secants would extend to where the extremogram is flat, or go round the circle.
    trials = trial_parameters(estimate.process, estimate.raw.offsets)
    quartiles = np.quantile(trials, [0.25, 0.75], axis=0)
    widest = np.where(space.period > 0, space.period / 16, quartiles[1] - quartiles[0])
    for _ in range(_MOST_SECANTS):
        steps = np.where(space.is_location, np.minimum(np.nan_to_num(2 * errors), widest), 0.0)
        wider = replace(estimate, secant_steps=steps)
        before, errors = errors, standard_errors(wider)
        if not (errors > _SETTLED * before)[space.is_location].any():
            break
        estimate = wider
    return estimate


def standard_errors(estimate: Estimate) -> Floats:
    """Sandwich standard errors by the estimate's own slopes, in the parameters' units."""
    cov = _sandwich_of(target_influence(estimate), estimate, None).cov
    return np.sqrt(np.diag(cov)) * estimate.scale.slope(estimate.theta)


def default_projections(estimate: Estimate) -> int:
    """The sandwich's degrees of freedom, which outnumber the parameters if the blocks allow."""
    return count_projections(estimate.raw, estimate.decorrelation, max(6, len(estimate.theta) + 1))


def _sandwich_of(values: Floats, estimate: Estimate, projections: int | None) -> Uncertainty:
    """The sandwich covariance for a target whose blocks have these influence values."""
    raw, decorrelation, k = estimate.raw, estimate.decorrelation, len(estimate.theta)
    counts = raw.counts_for("the sandwich")
    if projections is None:
        df = default_projections(estimate)
    else:
        df = check_count("projections", projections, 1, counts.above.size - 1)
    widened = values.reshape(len(values), -1) * leverage(raw, decorrelation, df)[:, None]
    on_theta = estimate.response(widened) / estimate.scale.slope(estimate.theta)[:, None]
    on_theta = on_theta.reshape(k, *values.shape[1:])
    projected = project(on_theta, raw, decorrelation, df)
    projected *= _kurtosis_factor(on_theta, counts.extent / decorrelation, df)[:, None]
    cov, about = projected @ projected.T / df, f"sandwich, t quantiles with {df} degrees of freedom"
    errors = Uncertainty("sandwich", about, cov, df, options={"projections": df})
    return errors.without(estimate.unidentified)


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
