"""`fit` and `autofit`: from data to results in one call."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, TypeVar, Unpack

import numpy as np

from extremofit._core import (
    EXCEEDANCE,
    ExtremofitError,
    Floats,
    Seed,
    Work,
    announce,
    as_generator,
    check_choice,
    check_keywords,
    held_warnings,
    warn,
)
from extremofit.api.glse import GLSE, GLSEResults, fittable_model, read_start, with_selection
from extremofit.api.types import CovType, Lags, LevelWeights, RareOptions, Weights
from extremofit.data import Field
from extremofit.estimation import (
    Choice,
    SearchSpace,
    check_covariance,
    check_estimator,
    choose_family,
    choose_model,
    default_quantile,
    default_weights,
    levels_for_family,
)
from extremofit.extremogram import (
    Correction,
    EmpiricalExtremogram,
    Levels,
    MarginKind,
    SeasonLabels,
    Tail,
    check_levels,
    count_with_further,
    unbinned,
)
from extremofit.families import (
    CANDIDATE_FAMILIES,
    DEFAULT_FAMILY,
    Family,
    FamilyLike,
    Process,
    family_to_dict,
    require_valid_family,
)
from extremofit.io import Data, screened, take_field
from extremofit.models import Model, ModelLike, Params, on_layout
from extremofit.registry import FEATURES, features_for, get_family

T = TypeVar("T")

_CHOSEN = {"model": "models", "family": "families"}


def fit(
    data: Data | EmpiricalExtremogram,
    model: ModelLike = "fractional",
    *,
    family: FamilyLike = "auto",
    quantile: Levels | None = None,
    margins: MarginKind | None = None,
    tail: Tail | None = None,
    by: SeasonLabels | None = "auto",
    lags: Lags | None = None,
    max_distance: float | None = None,
    time_lags: Lags | None = None,
    weights: Weights | None = None,
    bias_correction: Correction | None = "exact",
    level_weights: LevelWeights | None = None,
    weight_kwds: Mapping[str, Any] | None = None,
    start_params: Params | None = None,
    cov_type: CovType | None = "auto",
    cov_kwds: Mapping[str, Any] | None = None,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **options: Unpack[RareOptions],
) -> GLSEResults:
    """Estimate the extremogram of `data`, and fit `model` to it.

    Parameters
    ----------
    data : Field, DataArray, Series, DataFrame, ndarray or EmpiricalExtremogram
        A grid, stations or one series, in any form that `as_field` takes. Or an extremogram that is
        already counted, which takes no options of the count.
    model : str, path, Variogram or ExtremogramModel, default "fractional"
        A name that `list_models` gives, a TOML model file, or a model.
    family : str, path or Family, default "auto"
        How dependence changes with the threshold: a name that `list_families` gives, a TOML family
        file, or a family. "auto" is Brown-Resnick unless the data reject it, by the rule of
        `autofit`. A single `quantile` is then the highest of four. Counts without their data, and
        the options that only a max-stable family suits (see Notes), keep Brown-Resnick.
    quantile : float, sequence of float, or "auto", optional
        The threshold's quantile; by default 0.95, or higher if the dry values reach that. Several
        thresholds are fitted together. "auto" takes the lowest above which the fit is stable.
    margins : {"local", "common"}, optional
        A threshold for each site, which is the default, or one for all.
    tail : {"upper", "lower"}, optional
        Which values are extreme; by default the highest.
    by : {"auto", "season", "month", None} or one label a row, default "auto"
        Give each group of rows its own thresholds. "auto" does so if the data have a marked season,
        and None keeps one threshold all year.
    lags : array_like of shape (p, d), optional
        Lags of a grid in whole steps: east, north, later. By default they are chosen from the data.
    max_distance : float, optional
        Or use all lags or pairs of stations within this distance: in km for longitude and latitude,
        else in the coordinates' unit.
    time_lags : sequence of int, optional
        The time lags in steps, such as ``[0, 1, 2]``.
    weights : str, array or callable, optional
        The weight of each lag: "fitted", "extremogram", "identity", "exponential", "optimal", or
        your own. `GLSE` explains them. By default "fitted"; or, if "auto" chooses a family that is
        not max-stable, as for `autofit`.
    bias_correction, level_weights, weight_kwds
        As for `GLSE`.
    start_params : mapping, Series or sequence, optional
        Find the minimum nearest to these values. The default searches from the data.
    cov_type : {"auto", "sandwich", "subsampling", "bootstrap", None}, default "auto"
        The covariance estimator. `GLSE.fit` explains them.
    cov_kwds : dict, optional
        The options of that method, such as ``{"reps": 500}`` for the bootstrap.
    rng : int or Generator, optional
        The seed of the bootstrap and of simulated weights. Nothing else is random.
    n_jobs : int, optional
        Threads; all cores by default.
    progress : bool, optional
        Show a bar. By default only for long work in a terminal or notebook.
    **options
        `normalize`, `A` and `B` of `empirical_extremogram`; and the options of `as_field`, such as
        `stations`, `dims`, `variable`, `replicates` and `time_unit`.

    Returns
    -------
    GLSEResults
        The estimates, with their errors, tests and risk figures. Start with its `summary`.

    See Also
    --------
    autofit : Choose the thresholds, the model and the family from the data.
    empirical_extremogram : The count alone.
    GLSE : The estimator, with its formula.

    Notes
    -----
    The family is not chosen with `weights` other than "fitted" and "identity", `bias_correction`
    other than "exact", ``normalize="domain"``, sets `A` and `B`, or an `ExtremogramModel`.

    Examples
    --------
    >>> import extremofit as xf
    >>> truth = {"C1": 0.8, "C2": 0.4, "alpha1": 1.5, "alpha2": 1.0}
    >>> field = xf.simulate("fractional", truth, shape=(8, 8, 5000), rng=1)
    >>> xf.fit(field, "fractional", quantile=0.6).params.round(1).to_dict()
    {'C1': 0.8, 'C2': 0.4, 'alpha1': 1.5, 'alpha2': 1.0}
    """
    # Everything that can be refused without the counts is refused before the pass over the data.
    check_keywords(fit, options, RareOptions.__optional_keys__)
    check_estimator(
        "fitted" if weights is None else weights, bias_correction, weight_kwds, level_weights
    )
    check_covariance(cov_type, cov_kwds)
    named = get_family(DEFAULT_FAMILY if is_auto(family) else family)
    require_valid_family(named)
    counting = _without_none(quantile=quantile, margins=margins, tail=tail, lags=lags)
    counting |= _without_none(max_distance=max_distance, time_lags=time_lags) | options
    shared = _without_none(rng=rng, n_jobs=n_jobs, progress=progress)
    work = Work.checked(n_jobs, progress)
    if cov_type == "bootstrap":
        cov_kwds = {**shared, **(cov_kwds or {})}
    if isinstance(weights, str) and weights == "optimal":
        weight_kwds = {**shared, **(weight_kwds or {})}
    if isinstance(data, EmpiricalExtremogram):
        if late := sorted([*counting, *["by"] * (by is not None and not is_auto(by))]):
            raise ExtremofitError(
                f"{', '.join(late)} cannot change an extremogram that is already counted; "
                "leave it out, or fit from the data"
            )
        empirical = data
    else:
        field = take_field(data, counting)
        if field.layout.kind != "series":
            model = fittable_model(model, field.layout.n_space, field.layout.has_time)
            model = on_layout(model, field.layout)
        further = levels_for_family if is_auto(family) else None
        empirical = _count(field, further, work, {"by": by, **counting})
    model = fittable_model(model, empirical.n_space, empirical.has_time)
    empirical = unbinned(empirical) if model.covariates else empirical
    errors = {"cov_type": cov_type, "cov_kwds": cov_kwds, **work._asdict()}
    if is_auto(family) and _suits_any_family(
        empirical, model, weights, bias_correction, level_weights
    ):
        start = read_start(Process(model, named), start_params)
        space = SearchSpace((), (), tuple(map(get_family, CANDIDATE_FAMILIES)), model)
        choices = choose_family(empirical, space, (weights, level_weights), work)
        if results := _first_to_converge(choices, (weights, level_weights), start, errors):
            return results
    estimator = GLSE(
        empirical,
        model,
        weights="fitted" if weights is None else weights,
        bias_correction=bias_correction,
        family=named,
        level_weights=level_weights,
        weight_kwds=weight_kwds,
    )
    return estimator.fit(start_params, **errors)


def autofit(
    data: Data,
    *,
    quantile: Levels | None = None,
    models: ModelLike | Iterable[ModelLike] | None = None,
    families: FamilyLike | Iterable[FamilyLike] | None = None,
    features: Iterable[str] = FEATURES,
    by: SeasonLabels | None = "auto",
    margins: MarginKind = "local",
    tail: Tail = "upper",
    lags: Lags | None = None,
    max_distance: float | None = None,
    time_lags: Lags | None = None,
    weights: Weights | None = None,
    level_weights: LevelWeights | None = None,
    cov_type: CovType | None = "auto",
    cov_kwds: Mapping[str, Any] | None = None,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **options: Unpack[RareOptions],
) -> GLSEResults:
    """Choose the thresholds, the model and the family for `data`, and fit them.

    Each candidate is scored by block cross-validation, also at thresholds above those fitted.
    The simplest of those that predict best, within the sampling error, is fitted to the whole
    record. Its summary gives the thresholds and lags at which it was validated, and its error.

    Parameters
    ----------
    data : Field, DataArray, Series, DataFrame or ndarray
        A grid, stations or one series; in time or as replicates; in memory or backed by dask.
    quantile : float or sequence of float, optional
        The thresholds' quantiles. By default four, which rise with the length of the record.
    models : sequence of names, paths or models, optional
        Further models, to compete with the built-in structures.
    families : sequence of names, paths or families, optional
        The families to choose from; of those that predict alike, the first. By default
        Brown-Resnick, scaled Gaussian and inverted Brown-Resnick.
    features : sequence of str
        What the fractional model may gain: "drift" (advection), "anisotropy", "nugget" and
        "interaction" of space and time; on stations also "height" and "station-effects".
    by : {"auto", "season", "month", None} or one label a row, default "auto"
        Give each group of rows its own thresholds. "auto" does so if the data have a marked season,
        and None keeps one threshold all year.
    margins : {"local", "common"}, default "local"
        A threshold for each site, or one for all.
    tail : {"upper", "lower"}, default "upper"
        Whether the highest or the lowest values are extreme.
    lags, max_distance, time_lags
        As for `fit`. By default they are chosen from the data.
    weights, level_weights : optional
        As for `fit`. By default "fitted" and "precise" for a max-stable family; else "identity"
        and "rarest", which extrapolate better.
    cov_type, cov_kwds
        As for `fit`.
    rng : int or Generator, optional
        For ``cov_type="bootstrap"``. The choice itself draws no random numbers.
    n_jobs, progress
        As for `fit`.
    **options
        `normalize`, `A` and `B` of `empirical_extremogram`; and the options of `as_field`, such as
        `stations`, `dims`, `variable`, `replicates` and `time_unit`.

    Returns
    -------
    GLSEResults
        With `selection`, the table of candidates, and `held_out`, the errors at each threshold.

    See Also
    --------
    fit : Fit a model of your own choice.

    Examples
    --------
    A Gaussian series is asymptotically independent, so no max-stable family suits it:

    >>> import numpy as np, extremofit as xf
    >>> series = np.convolve(np.random.default_rng(0).normal(size=20_000), 0.8 ** np.arange(30))
    >>> xf.autofit(series).family
    'scaled-gaussian'
    """
    _check_options(options)
    check_covariance(cov_type, cov_kwds)
    check_estimator("fitted" if weights is None else weights, "exact", None, level_weights)
    is_open = quantile is None or is_auto(quantile)
    levels = None if is_open else check_levels(quantile)
    generator, work = as_generator(rng), Work.checked(n_jobs, progress)
    candidates = _resolve_each(
        "families", CANDIDATE_FAMILIES if families is None else families, get_family
    )
    wanted = _resolve_each("features", features, _feature, may_be_empty=True)
    spans = _without_none(lags=lags, max_distance=max_distance, time_lags=time_lags)
    counting = {"margins": margins, "tail": tail, **spans, **options, **work._asdict()}
    counting["by"] = by
    field = take_field(data, counting)
    axes = field.layout.n_space, field.layout.has_time
    named = _resolve_each(
        "models", models or (), lambda m: fittable_model(m, *axes), may_be_empty=True
    )

    own = _without_none(quantile=levels, weights=weights, level_weights=level_weights, rng=rng)
    own |= _without_none(features=None if wanted == FEATURES else wanted)
    asked = _call_as_data(own, counting, named, () if families is None else candidates)

    space = SearchSpace(features_for(*axes, wanted), named, candidates)
    choices = (
        (empirical, process, replace(selection, asked=asked))
        for empirical, process, selection in choose_model(
            screened(field), space, levels, counting, (weights, level_weights), work
        )
    )
    if cov_type == "bootstrap":
        cov_kwds = {"rng": generator, **(cov_kwds or {})}
    errors = {"cov_type": cov_type, "cov_kwds": cov_kwds, **work._asdict()}
    results = _first_to_converge(choices, (weights, level_weights), None, errors)
    assert results is not None
    return results


def is_auto(option: Any) -> bool:
    """Whether an option is left to be chosen from the data."""
    return isinstance(option, str) and option == "auto"


def _count(field: Field, further: Any, work: Work, options: dict[str, Any]) -> EmpiricalExtremogram:
    """The extremogram; at a higher quantile if the default one lies among the dry values."""
    with held_warnings() as held:
        emp = count_with_further(field, further, work, **options)
    if "quantile" not in options and emp.counter and emp.top_exceedances and emp.n_observed:
        (usual,) = emp.quantiles
        is_tied = emp.top_exceedances / emp.n_observed < 0.9 * (1 - usual)
        if is_tied and (higher := default_quantile(emp.counter.field, emp.tail)) > usual:
            return count_with_further(field, further, work, quantile=higher, **options)
    for message in held:
        warn(message)
    return emp


def _suits_any_family(
    emp: EmpiricalExtremogram, model: Model, weights: Any, correction: Any, level_weights: Any
) -> bool:
    """Whether the data are at hand, and the options suit other thresholds and families."""
    at_hand = emp.counter is not None and not emp.counter.overwritten
    is_plain = emp.A == emp.B == EXCEEDANCE and emp.normalize == "pairs" and not emp.correction
    any_levels = (
        weights is None or (isinstance(weights, str) and weights in {"fitted", "identity"})
    ) and (emp.stacked or level_weights is None or isinstance(level_weights, str))
    return bool(
        at_hand and is_plain and any_levels and correction == "exact" and model.is_variogram
    )


def _first_to_converge(
    choices: Iterable[Choice],
    weighting: tuple[Any, Any],
    start: Floats | None,
    errors: dict[str, Any],
) -> GLSEResults | None:
    """The fit of the first choice that converges; if none does, of the first. It alone warns.

    `start` holds the model's parameters, without the family's.
    """
    kept = None
    for empirical, process, selection in choices:
        weights = default_weights(process, *weighting)
        estimator = GLSE(empirical, process.formula, family=process.family, **weights)
        own = np.ones(len(process.family.param_names))
        with held_warnings() as held:
            announce(selection.notes)
            results = estimator.fit(None if start is None else [*start, *own], **errors)
        if kept is None or results.converged:
            kept = with_selection(results, selection), held
        if results.converged:
            break
    if kept is None:
        return None
    for message in kept[1]:
        warn(message)
    return kept[0]


def _check_options(options: Mapping[str, Any]) -> None:
    for name in _CHOSEN.keys() & options.keys():
        raise ExtremofitError(
            f"autofit chooses the {name} itself; name candidates with {_CHOSEN[name]}=[...], or "
            "use xf.fit for a choice of your own"
        )
    check_keywords(autofit, options, RareOptions.__optional_keys__)


def _call_as_data(
    given: Mapping[str, Any],
    options: Mapping[str, Any],
    models: Iterable[Model],
    families: Iterable[Family],
) -> dict[str, Any]:
    """The call as plain data, for the report's script. An object is just marked as given."""
    given = {name: np.asarray(value).tolist() for name, value in given.items()}
    if not isinstance(given.get("weights", ""), str):
        given["weights"] = True
    if not isinstance(given.get("rng", 0), int):
        del given["rng"]
    own = ["by"] * (not is_auto(options["by"])) + ["lags"] * (options.get("lags") is not None)
    return {
        "options": given,
        "chosen": [name for name in ("quantile", "by", "lags") if name not in own],
        "models": [model.to_dict() for model in models],
        "families": list(map(family_to_dict, families)),
    }


def _feature(name: Any) -> str:
    check_choice("features", name, FEATURES)
    return str(name)


def _resolve_each(
    name: str, given: Any, resolve: Callable[[Any], T], *, may_be_empty: bool = False
) -> tuple[T, ...]:
    """One thing or several, each resolved and each once."""
    is_one = isinstance(given, str) or not isinstance(given, Iterable)
    resolved = tuple(dict.fromkeys(map(resolve, [given] if is_one else given)))
    if not resolved and not may_be_empty:
        raise ExtremofitError(f"{name} is empty; name at least one, or leave it out")
    return resolved


def _without_none(**options: Any) -> dict[str, Any]:
    """The options that are not None. The others keep the defaults of the function that has them."""
    return {name: value for name, value in options.items() if value is not None}
