"""What the checks of a model found."""

import textwrap
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

from extremofit._core import Floats, html_rows, name_some
from extremofit.models.special import Expr

if TYPE_CHECKING:
    import pandas as pd


Lag = tuple[float, ...]


def as_lags(offsets: Iterable[Floats]) -> tuple[Lag, ...]:
    """Rows of offsets as plain tuples."""
    return tuple(tuple((row + 0.0).tolist()) for row in offsets)


def write_lags(*lags: Iterable[float]) -> str:
    """The first few lags for a message, as in "the lag (1, 0)"."""
    texts = [f"({', '.join(f'{x + 0.0:g}' for x in lag)})" for lag in lags]
    return f"the lag{'s' * (len(lags) > 1)} {name_some(texts, 4)}"


def write_values(names: Iterable[str], values: Iterable[float]) -> str:
    """Parameter values, for a message."""
    return ", ".join(f"{name} = {value:.4g}" for name, value in zip(names, values, strict=True))


@dataclass(frozen=True, eq=False)
class Finding:
    """The answer to one question about a model.

    Attributes
    ----------
    holds : bool or None
        None if neither a proof nor a numerical trial settled it.
    proved : bool
        Whether the answer was derived, and not only tried numerically.
    detail : str
        The reason, and the remedy if there is one.
    parameters : tuple of str
        The names at fault.
    """

    holds: bool | None
    proved: bool
    detail: str
    parameters: tuple[str, ...] = ()

    @property
    def verdict(self) -> str:
        """`holds` and `proved` in words."""
        if self.holds is None:
            return "not settled"
        how = "proved" if self.proved else "tried numerically"
        return f"{'holds' if self.holds else 'FAILS'} ({how})"

    def __bool__(self) -> bool:
        return self.holds is True

    def __str__(self) -> str:
        return f"{self.verdict}: {self.detail}"


@dataclass(frozen=True, eq=False)
class Counterexample:
    """Parameters and points at which a formula is not what it must be.

    Attributes
    ----------
    params : dict
        The parameters' values.
    points : ndarray, shape (n, d)
        The sites, or the lags at fault if `weights` is None.
    weights : ndarray, shape (n,), or None
        They sum to 0, yet sum of w_i w_j delta(x_i - x_j), which is minus a variance, is positive.
    value : float
        That sum; without weights, the formula's value at the first lag.
    """

    params: dict[str, float]
    points: Floats
    weights: Floats | None
    value: float


@dataclass(frozen=True, eq=False)
class Validity(Finding):
    """A `Finding` about whether a formula is what it claims to be.

    Attributes
    ----------
    counterexample : Counterexample or None
        The refutation, if there is one.
    """

    counterexample: Counterexample | None = None


@dataclass(frozen=True, eq=False)
class Identifiability(Finding):
    """A `Finding` about whether the lags identify the parameters.

    Attributes
    ----------
    rank : int or None
        Of the Jacobian.
    twins : pair of dict, or None
        Two distant parameter vectors that are observationally equivalent.
    weak : tuple of str
        Parameters that rest on lags where the extremogram is below 0.05, at the given values.
    suggested_lags : tuple of tuple
        Offsets that would make the parameters identifiable.
    """

    rank: int | None = None
    twins: tuple[dict[str, float], dict[str, float]] | None = None
    weak: tuple[str, ...] = ()
    suggested_lags: tuple[Lag, ...] = ()


@dataclass(frozen=True, eq=False)
class Differentiability(Finding):
    """A `Finding`, with the `condition` under which it holds.

    Attributes
    ----------
    lags : tuple of tuple
        The offsets at fault.
    """

    lags: tuple[Lag, ...] = ()
    _derive: Callable[[], Expr] | None = field(default=None, repr=False)

    @cached_property
    def condition(self) -> Expr:
        """A sympy Boolean in the parameters, or None if it could not be derived."""
        return None if self._derive is None else self._derive()


class Report:
    """The base of the check reports: prints the attributes that are findings, under a header."""

    _header: Mapping[str, str]

    @property
    def holds(self) -> bool | None:
        """False if a finding fails, else None if one is not settled, else True."""
        answers = {finding.holds for finding in self._findings.values()}
        return False if False in answers else None if None in answers else True

    @property
    def _findings(self) -> dict[str, Finding]:
        return {name: found for name, found in vars(self).items() if isinstance(found, Finding)}

    def to_frame(self) -> "pd.DataFrame":
        """The findings as a table.

        Returns
        -------
        DataFrame
            One row a finding, with the columns holds, proved, parameters and detail.
        """
        import pandas as pd

        columns = ["holds", "proved", "parameters", "detail"]
        rows = [[getattr(found, name) for name in columns] for found in self._findings.values()]
        return pd.DataFrame(rows, pd.Index(list(self._findings), name="check"), columns)

    def __repr__(self) -> str:
        lines = [f"{label + ':':<12}{text}" for label, text in self._header.items()]
        for name, found in self._findings.items():
            lines += ["", f"{name}: {found.verdict}"]
            lines += textwrap.wrap(found.detail, 79, initial_indent="  ", subsequent_indent="  ")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        findings = [(name, found.verdict, found.detail) for name, found in self._findings.items()]
        return f"<div>{html_rows(self._header.items())}{html_rows(findings)}</div>"


@dataclass(frozen=True, eq=False, repr=False)
class CheckReport(Report):
    """The result of `model.check`.

    Attributes
    ----------
    validity : Validity
        Whether the formula is a semivariogram, or an extremogram, all over its domain.
    identifiability : Identifiability
        Whether the lags can tell all parameters apart.
    differentiability : Differentiability
        Whether the values at the lags are smooth in the parameters, as standard errors need.
    mixing : Finding
        Whether dependence decays fast enough along the increasing axes.
    weights : Finding or None
        Only if a function for the weights was given.

    Examples
    --------
    >>> import extremofit as xf
    >>> xf.get_model("stable", space=0).check([1, 2, 3]).to_frame()["holds"].tolist()
    [True, True, True, False]
    """

    validity: Validity
    identifiability: Identifiability
    differentiability: Differentiability
    mixing: Finding
    weights: Finding | None
    _header: Mapping[str, str]
