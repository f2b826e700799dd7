"""`fit`, `autofit` and the estimator `GLSE`: from data or counts to results."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, TypeVar, Unpack

import numpy as np
import pandas as pd
from statsmodels.base.model import Model as StatsmodelsModel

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
from extremofit.api.results import GLSEResults
from extremofit.api.types import CovType, Lags, LevelWeights, RareOptions, Weights
from extremofit.data import Field
from extremofit.estimation import (
    Choice,
    Diagnostics,
    SearchSpace,
    check_covariance,
    check_estimator,
    choose_family,
    choose_model,
    default_quantile,
    default_weights,
    estimate_effects,
    fit_problem,
    pose,
    quantiles_for_family,
    warnings_on,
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
from extremofit.models import (
    STATION_EFFECT,
    ExtremogramModel,
    Model,
    ModelLike,
    Params,
    Variogram,
    on_layout,
    require_valid,
)
from extremofit.registry import FEATURES, features_for, get_family, get_model
from extremofit.risk import with_model
from extremofit.storage import Storable, restore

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
    start_params, cov_type, cov_kwds
        As for `GLSE.fit`. For example, ``cov_type="bootstrap", cov_kwds={"reps": 500}``.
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
    given_weights = "fitted" if weights is None else weights
    check_estimator(given_weights, bias_correction, weight_kwds, level_weights)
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
        further = quantiles_for_family if is_auto(family) else None
        empirical = _count(field, further, work, {"by": by, **counting})
    model = fittable_model(model, empirical.n_space, empirical.has_time)
    empirical = unbinned(empirical) if model.covariates else empirical
    errors = {"cov_type": cov_type, "cov_kwds": cov_kwds, **work._asdict()}
    weighting = weights, level_weights
    if is_auto(family) and _suits_any_family(empirical, model, bias_correction, *weighting):
        start = _read_start(Process(model, named), start_params)
        space = SearchSpace((), (), tuple(map(get_family, CANDIDATE_FAMILIES)), model)
        asked = _without_none(weights=weights, level_weights=np.array(level_weights).tolist())
        asked["quantile"] = "auto" if empirical.choice else list(empirical.quantiles)
        found = choose_family(empirical, space, weighting, work)
        choices = ((emp, process, replace(why, asked=asked)) for emp, process, why in found)
        if results := _first_to_converge(choices, weighting, start, errors):
            return results
    estimator = GLSE(
        empirical,
        model,
        weights=given_weights,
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
    by, margins, tail, lags, max_distance, time_lags
        As for `fit`.
    weights, level_weights : optional
        As for `fit`. By default "fitted" and "precise" for a max-stable family; else "identity"
        and "rarest", which extrapolate better.
    cov_type, cov_kwds, rng, n_jobs, progress, **options
        As for `fit`. The choice itself draws no random numbers.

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
    for name in _CHOSEN.keys() & options.keys():
        raise ExtremofitError(
            f"autofit chooses the {name} itself; name candidates with {_CHOSEN[name]}=[...], or "
            "use xf.fit for a choice of your own"
        )
    check_keywords(autofit, options, RareOptions.__optional_keys__)
    check_covariance(cov_type, cov_kwds)
    check_estimator("fitted" if weights is None else weights, "exact", None, level_weights)
    quantiles = None if quantile is None or is_auto(quantile) else check_levels(quantile)
    generator, work = as_generator(rng), Work.checked(n_jobs, progress)
    candidates = _resolve_each(
        "families", CANDIDATE_FAMILIES if families is None else families, get_family
    )
    wanted = _resolve_each("features", features, _feature, may_be_empty=True)
    spans = _without_none(lags=lags, max_distance=max_distance, time_lags=time_lags)
    counting = {"margins": margins, "tail": tail, "by": by, **spans, **options, **work._asdict()}
    field = take_field(data, counting)
    axes = field.layout.n_space, field.layout.has_time
    named = _resolve_each(
        "models", models or (), lambda m: fittable_model(m, *axes), may_be_empty=True
    )

    own = _without_none(quantile=quantiles, weights=weights, level_weights=level_weights, rng=rng)
    own |= _without_none(features=None if wanted == FEATURES else wanted)
    asked = _call_as_data(own, counting, named, () if families is None else candidates)

    space = SearchSpace(features_for(*axes, wanted), named, candidates)
    weighting = weights, level_weights
    choices = (
        (empirical, process, replace(selection, asked=asked))
        for empirical, process, selection in choose_model(
            screened(field), space, quantiles, counting, weighting, work
        )
    )
    if cov_type == "bootstrap":
        cov_kwds = {"rng": generator, **(cov_kwds or {})}
    errors = {"cov_type": cov_type, "cov_kwds": cov_kwds, **work._asdict()}
    results = _first_to_converge(choices, weighting, None, errors)
    assert results is not None
    return results


class GLSE(Storable, StatsmodelsModel):  # type: ignore[misc]
    r"""Fit a model to an empirical extremogram by generalised least squares.

    Parameters
    ----------
    empirical : EmpiricalExtremogram
        One that is already corrected is matched to the model's limit as it stands.
    model
        As for `extremofit.fit`.
    weights : str, array or callable
        V: "fitted" (the values of a first fit), "extremogram" (the empirical values, as in [1]_),
        "identity", "exponential" (exp(-length^2) of the lag in steps), "optimal" (two steps, from
        the estimated covariance), a vector, a matrix, or a function that takes the parameters as a
        Series and returns either.
    bias_correction : {"exact", "first-order", None}
        "exact" matches raw values to the model at the observed threshold. The others match
        corrected or raw values to its limit.
    family : str, path or Family
        A name that `list_families` gives, a TOML family file, or a family.
    level_weights : {"precise", "equal", "rare", "rarest"} or sequence, optional
        A factor on the weights of each threshold, whose rate of exceedances is p. "precise" is
        p^2, and suits a family that holds at all thresholds; "rare" is 1/p and "rarest" 1/p^2,
        which suit extrapolation. The default is "precise" for max-stable families, else "rare";
        and "equal" with weights of your own.
    weight_kwds : dict, optional
        For "optimal". `source` is where the covariance comes from: "simulated", "empirical", or
        "auto", which simulates if that is exact and the data have at most a million values.
        `reps` (20), `rng`, `method`, `n_jobs` and `progress` govern the simulation.

    Attributes
    ----------
    empirical : EmpiricalExtremogram
        The extremogram that is fitted.
    variogram : Variogram or ExtremogramModel
        The model, on the axes of the data.
    family : str
        The name of the family.
    declared_family : Family
        The family itself.
    bias_correction : str or None
        The correction in use.

    Notes
    -----
    With :math:`g(\theta)` the empirical less the model extremogram at the lags, the estimate is

    .. math:: \hat\theta = \arg\min_\theta \, g(\theta)^\top V \, g(\theta).

    References
    ----------
    .. [1] Buhl, S. and Klüppelberg, C. (2019). Generalised least squares estimation of regularly
       varying space-time processes based on flexible observation schemes. *Extremes* 22.

    Examples
    --------
    >>> import extremofit as xf
    >>> series = xf.simulate("fractional", {"C1": 0.4, "alpha1": 1}, shape=(5000,), rng=1)
    >>> emp = xf.empirical_extremogram(series, [1, 2, 3, 4], quantile=0.8)
    >>> list(xf.GLSE(emp, "fractional").fit().params.index)
    ['C1', 'alpha1']
    """

    def __init__(
        self,
        empirical: EmpiricalExtremogram,
        model: ModelLike = "fractional",
        *,
        weights: Weights = "fitted",
        bias_correction: Correction | None = "exact",
        family: FamilyLike = DEFAULT_FAMILY,
        level_weights: LevelWeights | None = None,
        weight_kwds: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(empirical, EmpiricalExtremogram):
            raise ExtremofitError(
                f"GLSE takes an EmpiricalExtremogram, not {type(empirical).__name__}; use "
                "xf.fit(data, model) for data, or EmpiricalExtremogram.from_frame for a table"
            )
        check_estimator(weights, bias_correction, weight_kwds, level_weights)
        self.variogram = fittable_model(model, empirical.n_space, empirical.has_time)
        self.variogram = on_layout(self.variogram, empirical.layout)
        self.empirical = empirical = unbinned(empirical) if self.variogram.covariates else empirical
        self.declared_family = get_family(family)
        self.family = self.declared_family.name
        process = Process(self.variogram, self.declared_family)
        self._weight_kwds = dict(weight_kwds or {})
        self._problem = problem = pose(empirical, process, bias_correction, weights, level_weights)
        require_valid_family(process.family, problem.objective.level)
        self.bias_correction = problem.bias_correction
        target = np.where(problem.usable, problem.objective.target, np.nan)
        super().__init__(pd.Series(target, name=self.variogram.name))
        self.data.xnames = self.data.param_names = list(process.param_names)
        self._data_attr: list[str] = []  # or remove_data() would take the residuals away

    def fit(
        self,
        start_params: Params | None = None,
        *,
        cov_type: CovType | None = "auto",
        cov_kwds: Mapping[str, Any] | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> GLSEResults:
        """Estimate the parameters and their standard errors.

        Parameters
        ----------
        start_params : mapping, Series or sequence, optional
            Find the minimum nearest to these values. The default searches from the data, and so
            does a start at which the objective is flat, with a warning.
        cov_type : {"auto", "sandwich", "subsampling", "bootstrap", None}
            The covariance, which changes no estimate. "auto" is the sandwich with the noise that
            each site's own threshold gives a short record; the results call it "sandwich".
        cov_kwds : dict, optional
            "auto" and "sandwich": `projections`, the degrees of freedom. "subsampling": `window`,
            the length along each increasing axis. "bootstrap": `reps` (200), `rng`, `method`
            ("exact" or "approximate" simulation), `round_drift` (True), `n_jobs` and `progress`.
        n_jobs, progress : optional
            For further counts, the bootstrap and simulated weights, unless their own keywords say
            otherwise.

        Returns
        -------
        GLSEResults
            The estimates, with their errors, tests and risk figures.
        """
        check_covariance(cov_type, cov_kwds)
        running = {"n_jobs": n_jobs, "progress": progress}
        problem, start = self._problem, _read_start(self._problem.process, start_params)
        if STATION_EFFECT in self.variogram.covariates:
            joint = estimate_effects(problem, start)
            problem, start = joint.problem, joint.theta
        fit = fit_problem(
            problem,
            start=start,
            weight_kwds=running | self._weight_kwds,
            cov_type=cov_type,
            cov_kwds={**(running if cov_type == "bootstrap" else {}), **(cov_kwds or {})},
            work=Work(n_jobs, progress),
        )
        announce(warnings_on(fit))
        return GLSEResults(self, fit, Diagnostics(fit))

    def predict(self, params: Params) -> Floats:
        """The model's extremogram at the lags of `empirical`.

        Parameters
        ----------
        params : mapping, Series or sequence
            Those of the model, then those of the family.

        Returns
        -------
        ndarray, shape (p,)
            At the estimates, these are the `fittedvalues` of the results.
        """
        return self._problem.objective.curve(self._problem.process.read_params(params))[0]

    def __repr__(self) -> str:
        return f"<GLSE: {self.variogram.name}, {self.family}, {len(self.empirical):,} values>"

    def _saved_form(self) -> dict[str, Any]:
        return {
            "kind": "estimator",
            "format": self._FORMAT,
            "empirical": self.empirical._saved_form(),
            "model": self.variogram._saved_form(),
            "family": self.declared_family._saved_form(),
            "weights": self._problem.weights,
            "bias_correction": self.bias_correction,
            "level_weights": self._problem.level_weights,
            "weight_kwds": self._weight_kwds,
        }

    @classmethod
    def _from_saved_form(cls, stored: dict[str, Any]) -> GLSE:
        return cls(
            restore(stored["empirical"]),
            restore(stored["model"]),
            weights=stored["weights"],
            bias_correction=stored["bias_correction"],
            family=restore(stored["family"]),
            level_weights=stored["level_weights"],
            weight_kwds=stored["weight_kwds"],
        )


def is_auto(option: Any) -> bool:
    """Whether an option is left to be chosen from the data."""
    return isinstance(option, str) and option == "auto"


def fittable_model(model: Any, n_space: int, has_time: bool) -> Variogram | ExtremogramModel:
    """Resolve a model for data with these axes, and refuse one that cannot be fitted."""
    resolved = get_model(model, space=n_space, time=has_time)
    require_valid(resolved)
    if not resolved.param_names:
        raise ExtremofitError("the model has no free parameter to fit; leave one out of fix()")
    assert isinstance(resolved, Variogram | ExtremogramModel)
    return resolved


def _read_start(process: Process, given: Params | None) -> Floats | None:
    """The option `start_params` as a vector."""
    try:
        return None if given is None else process.read_params(given)
    except ExtremofitError as error:
        raise ExtremofitError(f"in start_params, {error}") from error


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
    emp: EmpiricalExtremogram, model: Model, correction: Any, weights: Any, level_weights: Any
) -> bool:
    """Whether the data are at hand, and the options suit other thresholds and families."""
    at_hand = emp.counter is not None and not emp.counter.overwritten
    is_plain = emp.A == emp.B == EXCEEDANCE and emp.normalize == "pairs" and not emp.correction
    any_lags = weights is None or (isinstance(weights, str) and weights in {"fitted", "identity"})
    any_thresholds = emp.stacked or level_weights is None or isinstance(level_weights, str)
    is_general = any_lags and any_thresholds and correction == "exact"
    return bool(at_hand and is_plain and is_general and model.is_variogram)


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
            # The other families get the final station effects.
            chosen = with_model(replace(results._fit, selection=selection), results.variogram)
            kept = GLSEResults(estimator, chosen, Diagnostics(chosen)), held
        if results.converged:
            break
    if kept is None:
        return None
    for message in kept[1]:
        warn(message)
    return kept[0]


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
