"""The flags of ``extremofit fit`` for groups, ensembles and moving windows."""

import io
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import extremofit as xf
from extremofit.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::extremofit.ExtremofitWarning")

DAYS = pd.date_range("2000-01-01", periods=730)
RUNS = xr.DataArray(
    gaussian_filter(np.random.default_rng(0).normal(size=(2, 6, 4, 730)), (0, 1, 1, 1)),
    {"run": ["a", "=b"], "x": np.arange(6.0), "y": np.arange(4.0), "time": DAYS},
    name="rain",
)
ONE = RUNS.isel(run=0, drop=True)


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    RUNS.to_netcdf("runs.nc")
    for k in range(2):
        RUNS.isel(run=k, drop=True).to_netcdf(f"run{k}.nc")

    def run(line, status=0):
        code = main(["fit", *shlex.split(line), "--quantile", "0.8"])
        printed = capsys.readouterr()
        assert code == status, printed.err
        return printed

    return run


def test_groups_are_printed_saved_and_drawn(run):
    printed = run("run0.nc --groups year --fix alpha2=1 --save t.csv --plot t.svg")
    model = xf.get_model("fractional").fix(alpha2=1)
    fits = xf.fit_groups(xf.read("run0.nc"), model, groups="year", quantile=0.8)
    assert printed.out == fits.summary(syntax="command").as_text() + "\n"
    np.testing.assert_allclose(pd.read_csv("t.csv")["estimate"], fits.params.to_numpy().ravel())
    assert "<svg" in Path("t.svg").read_text("utf-8")


@pytest.mark.parametrize("data", ["runs.nc --members run", "'run[01].nc' --members files"])
def test_members_are_pooled_into_one_fit(run, data):
    run(f"{data} --save fit.json")
    expected = xf.fit_groups(RUNS, members="run", quantile=0.8).pooled
    pd.testing.assert_series_equal(xf.load("fit.json").params, expected.params)


@pytest.mark.parametrize(
    "data", ["runs.nc --members run --groups members", "run0.nc run1.nc --groups files"]
)
def test_records_are_compared(run, data):
    run(f"{data} --save t.csv")
    table, expected = pd.read_csv("t.csv"), xf.fit_groups(RUNS, groups="run", quantile=0.8)
    np.testing.assert_allclose(table["estimate"], expected.params.to_numpy().ravel())
    assert not table["group"].str.startswith("=").any()


def test_maps_are_saved_or_printed(run):
    expected = xf.fit_windows(ONE, size=4, step=2, quantile=0.8)
    assert not run("run0.nc --size 4 --step 2 --save maps.nc").out
    np.testing.assert_allclose(xr.load_dataset("maps.nc")["reach"], expected["reach"])
    table = pd.read_csv(io.StringIO(run("run0.nc --size 4x4 --plot maps.svg").out))
    np.testing.assert_allclose(table["C1"], expected["C1"].values.ravel())
    assert Path("maps.svg").exists()


@pytest.mark.filterwarnings("default::extremofit.ExtremofitWarning")
def test_the_advice_of_a_window_is_given_in_flags(run):
    ONE.copy(data=gaussian_filter(ONE.values, (0, 0, 30))).to_netcdf("slow.nc")
    printed = run("slow.nc --size 4 --family brown-resnick")
    assert "2 of 2 windows have a warning" in printed.err
    for text in (printed.err, *pd.read_csv(io.StringIO(printed.out)).reason):
        assert "--margins common" in text
        assert "margins=" not in text


@pytest.mark.parametrize(
    ("flags", "gap"),
    [
        ("--size 4 --step 2", {"x": slice(3), "time": slice("2000-02-10", None)}),
        ("--groups year", {"time": slice("2000-01-20", "2000-12-31")}),
    ],
)
def test_the_remedy_for_a_failed_part_is_given_in_flags(run, flags, gap):
    data = ONE.copy()
    data.loc[gap] = np.nan
    data.to_netcdf("gappy.nc")
    printed = " ".join(run(f"gappy.nc {flags} --cov-type subsampling").out.split())
    assert "or use --cov-type auto" in printed
    assert "cov_type=" not in printed


@pytest.mark.parametrize("centres", ["0,5", "'0,0 1,1'"])
def test_centres_are_stations_or_places(run, centres):
    sites = ONE[:3].stack(station=("x", "y"))
    pd.DataFrame(sites.values, DAYS.rename("date")).to_csv("rain.csv")
    pd.DataFrame({"x": sites.x, "y": sites.y}).rename_axis("station").to_csv("sites.csv")
    printed = run(f"rain.csv --stations sites.csv --radius 2 --centres {centres}")
    assert pd.read_csv(io.StringIO(printed.out))[["x", "y"]].values.tolist() == [[0, 0], [1, 1]]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("runs.nc", "--members run"),
        ("run0.nc --groups season --size 4", "do not go together"),
        ("run0.nc --groups members", "needs --members"),
        ("run0.nc --groups season --report r.html", "--report is for one fit"),
        ("run0.nc --size 4 --save maps.json", ".nc or .csv"),
        ("run0.nc --size 4 --save run0.nc", "used twice"),
        ("run0.nc --step 2", "--size 16"),
        ("counts.json --groups season", "needs the data"),
    ],
)
def test_mistakes_get_one_message(run, line, message):
    assert message in run(line, 2).err
