"""The four formats of the summary, with names that are markup in each."""

import csv
import io
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pytest
from scipy.special import erfcinv
from statsmodels.iolib.summary import Summary

import extremofit as xf

NAME = (
    "=SUM(A1) <script>alert(1)</script> \\input{x} 0<a<2 at 5% & #1 ~[å\N{GREEK SMALL LETTER MU}雨]"
)


@pytest.fixture(scope="module")
def summary():
    model = xf.Variogram("C_1*abs(u)**a", {"C_1": "(0, oo)", "a": "(0, 2]"}, space=(), name=NAME)
    series = xf.simulate(model, [0.8, 1], shape=(5000,), rng=1).rename("@rain\x1b[2J")
    return xf.fit(series, model, quantile=0.8).summary()


def test_text_is_narrow_and_says_what_was_done(summary):
    assert isinstance(summary, Summary)
    text = summary.as_text()
    assert max(map(len, text.splitlines())) <= 88
    assert "\x1b" not in text
    words = " ".join(text.split())
    for fact in (NAME, "C_1*abs(u)**a", "5,000 time steps", "time increasing", "1,000 exceedances"):
        assert fact in words


def test_the_thresholds_and_the_familys_parameter_have_a_row(fit_of):
    res = fit_of("family parameter")
    rows = list(csv.reader(io.StringIO(res.summary().as_csv())))
    facts = {row[0]: row[-1] for row in rows}
    assert facts["Thresholds"].startswith(
        "quantiles 0.8, 0.9, local margins; 800 to 400 exceedances"
    )
    assert facts["Lags"].startswith(f"{res.nobs // 2} at each of 2 thresholds")
    assert facts["Weights"].endswith("the thresholds as 1 : 2")  # as 1/p
    ((_, estimate, *_, domain),) = [row for row in rows if row[0] == "kappa"]
    assert (float(estimate), domain) == (pytest.approx(res.params["kappa"], 1e-3), "[0, 3]")


def test_a_family_is_named_as_it_was_typed(series):
    params = {"a": "(0, 1]"}
    family = xf.Family("p**(a*erf(sqrt(delta)/2))", params=params, name="my ETA").fix(a=0.5)
    text = xf.fit(series, family=family, quantile=0.8).summary().as_text()
    assert "my ETA extremogram" in text
    assert "my ETA, holding a = 0.5; chi = p**(a*erf(sqrt(delta)/2))" in text


def test_a_loaded_fit_without_errors_words_that_for_the_command(fit_of, tmp_path):
    fit_of("no errors").save(tmp_path / "fit.json")
    res = xf.load(tmp_path / "fit.json")
    assert "none (--cov-type none)" in res.summary(syntax="command").as_text()
    assert "none (cov_type=None)" in res.summary().as_text()


def test_ties_at_every_threshold_are_told_once(series):
    res = xf.fit(series.pipe(np.log).round(1), quantile=[0.6, 0.7, 0.8], cov_type=None)
    n_tied = sum("tie with" in note for note in res.empirical.notes)
    text = " ".join(res.summary().as_text().split())
    assert n_tied > 1 == text.count("tie with")
    assert f"is used. The same holds at {n_tied - 1} higher threshold" in text


def test_html_holds_names_as_text(summary):
    tags, texts = set(), []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attrs: tags.add(tag)
    parser.handle_data = texts.append
    parser.feed(summary.as_html())
    assert tags <= {"table", "caption", "tr", "th", "td", "ol", "li"}
    assert {NAME, "C_1"} <= set(texts)


def test_csv_holds_no_formula(summary):
    rows = {row[0]: row[1:] for row in csv.reader(io.StringIO(summary.as_csv()))}
    assert rows["Model"] == ["'" + NAME]
    assert rows["Data"][0].startswith("'@rain")
    assert 0 < float(rows["C_1"][0]) < 2


def test_latex_compiles_without_packages(summary, tmp_path):
    if not shutil.which("pdflatex") and not os.environ.get("CI"):
        pytest.skip("needs pdflatex")
    body = summary.as_latex()
    assert r"0\textless{}a\textless{}2 at 5\%" in body
    assert r"C\_1" in body
    page = "\\documentclass{article}\\begin{document}\n" + body + "\n\\end{document}\n"
    (tmp_path / "fit.tex").write_text(page, encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "fit.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0, run.stdout
    assert (tmp_path / "fit.pdf").stat().st_size > 1000


def facts_of(res):
    return dict(row[:2] for row in csv.reader(io.StringIO(res.summary().as_csv())) if row[1:])


@pytest.mark.filterwarnings("ignore:the record is")
@pytest.mark.parametrize("cov_type", ["auto", "sandwich"])
def test_it_gives_the_distance_and_the_duration_at_which_chi_falls_to_a_half(cov_type):
    field = xf.simulate("fractional", [0.3, 0.4, 1.5, 1], shape=(10, 10, 300), rng=3)
    res = xf.fit(field, cov_type=cov_type)
    facts, limits = facts_of(res), res.reach(0.5)[["lower", "upper"]].to_numpy()
    C1, C2, alpha1, alpha2 = res.params
    delta = (2 * erfcinv(0.5)) ** 2
    sizes = (delta / C1) ** (1 / alpha1), (delta / C2) ** (1 / alpha2)
    for label, size, ends in zip(("Distance", "Duration"), sizes, limits, strict=True):
        shown = [float(text) for text in re.findall(r"\d[\d.]*", facts[label])]
        assert shown == pytest.approx([size, *ends], rel=0.006)
    assert "corrected for bias" in facts["Fit"]


def test_dependence_that_never_falls_to_a_half_leaves_the_summary_whole():
    model = xf.ExtremogramModel("0.6 + 0.4*phi**abs(u)", {"phi": "(0, 1)"}, space=())
    table = xf.EmpiricalExtremogram.from_frame({"u": [1, 2], "rho": [0.8, 0.7]})
    assert facts_of(xf.fit(table, model))["Duration"].startswith("chi falls to a half at no time")


@pytest.mark.parametrize(
    ("scale", "remark"),
    [(0.3, "after 3.03 time units"), (3, "within 1 time unit"), (0.03, "(extrapolated)")],
)
def test_a_range_that_no_lag_shows_is_marked(scale, remark):
    model, lags = xf.get_model("fractional", space=0), [[1], [2], [3], [4]]
    table = {"u": [1, 2, 3, 4], "rho": model.extremogram(lags, [scale, 1])}
    res = xf.fit(xf.EmpiricalExtremogram.from_frame(table), model)
    assert facts_of(res)["Duration"].endswith(remark)


def test_an_anisotropic_fit_has_its_longest_and_its_shortest_range(fit_of):
    res = fit_of("spatial")
    shown = re.findall(r"at ([\d.]+) coordinate units \(.*?(\w+est)", facts_of(res)["Distance"])
    assert {f"{way} distance": float(size) for size, way in shown} == pytest.approx(
        res.reach(0.5)["estimate"].to_dict(), rel=0.005
    )
