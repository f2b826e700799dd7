"""Tell a file's format from its content, and refuse what cannot be read."""

import difflib
import importlib.util
import json
import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from extremofit._core import ExtremofitError

ARRAY_FORMATS = ("NetCDF", "Zarr", "GRIB", "GeoTIFF")
_SIGNATURES = {
    "NetCDF": (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"),
    "GeoTIFF": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "Parquet": (b"PAR1",),
    "xlsx": (b"PK\x03\x04",),
}
_FOREIGN = {
    rb"\xd0\xcf\x11\xe0": "an old or password-protected Excel file; save it as plain xlsx or CSV",
    rb"\x0e\x03\x13\x01": "an HDF4 file; convert it to NetCDF",
    rb"\x93NUMPY": "a NumPy file; load it with numpy.load and use as_field",
    rb"%PDF|\x89PNG|\xff\xd8\xff": "a PDF document or a picture, not data",
    rb"version https://git-lfs": "a Git LFS pointer; fetch the data with `git lfs pull`",
    rb"(?i)<!doctype html|<html": "a web page, not data; the download may have failed",
    rb"(?i)<\?xml|\{": "an XML or JSON document; export the data as CSV or NetCDF",
}
_SUFFIXES = re.compile(r"\.(nc4?|gri?b2?|tiff?|parquet|xlsx)", re.IGNORECASE)
_TYPE_BYTES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), 1))


def file_format(path: Path) -> str:
    """One of `ARRAY_FORMATS`, "Parquet", "xlsx" and "text". HDF5 counts as NetCDF."""
    with format_errors(path, "a file"):
        if path.is_dir():
            return _folder_format(path)
        if not path.exists():
            others = os.listdir(path.parent) if path.parent.is_dir() else []  # noqa: PTH208
            near = difflib.get_close_matches(path.name, others[:10_000], n=1, cutoff=0.8)
            hint = f"; did you mean {path.parent / near[0]}?" if near else ""
            raise ExtremofitError(f"there is no file {path}{hint}")
        if not path.is_file():
            return "text"  # a pipe, which can be read only once
        with path.open("rb") as file:
            head = file.read(2052)
    if not head:
        raise ExtremofitError(f"{path} is empty")
    for kind, starts in _SIGNATURES.items():
        if head.startswith(starts):
            return kind
    if re.search(rb"(?s)GRIB...[\1\2]", head[:256]):  # perhaps after a bulletin's heading
        return "GRIB"
    if any(head.startswith(b"\x89HDF", user_block) for user_block in (512, 1024, 2048)):
        return "NetCDF"
    for start, what in _FOREIGN.items():
        if re.match(start, head.lstrip()):
            raise ExtremofitError(f"{path} is {what}")
    if _SUFFIXES.fullmatch(path.suffix):
        raise ExtremofitError(
            f"{path} is not the kind of file that its name promises: it starts with "
            f"{head[:16]!r}; fetch it again, or, if it is a text table, call it .csv"
        )
    return "text"


def _folder_format(path: Path) -> str:
    metadata = path / "zarr.json"
    node = json.loads(metadata.read_bytes())["node_type"] if metadata.exists() else None
    if node == "array" or (path / ".zarray").exists():
        raise ExtremofitError(
            f"{path} is a bare Zarr array; read the store that holds it, or open it with "
            "dask.array.from_zarr and use as_field"
        )
    if node or (path / ".zgroup").exists():
        return "Zarr"
    if path.suffix.lower() == ".parquet":
        return "Parquet"
    raise ExtremofitError(
        f"{path} is a folder, and not a Zarr store; name its files with a pattern such as "
        f"'{path / '*.nc'}'"
    )


def require(module: str, extra: str, purpose: str) -> None:
    """Refuse to go on without an optional package."""
    if importlib.util.find_spec(module) is None:
        remedy = f'install it with pip install "extremofit[{extra}]"'
        raise ExtremofitError(f"{purpose} needs the package {module}; {remedy}")


@contextmanager
def format_errors(path: object, kind: str) -> Iterator[None]:
    """Turn whatever a format's library raises into one message that names the file."""
    try:
        yield
    except (ExtremofitError, MemoryError, Warning):
        raise
    except PermissionError as error:
        raise ExtremofitError(f"there is no permission to read {path}") from error
    except Exception as error:  # each library has its own errors for a damaged file
        cause = (str(error).strip() or type(error).__name__).splitlines()[0][:200]
        raise ExtremofitError(
            f"{path} cannot be read as {kind} ({cause}); it may be cut short or damaged, so fetch "
            "or save it again"
        ) from error


def check_classic_netcdf(path: Path) -> None:
    """Refuse a NetCDF 3 file that is cut short: the library would fill the rest in with zeros."""
    with path.open("rb") as file:
        magic = file.read(4)
        needed = _end_of_data(file, magic[3]) if magic[:3] == b"CDF" else 0
    if (size := path.stat().st_size) < needed:
        raise ExtremofitError(
            f"{path} is cut short: it has {size:,} of its {needed:,} bytes; fetch or save it again"
        )


def _end_of_data(file: BinaryIO, version: int) -> int:
    """The byte at which the last value ends, by the header that follows a NetCDF 3 signature."""
    width = 8 if version == 5 else 4

    def integer(size: int = width) -> int:
        if len(raw := file.read(size)) < size:
            raise EOFError("its header ends early")
        return int.from_bytes(raw, "big")

    def skip(size: int) -> None:
        file.seek(size + -size % 4, os.SEEK_CUR)

    def named_items() -> Iterator[None]:
        integer(4)  # the kind of list
        for _ in range(integer()):
            skip(integer())
            yield

    def skip_attributes() -> None:
        for _ in named_items():
            skip(_TYPE_BYTES[integer(4)] * integer())

    records = integer() % (256**width - 1)  # a stream has no count, and all bits set
    lengths = [integer() for _ in named_items()]
    skip_attributes()
    ends, in_records = [0], []
    for _ in named_items():
        shape = [lengths[integer()] for _ in range(integer())]
        skip_attributes()
        size = _TYPE_BYTES[integer(4)] * math.prod(length or 1 for length in shape)
        integer()  # the stated size, which overflows for large variables
        end = integer(4 if version == 1 else 8) + size
        if shape[:1] == [0]:
            in_records.append((end, size))
        else:
            ends.append(end)
    # Records are padded to four bytes a variable, unless there is only one variable.
    stride = sum(size + (-size % 4) * (len(in_records) > 1) for _, size in in_records)
    return max(ends + [end + (records - 1) * stride for end, _ in in_records if records])
