"""The results as a statsmodels object, and as a file."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.iolib.summary2 import summary_col

import extremofit as xf

pytestmark = pytest.mark.filterwarnings("ignore:the record is")
SAMPLE = Path(__file__).parent / "samples" / "fit-format-1.json"


@pytest.fixture(scope="module")
def res():
    field = xf.simulate("fractional", [0.8, 0.4, 1.5, 1], shape=(7, 7, 900), rng=1)
    return xf.fit(field, "fractional-shifted", quantile=0.8)


def test_results_are_labelled_statsmodels_results(res):
    assert isinstance(res, LikelihoodModelResults)
    names = ["C1", "C2", "alpha1", "alpha2", "tau1", "tau2"]
    for labelled in (res.params, res.bse, res.conf_int(), res.cov_params(), res.to_frame()):
        assert list(labelled.index) == names
    np.testing.assert_allclose(res.resid + res.fittedvalues, res.empirical.values)
    np.testing.assert_allclose(res.model.predict(res.params), res.fittedvalues)
    assert f"{res.params['alpha1']:.4f}" in str(summary_col([res, xf.fit(res.empirical)]))


def test_restrictions_agree_with_their_formulas(res):
    res = xf.fit(res.empirical, res.variogram, cov_type="sandwich")
    df = res.df_resid_inference
    t = np.log(res.params["alpha2"]) * res.params["alpha2"] / res.bse["alpha2"]
    assert res.t_test("alpha2 = 1").pvalue == pytest.approx(2 * stats.t.sf(abs(t), df))
    assert res.wald_test("alpha2 = 1").pvalue == pytest.approx(2 * stats.t.sf(abs(t), df))
    drift = res.params[["tau1", "tau2"]]
    hotelling = drift @ np.linalg.solve(res.cov_params().loc[drift.index, drift.index], drift)
    expected = stats.f.sf(hotelling * (df - 1) / (2 * df), 2, df - 1)
    assert res.wald_test("tau1 = 0, tau2 = 0").pvalue == pytest.approx(expected)
    with pytest.raises(xf.ExtremofitError, match="cannot read the restriction"):
        res.t_test("gamma = 1")


def test_zero_is_tested_only_where_it_means_something(res):
    assert list(res.pvalues.dropna().index) == ["tau1", "tau2"]
    with pytest.raises(xf.ExtremofitError, match="no likelihood"):
        res.aic  # noqa: B018
    assert not hasattr(res, "llf")


@pytest.mark.parametrize("cov_type", ["sandwich", "subsampling", "bootstrap"])
def test_an_exponent_on_its_bound_is_flagged_and_spoils_nothing(cov_type):
    # Storms of bounded size lose their dependence faster than any exponent up to 2 allows.
    noise = 1 / np.random.default_rng(0).exponential(size=6000)
    shape = 1 - np.linspace(-1, 1, 13)[1:-1] ** 2
    series = (np.lib.stride_tricks.sliding_window_view(noise, 11) * shape).max(axis=1)
    kwds = {"reps": 20, "rng": 1} if cov_type == "bootstrap" else None
    res = xf.fit(series, lags=range(1, 12), quantile=0.8, cov_type=cov_type, cov_kwds=kwds)
    assert res.params["alpha1"] == 2
    assert res.on_bound.tolist() == [False, True]
    assert "alpha1 = 2 is on the bound" in res.summary().as_text()
    limits = res.conf_int(alpha=1e-6)
    assert (limits[0] > 0).all()
    assert limits.loc["alpha1", 1] == 2
    assert 0 < res.t_test("C1 = 0.1").pvalue < 1


def test_prediction_intervals_are_the_delta_method_on_the_logit_scale():
    series = xf.simulate("fractional", [0.5, 1], shape=(20_000,), rng=2)
    res = xf.fit(series, quantile=0.8)
    row = res.get_prediction([[1]]).iloc[0]
    root = np.sqrt(res.params["C1"] / 2)
    chi, error = 2 * stats.norm.sf(root), stats.norm.pdf(root) / (2 * root) * res.bse["C1"]
    half = stats.t.ppf(0.975, res.df_resid_inference) * error / (chi * (1 - chi))
    expected = special.expit(special.logit(chi) + np.array([-half, half]))
    assert [row["lower"], row["upper"]] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cov_type": None, "weights": lambda params: np.arange(1, 6) * params["a"]},
        {"cov_type": "subsampling", "bias_correction": "first-order"},
        {"cov_type": "bootstrap", "weights": "optimal", "cov_kwds": {"reps": 10, "rng": 1}},
        {"family": "inverted-brown-resnick"},
    ],
    ids=["default", "function", "subsampling", "bootstrap", "inverted"],
)
def test_a_saved_or_pickled_fit_is_whole(tmp_path, options):
    mine = xf.Variogram("log(1 + C*abs(u)**a)", {"C": "(0, oo)", "a": "(0, 2]"}, space=())
    series = xf.simulate(mine, [0.5, 1.5], shape=(600,), rng=3)
    res = xf.fit(series, mine, lags=range(1, 6), quantile=0.8, **options)
    res.save(tmp_path / "fit.json")
    for again in (xf.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(res))):
        assert again.summary().as_text() == res.summary().as_text()
        pd.testing.assert_frame_equal(again.to_frame(0.2), res.to_frame(0.2))
        pd.testing.assert_series_equal(again.params_raw, res.params_raw)
        assert tuple(again.jtest()) == pytest.approx(tuple(res.jtest()))
        np.testing.assert_allclose(again.weights, res.weights)
        if not callable(options.get("weights")):  # a function is stored as its value
            assert xf.compare([res, again])["excess"].max() < 1e-7


def test_a_users_model_opens_in_a_new_process(tmp_path):
    mine = xf.Variogram("gamma*abs(u)**beta", {"gamma": "(0, oo)", "beta": "(0, 2]"}, space=())
    res = xf.fit(xf.simulate(mine, [0.5, 1], shape=(3000,), rng=4), mine)
    res.save(tmp_path / "fit.json")
    (tmp_path / "fit.pickle").write_bytes(pickle.dumps(res))
    script = (
        "import pickle, extremofit as xf\n"
        "for res in xf.load('fit.json'), pickle.load(open('fit.pickle', 'rb')):\n"
        "    print(res.predict([[2.5]])[0])"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert [float(line) for line in printed.split()] == [res.predict([[2.5]])[0]] * 2


def test_format_3_opens_with_both_estimates():
    path = SAMPLE.with_name("fit-format-3.json")
    stored, res = json.loads(path.read_text()), xf.load(path)
    assert stored["format"] == 3
    assert res.params.to_dict() == stored["params"] != stored["params_raw"]
    assert res.params_raw.to_dict() == stored["params_raw"]
    assert res.bse.to_dict() == pytest.approx(stored["bse"])
    np.testing.assert_allclose(res.conf_int(), list(stored["conf_int"].values()))


def test_format_1_still_opens():
    stored, res = json.loads(SAMPLE.read_text()), xf.load(SAMPLE)
    assert stored["format"] == 1
    assert res.params.to_dict() == stored["params"]
    assert res.bse.to_dict() == pytest.approx(stored["bse"])
    assert res.params_corrected.to_dict() == pytest.approx(stored["params_corrected"])
    np.testing.assert_allclose(res.conf_int(), list(stored["conf_int"].values()))
    assert res.stability().pvalue == stored["stability"]["pvalue"]
    again = xf.fit(res.empirical, res.variogram, weights="extremogram").params
    assert (abs(again - res.params) < 1e-5 * res.bse).all()  # tau1 is too near 0 for a ratio
    assert "Chosen from the data" in " ".join(res.summary().as_text().split())


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:500], "cut short"),
        (lambda text: "[]", "holds no fit"),
        (lambda text: text.replace('"format": 1', '"format": 99', 1), "upgrade extremofit"),
        (lambda text: text.replace('"uncertainty"', '"gone"'), "'uncertainty' is missing"),
        (lambda text: text.replace('"C1": ', '"C1": -', 1), "C1"),
    ],
)
def test_a_damaged_file_gets_a_message(tmp_path, damage, message):
    (tmp_path / "fit.json").write_text(damage(SAMPLE.read_text()))
    with pytest.raises(xf.ExtremofitError, match=message):
        xf.load(tmp_path / "fit.json")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    res, target = xf.load(SAMPLE), tmp_path / "fit.json"
    target.write_text("old")

    def full_disk(path, text, **options):
        path.write_bytes(text[:10].encode())
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_text", full_disk)
    with pytest.raises(xf.ExtremofitError, match="No space left"):
        res.save(target)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("fit.json", "old")]


def test_an_array_that_was_overwritten_is_not_counted_again():
    values = xf.simulate("fractional", [1, 0.4, 1, 1], shape=(6, 6, 400), rng=1).to_numpy()
    res = xf.fit(values, quantile=0.8, cov_type="sandwich")
    values[:] = np.random.default_rng(0).random(values.shape)
    with pytest.raises(xf.ExtremofitError, match="written to since"):
        res.stability()
    assert res.model.fit().params.equals(res.params_raw)
    assert not res.params.equals(res.params_raw)
    assert "C1" in res.summary().as_text()
