"""The least squares objective g' V g, its weights, and the optimiser's coordinates."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from extremofit._core import (
    Bools,
    Box,
    ExtremofitError,
    Floats,
    Ints,
    Solution,
    check_choice,
    minimise,
    real_array,
)
from extremofit.extremogram import EmpiricalExtremogram
from extremofit.families import Curves, Process
from extremofit.models import Model

_LOG_LIMIT = 230.0  # 1e100: beyond any change of unit, and short of overflow
_OPEN_MARGIN = 1e-7

_MOST_LAGS_FOR_MATRIX = 5000
# A level weighs its rate of exceedances to this power. Low levels are the precise ones where a
# family holds at all levels; one that is to extrapolate must be close at the rare end.
LEVEL_POWERS = {"precise": 2, "equal": 0, "rare": -1, "rarest": -2}

_BATCH_CELLS = 2_000_000  # of one batch of Jacobians
_ROUGH = {"tol": 1e-5, "steps": 30}


@dataclass(frozen=True, eq=False)
class ParameterSpace:
    """A model's parameter domain as arrays, with the map to and from working coordinates.

    The optimiser moves in those: logarithms for scales, and a box for the rest.
    """

    low: Floats
    high: Floats
    period: Floats  # 0 where there is none
    logged: Bools
    origin: Floats
    box: Box

    @property
    def is_location(self) -> Bools:
        """Angles, and parameters of either sign such as a velocity: those with local minima."""
        return (self.period > 0) | ((self.low < 0) & (self.high > 0))

    def to_working(self, theta: Floats) -> Floats:
        distance = np.maximum(theta - self.origin, np.exp(-_LOG_LIMIT))
        return np.where(self.logged, np.log(distance), theta)

    def to_params(self, x: Floats) -> Floats:
        return np.where(self.logged, self.origin + np.exp(x * self.logged), x)

    def slope(self, theta: Floats) -> Floats:
        """d theta / d x."""
        return np.where(self.logged, theta - self.origin, 1.0)

    def on_bound(self, theta: Floats) -> Bools:
        x = self.to_working(theta)
        return (x <= self.box.low) | (x >= self.box.high)


@lru_cache(maxsize=128)
def space_of(model: Model | Process) -> ParameterSpace:
    """Read the working coordinates off a model's declared domains."""
    domains = [model.domains[name] for name in model.param_names]
    low = np.array([d.low for d in domains], dtype=float)
    high = np.array([d.high for d in domains], dtype=float)
    period = np.array([d.period or 0.0 for d in domains])
    open_low = np.array([not d.low_closed for d in domains], dtype=bool) & np.isfinite(low)
    open_high = np.array([not d.high_closed for d in domains], dtype=bool) & np.isfinite(high)
    width = high - low
    # A wide interval such as (0, 1e6) is a scale with a cap, and is searched like one.
    logged = open_low & (width > 100)
    origin = np.where(logged, low, 0.0)
    margin = _OPEN_MARGIN * np.minimum(width, 1.0)
    inner_high = high - margin * open_high
    # Below this, origin + exp(x) would round to the open end itself.
    least_log = np.log(np.maximum(1e-14 * np.abs(origin), np.exp(-_LOG_LIMIT)))
    most_log = np.minimum(np.log(np.where(logged, inner_high - origin, 1.0)) - 1e-14, _LOG_LIMIT)
    box = Box(
        low=np.where(logged, least_log, low + margin * open_low),
        high=np.where(logged, most_log, inner_high),
        reach=np.where(logged, 5.0, np.where(period > 0, period / 4, width / 2)),
    )
    return ParameterSpace(low, high, period, logged, origin, box)


@dataclass(frozen=True, eq=False)
class Weights:
    """The weight matrix V, held as a root R with V = R'R.

    `root` is a diagonal (p,), a diagonal for each problem (m, p), or a matrix.
    """

    root: Floats
    is_matrix: bool = False

    @property
    def diagonal(self) -> Floats:
        """The diagonal of V."""
        return np.asarray((self.root**2).sum(axis=0)) if self.is_matrix else self.root**2

    @property
    def values(self) -> Floats:
        """V as a user would give it: a vector or a matrix."""
        return self.root.T @ self.root if self.is_matrix else self.diagonal

    def apply(self, columns: Floats) -> Floats:
        """R times a vector or matrix whose first axis runs over the lags."""
        return self.root @ columns if self.is_matrix else (columns.T * self.root).T

    def whiten(self, gap: Floats, jacobian: Floats, x: Floats, rows: Ints) -> tuple[Floats, Floats]:
        """R g and its Jacobian, for a batch."""
        if self.is_matrix:
            return gap @ self.root.T, self.root @ jacobian
        root = self.root if self.root.ndim == 1 else self.root[rows]
        return gap * root, jacobian * root[..., None]


@dataclass(frozen=True, eq=False, kw_only=True)
class MovingWeights(Weights):
    """Weights V(theta), given by `at`. `root` is their root at some reference point."""

    at: Callable[[Floats], Weights]
    space: ParameterSpace

    def whiten(self, gap: Floats, jacobian: Floats, x: Floats, rows: Ints) -> tuple[Floats, Floats]:
        pairs = [self._whiten_one(*one) for one in zip(gap, jacobian, x, strict=True)]
        return np.array([r for r, _ in pairs]), np.array([j for _, j in pairs])

    def _whiten_one(self, gap: Floats, jacobian: Floats, x: Floats) -> tuple[Floats, Floats]:
        weights = self.at(self.space.to_params(x))
        jacobian = weights.apply(jacobian)
        for j, step in enumerate(np.diag(1e-6 * np.maximum(np.abs(x), 1e-3))):
            ends = np.clip([x + step, x - step], self.space.box.low, self.space.box.high)
            ahead, behind = (self.at(theta).apply(gap) for theta in self.space.to_params(ends))
            jacobian[:, j] += (ahead - behind) / (ends[0, j] - ends[1, j])
        return weights.apply(gap), jacobian


def as_weights(given: Any, usable: Bools) -> Weights:
    """Check a user's vector or matrix, and give the lags that are not `usable` no weight."""
    p = len(usable)
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise ExtremofitError(
            "weights must be a name, a vector, a matrix or a function of the parameters, "
            f"not {type(given).__name__}"
        ) from error
    if values.shape not in {(p,), (p, p)}:
        raise ExtremofitError(
            f"weights has shape {values.shape} but there are {p} lags; "
            f"give {p} numbers or a {p} x {p} matrix, in the order of the lags"
        )
    if values.ndim == 2:
        require_matrix_size(p)
    values = np.where(usable if values.ndim == 1 else np.outer(usable, usable), values, 0.0)
    if not np.isfinite(values).all():
        raise ExtremofitError("weights holds NaN or inf; give 0 to leave a lag out")
    if values.ndim == 2:
        return _matrix_root(values)
    if (values < 0).any():
        raise ExtremofitError(
            f"the weight of lag number {values.argmin()} is {values.min():g}; "
            "weights cannot be negative, so clip them at 0"
        )
    return Weights(np.sqrt(values))


def weigh_levels(given: Any, raw: EmpiricalExtremogram) -> tuple[float, ...]:
    """The weight of each level, with the mean 1, from a name or from numbers."""
    n = len(raw.parts)
    if isinstance(given, str):
        check_choice("level_weights", given, LEVEL_POWERS)
        if n == 1:
            return (1.0,)
        weights = np.nanmean(np.asarray(raw.level).reshape(n, -1), axis=1) ** LEVEL_POWERS[given]
    else:
        weights = real_array("level_weights", given)
    if weights.shape != (n,) or not (np.isfinite(weights) & (weights > 0)).all():
        levels = ", ".join(f"{quantile:g}" for quantile in raw.quantiles)
        raise ExtremofitError(
            f"level_weights must be {n} positive number{'s' * (n > 1)}, one for each level that "
            f"was counted ({levels}), or one of {', '.join(map(repr, LEVEL_POWERS))}"
        )
    return tuple((weights / weights.mean()).tolist())


def require_matrix_size(n_lags: int) -> None:
    """Refuse a matrix over more lags than can be factorised in seconds."""
    if n_lags > _MOST_LAGS_FOR_MATRIX:
        raise ExtremofitError(
            f"a matrix of weights or covariances may span {_MOST_LAGS_FOR_MATRIX:,} lags, not "
            f"{n_lags:,}; use fewer lags, diagonal weights, or pointwise intervals"
        )


def _matrix_root(matrix: Floats) -> Weights:
    # Only the symmetric part of V enters g' V g. Its symmetric root is smooth in V.
    eigenvalues, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    if eigenvalues[0] < -1e-10 * abs(eigenvalues[-1]):
        raise ExtremofitError(
            f"the weight matrix has the eigenvalue {eigenvalues[0]:.3g}; "
            "it must be positive definite, so add to its diagonal or give a vector"
        )
    root = (vectors * np.sqrt(np.maximum(eigenvalues, 0))) @ vectors.T
    return Weights(root * (np.diag(matrix) > 0), is_matrix=True)


@dataclass(frozen=True, eq=False)
class Objective:
    """The weighted sum of squared differences between the model's `curves` and a `target`.

    `target` and `level` have shape (p,), or (m, p) for m problems that are solved side by side.
    With `level=None` the model's limit is matched. Lags without a value have weight zero. A
    `rough` minimum has a loose tolerance, which is enough to rank a candidate model.
    """

    curves: Curves
    space: ParameterSpace
    target: Floats
    level: Floats | None
    weights: Weights
    rough: bool = False

    def curve(self, theta: Floats, rows: Ints | None = None) -> tuple[Floats, Floats]:
        """The model's values and their Jacobian in the parameters."""
        return self.curves.with_jacobian(theta, _pick(self.level, rows))

    def residuals(self, x: Floats, rows: Ints) -> tuple[Floats, Floats]:
        """Weighted residuals and their Jacobian, in working coordinates."""
        theta = self.space.to_params(x)
        rho, jacobian = self.curve(theta, rows)
        jacobian *= self.space.slope(theta)[:, None, :]
        return self.weights.whiten(rho - _pick(self.target, rows), jacobian, x, rows)

    def cost(self, x: Floats) -> Floats:
        """The objective alone, for a single target and weights that do not move."""
        with np.errstate(all="ignore"):
            gap = self.curves.values(self.space.to_params(x), self.level) - self.target
            cost = (self.weights.apply(gap.T) ** 2).sum(axis=0)
        return np.where(np.isfinite(cost), cost, np.inf)

    def solve(self, start: Floats, **options: Any) -> Solution:
        """Minimise from each row of `start`, in batches small enough for memory."""
        options |= _ROUGH if self.rough else {}
        size = max(1, _BATCH_CELLS // (self.target.shape[-1] * start.shape[1]))
        parts = []
        for first in range(0, len(start), size):

            def residuals(x: Floats, rows: Ints, first: int = first) -> tuple[Floats, Floats]:
                return self.residuals(x, rows + first)

            parts.append(minimise(residuals, start[first:][:size], self.space.box, **options))
        return Solution(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))

    def with_weights(self, weights: Weights) -> "Objective":
        return replace(self, weights=weights)


def _pick(array: Any, rows: Ints | None) -> Any:
    return array if array is None or rows is None or array.ndim == 1 else array[rows]
