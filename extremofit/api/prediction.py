"""The fitted extremogram at other offsets, as statsmodels' prediction results give it."""

from typing import Any

import numpy as np
import pandas as pd

from extremofit import risk
from extremofit._core import Floats
from extremofit.estimation import Fit


class Prediction(pd.DataFrame):  # type: ignore[misc]
    """A DataFrame of predictions that also has the members of statsmodels' prediction results.

    `GLSEResults.get_prediction` makes it. Its slices, copies and pickles are plain DataFrames.
    """

    _fit: Fit
    _quantile: float | None
    _alpha: float

    @property
    def predicted_mean(self) -> Floats:
        """The fitted extremogram at each row's offsets."""
        return risk.predict(self._fit, self, self._quantile)

    @property
    def se_mean(self) -> Floats:
        """The standard errors of `predicted_mean`, by the delta method."""
        return risk.prediction_errors(self._fit, self, self._quantile)

    def conf_int(self, alpha: float | None = None) -> Floats:
        """Pointwise intervals, which stay between 0 and 1 and so are not symmetric.

        Parameters
        ----------
        alpha : float, optional
            Intervals cover 1 - alpha. By default that of `get_prediction`.

        Returns
        -------
        ndarray, shape (p, 2)
            The lower and the upper limits.
        """
        alpha = self._alpha if alpha is None else alpha
        return np.array(risk.prediction(self._fit, self, self._quantile, alpha)[["lower", "upper"]])

    def summary_frame(self, alpha: float | None = None) -> pd.DataFrame:
        """The predictions under statsmodels' names.

        Parameters
        ----------
        alpha
            As for `conf_int`.

        Returns
        -------
        DataFrame
            The same rows, with the columns mean, mean_se, mean_ci_lower and mean_ci_upper.
        """
        lower, upper = self.conf_int(alpha).T
        columns = {"mean": self.predicted_mean, "mean_se": self.se_mean}
        return pd.DataFrame(columns | {"mean_ci_lower": lower, "mean_ci_upper": upper}, self.index)

    @classmethod
    def _of(
        cls, fit: Fit, counter: Any, offsets: Any, quantile: float | None, alpha: float
    ) -> "Prediction":
        quantile = predicted_quantile(fit, offsets, quantile)
        made = cls(risk.compared_prediction(fit, counter, offsets, quantile, alpha))
        if isinstance(offsets, pd.DataFrame):
            made.index = offsets.index
        made._fit, made._quantile, made._alpha = fit, quantile, alpha
        return made

    def __reduce__(self) -> tuple[Any, ...]:
        return pd.DataFrame, (pd.DataFrame(self),)


def predicted_quantile(fit: Fit, offsets: Any, quantile: float | None) -> float | None:
    """The threshold of a prediction. A user who named no family expects no limit of 0."""
    is_chosen_to_vanish = fit.selection is not None and not fit.process.max_stable
    if quantile is None and fit.problem.at_level and (offsets is None or is_chosen_to_vanish):
        return fit.raw.top_quantile or 1 - float(np.nanmean(np.asarray(fit.raw.parts[-1].level)))
    return quantile
