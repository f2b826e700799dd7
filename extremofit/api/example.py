"""Simulated records that look like rain, for trying the package without a download."""

from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from extremofit._core import Floats, Seed, as_generator, check_choice
from extremofit.api.simulating import simulate
from extremofit.io import as_cf, as_field

_SHOWERS = {"C1": 0.02, "C2": 0.45, "alpha1": 1.2, "alpha2": 0.8, "tau1": 10.0, "tau2": 4.0}
_WINTER = {"C1": 0.01, "C2": 0.8, "alpha1": 1.0, "alpha2": 0.7}
_SUMMER = _WINTER | {"C1": 0.04}
_EAST = {"standard_name": "longitude", "units": "degrees_east"}
_NORTH = {"standard_name": "latitude", "units": "degrees_north"}
_TAIL_INDEX = 0.1


def example_rain(kind: Literal["grid", "gauges"] = "grid", *, rng: Seed = 1) -> xr.DataArray:
    """Simulate a record that looks like rain, with dry spells, coordinates and units.

    No real place is meant. The attribute ``comment`` states the process that was drawn.

    Parameters
    ----------
    kind : {"grid", "gauges"}
        ``"grid"`` is five years of hourly rain on 10 x 8 cells of 0.1 degrees, with showers that
        move to the east-north-east. ``"gauges"`` is 40 years of daily rain at 16 gauges, whose
        storms are smaller and heavier from April to September.
    rng : int or numpy.random.Generator, optional
        The seed. The default gives the record that the manual shows.

    Returns
    -------
    xarray.DataArray
        Amounts in mm, rounded to a tenth. The east is wetter than the west.

    Examples
    --------
    >>> import extremofit as xf
    >>> dict(xf.example_rain("gauges").sizes)
    {'station': 16, 'time': 14610}
    """
    check_choice("kind", kind, ("grid", "gauges"))
    draw = _on_a_grid if kind == "grid" else _at_gauges
    rain = draw(as_generator(rng)).round(1).astype(np.float32).rename("rain")
    rain = rain.assign_attrs(long_name="simulated rain", units="mm", source="extremofit")
    return as_cf(rain, as_field(rain.isel(time=slice(9))).layout)


def _on_a_grid(rng: np.random.Generator) -> xr.DataArray:
    sites = {
        "lon": ("lon", np.linspace(8.05, 8.95, 10).round(2), _EAST),
        "lat": ("lat", np.linspace(50.05, 50.75, 8).round(2), _NORTH),
    }
    hours = pd.date_range("2020-01-01", "2024-12-31 23:00", freq="h")
    blank = xr.DataArray(rng.random((10, 8, len(hours))), sites | {"time": hours})
    truth = _SHOWERS | {"kappa": 1.5}
    frechet = simulate("fractional-shifted", truth, like=blank, family="scaled-gaussian", rng=rng)
    frechet = frechet.transpose(*blank.dims)
    rain = blank.copy(data=_amounts(frechet.values, wet=0.12)) * _wetness(blank)
    return rain.assign_attrs(
        comment=f"Simulated, not measured: fractional-shifted, scaled-gaussian, {truth}"
    )


def _at_gauges(rng: np.random.Generator) -> xr.DataArray:
    lon, lat = (stats.qmc.Halton(2, scramble=False).random(17)[1:] * [1, 0.8] + [8, 50]).round(3).T
    days = pd.date_range("1985-01-01", "2024-12-31")
    coords = {"station": [f"G{number:02}" for number in range(1, 17)], "time": days}
    blank = xr.DataArray(rng.random((16, len(days))), coords)
    blank = blank.assign_coords(lon=("station", lon, _EAST), lat=("station", lat, _NORTH))
    winter, summer = (
        simulate("fractional", truth, like=blank, family="gaussian", rng=rng).values
        for truth in (_WINTER, _SUMMER)
    )
    is_summer = (days.month >= 4) & (days.month <= 9)
    amounts = np.where(is_summer, 6 * _amounts(summer, wet=0.35), 5 * _amounts(winter, wet=0.4))
    return (blank.copy(data=amounts) * _wetness(blank)).assign_attrs(
        comment=f"Simulated, not measured: fractional, gaussian, {_SUMMER} from April to September "
        f"and else {_WINTER}"
    )


def _amounts(frechet: Floats, wet: float) -> Floats:
    """Zero at the dry steps, and generalised Pareto with scale 1 at the others."""
    rarity = wet / -np.expm1(-1 / frechet)
    return (np.maximum(rarity, 1) ** _TAIL_INDEX - 1) / _TAIL_INDEX


def _wetness(sites: xr.DataArray) -> xr.DataArray:
    return (0.7 + 0.3 * (sites["lon"] - 8)).drop_attrs(deep=False)
