"""The empirical extremogram: estimates with their counts, corrections, tables and files."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import inf
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from extremofit._core import (
    EXCEEDANCE,
    ExtremofitError,
    Floats,
    Interval,
    Ints,
    PathLike,
    check_choice,
    check_fraction,
    html_card,
    html_frame,
    notes_from_dict,
    notes_to_dict,
    read_json,
    warn,
    write_text,
)
from extremofit.data import Layout, describe
from extremofit.extremogram.counting import Counts, level_of
from extremofit.extremogram.formats import (
    ATTRS_KEY,
    KIND,
    NOTED_OPTIONS,
    level_to_dict,
    levels_from_dict,
    levels_from_frame,
)
from extremofit.extremogram.lags import offset_names, site_name, step_sizes
from extremofit.extremogram.options import LevelChoice
from extremofit.families import limit_of
from extremofit.storage import Storable, restore

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from extremofit.estimation import StabilityTest


Correction: TypeAlias = Literal["exact", "first-order"]

_BY_LAG = ("values", "offsets", "lags", "pairs", "joint", "rate", "ends", "uncorrected")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EmpiricalExtremogram(Storable):
    """Estimates of P(X(s + h, t + u) in aB | X(s, t) in aA) at a high threshold a.

    Make one with `empirical_extremogram`, `from_frame` or `load`. What a table cannot tell is None.
    With several quantiles, the arrays run through all lags of each in turn, from the lowest up;
    `quantile` and `exceedances` are tuples, and `at` gives one of them.

    Attributes
    ----------
    values : ndarray of shape (p,)
        The estimate at each lag: joint / pairs / rate, unless corrected. NaN without pairs.
    offsets : ndarray of shape (p, d)
        The lags as models see them: east, north and later, in the data's units.
    lags : ndarray of shape (p, d)
        The lags in steps of the grid. None for stations.
    pairs, joint : ndarray of shape (p,)
        The pairs with both ends observed, and with both ends in their sets.
    rate : ndarray of shape (p,)
        The share of values in A.
    quantile, margins, normalize, A, B, tail
        The options of `empirical_extremogram` that were used.
    correction : {None, "exact", "first-order"}
        How `values` were corrected; see `corrected`.
    exceedances, n_observed : int
        The number of values beyond the threshold, and of all values used.
    layout : Layout
        The geometry of the data.
    variable, source : str
        The variable and the file that it came from; empty if unknown.
    notes : tuple of str
        What was assumed, chosen or left out, from reading the data onwards.

    Examples
    --------
    >>> import numpy as np, extremofit as xf
    >>> emp = xf.empirical_extremogram(np.arange(100.0), [1, 5], quantile=0.9, normalize="domain")
    >>> emp.joint, emp.pairs, emp.values.round(3)
    (array([9, 5]), array([99, 95]), array([0.909, 0.526]))
    """

    __module__ = "extremofit"
    _FORMAT = 2

    values: Floats
    offsets: Floats
    lags: Ints | None = None
    pairs: Ints | None = None
    joint: Ints | None = None
    rate: Floats | None = None
    quantile: float | tuple[float, ...] | None = None
    margins: str | None = None
    normalize: str | None = None
    A: Interval = EXCEEDANCE
    B: Interval = EXCEEDANCE
    tail: str = "upper"
    correction: Correction | None = None
    exceedances: int | tuple[int, ...] | None = None
    n_observed: int | None = None
    layout: Layout | None = None
    variable: str = ""
    source: str = ""
    notes: tuple[str, ...] = ()

    # The other fields are not public.
    has_time: bool
    ends: Ints | None = None  # (p, 2): the stations of each lag, unless lags are binned
    uncorrected: Floats | None = None
    counts: Counts | None = None  # with several quantiles, `counts.above` is the highest's
    choice: LevelChoice | None = None
    asked: dict[str, Any] = field(default_factory=dict)  # the options given, to repeat the call
    stacked: tuple[EmpiricalExtremogram, ...] = ()  # the raw one of each quantile, if several
    counter: Any = None  # the `Counter` that made it, for `require_counter`; it is never saved

    def __post_init__(self) -> None:
        for name in _BY_LAG:
            if (array := getattr(self, name)) is not None:
                array.flags.writeable = False

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        return "\n  ".join([f"<EmpiricalExtremogram: {self._heading}>", *self.notes])

    def _repr_html_(self) -> str:
        table = html_frame(self.to_frame())
        return html_card("Empirical extremogram", self._heading, table, self.notes)

    @property
    def _heading(self) -> str:
        n_lags, levels = self.n_lags, [f"{level:g}" for level in self.quantiles]
        parts = [f"{n_lags:,} lag{'s' * (n_lags != 1)}"]
        if levels:
            parts.append(f"quantile{'s' * (len(levels) > 1)} {', '.join(levels)}")
        if self.tail == "lower":
            parts.append("lower tail")
        if self.correction:
            parts.append(f"{self.correction} correction")
        if self.layout is not None:
            parts.append(f"from {describe(self.layout)}")
        return ", ".join(parts)

    def _saved_form(self) -> dict[str, Any]:
        """Format 1 for one quantile, and 2 for a list of them. It holds no data."""
        if not self.stacked:
            return level_to_dict(vars(self))
        return {
            "format": 2,
            "kind": KIND,
            "correction": self.correction,
            **notes_to_dict(self.notes),
            "asked": self.asked,
            "levels": [level_to_dict(vars(part)) for part in self.stacked],
        }

    @classmethod
    def _from_saved_form(cls, stored: dict[str, Any]) -> EmpiricalExtremogram:
        levels = [cls(**fields) for fields in levels_from_dict(stored)]
        if len(levels) == 1:
            return levels[0]
        emp = stack([level.raw for level in levels])
        emp = replace(emp, notes=notes_from_dict(stored), asked=dict(stored["asked"]))
        return emp.corrected(stored["correction"]) if stored["correction"] else emp

    def at(self, quantile: float) -> EmpiricalExtremogram:
        """One of the quantiles that were counted.

        Parameters
        ----------
        quantile : float
            One of those in `quantile`.

        Returns
        -------
        EmpiricalExtremogram
            The estimates at that quantile alone.

        Examples
        --------
        >>> import numpy as np, extremofit as xf
        >>> emp = xf.empirical_extremogram(np.arange(100.0), [1, 5], quantile=[0.8, 0.9])
        >>> emp.joint, emp.at(0.9).joint
        (array([19, 15,  9,  5]), array([9, 5]))
        """
        quantiles = self.quantiles
        quantile = check_fraction("quantile", quantile)
        found = np.flatnonzero(np.isclose(quantiles, quantile, 0, 1e-12))
        if not len(found):
            known = ", ".join(f"{level:g}" for level in quantiles) or "none that is known"
            raise ExtremofitError(
                f"this extremogram has no quantile {quantile:g}, but {known}; count the data again"
            )
        return self.at_level(found[0])

    def corrected(self, method: Correction = "exact") -> EmpiricalExtremogram:
        r"""A copy whose values estimate the limit of the extremogram at ever higher thresholds.

        The correction always starts from the raw values, so none is made twice. It needs sets of
        the form (a, inf), and may give values below zero.

        Parameters
        ----------
        method : {"exact", "first-order"}
            "exact" holds for every max-stable process. "first-order" is the correction of [1]_.

        Returns
        -------
        EmpiricalExtremogram
            With the corrected `values`, and the same counts.

        Notes
        -----
        For :math:`A = B = (1, \infty)` and the rate :math:`p`, the two corrections are

        .. math::

            2 - \frac{\log(1 - 2p + p \rho)}{\log(1 - p)} \qquad \text{and} \qquad
            \rho + \tfrac{1}{2} (\rho - 2) (\rho - 1) \log(1 - p).

        References
        ----------
        .. [1] Buhl, S. and Klüppelberg, C. (2019). Generalised least squares estimation of
           regularly varying space-time processes based on flexible observation schemes. *Extremes*
           22.

        Examples
        --------
        >>> import extremofit as xf
        >>> independent = {"u": [1], "rho": [0.1], "rate": [0.1]}
        >>> limit = xf.EmpiricalExtremogram.from_frame(independent).corrected("exact")
        >>> bool(abs(limit.values[0]) < 1e-12)
        True
        """
        check_choice("method", method, ("exact", "first-order"))
        raw, level = self.raw.values, self.level
        if level is None:
            raise ExtremofitError(
                "this extremogram has no exceedance rate, so it cannot be corrected; add a "
                "column 'rate' to the table, or count it from the data"
            )
        values = correct(method, raw, level, self.A, self.B)
        return replace(self, values=values, correction=method, uncorrected=raw)

    def to_frame(self) -> pd.DataFrame:
        """The estimates and their counts as a table.

        Returns
        -------
        DataFrame
            One row a lag: the offsets (h1, h2, ..., u), pairs, joint, rate and rho. Several
            quantiles add the column `quantile`, and pairs of stations the names `first` and
            `second`. If `rho` is corrected, `raw` and `correction` say from what and how.

        Examples
        --------
        >>> import numpy as np, extremofit as xf
        >>> xf.empirical_extremogram(np.arange(100.0), [0], quantile=0.9).to_frame()
             u  pairs  joint  rate  rho
        0  0.0    100     10   0.1  1.0
        """
        names = offset_names(self.n_space, self.has_time)
        columns = _level_column(self) | dict(zip(names, self.offsets.T, strict=True))
        columns |= {"pairs": self.pairs, "joint": self.joint, "rate": self.rate, "rho": self.values}
        if self.correction:
            columns |= {"raw": self.raw.values, "correction": self.correction}
        columns |= _station_names(self)
        frame = pd.DataFrame({name: own for name, own in columns.items() if own is not None})
        noted = {name: getattr(self, name) for name in (*NOTED_OPTIONS, "A", "B")}
        if self.stacked:  # the highest quantile's would be wrong for a selection of the rows
            del noted["quantile"], noted["exceedances"]
        if self.layout is not None and self.lags is not None:
            noted["step_sizes"] = dict(zip(names, step_sizes(self.layout).tolist(), strict=True))
        frame.attrs[ATTRS_KEY] = noted
        return frame

    @classmethod
    def from_frame(
        cls,
        df: pd.DataFrame | Mapping[str, ArrayLike],
        *,
        A: Interval | None = None,
        B: Interval | None = None,
    ) -> EmpiricalExtremogram:
        """Take estimates from a table.

        A table holds no counts by time step, so a fit to it has no standard errors; `save` keeps
        those.

        Parameters
        ----------
        df : DataFrame or mapping of columns
            Like that of `to_frame`. Only the offsets and `rho` are needed. Without `rate` the
            threshold is unknown, and the values are taken for the limit.
        A, B : (float, float), optional
            The sets. By default those that `to_frame` noted in `df.attrs`, or else (1, inf).

        Returns
        -------
        EmpiricalExtremogram
            Ready for `fit`.

        Examples
        --------
        >>> import extremofit as xf
        >>> xf.EmpiricalExtremogram.from_frame({"h1": [1, 2], "h2": [0, 0], "rho": [0.5, 0.3]})
        <EmpiricalExtremogram: 2 lags>
        """
        levels = [cls(**fields) for fields in levels_from_frame(df, A, B)]
        for level in levels:
            _check_rho(level)
        if len(levels) == 1:
            return levels[0]
        emp, correction = stack([level.raw for level in levels]), levels[0].correction
        return emp.corrected(correction) if correction else emp

    def save(self, path: PathLike) -> None:
        """Write the estimates and their counts as JSON, so that one pass serves many fits.

        Parameters
        ----------
        path : str or path
            The file to write. `load` reads it back.

        Examples
        --------
        >>> import tempfile, numpy as np, extremofit as xf
        >>> emp = xf.empirical_extremogram(np.arange(100.0), [1, 5], quantile=0.9)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     emp.save(f"{folder}/counts.json")
        ...     xf.EmpiricalExtremogram.load(f"{folder}/counts.json").joint
        array([9, 5])
        """
        write_text(path, self.to_json())

    def to_json(self) -> str:
        """The text that `save` writes.

        Returns
        -------
        str
            JSON with the estimates and their counts, and without the data.

        Examples
        --------
        >>> import json, numpy as np, extremofit as xf
        >>> json.loads(xf.empirical_extremogram(np.arange(100.0), [1]).to_json())["joint"]
        [4]
        """
        return json.dumps(self._saved_form(), allow_nan=False) + "\n"

    @classmethod
    def load(cls, path: PathLike) -> EmpiricalExtremogram:
        """Read a file that `save` wrote.

        Parameters
        ----------
        path : str or path
            The file to read.

        Returns
        -------
        EmpiricalExtremogram
            It has the counts, so fits to it have standard errors; but it cannot count again.
        """
        stored = read_json(path)
        try:
            return extremogram_from_dict(stored)
        except ExtremofitError as error:
            raise ExtremofitError(f"cannot load {path}: {error}") from error

    def cov(self) -> pd.DataFrame:
        """The estimated covariance matrix of `values`.

        Returns
        -------
        DataFrame
            One row and one column a lag. It is singular if the lags are many, so do not invert it:
            fit with ``weights="optimal"``.

        Examples
        --------
        >>> import numpy as np, extremofit as xf
        >>> emp = xf.empirical_extremogram(np.random.default_rng(0).random(2000), [1, 2, 3])
        >>> emp.cov().shape
        (3, 3)
        """
        from extremofit.estimation import extremogram_cov

        return extremogram_cov(self)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Pointwise confidence intervals for `values`.

        They are Wilson's, with the number of independent exceedances that the variance implies.

        Parameters
        ----------
        alpha : float, default 0.05
            Intervals cover 1 - alpha.

        Returns
        -------
        DataFrame
            One row a lag, with the columns lower and upper.

        Examples
        --------
        >>> import numpy as np, extremofit as xf
        >>> emp = xf.empirical_extremogram(np.random.default_rng(0).random(2000), [1, 2, 3])
        >>> emp.conf_int(0.1).shape
        (3, 2)
        """
        from extremofit.estimation import extremogram_conf_int

        return extremogram_conf_int(self, alpha)

    def stability(self) -> StabilityTest:
        """Test whether dependence keeps weakening as the threshold rises. This needs the data.

        Returns
        -------
        StabilityTest
            Its `verdict` is "weakening", "stable" or "cannot tell".
        """
        from extremofit.estimation import stability_test

        return stability_test(self)

    @property
    def levels(self) -> pd.DataFrame | None:
        """The table behind the choice of ``quantile="auto"``; None if it was given."""
        return None if self.choice is None else self.choice.table

    def plot(self, ax: Axes | None = None, *, quantile: float | None = None) -> Axes:
        """Draw the estimates against the lags.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default on a new figure.
        quantile : float, optional
            One of several quantiles, to draw it alone. By default each has a colour.

        Returns
        -------
        Axes
            The axes drawn on.
        """
        from extremofit.reporting import draw_extremogram

        return draw_extremogram(self, ax, quantile)

    @property
    def n_space(self) -> int:
        """The number of spatial axes.

        :meta private:
        """
        return int(self.offsets.shape[1]) - self.has_time

    @property
    def distances_and_delays(self) -> tuple[Floats, Floats]:
        """The length of each lag in space and in time.

        :meta private:
        """
        space, time = np.hsplit(self.offsets, [self.n_space])
        return np.linalg.norm(space, axis=1), np.abs(time).sum(axis=1)

    @property
    def parts(self) -> tuple[EmpiricalExtremogram, ...]:
        """The raw extremogram of each quantile.

        :meta private:
        """
        return self.stacked or (self.raw,)

    @property
    def quantiles(self) -> tuple[float, ...]:
        """The quantiles, as far as they are known.

        :meta private:
        """
        return tuple(part.top_quantile for part in self.parts if part.top_quantile is not None)

    @property
    def top_quantile(self) -> float | None:
        """The only quantile, or the highest.

        :meta private:
        """
        return self.quantile[-1] if isinstance(self.quantile, tuple) else self.quantile

    @property
    def top_exceedances(self) -> int | None:
        """The number of exceedances of the only quantile, or of the highest.

        :meta private:
        """
        return self.exceedances[-1] if isinstance(self.exceedances, tuple) else self.exceedances

    @property
    def n_lags(self) -> int:
        """The number of lags of one quantile.

        :meta private:
        """
        return len(self.parts[0])

    def by_row(self, each_level: Any) -> Floats:
        """Repeat one number a quantile for each of its lags.

        :meta private:
        """
        return np.repeat(np.asarray(each_level, dtype=np.float64), self.n_lags)

    def at_level(self, index: int) -> EmpiricalExtremogram:
        """One of the quantiles, with the notes and the correction of the whole.

        :meta private:
        """
        if not self.stacked:
            return self
        part = replace(self.stacked[index], notes=self.notes, asked=self.asked)
        return part.corrected(self.correction) if self.correction else part

    @property
    def raw(self) -> EmpiricalExtremogram:
        """This extremogram without any correction.

        :meta private:
        """
        if self.uncorrected is None:
            return self
        return replace(self, values=self.uncorrected, correction=None, uncorrected=None)

    @property
    def level(self) -> Floats | None:
        """The observed P(X > threshold) at each lag.

        :meta private:
        """
        if self.rate is not None and (level := level_of(self.rate, self.A)) is not None:
            return level
        if self.top_exceedances is None or not self.n_observed:
            return None
        return np.full(len(self), self.top_exceedances / self.n_observed)

    def counts_for(self, purpose: str) -> Counts:
        """The counts by block, or an error that says what needed them.

        :meta private:
        """
        if self.counts is None:
            raise ExtremofitError(
                f"{purpose} needs the counts behind the extremogram, which a table does not hold; "
                "start from the data, or from a file written by emp.save()"
            )
        return self.counts

    def correction_slope(self, method: str | None) -> Floats:
        """The derivative of each corrected value with respect to the raw one.

        :meta private:
        """
        if method is None:
            return np.ones(len(self))
        raw, level = self.raw.values, self.level
        above, below = (correct(method, raw + s, level, self.A, self.B) for s in (1e-6, -1e-6))
        return np.nan_to_num((above - below) / 2e-6)

    def select(self, index: Any) -> EmpiricalExtremogram:
        """This extremogram, which has one quantile, at some of its lags.

        :meta private:
        """
        assert not self.stacked
        index = np.atleast_1d(np.arange(len(self))[index])
        arrays = {name: getattr(self, name) for name in _BY_LAG}
        some = {name: array[index] for name, array in arrays.items() if array is not None}
        counts = self.counts and self.counts.select(index)
        counter = self.counter and self.counter.select(index)
        return replace(self, **some, counts=counts, counter=counter)


def stack(parts: Sequence[EmpiricalExtremogram]) -> EmpiricalExtremogram:
    """One extremogram of raw ones that have the same lags and rising quantiles."""
    highest = parts[-1]
    if len(parts) == 1:
        return highest
    known = [name for name in _BY_LAG if getattr(highest, name) is not None]
    arrays: dict[str, Any] = {n: np.concatenate([getattr(p, n) for p in parts]) for n in known}
    counts = highest.counts and Counts.stack([part.counts_for("stacking") for part in parts])
    arrays |= {n: tuple(getattr(p, n) for p in parts) for n in ("quantile", "exceedances")}
    return replace(highest, **arrays, counts=counts, stacked=tuple(parts))


def extremogram_from_dict(stored: Any) -> EmpiricalExtremogram:
    """Rebuild an extremogram from its saved form, and refuse any other kind of object."""
    if not isinstance(stored, dict) or stored.get("kind") != KIND:
        fit = isinstance(stored, dict) and "params" in stored
        raise ExtremofitError(
            "it holds a fit; use extremofit.load(...).empirical"
            if fit
            else "it holds no extremogram; give a file that EmpiricalExtremogram.save wrote"
        )
    emp: EmpiricalExtremogram = restore(stored)
    return emp


def lag_index(emp: EmpiricalExtremogram) -> pd.Index:
    """Labels of the rows: any of several quantiles, and the offset or the stations and time lag."""
    columns = dict(zip(offset_names(emp.n_space, emp.has_time), emp.offsets.T, strict=True))
    if stations := _station_names(emp):
        columns = stations | ({"u": columns["u"]} if emp.has_time else {})
    columns = _level_column(emp) | columns
    if len(columns) == 1:
        return pd.Index(emp.offsets[:, 0], name=next(iter(columns)))
    # from_arrays would cost as much as counting a small field
    levels, codes = zip(*(np.unique(c, return_inverse=True) for c in columns.values()), strict=True)
    return pd.MultiIndex(levels, codes, names=list(columns), verify_integrity=False)


def _level_column(emp: EmpiricalExtremogram) -> dict[str, Any]:
    return {"quantile": emp.by_row(emp.quantiles)} if emp.stacked else {}


def _station_names(emp: EmpiricalExtremogram) -> dict[str, Any]:
    if emp.ends is None or emp.layout is None:
        return {}
    return {
        name: np.array([site_name(emp.layout, site) for site in sites], dtype=object)
        for name, sites in zip(("first", "second"), emp.ends.T, strict=True)
    }


def _check_rho(emp: EmpiricalExtremogram) -> None:
    """Refuse percentages, and warn where an edit of `rho` left the other columns behind."""
    if emp.joint is None and (emp.values > 2).any():  # a rate from all values allows a bit over 1
        raise ExtremofitError(
            f"column 'rho' reaches {np.nanmax(emp.values):g}, but holds probabilities; "
            "divide percentages by 100"
        )
    if emp.correction and emp.level is not None:
        implied, source = emp.corrected(emp.correction).values, "'raw', which a fit starts from"
        drop = "'correction' and 'rate'"
    elif emp.joint is not None and emp.pairs is not None and emp.rate is not None:
        with np.errstate(divide="ignore", invalid="ignore"):
            implied = emp.joint / emp.pairs / emp.rate
        source, drop = "joint / pairs / rate, yet counts as a raw value at that rate", "'rate'"
    else:
        return
    if (np.abs(emp.values - implied) > 0.005 + 0.02 * np.abs(implied)).any():
        warn(f"column 'rho' does not follow from {source}; if it is the limit, drop {drop}")


def correct(method: str | None, rho: ArrayLike, level: Any, A: Interval, B: Interval) -> Floats:
    """Estimate the limit of the extremogram from its raw values at P(X > threshold) = `level`.

    "exact" inverts the relation that holds for every max-stable process, and gives NaN where there
    is no solution. "first-order" is Buhl and Klüppelberg's correction: with A = (a, inf),
    B = (b, inf) and m^d = -1 / log(1 - quantile), it is rho - (rho - 2a/b) (rho - 1) / (2 a m^d).
    None leaves the values as they are.
    """
    raw = np.asarray(rho, dtype=np.float64)
    if method is None:
        return raw
    a, b = A[0], B[0]
    if not (a > 0 and b > 0 and A[1] == B[1] == inf):
        raise ExtremofitError(
            f"the {method} correction of the values needs sets of the form (a, inf) with a > 0, "
            f"not A={A} and B={B}; for bounded sets fit the raw values with "
            "bias_correction='exact', which moves the model to the threshold instead"
        )
    if method == "exact":
        return limit_of(raw, level, a, b)
    with np.errstate(divide="ignore", invalid="ignore"):
        size = -np.log1p(-np.asarray(level, dtype=np.float64)) / (2 * a)
        return raw - size * (raw - 2 * a / b) * (raw - 1)
