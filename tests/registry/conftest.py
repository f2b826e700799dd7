import pytest

from extremofit.registry.lookup import FAMILIES, MODELS


@pytest.fixture(autouse=True)
def fresh_registry(monkeypatch):
    for lookup in (MODELS, FAMILIES):
        monkeypatch.setattr(lookup, "_registered", {})
        monkeypatch.setattr(lookup, "_loaded", {})
