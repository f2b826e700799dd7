"""Notes and errors about the thresholds and the lags: ties, empty sites and missing pairs."""

from typing import Any

import numpy as np

from extremofit._core import Bools, ExtremofitError, Floats, Ints, Note, Option, Severity, name_some
from extremofit.data import Layout
from extremofit.extremogram.empirical import EmpiricalExtremogram
from extremofit.extremogram.lags import site_name
from extremofit.extremogram.options import ThresholdRule
from extremofit.extremogram.thresholds import Thresholds

_SHOWN = 6
_LEAST_STEP = 0.1
_ROUND_LEVELS = (0.5, 0.8, 0.9, 0.95, 0.97, 0.98, 0.99, 0.995, 0.998, 0.999, 0.9995, 0.9999)


def require_variation(found: Thresholds, rule: ThresholdRule, layout: Layout) -> None:
    """Refuse data in which nothing can be extreme."""
    if not found.sites.n.any():
        raise ExtremofitError("all values are missing; check the variable and the selection")
    spread = found.bracket.spread
    if not (spread.least < spread.most).any():
        if found.sites.n.max() == 1 and rule.margins == "local":
            raise ExtremofitError(
                "no site has more than one value, so none has a threshold of its own; use "
                "margins='common'"
            )
        where = " at every site" if layout.site_shape else ""
        raise ExtremofitError(
            f"the values are constant{where}, so none is extreme; check the variable and the "
            "selection"
        )


def require_exceedances(found: Thresholds, rule: ThresholdRule, layout: Layout) -> None:
    """Refuse data in which nothing is extreme at one of these levels."""
    require_variation(found, rule, layout)
    for quantile, count in zip(found.quantiles, _exceedances(found, rule), strict=True):
        if not count:
            extreme = "largest" if rule.tail == "upper" else "smallest"
            raise ExtremofitError(
                f"no value is beyond quantile {quantile:g}, because the {extreme} values "
                "are tied, as they are in capped or coarsely rounded data; lower the quantile"
            )


def distinct_levels(found: Thresholds, rule: ThresholdRule) -> tuple[Thresholds, list[Note]]:
    """Of rising levels that have nearly the same exceedances, keep the highest."""
    counts, quantiles = _exceedances(found, rule), found.quantiles
    # The share of the step between two levels that the data make: 1 without ties or rounding.
    step = np.diff(np.log(counts)) / np.diff(np.log1p(-quantiles))
    is_kept = np.append(step > _LEAST_STEP, True)
    kept = np.flatnonzero(is_kept)
    text = (
        "quantile {lower:g} has {how} exceedances as {higher:g}, since values are tied, dry or "
        "few, so it is left out; choose quantiles further apart with {option}"
    )
    notes = [
        Note(
            "merged-levels",
            "warning",
            text,
            lower=quantiles[k],
            higher=quantiles[above],
            how="the same" if counts[k] == counts[above] else "nearly the same",
            option=Option("quantile"),
        )
        for k in np.flatnonzero(~is_kept)
        for above in [kept[kept > k][0]]
    ]
    return found.select(kept.tolist()), notes


def threshold_notes(found: Thresholds, rule: ThresholdRule, layout: Layout) -> list[Note]:
    """Notes on sites that were left out, on ties, and on a quantile that is likely a mistake."""
    notes, several = _site_notes(found, layout), len(found.quantiles) > 1
    for k in range(len(found.quantiles)):
        notes += _tie_notes(found.select([k]), rule, layout, named=several)
    quantile = float(found.quantiles[-1])
    n = int(np.median(found.bracket.spread.n[_in_use(found, rule)]))
    if (n - 1) * (1 - quantile) < 1 - 1e-9:
        text = (
            "a threshold rests on about {n:,} values, too few for quantile {quantile:g}: just the "
            "most extreme exceeds, a rate of {rate}, as at any higher quantile"
        )
        notes.append(
            Note("few-values", "remark", text, n=n, quantile=quantile, rate=_percent(1 / n))
        )
    if quantile <= 0.2:
        text = (
            "at quantile {quantile:g}, {above} of the values count as extreme; for the lowest "
            "{below} use {meant}" + " and {lower}" * (rule.tail == "upper")
        )
        shares = {"above": _percent(1 - quantile), "below": _percent(quantile)}
        options = {
            "meant": Option("quantile", float(f"{1 - quantile:g}")),
            "lower": Option("tail", "lower"),
        }
        notes.append(Note("low-quantile", "warning", text, quantile=quantile, **shares, **options))
    return notes


def _site_notes(found: Thresholds, layout: Layout) -> list[Note]:
    """Name the sites that were left out."""
    if found.kept.all():
        return []
    empty = ~found.sites.n.any(axis=-1)
    constant = ~found.kept.any(axis=-1) & ~empty
    in_part = (~found.kept & (found.sites.n > 0)).any(axis=-1) & ~constant
    reasons: list[tuple[Any, str, Severity]] = [
        # Empty cells are how a grid gets a domain of another shape, so they are no surprise.
        (empty, "for having no values", "remark" if layout.kind == "grid" else "warning"),
        (constant, "for being constant", "warning"),
        (in_part, "in the seasons in which their values are constant", "warning"),
    ]
    text = "{sites} left out {why}{names}" if layout.site_shape else "the series is left out {why}"
    return [
        Note(
            "sites-left-out",
            severity,
            text,
            sites=_sites(which, layout),
            why=why,
            names=_names(which, layout),
        )
        for which, why, severity in reasons
        if which.any()
    ]


def _tie_notes(
    found: Thresholds, rule: ThresholdRule, layout: Layout, *, named: bool
) -> list[Note]:
    """A note if ties make the share of exceedances differ from 1 - quantile."""
    used = _in_use(found, rule)
    quantile, n = float(found.quantiles[0]), found.bracket.spread.n
    above = _count_above(found)
    promised = n - 1 - np.floor((n - 1) * quantile)
    tied = used & (above < promised)
    if not tied.any():
        return []
    share = above[used].sum() / n[used].sum()
    loss = 1 - above[used].sum() / promised[used].sum()
    thresholds = found.values[..., 0]
    shares = {"share": _percent(share), "promised": _percent(1 - quantile)}
    on_floor = tied & (thresholds == found.bracket.spread.least)
    if on_floor.any():
        floors = thresholds[on_floor] * (1 if rule.tail == "upper" else -1) + 0.0
        what = f"{floors[0]:.6}" if (floors == floors[0]).all() else "the tied bulk of the values"
        step = "wet step" if rule.tail == "upper" and not floors.any() else "other value"
        where = _where(on_floor, used, rule, layout)
        higher = _higher_level(1 - above[on_floor] / n[on_floor])
        text = (
            "quantile {quantile:g} is {what}{where}, so every {step} counts as extreme; with these "
            "ties {share} of the values exceed, not {promised}, and that rate is used"
        ) + "; try {higher}" * bool(higher)
        figures = {"what": what, "where": where, "step": step + " there" * bool(where)} | shares
        option = Option("quantile", higher)
        return [Note("dry-level", "warning", text, quantile=quantile, higher=option, **figures)]
    if loss < 0.02:
        return []
    text = f"at quantile {quantile:g}, " * named + (
        "values tie with the threshold{where}, so {share} of the values exceed, not {promised}; "
        "that rate is used"
    )
    where = _where(tied, used, rule, layout)
    return [Note("ties", "warning" if loss > 0.25 else "remark", text, where=where, **shares)]


def lag_notes(emp: EmpiricalExtremogram) -> list[Note]:
    """Name the lags that give no estimate, or none but zero."""
    assert emp.pairs is not None and emp.joint is not None
    if emp.joint.all():
        return []
    if not emp.pairs.any():
        raise ExtremofitError(
            f"no pair of values is observed at any lag ({_lags(emp, emp.pairs == 0)}); use "
            "shorter lags, in steps of the data"
        )
    undefined = np.isnan(emp.values)
    if undefined.all():
        raise ExtremofitError(
            f"no pair at these lags starts in A={emp.A} at quantile {emp.top_quantile:g}; lower "
            "the quantile, or widen the set"
        )
    reasons: list[tuple[Bools, str, Severity, str]] = [
        (emp.pairs == 0, "no-pairs", "warning", "no pairs, and so no estimate"),
        (
            undefined & (emp.pairs > 0),
            "no-extremes",
            "warning",
            "no extreme value, and so no estimate",
        ),
        (~undefined & (emp.joint == 0), "no-joint", "remark", "no joint exceedance"),
    ]
    return [
        Note(
            code,
            severity,
            "{count:,} of {total:,} lags "
            + f"{'has' if which.sum() == 1 else 'have'} {what}: "
            + "{lags}",
            count=which.sum(),
            total=len(which),
            lags=_lags(emp, which),
        )
        for which, code, severity, what in reasons
        if which.any()
    ]


def _in_use(found: Thresholds, rule: ThresholdRule) -> Bools:
    return found.kept if rule.margins == "local" else found.bracket.spread.n > 0


def _exceedances(found: Thresholds, rule: ThresholdRule) -> list[int]:
    """The number of exceedances at each level."""
    levels = (found.select([k]) for k in range(len(found.quantiles)))
    return [int(_count_above(level)[_in_use(level, rule)].sum()) for level in levels]


def _count_above(found: Thresholds) -> Ints:
    bracket = found.bracket
    reached = found.values[..., 0] >= bracket.value[..., 0, 1]
    return bracket.spread.n - np.where(reached, bracket.upto[..., 0, 1], bracket.upto[..., 0, 0])


def _higher_level(tied_shares: Floats) -> float | None:
    """A round quantile that lies above the ties at nine in ten of the sites that have them."""
    needed = np.quantile(tied_shares, 0.9)
    return next((level for level in _ROUND_LEVELS if level > needed), None)


def _where(which: Bools, used: Bools, rule: ThresholdRule, layout: Layout) -> str:
    if rule.margins == "common" or not layout.site_shape:
        return "" if rule.seasons is None else f" in {which.sum()} of {used.sum()} seasons"
    sites = "series" if layout.kind == "series" else "sites"
    return f" at {which.any(axis=-1).sum():,} of {used.any(axis=-1).sum():,} {sites}"


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def _sites(which: Bools, layout: Layout) -> str:
    noun = "cells" if layout.kind == "grid" else layout.kind
    return f"{which.sum():,} of {which.size:,} {noun} {'is' if which.sum() == 1 else 'are'}"


def _names(which: Bools, layout: Layout) -> str:
    if not layout.site_shape:
        return ""
    if layout.kind != "grid":
        return ": " + name_some(
            [site_name(layout, int(site)) for site in np.flatnonzero(which)], 10
        )
    return f", at ({', '.join(layout.dims[:-1])}) index {_tuples(np.argwhere(which))}"


def _lags(emp: EmpiricalExtremogram, which: Bools) -> str:
    if emp.ends is None or emp.layout is None:
        return _tuples((emp.offsets if emp.lags is None else emp.lags)[which])
    labels = [
        f"{site_name(emp.layout, first)} to {site_name(emp.layout, second)}"
        + (f" at u = {emp.offsets[lag, -1]:g}" if emp.has_time else "")
        for lag in np.flatnonzero(which)[:_SHOWN]
        for first, second in [emp.ends[lag]]
    ]
    return _first_few(labels, int(which.sum()))


def _tuples(rows: Floats | Ints) -> str:
    labels = [f"({', '.join(f'{entry:g}' for entry in row)})" for row in rows[:_SHOWN]]
    return _first_few(labels, len(rows))


def _first_few(labels: list[str], count: int) -> str:
    return ", ".join(labels) + (f" and {count - len(labels):,} more" if count > len(labels) else "")
