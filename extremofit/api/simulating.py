"""`simulate` and `simulate_episodes`: fields and single extreme events from a model."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np

from extremofit._core import ExtremofitError, Seed, Work, check_count, check_fraction, name_some
from extremofit.api._families import FamilyLike
from extremofit.api._models import ModelLike
from extremofit.api._request import Request, read_request
from extremofit.api._types import MarginsLike, Method, Numbers, Params, Shape
from extremofit.data import coordinates_of
from extremofit.families import DEFAULT_FAMILY
from extremofit.io import Data
from extremofit.simulation import Episodes, Sites

if TYPE_CHECKING:
    import xarray as xr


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
        Families made of Gaussian fields always report it, and "exact" refuses one above 0.15.
    margins : Margins or {"ranks", "gev", "gpd"}, optional
        The margins of the result in place of unit Fréchet: from `fit_margins`, or the method with
        which to fit them to `like`.
    n_jobs : int, optional
        The threads that share the replicates; by default one for each core.
    progress : bool, optional
        Show a progress bar. By default it shows for long work in a terminal or a notebook.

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
    count = request.count_fields(size)
    sampler = request.process.sampler(request.theta, request.sites, method)
    fields = sampler.draw_many(count, rng, Work(n_jobs, progress))
    about = {"family": request.process.family.name, "method": method}
    return request.label(fields, size, **about, chi_error=sampler.chi_error)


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
    r"""Draw extreme episodes: the Pareto process of a Brown-Resnick model.

    That is the law of the process, given that it exceeds a threshold at one site and time, in the
    limit of a high threshold.

    Parameters
    ----------
    model, params, shape, spacing, like
        As for `simulate`. For data whose rows are replicates, an episode is one row.
    rows : int, optional
        The number of time steps of an episode, in place of those of `like` or `shape`.
    site : str or mapping, optional
        Where the threshold is exceeded: a station's name, or coordinates such as ``{"x": 3.0,
        "y": 7.5}``, for which the nearest cell is taken. By default the most central site.
    index : int or tuple of int, optional
        The site by its indices, in place of `site`.
    peak : int, optional
        The index of the time step at which it is exceeded; by default the middle one.
    quantile : float, optional
        The level of the threshold, which is ``a = -1 / log(quantile)`` on the unit Fréchet scale.
        By default a = 1. It is required with `margins`.
    size : int, optional
        The number of independent episodes, along a leading axis ``replicate``.
    rng, method, margins, n_jobs, progress
        As for `simulate`.

    Returns
    -------
    xarray.DataArray
        Its attrs hold the ``threshold`` a, and the indices of s0 as ``site``.

    Notes
    -----
    With :math:`s_0` the given site and time, and :math:`a` the threshold, an episode is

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
            "margins= needs the level that the episodes exceed at their site; give one such as "
            "quantile=0.99"
        )
    threshold = 1.0 if quantile is None else -1 / math.log(check_fraction("quantile", quantile))
    request = _one_episode(read_request(model, params, shape, spacing, like, margins), rows, peak)
    count, layout = request.count_fields(size), request.template.layout
    sites = request.sites
    last = len(sites.steps) - 1
    step = len(sites.steps) // 2 if peak is None else check_count("peak", peak, 0, last)
    place = _find_site(site, index, request, sites)
    sampler = Episodes(request.formula, request.theta, sites, method, (step, *place), threshold)
    fields = sampler.draw_many(count, rng, Work(n_jobs, progress))
    where = (*place, step) if layout.has_time else place
    return request.label(
        fields, size, threshold=threshold, site=where, method=method, chi_error=sampler.chi_error
    )


def _one_episode(request: Request, rows: int | None, peak: int | None) -> Request:
    """The request with the rows of one episode."""
    if request.template.layout.has_time:
        return request if rows is None else request.with_rows(check_count("rows", rows))
    if rows is not None or peak is not None:
        raise ExtremofitError("rows= and peak= need a time axis, and there is none; drop them")
    return request.with_rows(1)


def _find_site(site: Any, index: Any, request: Request, sites: Sites) -> tuple[int, ...]:
    """The indices of an observed site."""
    layout = sites.layout
    shape = layout.site_shape
    if site is None and index is None:
        return _central_site(sites)
    if site is not None and index is not None:
        raise ExtremofitError("site= and index= both say where the episode is; give one")
    if isinstance(site, str) and layout.names:
        if site not in layout.names:
            raise ExtremofitError(
                f"there is no station {site!r}; choose from {name_some(layout.names)}"
            )
        index = layout.names.index(site)
    elif isinstance(site, Mapping) and sites.on_grid:
        index = _nearest_cell(site, request)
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


def _central_site(sites: Sites) -> tuple[int, ...]:
    """The observed site nearest to the mean of them all; of two equally near, the later."""
    cells = np.argwhere(sites.observed)[::-1]
    positions = sites.layout.positions
    points = cells * np.array(sites.layout.spacing) if positions is None else positions[cells[:, 0]]
    return tuple(cells[np.linalg.norm(points - points.mean(axis=0), axis=1).argmin()].tolist())


def _nearest_cell(site: Mapping[Any, Any], request: Request) -> tuple[int, ...]:
    dims, coords = request.template.layout.dims[:-1], coordinates_of(request.template)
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
