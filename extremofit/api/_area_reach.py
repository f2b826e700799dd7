"""An area's record, with the reach that its own pairs of sites show."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from extremofit._core import Floats, Ints, Note, Option
from extremofit.api._area_record import AreaRecord, jackknife_blocks
from extremofit.estimation import Fit
from extremofit.extremogram import Counter
from extremofit.risk import Area, AreaPairs, local_reach

_MOST_SITES = 100  # whose pairs stand for a larger area's
_NOTABLE = math.log(1.2)
_OWN_REACH = (
    "in this area extremes are taken to reach {factor:.2g} times as far as in the whole fit, as "
    "its own record suggests; {as_fitted} uses the fit as it is"
)


def with_own_reach(record: AreaRecord, fit: Fit, counter: Counter | None) -> AreaRecord:
    """Unchanged without the data, for one site and for all sites."""
    if counter is None or record.values is None or record.share == 1:
        return record
    few, seasons = record.area.coarsened(_MOST_SITES)[0], counter.rule.seasons
    values = record.values[np.isin(record.area.sites, few.sites)]
    labels = np.zeros(values.shape[1], np.int64) if seasons is None else seasons.labels
    above = _exceedances(values, labels, max(fit.raw.quantiles))
    pairs = _pairs(few.select(few.sites.argsort()), above, jackknife_blocks(record.field))
    if pairs is None:
        return record
    shift, error = local_reach(fit, pairs, record.share)
    as_fitted = Option("dependence", "fit", command="--area-dependence fit")
    note = Note("area-reach", "remark", _OWN_REACH, factor=math.exp(shift), as_fitted=as_fitted)
    return replace(
        record,
        margined=replace(record.margined.reaching(shift), reach_error=error),
        notes=(*record.notes, *[note] * (abs(shift) > _NOTABLE)),
    )


def _exceedances(values: Floats, seasons: Ints, quantile: float) -> NDArray[np.float32]:
    """1 above a site's threshold for the season, else 0; NaN where missing."""
    above = np.full(values.shape, np.nan, np.float32)
    for site, series in enumerate(values):
        seen = np.isfinite(series)
        for season in np.unique(seasons[seen]):
            rows = seen & (seasons == season)
            above[site, rows] = series[rows] > np.quantile(series[rows], quantile)
    return above


def _pairs(area: Area, above: NDArray[np.float32], blocks: Ints) -> AreaPairs | None:
    """With the jackknife's error. None if fewer than two blocks have anything to tell."""
    seen, hit = np.isfinite(above).astype(np.float32), np.nan_to_num(above)
    share, selves = area.weights @ hit, area.weights**2 @ hit
    joint = np.bincount(blocks, share * share - selves)
    trials = np.bincount(blocks, share * (area.weights @ seen) - selves)
    if np.count_nonzero(trials > 1e-9 * selves.sum()) < 2:
        return None
    chi, without = joint.sum() / trials.sum(), (joint.sum() - joint) / (trials.sum() - trials)
    # Blocks that agree by chance, as where no exceedance is shared, must not pass for precise.
    error = max(math.sqrt((len(without) - 1) * without.var()), 1 / np.count_nonzero(share))
    i, j = np.triu_indices(len(area), 1)
    weights = (np.outer(area.weights, area.weights) * (seen @ seen.T))[i, j]
    rate = float(area.weights @ hit.sum(axis=1) / (area.weights @ seen.sum(axis=1)))
    return AreaPairs(area.positions[j] - area.positions[i], weights, rate, float(chi), error)
