"""The t, Wald and F tests of linear restrictions."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import extremofit as xf
from tests.estimation.inference import cases

pytestmark = pytest.mark.filterwarnings("ignore:the record is")
BOOTSTRAP = {"cov_type": "bootstrap", "cov_kwds": {"reps": 8, "rng": 1}, "n_jobs": 1}


@pytest.mark.parametrize("options", [{}, {"cov_type": "subsampling"}, BOOTSTRAP], ids=str)
def test_tests_have_their_textbook_values(options):
    res = cases.fit("series", **options)
    theta, cov = res.params, res.cov_params().to_numpy()
    df, contrast = res.df_resid_inference, np.array([1, -2])

    t = (contrast @ theta + 1.1) / np.sqrt(contrast @ cov @ contrast)
    test = res.t_test("C1 - 2*alpha1 = -1.1")
    assert (test.tvalue.item(), test.pvalue) == pytest.approx((t, 2 * stats.t.sf(abs(t), df)))

    gap = (theta * np.log(theta / [0.7, 1.1])).to_numpy()  # on the scale of the intervals
    wald, both = gap @ np.linalg.solve(cov, gap), "C1 = 0.7, alpha1 = 1.1"
    hotelling = wald * (df - 1) / (2 * df)
    for test in (res.wald_test(both), res.f_test(both)):
        assert test.fvalue == pytest.approx(hotelling)
        assert test.pvalue == pytest.approx(stats.f.sf(hotelling, 2, df - 1))
    assert res.wald_test(both, use_f=False).pvalue == pytest.approx(stats.chi2.sf(wald, 2))


def isotropic(size, c=1.0):
    """Replicates at 15 stations."""
    rng = np.random.default_rng(3)
    places = pd.DataFrame(rng.uniform(0, 50, (15, 2)), columns=["x", "y"]).rename("s{}".format)

    def field(values):
        table = pd.DataFrame(values, columns=places.index)
        return xf.as_field(table, stations=places, replicates=True, screen="none")

    params, like = {"C1": 0.05, "alpha1": 1, "c": c, "phi": 0.5}, field(rng.random((600, 15)))
    drawn = xf.simulate("fractional-anisotropic", params, like=like, size=size, rng=4)
    return [field(values.T) for values in drawn.values]


def fit_ellipse(data, **options):
    return cases.fit_data(data, "fractional-anisotropic", quantile=0.8, **options)


FITS = {
    "corrected": lambda **options: cases.fit("grid", **options),
    "drift": lambda **options: cases.fit("drift", margins="common", **options),
    "isotropic": lambda **options: fit_ellipse(isotropic(1)[0], **options),
    "anisotropic": lambda **options: fit_ellipse(isotropic(1, 2.5)[0], **options),
}


@pytest.mark.parametrize("cov_type", ["auto", "subsampling"])
@pytest.mark.parametrize("name", FITS)
def test_a_limit_of_an_interval_has_its_alpha_as_the_p_value(name, cov_type):
    res = FITS[name](cov_type=cov_type)
    step = 1 / len(res.resamples) if cov_type == "subsampling" else 0  # windows can tie
    for alpha in (0.05, 0.3, 1e-6)[: 3 if name == "corrected" else 2]:
        for row, limits in zip(np.eye(res.df_model), res.conf_int(alpha).to_numpy(), strict=True):
            if name == "isotropic" and row[-1]:  # the angle's interval may be the whole circle
                continue
            for limit in limits[limits != 2]:  # where the domain cuts it
                test = res.t_test((-3 * row, -3 * limit))
                assert test.pvalue == pytest.approx(alpha, abs=step * (alpha > step), rel=1e-6)
                assert res.wald_test((row, limit)).pvalue == pytest.approx(
                    alpha, abs=step * (alpha > step), rel=1e-6
                )
                np.testing.assert_allclose(test.conf_int(alpha)[0], -3 * limits[::-1])


def test_what_lies_outside_the_domain_is_rejected():
    res = cases.edited(cases.fit("series"), [0.8, 1.99], cov=np.eye(2))
    assert res.t_test("alpha1 = 2").pvalue > 0.9
    assert res.t_test("C1 = 0, alpha1 = 2.01").pvalue.tolist() == [0, 0]
    assert res.wald_test("C1 = 0, alpha1 = 2").pvalue == 0


def test_an_angle_is_tested_on_the_circle():
    res = FITS["anisotropic"]()
    turned = res.t_test(f"phi = {0.5 + np.pi}").pvalue
    assert turned == pytest.approx(res.t_test("phi = 0.5").pvalue)


def test_isotropy_counts_as_two_restrictions():
    res = FITS["isotropic"]()
    c, df = res.params["c"], res.df_resid_inference
    wald = (np.log(c) * c / res.bse["c"]) ** 2
    expected = stats.f.sf(wald * (df - 1) / (2 * df), 2, df - 1)
    loaded = cases.edited(res)
    for test in (res.t_test("c = 1"), res.wald_test("c = 1"), loaded.t_test("c = 1")):
        assert test.pvalue == pytest.approx(expected)
    assert res.f_test("c = 1, alpha1 = 1").df_num == 3
    assert res.f_test("c = 1.2, C1 = 1").df_num == 2


def test_clear_anisotropy_and_a_fixed_angle_keep_the_usual_interval():
    held = xf.get_model("fractional-anisotropic", time=False).fix(phi=0.5)
    for res in FITS["anisotropic"](), cases.fit_data(isotropic(1)[0], held):
        c, (_, upper) = res.params["c"], res.conf_int().loc["c"]
        assert np.log(upper / c) * c / res.bse["c"] == pytest.approx(
            stats.t.ppf(0.975, res.df_resid_inference)
        )


@pytest.mark.slow
def test_the_test_of_isotropy_holds_its_size():
    pvalues = [fit_ellipse(data).t_test("c = 1").pvalue for data in isotropic(120)]
    for alpha in (0.05, 0.3):
        cases.assert_rate(np.less(pvalues, alpha), alpha)


@pytest.mark.parametrize("given", ["cov_p", "invcov"])
def test_a_wald_test_takes_the_covariance_that_it_is_given(given):
    res, cov = cases.fit("series"), np.diag([0.04, 0.01])
    option = {given: cov if given == "cov_p" else np.linalg.inv(cov)}
    test = res.wald_test("C1 = 0.7, alpha1 = 1.1", use_f=False, **option)
    assert test.statistic == pytest.approx(np.sum((res.params - [0.7, 1.1]) ** 2 / cov.diagonal()))


def test_only_a_parameter_that_can_be_zero_has_a_t_value():
    res = cases.fit("drift")
    res = cases.edited(res, [*res.params[:-1], -2 * res.bse.iloc[-1]])
    assert res.tvalues.iloc[:-1].isna().all()
    assert res.tvalues.iloc[-1] == pytest.approx(-2)
    assert res.pvalues.iloc[-1] == pytest.approx(2 * stats.t.sf(2, res.df_resid_inference))


@pytest.mark.slow
def test_tests_hold_their_size():
    fits = [cases.fit_data(series, lags=cases.LAGS, quantile=0.7) for series in cases.records()]
    pvalues = [
        (res.t_test(([0, 1], 1)).pvalue, res.f_test((np.eye(2), cases.TRUTH)).pvalue)
        for res in fits
    ]
    for alpha in (0.05, 0.5):
        cases.assert_rate(np.less(pvalues, alpha), alpha)
