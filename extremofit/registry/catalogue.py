"""The built-in models: plain declarations, made for the data's axes, and their combinations."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from extremofit._core import ExtremofitError
from extremofit.models import STATION_EFFECT, Model, Variogram, names_in, replace_model

_POSITIVE, _EXPONENT = "(0, oo)", "(0, 2]"
_SCALES = {"C": _POSITIVE, "r": _POSITIVE}
_POWER = "C{i}*{r}**alpha{i}"

_PAPER = (
    "Buhl and Klüppelberg (2019), Generalised least squares estimation of regularly varying "
    "space-time processes based on flexible observation schemes, Extremes 22"
)
_BRIDGE = (
    "Schlather and Moreva (2017), A parametric model bridging between bounded and unbounded "
    "variograms, Stat 6"
)
_CHILES = "Chilès and Delfiner (2012), Geostatistics: Modeling Spatial Uncertainty, 2nd edition"


@dataclass(frozen=True, eq=False)  # hashed by identity, as a user's function may have no hash
class ModelFactory:
    """A model for any axes in a range. `make` takes the number of space axes, and time or not."""

    make: Callable[[int, bool], Model]
    description: str = ""
    source: str = ""
    least_space: int = 0
    most_space: int | None = None
    needs_time: bool = False

    @property
    def axes(self) -> str:
        """The valid dimensions, in words."""
        if self.most_space is not None:
            space = f"up to {self.most_space} space axes"
        elif self.least_space:
            space = f"{self.least_space} or more space axes"
        else:
            space = "any space axes"
        return f"{space}, {'and time' if self.needs_time else 'with or without time'}"

    def supports(self, space: int, time: bool) -> bool:
        """Whether the model is valid on these axes."""
        too_many = self.most_space is not None and space > self.most_space
        return space >= self.least_space and not too_many and (time or not self.needs_time)


@lru_cache(maxsize=256)
def build_model(name: str, entry: ModelFactory, space: int, time: bool) -> Variogram | Any:
    """The model that `entry` makes for these axes, under its `name`."""
    if not (space or time):
        raise ExtremofitError(f"the model {name!r} needs an axis of space or time, and has neither")
    if not entry.supports(space, time):
        raise ExtremofitError(
            f"the model {name!r} is for {entry.axes}, but here there are "
            f"{describe_axes(space, time)}; choose another from list_models()"
        )
    try:
        made = entry.make(space, time)
    except Exception as error:  # the code of a user or a plugin
        raise ExtremofitError(
            f"the function behind {name!r}, in {entry.make.__module__}, gives no model for "
            f"{describe_axes(space, time)}: {cause_of(error)}"
        ) from error
    if not isinstance(made, Model):
        raise ExtremofitError(f"the function behind {name!r} gave {made!r:.80}, not a model")
    description, source = entry.description or made.description, entry.source or made.source
    named = replace_model(made, name=name, description=description, source=source)
    return on_axes(named, space, time)


def on_axes(model: Model, space: int | None, time: bool | None) -> Model:
    """Match a declared model to the data. Axes that its formula does not use may be dropped."""
    has = len(model.space), model.time is not None
    wanted = has[0] if space is None else space, has[1] if time is None else time
    if wanted == has:
        return model
    kept, clock = model.space[: wanted[0]], model.time if wanted[1] else None
    dropped = set(model.lags) - {*kept, clock}
    if (len(kept), clock is not None) != wanted or dropped & names_in(model.expr):
        lags = tuple(f"h{i + 1}" for i in range(wanted[0]))
        raise ExtremofitError(
            f"the model {model.name!r} has {describe_axes(*has)}, but here there are "
            f"{describe_axes(*wanted)}; declare it with space={lags} and "
            f"time={'u' if wanted[1] else None!r}, or give a built-in model by its name, which "
            "takes the axes of the data"
        )
    return replace_model(model, space=kept, time=clock)


def describe_axes(space: int, time: bool) -> str:
    """Axes in words."""
    return f"{space or 'no'} space {'axis' if space == 1 else 'axes'} and {'no ' * (not time)}time"


def cause_of(error: BaseException) -> str:
    """An error for a message; with its type, if it is not ours."""
    return str(error) if isinstance(error, ExtremofitError) else f"{type(error).__name__}: {error}"


# The declarations


def _lags(space: int) -> list[str]:
    return [f"h{i + 1}" for i in range(space)]


def _length(space: int) -> str:
    return f"norm({', '.join(_lags(space))})"


def _declare(formula: str, params: dict[str, str], space: int, time: bool, *used: str) -> Variogram:
    return Variogram(formula, params, space=_lags(space), time=time and "u", covariates=used)


def _sum_over(
    distances: list[str], term: str, params: dict[str, str], space: int, time: bool
) -> Variogram:
    """Add up `term` over the distances and time; {r} is the distance and {i} its number."""
    distances = distances + ["abs(u)"] * time
    numbers = range(1, len(distances) + 1)
    formula = " + ".join(term.format(r=r, i=i) for i, r in zip(numbers, distances, strict=True))
    domains = {f"{name}{i}": domain for name, domain in params.items() for i in numbers}
    return _declare(formula, domains, space, time)


def _isotropic(term: str, **params: str) -> Callable[[int, bool], Variogram]:
    """`term` of the distance in space, plus `term` of the distance in time."""
    return lambda space, time: _sum_over([_length(space)] * (space > 0), term, params, space, time)


_fractional = _isotropic(_POWER, C=_POSITIVE, alpha=_EXPONENT)


def _axial(space: int, time: bool) -> Variogram:
    distances = [f"abs({h})" for h in _lags(space)]
    return _sum_over(distances, _POWER, {"C": _POSITIVE, "alpha": _EXPONENT}, space, time)


def _nonseparable(space: int, time: bool) -> Variogram:
    formula = f"(C1*{_length(space)}**alpha1 + C2*abs(u)**alpha2)**beta"
    params = {"C1": _POSITIVE, "C2": _POSITIVE, "alpha1": _EXPONENT, "alpha2": _EXPONENT}
    return _declare(formula, params | {"beta": "(0, 1]"}, space, time)


def _gneiting(space: int, time: bool) -> Variogram:
    psi = "(1 + (abs(u)/r2)**alpha2)"
    decay = f"exp(-({_length(space)}/r1)**alpha1/{psi}**(beta*alpha1/2))"
    params = {"C": _POSITIVE, "r1": _POSITIVE, "r2": _POSITIVE}
    params |= {"alpha1": _EXPONENT, "alpha2": _EXPONENT, "beta": "[0, 1]"}
    return _declare(f"C*(1 - {decay}/{psi}**({space}/2))", params, space, time)


def _smith(space: int, time: bool) -> Variogram:
    """h' inverse(Sigma) h / 2, where only the first two space axes are correlated."""
    lags = _lags(space) + ["u"] * time
    scaled = [f"({lag}/sigma{i + 1})" for i, lag in enumerate(lags)]
    params = {f"sigma{i + 1}": _POSITIVE for i in range(len(lags))}
    squares = [f"{x}**2" for x in scaled]
    if space >= 2:
        squares[1] = f"({scaled[1]} - corr*{scaled[0]})**2/(1 - corr**2)"
        params["corr"] = "(-1, 1)"
    return _declare(f"({' + '.join(squares)})/2", params, space, time)


def _nugget(space: int, time: bool) -> Variogram:
    size = " + ".join(f"abs({lag})" for lag in _lags(space) + ["u"] * time)
    formula = f"nugget*Piecewise((0, Eq({size}, 0)), (1, True))"
    return _declare(formula, {"nugget": "[0, oo)"}, space, time)


def _station_nugget(space: int) -> Variogram:
    """A nugget between sites whose size is the mean of the two stations' own."""
    formula = f"{_nugget(space, False).formula}*(({STATION_EFFECT}_1 + {STATION_EFFECT}_2)/2)"
    return _declare(formula, {"nugget": "[0, oo)"}, space, False, STATION_EFFECT)


def _river(space: int, time: bool) -> Variogram:
    """The rate of decay stands in for a range, which is often infinite."""
    params = {"D": "[0, oo)", "decay": "[0, oo)"}
    formula = "D*(1 - flow_weight*exp(-decay*river_km))"
    flow = _declare(formula, params, space, False, "river_km", "flow_weight")
    return _fractional(space, time) + flow


CATALOGUE = {
    "fractional": ModelFactory(_fractional, "Powers of the distances in space and in time", _PAPER),
    "fractional-anisotropic": ModelFactory(
        lambda space, time: _fractional(space, time).anisotropic(),
        "Fractional, with elliptical contours in space",
        _PAPER,
        least_space=2,
    ),
    "axial": ModelFactory(_axial, "A power of the distance along each axis", _PAPER),
    "axial-rotated": ModelFactory(
        lambda space, time: _axial(space, time).rotated(),
        "Axial, with the axes turned",
        _PAPER,
        least_space=2,
    ),
    "axial-shifted": ModelFactory(
        lambda space, time: _axial(space, time).time_shifted(),
        "Axial, travelling at a constant velocity",
        _PAPER,
        least_space=1,
        needs_time=True,
    ),
    "fractional-shifted": ModelFactory(
        lambda space, time: _fractional(space, time).time_shifted(),
        "Fractional, travelling at a constant velocity",
        _PAPER,
        least_space=1,
        needs_time=True,
    ),
    "fractional-anisotropic-shifted": ModelFactory(
        lambda space, time: _fractional(space, time).anisotropic().time_shifted(),
        "Fractional, with elliptical contours that travel at a constant velocity",
        _PAPER,
        least_space=2,
        needs_time=True,
    ),
    "height": ModelFactory(
        lambda space, time: _fractional(space, time).with_height(),
        "Fractional, with the stations' elevation as a further axis",
        "After Blanchet and Davison (2011), Spatial modeling of extreme snow depth, Annals of "
        "Applied Statistics 5",
        least_space=2,
    ),
    "station-effects": ModelFactory(
        lambda space, time: _fractional(space, time) + _station_nugget(space),
        "Fractional, plus a nugget for each station, shrunk towards their mean",
        f"The nugget of {_CHILES}",
        least_space=1,
    ),
    "river": ModelFactory(
        _river,
        "Fractional, plus a term for shared flow; needs the pairs' river_km and flow_weight",
        "After Asadi, Davison and Engelke (2015), Extremes on river networks, Annals of Applied "
        "Statistics 9",
        least_space=1,
    ),
    "schlather-moreva": ModelFactory(
        _isotropic(
            "C{i}*((1 + ({r}/r{i})**alpha{i})**(beta{i}/alpha{i}) - 1)/(2**(beta{i}/alpha{i}) - 1)",
            **_SCALES,
            alpha=_EXPONENT,
            beta="(-oo, 2]",
        ),
        "Bounded for beta < 0, logarithmic at 0, and growing like a power for beta > 0",
        _BRIDGE,
    ),
    "de-wijs": ModelFactory(
        _isotropic("C{i}*log(1 + ({r}/r{i})**alpha{i})", **_SCALES, alpha=_EXPONENT),
        "Logarithmic growth, so that the extremogram decays like a power",
        f"The limit beta = 0 in {_BRIDGE}",
    ),
    "nonseparable": ModelFactory(
        _nonseparable,
        "A power of the fractional model, in which space and time interact",
        "A Bernstein function of a variogram: Schilling, Song and Vondraček (2012), Bernstein "
        "Functions, 2nd edition",
        least_space=1,
        needs_time=True,
    ),
    "gneiting": ModelFactory(
        _gneiting,
        "Bounded; beta is the interaction of space and time",
        "Gneiting (2002), Nonseparable, stationary covariance functions for space-time data, "
        "Journal of the American Statistical Association 97",
        least_space=1,
        needs_time=True,
    ),
    "smith": ModelFactory(
        _smith,
        "Storms of Gaussian shape, with standard deviations sigma and correlation corr",
        "Smith (1990), Max-stable processes and spatial extremes, unpublished manuscript",
    ),
    "nugget": ModelFactory(_nugget, "A jump at lag 0, to be added to another model", _CHILES),
    "stable": ModelFactory(
        _isotropic("C{i}*(1 - exp(-({r}/r{i})**alpha{i}))", **_SCALES, alpha=_EXPONENT),
        "Bounded; exponential at alpha = 1 and Gaussian at 2",
        _CHILES,
    ),
    "cauchy": ModelFactory(
        _isotropic(
            "C{i}*(1 - (1 + ({r}/r{i})**alpha{i})**(-beta{i}/alpha{i}))",
            **_SCALES,
            alpha=_EXPONENT,
            beta=_POSITIVE,
        ),
        "Bounded, and approaching its sill like a power",
        "Gneiting and Schlather (2004), Stochastic models that separate fractal dimension and "
        "the Hurst effect, SIAM Review 46",
    ),
    "matern": ModelFactory(
        _isotropic(
            "C{i}*(1 - 2**(1 - nu{i})/gamma(nu{i})*({r}/r{i})**nu{i}*besselk(nu{i}, {r}/r{i}))",
            **_SCALES,
            nu="(0, 20]",
        ),
        "Bounded, with smoothness nu",
        "Matérn (1960), Spatial Variation",
    ),
    "spherical": ModelFactory(
        _isotropic("C{i}*(3*min({r}/r{i}, 1) - min({r}/r{i}, 1)**3)/2", **_SCALES),
        "Bounded, and at its sill from the range r on",
        _CHILES,
        most_space=3,
    ),
}


# Combinations of features, among which `autofit` chooses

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
        return build_model(name, CATALOGUE[name], n_space, has_time)
    if "drift" in features:
        return structured_model(n_space, has_time, features - {"drift"}).time_shifted()
    return structured_model(n_space, has_time, features - {"anisotropy"}).anisotropic()


def with_nugget(model: Variogram) -> Variogram:
    """`model` plus a nugget: between sites, or in time if there is no space axis."""
    n_space = len(model.space)
    return model + build_model("nugget", CATALOGUE["nugget"], n_space, not n_space)


def with_station_effects(model: Model) -> Variogram:
    """A structured model with a nugget for each station, in place of any common one."""
    if "nugget" in model.domains:
        model = replace_model(model.fix(nugget=0), fixed=model.fixed)
    name = f"{model.name.replace(' + nugget', '')} + station effects"
    assert isinstance(model, Variogram)
    return replace_model(model + _station_nugget(len(model.space)), name=name)


def with_linear_terms(model: Variogram, *, space: bool, time: bool) -> Variogram:
    """A structured model with the exponent in space or in time held at 1.

    What is left of such a term is its scale, which a single lag determines.
    """
    terms = [space] * bool(model.space) + [time] * (model.time is not None)
    held = {f"alpha{i}": 1.0 for i, is_linear in enumerate(terms, start=1) if is_linear}
    return model.fix(**held) if held else model
