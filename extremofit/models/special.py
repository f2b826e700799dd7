"""Special functions in a formula: distributions, sinc, and gamma and Bessel functions.

Each is defined once, by its mpmath form, with its NumPy form and its derivatives beside it.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import mpmath
import numpy as np
import sympy as sp
from scipy import special

from extremofit._core import Floats

Expr: TypeAlias = Any
_OfOrder = Callable[[Floats, Floats], Floats]  # a function of an order and an argument

# The NumPy form of each function, by the name under which compiled code calls it.
NUMERIC: dict[str, Callable[..., Any]] = {}

_NODES, _WEIGHTS = np.polynomial.laguerre.laggauss(24)
_CANCELS = 3.0  # beyond this z * a, the joint tail is a small difference of large terms
_NEWTON_STEPS = 100


class SpecialFunction(sp.Function):  # type: ignore[misc]
    """A function that sympy does not know, or would rewrite. `_special` makes the subclasses."""

    def fdiff(self, argindex: int = 1) -> Expr:
        return type(self).slopes(self, *self.args)[argindex - 1]

    def _eval_evalf(self, prec: int) -> Expr:
        if not all(arg.is_number and arg.is_real for arg in self.args):
            return None
        mp = mpmath.mp.clone()
        mp.prec = prec + 10
        args = [mp.mpf(arg.evalf(mp.dps)) for arg in self.args]
        return sp.Float(type(self).precise(mp, *args), precision=prec)

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        call = rf"{self.symbol}\left({', '.join(map(printer.doprint, self.args))}\right)"
        return call if exp is None else f"{call}^{{{exp}}}"


def _special(
    symbol: str, numeric: Callable[..., Any], slopes: Callable[..., Sequence[Expr]] | None = None
) -> Callable[[Callable[..., Any]], Any]:
    """Turn a function of an mpmath context and some arguments into a sympy function.

    `symbol` is its name in LaTeX and `numeric` its NumPy form. `slopes` maps its value and its
    arguments to its derivative in each; a function that occurs only in derivatives needs none.
    """

    def define(precise: Callable[..., Any]) -> Any:
        NUMERIC[precise.__name__] = numeric
        arity = precise.__code__.co_argcount - 1
        members = {"symbol": symbol, "precise": precise, "slopes": slopes, "arity": arity}
        for_sympy = {"nargs": arity, "__module__": __name__}
        return type(precise.__name__, (SpecialFunction,), members | for_sympy)

    return define


def _by_order(function: _OfOrder, least: float = 0.0) -> _OfOrder:
    """The derivative in the order, which has no closed form, by fourth-order differences."""

    def slope(order: Floats, x: Floats) -> Floats:
        h = 1e-3 * np.clip(np.abs(order), least, 1.0)
        near = function(order + h, x) - function(order - h, x)
        far = function(order + 2 * h, x) - function(order - 2 * h, x)
        return np.asarray((8 * near - far) / (12 * h))

    return slope


# The normal distribution


@_special(r"\varphi", lambda x: np.exp(-x * x / 2) / math.sqrt(2 * math.pi), lambda y, x: [-x * y])
def normal_pdf(mp: Any, x: Any) -> Any:
    return mp.npdf(x)


@_special(r"\Phi", special.ndtr, lambda _, x: [normal_pdf(x)])
def normal_cdf(mp: Any, x: Any) -> Any:
    return mp.ncdf(x)


@_special(r"\Phi^{-1}", special.ndtri, lambda x, _: [1 / normal_pdf(x)])
def normal_quantile(mp: Any, p: Any) -> Any:
    return _quantile(mp, p, mp.ncdf, mp.npdf)


def _quantile(mp: Any, p: Any, cdf: Any, pdf: Any) -> Any:
    """The quantile of a symmetric distribution, by Newton steps in log p and log(1 - x)."""
    if not 0 < p < 1:
        raise ValueError("a quantile needs a probability between 0 and 1")
    if p >= 0.5:
        return -_quantile(mp, 1 - p, cdf, pdf) if p > 0.5 else mp.zero
    depth = mp.log1p(mp.sqrt(-2 * mp.log(2 * p)))
    for _ in range(_NEWTON_STEPS):
        x = -mp.expm1(depth)
        below = cdf(x)
        step = mp.log(below / p) * below / (pdf(x) * (1 - x))
        depth += step
        if step * step < mp.eps / 1000:
            return -mp.expm1(depth)
    raise ValueError("the quantile was not found")


def _owens_slope(h: Expr, a: Expr) -> Expr:
    """The derivative of `owens_t` in a."""
    return normal_pdf(h) * normal_pdf(h * a) / (1 + a**2)


@_special(
    "T",
    special.owens_t,
    lambda _, h, a: [-normal_pdf(h) * sp.erf(h * a / sp.sqrt(2)) / 2, _owens_slope(h, a)],
)
def owens_t(mp: Any, h: Any, a: Any) -> Any:
    if abs(h * a) > 1:
        return mp.sign(a) * (mp.ncdf(-abs(h)) - joint_tail.precise(mp, abs(h), abs(a))) / 2
    angle = mp.atan(a)
    share = mp.quad(lambda t: mp.exp(-((h * mp.tan(angle * t)) ** 2) / 2), [0, 1])
    return angle * share * mp.exp(-h * h / 2) / (2 * mp.pi)


def _joint_tail(z: Floats, a: Floats) -> Floats:
    value = np.asarray(special.ndtr(-z) - 2 * special.owens_t(z, a))
    far = (z * a > _CANCELS) & (z > 0)
    if far.any():
        z2, a2 = (np.broadcast_to(x, far.shape)[far] ** 2 for x in (z, a))
        x2 = a2[:, None] + 2 * _NODES / z2[:, None]
        integral = (1 / (np.sqrt(x2) * (1 + x2))) @ _WEIGHTS
        value[far] = np.exp(-z2 * (1 + a2) / 2) / (math.pi * z2) * integral
    return value


@_special(
    "L",
    _joint_tail,
    lambda _, z, a: [-2 * normal_pdf(z) * normal_cdf(-z * a), -2 * _owens_slope(z, a)],
)
def joint_tail(mp: Any, z: Any, a: Any) -> Any:
    """1 - Phi(z) - 2 T(z, a), without the cancellation.

    It is the probability that two standard normals with the correlation (1 - a**2) / (1 + a**2)
    both exceed z.
    """
    if z <= 0 or z * a <= 1:
        return mp.ncdf(-z) - 2 * owens_t.precise(mp, z, a)
    step = 1 / (z * z * a)  # over which the integrand falls by a factor of about e

    def falling(t: Any) -> Any:
        x = a + step * t
        return mp.exp(-t - (z * step * t) ** 2 / 2) * (1 + a * a) / (1 + x * x)

    top = mp.exp(-z * z * (1 + a * a) / 2) / (mp.pi * (1 + a * a))
    return top * step * mp.quad(falling, [0, 4, 3 * mp.dps])


# Student's distribution, with df degrees of freedom


def _student_pdf(x: Floats, df: Floats) -> Floats:
    scale = np.sqrt(df) * special.beta(df / 2, 0.5)
    return np.asarray(np.exp(-(df + 1) / 2 * np.log1p(x * x / df)) / scale)


@_special("t'", _student_pdf)
def student_pdf(mp: Any, x: Any, df: Any) -> Any:
    return (1 + x * x / df) ** (-(df + 1) / 2) / (mp.sqrt(df) * mp.beta(df / 2, 0.5))


def _student_cdf_by_df(x: Floats, df: Floats) -> Floats:
    """By central differences of the tail's logarithm, which is nearly linear in df."""
    h = 2e-5 * df
    above, below = special.stdtr(df + h, -np.abs(x)), special.stdtr(df - h, -np.abs(x))
    slope = np.sqrt(above) * np.sqrt(below) * np.log(above / below) / (2 * h)
    return np.where(above == 0, 0.0, -np.sign(x) * slope)


@_special(r"\partial_\nu t", _student_cdf_by_df)
def student_cdf_by_df(mp: Any, x: Any, df: Any) -> Any:
    return -mp.sign(x) * mp.diff(lambda n: student_cdf.precise(mp, -abs(x), n), df)


@_special(
    "t",
    lambda x, df: special.stdtr(df, x),
    lambda _, x, df: [student_pdf(x, df), student_cdf_by_df(x, df)],
)
def student_cdf(mp: Any, x: Any, df: Any) -> Any:
    if df <= 0:
        raise ValueError("the degrees of freedom must be positive")
    if abs(x) < 1:
        return (1 + mp.sign(x) * mp.betainc(0.5, df / 2, 0, x * x / (df + x * x), True)) / 2
    with mp.extraprec(max(mp.mag(df), 0)):  # or a large df would absorb x * x
        tail = mp.betainc(df / 2, 0.5, 0, df / (df + x * x), True) / 2
    return tail if x < 0 else 1 - tail


@_special(
    "t^{-1}",
    lambda p, df: special.stdtrit(df, p),
    lambda x, _, df: [1 / student_pdf(x, df), -student_cdf_by_df(x, df) / student_pdf(x, df)],
)
def student_quantile(mp: Any, p: Any, df: Any) -> Any:
    cdf, pdf = student_cdf.precise, student_pdf.precise
    return _quantile(mp, p, lambda x: cdf(mp, x, df), lambda x: pdf(mp, x, df))


# sin(x) / x, and the incomplete gamma functions for a > 0


@_special("j_1", lambda x: np.sign(x) * special.spherical_jn(1, np.abs(x)))
def spherical_j1(mp: Any, x: Any) -> Any:
    return -mp.diff(mp.sinc, x)


@_special(r"\operatorname{sinc}", lambda x: np.sinc(x / math.pi), lambda _, x: [-spherical_j1(x)])
def sinc(mp: Any, x: Any) -> Any:
    return mp.sinc(x)


def _unregularised(regularised: _OfOrder) -> _OfOrder:
    return lambda a, x: special.gamma(a) * regularised(a, x)


@_special(r"\partial_a \gamma", _by_order(_unregularised(special.gammainc)))
def lowergamma_by_a(mp: Any, a: Any, x: Any) -> Any:
    return mp.diff(lambda order: mp.gammainc(order, 0, x), a)


@_special(
    r"\gamma",
    _unregularised(special.gammainc),
    lambda _, a, x: [lowergamma_by_a(a, x), x ** (a - 1) * sp.exp(-x)],
)
def lowergamma(mp: Any, a: Any, x: Any) -> Any:
    return mp.gammainc(a, 0, x)


@_special(r"\partial_a \Gamma", _by_order(_unregularised(special.gammaincc)))
def uppergamma_by_a(mp: Any, a: Any, x: Any) -> Any:
    return mp.diff(lambda order: mp.gammainc(order, x), a)


@_special(
    r"\Gamma",
    _unregularised(special.gammaincc),
    lambda _, a, x: [uppergamma_by_a(a, x), -(x ** (a - 1)) * sp.exp(-x)],
)
def uppergamma(mp: Any, a: Any, x: Any) -> Any:
    return mp.gammainc(a, x)


# Those that a formula may call.
SPECIAL = (
    *(normal_pdf, normal_cdf, normal_quantile, sinc, student_cdf, student_quantile),
    *(owens_t, joint_tail, lowergamma, uppergamma),
)


# Bessel functions


class Matern(sp.Function):  # type: ignore[misc]
    """x**nu K_nu(x), scaled to 1 at x = 0, where its factors are 0 and infinite."""

    nargs = 2


def fuse_matern(expr: Expr) -> Expr:
    """Write each x**nu K_nu(x) in `expr` with `Matern`."""

    def fused(product: Expr) -> Expr:
        for bessel in (part for part in product.args if isinstance(part, sp.besselk)):
            nu, x = bessel.args
            needed = {p for p in sp.Mul.make_args(x**nu) if not p.as_base_exp()[0].is_number}
            if needed <= set(product.args) and not nu.is_nonpositive:
                scale = product / bessel / x**nu * 2 ** (nu - 1) * sp.gamma(nu)
                return sp.powsimp(scale, combine="exp") * Matern(nu, x)
        return product

    return expr.replace(lambda part: part.is_Mul, fused) if expr.has(sp.besselk) else expr


def _scaled(nu: Floats, order: Floats, x: Floats, small: Callable[[Floats], Floats]) -> Floats:
    """x**nu K_order(x) / (2**(nu - 1) Gamma(nu)), or `small(nu - 1)` where a factor overflows."""
    value = x**nu / (2 ** (nu - 1) * special.gamma(nu)) * special.kv(order, x)
    lost = (~np.isfinite(value) | (value == 0)) & (x >= 0)
    edge = np.where(x < 1, small(np.maximum(nu - 1, 1.0)), 0.0)
    return np.where((nu > 0) & (nu <= 101), np.where(lost, edge, value), np.nan)


def _matern(nu: Floats, x: Floats) -> Floats:
    return np.minimum(_scaled(nu, nu, x, lambda m: np.exp(-x * x / (4 * m))), 1.0)


def _matern_slope(nu: Floats, x: Floats) -> Floats:
    return -_scaled(nu, nu - 1, x, lambda m: x / (2 * m))


def _on_distinct(function: _OfOrder) -> _OfOrder:
    """Evaluate once for each distance: Bessel functions are slow, and lags share their lengths."""

    def evaluate(order: Floats, x: Floats) -> Floats:
        if np.ndim(x) and x.size > 16 and np.shape(order)[-1:] in ((), (1,)):
            row = x.reshape(-1, x.shape[-1])[0]
            _, first, back = np.unique(row, return_index=True, return_inverse=True)
            if x.ndim == 1 or np.array_equal(x[..., first[back]], x):
                return function(order, x[..., first])[..., back]
        return function(order, x)

    return evaluate


NUMERIC |= {
    "besselk": _on_distinct(special.kv),
    "besselk_order": _on_distinct(_by_order(special.kv, 1.0)),
    "besselj": _on_distinct(special.jv),
    "besselj_order": _on_distinct(_by_order(special.jv, 1.0)),
    "Matern": _on_distinct(_matern),
    "Matern_order": _on_distinct(_by_order(_matern)),
    "Matern_slope": _on_distinct(_matern_slope),
}
