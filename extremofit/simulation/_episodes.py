"""Extreme episodes: the Pareto process of a Brown-Resnick model."""

import math
from collections.abc import Callable

import numpy as np

from extremofit._core import Floats
from extremofit.models import Formula
from extremofit.simulation._plan import valid_terms, whole_components
from extremofit.simulation._sampler import Sampler
from extremofit.simulation._sites import Sites
from extremofit.simulation._ziggurat import Normals


class Episodes(Sampler):
    """Draws the process given that it exceeds `threshold` at `origin`, an index into `sites`."""

    def __init__(
        self,
        formula: Formula,
        theta: Floats,
        sites: Sites,
        method: str,
        origin: tuple[int, ...],
        threshold: float,
    ) -> None:
        terms = valid_terms(formula, theta)
        self._components, self.chi_error = whole_components(terms, sites, method)
        self.sites, self._origin, self._threshold = sites, origin, threshold

    def draw_fields(
        self, rng: np.random.Generator, count: int, advance: Callable[[int], None] | None = None
    ) -> Floats:
        normals = Normals(rng)
        logs = np.zeros((count, *self.sites.shape))
        logs.T[...] += math.log(self._threshold) + rng.standard_exponential(count)
        for part in self._components:
            anchor = np.broadcast_to(part.nodes, self.sites.shape)[self._origin]
            values = np.empty((count, part.count))
            part.sampler.fill(normals, values)
            logs += (values - values[:, [anchor]] - part.gaps(int(anchor)))[:, part.nodes]
        if advance:
            advance(logs.size)
        return np.exp(np.where(self.sites.observed, logs, np.nan))
