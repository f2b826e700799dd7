"""Evaluating an expression: compiled to NumPy with its gradient, or in 50-digit arithmetic.

sympy gives the derivative of each function, and the chain rule is applied along the expression,
so that shared parts are computed once and the code grows no faster than the formula. The code
holds numbered variables, numbers and names from `_NAMESPACE` only: none of the user's text.
"""

import math
import operator
import re
from collections.abc import Callable, Sequence
from functools import lru_cache, reduce
from typing import Any

import mpmath
import numpy as np
import sympy as sp
from scipy import special

from extremofit._core import Floats
from extremofit.models.expressions import BESSEL, has_lag
from extremofit.models.special import NUMERIC, Expr, Matern, SpecialFunction, fuse_matern

Binder = Callable[[Floats, float], tuple[Callable[..., Any], Callable[..., Any], bool]]
# The code for a value, and for its derivative in each parameter that it depends on.
_Dual = tuple[str, dict[int, str]]

_NAMESPACE: dict[str, Any] = {
    **{name: getattr(np, name) for name in ("exp", "expm1", "log", "log1p", "sqrt", "sign")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan", "where")},
    **{name: getattr(np, name) for name in ("sinh", "cosh", "tanh", "asinh", "nan", "float64")},
    **{name: getattr(special, name) for name in ("gamma", "erf", "erfc")},
    "Abs": np.abs,
    "polygamma": lambda _, x: special.digamma(x),
    **NUMERIC,
}
_SLOTS = sp.symbols("first second", cls=sp.Dummy)
_VARIABLE = re.compile(r"\b[tv]\d+\b")

# Stand-ins for a zero distance, nearest first: x**nu K_nu(x) overflows at the first for large nu.
_TINY = (1e-280, 1e-100, 1e-40, 1e-20, 1e-12)
_PERTURBATION = 1e-6
_OPERATORS: dict[Any, Any] = {
    **{sp.Lt: operator.lt, sp.Le: operator.le, sp.Gt: operator.gt, sp.Ge: operator.ge},
    **{sp.Eq: operator.eq, sp.Ne: operator.ne, sp.Not: operator.not_, sp.Pow: operator.pow},
    **{sp.Abs: abs, sp.Min: min, sp.Max: max, sp.And: lambda *x: all(x), sp.Or: lambda *x: any(x)},
}
_MOST_BITS = 20_000  # beyond this size mpmath can stall in one call, which the budget cannot stop


class _CodeWriter:
    """Writes one assignment a step, and never the same one twice."""

    def __init__(self, lags: Sequence[str], params: Sequence[str], singular: set[Expr]) -> None:
        self.steps: dict[str, str] = {}
        self.varying = {f"t{i}" for i in range(len(params))}
        self.singular = singular
        self.one = self.constant(1.0)
        self.known: dict[Expr, _Dual] = {
            **{sp.Symbol(n): (self.let(f"lags[{i}]"), {}) for i, n in enumerate(lags)},
            **{sp.Symbol(n): (f"t{i}", {i: self.one}) for i, n in enumerate(params)},
        }

    def let(self, code: str) -> str:
        if code not in self.steps:
            self.steps[code] = f"v{len(self.steps)}"
            if self.varying.intersection(_VARIABLE.findall(code)):
                self.varying.add(self.steps[code])
        return self.steps[code]

    def constant(self, value: float) -> str:
        return self.let(f"float64({value!r})")

    def times(self, *factors: str) -> str:
        # Parts that do not vary come first, so that their product is taken at binding.
        kept = sorted((f for f in factors if f != self.one), key=self.varying.__contains__)
        return reduce(lambda a, b: self.let(f"{a} * {b}"), kept) if kept else self.one

    def plus(self, terms: Sequence[str]) -> str:
        ordered = sorted(terms, key=self.varying.__contains__)
        return reduce(lambda a, b: self.let(f"{a} + {b}"), ordered)

    def chain(self, value: str, args: Sequence[_Dual], partial: Callable[[int], str]) -> _Dual:
        parts: dict[int, list[str]] = {}
        for place, (_, slopes) in enumerate(args):
            for k, slope in slopes.items():
                parts.setdefault(k, []).append(self.times(partial(place), slope))
        return value, {k: self.plus(terms) for k, terms in parts.items()}

    def visit(self, expr: Expr) -> _Dual:
        if expr not in self.known:
            self.known[expr] = self.translate(expr)
        return self.known[expr]

    def translate(self, expr: Expr) -> _Dual:
        if expr.is_number:
            return self.constant(float(expr)), {}
        if expr.is_Add:
            return self.sum(expr)
        if expr.is_Mul:
            return self.product([self.visit(arg) for arg in expr.args])
        if expr.is_Pow:
            return self.power(expr)
        if isinstance(expr, sp.Piecewise):
            result: _Dual = ("nan", {})
            for value, condition in reversed(expr.args):
                result = self.choose(self.condition(condition), self.visit(value), result)
            return result
        if isinstance(expr, sp.Min | sp.Max):
            sign = "<=" if isinstance(expr, sp.Min) else ">="
            args = [self.visit(arg) for arg in expr.args]
            return reduce(lambda a, b: self.choose(self.let(f"{a[0]} {sign} {b[0]}"), a, b), args)
        if isinstance(expr, sp.log) and _log1p_argument(expr.args[0]) is not None:
            return self.logarithm(expr.args[0])
        return self.function(expr)

    def sum(self, expr: Expr) -> _Dual:
        constant, rest = expr.as_coeff_Add()
        terms = list(sp.Add.make_args(rest))
        for term in terms:
            factor, inner = term.as_coeff_Mul()
            if factor == -constant and (small := self.minus_one(inner)):
                scaled = self.product([self.visit(factor), small])
                args = [scaled, *(self.visit(other) for other in terms if other is not term)]
                break
        else:
            args = [self.visit(arg) for arg in expr.args]
        return self.chain(self.plus([value for value, _ in args]), args, lambda _: self.one)

    def minus_one(self, expr: Expr) -> _Dual | None:
        """`expr` - 1 without cancellation, so that a tiny delta keeps its digits."""
        if expr.is_Mul:
            parts = [part[0] for factor in expr.args if (part := self.minus_one(factor))]
            if len(parts) < len(expr.args):
                return None
            value = reduce(lambda a, b: self.let(f"{a} + {b} + {a} * {b}"), parts)
            return value, self.visit(expr)[1]
        if isinstance(expr, sp.cos):
            half = self.let(f"sin(0.5 * {self.visit(expr.args[0])[0]})")
            return self.let(f"-2.0 * {half} * {half}"), self.visit(expr)[1]
        near_one = expr.is_Pow and _log1p_argument(expr.base) is not None
        if near_one and expr.exp == -1:
            ratio = f"-{self.visit(_log1p_argument(expr.base))[0]} / {self.visit(expr.base)[0]}"
            return self.let(ratio), self.visit(expr)[1]
        if isinstance(expr, sp.exp):
            exponent = self.visit(expr.args[0])
        elif expr.is_Pow and not expr.exp.is_Integer and (near_one or expr.base.is_number):
            exponent = self.product([self.visit(expr.exp), self.logarithm(expr.base)])
        else:  # as for an integer power, whose base may be negative
            return None
        value = self.let(f"expm1({exponent[0]})")
        return self.chain(value, [exponent], lambda _: self.let(f"exp({exponent[0]})"))

    def logarithm(self, expr: Expr) -> _Dual:
        excess, whole = _log1p_argument(expr), self.visit(expr)
        code = f"log({whole[0]})" if excess is None else f"log1p({self.visit(excess)[0]})"
        return self.chain(self.let(code), [whole], lambda _: self.let(f"1.0 / {whole[0]}"))

    def product(self, args: Sequence[_Dual]) -> _Dual:
        values = [value for value, _ in args]
        return self.chain(
            self.times(*values), args, lambda i: self.times(*values[:i], *values[i + 1 :])
        )

    def power(self, expr: Expr) -> _Dual:
        args = [self.visit(expr.base), self.visit(expr.exp)]
        (x, _), (a, _) = args
        if expr.exp.is_Integer:
            n = int(expr.exp)
            slope = self.times(a, x if n == 2 else self.let(f"{x} ** {n - 1}"))
            value = self.let(f"{x} * {x}" if n == 2 else f"{x} ** {n}")
            return self.chain(value, args, lambda _: slope)
        if expr in self.singular:
            x = self.let(f"where({x} == 0, tiny, {x})")
        value = self.let(f"sqrt({x})" if expr.exp == sp.S.Half else f"{x} ** {a}")
        # At x = 0, x**a * log(x) has the limit 0, and the slope in x is taken as 0: the limit if
        # the power is smooth there, and the middle of the kink if it is not.
        safe = self.let(f"{x} + ({x} == 0)")
        partials = (
            self.times(a, self.let(f"{value} / {safe}")),
            self.times(value, self.let(f"log({safe})")),
        )
        return self.chain(value, args, partials.__getitem__)

    def function(self, expr: Expr) -> _Dual:
        name = expr.func.__name__
        assert name in _NAMESPACE
        args = [self.visit(arg) for arg in expr.args]
        operands = ", ".join(value for value, _ in args)
        value = self.let(f"{name}({operands})")
        if expr in self.singular:
            value = self.let(f"where({value} == 0, tiny, {value})")

        def partial(place: int) -> str:
            if expr.func is sp.Abs:  # sympy's rule is for complex numbers
                return self.let(f"sign({operands})")
            if expr.func is Matern or (expr.func in BESSEL and place == 0):
                return self.let(f"{name}_{'slope' if place else 'order'}({operands})")
            slots = _SLOTS[: len(args)]
            outer = self.known
            self.known = {slot: (arg[0], {}) for slot, arg in zip(slots, args, strict=True)}
            slope, _ = self.visit(expr.func(*slots).fdiff(place + 1))
            self.known = outer
            return slope

        return (value, {}) if expr.func is sp.sign else self.chain(value, args, partial)

    def condition(self, expr: Expr) -> str | None:
        if expr is sp.true:
            return None
        if expr.is_Relational:
            return self.let(f"{self.visit(expr.lhs)[0]} {expr.rel_op} {self.visit(expr.rhs)[0]}")
        parts = [str(self.condition(arg)) for arg in expr.args]
        if isinstance(expr, sp.Not):
            return self.let(f"~{parts[0]}")
        return self.let((" & " if isinstance(expr, sp.And) else " | ").join(parts))

    def choose(self, test: str | None, then: _Dual, otherwise: _Dual) -> _Dual:
        if test is None:
            return then
        slopes = {
            k: self.let(f"where({test}, {then[1].get(k, '0.0')}, {otherwise[1].get(k, '0.0')})")
            for k in sorted(then[1] | otherwise[1])
        }
        return self.let(f"where({test}, {then[0]}, {otherwise[0]})"), slopes

    def lines(self, results: Sequence[str], varying: bool) -> list[str]:
        """The assignments behind `results` that do, or do not, depend on the parameters."""
        needed, lines = set(results), []
        for code, name in reversed(self.steps.items()):
            if name in needed:
                needed.update(_VARIABLE.findall(code))
                if (name in self.varying) == varying:
                    lines.append(f"{name} = {code}")
        return lines[::-1]


def _log1p_argument(expr: Expr) -> Expr | None:
    """x, if `expr` is 1 + x."""
    constant, rest = expr.as_coeff_Add()
    return rest if constant == 1 and expr.is_Add else None


def _singular_distances(expr: Expr, lags: Sequence[str]) -> set[Expr]:
    """The roots and absolute values whose zero can make a removable singularity, as in x log x."""
    poles = [
        f.args[-1] for f in expr.atoms(sp.besselk, sp.log) if _log1p_argument(f.args[-1]) is None
    ]
    poles += [p for p in expr.atoms(sp.Pow) if p.exp.could_extract_minus_sign()]
    parts = {part for pole in poles for part in pole.atoms(sp.Abs, sp.Pow)}
    found = {part for part in parts if has_lag(part.args[0], lags)}
    # sympy merges a power of a root into one power, which has to move with the root.
    bases = {part.base for part in found if part.is_Pow}
    return found | {power for power in expr.atoms(sp.Pow) if power.base in bases}


def source(expr: Expr, lags: Sequence[str], params: Sequence[str]) -> str:
    """The code of `bind(lags, tiny)`, which puts `tiny` in place of distances that are 0.

    It returns the value and the value with its gradient, as functions of the parameters, and
    whether `tiny` has any effect.
    """
    expr = fuse_matern(expr)
    writer = _CodeWriter(lags, params, _singular_distances(expr, lags))
    value, slopes = writer.visit(expr)
    gradient = [slopes.get(k, "0.0") for k in range(len(params))]
    arguments = ", ".join(f"t{k}" for k in range(len(params)))
    body = [
        *writer.lines([value, *gradient], varying=False),
        f"def value({arguments}):",
        *(f"    {line}" for line in writer.lines([value], varying=True)),
        f"    return {value}",
        f"def both({arguments}):",
        *(f"    {line}" for line in writer.lines([value, *gradient], varying=True)),
        f"    return {value}, [{', '.join(gradient)}]",
        f"return value, both, {bool(writer.singular)}",
    ]
    return "\n    ".join(["def bind(lags, tiny):", *body])


@lru_cache(maxsize=1024)
def compile_expression(expr: Expr, lags: tuple[str, ...], params: tuple[str, ...]) -> Binder:
    """Compile `expr` once; the result takes the lags as rows of an array, and `tiny`."""
    namespace = {"__builtins__": {}, **_NAMESPACE}
    exec(compile(source(expr, lags, params), "<extremofit model>", "exec"), namespace)
    binder: Binder = namespace["bind"]
    return binder


class BoundExpression:
    """A compiled expression at fixed lags, as a function of the parameters (batched).

    Nothing is checked and nothing warns. Where the formula gives 0/0 or 0 * inf but has a limit,
    the limit is returned. The gradient is always finite: it is 0 where none exists.
    """

    __slots__ = ("_binder", "_functions", "_lags", "_origin")

    def __init__(self, binder: Binder, offsets: Floats, origin: float | None = None) -> None:
        self._binder, self._origin = binder, origin
        self._lags = np.array(offsets.T, dtype=np.float64, order="C")
        with np.errstate(all="ignore"):
            self._functions = binder(self._lags, 0.0)

    def value(self, theta: Floats) -> Floats:
        """Map theta (..., k) to (..., p)."""
        with np.errstate(all="ignore"):
            value, no_gradient = self._run(self._functions, theta, False)
            if math.isnan(value.sum()):
                self._take_limits(np.asarray(theta, dtype=np.float64), value, no_gradient)
        return value

    def value_and_gradient(self, theta: Floats) -> tuple[Floats, Floats]:
        """Map theta (..., k) to (..., p) and (..., p, k)."""
        with np.errstate(all="ignore"):
            value, gradient = self._run(self._functions, theta, True)
            if not math.isfinite(value.sum() + gradient.sum()):
                self._take_limits(np.asarray(theta, dtype=np.float64), value, gradient)
                gradient[~np.isfinite(gradient)] = 0.0
        return value, gradient

    def _run(self, functions: Sequence[Any], theta: Floats, slopes: bool) -> tuple[Floats, Floats]:
        """The value and the gradient, which without `slopes` has no columns."""
        theta = np.asarray(theta, dtype=np.float64)
        k = theta.shape[-1]
        args = list(theta) if theta.ndim == 1 else [theta[..., i, None] for i in range(k)]
        value = np.empty((*theta.shape[:-1], self._lags.shape[1]))
        value[...], columns = functions[1](*args) if slopes else (functions[0](*args), ())
        gradient = np.empty((*value.shape, len(columns)))
        for i, column in enumerate(columns):
            gradient[..., i] = column
        return value, gradient

    def _take_limits(self, theta: Floats, value: Floats, gradient: Floats) -> None:
        """Fill in removable singularities: first in the lag, then in the parameters."""
        slopes, rows = gradient.size > 0, np.isnan(value).any(axis=-1)
        if not rows.any():
            return
        if not rows.all():  # a batch, in which only the rows that need it are done again
            part = value[rows], gradient[rows]
            self._take_limits(theta[rows], *part)
            value[rows], gradient[rows] = part
            return

        def fill(new: Floats, slope: Floats, usable: Any) -> bool:
            filled = np.isnan(value) & usable
            value[filled], gradient[filled] = new[filled], slope[filled]
            return not np.isnan(value).any()

        if self._origin is not None and fill(
            np.full_like(value, self._origin), np.zeros_like(gradient), ~self._lags.any(axis=0)
        ):
            return
        for tiny in _TINY if self._functions[2] else ():
            new, slope = self._run(self._binder(self._lags, tiny), theta, slopes)
            # Bessel functions of a neighbouring order, as in the gradient, overflow sooner.
            smooth = np.isfinite(slope).all(axis=-1) | (tiny == _TINY[-1])
            if fill(new, slope, np.isfinite(new) & smooth):
                return
        move = _PERTURBATION * np.where(theta == 0, 1.0, theta) * np.linspace(1, 2, theta.shape[-1])
        up, up_slope = self._run(self._functions, theta + move, slopes)
        down, down_slope = self._run(self._functions, theta - move, slopes)
        close = np.abs(up - down) <= 1e-3 * np.abs(up + down)  # a pole is not removable
        fill((up + down) / 2, (up_slope + down_slope) / 2, close)


def bind(
    expr: Expr, lags: tuple[str, ...], params: tuple[str, ...], offsets: Floats
) -> BoundExpression:
    """Any expression in the lags and parameters, at `offsets`."""
    return BoundExpression(compile_expression(expr, lags, params), offsets)


def form_matrix(
    forms: Sequence[Expr], lags: tuple[str, ...], params: tuple[str, ...], theta: Floats
) -> Floats:
    """The coefficients of `forms` at `theta`, one row a form."""
    unit = np.eye(len(lags))
    return np.array([bind(form, lags, params, unit).value(theta) for form in forms])


class NotRealError(ArithmeticError):
    """The formula has no real value at this point."""


class PreciseExpression:
    """An expression in 50-digit arithmetic. Its own mpmath context makes it thread-safe."""

    def __init__(self, expr: Expr, names: Sequence[str]) -> None:
        self.context = mpmath.mp.clone()
        self.context.dps = 50
        self._expr, self._symbols = expr, [sp.Symbol(name) for name in names]

    def __call__(self, values: Sequence[Any]) -> Any:
        """The value. Raises `NotRealError`, or another `ArithmeticError` at a pole or overflow."""
        known = dict(zip(self._symbols, map(self.context.mpf, values), strict=True))
        try:
            return self._visit(self._expr, known)
        except (ValueError, mpmath.libmp.NoConvergence) as error:
            raise ArithmeticError(error) from error

    def with_slopes(self, values: Sequence[float], first: int = 0) -> Floats:
        """The value, then by differences its derivative in each name from the `first` on."""
        step, exact = self.context.mpf("1e-20"), self(values)
        moves = (
            [*values[:i], values[i] + step, *values[i + 1 :]] for i in range(first, len(values))
        )
        return np.array([exact, *((self(at) - exact) / step for at in moves)], dtype=float)

    def _visit(self, expr: Expr, known: dict[Expr, Any]) -> Any:
        if expr not in known:
            value = self._compute(expr, known)
            if isinstance(value, self.context.mpc):
                raise NotRealError
            if not isinstance(value, bool) and not self.context.mag(value) < _MOST_BITS:
                raise OverflowError
            known[expr] = value
        return known[expr]

    def _compute(self, expr: Expr, known: dict[Expr, Any]) -> Any:
        mp = self.context
        if expr is sp.true or expr is sp.false:
            return bool(expr)
        if expr.is_Rational:
            return mp.mpf(expr.p) / expr.q
        if expr.is_Atom:
            return mp.mpf(expr.evalf(55))
        if isinstance(expr, sp.Piecewise):
            for value, condition in expr.args:
                if self._visit(condition, known):
                    return self._visit(value, known)
            raise NotRealError
        args = [self._visit(arg, known) for arg in expr.args]
        if expr.is_Add or expr.is_Mul:
            return mp.fsum(args) if expr.is_Add else mp.fprod(args)
        if expr.func in _OPERATORS:
            return _OPERATORS[expr.func](*args)
        if isinstance(expr, SpecialFunction):
            return expr.func.precise(mp, *args)
        return getattr(mp, expr.func.__name__)(*args)
