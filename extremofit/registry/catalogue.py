"""The built-in models: plain declarations, made for as many axes as the data have."""

from collections.abc import Callable
from dataclasses import dataclass

from extremofit.models import STATION_EFFECT, Model, Variogram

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


@dataclass(frozen=True)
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


def station_nugget(space: int) -> Variogram:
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
        lambda space, time: _fractional(space, time) + station_nugget(space),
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
