import html
import json
import re
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from scipy.special import ndtr

import extremofit as xf
from extremofit._core import Note, notes_to_dict
from extremofit.extremogram import Counter
from extremofit.reporting.checks import fit_checks, verdict
from extremofit.reporting.report import page as report_page
from extremofit.reporting.report.script import script

pytestmark = pytest.mark.filterwarnings("ignore::extremofit.ExtremofitWarning")


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr(report_page, "pictures", lambda description: [])


def page_of(res):
    return report_page.page(res.description)


def recipe(res):
    """The script, without the last step, which writes the report."""
    return script(res.description).removesuffix("res.report('report.html')")


def words(page):
    return html.unescape(re.sub(r"<[^>]*>", " ", page.partition("<body>")[2]))


def brief(res):
    return {
        answer.question.split()[1]: answer for answer in report_page.answers(res.description)[0]
    }


def checks(res):
    return {check.name: check for check in fit_checks(res.description)}


def verdict_of(res):
    answer, doubts = verdict(res.description, list(checks(res).values()))
    return " ".join([answer, *doubts])


def test_every_kind_of_fit_has_a_whole_report(any_fit, no_pictures):
    text = words(page_of(any_fit))
    for part in ("In brief", "trusted", "Data", "Identifiability", any_fit.variogram.name):
        assert part in text
    for note in any_fit.description.cautions:
        assert note in text or (note.code == "on-bound" and "on a bound" in text)
    assert f"extremofit {xf.__version__}" in text
    assert "not given" not in text
    assert not re.search(r"\b(nan|None)\b", text.partition("The estimates")[0].replace("=None", ""))


@pytest.mark.parametrize(("kind", "count"), [("table", 2), ("bootstrap", 4), ("spatial", 4)])
def test_the_pictures_are_inside_the_page_and_leave_pyplot_alone(fit_of, kind, count, tmp_path):
    fit_of(kind).report(tmp_path / "fit.html")
    page = (tmp_path / "fit.html").read_text(encoding="utf-8")
    sources = re.findall(r'(?:src|href)="([^,"]*)', page)
    assert sources == ["data:image/svg+xml;base64"] * count
    assert not plt.get_fignums()


def test_a_report_is_the_same_whatever_the_users_style(fit_of):
    page = page_of(fit_of("table"))
    with plt.style.context("dark_background"):
        assert page_of(fit_of("table")) == page


def test_a_failure_leaves_the_old_report_as_it_was(fit_of, tmp_path, monkeypatch):
    path = tmp_path / "fit.html"
    path.write_text("old")
    monkeypatch.setattr(report_page, "pictures", lambda description: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        fit_of("table").report(path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]
    with pytest.raises(xf.ExtremofitError, match="does not exist"):  # before any work
        fit_of("table").report(tmp_path / "missing" / "fit.html")


@pytest.mark.parametrize("kind", ["grid", "loaded"])
def test_the_top_says_which_way_the_storms_moved(fit_of, kind):
    movement = brief(fit_of(kind))["way"]
    speed = re.fullmatch(r"(\d+) km/h, towards the south-west \(bearing .*", movement.headline)
    assert int(speed[1]) == pytest.approx(2 * np.sqrt(2) * 6, abs=1)
    assert movement.bearing == pytest.approx(225, abs=5)


def test_daily_totals_give_a_direction_and_no_speed(storms):
    daily = storms.assign_coords(time=pd.date_range("2020", periods=500))
    res = xf.fit(daily, "axial-shifted", quantile=0.8, margins="common", family="brown-resnick")
    movement = brief(res)["way"]
    assert movement.bearing == pytest.approx(225, abs=5)
    assert "km" not in " ".join([movement.headline, *movement.details])


def test_a_model_without_advection_is_told_that_the_data_show_it(fit_of):
    assert re.search(
        r"likelier 2.83 km to the south-west", brief(fit_of("no drift"))["way"].details[0]
    )
    assert "likelier" not in brief(fit_of("stations"))["way"].details[0]


def test_storms_that_stand_still_are_given_no_direction():
    field = xf.simulate("fractional", [0.3, 0.3, 1.2, 1], shape=(8, 8, 600), rng=1)
    shifted = xf.fit(field, "fractional-shifted", quantile=0.8)
    assert brief(shifted)["way"].bearing is None
    assert re.search("Advection: +no clear movement", shifted.summary().as_text())
    assert "likelier" not in brief(xf.fit(field, quantile=0.8))["way"].details[0]


def test_the_range_is_where_the_closed_form_falls_to_a_half(fit_of):
    res = fit_of("no drift")  # matched to the limit
    half = brentq(lambda delta: 2 * ndtr(-np.sqrt(delta / 2)) - 0.5, 0, 9)
    c1, c2, alpha1, alpha2 = res.params
    km, minutes = (half / c1) ** (1 / alpha1) / 1000, (half / c2) ** (1 / alpha2) * 10
    for question, truth, unit in (("far", km, "km"), ("long", minutes, "min")):
        figure, name = brief(res)[question].headline.split()[-2:]
        assert (float(figure), name) == (float(f"{truth:.2g}"), unit)


def test_a_range_beyond_the_lags_is_marked(series):
    near, far = brief(xf.fit(series, lags=[1, 2, 3, 4], quantile=0.8))["long"].details
    assert "extrapolated" in far and "extrapolated" not in near


def test_independent_values_decorrelate_within_one_step():
    noise = np.random.default_rng(0).random(5000)
    res = xf.fit(noise, xf.get_model("fractional", space=0).fix(alpha1=1), lags=[1, 2, 3])
    assert brief(res)["long"].headline == "Down to 50% within 1 step"


def test_a_wrong_model_fails_and_the_right_one_passes(fit_of):
    assert checks(fit_of("no drift"))["Misfit"].outcome == "failed"
    # Two tests at 5% each: a right model passes under 5 times in 8 with a probability below 1%.
    # At the median these records are long enough to show that they are stable.
    records = xf.simulate("fractional", [0.4, 1], shape=(4000,), size=8, rng=4).values
    verdicts = [verdict_of(xf.fit(s, quantile=0.5)) for s in records]
    assert verdicts.count("No check speaks against the model.") >= 5
    right = checks(fit_of("series"))
    rms = 100 * np.sqrt(np.mean(fit_of("series").resid ** 2))
    assert f"{rms:.1f} percentage points" in right["Misfit"].text


def test_weakening_dependence_fails_one_family_and_suits_the_other():
    gaussian = np.convolve(np.random.default_rng(0).normal(size=50_000), np.ones(5))
    emp = xf.empirical_extremogram(gaussian, [1, 2, 3], quantile=0.9)
    assert "overstate" in verdict_of(xf.fit(emp, family="brown-resnick"))
    assert checks(xf.fit(emp, family="inverted-brown-resnick"))["Rarer events"].outcome == "passed"


def test_a_short_record_is_named():
    field = xf.simulate("fractional", [0.3, 0.05, 1, 1], shape=(6, 6, 200), rng=1)
    record = checks(xf.fit(field, quantile=0.9))["Length of record"]
    assert "biased" in record.text and "too narrow" in record.text


@pytest.mark.parametrize(
    ("code", "text", "effect"),
    [
        ("short-record", "Other words.", "probably biased"),
        ("narrow-intervals", "Other words.", "probably too narrow"),
        ("unreliable-bootstrap", "Other words.", "bootstrap is unreliable"),
        ("other", "The record is short for local margins.", "Nothing suggests"),
    ],
)
def test_the_record_is_judged_by_the_codes_of_notes(fit_of, code, text, effect, tmp_path):
    stored = json.loads(fit_of("series").to_json()) | notes_to_dict([Note(code, "caution", text)])
    (tmp_path / "fit.json").write_text(json.dumps(stored))
    assert effect in checks(xf.load(tmp_path / "fit.json"))["Length of record"].text


def test_an_unknown_syntax_is_refused(fit_of, tmp_path):
    with pytest.raises(xf.ExtremofitError, match="'command'"):
        fit_of("table").report(tmp_path / "fit.html", syntax="shell")
    assert not list(tmp_path.iterdir())


def test_the_data_are_counted_again_only_once(storms, monkeypatch):
    res, passes = xf.fit(storms, quantile=0.8), []
    count = Counter.count_above
    monkeypatch.setattr(Counter, "count_above", lambda *args: passes.append(1) or count(*args))

    def look():
        res.summary(), xf.plots.stability(res), xf.plots.lag_map(res)
        return len(passes)

    assert 0 < look() == look()


def test_diagnostics_are_the_checks_of_the_verdict_with_their_figures(fit_of):
    series = xf.simulate("fractional", [0.8, 1], shape=(1500,), rng=1)
    res = xf.fit(series, quantile=0.9)
    table = res.diagnostics()
    assert table.outcome.to_dict() == {name: check.outcome for name, check in checks(res).items()}
    assert table.loc["Rarer events", "outcome"] == res.stability().verdict == "cannot tell"
    assert table.loc["Rarer events", "figure"] == res.stability().fall_upper
    assert table.loc["Misfit", "figure"] == pytest.approx((res.resid**2).mean() ** 0.5)
    assert table.loc["Misfit", "pvalue"] == res.jtest().pvalue
    assert verdict_of(res).startswith("Use the model with care: it may overstate")
    assert fit_of("table").diagnostics().figure.isna().tolist() == [True, False, True, False]


def test_what_cannot_be_checked_never_passes(fit_of):
    found = checks(fit_of("table"))
    assert [check.outcome for check in found.values()] == ["not checked"] * 3 + ["passed"]
    assert "3 of the 4 checks could not be made" in verdict_of(fit_of("table"))


def test_a_fit_that_did_not_converge_is_not_to_be_trusted(fit_of, tmp_path):
    stored = json.loads(fit_of("series").to_json()) | {"converged": False}
    (tmp_path / "fit.json").write_text(json.dumps(stored))
    assert verdict_of(xf.load(tmp_path / "fit.json")).startswith(
        "The model cannot be used: the fit did not converge"
    )


def test_a_report_makes_no_pass_over_lazy_data(storms, no_pictures):
    dask = pytest.importorskip("dask")
    res = xf.fit(storms.chunk(time=250), max_distance=3000, time_lags=[0, 1, 2], quantile=0.8)

    def refuse(*args, **options):
        raise AssertionError("the data were read again")

    with dask.config.set(scheduler=refuse):
        assert "call res.stability()" in words(page_of(res))
        res.plot()


@pytest.mark.parametrize(
    "options",
    [
        {"quantile": 0.8, "lags": range(1, 40), "weights": "identity", "tail": "lower"},
        {"quantile": "auto", "time_lags": [1, 2, 4], "cov_type": "subsampling"},
        {"B": (2, np.inf), "by": "month", "bias_correction": "first-order", "normalize": "domain"},
        {"lags": [1, 2, 3], "quantile": [0.7, 0.8], "level_weights": "rare", "family": "gaussian"},
        {"lags": [1, 2, 3], "cov_type": "bootstrap", "cov_kwds": {"reps": 10, "rng": 7}},
    ],
)
def test_the_script_repeats_the_fit(series, options, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name, days = "it's \\n rain", pd.date_range("2000-01-01", periods=1500)
    columns = {"time": days, name: series.values[:1500], "other": np.arange(1500.0)}
    pd.DataFrame(columns).to_csv("o'clock.csv", index=False)
    model = xf.Variogram("C*abs(u)**a", {"C": "(0, oo)", "a": "(0, 2]"}, space=(), name="'); 1/0 #")
    res = xf.fit(xf.read("o'clock.csv", variable=name, time_unit="h"), model, **options)
    res.save("fit.json")
    assert recipe(xf.load("fit.json")) == recipe(res)
    scope = {}
    exec(recipe(res), scope)
    pd.testing.assert_frame_equal(scope["res"].to_frame(), res.to_frame())
    assert scope["model"] == model


def test_the_script_of_a_fit_alone_writes_its_report(series, tmp_path, monkeypatch, no_pictures):
    monkeypatch.chdir(tmp_path)
    res = xf.fit(series, lags=[1, 2, 3], quantile=0.9, family="gaussian")
    exec(script(res.description), {"your_data": series})
    assert words((tmp_path / "report.html").read_text("utf-8")) == words(page_of(res))


def test_the_script_names_what_a_page_cannot_hold(storms):
    res = xf.fit(storms, lags=[(1, 0, 0), (2, 0, 0), (0, 0, 1), (0, 0, 2)], weights=[1, 2, 3, 4])
    scope = {"your_data": storms, "your_weights": [1, 2, 3, 4]}
    exec(recipe(res), scope)
    pd.testing.assert_series_equal(scope["res"].params, res.params)


def test_the_radar_report_answers_a_hydrologist(data_dir, no_pictures):
    res = xf.fit(
        xf.read(data_dir / "openmrg_radar.nc"),
        "fractional-shifted",
        quantile=0.97,
        family="brown-resnick",
    )
    top = words(page_of(res)).partition("The model of dependence")[0]
    assert re.search(r"(1[7-9]|2[0-3]) km/h, towards the north ", top)
    assert re.search(r"50% at [\d.]+ km", top)
    assert re.search(r"50% after \d+ min", top)
    assert "overstate the joint risk" in top and "J test" in top


def test_a_summary_and_the_names_of_plots_load_neither_matplotlib_nor_jinja():
    code = (
        "import sys, extremofit as xf; xf.plots.field\n"
        "table = {'u': [1, 2, 3], 'rho': [0.6, 0.4, 0.3]}\n"
        "xf.fit(xf.EmpiricalExtremogram.from_frame(table)).summary().as_html()\n"
        "print({'matplotlib', 'jinja2'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_the_script_does_not_take_maxima_for_the_file(series, tmp_path):
    rows = pd.DataFrame({"time": pd.date_range("2000-01-01", periods=4000), "v": series.values})
    rows.to_csv(tmp_path / "a.csv", index=False)
    maxima = xf.block_maxima(xf.read(tmp_path / "a.csv"), 2, replicates=False)
    assert "data = your_data" in recipe(xf.fit(maxima, lags=[1, 2, 3]))


def test_the_script_does_not_take_one_file_for_several(series, tmp_path):
    rows = pd.DataFrame({"time": pd.date_range("2000-01-01", periods=4000), "v": series.values})
    rows[:2000].to_csv(tmp_path / "a.csv", index=False)
    rows[2000:].to_csv(tmp_path / "b.csv", index=False)
    assert "data = your_data" in recipe(xf.fit(xf.read(tmp_path / "*.csv"), lags=[1, 2, 3]))
