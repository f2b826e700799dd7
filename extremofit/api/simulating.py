"""`simulate` and `simulate_episodes`: fields and single extreme events from a model."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from extremofit._core import (
    Bools,
    ExtremofitError,
    Floats,
    Seed,
    Work,
    check_choice,
    check_count,
    check_fraction,
    name_some,
)
from extremofit.api.types import MarginsLike, Method, Numbers, Shape
from extremofit.data import (
    Field,
    Layout,
    blank_field,
    calendar_part,
    coords_of,
    default_increasing,
    is_calendar,
    label,
    space_names,
    stamps_of,
    with_rows,
)
from extremofit.families import DEFAULT_FAMILY, FamilyLike, Process
from extremofit.io import Data, as_cf, as_field
from extremofit.margins import Margins, fit_margins, match_sites, step_values
from extremofit.models import Model, ModelLike, Params
from extremofit.registry import get_family, get_model
from extremofit.simulation import EpisodeSampler, SimulationSites, require_coordinates, require_room

if TYPE_CHECKING:
    import xarray as xr

_DEFAULT_CELLS, _DEFAULT_STEPS = 15, 300


def simulate(
    model: ModelLike,
    params: Params,
    *,
    shape: Shape | None = None,
    spacing: Numbers = 1,
    like: Data | None = None,
    size: int | None = None,
    rng: Seed = None,
    family: FamilyLike = DEFAULT_FAMILY,
    method: Method = "exact",
    margins: MarginsLike | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> xr.DataArray:
    r"""Draw a process on a grid or at stations; by default Brown-Resnick, exactly.

    Parameters
    ----------
    model : Variogram, str or path
        A model, its name, or a model file. A name takes its axes from `like` or from `shape`:
        (time,), (x, y) or (x, y, time).
    params : mapping, Series or sequence
        The parameters' values, by name or in the order of the model's `param_names`.
    shape : tuple of int, optional
        The cells along each space axis, then the time steps. By default 15 and 300.
    spacing : float or sequence of float
        The size of a cell, for all space axes or for each. One more entry is the time step.
    like : Field, or anything that `as_field` takes, optional
        Data whose grid or stations, times and coordinates the result takes, in place of `shape`.
        Sites without any value stay NaN. Rows that are replicates are drawn independently.
    size : int, optional
        The number of independent data sets, along a leading axis ``replicate``.
    rng : int or Generator, optional
        The same seed gives the same result for every `n_jobs`.
    family : str, path or Family
        Its own parameters follow those of the model in `params`.
    method : {"exact", "approximate"}
        "exact" refuses what does not fit in memory. "approximate" then draws a nearby variogram,
        and reports the largest error in chi between any two sites as ``attrs["chi_error"]``.
        Families made of Gaussian fields always report it, and "exact" refuses one above 0.02.
        ``attrs["method"]`` says what the result is.
    margins : Margins or {"ranks", "gev", "gpd"}, optional
        The margins of the result in place of unit Fréchet: from `fit_margins`, or the method with
        which to fit them to `like`.
    n_jobs, progress
        As for `fit`. The threads share the replicates.

    Returns
    -------
    xarray.DataArray
        With dims (x, y, time) as far as the model has them, or those of `like`.

    See Also
    --------
    simulate_episodes : Single extreme events.

    Notes
    -----
    The Brown-Resnick process [1]_ with the semivariogram :math:`\delta` is

    .. math:: Z(s) = \max_i \, \zeta_i \exp\{W_i(s) - \delta(s)\},

    where the :math:`\zeta_i` are a Poisson process of intensity :math:`\zeta^{-2}`, and the
    :math:`W_i` are independent Gaussian processes with that semivariogram and :math:`W_i(0) = 0`.
    Its margins are unit Fréchet. It is drawn by its extremal functions [2]_.

    References
    ----------
    .. [1] Buhl, S. and Klüppelberg, C. (2019). Generalised least squares estimation of regularly
       varying space-time processes based on flexible observation schemes. *Extremes* 22.
    .. [2] Dombry, C., Engelke, S. and Oesting, M. (2016). Exact simulation of max-stable processes.
       *Biometrika* 103, 303-317.

    Examples
    --------
    >>> import extremofit as xf
    >>> params = {"C1": 0.8, "C2": 0.4, "alpha1": 1.5, "alpha2": 1.0}
    >>> z = xf.simulate("fractional", params, shape=(15, 15, 300), rng=1)
    >>> z.dims, round(float((1 / z).mean()))
    (('x', 'y', 'time'), 1)
    """
    request = read_request(model, params, shape, spacing, like, margins, family)
    drawn = request.draw(size, rng, method, Work(n_jobs, progress))
    return as_cf(drawn, request.template.layout).transpose(*drawn.dims)


def simulate_episodes(
    model: ModelLike,
    params: Params,
    *,
    shape: Shape | None = None,
    spacing: Numbers = 1,
    like: Data | None = None,
    rows: int | None = None,
    site: str | Mapping[str, float] | None = None,
    index: int | Sequence[int] | None = None,
    peak: int | None = None,
    quantile: float | None = None,
    size: int | None = None,
    rng: Seed = None,
    method: Method = "exact",
    margins: MarginsLike | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> xr.DataArray:
    r"""Draw single extreme events: the Pareto process of a Brown-Resnick model.

    That is the distribution of the process, given that it exceeds a threshold at one site and
    time, in the limit of a high threshold.

    Parameters
    ----------
    model, params, shape, spacing, like
        As for `simulate`. For data whose rows are replicates, an event is one row.
    rows : int, optional
        The number of time steps of an event, in place of those of `like` or `shape`.
    site : str or mapping, optional
        Where the threshold is exceeded: a station's name, or coordinates such as ``{"x": 3.0,
        "y": 7.5}``, for which the nearest cell is taken. By default the most central site.
    index : int or tuple of int, optional
        The site by its indices, in place of `site`.
    peak : int, optional
        The index of the time step at which it is exceeded; by default the middle one.
    quantile : float, optional
        The threshold's quantile; it is ``a = -1 / log(quantile)`` on the unit Fréchet scale.
        By default a = 1. It is required with `margins`.
    size, rng, method, margins, n_jobs, progress
        As for `simulate`.

    Returns
    -------
    xarray.DataArray
        Its attrs hold the ``threshold`` a, and the indices of s0 as ``site``.

    Notes
    -----
    With :math:`s_0` the given site and time, and :math:`a` the threshold, an event is

    .. math:: Y(s) = a R \exp\{W(s) - W(s_0) - \delta(s - s_0)\},

    where :math:`R` is standard Pareto, and :math:`W` is Gaussian with the semivariogram
    :math:`\delta`. So :math:`Y(s_0) > a` always, and :math:`P\{Y(s) > a\} = \chi(s - s_0)`.

    Examples
    --------
    >>> import extremofit as xf
    >>> params = {"C1": 0.8, "C2": 0.4, "alpha1": 1.5, "alpha2": 1.0}
    >>> y = xf.simulate_episodes("fractional", params, shape=(9, 9, 5), size=100, rng=1)
    >>> y.attrs["site"], bool((y[:, 4, 4, 2] > 1).all())
    ((4, 4, 2), True)
    """
    if margins is not None and quantile is None:
        raise ExtremofitError(
            "margins= needs the threshold that the events exceed at their site; give one such as "
            "quantile=0.99"
        )
    threshold = 1.0 if quantile is None else -1 / math.log(check_fraction("quantile", quantile))
    request = _one_event(read_request(model, params, shape, spacing, like, margins), rows, peak)
    count, layout, sites = request.count_fields(size), request.template.layout, request.sites
    last = len(sites.steps) - 1
    step = len(sites.steps) // 2 if peak is None else check_count("peak", peak, 0, last)
    place = _find_site(site, index, request.template, sites)
    variogram, sites = sites.embedded(request.model, request.theta)
    sampler = EpisodeSampler(variogram, request.theta, sites, method, (step, *place), threshold)
    fields = sampler.draw_many(count, rng, Work(n_jobs, progress))
    where = (*place, step) if layout.has_time else place
    about = {"method": "exact" if sampler.is_exact else method, "chi_error": sampler.chi_error}
    drawn = request.label(fields, size, threshold=threshold, site=where, **about)
    return as_cf(drawn, layout).transpose(*drawn.dims)


@dataclass(frozen=True)
class SimulationRequest:
    """A process at given parameters, and a field whose sites and labels the result takes."""

    process: Process
    theta: Floats
    template: Field
    observed: Bools | None
    margins: Margins | None
    tail: str = "upper"  # of the data, for which the large values of the process stand

    @property
    def model(self) -> Model:
        return self.process.formula

    @property
    def sites(self) -> SimulationSites:
        return SimulationSites.of(self.template.layout, self.template.steps, self.observed)

    def count_fields(self, size: Any) -> int:
        """The number of independent fields in `size` data sets, if there is room for them."""
        count = 1 if size is None else check_count("size", size)
        layout = self.template.layout
        require_room(layout, count)
        return count * (1 if layout.has_time else layout.n_rows)

    def draw(self, size: int | None, rng: Seed, method: str, work: Work) -> xr.DataArray:
        """Draw `size` data sets, or one without a leading axis."""
        count = self.count_fields(size)
        sampler = self.process.sampler(self.theta, self.sites, method)
        about = {
            "family": self.process.family.name,
            "method": "exact" if sampler.is_exact else "approximate",
            "chi_error": sampler.chi_error,
        }
        return self.label(sampler.draw_many(count, rng, work), size, **about)

    def label(self, fields: Floats, size: int | None, **attrs: Any) -> xr.DataArray:
        """Give fields (count, time, *sites) their margins, coordinates and attributes."""
        layout = self.template.layout
        values = np.moveaxis(fields.reshape(-1, layout.n_rows, *layout.site_shape), 1, -1)
        values = np.ascontiguousarray(values[0] if size is None else values)
        if self.margins is not None:
            values = self._in_data_units(self.margins, values)
            attrs["margins"] = self.margins.method
            if self.margins.units:
                attrs["units"] = self.margins.units
        array = label(self.template, values)
        if layout.time_unit == "step" and layout.time_spacing != 1:
            time = array[layout.dims[-1]]
            array[time.name] = time.copy(data=self.template.steps * layout.time_spacing)
        pairs = zip(self.process.param_names, self.theta.tolist(), strict=True)
        array.name = (self.margins is not None and self.template.name) or "simulated"
        array.attrs = {
            "model": self.model.name,
            "variogram": self.model.formula,
            "params": ", ".join(f"{key}={value!r}" for key, value in pairs),
            **attrs,
        }
        return array

    def _in_data_units(self, margins: Margins, frechet: Floats) -> Floats:
        """Dated rows get the distribution of their month."""
        stamps, count = stamps_of(self.template), math.prod(self.template.layout.site_shape)
        months = calendar_part(stamps, "month") - 1 if is_calendar(stamps) else None
        logs = -1 / frechet.reshape(-1, count, frechet.shape[-1])
        beyond = -np.expm1(logs) if margins.tail == self.tail else np.exp(logs)
        return step_values(margins, beyond, months, np.arange(count)).reshape(frechet.shape)


def read_request(
    model: Any,
    params: Any,
    shape: Any = None,
    spacing: Any = 1,
    like: Any = None,
    margins: Any = None,
    family: Any = DEFAULT_FAMILY,
) -> SimulationRequest:
    """Check the arguments that `simulate` and `simulate_episodes` share."""
    family = get_family(family)
    data = None if like is None or isinstance(like, Layout) else as_field(like)
    if like is None:
        shape = None if shape is None else _read_shape(shape)
        variogram = _model_for_shape(model, params, shape, family.domains)
        layout = _grid(variogram, shape, spacing)
    elif shape is not None or not np.array_equal(spacing, 1):
        raise ExtremofitError(
            "like= brings its own shape and spacing; give either like=, or shape= and spacing="
        )
    else:
        layout = like if data is None else data.layout
        require_coordinates(layout)
        variogram = get_model(model, space=layout.n_space, time=layout.has_time)
    if not variogram.is_variogram:
        raise ExtremofitError(
            f"the model {variogram.name!r} gives an extremogram, which does not determine a "
            "process; simulation needs a Variogram"
        )
    require_room(layout)
    process, template = Process(variogram, family), data or blank_field(layout)
    theta = process.read_params(params)
    if margins is not None:
        margins = _read_margins(margins, data)
        template = match_sites(margins, template)
    observed = None if data is None else _observed(template)
    return SimulationRequest(process, theta, template, observed, margins)


def _read_shape(shape: Any) -> tuple[int, ...]:
    sizes = (shape,) if isinstance(shape, Integral) else shape
    if isinstance(sizes, str) or not np.iterable(sizes) or not 1 <= len(sizes := tuple(sizes)) <= 8:
        raise ExtremofitError(
            f"shape must give the length of each axis, such as (15, 15, 300), not {shape!r}"
        )
    return tuple(check_count("each entry of shape", size) for size in sizes)


def _model_for_shape(
    model: Any, params: Any, shape: tuple[int, ...] | None, own: Iterable[str]
) -> Model:
    """A name is read as (time,), (x, y), (x, y, time), ..., unless only the other reading fits."""
    if shape is None or isinstance(model, Model):
        return get_model(model)
    axes, usual = len(shape), len(shape) != 2
    # Only (x, time) is told by its parameters: with three axes, too few of them are a slip.
    named = axes == 2 and hasattr(params, "keys")
    found = []
    for time in (usual, not usual):
        with contextlib.suppress(ExtremofitError):
            found.append(get_model(model, space=axes - time, time=time))
            names = {*found[-1].param_names, *own}
            if not named or set(map(str, dict(params))) == names:
                return found[-1]
    return found[0] if found else get_model(model, space=axes - usual, time=usual)


def _grid(variogram: Model, shape: tuple[int, ...] | None, spacing: Any) -> Layout:
    n_space, has_time = len(variogram.space), variogram.time is not None
    dims = (*space_names(n_space), "time" if has_time else "row")
    shape = shape or (_DEFAULT_CELLS,) * n_space + (_DEFAULT_STEPS,) * has_time
    if len(shape) != n_space + has_time:
        raise ExtremofitError(
            f"shape {shape} has {len(shape)} axes, but the model {variogram.name!r} has "
            f"{n_space + has_time}: ({', '.join(dims[: n_space + has_time])}); give one length "
            "for each, and size= for independent replicates"
        )
    cells = _read_spacing(spacing, n_space, has_time)
    return Layout(
        kind="grid",
        site_shape=shape[:n_space],
        dims=dims,
        spacing=cells[:n_space],
        record="time" if has_time else None,
        n_rows=shape[-1] if has_time else 1,
        time_spacing=cells[n_space] if len(cells) > n_space else 1.0,
        increasing=default_increasing(n_space, "time" if has_time else None),
    )


def _read_spacing(spacing: Any, n_space: int, has_time: bool) -> tuple[float, ...]:
    with contextlib.suppress(TypeError, ValueError):
        cells = np.asarray(spacing, dtype=float)
        cells = np.full(n_space or 1, cells) if cells.ndim == 0 else cells
        fits = cells.shape in ((n_space,), (n_space + has_time,))
        if fits and (np.isfinite(cells) & (cells > 0)).all():
            return tuple(cells.tolist())
    raise ExtremofitError(
        f"spacing must be a positive number, or one for each of the {n_space} space axes"
        f"{' and optionally time' if has_time else ''}, not {spacing!r}"
    )


def _observed(field: Field) -> Bools:
    observed = np.asarray(~np.isnan(field.values).all(axis=-1))
    if not observed.any():
        raise ExtremofitError(
            "like= has no observed value, so every site is masked; fill the sites to draw with "
            "any number"
        )
    return observed


def _read_margins(margins: Any, data: Field | None) -> Margins:
    if isinstance(margins, Margins):
        return margins
    if not isinstance(margins, str) or data is None:
        raise ExtremofitError(
            f"margins must be the result of fit_margins, or the name of one of its methods "
            f"together with data in like=, not {margins!r:.60}; leave it out for unit Fréchet"
        )
    check_choice("margins", margins, ("ranks", "gev", "gpd"))
    return fit_margins(data, cast(Any, margins))


def _one_event(request: SimulationRequest, rows: int | None, peak: int | None) -> SimulationRequest:
    """The request with the rows of one event."""
    layout = request.template.layout
    if layout.has_time and rows is None:
        return request
    if layout.has_time:
        layout = replace(layout, n_rows=check_count("rows", rows))
    elif rows is not None or peak is not None:
        raise ExtremofitError("rows= and peak= need a time axis, and there is none; drop them")
    else:
        dims, increasing = (
            (*layout.dims[:-1], "row"),
            default_increasing(len(layout.dims) - 1, None),
        )
        layout = replace(layout, n_rows=1, record=None, dims=dims, increasing=increasing)
    require_room(layout)
    return replace(request, template=with_rows(request.template, layout))


def _find_site(site: Any, index: Any, field: Field, sites: SimulationSites) -> tuple[int, ...]:
    """The indices of an observed site."""
    layout = sites.layout
    shape = layout.site_shape
    if site is None and index is None:
        return _central_site(sites)
    if site is not None and index is not None:
        raise ExtremofitError("site= and index= both say where the event is; give one")
    if isinstance(site, str) and layout.names:
        if site not in layout.names:
            raise ExtremofitError(
                f"there is no station {site!r}; choose from {name_some(layout.names)}"
            )
        index = layout.names.index(site)
    elif isinstance(site, Mapping) and sites.on_grid:
        index = _nearest_cell(site, field)
    indices = (index,) if isinstance(index, Integral) else index
    if not isinstance(indices, tuple | list | np.ndarray) or len(indices) != len(shape):
        other = "coordinates in a dict" if sites.on_grid else "a station's name"
        raise ExtremofitError(
            f"site must be {other}, and index an index for each of the axes {layout.dims[:-1]}, "
            f"not {index if site is None else site!r:.60}; the time step goes in peak="
        )
    place = tuple(
        check_count(f"the index of the site along {dim}", i, 0, size - 1)
        for i, dim, size in zip(indices, layout.dims, shape, strict=False)
    )
    if not sites.observed[place]:
        raise ExtremofitError(f"the site {place} has no data and is masked; choose another")
    return place


def _central_site(sites: SimulationSites) -> tuple[int, ...]:
    """The observed site nearest to the mean of them all; of two equally near, the later."""
    cells = np.argwhere(sites.observed)[::-1]
    positions = sites.layout.positions
    points = cells * np.array(sites.layout.spacing) if positions is None else positions[cells[:, 0]]
    return tuple(cells[np.linalg.norm(points - points.mean(axis=0), axis=1).argmin()].tolist())


def _nearest_cell(site: Mapping[Any, Any], field: Field) -> tuple[int, ...]:
    dims, coords = field.layout.dims[:-1], coords_of(field)
    if set(site) != set(dims) or not all(isinstance(value, Real) for value in site.values()):
        raise ExtremofitError(f"site must give a number for each of {dims}, not {site!r:.60}")
    indices = []
    for dim in dims:
        labels = np.asarray(coords[dim].values, dtype=float)
        distances = np.abs(labels - site[dim])
        if not distances.min() <= np.median(np.abs(np.diff(labels)) if len(labels) > 1 else 0) / 2:
            raise ExtremofitError(
                f"site has {dim}={site[dim]}, but the grid runs from {labels[0]:g} to "
                f"{labels[-1]:g}; choose a point on it, in its own coordinates"
            )
        indices.append(int(distances.argmin()))
    return tuple(indices)
