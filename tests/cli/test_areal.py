"""The flags for design levels."""

import html
import json
import re
import shlex
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import extremofit as xf
from extremofit.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::extremofit.ExtremofitWarning")

RAIN = xr.DataArray(
    np.exp(4 * gaussian_filter(np.random.default_rng(0).normal(size=(4, 3, 1500)), 1)),
    {"x": np.arange(4.0), "y": np.arange(3.0), "time": pd.date_range("2000", periods=1500)},
    name="rain <b>",
    attrs={"units": "mm"},
)
BASIN = {"type": "Polygon", "coordinates": [[[-0.5, -0.5], [1.5, -0.5], [1.5, 1.5], [-0.5, 1.5]]]}


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    RAIN.to_netcdf("rain.nc")
    ((RAIN.x < 2) & (RAIN.y < 2)).rename("basin").to_netcdf("mask.nc")
    Path("basin.geojson").write_text(json.dumps(BASIN), "utf-8")

    def run(line, status=0):
        code = main(["fit", "rain.nc", "--quantile", "0.9", *shlex.split(line)])
        printed = capsys.readouterr()
        assert code == status, printed.err
        return printed

    return run


@pytest.fixture(scope="module")
def res():
    return xf.fit(RAIN, quantile=0.9)


@pytest.fixture(scope="module")
def table(res):
    return res.areal_level(BASIN, duration=[1, 3], return_period=[2, 20])


@pytest.mark.parametrize("area", ["basin.geojson", "mask.nc", "'0,0 0,1 1,0 1,1'"])
def test_the_levels_are_those_of_python(run, table, area):
    printed = run(f"--area {area} --duration 1d,3d --return-period 2,20 --area-table t.csv")
    np.testing.assert_allclose(pd.read_csv("t.csv")[list(table)], table, rtol=1e-5)
    name = "basin (4 cells)" if area == "basin.geojson" else "4 cells"
    assert printed.out.startswith(f"Return levels over {name}:")
    depth = table.get("depth", table.estimate).iloc[-1]
    assert printed.out.index(f"{depth:.4g}") < printed.out.index("alpha1")


def test_the_report_leads_with_the_levels(run, res):
    run("--area basin.geojson --return-period 20 --report r.html --area-plot p.svg")
    page = Path("r.html").read_text("utf-8")
    level = res.areal_level(BASIN, return_period=20).estimate.item()
    assert page.index(f">{level:.3g}<") < page.index("alpha1")
    assert "rain <b>" not in page
    assert "<svg" in Path("p.svg").read_text("utf-8")


@pytest.mark.parametrize("flag", ["--progress", "--no-progress"])
def test_levels_and_events_show_progress(run, flag):
    printed = run(f"--area basin.geojson --return-period 5 --events e.nc --events-size 20 {flag}")
    assert ["areas:" in printed.err, "events:" in printed.err] == [flag == "--progress"] * 2


def test_events_are_written_in_the_datas_units(run):
    run("--area basin.geojson --duration 2d --return-period 5,50 --events e.nc --events-size 40")
    with xr.open_dataset("e.nc") as events:
        assert events["rain_b"].attrs["units"] == "mm"
        assert events["rain_b"].shape[1:] == (2, 2, 2)
        assert 30 <= events.sizes["event"] <= 40
        assert events.rate.sum() == pytest.approx(1 / 5, rel=0.02)


@pytest.mark.parametrize("asked", ["--return-period 0.2", "--area-quantile 0.99"])
def test_events_end_at_the_longest_return_period_of_a_short_record(run, asked):
    RAIN.assign_coords(time=pd.date_range("2000", periods=1500, freq="30min")).to_netcdf("rain.nc")
    run(f"--area basin.geojson {asked} --events e.csv --events-size 4")
    assert pd.read_csv("e.csv").rate[0] == pytest.approx(365.25 / (10 * 1500 / 48), rel=1e-3)


def test_events_come_as_means_of_sub_catchments_too(run):
    east = {"type": "Polygon", "coordinates": [[[1.5, -0.5], [3.5, -0.5], [3.5, 1.5], [1.5, 1.5]]]}
    features = [
        {"type": "Feature", "geometry": shape, "properties": {"name": name}}
        for name, shape in {"=west": BASIN, "east": east}.items()
    ]
    Path("two.json").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    printed = run("--area two.json --duration 2d --return-period 5 --events e.csv --events-size 9")
    assert "each of 2 areas" in printed.out
    table = pd.read_csv("e.csv")
    assert len(table) == 18
    events = table.groupby("event")
    totals = events[["'=west", "east"]].sum().mean(axis=1)
    np.testing.assert_allclose(totals, events.depth.first(), rtol=1e-5)


def test_the_events_of_a_rate_are_mm_in_each_step(run):
    line = "--area basin.geojson --duration 2d --return-period 5 --events-size 4 --events"
    run(f"{line} mm.csv")
    (RAIN / 86400).assign_attrs(units="kg m-2 s-1").rename("pr").to_netcdf("rain.nc")
    run(f"{line} rate.csv")
    table = pd.read_csv("rate.csv")
    pd.testing.assert_frame_equal(table, pd.read_csv("mm.csv"), rtol=1e-3)
    assert (set(table.units), set(table.step_seconds)) == ({"mm"}, {86400})
    run(f"{line} other.csv --no-rain")
    assert set(pd.read_csv("other.csv").units) == {"kg m-2 s-1"}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("--area '9,9 0,0'", "no cell at"),
        ("--duration 1d,36h", "no whole number"),
        ("--duration 100d", "a twentieth"),
        ("--return-period 5000", "says nothing"),
        ("--return-period 0.001", "so frequent"),
        ("--area-quantile 0.2", "--area-quantile"),
    ],
)
def test_the_question_is_checked_before_the_fit(run, monkeypatch, line, cause):
    monkeypatch.setattr(xf, "fit", None)
    assert cause in run(line, status=2).err


@pytest.mark.usefixtures("run")
def test_simulations_of_a_model_follow_cf():
    like = RAIN.isel(time=slice(9)).rename(x="lon", y="lat").rename("rain")
    params = {"C1": 0.01, "C2": 0.4, "alpha1": 1, "alpha2": 1}
    for draw in xf.simulate, xf.simulate_episodes:
        drawn = draw("fractional", params, like=like, rng=1)
        assert drawn.dims == like.dims
        assert (drawn.lat.units, drawn.encoding["grid_mapping"]) == ("degrees_north", "crs")
    like.to_netcdf("like.nc")
    line = "simulate fractional --params C1=0.01,C2=0.4,alpha1=1,alpha2=1 --like like.nc -o z.nc"
    assert main(line.split()) == 0
    written = xr.load_dataset("z.nc")
    assert written.simulated.dims == ("time", "lat", "lon")
    assert written[written.simulated.grid_mapping].grid_mapping_name == "latitude_longitude"


@pytest.mark.usefixtures("run")
def test_storms_are_listed_saved_and_drawn(capsys):
    line = (
        "storms rain.nc --area basin.geojson --duration 1d,3d --count 2 --save s.csv --plot s.png"
    )
    assert main(line.split()) == 0
    table = xf.storms(RAIN, BASIN, duration=["1d", "3d"], count=2)
    np.testing.assert_allclose(pd.read_csv("s.csv").return_period, table.return_period)
    assert str(table.start[0].date()) in capsys.readouterr().out
    assert Path("s.png").stat().st_size
    assert main(["storms", "rain.nc", "--date", "1990"]) == 2
    assert "--date" in capsys.readouterr().err


def test_synthetic_years_come_from_a_saved_fit(run):
    run("--save fit.json")
    line = "simulate fit.json --like rain.nc --years 3 --area basin.geojson -o years.csv"
    assert main(line.split()) == 0
    assert pd.read_csv("years.csv").time.iloc[[0, -1]].tolist() == ["2001-01-01", "2003-12-31"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("--area absent.geojson", "cannot find absent.geojson"),
        ("--return-period 10 --area-quantile 0.99", "not both"),
        ("--events e.nc --duration 1d,2d", "one --duration"),
        ("--area mask.nc --events mask.nc", "mask.nc"),
        ("--area-quantile 0.1", "--area-quantile"),
        ("--duration 6h", "whole number"),
        ("--return-period 10 --groups year", "is for one fit"),
        ("--area mask.nc --size 3", "is for one fit"),
    ],
)
def test_mistakes_are_named(run, line, cause):
    assert cause in run(line, status=2).err


def test_rain_is_printed_as_depths(run, table):
    printed = " ".join(run("--area basin.geojson --duration 3d --return-period 2").out.split())
    row = table.loc[3, 2]
    assert f"3 days 2 {row.depth:.4g} {row.depth_lower:.4g} {row.depth_upper:.4g} " in printed
    assert f" {3 * row.point:.4g} {row.arf:.2f} {3 * row.observed:.4g}" in printed


def test_the_flag_that_a_remark_advises_reaches_the_margins(run, res):
    assert "--no-rain" in run("--area basin.geojson --return-period 20").out
    assert "--no-rain" not in run("--area basin.geojson --no-rain --area-table t.csv").out
    expected = res.areal_level(BASIN, margins=xf.fit_margins(RAIN, rain=False)).estimate
    np.testing.assert_allclose(pd.read_csv("t.csv").estimate, expected, rtol=1e-5)


@pytest.mark.filterwarnings("default::extremofit.ExtremofitWarning")
@pytest.mark.parametrize(
    "line",
    [
        "fit rising.csv --lags 1,2,3 --by none --family brown-resnick --return-period 10",
        "storms rising.csv",
        "return-levels rising.csv --summary",
        "simulate fractional --params C1=1,alpha1=1 --like rising.csv --margins gpd -o z.nc",
    ],
)
def test_the_remedy_for_a_trend_works_wherever_it_is_given(run, capsys, line):
    days = pd.date_range("1980", "2009-12-31", name="date")
    flow = np.convolve(np.random.default_rng(0).gamma(2, size=len(days)), [0.3, 1, 0.3], "same")
    pd.Series(flow * np.linspace(1, 3, len(days)), days, name="flow").to_csv("rising.csv")
    assert main(line.split()) == 0
    printed = capsys.readouterr()
    assert "--trend none" in printed.err
    assert "trend=" not in printed.out
    assert main([*line.split(), "--trend", "none"]) == 0
    assert "--trend" not in "".join(capsys.readouterr())


def test_a_short_record_is_told_a_return_period_that_works(run):
    RAIN.assign_coords(time=pd.date_range("2000", periods=1500, freq="7min")).to_netcdf("rain.nc")
    refusal = run("--area basin.geojson", status=2).err
    assert "7.29 days" in refusal
    (remedy,) = re.findall(r"--return-period [\d.]+", refusal)
    assert run(f"--area basin.geojson {remedy}").out.startswith("Return levels")


@pytest.mark.parametrize("trend", ["none", "warming.csv --no-rain"])
def test_the_script_of_a_report_fits_the_same_margins(run, trend):
    days, years = pd.date_range("1980", "2009-12-31", name="date"), np.arange(1980, 2010)
    flow = np.convolve(np.random.default_rng(0).gamma(2, size=len(days)), [0.3, 1, 0.3], "same")
    pd.Series(flow * np.linspace(1, 3, len(days)), days, name="flow").to_csv("rising.csv")
    pd.Series((years - 1980.0) ** 2, years).to_csv("warming.csv")
    line = "fit rising.csv --lags 1,2,3 --by none --family brown-resnick --return-period 10"
    assert main(f"{line} --area-table levels.csv --report r.html --trend {trend}".split()) == 0
    page = html.unescape(Path("r.html").read_text(encoding="utf-8"))
    (script,) = re.findall(r"^(?:.*>)?(import (?s:.*?))res\.report", page, re.MULTILINE)
    with warnings.catch_warnings(action="ignore"):
        exec(script, scope := {})
    np.testing.assert_allclose(scope["levels"].estimate, pd.read_csv("levels.csv").estimate, 1e-5)


def test_a_depth_of_zero_is_printed_as_zero(tmp_path, capsys):
    rng, days = np.random.default_rng(0), pd.date_range("1981", "2020-12-31")
    rain = pd.Series(rng.exponential(6, len(days)) * (rng.random(len(days)) < 0.2), days)
    rain.rename("rain").rename_axis("time").to_csv(tmp_path / "rain.csv")
    flags = "--units mm --tail lower --duration 21d --return-period 100"
    assert main(["return-levels", str(tmp_path / "rain.csv"), *flags.split()]) == 0
    assert re.search(r"21d +100 +0 +0 ", capsys.readouterr().out)
