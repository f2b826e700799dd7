"""How extremes cluster in space and time: extremograms fitted by generalised least squares.

The names in ``__all__`` are the public API. Each is imported on first use, so that the command
line can answer ``--help`` without loading the numeric stack.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from extremofit import migrations
from extremofit.version import __version__ as __version__

migrations.install()

# The public names, by the package that defines them.
_NAMES = {
    "_core": "ExtremofitError ExtremofitWarning",
    "data": "Field",
    "io": "as_field read read_members",
    "margins": "Margins block_maxima fit_margins",
    "models": "ExtremogramModel Variogram",
    "families": "Family",
    "registry": """
        check_conformance get_family get_model list_families list_models register unregister
    """,
    "extremogram": "EmpiricalExtremogram cross_extremogram empirical_extremogram",
    "api": """
        GLSE GLSEResults area_weights autofit check_catchment example_rain fit inspect load
        simulate simulate_episodes storms
    """,
    "studies": "GroupFits compare fit_groups fit_windows monte_carlo permutation_test",
}
_PACKAGES = {name: package for package, names in _NAMES.items() for name in names.split()}

if TYPE_CHECKING:
    from extremofit import plots as plots
    from extremofit._core import ExtremofitError as ExtremofitError
    from extremofit._core import ExtremofitWarning as ExtremofitWarning
    from extremofit.api import GLSE as GLSE
    from extremofit.api import GLSEResults as GLSEResults
    from extremofit.api import area_weights as area_weights
    from extremofit.api import autofit as autofit
    from extremofit.api import check_catchment as check_catchment
    from extremofit.api import example_rain as example_rain
    from extremofit.api import fit as fit
    from extremofit.api import inspect as inspect
    from extremofit.api import load as load
    from extremofit.api import simulate as simulate
    from extremofit.api import simulate_episodes as simulate_episodes
    from extremofit.api import storms as storms
    from extremofit.data import Field as Field
    from extremofit.extremogram import EmpiricalExtremogram as EmpiricalExtremogram
    from extremofit.extremogram import cross_extremogram as cross_extremogram
    from extremofit.extremogram import empirical_extremogram as empirical_extremogram
    from extremofit.families import Family as Family
    from extremofit.io import as_field as as_field
    from extremofit.io import read as read
    from extremofit.io import read_members as read_members
    from extremofit.margins import Margins as Margins
    from extremofit.margins import block_maxima as block_maxima
    from extremofit.margins import fit_margins as fit_margins
    from extremofit.models import ExtremogramModel as ExtremogramModel
    from extremofit.models import Variogram as Variogram
    from extremofit.registry import check_conformance as check_conformance
    from extremofit.registry import get_family as get_family
    from extremofit.registry import get_model as get_model
    from extremofit.registry import list_families as list_families
    from extremofit.registry import list_models as list_models
    from extremofit.registry import register as register
    from extremofit.registry import unregister as unregister
    from extremofit.studies import GroupFits as GroupFits
    from extremofit.studies import compare as compare
    from extremofit.studies import fit_groups as fit_groups
    from extremofit.studies import fit_windows as fit_windows
    from extremofit.studies import monte_carlo as monte_carlo
    from extremofit.studies import permutation_test as permutation_test
else:
    __all__ = sorted(_PACKAGES)

    def __getattr__(name):
        if name == "plots":
            return import_module("extremofit.plots")
        if name not in _PACKAGES:
            raise AttributeError(f"module 'extremofit' has no attribute {name!r}")
        value = globals()[name] = getattr(import_module(f"extremofit.{_PACKAGES[name]}"), name)
        return value

    def __dir__():
        return [*__all__, "plots", "__version__"]
