"""Where the extremogram is continuously differentiable on given lags: condition G4 of the paper."""

import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache, lru_cache, partial
from itertools import combinations, product
from typing import Any

import numpy as np
import sympy as sp

from extremofit._core import Bools, Floats
from extremofit.models.checks.findings import Differentiability, as_lags, write_lags, write_values
from extremofit.models.declaration import Declaration
from extremofit.models.domains import Domain, generic_lags, generic_params, natural_steps, point
from extremofit.models.evaluation import BoundExpression, bind
from extremofit.models.expressions import (
    CALLS,
    attempt,
    degree,
    expand_rotations,
    has_lag,
    names_in,
    number,
    substitute,
    within_budget,
    write,
)
from extremofit.models.geometry import symmetries
from extremofit.models.prover import IntervalArithmetic, Prover
from extremofit.models.special import Expr, Matern, fuse_matern

_Signs = tuple[int, ...]
# Expressions that all vanish, and the orders to which the whole then vanishes in them.
_Zero = tuple[frozenset[Expr], frozenset[Expr]]
_ONE = frozenset([sp.S.One])
_BY_SIGN = {-1: Domain(-np.inf, 0.0), 0: point(0.0), 1: Domain(0.0, np.inf)}


def differentiability(
    model: Declaration, offsets: Floats, given: Mapping[str, float], quick: bool = False
) -> Differentiability:
    """Judge at the `given` values and over the rest of the domain.

    `quick` is for an estimate: it derives no condition, and allows for the optimiser's tolerance.
    """
    loci = attempt(lambda: list(_loci(model, offsets)), 4 * CALLS)
    if loci is None:
        return Differentiability(None, False, "The formula is too complex to find its kinks.")
    loci.sort(key=lambda locus: not locus.singularity.vanishing)  # no exponent makes those smooth
    with np.errstate(all="ignore"):
        faults, witness = _faults(loci, _region(model, given), 1e-6 if quick else 1e-12)
        proved = quick or all(locus.is_kink for locus in loci)
    count = sum(len(locus.offsets) for locus in loci)
    derive = partial(attempt, partial(_condition, loci), CALLS + 50_000 * count)
    condition = None if quick or count > 30 else derive()
    is_told = condition is not None and condition is not sp.true and len(str(condition)) <= 300
    rule = f" The condition is {condition}." if is_told else ""
    if not faults:
        at_point = len(given) == len(model.param_names)
        where = "at these values" if at_point else "throughout the interior of the domain"
        detail = f"rho is continuously differentiable in the parameters {where}.{rule}"
        return Differentiability(True, proved, detail, (), (), derive)
    at_fault = set().union(*(locus.singularity.names for locus in faults))
    names = tuple(name for name in model.param_names if name in at_fault)
    lags = tuple(dict.fromkeys(lag for locus in faults for lag in as_lags(locus.offsets)))
    first = faults[0]
    detail = f"At {write_lags(*first.offsets)} {first.singularity}"
    if witness is None:
        detail += f"; whether the parameters can attain it was not settled.{rule}"
        return Differentiability(None, False, detail, names, lags, derive)
    own = [name in first.singularity.names for name in model.param_names]
    example = write_values(np.array(model.param_names)[own], witness[own].round(12) + 0.0)
    others = len(lags) - len(first.offsets)
    more = f" {others} more lag{'s' * (others > 1)} may have one." * (others > 0)
    detail += f", as at {example}.{more}{rule}"
    return Differentiability(False, True, detail, names, lags, derive)


# The singularities in a formula


@dataclass(frozen=True)
class _Singularity:
    """No derivative where `guard` holds and all `zeros` vanish, unless all `powers` exceed 1."""

    zeros: tuple[Expr, ...]
    powers: tuple[Expr, ...]
    guard: Expr
    vanishing: bool = False  # delta itself vanishes here, and rho behaves like its square root

    @property
    def names(self) -> set[str]:
        return set().union(*map(names_in, self.zeros + self.powers))

    def __str__(self) -> str:
        zeros = textwrap.shorten(" = ".join(map(write, self.zeros)), 100, placeholder=" ...")
        if self.vanishing:
            return f"delta vanishes where {zeros} = 0, and rho behaves like its square root"
        powers = " or ".join(write(q) for q in self.powers if q != 0)
        return f"there is a kink where {zeros} = 0" + f" and {powers} <= 1" * bool(powers)


@lru_cache(maxsize=256)
def _prover(model: Declaration) -> Prover:
    return Prover(model.variables, model.declared)


def _primitive(form: Expr) -> Expr:
    """`form` without the number that sympy has multiplied into each of its terms."""
    terms = [term.as_coeff_Mul() for term in sp.Add.make_args(form)]
    sizes = {abs(size) for size, _ in terms}
    return sp.Add(*(sp.sign(size) * rest for size, rest in terms)) if len(sizes) == 1 else form


def _unfused(expr: Expr) -> Expr:
    """A Matern correlation replaced by a simpler one that is 1 at the same places."""
    return expr.replace(Matern, lambda nu, x: 1 / (1 + x))


class _SingularityFinder:
    """Finds the singularities at lags with given signs."""

    def __init__(self, model: Declaration, signs: _Signs) -> None:
        self.model, self.params = model, set(model.param_names)
        by_lag = dict(zip(model.variables, signs, strict=True))
        self.absent = {lag: sp.S.Zero for lag, sign in by_lag.items() if not sign}
        sides = {lag: _BY_SIGN[sign] for lag, sign in by_lag.items()}
        self.ranges = IntervalArithmetic({**model.domains, **sides})
        self.prover, self.zeros = _prover(model), cache(self._zeros)

    def moves(self, expr: Expr) -> bool:
        return not self.params.isdisjoint(self.ranges.moving(expr))

    def _zeros(self, expr: Expr) -> list[_Zero]:
        """The ways in which `expr` can be 0."""
        span = self.ranges.of(expr)
        if 0 not in span:
            return []
        if span.low == span.high:
            return [(frozenset(), frozenset())]
        if isinstance(expr, sp.Abs):
            return self.zeros(expr.args[0])
        if expr.is_Pow:
            if self.ranges.at_most(expr.exp, 0):
                return []
            return [(z, frozenset(q * expr.exp for q in qs)) for z, qs in self.zeros(expr.base)]
        if expr.is_Mul:
            return [zero for factor in expr.args for zero in self.zeros(factor)]
        if expr.is_Add and all(map(self._nonnegative, expr.args)):
            return self._common_zeros(expr.args)
        if degree(expr, self.model.variables) != 1 and (norms := self._inner_norms(expr)):
            return self._common_zeros(norms)
        return [(frozenset([_primitive(expr)]), _ONE)]

    def _nonnegative(self, term: Expr) -> bool:
        return self.ranges.nonnegative(term) or self.prover.is_variogram(_unfused(term))

    def _inner_norms(self, expr: Expr) -> list[Expr]:
        """The norms of which `expr` is a Bernstein function: it vanishes only where they all do."""
        plain, (constant, power) = _unfused(expr), expr.as_coeff_Add()
        variograms = [plain, -plain]
        if constant == -1 and power.is_Pow:  # (1 + x)**q - 1 has either sign, and the zeros of x
            variograms.append(power.base - 1)
        oscillates = any(has_lag(c, self.model.variables) for c in expr.atoms(sp.cos))
        if oscillates or not any(map(self.prover.is_variogram, variograms)):
            return []
        norms, walk = [], sp.preorder_traversal(expr)
        for part in walk:
            if part != expr and isinstance(part, sp.Expr) and self.prover.plain_order(part):
                norms.append(part)
                walk.skip()
        return norms

    def _common_zeros(self, parts: list[Expr]) -> list[_Zero]:
        joint = []
        for choice in product(*map(self.zeros, parts)):
            atoms = frozenset().union(*(atoms for atoms, _ in choice))
            if (plain := self._unrotated(atoms)) is not None:
                joint.append((plain, frozenset().union(*(orders for _, orders in choice))))
        return joint

    def _unrotated(self, atoms: frozenset[Expr]) -> frozenset[Expr] | None:
        """Undo a rotation, which keeps the sum of squares. None if the atoms cannot all be 0."""
        turned = {atom for atom in atoms if atom.has(sp.sin, sp.cos)}
        if len(turned) < 2:
            return atoms
        squares = expand_rotations(sum(substitute(atom, self.absent) ** 2 for atom in turned))
        if self.ranges.positive(squares):
            return None
        sums = {part for atom in turned for part in atom.atoms(sp.Add)}
        inner = {part for part in sums if not part.has(sp.sin, sp.cos)}
        if sp.expand(squares - sum(substitute(part, self.absent) ** 2 for part in inner)) != 0:
            return atoms
        if any(self.ranges.nonzero(part) for part in inner):
            return None
        return (atoms - turned) | inner

    def _at_zeros(
        self, expr: Expr, power: Expr, guard: Expr, vanishing: bool = False
    ) -> Iterator[_Singularity]:
        for atoms, orders in self.zeros(expr):
            powers = [q * power for q in orders if not self.ranges.positive(q * power - 1)]
            if any(self.ranges.at_most(q, 1) for q in powers):
                powers = [sp.S.Zero]
            if powers and any(map(self.moves, atoms)):
                zeros = tuple(sp.ordered(atoms))
                yield _Singularity(zeros, tuple(sp.ordered(set(powers))), guard, vanishing)

    def singularities(self, expr: Expr, power: Expr, guard: Expr) -> Iterator[_Singularity]:
        """The singularities in `expr`, whose `power` enters the formula smoothly."""
        if not self.moves(expr) or expr.is_Symbol:
            return
        if isinstance(expr, sp.Piecewise):
            for value, condition in expr.args:
                for test in condition.atoms(sp.core.relational.Relational):
                    yield from self._at_zeros(test.lhs - test.rhs, sp.S.Zero, guard)
                yield from self.singularities(value, power, sp.And(guard, condition))
                guard = sp.And(guard, sp.Not(condition))
            return
        for place, order in self._singular(expr, power):
            yield from self._at_zeros(place, order, guard)
        for arg, inner in zip(expr.args, self._inner_powers(expr, power), strict=True):
            yield from self.singularities(arg, inner, guard)

    def _singular(self, expr: Expr, power: Expr) -> list[tuple[Expr, Expr]]:
        """What has to vanish for this node to be singular, and the power that it enters with."""
        x, never = expr.args[-1], sp.S.Zero
        if expr.is_Pow:
            smooth = expr.exp.is_Integer and expr.exp > 0
            return [] if smooth else [(expr.base, expr.exp * power)]
        if isinstance(expr, sp.Min | sp.Max):
            clipped = len(expr.args) == 2 and never in expr.args
            return [(a - b, power if clipped else never) for a, b in combinations(expr.args, 2)]
        if isinstance(expr, sp.Abs | Matern):
            return [(x, self._inner_powers(expr, power)[-1])]
        if isinstance(expr, sp.asin | sp.acos):
            return [(x - 1, never), (x + 1, never)]
        if isinstance(expr, sp.tan):
            return [(sp.cos(x, evaluate=False), never)]
        if isinstance(expr, sp.besselj):
            return [] if expr.args[0].is_Integer else [(x, expr.args[0])]
        return [(x, never)] * isinstance(expr, sp.sign | sp.log | sp.besselk | sp.gamma)

    def _inner_powers(self, expr: Expr, power: Expr) -> list[Expr]:
        one = sp.S.One
        if expr.is_Pow:  # (1 + x)**a is no power of x, so a sum starts afresh below
            return [expr.exp * power if 0 in self.ranges.of(expr.base) else one, one]
        if expr.is_Mul:
            return [power] * len(expr.args)
        if isinstance(expr, Matern):
            return [one, 2 * expr.args[0]]
        if isinstance(expr, sp.cos | sp.cosh):
            return [2 * one]
        if expr.is_Add and sum(self.ranges.of(arg) != point(0.0) for arg in expr.args) == 1:
            return [power] * len(expr.args)
        return [power if isinstance(expr, sp.Abs) else one] * len(expr.args)

    def all(self) -> tuple[_Singularity, ...]:
        expr = fuse_matern(self.model.expr)
        found = list(self.singularities(expr, sp.S.One, sp.true))
        if self.model.is_variogram:
            found += self._at_zeros(expr, sp.S.Half, sp.true, vanishing=True)
        return tuple(dict.fromkeys(found))


@lru_cache(maxsize=4096)
def _singularities_at(model: Declaration, signs: _Signs) -> tuple[_Singularity, ...]:
    """The singularities at lags whose coordinates have these signs."""
    return within_budget(lambda: _SingularityFinder(model, signs).all())


# Whether the parameters meet a singularity at the given lags


def _crossing(zero: BoundExpression, thetas: Floats) -> tuple[Floats, Floats] | None:
    """Parameters at which `zero` changes sign, by bisection, and a direction across."""
    signs = np.sign(zero.value(thetas)[:, 0])
    if not ((signs < 0).any() and (signs > 0).any()):
        return None
    low, high = thetas[(signs < 0).argmax()], thetas[(signs > 0).argmax()]
    across = high - low
    for _ in range(56):
        middle = (low + high) / 2
        low, high = (middle, high) if zero.value(middle)[0] < 0 else (low, middle)
    return low, across


@lru_cache(maxsize=4096)
def _slope_jumps(model: Declaration, signs: _Signs, singularity: _Singularity) -> bool | None:
    """Whether the slope really jumps: pieces may join smoothly, and a pole may cancel.

    This is tried numerically on both sides of the kink. None if the trials disagree.
    """
    if len(singularity.zeros) > 1 or singularity.vanishing or singularity.powers != (sp.S.Zero,):
        return True
    domains, jumps = list(model.domains.values()), []
    thetas = generic_params(domains, 200, spread=1.5)
    for i, lag in enumerate(np.abs(generic_lags(len(signs), 4)) * signs):
        zero = bind(singularity.zeros[0], model.variables, model.param_names, lag[None])
        if crossing := _crossing(zero, thetas[50 * i : 50 * (i + 1)]):
            theta, across = crossing
            steps = natural_steps(domains, theta)
            sides = np.array([[1e-3, -1e-3], [1e-5, -1e-5]])[..., None] * across
            sides /= np.abs(across / steps).max()
            value, gradient = model.bind(lag[None]).value_and_gradient(theta + sides)
            state = np.concatenate([value, gradient[..., 0, :] * steps], axis=-1)
            wide, narrow = np.abs(state[:, 0] - state[:, 1]).max(axis=-1)
            size = np.abs(state).max(axis=(1, 2))
            closes = narrow <= max(0.5 * wide, 1e-7 * size[0]) and size[1] <= 1.5 * size[0]
            jumps.append(not closes)
    return all(jumps) or (None if any(jumps) else False)


@dataclass(frozen=True)
class _Locus:
    """A singularity, and the lags that may have it."""

    model: Declaration
    singularity: _Singularity
    signs: _Signs
    offsets: Floats

    @property
    def is_kink(self) -> bool | None:
        return _slope_jumps(self.model, self.signs, self.singularity)

    def on(self, rows: Any) -> "_Locus":
        return replace(self, offsets=self.offsets[rows])

    def bind(self, expr: Expr) -> BoundExpression:
        return bind(expr, self.model.variables, self.model.param_names, self.offsets)

    def hit(self, thetas: Floats, tolerance: float) -> Bools:
        """Whether each of `thetas` (n, k) lies on the singularity at each lag: (n, p)."""
        steps = natural_steps(self.model.domains.values(), thetas)[:, None]
        found = np.any([self.bind(q).value(thetas) <= 1 for q in self.singularity.powers], axis=0)
        for zero in self.singularity.zeros if found.any() else ():
            value, gradient = self.bind(zero).value_and_gradient(thetas)
            found &= np.abs(value) <= tolerance * (np.abs(gradient) * steps).sum(axis=-1)
        if self.singularity.guard is not sp.true:
            inside = sp.Piecewise((1, self.singularity.guard), (0, True), evaluate=False)
            found &= self.bind(inside).value(thetas) == 1
        return np.asarray(found)

    def not_ruled_out(self, region: Mapping[str, Domain]) -> "_Locus":
        """The lags at which interval arithmetic cannot rule the singularity out."""
        # A given value stands for its neighbours in rounding too: cos + sin at 3 pi / 4 is 1e-16.
        blurred = {
            name: Domain(x.low - 1e-13 * abs(x.low), x.low + 1e-13 * abs(x.low), True, True)
            for name, x in region.items()
            if x.low == x.high and any(name in names_in(zero) for zero in self.singularity.zeros)
        }

        def ruled_out(lag: list[float]) -> bool:
            at = dict(zip(self.model.variables, map(point, lag), strict=True))
            ranges = IntervalArithmetic({**region, **blurred, **at})
            smooth = all(ranges.positive(q - 1) for q in self.singularity.powers)
            return smooth or any(map(ranges.nonzero, self.singularity.zeros))

        return self.on([not ruled_out(lag) for lag in self.offsets.tolist()])

    def witness(self, region: Mapping[str, Domain]) -> Floats | None:
        """Parameters in `region` on the singularity, by Newton's method from several starts."""
        low, high = np.array([(domain.low, domain.high) for domain in region.values()]).T
        starts = generic_params(region.values(), 16)
        for row in range(min(len(self.offsets), 6)):
            one = self.on([row])
            zeros, thetas = [one.bind(zero) for zero in self.singularity.zeros], starts
            for _ in range(50):
                values, slopes = zip(*(z.value_and_gradient(thetas) for z in zeros), strict=True)
                inverse = np.linalg.pinv(np.concatenate(slopes, axis=1) * (low < high))
                step = -np.einsum("nkz,nz->nk", inverse, np.nan_to_num(np.hstack(values)))
                thetas = thetas + np.clip(step, 0.9 * (low - thetas), 0.9 * (high - thetas))
                if not np.isfinite(thetas).all():
                    break
            # Newton's method also creeps up on a root at an open end, which is not in the domain.
            edges = np.array([(not d.low_closed, not d.high_closed) for d in region.values()]).T
            clear = ~((np.abs(thetas[:, None] - [low, high]) < 1e-7) & edges).any(axis=(1, 2))
            if (found := one.hit(thetas, 1e-12)[:, 0] & clear).any():
                return np.asarray(thetas[found.argmax()])
        return None


def _loci(model: Declaration, offsets: Floats) -> Iterator[_Locus]:
    patterns, index = np.unique(np.sign(offsets).astype(int), axis=0, return_inverse=True)
    for i, signs in enumerate(map(tuple, patterns.tolist())):
        for singularity in _singularities_at(model, signs):
            yield _Locus(model, singularity, signs, offsets[index.ravel() == i])


def _region(model: Declaration, given: Mapping[str, float]) -> dict[str, Domain]:
    """The interior of the domain, with each angle in the range in which it is reported."""
    orders = {model.param_names[each.angle]: each.order for each in symmetries(model)}
    region = {}
    for name, domain in model.domains.items():
        if name in given:
            region[name] = point(given[name])
        elif domain.period:
            region[name] = Domain(0.0, domain.period / orders.get(name, 1), low_closed=True)
        else:
            region[name] = Domain(domain.low, domain.high)
    return region


def _faults(
    loci: list[_Locus], region: Mapping[str, Domain], tolerance: float
) -> tuple[list[_Locus], Floats | None]:
    """The singularities that `region` may hold, and parameters that surely meet the first."""
    theta = np.array([domain.low for domain in region.values()])
    if at_point := all(domain.low == domain.high for domain in region.values()):
        met = [locus.on(locus.hit(theta[None], tolerance)[0]) for locus in loci]
    else:
        met = [locus.not_ruled_out(region) for locus in loci]
    faults = [locus for locus in met if len(locus.offsets) and locus.is_kink is not False]
    for i, locus in enumerate(faults if at_point else faults[:24]):
        if locus.is_kink and (witness := theta if at_point else locus.witness(region)) is not None:
            return [locus, *faults[:i], *faults[i + 1 :]], witness
    return faults, None


# The condition for differentiability, as a formula


def _exact(value: float) -> Expr:
    simple = Fraction(value).limit_denominator(100)
    return sp.Rational(simple) if simple == value and abs(value) < 1e4 else number(value)


def _solved(head: type, expr: Expr) -> Expr:
    """`expr` compared with 0, and solved for the parameter if it is linear in just one."""
    if not expr.free_symbols:
        return head(expr, 0)
    constant, rest = expr.as_coeff_Add()
    factor, rest = rest.as_independent(*rest.free_symbols, as_Add=False)
    if head is sp.Ne and rest.is_Pow and rest.exp == -1 and constant != 0:
        return head(rest.base, -factor / constant, evaluate=False)
    if head is sp.Gt and factor < 0:
        head = sp.Lt
    return head(rest, -constant / factor, evaluate=False)


def _condition(loci: list[_Locus]) -> Expr:
    """The condition that, at each singularity, the exponents exceed 1 or the zeros are avoided."""
    avoided: dict[Expr, set[Expr]] = {}
    for locus in (locus for locus in loci if locus.is_kink is not False):
        for lag in np.unique(locus.offsets, axis=0).tolist():
            at = dict(zip(locus.model.variables, map(_exact, lag), strict=True))
            steep = (_solved(sp.Gt, substitute(q - 1, at)) for q in locus.singularity.powers)
            away = (_solved(sp.Ne, substitute(zero, at)) for zero in locus.singularity.zeros)
            outside = sp.Not(substitute(locus.singularity.guard, at))
            avoided.setdefault(sp.And(*steep), set()).add(sp.Or(*away, outside))
    always = avoided.pop(sp.false, set())
    return sp.And(*always, *(sp.Or(e, sp.And(*(ways - always))) for e, ways in avoided.items()))
