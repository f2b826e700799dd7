"""The lags at which pairs are counted, and the checks of those that users give."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import islice
from math import prod
from numbers import Real
from typing import Any

import numpy as np

from extremofit._core import Bools, ExtremofitError, Floats, Ints, Note, name_some
from extremofit.data import Layout, describe

MAX_LAGS = 20_000
_SHOWN = 6
_LONGEST = 2**40  # steps; far beyond any record, and safe from overflow


@dataclass(frozen=True, eq=False)
class Lags:
    """Offsets, and which pairs of values stand behind each.

    Attributes
    ----------
    offsets : ndarray of shape (p, d)
        What models see.
    steps : ndarray of shape (p, d), or None
        On a grid, the lags in cells and time steps.
    links : ndarray of shape (m, 4), or None
        For stations, rows (first station, second station, time lag, index of the lag), in the
        order of the lags. A binned lag has several.
    notes : tuple of Note
        How the lags came about.
    """

    offsets: Floats
    steps: Ints | None = None
    links: Ints | None = None
    notes: tuple[Note, ...] = ()

    def __len__(self) -> int:
        return len(self.offsets)

    @property
    def ends(self) -> Ints | None:
        """The two stations of each lag, unless lags are binned."""
        if self.links is None or len(self.links) != len(self):
            return None
        return self.links[:, :2]

    def select(self, index: Any) -> "Lags":
        """Some of the lags."""
        chosen = np.arange(len(self))[index]
        if self.links is None:
            steps = None if self.steps is None else self.steps[chosen]
            return replace(self, offsets=self.offsets[chosen], steps=steps)
        bounds = np.searchsorted(self.links[:, 3], np.arange(len(self) + 1))
        sizes = np.diff(bounds)[chosen]
        shift = np.repeat(bounds[chosen] - (np.cumsum(sizes) - sizes), sizes)
        links = self.links[np.arange(sizes.sum()) + shift]
        links[:, 3] = np.repeat(np.arange(len(chosen)), sizes)
        return replace(self, offsets=self.offsets[chosen], links=links)


def offset_names(n_space: int, has_time: bool) -> list[str]:
    """The names of the columns of offsets."""
    return [f"h{axis + 1}" for axis in range(n_space)] + ["u"] * has_time


def site_name(layout: Layout, site: int) -> str:
    """The name of a station or series, or else its number."""
    return str(site) if layout.names is None else layout.names[site]


def name_rows(rows: Any, label: Callable[[Any], str] | None = None) -> str:
    """List the first few rows for a message, as tuples or by their `label`, and count the rest."""
    label = label or (lambda row: f"({', '.join(f'{entry:g}' for entry in row)})")
    rest = f" and {len(rows) - _SHOWN:,} more" if len(rows) > _SHOWN else ""
    return ", ".join(map(label, rows[:_SHOWN])) + rest


def step_sizes(layout: Layout) -> Floats:
    """The offset that one step along each axis of a grid gives."""
    return np.array([*layout.spacing, *[layout.time_spacing] * layout.has_time], dtype=np.float64)


def grid_lags(lags: Any, layout: Layout, notes: tuple[Note, ...] = ()) -> Lags:
    """Check lags given in steps, one a row."""
    names = offset_names(layout.n_space, layout.has_time)
    if hasattr(lags, "columns") and set(names) <= set(lags.columns):
        if "rho" in lags.columns:
            raise ExtremofitError(
                "lags is the table of an extremogram, which holds offsets, not steps; give its "
                "attribute lags instead"
            )
        lags = lags[names]
    steps = _whole_numbers("lags", lags)
    if steps.ndim < 2:
        steps = steps.reshape((-1, 1) if len(names) == 1 else (1, -1))
    if steps.ndim != 2 or steps.shape[1] != len(names):
        raise ExtremofitError(
            f"a lag of these data ({describe(layout)}) is ({', '.join(names)}), but lags has "
            f"shape {steps.shape}; give a list with {len(names)} whole "
            f"number{'s' * (len(names) > 1)} for each lag"
        )
    return Lags(steps * step_sizes(layout), steps, notes=notes)


def check_time_lags(
    time_lags: Any, layout: Layout, *, name: str = "time_lags", signed: bool = False
) -> Ints | None:
    """The distinct time lags in steps, in the order given."""
    if time_lags is None:
        return None
    delays = _whole_numbers(name, time_lags)
    if delays.ndim > 1:
        raise ExtremofitError(
            f"{name} must be a flat list of steps, such as [0, 1, 2], not of shape {delays.shape}"
        )
    if not signed and (delays < 0).any():
        raise ExtremofitError(
            f"{name} holds {delays.min()}, but needs no negative lag, as each is paired with "
            "offsets of both signs; give a list such as [0, 1, 2]"
        )
    if not layout.has_time and delays.any():
        rows = "independent replicates" if layout.record else "purely spatial"
        raise ExtremofitError(f"these data are {rows}, so they have no time lag; drop {name}")
    return np.array(list(dict.fromkeys(delays.ravel().tolist())), dtype=np.int64)


def check_distance(max_distance: Any, layout: Layout) -> float | None:
    """The checked distance, slightly enlarged so that rounding loses no pair on the boundary."""
    if max_distance is None:
        return None
    if not isinstance(max_distance, Real) or not float(max_distance) >= 0:
        raise ExtremofitError(
            f"max_distance must be a number that is not negative, in "
            f"{layout.space_unit or 'the unit of the coordinates'}, not {max_distance!r}"
        )
    if not layout.n_space:
        raise ExtremofitError("these data have no space axis; drop max_distance, use time_lags")
    return float(max_distance) * (1 + 1e-9)


def lags_within(layout: Layout, max_distance: float) -> Ints:
    """All spatial lags of a grid that are within a distance, shortest first."""
    spacing = np.array(layout.spacing)
    longest = np.minimum(max_distance / spacing, np.array(layout.site_shape) - 1).astype(np.int64)
    if prod(2 * longest.astype(object) + 1) <= 50 * MAX_LAGS:
        cells = lag_box(longest)
        lengths = np.linalg.norm(cells * spacing, axis=1)
        order = np.argsort(lengths, kind="stable")
        if len(cells := cells[order[lengths[order] <= max_distance]]) <= 2 * MAX_LAGS:
            return np.asarray(cells)
    raise too_many_lags(f"max_distance={max_distance:.6g} gives more lags", "shorten it")


def check_disc(layout: Layout, max_distance: float, delays: Ints | None) -> None:
    """Refuse a distance that gives a grid no spatial lag, or too many lags."""
    cells = lags_within(layout, max_distance)
    if len(cells) == 1 and max_distance > 0:
        raise ExtremofitError(
            f"max_distance={max_distance:.6g} is less than a cell of this grid "
            f"({describe(layout)}); it is a distance, not a number of cells"
        )
    if delays is not None:
        at_times(cells, delays, layout.has_time)


def lag_box(longest: Ints) -> Ints:
    """All whole vectors from -longest to longest."""
    sides = 2 * longest + 1
    return np.asarray(
        np.indices(tuple(sides)).reshape(len(longest), sides.prod()).T - longest, np.int64
    )


def points_forward(vectors: Any) -> Bools:
    """Whether each vector's first non-zero entry is positive, which picks one of two opposites."""
    chosen = np.zeros(len(vectors), dtype=np.bool_)
    for column in vectors.T[::-1]:
        chosen = np.where(column != 0, column > 0, chosen)
    return chosen


def at_times(cells: Ints, delays: Ints, has_time: bool) -> Ints:
    """Spatial lags at each time lag. At time lag 0 a lag and its opposite are the same pairs."""
    half = cells[points_forward(cells)]
    if not has_time:
        return half
    count = sum(len(cells) if u else len(half) for u in delays)
    if count > MAX_LAGS:
        raise too_many_lags(f"{count:,} lags are more", "shorten max_distance or time_lags")
    parts = [(cells if u else half, u) for u in delays]
    return np.concatenate([np.column_stack([part, np.full(len(part), u)]) for part, u in parts])


def too_many_lags(what: str, remedy: str) -> ExtremofitError:
    """The error for going past `MAX_LAGS`."""
    return ExtremofitError(f"{what} than the limit of {MAX_LAGS:,}; {remedy}")


def _whole_numbers(name: str, given: Any) -> Ints:
    if hasattr(given, "__next__") or isinstance(given, set | frozenset | range):
        given = list(islice(given, MAX_LAGS + 1))
    if hasattr(given, "__len__") and getattr(given, "shape", None) != () and len(given) > MAX_LAGS:
        raise too_many_lags(f"{name} has more entries", "short lags carry most information")
    try:
        numbers = np.asarray(given)
    except ValueError as error:
        raise ExtremofitError(
            f"the entries of {name} differ in length; give each the same number of steps"
        ) from error
    if numbers.size == 0:
        raise ExtremofitError(f"{name} is empty; give at least one, or None to have them chosen")
    if numbers.dtype.kind not in "iuf":
        raise ExtremofitError(
            f"{name} must hold whole numbers of steps, not {name_some(numbers.ravel()[:7])}"
        )
    if numbers.size > 16 * MAX_LAGS:
        raise too_many_lags(f"{name} has more entries", "give one lag a row")
    bad = ~(np.abs(numbers) <= _LONGEST) | (numbers != np.rint(numbers))
    if bad.any():
        raise ExtremofitError(
            f"{name} must hold whole numbers of steps, not {name_some(numbers[bad].tolist())}; "
            "divide distances by the grid's spacing, and times by the length of a step"
        )
    return numbers.astype(np.int64)
