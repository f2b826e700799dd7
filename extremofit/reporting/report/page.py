"""One self-contained HTML page about a fit. It has no script, and fetches nothing."""

import html
import re
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache
from math import prod
from typing import TYPE_CHECKING, Any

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
from extremofit.data import Field, describe
from extremofit.estimation import Fit
from extremofit.extremogram import EmpiricalExtremogram
from extremofit.families import Process
from extremofit.models import Model
from extremofit.reporting.checks import fit_checks, model_checks, verdict
from extremofit.reporting.data_summary import record_facts
from extremofit.reporting.description import Description
from extremofit.reporting.report.contents import PageTable, answers, choice_tables, pictures
from extremofit.reporting.report.design import DesignStudy, Question
from extremofit.reporting.report.script import script
from extremofit.reporting.summary import summarise
from extremofit.reporting.wording import origin_of, percent, sentence, when, without_options

if TYPE_CHECKING:
    from jinja2 import Template

_MOST_FAULTS = 40
_TREATMENTS = {"unpaired": "margins only"}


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
    """The report as text. It leads with the `areal` levels, if there are any."""
    emp, formula = description.fit.raw, description.fit.process.formula
    cards, key = answers(description)
    checks, origin = fit_checks(description), origin_of(emp)
    answer, doubts = verdict(description, checks)
    with warnings.catch_warnings(action="ignore", category=ExtremofitWarning):  # given before
        study = None if areal is None else DesignStudy(areal, question)
        design, margins = (study.answer(), study.trust()) if study else ([], None)
    word = without_options if study else description.worded  # a client has no use for options
    field, notes = emp.counter and emp.counter.record, description.data_notes
    if field:  # its findings are in a table
        notes = [note for note in notes if not note.code.startswith("screened-")]
    codes = {note.code for note in map(Note.of_text, field.notes if field else notes)}
    return _template().render(
        title=study.title if study else f"Dependence of the extremes of {origin or 'a record'}",
        record=PageTable("", [], _record(emp) + (study.facts() if study else [])),
        map=study and study.map(),
        design=design,
        margins=margins,
        role=study and study.role_of_dependence(),
        answers=cards,
        key=key,
        verdict=answer,
        doubts=doubts[: bool(checks[0].doubt)],  # the other checks give their own
        checks=checks[bool(description.held_out) :],  # the verdict stands for the first
        cautions=_notes((note for note in description.cautions if note.code != "on-bound"), word),
        faults=field and _faults(field, emp.asked.get("screen")),
        data_notes=_notes((note for note in notes if note.code in codes), word),
        count_notes=_notes((note for note in notes if note.code not in codes), word),
        fitted=_fitted(description),
        choice=choice_tables(description.fit.selection),
        pictures=pictures(description),
        equation=equation(formula),
        about_model=[*_about(formula), *_about_family(description.fit.process)],
        summary=summarise(description, 0.05, notes=False).as_html(),
        script=script(description, study),
        versions=description.versions,
        **_model_checks(description.fit),
    )


def _notes(notes: Iterable[Note], word: Callable[[str], str]) -> list[str]:
    """Each text once, and without any list of lags."""
    return list(dict.fromkeys(word(n).replace(f": {n.figures.get('lags')}", "") for n in notes))


def _record(emp: EmpiricalExtremogram) -> list[tuple[str, str]]:
    layout = emp.layout
    if layout is None or emp.n_observed is None:
        return [("Data", f"a table of the extremogram at {emp.n_lags:,} lags, without its record")]
    field = emp.counter and emp.counter.record
    unused = 1 - emp.n_observed / (layout.n_rows * prod(layout.site_shape))
    units = f"in {field.units}" if field and field.units else "units not stated" * bool(field)
    facts = [
        ("Data", ", ".join(filter(None, [origin_of(emp), units]))),
        ("Sites", describe(replace(layout, record=None))),
        *(record_facts(field) if field else [("Record", f"{layout.n_rows:,} rows")]),
        (
            "Missing",
            f"{unused:.1%} of the values are absent or were left out" if unused else "none",
        ),
    ]
    return [fact for fact in facts if fact[1]]


def _faults(field: Field, screen: str | None) -> PageTable:
    """The findings of screening; of many, those that hold the most values."""
    findings = list(field.findings)
    lead = "The record has these faults." if findings else "Screening found no fault."
    if screen in ("none", "codes"):
        lead = (
            f"The record was {'not screened' if screen == 'none' else 'screened for codes only'}."
        )
    if len(findings) > _MOST_FAULTS:
        lead += f" Of {len(findings):,}, the {_MOST_FAULTS} largest are listed."
        findings = sorted(findings, key=lambda fault: -fault.size)[:_MOST_FAULTS]
    if any(fault.treatment == "unpaired" for fault in findings):
        lead += " Misdated values serve their own site's margins, but no pair or areal mean."
    rows = [
        [
            fault.site,
            " to ".join(dict.fromkeys([when(fault.start), when(fault.end)])),
            str(fault).partition(" (")[0],
            f"{fault.size:,}",
            _TREATMENTS.get(fault.treatment, fault.treatment),
        ]
        for fault in findings
    ]
    return PageTable(lead, ["Site", "When", "Finding", "Values", "Treatment"], rows, style="text")


@cache
def _template() -> "Template":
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


def _fitted(description: Description) -> str:
    emp = description.fit.raw
    text = f'This is the {description.process_name} model "{description.fit.process.formula.name}"'
    selection = description.fit.selection
    text += ", chosen by cross-validation" * bool(selection and "structure" in selection.stages)
    if emp.top_quantile is not None:
        side = "lowest" if emp.tail == "lower" else "highest"
        *others, last = (percent(1 - quantile) for quantile in emp.quantiles)
        shares = f"{', '.join(others)} and {last}" if others else last
        text += f", fitted to the {side} {shares} of values"
        if by := emp.asked.get("by"):
            text += f" of each {by if isinstance(by, str) else 'group of rows'}"
    return f"{text}."


def _about(model: Model) -> list[str]:
    roles = dict(zip(model.space, ("east", "north"), strict=False)) if len(model.space) > 1 else {}
    roles |= {model.time: "later"} if model.time else {}
    key = ", ".join(f"{name} is {role}" for name, role in roles.items())
    meaning = "The formula is the extremogram in the limit of high thresholds."
    if model.is_variogram:
        meaning = "The formula is the semivariogram: the larger it is, the weaker the dependence."
    about = [meaning + f" Among the lags, {key}." * bool(key)]
    about += [sentence(model.description)] if model.description else []
    about += [sentence(f"Source: {model.source}")] if model.source else []
    return about


def _about_family(process: Process) -> list[str]:
    family = process.family
    if not process.formula.is_variogram:
        return []
    about = [f'The family "{family.name}" turns the semivariogram into chi at each threshold.']
    about += [sentence(family.description)] if family.description else []
    about += [sentence(f"Source: {family.source}")] if family.source else []
    return [" ".join(about)]


def _model_checks(fit: Fit) -> dict[str, Any]:
    try:
        checks, lead = (
            model_checks(fit),
            "The formula was checked at the estimates and the lags of this fit.",
        )
    except ExtremofitError as error:
        checks, lead = [], f"The checks could not be made: {error}."
    return {"model_checks": checks, "about_model_checks": lead}
