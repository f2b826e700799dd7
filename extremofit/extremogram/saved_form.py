"""The saved form of an empirical extremogram's levels: JSON, with compressed counts by block."""

import base64
import zlib
from collections.abc import Mapping
from math import inf, prod
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from extremofit._core import (
    Ints,
    check_choice,
    check_count,
    check_fraction,
    listed,
    notes_from_dict,
    notes_to_dict,
)
from extremofit.data import layout_from_dict, layout_to_dict
from extremofit.extremogram._counts import Counts, total
from extremofit.extremogram._lags import MAX_LAGS
from extremofit.extremogram._levels import MAX_LEVELS, LevelChoice, check_levels
from extremofit.extremogram._rule import check_set

KIND = "extremogram"

_OPTIONS = ("quantile", "margins", "normalize", "tail", "correction")
_FACTS = ("exceedances", "n_observed", "variable", "source")
_SUMS = ("joint", "pairs", "hits", "trials", "above", "observed")
_MOST_BLOCKS = 1024


def level_to_dict(fields: Mapping[str, Any]) -> dict[str, Any]:
    """Format 1, from the fields of one level. NaN and the infinite ends of sets are null."""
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
        **{name: getattr(emp, name) for name in (*_OPTIONS, *_FACTS)},
        **notes_to_dict(emp.notes),
        "asked": emp.asked,
        "has_time": emp.has_time,
        "layout": None if emp.layout is None else layout_to_dict(emp.layout),
        **{name: listed(array) for name, array in arrays.items()},
        "choice": None if emp.choice is None else emp.choice.to_dict(),
        "counts": None if emp.counts is None else _counts_to_dict(emp.counts),
    }


def levels_from_dict(stored: dict[str, Any]) -> list[dict[str, Any]]:
    """The validated fields of each level of a saved form, in format 1 or 2."""
    if "levels" not in stored:
        return [_level_from_dict(stored)]
    check_count("the number of levels", len(stored["levels"]), 2, MAX_LEVELS)
    rows = sum(len(level["offsets"]) for level in stored["levels"])
    check_count("the number of lags", rows, 1, MAX_LAGS)
    levels = [_level_from_dict(level) for level in stored["levels"]]
    quantiles = [level["quantile"] for level in levels]
    _require(quantiles == check_levels(quantiles), "the levels do not rise")
    same = all(np.array_equal(level["offsets"], levels[0]["offsets"]) for level in levels)
    _require(same, "the levels differ in their lags")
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
        **{name: stored[name] for name in (*_OPTIONS, *_FACTS)},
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
        axes = (layout.n_space + layout.has_time, layout.has_time)
        _require(
            axes == (emp.offsets.shape[1], emp.has_time), "the offsets do not match the layout"
        )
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
