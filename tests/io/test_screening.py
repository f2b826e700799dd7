import pickle
import re
import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, special

import extremofit as xf
from extremofit.data import synchronous
from extremofit.io import screened

pytestmark = pytest.mark.filterwarnings("ignore::extremofit.ExtremofitWarning")

DAYS = pd.date_range("1991-01-01", "2010-12-31", name="date")
PLACES = dict(zip("ABCDEFGH", np.random.default_rng(0).uniform(0, 30, (8, 2)), strict=True))


@pytest.fixture(autouse=True)
def no_unexpected_warnings():
    """Overrides conftest's, which makes each warning an error: findings are asserted as values."""


def network(seed=0, times=DAYS, wet=0.4):
    """Seasonal rain in tenths of a millimetre, from a Gaussian field, with a tail of shape 0.1."""
    places = np.array(list(PLACES.values()))
    root = np.linalg.cholesky(np.exp(-np.linalg.norm(places[:, None] - places, axis=2) / 60))
    noise = np.random.default_rng(seed).standard_normal((len(times), len(places))) @ root.T
    chance = special.ndtr(-signal.lfilter([0.954], [1, -0.3], noise, axis=0))
    season = 1 + 0.3 * np.sin(2 * np.pi * times.day_of_year.to_numpy() / 365)[:, None]
    rain = 60 * season * (np.minimum(chance / wet, 1) ** -0.1 - 1)
    return pd.DataFrame(rain.round(1), times, list(PLACES))


def gauges(frame, **options):
    return xf.as_field(frame, stations=PLACES, **options)


def found(field):
    return [(one.fault, one.site, one.treatment) for one in field.findings]


def coarser(x):
    return x.rolling(3).sum().where(np.arange(len(x)) % 3 == 2)


# The name of each fault, the most days that it lasts, what it does to them, and what settles it.
FAULTS = [
    ("code", 400, lambda x: x * 0 - 9, {}),
    ("code", 400, lambda x: x * 0 + 9999, {}),
    ("code", 400, lambda x: x.mask(np.arange(len(x)) % 20 == 0, 777.7), {}),
    ("outlier", 1, lambda x: x * 0 + 25400, {"suspect": "drop"}),
    ("stuck", 60, lambda x: x * 0 + 40, {}),
    ("stuck", 700, lambda x: x * 0, {}),
    ("unit", 3000, lambda x: x * 10, {"suspect": "drop"}),
    ("unit", 2500, lambda x: x / 25.4, {"suspect": "drop"}),
    ("undercatch", 700, lambda x: (x / 10).round(1), {}),
    ("step", 1000, coarser, {"suspect": "drop"}),
    ("only wet", 3000, lambda x: x.where(x > 0), {"absent": "dry"}),
    ("misdated", 3000, lambda x: x.shift(1), {}),
    ("misdated", 3000, lambda x: x.shift(-1), {}),
]


@pytest.mark.parametrize(("fault", "longest", "spoil", "remedy"), FAULTS)
@settings(max_examples=4)
@given(st.integers(0, 10**6), st.sampled_from(list(PLACES)), st.floats(0, 1), st.floats(0.5, 1))
def test_a_planted_fault_is_named_and_leaves_the_levels(
    fault, longest, spoil, remedy, seed, site, place, share
):
    clean = network(seed)
    assert not gauges(clean).findings
    length = max(round(share * longest), 1)
    rows = DAYS[round(place * (len(DAYS) - length)) :][:length]
    faulty = clean.copy()
    faulty.loc[rows, site] = spoil(clean.loc[rows, site])
    try:
        field = gauges(faulty)
    except xf.ExtremofitError as error:
        ((option, value),) = remedy.items()
        assert f"({site}, " in str(error) and f"{option}={value!r}" in str(error)
        field = gauges(faulty, **remedy)
    if fault != "only wet":
        assert {one[:2] for one in found(field)} == {(fault, site)}
    # The same days are taken from the clean record, since a shorter one has other levels.
    same_days = clean.where(~np.isnan(field.values.T))
    assert same_days[site].count() > len(DAYS) - length - 130
    ours, right = (
        xf.fit_margins(data).return_level(100).estimate
        for data in (field, gauges(same_days, screen="none"))
    )
    np.testing.assert_allclose(ours, right, rtol=0.02)


def test_a_flood_beyond_the_range_of_its_gauge_is_not_left_out_unasked():
    noise = np.random.default_rng(0).standard_normal(len(DAYS))
    flow = pd.Series(50 * np.exp(signal.lfilter([0.2], [1, -0.9], noise)), DAYS).round(1)
    flow.iloc[4000:4014] = cap = flow.max() + 10
    with pytest.raises(xf.ExtremofitError, match="suspect='keep' if it was a flood"):
        xf.as_field(flow)
    assert xf.as_field(flow, suspect="keep").values.max() == cap
    assert np.isnan(xf.as_field(flow, suspect="drop").values).sum() == 14


def test_a_site_with_a_few_equal_values_alone_is_screened():
    rain = network()
    rain["B"] = pd.Series(5.0, DAYS[3:20])
    assert not gauges(rain).findings


def test_a_misdated_gauge_leaves_the_pairs_and_areal_means_and_keeps_its_margins():
    clean, rain = network(), network()
    rain.loc["1995":"2004", "C"] = clean.C.shift(-1)
    field = pickle.loads(pickle.dumps(gauges(rain)))
    (one,) = field.findings
    assert (one.figure, one.treatment) == (-1, "unpaired")
    assert (
        abs(one.start - pd.Timestamp("1995")).days < 70 > abs(one.end - pd.Timestamp("2005")).days
    )
    np.testing.assert_array_equal(field.values, rain.T)
    without = rain.copy()
    without.loc[one.start : one.end, "C"] = np.nan
    np.testing.assert_array_equal(synchronous(field).values, without.T)
    options = {"quantile": 0.9, "max_distance": 50, "time_lags": [0, 1, 2], "by": None}
    ours, right = (xf.fit(x, family="brown-resnick", **options) for x in (field, gauges(without)))
    np.testing.assert_array_equal(ours.empirical.joint, right.empirical.joint)
    storms = [res.storms(list("BCD"))["mean"].iloc[:3] for res in (ours, right)]
    np.testing.assert_allclose(*storms)
    level = xf.fit_margins(field).return_level(100).estimate.sel(station="C")
    assert ours.areal_level(["C"], return_period=100).estimate.item() == pytest.approx(level.item())


def test_storms_that_take_a_day_to_cross_a_network_are_no_misdating():
    rain = network().A
    line = pd.DataFrame({name: rain.shift(i) for i, name in enumerate(PLACES)})
    places = {name: (10.0 * i, 0) for i, name in enumerate(PLACES)}
    assert not xf.as_field(line, stations=places).findings


@pytest.mark.parametrize("columns", ["A", list(PLACES)])
def test_a_change_of_unit_without_neighbours_to_tell_it(columns):
    rain = network()[columns]
    rain.loc["2005":] *= 10
    options = {} if columns == "A" else {"stations": PLACES}
    with pytest.raises(xf.ExtremofitError, match="change of unit"):
        xf.as_field(rain, **options)
    field = xf.as_field(rain, suspect="drop", **options)
    assert field.findings[0].figure == pytest.approx(10, rel=0.25)
    assert np.isnan(field.values[..., DAYS.year > 2005]).all()
    assert not np.isnan(field.values[..., DAYS.year < 2004]).any()
    np.testing.assert_array_equal(xf.as_field(rain, suspect="keep", **options).values, rain.T)


def test_one_season_in_another_unit():
    rain = network()
    rain.loc["2000-03":"2000-06", "B"] *= 10
    assert found(gauges(rain, suspect="keep")) == [("unit", "B", "kept")]


def test_the_part_that_departs_from_the_neighbours_is_dropped_even_if_it_is_longer():
    rain = network()
    rain.loc["1996":, "B"] *= 10
    kept = ~np.isnan(gauges(rain, suspect="drop").values[1])
    assert kept[DAYS.year < 1995].all() and not kept[DAYS.year > 1996].any()


@pytest.mark.parametrize(
    "convert", [lambda c: c * 1.8 + 32, lambda c: c + 273.15, lambda c: c * 10]
)
def test_a_thermometer_that_changes_its_unit(convert):
    rng, season = np.random.default_rng(0), 9 * np.cos(np.arange(len(DAYS)) / 58.13)
    common = 10 - season + 3 * rng.standard_normal(len(DAYS))
    heat = pd.DataFrame(common[:, None] + rng.standard_normal((len(DAYS), 8)), DAYS, list(PLACES))
    assert not gauges(heat.round()).findings
    heat.loc["2004":, "E"] = convert(heat.E)
    assert found(gauges(heat, suspect="keep")) == [("unit", "E", "kept")]


def test_hourly_totals_before_ten_minute_ones():
    rain = network(times=pd.date_range("2020", periods=30_000, freq="10min"), wet=0.1).A
    joined = pd.concat([rain[:12_000].resample("h").sum(), rain[12_000:]])
    with pytest.raises(xf.ExtremofitError, match=r"every 6 steps.*time step changes"):
        xf.as_field(joined)
    values = xf.as_field(joined, suspect="drop").values
    np.testing.assert_array_equal(values[~np.isnan(values)], rain[12_001:])


def test_a_logger_of_wet_steps_needs_the_users_word():
    rain = network(times=pd.date_range("2020", periods=9000, freq="h"), wet=0.1).A
    wet = rain[rain > 0]
    with pytest.raises(xf.ExtremofitError, match=r"absent='dry'.*absent='missing'"):
        xf.as_field(wet)
    assert xf.as_field(wet, absent="missing").values.size == len(wet)
    wet.iloc[5], wet.iloc[9] = -9999, np.nan
    expected = rain[wet.index[0] : wet.index[-1]].copy()
    expected[wet.index[[5, 9]]] = np.nan
    for options in ({}, {"missing": -9999}):
        np.testing.assert_array_equal(xf.as_field(wet, absent="dry", **options).values, expected)


def test_empty_cells_for_the_dry_steps_of_one_gauge():
    rain = network().A
    rain = rain[rain.ne(0).idxmax() : rain[::-1].ne(0).idxmax()]
    with pytest.raises(xf.ExtremofitError, match="absent='dry'"):
        xf.as_field(rain.mask(rain == 0))
    np.testing.assert_array_equal(xf.as_field(rain.mask(rain == 0), absent="dry").values, rain)


@pytest.mark.parametrize("form", ["wide", "long", "one gauge", "files"])
@pytest.mark.parametrize(("mark", "share"), [("T", 0.2), (-1, 0.2), (-1, 0.8), ("-", 0.8)])
def test_marks_of_a_trace_or_of_a_dry_day_are_no_gaps(tmp_path, form, mark, share):
    """As in the files of NOAA, of KNMI, of MET Norway, and in yearbooks."""
    rain = network()[: 2500 if form != "wide" else None]
    rain = rain[["A"]] if form == "one gauge" else rain
    rain.iloc[100:130] = np.nan
    coded = rain.astype(object).mask(
        (rain == 0) & (np.random.default_rng(1).random(rain.shape) < share), mark
    )
    if form == "long":
        coded = coded.rename_axis(columns="station").melt(ignore_index=False, value_name="rain")
    for k, part in enumerate([coded[:900], coded[900:]] if form == "files" else [coded]):
        part.to_csv(tmp_path / f"part{k}.csv")
    with pytest.raises(xf.ExtremofitError, match=re.escape(f"dry={mark!r}")):
        xf.read(tmp_path / "*.csv")
    field = xf.read(tmp_path / "*.csv", dry=mark)
    np.testing.assert_array_equal(np.atleast_2d(field.values), rain.T)


def test_a_trace_in_a_lazy_array_is_zero():
    rain = network().to_numpy("f4").T.reshape(4, 2, -1)
    coded = da.from_array(np.where((rain == 0) & (np.arange(len(DAYS)) % 3 == 0), -1, rain), 2000)
    with pytest.raises(xf.ExtremofitError, match="dry=-1"):
        screened(xf.as_field(coded))
    np.testing.assert_array_equal(xf.as_field(coded, dry=-1).values.compute(), rain, strict=True)


@pytest.mark.parametrize("sites", [["A"], list(PLACES)])
def test_mondays_that_hold_the_rain_of_the_weekend(sites):
    rain, day = network()[sites], DAYS.day_of_week
    read = rain.assign(A=rain.A.mask(day == 0, rain.A.rolling(3).sum()).mask(day > 4))
    with pytest.raises(xf.ExtremofitError, match="totals of several days"):
        xf.as_field(read)
    expected = rain.assign(A=rain.A.mask((day > 4) | (day == 0)))[1:]
    values = np.atleast_2d(xf.as_field(read, suspect="drop").values)
    np.testing.assert_array_equal(values[:, 1:], expected.T)
    read.loc["1998":] = rain
    assert [one[::2] for one in found(xf.as_field(read))] == [("accumulated", "kept")]


@pytest.mark.parametrize("factor", [10, 1 / 25.4])
def test_gauges_in_another_unit_throughout(factor):
    rain = network()
    assert not gauges(rain.assign(B=rain.B * 3, G=rain.G / 3)).findings
    rain[["B", "G"]] *= factor
    with pytest.raises(xf.ExtremofitError, match="change of unit"):
        gauges(rain)
    field = gauges(rain, suspect="drop")
    assert found(field) == [("unit", "B", "left out"), ("unit", "G", "left out")]
    assert [one.figure for one in field.findings] == pytest.approx([factor] * 2, rel=0.15)


@pytest.mark.parametrize("years", [3, 4])
def test_half_a_year_in_tenths_does_not_pass_for_the_season_of_a_short_record(years):
    rain = network()[: 365 * years + 1]
    rain.iloc[400:580, 2] *= 10
    assert found(gauges(rain, suspect="keep")) == [("unit", "C", "kept")]


def test_a_long_cluster_of_extremes_is_no_change_of_unit():
    """In this max-stable record, one station is 150 times its usual for a month."""
    names = [f"s{i}" for i in range(30)]
    places = pd.DataFrame(np.random.default_rng(0).uniform(0, 100, (30, 2)), names, ["x", "y"])
    like = xf.as_field(pd.DataFrame(1.0, range(2000), names), stations=places, screen="none")
    params = {"C1": 0.05, "C2": 1.0, "alpha1": 1.0, "alpha2": 1.0}
    record = xf.simulate("fractional", params, like=like, rng=np.random.default_rng(0).spawn(2)[1])
    assert not xf.as_field(record).findings


def test_true_gaps_are_not_taken_for_dry_days():
    rain = network()
    assert not gauges(rain[DAYS.day_of_week < 5]).findings
    assert not gauges(rain.mask(np.random.default_rng(1).random(rain.shape) < 0.4)).findings
    rain[DAYS.year % 4 == 0] = -1
    assert found(gauges(rain)) == [("code", "", "left out")]


@pytest.mark.parametrize("long", [False, True])
def test_single_tips_are_summed(tmp_path, long):
    rng = np.random.default_rng(0)
    seconds = np.sort(rng.integers(0, 10**7, 40)[:, None] + rng.integers(0, 5000, (40, 30)), None)
    times = pd.DatetimeIndex(pd.Timestamp("2020") + pd.to_timedelta(seconds, "s"), name="time")
    assert not times.is_unique
    tips = pd.DataFrame({"rain": 0.2}, times)
    path = tmp_path / "tips.csv"
    (pd.concat([tips.assign(station="A"), tips.assign(station="B")]) if long else tips).to_csv(path)
    for given_tips in (lambda: xf.read(path), lambda: xf.as_field(tips[~times.duplicated()])):
        with pytest.raises(xf.ExtremofitError, match="sum_to='10min'"):
            given_tips()
    field = xf.read(path, absent="dry", sum_to="10min")
    assert field.layout.step_seconds == 600
    np.testing.assert_allclose(np.atleast_2d(field.values)[-1], tips.rain.resample("10min").sum())


def test_winters_of_temperature_are_no_logger_of_wet_steps():
    days = pd.date_range("1920", "2020")
    heat = pd.Series(np.random.default_rng(0).normal(5, 2.5, len(days)).round(), days)
    assert not xf.as_field(heat[days.month.isin([12, 1, 2])]).findings


def test_a_code_among_the_measurements_is_refused():
    rain = network() * 2
    rain.iloc[::400, 2] = 99.9
    with pytest.raises(xf.ExtremofitError, match=re.escape("missing=99.9")):
        gauges(rain)
    assert not gauges(rain, missing=99.9).findings


def test_a_code_is_found_before_a_transform():
    totals = network().A.cumsum()
    totals.iloc[100] = -9999
    amounts = xf.as_field(totals, transform="amounts").values
    assert np.flatnonzero(np.isnan(amounts)).tolist() == [99, 100]


def test_a_huge_value_at_several_sites_is_never_dropped_unasked():
    rain = network()
    rain.iloc[900, :3] = [30_000.0, 21_000.0, 26_000.0]
    with pytest.raises(xf.ExtremofitError, match=r"30000.*3 values"):
        gauges(rain)
    rain.iloc[900, :3] = [600.0, 420.0, 520.0]
    assert not gauges(rain).findings


SOUND = {
    "unit Fréchet": lambda rng, shape: 1 / rng.exponential(size=shape),
    "10,000 times the next": lambda rng, shape: (
        (x := 1 / rng.exponential(size=shape)) * np.where(x == x.max(), 1e4, 1)
    ),
    "losses": lambda rng, shape: rng.standard_t(3, shape) / 100,
    "flows": lambda rng, shape: np.exp(
        3 + signal.lfilter([0.3], [1, -0.97], rng.normal(size=shape))
    ).round(),
    "whole degrees": lambda rng, shape: rng.normal(8, 3, shape).round(),
}


@pytest.mark.parametrize("kind", SOUND)
def test_sound_records_survive(kind):
    rng = np.random.default_rng(1)
    for _ in range(5):
        values = SOUND[kind](rng, (8, len(DAYS)))
        assert not gauges(pd.DataFrame(values.T, DAYS, list(PLACES))).findings
        assert not xf.as_field(pd.Series(values[0], DAYS)).findings
        assert not xf.as_field(values.reshape(4, 2, -1)).findings


@pytest.mark.parametrize("chunks", [(3, 1000), (8, 777)])
def test_lazy_stations_give_what_they_give_in_memory(chunks, monkeypatch):
    rain = network()
    rain.iloc[5000:5030, 0], rain.iloc[990:1010, 1], rain.iloc[7000, 2] = -9, 3.3, 25400
    rain.iloc[:2000, 3], rain.iloc[4000:, 4] = rain.D.shift(1)[:2000], rain.E[4000:] * 10
    right = gauges(rain, suspect="drop")
    assert len(right.findings) == 5
    monkeypatch.setattr("extremofit.data.field._BLOCK", 800)
    array = xr.DataArray(rain.T.rename_axis("station")).chunk(
        dict(zip(("station", "date"), chunks, strict=True))
    )
    lazy = screened(pickle.loads(pickle.dumps(gauges(array, suspect="drop"))))
    assert isinstance(lazy.values, da.Array)
    assert (lazy.findings, lazy.notes) == (right.findings, right.notes)
    np.testing.assert_array_equal(synchronous(lazy).values, synchronous(right).values)


def test_a_lazy_grid_is_screened_by_its_first_analysis_in_one_pass():
    cube, reads = network().to_numpy().T.reshape(4, 2, -1).copy(), []

    def lazy():
        read = lambda chunk: reads.append(chunk.size) or chunk  # noqa: E731
        return xf.as_field(da.from_array(cube, (3, 2, 900)).map_blocks(read, meta=cube[:0]))

    field = lazy()
    assert not reads
    assert screened(field) is screened(field) and sum(reads) == cube.size
    cube[1, 1, 7000:7010], cube[3, 0, 6000] = 555, 25400
    assert found(screened(lazy())) == [
        ("code", "x 1, y 1", "left out"),
        ("outlier", "x 3, y 0", "left out"),
    ]
    counted = [xf.empirical_extremogram(x, [(1, 0, 0)]) for x in (lazy(), cube)]
    assert counted[0].n_observed == counted[1].n_observed == cube.size - 11
    assert np.max(xf.block_maxima(lazy(), 100).values) == np.sort(cube, None)[-12]
    ours, right = (
        xf.fit_margins(x, "gpd", per_year=365).return_level(50).estimate for x in (lazy(), cube)
    )
    np.testing.assert_allclose(ours, right)


def test_findings_are_shown(tmp_path):
    rain = network()
    rain.loc["2005":, "E"] *= 10
    rain.iloc[1000, 1] = 25400
    seen = xf.inspect(rain, stations=PLACES)
    table = seen.findings[["fault", "site", "treatment"]].to_numpy().tolist()
    assert sorted(table) == [["outlier", "B", "left out"], ["unit", "E", "kept"]]
    assert re.search(r"outlier +B 1993-09-27 1993-09-27 +1 +25400 +left out", seen.summary())
    labels = {line.get_label() for ax in seen.plot().axes for line in ax.lines}
    assert labels >= {"faults", "outlier", "unit"}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = xf.fit(rain, stations=PLACES, suspect="drop", family="brown-resnick")
    assert {"screened-unit", "screened-outlier"} <= {
        getattr(w.message.args[0], "code", "") for w in caught
    }
    res.report(tmp_path / "report.html")
    row = "<td>B</td><td>1993-09-27</td><td>the value 25400</td><td>1</td><td>left out</td>"
    assert row in (tmp_path / "report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "largest"), [("maiquetia.csv.gz", 410.4), ("florida.csv.gz", 577.8)]
)
def test_real_extremes_are_kept(data_dir, name, largest):
    stations = data_dir / "florida_stations.csv" if "florida" in name else None
    field = xf.read(data_dir / name, stations=stations)
    raw = xf.read(data_dir / name, stations=stations, screen="none").values
    assert np.nanmax(field.values) == largest
    np.testing.assert_array_equal(field.values[raw > 150], raw[raw > 150])


def test_trentinos_misdated_gauge(data_dir):
    field = xf.read(data_dir / "trentino_rain.csv", stations=data_dir / "trentino_stations.csv")
    (one,) = [one for one in field.findings if one.site == "SMICH"]
    assert one.figure == -1 and one.start.year <= 1977 and one.end.year >= 1994


def test_a_dry_year_among_floods_is_no_change_of_unit(data_dir):
    floods = pd.read_csv(data_dir / "danube_events.csv", index_col=0)
    places = pd.read_csv(data_dir / "danube_stations.csv", index_col=0)[["lon", "lat"]]
    for parity in (0, 1):
        half = floods[floods.index % 2 == parity].reset_index(drop=True)
        assert xf.as_field(half, stations=places, replicates=True).findings == ()
