"""The rules that find faults in the survey of a record. Each compares a site with its own record,
and with its neighbours where it has some.
"""

from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from extremofit._core import Bools, Floats, Ints
from extremofit.io.screening.survey import Ends, Survey
from extremofit.io.values import is_code, stands_apart

# Evidence is minus the logarithm of a probability under the record's own behaviour.
_DOUBTFUL, _CERTAIN, _OVERWHELMING = 9.2, 13.8, 45.0
_REPEATED = 3
_FAR = 3  # times the range of the other values, or times the next value
_LEAST_HELD = 12  # equal values in a row
_LEAST_SPARSE = 24  # evenly spaced values in a row
_LEAST_FACTOR, _LEAST_FACTOR_ALONE = 2.5, 5.0  # of a change of unit, with and without neighbours
_LEAST_FACTOR_THROUGHOUT = 7.0  # between the monthly maxima of a gauge and of its neighbours
_LEAST_SHIFTED = 24  # values, below which a change of unit needs the larger of these factors
_STANDARD_ERRORS = 8
_LONGEST_DROUGHT = 18  # blocks, in which a site alone may have a fifth of its usual values


class Stretch(NamedTuple):
    """Successive rows of a site that are at fault."""

    site: int | None  # None for all
    first: int
    last: int
    size: float
    figure: float


def codes(ends: Ends, units: str) -> dict[float, bool]:
    """The values that stand apart from all others as codes do, and whether that is certain."""
    values, counts, coded = ends.values, ends.counts, is_code(ends.values)
    plain, found = values[~coded], {}
    low, high = (plain[0], plain[-1]) if len(plain) else (np.nan, np.nan)
    for value, count in zip(values[coded], counts[coded], strict=True):
        if stands_apart(value, low, high):
            found[value] = value < 0 or count >= _REPEATED or stands_apart(value, low, high, 10)
    for side in (1, -1, 1):  # the codes of one end may hide those of the other
        kept = [value not in found for value in values]
        inward, each = values[kept][::side].tolist(), counts[kept][::side].tolist()
        sizes = range(min(6, (len(inward) - 4) // 4), 0, -1)
        for skipped, size in product(range(3), sizes):  # and so may a typing error or two
            inner, times = inward[skipped:], each[skipped:]
            if sum(each[:skipped]) < _REPEATED and _is_group_of_codes(
                inner, times, size, ends.total, is_signed=units == "dBZ" or skipped > 0
            ):
                found |= {inner[k]: 2 * times[k] < ends.total for k in range(size)}
                break
    return found


def _is_group_of_codes(
    inward: list[float], counts: list[float], size: int, total: float, *, is_signed: bool
) -> bool:
    """Whether the outermost `size` of some distinct values are no measurements."""
    group, inner, rest = inward[:size], inward[size - 1], inward[size:]
    is_negative = inner <= -1 < 0 <= rest[0] and not is_signed
    is_dry = rest[0] == 0 and counts[size] > max(2 * max(counts[size + 1 :][:3]), total / 20, 8)
    if is_negative and is_dry:
        return True  # below the dry steps of amounts
    gap, least = abs(inner - rest[0]), min(counts[:size])
    is_apart = is_negative and gap > (1 if least >= _REPEATED else 10) * abs(rest[:8][-1] - rest[0])
    # A grid that was refined repeats all its values alike, however heavy their tail.
    is_unusual = 0 <= inner < rest[0] or least >= max(_REPEATED, 2 * max(counts[size:][:4]) + 1)
    if not (is_apart or (is_unusual and gap > _FAR * abs(rest[-1] - rest[0]))):
        return False
    return all(abs(float(f"{x:.5g}") - x) <= 2e-7 * abs(x) for x in group)  # codes have few digits


def codes_among_maxima(survey: Survey) -> Iterator[float]:
    """Values such as 99.9 that are the largest of many more blocks than those around them."""
    values, counts = np.unique(survey.high[survey.observed > 0], return_counts=True)
    for i in np.flatnonzero(counts >= 5):
        around = np.delete(counts, i)[max(i - 15, 0) : i + 15]
        is_frequent = len(around) >= 15 and counts[i] > 4 * around.max()
        is_high = 4 * counts[i:].sum() < counts.sum()
        if is_frequent and is_high and is_code(np.array([values[i], -abs(values[i])])).any():
            yield float(values[i])


def outliers(survey: Survey, ignored: Bools) -> tuple[Ints, Floats, float]:
    """The blocks with values far beyond the tail, each site's limit, and evidence (1 is certain).

    Under a Pareto tail, the logarithmic spacings of the largest block maxima, times their ranks,
    are exponential with the tail index as mean. That index is Hill's, so a light tail such as
    rain's exposes an outlier, and a heavy one such as the unit Fréchet allows anything.
    """
    sizes = np.where(ignored, np.nan, np.fmax(survey.high, -survey.low))
    scale = _ranked(sizes, np.maximum((sizes > 0).sum(axis=1) // 10, 3), descending=True)
    scale = np.where(scale > 0, scale, np.fmax.reduce(scale, initial=0) or 1)
    maxima = np.nan_to_num(np.fmax.reduce(sizes / scale[:, None]))
    order = np.argsort(-maxima)[: np.count_nonzero(maxima)]
    top, k = maxima[order], min(len(order) // 3, 60)
    spacings = -np.diff(np.log(top)) * np.arange(1, len(top))
    for count in range(min(len(top) // 10, 12) * (k >= 8), 0, -1):
        if top[count - 1] < _FAR * top[count] or len(np.unique(top[count:][:k])) < k / 4:
            continue
        index = max(spacings[count:][:k].mean(), 0.1)
        evidence = k * np.log1p(spacings[count - 1] / index / k)
        is_light = index * (1 + 3 / np.sqrt(k)) < 0.85
        if evidence > (_DOUBTFUL if is_light else 2 * _CERTAIN):
            return np.sort(order[:count]), scale * top[count] * 1.001, evidence / _CERTAIN
    return order[:0], scale, 0.0


def only_wet(survey: Survey) -> Iterator[Stretch]:
    """Sites whose values crowd just above 0 or a threshold, between many gaps."""
    # A yearbook leaves the dry days blank in nearly every month, and writes 0 for a trace.
    broken = survey.gaps > 1
    count, zeros, absent = np.sum(broken * [survey.observed, survey.zeros, survey.absent], axis=-1)
    is_usual = broken.sum(axis=1) > np.maximum((survey.observed > 0).sum(axis=1) / 2, 12)
    is_blank = is_usual & _is_intermittent(survey) & (absent > np.maximum(0.3 * count, 2 * zeros))
    for site in np.flatnonzero(is_blank):
        yield _of_blocks(survey, site, 0, broken.shape[1], absent[site])
    wet = (survey.low > 0) & ~(survey.low < 0).any(axis=1, keepdims=True)
    # At a site that has zeros too, it takes many months with several gaps each.
    is_long = survey.is_monthly & ((wet * (survey.gaps > 1)).sum(axis=1, keepdims=True) >= 12)
    wet &= is_long | ~(survey.low == 0).any(axis=1, keepdims=True)
    count, gaps, absent = (wet * np.stack([survey.observed, survey.gaps, survey.absent])).sum(-1)
    has_many_gaps = (gaps >= np.maximum(count / 20, 20)) & (absent > 0.3 * count)
    for site in np.flatnonzero(has_many_gaps & ~is_blank):
        lows, usual = survey.low[site, wet[site]], np.median(survey.mean[site, wet[site]])
        least = lows.min()
        expected = count[site] * least / usual  # so many exponential values lie below the least
        is_resolution = (lows == least).sum() >= max(2, min(len(lows) / 20, expected / 4))
        is_tip = np.median(survey.high[site, wet[site]]) < 2.5 * least and np.median(lows) == least
        decile, median = np.quantile(lows - least, [0.1, 0.5])
        are_peaks = absent[site] > 2 * count[site] and 4 * decile < median  # above a threshold
        if expected < 8 or is_tip or are_peaks or (is_resolution and 2 * least < usual):
            blocks = np.flatnonzero(wet[site])
            yield _of_blocks(survey, site, blocks[0], blocks[-1] + 1, absent[site])


def accumulated(survey: Survey) -> Iterator[Stretch]:
    """Rain gauges whose wet days are far wetter after a gap, as if it had been left unread.

    The figure is that excess, as a share of all the gauge's rain.
    """
    counts, sums = np.moveaxis(survey.after_gaps, -1, 0)
    for site in np.flatnonzero(_is_intermittent(survey) & (counts.sum(axis=1) >= 30)):
        observed, count = survey.observed[site], counts[site].sum()
        total = np.nansum(survey.mean[site] * observed)
        others = (observed - survey.zeros[site]).sum() - count
        usual = (total - sums[site].sum()) / others if others >= 30 else np.inf
        # No single storm counts for much. Wet days vary by about 1.5 times their mean.
        excess = np.minimum(sums[site] / usual, 6 * counts[site]).sum() - count
        if excess > 5 * 1.5 * np.sqrt(count) and excess * usual > 0.02 * total:
            whole = _of_blocks(survey, site, 0, len(observed), excess * usual / total)
            yield whole._replace(size=survey.gaps[site].sum())


def coarser_steps(survey: Survey) -> Iterator[Stretch]:
    """Runs of values that are evenly spaced, and further apart than the time step."""
    length, even = survey.sparse[..., 2], survey.sparse[..., 3]
    for site, block in np.argwhere((even >= _LEAST_SPARSE) & (even > 0.7 * length)):
        first, last, size, _, gap = survey.sparse[site, block]
        yield Stretch(site, int(first), int(last), size, gap)


def stuck(survey: Survey) -> Iterator[Stretch]:
    """Runs of one value that the site's other repeats cannot explain. Low ones may last."""
    for site, block in np.argwhere(survey.held[..., 2] >= _LEAST_HELD):
        first, last, size, value = survey.held[site, block]
        is_other = (survey.observed[site] > 0) & (np.arange(len(survey.edges) - 1) != block)
        if not len(others := survey.held[site, is_other, 2]):
            continue
        moving = survey.observed[site].sum() - survey.zeros[site].sum() - size
        repeating = (survey.repeats[site].sum() - size + 2) / (moving + 2)
        is_low = value <= _median(survey.low[site])
        usual = 2 * np.sort(others)[-5:][0] if is_low else np.quantile(others, 0.9)
        if (
            (1 - size) * np.log(repeating) > _OVERWHELMING
            and size > 4 * usual
            and (survey.low[site] == value).sum() < len(others) / 2
        ):
            yield Stretch(site, int(first), int(last), size, value)


def is_capped(survey: Survey, run: Stretch) -> bool:
    """Whether a run of one value may be a flood beyond the range of its gauge."""
    is_highest = run.figure >= np.nanmax(survey.high[run.site])
    return bool(is_highest and not _is_intermittent(survey)[run.site])


def stuck_at_zero(survey: Survey) -> Iterator[Stretch]:
    """Months without rain at a site that is seldom dry when its neighbours or season are wet."""
    dry = (survey.high == 0) & (survey.low == 0)
    if not (survey.is_monthly and dry.any()):
        return
    relative = survey.mean / np.maximum(_mean(survey.mean), 1e-300)[:, None]
    around = _median_of_neighbours(survey, relative)
    is_wet = (np.where(np.isnan(around), _seasonal(relative), around) > 0.5) & _is_full(survey)
    weights = is_wet * np.where(np.isnan(around), 1 / 3, 1)
    for site in np.flatnonzero(_is_intermittent(survey) & ((dry * weights).sum(axis=1) >= 2)):
        silent = np.diff(dry[site] | (survey.observed[site] == 0), prepend=False, append=False)
        for start, stop in np.flatnonzero(silent).reshape(-1, 2):
            inside, months = is_wet[site, start:stop].sum(), weights[site, start:stop].sum()
            share = ((dry & is_wet)[site].sum() - inside + 1) / (is_wet[site].sum() - inside + 2)
            if months >= 2 and share < 0.2 and -months * np.log(share) > _CERTAIN:
                # The gauge stopped and started again within the months on either side.
                yield _of_blocks(survey, site, max(start - 1, 0), stop + 1, 0.0)


def changes_of_unit(survey: Survey, *, alone: bool) -> Iterator[Stretch]:
    """Stretches in which a site's level jumps by a factor against its neighbours'.

    With `alone`, the record is long enough to know its seasons, so a site without neighbours and
    the network as a whole are compared with their own past.
    """
    if not (alone or survey.neighbours.size):
        return
    levels = np.log(np.where(_is_full(survey) & (survey.mean > 0), survey.mean, np.nan))
    own = _anomalies(survey, levels, 3)
    if survey.neighbours.size:
        centred = levels - _median(levels)[:, None]
        # The neighbours show the season. In a short record, the means of months would hide a fault.
        relative = _anomalies(survey, centred - _median_of_neighbours(survey, centred), 8)
        ratios = levels - _median_of_neighbours(survey, levels)
        for site, start, stop, shift in _shifts(survey, relative, own, _LEAST_FACTOR):
            inside, outside = _medians(ratios[site], start, stop)
            parts = [(start, stop, shift)]
            if abs(inside) < abs(outside):  # it is the rest that departs from the neighbours
                parts = [(0, start, -shift), (stop, levels.shape[1], -shift)]
            for begin, end, change in parts:
                if survey.observed[site, begin:end].any():
                    yield _of_shift(survey, site, begin, end, change)
        own = _median(own.T)[None]
    for site, start, stop, shift in _shifts(survey, own, own, _LEAST_FACTOR_ALONE) if alone else ():
        whose = None if survey.neighbours.size else site
        if shift > 0 or stop - start >= _LONGEST_DROUGHT:
            yield _of_shift(survey, whose, start, stop, shift)


def other_units(survey: Survey) -> Iterator[Stretch]:
    """Rain gauges that differ throughout from three or more like neighbours, as no climate does."""
    if not survey.is_monthly or survey.neighbours.shape[1] < 3:
        return
    is_wet = _is_intermittent(survey)[:, None] & _is_full(survey) & (survey.high > 0)
    is_wet &= is_wet.sum(axis=1, keepdims=True) >= _LEAST_SHIFTED
    levels = _median(np.log(np.where(is_wet, survey.high, np.nan)))
    usual = _median(around := levels[survey.neighbours])
    agree = np.sum(abs(around - usual[:, None]) < np.log(1.5), axis=1) >= max(
        around.shape[1] / 2, 3
    )
    for site in np.flatnonzero(agree & (abs(levels - usual) > np.log(_LEAST_FACTOR_THROUGHOUT))):
        yield _of_blocks(survey, site, 0, is_wet.shape[1], np.exp(levels - usual)[site])


def _of_shift(survey: Survey, site: int | None, start: int, stop: int, shift: float) -> Stretch:
    """A rise takes one more block at each end, where a few of its values could pass for storms."""
    more = int(shift > 0)
    return _of_blocks(survey, site, max(start - more, 0), stop + more, np.exp(shift))


def is_undercatch(survey: Survey, stretch: Stretch) -> bool:
    """Whether a change of level is that of a rain gauge that failed for less than three years."""
    start, stop = np.searchsorted(survey.edges, [stretch.first, stretch.last])
    if stretch.site is None or not (survey.is_monthly and survey.neighbours.size):
        return False
    months = np.count_nonzero(survey.observed[stretch.site, start:stop])
    return bool(stretch.figure < 1 and months < 36 and _is_intermittent(survey)[stretch.site])


def _shifts(
    survey: Survey, series: Floats, own: Floats, factor: float
) -> Iterator[tuple[int, int, int, float]]:
    """The site, blocks and size of each abrupt shift of some logarithms that `own` shows too."""

    def best(logs: Floats) -> tuple[Ints, Ints, Floats]:
        centred = np.clip(logs - _median(logs)[..., None], -3, 3)
        return _best_stretch(np.stack([centred, -centred]) - 0.6 * np.log(factor))

    enough = np.isfinite(series).sum(axis=1) >= 12
    for site in np.flatnonzero(enough & (best(series)[2].max(axis=0) > 2)):
        logs = series[site].copy()
        while np.isfinite(logs).sum() >= 12:
            starts, stops, gains = best(logs)
            start, stop = starts[gains.argmax()], stops[gains.argmax()]
            inside, outside = _medians(logs, start, stop)
            shift, count = inside - outside, np.isfinite(logs[start:stop]).sum()
            # A few values may be one dry year, when a stream falls further than its river.
            is_short = survey.observed[site, start:stop].sum() < _LEAST_SHIFTED
            if count < 3 or not abs(shift) > np.log(_LEAST_FACTOR_ALONE if is_short else factor):
                break
            noise = logs - outside
            noise[start:stop] -= shift
            noise = noise[np.isfinite(noise)]
            squares = noise @ noise + 1e-9
            # A stretch that was chosen for its shift hides much of a short record's dependence.
            serial = np.clip(noise[1:] @ noise[:-1] / squares, 0, 1)
            serial = min(serial + (5 + 20 * serial) / len(noise), 0.999)
            variance = squares / (len(noise) - count) / count * (1 + serial) / (1 - serial)
            # A heavy tail has huge blocks too, so nearly all must stand out, by size or by rank.
            signed, most = np.sign(shift) * (logs - outside), count - count // 5
            firm = _ranked(signed[start:stop], most - 1, descending=True)
            probability = ((signed >= firm).sum() - most + 1) / (len(noise) - count + 1)
            is_large = survey.is_monthly and firm > 5 * noise.std()
            places = len(noise)
            if not survey.is_monthly:  # one storm can span such blocks, at any of the sites
                places, most = places * len(series), 1 + (most - 1) * (1 - serial) / (1 + serial)
            if not is_large and places * probability**most > np.exp(-_DOUBTFUL):
                break
            is_own = np.subtract(*_medians(own[site], start, stop)) / shift > 0.5
            if not (is_own and abs(shift) > _STANDARD_ERRORS * np.sqrt(variance)):
                break
            yield int(site), start, stop, shift
            logs[start:stop] = np.nan


def misdated(survey: Survey) -> Iterator[Stretch]:
    """Stretches in which a rain gauge follows its neighbours a day early (-1) or late (1)."""
    if not survey.moments.size:
        return
    early, in_step, late = _correlations(survey.moments)
    for shift, shifted in ((-1, early), (1, late)):
        scores = np.clip(shifted - in_step, -0.6, 0.6) - 0.1
        for site in np.flatnonzero(_is_intermittent(survey) & (_best_stretch(scores)[2] > 2)):
            while (found := _best_stretch(scores[site]))[2] > 2:
                start, stop, _ = found
                scores[site, start:stop] = -10
                ours = _correlations(survey.moments[site, start:stop].sum(axis=0))
                theirs = _correlations(survey.moments[survey.neighbours[site], start:stop].sum(1))
                # Where storms take a day to cross, the neighbours are not in step either.
                agree = _median(theirs[1] - np.fmax(theirs[0], theirs[2])) > 0.1
                if agree and ours[1 + shift] > max(0.5, ours[1] + 0.12):
                    yield _of_blocks(survey, site, start, stop, shift)


def _correlations(moments: Floats) -> Floats:
    """Those with the neighbours' mean if the site is a step early, in step and late."""
    count, x, r, xx, rr, *products = np.moveaxis(moments, -1, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        spread = np.sqrt((count * xx - x * x) * (count * rr - r * r))
        found = (count * np.array(products) - x * r) / spread
    return np.where((count >= 10) & (spread > 0), found, np.nan)


def _best_stretch(scores: Floats) -> tuple[Ints, Ints, Floats]:
    """The start, stop and sum of the successive scores that add up to most; NaN counts nothing."""
    steps = np.where(np.isnan(scores), -1e-9, scores)
    sums = np.concatenate([np.zeros_like(steps[..., :1]), steps.cumsum(axis=-1)], axis=-1)
    gains = sums - np.minimum.accumulate(sums, axis=-1)
    stop = gains.argmax(axis=-1)
    start = np.where(np.arange(sums.shape[-1]) <= stop[..., None], sums, np.inf).argmin(axis=-1)
    return start, stop, gains.max(axis=-1)


def _of_blocks(survey: Survey, site: Any, start: Any, stop: Any, figure: float) -> Stretch:
    counts = survey.observed[slice(None) if site is None else [site], start:stop].sum(axis=0)
    first, last = start + np.flatnonzero(counts)[[0, -1]]
    return Stretch(site, survey.edges[first], survey.edges[last + 1] - 1, counts.sum(), figure)


def _is_full(survey: Survey) -> Bools:
    """The blocks with at least half the values that are usual for their site."""
    usual = _median(np.where(survey.observed > 0, survey.observed, np.nan))
    return np.asarray(2 * survey.observed >= usual[:, None])


def _is_intermittent(survey: Survey) -> Bools:
    """The sites at which most blocks have dry steps, as with rain."""
    has_dry = (survey.low <= 0) & (survey.low >= -0.05 * survey.high)  # a trace may be -0.1
    return np.asarray(2 * has_dry.sum(axis=1) > (survey.observed > 0).sum(axis=1))


def _anomalies(survey: Survey, logs: Floats, years: int) -> Floats:
    """Less the mean of the month, at sites with so many `years` of months; else less the median."""
    seasonal = survey.is_monthly & (np.isfinite(logs).sum(axis=1, keepdims=True) >= 12 * years)
    return logs - np.where(seasonal, _seasonal(logs), _median(logs)[:, None])


def _seasonal(monthly: Floats) -> Floats:
    means = np.stack([_mean(monthly[:, month::12]) for month in range(12)], axis=1)
    return means[:, np.arange(monthly.shape[1]) % 12]


def _mean(values: Floats) -> Floats:
    count = np.isfinite(values).sum(axis=-1)
    return np.asarray(np.nansum(values, axis=-1) / np.where(count > 0, count, np.nan))


def _median_of_neighbours(survey: Survey, values: Floats) -> Floats:
    if not survey.neighbours.size:
        return np.full_like(values, np.nan)
    return _median(values.T[:, survey.neighbours]).T


def _medians(values: Floats, start: int, stop: int) -> tuple[float, float]:
    """Inside a stretch, and outside."""
    outside = np.concatenate([values[:start], [np.nan], values[stop:]])
    return float(_median(np.append(values[start:stop], np.nan))), float(_median(outside))


def _median(values: Floats) -> Floats:
    """The low median of what is not NaN along the last axis, many times faster than NumPy's."""
    return _ranked(values, (np.isfinite(values).sum(axis=-1) - 1) // 2)


def _ranked(values: Floats, ranks: Ints, *, descending: bool = False) -> Floats:
    ordered = -np.sort(-values) if descending else np.sort(values)
    ranks = np.clip(ranks, 0, values.shape[-1] - 1)
    return np.take_along_axis(ordered, ranks[..., None], axis=-1)[..., 0]
