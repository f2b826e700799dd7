"""From a name to a model or a family: built in, registered, offered by a plugin, or in a file."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from importlib import metadata
from typing import TYPE_CHECKING, Any, Generic, TypeGuard, TypeVar

from extremofit._core import ExtremofitError, PathLike, check_count, did_you_mean, warn
from extremofit.families import (
    BUILT_IN_FAMILIES,
    Family,
    FamilyLike,
    family_conformance,
    rename_family,
    require_valid_family,
)
from extremofit.models import (
    MAX_SPACE,
    Model,
    Variogram,
    model_conformance,
    names_in,
    replace_model,
    require_valid,
)
from extremofit.registry.catalogue import CATALOGUE, ModelFactory
from extremofit.registry.files import holds_family, is_file, read_family, read_model

if TYPE_CHECKING:
    import pandas as pd


T = TypeVar("T")
M = TypeVar("M", bound=Model | Family | Callable[[int, bool], Model])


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
        self._loaded: dict[str, tuple[T, metadata.EntryPoint]] = {}

    def register(self, name: object, offered: object, *, replace: bool) -> None:
        """Keep `offered` under `name` for the life of this process."""
        if not isinstance(name, str) or not name.strip() or not name.isprintable() or is_file(name):
            raise ExtremofitError(
                f"a {self._noun} needs a name to be registered, and one that does not end in "
                f".toml; pass name=... (it is {name!r:.80})"
            )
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
        return self._loaded[name][0]

    def table(self, row: Callable[[str, str], dict[str, Any]]) -> "pd.DataFrame":
        """`row(name, origin)` for each name. One that fails is left out, with a warning."""
        import pandas as pd

        rows = {}
        for name, origin in self._origins().items():
            try:
                rows[name] = row(name, origin)
            except ExtremofitError as error:
                warn(str(error))
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("name")

    def _origins(self) -> dict[str, str]:
        """Where each name comes from. Warns of a plugin that a built-in hides."""
        origins = dict.fromkeys(self._built_in, "built-in")
        for name, points in self._discover().items():
            plugin = f"plugin {_package_of(points[0])}"
            if name in self._built_in:
                warn(
                    f"the {self._noun} {name!r} of the {plugin} is ignored: a built-in has its name"
                )
            else:
                origins[name] = plugin
        return origins | dict.fromkeys(self._registered, "registered")

    @contextmanager
    def naming_plugin_errors(self, name: str) -> Iterator[None]:
        """Run the code behind `name`; if that is a plugin's and crashes, say which plugin."""
        try:
            yield
        except ExtremofitError:
            raise
        except Exception as error:
            if name in self._loaded and name not in self._registered:
                raise self._plugin_error(self._loaded[name][1], error) from error
            raise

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

    def _load(self, name: str) -> tuple[T, metadata.EntryPoint]:
        """Import the one plugin of a name. Whatever goes wrong becomes an error that names it."""
        plugins = self._discover()
        if name not in plugins:
            known = list(dict.fromkeys([*self._built_in, *plugins, *self._registered]))
            raise ExtremofitError(
                f"there is no {self._noun} {name!r:.80}; choose from {', '.join(known)}, or give "
                f"a .toml file{did_you_mean(name[:80].lower(), known)}"
            )
        points = plugins[name]
        if len({point.value for point in points}) > 1:
            packages = " and ".join(sorted(map(_package_of, points)))
            raise ExtremofitError(f"{packages} both offer a {self._noun} {name!r}; uninstall one")
        try:
            return self._validate(name, points[0].load()), points[0]
        except (Exception, SystemExit) as error:
            raise self._plugin_error(points[0], error) from error

    def _plugin_error(self, point: metadata.EntryPoint, error: BaseException) -> ExtremofitError:
        cause = error if isinstance(error, ExtremofitError) else f"{type(error).__name__}: {error}"
        return ExtremofitError(
            f"the {self._noun} {point.name!r} of the plugin {_package_of(point)} ({point.value}) "
            f"cannot be used: {cause}; update or uninstall that package"
        )


def _package_of(point: metadata.EntryPoint) -> str:
    return point.dist.name if point.dist else point.value


def _validated_model(name: str, offered: Any) -> Model | ModelFactory:
    """The entry for a model, or for a function of the axes. An invalid model is refused."""
    if not (isinstance(offered, Model) or callable(offered)):
        raise TypeError(f"it is a {type(offered).__name__}, not a model or a function")
    entry = offered if isinstance(offered, Model) else ModelFactory(offered)
    require_valid(_default_model(name, entry))
    return entry


MODELS: _Registry[Model | ModelFactory] = _Registry(
    "model", "extremofit.models", CATALOGUE, _validated_model
)


# Nearly always a Variogram. A plain union would make type checkers refuse `+` and `delta`.
def get_model(
    name: PathLike, *, space: int | None = None, time: bool | None = None
) -> Variogram | Any:
    """The model of this name, or the one in this file.

    Parameters
    ----------
    name : str or path
        A name that `list_models` gives, or a file whose name ends in ``.toml``.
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
    return resolve_model(name, space=space, time=None if time is None else bool(time))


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
    model, entry = resolve_model(name, space=None, time=None), MODELS.find(name)
    axes = _describe_axes(len(model.space), model.time is not None)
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


def _describe_axes(space: int, time: bool) -> str:
    return f"{space or 'no'} space {'axis' if space == 1 else 'axes'} and {'no ' * (not time)}time"


def resolve_model(given: Any, *, space: int | None, time: bool | None) -> Model:
    """The model for these axes (None: as declared), from a model, a name or a file."""
    if isinstance(given, Model):
        return _on_axes(given, space, time)
    if not isinstance(given, str | os.PathLike):
        raise ExtremofitError(
            f"a model must be a name, a .toml file, a Variogram or an ExtremogramModel, not "
            f"{given!r:.80}"
        )
    if is_file(given):
        return _on_axes(read_model(given), space, time)
    name = str(given)
    entry = MODELS.find(name)
    if isinstance(entry, Model):
        return _on_axes(_renamed(entry, name), space, time)
    with MODELS.naming_plugin_errors(name):
        if space is None and time is None:
            return _default_model(name, entry)
        return _build(name, entry, 2 if space is None else space, time is not False)


def _default_model(name: str, entry: Model | ModelFactory) -> Model:
    """The model on its declared axes, or on the most usual ones that its function accepts."""
    if isinstance(entry, Model):
        return _renamed(entry, name)
    errors = []
    for space, time in ((2, True), (2, False), (0, True), (1, True), (1, False), (3, False)):
        try:
            return _build(name, entry, space, time)
        except ExtremofitError as error:
            errors.append(error)
    raise errors[0]


@lru_cache(maxsize=256)
def _renamed(model: Model, name: str) -> Model:
    return model if model.name == name else replace_model(model, name=name)


@lru_cache(maxsize=256)
def _build(name: str, entry: ModelFactory, space: int, time: bool) -> Model:
    if not (space or time):
        raise ExtremofitError(f"the model {name!r} needs an axis of space or time, and has neither")
    if not entry.supports(space, time):
        raise ExtremofitError(
            f"the model {name!r} is for {entry.axes}, but here there are "
            f"{_describe_axes(space, time)}; choose another from list_models()"
        )
    made = entry.make(space, time)
    if not isinstance(made, Model):
        raise ExtremofitError(f"the function behind {name!r} gave {made!r:.80}, not a model")
    description, source = entry.description or made.description, entry.source or made.source
    return _on_axes(
        replace_model(made, name=name, description=description, source=source), space, time
    )


def _on_axes(model: Model, space: int | None, time: bool | None) -> Model:
    """Match a declared model to the data. Axes that its formula does not use may be dropped."""
    has = len(model.space), model.time is not None
    wanted = has[0] if space is None else space, has[1] if time is None else time
    if wanted == has:
        return model
    kept, clock = model.space[: wanted[0]], model.time if wanted[1] else None
    dropped = set(model.lags) - {*kept, clock}
    if (len(kept), clock is not None) != wanted or dropped & names_in(model.expr):
        lags = tuple(f"h{i + 1}" for i in range(wanted[0]))
        raise ExtremofitError(
            f"the model {model.name!r} has {_describe_axes(*has)}, but here there are "
            f"{_describe_axes(*wanted)}; declare it with space={lags} and "
            f"time={'u' if wanted[1] else None!r}, or give a built-in model by its name, which "
            "takes the axes of the data"
        )
    return replace_model(model, space=kept, time=clock)


def _validated_family(name: str, offered: Any) -> Family:
    """The family under its registered name. An invalid family is refused."""
    if not isinstance(offered, Family):
        raise TypeError(f"it is a {type(offered).__name__}, not a Family")
    family = rename_family(offered, name)
    require_valid_family(family)
    return family


FAMILIES: _Registry[Family] = _Registry(
    "family", "extremofit.families", BUILT_IN_FAMILIES, _validated_family
)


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
    return read_family(name) if is_file(name) else FAMILIES.find(str(name))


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
    if isinstance(model, Family):
        FAMILIES.register(_name_to_register(name, model.name), model, replace=replace)
        return model
    if isinstance(model, type) or not (isinstance(model, Model) or callable(model)):
        raise ExtremofitError(
            f"register takes a Variogram, an ExtremogramModel, a Family or a function of (space, "
            f"time), not {model!r:.80}; read a file with get_model(path) or get_family(path) first"
        )
    if isinstance(model, Model):
        name = _name_to_register(name, model.name)
    MODELS.register(name, model, replace=replace)
    return model


def _name_to_register(given: str | None, own: str) -> str | None:
    return own if given is None and own != "unnamed" else given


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


def _is_family(given: Any) -> TypeGuard[FamilyLike]:
    """A name that both a model and a family have stands for the model."""
    if not isinstance(given, str | os.PathLike):
        return isinstance(given, Family)
    return holds_family(given) if is_file(given) else given not in MODELS and given in FAMILIES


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

    if _is_family(model):
        family = get_family(model)
        noun, title, outcomes = "family", family.name, family_conformance(family)
    else:
        found = resolve_model(model, space=None, time=None)
        noun, title, outcomes = "model", found.name, model_conformance(found)
    if failures := [f"  {name}: {text}" for name, (passed, text) in outcomes.items() if not passed]:
        raise ExtremofitError("\n".join([f"the {noun} {title!r} does not conform:", *failures]))
    return pd.Series({name: text for name, (_, text) in outcomes.items()}, name=title)
