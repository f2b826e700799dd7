"""The sampling error of an estimate, in the one form that every covariance type produces.

Errors are held on a scale on which intervals are symmetric and stay inside the domain.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import expit, stdtrit

from extremofit._core import Bools, Floats, Note, Option, check_fraction
from extremofit.families import Process


@dataclass(frozen=True, eq=False)
class IntervalScale:
    """A logarithm for each open end of a domain, so log or logit. Closed ends cut the interval."""

    low: Floats
    high: Floats
    open_low: Bools
    open_high: Bools

    @classmethod
    def between(cls, low: float, high: float) -> "IntervalScale":
        """The scale of a single quantity that lies strictly between two ends."""
        ends = np.array([low], dtype=float), np.array([high], dtype=float)
        return cls(*ends, np.isfinite(ends[0]), np.isfinite(ends[1]))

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

    def _distances(self, theta: Floats) -> Sequence[Floats]:
        return (
            np.where(self.open_low, np.maximum(theta - self.low, 1e-300), 1.0),
            np.where(self.open_high, np.maximum(self.high - theta, 1e-300), 1.0),
        )


@lru_cache(maxsize=128)
def scale_of(process: Process) -> IntervalScale:
    """The interval scale of a process's parameters."""
    domains = list(process.domains.values())
    return IntervalScale(
        np.array([d.low for d in domains], dtype=float),
        np.array([d.high for d in domains], dtype=float),
        np.array([np.isfinite(d.low) and not d.low_closed for d in domains], dtype=bool),
        np.array([np.isfinite(d.high) and not d.high_closed for d in domains], dtype=bool),
    )


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Errors on the interval scale (see `IntervalScale`).

    Intervals are centred on the estimate less `bias`, and use t quantiles with `df` degrees of
    freedom. Subsampling takes its quantiles from `errors`, the resampled errors (m, k).
    `j_statistics` are the bootstrap's goodness-of-fit statistics. `caution` is a warning, if any.
    An `automatic` sandwich, that of ``cov_type="auto"``, allows for local thresholds.
    """

    cov_type: str | None
    description: str
    cov: Floats
    df: float = np.inf
    bias: Floats | None = None
    errors: Floats | None = None
    j_statistics: Floats | None = None
    options: dict[str, Any] = field(default_factory=dict)
    caution: Note | None = None
    automatic: bool = False

    @classmethod
    def unknown(cls, n_params: int, why: str, **options: Option) -> "Uncertainty":
        """No errors. `why` is the template of a note."""
        description = Note("no-errors", "remark", f"none ({why})", **options)
        return cls(None, description, np.full((n_params, n_params), np.nan))

    def without(self, lost: Bools) -> "Uncertainty":
        """Blank the errors of parameters that the fit could not identify."""
        return replace(self, cov=np.where(lost | lost[:, None], np.nan, self.cov))

    def centre(self, scale: IntervalScale, theta: Floats) -> Floats:
        return scale.forward(theta) - (0.0 if self.bias is None else self.bias)

    def limits(self, scale: IntervalScale, theta: Floats, alpha: float) -> Floats:
        """Confidence limits, (k, 2)."""
        alpha = check_fraction("alpha", alpha)
        spread = np.sqrt(np.diag(self.cov))
        half = spread * stdtrit(self.df, 1 - alpha / 2)
        if self.cov_type == "subsampling" and self.errors is not None:
            half = np.quantile(np.abs(self.errors), 1 - alpha, axis=0)
            half[np.isnan(spread)] = np.nan
        return scale.backward(self.centre(scale, theta) + np.array([-half, half])).T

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
        """
        alpha = check_fraction("alpha", alpha)
        value = np.asarray(function(theta), dtype=float)
        spread = np.sqrt(np.diag(self.cov))
        known = np.flatnonzero(np.isfinite(spread))
        if not len(known):
            return value, np.full_like(value, np.nan), np.full_like(value, np.nan)
        outer, centre = IntervalScale.between(*ends), self.centre(scale, theta)

        def at(point: Floats) -> Floats:
            values = np.ravel(function(point)).astype(float)
            # Near an end the scale would blow rounding up, as in a sure event's 1 - 1e-9.
            is_same = np.isclose(values, value.ravel(), rtol=1e-7, atol=0)
            return outer.forward(np.where(is_same, value.ravel(), values))

        slopes = []
        with np.errstate(all="ignore"):
            for j in known:
                step = np.clip(spread[j] / 4, 1e-9, 1e300) * (np.arange(len(theta)) == j)
                points = scale.backward(np.array([centre + step, centre - step]))
                span = np.subtract(*scale.forward(points)[:, j])
                slopes.append((at(points[0]) - at(points[1])) / max(span, 1e-300))
            variance = np.einsum("in,ij,jn->n", slopes, self.cov[np.ix_(known, known)], slopes)
            half = np.sqrt(np.maximum(variance, 0)) * stdtrit(self.df, 1 - alpha / 2)
            middle = at(theta if self.bias is None else scale.backward(centre))
            lower, upper = (outer.backward(middle + s * half).reshape(value.shape) for s in (-1, 1))
        certain = np.isin(value, ends) & ~(half.reshape(value.shape) > 0)
        return value, np.where(certain, value, lower), np.where(certain, value, upper)
