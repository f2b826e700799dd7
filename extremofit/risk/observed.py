"""What an `autofit` result shows beside a probability: the observed frequency, and the range of
the estimate over the families that the data do not rule out.
"""

from collections.abc import Callable
from contextlib import suppress
from warnings import catch_warnings

import numpy as np
import pandas as pd

from extremofit._core import ExtremofitError, ExtremofitWarning, Floats
from extremofit.estimation import Fit
from extremofit.extremogram import Counter, Frequencies, smallest_observable_probability
from extremofit.families import Process
from extremofit.risk.places import spread_evenly

_MOST_VALUES = 2**28  # of data that are looked through for a figure
_MOST_SITES = 400  # that stand for an area


def compared(
    table: pd.DataFrame,
    fit: Fit,
    counter: Counter | None,
    *,
    chance: float,
    under: Callable[[Process, Floats], Floats],
    observe: Callable[[Frequencies], Floats],
) -> pd.DataFrame:
    """`table` with the columns observed, least, most and beyond.

    `chance` is that of the highest threshold asked for, and `under` gives another process's figure.
    """
    assert fit.selection is not None
    figures = [table.estimate.to_numpy()]
    for rival in fit.selection.rivals:
        # A family that is declared by its formula alone has no law of many points.
        with suppress(ExtremofitError), catch_warnings(action="ignore", category=ExtremofitWarning):
            figures.append(under(*rival))
    beyond = smallest_observable_probability(fit.raw) / chance if chance else np.inf
    is_shown = beyond <= 1 + 1e-9
    observed = np.full(len(table), np.nan)
    if (
        is_shown
        and counter
        and counter.field.values.size <= _MOST_VALUES
        and not counter.overwritten
    ):
        observed = observe(Frequencies(counter))
    return table.assign(
        observed=observed,
        least=np.min(figures, axis=0),
        most=np.max(figures, axis=0),
        beyond=np.nan if is_shown else beyond,
    )


def observed_given(
    record: Frequencies, origin: Floats, sites: Floats, window: Floats, chances: Floats
) -> Floats:
    """For each site, the share of the exceedances at `origin` around which it is hit."""
    return _mean(_hits_given(record, origin, sites, window, chances))


def observed_at_least(
    record: Frequencies, sites: Floats, starts: Floats, period: Floats, chances: Floats
) -> Floats:
    """The share of the periods in which at least 1, 2, ... of the sites are hit."""
    counts = record.hits(sites, starts, period, chances, None).sum(axis=1)
    return _mean(counts[np.isfinite(counts), None] >= np.arange(1, len(sites) + 1))


def observed_share(
    record: Frequencies,
    origin: Floats,
    area: Floats,
    window: Floats,
    chances: Floats,
    shares: Floats,
) -> Floats:
    """The mean share of `area` that is hit when `origin` is, and how often each of `shares` is."""
    hits = _hits_given(record, origin, area[spread_evenly(area, _MOST_SITES)], window, chances)
    hit = _mean(hits[np.isfinite(hits).mean(axis=1) >= 0.5].T)
    return _mean(np.column_stack([hit, hit[:, None] >= shares - 1e-9]))


def _hits_given(
    record: Frequencies, origin: Floats, sites: Floats, window: Floats, chances: Floats
) -> Floats:
    rows = record.exceeding_rows(origin, chances[0])
    return record.hits(sites, np.zeros(len(sites)), window, np.full(len(sites), chances[1]), rows)


def _mean(values: Floats) -> Floats:
    """Of each column's known values; NaN if it has none."""
    with np.errstate(invalid="ignore"):
        return np.asarray(np.nansum(values, axis=0) / np.isfinite(values).sum(axis=0))
