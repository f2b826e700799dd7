"""What the record says of an area: its sites' margins, and the mean that was observed."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr

from extremofit._core import (
    Bools,
    ExtremofitError,
    Floats,
    Ints,
    Note,
    Option,
    check_choice,
    name_some,
)
from extremofit.data import Field, blank_field, coordinates_of, is_lazy, options_of
from extremofit.extremogram import Counter, Extremogram, require_counter
from extremofit.margins import Margins, Unfit, jackknife_quantiles, margin_quantiles, match_sites
from extremofit.risk._area import Area, Atlas
from extremofit.risk._areal import Margined
from extremofit.risk._means import SCORES
from extremofit.risk.places import Places
from extremofit.simulation import require_coordinates

MOST_MARGINS = 200  # sites whose margins stand for an area's in its levels
_MOST_VALUES = 2**26  # that are read from the data
_BLOCKS, _MOST_YEARS = 20, 30  # of the jackknife: equal stretches, or groups of whole years
_LEAST_OBSERVED = 0.9  # of the share of the area that is usually observed, and of a duration
_LEAST_WET = 20  # values above a site's least, without which it has no tail
GPD = Option("margins", "gpd", command="--area-margins gpd")
_INCOMPLETE = "the mean leaves out {share:.0%} of the area, the sites that {reason}: {sites}"
_DRY = (
    "{share:.0%} of the area varies too seldom to have a tail, so these sites never pass their "
    "highest value: {sites}"
)
_NO_SEASONS = Note(
    "margins-without-seasons",
    "warning",
    "the fit has thresholds by season and these margins have none, so the sites do not share their "
    "high season and the levels are too mild; use {gpd}",
    gpd=GPD,
)


@dataclass(frozen=True, eq=False)
class AreaRecord:
    """An area with its margins. `values` (sites, rows) are negated for a lower tail, as they are.

    `area` has all sites that were read, and `margined` fewer if it `is_thinned`. Without the data,
    `field` is blank and `values` is None.
    """

    field: Field
    area: Area
    margined: Margined
    is_thinned: bool
    values: Floats | None
    labels: Ints  # each row's season
    sign: int
    method: str
    seasons: tuple[str, ...]
    notes: tuple[Note, ...]
    label: str

    def running_mean(self, steps: int) -> tuple[Ints, Floats]:
        """The first steps of the windows that were observed, and their means."""
        if self.values is None:
            return np.zeros(0, np.int64), np.zeros(0)
        times, means = self._observed
        if steps == 1:
            return times, means
        ends, sums = np.searchsorted(times, times + steps), np.append(0, means.cumsum())
        counts = ends - np.arange(len(times))
        known = counts >= _LEAST_OBSERVED * steps
        return times[known], ((sums[ends] - sums[:-1]) / counts)[known]

    def peaks(self, steps: int, gap: int) -> tuple[Floats, int]:
        """The observed levels with 1, 2, ... episodes, and the number of windows observed.

        A window that is the highest within `gap` steps either side may still share an episode with
        a higher one, so the episodes above a level are counted by their last windows.
        """
        from scipy.ndimage import maximum_filter1d

        times, means = self.running_mean(steps)
        if not gap or not len(means):
            return np.sort(means)[::-1], len(means)
        places = np.append(0, np.minimum(np.diff(times), gap + 1).cumsum())
        series = np.full(places[-1] + gap + 2, -np.inf)
        series[places] = means
        later = maximum_filter1d(series, gap, origin=-(gap // 2), mode="nearest")[places + 1]
        last = means > later
        levels = np.sort(means[last])[::-1]
        merged = last.sum() - np.searchsorted(np.sort(later[last]), levels)
        counts = np.maximum.accumulate(np.arange(1, len(levels) + 1) - merged)
        return levels[np.searchsorted(counts, np.arange(1, counts[-1] + 1))], len(means)

    @cached_property
    def _observed(self) -> tuple[Ints, Floats]:
        assert self.values is not None
        sums, shares = np.zeros((2, self.values.shape[1]))
        for series, weight in zip(self.values, self.area.weights, strict=True):
            seen = np.isfinite(series)
            sums += weight * np.where(seen, series, 0)
            shares += weight * seen
        known = shares >= max(_LEAST_OBSERVED * np.median(shares[shares > 0]), 0.5) - 1e-9
        return self.field.steps[known], sums[known] / shares[known]


def read_area(
    raw: Extremogram, counter: Counter | None, area: Any, weights: Any, margins: Any, most: int
) -> AreaRecord:
    """Find the area in the data, and fit the margins of `most` sites at most."""
    if raw.layout is None:
        raise ExtremofitError("a fit from a table has no sites of its own; fit from the data")
    require_coordinates(raw.layout)
    is_given = isinstance(margins, Margins)
    if not is_given:
        check_choice("margins", margins, ("gpd", "gev", "ranks"))
        if raw.layout.record is None:
            raise ExtremofitError(
                "one map has no record of each site; give margins=xf.fit_margins(data, 'gpd'), "
                "which pools them"
            )
    if counter is not None or not is_given:
        counter = require_counter(counter, f"margins={margins!r}" if not is_given else "a level")
    field = blank_field(raw.layout) if counter is None else counter.field
    reader = _Reader(field, _atlas(raw, field), -1 if raw.tail == "lower" else 1, [])
    whole = reader.atlas.area(area, weights)
    readable = max(_MOST_VALUES // raw.layout.n_rows, 16)
    found, values = (whole, None) if counter is None else reader.series(whole, readable)
    seasons = None if counter is None else counter.rule.seasons
    labels = np.zeros(field.layout.n_rows, np.int64) if seasons is None else seasons.labels
    if is_given and seasons is not None:
        reader.notes.append(_NO_SEASONS)
        seasons = None
    method = margins.method if is_given else margins
    margined: Margined | None = None
    names: tuple[str, ...] = ()
    if values is not None and raw.layout.record is not None:
        by_season = np.zeros_like(labels) if is_given else labels
        margined = reader.fitted(found, values, by_season, method, most)
        present = np.unique(labels[np.isfinite(values).any(axis=0)])
        names = () if seasons is None else tuple(seasons.names[k] for k in present)
    if is_given:
        margined = reader.given(margined or found.coarsened(most)[0], margins)
        field = replace(field, units=field.units or margins.units)
    assert margined is not None
    is_thinned = len(found) > most or len(whole) > readable
    if len(found) <= most and values is not None:  # the record leaves out what the model does
        found, values = margined.area, values[np.isin(found.sites, margined.area.sites)]
    notes = tuple(reader.notes)
    label = _label(reader.atlas, whole if len(whole) > readable else found)
    return AreaRecord(
        field, found, margined, is_thinned, values, labels, reader.sign, method, names, notes, label
    )


def jackknife_blocks(field: Field) -> Ints:
    """Each row's block. Whole years, if there are enough, keep the season out of the error."""
    layout, steps = field.layout, field.steps
    if layout.has_time and layout.step_seconds:
        days = (steps - steps[0]) * layout.step_seconds / 86400
        years = np.unique(days // 365.25, return_inverse=True)[1]
        if (count := years[-1] + 1) >= _BLOCKS // 2:
            return np.asarray(years * min(count, _MOST_YEARS) // count)
    return np.arange(len(steps)) * min(_BLOCKS, len(steps)) // len(steps)


def _label(atlas: Atlas, area: Area) -> str:
    if not atlas.layout.site_shape:
        return "one site"
    kind = "cell" if atlas.layout.kind == "grid" else "station"
    if len(area) > 1:
        return f"{len(area):,} {kind}s"
    return atlas.labels(area.sites)[0] if atlas.layout.names else f"one {kind}"


def _atlas(raw: Extremogram, field: Field) -> Atlas:
    layout = field.layout
    is_bare = layout.dims[:2] == ("x", "y") and not (layout.space_unit or layout.step_seconds)
    has_own_order = not is_bare or bool(options_of(field).get("dims"))
    return Atlas(Places.of(raw), layout, coordinates_of(field), has_own_order)


@dataclass(frozen=True, eq=False)
class _Reader:
    """Gathers `notes` as it goes."""

    field: Field
    atlas: Atlas
    sign: int
    notes: list[Note]

    def series(self, area: Area, most: int) -> tuple[Area, Floats]:
        """The sites that have values, and those values. Of a huge area, an even selection."""
        layout, values = self.field.layout, self.field.values
        area = area.coarsened(most)[0]
        if layout.site_shape:
            index = np.unravel_index(area.sites, layout.site_shape)
            values = values.vindex[index] if is_lazy(values) else values[index]
        values = self.sign * np.asarray(values).reshape(len(area), -1)
        kept = np.asarray(np.isfinite(values).any(axis=1))
        return self._without(area, ~kept, "have no values"), values[kept]

    def fitted(self, area: Area, values: Floats, seasons: Ints, method: str, most: int) -> Margined:
        """Margins by `method`, with their jackknife."""
        few = area.coarsened(most)[0]
        rows = {site: row for row, site in enumerate(area.sites.tolist())}
        chances = ndtr(-SCORES)
        blocks = jackknife_blocks(self.field)
        if len(few) > MOST_MARGINS:  # only events have so many sites, and they need no errors
            blocks %= 2
        counts = np.bincount(seasons, np.isfinite(values).any(axis=0))
        tables, changes, reason = [], [], ""
        unfit, dry = np.zeros((2, len(few)), dtype=bool)
        for k, site in enumerate(few.sites.tolist()):
            series = values[rows[site]]
            dry[k] = method != "ranks" and _is_dry(series)
            own = "ranks" if dry[k] else method
            try:
                table = jackknife_quantiles(series, seasons, blocks, chances, own)[:, counts > 0]
                if np.isnan(table).any():
                    raise Unfit("have no values in some season")
            except Unfit as error:
                unfit[k], reason = True, str(error)
                continue
            tables.append(table[0])
            changes.append((table[1:] - table[0]).astype(np.float32))
        if dry.any():
            self._note("area-dry", _DRY, few, dry)
        few, shares = self._without(few, unfit, reason), counts[counts > 0] / counts.sum()
        return Margined(few, np.array(tables), np.array(changes), shares)

    def given(self, fitted: Margined | Area, margins: Margins) -> Margined:
        """The user's margins, with the errors of those that were fitted by the same method."""
        layout, area = self.field.layout, fitted if isinstance(fitted, Area) else fitted.area
        names = match_sites(margins, blank_field(replace(layout, n_rows=1))).layout.names
        sites = area.sites
        if names and layout.names:
            sites = np.array([names.index(layout.names[site]) for site in sites])
        chances = ndtr(-self.sign * SCORES).clip(max=1 - 1e-16)
        tables = self.sign * margin_quantiles(margins, sites, chances)[:, None]
        kept = np.asarray(np.isfinite(tables).all(axis=(1, 2)))
        changes = (
            None if isinstance(fitted, Area) or fitted.changes is None else fitted.changes[kept]
        )
        return Margined(
            self._without(area, ~kept, "have no margins"), tables[kept], changes, np.ones(1)
        )

    def _without(self, area: Area, lost: Bools, reason: str) -> Area:
        if lost.all():
            raise ExtremofitError(
                f"the sites of the area {reason}; choose other sites, or another method of margins="
            )
        if lost.any():
            self._note("area-incomplete", _INCOMPLETE, area, lost, reason=reason)
        return area.select(~lost)

    def _note(self, code: str, text: str, area: Area, which: Bools, **more: str) -> None:
        sites = name_some(self.atlas.labels(area.sites[which]))
        share = area.weights[which].sum()
        self.notes.append(Note(code, "warning", text, share=share, sites=sites, **more))


def _is_dry(series: Floats) -> bool:
    """Whether a site was observed often and has hardly varied. It still counts in the mean."""
    wet = np.sum(series > np.nanmin(series))
    return bool(wet < min(_LEAST_WET, np.isfinite(series).sum() / 10))
