"""What summaries, plots and the report are given of a fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any, Protocol, Self, TypeAlias

import numpy as np

from extremofit._core import (
    SYNTAXES,
    Bools,
    ExtremofitError,
    Floats,
    Note,
    Syntax,
    check_choice,
    check_fraction,
    name_some,
)
from extremofit.data import space_unit, time_unit
from extremofit.estimation import Diagnostics, Fit, HeldOut, StabilityTest, rows_of
from extremofit.extremogram import EmpiricalExtremogram
from extremofit.families import BUILT_IN_FAMILIES
from extremofit.reporting.wording import counted, percent
from extremofit.risk import predict, prediction

_RARER = (3, 10)  # times rarer than the highest threshold of a fit
_FEWEST_AT_A_SITE, _FEWEST_IN_ALL = 4, 30  # exceedances
_OF_EACH_THRESHOLD = ("ties", "dry-level")  # codes of notes

_LONG_STEP = 6 * 3600  # seconds; a storm crosses most regions within such a step
_SMALLEST_RATE = 1e-12
_MOST_THRESHOLDS = 5


def is_of_choice(note: Note) -> bool:
    """Whether a note is `autofit`'s verdict, or its reason for the family."""
    return note.code in {"held-out", "too-few-to-choose"} or note.code.startswith("family-")


@dataclass(frozen=True, eq=False)
class Description:
    """A fit as it is reported.

    `empirical` is the extremogram as the user gave it, corrected or not. Advice is worded in
    `syntax`.
    """

    fit: Fit
    diagnostics: Diagnostics
    empirical: EmpiricalExtremogram
    weight_kwds: Mapping[str, Any]
    versions: Mapping[str, str]
    syntax: Syntax = "python"

    def __post_init__(self) -> None:
        check_choice("syntax", self.syntax, SYNTAXES)

    @property
    def stability(self) -> StabilityTest | None:
        """The stability test, unless it is impossible or would take long."""
        test: StabilityTest | None = self.diagnostics.if_cheap("stability")
        return test

    @property
    def held_out(self) -> tuple[HeldOut, ...]:
        """The errors of a chosen model on held-out data, if it was chosen and could be tested."""
        return self.fit.selection.held_out if self.fit.selection else ()

    @property
    def rarer_counts(self) -> tuple[EmpiricalExtremogram, ...]:
        """The counts at thresholds above those fitted, as far as the record shows them."""
        raw = self.fit.raw
        if raw.top_quantile is None or raw.layout is None or not raw.top_exceedances:
            return ()
        higher = [row.quantile for row in self.held_out if row.quantile > raw.top_quantile]
        if not self.held_out:
            n_sites = prod(raw.layout.site_shape) if raw.margins == "local" else 1
            fewest = max(_FEWEST_IN_ALL, _FEWEST_AT_A_SITE * n_sites * (raw.layout.n_rows > 1))
            factors = [factor for factor in _RARER if raw.top_exceedances / factor >= fewest]
            higher = [1 - (1 - raw.top_quantile) / factor for factor in factors]
        counted = self.diagnostics.at_levels(tuple(higher)) if higher else ()
        # Ties may leave a threshold without exceedances, or with those of a lower one.
        return tuple(
            part for part in counted if 0 < (part.top_exceedances or 0) < raw.top_exceedances
        )

    @property
    def rms_residual(self) -> float:
        """The rms of the matched less the fitted values, over all thresholds and lags."""
        residuals = self.fit.estimate.objective.target - self.fit.estimate.fitted
        return float(np.sqrt(np.mean(residuals[self.fit.problem.usable] ** 2)))

    @property
    def process_name(self) -> str:
        """The family, unless the model declares an extremogram and so belongs to none."""
        process = self.fit.process
        if not process.formula.is_variogram:
            return "Parametric"
        if (name := process.family.name) not in BUILT_IN_FAMILIES:
            return name
        return "-".join(word.title() if word[1:] else word for word in name.split("-"))

    @property
    def shows_speed(self) -> bool:
        """Whether the time steps are short enough for the advection to be a storm's movement."""
        layout = self.fit.raw.layout
        return not layout or (layout.step_seconds or 0) < _LONG_STEP

    @property
    def cautions(self) -> list[Note]:
        """The notes about the fit, less those that the verdict on a chosen model gives."""
        return [note for note in self.diagnostics.cautions if not is_of_choice(note)]

    @property
    def data_notes(self) -> list[Note]:
        """The notes about the data. Of those that each threshold repeats, the lowest's."""
        notes = list(map(Note.of_text, self.fit.raw.notes))
        for code in _OF_EACH_THRESHOLD:
            if more := [note for note in notes if note.code == code][1:]:
                notes = [note for note in notes if note not in more]
                first = [note.code for note in notes].index(code)
                others = counted(len(more), "higher threshold")
                notes[first] = notes[first].sentence().followed_by(f" The same holds at {others}")
        return [note.sentence() for note in notes]

    def worded(self, text: str) -> str:
        """A note with its options in this syntax; other text as it is."""
        return Note.of_text(text).worded(self.syntax)


class Results(Protocol):
    """A `GLSEResults`, whose class lies in a higher layer."""

    @property
    def description(self) -> Description: ...


Fitted: TypeAlias = Results | Description
Plotted: TypeAlias = Fitted | EmpiricalExtremogram


def description_of(source: object, others: str = "") -> Description:
    """The description of a fit. `others` names what else the plot would have taken."""
    found = getattr(source, "description", source)
    if not isinstance(found, Description):
        raise ExtremofitError(
            f"this plot takes a fit{others}, not {type(source).__name__}; make one with xf.fit"
        )
    return found


class Overlay:
    """An empirical extremogram with any fitted one, prepared for plots.

    `emp` holds the values of one threshold as they were fitted, at the lags that have one: that of
    the `quantile` asked for, or else the highest, with the others in `lower`. Its lags are `h` in
    space and `u` in time, and `space` and `time` are the units in which to show them.
    """

    def __init__(
        self,
        emp: EmpiricalExtremogram,
        description: Description | None,
        alpha: float,
        lower: Sequence["Overlay"] = (),
    ) -> None:
        self.emp, self.description, self.alpha, self.lower = emp, description, alpha, lower
        self.has_fit = description is not None
        self.h = emp.offsets[:, : emp.n_space]
        self.u = emp.offsets[:, -1] if emp.has_time else np.zeros(len(emp))
        self.distance, delay = emp.distances_and_delays
        self.space = space_unit(emp.layout, float(self.distance.max()))
        self.time = time_unit(emp.layout, float(delay.max()))
        self.spans_space, self.spans_time = bool(self.distance.any()), bool(delay.any())
        self.in_plane = ~self.h[:, 2:].any(axis=1)  # with no part along a third space axis
        axes_spanned = emp.offsets[self.in_plane, :2].any(axis=0).sum()
        self.spans_plane = self.spans_space and bool(axes_spanned == 2)
        velocity = self.fit.process.velocity(self.fit.theta) if self.has_fit else None
        self.velocity = np.zeros(emp.n_space) if velocity is None else velocity

    @classmethod
    def of(cls, source: Plotted, alpha: float = 0.05, quantile: float | None = None) -> Self:
        if isinstance(source, EmpiricalExtremogram):
            description, emp, known = None, source, np.isfinite(source.values)
        else:
            description = description_of(source, " or an EmpiricalExtremogram")
            problem = description.fit.problem
            emp = problem.raw.corrected(problem.transform) if problem.transform else problem.raw
            known = problem.usable
        alpha, known = check_fraction("alpha", alpha), known.reshape(-1, emp.n_lags)
        asked = range(len(known)) if quantile is None else [threshold_index(emp, quantile)]
        kept = ((emp.at_level(i), known[i]) for i in asked if known[i].any())
        parts = [part if lags.all() else part.select(lags) for part, lags in kept]
        if not parts:
            raise ExtremofitError("no lag has a value to draw; use shorter lags")
        lower = [cls(part, description, alpha) for part in parts[:-1]]
        return cls(parts[-1], description, alpha, lower)

    @property
    def thresholds(self) -> list["Overlay"]:
        """Those to draw together, from the lowest up; of many, some that are evenly spread."""
        each = [*self.lower, self]
        shown = np.linspace(0, len(each) - 1, min(len(each), _MOST_THRESHOLDS)).round()
        return [each[int(i)] for i in shown]

    @property
    def threshold_text(self) -> str:
        """The words that tell this threshold from the others, if there are any."""
        among_several = self.lower or (self.has_fit and self.fit.raw.stacked)
        return f", {percent(self.emp.top_quantile or 0)} quantile" if among_several else ""

    @property
    def fit(self) -> Fit:
        assert self.description is not None
        return self.description.fit

    @cached_property
    def quantile(self) -> float | None:
        """The quantile at which the values stand; None if they stand for the limit."""
        at_threshold = self.fit.problem.at_level if self.has_fit else not self.emp.correction
        if self.emp.level is None or not at_threshold:
            return None
        return 1 - float(np.clip(np.median(self.emp.level), _SMALLEST_RATE, 1 - _SMALLEST_RATE))

    @property
    def quantity(self) -> str:
        """What the values are, for an axis."""
        if self.emp.correction:
            return f"Extremogram{self.threshold_text}, corrected to the limit"
        if self.emp.top_quantile is None:
            return "Extremogram"
        return f"Extremogram at the {percent(self.emp.top_quantile)} quantile"

    @cached_property
    def residuals(self) -> Floats:
        rows = rows_of(self.fit.process.formula, self.emp)
        curves = self.fit.process.bind(rows, self.emp.A, self.emp.B)
        rates = None if self.quantile is None else self.emp.level
        return self.emp.values - curves.values(self.fit.theta, rates)

    def offsets(self, h: Any, u: Any) -> Floats:
        """Offsets (n, d) from their spatial part (n, n_space) and a time lag."""
        return np.column_stack([h, *[np.broadcast_to(u, len(h))] * self.emp.has_time])

    def curve(self, offsets: Floats) -> Floats:
        """The fitted values; NaN where the model is known only between its stations."""
        if self._is_unknown(offsets):
            return np.full(len(offsets), np.nan)
        return predict(self.fit, offsets, self.quantile)

    def curve_with_band(self, offsets: Floats) -> Floats:
        """The fitted values and their limits, as three rows; NaN limits without errors."""
        if self._is_unknown(offsets):
            return np.full((3, len(offsets)), np.nan)
        frame = prediction(self.fit, offsets, self.quantile, self.alpha)
        return np.asarray(frame.iloc[:, -3:]).T

    def _is_unknown(self, offsets: Floats) -> bool:
        is_apart = offsets[:, : self.emp.n_space].any()
        return bool(is_apart and not self.fit.process.formula.has_typical_pairs)

    def at(self, u: float) -> Bools:
        """Which lags have this time lag."""
        return np.isclose(self.u, u, rtol=1e-9, atol=0)

    def when(self, u: float) -> str:
        """A time lag in words."""
        if not u:
            return "at the same time"
        return f"{self.time.of(abs(u))} {'later' if u > 0 else 'earlier'}"

    def time_lags(self, steps: Any) -> list[float]:
        """The offsets of time lags that a user gave in steps, which must be among the lags."""
        step = self.emp.layout.time_spacing if self.emp.layout else 1.0
        try:
            chosen = np.array(steps, dtype=float, ndmin=1).ravel() * step
        except (TypeError, ValueError):
            chosen = np.empty(0)
        if not len(chosen) or not all(self.at(u).any() for u in chosen):
            held = name_some([f"{u:g}" for u in np.unique(self.u) / step], 12)
            raise ExtremofitError(f"no lags have the time lag {steps!r}; choose from {held}")
        return list(dict.fromkeys(chosen.tolist()))


def threshold_index(emp: EmpiricalExtremogram, quantile: float) -> int:
    """The place of a quantile among those that were counted."""
    matches = np.isclose(emp.quantiles, check_fraction("quantile", quantile), rtol=0, atol=1e-12)
    if not matches.any():
        counted = ", ".join(f"{each:.12g}" for each in emp.quantiles)
        remedy = f"choose from {counted}" if counted else "leave it out"
        raise ExtremofitError(f"the quantile {quantile!r} was not counted; {remedy}")
    return int(matches.argmax())
