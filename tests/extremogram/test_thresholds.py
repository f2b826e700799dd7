"""Order statistics against sorting, and thresholds against NumPy's quantile."""

import dask.array as da
import numpy as np
import pytest

from extremofit._core import SERIAL
from extremofit.data import spread_rows
from extremofit.extremogram.order_statistics import ThresholdGroups, find_bracket
from extremofit.extremogram.thresholds import ThresholdRule, find_thresholds

LEVELS = [1e-9, 0.3, 0.5, 0.95, 1 - 1e-9]
SAMPLES = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "rain": lambda rng, shape: rng.gamma(0.1, 5, shape).round(1),
    "two values": lambda rng, shape: rng.choice([-0.0, 0.0, 7.5], shape),
    "all magnitudes": lambda rng, shape: rng.normal(size=shape) * 10 ** rng.uniform(-44, 37, shape),
    "adjacent floats": lambda rng, shape: 1 + rng.integers(20, size=shape) * 2.0**-23,
    "trend": lambda rng, shape: np.sort(rng.normal(size=shape)),
    "periodic": lambda rng, shape: np.arange(shape[-1]) % 16 + 0.1 * rng.random(shape),
}


def with_holes(rng, kind, dtype, shape):
    values = SAMPLES[kind](rng, shape).astype(dtype)
    values[1:][rng.random(values[1:].shape) < 0.3] = np.nan
    return values


def assert_bracket(bracket, rows, levels=LEVELS):
    for g, row in enumerate(rows):
        row = np.sort(row[~np.isnan(row)])
        assert [part[g, 0] for part in bracket.spread] == [len(row), row[0], row[-1]]
        ranks = ((len(row) - 1) * np.array(levels)).astype(int)[:, None] + [0, 1]
        expected = row[np.minimum(ranks, len(row) - 1)]
        np.testing.assert_array_equal(bracket.value[g, 0], expected)
        np.testing.assert_array_equal(bracket.below[g, 0], np.searchsorted(row, expected))
        np.testing.assert_array_equal(bracket.upto[g, 0], np.searchsorted(row, expected, "right"))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("kind", SAMPLES)
def test_selection_equals_sorting(rng, kind, dtype):
    for length in (1, 2, 16, 17, 33, 300, 1024, 5000):
        values = with_holes(rng, kind, dtype, (20 if length > 2 else 1, length))
        assert_bracket(find_bracket(values, ThresholdGroups(), np.array(LEVELS), SERIAL), values)


@pytest.mark.parametrize("kind", SAMPLES)
def test_selection_takes_quantiles_in_any_order(rng, kind):
    values, levels = with_holes(rng, kind, "f4", (20, 2000)), [0.95, 0.2, 0.9, 0.95, 0.99, 0.9001]
    assert_bracket(
        find_bracket(values, ThresholdGroups(), np.array(levels), SERIAL), values, levels
    )


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("kind", SAMPLES)
def test_selection_in_pieces_equals_sorting(rng, kind, dtype, tiny_pieces, either_search):
    values = with_holes(rng, kind, dtype, (12, 700))
    lazy = da.from_array(values, chunks=(12, (1, 2, 97, 300, 300)))
    assert_bracket(find_bracket(lazy, ThresholdGroups(), np.array(LEVELS), SERIAL), values)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("kind", SAMPLES)
def test_tails_above_the_floors_of_a_sample_equal_sorting(rng, kind, order, tiny_pieces):
    values, levels = with_holes(rng, kind, "f4", (12, 3000)), [0.97, 0.99, 1 - 1e-9]
    lazy = da.from_array(values, chunks=(7, 400))
    lazy = lazy.map_blocks(lambda chunk: np.array(chunk[::-1], order=order)[::-1])
    assert_bracket(find_bracket(lazy, ThresholdGroups(), np.array(levels), SERIAL), values, levels)


@pytest.mark.parametrize("sampled", [50.0, -50.0, np.nan])
def test_a_misleading_sample_changes_no_threshold(rng, sampled, tiny_pieces, either_search):
    values, levels = rng.normal(size=(5, 3000)), [0.6, 0.9]
    values[:, spread_rows(values.shape).rows] = sampled
    lazy = da.from_array(values, chunks=(5, 400))
    assert_bracket(find_bracket(lazy, ThresholdGroups(), np.array(levels), SERIAL), values, levels)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("kind", SAMPLES)
@pytest.mark.parametrize(("margins", "axis"), [("local", -1), ("common", None)])
def test_thresholds_equal_numpys_to_the_last_bit(rng, kind, dtype, margins, axis, tiny_pieces):
    values = with_holes(rng, kind, dtype, (12, 701))
    found = find_thresholds(values, ThresholdRule(margins=margins), LEVELS, SERIAL)
    expected = np.nanquantile(values.astype("f8"), LEVELS, axis=axis).T
    np.testing.assert_array_equal(found.values[..., 0, :], expected)
    for k, cuts in enumerate(found.cuts):
        exceeds = values.astype("f8") > expected[..., k, None]
        np.testing.assert_array_equal(cuts.classify(values) == 3, exceeds)
