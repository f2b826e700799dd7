"""What summaries, plots and the report are given of a fit, or of the fits of several groups."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any, Self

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
from extremofit.data import Unit, space_unit, time_unit
from extremofit.estimation import (
    Diagnostics,
    Fit,
    HeldOut,
    HypothesisTest,
    StabilityTest,
    extremogram_conf_int,
    rows_of,
)
from extremofit.extremogram import EmpiricalExtremogram
from extremofit.families import BUILT_IN_FAMILIES
from extremofit.reporting.wording import counted, p_value, percent
from extremofit.risk import predict, prediction

_RARER = (3, 10)  # times rarer than the highest level of a fit
_FEWEST_AT_A_SITE, _FEWEST_IN_ALL = 4, 30  # exceedances
_OF_EACH_LEVEL = ("ties", "dry-level")  # codes of notes

_LONG_STEP = 6 * 3600  # seconds; a storm crosses most regions within such a step
_SMALLEST_LEVEL = 1e-12
_MOST_LEVELS = 5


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
        """The errors of a chosen model on unseen data, if it was chosen and could be tested."""
        return self.fit.selection.held_out if self.fit.selection else ()

    @property
    def rarer_levels(self) -> tuple[EmpiricalExtremogram, ...]:
        """The counts at levels above those fitted, as far as the record shows them."""
        raw = self.fit.raw
        if raw.top_quantile is None or raw.layout is None or not raw.top_exceedances:
            return ()
        levels = [row.quantile for row in self.held_out if row.quantile > raw.top_quantile]
        if not self.held_out:
            n_sites = prod(raw.layout.site_shape) if raw.margins == "local" else 1
            fewest = max(_FEWEST_IN_ALL, _FEWEST_AT_A_SITE * n_sites * (raw.layout.n_rows > 1))
            factors = [factor for factor in _RARER if raw.top_exceedances / factor >= fewest]
            levels = [1 - (1 - raw.top_quantile) / factor for factor in factors]
        counted = self.diagnostics.at_levels(tuple(levels)) if levels else ()
        # Ties may leave a level without exceedances, or with those of a lower one.
        return tuple(
            part for part in counted if 0 < (part.top_exceedances or 0) < raw.top_exceedances
        )

    @property
    def residuals(self) -> Floats:
        """The matched values less the fitted ones, at all levels and each lag that has a value."""
        estimate = self.fit.estimate
        return (estimate.objective.target - estimate.fitted)[self.fit.problem.usable]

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

    def directions(self, names: Iterable[str], kind: str) -> dict[str, str]:
        """The rows of `reach` that give a "distance" or a "duration", with their directions."""
        return {
            name: name.replace(kind, "").replace("drift", "advection").strip()
            for name in names
            if kind in name and (self.shows_speed or "drift" not in name)
        }

    @property
    def cautions(self) -> list[Note]:
        """The notes about the fit, less those that the verdict on a chosen model gives."""
        return [note for note in self.diagnostics.cautions if not is_of_choice(note)]

    @property
    def data_notes(self) -> list[Note]:
        """The notes about the data. Of those that each level repeats, the lowest level's."""
        notes = list(map(Note.of_text, self.fit.raw.notes))
        for code in _OF_EACH_LEVEL:
            if more := [note for note in notes if note.code == code][1:]:
                notes = [note for note in notes if note not in more]
                first = [note.code for note in notes].index(code)
                levels = counted(len(more), "higher threshold")
                notes[first] = notes[first].sentence().followed_by(f" The same holds at {levels}")
        return [note.sentence() for note in notes]

    def worded(self, text: str) -> str:
        """A note with its options in this syntax; other text as it is."""
        return Note.of_text(text).worded(self.syntax)


@dataclass(frozen=True, eq=False)
class SideBySide:
    """The groups by name, and all in one fit. `test` is that of equality, or why there is none."""

    groups: Mapping[str, Description]
    pooled: Description
    failed: Mapping[str, Note]
    test: HypothesisTest | Note

    @property
    def verdict(self) -> str:
        """The outcome of the test in a few words."""
        if isinstance(self.test, Note):
            return f"not tested: {self.pooled.worded(self.test)}"
        differ = self.test.pvalue <= 0.05
        words = "the groups differ" if differ else "no difference was found"
        return f"{words} ({p_value(self.test.pvalue)})"


@dataclass(frozen=True, eq=False)
class Overlay:
    """An empirical extremogram with any fitted one, prepared for plots.

    `emp` holds the values of one level as they were fitted, at the lags that have one. It is that
    of the `quantile` asked for, or else the highest, with the others in `lower`.
    """

    emp: EmpiricalExtremogram
    description: Description | None
    alpha: float
    lower: tuple["Overlay", ...] = ()

    @classmethod
    def of_fit(cls, description: Description, alpha: float = 0.05, quantile: Any = None) -> Self:
        problem = description.fit.problem
        emp = problem.raw.corrected(problem.transform) if problem.transform else problem.raw
        return cls._of(emp, problem.usable, description, alpha, quantile)

    @classmethod
    def of_extremogram(
        cls, emp: EmpiricalExtremogram, alpha: float = 0.05, quantile: Any = None
    ) -> Self:
        return cls._of(emp, np.isfinite(emp.values), None, alpha, quantile)

    @classmethod
    def _of(
        cls,
        emp: EmpiricalExtremogram,
        known: Bools,
        description: Description | None,
        alpha: float,
        quantile: Any,
    ) -> Self:
        alpha, known = check_fraction("alpha", alpha), known.reshape(-1, emp.n_lags)
        asked = range(len(known)) if quantile is None else [_index_of(emp, quantile)]
        levels = [_known_lags(emp.at_level(i), known[i]) for i in asked if known[i].any()]
        if not levels:
            raise ExtremofitError(
                "no lag has a value, so there is nothing to draw; use shorter lags"
            )
        lower = tuple(cls(level, description, alpha) for level in levels[:-1])
        return cls(levels[-1], description, alpha, lower)

    @property
    def levels(self) -> list["Overlay"]:
        """The levels to draw together, from the lowest up; of many, some that are evenly spread."""
        each = [*self.lower, self]
        shown = np.linspace(0, len(each) - 1, min(len(each), _MOST_LEVELS)).round()
        return [each[int(i)] for i in shown]

    @property
    def level_text(self) -> str:
        """The words that tell this level from the others, if there are any."""
        is_one_of_several = self.lower or (self.has_fit and self.fit.raw.stacked)
        return f", {percent(self.emp.top_quantile or 0)} quantile" if is_one_of_several else ""

    @property
    def has_fit(self) -> bool:
        return self.description is not None

    @property
    def fit(self) -> Fit:
        assert self.description is not None
        return self.description.fit

    @property
    def h(self) -> Floats:
        return self.emp.offsets[:, : self.emp.n_space]

    @property
    def u(self) -> Floats:
        return self.emp.offsets[:, -1] if self.emp.has_time else np.zeros(len(self.emp))

    @cached_property
    def distance(self) -> Floats:
        return np.asarray(np.linalg.norm(self.h, axis=1))

    @cached_property
    def space(self) -> Unit:
        return space_unit(self.emp.layout, float(self.distance.max()))

    @cached_property
    def time(self) -> Unit:
        return time_unit(self.emp.layout, float(np.abs(self.u).max()))

    @property
    def spans_space(self) -> bool:
        return bool(self.distance.any())

    @property
    def spans_time(self) -> bool:
        return bool(self.u.any())

    @property
    def in_plane(self) -> Bools:
        """The lags with no part along a third space axis."""
        return np.asarray(~self.h[:, 2:].any(axis=1))

    @property
    def spans_plane(self) -> bool:
        """Whether the lags make a map."""
        flat = self.emp.offsets[self.in_plane, :2]
        return self.spans_space and flat.shape[1] == 2 and bool(flat.any(axis=0).all())

    @cached_property
    def drift(self) -> Floats:
        """The fitted velocity; zero where there is none."""
        velocity = self.fit.process.velocity(self.fit.theta) if self.has_fit else None
        return np.zeros(self.emp.n_space) if velocity is None else velocity

    @cached_property
    def limits(self) -> Floats | None:
        """The pointwise intervals (p, 2) of the values, if the counts give them."""
        try:
            return np.asarray(extremogram_conf_int(self.emp, self.alpha))
        except ExtremofitError:
            return None

    @cached_property
    def quantile(self) -> float | None:
        """The level at which the values stand; None if they stand for the limit."""
        level = self.emp.level
        at_level = self.fit.problem.at_level if self.has_fit else not self.emp.correction
        if level is None or not at_level:
            return None
        return 1 - float(np.clip(np.median(level), _SMALLEST_LEVEL, 1 - _SMALLEST_LEVEL))

    @property
    def independence(self) -> float | None:
        """The value for independent ends, where it is neither zero nor unknown."""
        if self.quantile is None or self.emp.rate is None or self.emp.A != self.emp.B:
            return None
        return float(np.median(self.emp.rate))

    @property
    def quantity(self) -> str:
        """What the values are, for an axis."""
        if self.emp.correction:
            return f"Extremogram{self.level_text}, corrected to the limit"
        if self.emp.top_quantile is None:
            return "Extremogram"
        return f"Extremogram at the {percent(self.emp.top_quantile)} quantile"

    @cached_property
    def residuals(self) -> Floats:
        rows = rows_of(self.fit.process.formula, self.emp)
        curves = self.fit.process.bind(rows, self.emp.A, self.emp.B)
        level = None if self.quantile is None else self.emp.level
        return self.emp.values - curves.values(self.fit.theta, level)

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

    def best_covered_time_lags(self, most: int) -> list[float]:
        """Time lags from first to last, among those with most lags in space."""
        times, counts = np.unique(self.u[self.distance > 0], return_counts=True)
        first = np.abs(times).argmin()
        enough = 0.5 * np.delete(counts, first).max(initial=0)
        times = times[(counts >= enough) | (times == times[first])]
        return list(times[np.unique(np.linspace(0, len(times) - 1, most).round().astype(int))])


def _known_lags(emp: EmpiricalExtremogram, known: Bools) -> EmpiricalExtremogram:
    return emp if known.all() else emp.select(known)


def _index_of(emp: EmpiricalExtremogram, quantile: Any) -> int:
    matches = np.isclose(emp.quantiles, check_fraction("quantile", quantile), rtol=0, atol=1e-12)
    if not matches.any():
        counted = ", ".join(f"{level:.12g}" for level in emp.quantiles)
        remedy = f"choose from {counted}" if counted else "leave it out"
        raise ExtremofitError(f"the quantile {quantile!r} was not counted; {remedy}")
    return int(matches.argmax())
