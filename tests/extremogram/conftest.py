import numpy as np
import pytest

from extremofit.data import passes, samples
from extremofit.extremogram import counting, order_statistics


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(params=["tails", "histograms"])
def either_search(request, monkeypatch):
    """Keep the tails of lazy data, or make histograms as if they were too many to keep."""
    if request.param == "histograms":
        monkeypatch.setattr(order_statistics, "TABLE_BYTES", 0)


@pytest.fixture
def tiny_pieces(monkeypatch):
    """Make small arrays take the paths of large ones: many tiles, batches, slabs and passes."""
    monkeypatch.setattr(counting, "TILE_VALUES", 150)
    monkeypatch.setattr(order_statistics, "BATCH_VALUES", 500)
    monkeypatch.setattr(order_statistics, "_LARGEST_GROUP", 650)
    monkeypatch.setattr(passes, "SLAB_VALUES", 1)
    monkeypatch.setattr(passes, "FEWEST_ROWS", 1)
    monkeypatch.setattr(samples, "SMALL_VALUES", 0)
    monkeypatch.setattr(samples, "KEPT_BYTES", 0)
