"""The estimates, errors and tests of a fit, as statsmodels gives them, with pandas labels."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, lru_cache
from numbers import Integral
from typing import TYPE_CHECKING, Any, NoReturn, TypeAlias

import numpy as np
import pandas as pd
from scipy.special import stdtr
from statsmodels.base.model import LikelihoodModelResults

from extremofit._core import ExtremofitError, Floats, Ints, warn
from extremofit.api._diagnostics import Diagnostics
from extremofit.api._stability import StabilityTest
from extremofit.api._types import Restrictions
from extremofit.estimation import Fit, HypothesisTest, PlainResults, narrow_intervals
from extremofit.extremogram import lag_index
from extremofit.reporting import estimates_table, resamples_table

if TYPE_CHECKING:
    from numpy.typing import ArrayLike
    from statsmodels.stats.contrast import ContrastResults


Columns: TypeAlias = str | int | Sequence[str | int]


class NoLikelihood(ExtremofitError, AttributeError, NotImplementedError):
    """Also the errors by which `hasattr` and statsmodels learn that a figure does not exist."""


class Inference(LikelihoodModelResults):  # type: ignore[misc]
    """The members of `GLSEResults` that are about its parameters."""

    def __init__(self, model: Any, fit: Fit, diagnostics: Diagnostics) -> None:
        self._fit, self._diagnostics = fit, diagnostics
        self._names, self._cov = _index_of(fit.process.param_names).copy(), fit.cov_at(fit.theta)
        LikelihoodModelResults.__init__(self, model, self._series(fit.theta), self._cov, use_t=True)
        self.empirical, self.variogram, self.family = model.empirical, model.variogram, model.family
        self.declared_family = model.declared_family
        self.converged, self.cov_type = fit.estimate.converged, fit.uncertainty.cov_type
        self.nobs, self.df_model = int(fit.estimate.used.sum()), len(fit.theta)
        self.df_resid = self.nobs - self.df_model
        self.df_resid_inference = fit.uncertainty.df

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return self._series(np.sqrt(np.diag(self._cov)))

    @property
    def tvalues(self) -> pd.Series:
        """Estimate over error, where zero is a value inside the domain; else NaN."""
        testable = (self._fit.scale.low < 0) & (self._fit.scale.high > 0)
        testable &= self._fit.estimate.objective.space.period == 0
        return (self._series(self._results.params) / self.bse).where(testable)

    @property
    def pvalues(self) -> pd.Series:
        """P-values of `tvalues`. For a scale or an exponent, ask `t_test` about another value."""
        return self._series(2 * stdtr(self._fit.uncertainty.df, -np.abs(self.tvalues.to_numpy())))

    @property
    def params_corrected(self) -> pd.Series:
        """The estimates less their bias: the bootstrap's, or what halves of a short record show."""
        return self._series(self._diagnostics.corrected)

    @property
    def on_bound(self) -> pd.Series:
        """Which estimates lie on a bound of their domain."""
        return self._series(self._fit.estimate.on_bound)

    @property
    def resamples(self) -> pd.DataFrame:
        """The estimates of the bootstrap or the subsamples, as errors around `params`."""
        return resamples_table(self._fit)

    @property
    def fittedvalues(self) -> pd.Series:
        """The model's values at the lags, on the scale on which they were matched."""
        return pd.Series(self._fit.estimate.fitted, lag_index(self._fit.raw), name="fitted")

    @property
    def resid(self) -> pd.Series:
        """The matched empirical values less `fittedvalues`; NaN at a lag without pairs."""
        return (self.model.endog - self.fittedvalues).rename("resid")

    @property
    def weights(self) -> Floats:
        """V at the estimate, as a vector if it is diagonal."""
        return self._fit.estimate.objective.weights.values

    @property
    def notes(self) -> tuple[str, ...]:
        """What to know before using this fit: the notes of the summary."""
        return tuple(map(str, self._diagnostics.notes))

    @property
    def llf(self) -> NoReturn:
        """Not available: least squares has no likelihood."""
        raise NoLikelihood(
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
            Only these parameters, by name or by place.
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
        logarithm for one open end, and a logit for two. They allow for any known bias.

        Parameters
        ----------
        alpha : float, default 0.05
            Intervals cover 1 - alpha.
        cols : str, int or sequence of them, optional
            Only these parameters, by name or by place.

        Returns
        -------
        DataFrame
            One row a parameter, with the lower limit in column 0 and the upper in column 1.

        Examples
        --------
        >>> import numpy as np, extremofit as xf
        >>> series = np.convolve(np.random.default_rng(0).pareto(1, 5000), 0.6 ** np.arange(20))
        >>> res = xf.fit(series, lags=range(1, 7))
        >>> res.conf_int(cols=["alpha1"]).round(2)
                   0     1
        alpha1  1.26  1.68
        """
        limits = self._fit.limits(alpha)
        if note := narrow_intervals(self._fit):
            warn(note)
        table = pd.DataFrame(limits, self._names)
        return table if cols is None else table.iloc[self._positions("cols", cols).ravel()]

    def t_test(self, r_matrix: Restrictions, **options: Any) -> ContrastResults:
        """Test each linear restriction by itself.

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

        Examples
        --------
        >>> import numpy as np, extremofit as xf
        >>> series = np.convolve(np.random.default_rng(0).pareto(1, 5000), 0.6 ** np.arange(20))
        >>> res = xf.fit(series, lags=range(1, 7))
        >>> test = res.t_test("alpha1 = 1")
        >>> round(test.tvalue.item(), 1), bool(test.pvalue < 0.05)
        (4.2, True)
        """
        return self._results.checked_t_test(r_matrix, **options)

    def wald_test(self, r_matrix: Restrictions, **options: Any) -> ContrastResults:
        r"""Test linear restrictions jointly.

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
        Hotelling's :math:`W (\nu - m + 1) / (m \nu)`, referred to :math:`F(m, \nu - m + 1)`.

        Examples
        --------
        >>> import numpy as np, extremofit as xf
        >>> series = np.convolve(np.random.default_rng(0).pareto(1, 5000), 0.6 ** np.arange(20))
        >>> res = xf.fit(series, lags=range(1, 7))
        >>> round(float(res.wald_test("C1 = 0.4, alpha1 = 1.5").pvalue), 2)
        0.65
        """
        return self._results.checked_wald_test(r_matrix, **options)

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
        r"""Test whether the residuals are larger than sampling error explains.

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

        Examples
        --------
        >>> import numpy as np, extremofit as xf
        >>> series = np.convolve(np.random.default_rng(0).pareto(1, 5000), 0.6 ** np.arange(20))
        >>> res = xf.fit(series, lags=range(1, 7))
        >>> statistic, pvalue = res.jtest()
        >>> round(pvalue, 2)
        0.21
        """
        return self._fit.jtest()

    def stability(self) -> StabilityTest:
        """Test whether dependence keeps weakening as the level rises.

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
            One row a parameter: estimate, std_err, lower, upper, and corrected where it matters.

        Examples
        --------
        >>> import numpy as np, extremofit as xf
        >>> series = np.convolve(np.random.default_rng(0).pareto(1, 5000), 0.6 ** np.arange(20))
        >>> res = xf.fit(series, lags=range(1, 7))
        >>> res.to_frame().round(2)
                   estimate  std_err  lower  upper
        parameter
        C1             0.50     0.11   0.33   0.76
        alpha1         1.45     0.11   1.26   1.68
        """
        return estimates_table(self._fit, self._diagnostics, alpha)

    @cached_property
    def _results(self) -> PlainResults:
        df, centre = self._fit.uncertainty.df if self.cov_type else 1, self._fit.centre
        return PlainResults(self.model, centre, self._fit.cov_at(centre), df)

    def _positions(self, option: str, given: Any) -> Ints:
        """The places of parameters that are given by name or by place, in the shape given."""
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


@lru_cache(maxsize=128)
def _index_of(names: tuple[str, ...]) -> pd.Index:
    return pd.Index(names)  # which pandas is slow to make, and quick to copy
