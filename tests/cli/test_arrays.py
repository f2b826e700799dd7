"""The command on files of arrays."""

import json

import numpy as np
import pandas as pd
import xarray as xr

import extremofit as xf
from extremofit.cli import main


def test_a_coordinate_system_and_running_totals(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rain = np.maximum(np.random.default_rng(0).normal(0, 8, (20, 12, 3, 4)), 0).round()
    hours = pd.date_range("2020", periods=240, freq="h")
    coords = {"time": hours, "y": 60 + np.arange(3) / 10, "x": np.arange(4) / 5}
    xr.DataArray(rain.cumsum(axis=1).reshape(-1, 3, 4), coords, name="tp").to_netcdf("tp.nc")
    words = "extremogram tp.nc --crs EPSG:4326 --transform amounts --lags 1,0,0 --save out.json"
    assert main(words.split()) == 0
    amounts = xr.DataArray(rain.reshape(-1, 3, 4), coords).rename(x="lon", y="lat")
    expected, found = xf.empirical_extremogram(amounts, [(1, 0, 0)]), xf.load("out.json")
    assert (found.values, found.layout.spacing) == (expected.values, expected.layout.spacing)
    assert '"crs": "EPSG:4326"' in json.dumps(json.loads((tmp_path / "out.json").read_text()))


def test_a_netcdf_file_that_cannot_be_written_leaves_nothing(tmp_path, monkeypatch, capsys):
    def fail(self, path):
        path.write_bytes(b"CDF")
        raise RuntimeError("NetCDF: HDF error")

    monkeypatch.setattr(xr.Dataset, "to_netcdf", fail)
    words = "simulate fractional --params C1=1,alpha1=1 --shape 50 -o"
    assert main([*words.split(), str(tmp_path / "out.nc")]) == 2
    assert "the disk may be full" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
