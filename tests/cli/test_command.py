"""The command, as a user types it."""

import ast
import io
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import extremofit as xf
from extremofit._core import Option
from extremofit.cli import main
from extremofit.reporting.report import page as report_page

PARAMS = "C1=0.8,C2=0.4,alpha1=1.5,alpha2=1"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run a command line in an empty folder that holds a simulated field.nc."""
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        try:
            code = main(shlex.split(line))
        except SystemExit as stop:
            code = stop.code
        printed = capsys.readouterr()
        assert code == status, printed.err
        return printed

    run(f"simulate fractional --params {PARAMS} --shape 6x6x400 --seed 1 -o field.nc")
    return run


def test_fit_prints_saves_and_reports_what_the_library_gives(run):
    expected = xf.fit(xf.read("field.nc"), quantile=0.6)
    printed = run("fit field.nc --quantile 0.6 --save fit.json --report fit.html")
    assert printed.out == expected.summary(syntax="command").as_text() + "\n"
    assert printed.err == ""
    assert json.loads(run("fit field.nc --quantile 0.6 --json").out)["params"] == dict(
        expected.params
    )
    pd.testing.assert_series_equal(xf.load("fit.json").params, expected.params)
    assert "<html" in Path("fit.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "levels", ["0.6,0.8,0.9", "0.6 0.8 0.9", "0.6, 0.8, 0.9", "'[0.9, 0.6, 0.8]'"]
)
def test_several_levels_and_their_weights_arrive(run, levels):
    options = {"quantile": [0.6, 0.8, 0.9], "level_weights": [1, 2, 9], "margins": "common"}
    expected = xf.fit(xf.read("field.nc"), **options)
    printed = run(f"fit --level-weights 1 2 9 --quantile {levels} field.nc --margins common --json")
    assert json.loads(printed.out)["params"] == dict(expected.params)


def test_a_file_that_is_named_like_a_number_is_no_level(run):
    Path("field.nc").rename("2020")
    frame = pd.read_csv(io.StringIO(run("extremogram --quantile 0.6 0.8 2020 --plot a.svg").out))
    assert set(frame["quantile"]) == {0.6, 0.8}
    assert "<svg" in Path("a.svg").read_text(encoding="utf-8")


def test_autofit_prints_saves_and_draws_what_the_library_gives(run):
    options = {"features": ["drift"], "families": ["brown-resnick", "gaussian"]}
    expected = xf.autofit(xf.read("field.nc"), **options)
    line = "autofit field.nc --features drift --families brown-resnick,gaussian --seed 1"
    printed = run(f"{line} --save fit.json --plot fit.png")
    assert printed.out == expected.summary(syntax="command").as_text() + "\n"
    pd.testing.assert_frame_equal(xf.load("fit.json").selection, expected.selection)
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("flag", "by"), [("", "season"), ("--by none", None)])
def test_autofit_allows_for_a_season_unless_it_is_told_not_to(run, flag, by):
    days = pd.date_range("2001", periods=2500, name="time")
    weather = np.log(xf.simulate("fractional", [0.8, 1], shape=(2500,), rng=1).values)
    pd.Series(weather + 9 * np.sin(np.arange(2500) / 58.13), days, name="t").to_csv("t.csv")
    run(f"autofit t.csv --features none --family brown-resnick --save fit.json {flag}")
    chosen = xf.load("fit.json").empirical
    levels = chosen.to_frame()["quantile"].unique()
    expected = xf.empirical_extremogram(xf.read("t.csv"), quantile=levels, by=by)
    np.testing.assert_array_equal(chosen.values, expected.values)


def test_warnings_go_to_standard_error_and_name_flags(run):
    printed = run("fit field.nc --json")
    assert json.loads(printed.out)["converged"]
    assert printed.err.startswith("warning: the record is short")
    assert "--margins common" in printed.err


def test_a_terminal_shows_each_warning_once_and_after_the_result(run, monkeypatch):
    with Path("screen").open("w", encoding="utf-8") as screen, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", screen)
        patch.setattr(sys, "stderr", screen)
        assert main(["fit", "field.nc"]) == 0
        summary = " ".join(Path("screen").read_text("utf-8").lower().split())
        assert main(["fit", "field.nc", "--size", "6", "--family", "brown-resnick"]) == 0
    assert summary.count("the record is short") == 1
    assert Path("screen").read_text("utf-8").splitlines()[-1].startswith("warning: ")


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ("--cov-type sandwich", "--cov-type auto"),
        ("--cov-type none", "none (--cov-type none)"),
        ("--quantile auto --bias-correction none", "--bias-correction exact"),
        ("--quantile 0.05", "--tail lower"),
        ("--increasing x --time-lags 0:2 --max-distance 4", "--"),
    ],
)
def test_printed_advice_names_flags_and_the_report_names_none(run, options, advice, monkeypatch):
    monkeypatch.setattr(report_page, "pictures", lambda description: [])
    printed = run(f"fit field.nc {options} --report fit.html")
    page = Path("fit.html").read_text(encoding="utf-8").partition("<body>")[2]
    assert not re.findall(r"--[a-z]+", re.sub(r"<[^>]*>", " ", page))
    assert advice in " ".join(printed.out.split())
    for text in (printed.out, printed.err):
        assert not re.findall(r"[a-z]=\S*|\w\(\)|\b(?:res|xf)\.\w+|\w+_(?:params|corrected)", text)


def advised_options():
    """Each `Option` in the source. A value that is known only at run time is left out."""
    for file in Path(xf.__file__).parent.rglob("*.py"):
        if "Option(" not in (source := file.read_text("utf-8")):
            continue
        for call in ast.walk(ast.parse(source)):
            if isinstance(call, ast.Call) and getattr(call.func, "id", "") == "Option":
                fields = [*zip(("name", "value"), call.args, strict=False)]
                fields += [(keyword.arg, keyword.value) for keyword in call.keywords]
                if known := {k: v.value for k, v in fields if isinstance(v, ast.Constant)}:
                    yield Option(**known)


def test_each_flag_that_a_note_advises_exists(run):
    flags = " ".join(
        run(f"{command} --help").out for command in ("fit", "simulate", "return-levels")
    )
    advised = {option.spelt("command") for option in advised_options()}
    assert {"--cov-type bootstrap", "--fix", "--trend none"} <= advised
    for flag, value in re.findall(r"(--[\w-]+) ?(\S*)", "\n".join(advised)):
        assert re.search(rf"{flag}\s", flags), flag
        if value and (choices := re.findall(rf"{flag} {{(.*?)}}", flags)):
            assert value in ",".join(choices).split(","), (flag, value)


def test_a_seed_reaches_simulated_weights(run):
    expected = xf.fit(xf.read("field.nc"), quantile=0.6, weights="optimal", rng=7)
    printed = run("fit field.nc --quantile 0.6 --weights optimal --seed 7 --json")
    assert json.loads(printed.out)["params"] == dict(expected.params)
    assert "needs --cov-type bootstrap or" in run("fit field.nc --seed 7", 2).err


def test_every_option_of_the_fit_arrives(run):
    line = (
        "fit field.nc --quantile 0.8 --margins common --normalize domain --weights identity "
        "--bias-correction none --fix alpha2=1 --lags '-1,0,1 1,0,0 2,0,0 0,0,2' "
        "--cov-type bootstrap --reps 10 --rng 3 --json"
    )
    expected = xf.fit(
        xf.read("field.nc"),
        xf.get_model("fractional").fix(alpha2=1),
        lags=[(-1, 0, 1), (1, 0, 0), (2, 0, 0), (0, 0, 2)],
        quantile=0.8,
        margins="common",
        normalize="domain",
        weights="identity",
        bias_correction=None,
        cov_type="bootstrap",
        cov_kwds={"reps": 10, "rng": 3},
    )
    assert json.loads(run(line).out)["bse"] == dict(expected.bse)


@pytest.mark.parametrize("family", ["brown-resnick", "inverted-brown-resnick"])
def test_the_family_arrives(run, family):
    run(f"simulate fractional --params C1=1,alpha1=1 --shape 900 --rng 1 --family {family} -o a.nc")
    expected = xf.simulate("fractional", [1, 1], shape=(900,), rng=1, family=family)
    np.testing.assert_array_equal(xf.read("a.nc").values, expected)
    assert json.loads(run(f"fit a.nc --family {family} --json").out)["family"] == family


def test_one_count_serves_later_fits(run):
    data = "field.nc --quantile 0.6 --margins common"  # local margins' bias needs the data
    table = run(f"extremogram {data} --intervals --save counts.json").out
    frame = pd.read_csv(io.StringIO(table))
    np.testing.assert_allclose(frame.rho, frame.joint / frame.pairs / frame.rate)
    assert (frame.lower <= frame.rho).all()
    saved, direct = (
        json.loads(run(f"fit {what} --cov-type sandwich --json").out)
        for what in ("counts.json", data)
    )
    assert saved["bse"] == direct["bse"]


@pytest.mark.parametrize("scheduler", ["threads", "synchronous"])
def test_a_lazy_read_gives_the_same_table_and_shows_progress(run, scheduler):
    lazy = run(f"extremogram field.nc --chunks time=150 --scheduler {scheduler}")
    assert lazy.out == run("extremogram field.nc").out
    assert "%" in lazy.err


def test_simulated_csv_and_netcdf_hold_the_librarys_field(run):
    run(f"simulate fractional --params {PARAMS} --shape 6,6,400 --rng 1 --output field.csv")
    expected = xf.simulate("fractional", [0.8, 0.4, 1.5, 1], shape=(6, 6, 400), rng=1)
    for name in ("field.nc", "field.csv"):
        np.testing.assert_allclose(xf.read(name).values, expected.values, rtol=1e-12)


def test_simulating_from_a_saved_fit_on_the_datas_margins(run):
    (xr.load_dataarray("field.nc") ** 0.25 + 100).to_netcdf("data.nc")
    run("fit data.nc --quantile 0.6 --save fit.json")
    run("simulate fit.json --like data.nc --margins ranks -o again.nc")
    assert 100 < np.median(xf.read("again.nc").values) < 102


def test_names_are_not_formulas_in_csv(run):
    values = np.random.default_rng(0).random((300, 2))
    pd.DataFrame(values, columns=["=1+1", "b"]).rename_axis("time").to_csv("two.csv")
    frame = pd.read_csv(io.StringIO(run("extremogram two.csv --time-lags 0:2").out))
    assert set(frame["first"]) == {"'=1+1", "b"}


def test_models_and_check(run):
    listed = run("models").out
    assert all(f"\n{name} (" in "\n" + listed for name in xf.list_models().index)
    assert "C1*abs(u)**alpha1" in run("models fractional --space 0").out
    assert "alpha1" in run("check fractional --lags '(0, 0, 1), (1, 0, 0), (0, 0, 2)'").out
    model = (
        'format = 1\nformula = "C*abs(u)**a"\nspace = []\n[params]\nC = "(0, oo)"\na = "(0, 3]"\n'
    )
    Path("bad.toml").write_text(model)
    assert "validity: FAILS" in run("check bad.toml", status=1).out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required"),
        ("fit nothing.nc", "nothing.nc"),
        ("fit field.nc --model fractionnal", "fractional"),
        ("fit field.nc --family inverted", "inverted-brown-resnick"),
        ("fit field.nc --quantile 97", "0.97"),
        ("fit field.nc --quantile high", "not a number"),
        ("fit field.nc --quantile 0.9,high", "not a number"),
        ("fit field.nc --quantile 0.8,0.9 --level-weights 1,2,3", "2 positive numbers"),
        ("fit field.nc --level-weights rear", "rare"),
        ("fit field.nc --family scaled-gaussian", "--quantile 0.9,0.93,0.95,0.97, or hold"),
        ("fit field.nc --plot fit.bmp", ".png"),
        ("fit field.nc --events e.txt", "must end in .nc or .csv"),
        ("return-levels field.nc -o levels.xls", ".nc, .csv or .tif"),
        ("storms field.nc --area absent.geojson", "cannot find absent.geojson"),
        ("fit field.nc --plot a.svg --report a.svg", "twice"),
        ("autofit field.nc --families gausian", "gaussian"),
        ("autofit field.nc --models fractional,", "commas"),
        ("autofit field.nc --features drif", "drift"),
        ("autofit field.nc --save field.nc", "overwritten"),
        ("autofit counts.json", "extremofit fit"),
        ("fit field.nc --variable rain", "rain"),
        ("fit field.nc --lags '1,0 1'", "same axes"),
        ("fit field.nc --lags '1,0,0 0,0,1'", "cannot be identified"),
        ("fit field.nc --lags '1,0,0 0,0,1'", "with --fix; 'extremofit check MODEL --lags'"),
        ("fit field.nc --fix beta=1", "beta"),
        ("fit field.nc --reps 50", "--cov-type bootstrap"),
        ("fit field.nc --save missing/fit.json", "does not exist"),
        ("fit field.nc --save field.nc", "overwritten"),
        ("fit field.nc --scheduler fast", "threads"),
        ("extremogram field.nc --time-lags 0:999999999", "cannot read"),
        ("simulate fractional -o x.nc", "--params C1="),
        (f"simulate fractional --params {PARAMS} -o x.txt", ".nc or .csv"),
        (f"simulate fractional --params {PARAMS} --margins gev -o x.nc", "--like"),
        (f"simulate fractional --params {PARAMS} --shape 9999,9999,9999 -o x.nc", "at most"),
        ("check fractional --params alpha1=3", "alpha1"),
        ("demo --seed -1", "rng"),
    ],
)
def test_a_mistake_gives_one_message_and_status_2(run, line, message):
    printed = run(line, status=2)
    assert message in printed.err
    assert printed.err.count("\n") == 1
    assert printed.out == ""
    assert [file.name for file in Path().iterdir()] == ["field.nc"]


def test_the_demo_shows_the_truth(run):
    rows = [line.split() for line in run("demo").out.splitlines()[-4:]]
    assert [row[0] for row in rows] == ["C1", "C2", "alpha1", "alpha2"]
    truth, estimate = np.array([row[1:3] for row in rows], dtype=float).T
    np.testing.assert_allclose(estimate, truth, rtol=0.3)


@pytest.mark.parametrize(("n_jobs", "helpers"), [(1, 0), (2, 1)])
def test_the_demo_keeps_to_the_cores_it_is_given(run, monkeypatch, n_jobs, helpers):
    start = Mock(wraps=subprocess.Popen)
    monkeypatch.setattr("extremofit.cli.commands.Popen", start)
    run(f"demo --n-jobs {n_jobs}")
    assert start.call_count == helpers


def test_help_loads_no_numeric_library():
    script = (
        "import sys; from extremofit.cli.entry import main\n"
        "try: main(['fit', '--help'])\n"
        "except SystemExit: print({'numpy', 'pandas', 'sympy', 'numba'} & set(sys.modules))"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert "--quantile" in printed
    assert printed.endswith("set()\n")


@pytest.mark.slow
def test_the_package_works_where_no_cache_can_be_written(tmp_path):
    # File modes do not bind root, so a plain file stands where each cache folder would be made.
    package = tmp_path / "extremofit"
    shutil.copytree(Path(xf.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    for module in package.rglob("__init__.py"):
        (module.parent / "__pycache__").touch()
    (tmp_path / "home").touch()
    env = {k: v for k, v in os.environ.items() if not k.startswith(("NUMBA_", "XDG_"))}
    env |= {"HOME": str(tmp_path / "home"), "PYTHONPATH": str(tmp_path)}
    series = xf.simulate("fractional", [0.8, 1], shape=(3000,), rng=1)
    series.to_netcdf(tmp_path / "series.nc")
    before = sorted(tmp_path.rglob("*"))
    command = [sys.executable, "-m", "extremofit", "fit", "series.nc", "--json"]
    printed = subprocess.check_output(command, cwd=tmp_path, env=env, text=True)
    assert json.loads(printed)["params"] == pytest.approx(dict(xf.fit(series).params))
    assert sorted(tmp_path.rglob("*")) == before
