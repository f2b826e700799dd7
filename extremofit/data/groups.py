"""The rows of one or more records in groups, each of which is a field of its own."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api.types import union_categoricals

from extremofit._core import ExtremofitError, Ints, did_you_mean, name_some
from extremofit.data.calendar import (
    is_calendar,
    months_since_year_zero,
    season_of,
    seasons_of,
    steps_per_year,
)
from extremofit.data.field import DERIVED, Field, labels_of, stamps_of
from extremofit.data.layout import describe

MAX_GROUPS = 200
CALENDAR_GROUPS = ("season", "month", "year", "decade")
_ERA = re.compile(r"\s*(\d{1,4})\s*-\s*(\d{1,4})\s*")


@dataclass(frozen=True, eq=False)
class Groups:
    """Records end to end, and what each row belongs to.

    `codes` index the `labels`, and are -1 for a row in no group. `records` number the records, and
    `seasons` the rows that share their thresholds within a group, if not all do. With `by_months`,
    each group is the same months of every year.
    """

    field: Field
    codes: Ints
    labels: pd.Index
    records: Ints
    seasons: Ints | None
    by_months: bool

    def part(self, code: int, longest_lag: int) -> tuple[Field, Ints | None]:
        """One group, and its seasons. Its rows keep their steps, so that no pair leaves it."""
        rows = np.flatnonzero(self.codes == code)
        field = self._take(rows, self.field.steps[rows] + longest_lag * self.records[rows])
        return field, None if self.seasons is None else self.seasons[rows]

    def apart(self, longest_lag: int) -> Field:
        """All groups in their order in time, and at each change a gap that no lag bridges."""
        rows = np.flatnonzero(self.codes >= 0)
        changes = np.cumsum(np.diff(self.codes[rows], prepend=self.codes[rows[0]]) != 0)
        gaps = longest_lag * (changes + self.records[rows])
        return self._take(rows, self.field.steps[rows] + gaps)

    @property
    def seasons_apart(self) -> Ints | None:
        """The rows of `apart` that share their thresholds; None if all do."""
        if self.seasons is None and len(self.labels) == 1:
            return None
        seasons = self.codes + len(self.labels) * (0 if self.seasons is None else self.seasons)
        return np.asarray(seasons[self.codes >= 0])

    def _take(self, rows: Ints, steps: Ints) -> Field:
        field, dim = self.field, self.field.layout.dims[-1]
        index = slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] < len(rows) else rows
        coords = {
            name: c[index] if dim in c.dims else c
            for name, c in field._coords.items()
            if c.dims == (dim,) or dim not in c.dims
        }
        layout = replace(field.layout, n_rows=len(rows))
        part = replace(field, values=field.values[..., index], layout=layout, _coords=coords)
        part = replace(part, steps=field.steps[rows], _options=DERIVED)
        if len(rows) < field.layout.n_rows:
            layout = replace(layout, per_year=self._per_year(part) or layout.per_year)
        stamps = stamps_of(part)
        if stamps is not None and not stamps.is_unique:
            # Members share their dates, and whatever went by the calendar would mix them up.
            coords = {name: c for name, c in coords.items() if dim not in c.dims}
        return replace(part, layout=layout, steps=steps - steps[0], _coords=coords)

    def _per_year(self, part: Field) -> float | None:
        season, stamps = season_of(part), stamps_of(part)
        if season is None and self.by_months and is_calendar(stamps):  # one summer has no gaps
            season = np.zeros((12, 31), dtype=np.bool_)
            season[months_since_year_zero(stamps, "", "") % 12] = True
        return steps_per_year(part, season)


def group_records(records: Mapping[Any, Field], groups: Any, by: Any) -> Groups:
    """Group the rows of independent records as `groups` says; if it is None, by their record."""
    fields = list(records.values())
    owners = np.repeat(np.arange(len(fields)), [field.layout.n_rows for field in fields])
    joined = _end_to_end(records)
    if joined.layout.record is None:
        raise ExtremofitError(
            "these data are a single map, so they have no rows to group; stack several maps along "
            "an axis 'replicate', or use fit_windows for parts of one"
        )
    if groups is None:
        codes, labels = owners, pd.Index(list(records), tupleize_cols=False)
    elif len(units := {field.units for field in fields} - {""}) > 1:
        raise ExtremofitError(
            f"pooled records share their thresholds, but these are in {name_some(sorted(units))}; "
            "convert them to one unit"
        )
    else:
        each = union_categoricals([_labels(field, groups) for field in fields], ignore_order=True)
        each = each.remove_unused_categories()
        codes, labels = each.codes.astype(np.int64), each.categories
    if not 0 < len(labels) <= MAX_GROUPS:
        raise ExtremofitError(
            f"groups gives {len(labels):,} groups, but there must be from 1 to {MAX_GROUPS}; give "
            "rows that belong together one label, such as their season or era"
        )
    seasons = None
    if by is not None:
        names = [np.array(names)[codes] for codes, names in (seasons_of(f, by) for f in fields)]
        seasons = np.unique(np.concatenate(names), return_inverse=True)[1]
    by_months = isinstance(groups, str) and groups in ("season", "month")
    return Groups(joined, codes, labels.rename("group"), owners, seasons, by_months)


def _labels(field: Field, groups: Any) -> pd.Categorical:
    """One label a row; a missing one leaves the row out."""
    stamps, n_rows = stamps_of(field), field.layout.n_rows
    if isinstance(groups, str):
        return _named(field, groups)
    if callable(groups):
        groups = groups(pd.Index(field.steps if stamps is None else stamps))
    elif hasattr(groups, "to_series") and getattr(groups, "dims", None) and groups.ndim == 1:
        groups = groups.to_series()
    if isinstance(groups, pd.Series) and len(groups) and is_calendar(groups.index):
        if is_calendar(stamps) and groups.index.is_unique:
            return pd.Categorical(groups.reindex(stamps))
    elif any(getattr(note, "code", "") == "rows-sorted" for note in field.notes):
        raise ExtremofitError(
            "the rows of these data were sorted by time, so a plain list of labels may not match "
            "them; give a Series with the dates as its index, or sort the data first"
        )
    if np.ndim(groups) != 1 or len(groups) != n_rows:
        raise ExtremofitError(
            f"groups must be 'season', 'month' or one label for each of the {n_rows:,} rows, not "
            + (f"labels of shape {np.shape(groups)}" if np.ndim(groups) else repr(groups))
        )
    return pd.Categorical(groups)


def _named(field: Field, name: str) -> pd.Categorical:
    """The labels that a word stands for: a coordinate, a part of the calendar, or eras."""
    along = {n: labels_of(c) for n, c in field._coords.items() if c.dims == field.layout.dims[-1:]}
    eras = [_ERA.fullmatch(text) for text in name.split(",")]
    if name not in CALENDAR_GROUPS and not all(eras):
        if name in along:
            return pd.Categorical(along[name])
        hint = did_you_mean(name, [*CALENDAR_GROUPS, *along])
        raise ExtremofitError(
            f"groups={name!r} is not known; give {', '.join(map(repr, CALENDAR_GROUPS))}, eras "
            f"such as '1961-1990,1991-2020', an axis of members, or one label for each row{hint}"
        )
    stamps = stamps_of(field)
    if name not in ("season", "month") and _are_years(stamps):
        years = np.asarray(stamps, dtype=np.int64)
    else:
        remedy = "pass one label for each row"
        years = months_since_year_zero(stamps, f"groups={name!r}", remedy) // 12
    if name in ("season", "month"):
        return pd.Categorical.from_codes(*seasons_of(field, name))
    if name in ("year", "decade"):
        return pd.Categorical(years if name == "year" else years // 10 * 10)
    return _eras(years, [(int(era[1]), int(era[2])) for era in eras if era])


def _are_years(stamps: Any) -> bool:
    """Whether the stamps are whole years, as those of annual maxima are."""
    if stamps is None or stamps.dtype.kind not in "iuf":
        return False
    return bool(
        stamps.min() >= 1000 and stamps.max() <= 3000 and not (np.asarray(stamps) % 1).any()
    )


def _eras(years: Ints, eras: list[tuple[int, int]]) -> pd.Categorical:
    inside = np.array([(first <= years) & (years <= last) for first, last in eras])
    names = [f"{first}-{last}" for first, last in eras]
    if (shared := inside.sum(axis=0) > 1).any():
        raise ExtremofitError(f"the year {years[shared][0]} is in two eras; let them not overlap")
    if not inside.any(axis=1).all():
        raise ExtremofitError(
            f"the era {names[inside.any(axis=1).argmin()]} has no rows; the data run from "
            f"{years.min()} to {years.max()}"
        )
    return pd.Categorical.from_codes(np.where(inside.any(axis=0), inside.argmax(axis=0), -1), names)


def _end_to_end(records: Mapping[Any, Field]) -> Field:
    """The records as one, with a gap between any two that is as long as the longest."""
    (name, first), *others = records.items()
    if not others:
        return first
    for label, other in others:
        if replace(other.layout, n_rows=first.layout.n_rows) != first.layout:
            raise ExtremofitError(
                f"the records {name!r} ({describe(first.layout)}) and {label!r} "
                f"({describe(other.layout)}) differ in their sites, time step or calendar; bring "
                "them to the same, or fit each with xf.fit"
            )
    fields, dim = list(records.values()), first.layout.dims[-1]
    stride = 2 * max(int(field.steps[-1]) + 1 for field in fields)
    steps = np.concatenate([field.steps + k * stride for k, field in enumerate(fields)])
    coords = {name: c for name, c in first._coords.items() if dim not in c.dims}
    if all(dim in field._coords for field in fields):
        stamps = [stamps_of(field) for field in fields]
        coords[dim] = xr.Variable(dim, stamps[0].append(stamps[1:]), first._coords[dim].attrs)
    return replace(
        first,
        values=np.concatenate([field.values for field in fields], axis=-1),
        layout=replace(first.layout, n_rows=len(steps)),
        steps=steps,
        notes=tuple(dict.fromkeys(note for field in fields for note in field.notes)),
        _coords=coords,
    )
