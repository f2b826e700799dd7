"""Intervals of parameters and, by the delta method, of predictions."""

import numpy as np
import pytest
from scipy.special import expit, logit

import extremofit as xf
from tests.estimation.inference import cases, plain

pytestmark = pytest.mark.filterwarnings("ignore:the record is")

# For each domain of c: a scale made from it, and the map to the scale of intervals and back.
DOMAINS = {
    "(0, inf)": ("c", np.log, np.exp),
    "(3, inf)": ("c - 3", lambda c: np.log(c - 3), lambda g: 3 + np.exp(g)),
    "(-inf, 3)": ("3 - c", lambda c: -np.log(3 - c), lambda g: 3 - np.exp(-g)),
    "(2, 5)": ("c - 2", lambda c: logit((c - 2) / 3), lambda g: 2 + 3 * expit(g)),
    "(0, 1.2]": ("c", np.log, lambda g: np.minimum(np.exp(g), 1.2)),
    "[0.7, 3]": ("c", lambda c: c, lambda g: np.clip(g, 0.7, 3)),
    "(-inf, inf)": ("exp(c)", lambda c: c, lambda g: g),
}


@pytest.mark.parametrize("domain", DOMAINS)
def test_intervals_are_symmetric_on_the_scale_of_the_domain(domain):
    scale, forward, backward = DOMAINS[domain]
    res = cases.fit("series", model=xf.Variogram(f"({scale})*abs(u)", {"c": domain}, space=()))
    estimate = res.params.item()
    error = res.bse.item() * plain.derivative(forward, estimate)
    for alpha in (0.3, 0.05, 1e-6):
        half = error * plain.t_quantile(res.df_resid_inference, alpha)
        expected = backward(forward(estimate) + np.array([-half, half]))
        np.testing.assert_allclose(res.conf_int(alpha).loc["c"], expected, rtol=1e-7)
    # How a parameter is written changes nothing about the process.
    usual = cases.fit("series", model=xf.get_model("fractional", space=0).fix(alpha1=1))
    change = plain.jacobian(res.model.predict, res.params) * res.bse.item()
    same = plain.jacobian(usual.model.predict, usual.params) * usual.bse.item()
    np.testing.assert_allclose(np.abs(change), np.abs(same), rtol=1e-4)


def test_every_table_gives_95_percent_by_default():
    res = cases.fit("series")
    expected = res.conf_int(0.05)
    np.testing.assert_array_equal(res.conf_int(), expected)
    np.testing.assert_array_equal(res.to_frame()[["lower", "upper"]], expected)
    assert res.get_prediction().equals(res.get_prediction(alpha=0.05))


def test_a_huge_error_leaves_the_interval_inside_the_domain():
    res = cases.edited(cases.fit("series"), cov=1e8 * np.eye(2))
    (least, most), (lowest, highest) = res.conf_int().to_numpy()
    assert 0 < least < 1e-200 and 1e200 < most < np.inf
    assert 0 < lowest < 1e-200 and highest == 2


@pytest.mark.parametrize("bias", [None, [0.2, -0.1]])
@pytest.mark.parametrize(("case", "quantile"), [("series", None), ("inverted", 0.99)])
def test_predictions_follow_the_delta_method_on_the_logit_scale(case, quantile, bias):
    fit, offsets = cases.fit(case), [[0.5], [2], [7]]
    cov = np.array([[4, -1.5], [-1.5, 1]]) / 400
    res = cases.edited(fit, cov=cov, df=9, bias=bias)

    def logits(logs):
        return logit(cases.edited(fit, np.exp(logs)).predict(offsets, quantile=quantile))

    centre = np.log(fit.params.to_numpy()) - (bias or 0)
    slopes = plain.jacobian(logits, centre)
    half = np.sqrt(np.diag(slopes @ cov @ slopes.T)) * plain.t_quantile(9, 0.1)
    table = res.get_prediction(offsets, quantile=quantile, alpha=0.1)
    np.testing.assert_allclose(table.estimate, fit.predict(offsets, quantile=quantile))
    np.testing.assert_allclose(logits(centre) - logit(table.lower), half, rtol=2e-3)
    np.testing.assert_allclose(logit(table.upper) - logits(centre), half, rtol=2e-3)


def test_an_exponent_at_its_closed_end_still_widens_predictions():
    res = cases.edited(cases.fit("series"), [0.1, 2], cov=np.diag([0, 1e-4]))
    chi = [res.variogram.extremogram([3], [0.1, 2 * np.exp(-step)]) for step in (0, 1e-6)]
    half = np.diff(logit(np.ravel(chi))).item() / 1e-6 * 0.01
    row = res.get_prediction([3]).iloc[0]
    found = logit(row.upper) - logit(row.estimate)
    assert found == pytest.approx(half * plain.t_quantile(res.df_resid_inference), rel=0.01)


def test_what_is_certain_has_no_width_and_what_is_unknown_no_limits():
    columns = ["estimate", "lower", "upper"]
    assert cases.fit("series").get_prediction([0])[columns].to_numpy().tolist() == [[1, 1, 1]]
    assert cases.fit("inverted").get_prediction([1])[columns].to_numpy().tolist() == [[0, 0, 0]]
    res = cases.fit("series", cov_type=None)
    assert res.get_prediction()[["lower", "upper"]].isna().all(axis=None)
    assert res.conf_int().isna().all(axis=None)


@pytest.mark.slow
def test_intervals_of_predictions_cover():
    truth = xf.get_model("fractional", space=0).extremogram([1, 10], cases.TRUTH)
    fits = (cases.fit_data(series, lags=cases.LAGS, quantile=0.7) for series in cases.records())
    tables = (res.get_prediction([1, 10])[["lower", "upper"]] for res in fits)
    cases.assert_rate([cases.covers(table, truth) for table in tables], 0.95)
