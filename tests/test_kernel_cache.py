"""The disk cache of compiled kernels only ever saves time."""

import importlib.util
import shutil
import sys

import numba
import pytest

from extremofit._core import compiling_notice, kernels

SOURCE = "from extremofit._core import kernel\n@kernel()\ndef scale(x):\n    return {} * x\n"


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Define a kernel as a new process would."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    path = tmp_path / "scaling.py"

    def start(factor=None):
        if factor:
            path.write_text(SOURCE.format(factor))
        spec = importlib.util.spec_from_file_location("scaling", path)
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "scaling", module)
        spec.loader.exec_module(module)
        return module.scale

    assert start(3)(2) == 6
    return start


@pytest.mark.parametrize(
    ("pattern", "damage"),
    [
        ("*.nbi", lambda content: content[:40]),
        ("*.nbc", lambda content: b"no pickle"),
        ("*.nbc", lambda content: content[:200] + bytes(512) + content[712:]),
    ],
)
def test_a_damaged_file_is_replaced(start, tmp_path, pattern, damage):
    (path,) = tmp_path.rglob(pattern)
    path.write_bytes(damage(path.read_bytes()))
    for hits in (0, 1):
        scale = start()
        assert (scale(2), scale.stats.cache_hits.total()) == (6, hits)


def test_code_of_an_older_source_is_never_run(start, tmp_path):
    (path,) = tmp_path.rglob("*.nbc")
    old = path.read_bytes()
    assert start(50)(2) == 100
    path.write_bytes(old)  # as if the disk had had room for the new index alone
    assert start()(2) == 100


def test_a_change_in_a_kernel_that_is_called_is_seen(start, tmp_path, monkeypatch, request):
    monkeypatch.setattr(kernels, "_PACKAGE", tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    request.addfinalizer(kernels._kernel_sources.cache_clear)
    caller = "from called import scale as inner\n" + SOURCE.format("inner(1)")
    (tmp_path / "scaling.py").write_text(caller)
    for factor in (3, 50):
        (tmp_path / "called.py").write_text(SOURCE.format(factor))
        sys.modules.pop("called", None)
        kernels._kernel_sources.cache_clear()
        assert start()(2) == 2 * factor


def test_a_cache_that_cannot_be_written_is_done_without(start, tmp_path):
    scale = start()
    shutil.rmtree(tmp_path / "cache")
    (tmp_path / "cache").touch()
    assert scale(2.5) == 7.5


@pytest.mark.parametrize("progress", [True, False])
def test_compiling_is_announced_once_and_loading_never(start, capsys, monkeypatch, progress):
    monkeypatch.setattr(compiling_notice, "_given", False)
    with compiling_notice.following(progress):
        start()(2)
        assert not capsys.readouterr().err
        start()(2.5)
        start()(2j)
    assert capsys.readouterr().err.count("Compiling") == progress
