"""The answers of a fit as users ask for them."""

import datetime
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtri

import extremofit as xf
from benchmarks.scenarios import BOX_LAGS
from tests.risk.plain import process

pytestmark = pytest.mark.filterwarnings("ignore:the record is short")
INVERTED = "inverted-brown-resnick"
PARAMS = {"C1": 0.1, "C2": 0.3, "alpha1": 1.2, "alpha2": 1.0}
STATIONS = pd.DataFrame(
    {"lon": [4.0, 4.1, 4.05, 4.2, 3.95], "lat": [52.0, 52.02, 52.1, 52.05, 52.07]},
    index=pd.Index(["Aa", "Berg", "Dal", "240", "260"], name="station"),
)


def exact_fit(model, params, offsets=BOX_LAGS):
    """A fit to the model's own curve, from a table."""
    model = xf.get_model(model) if isinstance(model, str) else model
    table = pd.DataFrame(offsets, columns=[*model.space, model.time])
    table["rho"] = model.extremogram(offsets, params)
    return xf.GLSE(xf.EmpiricalExtremogram.from_frame(table), model).fit()


def delta_at(chi):
    return 2 * ndtri(1 - chi / 2) ** 2


@pytest.fixture(scope="session")
def gauges():
    """Five stations in degrees, every 30 minutes."""
    times = pd.date_range("2020-01-01", periods=3000, freq="30min")
    noise = np.random.default_rng(0).random((3000, 5))
    blank = xf.as_field(pd.DataFrame(noise, times, STATIONS.index), stations=STATIONS)
    return xf.as_field(xf.simulate("fractional", PARAMS, like=blank, rng=1))


@pytest.fixture(scope="session")
def res(gauges):
    return xf.fit(gauges, quantile=0.8, max_distance=30, time_lags=[0, 1, 2])


@pytest.fixture(scope="session")
def grid():
    field = xf.simulate("fractional", PARAMS, shape=(4, 4, 800), spacing=2, rng=2)
    return xf.fit(field.assign_coords(x=field.x + 5e6), quantile=0.8, margins="common")


@pytest.fixture(scope="session", params=["brown-resnick", INVERTED])
def series(request):
    family = request.param
    values = xf.simulate("fractional", [0.3, 1], shape=(5000,), rng=3, family=family)
    return xf.fit(values, lags=[1, 2, 3, 4], quantile=0.8, family=family)


@pytest.mark.parametrize("chi", [0.001, 0.3, 0.99])
def test_reach_inverts_the_formula_in_the_datas_units(res, chi):
    table, p = res.reach(chi), res.params
    distance = (delta_at(chi) / p.C1) ** (1 / p.alpha1)
    minutes = 30 * (delta_at(chi) / p.C2) ** (1 / p.alpha2)
    assert table.estimate.tolist() == pytest.approx([distance, minutes])
    assert table.unit.tolist() == ["km", "min"]


def test_reach_follows_anisotropy_and_drift():
    params = [0.2, 0.1, 1.0, 1.0, 3.0, np.pi / 6, -1.0, 0.0]
    fit, delta = exact_fit("fractional-anisotropic-shifted", params), delta_at(0.5)
    table = fit.reach()
    expected = {
        "longest distance": (delta / 0.2, 120),
        "shortest distance": (delta / 0.6, 30),
        "duration at a fixed place": (delta / (0.1 + 0.2 * np.sqrt(3)), np.nan),
        "duration following the drift": (delta / 0.1, 270),
    }
    assert list(table.index) == list(expected)
    assert np.allclose(
        table[["estimate", "bearing"]], list(expected.values()), 1e-4, equal_nan=True
    )
    assert table.lower.isna().all()
    assert fit.reach(bearings=300).estimate.iloc[0] == pytest.approx(delta / 0.2, rel=1e-4)


def test_a_drift_along_a_line_has_no_bearing():
    lags = [(h, u) for h in range(-3, 4) for u in range(3) if u or h > 0]
    model = xf.get_model("fractional-shifted", space=1)
    table = exact_fit(model, [0.2, 0.1, 1, 1, -1.5], lags).reach()
    expected = delta_at(0.5) / np.array([0.2, 0.1 + 0.2 * 1.5, 0.1])
    np.testing.assert_allclose(table.estimate, expected, rtol=1e-4)
    assert table.bearing.isna().all()


def test_reach_shows_a_slight_anisotropy():
    table = exact_fit("fractional-anisotropic", [0.2, 0.1, 1, 1, 1.02, np.pi / 6]).reach()
    expected = delta_at(0.5) / 0.2 / np.array([1, 1.02])
    np.testing.assert_allclose(table.estimate[["longest distance", "shortest distance"]], expected)


def test_reach_is_zero_or_infinite_where_the_curve_skips_the_value():
    model = xf.ExtremogramModel("0.2 + 0.5*phi**abs(u)", {"phi": "(0, 1)"}, space=())
    fit = exact_fit(model, [0.5], [1, 2, 3])
    reaches = [fit.reach(value).estimate.item() for value in (0.9, 0.45, 0.1)]
    assert reaches == pytest.approx([0, 1, np.inf])
    with pytest.raises(xf.ExtremofitError, match="does not determine a process"):
        fit.joint_chance(times=[0, 1], quantile=0.9)


def test_reach_is_where_the_prediction_says(series):
    duration = series.reach(0.4, quantile=0.8).estimate.item()
    assert series.predict([duration], quantile=0.8).item() == pytest.approx(0.4)
    assert (series.reach(0.4).estimate.item() == duration) == (series.family == INVERTED)


def test_a_series_has_no_bearings(series):
    with pytest.raises(xf.ExtremofitError, match="two space axes"):
        series.reach(bearings=90)


def test_one_lag_is_the_prediction_with_its_interval(series):
    chance = series.conditional_chance(within=(2, 2), quantile=0.999)
    assert np.allclose(chance, series.get_prediction([2], quantile=0.999)[chance.columns], 1e-6)


def test_integration_noise_does_not_widen_intervals(series):
    # Twenty copies of two points have the interval of the pair, which has a closed form.
    pair = series.joint_chance(times=[0, 3], quantile=0.99).iloc[-1]
    many = series.joint_chance(times=[0, 3] * 10, quantile=0.99).iloc[-1]
    assert many.upper / many.lower - 1 == pytest.approx(pair.upper / pair.lower - 1, rel=0.25)


def test_a_window_agrees_with_a_simulated_record(res):
    chances = res.conditional_chance(["Berg", "Dal"], "Aa", within="2h", quantile=(0.9, 0.95))
    fields = res.simulate(rows=9, size=20_000, rng=5)
    given = fields.sel(station="Aa")[:, 4] > -1 / np.log(0.9)
    hit = (fields.sel(station=["Berg", "Dal"]) > -1 / np.log(0.95)).any("time")
    seen = hit[given.to_numpy()].mean("replicate").to_numpy()
    assert np.abs(seen - chances.estimate).max() < 4 * np.sqrt(0.25 / given.sum().item())


def test_sites_and_durations_in_any_form_give_one_answer(res, tmp_path):
    res.save(tmp_path / "fit.json")
    loaded, level = xf.load(tmp_path / "fit.json"), {"quantile": 0.99}
    expected = res.conditional_chance(["240", "260"], "Aa", within=(1, 1), **level)
    forms = [
        ([240, 260], (4.0, 52.0), ("30min", datetime.timedelta(minutes=59))),
        ([(4.2, 52.05), "260"], np.array([364.0 - 360, 52]), [np.timedelta64(1800, "s"), 1.5]),
        ([240, 260], [4, 52], (1, 1)),
        (STATIONS.iloc[3:, ::-1], "Aa", ("0.5h", "0.03d")),
    ]
    for sites, given, within in forms:
        found = loaded.conditional_chance(sites, given, within=within, **level)
        assert np.allclose(found, expected, rtol=1e-5)


def test_the_clock_and_replicates_set_the_chance_a_step(res, gauges):
    assert res.step_chance(10, gap=0).estimate.item() == pytest.approx(1 / (10 * 365.25 * 48))
    rows = xf.fit(gauges, replicates=True, quantile=0.8, max_distance=30)
    table = rows.joint_chance(["Aa", "Dal"], return_period=[100, 20], per_year=1)
    assert table.estimate.sum() == pytest.approx(1 / 100 + 1 / 20)
    with pytest.raises(xf.ExtremofitError, match="1 for annual maxima"):
        rows.step_chance(100)
    with pytest.raises(xf.ExtremofitError, match="not in time"):
        rows.conditional_chance("Aa", "Dal", within="1h", quantile=0.9)


def test_extremal_coefficient_and_the_chance_of_any_agree(res):
    names = ["Aa", "Berg", "Dal"]
    coefficient = res.extremal_coefficient(names)
    anyone = res.joint_chance(names, quantile=0.9).estimate[1]
    assert anyone == pytest.approx(1 - 0.9**coefficient.estimate)
    assert res.exponent_measure("Aa", 4).tolist() == [0.25] * 3


def test_a_period_is_the_union_of_its_steps(res):
    during = res.joint_chance("Aa", during="2h", quantile=0.99).estimate[1]
    assert during == pytest.approx(
        1 - 0.99 ** res.extremal_coefficient("Aa", times=range(4)).estimate
    )


def test_the_mean_share_is_the_mean_extremogram(grid):
    table = grid.share_hit((5e6, 0), shares=[0.01, 0.5, 1], quantile=0.999)
    offsets = [(2 * i, 2 * j, 0) for i in range(4) for j in range(4)]
    mean = grid.predict(offsets, quantile=0.999).mean()
    assert table.estimate["mean share"] == pytest.approx(mean, rel=0.01)
    assert table.estimate.iloc[1] == pytest.approx(1)  # the given site is one of the area's


@pytest.mark.parametrize("within", [0, (1, 8)], ids=["200 sites", "50 sites"])
def test_spread_sites_stand_for_a_large_area(within):
    # Time hardly matters here, so a window only thins the sites out.
    res, cells = process(theta=(0.05, 1e-9, 1.2, 1)), np.array(list(np.ndindex(37, 48)))
    offsets = np.pad(cells - (5, 10), ((0, 0), (0, 1)))
    table = res.share_hit((5, 10), area=cells, within=within, shares=0.1, quantile=0.99)
    mean = res.predict(offsets, quantile=0.99).mean()
    assert table.estimate["mean share"] == pytest.approx(mean, rel=0.03)


def test_by_default_the_share_is_that_of_all_cells_given_the_central_one():
    field = xf.simulate("fractional", PARAMS, shape=(3, 5, 300), spacing=(2, 1, 1), rng=2)
    res = xf.fit(field, quantile=0.7, margins="common", cov_type=None)
    cells = [(2 * i, j) for i in range(3) for j in range(5)]
    asked = {"area": cells, "within": 0, "shares": (0.1, 0.25, 0.5, 0.75), "quantile": 0.99}
    pd.testing.assert_frame_equal(res.share_hit(quantile=0.99), res.share_hit((2, 2), **asked))


def test_doubtful_answers_warn(res, grid):
    with pytest.warns(xf.ExtremofitWarning, match=r"outside the data.*\(longitude, latitude\)"):
        res.conditional_chance((52.0, 4.1), "Aa", quantile=0.9)
    with pytest.warns(xf.ExtremofitWarning, match=r"lies 14 outside the data.*\(x, y\) like"):
        grid.conditional_chance((5e6 + 20, 2), (5e6, 0), quantile=0.9)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        grid.conditional_chance((5e6 + 2, 2), (5e6, 0), quantile=0.9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sites": "Brg"}, "did you mean 'Berg'"),
        ({"sites": []}, "sites is empty"),
        ({"sites": [(4, 52, 1)]}, "longitude, latitude"),
        ({"sites": (4, np.nan)}, "longitude, latitude"),
        ({"sites": (4, 120)}, "latitude"),
        ({"given": None}, "given is missing"),
        ({"given": ["Aa", "Dal"]}, "one site"),
        ({"within": "6"}, "no duration"),
        ({"within": "soon"}, "no duration"),
        ({"within": -1}, "holds no time step"),
        ({"within": ("5min", "10min")}, "holds no time step"),
        ({"within": "365D"}, "limit is 1,500"),
        ({"quantile": 99}, "for 99.0% write 0.99"),
        ({"quantile": [0.9] * 3}, "one number, or 2"),
        ({"quantile": None}, "not neither"),
        ({"return_period": 10}, "not both"),
        ({"per_year": 10}, "is for return_period"),
        ({"quantile": None, "return_period": 1e-5}, "longer return_period"),
        ({"quantile": None, "return_period": 1e300}, "give it in years"),
        ({"quantile": None, "return_period": -1}, "must be positive"),
    ],
)
def test_bad_questions_are_named(res, options, message):
    with pytest.raises(xf.ExtremofitError, match=message):
        res.conditional_chance(**{"sites": "Berg", "given": "Aa", "quantile": 0.9} | options)


def test_too_many_points_are_refused(res):
    with pytest.raises(xf.ExtremofitError, match="limit is 1,500"):
        res.joint_chance(["Aa", "Dal"], during=1000, quantile=0.9)
    with pytest.raises(xf.ExtremofitError, match="limit is 1,500"):
        res.extremal_coefficient("Aa", times=range(10**10))
    with pytest.raises(xf.ExtremofitError, match="limit of 20,000"):
        res.conditional_chance(["Dal"] * 100, "Aa", within=200, quantile=0.9)


def test_simulate_keeps_the_spacing_and_the_family(grid, series):
    expected = xf.simulate(grid.variogram, grid.params, shape=(3, 2, 5), spacing=2, rng=1)
    assert grid.simulate((3, 2, 5), rng=1).equals(expected)
    assert grid.simulate(rng=1).x.equals(grid.simulate(rows=7, rng=1).x)
    assert grid.simulate(rng=1).x[0] == 5e6
    assert series.simulate(10, rng=1).attrs["family"] == series.family


def test_simulate_on_a_loaded_fit(res, tmp_path):
    res.save(tmp_path / "fit.json")
    loaded = xf.load(tmp_path / "fit.json")
    assert np.array_equal(loaded.simulate(rows=20, rng=1), res.simulate(rows=20, rng=1))
    with pytest.raises(xf.ExtremofitError, match="holds no data"):
        loaded.simulate(margins="ranks")


@pytest.mark.parametrize("tail", ["upper", "lower"])
def test_simulate_on_the_datas_margins_keeps_the_fitted_tail(tail):
    sign = 1 if tail == "upper" else -1
    data = 20 + sign * np.log(xf.simulate("fractional", [0.5, 1], shape=(8000,), rng=6))
    fit = xf.fit(data, lags=[1, 2, 3], quantile=0.8, tail=tail)
    drawn = fit.simulate(rows=40_000, margins="ranks", rng=7)
    assert drawn.median().item() == pytest.approx(data.median().item(), abs=0.1)
    seen = xf.empirical_extremogram(drawn, [1], quantile=0.98, tail=tail).values.item()
    assert seen == pytest.approx(fit.predict([1], quantile=0.98).item(), abs=0.08)


def test_simulate_refuses_what_is_ambiguous(res, gauges):
    hourly = gauges.to_xarray()[:, ::2]
    for options, message in [
        ({"shape": (3, 3, 3)}, "stations have no spacing"),
        ({"rows": 5, "like": gauges}, "one of shape"),
        ({"spacing": 2}, "belongs to shape"),
        ({"like": hourly}, "1800 s, but like= in units of 3600 s"),
    ]:
        with pytest.raises(xf.ExtremofitError, match=message):
            res.simulate(**options)


def test_dependence_that_falls_at_once_reaches_nowhere():
    model = xf.get_model("fractional", space=0) + xf.get_model("nugget", space=0)
    series = xf.simulate(model, {"C1": 0.3, "alpha1": 1, "nugget": 2}, shape=(20_000,), rng=1)
    res = xf.fit(series, model.fix(alpha1=1), quantile=0.7, lags=range(1, 8))
    assert res.reach(0.5).estimate.item() == 0
