"""Threshold stability: the test that dependence weakens, and the choice of a threshold."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import stdtr

from extremofit._core import EXCEEDANCE, Bools, ExtremofitError, Floats, Work, listed
from extremofit.estimation.chi_plot import (
    FEWEST_AT_A_SITE,
    FEWEST_DF,
    FEWEST_EXCEEDANCES,
    SIZE,
    ChiPlot,
    ChiProfile,
    Declines,
    Fall,
    Verdict,
    can_compare,
    measure_declines,
    standard_error,
    steps_down,
)
from extremofit.estimation.hypothesis_tests import HypothesisTest
from extremofit.extremogram import (
    CHOICE_COLUMNS,
    PROFILE_COLUMNS,
    EmpiricalExtremogram,
    LevelChoice,
    LevelTable,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FALLS = ("fall", "fall_upper", "fall_gaussian")
_NAME = "Stability test"
_LOWEST = 0.05  # below this quantile too few pairs have both ends under the threshold

# The corrected extremogram of a max-stable process is most precise near quantile 0.3.
_CANDIDATES = (0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.93, 0.95, 0.97, 0.98, 0.99, 0.995, 0.999)

_SIGNIFICANT, _CERTAIN = 0.002, 1e-6  # two-sided p-values
_SLIGHT, _SLIGHT_ERRORS = 0.04, 4.0  # a fall in chi, and in standard errors of chi
_USUAL = (0.95, 0.98)  # the range of levels to use when none is stable
_FLOOR = 1e-9  # the quantile that all values exceed but those tied at the minimum
_MOST_OF_WET = 0.75  # the share of the values above the minimum that may count as extreme


@dataclass(frozen=True, repr=False)
class StabilityTest(HypothesisTest):
    """The outcome of a one-sided test that dependence weakens as the level rises.

    The statistic is the fall of the corrected extremogram, averaged over the shortest lags, from
    the level in use to that with an eighth as many exceedances, or as far as the data allow, over
    its standard error. The part of the fall that the record's shortness explains is taken off.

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
    def verdict(self) -> Verdict:
        """What the data show: "weakening", "stable" or "cannot tell"."""
        if self.pvalue < SIZE:
            return "weakening"
        fall = Fall(self.fall, self.fall_upper, self.fall_gaussian)
        return "stable" if fall.is_ruled_out else "cannot tell"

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
        from extremofit.reporting import draw_stability

        return draw_stability(self.table, ax, pvalue=self.pvalue)

    def __repr__(self) -> str:
        text = f"{super().__repr__()}\nVerdict: {self.verdict}"
        if np.isnan(self.fall):
            return text
        return (
            f"{text}\nFall of chi: {self.fall:.3f}, and at most {self.fall_upper:.3f}; "
            f"a Gaussian field's would be {self.fall_gaussian:.3f}"
        )


def stability_to_dict(test: StabilityTest) -> dict[str, Any]:
    """A JSON-ready copy."""
    return {
        "null": test.null,
        "statistic": test.statistic,
        "pvalue": test.pvalue,
        "distribution": test.distribution,
        "table": test._table.to_dict(),
        **{name: listed(getattr(test, name)) for name in _FALLS},
    }


def stability_from_dict(stored: dict[str, Any]) -> StabilityTest:
    """The inverse of `stability_to_dict`."""
    return StabilityTest(
        _NAME,
        str(stored["null"]),
        float(stored["statistic"]),
        float(stored["pvalue"]),
        str(stored["distribution"]),
        LevelTable.of(stored["table"], PROFILE_COLUMNS),
        *(np.nan if stored.get(name) is None else float(stored[name]) for name in _FALLS),
    )


def stability_test(emp: EmpiricalExtremogram) -> StabilityTest:
    """Test whether the corrected extremogram falls above the highest level of `emp`."""
    plot = ChiPlot.of(emp, "the stability test", Work(n_jobs=None))
    quantile = emp.top_quantile
    assert quantile is not None
    if min(emp.A[1], emp.B[1]) < 0:
        raise ExtremofitError(
            f"the stability test is about high values, not the sets A={emp.A} and B={emp.B}; for "
            "low values use tail='lower'"
        )
    below = [quantile ** (2**step) for step in range(1, steps_down(plot) + 1)]
    tested = [quantile, 1 - (1 - quantile) / 2, 1 - (1 - quantile) / 4]
    declines = measure_declines(plot, tested, [q for q in below if q > _LOWEST])
    known = np.isfinite(declines.fall)
    if not known.any():
        raise _too_few(plot)
    fall, error = declines.total(known)
    statistic, profile = fall / error, declines.profile
    is_new = np.diff(profile.rate, append=0) < 0  # of levels that ties make equal, the highest
    shown = is_new & can_compare(plot, profile.rate, profile.exceedances)
    return StabilityTest(
        _NAME,
        f"dependence does not weaken as the level rises above quantile {quantile:g}",
        statistic,
        float(stdtr(plot.df, -statistic)),
        f"t({plot.df}), one-sided",
        LevelTable.of(profile.select(shown).columns(), PROFILE_COLUMNS),
        *Fall.summed(declines, known),
    )


def _too_few(plot: ChiPlot) -> ExtremofitError:
    if plot.df < FEWEST_DF:
        return ExtremofitError(
            f"the stability test needs at least {FEWEST_DF + 1} rows or cells along the increasing "
            "axes; use a longer record, or name the axes that grow with increasing="
        )
    emp = plot.emp
    each = f", {FEWEST_AT_A_SITE} at each site" if emp.margins == "local" else ""
    return ExtremofitError(
        f"the stability test needs a level with half of the {emp.top_exceedances:,} exceedances "
        f"of quantile {emp.top_quantile:g}, and at least {FEWEST_EXCEEDANCES} in all{each}; these "
        "data are too few or too tied for that, so lower the quantile (unless all values below it "
        "are the same), or use a longer record"
    )


def choose_level(pilot: EmpiricalExtremogram, work: Work) -> LevelChoice:
    """Choose the lowest quantile above which the corrected extremogram is stable.

    `pilot` is the extremogram at any moderate level. Its data are counted twice more.
    """
    _require_tail_sets(pilot)
    plot = ChiPlot.of(pilot, "quantile='auto'", work)
    candidates = np.array(_CANDIDATES)
    # Exceedances come in whole numbers, so the higher level may have more than half of the rate.
    most = 0.75 * (1 - candidates)
    comparable = can_compare(plot, most, most * (pilot.n_observed or 0))
    candidates = candidates[comparable | (candidates <= 0.5)]
    declines = measure_declines(plot, candidates.tolist(), [_FLOOR])
    wet = float(declines.profile.rate[0])
    clear_of_ties = 1 - candidates <= _MOST_OF_WET * wet
    tested = clear_of_ties & np.isfinite(declines.statistic)
    if tested.any():
        rows = declines.profile.select(
            np.searchsorted(declines.profile.quantile, candidates[tested])
        )
        fall = declines.fall[tested]
        pvalues = 2 * stdtr(plot.df, -np.abs(declines.statistic[tested]))
        # Under long-range dependence the errors of falls are too small, and a small one is not
        # worth the noise of a higher level. The tolerance vanishes as the record grows.
        slight = np.abs(fall) < np.minimum(_SLIGHT, _SLIGHT_ERRORS * standard_error(rows.projected))
        stable, quantile, reason = _lowest_stable(
            rows.quantile, fall, np.where(slight, 1.0, pvalues)
        )
        if stable.any():
            reason = _with_bound(reason, declines, tested & (candidates >= quantile))
        if stable.all() and wet < 0.9:
            reason += f"; {1 - wet:.0%} of the values tie at the bottom, which rules out lower ones"
    else:
        rows, reason = _untested_level(plot, wet)
        quantile = float(rows.quantile[0])
        fall, pvalues, stable = np.array([np.nan]), np.array([np.nan]), np.array([False])
    chosen = rows.quantile == quantile
    verdicts = {"fall": fall, "pvalue": pvalues, "stable": stable, "chosen": chosen}
    return LevelChoice(quantile, LevelTable.of(rows.columns() | verdicts, CHOICE_COLUMNS), reason)


def _lowest_stable(levels: Floats, fall: Floats, pvalues: Floats) -> tuple[Bools, float, str]:
    """Which of the rising levels are stable, the level to use, and why."""
    rejections = np.flatnonzero(_rejections(levels, pvalues))
    first = int(rejections[-1]) + 1 if len(rejections) else 0
    stable = np.arange(len(levels)) >= first
    weakens = first > 0 and fall[first - 1] > 0
    if not stable.any() and not weakens:
        reason = "no level is stable, as dependence still strengthens at the highest one tested"
        return stable, float(levels[-1]), reason
    if _keeps_weakening(fall[stable], pvalues[stable], fall[first - 1] if weakens else None):
        # Going higher would add noise without ever ending the trend.
        lowest, highest = (int(np.abs(levels - level).argmin()) for level in _USUAL)
        index = min(max(first, lowest), highest)
        reason = (
            "no level is stable, as dependence keeps weakening while the level rises; this is a "
            "high one that leaves enough to count, and the fit describes it alone"
        )
        return np.zeros_like(stable), float(levels[index]), reason
    if first:
        trend = "weakening" if weakens else "strengthening"
        reason = (
            "the lowest level above which the corrected extremogram shows no change; at "
            f"{levels[first - 1]:g} dependence is still {trend} as the level rises"
        )
    elif len(levels) > 1:
        reason = f"the corrected extremogram shows no change from here to {levels[-1]:g}"
    else:
        reason = "the only level that these data can test, and it shows no change"
    return stable, float(levels[first]), reason


def _with_bound(reason: str, declines: Declines, passed: Bools) -> str:
    """Add how large a fall could have gone unseen at the levels that `passed`."""
    total, number = Fall.summed(declines, passed), int(passed.sum())
    upper, gaussian = total.fall_upper / number, total.fall_gaussian / number
    bound = f"{upper:.3f} each time the exceedances are halved (a Gaussian field's: {gaussian:.3f})"
    if total.is_ruled_out:
        return f"{reason}; it is stable, as any fall is at most {bound}"
    return f"{reason}; but the data cannot tell whether it is stable, as it may fall by {bound}"


def _keeps_weakening(fall: Floats, pvalues: Floats, at_rejection: float | None) -> bool:
    """Whether a trend goes on through the levels that passed, where tests have little power."""
    if at_rejection is not None and (len(fall) < 2 or np.median(fall) > at_rejection / 2):
        return True
    return len(fall) > 2 and bool(np.mean((fall > 0) & (pvalues < 0.2)) >= 2 / 3)


def _rejections(levels: Floats, pvalues: Floats) -> Bools:
    """Where the corrected extremogram clearly changes.

    A false rejection costs all the levels below it. A real change seldom begins at once, so a mild
    rejection must be confirmed at twice the rate, whose test rests on other exceedances.
    """
    second = np.searchsorted(levels, 1 - 2 * (1 - levels) + 1e-9) - 1
    confirmed = (second < 0) | (pvalues[second] < 0.05)
    return np.asarray((pvalues < _CERTAIN) | ((pvalues < _SIGNIFICANT) & confirmed))


def _untested_level(plot: ChiPlot, wet: float) -> tuple[ChiProfile, str]:
    """A level for data that allow no comparison; `wet` is the share of values above the minimum."""
    reason = "the data are too few or too tied to compare levels, so this one is untested: "
    if not 0 < wet < 0.75:
        choices = {0.5: "it is the median"}
    else:
        choices = {1 - float(f"{wet / 2:.1g}"): "half of the values above the minimum pass it"}
    choices.setdefault(float(f"{(1 - wet) / 2:.1g}") or _FLOOR, "all values but the least pass it")
    rows = plot.whole(list(choices))
    index = int(np.argmax(rows.rate > 0))
    return rows.select([index]), reason + list(choices.values())[index]


def _require_tail_sets(pilot: EmpiricalExtremogram) -> None:
    """Other sets would reach below the stable levels, or rest on the margins' shape there."""
    if pilot.A == pilot.B == EXCEEDANCE:
        return
    if pilot.margins == "common" or min(pilot.A[0], pilot.B[0]) < 1:
        raise ExtremofitError(
            f"quantile='auto' tests only the ranks of values above the threshold, which does not "
            f"cover A={pilot.A} and B={pilot.B} with {pilot.margins} margins; give a quantile, or "
            "use local margins and sets from 1 up"
        )
