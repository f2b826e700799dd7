"""Ranking fits by their errors on held-out blocks or stations, and the test of a nested model."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from extremofit._core import (
    ExtremofitError,
    Floats,
    Note,
    check_choice,
    check_count,
    name_some,
    warn,
)
from extremofit.api import GLSEResults
from extremofit.estimation import (
    Estimate,
    Folds,
    blocks_of_folds,
    pseudo_inverse,
    refit_effects,
    sum_fold,
)
from extremofit.extremogram import EmpiricalExtremogram, Sums
from extremofit.families import DEFAULT_FAMILY

# What fits must have in common, and the user's word for it.
_SHARED = {"offsets": "lags"} | {name: name for name in ("margins", "normalize", "A", "B", "tail")}
_SHARED |= {"pairs": "data", "joint": "data"}

_TEST_BLOCKS = 30
_SAME_CURVE = 1e-3  # of the squared distance between two fits, within which one gives the other

# Values and rates that each fold's refit sees, then those to predict, and their numbers of pairs.
_Split = tuple[Floats, Floats, Floats, Floats, Floats]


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
    estimates = {label: res.description.fit.estimate for label, res in labelled.items()}
    shared, folds = _shared_quantiles(estimates), check_count("folds", folds, 2)
    errors = np.array([_fold_errors(each, shared, folds, hold_out) for each in estimates.values()])
    if failed := [label for label, res in labelled.items() if not res.converged]:
        text = "{labels} did not converge, so it is not ranked; hold a parameter that runs away"
        warn(Note("not-ranked", "warning", text, labels=name_some(failed)))
    errors[[not res.converged for res in results]] = np.nan
    score = np.sqrt(errors.mean(axis=1))
    best = int(np.nan_to_num(score, nan=np.inf).argmin())
    # d sqrt(m) = d m / (2 sqrt(m)), with the paired differences of the folds for d m.
    spread = (errors - errors[best]).std(axis=1, ddof=1) / np.sqrt(errors.shape[1])
    extends, pvalues = zip(*(_special_case(e, estimates) for e in estimates.values()), strict=True)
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


def _special_case(large: Estimate, estimates: Mapping[str, Estimate]) -> tuple[str, float]:
    """The label of the largest of the `estimates` that is nested in `large`, and its p-value."""
    for label, small in sorted(estimates.items(), key=lambda item: -len(item[1].theta)):
        if small.converged and large.converged and (p := _nested_pvalue(small, large)) is not None:
            return label, p
    return "", np.nan


def _by_pair(emp: EmpiricalExtremogram, name: str) -> Any:
    """An attribute, with the lags of stations in an order that no choice of coordinates changes."""
    if emp.ends is None or name not in ("offsets", "pairs", "joint"):
        return getattr(emp, name)
    delays = emp.distances_and_delays[1]
    keys = np.column_stack([np.where(delays[:, None], emp.ends, np.sort(emp.ends)), delays])
    return (keys if name == "offsets" else getattr(emp, name))[np.lexsort(keys.T)]


def _labelled(fits: Any) -> dict[str, GLSEResults]:
    given = fits.values() if isinstance(fits, Mapping) else fits
    results = list(given) if isinstance(given, Iterable) else []
    if not results or not all(isinstance(fit, GLSEResults) for fit in results):
        raise ExtremofitError("compare takes a list of fits, such as xf.compare([res1, res2])")
    if isinstance(fits, Mapping):
        return dict(fits)
    labelled: dict[str, GLSEResults] = {}
    for number, fit in enumerate(results, start=1):
        label = fit.model.endog_names + ("" if fit.family == DEFAULT_FAMILY else f", {fit.family}")
        labelled[f"{label} #{number}" if label in labelled else label] = fit
    return labelled


def _shared_quantiles(estimates: Mapping[str, Estimate]) -> set[float]:
    """The quantiles that all fits have. Raises unless their counts there are the same."""
    counted = {label: estimate.raw for label, estimate in estimates.items()}
    (first_label, first), *_ = counted.items()
    shared = set(first.quantiles)
    for label, other in counted.items():
        other.counts_for("compare")
        shared &= set(other.quantiles)
        differences = ["quantile"] * (not shared) + [
            what
            for q in shared
            for name, what in _SHARED.items()
            if not np.array_equal(_by_pair(first.at(q), name), _by_pair(other.at(q), name))
        ]
        if differences:
            raise ExtremofitError(
                f"the fits {first_label!r} and {label!r} are not comparable: they differ in their "
                f"{differences[0]}. Fit every model to one extremogram: "
                "xf.fit(res.empirical, model)"
            )
    return shared


def _fold_errors(
    estimate: Estimate, quantiles: Collection[float], folds: int, hold_out: str
) -> Floats:
    """Each fold's mean squared error of prediction at `quantiles`, scaled by its exceedances."""
    raw = estimate.raw
    split = _by_blocks(raw, folds) if hold_out == "blocks" else _by_stations(estimate, folds)
    seen, seen_level, truth, level, pairs = split
    # A fold's value at a lag counts as much as the exceedances behind it.
    weight = np.nan_to_num(pairs * level * raw.values)
    weight /= raw.by_row([part.top_exceedances for part in raw.parts])  # and thresholds count alike
    weight *= raw.by_row([quantile in quantiles for quantile in raw.quantiles])
    weight = np.where(np.isfinite(truth) & (level < 1), weight, 0.0)
    weight /= weight.sum() / len(weight)
    level = np.where(weight > 0, level, 0.5)
    problem, objective = estimate.problem, estimate.objective
    if (penalty := problem.penalty) is None:
        predicted = objective.curves.with_level_slope(estimate.refit(seen, seen_level), level)[0]
    else:
        predicted = np.empty_like(truth)
        for f, sample in enumerate(zip(seen, seen_level, strict=True)):
            refit = refit_effects(estimate, problem.for_samples(objective, *sample), penalty)
            predicted[f] = refit.objective.curves.with_level_slope(refit.theta, level[f])[0]
    return np.asarray((weight * (predicted - np.nan_to_num(truth)) ** 2).sum(axis=1))


def _by_blocks(raw: EmpiricalExtremogram, folds: int) -> _Split:
    counts = raw.counts_for("compare")

    def extremograms(parts: list[Sums]) -> tuple[Floats, Floats]:
        values, rates = zip(*(sums.extremogram(raw.A) for sums in parts), strict=True)
        return np.array(values), np.array(rates)

    kept = [fold for fold in blocks_of_folds(counts, folds) if sum_fold(counts, fold).above > 0]
    if len(kept) < 2:
        raise ExtremofitError(
            "all exceedances fall in one block of the record, so none is left to predict; "
            "lower the quantile"
        )
    rest, held_out = ([sum_fold(counts, fold == own) for fold in kept] for own in (False, True))
    return *extremograms(rest), *extremograms(held_out), np.array([s.pairs for s in held_out])


def _by_stations(estimate: Estimate, folds: int) -> _Split:
    raw = estimate.raw
    if raw.ends is None or len(stations := np.unique(raw.ends)) < 5:
        raise ExtremofitError(
            "hold_out='stations' needs five or more stations whose pairs are not binned; fit with "
            "a shorter max_distance or fewer time_lags, or use hold_out='blocks'"
        )
    if estimate.objective.weights.is_matrix or callable(estimate.problem.weights):
        raise ExtremofitError("hold_out='stations' needs fixed, diagonal weights, like the default")
    fold = np.searchsorted(stations, raw.ends) % folds
    is_held = (fold == np.unique(fold)[:, None, None]).any(axis=2)
    level = np.broadcast_to(np.asarray(raw.level), is_held.shape)
    seen, truth = np.where(is_held, np.nan, raw.values), np.where(is_held, raw.values, np.nan)
    return seen, level, truth, level, is_held * np.asarray(raw.pairs, dtype=float)


def _nested_pvalue(small: Estimate, large: Estimate) -> float | None:
    """The p-value of `small` against `large`; None unless that has it as a special case.

    It is a score test: the residuals of `small` are projected on the directions that `large` adds,
    and blocks of the record give their covariance. So it also holds where the special case lies
    on a bound, as a nugget of 0 does, and is then conservative.
    """
    raw, objective, extra = large.raw, large.objective, len(large.theta) - len(small.theta)
    if extra <= 0 or not np.array_equal(small.objective.target, objective.target):
        return None
    if small.problem.penalty or large.problem.penalty:  # which have no number of parameters
        return None
    weights, start = objective.weights, objective.space.to_working(large.theta)[None]
    distance = (weights.apply(large.fitted - small.fitted) ** 2).sum()
    closest = replace(objective, target=small.fitted).solve(start)
    if closest.cost[0] > _SAME_CURVE * distance + 1e-12:
        return None
    own, wider = weights.apply(small.jacobian), weights.apply(large.jacobian)
    wider /= np.maximum(np.linalg.norm(wider, axis=0), 1e-300)
    added = np.linalg.svd(wider - own @ (pseudo_inverse(own)[0] @ wider), False)[0][:, :extra]
    folds = Folds.of(raw, _TEST_BLOCKS)
    if (blocks := folds.effective_number) < extra + 2:
        return np.nan
    score = added.T @ weights.apply(objective.target - small.fitted)
    by_block = added.T @ weights.apply(folds.influence.T)
    hotelling = score @ np.linalg.pinv(by_block @ by_block.T) @ score
    return float(fdtrc(extra, blocks - extra, hotelling * (blocks - extra) / (extra * blocks)))
