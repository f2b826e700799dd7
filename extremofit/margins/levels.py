"""Labelled tables of return levels and return periods, and the files that they are written to."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from extremofit._core import (
    ExtremofitError,
    Floats,
    Note,
    Option,
    PathLike,
    name_some,
    real_array,
    replacing,
    write_csv,
    write_netcdf,
)
from extremofit.data import Layout
from extremofit.io import as_cf
from extremofit.margins.fitter import Trend
from extremofit.margins.record import Variable
from extremofit.margins.tails import Tail, consistent_levels, invert

LIMITS = {"estimate": "", "lower": "lower limit of the ", "upper": "upper limit of the "}
# Each further variable of rain: what it is made from, its kind, and its units.
_DEPTHS = {
    "depth": ("estimate", "depth", "mm"),
    "depth_lower": ("lower", "depth", "mm"),
    "depth_upper": ("upper", "depth", "mm"),
    "intensity": ("estimate", "intensity", "mm h-1"),
}


def sliding_factor(steps: int) -> float:
    """The maximum of rain in a sliding window, over that in so many fixed steps."""
    return float(1 + 0.13 / steps**1.5)


@dataclass(frozen=True, eq=False)
class LevelCurves:
    """The tails of some places, by the steps of their duration, with consistent return levels."""

    tails: dict[int, Tail]
    labels: xr.DataArray  # has the places' axes and coordinates
    layout: Layout  # says how they lie on the map
    sliding: bool

    def level_table(
        self, durations: dict[Any, int], periods: Floats, rates: Floats, alpha: float
    ) -> xr.Dataset:
        """The return levels at `rates`, which stand for the return `periods`."""
        variable, sites, steps = self._variable, self.labels, list(durations.values())
        order, sign = np.argsort(-rates), variable.sign
        levels = self._intervals(rates[order], alpha)
        found = sign * np.maximum.accumulate(sign * np.array([levels[d] for d in steps]), axis=-1)
        columns = dict(zip(LIMITS, found[..., np.argsort(order)].swapaxes(0, 1), strict=True))
        columns["observed"] = np.array(
            [self._factor(d) * self.tails[d].observed(rates) for d in steps]
        )
        units = {"units": variable.units} if variable.units else {}
        what = "return level of the mean over the duration"
        about = {n: {"long_name": LIMITS.get(n, "observed ") + what, **units} for n in columns}
        factors = [variable.depth_factors(d, self.layout.step_seconds) for d in steps]
        for name, (source, kind, unit) in _DEPTHS.items():
            if kind in factors[0]:
                columns[name] = columns[source] * np.array([[[f[kind]]] for f in factors])
                about[name] = {"long_name": f"{LIMITS[source]}design {kind}", "units": unit}
        dims = ("duration", "return_period", *sites.dims)
        shape = (len(steps), len(periods), *sites.shape)
        data = {n: (dims, c.swapaxes(1, 2).reshape(shape), about[n]) for n, c in columns.items()}
        is_mixed = len(set(map(type, durations))) > 1
        periods = periods.astype(np.int32) if (periods % 1 == 0).all() else periods
        table = xr.Dataset(data, sites.coords).assign_coords(
            duration=[str(label) if is_mixed else label for label in durations],
            steps=("duration", np.array(steps, np.int32), {"long_name": "time steps"}),
            return_period=("return_period", periods, {"units": "year"}),
        )
        if seconds := self.layout.step_seconds:
            hours = np.array(steps) * seconds / 3600
            table.coords["hours"] = "duration", hours, {"long_name": "duration", "units": "h"}
        return self._described(table, "Return levels", alpha)

    def period_table(
        self, values: Any, steps: int, per_year: float, annual: bool, alpha: float
    ) -> xr.Dataset:
        """The return periods of values, by inverting the return levels and their limits."""
        given = _labelled_values(values, self.labels)
        flat = given.to_numpy().reshape(-1, self.labels.size).T
        rates = invert(lambda r: self._intervals(r, alpha)[steps], flat, self._variable.sign)
        yearly = rates[[0, 2, 1]].swapaxes(1, 2).reshape(3, *given.shape) * per_year
        with np.errstate(divide="ignore"):
            periods = 1 / (-np.expm1(-yearly) if annual else yearly)
        data = {
            name: (given.dims, column, {"long_name": f"{words}return period", "units": "year"})
            for (name, words), column in zip(LIMITS.items(), periods, strict=True)
        }
        return self._described(xr.Dataset(data, given.coords), "Return periods", alpha)

    def notes(
        self, steps: int, annual: bool, trend: Trend | None, covariate: float | None
    ) -> Iterator[Note]:
        """What a table's figures refer to. `steps` is its shortest duration."""
        kind = (
            "that of annual maxima: 1 / the probability that a year has an event"
            if annual
            else "the mean time between events; {annual} gives that of annual maxima"
        )
        text = f"The return period is {kind}."
        yield Note("kind-of-period", "remark", text, annual=Option("annual", True))
        variable, sliding = self._variable, self.sliding
        if variable.is_heavy_rain and (sliding or steps <= 3):
            text = (
                "Depths were raised by up to {share:.0%}, from fixed steps to a sliding window."
                if sliding
                else "Fixed time steps understate the maximum of a sliding window, by about "
                "{share:.0%} at the shortest duration; {sliding} corrects this."
            )
            share = sliding_factor(steps) - 1
            yield Note("fixed-steps", "remark", text, share=share, sliding=Option("sliding", True))
        if variable.is_rain and not variable.depth_factors(1, self.layout.step_seconds):
            text = "The units are unknown; read the data with {units} for depths and intensities."
            yield Note("no-units", "remark", text, units=Option("units", "mm"))
        if trend is not None:
            value = trend.covariate[-1] if covariate is None else covariate
            text = "The return levels have a trend, and refer to {name} = {value:g}"
            text += ", the end of the record." if covariate is None else "."
            yield Note("level-reference", "caution", text, name=trend.name, value=value)

    @property
    def _variable(self) -> Variable:
        return next(iter(self.tails.values())).variable

    def _factor(self, steps: int) -> float:
        return sliding_factor(steps) if self.sliding else 1.0

    def _intervals(self, rates: Floats, alpha: float) -> dict[int, Floats]:
        levels = {d: self._factor(d) * t.interval(rates, alpha) for d, t in self.tails.items()}
        return consistent_levels(levels, self._variable)

    def _described(self, table: xr.Dataset, title: str, alpha: float) -> xr.Dataset:
        name, tail = self._variable.name, "upper" if self._variable.sign > 0 else "lower"
        title += f" of {name}" * bool(name)
        return as_cf(table.assign_attrs(title=title, tail=tail, alpha=alpha), self.layout)


def _labelled_values(values: Any, sites: xr.DataArray) -> xr.DataArray:
    """Values for every site, with the sites' axes last."""
    if isinstance(values, dict):
        values = pd.Series(values)
    if isinstance(values, pd.Series):
        is_by_site = sites.ndim == 1 and values.index.isin(sites[sites.dims[0]].to_numpy()).any()
        values = xr.DataArray(values, dims=sites.dims if is_by_site else values.index.name or "row")
    if not isinstance(values, xr.DataArray):
        numbers = real_array("values", values)
        if numbers.ndim > 1:
            raise ExtremofitError("give values for several sites as a DataArray with their axes")
        values = xr.DataArray(numbers, {"value": numbers})
    shared = [dim for dim in sites.dims if dim in values.dims]
    for dim in shared:
        if dim in values.indexes and dim in sites.indexes:
            if len(unknown := values.indexes[dim].difference(sites.indexes[dim])):
                raise ExtremofitError(
                    f"the margins have no {dim} {name_some(unknown)}; check values"
                )
        elif values.sizes[dim] != sites.sizes[dim]:
            raise ExtremofitError(f"values need {sites.sizes[dim]:,} entries along {dim}")
    values = values.copy(data=real_array("values", values.to_numpy()))
    values = values.reindex({dim: sites.indexes[dim] for dim in shared if dim in sites.indexes})
    found: xr.DataArray = values.broadcast_like(sites).transpose(..., *sites.dims)
    return found.assign_coords(sites.coords)


def write_levels(table: xr.Dataset, path: PathLike) -> None:
    """Write a table of return levels, whole or not at all, in the format that its name tells."""
    writers = {".nc": _netcdf, ".csv": _csv, ".tif": _geotiff, ".tiff": _geotiff}
    if (writer := writers.get(Path(path).suffix.lower())) is None:
        raise ExtremofitError(f"cannot write {path}: its name must end in .nc, .csv or .tif")
    table = table.assign_attrs(comment="\n".join(table.attrs["notes"]))
    del table.attrs["notes"]
    writer(table, path)


def _netcdf(table: xr.Dataset, path: PathLike) -> None:
    """CF wants numbers in order along every axis, so names become coordinates of their own."""
    table = table.sortby(["steps", "return_period"])
    numbers = table.coords.get("hours", table.steps).variable
    table = table.drop_vars("hours", errors="ignore").assign_coords(duration=numbers)
    for dim in [dim for dim in table.indexes if table[dim].dtype.kind not in "fiu"]:
        table = table.reset_index(dim).rename_vars({dim: f"{dim}_name"})
    for coordinate in table.coords.values():
        coordinate.encoding["_FillValue"] = None
    write_netcdf(path, table)


def _csv(table: xr.Dataset, path: PathLike) -> None:
    order = [*table.estimate.dims[2:], *table.estimate.dims[:2]]
    write_csv(path, table.drop_vars("crs", errors="ignore").to_dataframe(order).reset_index())


def _geotiff(table: xr.Dataset, path: PathLike) -> None:
    axes = table.estimate.dims[2:]
    gaps = [np.diff(table[dim].to_numpy()) for dim in axes] if len(axes) == 2 else []
    are_even = [len(gap) and np.allclose(gap, gap[0], rtol=0.01, atol=0) for gap in gaps]
    if not gaps or not all(are_even):
        raise ExtremofitError(
            "a GeoTIFF needs a regular grid; give one in at=, or write .nc or .csv"
        )
    try:
        import rioxarray  # noqa: F401
        from rasterio.io import MemoryFile
    except ImportError as error:
        raise ExtremofitError(
            'a GeoTIFF needs rioxarray; install it with pip install "extremofit[geotiff]"'
        ) from error
    y, x = axes if "crs" in table.coords else axes[::-1]
    names = [*_DEPTHS][:3] if "depth" in table else [*LIMITS]
    maps = table[names].to_dataarray("figure").stack(band=["figure", "duration", "return_period"])
    maps = maps.transpose("band", y, x).sortby(x).sortby(y, ascending=False)
    bands = tuple(f"{n}, duration {d}, {t:g} years" for n, d, t in maps.indexes["band"])
    about = {"long_name": bands, "units": table[names[0]].attrs.get("units", "")}
    about["comment"] = table.attrs["comment"]
    coords = {"y": maps[y].to_numpy(), "x": maps[x].to_numpy()}
    values = maps.to_numpy().astype(np.float32)
    raster = xr.DataArray(values, coords, ("band", "y", "x"), attrs=about).rio.write_nodata(np.nan)
    if "crs" in table.coords:
        raster = raster.rio.write_crs(table["crs"].attrs["crs_wkt"])
    # GDAL only logs a full disk, so the bytes are written here.
    with MemoryFile() as memory, replacing(path) as scratch:
        raster.rio.to_raster(memory.name, driver="GTiff", compress="deflate")
        scratch.write_bytes(memory.read())
