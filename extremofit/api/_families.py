"""TEMPORARY: `get_family` goes to the registry, and the rest is in `families`."""

from extremofit._core import PathLike
from extremofit.families import Family, FamilyLike
from extremofit.families import family_from_dict as rebuild_family
from extremofit.families import family_of as as_family
from extremofit.registry import resolve_family

__all__ = ["Family", "FamilyLike", "as_family", "get_family", "rebuild_family"]


def get_family(name: PathLike) -> Family:
    """The family of this name, or the one in this file.

    Parameters
    ----------
    name : str or path
        A name that `list_families` gives, or a file whose name ends in ``.toml``.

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
    return resolve_family(name)
