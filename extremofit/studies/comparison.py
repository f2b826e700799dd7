"""Ranking fits by block cross-validation."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd

from extremofit._core import ExtremofitError, Note, check_choice, check_count, name_some, warn
from extremofit.api import GLSEResults
from extremofit.estimation import fold_errors, nested_pvalue
from extremofit.extremogram import EmpiricalExtremogram
from extremofit.families import DEFAULT_FAMILY

# What fits must have in common, and the user's word for it.
_SHARED = {"offsets": "lags"}
_SHARED |= {name: name for name in ("margins", "normalize", "A", "B", "tail")}
_SHARED |= {"pairs": "data", "joint": "data"}


def compare(
    fits: Iterable[GLSEResults] | Mapping[str, GLSEResults],
    *,
    folds: int = 10,
    hold_out: Literal["blocks", "stations"] = "blocks",
) -> pd.DataFrame:
    """Rank fits of one empirical extremogram by block cross-validation.

    The record is cut into `folds` blocks. Each model is refitted without a block, and predicts the
    extremogram of that block. Serial dependence within a block does no harm, and a
    parameter that only fits noise makes the prediction worse.

    Parameters
    ----------
    fits : sequence of GLSEResults, or mapping from a label to one
        Model, family, weights, correction and the stations' coordinates may differ; data and lags
        or pairs may not. They are scored at the thresholds that all of them fitted.
    folds : int, default 10
        The number of blocks, or of groups of stations.
    hold_out : {"blocks", "stations"}, default "blocks"
        With "stations", each model is refitted without a group of stations, and predicts their
        pairs. That tells how it does at a place without a record.

    Returns
    -------
    DataFrame
        Best first, indexed by label or model name. `cv_error` is the root mean square error of
        the predictions, with lags weighted by the extremogram. `excess` is how much larger it is
        than the best, and `excess_se` its standard error: within two of those, prefer the simpler
        model. `rms_resid` is that of the fit itself. A fit that did not converge comes last,
        with NaN for its errors: its refits would not move, and so would have seen every block.
        `extends` names the largest other fit that is a special case of this one, and `pvalue` is
        that of a score test of it: a small one speaks for the further parameters.

    Examples
    --------
    >>> import extremofit as xf
    >>> series = xf.simulate("fractional", {"C1": 0.3, "alpha1": 1.5}, shape=(20000,), rng=1)
    >>> emp = xf.empirical_extremogram(series, range(1, 7), quantile=0.8)
    >>> linear = xf.get_model("fractional", space=0).fix(alpha1=1)
    >>> xf.compare({"linear": xf.fit(emp, linear), "free": xf.fit(emp)}).index[0]
    'free'
    """
    check_choice("hold_out", hold_out, ("blocks", "stations"))
    labelled = _labelled(fits)
    results = list(labelled.values())
    estimates = [res.description.fit.estimate for res in results]
    shared = _shared_levels(dict(zip(labelled, (e.problem.raw for e in estimates), strict=True)))
    folds = check_count("folds", folds, 2)
    errors = np.array([fold_errors(estimate, shared, folds, hold_out) for estimate in estimates])
    failed = [label for label, res in labelled.items() if not res.converged]
    if failed:
        text = "{labels} did not converge, so it is not ranked; hold a parameter that runs away"
        warn(Note("not-ranked", "warning", text, labels=name_some(failed)))
    errors[[not res.converged for res in results]] = np.nan
    score = np.sqrt(errors.mean(axis=1))
    best = int(np.nan_to_num(score, nan=np.inf).argmin())
    # d sqrt(m) = d m / (2 sqrt(m)), with the paired differences of the folds for d m.
    spread = (errors - errors[best]).std(axis=1, ddof=1) / np.sqrt(errors.shape[1])
    settled = {
        label: res.description.fit.estimate for label, res in labelled.items() if res.converged
    }
    extends, pvalues = zip(*(_special_case(label, settled) for label in labelled), strict=True)
    table = pd.DataFrame(
        {
            "model": [fit.model.endog_names for fit in results],
            "family": [fit.family for fit in results],
            "n_params": [fit.df_model for fit in results],
            "cv_error": score,
            "excess": score - score[best],
            "excess_se": spread / (score + score[best]),
            "rms_resid": [float(np.sqrt((fit.resid**2).mean())) for fit in results],
            "converged": [fit.converged for fit in results],
            "extends": extends,
            "pvalue": pvalues,
        },
        index=pd.Index(list(labelled), name="fit"),
    )
    return table.sort_values(["cv_error", "n_params"], kind="stable")


def _special_case(label: str, estimates: Mapping[str, Any]) -> tuple[str, float]:
    """The largest of the `estimates` that is nested in the one with this label, and its p-value."""
    for other in sorted(estimates, key=lambda other: -len(estimates[other].theta)):
        if (
            label in estimates
            and (p := nested_pvalue(estimates[other], estimates[label])) is not None
        ):
            return other, p
    return "", np.nan


def _by_pair(emp: EmpiricalExtremogram, name: str) -> Any:
    """An attribute, with the lags of stations in an order that no choice of coordinates changes."""
    if emp.ends is None or name not in ("offsets", "pairs", "joint"):
        return getattr(emp, name)
    delays = emp.distances_and_delays[1]
    keys = np.column_stack([np.where(delays[:, None], emp.ends, np.sort(emp.ends)), delays])
    return (keys if name == "offsets" else getattr(emp, name))[np.lexsort(keys.T)]


def _labelled(fits: Any) -> dict[str, GLSEResults]:
    if not isinstance(fits, Iterable):
        raise ExtremofitError("compare takes a list of fits, such as xf.compare([res1, res2])")
    results = list(fits.values() if isinstance(fits, Mapping) else fits)
    if not results or not all(isinstance(fit, GLSEResults) for fit in results):
        raise ExtremofitError("compare takes a list of the results that xf.fit returns")
    if isinstance(fits, Mapping):
        return dict(fits)
    labelled: dict[str, GLSEResults] = {}
    for number, fit in enumerate(results, start=1):
        label = fit.model.endog_names + ("" if fit.family == DEFAULT_FAMILY else f", {fit.family}")
        labelled[f"{label} #{number}" if label in labelled else label] = fit
    return labelled


def _shared_levels(counted: Mapping[str, EmpiricalExtremogram]) -> set[float]:
    """The quantiles that all fits have. Raises unless their counts there are the same."""
    (first_label, first), *_ = counted.items()
    shared = set(first.quantiles)
    for label, other in counted.items():
        other.counts_for("compare")
        shared &= set(other.quantiles)
        differences = ["quantile"] * (not shared) + [
            what
            for level in shared
            for name, what in _SHARED.items()
            if not np.array_equal(_by_pair(first.at(level), name), _by_pair(other.at(level), name))
        ]
        if differences:
            raise ExtremofitError(
                f"the fits {first_label!r} and {label!r} are not comparable: they differ in their "
                f"{differences[0]}. Fit every model to one extremogram: "
                "xf.fit(res.empirical, model)"
            )
    return shared
