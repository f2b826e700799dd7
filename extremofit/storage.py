"""The saved form of all that users store, and the one loader that files and pickles go through."""

from importlib import import_module
from typing import Any, ClassVar, Self

from extremofit._core import ExtremofitError, check_count
from extremofit.migrations import form_of_attributes

# The kind that a saved form states -> the package and the name of the class that reads it.
_CLASSES = {
    "note": ("_core", "Note"),
    "field": ("data", "Field"),
    "margins": ("margins", "Margins"),
    "model": ("models", "Model"),
    "family": ("families", "Family"),
    "extremogram": ("extremogram", "EmpiricalExtremogram"),
    "estimator": ("api", "GLSE"),
    "fit": ("api", "GLSEResults"),
    "groups": ("studies", "GroupFits"),
    "monte-carlo": ("studies", "MonteCarloResults"),
    "permutation": ("studies", "PermutationTest"),
}


class Storable:
    """An object that pickles as its saved form, so that no pickle names one of our classes.

    The form is a dict with a "kind" and a "format". It holds built-in values, and arrays and
    labels of NumPy and pandas. A copy shares the original's state, which does not change.
    """

    _FORMAT: ClassVar[int] = 1  # the newest that the class reads

    def _saved_form(self) -> dict[str, Any]:
        raise NotImplementedError

    @classmethod
    def _from_saved_form(cls, stored: dict[str, Any]) -> Any:
        raise NotImplementedError

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (self._saved_form(),)

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        """Only a pickle of version 0.1 holds attributes."""
        vars(self).update(vars(restore(form_of_attributes(type(self).__name__, attributes))))

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: Any) -> Self:
        return self.__copy__()


def restore(stored: Any) -> Any:
    """Rebuild an object from its saved form. Every pickle names this function: never move it."""
    kind = stored.get("kind") if isinstance(stored, dict) else None
    if not isinstance(kind, str) or kind not in _CLASSES or "format" not in stored:
        raise ExtremofitError(
            "it holds no fit, extremogram or margins; give a file that save() wrote"
        )
    package, name = _CLASSES[kind]
    cls = getattr(import_module(f"extremofit.{package}"), name)
    if (version := check_count("its format", stored["format"])) > cls._FORMAT:
        raise ExtremofitError(
            f"it has format {version}, and this version of extremofit reads format {cls._FORMAT}; "
            "upgrade extremofit"
        )
    try:
        return cls._from_saved_form(stored)
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise ExtremofitError(
            f"the stored {kind} is damaged ({cause}); compute and save it again"
        ) from error
