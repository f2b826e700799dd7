"""What `inspect` says of data, against what was put into them."""

import dask.array
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pyproj import Geod

import extremofit as xf
from extremofit.cli import main

HOURS = pd.date_range("2021-05-01", periods=60, freq="3h").delete([10, 30, 31, 32])


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


@pytest.fixture
def rain():
    """A grid of 2 km cells whose y axis is turned to the bearing 30."""
    values = np.random.default_rng(3).gamma(0.4, 3, (56, 4, 5)).round()
    values[:, 0, 0] = values[7] = np.nan
    values[20, 2, 3], values[20, 1, 1], values[41, 3, 0] = 70, 65, 60
    j, i = np.mgrid[-1.5:2, -2:3]
    bearing, metres = 30 + np.degrees(np.arctan2(i, j)), 2000 * np.hypot(i, j)
    lon, lat, _ = Geod(ellps="WGS84").fwd(0 * i + 9, 0 * i + 48, bearing, metres)
    coords = {"time": HOURS, "lon": (("y", "x"), lon), "lat": (("y", "x"), lat)}
    return xr.DataArray(values, coords, ("time", "y", "x"), "rr", {"units": "mm"})


@pytest.mark.parametrize("lazy", [False, True])
def test_the_figures_are_those_of_the_data(rain, monkeypatch, lazy):
    monkeypatch.setattr("extremofit.data.field._BLOCK", 170)
    found = xf.inspect(rain.chunk(time=5) if lazy else rain)
    assert found.missing == pytest.approx(float(rain.isnull().mean()))
    assert found.dry == pytest.approx(float((rain == 0).sum() / rain.count()))
    assert found.gaps.to_numpy().tolist() == [[HOURS[9], HOURS[10], 1], [HOURS[28], HOURS[29], 3]]
    assert found.largest.value.tolist() == rain.max(["x", "y"]).to_series().nlargest(5).tolist()
    assert found.largest.row[:2].tolist() == [HOURS[20], HOURS[41]]
    assert found.largest.site[0] == f"lon {rain.lon[2, 3]:.8g}, lat {rain.lat[2, 3]:.8g}"
    facts = dict(line.split(":", 1) for line in str(found).splitlines() if line[0] != " ")
    for label, text in {
        "Variable": "rr",
        "Units": "mm",
        "Sites": "a grid of 5 x 4 cells along x, y; 1 without any value",
        "Spacing": "2 x 2 km",
        "North": "y points to the compass bearing 30, and x to 120",
        "Time step": "3 hours",
        "Missing": "6.7% of 1,120 values; 1 row without any",
        "Values": f"from 0 to 70, with mean {rain.mean():.4g}",
    }.items():
        assert facts[label].strip() == text


def test_the_plot_shows_the_means_and_leaves_gaps_open(rain):
    sites, values, _ = xf.inspect(rain).plot().axes
    np.testing.assert_allclose(sites.collections[0].get_array().filled(np.nan), rain.mean("time"))
    filled = rain.reindex(time=pd.date_range(HOURS[0], HOURS[-1], freq="3h"))
    largest, mean = values.lines
    np.testing.assert_array_equal(largest.get_xdata(), filled.time)
    np.testing.assert_array_equal(largest.get_ydata(), filled.max(["x", "y"]))
    np.testing.assert_allclose(mean.get_ydata(), filled.mean(["x", "y"]))


@pytest.mark.parametrize(
    ("data", "options", "text"),
    [
        (np.full((3, 2), np.nan), {"dims": "x,y"}, "100% of 6 values"),
        (np.eye(3), {"dims": "x,time"}, "Spacing:   1 coordinate units"),
        (np.ones((2, 2, 3, 4)), {"dims": "x,y,z,time"}, "not stated; y is taken to point north"),
        (dask.array.arange(5000.0) % 9, {}, "from 0 to 8"),
        (pd.DataFrame({"$a^": [1, 5], "b": [2, 0]}), {"replicates": True}, "5 in row 1 ($a^)"),
        (
            np.eye(3),
            {"dims": "station,time", "stations": [(0, 0), (3, 4), (3, 16)]},
            "typically 5 coordinate units away",
        ),
        (
            xr.DataArray(
                [1.0, 3, 2],
                {"time": xr.date_range("2000", periods=3, freq="MS", calendar="360_day")},
            ),
            {},
            "Time step: 1 month",
        ),
    ],
)
def test_every_kind_of_data(data, options, text):
    found = xf.inspect(data, **options)
    assert text in found.summary()
    found.plot().draw_without_rendering()


def test_the_command_prints_warnings_once_and_as_flags(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.txt").write_text("2020-01-01,1\n2020-01-02,3\n")
    assert main(["inspect", "a.txt", "--plot"]) == 0
    printed = capsys.readouterr()
    assert ("--columns" in printed.out, printed.err) == (True, "")
    assert (tmp_path / "inspect.png").read_bytes().startswith(b"\x89PNG")
