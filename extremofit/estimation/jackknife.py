"""The half-sample jackknife for the bias of local thresholds.

A site's own threshold fixes the number of its exceedances, and so cuts into clusters. The bias is
of the order of r, a cluster's share of the exceedances of one threshold. Halves of the record with
their own thresholds have twice that r, so their difference from the whole measures the bias.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from extremofit._core import SERIAL, Floats, Work
from extremofit.estimation.estimate import Estimate
from extremofit.estimation.hac import clusters_of, count_projections, rate_variance
from extremofit.estimation.uncertainty import scale_of
from extremofit.extremogram import Counter, EmpiricalExtremogram

NEGLIGIBLE = 0.02  # a relative bias
MOST_SHARE = 0.5  # two clusters, with which a half has just one
_FEWEST_EXCEEDANCES = 2.5  # behind a threshold that is to be halved
_TURNS = (0.0, 0.25)  # where the record is cut; more cuts take next to nothing off the noise
_SHORTENINGS = 0.5 ** np.arange(12)


class Jackknife(NamedTuple):
    """The corrected estimate, from the counts with a threshold for each half, one for each cut."""

    theta: Floats
    whole: EmpiricalExtremogram  # of the sites that `halves` were counted on
    halves: list[EmpiricalExtremogram]
    gain: Floats


def jackknife(estimate: Estimate, decorrelation: Floats, work: Work = SERIAL) -> Jackknife | None:
    """Correct the estimate; None if it needs no correction, or the data are not at hand."""
    raw = estimate.problem.raw
    gain = bias_gain(estimate, decorrelation)
    if gain is None or raw.counter is None or raw.counter.overwritten:
        return None
    counter, whole = _on_patch(raw, raw.counter, work)
    if (key := ("halves", *raw.quantiles)) not in counter.memo:  # they serve every family
        counter.memo[key] = [
            counter.with_halved_seasons(turn).count(raw.quantiles, work) for turn in _TURNS
        ]
    halves = counter.memo[key]
    values, level = np.array([h.values for h in halves]), np.array([h.level for h in halves])
    # A half's level is not quite the whole's, since exceedances come in whole numbers.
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


def bias_gain(estimate: Estimate, decorrelation: Floats) -> Floats | None:
    """For each lag, the bias over the halves' excess; None if there is no bias to take out.

    Of the relative variance r of a site's exceedances, a part v is shared by all sites. That part
    comes from a few shared events, and correcting it adds more noise than it takes off bias, so the
    share 1 - v / r is corrected. The bias grows like log(1 + r), so that doubling r adds less than
    the bias itself, by a factor of about 1 + r.
    """
    raw, clusters = estimate.problem.raw, clusters_of(estimate)
    if clusters is None or raw.layout is None or not (raw.layout.has_time and estimate.converged):
        return None
    if clusters.share < NEGLIGIBLE or clusters.by_level.min() < _FEWEST_EXCEEDANCES:
        return None
    df = count_projections(raw, decorrelation)
    if df < 1 or not raw.layout.site_shape:
        return None
    r = clusters.size / clusters.by_level
    v = np.array(
        [rate_variance(part.counts_for("a bias"), decorrelation, df) for part in raw.parts]
    )
    # An event that dominates the record hides part of its own share, and inflates the fitted r.
    shared = v / (1 - np.minimum(v, MOST_SHARE)) / np.minimum(r, MOST_SHARE)
    gain = np.maximum(1 - shared, 0) * (1 + np.minimum(r, 1))
    return raw.by_row(gain) if (gain * r).max() >= NEGLIGIBLE else None


def along_scales(estimate: Estimate, errors: Floats) -> Floats:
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


def _without(estimate: Estimate, bias: Floats) -> Floats:
    """The parameters, less what a bias of the raw values adds to them.

    It is one Gauss-Newton step, since a refit to a noisy target can run away. The step ends inside
    the domain, and is shortened if it overshoots, as it does near an open end.
    """
    problem, objective, theta = estimate.problem, estimate.objective, estimate.theta
    scale = scale_of(problem.process)
    bias = along_scales(estimate, bias * problem.raw.correction_slope(problem.transform))
    step = estimate.response(bias) / scale.slope(theta)
    ends = scale.backward(scale.forward(theta) - _SHORTENINGS[:, None] * step)
    ends = np.where(np.abs(step) < 1e-12, theta, ends)  # rounding would take some off their bounds
    aim = replace(objective, target=estimate.fitted - bias)
    *costs, at_start = aim.cost(objective.space.to_working(np.vstack([ends, theta])))
    better = np.flatnonzero(np.array(costs) < at_start)
    return ends[better[0]] if len(better) else theta
