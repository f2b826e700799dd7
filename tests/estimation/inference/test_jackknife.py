"""The correction for the bias of local thresholds, and the warnings about short records."""

import pickle
import warnings
from functools import cache

import numpy as np
import pytest

import extremofit as xf
from benchmarks.plain_call import DESIGNS, as_asked
from tests.estimation.inference import cases, plain

pytestmark = pytest.mark.filterwarnings("ignore:the record is")
TRUTH = np.array([0.8, 0.4, 1.5, 1])


@cache
def short_records():
    return xf.simulate("fractional", TRUTH, shape=(10, 10, 300), size=40, rng=4).values


def counts_alone(emp):
    return pickle.loads(pickle.dumps(emp))


def codes(res):
    return {note.code for note in res.description.diagnostics.notes}


def test_the_bias_is_a_step_along_what_thresholds_for_halves_change():
    values, options = short_records()[0], {"lags": cases.GRID_LAGS, "quantile": 0.93}
    res, rows = cases.fit_data(values, **options), np.arange(300)
    emp, slope = res.empirical, plain.level_slope(res)
    halves = [
        xf.empirical_extremogram(values, by=(rows + turn) % 300 // 150, **options)
        for turn in (0, 75)
    ]
    excess = np.mean([h.values - slope * (h.rate - emp.rate) for h in halves], axis=0) - emp.values
    blocks, memory = plain.Blocks(emp), plain.memory(res)
    shared = 1 / blocks.episodes(blocks.cosines(memory, blocks.df(memory)))
    lags = np.column_stack([0 * rows, 0 * rows, rows])[1:]
    cluster = 1 + 2 * res.variogram.extremogram(lags, res.params_raw) @ (1 - rows[1:] / 300)
    r = cluster / (300 * emp.rate.mean())
    gain = (1 - shared / (1 - shared) / min(r, 0.5)) * (1 + r)
    P, V = plain.response(res)[1][:, :2], plain.weight_matrix(res)  # the exponents stay as they are
    expected = gain * np.append(np.linalg.solve(P.T @ V @ P, P.T @ V @ excess), [0, 0])
    bias = np.log(res.params_raw / res.params) * res.params_raw
    np.testing.assert_allclose(bias, expected, rtol=0.02, atol=1e-14)


@pytest.mark.slow
def test_a_short_record_is_corrected_and_covered():
    fits = [cases.fit_data(values) for values in short_records()]
    cases.assert_rate([cases.covers(res.conf_int(), TRUTH) for res in fits], 0.95)
    raw = np.mean([np.log(res.params_raw["C2"] / 0.4) for res in fits])
    corrected = np.mean([np.log(res.params["C2"] / 0.4) for res in fits])
    assert raw > 0.4
    assert abs(corrected) < raw / 2


def test_it_takes_the_bias_out_of_kappa_too():
    options = {"family": "scaled-gaussian", "quantile": [0.9, 0.93, 0.95, 0.97]}
    fits = [
        cases.fit_data(values, lags=cases.GRID_LAGS, **options) for values in short_records()[:20]
    ]
    assert np.mean([res.params_raw["kappa"] for res in fits]) > 0.6
    assert np.mean([res.conf_int().loc["kappa", 0] == 0 for res in fits]) >= 0.75


@pytest.mark.parametrize("cov_type", ["auto", "sandwich", "subsampling", "bootstrap"])
def test_every_figure_and_test_is_about_one_estimate(cov_type):
    emp = xf.empirical_extremogram(short_records()[1], cases.GRID_LAGS)
    kwds = {"reps": 3, "rng": 1, "n_jobs": 1} if cov_type == "bootstrap" else None
    res = xf.GLSE(emp).fit(cov_type=cov_type, cov_kwds=kwds)
    bare, params = xf.GLSE(emp).fit(cov_type=None), res.params
    np.testing.assert_array_equal([params, res.params_corrected], [bare.params] * 2)
    np.testing.assert_array_equal(res.params_raw, xf.GLSE(counts_alone(emp)).fit().params)
    assert params["C2"] < 0.8 * res.params_raw["C2"]
    assert np.sqrt(res.conf_int().loc["C2"].prod()) == pytest.approx(params["C2"])
    assert res.t_test("C2 = 1").effect.item() == params["C2"]
    np.testing.assert_allclose(res.fittedvalues, res.model.predict(params))
    chi = res.variogram.extremogram(emp.offsets, params)
    np.testing.assert_allclose(res.get_prediction(emp.offsets).estimate, chi)
    reach = res.reach(0.5).loc["duration at a fixed place"]
    assert res.variogram.extremogram([(0, 0, reach.estimate)], params) == pytest.approx(0.5)
    assert np.sqrt(reach.lower * reach.upper) == pytest.approx(reach.estimate)
    loaded = pickle.loads(pickle.dumps(res))
    np.testing.assert_allclose(loaded.conf_int(), res.conf_int())
    np.testing.assert_array_equal([loaded.params, loaded.params_raw], [params, res.params_raw])
    assert loaded.jtest().statistic == pytest.approx(res.jtest().statistic)
    assert loaded.notes == res.notes


@pytest.mark.parametrize("name", ["seasons", "gaps"])
def test_seasons_and_gaps_leave_a_threshold_fewer_values(name):
    values = xf.simulate("fractional", TRUTH, shape=(8, 8, 1000), rng=5).values
    data, options = as_asked(name, values)
    with cases.warns_with("short-record") as caught:
        res = cases.fit_data(data, cov_type="sandwich", **options)
    each = res.empirical.exceedances / 64 / (4 if name == "seasons" else 1)
    assert caught[0].message.args[0].figures["exceedances"] == pytest.approx(each, rel=0.05)
    assert res.params["C2"] < 0.95 * res.params_raw["C2"]


def test_what_needs_no_correction_is_counted_once(monkeypatch):
    counted = [
        xf.empirical_extremogram(data, **options)
        for data, options in (
            (cases.stations(50)[0], {}),
            (cases.series(300, 0.3), {}),
            (short_records()[0], {"margins": "common"}),
            (cases.grid((4, 4, 6000), params=(2, 2, 1, 1)), {"quantile": 0.9}),
        )
    ]
    monkeypatch.delattr("extremofit.extremogram.Counter.count_above")
    for emp in counted:
        res = cases.fit_data(emp)
        np.testing.assert_array_equal(res.params, res.params_raw)
    np.testing.assert_array_equal(res.bse, cases.fit_data(emp, cov_type="sandwich").bse)


def test_a_threshold_with_two_exceedances_is_not_halved():
    values = xf.simulate("fractional", [0.5, 1, 1, 1], shape=(20, 20, 100), rng=0).values
    few, more = (cases.fit_data(values, lags=cases.GRID_LAGS, quantile=q) for q in (0.98, 0.96))
    np.testing.assert_array_equal(few.params, few.params_raw)
    assert more.params["C1"] < more.params_raw["C1"]


def test_a_site_with_three_exceedances_has_lost_one_to_its_threshold():
    emp = xf.empirical_extremogram(cases.stations(50)[0])
    ratio = cases.fit_data(emp).bse / cases.fit_data(emp, cov_type="sandwich").bse
    np.testing.assert_allclose(ratio, np.sqrt(3 / 2))


def test_a_threshold_is_taken_to_leave_half_of_its_exceedances_at_least():
    emp = xf.empirical_extremogram(cases.stations(50)[0], quantile=0.99)  # one at each site
    ratio = cases.fit_data(emp).bse / cases.fit_data(emp, cov_type="sandwich").bse
    np.testing.assert_allclose(ratio, np.sqrt(2))


def test_lazy_data_are_corrected_and_counts_alone_warn():
    dask = pytest.importorskip("dask.array")
    values = short_records()[2]
    options = {"lags": cases.GRID_LAGS, "progress": False}
    res, lazy = (cases.fit_data(data, **options) for data in (values, dask.from_array(values)))
    np.testing.assert_allclose(lazy.to_frame(), res.to_frame())
    with cases.warns_with("short-record"):
        bare = cases.fit_data(counts_alone(res.empirical))
    np.testing.assert_array_equal(bare.params, res.params_raw)


def test_long_memory_still_warns():
    with cases.warns_with("short-record"):
        cases.fit_data(DESIGNS["long-memory"].draw(6))


@pytest.mark.slow
def test_few_maxima_do_not_overstate_dependence():
    design = DESIGNS["maxima"]
    fits = [cases.fit_data(design.label(design.draw(seed))) for seed in range(30)]
    assert np.mean([res.predict([(60, 0)]) for res in fits]) == pytest.approx(0.083, abs=0.03)
    assert "short-record" not in codes(fits[0])
    with cases.warns_with("chance-weights"):
        cases.fit_data(fits[0].empirical, weights="extremogram")


@pytest.mark.parametrize("name", ["dutch_gusts", "swiss_rain"])
def test_the_plain_fit_of_real_maxima_has_their_mean(data_dir, name):
    where = {"stations": data_dir / f"{name.split('_')[0]}_stations.csv", "replicates": True}
    where |= {"coordinates": "planar"} if name == "swiss_rain" else {}
    assert abs(cases.fit_data(xf.read(data_dir / f"{name}.csv", **where)).resid.mean()) < 0.03


@pytest.mark.parametrize(("case", "quantile"), [("long memory", 0.8), ("drift", 0.98)])
def test_the_warning_gives_the_size_of_a_cluster_at_a_fixed_place(case, quantile):
    with cases.warns_with("short-record") as caught:
        res = cases.fit(case, quantile=quantile)
    n = res.empirical.layout.n_rows
    lags = np.arange(1, n)
    offsets = np.pad(lags[:, None], ((0, 0), (res.empirical.layout.n_space, 0)))
    cluster = 1 + 2 * res.variogram.extremogram(offsets, res.params_raw) @ (1 - lags / n)
    each = n * res.empirical.rate.mean()
    figures = caught[0].message.args[0].figures
    assert figures["exceedances"] == pytest.approx(each, rel=0.01)
    assert figures["cluster"] == pytest.approx(min(cluster, each), rel=0.02)


def test_a_lower_level_or_common_margins_need_no_correction():
    with pytest.warns(xf.ExtremofitWarning, match="short for local margins.*margins='common'"):
        cases.fit("grid", quantile=0.95)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        cases.fit("grid", quantile=0.5)
        res = cases.fit("grid", quantile=0.95, margins="common")
    assert res.params.equals(res.params_raw)
