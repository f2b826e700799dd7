"""Special functions in a formula: distributions, sinc, and gamma and Bessel functions.

Each function has a NumPy form in `NUMERIC`. A `SpecialFunction` also has sympy's derivative and an
mpmath form, `precise`, and its class has the name by which a formula calls it.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import mpmath
import numpy as np
import sympy as sp
from scipy import special

from extremofit._core import Floats

Expr: TypeAlias = Any

_NODES, _WEIGHTS = np.polynomial.laguerre.laggauss(24)
_CANCELS = 3.0  # beyond this z * a, the joint tail is a small difference of large terms
_NEWTON_STEPS = 100


class SpecialFunction(sp.Function):  # type: ignore[misc]
    """A function that sympy does not know, or would rewrite."""

    symbol = ""  # in LaTeX

    @staticmethod
    def precise(mp: Any, *args: Any) -> Any:
        """The value, in the mpmath context `mp`."""
        raise NotImplementedError

    def slopes(self, *args: Any) -> tuple[Any, ...]:
        """The derivative in each argument."""
        raise NotImplementedError

    def fdiff(self, argindex: int = 1) -> Any:
        return self.slopes(*self.args)[argindex - 1]

    def _eval_evalf(self, prec: int) -> Any:
        if not all(arg.is_number and arg.is_real for arg in self.args):
            return None
        mp = mpmath.mp.clone()
        mp.prec = prec + 10
        args = [mp.mpf(arg.evalf(mp.dps)) for arg in self.args]
        return sp.Float(self.precise(mp, *args), precision=prec)

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        call = rf"{self.symbol}\left({', '.join(map(printer.doprint, self.args))}\right)"
        return call if exp is None else f"{call}^{{{exp}}}"


class normal_pdf(SpecialFunction):
    """The standard normal density."""

    nargs, symbol = 1, r"\varphi"

    @staticmethod
    def precise(mp: Any, *args: Any) -> Any:
        return mp.npdf(*args)

    def slopes(self, *args: Any) -> tuple[Any, ...]:
        return (-args[0] * self,)


class normal_cdf(SpecialFunction):
    """The standard normal distribution function."""

    nargs, symbol = 1, r"\Phi"

    @staticmethod
    def precise(mp: Any, *args: Any) -> Any:
        return mp.ncdf(*args)

    def slopes(self, *args: Any) -> tuple[Any, ...]:
        return (normal_pdf(*args),)


class normal_quantile(SpecialFunction):
    """The inverse of `normal_cdf`."""

    nargs, symbol = 1, r"\Phi^{-1}"

    @staticmethod
    def precise(mp: Any, *args: Any) -> Any:
        return _quantile(mp, args[0], mp.ncdf, mp.npdf)

    def slopes(self, *args: Any) -> tuple[Any, ...]:
        return (1 / normal_pdf(self),)


class owens_t(SpecialFunction):
    """Owen's T(h, a)."""

    nargs, symbol = 2, "T"

    @staticmethod
    def precise(mp: Any, *args: Any) -> Any:
        h, a = abs(args[0]), args[1]
        if h * abs(a) > 1:
            return mp.sign(a) * (mp.ncdf(-h) - joint_tail.precise(mp, h, abs(a))) / 2
        angle = mp.atan(a)
        share = mp.quad(lambda t: mp.exp(-((h * mp.tan(angle * t)) ** 2) / 2), [0, 1])
        return angle * share * mp.exp(-h * h / 2) / (2 * mp.pi)

    def slopes(self, *args: Any) -> tuple[Any, ...]:
        h, a = args
        return -normal_pdf(h) * sp.erf(h * a / sp.sqrt(2)) / 2, _owens_slope(h, a)


class joint_tail(SpecialFunction):
    """1 - Phi(z) - 2 T(z, a), without the cancellation.

    It is the probability that two standard normals with the correlation (1 - a**2) / (1 + a**2)
    both exceed z.
    """

    nargs, symbol = 2, "L"

    @staticmethod
    def precise(mp: Any, *args: Any) -> Any:
        z, a = args
        if z <= 0 or z * a <= 1:
            return mp.ncdf(-z) - 2 * owens_t.precise(mp, z, a)
        step = 1 / (z * z * a)  # over which the integrand falls by a factor of about e

        def falling(t: Any) -> Any:
            x = a + step * t
            return mp.exp(-t - (z * step * t) ** 2 / 2) * (1 + a * a) / (1 + x * x)

        top = mp.exp(-z * z * (1 + a * a) / 2) / (mp.pi * (1 + a * a))
        return top * step * mp.quad(falling, [0, 4, 3 * mp.dps])

    def slopes(self, *args: Any) -> tuple[Any, ...]:
        z, a = args
        return -2 * normal_pdf(z) * normal_cdf(-z * a), -2 * _owens_slope(z, a)


class student_cdf(SpecialFunction):
    """Student's distribution function at x, with df degrees of freedom."""

    nargs, symbol = 2, "t"

    @staticmethod
    def precise(mp: Any, *args: Any) -> Any:
        x, df = args
        if df <= 0:
            raise ValueError("the degrees of freedom must be positive")
        if abs(x) < 1:
            return (1 + mp.sign(x) * mp.betainc(0.5, df / 2, 0, x * x / (df + x * x), True)) / 2
        tail = mp.betainc(df / 2, 0.5, 0, df / (df + x * x), True) / 2
        return tail if x < 0 else 1 - tail

    def slopes(self, *args: Any) -> tuple[Any, ...]:
        return student_pdf(*args), student_cdf_by_df(*args)


class student_quantile(SpecialFunction):
    """The inverse of `student_cdf` in x."""

    nargs, symbol = 2, "t^{-1}"

    @staticmethod
    def precise(mp: Any, *args: Any) -> Any:
        p, df = args
        return _quantile(
            mp,
            p,
            lambda x: student_cdf.precise(mp, x, df),
            lambda x: student_pdf.precise(mp, x, df),
        )

    def slopes(self, *args: Any) -> tuple[Any, ...]:
        density = student_pdf(self, args[1])
        return 1 / density, -student_cdf_by_df(self, args[1]) / density


class student_pdf(SpecialFunction):
    """The derivative of `student_cdf` in x."""

    nargs, symbol = 2, "t'"

    @staticmethod
    def precise(mp: Any, *args: Any) -> Any:
        x, df = args
        return (1 + x * x / df) ** (-(df + 1) / 2) / (mp.sqrt(df) * mp.beta(df / 2, 0.5))


class student_cdf_by_df(SpecialFunction):
    """The derivative of `student_cdf` in df, which has no closed form."""

    nargs, symbol = 2, r"\partial_\nu t"

    @staticmethod
    def precise(mp: Any, *args: Any) -> Any:
        x, df = args
        return -mp.sign(x) * mp.diff(lambda n: student_cdf.precise(mp, -abs(x), n), df)


class sinc(SpecialFunction):
    """sin(x) / x, which is 1 at 0."""

    nargs, symbol = 1, r"\operatorname{sinc}"

    @staticmethod
    def precise(mp: Any, *args: Any) -> Any:
        return mp.sinc(*args)

    def slopes(self, *args: Any) -> tuple[Any, ...]:
        return (-spherical_j1(*args),)


class spherical_j1(SpecialFunction):
    """Minus the derivative of `sinc`."""

    nargs, symbol = 1, "j_1"

    @staticmethod
    def precise(mp: Any, *args: Any) -> Any:
        return -mp.diff(mp.sinc, *args)


class lowergamma(SpecialFunction):
    """The integral of t**(a - 1) exp(-t) from 0 to x, for a > 0."""

    nargs, symbol = 2, r"\gamma"

    @staticmethod
    def precise(mp: Any, *args: Any) -> Any:
        return mp.gammainc(args[0], 0, args[1])

    def slopes(self, *args: Any) -> tuple[Any, ...]:
        a, x = args
        return lowergamma_by_a(a, x), x ** (a - 1) * sp.exp(-x)


class uppergamma(SpecialFunction):
    """The same integral from x to infinity."""

    nargs, symbol = 2, r"\Gamma"

    @staticmethod
    def precise(mp: Any, *args: Any) -> Any:
        return mp.gammainc(*args)

    def slopes(self, *args: Any) -> tuple[Any, ...]:
        a, x = args
        return uppergamma_by_a(a, x), -(x ** (a - 1)) * sp.exp(-x)


class lowergamma_by_a(SpecialFunction):
    """The derivative of `lowergamma` in a, which has no closed form."""

    nargs, symbol = 2, r"\partial_a \gamma"

    @staticmethod
    def precise(mp: Any, *args: Any) -> Any:
        return mp.diff(lambda a: mp.gammainc(a, 0, args[1]), args[0])


class uppergamma_by_a(SpecialFunction):
    """The derivative of `uppergamma` in a."""

    nargs, symbol = 2, r"\partial_a \Gamma"

    @staticmethod
    def precise(mp: Any, *args: Any) -> Any:
        return mp.diff(lambda a: mp.gammainc(a, args[1]), args[0])


def _owens_slope(h: Any, a: Any) -> Any:
    return normal_pdf(h) * normal_pdf(h * a) / (1 + a**2)


def _quantile(mp: Any, p: Any, cdf: Any, pdf: Any) -> Any:
    """The quantile of a symmetric law, by Newton steps in log p and log(1 - x)."""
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


def _joint_tail(z: Floats, a: Floats) -> Floats:
    value = np.asarray(special.ndtr(-z) - 2 * special.owens_t(z, a))
    far = (z * a > _CANCELS) & (z > 0)
    if far.any():
        z2, a2 = (np.broadcast_to(x, far.shape)[far] ** 2 for x in (z, a))
        x2 = a2[:, None] + 2 * _NODES / z2[:, None]
        integral = (1 / (np.sqrt(x2) * (1 + x2))) @ _WEIGHTS
        value[far] = np.exp(-z2 * (1 + a2) / 2) / (math.pi * z2) * integral
    return value


def _student_pdf(x: Floats, df: Floats) -> Floats:
    scale = np.sqrt(df) * special.beta(df / 2, 0.5)
    return np.asarray(np.exp(-(df + 1) / 2 * np.log1p(x * x / df)) / scale)


def _student_cdf_by_df(x: Floats, df: Floats) -> Floats:
    """By central differences of the tail's logarithm, which is nearly straight in df."""
    h = 2e-5 * df
    above, below = special.stdtr(df + h, -np.abs(x)), special.stdtr(df - h, -np.abs(x))
    slope = np.sqrt(above) * np.sqrt(below) * np.log(above / below) / (2 * h)
    return np.where(above == 0, 0.0, -np.sign(x) * slope)


# Those that a formula may call, with their numbers of arguments.
SPECIAL = {
    **dict.fromkeys((normal_pdf, normal_cdf, normal_quantile, sinc), 1),
    **dict.fromkeys(
        (student_cdf, student_quantile, owens_t, joint_tail, lowergamma, uppergamma), 2
    ),
}

Bessel = Callable[[Floats, Floats], Floats]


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


def _order_slope(function: Bessel, least: float) -> Bessel:
    """The derivative in the order, for which sympy has no formula, by fourth-order differences."""

    def slope(order: Floats, x: Floats) -> Floats:
        h = 1e-3 * np.clip(np.abs(order), least, 1.0)
        near = function(order + h, x) - function(order - h, x)
        far = function(order + 2 * h, x) - function(order - 2 * h, x)
        return np.asarray((8 * near - far) / (12 * h))

    return slope


def _on_distinct(function: Bessel) -> Bessel:
    """Evaluate once for each distance: Bessel functions are slow, and lags share their lengths."""

    def evaluate(order: Floats, x: Floats) -> Floats:
        if np.ndim(x) and x.size > 16 and np.shape(order)[-1:] in ((), (1,)):
            row = x.reshape(-1, x.shape[-1])[0]
            _, first, back = np.unique(row, return_index=True, return_inverse=True)
            if x.ndim == 1 or np.array_equal(x[..., first[back]], x):
                return function(order, x[..., first])[..., back]
        return function(order, x)

    return evaluate


def _lowergamma(a: Floats, x: Floats) -> Floats:
    return np.asarray(special.gamma(a) * special.gammainc(a, x))


def _uppergamma(a: Floats, x: Floats) -> Floats:
    return np.asarray(special.gamma(a) * special.gammaincc(a, x))


NUMERIC = {
    "sinc": lambda x: np.sinc(x / math.pi),
    "spherical_j1": lambda x: np.sign(x) * special.spherical_jn(1, np.abs(x)),
    "lowergamma": _lowergamma,
    "uppergamma": _uppergamma,
    "lowergamma_by_a": _order_slope(_lowergamma, 0.0),
    "uppergamma_by_a": _order_slope(_uppergamma, 0.0),
    "normal_pdf": lambda x: np.exp(-x * x / 2) / math.sqrt(2 * math.pi),
    "normal_cdf": special.ndtr,
    "normal_quantile": special.ndtri,
    "owens_t": special.owens_t,
    "joint_tail": _joint_tail,
    "student_cdf": lambda x, df: special.stdtr(df, x),
    "student_quantile": lambda p, df: special.stdtrit(df, p),
    "student_pdf": _student_pdf,
    "student_cdf_by_df": _student_cdf_by_df,
} | {
    name: _on_distinct(function)
    for name, function in {
        "besselk": special.kv,
        "besselk_order": _order_slope(special.kv, 1.0),
        "besselj": special.jv,
        "besselj_order": _order_slope(special.jv, 1.0),
        "Matern": _matern,
        "Matern_order": _order_slope(_matern, 0.0),
        "Matern_slope": _matern_slope,
    }.items()
}
