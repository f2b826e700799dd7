"""The sizes beyond which input is refused, before any memory is spent on it."""

from extremofit._core import ExtremofitError

MAX_SPACE_AXES = 6
MAX_STATIONS = 100_000
MAX_STEPS = 2_000_000_000  # from the first row to the last, gaps included
MAX_BUILT_VALUES = 500_000_000  # in an array made from a long table, or by filling gaps in a grid
MAX_TABLE_BYTES = 2_000_000_000  # of a table file, unpacked
MAX_FILES = 100_000
LAZY_BYTES = 1_000_000_000  # a larger NetCDF or Zarr variable is read lazily without being asked
MAX_LOADED_BYTES = 8_000_000_000

USE_ARRAYS = "convert the table to NetCDF or Zarr, which are read in chunks"


def check_limit(size: int, limit: int, what: str, remedy: str) -> None:
    """Refuse `size` of `what` if that is more than `limit`."""
    if size > limit:
        raise ExtremofitError(f"{size:,} {what} are more than the limit of {limit:,}; {remedy}")
