"""A test's result, the J test of goodness of fit, and Wald tests of linear restrictions."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import fdtrc
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults

from extremofit._core import ExtremofitError, Floats
from extremofit.estimation.estimate import Estimate
from extremofit.estimation.hac import count_projections, leverage, project
from extremofit.estimation.sandwich import target_influence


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


def jtest(estimate: Estimate, decorrelation: Floats, j_statistics: Floats | None) -> HypothesisTest:
    """Test the minimum of the objective against its null distribution under the weights used."""
    p, k = int(estimate.used.sum()), len(estimate.theta)
    if p <= k:
        raise ExtremofitError(
            f"{k} parameters fit {p} lags exactly, which leaves nothing to test; add lags"
        )
    ratio, df, df_error = j_statistic(estimate, decorrelation)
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
    raw = estimate.problem.raw
    counts = raw.counts_for("the J test")
    n = count_projections(raw, decorrelation)
    projected = project(target_influence(estimate), counts, decorrelation, n)
    projected *= leverage(raw, decorrelation, n)[:, None]
    noise = estimate.objective.weights.apply(
        projected - estimate.jacobian @ estimate.response(projected)
    )
    gram = noise.T @ noise
    mean = np.trace(gram) / n
    with np.errstate(all="ignore"):
        # Products of different projections estimate tr(S^2) and tr(S)^2 without bias.
        own = (np.diag(gram) ** 2).sum()
        df = float(np.clip((np.trace(gram) ** 2 - own) / ((gram**2).sum() - own), 1, len(noise)))
        ratio = float((estimate.whitened_residuals**2).sum() / mean)
    return ratio, df, n


class PlainResults(LikelihoodModelResults):  # type: ignore[misc]
    """An estimate and its covariance without labels.

    One NaN in a covariance would spoil every test, so unknown errors are held as zeros, and only
    a restriction that touches one of them is refused.
    """

    def __init__(self, model: Any, theta: Floats, cov: Floats, df: float) -> None:
        super().__init__(model, theta, np.nan_to_num(cov), use_t=True)
        self.df_resid = df
        self._unknown = np.isnan(np.diag(cov))

    def checked_t_test(self, restrictions: Any, **options: Any) -> ContrastResults:
        self._matrix(restrictions)
        return self.t_test(restrictions, **options)

    def checked_wald_test(
        self, restrictions: Any, *, use_f: bool | None = None, **options: Any
    ) -> ContrastResults:
        matrix = self._matrix(restrictions)
        if "invcov" not in options and "cov_p" not in options:
            # statsmodels' pseudo-inverse would drop a parameter that is small in the data's unit.
            cov = matrix @ self.normalized_cov_params @ matrix.T
            units = np.outer(*[np.sqrt(np.diag(cov))] * 2)
            if np.linalg.matrix_rank(cov / units) < len(matrix):
                raise ExtremofitError(
                    "the restrictions repeat each other, or outnumber the covariance's "
                    f"{self.df_resid:g} degrees of freedom; leave one out"
                )
            options["invcov"] = np.linalg.inv(cov / units) / units
        options["scalar"] = True
        test = self.wald_test(restrictions, use_f=use_f, **options)
        if use_f is False:
            return test
        # Hotelling's T^2: the covariance is itself estimated, from `df_resid` projections.
        df = max(self.df_resid - len(matrix) + 1, 1)
        return ContrastResults(F=test.fvalue * df / self.df_resid, df_denom=df, df_num=len(matrix))

    def _matrix(self, restrictions: Any) -> Floats:
        names = self.model.data.param_names
        zero = LikelihoodModelResults(self.model, 0.0 * self.params, np.eye(len(names)))
        zero.df_resid = 1
        try:
            columns = []
            for unit in np.eye(len(names)):
                zero.params = unit
                columns.append(np.ravel(zero.t_test(restrictions).effect))
        except Exception as error:  # each formula engine of statsmodels has its own errors
            raise ExtremofitError(
                f"cannot read the restriction {restrictions!r}; write it like '{names[-1]} = 1', "
                f"in the parameters {', '.join(names)}, or give a matrix with {len(names)} columns"
            ) from error
        matrix = np.column_stack(columns)
        if (touched := self._unknown & matrix.any(axis=0)).any():
            raise ExtremofitError(
                f"this fit has no standard error for {', '.join(np.array(names)[touched])}, so "
                "nothing can be tested about it; the summary says why"
            )
        return matrix
