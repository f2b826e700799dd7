"""The distribution of a single step at one site: its ranks, joined to the fitted tail.

Probabilities are held as t = -log F, the inverse of a unit Fréchet value, which keeps its
precision at both ends.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from extremofit._core import Floats, Ints
from extremofit.margins.tails import relative_rate

_KNOTS, _MONTHLY_KNOTS = 200, 48
_PIECE = 1 << 25  # values read at a time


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
