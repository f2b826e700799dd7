"""Starts, tables, sets and records at the edge of what a fit can serve."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

import extremofit as xf
from benchmarks.scenarios import PAPER_LAGS
from extremofit._core import SERIAL, spawn
from extremofit.estimation import resampling
from tests.estimation.inference.cases import warns_with

pytestmark = pytest.mark.filterwarnings("ignore:the record is")
TRUTH = [0.8, 0.4, 1.5, 1.0]
from_frame = xf.EmpiricalExtremogram.from_frame


def exact_table(params, spacing=1):
    offsets = np.multiply(PAPER_LAGS, [spacing, spacing, 1])
    rho = xf.get_model("fractional").extremogram(offsets, params)
    return pd.DataFrame(offsets, columns=["h1", "h2", "u"]).assign(rho=rho)


@pytest.fixture(scope="module")
def field():
    return xf.simulate("fractional", TRUTH, shape=(6, 6, 300), rng=1)


@pytest.fixture(scope="module")
def emp(field):
    return xf.empirical_extremogram(field, PAPER_LAGS, quantile=0.7, margins="common")


@pytest.fixture(scope="module")
def series():
    return xf.simulate("fractional", [0.4, 1], shape=(3000,), rng=1).values


@pytest.mark.parametrize("start", [[1, 1, 1, 1], [1e-4, 300, 2, 2], [1e4, 1e4, 2, 2]])
def test_a_start_on_the_plateau_is_left(start):
    truth = [1e-5, 0.4, 1.5, 1]
    with warns_with("start-left"):
        res = xf.fit(from_frame(exact_table(truth, 2000)), start_params=start)
    np.testing.assert_allclose(res.params, truth, rtol=1e-6)


def test_a_fair_start_is_kept_and_a_faulty_one_named(emp):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        np.testing.assert_allclose(xf.fit(emp, start_params=TRUTH).params, xf.fit(emp).params, 1e-5)
    with pytest.raises(xf.ExtremofitError, match=r"start_params.*lacks C2"):
        xf.fit(emp, start_params={"C1": 1})


@pytest.mark.parametrize(("alpha", "flagged"), [(2, True), (1.999, False)])
def test_an_exact_fit_on_a_bound_is_flagged(alpha, flagged):
    res = xf.fit(from_frame(exact_table([0.3, 0.4, alpha, 1])))
    assert res.on_bound.tolist() == [False, False, flagged, False]
    assert ("on the bound" in res.summary().as_text().replace("\n", " ")) == flagged


def test_a_tiny_scale_is_not_on_its_closed_bound():
    model = xf.Variogram("C*u**2", {"C": "[0, oo)"}, space=())
    lags = np.array([1e3, 2e3, 3e3])
    res = xf.fit(from_frame({"u": lags, "rho": model.extremogram(lags, [1e-7])}), model)
    assert res.params["C"] == pytest.approx(1e-7)
    assert not res.on_bound.any()


def test_exponential_weights_of_a_bare_table_are_in_cells():
    res = xf.fit(from_frame(exact_table([1e-5, 0.4, 1.5, 1], 2000)), weights="exponential")
    np.testing.assert_allclose(res.weights, np.exp(-np.square(PAPER_LAGS).sum(axis=1)))


@pytest.mark.parametrize("rate", [np.nan, 0.0])
def test_a_lag_without_a_level_is_left_out(emp, rate):
    table = emp.to_frame().drop(columns=["pairs", "joint"])
    expected = xf.fit(from_frame(table.drop(index=4)))
    table.loc[4, "rate"] = rate
    res = xf.fit(from_frame(table))
    assert res.nobs == expected.nobs
    np.testing.assert_allclose(res.params, expected.params, rtol=1e-6)


def test_percentages_are_refused():
    table = exact_table(TRUTH)
    with pytest.raises(xf.ExtremofitError, match="divide percentages"):
        from_frame(table.assign(rho=100 * table.rho))


def test_an_edited_rho_warns_but_a_rounded_one_does_not(emp):
    with pytest.warns(xf.ExtremofitWarning, match="drop 'rate'"):
        from_frame(emp.to_frame().assign(rho=emp.corrected().values))
    with pytest.warns(xf.ExtremofitWarning, match="from 'raw'"):
        from_frame(emp.corrected().to_frame().assign(rho=emp.values))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        from_frame(emp.to_frame().round(3))
        from_frame(emp.corrected().to_frame().round(3))


def test_no_joint_exceedance_points_to_the_quantile():
    with pytest.raises(xf.ExtremofitError, match="Lower the quantile"):
        xf.fit(np.tile([0.0, 1, 2, 3, 9], 40), lags=[1, 2, 3], quantile=0.8)


@pytest.mark.parametrize("cov_type", ["sandwich", "subsampling"])
def test_a_declared_extremogram_is_fitted_on_negative_sets(series, cov_type):
    model = xf.ExtremogramModel("phi**abs(u)", {"phi": "(0, 1)"}, space=())
    low, values = (-np.inf, -1), np.log(series) - 1
    emp = xf.empirical_extremogram(values, [1], quantile=0.8, margins="common", A=low, B=low)
    res = xf.fit(emp, model, bias_correction=None, cov_type=cov_type)
    assert res.params["phi"] == pytest.approx(emp.values[0])
    assert 0 < res.bse["phi"] < 0.1
    assert xf.compare([res])["cv_error"].item() < 0.2
    assert "Brown-Resnick" not in res.summary().as_text()


def test_common_margins_with_other_sets_name_their_assumption(series):
    def notes(**options):
        return " ".join(xf.fit(series, lags=[1, 2, 3], quantile=0.7, **options).notes)

    assert "unit Fréchet" in notes(margins="common", A=(2, np.inf))
    assert "unit Fréchet" not in notes(margins="common") + notes(A=(2, np.inf))


def test_one_refit_at_the_boundary_does_not_swamp_the_bootstrap():
    """At an exponent of 0.3, a few refits end at 1e-7: an error of -15 on the log scale."""
    flat = xf.simulate("fractional", [1, 0.3], shape=(600,), rng=1)
    emp = xf.empirical_extremogram(flat, [1, 2, 3], quantile=0.7, margins="common")
    estimate = xf.fit(emp).description.fit.estimate
    source, streams = np.array([1, 0.2]), spawn(np.random.default_rng(1), 40)
    sampler = resampling._sampler(estimate, source, "exact")
    refits = resampling._refits(estimate, sampler, source, streams, SERIAL)
    errors, at_boundary = refits.errors[:, 1], refits.at_boundary[:, 1]
    assert 0 < at_boundary.sum() < 20
    assert (errors[at_boundary] == errors[~at_boundary].min()).all()


def test_a_bootstrap_with_wild_refits_says_so():
    """The memory of this transect is longer than its record."""
    model = xf.get_model("fractional", space=1)
    transect = xf.simulate(model, [0.01, 0.01, 1, 0.5], shape=(8, 100), rng=1)
    lags = [(1, 0), (0, 1), (1, 1), (2, 0), (0, 2), (2, 1)]
    emp = xf.empirical_extremogram(transect, lags, quantile=0.8)
    with warns_with("unreliable-bootstrap"):
        res = xf.fit(emp, cov_type="bootstrap", cov_kwds={"reps": 30, "rng": 1})
    assert any("unreliable" in note for note in pickle.loads(pickle.dumps(res)).notes)


def test_fit_passes_n_jobs_on_and_a_sound_bootstrap_is_quiet(emp):
    estimator, options = xf.GLSE(emp), {"cov_type": "bootstrap", "cov_kwds": {"reps": 8, "rng": 1}}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert len(estimator.fit(**options, n_jobs=1, progress=False).resamples) == 8
    with pytest.raises(xf.ExtremofitError, match="n_jobs"):
        estimator.fit(**options, n_jobs=0)


def test_a_fit_outlives_remove_data_and_is_saved_again_as_it_was(emp):
    res = xf.fit(emp)
    text, resid = res.to_json(), res.resid
    res.remove_data()
    pd.testing.assert_series_equal(res.resid, resid)
    assert pickle.loads(pickle.dumps(res)).to_json() == text


def test_counting_takes_the_options_that_its_errors_name(field):
    transect, options = field.values[:, 0], {"dims": ("x", "time")}
    expected = xf.empirical_extremogram(xf.as_field(transect, **options), [(0, 1)]).values
    assert xf.empirical_extremogram(transect, [(0, 1)], **options).values == expected
    assert xf.permutation_test(transect, [(0, 1)], rng=1, **options).empirical.values == expected
    with pytest.raises(xf.ExtremofitError, match="did you mean quantile"):
        xf.empirical_extremogram(field, quantil=0.9)


def test_a_coverage_given_as_alpha_is_turned_round_in_the_hint(emp):
    with pytest.raises(xf.ExtremofitError, match=r"for 95% intervals write 0\.05"):
        xf.fit(emp).conf_int(95)


def test_more_restrictions_than_projections_are_named(emp):
    with pytest.raises(xf.ExtremofitError, match="outnumber the covariance's 2 degrees"):
        xf.fit(emp, cov_kwds={"projections": 2}).wald_test("C1 = 1, C2 = 1, alpha1 = 1")


def test_a_sure_event_has_no_interval():
    """The given site is a ninth of the area, so a tenth of it is always hit."""
    cube = xf.simulate("fractional", TRUTH, shape=(3, 3, 300), rng=1)
    shares = xf.fit(cube, quantile=0.8).share_hit((0, 0), quantile=0.99)
    np.testing.assert_allclose(shares.loc["chance of at least 10%"], 1)
