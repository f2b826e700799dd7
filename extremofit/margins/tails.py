"""The fitted tail of some sites for one duration: return levels, their inverse and their errors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from extremofit._core import Floats, listed
from extremofit.margins.record import Variable

# The last draws of a tail: the errors that no resampling of the years shows.
PRIOR, OWN_SHAPE, OWN_SCALE, PLACE_LEVEL, PLACE_SCALE, PLACE_SHAPE, FACTOR = range(-7, 0)
HALFWAY = -8  # from the estimate to the centre of its intervals, which trusts the prior less
OTHER_DRAWS = 8
_RAREST = 1e-13  # events a step


@dataclass(frozen=True, eq=False)
class Tail:
    """Events above y come `rate` (1 + shape (y - location) / scale)^(-1 / shape) times a step.

    For peaks that is a generalised Pareto tail above the threshold `location`; for block maxima it
    is minus the logarithm of a GEV. y is on the tail's scale of the `variable`.

    The parameters come as draws. Draw 0 is the estimate. Each other one is off by one independent
    error, so the variance of any figure is the sum of its squared changes. First comes a draw for
    each block of the record, from the influence of that block at all sites at once, which allows
    for shared storms.
    """

    variable: Variable
    params: Floats  # (3, draws, sites): location, scale and shape; NaN where there is no fit
    rate: Floats  # (sites,)
    slope: Floats  # (draws,): the trend, as `Variable.moved` takes it, for a unit of the covariate
    is_gev: bool
    exposure: Floats  # (sites,): the steps observed
    values: Floats  # (sites, K): the observed peaks or maxima that were fitted, padded with NaN
    adjusted: Floats  # the same, moved along the trend to the end of the record
    maxima: Floats  # (sites, years): the annual maxima, moved likewise
    regional_shape: Floats | None = None  # (draws, sites), before any prior; it is not saved

    @classmethod
    def unobserved(
        cls, variable: Variable, params: Floats, rate: Floats, slope: Floats, is_gev: bool
    ) -> "Tail":
        """The tail of places that have no record."""
        none = np.zeros((len(rate), 0))
        return cls(variable, params, rate, slope, is_gev, np.zeros(len(rate)), none, none, none)

    def to_dict(self) -> dict[str, Any]:
        """Ready for JSON."""
        names = ["params", "rate", "slope", "exposure", "values", "maxima"]
        names += ["adjusted"] if self.slope.any() else []
        return {name: listed(getattr(self, name)) for name in names}

    @classmethod
    def from_dict(cls, stored: dict[str, Any], variable: Variable, is_gev: bool) -> "Tail":
        """The inverse of `to_dict`. It needs only the rates and one draw of the parameters."""
        arrays: dict[str, Any] = {
            name: np.array(a, np.float64) for name, a in stored.items() if name != "steps"
        }
        params, rate = arrays.pop("params"), arrays.pop("rate")
        if params.ndim != 3 or params.shape[::2] != (3, len(rate)):
            raise ValueError("the parameters do not fit the sites")
        tail = replace(
            cls.unobserved(variable, params, rate, np.zeros(params.shape[1]), is_gev), **arrays
        )
        return tail if "adjusted" in arrays else replace(tail, adjusted=tail.values)

    @property
    def peaks(self) -> Floats:
        """The observed peaks (sites, K) in the data's units, the most extreme first."""
        return self.variable.to_data(-np.sort(-self.values, axis=1))

    def select(self, sites: Any) -> "Tail":
        """The tail of some of the sites."""
        names = ("rate", "exposure", "values", "adjusted", "maxima")
        chosen = {name: getattr(self, name)[sites] for name in names}
        if self.regional_shape is not None:
            chosen["regional_shape"] = self.regional_shape[:, sites]
        return replace(self, params=self.params[:, :, sites], **chosen)

    def at_rate(self, rate: Any) -> "Tail":
        """The same tail, with the location moved to the value that has this rate."""
        location, scale, shape = self.params
        ratio = self.rate / rate
        params = [location + scale * special.boxcox(ratio, shape), scale * ratio**shape, shape]
        return replace(self, params=np.array(params), rate=np.broadcast_to(rate, ratio.shape))

    def moved(self, change: Any) -> "Tail":
        """After a change, as `Variable.moved` takes it, that broadcasts to (draws, sites)."""
        location, scale, shape = self.params
        if self.variable.is_relative:
            scale = scale * np.exp(change)
        return replace(self, params=np.array([self.variable.moved(location, change), scale, shape]))

    def scaled(self, factor: Any, se: Any = 0.0) -> "Tail":
        """With all return levels times a factor, which has the relative standard error `se`."""
        factors = factor * np.ones(self.params.shape[1:])
        if len(factors) > 1:
            factors[FACTOR] *= np.exp(se)
        if self.variable.is_logged:
            return self.moved(-np.log(factors))
        return replace(self, params=self.params * np.array([factors, factors, factors**0]))

    def levels(self, rates: Any) -> Floats:
        """Each draw (draws, sites, P) of the return levels at rates a step, in the data's units."""
        return self.variable.to_data(self._levels(self.params[..., None], rates))

    def interval(self, rates: Any, alpha: float) -> Floats:
        """The estimates, and the lower and upper confidence limits: (3, sites, P).

        A limit is the return level at the point of the parameters' confidence ellipsoid towards
        which it changes fastest. So it has the skew of a profile likelihood's.
        """
        location, scale, shape = self.params
        errors = np.array([location, np.log(scale), shape])
        centre = errors[:, 0, :, None]
        errors = errors[:, 1:] - errors[:, :1]
        covariance = np.einsum("irs,jrs->ijs", errors, errors)
        blocks, ratio = errors.shape[1] - OTHER_DRAWS, self.rate[:, None] / rates
        estimate = centre + np.zeros_like(ratio)
        if blocks > 1:
            centre = centre + 2 * errors[:, HALFWAY, :, None]
        growth = special.boxcox(ratio, centre[2])
        bend = (special.boxcox(ratio, centre[2] + 1e-5) - growth) / 1e-5
        gradient = np.array([np.ones_like(growth) / np.exp(centre[1]), growth, bend])
        step = np.einsum("ijs,jsp->isp", covariance, gradient)
        step /= np.sqrt((step * gradient).sum(axis=0)) + 1e-300
        t = special.stdtrit(blocks - 1, 1 - alpha / 2) if blocks > 1 else np.nan
        points = [estimate, centre - t * step, centre + t * step]
        found = [self._levels([p[0], np.exp(p[1]), p[2]], rates) for p in points]
        found = [found[0], np.minimum(*found[:2]), np.maximum(*found[::2])]
        return self.variable.to_data(np.array(found)[[0, self.variable.sign, -self.variable.sign]])

    def rate_interval(self, values: Floats, alpha: float) -> Floats:
        """The rates a step of values (sites, P): the estimates, the lower and the upper limits."""
        return invert(lambda rates: self.interval(rates, alpha), values, self.variable.sign)

    def due(self, rates: Any) -> Floats:
        """The expected number of a site's peaks or maxima above the return levels."""
        exposure, rate = self.exposure[:, None], self.rate[:, None]
        return np.asarray(exposure * (-rate * np.expm1(-rates / rate) if self.is_gev else rates))

    def rates(self, values: Floats) -> Floats:
        """The estimated rates a step of values (sites, K) on the tail's scale."""
        location, scale, shape = self.params[:, 0, :, None]
        return np.asarray(self.rate[:, None] * relative_rate((values - location) / scale, shape))

    def record_periods(self) -> Floats:
        """The return period in steps of each site's most extreme event."""
        top = np.fmax.reduce(self.adjusted, axis=1, initial=np.nan)
        with np.errstate(divide="ignore"):
            return 1 / self.rates(top[:, None])[:, 0]

    def observed(self, rates: Any) -> Floats:
        """The empirical return levels (sites, P), from the ranks; NaN beyond the peaks."""
        ranks = self.due(np.asarray(rates))
        if self.is_gev:  # Weibull's plotting position
            ranks = ranks * (1 + 1 / np.maximum(self.exposure * self.rate, 1))[:, None]
        peaks = np.pad(self.peaks, [(0, 0), (1, 1)], constant_values=np.nan)
        ranks = np.nan_to_num(ranks).round(9).clip(0, peaks.shape[1] - 1)
        above, below = (
            np.take_along_axis(peaks, side(ranks).astype(np.int64), 1)
            for side in (np.floor, np.ceil)
        )
        return np.asarray(above + (below - above) * (ranks % 1))

    def _levels(self, params: Any, rates: Any) -> Floats:
        location, scale, shape = params
        return np.asarray(location + scale * special.boxcox(self.rate[:, None] / rates, shape))


def relative_rate(reduced: Floats, shape: Any) -> Floats:
    """(1 + shape reduced)^(-1 / shape), continued beyond an end point by its limit there."""
    beyond = np.where(shape > 0, np.inf, 0.0)
    with np.errstate(divide="ignore"):
        return np.where(shape * reduced <= -1, beyond, 1 / special.inv_boxcox(reduced, shape))


def invert(interval: Callable[[Floats], Floats], values: Floats, sign: int) -> Floats:
    """The rates at which curves like `Tail.interval` reach values (sites, P), by bisection.

    They are the estimates, the lower and the upper limits; 0 beyond the end of a curve.
    """
    found = []
    for curve in (0, sign, -sign):
        low, high = np.full(values.shape, np.log(_RAREST)), np.zeros(values.shape)
        for _ in range(32):
            middle = (low + high) / 2
            gap = sign * (interval(np.exp(middle))[curve] - values)
            low, high = np.where(gap > 0, middle, low), np.where(gap > 0, high, middle)
        rates = np.where(low > np.log(_RAREST), np.exp(middle), 0.0)
        found.append(np.where(np.isnan(gap), np.nan, rates))
    return np.array(found)


def consistent_levels(levels: dict[int, Floats], variable: Variable) -> dict[int, Floats]:
    """Make return levels, by the steps of their duration, agree with those of shorter ones.

    No mean is more extreme than those of its parts, and no total of a positive quantity is less.
    """
    found: dict[int, Floats] = {}
    for steps in sorted(levels):
        own = levels[steps]
        for shorter, bound in found.items():
            if not steps % shorter:
                own = np.where(variable.sign * own > variable.sign * bound, bound, own)
        for shorter, bound in found.items():
            if variable.is_positive:
                own = np.where(own < (least := bound * shorter / steps), least, own)
        found[steps] = own
    return found
