"""The Brown-Resnick sampler: all that does not depend on chance is worked out once, as a plan."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from extremofit._core import ExtremofitError, Floats, Ints, check_choice, warn
from extremofit.models import Formula, Term, additive_terms, require_valid
from extremofit.simulation._components import (
    Component,
    TooManyNodes,
    floor_level,
    space_components,
    split_terms,
    time_component,
    total_delta,
)
from extremofit.simulation._extremal_functions import (
    COLUMN,
    EXPONENTIAL,
    FIELD,
    FUNCTION,
    NORMAL,
    State,
    Supplies,
    sweep,
)
from extremofit.simulation._moving_maxima import plan_moving_maxima
from extremofit.simulation._probing import prepare_probes
from extremofit.simulation._sampler import Sampler
from extremofit.simulation._sites import Sites
from extremofit.simulation._stencils import build_stencils
from extremofit.simulation._tables import HUGE, LAGS, RANK, TERM, Stencils, Terms
from extremofit.simulation._turning_bands import approximate
from extremofit.simulation._ziggurat import Normals

_TOLERABLE_ERROR = 0.005


@dataclass(frozen=True)
class Plan(Sampler):
    """Draws a Brown-Resnick process by its extremal functions."""

    sites: Sites
    components: list[Component]
    terms: Terms
    stencils: Stencils
    chi_error: float

    def draw_fields(
        self, rng: np.random.Generator, count: int, advance: Callable[[int], None] | None = None
    ) -> Floats:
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
                    part.sampler.fill(normals, pool[:, column : column + part.width])
                supplies, cursor[FUNCTION] = supplies._replace(pool=pool), 0
                drawn += len(pool)
            sweep(self.terms, self.stencils, probes, supplies, state, floor)
            before, done = done, int(cursor[FIELD : COLUMN + 1] @ state.fields.strides) // 8
            if advance:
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


def plan_simulation(formula: Formula, theta: Floats, sites: Sites, method: str) -> Sampler:
    """Prepare to draw a Brown-Resnick process, or refuse at once what does not fit."""
    terms = valid_terms(formula, theta)
    draft = _Draft(terms, sites, method)
    if draft.hard and (
        moving := plan_moving_maxima(total_delta(terms), formula.velocity(theta), sites)
    ):
        _own_up_to(moving.chi_error)
        return moving
    components, chi_error = draft.completed(whole=False)
    components, packed, columns = _pack(components, sites)
    stencils = build_stencils(sites, total_delta(terms), packed, columns)
    return Plan(sites, components, packed, stencils, chi_error)


def valid_terms(formula: Formula, theta: Floats) -> list[Term]:
    """The additive terms of a model, unless it is known not to be a variogram."""
    require_valid(formula)
    return additive_terms(formula, theta)


def whole_components(terms: list[Term], sites: Sites, method: str) -> tuple[list[Component], float]:
    """Components that are each drawn on all of their nodes, and the largest error in chi."""
    return _Draft(terms, sites, method).completed(whole=True)


class _Draft:
    """The exact components in space, and the `hard` terms that have too many nodes for any."""

    def __init__(self, terms: list[Term], sites: Sites, method: str) -> None:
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
        """With the component in time alone first, and ridges for hard terms; and their error."""
        try:
            components = [time_component(self.in_time, self.sites, whole=whole), *self.exact]
        except TooManyNodes as error:
            raise ExtremofitError(f"{error}; simulate fewer time steps") from None
        if not self.hard:
            return components, 0.0
        rest = [term for term in self.in_time + self.in_space if term not in self.hard]
        ridges, chi_error = approximate(self.hard, rest, self.in_time, self.sites)
        _own_up_to(chi_error)
        return components + ridges, chi_error


def _own_up_to(chi_error: float) -> None:
    if chi_error > _TOLERABLE_ERROR:
        warn(
            f'method="approximate" is off by up to {chi_error:.4f} in chi for this model on these '
            "sites; with fewer sites or time steps it is closer, or exact"
        )


def _pack(components: list[Component], sites: Sites) -> tuple[list[Component], Terms, int]:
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
    return (
        ordered,
        Terms(info, np.concatenate(nodes, dtype=np.int32), tables, 1 + len(outer)),
        columns,
    )
