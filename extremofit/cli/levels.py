"""The command's return levels, of sites and of catchments, and its events and observed storms."""

import re
import textwrap
import warnings
from argparse import ArgumentTypeError, Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

import extremofit as xf
from extremofit._core import name_some, printable, write_csv
from extremofit.cli.files import is_saved, write_field, write_picture
from extremofit.cli.flags import AREAL, MARGINS, RUNNING, given, parse_number_list, parse_sites

# The options of a catchment whose flag has another name, mostly since the fit has taken theirs.
_RENAMED = {name: f"area_{name}" for name in ("quantile", "margins", "weights", "dependence")}
_RENAMED["size"] = "events_size"
_RARER = 10  # times the longest return period: the rarest event
_AREA_FILES = (".json", ".geojson", ".shp", ".gpkg", ".kml", ".kmz", ".fgb", ".zip", ".nc")
_MOST_SITES = 500  # that are listed


# Sites


def fit_margins(field: xf.Field, args: Namespace, **options: Any) -> xf.Margins:
    """The margins, with the flags that all commands have for them."""
    options |= given(args, *MARGINS, *RUNNING, "per_year")
    if options.get("trend") not in (None, "auto", "time"):
        table = _read_csv(args.trend, index_col=0)
        if table.shape[1] != 1 or table.index.dtype.kind not in "iuf":
            raise xf.ExtremofitError(f"{args.trend} must have two columns: year and covariate")
        options["trend"] = table.iloc[:, 0]
    return xf.fit_margins(field, **options)


def read_places(name: str | None) -> Any:
    """The places of --at: a table, a NetCDF grid, or a GeoTIFF of heights."""
    if name is None:
        return None
    if (suffix := Path(name).suffix.lower()) not in (".nc", ".tif", ".tiff"):
        table = _read_csv(name)
        return table if table.dtypes.iloc[0].kind in "iuf" else table.set_index(table.columns[0])
    try:
        grid = xr.load_dataset(name, engine=None if suffix == ".nc" else "rasterio")
    except ValueError as error:
        raise xf.ExtremofitError(f"cannot read {name}: {error}") from error
    return grid if suffix == ".nc" else grid.rename(band_data="elevation")


def _read_csv(name: str, **options: Any) -> Any:
    try:
        return pd.read_csv(name, **options)
    except ValueError as error:
        raise xf.ExtremofitError(f"cannot read {name} as CSV in UTF-8: {error}") from error


def write_site_levels(margins: xf.Margins, places: Any, args: Namespace) -> None:
    """Print the return levels of the sites or places, and write the files that were asked for."""
    options = given(args, "duration", "covariate", "annual", "sliding", "alpha") | {"at": places}
    periods = args.return_period or [2, 10, 100]
    table = margins.return_level(periods, **options)
    text = _site_text(table if args.site is None else _chosen(table, args.site))
    if args.output:
        margins.save_levels(args.output, periods, **options)
    if args.save:
        margins.save(args.save)
    notes = table.attrs["notes"]
    if args.summary:
        print(margins.summary(args.alpha, syntax="command"), end="\n\n")
    print(text, "", *_remarks(notes if args.summary else (*notes, *margins.notes)), sep="\n")
    site = args.site[0] if args.site and places is None else None
    write_picture(lambda: margins.plot(site), args.plot)
    write_picture(lambda: margins.plot_map(max(periods), **options), args.map)


def _chosen(table: Any, names: list[str]) -> Any:
    dims = table.estimate.dims[2:]
    known = list(map(str, table[dims[0]].to_numpy())) if len(dims) == 1 else []
    if unknown := [name for name in names if name not in known]:
        raise xf.ExtremofitError(f"there is no station {name_some(unknown)}; check --site")
    return table.isel({dims[0]: [known.index(name) for name in names]})


def _site_text(table: Any) -> str:
    """Rain as depths, and anything else in its own units. Many sites are summed up."""
    rows = table[["estimate", "lower", "upper", "observed"]]
    units = table.estimate.attrs.get("units")
    what = "means over the duration" + f" in {units}" * bool(units)
    if "depth" in table:
        to_mm = (table.depth / table.estimate).fillna(table.depth_upper / table.upper).fillna(1)
        rows, what = (rows * to_mm).rename(estimate="depth"), "depths in mm"
    asked, sites = table.estimate.dims[:2], table.estimate.dims[2:]
    if len(sites) > 1 or table.estimate[0, 0].size > _MOST_SITES:
        title = f"over all places: {what}. --output writes each one's."
        levels = rows[next(iter(rows))]
        rows = xr.Dataset({name: getattr(levels, name)(sites) for name in ("min", "median", "max")})
        sites = ()
    else:
        title = f"with {1 - table.attrs['alpha']:.0%} intervals: {what}"
        if "intensity" in table:
            rows, title = rows.assign(intensity=table.intensity), f"{title} and intensities in mm/h"
    frame = rows.reset_coords(drop=True).to_dataframe([*sites, *asked]).reset_index()
    frame = frame.rename(columns={"return_period": "return period"})
    names = dict.fromkeys(sites, lambda name: printable(str(name)))
    return _table_text(f"{table.attrs['title']}, {title}", frame, names)


def _table_text(title: str, rows: Any, formats: dict[str, Any]) -> str:
    forms = {"arf": "{:.2f}", "return period": "{:.10g}", "quantile": "{:.10g}"}
    formats = {name: form.format for name, form in forms.items()} | formats
    text = rows.to_string(index=False, na_rep="-", formatters=formats, float_format="{:.4g}".format)
    return f"{printable(title)}\n\n{text}"


def _remarks(notes: Any) -> list[str]:
    """The notes that were not issued as warnings."""
    texts = (note.sentence().worded("command") for note in notes if note.severity != "warning")
    return [textwrap.fill(printable(text), 88, break_on_hyphens=False) for text in texts]


# Catchments


def wants_catchment(args: Namespace) -> bool:
    return bool(given(args, *AREAL))


def check_catchment_flags(args: Namespace) -> None:
    """Refuse, before any work, flags for a catchment that do not go together."""
    for mistake in _mistakes(args) if wants_catchment(args) else ():
        raise xf.ExtremofitError(mistake)


def _mistakes(args: Namespace) -> Iterator[str]:
    for name in filter(_is_file, (args.area, args.area_weights)):
        if not Path(name).expanduser().is_file():
            yield f"cannot find {name}"
    if is_saved(args.files[0]):
        yield f"return levels need the data, and {args.files[0]} holds counts alone; give the data"
    if args.command == "storms":
        return
    if args.return_period and args.area_quantile:
        yield "give --return-period or --area-quantile, not both"
    if args.json and not given(args, "area_table", "area_plot", "report", "events"):
        yield "--json leaves no room to print the return levels; add --area-table FILE.csv"
    if args.events is None and args.events_size is not None:
        yield "--events-size needs --events FILE"
    if args.events and len(args.duration or ()) > 1:
        yield "--events takes one --duration"
    if given(args, "members") and given(args, *MARGINS):
        yield "--trend and --rain are for one record; leave them out, or leave out --members"


def catchment_margins(field: xf.Field, args: Namespace) -> Any:
    """Before the fit, refuse what the data cannot answer, and settle the catchment's margins."""
    if not wants_catchment(args):
        return None
    method: Any = args.area_margins or "auto"
    with _as_our_flags(), warnings.catch_warnings(action="ignore"):
        xf.check_catchment(
            field,
            return_period=args.return_period,
            quantile=args.area_quantile,
            margins=method,
            **_catchment(args, field.layout),
        )
    return _own_margins(field, method, args) or method


def _own_margins(field: xf.Field, method: str, args: Namespace) -> xf.Margins | None:
    """Those that a catchment would get, but with --trend or --rain; None without these flags."""
    if not given(args, *MARGINS):
        return None
    return fit_margins(field, args, **_own_options(method, args))


def _own_options(method: str, args: Namespace) -> dict[str, Any]:
    regional = {"regional": True} if method in ("auto", "gpd") else {}
    return {"method": method} | regional | given(args, "tail", "per_year", *MARGINS)


def write_catchment_levels(results: Any, margins: Any, args: Namespace) -> Any:
    """Print the return levels, write the files that were asked for, and return the table."""
    options = _catchment(args, results.empirical.layout) | given(args, "rng", *RUNNING)
    options |= {"margins": margins, "dependence": args.area_dependence or "area"}
    with _as_our_flags():
        table = results.areal_level(
            return_period=args.return_period, quantile=args.area_quantile, details=True, **options
        )
        if isinstance(margins, xf.Margins):  # for the script of a report
            table.attrs["fit_margins"] = _own_options(args.area_margins or "auto", args)
        if periods := args.return_period:
            rarest = min(_RARER * max(periods), table.attrs["longest"])
            options["return_period"] = min(periods), rarest
        if args.events_size is not None:
            options["size"] = args.events_size
        events = results.areal_events(**options) if args.events else None
    if not args.json:
        subject = "Quantiles" if args.area_quantile else "Return levels"
        print(_catchment_text(table, _levels_shown(table), subject), end="\n\n", flush=True)
    if args.area_table:
        write_csv(args.area_table, table.reset_index())
    write_picture(lambda: xf.plots.areal_levels(table), args.area_plot)
    if events is not None and args.events.lower().endswith(".csv"):
        write_csv(args.events, _event_means(events, table.attrs))
    elif events is not None:
        write_field(events, args.events)
    return table


def write_storms(field: xf.Field, args: Namespace) -> None:
    """Print the observed storms, and write the files that were asked for."""
    options = _catchment(args, field.layout) | given(args, "tail", "count")
    data = _own_margins(field, "auto", args) or field
    with _as_our_flags():
        table = rarest = xf.storms(data, date=args.date, **options)
        if args.plot and args.date is None:
            rarest = xf.storms(data, date=table.start.iloc[0], **options)
    rows = table.drop(columns=["intensity", "km2", *["mean"] * ("depth" in table)], errors="ignore")
    print(_catchment_text(table, rows, "Observed storms"), flush=True)
    if args.save:
        write_csv(args.save, table)
    write_picture(lambda: xf.plots.storm(rarest), args.plot)


def _catchment(args: Namespace, layout: Any) -> dict[str, Any]:
    """The options that all questions about a catchment take."""
    area, weights = parse_area(args.area, layout.names or ()), _weights(args.area_weights)
    return {"area": area, "weights": weights} | given(args, "duration", "per_year")


def _levels_shown(table: Any) -> Any:
    """The main columns; for rain, as depths."""
    rows = table.loc[:, :"observed"]
    if to_mm := table.attrs["depth_factors"]:
        factors = [to_mm[str(label)] for label in table.index.get_level_values("duration")]
        rows = rows.mul(factors, axis=0).assign(arf=rows.arf).rename(columns={"estimate": "depth"})
    return rows.reset_index()


def _catchment_text(table: Any, rows: Any, subject: str) -> str:
    about = table.attrs
    units = f" in {about['units']}" * bool(about["units"])
    what = f"the mean of {about['variable'] or 'the values'}{units} over each duration"
    title = f"{subject} over {about['area']}: {'depths in mm' if 'depth' in rows else what}"
    title += f", with {1 - about['alpha']:.0%} intervals"
    formats = {"area": printable, "duration": lambda label: about["duration_names"][str(label)]}
    key = ["Return periods are in years."] * ("quantile" not in rows)
    key += ["The areal reduction factor (arf) is relative to the point value."] * ("arf" in rows)
    return "\n".join([_table_text(title, rows, formats), "", *key, *_remarks(about["notes"])])


def _event_means(events: Any, attrs: dict[str, Any]) -> Any:
    """One row an event and step, with the mean of each sub-catchment; for rain, in mm."""
    about = events[[n for n in events if events[n].dims == ("event",)]].reset_coords(drop=True)
    about = about.assign(step_seconds=attrs["step_seconds"], units=attrs["units"])
    means = events.step_mean.reset_coords(drop=True).to_series()
    for to_mm in attrs["depth_factors"].values():  # of the one duration, if it is rain
        about = about.assign(areal_mean=about.areal_mean * to_mm, units="mm")
        about, means = about.rename(areal_mean="depth"), means * (to_mm / events.sizes["step"])
    means = means.unstack("area", sort=False) if "area" in events.dims else means.to_frame("mean")
    return about.to_dataframe().join(means, lsuffix="_of_event").reset_index()


def parse_area(text: str | None, stations: tuple[str, ...]) -> Any:
    """The area that a flag names: a file, stations or places."""
    if text is None or text in stations:
        return text
    if _is_file(text):
        return _map(text) if text.lower().endswith(".nc") else Path(text)
    return parse_sites(text, stations)


def _weights(text: str | None) -> Any:
    if text is None or _is_file(text):
        return text and _map(text)
    try:
        if "=" not in text:
            return parse_number_list(text)
        pairs = [part.rpartition("=") for part in text.split(",")]
        return {name.strip(): parse_number_list(weight)[0] for name, _, weight in pairs}
    except ArgumentTypeError as error:
        raise xf.ExtremofitError(f"--area-weights: {error}, or give a NetCDF file") from error


def _is_file(text: str | None) -> bool:
    return text is not None and text.lower().endswith(_AREA_FILES)


def _map(name: str) -> Any:
    """The one variable of a NetCDF file."""
    try:
        with xr.open_dataset(Path(name).expanduser(), decode_coords="all") as file:
            (found,) = [each for each in file.data_vars.values() if each.ndim]
            return found.load()
    except ValueError as error:
        raise xf.ExtremofitError(
            f"{name} must be a NetCDF file with one variable, on the data's own space axes"
        ) from error


@contextmanager
def _as_our_flags() -> Iterator[None]:
    """Let a remedy name the flag of the area, and not the fit's."""
    try:
        yield
    except xf.ExtremofitError as error:
        text = re.sub(rf"\b({'|'.join(_RENAMED)})=", lambda m: f"{_RENAMED[m[1]]}=", str(error))
        raise xf.ExtremofitError(text) from error
