"""Fits in moving windows, as maps."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from math import prod
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from extremofit._core import (
    SERIAL,
    SYNTAXES,
    ExtremofitError,
    Ints,
    Note,
    Syntax,
    announce,
    check_choice,
    check_keywords,
    held_warnings,
    note_of,
    warn,
)
from extremofit.api import Cells, GLSEResults, Sites, is_auto
from extremofit.data import (
    Field,
    MovingWindows,
    Window,
    grid_windows,
    seasons_of,
    station_windows,
    synchronous,
)
from extremofit.estimation import Fit
from extremofit.extremogram import SharedThresholds, SiteSample, map_patches, resolve_season
from extremofit.io import FIELD_OPTIONS, Data, as_cf, screened, take_field
from extremofit.models import ModelLike
from extremofit.risk import Quantity, dependence_figures
from extremofit.studies.settings import FIT_OPTIONS, FitSettings
from extremofit.version import __version__

if TYPE_CHECKING:
    import xarray as xr


_STATUS = ("fitted", "doubtful", "failed")
_VOTERS = 5  # the windows that choose the family of all
# Warnings about a wide region, which do not apply to its windows.
_WHOLE_REGION_NOTES = {"wide-grid", "wide-network", "uneven-cells"}


class _WindowFit(NamedTuple):
    """One window's estimates, which are empty if its fit failed, and its warnings or error."""

    place: int
    figures: dict[str, Quantity]
    notes: list[Note]


def fit_windows(
    data: Data,
    model: ModelLike = "fractional",
    *,
    size: Cells | None = None,
    step: Cells | None = None,
    radius: float | None = None,
    centres: Sites | None = None,
    syntax: Syntax = "python",
    **options: Any,
) -> xr.Dataset:
    """Fit `model` in moving windows, and map how dependence changes over space.

    Each window is fitted as `fit` would fit it, all with the same lags, seasons and family. By
    default the family is the one that most of five windows choose. On longitude and latitude
    each has its own cell size or projection, and a global grid wraps round. Lazy data are fitted
    on dask's current scheduler. `extremofit.plots.windows` draws the result.

    Parameters
    ----------
    data : Field, or anything that `as_field` takes
        A grid or a network of stations.
    model
        As for `fit`.
    size : int, or one for each axis as (east, north) or by name
        On a grid, the side of a window in cells.
    step : the same, optional
        The cells from one window to the next; by default half of `size`.
    radius : float
        For stations, the radius of a window: in km for longitude and latitude, else in the
        coordinates' unit.
    centres : sequence, optional
        For stations, their names or places in the data's coordinates; by default all stations.
    syntax : {"python", "command"}
        How the advice in `reason` spells its options.
    **options
        Those of `fit`, such as `family`, `quantile` and `lags`.

    Returns
    -------
    xarray.Dataset
        On the windows' centres, by the CF conventions. Each parameter, such as `C1`, comes with
        `C1_se` and the 95% limits `C1_lower` and `C1_upper`. `reach` and `duration`, each with its
        `_se`, say where the extremogram falls to 0.5. A model that has them adds `reach_longest`,
        `reach_shortest` and `reach_bearing`, and `drift_speed` and `drift_bearing`. `status` is 0
        for a fit, 1 for one with a warning, and 2 for a failure, whose figures are NaN; `reason`
        holds the warning or the error.

    Examples
    --------
    >>> import extremofit as xf
    >>> field = xf.simulate("fractional", [0.8, 0.4, 1.5, 1], shape=(12, 8, 1000), rng=1)
    >>> maps = xf.fit_windows(field, size=8, step=2, quantile=0.9)
    >>> maps["reach"].dims, maps["x"].values
    (('y', 'x'), array([3.5, 5.5, 7.5]))
    """
    check_keywords(fit_windows, options, FIELD_OPTIONS | FIT_OPTIONS)
    check_choice("syntax", syntax, SYNTAXES)
    with held_warnings() as held:
        field = take_field(data, options)
    announce(note for note in map(note_of, held) if note.code not in _WHOLE_REGION_NOTES)
    placed = _place_windows(field, size, step, radius, centres)
    settings = FitSettings.of(field, model, options)
    field = synchronous(screened(field))
    by = resolve_season(SiteSample(field, settings.options["tail"]), settings.options["by"])[0]
    labels = None
    if by is not None:  # once, as a window has no calendar
        codes, names = seasons_of(field, by)
        labels = np.array(names)[codes]
    settings = settings.with_options(by=labels).with_common_lags(field, placed.size)
    if is_auto(settings.options["family"]):
        settings = settings.with_family_of(_typical_fit(settings, field, placed))
    each_patch = replace(settings, work=SERIAL).seeded(len(placed.patches))
    tasks = [
        partial(_fit_patch, own, patch.windows, field.steps)
        for own, patch in zip(each_patch, placed.patches, strict=True)
    ]
    sites = [patch.sites for patch in placed.patches]
    done = map_patches(field.values, sites, tasks, settings.work, "fitting windows")
    outcomes = sorted((one for patch in done for one in patch), key=lambda one: one.place)
    _report_failures(outcomes)
    seasons = {"by": by} if isinstance(by, str) else {}
    maps = _dataset(outcomes, placed, _attributes(field, settings) | seasons, syntax)
    return as_cf(maps, field.layout)


def _place_windows(field: Field, size: Any, step: Any, radius: Any, centres: Any) -> MovingWindows:
    layout = field.layout
    if not layout.n_space:
        raise ExtremofitError(
            "these data have no coordinates in space, so there is nowhere to move a window; give "
            "them with stations=, or use fit_groups for parts of the record"
        )
    if layout.kind == "grid":
        if size is None or radius is not None or centres is not None:
            raise ExtremofitError(
                "these data are a grid, whose windows take a size and a step in cells, such as "
                "size=16; radius and centres are for stations"
            )
        return grid_windows(field, size, step)
    if radius is None or size is not None or step is not None:
        raise ExtremofitError(
            f"these data are stations, whose windows take a radius in "
            f"{layout.space_unit or 'the unit of the coordinates'} and, if not around every "
            "station, centres; size and step are for grids"
        )
    return station_windows(field, radius, centres)


def _typical_fit(settings: FitSettings, field: Field, placed: MovingWindows) -> GLSEResults | None:
    """A fit of the family that most of a few evenly spread windows choose; None if none fits."""
    windows = [
        (window, tuple(own[part] for own, part in zip(patch.sites, window.sites, strict=True)))
        for patch in placed.patches
        for window in patch.windows
        if prod(window.layout.site_shape) > 1
    ]
    spread = np.unique(((np.arange(_VOTERS) + 0.5) * len(windows) / _VOTERS).astype(int))
    trial = settings.with_options(cov_type=None, cov_kwds=None)
    fits = []
    for window, sites in (windows[i] for i in spread[: len(windows)]):
        (values,) = map_patches(field.values, [sites], [np.asarray], SERIAL, "")
        with suppress(ExtremofitError, np.linalg.LinAlgError):
            fits.append(trial.fit(Field(values, window.layout, field.steps))[0])
    others = [results for results in fits if results.selection is not None]
    if 2 * len(others) <= len(fits):
        return None
    votes = Counter(results.family for results in others)
    return max(others, key=lambda results: votes[results.family])


def _fit_patch(
    settings: FitSettings, windows: list[Window], steps: Ints, values: NDArray[Any]
) -> list[_WindowFit]:
    """Fit the windows of one patch of sites, which share their thresholds. This is one task."""
    shared = SharedThresholds(values, windows[0].layout)

    def fit_one(window: Window) -> _WindowFit:
        field = Field(values[window.sites], window.layout, steps)
        try:
            if field.layout.kind == "stations" and len(field.values) < 2:
                raise ExtremofitError("fewer than two stations lie within the radius; raise it")
            results, notes = settings.fit(field, find=shared.at(window.sites))
        except (ExtremofitError, np.linalg.LinAlgError) as error:
            return _WindowFit(window.place, {}, [note_of(error)])
        if lost := [note for note in notes if note.code == "not-converged"]:
            return _WindowFit(window.place, {}, lost)
        return _WindowFit(window.place, _figures(results.description.fit), [*window.notes, *notes])

    return list(map(fit_one, windows))


def _figures(fit: Fit) -> dict[str, Quantity]:
    figures: dict[str, Quantity] = {}
    columns = fit.process.param_names, fit.theta, fit.bse, *fit.limits(0.05).T
    for name, value, error, lower, upper in zip(*columns, strict=True):
        figures |= {
            name: Quantity(value, "", f"parameter {name}"),
            f"{name}_se": Quantity(error, "", f"standard error of {name}"),
            f"{name}_lower": Quantity(lower, "", f"lower 95% limit of {name}"),
            f"{name}_upper": Quantity(upper, "", f"upper 95% limit of {name}"),
        }
    further = dependence_figures(fit) | {
        "quantile_used": Quantity(fit.raw.quantiles[-1], "1", "highest quantile fitted"),
        "exceedances": Quantity(fit.raw.top_exceedances or 0, "1", "exceedances of that quantile"),
    }
    for name in figures.keys() & {*further, "status", "reason"}:
        raise ExtremofitError(f"the maps have a {name!r} of their own; rename that parameter")
    return figures | further


def _report_failures(outcomes: list[_WindowFit]) -> None:
    """Warn once of failed windows and once of those with warnings. Raise if all failed."""
    failed = [one.notes[0] for one in outcomes if not one.figures]
    if len(failed) == len(outcomes):
        lead = "no window could be fitted, mostly because "
        raise ExtremofitError(_commonest(failed).led_by(lead))
    doubtful = [one.notes[0] for one in outcomes if one.figures and one.notes]
    for notes, what in ((failed, "could not be fitted"), (doubtful, "have a warning")):
        if notes:
            lead = f"{len(notes):,} of {len(outcomes):,} windows {what} (see 'reason'), as in: "
            warn(_commonest(notes).led_by(lead, "warning"))


def _commonest(notes: list[Note]) -> Note:
    code = Counter(note.code for note in notes).most_common(1)[0][0]
    return Counter(note for note in notes if note.code == code).most_common(1)[0][0]


def _attributes(field: Field, settings: FitSettings) -> dict[str, Any]:
    return {
        "title": f"Extremal dependence{field.name and f' of {field.name}'} in moving windows",
        "source": f"extremofit {__version__}",
        "model": settings.model.name,
        "family": settings.options["family"].name,
        "tail": settings.options["tail"],
        "lag_units": f"{field.layout.space_unit or 'coordinate units'}, {field.layout.time_unit}",
    }


def _dataset(
    outcomes: list[_WindowFit], windows: MovingWindows, attrs: dict[str, Any], syntax: Syntax
) -> xr.Dataset:
    import xarray as xr

    def variable(values: Iterable[Any], dtype: Any, **about: Any) -> Any:
        array = np.array(list(values), dtype=dtype).reshape(windows.shape)
        return windows.dims, array, {key: text for key, text in about.items() if len(text)}

    known = {name: figure for one in outcomes for name, figure in one.figures.items()}
    maps = {
        name: variable(
            (one.figures[name].value if name in one.figures else np.nan for one in outcomes),
            np.float64,
            long_name=figure.long_name,
            units=figure.units,
            ancillary_variables=f"{name}_se status" * (f"{name}_se" in known),
        )
        for name, figure in known.items()
    }
    maps["status"] = variable(
        (bool(one.notes) if one.figures else 2 for one in outcomes),
        np.int8,
        long_name="outcome of the fit",
        flag_values=np.arange(len(_STATUS), dtype=np.int8),
        flag_meanings=" ".join(_STATUS),
    )
    reasons = (" ".join(note.sentence().worded(syntax) for note in one.notes) for one in outcomes)
    maps["reason"] = variable(reasons, object, long_name="why the fit is doubtful or failed")
    coords = {name: (c.dims, c.values, dict(c.attrs)) for name, c in windows.coords.items()}
    return xr.Dataset(maps, coords, attrs | windows.attrs).transpose(*windows.dims[::-1])
