"""The sampling error of an estimate, in the one form that every covariance type produces.

Errors are held on a scale on which intervals are symmetric and stay inside the domain.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import expit, fdtrc, fdtri, stdtr, stdtrit

from extremofit._core import Bools, Floats, Note, Option, check_fraction
from extremofit.families import Process
from extremofit.models import Model


@dataclass(frozen=True, eq=False)
class IntervalScale:
    """A logarithm for each open end of a domain, so log or logit. Closed ends cut the interval."""

    low: Floats
    high: Floats
    open_low: Bools
    open_high: Bools
    period: Floats  # 0 where there is none

    @classmethod
    def between(cls, low: float, high: float) -> "IntervalScale":
        """The scale of a single quantity that lies strictly between two ends."""
        ends = np.array([low], dtype=float), np.array([high], dtype=float)
        return cls(*ends, np.isfinite(ends[0]), np.isfinite(ends[1]), np.zeros(1))

    def forward(self, theta: Floats) -> Floats:
        above, below = self._distances(theta)
        return np.where(self.open_low | self.open_high, np.log(above) - np.log(below), theta)

    def backward(self, g: Floats) -> Floats:
        with np.errstate(all="ignore"):
            size = np.clip(g, -600, 600)
            both = self.low + (self.high - self.low) * expit(size)
            one = np.where(self.open_low, self.low + np.exp(size), self.high - np.exp(-size))
        theta = np.where(self.open_low | self.open_high, one, g)
        theta = np.where(self.open_low & self.open_high, both, theta)
        least = np.where(self.open_low, np.nextafter(self.low, np.inf), self.low)
        most = np.where(self.open_high, np.nextafter(self.high, -np.inf), self.high)
        return np.asarray(np.clip(theta, least, most))

    def slope(self, theta: Floats) -> Floats:
        """d theta / d g."""
        above, below = self._distances(theta)
        rate = self.open_low / above + self.open_high / below
        return 1 / np.where(rate > 0, rate, 1.0)

    def gap(self, theta: Floats, other: Floats) -> Floats:
        """theta less `other` on this scale: infinite outside the domain; least, for an angle."""
        gap = self.forward(theta) - self.forward(other)
        gap -= self.turns(gap)
        below = np.where(self.open_low, other <= self.low, other < self.low)
        above = np.where(self.open_high, other >= self.high, other > self.high)
        return np.select([below, above], [np.inf, -np.inf], gap)

    def turns(self, difference: Floats) -> Floats:
        """The whole periods in a difference of angles; 0 for the other parameters."""
        turns = np.round(difference / np.where(self.period, self.period, np.inf))
        return np.asarray(self.period * np.nan_to_num(turns))

    def _distances(self, theta: Floats) -> Sequence[Floats]:
        return (
            np.where(self.open_low, np.maximum(theta - self.low, 1e-300), 1.0),
            np.where(self.open_high, np.maximum(self.high - theta, 1e-300), 1.0),
        )


@lru_cache(maxsize=128)
def scale_of(model: Model | Process) -> IntervalScale:
    """The interval scale of a model's parameters."""
    domains = [model.domains[name] for name in model.param_names]
    return IntervalScale(
        np.array([d.low for d in domains], dtype=float),
        np.array([d.high for d in domains], dtype=float),
        np.array([np.isfinite(d.low) and not d.low_closed for d in domains], dtype=bool),
        np.array([np.isfinite(d.high) and not d.high_closed for d in domains], dtype=bool),
        np.array([d.period or 0.0 for d in domains]),
    )


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Errors on the interval scale (see `IntervalScale`).

    Intervals and tests use t quantiles with `df` degrees of freedom. Subsampling takes its
    quantiles from `errors`, the resampled errors (m, k). `j_statistics` are the bootstrap's
    goodness-of-fit statistics. `caution` is a warning, if any. An `automatic` sandwich is that of
    ``cov_type="auto"``.

    A `radial` parameter (see `Estimate.radial`) and its angle are polar coordinates, so its
    distance from the neutral value has two degrees of freedom. Where that distance is not
    significant, its intervals and tests are Scheffé's for the pair.

    Intervals are centred on the estimate less `shift`, which only a fit saved by version 0.1 has.
    """

    cov_type: str | None
    description: str
    cov: Floats
    df: float = np.inf
    errors: Floats | None = None
    j_statistics: Floats | None = None
    options: dict[str, Any] = field(default_factory=dict)
    caution: Note | None = None
    automatic: bool = False
    radial: Bools | None = None
    shift: Floats | None = None

    @classmethod
    def unknown(cls, n_params: int, why: str, **options: Option) -> "Uncertainty":
        """No errors. `why` is the template of a note."""
        description = Note("no-errors", "remark", f"none ({why})", **options)
        return cls(None, description, np.full((n_params, n_params), np.nan))

    def without(self, lost: Bools) -> "Uncertainty":
        """Blank the errors of parameters that the fit could not identify."""
        return replace(self, cov=np.where(lost | lost[:, None], np.nan, self.cov))

    def centre(self, scale: IntervalScale, theta: Floats) -> Floats:
        """The middle of the intervals."""
        return theta if self.shift is None else scale.backward(scale.forward(theta) - self.shift)

    def limits(self, scale: IntervalScale, theta: Floats, alpha: float) -> Floats:
        """Confidence limits, (k, 2): the values to which `test` gives a p-value of `alpha`."""
        alpha = check_fraction("alpha", alpha)
        spread, middle = np.sqrt(np.diag(self.cov)), scale.forward(self.centre(scale, theta))
        half = spread * stdtrit(self.df, 1 - alpha / 2)
        if self.cov_type == "subsampling" and self.errors is not None:
            least = half * (alpha * len(self.errors) < 1)  # rarer than the subsamples can show
            half = np.maximum(np.quantile(np.abs(self.errors), 1 - alpha, axis=0), least)
        if self.radial is not None:
            factor, df = hotelling(2, self.df)
            joint = spread * np.sqrt(fdtri(2, df, 1 - alpha) / factor)
            half = np.where(self.radial & (joint > np.abs(middle)), np.maximum(half, joint), half)
        return scale.backward(middle + np.array([-half, half])).T

    def test(self, scale: IntervalScale, theta: Floats, values: Floats) -> tuple[Floats, Floats]:
        """For each parameter, the t statistic and the p-value of its entry in `values`."""
        spread, centre = np.sqrt(np.diag(self.cov)), self.centre(scale, theta)
        gap = scale.gap(centre, values)
        with np.errstate(all="ignore"):
            t, radius = gap / spread, scale.forward(centre) / spread
        pvalues = 2 * stdtr(self.df, -np.abs(t))
        if self.cov_type == "subsampling" and self.errors is not None:
            sizes, above = np.sort(np.abs(self.errors.T)), np.linspace(1, 0, len(self.errors))
            shares = list(map(np.interp, np.abs(gap), sizes, [above] * len(gap)))
            pvalues = np.maximum(shares, np.minimum(pvalues, 1 / len(self.errors)))
        if self.radial is not None:
            factor, df = hotelling(2, self.df)
            joint = fdtrc(2, df, factor * np.maximum(t**2, radius**2))
            pvalues = np.where(self.radial, np.maximum(pvalues, joint), pvalues)
        return t, pvalues

    def propagate(
        self,
        function: Callable[[Floats], Any],
        scale: IntervalScale,
        theta: Floats,
        ends: tuple[float, float],
        alpha: float,
    ) -> tuple[Floats, Floats, Floats]:
        """The value, lower and upper limit of a function of theta that lies between `ends`.

        This is the delta method on a scale that keeps the limits between the ends. Differences
        span half a standard error, so that noise in the function (a quadrature) does not matter.
        They are shorter for nearly confounded parameters, whose large effects have to cancel.
        """
        alpha = check_fraction("alpha", alpha)
        value = np.asarray(function(theta), dtype=float)
        spread = np.sqrt(np.diag(self.cov))
        known = np.flatnonzero(np.isfinite(spread))
        if not len(known):
            return value, np.full_like(value, np.nan), np.full_like(value, np.nan)
        outer, centre = IntervalScale.between(*ends), self.centre(scale, theta)

        def at(point: Floats) -> Floats:
            values = np.ravel(value if point is theta else function(point)).astype(float)
            # Near an end the scale would blow rounding up, as in a sure event's 1 - 1e-9.
            is_same = np.isclose(values, value.ravel(), rtol=1e-7, atol=0)
            return outer.forward(np.where(is_same, value.ravel(), values))

        slopes, cov = [], self.cov[np.ix_(known, known)]
        with np.errstate(all="ignore"):
            correlation = np.nan_to_num(cov / spread[known] / spread[known, None])
            own = 1 / np.diag(
                np.linalg.pinv(correlation)
            )  # the share of a variance, given the rest
            for j, share in zip(known, np.fmin(16 * own, 0.25), strict=True):
                step = np.clip(share * spread[j], 1e-9, 1e300) * (np.arange(len(theta)) == j)
                points = scale.backward(scale.forward(centre) + np.array([step, -step]))
                span = np.subtract(*scale.forward(points)[:, j])
                slopes.append((at(points[0]) - at(points[1])) / max(span, 1e-300))
            variance = np.einsum("in,ij,jn->n", slopes, cov, slopes)
            half = np.sqrt(np.maximum(variance, 0)) * stdtrit(self.df, 1 - alpha / 2)
            middle = at(centre)
            lower, upper = (outer.backward(middle + s * half).reshape(value.shape) for s in (-1, 1))
        certain = np.isin(value, ends) & ~(half.reshape(value.shape) > 0)
        return value, np.where(certain, value, lower), np.where(certain, value, upper)


def hotelling(m: int, df: float) -> tuple[float, float]:
    """The factor that turns a Wald statistic of m restrictions into F, and F's second df.

    The covariance is itself estimated, with `df` degrees of freedom.
    """
    left = max(df - m + 1, 1)
    return left / (m * df), left
