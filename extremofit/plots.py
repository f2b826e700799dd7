"""Plots of extremograms, fits, models and fields.

Each draws on `ax`, or on a new figure, and returns the axes. `overview`, `lag_maps` and `windows`
have several panels, and return their figure.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from extremofit._core import ExtremofitError, check_choice
from extremofit.api import GLSEResults, Lags, checked_levels
from extremofit.estimation import StabilityTest
from extremofit.extremogram import EmpiricalExtremogram
from extremofit.io import Data, as_field
from extremofit.models import ExtremogramModel, Model, Params, Variogram
from extremofit.reporting import (
    MEASURES,
    Description,
    Overlay,
    draw_areal_levels,
    draw_by_distance,
    draw_by_level,
    draw_by_time_lag,
    draw_field,
    draw_fitted_variogram,
    draw_held_out,
    draw_lag_map,
    draw_lag_maps,
    draw_overview,
    draw_pairs,
    draw_permutation,
    draw_reduction_factors,
    draw_resamples,
    draw_residuals,
    draw_stability,
    draw_station_residuals,
    draw_storm,
    draw_variogram,
    draw_windows,
)
from extremofit.studies import PermutationTest

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


__all__ = [
    "areal_levels",
    "by_distance",
    "by_level",
    "by_time_lag",
    "field",
    "held_out",
    "lag_map",
    "lag_maps",
    "overview",
    "pairs",
    "permutation",
    "reduction_factors",
    "resamples",
    "residuals",
    "stability",
    "station_residuals",
    "storm",
    "variogram",
    "windows",
]

Plotted: TypeAlias = GLSEResults | EmpiricalExtremogram
MapValues: TypeAlias = Literal["empirical", "fitted", "residual"]


def overview(res: GLSEResults) -> Figure:
    """Draw the four main diagnostic plots of a fit on one figure, as `res.plot()` does.

    They are the first four that the fit can give of: `by_distance`, `by_time_lag`, `lag_map`,
    `by_level` (for one threshold, `stability`), `held_out`, `residuals`, `variogram`, and the
    residuals against the lag.

    Parameters
    ----------
    res : GLSEResults
        The fit.

    Returns
    -------
    Figure
        A new figure.

    Examples
    --------
    >>> import extremofit as xf
    >>> series = xf.simulate("fractional", [0.4, 1], shape=(2000,), rng=1)
    >>> len(xf.plots.overview(xf.fit(series, quantile=0.8)).axes)
    4
    """
    return draw_overview(_description(res, "the overview"))


def by_distance(
    source: Plotted,
    ax: Axes | None = None,
    *,
    time_lags: Lags | None = None,
    alpha: float = 0.05,
    quantile: float | None = None,
) -> Axes:
    """Draw the extremogram against distance: empirical points, and the fitted curve with its band.

    With an advection velocity tau, distance is the length of h - tau u. Under anisotropy, the
    curves are those of the slowest and the fastest decay. With several thresholds, each lag then
    stands at its equivalent distance in the direction of the slowest.

    Parameters
    ----------
    source : GLSEResults or EmpiricalExtremogram
        A fit, or the estimates alone.
    ax : Axes, optional
        Where to draw. By default on a new figure.
    time_lags : int or sequence of int, optional
        In steps. By default the shortest. Several are drawn at a single threshold.
    alpha : float
        Bars and bands are pointwise intervals with coverage 1 - alpha.
    quantile : float, optional
        One of several thresholds, to draw it alone. By default each has a colour.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> import extremofit as xf
    >>> field = xf.simulate("fractional", [0.4, 0.3, 1, 1], shape=(6, 6, 200), rng=1)
    >>> res = xf.fit(field, quantile=0.7, margins="common")
    >>> xf.plots.by_distance(res, time_lags=0).get_xlabel()
    'Distance (coordinate units)'
    """
    overlay = _overlay(source, alpha, quantile)
    if not overlay.spans_space:
        raise ExtremofitError("no lag reaches across space, so draw by_time_lag instead")
    return draw_by_distance(
        overlay, ax, None if time_lags is None else overlay.time_lags(time_lags)
    )


def by_time_lag(
    source: Plotted, ax: Axes | None = None, *, alpha: float = 0.05, quantile: float | None = None
) -> Axes:
    """Draw the extremogram at one place against time lag, with the fitted curve and its band.

    At a single threshold, a second curve moves with any advection velocity.

    Parameters
    ----------
    source : GLSEResults or EmpiricalExtremogram
        A fit, or the estimates alone.
    ax : Axes, optional
        Where to draw. By default on a new figure.
    alpha : float
        Bars and bands are pointwise intervals with coverage 1 - alpha.
    quantile : float, optional
        One of several thresholds, to draw it alone. By default each has a colour.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> import extremofit as xf
    >>> series = xf.simulate("fractional", [0.4, 1], shape=(2000,), rng=1)
    >>> xf.plots.by_time_lag(xf.fit(series, quantile=0.8)).get_xlabel()
    'Time lag (steps)'
    """
    overlay = _overlay(source, alpha, quantile)
    if not overlay.spans_time:
        raise ExtremofitError("no lag reaches across time, so draw by_distance instead")
    return draw_by_time_lag(overlay, ax)


def by_level(source: Plotted, ax: Axes | None = None, *, alpha: float = 0.05) -> Axes:
    """Draw the extremogram of a few groups of lags against the threshold.

    A fit's curves extend to thresholds a hundred times rarer than its own. Open points are
    thresholds that it has not used, counted if the data are in memory. If the family was chosen,
    broken lines are the others that the data do not rule out.

    Parameters
    ----------
    source : GLSEResults or EmpiricalExtremogram
        A fit, or the estimates alone.
    ax : Axes, optional
        Where to draw. By default on a new figure.
    alpha : float
        Bands have pointwise coverage 1 - alpha, if the family is right.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> import extremofit as xf
    >>> series = xf.simulate("fractional", [0.4, 1], shape=(2000,), rng=1)
    >>> xf.plots.by_level(xf.fit(series, quantile=[0.7, 0.8, 0.9])).get_xlabel()
    'Threshold (quantile, %)'
    """
    description = _overlay(source, alpha).description
    emp = (source.empirical if isinstance(source, GLSEResults) else source).raw
    return draw_by_level(emp, description, ax, alpha)


def lag_map(
    source: Plotted,
    ax: Axes | None = None,
    *,
    time_lag: int | None = None,
    values: MapValues = "empirical",
    quantile: float | None = None,
) -> Axes:
    """Draw the extremogram over (h1, h2) at one time lag.

    Cells or dots are the empirical values; many pairs of stations are averaged over cells.
    Contours, and the colour between dots, are the fitted values, and an arrow shows the advection
    velocity. With one space axis the map is over (h1, u).
    Where the lags of a fit to a grid are too sparse for a map, and its data are in memory, a full
    square of lags is counted.

    Parameters
    ----------
    source : GLSEResults or EmpiricalExtremogram
        A fit, or the estimates alone.
    ax : Axes, optional
        Where to draw. By default on a new figure.
    time_lag : int, optional
        In steps. By default the shortest, or a longer one if the model has advection.
    values : {"empirical", "fitted", "residual"}
        What the colours show. The last two need a fit.
    quantile : float, optional
        Which of several thresholds to draw. By default the highest.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> import extremofit as xf
    >>> field = xf.simulate("fractional", [0.4, 0.3, 1, 1], shape=(6, 6, 200), rng=1)
    >>> emp = xf.empirical_extremogram(field, quantile=0.7, max_distance=3)
    >>> xf.plots.lag_map(emp, time_lag=1).get_title("left")
    'Map of lags, 1 step later'
    """
    return draw_lag_map(_mappable(source, values, quantile), ax, time_lag, values)


def lag_maps(
    source: Plotted,
    *,
    time_lags: Lags | None = None,
    values: MapValues = "empirical",
    quantile: float | None = None,
) -> Figure:
    """Draw `lag_map` for each time lag, on one figure with one colour scale.

    Parameters
    ----------
    source : GLSEResults or EmpiricalExtremogram
        A fit, or the estimates alone.
    time_lags : sequence of int, optional
        In steps; at most 24. By default up to four.
    values : {"empirical", "fitted", "residual"}
        What the colours show. The last two need a fit.
    quantile : float, optional
        Which of several thresholds to draw. By default the highest.

    Returns
    -------
    Figure
        A new figure.

    Examples
    --------
    >>> import extremofit as xf
    >>> field = xf.simulate("fractional", [0.4, 0.3, 1, 1], shape=(6, 6, 200), rng=1)
    >>> emp = xf.empirical_extremogram(field, quantile=0.7, max_distance=3)
    >>> figure = xf.plots.lag_maps(emp, time_lags=[0, 1, 2])
    """
    return draw_lag_maps(_mappable(source, values, quantile), time_lags, values)


def variogram(
    source: Variogram | ExtremogramModel | GLSEResults,
    ax: Axes | None = None,
    *,
    params: Params | None = None,
    against: Literal["distance", "time"] | None = None,
    up_to: float | None = None,
    alpha: float = 0.05,
) -> Axes:
    """Draw the semivariogram delta of a model or a fit; for an `ExtremogramModel`, its formula.

    Against distance, the curves are those of the slowest and the fastest decay at equal times.
    Against time, they are at one place and moving with any advection velocity.

    Parameters
    ----------
    source : Variogram, ExtremogramModel or GLSEResults
        A model, with `params`, or a fit.
    ax : Axes, optional
        Where to draw. By default on a new figure.
    params : mapping, Series or sequence
        For a model. A fit has its own, and is drawn with a band.
    against : {"distance", "time"}, optional
        By default "distance", if the model has space.
    up_to : float, optional
        The end of the axis, in the model's units. By default a fit's longest lag, and for a model
        the lag by which most dependence has gone.
    alpha : float
        The band has pointwise coverage 1 - alpha.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> import extremofit as xf
    >>> model = xf.get_model("fractional", time=False)
    >>> xf.plots.variogram(model, params={"C1": 0.5, "alpha1": 1.5}).get_title("left")
    'Model: fractional'
    """
    if isinstance(source, GLSEResults):
        if params is not None:
            raise ExtremofitError("a fit has its own params; to draw others, give res.variogram")
        return draw_fitted_variogram(_overlay(source, alpha), ax, against, up_to)
    if not isinstance(source, Model):
        raise ExtremofitError(
            f"this plot takes a model or a fit, not {type(source).__name__}; "
            "xf.get_model gives the model of a name"
        )
    if params is None and source.param_names:
        raise ExtremofitError(f"give params= with values for {', '.join(source.param_names)}")
    theta = source.read_params({} if params is None else params)
    return draw_variogram(source, theta, ax, against, up_to)


def field(
    data: Data, ax: Axes | None = None, *, row: int | None = None, log: bool | None = None
) -> Axes:
    """Draw simulated or observed values: a map of one time step or replicate, or a whole series.

    A grid with more than two space axes is cut through the middle of the others.

    Parameters
    ----------
    data : Field, or anything that `as_field` takes
        The values.
    ax : Axes, optional
        Where to draw. By default on a new figure.
    row : int, optional
        The time step or replicate, from 0. By default the one with most extreme values.
    log : bool, optional
        Use a log scale. By default if the values are positive and span a factor of ten.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> import extremofit as xf
    >>> storms = xf.simulate("fractional", [0.1, 0.3, 1.5, 1], shape=(12, 12, 5), rng=1)
    >>> xf.plots.field(storms, row=2).get_title("left")
    'Field at step 2'
    """
    return draw_field(as_field(data), ax, row, log)


def residuals(
    res: GLSEResults,
    ax: Axes | None = None,
    *,
    against: Literal["fitted", "distance", "time"] = "fitted",
    quantile: float | None = None,
) -> Axes:
    """Draw the empirical less the fitted extremogram at each lag.

    Neighbouring lags share their extremes, so residuals come in runs even under the true model.
    Judge their size, and leave their significance to `GLSEResults.jtest`.

    Parameters
    ----------
    res : GLSEResults
        The fit.
    ax : Axes, optional
        Where to draw. By default on a new figure.
    against : {"fitted", "distance", "time"}
        The horizontal axis: the fitted value, or the length of the lag in space or in time.
    quantile : float, optional
        One of several thresholds, to draw it alone. By default each has a colour.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> import extremofit as xf
    >>> series = xf.simulate("fractional", [0.4, 1], shape=(2000,), rng=1)
    >>> xf.plots.residuals(xf.fit(series, quantile=0.8), against="time").get_ylabel()
    'Empirical less fitted'
    """
    overlay = Overlay.of_fit(_description(res, "a plot of residuals"), quantile=quantile)
    check_choice("against", against, ("fitted", "distance", "time"))
    if not {"distance": overlay.spans_space, "time": overlay.spans_time}.get(against, True):
        raise ExtremofitError(f"the lags of this fit span no {against}; use against='fitted'")
    return draw_residuals(overlay, ax, against)


def pairs(
    res: GLSEResults,
    ax: Axes | None = None,
    *,
    measure: Literal["chi", "extremal_coefficient", "eta"] = "chi",
    quantile: float | None = None,
    maxima: bool | None = None,
) -> Axes:
    """Draw `res.pairs()`: observed against fitted dependence, one point a pair of stations.

    Parameters
    ----------
    res : GLSEResults
        A fit to stations.
    ax : Axes, optional
        Where to draw. By default on a new figure.
    measure : {"chi", "extremal_coefficient", "eta"}, default "chi"
        What to compare.
    quantile, maxima : optional
        As for `GLSEResults.pairs`.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> import numpy as np, extremofit as xf
    >>> like = xf.as_field(np.eye(3, 900), stations=[(0, 0), (1, 0), (3, 0)], replicates=True)
    >>> res = xf.fit(xf.simulate("fractional", [0.5, 1], like=like, rng=1), quantile=0.8)
    >>> xf.plots.pairs(res).get_title("left")
    'Pair by pair, at the 80% quantile'
    """
    check_choice("measure", measure, MEASURES)
    fit = _description(res, "a plot of pairs").fit
    return draw_pairs(fit, ax, measure, quantile=quantile, maxima=maxima)


def station_residuals(
    res: GLSEResults, ax: Axes | None = None, *, quantile: float | None = None
) -> Axes:
    """Map each station's mean residual. Below zero, it is less dependent than fitted.

    Parameters
    ----------
    res, ax, quantile
        As for `pairs`.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> import numpy as np, extremofit as xf
    >>> like = xf.as_field(np.eye(3, 900), stations=[(0, 0), (1, 0), (3, 0)], replicates=True)
    >>> res = xf.fit(xf.simulate("fractional", [0.5, 1], like=like, rng=1), quantile=0.8)
    >>> xf.plots.station_residuals(res).get_title("left")
    'Mean residual of each station'
    """
    return draw_station_residuals(_description(res, "a map of residuals").fit, ax, quantile)


def held_out(res: GLSEResults, ax: Axes | None = None) -> Axes:
    """Draw `res.held_out`: the cross-validation errors of `autofit`'s choice, by threshold.

    Where predicted less observed is below zero, the model understates joint probabilities.

    Parameters
    ----------
    res : GLSEResults
        A result of `autofit`.
    ax : Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> import extremofit as xf
    >>> series = xf.simulate("fractional", [0.4, 1], shape=(5000,), rng=1)
    >>> xf.plots.held_out(xf.autofit(series)).get_title("left")
    'Errors on held-out blocks'
    """
    return draw_held_out(_description(res, "a plot of held-out errors"), ax)


def stability(
    source: GLSEResults | EmpiricalExtremogram | StabilityTest | pd.DataFrame,
    ax: Axes | None = None,
) -> Axes:
    """Draw the corrected extremogram at the shortest lags against the threshold, with its band.

    For max-stable data the line is flat. If it falls, a max-stable fit overstates the joint risk
    of rarer events. The thresholds share their clusters of exceedances, so the test can detect a
    fall that stays inside the band.

    Parameters
    ----------
    source : GLSEResults, EmpiricalExtremogram, StabilityTest or DataFrame
        What to test, the result of its `stability`, or the table `levels` of an extremogram.
    ax : Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> import extremofit as xf
    >>> series = xf.simulate("fractional", [0.4, 1], shape=(5000,), rng=1)
    >>> xf.plots.stability(xf.fit(series, quantile=0.8)).get_xlabel()
    'Threshold (quantile, %)'
    """
    if isinstance(source, GLSEResults | EmpiricalExtremogram):
        test, emp = (
            source.stability(),
            source.empirical if isinstance(source, GLSEResults) else source,
        )
        return draw_stability(test.table, ax, used=emp.top_quantile, pvalue=test.pvalue)
    if isinstance(source, StabilityTest):
        return draw_stability(source.table, ax, pvalue=source.pvalue)
    if not {"chi", "lower", "upper"} <= set(getattr(source, "columns", ())):
        raise ExtremofitError(
            "a plot of stability takes a fit, an EmpiricalExtremogram, its stability() or its "
            f"levels, not {type(source).__name__}"
        )
    return draw_stability(source, ax)


def permutation(test: PermutationTest, ax: Axes | None = None) -> Axes:
    """Draw the extremogram with the band that holds under independence.

    Parameters
    ----------
    test : PermutationTest
        From `permutation_test`.
    ax : Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> import extremofit as xf
    >>> series = xf.simulate("fractional", [1, 1], shape=(2000,), rng=1)
    >>> xf.plots.permutation(xf.permutation_test(series, range(1, 21), rng=1)).get_xlabel()
    'Time lag (steps)'
    """
    if not isinstance(test, PermutationTest):
        raise ExtremofitError(
            f"this plot takes the result of xf.permutation_test, not {type(test).__name__}"
        )
    return draw_permutation(test, test.empirical, ax)


def resamples(
    res: GLSEResults, ax: Axes | None = None, *, param: str | None = None, alpha: float = 0.05
) -> Axes:
    """Draw a histogram of one parameter's bootstrap or subsample estimates, with its interval.

    Parameters
    ----------
    res : GLSEResults
        Fitted with ``cov_type="bootstrap"`` or ``"subsampling"``.
    ax : Axes, optional
        Where to draw. By default on a new figure.
    param : str, optional
        By default the first.
    alpha : float
        The interval has coverage 1 - alpha.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> import extremofit as xf
    >>> series = xf.simulate("fractional", [0.4, 1], shape=(5000,), rng=1)
    >>> res = xf.fit(series, quantile=0.8, cov_type="subsampling")
    >>> xf.plots.resamples(res, param="alpha1").get_xlabel()
    'alpha1'
    """
    return draw_resamples(_description(res, "a plot of resamples").fit, ax, param, alpha)


def windows(maps: xr.Dataset, variables: str | Sequence[str] | None = None) -> Figure:
    """Draw the maps of `fit_windows`, with a mark on each window that is doubtful or failed.

    Parameters
    ----------
    maps : xarray.Dataset
        From `fit_windows`.
    variables : str or sequence of str, optional
        By default the dependence range, the decorrelation time, any advection, and the parameters.

    Returns
    -------
    Figure
        A new figure, with one map a variable.

    Examples
    --------
    >>> import extremofit as xf
    >>> field = xf.simulate("fractional", [0.8, 0.4, 1.5, 1], shape=(12, 12, 1000), rng=1)
    >>> figure = xf.plots.windows(xf.fit_windows(field, size=8, quantile=0.9), ["reach", "C1_se"])
    >>> [ax.get_title("left") for ax in figure.axes]
    ['reach', 'C1 se']
    """
    return draw_windows(maps, variables)


def areal_levels(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Draw the return levels of an areal mean against the return period, with those observed.

    Parameters
    ----------
    table : DataFrame
        From `GLSEResults.areal_level`, or some of its rows. Each duration gets a curve.
    ax : Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    Axes
        Those drawn on.

    Examples
    --------
    >>> import numpy as np, extremofit as xf
    >>> series = np.log1p(xf.simulate("fractional", [0.9, 1], shape=(4000,), rng=1))
    >>> table = xf.fit(series).areal_level(return_period=[1, 10, 30], per_year=365)
    >>> xf.plots.areal_levels(table).get_xlabel()
    'Return period (years)'
    """
    return draw_areal_levels(checked_levels("table", table), ax)


def reduction_factors(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Draw the areal reduction factor against the area, for each duration and return period.

    Parameters
    ----------
    table : DataFrame
        From `GLSEResults.reduction_factors`.
    ax : Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    Axes
        Those drawn on.

    Examples
    --------
    >>> import extremofit as xf
    >>> res = xf.fit(xf.example_rain("gauges"), quantile=0.95, family="gaussian")
    >>> xf.plots.reduction_factors(res.reduction_factors([100, 1000])).get_xscale()
    'log'
    """
    if checked_levels("table", table).index.names[0] != "km2":
        raise ExtremofitError("table must be what reduction_factors returns, with km2 in its index")
    return draw_reduction_factors(table, ax)


def storm(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Draw one storm's return period by duration and area: its severity diagram.

    Parameters
    ----------
    table : DataFrame
        From `storms` with a `date`.
    ax : Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    Axes
        Those drawn on.

    Examples
    --------
    >>> import extremofit as xf
    >>> table = xf.storms(xf.example_rain("gauges"), duration=["1d", "3d"], date="2020-07")
    >>> xf.plots.storm(table).get_xlabel()
    'Duration'
    """
    if not hasattr(table, "attrs"):
        raise ExtremofitError(f"table must be a table of storms, not {type(table).__name__}")
    if not ("steps" in table.attrs and "km2" in table):
        raise ExtremofitError(
            "table must be that of one storm, as from storms(area, duration=..., date='1966-11-04')"
        )
    return draw_storm(table, ax)


def _description(source: object, plot: str) -> Description:
    """The description of a fit, or an error that says which `plot` needed one."""
    if not isinstance(source, GLSEResults):
        raise ExtremofitError(
            f"{plot} needs a fit, not {type(source).__name__}; make one with xf.fit"
        )
    return source.description


def _overlay(source: Any, alpha: float = 0.05, quantile: float | None = None) -> Overlay:
    if isinstance(source, GLSEResults):
        return Overlay.of_fit(source.description, alpha, quantile)
    if not isinstance(source, EmpiricalExtremogram):
        raise ExtremofitError(
            f"this plot takes a fit or an EmpiricalExtremogram, not {type(source).__name__}; "
            "make one with xf.fit or xf.empirical_extremogram"
        )
    return Overlay.of_extremogram(source, alpha, quantile)


def _mappable(source: Any, values: str, quantile: float | None) -> Overlay:
    check_choice("values", values, ("empirical", "fitted", "residual"))
    if values != "empirical":
        _description(source, f"a map with values={values!r}")
    overlay = _overlay(source, quantile=quantile)
    if not overlay.spans_plane:
        raise ExtremofitError(
            "a map needs lags along two axes, and these lie along one; "
            "draw by_distance or by_time_lag instead"
        )
    return overlay
