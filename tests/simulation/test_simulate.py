"""`xf.simulate` as users call it."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import extremofit as xf
from tests.simulation import truth
from tests.simulation.cases import AXIAL, CASES, DRIFT, FRACTIONAL, ONE_AXIS, gauges
from tests.simulation.truth import LEVEL


def assert_gap(one, other, gap):
    pairs = np.column_stack([np.ravel(one), np.ravel(other)])
    assert truth.coefficient_p_value(pairs, 2 - truth.chi(gap)) > LEVEL


@pytest.mark.parametrize(
    ("params", "shape", "sizes"),
    [
        (FRACTIONAL, None, {"x": 15, "y": 15, "time": 300}),
        (FRACTIONAL, (1, 1, 1), {"x": 1, "y": 1, "time": 1}),
        (FRACTIONAL, (2, 3, 4, 5), {"x": 2, "y": 3, "z": 4, "time": 5}),
        (FRACTIONAL, (4, 6), {"x": 4, "time": 6}),
        (ONE_AXIS, [4, 6], {"x": 4, "y": 6}),
        (pd.Series(ONE_AXIS), np.array([4, 6]), {"x": 4, "y": 6}),
        (ONE_AXIS, 9, {"time": 9}),
    ],
)
def test_a_name_takes_its_axes_from_the_shape(params, shape, sizes):
    z = xf.simulate("fractional", params, shape=shape, rng=0)
    assert list(z.sizes.items()) == list(sizes.items())
    assert (z > 0).all()
    assert z.attrs["chi_error"] == 0


@pytest.mark.parametrize("shape", [(3, 3, 4), (10, 10, 100)], ids=["one group", "three groups"])
def test_one_seed_gives_the_same_different_fields_for_any_n_jobs(shape):
    runs = [
        xf.simulate("fractional", FRACTIONAL, shape=shape, size=3, rng=1, n_jobs=n_jobs)
        for n_jobs in (1, 2, None)
    ]
    assert runs[0].dims == ("replicate", "x", "y", "time")
    assert len(np.unique(runs[0][:, 0, 0, 0])) == 3
    xr.testing.assert_identical(runs[0], runs[1])
    xr.testing.assert_identical(runs[0], runs[2])


def test_a_generator_moves_on():
    rng = np.random.default_rng(1)
    one, other = (xf.simulate("fractional", ONE_AXIS, shape=5, rng=rng) for _ in range(2))
    assert not (one == other).any()


def test_threads_can_share_a_plan():
    plan = CASES["masked, with gaps"].plan()
    alone = [plan.draw(np.random.default_rng(seed)) for seed in range(8)]
    with ThreadPoolExecutor(4) as pool:
        shared = list(pool.map(plan.draw, map(np.random.default_rng, range(8))))
    np.testing.assert_array_equal(shared, alone)
    assert alone[0].shape == (5, 4, 4)


def test_spacing_scales_the_lags_and_the_coordinates():
    z = xf.simulate("axial", AXIAL, shape=(2, 2, 2), spacing=(2, 0.5, 3), size=20_000, rng=2)
    assert [z[dim].values.tolist() for dim in z.dims[1:]] == [[0, 2], [0, 0.5], [0, 3]]
    assert_gap(z[:, 0, 0, 0], z[:, 1, 0, 0], 0.4 * 2**1.5)
    assert_gap(z[:, 0, 0, 0], z[:, 0, 1, 0], 0.8 * 0.5**1.5)
    assert_gap(z[:, 0, 0, 0], z[:, 0, 0, 1], 0.5 * 3)


def test_extremes_travel_with_tau_whichever_way_the_data_are_stored():
    coords = {"time": [0, 1], "y": [10.0, 0.0], "x": [0.0, 10.0]}
    like = xr.DataArray(np.ones((2, 2, 2)), coords, tuple(coords))
    params = FRACTIONAL | {"C1": 0.02, "tau1": 0, "tau2": 10}
    z = xf.simulate("fractional-shifted", params, like=like, size=20_000, rng=3).sel(x=0)
    assert_gap(z.sel(y=0, time=0), z.sel(y=10, time=1), 0.4)
    assert_gap(z.sel(y=10, time=0), z.sel(y=0, time=1), 0.4 + 0.02 * 20**1.5)


def test_sites_without_data_stay_missing_and_other_gaps_are_filled():
    like = np.ones((3, 3, 4))
    like[1, 2] = like[0, 0, 1] = np.nan
    z = xf.simulate("fractional", FRACTIONAL, like=like, rng=4).values
    assert np.isnan(z[1, 2]).all()
    assert np.isnan(z).sum() == 4


def test_stations_with_gaps_in_time_and_a_time_unit():
    days = pd.to_datetime(["2020-01-01", "2020-01-02", "2020-01-03", "2020-01-10", "2020-01-11"])
    field = gauges(days, time_unit="h")
    params = FRACTIONAL | {"C1": 0.1, "C2": 0.01}
    z = xf.simulate("fractional", params, like=field, size=20_000, rng=5)
    assert xf.as_field(z[0]).layout == field.layout
    assert_gap(z[:, 0, 2], z[:, 0, 3], 0.01 * 7 * 24)
    assert_gap(z[:, 0, 3], z[:, 1, 4], 0.1 * 5**1.5 + 0.01 * 24)


def test_replicates_are_independent_rows():
    field = gauges(range(40_000), replicates=True)
    z = xf.simulate("fractional", ONE_AXIS, like=field, rng=6).values
    assert_gap(z[0], z[2], 0.5)
    assert_gap(z[0, ::2], z[0, 1::2], np.inf)


def test_a_bare_layout_gives_what_its_field_gives():
    field = gauges(range(20))
    draws = [xf.simulate("fractional", FRACTIONAL, like=x, rng=7) for x in (field, field.layout)]
    np.testing.assert_array_equal(*draws)


def test_output_on_the_datas_margins():
    field = gauges(range(3000), replicates=True)
    margins = xf.fit_margins(field, "gev")
    z, x, by_name = (
        xf.simulate("fractional", ONE_AXIS, like=field, rng=8, margins=choice)
        for choice in (None, margins, "gev")
    )
    xr.testing.assert_identical(x, by_name)
    for site, fit in enumerate(margins.params.itertuples()):
        wanted = stats.genextreme.ppf(np.exp(-1 / z[site]), -fit.shape, fit.location, fit.scale)
        np.testing.assert_allclose(x[site], wanted, rtol=1e-7)


def test_margins_of_other_sites_are_refused():
    with pytest.raises(xf.ExtremofitError, match="same sites"):
        xf.simulate("fractional", FRACTIONAL, margins=xf.fit_margins(gauges(range(30))))


def test_approximate_is_exact_where_it_can_be():
    exact, near = (
        xf.simulate("fractional", FRACTIONAL, shape=(3, 3, 4), rng=9, method=method)
        for method in ("exact", "approximate")
    )
    xr.testing.assert_equal(exact, near)
    assert near.attrs["chi_error"] == 0


@pytest.mark.parametrize("scale", [1e-14, 1e12])
@pytest.mark.parametrize("alpha", [0.3, 1, 2])
def test_complete_dependence_and_independence(scale, alpha):
    z = xf.simulate("fractional", [scale, scale, alpha, alpha], shape=(3, 3, 9), size=2000, rng=10)
    assert truth.frechet_p_value(z.values[:, -1, -1, -1]) > LEVEL
    assert_gap(z[:, 1, 1, 3], z[:, 1, 2, 3], scale)


def test_progress_goes_to_standard_error(capsys):
    for progress in (False, True):
        xf.simulate("fractional", ONE_AXIS, shape=50, progress=progress)
        out, err = capsys.readouterr()
        assert (out, "simulating" in err) == ("", progress)


def test_the_result_survives_netcdf(tmp_path):
    z = xf.simulate("fractional", FRACTIONAL, shape=(3, 2, 4), rng=11)
    z.to_netcdf(tmp_path / "z.nc")
    np.testing.assert_array_equal(xf.read(tmp_path / "z.nc").values, z)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shape": (3, 0, 4)}, "each entry of shape"),
        ({"shape": (3, 2.5, 4)}, "each entry of shape"),
        ({"shape": "3,3,4"}, "length of each axis"),
        ({"shape": ()}, "length of each axis"),
        ({"model": xf.get_model("fractional"), "shape": (3, 3)}, r"has 3: \(x, y, time\)"),
        ({"spacing": 0}, "spacing must be"),
        ({"spacing": (1, np.nan)}, "spacing must be"),
        ({"spacing": (1, 1, 1, 1)}, "spacing must be"),
        ({"spacing": "2 km"}, "spacing must be"),
        ({"spacing": 1e300}, "unit of the spacing"),
        ({"params": ONE_AXIS}, "C2"),
        ({"size": 0}, "size must be"),
        ({"rng": -1}, "rng must be"),
        ({"n_jobs": 0}, "n_jobs must be"),
        ({"method": "aproximate"}, "did you mean 'approximate'"),
        ({"family": "smith"}, "no family 'smith'"),
        ({"params": FRACTIONAL | {"alpha1": 2.5}}, "alpha1"),
        ({"like": np.ones((3, 3, 4))}, "either like="),
        ({"shape": None, "like": pd.DataFrame(np.eye(5, 2), columns=["a", "b"])}, "no coordinates"),
        ({"margins": "gev"}, "together with data in like="),
        (
            {
                "model": xf.ExtremogramModel("r**abs(u)", params={"r": "(0, 1)"}, space=()),
                "shape": (4,),
            },
            "needs a Variogram",
        ),
    ],
)
def test_bad_input_is_named(options, message):
    arguments = {"model": "fractional", "params": FRACTIONAL, "shape": (3, 3, 4)} | options
    with pytest.raises(xf.ExtremofitError, match=message):
        xf.simulate(**arguments)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shape": (10**6, 10**6, 10**9)}, "at most 250,000,000"),
        ({"shape": (15, 15, 300), "size": 10**9}, "at most 250,000,000"),
        ({"params": FRACTIONAL | {"tau1": 0.08, "tau2": 0.88}}, 'method="approximate"'),
        ({"shape": (1, 1, 10**8)}, "several shorter records"),
        ({"shape": (500, 500, 900)}, 'method="approximate"'),
        ({"shape": (500, 500, 900), "method": "approximate"}, "fewer sites or time steps"),
        (
            {"params": FRACTIONAL | {"tau1": 0.5, "tau2": 0.5}, "shape": (500, 500, 900)},
            'method="approximate"',
        ),
        ({"shape": (10_000, 10_000, 2)}, 'method="approximate"'),
    ],
)
def test_what_does_not_fit_is_refused_before_it_is_allocated(options, message):
    model = xf.get_model("fractional-shifted")
    xf.simulate(model, FRACTIONAL | DRIFT, shape=(2, 2, 2))
    tracemalloc.start()
    try:
        with pytest.raises(xf.ExtremofitError, match=message):
            xf.simulate(model, **{"params": FRACTIONAL | DRIFT, "shape": (48, 37, 48)} | options)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_real_gauges_with_empty_and_coincident_stations(data_dir):
    field = xf.as_field(xr.load_dataset(data_dir / "openrainer_gauges.nc").rainfall_amount[:, :40])
    z = xf.simulate("fractional", [0.1, 0.3, 0.9, 0.8], like=field, rng=12).values
    np.testing.assert_array_equal(np.isnan(z).any(axis=1), np.isnan(field.values).all(axis=1))
    assert np.nanmin(z) > 0
