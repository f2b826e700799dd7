"""Second-step weights, against the matrix inverse that they stand for."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import extremofit as xf
from tests.estimation.inference import cases, plain
from tests.estimation.inference.cases import LAGS

pytestmark = pytest.mark.filterwarnings("ignore:the record is")
EMPIRICAL = {"weights": "optimal", "weight_kwds": {"source": "empirical"}}


def regularised_inverse(first, waves, directions=np.inf):
    """D^1/2 (I + kappa S)^-1 D^1/2, with the kappa up to 20 that reweights so many directions."""
    root, identity = np.diag(np.sqrt(first.weights)), np.eye(len(waves))
    S = root @ waves @ waves.T @ root
    S /= np.diag(S).mean()

    def surplus(kappa):
        return np.trace(identity - np.linalg.inv(identity + kappa * S)) - directions

    kappa = 20 if surplus(20) < 0 else brentq(surplus, 0, 20)
    return root @ np.linalg.inv(identity + kappa * S) @ root


@pytest.mark.parametrize("case", ["series", "short", "long record", "grid", "replicates"])
def test_weights_from_the_data_reweight_no_more_than_the_episodes_allow(case):
    first, res = cases.fit(case), cases.fit(case, **EMPIRICAL)
    blocks, memory = plain.Blocks(first.empirical), plain.memory(first)
    df = blocks.df(memory)
    waves = plain.misfit_influence(first) @ blocks.cosines(memory, 5 * df)
    directions = min(blocks.episodes(blocks.cosines(memory, df)) / 50, waves.shape[1] / 20)
    expected = regularised_inverse(first, waves, directions)
    np.testing.assert_allclose(res.weights, expected, atol=1e-5 * expected.max())
    np.testing.assert_allclose(res.params, cases.fit(case, weights=expected).params, rtol=1e-4)


def test_simulated_weights_invert_the_covariance_in_fields_from_the_first_fit():
    # `simulate` gives each field of this size a stream of its own, as the weights always do.
    options = {"lags": LAGS, "quantile": 0.8}
    series = cases.records()[:5].ravel()
    first = cases.fit_data(series, **options, **cases.PAPER)
    res = cases.fit_data(
        series, **options, weights="optimal", weight_kwds={"reps": 2, "rng": 1}, n_jobs=1
    )
    blocks, memory = plain.Blocks(first.empirical), plain.memory(first)
    cosines = blocks.cosines(memory, 5 * blocks.df(memory))
    fields = first.simulate(size=2, rng=1, n_jobs=1).values
    emps = [xf.empirical_extremogram(field, **options) for field in fields]
    waves = np.hstack([plain.misfit_influence(first, emp) @ cosines for emp in emps])
    np.testing.assert_allclose(res.weights, regularised_inverse(first, waves), atol=1e-5)


def test_without_the_data_the_weights_come_from_the_counts():
    loaded = cases.edited(cases.fit("series")).empirical
    expected = cases.fit("series", **EMPIRICAL).weights
    np.testing.assert_allclose(cases.fit_data(loaded, weights="optimal").weights, expected)
    with pytest.raises(xf.ExtremofitError, match="needs the data"):
        cases.fit_data(loaded, weights="optimal", weight_kwds={"source": "simulated"})


@pytest.mark.slow
def test_simulated_weights_are_reproducible_and_lower_the_error():
    options = {"lags": range(1, 13), "quantile": 0.6, "cov_type": None, "n_jobs": 1}
    series, *others = cases.records()
    first, second = (cases.fit_data(series, weights="optimal", **options) for _ in range(2))
    pd.testing.assert_series_equal(first.params, second.params)
    assert cases.saved(first)["weights"]["label"] == "optimal, from 20 simulated fields"
    emps = [xf.empirical_extremogram(s, range(1, 13), quantile=0.6) for s in others]
    optimal, usual = (
        np.std([xf.GLSE(emp, weights=w).fit(cases.TRUTH, cov_type=None).params for emp in emps], 0)
        for w in (first.weights, "extremogram")
    )
    assert (optimal < usual).all()


@pytest.mark.slow
def test_errors_match_the_spread_with_weights_from_the_data():
    fits = [
        cases.fit_data(series, lags=LAGS, quantile=0.7, **EMPIRICAL) for series in cases.records()
    ]
    cases.assert_errors_match_spread(fits)
