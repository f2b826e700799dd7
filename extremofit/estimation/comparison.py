"""Comparing fits: their errors on held-out blocks or stations, and the test of a nested model."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from scipy.special import fdtrc

from extremofit._core import ExtremofitError, Floats
from extremofit.estimation.cross_validation import Folds, fold_of_blocks, sum_fold
from extremofit.estimation.estimate import Estimate
from extremofit.estimation.problem import pseudo_inverse
from extremofit.estimation.station_effects import refit_effects
from extremofit.extremogram import EmpiricalExtremogram, Sums

_TEST_BLOCKS = 30
_SAME_CURVE = 1e-3  # of the squared distance between two fits, within which one gives the other

# Values and levels that each fold's refit sees, then those to predict, and their numbers of pairs.
_Split = tuple[Floats, Floats, Floats, Floats, Floats]


def fold_errors(
    estimate: Estimate, quantiles: Collection[float], folds: int, hold_out: str
) -> Floats:
    """Each fold's mean squared error of prediction at `quantiles`, scaled by its exceedances."""
    raw = estimate.problem.raw
    split = _by_blocks(raw, folds) if hold_out == "blocks" else _by_stations(estimate, folds)
    seen, seen_level, truth, level, pairs = split
    # A fold's value at a lag counts as much as the exceedances behind it.
    weight = np.nan_to_num(pairs * level * raw.values)
    weight /= raw.by_row([part.top_exceedances for part in raw.parts])  # and all levels count alike
    weight *= raw.by_row([quantile in quantiles for quantile in raw.quantiles])
    weight = np.where(np.isfinite(truth) & (level < 1), weight, 0.0)
    weight /= weight.sum() / len(weight)
    level = np.where(weight > 0, level, 0.5)
    if (penalty := estimate.problem.penalty) is None:
        predicted = estimate.observable(estimate.refit(seen, seen_level), level)[0]
    else:
        samples = zip(seen, seen_level, strict=True)
        objectives = (estimate.problem.for_samples(estimate.objective, *s) for s in samples)
        refits = (refit_effects(estimate, objective, penalty) for objective in objectives)
        predicted = np.array(
            [e.observable(e.theta, p)[0] for e, p in zip(refits, level, strict=True)]
        )
    return np.asarray((weight * (predicted - np.nan_to_num(truth)) ** 2).sum(axis=1))


def _by_blocks(raw: EmpiricalExtremogram, folds: int) -> _Split:
    counts = raw.counts_for("compare")
    fold = fold_of_blocks(counts, folds)

    def extremograms(parts: list[Sums]) -> tuple[Floats, Floats]:
        values, levels = zip(*(sums.extremogram(raw.A) for sums in parts), strict=True)
        return np.array(values), np.array(levels)

    kept = [f for f in np.unique(fold) if sum_fold(counts, fold == f).above > 0]
    if len(kept) < 2:
        raise ExtremofitError(
            "all exceedances fall in one block of the record, so none is left to predict; "
            "lower the quantile"
        )
    rest, held_out = ([sum_fold(counts, (fold == f) == own) for f in kept] for own in (False, True))
    return *extremograms(rest), *extremograms(held_out), np.array([s.pairs for s in held_out])


def _by_stations(estimate: Estimate, folds: int) -> _Split:
    raw = estimate.problem.raw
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


def nested_pvalue(small: Estimate, large: Estimate) -> float | None:
    """The p-value of `small` against `large`; None unless that has it as a special case.

    It is a score test: the residuals of `small` are projected on the directions that `large` adds,
    and blocks of the record give their covariance. So it also holds where the special case lies
    on a bound, as a nugget of 0 does, and is then conservative.
    """
    raw, objective, extra = large.problem.raw, large.objective, len(large.theta) - len(small.theta)
    if extra <= 0 or not np.array_equal(small.objective.target, objective.target):
        return None
    if small.problem.penalty or large.problem.penalty:  # which have no number of parameters
        return None
    weights, start = objective.weights, objective.space.to_working(large.theta)[None]
    distance = (weights.apply(large.fitted - small.fitted) ** 2).sum()
    if (
        replace(objective, target=small.fitted).solve(start).cost[0]
        > _SAME_CURVE * distance + 1e-12
    ):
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
