"""Threshold stability: the test that dependence weakens, and the choice of a threshold.

Both rest on the chi plot, which is the corrected extremogram against the threshold, averaged over
the shortest lags. For a max-stable process it is flat. They measure its fall from a threshold to
that with half as many exceedances, whose errors come from the same blocks and largely cancel.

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
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from extremofit._core import EXCEEDANCE, Bools, ExtremofitError, Floats, Ints, Work
from extremofit.data import Layout
from extremofit.estimation.hac import (
    count_projections,
    empirical_decorrelation,
    has_independent_blocks,
    influence,
    leverage,
    project,
)
from extremofit.estimation.hypothesis_tests import HypothesisTest
from extremofit.extremogram import (
    CHOICE_COLUMNS,
    MOST_OF_WET,
    PROFILE_COLUMNS,
    Counter,
    EmpiricalExtremogram,
    LevelChoice,
    LevelTable,
    require_counter,
)
from extremofit.families import at_level_of, gaussian_at, limit_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GRID_LAGS = 8
_PAIRS_PER_STATION = 3
_SLOWEST = 12  # cosines that are used however long the serial dependence

# At the higher threshold: in all the data, and at a site that has its own threshold.
_FEWEST_EXCEEDANCES = 20
_FEWEST_AT_A_SITE = 3
_FEWEST_DF = 4
_FEW_DF = 12
_UNTIED = 0.9  # with less of its nominal rate, a threshold lies among the zeros
_MOST_WIDENING = 2.0  # lower thresholds may belong to another regime, such as drizzle
_SIZE = 0.05  # of both one-sided tests
_LOWEST = 0.05  # below this quantile too few pairs have both ends under the threshold

# The corrected extremogram of a max-stable process is most precise near quantile 0.3.
_CANDIDATES = (0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.93, 0.95, 0.97, 0.98, 0.99, 0.995, 0.999)

_SIGNIFICANT, _CERTAIN = 0.002, 1e-6  # two-sided p-values
_SLIGHT, _SLIGHT_ERRORS = 0.04, 4.0  # a fall in chi, and in standard errors of chi
_USUAL = (0.95, 0.98)  # the range of quantiles to use when none is stable
_FLOOR = 1e-9  # the quantile that all values exceed but those tied at the minimum


@dataclass(frozen=True, eq=False)
class ChiProfile:
    """The mean corrected extremogram `chi`, with one entry for each threshold."""

    quantile: Floats
    rate: Floats
    exceedances: Floats
    chi: Floats
    projected: Floats  # (thresholds, df): the influence on chi, projected on slow cosines

    def select(self, index: Any) -> "ChiProfile":
        """Some of the thresholds."""
        return ChiProfile(*(array[index] for array in vars(self).values()))

    def columns(self) -> dict[str, Any]:
        """The columns of a table, with a 95% band."""
        half = stdtrit(self.projected.shape[1], 0.975) * standard_error(self.projected)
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
    def of(cls, emp: EmpiricalExtremogram, purpose: str, work: Work) -> "ChiPlot":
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
    def steps_down(self) -> int:
        """How many doublings of the rate to consult.

        One for each axis along which an event can grow, and one more where no site's own threshold
        limits how much of the record an event can take.
        """
        if has_independent_blocks(self.emp):
            return 0
        layout = self.counter.field.layout
        unlimited = self.emp.margins == "common" and layout.has_time and layout.n_space > 0
        return min(layout.n_space + layout.has_time, 3) + unlimited

    def can_compare(self, rate: Floats, exceedances: Floats) -> Bools:
        """Whether so few exceedances still make the higher threshold of a comparison."""
        rule, enough = self.counter.rule, exceedances >= _FEWEST_EXCEEDANCES
        if rule.margins == "local":
            n_seasons = len(rule.seasons.names) if rule.seasons else 1
            rows = self.counter.field.layout.n_rows / n_seasons
            enough &= rate >= (_FEWEST_AT_A_SITE - 0.01) / rows
        return enough & (self.df >= _FEWEST_DF)

    def profile(self, quantiles: Sequence[float], counter: Counter | None = None) -> ChiProfile:
        """The profile of the data, or of those that another `counter` counts."""
        counted = (counter or self.counter).count_levels(quantiles, self.work)
        chi, influences = map(np.array, zip(*map(_mean_chi, counted), strict=True))
        totals = [(emp.top_quantile, emp.top_exceedances, emp.n_observed) for emp in counted]
        quantile, above, observed = np.array(totals, dtype=float).T
        projected = np.full((len(chi), 1), np.nan)
        if self.df:
            projected = project(influences, self.emp, self.decorrelation, self.df)
            projected *= [leverage(emp, self.decorrelation, self.df)[:1] for emp in counted]
        return ChiProfile(quantile, above / np.maximum(observed, 1), above, chi, projected)

    def halved(self, quantiles: Sequence[float]) -> ChiProfile:
        """The profile when each half of the data has its own thresholds."""
        field = self.counter.field
        if field.layout.record is not None:
            return self.profile(quantiles, self.counter.with_halved_seasons())
        side = _one_side(field.layout)
        halves = (self.counter.of(np.where(half, field.values, np.nan)) for half in (side, ~side))
        a, b = (vars(self.profile(quantiles, half)).values() for half in halves)
        return ChiProfile(*((one + other) / 2 for one, other in zip(a, b, strict=True)))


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
class _Falls:
    """The fall above each tested threshold, NaN where the data cannot tell it.

    `profile` holds every threshold that was counted, in rising order.
    """

    fall: Floats
    error: Floats
    projected: Floats  # (thresholds, df): the projected influence on each fall, before any floor
    gaussian: Floats  # the falls of a Gaussian field that is as dependent at each threshold
    profile: ChiProfile

    def total(self, which: Bools) -> tuple[float, float, float, float]:
        """The sum of some falls: its t statistic, its size, its upper bound and a Gaussian field's.

        A test that does not reject has not shown stability. That takes an equivalence test: the
        upper bound must rule out a fall that matters. The reference is a Gaussian field with the
        same dependence, the mildest of the usual asymptotically independent models.
        """
        fall, df = float(self.fall[which].sum()), self.projected.shape[1]
        widening = self.error / np.maximum(standard_error(self.projected), 1e-300)
        error = standard_error((widening[which] @ self.projected[which])[None])[0]
        # In a short record the same few events drive every fall, more than its projections show.
        doubt = min(1.0, _FEW_DF / df)
        error = float(max((1 - doubt) * error + doubt * self.error[which].sum(), 1e-12))
        # A rise earns no credit: it may hide a fall at the highest thresholds.
        upper = max(fall, 0.0) + float(stdtrit(df, 1 - _SIZE)) * error
        return fall / error, fall, upper, float(self.gaussian[which].sum())


def _measure_falls(plot: ChiPlot, tested: Sequence[float], others: Sequence[float]) -> _Falls:
    """The falls above the `tested` quantiles, in two counts that take in the `others` as well."""
    halved = plot.halved(tested)
    higher = np.where(halved.rate > 0, 1 - halved.rate / 2, tested)
    quantiles = np.unique([*tested, *higher, *others])
    profile = plot.profile(quantiles.tolist())
    low, high = (profile.select(np.searchsorted(quantiles, part)) for part in (tested, higher))
    # The allowance for a short record may shrink a change, but neither widen nor reverse it.
    plain = low.chi - high.chi
    fall = np.clip(halved.chi - high.chi, np.minimum(plain, 0), np.maximum(plain, 0))
    projected = halved.projected - high.projected
    error = standard_error(projected)
    floor = _error_by_lower_thresholds(profile, low, high, plot.steps_down)
    error = np.where(fall > 0, np.clip(floor, error, _MOST_WIDENING * error), error)
    known = plot.can_compare(high.rate, high.exceedances) & (high.rate < 0.8 * low.rate)
    with np.errstate(all="ignore"):
        rho = gaussian_at(at_level_of(low.chi, low.rate)[0], low.rate, high.rate)
        gaussian = np.maximum(low.chi - limit_of(rho, high.rate), 0)
    return _Falls(np.where(known, fall, np.nan), error, projected, gaussian, profile)


def _error_by_lower_thresholds(
    profile: ChiProfile, low: ChiProfile, high: ChiProfile, steps: int
) -> Floats:
    """The largest error of a fall between lower thresholds, rescaled to that from low to high."""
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
    """About n times the variance of the fall between two thresholds, in n independent pairs.

    At the quantile q, with both = q**theta, the estimate of theta = 2 - chi has the influence value
    (1{both below} / both - theta (1{first below} + 1{second below}) / 2q) / log q.
    """
    q, theta = 1 - high.rate, 2 - np.clip(high.chi, 0, 0.99)
    both = q**theta
    variance = 1 / both - 1 - 2 * theta * (1 / q - 1) + theta**2 / 2 * (1 / q + both / q**2 - 2)
    return np.asarray(variance / _intensity(high) ** 2 * (1 - _intensity(high) / _intensity(low)))


@dataclass(frozen=True, repr=False)
class StabilityTest(HypothesisTest):
    """The outcome of a one-sided test that dependence weakens as the threshold rises.

    The statistic is the fall of the corrected extremogram, averaged over the shortest lags, from
    the threshold in use to that with an eighth as many exceedances, or as far as the data allow,
    over its standard error. The part of the fall that a short record explains is taken off.

    Attributes
    ----------
    verdict : {"weakening", "stable", "cannot tell"}
        "weakening" if the test rejects at 5%. "stable" if it does not, and `fall_upper` is below
        `fall_gaussian`. Otherwise the data are too few to tell.
    fall : float
        The fall of the corrected extremogram.
    fall_upper : float
        Its one-sided 95% upper bound: how large a fall could have gone unseen.
    fall_gaussian : float
        The fall of a Gaussian field with the same dependence, which falls slowly to zero.
    statistic, pvalue, name, null, distribution
        As for `HypothesisTest`.

    Examples
    --------
    A Gaussian series is asymptotically independent:

    >>> import numpy as np, extremofit as xf
    >>> series = np.convolve(np.random.default_rng(0).normal(size=50_000), np.ones(5))
    >>> xf.empirical_extremogram(series, [1, 2], quantile=0.9).stability().verdict
    'weakening'
    """

    _table: LevelTable
    # Unknown in what version 0.1 saved.
    fall: float = np.nan
    fall_upper: float = np.nan
    fall_gaussian: float = np.nan

    @property
    def verdict(self) -> Literal["stable", "weakening", "cannot tell"]:
        """What the data show: "weakening", "stable" or "cannot tell"."""
        if self.pvalue < _SIZE:
            return "weakening"
        return "stable" if self.fall_upper < self.fall_gaussian else "cannot tell"

    @property
    def table(self) -> pd.DataFrame:
        """The mean corrected extremogram `chi` by quantile, with a 95% band.

        The columns are rate, exceedances, chi, lower and upper.
        """
        return self._table.to_frame()

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the table: flat for a long record of a max-stable process.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default on a new figure.

        Returns
        -------
        Axes
            The axes drawn on.
        """
        from extremofit.reporting import stability

        return stability(self, ax)

    def __repr__(self) -> str:
        text = f"{super().__repr__()}\nVerdict: {self.verdict}"
        if np.isnan(self.fall):
            return text
        return (
            f"{text}\nFall of chi: {self.fall:.3f}, and at most {self.fall_upper:.3f}; "
            f"a Gaussian field's would be {self.fall_gaussian:.3f}"
        )


def stability_test(emp: EmpiricalExtremogram) -> StabilityTest:
    """Test whether the corrected extremogram falls above the highest threshold of `emp`."""
    plot = ChiPlot.of(emp, "the stability test", Work(n_jobs=None))
    quantile = emp.top_quantile
    assert quantile is not None
    if min(emp.A[1], emp.B[1]) < 0:
        raise ExtremofitError(
            f"the stability test is about high values, not the sets A={emp.A} and B={emp.B}; for "
            "low values use tail='lower'"
        )
    below = [quantile ** (2**step) for step in range(1, plot.steps_down + 1)]
    tested = [quantile, 1 - (1 - quantile) / 2, 1 - (1 - quantile) / 4]
    falls = _measure_falls(plot, tested, [q for q in below if q > _LOWEST])
    known = np.isfinite(falls.fall)
    if not known.any():
        raise _too_few(plot)
    (statistic, *total), profile = falls.total(known), falls.profile
    is_new = np.diff(profile.rate, append=0) < 0  # the highest of those that ties make equal
    shown = is_new & plot.can_compare(profile.rate, profile.exceedances)
    return StabilityTest(
        "Stability test",
        f"dependence does not weaken as the threshold rises above quantile {quantile:g}",
        statistic,
        float(stdtr(plot.df, -statistic)),
        f"t({plot.df}), one-sided",
        LevelTable.of(profile.select(shown).columns(), PROFILE_COLUMNS),
        *total,
    )


def _too_few(plot: ChiPlot) -> ExtremofitError:
    if plot.df < _FEWEST_DF:
        return ExtremofitError(
            f"the stability test needs at least {_FEWEST_DF + 1} rows or cells along the "
            "increasing axes; use a longer record, or name the axes that grow with increasing="
        )
    emp = plot.emp
    each = f", {_FEWEST_AT_A_SITE} at each site" if emp.margins == "local" else ""
    return ExtremofitError(
        f"the stability test needs a threshold with half of the {emp.top_exceedances:,} exceedances"
        f" of quantile {emp.top_quantile:g}, and at least {_FEWEST_EXCEEDANCES} in all{each}; these"
        " data are too few or too tied for that, so lower the quantile (unless all values below it"
        " are the same), or use a longer record"
    )


def choose_quantile(pilot: EmpiricalExtremogram, work: Work) -> LevelChoice:
    """Choose the lowest quantile above which the corrected extremogram is stable.

    `pilot` is the extremogram at any moderate quantile. Its data are counted twice more.
    """
    _require_tail_sets(pilot)
    plot = ChiPlot.of(pilot, "quantile='auto'", work)
    candidates = np.array(_CANDIDATES)
    # Exceedances come in whole numbers, so the higher threshold may have over half of the rate.
    most = 0.75 * (1 - candidates)
    comparable = plot.can_compare(most, most * (pilot.n_observed or 0))
    candidates = candidates[comparable | (candidates <= 0.5)]
    falls = _measure_falls(plot, candidates.tolist(), [_FLOOR])
    wet = float(falls.profile.rate[0])
    statistics, profile = falls.fall / np.maximum(falls.error, 1e-12), falls.profile
    tested = (1 - candidates <= MOST_OF_WET * wet) & np.isfinite(statistics)
    if tested.any():
        rows = profile.select(np.searchsorted(profile.quantile, candidates[tested]))
        fall = falls.fall[tested]
        pvalues = 2 * stdtr(plot.df, -np.abs(statistics[tested]))
        # Under long-range dependence the errors of falls are too small, and a small one is not
        # worth the noise of a higher threshold. The tolerance vanishes as the record grows.
        slight = np.abs(fall) < np.minimum(_SLIGHT, _SLIGHT_ERRORS * standard_error(rows.projected))
        doubts = np.where(slight, 1.0, pvalues)
        stable, quantile, reason = _lowest_stable(rows.quantile, fall, doubts)
        if stable.any():
            reason += _unseen_fall(falls, tested & (candidates >= quantile))
        if stable.all() and wet < 0.9:
            reason += f"; {1 - wet:.0%} of the values tie at the bottom, which rules out lower ones"
    else:
        rows, reason = _untested_quantile(plot, wet)
        quantile = float(rows.quantile[0])
        fall, pvalues, stable = np.array([np.nan]), np.array([np.nan]), np.array([False])
    chosen = rows.quantile == quantile
    verdicts = {"fall": fall, "pvalue": pvalues, "stable": stable, "chosen": chosen}
    return LevelChoice(quantile, LevelTable.of(rows.columns() | verdicts, CHOICE_COLUMNS), reason)


def _lowest_stable(quantiles: Floats, fall: Floats, pvalues: Floats) -> tuple[Bools, float, str]:
    """Which of the rising quantiles are stable, the one to use, and why."""
    rejections = np.flatnonzero(_rejections(quantiles, pvalues))
    first = int(rejections[-1]) + 1 if len(rejections) else 0
    stable = np.arange(len(quantiles)) >= first
    weakens = first > 0 and fall[first - 1] > 0
    if not stable.any() and not weakens:
        reason = "no threshold is stable, as dependence still strengthens at the highest one tested"
        return stable, float(quantiles[-1]), reason
    if _keeps_weakening(fall[stable], pvalues[stable], fall[first - 1] if weakens else None):
        # Going higher would add noise without ever ending the trend.
        lowest, highest = (int(np.abs(quantiles - usual).argmin()) for usual in _USUAL)
        index = min(max(first, lowest), highest)
        reason = (
            "no threshold is stable, as dependence keeps weakening while the threshold rises; "
            "this is a high one that leaves enough to count, and the fit describes it alone"
        )
        return np.zeros_like(stable), float(quantiles[index]), reason
    if first:
        trend = "weakening" if weakens else "strengthening"
        reason = (
            "the lowest threshold above which the corrected extremogram shows no change; at "
            f"{quantiles[first - 1]:g} dependence is still {trend} as the threshold rises"
        )
    elif len(quantiles) > 1:
        reason = f"the corrected extremogram shows no change from here to {quantiles[-1]:g}"
    else:
        reason = "the only threshold that these data can test, and it shows no change"
    return stable, float(quantiles[first]), reason


def _unseen_fall(falls: _Falls, passed: Bools) -> str:
    """The words for how large a fall could have gone unseen at the thresholds that `passed`."""
    upper, gaussian = np.array(falls.total(passed)[2:]) / passed.sum()
    bound = f"{upper:.3f} each time the exceedances are halved (a Gaussian field's: {gaussian:.3f})"
    if upper < gaussian:
        return f"; it is stable, as any fall is at most {bound}"
    return f"; but the data cannot tell whether it is stable, as it may fall by {bound}"


def _keeps_weakening(fall: Floats, pvalues: Floats, at_rejection: float | None) -> bool:
    """Whether a trend goes on through the quantiles that passed, where tests have little power."""
    if at_rejection is not None and (len(fall) < 2 or np.median(fall) > at_rejection / 2):
        return True
    return len(fall) > 2 and bool(np.mean((fall > 0) & (pvalues < 0.2)) >= 2 / 3)


def _rejections(quantiles: Floats, pvalues: Floats) -> Bools:
    """Where the corrected extremogram clearly changes.

    A false rejection costs all the thresholds below it. A real change seldom begins at once, so a
    mild rejection must be confirmed at twice the rate, whose test rests on other exceedances.
    """
    second = np.searchsorted(quantiles, 1 - 2 * (1 - quantiles) + 1e-9) - 1
    confirmed = (second < 0) | (pvalues[second] < 0.05)
    return np.asarray((pvalues < _CERTAIN) | ((pvalues < _SIGNIFICANT) & confirmed))


def _untested_quantile(plot: ChiPlot, wet: float) -> tuple[ChiProfile, str]:
    """A quantile for data that allow no comparison; `wet` is the share above the minimum."""
    reason = "the data are too few or too tied to compare thresholds, so this one is untested: "
    if not 0 < wet < 0.75:
        choices = {0.5: "it is the median"}
    else:
        choices = {1 - float(f"{wet / 2:.1g}"): "half of the values above the minimum pass it"}
    choices.setdefault(float(f"{(1 - wet) / 2:.1g}") or _FLOOR, "all values but the least pass it")
    rows = plot.profile(list(choices))
    index = int(np.argmax(rows.rate > 0))
    return rows.select([index]), reason + list(choices.values())[index]


def _require_tail_sets(pilot: EmpiricalExtremogram) -> None:
    """Other sets would extend below the stable thresholds, or rest on the margins' shape there."""
    if pilot.A == pilot.B == EXCEEDANCE:
        return
    if pilot.margins == "common" or min(pilot.A[0], pilot.B[0]) < 1:
        raise ExtremofitError(
            f"quantile='auto' tests only the ranks of values above the threshold, which does not "
            f"cover A={pilot.A} and B={pilot.B} with {pilot.margins} margins; give a quantile, or "
            "use local margins and sets from 1 up"
        )
