"""Formulas as text: a whitelist parser, the printer whose output it reads back, and LaTeX.

Text never reaches `eval` or `sympify`.
"""

import re
from collections.abc import Callable, Collection
from typing import NoReturn, TypeVar

import sympy as sp
from sympy.printing.str import StrPrinter

from extremofit._core import ExtremofitError, did_you_mean, name_some
from extremofit.models.expressions.algebra import (
    BESSEL,
    CONNECTIVES,
    MAX_DEPTH,
    MAX_LENGTH,
    MAX_NUMBER,
    UNARY,
    OutOfBudgetError,
    build,
    number,
    step,
    within_budget,
)
from extremofit.models.expressions.special import SPECIAL, Expr

T = TypeVar("T")

_CALLS = 500_000  # less than a check may use, so that a refusal comes quickly

NAME = re.compile(r"[^\W\d]\w*")
_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|{NAME.pattern}|\*\*|[<>=!]=|\S")
# What a formula copied from a paper or a word processor has in place of the ASCII signs.
_TYPESET = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u00d7": "*", "\u00b7": "*", "\u22c5": "*", "\u2264": "<="}
    | {"\u2265": ">=", "\u00b2": "**2", "\u00b3": "**3", "\ufeff": " ", "\u200b": " "}
)
_RELATIONS = {"<": sp.Lt, "<=": sp.Le, ">": sp.Gt, ">=": sp.Ge, "==": sp.Eq, "!=": sp.Ne}
_CONSTANTS = {"pi": sp.pi, "\u03c0": sp.pi, "E": sp.E, "True": sp.true, "False": sp.false}
_HINTS = {
    "|": "; write an absolute value as abs(x)",
    ".": "; a formula has no attributes, so write exp(x) and not np.exp(x)",
    "=": "; give the right-hand side only",
    ",": "; write decimals with a point",
}


def _root(x: Expr) -> Expr:
    return build(sp.Pow, (x, sp.S.Half))


def _norm(*parts: Expr) -> Expr:
    if len(parts) == 1:
        return build(sp.Abs, parts)
    return _root(build(sp.Add, [build(sp.Pow, (part, sp.Integer(2))) for part in parts]))


def _plain(head: object) -> Callable[..., Expr]:
    return lambda *args: build(head, args)


# name -> (constructor, least and most arguments)
FUNCTIONS: dict[str, tuple[Callable[..., Expr], int, int]] = {
    **{head.__name__: (_plain(head), 1, 1) for head in (*UNARY, sp.Not)},
    **{head.__name__: (_plain(head), 2, 2) for head in BESSEL},
    **{head.__name__: (_plain(head), n, n) for head, n in SPECIAL.items()},
    **{head.__name__: (_plain(head), 2, 16) for head in (sp.Min, sp.Max, sp.And, sp.Or)},
    "Eq": (_plain(sp.Eq), 2, 2),
    "Ne": (_plain(sp.Ne), 2, 2),
    "Heaviside": (step, 1, 2),
    "sqrt": (_root, 1, 1),
    "norm": (_norm, 1, 16),
    "log1p": (lambda x: build(sp.log, [build(sp.Add, (x, sp.S.One))]), 1, 1),
    "expm1": (lambda x: build(sp.Add, (build(sp.exp, [x]), sp.S.NegativeOne)), 1, 1),
}
_ALIASES = {"abs": "Abs", "min": "Min", "max": "Max", "ln": "log", "hypot": "norm"}
_ALIASES |= {"arctan": "atan", "arcsin": "asin", "arccos": "acos"}
FUNCTIONS |= {alias: FUNCTIONS[name] for alias, name in _ALIASES.items()}


def guarded(work: Callable[[], T], calls: int = _CALLS) -> T:
    """Run symbolic `work` on a formula within a budget; a failure is an `ExtremofitError`."""
    try:
        return within_budget(work, calls)
    except OutOfBudgetError:
        raise ExtremofitError("the formula is too complex to work with; simplify it") from None
    except ExtremofitError:
        raise
    except (ArithmeticError, TypeError, ValueError, NotImplementedError) as error:
        raise ExtremofitError(
            f"a part of the formula has no real value ({str(error).strip()[:80]}); look for a "
            "division by zero or a function outside its domain"
        ) from error


def parse(text: str, names: Collection[str], variables: str = "lags") -> Expr:
    """Read a formula in the symbols `names`. A declared name hides a constant of that name.

    `variables` is what a message calls the names that are not parameters.
    """
    if len(text) > MAX_LENGTH:
        raise ExtremofitError(
            f"the formula has {len(text):,} characters; the limit is {MAX_LENGTH:,}"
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
        expr = self.either()
        if self.next:
            self.unexpected("an operator")
        return expr

    def nested(self, read: Callable[[], T]) -> T:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            self.fail(f"it is nested more than {MAX_DEPTH} levels deep")
        result = read()
        self.depth -= 1
        return result

    def several(self, read: Callable[[], T], separator: str) -> list[T]:
        items = [read()]
        while self.take(separator):
            items.append(read())
        return items

    def either(self) -> Expr:
        return _joined(sp.Or, self.several(self.both, "|"))

    def both(self) -> Expr:
        return _joined(sp.And, self.several(self.comparison, "&"))

    def comparison(self) -> Expr:
        left, links = self.sum(), []
        while sign := self.take(*_RELATIONS):
            right = self.sum()
            links.append(build(_RELATIONS[sign], (left, right)))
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
            factors += [*minus, factor if sign == "*" else build(sp.Pow, (factor, -sp.S.One))]
        return _joined(sp.Mul, factors)

    def signed(self) -> list[Expr]:
        negative = False
        while sign := self.take("+", "-"):
            negative ^= sign == "-"
        value = self.atom()
        if self.take("**", "^"):
            value = build(sp.Pow, (value, _joined(sp.Mul, self.nested(self.signed))))
        return [sp.S.NegativeOne, value] if negative else [value]

    def atom(self) -> Expr:
        token = self.next
        if self.take("("):
            inner = self.nested(self.either)
            self.expect(")")
            return inner
        if _NUMBER.fullmatch(token):
            if float(token) == 0 and token.lower().partition("e")[0].strip("0."):
                self.fail(f"numbers other than 0 must be at least {1 / MAX_NUMBER:g} in size")
            self.place += 1
            return number(float(token))
        if not NAME.fullmatch(token):
            self.unexpected("a number, a name or '('")
        following = self.tokens[self.place + 1][0]
        if following == "(" and (token in FUNCTIONS or token == "Piecewise"):
            self.place += 2
            return self.nested(lambda: self.call(token))
        if token not in self.names and token not in _CONSTANTS:
            self.unknown(token, following)
        self.place += 1
        return sp.Symbol(token) if token in self.names else _CONSTANTS[token]

    def unknown(self, token: str, following: str) -> NoReturn:
        if following in (".", "="):
            self.fail(f"{token[:40]!r} is not declared{_HINTS[following]}")
        known = [*FUNCTIONS, "Piecewise"] if following == "(" else list(self.names)
        hint = did_you_mean(token[:40], known)
        if following == "(":
            self.fail(f"{token[:40]!r} is none of the functions {', '.join(sorted(known))}{hint}")
        self.fail(
            f"{token[:40]!r} is not declared; the {self.variables} and parameters are "
            f"{name_some(known, 20) or 'none'}, so add it to params or correct it{hint}"
        )

    def call(self, name: str) -> Expr:
        args = self.several(self.piece if name == "Piecewise" else self.either, ",")
        self.expect(")")
        if name == "Piecewise":
            return build(sp.Piecewise, args)
        function, least, most = FUNCTIONS[name]
        if not least <= len(args) <= most:
            count = least if least == most else f"{least} to {most}"
            self.fail(f"{name} takes {count} argument{'s' * (most > 1)}, not {len(args)}")
        return function(*args)

    def piece(self) -> Expr:
        self.expect("(")
        value = self.either()
        self.expect(",")
        condition = self.either()
        self.expect(")")
        return value, condition


def _joined(head: object, parts: list[Expr]) -> Expr:
    return parts[0] if len(parts) == 1 else build(head, parts)


class _Printer(StrPrinter):  # type: ignore[misc]
    def __init__(self, names: Collection[str]) -> None:
        super().__init__()
        self.names = names

    def _print(self, expr: Expr, **options: object) -> str:
        if isinstance(expr, sp.Float):
            return repr(float(expr))
        if isinstance(expr, (sp.Abs, *CONNECTIVES)):
            name = "abs" if isinstance(expr, sp.Abs) else expr.func.__name__
            return f"{name}({self.stringify(expr.args, ', ')})"
        if expr is sp.E:
            return "exp(1)"
        if expr is sp.pi and "pi" in self.names:
            return "acos(-1)"
        return str(super()._print(expr, **options))


def write(expr: Expr) -> str:
    """The text of `expr`, with every digit of its numbers."""
    return str(_Printer({symbol.name for symbol in expr.free_symbols}).doprint(expr))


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
