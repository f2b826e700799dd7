"""The methods of a fit that answer in the data's units: levels and events of an areal mean."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, get_args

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
from extremofit.api._area_reach import AreaReach, reach_notes
from extremofit.api._area_record import MOST_MARGINS, AreaRecord, read_area
from extremofit.api._areal_events import draw_events
from extremofit.api._areal_notes import level_notes
from extremofit.api._areal_table import COLUMNS
from extremofit.api._empirical import EmpiricalExtremogram, counter_of
from extremofit.api._types import (
    AreaDependence,
    AreaLike,
    AreaWeights,
    MarginsLike,
    Numbers,
    Window,
)
from extremofit.estimation import Fit
from extremofit.families import MOST_POINTS
from extremofit.risk import Design, Level, OwnReach, Places

if TYPE_CHECKING:
    import xarray as xr

_MOST_EVENT_SITES = 2500
_MOST_DURATIONS = 24
_PERIODS = (2, 10, 100)
_DETAILS = ["margins_se", "dependence_se", "least", "most", "beyond", "far_below", "step_chance"]


class ArealFigures:
    """Design levels for a catchment."""

    _fit: Fit
    empirical: EmpiricalExtremogram

    def areal_level(
        self,
        area: AreaLike | None = None,
        *,
        duration: Window | None = None,
        return_period: Numbers | None = None,
        quantile: Numbers | None = None,
        margins: MarginsLike = "gpd",
        weights: AreaWeights | None = None,
        rng: Seed = None,
        dependence: AreaDependence = "area",
        per_year: float | None = None,
        alpha: float = 0.05,
        details: bool = False,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The level of the mean over an area and a duration, in the data's units.

        Parameters
        ----------
        area : sites, mask or polygon, optional
            Names of stations or coordinates of cells; a boolean DataArray or array; or GeoJSON, as
            a dict, a file or anything with ``__geo_interface__``. By default all sites.
        duration : duration or sequence, optional
            Such as "6h", or a number of steps; by default one step. The level is a mean over its
            steps, not their sum.
        return_period : float or sequence
            The years between episodes of the mean, as in `step_chance`; by default 2, 10 and 100.
        quantile : float or sequence
            Or the level as a quantile of the running mean.
        margins : {"gpd", "gev", "ranks"} or Margins
            Each site's distribution. A method is fitted to each season that has its own threshold.
        weights : sequence, mapping or map, optional
            One for each listed site, by station's name, or shaped like a mask. By default equal.
        rng : int or Generator, optional
            By default a question always gets the same answer.
        dependence : {"area", "fit"}
            "area" lets the reach in space and in time follow the area's own record, as far as that
            is precise. "fit" takes the fitted process as it is.
        per_year : float, optional
            As for `step_chance`.
        alpha : float
            Intervals cover 1 - alpha.
        details : bool
            Add the standard errors `margins_se` and `dependence_se`; after `autofit`, the `least`
            and the `most` of the families that the data allow; `beyond`, how many times longer a
            record would show the level; `far_below`, the share of its events that lies far below
            the levels fitted; and `step_chance`, the chance that one running mean exceeds it.
        n_jobs, progress
            As for `extremofit.fit`. They change no result.

        Returns
        -------
        DataFrame
            One row a duration and level. Beside estimate, lower and upper: `point`, the mean of the
            sites' own levels for that duration; `arf`, the areal reduction factor estimate / point;
            `observed`, NaN beyond the record; and `simulation_se`, the simulation's own error.
            ``attrs["notes"]`` holds the findings. `plots.areal_levels` and `report` take the table.

        Examples
        --------
        >>> import numpy as np, extremofit as xf
        >>> field = xf.simulate("fractional", [0.2, 0.4, 1.5, 1], shape=(3, 3, 2000), rng=1)
        >>> res = xf.fit(np.log1p(field), quantile=0.8)
        >>> table = res.areal_level(duration=[1, 3], quantile=0.999)
        >>> table.arf.between(0.8, 1).tolist()
        [True, True]
        """
        alpha, durations = check_fraction("alpha", alpha), self._durations(duration)
        if return_period is None and quantile is None:
            return_period = _PERIODS
        design = self._design(Level(return_period, quantile, per_year), rng, n_jobs)
        record, reach = self._read(area, weights, margins, dependence, MOST_MARGINS, design.work)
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
        findings = (*reach_notes(reaches), *level_notes(self._fit, record, table, coarse))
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
        self,
        area: AreaLike | None = None,
        *,
        duration: Window | None = None,
        return_period: tuple[float, float] = (2, 1000),
        size: int = 500,
        margins: MarginsLike = "gpd",
        weights: AreaWeights | None = None,
        rng: Seed = None,
        dependence: AreaDependence = "area",
        per_year: float | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Simulated events over an area, in the data's units, each with its yearly rate.

        The rates of the events whose mean exceeds a level add up to 1 / its return period.

        Parameters
        ----------
        area, duration
            As for `areal_level`, with one duration.
        return_period : (float, float)
            The mildest and the rarest events. The rarest stands for all that are rarer still.
        size : int
            The most events to give. They are spread evenly in the logarithm of the return period.
        margins, weights, rng, dependence, per_year, n_jobs, progress
            As for `areal_level`.

        Returns
        -------
        xarray.Dataset
            The values along ``event``, the data's own space axes and ``step``, missing outside the
            area; each event's ``rate``, ``return_period`` and ``areal_mean``; sites' ``weight``.

        Examples
        --------
        >>> import numpy as np, extremofit as xf
        >>> field = xf.simulate("fractional", [0.2, 0.4, 1.5, 1], shape=(3, 3, 2000), rng=1)
        >>> events = xf.fit(np.log1p(field), quantile=0.8).areal_events(duration=2, per_year=365)
        >>> round(float(events.rate.sum()), 1)
        0.5
        """
        (name, steps), *others = self._durations(duration).items()
        design = self._design(Level(return_period, None, per_year), rng, n_jobs)
        if others or len(design.asked) != 2 or design.asked[0] >= design.asked[1]:
            raise ExtremofitError(
                "events have one duration, and return_period=(mildest, rarest), such as (2, 1000)"
            )
        size = check_count("size", size, 2, 10_000)
        record, reach = self._read(
            area, weights, margins, dependence, _MOST_EVENT_SITES, design.work
        )
        mean = replace(design.mean(record.margined, steps, reach(steps)), points=MOST_POINTS)
        return draw_events(design, record, mean, name, size, progress=progress)

    def _design(self, level: Level, rng: Seed, n_jobs: int | None) -> Design:
        self._fit.process.require_windows()
        seed = int(as_generator(0 if rng is None else rng).integers(2**63))
        return Design(self._fit, level, seed, Work.checked(n_jobs, False))

    def _read(
        self, area: Any, weights: Any, margins: Any, dependence: Any, most: int, work: Work
    ) -> tuple[AreaRecord, Callable[[int], OwnReach]]:
        """The area's record, and its reach for a duration. Without the data that is the fit's."""
        check_choice("dependence", dependence, get_args(AreaDependence))
        record = read_area(self._fit.raw, counter_of(self.empirical), area, weights, margins, most)
        if dependence == "fit" or record.values is None:
            return record, lambda _: OwnReach()
        return record, AreaReach(self._fit, record, work).over

    def _durations(self, given: Any) -> dict[Any, int]:
        """The steps of each duration, by its label."""
        if given is None:
            return {1: 1}
        places, found = Places.of(self._fit.raw), {}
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
