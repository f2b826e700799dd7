"""The methods of a fit that answer in the data's units: levels and events of an areal mean."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from extremofit import risk
from extremofit._core import (
    Seed,
)
from extremofit.api._empirical import EmpiricalExtremogram, counter_of
from extremofit.api._types import (
    AreaDependence,
    AreaLike,
    AreaWeights,
    MarginsLike,
    Numbers,
    Window,
)
from extremofit.estimation import Fit

if TYPE_CHECKING:
    import xarray as xr


class ArealFigures:
    """Design levels for a catchment."""

    _fit: Fit
    empirical: EmpiricalExtremogram

    def areal_level(
        self,
        area: AreaLike | None = None,
        *,
        duration: Window | None = None,
        return_period: Numbers | None = None,
        quantile: Numbers | None = None,
        margins: MarginsLike = "gpd",
        weights: AreaWeights | None = None,
        rng: Seed = None,
        dependence: AreaDependence = "area",
        per_year: float | None = None,
        alpha: float = 0.05,
        details: bool = False,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The level of the mean over an area and a duration, in the data's units.

        Parameters
        ----------
        area : sites, mask or polygon, optional
            Names of stations or coordinates of cells; a boolean DataArray or array; or GeoJSON, as
            a dict, a file or anything with ``__geo_interface__``. By default all sites.
        duration : duration or sequence, optional
            Such as "6h", or a number of steps; by default one step. The level is a mean over its
            steps, not their sum.
        return_period : float or sequence
            The years between episodes of the mean, as in `step_chance`; by default 2, 10 and 100.
        quantile : float or sequence
            Or the level as a quantile of the running mean.
        margins : {"gpd", "gev", "ranks"} or Margins
            Each site's distribution. A method is fitted to each season that has its own threshold.
        weights : sequence, mapping or map, optional
            One for each listed site, by station's name, or shaped like a mask. By default equal.
        rng : int or Generator, optional
            By default a question always gets the same answer.
        dependence : {"area", "fit"}
            "area" lets the reach in space and in time follow the area's own record, as far as that
            is precise. "fit" takes the fitted process as it is.
        per_year : float, optional
            As for `step_chance`.
        alpha : float
            Intervals cover 1 - alpha.
        details : bool
            Add the standard errors `margins_se` and `dependence_se`; after `autofit`, the `least`
            and the `most` of the families that the data allow; `beyond`, how many times longer a
            record would show the level; `far_below`, the share of its events that lies far below
            the levels fitted; and `step_chance`, the chance that one running mean exceeds it.
        n_jobs, progress
            As for `extremofit.fit`. They change no result.

        Returns
        -------
        DataFrame
            One row a duration and level. Beside estimate, lower and upper: `point`, the mean of the
            sites' own levels for that duration; `arf`, the areal reduction factor estimate / point;
            `observed`, NaN beyond the record; and `simulation_se`, the simulation's own error.
            ``attrs["notes"]`` holds the findings. `plots.areal_levels` and `report` take the table.

        Examples
        --------
        >>> import numpy as np, extremofit as xf
        >>> field = xf.simulate("fractional", [0.2, 0.4, 1.5, 1], shape=(3, 3, 2000), rng=1)
        >>> res = xf.fit(np.log1p(field), quantile=0.8)
        >>> table = res.areal_level(duration=[1, 3], quantile=0.999)
        >>> table.arf.between(0.8, 1).tolist()
        [True, True]
        """
        return risk.areal_level(
            self._fit,
            counter_of(self.empirical),
            area,
            duration=duration,
            return_period=return_period,
            margins=margins,
            weights=weights,
            rng=rng,
            dependence=dependence,
            per_year=per_year,
            n_jobs=n_jobs,
            progress=progress,
            quantile=quantile,
            alpha=alpha,
            details=details,
        )

    def areal_events(
        self,
        area: AreaLike | None = None,
        *,
        duration: Window | None = None,
        return_period: tuple[float, float] = (2, 1000),
        size: int = 500,
        margins: MarginsLike = "gpd",
        weights: AreaWeights | None = None,
        rng: Seed = None,
        dependence: AreaDependence = "area",
        per_year: float | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Simulated events over an area, in the data's units, each with its yearly rate.

        The rates of the events whose mean exceeds a level add up to 1 / its return period.

        Parameters
        ----------
        area, duration
            As for `areal_level`, with one duration.
        return_period : (float, float)
            The mildest and the rarest events. The rarest stands for all that are rarer still.
        size : int
            The most events to give. They are spread evenly in the logarithm of the return period.
        margins, weights, rng, dependence, per_year, n_jobs, progress
            As for `areal_level`.

        Returns
        -------
        xarray.Dataset
            The values along ``event``, the data's own space axes and ``step``, missing outside the
            area; each event's ``rate``, ``return_period`` and ``areal_mean``; sites' ``weight``.

        Examples
        --------
        >>> import numpy as np, extremofit as xf
        >>> field = xf.simulate("fractional", [0.2, 0.4, 1.5, 1], shape=(3, 3, 2000), rng=1)
        >>> events = xf.fit(np.log1p(field), quantile=0.8).areal_events(duration=2, per_year=365)
        >>> round(float(events.rate.sum()), 1)
        0.5
        """
        return risk.areal_events(
            self._fit,
            counter_of(self.empirical),
            area,
            duration=duration,
            return_period=return_period,
            margins=margins,
            weights=weights,
            rng=rng,
            dependence=dependence,
            per_year=per_year,
            n_jobs=n_jobs,
            progress=progress,
            size=size,
        )
