"""A fitting problem: its objective g' V g, weights, working coordinates and rank condition."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from extremofit._core import (
    Bools,
    Box,
    ExtremofitError,
    Floats,
    Ints,
    Note,
    Option,
    Solution,
    minimise,
    real_array,
)
from extremofit.data import too_wide
from extremofit.estimation.uncertainty import scale_of
from extremofit.extremogram import Correction, EmpiricalExtremogram, correct, is_meridional
from extremofit.families import Curves, Process
from extremofit.models import (
    STATION_EFFECT,
    Model,
    generic_params,
    generic_rows,
    network_of,
    on_layout,
    pair_rows,
)

FIX = Option("fix", python="model.fix()")  # how notes advise holding a parameter
_FEW_LAGS, _SEARCHED_LAGS = 80, 200

_TOLERANCE = 1e-9
_CHECK = Option("lags", python="model.check(offsets)", command="'extremofit check MODEL --lags'")

_LOG_LIMIT = 230.0  # 1e100: beyond any change of unit, and short of overflow
_OPEN_MARGIN = 1e-7

_MOST_LAGS_FOR_MATRIX = 5000
# A threshold's weight is its exceedance rate to this power. Low thresholds are the precise ones if
# a family holds at all of them; a family that is to extrapolate must fit the high ones.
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
    scale = scale_of(model)
    low, high, period = scale.low, scale.high, scale.period
    width = high - low
    # A wide interval such as (0, 1e6) is a scale with a cap, and is searched like one.
    logged = scale.open_low & (width > 100)
    origin = np.where(logged, low, 0.0)
    margin = _OPEN_MARGIN * np.minimum(width, 1.0)
    inner_high = high - margin * scale.open_high
    # Below this, origin + exp(x) would round to the open end itself.
    least_log = np.log(np.maximum(1e-14 * np.abs(origin), np.exp(-_LOG_LIMIT)))
    most_log = np.minimum(np.log(np.where(logged, inner_high - origin, 1.0)) - 1e-14, _LOG_LIMIT)
    box = Box(
        low=np.where(logged, least_log, low + margin * scale.open_low),
        high=np.where(logged, most_log, inner_high),
        max_step=np.where(logged, 5.0, np.where(period > 0, period / 4, width / 2)),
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


def _threshold_weights(given: Any, raw: EmpiricalExtremogram) -> tuple[float, ...]:
    """The weight of each threshold, with the mean 1, from a name or from numbers."""
    n = len(raw.parts)
    if isinstance(given, str):
        if n == 1:
            return (1.0,)
        weights = np.nanmean(np.asarray(raw.level).reshape(n, -1), axis=1) ** LEVEL_POWERS[given]
    else:
        weights = real_array("level_weights", given)
    if weights.shape != (n,) or not (np.isfinite(weights) & (weights > 0)).all():
        quantiles = ", ".join(f"{quantile:g}" for quantile in raw.quantiles)
        raise ExtremofitError(
            f"level_weights must be {n} positive number{'s' * (n > 1)}, one for each quantile "
            f"that was counted ({quantiles}), or one of {', '.join(map(repr, LEVEL_POWERS))}"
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

    `target` and `level`, the probability of an exceedance, have shape (p,), or (m, p) for m
    problems at once. With `level=None` the model's limit is matched. Lags without a value have
    weight zero. A `rough` minimum has a loose tolerance, which is enough to rank a candidate.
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


def _pick(array: Any, rows: Ints | None) -> Any:
    return array if array is None or rows is None or array.ndim == 1 else array[rows]


class _Params(pd.Series):  # type: ignore[misc]
    """Parameters that a user's function may index by name or, unlike pandas 3, by position."""

    def __getitem__(self, key: Any) -> Any:
        return self.iloc[key] if isinstance(key, int | np.integer) else super().__getitem__(key)


@dataclass(frozen=True, eq=False)
class Problem:
    """Everything that defines the estimator, apart from where its search starts.

    `transform` names the correction that is applied to the raw values, if any. `at_level` says
    that they are matched to the model at the observed threshold, and not to its limit. Each
    threshold's `weights` are multiplied by its `level_weights`. For `rough`, see `Objective`.
    """

    raw: EmpiricalExtremogram
    process: Process
    transform: Correction | None
    at_level: bool
    weights: Any
    level_weights: tuple[float, ...]
    rough: bool = False

    @property
    def bias_correction(self) -> str | None:
        """The correction, as the option `bias_correction` names it."""
        return "exact" if self.at_level else self.transform

    @cached_property
    def rows(self) -> Floats:
        """The offsets, with any covariates that the model has."""
        return rows_of(self.process.formula, self.raw)

    @property
    def penalty(self) -> float | None:
        """The ridge penalty on the logarithms of the station effects, if any were estimated."""
        network = self.process.formula.network
        return None if network is None else network.penalty

    @cached_property
    def usable(self) -> Bools:
        """The lags with a value. Offset zero, as between co-located gauges, tells nothing."""
        level = self.raw.level
        known = np.isfinite(self.target(self.raw.values, level))
        if self.at_level and level is not None:
            known &= (level > 0) & (level < 1)
        return np.asarray(known & self.raw.offsets.any(axis=1))

    @cached_property
    def objective(self) -> Objective:
        """The objective. Weights that need an estimate begin with the empirical values."""
        target = np.where(self.usable, self.target(self.raw.values, self.raw.level), 0.0)
        return Objective(
            self.process.bind(self.rows, self.raw.A, self.raw.B),
            space_of(self.process),
            target,
            self._valid_rates(self.raw.level),
            self._by_threshold(self._first_weights(target)),
            self.rough,
        )

    def target(self, values: Floats, level: Any) -> Floats:
        """The values to which the model is fitted: the raw ones after any `transform`."""
        return correct(self.transform, values, level, self.raw.A, self.raw.B)

    @property
    def target_slope(self) -> Floats:
        """The derivative of the target in the raw values."""
        return self.raw.correction_slope(self.transform)

    def left_inverse(
        self, objective: Objective, theta: Floats, jacobian: Floats
    ) -> tuple[Floats, Bools]:
        """`pseudo_inverse` of the weighted Jacobian; any station effects follow the parameters."""
        slopes = effect_slopes(self.process, self.raw, theta, objective.level)
        both = objective.weights.apply(np.hstack([jacobian, slopes]))
        if self.penalty is None:
            return pseudo_inverse(both)
        effects = network_of(self.process.formula).columns[STATION_EFFECT]
        ridge = ridge_of(objective, self.penalty, effects, np.zeros(len(theta)))
        inverse, lost = pseudo_inverse(np.vstack([both, ridge]))
        return inverse[:, : len(both)], lost

    def moving_weights(self, theta: Floats) -> Weights:
        """The user's function of the parameters, as weights anchored at `theta`."""

        def at(point: Floats) -> Weights:
            return self._by_threshold(as_weights(self.call_weights(point), self.usable))

        anchor = at(theta)
        return MovingWeights(anchor.root, anchor.is_matrix, at=at, space=space_of(self.process))

    def proportional_to(self, values: Floats, known: Bools) -> Weights:
        """Weights in proportion to values of the extremogram, (p,) or (m, p)."""
        return self._by_threshold(Weights(np.sqrt(np.maximum(values, 0)) * known))

    def call_weights(self, theta: Floats) -> Any:
        """What the user's function of the parameters returns at `theta`."""
        return self.weights(_Params(theta, index=self.process.param_names))

    def has_weights(self, *names: str) -> bool:
        return isinstance(self.weights, str) and self.weights in names

    def for_samples(self, fitted: Objective, values: Floats, level: Floats) -> Objective:
        """The `fitted` objective, for a batch of other raw values (m, p) and their rates."""
        target = self.target(values, level)
        known = np.isfinite(target) & self.usable
        target = np.where(known, target, fitted.target)
        weights = fitted.weights
        if self.has_weights("extremogram"):
            weights = self.proportional_to(target, known)
        elif not weights.is_matrix and not isinstance(weights, MovingWeights):
            weights = Weights(weights.root * known)
        return Objective(fitted.curves, fitted.space, target, self._valid_rates(level), weights)

    def thinned(self) -> Objective | None:
        """A subsample of the objective of many lags and thresholds, for the global search.

        Each lag is at one threshold, in turn. Of very many, it keeps the heaviest and a sample.
        """
        raw, full = self.raw, self.objective
        if not raw.stacked or raw.n_lags < _FEW_LAGS or full.weights.is_matrix:
            return None
        lags = np.arange(raw.n_lags)
        heaviest = np.argsort(-full.weights.diagonal.reshape(-1, len(lags)).sum(axis=0))
        stride = 1 + len(lags) // _SEARCHED_LAGS
        kept = np.r_[heaviest[: _SEARCHED_LAGS // 2], heaviest[_SEARCHED_LAGS // 2 :: stride]]
        stands_for = np.where(np.arange(len(kept)) < _SEARCHED_LAGS // 2, 1, stride)
        rows = np.arange(len(kept)) % len(raw.stacked) * len(lags) + kept
        return Objective(
            self.process.bind(self.rows[rows], raw.A, raw.B),
            full.space,
            full.target[rows],
            None if full.level is None else full.level[rows],
            Weights(full.weights.root[rows] * np.sqrt(stands_for)),
            self.rough,
        )

    def _valid_rates(self, level: Any) -> Floats | None:
        """The objective's `level`, with a harmless one at lags that have none, and no weight."""
        return np.where((level > 0) & (level < 1), level, 0.5) if self.at_level else None

    def _first_weights(self, target: Floats) -> Weights:
        if self.has_weights("identity"):
            return Weights(self.usable.astype(np.float64))
        if self.has_weights("exponential"):
            return Weights(np.exp(-0.5 * (self._steps() ** 2).sum(axis=1)) * self.usable)
        if self.has_weights("fitted"):  # so that a lag without joint exceedances counts at once
            typical = max(float(np.abs(target).mean()), 1e-300)
            return Weights(np.sqrt(np.maximum(target, 0) + typical / 2) * self.usable)
        if isinstance(self.weights, str) or callable(self.weights):
            return Weights(np.sqrt(np.maximum(target, 0)))
        return as_weights(self.weights, self.usable)

    def _by_threshold(self, weights: Weights) -> Weights:
        return replace(weights, root=weights.root * np.sqrt(self.raw.by_row(self.level_weights)))

    def _steps(self) -> Floats:
        """The lags in steps. Between stations, a step is the typical distance to a neighbour."""
        if self.raw.lags is not None:
            return np.asarray(self.raw.lags, dtype=float)
        layout = self.raw.layout
        if layout is None or layout.positions is None:
            return _in_cells(self.raw.offsets, self.raw.n_space)
        from scipy.spatial import KDTree

        places = np.unique(layout.positions, axis=0)
        step = np.median(KDTree(places).query(places, k=2)[0][:, 1])
        units = [step] * layout.n_space + [layout.time_spacing] * layout.has_time
        return np.asarray(self.raw.offsets / units)


def _is_isotropic(model: Model) -> bool:
    """Whether a model of two space axes ignores direction, at parameters in general position."""
    theta, rows = generic_params(model.domains.values(), 4), generic_rows(model)
    rows = np.vstack([rows, 1000 * rows])
    north = np.column_stack([0 * rows[:, 0], np.hypot(*rows.T[:2]), rows[:, 2:]])
    own, turned = (model.bind(at).value(theta) for at in (rows, north))
    return np.allclose(own, turned, equal_nan=True)


def pose(
    emp: EmpiricalExtremogram,
    process: Process,
    correction: str | None,
    weights: Any,
    level_weights: Any,
) -> Problem:
    """The fitting problem for these options. Nothing is corrected twice, or without a rate."""
    raw, process = emp.raw, replace(process, formula=on_layout(process.formula, emp.layout))
    if is_meridional(raw) and not _is_isotropic(process.formula):
        raise too_wide("anisotropy and advection need east-west lags, and the grid is too large")
    transform = emp.correction or ("first-order" if correction == "first-order" else None)
    at_level = not transform and correction == "exact" and raw.level is not None
    if transform and raw.level is None:
        raise ExtremofitError(
            "bias_correction='first-order' needs the exceedance rate, which this table does not "
            "give; add its 'rate' column, or use bias_correction=None"
        )
    if not process.max_stable and not at_level:
        raise ExtremofitError(
            f"the family {process.family.name!r} is not max-stable, so it can be fitted only at a "
            "known threshold; give raw values with their rate, and bias_correction='exact'"
        )
    if level_weights is None:
        by_family = "precise" if process.max_stable else "rare"
        level_weights = by_family if isinstance(weights, str) else "equal"
    factors = _threshold_weights(level_weights, raw)
    return Problem(raw, process, transform, at_level, weights, factors)


def rows_of(model: Model, emp: EmpiricalExtremogram) -> Floats:
    """The offsets of `emp`, with the covariates of its pairs if the model has any."""
    if not model.covariates:
        return emp.offsets
    assert emp.layout is not None and emp.layout.positions is not None and emp.ends is not None
    return pair_rows(model, emp.offsets, network_of(model).locate(emp.layout.positions)[emp.ends])


def ridge_of(objective: Objective, penalty: float, effects: Floats, tether: Floats) -> Floats:
    """The root of a `penalty`, in units of a lag's mean weight, on parameters and log effects.

    It shrinks the logarithms towards the mean of their middle half, and that towards 0. So a factor
    of the effects, such as `nugget`, is a typical station's. The mean of all would give it the
    large errors of the logarithms of effects near 0.
    """
    n = len(effects)
    middle = np.argsort(effects)[n // 4 : n - n // 4]
    typical = np.bincount(middle, minlength=n) / len(middle)
    ridge = block_diag(np.diag(tether), np.vstack([np.eye(n) - typical, np.sqrt(n) * typical]))
    return np.asarray(ridge * np.sqrt(penalty * objective.weights.diagonal.mean()))


def effect_slopes(process: Process, emp: EmpiricalExtremogram, theta: Floats, level: Any) -> Floats:
    """d rho / d log effect, (p, stations); no columns unless station effects were estimated."""
    model = process.formula
    if model.network is None or model.network.penalty is None:
        return np.zeros((len(emp), 0))
    assert emp.ends is not None
    rows, (ours, own) = rows_of(model, emp), process.split(theta)
    curves = process.bind(rows, emp.A, emp.B)
    slopes = np.zeros((len(emp), len(model.network.names)))
    delta, places = curves.bound.value(ours), model.network.locate(model.network.positions)
    with np.errstate(all="ignore"):
        by_delta = np.nan_to_num(curves.link.curve(delta, level, *own)[1], posinf=0, neginf=0)
    for end, stations in enumerate(emp.ends.T, start=1):
        step = 1e-6 * (np.array(model.variables) == f"{STATION_EFFECT}_{end}")
        change = (model.bind(rows * (1 + step)).value(ours) - delta) / 1e-6
        slopes[np.arange(len(emp)), places[stations]] += by_delta * change
    return slopes


def _in_cells(offsets: Floats, n_space: int) -> Floats:
    """A table's offsets in steps, if its spatial ones are whole multiples of the shortest."""
    sizes = np.abs(offsets[:, :n_space])
    cell = sizes[sizes > 0].min(initial=np.inf)
    if not np.allclose(sizes / cell, np.round(sizes / cell), atol=1e-3):
        return offsets
    return np.hstack([offsets[:, :n_space] / cell, offsets[:, n_space:]])


def pseudo_inverse(jacobian: Floats) -> tuple[Floats, Bools]:
    """The left inverse of a Jacobian, whatever its columns' units, and its unidentified columns."""
    p, k = jacobian.shape
    lengths = np.linalg.norm(jacobian, axis=0)
    lengths[lengths < 1e-150] = np.inf
    left, singular, right = np.linalg.svd(jacobian / lengths, full_matrices=p < k)
    rank = int((singular > _TOLERANCE).sum())
    inverse = (right[:rank].T / singular[:rank]) @ left[:, :rank].T
    return inverse / lengths[:, None], (np.abs(right[rank:]) > 1e-5).any(axis=0)


def require_full_rank(problem: Problem, trials: Floats) -> None:
    """Refuse a design on which the Jacobian is rank-deficient at every trial parameter."""
    objective, process = problem.objective, problem.process
    if problem.has_weights("fitted"):  # lags without joint exceedances only bound the parameters
        weights = problem.proportional_to(objective.target, problem.usable)
        objective = replace(objective, weights=weights)
    names, used = np.array(process.param_names), objective.weights.diagonal > 0
    lost = _unidentified(objective, trials, _nominal_rates(problem))
    if not lost.any():
        return
    if lost[process.n_ours :].any() and objective.level is not None:
        spread = np.geomspace(0.1, 0.01, len(names) + 1)
        each = [_gradient(objective, trials[0], np.array(level)) for level in spread]
        if not pseudo_inverse(np.vstack(each))[1][process.n_ours :].any():
            raise _too_few_thresholds(problem, lost)
    lags = "this one lag" if used.sum() == 1 else f"these {used.sum()} lags"
    if not used.all():
        lags += f" (of {len(used)}; the rest have no pairs, joint exceedances or weight)"
    remedy = "Lower the quantile, add" if (objective.target[~used] <= 0).any() else "Add"
    text = (
        "{names} cannot be identified from {lags}: other values give the same extremogram. "
        "{remedy} lags of other lengths and directions, or hold a parameter with {fix}; "
        "{check} suggests lags"
    )
    figures = {"names": ", ".join(names[lost]), "lags": lags, "remedy": remedy}
    raise ExtremofitError(Note("too-few-lags", "warning", text, **figures, fix=FIX, check=_CHECK))


def _unidentified(objective: Objective, trials: Floats, level: Floats | None) -> Bools:
    lost = np.ones(trials.shape[1], dtype=bool)
    for x in trials[:32]:
        gradient = _gradient(objective, x, level)
        if np.isfinite(gradient).all():
            here = pseudo_inverse(gradient)[1]
            lost = here if here.sum() < lost.sum() else lost
        if not lost.any():
            break
    return lost


def _gradient(objective: Objective, x: Floats, level: Floats | None) -> Floats:
    """The Jacobian at the lags in use, with each row in units of delta, against underflow."""
    curves = objective.curves
    ours, own = curves.process.split(objective.space.to_params(x))
    with np.errstate(all="ignore"):
        value, gradient = curves.bound.value_and_gradient(ours)
        if curves.process.family.domains:
            _, slope, _, *by_own = curves.link.curve(value, level, *own)
            shifts = np.column_stack(curves.process.family.free_of(by_own)) / slope[:, None]
            gradient = np.where(np.abs(slope[:, None]) > 1e-200, np.hstack([gradient, shifts]), 0)
    return np.asarray(gradient[objective.weights.diagonal > 0])


def _nominal_rates(problem: Problem) -> Floats | None:
    """One rate a threshold: gaps and ties make those of the lags differ, but by too little to tell.

    It is moved off round values, at which a parameter's effect may be pure rounding.
    """
    level, raw = problem.objective.level, problem.raw
    if level is None or not problem.process.family.domains:  # only a family's parameters ask
        return level
    return 0.9863 * raw.by_row(np.median(level.reshape(-1, raw.n_lags), axis=1))


def _too_few_thresholds(problem: Problem, lost: Bools) -> ExtremofitError:
    process, n = problem.process, len(problem.raw.parts)
    names = ", ".join(np.array(process.param_names)[process.n_ours :][lost[process.n_ours :]])
    levels = "a single threshold" if n == 1 else f"{n} thresholds"
    text = (
        "{names} cannot be identified from {levels}: the family {family!r} uses it to say how "
        "dependence changes with the threshold. Fit several distinct thresholds, such as "
        "{several}, or hold it with {fix}"
    )
    fix = Option("fix", python="the family's fix()")
    options = {"several": quantiles_option([0.9, 0.93, 0.95, 0.97]), "fix": fix}
    figures = {"names": names, "levels": levels, "family": process.family.name}
    return ExtremofitError(Note("too-few-levels", "warning", text, **figures, **options))


def quantiles_option(quantiles: list[float]) -> Option:
    """How a note advises fitting several thresholds."""
    texts = [f"{quantile:.10g}" for quantile in quantiles]
    return Option("quantile", ",".join(texts), python=f"quantile=[{', '.join(texts)}]")
