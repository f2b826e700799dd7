"""Maps of moving windows, against a fit of each window cut out by hand."""

import pickle
from collections import Counter

import dask
import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import extremofit as xf
from extremofit.extremogram import patches

pytestmark = pytest.mark.filterwarnings("ignore::extremofit.ExtremofitWarning")

LAGS = [(1, 0, 0), (0, 1, 0), (1, 1, 0), (2, -1, 0), (0, 0, 1), (1, 0, 1), (0, 1, 1), (0, 0, 2)]
PLAIN = {"lags": LAGS, "quantile": 0.8, "family": "brown-resnick"}


def smooth(*shape, seed=0):
    return gaussian_filter(np.random.default_rng(seed).normal(size=shape), 1.0)


def on_globe(lon, lat, rows=300):
    coords = {"lon": lon, "lat": lat, "time": pd.date_range("2000", periods=rows, freq="h")}
    return xr.DataArray(smooth(len(lon), len(lat), rows), coords, ("lon", "lat", "time"))


def assert_as_fitted(window, results, rtol=1e-6):
    for name, row in results.to_frame().iterrows():
        found = [window[name + end].item() for end in ("", "_se", "_lower", "_upper")]
        expected = row["estimate"], results.bse[name], row["lower"], row["upper"]
        np.testing.assert_allclose(found, expected, rtol=rtol)


@pytest.fixture(scope="module")
def cube():
    values = smooth(10, 7, 400)
    values[3, 2, :50] = values[8, 5] = np.nan
    return values


@pytest.fixture(scope="module")
def maps(cube):
    return xf.fit_windows(cube, size=(6, 5), step=2, **PLAIN)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"margins": "common", "tail": "lower"},
        {"by": np.arange(400) // 200},
        {"family": "scaled-gaussian", "quantile": [0.7, 0.8, 0.9]},
    ],
    ids=["default", "common", "by", "levels"],
)
def test_each_window_is_the_fit_of_its_cells(cube, options, monkeypatch):
    monkeypatch.setattr(patches, "_CACHED_VALUES", 9000)
    maps = xf.fit_windows(cube, size={"y": 5, "x": 6}, step=(4, 2), **PLAIN | options)
    assert (maps.x.values.tolist(), maps.y.values.tolist()) == ([2.5, 6.5], [2, 4])
    for i, j in np.ndindex(2, 2):
        results = xf.fit(cube[4 * i : 4 * i + 6, 2 * j : 2 * j + 5], **PLAIN | options)
        window = maps.isel(x=i, y=j)
        assert_as_fitted(window, results)
        reach = [window["reach"], window["duration"]]
        np.testing.assert_allclose(reach, results.reach()["estimate"], rtol=1e-6)


def test_the_error_of_the_reach_is_that_of_its_closed_form(cube, maps):
    from scipy.special import erfinv

    results = xf.fit(cube[:6, :5], **PLAIN)
    scale, power = results.params[["C1", "alpha1"]]
    reach = (4 * erfinv(0.5) ** 2 / scale) ** (1 / power)
    slope = -reach / power * np.array([1 / scale, np.log(reach)])
    cov = results.cov_params().loc[["C1", "alpha1"], ["C1", "alpha1"]]
    found = maps[["reach", "reach_se"]].isel(x=0, y=0).to_array()
    np.testing.assert_allclose(found, [reach, np.sqrt(slope @ cov @ slope)], rtol=1e-5)


def test_drift_and_direction_are_those_planted():
    noise = np.random.default_rng(0).normal(size=(64, 8, 1200))
    noise = gaussian_filter(noise, (1, 2, 3), mode="wrap")
    t = np.arange(1200)
    moving = np.stack([noise[(x - t) % 64, :, t].T for x in range(8)])  # a cell a step, eastward
    maps = xf.fit_windows(moving, "fractional-shifted", size=8, quantile=0.8)
    assert maps["drift_bearing"].item() == pytest.approx(90, abs=5)
    assert maps["drift_speed"].item() == pytest.approx(1, abs=0.15)
    maps = xf.fit_windows(moving.swapaxes(0, 1), "fractional-shifted", size=8, quantile=0.8)
    assert np.cos(np.radians(maps["drift_bearing"].item())) > 0.99  # northward
    assert maps["drift_speed"].item() == pytest.approx(1, abs=0.15)
    truth = {"C1": 0.3, "C2": 1, "alpha1": 1, "alpha2": 1, "c": 2, "phi": np.radians(60)}
    field = xf.simulate("fractional-anisotropic", truth, shape=(6, 6, 2000), rng=0)
    maps = xf.fit_windows(field, "fractional-anisotropic", size=6, quantile=0.8)
    assert maps["reach_bearing"].item() == pytest.approx(150, abs=10)
    longest, shortest = maps["reach_longest"].item(), maps["reach_shortest"].item()
    assert longest / shortest == pytest.approx(2, rel=0.15)
    assert maps["reach"].item() == pytest.approx(np.sqrt(longest * shortest), rel=1e-3)


def test_replicates_on_a_line_have_a_reach_and_no_duration():
    line = xf.as_field(smooth(8, 400), dims=("x", "time"), replicates=True)
    maps = xf.fit_windows(line, size=8, quantile=0.8)
    assert maps["reach"].item() == pytest.approx(xf.fit(line, quantile=0.8).reach().estimate.item())
    assert "duration" not in maps


def test_each_latitude_has_its_own_cell_size():
    data = on_globe(np.arange(4.0), np.arange(66.0, -1, -1))
    maps = xf.fit_windows(data, size=4, step=60, **PLAIN)
    assert maps.lat.values.tolist() == [1.5, 61.5]
    for lat in (1.5, 61.5):
        results = xf.fit(data.sel(lat=slice(lat + 2, lat - 2)), **PLAIN)
        assert_as_fitted(maps.sel(lat=lat), results, rtol=2e-3)
    assert (maps["reach"].units, maps["duration"].units) == ("km", "h")


@pytest.mark.parametrize("west", [0, -180])
def test_a_global_grid_wraps_round(west):
    data = on_globe(west + np.arange(0.0, 360, 10), np.arange(-15.0, 20, 10))
    maps = xf.fit_windows(data, size=(8, 4), step=(11, 1), **PLAIN)
    assert maps.lon.values.tolist() == [west + centre for centre in (5, 35, 145, 255)]
    seam = data.isel(lon=np.arange(-3, 5)).assign_coords(lon=np.arange(8.0) * 10)
    whole_turn = xf.fit_windows(seam, size=(8, 4), **PLAIN)
    np.testing.assert_allclose(maps["C1"].isel(lon=0), whole_turn["C1"].isel(lon=0), rtol=1e-6)


def test_a_projected_grid_keeps_its_system(tmp_path):
    coords = {"x": 4.3e6 + 2e3 * np.arange(8), "y": 2.6e6 + 2e3 * np.arange(5)}
    data = xr.DataArray(smooth(8, 5, 300), coords, ("x", "y", "time"))
    maps = xf.fit_windows(data, size=5, step=3, crs="EPSG:3035", **PLAIN)
    maps.to_netcdf(tmp_path / "maps.nc")
    with xr.open_dataset(tmp_path / "maps.nc") as stored:
        system = pyproj.CRS.from_cf(stored[stored["reach"].grid_mapping].attrs)
        degrees = pyproj.Transformer.from_crs(system, 4326, always_xy=True)
        expected = degrees.transform(*np.meshgrid(stored.x, stored.y))
        np.testing.assert_allclose([stored.lon, stored.lat], expected, atol=1e-3)
        assert stored["status"].flag_meanings == "fitted doubtful failed"
        np.testing.assert_array_equal(stored["C1"], maps["C1"])


def test_a_window_that_fails_is_marked_and_the_rest_go_on():
    values = smooth(12, 4, 300)
    values[:4], values[4:8] = np.nan, 0.0
    with pytest.warns(xf.ExtremofitWarning, match="2 of 3 windows could not be fitted"):
        maps = xf.fit_windows(values, size=4, step=4, **PLAIN).isel(y=0)
    assert (maps["status"] == 2).values.tolist() == [True, True, False]
    assert maps["C1"].isnull().values.tolist() == [True, True, False]
    assert "missing" in maps["reason"].values[0]
    assert "constant" in maps["reason"].values[1]
    with pytest.raises(xf.ExtremofitError, match="no window could be fitted"):
        xf.fit_windows(values[:8], size=4, step=4, **PLAIN)


def test_stations_within_the_radius_make_a_window():
    rng = np.random.default_rng(1)
    places = {f"s{i}": (10 + rng.random(), 60 + rng.random() / 2) for i in range(14)}
    stations = pd.DataFrame(places, index=["lon", "lat"]).T
    wide = pd.DataFrame(smooth(500, 14), columns=list(places))
    options = {"quantile": 0.8, "max_distance": 60, "time_lags": [0, 1, 2]}
    centres = [places["s3"], (20, 60)]
    maps = xf.fit_windows(wide, radius=30, centres=centres, stations=stations, **options)
    metres = pyproj.Geod(ellps="WGS84").inv(*np.tile(places["s3"], (14, 1)).T, *stations.T.values)[
        2
    ]
    near = stations[metres <= 30e3]
    assert 3 < len(near) < 14
    results = xf.fit(wide[near.index], stations=near, **options)
    assert_as_fitted(maps.isel(centre=0), results, rtol=2e-3)
    assert "Fewer than two stations" in maps["reason"].values[1]
    named = xf.fit_windows(wide, radius=30, centres="s3", stations=stations, **options)
    assert_as_fitted(named.sel(centre="s3"), results, rtol=2e-3)
    plt.close(xf.plots.windows(maps))
    with pytest.raises(xf.ExtremofitError, match="no station 's33'"):
        xf.fit_windows(wide, radius=30, centres=["s33"], stations=stations)
    with pytest.raises(xf.ExtremofitError, match="take a radius in km"):
        xf.fit_windows(wide, size=3, stations=stations)


@pytest.mark.parametrize(("screen", "passes"), [("none", 1), (None, 2)])
def test_lazy_data_are_read_once_on_the_current_scheduler(cube, maps, monkeypatch, screen, passes):
    """Screening takes a pass of its own."""
    monkeypatch.setattr("extremofit.data.parts.PATCH_WINDOWS", 1)
    reads, graphs = Counter(), []

    def read(chunk, block_id=None):
        reads[block_id] += 1
        return chunk

    def scheduler(*args, **options):
        graphs.append(1)
        return dask.get(*args, **options)

    lazy = da.from_array(cube, (4, 4, 150)).map_blocks(read, meta=cube[:0, :0, :0])
    with dask.config.set(scheduler=scheduler):
        found = xf.fit_windows(lazy, size=(6, 5), step=2, screen=screen, **PLAIN)
    xr.testing.assert_identical(found, maps)
    assert (len(graphs), list(reads.values())) == (1, [passes] * lazy.npartitions)


def test_tasks_travel_with_a_model_that_has_no_name(cube):
    model = xf.Variogram("a*sqrt(h1**2 + h2**2) + b*abs(u)", {"a": "(0, inf)", "b": "(0, inf)"})
    options = {"size": (6, 5), "step": 2, **PLAIN}

    def far_away(graph, keys, **_):
        graph = graph.__dask_graph__() if hasattr(graph, "__dask_graph__") else graph
        return pickle.loads(pickle.dumps(dask.get(pickle.loads(pickle.dumps(dict(graph))), keys)))

    with dask.config.set(scheduler=far_away):
        found = xf.fit_windows(da.from_array(cube, (4, 4, 150)), model, **options)
    xr.testing.assert_identical(found, xf.fit_windows(cube, model, **options))


def test_the_plot_shows_the_maps(maps):
    figure = xf.plots.windows(maps)
    titles = [ax.get_title("left").split()[0] for ax in figure.axes]
    assert titles == ["reach", "duration", "C1", "C2", "alpha1", "alpha2"]
    np.testing.assert_array_equal(figure.axes[2].collections[0].get_array(), maps["C1"])
    plt.close(figure)
    with pytest.raises(xf.ExtremofitError, match="no variable 'reech'"):
        xf.plots.windows(maps, "reech")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "take a size"),
        ({"radius": 3}, "take a size"),
        ({"size": 11}, "do not suit"),
        ({"size": 2.5}, "size, in cells"),
        ({"size": (3, 3, 3)}, "one for each of x, y"),
        ({"size": 4, "step": 0}, "step, in cells"),
        ({"size": 4, "family": "none"}, "family"),
    ],
)
def test_mistakes_are_named(cube, options, message):
    with pytest.raises(xf.ExtremofitError, match=message):
        xf.fit_windows(cube, **options)


def test_too_many_windows_are_refused_before_the_data_are_read():
    with pytest.raises(xf.ExtremofitError, match="windows are more than the limit"):
        xf.fit_windows(da.zeros((2000, 2000, 10_000)), size=4, step=1)
