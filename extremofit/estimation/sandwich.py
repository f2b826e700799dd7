"""The sandwich covariance of the GLSE, and the half-sample jackknife for the thresholds' bias.

A site's own threshold fixes the number of its exceedances, and so cuts into clusters. The bias is
of the order of r, a cluster's share of the exceedances of one threshold. Halves of the record with
their own thresholds have twice that r, so their difference from the whole measures the bias.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import stdtrit

from extremofit._core import SERIAL, Floats, Option, Work, check_count
from extremofit.estimation.estimate import Estimate
from extremofit.estimation.hac import (
    Clusters,
    clusters_of,
    count_projections,
    influence,
    leverage,
    project,
    rate_variance,
)
from extremofit.estimation.uncertainty import Uncertainty, scale_of
from extremofit.extremogram import EmpiricalExtremogram, require_counter

_MOST_WIDENING = 1.25

# How notes speak of the corrected estimates.
CORRECTED = Option("corrected", python="params_corrected", command="the corrected estimates")

_NEGLIGIBLE = 0.02  # a relative bias
_MOST_SHARE = 0.5  # two clusters, with which a half has just one
_FEWEST_EXCEEDANCES = 2.5  # behind a threshold that is to be halved
_TURNS = (0.0, 0.25)  # where the record is cut; more cuts take next to nothing off the noise
_SHORTENINGS = 0.5 ** np.arange(12)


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
    return _sandwich_of(target_influence(estimate), estimate, decorrelation, projections)


def standard_errors(estimate: Estimate, decorrelation: Floats, theta: Floats) -> Floats:
    """Sandwich standard errors, in the parameters' units at `theta`; NaN if unidentified."""
    errors = np.sqrt(np.diag(sandwich(estimate, decorrelation).without(estimate.unidentified).cov))
    return np.asarray(errors * scale_of(estimate.problem.process).slope(theta))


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
    )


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


def corrected_sandwich(
    estimate: Estimate,
    decorrelation: Floats,
    work: Work = SERIAL,
    *,
    projections: int | None = None,
) -> Uncertainty:
    """The sandwich, with an allowance for local thresholds where they matter."""
    clusters = clusters_of(estimate)
    gain = _gain(estimate, decorrelation, clusters)
    values, bias, remark = target_influence(estimate), None, ""
    if gain is not None and not can_recount(estimate):
        counter = estimate.problem.raw.counter
        why = "are read lazily" if counter and counter.lazy else "are not at hand"
        remark = f"; no allowance for bias, as the data {why}"
    elif clusters is not None and clusters.share >= _NEGLIGIBLE:
        # Bessel's correction: each threshold that is fitted to a site uses up one of its clusters.
        left = 1 - np.minimum(clusters.size / clusters.by_level, _MOST_SHARE)
        widening = estimate.problem.raw.by_row(left) ** -0.5
        if gain is not None:
            halves = _count_halves(estimate, work)
            bias = _step(estimate, gain * _excess(estimate, halves))
            # The correction is a function of counts by block too, so the sandwich has its noise.
            change = values - np.mean([target_influence(estimate, h) for h in halves], axis=0)
            corrected = ((values.T + change.T * gain) * widening).T  # with the second threshold
            values = values + _along_scales(estimate, corrected - values)
            remark = "; intervals allow for bias"
        values = (values.T * widening).T
    errors = _sandwich_of(values, estimate, decorrelation, projections)
    return replace(errors, description=errors.description + remark, bias=bias, automatic=True)


def corrected_estimate(estimate: Estimate, decorrelation: Floats) -> Floats:
    """The centre of `corrected_sandwich`'s intervals, however long the data take to count."""
    gain = _gain(estimate, decorrelation, clusters_of(estimate))
    if gain is None:
        return estimate.theta
    halves = _count_halves(estimate, Work(n_jobs=None))
    scale = scale_of(estimate.problem.process)
    bias = _step(estimate, gain * _excess(estimate, halves))
    return scale.backward(scale.forward(estimate.theta) - bias)


def is_correctable(estimate: Estimate, decorrelation: Floats) -> bool:
    """Whether there is a bias that halves of the record would take out."""
    return _gain(estimate, decorrelation, clusters_of(estimate)) is not None


def can_recount(estimate: Estimate) -> bool:
    """Whether the data are in memory, as they were counted."""
    counter = estimate.problem.raw.counter
    return counter is not None and not counter.lazy and not counter.overwritten


def jackknifed_estimate(estimate: Estimate) -> Floats:
    """The refit to 2 rho - mean(rho of two separate halves): a pivot for the bootstrap.

    It takes out the whole of the first-order bias, at a cost in noise that the bootstrap measures.
    """
    raw = estimate.problem.raw
    counter = require_counter(raw.counter, "correcting the bias")
    n = counter.field.layout.n_rows
    first = np.arange(n) < n // 2
    parts = (np.where(half, counter.field.values, np.nan) for half in (first, ~first))
    bias = _excess(estimate, [counter.of(values).count(raw.quantiles) for values in parts])
    assert raw.level is not None
    return estimate.refit(np.maximum(raw.values - bias, 0)[None], raw.level[None]).ravel()


def _gain(estimate: Estimate, decorrelation: Floats, clusters: Clusters | None) -> Floats | None:
    """For each lag, the bias over the halves' excess; None if there is no bias to take out.

    Of the relative variance r of a site's exceedances, a part v is shared by all sites. That part
    comes from a few shared events, and correcting it adds more noise than it takes off bias, so the
    share 1 - v / r is corrected. The bias grows like log(1 + r), so that doubling r adds less than
    the bias itself, by a factor of about 1 + r.
    """
    raw = estimate.problem.raw
    if clusters is None or raw.layout is None or not raw.layout.has_time:
        return None
    if clusters.share < _NEGLIGIBLE or clusters.by_level.min() < _FEWEST_EXCEEDANCES:
        return None
    df = count_projections(raw, decorrelation)
    if df < 1 or not raw.layout.site_shape:
        return None
    r = clusters.size / clusters.by_level
    v = np.array(
        [rate_variance(part.counts_for("a bias"), decorrelation, df) for part in raw.parts]
    )
    # An event that dominates the record hides part of its own share, and inflates the fitted r.
    shared = v / (1 - np.minimum(v, _MOST_SHARE)) / np.minimum(r, _MOST_SHARE)
    gain = np.maximum(1 - shared, 0) * (1 + np.minimum(r, 1))
    return raw.by_row(gain) if (gain * r).max() >= _NEGLIGIBLE else None


def _count_halves(estimate: Estimate, work: Work) -> list[EmpiricalExtremogram]:
    """The extremogram with a threshold for each half of each season, once for each cut."""
    raw = estimate.problem.raw
    counter = require_counter(raw.counter, "correcting the bias")
    return [counter.with_halved_seasons(turn).count(raw.quantiles, work) for turn in _TURNS]


def _excess(estimate: Estimate, halves: Sequence[EmpiricalExtremogram]) -> Floats:
    """By how much the raw extremogram of the halves exceeds that of the whole."""
    raw = estimate.problem.raw
    values, level = np.array([h.values for h in halves]), np.array([h.level for h in halves])
    # A half's level is not quite the whole's, since exceedances come in whole numbers.
    values = values - estimate.level_slope() * (level - raw.level)
    return np.asarray(np.nan_to_num(values.mean(axis=0) - raw.values))


def _along_scales(estimate: Estimate, errors: Floats) -> Floats:
    """The part of some errors in the target, (p, ...), that scales and the family can take up.

    Thresholds make events look smaller and shorter, and leave their shape much as it is. So a
    correction of exponents, angles or a velocity would bring only noise.
    """
    process = estimate.problem.process
    scale = scale_of(process)
    is_scale = np.isfinite(scale.low) & np.isinf(scale.high)
    free = is_scale | (np.arange(len(is_scale)) >= process.n_ours)
    if not free.any():
        return errors
    return estimate.explained(errors.reshape(len(errors), -1), free).reshape(errors.shape)


def _step(estimate: Estimate, bias: Floats) -> Floats:
    """The bias of the parameters on the scale of the intervals, from that of the raw values.

    It is one Gauss-Newton step, since a refit to a noisy target can run away. The step ends inside
    the domain, and is shortened if it overshoots, as it does near an open end.
    """
    problem, objective = estimate.problem, estimate.objective
    scale, bias = scale_of(problem.process), bias * problem.raw.correction_slope(problem.transform)
    start, bias = scale.forward(estimate.theta), _along_scales(estimate, bias)
    step = estimate.response(bias) / scale.slope(estimate.theta)
    aim = replace(objective, target=estimate.fitted - bias)
    ends = scale.backward(start - np.append(_SHORTENINGS, 0)[:, None] * step)
    *costs, at_start = aim.cost(objective.space.to_working(ends))
    better = np.flatnonzero(np.array(costs) < at_start)
    return start - scale.forward(ends[better[0]]) if len(better) else np.zeros(len(start))
