"""Models and families in TOML files."""

import json
import os
import tomllib
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar

from extremofit._core import ExtremofitError, PathLike, did_you_mean
from extremofit.families import Family, family_from_dict
from extremofit.models import Model

T = TypeVar("T")

_FORMAT = 1
_MAX_BYTES = 65_536
_MODEL_KEYS = (
    "format",
    "formula",
    "params",
    "name",
    "kind",
    "space",
    "time",
    "covariates",
    "description",
    "source",
)
_FAMILY_KEYS = ("format", "formula", "params", "name", "kind", "limit", "description", "source")


def is_file(name: object) -> bool:
    """Whether `name` stands for a file, and not for an entry of the registry."""
    return isinstance(name, os.PathLike) or str(name).lower().endswith(".toml")


def read_model(path: PathLike) -> Model:
    """The model in a file."""
    return _read(path, "model", _parse_model)


def read_family(path: PathLike) -> Family:
    """The family in a file."""
    return _read(path, "family", _parse_family)


def holds_family(path: PathLike) -> bool:
    """Whether a file says that it holds a family."""
    return _read(path, "model", lambda content, _: _kind(_parse_toml(content), "") == "family")


def _read(path: PathLike, noun: str, parse: Callable[[bytes, str], T]) -> T:
    """The file is read on every call, and parsed only when it has changed."""
    file = Path(path).expanduser()
    try:
        if not file.is_file():
            raise ExtremofitError("there is no such file; check the path")
        with file.open("rb") as stream:
            content = stream.read(_MAX_BYTES + 1)
        return parse(content, file.stem)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ExtremofitError(f"cannot read the {noun} file {path}: {cause}") from error


def _decode(content: bytes) -> str:
    """TOML is UTF-8, but editors on Windows also save UTF-16."""
    try:
        return content.decode(json.detect_encoding(content))
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ExtremofitError(
            f"line {line} is not UTF-8, and the file does not say which code page it has; save it "
            "as UTF-8"
        ) from error


def _parse_toml(content: bytes) -> dict[str, Any]:
    if len(content) > _MAX_BYTES:
        raise ExtremofitError(f"it is larger than {_MAX_BYTES:,} bytes, the limit for a model")
    text = _decode(content).replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    text = text.replace("\u00a0", " ")  # as pasted from a web page
    # tomllib takes quadratic time and memory over a long dotted key.
    if any(line.partition("=")[0].count(".") > 500 for line in text.split("\n")):
        raise ExtremofitError("it is nested too deeply; a model file has one table, [params]")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = 'put text in straight quotes, as in C = "(0, oo)"'
        raise ExtremofitError(f"it is not valid TOML: {error}; {hint}") from error
    except RecursionError:
        raise ExtremofitError("it is nested too deeply; a model needs no nested lists") from None


def _kind(table: dict[str, Any], default: str) -> str:
    return str(table.get("kind", default)).strip().lower()


@lru_cache(maxsize=64)
def _parse_model(content: bytes, stem: str) -> Model:
    table = _parse_toml(content)
    if (kind := _kind(table, "variogram")) == "family":
        raise ExtremofitError("it holds a family; give it as the family, and not as the model")
    _check_keys(table, _MODEL_KEYS)
    return Model.from_dict(table | {"name": table.get("name") or stem, "kind": kind})


@lru_cache(maxsize=64)
def _parse_family(content: bytes, stem: str) -> Family:
    table: dict[str, Any] = {"params": {}} | _parse_toml(content)
    if (kind := _kind(table, "family")) != "family":
        raise ExtremofitError(f'its kind is {kind!r:.40}; a family\'s file has kind = "family"')
    _check_keys(table, _FAMILY_KEYS)
    return family_from_dict(table | {"name": table.get("name") or stem})


def _check_keys(table: dict[str, Any], keys: tuple[str, ...]) -> None:
    """Refuse a table of another format, or one whose keys are unknown, missing or misplaced."""
    params = table.get("params")
    for key in ("format", "formula"):
        if key not in table:
            misplaced = isinstance(params, dict) and key in params
            example = f"format = {_FORMAT}" if key == "format" else 'formula = "..."'
            remedy = "move it above [params]" if misplaced else f"add {example} at the top"
            raise ExtremofitError(f"it has no {key}; {remedy}")
    number = _FORMAT if table["format"] == str(_FORMAT) else table["format"]
    if type(number) is not int or number < 1:
        raise ExtremofitError(f"format must be the number {_FORMAT}, not {number!r:.40}")
    if number > _FORMAT:
        raise ExtremofitError(
            f"it has format {number}, and this version reads up to {_FORMAT}; upgrade extremofit"
        )
    for key in sorted(table.keys() - set(keys)):
        hint = did_you_mean(key[:40].lower(), keys, f"the keys are {', '.join(keys)}")
        raise ExtremofitError(f"the key {key[:40]!r} is not known{hint}")
    if not isinstance(params, dict):
        raise ExtremofitError('it has no table [params]; add one, with lines like C = "(0, oo)"')
    for key in params.keys() & set(keys):
        if not str(params[key]).strip().startswith(("(", "[", "]")) or key in (
            "space",
            "covariates",
        ):
            raise ExtremofitError(f"{key} stands under [params]; move it above that line")
