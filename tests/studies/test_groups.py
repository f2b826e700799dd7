"""Fits by group, against counts by brute force and fits of each group alone."""

import pickle

import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import extremofit as xf
from extremofit._core import SERIAL
from extremofit.extremogram import count_separate_blocks
from extremofit.studies.groups import GroupBlocks

pytestmark = pytest.mark.filterwarnings("ignore::extremofit.ExtremofitWarning")

LAGS = [(1, 0, 0), (0, 1, 0), (2, 1, 0), (0, 0, 1), (1, 0, 2), (0, 0, 5)]
NAMED = {"family": "brown-resnick", "by": None}
PLAIN = {"lags": LAGS, "quantile": 0.8, "cov_type": "sandwich", **NAMED}
DAYS = pd.date_range("1988-01-01", "1991-12-31")
SEASONS = np.array(["DJF", "MAM", "JJA", "SON"])[DAYS.month % 12 // 3]


def smooth(rows, seed=0, width=1.0):
    return gaussian_filter(np.random.default_rng(seed).normal(size=(5, 4, rows)), (width, width, 1))


def dated(values, days=DAYS):
    coords = {"x": np.arange(5.0), "y": np.arange(4.0), "time": days}
    return xr.DataArray(values, coords, ("x", "y", "time"))


def brute(values, margins, records, lags=LAGS):
    """Pairs and joint exceedances. Rows share a threshold by `margins`, and pair by `records`."""
    above = np.zeros(values.shape, dtype=bool)
    for label in set(margins) - {None}:
        own = values[..., margins == label]
        above[..., margins == label] = own > np.quantile(own, 0.8, axis=-1, keepdims=True)
    found = []
    for i, j, u in lags:
        t = [t for t in range(len(records) - u) if records[t] == records[t + u] is not None]
        both = above[: 5 - i, : 4 - j, t] & above[i:, j:, np.add(t, u)]
        found.append((both.size, both.sum()))
    return found


def counted(results):
    emp = results.empirical
    by_lag = dict(zip(map(tuple, emp.lags), zip(emp.pairs, emp.joint, strict=True), strict=True))
    return [by_lag[lag] for lag in LAGS]


@pytest.fixture(scope="module")
def cube():
    return smooth(len(DAYS)) * (1 + DAYS.month.to_numpy())


@pytest.fixture(scope="module")
def seasons(cube):
    return xf.fit_groups(dated(cube), groups="season", **PLAIN)


def test_a_season_has_its_own_thresholds_and_no_pair_leaves_it(cube, seasons):
    assert list(seasons) == ["DJF", "MAM", "JJA", "SON"]
    for name, results in seasons.items():
        own = np.where(name == SEASONS, name, None)
        assert counted(results) == brute(cube, own, own)
        alone = xf.fit(dated(cube)[..., name == SEASONS], **PLAIN)
        np.testing.assert_allclose(seasons.params.loc[name], alone.params, rtol=1e-9)
        np.testing.assert_allclose(seasons.bse.loc[name], alone.bse, rtol=1e-9)
    assert counted(seasons.pooled) == brute(cube, SEASONS, SEASONS)


def test_a_year_of_a_season_has_that_seasons_days(seasons):
    assert seasons["JJA"].empirical.layout.per_year == 92


def test_by_splits_the_thresholds_within_each_era(cube):
    fits = xf.fit_groups(dated(cube), groups="1988-1988,1990-1991", **PLAIN | {"by": "season"})
    eras = np.select([DAYS.year == 1988, DAYS.year > 1989], ["a", "b"], None)
    margins = np.where(DAYS.year == 1989, None, np.char.add(eras.astype(str), SEASONS))
    assert counted(fits.pooled) == brute(cube, margins, eras)
    late = DAYS.year > 1989
    assert counted(fits["1990-1991"]) == brute(cube[..., late], SEASONS[late], eras[late])


@pytest.mark.parametrize(
    "groups",
    [
        "decade",
        "regime",
        list(DAYS.year // 10 * 10),
        lambda days: days.year // 10 * 10,
        pd.Series(DAYS.year // 10 * 10, DAYS)[::-1],
    ],
    ids=["word", "coordinate", "list", "function", "series"],
)
def test_all_ways_to_name_groups_agree(cube, groups):
    data = dated(cube).assign_coords(regime=("time", DAYS.year // 10 * 10))
    fits = xf.fit_groups(data, groups=groups, **PLAIN)
    own = np.where(DAYS.year < 1990, 1, None)
    assert list(fits.params.index) == [1980, 1990]
    assert counted(fits[1980]) == brute(cube, own, own)


@pytest.mark.parametrize("form", ["axis", "list", "table", "lazy"])
def test_members_share_thresholds_and_no_pair(form):
    members = [smooth(200, seed) + seed / 50 for seed in range(3)]
    array = xr.concat([dated(one, DAYS[:200]) for one in members], "number").rename("rain")
    data, name = {
        "axis": (array, "number"),
        "list": (members, True),
        "table": (array.to_dataframe().reset_index(), "number"),
        "lazy": (array.chunk(time=100), "number"),
    }[form]
    fits = xf.fit_groups(data, members=name, **PLAIN)
    expected = brute(np.concatenate(members, axis=-1), np.zeros(600), np.arange(600) // 200)
    assert counted(fits.pooled) == expected


def test_no_lag_reaches_from_one_short_member_to_the_next():
    members = [smooth(3, seed) for seed in range(60)]
    lags = [lag for lag in LAGS if lag[2] < 3]
    emp = xf.fit_groups(members, members=True, lags=LAGS, quantile=0.8, **NAMED).pooled.empirical
    expected = brute(np.concatenate(members, axis=-1), np.zeros(180), np.arange(180) // 3, lags)
    assert emp.pairs.sum() == sum(pairs for pairs, _ in expected)


def test_members_are_pooled_within_each_season(cube):
    other = smooth(len(DAYS), 1) * (1 + DAYS.month.to_numpy())
    fits = xf.fit_groups([dated(cube), dated(other)], groups="season", **PLAIN)
    winter = np.tile(np.where(SEASONS == "DJF", 1, None), 2)
    records = np.where(winter, np.repeat([1, 2], len(DAYS)), None)
    assert counted(fits["DJF"]) == brute(np.concatenate([cube, other], axis=-1), winter, records)
    assert fits["JJA"].empirical.layout.per_year == 92


def test_all_groups_get_the_same_lags_and_level():
    fits = xf.fit_groups({"a": smooth(600, 1, 0.5), "b": smooth(600, 2, 2)}, quantile="auto")
    np.testing.assert_array_equal(fits["a"].empirical.lags, fits["b"].empirical.lags)
    assert fits["a"].empirical.quantile == fits["b"].empirical.quantile


def test_a_group_that_fails_leaves_the_others(cube):
    values = np.where(SEASONS == "MAM", 0.0, cube)
    with pytest.warns(xf.ExtremofitWarning, match="no fit in the group MAM"):
        fits = xf.fit_groups(dated(values), groups="season", **PLAIN)
    assert list(fits.failed) == ["MAM"]
    assert fits.params.isna().all(axis=1).tolist() == [False, True, False, False]
    assert "the 3 groups" in fits.test_equal().null
    assert "MAM has no fit" in str(fits.summary())
    with pytest.raises(KeyError, match="could not be fitted"):
        fits["MAM"]


def test_a_stretch_is_counted_as_a_record_of_its_own(cube):
    rows = np.array([np.r_[0:40, 60:80], np.r_[80:140], np.r_[40:60, 200:240]])
    counter = xf.empirical_extremogram(cube, LAGS, quantile=0.8).counter
    counts = count_separate_blocks(counter, rows, [0.8], SERIAL)
    for k, stretch in enumerate(rows):
        own = np.where(np.isin(np.arange(len(DAYS)), stretch), 1, None)
        found = zip(counts.pairs[:, k], counts.joint[:, k], strict=True)
        assert list(found) == brute(cube, own, own)


@pytest.mark.parametrize(("strata", "share"), [([0] * 6, 2 / 20), ([0, 1, 2] * 2, 2 / 8)])
def test_the_p_value_is_the_share_of_deals_that_are_as_far_apart(strata, share):
    scores = np.array([1.0, 2, 3, 11, 12, 14])
    groups = np.repeat([0, 1], 3)
    blocks = GroupBlocks(scores[:, None], groups, np.array(strata), 10, ("C",))
    test = blocks.test(20_000, np.random.default_rng(0))
    assert test.statistic == pytest.approx(np.corrcoef(scores, groups)[0, 1] ** 2)
    assert test.pvalue == pytest.approx(share, abs=0.01)


def test_the_test_sees_a_change_of_range_and_none_of_margins():
    narrow, wide = smooth(1500, 1), smooth(1500, 2, 1.5)
    fits = xf.fit_groups([narrow, wide], **PLAIN)
    assert fits.test_equal().pvalue < 0.001
    assert fits.reach().loc[(1, "distance"), "lower"] > fits.reach().loc[(0, "distance"), "upper"]
    other = smooth(1500, 3)
    same, scaled = (xf.fit_groups([narrow, x], **PLAIN).test_equal() for x in (other, 9**other))
    assert same == scaled


@pytest.mark.slow
def test_p_values_are_spread_evenly_under_the_null():
    labels = np.arange(600) // 50 % 3
    fits = (xf.fit_groups(smooth(600, seed), groups=labels, **PLAIN) for seed in range(30))
    p = np.array([one.test_equal(reps=99).pvalue for one in fits])
    assert abs(p.mean() - 0.5) < 3 * np.sqrt(1 / 12 / len(p))


@pytest.mark.slow
def test_day_and_night_are_compared_within_the_storms_that_they_share():
    """Free deals would give p-values with a mean of 0.8."""
    labels, model = np.arange(1200) // 3 % 2, xf.get_model("fractional").fix(C2=1, alpha2=1)
    options = PLAIN | {"lags": [(1, 0, 0), (0, 1, 0), (2, 0, 0), (1, 1, 0)], "groups": labels}
    noises = (np.random.default_rng(seed).normal(size=(5, 4, 1200)) for seed in range(30))
    fits = (xf.fit_groups(gaussian_filter(x, (1, 1, 3)), model, **options) for x in noises)
    p = np.array([one.test_equal(reps=99).pvalue for one in fits])
    assert abs(p.mean() - 0.5) < 3 * np.sqrt(1 / 12 / len(p))


def test_lazy_data_give_the_same_and_are_tested_only_on_request(cube, seasons):
    lazy = dated(da.from_array(cube, (5, 2, 800)))
    fits = xf.fit_groups(lazy, groups="season", **PLAIN)
    pd.testing.assert_frame_equal(fits.params, seasons.params)
    assert "test_equal()" in str(fits.summary())
    assert fits.test_equal() == seasons.test_equal()
    assert "test_equal()" not in str(fits.summary())


def test_summary_and_plot_show_the_estimates_and_keep_labels_as_text():
    fits = xf.fit_groups({"<b>$a_$": smooth(400, 1), "b": smooth(400, 2)}, **PLAIN)
    row = next(line for line in str(fits.summary()).splitlines() if line.startswith("C1"))
    np.testing.assert_allclose(list(map(float, row.split()[1::2])), fits.params["C1"], rtol=0.01)
    assert "<b>$" not in fits.summary().as_html()
    figure = fits.plot()
    figure.canvas.draw()
    (panel,) = (ax for ax in figure.axes if ax.get_title("left") == "C1")
    assert [line.get_ydata()[0] for line in panel.lines[1:]] == list(fits.params["C1"])
    plt.close(figure)


def test_a_pickle_keeps_the_fits(seasons):
    copy = pickle.loads(pickle.dumps(seasons))
    pd.testing.assert_frame_equal(copy.to_frame(), seasons.to_frame())
    assert "Dependence:" in str(copy.summary())


def test_a_record_too_short_to_test_says_so():
    fits = xf.fit_groups([smooth(16, 1), smooth(16, 2)], **PLAIN)
    with pytest.raises(xf.ExtremofitError, match="too short for a test"):
        fits.test_equal()
    assert "not tested" in str(fits.summary())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs groups"),
        ({"groups": "seasons"}, "'season'"),
        ({"groups": [1, 2]}, "one label for each of the 1,461 rows"),
        ({"groups": np.arange(len(DAYS))}, "1,461 groups"),
        ({"groups": "1988-1990,1990-1991"}, "1990 is in two eras"),
        ({"groups": "1961-1970,1988-1991"}, "1961-1970 has no rows"),
        ({"members": "number"}, "members names 'number'"),
        ({"members": True}, "these data are one"),
        ({"groups": "season", "quantil": 0.9}, "quantile"),
        ({"groups": "season", "weights": "heavy"}, "weights"),
    ],
)
def test_mistakes_are_named(cube, options, message):
    with pytest.raises((xf.ExtremofitError, TypeError), match=message):
        xf.fit_groups(dated(cube), **options)


def test_records_that_do_not_match_are_refused(cube):
    with pytest.raises(xf.ExtremofitError, match="differ in their sites"):
        xf.fit_groups([cube, cube[1:]])
    in_units = [dated(cube).assign_attrs(units=unit) for unit in ("mm", "m")]
    with pytest.raises(xf.ExtremofitError, match="one unit"):
        xf.fit_groups(in_units, members=True)


def test_a_plain_fit_of_an_ensemble_points_to_members(cube):
    with pytest.raises(xf.ExtremofitError, match="members='member'"):
        xf.fit(dated(cube).expand_dims(member=2))


def test_summer_rain_in_trentino_is_the_most_local(data_dir):
    rain = xf.read(data_dir / "trentino_rain.csv", stations=data_dir / "trentino_stations.csv")
    fits = xf.fit_groups(rain, groups="season")
    assert fits.reach()["estimate"].xs("distance", level="reach").idxmin() == "JJA"
    assert fits.test_equal().pvalue < 0.001


def test_the_defaults_of_fit_may_be_spelt_out():
    data, options = smooth(200), {"groups": np.arange(200) // 100, "lags": LAGS, **NAMED}
    spelt = xf.fit_groups(data, **options, quantile=None, margins=None, tail=None)
    assert spelt.params.equals(xf.fit_groups(data, **options).params)
