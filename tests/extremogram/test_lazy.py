"""Data backed by dask give the counts of the same data in memory."""

import gc
import tracemalloc
import weakref
from collections import Counter
from dataclasses import replace

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view
from scipy.stats import rankdata

import extremofit as xf
from extremofit.data import is_lazy, passes, samples
from extremofit.extremogram import order_statistics
from tests.extremogram.brute import assert_same_counts, grid, network, random_case

pytestmark = pytest.mark.filterwarnings("ignore::extremofit.ExtremofitWarning")
LAGS = [(1, 0, 0), (0, -2, 1), (1, 1, 3), (0, 0, -2)]


def chunked(field, chunks):
    return replace(field, values=da.from_array(field.values, chunks=chunks))


@pytest.mark.parametrize("seed", range(24))
def test_chunks_change_nothing(seed, tiny_pieces, monkeypatch):
    if seed % 4 == 3:
        monkeypatch.setattr(order_statistics, "TABLE_BYTES", 0)
    field, lags, options, normalize = random_case(seed)
    rng = np.random.default_rng(seed)
    chunks = [rng.integers(max(n // 3, 1), n + 1) for n in field.values.shape]
    options |= {"normalize": normalize}
    if field.layout.record and seed % 3 == 0:
        options["by"] = np.arange(field.layout.n_rows) // 5 % 2
    with dask.config.set(scheduler="synchronous"):
        lazy = xf.empirical_extremogram(chunked(field, chunks), lags, **options)
    eager = xf.empirical_extremogram(field, lags, **options)
    assert_same_counts(lazy, eager)
    assert lazy.notes == eager.notes


@pytest.mark.parametrize("margins", ["local", "common"])
def test_one_chunk_a_time_step(rng, margins, tiny_pieces, either_search):
    field = grid(rng.gamma(0.2, 5, (6, 5, 40)).round(1).astype("f4"))
    options = {"quantile": 0.8, "margins": margins, "tail": "upper"}
    lazy = xf.empirical_extremogram(chunked(field, (6, 5, 1)), LAGS, **options)
    assert_same_counts(lazy, xf.empirical_extremogram(field, LAGS, **options))


@pytest.mark.parametrize("chunks", [(9, 30), (2, 100), (4, 33)])
def test_lazy_stations(rng, chunks, tiny_pieces):
    field = network(rng.random((9, 100)), rng.random((9, 2)))
    options = {"quantile": 0.8, "tail": "lower", "max_distance": 0.6, "time_lags": [0, 2]}
    lazy = xf.empirical_extremogram(chunked(field, chunks), **options)
    assert_same_counts(lazy, xf.empirical_extremogram(field, **options))


def test_default_lags_do_not_depend_on_chunks(rng, monkeypatch):
    monkeypatch.setattr(samples, "SAMPLE_VALUES", 2**16)
    monkeypatch.setattr(samples, "SMALL_VALUES", 2**16)
    monkeypatch.setattr(samples, "KEPT_BYTES", 0)
    noise = rng.random((11, 11, 2001))
    field = grid(np.maximum(noise[2:, 1:, :-1], noise[:-2, :-1, 1:]))
    eager = xf.empirical_extremogram(field)
    for chunks in [(9, 10, 100), (4, 4, 700)]:
        assert_same_counts(xf.empirical_extremogram(chunked(field, chunks)), eager)


def test_memory_is_bounded_by_the_slabs(monkeypatch, either_search):
    monkeypatch.setattr(passes, "SLAB_VALUES", 2**16)
    monkeypatch.setattr(samples, "SAMPLE_VALUES", 2**16)
    monkeypatch.setattr(order_statistics, "TABLE_BYTES", min(order_statistics.TABLE_BYTES, 2**21))
    monkeypatch.setattr(order_statistics, "_SORTED", 2**16)
    values = da.random.default_rng(0).random((16, 16, 12_000), chunks=(16, 16, 250))
    field = replace(grid(np.broadcast_to(0.0, values.shape)), values=values)
    with dask.config.set(scheduler="synchronous", num_workers=1):
        xf.empirical_extremogram(grid(values[..., :750]), LAGS)  # loads the kernels
        tracemalloc.start()
        try:
            emp = xf.empirical_extremogram(field, LAGS)
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    assert emp.exceedances == 600 * 256
    assert peak < values.nbytes / 4 + order_statistics.TABLE_BYTES


def seasonal_rain(rng, *, max_stable, decimals):
    """Twelve years of days on 12 x 12 cells, with wet summers."""
    days = pd.date_range("2001", "2012-12-31")
    noise = rng.normal(size=(len(days) + 1, 14, 14))
    smooth = np.max if max_stable else np.sum
    field = smooth(sliding_window_view(noise, (2, 3, 3)), axis=(3, 4, 5))
    rates = rankdata(-field).reshape(field.shape) / field.size
    rain = np.maximum(-np.log(2 * rates), 0) * np.where(days.quarter == 3, 4, 1)[:, None, None]
    coords = {"time": days, "y": np.arange(12.0), "x": np.arange(12.0)}
    return xr.DataArray(rain.round(decimals).astype("f4"), coords)


def with_reads(cube, rows):
    """The cube as lazy data, and how often each of its chunks is read."""
    reads, lazy = Counter(), cube.chunk(time=rows)

    def read(chunk, block_id=None):
        reads[block_id] += 1
        return chunk

    return lazy.copy(data=lazy.data.map_blocks(read, meta=lazy.data._meta)), reads


@pytest.mark.parametrize(
    ("call", "max_stable", "decimals", "table_bytes", "expected"),
    [
        (xf.fit, True, 9, 2**28, 3),
        (xf.fit, False, 9, 2**28, 3),
        (xf.autofit, False, 9, 2**28, 3),
        (xf.fit, False, 0, 2**20, 3),  # histograms, whose bins each hold one value
        (xf.fit, False, 9, 2**20, 4),  # histograms, and then the values in their bins
    ],
)
def test_the_passes_of_a_fit_with_all_its_choices(
    rng, monkeypatch, call, max_stable, decimals, table_bytes, expected
):
    monkeypatch.setattr(passes, "SLAB_VALUES", 1)
    monkeypatch.setattr(samples, "SAMPLE_VALUES", 2**19)
    monkeypatch.setattr(samples, "SMALL_VALUES", 2**19)
    monkeypatch.setattr(samples, "KEPT_BYTES", 0)
    monkeypatch.setattr(order_statistics, "TABLE_BYTES", table_bytes)
    cube = seasonal_rain(rng, max_stable=max_stable, decimals=decimals)
    lazy, reads = with_reads(cube, 500)
    with dask.config.set(num_workers=1):
        found = call(lazy)
    assert set(reads.values()) == {expected}
    assert found.empirical.counter.rule.seasons is not None
    assert (found.family == "brown-resnick") == max_stable
    eager = call(cube)
    assert_same_counts(found.empirical, eager.empirical)
    pd.testing.assert_series_equal(found.params, eager.params)
    pd.testing.assert_series_equal(found.bse, eager.bse)


def test_small_lazy_data_are_read_once(rng):
    lazy, reads = with_reads(seasonal_rain(rng, max_stable=False, decimals=1)[:1000], 100)
    assert xf.fit(lazy).family != "brown-resnick"
    assert set(reads.values()) == {1}


def test_data_that_fit_in_memory_are_read_once(rng, monkeypatch):
    monkeypatch.setattr(samples, "SAMPLE_VALUES", 2**17)
    monkeypatch.setattr(samples, "SMALL_VALUES", 2**17)
    cube = seasonal_rain(rng, max_stable=False, decimals=1)[:1000]
    lazy, reads = with_reads(cube, 100)
    options = {"quantile": [0.9, 0.95], "by": "season"}
    counted = xf.empirical_extremogram(lazy, **options)
    assert set(reads.values()) == {1}
    assert_same_counts(counted, xf.empirical_extremogram(cube, **options))


def test_only_the_latest_copies_are_kept(rng, monkeypatch):
    cubes = [xr.DataArray(rng.random((100, 5, 5)), dims=("time", "y", "x")) for _ in range(3)]
    monkeypatch.setattr(samples, "KEPT_BYTES", 2 * cubes[0].nbytes)
    fields = [xf.as_field(cube.chunk(time=50)) for cube in cubes]
    counted = [xf.empirical_extremogram(field, LAGS) for field in fields]
    assert [is_lazy(samples.resident(field.values)) for field in fields] == [True, False, False]
    assert_same_counts(counted[0].counter.count([0.95]), counted[0])
    last = weakref.ref(samples.resident(fields[-1].values))
    del fields, counted
    gc.collect()
    assert last() is None


@pytest.mark.parametrize("has_area", [False, True])
def test_storms_are_those_of_the_data_in_memory(rng, has_area, tiny_pieces):
    cube = seasonal_rain(rng, max_stable=False, decimals=1)[:, :4, :5]
    cube[200:700, 1, 1] = np.nan
    area = (cube.x < 3) & (cube.y < 3) if has_area else None
    lazy = xf.storms(cube.chunk(time=1500, y=2), area, duration=[1, 3])
    assert len(lazy)
    pd.testing.assert_frame_equal(lazy, xf.storms(cube, area, duration=[1, 3]))


def test_an_empty_middle_of_the_grid_does_not_decide_the_family(rng, monkeypatch):
    monkeypatch.setattr(samples, "SAMPLE_VALUES", 2**18)
    monkeypatch.setattr(samples, "SMALL_VALUES", 2**18)
    monkeypatch.setattr(samples, "KEPT_BYTES", 0)
    cube = seasonal_rain(rng, max_stable=False, decimals=9)
    cube[:, 2:10, 2:10] = np.nan
    lags = [(1, 0, 0), (0, 1, 0), (2, 0, 0), (0, 0, 1), (0, 0, 2), (1, 0, 1)]
    assert xf.fit(cube, lags=lags).family != "brown-resnick"


def test_too_many_thresholds_are_refused_before_reading():
    values = da.zeros((5000, 5000, 40), chunks=(5000, 5000, 1))
    field = replace(grid(np.broadcast_to(0.0, values.shape)), values=values)
    with pytest.raises(xf.ExtremofitError, match="25,000,000 thresholds"):
        xf.empirical_extremogram(field, LAGS)


def test_a_zarr_store_with_progress(rng, tmp_path, capsys):
    coords = {"time": np.arange(120), "y": np.arange(5.0)[::-1], "x": np.arange(6.0)}
    cube = xr.DataArray(rng.random((120, 5, 6), dtype="f4"), coords, name="rain")
    cube.chunk(time=10).to_dataset().to_zarr(tmp_path / "cube.zarr", consolidated=False)
    field = xf.read(tmp_path / "cube.zarr", chunks={"time": 10})
    assert hasattr(field.values, "dask")
    emp = xf.empirical_extremogram(field, LAGS, progress=True)
    assert_same_counts(emp, xf.empirical_extremogram(cube, LAGS))
    shown = capsys.readouterr()
    assert "counting" in shown.err
    assert not shown.out
