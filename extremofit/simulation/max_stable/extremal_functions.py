"""The extremal functions algorithm of Dombry, Engelke and Oesting (2016), compiled.

Sites are visited in order. At each, candidates arrive with falling heights until one is accepted
or they are too low to matter. A candidate is accepted if it stays below the field at all earlier
sites. It is first drawn on a stencil of neighbours alone, then perhaps at some probes, and only if
it survives there is it completed, by kriging an unconditional field from the pool. All values are
logarithms.

Sites form a block (time, row, column). A term reads one node at each site. Term 0 varies in time
alone, the terms up to `first_inner` are constant along a row, and the others are not.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from extremofit._core import Bools, Floats, Ints, inner_kernel, kernel
from extremofit.simulation.sampler import SimulationSites

# How a term's table gives the variogram between the nodes a and b.
MATRIX = 0  # table[starts[a] + b]
LAGS = 1  # table[len(table) // 2 + b - a]
ABSOLUTE = 2  # |table[b] - table[a]|
SQUARED = 3  # (table[b] - table[a]) ** 2

# The most time steps that a stencil reaches back.
LOOK_BACK = 6

# The most normal numbers that a candidate is given before it is completed.
RANK = 8

# Stands for infinity, which the compiler is allowed to assume away.
HUGE = 1e300

TERM = np.dtype(
    [
        (name, np.int64)
        for name in (
            "kind",
            "count",  # of nodes
            "table",  # where the term's table starts in `Terms.tables`; for LAGS, its centre
            "nodes",  # where its nodes start in `Terms.nodes`
            "starts",  # for MATRIX, where in `Terms.nodes` the starts of its table's rows are
            "per_time",  # the strides of its nodes
            "per_row",
            "per_column",
            "consecutive",  # whether its nodes run n, n + 1, ... along the last axis that it has
            "column",  # where its values start in a row of the pool
            "before",
            "after",
        )
    ]
)

# `_nrt=False` drops the reference counts of arrays, which would cost more than these kernels do.
# In return they cannot allocate.
LEAN = {"_nrt": False, "error_model": "numpy", "fastmath": True}
lean_kernel = inner_kernel(**LEAN)
_inlined_kernel = inner_kernel(**LEAN, forceinline=True)

_FEWEST_NODES_TO_PROBE = 700  # nodes of the terms in space
_PIVOTS = 48  # the most for one candidate: a multiple of 16, for `_multiply`
_TRIES = 12  # moves among which the lowest value of the field is probed
_MOVES, _LONGEST = 2**10, 12
_MARKS = 2**11
_PATIENCE = 0.1  # what a site's promise loses each time that a probe starts from it

# The entries of `State.cursor`: the site, then how much of each supply has been used.
FIELD, TIME, ROW, COLUMN, FUNCTION, NORMAL, EXPONENTIAL = range(7)


class Terms(NamedTuple):
    """All components of a sampler, as flat arrays."""

    info: NDArray[Any]  # one TERM each
    nodes: NDArray[np.int32]
    tables: Floats
    first_inner: int


class Stencils(NamedTuple):
    """The earlier neighbours that a candidate is tried at first, for each class of sites.

    A site's class is ``of_time[t] + of_place[row, column]``. At neighbour j the candidate's log,
    relative to the site, is ``normals @ factor[:, j] - drift[j]``. Only neighbours that add to the
    rank need a new normal number: the first `rank[j]` numbers serve up to neighbour j. Past
    `size`, and up to a multiple of four, the drift is HUGE.
    """

    of_time: Ints
    of_place: Ints
    size: Ints  # (classes,)
    distance: Ints  # (classes, m): the site minus the neighbour, in the flattened block
    drift: Floats  # (classes, m)
    rank: Ints  # (classes, m)
    factor: Floats  # (classes, RANK, m)
    pivot: Ints  # (classes, RANK, 3): the same by axis, for the neighbours that add to the rank
    inverse: Floats  # (classes, RANK, RANK): of the factor's rows for those neighbours


class Probes(NamedTuple):
    """The moves, and room for one candidate's pivots: its stencil's, and then the probed ones."""

    moves: Ints  # in the flattened block
    back: Ints  # (pivots, 3): as `Stencils.pivot`
    inverse: Floats  # (pivots, pivots): as `Stencils.inverse`
    transposed: Floats  # the same, by columns
    nodes: Ints  # (terms, pivots)
    drift: Floats  # (pivots,)
    shared: Floats  # (pivots,): the covariances of the probed site with the pivots
    factor: Floats  # (pivots,): its row of their Cholesky factor
    seen: Ints  # (pivots + 1,): the candidate's site, and those tried so far
    promise: Floats  # (pivots + 1,): the candidate less the field there
    marks: Bools  # of the sites seen, modulo its length; a clash only passes over a probe


class Supplies(NamedTuple):
    """Random input. The sweep returns for more before a candidate could run out of any."""

    pool: Floats  # unconditional Gaussian fields: (functions, all terms' nodes + room for sums)
    normals: Floats
    exponentials: Floats
    reserve: int  # the most normal or exponential numbers that one candidate can use


class State(NamedTuple):
    """The fields so far, and room to work in."""

    fields: Floats  # (fields, time, row, column); HUGE where masked
    cursor: Ints
    arrival: Floats  # (1,): the last arrival time of the Poisson process at the current site
    lowest: Floats  # (time, row): the least finished value of each row
    in_time: Floats  # (time,): the function's height plus its term 0
    start: Ints  # (terms,): the function's value at a node is pool[FUNCTION, start + node]
    nodes: Ints  # (terms, pivots + 1): the nodes of the pivots, then of the site
    local: Floats  # (pivots,): the unconditional field at the pivots, relative to the site
    weights: Floats  # (pivots + 1,): the kriging weights
    summed: Floats  # (pivots + 1,): the same for one term's different nodes
    slot: Ints  # where in `summed` each column of the pool has its weight


@kernel(**LEAN)
def sweep(
    terms: Terms,
    stencils: Stencils,
    probes: Probes | None,
    supplies: Supplies,
    state: State,
    floor: float,
) -> None:
    """Go on from the cursor until all fields are finished or a supply is low."""
    cursor = state.cursor
    while _next_survivor(stencils, supplies, state, floor):
        height = -math.log(state.arrival[0])
        c = stencils.of_time[cursor[TIME]] + stencils.of_place[cursor[ROW], cursor[COLUMN]]
        rank, normals, survives = stencils.rank[c, -1], supplies.normals[cursor[NORMAL] :], True
        back, inverse = stencils.pivot[c], stencils.inverse[c]
        if probes is not None:  # numba compiles this only for samplers that have them
            field, here = state.fields[cursor[FIELD]], cursor[TIME:]
            survives, rank = _probe(
                terms, probes, field, here, height, back[:rank], normals, cursor[NORMAL]
            )
            back, inverse = probes.back, probes.inverse
        cursor[NORMAL] += rank
        if not survives:
            continue
        function = supplies.pool[cursor[FUNCTION]]
        cursor[FUNCTION] += 1
        _kriging_weights(terms, back[:rank], inverse, normals, state, function)
        lift = height - _condition(terms, state, function, rank)
        # Where the part in time is below the floor less these peaks, the function cannot matter.
        outer = _peak(terms, state, function, 1, terms.first_inner)
        inner = _peak(terms, state, function, terms.first_inner, len(terms.info))
        first, stop = _trace(terms, supplies, state, function, lift, floor - outer - inner)
        if _stays_below(terms, state, function, first, floor - outer - inner, inner):
            _raise_field(terms, state, function, stop, floor - outer - inner, floor - inner)
            state.fields[cursor[FIELD], cursor[TIME], cursor[ROW], cursor[COLUMN]] = height
            state.arrival[0] = HUGE  # later candidates are lower, so the site is finished


@lean_kernel
def _next_survivor(stencils: Stencils, supplies: Supplies, state: State, floor: float) -> bool:
    """Move the cursor to the next candidate that stays below the field on its stencil.

    That candidate's normal numbers are left at the cursor. False if there is none, or no supply.
    """
    cursor, normals, exponentials = state.cursor, supplies.normals, supplies.exponentials
    count, times, rows, columns = state.fields.shape
    field, t, row, column = cursor[FIELD], cursor[TIME], cursor[ROW], cursor[COLUMN]
    normal, exponential, arrival = cursor[NORMAL], cursor[EXPONENTIAL], state.arrival[0]
    values = state.fields.flat
    site = ((field * times + t) * rows + row) * columns + column
    found = False
    while (
        field < count
        and not found
        and cursor[FUNCTION] < len(supplies.pool)
        and normal + supplies.reserve < len(normals)
        and exponential + supplies.reserve < len(exponentials)
    ):
        arrival += exponentials[np.uint64(exponential)]
        exponential += 1
        height = -math.log(arrival)
        if height > values[site]:
            c = stencils.of_time[t] + stencils.of_place[row, column]
            found = True
            # Four neighbours at a time, since mispredicted branches cost more than arithmetic.
            for j in range(0, stencils.size[c], 4):
                factor, drift, back = stencils.factor[c], stencils.drift[c], stencils.distance[c]
                v0, v1, v2, v3 = -drift[j], -drift[j + 1], -drift[j + 2], -drift[j + 3]
                rank = stencils.rank[c, j + 3]
                for i in range(rank):
                    z = normals[np.uint64(normal + i)]
                    v0, v1 = v0 + z * factor[i, j], v1 + z * factor[i, j + 1]
                    v2, v3 = v2 + z * factor[i, j + 2], v3 + z * factor[i, j + 3]
                room = min(
                    min(values[site - back[j]] - v0, values[site - back[j + 1]] - v1),
                    min(values[site - back[j + 2]] - v2, values[site - back[j + 3]] - v3),
                )
                if height >= room:
                    found, normal = False, normal + rank
                    break
            continue
        least = state.lowest[t, row] if column else HUGE
        state.lowest[t, row] = min(least, values[site])
        arrival, site, column = 0.0, site + 1, column + 1
        if column == columns:
            column, row = 0, row + 1
            if row == rows:
                row, t = 0, t + 1
                if t == times:
                    t, field = 0, field + 1
    cursor[FIELD], cursor[TIME], cursor[ROW], cursor[COLUMN] = field, t, row, column
    cursor[NORMAL], cursor[EXPONENTIAL], state.arrival[0] = normal, exponential, arrival
    return found


@lean_kernel
def _window(terms: Terms, k: int, anchor: int) -> tuple[int, int]:
    """The first node of term k that a function is drawn on, and the one after the last."""
    term = terms.info[k]
    return max(0, anchor - term["before"]), min(term["count"], anchor + term["after"] + 1)


@lean_kernel
def _kriging_weights(
    terms: Terms, back: Ints, inverse: Floats, normals: Floats, state: State, function: Floats
) -> None:
    """Set the weights that move an unconditional field onto the candidate at its pivots.

    With L the pivots' factor, z the candidate's normal numbers and u the field at the pivots,
    they are L'^-1 (z - L^-1 u). The site itself gets 1 minus their sum, which adds the drift.
    """
    t, row, column = state.cursor[TIME], state.cursor[ROW], state.cursor[COLUMN]
    rank, local, weights = len(back), state.local, state.weights
    for i in range(rank):
        local[i] = weights[i] = 0.0
    for k in range(len(terms.info)):
        anchor = state.nodes[k, rank] = _node_at(terms, k, t, row, column)
        first, stop = _window(terms, k, anchor)
        start = state.start[k] = terms.info[k]["column"] - first
        if k == 0 and terms.info[0]["kind"] == ABSOLUTE:
            clock = terms.tables  # the pool holds white noise, to be summed into a walk
            for node in range(first + 1, stop):
                function[start + node] *= math.sqrt(2 * (clock[node] - clock[node - 1]))
                function[start + node] += function[start + node - 1]
        origin = function[start + anchor]
        for i in range(rank):
            node = _node_at(terms, k, t - back[i, 0], row - back[i, 1], column - back[i, 2])
            state.nodes[k, i] = node
            local[i] += function[np.uint64(start + node)] - origin
    for i in range(rank):
        surprise = normals[i]
        for j in range(i + 1):
            surprise -= inverse[i, j] * local[j]
        for j in range(i + 1):
            weights[j] += inverse[i, j] * surprise
    own = 1.0
    for i in range(rank):
        own -= weights[i]
    weights[rank] = own


@lean_kernel
def _condition(terms: Terms, state: State, function: Floats, rank: int) -> float:
    """Turn each term U into U - sum_j w_j delta(x_j, .); returns their sum at the site."""
    at_site = 0.0
    for k in range(len(terms.info)):
        nodes, anchor = state.nodes[k], state.nodes[k, rank]
        # Neighbours share nodes, so their weights are summed before any gaps are read.
        for i in range(rank + 1):
            state.slot[np.uint64(nodes[i] + state.start[k])] = -1
        count = 0
        for i in range(rank + 1):
            at = np.uint64(nodes[i] + state.start[k])
            if state.slot[at] < 0:
                state.slot[at], nodes[count], state.summed[count] = count, nodes[i], 0.0
                count += 1
            state.summed[np.uint64(state.slot[at])] -= state.weights[i]
        first, stop = _window(terms, k, anchor)
        values = function[state.start[k] + first : state.start[k] + stop]
        _add_gaps(terms, k, nodes[:count], state.summed, first, values)
        at_site += values[anchor - first]
    return at_site


@lean_kernel
def _peak(terms: Terms, state: State, function: Floats, first: int, stop: int) -> float:
    """A bound on the sum of the terms from `first` up to `stop`."""
    total = 0.0
    for k in range(first, stop):
        values = function[state.start[k] : state.start[k] + terms.info[k]["count"]]
        # Four running maxima, so that no comparison waits for the one before it.
        a = b = c = d = values[0]
        for i in range(len(values) // 4):
            a, b = max(a, values[4 * i]), max(b, values[4 * i + 1])
            c, d = max(c, values[4 * i + 2]), max(d, values[4 * i + 3])
        for i in range(len(values) // 4 * 4, len(values)):
            a = max(a, values[i])
        total += max(a, b, c, d)
    return total


@lean_kernel
def _trace(
    terms: Terms, supplies: Supplies, state: State, function: Floats, height: float, level: float
) -> tuple[int, int]:
    """Write the height plus term 0 into `state.in_time`, wherever that may be above `level`.

    Returns the range of times written.
    """
    t, times = state.cursor[TIME], len(state.in_time)
    nodes = terms.nodes[:times]  # those of term 0 come first, and rise by at least 1 a step
    low, high = _window(terms, 0, nodes[t])
    first, stop = max(0, t + low - nodes[t]), min(times, t + high - nodes[t])
    while nodes[first] < low:
        first += 1
    while nodes[stop - 1] >= high:
        stop -= 1
    path, inside = state.in_time[first:stop], nodes[first:stop]
    for i in range(len(path)):
        path[i] = height + function[np.uint64(state.start[0] + inside[i])]
    if terms.info[0]["kind"] == ABSOLUTE:
        clock = terms.tables[:times]
        first = _walk(clock, supplies, state, first, -1, level)
        stop = _walk(clock, supplies, state, stop - 1, 1, level) + 1
    return first, stop


@lean_kernel
def _walk(clock: Floats, supplies: Supplies, state: State, t: int, way: int, level: float) -> int:
    """Extend a Brownian term from time t until it is below `level` for good; the last time set.

    Its exponential is a martingale, so from a depth d under the level it returns with probability
    exp(-d), and then after an inverse Gaussian time. Nothing is cut off.
    """
    normal, exponential = state.cursor[NORMAL], state.cursor[EXPONENTIAL]
    last = len(clock) - 1 if way > 0 else 0
    value = state.in_time[t]
    while t != last:
        now, depth = clock[t] * way, level - value
        if depth > 1:
            exponential += 1
            if supplies.exponentials[exponential - 1] < depth:
                break
            # Michael, Schucany and Haas, for mean `depth` and shape depth**2 / 2.
            square = supplies.normals[normal] ** 2
            wait = depth + square + math.sqrt(square * (square + 2 * depth))
            if math.exp(-supplies.exponentials[exponential]) * (depth + wait) > depth:
                wait = depth * depth / wait
            normal, exponential = normal + 1, exponential + 1
            now, value = now + wait, level
            while t != last and clock[t + way] * way < now:
                t += way
                state.in_time[t] = -HUGE
            if t == last:
                break
        t += way
        elapsed = clock[t] * way - now
        value += math.sqrt(2 * elapsed) * supplies.normals[normal] - elapsed
        normal += 1
        state.in_time[t] = value
    state.cursor[NORMAL], state.cursor[EXPONENTIAL] = normal, exponential
    return t


@lean_kernel
def _sum_terms(
    terms: Terms, function: Floats, first: int, stop: int, t: int, row: int, spare: int, length: int
) -> None:
    """Sum some terms along their last axis, from (t, row) on, into ``function[spare:]``."""
    line = function[spare : spare + length]
    line[:] = 0.0
    for k in range(first, stop):
        term = terms.info[k]
        values = function[term["column"] :]
        nodes = terms.nodes[term["nodes"] + t * term["per_time"] + row * term["per_row"] :]
        for i in range(length):
            line[i] += values[np.uint32(nodes[i])]


@_inlined_kernel
def _down_rows(terms: Terms, state: State, function: Floats, t: int) -> int:
    """Where in `function` to read, for each row, the terms that are constant along it."""
    if terms.first_inner == 2 and terms.info[1]["consecutive"]:
        return int(terms.info[1]["column"] + _node_at(terms, 1, t, 0, 0))
    rows, columns = state.fields.shape[2:]
    spare = len(function) - columns - rows
    _sum_terms(terms, function, 1, terms.first_inner, t, 0, spare, rows)
    return int(spare)


@_inlined_kernel
def _along_row(terms: Terms, state: State, function: Floats, t: int, row: int) -> int:
    """Where in `function` to read, for each site of a row, the other terms."""
    k = terms.first_inner
    if len(terms.info) == k + 1 and terms.info[k]["consecutive"]:
        return int(terms.info[k]["column"] + _node_at(terms, k, t, row, 0))
    spare = len(function) - state.fields.shape[3]
    _sum_terms(terms, function, k, len(terms.info), t, row, spare, state.fields.shape[3])
    return int(spare)


@lean_kernel
def _stays_below(
    terms: Terms, state: State, function: Floats, first: int, slice_floor: float, inner: float
) -> bool:
    """The acceptance step: whether the function is below the field at every earlier site."""
    cursor = state.cursor
    field, now = state.fields[cursor[FIELD]], cursor[TIME]
    for t in range(now, first - 1, -1):
        base = state.in_time[t]
        if base <= slice_floor:
            continue
        levels, lowest = function[_down_rows(terms, state, function, t) :], state.lowest[t]
        for row in range(cursor[ROW] + 1 if t == now else len(lowest)):
            level = base + levels[row]
            if level + inner < lowest[row]:
                continue
            shape, values = function[_along_row(terms, state, function, t, row) :], field[t, row]
            above = False
            for i in range(cursor[COLUMN] if t == now and row == cursor[ROW] else len(values)):
                above |= level + shape[i] >= values[i]
            if above:
                return False
    return True


@lean_kernel
def _raise_field(
    terms: Terms, state: State, function: Floats, stop: int, slice_floor: float, row_floor: float
) -> None:
    """Take the maximum of the field and the function, from the cursor's row on."""
    cursor = state.cursor
    field = state.fields[cursor[FIELD]]
    for t in range(cursor[TIME], stop):
        base = state.in_time[t]
        if base <= slice_floor:
            continue
        levels = function[_down_rows(terms, state, function, t) :]
        for row in range(field.shape[1]):
            level = base + levels[row]
            if level > row_floor:
                shape = function[_along_row(terms, state, function, t, row) :]
                values = field[t, row]
                for i in range(len(values)):  # a plain maximum compiles to slow masked stores
                    values[i] += max(level + shape[i] - values[i], 0.0)


@kernel(error_model="numpy")
def factorise_stencils(
    terms: Terms, here: Ints, there: Ints, distance: Ints, out: Stencils
) -> None:
    """Grow each class's Cholesky factor by one neighbour at a time; distance 0 marks none."""
    pivots, rows = np.empty(RANK, np.int64), np.empty(RANK, np.int64)
    for c in range(len(here)):
        factor, inverse, size, rank = out.factor[c].T, out.inverse[c], 0, 0
        for j in range(there.shape[1]):
            if distance[c, j] == 0:
                continue
            drift = _gap_between(terms, here[c], there[c, j])
            left = 2 * drift
            for i in range(rank):
                shared = drift + out.drift[c, rows[i]]
                shared -= _gap_between(terms, there[c, pivots[i]], there[c, j])
                for earlier in range(i):
                    shared -= factor[size, earlier] * factor[rows[i], earlier]
                factor[size, i] = shared / factor[rows[i], i]
                left -= factor[size, i] ** 2
            if left > 1e-6 * drift and rank < RANK:
                factor[size, rank], pivots[rank], rows[rank] = math.sqrt(left), j, size
                inverse[rank, rank] = 1 / factor[size, rank]
                for i in range(rank):
                    for earlier in range(i + 1):
                        share = factor[size, i] * inverse[rank, rank]
                        inverse[rank, earlier] -= share * inverse[i, earlier]
                for axis in range(3):
                    out.pivot[c, rank, axis] = here[c, axis] - there[c, j, axis]
                rank += 1
            elif abs(left) > 1e-13 * drift:
                continue  # not determined by the others, and no room or not safe to divide by
            out.drift[c, size], out.rank[c, size] = drift, rank
            out.distance[c, size] = distance[c, j]
            size += 1
        out.size[c] = size
        for j in range(size, out.rank.shape[1]):
            out.rank[c, j] = rank


def prepare_probes(sites: SimulationSites, widths: list[int]) -> Probes | None:
    """For one thread, given the nodes of each term. None where whole functions are cheap."""
    space = sites.layout.site_shape
    if not sites.on_grid or sum(widths[1:]) < _FEWEST_NODES_TO_PROBE:
        return None
    rng = np.random.default_rng(0)
    ways = rng.standard_normal((_MOVES, len(space)))
    ways /= np.linalg.norm(ways, axis=1, keepdims=True)
    lengths = _LONGEST ** rng.random((_MOVES, 1))
    strides = [math.prod(space[axis + 1 :]) for axis in range(len(space))]
    moves = (ways * lengths).round() @ strides
    if len(sites.steps) > 1:
        moves[::4] = (np.sign(ways[:, 0]) * lengths[:, 0].round())[::4] * math.prod(space)
    return Probes(
        moves=moves.astype(np.int64),
        back=np.zeros((_PIVOTS, 3), np.int64),
        inverse=np.zeros((_PIVOTS, _PIVOTS)),
        transposed=np.zeros((_PIVOTS, _PIVOTS)),
        nodes=np.zeros((len(widths), _PIVOTS), np.int64),
        drift=np.zeros(_PIVOTS),
        shared=np.zeros(_PIVOTS),
        factor=np.zeros(_PIVOTS),
        seen=np.zeros(_PIVOTS + 1, np.int64),
        promise=np.zeros(_PIVOTS + 1),
        marks=np.zeros(_MARKS, np.bool_),
    )


@lean_kernel
def _probe(
    terms: Terms,
    probes: Probes,
    field: Floats,
    here: Ints,
    height: float,
    stencil: Ints,
    normals: Floats,
    turn: int,
) -> tuple[bool, int]:
    """Whether the candidate stays below the field at the probes, and how many `normals` it took.

    Most candidates that pass their stencil are above the field somewhere further off. So where a
    whole function is costly, the candidate is drawn at more sites, one at a time and given all
    before, each where it seems likeliest to fail. That choice looks only at what is drawn already,
    so it affects speed and not the distribution.

    The first `normals` belong to the pivots of its `stencil`. `turn` picks the moves to start with.
    """
    _, rows, columns = field.shape
    values, area = field.flat, rows * columns
    site = (here[0] * rows + here[1]) * columns + here[2]
    earliest = _node_at(terms, 0, here[0], 0, 0) - terms.info[0]["before"]
    probes.seen[0], probes.promise[0] = site, 0.0
    probes.factor[:], probes.marks[:] = 0.0, False
    probes.marks[site & (_MARKS - 1)] = True
    rank, count = 0, 1
    for j in range(len(probes.drift)):
        if j < len(stencil):
            there = site - (stencil[j, 0] * rows + stencil[j, 1]) * columns - stencil[j, 2]
        else:
            there = _next_site(probes, field, count, turn + j * _TRIES)
        if there < 0:
            continue
        t, place = there // area, there % area
        row, column = place // columns, place % columns
        if j >= len(stencil) and _node_at(terms, 0, t, 0, 0) < earliest:
            continue
        left = _regress(terms, probes, here, t, row, column, rank)
        drift = probes.drift[rank]
        value = height - drift
        for i in range(rank):
            value += probes.factor[i] * normals[i]
        if j < len(stencil) or left > 1e-3 * drift:
            value += math.sqrt(left) * normals[rank]
            _add_pivot(probes, rank, math.sqrt(left))
            back = probes.back[rank]
            back[0], back[1], back[2] = here[0] - t, here[1] - row, here[2] - column
            rank += 1
        elif abs(left) > 1e-13 * drift:
            value = -HUGE  # neither determined by the pivots, nor safe to divide by
        if j >= len(stencil) and value >= values[there]:
            return False, rank
        probes.seen[count], probes.promise[count] = there, value - values[there]
        probes.marks[there & (_MARKS - 1)] = True
        count += 1
    return True, rank


@_inlined_kernel
def _next_site(probes: Probes, field: Floats, count: int, turn: int) -> int:
    """A new earlier site near the most promising one, where the field is low; or else -1."""
    values, area, site = field.flat, field.shape[1] * field.shape[2], probes.seen[0]
    best, most = 0, -HUGE
    for i in range(count):
        best, most = i if probes.promise[i] > most else best, max(most, probes.promise[i])
    probes.promise[best] -= _PATIENCE
    chosen, lowest = -1, HUGE
    for i in range(_TRIES):
        there = probes.seen[best] + probes.moves[(turn + i) & (_MOVES - 1)]
        there -= area * (there >= site)
        there = there if (there >= 0) & (there < site) else site
        is_new = not probes.marks[there & (_MARKS - 1)]
        value = values[np.uint64(there)] if is_new else HUGE
        chosen, lowest = there if value < lowest else chosen, min(lowest, value)
    return chosen


@_inlined_kernel
def _regress(
    terms: Terms, probes: Probes, here: Ints, t: int, row: int, column: int, rank: int
) -> float:
    """Set a site's nodes, drift and row of the factor; returns its variance given the pivots."""
    shared, drift = probes.shared, 0.0
    for i in range(rank):
        shared[i] = probes.drift[i]
    for k in range(len(terms.info)):
        node = probes.nodes[k, rank] = _node_at(terms, k, t, row, column)
        own = _gap_of(terms, k, node, _node_at(terms, k, here[0], here[1], here[2]))
        drift += own
        for i in range(rank):
            shared[i] += own - _gap_of(terms, k, node, probes.nodes[k, i])
    _multiply(probes.inverse, shared, rank, probes.factor)
    probes.drift[rank], left = drift, 2 * drift
    for i in range(rank):
        left -= probes.factor[i] ** 2
    return left


@_inlined_kernel
def _add_pivot(probes: Probes, rank: int, deviation: float) -> None:
    """Give the inverse of the factor its next row."""
    new = probes.inverse[rank]
    _multiply(probes.transposed, probes.factor, rank, new)
    new[rank] = -1.0
    for j in range(rank + 1):
        new[j] = probes.transposed[j, rank] = -new[j] / deviation


@_inlined_kernel
def _multiply(matrix: Floats, vector: Floats, size: int, out: Floats) -> None:
    """The product up to `size`, past which the matrix or the vector must be 0."""
    length = (size + 15) & ~15  # a loop's remainder would cost more than the zeros do
    for i in range(0, size, 2):
        first = second = 0.0
        for j in range(length):
            first += matrix[np.uint64(i), j] * vector[j]
            second += matrix[np.uint64(i + 1), j] * vector[j]
        out[i], out[i + 1] = first, second if i + 1 < size else 0.0


@lean_kernel
def _node_at(terms: Terms, k: int, t: int, row: int, column: int) -> int:
    """The node that term k reads at a site."""
    term = terms.info[k]
    at = term["nodes"] + t * term["per_time"] + row * term["per_row"] + column * term["per_column"]
    return int(terms.nodes[np.uint64(at)])


@_inlined_kernel
def _row_of(terms: Terms, k: int, node: int) -> int:
    """Where in `terms.tables` a MATRIX or LAGS term has its variogram from a node to node 0."""
    term = terms.info[k]
    is_matrix = term["kind"] == MATRIX
    return int(term["table"] + (terms.nodes[term["starts"] + node] if is_matrix else -node))


@lean_kernel
def _add_gaps(terms: Terms, k: int, nodes: Ints, weights: Floats, first: int, out: Floats) -> None:
    """Add term k's variogram from each of `nodes`, weighted, at the nodes from `first` on."""
    term = terms.info[k]
    kind, start = term["kind"], term["table"]
    if kind in (ABSOLUTE, SQUARED):
        places = terms.tables[start + first :]
        for j in range(len(nodes)):
            here, weight = terms.tables[start + nodes[j]], weights[j]
            for i in range(len(out)):
                gap = abs(places[i] - here)
                out[i] += weight * (gap if kind == ABSOLUTE else gap * gap)
        return
    last = len(nodes) - 1
    for j in range(0, len(nodes), 4):  # four at once, to load and store `out` less often
        a, wa = terms.tables[first + _row_of(terms, k, nodes[j]) :], weights[j]
        b = terms.tables[first + _row_of(terms, k, nodes[min(j + 1, last)]) :]
        c = terms.tables[first + _row_of(terms, k, nodes[min(j + 2, last)]) :]
        d = terms.tables[first + _row_of(terms, k, nodes[min(j + 3, last)]) :]
        wb = weights[j + 1] if j + 1 <= last else 0.0
        wc = weights[j + 2] if j + 2 <= last else 0.0
        wd = weights[j + 3] if j + 3 <= last else 0.0
        for i in range(len(out)):
            out[i] += wa * a[i] + wb * b[i] + wc * c[i] + wd * d[i]


@_inlined_kernel
def _gap_of(terms: Terms, k: int, a: int, b: int) -> float:
    """Term k's variogram between two of its nodes."""
    term = terms.info[k]
    kind, start = term["kind"], term["table"]
    if kind in (MATRIX, LAGS):
        return float(terms.tables[np.uint64(_row_of(terms, k, a) + b)])
    gap = abs(terms.tables[start + a] - terms.tables[start + b])
    return float(gap if kind == ABSOLUTE else gap * gap)


@lean_kernel
def _gap_between(terms: Terms, a: Ints, b: Ints) -> float:
    """The variogram between two sites, each given as (time, row, column)."""
    total = 0.0
    for k in range(len(terms.info)):
        i, j = _node_at(terms, k, a[0], a[1], a[2]), _node_at(terms, k, b[0], b[1], b[2])
        total += _gap_of(terms, k, i, j)
    return total
