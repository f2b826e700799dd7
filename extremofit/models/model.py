"""The models `Variogram` and `ExtremogramModel`, and the transforms that make new ones of them."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from extremofit._core import (
    EXCEEDANCE,
    ExtremofitError,
    Floats,
    Interval,
    PathLike,
    check_choice,
    real_array,
)
from extremofit.models import geometry
from extremofit.models.checks.findings import CheckReport
from extremofit.models.checks.report import check
from extremofit.models.declaration import (
    LABELS,
    Declaration,
    Network,
    Offsets,
    Params,
    fresh_name,
    replace_model,
    stored_params,
    symbol_name,
)
from extremofit.models.domains import POSITIVE, REAL, Domain, read_fixed, read_value
from extremofit.models.expressions import (
    CALLS,
    attempt,
    degree,
    derivative,
    guarded,
    has_lag,
    latex,
    latex_name,
    map_args,
    names_in,
    number,
    read_formula,
    substitute,
)
from extremofit.models.prover import IntervalArithmetic
from extremofit.models.special import Expr

if TYPE_CHECKING:
    import pandas as pd

    from extremofit.families import Curves, Family


class Model(Declaration):
    """The base of `Variogram` and `ExtremogramModel`: immutable, and equal by declaration."""

    canonical, equivalents = geometry.canonical, geometry.equivalents
    velocity, longest_direction = geometry.velocity, geometry.longest_direction

    @cached_property
    def gradient(self) -> Expr:
        """The derivatives of `expr` in the parameters, as a sympy column."""
        slopes = [guarded(partial(derivative, self.expr, n), CALLS) for n in self.param_names]
        return sp.ImmutableMatrix(len(slopes), 1, slopes)

    def extremogram(
        self,
        offsets: Offsets,
        params: Params,
        *,
        A: Interval = EXCEEDANCE,
        B: Interval = EXCEEDANCE,
        quantile: float | None = None,
        family: PathLike | Family | None = None,
    ) -> Floats:
        r"""The model's extremogram, in the limit or at a finite threshold.

        Parameters
        ----------
        offsets : array_like, shape (p, d)
            One row a lag: the space axes, then time, then any covariates. A fitted model takes
            typical covariates if they are left out.
        params : mapping, Series or sequence
            The parameters' values, by name or in the order of `param_names`.
        A, B : (float, float)
            The sets, as multiples of the threshold on the unit Fréchet scale.
        quantile : float, optional
            The quantile of the threshold. None is the limit.
        family : str, path or Family, optional
            By default Brown-Resnick. Its own parameters follow those of the model in `params`.

        Returns
        -------
        ndarray, shape (p,)
            The probability that X(s + h)/a is in B, given that X(s)/a is in A, for the threshold a.

        Notes
        -----
        For a variogram :math:`\delta`, the Brown-Resnick family and the default sets, the limit and
        the value at the quantile :math:`1 - p` are

        .. math::

            \chi = 2 \left\{1 - \Phi\left(\sqrt{\delta / 2}\right)\right\}, \qquad
            \chi_p = \frac{2p - 1 + (1 - p)^{2 - \chi}}{p}.

        Examples
        --------
        >>> import extremofit as xf
        >>> model = xf.get_model("fractional", space=0)
        >>> model.extremogram([0, 1], {"C1": 1, "alpha1": 1}).round(4)
        array([1.    , 0.4795])
        >>> model.extremogram([1], [1, 1], quantile=0.9).round(4)
        array([0.5197])
        """
        curves, theta, tail = self._curves(offsets, params, A, B, quantile, family)
        return curves.values(theta, tail)

    def jacobian(
        self,
        offsets: Offsets,
        params: Params,
        *,
        A: Interval = EXCEEDANCE,
        B: Interval = EXCEEDANCE,
        quantile: float | None = None,
        family: PathLike | Family | None = None,
    ) -> Floats:
        """The derivatives of `extremogram` in the parameters.

        At a kink, where `check` reports that no derivative exists, the kinked part counts as 0.

        Parameters
        ----------
        offsets, params, A, B, quantile, family
            As for `extremogram`.

        Returns
        -------
        ndarray, shape (p, k)
            One row a lag, and one column a parameter.

        Examples
        --------
        >>> import extremofit as xf
        >>> xf.get_model("fractional", space=0).jacobian([2], [1, 1]).round(4)
        array([[-0.242 , -0.1677]])
        """
        curves, theta, tail = self._curves(offsets, params, A, B, quantile, family)
        return curves.with_jacobian(theta, tail)[1] + 0.0

    def extremal_coefficient(self, offsets: Offsets, params: Params) -> Floats:
        r"""The extremal coefficient of two points, :math:`\theta = 2 - \chi`.

        Parameters
        ----------
        offsets, params
            As for `extremogram`.

        Returns
        -------
        ndarray, shape (p,)
            From 1 for complete dependence to 2 for independence.

        Examples
        --------
        >>> import extremofit as xf
        >>> xf.get_model("fractional", space=0).extremal_coefficient([0, 1], [1, 1]).round(4)
        array([1.    , 1.5205])
        """
        return 2 - self.extremogram(offsets, params)

    def fix(self, /, **values: float | str | Expr) -> Self:
        """Hold some parameters at given values, or tie them to others.

        Parameters
        ----------
        **values : float, str or sympy expression
            The value of each parameter to hold, by name: a number, or a formula in the other
            parameters. A parameter that another is set equal to keeps to both domains.

        Returns
        -------
        Variogram or ExtremogramModel
            A new model, with the other parameters.

        Examples
        --------
        >>> import extremofit as xf
        >>> xf.get_model("fractional", space=0).fix(alpha1=1).formula
        'C1*abs(u)'
        >>> xf.get_model("fractional").fix(alpha2="alpha1").param_names
        ('C1', 'C2', 'alpha1')
        """
        ties = {key: tie for key, tie in values.items() if isinstance(tie, str | sp.Expr)}
        model = self
        for key, tie in ties.items():
            model = model._tied(key, tie, ties)
        numbers = {key: value for key, value in values.items() if key not in ties}
        expr, fixed = model.expr, read_fixed(numbers, model.declared, model.name)
        for key, value in fixed.items():
            expr = _at_value(expr, key, number(value))
        return replace_model(model._derived(expr, {}, model.name), fixed={**model.fixed, **fixed})

    def rotated(self) -> Self:
        r"""Rotate the model's axes: its value at h becomes that at :math:`R(\phi) h`.

        Returns
        -------
        Variogram or ExtremogramModel
            A new model, whose first axis lies `phi` radians clockwise from east.

        Examples
        --------
        >>> import extremofit as xf
        >>> xf.Variogram("abs(h1)", {}).rotated().formula
        'abs(h1*cos(phi) - h2*sin(phi))'
        """
        return self._rotated("rotated", stretch=False)

    def anisotropic(self) -> Self:
        r"""Add geometric anisotropy: a longer dependence range in one direction than across it.

        Returns
        -------
        Variogram or ExtremogramModel
            A new model, with the further parameters `c` and `phi`. For c > 1, the range is
            longest at `phi` radians clockwise from east.

        Notes
        -----
        The spatial lag :math:`h` is replaced by

        .. math::

            \begin{pmatrix} 1 & 0 \\ 0 & c \end{pmatrix}
            \begin{pmatrix} \cos\phi & -\sin\phi \\ \sin\phi & \cos\phi \end{pmatrix} h.

        Examples
        --------
        >>> import extremofit as xf
        >>> xf.get_model("fractional", time=False).anisotropic().param_names
        ('C1', 'alpha1', 'c', 'phi')
        """
        return self._rotated("anisotropic", stretch=True)

    def time_shifted(self) -> Self:
        r"""Add advection: the value at (h, u) becomes that at :math:`(h - u \tau, u)`.

        Returns
        -------
        Variogram or ExtremogramModel
            A new model, with the velocity as the further parameters `tau1`, `tau2` and so on.

        Examples
        --------
        >>> import extremofit as xf
        >>> xf.Variogram("abs(h) + abs(u)", {}, space="h").time_shifted().formula
        'abs(u) + abs(h - tau1*u)'
        """
        if not self.space or not self.time:
            raise ExtremofitError(
                f"only a model of both space and time can be shifted; {self.name!r} has the axes "
                f"{', '.join(self.lags)}"
            )
        taus = {h: fresh_name(f"tau{i + 1}", self._names) for i, h in enumerate(self.space)}
        lags = {h: sp.Symbol(h) - sp.Symbol(self.time) * sp.Symbol(tau) for h, tau in taus.items()}
        return self._at_lags(lags, dict.fromkeys(taus.values(), REAL), "shifted")

    def with_height(self, covariate: str = "elevation") -> Self:
        r"""Add height as a further axis: distance becomes :math:`\sqrt{|h|^2 + w^2 (z_1 - z_2)^2}`.

        Parameters
        ----------
        covariate : str, default "elevation"
            The column z of the table of stations.

        Returns
        -------
        Variogram or ExtremogramModel
            A new model, with the further parameter `w`: the distance that one unit of height is
            worth.

        Examples
        --------
        >>> import extremofit as xf
        >>> xf.Variogram("norm(h1, h2)", {}).with_height("z").formula
        'sqrt(h1**2 + h2**2 + w**2*(z_1 - z_2)**2)'
        """
        z, w = symbol_name(covariate, "covariate"), fresh_name("w", self._names)
        rise = (sp.Symbol(w) * (sp.Symbol(f"{z}_1") - sp.Symbol(f"{z}_2"))) ** 2

        def visit(expr: Expr) -> Expr:
            if not has_lag(expr, self.space) or isinstance(expr, sp.Piecewise):  # as a nugget is
                return expr
            is_squared_distance = expr.is_Add and degree(expr, self.lags) == 2
            return expr + rise if is_squared_distance else map_args(visit, expr)

        if not (expr := guarded(lambda: visit(self.expr))).has(rise):
            raise ExtremofitError(
                f"{self.name!r} has no distance such as norm(h1, h2) that could take {z} as a "
                "further axis; write it into the formula"
            )
        wider = replace_model(self, covariates=(*self.covariates, z), description="")
        return wider._derived(expr, {w: POSITIVE}, f"{self.name} + height")

    def to_latex(self) -> str:
        r"""The model's equation in LaTeX.

        Returns
        -------
        str
            Mathematics, without delimiters.

        Examples
        --------
        >>> import extremofit as xf
        >>> print(xf.get_model("fractional", space=0).to_latex())
        \delta(u) = C_{1} \left|{u}\right|^{\alpha_{1}}
        """
        return rf"\{self.symbol}({', '.join(map(latex_name, self.lags))}) = {latex(self.expr)}"

    def check(
        self,
        offsets: Offsets | None = None,
        *,
        params: Params | None = None,
        increasing: str | Sequence[str | int] | None = None,
        weights: Callable[[pd.Series], ArrayLike] | None = None,
    ) -> CheckReport:
        """Derive whether the model is valid, identifiable, differentiable and mixing.

        Parameters
        ----------
        offsets : array_like, shape (p, d), optional
            The lags of the fit, in the model's units. By default, short ones in all directions.
        params : mapping, Series or sequence, optional
            Judge identifiability, differentiability and mixing at these values, and not over the
            whole domain. A mapping may leave parameters out. Validity concerns the whole domain.
            Where it depends on the sites, a fitted model tests it on its own, at these values.
        increasing : sequence of str or int, optional
            The axes along which the record grows: names of lags, "x", "y", "time", or columns of
            `offsets`. By default time, or all axes where there is none.
        weights : function, optional
            Weights of the fit as a function of the parameters (a Series), to be checked too.

        Returns
        -------
        CheckReport
            With the findings `validity`, `identifiability`, `differentiability` and `mixing`.

        Examples
        --------
        >>> import extremofit as xf
        >>> report = xf.get_model("fractional").check([(1, 0, 0), (0, 0, 1), (0, 0, 2)])
        >>> report.validity.holds, report.identifiability.parameters
        (True, ('alpha1',))
        """
        return check(self, offsets, params, increasing, weights)

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON: formulas, never code.

        :meta private:
        """
        return {
            "kind": self.kind,
            "name": self.name,
            "formula": self.formula,
            "params": {name: str(domain) for name, domain in self.declared.items()},
            "param_names": list(self.param_names),  # JSON objects need not keep their order
            "space": list(self.space),
            "time": self.time,
            "fixed": dict(self.fixed),
            "description": self.description,
            "source": self.source,
            **({"covariates": list(self.covariates)} if self.covariates else {}),
            **({"sites": self.network.to_dict()} if self.network else {}),
        }

    @staticmethod
    def from_dict(stored: Any) -> Variogram | ExtremogramModel:
        """The inverse of `to_dict`, with every check that the constructor makes.

        :meta private:
        """
        params, fixed = stored_params(stored, "model")
        kind = stored.get("kind", "variogram")
        check_choice("kind", kind, ("variogram", "extremogram"))
        optional = ("space", "time", "covariates", *LABELS)
        options = {key: stored[key] for key in optional if key in stored}
        subclass = Variogram if kind == "variogram" else ExtremogramModel
        model = subclass(stored["formula"], params, **options)
        fixed = {symbol_name(n, "parameter"): read_value(n, x, REAL) for n, x in fixed.items()}
        network = Network.from_dict(stored["sites"], model.ranks) if "sites" in stored else None
        return replace_model(model, fixed=fixed, network=network)

    def _saved_form(self) -> dict[str, Any]:
        # Nested, as `to_dict` has a "kind" of its own.
        return {"kind": "model", "format": self._FORMAT, "model": self.to_dict()}

    @classmethod
    def _from_saved_form(cls, stored: dict[str, Any]) -> Model:
        return cls.from_dict(stored["model"])

    @property
    def _names(self) -> set[str]:
        """The names that a new parameter cannot have."""
        return {*self.variables, *self.covariates, *self.declared, *self.fixed}

    def _derived(self, expr: Expr, added: Mapping[str, Domain], name: str) -> Self:
        """`expr` on the same axes, with those of the own and the `added` parameters that occur."""
        used = names_in(expr)
        params = {key: domain for key, domain in {**self.declared, **added}.items() if key in used}
        covariates = [key for key in self.ranks if used & {key, f"{key}_1", f"{key}_2"}]
        labels = {"name": name[:200], "description": self.description, "source": self.source}
        new = object.__new__(type(self))  # a user's subclass may have a constructor of its own
        Declaration.__init__(
            new, expr, params, space=self.space, time=self.time, covariates=covariates, **labels
        )
        is_known = covariates and self.network and self.network.columns.keys() >= set(covariates)
        return replace_model(new, fixed=self.fixed, network=self.network if is_known else None)

    def _at_lags(self, lags: Mapping[str, Expr], added: Mapping[str, Domain], suffix: str) -> Self:
        """The model with formulas in place of some `lags`."""
        if not has_lag(self.expr, lags):
            raise ExtremofitError(
                f"{self.name!r} does not depend on {' or '.join(lags)}, so it cannot be {suffix}"
            )
        expr = guarded(lambda: substitute(self.expr, lags))
        return replace_model(self, description="")._derived(expr, added, f"{self.name}-{suffix}")

    def _rotated(self, suffix: str, stretch: bool) -> Self:
        """The model at R(phi) h, or at diag(1, c) R(phi) h, in the plane of the first two axes."""
        if len(self.space) < 2:
            raise ExtremofitError(
                f"only a model with two space axes can be {suffix}; {self.name!r} has "
                f"{len(self.space)}"
            )
        c, phi = fresh_name("c", self._names), fresh_name("phi", self._names)
        x, y, angle = map(sp.Symbol, (*self.space[:2], phi))
        cos, sin, ratio = sp.cos(angle), sp.sin(angle), sp.Symbol(c) if stretch else 1
        lags = {x.name: x * cos - y * sin, y.name: ratio * (x * sin + y * cos)}
        return self._at_lags(lags, {c: POSITIVE, phi: REAL}, suffix)

    def _tied(self, key: str, tie: str | Expr, tied: Collection[str]) -> Self:
        """The model with the formula `tie`, in the parameters not `tied`, in place of `key`."""
        if key not in self.declared:
            return self.fix(**{key: 0})  # which refuses it
        text, value = read_formula(tie, sorted({*self.declared, *tied}))
        if value.is_number:
            return self.fix(**{key: float(value)})
        if not names_in(value).isdisjoint(tied):
            raise ExtremofitError(f"cannot tie {key} to {text}; use parameters that stay free")
        own, span = self.declared[key], IntervalArithmetic(self.declared).of(value)
        low, low_open = max((d.low, not d.low_closed) for d in (span, own))
        high, high_closed = min((d.high, d.high_closed) for d in (span, own))
        common = Domain(low, high, not low_open, high_closed)
        if not low < high or not (value.is_Symbol or common == span):
            raise ExtremofitError(
                f"cannot tie {key} to {text}, which ranges over {span} where {key} lies in {own}; "
                "declare the model with narrower domains"
            )
        expr = guarded(lambda: substitute(self.expr, {key: value}))
        return self._derived(expr, {value.name: common} if value.is_Symbol else {}, self.name)

    def _curves(
        self, offsets: Any, params: Any, A: Interval, B: Interval, quantile: Any, family: Any
    ) -> tuple[Curves, Floats, Any]:
        """The extremogram at these offsets, its parameters, and the exceedance probability."""
        from extremofit.families import DEFAULT_FAMILY, Process, tail_of
        from extremofit.registry import get_family

        process = Process(self, get_family(DEFAULT_FAMILY if family is None else family))
        curves = process.bind(self.read_offsets(offsets), A, B)
        return curves, process.read_params(params), tail_of(quantile)

    def _repr_html_(self) -> str:
        return self.card(self.to_latex())

    def _repr_latex_(self) -> str:
        return f"$${self.to_latex()}$$"

    def __repr__(self) -> str:
        params = {name: str(domain) for name, domain in self.declared.items()}
        covariates = f"covariates={list(self.covariates)}, " * bool(self.covariates)
        return (
            f"{type(self).__name__}({self.formula!r}, params={params}, space={self.space}, "
            f"time={self.time!r}, {covariates}name={self.name!r})"
        )


class Variogram(Model):
    r"""A parametric semivariogram, declared by its formula.

    Variograms add with ``+``. A parameter of the second whose name is taken gets the suffix ``_2``.

    Parameters
    ----------
    expr : str or sympy expression
        The formula of delta, in the lags and the parameters.
    params : mapping
        Each parameter, as a name or a symbol, with its domain: text such as ``"(0, 2]"``, or a
        sympy ``Interval``. The order is kept.
    space : sequence of str
        The names of the spatial lags, east first; ``()`` for a time series.
    time : str or None
        The name of the time lag; None for a purely spatial model.
    covariates : sequence of str
        Columns of the data's table of stations, which the formula calls NAME_1 and NAME_2 at the
        two ends of a pair, and columns of their `pairs`, which it calls NAME. The fit itself
        estimates one named "station_effect".
    name, description, source : str, optional
        For summaries and the registry.

    Attributes
    ----------
    formula : str
        The formula as text, which the constructor reads back.
    expr : sympy expression
        The formula in sympy. Its symbols have no assumptions: ``sympy.Symbol(name)``.
    param_names : tuple of str
        The free parameters, in the order of the declaration.
    fixed : mapping
        The values that `fix` has put in place of parameters.
    space : tuple of str
        The names of the spatial lags: east, north, and any further ones.
    time : str or None
        The name of the time lag, if there is one.
    covariates : tuple of str
        The names of the covariates.
    name, description, source : str
        The name in summaries and the registry, what the model is for, and where it was published.

    See Also
    --------
    get_model : A built-in model.
    register : Make a model available by name.

    Notes
    -----
    The semivariogram :math:`\delta` of a Gaussian process :math:`W` is half the variance of its
    increments. It defines a Brown-Resnick process, whose extremogram :math:`\chi` follows [1]_:

    .. math::

        \operatorname{Var}\{W(s + h) - W(s)\} = 2 \delta(h), \qquad
        \chi(h) = 2 \left\{1 - \Phi\left(\sqrt{\delta(h) / 2}\right)\right\}.

    Each `Family` makes a process of its own from the same :math:`\delta`.

    References
    ----------
    .. [1] Buhl, S. and Klüppelberg, C. (2019). Generalised least squares estimation of regularly
       varying space-time processes based on flexible observation schemes. *Extremes* 22.

    Examples
    --------
    >>> import extremofit as xf
    >>> model = xf.Variogram("C*abs(u)**a", {"C": "(0, oo)", "a": "(0, 2]"}, space=())
    >>> model.delta([1, 4], {"C": 2, "a": 0.5})
    array([2., 4.])
    >>> (model + model).param_names
    ('C', 'a', 'C_2', 'a_2')
    """

    kind, is_variogram, symbol, origin = "variogram", True, "delta", 0.0

    def delta(self, offsets: Offsets, params: Params) -> Floats:
        """The semivariogram at these offsets.

        Parameters
        ----------
        offsets, params
            As for `extremogram`.

        Returns
        -------
        ndarray, shape (p,)
            One value a lag.

        Examples
        --------
        >>> import extremofit as xf
        >>> xf.get_model("fractional").delta([(3, 4, 0), (0, 0, 2)], [1, 0.5, 1, 2])
        array([5., 2.])
        """
        return self.bind(self.read_offsets(offsets)).value(self.read_params(params))

    def exponent_measure(
        self, offsets: Offsets, params: Params, y1: ArrayLike, y2: ArrayLike
    ) -> Floats:
        r"""The exponent measure V of two points of the Brown-Resnick process.

        Parameters
        ----------
        offsets, params
            As for `extremogram`.
        y1, y2 : array_like
            The two thresholds on the unit Fréchet scale. They are positive, may be infinite, and
            broadcast against the lags.

        Returns
        -------
        ndarray
            V, such that exp(-V) is the probability that neither point exceeds its threshold.

        Notes
        -----
        With :math:`a = \sqrt{2 \delta(h)}`,

        .. math::

            V = \frac{1}{y_1} \Phi\left(\frac{a}{2} + \frac{1}{a} \log\frac{y_2}{y_1}\right)
              + \frac{1}{y_2} \Phi\left(\frac{a}{2} + \frac{1}{a} \log\frac{y_1}{y_2}\right).

        Examples
        --------
        >>> import extremofit as xf
        >>> model = xf.get_model("fractional", space=0)
        >>> model.exponent_measure([0, 1, 1e6], [1, 1], 1, 2).round(4)
        array([1.    , 1.1773, 1.5   ])
        """
        from extremofit.families import pair

        delta = self.delta(offsets, params)
        first, second = real_array("y1", y1), real_array("y2", y2)
        if not ((first > 0).all() and (second > 0).all()):
            raise ExtremofitError("y1 and y2 must be positive: they are on the unit Frechet scale")
        try:
            delta, r, s = np.broadcast_arrays(delta, 1 / first, 1 / second)
        except ValueError:
            raise ExtremofitError(
                f"y1 of shape {first.shape} and y2 of shape {second.shape} do not broadcast "
                f"against {len(delta)} lags; give numbers, or one value a lag"
            ) from None
        return np.where((r == 0) | (s == 0), r + s, pair(delta, r, s).measure)

    def __add__(self, other: Variogram) -> Variogram:
        """The sum. Axes are matched by position and covariates by name; no parameter is shared."""
        if not isinstance(other, Variogram):
            return NotImplemented
        if self.space and other.space and len(self.space) != len(other.space):
            raise ExtremofitError(
                f"cannot add {self.name!r} and {other.name!r}: they have {len(self.space)} and "
                f"{len(other.space)} space axes; declare both with the same number"
            )
        names = dict(zip(other.space, self.space, strict=False))
        if self.time and other.time:
            names[other.time] = self.time
        taken = self._names | {*other.columns}
        for name in (*other.lags, *other.declared, *other.fixed):
            if name not in names:
                names[name] = fresh_name(name, taken | (other._names - {name}))
                taken.add(names[name])
        symbols = {old: sp.Symbol(new) for old, new in names.items()}
        both = replace_model(
            self,
            space=self.space or tuple(names[h] for h in other.space),
            time=self.time or (other.time and names[other.time]),
            covariates=(*self.covariates, *other.covariates),
            description="",
            source="; ".join(dict.fromkeys(filter(None, (self.source, other.source))))[:2000],
            fixed={**self.fixed, **{names[key]: value for key, value in other.fixed.items()}},
        )
        expr = guarded(lambda: self.expr + substitute(other.expr, symbols))
        added = {names[key]: domain for key, domain in other.declared.items()}
        return both._derived(expr, added, f"{self.name} + {other.name}")


class ExtremogramModel(Model):
    r"""A parametric extremogram of any regularly varying process, declared by its formula.

    The formula does not define a process, so it cannot be simulated.

    Parameters
    ----------
    expr : str or sympy expression
        The formula of rho, in the lags and the parameters.
    params, space, time, covariates, name, description, source
        As for `Variogram`, whose attributes this class also has.

    Notes
    -----
    The formula is the limit :math:`\rho` for the sets A and B of the fit. At a finite quantile
    :math:`1 - p` the process is taken to be max-stable, which gives

    .. math:: \rho_p = \frac{2p - 1 + (1 - p)^{2 - \rho}}{p}.

    If it is not, fit with ``bias_correction=None``.

    Examples
    --------
    The max-autoregressive series X(t) = max(phi X(t - 1), (1 - phi) Z(t)):

    >>> import extremofit as xf
    >>> model = xf.ExtremogramModel("phi**abs(u)", params={"phi": "(0, 1)"}, space=())
    >>> model.extremogram([0, 1, 2], {"phi": 0.5})
    array([1.  , 0.5 , 0.25])
    """

    kind, is_variogram, symbol, origin = "extremogram", False, "rho", 1.0


ModelLike: TypeAlias = PathLike | Model


def _at_value(expr: Expr, name: str, value: Expr) -> Expr:
    """`expr` at a value. A term that is 0/0 there takes one step of l'Hopital's rule."""

    def at(part: Expr) -> Expr:
        return substitute(part, {name: value})

    def limit(term: Expr) -> Expr:
        top, bottom = sp.fraction(term)
        if at(bottom) == 0 and at(top) == 0:
            top, bottom = top.diff(sp.Symbol(name)), bottom.diff(sp.Symbol(name))
        return substitute(at(top) / at(bottom), {})

    try:
        return guarded(lambda: at(expr))
    except ExtremofitError as error:
        if (found := attempt(lambda: sp.Add(*map(limit, sp.Add.make_args(expr))))) is None:
            raise ExtremofitError(f"cannot fix {name} at {value}: {error}") from error
        return found
