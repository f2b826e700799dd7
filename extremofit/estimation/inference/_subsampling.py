"""Subsampling intervals (Politis, Romano and Wolf), from windows of the counts by block."""

from itertools import product
from typing import Any

import numpy as np

from extremofit._core import ExtremofitError, Floats, Ints, check_count
from extremofit.estimation.inference._uncertainty import Uncertainty, scale_of
from extremofit.estimation.solving import Estimate

_MOST_WINDOWS = 216


def subsampling(estimate: Estimate, memory: Floats, *, window: Any = None) -> Uncertainty:
    """Refit on overlapping windows along the increasing axes, and rescale their errors."""
    problem, raw = estimate.problem, estimate.problem.raw
    counts = raw.counts_for("subsampling")
    blocks, length = np.array(counts.above.shape), counts.extent
    size = _default_window(memory, length) if window is None else _given_window(window, length)
    width = np.clip(np.round(size / length * blocks).astype(int), 1, np.maximum(blocks - 1, 1))
    sums = [counts.sum_blocks(box) for box in _boxes(blocks, width)]
    values, level = (np.array(a) for a in zip(*(s.extremogram(raw.A) for s in sums), strict=True))
    share = np.array([s.observed for s in sums]) / counts.observed.sum()
    good = (np.nan_to_num(values[:, estimate.used]) > 0).sum(axis=1) >= len(estimate.theta)
    good &= share < 1
    if good.sum() < max(3, len(good) / 4):
        raise ExtremofitError(
            f"only {good.sum()} of {len(good)} subsamples hold enough joint exceedances for a fit; "
            "lower the quantile, widen cov_kwds={'window': ...} in Python, or use cov_type='auto'"
        )
    values, level, share = values[good], level[good], share[good]
    if not problem.at_level and problem.transform is None:
        # A window with its own threshold would have had the whole record's level.
        values = values - estimate.level_slope() * (level - raw.level)
    scale = scale_of(problem.process)
    thetas = estimate.refit(values, level)
    # A small window often ends at the open end of a bounded domain, which the scale of the
    # intervals puts at infinity; there the error is carried over by its slope.
    errors = np.where(
        scale.high - scale.low <= 100,
        (thetas - estimate.theta) / scale.slope(estimate.theta),
        scale.forward(thetas) - scale.forward(estimate.theta),
    )
    # A window's estimate shares its data with the whole record's, hence 1 - share.
    errors *= np.sqrt(share / (1 - share))[:, None]
    size = np.round(width / blocks * length).astype(int)
    return Uncertainty(
        "subsampling",
        f"subsampling, {len(errors)} windows of {' x '.join(map(str, size))}",
        errors.T @ errors / len(errors),
        max(2.0, 1.5 * (1 / share.mean() - 1)),
        errors=errors,
        options={"window": size.tolist()},
    )


def _default_window(memory: Floats, length: Floats) -> Floats:
    """The geometric mean of memory and record, within shares that leave enough data and windows."""
    least, most = 0.1 ** (1 / len(length)), 1 / 3 if len(length) == 1 else 0.55
    return np.asarray(length * np.clip(np.sqrt(memory / length), least, most))


def _given_window(window: Any, length: Floats) -> Floats:
    sizes = list(window) if np.ndim(window) else [window] * len(length)
    if len(sizes) != len(length):
        raise ExtremofitError(
            f"window={window!r} has {len(sizes)} lengths but {len(length)} axes increase; "
            "give one length, or one for each increasing axis"
        )
    pairs = zip(sizes, length, strict=True)
    return np.array([check_count("window", size, 1, int(n) - 1) for size, n in pairs], dtype=float)


def _boxes(blocks: Ints, width: Ints) -> list[tuple[slice, ...]]:
    most = round(_MOST_WINDOWS ** (1 / len(blocks)))
    starts = [np.unique(np.linspace(0, room, most).round().astype(int)) for room in blocks - width]
    return [
        tuple(slice(a, a + w) for a, w in zip(corner, width, strict=True))
        for corner in product(*starts)
    ]
