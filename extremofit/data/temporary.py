"""TEMPORARY: delete once the callers use `coords_of` and `xr.Variable`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from extremofit.data.field import Field, coords_of, labels_of


class Coordinate(NamedTuple):
    """TEMPORARY."""

    dims: tuple[Any, ...]
    values: Any
    attrs: Mapping[Any, Any]


def coordinates_of(field: Field) -> dict[str, Coordinate]:
    """TEMPORARY."""
    return {n: Coordinate(c.dims, labels_of(c), c.attrs) for n, c in coords_of(field).items()}
