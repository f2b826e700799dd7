"""Nothing that the command reads or has worked out is lost."""

import os
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import extremofit as xf
from extremofit.cli import main

COUNT = "--lags 1,2 --quantile 0.8"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    Path("in").mkdir()
    flow = np.convolve(np.random.default_rng(0).gamma(2, size=1500), np.ones(4), "valid")
    series = pd.Series(flow, name="flow").rename_axis("time")
    series.to_csv("in/flow.csv")
    series.to_xarray().to_dataset().to_zarr("store", consolidated=False)
    Path("link").symlink_to("in")
    os.link("in/flow.csv", "twin.csv")


def content():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("given", "outputs"),
    [
        ("in/f???.csv", "--save in/flow.csv"),
        ("**/flow.*", "--report in/../in/flow.csv"),
        ("~/in/*.csv", "--save link/flow.csv"),
        ("twin.csv", "--save in/flow.csv"),
        ("store", "--save store/flow/zarr.json"),
        ("st?re", "--report store/fit.html"),
        ("twin.csv", "--save in/fit --report link/fit"),
    ],
)
def test_no_output_replaces_an_input_or_another_output(capsys, given, outputs):
    before = content()
    assert main(shlex.split(f"fit {given} {COUNT} {outputs}")) == 2
    assert "choose another" in capsys.readouterr().err
    assert content() == before


@pytest.mark.parametrize(("target", "more"), [("twin.csv", ""), ("out", "--save ./out")])
def test_redirected_output_counts_as_an_output(capsys, monkeypatch, target, more):
    with Path(target).open("a") as file, monkeypatch.context() as patch:
        before = content()
        patch.setattr(sys, "stdout", file)
        assert main(shlex.split(f"extremogram in/flow.csv {COUNT} {more}")) == 2
    assert "standard output" in capsys.readouterr().err
    assert content() == before


def test_a_folder_may_have_the_name_of_the_model():
    Path("fractional").mkdir()
    assert main(shlex.split(f"fit twin.csv {COUNT} --save fractional/fit.json")) == 0
    assert xf.load("fractional/fit.json").converged


@pytest.mark.parametrize("path", ["~nobody-at-all/fit.json", "loop/fit.json", "x" * 300])
def test_a_path_that_leads_nowhere_is_refused(capsys, path):
    Path("loop").symlink_to("loop")
    assert main(["fit", "twin.csv", "--save", path]) == 2
    assert "cannot write" in capsys.readouterr().err


def test_files_are_written_though_the_reader_has_left(monkeypatch):
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "w") as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        patch.setattr(sys, "stderr", None)
        assert main(shlex.split(f"fit twin.csv {COUNT} --save fit.json")) == 0
    assert xf.load("fit.json").converged


def test_a_result_that_cannot_be_printed_is_saved_and_reported(capsys, monkeypatch):
    with Path("out").open("w"), Path("out").open() as unwritable, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", unwritable)
        assert main(shlex.split(f"fit twin.csv {COUNT} --save fit.json")) == 2
    assert "cannot print" in capsys.readouterr().err
    assert xf.load("fit.json").converged


ON_A_FULL_DISK = """
import resource, shlex, sys
import matplotlib.pyplot
from extremofit.cli import main
resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
print(*[main(shlex.split(command)) for command in sys.argv[1:]])
"""


@pytest.mark.slow
def test_a_full_disk_gives_one_error_and_leaves_the_old_file(tmp_path_factory):
    pytest.importorskip("resource")
    simulate = "simulate fractional --params C1=1,alpha1=1 --shape 4000 -o out"
    commands = [f"fit twin.csv {COUNT} --plot out.{suffix}" for suffix in ("pdf", "png", "svg")]
    commands += [f"fit twin.csv {COUNT} --save out.json", f"{simulate}.nc", f"{simulate}.csv"]
    for command in commands:
        Path(command.split()[-1]).write_text("old")
    before, env = content(), os.environ | {"MPLCONFIGDIR": str(tmp_path_factory.mktemp("fonts"))}
    python = [sys.executable, "-B", "-c"]  # or the limit would cut Python's own cache files short
    run = subprocess.run(
        [*python, ON_A_FULL_DISK, *commands], capture_output=True, text=True, env=env
    )
    assert run.stdout.splitlines()[-1].split() == ["2"] * len(commands)
    assert run.stderr.count("error: cannot write out.") == len(commands)
    assert "Traceback" not in run.stderr
    assert content() == before


STOPPED_WHILE_WRITING = """
import os, signal, sys
from extremofit.cli import main
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
os.fsync = lambda _: signal.raise_signal({number})
sys.exit(main())
"""


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_nothing_half_written(number):
    before, script = content(), STOPPED_WHILE_WRITING.format(number=int(number))
    command = shlex.split(f"extremogram twin.csv {COUNT} --save out.json")
    run = subprocess.run([sys.executable, "-c", script, *command], capture_output=True, text=True)
    assert (run.returncode, run.stderr.splitlines()[-1]) == (
        128 + number,
        "extremofit: interrupted",
    )
    assert content() == before
