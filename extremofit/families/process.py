"""The built-in families by name, and a process: a family and a variogram with their parameters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from extremofit._core import EXCEEDANCE, ExtremofitError, Floats, Interval, as_interval
from extremofit.families.brown_resnick import BROWN_RESNICK, INVERTED_BROWN_RESNICK
from extremofit.families.extremal_t import EXTREMAL_T
from extremofit.families.family import Family, define_built_in
from extremofit.families.formula import TYPICAL_TAIL
from extremofit.families.gaussian import GAUSSIAN, SCALED_GAUSSIAN
from extremofit.families.joint import JointLaw, Points
from extremofit.families.links import DirectLink, Link, Tail
from extremofit.models import (
    BoundExpression,
    Domain,
    Model,
    between_typical_places,
    fresh_name,
    read_params,
    require_valid_between,
)
from extremofit.simulation import ImportanceDesign, ImportanceSample, Sampler, SimulationSites

BUILT_IN_FAMILIES = {
    each.name: define_built_in(each)
    for each in (BROWN_RESNICK, INVERTED_BROWN_RESNICK, GAUSSIAN, SCALED_GAUSSIAN, EXTREMAL_T)
}

DEFAULT_FAMILY = BROWN_RESNICK.name
FADING_FAMILY = INVERTED_BROWN_RESNICK.name  # to advise for asymptotic independence
FLEXIBLE_FAMILY = SCALED_GAUSSIAN.name  # the same, where several thresholds identify its rate
# Those that autofit tries, in order of preference. The Gaussian family is not among them: it is
# the scaled one with kappa held, which would hide how little a record tells of rarer thresholds.
CANDIDATE_FAMILIES = (BROWN_RESNICK.name, SCALED_GAUSSIAN.name, INVERTED_BROWN_RESNICK.name)

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Curves:
    """A process's extremogram at fixed lags.

    Each method takes parameters (..., k), and the probability `tail` of an exceedance or None for
    the limit, and gives one value a lag.
    """

    bound: BoundExpression
    link: Link
    process: "Process"

    def values(self, theta: Floats, tail: Tail) -> Floats:
        ours, own = self.process.split(theta)
        return self.link.values(self.bound.value(ours), tail, *own)

    def with_jacobian(self, theta: Floats, tail: Tail) -> tuple[Floats, Floats]:
        """The values, and their derivatives (..., p, k) in the parameters."""
        ours, own = self.process.split(theta)
        value, gradient = self.bound.value_and_gradient(ours)
        rho, slope, _, *by_own = self.link.curve(value, tail, *own)
        # Where delta vanishes the slope is infinite and the gradient zero; the limit is zero.
        jacobian = gradient * _finite(slope)[..., None]
        if own:
            free = self.process.family.free_of(by_own)
            jacobian = np.concatenate([jacobian, *(_finite(s)[..., None] for s in free)], axis=-1)
        return rho, jacobian

    def with_level_slope(self, theta: Floats, tail: Tail) -> tuple[Floats, Floats]:
        """The values and their derivative in `tail`; the limit, if nothing else is known."""
        ours, own = self.process.split(theta)
        tail = tail if self.link.has_levels else None
        rho, _, slope, *_ = self.link.curve(self.bound.value(ours), tail, *own)
        return rho, slope


def _finite(slope: Floats) -> Floats:
    return np.where(np.isfinite(slope), slope, 0.0)


@dataclass(frozen=True)
class Process:
    """A variogram model and a family. What the family cannot compute is refused."""

    formula: Model
    family: Family

    def __post_init__(self) -> None:
        if not self.formula.is_variogram and self.family != BUILT_IN_FAMILIES[DEFAULT_FAMILY]:
            raise ExtremofitError(
                f"family={self.family.name!r} needs a Variogram, but {self.formula.name!r} "
                "declares its extremogram directly; leave family at its default"
            )

    @cached_property
    def domains(self) -> Mapping[str, Domain]:
        """The variogram's parameters, then the family's; one whose name is taken gets a suffix."""
        domains = dict(self.formula.domains)
        for name, domain in self.family.domains.items():
            domains[fresh_name(name, {*domains, *self.formula.fixed})] = domain
        return domains

    @cached_property
    def param_names(self) -> tuple[str, ...]:
        return tuple(self.domains)

    @property
    def n_ours(self) -> int:
        """How many of the parameters are the variogram's."""
        return len(self.formula.param_names)

    @property
    def max_stable(self) -> bool:
        return self.family.max_stable

    def read_params(self, given: Any) -> Floats:
        """The vector of parameters, from a mapping, a Series or a sequence."""
        return read_params(given, self.domains, dict(self.family.fixed) | dict(self.formula.fixed))

    def split(self, theta: Floats) -> tuple[Floats, list[Floats]]:
        """The variogram's parameters (..., n), and each of the family's: (..., 1) if it is free."""
        theta, n = np.asarray(theta, dtype=np.float64), self.n_ours
        free = (theta[..., j, None] for j in range(n, theta.shape[-1]))
        return theta[..., :n], self.family._chi.own(free)

    def canonical(self, theta: Floats) -> Floats:
        """The usual one of the vectors that give the same process."""
        return np.append(self.formula.canonical(theta[: self.n_ours]), theta[self.n_ours :])

    def equivalents(self, theta: Floats) -> list[Floats]:
        """`theta`, and the vectors that give the same process with its axes exchanged."""
        forms = self.formula.equivalents(theta[: self.n_ours])
        return [np.append(form, theta[self.n_ours :]) for form in forms]

    def velocity(self, theta: Floats) -> Floats | None:
        """The advection velocity, if the variogram has one."""
        return self.formula.velocity(theta[: self.n_ours])

    def bind(self, offsets: Floats, A: Interval = EXCEEDANCE, B: Interval = EXCEEDANCE) -> Curves:
        """The extremogram of the sets A and B at these offsets."""
        return Curves(self.formula.bind(offsets), self._link(A, B), self)

    def dependence(self, offsets: Floats, theta: Floats) -> Floats:
        """A measure from 0 far apart to 1, which defines the dependence range."""
        if self.family._definition.dependence is None:
            chi = self.bind(offsets).values(theta, TYPICAL_TAIL)
            least = TYPICAL_TAIL if self.family.mixing else self.lasting(theta, TYPICAL_TAIL)
            return np.maximum(chi - least, 0) / (1 - least)
        value = self.formula.bind(offsets).value(theta[: self.n_ours])
        return self.family._definition.dependence(value) if self.formula.is_variogram else value

    def lasting(self, theta: Floats, tail: Tail = None) -> float:
        """The chi that is left where the variogram has grown without bound."""
        link = self._link(EXCEEDANCE, EXCEEDANCE)
        return float(link.values(np.array([np.inf]), tail, *self.split(theta)[1]).item())

    def joint_law(self, places: Floats, theta: Floats, sites: int, given: bool = False) -> JointLaw:
        """The distribution of the number of `sites` hit among the `places`; see `Points`."""
        make = self._part(self.family._definition.joint_law, "a distribution of many points")
        return make(self._points(places, theta, sites, given), theta)

    def exponent_measure(self, places: Floats, theta: Floats) -> Callable[[Floats, Floats], Floats]:
        """V as a function of parameters near `theta`, and of the rates 1 / y of its arguments."""
        make = self._part(self.family._definition.exponent_measure, "an exponent measure")
        return make(self._points(places, theta, len(places)), theta)

    def sampler(self, theta: Floats, sites: SimulationSites, method: str = "exact") -> Sampler:
        """Prepare to draw fields, or refuse at once what does not fit."""
        make = self._part(self.family._definition.sampler, "a sampler")
        ours, own = self.split(theta)
        model, sites = sites.embedded(self.formula, ours)
        return make(model, ours, sites, method, *(value.item() for value in own))

    def windows(self, places: Floats, theta: Floats, design: ImportanceDesign) -> ImportanceSample:
        """Draw an importance sample of the process on the `places`."""
        draw = self._part(self.family._definition.importance_sampler, "a sampler")
        return draw(self._points(places, theta, len(places)), theta, design)

    def require_windows(self) -> None:
        """Refuse, before any work, a process that cannot be drawn."""
        self._part(self.family._definition.importance_sampler, "a sampler")

    def require_variogram(self) -> None:
        """Refuse a model that describes pairs alone."""
        if not self.formula.is_variogram:
            raise ExtremofitError(
                f"the model {self.formula.name!r} gives an extremogram, which does not determine "
                "a process; use predict() or reach(), or fit a Variogram"
            )

    def typical(self) -> "Process":
        """The stationary process between places with typical covariates."""
        return replace(self, formula=between_typical_places(self.formula))

    def _points(self, places: Floats, theta: Floats, sites: int, given: bool = False) -> Points:
        points = Points(self.formula, places, sites, given, self.split)
        require_valid_between(self.formula, theta[: self.n_ours], places)
        return points

    def _part(self, part: T | None, what: str) -> T:
        self.require_variogram()
        if part is None:
            raise ExtremofitError(
                f"this needs {what}, and the family {self.family.name!r} has none; use "
                "predict() or reach(), or fit a family that has one"
            )
        return part

    def _link(self, A: Interval, B: Interval) -> Link:
        sets = as_interval("A", A), as_interval("B", B)
        if not self.formula.is_variogram:
            return DirectLink(*sets)
        for name, (low, high) in zip("AB", sets, strict=True):
            if low <= 0:
                raise ExtremofitError(
                    f"{name}=({low:g}, {high:g}) must lie above 0, since a {self.family.name} "
                    "process is positive; for low extremes use tail='lower', or declare an "
                    "ExtremogramModel"
                )
        return self.family._link(*sets)
