"""The expressions that a model may hold: building them, their linear forms, and a work limit.

Symbols carry no assumptions, so that a name is a symbol. Functions of symbols stay unevaluated:
sympy would treat their arguments as complex, and can take very long over nested ones.

The limit on symbolic work needs no signals, so that it also holds on threads.
"""

import inspect
import sys
from collections.abc import Callable, Collection, Mapping, Sequence
from types import FrameType
from typing import Any, TypeVar

import sympy as sp

from extremofit._core import ExtremofitError
from extremofit.models.expressions.special import SPECIAL, Expr

T = TypeVar("T")

MAX_LENGTH = 4000
MAX_DEPTH = 24
MAX_NUMBER = 1e100
_MAX_POWER = 100
_MAX_EXACT = 10_000  # larger integers become floats, so that no exact power can grow huge

UNARY = (
    *(sp.Abs, sp.sign, sp.exp, sp.log, sp.gamma, sp.erf, sp.erfc),
    *(sp.sin, sp.cos, sp.tan, sp.asin, sp.acos, sp.atan, sp.sinh, sp.cosh, sp.tanh, sp.asinh),
)
BESSEL = (sp.besselk, sp.besselj)
_OURS = {getattr(sp, head.__name__): head for head in SPECIAL if hasattr(sp, head.__name__)}
_RELATIONS = (sp.Lt, sp.Le, sp.Gt, sp.Ge, sp.Eq, sp.Ne)
CONNECTIVES = (sp.And, sp.Or, sp.Not)

# About a second of sympy. Calls are counted, not seconds, so a busy machine changes no verdict.
CALLS = 1_500_000
# These have long loops that call nothing, so their lines are counted too.
_LOOPING = ("sympy.ntheory", "sympy.polys")


def number(value: float) -> Expr:
    """A small whole number exactly, any other as a double."""
    if not (value == 0 or 1 / MAX_NUMBER <= abs(value) <= MAX_NUMBER):
        raise ExtremofitError(
            f"the formula has a number of size {abs(value):.3g}; apart from 0, numbers must lie "
            f"between {1 / MAX_NUMBER:g} and {MAX_NUMBER:g} in size"
        )
    exact = value == int(value) and abs(value) <= _MAX_EXACT
    return sp.Integer(int(value)) if exact else sp.Float(float(value))


def is_condition(expr: Expr) -> bool:
    """Whether `expr` is true or false, and not a number."""
    return isinstance(expr, _RELATIONS + CONNECTIVES) or expr is sp.true or expr is sp.false


def build(head: Any, args: Sequence[Expr]) -> Expr:
    """Apply `head` to `args`, within the limits on numbers and powers."""
    if head is sp.Piecewise:
        return _piecewise(args)
    if any(is_condition(arg) != (head in CONNECTIVES) for arg in args):
        raise ExtremofitError(
            "the formula mixes conditions and numbers; a condition such as u > 0 belongs in "
            "Piecewise((value, condition), (other, True))"
        )
    if head in CONNECTIVES:
        return head(*args)
    if head is sp.Pow:
        _check_power(args[1])
    symbolic = any(arg.free_symbols for arg in args)
    if symbolic and head not in (sp.Add, sp.Mul, sp.Pow):
        return head(*args, evaluate=False)
    if head in BESSEL and max(abs(arg) for arg in args) > _MAX_POWER:
        raise ExtremofitError(f"a constant Bessel function takes numbers up to {_MAX_POWER} only")
    result = head(*args)
    return result if is_condition(result) else _checked_numbers(result)


def _check_power(exponent: Expr) -> None:
    if exponent.is_number and abs(float(exponent)) > _MAX_POWER:
        raise ExtremofitError(
            f"the formula has the power {float(exponent):.4g}; the limit is {_MAX_POWER} in size"
        )


def _checked_numbers(expr: Expr) -> Expr:
    """Check the numbers that sympy has just computed, which lie in the top few levels."""
    if expr.is_number:
        value = expr.evalf(20)
        if not value.is_Number or not value.is_finite:
            raise ExtremofitError(
                "a part of the formula is not a finite real number; look for a division by zero, "
                "or a root or logarithm of a negative number"
            )
        plain = number(float(value) or (0.0 if value.is_zero else 5e-324))
        large = any(max(abs(r.p), r.q) > _MAX_EXACT for r in expr.atoms(sp.Rational))
        foreign = expr.atoms(sp.Function, sp.NumberSymbol) - {sp.pi, sp.E} - expr.atoms(sp.log)
        return plain if large or foreign or expr.has(sp.Float) else expr
    if expr.is_Pow:
        _check_power(expr.exp)
    if expr.is_Add or expr.is_Mul or expr.is_Pow:
        args = tuple(_checked_numbers(arg) for arg in expr.args)
        if args != expr.args:
            return expr.func(*args)
    return expr


def _piecewise(pairs: Sequence[tuple[Expr, Expr]]) -> Expr:
    kept = []
    for value, condition in pairs:
        if is_condition(value) or not is_condition(condition):
            raise ExtremofitError("each piece of Piecewise must be (value, condition)")
        if condition is not sp.false:
            kept.append((value, condition))
        if condition is sp.true:
            break
    if not kept:
        raise ExtremofitError("no piece of Piecewise ever applies; end it with (value, True)")
    return kept[0][0] if kept[0][1] is sp.true else sp.Piecewise(*kept, evaluate=False)


def step(argument: Expr, middle: Expr = sp.S.Half) -> Expr:
    """The Heaviside function, as a Piecewise."""
    below, at = (build(head, (argument, sp.S.Zero)) for head in (sp.Lt, sp.Eq))
    return _piecewise([(sp.S.Zero, below), (middle, at), (sp.S.One, sp.true)])


def substitute(expr: Expr, values: Mapping[str, Expr]) -> Expr:
    """Rebuild `expr` from allowed parts only, with the symbols named in `values` replaced."""
    if expr.is_Symbol:
        return values.get(expr.name, sp.Symbol(expr.name))
    if expr is sp.true or expr is sp.false:
        return expr
    if expr.is_Atom:
        return _checked_numbers(expr)
    if isinstance(expr, sp.Piecewise):
        pieces = [(value, substitute(condition, values)) for value, condition in expr.args]
        return _piecewise([(substitute(v, values), c) for v, c in pieces if c is not sp.false])
    args = [substitute(arg, values) for arg in expr.args]
    if expr.func in (sp.re, sp.conjugate, sp.im):  # sympy's doubt that our symbols are real
        return sp.S.Zero if expr.func is sp.im else args[0]
    if expr.func is sp.Heaviside:
        return step(*args)
    if expr.func in _OURS:
        return build(_OURS[expr.func], args)
    functions = (*UNARY, *BESSEL, *SPECIAL, sp.Min, sp.Max)
    if expr.func not in (sp.Add, sp.Mul, sp.Pow, *functions, *_RELATIONS, *CONNECTIVES):
        names = ", ".join(f.__name__ for f in (*functions, sp.Piecewise))
        raise ExtremofitError(f"a formula cannot use {expr.func.__name__}; it may use {names}")
    return build(expr.func, args)


def with_args(expr: Expr, args: Sequence[Expr]) -> Expr:
    """`expr` with other arguments. A function stays unevaluated."""
    lazy = isinstance(expr, sp.Function | sp.Min | sp.Max) or expr.is_Relational
    return expr.func(*args, evaluate=False) if lazy else expr.func(*args)


def check_size(expr: Expr) -> None:
    """Refuse a huge expression without walking all of it."""
    stack, seen = [(expr, 0)], 0
    while stack:
        node, depth = stack.pop()
        seen += 1
        if seen > MAX_LENGTH or depth > 4 * MAX_DEPTH:
            raise ExtremofitError(
                f"the formula is too large: written out, it may have {MAX_LENGTH:,} characters "
                f"and {MAX_DEPTH} levels of nesting"
            )
        stack.extend((arg, depth + 1) for arg in node.args)


def names_in(expr: Expr) -> set[str]:
    """The names of the symbols in `expr`."""
    return {symbol.name for symbol in expr.free_symbols}


def has_lag(expr: Expr, lags: Collection[str]) -> bool:
    """Whether any of `lags` appears in `expr`."""
    return not names_in(expr).isdisjoint(lags)


def split_factor(expr: Expr, lags: Collection[str]) -> tuple[Expr, list[Expr]]:
    """The product of the factors without a lag, and the list of the others."""
    factors = sp.Mul.make_args(expr)
    moving = [factor for factor in factors if has_lag(factor, lags)]
    return sp.Mul(*(factor for factor in factors if factor not in moving)), moving


def degree(expr: Expr, lags: Collection[str]) -> int | None:
    """The degree of `expr`, if it is written as a homogeneous polynomial in the lags."""
    if not has_lag(expr, lags):
        return 0
    if expr.is_Symbol:
        return 1
    if expr.is_Pow and expr.exp.is_Integer and expr.exp > 0:
        n = int(expr.exp)
        inner = expr.base.args[0] if isinstance(expr.base, sp.Abs) and n % 2 == 0 else expr.base
        base = degree(inner, lags)
        return None if base is None else base * n
    if not (expr.is_Add or expr.is_Mul):
        return None
    parts = [part for arg in expr.args if (part := degree(arg, lags)) is not None]
    if len(parts) < len(expr.args):
        return None
    if expr.is_Mul:
        return sum(parts)
    return parts[0] if len(set(parts)) == 1 else None


def linear_forms(expr: Expr, lags: Collection[str]) -> list[Expr]:
    """The largest linear parts of `expr`, each once, and without a leading factor."""
    if not has_lag(expr, lags):
        return []
    if not expr.is_Mul and degree(expr, lags) == 1:
        return [expr]
    return list(dict.fromkeys(form for arg in expr.args for form in linear_forms(arg, lags)))


def expand_rotations(expr: Expr) -> Expr:
    """Multiply `expr` out and use cos**2 + sin**2 = 1: all that a rotation needs, and quick."""
    expanded = sp.expand(expr)
    sines = {cos**2: 1 - sp.sin(*cos.args) ** 2 for cos in expanded.atoms(sp.cos)}
    return sp.expand(expanded.xreplace(sines))


class _RealAbs(sp.Function):  # type: ignore[misc]
    def fdiff(self, argindex: int = 1) -> Expr:
        return _RealSign(self.args[0])


class _RealSign(sp.Function):  # type: ignore[misc]
    def fdiff(self, argindex: int = 1) -> Expr:
        return sp.S.Zero


def derivative(expr: Expr, name: str) -> Expr:
    """The derivative for real symbols, away from kinks and jumps."""
    real = expr.replace(sp.Abs, _RealAbs).replace(sp.sign, _RealSign)
    slope = real.diff(sp.Symbol(name))
    for ours, theirs in ((_RealAbs, sp.Abs), (_RealSign, sp.sign)):
        slope = slope.replace(ours, lambda x, head=theirs: head(x, evaluate=False))
    return slope


class OutOfBudgetError(Exception):
    """The work was stopped before it finished."""


class _Stop(BaseException):
    """Not an `Exception`, which sympy would swallow in places."""


def _can_stop(frame: FrameType, start: FrameType) -> bool:
    """Not in an import, which would stay half done, nor where Python ignores exceptions."""
    if frame.f_code.co_flags & inspect.CO_GENERATOR:  # it may be being closed
        return False
    caller: FrameType | None = frame
    while caller and caller is not start:
        if caller.f_code.co_name in ("_find_and_load", "__del__"):
            return False
        caller = caller.f_back
    return True


def within_budget(work: Callable[[], T], calls: int = CALLS) -> T:
    """Run `work`, and raise `OutOfBudgetError` once it has made `calls` Python calls."""
    left, start = calls, sys._getframe()

    def count(frame: FrameType, event: str, argument: object) -> Any:
        nonlocal left
        left -= 1
        if left < 0 and _can_stop(frame, start):
            raise _Stop
        return count if frame.f_globals.get("__package__") in _LOOPING else None

    outer = sys.gettrace()
    sys.settrace(count)
    try:
        return work()
    except (_Stop, RecursionError):
        raise OutOfBudgetError from None
    finally:
        sys.settrace(outer)


def attempt(work: Callable[[], T], calls: int = CALLS) -> T | None:
    """The result of symbolic `work`, or None if it runs away or sympy gives up on it."""
    try:
        return within_budget(work, calls)
    except (OutOfBudgetError, ArithmeticError, NotImplementedError, TypeError, ValueError):
        return None
