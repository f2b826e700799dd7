"""Placing increasing coordinates on a regular axis that may have gaps."""

from typing import Any, NamedTuple

import numpy as np

from extremofit._core import Floats, Ints

TOLERANCE = 0.1  # of a step: room for rounded coordinates and for a logger's jitter


class RegularAxis(NamedTuple):
    """The regular axis that fits some coordinates best."""

    step: float
    counts: Floats  # whole steps from each coordinate to the next
    errors: Floats  # by how many steps each of those distances misses its count


def fit_lattice(distances: Any) -> RegularAxis:
    """Fit the positive distances between neighbours, taking the shortest ones as one step."""
    single = distances[distances <= 1.6 * distances.min()]
    # The mean undoes rounding; the median is not moved by one misplaced coordinate.
    middle = float(np.median(single))
    step = middle if np.mean(single == middle) > 0.95 else float(single.mean())
    counts = np.maximum(np.rint(distances / step), 1)
    return RegularAxis(step, counts, np.abs(distances / step - counts))


def regular_cells(coordinates: Any) -> tuple[Ints, float] | None:
    """The cell of each of some ascending coordinates and the spacing, or None if irregular."""
    if len(coordinates) == 1:
        return np.zeros(1, dtype=np.int64), 1.0
    shifted = np.asarray(coordinates, dtype=np.float64) - float(coordinates[0])
    cells = np.concatenate([[0], np.cumsum(fit_lattice(np.diff(shifted)).counts)])
    spacing = shifted[-1] / cells[-1]
    # Any coordinates fit a lattice that is fine enough, so most of its lines must be there.
    if cells[-1] >= 4 * len(cells) or np.abs(shifted / spacing - cells).max() > TOLERANCE:
        return None
    return cells.astype(np.int64), significant(spacing, 10)


def significant(value: float, digits: int = 12) -> float:
    """Round to significant digits; the last bits depend on the coordinates' order and origin."""
    return float(f"{value:.{digits}g}")
