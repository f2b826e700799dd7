"""What defines a model or a family, and the checking of what a user declares."""

import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from html import escape
from itertools import product
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn, TypeAlias, TypeVar

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike
from scipy.special import erfc

from extremofit._core import (
    ExtremofitError,
    Floats,
    Ints,
    html_card,
    html_rows,
    listed,
    name_some,
    real_array,
)
from extremofit.models.domains import (
    Domain,
    as_domain,
    generic_lags,
    generic_params,
    read_params,
    write_end,
)
from extremofit.models.evaluation import Binder, BoundExpression, compile_expression
from extremofit.models.expressions import NAME, has_lag, names_in, read_formula
from extremofit.models.special import Expr
from extremofit.storage import Storable

if TYPE_CHECKING:
    import pandas as pd

Domains: TypeAlias = "Mapping[Any, str | Domain | Sequence[float] | Expr]"
Offsets: TypeAlias = "ArrayLike | pd.DataFrame"
Params: TypeAlias = "Mapping[str, float] | pd.Series | ArrayLike"
D = TypeVar("D", bound="Declaration")

MAX_SPACE = _MAX_COVARIATES = 8
_MAX_PARAMETERS = _MAX_NAME = 40
# What a terminal would act on, or could not encode. White space is folded instead.
_CONTROL = re.compile("[\x00-\x08\x0e-\x1b\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
# A station's covariate that no table gives: it is estimated, and is 1 at a typical station.
STATION_EFFECT = "station_effect"
LABELS = ("name", "description", "source")
_PLAIN = ("formula", "space", "time", "covariates", *LABELS)
_STATE = (*_PLAIN, "expr", "declared", "fixed", "network")


class Declared(Storable):
    """What models and families share. Both are immutable, and equal if their `_identity` is."""

    name: str
    description: str
    source: str
    expr: Expr
    domains: Mapping[str, Domain]
    fixed: Mapping[str, float]
    param_names: tuple[str, ...]
    _identity: tuple[Any, ...]

    def read_params(self, given: Any) -> Floats:
        """Parameter values in the declared order, from a mapping, a Series or a sequence.

        :meta private:
        """
        return read_params(given, self.domains, self.fixed)

    def card(self, equation: str) -> str:
        """The HTML for a notebook, with the `equation` in LaTeX.

        :meta private:
        """
        rows = [(name, _in_words(domain)) for name, domain in self.domains.items()]
        rows += [(name, f"fixed at {value:g}") for name, value in self.fixed.items()]
        body = f'<div style="overflow-x:auto">$${escape(equation)}$$</div>{html_rows(rows)}'
        title = f"{type(self).__name__} {self.name}"
        return html_card(title, self.description, body, [self.source])

    def __eq__(self, other: object) -> bool:
        return self._identity == other._identity if isinstance(other, Declared) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._identity)

    def __setattr__(self, name: str, value: object = None) -> NoReturn:
        raise AttributeError(f"{self.name!r} cannot be changed; declare it anew to change {name}")

    __delattr__ = __setattr__


def _in_words(domain: Domain) -> str:
    text = f"an angle of period {write_end(domain.period)}" if domain.period else f"in {domain}"
    return text.replace("oo", "∞").replace("*", "").replace("pi", "π")


class Declaration(Declared):
    """The base of `Model`: the state that defines it.

    The transforms and checks need no more than this, which lets `Model` call them.
    """

    kind: ClassVar[str]  # "variogram" or "extremogram"
    is_variogram: ClassVar[bool]
    symbol: ClassVar[str]  # the left-hand side of the formula
    origin: ClassVar[float]  # its value at lag 0

    formula: str
    declared: Mapping[str, Domain]  # the free parameters, with their domains as given
    space: tuple[str, ...]
    time: str | None
    covariates: tuple[str, ...]
    network: "Network | None"  # where the covariates are known; no part of a model's equality

    # These follow from the state above.
    lags: tuple[str, ...]  # space, then time
    ranks: Mapping[str, int]  # for each covariate, 1 if it is a station's and 2 if it is a pair's
    columns: tuple[str, ...]  # the covariates as the formula names them
    variables: tuple[str, ...]  # the lags, then the columns: all that `bind` takes

    def __init__(
        self,
        expr: str | Expr,
        params: Domains,
        *,
        space: str | Sequence[str | Expr] = ("h1", "h2"),
        time: str | Expr | None = "u",
        covariates: str | Sequence[str] = (),
        name: str | None = None,
        description: str = "",
        source: str = "",
    ) -> None:
        space = _read_names("space", () if space is None else space, "lag", MAX_SPACE)
        time = "u" if time is True else time
        time = None if time is None or time is False else symbol_name(time, "lag")
        if not (lags := (*space, time) if time else space):
            raise ExtremofitError("a model needs an axis; give space, time or both")
        covariates = _read_names("covariates", covariates, "covariate", _MAX_COVARIATES)
        if covariates and not space:
            raise ExtremofitError("covariates belong to stations, so the model needs space axes")
        domains = read_domains(params)
        formula, expr = _read_model_formula(expr, lags, covariates, [key for key, _ in domains])
        labels = dict(zip(LABELS, read_labels("model", name, description, source), strict=True))
        vars(self).update(formula=formula, expr=expr, declared=domains, fixed={}, network=None)
        self._update(space=space, time=time, covariates=covariates, **labels)

    def _update(self, **state: Any) -> None:
        """Set some of the state of a new model, and all that follows from it."""
        own = vars(self)
        own.update(state)
        own["declared"] = MappingProxyType(dict(self.declared))
        own["fixed"] = MappingProxyType(dict(sorted(self.fixed.items())))
        own["param_names"] = tuple(self.declared)
        own["lags"] = (*self.space, self.time) if self.time else self.space
        own["ranks"] = {name: 1 + (name in names_in(self.expr)) for name in self.covariates}
        ends = {1: ("_1", "_2"), 2: ("",)}
        own["columns"] = tuple(key + end for key, rank in self.ranks.items() for end in ends[rank])
        own["variables"] = (*self.lags, *self.columns)
        plain = [own[key] for key in _PLAIN]
        own["_identity"] = (self.kind, *plain, *self.declared.items(), *self.fixed.items())

    @cached_property
    def domains(self) -> Mapping[str, Domain]:  # type: ignore[override]
        """The domain of each parameter. An angle that may go full circle has a `period`."""
        return _with_periods(self)

    @cached_property
    def own_values(self) -> Mapping[str, float]:
        """A pair's covariates between a station and itself: 0 or 1, as lag 0 requires.

        :meta private:
        """
        names = [name for name, rank in self.ranks.items() if rank == 2]
        tries = [dict(zip(names, v, strict=True)) for v in product((0.0, 1.0), repeat=len(names))]
        rows = [[0.0] * len(self.lags) + [t.get(c, 0.7) for c in self.columns] for t in tries]
        values = self.bind(np.array(rows)).value(generic_params(self.domains.values(), 4))
        return tries[int((np.abs(values - self.origin) < 1e-12).all(axis=0).argmax())]

    @property
    def has_typical_pairs(self) -> bool:
        """Whether a lag in space has a value, given typical covariates at both ends.

        :meta private:
        """
        of_stations = 2 not in self.ranks.values()
        return not self.covariates or (of_stations and has_lag(self.expr, self.space))

    def read_offsets(self, given: Any) -> Floats:
        """Offsets with any covariates, one row each. A table is read by its columns' names.

        :meta private:
        """
        labels = set(getattr(given, "columns", ()))
        if set(self.lags) <= labels:
            if labels & set(self.columns) and not labels >= set(self.columns):
                _refuse_bare_lags(self)
            given = given[[name for name in self.variables if name in labels]]
        offsets = real_array("offsets", given)
        d = len(self.variables if offsets.shape[-1:] == (len(self.variables),) else self.lags)
        if offsets.ndim < 2 and (d == 1 or offsets.size in (0, d)):
            offsets = offsets.reshape(-1, d)
        if offsets.ndim != 2 or offsets.shape[1] != d:
            raise ExtremofitError(
                f"offsets must have one row a lag and the {d} column{'s' * (d > 1)} "
                f"({', '.join(self.lags)}), but their shape is {offsets.shape}"
            )
        for i in np.flatnonzero(~np.isfinite(offsets).all(axis=1)):
            raise ExtremofitError(f"offsets must be finite, but row {i} is {offsets[i].tolist()}")
        if np.isnan(with_covariates(self, offsets)).any():
            _refuse_bare_lags(self)
        return offsets

    @cached_property
    def _binder(self) -> Binder:
        return compile_expression(self.expr, self.variables, self.param_names)

    def bind(self, offsets: Floats) -> BoundExpression:
        """The formula at `offsets` (p, d), `with_covariates`, as a function of the parameters.

        :meta private:
        """
        return BoundExpression(self._binder, with_covariates(self, offsets), self.origin)


def replace_model(model: D, **changes: Any) -> D:
    """A copy of `model` with some of its state replaced. The new values are not checked."""
    new = object.__new__(type(model))
    new._update(**{key: getattr(model, key) for key in _STATE} | changes)
    return new


# Reading a declaration


def symbol_name(given: Any, role: str) -> str:
    """The name of a parameter or lag, given as text or as a symbol."""
    name = given.name if isinstance(given, sp.Symbol) else given
    named = isinstance(name, str) and NAME.fullmatch(name) and name.isidentifier()
    if not named or len(name) > _MAX_NAME or name in ("True", "False"):
        raise ExtremofitError(
            f"{given!r:.80} cannot name a {role}; use up to {_MAX_NAME} letters, digits and "
            "underscores, and do not start with a digit"
        )
    return str(name)


def fresh_name(name: str, taken: Collection[str]) -> str:
    """`name`, or the first of name_2, name_3, ... that is free."""
    candidates = (name if n == 1 else f"{name}_{n}" for n in range(1, len(taken) + 2))
    return next(candidate for candidate in candidates if candidate not in taken)


def _read_names(argument: str, given: Any, role: str, most: int) -> tuple[str, ...]:
    names = [given] if isinstance(given, str | sp.Symbol) else given
    is_ordered = isinstance(names, Iterable) and not isinstance(names, set)
    if not is_ordered or len(names := list(names)) > most:
        raise ExtremofitError(
            f"{argument} must list the names of up to {most} {role}s, or be (), not {given!r:.80}"
        )
    return tuple(symbol_name(name, role) for name in names)


def read_domains(params: Any, owner: str = "model") -> tuple[tuple[str, Domain], ...]:
    """The parameters of a model or a family, each with its domain."""
    if not isinstance(params, Mapping):
        raise ExtremofitError(
            "params must map each parameter to its domain, as in {'C': '(0, oo)', 'a': '(0, 2]'}, "
            f"not {params!r:.80}"
        )
    if len(params) > _MAX_PARAMETERS:
        raise ExtremofitError(f"a {owner} may have {_MAX_PARAMETERS} parameters, not {len(params)}")
    names = [symbol_name(key, "parameter") for key in params]
    return tuple((n, as_domain(n, d)) for n, d in zip(names, params.values(), strict=True))


def read_declared(
    given: Any, variables: Sequence[str], roles: str, params: Sequence[str]
) -> tuple[str, Expr]:
    """A formula as text and in sympy, which uses all `params`. `roles` names its variables."""
    names = [*variables, *params]
    if twice := sorted({name for name in names if names.count(name) > 1}):
        raise ExtremofitError(
            f"{name_some(twice)} is declared twice among the {roles} and parameters; rename one"
        )
    text, expr = read_formula(given, names, roles)
    if unused := sorted(set(params) - names_in(expr), key=params.index):
        raise ExtremofitError(
            f"the formula {text:.200} does not depend on {name_some(unused)}; remove what is not "
            "needed from params"
        )
    return text, expr


def _read_model_formula(
    given: Any, lags: Sequence[str], covariates: Sequence[str], params: Sequence[str]
) -> tuple[str, Expr]:
    """The same for a model, which must depend on the lag and use each covariate."""
    variables = [*lags, *(name + end for name in covariates for end in ("", "_1", "_2"))]
    text, expr = read_declared(
        given, variables, "lags, covariates" if covariates else "lags", params
    )
    used = names_in(expr)
    for name in covariates:
        at_ends = not used.isdisjoint((f"{name}_1", f"{name}_2"))
        if at_ends == (name in used) or (name == STATION_EFFECT and not at_ends):
            raise ExtremofitError(
                f"the formula must use the covariate {name} either as {name}_1 and {name}_2, if it "
                f"is a station's, or as {name}, if it is a pair's; else remove it from covariates"
            )
    if used.isdisjoint(variables):
        raise ExtremofitError(
            f"the formula {text:.200} does not depend on the lag; write it in {', '.join(lags)}"
        )
    return text, expr


def read_labels(owner: str, name: Any, description: Any, source: Any) -> tuple[str, str, str]:
    """The checked name, description and source of a model or a family."""

    def read(label: str, given: Any, most: int) -> str:
        if not isinstance(given, str) or len(given) > most or _CONTROL.search(given):
            raise ExtremofitError(
                f"a {owner}'s {label} must be printable text of up to {most} characters, not "
                f"{given!r:.80}"
            )
        return " ".join(given.split())

    name = read("name", "" if name is None else name, 200) or "unnamed"
    return name, read("description", description, 2000), read("source", source, 2000)


def stored_params(stored: Any, owner: str) -> tuple[dict[str, Any], Mapping[str, Any]]:
    """The domains of a stored model or family in their order, and its fixed values."""
    if not isinstance(stored, Mapping) or not {"formula", "params"} <= stored.keys():
        raise ExtremofitError(f"a stored {owner} needs a formula and params")
    params, fixed = stored["params"], stored.get("fixed", {})
    if not isinstance(params, Mapping) or not isinstance(fixed, Mapping):
        raise ExtremofitError(f"a stored {owner}'s params and fixed must each map names to values")
    order = stored.get("param_names", list(params))
    if not isinstance(order, list) or sorted(map(repr, order)) != sorted(map(repr, params)):
        raise ExtremofitError(f"a stored {owner}'s param_names must list the names in its params")
    return {name: params[name] for name in order}, fixed


# The places at which a model knows its covariates


@dataclass(frozen=True, eq=False)
class Network:
    """Named places (n, d) on the models' plane, and their covariates.

    A column is (n,) for a station's covariate and (n, n) for a pair's; NaN is unknown. `penalty` is
    the one with which the station effects were estimated, if they were.
    """

    positions: Floats
    names: tuple[str, ...]
    columns: Mapping[str, Floats]
    penalty: float | None = None

    @cached_property
    def _tree(self) -> tuple[Any, Ints]:
        from scipy.spatial import KDTree

        distinct, first = np.unique(self.positions, axis=0, return_index=True)
        return KDTree(distinct), first

    @cached_property
    def firsts(self) -> Ints:
        """For each place, the first at its position."""
        return self.locate(self.positions)

    def locate(self, positions: Floats) -> Ints:
        """The number of the first place at each position, or -1."""
        if positions.shape[1] != self.positions.shape[1]:
            return np.full(len(positions), -1)
        tree, first = self._tree
        distance, nearest = tree.query(positions)
        return np.where(distance <= 1e-7 * np.ptp(self.positions, axis=0).max(), first[nearest], -1)

    def take(self, name: str, places: Ints) -> Floats:
        """A column at these places, which is NaN at -1."""
        column = np.pad(self.columns[name], (0, 1), constant_values=np.nan)
        return np.asarray(column[np.ix_(*[places] * column.ndim)])

    def typical(self, name: str) -> float:
        """The median of a station's covariate, which a few unusual stations do not move."""
        return float(np.nanmedian(self.columns[name]))

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON."""
        return {
            "positions": self.positions.tolist(),
            "names": list(self.names),
            "columns": {name: listed(column) for name, column in self.columns.items()},
            "penalty": self.penalty,
        }

    @classmethod
    def from_dict(cls, stored: Any, ranks: Mapping[str, int]) -> "Network":
        """The inverse of `to_dict`. `ranks` has the number of axes of each column."""
        try:
            names = tuple(map(str, stored["names"]))
            positions = np.array(stored["positions"], dtype=float).reshape(len(names), -1)
            columns = {
                name: np.array(stored["columns"][name], dtype=float).reshape([len(names)] * rank)
                for name, rank in ranks.items()
            }
            penalty = None if stored["penalty"] is None else float(stored["penalty"])
        except (LookupError, TypeError, ValueError) as error:
            raise ExtremofitError(f"the stored sites of the model are damaged: {error}") from error
        return cls(positions, names, columns, penalty)


def network_of(model: Declaration) -> Network:
    """The model's network, which it must have."""
    return model.network or _refuse_bare_lags(model)


def with_covariates(model: Declaration, offsets: Floats) -> Floats:
    """`offsets` with the model's `columns`. Bare lags get those of a typical pair, or else NaN."""
    if offsets.shape[1] >= len(model.variables):
        return offsets
    network, values = network_of(model), []
    for name, rank in model.ranks.items():
        values += [network.typical(name)] * 2 if rank == 1 else [model.own_values[name]]
    unknown = offsets[:, : len(model.space)].any(axis=1) & (not model.has_typical_pairs)
    return np.hstack([offsets, np.where(np.reshape(unknown, (-1, 1)), np.nan, values)])


def _refuse_bare_lags(model: Declaration) -> NoReturn:
    raise ExtremofitError(
        f"the model {model.name!r} needs covariates as well as lags; give offsets with the "
        f"columns {', '.join(model.variables)}"
    )


# The curve of a model


def by_name(model: Declaration, theta: Floats) -> dict[str, float]:
    """The values in `theta` under the names of the parameters."""
    return dict(zip(model.param_names, np.asarray(theta).tolist(), strict=True))


def generic_rows(model: Declaration, count: int = 60) -> Floats:
    """Pseudo-random lags in all directions, with positive covariates; the same on every call."""
    rows = generic_lags(len(model.variables), count)
    return np.hstack([rows[:, : len(model.lags)], np.abs(rows[:, len(model.lags) :])])


def same_curve(first: Floats, second: Floats, tolerance: float = 1e-9) -> bool:
    """Whether two arrays of values agree wherever the first is finite, as it mostly must be."""
    finite = np.isfinite(first)
    if finite.mean() < 0.5:
        return False
    floor = 1e-3 * tolerance * np.abs(first[finite]).max()
    return bool(np.allclose(second[finite], first[finite], rtol=tolerance, atol=floor))


def _full_turn(expr: Expr, name: str) -> float | None:
    """The change of `name` that turns its slowest sine, cosine or tangent through 2 pi."""
    symbol = sp.Symbol(name)
    speeds = [
        term.as_independent(symbol, as_Add=False)
        for wave in expr.atoms(sp.sin, sp.cos, sp.tan)
        for term in sp.Add.make_args(wave.args[0])
        if term.has(symbol)
    ]
    if not speeds or not all(speed.is_number and rest == symbol for speed, rest in speeds):
        return None
    return float(2 * sp.pi / min(abs(speed) for speed, _ in speeds))


@lru_cache(maxsize=256)
def _with_periods(model: Declaration) -> Mapping[str, Domain]:
    """The declared domains, with each periodic angle made unbounded and given its period."""
    domains = dict(model.declared)
    for i, (name, domain) in enumerate(model.declared.items()):
        turn = _full_turn(model.expr, name) if domain.low in (0, -math.inf) else None
        if turn is None:
            continue
        bound = model.bind(generic_rows(model))
        theta = generic_params(domains.values(), 4)
        for period in (turn / 2, turn):
            moved = theta + period * (np.arange(len(domains)) == i)
            if domain.high >= period and same_curve(bound.value(theta), bound.value(moved)):
                domains[name] = Domain(-math.inf, math.inf, period=period)
                break
    return MappingProxyType(domains)


def chi_of(delta: Floats) -> Floats:
    """The Brown-Resnick tail dependence coefficient, 2 (1 - Phi(sqrt(delta / 2)))."""
    return np.asarray(erfc(np.sqrt(np.maximum(delta, 0)) / 2))
