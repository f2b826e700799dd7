"""From a name to a model or a family: the built-ins, entry points and files."""

from extremofit.registry.catalogue import (
    FEATURES,
    features_for,
    structured_model,
    with_linear_terms,
    with_nugget,
    with_station_effects,
)
from extremofit.registry.lookup import (
    check_conformance,
    get_family,
    get_model,
    list_families,
    list_models,
    register,
    unregister,
)
