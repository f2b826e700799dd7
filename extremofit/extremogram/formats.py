"""An empirical extremogram's fields, read from a table, and written to and read from JSON."""

import base64
import re
import zlib
from collections.abc import Mapping
from math import inf, prod
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from extremofit._core import (
    EXCEEDANCE,
    ExtremofitError,
    Floats,
    Ints,
    check_choice,
    check_count,
    check_fraction,
    listed,
    name_some,
    notes_from_dict,
    notes_to_dict,
)
from extremofit.data import layout_from_dict, layout_to_dict
from extremofit.extremogram.counting import Counts, total
from extremofit.extremogram.lags import MAX_LAGS, offset_names, too_many_lags
from extremofit.extremogram.options import MAX_LEVELS, LevelChoice, check_levels, check_set

ATTRS_KEY = "extremofit"  # of `DataFrame.attrs`, under which `to_frame` notes the options
NOTED_OPTIONS = ("quantile", "margins", "normalize", "tail", "exceedances", "n_observed")

KIND = "extremogram"

_SAVED_OPTIONS = ("quantile", "margins", "normalize", "tail", "correction")
_FACTS = ("exceedances", "n_observed", "variable", "source")
_SUMS = ("joint", "pairs", "hits", "trials", "above", "observed")
_MOST_BLOCKS = 1024


def levels_from_frame(table: Any, A: Any, B: Any) -> list[dict[str, Any]]:
    """The fields of each quantile of a table with offsets and rho, from the lowest quantile up."""
    frame = _tidy(table)
    noted = getattr(table, "attrs", {}).get(ATTRS_KEY, {})
    correction = _correction(frame)
    if "quantile" not in frame or "rate" not in frame:
        return [_one_level(frame, noted, correction, A, B)]
    quantiles = _numbers(frame, "quantile", 0, 1, missing=False)
    levels = [
        _one_level(frame[quantiles == quantile], noted | {"quantile": quantile}, correction, A, B)
        for quantile in check_levels(np.unique(quantiles))
    ]
    if not all(np.array_equal(level["offsets"], levels[0]["offsets"]) for level in levels):
        raise ExtremofitError(
            "the quantiles in column 'quantile' differ in their lags; give each the same lags in "
            "the same order, with an empty 'rho' where it has no value, or drop the column"
        )
    return levels


def _one_level(
    frame: pd.DataFrame, noted: dict[str, Any], correction: str | None, A: Any, B: Any
) -> dict[str, Any]:
    names = _offset_columns(frame)
    offsets = np.column_stack([_numbers(frame, name, missing=False) for name in names])
    fields: dict[str, Any] = {
        name: _numbers(frame, name, 0, missing=False).round().astype(np.int64)
        for name in ("pairs", "joint")
        if name in frame
    }
    fields |= {
        "values": _numbers(frame, "rho"),
        "offsets": offsets,
        "A": check_set("A", noted.get("A", EXCEEDANCE) if A is None else A),
        "B": check_set("B", noted.get("B", EXCEEDANCE) if B is None else B),
        "correction": correction,
        "uncorrected": _numbers(frame, "raw") if correction else None,
        "has_time": names[-1] == "u",
    }
    if "rate" in frame:  # without it the values are taken for the limit, whatever they came from
        fields["rate"] = _numbers(frame, "rate", 0, 1)
        fields |= {name: noted[name] for name in NOTED_OPTIONS if name in noted}
    if set(names) <= set(noted.get("step_sizes", ())):
        steps = offsets / [noted["step_sizes"][name] for name in names]
        if np.allclose(steps, steps.round()):
            fields["lags"] = steps.round().astype(np.int64)
    return fields


def _tidy(table: Any) -> pd.DataFrame:
    try:
        frame = pd.DataFrame(table)
    except (TypeError, ValueError) as error:
        raise ExtremofitError(
            f"from_frame needs a DataFrame or a mapping of equally long columns ({error})"
        ) from error
    if len(frame) > MAX_LAGS:
        raise too_many_lags(f"the table's {len(frame):,} rows are more", "keep the shorter lags")
    if any(name is not None and name not in frame for name in frame.index.names):
        frame = frame.reset_index()
    frame = frame.rename(columns=lambda name: str(name).strip().lower())
    if "h1" not in frame:
        frame = frame.rename(columns={"h": "h1"})
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()]
        raise ExtremofitError(f"the table has the column {name_some(twice)} twice; drop one")
    if frame.empty:
        raise ExtremofitError("the table is empty; it needs one row for each lag")
    return frame


def _offset_columns(frame: pd.DataFrame) -> list[str]:
    space = {name for name in frame if re.fullmatch(r"h\d+", name)}
    names = offset_names(len(space), "u" in frame)
    if not names or any(name not in frame for name in (*names, "rho")):
        raise ExtremofitError(
            f"the table has the columns {name_some(frame.columns, 12)}, but needs 'rho' and the "
            "offsets: h1, h2, ... for space, numbered from 1, and u for time"
        )
    return names


def _numbers(
    frame: pd.DataFrame, name: str, least: float = -inf, most: float = inf, *, missing: bool = True
) -> Floats:
    column = frame[name]
    if column.dtype.kind in "mM":
        raise ExtremofitError(f"column {name!r} holds times; give numbers, such as time steps")
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(np.float64, True, np.nan)
    good = np.isfinite(numbers) & (numbers >= least) & (numbers <= most)
    bad = ~good & ~(column.isna().to_numpy() & missing)
    if bad.any():
        row = int(bad.argmax())
        span = f" from {least:g} to {most:g}" if least > -np.inf else ""
        raise ExtremofitError(
            f"column {name!r} holds {str(column.iloc[row])!r} in row {frame.index[row]}, but needs "
            f"finite numbers{span}; mend or drop that row"
        )
    return np.asarray(numbers)


def _correction(frame: pd.DataFrame) -> str | None:
    if "correction" not in frame or frame["correction"].isna().all():
        return None
    methods = set(frame["correction"])
    if methods not in ({"exact"}, {"first-order"}) or "raw" not in frame:
        raise ExtremofitError(
            "a corrected table needs its column 'raw', and either 'exact' or 'first-order' in all "
            "of column 'correction'; to take rho for the limit, drop 'correction' and 'rate'"
        )
    return str(methods.pop())


def level_to_dict(fields: Mapping[str, Any]) -> dict[str, Any]:
    """Format 1, from the fields of one quantile. NaN and the infinite ends of sets are null."""
    emp = SimpleNamespace(**fields)
    arrays = {
        "offsets": emp.offsets,
        "lags": emp.lags,
        "stations": emp.ends,
        "pairs": emp.pairs,
        "joint": emp.joint,
        "rate": emp.rate,
        "values": emp.values,
        "raw": emp.uncorrected,
        "A": np.array(emp.A),
        "B": np.array(emp.B),
    }
    return {
        "format": 1,
        "kind": KIND,
        **{name: getattr(emp, name) for name in (*_SAVED_OPTIONS, *_FACTS)},
        **notes_to_dict(emp.notes),
        "asked": emp.asked,
        "has_time": emp.has_time,
        "layout": None if emp.layout is None else layout_to_dict(emp.layout),
        **{name: listed(array) for name, array in arrays.items()},
        "choice": None if emp.choice is None else emp.choice.to_dict(),
        "counts": None if emp.counts is None else _counts_to_dict(emp.counts),
    }


def levels_from_dict(stored: dict[str, Any]) -> list[dict[str, Any]]:
    """The validated fields of each quantile of a saved form, in format 1 or 2."""
    if "levels" not in stored:
        return [_level_from_dict(stored)]
    check_count("the number of quantiles", len(stored["levels"]), 2, MAX_LEVELS)
    rows = sum(len(level["offsets"]) for level in stored["levels"])
    check_count("the number of lags", rows, 1, MAX_LAGS)
    levels = [_level_from_dict(level) for level in stored["levels"]]
    quantiles = [level["quantile"] for level in levels]
    _require(quantiles == check_levels(quantiles), "the quantiles do not rise")
    same = all(np.array_equal(level["offsets"], levels[0]["offsets"]) for level in levels)
    _require(same, "the quantiles differ in their lags")
    return levels


def _level_from_dict(stored: dict[str, Any]) -> dict[str, Any]:
    p = check_count("the number of lags", len(stored["offsets"]), 1, MAX_LAGS)
    d = check_count("the number of axes", len(stored["offsets"][0]))

    def array(name: str, dtype: type, *more: int) -> Any:
        if stored[name] is None and name != "values":
            return None
        loaded: NDArray[Any] = np.array(stored[name], dtype=dtype)
        _require(loaded.shape == (p, *more), f"{name} does not match the offsets")
        return loaded

    def interval(name: str) -> tuple[float, float]:
        low, high = stored[name]
        return check_set(name, (-inf if low is None else low, inf if high is None else high))

    layout = None if stored["layout"] is None else layout_from_dict(stored["layout"])
    emp = SimpleNamespace(
        values=array("values", float),
        offsets=array("offsets", float, d),
        lags=array("lags", np.int64, d),
        pairs=array("pairs", np.int64),
        joint=array("joint", np.int64),
        rate=array("rate", float),
        A=interval("A"),
        B=interval("B"),
        layout=layout,
        notes=notes_from_dict(stored),
        has_time=bool(stored["has_time"]),
        asked=dict(stored.get("asked", {})),
        ends=array("stations", np.int64, 2),
        uncorrected=array("raw", float),
        counts=None if stored["counts"] is None else _counts_from_dict(stored["counts"], p),
        choice=None if stored["choice"] is None else LevelChoice.from_dict(stored["choice"]),
        **{name: stored[name] for name in (*_SAVED_OPTIONS, *_FACTS)},
    )
    _check_options(emp)
    _check_agreement(emp)
    return vars(emp)


def _check_options(emp: SimpleNamespace) -> None:
    check_choice("margins", emp.margins, ("local", "common", None))
    check_choice("normalize", emp.normalize, ("pairs", "domain", None))
    check_choice("tail", emp.tail, ("upper", "lower"))
    check_choice("correction", emp.correction, ("exact", "first-order", None))
    if emp.quantile is not None:
        check_fraction("quantile", emp.quantile)
    for name in ("exceedances", "n_observed"):
        if getattr(emp, name) is not None:
            check_count(name, getattr(emp, name), 0)
    _require(isinstance(emp.variable, str) and isinstance(emp.source, str), "a name is not text")


def _check_agreement(emp: SimpleNamespace) -> None:
    layout, counts = emp.layout, emp.counts
    _require(np.isfinite(emp.offsets).all(), "an offset is not a number")
    _require((emp.correction is None) == (emp.uncorrected is None), "raw and correction disagree")
    if layout is not None:
        axes = emp.offsets.shape[1] - emp.has_time, emp.has_time
        _require(axes == (layout.n_space, layout.has_time), "the offsets do not match the layout")
        if emp.ends is not None:
            known = (emp.ends >= 0) & (emp.ends < layout.site_shape[0])
            _require(known.all(), "a station is not in the layout")
    if counts is not None:
        shape = () if layout is None else (*layout.site_shape, layout.n_rows)
        _require(
            layout is not None
            and [edges[-1] for edges in counts.edges] == [shape[k] for k in layout.increasing]
            and total(counts.joint).tolist() == listed(emp.joint)
            and total(counts.pairs).tolist() == listed(emp.pairs),
            "the counts by block do not add up",
        )


def _counts_to_dict(counts: Counts) -> dict[str, Any]:
    return {
        "edges": [edges.tolist() for edges in counts.edges],
        "rates": len(counts.hits),
        **{name: _deflate(getattr(counts, name)) for name in _SUMS},
    }


def _counts_from_dict(stored: dict[str, Any], p: int) -> Counts:
    edges = tuple(np.array(row, dtype=np.int64) for row in stored["edges"])
    blocks = tuple(len(row) - 1 for row in edges)
    _require(0 < prod(blocks) <= _MOST_BLOCKS, "the number of blocks is out of range")
    _require(all(row[0] == 0 and (np.diff(row) > 0).all() for row in edges), "blocks overlap")
    _require(stored["rates"] in (1, p), "the rates do not match the offsets")
    leading = [(p,)] * 2 + [(stored["rates"],)] * 2 + [()] * 2
    sums = {
        name: _inflate(stored[name], (*lead, *blocks))
        for name, lead in zip(_SUMS, leading, strict=True)
    }
    return Counts(**sums, edges=edges)


def _deflate(array: Ints) -> dict[str, Any]:
    """Unsigned little-endian integers of the least width, in C order, as zlib and base64."""
    width = np.min_scalar_type(array.max()).itemsize
    packed = zlib.compress(array.astype(f"<u{width}").tobytes(), 3)
    return {"width": width, "data": base64.b64encode(packed).decode("ascii")}


def _inflate(stored: dict[str, Any], shape: tuple[int, ...]) -> Ints:
    _require(stored["width"] in (1, 2, 4, 8), "the counts have no valid width")
    size = prod(shape) * stored["width"]
    stream = zlib.decompressobj()
    try:
        data = stream.decompress(base64.b64decode(stored["data"], validate=True), size + 1)
    except zlib.error as error:
        raise ValueError(error) from error
    _require(len(data) == size and stream.eof, "the counts by block have the wrong size")
    return np.frombuffer(data, f"<u{stored['width']}").astype(np.int64).reshape(shape)


def _require(holds: Any, fault: str) -> None:
    if not holds:
        raise ValueError(fault)
