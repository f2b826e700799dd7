"""The empirical extremogram by its definition, to test the fast one against."""

import warnings

import numpy as np
from scipy.stats import rankdata

from extremofit.data import Field, Layout, default_increasing, space_names

EXCEEDANCE = (1, np.inf)


def grid(values, steps=None, increasing=None, record="time"):
    """A field of unit cells."""
    n_space, n_rows = values.ndim - 1, values.shape[-1]
    layout = Layout(
        kind="grid",
        site_shape=values.shape[:-1],
        dims=(*space_names(n_space), record or "row"),
        spacing=(1.0,) * n_space,
        record=record,
        n_rows=n_rows,
        increasing=default_increasing(n_space, record) if increasing is None else increasing,
    )
    return Field(values, layout, np.arange(n_rows) if steps is None else np.asarray(steps))


def network(values, positions, steps=None, record="time", increasing=(1,)):
    """A field of stations called s000, s001, ..."""
    n, n_rows = values.shape
    layout = Layout(
        kind="stations",
        site_shape=(n,),
        dims=("station", record or "row"),
        positions=np.asarray(positions, dtype=float),
        names=tuple(f"s{i:03d}" for i in range(n)),
        record=record,
        n_rows=n_rows,
        increasing=increasing,
    )
    return Field(values, layout, np.arange(n_rows) if steps is None else np.asarray(steps))


def indicators(values, quantile, margins="local", A=EXCEEDANCE, B=EXCEEDANCE, labels=None):
    """Whether each value is observed, above the threshold, in A and in B."""
    values = np.array(values, dtype=float)
    labels = np.zeros(values.shape[-1]) if labels is None else np.asarray(labels)
    flags = np.zeros((4, *values.shape), dtype=bool)
    axis = -1 if margins == "local" else None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        if margins == "common":
            several = np.isfinite(values).sum(-1) > 1
            least, most = np.nanmin(values, -1), np.nanmax(values, -1)
            values[(least == most) & several & (least > np.nanmin(values))] = np.nan
        for label in np.unique(labels):
            x = values[..., labels == label]
            if margins == "local":
                x[np.nanmin(x, -1) == np.nanmax(x, -1)] = np.nan
            above = inside_a = inside_b = x > np.nanquantile(x, quantile, axis, keepdims=True)
            if (A, B) != (EXCEEDANCE, EXCEEDANCE):
                if margins == "local":
                    n = np.isfinite(x).sum(-1, keepdims=True)
                    x = -1 / np.log(rankdata(x, axis=-1, nan_policy="omit") / (n + 1))
                ratio = x / np.nanquantile(x, quantile, axis, keepdims=True)
                inside_a, inside_b = ((low < ratio) & (ratio < high) for low, high in (A, B))
            flags[..., labels == label] = np.isfinite(x), above, inside_a, inside_b
    return flags


def partner(flags, lag, steps):
    """At each place, the flags of the value one lag away; False where there is none."""
    shape = flags.shape[1:]
    lag = (*lag, 0)[: len(shape)]
    places = [*(np.arange(n) for n in shape[:-1]), np.asarray(steps)]
    for axis, (place, step) in enumerate(zip(places, lag, strict=True), start=1):
        where = {at: k for k, at in enumerate(place.tolist())}
        blank = np.zeros_like(flags.take([0], axis))
        index = [where.get(at + step, -1) for at in place.tolist()]
        flags = np.concatenate([flags, blank], axis).take(index, axis)
    return flags


def by_block(array, increasing, edges):
    """Sum over the fixed axes, and within the blocks of the increasing ones."""
    array = array.astype(int)
    for axis, cuts in zip(increasing, edges, strict=True):
        array = np.add.reduceat(array, cuts[:-1], axis)
    return array.sum(tuple(axis for axis in range(array.ndim) if axis not in increasing))


def assert_counts(emp, field, flags):
    """Compare every count of a grid's extremogram, block by block, with the definition."""
    counts = emp.counts
    seen, above, in_a, _ = flags

    def blocks(array):
        return by_block(array, field.layout.increasing, counts.edges)

    np.testing.assert_array_equal(counts.observed, blocks(seen))
    np.testing.assert_array_equal(counts.above, blocks(above))
    for k, lag in enumerate(emp.lags):
        seen2, _, in_a2, in_b2 = partner(flags, lag, field.steps)
        joint, pairs = blocks(in_a & in_b2), blocks(seen & seen2)
        hits, trials = blocks(in_a & seen2), pairs
        if emp.normalize == "domain":
            hits, trials = blocks(in_a), blocks(seen)
        elif emp.A == emp.B:
            hits, trials = hits + blocks(seen & in_a2), 2 * pairs
        np.testing.assert_array_equal(counts.joint[k], joint)
        np.testing.assert_array_equal(counts.pairs[k], pairs)
        np.testing.assert_array_equal(np.broadcast_to(counts.hits, counts.joint.shape)[k], hits)
        np.testing.assert_array_equal(np.broadcast_to(counts.trials, counts.joint.shape)[k], trials)
        with np.errstate(invalid="ignore", divide="ignore"):
            rho = joint.sum() / pairs.sum() / (hits.sum() / trials.sum())
        np.testing.assert_allclose(emp.values[k], rho, rtol=1e-14)


def assert_same_counts(one, other):
    """Two extremograms agree in every count."""
    np.testing.assert_array_equal(one.offsets, other.offsets)
    for name in ("joint", "pairs", "hits", "trials", "above", "observed"):
        np.testing.assert_array_equal(getattr(one.counts, name), getattr(other.counts, name))


def random_case(seed):
    """A small grid with holes, ties and gaps, and random lags and options for it."""
    rng = np.random.default_rng(seed)
    n_space = rng.integers(0, 4)
    record = rng.choice(["time", "time", "time", "replicate", None]) if n_space else "time"
    n_rows = int(rng.choice([17, 70, 130, 600] if n_space < 3 else [17, 40])) if record else 1
    shape = (*rng.integers(2, 8, n_space) * (1 if record else 4), n_rows)
    values = rng.standard_exponential(shape) * rng.choice([1, 1, 1, -1], shape)
    values = (values.round(1) if rng.random() < 0.4 else values).astype(rng.choice(["f4", "f8"]))
    values[rng.random(shape) < rng.choice([0, 0.2])] = np.nan
    if n_space and rng.random() < 0.5:
        values.reshape(-1, n_rows)[0] = rng.choice([np.nan, 1.0])
    order = rng.permutation(len(shape))
    values = np.ascontiguousarray(values.transpose(order)).transpose(np.argsort(order))
    values = np.flip(values, rng.integers(len(shape))) if rng.random() < 0.5 else values
    gaps = record == "time" and rng.random() < 0.5
    steps = np.cumsum(rng.choice([1, 1, 1, 1, 2, 3, 1000] if gaps else [1], n_rows))
    axes = range(n_space + (record is not None))
    increasing = tuple(axis for axis in axes if rng.random() < 0.5) or None
    field = grid(values, steps - steps[0], increasing, record and str(record))
    lags = rng.integers(-3, 4, (7, n_space + (record == "time")))
    lags[0], lags[1, -1] = 0, rng.choice([65, -65, 1000])
    sets = [EXCEEDANCE, (1, 2), (0.5, np.inf), (1.5, 4)]
    margins = str(rng.choice(["local", "common"])) if record else "common"
    sets += [(-np.inf, -0.5)] * (margins == "common")
    A, B = (sets[k] for k in rng.integers(len(sets), size=2) * (rng.random() < 0.5))
    options = {"quantile": float(rng.choice([0.6, 0.75, 0.8])), "margins": margins, "A": A, "B": B}
    return field, lags, options, str(rng.choice(["pairs", "domain"]))
