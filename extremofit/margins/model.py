"""Margins: the fitted distribution of every site, with its return levels and transforms."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from extremofit._core import (
    SYNTAXES,
    ExtremofitError,
    Floats,
    Ints,
    Note,
    PathLike,
    Syntax,
    check_choice,
    check_fraction,
    html_card,
    html_frame,
    listed,
    name_some,
    notes_from_dict,
    notes_to_dict,
    real_array,
    warn,
    write_text,
)
from extremofit.data import (
    DERIVED,
    Field,
    Layout,
    describe,
    fingerprint,
    layout_from_dict,
    layout_to_dict,
    reorder_sites,
    with_options,
)
from extremofit.io import Data, as_sample
from extremofit.margins.fitter import Fitter, Settings, Trend, loaded
from extremofit.margins.levels import LIMITS, LevelCurves, write_levels
from extremofit.margins.record import (
    MOST_BLOCKS,
    Duration,
    Durations,
    Variable,
    check_return_period,
    duration_steps,
)
from extremofit.margins.region import coordinate, krige, point_smoother, read_locations, site_points
from extremofit.margins.tails import Bodies, Distribution, Ranks, Tail, fit_bodies, mirrored
from extremofit.storage import Storable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from extremofit.reporting import Summary

At: TypeAlias = pd.DataFrame | dict[str, Any] | xr.Dataset | xr.DataArray

METHODS = {"ranks": "ranks", "gev": "a GEV", "gpd": "ranks with a generalised Pareto tail"}
_FRECHET_RANGE = (1e-3, 1e15)  # beyond these, exp(-1 / z) is 0 or 1 in floating point
_PEAKS_TRIED = (1, 1.5, 2, 3, 4, 6, 8, 12)
_FAR_BEYOND = 5  # times the record's length
_MOST_SAVED_SITES = 15_000  # whose file `load` can still read


@dataclass(frozen=True, eq=False, repr=False)
class Margins(Storable):
    """The fitted distribution of each site. Make one with `fit_margins`.

    Attributes
    ----------
    layout : Layout
        The sites and the time step of the data.
    durations : dict
        The time steps in each duration that was asked for, by its label.
    per_year : float or None
        The time steps in a year, if known.
    notes : tuple of str
        What was assumed, the sites that could not be fitted, and other findings.

    Examples
    --------
    >>> import extremofit as xf
    >>> margins = xf.fit_margins(xf.example_rain("gauges"), trend="time")
    >>> level = margins.return_level(50).estimate.squeeze(drop=True)
    >>> float(margins.return_period(level).estimate[0].round(3))
    50.0
    >>> margins.check(10).due.round().unique().tolist()
    [4.0]
    >>> list(margins.change(1990, 2020)), margins.stability().estimate.dims
    (['estimate', 'lower', 'upper'], ('peaks_per_year', 'station'))

    A transform to unit Fréchet and back, by ranks:

    >>> ranks = xf.fit_margins([3.0, 1.0, 2.0])
    >>> frechet = ranks.to_frechet([2.0, 3.0])
    >>> frechet.values.round(2).tolist(), ranks.from_frechet(frechet).values.tolist()
    ([1.44, 3.48], [2.0, 3.0])
    """

    __module__ = "extremofit"

    layout: Layout
    durations: dict[Any, int]
    per_year: float | None
    notes: tuple[Note, ...]
    _settings: Settings
    _variable: Variable
    _trend: Trend | None
    _sites: xr.DataArray  # the number of values of each site, with the sites' coordinates
    _tails: dict[int, Tail]  # by the steps of a duration; it grows as others are asked for
    _source: Fitter | Bodies  # the data, or all that is left of them
    _fingerprint: bytes = b""

    def __repr__(self) -> str:
        return "\n  ".join([f"<Margins: {heading(self)}>", *self.notes])

    def _repr_html_(self) -> str:
        return html_card("Margins", heading(self), html_frame(self.params), self.notes)

    @property
    def method(self) -> str:
        """How the margins were fitted: "gpd", "gev" or "ranks"."""
        return self._settings.method

    @property
    def tail(self) -> str:
        """The end of the distribution that was fitted: "upper" or "lower"."""
        return "upper" if self._variable.sign > 0 else "lower"

    @property
    def units(self) -> str:
        """Those of the data; empty if unknown."""
        return self._variable.units

    @property
    def field(self) -> Field | None:
        """The data, or None if the margins were loaded or unpickled."""
        return self._source.field if isinstance(self._source, Fitter) else None

    @property
    def params(self) -> pd.DataFrame:
        """One row a site: the number of values `n`, and the parameters for a single time step.

        They are NaN if there is no fit. `rate` counts the events above the `threshold` in a step.
        A positive `shape` is a heavy tail; scipy's ``genextreme`` has ``c = -shape``. For a lower
        tail they describe minus the data, or minus their logarithm if all are positive.
        """
        table = pd.DataFrame({"n": self._sites.to_numpy().ravel()}, site_index(self))
        if self.method == "ranks":
            return table
        tail = self._tails[1]
        location, scale, shape = tail.params[:, 0]
        if self.method == "gev":
            return table.assign(location=location, scale=scale, shape=shape)
        return table.assign(threshold=location, rate=tail.rate, scale=scale, shape=shape)

    def return_level(
        self,
        return_period: float | Sequence[float] = (2, 10, 100),
        *,
        duration: Durations | None = None,
        at: At | None = None,
        annual: bool | None = None,
        sliding: bool = False,
        covariate: float | None = None,
        alpha: float = 0.05,
    ) -> xr.Dataset:
        """Return levels with confidence intervals; for rain, the depth-duration-frequency table.

        Parameters
        ----------
        return_period : float or sequence of float
            In years.
        duration : duration or sequence, optional
            Such as "6h", or a number of time steps. By default those that were fitted.
        at : DataFrame or xarray object, optional
            Other places than the sites: a table or a grid with lon and lat (or x and y, like the
            data), and perhaps elevation. Their intervals include the error of the interpolation.
        annual : bool, optional
            If False, the return period is the mean time between events above the return level. If
            True, the annual maximum exceeds it with the probability 1 / `return_period`. By
            default it is True for a GEV of annual maxima, and otherwise False.
        sliding : bool
            Correct rain that was measured in fixed time steps to the maximum of a sliding window,
            by the factor 1 + 0.13 / steps ** 1.5.
        covariate : float, optional
            With a trend, the year or the value of the covariate that the table refers to. By
            default that of the record's last year.
        alpha : float
            Intervals cover 1 - alpha.

        Returns
        -------
        xarray.Dataset
            On ``duration``, ``return_period`` and the axes of the sites or places. ``estimate``,
            ``lower`` and ``upper`` are means over the duration, in the data's units, and
            ``observed`` is the empirical return level, NaN beyond the record. Rain with known units
            also has ``depth`` (with ``depth_lower`` and ``depth_upper``) in mm and ``intensity`` in
            mm/h. ``attrs["notes"]`` holds the notes.

        Examples
        --------
        >>> import extremofit as xf
        >>> margins = xf.fit_margins(xf.example_rain("gauges"), duration=["1d", "3d"])
        >>> dict(margins.return_level([10, 100]).depth.sizes)
        {'duration': 2, 'return_period': 2, 'station': 16}
        """
        periods = np.atleast_1d(real_array("return_period", return_period))
        annual = _is_annual(self, annual)
        rates, alpha = event_rates(self, periods, annual), check_fraction("alpha", alpha)
        durations = self.durations if duration is None else duration_steps(self.layout, duration)
        curves = _curves(self, list(durations.values()), at, sliding, covariate)
        notes = [*curves.notes(min(durations.values()), annual, self._trend, covariate)]
        if (ratio := periods.max() / _years(self)) > _FAR_BEYOND:
            text = "{period:,g} years is {ratio:.0f} times the record's length. "
            text += "The interval does not include model error."
            notes.append(Note("extrapolation", "caution", text, period=periods.max(), ratio=ratio))
        return curves.level_table(durations, periods, rates, alpha).assign_attrs(notes=(*notes,))

    def return_period(
        self,
        values: float | Sequence[float] | pd.Series | xr.DataArray,
        *,
        duration: Duration | None = None,
        at: At | None = None,
        annual: bool | None = None,
        sliding: bool = False,
        covariate: float | None = None,
        alpha: float = 0.05,
    ) -> xr.Dataset:
        """The return periods of values, with confidence intervals: the inverse of `return_level`.

        Parameters
        ----------
        values : float, sequence, Series or DataArray
            Means over the duration in the data's units, like ``estimate``: a depth of 60 mm in six
            hourly steps is 10. Numbers are asked of every site. A Series by the stations' names, or
            a DataArray with the sites' axes, gives each site its own.
        duration : duration, optional
            One duration. It may be left out if only one was fitted.
        at, annual, sliding, covariate, alpha
            As for `return_level`.

        Returns
        -------
        xarray.Dataset
            ``estimate``, ``lower`` and ``upper`` in years; inf beyond the end of a bounded tail.
            For values below the threshold, which come several times a year, they are rough.
        """
        per_year, alpha = _require_year(self), check_fraction("alpha", alpha)
        if duration is None and len(self.durations) > 1:
            raise ExtremofitError(
                f"values have one duration; give it, as in duration={next(iter(self.durations))!r}"
            )
        steps, annual = _one_duration(self, duration), _is_annual(self, annual)
        curves = _curves(self, [steps], at, sliding, covariate)
        table = curves.period_table(values, steps, per_year, annual, alpha)
        return table.assign_attrs(notes=(*curves.notes(steps, annual, self._trend, covariate),))

    def change(
        self, start: float | None = None, end: float | None = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """How the return levels change along the fitted trend.

        Parameters
        ----------
        start, end : float, optional
            Two years, or two values of the covariate. By default the record's first and last.
        alpha : float
            Intervals cover 1 - alpha.

        Returns
        -------
        DataFrame
            One row a duration, with estimate, lower and upper. For a positive quantity they are
            the factor of change, and otherwise the difference in the data's units;
            ``attrs["kind"]`` is "factor" or "difference". All sites and return periods share it.
        """
        from scipy.special import stdtrit

        covariate, variable = _require_trend(self).covariate, self._variable
        start = covariate[0] if start is None else _number("start", start)
        end = covariate[-1] if end is None else _number("end", end)
        t = stdtrit(len(covariate) - 2, 1 - check_fraction("alpha", alpha) / 2)
        rows = []
        for steps in self.durations.values():
            draws = variable.sign * self._tails[steps].slope * (end - start)
            rows.append(draws[0] + np.array([0, -t, t]) * np.linalg.norm(draws - draws[0]))
        is_factor = variable.is_relative or variable.is_logged
        index = pd.Index(list(self.durations), name="duration")
        table = pd.DataFrame(np.exp(rows) if is_factor else rows, index, list(LIMITS))
        table.attrs["kind"] = "factor" if is_factor else "difference"
        return table

    def check(self, return_period: float = 10, *, duration: Duration | None = None) -> pd.DataFrame:
        """The observed and the expected number of exceedances of each site's return level.

        Parameters
        ----------
        return_period : float
            In years.
        duration : duration, optional
            By default the first that was fitted.

        Returns
        -------
        DataFrame
            One row a site: the `years` observed, the return `level`, the observed (`passed`) and
            the expected (`due`) number of events above it, and the two-sided `p_value`. Then the
            most extreme value, `record`, and its return period, `record_period`. With a trend,
            events count as they would be at the end of the record.
        """
        from scipy.special import pdtr, pdtrc

        rates, steps = event_rates(self, [return_period]), _one_duration(self, duration)
        tail, per_year = _site_tails(self, [steps])[steps], _require_year(self)
        level, due = tail.levels(rates)[0], tail.due(rates)[:, 0]
        passed = (tail.adjusted > tail.variable.to_tail(level)).sum(axis=1)
        more = np.where(passed, pdtrc(passed - 1, due), 1)
        columns = {
            "years": tail.exposure / per_year,
            "level": level[:, 0],
            "passed": passed,
            "due": due,
            "p_value": (2 * np.minimum(pdtr(passed, due), more)).clip(max=1),
            "record": np.c_[tail.peaks, np.full(len(due), np.nan)][:, 0],
            "record_period": tail.record_periods() / per_year,
        }
        return pd.DataFrame(columns, site_index(self))

    def stability(
        self, return_period: float = 100, *, duration: Duration | None = None, alpha: float = 0.05
    ) -> xr.Dataset:
        """The shape and a return level, fitted again above other thresholds. It needs the data.

        Parameters
        ----------
        return_period, duration
            As for `check`.
        alpha : float
            Intervals cover 1 - alpha.

        Returns
        -------
        xarray.Dataset
            Along ``peaks_per_year`` and the sites' axes: the ``threshold``, the ``shape``, and the
            return level's ``estimate``, ``lower`` and ``upper``.
        """
        rates, steps = event_rates(self, [return_period]), _one_duration(self, duration)
        if self.method != "gpd" or self._settings.pooled:
            raise ExtremofitError("only a site's Pareto tail has a threshold; fit method='gpd'")
        tails = _require_data(self, "another threshold").other_tails(steps, _PEAKS_TRIED)
        alpha, sites = check_fraction("alpha", alpha), self._sites
        rows = [
            [t.variable.to_data(t.params[0, 0]), t.params[2, 0], *t.interval(rates, alpha)[..., 0]]
            for t in tails
        ]
        columns = np.swapaxes(rows, 0, 1).reshape(5, len(tails), *sites.shape)
        named = zip(("threshold", "shape", *LIMITS), columns, strict=True)
        data = {name: (("peaks_per_year", *sites.dims), column) for name, column in named}
        return xr.Dataset(data, sites.coords).assign_coords(peaks_per_year=list(_PEAKS_TRIED))

    def summary(self, alpha: float = 0.05, *, syntax: Syntax = "python") -> Summary:
        """How the margins were fitted, and each site's parameters, return level and `check`.

        Parameters
        ----------
        alpha : float
            Intervals cover 1 - alpha.
        syntax
            As for `GLSEResults.summary`.

        Returns
        -------
        Summary
            Print it, or take it as HTML, LaTeX or CSV. Of many sites it lists those that fit worst.
        """
        from extremofit.reporting import summarise_margins

        check_choice("syntax", syntax, SYNTAXES)
        notes = tuple(
            Note.of_text(note.worded(syntax), note.code, note.severity) for note in self.notes
        )
        return summarise_margins(replace(self, notes=notes), check_fraction("alpha", alpha))

    def plot(self, site: str | int | tuple[float, ...] | None = None) -> Figure:
        """Draw a site's return levels against its annual maxima, and their stability.

        Further panels compare all sites' records with the fit, and map the 100-year return level.

        Parameters
        ----------
        site : str or tuple, optional
            A station's name, or a cell's coordinates. By default the site that fits worst.

        Returns
        -------
        Figure
            A new figure.
        """
        from extremofit.reporting import draw_margins

        return draw_margins(self, site)

    def plot_map(
        self, return_period: float = 100, *, ax: Axes | None = None, **options: Any
    ) -> Axes:
        """Map a return level.

        Parameters
        ----------
        return_period : float
            In years.
        ax : Axes, optional
            By default a new figure's.
        **options
            Those of `return_level`, such as `at`. Of several durations the first is drawn.

        Returns
        -------
        Axes
            Those drawn on.
        """
        from extremofit.reporting import draw_level_map

        return draw_level_map(self, self.return_level([return_period], **options), ax)

    def save_levels(
        self, path: PathLike, return_period: float | Sequence[float] = (2, 10, 100), **options: Any
    ) -> xr.Dataset:
        """Write the table of `return_level` as CF NetCDF or CSV, or its maps as a GeoTIFF.

        Parameters
        ----------
        path : str or path
            It ends in .nc, .csv or .tif. A GeoTIFF needs a regular grid, and has a named band for
            each estimate and limit; for rain they are depths.
        return_period : float or sequence of float
            In years.
        **options
            Those of `return_level`.

        Returns
        -------
        xarray.Dataset
            The table that was written.
        """
        table = self.return_level(return_period, **options)
        write_levels(table, path)
        return table

    def to_frechet(self, data: Data) -> Field:
        r"""Transform data to unit Fréchet margins, :math:`z = -1 / \log F(x)`.

        Parameters
        ----------
        data : Field, or anything that `as_field` takes
            Values at the sites that the margins were fitted to.

        Returns
        -------
        Field
            A value beyond an end point of its distribution becomes 0.001 or 1e15, with a warning.
        """
        field, variable = match_sites(self, data), self._variable

        def transform(site: Distribution, x: Floats) -> Floats:
            t = site.log_probability(variable.to_tail(x))
            return 1 / (t if variable.sign > 0 else mirrored(t))

        frechet = _by_site(self, transform, loaded(field.values))
        if beyond := np.count_nonzero((frechet == 0) | np.isinf(frechet)):
            text = (
                "{count:,} values lie beyond an end point of their site's fitted distribution, and "
                "were set to {low:g} or {high:g}; fit the margins to these data too, or by ranks"
            )
            figures = dict(zip(("low", "high"), _FRECHET_RANGE, strict=True), count=beyond)
            warn(Note("beyond-end-point", "warning", text, **figures))
        frechet[frechet == 0], frechet[np.isinf(frechet)] = _FRECHET_RANGE
        return _transformed(field, frechet, "", "to", self.method)

    def from_frechet(self, data: Data) -> Field:
        """Give unit Fréchet data these margins, :math:`x = F^{-1}(e^{-1/z})`.

        Parameters
        ----------
        data : Field, or anything that `as_field` takes
            Positive values, such as a simulation, at the sites that the margins were fitted to.

        Returns
        -------
        Field
            In the units of the data.
        """
        field = match_sites(self, data)
        frechet = loaded(field.values)
        if (frechet <= 0).any():
            raise ExtremofitError(
                f"unit Fréchet values are positive, but the data fall to {np.nanmin(frechet):g}; "
                "to_frechet is the transform in the other direction"
            )

        def transform(site: Distribution, z: Floats) -> Floats:
            t = 1 / z if self._variable.sign > 0 else mirrored(1 / z)
            return _in_units(self, site.quantile(t))

        values = _by_site(self, transform, frechet)
        return _transformed(field, values, self.units, "from", self.method)

    def save(self, path: PathLike) -> None:
        """Write the margins as JSON, which `extremofit.load` reads.

        Loaded margins give the same transforms, and return levels for the fitted durations.

        Parameters
        ----------
        path : str or path
            The file to write.
        """
        if self._sites.size > _MOST_SAVED_SITES:
            raise ExtremofitError(
                f"margins of {self._sites.size:,} sites are over the limit of "
                f"{_MOST_SAVED_SITES:,} for a file; write their return levels with save_levels"
            )
        write_text(path, json.dumps(self._saved_form(), separators=(",", ":")))

    @cached_property
    def _bodies(self) -> Bodies:
        if isinstance(self._source, Bodies):
            return self._source
        fitter = _require_data(self, "a transform")
        slope = self._tails[1].slope[0] if self._tails else 0.0
        rows, settings = np.arange(self.layout.n_rows), self._settings

        def on_scale(series: Floats) -> Floats:
            return fitter.detrended(self._variable.to_tail(series), rows, slope)

        if settings.method == "gev" and not settings.by_year:
            return Bodies([None] * self._sites.size, None)
        is_exact = settings.takes_rows or settings.method == "ranks"
        values = loaded(fitter.field.values).ravel() if settings.pooled else fitter.field.values
        return fit_bodies(values, on_scale, None if is_exact else fitter.calendar.months)

    def _saved_form(self) -> dict[str, Any]:
        trend, bodies = self._trend, self._bodies
        sites = self._sites.to_dict()
        for name, c in self._sites.coords.items():
            is_number = c.dtype.kind in "fiub"
            sites["coords"][name]["data"] = listed(c) if is_number else c.astype(str).data.tolist()
        return {
            "kind": "margins",
            "format": 1,
            "layout": layout_to_dict(self.layout),
            "sites": sites,
            "durations": list(self.durations.items()),
            "per_year": self.per_year,
            "settings": asdict(self._settings),
            "variable": asdict(self._variable),
            "trend": trend and asdict(trend) | {"covariate": listed(trend.covariate)},
            "tails": [{"steps": steps, **tail.to_dict()} for steps, tail in self._tails.items()],
            **bodies.to_dict(),
            **notes_to_dict(self.notes),
        }

    @classmethod
    def _from_saved_form(cls, stored: dict[str, Any]) -> Margins:
        variable, settings = Variable(**stored["variable"]), Settings(**stored["settings"])
        trend, sites = stored.get("trend"), xr.DataArray.from_dict(stored["sites"])
        gaps = {n: c.astype(float) for n, c in sites.coords.items() if None in c.values.ravel()}
        is_gev = settings.method == "gev"
        tails = {t["steps"]: Tail.from_dict(t, variable, is_gev) for t in stored["tails"]}
        durations, bodies = dict(stored.get("durations", [(1, 1)])), Bodies.from_dict(stored)
        needed = set() if settings.method == "ranks" else {1, *durations.values()}
        sizes = {sites.size, len(bodies.whole), *(len(tail.rate) for tail in tails.values())}
        if settings.method not in METHODS or needed - set(tails) or len(sizes) > 1:
            raise ValueError("its parts disagree")
        return cls(
            layout_from_dict(stored["layout"]),
            durations,
            stored.get("per_year"),
            notes_from_dict(stored),
            settings,
            variable,
            trend and Trend(trend["name"], np.array(trend["covariate"], float), trend["p_value"]),
            sites.assign_coords(gaps),
            tails,
            bodies,
        )


def heading(margins: Margins) -> str:
    """The method and the sites in a few words."""
    settings, count = margins._settings, margins._sites.size
    where = "one site" if count == 1 else f"each of {count:,} sites"
    return f"{METHODS[margins.method]}, {'all sites pooled' if settings.pooled else where}"


def describe_fit(margins: Margins) -> tuple[Settings, Variable, Trend | None]:
    """How the margins were fitted, to what, and with which trend."""
    return margins._settings, margins._variable, margins._trend


def site_labels(margins: Margins) -> xr.DataArray:
    """An array with the axes and the coordinates of the sites."""
    return margins._sites


def site_index(margins: Margins) -> pd.Index:
    """The labels of the sites, in C order."""
    if not margins._sites.ndim:
        return pd.Index([margins._variable.name or "all"], name="site")
    return margins._sites.to_series().index


def _require_data(margins: Margins, purpose: str) -> Fitter:
    if not isinstance(margins._source, Fitter):
        raise ExtremofitError(
            f"{purpose} needs the data, which loaded margins do not hold; call fit_margins again"
        )
    if fingerprint(margins._source.field) != margins._fingerprint:
        raise ExtremofitError(
            "the data have changed since the margins were fitted; fit them again, to a copy"
        )
    return margins._source


def _require_year(margins: Margins) -> float:
    _require_tail(margins)
    per_year = margins.per_year
    if per_year is None:
        raise ExtremofitError(
            "return periods are in years, and these data have no dates; give fit_margins "
            "per_year=, the number of rows in a year"
        )
    is_record = margins.layout.has_time and per_year > MOST_BLOCKS
    if is_record and margins.method == "gev" and not margins._settings.by_year:
        raise ExtremofitError(
            "the record has too few years for a GEV of annual maxima; use method='gpd'"
        )
    return per_year


def _require_tail(margins: Margins) -> None:
    if margins.method == "ranks":
        raise ExtremofitError(
            "margins by ranks have no tail; fit method='gpd' to a record or method='gev' to "
            "annual maxima, and give per_year= if the rows have no dates"
        )


def _require_trend(margins: Margins) -> Trend:
    if margins._trend is None:
        raise ExtremofitError(
            "these margins have no trend; fit one with trend='time', or with a covariate"
        )
    return margins._trend


def _one_duration(margins: Margins, duration: Any) -> int:
    """Its steps; by default those of the first that was fitted."""
    given = margins.durations if duration is None else duration_steps(margins.layout, [duration])
    return next(iter(given.values()))


def _number(name: str, given: Any) -> float:
    if (value := real_array(name, given)).ndim or not np.isfinite(value):
        raise ExtremofitError(f"{name} must be one number, not {given!r:.60}")
    return float(value)


# Tails


def event_rates(margins: Margins, periods: Any, annual: bool | None = None) -> Floats:
    """The events a step that return periods in years stand for, if the record is long enough."""
    per_year, periods = _require_year(margins), np.asarray(periods, dtype=np.float64)
    annual = _is_annual(margins, annual)
    if periods.ndim > 1 or not periods.size or not (periods > int(annual)).all():
        raise ExtremofitError(
            f"return_period must be one or more numbers of years above {int(annual)}, not "
            f"{periods.tolist()!r:.60}"
        )
    check_return_period(periods.max(), _years(margins))
    return np.asarray((-np.log1p(-1 / periods) if annual else 1 / periods) / per_year)


def _is_annual(margins: Margins, annual: bool | None) -> bool:
    """Annual maxima show no events, so their return periods are the annual ones by default."""
    is_yearly = margins._settings.by_year or margins.per_year == 1
    return margins.method == "gev" and is_yearly if annual is None else bool(annual)


def _years(margins: Margins) -> float:
    return margins.layout.n_rows / _require_year(margins)


def _site_tails(margins: Margins, durations: Sequence[int]) -> dict[int, Tail]:
    _require_tail(margins)
    if new := sorted(set(durations) - set(margins._tails)):
        fitter = _require_data(margins, f"a duration of {new[0]:,} steps, which was not fitted,")
        margins._tails.update(fitter.site_tails(new))
    return {steps: margins._tails[steps] for steps in durations}


def site_tail(margins: Margins, steps: int) -> Tail:
    """The tails of all sites, in C order, for a duration. They are fitted on first use."""
    tail = _site_tails(margins, [steps])[steps]
    if margins._settings.pooled:
        return tail.select(np.zeros(math.prod(margins.layout.site_shape), np.int64))
    return tail


def place_tail(margins: Margins, steps: int, points: Floats, heights: Floats | None = None) -> Tail:
    """The tails at points (k, d) of the layout's plane, by kriging."""
    tail, sites = site_tail(margins, steps), site_points(margins.layout)
    if margins._settings.pooled:
        return tail.select(np.zeros(len(points), np.int64))
    if sites is None:
        raise ExtremofitError("the sites have no positions; read the data with stations=")
    own = coordinate(margins._sites, "height")
    if own is not None:
        own = own.broadcast_like(margins._sites).to_numpy().ravel().astype(np.float64)
    return krige(tail, sites, own, points, heights)


def mean_tail(
    margins: Margins, series: Floats, steps: int, sites: Ints, centres: Floats | None = None
) -> Tail:
    """The tail of the first of some areal means (k, rows), fitted as the sites' own are.

    The areas, which lie at `centres`, form a region of their own. The first has the trend of its
    `sites`, and their shape too, unless that region shows a difference.
    """
    fitter, around = _require_data(margins, "an areal mean"), site_tail(margins, steps)
    smooth = point_smoother(centres, margins.layout.space_unit)
    return fitter.series_tail(series, steps, smooth, around.select(sites)).select([0])


def depth_factors(margins: Margins, steps: int) -> dict[str, float]:
    """The factors from a mean a step to "depth" in mm and "intensity" in mm/h, if it is rain."""
    return margins._variable.depth_factors(steps, margins.layout.step_seconds)


def _curves(
    margins: Margins, asked: list[int], at: Any, sliding: bool, covariate: float | None
) -> LevelCurves:
    """The tails of the durations that are asked for, and of the shorter ones that were fitted."""
    variable, change = margins._variable, 0.0
    if sliding and not variable.is_heavy_rain:
        raise ExtremofitError("sliding=True is a correction for heavy rain; leave it out")
    if covariate is not None:
        change = _number("covariate", covariate) - _require_trend(margins).covariate[-1]
    shorter = {steps for steps in margins.durations.values() if steps < max(asked)}
    tails = _site_tails(margins, sorted({*asked, *shorter}))
    labels, layout = margins._sites, margins.layout
    if at is not None:
        places = read_locations(layout, at, labels.coords.get("crs"))
        tails = {d: place_tail(margins, d, places.points, places.heights) for d in tails}
        labels, layout = places.labels, places.layout
    if change:
        tails = {d: tail.moved(tail.slope[:, None] * change) for d, tail in tails.items()}
    return LevelCurves(tails, labels, layout, bool(sliding))


# Transforms


def match_sites(margins: Margins, data: Any) -> Field:
    """The data as a field, if they are from the sites that the margins were fitted to."""
    ours = margins.layout
    bare = isinstance(data, np.ndarray) and data.shape[:-1] == ours.site_shape
    if bare and ours.kind != "grid":
        rows = data.shape[-1]
        data = Field(data, replace(ours, n_rows=rows), np.arange(rows)).to_xarray()
    field = as_sample(data)
    theirs = field.layout
    is_same = (ours.site_shape, ours.names) == (theirs.site_shape, theirs.names)
    if margins._settings.pooled or is_same:
        return field
    if ours.names and theirs.names and sorted(ours.names) == sorted(theirs.names):
        return reorder_sites(field, ours.names)
    lone = sorted(set(ours.names or ()) ^ set(theirs.names or ()))
    raise ExtremofitError(
        f"the margins were fitted to {describe(ours)}, but the data are {describe(theirs)}"
        + (f" (on one side only: {name_some(lone)})" if lone else "")
        + "; give data from the same sites"
    )


def step_values(
    margins: Margins,
    probabilities: Floats,
    months: Ints | None = None,
    sites: Ints | None = None,
    points: Floats | None = None,
    heights: Floats | None = None,
) -> Floats:
    """The values (..., n, rows) beyond which one step lies with the probabilities, in its month.

    The n places are `sites` in C order, by default all, or `points` of the layout's plane. A point
    has the body of its nearest site, moved to meet its own kriged tail.
    """
    kriged = None
    if points is not None:
        from scipy.spatial import KDTree

        positions, own = site_points(margins.layout), site_tail(margins, 1)
        kriged, known = place_tail(margins, 1, points, heights), np.isfinite(own.params[0, 0])
        assert positions is not None
        sites = np.flatnonzero(known)[KDTree(positions[known]).query(points)[1]]
        kriged = kriged.at_rate(own.rate[sites])
    elif sites is None:
        sites = np.arange(math.prod(margins.layout.site_shape))
    seasons: list[tuple[int | None, Any]] = [(None, slice(None))]
    if months is not None and margins._bodies.monthly is not None:
        seasons = [(month, np.flatnonzero(months == month)) for month in np.unique(months)]
    found = np.full(np.shape(probabilities), np.nan)
    with np.errstate(divide="ignore", over="ignore"):
        for k, site in enumerate(sites):
            t = -np.log1p(-np.asarray(probabilities[..., k, :], np.float64))
            for month, rows in seasons:
                if (distribution := _distribution(margins, site, month)) is not None:
                    if kriged is not None:
                        distribution = distribution.moved(
                            kriged.params[:, 0, k], margins._variable.is_relative
                        )
                    found[..., k, :][..., rows] = distribution.quantile(t[..., rows])
    return _in_units(margins, found)


def _in_units(margins: Margins, values: Floats) -> Floats:
    """From the tail's scale. The textbook's upper tail is left as it is, even below 0."""
    is_plain = margins._variable.sign > 0 and not margins._settings.regional
    return values if is_plain else margins._variable.to_data(values)


def _distribution(margins: Margins, site: int, month: int | None = None) -> Distribution | None:
    site, bodies = 0 if margins._settings.pooled else site, margins._bodies
    body: Ranks | None = bodies.whole[site]
    if month is not None and bodies.monthly is not None:
        body = bodies.monthly[site][month] or body
    params = margins._tails[1].params[:, 0, site] if margins._tails else np.full(3, np.nan)
    if np.isnan(params[0]) and (body is None or margins._settings.takes_rows):
        return None
    return Distribution(body, *params)


def _by_site(
    margins: Margins, transform: Callable[[Distribution, Floats], Floats], array: Floats
) -> Floats:
    result = np.full(array.shape, np.nan)
    with np.errstate(all="ignore"):
        for site, index in enumerate(np.ndindex(*margins._sites.shape)):
            if (distribution := _distribution(margins, site)) is not None:
                result[index] = transform(distribution, array[index].astype(np.float64))
    return result


def _transformed(field: Field, values: Floats, units: str, direction: str, method: str) -> Field:
    template = "The values were transformed {direction} unit Fréchet by {method}."
    note = Note("transformed", "remark", template, direction=direction, method=METHODS[method])
    field = replace(field, values=values, units=units, notes=(*field.notes, note))
    return with_options(field, DERIVED)
