"""The built-in models as combinations of features, among which `autofit` chooses."""

from collections.abc import Collection
from functools import lru_cache

from extremofit.models import Model, Variogram, replace_model
from extremofit.registry.catalogue import CATALOGUE, station_nugget
from extremofit.registry.lookup import get_model

FEATURES = ("drift", "anisotropy", "nugget", "interaction", "height", "station-effects")


def features_for(n_space: int, has_time: bool, wanted: Collection[str]) -> tuple[str, ...]:
    """Those of the `wanted` features that data with these axes can have."""
    moves = n_space > 0 and has_time
    possible = {"drift": moves, "anisotropy": n_space > 1, "interaction": moves}
    return tuple(name for name in FEATURES if name in wanted and possible.get(name, True))


@lru_cache(maxsize=64)
def structured_model(n_space: int, has_time: bool, features: frozenset[str]) -> Variogram:
    """The fractional model with these features. The nugget is between sites, if there are any."""
    if "nugget" in features:
        return with_nugget(structured_model(n_space, has_time, features - {"nugget"}))
    base = "nonseparable" if "interaction" in features else "fractional"
    name = base + "-anisotropic" * ("anisotropy" in features) + "-shifted" * ("drift" in features)
    if name in CATALOGUE:
        return get_model(name, space=n_space, time=has_time)
    if "drift" in features:
        return structured_model(n_space, has_time, features - {"drift"}).time_shifted()
    return structured_model(n_space, has_time, features - {"anisotropy"}).anisotropic()


@lru_cache(maxsize=64)
def with_nugget(model: Variogram) -> Variogram:
    """`model` plus a nugget: between sites, or in time if there is no space axis."""
    n_space = len(model.space)
    return model + get_model("nugget", space=n_space, time=not n_space)


def with_station_effects(model: Model) -> Variogram:
    """A structured model with a nugget for each station, in place of any common one."""
    if "nugget" in model.domains:
        model = replace_model(model.fix(nugget=0), fixed=model.fixed)
    name = f"{model.name.replace(' + nugget', '')} + station effects"
    assert isinstance(model, Variogram)
    return replace_model(model + station_nugget(len(model.space)), name=name)


def with_linear_terms(model: Variogram, *, space: bool, time: bool) -> Variogram:
    """A structured model with the exponent in space or in time held at 1.

    What is left of such a term is its scale, which a single lag determines.
    """
    terms = [space] * bool(model.space) + [time] * (model.time is not None)
    held = {f"alpha{i}": 1.0 for i, is_linear in enumerate(terms, start=1) if is_linear}
    return model.fix(**held) if held else model
