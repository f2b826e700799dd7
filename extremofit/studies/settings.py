"""The options of `fit`, checked once, for many parts of one data set."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from extremofit._core import Note, Work, held_warnings, note_of, spawn
from extremofit.api import GLSEResults, fit, fittable_model, is_auto
from extremofit.data import Field
from extremofit.estimation import (
    check_covariance,
    check_estimator,
    default_quantile,
    default_weights,
)
from extremofit.extremogram import common_lags, count_field, empirical_extremogram, levels_of
from extremofit.families import DEFAULT_FAMILY, Process, require_valid_family
from extremofit.io import screened
from extremofit.registry import get_family

_COUNTING = {"lags": None, **(empirical_extremogram.__kwdefaults__ or {})}
_FITTING = {k: usual for k, usual in (fit.__kwdefaults__ or {}).items() if k not in _COUNTING}
_DEFAULTS: dict[str, Any] = _COUNTING | _FITTING
_OPTIONAL = {name for name, usual in (fit.__kwdefaults__ or {}).items() if usual is None}
FIT_OPTIONS = frozenset(_DEFAULTS)


@dataclass(frozen=True, eq=False)
class FitSettings:
    """How each part is counted and fitted. It can be pickled, and needs no registered name."""

    model: Any
    options: dict[str, Any]
    work: Work

    @classmethod
    def of(cls, field: Field, model: Any, given: dict[str, Any]) -> "FitSettings":
        """Check the options, so that what would fail in every part fails before any is fitted."""
        given = {k: value for k, value in given.items() if value is not None or k not in _OPTIONAL}
        options = {name: given.get(name, usual) for name, usual in _DEFAULTS.items()}
        weights = "fitted" if options["weights"] is None else options["weights"]
        names = "bias_correction", "weight_kwds", "level_weights"
        check_estimator(weights, *(options[name] for name in names))
        check_covariance(options["cov_type"], options["cov_kwds"])
        family = get_family(DEFAULT_FAMILY)
        if not is_auto(options["family"]):
            options["family"] = family = get_family(options["family"])
            require_valid_family(family)
        if field.layout.kind != "series":
            model = fittable_model(model, field.layout.n_space, field.layout.has_time)
            if options["start_params"] is not None:
                Process(model, family).read_params(options["start_params"])
        work = Work.checked(options.pop("n_jobs"), options.pop("progress"))
        if "quantile" not in given:
            options["quantile"] = default_quantile(screened(field), str(options["tail"]))
        return cls(model, options, work)

    @property
    def longest_time_lag(self) -> int:
        """In steps, after `with_common_lags`. Without a time axis any number will do."""
        lags = self.options["lags"]
        steps = self.options["time_lags"] if lags is None else lags[:, -1]
        return 0 if steps is None else int(abs(steps).max())

    def with_options(self, **changes: Any) -> "FitSettings":
        return replace(self, options=self.options | changes)

    def with_family_of(self, results: GLSEResults | None) -> "FitSettings":
        """A copy with the family that "auto" chose in `results`, and the thresholds that it needs.

        Parts can be compared only if they have one family.
        """
        options, usual = self.options, get_family(DEFAULT_FAMILY)
        if not is_auto(options["family"]):
            return self
        if results is None or results.selection is None:
            return self.with_options(family=usual)
        chosen = results.description.fit
        changes = default_weights(chosen.process, options["weights"], options["level_weights"])
        if options["start_params"] is not None:
            start = Process(self.model, usual).read_params(options["start_params"])
            changes["start_params"] = [*start, *chosen.theta[len(start) :]]
        changes |= {"family": chosen.process.family, "quantile": chosen.raw.quantiles}
        return self.with_options(**changes)

    def with_common_lags(self, field: Field, part: tuple[int, ...] | None = None) -> "FitSettings":
        """A copy whose lags are those chosen for the whole of `field`."""
        return self.with_options(**self._count_by(common_lags, field, part=part))

    def seeded(self, count: int) -> list["FitSettings"]:
        """`count` copies with independent random streams."""
        return [self.with_options(rng=rng) for rng in spawn(self.options["rng"], count)]

    def fit(self, field: Field, **counting: Any) -> tuple[GLSEResults, list[Note]]:
        """The fit, and the warnings that `fit` would have issued."""
        fitting = {name: self.options[name] for name in _FITTING} | self.work._asdict()
        with held_warnings() as held:
            results = fit(self._count_by(count_field, field, **counting), self.model, **fitting)
        return results, [note_of(text) for text in held]

    def _count_by(self, function: Callable[..., Any], field: Field, **changes: Any) -> Any:
        counting = {k: value for k, value in self.options.items() if k not in _FITTING} | changes
        return function(field, levels_of(counting.pop("quantile")), self.work, **counting)
