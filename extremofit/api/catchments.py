"""Questions about a catchment that need the data alone: its weights, and its observed storms."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

from extremofit import risk
from extremofit._core import check_choice
from extremofit.api.types import AreaLike, AreaWeights, Date, MarginsLike, Numbers, Window
from extremofit.io import Data, as_field, screened
from extremofit.margins import Margins

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def area_weights(
    data: Data, area: AreaLike | None = None, *, weights: AreaWeights | None = None
) -> xr.DataArray:
    """The weight of each cell or gauge in the mean over an area. It checks an area before any fit.

    Parameters
    ----------
    data : Field, or anything that `as_field` takes
        The record.
    area, weights
        As for `GLSEResults.areal_level`.

    Returns
    -------
    xarray.DataArray
        On the data's space axes, and for sub-catchments along ``area``. The weights add up to 1.
        A cell has the area of it that is covered, and a gauge that of its Thiessen polygon.

    Examples
    --------
    >>> import numpy as np, extremofit as xf
    >>> outline = [(-0.5, -0.5), (1, -0.5), (1, 0.5), (-0.5, 0.5), (-0.5, -0.5)]
    >>> xf.area_weights(np.zeros((3, 2, 10)), outline).values[:, 0].round(2)
    array([0.67, 0.33, 0.  ])
    """
    return risk.area_weights(as_field(data), area, weights)


def check_catchment(
    data: Data,
    area: AreaLike | None = None,
    *,
    duration: Window | None = None,
    return_period: Numbers | None = None,
    quantile: Numbers | None = None,
    margins: MarginsLike = "auto",
    weights: AreaWeights | None = None,
    per_year: float | None = None,
) -> None:
    """Refuse, before any fit, an area or a question that `GLSEResults.areal_level` would refuse.

    Parameters
    ----------
    data : Field, or anything that `as_field` takes
        The record.
    area, duration, return_period, quantile, margins, weights, per_year
        As for `GLSEResults.areal_level`.

    Examples
    --------
    >>> import extremofit as xf
    >>> xf.check_catchment(xf.example_rain("gauges"), ["G01", "G05"], return_period=50)
    """
    field = as_field(data)
    risk.check_question(field, (duration, return_period, quantile), margins, per_year)
    risk.find_areas(field, area, weights)


def storms(
    data: Data | Margins,
    area: AreaLike | None = None,
    *,
    duration: Window | None = None,
    count: int = 10,
    date: Date | None = None,
    weights: AreaWeights | None = None,
    tail: Literal["upper", "lower"] | None = None,
    per_year: float | None = None,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """The rarest storms that were observed over an area, with their return periods.

    Parameters
    ----------
    data : Field, Margins, or anything that `as_field` takes
        The record, or margins that were fitted to it.
    area, duration
        As for `GLSEResults.areal_level`. Among gauges, a storm is that of the Thiessen mean.
    count : int
        The number of storms, for each sub-catchment. Each has a row for every duration.
    date : str or timestamp, optional
        Give only the storm of this day, month or time step, over areas that grow from its centre
        to the whole. `plots.storm` draws that table.
    weights
        As for `GLSEResults.areal_level`.
    tail : {"upper", "lower"}, optional
        By default the upper, or that of the margins.
    per_year, alpha
        As for `GLSEResults.areal_level`.

    Returns
    -------
    DataFrame
        The rarest first: the first time step `start` of the most extreme window of each
        `duration`, its `mean`, and its `return_period` in years with `lower` and `upper`; for rain
        in known units, `depth` and `intensity`. `storm` numbers the storms by their rarity.

    Examples
    --------
    >>> import extremofit as xf
    >>> table = xf.storms(xf.example_rain("gauges"), ["G01", "G05"], duration=["1d", "3d"], count=3)
    >>> len(table), bool(table.return_period.iloc[0] > 20)
    (6, True)
    """
    check_choice("tail", tail, ("upper", "lower", None))
    if isinstance(data, Margins):
        climate = risk.Climate.of_margins(data, tail or data.tail, per_year)
    else:
        climate = risk.Climate(screened(as_field(data)), "auto", tail or "upper", per_year, {})
    areas = risk.find_areas(climate.field, area, weights)
    return risk.observed_storms(climate, areas, duration, count, date, alpha, weights)
