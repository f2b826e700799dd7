"""One site's quantiles in each season, and again without each block of its record: a jackknife."""

import numpy as np
from scipy import special

from extremofit._core import Floats, Ints
from extremofit.margins._distributions import GEV, LEAST_VALUES, SHAPES, Ranks, Unfit
from extremofit.margins.model import Margins, step_values

_TAIL = 0.1  # the share of the values that a Pareto tail is fitted to, as in `fit_margins`
_OF_THE_WET = 1 / 3  # but no more than this share of those above the least, such as a dry 0
_ENOUGH = 25  # and no fewer values than this, unless they are over half
# Nor more than this in all seasons. Beyond it, the bulk's shape costs more than the values bring.
_PLENTY = 2000
_TRIALS = 96  # of shape / scale, for the profile likelihood


def margin_quantiles(margins: Margins, sites: Ints, chances: Floats) -> Floats:
    """TEMPORARY."""
    chances = chances if margins.tail == "upper" else 1 - chances
    return step_values(margins, np.tile(chances, (len(sites), 1)), sites=sites)


def jackknife_quantiles(
    series: Floats, seasons: Ints, blocks: Ints, chances: Floats, method: str
) -> Floats:
    """The values that are exceeded with the `chances`: (1 + blocks, seasons, chances).

    The first are from all rows, and the others lack one block each. `seasons` and `blocks` number
    the rows from 0. A season without values is NaN.
    """
    n_blocks, seen = int(blocks.max()) + 1, np.flatnonzero(np.isfinite(series))
    order = seen[np.argsort(series[seen])]
    members = [order[seasons[order] == season] for season in range(seasons.max() + 1)]
    present = [season for season, rows in enumerate(members) if len(rows)]
    if not present:
        raise Unfit("have no values")
    samples = [_Sample(series[members[s]], blocks[members[s]], n_blocks) for s in present]
    found = [
        sample.gev(chances) if method == "gev" else sample.ranks(chances) for sample in samples
    ]
    if method == "gpd":
        _add_pareto_tails(samples, found, chances)
    table = np.full((1 + n_blocks, len(members), len(chances)), np.nan)
    table[:, present] = np.stack(found, axis=1)
    return table


class _Sample:
    """Sorted values, each in one of `n_blocks` blocks."""

    def __init__(self, values: Floats, blocks: Ints, n_blocks: int) -> None:
        self.values, self.blocks = values.astype(np.float64), blocks
        self.kept = 1.0 - np.eye(n_blocks + 1)[:, 1:]
        self.sizes = self.sums(np.ones(len(values)))

    def sums(self, terms: Floats) -> Floats:
        """Of terms for the highest values: over all blocks, and without each."""
        blocks = self.blocks[len(self.blocks) - len(terms) :]
        return np.asarray(self.kept @ ((np.arange(self.kept.shape[1])[:, None] == blocks) @ terms))

    def ranks(self, chances: Floats) -> Floats:
        """Without a block that held more than its share of high values, the level is lower."""
        n, n_blocks = len(self.values), self.kept.shape[1]
        tops = np.ceil(chances * n).astype(np.int64)
        counts, back = np.unique(tops, return_inverse=True)
        cells = np.searchsorted(counts, np.arange(n, 0, -1)) * n_blocks + self.blocks
        above = np.bincount(cells, minlength=(len(counts) + 1) * n_blocks).reshape(-1, n_blocks)
        shares = (self.kept @ above.cumsum(axis=0)[back].T + 1) / (self.sizes[:, None] + 1)
        moved = np.minimum(chances * shares[0] / shares, 1 - 1e-16)
        return Ranks(self.values).from_frechet(-1 / np.log1p(-moved))

    def gev(self, chances: Floats) -> Floats:
        """One step of Fisher's scoring stands for each further fit."""
        from scipy.stats import genextreme

        fit = GEV.fit(self.values)
        standard = (self.values - fit.location) / fit.scale

        def log_density(step: Floats) -> Floats:
            return np.asarray(
                genextreme.logpdf(standard, -fit.shape - step[2], step[0], np.exp(step[1]))
            )

        scores = np.transpose([log_density(h) - log_density(-h) for h in 1e-6 * np.eye(3)]) / 2e-6
        scores = np.where(np.isfinite(scores), scores, 0.0)
        sums = self.sums(scores)
        shift, stretch, turn = np.linalg.pinv(scores.T @ scores) @ (sums - sums[0]).T
        growth = special.boxcox(-1 / np.log1p(-chances), fit.shape + turn[:, None])
        return np.asarray(
            fit.location + fit.scale * (shift[:, None] + np.exp(stretch[:, None]) * growth)
        )

    def threshold(self, most: float) -> float:
        """Where the tail begins, which holds the share `most` at most."""
        values = self.values
        tail = min(_TAIL, most, _OF_THE_WET * np.mean(values > values[0]))
        level = np.quantile(values, 1 - min(max(tail, _ENOUGH / len(values)), 0.5))
        first, above = values.searchsorted(level), values.searchsorted(level, "right")
        # Among rounded values, those above a tie stand for all from halfway up.
        is_tie = above - first > 1 and above < len(values)
        return float((level + values[above]) / 2 if is_tie else level)


def _add_pareto_tails(samples: list[_Sample], tables: list[Floats], chances: Floats) -> None:
    """Each season has its own threshold and scale. They share the shape, which needs most data."""
    most = _PLENTY / sum(len(sample.values) for sample in samples)
    thresholds = [sample.threshold(most) for sample in samples]
    excesses = [s.values[s.values > u] - u for s, u in zip(samples, thresholds, strict=True)]
    if len(every := np.concatenate(excesses)) < LEAST_VALUES or not np.ptp(every):
        raise Unfit(f"have fewer than {LEAST_VALUES} varying values in their tail")
    wet = [k for k, excess in enumerate(excesses) if len(excess)]
    counts = {k: samples[k].sums(np.ones(len(excesses[k]))) for k in wet}
    # A season's size is told by square roots, whose mean exists even for a very heavy tail.
    roots = {k: samples[k].sums(np.sqrt(excesses[k])) for k in wet}
    units = {k: (roots[k][0] / counts[k][0]) ** 2 for k in wet}
    scale, shape = _pareto([samples[k] for k in wet], [excesses[k] / units[k] for k in wet])
    pooled = sum(roots[k] / np.sqrt(units[k]) for k in wet) / np.maximum(sum(counts.values()), 1)
    for k in wet:
        with np.errstate(all="ignore"):
            own = np.where(counts[k] > 0, (roots[k] / counts[k] / pooled) ** 2, units[k])
        ratio = (counts[k] / (samples[k].sizes + 1))[:, None] / chances
        tail = thresholds[k] + (own * scale)[:, None] * special.boxcox(ratio, shape[:, None])
        tables[k][:] = np.where(ratio > 1, tail, np.minimum(tables[k], thresholds[k]))


def _pareto(samples: list[_Sample], excesses: list[Floats]) -> tuple[Floats, Floats]:
    """Scales and shapes by maximum likelihood, for excesses of about unit size.

    Given shape / scale, the best shape is the mean of log(1 + excess * shape / scale). So sums by
    block give the profile likelihood of every sample at once.
    """
    pairs, top = list(zip(samples, excesses, strict=True)), max(e[-1] for e in excesses)
    counts = np.maximum(sum(sample.sums(np.ones(len(e))) for sample, e in pairs), 1)[:, None]

    def profile(spans: Floats) -> tuple[Floats, Floats]:
        slopes = np.expm1(spans) / top
        shapes = sum(sample.sums(np.log1p(np.outer(e, slopes))) for sample, e in pairs) / counts
        with np.errstate(all="ignore"):
            fits = np.log(slopes / shapes) - shapes
        return np.where((shapes > SHAPES[0]) & (shapes < SHAPES[1]), fits, -1e300), shapes / slopes

    # A span is log(1 + top * shape / scale), which keeps the support above the highest value.
    spans = np.linspace(-7.01, 25, _TRIALS // 2)
    best = spans[profile(spans)[0].argmax(axis=1)]
    spans, step = np.linspace(best.min() - 0.7, best.max() + 0.7, _TRIALS, retstep=True)
    fits, scales = profile(spans)
    rows, peak = np.arange(len(fits)), fits.argmax(axis=1).clip(1, _TRIALS - 2)
    before, at, after = (fits[rows, peak + side] for side in (-1, 0, 1))
    vertex = (after - before) / (4 * at - 2 * (before + after) + 1e-300)
    found = spans[peak] + step * vertex.clip(-1, 1)
    scale = np.array([np.interp(span, spans, row) for span, row in zip(found, scales, strict=True)])
    return scale, scale * np.expm1(found) / top
