"""Small set-ups that between them take every route through the simulator."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import extremofit as xf
from extremofit.data import Layout
from extremofit.families import Process
from extremofit.registry import get_family
from extremofit.simulation import SimulationSites
from tests.simulation.truth import gaps_between, points_of

NON_SEPARABLE = xf.Variogram(
    "C*((1 + sqrt(h1**2 + h2**2 + u**2)**a)**b - 1)",
    params={"C": "(0, oo)", "a": "(0, 2]", "b": "(0, 1]"},
)
BOUNDED = xf.Variogram(
    "C*(1 - exp(-sqrt(h1**2 + h2**2)/r))", params={"C": "(0, oo)", "r": "(0, oo)"}, time=None
)
TWO_CLOCKS = xf.Variogram(
    "a*abs(u) + b*(1 - exp(-abs(u)))", params={"a": "(0, oo)", "b": "(0, oo)"}, space=()
)
FRACTIONAL = {"C1": 0.8, "C2": 0.4, "alpha1": 1.5, "alpha2": 1.0}
AXIAL = {"C1": 0.4, "C2": 0.8, "C3": 0.5, "alpha1": 1.5, "alpha2": 1.5, "alpha3": 1.0}
DRIFT = {"tau1": 0.3183, "tau2": -0.7071}
STATIONS = np.array([[0, 0], [1.1, 0.3], [0.2, 1.4], [1.1, 0.3], [2.5, 2], [0.4, 0.5], [3, 0.1]])
ONE_AXIS = {"C1": 0.5, "alpha1": 1.2}
PLACES = pd.DataFrame({"station": ["a", "b", "c"], "x": [0.0, 3.0, 0.0], "y": [0.0, 4.0, 1.0]})


def gauges(index, **options):
    values = np.random.default_rng(0).gumbel([10, 50, 90], 2, (len(index), 3))
    return xf.as_field(pd.DataFrame(values, index, ["a", "b", "c"]), stations=PLACES, **options)


def draw(sampler, count, seed):
    """Fields from one stream, whose progress must add up to their size."""
    progress = []
    fields = sampler.draw_fields(np.random.default_rng(seed), count, progress.append)
    assert sum(progress) == fields.size
    return fields


@dataclass
class Case:
    """`space` is a grid's shape or the stations' positions; `steps` is None without time."""

    model: object
    params: dict
    space: object
    steps: object = None
    observed: object = None
    spacing: tuple = (1.0, 1.0, 1.0)

    def __post_init__(self):
        grid, timed = isinstance(self.space, tuple), self.steps is not None
        shape = self.space if grid else (len(self.space),)
        self.steps = np.array(self.steps if timed else [0])
        self.layout = Layout(
            kind="grid" if grid else "stations",
            site_shape=shape,
            dims=(*"xyz"[: len(shape)], "time"),
            spacing=self.spacing[: len(shape)] if grid else (),
            positions=None if grid else self.space,
            record="time" if timed else None,
            n_rows=len(self.steps),
            increasing=(),
        )
        if isinstance(self.model, str):
            self.model = xf.get_model(self.model, space=self.layout.n_space, time=timed)
        seen = np.broadcast_to(True if self.observed is None else self.observed, shape)
        self.kept = np.repeat(seen.ravel(), len(self.steps))

    @property
    def theta(self):
        return self.model.read_params(self.params)

    def plan(self, family="brown-resnick", method="exact"):
        sites = SimulationSites.of(self.layout, self.steps, self.observed)
        process = Process(self.model, get_family(family))
        return process.sampler(self.theta, sites, method)

    def gaps(self):
        points = points_of(self.layout, self.steps)[self.kept]
        return gaps_between(self.model, self.params, points)

    def flatten(self, fields):
        """(count, time, *sites) -> (count, observed sites), in the order of `gaps`."""
        return np.moveaxis(fields, 1, -1).reshape(len(fields), -1)[:, self.kept]

    def draw(self, count, seed, **options):
        return self.flatten(draw(self.plan(**options), count, seed))


def _mask():
    observed = np.ones((5, 4), dtype=bool)
    observed[0, 0] = observed[2, 1:3] = observed[3] = False
    return observed


CASES = {
    "additive": Case("fractional", FRACTIONAL, (4, 3), range(5)),
    "anisotropic": Case(
        "fractional-anisotropic",
        FRACTIONAL | {"alpha2": 0.5, "c": 3.0, "phi": 0.6},
        (3, 4),
        range(4),
        spacing=(0.7, 0.4),
    ),
    "shifted": Case("axial-shifted", AXIAL | {"tau1": 1, "tau2": -1}, (4, 3), range(4)),
    "shifted off the lattice": Case("axial-shifted", AXIAL | DRIFT, (3, 4), range(4)),
    "shifted by halves": Case(
        "fractional-shifted", FRACTIONAL | {"tau1": 0.5, "tau2": 1}, (3, 3), range(5)
    ),
    "shifted Brownian": Case(
        "axial-shifted", AXIAL | DRIFT | {"alpha1": 1, "alpha2": 1}, (3, 3), range(4)
    ),
    "non-separable": Case(NON_SEPARABLE, {"C": 1, "a": 1.5, "b": 0.7}, (3, 3), range(5)),
    "alpha = 2": Case("fractional", FRACTIONAL | {"alpha1": 2, "alpha2": 2}, (4, 3), range(4)),
    "alpha = 2, shifted": Case(
        "fractional-shifted", FRACTIONAL | DRIFT | {"alpha1": 2}, (3, 3), range(4)
    ),
    "alpha near 2": Case("fractional", {"C1": 0.2, "alpha1": 2 - 1e-9}, (6, 6)),
    "masked, with gaps": Case(
        "fractional", FRACTIONAL | {"alpha2": 1.4}, (5, 4), [0, 1, 4, 5], _mask()
    ),
    "stations, with gaps": Case("fractional", FRACTIONAL, STATIONS + 5e6, [0, 1, 2, 9, 10, 13]),
    "stations, shifted": Case("fractional-shifted", FRACTIONAL | DRIFT, STATIONS, range(5)),
    "space alone": Case("fractional", {"C1": 0.3, "alpha1": 0.8}, (8, 6)),
    "three space axes": Case("axial", dict(AXIAL), (4, 3, 3)),
    "random walk": Case("fractional", {"C1": 0.5, "alpha1": 1}, (), range(50)),
    "window in time": Case(
        "fractional", FRACTIONAL | {"C2": 1.5, "alpha2": 1.8}, (1, 2), [*range(20), *range(30, 45)]
    ),
    "two terms in time": Case(TWO_CLOCKS, {"a": 0.05, "b": 1}, (), range(40)),
}
