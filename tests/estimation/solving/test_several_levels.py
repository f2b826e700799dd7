"""Fits at several levels, and of a family's own parameters."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares
from scipy.special import erf, ndtri, owens_t

import extremofit as xf

LEVELS = [0.8, 0.9, 0.95]
STEPS = np.arange(1.0, 7)


def scaled_gaussian(delta, p, kappa):
    def m(p):
        return np.exp(-(ndtri(p) ** 2)) / (2 * np.pi * ((1 - p) * np.log1p(-p)) ** 2)

    g = delta * m(p) ** (kappa - 1) / m(0.05) ** kappa
    return 1 - 2 * owens_t(ndtri(p), np.sqrt(np.tanh(g / 2))) / p


def brown_resnick(delta, p):
    return (2 * p - 1 + (1 - p) ** (1 + erf(np.sqrt(delta) / 2))) / p


@pytest.fixture(scope="module")
def series():
    return xf.simulate("fractional", {"C1": 0.3, "alpha1": 1.2}, shape=(8000,), rng=0)


@pytest.fixture(scope="module")
def emp(series):
    return xf.empirical_extremogram(series, STEPS.astype(int), quantile=LEVELS)


@pytest.mark.parametrize("kappa", [0.2, 1, 2.7])
@pytest.mark.parametrize("scale", [0.02, 3])
def test_exact_values_give_their_parameters_back(kappa, scale):
    quantile, u = (grid.ravel() for grid in np.meshgrid(LEVELS, STEPS, indexing="ij"))
    rho = scaled_gaussian(scale * u**0.8, 1 - quantile, kappa)
    table = {"quantile": quantile, "u": u, "rate": 1 - quantile, "rho": rho}
    res = xf.fit(xf.EmpiricalExtremogram.from_frame(table), family="scaled-gaussian")
    assert list(res.params.index) == ["C1", "alpha1", "kappa"]
    np.testing.assert_allclose(res.params, [scale, 0.8, kappa], rtol=1e-6)


@pytest.mark.parametrize(
    ("family", "given", "factor"),
    [
        ("brown-resnick", None, [0.2**2, 0.1**2, 0.05**2]),
        ("brown-resnick", "equal", [1, 1, 1]),
        ("brown-resnick", [1, 5, 2], [1, 5, 2]),
        ("scaled-gaussian", None, [1 / 0.2, 1 / 0.1, 1 / 0.05]),
    ],
)
def test_the_estimate_minimises_the_weighted_sum(emp, family, given, factor):
    res = xf.fit(emp, family=family, weights="identity", level_weights=given)
    chi = brown_resnick if family == "brown-resnick" else scaled_gaussian

    def residuals(x):
        curve = chi(x[0] * emp.offsets[:, 0] ** x[1], emp.rate, *x[2:])
        return np.sqrt(np.repeat(factor, len(STEPS))) * (curve - emp.values)

    plain = least_squares(residuals, np.ones(len(res.params)), bounds=(0, 3), gtol=1e-14)
    np.testing.assert_allclose(res.params, plain.x, rtol=1e-3, atol=1e-3)


def test_fitted_weights_are_the_fitted_values(series):
    res = xf.fit(series, lags=range(1, 40), weights="fitted")
    np.testing.assert_allclose(res.weights, res.fittedvalues, rtol=0.01)


@pytest.mark.parametrize("quantile", [0.95, 0.9, [0.9]])
def test_kappa_from_one_level_is_refused_by_name(series, quantile):
    gappy = series.where(np.random.default_rng(0).random(series.shape) > 0.2)
    with pytest.raises(xf.ExtremofitError, match=r"kappa cannot .* single threshold.*quantile=\["):
        xf.fit(gappy, family="scaled-gaussian", quantile=quantile, lags=range(1, 7))


def test_kappa_from_one_level_is_fitted_if_the_scale_is_held(series):
    model = xf.get_model("fractional", space=0).fix(C1=0.3)
    res = xf.fit(series, model, family="scaled-gaussian", quantile=0.8, lags=range(1, 7))
    assert res.params["kappa"] < 0.5  # Brown-Resnick is close to kappa = 0


def test_too_few_lags_are_not_blamed_on_the_levels(series):
    with pytest.raises(xf.ExtremofitError, match="C1, alpha1 cannot be identified from"):
        xf.fit(series, family="scaled-gaussian", quantile=LEVELS, lags=[2])


@pytest.mark.parametrize("given", [[1, 2], [1, 0, 1], "rarer"])
def test_bad_level_weights_are_refused(emp, given):
    with pytest.raises(xf.ExtremofitError, match="level_weights"):
        xf.fit(emp, level_weights=given)


@pytest.mark.slow
def test_errors_allow_for_the_dependence_between_levels():
    """Levels this close are nearly copies, which as independent data would halve the error."""
    rng, estimates, errors = np.random.default_rng(1), [], []
    for _ in range(150):
        series = np.convolve(rng.normal(size=3000), 0.7 ** np.arange(30))
        res = xf.fit(series, family="gaussian", quantile=[0.87, 0.88, 0.89, 0.9], lags=range(1, 5))
        estimates.append(res.params)
        errors.append(res.bse)
    np.testing.assert_allclose(np.mean(errors, axis=0), np.std(estimates, axis=0), rtol=0.2)


def test_the_j_test_sees_a_family_that_is_wrong_across_levels():
    series = np.convolve(np.random.default_rng(2).normal(size=50_000), 0.7 ** np.arange(30))
    emp = xf.empirical_extremogram(series, range(1, 5), quantile=[0.8, 0.9, 0.97])
    wrong, right = (xf.fit(emp, family=family) for family in ("brown-resnick", "gaussian"))
    assert wrong.jtest().pvalue < 0.001 < right.jtest().pvalue
    assert list(xf.compare([wrong, right]).family) == ["gaussian", "brown-resnick"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"cov_type": "subsampling"}, {"cov_type": "bootstrap", "rng": 0}, {"weights": "optimal"}],
    ids=str,
)
def test_every_kind_of_error_agrees_with_the_sandwich(emp, options):
    more = {"cov_kwds": {"reps": 60}} if "rng" in options else {}
    np.testing.assert_allclose(xf.fit(emp, **options, **more).bse, xf.fit(emp).bse, rtol=0.4)


def test_a_saved_fit_keeps_levels_weights_and_family(emp, tmp_path):
    res = xf.fit(emp, family="scaled-gaussian", weights="fitted", level_weights=[1, 5, 2])
    res.save(tmp_path / "fit.json")
    for again in (xf.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(res))):
        pd.testing.assert_frame_equal(again.to_frame(), res.to_frame())
        pd.testing.assert_series_equal(again.resid, res.resid)
        assert xf.compare([again, res]).excess.max() < 1e-9
    assert res.resid.index.names == ["quantile", "u"]
    assert len(res.predict(quantile=0.99)) == len(STEPS)
    refit = pickle.loads(pickle.dumps(res.model)).fit()
    pd.testing.assert_series_equal(refit.params, res.params)
