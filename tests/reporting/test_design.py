"""The report of a catchment, read as its client would."""

import json
import pickle
import re
import warnings
from contextlib import chdir
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import extremofit as xf
from extremofit.reporting.report import page as report_page
from tests.reporting.test_report import words

pytestmark = pytest.mark.filterwarnings("ignore::extremofit.ExtremofitWarning")

RING = [[8.2, 50.2], [8.6, 50.15], [8.65, 50.5], [8.3, 50.55], [8.2, 50.2]]
BASIN = {
    "type": "Feature",
    "properties": {"name": "Upper <Nidda>"},
    "geometry": {"type": "Polygon", "coordinates": [RING]},
}
GROUP = ["G01", "G05", "G07"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A table of gauges without units, with one missing-value code, and an outline."""
    folder, rain = tmp_path_factory.mktemp("study"), xf.example_rain("gauges")
    table = rain.transpose("time", ...).to_pandas()
    table.loc["1999-05-05", "G05"] = -9999
    table.to_csv(folder / "rain.csv")
    pd.DataFrame({"lon": rain.lon, "lat": rain.lat}, table.columns).to_csv(folder / "gauges.csv")
    (folder / "basin.geojson").write_text(json.dumps(BASIN))
    return folder


@pytest.fixture(scope="module")
def res(folder):
    with warnings.catch_warnings(action="ignore"):
        data = xf.read(folder / "rain.csv", stations=folder / "gauges.csv", units="mm")
        return xf.fit(data, quantile=0.95, family="gaussian", by=None)


@pytest.fixture(scope="module")
def levels(res, folder):
    return res.areal_level(folder / "basin.geojson", duration=["1d", "5d"], return_period=[2, 200])


@pytest.fixture(autouse=True)
def no_plots_of_the_model(monkeypatch):
    monkeypatch.setattr(report_page, "pictures", lambda description: [])


@pytest.fixture
def read(tmp_path):
    def read(res, levels):
        res.report(tmp_path / "study.html", areal=levels)
        return " ".join(words((tmp_path / "study.html").read_text("utf-8")).split())

    return read


def script_in(folder):
    return words(
        "<body>" + re.search("<pre>.*</pre>", (folder / "study.html").read_text("utf-8"), re.S)[0]
    ).strip()


def test_the_answer_comes_first_in_mm_and_in_years(res, levels, read):
    text = read(res, levels)
    assert text.startswith("Design rainfall: Upper <Nidda> Data rain.csv, in mm")
    assert "(40 years)" in text and "200 years is 5 times the record" in text
    days = 5 * levels.loc["5d"]
    cells = (f"{r.estimate:.3g} {r.lower:.3g} to {r.upper:.3g}" for r in days.itertuples())
    factors = f"5 days {levels.arf['5d', 2]:.2f} {days.point[2]:.3g} mm"
    order = [f"5 days {' '.join(cells)}", factors, "largest storms", "The margins:"]
    order += ["generalised Pareto", "The dependence:", "G05 1999-05-05", "The model of dependence"]
    places = [text.index(part) for part in order]
    assert places == sorted(places)


def test_a_client_meets_no_option_no_lag_and_no_sentence_twice(res, levels, read):
    text = read(res, levels).partition("How to repeat")[0]
    assert "Identifiability" not in text and "joint exceedance" not in text
    assert any("=" in note for note in res.description.data_notes)
    assert not re.search(r"--[a-z]|\b[a-z_]+=['\"A-Z\d]|\(-?[\d.]+, -?[\d.]+, \d\)", text)
    sentences = [each for each in text.split(". ") if len(each) > 30]
    assert len(set(sentences)) == len(sentences)


def test_the_storms_and_the_gauges_are_those_of_the_record(res, folder, read):
    text = read(res, res.areal_level(GROUP, duration="3d", return_period=10))
    rain = pd.read_csv(folder / "rain.csv", index_col=0)[GROUP].clip(lower=0)
    totals = rain.mean(axis=1).rolling(3).sum().shift(-2)
    assert f"{totals.idxmax()} {totals.max():.3g} " in text
    assert f"G07 33.3% 40 {rain.G07.rolling(3).sum().max():.3g} " in text
    assert "not on this model" in text


def test_the_curves_are_depths(levels):
    ax = xf.plots.areal_levels(levels)
    curve = next(line for line in ax.lines if line.get_label() == "5 days")
    np.testing.assert_allclose(curve.get_ydata(), 5 * levels.estimate["5d"])
    assert ax.get_ylabel() == "Depth (mm)"
    assert ax.dataLim.xmin == 2  # no observed event lies short of the curves


def test_hourly_storms_keep_their_time_and_short_periods_are_in_days(read):
    rain = xf.example_rain("gauges")[{"time": slice(8000)}]
    rain = rain.assign_coords(time=pd.date_range("2000", periods=8000, freq="12h"))
    res = xf.fit(rain, quantile=0.95, family="gaussian", by=None, max_distance=30)
    text = read(res, res.areal_level(GROUP, return_period=[0.2, 2]))
    assert "Duration 73 days 2 years" in text
    storms = text.partition("largest storms")[2].partition("How far")[0]
    assert len(re.findall(r"\d{4}-\d\d-\d\d \d\d:00 ", storms)) == 5


def test_the_depths_of_a_season_are_not_passed_off_as_the_years(read):
    rain = xf.example_rain("gauges")
    rain = rain.sel(time=rain.time.dt.month.isin([11, 12, 1]))
    winter = xf.fit(rain, quantile=0.95, family="gaussian", by=None, max_distance=30)
    text = read(winter, winter.areal_level(GROUP, return_period=2))
    assert text.partition("Areal reduction")[0].count("1 November to 31 January") == 2


def test_the_script_writes_the_same_report(res, levels, read, folder, tmp_path):
    read(res, levels.loc[["5d"]])
    with chdir(folder):
        exec(script_in(tmp_path), scope := {})
        assert Path("report.html").read_bytes() == (tmp_path / "study.html").read_bytes()
    assert scope["storms"].storm.tolist() == [1, 2, 3, 4, 5]


@pytest.mark.parametrize("options", [{}, {"quantile": [0.9, 0.97], "level_weights": (1, 2)}])
def test_the_script_chooses_the_family_again_and_so_keeps_the_verdict(options, read, tmp_path):
    rain = xf.example_rain("gauges")[{"station": slice(8), "time": slice(4000)}]
    res = xf.fit(rain, by=None, **options)
    assert res.description.fit.selection
    read(res, None)
    with chdir(tmp_path):
        exec(script_in(tmp_path), {"your_data": rain})
        assert words(Path("report.html").read_text("utf-8")) == words(
            Path("study.html").read_text("utf-8")
        )


def test_the_script_names_an_area_that_it_cannot_hold(res, read, folder, tmp_path):
    place = pd.DataFrame({"lon": [8.4], "lat": [50.3]})
    levels = res.areal_level(place, quantile=np.array([0.99, 0.999]), alpha=0.1)
    assert "90% confidence" in read(res, levels)
    with chdir(folder):
        exec(script_in(tmp_path), scope := {"your_area": place})
    pd.testing.assert_frame_equal(scope["levels"], levels)


def test_margins_without_a_tail_have_no_storms_in_the_page_or_its_script(res, read):
    text = read(res, res.areal_level(GROUP, quantile=0.99, margins="ranks"))
    assert "margins='ranks'" in text and "storms" not in text.replace("storms move", "")


def test_a_table_keeps_its_own_area_after_other_questions(res, levels, read):
    res.areal_level({"west": GROUP, "east": "G10"}, return_period=5)
    assert read(res, pickle.loads(pickle.dumps(levels))).startswith("Design rainfall: Upper")


def test_a_loaded_fit_shows_the_table_alone(res, levels, read):
    text = read(pickle.loads(pickle.dumps(res)), levels)
    assert f"{levels.depth['5d', 200]:.3g}" in text and "levels = your_levels" in text
    assert "largest storms" not in text
