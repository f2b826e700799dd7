"""The Field: values on a grid or at stations, their labels, faults and summary statistics."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from extremofit._core import (
    Floats,
    Ints,
    html_card,
    html_rows,
    name_some,
    notes_from_dict,
    notes_to_dict,
)
from extremofit.data.layout import (
    Layout,
    covariates_of,
    default_increasing,
    describe,
    layout_from_dict,
    layout_to_dict,
    some_stations,
    space_names,
)
from extremofit.storage import Storable

# Options that coordinates cannot express travel as attributes of the coordinates, which, unlike
# those of the array, survive arithmetic and selection.
INCREASING = "extremofit_increasing"
REPLICATES = "extremofit_replicates"
TIME_UNIT = "extremofit_time_unit"

# In place of the options, for values that no call of `read` would give again.
DERIVED: Mapping[str, Any] = {"derived": True}

_BLOCK = 2**22  # values that `field_statistics` holds at a time
_LARGEST = 5
_FAULTS = {
    "code": "the value {figure:.8g}",
    "outlier": "the value {figure:.8g}",
    "stuck": "stuck at {figure:.6g}",
    "unit": "values {figure:.3g} times the usual",
    "undercatch": "only {figure:.0%} of the rain that the neighbours suggest",
    "step": "a value only every {figure:.0f} steps",
    "only wet": "few zeros or none, and {figure:,.0f} steps absent",
    "accumulated": "probable totals of several days after gaps, {figure:.0%} of all rain",
    "misdated": "dated {figure:+.0f} day against the neighbours",
}


class Fault(NamedTuple):
    """A fault that screening found in a record."""

    fault: str  # a key of `_FAULTS`
    site: str  # empty if it is at several sites, or there is only one
    start: Any  # the labels of its first and last row, or their steps if rows have no labels
    end: Any
    size: int  # the number of values
    figure: float  # the value, or the factor, spacing or shift by which the record departs
    treatment: Literal["left out", "unpaired", "kept"]

    def __str__(self) -> str:
        start, end = (str(label).removesuffix(" 00:00:00") for label in (self.start, self.end))
        when = start if start == end else f"{start} to {end}"
        facts = [self.site, when, f"{self.size:,} values" * (self.size > 1)]
        return (
            f"{_FAULTS[self.fault].format(figure=self.figure)} ({', '.join(filter(None, facts))})"
        )


@dataclass(frozen=True, eq=False, repr=False)
class Field(Storable):
    """Data that are ready for analysis. Make one with `as_field` or `read`.

    Attributes
    ----------
    values : ndarray or dask array
        Floats, with NaN for missing, of shape ``(*layout.site_shape, layout.n_rows)``. The axes
        run east, north and later. The last axis is always there, with length 1 for a purely
        spatial field. This may be a view of the caller's array.
    layout : Layout
        The geometry: the kind of sites, their spacing or positions, and the observation scheme.
    steps : ndarray of int
        Each row's place on the regular time axis, from 0. Gaps are not filled.
    name : str
        The variable; empty if unknown.
    units : str
        Its units; empty if unknown.
    source : str
        The file that it came from, if any.
    notes : tuple of str
        What was assumed or left out on the way in.
    findings : tuple
        The faults that screening found, as named tuples. `inspect` shows them as a table.
    unscreened : bool
        Whether screening is still to come: lazy values wait for their first analysis.

    Examples
    --------
    >>> import numpy as np, extremofit as xf
    >>> xf.as_field(np.zeros((4, 3, 100)))
    <Field: 4 x 3 cells of 1 x 1, 100 time steps>
    """

    __module__ = "extremofit"

    values: Any
    layout: Layout
    steps: Ints
    name: str = ""
    units: str = ""
    source: str = ""
    notes: tuple[str, ...] = ()
    _coords: Mapping[str, xr.Variable] = dataclasses.field(default_factory=dict)
    _options: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    findings: tuple[Fault, ...] = ()
    unscreened: bool = False

    def __repr__(self) -> str:
        title = f"Field {self.name}" if self.name else "Field"
        units = f" ({self.units})" if self.units else ""
        lazy = ", lazy" if is_lazy(self.values) else ""
        return "\n  ".join([f"<{title}{units}: {describe(self.layout)}{lazy}>", *self.notes])

    def _repr_html_(self) -> str:
        layout, stamps = self.layout, stamps_of(self)
        ends = [] if stamps is None or not layout.record else pd.Index(stamps)[[0, -1]]
        axes = zip(layout.dims, self.values.shape, strict=True)
        held = "lazy" if is_lazy(self.values) else "in memory"
        facts = {
            "Variable": self.name,
            "Units": self.units,
            "File": self.source,
            "Sites": name_some(layout.names or ()),
            "Record": " to ".join(str(end).removesuffix(" 00:00:00") for end in ends),
            "Axes": ", ".join(f"{dim}: {size:,}" for dim, size in axes),
            "Values": f"{self.values.dtype}, {held}",
        }
        return html_card("Field", describe(layout), html_rows(facts.items()), self.notes)

    def _saved_form(self) -> dict[str, Any]:
        labels = {name: (c.dims, labels_of(c), dict(c.attrs)) for name, c in self._coords.items()}
        return {
            "kind": "field",
            "format": self._FORMAT,
            "values": self.values,
            "steps": self.steps,
            "layout": layout_to_dict(self.layout),
            "labels": labels,
            "name": self.name,
            "units": self.units,
            "source": self.source,
            "options": dict(self._options),
            "findings": [finding._asdict() for finding in self.findings],
            "unscreened": self.unscreened,
            **notes_to_dict(self.notes),
        }

    @classmethod
    def _from_saved_form(cls, stored: dict[str, Any]) -> "Field":
        return cls(
            stored["values"],
            layout_from_dict(stored["layout"]),
            stored["steps"],
            stored["name"],
            stored["units"],
            stored["source"],
            notes_from_dict(stored),
            {name: xr.Variable(*parts) for name, parts in stored["labels"].items()},
            stored["options"],
            tuple(Fault(**finding) for finding in stored.get("findings", ())),
            stored.get("unscreened", False),
        )

    def to_xarray(self) -> xr.DataArray:
        """The values with their coordinates.

        Returns
        -------
        DataArray
            With the axes of `values`. `as_field` turns it into this field again.

        Examples
        --------
        >>> import numpy as np, extremofit as xf
        >>> xf.as_field(np.zeros((100, 3, 4)), dims=("time", "y", "x")).to_xarray().dims
        ('x', 'y', 'time')
        """
        array = label(self, self.values)
        array.name = self.name or None
        if self.units:
            array.attrs["units"] = self.units
        return array


def is_lazy(values: Any) -> bool:
    """Whether an array is computed or read on demand."""
    return not isinstance(values, np.ndarray)


def fingerprint(field: Field) -> bytes:
    """Some thousands of evenly spread values, to detect a change of the data."""
    if is_lazy(field.values):
        return b""
    each = 4096 ** (1 / field.values.ndim)
    index = tuple(slice(None, None, max(1, int(size / each))) for size in field.values.shape)
    return bytes(field.values[index].tobytes())


def sample_sites(values: Any, most: int = 64) -> list[Any]:
    """The series of some evenly spread sites of an array in memory, as views."""
    shape = values.shape[:-1]
    if (count := math.prod(shape)) <= most:
        return [values[site] for site in np.ndindex(*shape)]
    # Steps of the golden ratio fall into step with no line of a grid.
    flat = np.unique((np.arange(most) * 0.6180339887 % 1 * count).astype(np.int64))
    return [values[site] for site in zip(*np.unravel_index(flat, shape), strict=True)]


def labels_of(coordinate: xr.Variable) -> Any:
    """A coordinate's values. Times come as a pandas index, which keeps their zone."""
    if coordinate.ndim == 1 and (
        coordinate.dtype.kind in "mM" or isinstance(coordinate.dtype, pd.PeriodDtype)
    ):
        return coordinate.to_index()
    return coordinate.to_numpy()


def stamps_of(field: Field) -> Any:
    """The labels of the rows as a pandas index, or None if the data gave none."""
    coordinate = field._coords.get(field.layout.dims[-1])
    return None if coordinate is None else pd.Index(coordinate.to_index())


def row_labels(field: Field) -> Any:
    """The labels of the rows as a pandas index, or else their steps."""
    stamps = stamps_of(field)
    return pd.Index(field.steps) if stamps is None else stamps


def site_label(field: Field, flat: int) -> str:
    """The name of a site, or the coordinates of a cell, from its flat index."""
    layout = field.layout
    if layout.names:
        return layout.names[flat]
    coords, index = coords_of(field), np.unravel_index(flat, layout.site_shape)
    at: dict[Any, Any] = dict(zip(layout.dims, index, strict=False))
    # Longitudes and latitudes of a curved grid say more than the numbers of its lines.
    maps = [name for name, own in coords.items() if len(own.dims) > 1 and {*own.dims} == {*at}]
    cells = {name: tuple(at[dim] for dim in coords[name].dims) for name in maps[:3] or at}
    return ", ".join(f"{n} {as_stored(labels_of(coords[n])[i])}" for n, i in cells.items())


def as_stored(value: Any) -> str:
    """A coordinate as text, with no more digits than its type holds."""
    single = isinstance(value, np.float32)
    return f"{value:.{6 if single else 8}g}" if isinstance(value, float | np.number) else str(value)


def blanked(field: Field, findings: Sequence[Fault]) -> Field:
    """The field with NaN from the start to the end of each finding, at its site."""
    if not findings:
        return field
    values = field.values.copy() if is_lazy(field.values) else field.values.copy("K")
    labels, names = row_labels(field), field.layout.names or ()
    for one in findings:
        if not one.site or one.site in names:
            rows = np.flatnonzero((labels >= one.start) & (labels <= one.end))
            values[names.index(one.site) if one.site else ..., rows] = np.nan
    return replace(field, values=values)


def synchronous(field: Field) -> Field:
    """The field without its misdated values, for analyses that join sites in time."""
    misdated = [one for one in field.findings if one.treatment == "unpaired"]
    return field if stamps_of(field) is None else blanked(field, misdated)


def options_of(field: Field) -> Mapping[str, Any]:
    """The options with which the data were read, ready for JSON."""
    return field._options


def with_options(field: Field, options: Mapping[str, Any]) -> Field:
    """The field with the options that it was read with, or with `DERIVED`."""
    return replace(field, _options=options)


def with_coordinates(field: Field, coordinates: Mapping[str, xr.Variable]) -> Field:
    """The field with these labels in place of its own."""
    return replace(field, _coords=coordinates)


def blank_field(layout: Layout) -> Field:
    """A field of missing values that has a layout's shape and takes no memory."""
    values = np.broadcast_to(np.nan, (*layout.site_shape, layout.n_rows))
    return Field(values, layout, np.arange(layout.n_rows))


def with_rows(field: Field, layout: Layout) -> Field:
    """The sites of `field`, with their coordinates, on the rows of `layout`; all values missing."""
    rows, blank = field.layout.dims[-1], blank_field(layout)
    coords = {name: c for name, c in field._coords.items() if rows not in c.dims}
    return replace(field, values=blank.values, layout=layout, steps=blank.steps, _coords=coords)


def reorder_sites(field: Field, names: tuple[str, ...]) -> Field:
    """The field with its stations or series in the order of `names`."""
    dim = field.layout.dims[0]
    order = pd.Index(field.layout.names).get_indexer(names)
    coords = {n: c[order] if c.dims == (dim,) else c for n, c in field._coords.items()}
    layout = some_stations(field.layout, order)
    return replace(field, values=field.values[order], layout=layout, _coords=coords)


def label(field: Field, values: Any) -> xr.DataArray:
    """Label an array shaped like the field's values; an extra leading axis becomes `replicate`."""
    dims, coords = list(field.layout.dims), coords_of(field)
    if field.layout.record is None:
        coords.pop(dims.pop())
        values = values[..., 0]
    if values.ndim == len(dims):
        return xr.DataArray(values, coords, dims)
    if "replicate" not in dims:
        return xr.DataArray(values, coords, ["replicate", *dims])
    renamed = xr.Dataset(coords=coords).rename(replicate="row")
    return xr.DataArray(values, renamed.coords, ["replicate", *dims[:-1], "row"])


def coords_of(field: Field) -> dict[str, xr.Variable]:
    """Coordinates for every axis, marked with the options that the layout was made with."""
    layout = field.layout
    coords = dict(field._coords)
    for name, made in _implied_coordinates(layout, field.steps).items():
        if made.dims[0] not in field._coords:
            coords[name] = made
    usual = layout.increasing == default_increasing(len(layout.site_shape), layout.record)
    for axis, dim in enumerate(layout.dims):
        rows = axis == len(layout.site_shape)
        marks = {
            INCREASING: int(not usual and axis in layout.increasing),
            REPLICATES: int(rows and layout.record == "replicate"),
            TIME_UNIT: rows and layout.time_unit != "step" and layout.time_unit,
        }
        attrs = {key: value for key, value in coords[dim].attrs.items() if key not in marks}
        coords[dim] = coords[dim].copy(deep=False)
        coords[dim].attrs = attrs | {key: value for key, value in marks.items() if value}
    return coords


def _implied_coordinates(layout: Layout, steps: Ints) -> dict[str, xr.Variable]:
    """Coordinates that say what the layout says, for data that came without any."""
    units = {"units": layout.space_unit} if layout.space_unit else {}
    *site_dims, rows = layout.dims
    coords = {}
    if layout.kind == "grid":
        for dim, size, spacing in zip(site_dims, layout.site_shape, layout.spacing, strict=True):
            coords[dim] = xr.Variable(dim, np.arange(size) * spacing, units)
    else:
        dim = site_dims[0]
        coords[dim] = xr.Variable(dim, np.array(layout.names or np.arange(layout.site_shape[0])))
        if layout.positions is not None:
            for name, column in zip(space_names(layout.n_space), layout.positions.T, strict=True):
                coords[name] = xr.Variable(dim, column, units)
        coords |= {n: xr.Variable(dim, c) for n, c in covariates_of(layout).items() if c.ndim == 1}
    stamps: Any = steps
    if layout.step_seconds is not None:
        stamps = steps * np.timedelta64(round(layout.step_seconds * 1e6), "us")
    elif layout.time_unit != "step":
        stamps = steps * layout.time_spacing
    coords[rows] = xr.Variable(rows, stamps, {"axis": "T"} if layout.has_time else {})
    return coords


@dataclass(frozen=True)
class FieldStatistics:
    """Totals over the rows for each site, and over the sites for each row. NaN where none is."""

    site_count: Ints  # of the values that are not missing
    site_mean: Floats
    row_count: Ints
    row_mean: Floats
    row_max: Floats
    row_peak: Ints  # the flat index of the site that has `row_max`
    zeros: int
    least: float

    @property
    def largest_rows(self) -> Ints:
        """The rows with the largest values, since one storm would fill a list of cells."""
        order = np.argsort(-self.row_max, kind="stable")[:_LARGEST]
        return order[self.row_count[order] > 0]


def field_statistics(field: Field) -> FieldStatistics:
    """The counts, means and maxima of a field's values. Lazy data are read once."""
    shape = field.layout.site_shape
    count, total = np.zeros(math.prod(shape), dtype=np.int64), np.zeros(math.prod(shape))
    zeros, least, rows = 0, np.nan, []
    for block in row_slabs(field, _BLOCK):
        known = ~np.isnan(block)
        count += known.sum(axis=1)
        total += block.sum(axis=1, dtype=np.float64, where=known)
        zeros += int(np.count_nonzero(block == 0))
        least = np.fmin(least, np.fmin.reduce(block, axis=None))
        sums, high = block.sum(axis=0, dtype=np.float64, where=known), np.fmax.reduce(block)
        rows.append((known.sum(axis=0), sums, high, (block == high).argmax(axis=0)))
    row_count, row_total, row_max, row_peak = map(np.concatenate, zip(*rows, strict=True))
    with np.errstate(invalid="ignore"):
        site_mean, row_mean = (total / count).reshape(shape), row_total / row_count
    by_site, by_row = (count.reshape(shape), site_mean), (row_count, row_mean, row_max, row_peak)
    return FieldStatistics(*by_site, *by_row, zeros, float(least))


def row_slabs(field: Field, size: int) -> Iterator[Floats]:
    """Successive rows of all sites, as (site, row), about `size` values at a time."""
    values, n_rows = field.values, field.layout.n_rows
    length = max(1, (_BLOCK if is_lazy(values) else size) * n_rows // values.size)
    if is_lazy(values):  # whole chunks, unless those of all sites together would fill the memory
        chunk = max(values.chunks[-1])
        length = max(length // chunk, 1) * chunk if chunk <= 32 * length else 32 * length
    for start in range(0, n_rows, length):
        block = np.asarray(values[..., start : start + length])
        yield block.reshape(-1, block.shape[-1])
