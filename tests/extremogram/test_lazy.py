"""Data backed by dask give the counts of the same data in memory."""

import tracemalloc
from collections import Counter
from dataclasses import replace

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

import extremofit as xf
from extremofit.extremogram import lag_choice, passes, quantile_kernels
from tests.extremogram.brute import assert_same_counts, grid, network, random_case

pytestmark = pytest.mark.filterwarnings("ignore::extremofit.ExtremofitWarning")
LAGS = [(1, 0, 0), (0, -2, 1), (1, 1, 3), (0, 0, -2)]


def chunked(field, chunks):
    return replace(field, values=da.from_array(field.values, chunks=chunks))


@pytest.mark.parametrize("seed", range(24))
def test_chunks_change_nothing(seed, tiny_pieces, monkeypatch):
    if seed % 4 == 3:
        monkeypatch.setattr(quantile_kernels, "TABLE_BYTES", 0)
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


def test_default_lags_do_not_depend_on_chunks_and_cost_no_pass(rng, monkeypatch):
    monkeypatch.setattr(lag_choice, "PILOT_VALUES", 2**16)
    noise = rng.random((11, 11, 2001))
    field = grid(np.maximum(noise[2:, 1:, :-1], noise[:-2, :-1, 1:]))
    reads = Counter()

    def read(chunk, block_id=None):
        reads[block_id] += 1
        return chunk

    eager = xf.empirical_extremogram(field)
    for chunks in [(9, 10, 100), (4, 4, 700)]:
        values = chunked(field, chunks).values.map_blocks(read, meta=np.empty((0, 0, 0)))
        reads.clear()
        xf.empirical_extremogram(replace(field, values=values), eager.lags)
        given = max(reads.values())
        reads.clear()
        assert_same_counts(xf.empirical_extremogram(replace(field, values=values)), eager)
        assert max(reads.values()) == given


def test_memory_is_bounded_by_the_slabs(monkeypatch, either_search):
    monkeypatch.setattr(passes, "SLAB_VALUES", 2**16)
    monkeypatch.setattr(quantile_kernels, "TABLE_ENTRIES", 2**16)
    monkeypatch.setattr(quantile_kernels, "TABLE_BYTES", min(quantile_kernels.TABLE_BYTES, 2**21))
    monkeypatch.setattr(quantile_kernels, "_TIES_BATCH", 2**16)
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
    assert peak < values.nbytes / 4 + quantile_kernels.TABLE_BYTES


@pytest.mark.parametrize(("margins", "passes"), [("local", 2), ("common", 3)])
def test_all_levels_share_one_pass_for_their_thresholds(rng, margins, passes, tiny_pieces):
    field, reads = grid(rng.gamma(0.3, 5, (6, 5, 400)).round(1)), Counter()

    def read(chunk, block_id=None):
        reads[block_id] += 1
        return chunk

    values = chunked(field, (6, 5, 50)).values.map_blocks(read, meta=np.empty((0, 0, 0)))
    options = {"quantile": [0.9, 0.95, 0.98], "margins": margins}
    with dask.config.set(num_workers=2):
        lazy = xf.empirical_extremogram(replace(field, values=values), **options)
    assert_same_counts(lazy, xf.empirical_extremogram(field, **options))
    assert set(reads.values()) == {passes}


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
