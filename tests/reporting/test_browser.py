"""The report in a real browser: measured on wide and narrow screens, and printed."""

import html
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import extremofit as xf

MARKUP = '</title></pre><script>document.title="run"</script><img src=x> &amp; $a$'
FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
# The report has no script of its own, so a second page frames it and takes the measures.
PROBE = """<!DOCTYPE html>
<iframe src="fit.html" width="1100"></iframe><iframe src="fit.html" width="380"></iframe>
<script>
onload = () => {
  const facts = [...document.querySelectorAll("iframe")].map(({contentDocument: page}) => {
    const parts = [...page.querySelector("msup").children];
    const [base, power] = parts.map(part => part.getBoundingClientRect());
    return {
      title: page.title,
      text: page.body.innerText,
      scripts: page.scripts.length,
      images: [...page.images].map(image => image.naturalWidth),
      overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
      raised: power.bottom < base.bottom - 2,
    };
  });
  document.body.innerHTML = "<output></output>";
  document.querySelector("output").textContent = JSON.stringify(facts);
};
</script>"""


@pytest.fixture(scope="module")
def browse(tmp_path_factory):
    program = shutil.which("chromium")
    if program is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("chromium is not on PATH")
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0

    def start(page, options):
        profile = f"--user-data-dir={tmp_path_factory.mktemp('profile')}"
        command = [program, *FLAGS, *["--no-sandbox"] * as_root, profile, *options, page.as_uri()]
        return subprocess.run(command, capture_output=True, check=False, text=True, timeout=180)

    def run(page, *options):
        done = start(page, options)
        # Chromium's main process dies of a signal now and then. A page that kills it does so twice.
        if done.returncode < 0:
            done = start(page, options)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


@pytest.fixture(scope="module")
def report(fit_of, tmp_path_factory):
    """A report with markup in the names of the model, the variable and a station left out."""
    field = fit_of("stations").empirical.counter.field
    names = [f"station {MARKUP}", *field.layout.names[1:]]
    stations = pd.DataFrame(field.layout.positions, names, ["x", "y"])
    wide = pd.DataFrame(field.values.T, columns=names).assign(**{names[0]: np.nan})
    built_in = xf.get_model("fractional-anisotropic-shifted")
    domains = {name: str(domain) for name, domain in built_in.domains.items()}
    model = xf.Variogram(built_in.formula, domains, name=f"model {MARKUP}", source=MARKUP)
    path = tmp_path_factory.mktemp("report") / "fit.html"
    with pytest.warns(xf.ExtremofitWarning):
        data = xf.as_field(wide, stations=stations).to_xarray().rename(f"variable {MARKUP}")
        xf.fit(data, model, quantile=0.8).report(path)
    return path


@pytest.fixture(scope="module")
def screens(browse, report):
    probe = report.with_name("probe.html")
    probe.write_text(PROBE)
    dom = browse(probe, "--allow-file-access-from-files", "--dump-dom")
    return json.loads(html.unescape(re.search("<output>(.*)</output>", dom)[1]))


def test_markup_in_names_stays_text(screens):
    page = screens[0]
    assert page["title"] == f"Dependence of the extremes of variable {MARKUP}"
    for name in ("model", "variable", "station"):
        assert f"{name} {MARKUP}" in page["text"]
    assert page["scripts"] == 0


def test_pictures_and_formula_are_rendered(screens):
    assert len(screens[0]["images"]) >= 6 and min(screens[0]["images"]) > 300
    assert screens[0]["raised"]


def test_nothing_sticks_out_of_a_wide_or_a_narrow_screen(screens):
    assert [page["overflow"] for page in screens] == [0, 0]


def test_it_prints_on_a_few_pages(browse, report):
    pdf = report.with_suffix(".pdf")
    browse(report, f"--print-to-pdf={pdf}")
    assert 3 <= len(re.findall(rb"/Type\s*/Page\b", pdf.read_bytes())) <= 6
