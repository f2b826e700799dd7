"""Covariates in a formula: their values between places, and the model's stationary equivalent.

A model that has a `Network` finds a point's covariates by its position, so that points in space
and time are plain coordinates everywhere else.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np
import sympy as sp

from extremofit._core import ExtremofitError, Floats, Ints, name_some
from extremofit.data import Layout, covariates_of
from extremofit.models.declaration import (
    STATION_EFFECT,
    D,
    Declaration,
    Network,
    network_of,
    replace_model,
    with_covariates,
)
from extremofit.models.expressions import has_lag, map_args, number, split_factor, substitute
from extremofit.models.special import Expr

_TRIAL_SITES = 10


def at_places(model: D, positions: Floats, names: Sequence[str], given: Mapping[str, Floats]) -> D:
    """The model on these places. What is not `given` comes from the places that it knew."""
    old, columns = model.network, {}
    for name, rank in model.ranks.items():
        column = np.full([len(positions)] * rank, np.nan)
        if old is not None:
            column = old.take(name, old.locate(positions))
        if name == STATION_EFFECT:
            column = np.nan_to_num(column, nan=old.typical(name) if old else 1.0)
        elif name in given and given[name].ndim == rank:
            column = np.where(np.isnan(given[name]), column, given[name])
        columns[name] = column
    network = Network(positions, tuple(names), columns, old.penalty if old else None)
    return replace_model(model, network=network)


def on_layout(model: D, layout: Layout | None) -> D:
    """The model on the stations of some data. One without covariates is returned as it is."""
    if not model.covariates:
        return model
    if layout is None or layout.positions is None:
        raise ExtremofitError(
            f"the model {model.name!r} has the covariates {name_some(model.covariates)}, which "
            "only stations can have; use data that were read with stations="
        )
    given, names = covariates_of(layout), layout.names or map(str, range(len(layout.positions)))
    model = at_places(model, layout.positions, tuple(names), given)
    network = network_of(model)
    places = network.firsts
    for name, rank in model.ranks.items():
        column = network.columns[name]
        if np.isnan(column).all():
            table, kind = ("stations=", "a station's") if rank == 1 else ("pairs=", "a pair's")
            has = name_some([key for key in given if given[key].ndim == rank]) or "none"
            raise ExtremofitError(
                f"the model {model.name!r} needs {name}, {kind} covariate, and these data have "
                f"{has}; give it as a column of numbers in the table {table}"
            )
        apart = np.not_equal.outer(places, places) if rank == 2 else True
        differs = apart & (np.abs(network.take(name, places) - column) > 0)
        for i in np.flatnonzero(differs.reshape(len(places), -1).any(axis=1)):
            if places[i] != i:
                raise ExtremofitError(
                    f"the stations {network.names[places[i]]} and {network.names[i]} share "
                    f"one position but differ in {name}; give each its own position"
                )
    return model


def with_new_places(
    model: D, positions: Floats, names: Sequence[str], given: Mapping[str, Floats]
) -> D:
    """The model on further places, with the stations' covariates that are `given` for them."""
    old = network_of(model)
    rest = np.full(len(old.names), np.nan)
    padded = {name: np.append(column, rest) for name, column in given.items()}
    return at_places(model, np.vstack([positions, old.positions]), (*names, *old.names), padded)


def pair_rows(model: Declaration, offsets: Floats, ends: Ints) -> Floats:
    """The `offsets` (p, d), then the covariates of the places `ends` (p, 2) of the network."""
    network = network_of(model)
    first, second = network.firsts[ends.T]
    columns = []
    for name, rank in model.ranks.items():
        column = network.columns[name]
        if rank == 1:
            columns += [column[first], column[second]]
            unknown = [network.names[place] for place in np.unique(ends[np.isnan(column[ends])])]
            needed = [n for n in model.covariates if model.ranks[n] == 1 and n != STATION_EFFECT]
            remedy = (
                "give it in the table of stations, or give a new place as a DataFrame with its "
                f"coordinates and {', '.join(needed)}"
            )
        else:
            columns.append(np.where(first == second, model.own_values[name], column[first, second]))
            lacking = ends[np.isnan(columns[-1])][:7]
            unknown = [" and ".join(network.names[place] for place in pair) for pair in lacking]
            remedy = "a pair's covariate is known only between the stations that pairs= lists"
        if unknown:
            raise ExtremofitError(
                f"the model {model.name!r} needs {name}, which is not known for "
                f"{name_some(unknown)}; {remedy}"
            )
    return np.column_stack([offsets, *columns])


def _rows_between(model: Declaration, points: Floats, first: Ints, second: Ints) -> Floats:
    """What `bind` takes for pairs of `points` (n, d) in space and time."""
    offsets, positions = points[second] - points[first], points[:, : len(model.space)]
    if not model.covariates:
        return offsets
    distinct, index = np.unique(positions, axis=0, return_inverse=True)
    places = network_of(model).locate(distinct)
    if len(distinct) == 1 and places[0] < 0:  # a question about time alone
        return offsets
    ends = index.ravel()[np.column_stack([first, second])]
    if places.min() >= 0:
        return pair_rows(model, offsets, places[ends])
    names = [network_of(model).names[i] if i >= 0 else "a new place" for i in places]
    return pair_rows(at_places(model, distinct, names, {}), offsets, ends)


def delta_between(model: Declaration, theta: Floats, points: Floats) -> Floats:
    """The formula between all different `points`, (n, n), with zeros on the diagonal."""
    delta, pairs = np.zeros((len(points), len(points))), np.triu_indices(len(points), 1)
    if len(points) > 1:
        delta[pairs] = model.bind(_rows_between(model, points, *pairs)).value(theta)
    return delta + delta.T


def trial_network(model: D) -> D:
    """The model on its own sites; or else on some made-up ones, with covariates from 0 to 1."""
    if model.network is not None:
        return model
    rng, n = np.random.default_rng(0), _TRIAL_SITES
    given = {name: rng.uniform(0, 1, n) for name in model.covariates}
    for name, own in model.own_values.items():  # a distance on a line, or a correlation
        given[name] = np.abs(own - np.abs(np.subtract.outer(given[name], given[name])))
    return at_places(model, rng.uniform(0, 2, (n, len(model.space))), [""] * n, given)


def network_points(model: Declaration, most: int, times: Sequence[float]) -> Floats:
    """Up to `most` places between which all covariates are known, at any `times` of the model."""
    network = network_of(model)
    places = np.unique(network.firsts)
    for name, rank in model.ranks.items():
        if rank == 1:
            places = places[~np.isnan(network.columns[name][places])]
    places = places[:: 1 + len(places) // (most + 1)]
    gaps = np.zeros((len(places), len(places)), dtype=bool)
    for name in model.own_values:
        gaps |= np.isnan(network.take(name, places)) & ~np.eye(len(places), dtype=bool)
    while gaps.any():
        kept = np.arange(len(places)) != gaps.sum(axis=0).argmax()
        places, gaps = places[kept], gaps[np.ix_(kept, kept)]
    positions = network.positions[places]
    if not model.time:
        return positions
    return np.vstack([np.column_stack([positions, np.full(len(positions), t)]) for t in times])


def trial_rows(model: Declaration) -> Floats:
    """Pairs of the model's sites, or of made-up ones, at the time lags 0 to 3."""
    model = trial_network(model)
    points = network_points(model, 2 * _TRIAL_SITES, (0, 1, 3))
    return _rows_between(model, points, *np.triu_indices(len(points), 1))


def between_typical_places(model: D) -> D:
    """The stationary model between places that have the network's typical covariates."""
    if not model.covariates:
        return model
    if not model.has_typical_pairs:
        raise ExtremofitError(
            f"the model {model.name!r} is known only between its stations, since it rests on "
            f"{name_some(model.covariates)}; name stations, or fit a model without covariates"
        )
    typical = with_covariates(model, np.ones((1, len(model.lags))))[0, len(model.lags) :]
    values = dict(zip(model.columns, map(number, typical.tolist()), strict=True))
    return replace_model(stationary(model, substitute(model.expr, values)), name=model.name)


def stationary(model: D, expr: Expr, axes: Sequence[str] = ()) -> D:
    """A model without covariates, with the parameters of `model` and further space `axes`."""
    text = str(expr)  # by which caches tell models apart
    space = (*model.space, *axes)
    return replace_model(model, expr=expr, formula=text, space=space, covariates=(), network=None)


def exchange_ends(model: Declaration, expr: Expr) -> Expr:
    """`expr` with NAME_1 and NAME_2 exchanged."""
    names = [name for name, rank in model.ranks.items() if rank == 1]
    return substitute(expr, {f"{n}_{a}": sp.Symbol(f"{n}_{3 - a}") for n in names for a in (1, 2)})


@lru_cache(maxsize=256)
def embedding(model: Declaration) -> tuple[Expr, dict[str, Expr]]:
    """The formula with each difference g(x_2) - g(x_1) of covariates as a lag along a new axis.

    With it comes g(x_2) under the name of each axis. Other uses of covariates are left as they are.
    """
    seconds = {f"{name}_2" for name, rank in model.ranks.items() if rank == 1}
    others, axes = set(model.variables) - seconds, dict[Expr, str]()

    def rewrite(total: Expr) -> Expr:
        terms = list(total.args)
        for term in total.args:
            is_at_second = has_lag(term, seconds) and not has_lag(term, others)
            if is_at_second and (mirror := -exchange_ends(model, term)) in terms:
                factor, moving = split_factor(term, seconds)
                axis = axes.setdefault(sp.Mul(*moving), f"axis {len(axes)}")  # no parameter's name
                terms = [t for t in terms if t not in (term, mirror)] + [factor * sp.Symbol(axis)]
        return sp.Add(*terms)

    def visit(expr: Expr) -> Expr:
        if not has_lag(expr, seconds):
            return expr
        return map_args(visit, rewrite(expr) if expr.is_Add else expr)

    return visit(model.expr), {name: g for g, name in axes.items()}
