"""From a name to a model or a family: built in, registered, offered by a plugin, or in a file."""

import json
import os
import tomllib
from collections.abc import Callable, Mapping
from functools import lru_cache
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from extremofit._core import ExtremofitError, PathLike, check_count, did_you_mean, warn
from extremofit.families import (
    BUILT_IN_FAMILIES,
    Family,
    FamilyLike,
    family_checks,
    family_from_dict,
    rename_family,
    require_valid_family,
)
from extremofit.models import (
    MAX_SPACE,
    Model,
    ModelLike,
    Variogram,
    model_checks,
    read_labels,
    replace_model,
    require_valid,
)
from extremofit.registry.catalogue import (
    CATALOGUE,
    ModelFactory,
    build_model,
    cause_of,
    describe_axes,
    on_axes,
)

if TYPE_CHECKING:
    import pandas as pd

T = TypeVar("T")
M = TypeVar("M", bound=Model | Family | Callable[[int, bool], Model])

_FORMAT = 1  # of the TOML files
_MAX_BYTES = 65_536
_KEYS = ("format", "formula", "params", "name", "kind", "description", "source")


class _Registry(Generic[T]):
    """The named models, or families. Registered ones come first, then built-ins, then plugins.

    `noun` is "model" or "family", and `group` names the entry points. `validate` takes a name and
    what a user or a plugin offers under it, and returns the entry to store, or raises.
    """

    def __init__(
        self, noun: str, group: str, built_in: Mapping[str, T], validate: Callable[[str, Any], T]
    ) -> None:
        self._noun, self._group, self._built_in, self._validate = noun, group, built_in, validate
        self._registered: dict[str, T] = {}
        self._loaded: dict[str, T] = {}

    def register(self, name: Any, offered: object, *, replace: bool) -> None:
        """Keep `offered` under `name` for the life of this process."""
        if not (isinstance(name, str) and name.strip()) or _is_file(name):
            raise ExtremofitError(
                f"a {self._noun} needs a name to be registered, and one that does not end in "
                f".toml; pass name=... (it is {name!r:.80})"
            )
        if (tidy := read_labels(self._noun, name, "", "")[0]) != name:  # as a saved fit reads it
            raise ExtremofitError(f"the name {name!r} has stray white space; pass name={tidy!r}")
        if not replace and name in self:
            raise ExtremofitError(
                f"the name {name!r} is taken; choose another, or pass replace=True"
            )
        self._registered[name] = self._validate(name, offered)

    def unregister(self, name: str) -> bool:
        """Forget what was registered under `name`, and say whether there was anything."""
        return self._registered.pop(name, None) is not None

    def __contains__(self, name: object) -> bool:
        return name in self._registered or name in self._built_in or name in self._discover()

    def find(self, name: str) -> T:
        """The entry called `name`. A plugin is imported when it is first asked for."""
        for known in (self._registered, self._built_in):
            if name in known:
                return known[name]
        if name not in self._loaded:
            self._loaded[name] = self._load(name)
        return self._loaded[name]

    def table(self, row: Callable[[str, str], dict[str, Any]]) -> "pd.DataFrame":
        """`row(name, origin)` for each name. One that fails is left out, with a warning."""
        import pandas as pd

        origins, rows = dict.fromkeys(self._built_in, "built-in"), {}
        for name, points in self._discover().items():
            plugin = f"plugin {_package_of(points[0])}"
            if origins.setdefault(name, plugin) != plugin:
                warn(f"the {self._noun} {name!r} of the {plugin} is ignored: the name is built in")
        for name, origin in (origins | dict.fromkeys(self._registered, "registered")).items():
            try:
                rows[name] = row(name, origin)
            except ExtremofitError as error:
                warn(str(error))
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("name")

    def _discover(self) -> dict[str, list[metadata.EntryPoint]]:
        """The entry points under each name. No plugin is imported."""
        found: dict[str, list[metadata.EntryPoint]] = {}
        # Package by package, since one damaged file makes `metadata.entry_points` fail for all.
        for package in metadata.distributions():
            try:
                for point in package.entry_points.select(group=self._group):
                    found.setdefault(point.name, []).append(point)
            except (OSError, TypeError, ValueError):
                warn(f"the entry points of the package {package.name} cannot be read; reinstall it")
        return found

    def _load(self, name: str) -> T:
        """Import the one plugin of a name. Whatever goes wrong becomes an error that names it."""
        plugins = self._discover()
        if name not in plugins:
            known = list(dict.fromkeys([*self._built_in, *plugins, *self._registered]))
            raise ExtremofitError(
                f"there is no {self._noun} {name!r:.80}; choose from {', '.join(known)}, or give "
                f"a .toml file{did_you_mean(name[:80].lower(), known)}"
            )
        point, *others = plugins[name]
        if any(other.value != point.value for other in others):
            packages = " and ".join(sorted(map(_package_of, plugins[name])))
            raise ExtremofitError(f"{packages} both offer a {self._noun} {name!r}; uninstall one")
        try:
            return self._validate(name, point.load())
        except (Exception, SystemExit) as error:
            raise ExtremofitError(
                f"the {self._noun} {name!r} of the plugin {_package_of(point)} ({point.value}) "
                f"cannot be used: {cause_of(error)}; update or uninstall that package"
            ) from error


def _package_of(point: metadata.EntryPoint) -> str:
    return point.dist.name if point.dist else point.value


def _validated_model(name: str, offered: Any) -> Model | ModelFactory:
    """The model under its registered name, or a function of the axes. It must not be refuted."""
    if isinstance(offered, Model):
        require_valid(model := replace_model(offered, name=name))
        return model
    if not callable(offered):
        raise TypeError(f"it is a {type(offered).__name__}, not a model or a function")
    require_valid(_build_on_usual_axes(name, factory := ModelFactory(offered)))
    return factory


def _validated_family(name: str, offered: Any) -> Family:
    """The family under its registered name. It must not be refuted."""
    if not isinstance(offered, Family):
        raise TypeError(f"it is a {type(offered).__name__}, not a Family")
    require_valid_family(family := rename_family(offered, name))
    return family


MODELS = _Registry[Model | ModelFactory]("model", "extremofit.models", CATALOGUE, _validated_model)
FAMILIES = _Registry("family", "extremofit.families", BUILT_IN_FAMILIES, _validated_family)


# Nearly always a Variogram. A plain union would make type checkers refuse `+` and `delta`.
def get_model(
    name: ModelLike, *, space: int | None = None, time: bool | None = None
) -> Variogram | Any:
    """The model of this name, or the one in this file.

    Parameters
    ----------
    name : str, path or model
        A name that `list_models` gives, a file whose name ends in ``.toml``, or a model itself.
    space : int, optional
        The number of space axes. By default as declared, and 2 for a built-in model.
    time : bool, optional
        Whether there is a time axis. By default as declared, and True for a built-in model.

    Returns
    -------
    Variogram or ExtremogramModel
        To fit, to evaluate, or to make new models of.

    Examples
    --------
    >>> import extremofit as xf
    >>> xf.get_model("fractional").param_names
    ('C1', 'C2', 'alpha1', 'alpha2')
    >>> xf.get_model("fractional", space=0).formula
    'C1*abs(u)**alpha1'
    """
    if space is not None:
        space = check_count("space", space, 0, MAX_SPACE)
    if time not in (None, True, False):
        raise ExtremofitError(f"time must be True or False, not {time!r:.80}")
    if not isinstance(name, Model | str | os.PathLike):
        raise ExtremofitError(
            f"a model must be a name, a .toml file, a Variogram or an ExtremogramModel, not "
            f"{name!r:.80}"
        )
    if isinstance(name, Model):
        return on_axes(name, space, time)
    found = _read_file(name, "model") if _is_file(name) else MODELS.find(str(name))
    if isinstance(found, Model):
        return on_axes(found, space, time)
    if space is None and time is None:
        return _build_on_usual_axes(str(name), found)
    return build_model(str(name), found, 2 if space is None else space, time is None or bool(time))


def list_models() -> "pd.DataFrame":
    """All models that have a name: built in, registered, or offered by an installed plugin.

    A plugin that cannot be loaded is left out, with a warning that names it.

    Returns
    -------
    DataFrame
        Indexed by name, with the columns description, parameters, formula, axes, kind, origin
        and source. Parameters and formula are those of ``get_model(name)``.

    Examples
    --------
    >>> import extremofit as xf
    >>> xf.list_models().loc["fractional", "parameters"]
    'C1, C2, alpha1, alpha2'
    """
    return MODELS.table(_model_row)


def _model_row(name: str, origin: str) -> dict[str, Any]:
    model, entry = get_model(name), MODELS.find(name)
    axes = describe_axes(len(model.space), model.time is not None)
    if isinstance(entry, ModelFactory):
        axes = entry.axes if origin == "built-in" else "made for the data"
    return {
        "description": model.description,
        "parameters": ", ".join(model.param_names),
        "formula": model.formula,
        "axes": axes,
        "kind": model.kind,
        "origin": origin,
        "source": model.source,
    }


def _build_on_usual_axes(name: str, entry: ModelFactory) -> Model:
    """The model on the most usual axes that its function accepts."""
    errors = []
    for space, time in ((2, True), (2, False), (0, True), (1, True), (1, False), (3, False)):
        try:
            return build_model(name, entry, space, time)
        except ExtremofitError as error:
            errors.append(error)
    raise errors[0]


def get_family(name: FamilyLike) -> Family:
    """The family of this name, or the one in this file.

    Parameters
    ----------
    name : str, path or Family
        A name that `list_families` gives, or a file whose name ends in ``.toml``. A `Family` is
        returned as it is.

    Returns
    -------
    Family
        To pass as ``family=``, to evaluate with `chi`, or to restrict with `fix`.

    Examples
    --------
    >>> import extremofit as xf
    >>> str(xf.get_family("scaled-gaussian").domains["kappa"])
    '[0, 3]'
    """
    if isinstance(name, Family):
        return name
    if not isinstance(name, str | os.PathLike):
        raise ExtremofitError(f"family must be a name, a .toml file or a Family, not {name!r:.80}")
    family: Family = _read_file(name, "family") if _is_file(name) else FAMILIES.find(str(name))
    return family


def list_families() -> "pd.DataFrame":
    """All families that have a name: built in, registered, or offered by an installed plugin.

    A plugin that cannot be loaded is left out, with a warning that names it.

    Returns
    -------
    DataFrame
        Indexed by name, with the columns description, parameters, formula, max_stable, offers,
        origin and source. `offers` says which of "pairs", "many points" and "simulation" the
        family can answer.

    Examples
    --------
    >>> import extremofit as xf
    >>> xf.list_families().loc["scaled-gaussian", "parameters"]
    'kappa'
    """
    return FAMILIES.table(_family_row)


def _family_row(name: str, origin: str) -> dict[str, Any]:
    family = FAMILIES.find(name)
    return {
        "description": family.description,
        "parameters": ", ".join(family.domains),
        "formula": family.formula,
        "max_stable": family.max_stable,
        "offers": ", ".join(family.offers),
        "origin": origin,
        "source": family.source,
    }


def register(model: M, *, name: str | None = None, replace: bool = False) -> M:
    """Make a model or a family available by name, for the life of this process.

    Parameters
    ----------
    model : Variogram, ExtremogramModel, Family or function
        A function ``f(space, time)`` gives the model for data with `space` spatial axes, with or
        without `time`. A model or family with a counterexample is refused.
    name : str, optional
        By default its own name.
    replace : bool, default False
        Whether a name that is taken may be given anew. Models and families have separate names.

    Returns
    -------
    Variogram, ExtremogramModel, Family or function
        The `model` that was given.

    Examples
    --------
    >>> import extremofit as xf
    >>> mine = xf.Variogram("C*abs(u)", {"C": "(0, oo)"}, space=(), name="linear")
    >>> xf.register(mine, replace=True) == xf.get_model("linear")
    True
    """
    if isinstance(model, type) or not (isinstance(model, Model | Family) or callable(model)):
        raise ExtremofitError(
            f"register takes a Variogram, an ExtremogramModel, a Family or a function of (space, "
            f"time), not {model!r:.80}; read a file with get_model(path) or get_family(path) first"
        )
    if name is None and isinstance(model, Model | Family) and model.name != "unnamed":
        name = model.name
    (FAMILIES if isinstance(model, Family) else MODELS).register(name, model, replace=replace)
    return model


def unregister(name: str) -> None:
    """Remove a name that `register` gave, to a model, a family or both.

    A built-in or a plugin that the name had replaced is found again.

    Parameters
    ----------
    name : str
        A name that `register` was given.

    Examples
    --------
    >>> import extremofit as xf
    >>> _ = xf.register(xf.get_family("extremal-t").fix(nu=1), name="schlather")
    >>> xf.unregister("schlather")
    >>> "schlather" in xf.list_families().index
    False
    """
    if not (isinstance(name, str) and MODELS.unregister(name) | FAMILIES.unregister(name)):
        raise ExtremofitError(
            f"nothing is registered as {name!r:.80}; give a name that register() was given"
        )


def check_conformance(model: Model | Family | PathLike) -> "pd.Series":
    """Check that a model or a family works everywhere in extremofit, or raise an error.

    A model must not be refuted, must have a value all over its domain, must agree in value and
    gradient with 50-digit arithmetic, must have a Jacobian of full rank on short lags in all
    directions, must survive saving and pickling, and must split into terms for the simulator.
    A family must be valid, accurate and storable too, must have a known limit, and must have
    parameters that several thresholds can tell apart.

    Parameters
    ----------
    model : Variogram, ExtremogramModel, Family, str or path
        A name also tests the entry point or the file that it comes from.

    Returns
    -------
    Series
        What each check found.

    Raises
    ------
    ExtremofitError
        With every check that failed.

    Examples
    --------
    >>> import extremofit as xf
    >>> list(xf.check_conformance("fractional").index)
    ['validity', 'finite', 'accuracy', 'identifiability', 'storage', 'simulation']
    """
    import pandas as pd

    if _is_file(model):
        model = _read_file(model, "model or family")
    elif isinstance(model, str) and model not in MODELS and model in FAMILIES:
        model = get_family(model)
    if isinstance(model, Family):
        noun, checks = "family", family_checks(model)
    else:
        noun, checks = "model", model_checks(model := get_model(model))
    found, failures = {}, ""
    for name, run in checks.items():
        try:
            passed, found[name] = run()
        except (ArithmeticError, ValueError) as error:
            passed, found[name] = False, f"The check raised an error ({cause_of(error)})."
        failures += "" if passed else f"\n  {name}: {found[name]}"
    if failures:
        raise ExtremofitError(f"the {noun} {model.name!r} does not conform:{failures}")
    return pd.Series(found, name=model.name)


# Models and families in TOML files


def _is_file(name: object) -> bool:
    """Whether `name` stands for a file, and not for an entry of the registry."""
    return isinstance(name, os.PathLike) or str(name).lower().endswith(".toml")


def _read_file(path: Any, wanted: str) -> Any:
    """The "model", "family", or "model or family" in a file, which is parsed if it has changed."""
    try:
        if not (file := Path(path).expanduser()).is_file():
            raise ExtremofitError("there is no such file; check the path")
        with file.open("rb") as stream:
            return _parse_file(stream.read(_MAX_BYTES + 1), file.stem, wanted)
    except (OSError, RuntimeError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ExtremofitError(f"cannot read the {wanted} file {path}: {cause}") from error


@lru_cache(maxsize=64)
def _parse_file(content: bytes, stem: str, wanted: str) -> Model | Family:
    table = _parse_toml(content)
    kind = str(table.get("kind", "family" if wanted == "family" else "variogram")).strip().lower()
    if wanted == "model" and kind == "family":
        raise ExtremofitError("it holds a family; give it as the family, and not as the model")
    if wanted == "family" and kind != "family":
        raise ExtremofitError(f'its kind is {kind!r:.40}; a family\'s file has kind = "family"')
    table |= {"name": table.get("name") or stem, "kind": kind}
    if kind == "family":
        return family_from_dict(_checked_table({"params": {}} | table, (*_KEYS, "limit")))
    return Model.from_dict(_checked_table(table, (*_KEYS, "space", "time", "covariates")))


def _parse_toml(content: bytes) -> dict[str, Any]:
    if len(content) > _MAX_BYTES:
        raise ExtremofitError(f"it is larger than {_MAX_BYTES:,} bytes, the limit for a model")
    try:
        text = content.decode(json.detect_encoding(content))  # UTF-8, or UTF-16 from Windows
        text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\u00a0", " ").rstrip("\x1a")
        # tomllib takes quadratic time and memory over a long dotted key.
        if any(line.partition("=")[0].count(".") > 500 for line in text.split("\n")):
            raise RecursionError
        return tomllib.loads(text)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ExtremofitError(f"line {line} is not UTF-8; save the file as UTF-8") from error
    except tomllib.TOMLDecodeError as error:
        hint = 'put text in straight quotes, as in C = "(0, oo)"'
        raise ExtremofitError(f"it is not valid TOML: {error}; {hint}") from error
    except RecursionError:
        raise ExtremofitError("it is nested too deeply; a model has one table, [params]") from None


def _checked_table(table: dict[str, Any], keys: tuple[str, ...]) -> dict[str, Any]:
    """Refuse a table of another format, or one whose keys are unknown, missing or misplaced."""
    params = table.get("params")
    for key, example in (("format", _FORMAT), ("formula", '"..."')):
        if key not in table:
            misplaced = isinstance(params, dict) and key in params
            remedy = "move it above [params]" if misplaced else f"add {key} = {example} at the top"
            raise ExtremofitError(f"it has no {key}; {remedy}")
    if (number := table["format"]) != str(_FORMAT) and check_count("its format", number) > _FORMAT:
        raise ExtremofitError(
            f"it has format {number}, and this version reads up to {_FORMAT}; upgrade extremofit"
        )
    for key in sorted(table.keys() - set(keys)):
        hint = did_you_mean(key[:40].lower(), keys, f"the keys are {', '.join(keys)}")
        raise ExtremofitError(f"the key {key[:40]!r} is not known{hint}")
    if not isinstance(params, dict):
        raise ExtremofitError('it has no table [params]; add one, with lines like C = "(0, oo)"')
    for key in params.keys() & set(keys):
        is_interval = str(params[key]).strip().startswith(("(", "[", "]"))
        if key in ("space", "covariates") or not is_interval:
            raise ExtremofitError(f"{key} stands under [params]; move it above that line")
    return table
