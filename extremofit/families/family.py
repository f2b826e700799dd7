"""A family of processes: its formula for chi, and perhaps a joint distribution and a sampler."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from types import MappingProxyType
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from extremofit._core import (
    EXCEEDANCE,
    ExtremofitError,
    Floats,
    Interval,
    PathLike,
    name_some,
    real_array,
)
from extremofit.families.formula import (
    MEDIAN,
    VARIABLES,
    ChiFormula,
    FamilyReport,
    FormulaLink,
    check_formula,
    formula_checks,
    validity,
)
from extremofit.families.joint import JointLaw, Points
from extremofit.families.links import Link, Tail
from extremofit.models import (
    Declared,
    Domains,
    Expr,
    Outcome,
    Params,
    latex,
    names_in,
    read_declared,
    read_domains,
    read_fixed,
    read_formula,
    read_labels,
    storable,
    stored_params,
    write,
)
from extremofit.simulation import ImportanceDesign, ImportanceSample, Sampler

T = TypeVar("T")

_COUNTING = 0.02  # by which the observed rate of a median may exceed 1/2
_BUILT_IN: dict[str, Family] = {}  # filled by `define_built_in`


@dataclass(frozen=True, eq=False)
class Definition:
    """All that a `Family` holds. Only a built-in has algorithms; a call that needs None is refused.

    Attributes
    ----------
    max_stable, mixing
        A built-in states these properties of its formula, which is then parsed on first use only.
    built_in
        The name of the built-in that this is, perhaps renamed or with parameters fixed.
    typeset
        chi in LaTeX as a reader would write it, since the formula is arranged for accuracy.
    link
        Makes the extremogram of pairs for any sets A and B, in place of the formula.
    joint_law, exponent_measure
        Make the joint distribution of many points, and V at unit Fréchet values 1 / rates, for
        parameters near an estimate.
    sampler
        Takes (model, its parameters, sites, method, *the family's parameters), and prepares to
        draw fields with unit Fréchet margins.
    importance_sampler
        Draws an importance sample of the process on some points.
    dependence
        Maps delta to a measure from 0 to 1 that defines the dependence range. By default it is
        chi at the 95% quantile, less what is left of it at any distance.
    """

    name: str
    chi: ChiFormula
    description: str
    source: str = ""
    max_stable: bool = False
    mixing: bool = True
    built_in: str | None = None
    typeset: str = ""
    link: Callable[[Interval, Interval], Link] | None = None
    joint_law: Callable[[Points, Floats], JointLaw] | None = None
    exponent_measure: Callable[[Points, Floats], Callable[[Floats, Floats], Floats]] | None = None
    sampler: Callable[..., Sampler] | None = None
    importance_sampler: Callable[[Points, Floats, ImportanceDesign], ImportanceSample] | None = None
    dependence: Callable[[Floats], Floats] | None = None
    tolerance: float = 0.0

    def classified(self) -> Definition:
        """With `max_stable` and `mixing` found numerically, unless a built-in states them."""
        if self.built_in:
            return self
        mixing = not self.chi.lasting_dependence()
        return replace(self, max_stable=self.chi.is_max_stable(), mixing=mixing)


class Family(Declared):
    """A family of processes: how chi follows from the variogram and the threshold.

    A family that is declared here fits and predicts. The risk figures of many points, the
    bootstrap and simulation need more than pairs, which the built-in families have.

    Parameters
    ----------
    formula : str or sympy expression
        The formula of chi, in the variogram's value ``delta``, the exceedance probability ``p``,
        and `params`.
    params : mapping, optional
        The family's own parameters with their domains, as for `Variogram`.
    limit : str or sympy expression, optional
        The limit as p goes to 0, where delta is positive; needed only if `check` cannot derive it.
    name, description, source : str, optional
        For summaries and the registry.

    Attributes
    ----------
    name, description, source, fixed
        As for `Variogram`.
    param_names : tuple of str
        The free parameters. In a fit they follow those of the variogram.
    domains : mapping
        The domain of each free parameter.
    max_stable : bool
        Whether chi changes with the threshold as in a max-stable process, for all parameters.
    offers : tuple of str
        Which of "pairs", "many points" and "simulation" the family can answer.
    tolerance : float
        By how much chi in risk figures and simulated fields may miss the formula. Monte Carlo
        error comes on top.

    See Also
    --------
    get_family : A built-in family.
    register : Make a family available by name.

    Examples
    --------
    >>> import extremofit as xf
    >>> mine = xf.Family("p**(a*erf(sqrt(delta)/2))", params={"a": "(0, 1]"}, name="mine")
    >>> mine.chi([0, 1], 0.01, {"a": 0.5}).round(4)
    array([1.    , 0.3016])
    >>> mine.check().limit.dependent
    False
    """

    max_stable: bool
    mixing: bool  # whether distant points become independent, as delta grows without bound
    offers: tuple[str, ...]
    tolerance: float
    _definition: Definition
    _chi: ChiFormula

    def __init__(
        self,
        formula: str | Expr,
        params: Domains | None = None,
        *,
        limit: str | Expr | None = None,
        name: str | None = None,
        description: str = "",
        source: str = "",
    ) -> None:
        chi = _read_chi(formula, params, limit)
        name, description, source = read_labels("family", name, description, source)
        self._define(Definition(name, chi, description, source).classified())

    def _define(self, given: Definition) -> Family:
        """Give a new family its state, which is not checked."""
        own, chi = vars(self), given.chi
        for key in ("name", "description", "source", "max_stable", "mixing", "tolerance"):
            own[key] = getattr(given, key)
        parts = {"pairs": True, "many points": given.joint_law, "simulation": given.sampler}
        own["offers"] = tuple(name for name, part in parts.items() if part)
        own.update(domains=MappingProxyType(chi.domains), fixed=MappingProxyType(dict(chi.fixed)))
        own.update(param_names=tuple(chi.domains), _definition=given, _chi=chi)
        own["_identity"] = given.name, given.description, given.source, given.built_in, chi
        return self

    @property
    def formula(self) -> str:
        """The formula of chi as text, which the constructor reads back."""
        return write(self.expr)

    @property
    def expr(self) -> Expr:
        """The formula in sympy. Its symbols have no assumptions: ``sympy.Symbol(name)``."""
        return self._chi.expr

    def chi(self, delta: ArrayLike, p: ArrayLike, params: Params | None = None) -> Floats:
        """The probability that one site exceeds its threshold, given that another does.

        Parameters
        ----------
        delta : array_like
            The variogram between the sites.
        p : array_like
            The exceedance probability, 1 - quantile. 0 is the limit. It broadcasts with `delta`.
        params : mapping, Series or sequence, optional
            The family's own.

        Returns
        -------
        ndarray
            The values of chi, in the shape to which `delta` and `p` broadcast.

        Examples
        --------
        >>> import extremofit as xf
        >>> xf.get_family("brown-resnick").chi(1, [0.1, 0]).round(4)
        array([0.5197, 0.4795])
        """
        own = self._chi.own(self.read_params(params))
        delta, p = _read_points(delta, p)
        link, chi, finite = self._link(EXCEEDANCE, EXCEEDANCE), np.empty(p.shape), p > 0
        chi[finite] = link.values(delta[finite], p[finite], *own)
        if not finite.all():
            chi[~finite] = link.values(delta[~finite], None, *own)
        return chi

    def fix(self, /, **values: float) -> Family:
        """Hold some parameters at given values.

        Parameters
        ----------
        **values : float
            The value of each parameter to hold, by name.

        Returns
        -------
        Family
            A new family, which offers all that this one does.

        Examples
        --------
        >>> import extremofit as xf
        >>> schlather = xf.get_family("extremal-t").fix(nu=1)
        >>> schlather.param_names, schlather.chi(1e9, 0).round(4).item()
        ((), 0.2929)
        """
        given = read_fixed(values, self.domains, self.name)
        chi = replace(self._chi, fixed=tuple(sorted({**self.fixed, **given}.items())))
        try:
            _ = chi.expr, chi.declared_limit and chi.limit and chi.limit.expr  # may divide by zero
        except ExtremofitError as error:
            raise ExtremofitError(f"cannot fix {name_some(list(given))} there: {error}") from error
        return _family(replace(self._definition, chi=chi).classified())

    def check(self) -> FamilyReport:
        """Find whether the formula is valid, its limit, and what needs several thresholds.

        Returns
        -------
        FamilyReport
            With the findings `validity`, `low_levels`, `limit` and `identifiability`.

        Examples
        --------
        >>> import extremofit as xf
        >>> report = xf.get_family("scaled-gaussian").check()
        >>> report.validity.holds, report.identifiability.need_levels
        (True, ('kappa',))
        """
        return check_formula(self._chi, self.name, self.max_stable)

    def free_of(self, each: Sequence[T]) -> list[T]:
        """Of one item for each declared parameter, those of the free ones.

        :meta private:
        """
        pairs = zip(self._chi.declared, each, strict=True)
        return [item for (name, _), item in pairs if name in self.domains]

    def _link(self, A: Interval, B: Interval) -> Link:
        """The extremogram of pairs for the sets A and B."""
        if self._definition.link:
            return self._definition.link(A, B)
        return FormulaLink(A, B, self.name, self._chi)

    def _repr_html_(self) -> str:
        typeset = self._definition.typeset or latex(self.expr)
        return self.card(rf"\chi(\delta, p) = {typeset}")

    def __repr__(self) -> str:
        known = self._chi.declared_limit and self._chi.limit
        limit = f"limit={write(known.expr)!r}, " if known else ""
        params = {name: str(domain) for name, domain in self.domains.items()}
        return f"Family({self.formula!r}, params={params}, {limit}name={self.name!r})"

    def _saved_form(self) -> dict[str, Any]:
        return {"kind": "family", "format": 1, **family_to_dict(self)}

    @classmethod
    def _from_saved_form(cls, stored: dict[str, Any]) -> Family:
        return family_from_dict(stored)


FamilyLike: TypeAlias = PathLike | Family


def _family(definition: Definition) -> Family:
    """The family of a definition that has been checked."""
    return object.__new__(Family)._define(definition)


def _read_chi(formula: Any, params: Any, limit: Any) -> ChiFormula:
    """Check what a user declares."""
    declared = read_domains({} if params is None else params, "family")
    own = [key for key, _ in declared]
    text, expr = read_declared(formula, VARIABLES, "variables", own)
    if "delta" not in names_in(expr):
        raise ExtremofitError(
            f"the formula {text:.200} does not depend on delta; write chi in the variogram's "
            "value delta and the exceedance probability p"
        )
    if limit is not None:
        given = str(limit) if isinstance(limit, Real) else limit
        limit, expr = read_formula(given, [*VARIABLES, *own], "variables")
        if "p" in names_in(expr):
            raise ExtremofitError(
                f"the limit as p goes to 0 cannot depend on p, but it is {limit:.200}"
            )
    return ChiFormula(text, limit, declared)


def _read_points(delta: Any, p: Any) -> tuple[Floats, ...]:
    delta, p = real_array("delta", delta), real_array("p", p)
    if not (delta >= 0).all():
        raise ExtremofitError("delta must be at least 0: it is the value of a variogram")
    if not ((p >= 0) & (p < 1)).all():
        raise ExtremofitError("p must be at least 0 and below 1: it is 1 - quantile")
    try:
        return tuple(np.broadcast_arrays(delta, p))
    except ValueError:
        raise ExtremofitError(
            f"delta of shape {delta.shape} and p of shape {p.shape} do not broadcast; for a "
            "table, give delta as a column"
        ) from None


def define_built_in(definition: Definition) -> Family:
    """Make a built-in family, which is stored by its name."""
    _BUILT_IN[definition.name] = _family(replace(definition, built_in=definition.name))
    return _BUILT_IN[definition.name]


def built_in_behind(family: Family) -> Family | None:
    """The built-in of which `family` is a copy, perhaps renamed or with parameters fixed."""
    return _BUILT_IN.get(family._definition.built_in or "")


def rename_family(family: Family, name: str) -> Family:
    """The same family under another name."""
    return _family(replace(family._definition, name=name))


def family_to_dict(family: Family) -> dict[str, Any]:
    """Plain data for JSON: formulas, never code. The formula has the fixed parameters by name."""
    chi = family._chi
    return {
        "name": family.name,
        "built_in": family._definition.built_in,
        "formula": chi.text,
        "limit": chi.declared_limit,
        "params": {name: str(domain) for name, domain in chi.declared},
        "param_names": list(dict(chi.declared)),  # JSON objects need not keep their order
        "fixed": dict(chi.fixed),
        "description": family.description,
        "source": family.source,
    }


def family_from_dict(stored: Any) -> Family:
    """The inverse of `family_to_dict`. A built-in of a later release is known by its formula."""
    params, fixed = stored_params(stored, "family")
    if family := _BUILT_IN.get(str(stored.get("built_in"))):
        family = rename_family(family, read_labels("family", stored.get("name"), "", "")[0])
    else:
        optional = {k: stored[k] for k in ("limit", "name", "description", "source") if k in stored}
        family = Family(stored["formula"], params, **optional)
    return family.fix(**fixed) if fixed else family


def require_valid_family(family: Family, tail: Tail = None) -> None:
    """Refuse a family that has a counterexample where p is at most 1/2, or at most any `tail`."""
    if family._definition.built_in:
        return
    if (found := validity(family._chi)).holds is False:
        raise ExtremofitError(
            f"the family {family.name!r} is not valid. {found.detail} "
            "check().validity.counterexample holds the evidence"
        )
    commonest = MEDIAN if tail is None else float(np.max(tail, initial=0))
    if (
        commonest > MEDIAN + _COUNTING
        and (found := validity(family._chi, MEDIAN, commonest)).holds is False
    ):
        raise ExtremofitError(
            f"the family {family.name!r} is not valid at thresholds this low, so use a quantile "
            f"of at least {MEDIAN}. {found.detail}"
        )


def family_checks(family: Family) -> dict[str, Callable[[], Outcome]]:
    """The conformance checks of a family, by name."""
    return formula_checks(family._chi, family.max_stable) | {"storage": lambda: storable(family)}
