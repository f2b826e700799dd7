"""The options of `as_field` and `read`: declared once, and checked once."""

from __future__ import annotations

import codecs
import inspect
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from numbers import Real
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, TypedDict, TypeVar

import numpy as np

from extremofit._core import ExtremofitError, check_choice, check_count
from extremofit.io.names import AXIS_ROLES, CLOCK_ROLES, role_of_name

if TYPE_CHECKING:
    import netCDF4
    import pandas as pd
    import xarray as xr
    from numpy.typing import ArrayLike
    from pyproj import CRS

    from extremofit._core import PathLike
    from extremofit.data import Field

Data: TypeAlias = (
    "Field | ArrayLike | pd.Series | pd.DataFrame | xr.DataArray | xr.Dataset | xr.DataTree"
    " | netCDF4.Variable | netCDF4.Dataset"
)
Stations: TypeAlias = "pd.DataFrame | PathLike | Mapping[Any, ArrayLike] | ArrayLike"
Pairs: TypeAlias = "pd.DataFrame | PathLike | Mapping[str, ArrayLike]"
Crs: TypeAlias = "str | int | CRS"
Names: TypeAlias = str | Sequence[str]
_Function = TypeVar("_Function", bound=Callable[..., Any])


class FieldOptions(TypedDict, total=False):
    """The options of `as_field`, declared here alone. Its docstring explains them."""

    dims: Names | Mapping[str, str] | None
    stations: Stations | None
    pairs: Pairs | None
    increasing: Names | None
    replicates: bool
    time_unit: str | None
    variable: Names | None
    units: str | None
    select: str | Mapping[str, Any] | None
    coordinates: Literal["planar", "degrees"] | None
    crs: Crs | None
    missing: float | str | Sequence[float | str] | None
    dry: float | str | Sequence[float | str] | None
    date_order: Literal["dmy", "mdy", "ymd"] | None
    timezone: str | None
    decimal: str | None
    transform: Literal["log-returns", "differences", "amounts"] | None
    screen: Literal["all", "codes", "none"] | None
    suspect: Literal["drop", "keep"] | None
    absent: Literal["dry", "missing"] | None
    sum_to: str | None
    water_year: str | None
    station_columns: Names | None
    station_sheet: str | int | None


class FileOptions(FieldOptions, total=False):
    """The options of `read`."""

    encoding: str | None
    sheet: str | int | None
    columns: Names | None
    header: int | None
    delimiter: str | None
    chunks: str | int | Mapping[str, int | str] | None


FIELD_OPTIONS = frozenset(FieldOptions.__annotations__)
FILE_OPTIONS = frozenset(FileOptions.__annotations__)
DEFAULTS: Mapping[str, Any] = dict.fromkeys(FileOptions.__annotations__) | {"replicates": False}


def keywords_from(declared: Any) -> Callable[[_Function], _Function]:
    """Show the keys of a TypedDict in place of a function's ``**options``, for `help`."""

    def decorate(function: Any) -> Any:
        signature = inspect.signature(function)
        *named, rest = signature.parameters.values()
        keyword = rest.replace(kind=rest.KEYWORD_ONLY)
        keywords = [
            keyword.replace(name=name, default=DEFAULTS[name], annotation=hint.__forward_arg__)
            for name, hint in declared.__annotations__.items()
        ]
        function.__signature__ = signature.replace(parameters=[*named, *keywords])
        return function

    return decorate


class ReadingOptions(SimpleNamespace):
    """The `FileOptions` as attributes, checked and with their defaults."""

    missing: Any
    dry: Any
    delimiter: Any

    def __init__(self, **given: Any) -> None:
        super().__init__(**{**DEFAULTS, **given})
        check_choice("coordinates", self.coordinates, (None, "planar", "degrees"))
        check_choice("transform", self.transform, (None, "log-returns", "differences", "amounts"))
        check_choice("date_order", self.date_order, (None, "dmy", "mdy", "ymd"))
        check_choice("screen", self.screen, (None, "all", "codes", "none"))
        check_choice("suspect", self.suspect, (None, "drop", "keep"))
        check_choice("absent", self.absent, (None, "dry", "missing"))
        check_choice("decimal", self.decimal, (None, ".", ","))
        if self.sum_to is not None and self.absent != "dry":
            raise ExtremofitError("sum_to sums a logger's amounts, and needs absent='dry'")
        if not isinstance(self.replicates, bool | np.bool_):
            raise ExtremofitError(f"replicates must be True or False, not {self.replicates!r}")
        if self.units is not None and not isinstance(self.units, str):
            raise ExtremofitError(f"units must be text, as in units='mm', not {self.units!r}")
        self._check_file_options()
        self.missing, self.dry = self._codes("missing"), self._codes("dry")
        for name in ("dims", "select", "increasing", "columns", "station_columns"):
            setattr(self, name, _listed(name, getattr(self, name)))
        if self.select is not None and not isinstance(self.select, Mapping):
            raise ExtremofitError(f"write select as in select='level=850', not {self.select!r}")

    def _codes(self, name: str) -> Any:
        codes = getattr(self, name)
        if isinstance(codes, str):  # a comma before a digit is a decimal mark
            codes = re.split(r",(?!\d)", codes)
        codes = _listed(name, [codes] if isinstance(codes, Real) else codes)
        for code in codes or ():
            if "," in str(code) and self.decimal != ",":
                raise ExtremofitError(
                    f"{name}={code!r} could be one code or two; write a decimal point, or give "
                    "the codes one by one"
                )
        return codes

    def _check_file_options(self) -> None:
        try:
            codecs.lookup(self.encoding or "utf-8")
        except (LookupError, TypeError) as error:
            message = f"encoding={self.encoding!r} is not known; try encoding='cp1250'"
            raise ExtremofitError(message) from error
        if self.header is not None:
            check_count("header", self.header, 0)
        if self.delimiter in ("tab", "\\t", "space"):
            self.delimiter = " " if self.delimiter == "space" else "\t"
        if self.delimiter is not None and not re.fullmatch(r'[^"\r\n]', str(self.delimiter)):
            raise ExtremofitError(
                f"delimiter must be one character, 'tab' or 'space', not {self.delimiter!r}"
            )
        for name in ("station_columns", "station_sheet"):
            if getattr(self, name) is not None and not isinstance(self.stations, str | os.PathLike):
                raise ExtremofitError(f"{name} needs a file of stations; name it with stations=")

    def replace(self, **changes: Any) -> ReadingOptions:
        """Return a copy with some options changed."""
        return ReadingOptions(**vars(self) | changes)

    def asked(self) -> dict[str, Any]:
        """The options that were given, ready for JSON. A table is a file's name, or True."""
        given = {name: own for name, own in vars(self).items() if own is not DEFAULTS[name]}
        given.pop("chunks", None)  # which changes no value
        for name in given.keys() & {"stations", "pairs"}:
            named = isinstance(given[name], str | os.PathLike)
            given[name] = Path(given[name]).name if named else True
        return {name: _plain(value) for name, value in given.items()}

    @property
    def declared(self) -> dict[str, Any]:
        """The column or axis that `dims` gives to each role."""
        pairs = self.dims if isinstance(self.dims, Mapping) else {}
        for key in pairs:
            if role_of_name(str(key)) not in (roles := AXIS_ROLES + CLOCK_ROLES):
                raise ExtremofitError(
                    f"dims has the key {key!r}; its keys are roles ({', '.join(roles)}) and "
                    "its values your names, as in dims='time=observed'"
                )
        return {str(role_of_name(str(key))): name for key, name in pairs.items()}

    @property
    def missing_numbers(self) -> list[float]:
        """The codes in `missing` that are numbers, and not words."""
        return numbers_among(self.missing)

    @property
    def trusts_numbers(self) -> bool:
        """Whether the user has said that numbers which look like codes for missing are data."""
        return self.missing is not None and (not self.missing or "none" in self.missing)


def numbers_among(codes: Iterable[Any] | None) -> list[float]:
    """The codes that are numbers, and not words."""
    numbers = []
    for code in codes or ():
        with suppress(ValueError):
            numbers.append(float(str(code).replace(",", ".")))
    return numbers


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    finite = isinstance(value, float) and np.isfinite(value)
    return value if finite or isinstance(value, int) else str(value)


def _listed(option: str, value: Any) -> Any:
    """A tuple or a dict, also from the forms "a,b" and "a=1,b=2" that a command line gives."""
    if isinstance(value, Mapping) and option.endswith("columns"):
        raise ExtremofitError(
            f"{option} lists the columns in order, as in {option}='station,date,rain', or with "
            f"their positions, as in {option}='station:1-6,date:7-14,rain:15-20'"
        )
    if value is None or isinstance(value, Mapping):
        return value
    if isinstance(value, str):
        value = [part.strip() for part in value.split(",")]
    elif isinstance(value, int) and option == "increasing":
        value = [value]
    if not isinstance(value, Iterable):
        raise ExtremofitError(f"{option} must be a name or a list of names, not {value!r}")
    items = tuple(value)
    if option in ("dims", "select") and items and all("=" in str(item) for item in items):
        pairs = (str(item).partition("=") for item in items)
        return {key.strip(): name.strip() for key, _, name in pairs}
    return items
