"""From a field to its extremogram: the rule, the lags, the level, and what to say about them."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from extremofit._core import ExtremofitError, Ints, Work, announce
from extremofit.data import Field, Layout, fingerprint, options_of
from extremofit.extremogram._counter import Counter
from extremofit.extremogram._extremogram import Extremogram, stack
from extremofit.extremogram._grid_lags import crossed_lags, default_lags, default_time_lags
from extremofit.extremogram._lags import (
    MAX_LAGS,
    Lags,
    check_disc,
    check_distance,
    check_time_lags,
    grid_lags,
    too_many_lags,
)
from extremofit.extremogram._levels import LevelChoice
from extremofit.extremogram._notes import (
    about_lags,
    about_thresholds,
    distinct_levels,
    require_exceedances,
    require_variation,
)
from extremofit.extremogram._pilot import Pilot, for_pilot
from extremofit.extremogram._rule import make_rule
from extremofit.extremogram._station_lags import check_network, default_pairs, station_lags
from extremofit.extremogram._tally import check_tiles
from extremofit.extremogram._thresholds import FindsThresholds, Thresholds, find_thresholds
from extremofit.extremogram._tiles import Plan

PILOT_QUANTILE = 0.9  # at which lags are chosen when the level is still to be

ChoosesLevel: TypeAlias = Callable[[Extremogram, Counter, Work], LevelChoice]


def measure(
    field: Field,
    levels: Sequence[float] | ChoosesLevel,
    work: Work,
    *,
    lags: Any,
    max_distance: Any,
    time_lags: Any,
    by: Any,
    find: FindsThresholds = find_thresholds,
    **options: Any,
) -> tuple[Extremogram, Counter]:
    """Count at rising levels, or at one that a function chooses. `options` make a `Rule`.

    `lags` may be `crossed_lags`, to choose more of them than by default.
    """
    rule, notes = make_rule(field, by=by, **options)
    known = None if lags is crossed_lags else lags
    given, distance, delays = _check_lags(field.layout, known, max_distance, time_lags)
    plan = None if given is None else Plan.over(field, given)
    if plan is not None:
        check_tiles(field.values, plan)
    values = for_pilot(field) if given is None else field.values
    found = find(values, rule, [PILOT_QUANTILE] if callable(levels) else levels, work)
    # Ties at the pilot's level do no harm if a lower one is chosen.
    (require_variation if callable(levels) else require_exceedances)(found, rule, field.layout)
    found, merged = distinct_levels(found, rule) if len(found.cuts) > 1 else (found, [])
    if given is None:
        pilot = partial(Pilot, field, rule, float(np.median(found.quantiles)), work, values)
        given = lags(pilot()) if lags else _choose_lags(field, pilot, found, distance, delays)
    _check_size(len(given), len(found.cuts))
    counter = Counter(field, plan or Plan.over(field, given), rule, find=find)
    emp, choice = stack(counter.count_above(found, work)), None
    if callable(levels):
        choice = levels(emp, counter, work)
        found = counter.thresholds([choice.quantile], work)
        require_exceedances(found, rule, field.layout)
        (emp,) = counter.count_above(found, work)
    findings = [*merged, *about_thresholds(found, rule, field.layout), *about_lags(emp.parts[-1])]
    announce(findings)
    asked = {
        "lags": None if lags is None else True,
        "max_distance": max_distance and min(float(max_distance), sys.float_info.max),
        "time_lags": None if delays is None else delays.tolist(),
        "by": by if by is None or isinstance(by, str) else True,
    }
    emp = replace(
        emp,
        notes=(*field.notes, *(note.sentence() for note in (*notes, *given.notes, *findings))),
        choice=choice,
        asked=dict(options_of(field)) | {k: v for k, v in asked.items() if v is not None},
    )
    return emp, replace(counter, fingerprint=fingerprint(field))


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
    """The three options of `measure` that give all parts of a field the lags that suit the whole.

    No model is quite right, so estimates depend on the lags, and only those from the same lags
    can be compared. `part` is the shape of the parts of a grid, if they are smaller than it.
    """
    rule, layout = make_rule(field, **options)[0], field.layout
    given, distance, delays = _check_lags(layout, lags, max_distance, time_lags)
    if given is not None or (distance is not None and delays is not None):
        steps = None if given is None else given.steps
        return {"lags": steps, "max_distance": max_distance, "time_lags": delays}
    pilot = Pilot(
        field, rule, PILOT_QUANTILE if callable(levels) else float(np.median(levels)), work
    )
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
    """The three options, checked as far as can be before the data are read."""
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
        what = f"{n_lags:,} lags at {n_levels} levels are more"
        raise too_many_lags(what, "use fewer levels, or fewer lags")


def _choose_lags(
    field: Field,
    pilot: Callable[[], Pilot],
    found: Thresholds,
    distance: float | None,
    delays: Ints | None,
) -> Lags:
    if field.layout.kind == "grid":
        return default_lags(pilot(), distance, delays)
    observed = (found.sites.n * found.kept).sum(axis=-1)
    return station_lags(field.layout, observed, pilot, distance, delays)
