"""Simulated events of an area as a labelled data set, ready for NetCDF."""

import re
from typing import TYPE_CHECKING, Any

import numpy as np

from extremofit._core import ExtremofitError, Note, announce, progress_bar
from extremofit.data import coordinates_of
from extremofit.risk._area_reach import reach_notes
from extremofit.risk._area_record import AreaRecord
from extremofit.risk._areal import ArealMean
from extremofit.risk._design import Design, Events

if TYPE_CHECKING:
    import xarray as xr

_MOST_VALUES = 250_000_000


def draw_events(
    design: Design,
    record: AreaRecord,
    mean: ArealMean,
    duration: object,
    size: int,
    *,
    progress: bool | None,
) -> "xr.Dataset":
    """The events on the box of the data's sites that holds the area."""
    import xarray as xr

    field, area, layout = record.field, record.margined.area, record.field.layout
    if record.is_thinned:
        raise ExtremofitError(
            f"the area has too many sites for events, which can have {len(area):,} here; "
            "choose a smaller area, or fit a coarser grid"
        )
    dims = layout.dims[:-1]
    cells = np.unravel_index(area.sites, layout.site_shape) if dims else ()
    kept = [np.arange(i.min(), i.max() + 1) if layout.kind == "grid" else np.sort(i) for i in cells]
    box = tuple(map(len, kept))
    if (count := size * mean.steps * int(np.prod(box))) > _MOST_VALUES:
        raise ExtremofitError(
            f"this would be {count:,} values, and the limit is {_MOST_VALUES:,}; lower size="
        )
    with progress_bar(2, "events", progress) as bar:
        episodes = mean.episodes(design.gap)
        episodes.chances(design.rates)  # refuses a return period that is too short
        bar.update()
        events = Events.of(mean, episodes, design.rates.max(), size)
    where = tuple(np.searchsorted(k, i) for k, i in zip(kept, cells, strict=True)) or (None,)
    values = np.full((len(events.rates), *box, mean.steps), np.nan, np.float32)
    weights = np.zeros(box)
    values[(slice(None), *where)], weights[where] = record.sign * events.values, area.weights
    rates, units = events.rates * design.per_year, {"units": field.units} if field.units else {}
    means = record.sign * events.values.mean(axis=2) @ area.weights
    variables: dict[str, Any] = {
        "rate": ("event", rates, {"long_name": "yearly rate", "units": "year-1"}),
        "return_period": ("event", 1 / (rates.cumsum() - rates / 2), {"units": "year"}),
        "areal_mean": ("event", means, {"long_name": "mean over the area and the steps", **units}),
        "weight": (dims, weights, {"long_name": "share of the area", "units": "1"}),
    }
    if record.seasons:
        variables["season"] = ("event", np.array(record.seasons)[events.seasons], {})
    notes = (*record.notes, *reach_notes([mean.reach]), *_blocks_note(mean))
    announce(notes)
    about = {"Conventions": "CF-1.8", "duration": str(duration), "comment": " ".join(notes)}
    about["family"] = design.fit.process.family.name
    coords = {k: tuple(c) for k, c in coordinates_of(field).items() if set(c.dims) <= set(dims)}
    name = re.sub(r"\W+", "_", field.name).strip("_") or "value"  # as NetCDF allows it
    name += "_value" * (name in {*variables, *coords, *dims, "event", "step"})
    mapping = {"grid_mapping": "crs"} if "crs" in coords else {}
    variables = {name: (("event", *dims, "step"), values, units | mapping), **variables}
    sites = xr.Dataset(coords=coords).isel(dict(zip(dims, kept, strict=True)))
    clock = {"step_seconds": layout.step_seconds} if layout.step_seconds else {}
    steps = ("step", np.arange(mean.steps), clock)
    return xr.Dataset(variables, sites.coords, about).assign_coords(step=steps)


def _blocks_note(mean: ArealMean) -> list[Note]:
    drawn, sites = int(mean.groups.max()) + 1, len(mean.groups)
    text = (
        "{drawn:,} of the {sites:,} sites were drawn, and the others take the nearest's ranks, "
        "so the events are smoother than the process; a shorter duration leaves room for more"
    )
    return [Note("events-coarse", "warning", text, drawn=drawn, sites=sites)] * (drawn < sites)
