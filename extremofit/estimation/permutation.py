"""Permutation tests: of independence in time or space, and that groups share their dependence.

For independence the data are shuffled, which removes one kind of dependence and keeps thresholds.

For groups, a Wald test will not do on a short record: its errors rest on a few events, and each
group's own thresholds bias it by its length. So the groups are cut into blocks of one length, each
with its own thresholds. Under the null these are exchangeable, whatever their margins and bias.
"""

from dataclasses import dataclass
from math import lgamma
from typing import Any

import numpy as np
from numpy.typing import NDArray

from extremofit._core import ExtremofitError, Floats, Ints, Work, kernel
from extremofit.estimation.estimate import Estimate
from extremofit.estimation.fit import Fit
from extremofit.estimation.hypothesis_tests import HypothesisTest
from extremofit.extremogram import Counter, Counts, Sums, count_separate_blocks

_DECORRELATIONS, _EXCEEDANCES = 5, 3  # that a block should hold, at a site
_FEWEST, _ENOUGH, _MOST = 12, 64, 512  # blocks in all
_PERIODS = 10  # blocks a group, at least, if groups take turns as often; see `_strata`
_SHORTEST = 3  # rows
_LONGEST_PAUSE = 0.2  # as a share of the rows
_AMPLE_PERMUTATIONS, _FEWEST_PERMUTATIONS = 1e4, 100
_BATCH = 500


def count_shuffled(
    counter: Counter, quantile: float, shuffle: str, streams: list[np.random.Generator], work: Work
) -> Floats:
    """The extremogram of one shuffle in "time" or "space" for each stream, as (reps, p)."""
    field, rule = counter.field, counter.rule
    labels = np.zeros(field.layout.n_rows) if rule.seasons is None else rule.seasons.labels
    groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    in_space = rotate_sites if field.layout.has_time else shuffle_sites
    rearrange = shuffle_rows if shuffle == "time" else in_space
    thresholds = counter.thresholds([quantile])

    def count(rng: np.random.Generator) -> Floats:
        return counter.of(rearrange(field.values, groups, rng)).count_above(thresholds)[0].values

    return np.array(work.map(count, streams, "shuffles"))


def shuffle_rows(
    values: NDArray[Any], groups: list[Ints], rng: np.random.Generator
) -> NDArray[Any]:
    """Reorder whole rows within each group of rows, which keeps the dependence between sites."""
    order = np.arange(values.shape[-1])
    for rows in groups:
        order[rows] = rng.permutation(rows)
    return np.take(values, order, axis=-1)


def rotate_sites(
    values: NDArray[Any], groups: list[Ints], rng: np.random.Generator
) -> NDArray[Any]:
    """Turn each site's series round by its own amount, which keeps its dependence in time."""
    series = np.array(values, order="C").reshape(-1, values.shape[-1])
    for rows in groups:
        rotate_observed(series, rows, rng.random(len(series)))
    return series.reshape(values.shape)


def shuffle_sites(
    values: NDArray[Any], groups: list[Ints], rng: np.random.Generator
) -> NDArray[Any]:
    """Reorder each site's observed values by themselves; a lone row is reordered in space."""
    if values.shape[-1] == 1:
        return _shuffle_observed(values.reshape(-1), rng).reshape(values.shape)
    shuffled = np.empty_like(values)
    for rows in groups:
        shuffled[..., rows] = _shuffle_observed(values[..., rows], rng)
    return shuffled


def _shuffle_observed(values: NDArray[Any], rng: np.random.Generator) -> NDArray[Any]:
    missing = np.isnan(values)
    mixed = np.take_along_axis(values, np.argsort(rng.random(values.shape)), axis=-1)
    shuffled = values.copy()
    shuffled[~missing] = mixed[~np.isnan(mixed)]
    return shuffled


@kernel()
def rotate_observed(series: NDArray[Any], rows: Ints, turns: Floats) -> None:
    """Roll the observed values at `rows` of each series, in place, by a share of their number."""
    held = np.empty(len(rows), dtype=series.dtype)
    for site in range(len(series)):
        n = 0
        for row in rows:
            if not np.isnan(series[site, row]):
                held[n] = series[site, row]
                n += 1
        source = int(turns[site] * n)
        for row in rows:
            if not np.isnan(series[site, row]):
                series[site, row] = held[source]
                source = source + 1 if source + 1 < n else 0


@dataclass(frozen=True, eq=False)
class GroupBlocks:
    """The `scores` (n, k) of blocks in the order of their `groups`, each within a stratum."""

    scores: Floats
    groups: Ints
    strata: Ints
    length: int
    names: tuple[str, ...]

    @classmethod
    def of(cls, pooled: Fit, counter: Counter, groups: Ints, work: Work) -> "GroupBlocks":
        """Count the pooled fit's data again. `groups` has a code for each row, or -1 for none."""
        members = [np.flatnonzero(groups == code) for code in np.unique(groups[groups >= 0])]
        length, pause = _lengths(members, pooled)
        cuts = [_cut(rows, length, pause, max(_MOST // len(members), 2)) for rows in members]
        counts = count_separate_blocks(counter, np.concatenate(cuts), pooled.raw.quantiles, work)
        codes = np.repeat(np.arange(len(cuts)), [len(cut) for cut in cuts])
        seen = counts.pairs.any(axis=0)
        present, codes = np.unique(codes[seen], return_inverse=True)
        if len(present) < len(cuts):
            raise ExtremofitError("the blocks of a group hold no pairs; leave that group out")
        scores, names = _scores(pooled.estimate, counts), tuple(pooled.process.param_names)
        return cls(scores[seen], codes, _strata(cuts)[seen], length, names)

    def test(self, reps: int, rng: np.random.Generator) -> HypothesisTest:
        """Pillai's trace of the scores by group, among those of `reps` permutations."""
        n, sizes = len(self.groups), np.bincount(self.groups)
        whitened, slots = _whitened(self.scores), np.argsort(self.strata, kind="stable")

        def trace(permutations: Ints) -> Floats:
            sums = np.add.reduceat(whitened[permutations], np.cumsum(sizes) - sizes, axis=1)
            return np.asarray((sums**2).sum(axis=2) @ (1 / sizes))

        observed, as_large = trace(np.arange(n)[None])[0], 0
        for done in range(0, reps, _BATCH):
            permutations = np.empty((min(_BATCH, reps - done), n), dtype=np.int64)
            permutations[:, slots] = np.argsort(
                self.strata + rng.random(permutations.shape), axis=1
            )
            as_large += int((trace(permutations) >= observed * (1 - 1e-9)).sum())
        return HypothesisTest(
            name="Permutation test of equal dependence",
            null=f"the {len(sizes)} groups have the same {', '.join(self.names)}",
            statistic=float(observed),
            pvalue=(1 + as_large) / (1 + reps),
            distribution=f"{reps:,} permutations of {n} blocks of {self.length:,} rows",
        )


def _lengths(members: list[Ints], pooled: Fit) -> tuple[int, int]:
    """The rows of a block, and of the pause that keeps an event from showing in two of them.

    A block is long beside the decorrelation time and the time between exceedances, if it can be.
    """
    layout, sizes = pooled.raw.layout, np.array([len(rows) for rows in members])
    assert layout is not None
    if (axis := len(layout.site_shape)) not in layout.increasing:
        raise ExtremofitError("the test compares rows, so they must be among the increasing axes")
    decorrelation = float(pooled.decorrelation[layout.increasing.index(axis)])
    wanted = max(_DECORRELATIONS * decorrelation, _EXCEEDANCES / (1 - pooled.raw.quantiles[-1]))
    usual = np.sort(sizes)[(len(sizes) - 1) // 2]
    fewest, enough = max(-(-_FEWEST // len(sizes)), 2), max(_ENOUGH // len(sizes), 8)
    count, shortest = np.clip(usual // wanted, fewest, enough), max(round(decorrelation), _SHORTEST)
    if min(np.count_nonzero(np.diff(rows) > 1) for rows in members) >= _PERIODS:
        count = max(count, min(_PERIODS, usual // shortest))
    span = int(min(usual // count, sizes.min()))
    if span < shortest:
        needed = shortest * (1 if span == sizes.min() else fewest)
        raise ExtremofitError(
            f"a group of {sizes.min():,} rows is too short for a test, which needs {needed:,} "
            "with extremes that last as these do; join groups, or leave the short ones out"
        )
    pause = int(min(decorrelation - 1, _LONGEST_PAUSE * span))
    return span - pause, pause


def _cut(rows: Ints, length: int, pause: int, most: int) -> Ints:
    """Evenly spread blocks of the rows, one to a line."""
    count = min(len(rows) // (length + pause), most)
    starts = np.arange(count) * len(rows) // count + pause // 2
    return rows.take(starts[:, None] + np.arange(length))


def _strata(cuts: list[Ints]) -> Ints:
    """The stratum of each block. Groups that alternate, like seasons, permute within periods.

    They may see the same trend. If their blocks interleave they see the same events, too, and
    free permutations would hide a difference; so then fewer must do.
    """
    periods = min(map(len, cuts))
    take_turns = max(cut[0, -1] for cut in cuts) < min(cut[-1, 0] for cut in cuts)
    interleave = max(cut[0, 0] for cut in cuts) < min(cut[0, -1] for cut in cuts)
    permutations = _FEWEST_PERMUTATIONS if interleave else _AMPLE_PERMUTATIONS
    if not take_turns or (periods - 1) * lgamma(len(cuts) + 1) < np.log(permutations):
        periods = 1
    return np.concatenate([np.arange(len(cut)) * periods // len(cut) for cut in cuts])


def _scores(estimate: Estimate, counts: Counts) -> Floats:
    """How far each block's extremogram would move the parameters, (n, k).

    It is measured from the extremogram of all, and each lag counts by the block's share of its
    pairs. So neither a poor model nor stations that come and go look like a difference.
    """
    problem, whole = estimate.problem, counts.sum_blocks((slice(None),))
    by_lag = counts.joint.T, counts.pairs.T, counts.hits.T, counts.trials.T
    each = Sums(*by_lag, counts.above.T[:, None], counts.observed.T[:, None])
    values, level = each.extremogram(problem.raw.A)
    mean, usual = whole.extremogram(problem.raw.A)
    with np.errstate(all="ignore"):
        shares = np.nan_to_num(each.pairs / whole.pairs)
        shares /= shares.mean(axis=1, keepdims=True)
        gaps = (values - mean - estimate.level_slope() * (level - usual)) * shares
    gaps = np.where(np.isfinite(gaps), gaps, 0.0) * problem.raw.correction_slope(problem.transform)
    return estimate.response(gaps.T).T


def _whitened(scores: Floats) -> Floats:
    """An orthonormal basis of the centred scores, without the directions in which none varies."""
    centred = scores - scores.mean(axis=0)
    left, singular, _ = np.linalg.svd(
        centred / np.maximum(centred.std(axis=0), 1e-300), full_matrices=False
    )
    return np.asarray(left[:, singular > 1e-8 * singular[0]])
