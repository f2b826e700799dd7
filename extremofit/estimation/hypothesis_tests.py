"""A test's result, the J test of goodness of fit, and Wald tests of linear restrictions."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import fdtrc
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults

from extremofit._core import ExtremofitError, Floats
from extremofit.estimation.estimate import Estimate
from extremofit.estimation.hac import count_projections, leverage, project
from extremofit.estimation.sandwich import target_influence
from extremofit.estimation.uncertainty import IntervalScale, Uncertainty, hotelling


@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """A test's outcome. It unpacks as ``statistic, pvalue``.

    Attributes
    ----------
    name : str
        What the test is called.
    null : str
        The hypothesis that a small p-value speaks against.
    statistic : float
        The value of the test statistic.
    pvalue : float
        The probability of a statistic as large, if the null hypothesis holds.
    distribution : str
        The null distribution from which the p-value was taken.
    """

    name: str
    null: str
    statistic: float
    pvalue: float
    distribution: str

    def __iter__(self) -> Iterator[float]:
        return iter((self.statistic, self.pvalue))

    def __repr__(self) -> str:
        return (
            f"{self.name}\nH0: {self.null}\nStatistic: {self.statistic:.4g}\n"
            f"P-value: {self.pvalue:.3g}\nDistribution: {self.distribution}"
        )


def jtest(estimate: Estimate, j_statistics: Floats | None) -> HypothesisTest:
    """Test the minimum of the objective against its null distribution under the weights used."""
    estimate.raw.counts_for("the J test")
    p, k = int(estimate.used.sum()), len(estimate.theta)
    if p <= k:
        raise ExtremofitError(
            f"{k} parameters fit {p} lags exactly, which leaves nothing to test; add lags"
        )
    ratio, df, df_error = j_statistic(estimate, estimate.decorrelation)
    if j_statistics is None:
        pvalue = float(fdtrc(df, df_error, ratio))
        distribution = f"F({df:.1f}, {df_error:.0f}), matched to a weighted sum of chi-squares"
    else:
        pvalue = (1 + int((j_statistics >= ratio).sum())) / (1 + len(j_statistics))
        distribution = f"parametric bootstrap, {len(j_statistics)} fields"
    null = "the model gives the true extremogram at every lag"
    return HypothesisTest("J test of the fit", null, ratio, pvalue, distribution)


def j_statistic(estimate: Estimate, decorrelation: Floats) -> tuple[float, float, float]:
    """g'Vg over its expectation under the model, and the degrees of freedom of both.

    Only under the exact inverse of Pi is g'Vg chi-square. Otherwise it is a weighted sum of
    chi-squares, whose weights are the eigenvalues of the residuals' covariance; Satterthwaite's
    approximation matches its mean and variance. The same few clusters drive all lags, so the
    expectation has no more degrees of freedom than there are projections.
    """
    raw = estimate.raw
    n = count_projections(raw, decorrelation)
    projected = project(target_influence(estimate), raw, decorrelation, n)
    projected *= leverage(raw, decorrelation, n)[:, None]
    unexplained = projected - estimate.absorbed(projected)
    noise = estimate.objective.weights.apply(unexplained)
    gram = noise.T @ noise
    mean = np.trace(gram) / n
    with np.errstate(all="ignore"):
        # Products of different projections estimate tr(S^2) and tr(S)^2 without bias.
        own = (np.diag(gram) ** 2).sum()
        df = float(np.clip((np.trace(gram) ** 2 - own) / ((gram**2).sum() - own), 1, len(noise)))
        ratio = float((estimate.whitened_residuals**2).sum() / mean)
    return ratio, df, n


class RestrictionTests(LikelihoodModelResults):  # type: ignore[misc]
    """Tests of linear restrictions R theta = q, written in any form that statsmodels reads.

    A restriction on one parameter is tested on the scale of its interval, so that the two agree.
    One NaN in a covariance would spoil every test, so unknown errors are held as zeros, and only
    a restriction that touches one of them is refused.
    """

    def __init__(
        self, model: Any, theta: Floats, scale: IntervalScale, uncertainty: Uncertainty
    ) -> None:
        centre = uncertainty.centre(scale, theta)
        self._slope = scale.slope(centre)
        cov = np.nan_to_num(uncertainty.cov) * np.outer(self._slope, self._slope)
        super().__init__(model, centre, cov, use_t=True)
        self.df_resid = uncertainty.df
        self._scale, self._uncertainty = scale, replace(uncertainty, shift=None)

    def test_each(self, restrictions: Any, **options: Any) -> ContrastResults:
        matrix, values, own = self._read(restrictions)
        test = self.t_test(restrictions, **options)
        if options.get("cov_p") is not None or options.get("use_t") is False:
            return test
        t, pvalues, linear_limits = np.ravel(test.tvalue), np.ravel(test.pvalue), test.conf_int
        for i, j in own.items():
            t[i], pvalues[i] = self._test_one(j, matrix[i, j], values[i])

        def conf_int(alpha: float = 0.05) -> Floats:
            limits: Floats = linear_limits(alpha)
            each = self._uncertainty.limits(self._scale, self.params, alpha)
            for i, j in own.items():
                limits[i] = np.sort(matrix[i, j] * each[j])
            return limits

        test.tvalue = test.statistic = t.reshape(np.shape(test.tvalue))
        test.pvalue, test.conf_int = pvalues.reshape(np.shape(test.pvalue)), conf_int
        return test

    def test_jointly(
        self, restrictions: Any, *, use_f: bool | None = None, **options: Any
    ) -> ContrastResults:
        matrix, values, own = self._read(restrictions)
        m, is_given = len(matrix), any(options.get(key) is not None for key in ("cov_p", "invcov"))
        if is_given:
            options |= {"use_f": False, "scalar": True}
            statistic = float(self.wald_test(restrictions, **options).statistic)
        else:
            gap, radial = matrix @ self.params - values, self._uncertainty.radial
            for i, j in own.items():
                null = np.full(len(self.params), values[i] / matrix[i, j])
                gap[i] = self._scale.gap(self.params, null)[j] * self._slope[j] * matrix[i, j]
                if radial is not None and radial[j] and abs(self._scale.forward(null)[j]) < 1e-9:
                    m += 1  # a neutral value holds the angle's coordinate too
            statistic = self._wald_statistic(matrix, gap)
        if use_f is False:
            return ContrastResults(
                statistic=statistic, df_denom=m, distribution="chi2", dist_args=(m,)
            )
        factor, df = hotelling(m, self.df_resid)
        test = ContrastResults(F=statistic * factor, df_denom=df, df_num=m)
        if len(matrix) == 1 and own and not is_given:
            test.pvalue = self._test_one(own[0], matrix[0, own[0]], values[0])[1]
        return test

    def _test_one(self, j: int, factor: float, value: float) -> tuple[float, float]:
        null = np.full(len(self.params), value / factor)
        t, pvalues = self._uncertainty.test(self._scale, self.params, null)
        return t[j] * np.sign(factor), pvalues[j]

    def _wald_statistic(self, matrix: Floats, gap: Floats) -> float:
        # In standard errors, since a parameter may be tiny in the data's unit.
        cov = matrix @ self.normalized_cov_params @ matrix.T
        errors = np.sqrt(np.diag(cov))
        correlation, gap = cov / np.outer(errors, errors), gap / errors
        if np.linalg.matrix_rank(correlation) < len(matrix):
            raise ExtremofitError(
                "the restrictions repeat each other, or outnumber the covariance's "
                f"{self.df_resid:g} degrees of freedom; leave one out"
            )
        return float(gap @ np.linalg.solve(correlation, gap)) if np.isfinite(gap).all() else np.inf

    def _read(self, restrictions: Any) -> tuple[Floats, Floats, dict[int, int]]:
        """R and q, and for each row that restricts one parameter alone, which that is."""
        names = self.model.data.param_names
        zero = LikelihoodModelResults(self.model, 0.0 * self.params, np.eye(len(names)))
        zero.df_resid = 1
        try:
            at_zero, columns = zero.t_test(restrictions), []
            for unit in np.eye(len(names)):
                zero.params = unit
                columns.append(np.ravel(zero.t_test(restrictions).effect))
        except Exception as error:  # each formula engine of statsmodels has its own errors
            raise ExtremofitError(
                f"cannot read the restriction {restrictions!r}; write it like '{names[-1]} = 1', "
                f"in the parameters {', '.join(names)}, or give a matrix with {len(names)} columns"
            ) from error
        matrix = np.column_stack(columns)
        if (touched := np.isnan(np.diag(self._uncertainty.cov)) & matrix.any(axis=0)).any():
            raise ExtremofitError(
                f"this fit has no standard error for {', '.join(np.array(names)[touched])}, so "
                "nothing can be tested about it; the summary says why"
            )
        touches = map(np.flatnonzero, matrix)
        own = {i: int(some[0]) for i, some in enumerate(touches) if len(some) == 1}
        return matrix, -np.ravel(at_zero.tvalue) * np.ravel(at_zero.sd), own
