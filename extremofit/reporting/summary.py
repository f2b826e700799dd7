"""The summary of a fit, in four formats."""

import csv
import html
import io
import math
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from statsmodels.iolib import summary
from statsmodels.iolib.table import SimpleTable

from extremofit._core import EXCEEDANCE, ExtremofitError, Floats, latex, printable, spreadsheet
from extremofit.data import (
    Layout,
    Unit,
    compass_bearing,
    describe,
    rounded,
    space_unit,
    speed_unit,
    time_unit,
    true_bearing,
)
from extremofit.estimation import Fit
from extremofit.extremogram import EmpiricalExtremogram
from extremofit.families import built_in_behind, family_to_dict
from extremofit.models import Model
from extremofit.reporting.checks import verdict_facts
from extremofit.reporting.description import Description
from extremofit.reporting.tables import estimates_table
from extremofit.reporting.wording import bracketed, compass, number, origin_of, quantile_name
from extremofit.risk import Places, reach

Facts: TypeAlias = list[tuple[str, str]]  # rows of the summary: a label and its text

_WIDTH = 88
_NO_MATHS = "tex2jax_ignore mathjax_ignore"  # a notebook would typeset a name with dollar signs
# The velocity is tested along its own estimated direction, which makes 1% about 4% in the plane.
_ADVECTION_ALPHA = 0.01


class _EscapedTable(SimpleTable):  # type: ignore[misc]
    """One of `Summary.tables`. statsmodels' own would pass users' text on as markup."""

    def as_html(self, **options: Any) -> str:
        return str(self._escaped(html.escape).as_html(**options))

    def as_csv(self, **options: Any) -> str:
        return _csv([cell.data for cell in row] for row in self)

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
        return str(self._escaped(latex).as_latex_tabular(center, **{"replacements": {}} | options))

    def _escaped(self, escape: Callable[[str], str]) -> SimpleTable:
        rows = [[escape(str(cell.data)) for cell in row] for row in self]
        return SimpleTable(rows, title=self.title and escape(self.title))


class Summary(summary.Summary):  # type: ignore[misc]
    """A statsmodels Summary: any verdict, facts about a fit, a table of estimates, and notes.

    `GLSEResults.summary` makes it. Print it, or take it in one of four formats.
    """

    def __init__(
        self,
        title: str,
        facts: Sequence[tuple[str, str]],
        header: Sequence[str],
        rows: Sequence[Sequence[str]],
        notes: Sequence[str],
        verdict: Sequence[tuple[str, str]] = (),
        model: Model | None = None,
    ) -> None:
        super().__init__()
        self._title = printable(title)
        self._facts = [(label, printable(text)) for label, text in (*verdict, *facts)]
        self._model = model
        self._n_leading = len(verdict)
        self._grid = [list(map(printable, row)) for row in (header, *rows)]
        self._notes: list[str] = []
        self.tables = [
            _EscapedTable([list(fact) for fact in self._facts], title=self._title),
            _EscapedTable([row[1:] for row in self._grid[1:]], header[1:], [r[0] for r in rows]),
        ]
        self.add_extra_txt(notes)

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        """Add notes of your own, in every format.

        Parameters
        ----------
        etext : sequence of str
            One text a note.
        """
        self._notes += map(printable, [etext] if isinstance(etext, str) else etext)
        self.extra_txt = "\n".join(self._notes) or None

    def as_text(self) -> str:
        """The summary as plain text.

        Returns
        -------
        str
            Lines of 88 columns.
        """
        indent = max(len(label) for label, _ in self._facts) + 3
        lines = [self._title.center(_WIDTH).rstrip(), "=" * _WIDTH]
        lines += [_hanging(f"{label}:".ljust(indent), text) for label, text in self._facts]
        if self._n_leading:
            lines.insert(2 + self._n_leading, "-" * _WIDTH)
        widths = [max(map(len, column)) for column in zip(*self._grid, strict=True)]
        gap = " " * max(2, min(7, (_WIDTH - sum(widths)) // (len(widths) - 1)))
        header, *rows = (
            gap.join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
            for row in self._grid
        )
        lines += ["=" * _WIDTH, header, "-" * _WIDTH, *rows, "=" * _WIDTH]
        if self._notes:
            lines += ["", "Notes:"]
            lines += [_hanging(f"[{i}] ", note) for i, note in enumerate(self._notes, start=1)]
        return "\n".join(lines)

    def as_html(self) -> str:
        """The summary in HTML.

        Returns
        -------
        str
            A fragment, in which the user's own text is escaped.
        """
        left = ' style="text-align:left"'

        def cells(tag: str, texts: Sequence[str], style: str = "") -> str:
            return "".join(f"<{tag}{style}>{html.escape(text)}</{tag}>" for text in texts)

        caption = cells("caption", [self._title], ' style="text-align:left;font-weight:bold"')
        lines = [f'<table class="simpletable facts {_NO_MATHS}">', caption]
        for label, text in self._facts:
            lines.append(f"<tr>{cells('th', [label], left)}{cells('td', [text], left)}</tr>")
        lines += ["</table>", f'<table class="simpletable estimates {_NO_MATHS}">']
        lines.append(f"<tr>{cells('th', self._grid[0])}</tr>")
        for name, *numbers in self._grid[1:]:
            lines.append(f"<tr>{cells('th', [name], left)}{cells('td', numbers)}</tr>")
        lines.append("</table>")
        if self._notes:
            lines.append(f'<ol class="notes {_NO_MATHS}">{cells("li", self._notes)}</ol>')
        return "\n".join(lines)

    def as_latex(self) -> str:
        """The summary in LaTeX.

        Returns
        -------
        str
            A fragment, with the formula as mathematics. That may need the package amsmath.
        """

        def row(texts: Sequence[str]) -> str:
            return " & ".join(map(latex, texts)) + r" \\"

        facts = [
            rf"Formula & \raggedright ${self._model.to_latex()}$ \tabularnewline"
            if self._model and fact[0] == "Formula"
            else row(fact)
            for fact in self._facts
        ]
        columns = "l" + "r" * (len(self._grid[0]) - 1)
        lines = [r"\begin{center}", rf"\textbf{{{latex(self._title)}}}\par\medskip"]
        lines += [r"\begin{tabular}{lp{0.68\linewidth}}", r"\hline", *facts]
        lines += [r"\hline", r"\end{tabular}\par\medskip", rf"\begin{{tabular}}{{{columns}}}"]
        lines += [r"\hline", row(self._grid[0]), r"\hline", *map(row, self._grid[1:]), r"\hline"]
        lines += [r"\end{tabular}", r"\end{center}"]
        if self._notes:
            items = [rf"\item {latex(note)}" for note in self._notes]
            lines += [r"\begin{enumerate}", *items, r"\end{enumerate}"]
        return "\n".join(lines)

    def as_csv(self) -> str:
        """The summary as comma-separated values.

        Returns
        -------
        str
            Values of which a spreadsheet would take none for a formula.
        """
        notes = [("Note", note) for note in self._notes]
        return _csv([[self._title], *self._facts, *self._grid, *notes])

    def __repr__(self) -> str:
        return self.as_text()


def _csv(rows: Iterable[Sequence[str]]) -> str:
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows(map(spreadsheet, row) for row in rows)
    return out.getvalue()


def _hanging(lead: str, text: str) -> str:
    return textwrap.fill(
        text, _WIDTH, initial_indent=lead, subsequent_indent=" " * len(lead), break_on_hyphens=False
    )


def summarise(
    description: Description,
    alpha: float,
    *,
    title: str | None = None,
    labels: Iterable[str] | None = None,
    variable: str | None = None,
) -> Summary:
    """The summary of a fit. The `title`, parameters' `labels` and `variable` are the user's own."""
    fit = description.fit
    header, *rows = estimate_rows(description, alpha, labels)
    facts = [("Variable", str(variable))] * (variable is not None)
    facts += model_facts(description) + data_facts(description) + fit_facts(description)
    facts += _geometry_facts(description, alpha)
    usual = f"{description.process_name} extremogram, generalised least squares"
    title = usual if title is None else str(title)
    notes = list(map(description.worded, description.cautions + description.data_notes))
    verdict = verdict_facts(description)
    return Summary(title, facts, header, rows, notes, verdict, fit.process.formula)


def estimate_rows(
    description: Description, alpha: float, labels: Iterable[str] | None = None
) -> list[list[str]]:
    """A header, and for each parameter its estimate, standard error, interval and domain."""
    fit = description.fit
    frame = estimates_table(fit, description.diagnostics, alpha)
    names = {"std_err": "std err", "lower": f"[{alpha / 2:g}", "upper": f"{1 - alpha / 2:g}]"}
    rows = [
        [label, *map(number, values), str(fit.process.domains[name])]
        for label, (name, *values) in zip(_labels(fit, labels), frame.itertuples(), strict=True)
    ]
    return [["", *(names.get(column, column) for column in frame.columns), "domain"], *rows]


def _labels(fit: Fit, given: Iterable[str] | None) -> list[str]:
    names = fit.process.param_names
    if given is None:
        return list(names)
    is_one = isinstance(given, str) or not isinstance(given, Iterable)
    labels = [str(given)] if is_one else list(map(str, given))
    if len(labels) != len(names):
        raise ExtremofitError(
            f"xname must give one label for each of {', '.join(names)}, not {given!r:.80}"
        )
    return labels


def model_facts(description: Description) -> Facts:
    """The model, its formula, and the family."""
    fit = description.fit
    model, family = fit.process.formula, fit.process.family
    facts = [
        ("Model", _holding(model.name, model.fixed)),
        ("Formula", f"{model.symbol} = {model.formula}"),
    ]
    if model.is_variogram:
        formula = "" if built_in_behind(family) else f"; chi = {family_to_dict(family)['formula']}"
        facts.append(("Family", _holding(family.name, family.fixed) + formula))
    return facts


def _holding(name: str, fixed: Mapping[str, float]) -> str:
    held = ", ".join(f"{param} = {value:g}" for param, value in dict(fixed).items())
    return f"{name}, holding {held}" if held else name


def data_facts(description: Description) -> Facts:
    """The record, its observation scheme and units, and the thresholds."""
    emp, layout = description.fit.raw, description.fit.raw.layout
    if layout is None:
        return [("Data", "a table of extremogram values")]
    origin = origin_of(emp)
    size = f"{describe(layout)}; {emp.n_observed:,} values observed"
    return [
        ("Data", f"{origin}: {size}" if origin else size),
        ("Scheme", _scheme(layout)),
        ("Units", _units(layout)),
        ("Thresholds" if emp.stacked else "Threshold", _thresholds(emp)),
    ]


def _scheme(layout: Layout) -> str:
    axes = list(enumerate(layout.dims if layout.record else layout.dims[:-1]))
    fixed = ", ".join(name for axis, name in axes if axis not in layout.increasing)
    increasing = ", ".join(name for axis, name in axes if axis in layout.increasing)
    return "; ".join([f"{fixed} fixed"] * bool(fixed) + [f"{increasing} increasing"])


def _units(layout: Layout) -> str:
    units = []
    if layout.n_space:
        units.append(f"space in {layout.space_unit or 'the unit of the coordinates'}")
    if layout.has_time and layout.time_unit != "step":
        units.append(f"time in {layout.time_unit}")
    elif layout.has_time:
        step = f" of {time_unit(layout, 0).of(1, 4)}" if layout.step_seconds else ""
        units.append(f"time in steps{step}")
    return "; ".join(units)


def _thresholds(emp: EmpiricalExtremogram) -> str:
    assert emp.n_observed
    tail = " of the lower tail" if emp.tail == "lower" else ""
    groups = emp.asked.get("by")
    by = f" by {groups if isinstance(groups, str) else 'group'}" * bool(groups)
    ends = [emp.parts[0].top_exceedances or 0, *[emp.top_exceedances or 0] * bool(emp.stacked)]
    text = (
        f"quantile{'s' * bool(emp.stacked)} {', '.join(f'{q:g}' for q in emp.quantiles)}{tail}, "
        f"{emp.margins} margins{by}; {' to '.join(f'{n:,}' for n in ends)} exceedances "
        f"({' to '.join(f'{n / emp.n_observed:.2%}' for n in ends)})"
    )
    if not emp.A == emp.B == EXCEEDANCE:
        text += "; A = ({:g}, {:g}), B = ({:g}, {:g})".format(*emp.A, *emp.B)
    return text if emp.choice is None else f"{text}. Chosen from the data: {emp.choice.reason}"


def fit_facts(description: Description) -> Facts:
    """The lags and their weights, and how the estimates and their errors were found."""
    fit = description.fit
    normalised = f", normalised by {fit.raw.normalize}" if fit.raw.normalize else ""
    rms, n_lags = description.rms_residual, int(fit.estimate.used.sum())
    df = n_lags - len(fit.theta)
    lags, weights = f"{n_lags:,}", fit.estimate.weights_label
    if fit.raw.stacked:
        each, factors = fit.estimate.used.reshape(-1, fit.raw.n_lags), fit.problem.level_weights
        counts = " to ".join(f"{n:,}" for n in np.unique(np.sort(each.sum(axis=1))[[0, -1]]))
        lags = f"{counts} at each of {len(each)} thresholds"
        ratio = " : ".join(rounded(factor / min(factors), 2) for factor in factors)
        weights += f"; the thresholds as {ratio}"
    state = "converged" if fit.estimate.converged else "NOT converged"
    return [
        ("Lags", f"{lags}{normalised}; {df:,} residual degrees of freedom"),
        ("Weights", weights),
        ("Correction", fit.problem.bias_correction or "none (values matched to the limit)"),
        ("Fit", f"{state}; rms residual {rms:.3g}" + "; corrected for bias" * fit.is_corrected),
        ("Errors", description.worded(fit.uncertainty.description)),
    ]


def _geometry_facts(description: Description, alpha: float) -> Facts:
    """Any advection and direction of the longest range, and where chi falls to a half."""
    fit, facts = description.fit, []
    process = fit.process
    if process.velocity(fit.theta) is not None:
        facts.append(("Advection", "; ".join(advection(description, alpha)[0])))
    longest = process.formula.longest_direction(process.split(fit.theta)[0])
    if longest is not None:
        longest = true_bearing(fit.raw.layout, longest) % 180
        facts.append(
            ("Longest range", f"{_line(longest)} (bearing {round(longest) % 180} degrees)")
        )
    quantile = None if process.max_stable else fit.raw.top_quantile
    chi = "chi" if quantile is None else f"chi at the {quantile_name(quantile)}% quantile"
    ranges = {}
    with suppress(ExtremofitError):  # a model without a range still has a summary
        ranges = dependence_ranges(description, 0.5, alpha) if fit.estimate.converged else {}
    for kind, directions in ranges.items():
        typical = " between typical stations" * bool(
            process.formula.covariates and kind == "distance"
        )
        facts.append((kind.capitalize(), f"{chi}{typical} falls to a half {'; '.join(directions)}"))
    return facts


def _line(bearing: float) -> str:
    return f"{compass(bearing + 180)} to {compass(bearing)}"


def advection(
    description: Description, alpha: float, digits: int = 3
) -> tuple[list[str], float | None]:
    """The velocity of a model that has one, in clauses; and its bearing, if that is clear."""
    fit, layout = description.fit, description.fit.raw.layout
    velocity = np.asarray(fit.process.velocity(fit.theta))
    speed, unit = float(np.linalg.norm(velocity)), speed_unit(layout)
    if not speed or _velocity_limits(fit, velocity, _ADVECTION_ALPHA)[0, 0] <= 0:
        return ["no clear movement", "the fitted velocity cannot be told from zero"], None
    along, across = _velocity_limits(fit, velocity, alpha)
    way, bearing, remarks = f"{'higher' if velocity[0] > 0 else 'lower'} coordinates", None, []
    if len(velocity) > 1:
        bearing = compass_bearing(layout, velocity)
        way = f"the {compass(bearing)} (bearing {round(bearing) % 360} degrees)"
        left, right = np.round(bearing + np.degrees(np.arctan2(across, speed))) % 360
        remarks = [f"the bearing lies between {left:.0f} and {right:.0f} degrees"]
    if not description.shows_speed:
        first, on_speed = (
            f"towards {way}",
            "the time steps are too long to show how fast storms move",
        )
    else:
        first, lower = f"{unit.of(speed, digits)}, towards {way}", along[0] * unit.factor
        on_speed = (
            f"the speed lies between {rounded(lower, digits)} and {unit.of(along[1], digits)}"
        )
    if np.isnan(along).any():
        return [first, "without standard errors, this may be noise"], bearing
    return [first, on_speed, *remarks], bearing


def _velocity_limits(fit: Fit, fitted: Floats, alpha: float) -> Floats:
    """The limits (2, 2) of the velocity along the fitted direction, and to the right of it."""
    ahead = fitted / np.linalg.norm(fitted)
    right = np.zeros_like(ahead)
    if len(ahead) > 1:
        right[:2] = ahead[1], -ahead[0]

    def parts(theta: Floats) -> Floats:
        velocity = fit.process.velocity(theta)
        return np.full(2, np.nan) if velocity is None else np.array([ahead, right]) @ velocity

    table = fit.with_interval(parts, pd.RangeIndex(2), (-math.inf, math.inf), alpha)
    return np.asarray(table[["lower", "upper"]])


def dependence_ranges(
    description: Description, probability: float, alpha: float, digits: int = 3
) -> dict[str, list[str]]:
    """Where chi falls to `probability`, by "distance" and "duration": a phrase for each direction.

    The figures are those of `reach`, as in "at 12 km (8.1 to 19, longest, south to north)".
    """
    raw, table = description.fit.raw, reach(description.fit, probability, None, None, alpha)
    if not description.shows_speed:
        table = table[~table.index.str.contains("drift")]
    found: dict[str, list[str]] = {}
    for kind, lags in zip(("distance", "duration"), raw.distances_and_delays, strict=True):
        rows, in_time = table[table.index.str.contains(kind)], kind == "duration"
        unit = (time_unit if in_time else space_unit)(raw.layout, lags.max())
        offset = Places.of(raw).duration_unit()[1] if in_time else 1.0
        for name, row in rows.iterrows() if lags.any() else ():
            figures = offset * row[["estimate", "lower", "upper"]].to_numpy(float)
            text, remarks = _range_text(figures, lags, unit, in_time, digits)
            if len(rows) > 1:
                remarks.append(name.replace(kind, "").replace("drift", "advection").strip())
            if not in_time and math.isfinite(row.bearing):
                remarks.append(_line(row.bearing))
            found.setdefault(kind, []).append(bracketed(text, ", ".join(filter(None, remarks))))
    return found


def _range_text(
    figures: Floats, lags: Floats, unit: Unit, in_time: bool, digits: int
) -> tuple[str, list[str]]:
    """A dependence range, and its interval. Below the shortest lag, no figure can be given."""
    size, lower, upper = figures
    if math.isinf(size):
        return "at no time lag, however long" if in_time else "at no distance, however far", []
    if size < (shortest := lags[lags > 0].min()):
        return f"within {unit.of(shortest)}", []
    interval = " to ".join(rounded(limit * unit.factor, digits) for limit in (lower, upper))
    remarks = [interval] * (not math.isnan(lower + upper))
    remarks += ["extrapolated"] * bool(size > lags.max())
    return f"{'after' if in_time else 'at'} {unit.of(size, digits)}", remarks
