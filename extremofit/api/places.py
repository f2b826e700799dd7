"""New places in a question about risk, which bring their covariates."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from extremofit._core import real_array
from extremofit.data import covariates_of
from extremofit.estimation import Fit
from extremofit.models import Model, with_new_places
from extremofit.risk import Places


def with_model(fit: Fit, model: Model) -> Fit:
    """The fit with `model` in its process, and in those of the families not ruled out."""
    problem = replace(fit.problem, process=replace(fit.process, formula=model))
    selection = fit.selection and replace(
        fit.selection,
        rivals=tuple(
            r._replace(process=replace(r.process, formula=model)) for r in fit.selection.rivals
        ),
    )
    return replace(fit, estimate=replace(fit.estimate, problem=problem), selection=selection)


def at_new_places(fit: Fit, **sites: Any) -> tuple[Fit, dict[str, Any]]:
    """The fit that knows the covariates in any tables among `sites`, and those without them."""
    model, layout = fit.process.formula, fit.raw.layout
    known = {"elevation", *model.covariates, *(covariates_of(layout) if layout else ())}
    for option, table in sites.items():
        if not isinstance(table, pd.DataFrame) or table.shape[1] <= len(model.space):
            continue
        sites[option] = table.drop(columns=list(known), errors="ignore")
        if given := {n: real_array(n, table[n]) for n in model.covariates if n in table}:
            positions, names = Places.of(fit.raw).sites(option, sites[option])
            model = with_new_places(model, np.asarray(positions), names, given)
    if model is fit.process.formula:
        return fit, sites
    return with_model(fit, model), sites
