"""The estimator, against exact curves, scipy's optimiser and published figures."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.stats import norm

import extremofit as xf
from benchmarks.recovery import TOLERANCE, curve_error, random_params
from benchmarks.scenarios import BOX_LAGS, PAPER_LAGS, SCENARIOS
from tests.estimation.inference.cases import warns_with

pytestmark = pytest.mark.filterwarnings("ignore:the record is")
TRUTH = SCENARIOS["i"].params
PAPER_MODELS = [name for name in xf.list_models().index if name.startswith(("axial", "fractional"))]


def table(offsets, rho, **columns):
    frame = pd.DataFrame(np.reshape(offsets, (len(rho), -1)))
    frame.columns = ["h1", "h2", "u"][-frame.shape[1] :]
    return xf.EmpiricalExtremogram.from_frame(frame.assign(rho=rho, **columns))


def plain_chi(theta, lags=PAPER_LAGS):
    h1, h2, u = np.transpose(lags)
    delta = theta[0] * np.hypot(h1, h2) ** theta[2] + theta[1] * np.abs(u) ** theta[3]
    return 2 * norm.sf(np.sqrt(delta / 2))


@pytest.fixture(scope="module")
def field():
    return xf.simulate("fractional", TRUTH, shape=(12, 12, 300), rng=1)


@pytest.fixture(scope="module")
def emp(field):
    return xf.empirical_extremogram(field, PAPER_LAGS, quantile=0.9, margins="common")


@pytest.mark.parametrize("name", [*PAPER_MODELS, "nonseparable", "gneiting", "de-wijs", "smith"])
def test_default_starts_recover_an_exact_curve(name):
    model, rng = xf.get_model(name), np.random.default_rng(0)
    assert max(curve_error(model, random_params(model, rng)) for _ in range(4)) < TOLERANCE


def moving_weights(params):
    return 0.1 + plain_chi(np.asarray(params)) ** 2


LAGS = np.array(PAPER_LAGS)
SKEWED = np.eye(15) + 0.3 * np.eye(15, k=1)


@pytest.mark.parametrize("correction", ["exact", "first-order", None])
@pytest.mark.parametrize(
    "weights",
    ["identity", "exponential", "extremogram", np.arange(1.0, 16), SKEWED, moving_weights],
    ids=["identity", "exponential", "extremogram", "vector", "matrix", "function"],
)
def test_the_estimate_minimises_the_objective_as_written(emp, weights, correction):
    rho, p = emp.values, emp.rate
    if correction == "first-order":
        rho = rho + (rho - 2) * (rho - 1) * np.log(1 - p) / 2
    named = {
        "identity": np.ones(15),
        "exponential": np.exp(-(LAGS**2).sum(axis=1)),
        "extremogram": np.maximum(rho, 0),
    }

    def objective(theta):
        chi = plain_chi(theta)
        gap = rho - ((2 * p - 1 + (1 - p) ** (2 - chi)) / p if correction == "exact" else chi)
        v = named[weights] if isinstance(weights, str) else weights
        v = v(theta) if callable(v) else v
        return gap @ (np.diag(v) if v.ndim == 1 else v) @ gap

    bounds = [(1e-3, 10)] * 2 + [(0.01, 2)] * 2
    options = {"xatol": 1e-8, "fatol": 1e-18, "maxfev": 4000}
    best = minimize(objective, [1, 1, 1, 1], method="Nelder-Mead", bounds=bounds, options=options)
    res = xf.GLSE(emp, "fractional", weights=weights, bias_correction=correction).fit()
    assert res.converged
    np.testing.assert_allclose(res.params, best.x, rtol=1e-4)


@pytest.mark.parametrize("name", ["fractional", "fractional-anisotropic-shifted", "stable"])
def test_the_unit_of_the_coordinates_changes_nothing(name):
    model = xf.get_model(name)
    rng = np.random.default_rng(1)
    offsets = np.array([*BOX_LAGS, (0, 0, 4), (0, 0, 6)], dtype=float)
    params = dict.fromkeys(model.param_names, 0.7) | {"C1": 1.5}
    rho = model.extremogram(offsets, params) * rng.lognormal(0, 0.005, len(offsets))
    fits = [xf.fit(table(offsets * [unit, unit, 1], rho), name) for unit in (1, 1e-3, 2000, 1e6)]
    for res in fits[1:]:
        np.testing.assert_allclose(res.fittedvalues, fits[0].fittedvalues, atol=1e-7)
        assert res.params["alpha1"] == pytest.approx(fits[0].params["alpha1"], rel=1e-5)


def test_metres_and_a_far_origin_give_the_same_errors(field):
    far = field.assign_coords(x=field.x * 1000 + 5e6, y=field.y * 1000 + 5e6)
    km, m = (xf.fit(data, "fractional-shifted", quantile=0.7) for data in (field, far))
    np.testing.assert_allclose(m.fittedvalues, km.fittedvalues, atol=1e-7)
    np.testing.assert_allclose(m.bse[1:], km.bse[1:] * [1, 1, 1, 1000, 1000], rtol=1e-4)
    test = "C1 = 0, tau1 = 0"
    assert m.wald_test(test).df_num == km.wald_test(test).df_num == 2


def test_a_users_model_with_constants_and_odd_domains_needs_no_start():
    mine = xf.Variogram(
        "(s - 5)*(1 - exp(-abs(u)/r)) + k*(abs(u)/1000)**(-b)",
        {"s": "(5, oo)", "r": "(0, 1e7)", "k": "[0, oo)", "b": "[-2, 0)"},
        space=(),
    )
    lags = np.arange(1, 21) * 900.0
    truth = [6.2, 2500, 0.05, -1.4]
    res = xf.fit(table(lags, mine.extremogram(lags[:, None], truth)), mine)
    np.testing.assert_allclose(res.params, truth, rtol=1e-5)


def test_the_angle_is_reported_in_its_range_with_the_direction_of_longest_dependence():
    model = xf.get_model("fractional-anisotropic")
    rho = model.extremogram(BOX_LAGS, [0.2, 0.4, 1.2, 1, 3, np.radians(30)])
    res = xf.fit(table(BOX_LAGS, rho), model)
    assert res.params[["c", "phi"]].tolist() == pytest.approx([3, np.radians(30)])
    bearings = np.radians(np.arange(180))
    ring = np.column_stack([np.sin(bearings), np.cos(bearings), 0 * bearings])
    assert res.predict(ring).argmax() == 120
    assert "bearing 120 degrees" in res.summary().as_text()


@pytest.mark.parametrize(
    ("formula", "lags", "named"),
    [
        ("a*b*abs(u)", [1, 2, 3, 4], "a, b cannot"),
        ("a*abs(u)**c + b*abs(u)", [1, 2], "a, b, c cannot"),
    ],
)
def test_a_rank_deficient_design_is_refused_by_name(formula, lags, named):
    domains = {"a": "(0, oo)", "b": "(0, oo)", "c": "(0, 2]"}
    model = xf.Variogram(formula, {k: v for k, v in domains.items() if k in named[:-7]}, space=())
    with pytest.raises(xf.ExtremofitError, match=named):
        xf.fit(table(lags, 0.5 / np.array(lags)), model)


def test_one_spatial_distance_cannot_give_the_exponent(field):
    with pytest.raises(xf.ExtremofitError, match=r"^alpha1 cannot be identified"):
        xf.fit(field, lags=[(0, 0, 1), (1, 0, 0), (0, 0, 2), (0, 1, 0)])


def test_lags_without_pairs_or_joint_exceedances_cost_their_degrees_of_freedom():
    rho = plain_chi(list(TRUTH.values()))
    rho[3], rho[9] = np.nan, 0
    assert xf.fit(table(PAPER_LAGS, rho)).nobs == 14
    res = xf.fit(table(PAPER_LAGS, rho), weights="extremogram")
    assert (res.nobs, res.df_resid) == (13, 9)
    np.testing.assert_allclose(res.params, list(TRUTH.values()), rtol=1e-7)
    assert any("(0, 0, 4), (4, 2, 0)" in note for note in res.notes)
    assert xf.fit(table(PAPER_LAGS, rho), weights=SKEWED).nobs == 14
    assert xf.fit(table([*PAPER_LAGS, (0, 0, 0)], [*rho, 0.8])).nobs == 14


def test_nothing_is_corrected_twice(emp):
    once = xf.fit(emp, bias_correction="first-order")
    for correction in ("first-order", "exact", None):
        again = xf.fit(emp.corrected("first-order"), bias_correction=correction)
        pd.testing.assert_frame_equal(again.to_frame(), once.to_frame())


def test_a_table_with_its_rate_gives_the_same_estimate_without_errors(emp):
    res = xf.fit(xf.EmpiricalExtremogram.from_frame(emp.to_frame()))
    np.testing.assert_allclose(res.params, xf.fit(emp).params, rtol=1e-9)
    assert res.bse.isna().all()
    with pytest.raises(xf.ExtremofitError, match="no standard error for C1"):
        res.t_test("C1 = 1")


@pytest.mark.parametrize(
    "sets", [{"A": (2, np.inf), "B": (1, np.inf)}, {"A": (1, 3), "B": (1.5, np.inf)}]
)
def test_general_sets_estimate_the_same_variogram(sets):
    series = xf.simulate("fractional", [0.4, 1.2], shape=(60_000,), rng=2)
    res = xf.fit(series, lags=range(1, 7), quantile=0.7, margins="common", **sets)
    assert (abs(res.params - [0.4, 1.2]) < 4 * res.bse).all()
    assert (res.bse < [0.1, 0.15]).all()


def test_the_inverted_family_is_fitted_at_its_level():
    family = "inverted-brown-resnick"
    series = xf.simulate("fractional", [0.4, 1.2], shape=(60_000,), family=family, rng=3)
    res = xf.fit(series, lags=range(1, 7), quantile=0.9, family=family)
    assert (abs(res.params - [0.4, 1.2]) < 4 * res.bse).all()
    theta = 2 * norm.cdf(np.sqrt(res.params["C1"] / 2))
    assert res.predict([[1]], quantile=0.999) == pytest.approx(0.001 ** (theta - 1))
    assert res.predict([[1]]) == 0
    with pytest.raises(xf.ExtremofitError, match="only at a known threshold"):
        xf.fit(res.empirical, family=family, bias_correction=None)


def test_a_scale_that_runs_away_is_not_called_converged():
    lags = np.arange(1.0, 9)
    rho = 2 * norm.sf(np.sqrt(0.1 * lags**1.2 * (1 + 0.05 * lags) / 2))
    with pytest.warns(xf.ExtremofitWarning) as caught:
        res = xf.fit(table(lags, rho), "stable")
    assert "did not converge" in str(caught[0].message)
    assert not res.converged
    assert "NOT converged" in res.summary().as_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": "optimum"}, "did you mean 'optimal'"),
        ({"weights": [1, 2]}, "there are 15 lags"),
        ({"weights": -np.ones(15)}, "cannot be negative"),
        ({"weights": np.ones((15, 15)) - np.eye(15)}, "positive definite"),
        ({"weights": np.full(15, np.nan)}, "NaN"),
        ({"weights": np.zeros(15)}, "cannot be identified"),
        ({"weight_kwds": {"reps": 3}}, "'optimal' alone"),
        ({"cov_type": "HC0"}, "choose from"),
        ({"cov_kwds": {"reps": 10}}, "takes projections"),
        ({"start_params": [1, 1, 3, 1]}, "alpha1"),
        ({"quantile": 0.9}, "already counted"),
        ({"quantil": 0.9}, "did you mean quantile"),
    ],
)
def test_bad_options_are_named(emp, options, message):
    with pytest.raises(xf.ExtremofitError, match=message):
        xf.fit(emp, **options)


def test_an_automatic_level_is_for_the_exact_correction(field):
    with warns_with("level-too-low"):
        xf.fit(field, quantile="auto", margins="common", bias_correction=None)


def test_a_refuted_model_is_not_fitted():
    invalid = xf.Variogram("C*abs(u)**a", {"C": "(0, oo)", "a": "(0, 3]"}, space=())
    with pytest.raises(xf.ExtremofitError, match="valid"):
        xf.fit(np.random.default_rng(0).random(500), invalid)
