"""The command's return levels: from its flags to fitted margins, and to their table."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

import extremofit as xf
from extremofit._core import name_some, printable
from extremofit.cli.files import write_picture

_MOST_SITES = 500  # that are listed
_FITTING = ("tail", "regional", "rain", "peaks_per_year", "quantile", "per_year", "run_length")


def fit_options(args: Namespace) -> dict[str, Any]:
    """The options of `fit_margins` whose flags were given, but for the durations."""
    options = {n: getattr(args, n) for n in ("method", *_FITTING) if getattr(args, n) is not None}
    if args.trend is not None:
        named = {"auto": "auto", "time": "time", "none": None}
        options["trend"] = named[args.trend] if args.trend in named else _covariate(args.trend)
    return options


def _covariate(name: str) -> Any:
    table = _read_csv(name, index_col=0)
    if table.shape[1] != 1 or table.index.dtype.kind not in "iuf":
        raise xf.ExtremofitError(f"{name} must have two columns: the year, and the covariate")
    return table.iloc[:, 0]


def _read_csv(name: str, **options: Any) -> Any:
    try:
        return pd.read_csv(name, **options)
    except ValueError as error:
        raise xf.ExtremofitError(f"cannot read {name} as CSV in UTF-8: {error}") from error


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


def write_return_levels(margins: xf.Margins, places: Any, args: Namespace) -> None:
    """Print the table, and write the files that were asked for."""
    options = {"duration": args.duration, "at": places, "covariate": args.covariate}
    options |= {"annual": args.annual, "sliding": bool(args.sliding), "alpha": args.alpha}
    periods = args.return_period or [2, 10, 100]
    table = margins.return_level(periods, **options)
    text = _as_text(_chosen(table, args.site))
    if args.output:
        margins.save_levels(args.output, periods, **options)
    if args.save:
        margins.save(args.save)
    notes = table.attrs["notes"]
    if args.summary:
        print(margins.summary(args.alpha), end="\n\n")
    else:
        notes = [note for note in (*notes, *margins.notes) if note.severity != "warning"]
    print(text, "", *(n.worded("command") for n in notes), sep="\n")
    if args.plot:
        site = args.site[0] if args.site and places is None else None
        write_picture(lambda: margins.plot(site), args.plot)
    if args.map:
        write_picture(lambda: margins.plot_map(max(periods), **options), args.map)


def _chosen(table: Any, names: list[str] | None) -> Any:
    if names is None:
        return table
    dims = table.estimate.dims[2:]
    known = list(map(str, table[dims[0]].to_numpy())) if len(dims) == 1 else []
    if unknown := [name for name in names if name not in known]:
        raise xf.ExtremofitError(f"there is no station {name_some(unknown)}; check --site")
    return table.isel({dims[0]: [known.index(name) for name in names]})


def _as_text(table: Any) -> str:
    """Rain as depths, and anything else in its own units."""
    rows = table[["estimate", "lower", "upper", "observed"]]
    what = "means over the duration" + f" in {table.estimate.attrs.get('units')}" * (
        "units" in table.estimate.attrs
    )
    if "depth" in table:
        rows = (rows * (table.depth / table.estimate)).rename(estimate="depth")
        what = "depths in mm"
    if "intensity" in table:
        rows, what = rows.assign(intensity=table.intensity), f"{what} and intensities in mm/h"
    dims, first = table.estimate.dims, next(iter(rows))
    title = f"{table.attrs['title']}, with {1 - table.attrs['alpha']:.0%} intervals: {what}"
    order = [*dims[2:], *dims[:2]]
    if table.estimate[0, 0].size > (_MOST_SITES if len(dims) < 4 else 0):
        what = what.partition(" and ")[0]
        title = f"{table.attrs['title']}, over all places: {what}. --output writes each one's."
        spread = ("min", "median", "max")
        rows, order = (
            xr.Dataset({n: getattr(rows[first], n)(dims[2:]) for n in spread}),
            [*dims[:2]],
        )
    frame = rows.reset_coords(drop=True).to_dataframe(order).reset_index()
    frame = frame.rename(columns={"return_period": "return period"})
    formats = {"return period": "{:.10g}".format} | dict.fromkeys(
        dims[2:], lambda n: printable(str(n))
    )
    text = frame.to_string(
        index=False, na_rep="-", formatters=formats, float_format="{:.4g}".format
    )
    return f"{printable(title)}\n\n{text}"
