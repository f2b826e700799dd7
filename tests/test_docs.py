"""The examples in the docstrings hold. The code in the manual runs when the site is built."""

import doctest
import importlib
import re
import warnings
from pathlib import Path

import pytest

import extremofit as xf
from extremofit.registry import lookup

ROOT = Path(__file__).parent.parent
MODULES = [f for f in sorted(ROOT.glob("extremofit/**/*.py")) if ">>>" in f.read_text("utf-8")]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """An empty folder, and a registry that forgets what an example registers."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(lookup.MODELS, "_registered", {})
    monkeypatch.setattr(lookup.FAMILIES, "_registered", {})
    warnings.simplefilter("ignore", xf.ExtremofitWarning)


@pytest.mark.parametrize("file", MODULES, ids=lambda file: f"{file.parent.name}/{file.name}")
def test_docstring_examples_hold(file):
    module = importlib.import_module(".".join(file.relative_to(ROOT).with_suffix("").parts))
    finder, runner = (
        doctest.DocTestFinder(),
        doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS),
    )
    # Public classes give "extremofit" as their module, which would hide them from testmod.
    source = file.read_text("utf-8")
    for name, member in vars(module).items():
        if re.search(rf"^(class|def) {name}\b", source, re.MULTILINE):
            for test in finder.find(member, name, module=False, globs=vars(module).copy()):
                runner.run(test)
    assert runner.tries >= source.count(">>> import")
    assert runner.failures == 0
