"""Simulations from a fit: on which sites, and on which margins."""

from typing import TYPE_CHECKING, Any

from extremofit.api._models import as_model
from extremofit.api._simulate import simulate
from extremofit.estimation import Fit
from extremofit.extremogram import Counter, require_counter
from extremofit.families import reverse_ranks
from extremofit.margins import Margins, fit_margins, to_data_units
from extremofit.risk import simulation_template

if TYPE_CHECKING:
    import xarray as xr


template = simulation_template  # TEMPORARY


def draw(fit: Fit, counter: Counter | None, margins: Any, **options: Any) -> "xr.DataArray":
    """Simulate the process, on unit Fréchet margins or on `margins`."""
    if isinstance(margins, str):
        margins = fit_margins(
            require_counter(counter, f"margins={margins!r}").field, method=margins
        )
    model, options["family"] = as_model(fit.process.formula), fit.process.family
    if not isinstance(margins, Margins) or fit.raw.tail == "upper":
        return simulate(model, fit.theta, margins=margins, **options)
    # The fit describes the lower tail, so its largest values stand for the data's smallest.
    fields = simulate(model, fit.theta, **options)
    turned = reverse_ranks(fields.to_numpy())
    return fields.copy(data=to_data_units(margins, turned)).assign_attrs(units=margins.units)
