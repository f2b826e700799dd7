"""The stability test: its size, its power and its refusals."""

import pickle

import numpy as np
import pytest

import extremofit as xf
from extremofit._core import SERIAL
from extremofit.estimation.stability import ChiPlot, ChiProfile, _pair_variance, standard_error

TRUTH = {"C1": 0.8, "C2": 0.4, "alpha1": 1.5, "alpha2": 1.0}
LAGS = [(1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 1, 0), (0, 0, 2)]


def moving_maximum(seed, n=20_000):
    noise = np.random.default_rng(seed).random(n + 2)
    return np.lib.stride_tricks.sliding_window_view(noise, 3).max(axis=1)


def stability(data, lags=(1, 2), quantile=0.9, **options):
    return xf.empirical_extremogram(data, lags, quantile=quantile, **options).stability()


@pytest.mark.slow
def test_size_on_a_brown_resnick_series():
    model = xf.get_model("fractional", space=0)
    draws = xf.simulate(model, {"C1": 0.5, "alpha1": 1}, shape=(3000,), size=200, rng=0)
    pvalues = [stability(series).pvalue for series in draws.to_numpy()]
    assert 0.01 <= np.mean(np.array(pvalues) < 0.05) <= 0.1


@pytest.mark.slow
def test_a_short_record_with_local_margins_is_no_sign_of_weakening():
    fields = xf.simulate("fractional", TRUTH, shape=(8, 8, 300), size=20, rng=1).to_numpy()
    tests = [stability(field, LAGS, 0.95) for field in fields]
    assert np.mean([np.diff(test.table.chi[0.95:])[0] for test in tests]) < -0.02
    assert sum(test.pvalue < 0.05 for test in tests) <= 3


@pytest.mark.parametrize("margins", ["local", "common"])
def test_power_on_inverted_fields(margins):
    options = {"shape": (12, 12, 300), "size": 5, "rng": 2, "family": "inverted-brown-resnick"}
    fields = xf.simulate("fractional", TRUTH, **options).to_numpy()
    assert all(stability(field, LAGS, 0.95, margins=margins).pvalue < 0.05 for field in fields)


def test_power_on_a_single_gaussian_field():
    noise = np.random.default_rng(3).normal(size=(301, 301))
    field = noise[1:, 1:] + noise[1:, :-1] + noise[:-1, 1:] + noise[:-1, :-1]
    assert stability(xf.as_field(field, dims=("x", "y")), [(1, 0), (0, 1)]).pvalue < 0.01


@pytest.mark.slow
def test_the_profile_is_the_mean_corrected_extremogram_with_honest_errors():
    counted = [
        xf.empirical_extremogram(moving_maximum(k, 3000), [1, 2], quantile=0.8) for k in range(150)
    ]
    profiles = [ChiPlot.of(emp, "this", SERIAL).profile([0.8]) for emp in counted]
    assert profiles[0].chi[0] == pytest.approx(counted[0].corrected().values.mean(), abs=1e-4)
    error = np.mean([standard_error(profile.projected) for profile in profiles])
    assert error == pytest.approx(np.std([profile.chi for profile in profiles]), rel=0.2)


def test_the_variance_of_independent_pairs_against_simulation():
    shared, *own = np.random.default_rng(4).random((3, 600, 1000))
    pairs = np.maximum(shared, own)  # theta = 3/2
    both = (pairs <= np.quantile(pairs, 0.6, axis=-1, keepdims=True)).all(axis=0).mean(axis=-1)
    low, high = (ChiProfile(None, np.array(rate), None, 0.5, None) for rate in (1 - 1e-300, 0.4))
    with np.errstate(divide="ignore"):
        variance = _pair_variance(low, high)
    assert variance == pytest.approx(1000 * np.var(np.log(both) / np.log(0.6)), rel=0.2)


def test_it_is_one_sided_and_ignores_sets_and_corrections():
    series = moving_maximum(5)
    body = series < np.quantile(series, 0.9)
    series[body] = np.random.default_rng(5).permutation(series[body])
    emp = xf.empirical_extremogram(series, [1, 2], quantile=0.8)
    assert emp.stability().pvalue > 0.99
    assert emp.corrected().stability() == emp.stability()
    assert stability(series, quantile=0.8, A=(1, 3)).statistic == emp.stability().statistic


def test_it_is_saved_with_a_fit(tmp_path):
    res = xf.fit(moving_maximum(6, 3000), lags=[1, 2, 3], quantile=0.8)
    res.save(tmp_path / "fit.json")
    test = res.stability()
    assert xf.load(tmp_path / "fit.json").stability() == test
    assert (test.table.lower < test.table.chi).all()
    assert test.table.index.is_monotonic_increasing


def gaussian_series(seed, n):
    return np.convolve(np.random.default_rng(seed).normal(size=n + 4), np.ones(5), "valid")


def test_the_yardstick_is_the_fall_that_gaussian_data_show():
    test = stability(gaussian_series(8, 400_000), [1])
    assert test.verdict == "weakening"
    assert test.fall == pytest.approx(test.fall_gaussian, rel=0.15)


@pytest.mark.slow
def test_too_few_data_are_no_evidence_of_stability():
    tests = [stability(gaussian_series(seed, 600)) for seed in range(60)]
    verdicts = [test.verdict for test in tests]
    assert verdicts.count("stable") <= 6
    assert verdicts.count("cannot tell") >= 30
    chi = stability(gaussian_series(8, 400_000)).table.chi
    truth = chi[0.9] - chi[0.95]  # the one halving that 60 exceedances allow
    assert np.mean([test.fall_upper > truth for test in tests]) >= 0.85


def test_only_a_long_max_stable_record_is_stable():
    long, short = (xf.fit(moving_maximum(9, n), lags=[1, 2], quantile=0.9) for n in (50_000, 500))
    assert (long.stability().verdict, short.stability().verdict) == ("stable", "cannot tell")
    assert not any("cannot tell" in note for note in long.notes)
    assert any(f"up to {short.stability().fall_upper:.2f} could" in note for note in short.notes)
    untestable = xf.fit(moving_maximum(9, 200), lags=[1, 2], quantile=0.9, margins="common")
    assert any("allow no stability test" in note for note in untestable.notes)


@pytest.mark.slow
@pytest.mark.parametrize("quantile", [0.95, "auto"])
def test_era5_and_the_dax_cannot_tell(data_dir, quantile):
    dax = xf.read(data_dir / "eustockmarkets.csv", variable="DAX", transform="log-returns")
    for data, tail in ((xf.read(data_dir / "era5_india.nc"), "upper"), (dax, "lower")):
        emp = xf.empirical_extremogram(data, quantile=quantile, tail=tail)
        assert emp.stability().verdict == "cannot tell"
        assert quantile != "auto" or "cannot tell" in emp.choice.reason


def test_refusals():
    with pytest.raises(xf.ExtremofitError, match="lower the quantile"):
        stability(moving_maximum(7, 200))
    with pytest.raises(xf.ExtremofitError, match="other than zero"):
        stability(moving_maximum(7, 2000), [0])
    emp = xf.empirical_extremogram(moving_maximum(7, 2000), [1])
    with pytest.raises(xf.ExtremofitError, match="needs the data"):
        pickle.loads(pickle.dumps(emp)).stability()


@pytest.mark.slow
def test_radar_rain_weakens(data_dir):
    assert stability(xf.read(data_dir / "openmrg_radar.nc"), None, 0.97).pvalue < 0.01
