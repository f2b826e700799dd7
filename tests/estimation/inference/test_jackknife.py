"""The default's allowance for local thresholds, and the warnings about short records."""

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


def codes(res):
    return {note.code for note in res.description.diagnostics.notes}


def test_the_bias_is_a_step_along_what_thresholds_for_halves_change():
    values, options = short_records()[0], {"lags": cases.GRID_LAGS, "quantile": 0.93}
    res, rows = xf.fit(values, **options), np.arange(300)
    emp, slope = res.empirical, plain.level_slope(res)
    halves = [
        xf.empirical_extremogram(values, by=(rows + turn) % 300 // 150, **options)
        for turn in (0, 75)
    ]
    excess = np.mean([h.values - slope * (h.rate - emp.rate) for h in halves], axis=0) - emp.values
    blocks, memory = plain.Blocks(emp), plain.memory(res)
    shared = 1 / blocks.episodes(blocks.cosines(memory, blocks.df(memory)))
    lags = np.column_stack([0 * rows, 0 * rows, rows])[1:]
    cluster = 1 + 2 * res.variogram.extremogram(lags, res.params) @ (1 - rows[1:] / 300)
    r = cluster / (300 * emp.rate.mean())
    gain = (1 - shared / (1 - shared) / min(r, 0.5)) * (1 + r)
    P, V = plain.response(res)[1][:, :2], plain.weight_matrix(res)  # the exponents stay as they are
    expected = gain * np.append(np.linalg.solve(P.T @ V @ P, P.T @ V @ excess), [0, 0]) / res.params
    bias = np.log(res.params / res.params_corrected)
    np.testing.assert_allclose(bias, expected, rtol=0.02, atol=1e-14)


@pytest.mark.slow
def test_the_default_covers_a_short_record_and_the_plain_sandwich_does_not():
    fits = [xf.fit(values) for values in short_records()]
    cases.assert_rate([cases.covers(res.conf_int(), TRUTH) for res in fits], 0.95)
    sandwiches = [xf.fit(res.empirical, cov_type="sandwich") for res in fits]
    assert np.mean([cases.covers(res.conf_int(), TRUTH)[1] for res in sandwiches]) < 0.6
    raw = np.mean([np.log(res.params["C2"] / 0.4) for res in fits])
    corrected = np.mean([np.log(res.params_corrected["C2"] / 0.4) for res in fits])
    assert raw > 0.4
    assert abs(corrected) < raw / 2


def test_it_takes_the_bias_out_of_kappa_too():
    options = {"family": "scaled-gaussian", "quantile": [0.9, 0.93, 0.95, 0.97]}
    fits = [xf.fit(values, lags=cases.GRID_LAGS, **options) for values in short_records()[:20]]
    assert np.mean([res.params["kappa"] for res in fits]) > 0.6
    assert np.mean([res.conf_int().loc["kappa", 0] == 0 for res in fits]) >= 0.75


def test_intervals_and_tests_are_about_one_corrected_estimate():
    res = xf.fit(short_records()[1])
    corrected = res.params_corrected
    assert res.cov_type == "sandwich"
    assert "intervals allow for bias" in res.summary().as_text()
    assert np.sqrt(res.conf_int().loc["C2"].prod()) == pytest.approx(corrected["C2"])
    assert res.t_test("C2 = 1").effect.item() == pytest.approx(corrected["C2"])
    for cov_type in ("sandwich", None):
        other = xf.fit(res.empirical, cov_type=cov_type)
        np.testing.assert_array_equal(other.params, res.params)
        np.testing.assert_allclose(other.params_corrected, corrected)
    loaded = pickle.loads(pickle.dumps(res))
    np.testing.assert_allclose(loaded.conf_int(), res.conf_int())
    assert loaded.notes == res.notes


@pytest.mark.parametrize("name", ["seasons", "gaps"])
def test_seasons_and_gaps_leave_a_threshold_fewer_values(name):
    values = xf.simulate("fractional", TRUTH, shape=(8, 8, 1000), rng=5).values
    data, options = as_asked(name, values)
    with cases.warns_with("short-record") as caught:
        res = xf.fit(data, cov_type="sandwich", **options)
    each = res.empirical.exceedances / 64 / (4 if name == "seasons" else 1)
    assert caught[0].message.args[0].figures["exceedances"] == pytest.approx(each, rel=0.05)
    assert xf.fit(data, **options).params_corrected["C2"] < 0.95 * res.params["C2"]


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
        res = xf.fit(emp)
        np.testing.assert_array_equal(res.params_corrected, res.params)
    np.testing.assert_array_equal(res.bse, xf.fit(emp, cov_type="sandwich").bse)


def test_a_threshold_with_two_exceedances_is_not_halved():
    values = xf.simulate("fractional", [0.5, 1, 1, 1], shape=(20, 20, 100), rng=0).values
    few, more = (xf.fit(values, lags=cases.GRID_LAGS, quantile=q) for q in (0.98, 0.96))
    np.testing.assert_array_equal(few.params_corrected, few.params)
    assert more.params_corrected["C1"] < more.params["C1"]


def test_a_site_with_three_exceedances_has_lost_one_to_its_threshold():
    emp = xf.empirical_extremogram(cases.stations(50)[0])
    ratio = xf.fit(emp).bse / xf.fit(emp, cov_type="sandwich").bse
    np.testing.assert_allclose(ratio, np.sqrt(3 / 2))


def test_a_threshold_is_taken_to_leave_half_of_its_exceedances_at_least():
    emp = xf.empirical_extremogram(cases.stations(50)[0], quantile=0.99)  # one at each site
    ratio = xf.fit(emp).bse / xf.fit(emp, cov_type="sandwich").bse
    np.testing.assert_allclose(ratio, np.sqrt(2))


def test_without_the_data_in_memory_it_falls_back_and_says_so():
    dask = pytest.importorskip("dask.array")
    values, options = short_records()[2], {"lags": cases.GRID_LAGS, "progress": False}
    res = xf.fit(values, cov_type="sandwich", **options)
    bare = xf.fit(pickle.loads(pickle.dumps(res.empirical)))
    lazy = xf.fit(dask.from_array(values), **options)
    for other, why in ((bare, "not at hand"), (lazy, "read lazily")):
        np.testing.assert_allclose(other.conf_int(), res.conf_int())
        assert f"no allowance for bias, as the data are {why}" in " ".join(
            other.summary().as_text().split()
        )
        assert "short-record" in codes(other)
    np.testing.assert_allclose(lazy.params_corrected, res.params_corrected)
    with pytest.raises(xf.ExtremofitError, match="needs the data"):
        _ = bare.params_corrected


def test_long_memory_still_warns():
    with pytest.warns(xf.ExtremofitWarning, match="not for all of it if dependence dies out"):
        xf.fit(DESIGNS["long-memory"].draw(6))


@pytest.mark.slow
def test_few_maxima_do_not_overstate_dependence():
    design = DESIGNS["maxima"]
    fits = [xf.fit(design.label(design.draw(seed))) for seed in range(30)]
    assert np.mean([res.predict([(60, 0)]) for res in fits]) == pytest.approx(0.083, abs=0.03)
    assert "short-record" not in codes(fits[0])
    with cases.warns_with("chance-weights"):
        xf.fit(fits[0].empirical, weights="extremogram")


@pytest.mark.parametrize("name", ["dutch_gusts", "swiss_rain"])
def test_the_plain_fit_of_real_maxima_has_their_mean(data_dir, name):
    where = {"stations": data_dir / f"{name.split('_')[0]}_stations.csv", "replicates": True}
    where |= {"coordinates": "planar"} if name == "swiss_rain" else {}
    assert abs(xf.fit(xf.read(data_dir / f"{name}.csv", **where)).resid.mean()) < 0.03


@pytest.mark.parametrize(("case", "quantile"), [("long memory", 0.8), ("drift", 0.98)])
def test_the_warning_gives_the_size_of_a_cluster_at_a_fixed_place(case, quantile):
    with cases.warns_with("short-record") as caught:
        res = cases.fit(case, quantile=quantile)
    n = res.empirical.layout.n_rows
    lags = np.arange(1, n)
    offsets = np.pad(lags[:, None], ((0, 0), (res.empirical.layout.n_space, 0)))
    cluster = 1 + 2 * res.variogram.extremogram(offsets, res.params) @ (1 - lags / n)
    each = n * res.empirical.rate.mean()
    figures = f"about {each:.0f} exceedances, in clusters of about {cluster:.0f},"
    assert figures in str(caught[0].message)
    assert ("corrected" in res.to_frame()) == (case == "drift")


def test_a_lower_level_or_common_margins_need_no_correction():
    with pytest.warns(xf.ExtremofitWarning, match="short for local margins.*margins='common'"):
        cases.fit("grid", quantile=0.95)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        cases.fit("grid", quantile=0.5)
        assert "corrected" not in cases.fit("grid", quantile=0.95, margins="common").to_frame()
