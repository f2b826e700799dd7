"""Fits by group and in moving windows: what the flags of ``extremofit fit`` ask for."""

from argparse import Namespace
from contextlib import suppress
from pathlib import Path
from typing import Any

import extremofit as xf
from extremofit._core import Note, matching_files
from extremofit.cli import _values
from extremofit.cli._advice import in_flags
from extremofit.cli._files import csv_text, is_saved, write_field, write_picture, write_table
from extremofit.cli._parser import AREAL, GROUPING, WINDOWS

_OWN = GROUPING, WINDOWS
_OF_ONE_FIT = "json", "report", *AREAL
_FILES, _MEMBERS = "files", "members"


def check_flags(args: Namespace) -> None:
    """Refuse, before any work, flags that do not go together, and files of the wrong kind."""
    grouping, windows = ([n for n in own if getattr(args, n) is not None] for own in _OWN)
    if grouping and windows:
        raise xf.ExtremofitError(f"--{grouping[0]} and --{windows[0]} do not go together")
    if args.groups == _MEMBERS and not args.members:
        raise xf.ExtremofitError("--groups members needs --members AXIS")
    if args.groups == _FILES and args.members:
        raise xf.ExtremofitError("--groups files takes a file as one record; leave out --members")
    for flag in grouping + windows:
        if is_saved(args.files[0]):
            raise xf.ExtremofitError(
                f"--{flag} needs the data, and {args.files[0]} holds counts alone"
            )
    if not (several := windows or ["groups"] * (args.groups is not None)):
        return
    for name in _OF_ONE_FIT:
        if getattr(args, name) is not None:
            raise xf.ExtremofitError(
                f"--{name.replace('_', '-')} is for one fit, and --{several[0]} makes several; "
                "use --save or --plot"
            )
    endings = (".nc", ".csv") if windows else (".csv",)
    if args.save and Path(args.save).suffix.lower() not in endings:
        raise xf.ExtremofitError(
            f"cannot save to {args.save}: with --{several[0]} its name must end in "
            + " or ".join(endings)
        )


def read_records(args: Namespace, options: dict[str, Any]) -> dict[Any, xf.Field]:
    """Each file, or each member that the files hold; or else all as one record."""
    if _FILES in (args.groups, args.members):
        files = (file for name in args.files for file in sorted(matching_files(name)) or [name])
        return {file: xf.read(file, **options) for file in files}
    if args.members:
        return xf.read_members(args.files, args.members, **options)
    return {"all": xf.read(args.files, **options)}


def fit_groups(
    records: dict[Any, xf.Field], args: Namespace, model: Any, options: dict[str, Any]
) -> xf.GroupFits:
    """Compare the records, or pool them within any groups of their rows."""
    if args.groups in (_FILES, _MEMBERS):
        return xf.fit_groups(records, model, **options)
    return xf.fit_groups(records, model, groups=args.groups, members=True, **options)


def show_groups(fits: xf.GroupFits, args: Namespace) -> None:
    """Print the summary, with the test even if that reads lazy data again, and write the files."""
    with suppress(xf.ExtremofitError):  # the summary says why there is none
        fits.test_equal()
    fits.failed.update({k: Note.of_text(in_flags(why, args)) for k, why in fits.failed.items()})
    print(fits.summary(syntax="command").as_text(), flush=True)
    if args.save:
        write_table(fits.to_frame().reset_index(), args.save)
    if args.plot:
        write_picture(fits.plot, args.plot)


def map_windows(field: Any, args: Namespace, model: Any, options: dict[str, Any]) -> None:
    """Write the maps, or else print them as a table."""
    size, step = (n[0] if n and len(n) == 1 else n for n in (args.size, args.step))
    centres = args.centres and _values.sites(args.centres, field.layout.names or ())
    shape = {"size": size, "step": step, "radius": args.radius, "centres": centres}
    maps = xf.fit_windows(field, model, syntax="command", **shape, **options)
    reasons = maps["reason"].values.flat
    reasons[:] = [in_flags(why, args) for why in reasons]
    if args.save:
        write_field(maps, args.save)
    else:
        table = maps.drop_vars("crs", errors="ignore").to_dataframe().reset_index()
        print(csv_text(table), end="", flush=True)
    if args.plot:
        write_picture(lambda: xf.plots.windows(maps), args.plot)
