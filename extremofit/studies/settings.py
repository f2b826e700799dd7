"""The options of `fit`, checked once, for many parts of one data set."""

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
from extremofit.extremogram import (
    EmpiricalExtremogram,
    common_lags,
    count_field,
    empirical_extremogram,
    levels_of,
)
from extremofit.families import DEFAULT_FAMILY, Process, require_valid_family
from extremofit.io import screened
from extremofit.registry import get_family

_COUNTING = {"lags": None, **(empirical_extremogram.__kwdefaults__ or {})}
_FITTING = {k: usual for k, usual in (fit.__kwdefaults__ or {}).items() if k not in _COUNTING}
FIT_OPTIONS = frozenset({*_COUNTING, *_FITTING})


@dataclass(frozen=True, eq=False)
class FitSettings:
    """How each part is counted and fitted. It can be pickled, and needs no registered name."""

    model: Any
    quantile: Any
    counting: dict[str, Any]
    fitting: dict[str, Any]
    work: Work

    @classmethod
    def of(cls, field: Field, model: Any, options: dict[str, Any]) -> "FitSettings":
        """Check the options, so that what would fail in every part fails before any is fitted."""
        counting = {name: options.get(name, usual) for name, usual in _COUNTING.items()}
        fitting = {name: options.get(name, usual) for name, usual in _FITTING.items()}
        weights = "fitted" if fitting["weights"] is None else fitting["weights"]
        names = "bias_correction", "weight_kwds", "level_weights"
        check_estimator(weights, *(fitting[name] for name in names))
        check_covariance(fitting["cov_type"], fitting["cov_kwds"])
        chooses_family = is_auto(fitting["family"])
        family = get_family(DEFAULT_FAMILY if chooses_family else fitting["family"])
        require_valid_family(family)
        if field.layout.kind != "series":
            model = fittable_model(model, field.layout.n_space, field.layout.has_time)
            if fitting["start_params"] is not None:
                Process(model, family).read_params(fitting["start_params"])
        work = Work.checked(counting.pop("n_jobs"), counting.pop("progress"))
        fitting["family"] = "auto" if chooses_family else family
        if "quantile" not in options:
            counting["quantile"] = default_quantile(screened(field), str(counting["tail"]))
        return cls(model, counting.pop("quantile"), counting, fitting, work)

    def with_family_of(self, results: GLSEResults | None) -> "FitSettings":
        """A copy with the family that "auto" chose in `results`, and the thresholds that it needs.

        Parts can be compared only if they have one family.
        """
        if not is_auto(self.fitting["family"]):
            return self
        if results is None or results.selection is None:
            return replace(self, fitting=self.fitting | {"family": get_family(DEFAULT_FAMILY)})
        chosen, fitting = results.description.fit, dict(self.fitting)
        fitting |= default_weights(chosen.process, fitting["weights"], fitting["level_weights"])
        fitting["family"] = chosen.process.family
        if fitting["start_params"] is not None:
            start = Process(self.model, get_family(DEFAULT_FAMILY)).read_params(
                fitting["start_params"]
            )
            fitting["start_params"] = [*start, *chosen.theta[len(start) :]]
        return replace(self, quantile=chosen.raw.quantiles, fitting=fitting)

    @property
    def longest_time_lag(self) -> int:
        """In steps, after `with_common_lags`. Without a time axis any number will do."""
        lags, delays = self.counting["lags"], self.counting["time_lags"]
        steps = delays if lags is None else lags[:, -1]
        return 0 if steps is None else int(abs(steps).max())

    def with_counting(self, **changes: Any) -> "FitSettings":
        """A copy with other options of `empirical_extremogram`."""
        return replace(self, counting=self.counting | changes)

    def with_common_lags(self, field: Field, part: tuple[int, ...] | None = None) -> "FitSettings":
        """A copy whose lags are those chosen for the whole of `field`."""
        lags = common_lags(field, levels_of(self.quantile), self.work, part=part, **self.counting)
        return self.with_counting(**lags)

    def seeded(self, count: int) -> list["FitSettings"]:
        """`count` copies with independent random streams."""
        streams = spawn(self.fitting["rng"], count)
        return [replace(self, fitting=self.fitting | {"rng": rng}) for rng in streams]

    def count(self, field: Field) -> EmpiricalExtremogram:
        return count_field(field, levels_of(self.quantile), self.work, **self.counting)

    def fit(self, field: Field) -> tuple[GLSEResults, list[Note]]:
        """The fit, and the warnings that `fit` would have issued."""
        with held_warnings() as held:
            results = fit(self.count(field), self.model, **self.fitting, **self.work._asdict())
        return results, [note_of(text) for text in held]
