"""The results of a fit, and the loading of saved ones."""

from __future__ import annotations

import json
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from numbers import Integral
from typing import TYPE_CHECKING, Any, NoReturn, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.base.model import Model as StatsmodelsModel

from extremofit import reporting, risk
from extremofit._core import (
    ExtremofitError,
    Floats,
    Ints,
    PathLike,
    Seed,
    Syntax,
    Work,
    read_json,
    warn,
    write_text,
)
from extremofit.api.prediction import Prediction, predicted_quantile
from extremofit.api.simulating import read_request
from extremofit.api.types import (
    AreaDependence,
    AreaLike,
    AreaWeights,
    Columns,
    Date,
    Duration,
    Functions,
    MarginsLike,
    Method,
    Numbers,
    Restrictions,
    Shape,
    Site,
    Sites,
    Window,
)
from extremofit.estimation import (
    Diagnostics,
    Fit,
    HypothesisTest,
    RestrictionTests,
    StabilityTest,
    current_versions,
    fit_from_dict,
    fit_to_json,
    narrow_intervals,
)
from extremofit.extremogram import lag_index
from extremofit.io import Data, as_cf
from extremofit.migrations import upgraded_fit
from extremofit.models import STATION_EFFECT, Offsets
from extremofit.storage import Storable, restore

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike
    from statsmodels.stats.contrast import ContrastResults

_REMEMBERED = 32  # tables of `areal_level`, whose areas and options a report needs


class NoLikelihoodError(ExtremofitError, AttributeError, NotImplementedError):
    """Raised for llf, aic and bic. Its bases tell `hasattr` and statsmodels they are absent."""


class GLSEResults(Storable, LikelihoodModelResults):  # type: ignore[misc]
    """A fitted extremogram model, as `fit`, `autofit`, `GLSE.fit` and `load` return it.

    Attributes
    ----------
    params : Series
        The estimates, corrected for the bias of local thresholds where a record is short.
    converged : bool
        Whether the search ended at a minimum.
    cov_type : str or None
        The covariance estimator; None if there are no standard errors.
    empirical : EmpiricalExtremogram
        The extremogram that was fitted. Give it to `fit` to fit another model without recounting.
    variogram : Variogram or ExtremogramModel
        The model.
    family : str
        The name of the family.
    declared_family : Family
        The family itself.
    model : GLSE
        The estimator, which statsmodels calls the model.
    nobs : int
        The number of lags that have weight.
    df_model : int
        The number of parameters.
    df_resid : int
        Their difference.
    df_resid_inference : float
        The degrees of freedom of intervals and tests.

    Examples
    --------
    Estimates, tests and predictions for a time series:

    >>> import numpy as np, extremofit as xf
    >>> series = np.convolve(np.random.default_rng(0).pareto(1, 5000), 0.6 ** np.arange(20))
    >>> res = xf.fit(series, lags=range(1, 7))
    >>> res.to_frame().round(2)
               estimate  std_err  lower  upper
    parameter
    C1             0.50     0.11   0.33   0.76
    alpha1         1.45     0.11   1.26   1.68
    >>> res.conf_int(cols=["alpha1"]).round(2).values.tolist()
    [[1.26, 1.68]]
    >>> round(res.t_test("alpha1 = 1").tvalue.item(), 1), round(res.jtest().pvalue, 2)
    (5.1, 0.21)
    >>> round(float(res.wald_test("C1 = 0.4, alpha1 = 1.5").pvalue), 2)
    0.58
    >>> res.derived({"range": "C1**(-1/alpha1)"})["estimate"].round(1).to_dict()
    {'range': 1.6}
    >>> res.diagnostics().loc["Convergence", "outcome"]
    'passed'
    >>> res.get_prediction([1, 10], quantile=0.99).round(2)
          u  estimate  lower  upper
    0   1.0      0.62   0.54   0.69
    1  10.0      0.02   0.01   0.04
    >>> res.step_chance(10, per_year=100, gap=0).estimate.item()
    0.001
    >>> round(float(res.exponent_measure(times=[0, 1000], y=[1, 2]).estimate), 6)
    1.5

    Dependence ranges, joint probabilities and simulation on a grid:

    >>> field = xf.simulate("fractional", [0.2, 0.4, 1.5, 1], shape=(4, 4, 500), rng=1)
    >>> res = xf.fit(field, quantile=0.8)
    >>> list(res.reach(0.25).index)
    ['distance', 'duration at a fixed place']
    >>> res.conditional_chance([(1, 0), (3, 3)], given=(0, 0), within=3, quantile=0.999).shape
    (2, 3)
    >>> table = res.joint_chance([(0, 0), (1, 0), (0, 3)], quantile=0.99)
    >>> round(float(table.estimate.sum()), 6)  # the expected number of exceedances
    0.03
    >>> list(res.share_hit(shares=[0.5], quantile=0.99).index)
    ['mean share', 'chance of at least 50%']
    >>> res.simulate(rows=50, size=3, rng=2).shape
    (3, 4, 4, 50)
    """

    _FORMAT = 3

    def __init__(
        self,
        model: StatsmodelsModel,
        fit: Fit,
        diagnostics: Diagnostics,
        versions: dict[str, str] | None = None,
    ) -> None:
        self._saved_versions = versions
        self._margins: risk.MarginsCache = {}
        self._questions: deque[tuple[int, reporting.Question]] = deque(maxlen=_REMEMBERED)
        self._fit, self._diagnostics = fit, diagnostics
        self._names, self._cov = _index_of(fit.process.param_names).copy(), fit.cov.copy()
        LikelihoodModelResults.__init__(self, model, self._series(fit.theta), self._cov, use_t=True)
        self.empirical, self.family = model.empirical, model.family
        self.variogram = fit.process.formula
        self.declared_family = model.declared_family
        self.converged, self.cov_type = fit.estimate.converged, fit.uncertainty.cov_type
        self.nobs, self.df_model = int(fit.estimate.used.sum()), len(fit.theta)
        self.df_resid = self.nobs - self.df_model
        self.df_resid_inference = fit.uncertainty.df

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return self._series(self._fit.bse)

    @property
    def tvalues(self) -> pd.Series:
        """The t statistics for a true value of zero; NaN unless zero is inside the domain."""
        return self._against_zero[0].copy()

    @property
    def pvalues(self) -> pd.Series:
        """P-values of `tvalues`. For a scale or an exponent, ask `t_test` about another value."""
        return self._against_zero[1].copy()

    @property
    def params_raw(self) -> pd.Series:
        """The minimiser of the objective: `params` before any correction for local thresholds."""
        return self._series(self._fit.estimate.theta)

    @property
    def params_corrected(self) -> pd.Series:
        """The same as `params`; for a fit that version 0.1 saved, what it was saved with."""
        return self._series(self._diagnostics.corrected)

    @property
    def on_bound(self) -> pd.Series:
        """Which estimates lie on a bound of their domain."""
        return self._series(self._fit.at_theta.on_bound)

    @property
    def resamples(self) -> pd.DataFrame:
        """The bootstrap or subsample estimates, one row each, centred on `params`."""
        return reporting.resamples_table(self._fit)

    @property
    def fittedvalues(self) -> pd.Series:
        """The model's values at the lags, on the scale on which they were matched."""
        return pd.Series(self._fit.at_theta.fitted, lag_index(self._fit.raw), name="fitted")

    @property
    def resid(self) -> pd.Series:
        """The matched empirical values less `fittedvalues`; NaN at a lag without pairs."""
        return (self.model.endog - self.fittedvalues).rename("resid")

    @property
    def weights(self) -> Floats:
        """The weight matrix V at the estimate, as a vector if it is diagonal."""
        return self._fit.estimate.objective.weights.values

    @property
    def notes(self) -> tuple[str, ...]:
        """The notes of the summary, about the fit and about the data."""
        return tuple(map(str, self._diagnostics.notes))

    @property
    def selection(self) -> pd.DataFrame | None:
        """The candidates that were compared, one row each; None if there were none.

        `cv_error` is the root mean square error of chi on held-out cross-validation blocks: at
        all thresholds in the stage "structure", and at the higher ones in the stage "family".
        `excess` is how much larger it is than the stage's best, and `excess_se` its standard error.
        One row is `chosen`, and `outcome` says what became of each.
        """
        return self._fit.selection and self._fit.selection.table()

    @property
    def held_out(self) -> pd.DataFrame | None:
        """The cross-validation errors of a chosen model or family, one row a threshold.

        `observed` is the mean chi, `bias` the mean of predicted less observed, and `error` its root
        mean square, pair by pair, net of sampling noise. `noise` is the error of the observed
        values over groups of similar lags. `fitted` marks the thresholds that were fitted.
        """
        return self._fit.selection and self._fit.selection.held_out_table()

    @property
    def station_effects(self) -> pd.Series | None:
        """Each station's estimated effect, a factor around 1; None unless the model has them."""
        network = self.variogram.network
        if network is None or STATION_EFFECT not in network.columns:
            return None
        return pd.Series(
            network.columns[STATION_EFFECT], network.names, name=STATION_EFFECT, copy=True
        )

    @property
    def default_model_infos(self) -> Mapping[str, Callable[[GLSEResults], str]]:
        """The rows that statsmodels' `summary_col` shows under the estimates."""
        return {
            "Family": lambda res: res.family,
            "Quantiles": lambda res: ", ".join(f"{q:g}" for q in res.empirical.quantiles),
            "Lags": lambda res: f"{res.empirical.n_lags}",
            "RMS residual": lambda res: f"{np.sqrt((res.resid**2).mean()):.4f}",
            "Converged": lambda res: "yes" if res.converged else "no",
        }

    @property
    def description(self) -> reporting.Description:
        """The fit and its diagnostics, as tables, plots and studies take them.

        :meta private:
        """
        return reporting.Description(
            fit=self._fit,
            diagnostics=self._diagnostics,
            empirical=self.empirical,
            weight_kwds=self.model._weight_kwds,
            versions=self._saved_versions or current_versions(),
        )

    @property
    def llf(self) -> NoReturn:
        """Not available: least squares has no likelihood."""
        raise NoLikelihoodError(
            "a least squares fit of the extremogram has no likelihood, so no llf, aic or bic; "
            "rank fits with xf.compare, and test one with jtest()"
        )

    aic = bic = llf

    def cov_params(
        self,
        r_matrix: ArrayLike | None = None,
        column: Columns | None = None,
        *args: Any,
        **options: Any,
    ) -> Any:
        """The covariance of the estimates.

        Parameters
        ----------
        r_matrix : array_like, optional
            A matrix R, for the covariance of R times the parameters.
        column : str, int or sequence of them, optional
            Only these parameters, by name or by position.
        *args, **options
            The further arguments of statsmodels: `scale`, `cov_p` and `other`.

        Returns
        -------
        DataFrame or ndarray
            The whole matrix with labels; with arguments, an array as in statsmodels.
        """
        if r_matrix is not None or column is not None or args or options:
            places = None if column is None else self._positions("column", column)
            return super().cov_params(r_matrix, places, *args, **options)
        return pd.DataFrame(self._cov, self._names, self._names, copy=True)

    def conf_int(self, alpha: float = 0.05, cols: Columns | None = None) -> pd.DataFrame:
        """Confidence intervals for the parameters.

        They stay inside each parameter's domain, since they are symmetric on a scale that does: a
        logarithm for one open end, and a logit for two.

        Parameters
        ----------
        alpha : float, default 0.05
            Intervals cover 1 - alpha.
        cols : str, int or sequence of them, optional
            Only these parameters, by name or by position.

        Returns
        -------
        DataFrame
            One row a parameter, with the lower limit in column 0 and the upper in column 1.
        """
        limits = self._fit.limits(alpha)
        if note := narrow_intervals(self._fit):
            warn(note)
        table = pd.DataFrame(limits, self._names)
        return table if cols is None else table.iloc[self._positions("cols", cols).ravel()]

    def t_test(self, r_matrix: Restrictions, **options: Any) -> ContrastResults:
        """A t test of each linear restriction.

        One on a single parameter rejects just the values outside that parameter's `conf_int`.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Restrictions such as ``"alpha2 = 1"``, a matrix R for R theta = 0, or (R, q) for
            R theta = q.
        **options
            Those of statsmodels, such as `use_t`.

        Returns
        -------
        ContrastResults
            With `effect`, `sd`, `tvalue`, `pvalue` and `summary_frame()`, as in statsmodels.
        """
        return self._tests.test_each(r_matrix, **options)

    def wald_test(self, r_matrix: Restrictions, **options: Any) -> ContrastResults:
        r"""A joint Wald test of linear restrictions.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Restrictions such as ``"tau1 = 0, tau2 = 0"``, or in the other forms of `t_test`.
        **options
            Those of statsmodels. ``use_f=False`` gives the chi-square test.

        Returns
        -------
        ContrastResults
            With `statistic` and `pvalue`, as in statsmodels.

        Notes
        -----
        For :math:`m` restrictions :math:`R \theta = q` and the covariance :math:`\Sigma`,

        .. math:: W = (R \hat\theta - q)^\top (R \Sigma R^\top)^{-1} (R \hat\theta - q).

        Since :math:`\Sigma` is estimated with :math:`\nu` degrees of freedom, the statistic is
        Hotelling's :math:`W (\nu - m + 1) / (m \nu)`, referred to :math:`F(m, \nu - m + 1)`. A
        restriction on one parameter is measured on the scale of its interval. One that leaves an
        angle unidentified, as ``c = 1`` does, counts twice in :math:`m`.
        """
        return self._tests.test_jointly(r_matrix, **options)

    def f_test(self, r_matrix: Restrictions, **options: Any) -> ContrastResults:
        """The same as `wald_test`, in its F form.

        Parameters
        ----------
        r_matrix, **options
            As for `wald_test`.

        Returns
        -------
        ContrastResults
            With `fvalue` and `pvalue`, as in statsmodels.
        """
        return self.wald_test(r_matrix, use_f=True, **options)

    def jtest(self) -> HypothesisTest:
        r"""The J test of goodness of fit: whether sampling error explains the residuals.

        A long record shows up small misfits too, so read the test beside the size of `resid`.

        Returns
        -------
        HypothesisTest
            A small `pvalue` speaks against the model.

        Notes
        -----
        The statistic is :math:`g^\top V g` at the estimate, over its expectation under the model.
        That is a weighted sum of chi-squares, to which an F distribution is matched. After a
        bootstrap, the null distribution is that of the simulated fields.
        """
        return self._fit.jtest()

    def stability(self) -> StabilityTest:
        """Test for asymptotic independence: whether dependence weakens as the threshold rises.

        If it does, a max-stable fit overstates the joint risk of rarer events.

        Returns
        -------
        StabilityTest
            Its `verdict` is "weakening", "stable" or "cannot tell".
        """
        return self._diagnostics.stability

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The estimates with their errors and intervals, as a table.

        Parameters
        ----------
        alpha : float, default 0.05
            Intervals cover 1 - alpha.

        Returns
        -------
        DataFrame
            One row a parameter: estimate, std_err, lower and upper.
        """
        return reporting.estimates_table(self._fit, self._diagnostics, alpha)

    def derived(self, functions: Functions, alpha: float = 0.05) -> pd.DataFrame:
        """Any functions of the parameters, with intervals by the delta method.

        Parameters
        ----------
        functions : str, callable, list of them, or mapping from a label to one
            A formula in the parameters, whose interval keeps to the values that it can take; or a
            function of a Series like `params`.
        alpha : float, default 0.05
            Intervals cover 1 - alpha.

        Returns
        -------
        DataFrame
            One row a function, with the columns estimate, lower and upper.
        """
        return reporting.derived(self._fit, functions, alpha)

    def pairs(self, *, quantile: float | None = None, maxima: bool | None = None) -> pd.DataFrame:
        """Observed against fitted dependence, for each pair of stations and time lag.

        Pairs that the fit binned are counted anew, which needs the data.

        Parameters
        ----------
        quantile : float, optional
            One of the fit's thresholds; by default the highest.
        maxima : bool, optional
            Whether the rows are block maxima, whose extremal coefficient is estimated by the
            F-madogram. By default, if they are years, or at most 200 replicates.

        Returns
        -------
        DataFrame
            `first` and `second` are the stations, `u` and `distance` their lag, and `n` counts the
            rows that both observed. `observed` and `fitted` are chi at the quantile 1 - p;
            `standardised` is their `residual` over its standard error. `extremal_coefficient` and
            `eta`, which is log p / log(p chi), are observed, and each has a `fitted_` column.

        See Also
        --------
        extremofit.plots.pairs, extremofit.plots.station_residuals : The plot, and a map.
        """
        return reporting.pair_table(self._fit, quantile, maxima)

    def predict(self, offsets: Offsets | None = None, *, quantile: float | None = None) -> Any:
        """The fitted extremogram at any offsets; without arguments, the `fittedvalues`.

        Parameters
        ----------
        offsets : array of shape (p, d), optional
            East, north and later, in the units of the fit. By default those of its lags. With
            covariates, bare offsets are those of two typical stations at one height; a table may
            give the covariates' columns too.
        quantile : float, optional
            The threshold's quantile. By default the limit, which is 0 under asymptotic
            independence; where such a family was chosen from the data, the highest quantile fitted.

        Returns
        -------
        ndarray of shape (p,), or Series
            The probability of an exceedance at each offset, given one at the origin. Offsets in a
            DataFrame give a Series with its index.
        """
        if offsets is None and quantile is None:
            return self.fittedvalues.to_numpy(copy=True)
        values = risk.predict(self._fit, offsets, predicted_quantile(self._fit, offsets, quantile))
        return pd.Series(values, offsets.index) if isinstance(offsets, pd.DataFrame) else values

    def get_prediction(
        self, offsets: Offsets | None = None, *, quantile: float | None = None, alpha: float = 0.05
    ) -> Prediction:
        """The fitted extremogram at any offsets, as a table with intervals.

        Parameters
        ----------
        offsets, quantile
            As for `predict`. Without either, the lags of the fit at its highest threshold.
        alpha : float, default 0.05
            Intervals cover 1 - alpha.

        Returns
        -------
        Prediction
            A DataFrame of the offsets, then estimate, lower and upper. It also has statsmodels'
            `summary_frame`, `conf_int`, `predicted_mean` and `se_mean`. A chosen family adds
            the columns observed, least, most and beyond, as in `conditional_chance`.
        """
        return Prediction._of(self._fit, self.empirical.counter, offsets, quantile, alpha)

    def reach(
        self,
        dependence: float = 0.5,
        *,
        quantile: float | None = None,
        bearings: Numbers | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The dependence range and the decorrelation time: where chi falls to `dependence`.

        Parameters
        ----------
        dependence : float
            The probability of an exceedance at that lag, given one at the origin.
        quantile : float, optional
            The threshold's quantile. By default the limit; for a family that is not max-stable,
            the highest quantile fitted.
        bearings : float or sequence, optional
            Give the distance in these directions, in degrees clockwise from north.
        alpha : float
            Intervals cover 1 - alpha.

        Returns
        -------
        DataFrame
            Columns estimate, lower, upper, unit and bearing. Rows, as far as they apply:
            "distance" at equal times, or "longest distance" and "shortest distance" if directions
            differ; "duration at a fixed place" ("duration" for one series) and "duration following
            the drift", whose bearing is that of the advection. A range is infinite if dependence
            never falls so far, and 0 if it does at once.
        """
        return risk.reach(self._fit, dependence, quantile, bearings, alpha)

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
        """The probability of an exceedance at each site, given one at the site `given`.

        Parameters
        ----------
        sites : site or sequence of sites
            One row each. A site is a station's name, or coordinates like the data's own, such as
            (longitude, latitude). For a single time series, leave out `sites` and `given`.
        given : site
            The site whose exceedance is conditioned on.
        within : duration or (start, end)
            "6h" is any step from 6 hours before to 6 hours after; (0, "6h") looks ahead only. A
            number is in the fit's time unit, by default steps.
        return_period : float or (float, float)
            The threshold, as the mean years between clusters of exceedances (see `step_chance`). A
            pair gives that of `given`, then that of `sites`.
        quantile : float or (float, float)
            Or the threshold as a quantile of single steps.
        per_year, alpha
            As for `step_chance`.
        progress
            As for `extremofit.fit`.

        Returns
        -------
        DataFrame
            The columns estimate, lower and upper. A chosen family adds `observed`, the
            frequency in the record if that can show it; `least` and `most`, the range of the
            estimate over the families that the data do not rule out; and `beyond`, how many times
            rarer the threshold is than any that the record shows, if it is.
        """
        options = return_period, quantile, per_year, alpha, progress
        return risk.Exceedances(self.empirical.counter, *options).conditional(
            self._fit, sites, given, within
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
        """The probability that at least k points exceed their thresholds, for each k.

        It is the probability in one time step or replicate, unless `during` gives a longer period.

        Parameters
        ----------
        sites : sequence of sites
            Names of stations, or coordinates like the data's own.
        times : duration or sequence of durations
            The time of each site, from any origin. By default they are simultaneous.
        during : duration
            Count a site if it exceeds in any step of a period of this length from its time on.
        return_period, quantile : float or sequence
            The threshold in either form, for all points or for each.
        per_year, alpha, progress
            As for `conditional_chance`.

        Returns
        -------
        DataFrame
            One row for each k, with the columns of `conditional_chance`.
        """
        options = return_period, quantile, per_year, alpha, progress
        return risk.Exceedances(self.empirical.counter, *options).joint(
            self._fit, sites, times, during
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
        """The share of an area that exceeds its threshold, given an exceedance at `given`.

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
            The shares of the area whose probabilities to give.
        return_period, quantile, per_year, alpha, progress
            As for `conditional_chance`.

        Returns
        -------
        DataFrame
            The row "mean share", then the probability of at least each of `shares`, with the
            columns of `conditional_chance`.
        """
        options = return_period, quantile, per_year, alpha, progress
        return risk.Exceedances(self.empirical.counter, *options).share(
            self._fit, given, area, within, shares
        )

    def step_chance(
        self,
        return_period: Numbers,
        *,
        per_year: float | None = None,
        gap: Duration | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        r"""The probability p that one time step or replicate exceeds the T-year return level.

        That return level is exceeded by one cluster in T years, on average. Gaps in the record play
        no part.

        Parameters
        ----------
        return_period : float or sequence
            T, in years.
        per_year : float, optional
            The time steps or replicates in a year: 1 for annual maxima, 92 for daily values of
            summers only. If the data have a clock, by default those of the part of the year
            that they cover.
        gap : duration, optional
            The run length of the declustering: a cluster ends after so long without an exceedance,
            and 0 ignores clustering. By default the longest lag at which chi at a fixed place is
            over 0.05, from 1 to 288 steps.
        alpha : float, default 0.05
            Intervals cover 1 - alpha.

        Returns
        -------
        DataFrame
            The columns estimate, lower, upper, cluster_size and gap (in steps).

        Notes
        -----
        Exceedances come in clusters. With :math:`n` steps in a year, and :math:`m` the model's mean
        number of exceedances in a cluster, which is 1 for replicates,

        .. math:: p = \frac{m}{T n}.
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
        """The exponent measure V: exp(-V) is the probability that no point exceeds `y`.

        For the inverted family V is that of the process that was inverted: exp(-V) is the
        probability that all points exceed, when each does so with probability exp(-1 / y). The
        Gaussian families have no V.

        Parameters
        ----------
        sites
            As for `joint_chance`.
        y : float or sequence
            The threshold on the unit Fréchet scale, for all points or for each.
        times, alpha
            As for `joint_chance`.

        Returns
        -------
        Series
            The estimate, and the lower and upper limit.
        """
        return risk.exponent_measure(self._fit, sites, y, times, alpha)

    def extremal_coefficient(
        self,
        sites: Sites | None = None,
        *,
        times: Duration | Iterable[Duration] = 0,
        alpha: float = 0.05,
    ) -> pd.Series:
        """The extremal coefficient, or effective number of independent points: V at y = 1.

        Parameters
        ----------
        sites, times, alpha
            As for `joint_chance`.

        Returns
        -------
        Series
            The estimate, and the lower and upper limit: from 1 to the number of points.
        """
        return self.exponent_measure(sites, times=times, alpha=alpha).rename("extremal coefficient")

    def areal_level(
        self,
        area: AreaLike | None = None,
        *,
        duration: Window | None = None,
        return_period: Numbers | None = None,
        quantile: Numbers | None = None,
        margins: MarginsLike = "auto",
        weights: AreaWeights | None = None,
        rng: Seed = None,
        dependence: AreaDependence = "area",
        per_year: float | None = None,
        alpha: float = 0.05,
        details: bool = False,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The return level of the mean over an area and a duration, in the data's units.

        Parameters
        ----------
        area : outline, sites, places or mask, optional
            An outline is GeoJSON, the name of a shapefile, GeoPackage or KML file, a GeoDataFrame,
            a shapely geometry or a closed ring of corners. Sites are names of stations or
            coordinates. Places without a gauge may be a DataFrame with lon, lat and elevation. A
            mask is a boolean DataArray. Several named polygons, or a dict of areas, are
            sub-catchments. By default all sites.
        duration : duration or sequence, optional
            Such as "6h", or a number of steps; by default one step.
        return_period : float or sequence
            The mean years between events above the return level; by default 2, 10 and 100.
        quantile : float or sequence
            Or quantiles of the running mean, in place of return levels.
        margins : {"auto", "gpd", "gev", "ranks"} or Margins
            A method of `fit_margins`, which is run once for this result. Fitted margins bring
            their own record, and loaded ones have none.
        weights : sequence, mapping or DataArray, optional
            One for each listed site, by the stations' names, or a map. By default a cell weighs by
            its area, listed stations equally, and gauges around an outline by Thiessen's polygons.
        rng : int or Generator, optional
            For a reduction by the process. By default a question always gets the same answer.
        dependence : {"area", "fit"}
            "area" fits a tail to the record of the area's mean, and among gauges corrects it to the
            whole outline by the fitted process. "fit" reduces the return level at a point by the
            process alone.
        per_year, alpha
            As for `step_chance`.
        details : bool
            Add the standard errors `margins_se` and `dependence_se`; among gauges `thiessen`, the
            level of their uncorrected mean; after `autofit`, the `least` and the `most` of the
            families that the data allow; and `beyond`, the return period over the record's length
            where that is above 1.
        n_jobs, progress
            As for `extremofit.fit`. They change no result.

        Returns
        -------
        DataFrame
            One row a sub-catchment, duration and return period. `estimate`, `lower` and `upper` are
            means a step. `point` is the mean of the sites' return levels, and `arf` the areal
            reduction factor estimate / point. `observed` is the empirical return level, NaN beyond
            the record, and `simulation_se` the Monte Carlo error of a reduction by the process.
            Rain in known units also has `depth`, with its limits, in mm and `intensity` in mm/h.
            ``attrs["notes"]`` holds the notes. `plots.areal_levels` and `report` take the table.

        Examples
        --------
        >>> import extremofit as xf
        >>> res = xf.fit(xf.example_rain("gauges"), quantile=0.95, family="gaussian")
        >>> table = res.areal_level(["G01", "G05", "G07"], duration=["1d", "3d"], return_period=10)
        >>> table.arf.round(1).tolist()
        [0.7, 0.7]
        >>> res.reduction_factors([30, 3000]).arf.is_monotonic_decreasing
        True
        >>> res.storms(["G01", "G05"], count=3).storm.tolist()
        [1, 2, 3]
        >>> events = res.areal_events(["G01", "G05"], duration="2d", return_period=(2, 100))
        >>> round(float(events.rate.sum()), 1)
        0.5
        """
        design = risk.Design(self._fit, dependence, rng, n_jobs, alpha, details)
        climate = self._climate(margins, per_year)
        areas = risk.find_areas(climate.field, area, weights)
        asked = duration, return_period, quantile
        table = risk.areal_level(design, climate, areas, asked, progress)
        given = {"area": area, "duration": duration, "return_period": return_period}
        given |= {"quantile": quantile, "margins": margins, "weights": weights, "rng": rng}
        given |= {"dependence": dependence, "per_year": per_year, "alpha": alpha}
        table.attrs["key"] = key = int(pd.util.hash_pandas_object(table).sum())
        self._questions.append((key, reporting.Question(climate, areas, given, table.index)))
        return table

    def reduction_factors(
        self,
        km2: Numbers | None = None,
        *,
        centre: Site | None = None,
        duration: Window | None = None,
        return_period: Numbers = 10,
        margins: MarginsLike = "auto",
        dependence: AreaDependence = "area",
        per_year: float | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The areal reduction factor by area: `areal_level` for circles of growing size.

        Parameters
        ----------
        km2 : float or sequence, optional
            The circles' areas. By default five, up to about the largest that fits into the data.
        centre : site, optional
            By default the middle of the data.
        duration, return_period, margins, dependence, per_year, progress
            As for `areal_level`.

        Returns
        -------
        DataFrame
            As from `areal_level`, with ``km2`` first in the index. `plots.reduction_factors` draws
            its column `arf`. On a grid, the reduction is relative to one cell.
        """
        design, climate = risk.Design(self._fit, dependence), self._climate(margins, per_year)
        areas = risk.circles(climate.field, km2, centre)
        table = risk.areal_level(design, climate, areas, (duration, return_period, None), progress)
        return table.rename_axis(index={"area": "km2"})

    def storms(
        self,
        area: AreaLike | None = None,
        *,
        duration: Window | None = None,
        count: int = 10,
        date: Date | None = None,
        margins: MarginsLike = "auto",
        weights: AreaWeights | None = None,
        per_year: float | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The rarest storms that were observed over an area, with their return periods.

        Parameters
        ----------
        area, duration, count, date
            As for `extremofit.storms`.
        margins, weights, per_year, alpha
            As for `areal_level`.

        Returns
        -------
        DataFrame
            As from `extremofit.storms`: start, duration, mean, return_period, lower and upper.
            Between gauges, `mean` is the `thiessen` mean, corrected to the area as the return level
            of the same return period is.
        """
        climate = self._climate(margins, per_year)
        areas = risk.find_areas(climate.field, area, weights)
        return risk.observed_storms(
            climate, areas, duration, count, date, alpha, weights, self._fit
        )

    def areal_events(
        self,
        area: AreaLike | None = None,
        *,
        duration: Window | None = None,
        return_period: tuple[float, float] | None = None,
        size: int = 500,
        margins: MarginsLike = "auto",
        weights: AreaWeights | None = None,
        rng: Seed = None,
        dependence: AreaDependence = "area",
        per_year: float | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Simulated events over an area, in the data's units, each with its yearly rate.

        They are the largest storms of a synthetic record, scaled to agree with `areal_level`: the
        rates of the events whose mean exceeds the T-year return level add up to 1 / T.

        Parameters
        ----------
        area, duration
            As for `areal_level`, with one duration. The rates are those of all sub-catchments
            together.
        return_period : (float, float), optional
            The mildest and the rarest events. The rarest stands for all that are rarer still. By
            default 2 and 1,000 years, or the longest return period that the record allows.
        size : int
            The number of events. They are spread evenly in the logarithm of the return period.
        margins, weights, rng, dependence, per_year, n_jobs, progress
            As for `areal_level`.

        Returns
        -------
        xarray.Dataset
            The values along ``event``, ``step`` and the data's space axes, missing outside the
            area; between gauges, along ``point``. ``step_mean`` is the mean of each sub-catchment
            in each step. Each event has a ``rate``, ``return_period``, ``areal_mean``, ``month``,
            ``season`` and the ``scale`` that it was given; each site has a ``weight``.
        """
        design = risk.Design(self._fit, dependence, rng, n_jobs)
        climate, asked = self._climate(margins, per_year), (duration, return_period, size)
        return risk.areal_events(design, climate, area, weights, asked, progress)

    def simulate(
        self,
        shape: Shape | None = None,
        *,
        rows: int | None = None,
        years: int | None = None,
        area: AreaLike | None = None,
        like: Data | None = None,
        spacing: Numbers | None = None,
        size: int | None = None,
        rng: Seed = None,
        method: Method = "exact",
        margins: MarginsLike | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> xr.DataArray:
        """Draw fields from the fitted process; by default on the data's own sites and times.

        Parameters
        ----------
        shape : tuple of int, optional
            A grid of this size, with the spacing of the fitted data unless `spacing` is given.
        rows : int, optional
            The data's sites, with this many time steps or replicates.
        years : int, optional
            The data's sites, with a dated record of this length in the data's units, which has the
            annual cycle. Over 2**26 values are a dask array, and are drawn as they are written.
        area : optional
            With `years`, the means over this area or these sub-catchments, as for `areal_level`.
        like : Field or what `as_field` takes, optional
            The sites and times of other data, in the same units.
        spacing, size, rng, method
            As for `extremofit.simulate`.
        margins : Margins or {"ranks", "gev", "gpd"}, optional
            Give values in the data's units. A method fits the margins to the data first. By
            default they are unit Fréchet, and large for the extremes of either tail.
        n_jobs, progress
            As for `extremofit.simulate`.

        Returns
        -------
        DataArray
            With the axes and coordinates of the data, unless `shape` or `like` gives others. A grid
            with a place on the Earth has (time, y, x), as CF and GDAL ask.
        """
        self._fit.process.require_variogram()
        work = Work.checked(n_jobs, progress)
        if years is not None or area is not None:
            if years is None or any(x is not None for x in (shape, rows, like, spacing, size)):
                raise ExtremofitError(
                    "area= needs years=, and that draws one record of the data's own sites; leave "
                    "out shape=, rows=, like=, spacing= and size="
                )
            climate = self._climate(margins or "auto")
            return risk.synthetic_years(self._fit, climate, years, area, rng, method, work)
        where = risk.simulation_template(
            self._fit.raw,
            self.empirical.counter,
            shape=shape,
            rows=rows,
            like=like,
            spacing=spacing,
        )
        if isinstance(margins, str):
            margins = self._climate(margins).fitted()
        model, family = self._fit.process.formula, self._fit.process.family
        request = read_request(model, self._fit.theta, **where, margins=margins, family=family)
        drawn = replace(request, tail=self._fit.raw.tail).draw(size, rng, method, work)
        return as_cf(drawn, request.template.layout)

    def summary(
        self,
        alpha: float = 0.05,
        *,
        title: str | None = None,
        xname: Sequence[str] | None = None,
        yname: str | None = None,
        syntax: Syntax = "python",
    ) -> reporting.Summary:
        """A summary of the data, the method and the estimates, with the notes.

        Parameters
        ----------
        alpha : float, default 0.05
            Intervals cover 1 - alpha.
        title : str, optional
            By default the process and the method.
        xname : sequence of str, optional
            A label for each parameter in the table of estimates, in place of its name.
        yname : str, optional
            The name of the variable, for a row of its own.
        syntax : {"python", "command"}, default "python"
            Whether advice names Python's options or the command's flags.

        Returns
        -------
        Summary
            A statsmodels Summary, with `as_text`, `as_html`, `as_latex` and `as_csv`.
        """
        description = replace(self.description, syntax=syntax)
        return reporting.summarise(description, alpha, title=title, labels=xname, variable=yname)

    def diagnostics(self, *, syntax: Syntax = "python") -> pd.DataFrame:
        """The diagnostic checks of the fit, on which the report's verdict rests.

        Parameters
        ----------
        syntax
            As for `summary`.

        Returns
        -------
        DataFrame
            One row a check. `outcome` is "passed", "remark", "caution", "failed", "cannot tell" or
            "not checked". `figure` is the number behind it, `measure` says what that is, `pvalue`
            is that of its test, if any, and `text` is the finding in words.
        """
        return reporting.diagnostics_table(replace(self.description, syntax=syntax))

    def plot(self) -> Figure:
        """Draw the four main diagnostic plots, as `extremofit.plots.overview` does.

        Returns
        -------
        Figure
            A new figure.
        """
        return reporting.overview(self.description)

    def report(
        self, path: PathLike, *, areal: pd.DataFrame | None = None, syntax: Syntax = "python"
    ) -> None:
        """Write one self-contained HTML page about this fit.

        Parameters
        ----------
        path : str or path
            The file to write.
        areal : DataFrame, optional
            A table of `areal_level`, or some of its rows, with which the page then leads. The map,
            the observed storms and the check of the margins need one of the last 32 tables that
            this very result gave.
        syntax
            As for `summary`. With `areal`, the page names no options.
        """
        levels = None if areal is None else reporting.checked_levels("areal", areal)
        question = None if levels is None else dict(self._questions).get(levels.attrs.get("key"))
        reporting.write_report(replace(self.description, syntax=syntax), path, levels, question)

    def save(self, path: PathLike) -> None:
        """Write the fit and its counts as JSON, atomically.

        Parameters
        ----------
        path : str or path
            The file to write. `extremofit.load` reads it back.
        """
        write_text(path, self.to_json() + "\n")

    def to_json(self) -> str:
        """The text that `save` writes.

        Returns
        -------
        str
            JSON with the model, the estimates and the counts, and without the data.
        """
        versions = self._saved_versions or current_versions()
        return fit_to_json(self._fit, self._diagnostics, self.empirical, versions)

    @classmethod
    def load(cls, path: PathLike) -> Any:
        """The same as `extremofit.load`. Unlike statsmodels' method, it never unpickles.

        Parameters
        ----------
        path : str or path
            The JSON file.

        Returns
        -------
        GLSEResults, EmpiricalExtremogram or Margins
            Whichever was saved.
        """
        return load(path)

    def __copy__(self) -> Self:
        """A copy has its own `params`, which users can change."""
        return type(self)(self.model, self._fit, self._diagnostics, self._saved_versions)

    def _saved_form(self) -> dict[str, Any]:
        """The content of a saved file, and so not the data."""
        return dict(json.loads(self.to_json()))

    @classmethod
    def _from_saved_form(cls, stored: dict[str, Any]) -> GLSEResults:
        stored = upgraded_fit(stored)
        weights = stored["weights"]
        estimator = restore(
            {
                "kind": "estimator",
                "format": 1,
                "empirical": stored["empirical"],
                "model": {"kind": "model", "format": 1, "model": stored["model"]},
                "family": {"kind": "family", "format": 1, **stored["declared_family"]},
                "weights": weights["name"] or _given_weights(weights),
                "bias_correction": stored["bias_correction"],
                "level_weights": weights.get("levels"),
                "weight_kwds": None,
            }
        )
        return cls(estimator, *fit_from_dict(stored, estimator._problem))

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:.4g}" for name, value in self.params.items())
        return f"<GLSEResults {self.model.endog_names}: {values}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @cached_property
    def _tests(self) -> RestrictionTests:
        return RestrictionTests(self.model, self._fit.theta, self._fit.scale, self._fit.uncertainty)

    @cached_property
    def _against_zero(self) -> list[pd.Series]:
        fit, scale = self._fit, self._fit.scale
        testable = (scale.low < 0) & (scale.high > 0) & (scale.period == 0)
        figures = fit.uncertainty.test(scale, fit.theta, 0 * fit.theta)
        return [self._series(values).where(testable) for values in figures]

    def _climate(self, margins: Any, per_year: float | None = None) -> risk.Climate:
        return risk.Climate.of(self.empirical, margins, per_year, self._margins)

    def _positions(self, option: str, given: Any) -> Ints:
        """The positions of parameters that are given by name or by position, in the shape given."""
        names, wanted = list(self._names), np.asarray(given, dtype=object)
        places = {key: i for i, name in enumerate(names) for key in (name, i, i - len(names))}
        for key in wanted.flat:
            if isinstance(key, bool) or not isinstance(key, str | Integral) or key not in places:
                raise ExtremofitError(
                    f"{option} has {key!r:.80}, which is no parameter; give some of "
                    f"{', '.join(names)}, or their places from 0 to {len(names) - 1}"
                )
        return np.array([places[key] for key in wanted.flat], np.int64).reshape(wanted.shape)

    def _series(self, values: Any) -> pd.Series:
        return pd.Series(values, self._names, copy=True)


def load(path: PathLike) -> GLSEResults | Any:
    """Read a fit, an extremogram or margins from the file that its `save` wrote.

    A fit of a user's own model needs no registration, since the file holds its formula. The file
    holds the counts too, so everything works on the loaded fit that does not need the data.

    Parameters
    ----------
    path : str or path
        The JSON file.

    Returns
    -------
    GLSEResults, EmpiricalExtremogram or Margins
        Whichever was saved.

    Examples
    --------
    >>> import tempfile, extremofit as xf
    >>> res = xf.fit(xf.simulate("fractional", [0.4, 1], shape=(5000,), rng=1))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     res.save(f"{folder}/fit.json")
    ...     xf.load(f"{folder}/fit.json").params.equals(res.params)
    True
    """
    stored = read_json(path)
    try:
        return restore(stored)
    except ExtremofitError as error:
        raise ExtremofitError(f"cannot load {path}: {error}") from error


def _given_weights(stored: dict[str, Any]) -> Floats:
    """A user's own weights, without the factors of the thresholds that the stored values hold."""
    values, factors = np.array(stored["values"], np.float64), stored.get("levels") or [1.0]
    roots = np.sqrt(np.repeat(factors, len(values) // len(factors)))
    return np.asarray(values / (roots**2 if values.ndim == 1 else np.outer(roots, roots)))


@lru_cache(maxsize=128)
def _index_of(names: tuple[str, ...]) -> pd.Index:
    return pd.Index(names)  # which pandas is slow to make, and quick to copy
