"""A fitting problem (extremogram, process, correction and weights), and its rank condition."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from extremofit._core import Bools, ExtremofitError, Floats, Note, Option
from extremofit.data import too_wide
from extremofit.estimation.objective import (
    MovingWeights,
    Objective,
    Weights,
    as_weights,
    space_of,
    weigh_levels,
)
from extremofit.extremogram import Correction, EmpiricalExtremogram, correct, is_meridional
from extremofit.families import Process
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


class _Params(pd.Series):  # type: ignore[misc]
    """Parameters that a user's function may index by name or, unlike pandas 3, by position."""

    def __getitem__(self, key: Any) -> Any:
        return self.iloc[key] if isinstance(key, int | np.integer) else super().__getitem__(key)


@dataclass(frozen=True, eq=False)
class Problem:
    """Everything that defines the estimator, apart from where its search starts.

    `transform` names the correction that is applied to the raw values, if any. `at_level` says
    that they are matched to the model at the observed level, and not to its limit. The `weights`
    of each level are multiplied by its entry in `level_weights`. For `rough`, see `Objective`.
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
        """That on the logarithms of the station effects, if any were estimated."""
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
            _valid_level(self.raw.level) if self.at_level else None,
            self._by_level(self._first_weights(target)),
            self.rough,
        )

    def target(self, values: Floats, level: Any) -> Floats:
        """The values to which the model is fitted: the raw ones after any `transform`."""
        return correct(self.transform, values, level, self.raw.A, self.raw.B)

    def left_inverse(
        self, objective: Objective, theta: Floats, jacobian: Floats
    ) -> tuple[Floats, Bools]:
        """`pseudo_inverse` of the weighted Jacobian; any station effects follow the parameters."""
        slopes = effect_slopes(self.process, self.raw, theta, objective.level)
        both = objective.weights.apply(np.hstack([jacobian, slopes]))
        ridge = ridge_of(objective, self.penalty or 0.0) * np.eye(both.shape[1])[len(theta) :]
        inverse, lost = pseudo_inverse(np.vstack([both, ridge]))
        return inverse[:, : len(both)], lost

    def moving_weights(self, theta: Floats) -> Weights:
        """The user's function of the parameters, as weights anchored at `theta`."""

        def at(point: Floats) -> Weights:
            return self._by_level(as_weights(self.call_weights(point), self.usable))

        anchor = at(theta)
        return MovingWeights(anchor.root, anchor.is_matrix, at=at, space=space_of(self.process))

    def proportional_to(self, values: Floats, known: Bools) -> Weights:
        """Weights in proportion to values of the extremogram, (p,) or (m, p)."""
        return self._by_level(Weights(np.sqrt(np.maximum(values, 0)) * known))

    def call_weights(self, theta: Floats) -> Any:
        """What the user's function of the parameters returns at `theta`."""
        return self.weights(_Params(theta, index=self.process.param_names))

    def has_weights(self, name: str) -> bool:
        return isinstance(self.weights, str) and self.weights == name

    def for_samples(self, fitted: Objective, values: Floats, level: Floats) -> Objective:
        """The `fitted` objective, for a batch of other raw values (m, p) and their levels."""
        target = self.target(values, level)
        known = np.isfinite(target) & self.usable
        target = np.where(known, target, fitted.target)
        weights = fitted.weights
        if self.has_weights("extremogram"):
            weights = self.proportional_to(target, known)
        elif not weights.is_matrix and not isinstance(weights, MovingWeights):
            weights = Weights(weights.root * known)
        levels = _valid_level(level) if self.at_level else None
        return Objective(fitted.curves, fitted.space, target, levels, weights)

    def thinned(self) -> Objective | None:
        """A subsample of the objective of many lags at several levels, for the global search.

        It has each lag at one level, in turn; of very many, the heaviest and a sample of the rest.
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

    def _by_level(self, weights: Weights) -> Weights:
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
    """The fitting problem for these options. Nothing is corrected twice, or without a level."""
    raw, process = emp.raw, replace(process, formula=on_layout(process.formula, emp.layout))
    if is_meridional(raw) and not _is_isotropic(process.formula):
        raise too_wide("anisotropy and advection need east-west lags, and the grid is too large")
    transform: Correction | None
    if emp.correction is not None:
        transform, at_level = emp.correction, False
    elif raw.level is None and correction == "first-order":
        raise ExtremofitError(
            "bias_correction='first-order' needs the level, which this table does not give; "
            "add its 'rate' column, or use bias_correction=None"
        )
    else:
        transform = "first-order" if correction == "first-order" else None
        at_level = correction == "exact" and raw.level is not None
    if not process.max_stable and not at_level:
        raise ExtremofitError(
            f"the family {process.family.name!r} is not max-stable, so it can be fitted only at a "
            "known level; give raw values with their rate, and bias_correction='exact'"
        )
    if level_weights is None:
        by_family = "precise" if process.max_stable else "rare"
        level_weights = by_family if isinstance(weights, str) else "equal"
    return Problem(raw, process, transform, at_level, weights, weigh_levels(level_weights, raw))


def rows_of(model: Model, emp: EmpiricalExtremogram) -> Floats:
    """The offsets of `emp`, with the covariates of its pairs if the model has any."""
    if not model.covariates:
        return emp.offsets
    assert emp.layout is not None and emp.layout.positions is not None and emp.ends is not None
    return pair_rows(model, emp.offsets, network_of(model).locate(emp.layout.positions)[emp.ends])


def ridge_of(objective: Objective, penalty: float) -> float:
    """The root of the weight of a log effect, for a `penalty` in units of a lag's mean weight."""
    return float(np.sqrt(penalty * objective.weights.diagonal.mean()))


def effect_slopes(process: Process, emp: EmpiricalExtremogram, theta: Floats, level: Any) -> Floats:
    """d rho / d log effect, (p, stations); no columns unless station effects were estimated."""
    model = process.formula
    if model.network is None or model.network.penalty is None:
        return np.zeros((len(emp), 0))
    assert emp.ends is not None
    rows, (ours, own) = rows_of(model, emp), process.split(theta)
    curves, slopes = (
        process.bind(rows, emp.A, emp.B),
        np.zeros((len(emp), len(model.network.names))),
    )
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


def _valid_level(level: Any) -> Floats:
    """Put a harmless level at lags that have none; they have no weight either."""
    return np.where((level > 0) & (level < 1), level, 0.5)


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
        objective = objective.with_weights(
            problem.proportional_to(objective.target, problem.usable)
        )
    names, used = process.param_names, objective.weights.diagonal > 0
    lost = _unidentified(objective, trials, _nominal_levels(problem))
    if not lost.any():
        return
    if lost[process.n_ours :].any() and objective.level is not None:
        spread = np.geomspace(0.1, 0.01, len(names) + 1)
        each = [_gradient(objective, trials[0], np.array(level)) for level in spread]
        if not pseudo_inverse(np.vstack(each))[1][process.n_ours :].any():
            raise _too_few_levels(problem, lost)
    which = ", ".join(name for name, gone in zip(names, lost, strict=True) if gone)
    unused = len(used) - int(used.sum())
    lags = "this one lag" if used.sum() == 1 else f"these {used.sum()} lags"
    left_out = f" (of {len(used)}; the rest have no pairs, joint exceedances or weight)"
    remedy = "Lower the quantile, add" if (objective.target[~used] <= 0).any() else "Add"
    text = (
        "{names} cannot be identified from {lags}: other values give the same extremogram. "
        "{remedy} lags of other lengths and directions, or hold a parameter with {fix}; "
        "{check} suggests lags"
    )
    figures = {"names": which, "lags": lags + left_out * bool(unused), "remedy": remedy}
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


def _nominal_levels(problem: Problem) -> Floats | None:
    """One rate a level: gaps and ties make those of the lags differ, but by too little to tell.

    It is moved off round values, at which a parameter's effect may be pure rounding.
    """
    level, raw = problem.objective.level, problem.raw
    if level is None or not problem.process.family.domains:  # only a family's parameters ask
        return level
    return 0.9863 * raw.by_row(np.median(level.reshape(-1, raw.n_lags), axis=1))


def _too_few_levels(problem: Problem, lost: Bools) -> ExtremofitError:
    process, n = problem.process, len(problem.raw.parts)
    own = [name for j, name in enumerate(process.param_names) if lost[j] and j >= process.n_ours]
    levels = "a single level" if n == 1 else f"{n} levels"
    text = (
        "{names} cannot be identified from {levels}: the family {family!r} uses it to say how "
        "dependence changes with the level. Fit several distinct levels, such as {several}, or "
        "hold it with {fix}"
    )
    options = {
        "several": Option(
            "quantile", "0.9,0.93,0.95,0.97", python="quantile=[0.9, 0.93, 0.95, 0.97]"
        ),
        "fix": Option("fix", python="the family's fix()"),
    }
    figures = {"names": ", ".join(own), "levels": levels, "family": process.family.name}
    return ExtremofitError(Note("too-few-levels", "warning", text, **figures, **options))
