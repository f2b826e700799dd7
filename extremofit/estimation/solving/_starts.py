"""Trial parameters for any model, in the units of the data.

Trials are drawn for lags of size one. How each parameter must change with the unit of space or
time (a scale C like L**-alpha, a velocity like L) is then read off the model's own gradient, so
that data in metres and data in kilometres start from the same curves.
"""

from functools import lru_cache

import numpy as np

from extremofit._core import Floats
from extremofit.estimation.solving._space import Space, space_of
from extremofit.families import Process
from extremofit.models import Formula

_TRIALS = 256


def candidates(process: Process, offsets: Floats) -> Floats:
    """Trial parameters, (m, k), in working coordinates. The family's have no unit."""
    trials, powers = _unit_trials(process.formula)
    n_space = len(process.formula.space)
    sizes = [_typical(offsets[:, :n_space]), _typical(offsets[:, n_space:])]
    ours = trials * np.exp(np.clip(powers @ np.log(sizes), -200, 200))
    space = space_of(process)
    x = space.to_working(np.column_stack([ours, *_family_trials(process)]))
    return np.clip(x, space.box.low, space.box.high)


@lru_cache(maxsize=128)
def _family_trials(process: Process) -> list[Floats]:
    space, rng = space_of(process), np.random.default_rng(0)
    return [_spread(space, j, rng) for j in range(process.n_ours, len(space.low))]


def _typical(offsets: Floats) -> float:
    lengths = np.sort(np.sqrt(np.einsum("pd,pd->p", offsets, offsets)))
    lengths = lengths[lengths > 0]
    return float(lengths[len(lengths) // 2]) if len(lengths) else 1.0


@lru_cache(maxsize=128)
def _unit_trials(model: Formula) -> tuple[Floats, Floats]:
    """Trials (m, k) for lags of size one, and their powers (m, k, 2) of length and of time."""
    rng = np.random.default_rng(0)  # a fixed design, so that a fit is reproducible
    space = space_of(model)
    trials = np.column_stack([_spread(space, j, rng) for j in range(len(space.low))])
    n_space = len(model.space)
    lags = rng.normal(scale=0.6, size=(4 * trials.shape[1] + 12, n_space + bool(model.time)))
    in_space = np.arange(lags.shape[1]) < n_space
    powers = [_powers(model, trials, lags, axes, rng) for axes in (in_space, ~in_space)]
    return trials, np.stack(powers, axis=-1)


def _spread(space: Space, j: int, rng: np.random.Generator) -> Floats:
    """Values for parameter `j`, one from each stratum of its domain."""
    share = (rng.permutation(_TRIALS) + 0.5) / _TRIALS
    low, high = space.low[j], space.high[j]
    size = (share / (1 - share)) ** 0.7
    if space.period[j]:
        return np.asarray(share * space.period[j])
    if high - low <= 100:
        return np.asarray(low + (high - low) * (0.05 + 0.9 * share))
    if low < 0 < high:
        return np.clip(0.6 * np.tan(0.9 * np.pi * (share - 0.5)), low, high)
    return np.asarray(low + size if low >= 0 else high - size)


def _powers(
    model: Formula, trials: Floats, lags: Floats, axes: np.ndarray, rng: np.random.Generator
) -> Floats:
    """Exponents e with value(L * lag; theta * L**e) = value(lag; theta), L acting on `axes`."""
    space = space_of(model)
    scalable = (space.high - space.low > 100) & (space.period == 0)
    if not axes.any() or not scalable.any():
        return np.zeros_like(trials)
    step = 1e-5
    with np.errstate(all="ignore"):
        value, gradient = model.bind(lags).value_and_gradient(trials)
        longer, shorter = (model.bind(lags * np.exp(s * axes)) for s in (step, -step))
        stretch = (longer.value(trials) - shorter.value(trials)) / (2 * step * value)
        design = gradient * (trials * scalable)[:, None, :] / value[..., None]
    stretch, design = (np.where(np.abs(a) < 1e100, a, 0.0) for a in (stretch, design))
    powers = -(np.linalg.pinv(design, rcond=1e-8) @ stretch[..., None])[..., 0]
    misfit = np.abs(stretch + (design @ powers[..., None])[..., 0]).max(axis=1)
    # A formula with constants of its own has no such exponents: try all sorts.
    guesses = rng.choice([-2.0, -1.0, -0.5, 0.0, 0.0, 0.0, 1.0], size=trials.shape) * scalable
    return np.where(misfit[:, None] < 1e-4, np.clip(powers, -8, 8), guesses)
