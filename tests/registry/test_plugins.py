import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import extremofit as xf

EXAMPLES = Path(__file__).parents[2] / "examples"
GOOD = "import extremofit as xf\nmodel = xf.Variogram('C*abs(u)', {'C': '(0, oo)'}, space=())"


@pytest.mark.slow
def test_the_example_plugin_installed_by_pip(tmp_path, monkeypatch):
    source = shutil.copytree(EXAMPLES / "plugin", tmp_path / "source")
    options = ["--no-index", "--no-build-isolation", "--no-deps", "--no-cache-dir", "--quiet"]
    command = [sys.executable, "-m", "pip", "install", *options, "--target", tmp_path / "site"]
    subprocess.run([*command, source], check=True, capture_output=True)
    monkeypatch.syspath_prepend(tmp_path / "site")

    xf.get_model("fractional")
    assert "extremofit_example" not in sys.modules
    assert xf.get_model("bridge") == xf.get_model(EXAMPLES / "bridge.toml")
    assert xf.get_model("two-scales", space=0).param_names == ("C1", "C2", "r")
    for name in ("bridge", "two-scales", "coastal"):
        assert xf.list_models().loc[name, "origin"] == "plugin extremofit-example"
        assert "conditionally negative definite" in xf.check_conformance(name)["validity"]
    assert xf.get_family("mixture") == xf.get_family(EXAMPLES / "mixture.toml")
    assert xf.list_families().loc["mixture", "origin"] == "plugin extremofit-example"
    assert "Where w = 0, chi tends to 0" in xf.check_conformance("mixture")["limit"]
    with pytest.raises(xf.ExtremofitError, match="is taken"):
        xf.register(xf.get_model("axial"), name="bridge")
    del sys.modules["extremofit_example"]


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Lay out a package as an installer would."""
    packages = []

    def install(package, name, code, points=None):
        info = tmp_path / f"{package}-1.dist-info"
        info.mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {package}\nVersion: 1\n")
        (info / "entry_points.txt").write_text(
            points or f"[extremofit.models]\n{name} = {package}:model\n"
        )
        (tmp_path / f"{package}.py").write_text(code)
        monkeypatch.syspath_prepend(tmp_path)
        packages.append(package)

    yield install
    for package in packages:
        sys.modules.pop(package, None)


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("import no_such_module", "ModuleNotFoundError"),
        ("raise SystemExit(1)", "SystemExit"),
        ("model = 3", "not a model"),
        ("def model(space, time): return 1 / 0", "ZeroDivisionError"),
        (GOOD.replace("abs(u)", "u**4"), "not a valid variogram"),
    ],
)
def test_a_broken_plugin_is_named_and_the_rest_work(install, code, cause):
    install("broken_package", "bad", code)
    install("sound_package", "good", GOOD)
    with pytest.warns(xf.ExtremofitWarning, match=f"'bad' of the plugin broken_package.*{cause}"):
        names = set(xf.list_models().index)
    assert {"good", "fractional"} <= names
    assert "bad" not in names
    assert xf.get_model("good").name == "good"
    with pytest.raises(xf.ExtremofitError, match="broken_package"):
        xf.get_model("bad")


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        (GOOD, "not a Family"),
        ("import extremofit as xf\nmodel = xf.Family('1 + delta')", "at most 1"),
    ],
)
def test_a_broken_family_is_named_and_the_rest_work(install, code, cause):
    install("broken_package", "bad", code, "[extremofit.families]\nbad = broken_package:model\n")
    with pytest.warns(xf.ExtremofitWarning, match=f"'bad' of the plugin broken_package.*{cause}"):
        names = set(xf.list_families().index)
    assert "gaussian" in names
    assert "bad" not in names


def test_a_function_that_fails_on_other_axes_is_named(install):
    code = "import extremofit as xf\nmodel = lambda space, time: [xf.get_model('axial')][space - 2]"
    install("fragile_package", "fragile", code)
    assert xf.get_model("fragile").name == "fragile"
    with pytest.raises(xf.ExtremofitError, match=r"fragile_package.*3 space axes.*IndexError"):
        xf.get_model("fragile", space=3)


def test_damaged_metadata_hides_only_its_own_package(install):
    install("damaged_package", "bad", GOOD, points="[extremofit.models]\nno equals sign\n")
    install("sound_package", "good", GOOD)
    with pytest.warns(xf.ExtremofitWarning, match="damaged_package"):
        assert "good" in xf.list_models().index


def test_a_plugin_cannot_take_a_built_in_name(install):
    install("greedy_package", "fractional", GOOD)
    with pytest.warns(xf.ExtremofitWarning, match="greedy_package is ignored"):
        assert xf.list_models().loc["fractional", "origin"] == "built-in"


def test_two_plugins_of_one_name_are_not_guessed_between(install):
    install("first_package", "same", GOOD)
    install("second_package", "same", GOOD)
    with pytest.raises(xf.ExtremofitError, match="first_package and second_package"):
        xf.get_model("same")
