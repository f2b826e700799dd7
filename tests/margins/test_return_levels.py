import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import extremofit as xf
from extremofit.margins import describe_fit, mean_tail, site_tail, step_values
from tests.margins.networks import WET, codes, daily_rain, gauges, one_gauge, true_level

pytestmark = pytest.mark.filterwarnings(
    "error::extremofit.ExtremofitWarning", "error::RuntimeWarning"
)

PLACES = gauges(20)


@pytest.fixture(scope="module")
def rain():
    return daily_rain(PLACES)


@pytest.fixture(scope="module")
def margins(rain):
    return xf.fit_margins(xf.as_field(rain, stations=PLACES, units="mm"), duration=["1d", "3d"])


def levels(data, periods=(2, 10, 100), **options):
    return xf.fit_margins(data, **options).return_level(periods).estimate.squeeze().to_numpy()


# The estimates


def test_levels_of_a_network_are_near_the_truth_at_every_gauge(margins):
    table = margins.return_level([2, 100], duration="1d").squeeze()
    errors = table.estimate.to_numpy() / true_level([[2], [100]]) - 1
    assert np.abs(errors.mean(axis=1)).max() < 0.04
    assert np.abs(errors).max() < 0.12
    assert ((table.lower < table.estimate) & (table.estimate < table.upper)).all()


def test_pooling_beats_the_textbook(rain, margins):
    pooled = margins.return_level(100, duration=1).estimate.to_numpy()
    alone = levels(rain, 100, regional=False)
    assert np.std(pooled / true_level(100)) < np.std(alone / true_level(100)) / 2


@pytest.mark.parametrize("shape", [-0.3, 0.0, 0.3])
def test_other_variables_keep_their_own_shape(shape):
    fitted = xf.fit_margins(daily_rain(PLACES, 60, shape=shape, reach=5) + 100, peaks_per_year=6)
    assert "rain" not in codes(fitted.notes)
    assert fitted.params["shape"].mean() == pytest.approx(shape, abs=0.04)


def test_a_short_record_of_a_bounded_tail_is_drawn_towards_the_prior():
    k, days, rng = 0.5, pd.date_range("1980", "1991-12-31"), np.random.default_rng(0)
    records = stats.genpareto(-k, 10, 5).rvs((40, len(days)), rng)
    shapes = [xf.fit_margins(pd.Series(r, days), peaks_per_year=3).params["shape"] for r in records]
    # The variance of the shape by L-moments (Hosking and Wallis, 1987), from 36 peaks.
    variance = (1 + k) * (2 + k) ** 2 * (1 + k + 2 * k**2) / (1 + 2 * k) / (3 + 2 * k) / 36
    assert np.mean(shapes) == pytest.approx(-k * 0.3**2 / (0.3**2 + variance), abs=0.05)


def test_a_site_that_really_differs_keeps_its_dispersion():
    scale = np.where(np.arange(20) < 10, 2.0, 8.0)
    fitted = xf.fit_margins(daily_rain(PLACES, shape=0, scale=scale) - 20)
    np.testing.assert_allclose(fitted.params.scale.groupby(scale).mean(), [2, 8], rtol=0.12)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda x: (x / 2.54).round() * 2.54,
        lambda x: x.round(1).where(
            x.index.to_series().dt.year < 2000, (x / 2.54).round() * 2.54, axis=0
        ),
        lambda x: x + 1e-3 * np.random.default_rng(1).random(x.shape),
        lambda x: x.mask(np.random.default_rng(1).random(x.shape) < 0.2),
    ],
    ids=["rounded", "resolution changes", "drizzle", "gaps"],
)
def test_the_levels_stand_a_poor_record(rain, spoil):
    np.testing.assert_allclose(levels(spoil(rain)).mean(axis=1), levels(rain).mean(axis=1), 0.03)


@pytest.mark.parametrize(("value", "share"), [(-0.4, 1e-4), (-0.1, 0.3)])
def test_rain_a_little_below_zero_is_still_rain(rain, value, share):
    noisy = rain.mask((rain == 0) & (np.random.default_rng(1).random(rain.shape) < share), value)
    np.testing.assert_allclose(levels(noisy), levels(rain))


@pytest.mark.parametrize("months", [0, 3, 9])
def test_dated_maxima_of_water_years_come_once_a_year(rain, months):
    years = rain.iloc[:, 0].groupby((rain.index + pd.DateOffset(months=months)).year)
    dated = xf.as_field(years.max().set_axis(years.idxmax()).rename_axis("date"), replicates=True)
    np.testing.assert_allclose(levels(dated), levels(years.max().rename_axis("year")))


def test_a_running_total_of_rain_has_no_return_levels():
    rain = one_gauge()
    totals = rain.groupby(rain.index.year).cumsum()
    with pytest.warns(xf.ExtremofitWarning):
        totals = xf.as_field(totals)
    with pytest.raises(xf.ExtremofitError, match="'amounts'"):
        xf.fit_margins(totals)
    np.testing.assert_allclose(levels(xf.as_field(totals, transform="amounts")), levels(rain), 0.01)


@pytest.mark.parametrize("count", [2, 20])
def test_the_dated_maxima_of_several_gauges_are_no_common_events(rain, count):
    rain = rain.iloc[:, :count]
    years = rain.groupby(rain.index.year)
    dated = rain.where(rain == years.transform("max")).dropna(how="all").rename_axis("date")
    field = xf.as_field(dated, replicates=True)
    with pytest.raises(xf.ExtremofitError, match="per_year=1"):
        xf.fit_margins(field)
    np.testing.assert_allclose(levels(field, per_year=1), levels(years.max().rename_axis("year")))


@pytest.mark.parametrize("rate", [0.7, 1.5, 8])
def test_dated_peaks_over_a_threshold_count_the_years_without_any(rate):
    rng, days = np.random.default_rng(0), pd.date_range("1700", "2199-12-31", name="date")
    dates = days[rng.random(len(days)) < rate / 365.25]
    peaks = pd.Series(100 + rng.exponential(20, len(dates)), dates)
    with pytest.raises(xf.ExtremofitError, match="replicates=True"):
        xf.as_field(peaks)
    for part in (peaks, peaks[(dates.year < 1900) | (dates.year >= 2000)]):
        fitted = xf.fit_margins(xf.as_field(part, replicates=True))
        assert fitted.per_year == pytest.approx(rate, rel=0.15)
        found = fitted.return_level([2, 10]).estimate.squeeze()
        np.testing.assert_allclose(found, 100 + 20 * np.log(rate * np.array([2, 10])), rtol=0.04)
    assert not site_tail(fitted, 1).maxima.size  # so the plot shows the peaks themselves


def test_rain_on_a_small_island_is_recognised():
    rain = one_gauge(3)
    grid = np.full((40, 40, len(rain)), np.nan, np.float32)
    grid[0, 1] = rain
    data = xr.DataArray(grid, {"time": rain.index}, ("x", "y", "time"))
    assert "rain" in codes(xf.fit_margins(data).notes)


def test_changes_of_rain_are_no_rain(rain):
    fitted = xf.fit_margins(rain.diff())
    assert not site_tail(fitted, 1).variable.is_positive


@pytest.mark.parametrize("drizzle", [0, 1e-3])
def test_a_dry_climate_has_the_levels_of_the_wet_one_less_the_cut(rain, drizzle):
    dry = (rain - 25).clip(lower=0) + drizzle * np.random.default_rng(1).random(rain.shape)
    np.testing.assert_allclose(levels(dry).mean(axis=1), true_level([2, 10, 100]) - 25, rtol=0.1)


@pytest.mark.parametrize("kept", ["wet", "dry"])
def test_a_season_counts_once_a_year_however_often_it_was_observed(kept):
    rain = daily_rain(PLACES, 60, reach=5)
    is_wet = rain.index.month.isin([6, 7, 8])
    rain[is_wet] *= 2
    uneven = rain[(is_wet == (kept == "wet")) | (rain.index.year % 4 == 0)]
    np.testing.assert_allclose(levels(uneven).mean(axis=1), levels(rain).mean(axis=1), rtol=0.06)


def test_the_unit_and_the_order_of_the_sites_change_nothing(rain):
    field = xf.as_field(rain.iloc[:, ::-1] / 25.4, stations=PLACES, units="inches")
    table = xf.fit_margins(field).return_level().depth.sel(station=rain.columns.to_numpy())
    np.testing.assert_allclose(table[0], levels(xf.as_field(rain, stations=PLACES)), rtol=1e-6)


def test_the_lower_tail_is_the_upper_tail_of_minus_the_data():
    heat = one_gauge(shape=-0.2) - 5
    upper = xf.fit_margins(heat, rain=False).return_level()
    lower = xf.fit_margins(-heat, tail="lower").return_level()
    np.testing.assert_allclose([lower.estimate, lower.lower], [-upper.estimate, -upper.upper])


def test_the_textbook_fit_gives_scipys_level_and_has_no_trend():
    rain = one_gauge() * np.linspace(1, 2, 14610)
    fitted, threshold = xf.fit_margins(rain, "gpd", quantile=0.99), rain.quantile(0.99)
    excess = rain[rain > threshold] - threshold
    shape, _, scale = stats.genpareto.fit(excess, floc=0)
    expected = stats.genpareto.isf(1 / (100 * len(excess) / 40), shape, threshold, scale)
    assert fitted.return_level(100).estimate.item() == pytest.approx(expected, rel=1e-3)
    assert not fitted.notes


def test_a_table_of_annual_maxima_gets_a_pooled_gev():
    law = stats.genextreme(-0.15, 40, 12)
    table = pd.DataFrame(law.rvs((50, 20), random_state=0), range(1971, 2021), PLACES.index)
    fitted = xf.fit_margins(xf.as_field(table.rename_axis("year"), stations=PLACES))
    found = fitted.return_level([2, 100]).squeeze()
    assert fitted.method == "gev"
    np.testing.assert_allclose(found.estimate.mean("station"), law.isf([0.5, 0.01]), rtol=0.05)
    assert fitted.params["shape"].std() < 0.03
    np.testing.assert_allclose(found.observed[0], table.median())


def test_a_gev_of_a_record_is_that_of_its_annual_maxima(rain):
    of_maxima = levels(xf.block_maxima(rain), rain=True)
    np.testing.assert_allclose(levels(rain, method="gev"), of_maxima, rtol=1e-6)


# The table


def test_depths_never_fall_with_the_duration_or_the_period():
    hours = pd.date_range("2001", "2006-12-31", freq="h")
    rng = np.random.default_rng(0)
    bursts = pd.Series(rng.pareto(5, len(hours)) * (rng.random(len(hours)) < 0.004), hours)
    fitted = xf.fit_margins(xf.as_field(bursts, units="mm"), duration=[1, 2, 3, 4, 6, 8, 12, 24])
    table = fitted.return_level([2, 5, 20, 100, 1000])
    raw = [site_tail(fitted, d).levels(1 / 100 / 8766)[0].item() * d for d in fitted.durations]
    assert (np.diff(raw) < 0).any()
    for name in ("depth", "depth_lower", "depth_upper"):
        assert table[name].diff("duration").min() > -1e-12
        assert table[name].diff("return_period").min() >= 0
    back = fitted.return_period(table.estimate.sel(duration=12), duration="12h").estimate
    np.testing.assert_allclose(back, table.return_period, rtol=1e-5)


@pytest.mark.parametrize(
    ("units", "millimetres"),
    [
        ("mm", 1),
        ("m", 1000),
        ("in", 25.4),
        ("mm/h", 24),
        ("mm day-1", 1),
        ("kg m-2 s-1", 86400),
        ("0.1 mm", 0.1),
        ("L/m²", 1),
        ("mm per day", 1),
        ("m/s", 864e5),
        ("mm/30min", 48),
    ],
)
def test_rain_comes_as_depth_and_intensity(units, millimetres):
    field = xf.as_field(one_gauge() / millimetres, units=units)
    table = xf.fit_margins(field, duration="2d").return_level()
    np.testing.assert_allclose(table.depth, 2 * millimetres * table.estimate)
    np.testing.assert_allclose(table.intensity, table.depth / 48)


@pytest.mark.parametrize(("name", "units"), [("u", "m/s"), ("runoff", "mm"), ("q", "m3 s-1")])
def test_the_prior_for_rain_is_for_rain_alone(name, units):
    fitted = xf.fit_margins(xf.as_field(one_gauge().rename(name), units=units))
    assert not describe_fit(fitted)[1].is_rain
    assert "depth" not in fitted.return_level()


def test_the_two_kinds_of_period_and_the_sliding_window(margins):
    annual = margins.return_level(2, annual=True)
    np.testing.assert_allclose(annual.estimate, margins.return_level(1 / np.log(2)).estimate)
    fixed, sliding = margins.return_level(10), margins.return_level(10, sliding=True)
    np.testing.assert_allclose((sliding.depth / fixed.depth)[:, 0, 0], [1.13, 1.025], rtol=1e-4)
    assert codes(fixed.attrs["notes"]) == ["kind-of-period", "fixed-steps"]


def test_return_periods_invert_the_levels_and_their_limits(margins):
    table = margins.return_level(50, duration="3d", annual=True).squeeze(drop=True)
    for level, period in ("estimate", "estimate"), ("upper", "lower"), ("lower", "upper"):
        back = margins.return_period(table[level], duration="3d", annual=True)
        np.testing.assert_allclose(back["estimate" if level == period else period], 50, rtol=1e-5)
    some = margins.return_period(pd.Series({"g03": 60.0}), duration=1).estimate
    assert some.dropna("station").station.values.tolist() == ["g03"]
    assert margins.return_period([50, 60], duration=1).estimate.dims == ("value", "station")


def test_the_check_counts_what_passed_the_level(rain, margins):
    check = margins.check(10)
    np.testing.assert_array_equal(check.passed, (rain > check.level).sum())
    np.testing.assert_allclose(check[["years", "due"]], [[40, 4]] * 20, rtol=1e-3)
    np.testing.assert_allclose(check.record, rain.max())
    back = margins.return_period(check.record, duration=1).estimate
    np.testing.assert_allclose(check.record_period, back, rtol=1e-5)


def test_a_record_far_beyond_the_tail_is_named(rain):
    spoilt = rain.copy()
    spoilt.iloc[500, 3] = 600
    fitted = xf.fit_margins(xf.as_field(spoilt, screen="none"))
    (note,) = (n for n in fitted.notes if n.code == "record-beyond-tail")
    assert note.figures["sites"] == "g03"


# Errors


def test_gauges_that_share_their_storms_know_less():
    def error(reach):
        field = xf.as_field(daily_rain(PLACES, reach=reach), stations=PLACES)
        draws = site_tail(xf.fit_margins(field), 1).regional_shape
        return np.linalg.norm(draws - draws[0], axis=0).mean()

    assert error(2000) > 2.5 * error(1)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [0.0, 0.2])
def test_intervals_cover_at_gauges_and_between_them(shape):
    scores, truth = [], true_level(100, shape)
    for seed in range(80):
        rain = daily_rain(PLACES[:12], 25, seed, shape, reach=40)
        fitted = xf.fit_margins(xf.as_field(rain, stations=PLACES[:12]))
        tables = fitted.return_level(100), fitted.return_level(100, at=PLACES[12:])
        scores.append(
            np.concatenate(
                [(np.log(truth / t.lower) / np.log(t.upper / t.lower)).data.ravel() for t in tables]
            )
        )
    for places in np.split(np.array(scores), [12], axis=1):  # 0 and 1 are the limits
        assert np.mean((places > 0) & (places < 1)) > 0.9
        assert places.std() > 0.15  # exact intervals give 0.26; these are not twice too wide


# Other places


def test_levels_between_the_gauges_follow_the_height():
    places = gauges(40).assign(elevation=np.random.default_rng(1).uniform(0, 2000, 40))
    scale = 4 * np.exp(places.elevation.to_numpy() / 2000)
    field = xf.as_field(daily_rain(places[:30], scale=scale[:30]), stations=places[:30])
    fitted = xf.fit_margins(field)
    table = fitted.return_level(10, at=places[30:]).squeeze()
    np.testing.assert_allclose(table.estimate, true_level(10, scale=scale[30:]), rtol=0.07)
    flat = fitted.return_level(10, at=places[30:][["x", "y"]]).squeeze()
    own = fitted.return_level(10)
    widths = [(t.upper / t.lower).mean() for t in (own, flat)]
    assert widths[1] > 1.5 * widths[0]


@pytest.mark.parametrize("suffix", [".nc", ".tif"])
@pytest.mark.parametrize("epsg", [4326, 32632])
def test_gdal_finds_each_level_at_its_place(tmp_path, suffix, epsg):
    rasterio, _ = pytest.importorskip("rasterio"), pytest.importorskip("rioxarray")
    import pyproj

    places = pd.DataFrame({"lon": 10 + PLACES.x / 100, "lat": 46 + PLACES.y / 100})
    rain = daily_rain(PLACES, 12, scale=3 + PLACES.x / 20 + PLACES.y / 10)
    fitted = xf.fit_margins(xf.as_field(rain, stations=places, units="mm"))
    grid = xr.Dataset(coords={"lat": np.linspace(46, 47, 6), "lon": np.linspace(10, 11, 11)})
    point = 10.3, 46.8
    if epsg != 4326:
        grid = xr.Dataset(
            coords={"x": np.arange(58e4, 65e4, 1e4), "y": np.arange(52e5, 51e5, -1e4)}
        )
        grid, point = grid.rio.write_crs(epsg), (60e4, 518e4)
    fitted.save_levels(path := tmp_path / f"map{suffix}", [10, 100], at=grid)
    lon, lat = pyproj.Transformer.from_crs(epsg, 4326, always_xy=True).transform(*point)
    expected = fitted.return_level([10, 100], at={"lon": lon, "lat": lat}).depth
    with rasterio.open(f"netcdf:{path}:depth" if suffix == ".nc" else path) as raster:
        assert raster.crs.to_epsg() == epsg
        np.testing.assert_allclose(next(raster.sample([point]))[:2], expected.squeeze(), rtol=1e-5)


def test_the_mean_of_copies_of_a_gauge_has_the_gauges_levels(rain, margins):
    points, rates = PLACES.to_numpy(), np.array([1e-3, 1e-5])
    for gauge, expected in enumerate(site_tail(margins, 3).levels(rates)[0]):
        order = np.roll(np.arange(20), -gauge)
        mean = mean_tail(margins, rain.to_numpy().T[order], 3, order[:1], points[order])
        np.testing.assert_allclose(mean.levels(rates)[0, 0], expected, 0.02)


def test_simulated_steps_keep_the_seasons_and_the_tail():
    rain = daily_rain(PLACES)
    rain[rain.index.month == 7] *= 3
    fitted = xf.fit_margins(xf.as_field(rain, stations=PLACES))
    chances = (np.arange(20_000) + 0.5)[None] / 20_000
    for where in {"sites": [0]}, {"points": np.array([[50.0, 50.0]])}:
        january, july = (step_values(fitted, chances, np.full(20_000, m), **where) for m in (0, 6))
        assert july.mean() / january.mean() == pytest.approx(3, rel=0.2)
        assert np.mean(january > 0) == pytest.approx(WET, abs=0.04)
    rare = step_values(fitted, np.array([[1 / 36525]]), sites=[0]).item()
    assert rare == pytest.approx(fitted.return_level(100).estimate[0, 0, 0].item(), rel=0.05)


# Trends


def test_a_planted_trend_is_found_and_levels_refer_to_the_end(rain, margins):
    growth = 1.3 ** ((rain.index.year.to_numpy() - 2020) / 39)
    fitted = xf.fit_margins(rain.mul(growth, axis=0))
    change = fitted.change().iloc[0]
    assert codes(fitted.notes) == ["rain", "trend"]
    assert 1.2 < change.lower < 1.3 < change.upper < 1.42
    end, start = (fitted.return_level(10, covariate=year).estimate for year in (None, 1981))
    assert end.mean() == pytest.approx(true_level(10), rel=0.04)
    np.testing.assert_allclose(end / start, change.estimate)
    steady = margins.return_level(2, duration=1).observed.mean().item()
    assert fitted.return_level(2).observed.mean() == pytest.approx(steady, rel=0.04)


def test_a_covariate_shifts_a_temperature_by_degrees():
    heat = daily_rain(PLACES, shape=-0.2, scale=3)
    warming = pd.Series(np.random.default_rng(0).random(50), range(1975, 2025), name="global")
    heat = heat.add(10 + 2 * warming[heat.index.year].to_numpy(), axis=0)
    fitted = xf.fit_margins(xf.as_field(heat, units="degC"), trend=warming)
    change = fitted.change(0, 1)
    assert change.attrs["kind"] == "difference"
    assert 1.6 < change.lower.item() < 2 < change.upper.item() < 2.4
    level = fitted.return_level(20, covariate=3).estimate.mean()
    assert level == pytest.approx(16 + true_level(20, -0.2, 3), abs=0.5)


def test_a_jump_in_the_record_warns():
    rain = one_gauge()
    with pytest.warns(xf.ExtremofitWarning) as caught:
        xf.fit_margins(xf.as_field(rain * np.where(rain.index.year > 2005, 10, 1), screen="none"))
    assert caught[0].message.args[0].code == "trend"


@pytest.mark.slow
def test_a_trend_is_seldom_invented():
    fits = (xf.fit_margins(daily_rain(PLACES[:4], 25, seed, reach=50)) for seed in range(300))
    assert sum("trend" in codes(fitted.notes) for fitted in fits) <= 6


# Storing


@pytest.mark.parametrize("way", ["json", "pickle"])
def test_stored_margins_give_the_same_answers(tmp_path, rain, way):
    places = PLACES.assign(elevation=[np.nan, *range(19)])
    field = xf.as_field(rain, stations=places, units="mm")
    fitted = xf.fit_margins(field, duration=["1d", pd.Timedelta("2D")], trend="time")
    fitted.save(tmp_path / "margins.json")
    back = (
        xf.load(tmp_path / "margins.json") if way == "json" else pickle.loads(pickle.dumps(fitted))
    )
    for options in {}, {"at": places[:3] + 1, "covariate": 2050}:
        xr.testing.assert_identical(back.return_level(**options), fitted.return_level(**options))
    np.testing.assert_array_equal(back.to_frechet(field).values, fitted.to_frechet(field).values)
    assert str(back.summary()) == str(fitted.summary())
    with pytest.raises(xf.ExtremofitError, match="not fitted"):
        back.return_level(duration="5d")


def test_a_file_of_format_1_opens():
    fitted = xf.load(Path(__file__).with_name("margins-1.json"))
    table = fitted.return_level(100)
    assert [table[name].item() for name in ("depth", "lower", "upper")] == pytest.approx(
        [72.66768, 53.52297, 89.73105]
    )


def test_changed_data_are_not_mixed_with_the_old_fit():
    rain = one_gauge()
    values = rain.to_numpy().copy()
    fitted = xf.fit_margins(xr.DataArray(values, {"time": rain.index}))
    values *= 2
    with pytest.raises(xf.ExtremofitError, match="changed"):
        fitted.return_level(duration=2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.return_level(0), "above 0"),
        (lambda m: m.return_level(1, annual=True), "above 1"),
        (lambda m: m.return_level(1e6), r"at most return_period=\d{5} "),
        (lambda m: m.return_level(duration="6h"), "no whole number"),
        (lambda m: m.return_level(duration="3000d"), "shorter duration"),
        (lambda m: m.return_level(covariate=2050), "trend='time'"),
        (lambda m: m.return_level(at=[1, 2]), "DataFrame"),
        (lambda m: m.return_level(at={"lon": 1, "lat": 2}), "needs x and y"),
        (lambda m: m.return_level(at={"x": 5e4, "y": 2e4}), "network is wide"),
        (lambda m: m.return_period(50), "duration='1d'"),
        (lambda m: m.return_period(pd.Series({"g00": 1, "Z": 2}), duration=1), "no station Z"),
        (lambda m: m.save_levels("levels.tif"), "regular grid"),
        (lambda m: m.plot("g100"), "did you mean"),
        (lambda m: xf.fit_margins(m.field, trend=pd.Series({1990: 1.0})), "no value for 1981"),
        (lambda m: xf.fit_margins(m.field, "ranks").return_level(), "method='gpd'"),
        (lambda m: xf.fit_margins(m.field.values[0], "gpd").return_level(), "per_year="),
        (lambda m: xf.fit_margins(m.field, peaks_per_year=0), "peaks_per_year"),
    ],
)
def test_bad_input_names_its_cause(margins, call, message):
    with pytest.raises(xf.ExtremofitError, match=message):
        call(margins)


# Views


def test_the_summary_and_the_plots_show_the_tables_figures(margins):
    import matplotlib.pyplot as plt

    table = margins.return_level(100).sel(station="g04").squeeze("return_period")
    row = next(line for line in str(margins.summary()).splitlines() if line.startswith("g04"))
    shown = [float(cell) for cell in row.split()[4:7]]
    assert shown == pytest.approx(
        [table[k][0].item() for k in ("estimate", "lower", "upper")], rel=6e-3
    )
    curves, stability, _, dots = margins.plot("g04").axes
    periods, depths = curves.lines[2].get_data()
    assert np.interp(100, periods, depths) == pytest.approx(table.depth[1].item(), rel=1e-3)
    assert np.isclose(stability.lines[0].get_ydata(), table.depth[0].item()).any()
    assert dots.collections[0].get_array()[4] == pytest.approx(table.depth[0].item())
    plt.close("all")


# Real records


def test_coles_rain_by_the_textbook(data_dir):
    rain = xf.read(data_dir / "coles_rain.csv.gz")
    fitted = xf.fit_margins(rain, "gpd", quantile=1 - 152.5 / rain.values.size)
    assert fitted.params[["scale", "shape"]].iloc[0].tolist() == pytest.approx([7.44, 0.184], 0.1)
    assert fitted.return_level(100).estimate.item() == pytest.approx(106, rel=0.01)


def test_florida_is_near_noaa_atlas_14(data_dir):
    with pytest.warns(xf.ExtremofitWarning):  # of misdated years, which the margins keep
        rain = xf.read(
            data_dir / "florida.csv.gz", stations=data_dir / "florida_stations.csv", units="mm"
        )
    depths = xf.fit_margins(rain).return_level([2, 10, 100], sliding=True).depth
    inches = depths.sel(station=["USC00083186", "USC00088788"])[0].T / 25.4
    np.testing.assert_allclose(inches, [[4.76, 7.28, 12.1], [4.32, 6.24, 11.4]], rtol=0.15)
