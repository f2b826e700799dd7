"""What each subcommand does. The function has the subcommand's name."""

import re
import sys
import textwrap
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from subprocess import DEVNULL, Popen
from typing import Any

import numpy as np

import extremofit as xf
from extremofit._core import (
    Note,
    count_workers,
    matching_files,
    note_of,
    without_formulas,
    write_csv,
)
from extremofit.cli import levels
from extremofit.cli.files import (
    check_outputs,
    is_saved,
    long_table,
    scheduling,
    write_field,
    write_picture,
)
from extremofit.cli.flags import (
    AREAL,
    COUNTING,
    GROUPING,
    MARGINS,
    READING,
    RUNNING,
    TAILS,
    WINDOWS,
    flag_of,
    given,
    parse_sites,
)

_FILES, _MEMBERS = "files", "members"
_OPTION = re.compile(
    r"""(?<![\w(.{])([a-z_]+)=('[^']*'|"[^"]*"|True|-?\d[\d.]*(?<!\.)|)(?![\w(\[{])"""
)


def run(args: Namespace) -> int | None:
    """Carry out a parsed command line. A status of None is success."""
    check_outputs(args)
    with scheduling(getattr(args, "scheduler", None)):
        status: int | None = globals()[args.command.replace("-", "_")](args)
    return status


def inspect(args: Namespace) -> None:
    args.suspect = args.suspect or "keep"  # to show what a fit would refuse
    with warnings.catch_warnings():  # they are among the notes that are printed
        warnings.simplefilter("ignore", xf.ExtremofitWarning)
        field = _read(args.files, args)
    found = xf.inspect(field)
    print(found.summary(syntax="command"))
    if args.plot:
        write_picture(found.plot, args.plot)
        print(f"Plot:      {args.plot}")


def autofit(args: Namespace) -> None:
    levels.check_catchment_flags(args)
    if is_saved(args.files[0]):
        raise xf.ExtremofitError(
            f"autofit counts the data at thresholds of its own, and {args.files[0]} holds counts "
            "alone; give the data, or use 'extremofit fit'"
        )
    options = given(args, "models", "families", "features", "weights", "level_weights")
    if args.features == ["none"]:
        options["features"] = []
    options |= _covariance_options(args)
    field = _read(args.files, args)
    margins = levels.catchment_margins(field, args)
    _write_results(xf.autofit(field, **options, **_counting(args, field)), margins, args)


def fit(args: Namespace) -> None:
    levels.check_catchment_flags(args)
    _check_group_and_window_flags(args)
    is_random = args.cov_type == "bootstrap" or args.weights == "optimal"
    if args.rng is not None and not is_random and not levels.wants_catchment(args):
        raise xf.ExtremofitError("a seed needs --cov-type bootstrap or --weights optimal")
    options = given(args, "family", "weights", "level_weights", "bias_correction", "start_params")
    options |= _covariance_options(args)
    if given(args, *GROUPING):
        _fit_groups(args, options)
        return
    saved = is_saved(args.files[0])
    data = _saved_extremogram(args) if saved else _read(args.files, args)
    margins = levels.catchment_margins(data, args)
    options |= given(args, *RUNNING) if saved else _counting(args, data)
    model = _fixed_model(args, data.layout, options)
    if given(args, *WINDOWS):
        _map_windows(data, args, model, options)
    else:
        _write_results(xf.fit(data, model, **options), margins, args)


def _fit_groups(args: Namespace, options: dict[str, Any]) -> None:
    records = _read_records(args, _reading(args))
    first = next(iter(records.values()))
    options |= _counting(args, first)
    model = _fixed_model(args, first.layout, options)
    if args.groups not in (_FILES, _MEMBERS):  # pool the records within any groups of their rows
        options |= {"groups": args.groups, "members": True}
    fits = xf.fit_groups(records, model, **options)
    if args.groups is None:
        _write_results(fits.pooled, args.area_margins or "auto", args)
    else:
        _show_groups(fits, args)


def _fixed_model(args: Namespace, layout: Any, options: dict[str, Any]) -> Any:
    """The model with the values of --fix. Those of the family go into `options`."""
    if not args.fix:
        return args.model
    axes = {} if layout is None else {"space": layout.n_space, "time": layout.has_time}
    model, held = xf.get_model(args.model, **axes), dict(args.fix)
    if args.family not in (None, "auto"):
        family = xf.get_family(args.family)
        own = [name for name in family.param_names if name not in model.param_names]
        options["family"] = family.fix(**{n: held.pop(n) for n in own if n in held})
    return model.fix(**held)


def return_levels(args: Namespace) -> None:
    places = levels.read_places(args.at)
    if is_saved(args.files[0]):
        _refuse(args, [*READING, *TAILS], "cannot change margins that are already fitted")
        margins = xf.load(args.files[0])
        if not isinstance(margins, xf.Margins) or len(args.files) > 1:
            raise xf.ExtremofitError("give data, or one file that return-levels --save wrote")
    else:
        margins = levels.fit_margins(
            _read(args.files, args), args, **given(args, "duration", *TAILS)
        )
    levels.write_site_levels(margins, places, args)


def storms(args: Namespace) -> None:
    levels.check_catchment_flags(args)
    levels.write_storms(_read(args.files, args), args)


def extremogram(args: Namespace) -> None:
    field = _read(args.files, args)
    if field.layout.kind == "series":
        _print_csv(_cross_extremogram(field, args))
        return
    emp = xf.empirical_extremogram(field, **_counting(args, field))
    if args.corrected:
        emp = emp.corrected(args.corrected)
    frame = emp.to_frame()
    if args.intervals:
        frame[["lower", "upper"]] = emp.conf_int().to_numpy()
    if args.save:
        emp.save(args.save)
    write_picture(emp.plot, args.plot)
    if args.json:
        print(emp.to_json())
    else:
        _print_csv(frame)


def simulate(args: Namespace) -> None:
    options = given(args, "shape", "spacing", "size", "rng", "family", "method", *RUNNING)
    if len(options.get("spacing", ())) == 1:
        options["spacing"] = args.spacing[0]
    if not given(args, "margins", "years"):
        _refuse(args, [*MARGINS], "needs --margins or --years")
    if args.like:
        options["like"] = _read([args.like], args)
        if args.margins and args.years is None:
            options["margins"] = levels.fit_margins(options["like"], args, method=args.margins)
    else:
        _refuse(args, ["margins", "years", *READING], "needs --like FILE")
    draw = _simulate_fit if is_saved(args.model) else _simulate_model
    write_field(draw(args, options), args.output)


def _simulate_fit(args: Namespace, options: dict[str, Any]) -> Any:
    _refuse(args, ["params", "family"], "is set by the saved fit; leave it out")
    results = xf.load(args.model)
    if not isinstance(results, xf.GLSEResults):
        raise xf.ExtremofitError(f"{args.model} holds no fit; write one with 'fit --save'")
    if args.years is None:
        _refuse(args, ["area"], "needs --years")
        return results.simulate(**options)
    data, method = options.pop("like"), args.margins or "auto"
    margins = levels.fit_margins(data, args, method=method, tail=results.empirical.tail)
    area = levels.parse_area(args.area, data.layout.names or ())
    return results.simulate(years=args.years, area=area, margins=margins, **options)


def _simulate_model(args: Namespace, options: dict[str, Any]) -> Any:
    _refuse(args, ["years", "area"], "needs a saved fit as MODEL")
    if args.params is None:
        own = xf.get_family(args.family).param_names if args.family else ()
        names = ",".join(f"{name}=..." for name in (*xf.get_model(args.model).param_names, *own))
        raise xf.ExtremofitError(f"the model needs values, as in --params {names}")
    field = xf.simulate(args.model, args.params, **options)
    is_on_earth = "crs" in field.coords or any(c.ndim == 2 for c in field.coords.values())
    if is_on_earth and len((layout := options["like"].layout).site_shape) > 1:
        return field.transpose(..., *layout.dims[1::-1])  # GDAL wants north and east last
    return field


def check(args: Namespace) -> int:
    space, time = args.space, args.time
    if args.lags and space is None and not args.model.endswith(".toml"):
        axes = len(args.lags[0])
        time = axes != 2 if time is None else time
        space = axes - time
    model = xf.get_model(args.model, space=space, time=time)
    increasing = args.increasing and [name.strip() for name in args.increasing.split(",")]
    report = model.check(args.lags, params=args.params, increasing=increasing)
    print(report)
    return int(report.validity.holds is False)


def models(args: Namespace) -> None:
    if args.model:
        print(xf.get_model(args.model, space=args.space, time=args.time))
        return
    _refuse(args, ["space", "time"], "needs the name of a model")
    _list(xf.list_models())


def families(args: Namespace) -> int:
    if not args.family:
        _refuse(args, ["check"], "needs the name of a family")
        _list(xf.list_families())
        return 0
    family = xf.get_family(args.family)
    report = family.check() if args.check else None
    print(report or family)
    return int(report is not None and report.validity.holds is False)


def _list(table: Any) -> None:
    for name, row in table.iterrows():
        origin = "" if row["origin"] == "built-in" else f", from {row['origin']}"
        print(f"{name} ({row['parameters'] or 'no parameters'}){origin}")
        for text in filter(None, [row["description"], row["formula"]]):
            print(textwrap.fill(text, 88, initial_indent="    ", subsequent_indent="      "))


def example(args: Namespace) -> None:
    rain = xf.example_rain(**given(args, "kind", "rng"))
    write_field(rain, args.output)
    print(f"Wrote {args.output}. {rain.comment}")


def demo(args: Namespace) -> None:
    truth = {"C1": 0.8, "C2": 0.4, "alpha1": 1.5, "alpha2": 1.0}
    with _compiling_a_fit() if count_workers(args.n_jobs) > 1 else nullcontext():
        field = xf.simulate("fractional", truth, shape=(8, 8, 3000), rng=args.rng)
    print("Simulated a Brown-Resnick field of 8 x 8 x 3000; fitting it.\n", flush=True)
    results = xf.fit(field, "fractional", quantile="auto", **given(args, *RUNNING))
    print(_summary(results))
    table = results.to_frame()[["estimate", "lower", "upper"]].rename_axis(None)
    table.insert(0, "truth", list(truth.values()))
    print("\nThe estimates and their 95% intervals beside the truth:\n")
    print(table.to_string(float_format="{:.3f}".format, col_space=10))


@contextmanager
def _compiling_a_fit() -> Iterator[None]:
    """Meanwhile, let a second process fill the kernels' cache, since numba compiles on one core."""
    code = "import numpy, extremofit; extremofit.fit(numpy.random.rand(6, 6, 200).cumsum(axis=0))"
    with Popen([sys.executable, "-P", "-c", code], stdout=DEVNULL, stderr=DEVNULL) as helper:
        try:
            yield
        finally:
            helper.kill()


def _write_results(results: Any, margins: Any, args: Namespace) -> None:
    """Any return levels come first. The fit is printed and saved even if they are refused."""
    table = None
    try:
        if levels.wants_catchment(args):
            table = levels.write_catchment_levels(results, margins, args)
    finally:
        print(results.to_json() if args.json else _summary(results), flush=True)
        if args.save:
            results.save(args.save)
    if args.report:
        results.report(args.report, areal=table)
    write_picture(results.plot, args.plot)


def _covariance_options(args: Namespace) -> dict[str, Any]:
    options = given(args, "cov_type", "rng")
    if bootstrap := given(args, "reps", "method"):
        if args.cov_type != "bootstrap":
            raise xf.ExtremofitError(f"--{next(iter(bootstrap))} needs --cov-type bootstrap")
        options["cov_kwds"] = bootstrap
    return options


def _summary(results: Any) -> str:
    return str(results.summary(syntax="command").as_text())


def _print_csv(frame: Any) -> None:
    print(without_formulas(frame).to_csv(index=False, lineterminator="\n"), end="")


def _refuse(args: Namespace, names: list[str], why: str) -> None:
    for name in given(args, *names):
        raise xf.ExtremofitError(f"{flag_of(name)} {why}")


def _reading(args: Namespace) -> dict[str, Any]:
    options = given(args, *READING)
    if len(options.get("variable", ())) == 1:
        options["variable"] = args.variable[0]
    return options


def _read(files: list[str], args: Namespace) -> Any:
    return xf.read(files, **_reading(args))


def _counting(args: Namespace, field: Any) -> dict[str, Any]:
    options = given(args, *COUNTING, *RUNNING)
    if not isinstance(field.values, np.ndarray):  # read lazily, which takes long
        options.setdefault("progress", True)
    if args.lags and len(args.lags) == 1 and not field.layout.site_shape:
        options["lags"] = args.lags[0]  # for one series, 1,2,3 are three lags
    return options


def _saved_extremogram(args: Namespace) -> Any:
    if len(args.files) > 1:
        raise xf.ExtremofitError("saved extremograms cannot be joined; give one")
    _refuse(args, [*READING, *COUNTING], "cannot change an extremogram that is already counted")
    saved = xf.load(args.files[0])
    return saved.empirical if isinstance(saved, xf.GLSEResults) else saved


def _cross_extremogram(field: Any, args: Namespace) -> Any:
    why = "does not apply to series without coordinates; choose one with --variable"
    outputs = ["corrected", "intervals", "json", "save", "plot"]
    _refuse(args, ["max_distance", "margins", *outputs], why)
    if not isinstance(args.quantile, float | None):
        raise xf.ExtremofitError(
            "series without coordinates take one quantile, as in --quantile 0.95"
        )
    options = given(args, "quantile", "normalize", "tail", "by", *RUNNING)
    lags = args.time_lags or (args.lags and [lag for row in args.lags for lag in row])
    return xf.cross_extremogram(field, lags, **options)


def _check_group_and_window_flags(args: Namespace) -> None:
    """Refuse, before any work, flags that do not go together, and files of the wrong kind."""
    grouping, windows = list(given(args, *GROUPING)), list(given(args, *WINDOWS))
    if grouping and windows:
        raise xf.ExtremofitError(f"--{grouping[0]} and --{windows[0]} do not go together")
    if args.groups == _MEMBERS and not args.members:
        raise xf.ExtremofitError("--groups members needs --members AXIS")
    if args.groups == _FILES and args.members:
        raise xf.ExtremofitError("--groups files takes a file as one record; leave out --members")
    if is_saved(args.files[0]):
        _refuse(args, grouping + windows, f"needs the data, and {args.files[0]} holds counts alone")
    if not (several := windows or ["groups"] * (args.groups is not None)):
        return
    why = f"is for one fit, and --{several[0]} makes several; use --save or --plot"
    _refuse(args, ["json", "report", *AREAL], why)
    endings = (".nc", ".csv") if windows else (".csv",)
    if args.save and Path(args.save).suffix.lower() not in endings:
        raise xf.ExtremofitError(
            f"cannot save to {args.save}: with --{several[0]} its name must end in "
            + " or ".join(endings)
        )


def _read_records(args: Namespace, options: dict[str, Any]) -> dict[Any, xf.Field]:
    """Each file, or each member that the files hold; or else all as one record."""
    if _FILES in (args.groups, args.members):
        files = (file for name in args.files for file in sorted(matching_files(name)) or [name])
        return {file: xf.read(file, **options) for file in files}
    if args.members:
        return xf.read_members(args.files, args.members, **options)
    return {"all": xf.read(args.files, **options)}


def _show_groups(fits: xf.GroupFits, args: Namespace) -> None:
    """Print the summary, with the test even if that reads lazy data again, and write the files."""
    with suppress(xf.ExtremofitError):  # the summary says why there is none
        fits.test_equal()
    fits.failed.update({k: Note.of_text(in_flags(why, args)) for k, why in fits.failed.items()})
    print(fits.summary(syntax="command").as_text(), flush=True)
    if args.save:
        write_csv(args.save, fits.to_frame().reset_index())
    write_picture(fits.plot, args.plot)


def _map_windows(field: Any, args: Namespace, model: Any, options: dict[str, Any]) -> None:
    """Write the maps, or else print them as a table."""
    size, step = (n[0] if n and len(n) == 1 else n for n in (args.size, args.step))
    centres = args.centres and parse_sites(args.centres, field.layout.names or ())
    shape = {"size": size, "step": step, "radius": args.radius, "centres": centres}
    maps = xf.fit_windows(field, model, syntax="command", **shape, **options)
    reasons = maps["reason"].values.flat
    reasons[:] = [in_flags(why, args) for why in reasons]
    if args.save:
        write_field(maps, args.save)
    else:
        _print_csv(long_table(maps))
    write_picture(lambda: xf.plots.windows(maps), args.plot)


def in_flags(message: object, args: Namespace) -> str:
    """Spell the remedies in a message, such as ``replicates=True``, as this command's flags."""

    def flag(match: re.Match[str]) -> str:
        name, value = match.groups()
        if name not in args:
            return match[0]
        if re.fullmatch(r"""(['"])[\w.=/+-]+\1""", value):
            value = value[1:-1]
        return flag_of(name) + ("" if value in {"", "True"} else f" {value}")

    note = note_of(message)
    # Only a message that is no note has to be searched for the options that it names.
    return _OPTION.sub(flag, str(message)) if note.code == "text" else note.worded("command")
