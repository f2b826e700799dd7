"""One record, stored in many ways, gives the same counts, distances and bearings."""

import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import extremofit as xf
from extremofit.data import compass_bearing

GEOD = pyproj.Geod(ellps="WGS84")
KM = {"m": 1e-3, "km": 1}
TIMES = pd.date_range("2015-12-30", periods=44, freq="3h").delete([20, 21])
LAGS = [(1, 0, 0), (0, 1, 0), (1, -1, 0), (0, 0, 1), (1, 0, 1), (0, -1, 1), (-2, 1, 2)]
RAIN = np.maximum(np.random.default_rng(7).normal(1, 9, (8, 7, len(TIMES))), 0).round() / 4
RAIN[np.random.default_rng(8).random(RAIN.shape) < 0.05] = np.nan
PACKINGS = [
    {},
    {"dtype": "f4", "_FillValue": -1e30},
    {"dtype": "u1", "scale_factor": 0.25, "_FillValue": 255},
    {"dtype": "i2", "scale_factor": 0.05, "add_offset": 1638.3, "_FillValue": -32767},
]
SYSTEMS = {"EPSG:3035": (29, 63), "EPSG:3413": (-20, 69), "EPSG:32755": (149, -36)}


def joint_counts(values, lag):
    """By brute force: the pairs at a lag, and those at which both values exceed."""
    steps = (TIMES - TIMES[0]) // pd.Timedelta("3h")
    full = np.full((*values.shape[:2], steps[-1] + 1), np.nan)
    full[..., steps] = np.where(
        np.isnan(values), np.nan, values > np.nanquantile(values, 0.8, -1)[..., None]
    )
    here = tuple(slice(max(-k, 0), n - max(k, 0)) for k, n in zip(lag, full.shape, strict=True))
    there = tuple(slice(max(k, 0), n - max(-k, 0)) for k, n in zip(lag, full.shape, strict=True))
    both = full[here] * full[there]
    return np.isfinite(both).sum(), np.nansum(both)


@cache
def grid_on(system):
    projection = pyproj.Proj(system)
    x0, y0 = np.round(projection(*SYSTEMS[system]), -3)
    x, y = x0 + 3000 * np.arange(8), y0 + 2000 * np.arange(7)
    lon, lat = projection(*np.meshgrid(x, y, indexing="ij"), inverse=True)
    coords = {"x": x, "y": y, "time": TIMES, "lon": (("x", "y"), lon), "lat": (("x", "y"), lat)}
    return xr.DataArray(RAIN, coords, ("x", "y", "time"), name="rain")


def described(array, system, way):
    """The array with just one way of telling where it lies."""
    if way == "cell numbers":
        return array.assign_coords(x=3 + np.arange(array.x.size), y=5 + np.arange(array.y.size))
    if way == "degrees alone":
        return array.drop_vars(["x", "y"]).rename(x="i", y="j")
    if way == "grid mapping":
        mapping = ((), 0, pyproj.CRS(system).to_cf())
        return array.drop_vars(["lon", "lat"]).assign_coords(projection=mapping)
    return array


def stored(parts, packing, lazy, folder):
    for i, part in enumerate(parts):
        part.to_netcdf(Path(folder, f"{-i}.nc"), encoding={"rain": packing})
    return xf.read(Path(folder, "*.nc"), chunks=5 if lazy else None)


@pytest.mark.slow
@settings(max_examples=18, deadline=None, derandomize=True)
@given(
    system=st.sampled_from(list(SYSTEMS)),
    way=st.sampled_from(["cell numbers", "degrees alone", "grid mapping", "both"]),
    crop=st.tuples(st.integers(0, 3), st.integers(0, 2)),
    flips=st.tuples(*[st.sampled_from([1, -1])] * 3),
    order=st.permutations(["x", "y", "time"]),
    packing=st.sampled_from(PACKINGS),
    files=st.integers(1, 3),
    lazy=st.booleans(),
)
def test_a_grid(system, way, crop, flips, order, packing, files, lazy):
    true = grid_on(system)[crop[0] :, crop[1] :]
    array = true[tuple(slice(None, None, flip) for flip in flips)].transpose(*order)
    array = described(array, system, way)
    parts = [array.isel(time=rows) for rows in np.array_split(np.arange(len(TIMES)), files)]
    with tempfile.TemporaryDirectory() as folder:
        field = stored(parts, packing, lazy, folder)
        emp = xf.empirical_extremogram(field, LAGS, quantile=0.8)
    expected = [joint_counts(true.to_numpy(), lag) for lag in LAGS]
    assert list(zip(emp.pairs, emp.joint, strict=True)) == expected
    lon, lat, i, j = true.lon.values, true.lat.values, *(np.array(true.shape[:2]) // 2)
    for (di, dj, _), offset in zip(LAGS, emp.offsets[:, :2], strict=True):
        bearing, _, metres = GEOD.inv(
            lon[i, j], lat[i, j], lon[i + di, j + dj], lat[i + di, j + dj]
        )
        km = np.hypot(*offset) * KM[field.layout.space_unit]
        assert km == pytest.approx(metres / 1000, rel=0.01)
        if metres:
            assert abs((compass_bearing(field.layout, offset) - bearing + 180) % 360 - 180) < 0.4


NAMES = np.array(["Aa", "Bb", "Cc", "Dd", "Ee"])
PLACES = np.array([[179.8, -17.1], [-179.9, -16.8], [179.5, -16.6], [179.9, -17.6], [-179.6, -17]])


def network(form, order, rows):
    """Some rows of five gauges, in one of CF's forms."""
    values, times = RAIN[order, 0][:, rows], TIMES[rows].to_numpy()
    sites = {
        "gauge": ("n", NAMES[order], {"cf_role": "timeseries_id"}),
        "lon": ("n", PLACES[order, 0]),
        "lat": ("n", PLACES[order, 1]),
    }
    if form == "orthogonal":
        return xr.Dataset({"rain": (("n", "time"), values), **sites}, {"time": times})
    if form == "incomplete":
        first = np.argsort(np.isnan(values), axis=1, kind="stable")
        values = np.take_along_axis(values, first, axis=1)
        times = np.where(np.isnan(values), np.datetime64("NaT"), times[first])
        return xr.Dataset({"rain": (("n", "obs"), values), "time": (("n", "obs"), times), **sites})
    if form == "contiguous":
        site, row = np.nonzero(~np.isnan(values))
        key = ("n", np.bincount(site), {"sample_dimension": "obs"})
    else:
        row, site = np.nonzero(~np.isnan(values.T))
        key = ("obs", site, {"instance_dimension": "n"})
    return xr.Dataset(
        {"rain": ("obs", values[site, row]), "time": ("obs", times[row]), "key": key, **sites}
    )


@pytest.mark.slow
@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    form=st.sampled_from(["orthogonal", "incomplete", "contiguous", "indexed"]),
    order=st.permutations(range(5)),
    packing=st.sampled_from(PACKINGS),
    split=st.sampled_from(["not", "by time", "by station"]),
    lazy=st.booleans(),
)
def test_a_network(form, order, packing, split, lazy):
    pieces = {
        "not": [(order, slice(None))],
        "by time": [(order, slice(17)), (order[::-1], slice(17, None))],
        "by station": [(order[:2], slice(None)), (order[2:], slice(None))],
    }[split]
    with tempfile.TemporaryDirectory() as folder:
        field = stored([network(form, *piece) for piece in pieces], packing, lazy, folder)
        emp = xf.empirical_extremogram(field, max_distance=500, time_lags=[0], quantile=0.8)
    assert len(emp.pairs) == 10
    for (one, other), offset, pairs, joint in zip(
        emp.ends, emp.offsets, emp.pairs, emp.joint, strict=True
    ):
        assert (pairs, joint) == joint_counts(RAIN[[one, other], :1], (1, 0, 0))
        bearing, _, metres = GEOD.inv(*PLACES[one], *PLACES[other])
        assert np.hypot(*offset[:2]) == pytest.approx(metres / 1000, rel=1e-4)
        assert abs((compass_bearing(field.layout, offset) - bearing + 180) % 360 - 180) < 0.4
