"""The fitted distributions: the tail for each duration, and for single steps the ranks below it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from extremofit._core import Floats, Ints, listed
from extremofit.margins.record import Variable

# The last draws of a tail: the errors that no resampling of the years shows.
PRIOR, OWN_SHAPE, OWN_SCALE, PLACE_LEVEL, PLACE_SCALE, PLACE_SHAPE = range(-7, -1)  # one is spare
HALFWAY = -8  # from the estimate to the centre of its intervals, which trusts the prior less
OTHER_DRAWS = 8
_RAREST = 1e-13  # events a step
_KNOTS, _MONTHLY_KNOTS = 200, 48
_PIECE = 1 << 25  # values read at a time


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
        """The empirical return levels (sites, P) of the `adjusted` peaks; NaN beyond them."""
        ranks = self.due(np.asarray(rates))
        if self.is_gev:  # Weibull's plotting position
            ranks = ranks * (1 + 1 / np.maximum(self.exposure * self.rate, 1))[:, None]
        peaks = self.variable.to_data(-np.sort(-self.adjusted, axis=1))
        peaks = np.pad(peaks, [(0, 0), (1, 1)], constant_values=np.nan)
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


# The distribution of a single step. Probabilities are held as t = -log F, the inverse of a unit
# Fréchet value, which keeps its precision at both ends.


@dataclass(frozen=True, eq=False)
class Ranks:
    """The empirical distribution: F = rank / (n + 1), with mean ranks for ties, linear between."""

    values: Floats  # some of the sorted sample: always its ends, and both ends of a tie or none
    ranks: Floats  # theirs, from 1 to n

    @classmethod
    def of(cls, sample: Floats, knots: int | None = None) -> "Ranks | None":
        """Exact, or through about `knots` quantiles; None for a sample that is all missing."""
        ordered = np.sort(sample[~np.isnan(sample)]).astype(np.float64)
        if not (n := len(ordered)):
            return None
        chosen = ordered
        if knots is not None and n > knots:
            scores = np.linspace(-1, 1, knots) * special.ndtri(1 - 0.5 / n)
            chosen = ordered[(special.ndtr(scores) * n).astype(np.int64)]
        ends = np.union1d(ordered.searchsorted(chosen), ordered.searchsorted(chosen, "right") - 1)
        if knots is not None and ends[1:].size:  # the least wet value follows the last dry one
            ends = np.union1d(ends, min(ends[1] + 1, n - 1))
        return cls(ordered[ends], ends.astype(np.float64) + 1)

    def log_probability(self, x: Floats) -> Floats:
        """t = -log F(x). Values beyond the sample get the rank of its ends."""
        first, last = self.values.searchsorted(x, "left"), self.values.searchsorted(x, "right") - 1
        tied = (self.ranks.take(first, mode="clip") + self.ranks.take(last, mode="clip")) / 2
        rank = np.where(last >= first, tied, np.interp(x, self.values, self.ranks))
        return np.where(np.isnan(x), np.nan, -np.log(rank / (self.ranks[-1] + 1)))

    def quantile(self, t: Floats) -> Floats:
        """The value with F = exp(-t), which never leaves the sample's range."""
        n = self.ranks[-1]
        rank = np.exp(-t) * (n + 1)
        # Snapping undoes rounding, so that an observed value, a zero above all, returns exactly.
        rank = np.where(np.abs(rank - np.rint(rank)) < 1e-12 * n, np.rint(rank), rank)
        return np.where(np.isnan(t), np.nan, np.interp(rank, self.ranks, self.values))

    def share_above(self, threshold: float) -> float:
        """The number of values above the threshold, over n + 1."""
        below = np.floor(np.interp(threshold, self.values, self.ranks, left=0) + 1e-9)
        return float((self.ranks[-1] - below) / (self.ranks[-1] + 1))


@dataclass(frozen=True, eq=False)
class Bodies:
    """The ranks of each site, None if it has none: over the whole record, and in each month."""

    whole: list[Ranks | None]
    monthly: list[list[Ranks | None]] | None

    def to_dict(self) -> dict[str, Any]:
        """Ready for JSON."""

        def plain(each: list[Ranks | None]) -> list[Any]:
            return [r and [r.values.tolist(), r.ranks.astype(np.int64).tolist()] for r in each]

        return {"ranks": plain(self.whole), "monthly": self.monthly and [*map(plain, self.monthly)]}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Bodies":
        """The inverse of `to_dict`."""

        def built(each: list[Any]) -> list[Ranks | None]:
            return [None if r is None else Ranks(*np.array(r, np.float64)) for r in each]

        monthly = stored.get("monthly")
        return cls(built(stored["ranks"]), monthly and [*map(built, monthly)])


def fit_bodies(values: Any, on_scale: Callable[[Floats], Floats], months: Ints | None) -> Bodies:
    """Exact ranks without `months`; else some hundred quantiles, also by month if there are any."""
    values = values[None] if values.ndim == 1 else values
    has_months = months is not None and months.any()
    members = [np.flatnonzero(months == month) for month in range(12)] if has_months else []
    whole, monthly, width = [], [], max(_PIECE // math.prod(values.shape[1:]), 1)
    for first in range(0, len(values), width):
        piece = np.asarray(values[first : first + width])
        for site in np.ndindex(*piece.shape[:-1]):
            series = on_scale(piece[site].astype(np.float64))
            whole.append(Ranks.of(series, None if months is None else _KNOTS))
            monthly.append([Ranks.of(series[rows], _MONTHLY_KNOTS) for rows in members])
    return Bodies(whole, monthly if has_months else None)


@dataclass(frozen=True, eq=False)
class Distribution:
    """Ranks up to the `location`, and a generalised Pareto tail above it.

    Without ranks it is a GEV, and with a location of NaN it is the ranks alone.
    """

    body: Ranks | None
    location: float = np.nan
    scale: float = np.nan
    shape: float = np.nan

    def moved(self, params: Floats, by_factor: bool) -> "Distribution":
        """With another tail, and the body stretched or shifted to meet it."""
        body, (location, scale, shape) = self.body, params
        if body is not None and by_factor:
            body = Ranks(body.values * max(location / self.location, 1e-3), body.ranks)
        elif body is not None:
            body = Ranks(body.values + location - self.location, body.ranks)
        return Distribution(body, location, scale, shape)

    def log_probability(self, x: Floats) -> Floats:
        """t = -log F(x); 0 or inf beyond an end point."""
        ratio = relative_rate((x - self.location) / self.scale, self.shape)
        if self.body is None:
            return ratio
        t, in_tail = self.body.log_probability(x), x > self.location
        if in_tail.any() and (share := self.body.share_above(self.location)):
            t[in_tail] = -np.log1p(-share * ratio[in_tail])
        return t

    def quantile(self, t: Floats) -> Floats:
        """The value with F = exp(-t)."""
        if self.body is None:
            return np.asarray(self.location + self.scale * special.boxcox(1 / t, self.shape))
        x = self.body.quantile(t)
        if np.isnan(self.location):
            return x
        x, ratio = (
            np.minimum(x, self.location),
            self.body.share_above(self.location) / -np.expm1(-t),
        )
        x[ratio > 1] = self.location + self.scale * special.boxcox(ratio[ratio > 1], self.shape)
        return x


def mirrored(t: Floats) -> Floats:
    """-log(1 - F) from -log F, and the other way round."""
    return np.where(t < 1, -np.log(-np.expm1(-t)), -np.log1p(-np.exp(-t)))
