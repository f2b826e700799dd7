"""The command's catchments: from its flags to design levels, events and observed storms."""

import re
import textwrap
import warnings
from argparse import ArgumentTypeError, Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import extremofit as xf
from extremofit._core import Note, printable
from extremofit.api import check_question
from extremofit.cli.files import (
    check_picture,
    is_saved,
    write_field,
    write_picture,
    write_table,
)
from extremofit.cli.flags import AREAL, parse_number_list, parse_sites

# The options whose flag has another name, mostly since the fit has taken theirs.
_RENAMED = {name: f"area_{name}" for name in ("quantile", "margins", "weights", "dependence")}
_RENAMED["size"] = "events_size"
_RARER = 10  # times the longest return period: the rarest event
_FILES = (".json", ".geojson", ".shp", ".gpkg", ".kml", ".kmz", ".fgb", ".zip", ".nc")


def wants_levels(args: Namespace) -> bool:
    return any(getattr(args, name) is not None for name in AREAL)


def areal_files(args: Namespace) -> tuple[list[str | None], list[str | None]]:
    """The outputs and the inputs, after the checks that need no fit."""
    if not wants_levels(args):
        return [], []
    check_picture(args.area_plot)
    for mistake in _mistakes(args):
        raise xf.ExtremofitError(mistake)
    return [args.area_table, args.area_plot, args.events], area_inputs(args)


def area_inputs(args: Namespace) -> list[str | None]:
    """The files of the area and its weights, which must exist."""
    inputs = [name for name in (args.area, args.area_weights) if _is_file(name)]
    for name in (name for name in inputs if not Path(name).expanduser().is_file()):
        raise xf.ExtremofitError(f"cannot find {name}")
    return inputs


def check_levels(field: xf.Field, args: Namespace) -> None:
    """Refuse an area, durations or levels that the data cannot answer for, before the fit."""
    if not wants_levels(args):
        return
    periods = _event_periods(args) if args.events else args.return_period
    with _as_our_flags(), warnings.catch_warnings(action="ignore"):
        asked = args.duration, periods, args.area_quantile
        check_question(field, asked, args.area_margins, args.per_year)
        xf.area_weights(field, **area_options(args, field.layout))


def _event_periods(args: Namespace) -> tuple[float, float] | None:
    """The return periods of the mildest and the rarest event, if any were given."""
    periods = args.return_period
    return (min(periods), _RARER * max(periods)) if periods else None


def area_options(args: Namespace, layout: Any) -> dict[str, Any]:
    """The area and its weights, as the library takes them."""
    return {
        "area": parse_area(args.area, layout.names or ()),
        "weights": _weights(args.area_weights),
    }


def _mistakes(args: Namespace) -> Iterator[str]:
    if is_saved(args.files[0]):
        yield f"return levels need the data, and {args.files[0]} holds counts alone; give the data"
    if args.return_period and args.area_quantile:
        yield "give --return-period or --area-quantile, not both"
    if args.json and not (args.area_table or args.area_plot or args.report or args.events):
        yield "--json leaves no room to print the levels; add --area-table FILE.csv"
    if args.events is None and args.events_size is not None:
        yield "--events-size needs --events FILE"
    if args.events is not None and Path(args.events).suffix.lower() not in (".nc", ".csv"):
        yield f"cannot write {args.events}: its name must end in .nc or .csv"
    if args.events and len(args.duration or ()) > 1:
        yield "--events takes one --duration"


def write_levels(results: Any, args: Namespace) -> Any:
    """Print the levels, write the files that were asked for, and return the table."""
    options = area_options(args, results.empirical.layout) | {
        "duration": args.duration,
        "margins": args.area_margins or "auto",
        "dependence": args.area_dependence or "area",
        "rng": args.rng,
        "n_jobs": args.n_jobs,
        "progress": args.progress,
    }
    with _as_our_flags():
        table = results.areal_level(
            return_period=args.return_period,
            quantile=args.area_quantile,
            per_year=args.per_year,
            details=True,
            **options,
        )
        if periods := _event_periods(args):
            options["return_period"] = periods
        if args.events_size is not None:
            options["size"] = args.events_size
        events = results.areal_events(per_year=args.per_year, **options) if args.events else None
    if not args.json:
        subject = "Quantiles" if args.area_quantile else "Return levels"
        print(_as_text(table, _levels_shown(table), subject), end="\n\n", flush=True)
    if args.area_table:
        write_table(table.reset_index(), args.area_table)
    if args.area_plot:
        write_picture(lambda: xf.plots.areal_levels(table), args.area_plot)
    if events is not None and args.events.lower().endswith(".csv"):
        write_table(_event_means(events), args.events)
    elif events is not None:
        write_field(events, args.events)
    return table


def write_storms(field: xf.Field, args: Namespace) -> None:
    """Print the observed storms, and write the files that were asked for."""
    options = area_options(args, field.layout)
    options |= {name: getattr(args, name) for name in ("duration", "tail", "per_year", "count")}
    with _as_our_flags():
        table = one = xf.storms(field, date=args.date, **options)
        if args.plot and args.date is None:
            one = xf.storms(field, date=table.start.iloc[0], **options)
    rows = table.drop(columns=["intensity", "km2", *["mean"] * ("depth" in table)], errors="ignore")
    print(_as_text(table, rows, "Observed storms"), flush=True)
    if args.save:
        write_table(table, args.save)
    if args.plot:
        write_picture(lambda: xf.plots.storm(one), args.plot)


def _levels_shown(table: Any) -> Any:
    rows = table.loc[:, :"observed"]
    if "depth" in table:
        to_mm = (table.depth / table.estimate).groupby("duration", sort=False).transform("max")
        rows = rows.mul(to_mm.fillna(1), axis=0).assign(arf=rows.arf)
        rows = rows.rename(columns={"estimate": "depth"})
    return rows.reset_index()


def _as_text(table: Any, rows: Any, subject: str) -> str:
    about = table.attrs
    title = f"{subject} over {about['area']}: "
    if "depth" in rows:
        title += "depths in mm"
    else:
        units = f" in {about['units']}" * bool(about["units"])
        title += f"the mean of {about['variable'] or 'the values'}{units} over each duration"
    title += f", with {1 - about['alpha']:.0%} intervals"
    forms = {"arf": "{:.2f}", "return period": "{:.10g}", "quantile": "{:.10g}"}
    formats = {name: form.format for name, form in forms.items()} | {"area": printable}
    formats["duration"] = lambda label: about["duration_names"][str(label)]
    text = rows.to_string(index=False, na_rep="-", formatters=formats, float_format="{:.4g}".format)
    key = ["Return periods are in years."] * ("quantile" not in rows)
    key += ["The areal reduction factor (arf) is relative to the point value."] * ("arf" in rows)
    notes = [_remark(note) for note in about["notes"] if note.severity != "warning"]
    lines = (textwrap.fill(printable(line), 88) for line in [" ".join(key), *notes])
    return "\n".join([printable(title), "", text, "", *lines])


def _remark(note: Note) -> str:
    """Without its advice, which is for the margins: only return-levels has those flags."""
    text = note.sentence().worded("command")
    for option in note.options:
        text = re.sub(rf"; {re.escape(option.spelt('command'))}[^.]*", "", text)
    return text


def _event_means(events: Any) -> Any:
    """One row an event and step, with a column for the mean of each sub-catchment."""
    about = events[[n for n in events if events[n].dims == ("event",)]].reset_coords(drop=True)
    means = events.step_mean.reset_coords(drop=True).to_series()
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
    if text is None:
        return None
    try:
        if "=" in text and not _is_file(text):
            pairs = [part.rpartition("=") for part in text.split(",")]
            return {name.strip(): parse_number_list(weight)[0] for name, _, weight in pairs}
        return _map(text) if _is_file(text) else parse_number_list(text)
    except ArgumentTypeError as error:
        raise xf.ExtremofitError(f"--area-weights: {error}, or give a NetCDF file") from error


def _is_file(text: str | None) -> bool:
    return text is not None and text.lower().endswith(_FILES)


def _map(name: str) -> Any:
    """The one variable of a NetCDF file."""
    import xarray as xr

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
