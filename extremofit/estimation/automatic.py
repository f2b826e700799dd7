"""What `autofit` decides: the seasons, the thresholds and the lags, then the model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from extremofit._core import Floats, Note, Work, announce, progress_bar
from extremofit.data import Field, seasons_of
from extremofit.estimation.design import (
    Sample,
    levels_to_fit,
    levels_to_predict,
    lowest_level,
    marked_season,
)
from extremofit.estimation.estimate import Estimate, solve
from extremofit.estimation.model_choice import Menu, Selection, select
from extremofit.estimation.problem import pose
from extremofit.extremogram import (
    EmpiricalExtremogram,
    crossed_lags,
    empirical_extremogram,
    require_counter,
)
from extremofit.families import Process

_LAG_OPTIONS = {"lags", "max_distance", "time_lags"}


def choose_model(
    field: Field,
    menu: Menu,
    quantiles: Sequence[float] | None,
    options: Mapping[str, Any],
    weights: Any,
    level_weights: Any,
    work: Work,
) -> tuple[EmpiricalExtremogram, Process, Selection]:
    """The extremogram of `field`, the candidate that cross-validation picks, and the reasons.

    `options` are those of `empirical_extremogram`. Seasons, lags and quantiles that are not given
    are chosen from the data.
    """
    counting, layout = dict(options), field.layout
    sample, seasonal = Sample.of(field, counting["tail"]), list[Note]()
    if "by" not in counting:
        counting["by"], seasonal = marked_season(field, sample)
    n_values = sample.n_values
    if counting["by"] is not None:
        n_values /= len(seasons_of(field, counting["by"])[1])
    quantiles = quantiles or levels_to_fit(n_values, sample.wet)
    in_space_and_time = layout.kind == "grid" and layout.n_space and layout.has_time
    if in_space_and_time and _LAG_OPTIONS.isdisjoint(counting):
        counting["lags"] = crossed_lags
    empirical = empirical_extremogram(field, quantile=quantiles, **counting)

    def estimate(emp: EmpiricalExtremogram, process: Process, start: Floats | None) -> Estimate:
        problem = pose(emp, process, "exact", **default_weights(process, weights, level_weights))
        return solve(replace(problem, rough=True), start)

    with progress_bar(None, "candidates", work.progress) as bar:
        process, selection = select(
            empirical.raw,
            require_counter(empirical.counter, "autofit"),
            menu,
            estimate,
            rarer=levels_to_predict(quantiles[-1], n_values),
            low=lowest_level(sample.wet),
            work=work,
            advance=bar.update,
        )
    announce(selection.notes)
    return empirical, process, replace(selection, notes=(*selection.notes, *seasonal))


def default_weights(process: Process, weights: Any, level_weights: Any) -> dict[str, Any]:
    """The weights that the user gave, or else those that suit the family."""
    usual = ("fitted", "precise") if process.max_stable else ("identity", "rarest")
    return {
        "weights": usual[0] if weights is None else weights,
        "level_weights": usual[1] if level_weights is None else level_weights,
    }
