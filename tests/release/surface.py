"""The public names, their signatures and the command's flags, as they are now."""

import inspect
import re
from functools import cache
from pathlib import Path

import extremofit as xf
from tests.release import cases, inputs
from tests.release.recording import quietly

# Results inherit much from statsmodels, and only this part of it is public.
RESULTS = (
    "params params_corrected converged on_bound to_frame summary notes bse cov_params conf_int "
    "resamples cov_type df_resid_inference t_test wald_test f_test tvalues pvalues jtest stability "
    "fittedvalues resid weights nobs df_model df_resid empirical variogram family model predict "
    "get_prediction reach conditional_chance joint_chance share_hit step_chance exponent_measure "
    "extremal_coefficient simulate plot report save load to_json areal_level areal_events "
    "selection held_out verdict declared_family"
)
DOCUMENTED = {
    "GLSEResults": RESULTS,
    "GLSE": "fit predict empirical variogram family bias_correction",
    "summary": "as_text as_html as_latex as_csv",
    "domain": "period",
}


@cache
def objects():
    """One of each thing that a user can hold. Classes without a public name get a description."""
    with quietly():
        res = inputs.shared_fit("series")
        report = cases.CHECKS["invalid"]()
        return {
            "Variogram": res.variogram,
            "ExtremogramModel": inputs.max_autoregression(),
            "Field": xf.as_field(inputs.series()),
            "EmpiricalExtremogram": res.empirical,
            "GLSE": res.model,
            "GLSEResults": res,
            "Family": inputs.own_family(),
            "GroupFits": xf.fit_groups(
                inputs.days(), groups="season", lags=[1, 2, 3], quantile=0.8
            ),
            "layout": res.empirical.layout,
            "domain": res.variogram.domains["C1"],
            "margins": xf.fit_margins(inputs.series()),
            "summary": res.summary(),
            "test": res.jtest(),
            "stability test": res.stability(),
            "permutation test": xf.permutation_test(inputs.series(), [1], reps=39, rng=1),
            "study": cases.small_study(),
            "check": report,
            "validity": report.validity,
            "counterexample": report.validity.counterexample,
            "identifiability": report.identifiability,
            "differentiability": report.differentiability,
            "mixing": report.mixing,
        }


def parameters(function):
    """Each parameter as [name, kind, whether it is required]."""
    return [
        [p.name, p.kind.name, p.default is p.empty and not p.kind.name.startswith("VAR_")]
        for p in inspect.signature(function).parameters.values()
    ]


def _is_method(obj, name):
    """Judged from the class, so that no property is computed."""
    member = inspect.getattr_static(obj, name)
    return callable(member) or isinstance(member, classmethod)


def _members(label, obj):
    names = DOCUMENTED[label].split() if label in DOCUMENTED else dir(obj)
    return {
        name: parameters(getattr(obj, name)) if _is_method(obj, name) else None
        for name in names
        if not name.startswith("_") and name in dir(obj)
    }


def _names(module):
    """Classes that only the package constructs, and exceptions, have no signature to keep."""
    made_by_users = {"Variogram", "ExtremogramModel", "Family", "GLSE"}
    found = {name: getattr(module, name) for name in module.__all__}
    return {
        name: None if inspect.isclass(obj) and name not in made_by_users else parameters(obj)
        for name, obj in found.items()
    }


def signatures():
    """For each namespace, its names with their parameters; None for what is not called."""
    held = {label: _members(label, obj) for label, obj in objects().items()}
    return {"extremofit": _names(xf), "extremofit.plots": _names(xf.plots)} | held


def documented_signatures():
    """Those promised: a class without a page has only the members that the manual names."""
    pages = (Path(xf.__file__).parent.parent / "docs").glob("*.md")
    code = re.findall(r"`([^`]+)`", " ".join(page.read_text("utf-8") for page in pages))
    named = set(re.findall(r"\w+", " ".join(code)))
    return {
        label: {name: each for name, each in found.items() if has_page or name in named}
        for label, found in signatures().items()
        for has_page in [label.startswith("extremofit") or label in xf.__all__]
    }


def commands():
    return re.findall(r"^    ([a-z-]+)\b", cases.command("--help"), flags=re.MULTILINE)


def flags(*command):
    """The flags in a command's help, each with its choices."""
    text = re.sub(r"\x1b\[[\d;]*m", "", cases.command(*command, "--help"))
    found = {}
    for line in re.findall(r"^  (-\S+(?: \S+)*)", text, flags=re.MULTILINE):
        choices = re.search(r"\{(.*?)\}", line)
        for flag in re.findall(r"(?:^|, )(--?[\w-]+)", line):
            found[flag] = choices[1].split(",") if choices else []
    return found
