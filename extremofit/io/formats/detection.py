"""Telling a file's format from its content, and refusing what cannot be read."""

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
    b"CDF\x01": "NetCDF",
    b"CDF\x02": "NetCDF",
    b"CDF\x05": "NetCDF",
    b"\x89HDF": "NetCDF",
    **dict.fromkeys((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), "GeoTIFF"),
    b"PAR1": "Parquet",
    b"PK\x03\x04": "xlsx",
}
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file; save it as plain xlsx or CSV",
    b"\x0e\x03\x13\x01": "an HDF4 file; convert it to NetCDF",
    b"\x93NUMPY": "a NumPy file; load it with numpy.load and use as_field",
    b"%PDF": "a PDF document, not data",
    b"\x89PNG": "a picture, not data",
    b"\xff\xd8\xff": "a picture, not data",
    b"version https://git-lfs": "a Git LFS pointer; fetch the data with `git lfs pull`",
    b"<!doctype html": "a web page, not data; the download may have failed",
    b"<html": "a web page, not data; the download may have failed",
    b"<?xml": "an XML document; export the data as CSV or NetCDF",
    b"{": "JSON; export the data as CSV or NetCDF",
}
_SUFFIXES = {
    **dict.fromkeys((".nc", ".nc4"), "NetCDF"),
    **dict.fromkeys((".grib", ".grb", ".grib2", ".grb2"), "GRIB"),
    **dict.fromkeys((".tif", ".tiff"), "GeoTIFF"),
    ".parquet": "Parquet",
    ".xlsx": "xlsx",
}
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
    if head[:4] in _SIGNATURES:
        return _SIGNATURES[head[:4]]
    if re.search(rb"(?s)GRIB...[\1\2]", head[:256]):  # perhaps after a bulletin's heading
        return "GRIB"
    if any(
        head[start:].startswith(b"\x89HDF") for start in (512, 1024, 2048)
    ):  # after a user block
        return "NetCDF"
    for start, what in _FOREIGN.items():
        if head.startswith(start) or head.lstrip().lower().startswith(start):
            raise ExtremofitError(f"{path} is {what}")
    if expected := _SUFFIXES.get(path.suffix.lower()):
        raise ExtremofitError(
            f"{path} is not the {expected} file that its name promises: it starts with "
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
        f"{path} is a folder, and no Zarr store; name its files with a pattern such as "
        f"'{path / '*.nc'}'"
    )


def require(module: str, extra: str, purpose: str) -> None:
    """Refuse to go on without an optional package."""
    if importlib.util.find_spec(module) is None:
        raise ExtremofitError(
            f"{purpose} needs the package {module}; install it with "
            f'pip install "extremofit[{extra}]"'
        )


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
        needed = _ClassicHeader(file, magic[3]).end_of_data() if magic[:3] == b"CDF" else 0
    if (size := path.stat().st_size) < needed:
        raise ExtremofitError(
            f"{path} is cut short: it has {size:,} of its {needed:,} bytes; fetch or save it again"
        )


class _ClassicHeader:
    """Walks the header of a NetCDF 3 file (CDF-1, 2 or 5), from just after its signature."""

    def __init__(self, file: BinaryIO, version: int) -> None:
        self.file = file
        self.width = 8 if version == 5 else 4
        self.offset_width = 4 if version == 1 else 8

    def end_of_data(self) -> int:
        """The byte at which the last value ends."""
        records = self._integer()
        if records == 256**self.width - 1:  # written as a stream, with no count
            records = 0
        lengths = [self._integer() for _ in self._named_items()]
        self._skip_attributes()
        end, in_records = 0, []
        for _ in self._named_items():
            shape = [lengths[self._integer()] for _ in range(self._integer())]
            self._skip_attributes()
            size = _TYPE_BYTES[self._integer(4)] * math.prod(length or 1 for length in shape)
            self._integer()  # the stated size, which overflows for large variables
            begin = self._integer(self.offset_width)
            if shape[:1] == [0]:
                in_records.append((begin, size))
            else:
                end = max(end, begin + size)
        # Records are padded to four bytes a variable, unless there is only one variable.
        stride = sum(size + (-size % 4) * (len(in_records) > 1) for _, size in in_records)
        ends = [begin + (records - 1) * stride + size for begin, size in in_records if records]
        return max([end, *ends])

    def _integer(self, width: int = 0) -> int:
        raw = self.file.read(width or self.width)
        if len(raw) < (width or self.width):
            raise EOFError("its header ends early")
        return int.from_bytes(raw, "big")

    def _skip(self, size: int) -> None:
        self.file.seek(size + -size % 4, os.SEEK_CUR)

    def _named_items(self) -> Iterator[None]:
        self._integer(4)  # the kind of list
        for _ in range(self._integer()):
            self._skip(self._integer())
            yield

    def _skip_attributes(self) -> None:
        for _ in self._named_items():
            self._skip(_TYPE_BYTES[self._integer(4)] * self._integer())
