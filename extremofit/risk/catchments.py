"""A catchment's record and its margins: the fitted tails of its sites and of their mean."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from extremofit._core import ExtremofitError, Floats, Ints, Note, check_choice, name_some
from extremofit.data import Field, Layout, blank_field, coords_of, with_coordinates
from extremofit.extremogram import EmpiricalExtremogram, require_counter
from extremofit.margins import (
    Margins,
    Tail,
    fit_margins,
    match_sites,
    mean_tail,
    place_tail,
    site_labels,
    site_tail,
)
from extremofit.risk.areas import Area, AreaFinder, Cover, areal_means, nearest, site_values

_MOST_SITES, _MOST_VALUES = 5000, 2**27  # of a field whose margins are all fitted
_SAMPLED = 200  # the sites that stand for an area in a larger field

MarginsCache = dict[Any, Margins]  # the margins that were fitted for a result, by their options


@dataclass(frozen=True, eq=False)
class Climate:
    """The data that areas are asked of, and their `margins` or the method of fitting them.

    Margins that the user gives bring their own data. If they were loaded, the field is blank.
    """

    field: Field
    margins: Margins | str
    tail: str
    per_year: float | None
    cache: MarginsCache
    n_jobs: int | None = None

    @classmethod
    def of(
        cls,
        emp: EmpiricalExtremogram,
        margins: Any,
        per_year: float | None,
        cache: MarginsCache,
        n_jobs: int | None,
    ) -> "Climate":
        """That of a fit's extremogram."""
        if emp.layout is None:
            raise ExtremofitError("a fit from a table has no sites of its own; fit from the data")
        if not isinstance(margins, Margins):
            check_choice("margins", margins, ("auto", "gpd", "gev", "ranks"))
            if emp.counter is None:
                raise ExtremofitError(
                    "a loaded fit holds no data; give margins=xf.fit_margins(data), or margins "
                    "that were saved"
                )
            field = require_counter(emp.counter, f"margins={margins!r}").field
            return cls(field, margins, emp.tail, per_year, cache, n_jobs)
        match_sites(margins, blank_field(replace(emp.layout, n_rows=1)))
        return cls.of_margins(margins, emp.tail, per_year)

    @classmethod
    def of_margins(cls, margins: Margins, tail: str, per_year: float | None) -> "Climate":
        if margins.tail != tail:
            raise ExtremofitError(
                f"these margins describe the {margins.tail} tail; fit them with tail={tail!r}"
            )
        if per_year and margins.per_year and abs(per_year / margins.per_year - 1) > 0.01:
            raise ExtremofitError(
                f"these margins have {margins.per_year:g} rows a year; give per_year={per_year:g} "
                "to fit_margins"
            )
        labels = {str(name): c.variable for name, c in site_labels(margins).coords.items()}
        blank = replace(with_coordinates(blank_field(margins.layout), labels), units=margins.units)
        return cls(margins.field or blank, margins, tail, per_year, {})

    @property
    def layout(self) -> Layout:
        return self.field.layout

    @property
    def has_record(self) -> bool:
        """Whether there are values in time, or replicates."""
        has_data = isinstance(self.margins, str) or self.margins.field is not None
        return has_data and self.layout.record is not None

    @cached_property
    def finder(self) -> AreaFinder:
        return AreaFinder(self.field)

    def catchment(self, area: Area) -> "Catchment":
        """The area with the margins of its sites; on a large grid, those of a sample of cells."""
        values, sample = self.field.values, None
        is_large = math.prod(values.shape[:-1]) > _MOST_SITES or values.size > _MOST_VALUES
        if is_large and isinstance(self.margins, str) and self.layout.spacing and self.has_record:
            others = [
                other.sites[other.cover.coarsened(1)[1]] for other in self.finder.similar(area)
            ]
            sample = np.unique(np.hstack([area.sites[area.cover.coarsened(_SAMPLED)[1]], *others]))
        return Catchment(self, area, self.fitted(sample), sample)

    def fitted(self, sample: Ints | None = None) -> Margins:
        """The margins of all sites or of a `sample`, which are fitted only once."""
        if isinstance(self.margins, Margins):
            return self.margins
        key = self.margins, self.per_year, None if sample is None else sample.tobytes()
        if key not in self.cache:
            self.cache[key] = fit_margins(
                self.field if sample is None else self._as_stations(sample),
                self.margins,
                tail=self.tail,
                regional=True if self.has_record and self.margins in ("auto", "gpd") else None,
                per_year=self.per_year,
                n_jobs=self.n_jobs,
            )
        return self.cache[key]

    def series(self, sites: Ints) -> Floats:
        """The records (sites, rows) of some sites."""
        return site_values(self.field, sites, slice(None))

    def _as_stations(self, sites: Ints) -> Field:
        """Some cells of a grid as a network of stations on the same plane."""
        layout, rows = (
            self.finder.places.network(self.finder.positions(sites)),
            self.layout.dims[-1],
        )
        field = replace(self.field, values=self.series(sites), layout=layout)
        return with_coordinates(field, {rows: coords_of(self.field)[rows]})


@dataclass(frozen=True, eq=False)
class Catchment:
    """An area with fitted margins, which are those of a `sample` of the cells of a large grid."""

    climate: Climate
    area: Area
    margins: Margins
    sample: Ints | None

    def among_margins(self, sites: Ints) -> Ints:
        """The sites of the margins that stand for sites of the data."""
        if self.sample is None:
            return sites
        finder = self.climate.finder
        return nearest(finder.positions(self.sample), finder.positions(sites))

    @property
    def sign(self) -> int:
        """1 if high values are extreme, and -1 if low ones are."""
        return 1 if self.margins.tail == "upper" else -1

    @cached_property
    def is_observed(self) -> Any:
        """Whether each of the area's sites has any value."""
        if self.sample is not None:
            return np.isfinite(self._means[2])
        counts = site_labels(self.margins).to_numpy()
        return (
            counts.ravel()[self.area.sites] if counts.ndim else np.ones(len(self.area.sites))
        ) > 0

    @cached_property
    def observed(self) -> Area:
        """The area without the sites that have no values."""
        if not self.is_observed.any():
            raise ExtremofitError("the sites of the area have no values; choose other sites")
        return self.climate.finder.of_sites(self.area.sites, self.area.weights * self.is_observed)

    @property
    def cover(self) -> Cover:
        """The points over which the mean is asked for."""
        return (self.area if self.area.is_between_gauges else self.observed).cover

    def part(self, area: Area) -> Cover:
        """The cover of a part of the catchment, without the sites that have no values."""
        if area.is_between_gauges:
            return area.cover
        return self.climate.finder.of_sites(
            area.sites, area.weights * np.isin(area.sites, self.observed.sites)
        ).cover

    def per_year(self) -> float:
        """The rows in a year."""
        return self.margins.per_year or self.climate.finder.places.rows_per_year(
            self.climate.per_year
        )

    @property
    def label(self) -> str:
        return (self.area if self.area.is_between_gauges else self.observed).label

    @property
    def notes(self) -> tuple[Note, ...]:
        if (absent := ~self.is_observed).any():
            text = "the mean leaves out {share:.0%} of the area, which has no values: {sites}"
            sites = name_some(self.climate.finder.labels(self.area.sites[absent]))
            share = self.area.weights[absent].sum()
            return (
                *self.area.notes,
                Note("area-incomplete", "warning", text, share=share, sites=sites),
            )
        return self.area.notes

    @property
    def series(self) -> Floats:
        """The record of the area's mean."""
        return np.asarray(self._means[0][0])

    def site_tails(self, sites: Ints, steps: int) -> Tail:
        """The tails of some of the data's sites."""
        return site_tail(self.margins, steps).select(self.among_margins(sites))

    def place_tails(self, cover: Cover, steps: int) -> Tail:
        """The tails of points between the gauges."""
        return place_tail(self.margins, steps, cover.positions, cover.heights)

    def mean_tail(self, steps: int) -> Tail:
        """The tail of the recorded mean. It borrows from its sites, and from similar areas."""
        sites = self.observed.sites
        if len(sites) == 1:
            return self.site_tails(sites, steps)
        series, centres, _ = self._means
        among = np.unique(self.among_margins(sites))
        return mean_tail(self.margins, series, steps, among, centres).select([0])

    @cached_property
    def _means(self) -> tuple[Floats, Floats, Floats]:
        """The means and centres of the area and of similar ones; and its sites' normals."""
        finder, area = self.climate.finder, self.area
        areas = [area, *finder.similar(area)] if len(area.sites) > 1 else [area]
        series, normals = areal_means(self.climate.field, finder.matrix(areas))
        is_like = [
            k == 0 or a.weights @ np.isfinite(normals[a.sites]) > 0.7 for k, a in enumerate(areas)
        ]
        centres = np.array([a.weights @ finder.positions(a.sites) for a in areas])
        return series[is_like], centres[is_like], normals[area.sites]


def running_means(series: Floats, times: Any, steps: int) -> Floats:
    """The mean of the window that starts at each row, if nine tenths of it were observed."""
    if steps == 1:
        return series
    ends, seen = np.searchsorted(times, times + steps), np.isfinite(series)
    sums, counts = (
        np.pad(x.cumsum(axis=1), [(0, 0), (1, 0)]) for x in (np.where(seen, series, 0), seen)
    )
    counts = counts[:, ends] - counts[:, :-1]
    return np.asarray(
        (sums[:, ends] - sums[:, :-1]) / np.where(counts >= 0.9 * steps, counts, np.nan)
    )
