"""Observed storms: planted ones are found, and return periods invert the levels."""

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import extremofit as xf
from tests.risk.records import DAYS, gauges, long_grid

pytestmark = pytest.mark.filterwarnings("ignore::extremofit.ExtremofitWarning")

GROUP = ["g0", "g3", "g5", "g7"]
PLACE = pd.DataFrame({"x": [30.0], "y": [30.0], "elevation": [2000.0]})


@pytest.fixture(scope="module")
def planted():
    """A cloudburst on one cell, and five wet days everywhere."""
    axes = {name: (name, 2.0 * np.arange(3), {"units": "km"}) for name in "xy"}
    values = long_grid("scaled-gaussian")[0][..., : len(DAYS)].copy()
    rain = xr.DataArray(values, axes | {"time": DAYS}, attrs={"units": "mm"})
    rain.loc[..., "2003-06-28":"2003-07-08"] = 0
    rain.loc[0, 4, "2003-07-03"] = 150
    rain.loc[..., "2010-01-05":"2010-01-09"] = 70
    return xf.as_field(rain)


def test_the_rarest_storm_comes_first_with_a_row_for_each_duration(planted):
    table = xf.storms(planted, duration=["1d", "5d"], count=6)
    assert table.return_period.is_monotonic_decreasing
    first = table.iloc[0]
    assert (first.start, first.duration, first.storm) == (pd.Timestamp("2010-01-05"), "5d", 1)
    assert (first["mean"], first.depth) == pytest.approx((70, 350))
    assert first.lower < first.return_period <= first.upper
    starts = table.pivot_table(index="storm", columns="duration", values="start", aggfunc="first")
    assert starts.shape == (6, 2)
    assert (starts["1d"] - starts["5d"]).dt.days.between(0, 4).all()
    assert starts["1d"].sort_values().diff().dt.days.min() > 5


def test_storms_are_the_records_highest_and_invert_the_levels():
    res = gauges()
    table = res.storms(GROUP, duration="2d", count=5)
    rain = res.empirical.counter.record.to_xarray().sel(station=GROUP).mean("station").to_pandas()
    means = rain.rolling(2).mean().shift(-1)
    np.testing.assert_allclose(table["mean"], means[table.start])
    assert table["mean"][0] == pytest.approx(means.max())
    for period, level in (("return_period", "estimate"), ("lower", "upper")):
        levels = res.areal_level(GROUP, duration="2d", return_period=table[period])
        np.testing.assert_allclose(levels[level], table["mean"], rtol=1e-4)


@pytest.mark.parametrize("area", [shapely.box(0, 0, 40, 40), PLACE])
def test_between_gauges_a_storm_is_the_level_of_its_return_period(area):
    res, options = gauges(), {"duration": ["1d", "3d"], "count": 2}
    table, plain = (
        res.storms(area, **options),
        xf.storms(res.empirical.counter.record, area, **options),
    )
    np.testing.assert_allclose(
        table[["thiessen", "return_period"]], plain[["mean", "return_period"]]
    )
    assert (table.depth / plain.depth - 1).abs().max() > 0.05
    levels = res.areal_level(area, duration=["1d", "3d"], return_period=table.return_period)
    rows = list(zip(table.duration, table.return_period, strict=True))
    np.testing.assert_allclose(table.depth, levels.depth[rows], rtol=0.01)
    codes = [[note.code for note in each.attrs["notes"]] for each in (table, plain)]
    assert ["thiessen-mean" in each for each in codes] == [False, True]


def test_a_cloudburst_is_rare_only_for_a_small_area_and_a_short_time(planted):
    table = xf.storms(planted, duration=["5d", "1d"], date="2003-07")
    days = table[table.duration == "1d"]
    np.testing.assert_allclose(days["mean"], 150 * 4 / days.km2)
    assert days.km2.iloc[[0, -1]].tolist() == pytest.approx([4, 36])
    assert days.return_period.iloc[0] > 100 > 1 > days.return_period.iloc[-1]
    ax = xf.plots.storm(table)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["1 day", "5 days"]
    assert [text.get_text() for text in ax.texts][-2:] == ["<1", "<1"]


def test_a_rounding_error_below_zero_does_not_change_how_gaps_are_filled(planted):
    rain = planted.to_xarray().copy()
    rain[0, 0, 1000:] = np.nan
    noisy = rain.copy()
    noisy.loc[2, 2, "2003-06-29"] = -1e-9
    np.testing.assert_allclose(xf.storms(noisy).depth, xf.storms(rain).depth, rtol=1e-6)


def test_droughts_are_the_storms_of_a_lower_tail(planted):
    heat = planted.to_xarray().drop_attrs(deep=False) - 5
    upper, lower = xf.storms(heat, count=3), xf.storms(-heat, count=3, tail="lower")
    pd.testing.assert_frame_equal(lower, upper.assign(mean=-upper["mean"]))


def test_sub_catchments_each_have_their_storms():
    table = gauges().storms({"a": GROUP, "b": "g1"}, count=2)
    assert table.groupby("area").storm.apply(list).to_dict() == {"a": [1, 2], "b": [1, 2]}
    with pytest.raises(xf.ExtremofitError, match="date="):
        xf.plots.storm(table)


def test_one_storm_of_sub_catchments_is_that_of_their_whole():
    parts = {"a": GROUP[:3], "b": GROUP[1:]}
    found, whole = (gauges().storms(area, date="2003-07") for area in (parts, GROUP))
    pd.testing.assert_frame_equal(found, whole)


@pytest.mark.parametrize("day", [pd.Timestamp("2003-07-03"), pd.Timestamp("2003-07-03").date()])
def test_a_day_is_found_whatever_the_hour_of_reading(planted, day):
    rain = planted.to_xarray().assign_coords(time=DAYS + pd.Timedelta("9h"))
    assert xf.storms(rain, date=day)["mean"][0] == 150


def test_a_date_is_found_in_a_climate_models_calendar(planted):
    table = xf.storms(planted.to_xarray().convert_calendar("noleap"), date="2003-07")
    assert (str(table.start[0])[:10], table["mean"][0]) == ("2003-07-03", 150)


@pytest.mark.parametrize("date", ["1980", "soon", 3.5])
def test_a_date_outside_the_record_is_refused(date):
    with pytest.raises(xf.ExtremofitError, match="1991-01-01"):
        gauges().storms(GROUP, date=date)
