"""One independent Gaussian field for each term of the variogram, on as few nodes as it needs."""

import math
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import toeplitz

from extremofit._core import ExtremofitError, Floats, Ints
from extremofit.models import Term, chi_of
from extremofit.simulation.gaussian.intrinsic import (
    GaussianSampler,
    embed_box,
    embed_line,
    factorise,
    fill_brownian,
    fill_slope,
    fill_white,
    on_cells,
)
from extremofit.simulation.max_stable.extremal_functions import (
    ABSOLUTE,
    LAGS,
    LOOK_BACK,
    MATRIX,
    SQUARED,
)
from extremofit.simulation.sampler import (
    Delta,
    SimulationSites,
    checked_delta,
    extent_of,
    outer_sum,
    total_delta,
)

MAX_NODES = 8000
MAX_BOX = 2**19
_LARGEST_DENOMINATOR = 128  # of the ratios between the axes' moves on a lattice

# The probability that a field differs from an exact one is at most twice this: once for
# `floor_level` and once for `_window`. docs/simulation.md derives both bounds.
_FAILURE_PROBABILITY = 4e-13


class TooManyNodes(ExtremofitError):
    """No exact route for a term fits in memory."""


@dataclass(frozen=True)
class Component:
    """A Gaussian field on `count` nodes, and the node that each site reads.

    `nodes` broadcasts to the shape of the sites. `kind` says how `table` gives the variogram
    between two nodes. A function is drawn from `before` nodes ahead of its anchor to `after`
    nodes past it; by default on all of them.
    """

    nodes: Ints
    count: int
    kind: int
    table: Floats
    sampler: GaussianSampler
    before: int = 2**31
    after: int = 2**31
    starts: Ints = field(default_factory=lambda: np.zeros(0, np.int64))  # of a MATRIX's rows

    @property
    def width(self) -> int:
        """The number of nodes that one function is drawn on."""
        return min(self.count, self.before + self.after + 1)

    def gaps(self, node: int) -> Floats:
        """The variogram between one node and all nodes."""
        if self.kind == MATRIX:
            return self.table[self.starts[node] :][: self.count]
        if self.kind == LAGS:
            return self.table[len(self.table) // 2 - node :][: self.count]
        return np.asarray(np.abs(self.table - self.table[node]) ** (1 + (self.kind == SQUARED)))


@dataclass(frozen=True)
class NodeLattice:
    """A box of points ``cell @ basis`` that holds every value of a term's argument.

    `parts` gives, for each axis of the sites, what it adds to the cell: (length, len(box)).
    """

    parts: list[Ints]
    basis: Floats

    @property
    def box(self) -> tuple[int, ...]:
        return tuple(int(size) + 1 for size in extent_of(self.parts))

    def number(self, strides: Ints) -> Ints:
        """Each site's ``cell @ strides``, with cells counted from the corner of the box."""
        parts = [(part - part.min(axis=0)) @ strides[:, None] for part in self.parts]
        return np.asarray(outer_sum(parts)[..., 0], dtype=np.int64)


def find_lattice(sites: SimulationSites, matrix: Floats) -> NodeLattice | None:
    """The lattice of ``matrix @ point``, if the axes of a grid move it by commensurate amounts."""
    if not sites.on_grid:
        return None
    moves = sites.moves(matrix)
    basis = moves[:0]
    for move in (*moves[1:], moves[0]):  # space first, so that rows of sites are rows of cells
        if move.any():
            wider = np.vstack([basis, move])
            if np.linalg.matrix_rank(wider / np.linalg.norm(wider, axis=1)[:, None]) > len(basis):
                basis = wider
    ratios = np.linalg.lstsq(basis.T, moves.T, rcond=None)[0]
    near = [[Fraction(x).limit_denominator(_LARGEST_DENOMINATOR) for x in row] for row in ratios]
    if not np.allclose(np.array(near, dtype=float), ratios, rtol=1e-13, atol=1e-13):
        return None
    finer = np.array([math.lcm(*(ratio.denominator for ratio in row)) for row in near])
    cells = np.round(ratios.T * finer)
    counts = [sites.steps, *(np.arange(size) for size in sites.shape[1:])]
    if np.prod(1.0 + np.abs(cells).T @ [count[-1] for count in counts]) > 2**28:
        return None
    parts_in_cells = [np.outer(*pair) for pair in zip(counts, cells.astype(np.int64), strict=True)]
    return NodeLattice(parts_in_cells, basis / finer[:, None])


def floor_level(sites: SimulationSites) -> float:
    """A lower bound of the field's unit Fréchet values, but for `_FAILURE_PROBABILITY`."""
    return 1 / math.log(math.prod(sites.shape) / _FAILURE_PROBABILITY)


def time_component(terms: list[Term], sites: SimulationSites, *, whole: bool = False) -> Component:
    """The sum of the terms that vary in time alone; with `whole`, never on a window only."""
    delta = total_delta([replace(t, matrix=sites.per_step(t.matrix)[:, None]) for t in terms])
    shape = (-1,) + (1,) * len(sites.layout.site_shape)
    rows = np.arange(len(sites.steps)).reshape(shape)
    exponents = {term.power and term.power[1] for term in terms}
    clock, first_step = sites.steps.astype(float), delta(np.ones((1, 1)))
    if exponents <= {1}:
        walk = _line(rows, clock * first_step, 1)
        return walk if whole else replace(walk, sampler=fill_white, before=LOOK_BACK, after=0)
    lag = None if whole else _window(delta, sites)
    span = int(sites.steps[-1]) + 1
    if lag is not None:
        window = _consecutive(sites.steps.reshape(shape), delta, np.eye(1), 2 * lag + 1)
        if window:
            return replace(window, count=span, before=lag, after=lag)
    if exponents == {2}:
        return _line(rows, clock * np.sqrt(first_step), 2)
    parts = [sites.steps[:, None], *(np.zeros((size, 1), np.int64) for size in sites.shape[1:])]
    return _on_lattice(NodeLattice(parts, np.eye(1)), delta, sites)


def _window(delta: Delta, sites: SimulationSites) -> int | None:
    """The time lag beyond which functions can be cut off, if that shortens them.

    The expected number of candidates at one site that pass the floor at another is at most
    chi / floor, and chi is at most what the terms in time alone give.
    """
    span = int(sites.steps[-1]) + 1
    if not 4 * LOOK_BACK < span < max(2**20, 16 * len(sites.steps)):
        return None
    chi = chi_of(delta(np.arange(1.0, span)[:, None]))
    pairs = 2 * math.prod(sites.shape) * float(math.prod(sites.shape[1:]))
    beyond = np.cumsum(chi[::-1])[::-1] * pairs / floor_level(sites)
    lag = max(int(np.count_nonzero(beyond > _FAILURE_PROBABILITY)), LOOK_BACK)
    return lag if 2 * lag + 1 < span else None


def space_components(term: Term, sites: SimulationSites) -> list[Component]:
    """The components for a term that varies in space: one, unless it is a plane."""
    if term.power and (term.power[1] == 2 or (term.power[1] == 1 and len(term.matrix) == 1)):
        scale, exponent = term.power
        rows = [row for row in term.matrix[:, None] if any(sites.varies(row))]
        return [_on_line(row * scale ** (1 / exponent), exponent, sites) for row in rows]
    delta = checked_delta(term.delta)
    if lattice := find_lattice(sites, term.matrix):
        return [_on_lattice(lattice, delta, sites)]
    _require_few(sites.count_along(sites.varies(term.matrix)))
    points = outer_sum(sites.project(term.matrix))
    numbers = np.arange(points[..., 0].size).reshape(points.shape[:-1])
    used, nodes = _distinct(numbers, sites)
    return [_on_points(nodes, points.reshape(numbers.size, -1)[used], delta)]


def _require_few(count: int) -> None:
    if count > MAX_NODES:
        raise TooManyNodes(
            f"a term of this model takes different values at {count:,} or more points, and exact "
            f"simulation has room for {MAX_NODES:,} where an FFT does not apply"
        )


def _distinct(keys: NDArray[Any], sites: SimulationSites) -> tuple[NDArray[Any], Ints]:
    """The sorted different keys of the observed sites, and each site's place among them."""
    unused = tuple(axis for axis, size in enumerate(keys.shape[1:]) if size == 1)
    needed = np.broadcast_to(sites.observed.any(axis=unused, keepdims=True), keys.shape)
    used = np.unique(keys[needed])
    return used, np.minimum(np.searchsorted(used, keys), len(used) - 1)


def _line(nodes: Ints, places: Floats, exponent: float) -> Component:
    """delta = |a - b|**exponent between sorted `places`, for the exponents 1 and 2."""
    if exponent == 2:
        return Component(nodes, len(places), SQUARED, places, partial(fill_slope, places))
    deviations = np.sqrt(2 * np.diff(places, prepend=places[0]))
    return Component(nodes, len(places), ABSOLUTE, places, partial(fill_brownian, deviations))


def _on_line(row: Floats, exponent: float, sites: SimulationSites) -> Component:
    if lattice := find_lattice(sites, row):
        cells, nodes = _distinct(lattice.number(np.ones(1, np.int64)), sites)
        return _line(nodes, cells * abs(lattice.basis.item()), exponent)
    places, nodes = _distinct(outer_sum(sites.project(row))[..., 0], sites)
    return _line(nodes, places, exponent)


def _on_points(nodes: Ints, points: Floats, delta: Delta) -> Component:
    """Any nodes, with the variogram between all pairs in a matrix."""
    count = len(points)
    gaps = np.empty((count, count))
    chunk = max(1, 2**16 // count)
    for start in range(0, count, chunk):
        rows = slice(start, start + chunk)
        lags = points[rows, None] - points[start:]
        gaps[rows, start:] = delta(lags.reshape(-1, points.shape[1])).reshape(lags.shape[:2])
        gaps[start:, rows] = gaps[rows, start:].T
    return _on_matrix(nodes, gaps)


def _on_matrix(nodes: Ints, gaps: Floats, box: tuple[int, ...] = ()) -> Component:
    """If the nodes fill a `box`, its rows share their table, which then stays in the cache."""
    count, sampler = len(gaps), factorise(gaps, box)
    if not box or math.prod(box) != count:
        starts = np.arange(count) * count
        return Component(nodes, count, MATRIX, gaps.ravel(), sampler, starts=starts)
    width = count // box[0]
    table = np.hstack([gaps[-width:, :-width], gaps[:width]])
    row, column = np.divmod(np.arange(count), width)
    starts = column * table.shape[1] + (box[0] - 1 - row) * width
    return Component(nodes, count, MATRIX, table.ravel(), sampler, starts=starts)


def _consecutive(nodes: Ints, delta: Delta, basis: Floats, length: int) -> Component | None:
    """Consecutive points of a line: by a factor while that is quicker, and else by FFT."""
    sampler: GaussianSampler | None = embed_line(delta, basis, length) if length > 1000 else None
    if sampler is None and length > MAX_NODES:
        return None
    gaps = on_cells(delta, basis, [range(length)])
    table = np.concatenate([gaps[:0:-1], gaps])
    return Component(nodes, length, LAGS, table, sampler or factorise(toeplitz(gaps)))


def _on_lattice(lattice: NodeLattice, delta: Delta, sites: SimulationSites) -> Component:
    """Nodes on a lattice: the whole box by FFT if they fill enough of it, else a matrix."""
    box = lattice.box
    volume = math.prod(box)
    lags = [range(1 - size, size) for size in box]
    spread = [len(along) for along in lags]
    strides = np.array([math.prod(spread[axis + 1 :]) for axis in range(len(box))])
    if len(box) > 1 and volume > MAX_BOX:
        # Too large for an FFT, so count before numbering. Time may revisit the nodes of space.
        moves = tuple(bool(part.any()) for part in lattice.parts)
        _require_few(sites.count_along((moves[0] and sum(moves) == len(box), *moves[1:])))
    numbers = lattice.number(strides)
    used, nodes = _distinct(numbers, sites)
    count = len(used)

    # A factor costs about count**2 / 80 ns a function, an FFT about 13 or 45 ns a cell.
    if len(box) == 1 and (count == volume or count**2 > 1000 * volume or count > MAX_NODES):
        if line := _consecutive(numbers, delta, lattice.basis, volume):
            return line
    elif len(box) > 1 and volume <= MAX_BOX and (count**2 > 3600 * volume or count > MAX_NODES):
        torus = embed_box(delta, lattice.basis, box)
        if torus:
            table = on_cells(delta, lattice.basis, lags).ravel()
            return Component(numbers, len(table) // 2 + 1, LAGS, table, torus)
    _require_few(count)
    if math.prod(spread) > count**2 // 2:
        cells = np.column_stack(np.unravel_index(used, spread)).astype(float)
        return _on_points(nodes, cells, lambda lags: delta(lags @ lattice.basis))
    table = on_cells(delta, lattice.basis, lags).ravel()
    gaps = table[(used + len(table) // 2).astype(np.int32) - used[:, None].astype(np.int32)]
    return _on_matrix(nodes, gaps, box)
