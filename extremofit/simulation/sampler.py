"""What all samplers share: their interface, their sites, and the variogram's additive terms."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from extremofit._core import (
    Bools,
    ExtremofitError,
    Floats,
    Ints,
    Seed,
    Work,
    progress_bar,
    spawn,
    stop_if_abandoned,
    thread_map,
)
from extremofit.data import Layout
from extremofit.models import (
    STATION_EFFECT,
    Model,
    Term,
    additive_terms,
    at_places,
    between_typical_places,
    embedded_positions,
    network_of,
    on_layout,
    require_valid,
)

MAX_VALUES = 250_000_000
MAX_STEPS = 20_000_000
_GROUP = 2**14  # small fields are drawn in groups of about this many values, each from one stream
_LARGEST = 1e18  # beyond this, rounding in the Gaussian fields would swamp a function's height
_PARTS_OF_A_CELL = (1, 2, 3, 4, 6, 8)

Delta = Callable[[Floats], Floats]  # a variogram, from lags (n, d) to values (n,)
Advance = Callable[[int], None]  # reports that so many more values are finished


@dataclass(frozen=True)
class SimulationSites:
    """The points of one field, as an array with time first and then the layout's site axes.

    Without time there is one step. Replicates are separate fields, so they do not appear here.
    """

    layout: Layout
    steps: Ints
    observed: Bools
    masked: bool

    @classmethod
    def of(cls, layout: Layout, steps: Ints, observed: Bools | None) -> "SimulationSites":
        """The sites of a layout; `observed=None` keeps them all."""
        require_room(layout)
        require_coordinates(layout)
        mask = np.broadcast_to(True if observed is None else observed, layout.site_shape)
        steps = np.asarray(steps if layout.has_time else [0], dtype=np.int64)
        return cls(layout, steps, mask, observed is not None)

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.steps), *self.layout.site_shape)

    @property
    def on_grid(self) -> bool:
        return self.layout.positions is None

    def embedded(self, model: Model, theta: Floats) -> tuple[Model, "SimulationSites"]:
        """The model and its sites as samplers take them: covariates become further coordinates."""
        if not model.covariates:
            return model, self
        if self.on_grid and model.network and model.covariates == (STATION_EFFECT,):
            return between_typical_places(model), self
        network = network_of(model := on_layout(model, self.layout))
        # A station that is not drawn needs no covariates, so it stands in the place of one that is.
        drawn = np.where(self.observed, np.arange(len(network.names)), self.observed.argmax())
        model = at_places(model, network.positions[drawn], [network.names[i] for i in drawn], {})
        layout = replace(self.layout, positions=embedded_positions(model, theta))
        return model, replace(self, layout=layout)

    def offsets(self, back: Ints, space: Floats) -> Floats:
        """The lags that a model sees, from steps back in time (n,) and offsets in space (n, d)."""
        if not self.layout.has_time:
            return space
        return np.column_stack([space, -back * self.layout.time_spacing])

    def per_step(self, matrix: Floats) -> Floats:
        """How far ``matrix @ point`` moves in one time step."""
        if len(self.steps) == 1:
            return np.zeros(len(matrix))
        return np.asarray(matrix[:, -1] * self.layout.time_spacing)

    def project(self, matrix: Floats) -> list[Floats]:
        """What each axis adds to ``matrix @ point``: one array (length, r) an axis."""
        layout = self.layout
        parts = [np.outer(self.steps, self.per_step(matrix))]
        if layout.positions is not None:
            # Centred, so that coordinates like 5e6 cost no digits.
            centred = layout.positions - layout.positions[0]
            return [*parts, centred @ matrix[:, : layout.n_space].T]
        for axis, size in enumerate(layout.site_shape):
            parts.append(np.outer(np.arange(size), matrix[:, axis] * layout.spacing[axis]))
        return parts

    def moves(self, matrix: Floats) -> Floats:
        """How far it moves in one step along time and along each axis of a grid: (axes, r)."""
        shape = self.layout.site_shape if self.on_grid else ()
        cells = [
            matrix[:, axis] * self.layout.spacing[axis] * (size > 1)
            for axis, size in enumerate(shape)
        ]
        return np.array([self.per_step(matrix), *cells])

    def varies(self, matrix: Floats) -> tuple[bool, ...]:
        """Along which axes ``matrix @ point`` changes."""
        return tuple(bool(part.any()) for part in self.project(matrix))

    def count_along(self, axes: tuple[bool, ...]) -> int:
        """How many different observed points the marked axes span."""
        if not self.masked:
            return math.prod(size for size, used in zip(self.shape, axes, strict=True) if used)
        unused = tuple(axis for axis, used in enumerate(axes[1:]) if not used)
        return int(self.observed.any(axis=unused).sum()) * (self.shape[0] if axes[0] else 1)


class Sampler(ABC):
    """Draws fields of one process on its `sites`, with unit Fréchet margins. Threads may share it.

    `chi_error` is the largest error in chi between any two sites: 0 unless approximate.
    """

    sites: SimulationSites
    chi_error: float

    @property
    def is_exact(self) -> bool:
        """Whether the fields follow the process itself, apart from rounding."""
        return not self.chi_error

    @abstractmethod
    def draw_fields(self, rng: np.random.Generator, count: int, advance: Advance) -> Floats:
        """Independent fields, (count, *sites.shape), with NaN at masked sites."""

    def draw(self, rng: np.random.Generator) -> Floats:
        """One data set with unit Fréchet margins, shaped like `Field.values`; NaN where masked."""
        layout = self.sites.layout
        count = 1 if layout.has_time else layout.n_rows
        fields = self.draw_fields(rng, count, lambda _: stop_if_abandoned())
        return np.ascontiguousarray(np.moveaxis(fields.reshape(-1, *layout.site_shape), 0, -1))

    def draw_many(self, count: int, rng: Seed, work: Work) -> Floats:
        """`draw_fields` on several threads. The groups depend on the shape alone."""
        fields = np.empty((count, *self.sites.shape))
        group = max(1, _GROUP // math.prod(self.sites.shape))
        starts = range(0, len(fields), group)
        streams = spawn(rng, len(starts))

        def advance(values: int) -> None:
            stop_if_abandoned()
            bar.update(values)

        def fill(task: int) -> None:
            part = fields[starts[task] :][:group]
            part[:] = self.draw_fields(streams[task], len(part), advance)

        with progress_bar(fields.size, "simulating", work.progress) as bar:
            thread_map(fill, range(len(starts)), n_jobs=work.n_jobs)
        return fields


def require_room(layout: Layout, count: int = 1) -> None:
    """Refuse `count` data sets that are too large, before anything is allocated."""
    values = count * math.prod(layout.site_shape) * layout.n_rows
    if values > MAX_VALUES:
        raise ExtremofitError(
            f"this would be {values:,} values, and one call makes at most {MAX_VALUES:,} (2 GB); "
            "ask for a smaller shape, or for fewer replicates at a time"
        )
    if layout.has_time and layout.n_rows > MAX_STEPS:
        raise ExtremofitError(
            f"this would be {layout.n_rows:,} time steps, and one field has at most {MAX_STEPS:,}; "
            "ask for several shorter records with size="
        )


def require_coordinates(layout: Layout) -> None:
    """Refuse series that have no place."""
    if layout.kind == "series":
        raise ExtremofitError(
            f"these {layout.site_shape[0]:,} series have no coordinates, so no variogram says "
            "how they depend on each other; read them with stations=, or simulate one series"
        )


def valid_terms(model: Model, theta: Floats) -> list[Term]:
    """The additive terms of a model, unless it is known not to be a variogram."""
    require_valid(model)
    return additive_terms(model, theta)


def total_delta(terms: list[Term]) -> Delta:
    """The sum of some terms, as a function of the lag."""

    def delta(lags: Floats) -> Floats:
        values = (checked_delta(term.delta)(lags @ term.matrix.T) for term in terms)
        return sum(values, np.zeros(len(lags)))

    return delta


def split_terms(terms: list[Term], sites: SimulationSites) -> tuple[list[Term], list[Term]]:
    """The terms that vary in time alone, and those that vary in space. Constant ones go."""
    in_time, in_space = [], []
    for term in terms:
        # Rounding, such as cos(pi / 2), must not tie a term to an axis that it does not have.
        sizes = np.abs(term.matrix)
        noise = sizes < 1e-15 * sizes.max(axis=1, keepdims=True)
        clean = replace(term, matrix=np.where(noise, 0, term.matrix))
        moves = sites.varies(clean.matrix)
        extent = extent_of(sites.project(clean.matrix))
        checked_delta(term.delta)(extent[None])  # before any route meets numbers that overflow
        if any(moves[1:]):
            in_space.append(clean)
        elif moves[0]:
            in_time.append(clean)
    return in_time, in_space


def checked_delta(delta: Delta) -> Delta:
    """Wrap a term so that it refuses values that no field can be drawn with."""

    def checked(lags: Floats) -> Floats:
        with np.errstate(over="ignore"):
            values = delta(lags)
        usable = (values > -1e-9) & (values < _LARGEST)
        if not usable.all():
            raise ExtremofitError(
                f"the variogram reaches {values[~usable][0]:g} across these sites, but must lie "
                f"between 0 and {_LARGEST:g}; check the parameters, and the unit of the spacing"
            )
        return np.maximum(values, 0)

    return checked


def outer_sum(parts: list[NDArray[Any]]) -> NDArray[Any]:
    """Add the parts of all axes: (*shape, r), with length 1 along the axes that add nothing."""
    total = np.zeros((1,) * len(parts) + parts[0].shape[1:], dtype=parts[0].dtype)
    for axis, part in enumerate(parts):
        if part.any():
            others = [other for other in range(len(parts)) if other != axis]
            total = total + np.expand_dims(part, others)
    return total


def extent_of(parts: list[NDArray[Any]]) -> NDArray[Any]:
    """The range of each coordinate of the sum of the parts."""
    return np.asarray(np.sum([np.ptp(part, axis=0) for part in parts], axis=0))


def round_velocity(variogram: Model, theta: Floats, layout: Layout, slack: Floats) -> Floats:
    """Move the velocity to a simple fraction of a cell per step, each parameter by at most `slack`.

    At such a velocity the time steps share their nodes, so exact fields are much cheaper. A
    bootstrap may draw there if it measures its errors from there too, since their distribution
    changes little within a standard error. Only a parameter that is itself a component of the
    velocity is moved.
    """
    rounded = np.array(theta, dtype=np.float64)
    velocity = variogram.velocity(rounded)
    if velocity is None or layout.kind != "grid" or not layout.has_time:
        return rounded
    for axis, spacing in enumerate(layout.spacing):
        fractions = spacing / layout.time_spacing / np.array(_PARTS_OF_A_CELL)
        for index in np.flatnonzero(np.isclose(theta, velocity[axis], rtol=1e-12, atol=0)):
            simple = np.round(theta[index] / fractions) * fractions
            domain = variogram.domains[variogram.param_names[index]]
            allowed = (domain.low < simple) & (simple < domain.high)
            for value in simple[allowed & (np.abs(simple - theta[index]) <= slack[index])][:1]:
                trial = np.where(np.arange(len(theta)) == index, value, rounded)
                moved = variogram.velocity(trial)
                if moved is not None and np.isclose(moved[axis], value, atol=1e-12 * fractions[0]):
                    rounded = trial
    return rounded
