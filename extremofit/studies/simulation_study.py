"""A simulation study: how well a design of sites, lags and options recovers a model."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Iterable
from copy import deepcopy
from dataclasses import dataclass, fields, replace
from typing import Any, Unpack

import numpy as np
import pandas as pd

from extremofit._core import (
    ExtremofitError,
    ExtremofitWarning,
    Floats,
    Note,
    Seed,
    Work,
    check_count,
    check_fraction,
    note_of,
    spawn,
    warn,
)
from extremofit.api import (
    FitOptions,
    GLSEResults,
    Method,
    Numbers,
    Shape,
    fit,
    fittable_model,
    read_request,
)
from extremofit.data import Field
from extremofit.estimation import MOST_REPS, Fit, check_covariance
from extremofit.families import DEFAULT_FAMILY, FamilyLike, Process
from extremofit.io import Data
from extremofit.models import ModelLike, Params
from extremofit.registry import get_family
from extremofit.storage import Storable

_CONVERGED, _UNCONVERGED = "converged", "not converged"
# If so many fits fail from the start, the options are at fault and not the fields.
_FIRST_TRIES = 8


@dataclass(frozen=True, eq=False, repr=False)
class MonteCarloResults(Storable):
    """The estimates and intervals of a simulation study, as `monte_carlo` returns them.

    Attributes
    ----------
    truth : Series
        The true value of each fitted parameter; NaN for one that the simulated model lacks.
    estimates, lower, upper : DataFrame
        One row a realisation: the estimates and their intervals; NaN where the fit failed. Angles
        and exchanged axes are given in the equivalent form that is nearest to the truth.
    status : Series
        For each realisation "converged", "not converged", or the error that stopped its fit.
    warnings : Series
        How often the fits gave each kind of warning.
    alpha : float
        The intervals should cover 1 - alpha.
    """

    truth: pd.Series
    estimates: pd.DataFrame
    lower: pd.DataFrame
    upper: pd.DataFrame
    status: pd.Series
    warnings: pd.Series
    alpha: float

    @property
    def table(self) -> pd.DataFrame:
        """One row a parameter: true, mean, MAE, RMSE, REL (RMSE / |true|), coverage, fits.

        All `fits` that gave an estimate count, converged or not. A fit without an interval counts
        as a miss in `coverage`.
        """
        errors, fits = self.estimates - self.truth, self.estimates.count()
        rmse = np.sqrt((errors**2).mean())
        covered = self.lower.le(self.truth) & self.upper.ge(self.truth)
        columns = {
            "true": self.truth,
            "mean": self.estimates.mean(),
            "MAE": errors.abs().mean(),
            "RMSE": rmse,
            "REL": rmse / self.truth.abs().where(self.truth != 0),
            "coverage": (covered.sum() / fits).where(self.lower.notna().any() & self.truth.notna()),
            "fits": fits,
        }
        return pd.DataFrame(columns).rename_axis("parameter")

    def to_frame(self) -> pd.DataFrame:
        """All estimates as one long table.

        Returns
        -------
        DataFrame
            One row a realisation and parameter: true, estimate, lower, upper and status.
        """
        index = pd.MultiIndex.from_product(
            [self.status.index, self.truth.index], names=["realisation", "parameter"]
        )
        parts = {"estimate": self.estimates, "lower": self.lower, "upper": self.upper}
        columns = {
            "true": np.tile(self.truth, len(self.status)),
            **{name: part.to_numpy().ravel() for name, part in parts.items()},
            "status": np.repeat(self.status.to_numpy(), len(self.truth)),
        }
        return pd.DataFrame(columns, index).reset_index()

    def __repr__(self) -> str:
        lines = [f"{count} times: {text}" for text, count in self.warnings.items()]
        table = self.table.to_string(float_format="{:.4g}".format)
        return "\n".join([f"<MonteCarloResults: {_tally(self.status)}>", table, *lines])

    def _repr_html_(self) -> str:
        table = self.table.to_html(float_format="{:.4g}".format)
        return f"<p>{_tally(self.status)}</p>{table}"

    def __deepcopy__(self, memo: Any) -> MonteCarloResults:
        """A deep copy has its own tables, which users can change."""
        return type(self)(**deepcopy(vars(self), memo))

    def _saved_form(self) -> dict[str, Any]:
        return {"kind": "monte-carlo", "format": self._FORMAT, **vars(self)}

    @classmethod
    def _from_saved_form(cls, stored: dict[str, Any]) -> MonteCarloResults:
        return cls(*(stored[field.name] for field in fields(cls)))


def _tally(status: pd.Series) -> str:
    converged, unconverged = ((status == s).sum() for s in (_CONVERGED, _UNCONVERGED))
    failed = len(status) - converged - unconverged
    return (
        f"of {len(status)} fits, {converged} converged, {unconverged} did not, and {failed} failed"
    )


def monte_carlo(
    model: ModelLike,
    params: Params,
    *,
    reps: int = 100,
    shape: Shape | None = None,
    spacing: Numbers = 1,
    like: Data | None = None,
    family: FamilyLike = DEFAULT_FAMILY,
    method: Method = "exact",
    fit_model: ModelLike | None = None,
    fit_family: FamilyLike | None = None,
    alpha: float = 0.05,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **options: Unpack[FitOptions],
) -> MonteCarloResults:
    """Simulate fields from a model, fit each, and compare the estimates with the truth.

    Parameters
    ----------
    model, params
        As for `simulate`.
    reps : int
        The number of realisations.
    shape, spacing
        As for `simulate`.
    like : Field or what `as_field` takes, optional
        Draw on the sites and times of these data, with their missing values.
    family, method
        As for `simulate`.
    fit_model, fit_family : optional
        Fit another model or family, such as one with a parameter held. Parameters are compared
        by name.
    alpha : float
        Intervals cover 1 - alpha.
    rng : int or Generator, optional
        One seed gives the same fields for any `n_jobs` and any options of the fit, and the same
        first fields for any `reps`.
    n_jobs, progress : optional
        Threads, and whether to show a bar. By default all cores, or an open dask client.
    **options
        Those of `fit`, such as `lags`, `quantile`, `increasing` and `cov_type`. The fields have no
        season, and the family is known, so neither is chosen.

    Returns
    -------
    MonteCarloResults
        With `table`, `estimates`, `lower`, `upper`, `status`, `warnings` and `to_frame()`.

    Examples
    --------
    >>> import extremofit as xf
    >>> study = xf.monte_carlo(
    ...     "fractional", {"C1": 0.4, "alpha1": 1}, shape=(2000,), reps=10, rng=1,
    ...     lags=[1, 2, 3, 4], quantile=0.8,
    ... )
    >>> list(study.table.columns)
    ['true', 'mean', 'MAE', 'RMSE', 'REL', 'coverage', 'fits']
    """
    reps, alpha = check_count("reps", reps, 2, MOST_REPS), check_fraction("alpha", alpha)
    check_covariance(options.get("cov_type", "auto"), options.get("cov_kwds"))
    request = read_request(model, params, shape, spacing, like, family=family)
    template, layout = request.template, request.template.layout
    asked = request.model if fit_model is None else fit_model
    fitted = fittable_model(asked, layout.n_space, layout.has_time)
    fitted_family = get_family(fit_family or family)
    values = dict(request.process.family.fixed) | dict(request.model.fixed)
    values.update(zip(request.process.param_names, request.theta.tolist(), strict=True))
    truth = pd.Series(values, dtype=float).reindex(Process(fitted, fitted_family).param_names)
    sampler = request.process.sampler(request.theta, request.sites, method)
    missing = False if request.observed is None else np.asarray(np.isnan(template.values))
    fitting = {"by": None, **options, "family": fitted_family, "n_jobs": 1, "progress": False}
    sign = -1 if options.get("tail") == "lower" else 1

    blank = np.full((3, len(truth)), np.nan)

    def realise(stream: np.random.Generator) -> tuple[str, Floats]:
        """The status of one fit, and its estimates, lower limits and upper limits."""
        field = replace(template, values=np.where(missing, np.nan, sign * sampler.draw(stream)))
        try:
            results = _fit_with_or_without_intervals(field, fitted, fitting | {"rng": stream})
        except ExtremofitError as error:
            return str(error), blank
        rows = nearest_equivalent(results.description.fit, truth.to_numpy(), alpha)
        return _CONVERGED if results.converged else _UNCONVERGED, rows

    streams, work = spawn(rng, reps), Work(n_jobs, progress)
    # Filters belong to the process and not to a thread, so they are set once, around all threads.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ExtremofitWarning)
        outcomes = work.map(realise, streams[:_FIRST_TRIES], "first fits", portable=True)
        if all(status not in (_CONVERGED, _UNCONVERGED) for status, _ in outcomes):
            raise ExtremofitError(f"the first {len(outcomes)} fits failed: {outcomes[0][0]}")
        outcomes += work.map(realise, streams[_FIRST_TRIES:], "fitting", portable=True)
    (statuses, rows), index = zip(*outcomes, strict=True), pd.RangeIndex(reps, name="realisation")
    estimates, lower, upper = (pd.DataFrame(x, index, truth.index) for x in np.stack(rows, axis=1))
    status = pd.Series(statuses, index, name="status")
    if caught or (status != _CONVERGED).any():
        warn(f"{_tally(status)}; they gave {len(caught)} warnings. See .status and .warnings")
    counts = _count_by_kind(note_of(warning.message) for warning in caught)
    return MonteCarloResults(truth, estimates, lower, upper, status, counts, alpha)


def _fit_with_or_without_intervals(
    field: Field, model: ModelLike, options: dict[str, Any]
) -> GLSEResults:
    """Keep the estimate if only the intervals fail, as dropping the field would bias the study."""
    try:
        return fit(field, model, **options)
    except ExtremofitError as error:
        options = options | {"cov_type": None, "cov_kwds": None}
        results = fit(field, model, **options)
        warn(Note("no-intervals", "warning", "no intervals: {error}", error=error))
        return results


def _count_by_kind(notes: Iterable[Note]) -> pd.Series:
    """How many notes have each code, by the text of one of them."""
    kinds = defaultdict(list)
    for note in sorted(notes):
        kinds[note if note.code == "text" else note.code].append(str(note))
    return pd.Series({kind[0]: len(kind) for kind in kinds.values()}, dtype=int, name="count")


def nearest_equivalent(fit: Fit, truth: Floats, alpha: float) -> Floats:
    """Estimates and limits, (3, k), in the observationally equivalent form nearest `truth`."""
    scale, uncertainty = fit.scale, fit.uncertainty
    forms = np.array(fit.process.equivalents(fit.theta))
    forms -= scale.turns(forms - truth)
    # Only the angle decides: choosing by the other parameters too would flatter their errors.
    if best := int(np.nansum(np.abs(forms - truth)[:, scale.period > 0], axis=1).argmin()):
        slopes, lost = _slopes_of_equivalent(fit, best), np.isnan(np.diag(uncertainty.cov))
        cov = slopes @ np.nan_to_num(uncertainty.cov) @ slopes.T
        errors = None if uncertainty.errors is None else uncertainty.errors @ slopes.T
        uncertainty = replace(uncertainty, cov=cov, errors=errors)
        uncertainty = uncertainty.without(np.abs(slopes) @ lost > 1e-6)
    return np.vstack([forms[best], uncertainty.limits(scale, forms[best], alpha).T])


def _slopes_of_equivalent(fit: Fit, which: int) -> Floats:
    """The Jacobian of an exchange of axes, which is nearly linear on the scale of the errors."""
    scale, equivalents, columns = fit.scale, fit.process.equivalents, []
    centre, form = scale.forward(fit.theta), scale.forward(equivalents(fit.theta)[which])
    for step in np.diag(np.where(scale.high - fit.theta < 1e-5, -1e-6, 1e-6)):
        change = scale.forward(equivalents(scale.backward(centre + step))[which]) - form
        columns.append((change - scale.turns(change)) / step.sum())
    return np.array(columns).T
