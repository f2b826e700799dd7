"""The command's flags, and the parsers of their values.

Each flag has the name of the Python option that it sets, and its default.
"""

import argparse
import json
import math
import os
import re
from argparse import ArgumentTypeError, BooleanOptionalAction, Namespace
from collections.abc import Sequence
from contextlib import suppress
from pathlib import PurePath
from typing import Any, NamedTuple, NoReturn

from extremofit import __version__

Flags = dict[str, dict[str, Any]]

_MOST_IN_RANGE = 100_000
_DECIMAL = r"(0|[1-9][0-9]{0,11})(\.[0-9]+)?"
_MAY_BE_NONE = ("by", "bias_correction", "cov_type", "trend")
_TAKE_SEVERAL_WORDS = ("--quantile", "--level-weights", "--return-period", "--area-quantile")


def _parse_quantiles(text: str) -> float | list[float] | str:
    """A quantile, several, or "auto"."""
    if text.strip().lower() == "auto":
        return "auto"
    found = [_number(part, "0.95, 0.9,0.95,0.97 or auto") for part in _items(text)]
    return found[0] if len(found) == 1 else found


def _parse_level_weights(text: str) -> list[float] | str:
    """The name of a rule, or one number a threshold."""
    return text if text.isalpha() else [_number(part, "1,2,4 or rare") for part in _items(text)]


def _parse_names(text: str) -> list[str]:
    """Names or files, with commas between them. A file's own name may hold one."""
    found = [text] if os.path.lexists(text) else [part.strip() for part in text.split(",")]
    if not all(found):
        raise ArgumentTypeError(f"cannot read {text!r}; write names with commas between them")
    return found


def _parse_numbers(text: str) -> list[float]:
    """Numbers with commas between them."""
    return [_number(part, "1,2.5") for part in text.split(",")]


def parse_number_list(text: str) -> list[float]:
    """Numbers with commas or spaces between them."""
    return [_number(part, "10,100") for part in _items(text)]


def _parse_durations(text: str) -> list[float | str]:
    """Lengths of time such as ``30min,6h``, or numbers of the time unit."""
    parts = [part.strip() for part in text.split(",")]
    return [json.loads(part) if re.fullmatch(_DECIMAL, part) else part for part in parts]


def _parse_whole_numbers(text: str) -> list[int]:
    """Whole numbers and inclusive ranges, as in ``0:3,6``, or a shape, as in ``15x15x300``."""
    found: list[int] = []
    for part in re.split("[,x]", text):
        match = re.fullmatch(r"\s*(-?\d{1,12})(?::(-?\d{1,12}))?\s*", part)
        first, last = (int(match[1]), int(match[2] or match[1])) if match else (1, 0)
        if not 0 <= last - first < _MOST_IN_RANGE:
            raise ArgumentTypeError(f"cannot read {text!r}; write whole numbers like 0,1,2 or 0:6")
        found += range(first, last + 1)
    return found


def _parse_lags(text: str) -> list[list[float]]:
    """Lags with spaces or semicolons between them, as in ``1,0,0 0,0,1`` or ``(1, 0), (0, 1)``."""
    groups = re.findall(r"\(([^()]*)\)", text) or re.split(r"[;\s]+", re.sub(r",\s+", ",", text))
    rows = [_parse_numbers(group) for group in groups if group]
    if not rows or len({len(row) for row in rows}) > 1:
        raise ArgumentTypeError(
            f"cannot read {text!r}; give every lag the same axes, like '1,0,0 0,1,0 0,0,1'"
        )
    return rows


def parse_sites(text: str, stations: tuple[str, ...]) -> list[str] | list[tuple[float, ...]]:
    """Stations as in ``A,B``, or places as in ``1,2 3,4``. Names may be numbers too."""
    names = [name.strip() for name in text.split(",")]
    if not set(names) <= set(stations):
        with suppress(ArgumentTypeError):  # then they are names, and the error tells the nearest
            return [tuple(place) for place in _parse_lags(text)]
    return names


def _parse_parameters(text: str, *, ties: bool = False) -> dict[str, Any]:
    """Named values, as in ``C1=0.8,alpha1=1.5``. With `ties`, a value may be a name."""
    found: dict[str, Any] = {}
    for part in re.split(r"[,;\s]+", re.sub(r"\s*=\s*", "=", text.strip(" ,;"))):
        name, equals, value = part.partition("=")
        if not name or not equals or name in found:
            raise ArgumentTypeError(
                f"cannot read {text!r}; name each value once, like C1=0.8,alpha1=1.5"
            )
        found[name] = value if ties and value.isidentifier() else _number(value, f"{name}=0.8")
    return found


def _items(text: str) -> list[str]:
    return re.split(r"[,\s]+", text.strip("[](), "))


def _number(text: str, example: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if math.isnan(value):
        raise ArgumentTypeError(f"{text!r} is not a number; write it like {example}")
    return value


def _flag(help: str, metavar: str | None = None, type: Any = None, **more: Any) -> dict[str, Any]:
    return {"help": help, "metavar": metavar, "type": type, **more}


def _switch(help: str, action: Any = "store_true") -> dict[str, Any]:
    return {"help": help, "action": action, "default": None}


def _output(help: str, *endings: str, **more: Any) -> dict[str, Any]:
    """A file to write, whose name tells its format."""
    listed = f"{', '.join(endings[:-1])} or {endings[-1]}"

    def check(name: str) -> str:
        if PurePath(name).suffix.lower().replace(".tiff", ".tif") not in endings:
            raise ArgumentTypeError(f"cannot write {name}: its name must end in {listed}")
        return name

    return _flag(f"{help} ({listed})", "FILE", check, **more)


def _picture(help: str, **more: Any) -> dict[str, Any]:
    return _output(help, ".png", ".pdf", ".svg", **more)


READING: Flags = {
    "variable": _flag("the variable or column to use; may be repeated", "V", action="append"),
    "units": _flag("the units of the values, such as mm, if the file states none", "UNITS"),
    "stations": _flag("a table of the stations' names, coordinates and covariates", "FILE"),
    "pairs": _flag("a table of covariates of pairs: first, second and values", "FILE"),
    "replicates": _switch("the rows are independent, like annual maxima"),
    "coordinates": _flag("what the coordinates are", choices=["planar", "degrees"]),
    "crs": _flag("the coordinate system of x and y, such as EPSG:3035", "CRS"),
    "dims": _flag("the axis or column that has a role, as in time=observed", "ROLE=NAME"),
    "select": _flag("one label of each surplus axis, as in level=850", "AXIS=LABEL"),
    "increasing": _flag("the axes that grow, as in x,y,time (default: time)", "AXES"),
    "time_unit": _flag("the models' unit of time, such as h (default: one step)", "UNIT"),
    "timezone": _flag("the zone of local clock times, such as Europe/Berlin", "ZONE"),
    "date_order": _flag("how to read 01/02/2024", choices=["dmy", "mdy", "ymd"]),
    "missing": _flag("a code for a missing value; may be repeated", "CODE", action="append"),
    "dry": _flag("a code for a trace of rain or none; may be repeated", "CODE", action="append"),
    "screen": _flag("the faults to look for (default: all)", choices=["all", "codes", "none"]),
    "suspect": _flag("what to do with doubtful values (default: stop)", choices=["drop", "keep"]),
    "absent": _flag("what a logger's unwritten steps are", choices=["dry", "missing"]),
    "sum_to": _flag("with --absent dry, the step to sum single tips in, such as 10min", "LENGTH"),
    "decimal": _flag("the decimal mark, . or ,", "MARK"),
    "encoding": _flag("the code page of a text file, such as cp1250", "NAME"),
    "sheet": _flag("the sheet of a workbook", "NAME"),
    "columns": _flag("name a table's columns, as in station,date,rain or date:1-8,...", "NAMES"),
    "header": _flag("the line that names the columns, or 0 for none", "LINE", int),
    "delimiter": _flag("the character between cells, or tab or space", "CHAR"),
    "water_year": _flag("when the year of a table 'ends Sep' or 'starts Oct'", "WHEN"),
    "station_columns": _flag("as --columns, for the table of stations", "NAMES"),
    "station_sheet": _flag("as --sheet, for the table of stations", "NAME"),
    "transform": _flag(
        "analyse changes, not values; amounts undoes a running total",
        choices=["log-returns", "differences", "amounts"],
    ),
    "chunks": _flag("read lazily: auto, or as in time=10000 (files over 1 GB always are)", "SIZE"),
}
COUNTING: Flags = {
    "quantile": _flag(
        "of the threshold, several as in 0.9,0.95,0.97, or auto (default: 0.95)",
        "Q,...",
        _parse_quantiles,
    ),
    "margins": _flag("a threshold a site (default), or one for all", choices=["local", "common"]),
    "normalize": _flag("where the rate comes from (default: pairs)", choices=["pairs", "domain"]),
    "lags": _flag("steps, as in '1,0,0 0,0,1' (default: from the data)", "LAGS", _parse_lags),
    "max_distance": _flag("use all lags or pairs within this distance", "D", float),
    "time_lags": _flag("time lags in steps, as in 0,1,2 or 0:6", "STEPS", _parse_whole_numbers),
    "tail": _flag("which extremes (default: upper)", choices=["upper", "lower"]),
    "by": _flag(
        "separate thresholds through the year (default: auto, if extremes keep to a season)",
        choices=["auto", "season", "month", "none"],
    ),
}
_MODEL_HELP = "a name that 'extremofit models' lists, or a TOML file"
_FAMILY_HELP = "a name that 'extremofit families' lists, or a TOML file"
_METHOD = _flag(
    "how fields are simulated (default: exact; in a bootstrap, only if that fits)",
    choices=["exact", "approximate"],
)
_RNG = _flag("the seed of the random numbers", "SEED", int, aliases=["--seed"])
_PARAMS = _flag("parameter values, as in C1=0.8,alpha1=1.5", "NAME=VALUE,...", _parse_parameters)
_WEIGHTS = ["fitted", "extremogram", "identity", "exponential"]
_LEVEL_WEIGHTS = _flag(
    "precise, equal, rare, rarest, or a number for each threshold (default: by the family)",
    "RULE",
    _parse_level_weights,
)
_ERRORS: Flags = {
    "cov_type": _flag(
        "default: auto", choices=["auto", "sandwich", "subsampling", "bootstrap", "none"]
    ),
    "reps": _flag("fields in the bootstrap (default: 200)", "N", int),
    "method": _METHOD,
    "rng": _RNG,
}
_FITTING: Flags = {
    "model": _flag(f"{_MODEL_HELP} (default: fractional)", "MODEL", default="fractional"),
    "fix": _flag(
        "hold parameters of the model or the family, or tie the model's, as in C1=1,alpha2=alpha1",
        "NAME=VALUE,...",
        lambda text: _parse_parameters(text, ties=True),
    ),
    "family": _flag(
        f"{_FAMILY_HELP} (default: auto, which is Brown-Resnick unless the data reject it)",
        "FAMILY",
    ),
    "weights": _flag("default: by the family", choices=[*_WEIGHTS, "optimal"]),
    "level_weights": _LEVEL_WEIGHTS,
    "bias_correction": _flag("default: exact", choices=["exact", "first-order", "none"]),
    "start_params": _PARAMS | {"help": "starting values (default: found from the data)"},
}
_NAMES = {"metavar": "NAME,...", "type": _parse_names, "action": "extend"}
_CHOOSING: Flags = {
    "models": _flag(f"further models to compete; each {_MODEL_HELP}") | _NAMES,
    "families": _flag(
        f"the families to choose from; each {_FAMILY_HELP} "
        "(default: brown-resnick,scaled-gaussian,inverted-brown-resnick)",
        aliases=["--family"],
    )
    | _NAMES,
    "features": _flag(
        "what the model may gain, or none; drift is advection (default: "
        "drift,anisotropy,nugget,interaction,height,station-effects)"
    )
    | _NAMES,
    "weights": _flag("default: by the family", choices=_WEIGHTS),
    "level_weights": _LEVEL_WEIGHTS,
}
GROUPING: Flags = {
    "groups": _flag(
        "compare fits by season, month, year, decade, eras as in 1961-1990,1991-2020, a "
        "coordinate along time, files or members; --save then writes their table as .csv",
        "WHAT",
    ),
    "members": _flag("pool an ensemble's members: their axis or column, or files", "AXIS"),
}
WINDOWS: Flags = {
    "size": _flag(
        "map fits in windows of so many cells, as in 16 or 16x8; --save then writes .nc or .csv",
        "N",
        _parse_whole_numbers,
    ),
    "step": _flag("cells between windows (default: half the size)", "N", _parse_whole_numbers),
    "radius": _flag("for stations, map fits in windows of this radius", "D", float),
    "centres": _flag("stations, or places as in '11,46 11.5,46' (default: all stations)", "WHERE"),
}
_PLOT = _picture("draw the main plots")
_RESULTS: Flags = {
    "json": _switch("print the saved format in place of the summary"),
    "save": _flag("save the fit as JSON", "FILE"),
    "report": _flag("write a report as one HTML page", "FILE.html"),
    "plot": _PLOT,
}
MARGINS: Flags = {
    "trend": _flag(
        "of the return levels: auto (default), time, none, or a CSV of years and a covariate",
        "WHAT",
    ),
    "rain": _switch("whether the data are rain (default: told from them)", BooleanOptionalAction),
}
AREAL: Flags = {
    "area": _flag(
        "outlines as GeoJSON, shapefile, GeoPackage or KML, a NetCDF mask, stations as in A,B, or "
        "places as in 'x,y x,y' (default: all sites)",
        "AREA",
    ),
    "duration": _flag(
        "as in 1h,6h, or in steps (default: one step)", "D,...", _parse_durations, action="extend"
    ),
    "return_period": _flag("in years (default: 2,10,100)", "T,...", parse_number_list),
    "per_year": _flag("the rows in a year, for data without a clock", "N", float),
    **MARGINS,
    "area_quantile": _flag("quantiles, in place of return periods", "Q,...", parse_number_list),
    "area_margins": _flag(
        "the method of the margins (default: auto)", choices=["auto", "gpd", "gev", "ranks"]
    ),
    "area_weights": _flag(
        "one for each listed site, as in A=2,B=1, or a NetCDF map (default: by area)", "W,..."
    ),
    "area_dependence": _flag(
        "rest on the record of the area's mean, or on the fitted process alone (default: area)",
        choices=["area", "fit"],
    ),
    "area_table": _flag("write the return levels, with all details, as CSV", "FILE.csv"),
    "area_plot": _picture("draw the return levels"),
    "events": _output("write events with yearly rates, as fields or areal means", ".nc", ".csv"),
    "events_size": _flag("the number of events (default: 500)", "N", int),
}
_RETURN_LEVELS: Flags = {
    "duration": AREAL["duration"],
    "return_period": AREAL["return_period"],
    "annual": _switch("return periods of annual maxima (default: the time between events)"),
    "sliding": _switch("correct rain from fixed time steps to a sliding window"),
    "site": _flag("print only these stations, and plot the first") | _NAMES,
    "at": _flag("other places: a CSV table, a NetCDF grid, or a GeoTIFF of heights", "FILE"),
    "covariate": _flag("with a trend, the year or value of the covariate", "X", float),
    "alpha": _flag("intervals cover 1 - alpha (default: 0.05)", "A", float, default=0.05),
}
TAILS: Flags = {
    "method": _flag("default: gev for annual maxima, else gpd", choices=["gpd", "gev"]),
    "tail": COUNTING["tail"],
    **MARGINS,
    "regional": _switch("pool with neighbours (default, unless --quantile)", BooleanOptionalAction),
    "peaks_per_year": _flag("above the threshold (default: 6 for rain, else 1.5)", "N", float),
    "run_length": _flag("the least time between events", "D", lambda t: _parse_durations(t)[0]),
    "quantile": _flag("the threshold as a quantile, for the textbook's fit", "Q", float),
    "per_year": AREAL["per_year"],
}
_RETURN_LEVEL_OUTPUTS: Flags = {
    "summary": _switch("also print the fit, and a check of each site"),
    "output": _output("write the return levels", ".nc", ".csv", ".tif", aliases=["-o"]),
    "save": _flag("save the margins as JSON", "FILE"),
    "plot": _PLOT,
    "map": _picture("map the return level of the longest return period"),
}
_STORMS: Flags = {
    **{name: AREAL[name] for name in ("area", "duration", "area_weights", "per_year", *MARGINS)},
    "count": _flag("the number of storms (default: 10)", "N", int, default=10),
    "date": _flag("only the storm of this day or month, over growing areas", "DATE"),
    "tail": COUNTING["tail"],
    "save": _flag("write the table", "FILE.csv"),
    "plot": _picture("draw the rarest storm's return period by duration and area"),
}
_EXTREMOGRAM_OUTPUTS: Flags = {
    "corrected": _flag("estimate the limit at high thresholds", choices=["exact", "first-order"]),
    "intervals": _switch("add pointwise 95%% intervals"),
    "json": _switch("print the saved format in place of CSV"),
    "save": _flag("save the counts as JSON, for 'extremofit fit'", "FILE"),
    "plot": _picture("draw the estimates"),
}
_SIMULATING: Flags = {
    "output": _output("the file to write", ".nc", ".csv", required=True, aliases=["-o"]),
    "params": _PARAMS,
    "shape": _flag("cells and time steps, as in 15,15,300", "N,...", _parse_whole_numbers),
    "spacing": _flag("the size of a cell (default: 1)", "D,...", _parse_numbers),
    "like": _flag("simulate on the sites and times of this data file", "FILE"),
    "margins": _flag("fit these margins to --like, and use them", choices=["ranks", "gev", "gpd"]),
    **MARGINS,
    "years": _flag("with a saved fit and --like: a dated record of this length", "N", int),
    "area": AREAL["area"] | {"help": "with --years: the means over these outlines"},
    "size": _flag("the number of independent fields", "N", int),
    "family": _flag(f"{_FAMILY_HELP} (default: Brown-Resnick)", "FAMILY"),
    "method": _METHOD,
    "rng": _RNG,
}
_AXES: Flags = {
    "space": _flag("space axes (default: 2)", "N", int),
    "time": _switch("a time axis", BooleanOptionalAction),
}
_CHECKING: Flags = {
    "lags": _flag("offsets, as in '1,0,0 0,0,1' (default: up to two steps)", "LAGS", _parse_lags),
    "params": _PARAMS,
    "increasing": READING["increasing"],
}
RUNNING: Flags = {
    "n_jobs": _flag("threads to use (default: all cores)", "N", int),
    "progress": _switch(
        "show progress (default: for long work in a terminal, and for lazy data)",
        BooleanOptionalAction,
    ),
}
_SCHEDULER: Flags = {
    "scheduler": _flag(
        "for lazy data: threads, processes, synchronous, or a dask cluster's address", "WHERE"
    )
}
_CHOSEN_QUANTILE = "of the thresholds, as in 0.9,0.95,0.97 (default: from the record's length)"
_INSPECT_PLOT = _picture("draw a map and a time line, by default to inspect.png", nargs="?")
_KIND = _flag("hourly on a grid (default), or daily at gauges", choices=["grid", "gauges"])
_CHECK_FAMILY = _switch("find its validity, its limit, and what needs several thresholds")
_OF_CATCHMENTS = {"return levels of the mean over an area and a duration": AREAL}
_OF_DATA = {"reading": READING, "running": RUNNING | _SCHEDULER}


class _Command(NamedTuple):
    summary: str
    operands: Flags
    groups: dict[str, Flags]  # the flags, under their headings in the help
    epilog: str | None = None


def _files(other: str = "") -> Flags:
    kinds = "NetCDF, HDF5, Zarr, GRIB, GeoTIFF, CSV, Parquet or xlsx; several files are joined"
    return {"files": _flag(kinds + other, "FILE", nargs="+")}


_COMMANDS = {
    "inspect": _Command(
        "show what is understood of a file, before any fit",
        _files(),
        {
            "output": {"plot": _INSPECT_PLOT | {"const": "inspect.png"}},
            "reading": READING,
            "running": _SCHEDULER,
        },
    ),
    "autofit": _Command(
        "choose, test and fit a model for the extremes in a file",
        _files(),
        {
            "choice and fit": _CHOOSING | _ERRORS,
            "output": _RESULTS,
            **_OF_CATCHMENTS,
            "extremogram": COUNTING
            | {"quantile": COUNTING["quantile"] | {"help": _CHOSEN_QUANTILE}},
            **_OF_DATA,
        },
    ),
    "fit": _Command(
        "fit a model of your choice to the extremes in a file",
        _files(". Or a saved extremogram"),
        {
            "model and fit": _FITTING | _ERRORS,
            "by group or in moving windows": GROUPING | WINDOWS,
            "output": _RESULTS,
            **_OF_CATCHMENTS,
            "extremogram": COUNTING,
            **_OF_DATA,
        },
    ),
    "return-levels": _Command(
        "give return levels, such as the 100-year rain",
        _files(". Or saved margins"),
        {"table": _RETURN_LEVELS, "fit": TAILS, "output": _RETURN_LEVEL_OUTPUTS, **_OF_DATA},
    ),
    "storms": _Command(
        "list the rarest storms over an area, with their return periods",
        _files(),
        {"storms": _STORMS, "reading": READING, "running": _SCHEDULER},
    ),
    "extremogram": _Command(
        "print the empirical extremogram of a file as CSV",
        _files(),
        {"output": _EXTREMOGRAM_OUTPUTS, "extremogram": COUNTING, **_OF_DATA},
    ),
    "simulate": _Command(
        "simulate a field, and write it as NetCDF or CSV",
        {"model": _flag(f"{_MODEL_HELP}, or a saved fit", "MODEL")},
        {"field": _SIMULATING, "reading --like": READING, "running": RUNNING},
    ),
    "check": _Command(
        "derive whether a model is valid, identifiable, smooth and mixing",
        {"model": _flag(_MODEL_HELP, "MODEL")},
        {"design": _AXES | _CHECKING},
        "The exit status is 1 if the model is not valid.",
    ),
    "models": _Command(
        "list the models, or show one",
        {"model": _flag("show this model in full", "MODEL", nargs="?")},
        {"model": _AXES},
    ),
    "families": _Command(
        "list the families, or show or check one",
        {"family": _flag(f"show in full: {_FAMILY_HELP}", "FAMILY", nargs="?")},
        {"family": {"check": _CHECK_FAMILY}},
        "The exit status is 1 if --check finds that the family is not valid.",
    ),
    "example": _Command(
        "write a simulated record of rain, to try the other commands on",
        {"output": _output("the file to write", ".nc", ".csv")},
        {"record": {"kind": _KIND, "rng": _RNG}},
    ),
    "demo": _Command(
        "simulate a field, fit it, and show the estimates beside the truth",
        {},
        {"demo": {"rng": _RNG | {"default": 1}} | RUNNING},
    ),
}


class _CommandParser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later release adds a flag.
        super().__init__(allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that --lags -1,0,1 is a value

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"extremofit: error: {message}; see '{self.prog} --help'\n")


def parse(words: Sequence[str]) -> Namespace:
    """Read a command line."""
    parser = _CommandParser(
        prog="extremofit",
        description="How extremes cluster in space and time: fit models to extremograms.",
        epilog="Start with 'extremofit autofit FILE --report fit.html'; 'example' makes a file.",
    )
    parser.add_argument("--version", action="version", version=f"extremofit {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (summary, operands, groups, epilog) in _COMMANDS.items():
        own = commands.add_parser(
            name, help=summary, description=summary.capitalize(), epilog=epilog
        )
        for operand, settings in operands.items():
            own.add_argument(operand, **settings)
        for title, flags in groups.items():
            group = own.add_argument_group(title)
            for option, settings in flags.items():
                rest = {key: value for key, value in settings.items() if key != "aliases"}
                group.add_argument(flag_of(option), *settings.get("aliases", ()), **rest)
    return parser.parse_args(_join_numbers(words))


def _join_numbers(words: Sequence[str]) -> list[str]:
    """Make one word of the numbers after a flag. A file that is named so stays a file."""
    joined: list[str] = []
    for word in words:
        goes_on = len(joined) > 1 and joined[-2] in _TAKE_SEVERAL_WORDS and "--" not in joined
        if goes_on and re.fullmatch(r"[\d.,]*\d[\d.,]*", word) and not os.path.lexists(word):
            joined[-1] += f" {word}"
        else:
            joined.append(word)
    return joined


def flag_of(option: str) -> str:
    """The flag that sets a Python option."""
    return f"--{option.replace('_', '-')}"


def given(args: Namespace, *names: str) -> dict[str, Any]:
    """The flags that were set, so that the rest keep the library's defaults."""
    found = {name: value for name in names if (value := getattr(args, name, None)) is not None}
    return found | {name: None for name in _MAY_BE_NONE if found.get(name) == "none"}
