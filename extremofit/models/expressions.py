"""The formula language: the whitelist parser, the printers, and the algebra of lags.

Text never reaches `eval` or `sympify`. The parser and `substitute` both go through `_build`.

Symbols carry no assumptions, so that a name is a symbol. Functions of symbols stay unevaluated:
sympy would treat their arguments as complex, and can take very long over nested ones.
"""

import inspect
import re
import sys
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from types import FrameType
from typing import Any, NoReturn, TypeVar

import sympy as sp
from mpmath.libmp import NoConvergence
from sympy.printing.str import StrPrinter

from extremofit._core import ExtremofitError, did_you_mean, name_some
from extremofit.models.special import SPECIAL, Expr

T = TypeVar("T")

_MAX_LENGTH = 4000
_MAX_DEPTH = 24
_MAX_NUMBER = 1e100
_MAX_POWER = 100
_MAX_EXACT = 10_000  # larger integers become floats, so that no exact power can grow huge

UNARY = (
    *(sp.Abs, sp.sign, sp.exp, sp.log, sp.gamma, sp.erf, sp.erfc),
    *(sp.sin, sp.cos, sp.tan, sp.asin, sp.acos, sp.atan, sp.sinh, sp.cosh, sp.tanh, sp.asinh),
)
BESSEL = (sp.besselk, sp.besselj)
_FUNCTIONS = (*UNARY, *BESSEL, *SPECIAL, sp.Min, sp.Max)
_OURS = {getattr(sp, head.__name__): head for head in SPECIAL if hasattr(sp, head.__name__)}
_RELATIONS = {"<": sp.Lt, "<=": sp.Le, ">": sp.Gt, ">=": sp.Ge, "==": sp.Eq, "!=": sp.Ne}
_CONNECTIVES = (sp.And, sp.Or, sp.Not)
_CONDITIONS = (*_RELATIONS.values(), *_CONNECTIVES)

NAME = re.compile(r"[^\W\d]\w*")
_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|{NAME.pattern}|\*\*|[<>=!]=|\S")
# What a formula copied from a paper or a word processor has in place of the ASCII signs.
_TYPESET = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u00d7": "*", "\u00b7": "*", "\u22c5": "*", "\u2264": "<="}
    | {"\u2265": ">=", "\u00b2": "**2", "\u00b3": "**3", "\ufeff": " ", "\u200b": " "}
)
_CONSTANTS = {"pi": sp.pi, "\u03c0": sp.pi, "E": sp.E, "True": sp.true, "False": sp.false}
_HINTS = {
    "|": "; write an absolute value as abs(x)",
    ".": "; a formula has no attributes, so write exp(x) and not np.exp(x)",
    "=": "; give the right-hand side only",
    ",": "; write decimals with a point",
}

# About a second of sympy. Calls are counted, not seconds, so a busy machine changes no verdict.
CALLS = 1_500_000
_CALLS_TO_READ = 500_000  # fewer than a check may use, so that a refusal comes quickly
# These have long loops that call nothing, so their lines are counted too.
_LOOPING = ("sympy.ntheory", "sympy.polys")
_GIVING_UP = (ArithmeticError, NoConvergence, NotImplementedError, TypeError, ValueError)


# Building expressions from the allowed parts


def number(value: float) -> Expr:
    """A small whole number exactly, any other as a double."""
    if not (value == 0 or 1 / _MAX_NUMBER <= abs(value) <= _MAX_NUMBER):
        raise ExtremofitError(
            f"the formula has a number of size {abs(value):.3g}; apart from 0, numbers must lie "
            f"between {1 / _MAX_NUMBER:g} and {_MAX_NUMBER:g} in size"
        )
    exact = value == int(value) and abs(value) <= _MAX_EXACT
    return sp.Integer(int(value)) if exact else sp.Float(float(value))


def _is_condition(expr: Expr) -> bool:
    """Whether `expr` is true or false, and not a number."""
    return isinstance(expr, _CONDITIONS) or expr is sp.true or expr is sp.false


def _build(head: Any, *args: Expr) -> Expr:
    """Apply `head` to `args`, within the limits on numbers and powers."""
    if any(_is_condition(arg) != (head in _CONNECTIVES) for arg in args):
        raise ExtremofitError(
            "the formula mixes conditions and numbers; a condition such as u > 0 belongs in "
            "Piecewise((value, condition), (other, True))"
        )
    if head in _CONNECTIVES:
        return head(*args)
    if head is sp.Pow:
        _check_power(args[1])
    symbolic = any(arg.free_symbols for arg in args)
    if symbolic and head not in (sp.Add, sp.Mul, sp.Pow):
        return head(*args, evaluate=False)
    if head in BESSEL and max(abs(arg) for arg in args) > _MAX_POWER:
        raise ExtremofitError(f"a constant Bessel function takes numbers up to {_MAX_POWER} only")
    result = head(*args)
    return result if _is_condition(result) else _checked_numbers(result)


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
        if _is_condition(value) or not _is_condition(condition):
            raise ExtremofitError("each piece of Piecewise must be (value, condition)")
        if condition.has(sp.Piecewise):
            raise ExtremofitError(
                "a condition cannot hold Piecewise or Heaviside; join conditions with And and Or"
            )
        if condition is not sp.false:
            kept.append((value, condition))
        if condition is sp.true:
            break
    if not kept:
        raise ExtremofitError("no piece of Piecewise ever applies; end it with (value, True)")
    return kept[0][0] if kept[0][1] is sp.true else sp.Piecewise(*kept, evaluate=False)


def _heaviside(argument: Expr, middle: Expr = sp.S.Half) -> Expr:
    """The Heaviside function, as a Piecewise."""
    below, at = (_build(head, argument, sp.S.Zero) for head in (sp.Lt, sp.Eq))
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
        return _heaviside(*args)
    head = _OURS.get(expr.func, expr.func)
    if head not in (sp.Add, sp.Mul, sp.Pow, *_FUNCTIONS, *_CONDITIONS):
        names = ", ".join(f.__name__ for f in (*_FUNCTIONS, sp.Piecewise))
        raise ExtremofitError(f"a formula cannot use {head.__name__}; it may use {names}")
    return _build(head, *args)


# Reading and writing


def _norm(*parts: Expr) -> Expr:
    if len(parts) == 1:
        return _build(sp.Abs, *parts)
    squares = (_build(sp.Pow, part, sp.Integer(2)) for part in parts)
    return _build(sp.Pow, _build(sp.Add, *squares), sp.S.Half)


# name -> (constructor, least and most arguments)
FUNCTIONS: dict[str, tuple[Callable[..., Expr], int, int]] = {
    **{f.__name__: (partial(_build, f), 1, 1) for f in (*UNARY, sp.Not)},
    **{f.__name__: (partial(_build, f), 2, 2) for f in BESSEL},
    **{f.__name__: (partial(_build, f), f.arity, f.arity) for f in SPECIAL},
    **{f.__name__: (partial(_build, f), 2, 16) for f in (sp.Min, sp.Max, sp.And, sp.Or)},
    "Eq": (partial(_build, sp.Eq), 2, 2),
    "Ne": (partial(_build, sp.Ne), 2, 2),
    "Piecewise": (lambda *pieces: _piecewise(pieces), 1, _MAX_LENGTH),
    "Heaviside": (_heaviside, 1, 2),
    "sqrt": (lambda x: _build(sp.Pow, x, sp.S.Half), 1, 1),
    "norm": (_norm, 1, 16),
    "log1p": (lambda x: _build(sp.log, _build(sp.Add, x, sp.S.One)), 1, 1),
    "expm1": (lambda x: _build(sp.Add, _build(sp.exp, x), sp.S.NegativeOne), 1, 1),
}
_ALIASES = {"abs": "Abs", "min": "Min", "max": "Max", "ln": "log", "hypot": "norm"}
_ALIASES |= {"arctan": "atan", "arcsin": "asin", "arccos": "acos"}
FUNCTIONS |= {alias: FUNCTIONS[name] for alias, name in _ALIASES.items()}


def parse(text: str, names: Collection[str], variables: str = "lags") -> Expr:
    """Read a formula in the symbols `names`. A declared name hides a constant of that name.

    `variables` is what a message calls the names that are not parameters.
    """
    if len(text) > _MAX_LENGTH:
        raise ExtremofitError(
            f"as text, the formula has {len(text):,} characters; the limit is {_MAX_LENGTH:,}"
        )
    return guarded(_FormulaParser(text.translate(_TYPESET), names, variables).whole)


class _FormulaParser:
    """Recursive descent, with Python's precedence except that & and | bind loosest."""

    def __init__(self, text: str, names: Collection[str], variables: str) -> None:
        self.text, self.names, self.variables = text, names, variables
        self.tokens = [(m.group(), m.start()) for m in _TOKEN.finditer(text)] + [("", len(text))]
        self.place = self.depth = 0

    @property
    def next(self) -> str:
        return self.tokens[self.place][0]

    def take(self, *choices: str) -> str | None:
        token = self.next
        if token not in choices:
            return None
        self.place += 1
        return token

    def fail(self, problem: str) -> NoReturn:
        at = self.tokens[self.place][1]
        near = self.text[max(at - 25, 0) : at + 25]
        raise ExtremofitError(
            f"cannot read the formula at character {at + 1} ({near!r}): {problem}"
        )

    def unexpected(self, wanted: str) -> NoReturn:
        found = repr(self.next[:40]) if self.next else "the end"
        operand = self.next == "(" or self.next[:1].isalnum()
        hint = "; write a product with *" if operand else _HINTS.get(self.next, "")
        self.fail(f"expected {wanted}, found {found}{hint}")

    def expect(self, token: str) -> None:
        if not self.take(token):
            self.unexpected(repr(token))

    def whole(self) -> Expr:
        expr = self.disjunction()
        if self.next:
            self.unexpected("an operator")
        return expr

    def nested(self, read: Callable[[], T]) -> T:
        self.depth += 1
        if self.depth > _MAX_DEPTH:
            self.fail(f"it is nested more than {_MAX_DEPTH} levels deep")
        result = read()
        self.depth -= 1
        return result

    def several(self, read: Callable[[], T], separator: str) -> list[T]:
        items = [read()]
        while self.take(separator):
            items.append(read())
        return items

    def disjunction(self) -> Expr:
        return _joined(sp.Or, self.several(self.conjunction, "|"))

    def conjunction(self) -> Expr:
        return _joined(sp.And, self.several(self.comparison, "&"))

    def comparison(self) -> Expr:
        left, links = self.sum(), []
        while sign := self.take(*_RELATIONS):
            right = self.sum()
            links.append(_build(_RELATIONS[sign], left, right))
            left = right
        return _joined(sp.And, links) if links else left

    def sum(self) -> Expr:
        terms = [self.product()]
        while self.next in ("+", "-"):
            terms.append(self.product())
        return _joined(sp.Add, terms)

    def product(self) -> Expr:
        # Built in one go, or sympy would multiply a leading number into a bracket.
        factors = self.signed()
        while sign := self.take("*", "/"):
            *minus, factor = self.signed()
            factors += [*minus, factor if sign == "*" else _build(sp.Pow, factor, -sp.S.One)]
        return _joined(sp.Mul, factors)

    def signed(self) -> list[Expr]:
        negative = False
        while sign := self.take("+", "-"):
            negative ^= sign == "-"
        value = self.atom()
        if self.take("**", "^"):
            value = _build(sp.Pow, value, _joined(sp.Mul, self.nested(self.signed)))
        return [sp.S.NegativeOne, value] if negative else [value]

    def atom(self) -> Expr:
        token = self.next
        if self.take("("):
            inner = self.nested(self.disjunction)
            self.expect(")")
            return inner
        if _NUMBER.fullmatch(token):
            if float(token) == 0 and token.lower().partition("e")[0].strip("0."):
                self.fail(f"numbers other than 0 must be at least {1 / _MAX_NUMBER:g} in size")
            self.place += 1
            return number(float(token))
        if not NAME.fullmatch(token):
            self.unexpected("a number, a name or '('")
        following = self.tokens[self.place + 1][0]
        if following == "(" and token in FUNCTIONS:
            self.place += 2
            return self.nested(lambda: self.call(token))
        if token not in self.names and token not in _CONSTANTS:
            self.unknown(token, following)
        self.place += 1
        return sp.Symbol(token) if token in self.names else _CONSTANTS[token]

    def unknown(self, token: str, following: str) -> NoReturn:
        if following in (".", "="):
            self.fail(f"{token[:40]!r} is not declared{_HINTS[following]}")
        known = list(FUNCTIONS if following == "(" else self.names)
        hint = did_you_mean(token[:40], known)
        if following == "(":
            self.fail(f"{token[:40]!r} is none of the functions {', '.join(sorted(known))}{hint}")
        self.fail(
            f"{token[:40]!r} is not declared; the {self.variables} and parameters are "
            f"{name_some(known, 20) or 'none'}, so add it to params or correct it{hint}"
        )

    def call(self, name: str) -> Expr:
        args = self.several(self.piece if name == "Piecewise" else self.disjunction, ",")
        self.expect(")")
        function, least, most = FUNCTIONS[name]
        if not least <= len(args) <= most:
            count = least if least == most else f"{least} to {most}"
            self.fail(f"{name} takes {count} argument{'s' * (most > 1)}, not {len(args)}")
        return function(*args)

    def piece(self) -> Expr:
        self.expect("(")
        value = self.disjunction()
        self.expect(",")
        condition = self.disjunction()
        self.expect(")")
        return value, condition


def _joined(head: object, parts: list[Expr]) -> Expr:
    return parts[0] if len(parts) == 1 else _build(head, *parts)


def read_formula(given: Any, names: list[str], variables: str = "lags") -> tuple[str, Expr]:
    """A formula in `names` as text, and as the expression that this text gives."""
    if isinstance(given, str):
        expr = parse(given, names, variables)
    elif isinstance(given, sp.Expr):
        _check_size(given)
        if unknown := sorted(names_in(given) - set(names)):
            raise ExtremofitError(
                f"the formula uses {name_some(unknown)}, but the {variables} and parameters are "
                f"{name_some(names, 20)}; add what is missing to params"
            )
        expr = guarded(lambda: substitute(given, {}))
    else:
        raise ExtremofitError(f"a formula must be text or a sympy expression, not {given!r:.80}")
    if _is_condition(expr):
        raise ExtremofitError("the formula is a condition; it must give a number")
    # sympy may arrange what it reads back differently, and a saved model must equal this one.
    for _ in range(4):
        formula = guarded(partial(write, expr))
        expr, before = parse(formula, names), expr
        if expr == before:
            break
    return formula, expr


def _check_size(expr: Expr) -> None:
    """Refuse a huge expression without walking all of it."""
    stack, seen = [(expr, 0)], 0
    while stack:
        node, depth = stack.pop()
        seen += 1
        if seen > _MAX_LENGTH or depth > 4 * _MAX_DEPTH:
            raise ExtremofitError(
                f"the formula is too large: written out, it may have {_MAX_LENGTH:,} characters "
                f"and {_MAX_DEPTH} levels of nesting"
            )
        stack.extend((arg, depth + 1) for arg in node.args)


class _Printer(StrPrinter):  # type: ignore[misc]
    def __init__(self, names: Collection[str]) -> None:
        super().__init__()
        self.names = names

    def _print(self, expr: Expr, **options: object) -> str:
        if isinstance(expr, sp.Float):
            return repr(float(expr))
        if isinstance(expr, (sp.Abs, *_CONNECTIVES)):
            name = "abs" if isinstance(expr, sp.Abs) else expr.func.__name__
            return f"{name}({self.stringify(expr.args, ', ')})"
        if expr is sp.E:
            return "exp(1)"
        if expr is sp.pi and "pi" in self.names:
            return "acos(-1)"
        return str(super()._print(expr, **options))


def write(expr: Expr) -> str:
    """The text of `expr`, with every digit of its numbers."""
    return str(_Printer(names_in(expr)).doprint(expr))


def latex_name(name: str) -> str:
    """Subscripts and Greek letters as sympy sets them, and any other name as it was typed."""
    stem, _, index = name.partition("_")
    letters = stem.rstrip("0123456789")
    simple = (index.isalnum() and letters == stem) or name == stem
    typeset = str(sp.latex(sp.Symbol(letters))) if letters else ""
    if simple and letters and (len(letters) == 1 or typeset == f"\\{letters}"):
        index = index or stem[len(letters) :]
        return f"{typeset}_{{{index}}}" if index else typeset
    return r"\mathrm{" + name.replace("_", r"\_") + "}"


def latex(expr: Expr) -> str:
    """`expr` in LaTeX, without delimiters."""
    names = {symbol: latex_name(symbol.name) for symbol in expr.free_symbols}
    gap = r"\," if any(name.startswith(r"\mathrm") for name in names.values()) else None
    return str(guarded(lambda: sp.latex(expr, symbol_names=names, mul_symbol=gap)))


# The lags in an expression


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


def map_args(function: Callable[[Expr], Expr], expr: Expr) -> Expr:
    """`expr` with `function` applied to each of its arguments. A call stays unevaluated."""
    args = [function(arg) for arg in expr.args]
    if isinstance(expr, sp.Function | sp.Min | sp.Max) or expr.is_Relational:
        return expr.func(*args, evaluate=False)
    return expr.func(*args) if args else expr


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


# The limit on symbolic work, which needs no signals, so that it also holds on threads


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
    left, start = calls, [sys._getframe()]

    def count(frame: FrameType, event: str, argument: object) -> Any:
        nonlocal left
        left -= 1
        if left < 0 and _can_stop(frame, start[0]):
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
        start.clear()  # or a cycle keeps the data of all callers until a full collection


def attempt(work: Callable[[], T], calls: int = CALLS) -> T | None:
    """The result of symbolic `work`, or None if it runs away or sympy gives up on it."""
    try:
        return within_budget(work, calls)
    except (OutOfBudgetError, *_GIVING_UP):
        return None


def guarded(work: Callable[[], T], calls: int = _CALLS_TO_READ) -> T:
    """Run symbolic `work` on a formula within a budget; a failure is an `ExtremofitError`."""
    try:
        return within_budget(work, calls)
    except OutOfBudgetError:
        raise ExtremofitError("the formula is too complex to work with; simplify it") from None
    except ExtremofitError:
        raise
    except _GIVING_UP as error:
        raise ExtremofitError(
            f"a part of the formula has no real value ({str(error).strip()[:80]}); look for a "
            "division by zero or a function outside its domain"
        ) from error
