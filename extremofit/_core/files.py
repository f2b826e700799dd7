"""Files: writing one whole or not at all, and reading JSON that may be anything."""

import glob
import json
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from extremofit._core.arguments import PathLike
from extremofit._core.markup import without_formulas
from extremofit._core.messages import ExtremofitError

MAX_FILE_BYTES = 2**29


def matching_files(given: PathLike) -> list[str]:
    """The files that a name or a pattern stands for. A name that exists is never a pattern."""
    name = os.path.expanduser(given)  # noqa: PTH111 (Path's raises for an unknown user)
    if os.path.lexists(name) or not any(sign in name for sign in "*?["):
        return [name]
    return glob.glob(name, recursive=True)  # noqa: PTH207


def check_writable(path: PathLike) -> Path:
    """Refuse a path that cannot become a regular file, so that long work need not start."""
    try:
        target = Path(path).expanduser().resolve()
        exists = target.exists()
    except (OSError, RuntimeError, ValueError) as error:  # such as a loop of links
        raise ExtremofitError(f"cannot write {path}: {error}; choose another place") from error
    if exists and not target.is_file():
        raise ExtremofitError(f"cannot write {path}: it is not a regular file; give a file name")
    if not target.parent.is_dir():
        raise ExtremofitError(
            f"cannot write {path}: the folder {target.parent} does not exist; create it first"
        )
    # Renaming would replace even a file that its owner has protected.
    if not os.access(target.parent, os.W_OK) or (exists and not os.access(target, os.W_OK)):
        raise ExtremofitError(f"cannot write {path}: it is write-protected; choose another place")
    return target


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path, which takes the place of `path` once the block has succeeded."""
    target = check_writable(path)
    scratch = target.with_name(f".{secrets.token_hex(6)}{target.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as file:  # or a power cut could leave an empty file
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    except OSError as error:
        raise ExtremofitError(
            f"cannot write {path}: {error.strerror or error}; choose another place"
        ) from error
    finally:
        if scratch.exists():
            scratch.unlink()


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="\n")


def write_csv(path: PathLike, frame: Any) -> None:
    """Write a DataFrame atomically, without its index."""
    with replacing(path) as scratch:
        without_formulas(frame).to_csv(scratch, index=False)


def write_netcdf(path: PathLike, dataset: Any) -> None:
    """Write a Dataset atomically."""
    with replacing(path) as scratch:
        try:
            dataset.to_netcdf(scratch)
        except RuntimeError as error:  # how the NetCDF library reports a full disk
            raise OSError(f"{error}; the disk may be full") from error


def read_json(path: PathLike) -> Any:
    """The content of a JSON file in any Unicode encoding."""
    file = Path(path).expanduser()
    if not file.is_file():
        raise ExtremofitError(f"cannot read {path}: there is no such file; check the name")
    try:
        if file.stat().st_size > MAX_FILE_BYTES:
            raise ValueError(f"it is over the limit of {MAX_FILE_BYTES // 2**20} MB")
        return json.loads(file.read_bytes())
    except OSError as error:
        raise ExtremofitError(f"cannot read {path}: {error.strerror or error}") from error
    except (ValueError, RecursionError) as error:
        raise ExtremofitError(
            f"{path} is not JSON, or is cut short ({error}); give a file that save() wrote"
        ) from error


def listed(array: Any) -> Any:
    """An array or number as JSON values, with null for what is not finite."""
    if array is None:
        return None
    array = np.asarray(array)
    return np.where(np.isfinite(array), array.astype(object), np.array(None)).tolist()
