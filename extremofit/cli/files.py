"""The command's files, and the scheduler that reads large ones."""

import io
import os
import stat
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from extremofit._core import (
    ExtremofitError,
    check_writable,
    matching_files,
    replacing,
    write_csv,
    write_netcdf,
)
from extremofit.cli.flags import given

_LOCAL_SCHEDULERS = ("threads", "processes", "synchronous")
# The flags that may name files.
_INPUTS = "files stations pairs like model models family families at trend area area_weights"
_OUTPUTS = "output save report plot map area_table area_plot events"


def check_outputs(args: Namespace) -> None:
    """Refuse, before any work, an output that cannot be written or would replace another file.

    Files are compared by what they are, since links, patterns and letter case give them many names.
    """
    inputs = (n if isinstance(n, list) else [n] for n in given(args, *_INPUTS.split()).values())
    files = (Path(file) for names in inputs for n in names if n for file in matching_files(n))
    read = {found: file for file in files if (found := _identity(file))}
    written = _redirected()
    for found in written.keys() & read.keys():
        raise ExtremofitError(f"{written[found]} goes to the input {read[found]}; choose another")
    for name in filter(None, given(args, *_OUTPUTS.split()).values()):
        target = check_writable(name)
        own = _identity(target) or _future_identity(target)
        if rival := written.get(own) or read.get(own):
            also = "" if str(rival) == name else f" (also as {rival})"
            raise ExtremofitError(
                f"{name} is used twice{also} and would be overwritten; choose another"
            )
        for store in filter(_is_store, map(read.get, map(_identity, target.parents))):
            raise ExtremofitError(f"{name} lies within the input {store}; choose another place")
        written[own] = name


def _identity(path: Path) -> Any:
    """What all names of a file share; None if there is no such file."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return None
    return (status.st_dev, status.st_ino) if status.st_ino else path.resolve()


def _future_identity(path: Path) -> Any:
    folder = _identity(path.parent)
    other_case = Path(str(path.parent).swapcase())
    ignores_case = str(other_case) != str(path.parent) and _identity(other_case) == folder
    return folder, path.name.casefold() if ignores_case else path.name


def _is_store(path: Path | None) -> bool:
    """Whether an input is a folder of data, rather than one that has the name of a model."""
    return path is not None and (
        bool(path.suffix) or any((path / name).exists() for name in ("zarr.json", ".zgroup"))
    )


def _redirected() -> dict[Any, str]:
    """The files to which the shell sends what is printed."""
    found = {}
    for name, stream in (("standard error", sys.stderr), ("standard output", sys.stdout)):
        with suppress(OSError, ValueError):
            if stat.S_ISREG((status := os.fstat(stream.fileno())).st_mode):
                found[status.st_dev, status.st_ino] = name
    return found


def is_saved(name: str) -> bool:
    """Whether a file is one of our JSON formats, and not data or a model."""
    file = Path(name).expanduser()
    if file.suffix.lower() == ".json":
        return True
    if not file.is_file():
        return False
    with file.open("rb") as stream:
        return b"".join(stream.read(64).split()).startswith(b'{"format"')


def long_table(field: Any) -> Any:
    """A DataArray or a Dataset with one row a point."""
    return field.drop_vars("crs", errors="ignore").to_dataframe().reset_index()


def write_field(field: Any, path: str) -> None:
    """Write a DataArray or a Dataset, as NetCDF or as a long table."""
    if path.lower().endswith(".csv"):
        write_csv(path, long_table(field))
    elif hasattr(field, "data_vars"):
        write_netcdf(path, field)
    else:  # a DataArray has no place for a file's global attributes
        about = {"title": field.attrs.get("long_name", field.name), "Conventions": "CF-1.10"}
        write_netcdf(path, field.to_dataset().assign_attrs(about, history="Written by extremofit"))


def write_picture(draw: Callable[[], Any], path: str | None) -> None:
    """If there is a `path`, write the figure that `draw` makes, without opening a window."""
    if path is None:
        return
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    figure, picture = draw().figure, io.BytesIO()  # matplotlib's PDF writer hides a full disk
    figure.savefig(picture, format=Path(path).suffix[1:].lower(), dpi=150)
    plt.close(figure)
    with replacing(path) as scratch:
        scratch.write_bytes(picture.getvalue())


@contextmanager
def scheduling(where: str | None) -> Iterator[None]:
    """Run dask's work on a local scheduler, or on the cluster at an address."""
    if where is None:
        yield
        return
    if where not in _LOCAL_SCHEDULERS and ":" not in where:
        raise ExtremofitError(
            f"--scheduler {where} is not known; choose from {', '.join(_LOCAL_SCHEDULERS)}, "
            "or give a cluster's address, such as tcp://127.0.0.1:8786"
        )
    try:
        import dask
        import distributed
    except ImportError as error:
        raise ExtremofitError("--scheduler needs dask; install the extra 'dask'") from error
    if where in _LOCAL_SCHEDULERS:
        with dask.config.set(scheduler=where):
            yield
        return
    try:
        client = distributed.Client(where, timeout=10)
    except (OSError, ValueError) as error:
        raise ExtremofitError(
            f"cannot reach a dask scheduler at {where}; start one, or leave out --scheduler"
        ) from error
    with client:
        yield
