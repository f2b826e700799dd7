"""The samplers of a Brown-Resnick process, and of its Pareto process.

All that is not random is worked out once: the Gaussian components, their tables for the compiled
sweep, and each site's nearest earlier neighbours, where most candidates can be rejected cheaply.
The choice of neighbours affects speed alone: every survivor is checked at all earlier sites.
"""

import math
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from extremofit._core import Bools, ExtremofitError, Floats, Ints, check_choice, warn
from extremofit.models import Model, Term
from extremofit.simulation.max_stable.approximate import plan_moving_maxima, turning_bands
from extremofit.simulation.max_stable.components import (
    Component,
    TooManyNodes,
    floor_level,
    space_components,
    time_component,
)
from extremofit.simulation.max_stable.extremal_functions import (
    COLUMN,
    EXPONENTIAL,
    FIELD,
    FUNCTION,
    HUGE,
    LAGS,
    LOOK_BACK,
    NORMAL,
    RANK,
    TERM,
    State,
    Stencils,
    Supplies,
    Terms,
    factorise_stencils,
    prepare_probes,
    sweep,
)
from extremofit.simulation.normals import Normals
from extremofit.simulation.sampler import (
    Advance,
    Delta,
    Sampler,
    SimulationSites,
    split_terms,
    total_delta,
    valid_terms,
)

_TOLERABLE_ERROR = 0.005

_NEIGHBOURS = 24
_MAX_ENTRIES = 2**23


@dataclass(frozen=True)
class BrownResnickSampler(Sampler):
    """Draws a Brown-Resnick process by its extremal functions."""

    sites: SimulationSites
    components: list[Component]
    terms: Terms
    stencils: Stencils
    chi_error: float

    def draw_fields(self, rng: np.random.Generator, count: int, advance: Advance) -> Floats:
        floor = math.log(floor_level(self.sites))
        probes = prepare_probes(self.sites, [part.width for part in self.components])
        pivots = len(probes.drift) if probes else RANK
        state = self._start(count, floor, pivots)
        cursor, normals, size = state.cursor, Normals(rng), state.fields.size
        width = len(state.slot)
        reserve = 2 * len(self.sites.steps) + pivots + 4
        numbers = reserve + min(8 * size, 2**15)
        room = np.empty((_batch_size(width), width + sum(self.stencils.of_place.shape)))
        supplies = Supplies(room[:0], np.empty(numbers), np.empty(numbers), reserve)
        cursor[NORMAL] = cursor[EXPONENTIAL] = numbers
        done = drawn = 0
        while done < size:
            # Only what was used is replaced: nothing has looked at the rest.
            normals.fill(supplies.normals[: cursor[NORMAL]])
            rng.standard_exponential(out=supplies.exponentials[: cursor[EXPONENTIAL]])
            cursor[NORMAL] = cursor[EXPONENTIAL] = 0
            if cursor[FUNCTION] == len(supplies.pool):
                # About as many as the rest will need, going by the sites done so far.
                pool = room[: 4 + (size - done) * (drawn + 1) // (done + 8)]
                for part, column in zip(self.components, self.terms.info["column"], strict=True):
                    part.sampler(normals, pool[:, column : column + part.width])
                supplies, cursor[FUNCTION] = supplies._replace(pool=pool), 0
                drawn += len(pool)
            sweep(self.terms, self.stencils, probes, supplies, state, floor)
            before, done = done, int(cursor[FIELD : COLUMN + 1] @ state.fields.strides) // 8
            advance(done - before)
        fields = state.fields.reshape(count, *self.sites.shape)
        np.copyto(fields, np.nan, where=~self.sites.observed)
        return np.exp(fields, out=fields)

    def _start(self, count: int, floor: float, pivots: int = RANK) -> State:
        times, (rows, columns) = len(self.sites.steps), self.stencils.of_place.shape
        fields = np.empty((count, times, rows, columns))
        fields[:] = np.where(self.sites.observed, floor, HUGE).reshape(rows, columns)
        return State(
            fields=fields,
            cursor=np.zeros(EXPONENTIAL + 1, np.int64),
            arrival=np.zeros(1),
            lowest=np.zeros((times, rows)),
            in_time=np.zeros(times),
            start=np.zeros(len(self.components), np.int64),
            nodes=np.zeros((len(self.components), pivots + 1), np.int64),
            local=np.zeros(pivots),
            weights=np.zeros(pivots + 1),
            summed=np.zeros(pivots + 1),
            slot=np.zeros(sum(component.width for component in self.components), np.int64),
        )


def _batch_size(width: int) -> int:
    """Functions a pool: within the cache if they are short, else enough to pay for a factor."""
    return max(2, 2**15 // width, min(256, 2**21 // width))


def plan_brown_resnick(model: Model, theta: Floats, sites: SimulationSites, method: str) -> Sampler:
    """Prepare to draw a Brown-Resnick process, or refuse at once what does not fit."""
    terms = valid_terms(model, theta)
    draft = ComponentPlan(terms, sites, method)
    delta = total_delta(terms)
    if draft.hard and (moving := plan_moving_maxima(delta, model.velocity(theta), sites)):
        _warn_if_inexact(moving.chi_error)
        return moving
    components, chi_error = draft.completed(whole=False)
    components, packed, columns = _pack(components, sites)
    stencils = _build_stencils(sites, delta, packed, columns)
    return BrownResnickSampler(sites, components, packed, stencils, chi_error)


class ComponentPlan:
    """The exact components in space, and the `hard` terms that have too many nodes for any."""

    def __init__(self, terms: list[Term], sites: SimulationSites, method: str) -> None:
        check_choice("method", method, ("exact", "approximate"))
        self.sites, (self.in_time, self.in_space) = sites, split_terms(terms, sites)
        self.exact: list[Component] = []
        self.hard: list[Term] = []
        for term in self.in_space:
            try:
                self.exact += space_components(term, sites)
            except TooManyNodes as error:
                if method == "exact":
                    raise ExtremofitError(
                        f'{error}; use method="approximate", or fewer sites or time steps'
                    ) from None
                self.hard.append(term)

    def completed(self, *, whole: bool) -> tuple[list[Component], float]:
        """All components, time first and turning bands last, and their largest error in chi.

        With `whole`, the one in time is drawn on all of its nodes.
        """
        try:
            components = [time_component(self.in_time, self.sites, whole=whole), *self.exact]
        except TooManyNodes as error:
            raise ExtremofitError(f"{error}; simulate fewer time steps") from None
        if not self.hard:
            return components, 0.0
        rest = [term for term in self.in_time + self.in_space if term not in self.hard]
        bands, chi_error = turning_bands(self.hard, rest, self.in_time, self.sites)
        _warn_if_inexact(chi_error)
        return components + bands, chi_error


def _warn_if_inexact(chi_error: float) -> None:
    if chi_error > _TOLERABLE_ERROR:
        warn(
            f'method="approximate" is off by up to {chi_error:.4f} in chi for this model on these '
            "sites; with fewer sites or time steps it is closer, or exact"
        )


def _pack(
    components: list[Component], sites: SimulationSites
) -> tuple[list[Component], Terms, int]:
    """Lay the components out for the sweep: in its order, as its tables, and the row length."""
    space = sites.layout.site_shape

    def along_row(component: Component) -> bool:
        return math.prod(component.nodes.shape[2:]) > 1

    # Rows pay only if some term is constant along them, and so can rule a whole row out.
    in_rows = len(space) > 1 and not all(map(along_row, components[1:]))
    rows = space[0] if in_rows else 1
    columns = math.prod(space) // rows
    outer = [part for part in components[1:] if in_rows and not along_row(part)]
    inner = [part for part in components[1:] if not in_rows or along_row(part)]
    ordered = [components[0], *outer, *inner]

    info = np.zeros(len(ordered), TERM)
    nodes: list[Ints] = []
    table = column = 0
    for k, part in enumerate(ordered):
        block = part.nodes
        if k > len(outer):
            lead = block.shape[: 1 + in_rows]
            block = np.broadcast_to(block, lead + sites.shape[len(lead) :])
        block = block.reshape(len(block), block.shape[1] if in_rows else 1, -1)
        strides = (block[0].size, block.shape[2], 1)
        info[k] = (
            part.kind,
            part.count,
            table + (len(part.table) // 2 if part.kind == LAGS else 0),
            sum(map(len, nodes)),
            sum(map(len, nodes)) + block.size,
            *(stride * (size > 1) for stride, size in zip(strides, block.shape, strict=True)),
            bool((np.diff(block, axis=1 + (k > len(outer))) == 1).all()),
            column,
            part.before,
            part.after,
        )
        nodes += [block.ravel(), part.starts]
        table, column = table + len(part.table), column + part.width
    tables = np.concatenate([part.table for part in ordered])
    packed = Terms(info, np.concatenate(nodes, dtype=np.int32), tables, 1 + len(outer))
    return ordered, packed, columns


class _Neighbours(NamedTuple):
    """Places that have the same neighbours form a class. Places are numbered as they are stored."""

    classes: Ints  # (places,)
    example: Ints  # (classes,): one place of each class
    place: Ints  # (classes, m): the example's neighbours, nearest first
    back: Ints  # (classes, m): how many time steps earlier they are
    exists: Bools  # (classes, m)


def _build_stencils(sites: SimulationSites, delta: Delta, terms: Terms, columns: int) -> Stencils:
    """Choose the neighbours, and factorise the candidates' covariance on them."""
    rows = np.arange(len(sites.steps))
    starts = np.where(np.diff(sites.steps, prepend=-2) > 1, rows, 0)
    unbroken = np.minimum(rows - np.maximum.accumulate(starts), LOOK_BACK)
    depths, times, of_time = np.unique(unbroken, return_index=True, return_inverse=True)

    choose = _grid_neighbours if sites.on_grid else _station_neighbours
    count = _NEIGHBOURS
    near = choose(sites, delta, int(depths[-1]), count)
    while count > 2 and len(depths) * near.place.size * RANK > _MAX_ENTRIES:
        count //= 2
        near = choose(sites, delta, int(depths[-1]), count)

    classes, m = len(depths) * len(near.example), near.place.shape[1]
    here = np.stack(np.broadcast_arrays(times[:, None], *np.divmod(near.example, columns)), -1)
    there = np.stack(
        np.broadcast_arrays(times[:, None, None] - near.back, *np.divmod(near.place, columns)), -1
    )
    exists = near.exists & (near.back <= depths[:, None, None])
    padded = max(4, m + -m % 4)
    stencils = Stencils(
        of_time=of_time * len(near.example),
        of_place=near.classes.reshape(-1, columns),
        size=np.zeros(classes, np.int64),
        distance=np.zeros((classes, padded), np.int64),
        drift=np.full((classes, padded), HUGE),
        rank=np.zeros((classes, padded), np.int64),
        factor=np.zeros((classes, RANK, padded)),
        pivot=np.zeros((classes, RANK, 3), np.int64),
        inverse=np.zeros((classes, RANK, RANK)),
    )
    here, there = here.reshape(classes, 3), there.reshape(classes, m, 3)
    distance = (here[:, None] - there) @ [len(near.classes), columns, 1]
    factorise_stencils(
        terms, here, there, np.where(exists.reshape(classes, m), distance, 0), stencils
    )
    return stencils


def _grid_neighbours(sites: SimulationSites, delta: Delta, depth: int, count: int) -> _Neighbours:
    """The same lags for all cells, less those that leave the grid or meet a masked cell."""
    shape = sites.layout.site_shape
    radius = {1: count, 2: 4, 3: 2}.get(len(shape), 1)
    ranges = [range(-min(radius, size - 1), min(radius, size - 1) + 1) for size in shape]
    origin = (0,) * (1 + len(shape))
    earlier = [lag for lag in product(range(-depth, 1), *ranges) if lag < origin]
    lags = np.array(earlier, dtype=np.int64).reshape(-1, len(origin))
    gaps = delta(sites.offsets(-lags[:, 0], lags[:, 1:] * np.array(sites.layout.spacing)))
    lags = lags[np.argsort(gaps, kind="stable")[:count]]

    padded = np.pad(sites.observed, radius) if shape else sites.observed
    keys = np.zeros(shape, np.int64)
    for bit, lag in enumerate(lags[:, 1:] + radius):
        moved = tuple(slice(start, start + size) for start, size in zip(lag, shape, strict=True))
        keys |= padded[moved].astype(np.int64) << bit
    keys = np.where(sites.observed, keys, 0).ravel()
    keys, example, classes = np.unique(keys, return_index=True, return_inverse=True)
    strides = np.array([math.prod(shape[axis + 1 :]) for axis in range(len(shape))], np.int64)
    exists = (keys[:, None] >> np.arange(len(lags))) & 1 == 1
    place = example[:, None] + lags[:, 1:] @ strides
    return _Neighbours(classes, example, place, np.broadcast_to(-lags[:, 0], place.shape), exists)


def _station_neighbours(
    sites: SimulationSites, delta: Delta, depth: int, count: int
) -> _Neighbours:
    """For each station, the most dependent among the nearest stations' recent values."""
    from scipy.spatial import KDTree

    positions = np.asarray(sites.layout.positions)
    stations, observed = np.arange(len(positions)), np.flatnonzero(sites.observed)
    wanted = range(1, min(count, len(observed)) + 1)
    nearest = observed[KDTree(positions[observed]).query(positions, k=list(wanted))[1]]
    place = np.tile(nearest, depth + 1)
    back = np.broadcast_to(np.repeat(np.arange(depth + 1), len(wanted)), place.shape)
    lags = (positions[place] - positions[:, None]).reshape(place.size, -1)
    gaps = delta(sites.offsets(back.ravel(), lags)).reshape(place.shape)
    exists = ((back > 0) | (place < stations[:, None])) & sites.observed[:, None]
    best = stations[:, None], np.argsort(np.where(exists, gaps, np.inf), kind="stable")[:, :count]
    return _Neighbours(stations, stations, place[best], back[best], exists[best])


class EpisodeSampler(Sampler):
    """Draws the process given that it exceeds `threshold` at `origin`, an index into `sites`."""

    def __init__(
        self,
        model: Model,
        theta: Floats,
        sites: SimulationSites,
        method: str,
        origin: tuple[int, ...],
        threshold: float,
    ) -> None:
        plan = ComponentPlan(valid_terms(model, theta), sites, method)
        self._components, self.chi_error = plan.completed(whole=True)
        self.sites, self._origin, self._threshold = sites, origin, threshold

    def draw_fields(self, rng: np.random.Generator, count: int, advance: Advance) -> Floats:
        normals = Normals(rng)
        logs = np.zeros((count, *self.sites.shape))
        logs.T[...] += math.log(self._threshold) + rng.standard_exponential(count)
        for part in self._components:
            anchor = np.broadcast_to(part.nodes, self.sites.shape)[self._origin]
            values = np.empty((count, part.count))
            part.sampler(normals, values)
            logs += (values - values[:, [anchor]] - part.gaps(int(anchor)))[:, part.nodes]
        advance(logs.size)
        return np.exp(np.where(self.sites.observed, logs, np.nan))
