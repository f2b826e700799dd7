"""Counts on grids against their definition."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import extremofit as xf
from extremofit.extremogram.counting import count_runs, pack
from tests.extremogram.brute import (
    assert_counts,
    assert_same_counts,
    grid,
    indicators,
    random_case,
)

pytestmark = pytest.mark.filterwarnings("ignore::extremofit.ExtremofitWarning")
LAGS = [(1, 0, 0), (0, 1, 1), (-2, 1, 2), (0, 0, 1)]


@pytest.mark.parametrize("seed", range(120))
def test_counts_equal_brute_force(seed):
    field, lags, options, normalize = random_case(seed)
    emp = xf.empirical_extremogram(field, lags, normalize=normalize, **options)
    assert_counts(emp, field, indicators(field.values, **options))


@pytest.mark.parametrize("seed", range(120, 160))
def test_tiles_and_threads_change_nothing(seed, tiny_pieces):
    field, lags, options, normalize = random_case(seed)
    lags = np.delete(lags, 1, axis=0)  # the long one, whose halo would forbid cutting
    emp = xf.empirical_extremogram(field, lags, normalize=normalize, n_jobs=2, **options)
    assert_counts(emp, field, indicators(field.values, **options))


def test_kernel_equals_its_numpy_twin(rng):
    bits = rng.random((4, 3000)) < 0.5
    words = [pack(row.astype(np.uint8), 1, guard=0) for row in bits]
    runs = np.array([[0, 1, 0], [1, 64, 1], [64, 128, 2], [130, 1500, 3]])
    links = np.array([[640, shift, 4 * k] for k, shift in enumerate([0, 1, -1, 63, 64, -200])])
    out = np.zeros((24, 4), dtype=np.int64)
    count_runs(*words, runs, links, out)
    for origin, shift, target in links:
        for start, stop, block in runs:
            here = np.arange(origin + start, origin + stop)
            (seen1, in1), (seen2, in2) = bits[:2, here], bits[2:, here + shift]
            twin = np.sum([in1 & in2, seen1 & seen2, in1 & seen2, seen1 & in2], axis=1)
            np.testing.assert_array_equal(out[target + block], twin)


@pytest.mark.parametrize("margins", ["local", "common"])
@pytest.mark.parametrize("A", [(1, np.inf), (0.8, 3)])
def test_each_season_has_its_own_threshold(rng, margins, A):
    labels = np.arange(200) // 25 % 3
    field = grid(rng.standard_exponential((4, 3, 200)) * 10.0**labels)
    field.values[0, 0, labels == 1] = 0
    options = {"quantile": 0.8, "margins": margins, "A": A}
    emp = xf.empirical_extremogram(field, LAGS, by=labels, **options)
    assert_counts(emp, field, indicators(field.values, labels=labels, **options))
    assert any("in the seasons" in note for note in emp.notes) == (margins == "local")


def test_thresholds_by_month_remove_a_seasonal_cycle(rng):
    days = pd.date_range("2000-01-01", periods=8000)
    series = pd.Series(rng.random(len(days)) + 5 * (days.month == 7), days)
    assert xf.empirical_extremogram(series, [1], by=None).values[0] > 0.5
    assert xf.empirical_extremogram(series, [1], by="month").values[0] < 0.1


@pytest.mark.parametrize("margins", ["local", "common"])
def test_lower_tail_is_the_upper_tail_of_the_negated_data(rng, margins):
    cube = rng.normal(size=(5, 4, 90)).round(1)
    options = {"quantile": 0.9, "margins": margins, "B": (1.2, 3)}
    low = xf.empirical_extremogram(cube, LAGS, tail="lower", **options)
    assert_same_counts(low, xf.empirical_extremogram(-cube, LAGS, **options))


def test_axis_order_and_direction_change_nothing(rng):
    coords = {"x": np.arange(5) * 2.0, "y": np.arange(4) * 3.0, "time": np.arange(80)}
    cube = xr.DataArray(rng.random((5, 4, 80)), coords)
    turned = cube.transpose("time", "y", "x").isel(y=slice(None, None, -1)).copy(deep=True)
    emp = xf.empirical_extremogram(turned, LAGS)
    assert_same_counts(emp, xf.empirical_extremogram(cube, LAGS))
    np.testing.assert_array_equal(emp.offsets, np.array(LAGS) * [2, 3, 1])


def test_a_lag_points_from_the_earlier_extreme_to_the_later():
    cube = np.zeros((4, 4, 4))
    cube[0, 2, 1] = cube[2, 1, 2] = 1
    cube += np.arange(4) * 1e-3
    lags = [(2, -1, 1), (-2, 1, -1), (-2, 1, 1), (-1, 2, 1)]
    emp = xf.empirical_extremogram(cube, lags, margins="common", quantile=0.97)
    assert emp.joint.tolist() == [1, 1, 0, 0]


@pytest.mark.parametrize("shape", [(40,), (512,), (513,), (9001,), (40, 40, 40), (50, 3, 100)])
def test_blocks_are_nearly_equal_and_not_too_many(rng, shape):
    field = grid(rng.random(shape), increasing=tuple(range(len(shape))))
    counts = xf.empirical_extremogram(field, [[1] * len(shape)]).counts
    assert [edges[-1] for edges in counts.edges] == list(shape)
    assert all(np.ptp(np.diff(edges)) <= 1 for edges in counts.edges)
    least, most = (256, 512) if len(shape) == 1 else (8, 16)
    assert all(min(least, n) <= k <= most for n, k in zip(shape, counts.above.shape, strict=True))


def test_recount_and_other_levels_equal_fresh_counts(rng):
    cubes = rng.random((4, 5, 4, 60))
    options = {"margins": "common", "normalize": "domain", "A": (1, 1.1)}
    emp = xf.empirical_extremogram(cubes[0], LAGS, quantile=0.8, **options)
    counter = emp.counter
    with ThreadPoolExecutor(2) as pool:
        for cube, again in zip(
            cubes, pool.map(lambda cube: counter.of(cube).count([0.8]), cubes), strict=True
        ):
            assert_same_counts(again, xf.empirical_extremogram(cube, LAGS, quantile=0.8, **options))
    for level, other in zip([0.5, 0.9], counter.count_levels([0.5, 0.9]), strict=True):
        fresh = xf.empirical_extremogram(cubes[0], LAGS, quantile=level, **options)
        assert_same_counts(other, fresh)
        assert other.quantile == level
    assert_same_counts(counter.select([0]).at_lags(LAGS).count([0.8]), emp)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("margins", ["local", "common"])
@pytest.mark.parametrize("A", [(1, np.inf), (1, 2)])
def test_recount_is_silent_where_nothing_is_left(rng, margins, A):
    cube, labels = rng.random((5, 4, 60)), np.arange(60) // 30
    emp = xf.empirical_extremogram(cube, LAGS, quantile=0.7, margins=margins, A=A, by=labels)
    half = emp.counter.of(np.where(labels == 0, cube, np.nan)).count([0.7])
    assert half.n_observed == 600
    assert np.isfinite(half.values).all()
    assert np.isnan(emp.counter.of(cube * np.nan).count([0.7]).values).all()


@pytest.mark.parametrize("normalize", ["pairs", "domain"])
def test_selected_lags_keep_their_counts(rng, normalize):
    cube = rng.random((5, 4, 60))
    some = xf.empirical_extremogram(cube, LAGS, normalize=normalize).select([2, 0])
    fresh = xf.empirical_extremogram(cube, [LAGS[2], LAGS[0]], normalize=normalize)
    assert_same_counts(some, fresh)
    assert_same_counts(some.counter.count([0.95]), fresh)


def test_pickling_drops_the_data(rng):
    cube = rng.random((20, 20, 100))
    emp = xf.empirical_extremogram(cube, LAGS)
    pickled = pickle.dumps(emp)
    assert len(pickled) < cube.nbytes / 10
    assert_same_counts(pickle.loads(pickled), emp)
    with pytest.raises(xf.ExtremofitError, match="needs the data"):
        pickle.loads(pickled).stability()


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_a_copy_keeps_the_data(rng, duplicate):
    res = xf.fit(np.convolve(rng.normal(size=4000), np.ones(5)), lags=[1, 2, 3], quantile=0.8)
    again = duplicate(res)
    assert again is not res
    assert again.stability() == duplicate(res.empirical).stability() == res.empirical.stability()


def test_the_callers_array_is_left_alone(rng):
    cube = rng.random((5, 4, 60))
    cube[0, 0], cube[1, 1, 5] = 1, np.nan
    before = cube.copy()
    for margins in ("local", "common"):
        xf.empirical_extremogram(cube, LAGS, margins=margins, tail="lower")
    np.testing.assert_array_equal(cube, before)


def test_a_spatial_field_has_a_common_threshold(rng):
    emp = xf.empirical_extremogram(xf.as_field(rng.random((30, 30)), dims=("x", "y")), [(1, 0)])
    assert (emp.margins, emp.exceedances, emp.pairs[0]) == ("common", 45, 870)


def test_time_unit_scales_the_offsets_alone(rng):
    field = grid(rng.random((3, 50)))
    field = replace(field, layout=replace(field.layout, time_spacing=0.25, time_unit="h"))
    emp = xf.empirical_extremogram(field, [(1, 2)])
    assert (emp.offsets.tolist(), emp.lags.tolist()) == ([[1, 0.5]], [[1, 2]])


@pytest.mark.parametrize(
    ("file", "expected"),
    [
        ("openmrg_radar.nc", [0.721726, 0.720503, 0.567435]),
        ("era5_india.nc", [0.763692, 0.609518, 0.632903]),
    ],
)
def test_real_grids_agree_with_a_separate_numpy_program(data_dir, file, expected):
    lags = [(1, 0, 0), (0, 1, 1), (0, -1, 1)]
    emp = xf.empirical_extremogram(xf.read(data_dir / file), lags, quantile=0.97)
    np.testing.assert_allclose(emp.values, expected, atol=1e-6, rtol=0)
