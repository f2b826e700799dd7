"""One self-contained HTML page about a fit. It has no script, and fetches nothing."""

from __future__ import annotations

import html
import math
import re
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from extremofit._core import (
    ExtremofitError,
    ExtremofitWarning,
    Note,
    PathLike,
    check_writable,
    printable,
    write_text,
)
from extremofit.data import Field, Layout, compass_bearing, describe
from extremofit.estimation import Fit, Selection, extremogram_cov
from extremofit.extremogram import EmpiricalExtremogram
from extremofit.models import Model
from extremofit.reporting import decay, diagnostics, maps, summary
from extremofit.reporting.checks import fit_checks, how_chosen, model_checks, verdict
from extremofit.reporting.data import record_facts
from extremofit.reporting.description import Description, Overlay
from extremofit.reporting.report.design import DesignStudy, PageTable, Question
from extremofit.reporting.report.script import script
from extremofit.reporting.return_levels import draw_catchment
from extremofit.reporting.style import Picture, picture
from extremofit.reporting.wording import (
    compass,
    origin_of,
    percent,
    sentence,
    when,
    without_options,
)

if TYPE_CHECKING:
    from jinja2 import Template
    from matplotlib.figure import Figure

_MOST_FAULTS, _MOST_HISTOGRAMS = 40, 12
_PROBABILITIES = (0.5, 0.2)
_DIGITS = 2  # the intervals rarely support more
_CLEAR_ASYMMETRY = 4.0  # standard errors; high, since the largest of many differences is taken
_LEAST_ASYMMETRY = 0.05
_QUESTIONS = {"distance": "How far do extremes extend?", "duration": "How long do they last?"}
_STAGES = {
    "stations": "The stations' heights and station effects were tried in turn, under the family "
    "{family}. Each is kept only if it predicts clearly better.",
    "structure": "The variogram was chosen first. Candidates of the family {family} were scored at "
    "all thresholds, and the simplest that is as good as the best, within the noise, was taken.",
    "family": "The family says how dependence changes with the threshold. Candidates were "
    "scored at the highest thresholds, which they had not been fitted to.",
}
_CAPTIONS: dict[object, str] = {
    diagnostics.pairs: "Each point is a pair of stations, with its own covariates.",
    diagnostics.station_residuals: "Below zero, a station is less dependent than fitted.",
    decay.by_distance: "The probability of an extreme at a distance from another.",
    decay.by_time_lag: "The probability of an extreme some time after another.",
    maps.lag_map: "The probability of an extreme around one at the cross. Cells or dots are the "
    "data, white contours the model, and any arrow the advection.",
    diagnostics.by_level: "How the probability changes as the extremes get rarer, and how the "
    "model extrapolates. Any broken lines are other families, which the data do not rule out.",
    diagnostics.held_out: "The model's errors on held-out blocks of the record. Where the broken "
    "line is below zero, it understates joint risk.",
    diagnostics.stability: "A falling line means that rarer events cluster less. The thresholds "
    "share their events, so a fall can be clear even inside the band.",
    diagnostics.residuals: "Above zero, the model understates the dependence at that lag.",
}


class Answer(NamedTuple):
    """A question, its answer in a few words, and lines of detail."""

    question: str
    headline: str
    details: list[str]
    bearing: float | None = None


def write_report(
    description: Description,
    path: PathLike,
    areal: pd.DataFrame | None = None,
    question: Question | None = None,
) -> None:
    """Write the page, so that the file is either whole or untouched."""
    check_writable(path)
    write_text(path, page(description, areal, question))


def page(
    description: Description, areal: pd.DataFrame | None = None, question: Question | None = None
) -> str:
    """The report as text. With `areal` return levels it is for a client, and leads with them.

    A client is spared options, notes on lags, the tables of candidates and the proofs.
    """
    fit, emp = description.fit, description.fit.raw
    (cards, key), checks = answers(description), fit_checks(description)
    answer, doubts = verdict(description, checks)
    with warnings.catch_warnings(action="ignore", category=ExtremofitWarning):  # given before
        study = None if areal is None else DesignStudy(areal, question, fit)
        design, margins = (study.answer(), study.trust()) if study else ([], None)
    word = without_options if study else description.worded
    skipped = {"on-bound", "unused-lags"} if study else {"on-bound"}  # a check names the first
    field, notes = emp.counter and emp.counter.record, description.data_notes
    if field:  # its findings are in a table
        notes = [note for note in notes if not note.code.startswith("screened-")]
    codes = {note.code for note in map(Note.of_text, field.notes if field else notes)}
    facts = summary.model_facts(description) + summary.data_facts(description)
    facts = [fact for fact in facts if fact[0] not in ("Formula", "Data")]  # these stand above
    header, *estimates = summary.estimate_rows(description, 0.05)
    stages = fit.selection.stages if fit.selection and description.held_out and not study else ()
    subject = origin_of(emp) or "a record"
    return _template().render(
        title=study.title if study else f"Dependence of the extremes of {subject}",
        record=PageTable("", [], _record(emp) + (study.facts() if study else [])),
        map=_map(emp.layout, study),
        design=design,
        margins=margins,
        role=study and study.role_of_dependence(),
        answers=cards,
        key=key,
        verdict=answer,
        doubts=doubts[: bool(checks[0].doubt)],  # the other checks give their own
        checks=checks[bool(description.held_out) :],  # the verdict stands for the first
        cautions=_notes((note for note in description.cautions if note.code not in skipped), word),
        faults=field and _faults(field, emp.asked.get("screen")),
        data_notes=_notes((note for note in notes if note.code in codes), word),
        count_notes=[] if study else _notes((n for n in notes if n.code not in codes), word),
        equation=equation(fit.process.formula),
        about_model=_about(fit),
        facts=PageTable("", [], facts + summary.fit_facts(description)),
        estimates=PageTable("", header, estimates),
        pictures=pictures(description),
        choice=[_candidates(fit.selection, stage) for stage in stages] if fit.selection else [],
        model_checks=[c for c in model_checks(fit) if not study or c.outcome != "passed"],
        script=script(description, study),
        versions=description.versions,
    )


@cache
def _template() -> Template:
    from jinja2 import Environment, PackageLoader, StrictUndefined

    environment = Environment(
        loader=PackageLoader(__package__, "."),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=_as_shown,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    return environment.get_template("page.html")


def _as_shown(value: object) -> object:
    """Text loses its control characters; markup of our own, marked `safe`, stays as it is."""
    return value if hasattr(value, "__html__") else printable(str(value))


def _notes(notes: Iterable[Note], word: Callable[[str], str]) -> list[str]:
    """Each text once, and without any list of lags."""
    texts = []
    for note in notes:
        lags = re.escape(str(note.figures.get("lags", "")))
        texts.append(re.sub(rf":[^:]*{lags}", "", word(note)) if lags else word(note))
    return list(dict.fromkeys(texts))


def _record(emp: EmpiricalExtremogram) -> list[tuple[str, str]]:
    layout = emp.layout
    if layout is None or emp.n_observed is None:
        return [("Data", f"a table of the extremogram at {emp.n_lags:,} lags, without its record")]
    field = emp.counter and emp.counter.record
    unused = 1 - emp.n_observed / (layout.n_rows * math.prod(layout.site_shape))
    units = f"in {field.units}" if field and field.units else "units not stated" * bool(field)
    facts = [
        ("Data", ", ".join(filter(None, [origin_of(emp), units]))),
        ("Sites", describe(replace(layout, record=None))),
        *(record_facts(field) if field else [("Record", f"{layout.n_rows:,} rows")]),
        ("Missing", f"{unused:.1%} of the values are absent or left out" if unused else "none"),
    ]
    return [fact for fact in facts if fact[1]]


def _map(layout: Layout | None, study: DesignStudy | None) -> Picture | None:
    """That of the catchment, or else of any stations."""
    areas = study.areas if study else {}
    if not layout or layout.n_space != 2 or (layout.kind == "grid" and not areas):
        return None
    caption = "The gauges used are filled, and sized by their weight." if areas else "The stations."
    if layout.kind == "grid":
        caption = "The darker a cell, the more it weighs in the catchment's mean."
    return picture(caption, partial(draw_catchment, layout, areas))


def _faults(field: Field, screen: str | None) -> PageTable:
    """The findings of screening; of many, those that hold the most values."""
    findings, starts = list(field.findings), [fault.start for fault in field.findings]
    lead = "The record has these faults." if findings else "Screening found no fault."
    if screen in ("none", "codes"):
        how = "not screened" if screen == "none" else "screened for missing-value codes only"
        lead = f"The record was {how}."
    if len(findings) > _MOST_FAULTS:
        lead += f" Of {len(findings):,}, the {_MOST_FAULTS} largest are listed."
        findings = sorted(findings, key=lambda fault: -fault.size)[:_MOST_FAULTS]
    if any(fault.treatment == "unpaired" for fault in findings):
        lead += " Misdated values serve their own site's margins, but no pair or areal mean."
    rows = [
        [
            fault.site,
            " to ".join(dict.fromkeys(when(end, starts) for end in (fault.start, fault.end))),
            str(fault).partition(" (")[0],
            f"{fault.size:,}",
            fault.treatment.replace("unpaired", "margins only"),
        ]
        for fault in findings
    ]
    return PageTable(lead, ["Site", "When", "Finding", "Values", "Treatment"], rows, style="text")


def answers(description: Description) -> tuple[list[Answer], str]:
    """The advection and the dependence ranges, and a sentence on how to read them."""
    overlay, fit = Overlay.of(description), description.fit
    found = [_movement(description, overlay)] if overlay.spans_space and overlay.spans_time else []
    quantile = None if fit.process.max_stable else fit.raw.top_quantile
    probabilities, given = list(_PROBABILITIES), "a very rare extreme"
    if quantile is not None:
        side = "lowest" if fit.raw.tail == "lower" else "highest"
        given = f"one of the {side} {percent(1 - quantile)} of values"
        if quantile < 0.895:  # even independent values often coincide
            probabilities = [round(1 - quantile * (1 - p), 2) for p in _PROBABILITIES]
    try:
        ranges = [summary.dependence_ranges(description, p, 0.05, _DIGITS) for p in probabilities]
    except ExtremofitError as error:
        return found, f"The dependence range is not given: {error}."
    for kind in ranges[0]:
        each = zip(probabilities, ranges, strict=True)
        first, *others = (f"Down to {percent(p)} {text}" for p, one in each for text in one[kind])
        headline, *remarks = re.split(r" (?=\()", first)
        found.append(Answer(_QUESTIONS[kind], headline, remarks + others))
    key = f"The percentages are the extremogram, chi: the probability of an extreme, given {given}."
    key += " They are for typical stations." * bool(fit.process.formula.covariates)
    return found, key + " Brackets hold 95% intervals." * bool(fit.uncertainty.cov_type)


def _movement(description: Description, overlay: Overlay) -> Answer:
    question, fit = "Which way do extremes move?", description.fit
    if fit.process.velocity(fit.theta) is not None:
        clauses, bearing = summary.advection(description, 0.05, _DIGITS)
        headline, *details = (clause[0].upper() + clause[1:] for clause in clauses)
        return Answer(question, headline, list(map(sentence, details)), bearing)
    compared = fit.selection if fit.selection and "structure" in fit.selection.stages else None
    if compared and "drift" in compared.asked.get("options", {}).get("features", ["drift"]):
        detail = "A model with advection did not predict clearly better."
        return Answer(question, "No clear movement", [detail])
    detail = f"{_asymmetry(overlay)} A shifted variogram would estimate it."
    return Answer(question, "This model has no advection", [detail.strip()])


def _asymmetry(overlay: Overlay) -> str:
    """A sentence if the data favour one side at the shortest time lag, as under advection."""
    h, u = overlay.h, overlay.u[overlay.u > 0].min(initial=np.inf)
    places = {tuple(h[i]): i for i in np.flatnonzero(overlay.at(u) & (overlay.distance > 0))}
    pairs = [[i, places[tuple(-h[i])]] for i in places.values() if tuple(-h[i]) in places]
    if not pairs or overlay.emp.lags is None or h.shape[1] != 2:
        return ""
    ahead, behind = max(pairs, key=lambda pair: np.subtract(*overlay.emp.values[pair]))
    both = overlay.emp.select([ahead, behind])
    try:
        error = np.sqrt(max(np.array([1, -1]) @ extremogram_cov(both).to_numpy() @ [1, -1], 0))
    except ExtremofitError:
        return ""
    if np.subtract(*both.values) < max(_LEAST_ASYMMETRY, _CLEAR_ASYMMETRY * error):
        return ""
    bearing = compass_bearing(overlay.emp.layout, h[ahead])
    return (
        f"But the data show some: {overlay.time.of(u)} after an extreme, another is likelier "
        f"{overlay.space.of(overlay.distance[ahead])} to the {compass(bearing)} "
        f"({both.values[0]:.0%}) than to the {compass(bearing + 180)} ({both.values[1]:.0%})."
    )


def equation(model: Model) -> str:
    """The model's equation in MathML, with one <math> for each term so that long ones wrap.

    latex2mathml escapes nothing. The only text of a user in a formula is names, which the formula
    parser restricts to letters, digits and underscores.
    """
    from latex2mathml.converter import convert

    try:
        whole = model.to_latex()
        terms = [convert(rf"\displaystyle {{}}{_narrow(term)}") for term in _terms(whole)]
    except (ExtremofitError, RecursionError):  # nested too deeply to typeset
        return html.escape(f"{model.symbol} = {model.formula}")
    return "<wbr>".join(re.sub(' xmlns="[^"]*"', "", term) for term in terms)


def _narrow(term: str) -> str:
    """Without stretched parentheses, which are wide, unless the term is taller than a line."""
    is_tall = re.search(r"(?<!\^\{)\\frac|\\begin", term)
    return term if is_tall else term.replace(r"\left(", "(").replace(r"\right)", ")")


def _terms(text: str) -> list[str]:
    """Split LaTeX before each =, + or - that is outside all brackets."""
    terms: list[str] = []
    depth = 0
    for piece in re.split(r"(?= [=+-] )", text):
        if depth:
            terms[-1] += piece
        else:
            terms.append(piece)
        depth += len(re.findall(r"\{|\\left\b|\\begin\b", piece))
        depth -= len(re.findall(r"\}|\\right\b|\\end\b", piece))
    return terms


def _about(fit: Fit) -> list[str]:
    """A paragraph on the formula, and one on any family."""
    model, family = fit.process.formula, fit.process.family
    roles = dict(zip(model.space, ("east", "north"), strict=False)) if len(model.space) > 1 else {}
    roles |= {model.time: "later"} if model.time else {}
    key = ", ".join(f"{name} is {role}" for name, role in roles.items())
    meaning = "The formula is the extremogram in the limit of high thresholds."
    if model.is_variogram:
        meaning = "The formula is the semivariogram: the larger it is, the weaker the dependence."
    about = [[meaning, key and f"Among the lags, {key}", how_chosen(fit), model.description]]
    about[0].append(model.source and f"Source: {model.source}")
    if model.is_variogram:
        role = "The family turns the semivariogram into chi at each threshold."
        about.append([role, family.description, family.source and f"Source: {family.source}"])
    return [" ".join(sentence(text) for text in texts if text) for texts in about]


def pictures(description: Description) -> list[Picture]:
    """The diagnostic plots that suit the fit, and any histograms of its resampled estimates."""
    fit, overlay = description.fit, Overlay.of(description)
    found: list[Picture] = []
    for plot in diagnostics.suitable_plots(description):
        caption = _CAPTIONS[plot]
        if plot is decay.by_distance and fit.process.formula.covariates:
            caption += " Curves are for typical stations."
        if plot is maps.lag_map and overlay.spans_time and overlay.emp.n_space > 1:
            found.insert(0, picture(caption, partial(maps.draw_lag_maps, overlay), wide=True))
        else:
            found.append(picture(caption, partial(plot, description)))
    if fit.uncertainty.errors is not None:
        caption = "The spread of the resampled estimates."
        found.append(picture(caption, partial(_histograms, description), wide=True))
    return found


def _histograms(description: Description, figure: Figure) -> None:
    names = description.fit.process.param_names[:_MOST_HISTOGRAMS]
    rows = -(-len(names) // 4)
    figure.set_size_inches(9.4, 2.6 * rows)
    for i, name in enumerate(names):
        ax = figure.add_subplot(rows, -(-len(names) // rows), i + 1)
        diagnostics.resamples(description, ax, param=name)
        if i:
            ax.set_title("", loc="left")
            ax.set_ylabel("")
            ax.legend([], frameon=False)


def _candidates(selection: Selection, stage: str) -> PageTable:
    candidates = [row for row in selection.candidates if row.stage == stage]
    candidates.sort(key=lambda row: (math.isnan(row.cv_error), row.cv_error))
    rows = []
    for row in candidates:
        name = row.family if stage == "family" else row.model
        excess = f"{row.excess:.4f} ± {row.excess_se:.4f}" if row.excess > 0 else ""
        error = "" if math.isnan(row.cv_error) else f"{row.cv_error:.4f}"
        rows.append([name, str(row.n_params), error, excess, row.outcome])
    header = ["Family" if stage == "family" else "Model", "Parameters", "Error at single lags"]
    marked = next((i for i, row in enumerate(candidates) if row.outcome == "best choice"), None)
    lead = _STAGES[stage].format(family=candidates[0].family)
    return PageTable(lead, [*header, "Above the best", "Outcome"], rows, marked, "worded")
