"""`fit_margins`: its options, their defaults for each kind of record, and its findings."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from extremofit._core import (
    ExtremofitError,
    Ints,
    Note,
    Option,
    Work,
    announce,
    check_choice,
    check_fraction,
    name_some,
)
from extremofit.data import Field, fingerprint, options_of
from extremofit.io import Data, as_field, screened
from extremofit.margins.estimators import LEAST_VALUES, RAIN_PRIOR, SHAPES
from extremofit.margins.fitter import Fitter, Settings, loaded
from extremofit.margins.model import METHODS, Margins, site_index
from extremofit.margins.record import (
    MOST_BLOCKS,
    Calendar,
    Duration,
    Durations,
    Variable,
    are_annual,
    duration_steps,
    read_calendar,
)
from extremofit.margins.tails import Tail

_TEXTBOOK_QUANTILE = 0.9
_MOST_MAXIMA = 500  # undated rows that are taken for annual maxima
_LARGE_CHANGE = 1.5  # a factor over the record that no change of climate explains


def fit_margins(
    data: Data,
    method: Literal["auto", "gpd", "gev", "ranks"] = "auto",
    *,
    duration: Durations | None = None,
    tail: Literal["upper", "lower"] = "upper",
    regional: bool | None = None,
    trend: Literal["auto", "time"] | pd.Series | None = "auto",
    rain: bool | None = None,
    peaks_per_year: float | None = None,
    run_length: Duration | None = None,
    quantile: float | None = None,
    pooled: bool = False,
    per_year: float | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Margins:
    r"""Fit the distribution of each site, for return levels and for transforms to unit Fréchet.

    Parameters
    ----------
    data : Field, or anything that `as_field` takes
        A record, or a table of annual maxima. Lazy data are read in one pass.
    method : {"auto", "gpd", "gev", "ranks"}, default "auto"
        "gpd" is a generalised Pareto tail above a threshold, and ranks below it. "gev" is for
        block maxima; of a record of ten years or more it takes the annual maxima. "ranks" cannot
        go beyond the data. "auto" is "gev" for one row a year, "gpd" for a dated record of a year
        or more, and otherwise "ranks".
    duration : duration or sequence, optional
        Such as "6h", or a number of time steps; by default one step. Each is fitted to its own
        running mean.
    tail : {"upper", "lower"}, default "upper"
        The end that is extreme.
    regional : bool, optional
        Fit by L-moments, and draw the shape and the dispersion towards the neighbours'. False is
        maximum likelihood site by site, with no prior. By default True, unless `quantile` or
        `pooled` is given, or the length of a year is unknown.
    trend : {"auto", "time", None} or Series, default "auto"
        "auto" fits a trend in time if the region shows a clear one. A Series is a covariate, such
        as global temperature, labelled by years or dates. Return levels then refer to the
        record's end.
    rain : bool, optional
        Whether the data are precipitation, which has a prior for its shape. By default this is
        told from their name, units and dry steps.
    peaks_per_year : float, optional
        How many declustered peaks lie above the threshold: by default 6 for rain, otherwise 1.5.
        They are at least 30 in all, but never more than half of all peaks.
    run_length : duration, optional
        The least time between two events. By default half a day for rain. For other data it is
        the shortest, up to a month, at which the highest peaks are independent.
    quantile : float, optional
        Put each site's threshold at this quantile instead. Unless `regional` is True, all values
        above it are fitted, as in the textbook. Undated data have 0.9 by default.
    pooled : bool, default False
        Fit one distribution to all sites. A field with a single row is always pooled.
    per_year : float, optional
        The rows in a year, for data without dates.
    n_jobs, progress
        As for `extremofit.fit`. They change no result.

    Returns
    -------
    Margins
        With `return_level`, `return_period`, `summary`, `plot`, `to_frechet`, `from_frechet` and
        `save`. A site that cannot be fitted is named in a warning, and has no return levels.

    Notes
    -----
    With location :math:`\mu`, scale :math:`\sigma` and shape :math:`\xi`, the GEV is

    .. math:: F(x) = \exp\{-(1 + \xi (x - \mu) / \sigma)^{-1/\xi}\}.

    If events above a threshold :math:`u` have the rate :math:`\lambda`, those above :math:`x` have

    .. math:: \lambda \, (1 + \xi (x - u) / \sigma)^{-1/\xi}.

    Examples
    --------
    >>> import numpy as np, extremofit as xf
    >>> maxima = np.random.default_rng(0).gumbel(30, 8, size=2000)
    >>> xf.fit_margins(maxima, "gev").params[["location", "scale"]].round().values.tolist()
    [[30.0, 8.0]]
    """
    check_choice("method", method, ("auto", *METHODS))
    check_choice("tail", tail, ("upper", "lower"))
    for name, value, most in ("peaks_per_year", peaks_per_year, 50), ("per_year", per_year, 1e10):
        if value is not None and not (isinstance(value, Real) and 0 < float(value) <= most):
            raise ExtremofitError(f"{name} must be a number above 0, up to {most:g}, not {value!r}")
    field = as_field(data)
    layout, notes = field.layout, []
    durations = duration_steps(layout, duration)
    calendar = read_calendar(field, per_year)
    if method == "gev" and calendar.per_year is None and 1 < layout.n_rows <= _MOST_MAXIMA:
        calendar = read_calendar(field, 1.0)
        regional = math.prod(layout.site_shape) > 1 and not pooled if regional is None else regional
        text = "The rows have no dates, and were taken for annual maxima; else give {per_year}."
        notes.append(Note("rows-as-years", "remark", text, per_year=Option("per_year")))
    asks_for_tail = max(durations.values()) > 1 or bool(regional)
    chosen = _choose_method(field, calendar, asks_for_tail) if method == "auto" else method
    if per_year is None and chosen != "ranks":
        _require_common_events(field, calendar)
    settings = _settle(field, calendar, chosen, regional, quantile, pooled)
    if run_length is not None:
        (run_length,) = duration_steps(layout, [run_length], "run_length").values()
    run_length = run_length if layout.has_time else None
    settings = replace(
        settings, peaks_per_year=peaks_per_year and float(peaks_per_year), run_length=run_length
    )
    variable = Variable(field.name, field.units, 1 if tail == "upper" else -1)
    work, field = Work.checked(n_jobs, progress), screened(field)
    fitter = Fitter(field, calendar, settings, variable, work)
    tails: dict[int, Tail] = {}
    if chosen == "ranks":
        observed = np.isfinite(loaded(field.values)).sum(axis=-1).reshape(-1, 1)
    else:
        fitter, tails, observed = fitter.start(list(durations.values()), rain, trend)
    is_total = any(Note.of_text(note).code == "running-totals" for note in field.notes)
    if is_total and fitter.variable.is_rain and not options_of(field).get("transform"):
        raise ExtremofitError(
            "the rain looks like a running total, whose return levels would be far too high; read "
            "it with transform='amounts', or give rain=False if the totals are meant"
        )
    labels = {_plain(label): steps for label, steps in durations.items()}
    margins = Margins(
        *(layout, labels, calendar.per_year, (), fitter.settings, fitter.variable, fitter.trend),
        *(_sites(field, observed.sum(axis=1), settings.pooled), tails, fitter, fingerprint(field)),
    )
    if tails and np.isnan(tails[1].params).all() and method == "auto" and not asks_for_tail:
        return fit_margins(field, "ranks", tail=tail, pooled=pooled)
    notes += [*_fit_findings(margins), *_record_findings(margins, calendar, observed, rain)]
    notes += _outlier_findings(margins)
    announce(notes)
    margins = replace(margins, notes=tuple(notes))
    if chosen == "ranks" or settings.takes_rows:  # transforms must outlive changes to the data
        _ = margins._bodies
    return margins


def _choose_method(field: Field, calendar: Calendar, asks_for_tail: bool) -> str:
    rows, per_year = field.layout.n_rows, calendar.per_year
    are_events = calendar.years is not None and not are_annual(rows, calendar.years)
    if per_year == 1 or (per_year and per_year < 1.5 and not are_events):
        return "gev"
    has_year = per_year and rows >= 0.9 * per_year
    return "gpd" if has_year or asks_for_tail else "ranks"


def _require_common_events(field: Field, calendar: Calendar) -> None:
    """Refuse rows that are the sites' own events, whose empty cells would pass for lost time."""
    if calendar.years is None or field.layout.has_time or field.layout.kind == "grid":
        return
    seen = np.add.reduceat(np.isfinite(loaded(field.values)), calendar.edges[:-1], -1, np.int64)
    if seen.sum() < 0.75 * np.sum((seen > 0) * np.diff(calendar.edges)):
        raise ExtremofitError(
            "many rows lack a site, as if each had dates of its own; give the number of a site's "
            "values in a full year, as in per_year=1 for annual maxima, or read peaks with "
            "absent='dry' and sum_to='1d', not as replicates"
        )


def _settle(
    field: Field,
    calendar: Calendar,
    method: str,
    regional: bool | None,
    quantile: float | None,
    pooled: bool,
) -> Settings:
    """Fill in the defaults that depend on the record."""
    if pooled and regional:
        raise ExtremofitError("pooled=True fits one distribution to all sites; leave out regional=")
    pooled, per_year = bool(pooled) or field.layout.record is None, calendar.per_year
    quantile = None if quantile is None else check_fraction("quantile", quantile)
    if method == "ranks":
        return Settings(method, pooled=pooled)
    is_record = per_year is not None and per_year > MOST_BLOCKS
    if method == "gev":
        by_year = is_record and calendar.years is not None and not pooled
        usual = per_year is not None and (by_year or not is_record)
        regional = not pooled and bool(usual if regional is None else regional)
        return Settings(method, regional, pooled, by_year=by_year)
    usual = quantile is None and per_year is not None
    regional = not pooled and bool(usual if regional is None else regional)
    if quantile is None and not regional and (pooled or per_year is None):
        quantile = _TEXTBOOK_QUANTILE
    return Settings(method, regional, pooled, quantile)


def _plain(label: Any) -> Any:
    """A duration's label as JSON can hold it."""
    return int(label) if isinstance(label, Real) else str(label)  # type: ignore[call-overload]


def _sites(field: Field, counts: Ints, pooled: bool) -> xr.DataArray:
    """The counts, with the coordinates of the sites and the grid's mapping."""
    if pooled:
        return xr.DataArray(counts.sum())
    dims, labelled = field.layout.dims[:-1], field.to_xarray()
    coords = {
        name: c.variable.to_base_variable().compute()
        for name, c in labelled.coords.items()
        if set(c.dims) <= set(dims) and c.dtype.kind not in "mM"
        if c.dims or {"grid_mapping_name", "crs_wkt"} & set(c.attrs)
    }
    return xr.DataArray(counts.reshape(field.layout.site_shape), coords, dims)


def _asked_tails(margins: Margins) -> list[Tail]:
    """That of a single step is always fitted too, but dry days have no lower tail."""
    return [margins._tails[steps] for steps in margins.durations.values()]


def _fit_findings(margins: Margins) -> Iterator[Note]:
    """The sites without a fit, and those with a doubtful one."""
    settings, index = margins._settings, site_index(margins)
    is_empty = margins._sites.to_numpy().ravel() == 0
    if is_empty.all():
        raise ExtremofitError("no margins can be fitted: the sites have no values")
    unfit = "Sites that {reason} have no fit, and become missing: {sites}."
    if is_empty.any():
        severity: Any = "remark" if margins.layout.kind == "grid" else "warning"
        sites = name_some(index[is_empty])
        yield Note("sites-unfit", severity, unfit, reason="have no values", sites=sites)
    if not margins._tails:
        return
    shapes = np.array([tail.params[2, 0] for tail in _asked_tails(margins)])
    if margins.method == "gev":
        reason = (
            f"have fewer than {LEAST_VALUES} maxima, or repeat one value too often for a GEV "
            "(take block maxima, or method='gpd')"
        )
    else:
        above = f"quantile={settings.quantile}" if settings.quantile else "their median peak"
        reason = f"have fewer than {LEAST_VALUES} varying values above {above}"
    if np.isnan(shapes).all(axis=1).any():
        remedy = "; give a shorter duration" * (max(margins.durations.values()) > 1)
        raise ExtremofitError(f"no margins can be fitted: the sites {reason}{remedy}")
    if (lacking := np.isnan(shapes).any(axis=0) & ~is_empty).any():
        if not settings.takes_rows:
            unfit = "Sites that {reason} have no tail, and no return levels: {sites}."
        yield Note("sites-unfit", "warning", unfit, reason=reason, sites=name_some(index[lacking]))
    if (bounded := ((shapes < SHAPES[0] + 1e-3) | (shapes > SHAPES[1] - 1e-3)).any(axis=0)).any():
        text = (
            "The shape is on its bound ({low} or {high}) at {sites}, so that tail is unreliable; "
            "check those records for ties and false values."
        )
        figures = {"low": SHAPES[0], "high": SHAPES[1], "sites": name_some(index[bounded])}
        yield Note("shape-on-bound", "warning", text, **figures)


def _outlier_findings(margins: Margins) -> Iterator[Note]:
    """The sites whose record the fit makes too unlikely, even among so many sites."""
    if margins.per_year and margins._settings.regional:
        tails = _asked_tails(margins)
        due = np.fmin.reduce([tail.exposure / tail.record_periods() for tail in tails])
        if (far := np.flatnonzero(due * np.isfinite(due).sum() * len(tails) < 0.01)).size:
            text = (
                "The record is far beyond the fitted tail at {sites}. Check those values: if they "
                "are real, the return levels there may be too mild."
            )
            sites = site_index(margins)[far[np.argsort(due[far])]]
            yield Note("record-beyond-tail", "caution", text, sites=name_some(sites))


def _record_findings(
    margins: Margins, calendar: Calendar, observed: Ints, rain: bool | None
) -> Iterator[Note]:
    """What was taken from the record: that it is rain, its seasons and its trend."""
    variable, regional = margins._variable, margins._settings.regional
    if regional and rain is None and variable.is_heavy_rain:
        text = (
            "The data were taken for rain, whose shape has a prior of {mean} ± {spread}; "
            "{other} drops it."
        )
        other = Option("rain", python="fit_margins(data, rain=False)", command="--no-rain")
        yield Note("rain", "remark", text, mean=RAIN_PRIOR[0], spread=RAIN_PRIOR[1], other=other)
    if regional:
        is_fit = np.isfinite(_asked_tails(margins)[0].params[0, 0])
        lacking = ((observed == 0) & (calendar.shares > 0)).any(axis=1) & is_fit
        if lacking.any():
            text = "The return levels leave out months that were never observed, at {sites}."
            sites = name_some(site_index(margins)[lacking])
            yield Note("months-unobserved", "caution", text, sites=sites)
    if (trend := margins._trend) is None:
        return
    change = margins.change()
    estimate, is_factor = change.estimate.iloc[0], change.attrs["kind"] == "factor"
    text = "The return levels follow a trend in {name} "
    text += "(p < 0.001)" if trend.p_value < 0.001 else "(p = {p:.1g})"
    text += ", and refer to the end of the record. Over the record they changed by "
    text += "a factor of {change:.2f}" if is_factor else "{change:+.3g}"
    is_large = is_factor and abs(np.log(estimate)) > np.log(_LARGE_CHANGE)
    if is_large:
        text += ", so check that it is homogeneous, with no change of units, gauge or site"
    text += "; {none} fits no trend."
    none = Option("trend", python="fit_margins(data, trend=None)", command="--trend none")
    name = "time" if trend.name == "year" else trend.name
    figures = {"name": name, "p": trend.p_value, "change": estimate}
    yield Note("trend", "warning" if is_large else "caution", text, none=none, **figures)
