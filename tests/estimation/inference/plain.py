"""Inference done the slow and obvious way, from the counts by block that a saved file holds.

Every derivative is numerical, every cosine is written out, and every refit is a fit to a table.
"""

import base64
import zlib
from functools import reduce

import numpy as np
import pandas as pd
from scipy import stats

import extremofit as xf
from tests.estimation.inference.cases import saved

STEP = 1e-5


class Blocks:
    """The counts of an extremogram, with the blocks flattened into the last axis."""

    def __init__(self, emp):
        stored = saved(emp)["counts"]
        self.emp = emp
        self.shape = tuple(len(edges) - 1 for edges in stored["edges"])
        self.lengths = np.array([edges[-1] for edges in stored["edges"]])
        self.size = int(np.prod(self.shape))
        self.independent = emp.layout.record == "replicate"
        self.counts = {
            name: _inflate(stored[name]).reshape(-1, self.size)
            for name in ("joint", "pairs", "hits", "trials", "above", "observed")
        }

    def total(self, name, chosen=...):
        return self.counts[name][:, chosen].sum(axis=1)

    def part(self, chosen=...):
        """The extremogram and its level, from some of the blocks."""
        return self._statistics({name: self.total(name, chosen) for name in self.counts})[:2]

    def influence(self):
        """The derivatives of rho, its level, and log P(X > threshold) in each block's weight."""

        def nudged(step):
            sums = {name: self.total(name)[:, None] + step * n for name, n in self.counts.items()}
            return self._statistics(sums)

        return (nudged(STEP) - nudged(-STEP)) / (2 * STEP)

    def _statistics(self, sums):
        low, high = self.emp.A
        with np.errstate(all="ignore"):
            rate, share = sums["hits"] / sums["trials"], sums["above"] / sums["observed"]
            level = 1 - (1 - rate) ** low if high == np.inf else share
            rho = sums["joint"] / sums["pairs"] / rate
            return np.array(np.broadcast_arrays(rho, level, np.log(share)))

    def memory(self):
        """Three times the area under the autocorrelation of exceedances, while that is over 0.1."""
        anomaly, found = self.influence()[2, 0].reshape(self.shape), []
        for axis, n in enumerate(self.shape):
            area = 0
            for lag in range(1, n // 3):
                products = anomaly.take(range(lag, n), axis) * anomaly.take(range(n - lag), axis)
                if (correlation := products.sum() / (anomaly**2).sum()) < 0.1:
                    break
                area += correlation
            found.append(max(1, 3 * area * self.lengths[axis] / n))
        return np.array(found)

    def df(self, memory, least=6):
        if self.independent:
            return self.size - 1
        spans = np.prod(np.maximum(self.lengths / memory, 1))
        return min(int(np.clip(1.3 * spans ** (2 / 3), least, 150)), self.size - 1)

    def cosines(self, memory, number):
        """The slowest cosines but the constant one, (blocks, number), each with mean square 1."""
        pace = np.minimum(memory / self.lengths, 1)
        orders = sorted(np.ndindex(self.shape), key=lambda order: ((order * pace) ** 2).sum())

        def cosine(k, n):
            return np.sqrt(2 if k else 1) * np.cos(np.pi * k * (np.arange(n) + 0.5) / n)

        waves = (reduce(np.kron, map(cosine, order, self.shape)) for order in orders[1:][:number])
        return np.column_stack(list(waves))

    def episodes(self, cosines):
        """One over the relative variance of the number of exceedances."""
        return 1 / np.mean((self.influence()[2, 0] @ cosines) ** 2)

    def leverage(self, cosines):
        return 1 / (1 - 1 / max(self.episodes(cosines), 2))


def _inflate(stored):
    packed = zlib.decompress(base64.b64decode(stored["data"]))
    return np.frombuffer(packed, f"<u{stored['width']}").astype(float)


def derivative(function, x):
    return (function(x + STEP) - function(x - STEP)) / (2 * STEP)


def jacobian(function, point):
    point = np.asarray(point)
    columns = [derivative(lambda t, e=e: function(point + t * e), 0) for e in np.eye(len(point))]
    return np.stack(columns, axis=-1)


def exact_correction(rho, p):
    return 2 - np.log(1 - 2 * p + p * rho) / np.log(1 - p)


def first_order_correction(rho, p):
    return rho + (rho - 2) * (rho - 1) * np.log(1 - p) / 2


def curve(res, levels):
    """The minimiser's extremogram at each lag's own level."""
    emp, pairs = res.empirical, zip(res.empirical.offsets, levels, strict=True)
    options = {"family": res.family, "A": emp.A, "B": emp.B}
    chi = res.variogram.extremogram
    return np.array([chi([h], res.params_raw, quantile=1 - p, **options).item() for h, p in pairs])


def level_slope(res):
    return derivative(lambda levels: curve(res, levels), Blocks(res.empirical).part()[1])


def memory(res):
    """For each increasing axis, the longest lag with a fitted chi over 0.05, or the data's own."""
    blocks, layout = Blocks(res.empirical), res.empirical.layout
    if blocks.independent:
        return np.ones(1)
    time, spacing = layout.n_space, [*(layout.spacing or [np.nan] * layout.n_space), 1]
    velocity = res.params.filter(like="tau").to_numpy()
    found = {}
    for axis, length, own in zip(layout.increasing, blocks.lengths, blocks.memory(), strict=True):
        axis = time if axis == len(layout.site_shape) else axis
        steps = np.geomspace(1, length, 48)
        offsets = np.outer(steps * spacing[axis], np.eye(time + 1)[axis])
        chi = res.variogram.extremogram(offsets, res.params_raw)
        if axis == time and len(velocity):
            offsets[:, :-1] = np.outer(steps, velocity)
            width = np.multiply(layout.site_shape, layout.spacing)
            inside = (np.abs(offsets[:, :-1]) < width).all(axis=1)
            chi = np.maximum(chi, inside * res.variogram.extremogram(offsets, res.params_raw))
        found[axis] = max([own, *steps[chi > 0.05]])
    for axis, speed in enumerate(np.abs(velocity)):
        if axis in found and time in found:
            travelled = min(speed * found[time] / spacing[axis], layout.site_shape[axis])
            found[axis] = max(found[axis], travelled)
    return np.array(list(found.values()))


def misfit_influence(res, emp=None):
    """Each block's influence on the difference between what is matched and the model."""
    blocks = Blocks(res.empirical if emp is None else emp)
    (rho, level), (on_rho, on_level, _) = blocks.part(), blocks.influence()
    values = on_rho - derivative(lambda levels: curve(res, levels), level)[:, None] * on_level
    if res.model.bias_correction == "first-order":
        values *= derivative(lambda x: first_order_correction(x, level), rho)[:, None]
    return values


def weight_matrix(res):
    return np.diag(res.weights) if res.weights.ndim == 1 else res.weights


def response(res):
    """(P'VP)^-1 P'V, and P."""
    P, V = jacobian(res.model.predict, res.params_raw), weight_matrix(res)
    return np.linalg.solve(P.T @ V @ P, P.T @ V), P


def misfit(res, memory):
    """g'Vg over its expectation, and the degrees of freedom of both."""
    blocks, (to_params, P), V = Blocks(res.empirical), response(res), weight_matrix(res)
    n = blocks.df(memory)
    cosines = blocks.cosines(memory, n)
    noise = (np.eye(len(P)) - P @ to_params) @ misfit_influence(res) @ cosines
    gram = noise.T @ V @ noise * blocks.leverage(cosines) ** 2
    apart = ~np.eye(n, dtype=bool)
    df = np.outer(np.diag(gram), np.diag(gram))[apart].sum() / (gram**2)[apart].sum()
    resid = res.model.endog - res.model.predict(res.params_raw)
    return resid @ V @ resid / np.diag(gram).mean(), np.clip(df, 1, len(P)), n


def refit(res, rho, level, **options):
    """The same model, fitted to other values at the same lags."""
    axes = [*res.variogram.space, *filter(None, [res.variogram.time])]
    table = pd.DataFrame(res.empirical.offsets, columns=axes).assign(rho=rho, rate=level)
    options = {"family": res.family, "bias_correction": res.model.bias_correction} | options
    options.setdefault("weights", "extremogram")
    estimator = xf.GLSE(xf.EmpiricalExtremogram.from_frame(table), res.variogram, **options)
    return estimator.fit(res.params_raw, cov_type=None)


def t_quantile(df, alpha=0.05):
    return stats.t.ppf(1 - alpha / 2, df)


def extremogram_waves(emp, memory, df):
    """The projected influence on raw values, if a max-stable process sets their slope in p."""
    blocks = Blocks(emp)
    (rho, level), (on_rho, on_level, _) = blocks.part(), blocks.influence()
    if emp.A == emp.B == (1, np.inf):
        theta = 2 - exact_correction(rho, level)
        slope = derivative(lambda p: (2 * p - 1 + (1 - p) ** theta) / p, level)
        on_rho = on_rho - slope[:, None] * on_level
    cosines = blocks.cosines(memory, df)
    return on_rho @ cosines * blocks.leverage(cosines)
