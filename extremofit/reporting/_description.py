"""All that tables, plots and the report know of a fit."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import prod
from typing import Any

from extremofit._core import SYNTAXES, Floats, Note, Syntax, check_choice
from extremofit.estimation import Diagnostics, Fit, HeldOut, StabilityTest
from extremofit.extremogram import Extremogram
from extremofit.families import BUILT_IN_FAMILIES

_RARER = (3, 10)  # times rarer than the highest level of a fit
_FEWEST_AT_A_SITE, _FEWEST_IN_ALL = 4, 30  # exceedances
_OF_EACH_LEVEL = ("ties", "dry-level")  # codes of notes


def is_of_choice(note: Note) -> bool:
    """Whether a note is `autofit`'s verdict, or its reason for the family."""
    return note.code in {"held-out", "too-few-to-choose"} or note.code.startswith("family-")


@dataclass(frozen=True, eq=False)
class Description:
    """A fit as it is reported. It holds counts, and no data.

    `empirical` is the extremogram as the user gave it, corrected or not. Advice is worded in
    `syntax`.
    """

    fit: Fit
    diagnostics: Diagnostics
    empirical: Extremogram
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
    def rarer_levels(self) -> tuple[Extremogram, ...]:
        """The counts at levels above those fitted, as far as the record shows them."""
        raw = self.fit.raw
        if raw.quantile is None or raw.layout is None or not raw.exceedances:
            return ()
        levels = [row.quantile for row in self.held_out if row.quantile > raw.quantile]
        if not self.held_out:
            n_sites = prod(raw.layout.site_shape) if raw.margins == "local" else 1
            fewest = max(_FEWEST_IN_ALL, _FEWEST_AT_A_SITE * n_sites * (raw.layout.n_rows > 1))
            factors = [factor for factor in _RARER if raw.exceedances / factor >= fewest]
            levels = [1 - (1 - raw.quantile) / factor for factor in factors]
        counted = self.diagnostics.at_levels(tuple(levels)) if levels else ()
        # Ties may leave a level without exceedances, or with those of a lower one.
        return tuple(part for part in counted if 0 < (part.exceedances or 0) < raw.exceedances)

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
                levels = f"{len(more)} higher level{'s' * (len(more) > 1)}"
                notes[first] = notes[first].sentence().followed_by(f" Likewise at {levels}")
        return [note.sentence() for note in notes]

    def worded(self, text: str) -> str:
        """A note with its options in this syntax; other text as it is."""
        return Note.of_text(text).worded(self.syntax)
