import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import extremofit as xf
from extremofit.data import (
    options_of,
)

pytestmark = pytest.mark.filterwarnings("error::extremofit.ExtremofitWarning")


@pytest.fixture
def gauges():
    """Twenty days at three stations, with one value missing."""
    values = np.random.default_rng(0).gamma(2, 700, (20, 3)).round(2)
    values[3, 1] = np.nan
    days = pd.date_range("2020-01-20", periods=20)
    return pd.DataFrame(values, days, ["Zürich", "De Bilt", "Genève"])


def rain(size, seed=0):
    """Mostly zeros, and a heavy tail."""
    rng = np.random.default_rng(seed)
    return stats.genpareto.rvs(0.2, size=size, random_state=rng) * (rng.random(size) < 0.4)


@given(st.lists(st.integers(0, 9) | st.just(np.nan), min_size=1, max_size=40))
def test_ranks_are_scipys_and_come_back_exactly(values):
    x = np.array([*values, 3], dtype=float)
    margins = xf.fit_margins(x)
    z = margins.to_frechet(x)
    ranks = stats.rankdata(x, nan_policy="omit")
    np.testing.assert_allclose(np.exp(-1 / z.values), ranks / (np.isfinite(x).sum() + 1))
    np.testing.assert_array_equal(margins.from_frechet(z).values, x)


@pytest.mark.parametrize("shape", [-0.4, 0.0, 0.3, 1.0])
def test_the_gev_is_scipys_maximum_of_the_likelihood(shape):
    x = stats.genextreme.rvs(-shape, 30, 8, size=300, random_state=1)
    margins = xf.fit_margins(x, "gev")
    fit = margins.params.iloc[0]
    ours = (-fit["shape"], fit.location, fit.scale)
    theirs = stats.genextreme.fit(x, -shape, loc=30, scale=8)
    assert stats.genextreme.nnlf(ours, x) <= stats.genextreme.nnlf(theirs, x) + 1e-6
    np.testing.assert_allclose(ours, theirs, atol=2e-3)
    z = margins.to_frechet(x)
    np.testing.assert_allclose(z.values, -1 / stats.genextreme.logcdf(x, *ours))
    np.testing.assert_allclose(margins.from_frechet(z).values, x)


def test_the_pareto_tail_is_scipys_and_goes_beyond_the_data():
    x = rain(3000)
    margins = xf.fit_margins(x, "gpd", quantile=0.9)
    fit = margins.params.iloc[0]
    shape, _, scale = stats.genpareto.fit(x[x > fit.threshold] - np.quantile(x, 0.9), floc=0)
    np.testing.assert_allclose([fit["shape"], fit.scale], [shape, scale], atol=1e-3)
    z = np.array([1e2, 1e5, 1e12])
    beyond = -np.expm1(-1 / z) / (300 / 3001)
    expected = stats.genpareto.isf(beyond, fit["shape"], fit.threshold, fit.scale)
    np.testing.assert_allclose(margins.from_frechet(z).values, expected)
    np.testing.assert_allclose(margins.from_frechet(margins.to_frechet(x)).values, x)


@pytest.mark.parametrize("method", ["ranks", "gpd"])
def test_simulated_values_keep_their_order_and_the_share_of_dry_steps(method):
    x = rain(1000)
    z = -1 / np.log(np.linspace(0, 1, 20_001)[1:-1])
    back = xf.fit_margins(x, method, quantile=0.5).from_frechet(z).values
    assert (np.diff(back) >= 0).all()
    assert np.mean(back == 0) == pytest.approx(np.mean(x == 0), abs=2e-3)


@pytest.mark.parametrize("method", ["ranks", "gev", "gpd"])
def test_the_unit_of_the_data_changes_nothing(method):
    x = np.random.default_rng(2).gumbel(size=400)
    one, other = (xf.fit_margins(v, method).to_frechet(v).values for v in (x, 1e-6 * x + 1e-3))
    np.testing.assert_allclose(one, other, rtol=1e-3)


def test_each_site_has_its_own_margin_unless_pooled():
    values = np.random.default_rng(3).random((3, 2, 50)) + np.arange(6).reshape(3, 2, 1)
    margins = xf.fit_margins(values)
    z = margins.to_frechet(values).values
    np.testing.assert_allclose(np.exp(-1 / z) * 51, stats.rankdata(values, axis=-1))
    np.testing.assert_array_equal(margins.from_frechet(z).values, values)
    assert margins.params.index.names == ["x", "y"]
    pooled = xf.fit_margins(values, pooled=True).to_frechet(values).values
    np.testing.assert_allclose(np.exp(-1 / pooled.ravel()) * 301, stats.rankdata(values))
    assert xf.fit_margins(xf.as_field(values[0], dims=("x", "y"))).params.n.tolist() == [100]


def test_series_are_matched_by_name(gauges):
    margins = xf.fit_margins(gauges)
    expected = margins.to_frechet(gauges).values
    np.testing.assert_array_equal(margins.to_frechet(gauges.iloc[:, ::-1]).values, expected)
    np.testing.assert_array_equal(margins.to_frechet(gauges.to_numpy().T).values, expected)
    with pytest.raises(xf.ExtremofitError, match="one side only: Zürich"):
        margins.to_frechet(gauges.iloc[:, 1:])


def test_sites_without_a_fit_are_named_and_missing(gauges):
    gauges["Genève"] = 1.0
    with pytest.warns(xf.ExtremofitWarning, match="missing: Genève"):
        margins = xf.fit_margins(gauges, "gev")
    assert np.isnan(margins.to_frechet(gauges).values).all(axis=1).tolist() == [False, False, True]


def test_values_beyond_an_end_point_stay_finite():
    margins = xf.fit_margins(stats.genextreme.rvs(0.4, size=200, random_state=0), "gev")
    with pytest.warns(xf.ExtremofitWarning, match="beyond an end point"):
        assert margins.to_frechet([0.0, 50.0]).values[1] == 1e15


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: xf.fit_margins(rain(500), "gev"), "method='gpd'"),
        (lambda: xf.fit_margins(rain(50), "gpd"), "fewer than 10"),
        (lambda: xf.fit_margins(rain(50), "rank"), "did you mean 'ranks'"),
        (lambda: xf.fit_margins(rain(50)).from_frechet([-1.0, 1.0]), "positive"),
        (lambda: xf.block_maxima(rain(50)), "needs dates"),
        (lambda: xf.block_maxima(rain(50), 0), "block must be"),
        (lambda: xf.block_maxima(rain(50), 5, coverage=80), "coverage"),
        (lambda: xf.block_maxima(xf.as_field(rain(50), replicates=True), 5), "time axis"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(xf.ExtremofitError, match=message):
        call()


@pytest.mark.parametrize(
    ("block", "options", "rule"),
    [
        ("year", {}, "YS"),
        ("year", {"start_month": 10}, "YS-OCT"),
        ("season", {}, "QS-DEC"),
        ("month", {}, "MS"),
        ("day", {}, "D"),
        (28, {}, "7D"),
    ],
)
@pytest.mark.parametrize("lazy", [False, True])
def test_block_maxima_are_those_of_pandas(block, options, rule, lazy):
    times = pd.date_range("2000-01-01", "2003-12-31", freq="6h", name="time")
    table = pd.DataFrame(np.random.default_rng(4).random((len(times), 2)), times, ["a", "b"])
    table = table.mask(table > 0.9)
    data = xr.DataArray(table, dims=("time", "station")).chunk(time=1000) if lazy else table
    maxima = xf.block_maxima(data, block, coverage=0, **options)
    np.testing.assert_array_equal(np.asarray(maxima.values), table.resample(rule).max().T)
    assert (maxima.layout.record, maxima.layout.names) == ("replicate", ("a", "b"))


def test_derived_values_do_not_pass_for_those_of_the_file():
    x = rain(50)
    for field in (xf.block_maxima(x, 5), xf.fit_margins(x).to_frechet(x)):
        assert options_of(field) == {"derived": True}


def test_partial_blocks_have_no_maximum():
    days = pd.date_range("2000-07-01", "2004-08-31")
    table = pd.DataFrame(
        {"a": 1.0, "b": 2.0}, days[days.month.isin([6, 7, 8]) & (days.year != 2003)]
    )
    table.loc["2001-06", "b"] = np.nan
    maxima = xf.block_maxima(table, replicates=False)
    assert maxima.to_xarray().time.values.tolist() == [2001, 2002, 2004]
    assert maxima.steps.tolist() == [0, 1, 3]
    np.testing.assert_array_equal(maxima.values, [[1, 1, 1], [np.nan, 2, 2]])


def test_maxima_in_a_climate_calendar_keep_the_grid():
    time = xr.date_range("2000", periods=90, calendar="360_day")
    array = xr.DataArray(
        np.tile(np.arange(90), (2, 2, 1)), {"lon": [0, 1], "lat": [5, 6], "time": time}
    )
    maxima = xf.block_maxima(array, "month", replicates=False)
    assert maxima.values[0, 0].tolist() == [29, 59, 89]
    assert maxima.layout.spacing == xf.as_field(array).layout.spacing


@pytest.mark.parametrize(
    ("freq", "zone", "block", "rule"),
    [
        ("D", None, "year", "YS"),
        ("D", None, "month", "MS"),
        ("MS", None, "season", "QS-DEC"),
        ("W", None, "year", "YS"),
        ("h", "Europe/Madrid", "day", "D"),
    ],
)
def test_a_block_is_complete_by_its_own_length(freq, zone, block, rule):
    start = "2002-12-01" if block == "season" else "2003-01-01"
    end = "2005-11-30" if block == "season" else "2005-12-31 23:00"
    times = pd.date_range(start, end, freq=freq, tz=zone)
    series = pd.Series(np.random.default_rng(9).random(len(times)), times)
    expected = series.resample(rule).max()
    np.testing.assert_array_equal(xf.block_maxima(series, block, coverage=1).values, expected)
    lacking = xf.block_maxima(series.drop(times[-2]), block, coverage=1)
    assert lacking.layout.n_rows == len(expected) - 1


def test_a_short_month_is_complete_in_any_calendar():
    time = xr.date_range("2004", periods=365, calendar="noleap")
    maxima = xf.block_maxima(xr.DataArray(np.arange(365), {"time": time}), "month", coverage=1)
    assert maxima.values.tolist()[:3] == [30, 58, 89]


@pytest.mark.parametrize("block", ["year", "month"])
def test_winters_give_the_same_maxima_whether_the_rest_is_masked_or_absent(block):
    days = pd.date_range("2001-11-01", "2006-03-31")
    series = pd.Series(np.random.default_rng(9).random(len(days)), days)
    winters = series.where(days.month.isin([11, 12, 1, 2, 3]))
    options = {"coverage": 1} | ({"start_month": 7} if block == "year" else {})
    expected = winters.resample("YS-JUL" if block == "year" else "MS").max().dropna()
    for data in (winters, winters.dropna()):
        np.testing.assert_array_equal(xf.block_maxima(data, block, **options).values, expected)


def test_a_record_that_fills_no_block_warns():
    spring = pd.Series(np.random.default_rng(9).random(73), pd.date_range("2001-03", periods=73))
    with pytest.warns(xf.ExtremofitWarning, match="No year has more than 20%"):
        assert xf.block_maxima(spring).values.tolist() == [spring.max()]
