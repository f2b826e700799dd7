import numpy as np
import pandas as pd
import pytest
import xarray as xr

import extremofit as xf
from extremofit.cli import main
from tests.margins.networks import daily_rain, gauges

DATA = ["return-levels", "rain.csv", "--stations", "stations.csv", "--units", "mm"]


@pytest.fixture
def field(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gauges(5).rename_axis("station").to_csv("stations.csv")
    daily_rain(gauges(5), 12).round(1).rename_axis("date").to_csv("rain.csv")
    return xf.read("rain.csv", stations="stations.csv", units="mm")


def test_the_table_is_the_librarys_also_from_saved_margins(field, capsys):
    asked = ["--duration", "1d,3d", "--return-period", "50", "--annual", "--site", "g02"]
    assert main([*DATA, *asked, "--save", "m.json", "-o", "levels.csv", "--plot", "p.png"]) == 0
    printed = capsys.readouterr().out
    table = xf.fit_margins(field, duration=["1d", "3d"]).return_level(50, annual=True)
    rows = [line.split() for line in printed.splitlines() if line.split()[:1] == ["g02"]]
    expected = table[["depth", "depth_lower", "depth_upper"]].sel(station="g02").to_dataarray()
    np.testing.assert_allclose(np.array(rows)[:, 3:6].astype(float), expected[..., 0].T, rtol=1e-3)
    np.testing.assert_allclose(pd.read_csv("levels.csv").depth, table.depth.T.data.ravel())
    assert main(["return-levels", "m.json", *asked]) == 0
    assert capsys.readouterr().out == printed


def test_other_places_and_a_covariate(field):
    places = pd.DataFrame({"x": [20.0, 70.0], "y": 50.0}, pd.Index(["mill", "dam"], name="name"))
    warming = pd.Series(np.linspace(0, 1, 20), pd.RangeIndex(1980, 2000, name="year"), name="gmt")
    places.to_csv("places.csv")
    warming.to_csv("gmt.csv")
    asked = ["--at", "places.csv", "--trend", "gmt.csv", "--covariate", "2", "--map", "map.png"]
    assert main([*DATA, *asked, "-o", "levels.nc"]) == 0
    table = xf.fit_margins(field, trend=warming).return_level(at=places, covariate=2)
    written = xr.load_dataset("levels.nc")
    np.testing.assert_allclose(written.depth, table.depth)
    assert written.name_name.values.tolist() == ["mill", "dam"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["-o", "rain.csv"], "would be overwritten"),
        (["--site", "nowhere"], "no station nowhere"),
        (["--duration", "1h"], "--duration 1h is no whole number"),
        (["--trend", "stations.csv"], "two columns"),
    ],
)
def test_a_mistake_gets_one_message(field, capsys, flags, message):
    assert main([*DATA, *flags]) == 2
    assert message in capsys.readouterr().err
