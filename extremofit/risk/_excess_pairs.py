"""How the excesses of a record correlate between the points of a window in space and time."""

import math

import numpy as np
from scipy.special import ndtr

from extremofit._core import Floats, Ints
from extremofit.risk._local_reach import AreaPairs
from extremofit.risk._means import SCORES

_CAP = 100  # times rarer than the threshold, excesses stop growing, so that they have a variance
_OVERLAP, _MOST_VALUES = 4, 2**23  # windows that share a step, and the values in all of them


def excesses_of(values: Floats, seasons: Ints, chance: float) -> Floats:
    """Over each site's threshold for the season, in units of their size.

    That is told by square roots, since a unit that grew with one great storm would hide it.
    They are NaN where values are missing, and in a season that never passes its threshold.
    """
    excesses = np.full(values.shape, np.nan)
    for site, series in enumerate(values):
        seen = np.isfinite(series)
        for season in np.unique(seasons[seen]):
            rows = seen & (seasons == season)
            amounts = series[rows].astype(np.float64)
            low, high = np.quantile(amounts, [1 - chance, 1 - chance / _CAP])
            if high > low:
                above = amounts.clip(low, high) - low
                excesses[site, rows] = above / np.mean(np.sqrt(above)) ** 2
    return excesses


def windows_of(records: Floats, times: Ints, steps: int) -> tuple[Floats, Ints]:
    """Stretches of all records as columns (sites * steps, count), and the row each starts at."""
    n_records, n_sites, n_rows = records.shape
    count = min(n_rows / max(steps / _OVERLAP, 1), _MOST_VALUES / (n_records * n_sites * steps))
    first_rows = np.linspace(0, n_rows - 1, math.ceil(count)).round().astype(np.int64)
    wanted = times[first_rows] + np.arange(steps)[:, None]
    rows = np.searchsorted(times, wanted).clip(max=n_rows - 1)
    windows = np.where(times[rows] == wanted, records[..., rows], np.nan)
    return np.moveaxis(windows, 0, 2).reshape(n_sites * steps, -1), np.tile(first_rows, n_records)


def pairs_of(weights: Floats, excesses: Floats, blocks: Ints, chance: float) -> AreaPairs | None:
    """Of `excesses` (points, count) over levels with this `chance`, with the jackknife's error.

    None if fewer than two blocks have anything to tell.
    """
    seen, amounts = np.isfinite(excesses).astype(np.float64), np.nan_to_num(excesses)
    total, selves = weights @ amounts, weights**2 @ amounts**2
    products = np.bincount(blocks, total**2 - selves)
    squares = np.bincount(blocks, (weights @ amounts**2) * (weights @ seen) - selves)
    if np.count_nonzero(squares > 1e-9 * selves.sum()) < 2:
        return None
    without = (products.sum() - products) / (squares.sum() - squares)
    # Blocks that agree by chance, as where no exceedance is shared, must not pass for precise.
    error = max(math.sqrt((len(without) - 1) * without.var()), 1 / np.count_nonzero(total))
    together = np.outer(weights, weights) * (seen @ seen.T) * (1 - np.eye(len(weights)))
    tables = np.array([_table(each[np.isfinite(each)]) for each in excesses])
    return AreaPairs(together, tables, chance / _CAP, products.sum() / squares.sum(), error)


def _table(sample: Floats) -> Floats:
    """Its values at the `SCORES`."""
    if not len(sample):
        return np.zeros(len(SCORES))
    ranks = (ndtr(SCORES) * len(sample)).astype(np.int64)
    return np.asarray(np.sort(sample)[ranks.clip(max=len(sample) - 1)])
