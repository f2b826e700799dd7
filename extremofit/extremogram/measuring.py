"""Estimating a field's extremogram: check the options, choose lags and threshold, and count."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache, partial
from math import inf
from typing import Any, Literal, TypeAlias, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from extremofit._core import (
    Bools,
    ExtremofitError,
    Interval,
    Ints,
    Note,
    Severity,
    Work,
    announce,
    check_fraction,
    check_keywords,
)
from extremofit.data import (
    MOST_DISTORTION,
    Field,
    Layout,
    describe,
    fingerprint,
    is_tall,
    is_wide,
    options_of,
    patch_sample,
    sampled,
    synchronous,
    too_wide,
)
from extremofit.extremogram.counter import Counter, require_counter
from extremofit.extremogram.counting import TilePlan, check_tiles
from extremofit.extremogram.empirical import EmpiricalExtremogram, stack
from extremofit.extremogram.lag_choice import (
    MOST_UNBINNED,
    PilotSample,
    check_network,
    crossed_lags,
    default_lags,
    default_pairs,
    default_time_lags,
    station_lags,
)
from extremofit.extremogram.lags import (
    MAX_LAGS,
    Lags,
    check_disc,
    check_distance,
    check_time_lags,
    grid_lags,
    name_rows,
    site_name,
    too_many_lags,
)
from extremofit.extremogram.options import LevelChoice, check_levels, make_rule
from extremofit.extremogram.thresholds import (
    FindsThresholds,
    distinct_levels,
    find_thresholds,
    require_exceedances,
    require_variation,
    threshold_notes,
)
from extremofit.io import FIELD_OPTIONS, Data, FieldOptions, as_field, screened

PILOT_QUANTILE = 0.9  # at which lags are chosen before the quantile is

Levels: TypeAlias = float | Iterable[float] | Literal["auto"]
MarginKind: TypeAlias = Literal["local", "common"]
Normalize: TypeAlias = Literal["pairs", "domain"]
Tail: TypeAlias = Literal["upper", "lower"]
SeasonLabels: TypeAlias = "Literal['auto', 'season', 'month'] | ArrayLike"
ChoosesLevel: TypeAlias = Callable[[EmpiricalExtremogram, Work], LevelChoice]
FurtherLevels: TypeAlias = Callable[[Counter, Sequence[float]], Sequence[float]]

MAX_ROWS = 2_000_000
_DEFAULT_LAGS = 10


def empirical_extremogram(
    data: Data,
    lags: ArrayLike | None = None,
    *,
    quantile: Levels = 0.95,
    margins: MarginKind = "local",
    normalize: Normalize = "pairs",
    A: Interval = (1, inf),
    B: Interval = (1, inf),
    max_distance: float | None = None,
    time_lags: ArrayLike | None = None,
    tail: Tail = "upper",
    by: SeasonLabels | None = "auto",
    n_jobs: int | None = None,
    progress: bool | None = None,
    **reading: Unpack[FieldOptions],
) -> EmpiricalExtremogram:
    r"""Estimate how likely an extreme is, given one at a lag in space and time.

    The lag (h, u) pairs X(s, t) with X(s + h, t + u). Empty and constant sites are left out.

    Parameters
    ----------
    data : Field, or anything that `as_field` takes
        A grid, a time series or a network of stations; in memory, or backed by dask.
    lags : array_like of shape (p, d), optional
        Lags of a grid in whole steps, of either sign: east, north, later. By default they are
        chosen from the data. Stations take `max_distance` and `time_lags` instead.
    quantile : float, sequence of float, or "auto"
        The threshold, as in `numpy.quantile` in double precision. A value exceeds if it is strictly
        greater. "auto" takes the lowest quantile above which the estimates are stable. Several
        are counted in the same pass, at the same lags, and fitted together.
    margins : {"local", "common"}
        A threshold for each site, or one for all. A purely spatial field always has one for all.
    normalize : {"pairs", "domain"}
        Take `rate` from each lag's own pairs (their first ends, or both if A = B), which keeps rho
        within [0, 1] and suits missing data; or from all values, as Buhl and Klüppelberg do.
    A, B : (float, float)
        Open intervals in multiples of the threshold; with local margins, after a rank transform
        to unit Fréchet.
    max_distance : float, optional
        Use all lags or pairs of stations within this distance: in km for longitude and latitude,
        else in the coordinates' unit.
    time_lags : sequence of int, optional
        The time lags in steps, such as ``[0, 1, 2]``.
    tail : {"upper", "lower"}
        "lower" negates the data first, so that quantile 0.95 means the lowest 5%.
    by : {"auto", "season", "month", None} or one label a row, default "auto"
        Give each group of rows its own thresholds. "auto" does so if the data have a marked season,
        and None keeps one threshold all year.
    n_jobs : int, optional
        Threads for data in memory; all cores by default. Lazy data use dask's scheduler.
    progress : bool, optional
        Show a bar. By default only for long work in a terminal or notebook.
    **reading
        The options of `as_field`, such as `dims` and `stations`.

    Returns
    -------
    EmpiricalExtremogram
        The estimates with their counts. Any number of models can be fitted to it.

    See Also
    --------
    fit : Count and fit in one call.
    cross_extremogram : Between series that have no coordinates.

    Notes
    -----
    The extremogram [1]_ at a threshold :math:`a` is

    .. math:: \rho(h, u) = P\{X(s + h, t + u) \in aB \mid X(s, t) \in aA\}.

    Of the `pairs` with both ends observed, `joint` have the first end in A and the second in B.
    With `rate` the share of values in A, the estimate is

    .. math:: \hat\rho(h, u) = \frac{\text{joint} / \text{pairs}}{\text{rate}}.

    ``margins="common", normalize="domain"`` gives the estimator of [2]_.

    References
    ----------
    .. [1] Davis, R. A. and Mikosch, T. (2009). The extremogram: a correlogram for extreme events.
       *Bernoulli* 15, 977-1009.
    .. [2] Buhl, S. and Klüppelberg, C. (2019). Generalised least squares estimation of regularly
       varying space-time processes based on flexible observation schemes. *Extremes* 22.

    Examples
    --------
    A pattern that moves one cell east in each step:

    >>> import numpy as np, extremofit as xf
    >>> noise = np.random.default_rng(0).random((20, 20))
    >>> cube = np.stack([np.roll(noise, t, axis=0) for t in range(200)], axis=-1)
    >>> xf.empirical_extremogram(cube, [(1, 0, 1), (-1, 0, 1)], quantile=0.95).values
    array([1., 0.])
    """
    levels = levels_of(quantile)
    check_keywords(empirical_extremogram, reading, FIELD_OPTIONS)
    field, work = as_field(data, **reading), Work.checked(n_jobs, progress)
    asked: dict[str, Any] = {"lags": lags, "max_distance": max_distance, "time_lags": time_lags}
    asked |= {"margins": margins, "normalize": normalize, "A": A, "B": B, "tail": tail, "by": by}
    require_plane(field.layout, lags, max_distance)
    return count_field(field, levels, work, **asked)


def cross_extremogram(
    data: Data,
    lags: ArrayLike | None = None,
    *,
    quantile: float = 0.95,
    margins: MarginKind = "local",
    normalize: Normalize = "pairs",
    A: Interval = (1, inf),
    B: Interval = (1, inf),
    tail: Tail = "upper",
    by: SeasonLabels | None = "auto",
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    r"""Estimate how likely an extreme of each series is, some steps after one of each other.

    Coordinates are not needed, and are ignored.

    Parameters
    ----------
    data : Field, or anything that `as_field` takes
        One or more series, such as the columns of a DataFrame.
    lags : sequence of int, optional
        Time lags in steps, of either sign. By default 0 to 10, or just 0 for replicates.
    quantile : float, default 0.95
        The threshold, as a quantile.
    margins : {"local", "common"}
        A threshold for each series, or one for all.
    normalize : {"pairs", "domain"}
        Take `rate` from each row's own pairs, or from all values of the first series.
    A, B, tail, by, n_jobs, progress
        As for `empirical_extremogram`.

    Returns
    -------
    DataFrame
        The columns first, second, u, pairs, joint, rate and rho. Rows with first equal to second
        are the auto-extremograms. ``attrs["notes"]`` says what was assumed or left out.

    Notes
    -----
    For each ordered pair of series, :math:`X` first and :math:`Y` second, and each time lag
    :math:`u`, the cross-extremogram [1]_ is

    .. math:: \rho(u) = P\{Y(t + u) \in a_Y B \mid X(t) \in a_X A\},

    where :math:`a_X` and :math:`a_Y` are the thresholds. Independent series give about `rate`.

    References
    ----------
    .. [1] Davis, R. A., Mikosch, T. and Cribben, I. Estimating extremal dependence in univariate
       and multivariate time series via the extremogram. arXiv:1107.5592.

    Examples
    --------
    >>> import numpy as np, pandas as pd, extremofit as xf
    >>> flow = np.random.default_rng(0).random(1002)
    >>> gauges = pd.DataFrame({"up": flow[2:], "down": flow[:-2]})
    >>> table = xf.cross_extremogram(gauges, [0, 1, 2])
    >>> table.query("first != second and rho > 0.9")[["first", "second", "u"]].values.tolist()
    [['up', 'down', 2.0]]
    """
    level, work = check_fraction("quantile", quantile), Work.checked(n_jobs, progress)
    field = _as_series(synchronous(screened(as_field(data))))
    rule, notes = make_rule(field, margins=margins, normalize=normalize, A=A, B=B, tail=tail, by=by)
    layout, delays = field.layout, _cross_time_lags(lags, field)
    found = find_thresholds(field.values, rule, [level], work)
    require_exceedances(found, rule, layout)
    sites = np.flatnonzero(found.kept.any(axis=-1))
    rows = np.stack(np.meshgrid(sites, sites, delays, indexing="ij"), axis=-1).reshape(-1, 3)
    # Each series with itself at lag 0 comes last, and gives its own rate.
    links = np.vstack([rows, np.column_stack([sites, sites, 0 * sites])])
    links = np.column_stack([links, np.arange(len(links))])
    offsets = links[:, 2:3] * layout.time_spacing
    one_block = (np.array([0, layout.n_rows]),)
    plan = TilePlan(layout, field.steps, Lags(offsets, links=links), one_block)
    (both,) = Counter(field, plan, replace(rule, normalize="pairs")).count_above(found, work)
    emp = both.select(slice(len(rows)))
    if rule.normalize == "domain":
        assert both.rate is not None and emp.joint is not None and emp.pairs is not None
        rate = both.rate[len(rows) + np.searchsorted(sites, rows[:, 0])]
        with np.errstate(divide="ignore", invalid="ignore"):
            emp = replace(emp, rate=rate, values=emp.joint / emp.pairs / rate)
    findings = [*threshold_notes(found, rule, layout), *_lag_notes(emp)]
    announce(findings)
    names = np.array([site_name(layout, site) for site in range(layout.site_shape[0])], object)
    columns = {"first": names[rows[:, 0]], "second": names[rows[:, 1]], "u": emp.offsets[:, 0]}
    counted = {"pairs": emp.pairs, "joint": emp.joint, "rate": emp.rate, "rho": emp.values}
    table = pd.DataFrame(columns | counted)
    sentences = [note.sentence() for note in (*notes, *findings)]
    table.attrs["notes"] = [str(note) for note in (*field.notes, *sentences)]
    return table


def levels_of(quantile: Levels) -> Sequence[float] | ChoosesLevel:
    """The checked quantiles, or for "auto" the function that chooses one."""
    if isinstance(quantile, str) and quantile == "auto":
        from extremofit.estimation import choose_quantile

        return choose_quantile
    return check_levels(quantile)


def require_plane(layout: Layout, lags: Any, max_distance: Any) -> None:
    """Refuse lags that are no true distances, in a region that no plane can stand for."""
    distortion, is_regular = layout.distortion, is_wide(layout)
    if distortion <= MOST_DISTORTION or (is_regular and not is_tall(layout)):
        return
    known = None if lags is crossed_lags else lags
    given, distance, _ = _check_lags(layout, known, max_distance, None)
    untrue = 1 if is_regular else layout.n_space  # the leading axes
    if distance == 0 or (given is not None and not given.offsets[:, :untrue].any()):
        return
    if is_regular and given is None and distance is None:  # `default_lags` keeps to the meridians
        return
    raise too_wide(
        "the grid goes round the Earth, so that no plane keeps its distances"
        if distortion == inf
        else f"the region is too large for one plane, where distances are off by {distortion:.0%}",
        "size" if layout.kind == "grid" else "radius",
    )


def is_meridional(emp: EmpiricalExtremogram) -> bool:
    """Whether these are counts of a tall grid, whose lags in space all run north or south."""
    return is_tall(emp.layout) and emp.offsets[:, :2].any(axis=0).tolist() == [False, True]


def count_field(
    field: Field,
    levels: Sequence[float] | ChoosesLevel,
    work: Work,
    *,
    lags: Any,
    max_distance: Any,
    time_lags: Any,
    by: Any,
    find: FindsThresholds = find_thresholds,
    further: FurtherLevels | None = None,
    **options: Any,
) -> EmpiricalExtremogram:
    """The extremogram at rising quantiles, or at one that a function chooses.

    `options` are those of `make_rule`. `lags` may be `crossed_lags`, to choose more of them than by
    default. `further` names the quantiles that will be wanted later, which a large grid then counts
    in the same passes.
    """
    make_rule(field, by=None, **options)  # to refuse bad options before any value is read
    known = None if lags is crossed_lags else lags
    given, distance, delays = _check_lags(field.layout, known, max_distance, time_lags)
    plan = None if given is None else TilePlan.over(field, given)
    if plan is not None:
        check_tiles(field.values, plan)
    field = synchronous(record := screened(field))
    rule, notes = make_rule(field, by=by, **options)
    quantiles = [PILOT_QUANTILE] if callable(levels) else levels

    @cache
    def counter_for(level: float) -> Counter:
        """With the lags that suit this quantile."""
        pilot, chosen = partial(PilotSample, field, rule, level, work), given
        if chosen is None and lags:
            chosen = lags(pilot())
        elif chosen is None and field.layout.kind == "grid":
            chosen = default_lags(pilot(), distance, delays)
        elif chosen is None:
            observed = (found.sites.n * found.kept).sum(axis=-1)
            chosen = station_lags(field.layout, observed, pilot, distance, delays)
        own, unpaired = plan or TilePlan.over(field, chosen), None if record is field else record
        return Counter(field, own, rule, fingerprint(field), find, unpaired)

    values = sampled(field, work) if given is None or further else field.values
    if further and patch_sample(field.layout) and not callable(levels):
        counter = counter_for(float(np.median(quantiles)))
        _check_size(len(counter.plan.lags), len(quantiles))
        counter.count_ahead(sorted({*quantiles, *further(counter, quantiles)}), work)
        found = counter.thresholds(quantiles)
    else:
        found = find(values, rule, quantiles, work)
    # Ties at the pilot's quantile do no harm if a lower one is chosen.
    (require_variation if callable(levels) else require_exceedances)(found, rule, field.layout)
    found, merged = distinct_levels(found, rule) if len(found.cuts) > 1 else (found, [])
    counter = counter_for(float(np.median(found.quantiles if given is None else quantiles)))
    _check_size(len(counter.plan.lags), len(found.cuts))
    emp, choice = stack(counter.count_above(found, work)), None
    if callable(levels):
        choice = levels(emp, work)
        found = counter.thresholds([choice.quantile], work)
        require_exceedances(found, rule, field.layout)
        (emp,) = counter.count_above(found, work)
    findings = [*merged, *threshold_notes(found, rule, field.layout), *_lag_notes(emp.parts[-1])]
    if is_meridional(emp):
        text = (
            "the cells differ too much in width for east-west lags, so dependence is measured from "
            "north to south and taken as the same in all directions"
        )
        findings.append(Note("meridional-lags", "warning", text))
    announce(findings)
    if rule.seasons is None:
        by = None
    asked = {
        "lags": None if lags is None else True,
        "max_distance": max_distance and min(float(max_distance), sys.float_info.max),
        "time_lags": None if delays is None else delays.tolist(),
        "by": by if by is None or isinstance(by, str) else True,
    }
    asked = dict(options_of(field)) | {k: v for k, v in asked.items() if v is not None}
    sentences = [note.sentence() for note in (*notes, *counter.plan.lags.notes, *findings)]
    return replace(emp, notes=(*field.notes, *sentences), choice=choice, asked=asked)


def count_with_further(
    field: Field, further: FurtherLevels | None, work: Work, **options: Any
) -> EmpiricalExtremogram:
    """`empirical_extremogram` with these options, and with `further` as for `count_field`."""
    defaults = empirical_extremogram.__kwdefaults__ or {}
    asked: dict[str, Any] = {"lags": None, **defaults, **options}
    del asked["n_jobs"], asked["progress"]
    require_plane(field.layout, asked["lags"], asked["max_distance"])
    return count_field(field, levels_of(asked.pop("quantile")), work, further=further, **asked)


def unbinned(emp: EmpiricalExtremogram, most: int = MOST_UNBINNED) -> EmpiricalExtremogram:
    """The extremogram with a lag for each pair of stations; one that is binned is counted anew.

    Of more than `most` pairs and time lags a sample is taken, in which the short ones prevail.
    """
    if emp.ends is not None or emp.layout is None or emp.layout.positions is None:
        return emp
    counter = require_counter(emp.counter, "telling apart the pairs of stations that were binned")
    links, layout, notes = counter.plan.lags.links, emp.layout, emp.notes
    assert links is not None and layout.positions is not None
    space = layout.positions[links[:, 1]] - layout.positions[links[:, 0]]
    lengths = np.linalg.norm(space, axis=1) * (1 + 8 * links[:, 2])
    order = np.argsort(lengths * np.random.default_rng(0).random(len(links)), kind="stable")
    kept = order[:most][np.lexsort(links[order[:most]].T[[1, 0, 2]])]
    offsets = np.hstack([space, links[:, 2 : 2 + layout.has_time] * layout.time_spacing])
    lags = Lags(offsets[kept], links=np.column_stack([links[kept, :3], np.arange(len(kept))]))
    text = "Pairs of stations are not binned: {kept:,} of {count:,} pairs and time lags are used."
    note = Note("unbinned", "remark", text, kept=len(kept), count=len(links))
    notes = (*(old for old in notes if getattr(old, "code", "") != "binned"), note)
    new = counter.at_lags(lags).count(emp.quantiles)
    new = replace(new, notes=notes, choice=emp.choice, asked=emp.asked)
    return new.corrected(emp.correction) if emp.correction else new


def common_lags(
    field: Field,
    levels: Sequence[float] | ChoosesLevel,
    work: Work,
    *,
    lags: Any,
    max_distance: Any,
    time_lags: Any,
    part: tuple[int, ...] | None = None,
    **options: Any,
) -> dict[str, Any]:
    """The three lag options that give all parts of a field the lags that suit the whole.

    No model is quite right, so estimates depend on the lags, and only those from the same lags
    can be compared. `part` is the shape of the parts of a grid, if they are smaller than it.
    """
    rule, layout = make_rule(field, **options)[0], field.layout
    given, distance, delays = _check_lags(layout, lags, max_distance, time_lags)
    if given is not None or (distance is not None and delays is not None):
        steps = None if given is None else given.steps
        return {"lags": steps, "max_distance": max_distance, "time_lags": delays}
    quantile = PILOT_QUANTILE if callable(levels) else float(np.median(levels))
    pilot = PilotSample(field, rule, quantile, work)
    if layout.kind == "stations":
        distance, delays = default_pairs(pilot, distance, delays)
    elif distance is None:
        steps = default_lags(pilot, None, delays, part).steps
        return {"lags": steps, "max_distance": None, "time_lags": None}
    elif layout.has_time:
        delays = default_time_lags(pilot)
    return {"lags": None, "max_distance": distance, "time_lags": delays}


def _check_lags(
    layout: Layout, lags: Any, max_distance: Any, time_lags: Any
) -> tuple[Lags | None, float | None, Ints | None]:
    """The three lag options, checked as far as they can be before the data are read."""
    if layout.kind == "series":
        raise ExtremofitError(
            f"these {layout.site_shape[0]} series have no coordinates; give them with stations=, "
            "choose one series with variable=, or use cross_extremogram"
        )
    if lags is None:
        distance, delays = check_distance(max_distance, layout), check_time_lags(time_lags, layout)
        if layout.kind == "stations":
            check_network(layout, distance, delays)
        elif distance is not None:
            check_disc(layout, distance, delays)
        return None, distance, delays
    if layout.kind == "stations":
        raise ExtremofitError(
            "lags are steps on a grid, and these data are stations; choose their pairs with "
            "max_distance and time_lags"
        )
    if max_distance is not None or time_lags is not None:
        raise ExtremofitError("give either lags, or max_distance and time_lags, not both")
    return grid_lags(lags, layout), None, None


def _check_size(n_lags: int, n_levels: int) -> None:
    if n_lags * n_levels > MAX_LAGS:
        what = f"{n_lags:,} lags at {n_levels} quantiles are more"
        raise too_many_lags(what, "use fewer quantiles, or fewer lags")


def _as_series(field: Field) -> Field:
    """The field as series without coordinates, of which only the record grows."""
    layout = field.layout
    if layout.record is None or (layout.kind == "grid" and layout.site_shape):
        raise ExtremofitError(
            f"cross_extremogram takes series, such as the columns of a table, but these data are "
            f"{describe(layout)}; use empirical_extremogram"
        )
    if layout.kind == "grid":
        field = replace(field, values=field.values[None])
        names = (field.name or "series",)
        layout = replace(layout, site_shape=(1,), dims=("series", *layout.dims), names=names)
    return replace(field, layout=replace(layout, kind="series", positions=None, increasing=(1,)))


def _cross_time_lags(lags: Any, field: Field) -> Ints:
    layout = field.layout
    delays = check_time_lags(lags, layout, name="lags", signed=True)
    if delays is None:
        delays = np.arange(min(_DEFAULT_LAGS, layout.n_rows // 4) * layout.has_time + 1)
    if (rows := layout.site_shape[0] ** 2 * len(delays)) > MAX_ROWS:
        raise ExtremofitError(
            f"{layout.site_shape[0]:,} series at {len(delays):,} lags give {rows:,} rows, and the "
            f"limit is {MAX_ROWS:,}; take fewer series or lags"
        )
    return delays


def _lag_notes(emp: EmpiricalExtremogram) -> list[Note]:
    """Name the lags that give no estimate, or none but zero."""
    assert emp.pairs is not None and emp.joint is not None
    if emp.joint.all():
        return []
    if not emp.pairs.any():
        raise ExtremofitError(
            f"no pair of values is observed at any lag ({_name_lags(emp, emp.pairs == 0)}); use "
            "shorter lags, in steps of the data"
        )
    undefined = np.isnan(emp.values)
    if undefined.all():
        raise ExtremofitError(
            f"no pair at these lags starts in A={emp.A} at quantile {emp.top_quantile:g}; lower "
            "the quantile, or widen the set"
        )
    unpaired, unshared = emp.pairs == 0, ~undefined & (emp.joint == 0)
    reasons: list[tuple[Bools, str, Severity, str]] = [
        (unpaired, "no-pairs", "warning", "no pairs, and so no estimate"),
        (undefined & ~unpaired, "no-extremes", "warning", "no extreme value, and so no estimate"),
        (unshared, "no-joint", "remark", "no joint exceedance"),
    ]
    notes = []
    for which, code, severity, what in reasons:
        if count := which.sum():
            verb, lags = "has" if count == 1 else "have", _name_lags(emp, which)
            text = f"{{count:,}} of {{total:,}} lags {verb} {what}: {{lags}}"
            notes.append(Note(code, severity, text, count=count, total=len(which), lags=lags))
    return notes


def _name_lags(emp: EmpiricalExtremogram, which: Bools) -> str:
    ends, layout = emp.ends, emp.layout
    if ends is None or layout is None:
        return name_rows((emp.offsets if emp.lags is None else emp.lags)[which])

    def pair(lag: int) -> str:
        delay = f" at u = {emp.offsets[lag, -1]:g}" if emp.has_time else ""
        return " to ".join(site_name(layout, site) for site in ends[lag]) + delay

    return name_rows(np.flatnonzero(which), pair)
