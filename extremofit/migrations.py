"""From what version 0.1 stored to today's saved forms. No other module knows an old name.

Its pickles name the modules of their day, and hold each object's attributes. Later ones hold a
saved form and name only `storage.restore`, so nothing is added here when a class moves. The forms
written here are of fixed formats, which every later version reads.
"""

import base64
import json
import sys
import zlib
from collections.abc import Callable
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType, SimpleNamespace
from typing import Any

Form = dict[str, Any]

# The modules, below `extremofit`, that such pickles name. None of them exists any longer.
_OLD_MODULES = """
    _core._notes _core._parallel api._families api._glse api._models api._monte_carlo
    api._permutation data._distributions data._field data._layout data._margins data._projection
    estimation._counts estimation._equality estimation._glse estimation._monte_carlo
    estimation._permutation estimation._saved estimation.counting estimation.counting._lags
    estimation.counting._order estimation.counting._thresholds estimation.counting._tiles
    estimation.levels estimation.levels._choice estimation.levels._table margins._distributions
    margins._margins models._serial
"""
# Their classes that were parts of a stored object: named tuples, and classes with attributes.
_TUPLES = ("Coordinate", "Seasons", "Work")
_PARTS = """
    Counts GEV Lags Layout LevelChoice LevelTable ParetoTail Plan Projection Ranks Rule Stretches
"""
# Early fits stored notes as text alone. These are the ones whose code the report needs.
_CODES_BY_OPENING = {
    "The record is short for local margins": "short-record",
    "The record is too short for": "narrow-intervals",
    "The record is too weak to pin down": "unreliable-bootstrap",
}


class _OldModules:
    """An importer, asked last, that stands in for the modules of version 0.1."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        if name.startswith("extremofit.") and name.partition(".")[2] in _OLD_MODULES.split():
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        """An ordinary module will do."""

    def exec_module(self, module: ModuleType) -> None:
        module.__getattr__ = _stand_in  # type: ignore[method-assign]


def install() -> None:
    """Let pickles import the modules of version 0.1."""
    sys.meta_path.append(_OldModules())


def form_of_attributes(class_name: str, attributes: dict[str, Any]) -> Form:
    """The saved form of an object that was pickled as its attributes."""
    state = {name.lstrip("_"): value for name, value in attributes.items()}
    return _FORMS[class_name][1](SimpleNamespace(**state))


def upgraded_fit(stored: Form) -> Form:
    """A stored fit with the keys that version 0.1 lacked. Its `params` were the minimiser."""
    if "params_raw" in stored:
        return stored
    core, errors = import_module("extremofit._core"), stored["uncertainty"]
    notes = list(core.notes_from_dict(stored))
    for i, note in enumerate(notes):
        for opening, code in _CODES_BY_OPENING.items():
            if note.code == "text" and note.startswith(opening):
                notes[i] = core.Note.of_text(str(note), code, "caution")
    added = {"params_raw": stored["params"], "selection": None}
    if "declared_family" not in stored:
        families = import_module("extremofit.families")
        core.check_choice("family", stored["family"], families.BUILT_IN_FAMILIES)
        family = families.BUILT_IN_FAMILIES[stored["family"]]
        added["declared_family"] = families.family_to_dict(family)
    note = core.Note.of_text(str(errors["description"])).to_dict()
    errors = {"note": note, "automatic": False, "radial": None} | errors
    return added | stored | _notes(notes) | {"uncertainty": errors}


def _stand_in(name: str) -> Any:
    """What to unpickle in place of a class or function of an old module."""
    if name in _FORMS:  # today's class, whose `__setstate__` asks `form_of_attributes`
        return getattr(import_module(f"extremofit.{_FORMS[name][0]}"), name)
    if name in _FUNCTIONS:
        return lambda *args: import_module("extremofit.storage").restore(_FUNCTIONS[name](*args))
    if name == "Note":
        return import_module("extremofit._core").Note
    if name in _TUPLES:
        return type(name, (), {"__new__": lambda _, *fields: fields})
    if name in _PARTS.split():
        return type(name, (SimpleNamespace,), {})
    raise AttributeError(name)


def _notes(notes: Any) -> Form:
    return dict(import_module("extremofit._core").notes_to_dict(notes))


def _layout(old: Any) -> Form:
    state = vars(old) | vars(getattr(old, "_projection", old))
    return {name.lstrip("_"): value for name, value in state.items() if name != "_projection"}


def _field(old: Any) -> Form:
    return {
        "kind": "field",
        "format": 1,
        **{name: getattr(old, name) for name in ("values", "steps", "name", "units", "source")},
        "layout": _layout(old.layout),
        "labels": old.coords,
        "options": old.asked,
        **_notes(old.notes),
    }


def _margins(old: Any) -> Form:
    def ranks(site: Any) -> Any:
        sample = getattr(getattr(site, "body", site), "sample", None)
        return None if sample is None else [sample, range(1, len(sample) + 1)]

    def column(name: str) -> list[float | None]:
        return [getattr(site, name, None) for site in old.sites]

    is_gev, shape = old.method == "gev", () if old.pooled else old.layout.site_shape
    names = "location" if is_gev else "threshold", "scale", "shape"
    rates = [1.0] * len(old.sites) if is_gev else column("rate")
    tail = {"steps": 1, "params": [[column(name)] for name in names], "rate": rates}
    labels = {dim: old.index.unique(dim).tolist() for dim in old.index.names if shape}
    return {
        "kind": "margins",
        "format": 1,
        "layout": _layout(old.layout),
        "sites": {
            "dims": list(labels),
            "data": import_module("numpy").reshape(old.counts, shape),
            "coords": {dim: {"dims": [dim], "data": data} for dim, data in labels.items()},
        },
        # The quantile was not kept; any marks the fit as one of single steps.
        "settings": {"method": old.method, "pooled": old.pooled}
        | ({"quantile": 0.9} if old.method == "gpd" else {}),
        "variable": {"name": "" if shape else old.index[0], "units": old.units},
        "tails": [] if old.method == "ranks" else [tail],
        "ranks": [ranks(site) for site in old.sites],
        **_notes(old.notes),
    }


def _extremogram(old: Any) -> Form:
    if hasattr(old, "stored"):
        return dict(old.stored)
    form: Form = vars(old) | {"kind": "extremogram", "format": 1, **_notes(old.notes)}
    form |= {"stations": old.ends, "raw": old.uncorrected}
    form["layout"] = old.layout and _layout(old.layout)
    if old.choice:
        form["choice"] = vars(old.choice) | {"table": dict(vars(old.choice)["_table"].columns)}
    if old.counts:
        form["counts"] = {"edges": old.counts.edges, "rates": len(old.counts.hits)}
        for name in vars(old.counts).keys() - {"edges"}:
            packed = zlib.compress(getattr(old.counts, name).astype("<u8").tobytes())
            form["counts"][name] = {"width": 8, "data": base64.b64encode(packed)}
    return form


def _estimator(
    empirical: Any,
    model: Any,
    weights: Any,
    bias_correction: Any,
    family: Any,
    weight_kwds: Any,
    level_weights: Any = None,
) -> Form:
    if isinstance(family, str):
        family = import_module("extremofit.families").BUILT_IN_FAMILIES[family]
    return {
        "kind": "estimator",
        "format": 1,
        "empirical": empirical._saved_form(),
        "model": model._saved_form(),
        "family": family._saved_form(),
        "weights": weights,
        "bias_correction": bias_correction,
        "level_weights": level_weights,
        "weight_kwds": weight_kwds,
    }


def _groups(old: Any) -> Form:
    return {
        "kind": "groups",
        "format": 1,
        "labels": old.labels,
        "fits": {label: fit._saved_form() for label, fit in old.fits.items()},
        "pooled": old.pooled._saved_form(),
        "failed": {label: note.to_dict() for label, note in old.failed.items()},
        "test": vars(old.stretches) if hasattr(old, "stretches") else None,
    }


def _permutation(old: Any) -> Form:
    empirical = old.empirical._saved_form()
    return {**vars(old), "kind": "permutation", "format": 1, "empirical": empirical}


def _monte_carlo(old: Any) -> Form:
    return {**vars(old), "kind": "monte-carlo", "format": 1}


# A class that was pickled as its attributes -> its package, and its saved form from them.
_FORMS: dict[str, tuple[str, Callable[[Any], Form]]] = {
    "Field": ("data", _field),
    "Margins": ("margins", _margins),
    "EmpiricalExtremogram": ("extremogram", _extremogram),
    "GroupFits": ("studies", _groups),
    "PermutationTest": ("studies", _permutation),
    "MonteCarloResults": ("studies", _monte_carlo),
}
# A function that a pickle called -> the saved form from its arguments.
_FUNCTIONS: dict[str, Callable[..., Form]] = {
    "from_json": json.loads,
    "fit_from_json": json.loads,
    "_rebuild": _estimator,
    "rebuild_estimator": _estimator,
    "model_from_dict": lambda model: {"kind": "model", "format": 1, "model": model},
    "rebuild_family": lambda family: {"kind": "family", "format": 1, **family},
}
