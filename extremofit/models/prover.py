"""Proofs of validity from the way a formula is built, and the interval arithmetic that they use.

Three properties feed one another (Berg, Christensen and Ressel 1984; Schilling, Song and
Vondracek 2012): being a power of a variogram, being a variogram plus a constant, and being
positive definite. Every rule holds over the whole domain, and None always means "no proof".
"""

import math
from collections.abc import Callable, Collection, Mapping
from functools import cache, reduce
from itertools import combinations, product
from math import inf

import sympy as sp

from extremofit.models.domains import POSITIVE, REAL, Domain, point
from extremofit.models.expressions import degree, has_lag, linear_forms, names_in, split_factor
from extremofit.models.special import Expr, Matern, lowergamma, sinc

_ZERO, _HALF, _ONE = sp.S.Zero, sp.S.Half, sp.S.One
_End = tuple[float, bool]  # an end of an interval, and whether it is closed
_MONOTONE = {
    f: getattr(math, f.__name__) for f in (sp.exp, sp.erf, sp.erfc, sp.atan, sp.tanh, sp.asinh)
}


def _ends(x: Domain) -> list[_End]:
    return [(x.low, x.low_closed), (x.high, x.high_closed)]


def _hull(ends: list[_End]) -> Domain:
    if any(math.isnan(value) for value, _ in ends):
        return REAL
    low, high = min(ends)[0], max(ends)[0]
    # Ends that meet by underflow or overflow must not leave an empty range, which proves anything.
    if low == high and not (math.isfinite(low) and (low, True) in ends):
        return Domain(math.nextafter(low, -inf), math.nextafter(high, inf))
    closed = {value for value, is_closed in ends if is_closed and math.isfinite(value)}
    return Domain(low, high, low in closed, high in closed)


def _add(x: Domain, y: Domain) -> Domain:
    return _hull([(a + b, p and q) for (a, p), (b, q) in zip(_ends(x), _ends(y), strict=True)])


def _multiply(x: Domain, y: Domain) -> Domain:
    ends = [
        (a * b, p and q) if a and b else (0.0, (p and not a) or (q and not b))
        for (a, p), (b, q) in product(_ends(x), _ends(y))
    ]
    return _hull(ends)


def _monotone(function: Callable[[float], float], x: Domain) -> Domain:
    def image(value: float) -> float:
        try:
            return function(value)
        except OverflowError:
            return inf

    return _hull([(image(value), closed) for value, closed in _ends(x)])


def _absolute(x: Domain) -> Domain:
    return _hull([(abs(value), closed) for value, closed in _ends(x)] + [(0.0, True)] * (0 in x))


def _log(x: Domain) -> Domain:
    return _monotone(lambda v: math.log(v) if v else -inf, x) if x.low >= 0 else REAL


def _power(x: Domain, y: Domain) -> Domain:
    if y.low == y.high and y.low.is_integer():
        if y.low % 2 and x.low < 0:
            return _multiply(point(-1.0), _power(_absolute(x), y)) if x.high <= 0 else REAL
        x = _absolute(x)
    if x.low < 0:
        return REAL
    if x.high == 0 and 0 not in y and y.low >= 0:
        return x
    if y.low == y.high:
        return _monotone(lambda v: v**y.low if v or y.low >= 0 else inf, x)
    result = _monotone(math.exp, _multiply(y, _log(x)))
    return _hull(_ends(result) + [(0.0, True)] * (0 in x))


def _sinusoid(x: Domain, function: Callable[[float], float], peak: float) -> Domain:
    """A sine or cosine, which is monotone between multiples of pi from `peak`."""
    if math.isfinite(x.high - x.low):
        turn = math.floor((x.low - peak) / math.pi)
        if x.high <= peak + (turn + 1) * math.pi:
            return _monotone(lambda v: function(v) * (abs(function(v)) > 1e-15), x)
    return Domain(-1.0, 1.0, True, True)


class IntervalArithmetic:
    """Encloses the values of expressions. A symbol without a domain may be any real number."""

    def __init__(self, domains: Mapping[str, Domain]) -> None:
        self._known = {sp.Symbol(name): domain for name, domain in domains.items()}

    def of(self, expr: Expr) -> Domain:
        """An interval that holds every value of `expr`."""
        expr = sp.S.One * expr
        if expr not in self._known:
            self._known[expr] = self._enclose(expr)
        return self._known[expr]

    def positive(self, expr: Expr) -> bool:
        """Whether `expr` > 0 is certain."""
        x = self.of(expr)
        return x.low > 0 or (x.low == 0 and not x.low_closed)

    def nonnegative(self, expr: Expr) -> bool:
        """Whether `expr` >= 0 is certain."""
        return self.of(expr).low >= 0

    def nonzero(self, expr: Expr) -> bool:
        """Whether `expr` != 0 is certain."""
        return 0 not in self.of(expr)

    def at_most(self, expr: Expr, bound: float) -> bool:
        """Whether `expr` <= `bound` is certain."""
        return self.of(expr).high <= bound

    def moving(self, expr: Expr) -> set[str]:
        """The symbols that can change `expr`: not those in a part that is constant, as 0**a is."""
        if isinstance(expr, sp.Expr) and (span := self.of(expr)).low == span.high:
            return set()
        return {expr.name} if expr.is_Symbol else set().union(*map(self.moving, expr.args))

    def _enclose(self, expr: Expr) -> Domain:
        if expr.is_number:
            return point(float(expr)) if expr.is_real else REAL
        if isinstance(expr, sp.Piecewise):
            return _hull([end for value, _ in expr.args for end in _ends(self.of(value))])
        args = [self.of(arg) for arg in expr.args]
        if expr.is_Add or expr.is_Mul:
            return reduce(_add if expr.is_Add else _multiply, args)
        if expr.is_Pow:
            return _power(*args)
        if isinstance(expr, sp.Min | sp.Max):
            pick = min if isinstance(expr, sp.Min) else max
            ends = pick(x.low for x in args), pick(x.high for x in args)
            return _hull([(end, any(end in x for x in args)) for end in ends])
        if expr.func in _MONOTONE:
            return _monotone(_MONOTONE[expr.func], args[0])
        if isinstance(expr, sp.Abs | sp.log):
            return _absolute(args[0]) if isinstance(expr, sp.Abs) else _log(args[0])
        if isinstance(expr, sp.cos):
            return _sinusoid(args[0], math.cos, 0.0)
        if isinstance(expr, sp.sin):
            return _sinusoid(args[0], math.sin, math.pi / 2)
        if isinstance(expr, sp.sign):
            return Domain(-1.0 if args[0].low < 0 else 0.0, 1.0, True, True)
        if isinstance(expr, Matern):
            return Domain(0.0, 1.0, False, 0 in args[1]) if args[1].high else point(1.0)
        if isinstance(expr, sp.cosh):
            return _monotone(math.cosh, _absolute(args[0]))
        if isinstance(expr, sp.gamma | sp.besselk) and args[-1].low >= 0:
            return POSITIVE
        return REAL


def is_zero(expr: Expr) -> bool:
    """Whether a little algebra shows that `expr` vanishes."""
    return bool(expr.is_zero or sp.powsimp(sp.expand(expr, multinomial=False)).is_zero)


class Prover:
    """Applies the rules, and lists in `used` those that succeeded."""

    def __init__(self, lags: Collection[str], domains: Mapping[str, Domain]) -> None:
        self.lags, self.ranges = lags, IntervalArithmetic(domains)
        self.used: dict[str, None] = {}
        self.order = cache(self._order)
        self.negative_definite = cache(self._negative_definite)
        self.positive_definite = cache(self._positive_definite)

    def _record(self, rule: str, result: Expr) -> Expr:
        self.used[rule] = None
        return result

    def is_variogram(self, expr: Expr) -> bool:
        """Whether `expr` is conditionally negative definite, and 0 at lag 0."""
        origin = self.negative_definite(expr)
        return origin is not None and is_zero(origin)

    def _order_within(self, expr: Expr, most: float) -> bool:
        order = self.order(expr)
        return order is not None and self.ranges.at_most(order, most)

    def _order(self, expr: Expr) -> Expr | None:
        """An s > 0 for which `expr` is the s-th power of a variogram."""
        order = self.plain_order(expr)
        return _ONE if order is None and self.is_variogram(expr) else order

    def plain_order(self, expr: Expr) -> Expr | None:
        """`order`, as far as it shows without a Bernstein function at the top."""
        if isinstance(expr, sp.Abs):
            if degree(expr.args[0], self.lags) == 1:
                return self._record("powers of norms up to 2", _HALF)
            return self.order(expr.args[0])
        if expr.is_Pow and not has_lag(expr.exp, self.lags) and self.ranges.positive(expr.exp):
            if degree(expr.base, self.lags) == 1 and expr.exp.is_even:
                return self._record("powers of norms up to 2", expr.exp / 2)
            inner = self.order(expr.base)
            return None if inner is None else inner * expr.exp
        if expr.is_Mul:
            factor, moving = split_factor(expr, self.lags)
            bases = {part.as_base_exp()[0] for part in moving}
            if len(bases) == 1 and self.ranges.nonnegative(factor):
                orders = [self.order(part) for part in moving]
                return None if None in orders else sp.Add(*orders)
        if expr.is_Add and degree(expr, self.lags) == 2 and self._semidefinite(expr):
            return self._record("powers of norms up to 2", _ONE)
        return None

    def _semidefinite(self, quadratic: Expr) -> bool:
        if self.ranges.nonnegative(quadratic):
            return True
        forms = linear_forms(quadratic, self.lags)
        if len(forms) > 3:
            return False
        slots = [sp.Dummy(real=True) for _ in forms]
        hessian = sp.hessian(quadratic.xreplace(dict(zip(forms, slots, strict=True))), slots)
        minors = (
            hessian.extract(list(rows), list(rows)).det(method="berkowitz")
            for size in range(1, len(slots) + 1)
            for rows in combinations(range(len(slots)), size)
        )
        return all(
            any(self.ranges.nonnegative(tidy(minor)) for tidy in (sp.factor_terms, sp.factor))
            for minor in minors
        )

    def _negative_definite(self, expr: Expr) -> Expr | None:
        """f(0), if f - f(0) is a variogram."""
        if not has_lag(expr, self.lags):
            return expr
        if (order := self.plain_order(expr)) is not None and self.ranges.at_most(order, 1):
            return _ZERO
        factor, moving = split_factor(expr, self.lags)
        if len(moving) == 1 and moving[0].is_Add:
            origins = [self.negative_definite(factor * term) for term in moving[0].args]
            if None not in origins:
                return self._record("sums and positive multiples", sp.Add(*origins))
        elif (
            self.ranges.nonnegative(-factor) and (top := self.positive_definite(-expr)) is not None
        ):
            return self._record("a constant less a covariance", -top)
        for rule in (self._bernstein, self._bridge, self._saturating, self.nugget, self._truncated):
            if (origin := rule(factor, sp.Mul(*moving))) is not None:
                return factor * origin
        return None

    def _above_zero(self, expr: Expr) -> Expr | None:
        """f(0), if f is a variogram plus a positive constant."""
        origin = self.negative_definite(expr)
        return origin if origin is not None and self.ranges.positive(origin) else None

    # Each rule below gives `expr` at lag 0, if `factor * expr` is a variogram plus a constant.

    def _bernstein(self, factor: Expr, expr: Expr) -> Expr | None:
        origin = None
        if isinstance(expr, sp.log) and (inner := self._above_zero(expr.args[0])) is not None:
            origin = sp.log(inner)
        elif isinstance(expr, sp.atan | sp.asinh | sp.erf):  # Bernstein functions of their square
            origin = _ZERO if self._order_within(expr.args[0], 0.5) else None
        elif expr.func is lowergamma and not has_lag(a := expr.args[0], self.lags):
            is_bernstein = self.ranges.positive(a) and self.ranges.at_most(a, 1)
            origin = _ZERO if is_bernstein and self._order_within(expr.args[1], 1) else None
        if origin is None or not self.ranges.nonnegative(factor):
            return None
        return self._record("Bernstein functions of variograms", origin)

    def _bridge(self, factor: Expr, expr: Expr) -> Expr | None:
        """(k + x**p)**q / q is a Bernstein function of x for p <= 1 and p q <= 1."""
        if not expr.is_Pow or has_lag(expr.exp, self.lags):
            return None
        origin = self._above_zero(expr.base)
        if origin is None or not self.ranges.nonnegative(self._same_sign(factor) * expr.exp):
            return None
        if not self.ranges.at_most(expr.exp, 1):
            order = self.order(expr.base - origin)
            if order is None or not all(self.ranges.at_most(order * q, 1) for q in (1, expr.exp)):
                return None
        return self._record("Bernstein functions of variograms", origin**expr.exp)

    def _same_sign(self, factor: Expr) -> Expr:
        """`factor`, with each b**q - 1 for b > 1 replaced by q, which has its sign."""

        def simpler(part: Expr) -> Expr:
            base, exponent = part.as_base_exp()
            constant, rest = base.as_coeff_Add()
            if constant.is_zero or not exponent.is_Integer:
                return part
            b, q = (-rest / constant).as_base_exp()
            return (-constant * q) ** exponent if self.ranges.positive(b - 1) else part

        return sp.Mul(*map(simpler, sp.Mul.make_args(factor)))

    def _saturating(self, factor: Expr, expr: Expr) -> Expr | None:
        """x / (k + x)."""
        below = [part.base for part in expr.args if part.is_Pow and part.exp == -1]
        if not expr.is_Mul or len(below) != 1 or not self.ranges.nonnegative(factor):
            return None
        origin = self._above_zero(below[0])
        ratio = None if origin is None else expr * below[0] / (below[0] - origin)
        if ratio is None or has_lag(ratio, self.lags) or not self.ranges.nonnegative(ratio):
            return None
        return self._record("Bernstein functions of variograms", _ZERO)

    def nugget(self, factor: Expr, expr: Expr) -> Expr | None:
        """The indicator that a variogram is not 0, which is the limit of its small powers."""
        if isinstance(expr, sp.sign):
            size, at, away = expr.args[0], _ZERO, _ONE
        elif isinstance(expr, sp.Piecewise) and [c is sp.true for _, c in expr.args] == [0, 1]:
            (at, test), (away, _) = expr.args
            if not isinstance(test, sp.Eq | sp.Ne | sp.Gt | sp.Le) or test.rhs != 0:
                return None
            size = test.lhs
            if isinstance(test, sp.Eq | sp.Ne) and degree(size, self.lags) == 1:
                size = sp.Abs(size, evaluate=False)
            if isinstance(test, sp.Ne | sp.Gt):
                at, away = away, at
        else:
            return None
        rise = factor * (away - at)
        if has_lag(at, self.lags) or has_lag(away, self.lags) or not self.ranges.nonnegative(rise):
            return None
        return None if self.order(size) is None else self._record("a nugget", at)

    def _euclidean_rank(self, expr: Expr) -> int | None:
        """An upper bound on the dimension, if `expr` is a Euclidean norm of the lag."""
        powers = self._powers(expr)
        if powers is None or len(powers) != 1:
            return None
        ((base, exponent),) = powers.items()
        return self._rank(base) if self._power_of_norm(base, exponent) == 1 else None

    def _rank(self, expr: Expr) -> int:
        return min(len(linear_forms(expr, self.lags)), len(names_in(expr) & set(self.lags)))

    def _power_of_norm(self, base: Expr, exponent: Expr) -> Expr | None:
        if isinstance(base, sp.Abs) and degree(base.args[0], self.lags) == 1:
            return exponent
        quadratic = degree(base, self.lags) == 2 and self.order(base) is not None
        return 2 * exponent if quadratic else None

    def _powers(self, expr: Expr) -> dict[Expr, Expr] | None:
        """`expr` as a non-negative constant times powers of non-negative bases."""
        if not has_lag(expr, self.lags):
            return {} if self.ranges.nonnegative(expr) else None
        if expr.is_Mul:
            parts = [self._powers(arg) for arg in expr.args]
            total: dict[Expr, Expr] = {}
            for base, exponent in (item for part in parts for item in (part or {}).items()):
                total[base] = total.get(base, _ZERO) + exponent
            return None if None in parts else total
        if expr.is_Pow and not has_lag(expr.exp, self.lags):
            inner = self._powers(expr.base)
            if inner is not None:
                return {base: exponent * expr.exp for base, exponent in inner.items()}
        signed = not self.ranges.nonnegative(expr) and self.plain_order(expr) is None
        return None if signed else {expr: _ONE}

    def _truncated(self, factor: Expr, expr: Expr) -> Expr | None:
        """The share of a ball that a shifted copy does not cover: in one or three dimensions."""
        caps = list(expr.atoms(sp.Min))
        if len(caps) != 1 or len(caps[0].args) != 2:
            return None
        radius, distance = sorted(caps[0].args, key=lambda arg: has_lag(arg, self.lags))
        rank = self._euclidean_rank(distance)
        x = sp.Dummy()
        shape = expr.xreplace({caps[0]: radius * x})
        if rank is None or has_lag(shape, self.lags) or not self.ranges.positive(radius):
            return None
        origin = shape.xreplace({x: _ZERO})
        sill = shape.xreplace({x: _ONE}) - origin
        for most, profile in ((1, x), (3, (3 * x - x**3) / 2)):
            if rank <= most and is_zero(shape - origin - sill * profile):
                rising = self.ranges.nonnegative(factor * sill)
                return self._record("the overlap of two balls", origin) if rising else None
        return None

    def _positive_definite(self, expr: Expr) -> Expr | None:
        """f(0), if f is positive definite."""
        factor, moving = split_factor(expr, self.lags)
        if not self.ranges.nonnegative(factor):
            return None
        origins = [self._covariance(part) for part in moving]
        if None not in origins:
            return factor * sp.Mul(*origins)
        for place, part in enumerate(moving):
            rest = sp.Mul(*moving[:place], *moving[place + 1 :])
            for rule in (self._matern, self._gneiting):
                if (origin := rule(part, rest)) is not None:
                    return factor * origin
        return None

    def _covariance(self, expr: Expr) -> Expr | None:
        """`positive_definite` for one factor."""
        if expr.is_Add:
            origins = [self.positive_definite(term) for term in expr.args]
            return None if None in origins else sp.Add(*origins)
        if isinstance(expr, sp.cos) and degree(expr.args[0], self.lags) == 1:
            return _ONE
        if expr.func is sinc and (self._euclidean_rank(expr.args[0]) or 4) <= 3:
            return self._record("the wave covariance in up to three dimensions", _ONE)
        if isinstance(expr, sp.erfc) and self._order_within(expr.args[0], 0.5):
            return _ONE
        base, exponent = expr.as_base_exp()
        if not has_lag(base, self.lags) and self.ranges.positive(base):
            origin = self.negative_definite(-exponent * sp.log(base))
            return None if origin is None else sp.exp(-origin)
        if has_lag(exponent, self.lags):
            return None
        if self.ranges.at_most(exponent, 0) and (origin := self._above_zero(base)) is not None:
            return origin**exponent
        if isinstance(base, sp.Max) and len(base.args) == 2 and _ZERO in base.args:  # Askey (1973)
            top, drop = sp.Add(*base.args).as_independent(*map(sp.Symbol, self.lags), as_Add=True)
            rank = self._euclidean_rank(-drop)
            is_steep = rank and self.ranges.at_most(rank + 1 - 2 * exponent, 0)
            if is_steep and self.ranges.positive(top):
                return self._record("Askey's truncated power", top**exponent)
        if exponent.is_Integer and exponent > 1:
            origin = self.positive_definite(base)
            return None if origin is None else origin**exponent
        return None

    def _matern(self, bessel: Expr, rest: Expr) -> Expr | None:
        """x**nu K_nu(x) is completely monotone in x**2."""
        if not isinstance(bessel, sp.besselk):
            return None
        nu, x = bessel.args
        if has_lag(nu, self.lags) or not (self.ranges.positive(nu) and self._order_within(x, 0.5)):
            return None
        powers = self._powers(rest / x**nu)
        if powers is None or not all(map(is_zero, powers.values())):
            return None
        ratio = (rest / x**nu).xreplace(dict.fromkeys(powers, _ONE))
        return self._record("Matern's covariance", ratio * 2 ** (nu - 1) * sp.gamma(nu))

    def _gneiting(self, decay: Expr, rest: Expr) -> Expr | None:
        """exp(-(|h|**2 / psi**b)**p) / psi**m, for b, p <= 1 and m >= b dim(h) / 2."""
        inside = self._powers(-decay.args[0]) if isinstance(decay, sp.exp) else None
        outside = self._powers(rest)
        if inside is None or outside is None or len(inside) != 2 or len(outside) != 1:
            return None
        ((psi, m),) = outside.items()
        if psi not in inside or (origin := self._above_zero(psi)) is None:
            return None
        (base,) = inside.keys() - {psi}
        alpha = self._power_of_norm(base, inside[base])
        if alpha is None or not (self.ranges.positive(alpha) and self.ranges.at_most(alpha, 2)):
            return None
        b = -2 * inside[psi] / alpha
        spare = sp.expand(-m - b * self._rank(base) / 2)
        if not all(map(self.ranges.nonnegative, (b, 1 - b, spare))):
            return None
        return self._record("Gneiting's class", rest.xreplace({psi: origin}))
