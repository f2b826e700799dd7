"""Independent truth for the simulator: closed forms, and the plain algorithm in NumPy."""

from functools import cache

import numpy as np
from scipy import stats

# Each statistical check fails a correct simulator with at most this probability. The folder makes
# fewer than 1,000 of them, so any seed passes with a probability above 0.999.
LEVEL = 1e-6


def points_of(layout, steps):
    """The coordinates of all sites, in the order of a flattened `Field.values`."""
    if layout.positions is not None:
        space = layout.positions
    else:
        space = np.array(list(np.ndindex(*layout.site_shape))) * np.array(layout.spacing)
    if not layout.has_time:
        return space
    times = np.tile(steps * layout.time_spacing, len(space))
    return np.column_stack([np.repeat(space, len(steps), axis=0), times])


def gaps_between(model, params, points):
    """The variogram between all pairs, from the whole formula and not from its terms."""
    lags = (points[:, None] - points).reshape(-1, points.shape[1])
    return model.delta(lags, params).reshape(len(points), -1)


def chi(gaps):
    return 2 * stats.norm.sf(np.sqrt(gaps / 2))


def extremal_coefficient(gaps):
    """Hüsler and Reiss: the sum over sites of the chance that a function peaks at its anchor."""
    return _extremal_coefficient(tuple(map(tuple, gaps)))


@cache
def _extremal_coefficient(rows):
    gaps = np.array(rows)
    if len(gaps) <= 2:
        return 2 - chi(gaps[0, -1])
    total = 0.0
    for site in range(len(gaps)):
        others = np.arange(len(gaps)) != site
        drift = gaps[site, others]
        covariance = drift + drift[:, None] - gaps[np.ix_(others, others)]
        # Integration needs full rank. This nugget moves the result by less than 0.001.
        covariance += 1e-7 * np.eye(len(drift))
        law = stats.multivariate_normal(cov=covariance, allow_singular=True, seed=0)
        law.abseps = law.releps = 1e-4
        total += law.cdf(drift)
    return total


def coefficient_p_value(values, coefficient):
    """The reciprocal of a row's maximum is exponential with that rate, so their sum is gamma."""
    law = stats.gamma(len(values), scale=1 / coefficient)
    total = (1 / values.max(axis=1)).sum()
    return 2 * min(law.cdf(total), law.sf(total))


def frechet_p_value(values):
    return stats.kstest(1 / values, "expon").pvalue


def gaussian_root(gaps):
    """R such that ``normals @ R`` has this semivariogram."""
    values, vectors = np.linalg.eigh(gaps[0] + gaps[0][:, None] - gaps)
    return (vectors * np.sqrt(np.maximum(values, 0))).T


def plain_extremal_functions(gaps, size, rng):
    """Algorithm 2 of Dombry, Engelke and Oesting: whole functions, no terms, no short cuts."""
    root, fields = gaussian_root(gaps), np.zeros((size, len(gaps)))
    for site in range(len(gaps)):
        arrival = rng.standard_exponential(size)
        while (rows := np.flatnonzero(1 / arrival > fields[:, site])).size:
            gaussian = rng.standard_normal((len(rows), len(gaps))) @ root
            functions = np.exp(gaussian - gaussian[:, [site]] - gaps[site]) / arrival[rows, None]
            accepted = (functions[:, :site] < fields[rows, :site]).all(axis=1)
            fields[rows[accepted]] = np.maximum(fields[rows[accepted]], functions[accepted])
            arrival[rows] += rng.standard_exponential(len(rows))
    return fields
