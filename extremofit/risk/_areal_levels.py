"""Levels and events of an areal mean."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from extremofit._core import (
    ExtremofitError,
    Seed,
    Work,
    announce,
    as_generator,
    check_choice,
    check_count,
    check_fraction,
    progress_bar,
)
from extremofit.estimation import Fit
from extremofit.extremogram import Counter
from extremofit.families import MOST_POINTS
from extremofit.risk._area_reach import AreaReach, reach_notes
from extremofit.risk._area_record import MOST_MARGINS, AreaRecord, read_area
from extremofit.risk._areal_events import draw_events
from extremofit.risk._areal_notes import level_notes
from extremofit.risk._design import Design
from extremofit.risk._local_reach import OwnReach
from extremofit.risk.places import Places
from extremofit.risk.probabilities import Rarity

if TYPE_CHECKING:
    import xarray as xr

_MOST_EVENT_SITES = 2500
_MOST_DURATIONS = 24
_PERIODS = (2, 10, 100)
_DETAILS = ["margins_se", "dependence_se", "least", "most", "beyond", "far_below", "step_chance"]


COLUMNS = ["estimate", "lower", "upper", "point", "arf", "observed", "simulation_se"]


def areal_level(
    fit: Fit,
    counter: Counter | None,
    area: Any,
    *,
    duration: Any,
    return_period: Any,
    margins: Any,
    weights: Any,
    rng: Seed,
    dependence: Any,
    per_year: Any,
    n_jobs: int | None,
    progress: bool | None,
    quantile: Any,
    alpha: float,
    details: bool,
) -> pd.DataFrame:
    """The table of `GLSEResults.areal_level`."""
    alpha, durations = check_fraction("alpha", alpha), _durations(fit, duration)
    if return_period is None and quantile is None:
        return_period = _PERIODS
    design = _design(fit, Rarity(return_period, quantile, per_year), rng, n_jobs)
    record, reach = _read(
        fit, counter, area, weights, margins, dependence, MOST_MARGINS, design.work
    )
    parts, shown, reaches, coarse = {}, {}, [], 0.0
    with progress_bar(len(durations), "durations", progress) as bar:
        for name, steps in durations.items():
            mean = design.mean(record.margined, steps, reach(steps))
            seen = _Seen(design, record, steps)
            parts[name], shown[str(name)] = seen.beside(design.table(mean, alpha)), seen.curve()
            reaches.append(mean.reach)
            coarse = max(coarse, mean.coarseness[1])
            bar.update()
    table = _signed(pd.concat(parts, names=["duration"]), record.sign)
    findings = (*reach_notes(reaches), *level_notes(fit, record, table, coarse))
    notes = (*record.notes, *findings)
    announce(notes)
    table = table[[name for name in COLUMNS + _DETAILS * bool(details) if name in table]]
    table.attrs = {
        "variable": record.field.name,
        "units": record.field.units,
        "area": record.label,
        "steps": {str(name): steps for name, steps in durations.items()},
        "alpha": alpha,
        "notes": notes,
        "record": shown,
    }
    return table


def areal_events(
    fit: Fit,
    counter: Counter | None,
    area: Any,
    *,
    duration: Any,
    return_period: Any,
    margins: Any,
    weights: Any,
    rng: Seed,
    dependence: Any,
    per_year: Any,
    n_jobs: int | None,
    progress: bool | None,
    size: int,
) -> xr.Dataset:
    """The events of `GLSEResults.areal_events`."""
    (name, steps), *others = _durations(fit, duration).items()
    design = _design(fit, Rarity(return_period, None, per_year), rng, n_jobs)
    if others or len(design.asked) != 2 or design.asked[0] >= design.asked[1]:
        raise ExtremofitError(
            "events have one duration, and return_period=(mildest, rarest), such as (2, 1000)"
        )
    size = check_count("size", size, 2, 10_000)
    record, reach = _read(
        fit, counter, area, weights, margins, dependence, _MOST_EVENT_SITES, design.work
    )
    mean = replace(design.mean(record.margined, steps, reach(steps)), points=MOST_POINTS)
    return draw_events(design, record, mean, name, size, progress=progress)


def _design(fit: Fit, level: Rarity, rng: Seed, n_jobs: int | None) -> Design:
    fit.process.require_windows()
    seed = int(as_generator(0 if rng is None else rng).integers(2**63))
    return Design(fit, level, seed, Work.checked(n_jobs, False))


def _read(
    fit: Fit,
    counter: Counter | None,
    area: Any,
    weights: Any,
    margins: Any,
    dependence: Any,
    most: int,
    work: Work,
) -> tuple[AreaRecord, Callable[[int], OwnReach]]:
    """The area's record, and its reach for a duration. Without the data that is the fit's."""
    check_choice("dependence", dependence, ("area", "fit"))
    record = read_area(fit.raw, counter, area, weights, margins, most)
    if dependence == "fit" or record.values is None:
        return record, lambda _: OwnReach()
    return record, AreaReach(fit, record, work).over


def _durations(fit: Fit, given: Any) -> dict[Any, int]:
    """The steps of each duration, by its label."""
    if given is None:
        return {1: 1}
    places, found = Places.of(fit.raw), {}
    listed = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    if not 0 < len(listed) <= _MOST_DURATIONS:
        raise ExtremofitError(f"give 1 to {_MOST_DURATIONS} durations, not {len(listed):,}")
    for each in listed:
        if not places.has_time and each == 1:
            found[each] = 1
            continue
        steps = places.count_steps("duration", each)
        if not steps or places.offset("duration", each) / places.step - steps > 1e-6:
            unit, length = places.duration_unit()
            raise ExtremofitError(
                f"duration={each!r} is no whole number of the data's time steps, which are "
                f"{places.step / length:g} {unit} long; give a multiple of that"
            )
        found[each] = steps
    return found


class _Seen:
    """The levels that the record itself shows for one duration."""

    def __init__(self, design: Design, record: AreaRecord, steps: int) -> None:
        self.design, self.record, self.steps = design, record, steps
        self.peaks, self.count = record.peaks(steps, design.gap if design.by_period else 0)

    def beside(self, table: pd.DataFrame) -> pd.DataFrame:
        """The model's levels with those observed, and how many events are `expected` above."""
        design, ranks = self.design, np.arange(1.0, len(self.peaks) + 1)
        wanted, observed = design.rates * (self.count + 1), np.full(len(table), np.nan)
        if self.count:
            observed = np.interp(wanted, ranks, self.peaks, left=np.nan, right=np.nan)
        beyond = 1 / (design.rates * self.record.field.layout.n_rows)
        index = pd.Index(design.asked, name="return period" if design.by_period else "quantile")
        return table.set_axis(index).assign(
            observed=observed,
            beyond=np.where(beyond > 1, beyond, np.nan),
            expected=wanted if design.by_period else wanted / self.steps,
        )

    def curve(self) -> tuple[tuple[float, ...], ...]:
        """Some return periods or quantiles, and the record's levels there, for a plot."""
        ranks = np.unique(np.geomspace(1, max(len(self.peaks), 1), 120).round().astype(int))
        ranks = ranks[: len(self.peaks)]
        rates = ranks / (self.count + 1)
        where = 1 / (rates * self.design.per_year) if self.design.by_period else 1 - rates
        return tuple(where.tolist()), tuple((self.record.sign * self.peaks[ranks - 1]).tolist())


def _signed(table: pd.DataFrame, sign: int) -> pd.DataFrame:
    """Turn the levels of negated data back."""
    if sign > 0:
        return table
    sources = {"lower": "upper", "upper": "lower", "least": "most", "most": "least"}
    levels = [name for name in ("estimate", "point", "observed", *sources) if name in table]
    return table.assign(**{name: -table[sources.get(name, name)] for name in levels})
