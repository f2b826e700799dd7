"""A fit as a value, and the estimator that makes one from a problem."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from extremofit._core import SERIAL, ExtremofitError, Floats, Interval, Option, Work, check_choice
from extremofit.estimation.estimate import Estimate, solve
from extremofit.estimation.hypothesis_tests import HypothesisTest, jtest
from extremofit.estimation.model_choice import Selection
from extremofit.estimation.problem import LEVEL_POWERS, Problem
from extremofit.estimation.resampling import bootstrap, optimal_weights, subsampling
from extremofit.estimation.sandwich import (
    Jackknife,
    adjusted_sandwich,
    default_projections,
    jackknife,
    sandwich,
)
from extremofit.estimation.uncertainty import IntervalScale, Uncertainty
from extremofit.extremogram import EmpiricalExtremogram
from extremofit.families import Process

_WEIGHTS = ("fitted", "extremogram", "identity", "exponential", "optimal")
# Each takes an estimate, and some its jackknife. The keyword-only arguments are `cov_kwds`.
_COVARIANCES: dict[str, Callable[..., Uncertainty]] = {
    "auto": adjusted_sandwich,
    "sandwich": sandwich,
    "subsampling": subsampling,
    "bootstrap": bootstrap,
}
COV_TYPES = (*_COVARIANCES, None)


@dataclass(frozen=True, eq=False)
class Fit:
    """The estimate `theta` with its sampling error. The data, if at hand, are at `raw.counter`.

    `theta` is the minimiser `estimate.theta`, less any known bias of local thresholds.
    """

    theta: Floats
    estimate: Estimate
    uncertainty: Uncertainty
    selection: Selection | None = None  # how the model was chosen, if it was

    @property
    def problem(self) -> Problem:
        return self.estimate.problem

    @property
    def process(self) -> Process:
        return self.problem.process

    @property
    def raw(self) -> EmpiricalExtremogram:
        return self.problem.raw

    @property
    def is_corrected(self) -> bool:
        """Whether `theta` differs from the minimiser."""
        return bool((self.theta != self.estimate.theta).any())

    @cached_property
    def at_theta(self) -> Estimate:
        """The objective at `theta`, for its fitted values and its bounds."""
        return replace(self.estimate, theta=self.theta) if self.is_corrected else self.estimate

    @property
    def scale(self) -> IntervalScale:
        return self.estimate.scale

    @property
    def spans(self) -> Floats:
        """The length of each increasing axis, in decorrelation lengths."""
        return self.raw.counts_for("a covariance").extent / self.estimate.decorrelation

    @property
    def increasing_columns(self) -> tuple[int, ...]:
        """The columns of the offsets along which the data grow; none for independent replicates."""
        raw = self.raw
        n_columns = raw.offsets.shape[1]
        if raw.layout is None:
            return (n_columns - 1,) if raw.has_time else tuple(range(n_columns))
        columns: list[int] = []
        for axis in raw.layout.increasing:
            if axis == len(raw.layout.site_shape):
                columns += [n_columns - 1] * raw.has_time
            else:
                columns += [axis] if raw.layout.kind == "grid" else range(raw.n_space)
        return tuple(columns)

    @cached_property
    def cov(self) -> Floats:
        """The covariance in the parameters' own units."""
        slope = self.scale.slope(self.theta)
        return self.uncertainty.cov * np.outer(slope, slope)

    @property
    def cov_kwds(self) -> dict[str, Any]:
        """The options that repeat this covariance. The default `projections` are left out."""
        options = self.uncertainty.options
        if "projections" in options and self.uncertainty.df == default_projections(self.estimate):
            return {}
        return options

    @property
    def bse(self) -> Floats:
        """The parameters' standard errors."""
        return np.sqrt(np.diag(self.cov))

    def limits(self, alpha: float) -> Floats:
        """The parameters' confidence limits, (k, 2)."""
        return self.uncertainty.limits(self.scale, self.theta, alpha)

    def with_interval(
        self, function: Callable[[Floats], Any], index: pd.Index, ends: Interval, alpha: float
    ) -> pd.DataFrame:
        """A function of the parameters, with values between `ends`, and its intervals."""
        columns = self.uncertainty.propagate(function, self.scale, self.theta, ends, alpha)
        return pd.DataFrame(dict(zip(("estimate", "lower", "upper"), columns, strict=True)), index)

    def errors_of(self, gradients: Floats) -> Floats:
        """The standard errors of figures with these gradients, (m, k), by the delta method.

        Like intervals, they rest on the errors that exist.
        """
        if not (known := np.isfinite(self.bse)).any():
            return np.full(len(gradients), np.nan)
        slopes, cov = gradients[:, known], self.cov[np.ix_(known, known)]
        return np.asarray(np.sqrt(np.maximum(((slopes @ cov) * slopes).sum(axis=1), 0)))

    def jtest(self) -> HypothesisTest:
        return jtest(self.estimate, self.uncertainty.j_statistics)


def fit_problem(
    problem: Problem,
    *,
    start: Floats | None,
    weight_kwds: Mapping[str, Any],
    cov_type: str | None,
    cov_kwds: Mapping[str, Any],
    work: Work = SERIAL,
) -> Fit:
    """Estimate the parameters, correct them for the bias of local thresholds, and add errors."""
    estimate = solve(problem, start)
    if problem.has_weights("optimal"):
        estimate = estimate.reweighted(*optimal_weights(estimate, **weight_kwds))
    correction = jackknife(estimate, work)
    uncertainty = _uncertainty(estimate, correction, cov_type, cov_kwds)
    return Fit(estimate.theta if correction is None else correction.theta, estimate, uncertainty)


def check_estimator(
    weights: Any, bias_correction: Any, weight_kwds: Any, level_weights: Any
) -> None:
    """Refuse options of `GLSE` that are wrong whatever the data."""
    check_choice("bias_correction", bias_correction, ("exact", "first-order", None))
    if weights is None or isinstance(weights, str):
        check_choice("weights", weights, _WEIGHTS)
    if isinstance(level_weights, str):
        check_choice("level_weights", level_weights, LEVEL_POWERS)
    if weight_kwds and not (isinstance(weights, str) and weights == "optimal"):
        raise ExtremofitError("weight_kwds applies to weights='optimal' alone; leave it out")
    _check_keywords("weight_kwds", weight_kwds, optimal_weights, "weights='optimal'")


def check_covariance(cov_type: Any, cov_kwds: Any) -> None:
    """Refuse options of `GLSE.fit` that are wrong whatever the data."""
    check_choice("cov_type", cov_type, COV_TYPES)
    method = _COVARIANCES[cov_type] if cov_type else lambda: None
    _check_keywords("cov_kwds", cov_kwds, method, f"cov_type={cov_type!r}")


def _check_keywords(name: str, given: Any, function: Callable[..., Any], owner: str) -> None:
    if given is None:
        return
    if not isinstance(given, Mapping):
        raise ExtremofitError(f"{name} must be a dict, not {given!r}")
    known = function.__kwdefaults__ or {}
    for key in given:
        if key not in known:
            raise ExtremofitError(
                f"{name} has the key {key!r}, but {owner} takes {', '.join(known) or 'none'}"
            )


def _uncertainty(
    estimate: Estimate, correction: Jackknife | None, cov_type: str | None, kwds: Mapping[str, Any]
) -> Uncertainty:
    raw, k = estimate.raw, len(estimate.theta)
    if cov_type is None:
        asked = Option("cov_type", "none", python="cov_type=None")
        return Uncertainty.unknown(k, "{asked}", asked=asked)
    if cov_type in {"auto", "sandwich"} and raw.counts is None:
        return Uncertainty.unknown(k, "a table holds no counts to estimate them from")
    if raw.counts_for(f"cov_type={cov_type!r}").above.size < 4 and cov_type != "bootstrap":
        why = "the increasing axes are too short; see {increasing}"
        return Uncertainty.unknown(k, why, increasing=Option("increasing"))
    further = (correction,) if cov_type in {"auto", "bootstrap"} else ()
    errors = _COVARIANCES[cov_type](estimate, *further, **kwds)
    radial = estimate.radial if errors.cov_type and estimate.radial.any() else None
    return replace(errors, radial=radial).without(estimate.unidentified)
