"""The places at which a model knows its covariates."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from extremofit._core import ExtremofitError, Floats, Ints, listed

# A station's covariate that no table gives: it is estimated, and is 1 at a typical station.
STATION_EFFECT = "station_effect"


@dataclass(frozen=True, eq=False)
class Network:
    """Named places (n, d) on the models' plane, and their covariates.

    A column is (n,) for a station's covariate and (n, n) for a pair's; NaN is unknown. `penalty` is
    the one with which the station effects were estimated, if they were.
    """

    positions: Floats
    names: tuple[str, ...]
    columns: Mapping[str, Floats]
    penalty: float | None = None

    @cached_property
    def _tree(self) -> tuple[Any, Ints]:
        from scipy.spatial import KDTree

        distinct, first = np.unique(self.positions, axis=0, return_index=True)
        return KDTree(distinct), first

    @cached_property
    def firsts(self) -> Ints:
        """For each place, the first at its position."""
        return self.locate(self.positions)

    def locate(self, positions: Floats) -> Ints:
        """The number of the first place at each position, or -1."""
        if positions.shape[1] != self.positions.shape[1]:
            return np.full(len(positions), -1)
        tree, first = self._tree
        distance, nearest = tree.query(positions)
        return np.where(distance <= 1e-7 * np.ptp(self.positions, axis=0).max(), first[nearest], -1)

    def take(self, name: str, places: Ints) -> Floats:
        """A column at these places, which is NaN at -1."""
        column = np.pad(self.columns[name], (0, 1), constant_values=np.nan)
        return np.asarray(column[np.ix_(*[places] * column.ndim)])

    def typical(self, name: str) -> float:
        """The median of a station's covariate; of the station effects, the mean."""
        average = np.nanmean if name == STATION_EFFECT else np.nanmedian
        return float(average(self.columns[name]))

    def to_dict(self) -> dict[str, Any]:
        """A JSON-ready copy."""
        return {
            "positions": self.positions.tolist(),
            "names": list(self.names),
            "columns": {name: listed(column) for name, column in self.columns.items()},
            "penalty": self.penalty,
        }

    @classmethod
    def from_dict(cls, stored: Any, ranks: Mapping[str, int]) -> "Network":
        """The inverse of `to_dict`. `ranks` has the number of axes of each column."""
        try:
            names = tuple(map(str, stored["names"]))
            positions = np.array(stored["positions"], dtype=float).reshape(len(names), -1)
            columns = {
                name: np.array(stored["columns"][name], dtype=float).reshape([len(names)] * rank)
                for name, rank in ranks.items()
            }
            penalty = None if stored["penalty"] is None else float(stored["penalty"])
        except (LookupError, TypeError, ValueError) as error:
            raise ExtremofitError(f"the stored sites of the model are damaged: {error}") from error
        return cls(positions, names, columns, penalty)
