"""Mixed moving maxima have the distribution that their plan reports."""

import numpy as np
import pytest
from scipy import stats

import extremofit as xf
from extremofit.simulation.max_stable import approximate, brown_resnick, components
from tests.simulation import truth

MODEL = xf.get_model("fractional-shifted")
SHOWERS = {"C1": 0.4, "C2": 0.6, "alpha1": 0.9, "alpha2": 1.1, "tau1": -0.37, "tau2": 1.41}
ANISOTROPIC = xf.Variogram(
    "C1*norm(h1 - tau1*u + (h2 - tau2*u)/2, h2 - tau2*u)**alpha1 + C2*abs(u)**alpha2",
    params=dict(MODEL.domains),
)


@pytest.fixture(autouse=True)
def small_fields_too(monkeypatch):
    monkeypatch.setattr(components, "MAX_NODES", 300)
    monkeypatch.setattr(approximate, "_FEWEST_VALUES", 0)
    monkeypatch.setattr(approximate, "_MOST_NODES", 2**15)
    monkeypatch.setattr(brown_resnick, "turning_bands", None)


def madogram_chi(values, lag):
    """chi from the mean difference of uniform values, as for any max-stable process."""
    ends = [
        values[tuple(slice(max(way * h, 0), min(way * h, 0) or None) for h in lag)]
        for way in (1, -1)
    ]
    half = np.nanmean(np.abs(np.exp(-1 / ends[0]) - np.exp(-1 / ends[1]))) / 2
    return 2 - (1 + 2 * half) / (1 - 2 * half)


@pytest.mark.filterwarnings("ignore::extremofit.ExtremofitWarning")
@pytest.mark.parametrize(
    ("model", "changes"),
    [
        pytest.param(MODEL, {}, marks=pytest.mark.slow),
        pytest.param(MODEL, {"alpha1": 1.4}, marks=pytest.mark.slow),
        (ANISOTROPIC, {}),
    ],
)
def test_margins_and_chi_are_the_models(model, changes):
    params = SHOWERS | changes
    z = xf.simulate(model, params, shape=(6, 5, 20_000), method="approximate", rng=1)
    assert 0 < z.attrs["chi_error"] <= 0.01
    for corner in (z.values[0, 0, ::20], z.values[-1, -1, ::20]):
        assert truth.frechet_p_value(corner) > truth.LEVEL
    stretches = (1 / z.values).reshape(-1, 100, 200).mean(axis=(0, 2))
    assert stats.ttest_1samp(stretches, 1).pvalue > truth.LEVEL
    lags = [(1, 0, 0), (0, 2, 0), (4, 4, 0), (4, -4, 0), (0, 0, 1), (0, 1, 1), (0, -1, 1)]
    lags += [(-1, 3, 2), (1, 3, 2), (-1, 4, 3), (0, 0, 9)]
    found = [madogram_chi(z.values, lag) for lag in lags]
    # Sampling, and the shapes that a field's storms share, add about 0.005.
    np.testing.assert_allclose(found, model.extremogram(lags, params), atol=0.02)


@pytest.mark.filterwarnings("ignore::extremofit.ExtremofitWarning")
@pytest.mark.slow
def test_the_ends_of_a_record_gaps_and_masks(monkeypatch):
    monkeypatch.setattr(approximate, "_SHAPES", 3)
    monkeypatch.setattr(approximate, "_TIME_PROFILES", 5)
    like = xf.simulate("fractional", [1, 1, 1, 1], shape=(6, 5, 40), rng=0)
    like = like.where((like.x > 0) | (like.y > 0)).drop_isel(time=range(10, 25))
    z = xf.simulate(MODEL, SHOWERS, like=like, size=500, method="approximate", rng=2).values
    assert np.isnan(z[:, 0, 0]).all()
    for row in (0, 9, 10, -1):
        assert truth.frechet_p_value(z[:, 3, 2, row]) > truth.LEVEL
    assert madogram_chi(z[:, 1:, :, 9:11], (0, 0, 0, 1)) < 0.05  # sixteen steps apart


@pytest.mark.filterwarnings("ignore::extremofit.ExtremofitWarning")
def test_a_bootstrap_that_cannot_be_exact_is_approximate_and_says_so():
    z = xf.simulate(MODEL, SHOWERS, shape=(6, 5, 1500), method="approximate", rng=3)
    options = {"quantile": 0.8, "cov_type": "bootstrap", "rng": 4}
    kwds = {"reps": 3, "round_drift": False}
    assert "3 approximate fields" in str(xf.fit(z, MODEL, cov_kwds=kwds, **options).summary())
    with pytest.raises(xf.ExtremofitError, match="cannot simulate"):
        xf.fit(z, MODEL, cov_kwds=kwds | {"method": "exact"}, **options)
