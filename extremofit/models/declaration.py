"""What defines a model, and the checking of what a user declares."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, lru_cache
from itertools import product
from types import MappingProxyType
from typing import (
    TYPE_CHECKING,
    Any,
    ClassVar,
    Literal,
    NoReturn,
    TypeAlias,
    TypeVar,
)

import numpy as np
import sympy as sp
from scipy.special import erfc

from extremofit._core import ExtremofitError, Floats, name_some, real_array
from extremofit.models.domains import Domain, as_domain, generic_lags, generic_params, read_params
from extremofit.models.expressions import (
    MAX_LENGTH,
    NAME,
    Binder,
    BoundExpression,
    Expr,
    check_size,
    compile_expression,
    guarded,
    is_condition,
    names_in,
    parse,
    substitute,
    write,
)
from extremofit.models.network import STATION_EFFECT, Network

if TYPE_CHECKING:
    import pandas as pd
    from numpy.typing import ArrayLike

Domains: TypeAlias = "Mapping[Any, str | Domain | Sequence[float] | Expr]"
Offsets: TypeAlias = "ArrayLike | pd.DataFrame"
Params: TypeAlias = "Mapping[str, float] | pd.Series | ArrayLike"
D = TypeVar("D", bound="Declaration")

_STATE = (
    "formula",
    "declared",
    "held",
    "space",
    "time",
    "covariates",
    "name",
    "description",
    "source",
)
_MAX_COVARIATES = 8
_MAX_PARAMETERS = 40
MAX_SPACE = 8
_MAX_NAME = 40
# What a terminal would act on, or could not encode. White space is folded instead.
_CONTROL = re.compile("[\x00-\x08\x0e-\x1b\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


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


def _read_axes(space: Any, time: Any) -> tuple[tuple[str, ...], str | None]:
    if isinstance(space, str | sp.Symbol):
        space = (space,)
    if space is not None and (isinstance(space, set) or not isinstance(space, Iterable)):
        raise ExtremofitError(
            f"space must list the names of the spatial lags, such as ('h1', 'h2') or (), "
            f"not {space!r:.80}"
        )
    names = tuple(symbol_name(lag, "lag") for lag in (() if space is None else space))
    if len(names) > MAX_SPACE:
        raise ExtremofitError(f"a model may have {MAX_SPACE} space axes, not {len(names)}")
    if time is None or time is False:
        if not names:
            raise ExtremofitError("a model needs an axis; give space, time or both")
        return names, None
    return names, "u" if time is True else symbol_name(time, "lag")


def _read_covariates(given: Any) -> tuple[str, ...]:
    given = [given] if isinstance(given, str | sp.Symbol) else given
    if not isinstance(given, Iterable) or len(given := list(given)) > _MAX_COVARIATES:
        raise ExtremofitError(
            f"covariates must list up to {_MAX_COVARIATES} names, such as ['elevation'], not "
            f"{given!r:.80}"
        )
    return tuple(symbol_name(name, "covariate") for name in given)


def _check_covariates(covariates: Sequence[str], used: set[str], has_space: bool) -> None:
    for name in covariates:
        at_ends = not used.isdisjoint((f"{name}_1", f"{name}_2"))
        if at_ends == (name in used) or (name == STATION_EFFECT and not at_ends):
            raise ExtremofitError(
                f"the formula must use the covariate {name} either as {name}_1 and {name}_2, if it "
                f"is a station's, or as {name}, if it is a pair's; else remove it from covariates"
            )
    if covariates and not has_space:
        raise ExtremofitError("covariates belong to stations, so the model needs space axes")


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


def read_formula(given: Any, names: list[str], variables: str = "lags") -> tuple[str, Expr]:
    """A formula in `names` as text, and as the expression that this text gives."""
    if isinstance(given, str):
        expr = parse(given, names, variables)
    elif isinstance(given, sp.Expr):
        check_size(given)
        if unknown := sorted(names_in(given) - set(names)):
            raise ExtremofitError(
                f"the formula uses {name_some(unknown)}, but the {variables} and parameters are "
                f"{name_some(names, 20)}; add what is missing to params"
            )
        expr = guarded(lambda: substitute(given, {}))
    else:
        raise ExtremofitError(f"a formula must be text or a sympy expression, not {given!r:.80}")
    if is_condition(expr):
        raise ExtremofitError("the formula is a condition; it must give a number")
    # sympy may arrange what it reads back differently, and a saved model must equal this one.
    for _ in range(4):
        formula = guarded(lambda expr=expr: write(expr))  # type: ignore[misc]
        if len(formula) > MAX_LENGTH:
            raise ExtremofitError(
                f"written out in full, the formula has {len(formula):,} characters; the limit is "
                f"{MAX_LENGTH:,}"
            )
        expr, before = parse(formula, names), expr
        if expr == before:
            break
    return formula, expr


def _read_text(role: str, given: Any, most: int) -> str:
    if not isinstance(given, str) or len(given) > most or _CONTROL.search(given):
        raise ExtremofitError(
            f"a {role} must be printable text of up to {most} characters, not {given!r:.80}"
        )
    return " ".join(given.split())


def read_labels(owner: str, name: Any, description: Any, source: Any) -> tuple[str, str, str]:
    """The checked name, description and source of a model or a family."""
    return (
        _read_text(f"{owner}'s name", "" if name is None else name, 200) or "unnamed",
        _read_text(f"{owner}'s description", description, 2000),
        _read_text(f"{owner}'s source", source, 2000),
    )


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


class Declaration:
    """The base of `Model`: the state that defines it, immutable and compared by value.

    The transforms and checks need no more than this, which lets `Model` call them.
    """

    kind: ClassVar[Literal["variogram", "extremogram"]]
    formula: str
    expr: Expr
    declared: tuple[tuple[str, Domain], ...]  # the free parameters, with their domains as given
    held: tuple[tuple[str, float], ...]  # the fixed parameters, sorted by name
    space: tuple[str, ...]
    time: str | None
    covariates: tuple[str, ...]
    network: Network | None  # where the covariates are known; no part of a model's equality
    name: str
    description: str
    source: str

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
        axes, clock = _read_axes(space, time)
        domains = read_domains(params)
        lags = [*axes, *([clock] if clock else [])]
        known = _read_covariates(covariates)
        variables = [*lags, *(key + end for key in known for end in ("", "_1", "_2"))]
        names = [*variables, *(key for key, _ in domains)]
        roles = "lags, covariates" if known else "lags"
        if twice := sorted({key for key in names if names.count(key) > 1}):
            raise ExtremofitError(
                f"{name_some(twice)} is declared twice among the {roles} and parameters; rename one"
            )
        text, parsed = read_formula(expr, names, roles)
        used = names_in(parsed)
        _check_covariates(known, used, bool(axes))
        if unused := [key for key, _ in domains if key not in used]:
            raise ExtremofitError(
                f"the formula {text:.200} does not depend on {name_some(unused)}; remove what is "
                "not needed from params"
            )
        if not used.intersection(variables):
            raise ExtremofitError(
                f"the formula {text:.200} does not depend on the lag; write it in {', '.join(lags)}"
            )
        name, description, source = read_labels("model", name, description, source)
        vars(self).update(formula=text, expr=parsed, declared=domains, held=(), space=axes)
        vars(self).update(time=clock, name=name, description=description, source=source)
        vars(self).update(covariates=known, network=None)

    @property
    def is_variogram(self) -> bool:
        """Whether the formula gives delta, and not the extremogram itself.

        :meta private:
        """
        return self.kind == "variogram"

    @property
    def symbol(self) -> str:
        """The left-hand side of the formula: "delta" or "rho".

        :meta private:
        """
        return "delta" if self.is_variogram else "rho"

    @property
    def origin(self) -> float:
        """The value at lag 0.

        :meta private:
        """
        return 0.0 if self.is_variogram else 1.0

    @cached_property
    def lags(self) -> tuple[str, ...]:
        """The names of the columns of the offsets.

        :meta private:
        """
        return (*self.space, self.time) if self.time else self.space

    @cached_property
    def ranks(self) -> Mapping[str, int]:
        """For each covariate, 1 if it is a station's and 2 if it is a pair's.

        :meta private:
        """
        return {name: 1 + (name in names_in(self.expr)) for name in self.covariates}

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """The covariates as the formula names them.

        :meta private:
        """
        ends = {1: ("_1", "_2"), 2: ("",)}
        return tuple(name + end for name, rank in self.ranks.items() for end in ends[rank])

    @cached_property
    def variables(self) -> tuple[str, ...]:
        """The lags, then the `columns`: all that `bind` takes.

        :meta private:
        """
        return (*self.lags, *self.columns)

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
        in_space = not names_in(self.expr).isdisjoint(self.space)
        return not self.covariates or (in_space and 2 not in self.ranks.values())

    def with_typical_covariates(self, offsets: Floats) -> Floats:
        """Bare lags, with the covariates of a typical pair; NaN apart if there is no such pair.

        :meta private:
        """
        if self.network is None:
            self.refuse_bare_lags()
        values = [
            self.own_values[name] if rank == 2 else self.network.typical(name)
            for name, rank in self.ranks.items()
            for _ in range(3 - rank)
        ]
        unknown = offsets[:, : len(self.space)].any(axis=1) & (not self.has_typical_pairs)
        return np.hstack([offsets, np.where(np.reshape(unknown, (-1, 1)), np.nan, values)])

    def refuse_bare_lags(self) -> NoReturn:
        """Say which covariates are needed.

        :meta private:
        """
        raise ExtremofitError(
            f"the model {self.name!r} needs covariates as well as lags; give offsets with the "
            f"columns {', '.join(self.variables)}"
        )

    @cached_property
    def param_names(self) -> tuple[str, ...]:
        """The free parameters, in the order of the declaration."""
        return tuple(name for name, _ in self.declared)

    @cached_property
    def fixed(self) -> Mapping[str, float]:
        """The values that have been put in place of parameters."""
        return MappingProxyType(dict(self.held))

    @cached_property
    def domains(self) -> Mapping[str, Domain]:
        """The domain of each parameter. An angle that may go full circle has a `period`."""
        return _with_periods(self)

    def read_offsets(self, given: Any) -> Floats:
        """Offsets with any covariates, one row each. A table is read by its columns' names.

        :meta private:
        """
        labels = set(getattr(given, "columns", ()))
        if set(self.lags) <= labels:
            if labels & set(self.columns) and not labels >= set(self.columns):
                self.refuse_bare_lags()
            given = given[[name for name in self.variables if name in labels]]
        offsets = real_array("offsets", given)
        has_covariates = offsets.shape[-1:] == (len(self.variables),)
        d = len(self.variables if has_covariates else self.lags)
        if offsets.ndim < 2 and (d == 1 or offsets.size in (0, d)):
            offsets = offsets.reshape(-1, d)
        if offsets.ndim != 2 or offsets.shape[1] != d:
            raise ExtremofitError(
                f"offsets must have one row a lag and the {d} column{'s' * (d > 1)} "
                f"({', '.join(self.lags)}), but their shape is {offsets.shape}"
            )
        if not np.isfinite(offsets).all():
            row = int(np.isfinite(offsets).all(axis=1).argmin())
            raise ExtremofitError(
                f"offsets must be finite, but row {row} is {offsets[row].tolist()}"
            )
        if (
            not has_covariates
            and self.covariates
            and np.isnan(self.with_typical_covariates(offsets)).any()
        ):
            self.refuse_bare_lags()
        return offsets

    def read_params(self, given: Any) -> Floats:
        """Parameter values in the declared order, from a mapping, a Series or a sequence.

        :meta private:
        """
        return read_params(given, self.domains, self.fixed)

    @cached_property
    def _binder(self) -> Binder:
        return compile_expression(self.expr, self.variables, self.param_names)

    def bind(self, offsets: Floats) -> BoundExpression:
        """The formula at `offsets` (p, d), as a function of the parameters.

        The `columns` of any covariates follow those of the lags, or else are typical ones.

        :meta private:
        """
        if offsets.shape[1] < len(self.variables):
            offsets = self.with_typical_covariates(offsets)
        return BoundExpression(self._binder, offsets, self.origin)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Declaration):
            return NotImplemented
        return all(getattr(self, key) == getattr(other, key) for key in ("kind", *_STATE))

    def __hash__(self) -> int:
        return hash((self.kind, self.formula, self.name))

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"a model cannot be changed; declare a new one to set {name}")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"a model cannot be changed, so {name} cannot be deleted")


def replace_model(model: D, **changes: Any) -> D:
    """A copy of `model` with some of its state replaced. The new values are not checked."""
    new = object.__new__(type(model))
    vars(new).update({key: getattr(model, key) for key in ("expr", "network", *_STATE)}, **changes)
    return new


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
    for i, (name, domain) in enumerate(model.declared):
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
