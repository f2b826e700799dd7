"""Covariates of pairs of stations, such as distances along a river: from a table, or matrices."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from extremofit._core import ExtremofitError, Floats, name_some, real_array
from extremofit.io.limits import check_limit
from extremofit.io.names import tidy
from extremofit.io.space.stations import match_names

_MOST_STATIONS = 5_000  # whose matrix takes 200 MB


def pair_covariates(given: Any, names: Sequence[str], orders: list[list[str]]) -> dict[str, Floats]:
    """A symmetric matrix over the stations `names` for each covariate; NaN where none is given.

    `given` is a DataFrame with the two stations in its first columns, or maps names to matrices.
    `orders` are those in which the data and their table list the stations.
    """
    check_limit(len(names), _MOST_STATIONS, "stations with pairs=", "split the network")
    if isinstance(given, pd.DataFrame):
        first, second = (_places(given.iloc[:, end], names) for end in (0, 1))
        columns = {name: (first, second, given[name].to_numpy()) for name in given.columns[2:]}
    else:
        columns = {str(key): _cells(key, own, names, orders) for key, own in given.items()}
    return {name: _symmetric(name, *cells, names) for name, cells in columns.items()}


def _places(labels: Any, names: Sequence[str]) -> Any:
    """The place of each label among `names`, or -1."""
    codes, distinct = pd.factorize(np.array([tidy(label) for label in labels], dtype=object))
    if not (matches := match_names(list(distinct), names)):
        raise ExtremofitError(
            f"no station of pairs= ({name_some(distinct, 4)}) is in the data "
            f"({name_some(names, 4)}); they are matched by name, so spell them alike"
        )
    return np.array([matches.get(i, -1) for i in range(len(distinct))])[codes]


def _cells(name: Any, matrix: Any, names: Sequence[str], orders: list[list[str]]) -> Any:
    values = real_array(f"pairs[{name!r}]", matrix)
    if isinstance(matrix, pd.DataFrame):
        rows, columns = matrix.index, matrix.columns
    else:
        fitting = [order for order in orders if values.shape == (len(order), len(order))]
        if len({tuple(_places(order, names)) for order in fitting}) != 1:
            raise ExtremofitError(
                f"it is not clear which stations the rows of pairs[{name!r}], of shape "
                f"{values.shape}, stand for; give it as a DataFrame with their names on both axes"
            )
        rows = columns = fitting[0]
    first, second = np.meshgrid(_places(rows, names), _places(columns, names), indexing="ij")
    return first.ravel(), second.ravel(), values.ravel()


def _symmetric(name: str, first: Any, second: Any, values: Floats, names: Sequence[str]) -> Floats:
    kept = (first >= 0) & (second >= 0) & (first != second) & np.isfinite(values)
    low, high = np.sort([first[kept], second[kept]], axis=0)
    matrix = np.full((len(names), len(names)), np.nan)
    matrix[low, high] = values[kept]
    for row in np.flatnonzero(~np.isclose(matrix[low, high], values[kept], 1e-6, 0))[:1]:
        raise ExtremofitError(
            f"pairs= gives {names[low[row]]} and {names[high[row]]} two values of {name}, "
            f"{values[kept][row]:g} and {matrix[low[row], high[row]]:g}; a pair has one, whichever "
            "station comes first"
        )
    return np.asarray(np.fmin(matrix, matrix.T))


def pairs_by_name(names: Sequence[str], covariates: Mapping[str, Floats]) -> dict[str, Any]:
    """The pairs' covariates among these, as the option `pairs` takes them."""
    return {
        key: pd.DataFrame(own, names, names) for key, own in covariates.items() if own.ndim == 2
    }
