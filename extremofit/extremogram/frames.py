"""Reading the fields of an empirical extremogram from a table."""

import re
from typing import Any

import numpy as np
import pandas as pd

from extremofit._core import EXCEEDANCE, ExtremofitError, Floats, name_some
from extremofit.extremogram._lags import MAX_LAGS, offset_names, too_many_lags
from extremofit.extremogram._levels import check_levels
from extremofit.extremogram._rule import check_set

ATTRS_KEY = "extremofit"  # of `DataFrame.attrs`, under which `to_frame` notes the options
NOTED_OPTIONS = ("quantile", "margins", "normalize", "tail", "exceedances", "n_observed")


def levels_from_frame(table: Any, A: Any, B: Any) -> list[dict[str, Any]]:
    """The fields of each level of a table with offsets and rho, from the lowest level up."""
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
            "the levels in column 'quantile' differ in their lags; give each the same lags in the "
            "same order, with an empty 'rho' where it has no value, or drop the column"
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
    frame: pd.DataFrame,
    name: str,
    least: float = -np.inf,
    most: float = np.inf,
    *,
    missing: bool = True,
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
