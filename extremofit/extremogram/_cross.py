"""Auto- and cross-extremograms of several series."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from extremofit._core import ExtremofitError, Ints, Work, announce
from extremofit.data import Field, describe, with_coordinates
from extremofit.extremogram._lags import Lags, check_time_lags, site_name
from extremofit.extremogram._notes import about_lags, about_thresholds, require_exceedances
from extremofit.extremogram._rule import make_rule
from extremofit.extremogram._thresholds import find_thresholds
from extremofit.extremogram._tiles import Plan
from extremofit.extremogram.empirical import Counter

MAX_ROWS = 2_000_000
_DEFAULT_LAGS = 10


def measure_across(
    field: Field, level: float, work: Work, lags: Any, **options: Any
) -> pd.DataFrame:
    """The table of `cross_extremogram`. `options` are those of a `Rule`."""
    field = _as_series(field)
    rule, notes = make_rule(field, **options)
    layout, delays = field.layout, _delays(lags, field)
    found = find_thresholds(field.values, rule, [level], work)
    require_exceedances(found, rule, layout)
    sites = np.flatnonzero(found.kept.any(axis=-1))
    rows = np.stack(np.meshgrid(sites, sites, delays, indexing="ij"), axis=-1).reshape(-1, 3)
    # Each series with itself at lag 0 comes last, and gives its own rate.
    links = np.vstack([rows, np.column_stack([sites, sites, 0 * sites])])
    links = np.column_stack([links, np.arange(len(links))])
    offsets = links[:, 2:3] * layout.time_spacing
    plan = Plan(layout, field.steps, Lags(offsets, links=links), (np.array([0, layout.n_rows]),))
    (both,) = Counter(field, plan, replace(rule, normalize="pairs")).count_above(found, work)
    emp = both.select(slice(len(rows)))
    if rule.normalize == "domain":
        assert both.rate is not None and emp.joint is not None and emp.pairs is not None
        rate = both.rate[len(rows) + np.searchsorted(sites, rows[:, 0])]
        with np.errstate(divide="ignore", invalid="ignore"):
            emp = replace(emp, rate=rate, values=emp.joint / emp.pairs / rate)
    findings = [*about_thresholds(found, rule, layout), *about_lags(emp)]
    announce(findings)
    names = np.array([site_name(layout, site) for site in range(layout.site_shape[0])], object)
    columns = {"first": names[rows[:, 0]], "second": names[rows[:, 1]], "u": emp.offsets[:, 0]}
    counted = {"pairs": emp.pairs, "joint": emp.joint, "rate": emp.rate, "rho": emp.values}
    table = pd.DataFrame(columns | counted)
    table.attrs["notes"] = [
        *map(str, field.notes),
        *(str(note.sentence()) for note in (*notes, *findings)),
    ]
    return table


def _as_series(field: Field) -> Field:
    """The field as series without coordinates, of which only the record grows."""
    layout = field.layout
    if layout.record is None or (layout.kind == "grid" and layout.site_shape):
        raise ExtremofitError(
            f"cross_extremogram takes series, such as the columns of a table, but these data are "
            f"{describe(layout)}; use empirical_extremogram"
        )
    if layout.kind == "grid":
        field = with_coordinates(replace(field, values=field.values[None]), {})
        names = (field.name or "series",)
        layout = replace(layout, site_shape=(1,), dims=("series", *layout.dims), names=names)
    return replace(field, layout=replace(layout, kind="series", positions=None, increasing=(1,)))


def _delays(lags: Any, field: Field) -> Ints:
    layout = field.layout
    delays = check_time_lags(lags, layout, name="lags", signed=True)
    if delays is None:
        delays = np.arange(min(_DEFAULT_LAGS, layout.n_rows // 4) * layout.has_time + 1)
    if (rows := layout.site_shape[0] ** 2 * len(delays)) > MAX_ROWS:
        raise ExtremofitError(
            f"{layout.site_shape[0]:,} series at {len(delays):,} lags give {rows:,} rows, and the "
            f"limit is {MAX_ROWS:,}; take fewer series or lags"
        )
    return delays
