"""Fits by season, era or member, and the permutation test that they share their dependence.

A Wald test will not do on a short record: its errors rest on a few events, and each group's own
thresholds bias it by its length. So the groups are cut into blocks of one length, each with its own
thresholds. Under the null these are exchangeable, whatever their margins and bias.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import lgamma
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from extremofit._core import (
    SERIAL,
    ExtremofitError,
    Floats,
    Ints,
    Note,
    Option,
    Seed,
    Syntax,
    Work,
    announce,
    as_generator,
    check_count,
    check_keywords,
    name_some,
    note_of,
)
from extremofit.api import GLSEResults, Grouping, is_auto
from extremofit.data import CALENDAR_GROUPS, Groups, group_records
from extremofit.estimation import Estimate, Fit, HypothesisTest
from extremofit.extremogram import (
    Counter,
    Counts,
    SiteSample,
    Sums,
    count_separate_blocks,
    require_counter,
    require_plane,
    resolve_season,
)
from extremofit.io import FIELD_OPTIONS, Data, axes_of, holds_records, screened, take_records
from extremofit.models import ModelLike
from extremofit.reporting import SideBySide, Summary, draw_groups, summarise_groups
from extremofit.storage import Storable, restore
from extremofit.studies.settings import FIT_OPTIONS, FitSettings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_REPS = 10**6
_DECORRELATIONS, _EXCEEDANCES = 5, 3  # that a block should hold, at a site
_FEWEST, _ENOUGH, _MOST = 12, 64, 512  # blocks in all
_PERIODS = 10  # blocks a group, at least, if groups take turns as often; see `_strata`
_SHORTEST = 3  # rows
_LONGEST_PAUSE = 0.2  # as a share of the rows
_AMPLE_PERMUTATIONS, _FEWEST_PERMUTATIONS = 1e4, 100
_BATCH = 500


@dataclass(frozen=True, eq=False, repr=False)
class GroupFits(Storable, Mapping[Any, GLSEResults]):
    """The fits of `fit_groups`: a mapping from each group's label to its `GLSEResults`.

    Attributes
    ----------
    pooled : GLSEResults
        One fit of all groups, each with its own thresholds, and with no pair across them.
    failed : dict
        Why each group that could not be fitted is missing. Its rows in the tables are NaN.
    labels : Index
        All groups, in order.
    """

    _fits: dict[Any, GLSEResults]
    pooled: GLSEResults
    failed: dict[Any, Note]
    labels: pd.Index
    # For counting the data again, which a restored object cannot do.
    _codes: Ints | None = None  # the group of each row of the pooled fit; -1 if that failed
    _work: Work = SERIAL

    def __getitem__(self, label: Any) -> GLSEResults:
        if label in self.failed:
            raise KeyError(f"the group {label!r} could not be fitted: {self.failed[label]}")
        if label not in self._fits:
            raise KeyError(f"there is no group {label!r}; choose from {name_some(self._fits, 12)}")
        return self._fits[label]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        return f"<GroupFits {self.pooled.model.endog_names}>\n{self.params}"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def params(self) -> pd.DataFrame:
        """The estimates, one row a group."""
        return self._by_group([results.params for results in self.values()])

    @property
    def bse(self) -> pd.DataFrame:
        """Their standard errors."""
        return self._by_group([results.bse for results in self.values()])

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The estimates of all groups, with their errors and intervals.

        Parameters
        ----------
        alpha
            As for `GLSEResults.to_frame`.

        Returns
        -------
        DataFrame
            One row a group and parameter.
        """
        return pd.concat({k: fit.to_frame(alpha) for k, fit in self.items()}, names=["group"])

    def reach(self, dependence: float = 0.5, **options: Any) -> pd.DataFrame:
        """Each group's dependence range in space and time.

        Parameters
        ----------
        dependence
            As for `GLSEResults.reach`.
        **options
            Its other options.

        Returns
        -------
        DataFrame
            One row a group and direction.
        """
        tables = {k: fit.reach(dependence, **options) for k, fit in self.items()}
        return pd.concat(tables, names=["group"])

    def test_equal(self, *, reps: int = 9999, rng: Seed = 0) -> HypothesisTest:
        """Test that all groups have the same dependence. Their margins may differ.

        The groups are cut into blocks of equal length, each with thresholds of its own, and the
        blocks are permuted among the groups. The statistic is Pillai's trace of the blocks' scores
        for the parameters. The first call counts the data once more.

        Parameters
        ----------
        reps : int
            The number of permutations. No p-value is below ``1 / (reps + 1)``.
        rng : int or Generator
            By default a fixed seed, so that the summary and the plot show the same p-value.

        Returns
        -------
        HypothesisTest
            With `statistic` and `pvalue`.
        """
        reps, generator = check_count("reps", reps, 19, _MOST_REPS), as_generator(rng)
        return self._blocks.test(reps, generator)

    def summary(self, *, syntax: Syntax = "python") -> Summary:
        """The groups side by side, with the test of equal dependence.

        Parameters
        ----------
        syntax
            As for `GLSEResults.summary`.

        Returns
        -------
        Summary
            It prints as text, and converts to HTML, LaTeX and CSV.
        """
        return summarise_groups(self._side_by_side(syntax))

    def plot(self) -> Figure:
        """Draw each group's decay with distance and time, and its parameters with intervals.

        Returns
        -------
        Figure
            A new figure.
        """
        return draw_groups(self._side_by_side("python"))

    def _saved_form(self) -> dict[str, Any]:
        """The fits, and the scores of the permutation test if they have been counted."""
        return {
            "kind": "groups",
            "format": self._FORMAT,
            "labels": self.labels,
            "fits": {label: results._saved_form() for label, results in self.items()},
            "pooled": self.pooled._saved_form(),
            "failed": {label: note.to_dict() for label, note in self.failed.items()},
            "test": self._blocks._asdict() if "_blocks" in vars(self) else None,
        }

    @classmethod
    def _from_saved_form(cls, stored: dict[str, Any]) -> GroupFits:
        fits = cls(
            {label: restore(form) for label, form in stored["fits"].items()},
            restore(stored["pooled"]),
            {label: Note.from_dict(note) for label, note in stored["failed"].items()},
            stored["labels"],
        )
        if test := stored["test"]:
            vars(fits)["_blocks"] = GroupBlocks(*(test[name] for name in GroupBlocks._fields))
        return fits

    def _by_group(self, rows: list[pd.Series]) -> pd.DataFrame:
        return pd.DataFrame(rows, index=pd.Index(list(self))).reindex(self.labels)

    @cached_property
    def _blocks(self) -> GroupBlocks:
        if len(self) < 2:
            raise ExtremofitError("a test of equal dependence needs the fits of two groups or more")
        counter = require_counter(self.pooled.empirical.counter, "the test of equal dependence")
        assert self._codes is not None
        return GroupBlocks.of(self.pooled.description.fit, counter, self._codes, self._work)

    def _test_if_cheap(self) -> HypothesisTest | Note:
        """The default test, or why there is none."""
        counter = self.pooled.empirical.counter
        if len(self) > 1 and counter and counter.lazy and "_blocks" not in vars(self):
            call = Option("groups", python="test_equal()")
            return Note("test-left", "remark", "it reads the data again; call {call}", call=call)
        try:
            return self.test_equal()
        except ExtremofitError as error:
            return note_of(error)

    def _side_by_side(self, syntax: Syntax) -> SideBySide:
        test = self._test_if_cheap()
        groups = {str(k): replace(fit.description, syntax=syntax) for k, fit in self.items()}
        failed = {str(k): why for k, why in self.failed.items()}
        return SideBySide(groups, replace(self.pooled.description, syntax=syntax), failed, test)


def fit_groups(
    data: Data | Mapping[Any, Data] | Sequence[Data],
    model: ModelLike = "fractional",
    *,
    groups: Grouping | None = None,
    members: str | bool | None = None,
    **options: Any,
) -> GroupFits:
    """Fit `model` to each season, era or member, to see whether dependence differs between them.

    Each group has thresholds of its own, and no pair has its ends in two groups. All have the same
    lags, quantiles and family, which are chosen from the whole record unless they are given.

    Parameters
    ----------
    data : anything that `as_field` takes, or a dict or list of those
        Several records must have the same sites and time step, and are taken to be independent.
        `read_members` gives those of a file.
    model
        As for `fit`.
    groups : str, sequence or callable, optional
        "season", "month", "year" or "decade"; eras, as in ``"1961-1990,1991-2020"``; the name of a
        coordinate along time; one label a time step, of which a missing one leaves the step out; or
        a function that gives those from the dates. Or the axis or column of an ensemble's members,
        each of which is then a group, as each record of a dict or list is by default.
    members : str or True, optional
        The axis or column of an ensemble's members, or True for the records of a dict or list.
        Within each group they are pooled as independent records, which share their thresholds.
        Without `groups` all are one group, whose fit is `pooled`.
    **options
        Those of `fit`, such as `family`, `quantile` and `by`.

    Returns
    -------
    GroupFits
        Each group's fit by its label, with tables, a plot and a test across them.

    Examples
    --------
    >>> import extremofit as xf
    >>> narrow = xf.simulate("fractional", [0.8, 0.4, 1.5, 1], shape=(8, 8, 2000), rng=1)
    >>> wide = xf.simulate("fractional", [0.2, 0.4, 1.5, 1], shape=(8, 8, 2000), rng=2)
    >>> fits = xf.fit_groups({"past": narrow, "future": wide}, quantile=0.9)
    >>> fits.params["C1"].idxmin()
    'future'
    >>> fits.test_equal().pvalue < 0.01
    True
    """
    check_keywords(fit_groups, options, FIELD_OPTIONS | FIT_OPTIONS)
    parts = _split_into_groups(data, groups, members, options)
    settings = FitSettings.of(parts.field, model, options).with_options(by=parts.seasons_apart)
    require_plane(parts.field.layout, options.get("lags"), options.get("max_distance"))
    settings = settings.with_common_lags(parts.apart(0))
    together, *each = settings.seeded(1 + len(parts.labels))
    pooled, notes = together.fit(parts.apart(settings.longest_time_lag))
    if len(each) == 1:
        announce(notes)
        fits, failed = {parts.labels.item(): pooled}, dict[Any, Note]()
    else:
        if is_auto(settings.options["quantile"]):
            each = [own.with_options(quantile=pooled.empirical.quantile) for own in each]
        fits, failed = _fit_each(parts, [own.with_family_of(pooled) for own in each])
    codes = parts.codes[parts.codes >= 0]
    codes = np.where(parts.labels.isin(list(fits))[codes], codes, -1)
    return GroupFits(fits, pooled, failed, parts.labels, codes, settings.work)


def _split_into_groups(data: Any, groups: Any, members: Any, options: dict[str, Any]) -> Groups:
    """Groups of the rows of all records; or else each record as a group."""
    by, is_word = options.pop("by", "auto"), isinstance(groups, str)

    def grouped(axis: Any, groups: Any) -> Groups:
        records = {k: screened(one) for k, one in take_records(data, axis, options).items()}
        if is_auto(by) and is_word and groups in ("season", "month"):
            return group_records(records, groups, None)
        first, tail = next(iter(records.values())), options.get("tail") or "upper"
        seasons, seasonal = resolve_season(SiteSample(first, tail), by)
        parts = group_records(records, groups, seasons)
        notes = (*parts.field.notes, *(note.sentence() for note in seasonal))
        return replace(parts, field=replace(parts.field, notes=notes))

    if is_word and groups not in CALENDAR_GROUPS and groups in axes_of(data):
        if members:
            raise ExtremofitError(
                f"groups={groups!r} and members={members!r} are two axes of records; pool each "
                "group's members in a call of its own, or select one member"
            )
        return grouped(groups, None)
    if members is True and not holds_records(data):
        raise ExtremofitError(
            "members=True pools a list or dict of records, and these data are one; name the axis "
            "or column of the members"
        )
    if groups is None and not members and not holds_records(data):
        raise ExtremofitError(
            "fit_groups needs groups, such as groups='season', 'month', '1961-1990,1991-2020' or "
            "one label for each time step; or members=, to pool an ensemble"
        )
    axis = None if isinstance(members, bool) else members
    if groups is None and members:
        return grouped(axis, lambda rows: pd.Series("all", index=rows))
    return grouped(axis, groups)


def _fit_each(
    parts: Groups, each_group: list[FitSettings]
) -> tuple[dict[Any, GLSEResults], dict[Any, Note]]:
    """The fits and the failures. A warning that several groups share is issued once."""
    fits, failed = {}, {}
    warned: dict[str, dict[Any, Note]] = {}
    for code, (label, settings) in enumerate(zip(parts.labels.tolist(), each_group, strict=True)):
        part, seasons = parts.part(code, settings.longest_time_lag)
        try:
            fits[label], notes = settings.fit(part, by=seasons)
        except (ExtremofitError, np.linalg.LinAlgError) as error:
            failed[label], notes = note_of(error), []
        for note in notes:
            warned.setdefault(note.code, {})[label] = note
    if not fits:
        raise ExtremofitError(_group_warning("no group could be fitted; ", failed))
    announce(_group_warning("", notes) for notes in warned.values())
    announce([_group_warning("no fit ", failed)] if failed else [])
    return fits, failed


def _group_warning(lead: str, notes: dict[Any, Note]) -> Note:
    """The first group's note as a warning, naming the other groups that have such a note."""
    first, *others = notes
    also = f" (and likewise {name_some(others, 12)})" if others else ""
    return notes[first].led_by(f"{lead}in the group {first}{also}: ", "warning")


class GroupBlocks(NamedTuple):
    """The `scores` (n, k) of blocks in the order of their `groups`, each within a stratum."""

    scores: Floats
    groups: Ints
    strata: Ints
    length: int
    names: tuple[str, ...]

    @classmethod
    def of(cls, pooled: Fit, counter: Counter, groups: Ints, work: Work) -> GroupBlocks:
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
            permutations[:, slots] = np.argsort(self.strata + rng.random(permutations.shape))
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
    decorrelation = float(pooled.estimate.decorrelation[layout.increasing.index(axis)])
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
    gaps = np.where(np.isfinite(gaps), gaps, 0.0) * problem.target_slope
    return estimate.response(gaps.T).T


def _whitened(scores: Floats) -> Floats:
    """An orthonormal basis of the centred scores, without the directions in which none varies."""
    centred = scores - scores.mean(axis=0)
    centred /= np.maximum(centred.std(axis=0), 1e-300)
    left, singular, _ = np.linalg.svd(centred, full_matrices=False)
    return np.asarray(left[:, singular > 1e-8 * singular[0]])
