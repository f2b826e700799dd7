"""Convert arrays, DataFrames and xarray objects to a Field."""

from __future__ import annotations

import os
import sys
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Unpack

import pandas as pd
import xarray as xr

from extremofit._core import ExtremofitError, check_keywords
from extremofit.data import Field, coords_of, is_lazy, options_of, with_options
from extremofit.io import notes
from extremofit.io.assembly import assemble, pairs_of
from extremofit.io.axes import from_bare_array, from_decoded, name_axes
from extremofit.io.cf import choose_variable, decode, from_netcdf4, lone_variable
from extremofit.io.formats import read_table
from extremofit.io.labelled import take
from extremofit.io.names import tidy
from extremofit.io.options import (
    DEFAULTS,
    FIELD_OPTIONS,
    Data,
    FieldOptions,
    ReadingOptions,
    keywords_from,
)
from extremofit.io.screening import screened
from extremofit.io.tables import RawTable, station_table, table_array
from extremofit.io.tables.sites import pair_table
from extremofit.io.time import leading_series, warn_of_running_totals


@keywords_from(FieldOptions)
def as_field(data: Data, **options: Unpack[FieldOptions]) -> Field:
    """Check data and put them in the order that the analysis needs: east, north, later.

    Parameters
    ----------
    data : ndarray, dask array, DataArray, Dataset, netCDF4 Variable, Series, DataFrame or Field
        NaN or a mask is missing. Unless `dims` names its axes, a 3-D array is (x, y, time) and a
        1-D array a time series. A DataFrame is wide (a column for each series) or long (a row for
        each site and time). Arrays are not copied where a view will do.
    dims : sequence of str, or mapping, optional
        The names of an array's axes, such as ``("time", "y", "x")``. Or the axis or column that
        has a role, where its name does not tell: ``{"time": "observed"}``, also written
        ``"time=observed"``. The roles are x, y, z, lon, lat, time, station and replicate,
        and year, month, dekad, pentad, day, hour, minute and second.
    stations : DataFrame, path, mapping or array, optional
        The stations' names and coordinates (lon and lat, or x and y). They are matched by name.
        Further columns of numbers are covariates for a `Variogram`; heights are "elevation".
    pairs : DataFrame, path or mapping, optional
        Covariates of pairs of stations: a table with the columns first and second, and one for
        each covariate. Or a mapping from a covariate's name to its matrix, best as a DataFrame
        with the stations' names on both axes.
    increasing : str or sequence of str, optional
        The observation scheme: the axes that grow, the others being fixed. By default the rows
        grow, or all of space if there is only one row.
    replicates : bool, default False
        The rows are independent, like annual maxima, so that there are no lags in time.
    time_unit : str, optional
        The unit in which models see time, such as "h" or "day". By default it is one time step.
    variable : str or sequence of str, optional
        The variable of a Dataset, the value column of a long table, or columns of a wide one.
    units : str, optional
        The units of the values, such as "mm", in place of any that the data state.
    select : mapping, optional
        One label of each surplus axis or column: ``{"level": 850}``, or ``"level=850"``.
    coordinates : {"planar", "degrees"}, optional
        What the coordinates are, whatever they are called.
    crs : str, int or pyproj.CRS, optional
        The coordinate system of x and y, such as "EPSG:3035", if the data do not state it.
    missing : number, str or sequence of them, optional
        Further codes for a missing value. "none" says that values like -9999 were measured.
    date_order : {"dmy", "mdy", "ymd"}, optional
        How to read a date like 01/02/2024, if no other date settles it.
    timezone : str, optional
        The zone of local clock times, such as "Europe/Berlin", which places the repeated hour.
    decimal : {".", ","}, optional
        The decimal mark of numbers given as text, if no number settles it.
    transform : {"log-returns", "differences", "amounts"}, optional
        Analyse log(X[t] / X[t-1]) or X[t] - X[t-1] in place of X[t], or, of a running total that
        may start again from zero, the amount of each step.
    screen : {"all", "codes", "none"}, optional
        The faults to look for: by default all, such as undeclared codes, typing errors, stuck
        gauges and changes of unit. Certain ones are left out, and doubtful ones refused. Lazy data
        are screened by their first analysis, in one pass.
    suspect : {"drop", "keep"}, optional
        Leave out or keep the doubtful values, in place of refusing them.
    absent : {"dry", "missing"}, optional
        What the steps without a value are, if a logger may have written only the wet ones.
    sum_to : str, optional
        With ``absent="dry"``, the time step in which to sum single tips, such as "10min".
    water_year : str, optional
        What a column or coordinate of years means, if they do not begin in January: the
        year 1990 "ends Sep" of 1990, say, or "starts Oct" of 1990.
    station_columns, station_sheet : optional
        What `columns` and `sheet` are to `read`, for a file of stations.

    Returns
    -------
    Field
        Its `notes` say what was assumed or left out.

    See Also
    --------
    read : The same for files.
    inspect : Show what was understood.

    Examples
    --------
    >>> import pandas as pd, extremofit as xf
    >>> rain = pd.DataFrame({"day": [1, 2, 5], "B": [0.0, 4.2, 1.1], "A": [0.3, 2.0, None]})
    >>> field = xf.as_field(rain, stations={"A": (0, 0), "B": (3, 4)})
    >>> field.layout.names, field.steps.tolist()
    (('A', 'B'), [0, 1, 4])
    """
    check_keywords(as_field, options, FIELD_OPTIONS)
    if isinstance(data, Field) and all(own is DEFAULTS[name] for name, own in options.items()):
        return data
    if isinstance(data, str | os.PathLike):
        raise ExtremofitError(
            f"the data are a file name; read it with extremofit.read({str(data)!r})"
        )
    with notes.collected():
        return convert(data, ReadingOptions(**options))


def as_sample(data: Any) -> Field:
    """Convert data like `as_field`, for a caller that ignores the order of the values."""
    if isinstance(data, Field | str | os.PathLike):
        return screened(as_field(data))
    with notes.collected("running-totals"):
        return screened(convert(data, ReadingOptions(screen="codes")))


def convert(data: Any, options: ReadingOptions, source: str = "") -> Field:
    """Convert any kind of data to a Field, and issue the warnings that have been collected."""
    asked = options.asked()
    if (stations := options.stations) is not None:
        if isinstance(stations, str | os.PathLike):
            stations = read_table(stations, options.for_stations(), of_stations=True)
        listed = station_table(stations, options)
        options = options.replace(stations=listed, station_columns=None, station_sheet=None)
    if isinstance(options.pairs, str | os.PathLike):
        table = read_table(options.pairs, options.replace(columns=None, sheet=None, header=None))
        options = options.replace(pairs=pair_table(table, options))
    elif options.pairs is not None and not isinstance(options.pairs, Mapping):
        options = options.replace(pairs=pair_table(options.pairs, options))
    elif options.pairs is None and isinstance(data, Field):
        options = options.replace(pairs=pairs_of(data))
    if isinstance(data, pd.Series) and data.index.nlevels > 1:
        data = data.to_frame("value" if data.name is None else data.name)
    if isinstance(data, pd.DataFrame):
        data = RawTable.from_frame(data, "the table", options)
    if isinstance(data, RawTable):
        array = table_array(data, options)
        options = options.replace(dims=None, select=None)  # they named columns, and are spent
    elif source:  # `read_arrays` has chosen and decoded it
        array = from_decoded(data, options)
    else:
        array = _as_data_array(data, options)
    earlier: tuple[str, ...] = ()
    if isinstance(data, Field):
        source, earlier, asked = data.source, data.notes, {**options_of(data), **asked}
        if not (data.unscreened or options.screen or options.suspect or stations is not None):
            options = options.replace(screen="none")
    field = assemble(array, options)
    if not isinstance(data, Field):
        _check_start(field, options, from_file=bool(source))
    else:  # what was left out cannot be found again
        gone = [f for f in data.findings if f.treatment == "left out" or options.screen == "none"]
        field = replace(field, findings=(*gone, *field.findings))
    if isinstance(data, Field) and data.layout.time_unit == field.layout.time_unit == "step":
        # A simulation's own time step has no unit, so no coordinate carries it.
        field = replace(field, layout=replace(field.layout, time_spacing=data.layout.time_spacing))
    return with_options(replace(field, source=source, notes=notes.publish(earlier)), asked)


def _check_start(field: Field, options: ReadingOptions, *, from_file: bool) -> None:
    """Check the first rows for running totals. A caller's lazy array is not computed."""
    lazy = is_lazy(field.values)
    if not field.layout.has_time or options.transform:
        return
    if lazy and not (from_file and field.layout.step_seconds):
        return
    warn_of_running_totals(leading_series(field.values), field.steps)


def _as_data_array(data: Any, options: ReadingOptions) -> xr.DataArray:
    """Data in memory, other than a table, as one decoded DataArray."""
    if (variable := _variable_of_dataset(data, options)) is not None:
        return from_decoded(decode(variable, options), options)
    if options.variable is not None and options.variable != getattr(data, "name", None):
        raise ExtremofitError(
            f"variable={options.variable!r} picks from a table or a Dataset, but the data are one "
            f"{type(data).__name__}; leave it out"
        )
    if isinstance(data, xr.DataArray):
        return from_decoded(decode(lone_variable(data), options), options)
    if isinstance(data, Field):
        dims = data.layout.dims
        array = xr.DataArray(data.values, coords_of(data), dims, data.name, {"units": data.units})
        return array if data.layout.record else take(array, dims[-1], 0)
    if isinstance(data, pd.Series):
        return _from_series(data, options)
    return from_bare_array(data, options)


def _variable_of_dataset(data: Any, options: ReadingOptions) -> Any:
    """The variable to analyse, of a Dataset, a DataTree or an object of netCDF4; else None."""
    netcdf = sys.modules.get("netCDF4")  # whoever holds one of its objects has imported it
    if netcdf and isinstance(data, netcdf.Variable | netcdf.Dataset):
        return from_netcdf4(data, options)
    if isinstance(data, xr.DataTree):
        groups = {node.path.strip("/"): node.to_dataset() for node in data.subtree}
        return choose_variable(groups, options)
    return choose_variable({"": data}, options) if isinstance(data, xr.Dataset) else None


def _from_series(series: Any, options: ReadingOptions) -> xr.DataArray:
    name = "" if series.name is None else tidy(series.name)
    table = RawTable(series.to_frame(name or "value"), "the series", options, "label")
    dim = "time" if options.stations is None else "station"
    if options.dims is not None and not isinstance(options.dims, Mapping):
        (dim,) = name_axes(series.shape, options)
    return xr.DataArray(table.numbers(table.names[0]), {dim: (dim, series.index)}, dim, name)


def take_field(data: Any, options: dict[str, Any]) -> Field:
    """`as_field`, with those of a caller's `options` that are its own; they are removed."""
    return as_field(data, **{name: options.pop(name) for name in FIELD_OPTIONS & set(options)})
