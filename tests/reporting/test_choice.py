"""The summary and the report of a model that autofit chose, and the verdict on its family."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import extremofit as xf
from extremofit.reporting.report import page as report_page
from tests.reporting.test_report import brief, checks, page_of, recipe, verdict_of, words

pytestmark = pytest.mark.filterwarnings("ignore::extremofit.ExtremofitWarning")

INVERTED = xf.Family("p**(a*erf(sqrt(delta)/2))", params={"a": "(0, 1]"}, name="it's mine")


@pytest.fixture(scope="module")
def long_record():
    """A Gaussian series with an echo, so long that the J test sees that no candidate has one."""
    noise = np.random.default_rng(0).normal(size=300_000)
    return xf.autofit(np.convolve(noise, [1, 1, 1, 1, 0, 0, 1]), features=[])


def altered(res, path, code="held-out", **changes):
    """The fit as if its selection had found other figures, or another reason for the family."""
    stored = json.loads(res.to_json())
    tested, family = stored["selection"]["note_values"][:2]
    tested["severity"] = changes.pop("severity", tested["severity"])
    tested["figures"] |= changes
    if code != "held-out":
        family["code"] = code
    path.write_text(json.dumps(stored))
    return xf.load(path)


def test_a_small_held_out_error_is_a_yes_whatever_the_j_test_says(long_record):
    assert long_record.jtest().pvalue < 0.05
    errors, text = long_record.held_out["error"], verdict_of(long_record)
    assert "confirmed up to a return period" in text and f"{100 * errors.index[-1]:g}% q" in text
    assert f"error of {100 * errors.max():.0f} percentage point" in text
    assert text.endswith("it is extrapolated.")
    outcomes = long_record.diagnostics()["outcome"]
    assert list(outcomes[["Prediction", "Misfit"]]) == ["passed", "remark"]


@pytest.mark.parametrize(
    ("changes", "check", "outcome", "said"),
    [
        ({"noise": 0.08}, "Prediction", "cannot tell", "^The record is too short.* by 0.08"),
        ({"good": False}, "Prediction", "failed", "only a rough guide"),
        (
            {"severity": "caution", "understates": True},
            "Prediction",
            "caution",
            "in part.*understates",
        ),
        ({"code": "family-unsure"}, "Rarer events", "cannot tell", "cannot tell.*may understate"),
        ({"code": "family-at-odds"}, "Rarer events", "failed", "at odds"),
    ],
)
def test_a_doubt_is_said_and_is_no_pass(long_record, tmp_path, changes, check, outcome, said):
    res = altered(long_record, tmp_path / "fit.json", **changes)
    assert checks(res)[check].outcome == outcome
    assert re.search(said, verdict_of(res))
    assert checks(res)[check].doubt.lower() in " ".join(res.summary().as_text().lower().split())


def test_too_few_data_pass_nothing_that_was_not_tested(fit_of):
    res = fit_of("too few to choose")
    assert {checks(res)[name].outcome for name in ("Prediction", "Rarer events")} == {"cannot tell"}
    assert "confirmed" not in verdict_of(res)


@pytest.mark.parametrize(
    ("features", "headline"),
    [(["drift"], "No clear movement"), ([], "This model has no advection")],
)
def test_advection_that_was_tried_is_not_advised(features, headline):
    field = xf.simulate("fractional", [0.3, 0.3, 1.2, 1], shape=(6, 6, 600), rng=1)
    res = xf.autofit(field, features=features, families="brown-resnick", cov_type=None)
    assert brief(res)["way"].headline == headline


def test_the_summary_leads_with_the_verdict_and_gives_it_once(long_record):
    text = long_record.summary().as_text()
    assert text.splitlines()[2].startswith("Verdict:")
    lead = " ".join(text.partition("\n---")[0].split())
    assert "good up to quantile" in lead and text.count("good up to") == 1
    assert f"The model is {long_record.variogram.name}," in lead and long_record.family in lead


def test_the_page_lists_every_candidate(long_record, monkeypatch):
    monkeypatch.setattr(report_page, "pictures", lambda description: [])
    page = page_of(long_record)
    text = " ".join(words(page).split())
    for row in long_record.selection.itertuples():
        name = row.family if row.stage == "family" else row.model
        assert f"{name} {row.n_params} {row.cv_error:.4f}" in text
    marked = re.findall(r'<tr class="chosen"><td>(.*?)<', page)
    assert marked == [long_record.variogram.name, long_record.family]


@pytest.mark.parametrize(("kappa", "outcome"), [(0, "failed"), (1, "passed")])
def test_a_family_is_judged_by_its_limit_at_the_estimate(kappa, outcome):
    gaussian = np.convolve(np.random.default_rng(0).normal(size=50_000), np.ones(5))
    family = xf.get_family("scaled-gaussian").fix(kappa=kappa)  # at 0, it has a positive limit
    res = xf.fit(gaussian, lags=[1, 2, 3], quantile=0.9, family=family)
    assert checks(res)["Rarer events"].outcome == outcome


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (xf.fit, {"quantile": [0.7, 0.8, 0.9], "family": INVERTED, "level_weights": [3, 1, 2]}),
        (xf.fit, {"quantile": [0.7, 0.9], "family": xf.get_family("extremal-t").fix(nu=3)}),
        (xf.autofit, {}),
        (xf.autofit, {"by": None, "features": [], "families": [INVERTED.fix(a=1), "gaussian"]}),
        (
            xf.autofit,
            {
                "quantile": [0.7, 0.8, 0.9],
                "lags": [1, 2, 3, 5],
                "models": xf.Variogram("C*log(1 + abs(u))", {"C": "(0, oo)"}, space=(), name="log"),
                "families": "brown-resnick",
                "level_weights": "equal",
                "tail": "lower",
                "cov_type": "bootstrap",
                "cov_kwds": {"reps": 10},
                "rng": 3,
            },
        ),
    ],
)
def test_the_script_repeats_the_fit(series, make, options, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values = np.log(series.values[:1500]) + 9 * np.sin(np.arange(1500) / 58.13)
    pd.Series(values, pd.date_range("2001", periods=1500, name="time"), name="t").to_csv("t.csv")
    res = make(xf.read("t.csv"), **options)
    res.save("fit.json")
    assert recipe(xf.load("fit.json")) == recipe(res)
    assert "projections" not in recipe(res)  # the default is not written as if it were given
    scope = {}
    exec(recipe(res), scope)
    pd.testing.assert_frame_equal(scope["res"].to_frame(), res.to_frame())
    assert scope["res"].summary().as_text() == res.summary().as_text()
