"""Ranking fits by block cross-validation."""

import numpy as np
import pytest

import extremofit as xf
from tests.estimation.inference import cases, plain
from tests.estimation.inference.cases import LAGS

pytestmark = pytest.mark.filterwarnings("ignore:the record is")


def with_exponent(alpha):
    return xf.get_model("fractional", space=0).fix(alpha1=alpha)


def fold_errors(res, folds):
    """Each stretch's weighted squared error, when it is predicted from the rest of the record."""
    blocks, errors, weights = plain.Blocks(res.empirical), [], []
    axis = blocks.lengths.argmax()
    fold = np.indices(blocks.shape)[axis].ravel() * folds // blocks.shape[axis]
    for number in range(folds):
        rho, level = blocks.part(fold == number)
        without = plain.refit(res, *blocks.part(fold != number))
        weights.append(blocks.total("pairs", fold == number) * level * res.empirical.values)
        errors.append(weights[-1] @ (plain.curve(without, level) - rho) ** 2)
    return np.array(errors) * folds / np.sum(weights)


@pytest.mark.parametrize(("case", "folds"), [("gaps", None), ("growing in x and time", 4)])
def test_the_table_is_plain_cross_validation(case, folds):
    free = cases.fit(case)
    fixed = xf.fit(free.empirical, free.variogram.fix(alpha1=0.5), weights="extremogram")
    fits = {"fixed": fixed, "free": free}
    table = xf.compare(fits, **({"folds": folds} if folds else {}))
    worse, best = (fold_errors(res, folds or 10) for res in fits.values())
    scores = np.sqrt([best.mean(), worse.mean()])
    error = np.std(worse - best, ddof=1) / np.sqrt(len(best)) / scores.sum()
    assert list(table.index) == ["free", "fixed"]
    np.testing.assert_allclose(table.cv_error, scores, rtol=1e-4)
    np.testing.assert_allclose(table.excess, scores - scores[0], rtol=1e-3)
    np.testing.assert_allclose(table.excess_se, [0, error], rtol=1e-3)
    assert table.rms_resid["free"] == pytest.approx(np.sqrt(np.mean(free.resid**2)))


def test_it_finds_a_wrong_model():
    emp = xf.empirical_extremogram(cases.records()[:5].ravel(), LAGS, quantile=0.6)
    ranking = xf.compare({"wrong": xf.fit(emp, with_exponent(1.4)), "right": xf.fit(emp)})
    assert list(ranking.index) == ["right", "wrong"]
    assert ranking.loc["wrong", "excess"] > 2 * ranking.loc["wrong", "excess_se"]


@pytest.mark.slow
def test_it_charges_for_a_parameter_that_fits_noise():
    true = with_exponent(1)
    emps = [xf.empirical_extremogram(s, LAGS, quantile=0.7) for s in cases.records()[:60]]
    best = [xf.compare({"true": xf.fit(e, true), "free": xf.fit(e)}).index[0] for e in emps]
    assert best.count("true") > 36  # the fit itself always favours the free model


@pytest.mark.parametrize(
    ("change", "named"),
    [({"quantile": 0.8}, "quantile"), ({"lags": [1, 2, 3]}, "lags"), ({"rng": 2}, "data")],
)
def test_it_refuses_fits_of_different_things(change, named):
    options = {"rng": 1, "lags": LAGS, "quantile": 0.7}
    fits = [xf.fit(cases.series(rng=o.pop("rng")), **o) for o in (options | change, options)]
    with pytest.raises(xf.ExtremofitError, match=f"differ in their {named}"):
        xf.compare(fits)
