"""The HAC (long-run) covariance Pi of the empirical extremogram, from each block's influence.

The extremogram is a smooth function of counts that add up over blocks, so its error is, to first
order, a sum of one influence value for each block. Neighbouring blocks are dependent. Their
projections on the slowest cosines are nearly independent, each with the variance of the sum. The
mean of their squares is the equal-weighted cosine estimator, with one degree of freedom for each.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.fft import dctn
from scipy.special import stdtrit

from extremofit._core import EXCEEDANCE, ExtremofitError, Floats, Note, Option, check_fraction
from extremofit.estimation.problem import Problem, require_matrix_size
from extremofit.extremogram import Counter, Counts, EmpiricalExtremogram, correct, lag_index
from extremofit.families import at_level_of, limit_of

_MOST_PROJECTIONS = 150

_INDEPENDENT_CHI = 0.05  # chi below this counts as independence
# Cluster size over exceedances a site. The relative bias of a temporal scale is a little larger.
_SHORT = 0.12
_FRACTIONS = np.linspace(0, 1, 48)


def influence(emp: EmpiricalExtremogram, level_slope: Floats | None = None) -> Floats:
    """Influence values (p, *blocks) of the raw extremogram; zero at lags without a value.

    The threshold is itself estimated, which takes `level_slope` = d rho / d P(X > threshold) times
    the error in that probability out of the error in rho. The default is the slope of a max-stable
    process with the observed values.
    """
    raw, counts = emp.raw, emp.counts_for("a covariance")
    slope = _max_stable_slope(raw) if level_slope is None else level_slope
    shape = (-1,) + (1,) * counts.above.ndim
    with np.errstate(all="ignore"):
        rate, d_rate = _share(counts.hits, counts.trials, counts.above.ndim)
        joint, d_joint = _share(counts.joint, counts.pairs, counts.above.ndim)
        low, high = raw.A
        if low > 0 and np.isinf(high):
            d_level = low * (1 - rate) ** (low - 1) * d_rate
        else:
            d_level = _share(counts.above, counts.observed, counts.above.ndim)[1]
        values = (d_joint - joint / rate * d_rate) / rate - slope.reshape(shape) * d_level
    return np.where(np.isfinite(values), values, 0.0)


def _max_stable_slope(raw: EmpiricalExtremogram) -> Floats:
    """The `level_slope` of a max-stable process with these raw values; zero for other sets."""
    if raw.level is None or not raw.A == raw.B == EXCEEDANCE:
        return np.zeros(len(raw.values))
    with np.errstate(all="ignore"):
        return at_level_of(limit_of(raw.values, raw.level, floor=1e-300), raw.level)[2]


def _share(part: Any, whole: Any, n_axes: int) -> tuple[Floats, Floats]:
    """A ratio of sums over the blocks, and each block's influence on it."""
    part, whole = np.broadcast_arrays(part, whole)
    axes = tuple(range(-n_axes, 0))
    total = whole.sum(axis=axes, keepdims=True, dtype=float)
    ratio = part.sum(axis=axes, keepdims=True, dtype=float) / total
    return ratio, (part - ratio * whole) / total


def empirical_decorrelation(emp: EmpiricalExtremogram) -> Floats:
    """For each block axis, the decorrelation length of the exceedances, in cells or rows."""
    each = [_decorrelation_of_counts(part.counts_for("a covariance")) for part in emp.parts]
    return np.asarray(np.max(each, axis=0))


def _decorrelation_of_counts(counts: Counts) -> Floats:
    anomaly = _share(counts.above, counts.observed, counts.above.ndim)[1]
    variance = max(float((anomaly**2).sum()), 1e-300)
    decorrelation = []
    for axis, edges in enumerate(counts.edges):
        series = np.moveaxis(anomaly, axis, 0)
        area = 0.0
        for lag in range(1, len(series) // 3):
            correlation = float(np.vdot(series[lag:], series[:-lag])) / variance
            if correlation < 0.1:
                break
            area += correlation
        # An exponential decay reaches 5% after three times its area.
        decorrelation.append(max(1.0, 3 * area * (edges[-1] - edges[0]) / len(series)))
    return np.array(decorrelation)


def count_projections(emp: EmpiricalExtremogram, decorrelation: Floats, least: int = 6) -> int:
    """The number of cosines that the serial dependence allows: the degrees of freedom."""
    counts = emp.counts_for("a covariance")
    most = counts.above.size - 1
    if has_independent_blocks(emp):
        return most
    spans = np.prod(np.maximum(counts.extent / decorrelation, 1.0))
    return int(min(max(1.3 * spans ** (2 / 3), least), _MOST_PROJECTIONS, most))


def has_independent_blocks(emp: EmpiricalExtremogram) -> bool:
    """Whether the blocks are runs of independent replicates."""
    layout = emp.layout
    return (
        layout is not None
        and layout.record == "replicate"
        and layout.increasing == (len(layout.site_shape),)
    )


def project(values: Floats, emp: EmpiricalExtremogram, decorrelation: Floats, n: int) -> Floats:
    """Project influence values on the `n` slowest cosines, to (p, n).

    With the result L, L @ L.T / n estimates the covariance of the sum over the blocks.
    """
    blocks, extent = values.shape[1:], emp.counts_for("a covariance").extent
    frequencies = np.indices(blocks).reshape(len(blocks), -1)
    speed = ((frequencies.T * np.minimum(decorrelation / extent, 1.0)) ** 2).sum(axis=1)
    slowest = np.argsort(speed, kind="stable")[1 : n + 1]
    spectrum = dctn(values, axes=range(1, values.ndim), norm="ortho").reshape(len(values), -1)
    return np.asarray(spectrum[:, slowest] * np.sqrt(spectrum.shape[1]))


def leverage(emp: EmpiricalExtremogram, decorrelation: Floats, number: int) -> Floats:
    """For each lag, the factor by which projections are too small where a few clusters dominate.

    Such a cluster pulls the estimate towards itself and so hides its own influence, as a point
    of high leverage does in a regression. The factor is the analogue of the HC3 correction.
    """
    return emp.by_row(1 / (1 - np.minimum(rate_variances(emp, decorrelation, number), 0.5)))


def rate_variances(emp: EmpiricalExtremogram, decorrelation: Floats, number: int) -> Floats:
    """Each threshold's relative variance of its exceedances: one over the number of clusters."""
    variances = []
    for counts in (part.counts_for("a covariance") for part in emp.parts):
        rate, anomaly = _share(counts.above, counts.observed, counts.above.ndim)
        shares = project((anomaly / np.maximum(rate, 1e-300))[None], emp, decorrelation, number)
        variances.append((shares**2).mean())
    return np.array(variances)


def _projected_influence(emp: EmpiricalExtremogram) -> Floats:
    """The raw extremogram's projected influence values, at the empirical decorrelation length."""
    decorrelation = empirical_decorrelation(emp)
    number = count_projections(emp, decorrelation)
    if number < 1:
        text = (
            "a covariance needs at least two blocks along an increasing axis; "
            "use a longer record, or name the axes that grow with {increasing}"
        )
        raise ExtremofitError(Note("one-block", "caution", text, increasing=Option("increasing")))
    projected = project(influence(emp), emp, decorrelation, number)
    return projected * leverage(emp, decorrelation, number)[:, None]


def extremogram_cov(emp: EmpiricalExtremogram) -> pd.DataFrame:
    """Pi, the covariance of `emp.values`, for this sample's size."""
    require_matrix_size(len(emp.values))
    projected = _projected_influence(emp) * emp.correction_slope(emp.correction)[:, None]
    projected[np.isnan(emp.raw.values)] = np.nan
    index = lag_index(emp)
    return pd.DataFrame(projected @ projected.T / projected.shape[1], index=index, columns=index)


def extremogram_conf_int(emp: EmpiricalExtremogram, alpha: float) -> pd.DataFrame:
    """Wilson intervals, with the number of independent exceedances that the variance implies.

    Unlike estimate +- error, they stay within [0, 1] and have a width where nothing was counted.
    """
    alpha = check_fraction("alpha", alpha)
    raw, projected = emp.raw, _projected_influence(emp)
    assert raw.pairs is not None and raw.rate is not None
    rho = np.clip(raw.values, 0, 1)
    variance = (projected**2).mean(axis=1)
    square = stdtrit(projected.shape[1], 1 - alpha / 2) ** 2
    with np.errstate(all="ignore"):
        inner = (rho > 0) & (rho < 1) & (variance > 0)
        trials = np.where(inner, rho * (1 - rho) / variance, raw.pairs * raw.rate)
        centre = (rho + square / (2 * trials)) / (1 + square / trials)
        half = np.sqrt(square * (rho * (1 - rho) + square / (4 * trials)) / trials)
        half /= 1 + square / trials
    limits: dict[str, Floats] = {
        "lower": np.clip(centre - half, 0, rho),
        "upper": np.maximum(np.minimum(centre + half, 1), raw.values),
    }
    return pd.DataFrame(
        {end: correct(emp.correction, v, raw.level, raw.A, raw.B) for end, v in limits.items()},
        index=lag_index(emp),
    )


def decorrelation_of(problem: Problem, theta: Floats) -> Floats:
    """Each increasing axis's decorrelation length in steps: the larger of fitted and empirical."""
    raw = problem.raw
    counts = raw.counts_for("a covariance")
    if raw.layout is None or has_independent_blocks(raw):
        return np.ones(counts.above.ndim)
    decorrelation = empirical_decorrelation(raw)
    for i, (axis, length) in enumerate(zip(raw.layout.increasing, counts.extent, strict=True)):
        steps = length**_FRACTIONS
        chi = _chi_along(problem, theta, axis, steps, advected=True)
        decorrelation[i] = steps[chi > _INDEPENDENT_CHI].max(initial=decorrelation[i])
    layout, velocity = raw.layout, problem.process.velocity(theta)
    if velocity is not None and layout.kind == "grid" and len(velocity) in layout.increasing:
        # Advection turns dependence in time into dependence in space.
        duration = decorrelation[layout.increasing.index(len(velocity))] * layout.time_spacing
        cells = np.append(np.abs(velocity) * duration / layout.spacing, 0.0)
        travelled = np.minimum(cells[list(layout.increasing)], counts.extent)
        decorrelation = np.maximum(decorrelation, travelled)
    return decorrelation


class Clusters(NamedTuple):
    """The mean size of a cluster at one site, and the exceedances behind each of its thresholds.

    In `exceedances`, each of several thresholds counts by its weight in the fit.
    """

    size: float
    exceedances: float
    by_threshold: Floats

    @property
    def share(self) -> float:
        """One over the clusters behind a threshold: about the relative bias of a temporal scale."""
        return self.size / self.exceedances

    @property
    def are_few(self) -> bool:
        """Whether that bias is likely to be more than about a tenth."""
        return self.share > _SHORT


def clusters_of(problem: Problem, theta: Floats, weights: Floats) -> Clusters | None:
    """The fitted clusters, if each site has its own threshold. `weights` are those of the lags.

    Gaps and seasons are allowed for if the data are at hand.
    """
    raw = problem.raw
    if raw.margins != "local" or raw.layout is None or raw.level is None:
        return None
    n = raw.layout.n_rows
    steps = n**_FRACTIONS
    chi = _chi_along(problem, theta, len(raw.layout.site_shape), steps, advected=False)
    size = 1 + chi[0] + 2 * np.trapezoid(chi * (1 - steps / n), steps)
    rates = np.nanmean(raw.level.reshape(-1, raw.n_lags), axis=1)
    weights = weights.reshape(-1, raw.n_lags).sum(axis=1)
    each = rates * (n if raw.counter is None else _rows_per_threshold(raw, raw.counter))
    return Clusters(float(size), float(1 / np.average(1 / each, weights=weights)), each)


def _rows_per_threshold(raw: EmpiricalExtremogram, counter: Counter) -> float:
    """The mean number of values from which a site takes one of its thresholds."""
    values, seasons = counter.field.values, counter.rule.seasons
    rows = float(values.shape[-1])
    if raw.n_observed and raw.n_observed < values.size and not counter.lazy:
        # Empty and constant sites have no threshold.
        sites = np.count_nonzero(np.fmin.reduce(values, axis=-1) < np.fmax.reduce(values, axis=-1))
        rows = min(rows, raw.n_observed / max(int(sites), 1))
    return rows / (1 if seasons is None else len(seasons.names))


def _chi_along(problem: Problem, theta: Floats, axis: int, steps: Floats, advected: bool) -> Floats:
    """The fitted dependence after so many steps along an axis; if `advected`, also downwind."""
    process, layout = problem.process, problem.raw.layout
    assert layout is not None
    offsets = np.zeros((len(steps), layout.n_space + layout.has_time))
    is_record = axis == len(layout.site_shape)
    if is_record and layout.has_time:
        offsets[:, -1] = steps * layout.time_spacing
    elif not is_record and layout.kind == "grid":
        offsets[:, axis] = steps * layout.spacing[axis]
    else:
        return np.zeros(len(steps))
    in_place = process.dependence(offsets, theta)
    velocity = process.velocity(theta) if is_record and advected else None
    if velocity is None:
        return in_place
    offsets[:, :-1] = offsets[:, -1:] * velocity
    if layout.positions is None:
        width = np.multiply(layout.site_shape, layout.spacing)
    else:
        width = np.ptp(layout.positions, axis=0)
    inside = (np.abs(offsets[:, :-1]) < width).all(axis=1)
    return np.maximum(in_place, process.dependence(offsets, theta) * inside)
