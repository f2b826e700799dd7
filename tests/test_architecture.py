"""What import-linter does not see: cycles of modules, privacy between packages, and the surface."""

import ast
import inspect
import re
import tomllib
from collections import Counter
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import extremofit as xf
from extremofit.families import BUILT_IN_FAMILIES

PACKAGE = Path(xf.__file__).parent
PROJECT = tomllib.loads((PACKAGE.parent / "pyproject.toml").read_text("utf-8"))
LAYERS = PROJECT["tool"]["importlinter"]["contracts"][0]


def dotted(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)


SOURCES = {dotted(file): file.read_text("utf-8") for file in sorted(PACKAGE.rglob("*.py"))}


def imported(source, modules):
    """The package's modules that a source imports, in functions and for type checkers too."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "imports are absolute"
            start = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for name in (start + alias.name for alias in node.names):
                homes = [name, f"{name}.__init__", start[:-1], f"{start}__init__"]
                yield from [home for home in homes if home in modules][:1]


def cycle_in(sources):
    graph = {name: set(imported(source, sources)) for name, source in sources.items()}
    for line in LAYERS.get("ignored_imports", []):  # convenience methods, such as `emp.plot()`
        module, package = line.split(" -> ")
        graph.get(module, set()).discard(f"{package}.__init__")
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return error.args[1]
    return None


def intrusions(sources):
    """Imports of a module from outside the layer that holds it."""
    for name, source in sources.items():
        for other in imported(source, sources):
            package, _, module = other.rpartition(".")
            layer = ".".join(package.split(".")[:2])
            if module != "__init__" and "." in package and not name.startswith(f"{layer}."):
                yield name, other


def private_reads(sources):
    """Private attributes that a layer reads although only another layer defines them.

    The members of `Storable` are for all layers.
    """
    defined, read = {}, []
    for name, source in sources.items():
        layer = name.split(".")[1]
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Load):
                read.append((name, layer, node.attr))
            elif isinstance(node, ast.Attribute | ast.Name | ast.FunctionDef):
                label = getattr(node, "attr", None) or getattr(node, "id", None) or node.name
                defined.setdefault(label, set()).add(layer)
    return [
        (name, attribute)
        for name, layer, attribute in read
        if attribute[0] == "_" != attribute[-1]
        and defined.get(attribute, {layer}).isdisjoint({layer, "storage"})
    ]


def test_no_module_is_in_a_cycle():
    assert cycle_in(SOURCES) is None


def test_a_package_is_entered_through_its_face():
    assert list(intrusions(SOURCES)) == []


def test_no_layer_reads_the_private_attributes_of_another():
    assert private_reads(SOURCES) == []


def test_the_rules_see_a_breach():
    sources = {
        "extremofit.a._x": "def f(y):\n from extremofit.b._y import Y\n return y._secret",
        "extremofit.b._y": "from extremofit.a import _x\nclass Y:\n _secret = 1",
    }
    assert set(cycle_in(sources)) == set(sources)
    assert len(list(intrusions(sources))) == 2
    assert private_reads(sources) == [("extremofit.a._x", "_secret")]


def test_no_two_classes_share_a_name():
    names = Counter(re.findall(r"^class (\w+)", "\n".join(SOURCES.values()), re.MULTILINE))
    assert [name for name, count in names.items() if count > 1] == []


def test_only_families_know_a_family_by_name():
    found = [
        (name, node.value)
        for name, source in SOURCES.items()
        if not name.startswith(("extremofit.families.", "extremofit.api.example"))  # a user's call
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.Constant) and node.value in BUILT_IN_FAMILIES
    ]
    assert found == []


@pytest.mark.parametrize("name", xf.__all__)
def test_a_public_name_is_documented_and_known_to_type_checkers(name):
    assert inspect.getdoc(getattr(xf, name))
    listed = ast.walk(ast.parse(SOURCES["extremofit.__init__"]))
    assert name in {node.name for node in listed if isinstance(node, ast.alias)}
    assert name in (PACKAGE.parent / "docs" / "api.md").read_text("utf-8").split()
