"""One self-contained HTML page about a fit. It has no script, and fetches nothing."""

import html
import re
from functools import cache
from math import prod
from typing import TYPE_CHECKING, Any

import pandas as pd

from extremofit._core import ExtremofitError, PathLike, check_writable, printable, write_text
from extremofit.data import describe
from extremofit.estimation import Fit
from extremofit.extremogram import EmpiricalExtremogram
from extremofit.families import Process
from extremofit.models import Model
from extremofit.reporting.checks import fit_checks, model_checks, verdict
from extremofit.reporting.description import Description
from extremofit.reporting.report._areal import areal_section
from extremofit.reporting.report.contents import answers, choice_tables, pictures
from extremofit.reporting.report.script import script
from extremofit.reporting.summary import summarise
from extremofit.reporting.wording import origin_of, percent, sentence

if TYPE_CHECKING:
    from jinja2 import Template


def write_report(
    description: Description, path: PathLike, areal: pd.DataFrame | None = None
) -> None:
    """Write the page, so that the file is either whole or untouched."""
    check_writable(path)
    write_text(path, page(description, areal))


def page(description: Description, areal: pd.DataFrame | None = None) -> str:
    """The report as text. It leads with the `areal` levels, if there are any."""
    emp, formula = description.fit.raw, description.fit.process.formula
    cards, key = answers(description)
    checks, origin = fit_checks(description), origin_of(emp)
    answer, doubts = verdict(description, checks)
    return _template().render(
        title=f"Extremes of {origin}" if origin else "How the extremes cluster",
        subtitle=_subtitle(description),
        areal=None if areal is None else areal_section(description, areal),
        answers=cards,
        key=key,
        verdict=answer,
        doubts=doubts,
        checks=checks,
        cautions=[description.worded(note) for note in description.cautions],
        reading=_reading(emp),
        data_notes=[description.worded(note) for note in description.data_notes],
        faults=emp.counter.record.findings if emp.counter else (),
        choice=choice_tables(description.fit.selection),
        pictures=pictures(description),
        equation=equation(formula),
        about_model=[*_about(formula), *_about_family(description.fit.process)],
        summary=summarise(description, 0.05, notes=False).as_html(),
        script=script(description),
        versions=description.versions,
        **_model_checks(description.fit),
    )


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


def _subtitle(description: Description) -> str:
    emp = description.fit.raw
    text = f'{description.process_name} model "{description.fit.process.formula.name}"'
    selection = description.fit.selection
    text += ", chosen by autofit" * bool(selection and "structure" in selection.stages)
    if emp.top_quantile is not None:
        side = "lowest" if emp.tail == "lower" else "highest"
        *others, last = (percent(1 - quantile) for quantile in emp.quantiles)
        shares = f"{', '.join(others)} and {last}" if others else last
        text += f", fitted to the {side} {shares} of values"
        if by := emp.asked.get("by"):
            text += f" of each {by if isinstance(by, str) else 'group of rows'}"
    return f"{text}."


def _reading(emp: EmpiricalExtremogram) -> str:
    layout = emp.layout
    if layout is None or emp.n_observed is None:
        return f"A table of the extremogram at {emp.n_lags:,} lags, without the data behind it."
    cells = layout.n_rows * prod(layout.site_shape)
    used = f"All {cells:,} values were used"
    if unused := cells - emp.n_observed:
        used = f"Of {cells:,} values, {emp.n_observed:,} were used and {unused:,} were missing or "
        used += "left out"
    level = " at the highest level" * bool(emp.stacked)
    return f"{describe(layout)}. {used}; {emp.top_exceedances:,} are extreme{level}."


def _about(model: Model) -> list[str]:
    roles = dict(zip(model.space, ("east", "north"), strict=False)) if len(model.space) > 1 else {}
    roles |= {model.time: "later"} if model.time else {}
    key = ", ".join(f"{name} is {role}" for name, role in roles.items())
    meaning = "The formula is the extremogram in the limit of high levels."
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
    about = [f'The family "{family.name}" turns the semivariogram into chi at each level.']
    about += [sentence(family.description)] if family.description else []
    about += [sentence(f"Source: {family.source}")] if family.source else []
    return [" ".join(about)]


def _model_checks(fit: Fit) -> dict[str, Any]:
    try:
        checks, lead = model_checks(fit), "At the estimates and the lags of this fit."
    except ExtremofitError as error:
        checks, lead = [], f"The checks could not be made: {error}."
    return {"model_checks": checks, "about_model_checks": lead}
