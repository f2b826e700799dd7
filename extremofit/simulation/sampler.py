"""The interface of all samplers, and the variogram's additive terms from which they are planned."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from extremofit._core import (
    ExtremofitError,
    Floats,
    Seed,
    Work,
    progress_bar,
    spawn,
    stop_if_abandoned,
    thread_map,
)
from extremofit.models import Model, Term, additive_terms, require_valid
from extremofit.simulation.sites import SimulationSites, extent_of

# Small fields are drawn in groups of about this many values, each group from one stream.
_GROUP = 2**14

Delta = Callable[[Floats], Floats]

_LARGEST = 1e18  # beyond this, rounding in the Gaussian fields would swamp a function's height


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
    def draw_fields(
        self, rng: np.random.Generator, count: int, advance: Callable[[int], None] | None = None
    ) -> Floats:
        """Independent fields, (count, *sites.shape). `advance` is told each batch's size."""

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
