"""A dask cluster gives the results of one thread, even if a worker is lost."""

import os
import threading
import warnings
from dataclasses import replace

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster, get_task_stream

import extremofit as xf
from extremofit._core import spawn, thread_map, warn
from extremofit.data import passes
from extremofit.extremogram import order_statistics
from tests.extremogram.brute import assert_same_counts, grid

# Slow, because each new worker process imports the package and loads its kernels.
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::extremofit.ExtremofitWarning")]
TRUTH = {"C1": 0.8, "C2": 0.4, "alpha1": 1.5, "alpha2": 1.0}


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=tmp_path_factory.mktemp("workers"),
            silence_logs=50,
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def field():
    return xf.simulate("fractional", TRUTH, shape=(6, 6, 400), rng=1)


def both_ways(label, run):
    """The results of one thread and of the cluster, which alone must have had such tasks."""
    results = []
    for n_jobs in (1, None):
        with get_task_stream() as tasks:
            results.append(run(n_jobs=n_jobs))
        assert any(label in str(task["key"]) for task in tasks.data) == (n_jobs is None)
    return results


def dying(log, reading):
    """A function that notes who calls it, and ends the process that makes that call."""

    def note():
        with log.open("a") as file:
            print(os.getpid(), file=file)
        # Another process may have added its line meanwhile.
        if log.read_text().split()[reading - 1 : reading] == [str(os.getpid())]:
            os._exit(1)

    return note


def test_counts_survive_the_loss_of_a_worker(client, tmp_path, monkeypatch):
    monkeypatch.setattr(passes, "SLAB_VALUES", 1)
    field = grid(np.random.default_rng(0).gamma(0.3, 5, (6, 5, 500)).round(2))
    lags, note = [(1, 0, 0), (0, -2, 1), (1, 1, 3), (0, 0, -2)], dying(tmp_path / "log", 2)

    def read(chunk, block_id=None):
        if block_id[-1] == 9:
            note()
        return chunk

    values = da.from_array(field.values, (6, 5, 50)).map_blocks(read, meta=np.empty((0, 0, 0)))
    counted = xf.empirical_extremogram(replace(field, values=values), lags)
    assert_same_counts(counted, xf.empirical_extremogram(field, lags))
    readers = (tmp_path / "log").read_text().split()
    assert readers[1] not in readers[2:]
    assert len(readers) > 2
    assert str(os.getpid()) not in readers


@pytest.mark.parametrize("table_bytes", [2**28, 0], ids=["tails", "histograms"])
def test_what_is_known_of_each_site_is_sent_without_a_warning(client, monkeypatch, table_bytes):
    monkeypatch.setattr(passes, "SLAB_VALUES", 1)
    monkeypatch.setattr(order_statistics, "TABLE_BYTES", table_bytes)
    values = da.random.default_rng(0).random((100, 100, 256), chunks=(-1, -1, 32))
    field, lags = grid(values.compute(scheduler="sync")), [(1, 0, 0), (0, 0, 1)]
    limit = dask.config.set({"distributed.admin.large-graph-warning-threshold": "60kB"})
    with limit, warnings.catch_warnings():
        warnings.filterwarnings("error", "Sending large graph")
        counted = xf.empirical_extremogram(replace(field, values=values), lags)
    assert_same_counts(counted, xf.empirical_extremogram(field, lags))


def test_chunks_that_the_cluster_holds(client):
    field, lags = grid(np.random.default_rng(0).random((6, 5, 200))), [(1, 0, 0), (0, 0, 1)]
    held = replace(field, values=client.persist(da.from_array(field.values, (6, 5, 50))))
    assert_same_counts(xf.empirical_extremogram(held, lags), xf.empirical_extremogram(field, lags))


def test_data_that_are_sent_in_the_graph_still_get_the_advice_of_dask(client):
    field = grid(np.random.default_rng(0).random((10, 10, 500)))
    lazy = replace(field, values=da.from_array(field.values, (10, 10, 250)))
    limit = dask.config.set({"distributed.admin.large-graph-warning-threshold": "60kB"})
    with limit, pytest.warns(UserWarning, match="Sending large graph"):
        xf.empirical_extremogram(lazy, [(1, 0, 0)])


def test_draws_survive_the_loss_of_a_worker(client, tmp_path):
    note = dying(tmp_path / "log", 9)

    def draw(rng):
        value = rng.random()
        note()
        return value

    drawn = thread_map(draw, spawn(5, 200), portable=True)
    assert drawn == [rng.random() for rng in spawn(5, 200)]
    assert len((tmp_path / "log").read_text().split()) > 200


def test_warnings_and_the_first_error_come_home(client):
    def complain(i):
        if i > 3:
            raise xf.ExtremofitError(f"task {i} failed")
        warn(f"task {i} warns")

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", xf.ExtremofitWarning)
        with pytest.raises(xf.ExtremofitError, match="task 4 failed"):
            thread_map(complain, range(8), portable=True)
    ours = [str(w.message) for w in caught if w.category is xf.ExtremofitWarning]
    assert ours == [f"task {i} warns" for i in range(4)]


def test_what_cannot_be_sent_runs_here(client):
    lock = threading.Lock()
    with pytest.warns(xf.ExtremofitWarning, match="cannot be sent"):
        assert thread_map(lambda _: lock.locked(), range(2), portable=True) == [False, False]


def test_a_worker_does_not_wait_for_other_workers(client):
    def inner(_):
        return set(thread_map(lambda _: os.getpid(), range(4), portable=True)) == {os.getpid()}

    assert thread_map(inner, range(2), portable=True) == [True, True]


def test_the_bootstrap(client, field):
    options = {"quantile": 0.9, "cov_type": "bootstrap", "cov_kwds": {"reps": 4}, "rng": 2}
    here, there = both_ways("bootstrap", lambda **work: xf.fit(field, **options, **work))
    pd.testing.assert_frame_equal(here.resamples, there.resamples, check_exact=True)


def test_monte_carlo(client):
    options = {"shape": (5, 5, 60), "reps": 10, "rng": 3, "quantile": 0.9}
    here, there = both_ways(
        "fitting", lambda **work: xf.monte_carlo("fractional", TRUTH, **options, **work)
    )
    pd.testing.assert_frame_equal(here.to_frame(), there.to_frame(), check_exact=True)
    assert len(here.warnings)
    pd.testing.assert_series_equal(here.warnings, there.warnings)


def test_autofit(client, field):
    options = {"features": ["drift", "nugget"], "families": ["brown-resnick", "gaussian"]}
    here, there = both_ways("candidates", lambda **work: xf.autofit(field, **options, **work))
    pd.testing.assert_frame_equal(here.selection, there.selection, check_exact=True)
    pd.testing.assert_series_equal(here.params, there.params, check_exact=True)
