"""quantile="auto", on processes whose stable levels are known."""

import json

import numpy as np
import pandas as pd
import pytest

import extremofit as xf
from extremofit.estimation.stability import _lowest_stable
from extremofit.extremogram import LevelChoice

pytestmark = pytest.mark.filterwarnings("ignore::extremofit.ExtremofitWarning")


def moving_maximum(seed, n=20_000):
    """Max-stable, with chi = 2/3 at lag 1 and 1/3 at lag 2."""
    noise = np.random.default_rng(seed).random(n + 2)
    return np.max([noise[2:], noise[1:-1], noise[:-2]], axis=0)


def auto(data, lags=(1, 2), **options):
    return xf.empirical_extremogram(data, lags, quantile="auto", **options)


def test_a_max_stable_series_goes_to_the_lowest_level():
    emp = auto(moving_maximum(0))
    assert emp.quantile == 0.3
    assert emp.levels.stable.all()
    assert "it is stable, as any fall is at most" in emp.choice.reason
    assert emp.levels.index[emp.levels.chosen].tolist() == [0.3]
    np.testing.assert_allclose(emp.levels.chi[:0.95], 0.5, atol=0.02)


@pytest.mark.parametrize("cut", [0.7, 0.85, 0.95])
def test_the_walk_stops_where_the_body_is_shuffled(cut):
    series = moving_maximum(1)
    body = series < np.quantile(series, cut)
    series[body] = np.random.default_rng(2).permutation(series[body])
    emp = auto(series)
    assert emp.quantile == cut
    assert "strengthening" in emp.choice.reason


def test_no_level_is_stable_for_a_gaussian_series():
    emp = auto(np.convolve(np.random.default_rng(0).normal(size=50_000), np.ones(5)))
    assert emp.choice.reason.startswith("no threshold is stable")
    assert emp.quantile >= 0.95
    assert not emp.levels.stable.any()


def test_zeros_keep_the_level_clear_of_them():
    series = moving_maximum(3)
    emp = auto(np.where(series > np.quantile(series, 0.8), series, 0), missing="none")
    assert emp.quantile in (0.85, 0.9)
    assert "80% of the values tie" in emp.choice.reason


def test_ties_at_the_top_leave_lower_levels():
    series = moving_maximum(4)
    assert auto(np.minimum(series, np.quantile(series, 0.88))).quantile == 0.3


def test_a_handful_of_values_gets_an_untested_level():
    emp = auto(moving_maximum(5, n=24))
    assert emp.quantile == 0.5
    assert "untested" in emp.choice.reason
    assert emp.levels.pvalue.isna().all()


def test_of_two_values_the_higher_is_extreme():
    series = (moving_maximum(5, n=2000) > 0.9) * 1.0
    assert auto(series).exceedances == series.sum()


def test_the_bias_of_local_margins_does_not_stop_the_walk():
    truth = {"C1": 0.8, "C2": 0.4, "alpha1": 1.5, "alpha2": 1.0}
    fields = xf.simulate("fractional", truth, shape=(8, 8, 300), size=5, rng=0)
    counted = [auto(field.to_numpy(), None) for field in fields]
    assert np.mean([emp.levels.chi.iloc[0] - emp.levels.chi.iloc[-1] for emp in counted]) > 0.05
    assert np.median([emp.quantile for emp in counted]) == 0.3


def test_lazy_data_get_the_same_table():
    pytest.importorskip("dask")
    field = xf.as_field(moving_maximum(6, n=4000).reshape(2, 2, 1000)).to_xarray()
    lazy, plain = (auto(data, [(0, 0, 1)]) for data in (field.chunk(time=300), field))
    pd.testing.assert_frame_equal(lazy.levels, plain.levels)


def test_a_lone_mild_alarm_is_passed_over_and_a_seconded_one_is_not():
    levels, fall = np.array([0.6, 0.8, 0.9, 0.95]), np.full(4, -0.01)
    assert _lowest_stable(levels, fall, np.array([0.5, 0.5, 1e-3, 0.5]))[1] == 0.6
    assert _lowest_stable(levels, fall, np.array([0.5, 0.01, 1e-3, 0.5]))[1] == 0.95
    assert _lowest_stable(levels, fall, np.array([0.5, 0.5, 1e-9, 0.5]))[1] == 0.95


@pytest.mark.parametrize("n", [24, 2000])
def test_the_choice_survives_json(n):
    choice = auto(moving_maximum(7, n)).choice
    stored = json.loads(json.dumps(choice.to_dict(), allow_nan=False))
    assert LevelChoice.from_dict(stored) == choice
    stored["table"]["chi"].append(0.5)
    with pytest.raises(xf.ExtremofitError, match="damaged"):
        LevelChoice.from_dict(stored)


def test_sets_that_reach_below_the_threshold_are_refused():
    with pytest.raises(xf.ExtremofitError, match="give a quantile"):
        auto(moving_maximum(8, 500), A=(0.5, np.inf))


@pytest.mark.slow
def test_radar_rain_has_no_stable_level(data_dir):
    field = xf.read(data_dir / "openmrg_radar.nc")
    emp = auto(field, None)
    assert emp.choice.reason.startswith("no threshold is stable")
    for quantile in (0.9, 0.95, 0.97, 0.99):
        assert (
            xf.empirical_extremogram(field, emp.lags, quantile=quantile).stability().pvalue < 0.05
        )


@pytest.mark.parametrize(
    ("name", "options"), [("swiss_rain", {"coordinates": "planar"}), ("dutch_gusts", {})]
)
def test_a_few_dozen_annual_maxima_get_a_low_level(data_dir, name, options):
    stations = data_dir / f"{name.partition('_')[0]}_stations.csv"
    field = xf.read(data_dir / f"{name}.csv", stations=stations, replicates=True, **options)
    emp = auto(field, None)
    assert emp.quantile <= 0.7
    assert len(emp.levels) >= 5
