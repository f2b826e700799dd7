"""The chi plot: the corrected extremogram against the threshold, averaged over the shortest lags.

For a max-stable process it is flat. The choice of a threshold and the stability test both measure
its fall from a threshold to that with half as many exceedances. The errors at both come from the
same blocks, and so cancel in good part.

Two things make it fall in a finite record of a max-stable process too, and both are allowed for.

An estimated threshold fixes the number of exceedances, which cuts into clusters, and the more so
the fewer they are. So the lower quantile is also counted with thresholds for each half of the
data. Each threshold then has as many exceedances as at the higher quantile, and as much bias.

The largest events make most of the variance, and a record that happens to lack them shows both a
fall and a small standard error. Lower thresholds see the same events larger, and more of them, so
their standard errors, rescaled, serve as a floor for that of a fall.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from scipy.special import stdtrit

from extremofit._core import EXCEEDANCE, SERIAL, Bools, ExtremofitError, Floats, Ints, Work
from extremofit.data import Layout
from extremofit.estimation.hac import (
    count_projections,
    empirical_decorrelation,
    has_independent_blocks,
    influence,
    leverage,
    project,
)
from extremofit.extremogram import Counter, EmpiricalExtremogram, require_counter
from extremofit.families import at_level_of, gaussian_at, limit_of

_GRID_LAGS = 8
_PAIRS_PER_STATION = 3
_SLOWEST = 12  # cosines that are used however long the serial dependence

# At the higher level: in all the data, and at a site that has its own threshold.
FEWEST_EXCEEDANCES = 20
FEWEST_AT_A_SITE = 3
FEWEST_DF = 4
_FEW_DF = 12
_UNTIED = 0.9  # with less of its nominal rate, a level lies among the zeros
_MOST_WIDENING = 2.0  # lower levels may belong to another regime, such as drizzle

Verdict: TypeAlias = Literal["stable", "weakening", "cannot tell"]
SIZE = 0.05  # of both one-sided tests


@dataclass(frozen=True, eq=False)
class ChiProfile:
    """The mean corrected extremogram `chi`, with one entry for each level."""

    quantile: Floats
    rate: Floats
    exceedances: Floats
    chi: Floats
    projected: Floats  # (levels, df): the influence on chi, projected on slow cosines

    @property
    def df(self) -> int:
        """The degrees of freedom of any standard error that is taken from `projected`."""
        return int(self.projected.shape[1])

    def select(self, index: Any) -> "ChiProfile":
        """Some of the levels."""
        return ChiProfile(*(array[index] for array in vars(self).values()))

    def columns(self) -> dict[str, Any]:
        """The columns of a table, with a 95% band."""
        half = stdtrit(self.df, 0.975) * standard_error(self.projected)
        return {
            "quantile": self.quantile,
            "rate": self.rate,
            "exceedances": self.exceedances.astype(np.int64),
            "chi": self.chi,
            "lower": self.chi - half,
            "upper": np.minimum(self.chi + half, 1),
        }


def standard_error(projected: Floats) -> Floats:
    """The standard error behind a row of `ChiProfile.projected`, or behind a difference of rows."""
    return np.asarray(np.sqrt((projected**2).mean(axis=-1)))


@dataclass(frozen=True, eq=False)
class ChiPlot:
    """Counts the mean corrected extremogram of the shortest lags, at any quantile."""

    emp: EmpiricalExtremogram
    counter: Counter
    decorrelation: Floats
    df: int
    work: Work

    @classmethod
    def of(cls, emp: EmpiricalExtremogram, purpose: str, work: Work = SERIAL) -> "ChiPlot":
        """The plot for the data behind `emp`. `purpose` names the caller in errors."""
        raw, counter = emp.parts[-1], require_counter(emp.counter, purpose)
        decorrelation = empirical_decorrelation(raw)
        df = count_projections(raw, decorrelation, least=_SLOWEST)
        if len(counter.field.layout.increasing) > 1:
            df = min(df, _SLOWEST)  # dependence along each axis misses advection across them
        shortest = _shortest_lags(raw)
        if not len(shortest):
            raise ExtremofitError(f"{purpose} needs a lag other than zero that has pairs; add one")
        rule = replace(counter.rule, normalize="pairs", A=EXCEEDANCE, B=EXCEEDANCE)
        counter = replace(counter.select(shortest), rule=rule)
        return cls(raw.select(shortest), counter, decorrelation, df, work)

    @property
    def layout(self) -> Layout:
        return self.counter.field.layout

    @property
    def rows_per_threshold(self) -> float:
        """The rows from which a site's own threshold is taken; infinite for common margins."""
        rule = self.counter.rule
        if rule.margins == "common":
            return np.inf
        return self.layout.n_rows / (1 if rule.seasons is None else len(rule.seasons.names))

    def whole(self, quantiles: Sequence[float]) -> ChiProfile:
        """The profile of the data."""
        return self._profile(self.counter.count_levels(quantiles, self.work))

    def halved(self, quantiles: Sequence[float]) -> ChiProfile:
        """The profile when each half of the data has its own thresholds."""
        if self.layout.record is not None:
            return self._profile(
                self.counter.with_halved_seasons().count_levels(quantiles, self.work)
            )
        values, side = self.counter.field.values, _one_side(self.layout)
        a, b = (
            self._profile(
                self.counter.of(np.where(half, values, np.nan)).count_levels(quantiles, self.work)
            )
            for half in (side, ~side)
        )
        rate, chi, projected = (
            (a.rate + b.rate) / 2,
            (a.chi + b.chi) / 2,
            (a.projected + b.projected) / 2,
        )
        return ChiProfile(a.quantile, rate, a.exceedances + b.exceedances, chi, projected)

    def _profile(self, counted: list[EmpiricalExtremogram]) -> ChiProfile:
        chi, influences = map(np.array, zip(*map(_mean_chi, counted), strict=True))
        quantile, above, observed = np.array(
            [(emp.top_quantile, emp.top_exceedances, emp.n_observed) for emp in counted],
            dtype=float,
        ).T
        projected = np.full((len(chi), 1), np.nan)
        if self.df:
            projected = project(
                influences, self.emp.counts_for("an error"), self.decorrelation, self.df
            )
            projected *= [leverage(level, self.decorrelation, self.df)[:1] for level in counted]
        return ChiProfile(quantile, above / np.maximum(observed, 1), above, chi, projected)


def _shortest_lags(raw: EmpiricalExtremogram) -> Ints:
    """The indices of the shortest lags. Lags picked for high values would seem to weaken."""
    assert raw.pairs is not None and raw.layout is not None
    if raw.lags is not None:
        length, number = (raw.lags.astype(float) ** 2).sum(axis=1), _GRID_LAGS
        order = np.argsort(length, kind="stable")
    else:
        length = (raw.offsets**2).sum(axis=1)
        number = _GRID_LAGS if raw.ends is None else _PAIRS_PER_STATION * raw.layout.site_shape[0]
        order = np.lexsort((length, raw.offsets[:, -1] * raw.has_time))
    return np.asarray(order[((length > 0) & (raw.pairs > 0))[order]][:number])


def _one_side(layout: Layout) -> Bools:
    """Half of a purely spatial field, cut across its longest side, shaped like its values."""
    if layout.positions is None:
        place: Any = np.indices(layout.site_shape, sparse=True)[np.argmax(layout.site_shape)]
    else:
        place = layout.positions[:, np.ptp(layout.positions, axis=0).argmax()]
    return np.asarray(place < np.median(place))[..., None]


def _mean_chi(emp: EmpiricalExtremogram) -> tuple[float, Floats]:
    """The exact correction, averaged over the lags, and each block's influence on it."""
    assert emp.rate is not None and emp.pairs is not None
    p = emp.rate
    with np.errstate(all="ignore"):
        # In a short record no pair may lie below the threshold; half a pair keeps the log finite.
        chi = limit_of(emp.values, p, floor=0.5 / emp.pairs)
        slope = 1 / at_level_of(chi, p)[1]
        known = np.isfinite(chi)
        weights = known * emp.pairs / (known * emp.pairs).sum()
        mean = float(weights @ np.where(known, chi, 0))
        return mean, np.tensordot(np.where(known, weights * slope, 0), influence(emp), 1)


@dataclass(frozen=True, eq=False)
class Declines:
    """The fall above each tested level, NaN where the data cannot tell it.

    `profile` holds every level that was counted, in rising order.
    """

    fall: Floats
    error: Floats
    projected: Floats  # (levels, df): the projected influence on each fall, before any floor
    gaussian: Floats  # the falls of a Gaussian field that is as dependent at each tested level
    profile: ChiProfile

    @property
    def statistic(self) -> Floats:
        """The fall over its standard error."""
        return self.fall / np.maximum(self.error, 1e-12)

    def total(self, which: Bools) -> tuple[float, float]:
        """The sum of some of the falls, and its standard error."""
        widening = self.error / np.maximum(standard_error(self.projected), 1e-300)
        error = standard_error((widening[which] @ self.projected[which])[None])[0]
        # In a short record the same few events drive every fall, more than its projections show.
        doubt = min(1.0, _FEW_DF / self.profile.df)
        error = (1 - doubt) * error + doubt * self.error[which].sum()
        return float(self.fall[which].sum()), float(max(error, 1e-12))


def measure_declines(plot: ChiPlot, tested: Sequence[float], others: Sequence[float]) -> Declines:
    """The falls above the `tested` quantiles, in two counts that take in the `others` as well."""
    halved = plot.halved(tested)
    higher = np.where(halved.rate > 0, 1 - halved.rate / 2, tested)
    levels = np.unique([*tested, *higher, *others])
    profile = plot.whole(levels.tolist())
    low, high = (profile.select(np.searchsorted(levels, part)) for part in (tested, higher))
    # The allowance for a short record may shrink a change, but neither widen nor reverse it.
    plain = low.chi - high.chi
    fall = np.clip(halved.chi - high.chi, np.minimum(plain, 0), np.maximum(plain, 0))
    projected = halved.projected - high.projected
    error = standard_error(projected)
    floor = _error_by_lower_levels(profile, low, high, steps_down(plot))
    error = np.where(fall > 0, np.clip(floor, error, _MOST_WIDENING * error), error)
    known = can_compare(plot, high.rate, high.exceedances) & (high.rate < 0.8 * low.rate)
    return Declines(
        np.where(known, fall, np.nan), error, projected, _gaussian_fall(low, high), profile
    )


def _gaussian_fall(low: ChiProfile, high: ChiProfile) -> Floats:
    """How far chi would fall from the low levels to the high ones if the data were Gaussian."""
    with np.errstate(all="ignore"):
        rho = gaussian_at(at_level_of(low.chi, low.rate)[0], low.rate, high.rate)
        return np.maximum(low.chi - limit_of(rho, high.rate), 0)


def can_compare(plot: ChiPlot, rate: Floats, exceedances: Floats) -> Bools:
    """Whether so few exceedances still make the higher level of a comparison."""
    enough = (exceedances >= FEWEST_EXCEEDANCES) & (plot.df >= FEWEST_DF)
    return np.asarray(enough & (rate >= (FEWEST_AT_A_SITE - 0.01) / plot.rows_per_threshold))


def steps_down(plot: ChiPlot) -> int:
    """How many doublings of the rate to consult.

    One for each axis along which an event can grow, and one more where no site's own threshold
    limits how much of the record an event can take.
    """
    if has_independent_blocks(plot.emp):
        return 0
    layout = plot.layout
    unlimited = plot.emp.margins == "common" and layout.has_time and layout.n_space > 0
    return min(layout.n_space + layout.has_time, 3) + unlimited


def _error_by_lower_levels(
    profile: ChiProfile, low: ChiProfile, high: ChiProfile, steps: int
) -> Floats:
    """The largest error of a fall between lower levels, on the scale of that from low to high."""
    floor = np.zeros(len(low.chi))
    with np.errstate(all="ignore"):
        log_intensity = np.nan_to_num(np.log2(_intensity(profile)), neginf=-99)
        start, upper = np.log2(_intensity(low)), low
        for step in range(1, steps + 1):
            lower = profile.select(np.abs(log_intensity - start[:, None] - step).argmin(axis=1))
            scale = np.sqrt(_pair_variance(low, high) / _pair_variance(lower, upper))
            error = scale * standard_error(lower.projected - upper.projected)
            apart = _intensity(lower) > 1.4 * _intensity(upper)
            untied = lower.rate > _UNTIED * (1 - lower.quantile)
            floor, upper = np.fmax(floor, np.where(apart & untied, error, 0)), lower
    return floor


def _intensity(profile: ChiProfile) -> Floats:
    """The mean number of spectral functions that exceed the threshold at one place and time."""
    return -np.log1p(-profile.rate)


def _pair_variance(low: ChiProfile, high: ChiProfile) -> Floats:
    """About n times the variance of the fall between two levels, in n independent pairs.

    At level q, with both = q**theta, the estimate of theta = 2 - chi has the influence value
    (1{both below} / both - theta (1{first below} + 1{second below}) / 2q) / log q.
    """
    q, theta = 1 - high.rate, 2 - np.clip(high.chi, 0, 0.99)
    both = q**theta
    variance = 1 / both - 1 - 2 * theta * (1 / q - 1) + theta**2 / 2 * (1 / q + both / q**2 - 2)
    return np.asarray(variance / _intensity(high) ** 2 * (1 - _intensity(high) / _intensity(low)))


class Fall(NamedTuple):
    """A fall of chi, its upper confidence bound, and the fall of a Gaussian field.

    A test that does not reject has not shown stability. That takes an equivalence test: the upper
    bound must rule out a fall that matters. The reference is a Gaussian field with the same
    dependence, the mildest of the usual asymptotically independent models.
    """

    fall: float
    fall_upper: float
    fall_gaussian: float

    @classmethod
    def summed(cls, declines: Declines, which: Bools) -> "Fall":
        """The sum of some of the falls."""
        fall, error = declines.total(which)
        # A rise earns no credit: it may hide a fall at the highest levels.
        upper = max(fall, 0.0) + float(stdtrit(declines.profile.df, 1 - SIZE)) * error
        return cls(fall, upper, float(np.sum(declines.gaussian[which])))

    @property
    def is_ruled_out(self) -> bool:
        """Whether the data exclude a fall as large as a Gaussian field's."""
        return self.fall_upper < self.fall_gaussian
