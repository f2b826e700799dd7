"""The methods of a fit that give risk figures, as tables with intervals."""

from __future__ import annotations

from collections.abc import Iterable

import pandas as pd

from extremofit import risk
from extremofit.api._empirical import EmpiricalExtremogram, counter_of
from extremofit.api._types import Duration, Numbers, Site, Sites, Window
from extremofit.estimation import Fit


class RiskFigures:
    """The methods of `GLSEResults` that give chances of joint extremes."""

    _fit: Fit
    empirical: EmpiricalExtremogram

    def conditional_chance(
        self,
        sites: Sites | None = None,
        given: Site | None = None,
        *,
        within: Window = 0,
        return_period: Numbers | None = None,
        quantile: Numbers | None = None,
        per_year: float | None = None,
        alpha: float = 0.05,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The chance that a site exceeds its level around a step at which `given` exceeds its own.

        Parameters
        ----------
        sites : site or sequence of sites
            One row each. A site is a station's name, or coordinates like the data's own, such as
            (longitude, latitude). For a single time series, leave out `sites` and `given`.
        given : site
            Where the level is exceeded.
        within : duration or (start, end)
            "6h" is any step from 6 hours before to 6 hours after; (0, "6h") looks ahead only. A
            number is in the fit's time unit, by default steps.
        return_period : float or (float, float)
            The level, in years between episodes (see `step_chance`). A pair gives that of `given`,
            then that of `sites`.
        quantile : float or (float, float)
            Or the level as a quantile of single steps.
        per_year : float, optional
            As for `step_chance`.
        alpha : float, default 0.05
            Intervals cover 1 - alpha.
        progress : bool, optional
            As for `extremofit.fit`.

        Returns
        -------
        DataFrame
            The columns estimate, lower and upper. A result of `autofit` adds `observed`, the
            frequency in the record if that can show it; `least` and `most`, the range of the
            estimate over the families that the data do not rule out; and `beyond`, how many times
            rarer the level is than any that the record shows, if it is.

        Examples
        --------
        >>> import extremofit as xf
        >>> field = xf.simulate("fractional", [0.2, 0.4, 1.5, 1], shape=(8, 8, 500), rng=1)
        >>> res = xf.fit(field, quantile=0.8)
        >>> res.conditional_chance([(1, 0), (5, 5)], given=(0, 0), within=3, quantile=0.999).shape
        (2, 3)
        """
        return risk.conditional_chance(
            self._fit,
            counter_of(self.empirical),
            sites,
            given,
            within=within,
            level=risk.Rarity(return_period, quantile, per_year),
            alpha=alpha,
            progress=progress,
        )

    def joint_chance(
        self,
        sites: Sites | None = None,
        *,
        times: Duration | Iterable[Duration] = 0,
        during: Duration = 0,
        return_period: Numbers | None = None,
        quantile: Numbers | None = None,
        per_year: float | None = None,
        alpha: float = 0.05,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The chance that at least k points exceed their levels: any first, and all last.

        It is the chance in one time step or replicate, unless `during` gives a longer period.

        Parameters
        ----------
        sites : sequence of sites
            Names of stations, or coordinates like the data's own.
        times : duration or sequence of durations
            The time of each site, from any origin. By default they are simultaneous.
        during : duration
            Count a site if it exceeds in any step of a period of this length from its time on.
        return_period, quantile : float or sequence
            The level in either form, for all points or for each.
        per_year : float, optional
            As for `step_chance`.
        alpha : float, default 0.05
            Intervals cover 1 - alpha.
        progress : bool, optional
            As for `extremofit.fit`.

        Returns
        -------
        DataFrame
            One row for each k, with the columns of `conditional_chance`.

        Examples
        --------
        >>> import extremofit as xf
        >>> field = xf.simulate("fractional", [0.2, 0.4, 1.5, 1], shape=(8, 8, 500), rng=1)
        >>> res = xf.fit(field, quantile=0.8)
        >>> table = res.joint_chance([(0, 0), (1, 0), (0, 3)], quantile=0.99)
        >>> round(float(table.estimate.sum()), 6)  # the expected number of exceedances
        0.03
        """
        return risk.joint_chance(
            self._fit,
            counter_of(self.empirical),
            sites,
            times=times,
            during=during,
            level=risk.Rarity(return_period, quantile, per_year),
            alpha=alpha,
            progress=progress,
        )

    def share_hit(
        self,
        given: Site | None = None,
        *,
        area: Sites | None = None,
        within: Window = 0,
        shares: Numbers = (0.1, 0.25, 0.5, 0.75),
        return_period: Numbers | None = None,
        quantile: Numbers | None = None,
        per_year: float | None = None,
        alpha: float = 0.05,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The share of an area that exceeds its level in an episode at the site `given`.

        Parameters
        ----------
        given : site, optional
            By default the site of the area that is nearest to its centre.
        area : sequence of sites, optional
            Sites of equal weight. By default all cells or stations of the data. A large area is
            represented by 25 to 200 evenly spread sites: the longer the window, the fewer.
        within
            As for `conditional_chance`. By default the share is that of the same time step.
        shares : sequence of float
            The shares of the area whose chances to give.
        return_period, quantile, per_year, alpha, progress
            As for `conditional_chance`.

        Returns
        -------
        DataFrame
            The row "mean share", then the chance of at least each of `shares`, with the columns of
            `conditional_chance`.

        Examples
        --------
        >>> import extremofit as xf
        >>> field = xf.simulate("fractional", [0.2, 0.4, 1.5, 1], shape=(4, 4, 500), rng=1)
        >>> list(xf.fit(field, quantile=0.8).share_hit(shares=[0.5], quantile=0.99).index)
        ['mean share', 'chance of at least 50%']
        """
        return risk.share_hit(
            self._fit,
            counter_of(self.empirical),
            given,
            area=area,
            within=within,
            shares=shares,
            level=risk.Rarity(return_period, quantile, per_year),
            alpha=alpha,
            progress=progress,
        )

    def step_chance(
        self,
        return_period: Numbers,
        *,
        per_year: float | None = None,
        gap: Duration | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        r"""The chance p that one time step or replicate exceeds a site's T-year level.

        That level is reached by one episode in T years, on average. Gaps in the record play no
        part.

        Parameters
        ----------
        return_period : float or sequence
            T, in years.
        per_year : float, optional
            The time steps or replicates in a year: 1 for annual maxima, 92 for daily values of
            summers only. If the data have a clock, by default those of the part of the year
            that they cover.
        gap : duration, optional
            An episode ends after so long without an exceedance; 0 ignores clustering. By default
            the longest lag at which chi at a fixed place is over 0.05, from 1 to 288 steps.
        alpha : float, default 0.05
            Intervals cover 1 - alpha.

        Returns
        -------
        DataFrame
            The columns estimate, lower, upper, cluster_size and gap (in steps).

        Notes
        -----
        Exceedances come in clusters. With :math:`n` steps in a year, and :math:`m` the model's mean
        number of exceedances in an episode, which is 1 for replicates,

        .. math:: p = \frac{m}{T n}.

        Examples
        --------
        >>> import extremofit as xf
        >>> series = xf.simulate("fractional", [0.4, 1], shape=(5000,), rng=1)
        >>> xf.fit(series, quantile=0.8).step_chance(10, per_year=100, gap=0).estimate.item()
        0.001
        """
        return risk.step_chance(self._fit, return_period, per_year, gap, alpha)

    def exponent_measure(
        self,
        sites: Sites | None = None,
        y: Numbers = 1,
        *,
        times: Duration | Iterable[Duration] = 0,
        alpha: float = 0.05,
    ) -> pd.Series:
        """V, where exp(-V) is the chance that no point exceeds its unit Fréchet level.

        For the inverted family V is that of the process that was inverted: exp(-V) is the chance
        that all points exceed, when each does so with the chance exp(-1 / level). The Gaussian
        families have no V.

        Parameters
        ----------
        sites
            As for `joint_chance`.
        y : float or sequence
            The level on the unit Fréchet scale, for all points or for each.
        times, alpha
            As for `joint_chance`.

        Returns
        -------
        Series
            The estimate, and the lower and upper limit.

        Examples
        --------
        >>> import extremofit as xf
        >>> series = xf.simulate("fractional", [0.4, 1], shape=(5000,), rng=1)
        >>> res = xf.fit(series, quantile=0.8)
        >>> round(float(res.exponent_measure(times=[0, 1000], y=[1, 2]).estimate), 6)
        1.5
        """
        return risk.exponent_measure(self._fit, sites, y, times, alpha)

    def extremal_coefficient(
        self,
        sites: Sites | None = None,
        *,
        times: Duration | Iterable[Duration] = 0,
        alpha: float = 0.05,
    ) -> pd.Series:
        """The number of independent points that these are worth: `exponent_measure` at level 1.

        Parameters
        ----------
        sites, times, alpha
            As for `joint_chance`.

        Returns
        -------
        Series
            The estimate, and the lower and upper limit: from 1 to the number of points.

        Examples
        --------
        >>> import extremofit as xf
        >>> series = xf.simulate("fractional", [0.4, 1], shape=(5000,), rng=1)
        >>> res = xf.fit(series, quantile=0.8)
        >>> bool(1 < res.extremal_coefficient(times=range(24)).estimate < 24)
        True
        """
        return self.exponent_measure(sites, times=times, alpha=alpha).rename("extremal coefficient")
