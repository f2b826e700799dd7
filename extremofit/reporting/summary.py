"""The summary and the tables of a fit, and of the fits of several groups."""

import csv
import html
import io
import math
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from statsmodels.iolib import summary
from statsmodels.iolib.table import SimpleTable

from extremofit._core import (
    EXCEEDANCE,
    ExtremofitError,
    Note,
    latex,
    name_some,
    printable,
    spreadsheet,
)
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
from extremofit.estimation import Diagnostics, Fit
from extremofit.extremogram import EmpiricalExtremogram
from extremofit.families import built_in_behind, family_to_dict
from extremofit.models import Model
from extremofit.reporting.checks import verdict_facts
from extremofit.reporting.description import Description, SideBySide
from extremofit.reporting.wording import compass, level_name, number, origin_of
from extremofit.risk import Places, dependence_figures, reach

_WIDTH = 88
_NO_MATHS = "tex2jax_ignore mathjax_ignore"  # a notebook would typeset a name with dollar signs

Facts: TypeAlias = list[tuple[str, str]]  # rows of the summary: a label and its text

_MATCHED = {
    "exact": "exact",
    "first-order": "first-order",
    None: "none (values matched to the limit)",
}

_HALF = 0.5

_MOST_COLUMNS = 4  # of groups; with more, each is a row
_LEGEND = (
    "standard errors in brackets; at the reach (the dependence range) and the duration, chi is 0.5"
)


class _EscapedTable(SimpleTable):  # type: ignore[misc]
    """One of `Summary.tables`. statsmodels' own would pass users' text on as markup."""

    def as_html(self, **options: Any) -> str:
        return str(self._escaped(html.escape).as_html(**options))

    def as_csv(self, **options: Any) -> str:
        out = io.StringIO()
        rows = ([cell.data for cell in row] for row in self)
        csv.writer(out, lineterminator="\n").writerows(map(spreadsheet, row) for row in rows)
        return out.getvalue()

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
        self._notes = list(map(printable, notes))
        self.tables = [
            _EscapedTable([list(fact) for fact in self._facts], title=self._title),
            _EscapedTable([row[1:] for row in self._grid[1:]], header[1:], [r[0] for r in rows]),
        ]
        self.extra_txt = "\n".join(self._notes) or None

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
        out = io.StringIO()
        rows = [[self._title], *self._facts, *self._grid, *notes]
        csv.writer(out, lineterminator="\n").writerows(map(spreadsheet, row) for row in rows)
        return out.getvalue()

    def __repr__(self) -> str:
        return self.as_text()


def _hanging(lead: str, text: str) -> str:
    return textwrap.fill(
        text, _WIDTH, initial_indent=lead, subsequent_indent=" " * len(lead), break_on_hyphens=False
    )


def summarise(
    description: Description,
    alpha: float,
    *,
    notes: bool = True,
    title: str | None = None,
    labels: Iterable[str] | None = None,
    variable: str | None = None,
) -> Summary:
    """The facts and estimates of a fit, with its `notes` and any verdict, or without both.

    The `title`, the parameters' `labels` and the name of the `variable` are the user's own.
    """
    fit, worded = description.fit, description.worded
    frame = estimates_table(fit, description.diagnostics, alpha)
    names = {"std_err": "std err", "lower": f"[{alpha / 2:g}", "upper": f"{1 - alpha / 2:g}]"}
    header = ["", *(names.get(column, column) for column in frame.columns), "domain"]
    rows = [
        [label, *map(number, values), str(fit.process.domains[name])]
        for label, (name, *values) in zip(_labels(fit, labels), frame.itertuples(), strict=True)
    ]
    groups = _model_facts, _data_facts, _fit_facts, _geometry_facts
    facts = [(label, worded(text)) for group in groups for label, text in group(description)]
    facts += _range_facts(description, alpha)
    if variable is not None:
        facts.insert(0, ("Variable", str(variable)))
    usual = f"{description.process_name} extremogram, generalised least squares"
    title = usual if title is None else str(title)
    if not notes:
        return Summary(title, facts, header, rows, [], model=fit.process.formula)
    texts = [worded(note) for note in (*description.cautions, *description.data_notes)]
    return Summary(
        title, facts, header, rows, texts, verdict_facts(description), fit.process.formula
    )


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


def estimates_table(fit: Fit, diagnostics: Diagnostics, alpha: float) -> pd.DataFrame:
    """One row a parameter: estimate, std_err, lower and upper."""
    lower, upper = fit.limits(alpha).T
    columns = {"estimate": fit.theta, "std_err": fit.bse, "lower": lower, "upper": upper}
    if fit.uncertainty.shift is not None:  # the middle of the intervals
        columns["corrected"] = diagnostics.corrected
    return pd.DataFrame(columns, pd.Index(fit.process.param_names, name="parameter"), copy=True)


def resamples_table(fit: Fit) -> pd.DataFrame:
    """The estimates of the bootstrap or the subsamples, as errors around the fit's own."""
    uncertainty = fit.uncertainty
    if uncertainty.errors is None:
        raise ExtremofitError(
            f"cov_type={uncertainty.cov_type!r} draws no resamples; use 'bootstrap' or "
            "'subsampling'"
        )
    middle = fit.scale.forward(uncertainty.centre(fit.scale, fit.theta))
    draws = fit.scale.backward(middle + uncertainty.errors)
    return pd.DataFrame(draws, columns=pd.Index(fit.process.param_names))


def _geometry_facts(description: Description) -> Facts:
    """The advection velocity and the direction of the longest range, if the model has them."""
    fit = description.fit
    process, layout = fit.process, fit.raw.layout
    facts = []
    velocity = process.velocity(fit.theta)
    if velocity is not None:
        text = _speed(float(np.linalg.norm(velocity)), layout)
        if len(velocity) == 2:
            bearing = compass_bearing(layout, velocity)
            text += f", towards the {compass(bearing)} (bearing {round(bearing) % 360} degrees)"
        text += "; an offset between time steps, not a storm's speed" * (
            not description.shows_speed
        )
        facts.append(("Advection", text))
    longest = process.formula.longest_direction(process.split(fit.theta)[0])
    if longest is not None:
        longest = true_bearing(layout, longest) % 180
        line = f"{compass(longest + 180)} to {compass(longest)}"
        facts.append(("Longest range", f"{line} (bearing {round(longest) % 180} degrees)"))
    return facts


def _speed(speed: float, layout: Layout | None) -> str:
    unit = speed_unit(layout)
    if layout is None or unit.name != "km/h":
        return unit.of(speed, 4)
    return f"{number(speed)} {layout.space_unit} per {layout.time_unit} = {unit.of(speed)}"


def _model_facts(description: Description) -> Facts:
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


def _data_facts(description: Description) -> Facts:
    emp, layout = description.fit.raw, description.fit.raw.layout
    if layout is None:
        return [("Data", "a table of extremogram values")]
    origin = origin_of(emp)
    size = f"{describe(layout)}; {emp.n_observed:,} values observed"
    return [
        ("Data", f"{origin}: {size}" if origin else size),
        ("Scheme", _scheme(layout)),
        ("Units", _units(layout)),
        ("Thresholds" if emp.stacked else "Threshold", _levels(emp)),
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


def _levels(emp: EmpiricalExtremogram) -> str:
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


def _fit_facts(description: Description) -> Facts:
    fit = description.fit
    normalised = f", normalised by {fit.raw.normalize}" if fit.raw.normalize else ""
    rms = float(np.sqrt(np.mean(description.residuals**2)))
    n_lags = int(fit.estimate.used.sum())
    df = n_lags - len(fit.theta)
    lags, weights = f"{n_lags:,}", fit.estimate.weights_label
    if fit.raw.stacked:
        each, factors = fit.estimate.used.reshape(-1, fit.raw.n_lags), fit.problem.level_weights
        counts = " to ".join(f"{n:,}" for n in np.unique(np.sort(each.sum(axis=1))[[0, -1]]))
        lags = f"{counts} at each of {len(each)} thresholds"
        weights += "; the thresholds as " + " : ".join(
            rounded(f / min(factors), 2) for f in factors
        )
    state = "converged" if fit.estimate.converged else "NOT converged"
    return [
        (
            "Lags",
            f"{lags}{normalised}; {df:,} residual degrees of freedom",
        ),
        ("Weights", weights),
        ("Correction", _MATCHED[fit.problem.bias_correction]),
        ("Fit", f"{state}; rms residual {rms:.3g}" + "; corrected for bias" * fit.is_corrected),
        ("Errors", fit.uncertainty.description),
    ]


def _range_facts(description: Description, alpha: float) -> list[tuple[str, str]]:
    """Where chi falls to a half, as `reach` gives it: one row for space, and one for time."""
    fit = description.fit
    if not fit.estimate.converged:
        return []
    try:
        table = reach(fit, _HALF, None, None, alpha)
    except ExtremofitError:  # a model without a range still has a summary
        return []
    quantile = None if fit.process.max_stable else fit.raw.top_quantile
    lead = "chi" if quantile is None else f"chi at the {level_name(quantile)}% quantile"
    typical = " between typical stations" * bool(fit.process.formula.covariates)
    facts = []
    for kind in ("distance", "duration"):
        directions = [
            _range_text(fit, kind, where, table.loc[name])
            for name, where in description.directions(table.index, kind).items()
        ]
        if directions:
            text = f"{lead} falls to a half {'; '.join(directions)}"
            facts.append((kind.capitalize(), text + typical * (kind == "distance")))
    return facts


def _range_text(fit: Fit, kind: str, where: str, row: Any) -> str:
    """One direction, such as "at 12 km [8.1, 19] (longest)"."""
    size, lower, upper = row["estimate"], row["lower"], row["upper"]
    if math.isinf(size):
        text = "at no distance" if kind == "distance" else "at no time lag"
    elif size == 0:
        text = "at once"
    else:
        if kind == "distance":
            unit, text = space_unit(fit.raw.layout, size), "at "
        else:
            unit, text = Unit(1.0, "steps" if row["unit"] == "step" else row["unit"]), "after "
        text += unit.of(size)
        if not math.isnan(lower + upper):
            text += f" [{rounded(lower * unit.factor)}, {rounded(upper * unit.factor)}]"
    where = "" if where == "at a fixed place" else where
    remarks = ", ".join(filter(None, [where, _outside_the_lags(fit, kind, size)]))
    return text + f" ({remarks})" * bool(remarks)


def _outside_the_lags(fit: Fit, kind: str, size: float) -> str:
    """A remark on a dependence range that is extrapolated from the formula."""
    distances, delays = fit.raw.distances_and_delays
    lags = distances if kind == "distance" else delays / Places.of(fit.raw).duration_unit()[1]
    if not (0 < size < math.inf and lags.any()):
        return ""
    if size > lags.max():
        return "beyond all lags"
    return "below all lags" if size < lags[lags > 0].min() else ""


def summarise_groups(fits: SideBySide) -> Summary:
    """Each group's estimates and ranges, and whether they differ."""
    pooled, raw = fits.pooled, fits.pooled.fit.raw
    assert raw.layout is not None
    levels = ", ".join(f"{level:g}" for level in raw.quantiles)
    tail = " of the lower tail" * (raw.tail == "lower")
    facts = [
        *_model_facts(pooled),
        ("Data", ": ".join(filter(None, [origin_of(raw), describe(raw.layout)]))),
        ("Units", _units(raw.layout)),
        ("Threshold", f"quantile {levels}{tail}, {raw.margins} margins, within each group"),
        ("Dependence", fits.verdict),
        ("Table", _LEGEND),
    ]
    cells = {name: _cells(group.fit) for name, group in fits.groups.items()}
    labels = list(dict.fromkeys(label for own in cells.values() for label in own))
    grid = [["", *labels], *([n, *(own.get(k, "") for k in labels)] for n, own in cells.items())]
    header, *rows = (
        grid if len(cells) > max(_MOST_COLUMNS, len(labels)) else zip(*grid, strict=True)
    )
    title = f"{pooled.process_name} extremogram, by group"
    return Summary(title, facts, header, rows, [pooled.worded(note) for note in _notes(fits)])


def _cells(fit: Fit) -> dict[str, str]:
    cells = dict(zip(fit.process.param_names, map(_with_error, fit.theta, fit.bse), strict=True))
    figures = dependence_figures(fit)
    for key, (value, unit, _) in figures.items():
        if not key.endswith("_se"):
            error = figures[f"{key}_se"].value if f"{key}_se" in figures else np.nan
            cells[key.replace("_", " ") + (unit and f" ({unit})")] = _with_error(value, error)
    assert fit.raw.layout is not None
    return cells | {
        "rows": f"{fit.raw.layout.n_rows:,}",
        "exceedances": f"{fit.raw.top_exceedances:,}",
    }


def _with_error(value: float, error: float) -> str:
    return rounded(value) + ("" if np.isnan(error) else f" ({rounded(error, 2)})")


def _notes(fits: SideBySide) -> list[Note]:
    """Each kind of caution once, in the words of the first group that has it."""
    kinds: dict[str, dict[str, Note]] = {}
    for name, group in fits.groups.items():
        for note in group.diagnostics.notes:
            if note.severity != "remark":
                kinds.setdefault(note.code, {}).setdefault(name, note)
    notes = [why.sentence().led_by(f"{name} has no fit: ") for name, why in fits.failed.items()]
    for (first, note), *others in (kind.items() for kind in kinds.values()):
        if len(others) == len(fits.groups) - 1 and all(other == note for _, other in others):
            notes.append(note.sentence())
        else:
            also = f" (and likewise {name_some([name for name, _ in others], 12)})" * bool(others)
            notes.append(note.sentence().led_by(f"{first}{also}: "))
    return notes
