"""Fits of real data, against a separate NumPy implementation and against R packages."""

from functools import partial

import numpy as np
import pytest

import extremofit as xf
from benchmarks.scenarios import BOX_LAGS

pytestmark = pytest.mark.filterwarnings("ignore::extremofit.ExtremofitWarning")
PROBES = [BOX_LAGS.index(lag) for lag in [(1, 0, 0), (0, 1, 1), (0, -1, 1)]]
paper_fit = partial(xf.fit, weights="extremogram")


def counted(path):
    return xf.empirical_extremogram(xf.read(path), BOX_LAGS, quantile=0.97)


def assert_fit(res, params, rms):
    np.testing.assert_allclose(res.params_raw, params, rtol=0.01)
    resid = res.model.endog - res.model.predict(res.params_raw)
    assert np.sqrt((resid**2).mean()) == pytest.approx(rms, abs=1e-4)


def test_radar(data_dir):
    emp = counted(data_dir / "openmrg_radar.nc")
    np.testing.assert_allclose(
        emp.values[PROBES], [0.721726, 0.720503, 0.567435], atol=1e-6, rtol=0
    )
    still, shifted = paper_fit(emp, "fractional"), paper_fit(emp, "fractional-shifted")
    assert_fit(still, [6.023e-4, 0.1613, 0.8250, 0.9766], 0.0623)
    assert_fit(shifted, [2.589e-4, 0.1033, 0.9297, 1.0257, 166, 1756], 0.0173)
    assert list(xf.compare([still, shifted]).index) == ["fractional-shifted", "fractional"]
    text = " ".join(shifted.summary().as_text().split())
    assert "21.2 km/h, towards the north (bearing 3 degrees)" in text
    assert "will overstate joint risk" in text
    assert "family='scaled-gaussian' with quantile=[0.97, 0.98" in text


def test_era5(data_dir):
    emp = counted(data_dir / "era5_india.nc")
    np.testing.assert_allclose(
        emp.values[PROBES], [0.763692, 0.609518, 0.632903], atol=1e-6, rtol=0
    )
    params = [7.42e-3, 0.2064, 1.108, 0.9597]
    np.testing.assert_allclose(paper_fit(emp).params_raw, params, rtol=0.01)
    # The reference measures on a sphere, and extremofit on the ellipsoid.
    on_sphere = emp.to_frame()
    on_sphere[["h1", "h2"]] = emp.lags[:, :2] * 0.25 * 111.195 * [np.cos(np.radians(17.5)), 1]
    assert_fit(paper_fit(xf.EmpiricalExtremogram.from_frame(on_sphere)), params, 0.0320)


def test_dax(data_dir):
    losses = xf.read(data_dir / "eustockmarkets.csv", variable="DAX", transform="log-returns")
    emp = xf.empirical_extremogram(losses, [1, 2, 3], tail="lower", normalize="domain")
    np.testing.assert_allclose(emp.values, [0.1291, 0.0969, 0.1292], atol=5e-5)


def test_swiss_rain(data_dir):
    field = xf.read(
        data_dir / "swiss_rain.csv",
        stations=data_dir / "swiss_stations.csv",
        coordinates="planar",
        replicates=True,
    )
    chi = paper_fit(field, quantile=0.5, max_distance=np.inf).predict([(10, 0), (30, 0), (60, 0)])
    np.testing.assert_allclose(chi, [0.652, 0.513, 0.408], atol=1e-3)
    np.testing.assert_allclose(chi, [0.635, 0.504, 0.407], atol=0.02)  # SpatialExtremes


def test_knmi_gusts(data_dir):
    field = xf.read(
        data_dir / "knmi_gusts.csv", stations=data_dir / "knmi_stations.csv", replicates=True
    )
    res = xf.fit(
        field, quantile=1 - 60 / 672, max_distance=0.5, weights="identity", bias_correction=None
    )
    assert res.nobs == 29
    chi = res.predict([(0.3, 0), (0.5, 0)])
    np.testing.assert_allclose(chi, [0.515, 0.480], atol=1e-3)
    np.testing.assert_allclose(chi, [0.506, 0.464], atol=0.02)  # tailDepFun
