"""A catchment's record and margins: the areal mean, and the tails of it and of its sites."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from extremofit import margins as model
from extremofit._core import SERIAL, ExtremofitError, Floats, Ints, Note, check_choice, name_some
from extremofit.data import (
    Box,
    Field,
    Layout,
    Pieces,
    Reduction,
    blank_field,
    coords_of,
    is_lazy,
    resident,
    slabs,
    sweep,
    synchronous,
    time_span,
    with_coordinates,
)
from extremofit.extremogram import EmpiricalExtremogram, require_counter
from extremofit.margins import Margins, Tail
from extremofit.risk.areas import Area, Cover, nearest, similar_covers, weight_matrix
from extremofit.risk.places import Places

_MOST_SITES, _MOST_VALUES = 5000, 2**27  # of a grid whose margins are all fitted
_SAMPLED = 200  # the cells that stand for an area in a larger one
_OBSERVED, _ENOUGH_GAUGES = 0.7, 8  # a step's mean needs this share of its weight, or these gauges
_BLOCK = 2**23  # values read at a time
_INCOMPLETE = "the mean leaves out {share:.0%} of the area, which has no values: {sites}"

MarginsCache = dict[Any, Margins]  # the margins that were fitted for a result, by their options


@dataclass(frozen=True, eq=False)
class Climate:
    """The data that areas are asked of, and their `margins` or the method of fitting them.

    Margins that the user gives bring their own data. If they were loaded, the field is blank.
    """

    field: Field
    margins: Any
    tail: str
    per_year: float | None
    cache: MarginsCache

    @classmethod
    def of(
        cls, emp: EmpiricalExtremogram, margins: Any, per_year: Any, cache: MarginsCache
    ) -> "Climate":
        """That of a fit's extremogram."""
        if isinstance(margins, Margins):
            blank = blank_field(replace(Places.of(emp).require_layout(), n_rows=1))
            model.match_sites(margins, blank)
            return cls.of_margins(margins, emp.tail, per_year)
        check_choice("margins", margins, ("auto", "gpd", "gev", "ranks"))
        if emp.counter is None:
            raise ExtremofitError("this fit holds no data; give margins=xf.fit_margins(data)")
        record = require_counter(emp.counter, "a return level").record
        return cls(record, margins, emp.tail, per_year, cache)

    @classmethod
    def of_margins(cls, margins: Margins, tail: str, per_year: float | None) -> "Climate":
        if margins.tail != tail:
            raise ExtremofitError(f"the margins describe the other tail; fit with tail={tail!r}")
        if per_year and abs(per_year / (margins.per_year or per_year) - 1) > 0.01:
            raise ExtremofitError("the margins have another year; give per_year= to fit_margins")
        labels = dict(model.site_labels(margins).coords.variables)
        blank = replace(with_coordinates(blank_field(margins.layout), labels), units=margins.units)
        return cls(margins.field or blank, margins, tail, per_year, {})

    @property
    def has_record(self) -> bool:
        """Whether there are values in time, or replicates."""
        has_data = isinstance(self.margins, str) or self.margins.field is not None
        return has_data and self.field.layout.record is not None

    def catchment(self, area: Area) -> "Catchment":
        """The area with the margins of its sites; on a large grid, those of a sample of cells."""
        layout, values, sample = self.field.layout, self.field.values, None
        is_large = math.prod(layout.site_shape) > _MOST_SITES or values.size > _MOST_VALUES
        if is_large and layout.spacing and layout.record and isinstance(self.margins, str):
            others = [other.coarsened(1).sites for other in similar_covers(layout, area.gauges)]
            sample = np.unique(np.hstack([area.gauges.coarsened(_SAMPLED).sites, *others]))
        return Catchment(self, area, self.fitted(sample), sample)

    def fitted(self, sample: Ints | None = None) -> Margins:
        """The margins of all sites or of a `sample`, which are fitted only once."""
        if isinstance(self.margins, Margins):
            return self.margins
        key = self.margins, self.per_year, None if sample is None else sample.tobytes()
        if key not in self.cache:
            field, places = self.field, Places.on(self.field.layout)
            rows = field.layout.dims[-1]
            if sample is not None:
                layout, stamps = places.network(places.positions(sample)), coords_of(field)[rows]
                field = replace(field, values=site_values(field, sample), layout=layout)
                field = with_coordinates(field, {rows: stamps})
            options: dict[str, Any] = {"tail": self.tail, "per_year": self.per_year}
            options["regional"] = (self.has_record and self.margins in ("auto", "gpd")) or None
            self.cache[key] = model.fit_margins(field, self.margins, **options)
        return self.cache[key]


class Catchment:
    """An area with fitted margins, which are those of a `sample` of the cells of a large grid.

    Its `area` lacks the sites that have no values. `series` holds the record of its mean, and then
    those of similar areas.
    """

    def __init__(self, climate: Climate, area: Area, margins: Margins, sample: Ints | None) -> None:
        self.field, self.layout = climate.field, climate.field.layout
        self.climate, self.has_record = climate, climate.has_record
        self.margins, self.sign = margins, 1 if margins.tail == "upper" else -1
        self.places, self._sample = Places.on(self.layout), sample
        self.is_amount = model.describe_fit(margins)[1].is_positive
        gauges, counts = area.gauges, model.site_labels(margins).to_numpy()
        if self.has_record:
            covers = [gauges, *(similar_covers(self.layout, gauges) if len(gauges) > 1 else [])]
            weights = weight_matrix(self.layout, covers)
            series, seen = areal_means(self.field, weights, self.is_amount)
            kept = np.append(True, (weights @ seen)[1:] > _OBSERVED)
            self.series = series[kept]
            self._centres = np.array([cover.weights @ cover.positions for cover in covers])[kept]
        else:
            seen = np.broadcast_to(counts, self.layout.site_shape).ravel() > 0
        self._seen = seen
        self.area = self.observed(area)

    def observed(self, area: Area) -> Area:
        """The area, or a part of it, without the sites that have no values."""
        gauges, seen = area.gauges, self._seen[area.gauges.sites]
        if not seen.any():
            raise ExtremofitError("the sites of the area have no values; choose other sites")
        if seen.all():
            return area
        names, share = name_some(self.places.labels(gauges.sites[~seen])), gauges.weights @ ~seen
        note = Note("area-incomplete", "warning", _INCOMPLETE, share=share, sites=names)
        gauges = Cover.of_sites(self.layout, gauges.sites, gauges.weights * seen)
        if area.is_between_gauges:
            return replace(area, gauges=gauges)
        return replace(area, gauges=gauges, cover=gauges, notes=(*area.notes, note))

    @cached_property
    def neighbours(self) -> "Catchment":
        """That of the gauges nearest to an area between gauges."""
        assert self.area.neighbours is not None
        return self.climate.catchment(Area(self.area.neighbours, self.area.neighbours))

    @cached_property
    def per_year(self) -> float:
        """The rows in a year."""
        return self.margins.per_year or self.places.rows_per_year(self.climate.per_year)

    def require_rows(self, fitted: Places) -> None:
        """Refuse margins whose rows are not those that the dependence was `fitted` to."""
        if len({(p.has_time, p.step_seconds) for p in (fitted, self.places)}) > 1:
            raise ExtremofitError(
                "these margins were fitted to other rows than the dependence, such as annual "
                "maxima, so they give the return levels of single sites alone; leave out margins="
            )

    def rates(self, periods: Floats) -> Floats:
        """The events a step of return periods, if the record can speak of them."""
        check_rates(self.layout, rates := 1 / (periods * self.per_year))
        return model.event_rates(self.margins, periods) if self.margins.per_year else rates

    def among_margins(self, sites: Ints) -> Ints:
        """The sites of the margins that stand for sites of the data."""
        if self._sample is None:
            return sites
        return nearest(self.places.positions(self._sample), self.places.positions(sites))

    def site_tails(self, sites: Ints, steps: int) -> Tail:
        return model.site_tail(self.margins, steps).select(self.among_margins(sites))

    def mean_tail(self, steps: int) -> Tail:
        """The tail of the recorded mean. It borrows from its sites, and from similar areas."""
        if len(sites := self.area.gauges.sites) == 1:
            return self.site_tails(sites, steps)
        among = np.unique(self.among_margins(sites))
        return model.mean_tail(self.margins, self.series, steps, among, self._centres)

    def attributes(
        self, n_areas: int, durations: dict[Any, int], notes: list[Note]
    ) -> dict[str, Any]:
        """What a table says of itself, for its plot and its report."""
        area = f"each of {n_areas:,} areas" if n_areas > 1 else self.area.label(self.layout)
        area = f"{self.area.name} ({area})" if self.area.name else area
        steps = {str(label): steps for label, steps in durations.items()}
        about: dict[str, Any] = {"variable": self.field.name, "units": self.field.units}
        names = {label: time_span(n, self.layout.step_seconds) for label, n in steps.items()}
        about |= {"area": area, "step_seconds": self.layout.step_seconds, "duration_names": names}
        factors = {label: model.depth_factors(self.margins, n) for label, n in steps.items()}
        about["depth_factors"] = {label: f["depth"] for label, f in factors.items() if f}
        return about | {"steps": steps, "notes": (*notes, *self.margins.notes)}


def check_rates(layout: Layout, rates: Floats) -> None:
    """Refuse more events a step than a record in time can hold."""
    if rates.max() > 0.5 and layout.has_time:
        raise ExtremofitError("events cannot be so frequent; give a longer return_period")


def areal_means(field: Field, weights: Any, is_amount: bool) -> tuple[Floats, Any]:
    """The means (areas, rows) with sparse `weights` (areas, sites), and which sites have values.

    A site without any value is left out. In a step that lacks some others, or has them misdated,
    the rest are scaled by the ratio of their usual values to the area's (the normal-ratio method).
    These are root mean squares, since a site that is wet more often need not have larger storms.
    Data that are no amounts, and can be negative, are shifted by the difference of the means.
    """
    sites, seen = np.unique(weights.indices), np.zeros(weights.shape[1], dtype=bool)
    weights = weights[:, sites]
    (means,), (counts, totals, squares) = _weighted_sums(field, sites, weights)
    seen[sites], whole = counts > 0, (weights @ (counts > 0))[:, None]
    joined = synchronous(field) if np.diff(weights.indptr).max() > 1 else field
    with np.errstate(all="ignore"):
        if joined is field and np.isin(counts, (0, field.layout.n_rows)).all():
            return means / whole, seen
        n = np.maximum(counts, 1)
        usual = weights * (np.sqrt(squares / n) if is_amount else totals / n)
        found, share, normal = _weighted_sums(joined, sites, weights, weights, usual)[0]
        overall = usual.sum(axis=1)[:, None] / whole
        if is_amount:
            found = np.where(normal > 0, found / normal * overall, 0)
        else:
            found = (found - normal) / share + overall
    # Gauges fail one by one, so that many of them stand for all; cells fail in patches.
    few = (weights * weights).sum(axis=1)[:, None] * _ENOUGH_GAUGES + bool(field.layout.spacing)
    # The standard is the fullest network, unless that is so thin that its mean is another area's.
    fullest = np.maximum(np.quantile(share, 0.95, axis=1, keepdims=True), 0.75 * whole)
    enough = few.clip(0.3, _OBSERVED) * fullest
    return np.where((share > 0) & (share >= enough), found, np.nan), seen


def _weighted_sums(
    field: Field, sites: Ints, weights: Any, *of_known: Any
) -> tuple[Floats, Floats]:
    """One pass over the chunks that hold some sites.

    Returns the sums (k, areas, rows) of the values with `weights`, and of the weights `of_known`
    where values are known; and each site's count, sum and sum of squares.
    """
    values, n_rows = resident(field.values), field.layout.n_rows
    index = np.unravel_index(sites, values.shape[:-1]) if values.ndim > 1 else ()
    length = max(_BLOCK // len(sites), 1)
    frame = [slice(0, n) for n in values.shape[:-1]]
    boxes = [(*frame, slice(t, min(t + length, n_rows))) for t in range(0, n_rows, length)]
    each = [sparse.tocsc() for sparse in (weights, *of_known)]

    def inside(box: Box) -> Any:
        tests = [(s.start <= at) & (at < s.stop) for s, at in zip(box, index, strict=False)]
        return np.flatnonzero(np.all(tests, axis=0))

    def fold(pieces: Pieces) -> tuple[Floats, Floats]:
        sums, by_site = np.zeros((len(each), weights.shape[0], n_rows)), np.zeros((3, len(sites)))
        for i, piece in pieces:
            own, rows = inside(boxes[i]), boxes[i][-1]
            where = tuple(at[own] - side.start for side, at in zip(boxes[i], index, strict=False))
            known = ~np.isnan(block := np.atleast_2d(piece[where]))
            block = np.where(known, block, np.float64(0))
            for k, sparse in enumerate(each):
                sums[k, :, rows] += sparse[:, own] @ (known if k else block)
            by_site[:, own] += known.sum(1), block.sum(1), np.einsum("st,st->s", block, block)
        return sums, by_site

    def join(one: tuple[Floats, Floats], other: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
        return one[0] + other[0], one[1] + other[1]

    if is_lazy(values):
        boxes = [box for box in slabs(values) if len(inside(box))]
    sent = 24 * (weights.nnz * len(each) + len(sites))
    return sweep(values, [Reduction(boxes, fold, join)], SERIAL, "areal means", sent=sent)[0]  # type: ignore[no-any-return]


def site_values(field: Field, sites: Ints, rows: slice = slice(None)) -> Floats:
    """The values (sites, rows) of some sites; of lazy data, only their chunks are read."""
    values, shape = resident(field.values)[..., rows], field.layout.site_shape
    values, index = (values, np.unravel_index(sites, shape)) if shape else (values[None], (sites,))
    return np.asarray(values.vindex[index] if is_lazy(values) else values[index])


def running_mean(series: Floats, times: Ints, steps: int) -> Floats:
    """The mean of the window that starts at each row, if nine tenths of it were observed."""
    ends, seen = np.searchsorted(times, times + steps), np.isfinite(series)
    sums, counts = np.pad(np.cumsum([np.nan_to_num(series), seen], 1, float), [(0, 0), (1, 0)])
    counts = counts[ends] - counts[:-1]
    means = (sums[ends] - sums[:-1]) / np.where(counts >= 0.9 * steps, counts, np.nan)
    return series if steps == 1 else np.asarray(means)
