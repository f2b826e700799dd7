"""The report's equation, as MathML."""

import xml.etree.ElementTree as ET

import pytest

import extremofit as xf
from extremofit.reporting.report.page import equation

SHAPES = {
    "msup": "{}^{{{}}}",
    "msub": "{}_{}",
    "msubsup": "{}_{}^{{{}}}",
    "mfrac": "{{{}}}/{{{}}}",
    "msqrt": "V{{{}}}",
}


def read(node):
    """The text of an element, with braces to show the extent of each script and fraction."""
    assert node.tag.startswith("m")
    parts = [read(child) for child in node]
    if node.tag in SHAPES:
        return SHAPES[node.tag].format(*parts)
    return (node.text or "") + (";" if node.tag == "mtable" else "").join(parts)


def terms(model):
    page = ET.fromstring(f"<p>{equation(model).replace('<wbr>', '')}</p>")
    return [read(term).replace("\N{MINUS SIGN}", "-") for term in page]


def model_of(formula, *names):
    return xf.Variogram(formula, dict.fromkeys(names, "(0, 2]"), space=(), time="u")


@pytest.mark.parametrize(
    ("formula", "names", "expected"),
    [
        ("C1*abs(u)**beta2", ["C1", "beta2"], ["C_1|u|^{β_2}"]),
        ("a*(b + u**2)**(a + b) + b*u**2", "ab", ["a(b+u^{2})^{a+b}", "+bu^{2}"]),
        ("sqrt(lambda + u**2) - sqrt(lambda)", ["lambda"], ["-V{λ}", "+V{λ+u^{2}}"]),
        ("besselk(mu, u)/gamma(mu)", ["mu"], ["{K_μ(u)}/{Γ(μ)}"]),
        ("my_long_name*u**2", ["my_long_name"], ["my_long_nameu^{2}"]),
        ("Piecewise((a + u, u < 1), (1, True))", "a", ["{a+uforu<1;1otherwise"]),
    ],
)
def test_brackets_and_scripts_keep_the_meaning_and_lines_break_between_terms(
    formula, names, expected
):
    found = "#".join(terms(model_of(formula, *names))).partition("=")[2]
    assert found.lstrip("#").split("#") == expected


@pytest.mark.parametrize("name", xf.list_models().index)
def test_every_built_in_model_is_typeset(name):
    text = "".join(terms(xf.get_model(name)))
    assert "=" in text and not {"*", "\\"} & set(text)


@pytest.mark.parametrize("name", ["script", "text", "href", "left", "end", "é"])
def test_a_name_is_no_command_or_tag(name):
    assert terms(model_of(f"{name}*u**2", name))[1].replace("u^{2}", "") == f"={name}"


@pytest.mark.parametrize("name", ["<b>", "a&b", "a}", r"\text"])
def test_markup_cannot_be_a_name(name):
    with pytest.raises(xf.ExtremofitError):
        model_of("a*u**2", "a", name)


def test_what_cannot_be_typeset_stays_text(monkeypatch):
    def too_deep(latex):
        raise RecursionError

    monkeypatch.setattr("latex2mathml.converter.convert", too_deep)
    markup = equation(model_of("Piecewise((a, u < 1), (1, True))", "a"))
    assert markup == "delta = Piecewise((a, u &lt; 1), (1, True))"
