"""The command's design levels: from its flags to a table, a plot and a file of events."""

import re
from argparse import ArgumentTypeError, Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import extremofit as xf
from extremofit._core import printable, write_text
from extremofit.cli.files import check_picture, csv_text, is_saved, write_field, write_picture
from extremofit.cli.flags import AREAL, parse_number_list, parse_sites

# The options whose flag has another name, mostly since the fit has taken theirs.
_RENAMED = {name: f"area_{name}" for name in ("quantile", "margins", "weights", "dependence")}
_RENAMED["size"] = "events_size"
_RARER = 10  # times the longest return period: the rarest event
_FILES = (".json", ".geojson", ".nc")


def wants_levels(args: Namespace) -> bool:
    return any(getattr(args, name) is not None for name in AREAL)


def areal_files(args: Namespace) -> tuple[list[str | None], list[str | None]]:
    """The outputs and the inputs, after the checks that need no fit."""
    if not wants_levels(args):
        return [], []
    check_picture(args.area_plot)
    inputs = [name for name in (args.area, args.area_weights) if _is_file(name)]
    for mistake in _mistakes(args, inputs):
        raise xf.ExtremofitError(mistake)
    return [args.area_table, args.area_plot, args.events], inputs


def _mistakes(args: Namespace, inputs: list[str]) -> Iterator[str]:
    yield from (f"cannot find {name}" for name in inputs if not Path(name).expanduser().is_file())
    if is_saved(args.files[0]):
        yield f"levels need the data, and {args.files[0]} holds counts alone; give the data"
    if args.return_period and args.area_quantile:
        yield "give --return-period or --area-quantile, not both"
    if args.json and not (args.area_table or args.area_plot or args.report or args.events):
        yield "--json leaves no room to print the levels; add --area-table FILE.csv"
    if args.events is None and args.events_size is not None:
        yield "--events-size needs --events FILE.nc"
    if args.events is not None and Path(args.events).suffix.lower() != ".nc":
        yield f"cannot write {args.events}: its name must end in .nc"
    if args.events and len(args.duration or ()) > 1:
        yield "--events takes one --duration"


def write_levels(results: Any, args: Namespace) -> Any:
    """Print the levels, write the files that were asked for, and return the table."""
    options = {
        "area": _area(args.area, results.empirical.layout.names or ()),
        "duration": args.duration,
        "margins": args.area_margins or "gpd",
        "weights": _weights(args.area_weights),
        "dependence": args.area_dependence or "area",
        "rng": args.rng,
        "n_jobs": args.n_jobs,
        "progress": args.progress,
    }
    with _as_our_flags():
        table = results.areal_level(
            return_period=args.return_period,
            quantile=args.area_quantile,
            per_year=None if args.area_quantile and args.events else args.per_year,
            details=True,
            **options,
        )
        if periods := args.return_period:
            options["return_period"] = min(periods), _RARER * max(periods)
        if args.events_size is not None:
            options["size"] = args.events_size
        events = results.areal_events(per_year=args.per_year, **options) if args.events else None
    if not args.json:
        print(_as_text(table), flush=True)
    if args.area_table:
        write_text(args.area_table, csv_text(table.reset_index()))
    if args.area_plot:
        write_picture(lambda: xf.plots.areal_levels(table), args.area_plot)
    if args.events:
        write_field(events, args.events)
    return table


def _as_text(table: Any) -> str:
    about = table.attrs
    units = f" ({about['units']})" * bool(about["units"])
    title = f"{about['variable'] or 'Value'}{units}, as the mean over {about['area']} and the steps"
    title += "; for the total of an amount, multiply by them" * (max(about["steps"].values()) > 1)
    rows = table.loc[:, :"simulation_se"].reset_index()
    rows.insert(1, "steps", [about["steps"][str(name)] for name in rows.duration])
    forms = {"arf": "{:.2f}", "simulation_se": "{:.2g}", table.index.names[1]: "{:.10g}"}
    formats = {name: form.format for name, form in forms.items()}
    text = rows.to_string(index=False, na_rep="-", formatters=formats, float_format="{:.4g}".format)
    notes = [n.sentence().worded("command") for n in about["notes"] if n.severity != "warning"]
    return "\n".join(["", printable(title), "", text, *notes])


def _area(text: str | None, stations: tuple[str, ...]) -> Any:
    if text is None or text in stations:
        return text
    if _is_file(text):
        return _map(text) if text.lower().endswith(".nc") else Path(text)
    return parse_sites(text, stations)


def _weights(text: str | None) -> Any:
    if text is None:
        return None
    try:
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
